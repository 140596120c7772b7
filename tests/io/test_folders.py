"""Which of a folder's files are read, and that what is written comes back."""

import datetime
import functools
import json
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pytest
from town import HOURS, LOG, TOWN, assert_clean, long

import gpgraph
from gpgraph import InputError

CONDITIONS = {"levels.csv": LOG[["Top"]], "pressures.csv": LOG[["B", "C"]]}
TABLES = CONDITIONS | {"flows.csv": LOG[["AB"]]}
NOTE = "From the water company, 2026-06-02\nLicence: CC BY 4.0; see A, B and C\nValues: measured, 1 to 2 June\n"


@pytest.mark.parametrize(
    "files",
    [
        {"Flow meters.csv": LOG[["AB"]]},
        {"flows_2026-06.csv": LOG[["AB"]]},
        {"north flows.csv": LOG[["AB"]]},
        {"export.csv": LOG[["AB"]].add_suffix(" flow")},
        {"export.csv": long()},
        {"flows_north.csv": LOG[["AB"]].add_suffix(" (L/s)")},
        {"flows.csv": LOG[["AB"]][:6], "flows_June.csv": LOG[["AB"]][6:]},
    ],
)
def test_meters_are_read_beside_tables_that_suffice(read, files):
    assert_clean(read(CONDITIONS | files))


def test_so_are_statuses(read):
    status = pd.DataFrame({"Lift": np.where(HOURS < 5, "on", "off")}, LOG.index)
    assert read(TABLES | {"pump status.csv": status}).closed.Lift.tolist() == (HOURS >= 5).tolist()


@pytest.mark.parametrize(
    "files",
    [
        {"spare loggers.csv": long()},
        {"flows_m3h.csv": 3.6 * LOG[["AB"]]},
        {"flows_v2.csv": LOG[["AB"]].assign(AB=1.0, BC=2.0)},
        {"predicted flows.csv": LOG[[]].assign(BC=2.0)},
        {"flows_lps_simulated.csv": LOG[[]].assign(BC=2.0)},
        {"tomorrow.csv": long(LOG[["Top"]].shift(freq="1D"))},
    ],
)
def test_another_version_of_the_same_sensors_is_named_and_left(read, files):
    assert_clean(found := read(TABLES | files, f"{next(iter(files))} is ignored"))
    assert list(found.fluxes) == ["AB"]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"loggers.xls": "x"}, "loggers.xls cannot be read"),
        ({"export.xlsx": "x"}, "export.xlsx is not a readable"),
        ({"flows.parquet": "x"}, "flows.parquet cannot be read"),
        ({"export.csv": LOG[["AB"]].to_csv() + '2026-06-02 00:00,"1\n'}, "unclosed quote"),
        ({"export.csv": LOG[["AB"]].to_csv().encode("utf-16-le").decode()}, "NUL byte"),
        ({"chlorine.csv": LOG[["B"]].set_axis(["A"], axis=1)}, "has values for 'A'.* does not say what they are"),
        ({"later.csv": long().assign(time=long().time + pd.Timedelta(days=9))}, "'AB'.* is of other times"),
        ({"field.dat": "A 0 40\n1 41\n"}, "whose name must say its kind"),
    ],
)
def test_a_file_that_may_hold_readings_is_never_passed_over_unasked(read, tmp_path, files, message):
    with pytest.raises(InputError, match=f"{message}.*used = false"):
        read(CONDITIONS | files)
    (layout := tmp_path / "layout.toml").write_text(f"[tables.'{next(iter(files))}']\nused = false")
    assert set(read({}, layout=layout).potentials) == {"Top", "B", "C", "Well"}


@pytest.mark.parametrize("name", ["SOURCE.txt", "sources.txt", "Status.txt", "source_notes.txt"])
def test_a_note_is_no_table(read, tmp_path, name):
    assert_clean(found := read(TABLES | {name: NOTE}, "holds no table"))
    (folder := tmp_path / "out").mkdir()
    (folder / name).write_text(NOTE)
    gpgraph.write_folder(found, folder)
    with pytest.warns(gpgraph.DataWarning, match="holds no table"):
        np.testing.assert_allclose(gpgraph.read_folder(folder).sources, found.sources)


def test_a_table_of_sources_may_be_a_text_file(read):
    assert read(TABLES | {"SOURCE.txt": pd.DataFrame({"B": -5.5}, LOG.index).to_csv(sep="\t")}).sources.B.eq(-5.5).all()


def test_a_text_file_with_more_words_than_numbers_is_a_table(read):
    table = long(LOG[["AB"]]).assign(unit="L/s", quality="Good", time=LOG.index.strftime("%B %d %Y %H:%M"))
    assert_clean(read(CONDITIONS | {"flows.txt": table}))


def test_a_table_without_sensors_is_empty(read):
    assert read(CONDITIONS | {"flows.csv": "snapshot\n0\n1\n"}).fluxes.empty


def test_tables_that_share_no_row_are_refused(tmp_path):
    gpgraph.write_folder(gpgraph.datasets.lattice(2, snapshots=3).observe(), tmp_path)
    pd.read_csv(path := tmp_path / "fluxes.csv", index_col=0).rename(index=lambda row: row + 10).to_csv(path)
    with pytest.raises(InputError, match="Label them alike"):
        gpgraph.read_folder(tmp_path)


