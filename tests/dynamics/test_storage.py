"""Networks that store, and the laws, states and uncertain conditions of a time series."""

import numpy as np
import pandas as pd
import pytest
from helpers import error_of, graph_of, imbalance_with_storage, share_inside
from scipy.integrate import solve_ivp

import gpgraph
from gpgraph import FlowGraph, InputError, Snapshots

TIMES = np.arange(60) / 60
TEE = graph_of("a-m m-b m-c", "abc")


def periodic(rates, size, period=1.0):
    """The last of several cycles, by SciPy."""
    times = (7 + TIMES) * period
    return solve_ivp(rates, [0, 8 * period], np.zeros(size), "LSODA", times, rtol=1e-9, atol=1e-11, max_step=0.02).y


def beat(time, period=1.0):
    return 3 + 2 * np.sin(2 * np.pi * time / period) + np.cos(4 * np.pi * time / period)


def tee(period=1.0):
    """Three resistors, and a capacity of 0.3 where they meet."""

    def fluxes(time, middle):
        return [2 * (beat(time, period) - middle), middle, 0.5 * (middle - 1)]

    middle = periodic(lambda time, u: np.dot([1, -1, -1], fluxes(time, u[0]))[None] / 0.3, 1, period)[0]
    heads = pd.DataFrame({"a": beat(TIMES), "b": 0.0, "c": 1.0, "m": middle})
    return heads, pd.DataFrame(np.transpose(fluxes(TIMES * period, middle)), columns=TEE.edges)


def test_the_storing_tee_is_found_unasked_and_carries_over():
    heads, fluxes = tee()
    model = gpgraph.fit(Snapshots(TEE, heads[TEE.boundary], fluxes[::4].reindex(fluxes.index), times=TIMES, period=1))
    assert "storage" in model.terms
    for period in (1.0, 0.7):
        heads, fluxes = tee(period)
        result = model.predict(Snapshots(TEE, heads[TEE.boundary], times=TIMES * period, period=period))
        assert error_of(result.fluxes, fluxes) < 1e-3
        assert error_of(result.potentials, heads) < 1e-3
        assert imbalance_with_storage(TEE, result) < 1e-12
    diagnosis = model.diagnose()
    assert diagnosis.alarms == []
    assert diagnosis.stores.capacity["m"] == pytest.approx(0.3, rel=0.02)
    kinds = result.to_table(storage=True).kind.unique()
    assert list(kinds) == ["potential", "flux", "inflow", "flux_at_source", "flux_at_target", "stored"]


def test_a_fit_is_the_same_in_other_units_with_an_offset_and_with_edges_turned_round():
    heads, fluxes = tee()
    fluxes = (fluxes + 0.02 * np.random.default_rng(0).standard_normal(fluxes.shape))[::4].reindex(fluxes.index)
    results = []
    for graph, sign, unit in ((TEE, 1, 1), (graph_of("m-a m-b c-m", "abc"), [-1e-6, 1e-6, -1e-6], 133)):
        given = heads[graph.boundary] * unit + 7 * (unit - 1)
        train = Snapshots(graph, given, fluxes * sign, times=TIMES * unit, period=unit)
        result = gpgraph.fit(train, terms=["storage"]).predict(train.without_readings())
        results.append([result.fluxes / sign, result.fluxes_std / np.abs(sign), result.stored_std / np.abs(sign).max()])
    np.testing.assert_allclose(np.hstack(results[0]), np.hstack(results[1]), rtol=1e-3, atol=1e-5)


def test_a_store_that_fills_from_an_unknown_start():
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.06, 70))

    def run(first):
        rise = solve_ivp(lambda t, u: (beat(t) - u / 2) / 0.8, times[[0, -1]], [first], t_eval=times, rtol=1e-9).y[0]
        return pd.DataFrame({"b": 0.0, "m": rise}), pd.DataFrame({"m": beat(times)})

    graph, (heads, sources) = graph_of("m-b", "b", capacity=[0.0]), run(1.0)
    model = gpgraph.fit(Snapshots(graph, heads, sources=sources, times=times, sources_std=0.0), terms=["storage"])
    heads, _ = run(9.0)
    heads.loc[1:, "m"], true = np.nan, heads.m.copy()
    result = model.predict(Snapshots(graph, heads, sources=sources, times=times + 10))
    assert error_of(result.potentials.m, true) < 5e-3
    assert imbalance_with_storage(graph, result) < 1e-12


