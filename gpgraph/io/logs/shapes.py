"""The shapes in which loggers lay out their readings, brought to two: wide and long."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.io.logs import stamps
from gpgraph.io.logs.layout import TableLayout
from gpgraph.io.logs.naming import NAME_WORDS, STATISTIC, Names, described
from gpgraph.io.logs.time_columns import dated_columns, is_time_header, label_columns
from gpgraph.io.text.grid import Grid, plain
from gpgraph.io.text.headers import is_stamp
from gpgraph.io.text.quality import FLAG_HEADER
from gpgraph.io.text.sheets import Sheet

_KIND_HEADERS = ("kind", "type", "parameter", "quantity", "variable", "measurement", "channel", "attribute", "field")
_UNIT_HEADER = r"(?:.* )?units?(?: .*)?|uom|engunits|eu|einheit|unité|unidad|unitofmeasure"
_VALUE_HEADER = r"(?:value|val|reading)(?: ?[(\[].*)?"
LONG_WORDS = (*NAME_WORDS, "value", *_KIND_HEADERS)


class Roles(NamedTuple):
    """The columns of a table in long form. With several ``values``, their headers say their kinds."""

    name: str
    values: list[str]
    kind: str | None
    unit: str | None


def with_times_down(sheet: Sheet) -> Sheet:
    """If the times run along the header, a row for each value, with its ``time`` and the row's other cells."""
    across = [name for name in sheet.cells if is_stamp(name) and not is_time_header(name) and len(name) < 40]
    if len(across) < 3 or 2 * len(across) <= len(sheet.cells.places):
        return sheet
    others = [name for name in sheet.cells if name not in across]
    return _melted(sheet, others, across, "time of day" if stamps.is_time_of_day(across[0]) else "time")


def with_one_value(sheet: Sheet, roles: Roles) -> tuple[Sheet, Roles]:
    if len(roles.values) == 1:
        return sheet, roles
    sheet = _melted(sheet, [name for name in sheet.cells if name not in roles.values], roles.values, "header")
    return sheet.where(sheet.cells.is_filled("value")), roles._replace(values=["value"], kind="header")


def side_by_side(sheet: Sheet) -> list[Sheet]:
    """Each part that begins with its own column of times, or else the whole."""
    names = list(sheet.cells)
    dated = dated_columns(sheet)
    starts = [
        place for place, name in enumerate(names[:-1]) if name in dated and (not place or names[place - 1] not in dated)
    ]
    if len(starts) < 2:
        return [sheet]
    parts = []
    for first, last in zip([0, *starts[1:]], [*starts[1:], len(names)], strict=True):
        own = sheet.cells.headed({name: sheet.cells.places[name] for name in names[first:last]})
        parts.append(replace(sheet, cells=own.where(own.is_filled(*own))))
    return parts


def long_roles(sheet: Sheet, names: Names, given: TableLayout) -> Roles | None:
    """None for a table in wide form."""
    if given.name == "":
        return None
    labels = given.time or label_columns(sheet)
    free = [name for name in sheet.cells if name not in labels and not re.fullmatch(FLAG_HEADER, name, re.I)]
    plain_values = [name for name in free if re.fullmatch(_VALUE_HEADER, plain(name)) and names.get(name) is None]
    column = given.name or _name_column(sheet, free, names, bool(plain_values))
    if column is None:
        return None
    numeric = [name for name in free if name != column and _holds_numbers(sheet, name) and names.get(name) is None]
    said = {name: described(sheet.typed(name)) for name in free if name != column and re.search(r"\w", name)}
    of_kinds = [
        name for name, words in said.items() if words and words[0] != STATISTIC and (name in numeric or words[0])
    ]
    values = given.value or plain_values[:1] or of_kinds or (numeric if len(numeric) == 1 else [])
    if not values:
        return None
    rest = [name for name in free if name != column and name not in values]
    unit = next((name for name in rest if re.fullmatch(_UNIT_HEADER, plain(name))), None)
    unit = unit or next((name for name in rest if _says(sheet, name, 1) and not _says(sheet, name, 0)), None)
    # Any but ``kind`` itself must name one, since a ``type`` may as well be ``float``.
    kind = sheet.column("kind") or next((name for name in rest if name != unit and _says(sheet, name, 0)), None)
    return Roles(column, values, kind if given.kind is None else given.kind, unit if given.unit is None else given.unit)


def _name_column(sheet: Sheet, free: list[str], names: Names, has_values: bool) -> str | None:
    """That whose cells name the most sites. Numbers, which may be readings or a count, need a header that says so."""
    counts = {}
    for name in sorted(free, key=lambda name: (*NAME_WORDS, plain(name)).index(plain(name))):
        is_named = plain(name) in NAME_WORDS
        texts = set(sheet.cells.sample(name, 200 if has_values else 30))
        is_worded = not _holds_numbers(sheet, name)
        if is_worded or (is_named and (has_values or len(sheet.cells.distinct(name)[1]) < len(sheet.cells))):
            known = sum(bool(names.get(text) or names.at_end_of_path(text, "", "")) for text in texts)
            if (known and names.get(name) is None) or (is_named and has_values):
                counts[name] = known
    return max(counts, key=counts.__getitem__, default=None)


def _says(sheet: Sheet, name: str, part: int) -> bool:
    """Whether any cell names a kind, or for the ``part`` 1 a unit."""
    texts = () if _holds_numbers(sheet, name) else sheet.cells.distinct(name)[1][:100]
    return any((described(text) or ("", ""))[part] not in ("", STATISTIC) for text in texts)


def _holds_numbers(sheet: Sheet, name: str) -> bool:
    texts = sheet.cells.sample(name, 9)
    return 2 * sum(bool(re.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?(?: .*|%)?", text)) for text in texts) > len(texts)


def _melted(sheet: Sheet, kept: list[str], stacked: list[str], header: str) -> Sheet:
    count = len(sheet.cells)
    columns = {name: np.repeat(sheet.cells[name].to_numpy(), len(stacked)) for name in kept}
    columns[header] = np.tile(np.array(stacked, object), count)
    columns["value"] = np.stack([sheet.cells[name].to_numpy() for name in stacked], 1).ravel()
    return replace(sheet, cells=Grid.of_columns(columns, pd.Index(np.repeat(sheet.cells.index, len(stacked)))))
