"""One table as a workbook."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

_FIRST_DATE = pd.Timestamp("1900-03-01")  # Excel's 1900 is a leap year
_LARGEST_INTEGER = 10**15  # a cell keeps 15 digits
_DATE_WIDTH = 19
_LEAST_WIDTH = 11


def write_xlsx(table: pd.DataFrame, path: Path) -> None:
    """Numbers, truth values and times without a zone keep their types. All else is text, and never a formula."""
    options = {"constant_memory": True, "default_date_format": "yyyy-mm-dd h:mm:ss"}
    with path.open("wb") as file, xlsxwriter.Workbook(file, options) as book:
        sheet = book.add_worksheet("Sheet")
        for column, (name, kind) in enumerate(table.dtypes.items()):
            sheet.set_column(column, column, max(len(str(name)) + 2, _DATE_WIDTH if kind.kind == "M" else _LEAST_WIDTH))
            _write_cell(sheet, 0, column, name)
        for row, values in enumerate(table.itertuples(index=False, name=None), 1):
            for column, value in enumerate(values):
                _write_cell(sheet, row, column, value)


def _write_cell(sheet: Any, row: int, column: int, value: Any) -> None:
    if isinstance(value, str):
        _write_text(sheet, row, column, value)
    elif isinstance(value, float | np.floating) and math.isfinite(value):
        sheet.write_number(row, column, value)
    elif isinstance(value, bool | np.bool_):
        sheet.write_boolean(row, column, bool(value))
    elif isinstance(value, int | np.integer) and abs(int(value)) <= _LARGEST_INTEGER:
        sheet.write_number(row, column, value)
    elif isinstance(value, pd.Timestamp) and value.tzinfo is None and value >= _FIRST_DATE:
        sheet.write_datetime(row, column, value)
    elif pd.isna(value) is not True:
        _write_text(sheet, row, column, str(value))


def _write_text(sheet: Any, row: int, column: int, text: str) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take the whole for its own markup
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, column, text)
