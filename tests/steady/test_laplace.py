"""The Laplace method against dense references."""

import copy

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.models import ExactGP
from helpers import central_difference

import gpgraph
from gpgraph.inference.fisher_scoring import _leap
from gpgraph.inference.mll import log_prior


def dense_reference(model, test_potentials):
    """The joint prior covariance of the state in the training snapshots and in one more, from the formulas alone."""
    graph, mean, edges = model.graph, model.mean_module, model.edges
    B = torch.tensor(graph.incidence.toarray())
    A = B[:, [graph.vertices.index(vertex) for vertex in graph.inner]]
    Z = edges.train_inputs[0][..., 0]
    x = torch.cat([Z, B @ test_potentials], 1).requires_grad_()
    count = x.shape[1]
    length, rms = model.covar_module.base_kernel.lengthscale.item(), Z.square().mean(1, keepdim=True).sqrt()
    size = edges.train_targets.square().mean(1)[:, None, None]

    def kernel(a, b):
        a, b = (((x / rms) ** 2 + 0.02**2).log() / 2 for x in (a, b))
        return model.covar_module.outputscale.item() * torch.exp(-((a[..., None] - b[:, None]) ** 2) / (2 * length**2))

    def power(x):
        return (mean.level + mean.deviation).exp()[:, None] * x * (x**2 + 1e-8) ** ((mean.exponent - 1) / 2)

    def outer(values):
        return values[:, :, None] * values[:, None, :]

    nugget, trained = edges.likelihood.noise.item() * size * torch.eye(count), power(Z) * edges.log_factors.exp()
    targets = edges.train_targets - trained * (1 - edges.log_factors)
    weights = trained * torch.linalg.solve(outer(trained) * kernel(Z, Z) + nugget[:, :-1, :-1], targets)
    law = power(x) * (kernel(x, Z) @ weights[..., None])[..., 0].exp()
    (slopes,) = torch.autograd.grad(law.sum(), x)
    x, m = x.detach(), torch.cat([trained, law[:, -1:].detach()], 1)
    K = torch.block_diag(*(outer(m) * (kernel(x, x) + mean.spread.item() ** 2) + nugget))
    by_exponent = m * mean.exponent * (x**2 + 1e-8).log() / 2
    K += 9 * m.flatten().outer(m.flatten()) + 0.16 * by_exponent.flatten().outer(by_exponent.flatten())
    response = torch.zeros(count, len(graph.inner) + len(B), len(B), count, dtype=torch.float64)
    for n in range(count):
        potentials = -torch.linalg.solve(A.T @ (slopes[:, n, None] * A), A.T)
        response[n, ..., n] = torch.cat([potentials, torch.eye(len(B)) + slopes[:, n, None] * A @ potentials])
    response = response.flatten(2).flatten(0, 1)
    return (response @ K @ response.T).view(count, -1, count, len(graph.inner) + len(B))


def test_bands_match_a_dense_gaussian_reference(grid, noisy_model):
    model, graph, units = noisy_model, grid.graph, noisy_model.inference.data.units
    result = model.predict(grid.conditions([12]))
    joint = dense_reference(model, torch.tensor(result.potentials.to_numpy().T) / units.potential)
    labels = [("potential", vertex) for vertex in graph.inner] + [("flux", edge) for edge in graph.edges]
    read = [labels.index(sensor) for sensor in model.sensors]
    readings = joint[:-1, read].transpose(0, 1).flatten(0, 1)
    gram = readings[:, :-1, read].mT.flatten(1) + model.inference.noise().detach().diag()
    variance = (joint[-1, :, -1] - readings[:, -1].T @ torch.linalg.solve(gram, readings[:, -1])).diagonal()
    actual = np.r_[result.potentials_std[graph.inner].iloc[0] / units.potential, result.fluxes_std.iloc[0] / units.flux]
    np.testing.assert_allclose(actual, model.inference.band_factor * variance.sqrt(), rtol=1e-5)


def test_marginal_likelihood_matches_a_dense_density_and_finite_differences(noisy_model):
    model = copy.deepcopy(noisy_model)
    model.covar_module.outputscale = torch.tensor(0.01, dtype=torch.float64)
    model.inference.errors.revive()
    model.inference.errors.correlation.fill_(0.9)
    mll = gpgraph.ConservedMarginalLogLikelihood(model.likelihood, model)
    with torch.no_grad():
        prior = model.train()(*model.train_inputs)
    linearisation = model.inference.linearise()

    def objective():
        return mll(linearisation.under(linearisation.conditioned.renewed()).prior(), model.train_targets)

    dense = torch.distributions.MultivariateNormal(prior.mean, prior.covariance_matrix + model.inference.noise().diag())
    expected = (dense.log_prob(model.inference.data.readings) + log_prior(model)) / len(prior.mean)
    assert objective().item() == pytest.approx(expected.item(), rel=1e-7)

    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    assert len(trained) == 12
    for parameter, gradient in zip(trained, torch.autograd.grad(objective(), trained), strict=True):
        assert gradient.sum().item() == pytest.approx(central_difference(objective, parameter), rel=1e-3, abs=1e-6)


def test_an_edge_is_a_plain_exact_gp_in_the_users_units():
    data = gpgraph.datasets.lattice(2, law="saturating", snapshots=12)
    train = data.observe(edges=data.graph.edges, vertices=data.graph.inner)
    model = gpgraph.fit(gpgraph.Snapshots(data.graph, train.potentials * 100, train.fluxes * 1e-9))
    assert model.edges.covar_module.batch_shape == (len(data.graph.edges),)
    edge = model.edge("e4")
    assert isinstance(edge, ExactGP)
    assert any(isinstance(module, RBFKernel) for module in edge.modules())
    np.testing.assert_allclose(edge.train_targets, data.fluxes.e4 * 1e-9, rtol=0, atol=1e-12)

    drops = torch.linspace(-15, 15, 7, dtype=torch.float64)
    law, plain = model.edge_law("e4", drops), edge(drops)
    np.testing.assert_allclose(plain.mean.detach(), law.flux, rtol=1e-6, atol=1e-18)
    assert (plain.stddev.detach().numpy() <= law.flux_std).all()
    truth = data.physics.flux(drops.numpy()[:, None] / 100)[:, 4] * 1e-9
    assert np.abs(law.flux - truth)[1:-1].max() < 0.01 * truth.max()
    assert (np.abs(law.flux - truth) <= 3 * law.flux_std).all()
    with pytest.raises(gpgraph.InputError, match="'nowhere'"):
        model.edge("nowhere")


def test_predictions_follow_the_kernels_parameters(grid, noisy_model):
    model = copy.deepcopy(noisy_model)
    before = model.predict(grid.conditions([12])).inflows_std
    model.covar_module.outputscale = torch.tensor(0.5, dtype=torch.float64)
    assert (model.predict(grid.conditions([12])).inflows_std > 1.5 * before).all(axis=None)


def test_a_prior_scale_that_no_reading_sees_does_not_leap():
    slope, information, raw = (torch.tensor(pair, dtype=torch.float64) for pair in ([1e-12, 1e-3], [0, 1e-7], [-6, -9]))
    rise, gain = _leap(slope, information, raw)
    assert gain[0] < 1e-6
    assert (rise[1].item(), gain[1].item()) == pytest.approx((np.log(1 + 2e4) / 2, 5))
