"""A workbook's sheets as grids of strings. They are streamed, so a stray cell far away costs nothing."""

import datetime
import functools
import re
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from gpgraph.data.units import SIZES, unit_word
from gpgraph.exceptions import InputError
from gpgraph.io.text.decoding import check_size
from gpgraph.io.text.sheets import MAX_CELLS

UNCOMPUTED = "#FORMULA"  # stands for one that was saved without its value, as by a program that is no spreadsheet
_FORMULA_ALONE = re.compile(rb"(?:</f>|<f [^>]*/>)(?:<v ?/>|<v></v>|</c>)")
_DOUBLE_DAY = datetime.date(1900, 2, 28)  # it also stands for Excel's 29 February 1900
_LONGEST_DURATION = 3660  # in days. A cell in h:mm that is past 24:00 comes as a date just after 1900, or 1904.


def worksheets(path: Path) -> dict[str, pd.DataFrame]:
    """Every worksheet that holds anything, without its empty rows and columns. Rows keep their numbers, from 0."""
    import openpyxl  # late, as most commands read no workbook

    try:
        check_size(path, path.stat().st_size)
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(entry.file_size for entry in archive.infolist()))
            parts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
            lacks_values = any(map(_FORMULA_ALONE.search, parts))
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            typed = openpyxl.load_workbook(file, read_only=True) if lacks_values else None
            grids = {sheet.title: _grid(path, sheet, typed and typed[sheet.title]) for sheet in book.worksheets}
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class of its own
        raise InputError(f"{path} is not a readable xlsx workbook: {error or type(error).__name__}") from error
    return {name: grid for name, grid in grids.items() if not grid.empty}


def _grid(path: Path, sheet: Any, with_formulas: Any) -> pd.DataFrame:
    sheet.reset_dimensions()
    rows: dict[int, dict[int, str]] = {}
    columns: set[int] = set()
    passed = 0
    formulas = None
    if with_formulas is not None:
        with_formulas.reset_dimensions()
        formulas = with_formulas.iter_rows()
    for number, row in enumerate(sheet.iter_rows()):
        filled = {place: text for place, cell in enumerate(row) if cell.value is not None and (text := _shown(cell))}
        for place, cell in enumerate(next(formulas) if formulas else ()):
            if cell.data_type == "f" and row[place].value is None and row[place].data_type == "n":
                filled[place] = UNCOMPUTED
        if filled:
            rows[number] = filled
            columns.update(filled)
        passed = passed + len(row)
        if max(passed, len(rows) * len(columns)) > MAX_CELLS:
            raise InputError(
                f"{path}, sheet {sheet.title!r}, passes the limit of {MAX_CELLS} cells at row {number + 1}."
            )
    order = sorted(columns)
    return pd.DataFrame([[row.get(place, "") for place in order] for row in rows.values()], list(rows), dtype=object)


def _shown(cell: Any) -> str:
    """With the percent sign or the unit that its format adds."""
    value = cell.value
    if isinstance(value, datetime.datetime):
        return str(_as_duration(cell) or value)
    if type(value) not in (int, float) or not cell.has_style:
        return _typed(value)
    unit = _unit_of(cell.number_format)
    return _typed(float(f"{value * 100:.15g}")) + "%" if unit == "%" else f"{_typed(value)} {unit}".strip()


def _as_duration(cell: Any) -> datetime.timedelta | None:
    from openpyxl.utils.datetime import to_excel

    value = cell.value
    epoch = cell.parent.parent.epoch
    if value.date() == _DOUBLE_DAY:
        raise ValueError(f"cell {cell.coordinate} could be 59 or 60 days from the start. Format it as [h]:mm.")
    if not 0 <= (value - epoch).days < _LONGEST_DURATION:
        return None
    return datetime.timedelta(milliseconds=round(to_excel(value, epoch) * 86_400_000))


@functools.lru_cache(256)
def _unit_of(form: str) -> str:
    form = form.partition(";")[0]
    if "%" in re.sub(r'"[^"]*"|\\.', "", form):
        return "%"
    literal = "".join(a or b for a, b in re.findall(r'"([^"]*)"|\\(.)', form)).strip()
    return "percent" if literal == "%" else literal if unit_word(literal) in SIZES else ""


def _typed(value: object) -> str:
    """Fractions get an exponent, which cannot be mistaken for a mark of thousands."""
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
        return f"{value!r}e0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)) else repr(value)
    return str(value).strip()
