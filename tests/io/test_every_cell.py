"""Whatever an export holds is used, or named as unused; and a layout is the way out for the rest."""

import tomllib
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from town import HOURS, KINDS, LOG, TOWN, assert_clean, long

import gpgraph
from gpgraph import InputError
from gpgraph.cli import main

WIDE = LOG.rename(columns=lambda name: f"{name} {KINDS[name]}")
PLAIN, TIMES = WIDE.reset_index(drop=True), LOG.index
BAR = 0.3048 / 0.4333 / 0.06895


def csv(table, **options):
    return table.to_csv(index=bool(table.index.name), **options)


def timed(**columns):
    return pd.DataFrame({name: list(values) for name, values in columns.items()}).join(PLAIN)


def each_logger(text):
    """From a function of a site and its column."""
    return dict(text(name, LOG[name].rename(KINDS[name].title())) for name in LOG)


@pytest.mark.parametrize(
    "table",
    [
        *(
            timed(time=TIMES.strftime(form))
            for form in (
                *("%d.%m.%Y %H.%M", "%d.%m.%Y klo %H.%M.%S", "%Y年%m月%d日 %H時%M分", "%Y. %m. %d. 오전 %I:%M"),
                *("%b %d %Y %I:%M\u202f%p", "%Y-%m-%d %I:%M a. m.", "%d%b%Y:%H:%M:%S", "%Y-%m-%d %H:%M:%S:000"),
                *("%d juin %Y %Hh%M", "%d. Juni %Y, %H:%M Uhr", "%d-giu-%y %H:%M", "%d июня %Y %H:%M"),
                *(
                    "Mo., %d.%m.%Y %H:%M",
                    "%Y%m%d%H%M",
                    "%Y%m%d%H%M%S",
                    "%I:%M %p",
                    "%b %d, %Y %I %p",
                    "%G-W%V-%uT%H:%M",
                ),
            )
        ),
        timed(Zeitpunkt=TIMES),
        timed(timestamp=TIMES.as_unit("s").asi8),
        timed(ts=TIMES.as_unit("ms").asi8),
        timed(Date=["2026-06-01", *[""] * 11], Time=TIMES.strftime("%H:%M")),
        timed(Datum=TIMES.strftime("%d.%m.%Y"), Uhrzeit=TIMES.strftime("%H.%M")),
        timed(Fecha=TIMES.strftime("%Y/%m/%d"), Horario=TIMES.strftime("%H:%M:%S")),
        timed(Date=TIMES.date, Hour=HOURS),
        timed(Date=TIMES.date, Time=TIMES.strftime("%H%M")),
        timed(Date=TIMES.date, Time=HOURS / 24),
        timed(Year=TIMES.year, Month=TIMES.month, Day=TIMES.day, Hour=HOURS, Minute=0 * HOURS),
        timed(Year=TIMES.year, Month=TIMES.month, Day=TIMES.day, Time=TIMES.strftime("%H:%M")),
        timed(**{"Elapsed time (min)": 60 * HOURS}),
        timed(**{"Date Time, GMT+01:00": TIMES}),
    ],
)
def test_times(read, table):
    assert_clean(read(table))


@pytest.mark.parametrize(
    ("form", "said"), [("%y/%m/%d %H:%M", "year is ambiguous"), ("%d/%m/%Y %H:%M", "days then follow each other")]
)
def test_a_guess_at_the_order_of_a_date_is_said(read, form, said):
    times = TIMES.append(TIMES + pd.Timedelta(days=1))[: 24 if "Y" in form else 12]
    table = pd.concat([PLAIN, PLAIN])[: len(times)].assign(time=times.strftime(form))
    assert list(read(table, said).index) == list(times)


def test_times_of_day_that_come_again_are_of_the_next_day(read):
    table = PLAIN.assign(time=[f"{hour % 24}:00" for hour in range(12, 60, 4)])
    assert list(read(table).index) == list(pd.to_timedelta(range(12, 60, 4), "h"))


