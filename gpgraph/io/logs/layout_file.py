"""A layout as TOML, for a user to edit."""

import sys
from pathlib import Path
from typing import Any

import tomlkit

from gpgraph.data.units import SIZES, spelled_out, unit_word
from gpgraph.exceptions import InputError, listing
from gpgraph.io.logs.dates import ORDERS
from gpgraph.io.logs.layout import OPTIONS, FileLayout, LoggedSensor, TableLayout
from gpgraph.io.logs.naming import COVARIATE, KIND_WORDS, NOISE_TABLES, as_written, described
from gpgraph.io.text.documents import read_toml
from gpgraph.io.text.sheets import DELIMITERS, SPACES

_UNUSED = "unused"
_HEADING = """\
# How gpgraph read these files. Change what is wrong, and pass this file back with --layout.
# What you delete is made out from the files again.
#
# A sensor is "unused", or has a name on the network, a kind, a unit, and if need be a scale and an offset:
#   "PT-7" = { name = "J2", kind = "pressure", unit = "bar", scale = 1, offset = 0 }
# Kinds: pressure, head, level, flow, demand, status, speed, setting. No unit means the network file's own.
"""
_FIELDS: dict[str, type] = {"header_row": int, "delimiter": str, "time": list, "date_order": str}
_FIELDS |= {"name": str, "value": list, "kind": str, "unit": str}
_CHOICES = {"delimiter": (*DELIMITERS, SPACES), "date_order": ORDERS}
_SINGULAR = {"potentials": "head", "fluxes": "flow", "status": "status"}


def as_text(layout: FileLayout) -> str:
    tables = {title: _section(table) for title, table in layout.tables.items()}
    return f"{_HEADING}\n{tomlkit.dumps(layout.options | {'tables': tables})}"


def read_layout(path: Path) -> FileLayout:
    document = read_toml(path)
    try:
        given = _checked(document, dict.fromkeys(OPTIONS, str) | {"tables": dict}, "it")
        tables = given.pop("tables", {})
        return FileLayout(given, {title: _table(entry, f"the table {title!r}") for title, entry in tables.items()})
    except ValueError as error:
        raise InputError(f"{path} is no layout: {str(error).rstrip('.')}.") from error


def kind_word(kind: str) -> str:
    return _SINGULAR.get(kind, kind.removesuffix("s") if kind in KIND_WORDS else kind)


def _section(table: TableLayout) -> dict[str, Any]:
    section: dict[str, Any] = {} if table.is_used is None else {"used": table.is_used}
    section |= {name: getattr(table, name) for name in _FIELDS if getattr(table, name) is not None}
    parts = {"good": table.good, "sensors": {key: _entry(sensor) for key, sensor in table.sensors.items()}}
    return section | {name: part for name, part in parts.items() if part}


def _entry(sensor: LoggedSensor | None) -> Any:
    if sensor is None:
        return _UNUSED
    entry = tomlkit.inline_table()
    entry.update(name=as_written(sensor.name), kind=kind_word(sensor.kind), unit=spelled_out(sensor.unit))
    for name in ("scale", "offset"):
        if getattr(sensor, name) != LoggedSensor._field_defaults[name]:
            entry[name] = getattr(sensor, name)
    return entry


def _checked(entry: Any, kinds: dict[str, Any], where: str) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise ValueError(f"{where} must have entries such as {listing(kinds)}, and is {entry!r}")
    for name, value in entry.items():
        if name not in kinds:
            raise ValueError(f"{where} has {name!r}, which is none of {listing(kinds, 20)}")
        is_right = isinstance(value, kinds[name]) and isinstance(value, bool) == (kinds[name] is bool)
        if not is_right or (isinstance(value, list) and not all(isinstance(each, str) for each in value)):
            wanted = {str: "text in quotes", list: 'a list such as ["a"]', bool: "true or false", dict: "a section"}
            raise ValueError(f"{where} has {name} = {value!r}, which must be {wanted.get(kinds[name], 'a number')}")
    return entry


def _table(entry: Any, where: str) -> TableLayout:
    given = _checked(entry, _FIELDS | {"used": bool, "good": dict, "sensors": dict}, where)
    if given.get("header_row", 0) < 0:
        raise ValueError(f"{where} has a negative header_row")
    if "date_order" in given:
        given["date_order"] = given["date_order"].lower()
    for name, choices in _CHOICES.items():
        if given.get(name, choices[0]) not in choices:
            raise ValueError(f"{where} has {name} = {given[name]!r}, which is none of {listing(choices)}")
    good = given.pop("good", {})
    sensors = {key: _sensor(each, f"the sensor {key!r} of {where}") for key, each in given.pop("sensors", {}).items()}
    good = _checked(good, dict.fromkeys(good, list), where)
    return TableLayout(given.pop("used", None), good=good, sensors=sensors, **given)


def _sensor(entry: Any, where: str) -> LoggedSensor | None:
    if entry == _UNUSED:
        return None
    given = _checked(
        entry, {"name": str | int, "kind": str, "unit": str, "scale": int | float, "offset": int | float}, where
    )
    kind = given.get("kind", "")
    unit = unit_word(given.get("unit", ""))
    kind = kind if kind in NOISE_TABLES or kind.startswith(COVARIATE) else (described(kind) or ("?",))[0]
    if "name" not in given or not (kind in ("", *KIND_WORDS, *NOISE_TABLES) or kind.startswith(COVARIATE)):
        raise ValueError(f"{where} needs a name, and one of the kinds {listing(KIND_WORDS, 40)}")
    if unit not in ("", *SIZES):
        raise ValueError(f"{where} has the unknown unit {given['unit']!r}. Name a known one, with a scale")
    scale = given.get("scale", 1.0)
    offset = given.get("offset", 0.0)
    if not (0 < abs(scale) < sys.float_info.max and abs(offset) < sys.float_info.max):
        raise ValueError(f"{where} needs a finite offset, and a finite scale that is not 0")
    return LoggedSensor(str(given["name"]), kind, unit, scale, offset)
