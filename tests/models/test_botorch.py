"""The model as a drop-in for SingleTaskGP."""

import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement, qNegIntegratedPosteriorVariance
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean

import gpgraph
from gpgraph import ConservedGraphGP, ConservedMarginalLogLikelihood

DATA = gpgraph.datasets.lattice(2, law="turbulent", snapshots=20, seed=2)
GRAPH = DATA.graph
X, Y = torch.tensor(DATA.potentials[GRAPH.boundary].to_numpy()), torch.tensor(DATA.inflows.to_numpy())
NOISY = Y + 0.01 * torch.randn(Y.shape, dtype=Y.dtype, generator=torch.Generator().manual_seed(0))
BOUNDS = torch.tensor([[0.0] * 4, [1.0] * 4], dtype=X.dtype)
FIRST = ScalarizedPosteriorTransform(torch.eye(4, dtype=X.dtype)[0])


def fitted(*data, **options):
    model = ConservedGraphGP(GRAPH, *data, **options)
    fit_gpytorch_mll(ConservedMarginalLogLikelihood(model.likelihood, model))
    return model


def error(model):
    return ((model.posterior(X[10:]).mean - Y[10:]).norm() / Y[10:].norm()).item()


@pytest.fixture(scope="module")
def model():
    return fitted(X[:6], NOISY[:6])


def test_both_stock_ways_of_training_reach_the_accuracy_of_fit():
    assert error(fitted(X[:10], Y[:10])) < 1e-4
    model = ConservedGraphGP(GRAPH, X[:10], Y[:10])
    mll, optimiser = (
        ConservedMarginalLogLikelihood(model.likelihood, model),
        torch.optim.Adam(model.parameters(), lr=0.1),
    )
    for _ in range(150):
        optimiser.zero_grad()
        (-mll(model(X[:10]), Y[:10])).backward()
        optimiser.step()
    assert error(model) < 1e-4
    assert model.covar_module.outputscale < 1e-4


@pytest.mark.parametrize(
    "mean", [ConstantMean, lambda: LinearMean(1), lambda: ConstantMean(batch_shape=torch.Size([8]))]
)
def test_stock_modules_gaps_and_known_noise(mean):
    gaps = NOISY[:10].clone()
    gaps[::3, 1] = torch.nan
    modules = {"covar_module": MaternKernel(2.5), "mean_module": mean(), "likelihood": GaussianLikelihood()}
    model = fitted(X[:10], gaps, torch.full_like(gaps, 1e-4), **modules)
    assert all(getattr(model, name) is module for name, module in modules.items())
    assert error(model) < 0.05
    drops = torch.tensor([0.1, 0.3], dtype=X.dtype)
    np.testing.assert_allclose(model.edge("e1")(drops).mean.detach(), model.edge_law("e1", drops).flux, rtol=1e-5)


def test_sources_follow_the_potentials_in_x():
    sources = np.random.default_rng(0).normal(0, 0.2, (12, 4))
    fluxes = DATA.physics.solve(X[:12].numpy(), sources)[1].to_numpy()
    inflows, both = torch.tensor(fluxes @ GRAPH.incidence[:, 4:]), torch.cat([X[:12], torch.tensor(sources)], -1)
    posterior = fitted(both[:10], inflows[:10]).posterior(both[10:])
    torch.testing.assert_close(posterior.mean, inflows[10:], rtol=0, atol=1e-3)
    assert (posterior.rsample(torch.Size([5])).sum(-1) + both[10:, 4:].sum(-1)).abs().max() < 1e-12