@pytest.mark.parametrize(
    "files",
    [
        WIDE.set_axis(["Füllstand Top [m]", "Druck B (mWS)", "C pression", "Débit AB l/s"], axis=1),
        WIDE.set_axis(["Tank Top Level", "Pressure at node B", "C_Pressure_PV", "Q_AB"], axis=1),
        WIDE.assign(**{"B pressure": LOG.B / 10}).rename(columns={"B pressure": "B (kgf/cm²)"}),
        WIDE.assign(**{"Top level": LOG.Top / BAR}).rename(columns={"Top level": "Top level (bar)"}),
        "# " + csv(WIDE),
        WIDE.reset_index().astype(str).to_string(index=False, col_space=14),
        csv(timed(Date=TIMES.date, Time=TIMES.time).rename(columns=lambda name: name.replace(" ", "_")), sep=" "),
        ",Top,B,C,AB\ntime,Level,Pressure,Pressure,Flow\n,m,m,m,L/s\n" + csv(LOG, header=False),
        WIDE.T.rename_axis("Tag"),
        LOG.T.set_axis(TIMES.strftime("%H:%M"), axis=1).rename_axis("Site").assign(Date="2026-06-01", Type=KINDS),
        pd.concat([WIDE[[name]].reset_index() for name in WIDE], axis=1),
        long().pivot(index=["time", "name"], columns="kind", values="value").reset_index(),
        long().set_axis(["Zeit", "Größe", "Messstelle", "Wert"], axis=1),
        long().rename(columns={"value": "Average"}).assign(**{"Eng. Unit Text": ["m", "m", "m", "l/s"] * 12}),
        csv(long(), header=False),
        each_logger(lambda name, column: (f"{name}.csv", csv(column))),
        each_logger(lambda name, column: (f"Logger_{name}_June-2026.csv", csv(column))),
        each_logger(lambda name, column: (f"{KINDS[name]}_{name}.csv", csv(column, header=False))),
        each_logger(lambda name, column: (f"SN{ord(name[-1])}{len(name)}.csv", f"Site:,{name}\n" + csv(column))),
    ],
)
def test_shapes_and_headers(read, files):
    assert_clean(read(files))


@pytest.mark.parametrize(
    ("files", "said"),
    [
        (WIDE.assign(**{"Battery (V)": 3.6, "Cl2": 0.2}), r"'Battery \(V\)' are no readings"),
        (WIDE.assign(**{"Battery (V)": 3.6, "Cl2": 0.2}), "'Cl2' name no known site"),
        (WIDE.assign(**{"B pressure (furlong)": 1.0}), r"'B pressure \(furlong\)' name no known"),
        (WIDE.reset_index().to_csv(), "columns '' are no readings"),
        (
            WIDE.join((WIDE + 1).add_suffix(" max")).assign(**{"AB total (m3)": HOURS}),
            "'Top level max'.*'AB total.* are extremes",
        ),
        (WIDE.assign(Received=TIMES + pd.Timedelta(days=1)), "'Received' are no readings"),
        (long().assign(Description="main", Scale=2), "columns 'Description', 'Scale' are not used"),
        (pd.concat([long(), long()[:1].assign(kind="chlorine")]), "'Top chlorine' name no known"),
        (
            "Start,2026-06-01 00:00\nEnd,2026-06-02 00:00\nName,Night shift\n" + csv(WIDE),
            "title rows 'Start.*Night shift'",
        ),
        ("Pressure in bar\n" + csv(WIDE.assign(**{f"{x} pressure": LOG[x] / BAR for x in "BC"})), "being in bar"),
        (
            WIDE.assign(**{"Top level": 20 * LOG.Top}).rename(columns={"Top level": "Top (%)"}),
            "100% is taken as .* 5 m",
        ),
        (WIDE.add_prefix("\\\\Plant/North."), "ends of their paths"),
        (csv(WIDE) + "2026-06-01 12:00:00,2.6,3", "last row, 14, is cut short"),
        (csv(WIDE).replace("\n2026-06-01 06", "\nSubtotal,1,2,3,4\n2026-06-01 06"), "labelled 'Subtotal'"),
        (timed(time=46174 + HOURS / 24), "a spreadsheet's number for 2026-06-01"),
        ({"x.csv": WIDE, "weather.csv": LOG[["B"]].set_axis(["rain"], axis=1)}, "not used: .*weather.csv"),
    ],
)
def test_what_is_unused_or_guessed_is_named(read, files, said):
    assert_clean(read(files, said))


