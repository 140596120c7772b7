"""The path in torch alone, against the sparse one: on the CPU, on a stand-in device, and on CUDA if there is one."""

import copy

import numpy as np
import pytest
import released
import torch
from botorch.fit import fit_gpytorch_mll
from fake_device import fake_device
from gpytorch.likelihoods import GaussianLikelihood
from helpers import graph_of

import gpgraph
from gpgraph import datasets
from gpgraph.data import arrays
from gpgraph.flow.superlu import SuperLUFactor
from gpgraph.steady.cost import Size

NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
SMALL = datasets.lattice(2, law="turbulent", snapshots=9)
TRAIN, TEST = SMALL.observe(slice(6), noise=0.02), SMALL.observe(slice(6, None), edges=["e0"])


@pytest.fixture(params=["cpu", "stand-in", pytest.param("cuda", marks=NEEDS_CUDA)])
def elsewhere(request, monkeypatch):
    """Calls a function of the device with the sparse solvers out of reach."""

    def call(work):
        with monkeypatch.context() as patch:
            patch.setattr("gpgraph.flow.banded._LEAST_WIDTH", 2)
            if request.param == "stand-in":
                with fake_device() as device:
                    return work(device)
            patch.setattr("gpgraph.flow.pattern.SuperLUFactor", None if request.param == "cpu" else SuperLUFactor)
            with gpgraph.settings.torch_only(request.param == "cpu"):
                return work(torch.device(request.param))

    return call


def assert_same(elsewhere, work, rtol=1e-5):
    for actual, expected in zip(elsewhere(work), work(torch.device("cpu")), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * np.abs(np.asarray(expected)).max())


def tables(result):
    return [result.potentials, result.fluxes, result.potentials_std, result.fluxes_std]


@pytest.mark.parametrize("form", ["readings", "weights"])
def test_the_laplace_method(elsewhere, monkeypatch, form):
    monkeypatch.setattr(Size, "suits_weight_space", form == "weights")

    def work(device):
        model = gpgraph.fit(TRAIN, device=device, terms=[], restarts=0)
        assert {tensor.device.type for tensor in model.state_dict().values()} == {device.type}
        return [*tables(model.predict(TEST)), model.diagnose().left_out.predicted]

    assert_same(elsewhere, work)


