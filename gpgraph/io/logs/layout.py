"""How each table is to be read. A user gives what they like of it, and reading fills in the rest."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

OPTIONS = ("encoding", "timezone", "origin", "every")


class LoggedSensor(NamedTuple):
    """What a column, or a name in a table in long form, is. Its values become ``value * scale + offset``."""

    name: Hashable
    kind: str = ""
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0


@dataclass
class TableLayout:
    """None is what is not known.

    Attributes:
        is_used: Whether to read it at all.
        header_row: From 1; 0 if there is none.
        time: The columns that label the rows.
        name: In long form, the column of the sensors' names; empty in wide form. ``value``, ``kind`` and ``unit``
            are that form's other columns.
        good: For each column of quality flags, those that call a reading good.
        sensors: By header, or in long form by name; None for one that is not used.
    """

    is_used: bool | None = None
    header_row: int | None = None
    delimiter: str | None = None
    time: list[str] | None = None
    date_order: str | None = None
    name: str | None = None
    value: list[str] | None = None
    kind: str | None = None
    unit: str | None = None
    good: dict[str, list[str]] = field(default_factory=dict)
    sensors: dict[str, LoggedSensor | None] = field(default_factory=dict)


@dataclass
class FileLayout:
    """``options`` are some of :data:`OPTIONS`, and a table goes by its file's name, with any worksheet's after it."""

    options: dict[str, str] = field(default_factory=dict)
    tables: dict[str, TableLayout] = field(default_factory=dict)
