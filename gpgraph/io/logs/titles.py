"""What a table's title rows, and its file's name, say of all its readings."""

import re
from dataclasses import replace
from typing import NamedTuple

from gpgraph.inputs.units import SIZES, UNITS, unit_word
from gpgraph.io.logs.naming import Meaning, Names, described
from gpgraph.io.text.sheets import Sheet

_UNIT = r"[^\W\d][\w/²³]*"


class Titles(NamedTuple):
    """``site`` is for columns that name none, and ``units`` has one for each kind that a title gives one."""

    site: Meaning | None
    units: dict[str, str]


def read_titles(sheet: Sheet, name: str, names: Names, needs_site: bool) -> tuple[Sheet, Titles]:
    """And the sheet with only those title rows that said nothing of use."""
    site, units, left = names.within(name) if needs_site else None, dict[str, str](), {}
    for row, text in sheet.titles.items():
        own = names.within(text) if needs_site else None
        site, found = site or own, _units(text)
        units = found | units
        if not found and (own is None or own.name != (site and site.name)):
            left[row] = text
    return replace(sheet, titles=left), Titles(site, units)


def _units(text: str) -> dict[str, str]:
    """From ``Pressure in bar`` or ``Units: bar, m3/h``. A length alone could be of a level or of a pressure."""
    found, kind = {}, ""
    for word in re.findall(_UNIT, text):
        if (unit := unit_word(word)) not in SIZES:
            kind = (described(word) or ("",))[0] or kind
        elif unit in UNITS.get(kind, ()):
            found[kind] = unit
        elif re.search(r"\b(?:units?|in|einheit)\b", text, re.I) and unit in UNITS["pressures"] | UNITS["fluxes"]:
            found = {
                each: unit for each in ("pressures", "levels", "potentials", "fluxes", "demands") if unit in UNITS[each]
            } | found
    return found
