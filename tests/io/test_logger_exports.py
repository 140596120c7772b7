"""Logs as SCADA systems, historians and spreadsheets write them."""

import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from town import DEMANDS, HEADS, HOURS, KINDS, LOG, TOWN, assert_clean, long

import gpgraph
from gpgraph import DataWarning, InputError


def stamped(form):
    return long().assign(time=long().time.dt.strftime(form))


def by_kind(**changed):
    tables = {"levels.csv": LOG[["Top"]], "pressures.csv": LOG[["B", "C"]], "flows.csv": LOG[["AB"]]}
    return tables | {f"{name}.csv": table for name, table in changed.items()}


@pytest.mark.parametrize(
    "form",
    [
        *(
            f"%Y-%m-%d %H:%M{end}"
            for end in (":%S.000", "-05:00", " +0930", " EDT", " UTC", " (UTC+02:00)", " Asia/Tokyo")
        ),
        *("%Y-%m-%dT%H:%M:%SZ", "%d-%b-%y %H:%M", "%a %b %d %H:%M:%S %Y", "%H:%M %d.%m.%Y", "%B %d, %Y %I:%M %p"),
        *("%Y%m%dT%H%M%S", "%Y/%m/%d %H:%M", "%H:%M"),
    ],
)
def test_patterns_run_on_the_clock_that_the_stamps_show(read, form):
    assert_clean(read(stamped(form)))


def test_a_timezone_puts_universal_times_on_the_networks_clock_and_is_remembered(read, tmp_path):
    table = long().assign(time=long().time - pd.Timedelta(hours=2)).rename(columns={"time": "Time (UTC)"})
    assert_clean(first := read(table, timezone="Europe/Berlin"))
    assert_clean(gpgraph.read_folder(tmp_path, first.graph))
    with pytest.raises(InputError, match="no time zone 'Mars/Olympus'"):
        read(table, timezone="Mars/Olympus")


@pytest.mark.parametrize(
    ("zone", "timezone", "hours"),
    [
        ("cest", None, 2),
        ("MESZ", None, 2),
        ("CST", None, -6),
        ("CST", "Asia/Shanghai", 8),
        ("IST", "Asia/Kolkata", 5.5),
    ],
)
def test_an_abbreviation_is_the_networks_own_or_the_usual_one(read, zone, timezone, hours):
    found = read(stamped(f"%Y-%m-%d %H:%M {zone}"), timezone=timezone)
    assert found.index[0] == pd.Timestamp("2026-06-01", tz="UTC") - pd.Timedelta(hours=hours)


def test_days_with_the_year_first_are_not_years(read):
    assert read("date,Top level\n25/06/14,2\n25/06/15,2\n25/06/16,2\n").index[0] == pd.Timestamp("2025-06-14")


def test_flags_of_which_none_is_usual_are_refused(read):
    with pytest.raises(InputError, match="which of the flags 'K', 'M' under 'Quality'"):
        read(long().assign(Quality=["K", "M", "K"] * 16))


@pytest.mark.parametrize("is_long", [False, True])
def test_a_setting_may_say_open_and_has_no_sentinels(read, is_long):
    network = TOWN.replace("[CURVES]", "[VALVES]\nV A C 100 FCV 3 0\n[CURVES]")
    table = pd.DataFrame({"V setting": ["Open", 9999, *[3] * 10]}, LOG.index)
    table = long(table).drop(columns="kind") if is_long else table
    assert read(by_kind(valve=table), network=network).settings.V.tolist() == [np.inf, 9999, *[3] * 10]


def test_separate_dates_and_times_with_the_days_end(read):
    table = stamped("%H:%M").assign(Date="01.06.2026")
    table.loc[table.time == "00:00", ["Date", "time"]] = ["31.05.2026", "24:00"]
    assert_clean(found := read(table))
    assert list(found.index) == list(LOG.index)


@pytest.mark.parametrize("zones", [None, ("+02:00", "+01:00"), ("CEST", "CET")])
def test_the_night_when_the_clocks_go_back(read, zones):
    hours = [0, 1, 2, 2, 3, 4]
    stamps = [f"2026-10-25 0{hour}:00 {zones[row > 2] if zones else ''}" for row, hour in enumerate(hours)]
    table = long(LOG[:6]).assign(time=np.repeat(stamps, 4))
    whole = read(table, timezone=None if zones else "Europe/Paris")
    np.testing.assert_allclose(whole.fluxes.AB, LOG.AB[:6])
    np.testing.assert_allclose(-whole.sources.B, DEMANDS[hours])
    if zones is None:
        np.testing.assert_allclose(read(table, "clocks go back").fluxes.AB, LOG.AB.iloc[[0, 1, 2, 4, 5]])
        with pytest.raises(InputError, match="row 14: 'Top' has another value"):
            read(table.replace("10-25", "10-20", regex=True))