NAMES = [
    *("Pump", "Pump #1", "Pump #2", "# 3", "#a", "time", "Time #2", "date", "snapshot", "Snapshot", "hours", "year"),
    *("month", "day", "name", "value", "y", "quality", "unit", "2026-01-01", "2026-01-02", "12:00", "1e3", "007", "NA"),
    *("a,b", "a;b;c", "a\tb", "a|b", 'a"b', '"a"', "a\nb", " a", "a ", "a", "A", "' a'", "'a'", "'", "''", "=1", "'=1"),
    *("-", "@x", "e\u0301", "é", "Узел", "a - b", "a (kPa)", "a flow", "Max", "sep=;", "edge", "source", "True", "1.0"),
]


@pytest.mark.parametrize("seed", range(12))
def test_any_names_come_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    vertices = [NAMES[at] for at in rng.permutation(len(NAMES))[: 4 if seed else None]]
    edges = [NAMES[at] for at in rng.permutation(len(NAMES))[: len(vertices) - 1]]
    graph = gpgraph.FlowGraph.from_tables(
        pd.DataFrame({"edge": edges, "source": vertices[:-1], "target": vertices[1:]}),
        pd.DataFrame({"vertex": vertices, "boundary": np.arange(len(vertices)) < 2}),
    )
    labels = ["low", " a", "3 bar 20"]
    potentials, fluxes = (pd.DataFrame(rng.random((3, len(each))), labels, each) for each in (vertices, edges))
    gpgraph.write_folder(gpgraph.Snapshots(graph, potentials, fluxes, closed=fluxes > 2), tmp_path)
    read = gpgraph.read_folder(tmp_path)
    assert (read.graph.vertices, read.graph.edges, list(read.closed), list(read.index)) == (
        vertices,
        edges,
        edges,
        labels,
    )
    np.testing.assert_array_equal(read.potentials[vertices], potentials)
    np.testing.assert_array_equal(read.fluxes[edges], fluxes)


def test_a_name_with_a_count_in_a_loggers_file(read):
    network = TOWN.replace("\nAB ", '\n"Main #2" ').replace("\nBC ", "\nMain ")
    assert list(
        read(CONDITIONS | {"flows.csv": LOG[["AB"]].set_axis(["Main #2"], axis=1)}, network=network).fluxes
    ) == ["Main #2"]


def test_case_json_may_have_a_byte_order_mark_but_not_any_depth(tmp_path):
    rows, case = gpgraph.datasets.lattice(2).observe(), tmp_path / "case.json"
    case.write_text('{"note": "mine"}', "utf-8-sig")
    gpgraph.write_folder(rows, tmp_path)
    assert json.loads(case.read_text())["note"] == "mine"
    for text, message in (('{"a":' * 9000, "nested too deeply"), ("[1]", "no JSON object"), ("{", "is not JSON")):
        case.write_text(text)
        for use in (gpgraph.read_folder, lambda path: gpgraph.write_folder(rows, path)):
            with pytest.raises(InputError, match=f"case.json .*{message}"):
                use(tmp_path)


@pytest.mark.parametrize("period", ['"0.8"', "[1]", "-1", '{"a": 1}', "1e999"])
def test_a_period_must_be_a_positive_number(tmp_path, period):
    (tmp_path / "case.json").write_text(f'{{"period": {period}}}')
    (tmp_path / "pressures.csv").write_text("time,IN\n0,1e5\n0.3,1.1e5\n")
    with pytest.raises(InputError, match="must be a positive number"):
        gpgraph.read_folder(tmp_path, "tutorials/branch.json")


def test_the_solvers_output_for_another_model_is_refused(tmp_path):
    (path := tmp_path / "out.csv").write_text("Name,Time,Y\nflow:IN:other,0,1\nflow:IN:other,0.5,1\n")
    with pytest.raises(InputError, match="another model"):
        gpgraph.read_folder(path, "tutorials/branch.json")


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
@pytest.mark.parametrize("first", [0, 20, 24 * 90, None])
def test_a_workbooks_hours_and_dates_in_either_epoch(read, tmp_path, epoch, first):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["time", "Top level"])
    for hour, time in zip(HOURS, LOG.index, strict=True):
        book.active.append([time if first is None else (first + hour) / 24, 2])
        book.active.cell(hour + 2, 1).number_format = "h:mm"
    book.save(tmp_path / "log.xlsx")
    assert list(read({}).index) == list(LOG.index if first is None else pd.to_timedelta(first + HOURS, "h"))


def test_a_workbooks_end_of_the_day_and_its_day_that_never_was(read, tmp_path):
    def save(*rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
            book.active.cell(book.active.max_row, len(row) - 1).number_format = "h:mm"
        book.save(tmp_path / "log.xlsx")

    save(["Date", "Time", "Top level"], ["2026-06-01", 0.5, 2], ["2026-06-01", 1, 2])
    assert list(read({}).index) == [pd.Timestamp("2026-06-01 12:00"), pd.Timestamp("2026-06-02")]
    save(["time", "Top level"], [1, 2], [60.5, 2])
    with pytest.raises(InputError, match="A3 could be 59 or 60 days"):
        read({})


def test_reading_in_threads_leaves_the_warning_filters_alone(tmp_path, request):
    (network := tmp_path / "town.inp").write_text(TOWN)
    graph, table = gpgraph.from_epanet(network), long().assign(time=long().time.dt.strftime("%d %b %Y %H:%M"))
    table.to_excel(path := tmp_path / "log.xlsx", index=False)
    gpgraph.read_folder(path, graph)  # libraries add their own filters on import
    before = list(warnings.filters)
    request.addfinalizer(functools.partial(sys.setswitchinterval, sys.getswitchinterval()))
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: gpgraph.read_folder(path, graph), range(12)):
            assert_clean(found)
    assert warnings.filters == before
