"""The statuses that readings can give an edge."""

# The first three are EPANET's own numbers. Its older releases, like most loggers, give 1 to any valve that is not
# closed, so only the word says that one is open in the sense of not regulating.
CLOSED = 0.0
IN_SERVICE = 1.0
ACTIVE = 2.0
OPEN = 3.0

STATUS_WORDS = {
    word: status
    for status, words in {
        CLOSED: "0 closed close shut off stopped stop idle inactive false no aus",
        IN_SERVICE: "1 on running run started start true yes ein",
        ACTIVE: "2 active",
        OPEN: "open opened",
    }.items()
    for word in words.split()
}
