"""The modules of a model that the published method trains, at its starting values."""

import math

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import RBFKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from gpgraph.data.arguments import check_complete
from gpgraph.exceptions import InputError
from gpgraph.flow.newton import Flow
from gpgraph.inference.problem import Problem
from gpgraph.laws.gp import EdgeGP, Nugget
from gpgraph.laws.kernel import EdgeKernel
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.priors import above
from gpgraph.laws.stock_mean import StockMean
from gpgraph.recovery.inference import RecoveryInference

_FIRST_NOISE = math.exp(-20)  # the paper's starting variance of the nugget
_LEAST_NOISE = 1e-12  # below this, the rounding of an RBF matrix makes it indefinite


def peak_floats(problem: Problem) -> dict[str, int]:
    """About how many floats a fit holds, by what would reduce them.

    The Schur complement has a block over the snapshots for each entry of the Laplacian.
    """
    network = problem.network
    snapshots = problem.data.seen.shape[1]
    factor = network.factor_floats(problem.records.train_X.device)
    return {
        "snapshots, or the default method": snapshots**2 * (60 * network.edge_count + 3 * factor),
        "edges, or the default method": 2 * network.edge_count * network.vertex_count,
    }


@torch.no_grad()
def build(problem: Problem, start: Flow) -> RecoveryInference:
    """The untrained inference, whose hidden potentials begin at those of ``start``.

    That should be a roughly fitted flow. From a uniform network's, many recovered fluxes run uphill, and Newton's
    method amplifies every small error.
    """
    check_complete(problem.graph, problem.records.train_X, problem.labels, "The recovery method")
    if problem.data.conditions.covariate_count:
        raise InputError("The recovery method takes no covariates. Use the default method.")

    edges = _edge_gp(problem, start)
    inference = RecoveryInference(problem, edges, start.potentials)
    if problem.choices.edge_nuggets:
        inference.member()  # sets the latent fluxes, to which the nuggets adapt
        _adapt_nuggets(edges)
    return inference


def _edge_gp(problem: Problem, start: Flow) -> EdgeGP:
    """The paper's GP, but for any modules that the user has chosen."""
    choices = problem.choices
    edge_count = problem.network.edge_count
    ends = problem.data.units.ends
    inputs = problem.data.conditions.edge_inputs(start.potentials)

    mean = choices.mean or ZeroMean()
    if isinstance(mean, PowerLawMean):
        mean.expect_inputs(ends)
    else:
        mean = StockMean(mean, edge_count, ends)

    base_kernel = choices.kernel or _published_kernel(inputs[..., :ends])
    kernel = EdgeKernel(base_kernel, pinned=torch.zeros(edge_count, dtype=torch.bool), ends=ends)
    noise = _FIRST_NOISE if choices.likelihood is None else float(choices.likelihood.noise.max())
    nugget = Nugget(edge_count, noise, choices.edge_nuggets, above(_LEAST_NOISE))

    edges = EdgeGP(inputs, start.fluxes, mean, kernel, nugget)
    if choices.kernel is not None:
        kernel.input_scale = edges.typical_input()
    return edges


def _adapt_nuggets(edges: EdgeGP) -> None:
    """Start each edge's nugget at the greatest marginal likelihood on a grid.

    From exp(-20), Adam would shorten the lengthscales instead. One eigendecomposition serves the whole grid.
    """
    eigenvalues, eigenvectors = torch.linalg.eigh(edges.covar_module.forward(edges.inputs, edges.inputs))
    residuals = edges.fluxes - edges.mean_module(edges.inputs)
    squares = (residuals.unsqueeze(-2) @ eigenvectors).square()

    nuggets = torch.logspace(-11, 0, 45, dtype=eigenvalues.dtype).unsqueeze(-1)
    variances = eigenvalues.clamp_min(0).unsqueeze(-2) + nuggets  # E x nuggets x n
    deviance = (squares / variances + variances.log()).sum(-1)
    edges.likelihood.noise = nuggets[deviance.argmin(-1)]


def _published_kernel(inputs: Tensor) -> RBFKernel:
    """``exp(-d^2 / ell)``, with the raw parameter ``log ell`` starting at each edge's median distance."""
    constraint = GreaterThan(0.0, transform=_lengthscale, inv_transform=_log_ell)
    kernel = RBFKernel(batch_shape=inputs.shape[:1], lengthscale_constraint=constraint).double()

    first, second = torch.triu_indices(inputs.shape[1], inputs.shape[1], 1)
    if len(first):
        distances = (inputs[:, first] - inputs[:, second]).norm(dim=-1)
        median = distances.quantile(0.5, dim=-1)
        ell = torch.where(median > 1e-9, median, 1.0)
        kernel.raw_lengthscale.copy_(ell.log().view(-1, 1, 1))
    return kernel


def _lengthscale(log_ell: Tensor) -> Tensor:
    """GPyTorch's lengthscale, for the paper's ``ell = 2 lengthscale^2``. Pickles name this and its inverse."""
    return (log_ell.exp() / 2).sqrt()


def _log_ell(lengthscale: Tensor) -> Tensor:
    return (2 * lengthscale.square()).log()
