"""``model.diagnose(snapshots)``: a leak, a shut edge and a failed sensor, each against a simulation of its own."""

import numpy as np
import pandas as pd
import pytest
import torch
import wntr
from helpers import graph_of

import gpgraph
from gpgraph import Snapshots
from gpgraph.analysis.diagnosis.watch import _between_windows
from gpgraph.cli import main
from gpgraph.datasets import Physics

LINKS = "r-a a-b b-c a-d d-c c-e e-f d-g g-f f-t"
GRAPH, CONDUCTANCE = graph_of(LINKS, "rt", exponent=0.5), 3 * np.random.default_rng(0).lognormal(0, 0.3, 10)
START = pd.Timestamp("2026-03-01")


def readings(seed, rows=24, since=10, leak=None, shut=None, gauges="bdefg"):
    """Hourly rows, with the event from row ``since`` on."""
    rng, index = np.random.default_rng(seed), pd.date_range(START, periods=rows, freq="h")
    level = pd.DataFrame({"r": rng.uniform(9, 11, rows), "t": rng.uniform(2, 3, rows)}, index)
    believed = pd.DataFrame(-rng.uniform(0.1, 0.5, (rows, 7)), index, GRAPH.inner)
    sources = believed * rng.normal(1, 0.05, (rows, 7))
    if leak:
        sources.loc[index[since:], leak] -= 0.4
    heads, fluxes = Physics(GRAPH, CONDUCTANCE, "turbulent").solve(level, sources)
    if shut:
        after = Physics(GRAPH, CONDUCTANCE * np.where(np.array(GRAPH.edges) == shut, 1e-4, 1), "turbulent")
        heads.iloc[since:], fluxes.iloc[since:] = after.solve(level[since:], sources[since:])
    gauged = heads[list(gauges)] + rng.normal(0, 0.005, (rows, len(gauges)))
    meters = fluxes[["e0", "e9"]] + rng.normal(0, 0.01, (rows, 2))
    return Snapshots(GRAPH, level.join(gauged), meters, sources=believed)


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(readings(0, 48))


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_quiet_day_raises_no_alarm(model, seed):
    found = model.diagnose(readings(seed))
    assert (found.alarms, len(found.leaks), len(found.closures), len(found.failures)) == ([], 0, 0, 0)
    assert found.left_out_coverage > 0.85


@pytest.mark.parametrize("vertex", list("beg"))
def test_a_leak_is_placed_sized_and_dated(model, vertex):
    found = model.diagnose(readings(5, leak=vertex))
    best = found.leaks.iloc[0]
    assert (best.name, best.since) == (vertex, START + pd.Timedelta(hours=10))
    assert best.probability > 0.5
    assert best["size"] == pytest.approx(0.4, rel=0.1)
    assert found.closures.empty
    assert found.failures.empty
    assert f"'{vertex}'" in found.alarms[0]


def test_a_leak_from_before_the_first_row_is_seen(model):
    best = model.diagnose(readings(6, since=0, leak="g")).leaks.iloc[0]
    assert (best.name, best.since) == ("g", START)


@pytest.mark.parametrize("edge", ["e4", "e8"])
def test_a_shut_edge_is_no_leak(model, edge):
    found = model.diagnose(readings(7, shut=edge))
    assert (found.suspect_edges[0], found.closures.since.iloc[0]) == (edge, START + pd.Timedelta(hours=10))
    assert found.leaks.empty


def test_a_gauge_that_jumps_sticks_or_spikes_is_no_leak(model):
    jumped, stuck, spiked = readings(8), readings(8), readings(8)
    jumped.potentials.iloc[10:, 4] += 0.2
    stuck.potentials.iloc[10:, 4] = stuck.potentials.iloc[10, 4]
    spiked.potentials.iloc[10, 4] += 1.0
    found = [model.diagnose(rows) for rows in (jumped, stuck, spiked)]
    assert [each.suspect_sensors for each in found] == [[("potential", "e")]] * 2 + [[]]
    assert found[0].failures["size"].iloc[0] == pytest.approx(0.2, abs=0.02)
    assert found[2].suspect_readings == [(START + pd.Timedelta(hours=10), "potential", "e")]
    assert all(each.leaks.empty and each.closures.empty for each in found)


def test_gaps_a_single_row_and_no_readings(model):
    rows = readings(9, since=0, leak="b")
    assert model.diagnose(rows.without_readings(slice(3, 20))).leaks.index[0] == "b"
    assert model.diagnose(readings(9)[0]).alarms == []
    with pytest.raises(gpgraph.InputError, match="no readings"):
        model.diagnose(rows.without_readings())


def test_the_covariance_of_windows_is_that_of_their_means():
    by_lag, lags = 0.8 ** torch.arange(7.0).double(), (torch.arange(7)[:, None] - torch.arange(7)).abs()
    means = torch.block_diag(*(torch.full((1, size), 1 / size, dtype=torch.float64) for size in (2, 4, 1)))
    torch.testing.assert_close(_between_windows(by_lag, torch.tensor([0, 2, 6])), means @ by_lag[lags] @ means.mT)


