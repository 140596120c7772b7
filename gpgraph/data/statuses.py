"""The statuses that readings can give an edge."""

CLOSED = 0.0  # EPANET's own number
IN_SERVICE = 1.0  # EPANET's own number. Its older releases, like most loggers, give it to any valve that is not closed.
ACTIVE = 2.0  # EPANET's own number, for a valve that regulates
OPEN = 3.0  # in the sense of not regulating, which only the word can say

_SPELLINGS = {
    CLOSED: "0 closed close shut off stopped stop idle inactive false no aus",
    IN_SERVICE: "1 on running run started start true yes ein",
    ACTIVE: "2 active",
    OPEN: "open opened",
}
STATUS_WORDS = {word: status for status, words in _SPELLINGS.items() for word in words.split()}