@pytest.mark.parametrize(
    "time",
    [
        lambda hour: datetime.timedelta(hours=24 + hour),
        lambda hour: datetime.time(hour),
        lambda hour: datetime.datetime(2026, 6, 1, hour) - datetime.timedelta(milliseconds=3 * (hour % 2)),
    ],
)
def test_a_workbooks_durations_and_rounding_among_other_sheets(read, tmp_path, time):
    book = openpyxl.Workbook()
    book.create_sheet("Notes").append(["written by the night shift"])
    for row in [list(long()), *([time(row.time.hour), *row[1:]] for row in long().itertuples(index=False))]:
        book.active.append(row)
    book.save(tmp_path / "export.xlsx")
    assert_clean(read({}))


@pytest.mark.parametrize("late", [{"B": 3, "C": -7, "AB": 40}, {"B": 1800, "C": 900}])
def test_loggers_that_tick_apart_are_aligned_with_one_notice(read, late):
    table = long()
    hours = table.name.map(late).fillna(0) / 3600
    table["time"] += pd.to_timedelta(hours, "h").dt.round("s")
    table["value"] += hours * table.name.map(LOG.diff().iloc[1])
    with pytest.warns(DataWarning, match="brought to 12 times") as heard:
        found = read(table)
    assert len(heard) == 1
    assert list(found.index) == list(LOG.index)
    assert_clean(found, [(0, name) for name in late if late[name] > 360], atol=0.003)


def test_a_slow_tank_is_interpolated_but_a_slow_gauge_is_not(read):
    table = long()
    found = read(
        table[~(table.name.isin(["Top", "B"]) & (table.time.dt.hour % 2 == 1))], "tanks 'Top' were interpolated"
    )
    assert_clean(found, [(11, "Top"), *((row, "B") for row in range(1, 12, 2))])


def test_resampling(read):
    np.testing.assert_allclose(read(long(), "3 times", every="4h").fluxes.AB, LOG.AB[::4])
    np.testing.assert_allclose(read(long(), "8 times", every="90min").fluxes.AB, 12.5 + 1.5 * np.arange(8) / 4)
    for every in ("5", "soon", "-1h"):
        with pytest.raises(InputError, match="every must be a duration"):
            read(long(), every=every)


@pytest.mark.parametrize("first", ["", "2026-05-31 20:00,status,Lift,Running\n"])
def test_a_status_that_is_logged_on_change_holds(read, first):
    changes = first + "2026-06-01 03:20:11,status,Lift,STOPPED\n2026-06-01 07:00,status,Lift,Running\n"
    assert_clean(found := read(long().to_csv(index=False) + changes, "'Lift' hold until"))
    assert found.closed.Lift.tolist() == ((HOURS > 3) & (HOURS < 7)).tolist()


@pytest.mark.parametrize("heads", [False, True])
def test_one_wide_sheet_of_mixed_kinds(read, heads):
    table = LOG.assign(**HEADS if heads else {}, Lift=np.where(HOURS < 5, "on", "off"))
    assert_clean(found := read({"export.csv": table}, "as total heads" if heads else "'B', 'C' as pressures"))
    assert found.closed.Lift.tolist() == (HOURS >= 5).tolist()


def test_pressures_that_cannot_be_heads_are_known_by_their_size(read):
    high = TOWN.replace("A 5", "A 205").replace("B 9", "B 209").replace("C 4", "C 204").replace("Top 45", "Top 245")
    found = read(
        long(LOG.assign(Top=LOG.Top + 245)).drop(columns="kind"), "as pressures", high.replace("Well 15", "Well 215")
    )
    np.testing.assert_allclose(found.potentials[HEADS.columns], HEADS + 200)


@pytest.mark.parametrize("shape", [lambda log: log, lambda log: long(log).drop(columns="kind")])
def test_tags_need_a_table(read, shape):
    tags = {name: f"{KINDS[name][0].upper()}T-{count}.PV" for count, name in enumerate(LOG)}
    export = shape(LOG.rename(columns=tags).assign(CL2=0.3))
    with pytest.raises(InputError, match=r"'LT-0.PV' is not.*table 'tags'"):
        read({"export.csv": export})
    table = pd.DataFrame({"Tag": tags.values(), "Site": list(tags), "Kind": KINDS.values()})
    assert_clean(read({"export.csv": export, "tags.csv": table}, "'CL2'.* skipped"))


def test_a_tag_that_begins_like_a_unit_is_no_site(read):
    assert "B" not in read({"export.csv": LOG.rename(columns={"B": "FT-B"})}, "'FT-B' name no known site").potentials


IN_KPA = LOG[["B", "C"]] * 9.80185


@pytest.mark.parametrize(
    "files",
    [
        by_kind(pressures=IN_KPA.add_suffix(" pressure (kPa)")),
        by_kind(pressures=IN_KPA.add_suffix("_kPa")),
        by_kind(pressures=IN_KPA.map("{:.3f} kPa".format)),
        by_kind(pressures=IN_KPA.to_csv().replace("\n", "\nUnits,kPa,kPa\n", 1)),
        by_kind(pressures=HEADS[["B", "C"]].add_suffix(" [mAOD]"), flows=(3.6 * LOG[["AB"]]).add_suffix(" m³/h")),
        {"x.csv": LOG.assign(**IN_KPA).set_axis(["Level Top", "B (kPa)", "C.Pressure.kPa", "AB (L/s)"], axis=1)},
        long(LOG.assign(**IN_KPA)).assign(Unit=["m", "kPa", "kPa", "l/s"] * 12),
        long(LOG.assign(B=LOG.B.where(HOURS < 6, IN_KPA.B))).assign(
            unit=["m", "m", "", ""] * 6 + ["m", "kPa", "", ""] * 6
        ),
        long().set_axis(["Timestamp", "Type", "TagName", "Value"], axis=1),
        {"June.csv": long()[:24], "July.csv": long()[24:]},
    ],
)
def test_units_and_headers(read, files):
    assert_clean(read(files))