def test_sensors_for_leaks_tell_the_branches_apart():
    graph = graph_of("r-a a-b b-c c-d a-e e-f f-g", "r", exponent=1.0, length=100.0)
    rows = Snapshots(
        graph, pd.DataFrame({"r": [10.0] * 4}), sources=pd.DataFrame(-1.0, range(4), graph.inner), sources_std=0.0
    )
    gauges = [gpgraph.Sensor([("potential", name)], noise=1e-4) for name in graph.inner]
    true = Physics(graph, np.linspace(4, 2, 7), "linear").solve(rows.potentials, rows.sources)
    known = gpgraph.fit(Snapshots(graph, true[0], true[1], sources=rows.sources, sources_std=0.0))
    chosen = gpgraph.place_sensors(known, rows, 2, candidates=gauges, criterion="leaks", installed=[])
    assert set(chosen.name) == {"d", "g"}
    assert chosen.attrs["before"]["leak_distance"] == pytest.approx(100 * 112 / 49)  # the mean distance in a row of 7
    assert chosen.leak_distance.iloc[-1] < 20


def test_the_command_names_the_leak_and_maps_it(model, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model")
    gpgraph.write_folder(readings(5, leak="e"), "leaking")
    gpgraph.write_folder(readings(1), "quiet")
    assert main(["diagnose", "model", "leaking", "-o", "suspects.csv", "--plot", "map.svg"]) == 0
    assert "A leak of about" in capsys.readouterr().out
    assert pd.read_csv("suspects.csv").loc[0, ["event", "name"]].tolist() == ["leak", "e"]
    assert "Suspects" in (tmp_path / "map.svg").read_text()
    assert main(["diagnose", "model", "quiet", "-o", "suspects.csv", "--plot", "map.svg"]) == 0
    assert "No alarms" in capsys.readouterr().out
    assert pd.read_csv("suspects.csv").empty
    assert main(["update", "model", "quiet", "-o", "model", "-q"]) == 0
    assert len(gpgraph.load("model").snapshots) == 72


def test_a_nowcast_follows_a_surge_at_one_vertex_but_not_a_wrong_gauge(model):
    usual, surging = readings(3, 6), readings(3, 6, since=4, leak="b")
    gained = (model.predict(usual).sources - model.predict(surging).sources)[4:].mean()
    assert (gained.idxmax(), gained.sum()) == ("b", pytest.approx(0.4, rel=0.2))
    usual.potentials.loc[usual.index[4], "b"] -= 2.0
    with pytest.warns(gpgraph.DataWarning, match="contradict"):
        model.predict(usual)


@pytest.mark.parametrize("size", [0.5, 30])
def test_spikes_in_a_long_log_are_named_by_their_own_rows(size):
    data = gpgraph.datasets.lattice(3, law="turbulent", snapshots=230)
    model = gpgraph.fit(data.observe(slice(30), noise=0.01))
    new = data.observe(slice(30, None), noise=0.01, seed=1)
    spiked = [60, 131, 200, 201, 215]
    fluxes = new.fluxes.copy()
    fluxes.loc[spiked, "e13"] += size * fluxes.e13.std()
    found = model.diagnose(gpgraph.Snapshots(data.graph, new.potentials, fluxes))
    assert found.suspect_readings == [(row, "flux", "e13") for row in spiked]
    assert len(found.alarms) == len(spiked)
    assert model.diagnose(new).alarms == []


def test_healthy_days_of_a_pumped_town_raise_no_alarm():
    """Its pumps log exact zeros, its meters err by a share of the reading, and the flow to its tanks turns."""
    log = gpgraph.datasets.water_log(wntr.library.model_library.get_filepath("Net3"), snapshots=120, seed=6).snapshots
    model = gpgraph.fit(log[:24])
    assert (log.fluxes == 0).any(axis=None)
    assert [model.diagnose(log[hour : hour + 24]).alarms for hour in range(24, 120, 24)] == [[]] * 4


@pytest.mark.parametrize("surges", [{"j1": 2.9}, {"j0": 2.0, "j4": 2.0}, {"j2": 2.9, "j3": 2.4}])
def test_a_nowcast_covers_one_large_surge_and_two_at_once(surges):
    """On a main with one source, each pipe carries the demands beyond it."""
    rng = np.random.default_rng(0)
    junctions = [f"j{k}" for k in range(5)]
    graph = graph_of("r-j0 j0-j1 j1-j2 j2-j3 j3-j4", "r", conductance=8.0, conductance_std=0.05, exponent=0.54)
    estimates = pd.DataFrame(rng.uniform(0.5, 1.5, (13, 5)), columns=junctions)
    demands = estimates * rng.normal(1, 0.05, estimates.shape)
    demands.loc[12, list(surges)] += list(surges.values())
    fluxes = demands.to_numpy()[:, ::-1].cumsum(1)[:, ::-1]
    heads = pd.DataFrame(50 - ((fluxes / 8) ** (1 / 0.54)).cumsum(1), columns=junctions)
    gauges = (heads[["j1", "j3"]] + rng.normal(0, 0.002, (13, 2))).assign(r=50.0)
    rows = gpgraph.Snapshots(graph, gauges, {"e0": fluxes[:, 0] + rng.normal(0, 0.01, 13)}, sources=-estimates)
    result = gpgraph.fit(rows[:12]).predict(rows[12])
    assert ((result.fluxes - fluxes[12]).abs() < 4 * result.fluxes_std + 0.03).all(axis=None)
    assert result.fluxes_std.max(axis=None) < 2.5
