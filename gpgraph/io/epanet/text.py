"""Changing single values of an EPANET file's text, with all else kept as it was."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "cp950"]
_TOKEN = re.compile(r'"[^"]*"|[^ \t"][^ \t]*')  # to EPANET, any other space is a letter
_MOST_ID_BYTES = 31
_SECTION_LETTERS = 4  # EPANET compares no more


@dataclass
class Line:
    """One with data. Its words are without their quotes."""

    text: str

    @property
    def words(self) -> list[str]:
        return [token[0].strip('"') for token in self._tokens()]

    def set(self, place: int, value: float | str) -> None:
        """Replace a word, or add one at the end."""
        tokens = self._tokens()
        word = typed(value)
        start, end = tokens[place].span() if place < len(tokens) else (tokens[-1].end(),) * 2
        self.text = f"{self.text[:start]}{' ' * (start == end)}{word}{self.text[end:]}"

    def cut(self, count: int) -> None:
        """Keep so many words, and any comment."""
        tokens = self._tokens()
        self.text = self.text[: tokens[count - 1].end() if count else 0] + self.text[tokens[-1].end() :]

    def _tokens(self) -> list[re.Match]:
        return list(_TOKEN.finditer(self.text.partition(";")[0]))


class InputText:
    def __init__(self, text: str):
        self._lines = [Line(line) for line in re.split(r"\r\n|\r|\n", text)]
        self._ending = "\r\n" if "\r\n" in text else "\n"
        self._sections: dict[str, list[Line]] = defaultdict(list)
        self._added: dict[str, list[str]] = defaultdict(list)
        section = ""
        self._end = len(self._lines)
        for place, line in enumerate(self._lines):
            words = line.words
            if words and words[0].upper().startswith("[END"):
                self._end = place
                break
            if words and words[0].startswith("["):
                section = words[0].upper()[1 : 1 + _SECTION_LETTERS]
            elif words:
                self._sections[section].append(line)

    def lines(self, section: str) -> Iterator[tuple[Line, list[str]]]:
        return ((line, line.words) for line in self._sections[section[:_SECTION_LETTERS]] if line.words)

    def add(self, section: str, *values: float | str, comment: str = "") -> None:
        """In a further section of that name at the end, which EPANET reads as part of the first."""
        self._added[section].append(" " + "  ".join(map(typed, values)) + f"  ;{comment}" * bool(comment))

    def unused_name(self, stem: str) -> str:
        """For a curve or a pattern."""
        taken = {words[0].upper() for section in ("CURVES", "PATTERNS") for _, words in self.lines(section)}
        taken |= {line.split()[0].upper() for lines in self._added.values() for line in lines}
        return next(name for count in range(1, len(taken) + 2) if (name := f"{stem}{count}").upper() not in taken)

    def __str__(self) -> str:
        added = [line for section, lines in self._added.items() for line in (f"[{section}]", *lines, "")]
        texts = [line.text for line in self._lines]
        return self._ending.join([*texts[: self._end], *added, *texts[self._end :]])


def parameter_place(pump: list[str], keyword: str) -> int | None:
    """Where a pump's line has the value of its ``HEAD`` or ``POWER``. EPANET 1 wrote a power alone."""
    if len(pump) == 4:
        return 3 if keyword == "POWER" else None
    return next((at + 1 for at in range(3, len(pump) - 1, 2) if pump[at].upper().startswith(keyword)), None)


def typed(value: float | str) -> str:
    return f"{value:.8g}" if not isinstance(value, str) else f'"{value}"' if " " in value else value


def encoding_for(text: str, names: list[str]) -> str:
    """For a text whose own is not known: UTF-8, unless an ID would then be too long for EPANET."""
    for encoding in ("utf-8", *_CODE_PAGES):
        is_whole = text.encode(encoding, "replace").decode(encoding) == text
        if is_whole and all(len(name.encode(encoding)) <= _MOST_ID_BYTES for name in names):
            return encoding
    return "utf-8"


def modernised(text: str) -> str:
    """With the forms of EPANET 1 that 2.2 still read and 2.3 does not, as their present equals."""
    file = InputText(text)
    is_changed = False
    for line, words in file.lines("DEMANDS"):
        if words[0].upper().startswith("MULT") and len(words) == 2 and words[0].upper() in "MULTIPLY":
            line.cut(0)
            file.add("OPTIONS", "DEMAND", "MULTIPLIER", words[1])
            is_changed = True
    for line, words in file.lines("PUMPS"):
        numbers = words[3:]
        if len(numbers) in (1, 2, 5, 6) and all(re.fullmatch(r"[\d.eE+-]+", each) for each in numbers):
            line.cut(3)
            is_power = len(numbers) == 1
            curve = file.unused_name("pump")
            is_changed = True
            line.set(3, "POWER" if is_power else "HEAD")
            line.set(4, numbers[0] if is_power else curve)
            pairs = numbers if len(numbers) < 5 else [numbers[0], "0", *numbers[1:5]]
            for head, flow in zip(pairs[::2], pairs[1::2], strict=False):
                file.add("CURVES", curve, flow, head)
    return str(file) if is_changed else text
