import datetime

import numpy as np
import openpyxl
import pandas as pd

from gpgraph.io.writing import write_table


def test_every_kind_of_value_comes_back_from_openpyxl(tmp_path):
    times = pd.to_datetime(["2026-06-01 23:59:59", None, "1899-01-01 00:00:00"])
    table = pd.DataFrame(
        {
            "<a & b>": ["=1+1", " é", None],
            "mixed": [1, True, ("v", 2)],
            "float": [1 / 3, np.nan, -np.inf],
            "flag": [True, False, True],
            "time": times,
            "zoned": times.tz_localize("UTC"),
            7: [10**15, -1, 0],
        }
    )
    write_table(table, tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    time = datetime.datetime(2026, 6, 1, 23, 59, 59)
    assert list(sheet.values) == [
        ("<a & b>", "mixed", "float", "flag", "time", "zoned", 7),
        ("=1+1", 1, 1 / 3, True, time, "2026-06-01 23:59:59+00:00", 10**15),
        (" é", True, None, False, None, None, -1),
        (None, "('v', 2)", "-inf", True, "1899-01-01 00:00:00", "1899-01-01 00:00:00+00:00", 0),
    ]
    assert [sheet[cell].data_type for cell in ("A2", "B2", "B3")] == ["s", "n", "b"]


def test_text_stays_text(tmp_path):
    texts = ["=1+1", "{=1+1}", "007", "1e3", "https://example.org", "mailto:a", "<r><t>a</t></r>", "TRUE", str(2**60)]
    write_table(pd.DataFrame({"=name": [*texts[:-1], 2**60]}), tmp_path / "table.xlsx")
    column = openpyxl.load_workbook(tmp_path / "table.xlsx").active["A"]
    assert [(cell.value, cell.data_type, cell.hyperlink) for cell in column] == [
        (x, "s", None) for x in ["=name", *texts]
    ]