def one_edge(rate, graph, terms, new_drop, **states):
    """Fits an edge with an inertia of 0.2 to one drop, and gives its error for another."""
    runs = []
    for drop in (beat, new_drop):
        flux = periodic(lambda time, f, drop=drop: [rate(time, drop(time), f[0]) / 0.2], 1)[0]
        heads = pd.DataFrame({"a": drop(TIMES), "b": 0.0})
        runs.append(Snapshots(graph, heads, {"e0": flux}, times=TIMES, period=1.0, **states))
    model = gpgraph.fit(runs[0].without_readings(slice(0, None, 2)), terms=terms)
    result = model.predict(runs[1].without_readings())
    assert result.converged.all()
    return model, error_of(result.fluxes, runs[1].fluxes)


def swinging(time):
    return 2 * beat(time + 0.3) - 5


def test_a_shape_in_time_carries_over_where_a_linear_law_does_not():
    def rate(time, drop, flux):
        return drop - 0.3 * flux - 0.5 * flux * abs(flux)

    (model, error), (_, linear) = (
        one_edge(rate, graph_of("a-b", "ab"), terms, swinging) for terms in (["inertia", "shape"], ["inertia"])
    )
    assert model.terms == ("inertia", "shape")
    assert error < min(0.01, linear / 5)
    law = model.edge_law("e0", [-2.6, 0.8], level=None)
    np.testing.assert_allclose(law.flux, [-2, 1], rtol=0.02)


@pytest.mark.parametrize(
    ("columns", "states", "rate"),
    [
        ({"exponent": 0.5}, {}, lambda time, drop, flux: drop - 0.7 * flux * abs(flux)),
        ({"exponent": 2.5}, {}, lambda time, drop, flux: drop - 2 * flux / (flux**2 + 1e-6) ** 0.3),
        ({"one_way": True}, {}, lambda time, drop, flux: drop - flux * (2 if flux > 0 else 1e6)),
        (
            {"active": True},
            {"speeds": {"e0": beat(TIMES) / 9 + 0.6}},
            lambda t, drop, f: drop + (beat(t) / 9 + 0.6) * (4 * (beat(t) / 9 + 0.6) - f),
        ),
        (
            {},
            {"covariates": {"opening": {"e0": np.cos(2 * np.pi * TIMES)}}},
            lambda t, drop, f: drop - f * np.exp(0.3 * np.cos(2 * np.pi * t)),
        ),
    ],
    ids=["exponent", "steep at zero", "check valve", "pump", "covariate"],
)
def test_known_laws_and_states_work_in_time(columns, states, rate):
    assert one_edge(rate, graph_of("a-b", "ab", **columns), ["inertia"], swinging, **states)[1] < 0.02


def test_a_valve_shuts_part_of_the_cycle_while_the_store_drains():
    is_shut = TIMES >= 0.5
    middle = periodic(lambda t, u: (2 * (beat(t) - u) * (t % 1 < 0.5) - u) / 0.5, 1)[0]
    fluxes = pd.DataFrame({"e0": 2 * (beat(TIMES) - middle) * ~is_shut, "e1": middle})
    graph, heads = graph_of("a-m m-b", "ab", capacity=0.0), pd.DataFrame({"a": beat(TIMES), "b": 0.0})
    train = Snapshots(graph, heads, fluxes, times=TIMES, period=1.0, closed={"e0": is_shut})
    result = gpgraph.fit(train.without_readings(slice(0, None, 2)), terms=["storage"]).predict(train.without_readings())
    assert error_of(result.potentials.m, middle) < 0.01
    assert np.abs(result.fluxes.e0[is_shut]).max() < 1e-6
    assert imbalance_with_storage(graph, result) < 1e-9


def test_gaps_in_the_conditions_are_inferred_from_the_readings():
    heads, fluxes = tee()
    given = heads[TEE.boundary].copy()
    given.loc[20:35, "a"] = np.nan
    model = gpgraph.fit(train := Snapshots(TEE, given, fluxes, times=TIMES, period=1.0, fluxes_std=1e-3))
    assert error_of(model.predict(train).potentials, heads) < 1e-3
    later = {"times": TIMES + 1, "period": 1.0}
    blind, told = (model.predict(Snapshots(TEE, given, read, **later)) for read in (None, fluxes[["e0"]]))
    assert share_inside(blind.potentials.a[20:36], blind.potentials_std.a[20:36], heads.a[20:36]) > 0.9
    assert error_of(told.potentials, heads) < min(2e-3, error_of(blind.potentials, heads) / 5)


