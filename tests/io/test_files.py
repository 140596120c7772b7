"""Files as people save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gpgraph
from gpgraph import InputError, Snapshots
from gpgraph.io.writing import write_table

CLEAN = {
    "edges": "edge,source,target,conductance\n007,Zürich,1e3,1.5\n=A1,1e3,NA,\n",
    "vertices": "vertex,boundary\nZürich,1\n1e3,0\nNA,1\n",
    "potentials": "snapshot,Zürich,NA\n0,1234.5,0.25\n1,2,-1e-3\n",
    "fluxes": "snapshot,007,=A1\n0,0.5,\n1,-0.75,-0.75\n",
}


def folder(path, change=lambda text: text, encoding="utf-8", **tables):
    for name, text in (CLEAN | tables).items():
        if text is not None:
            (path / f"{name}.csv").write_bytes(change(text).encode(encoding))
    return path


def assert_clean(snapshots):
    assert snapshots.graph.vertices == ["Zürich", "1e3", "NA"]
    assert snapshots.graph.edges == ["007", "=A1"]
    assert snapshots.potentials[["Zürich", "NA"]].to_numpy().tolist() == [[1234.5, 0.25], [2, -1e-3]]
    np.testing.assert_array_equal(snapshots.fluxes[["007", "=A1"]], [[0.5, np.nan], [-0.75, -0.75]])
    assert snapshots.graph.to_tables()[0].conductance[0] == 1.5


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        lambda text: text.replace(",", "\t").replace("\n", "\r"),
        lambda text: text.replace("ü", "u\u0308") if "snapshot" in text else text,
        lambda text: text.replace(",", " , ").replace("\n", "\r\n\r\n"),
        lambda text: "\n\n" + text + ",,\n",
        lambda text: "sep=;\n" + text.replace(",", ";").replace("\n", ";\n"),
        lambda text: text.replace("snapshot", "SNAPSHOT ").replace("edge,source", "Edge, Source"),
        lambda text: text.replace("1234.5", '"1,234.5"').replace("0.5,\n", "0.5,#N/A\n"),
    ],
)
def test_layouts(tmp_path, change):
    assert_clean(gpgraph.read_folder(folder(tmp_path, change)))


def test_titles_and_remarks_are_named_as_unused(tmp_path):
    remarked = CLEAN["potentials"].replace("\n", ",Remarks\n", 1).replace("0.25", "0.25,rain")
    with pytest.warns(gpgraph.DataWarning, match="'Logger export site 4' are not used|'Remarks' are no") as heard:
        assert_clean(gpgraph.read_folder(folder(tmp_path, "Logger export, site 4\n\n".__add__, potentials=remarked)))
    assert len(heard) == len(CLEAN) + 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_unicode_encodings(tmp_path, encoding):
    assert_clean(gpgraph.read_folder(folder(tmp_path, encoding=encoding)))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_without_its_mark_must_be_named(tmp_path, encoding):
    assert_clean(gpgraph.read_folder(folder(tmp_path, encoding=encoding), encoding=encoding))
    with pytest.raises(InputError, match=r"NUL byte.* name its encoding"), pytest.warns(gpgraph.DataWarning):
        gpgraph.read_folder(tmp_path)


def test_a_code_page_is_guessed_aloud_or_named(tmp_path):
    with pytest.warns(gpgraph.DataWarning, match="cp1252, giving 'Zürich'"):
        assert_clean(gpgraph.read_folder(folder(tmp_path, encoding="cp1252")))
    folder(tmp_path, lambda text: text.replace("Zürich", "Łódź"), "cp1250")
    assert gpgraph.read_folder(tmp_path, encoding="cp1250").graph.vertices[0] == "Łódź"


def test_a_workbook_with_a_sheet_for_each_table(tmp_path):
    with pd.ExcelWriter(tmp_path / "all.xlsx") as book:
        for name, text in CLEAN.items():
            rows = [
                [cell if name in ("edges", "vertices") or not row else float(cell or "nan") for cell in line.split(",")]
                for row, line in enumerate(text.replace("=", "'=").splitlines())
            ]
            pd.DataFrame(rows).to_excel(book, sheet_name=name.title(), header=False, index=False, startrow=2)
    assert_clean(gpgraph.read_folder(tmp_path / "all.xlsx"))


@pytest.mark.parametrize(
    "stamps",
    [
        ("2026-02-01 08:00", "2026-02-13T08:00:00"),
        ("01/02/2026 08:00", "13/02/2026 08:00"),
        ("2/1/2026 8:00 AM", "2/13/2026 8:00 AM"),
        ("01.02.2026 08:00", "13.02.2026 08:00"),
        ("1 Feb 2026 08:00", "13-Feb-2026 08:00"),
    ],
)
def test_long_form_with_timestamps(tmp_path, stamps):
    rows = [
        (0, "Zürich", 1234.5),
        (0, "NA", 0.25),
        (0, "007", 0.5),
        (1, "Zürich", 2),
        (1, "NA", -1e-3),
        (1, "007", -0.75),
        (1, "=A1", -0.75),
    ]
    readings = "Time,Name,Value\n" + "".join(f"{stamps[row]},{name},{value}\n" for row, name, value in rows)
    snapshots = gpgraph.read_folder(folder(tmp_path, potentials=None, fluxes=None, readings=readings))
    assert_clean(snapshots)
    assert list(snapshots.index) == [pd.Timestamp("2026-02-01 08:00"), pd.Timestamp("2026-02-13 08:00")]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"fluxes": "snapshot,007\n0,1\n\n1,high\n"}, r"fluxes.csv, row 4: 'high' under '007' is not a number"),
        ({"fluxes": 'snapshot,007\n0,"1,234"\n1,5\n'}, "row 2: '1,234'.* decimal comma or a mark of thousands"),
        ({"fluxes": "snapshot;007\n0;1,5\n1;2.5\n"}, "another decimal mark"),
        ({"fluxes": "snapshot,007\n0,1,5\n"}, "row 2: '5' is under no header"),
        ({"fluxes": "snapshot,7\n0,1\n"}, "row 1: '7' is not an edge"),
        ({"fluxes": "snapshot,007\n0,1\n0,2\n"}, "row 3: '0' labels an earlier row"),
        ({"fluxes": "time,007\n01/02/2026,1\n"}, "row 2: '01/02/2026' could be day first or month first"),
        ({"fluxes": 'snapshot,007\n0,"1\n'}, "unclosed quote"),
        ({"fluxes": "time,007\n46054.25,1\n"}, "row 2: '46054.25' could be a spreadsheet's day number"),
        ({"fluxes": "time,007\n2026-06-01,1\n9999-12-31,2\n"}, "row 3: '9999-12-31' is not between the years"),
        ({"fluxes": ""}, "fluxes.csv is empty"),
        ({"edges": "edge,source,target\n007,Zürich,nowhere\n"}, "edges.csv, row 2: 'nowhere'"),
        ({"vertices": None}, "no table 'vertices'"),
    ],
)
def test_a_doubtful_file_is_refused_by_row(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        gpgraph.read_folder(folder(tmp_path, **tables))


def test_a_row_that_the_conditions_lack_is_named(tmp_path):
    with pytest.warns(gpgraph.DataWarning, match="sources have no rows 1, which other tables have"):
        read = gpgraph.read_folder(folder(tmp_path, sources="snapshot,1e3\n0,2\n"))
    np.testing.assert_array_equal(read.sources["1e3"], [2, np.nan])


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (folder(tmp_path) / "fluxes.csv").open("wb") as file:
        file.truncate(600 * 2**20)
    with pytest.raises(InputError, match="limit is 500 MB"):
        gpgraph.read_folder(tmp_path)


def test_written_folders_read_back_whole(tmp_path):
    read = gpgraph.read_folder(folder(tmp_path))
    extras = {"closed": {"007": [0, 1]}, "covariates": {"Heat": {"=A1": [1 / 3, 2]}}, "fluxes_std": 0.1}
    full = Snapshots(read.graph, read.potentials, read.fluxes, times=[0.0, 0.25], period=1.0, **extras)
    gpgraph.write_folder(full, tmp_path / "out")
    assert "\n=" not in (tmp_path / "out/edges.csv").read_text(encoding="utf-8")
    again = gpgraph.read_folder(tmp_path / "out")
    assert_clean(again)
    assert (again.times.tolist(), again.period, again.closed["007"].tolist()) == ([0, 0.25], 1, [0, 1])
    assert (again.covariates["Heat"]["=A1"][0], again.fluxes_std["007"][0]) == (1 / 3, 0.1)
    with pytest.raises(InputError, match="would be read back"):
        gpgraph.write_folder(read, tmp_path / "out")


def test_a_name_like_a_formula_stays_text_and_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "table.xlsx"
    write_table(pd.DataFrame({"name": ["=1+1"], "value": [-2.0]}), path)
    monkeypatch.setattr("gpgraph.io.writing.write_xlsx", lambda _, target: (target.write_text("half"), 1 / 0))
    with pytest.raises(ZeroDivisionError):
        write_table(pd.DataFrame(), path)
    name, value = openpyxl.load_workbook(path).active[2]
    assert (name.value, name.data_type, value.value) == ("=1+1", "s", -2)
    assert list(tmp_path.iterdir()) == [path]


def test_law_columns_are_numbers_under_any_spelling(tmp_path):
    edges = "edge,source,target,Exponent,Conductance Std,conductance,lift,minor-loss\n007,Zürich,1e3,0.5,0.2,2,,01\n"
    read = gpgraph.read_folder(folder(tmp_path, edges=edges + "=A1,1e3,NA,,,,,\n")).graph.to_tables()[0]
    np.testing.assert_array_equal(
        read[["exponent", "conductance_std", "lift", "minor_loss"]][:1], [[0.5, 0.2, np.nan, 1]]
    )
    with pytest.raises(InputError, match="row 3: 'half' under 'Exponent' is not a number"):
        gpgraph.read_folder(folder(tmp_path, edges=edges + "=A1,1e3,NA,half,,,,\n"))


def test_plainly_named_tables_that_suffice_are_read_alone(tmp_path):
    with pytest.warns(gpgraph.DataWarning, match="heads_ft.csv is ignored") as caught:
        assert_clean(gpgraph.read_folder(folder(tmp_path, heads_ft="snapshot,NA\n0,1\n", fluxes_old="anything")))
    assert len(caught) == 1


@pytest.mark.parametrize("sources", [[np.nan, np.nan], [np.nan, 2.0]])
def test_unknown_sources_and_their_errors_read_back(tmp_path, sources):
    read = gpgraph.read_folder(folder(tmp_path))
    gpgraph.write_folder(
        Snapshots(read.graph, read.potentials, sources={"1e3": sources}, sources_std=0.5), tmp_path / "out"
    )
    again = gpgraph.read_folder(tmp_path / "out")
    np.testing.assert_array_equal(again.sources["1e3"], sources)
    assert again.sources_std["1e3"].tolist() == [0.5, 0.5]


def test_a_long_table_may_have_any_units_but_one_for_each_quantity(tmp_path):
    rows = "time,name,value,type,unit\n0,Zürich,99,float,V\n0,NA,1,float,V\n0,007,2,float,mA\n"
    with pytest.warns(gpgraph.DataWarning, match="the columns 'type' are not used"):
        read = gpgraph.read_folder(folder(tmp_path, potentials=None, fluxes=None, readings=rows))
    assert (read.potentials["Zürich"][0], read.fluxes["007"][0]) == (99, 2)
    with pytest.raises(InputError, match="row 5: readings of one quantity are in 'mA', 'A'"):
        gpgraph.read_folder(folder(tmp_path, potentials=None, fluxes=None, readings=rows + "0,=A1,2,float,A\n"))
