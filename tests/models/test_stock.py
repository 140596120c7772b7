"""GPyTorch's and BoTorch's own calls, each for a right value."""

import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import ProximalAcquisitionFunction, qLowerBoundMaxValueEntropy, qMaxValueEntropy
from botorch.acquisition.analytic import PosteriorStandardDeviation
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.cross_validation import loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from botorch.utils.transforms import standardize
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from linear_operator.operators import IdentityLinearOperator

import gpgraph
from gpgraph import ConservedGraphGP, ConservedMarginalLogLikelihood

DATA = gpgraph.datasets.lattice(2, law="turbulent", snapshots=24, seed=2)
GRAPH = DATA.graph
X, Y = torch.tensor(DATA.potentials[GRAPH.boundary].to_numpy()), torch.tensor(DATA.inflows.to_numpy())
NOISY = Y + 0.01 * torch.randn(Y.shape, dtype=Y.dtype, generator=torch.Generator().manual_seed(0))
BOUNDS = torch.tensor([[0.0] * 4, [1.0] * 4], dtype=X.dtype)
FIRST = ScalarizedPosteriorTransform(torch.eye(4, dtype=X.dtype)[0])
INFLOWS = [("inflow", vertex) for vertex in GRAPH.boundary]


def fitted(*data, **options):
    model = ConservedGraphGP(GRAPH, *data, **options)
    fit_gpytorch_mll(ConservedMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs={"restarts": 0})
    return model


def error(mean, truth=Y[14:]):
    return ((mean - truth).norm() / truth.norm()).item()


@pytest.fixture(scope="module")
def model():
    return fitted(X[:10], NOISY[:10])


@pytest.fixture(scope="module")
def single(model):
    return model.subset_output([0])