def test_posterior_agrees_with_predict_and_its_samples_balance(model):
    posterior, result = model.posterior(X[8:].view(2, 3, 2, 4)), model.predict(DATA.conditions(slice(8, None)))
    np.testing.assert_allclose(posterior.mean.view(-1, 4), result.inflows, atol=1e-10)
    np.testing.assert_allclose(posterior.variance.view(-1, 4).sqrt(), result.inflows_std, rtol=1e-4)
    samples = SobolQMCNormalSampler(torch.Size([8]))(posterior)
    assert samples.shape == (8, 2, 3, 2, 4)
    assert samples.sum(-1).abs().max() < 1e-13
    twice = model.posterior(X[[12, 12]]).rsample(torch.Size([50]))
    assert torch.corrcoef(twice[..., 0].T)[0, 1] > 0.9
    assert twice.sum(-1).abs().max() < 1e-13


def test_output_indices_noise_and_transform(model):
    plain = model.posterior(X[10:12])
    covariance = plain.distribution.covariance_matrix
    chosen = model.posterior(X[10:12], output_indices=[2, 0]).distribution.covariance_matrix
    torch.testing.assert_close(chosen, covariance[[2, 0, 6, 4]][:, [2, 0, 6, 4]], rtol=1e-5, atol=1e-12)
    stated = model.posterior(X[10:12], observation_noise=torch.full((2, 4), 0.5))
    torch.testing.assert_close(stated.variance, plain.variance + 0.5)
    learned = (model.posterior(X[10:12], observation_noise=True).variance - plain.variance).sqrt()
    assert ((learned > 0.003) & (learned < 0.03)).all()
    torch.testing.assert_close(model.posterior(X[10:12], posterior_transform=FIRST).mean[:, 0], plain.mean[:, 0])


def test_tiny_variances_are_not_rounded_up(model):
    small = fitted(X[:6], NOISY[:6] * 1e-9)
    torch.testing.assert_close(
        small.posterior(X[10:]).variance * 1e18, model.posterior(X[10:]).variance, rtol=1e-3, atol=0
    )


@pytest.mark.parametrize("options", [{}, {"edge_input": "potentials"}, {"covar_module": MaternKernel(2.5)}])
def test_gradients_match_finite_differences(options):
    model = fitted(X[:6], NOISY[:6], **options).with_outputs([("inflow", "v4"), ("potential", "v1"), ("flux", "e2")])

    def moments(x):
        posterior = model.posterior(x)
        return posterior.mean, 1e3 * posterior.distribution.covariance_matrix

    assert torch.autograd.gradcheck(moments, X[10:12].clone().requires_grad_(), eps=1e-5, atol=1e-4, rtol=1e-3)


def test_inner_outputs_and_the_jacobian(model):
    result = model.predict(DATA.conditions([12]))
    inner = model.with_outputs([("potential", "v1"), ("flux", "e2"), ("potential", "v4")]).posterior(X[[12]])
    np.testing.assert_allclose(inner.mean[0], [result.potentials.v1[12], result.fluxes.e2[12], X[12, 0]])
    np.testing.assert_allclose(
        inner.variance[0].sqrt(), [result.potentials_std.v1[12], result.fluxes_std.e2[12], 0], 1e-4, 1e-12
    )
    moves = 1e-6 * np.eye(4)
    true = np.array([DATA.physics.inflows(X[12].numpy() + move) - Y[12].numpy() for move in moves]).T / 1e-6
    np.testing.assert_allclose(model.jacobian(X[[12]])[0], true, atol=0.1 * np.abs(true).max())


def test_fantasies_are_gaussian_conditioning(model):
    joint = model.posterior(X[10:13])
    mean, covariance = joint.mean.flatten(), joint.distribution.covariance_matrix
    values = NOISY[10:12] + torch.tensor([0.0, 0.02], dtype=X.dtype).view(2, 1, 1)
    weights = torch.linalg.solve(covariance[:8, :8] + 1e-4 * torch.eye(8), covariance[:8, 8:])
    noise = torch.full((1, 4), 1e-4, dtype=X.dtype)
    fantasy = model.condition_on_observations(X[[10]], values[:, :1], noise=noise)
    fantasy = fantasy.condition_on_observations(X[[11]], values[:, 1:], noise=noise)
    assert fantasy.batch_shape == (2,)
    actual = fantasy.posterior(X[[12]])
    torch.testing.assert_close(actual.mean[:, 0], mean[8:] + (values.flatten(1) - mean[:8]) @ weights)
    expected = covariance[8:, 8:] - covariance[8:, :8] @ weights
    torch.testing.assert_close(actual.distribution.covariance_matrix[0], expected, rtol=1e-4, atol=1e-10)
    assert model.fantasize(X[10:16].view(3, 2, 4), SobolQMCNormalSampler(torch.Size([5]))).batch_shape == (5, 3)


