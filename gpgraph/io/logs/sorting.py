"""Sorting a table's columns, or the names in its rows, into sensors and what is not used."""

import re
from dataclasses import dataclass, field

from gpgraph.data.units import HEAD_TABLES, SIZES, spelled_out
from gpgraph.exceptions import listing
from gpgraph.io.logs.layout import LoggedSensor, TableLayout
from gpgraph.io.logs.naming import NAMING_ADVICE, STATISTIC, Meaning, Names, as_written, described, kind_of
from gpgraph.io.logs.series import WORDS
from gpgraph.io.logs.time_columns import is_time_header
from gpgraph.io.logs.titles import IN_NAME, Titles
from gpgraph.io.text.headers import is_stamp
from gpgraph.io.text.sheets import Sheet

_HOUSEKEEPING = r"(?i)^(?:|#|no|nr|id|index|row|unnamed.*)$|batt|temp|volt|record|signal|rssi|serial|humid"
_OTHER = "other"
_UNKNOWN = "unknown"
_OF_A_SPAN = "of a span"
_REASONS = {
    _OTHER: "are no readings of the network, and are not used",
    _UNKNOWN: f"name no known site, kind and unit, and are skipped. {NAMING_ADVICE}",
    _OF_A_SPAN: "are extremes, spreads or totals, and are skipped",
}