@pytest.mark.parametrize("stock_likelihood", [False, True])
def test_the_last_step_of_gpytorchs_regression_tutorial(model, stock_likelihood, tmp_path):
    if stock_likelihood:
        model = fitted(X[:10], NOISY[:10], likelihood=GaussianLikelihood())
    for x, truth in ((X[14:], Y[14:]), (X[:10], Y[:10])):
        latent = model(x)
        observed = model.likelihood(latent)
        assert latent.mean.shape == truth.shape
        assert error(latent.mean, truth) < 0.03
        torch.testing.assert_close(latent.covariance_matrix, model.posterior(x).distribution.covariance_matrix)
        added = (observed.variance - latent.variance).sqrt()
        assert added.min() > 0.004 and added.max() < 0.025
        lower, upper = observed.confidence_region()
        assert ((lower < truth) & (truth < upper)).all()
    stated = model.likelihood(model(X[14:]), noise=torch.full((10, 4), 0.25))
    torch.testing.assert_close(stated.variance, model(X[14:]).variance + 0.25)
    model.save(tmp_path / "model")
    for twin in (gpgraph.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        torch.testing.assert_close(twin.likelihood(twin(X[:10])).variance, observed.variance)


@pytest.mark.parametrize("outputs", [[("potential", "v1")], [("inflow", "v4"), ("potential", "v1")]])
def test_a_stock_likelihood_is_not_patched_and_yet_adds_the_sensors_noise(outputs):
    likelihood = GaussianLikelihood()
    attributes = set(vars(likelihood))
    train = gpgraph.datasets.lattice(2).observe(slice(8), vertices=["v1"], noise=0.02)
    model = gpgraph.fit(train, likelihood=likelihood, outputs=outputs)
    assert model.likelihood is likelihood and type(likelihood) is GaussianLikelihood
    assert set(vars(likelihood)) == attributes
    for points in (X[14:], model.train_X):
        stated = torch.full((len(points), len(outputs)), 0.25, dtype=X.dtype)
        for options, noise in (({}, True), ({"noise": stated.squeeze(-1)}, stated)):
            found = likelihood(model(points), **options)
            expected = model.posterior(points, observation_noise=noise).distribution
            torch.testing.assert_close(
                (found.mean, found.covariance_matrix), (expected.mean, expected.covariance_matrix)
            )

    covariance = model(X[14:]).lazy_covariance_matrix
    shifted = covariance + IdentityLinearOperator(covariance.shape[-1], dtype=X.dtype)
    torch.testing.assert_close(shifted.diagonal(), covariance.diagonal() + 1)


@pytest.mark.parametrize("likelihood", [lambda: None, GaussianLikelihood])
@pytest.mark.parametrize("is_training", [False, True])
def test_loo_cv_is_refused_in_either_mode(likelihood, is_training):
    model = ConservedGraphGP(GRAPH, X[:4], Y[:4, :1], likelihood=likelihood(), sensors=[("inflow", "v4")])
    with pytest.raises(gpgraph.InputError, match="loo_cv cannot be used"):
        loo_cv(model.train(is_training))


def test_the_exact_objective_takes_a_stock_likelihood_in_a_loop():
    model = ConservedGraphGP(GRAPH, X[:6], NOISY[:6], likelihood=GaussianLikelihood())
    kinds = ExactMarginalLogLikelihood, ConservedMarginalLogLikelihood
    values = [kind(model.likelihood, model)(model(X[:6]), NOISY[:6]) for kind in kinds]
    slopes = [torch.autograd.grad(value, model.likelihood.raw_noise) for value in values]
    torch.testing.assert_close(*slopes)


def test_a_stock_likelihood_still_serves_other_distributions():
    likelihood = GaussianLikelihood()
    ConservedGraphGP(GRAPH, X[:4], Y[:4], likelihood=likelihood)
    plain = MultivariateNormal(torch.zeros(3).double(), torch.eye(3).double())
    torch.testing.assert_close(likelihood(plain).variance, 1 + likelihood.noise.expand(3))


@pytest.mark.parametrize("method", ["laplace", "recovery"])
def test_the_objective_is_the_same_in_both_modes(method):
    gappy = X[:6].clone()
    gappy[2, 1] = torch.nan if method == "laplace" else 0.5
    model = ConservedGraphGP(GRAPH, gappy, NOISY[:6], method=method)
    objective = ConservedMarginalLogLikelihood if method == "laplace" else gpgraph.OptimalRecoveryMLL
    mll = objective(model.likelihood, model)
    with torch.no_grad():
        in_training = mll(model(gappy), NOISY[:6])
    value = mll.eval()(model(gappy), NOISY[:6])
    assert value.requires_grad
    torch.testing.assert_close(value, in_training)


def test_the_objective_of_new_points_is_their_predictive_density(model):
    noisy = model.posterior(X[14:], observation_noise=True).distribution
    dense = torch.distributions.MultivariateNormal(noisy.mean.flatten(), noisy.covariance_matrix)
    value = ConservedMarginalLogLikelihood(model.likelihood, model)(model(X[14:]), NOISY[14:])
    torch.testing.assert_close(value, dense.log_prob(NOISY[14:].flatten()) / 40)


def test_gpytorchs_own_objective_has_the_same_gradient(model):
    model, gradients = copy.deepcopy(model).train(), []
    for objective in (ConservedMarginalLogLikelihood, ExactMarginalLogLikelihood):
        twin = copy.deepcopy(model)
        objective(twin.likelihood, twin)(twin(X[:10]), NOISY[:10]).backward()
        gradients.append(torch.cat([p.grad.flatten() for p in twin.parameters() if p.grad is not None]))
    assert gradients[0].abs().max() > 1e-4
    torch.testing.assert_close(*gradients)


def test_set_train_data_infers_the_laws_again_and_keeps_the_parameters(model):
    model = copy.deepcopy(model)
    parameters, noise = list(model.parameters()), model.likelihood.noise.clone()
    model.set_train_data(targets=1.5 * NOISY[:10])
    assert error(model(X[14:]).mean, 1.5 * Y[14:]) < 0.03
    with pytest.raises(gpgraph.InputError, match="strict=False"):
        model.set_train_data(X[:14], NOISY[:14])
    model.set_train_data((X[:14],), NOISY[:14], strict=False)
    assert torch.equal(model.train_inputs[0], X[:14])
    assert error(model(X[14:]).mean) < 0.03
    assert all(new is old for new, old in zip(model.parameters(), parameters, strict=True))
    assert torch.equal(model.likelihood.noise, noise)


def test_set_train_data_before_a_fit_is_a_new_model(model):
    other = ConservedGraphGP(GRAPH, X[10:13], 1e3 * Y[10:13])
    other.set_train_data(X[:10], NOISY[:10], strict=False)
    fit_gpytorch_mll(ConservedMarginalLogLikelihood(other.likelihood, other), optimizer_kwargs={"restarts": 0})
    torch.testing.assert_close(other(X[14:]).mean, model(X[14:]).mean)


def test_get_fantasy_model_is_gaussian_conditioning(model, single):
    joint, values = single(X[10:13]), torch.stack([NOISY[10:12, 0], NOISY[10:12, 0] + 0.02])
    covariance = joint.covariance_matrix
    weights = torch.linalg.solve(covariance[:2, :2] + 1e-4 * torch.eye(2), covariance[:2, 2:])
    fantasy = single.get_fantasy_model(X[10:12], values, noise=torch.full((2,), 1e-4))
    torch.testing.assert_close(fantasy(X[[12]]).mean, joint.mean[2] + (values - joint.mean[:2]) @ weights)
    more = model.get_fantasy_model([X[10:14]], NOISY[10:14])
    assert (more(X[14:]).variance / model(X[14:]).variance).median() < 0.9


def test_outputs_and_their_subsets(model):
    whole, part = model(X[14:]), model.subset_output([3, 1])(X[14:])
    torch.testing.assert_close(part.mean, whole.mean[:, [3, 1]])
    torch.testing.assert_close(part.variance, whole.variance[:, [3, 1]])
    sites = [("potential", "v1"), ("flux", "e2")]
    built = fitted(X[:10], NOISY[:10], outputs=sites)
    torch.testing.assert_close(built(X[14:]).mean, model.with_outputs(sites)(X[14:]).mean)
    assert ConservedGraphGP(GRAPH, X, Y[:, :2], outputs=sites).sensors == sites


def test_a_model_list_fits_with_the_summed_objective():
    known = torch.full((14, 1), 1e-4, dtype=X.dtype)
    parts = [ConservedGraphGP(GRAPH, X[:14], NOISY[:14, [i]], known, outputs=[INFLOWS[i]]) for i in (0, 2)]
    both = ModelListGP(*parts)
    mll = fit_gpytorch_mll(SumMarginalLogLikelihood(both.likelihood, both), optimizer_kwargs={"restarts": 0})
    assert not mll.training
    posterior = both.posterior(X[14:])
    assert ((posterior.mean - Y[14:, [0, 2]]).abs() < 3 * posterior.variance.sqrt() + 0.01).double().mean() > 0.9
    assert error(posterior.mean, Y[14:, [0, 2]]) < 0.1
    more = both.condition_on_observations([X[14:], X[14:]], NOISY[14:, [0, 2]])
    assert error(more.posterior(X[14:]).mean, Y[14:, [0, 2]]) < 0.7 * error(posterior.mean, Y[14:, [0, 2]])


@pytest.mark.parametrize("search", [qMaxValueEntropy, qLowerBoundMaxValueEntropy])
def test_max_value_entropy_asks_for_two_points_the_first_near_the_largest_inflow(single, search):
    torch.manual_seed(0)
    assert isinstance(single(X[14:]), MultivariateNormal) and single(X[14:]).event_shape == (10,)
    corner = torch.tensor([1.0, 0, 0, 0], dtype=X.dtype)
    near = (corner - 0.01 * torch.rand(4, 4, dtype=X.dtype)).abs()
    choices = torch.cat([X[10:], near])
    picks, _ = optimize_acqf_discrete(search(single, choices), q=2, choices=choices)
    assert (picks[0] - corner).abs().max() < 0.011
    assert not torch.equal(*picks)


def test_gibbon_takes_from_a_point_what_a_pending_one_tells_of_it(single):
    value = qLowerBoundMaxValueEntropy(single, X[10:])
    alone = value(X[[14]])
    value.X_pending = X[[15]]
    noisy = single.posterior(X[14:16], observation_noise=True).distribution.covariance_matrix
    torch.testing.assert_close(value(X[[14]]) - alone, (noisy.det() / noisy.diagonal().prod()).log()[None] / 2)


def test_transforms_leave_the_physical_answer(model):
    scaled = fitted(X[:10], NOISY[:10], input_transform=Normalize(4), outcome_transform=Standardize(4))
    for noise in (False, True):
        found, expected = (each.posterior(X[14:], observation_noise=noise) for each in (scaled, model))
        torch.testing.assert_close((found.mean, found.variance), (expected.mean, expected.variance))


def test_outputs_standardised_by_hand_are_refused():
    model = ConservedGraphGP(GRAPH, X[:10], standardize(Y[:10]))
    with pytest.raises(gpgraph.InputError, match=r"standardised.*no longer balance"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))


