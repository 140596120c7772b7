"""Known exponents, absolute guesses, and edges that are far from them."""

import numpy as np
import pandas as pd
import pytest
import torch
import wntr
from helpers import flux_change, graph_of

import gpgraph
from gpgraph import InputError, Snapshots
from gpgraph.datasets.physics import Physics
from gpgraph.laws.mean import PowerLawMean
from gpgraph.utils.metrics import relative_error, rms

NET1, DROP = wntr.library.model_library.get_filepath("Net1"), np.linspace(1, 6, 8)
NO_ERRORS = dict.fromkeys(["demand_error", "demand_noise", "common_noise", "datum_error", "meter_noise"], 0)


def test_a_known_exponent_is_not_learned_and_carries_one_snapshot_far():
    graph = graph_of("a-b a-b", "ab", exponent=[0.5, 2.0])
    model = gpgraph.fit(Snapshots(graph, {"a": [4.0], "b": [0.0]}, {"e0": [6.0], "e1": [8.0]}))
    np.testing.assert_allclose(
        model.predict(Snapshots(graph, {"a": [9.0], "b": [0.0]})).fluxes.iloc[0], [9, 40.5], 0.01
    )
    np.testing.assert_allclose(model.diagnose().edges.conductance, [3, 0.5], rtol=0.01)


def test_a_loss_curve_is_the_law_and_lasts_through_files(tmp_path):
    graph = graph_of("a-m m-b", "ab", loss_curve=[[(1, 2), (3, 3)], "0 0; 2 1"], conductance_std=0.05)
    gpgraph.write_folder(Snapshots(graph, {"a": [2.5, 4.5], "b": [0.0, 0.0], "m": [0.5, 1.5]}), tmp_path / "data")
    gpgraph.fit(train := gpgraph.read_folder(tmp_path / "data")).save(tmp_path / "model")
    model = gpgraph.load(tmp_path / "model")
    result = model.predict(Snapshots(train.graph, {"a": [1.25, 3.5, -6.5], "b": [0.0] * 3}))
    np.testing.assert_allclose(result.fluxes.e0, [0.5, 2, -5], rtol=0.01)
    np.testing.assert_allclose(model.edge("e0")(torch.tensor([[2.5]]).double()).mean.detach(), [2], rtol=0.01)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"loss_curve": ["1 2 3"]}, "loss_curve of edge 'e0' cannot be read"),
        ({"loss_curve": [[(2, 1), (1, 2)]]}, "fluxes must rise"),
        ({"loss_curve": [[(1, 2)]], "minor_loss": 1}, "allows no minor_loss"),
        ({"conductance": 1, "laminar_flux": 1, "exponent": 0.54}, "needs the exponent 0.5"),
    ],
)
def test_a_curve_that_is_no_law_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        graph_of("a-b", "ab", conductance_std=0.1, **columns)


def test_an_absolute_guess_gives_the_flux_that_no_meter_reads_with_its_stated_error():
    graph = graph_of("a-m m-b", "ab", conductance=[3e-6, 3e-6], conductance_std=0.1, exponent=0.5)
    model = gpgraph.fit(Snapshots(graph, {"a": 200 * DROP, "m": 100 * DROP, "b": 0 * DROP}))
    result = model.predict(Snapshots(graph, {"a": [800.0], "b": [0.0]}))
    assert result.fluxes.e0.item() == pytest.approx(6e-5, rel=1e-3)
    assert result.fluxes_std.e0.item() / 6e-5 == pytest.approx(0.1 / 2**0.5, rel=0.2)


def test_an_absolute_guess_goes_with_a_learned_exponent():
    graph = graph_of("a-b a-b", "ab", conductance=[2.0, 5.0], conductance_std=[0.5, 1e-3])
    model = gpgraph.fit(Snapshots(graph, {"a": 100 * DROP, "b": 0 * DROP}, {"e0": 3 * (100 * DROP) ** 0.7}))
    assert model.predict(Snapshots(graph, {"a": [300.0], "b": [0.0]})).fluxes.e1.item() == pytest.approx(
        5 * 300**0.7, 2e-3
    )


def test_the_mean_obeys_the_stated_law_and_has_its_derivatives():
    laws = {"conductance": [2.0, 0.5, 1.0], "exponent": [0.54, 0.5, np.nan], "minor_loss": [0.3, 0, np.nan]}
    mean = PowerLawMean(
        graph_of("a-b a-b a-b", "ab", **laws, conductance_std=0.1, lift=7.0, active=[0, 1, 0], kind=list("pqp"))
    )
    mean.take_absolute_guesses(potential=4.0, flux=3.0)
    x = torch.linspace(0.1, 2, 5, dtype=torch.float64).expand(3, -1).unsqueeze(-1)
    flux, drop = 3 * mean(x), 4 * x[0, :, 0]
    torch.testing.assert_close((flux[0] / 2) ** (1 / 0.54) + 0.3 * flux[0] ** 2, drop, rtol=1e-5, atol=0)
    torch.testing.assert_close((flux[1] / 0.5) ** 2, drop + 7)
    torch.testing.assert_close(mean.value_and_gradient(x)[1][..., 0], (mean(x + 1e-6) - mean(x - 1e-6)) / 2e-6)
    for name in ("shift", "log_exponent", "deviation"):
        coefficient, feature, before = mean.coefficients()[name], mean.features(x)[name], mean(x)
        change = 1e-7 * torch.arange(1, 1 + coefficient.value.numel(), dtype=torch.float64)
        coefficient.value.add_(change)
        torch.testing.assert_close(flux_change(coefficient, feature, change), mean(x) - before, rtol=1e-4, atol=1e-13)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"exponent": [1, 0]}, "exponent of edges 'e1' is not positive"),
        ({"exponent": [1, "half"]}, "'half', not a number"),
        ({"conductance": 1.0, "conductance_std": [-1, 1]}, "conductance_std of edges 'e0' is negative"),
        ({"conductance": [1, np.nan], "conductance_std": 1}, "conductance of edges 'e1' is empty"),
        ({"conductance": 1.0, "conductance_std": 1, "minor_loss": [0, 1]}, "'e1' needs their exponent"),
    ],
)
def test_bad_laws_are_refused_by_name(columns, message):
    with pytest.raises(InputError, match=message):
        graph_of("a-m m-b", "ab", **columns)


