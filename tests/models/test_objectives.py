"""The fit goes through the objective and GPyTorch's density, so whatever a user adds to them steers it."""

import copy
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import released
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import AddedLossTerm, LeaveOneOutPseudoLikelihood
from gpytorch.models import ExactGP
from gpytorch.priors import NormalPrior
from helpers import graph_of
from linear_operator import to_linear_operator
from linear_operator.operators import BlockDiagLinearOperator
from torch.testing import assert_close

import gpgraph
from gpgraph import ConservedGraphGP, Snapshots
from gpgraph import ConservedMarginalLogLikelihood as MLL
from gpgraph.linalg.evidence import DenseFactor
from gpgraph.linalg.factorised import FactorisedCovariance
from gpgraph.steady.cost import Size

DATA = gpgraph.datasets.lattice(2, law="turbulent", snapshots=14, seed=4)
TRAIN, NEW = DATA.observe(slice(10), noise=0.01), DATA.conditions(slice(10, None))
X = torch.tensor(NEW.potentials.to_numpy())
PULLED = math.log(0.01)


def log_noise(model):
    return model.likelihood.noise[0, 0, 0].log()


def pull(model):
    return -200 * (log_noise(model) - PULLED) ** 2


class Pulling(MLL):
    def forward(self, output, target):
        return super().forward(output, target) + pull(self.model) / len(output.mean)


class Pull(AddedLossTerm):
    def __init__(self, model):
        self.model = model

    def loss(self):
        return pull(self.model)


def with_term(model):
    model.register_added_loss_term("pull")
    model.update_added_loss_term("pull", Pull(model))
    return MLL(model.likelihood, model)


def with_prior(model):
    model.likelihood.register_prior("pull", NormalPrior(PULLED, 0.05).double(), lambda own: own.noise[0, 0, 0].log())
    return MLL(model.likelihood, model)


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(TRAIN)


@pytest.mark.parametrize("in_weight_space", [False, True])
@pytest.mark.parametrize(
    ("owner", "name"),
    [(MLL, "forward"), (MultivariateNormal, "log_prob"), (ExactGP, "__call__"), (BlockDiagLinearOperator, "_matmul")],
)
def test_the_default_fit_rests_on_gpytorch(monkeypatch, in_weight_space, owner, name):
    """Each is called in every round, and what it returns is used: with that spoilt, the fit is another."""
    monkeypatch.setattr(Size, "suits_weight_space", in_weight_space)
    sound = gpgraph.fit(TRAIN, terms=[], restarts=0).report
    own, calls = getattr(owner, name), []

    def spoilt(*arguments, **options):
        calls.append(name)
        found = own(*arguments, **options)
        return type(found)(found.mean, 1.5 * found.lazy_covariance_matrix) if owner is ExactGP else 1.5 * found

    monkeypatch.setattr(owner, name, spoilt)
    with warnings.catch_warnings(action="ignore"):
        report = gpgraph.fit(TRAIN, terms=[], restarts=0).report
    assert len(calls) >= report.rounds
    assert abs(report.objective - sound.objective) > 1e-3


def test_the_optimisers_state_is_no_part_of_the_model(model):
    assert not [key for key in model.state_dict() if key.rpartition(".")[2] in ("damping", "gain", "lag")]


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
@pytest.mark.parametrize("objective", [lambda model: Pulling(model.likelihood, model), with_term, with_prior])
def test_a_subclass_a_loss_term_and_a_prior_steer_the_fit(model, objective):
    steered = ConservedGraphGP.from_snapshots(TRAIN)
    fit_gpytorch_mll(objective(steered))
    assert log_noise(steered).item() == pytest.approx(PULLED, abs=0.15)
    assert log_noise(model) < PULLED - 3


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
@pytest.mark.parametrize("objective", [lambda model: Pulling(model.likelihood, model), with_term])
def test_they_steer_a_time_series_too(objective):
    steered = ConservedGraphGP.from_snapshots(released.in_time(0, 1.0))
    fit_gpytorch_mll(objective(steered), optimizer_kwargs={"terms": ["inertia"]})
    assert log_noise(steered).item() == pytest.approx(PULLED, abs=0.15)


