"""Controls and rules in rows of readings and in a file's own day, against EPANET's run through time."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wntr
from town import TOWN, crossing, epanets_run, read_log, unfitted

import gpgraph
from gpgraph import DataWarning, InputError
from gpgraph.io.epanet.day import typical_day
from gpgraph.io.epanet.engine import opened

SMALL_TANK = TOWN.replace("0 5 20 0", "0 5 8 0").replace("one 15 38", "one 22 38")
BY_LEVEL = "[CONTROLS]\nLINK Lift CLOSED IF NODE Top ABOVE 4\nLINK Lift OPEN IF NODE Top BELOW 1.5"
BY_PRESSURE = "[CONTROLS]\nLINK Lift CLOSED IF NODE C ABOVE 45.5\nLINK Lift OPEN IF NODE C BELOW 42"
SHUT_BC = "THEN PIPE BC STATUS IS CLOSED\nELSE PIPE BC STATUS IS OPEN"
AS_RULES = """[RULES]
RULE full
IF TANK Top LEVEL > 4
THEN PUMP Lift STATUS IS CLOSED
RULE low
IF TANK Top HEAD < 46.5
AND PUMP Lift STATUS IS CLOSED
THEN PUMP Lift SETTING IS 1.1"""


def town(lines):
    return SMALL_TANK.replace("[END]", f"{lines}\n[END]")


def levels(values, index):
    return pd.DataFrame({"Top level": values}, index)


def hours(*values):
    return pd.Index(values, name="hours")


@pytest.mark.parametrize(
    "lines",
    [
        BY_LEVEL,
        AS_RULES,
        "[CONTROLS]\nLINK Lift 0.9 IF NODE Top ABOVE 3.5\nLINK Lift 1.2 IF NODE Top BELOW 2.5",
        BY_PRESSURE,
        f"{BY_LEVEL}\nLINK CA CLOSED AT CLOCKTIME 9:20 PM\nLINK CA OPEN AT CLOCKTIME 5 AM\n"
        "[TIMES]\nStart ClockTime 6 PM",
        f"{BY_LEVEL}\nLINK BC CLOSED AT TIME 30.5\nLINK CA CLOSED AT TIME 3 DISABLED",
        f"{BY_LEVEL}\n[RULES]\nRULE busy\nIF SYSTEM DEMAND > 11\n{SHUT_BC}",
        f"{BY_LEVEL}\n[RULES]\nRULE night\nIF SYSTEM CLOCKTIME > 10 PM\n{SHUT_BC}",
    ],
    ids=range(8),
)
@pytest.mark.parametrize("step", [1, 3])
def test_levels_alone_give_the_flows_of_epanets_run(tmp_path, lines, step):
    heads, flows, _ = (table[::step] for table in epanets_run(town(lines), 96))
    rows = read_log(tmp_path, town(lines), levels(heads.Top - 45, heads.index))
    assert flows.Lift.max() - flows.Lift.min() > 10
    np.testing.assert_allclose(unfitted(rows).fluxes, flows[rows.graph.edges], atol=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_a_log_that_starts_anywhere_on_a_network_unlike_its_file(tmp_path, seed):
    """The tank's moves show the pump's state, though no row has a level at which it switches."""
    rng = np.random.default_rng(seed)
    true = town(f"{BY_LEVEL}\n[OPTIONS]\nDemand Multiplier {rng.uniform(0.85, 1.15)}")
    heads, _, status = epanets_run(true, 240, lambda: rng.uniform(0.8, 1.2))
    heads = heads[rng.integers(5, 30) :]
    log = levels((heads.Top - 45).round(2), heads.index)
    rows = read_log(tmp_path, town(BY_LEVEL), log[log["Top level"].between(1.51, 3.99)])
    assert 0.2 < rows.closed.Lift.mean() < 0.8
    assert (rows.closed.Lift == (status.Lift[rows.index] == 0)).mean() > 0.95


@pytest.mark.parametrize("lines", [BY_LEVEL, AS_RULES, BY_PRESSURE])
def test_five_minute_rows_switch_when_the_tank_turns(tmp_path, lines):
    from_hours = town(f"{lines}\n[TIMES]\nRule Timestep 0:01")
    heads, _, status = epanets_run(from_hours, 120, step=300)
    times = pd.DatetimeIndex(
        pd.Timestamp("2026-03-02") + pd.to_timedelta(heads.index * 60, "min").round("s"), name="time"
    )
    rows = read_log(tmp_path, from_hours, levels((heads.Top - 45).round(2).to_numpy(), times))
    switches = (status.Lift.diff() != 0).sum()
    assert switches > 10 and (rows.closed.Lift.to_numpy() != (status.Lift == 0)).sum() < switches / 2


@pytest.mark.parametrize("lines", [BY_LEVEL, AS_RULES.replace("SETTING IS 1.1", "STATUS IS OPEN")])
def test_rows_without_times_stand_alone(tmp_path, lines):
    steady, log = town(lines).replace(" daily\n", "\n").replace(" daily ;", " ;"), levels([4.5, 1, 4.01], list("abc"))
    assert read_log(tmp_path, steady, log.rename_axis("snapshot")).closed.Lift.tolist() == [1, 0, 1]
    with pytest.warns(DataWarning, match="switch 'Lift', only an earlier row could tell"):
        rows = read_log(tmp_path, steady, levels([4.5, 3], ["a", "b"]).rename_axis("snapshot"))
    assert rows.closed.Lift.tolist() == [1, 0]
    with pytest.raises(InputError, match="controls on 'CA' need each row's time"):
        read_log(tmp_path, steady.replace("[END]", "[CONTROLS]\nLINK CA CLOSED AT TIME 2"), log.rename_axis("snapshot"))


def test_a_state_holds_between_the_two_levels(tmp_path):
    log = levels([4.5, 3, 3.4, 1.2, 2, 2.6], hours(*range(6)))
    assert read_log(tmp_path, town(BY_LEVEL), log).closed.Lift.tolist() == [1, 1, 1, 0, 0, 0]


def test_one_row_past_the_level_stops_the_pump(tmp_path):
    rows = read_log(tmp_path, town(BY_LEVEL), levels([4.4], pd.DatetimeIndex(["2026-05-05 15:00"], name="time")))
    assert unfitted(rows).fluxes.Lift.item() == pytest.approx(0, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*times the network file's")
@pytest.mark.parametrize(
    ("column", "values", "closed"),
    [("status", ["on", "off"], [0, 1]), ("speed", [0.9, 0], [0, 1]), ("flow", [21, 0.01], [0, 1])],
)
def test_readings_overrule_the_controls(tmp_path, column, values, closed):
    log = levels([4.5, 1], hours(2, 9)).assign(**{f"Lift {column}": values})
    assert read_log(tmp_path, town(BY_LEVEL), log).closed.Lift.tolist() == closed


def test_a_status_leaves_the_speed_to_the_controls_and_rows_may_be_in_any_order(tmp_path):
    text = town("[CONTROLS]\nLINK Lift 1.15 AT TIME 4\nLINK Lift CLOSED AT TIME 7")
    rows = read_log(tmp_path, text, levels(2.5, hours(5, 1, 3)).assign(**{"Lift status": "on"}))
    assert rows.speeds.Lift.to_dict() == {5: 1.15, 1: 1, 3: 1}


def test_dated_rows_count_timers_from_the_origin(tmp_path):
    text = town("[CONTROLS]\nLINK CA CLOSED AT TIME 26")
    log = levels(2.5, pd.DatetimeIndex(["2026-05-05 01:00", "2026-05-05 03:00"], name="time"))
    with pytest.warns(DataWarning, match="controls on 'CA' do not repeat daily, and are taken to begin at 2026-05-05"):
        assert read_log(tmp_path, text, log).closed.CA.tolist() == [0, 0]
    files = tmp_path / "log.csv", tmp_path / "net.inp"
    assert gpgraph.read_folder(*files, origin="2026-05-04").closed.CA.tolist() == [0, 1]
    with pytest.raises(InputError, match=r"'CA' count from the start.*origin"):
        gpgraph.read_folder(*files, origin="2026-05-06")


@pytest.mark.parametrize(
    ("link", "extra"),
    [
        ("VALVES 150 PRV 30 1", "[CONTROLS]\nLINK x 24 AT TIME 4\nLINK x OPEN AT TIME 11\nLINK x 0 AT TIME 15"),
        ("VALVES 150 PSV 70 1", "[STATUS]\nx OPEN\n[CONTROLS]\nLINK x 72 AT CLOCKTIME 6 AM"),
        ("VALVES 150 PBV 9 1", "[CONTROLS]\nLINK x 20 AT TIME 4\nLINK x CLOSED AT TIME 12"),
        (
            "VALVES 150 FCV 9 1",
            "[RULES]\nRULE r\nIF SYSTEM TIME > 9\nTHEN VALVE x SETTING IS 0\nELSE VALVE x SETTING IS 25",
        ),
        (
            "VALVES 150 TCV 9 30",
            "[STATUS]\nx CLOSED\n[CONTROLS]\nLINK x 600 AT TIME 4\nLINK x 0 AT TIME 8\nLINK x OPEN AT TIME 12",
        ),
        ("VALVES 150 PCV 0 3", "[CONTROLS]\nLINK x 15 AT TIME 4\nLINK x 0 AT TIME 8\nLINK x OPEN AT TIME 12"),
        (
            "VALVES 150 GPV own 0",
            "[CURVES]\nown 0 0\nown 50 20\n[CONTROLS]\nLINK x CLOSED AT TIME 4\nLINK x OPEN AT TIME 12",
        ),
        ("PUMPS HEAD own", "[CURVES]\nown 80 20\n[CONTROLS]\nLINK x 0.8 AT TIME 4\nLINK x CLOSED AT TIME 12"),
        ("PUMPS HEAD own PATTERN p", "[CURVES]\nown 80 20\n[PATTERNS]\np 1 0.8 0\n[CONTROLS]\nLINK x 1.3 AT TIME 4"),
        ("PIPES 50 200 110", "[CONTROLS]\nLINK x CLOSED AT TIME 5"),
    ],
)
def test_a_files_own_day_and_its_rows_have_what_is_done_to_each_link(tmp_path, link, extra):
    text = crossing(link, extra)
    true = epanets_run(text, 21)[1].x[::4]
    rows = read_log(tmp_path, text, pd.DataFrame({"Lake head": 75}, true.index))
    assert np.ptp(true) > 5
    for each in (rows, typical_day(tmp_path / "net.inp", "file")):
        np.testing.assert_allclose(unfitted(each).fluxes.x, true, atol=0.05)


@pytest.mark.parametrize(
    "lines",
    [
        "[CONTROLS]\nLINK x 400 IF NODE west BELOW 45\nLINK x 3 IF NODE west ABOVE 65",
        "[RULES]\nRULE r\nIF JUNCTION west PRESSURE < 45\nTHEN VALVE x SETTING IS 400\nELSE VALVE x SETTING IS 3",
    ],
)
def test_controls_on_pressure_see_the_heads_that_were_read(tmp_path, lines):
    log = pd.DataFrame({"Lake head": [80, 42, 80]}, hours(0, 1, 2))
    assert read_log(tmp_path, crossing("VALVES 150 TCV 3 0", lines), log).settings.x.tolist() == [3, 400, 3]


@pytest.mark.filterwarnings("ignore:Not all curves were used")
def test_a_files_own_day_has_its_pumps_at_their_stated_power(tmp_path):
    (tmp_path / "net.inp").write_text(TOWN.replace("HEAD one", "POWER 4"))
    model = wntr.network.WaterNetworkModel(str(tmp_path / "net.inp"))
    rows, true = typical_day(tmp_path / "net.inp", "si"), wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "run"))
    np.testing.assert_allclose(rows.potentials.Top, true.node["head"].Top[rows.index], atol=0.01)


def test_net3_runs_by_its_own_controls(tmp_path):
    text = Path(wntr.library.model_library.get_filepath("Net3")).read_text()
    heads, _, status = epanets_run(text, 72)
    rows = read_log(tmp_path, text, heads[["1", "2", "3"]].round(2).add_suffix(" head"))
    assert (rows.closed.nunique() == 2).all() and (rows.closed == (status[rows.closed.columns] == 0)).all(axis=None)


def test_reading_in_threads_gives_one_result_and_leaves_the_filters(tmp_path):
    lines = BY_LEVEL + "".join(f"\nLINK CA {'OPEN' if at % 2 else 'CLOSED'} AT TIME {at}:30:30" for at in range(600))
    (tmp_path / "net.inp").write_text(town(lines))
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        days = list(pool.map(lambda _: typical_day(tmp_path / "net.inp", "file"), range(8)))
    assert all(day.closed.equals(days[0].closed) and day.potentials.equals(days[0].potentials) for day in days)
    assert warnings.filters == before

    def times(_):
        with opened(town(lines)) as project:
            return [project("getcontrol", at, gives="iidid")[-1] for at in range(3, 603)]

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(times, range(24))), [3600 * np.arange(600) + 1830] * 24, atol=1)