@dataclass
class Sorter:
    """Follows the ``given`` layout, and notes each choice in ``taken``. The other fields are a ``TableReader``'s."""

    names: Names
    given: TableLayout
    taken: TableLayout
    titles: Titles
    is_strict: bool
    is_water: bool
    has_units: bool
    _skipped: dict[str, list[str]] = field(default_factory=dict)
    _guessed: dict[str, str] = field(default_factory=dict)
    _first_error: Exception | None = None

    @property
    def keys(self) -> list[str]:
        return list(self.taken.sensors)

    def of_column(self, sheet: Sheet, header: str, notes: dict[int, str], kind: str) -> LoggedSensor | None:
        """``notes`` are the column's cells in the rows of kinds and units below the header."""
        if header in self.given.sensors:
            return self._as_given(sheet, header)
        typed = sheet.typed(header)
        row = sheet.header_row
        site = self.titles.site
        unit = ""
        for said in filter(None, map(described, notes.values())):
            kind = said[0] or kind if kind != STATISTIC else kind
            unit = said[1] or unit
        found = self._named(header, typed, kind, unit)
        own = described(typed) if typed and row else ("", "") if len(sheet.cells.places) == 2 else None
        if found is None and site and own:
            found = Meaning(site.name, own[0] or site.kind or kind, own[1] or site.unit or unit)
        if found:
            for number, text in notes.items():
                kind_of(sheet, number, text)
            return self._of(header, found._replace(kind=STATISTIC) if kind == STATISTIC else found)
        texts = sheet.cells.distinct(header)[1]
        is_numeric = any(re.fullmatch(r"[\d.,eE+\- ]*\d", text) and not is_stamp(text) for text in texts)
        is_other = is_time_header(typed) or re.search(_HOUSEKEEPING, typed) or not (is_numeric or kind in WORDS)
        return self._unknown(sheet, row, header, typed, kind, _OTHER if is_other and any(texts) else _UNKNOWN)

    def of_rows(
        self, sheet: Sheet, typed: str, said: str, is_a_kind: bool, kind: str, unit: str
    ) -> LoggedSensor | None:
        """For the rows of a long table that have this name, and ``said`` as their kind."""
        key = f"{typed} {said}".strip()
        if key in self.given.sensors:
            return self._as_given(sheet, key)
        row = sheet.cells.index[0]
        own = described(said)
        if own is None and typed.casefold() not in self.names.tags:  # such as chlorine
            if is_a_kind and re.match(r"\w+", said) and described(re.split(r"\W", said)[0]):
                kind_of(sheet, row, said)
            self.taken.sensors[key] = None
            return self._skip(key, _UNKNOWN)
        kind, unit = (own[0] or kind, own[1] or unit) if own else (kind, unit)
        found = self._named(key, typed, kind, unit)
        if found:
            return self._of(key, found)
        return self._unknown(sheet, row, key, typed, kind, _OTHER if re.search(_HOUSEKEEPING, typed) else _UNKNOWN)

    def settled(self, sheet: Sheet, key: str, sensor: LoggedSensor, found: LoggedSensor) -> LoggedSensor:
        """The ``found`` one now has its kind, and so any unit that a title or the file's name gives for that."""
        if sensor.kind == "status" != found.kind:
            self._guessed[key] = "statuses"
        if not sensor.unit:
            kind = self._titled_kind(sensor)
            unit, where = self.titles.unit_of(sheet, kind)
            if unit not in SIZES and not self.has_units:  # on such a graph any will do
                unit = ""
            is_only_kind = self.titles.units.keys() & HEAD_TABLES == {kind}
            sensor = sensor._replace(unit=unit, kind=sensor.kind or (kind if is_only_kind else ""))
            if unit and where != IN_NAME:
                self._guessed[key] = f"being in {spelled_out(unit)}, as {where} says"
        self.taken.sensors[key] = sensor
        return sensor

    def _titled_kind(self, sensor: LoggedSensor) -> str:
        """The kind under which a title would give its unit."""
        if not sensor.kind:
            kinds = ["pressures" if self.names.is_inner(sensor.name) else "levels", "potentials"]
        elif sensor.kind == "potentials" and not self.is_water:
            kinds = ["potentials", "pressures"]
        else:
            kinds = [sensor.kind]
        return next((kind for kind in kinds if kind in self.titles.units), "")

    def tidied(self, sensor: LoggedSensor, meaning: Meaning) -> Meaning:
        """Note the kind that a unit has told."""
        if not sensor.kind or meaning.kind != sensor.kind == "levels":
            same = [key for key, each in self.taken.sensors.items() if each == sensor]
            self.taken.sensors |= dict.fromkeys(same, sensor._replace(kind=meaning.kind))
        return meaning

    def has_stated_unit(self, sensor: LoggedSensor) -> bool:
        """Whether the user's layout gives one, which overrules a column of units."""
        return any(
            each and each.unit and self.taken.sensors.get(key) == sensor for key, each in self.given.sensors.items()
        )

    def give_notice(self, sheet: Sheet) -> None:
        """Or refuse a table of which nothing could be used."""
        if not any(self.taken.sensors.values()) and not self.given.sensors:
            raise self._first_error or sheet.error(sheet.header_row, f"there is no reading, only {listing(self.keys)}.")
        read = {sensor[:2] for sensor in self.taken.sensors.values() if sensor}
        for key in self._skipped.get(_UNKNOWN, ()):
            lost = self.names.before_unknown_unit(key)
            if lost and lost[:2] not in read:
                cause = f"{key!r} is the {lost.kind} of {lost.name!r}, but the rest of it is no known unit"
                raise sheet.error(sheet.header_row, f"{cause}. {NAMING_ADVICE}.")
        what = "readings" if self.taken.name else "columns"
        for reason, keys in self._skipped.items():
            sheet.notice(f"the {what} {listing(keys, len(keys))} {_REASONS[reason]}")
        for guess in dict.fromkeys(self._guessed.values()):
            sheet.notice(
                f"the {what} {listing(x for x in self._guessed if self._guessed[x] == guess)} are taken as {guess}"
            )
        idle = [key for key in (*self.given.sensors, *self.given.good) if key not in (*self.keys, *self.taken.good)]
        if idle:
            sheet.notice(f"the layout's {listing(idle, len(idle))} are not in it, and are not used")

    def _named(self, key: str, typed: str, kind: str, unit: str) -> Meaning | None:
        found = self.names.get(typed, kind, unit)
        if found is None and (found := self.names.at_end_of_path(typed, kind, unit)):
            self._guessed[key] = "the sites at the ends of their paths"
        if found and found.kind == "hydrant_flows" != kind and not re.search(r"(?i)hydrant|fire", key):
            self._guessed[key] = "hydrants' flows on top of the usual demand, since they name junctions"
        return found

    def _of(self, key: str, found: Meaning) -> LoggedSensor | None:
        self.taken.sensors[key] = None
        return self._skip(key, _OF_A_SPAN) if found.kind == STATISTIC else LoggedSensor(*found)

    def _as_given(self, sheet: Sheet, key: str) -> LoggedSensor | None:
        self.taken.sensors[key] = sensor = self.given.sensors[key]
        found = sensor and self.names.get(as_written(sensor.name), sensor.kind)
        if sensor and (found is None or (sensor.kind, found.kind) == ("fluxes", "hydrant_flows")):
            what = f"the {sensor.kind or 'readings'} of {sensor.name!r}"
            raise sheet.error(sheet.header_row, f"the layout calls {key!r} {what}, which the graph cannot have.")
        return sensor and found and sensor._replace(name=found.name)

    def _unknown(self, sheet: Sheet, row: int, key: str, typed: str, kind: str, reason: str) -> LoggedSensor | None:
        self.taken.sensors[key] = None
        if reason == _UNKNOWN and not self._first_error:
            self._first_error = self.names.refusal(sheet, row, typed, kind)
            if self.is_strict and not self.names.tags:
                raise self._first_error
        return self._skip(key, reason)

    def _skip(self, key: str, reason: str) -> LoggedSensor | None:
        self._skipped.setdefault(reason, []).append(key)
        return None