def test_a_prior_outlasts_the_fresh_start_after_a_gross_fault():
    fluxes = TRAIN.fluxes.copy()
    fluxes.iloc[3, 0] += 20 * fluxes.abs().max(axis=None)
    steered = ConservedGraphGP.from_snapshots(Snapshots(DATA.graph, TRAIN.potentials, fluxes))
    with pytest.warns(gpgraph.DataWarning, match="set aside"):
        fit_gpytorch_mll(with_prior(steered))
    assert steered.set_aside[3].any()
    assert log_noise(steered).item() == pytest.approx(PULLED, abs=0.15)


def test_an_objective_that_the_fit_cannot_follow_is_refused():
    class Other(MLL):
        def forward(self, output, target):
            return log_noise(self.model)

    model = ConservedGraphGP.from_snapshots(TRAIN)
    for kind, cause in ((LeaveOneOutPseudoLikelihood, "not LeaveOneOut"), (Other, r"must call super\(\).forward")):
        with pytest.raises(gpgraph.InputError, match=cause):
            fit_gpytorch_mll(kind(model.likelihood, model))


@pytest.mark.parametrize("weights", [(1.0, 1.0), (0.3, 2.0)])
def test_the_operators_quadratic_form_and_determinant_are_the_dense_ones(weights):
    generator = torch.Generator().manual_seed(0)
    root, raw, residual = (
        torch.randn(shape, generator=generator, dtype=torch.float64, requires_grad=True) for shape in ((6, 4), 6, 6)
    )
    covariance, noise = root @ root.mT, raw.exp()
    operator = FactorisedCovariance(to_linear_operator(covariance), factor=DenseFactor(None, noise, covariance))
    dense = covariance + noise.diag()
    found = operator.inv_quad_logdet(residual.unsqueeze(-1), logdet=True)
    expected = residual @ torch.linalg.solve(dense, residual), dense.logdet()
    assert_close(found, expected)
    totals = (weights[0] * inv_quad + weights[1] * logdet for inv_quad, logdet in (found, expected))
    assert_close(*(torch.autograd.grad(total, (root, raw, residual), retain_graph=True) for total in totals))


def test_a_fit_in_inference_mode_is_the_same_fit(model):
    with torch.inference_mode():
        other = gpgraph.fit(TRAIN).with_outputs(model.outputs)
        other.posterior(X.clone())
    assert other.report == model.report
    assert_close(other.jacobian(X), model.jacobian(X))


def by_state(model):
    other = ConservedGraphGP.from_snapshots(model.snapshots).eval()
    other.load_state_dict(model.state_dict())
    return other


@pytest.mark.parametrize("stored", [lambda model: model, lambda model: pickle.loads(pickle.dumps(model)), by_state])
def test_the_mean_follows_a_hyperparameter_that_is_set(stored):
    """One pipe with the guess 1 +- 0.1 reads 1.2. More noise leaves it near the guess, and less brings it back."""
    graph, drops = graph_of("a-b", "ab", conductance=1.0, conductance_std=0.1, exponent=1.0), np.arange(1.0, 5)
    model = gpgraph.fit(Snapshots(graph, {"a": drops, "b": 0 * drops}, {"e0": 1.2 * drops + [0.005, -0.005] * 2}))
    asked, fitted = Snapshots(graph, {"a": [1.0], "b": [0.0]}), model.likelihood.noise.detach()
    model.likelihood.noise = 0.2
    again = copy.deepcopy(model)
    again.set_train_data(again.train_X, again.train_Y)
    found = stored(model).predict(asked).fluxes.e0[0]
    assert found == pytest.approx(again.predict(asked).fluxes.e0[0], abs=0.003) and found < 1.08
    model.likelihood.noise = fitted
    assert stored(model).predict(asked).fluxes.e0[0] == pytest.approx(1.2, abs=0.003)


def test_a_time_series_follows_its_noise_too():
    model, asked = gpgraph.fit(released.in_time(0, 1.0), terms=["inertia"]), released.in_time(0, 1.0)
    before = model.predict(asked.without_readings()).fluxes.b - asked.fluxes.b
    model.likelihood.noise = 0.2
    after = model.predict(asked.without_readings()).fluxes.b - asked.fluxes.b
    assert after.abs().mean() > 1.3 * before.abs().mean()


