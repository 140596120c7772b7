"""The solvers and the algebra of a time series, each against something independent."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import error_of, graph_of

import gpgraph
from gpgraph import Snapshots
from gpgraph.dynamics.inference import DynamicInference
from gpgraph.dynamics.stepping import Stepping
from gpgraph.dynamics.timeline import Timeline
from gpgraph.dynamics.waves import Waves
from gpgraph.flow.lines import Lines
from gpgraph.inference.problem import network_of
from gpgraph.linalg.evidence import DenseFactor
from gpgraph.linalg.low_rank import LowRankPrior

LOOP = "a-m m-n n-m n-b k-n"


def unfitted(train, terms):
    problem = gpgraph.ConservedGraphGP.from_snapshots(train).inference.problem
    return DynamicInference(replace(problem, records=problem.records.with_terms(terms)).without_devices())


def rough_run(period, count=24, columns=None, **more):
    """A gap, a stated error, a source, a gauge and three kinds of meter."""
    times = np.arange(count) / count
    wave = np.sin(2 * np.pi * times)
    heads = pd.DataFrame({"a": 5 + 2 * wave, "b": 3 + np.roll(wave, 3), "m": 4 + wave})
    heads.loc[5, "a"] = np.nan
    tables = {"fluxes": {"e1": 1 + wave}, "inflows": {"b": wave - 1}, "sources": {"k": 1 + np.roll(wave, 7)}}
    graph = graph_of(LOOP, "ab", conductance=[1, 2, 3, 1, np.nan], capacity=[1, 2, 0, 1, np.nan], **columns or {})
    return Snapshots(graph, heads, **tables, times=times, period=period, potentials_std={"b": 0.05}, **more)


def perturbation(inference, size):
    normal = torch.randn(len(inference.weights), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return size * normal * inference.weights.std.clamp_max(1)


def test_a_line_obeys_the_closed_form():
    series, shunt = torch.tensor([[2 + 3j, 40 + 1j, 1e-3]]).cdouble(), torch.tensor([[0.7j, 9e4j, 0]]).cdouble()
    lines = Lines(network_of(graph_of("a-b", "ab")), series, (shunt, torch.zeros(2, 3).cdouble()))
    middle, entering, leaving = lines.fluxes(torch.tensor([3.0, 1.0]).cdouble().view(2, 1, 1))[:, 0, :, 0].numpy()
    z, k = 2 + 3j, np.sqrt((2 + 3j) * 0.7j)
    expected = np.array([2 / (2 * np.sinh(k / 2)), 3 / np.tanh(k) - 1 / np.sinh(k), 3 / np.sinh(k) - 1 / np.tanh(k)])
    np.testing.assert_allclose([middle[0], entering[0], leaving[0]], k / z * expected, rtol=1e-6)
    surge = np.sqrt(9e4j / (40 + 1j))  # nothing crosses the second, and the third is a resistor
    np.testing.assert_allclose([middle[1], entering[1], leaving[1]], [0, 3 * surge, -surge], atol=1e-9)
    np.testing.assert_allclose([middle[2], entering[2], leaving[2]], 2000, rtol=1e-6)


@pytest.mark.parametrize(("solver", "limit"), [(Waves, 1e-3), (Stepping, 1e-2)])
def test_both_solvers_agree_with_the_generator(solver, limit):
    beat = gpgraph.datasets.compliant_tree(3, frames=50)
    inference = unfitted(beat.observe_in_time(range(50), vertices=["v0"]), ["inertia", "storage"])
    impedance, units = inference.impedance, inference.data.units
    ratio = units.flux / units.potential
    for name, factor in (("resistance", ratio), ("inertia", ratio), ("capacity", 1 / ratio)):
        impedance.guesses[name] = torch.tensor(beat.truth[name].to_numpy() * factor).log()
    stores = pd.Series(0.0, beat.graph.vertices)
    for store in (name for name in beat.graph.vertices if name.endswith("store")):
        kept = beat.fluxes[store.replace("store", "proximal")] - beat.fluxes[store.replace("store", "distal")]
        stores[store] = abs(np.fft.rfft(kept)[1] / np.fft.rfft(beat.potentials[store])[1]) * beat.period / (2 * np.pi)
    impedance.guesses["store"] = torch.tensor(stores.to_numpy() / ratio).log()
    state = solver(impedance, inference.weights, inference.values, inference.forcings.parts[0]).state.numpy().T
    vertices, edges = len(stores), len(beat.truth)
    potentials, middle, _, entering, leaving, _ = np.split(state, np.cumsum([vertices, edges, 1, edges, edges]), 1)
    assert error_of(potentials * units.potential + 5, beat.potentials.to_numpy()) < limit
    for found, true in ((middle, beat.fluxes), (entering, beat.fluxes_at_source), (leaving, beat.fluxes_at_target)):
        assert error_of(found * units.flux, true.to_numpy()) < limit


@pytest.mark.parametrize(("period", "mean_flows"), [(1.0, False), (None, False), (None, True)])
@pytest.mark.parametrize("terms", ["inertia", "storage", "inertia storage", "inertia storage shape rectifying"])
def test_the_derivatives_of_a_trajectory_match_finite_differences(terms, period, mean_flows):
    more = {}
    if "shape" in terms:
        more = {"closed": {"e2": np.arange(24) > 15}, "speeds": {"e0": np.linspace(0.8, 1.1, 24)}}
        more |= {"covariates": {"opening": {"e3": np.cos(np.arange(24) / 4)}}, "columns": {"active": [1, 0, 0, 0, 0]}}
    inference = unfitted(rough_run(period, mean_flows=mean_flows, **more), terms.split())
    weights, values = inference.weights, perturbation(inference, 0.3)
    if "loss" in weights:  # whose own derivatives are of first order
        values[weights.quantities(torch.eye(len(weights)).double())["loss"].any(0)] = 0
    change = 1e-6 * perturbation(inference, 1.0).flip(0)
    trajectory, ahead, behind = (inference.run(values + step * change) for step in (0, 1, -1))
    assert trajectory.converged
    expected = (ahead.state - behind.state) / 2
    response = trajectory.respond(change[:, None])[..., 0]
    torch.testing.assert_close(response, expected, rtol=1e-3, atol=2e-3 * expected.std())
    sites = torch.arange(inference.problem.sites.count)
    expected = (ahead.read(sites) - behind.read(sites)) / 2
    design = trajectory.design(sites, torch.arange(24))
    torch.testing.assert_close(design @ change, expected, rtol=1e-3, atol=2e-3 * expected.std())


@pytest.mark.parametrize("count", [60, 500])
@pytest.mark.parametrize("period", [1.0, np.nan])
@pytest.mark.parametrize("jitter", [0.0, 0.3])
def test_a_timeline_differentiates_frames_in_any_order(count, period, jitter):
    rng = np.random.default_rng(0)
    times = torch.tensor(rng.permutation((np.arange(count) + jitter * rng.uniform(-1, 1, count)) / count))
    timeline, angle = Timeline(times, period), 4 * torch.pi * times + 1
    spectrum = timeline.spectrum(angle.sin()[None])
    torch.testing.assert_close(timeline.frames(spectrum)[0], angle.sin(), rtol=0, atol=1e-3)
    inside = (times > 0.1) & (times < 0.9)
    rate = timeline.frames(spectrum * timeline.rates, inside)[0]
    torch.testing.assert_close(rate / (4 * torch.pi), angle.cos()[inside], rtol=0, atol=3e-3)


def test_the_form_for_many_frames_agrees_with_a_dense_one():
    train = rough_run(1.0, count=700)
    train.fluxes.iloc[::3] = np.nan
    inference = unfitted(train, ["inertia", "context", "storage"])
    inference.rescale(inference.run(inference.values))
    prior, data = inference(), inference.data
    assert isinstance(prior, LowRankPrior)
    residual, noise = data.readings - prior.mean, inference.noise()
    low, dense = prior.factor(noise), DenseFactor(data, noise, prior.lazy_covariance_matrix.to_dense())
    parameters = [each for module in (inference, inference.edges, inference.likelihood) for each in module.parameters()]
    parameters = [each for each in parameters if each.requires_grad]
    found, expected = (
        (
            value := factor.log_density(residual),
            *torch.autograd.grad(value, parameters, None, True, materialize_grads=True),
        )
        for factor in (low, dense)
    )
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(low.leave_snapshots_out(residual), dense.leave_snapshots_out(residual))
    torch.testing.assert_close(low.whiten(residual[:, None]).norm(), dense.whiten(residual[:, None]).norm())
