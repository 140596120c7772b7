"""A file's bytes as text."""

import codecs
import math
import re
from pathlib import Path
from typing import BinaryIO

import charset_normalizer

from gpgraph.exceptions import InputError
from gpgraph.io.text.notices import notice

_MAX_BYTES = 500 * 2**20
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A table of numbers has too few letters to tell one code page from another, so only the commonest is on offer.
_WESTERN = "cp1252"
_DETECTED = ["utf_8", "utf_16", "utf_32", _WESTERN]
ENCODING_ADVICE = "Save it as UTF-8, or name its encoding, such as encoding='cp1251' (--encoding)"


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, without any byte-order mark."""
    return decoded(path, encoding)[0]


def decoded(path: Path, encoding: str | None = None) -> tuple[str, str]:
    """The file's text and its encoding. ``encoding`` is that of a file without a byte-order mark."""
    raw = _read_bytes(path)
    if encoding and not raw.startswith(_MARKS):
        try:
            return raw.decode(encoding), encoding
        except UnicodeError as error:
            row = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"{path}, row {row}: this is not {encoding} text.") from error
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"There is no encoding {encoding!r}.") from error

    # Rows of digits and punctuation look like noise to its scores, so they neither exclude nor outrank Unicode.
    matches = charset_normalizer.from_bytes(raw, cp_isolation=_DETECTED, threshold=math.inf, preemptive_behaviour=False)
    match = min(matches, key=lambda each: each.encoding == _WESTERN, default=None)
    if match is None:
        raise InputError(f"{path} is neither Unicode nor Western European text. {ENCODING_ADVICE}.")
    text = str(match).lstrip("\ufeff")
    if match.encoding == _WESTERN and (accent := re.search(r"[^\x00-\x7f]", text)):
        word = re.findall(r"\w*[^\x00-\x7f]+\w*", text[max(accent.start() - 30, 0) : accent.end() + 30])[0]
        notice(f"{path} was read as {_WESTERN}, giving {word!r}. If that is wrong, name its encoding.")
    return text, codecs.lookup(match.encoding).name


def as_utf8(text: str) -> bytes:
    """With plain line ends, and without DOS's mark of a file's end."""
    return text.encode(errors="replace").replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def check_size(path: Path, size: int) -> None:
    if size > _MAX_BYTES:
        raise InputError(f"{path} holds {size / 2**20:.0f} MB; the limit is {_MAX_BYTES // 2**20} MB.")


def readable(path: Path) -> BinaryIO:
    """The file, opened."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def _read_bytes(path: Path) -> bytes:
    with readable(path) as file:
        check_size(path, path.stat().st_size)
        raw = file.read()
    if raw.startswith(_WORKBOOK_STARTS):
        raise InputError(f"{path} is a workbook, not text. Save it as CSV, or as xlsx under that ending.")
    return raw