@pytest.mark.parametrize("stated", [{"a": 0.1}, None])
def test_noise_on_a_boundary_is_smoothed_and_counted_whether_stated_or_not(stated):
    heads, fluxes = tee()
    read, timing = fluxes[::3].reindex(fluxes.index), {"period": 1.0, "potentials_std": stated}
    inside = []
    for seed in range(3):
        given = heads[TEE.boundary].assign(a=heads.a + 0.1 * np.random.default_rng(seed).standard_normal(60))
        model = gpgraph.fit(Snapshots(TEE, given, read, times=TIMES, **timing), terms=["storage"])
        assert error_of(model.predict(model.snapshots).fluxes, fluxes) < 0.01
        result = model.predict(Snapshots(TEE, given, times=TIMES + 1, **timing))
        assert error_of(result.potentials.a, heads.a) < 0.7 * error_of(given.a, heads.a)
        inside.append(share_inside(result.fluxes, result.fluxes_std, fluxes))
    assert np.mean(inside) > 0.9


def test_a_wrong_inflow_and_a_gauge_that_reads_high_are_learned():
    tree = gpgraph.datasets.compliant_tree(2, frames=40)
    seen = tree.observe_in_time(range(0, 40, 2), edges=["e0", "e1", "e2"], vertices=["v0", "v1"], noise=0.002)
    heads = seen.potentials.assign(v0=seen.potentials.v0 + 4)
    train = Snapshots(tree.graph, heads, seen.fluxes, sources=0.9 * tree.sources, times=tree.times, period=tree.period)
    model = gpgraph.fit(train, terms=["inertia", "storage"])
    diagnosis = model.diagnose()
    assert error_of(model.predict(train.without_readings()).sources[["v0"]], tree.sources) < 0.01
    assert diagnosis.sources.correction["v0"] == pytest.approx(0.1 * tree.sources.v0.mean(), rel=0.1)
    assert diagnosis.offsets.offset["v0"] - diagnosis.offsets.offset["v1"] == pytest.approx(4, abs=0.5)


def test_outlets_become_edges_that_survive_a_folder(tmp_path):
    edges = pd.DataFrame({"edge": ["x", "y"], "source": "in", "target": ["p", "q"]})
    vertices = pd.DataFrame({"vertex": ["in", "p", "q"], "drain_potential": [None, 5, 8], "capacity": [None, 2, 0]})
    graph = FlowGraph.from_tables(edges, vertices)
    assert (graph.edges, graph.boundary) == (["x", "y", "p proximal", "p distal", "q distal"], ["drain 1", "drain 2"])
    assert FlowGraph.from_tables(*graph.to_tables()).vertices == graph.vertices
    gpgraph.write_folder(Snapshots(graph, sources={"in": beat(TIMES)}, times=TIMES), tmp_path)
    (tmp_path / "potentials.csv").unlink()
    assert gpgraph.read_folder(tmp_path).potentials.iloc[3].to_dict() == {"drain 1": 5, "drain 2": 8}
    for columns, message in (
        ({"boundary": [0, 1, 0]}, "'p' drain, and so cannot be on the boundary"),
        ({"drain_resistance": [1, 1, 1]}, "'in' have a drain_resistance, but no drain_potential"),
        ({"drain_resistance": [None, 1, 0]}, "'q' have a drain_resistance that is not positive"),
        ({"drain_potential": [None, "low", 1]}, "'low', not a number, in row 'p'"),
    ):
        with pytest.raises(InputError, match=message):
            FlowGraph.from_tables(edges, vertices.assign(**columns))


def test_a_negative_capacity_is_named_and_a_column_of_words_is_the_users_own():
    heads, fluxes = tee()

    def fitted(capacity):
        graph = graph_of("a-m m-b m-c", "abc", capacity=capacity)
        return gpgraph.fit(Snapshots(graph, heads[graph.boundary], fluxes, times=TIMES, period=1.0), terms=["storage"])

    with pytest.raises(InputError, match="capacity of 'e1' is negative"):
        fitted([1, -1, 1])
    assert fitted(["high", "low", "low"]).report.converged


def test_a_store_among_inertias_is_told_from_storing_edges_in_an_uneven_stretch():
    times, resistance = (np.arange(50) + np.random.default_rng(0).uniform(-0.3, 0.3, 50)) / 36, np.array([1, 2, 3])

    def rates(time, state):
        drops = np.array([20 * beat(time) - state[0], state[0] - 30, state[0] - 25])
        return np.r_[state[1:] @ [1, -1, -1] / 0.3, (drops - resistance * state[1:]) / 0.05]

    fluxes = solve_ivp(rates, [-1, 2], np.zeros(4), "LSODA", times, rtol=1e-9, atol=1e-9).y[1:].T
    heads, fluxes = pd.DataFrame({"a": 20 * beat(times), "b": 30.0, "c": 25.0}), pd.DataFrame(fluxes, columns=TEE.edges)
    model = gpgraph.fit(train := Snapshots(TEE, heads, fluxes, times=times))
    assert model.terms == ("inertia", "storage")
    assert error_of(model.predict(train.without_readings()).fluxes, fluxes) < 1e-3
