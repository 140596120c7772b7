"""Tables of numbers as programs write them: perhaps without a header, and with comments behind ``#``."""

import re
from collections.abc import Collection
from pathlib import Path

from gpgraph.exceptions import InputError
from gpgraph.io.text.cells import NUMBER
from gpgraph.io.text.decoding import as_utf8, read_text
from gpgraph.io.text.grid import plain
from gpgraph.io.text.sheets import SPACES, Hints, Sheet, first_lines, from_text, split

_LEAST_NUMBERS = 3  # in a row of values; a title may have a number or two
_QUOTED = r'"[^"\n]*"'
_COMMENT_MARK = r"^\s*#+\s*"


def read_number_table(path: Path, vocabulary: Collection[str], encoding: str | None = None) -> Sheet:
    """Read a table whose header, if it has one, holds two or more names of the ``vocabulary``.

    Without a header, ``header_row`` is 0 and the columns are ``column 1``, ``column 2`` and so on. One row of
    numbers may stand above the header, as a title.
    """
    content = as_utf8(read_text(path, encoding))
    lines = [line.decode().rstrip("\n") for line in first_lines(content)]
    header, first = _header_and_first_row(lines, set(map(plain, vocabulary)))
    if first is None:
        raise InputError(f"{path} has no row of {_LEAST_NUMBERS} or more numbers.")
    delimiter = _delimiter(lines[first])

    start = first if header is None else header + 1
    *above, body = content.split(b"\n", start)
    if header is not None:  # numpy.savetxt leaves the header's own delimiter to its user
        above[header] = delimiter.join(f'"{name}"' for name in _names(lines[header])).encode()
    body = re.sub(rb"(?m)^[ \t]*#.*", b"", body)
    if delimiter == SPACES:
        body = re.sub(rb"[ \t]+", b" ", body)
    hints = Hints(vocabulary, header_row=0 if header is None else header + 1, delimiter=delimiter, first_row=first + 1)
    return from_text(path, b"\n".join([*above, body]), hints)


def _delimiter(line: str) -> str:
    """A comma comes last, since it may be the decimal mark. Several commas before any other mark are not."""
    bare = re.sub(_QUOTED, "0", line).strip()
    for mark in ";|":
        if mark in bare and bare.partition(mark)[0].count(",") < _LEAST_NUMBERS:
            return mark
    parts = [cell.strip() for cell in bare.split(",")]
    if len(parts) > 1 and not any(re.search(r"\d\s+[-+.\d]", cell) for cell in parts[:_LEAST_NUMBERS]):
        return ","
    return "\t" if "\t" in bare and not re.search(r"\d +[-+.\d]", bare) else SPACES


def _cells(line: str) -> list[str]:
    delimiter = _delimiter(line)
    return split(" ".join(line.split()) if delimiter == SPACES else line, delimiter)


def _holds_values(line: str) -> bool:
    return sum(bool(re.fullmatch(NUMBER.format(".,"), cell)) for cell in _cells(line)) >= _LEAST_NUMBERS


def _names(line: str) -> list[str]:
    return _cells(re.sub(_COMMENT_MARK, "", line))


def _header_and_first_row(lines: list[str], words: set[str]) -> tuple[int | None, int | None]:
    """The header is the last line with two known names, or else one as wide as the values just below it."""
    filled = [row for row, line in enumerate(lines) if any(_names(line))]
    uncommented = [row for row in filled if not re.match(_COMMENT_MARK, lines[row])]
    values = [row for row in uncommented if _holds_values(lines[row])]
    end = values[1] if len(values) > 1 else max(uncommented, default=0)
    for row in reversed(range(end)):
        if sum(plain(name) in words for name in _names(lines[row])) > 1:
            return row, next(each for each in uncommented if each > row)
    if not values:
        return None, None
    above = max((row for row in filled if row < values[0]), default=None)
    names = _names(lines[above]) if above is not None and above in uncommented else []
    is_header = sum(map(bool, names)) > 1 and len(names) == len(_cells(lines[values[0]]))
    return above if is_header else None, values[0]
