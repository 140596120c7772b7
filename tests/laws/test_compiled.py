"""The compiled loops, held to the answers of the path that uses torch alone."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import graph_of

import gpgraph
from gpgraph import Snapshots, datasets
from gpgraph.data.columns import split
from gpgraph.laws.balance import Balance


def lattice(law):
    return datasets.lattice(3, law=law, snapshots=8).observe(vertices=["v4"], noise=0.01)


def pumped():
    """A pump with speeds, a pipe that closes, a minor loss, a reducing valve and a check valve."""
    graph = graph_of(
        "s-a a-b b-c c-t a-u c-u",
        "stu",
        active=[True, *[False] * 5],
        regulates=[None, "target", *[None] * 4],
        setting=[None, 2.2, *[None] * 4],
        one_way=[*[False] * 5, True],
        conductance=[None, 3.0, 1.5, 1.0, 0.5, 0.7],
        exponent=[None, 0.5, 0.54, 0.54, 0.54, 0.54],
        minor_loss=[None, None, 0.3, None, None, None],
        conductance_std=[None, None, 0.5, None, None, None],
    )
    rng = np.random.default_rng(0)
    heads = pd.DataFrame({"s": 0.0, "t": rng.uniform(0.5, 1.5, 10), "u": rng.uniform(1, 2.2, 10)})
    speeds, closed = {"e0": rng.uniform(0.9, 1.1, 10)}, {"e4": np.arange(10) % 3 == 0}
    meters = pd.DataFrame({"e3": 0.8 * (2.2 - heads.t) ** 0.54 * rng.normal(1, 0.01, 10)})
    return Snapshots(graph, heads, meters, sources={"b": -rng.uniform(0, 0.3, 10)}, speeds=speeds, closed=closed)


def curved():
    """Two pipes between laminar and rough, and a valve with a curve."""
    pipes = {"laminar_flux": [0.4, None, 0.05], "relative_roughness": [0, None, 1e-3], "minor_loss": [0.2, None, None]}
    curve = [None, [(0.3, 0.1), (0.6, 0.5), (2, 0.6)], None]
    graph = graph_of("s-a a-b b-t", "st", conductance=[2, None, 1], conductance_std=0.2, loss_curve=curve, **pipes)
    heads = pd.DataFrame({"s": np.geomspace(0.05, 3, 10), "t": 0.0})
    return Snapshots(graph, heads, {"e0": 0.55 * heads.s**0.6})


@pytest.fixture(scope="module", params=["turbulent", "rectifying", "pumped", "curved"])
def model(request):
    """With every term large enough to show."""
    train = {"pumped": pumped, "curved": curved}.get(request.param, lambda: lattice(request.param))()
    model = gpgraph.fit(train, terms=["shape", "rectifying"] * (request.param == "rectifying"), screen=False)
    model.covar_module.outputscale = torch.tensor(0.009, dtype=torch.float64)
    return model


def in_torch(model, use):
    with gpgraph.settings.torch_only():
        (twin := copy.deepcopy(model)).inference.memo.clear()
        return use(twin)


def test_the_laws_and_their_slopes_are_the_same(model):
    posterior = model.inference.member()
    assert Balance(posterior.laws, posterior.data.conditions).is_compiled
    factors = torch.tensor([-30, -1, -1e-3, 0, 1e-6, 0.5, 2, 30], dtype=torch.float64)
    inputs = model.edges.inputs[:, :8].clone()
    inputs[..., 0] *= factors
    compiled, residuals = posterior.laws.evaluate(inputs)
    assert residuals.abs().max() > 1e-4
    plain, expected = posterior.laws.evaluate(inputs.requires_grad_())
    torch.testing.assert_close((*compiled[:3], residuals), (*plain[:3], expected), rtol=1e-9, atol=1e-12)
    (slopes,) = torch.autograd.grad(plain.fluxes.sum(), inputs)
    in_drop = slopes[..., 0] * split(inputs, 1).drop_factor
    torch.testing.assert_close(compiled.slopes[..., 0], in_drop, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("is_nowcast", [False, True])
def test_predictions_are_the_same(model, is_nowcast):
    rows = model.snapshots if is_nowcast else model.snapshots.without_readings()
    found, expected = model.predict(rows), in_torch(model, lambda twin: twin.predict(rows))
    assert found.converged.all()
    pd.testing.assert_frame_equal(found.modes, expected.modes)
    found, expected = found.to_table(), expected.to_table()
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=1e-4, atol=1e-6)
    # A valve's stiff spring leaves that much rounding in the deviation of its own flux.
    np.testing.assert_allclose(
        found["std"], expected["std"], rtol=1e-4, atol=2e-4 if model.snapshots.speeds.size else 1e-6
    )


def test_draws_are_the_same(model):
    rows = model.snapshots.without_readings()[:2]
    found, expected = model.sample(rows, 6).fluxes, in_torch(model, lambda twin: twin.sample(rows, 6)).fluxes
    assert (found - expected).abs().median(axis=None) < 1e-4 * expected.abs().mean(axis=None)


def test_a_whole_fit_is_the_same():
    train = lattice("saturating")
    model = gpgraph.fit(train)
    with gpgraph.settings.torch_only():
        plain = gpgraph.fit(train)
        expected = plain.predict(train.without_readings())
    assert (model.terms, model.report.rounds) == (plain.terms, plain.report.rounds)
    pd.testing.assert_frame_equal(model.predict(train.without_readings()).to_table(), expected.to_table(), rtol=1e-3)