@pytest.mark.parametrize("is_active", [False, True])
def test_without_covariates_each_edge_has_its_usual_ones(is_active):
    """Pipes side by side, whose conductances go with their diameters. An active edge's GP is added to its flux."""
    diameters, drops = np.array([0.6, 1.0, 1.8]), np.linspace(1, 2, 8)
    graph = graph_of("a-b a-b a-b", "ab", active=[False, False, is_active])
    fluxes = pd.DataFrame(np.outer(drops**0.9, diameters**2.5), columns=graph.edges)
    fluxes *= np.random.default_rng(0).normal(1, 0.005, fluxes.shape)
    given = {"diameter": pd.DataFrame([diameters] * 8, columns=graph.edges)}
    model = gpgraph.fit(Snapshots(graph, {"a": drops, "b": 0 * drops}, fluxes, covariates=given))
    expected = model.predict(model.snapshots.without_readings())
    found = model.with_outputs([("flux", edge) for edge in graph.edges]).posterior(model.train_X)
    np.testing.assert_allclose(found.mean, expected.fluxes, rtol=1e-6)
    np.testing.assert_allclose(found.variance.sqrt(), expected.fluxes_std, rtol=0.02)
    np.testing.assert_allclose(model.edge_law("e2", drops, level=None).flux, expected.fluxes.e2, rtol=1e-6)
    np.testing.assert_allclose(model.edge("e2")(torch.tensor(drops)).mean.detach(), expected.fluxes.e2, rtol=1e-3)
    draws = model.sample(model.snapshots.without_readings(), 8)
    np.testing.assert_allclose(draws.edge_law("e2", drops), (draws.fluxes - draws.strays).e2.unstack(), rtol=1e-4)


def test_torch_func_differentiates_the_posterior(model):
    def moments(points):
        found = model.posterior(points)
        return torch.cat([found.mean, found.variance], -1)

    assert_close(torch.func.jacrev(moments)(X[:2]), torch.autograd.functional.jacobian(moments, X[:2]))
    assert_close(torch.func.vmap(moments)(X[:, None]), moments(X[:, None]))

    def first(points):
        return model.posterior(points).mean[0, 0]

    assert_close(torch.func.jacrev(torch.func.grad(first))(X[:1]), torch.autograd.functional.hessian(first, X[:1]))


def test_no_points_give_an_empty_posterior(model):
    found = model.posterior(X[:0])
    assert found.mean.shape == found.variance.shape == (0, 4)
    assert found.rsample(torch.Size([3])).shape == (3, 0, 4)


@pytest.mark.parametrize("is_fitted", [False, True])
def test_the_objective_is_a_function_of_the_parameters_with_their_gradient(model, is_fitted):
    own = (copy.deepcopy(model) if is_fitted else ConservedGraphGP.from_snapshots(TRAIN)).train()
    mll, raw = MLL(own.likelihood, own), own.likelihood.raw_noise

    def value_after(step):
        with torch.no_grad():
            raw.add_(step)
        return mll(own(own.train_X), own.train_Y)

    first = value_after(0.5)
    slope = torch.autograd.grad(first, raw)[0].sum().item()
    with torch.no_grad():
        assert value_after(0.0) == first
        above, below, again = (value_after(step).item() for step in (0.02, -0.04, 0.02))
    assert again == pytest.approx(first.item(), abs=1e-4)
    assert slope == pytest.approx((above - below) / 0.04, rel=0.03)


def by_lbfgs(mll):
    optimiser = torch.optim.LBFGS(mll.parameters(), max_iter=30, line_search_fn="strong_wolfe", tolerance_change=1e-5)

    def closure():
        optimiser.zero_grad()
        (loss := -mll(mll.model(mll.model.train_X), mll.model.train_Y)).backward()
        return loss

    optimiser.step(closure)


@pytest.mark.parametrize("optimise", [fit_gpytorch_mll_scipy, by_lbfgs])
def test_line_searches_reach_the_default_fit(model, optimise):
    own = ConservedGraphGP.from_snapshots(TRAIN)
    optimise(mll := MLL(own.likelihood, own))
    assert mll(own(own.train_X), own.train_Y).item() * own.train_Y.numel() > model.report.objective - 2
    found, expected = own.eval().predict(NEW), model.predict(NEW)
    assert ((found.fluxes - expected.fluxes).abs() < expected.fluxes_std).all(axis=None)