def test_proximal_weights_are_measured_from_the_last_training_point(model):
    value = PosteriorStandardDeviation(model, posterior_transform=FIRST)
    weighted = ProximalAcquisitionFunction(value, torch.ones(4, dtype=X.dtype))
    torch.testing.assert_close(weighted(X[[9]]), value(X[[9]]))


def test_matheron_paths_are_networks_with_the_posteriors_moments(model):
    torch.manual_seed(0)
    paths, posterior = draw_matheron_paths(model, torch.Size([4, 25])), model.posterior(X[14:])
    values = paths(X[14:])
    assert values.shape == (4, 25, 4, 10)
    assert values.sum(-2).abs().max() < 1e-12
    values, std = values.flatten(0, 1).mT, posterior.variance.sqrt()
    assert ((values.mean(0) - posterior.mean) / std).square().mean() < 0.3
    assert 0.7 < (values.std(0) / std).median() < 1.4
    torch.testing.assert_close(paths(X[[15]])[..., 0].flatten(0, 1), values[:, 1])
    apart = paths(X[14:18, None])  # each output at a point of its own
    torch.testing.assert_close(apart[..., 0].flatten(0, 1), values[:, :4].diagonal(0, 1, 2))


@pytest.mark.parametrize("options", [{}, {"edge_input": "potentials"}])
def test_paths_are_differentiable(model, options):
    torch.manual_seed(0)
    model = fitted(X[:10], NOISY[:10], **options) if options else model
    path = get_matheron_path_model(model.with_outputs([("inflow", "v4"), ("potential", "v1")]))
    assert torch.autograd.gradcheck(path, X[14:16].clone().requires_grad_(), eps=1e-5, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("several", [False, True])
def test_thompson_sampling_finds_the_largest_inflow(model, single, several):
    torch.manual_seed(0)
    value = PathwiseThompsonSampling(model, posterior_transform=FIRST) if several else PathwiseThompsonSampling(single)
    found, _ = optimize_acqf(value, BOUNDS, q=2, num_restarts=2, raw_samples=8)
    reached = [DATA.physics.inflows(x)[0] for x in found.numpy()]
    np.testing.assert_allclose(reached, DATA.physics.inflows([1, 0, 0, 0])[0], rtol=0.01)
