"""Whatever a model accepts takes effect, or is named."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.risk_measures import WorstCase
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import ChainedInputTransform, Log, Normalize, Round
from botorch.models.transforms.input import AppendFeatures, FilterFeatures, InputPerturbation, Warp
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch import settings
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

import gpgraph
from gpgraph import ConservedGraphGP, DataWarning, FlowGraph, InputError, Snapshots

DATA = gpgraph.datasets.lattice(2, law="turbulent", snapshots=14, seed=2)
GRAPH = DATA.graph
X, Y = torch.tensor(DATA.potentials[GRAPH.boundary].to_numpy()), torch.tensor(DATA.inflows.to_numpy())
NOISY = Y + 0.01 * torch.randn(Y.shape, dtype=Y.dtype, generator=torch.Generator().manual_seed(0))
SHIFTS = torch.tensor([[0.0, 0, 0, 0], [0.05, -0.02, 0, 0.01], [-0.03, 0, 0.04, 0]], dtype=X.dtype)


def trained(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs={"restarts": 0})
    return model


@pytest.fixture(scope="module")
def model():
    return trained(ConservedGraphGP(GRAPH, X[:10], NOISY[:10]))


def series(conductances=(1.0, 1.0), vertices=None, **columns):
    edges = pd.DataFrame({"edge": ["p", "q"], "source": ["a", "m"], "target": ["m", "b"], "conductance": conductances})
    ends = pd.DataFrame({"vertex": ["a", "m", "b"], "boundary": [True, False, True]} | (vertices or {}))
    return FlowGraph.from_tables(edges.assign(**columns), ends)


def through(graph, power=1.0):
    """Readings of two equal edges of conductance 1."""
    high = np.linspace(0.4, 2, 6)
    return Snapshots(graph, {"a": high, "m": high / 2, "b": 0 * high}, {"p": (high / 2) ** power})


def assert_second_derivatives(function, point):
    def gradient(at):
        return jacobian(function, at).flatten()

    steps = 1e-5 * torch.eye(point.numel(), dtype=point.dtype).view(-1, *point.shape)
    expected = torch.stack([(gradient(point + step) - gradient(point - step)) / 2e-5 for step in steps])
    assert expected.abs().max() > 0
    assert_close(hessian(function, point).view_as(expected), expected, rtol=0, atol=1e-3 * expected.abs().max())


@pytest.mark.parametrize("of", ["mean", "variance", "path"])
def test_second_derivatives_are_those_of_the_gradient(model, of):
    single = model.subset_output([0])
    path = draw_matheron_paths(single, torch.Size([1])) if of == "path" else None
    assert_second_derivatives(lambda x: (path(x) if path else getattr(single.posterior(x), of)).sum(), X[[12]])


@pytest.mark.parametrize("of", ["mean", "variance"])
def test_second_derivatives_with_an_emitter_and_a_regulator(of):
    graph = series(vertices={"emitter_conductance": [None, 0.3, None]}, exponent=0.5, one_way=[True, False])
    high = np.linspace(1, 2, 5)
    model = gpgraph.fit(Snapshots(graph, {"a": high, "b": 0 * high}, {"p": 0.8 * high**0.5}, fluxes_std=0.01))
    point = torch.tensor([[1.4, 0.2]], dtype=X.dtype)
    assert_second_derivatives(lambda x: getattr(model.posterior(x), of)[0, 1], point)


@pytest.mark.parametrize("exponent", [1.0, 0.7])
def test_second_derivatives_in_time(exponent):
    times = np.arange(8) / 8
    high, flux = 2 + np.sin(2 * np.pi * times), 1 + 0.3 * np.sin(2 * np.pi * times - 0.8)
    run = Snapshots(series(exponent=exponent), {"a": high, "b": 0 * high}, {"p": flux}, times=times, period=1)
    model = gpgraph.fit(run, terms=["inertia"])
    point = model.train_X[::2] * 1.1
    assert_second_derivatives(lambda x: model.posterior(x).mean[:, 0].square().sum(), point)


def test_a_third_derivative_is_refused(model):
    value = model.posterior(point := X[[12]].requires_grad_()).mean[0, 0]
    for _ in range(2):
        value = torch.autograd.grad(value, point, create_graph=True)[0][0, 0]
    with pytest.raises(InputError, match="up to order 2"):
        torch.autograd.grad(value, point)


@pytest.mark.parametrize(
    ("name", "module"),
    [("covar_module", MaternKernel(1.5)), ("mean_module", LinearMean(1)), ("likelihood", GaussianLikelihood())],
)
def test_an_assigned_module_is_as_one_given_to_the_constructor(model, name, module):
    given, late = ConservedGraphGP(GRAPH, X[:10], NOISY[:10], **{name: copy.deepcopy(module)}), copy.deepcopy(model)
    setattr(late, name, module)
    assert getattr(late, name) is module and late.report is None
    found, expected, before = (each.posterior(X[10:]).variance for each in (trained(late), trained(given), model))
    assert_close(found, expected, rtol=1e-6, atol=0)
    assert not torch.allclose(found, before, 1e-6, 0)
    with pytest.raises(InputError, match=f"{name} must be a GPyTorch"):
        setattr(late, name, torch.nn.Linear(1, 1))


def test_prior_mode_forgets_the_readings():
    graph = series(conductances=(3.0, 3.0), conductance_std=0.5, exponent=1.0)
    model, point = gpgraph.fit(through(graph)), torch.tensor([[1.0, 0.0]], dtype=X.dtype)
    with settings.prior_mode(True):
        prior, table = model(point), model.predict(Snapshots(graph, {"a": [1.0], "b": [0.0]}))
    assert prior.mean[0, 0].item() == pytest.approx(1.5, rel=1e-2) == table.fluxes.p[0]
    assert prior.stddev[0, 0] > 1.5 * 0.5 / 2**0.5 * 0.99  # the two edges' own errors
    assert model(point).mean[0, 0].item() == pytest.approx(0.5, rel=1e-2)


@pytest.mark.parametrize(("power", "expected"), [(1.0, 2 / 3), (0.5, 0.8**0.5)])
def test_other_conductances_in_the_snapshots_graph_scale_the_laws(power, expected):
    model, asked = gpgraph.fit(through(series(), power)), Snapshots(series((1.0, 2.0)), {"a": [1.0], "b": [0.0]})
    for call in (model.predict, model.predict_means):
        with pytest.warns(DataWarning, match="other conductances than the model's in 'q'"):
            np.testing.assert_allclose(call(asked).fluxes, expected, 1e-3)
    with pytest.warns(DataWarning, match="other conductances"):
        assert np.median(model.sample(asked, 8).fluxes) == pytest.approx(expected, rel=0.02)
    with pytest.warns(DataWarning, match="not used: the conductance of 'q'"):
        model.update(through(series((1.0, 2.0)), power))
    with pytest.raises(gpgraph.InputError, match="differs from the model's in the exponent of 'p'"):
        model.predict(Snapshots(series(exponent=[0.7, None]), {"a": [1.0], "b": [0.0]}))


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"minor_loss": [0.0, 2.0]}, "minor_loss of the edges 'q' is not used, as it needs conductance_std"),
        ({"lift": [3.0, None], "conductance_std": 1.0}, "lift of the edges 'p' is not used"),
        ({"setting": [1.0, None]}, "needs regulates"),
        ({"vertices": {"emitter_at": [None, 2.0, None]}}, "emitter_at of the vertices 'm'"),
        ({"Exponent": 0.5}, "'Exponent' of the edges is not used. If it is their exponent"),
        ({"one way": True}, "their one_way"),
    ],
)
def test_a_column_without_effect_is_named(columns, said):
    with pytest.warns(DataWarning, match=said):
        gpgraph.fit(through(series(**columns)))


@pytest.mark.filterwarnings("ignore:.*The laws are irregular")
def test_batch_cross_validation_fits_each_fold():
    folds = gen_loo_cv_folds(X[:5], NOISY[:5], torch.full_like(Y[:5], 1e-4))
    options = {"model_init_kwargs": {"graph": GRAPH}, "fit_args": {"optimizer_kwargs": {"restarts": 0}}}
    found = batch_cross_validation(ConservedGraphGP, ExactMarginalLogLikelihood, folds, **options).posterior
    alone = trained(ConservedGraphGP(GRAPH, folds.train_X[3], folds.train_Y[3], folds.train_Yvar[3])).posterior(X[[3]])
    assert found.mean.shape == folds.test_Y.shape and found.rsample(torch.Size([2])).shape == (2, 5, 1, 4)
    assert_close((found.mean[3], found.variance[3]), (alone.mean, alone.variance))
    table = gpgraph.cross_validate(ConservedGraphGP(GRAPH, X[:5], NOISY[:5], torch.full_like(Y[:5], 1e-4)), restarts=0)
    np.testing.assert_allclose(table.query("fold == 3").predicted, alone.mean[0], atol=2e-3)


def test_what_cannot_work_says_what_to_do(model):
    for call, advice in (
        (lambda: loo_cv(model), "gpgraph.cross_validate"),
        (lambda: loo_cv(model.subset_output([0])), "gpgraph.cross_validate"),
        (model.pyro_sample_from_prior, "model.sample"),
        (lambda: gpgraph.cross_validate(X), "For tensors"),
    ):
        with pytest.raises(InputError, match=advice):
            call()
    for call, name in (
        (lambda: ConservedGraphGP(GRAPH, X, Y, outcome_transform=Log()), "'Log' are not used"),
        (lambda: ConservedGraphGP(GRAPH, X, Y, input_transform=Warp(4, [0])), "'Warp' are not used"),
        (lambda: model.condition_on_observations(X[[11]], Y[[11]], nois=Y[[11]]), "not use 'nois'"),
    ):
        with pytest.warns(DataWarning, match=name):
            call()


def test_perturbations_are_applied_in_the_scale_that_they_were_written_for(model, tmp_path):
    expected, robust = model.posterior((X[10:12, None] + SHIFTS).flatten(0, 1)), copy.deepcopy(model)
    halving = Normalize(4, bounds=torch.tensor([[0.0] * 4, [2.0] * 4]))
    for parts in ((InputPerturbation(SHIFTS), halving), (halving, InputPerturbation(SHIFTS / 2))):
        robust.input_transform = ChainedInputTransform(first=parts[0], second=parts[1])
        found = pickle.loads(pickle.dumps(robust)).posterior(X[10:12])
        assert_close((found.mean, found.variance), (expected.mean, expected.variance))
    single, sampler = robust.subset_output([0]), SobolQMCNormalSampler(torch.Size([8]), seed=0)
    value = qLogNoisyExpectedImprovement(single, X[:3], sampler, WorstCase(3), prune_baseline=False)
    assert torch.autograd.grad(value(point := X[[11]].requires_grad_()), point)[0].abs().sum() > 0
    assert single.fantasize(X[[11]], sampler).posterior(X[[12]]).mean.shape == (8, 3, 1)
    assert draw_matheron_paths(single, torch.Size([2]))(X[10:12]).shape == (2, 6)
    robust.save(tmp_path / "robust")
    assert_close(gpgraph.load(tmp_path / "robust").posterior(X[10:]).mean, robust.posterior(X[10:]).mean)


def test_transforms_that_change_the_columns_or_the_training_inputs(model):
    wide = torch.cat([X, torch.rand(len(X), 1)], 1)
    narrowed = trained(ConservedGraphGP(GRAPH, wide[:10], NOISY[:10], input_transform=FilterFeatures(torch.arange(4))))
    assert_close(narrowed.posterior(wide[10:]).mean, model.posterior(X[10:]).mean)
    assert narrowed.train()(wide[:10]).mean.shape == (40,)
    other = copy.deepcopy(model)
    other.input_transform = AppendFeatures(X[12:13, 3:])
    assert_close(other.posterior(X[12:13, :3]).mean, model.posterior(X[12:13]).mean)
    other.input_transform = Round([0])
    assert_close(other.posterior(X[12:]).mean, model.posterior(torch.cat([X[12:, :1].round(), X[12:, 1:]], 1)).mean)
