"""A posterior of several members answers with the moments of their mixture, for steady laws and in time alike."""

import copy

import numpy as np
import pytest
import released
import torch
from torch.testing import assert_close

import gpgraph
from gpgraph.data.rows import Rows
from gpgraph.inference.outputs import Query
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.root import Installed


@pytest.fixture(scope="module", params=["steady", "in time"])
def case(request):
    """One fit, and the same under far more noise, which moves its mean towards the prior."""
    if request.param == "steady":
        train, terms = gpgraph.datasets.lattice(2, law="turbulent").observe(slice(4), noise=0.01), []
    else:
        train, terms = released.in_time(0, 1.0), ["inertia"]
    model = gpgraph.fit(train, terms=terms)
    other = copy.deepcopy(model)
    other.likelihood.noise = 0.2
    members = [each.inference.member() for each in (model, other)]
    return Posterior(members, [3, 7]), members, model.inference.problem.rows_of(train.without_readings())


def by_sampling(means, stds):
    """The mean and standard deviation of a stratified sample from the mixture."""
    normal = torch.distributions.Normal(0.0, 1.0).icdf((torch.arange(2000, dtype=torch.float64) + 0.5) / 2000)
    normal = normal / normal.std(correction=0)
    drawn = [mean[..., None] + std[..., None] * normal for mean, std in zip(means, stds, strict=True)]
    pooled = torch.cat([drawn[0]] * 3 + [drawn[1]] * 7, -1)
    return pooled.mean(-1), pooled.std(-1, correction=0)


def test_the_heaviest_member_comes_first(case):
    posterior, members, _ = case
    assert posterior.best is members[1]
    assert posterior.weights == [0.7, 0.3]


@torch.no_grad()
def test_every_site_has_the_mean_and_deviation_of_the_pooled_samples(case):
    posterior, members, rows = case
    each = [member.states(rows) for member in members]
    mean, std = by_sampling([found.mean for found in each], [found.std for found in each])
    assert ((each[0].mean - each[1].mean).abs() > 3 * each[0].std).any()
    found = posterior.states(rows)
    assert_close((found.mean, found.std), (mean, std))
    assert_close(posterior.means(rows)[0], mean)


@torch.no_grad()
def test_an_edges_law_does_too(case):
    posterior, members, _ = case
    drops = torch.tensor([[0.1], [0.5]], dtype=torch.float64)
    assert_close(
        posterior.edge_law(1, drops), by_sampling(*zip(*(each.edge_law(1, drops) for each in members), strict=True))
    )


@torch.no_grad()
def test_the_sites_the_outputs_and_the_root_agree(case):
    posterior, _, rows = case
    sites = torch.arange(posterior.problem.sites.count)[posterior.problem.sites.span["flux"]]
    mean, variance = posterior.at_sites(rows, sites, False)
    outputs = posterior.outputs(Query(rows.X, sites))
    scaled = variance / outputs.unit.square().unsqueeze(-1)
    assert_close(outputs.mean, mean.mT, rtol=1e-4, atol=1e-6)
    assert_close(outputs.covariance(outputs).diagonal(), scaled.mT.flatten(), rtol=1e-3, atol=0)
    state = posterior.root(rows)
    # A steady root leaves out the nugget.
    assert_close(state.at(sites).square().sum(-1) + state.random_at(sites), scaled, rtol=0.05, atol=1e-3)


@torch.no_grad()
def test_a_precise_sensor_that_is_installed_tells_the_members_apart(case):
    posterior, _, rows = case
    hidden = torch.tensor([posterior.problem.sites.span["flux"].start + 2])
    rows = rows if posterior.best.has_memory else Rows.imposing(1.5 * rows.X)
    before = posterior.root(rows)
    noise = before.at(hidden)[0, 0].square().sum() / 100
    installed = Installed(hidden, torch.tensor([0]), noise[None])
    precision = installed.novelty(posterior.data, before.given) / (noise + before.random_at(hidden)[0, 0])
    expected = 1 / (1 / before.at(hidden)[0, 0].square().sum() + precision)
    np.testing.assert_allclose(posterior.root(rows, installed).at(hidden)[0, 0].square().sum(), expected, rtol=1e-6)