def test_plain_observations_join_the_training_data():
    few = fitted(X[:1], Y[:1], torch.full((1, 4), 1e-8))
    before = error(few)
    more = few.condition_on_observations(X[1:10], Y[1:10], noise=torch.full((9, 4), 1e-8))
    assert len(more.train_inputs[0]) == 10
    assert error(more) < 0.2 * before
    assert error(few) == before


def test_copies_and_states_give_the_same_posterior(model):
    expected = model.posterior(X[10:])
    other = ConservedGraphGP(GRAPH, X[6:12], 3 * Y[6:12])
    other.posterior(X[10:])
    other.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), other, copy.deepcopy(model).float().double()):
        torch.testing.assert_close(twin.posterior(X[10:]).mean, expected.mean, rtol=0, atol=1e-12)
        torch.testing.assert_close(twin.posterior(X[10:]).variance, expected.variance, rtol=1e-9, atol=0)
    single = copy.deepcopy(model).to(torch.float32).posterior(X[10:].float())
    torch.testing.assert_close(single.mean, expected.mean.float())


def test_a_state_with_fewer_rows_is_a_warm_start(model):
    larger = ConservedGraphGP(GRAPH, X[:10], NOISY[:10])
    larger.load_state_dict(model.state_dict())
    assert len(larger.train_targets) == 10
    assert error(larger) < 0.05


@pytest.mark.parametrize("noisy", [False, True])
def test_expected_improvement_finds_the_largest_inflow(model, noisy):
    torch.manual_seed(0)
    if noisy:
        value = qLogNoisyExpectedImprovement(model, X[:6], posterior_transform=FIRST)
    else:
        value = qLogExpectedImprovement(model, Y[:6, 0].max(), posterior_transform=FIRST)
    found, _ = optimize_acqf(value, BOUNDS, q=1, num_restarts=2, raw_samples=16)
    assert DATA.physics.inflows(found[0].numpy())[0] > 0.99 * DATA.physics.inflows([1, 0, 0, 0])[0]


def test_integrated_variance_finds_an_informative_point(model):
    torch.manual_seed(0)
    value = qNegIntegratedPosteriorVariance(model, X[10:], posterior_transform=FIRST)
    found, _ = optimize_acqf(
        value, BOUNDS, q=1, num_restarts=2, raw_samples=16, options={"maxiter": 15}, retry_on_optimization_warning=False
    )

    def variance_after(x):
        seen = torch.tensor(DATA.physics.inflows(x.numpy()))
        return model.condition_on_observations(x[None], seen[None]).posterior(X[10:]).variance[:, 0].mean()

    assert variance_after(found[0]) < min(variance_after(x) for x in X[6:10])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.posterior(X[:, :3]), "must be n x 4"),
        (lambda model: model.posterior(X / 0 * 0), "not finite in rows 0, 1"),
        (lambda model: model.posterior(X, output_indices=[4]), "among the 4 outputs"),
        (lambda model: model.condition_on_observations(X, Y[:3]), r"\(20, 4\), not \(3, 4\)"),
        (lambda model: ConservedGraphGP(GRAPH, X[None], Y), "train_Y must be a tensor of the shape"),
    ],
)
def test_bad_tensors_are_refused(model, call, message):
    with pytest.raises(gpgraph.InputError, match=message):
        call(model)
