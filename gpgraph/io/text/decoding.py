"""A file's bytes as text, in whatever encoding it was saved."""

import codecs
import re
import warnings
from collections.abc import Collection
from pathlib import Path

import charset_normalizer

from gpgraph.base.errors import DataWarning, InputError

_MAX_BYTES = 500 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "cp950"]


def decode(path: Path, vocabulary: Collection[str], encoding: str | None) -> str:
    return decoded(path, vocabulary, encoding)[0]


def as_utf8(path: Path, vocabulary: Collection[str], encoding: str | None, most: int = -1) -> bytes:
    """With plain line ends. Of a file of more than ``most`` bytes, the whole lines within those."""
    content = decoded(path, vocabulary, encoding, most)[0].encode(errors="replace")
    content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")
    return content[: content.rfind(b"\n") + 1] if 0 <= most < path.stat().st_size else content


def decoded(path: Path, vocabulary: Collection[str], encoding: str | None, most: int = -1) -> tuple[str, str]:
    """The text, and the encoding that it had."""
    check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        raw = file.read(most)
    if len(raw) == most:  # so as not to cut a character in two
        raw = raw[: most // 4 * 4] if b"\0" in raw else raw[: raw.rfind(b"\n") + 1]
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook, not text. Save it as CSV, or as xlsx under that ending.")
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > len(raw[:200]) / 8:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    used = marked or ("utf-8-sig" if raw.startswith(codecs.BOM_UTF8) else encoding) or "utf-8"
    try:
        return raw.decode(used).lstrip("\ufeff"), used
    except LookupError as error:
        raise InputError(f"There is no encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        if marked or encoding:
            row = raw[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, row {row}: this is not {marked or encoding} text.") from error
    return _decode_legacy(path, raw, vocabulary)


def _decode_legacy(path: Path, raw: bytes, vocabulary: Collection[str]) -> tuple[str, str]:
    """The code page in which the graph's names appear; failing that the detector's, with a warning."""
    readings = {page: text for page in CODE_PAGES if "\ufffd" not in (text := raw.decode(page, "replace"))}
    if not readings:
        raise InputError(f"{path} is in no known encoding. Save it as UTF-8, or name its encoding.")
    accented = [word for word in vocabulary if not word.isascii()][:200]
    matches = {page: sum(word in text for word in accented) for page, text in readings.items()}
    if max(matches.values()):
        return readings[page := max(matches, key=matches.__getitem__)], page
    ranked = charset_normalizer.from_bytes(raw, cp_isolation=list(readings))
    best = ranked.best()
    # A few accents fit many code pages equally well, and the Western one is by far the commonest.
    tied = {
        page for match in ranked if best and match.chaos <= best.chaos + 0.1 for page in match.could_be_from_charset
    }
    page = (
        "cp1252"
        if "cp1252" in readings and ("cp1252" in tied or best is None)
        else best.encoding
        if best
        else next(iter(readings))
    )
    text = raw.decode(page, "replace")
    example = re.search(r"\w*[^\x00-\x7f]+\w*", text)
    message = f"{path} was read as {page}, giving {example and example[0]!r}. If that is wrong, name its encoding."
    warnings.warn(message, DataWarning, stacklevel=2)
    return text, page


def check_size(path: Path, size: int) -> None:
    if size > _MAX_BYTES:
        raise InputError(f"{path} holds {size / 2**20:.0f} MB; the limit is {_MAX_BYTES // 2**20} MB.")