@pytest.mark.parametrize(
    ("flags", "good", "bad"),
    [("Flag", False, True), ("Questionable", False, True), ("Is Valid", 1, 0), ("Error", 0, 1), ("Good", "Y", "N")],
)
def test_a_flag_means_what_its_header_says(read, flags, good, bad):
    assert_clean(read(long().assign(**{flags: [good] * 5 + [bad] + [good] * 42}), "flagged"), [(1, "B")])


def test_a_flag_beside_each_column_speaks_for_that_column(read):
    parts = [
        WIDE[[name]].assign(Quality=["Good", "Bad" if name[0] == "B" else "Good"] + ["Good"] * 10) for name in WIDE
    ]
    assert_clean(read(pd.concat(parts, axis=1), "flagged"), [(1, "B")])


@pytest.mark.parametrize("mark", [-6999, 7999, 6553.5, 0, "-INF", "<0.1"])
def test_further_marks_of_failure(read, mark):
    table = WIDE.astype(object)
    table.iloc[1, 1] = mark
    assert_clean(read(table, "gaps"), [(1, "B")])


def workbook(path, table, **formats):
    book = openpyxl.Workbook()
    for row in [[table.index.name, *table], *table.itertuples()]:
        book.active.append(list(row))
    for column, form in formats.items():
        for cell in book.active[column][1:]:
            cell.number_format = form
    book.save(path)


@pytest.mark.parametrize(("header", "value", "form"), [("Lift speed (%)", 0.95, "0%"), ("Lift speed", 95, '0"%"')])
def test_a_cell_is_read_as_it_is_shown(read, tmp_path, header, value, form):
    table = WIDE.assign(**{"B pressure": LOG.B / BAR, header: value})
    workbook(tmp_path / "export.xlsx", table, C='0.00 "bar"', F=form)
    assert_clean(found := read({}))
    np.testing.assert_allclose(found.speeds.Lift, 0.95)


def test_a_formula_without_its_value_is_named(read, tmp_path):
    workbook(tmp_path / "export.xlsx", WIDE.assign(**{"B pressure": ["=38+0.5", *LOG.B[1:]]}))
    assert_clean(read({}, "1 cells hold a formula whose value was never saved"), [(0, "B")])


def test_an_option_that_cannot_act_is_named(read):
    read(timed(hours=HOURS), "timezone='UTC' is not used", timezone="UTC")


