"""What a table's title rows, and its file's name, say of all its readings."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from gpgraph.data.units import ABOVE_DATUM, FLOW_TABLES, HEAD_TABLES, SIZES, UNITS, spelled_out, unit_word
from gpgraph.exceptions import InputError
from gpgraph.io.logs.naming import Meaning, Names, described, kind_and_unit
from gpgraph.io.text.sheets import Sheet

IN_NAME = "its name"
_WORD = r"[^\W\d_][^\W_]*(?:(?:/| per )[^\W_]+)?|%"
_UNKNOWN_UNIT = r"(?:psi|bar|kpa)a|\w{1,4}/(?:s|sec|min|h|hr|d|day)"  # absolute pressures, and flows of mass
_LONGEST_TITLE = 500
_MOST_PARTS = 3  # of a unit in a file's name, as in m3_per_h
_UNMISTAKABLE = ("kpa", "mpa", "mbar", "psi", "psig", "mmhg", "mh2o", "gpm", "lps", "mgd", "cfs", "m3h")
_ANNOUNCEMENT = r"(?:\b(?:in|en)\s+|[(\[]\s*|\b(?:units?|einheit|unités?)\b.*)$"


class Titles(NamedTuple):
    """``site`` is for columns that name none. ``units`` has, for each kind, every unit that is said, and where."""

    site: Meaning | None
    units: dict[str, dict[str, str]]

    def unit_of(self, sheet: Sheet, kind: str) -> tuple[str, str]:
        """The unit and where it is said, or nothing."""
        said = list(self.units.get(kind, {}).items())
        if len({SIZES.get(unit, unit) for unit, _ in said}) > 1:
            both = " and ".join(f"in {spelled_out(unit)} by {where}" for unit, where in said)
            raise InputError(f"{sheet.origin}: the {kind} are {both}. Name their unit in their headers.")
        return said[0] if said else ("", "")


def read_titles(sheet: Sheet, name: str, names: Names, needs_site: bool) -> tuple[Sheet, Titles]:
    """And the sheet with only those title rows that said nothing of use."""
    site = names.within(name) if needs_site else None
    left = {}
    named = {kind: unit for each in (*sheet.names, name) for kind, unit in units_in_name(each, names).items()}
    units = {kind: {unit: IN_NAME} for kind, unit in named.items()}
    for row, text in sheet.titles.items():
        own = names.within(text) if needs_site else None
        site = site or own
        found = _units(text, names)
        for kind, unit in found.items():
            units.setdefault(kind, {}).setdefault(unit, f"the title in row {row}")
        if not found and (own is None or own.name != (site and site.name)):
            left[row] = text
    return replace(sheet, titles=left), Titles(site, units)


def units_in_name(name: str, names: Names) -> dict[str, str]:
    """By kind, from such as ``heads_m``, ``Flow (m³ per h)`` or ``north_kPa_2026``."""
    kind, rest = kind_and_unit(name) or ("", "")
    if kind and _suits(rest, kind):
        return {kind: rest}
    found = _units(" ".join(_words_of_name(name)), names, kind)
    return {kind: found[kind.removesuffix("_std")]} if kind.removesuffix("_std") in found and "_" in kind else found


def _words_of_name(name: str) -> Iterator[str]:
    """A file's name cannot hold a slash, so its units come in parts. They are joined here, and numbers dropped."""
    words = re.findall(r"[^\W_]+|[%(\[]", name)
    while words:
        lengths = (
            count for count in range(min(_MOST_PARTS, len(words)), 1, -1) if all(map(str.isalnum, words[:count]))
        )
        count = next((count for count in lengths if unit_word(" ".join(words[:count])) in SIZES), 1)
        if not words[0].isdecimal():
            yield unit_word(" ".join(words[:count])) if count > 1 else words[0]
        words = words[count:]


def _units(text: str, names: Names, kind: str = "") -> dict[str, str]:
    """By kind, from such as ``Pressure in bar`` or ``Units: bar, m3/h``."""
    found = {}
    follows_kind = False
    text = text[:_LONGEST_TITLE]
    for word in re.finditer(_WORD, text):
        unit = unit_word(word[0])
        before = text[: word.start()]
        is_announced = follows_kind or bool(re.search(_ANNOUNCEMENT, before, re.I))
        is_announced |= bool(kind) and word.end() == len(text) and word[0].islower() and not names.get(word[0])
        if unit not in SIZES:
            if kind in UNITS and is_announced and re.fullmatch(_UNKNOWN_UNIT, word[0], re.I):
                found[kind] = unit
            said = (described(word[0]) or ("",))[0]
            kind = said or kind
            follows_kind = bool(said)
            continue
        is_amount = bool(re.search(r"(?<![\w:/.-])[\d.,-]*\d ?$", before))  # as in "Range 0-16 bar"
        follows_kind = False
        if is_amount or not (is_announced or _can_only_be_a_unit(word[0], names)):
            continue
        if _suits(unit, kind):
            found[kind] = unit
        elif unit in UNITS["levels"] and not kind:
            found = dict.fromkeys(HEAD_TABLES, unit) | found
        elif unit not in UNITS["levels"]:
            found = {each: unit for each in ("pressures", *FLOW_TABLES[:4]) if unit in UNITS[each]} | found
    return found


def _suits(unit: str, kind: str) -> bool:
    """Whether it could be that kind's on any graph."""
    if kind == "speeds":
        return unit in ("percent", "hz", "rpm")
    if kind in HEAD_TABLES:
        return unit in (*UNITS["pressures"], *ABOVE_DATUM) or (kind, unit) == ("levels", "percent")
    return unit in UNITS.get("pressures" if kind == "potentials_std" else kind, ())


def _can_only_be_a_unit(word: str, names: Names) -> bool:
    """Unlike the place in ``Potters Bar``, a site ``PA``, or a length, which could be of anything."""
    unit = unit_word(word)
    if unit in UNITS["levels"] or names.get(word) is not None:
        return False
    return unit in _UNMISTAKABLE or "/" in word or word.islower() or word == spelled_out(unit)
