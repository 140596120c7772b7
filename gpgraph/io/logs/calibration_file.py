"""EPANET's calibration files: lines of location, time and value, where a location holds until the next."""

import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from gpgraph.io.text.grid import Grid
from gpgraph.io.text.headers import is_stamp
from gpgraph.io.text.sheets import Sheet


def is_calibration(lines: list[str]) -> bool:
    """Whether its first line with data is a location, a time and a value. Loggers use its endings for tables too."""
    rows = [words for line in lines if len(words := line.partition(";")[0].split()) > 1]
    if not (
        rows and len(rows[0]) == 3 and all(re.fullmatch(r"[-+]?[\d.,:]+(?:[eE][-+]?\d+)?", x) for x in rows[0][1:])
    ):
        return False
    return "," not in rows[0][0] and not is_stamp(rows[0][0])


def calibration_sheet(path: Path, text: str) -> Sheet:
    """As a table in long form, with times as ``h:mm:ss`` since the start of the run."""
    sheet = Sheet(str(path), Grid.of_columns({"time": [""]}, pd.Index([1])), 1, None)
    rows: dict[int, tuple[str, str, str]] = {}
    titles = {}
    name = ""
    for row, line in enumerate(text.splitlines(), 1):
        words = line.partition(";")[0].split()
        if not words:
            if not rows and re.search(r"\w", line):  # a comment may name the unit
                titles[row] = line.strip("; \t")
            continue
        if len(words) != 3 and not (len(words) == 2 and name):
            raise sheet.error(row, f"{line.strip()!r} is not a location, a time and a value, as in a calibration file.")
        name = words[0] if len(words) == 3 else name
        time = words[-2]
        if ":" not in time:
            try:
                minutes, seconds = divmod(round(3600 * float(time.replace(",", "."))), 60)
            except (ValueError, OverflowError) as error:
                raise sheet.error(row, f"{time!r} is neither hours nor h:mm.") from error
            time = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        rows[row] = time, name, words[-1]
    if not rows:
        raise sheet.error(1, "there are no readings.")
    columns = dict(zip(("time", "name", "value"), zip(*rows.values(), strict=True), strict=True))
    return replace(sheet, cells=Grid.of_columns(columns, pd.Index(list(rows))), titles=titles)
