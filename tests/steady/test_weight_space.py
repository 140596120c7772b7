"""The form for many snapshots, against the exact form and dense references."""

import copy

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from helpers import imbalance

import gpgraph
from gpgraph import datasets
from gpgraph.data import arrays
from gpgraph.linalg.evidence import DenseFactor
from gpgraph.steady.cost import Size
from gpgraph.utils.metrics import relative_error

DATA = datasets.lattice(3, law="turbulent", snapshots=26, seed=2)
TEST = DATA.conditions(slice(20, None))


def with_gaps(train):
    gaps = np.random.default_rng(0).random(train.fluxes.shape) < 0.2
    return gpgraph.Snapshots(train.graph, train.potentials, train.fluxes.mask(gaps))


@pytest.fixture(scope="module")
def pair():
    """One fitted state in both forms, with a kernel that matters."""
    train = with_gaps(DATA.observe(slice(20), vertices=["v4"], noise=0.02))
    exact = gpgraph.fit(train, terms=[])
    exact.covar_module.outputscale = torch.tensor(0.003, dtype=torch.float64)
    exact.inference.band_factor.fill_(1.7)
    low_rank = copy.deepcopy(exact)
    exact.inference.catch_up()
    low_rank.inference.catch_up()
    low_rank.inference.rank.fill_(12)
    assert low_rank.inference.is_low_rank
    return exact, low_rank


@pytest.mark.parametrize("rank", [2, 12])
def test_the_factor_matches_a_dense_one_of_the_same_covariance(pair, rank):
    model = copy.deepcopy(pair[1])
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    model.inference.rank.fill_(rank)
    model.inference.errors.revive()
    at = model.inference.linearise()
    prior, noise = at.prior(), model.inference.noise()
    residual = model.inference.data.readings - prior.mean
    columns = torch.stack([residual, residual.sin()], -1)

    def figures(factor):
        density, whitened = factor.log_density(residual), factor.whiten(columns)
        gradients = torch.autograd.grad(density, trained, retain_graph=True, materialize_grads=True)
        left_out = *factor.leave_snapshots_out(residual), *factor.leave_readings_out(residual)
        of_edges = factor.edge_score_terms(residual, at.sensitivities, at.law_fluxes)
        of_patterns = factor.sensor_information(columns), factor.information(columns.unsqueeze(1))
        return density, gradients, factor.solve(residual), whitened.mT @ whitened, left_out, of_edges, of_patterns

    dense = DenseFactor(model.inference.data, noise, prior.covariance_matrix)
    torch.testing.assert_close(figures(prior.factor(noise)), figures(dense), rtol=1e-5, atol=1e-6)


def test_leaving_out_matches_conditioning_on_the_rest(pair):
    evidence, snapshot = pair[0].inference.member().evidence, pair[0].inference.data.snapshot
    S, y, held = evidence.factor.covariance + evidence.factor.noise.diag(), evidence.residual, snapshot == 3
    gain = torch.linalg.solve(S[~held][:, ~held], S[~held][:, held]).mT
    error, std = evidence.factor.leave_snapshots_out(evidence.residual)
    torch.testing.assert_close(error[held], y[held] - gain @ y[~held], rtol=1e-5, atol=1e-9)
    torch.testing.assert_close(
        std[held] ** 2, (S[held][:, held] - gain @ S[~held][:, held]).diagonal(), rtol=1e-5, atol=0
    )


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.predict(TEST).to_table()[["mean", "std"]],
        lambda model: model.posterior(torch.tensor(arrays.imposed(TEST)[:2])).distribution.covariance_matrix.tolist(),
        lambda model: model.edge_law("e3", [-0.1, 0.05, 5.0]),
        lambda model: gpgraph.place_sensors(model, TEST, 3)[["gain", "uncertainty"]],
        lambda model: model.diagnose().left_out[["predicted", "std"]],
        lambda model: model.diagnose().exponents,
    ],
    ids=["predict", "posterior", "edge_law", "place_sensors", "left_out", "exponents"],
)
def test_both_forms_give_the_same_answers(pair, use):
    exact, low_rank = (np.asarray(use(model)) for model in pair)
    np.testing.assert_allclose(low_rank, exact, rtol=0.01, atol=1e-4 * np.abs(exact).max())


def test_both_forms_predict_left_out_readings_alike(pair):
    evidences = (model.inference.member().evidence for model in pair)
    exact, low_rank = (each.factor.leave_snapshots_out(each.residual) for each in evidences)
    torch.testing.assert_close(low_rank[1], exact[1], rtol=0.01, atol=0)
    assert ((low_rank[0] - exact[0]).abs() < 0.02 * exact[1]).all()


@pytest.mark.parametrize("options", [{}, {"edge_input": "potentials"}, {"covar_module": MaternKernel()}], ids=str)
def test_precise_readings_are_fitted_precisely(monkeypatch, options):
    monkeypatch.setattr(Size, "suits_weight_space", True)
    data = datasets.lattice(3, snapshots=70)
    result = gpgraph.fit(with_gaps(data.observe(slice(60))), **options).predict(data.conditions(slice(60, None)))
    truth = data.fluxes[60:]
    assert relative_error(result.fluxes, truth[data.boundary_edges]) < 1e-5
    assert ((result.fluxes - truth).abs() <= 3 * result.fluxes_std).all(axis=None)
    assert imbalance(data.graph, result.fluxes) < 1e-12


def test_many_snapshots_take_this_form_and_learn_laws_that_are_no_power(tmp_path):
    data = datasets.lattice(2, law="saturating", snapshots=420)
    model = gpgraph.fit(data.observe(slice(400), noise=0.01), terms=[], restarts=0)
    assert model.inference.is_low_rank
    test, truth = data.conditions(slice(400, None)), data.fluxes[400:]
    result = model.predict(test)
    assert relative_error(result.fluxes, truth[data.boundary_edges]) < 0.005
    assert ((result.fluxes - truth).abs() <= 1.96 * result.fluxes_std).to_numpy().mean() > 0.85
    model.save(tmp_path / "model.gpgraph")
    np.testing.assert_allclose(gpgraph.load(tmp_path / "model.gpgraph").predict(test).fluxes_std, result.fluxes_std)


@pytest.mark.parametrize(
    ("edges", "snapshots", "expected"), [(150, 10, False), (150, 1000, True), (100_000, 10, False), (5000, 100, False)]
)
def test_the_form_is_chosen_by_size(edges, snapshots, expected):
    assert Size(edges, snapshots, 20).suits_weight_space == expected