@pytest.mark.parametrize("mark", ["Bad", "I/O Timeout", "#VALUE!", "Comm Fail", -9999, 32767, -3.4e38])
def test_a_reading_that_marks_a_failure_is_a_gap(read, mark):
    table = long().astype({"value": object})
    table.loc[5, "value"] = mark
    assert_clean(read(table, "gaps"), [(1, "B")])


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), (192, 0), ("", "E"), (0, 1), (1, 0), ("OK", "Uncertain")])
def test_quality_flags(read, tmp_path, good, bad):
    assert_clean(read(long().assign(Quality=[good] * 5 + [bad] + [good] * 42), "flagged"), [(1, "B")])
    (tmp_path / "readings.csv").unlink()
    pressures = LOG[["B", "C"]].assign(B_quality=[good, bad] + [good] * 10)
    assert_clean(read(by_kind(pressures=pressures), "flagged"), [(1, "B")])


def test_a_round_number_among_its_like_is_a_reading(read):
    assert read(long(LOG.assign(AB=994.0 + HOURS)).replace("flow", "flow (m3/d)")).fluxes.AB.notna().all()


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("Average,39,43\nMax,40,44\n", "'Average', 'Max', are no readings"),
        ("\nExported 2026-06-02 08:00\n", "no readings"),
        ("time,B,C\n2026-06-01 01:00:00,38.6,43.2\n", "rows 15 repeat earlier times"),
    ],
)
def test_footers_and_repeats(read, more, said):
    assert_clean(read(by_kind(pressures=LOG[["B", "C"]].to_csv() + more), said))


@pytest.mark.parametrize("time", ["{}:00", "{}.0"])
def test_epanets_calibration_file(read, time):
    lines = [f"{name * int(hour == 0):4}{time.format(hour)} {LOG[name].iloc[hour]}" for name in "BC" for hour in HOURS]
    files = {"levels.csv": LOG[["Top"]], "flows.csv": LOG[["AB"]], "June pressures.dat": ";Site\n" + "\n".join(lines)}
    assert_clean(read(files, "start of the run"))


def test_speeds_in_percent_and_in_rpm(read):
    speeds = LOG[["AB"]].set_axis(["Lift"], axis=1) * 0
    np.testing.assert_allclose(read(by_kind(speeds=speeds + 90), "percentage").speeds.Lift, 0.9)
    np.testing.assert_allclose(read(by_kind(speeds=(speeds + 4).add_suffix(" (%)"))).speeds.Lift, 0.04)
    with pytest.raises(InputError, match="rpm"):
        read(by_kind(speeds=speeds + 1450))


def test_a_sheet_of_tags_beside_named_tables_is_named_and_the_weather_is_not(read):
    with pytest.warns(DataWarning, match="scada.csv is ignored") as heard:
        assert_clean(read(by_kind(scada=LOG.add_prefix("PT-"), weather=LOG[["B"]].set_axis(["rain"], axis=1))))
    assert len(heard) == 1


def test_a_weekly_pattern_keeps_its_origin_with_the_model(read, tmp_path):
    weekly = TOWN.replace("0.7 1.2 1.6 1.3 0.7", "0.6 0.7 0.8 0.9 1 1.1").replace("Timestep 4:00", "Timestep 24:00")
    first = read(long(), "begin at 2026-06-01 00:00:00.*origin", weekly)
    gpgraph.ConservedGraphGP.from_snapshots(first).save(tmp_path / "model")
    saturday = long().assign(time=long().time + pd.Timedelta(days=5))
    for options in ({"graph": gpgraph.load(tmp_path / "model").graph}, {"origin": "2026-05-25"}):
        np.testing.assert_allclose(-read(saturday, network=weekly, **options).sources.B, 6 * 1.0)


def test_a_stray_cell_costs_nothing_and_too_many_cells_are_refused(read, tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in [list(long()), *long().itertuples(index=False)]:
        book.active.append(list(row))
    book.active["XFD1048576"] = " "
    book.save(tmp_path / "readings.xlsx")
    assert_clean(read({}))
    monkeypatch.setattr("gpgraph.io.text.workbook.MAX_CELLS", 100)
    with pytest.raises(InputError, match="limit of 100 cells"):
        read({})


@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_rows_and_columns_does_not_matter(read, seed):
    table = long().sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    with warnings.catch_warnings(action="error"):
        found = read(table)
    assert_clean(found[found.index.argsort()])