def test_rival_hypotheses(elsewhere):
    graph = graph_of("r-j j-t", "rt", conductance=1.0, conductance_std=[0.1, 0.15], exponent=1.0)
    heads = np.array([10.0, 15, 20])
    train = gpgraph.Snapshots(graph, {"r": heads, "t": 0 * heads}, {"e0": 0.05 * heads}, fluxes_std=1e-2)

    def work(device):
        model = gpgraph.fit(train, device=device)
        diagnosis = model.diagnose()
        assert len(diagnosis.explanations) > 1
        moved = copy.deepcopy(model).cpu()
        drawn = model.sample(train.without_readings(), 4).potentials
        return [*tables(model.predict(train)), *tables(moved.predict(train)), diagnosis.edges.low, drawn]

    assert_same(elsewhere, work, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
def test_the_recovery_method(elsewhere):
    def work(device):
        # Under the published nugget, rounding decides the signs of Adam's first steps.
        likelihood = GaussianLikelihood().initialize(noise=1e-3)
        model = gpgraph.fit(TRAIN, method="recovery", likelihood=likelihood, epochs=5, patience=None, device=device)
        return [model.report.objective, *tables(model.predict(TRAIN.without_readings()))]

    assert_same(elsewhere, work)


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning")
def test_a_time_series(elsewhere):
    data = datasets.compliant_tree(1, frames=12)
    train = data.observe_in_time(np.arange(0, 12, 2), edges=["e0"], vertices=["v0"], noise=0.01)

    def work(device):
        model = gpgraph.fit(train, terms=["inertia", "context", "storage"], max_rounds=2, device=device)
        return tables(model.predict(data.observe_in_time([3], edges=["e0"])))

    assert_same(elsewhere, work)


def test_botorch_training_and_gradients(elsewhere):
    def work(device):
        X, Y = (torch.tensor(x).to(device) for x in (arrays.imposed(TRAIN), TRAIN.fluxes.to_numpy()))
        model = gpgraph.ConservedGraphGP(SMALL.graph, X, Y, sensors=[("flux", edge) for edge in TRAIN.fluxes])
        mll = gpgraph.ConservedMarginalLogLikelihood(model.likelihood, model)
        optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
        (-mll(model(X), Y)).backward()
        optimiser.step()
        fit_gpytorch_mll(mll, optimizer_kwargs={"terms": []})
        new = (0.9 * X[:2]).requires_grad_()
        posterior = model.posterior(new)
        assert posterior.mean.device.type == device.type
        (gradient,) = torch.autograd.grad(posterior.mean[0, 0] + posterior.variance.sum(), new)
        updated = model.condition_on_observations(new.detach(), posterior.mean.detach()).posterior(X)
        return [x.detach().cpu() for x in (posterior.mean, posterior.variance, gradient, updated.mean)]

    assert_same(elsewhere, work, 1e-4)


@pytest.mark.parametrize("kind", ["drop", "potentials", "in time"])
def test_a_seed_gives_the_same_draws_whatever_signs_a_device_gives_its_eigenvectors(monkeypatch, kind):
    if kind == "in time":
        train = released.in_time(0)
        model = gpgraph.fit(train, terms=["inertia", "context"])
    else:
        train = TRAIN
        model = gpgraph.fit(train, edge_input=kind, terms=[])
    expected = copy.deepcopy(model).sample(train.without_readings(), 6).fluxes
    eigh, svd = torch.linalg.eigh, torch.linalg.svd

    def signs(values):
        return 1 - 2 * (torch.arange(values.shape[-1]) % 3 == 1)

    def other_eigh(matrix):
        values, vectors = eigh(matrix)
        return torch.return_types.linalg_eigh((values, vectors * signs(values)))

    def other_svd(matrix, full_matrices=False):
        left, values, right = svd(matrix, full_matrices)
        return left * signs(values), values, right * signs(values).unsqueeze(-1)

    monkeypatch.setattr(torch.linalg, "eigh", other_eigh)
    monkeypatch.setattr(torch.linalg, "svd", other_svd)
    np.testing.assert_allclose(model.sample(train.without_readings(), 6).fluxes, expected, atol=1e-6)


def test_a_fitted_model_moves_there_and_back(elsewhere, noisy_model, grid, tmp_path):
    test = grid.conditions(slice(3))

    def work(device):
        model = copy.deepcopy(noisy_model).to(device)
        model.save(tmp_path / "model.gpgraph")
        drops = torch.linspace(-1, 1, 3, dtype=torch.float64)
        found = [
            model.edge_law("e0", drops),
            model.edge("e0")(drops).mean.detach(),
            model.predict_means(test).fluxes,
            model.predict(test, curl_free=True).fluxes_std,
            gpgraph.place_sensors(model, test, 2).gain,
            gpgraph.choose_conditions(model, test).gain,
            gpgraph.couple({"all": model}, test.potentials).inflows_std,
        ]
        return (
            found + tables(model.cpu().predict(test)) + tables(gpgraph.load(tmp_path / "model.gpgraph").predict(test))
        )

    assert_same(elsewhere, work)


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning", "ignore::gpgraph.DataWarning")
@pytest.mark.parametrize("kind", ["in time", "paper", "own modules"])
def test_moving_keeps_the_modules_and_earlier_predictions(elsewhere, kind):
    train = released.in_time(0) if kind == "in time" else released.steady(0, False)
    options = {
        "in time": {"terms": ["inertia", "context"], "max_rounds": 2},
        "paper": {"method": "recovery", "epochs": 2, "likelihood": GaussianLikelihood().initialize(noise=1e-3)},
        "own modules": released.stock_modules() | {"likelihood": GaussianLikelihood(), "max_rounds": 2},
    }
    fitted = gpgraph.fit(train, **options[kind])

    def work(device):
        model = copy.deepcopy(fitted)
        modules, earlier = list(model.modules()), model.predict(train.without_readings())
        model.to(device)
        assert all(new is old for new, old in zip(model.modules(), modules, strict=True))
        assert {tensor.device.type for tensor in (*model.parameters(), *model.buffers())} == {device.type}
        return [*tables(model.predict(train.without_readings())), earlier.gauges]

    assert_same(elsewhere, work)


def test_a_missing_device_is_refused_by_name():
    with pytest.raises(gpgraph.InputError, match="'cuda:99' cannot compute in float64"):
        gpgraph.fit(TRAIN, device="cuda:99")


def test_a_network_without_inner_vertices(elsewhere):
    train = gpgraph.Snapshots(graph_of("a-b", "ab"), {"a": [1, 2, 3], "b": [0, 0, 1]}, {"e0": [2, 4, 4]})
    model = gpgraph.fit(train)
    fluxes = elsewhere(lambda device: model.to(device).predict(train.without_readings()).fluxes)
    np.testing.assert_allclose(fluxes.e0, [2, 4, 4], rtol=1e-4)
