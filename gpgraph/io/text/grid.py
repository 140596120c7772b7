"""A table of strings that stays small: a code for each cell, and each block of rows' distinct texts as bytes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

_FORMULA_START = r"'*[=+\-@]"
_TEXTS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Grid:
    """Trimmed texts under headers. Taking rows or columns copies no cell.

    Attributes:
        index: The rows' numbers in their file.
        places: Each header's column among the codes.
    """

    index: pd.Index
    places: dict[str, int]
    _rows: np.ndarray
    _codes: np.ndarray
    _pool: np.ndarray
    _starts: np.ndarray

    @classmethod
    def of_blocks(cls, blocks: Iterable[np.ndarray], index: pd.Index, width: int, is_trim: bool = False) -> Grid:
        """From blocks of rows, which may be fewer than ``index`` has. The columns are headed by their numbers."""
        codes = np.zeros((len(index), width), np.int32, order="F")
        pool = bytearray(b"\0")
        count = 1
        done = 0
        starts = [np.array([0, 1], np.uint32)]
        for block in blocks:
            own, texts = pd.factorize(block.ravel())
            texts = texts if is_trim else np.array(list(map(_trimmed, texts)), object)
            codes[done : done + len(block)] = np.where(texts == "", 0, count + np.arange(len(texts)))[own].reshape(
                -1, width
            )
            joined = "\0".join([*texts, ""]).encode(errors="surrogatepass")
            starts.append((len(pool) + 1 + np.flatnonzero(np.frombuffer(joined, np.uint8) == 0)).astype(np.uint32))
            pool += joined
            count = count + len(texts)
            done = done + len(block)
        places = {str(place): place for place in range(width)}
        return cls(index[:done], places, np.arange(done), codes, np.frombuffer(pool, np.uint8), np.concatenate(starts))

    @classmethod
    def of_columns(cls, columns: Mapping[str, Iterable[str]], index: pd.Index) -> Grid:
        block = np.array([np.asarray(column, object) for column in columns.values()]).T
        return cls.of_blocks([block], index, len(columns), True).headed(
            dict(zip(columns, range(len(columns)), strict=True))
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, header: str) -> pd.Series:
        codes, texts = self.distinct(header)
        return pd.Series(texts[codes], self.index, object, header)

    def distinct(self, header: str) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's place among the column's texts, which are in the order of their first rows."""
        codes, pooled = pd.factorize(self._codes[self._rows, self.places[header]])
        merged, texts = pd.factorize(self._texts(pooled))
        return merged[codes], texts

    def row(self, position: int) -> dict[str, str]:
        texts = self._texts(self._codes[self._rows[position], list(self.places.values())])
        return dict(zip(self.places, texts, strict=True))

    def sample(self, header: str, count: int = 30) -> list[str]:
        """Filled cells from all through the column."""
        codes = self._codes[self._rows, self.places[header]]
        filled = codes[codes > 0]
        return list(self._texts(filled[np.linspace(0, len(filled) - 1, min(count, len(filled))).astype(int)]))

    def is_filled(self, *headers: str) -> np.ndarray:
        """For each row, whether any of these columns has something."""
        found = np.zeros(len(self), bool)
        for header in headers:
            found |= self._codes[self._rows, self.places[header]] > 0
        return found

    def where(self, rows: np.ndarray | slice) -> Grid:
        return replace(self, index=self.index[rows], _rows=self._rows[rows])

    def headed(self, places: dict[str, int]) -> Grid:
        return replace(self, places=places)

    def _texts(self, codes: np.ndarray) -> np.ndarray:
        found = np.empty(len(codes), object)
        for first in range(0, len(codes), _TEXTS_AT_ONCE):
            starts, ends = (self._starts[codes[first : first + _TEXTS_AT_ONCE] + step].astype(int) for step in (0, 1))
            reached = np.cumsum(ends - starts)
            joined = self._pool[np.repeat(ends - reached, ends - starts) + np.arange(reached[-1])].tobytes()
            found[first : first + _TEXTS_AT_ONCE] = joined.decode(errors="surrogatepass").split("\0")[:-1]
        return found


def plain(header: str) -> str:
    return re.sub(r"[\s_-]+", " ", composed(header).casefold()).strip()


def composed(text: str) -> str:
    """macOS stores an accent apart from its letter; both forms are one name."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def guarded(text: str) -> str:
    """A name as it must be written for a spreadsheet to show it as text, and for a grid to give it back whole."""
    if _is_fragile(text):
        return f"'{text}'"
    return f"'{text}" if re.match(_FORMULA_START, text) else text


def _is_fragile(text: str) -> bool:
    """Whether trimming or composing would change it, or what it has between apostrophes."""
    depth = min(len(text) - len(text.lstrip("'")), len(text) - len(text.rstrip("'")))
    inner = text[depth : len(text) - depth]
    return composed(inner.strip()) != inner


def _trimmed(text: str) -> str:
    """A cell's text. This undoes :func:`guarded`."""
    text = text.strip()
    if text[:1] != "'":
        return composed(text)
    if text[-1] == "'" and _is_fragile(text[1:-1]):
        return text[1:-1]
    return composed(text[1:] if re.match(_FORMULA_START, text[1:]) else text)
