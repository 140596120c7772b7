"""Bytes as text, JSON and TOML, and programs' tables of numbers."""

import numpy as np
import pytest

from gpgraph import DataWarning, InputError
from gpgraph.io.text import cells
from gpgraph.io.text.decoding import decoded
from gpgraph.io.text.documents import MAX_NESTING, read_json, read_toml
from gpgraph.io.text.number_tables import read_number_table

ENDS = ["start_x", "start_y", "end_x", "end_y"]
HEADER, BODY = "START_X,START_Y,END_X,END_Y\n", "0.5,1,10,-2.25\n3,4.5,1e1,3\n"


@pytest.mark.parametrize("word", ["Zürich", "m³/h", "°C", "São João", "µS", "Cañada", "Łódź", "Узел", "压力", "-"])
def test_a_word_among_numbers_keeps_its_letters(tmp_path, word):
    path = tmp_path / "log.csv"
    for rows in (1, 400):
        text = f"time;{word}\n" + "01.06.2026 00:00;-1,5;;;--\n" * rows
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32"):
            path.write_bytes(text.encode(encoding))
            assert decoded(path) == (text, encoding.removesuffix("-sig"))
        if 127 < max(map(ord, word)) < 256:
            path.write_bytes(text.encode("cp1252"))
            with pytest.warns(DataWarning, match="read as cp1252"):
                assert decoded(path) == (text, "cp1252")


def test_a_named_encoding_yields_to_a_byte_order_mark(tmp_path):
    for encoding in ("cp1251", "utf-8-sig", "utf-16"):
        (path := tmp_path / "log.csv").write_bytes("Узел".encode(encoding))
        assert decoded(path, "cp1251")[0] == "Узел"


@pytest.mark.parametrize(("read", "form"), [(read_json, '\ufeff{{"a": {}}}'), (read_toml, "\ufeffa = {}")])
def test_nesting_has_a_limit(tmp_path, read, form):
    path = tmp_path / "deep"
    path.write_text(form.format("[" * (MAX_NESTING - 1) + "]" * (MAX_NESTING - 1)), "utf-8")
    assert list(read(path)) == ["a"]
    for depth in (MAX_NESTING, 100_000):
        path.write_text(form.format("[" * depth + "]" * depth), "utf-8")
        with pytest.raises(InputError, match=f"deep is nested too deeply; the limit is {MAX_NESTING}"):
            read(path)


@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t", " ", "   "])
@pytest.mark.parametrize("above", ["", "{}", "# {}", "Outcrop 3, 2026\n\n{}", "# in metres\n", "# {}# in metres\n"])
@pytest.mark.parametrize("mark", ".,")
def test_a_table_of_numbers(tmp_path, delimiter, above, mark):
    body = BODY.replace("\n", "\n# 1,2,3,4\n", 1).replace(",", delimiter)
    body = body if "," in delimiter else body.replace(".", mark)
    (path := tmp_path / "segments.csv").write_text(above.format(HEADER.replace(",", delimiter)) + body)
    sheet = read_number_table(path, ENDS)
    assert list(sheet.cells) == (HEADER.strip().split(",") if "{}" in above else [f"column {n}" for n in "1234"])
    assert list(sheet.cells.index) == [above.format(HEADER).count("\n") + row for row in (1, 3)]
    assert cells.number_columns(sheet, list(sheet.cells)).tolist() == [[0.5, 1, 10, -2.25], [3, 4.5, 10, 3]]


@pytest.mark.parametrize("delimiter", ", ")
def test_quoted_text_and_empty_cells_among_numbers(tmp_path, delimiter):
    rows = ["0", "1", "2", "3", '"set A; old"', "0.1"], ["4", "5", "6", "7", "B"]
    text = "# START_X START_Y END_X END_Y set aperture\n" + "\n".join(map(delimiter.join, rows))
    (path := tmp_path / "segments.csv").write_text(text)
    sheet = read_number_table(path, ENDS)
    assert list(sheet.cells["set"]) == ["set A; old", "B"]
    np.testing.assert_array_equal(cells.numbers(sheet, "aperture"), [0.1, np.nan])