@pytest.mark.parametrize("exponent", [0.3, 2.5])
def test_exact_data_insist_on_an_unusual_exponent(exponent):
    model = gpgraph.fit(Snapshots(graph_of("a-m m-b", "ab"), {"a": DROP, "b": 0 * DROP}, {"e0": DROP**exponent}))
    assert model.mean_module.exponent.item() == pytest.approx(exponent, rel=1e-3)


def test_a_throttled_valve_is_named_and_bends_no_pipe():
    links, guess = "r-a a-b b-c c-d a-e e-f f-g d-h", np.array([3, 2, 300, 2, 2, 300, 2, 2.0])
    is_valve, rng = guess > 100, np.random.default_rng(0)
    known = {
        "kind": np.where(is_valve, "valve", "pipe"),
        "conductance_std": np.where(is_valve, 1, 0.1),
        "exponent": 0.5,
    }
    graph, true = graph_of(links, "r", conductance=guess, **known), guess * rng.lognormal(0, 0.05, 8)
    true[2] = 0.6
    sources = pd.DataFrame(-rng.uniform(0.1, 0.5, (12, 8)), columns=graph.inner)
    heads = Physics(graph, true, "turbulent").solve(np.zeros((12, 1)), sources)[0]
    read = heads[["r"]].join(heads[list("adg")] + rng.normal(0, 0.005, (12, 3)))
    diagnosis = gpgraph.fit(Snapshots(graph, read, sources=sources)).diagnose()
    assert diagnosis.suspect_edges == ["e2"]
    assert "'e2'" in diagnosis.alarms[0]
    np.testing.assert_allclose(diagnosis.edges.conductance[~is_valve], true[~is_valve], rtol=0.15)
    assert diagnosis.edges.conductance.e2 == pytest.approx(0.6, rel=0.1)


@pytest.fixture(scope="module")
def net1():
    sensors = {"gauges": ["12", "22", "31"], "meters": ["10", "110"]}
    return gpgraph.datasets.water_log(NET1, **sensors, **NO_ERRORS, roughness_error=0.17, gauge_noise=0.02)


def head_error(log, held, unit=1.0):
    model = gpgraph.fit(held[:24])
    return model, rms(model.predict(held[24:].without_readings()).potentials / unit - log.potentials[24:])


def changed(log, graph=None, **tables):
    held = log.snapshots
    names = ("potentials", "fluxes", "sources", "closed")
    return Snapshots(graph or log.graph, **{name: getattr(held, name) for name in names} | tables)


def test_a_gauges_datum_is_found_and_not_forced_into_the_pipes(net1):
    heads = net1.snapshots.potentials
    model, error = head_error(net1, changed(net1, potentials=heads.assign(**{"22": heads["22"] + 0.5})))
    assert error < 0.4
    assert model.diagnose().offsets.offset["22"] == pytest.approx(0.5, abs=0.1)


def test_a_missing_tank_level_does_no_harm(net1):
    heads = net1.snapshots.potentials.copy()
    heads.loc[heads.index[5], "2"] = np.nan
    model, error = head_error(net1, changed(net1, potentials=heads))
    assert error < 0.4
    assert model.predict(model.snapshots[5]).potentials["2"].item() == pytest.approx(
        net1.potentials["2"].iloc[5], abs=0.05
    )


@pytest.mark.parametrize(("length", "flow"), [(1, 1e3), (1 / 0.3048, 15850), (9810, 1)])
def test_snapshots_in_other_units_than_the_files_still_fit(net1, length, flow):
    held = net1.snapshots
    other = changed(net1, potentials=held.potentials * length, fluxes=held.fluxes * flow, sources=held.sources * flow)
    with pytest.warns(gpgraph.DataWarning, match="other units than the graph"):
        model = gpgraph.fit(other[:24], terms=[])
    result = model.predict(other[24:].without_readings())
    assert not model.mean_module.is_absolute.any()
    assert relative_error(result.fluxes / flow, net1.fluxes[24:][["10", "110"]]) < 0.01


def test_pumps_that_keep_to_their_curves_speak_for_one_that_is_not_watched():
    count, rng = 7, np.random.default_rng(0)
    links = " ".join(f"r-{name} {name}-t" for name in "abcdefg")
    laws = {"exponent": 0.5, "conductance": 1.0, "conductance_std": [0.1, 0.2] * count, "lift": [10, np.nan] * count}
    graph = graph_of(links, "rt", kind=["pump", "pipe"] * count, active=[True, False] * count, **laws)
    level, pipes = pd.DataFrame({"r": 0.0, "t": rng.uniform(2, 8, 12)}), np.linspace(1.2, 0.75, count)
    flows = np.sqrt(np.outer(10 - level.t, 1 / (1 + pipes**-2)))
    heads = pd.DataFrame(10 - flows**2, columns=list("abcdefg"))
    model = gpgraph.fit(
        Snapshots(graph, level.join(heads.drop(columns="g")), pd.DataFrame(flows, columns=graph.edges[::2]))
    )
    assert model.predict(model.snapshots.without_readings()).potentials.g.to_numpy() == pytest.approx(heads.g, abs=0.02)