@pytest.fixture
def town(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("town.inp").write_text(TOWN.replace("[END]", "[QUALITY]\nA 1\n[END]"))


@pytest.mark.filterwarnings("ignore:log.csv. the columns 'Battery'")
def test_check_shows_each_sensor_and_its_layout_reads_the_same(town, capsys):
    Path("log.csv").write_text(csv(WIDE.assign(**{"B pressure": LOG.B.mask(HOURS < 2), "Battery": 3.6})))
    assert main(["check", "log.csv", "--graph", "town.inp"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    for part in ("B pressure B pressure m 38.7 39.6 m 2 of 12", "Not used in log.csv: 'Battery'", "[QUALITY]"):
        assert part in printed
    assert Path("gpgraph-check.png").stat().st_size > 10_000
    with warnings.catch_warnings(action="error"):
        assert_clean(gpgraph.read_folder("log.csv", "town.inp", layout="gpgraph-layout.toml"), [(0, "B"), (1, "B")])
    Path("gpgraph-layout.toml").write_text("# mine")
    assert main(["check", "log.csv", "--graph", "town.inp"]) == 0
    assert Path("gpgraph-layout.toml").read_text() == "# mine" and Path("gpgraph-layout-2.toml").exists()


@pytest.mark.parametrize("is_long", [False, True])
def test_a_layout_is_the_way_out_of_a_refusal_and_serves_the_next_file(town, capsys, is_long):
    tags = {"Top": 'K"1', "B": "K2", "C": "K3", "AB": "K4"}
    export = LOG.assign(B=4 + LOG.B / 5, AB=-3.6 * LOG.AB).rename(columns=tags)
    export = long(export).drop(columns="kind") if is_long else export.reset_index()
    for name in ("june.csv", "july.csv"):
        Path(name).write_text(csv(export))
    assert main(["check", "june.csv", "--graph", "town.inp", "-o", "l.toml"]) == 2
    assert "as far as the reading got" in capsys.readouterr().out
    text = Path("l.toml").read_text()
    assert tomllib.loads(text)["tables"]["june.csv"]["sensors"] == dict.fromkeys(tags.values(), "unused")
    for entry in (
        'name = "Top", kind = "level"',
        'name = "B", kind = "pressure", scale = 5, offset = -20',
        'name = "C", kind = "pressure"',
        'name = "AB", kind = "flow", unit = "m3/h", scale = -1',
    ):
        text = text.replace('= "unused"', f"= {{ {entry} }}", 1)
    Path("l.toml").write_text(text)
    assert_clean(gpgraph.read_folder("july.csv", "town.inp", layout="l.toml"))
    assert main(["check", "july.csv", "--graph", "town.inp", "--layout", "l.toml", "-o", "l.toml"]) == 2


def test_the_layout_of_a_failed_reading_shuts_no_table_out(town):
    Path("logs").mkdir()
    Path("logs/export.csv").write_text(csv(WIDE))
    Path("logs/budget.xls").write_text("x")
    assert main(["check", "logs", "--graph", "town.inp", "-o", "l.toml"]) == 2
    Path("l.toml").write_text(Path("l.toml").read_text().replace('"budget.xls"]', '"budget.xls"]\nused = false'))
    assert_clean(gpgraph.read_folder("logs", "town.inp", layout="l.toml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("zone = 'UTC'", "has 'zone', which is none of"),
        ("[tables.'readings.csv']\ntime = 'time'", "must be a list"),
        ("[tables.'readings.csv']\ntime = ['when']", "the layout names 'when'"),
        ("[tables.'readings.csv'.sensors]\n'B pressure' = {name = 'B', unit = 'furlong'}", "unknown unit 'furlong'"),
        ("[tables.'readings.csv'.sensors]\n'B pressure' = {name = 'B', kind = 'flow'}", "graph cannot have"),
        ("[tables", "is not TOML"),
        pytest.param("a" + ".a" * 10**5 + " = 1", "nested too deeply", id="deep"),
        ("[tables.'readings.csv']\nheader_row = -1", "negative header_row"),
        ("[tables.'readings.csv'.sensors]\n'B pressure' = {name = 'B', scale = nan}", "a finite scale"),
    ],
)
def test_a_faulty_layout_is_refused(read, tmp_path, text, message):
    (tmp_path / "l.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read(WIDE, layout=tmp_path / "l.toml")


def test_a_large_table_is_never_held_as_strings(tmp_path):
    graph = gpgraph.datasets.lattice(10, snapshots=1).graph
    table = pd.DataFrame(np.random.default_rng(0).random((3000, len(graph.vertices))).round(7), columns=graph.vertices)
    table.rename_axis("snapshot").to_csv(tmp_path / "potentials.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpgraph.io.text.sheets._CELLS_AT_ONCE", 10_000)
        tracemalloc.start()
        found = gpgraph.read_folder(tmp_path, graph)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    np.testing.assert_array_equal(found.potentials, table)
    assert peak < 55 * table.size  # a string alone takes 58 bytes


def test_an_inlet_logged_above_the_files_head_raises_no_doubt_of_the_pressures(tmp_path):
    text = "[JUNCTIONS]\nA 90 1\nB 91 1\n[RESERVOIRS]\nR 100\n"
    text += "[PIPES]\nRA R A 99 200 110\nAB A B 99 200 110\n[OPTIONS]\nUnits LPS\n"
    (network := tmp_path / "net.inp").write_text(text)
    (log := tmp_path / "log.csv").write_text("hour,R head,A pressure,B pressure\n0,110,20,19\n1,110,20,19\n")
    assert gpgraph.read_folder(log, network).potentials.A.tolist() == [110, 110]
    log.write_text(log.read_text().replace("110", "100"))
    with pytest.warns(gpgraph.DataWarning, match="pressures at 'A', 'B'"):
        gpgraph.read_folder(log, network)
