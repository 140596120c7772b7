"""Dates in figures, whose order must be made out, and in words, which dateparser reads in any language."""

import datetime
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

ORDERS = ("dmy", "mdy", "ymd")
_FIGURES = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,4})([-/. ]) ?(\d\d?)[-/. ] ?(\d{1,4})\.?")
_LONG_AGO = pd.Timedelta(days=15 * 365)
Refusal = Callable[[int, str], Exception]  # of the text at a position, for a cause


@dataclass
class DateReader:
    """For one table.

    Attributes:
        order: One of :data:`ORDERS` if it was given, and after reading, the one that was taken for dates in figures.
        doubt: What a user should know of that choice.
    """

    order: str | None = None
    doubt: str = ""

    def read(self, dates: list[str], has_times: bool, refuse: Refusal) -> pd.DatetimeIndex:
        """``has_times`` tells whether the table has several times of day, and so is likely to skip no day."""
        found = pd.Series(pd.NaT, range(len(dates)), "datetime64[us]")
        figures = {place: parts for place, date in enumerate(dates) if (parts := _FIGURES.fullmatch(date))}
        leading = {place: parts for place, parts in figures.items() if len(parts[1]) == 4}
        if leading:
            found.update(_in_order(leading, "ymd"))
        others = {place: parts for place, parts in figures.items() if place not in leading}
        if others:
            found.update(self._settled(others, has_times, refuse))
        in_any_language = functools.cache(_parser_of_any_language)  # one for each table, as it remembers the language
        for place in (place for place in range(len(dates)) if place not in figures):
            found[place] = _worded(dates[place], self.order == "dmy", in_any_language)
            if pd.isna(found[place]):
                break
        if found.hasnans:
            raise refuse(int(found.isna().argmax()), "is not a date, and other rows are.")
        return pd.DatetimeIndex(found)

    def _settled(self, figures: dict[int, re.Match], has_times: bool, refuse: Refusal) -> pd.Series:
        readings = {order: _in_order(figures, order) for order in ORDERS}
        valid = [order for order in ORDERS if not readings[order].hasnans]
        if self.order in valid:
            return readings[self.order]
        if not valid or (self.order and valid != ["ymd"]):
            nearest = self.order or min(ORDERS, key=lambda order: readings[order].isna().sum())
            place = readings[nearest].isna().idxmax()
            if any(pd.notna(each[place]) for each in readings.values()):
                raise refuse(place, "has day and month in another order than the rest.")
            raise refuse(place, "is not a date, and other rows are.")
        if all(parts[2] == "." for parts in figures.values()) and "dmy" in valid:
            valid = [order for order in valid if order != "mdy"]
        is_daily = {order: _is_daily(readings[order]) for order in valid}
        left = [order for order in valid if is_daily[order]] if has_times and any(is_daily.values()) else valid
        if is_daily.get("ymd"):  # 25/06/14, 25/06/15 are hardly one day in each year
            left = [order for order in left if is_daily[order]]
        if {"dmy", "mdy"} <= set(left) and (differ := readings["dmy"] != readings["mdy"]).any():
            raise refuse(
                differ.idxmax(), "could be day first or month first. Say which (dayfirst), or write 2026-01-31."
            )
        is_recent = "ymd" in left and readings["ymd"].min() > readings[left[0]].min() + _LONG_AGO
        self.order = "ymd" if is_recent else left[0]
        rivals = [order for order in left if not readings[order].equals(readings[self.order])]
        if rivals or (len(valid) > len(left) and {"dmy", "mdy"} <= set(valid)):
            first = next(iter(figures))
            taken = f"{figures[first][0]!r} is taken as {readings[self.order][first]:%Y-%m-%d}"
            why = "the place of the year is ambiguous" if rivals else "the days then follow each other"
            self.doubt = f"{taken}, as {why}. If that is wrong, give the date_order in a layout (gpgraph check)"
        return readings[self.order]


def _is_daily(dates: pd.Series) -> bool:
    steps = dates.drop_duplicates().sort_values().diff().dropna()
    return len(steps) > 0 and steps.median().days == 1


def _in_order(figures: dict[int, re.Match], order: str) -> pd.Series:
    def date(parts: re.Match) -> datetime.datetime | None:
        typed = dict(zip(order, parts.group(1, 3, 4), strict=True))
        try:
            form = "%Y-%m-%d" if len(typed["y"]) == 4 else "%y-%m-%d"
            return datetime.datetime.strptime("{y}-{m}-{d}".format(**typed), form)
        except ValueError:
            return None

    return pd.Series(list(map(date, figures.values())), list(figures), "datetime64[us]")


def _worded(date: str, dayfirst: bool, in_any_language: Callable[[], Any]) -> Any:
    if len(re.findall(r"\d", date)) < 3:  # a bare "now" or "May" would pass for a date
        return pd.NaT
    if re.fullmatch(r"\d{4}-W\d\d-\d", date):
        return pd.to_datetime(date, format="%G-W%V-%u", errors="coerce")
    is_day_first = dayfirst and not re.match(r"\d{4}", date)  # pandas would apply it to 2026-01-02 as well
    found = pd.to_datetime(date, format="mixed", dayfirst=is_day_first, errors="coerce", utc=True)
    if pd.notna(found):
        return found.tz_localize(None)
    found = in_any_language().get_date_data(date).date_obj if re.search(r"[^\W\d]", date) else None
    return pd.NaT if found is None or found.tzinfo else found


def _parser_of_any_language() -> Any:
    from dateparser.date import DateDataParser  # late, as it is slow to import

    return DateDataParser(settings={"PARSERS": ["absolute-time"], "STRICT_PARSING": True})
