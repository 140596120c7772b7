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

_FIRST_NOISE = math.exp(-20)
_LEAST_NOISE = 1e-12  # below this, the rounding of an RBF matrix makes it indefinite


def peak_floats(problem: Problem) -> dict[str, int]:
    """The Schur complement has a block over the snapshots for each entry of the Laplacian."""
    network = problem.network
    snapshots = problem.data.seen.shape[1]
    factor = network.factor_floats(problem.records.train_X.device)
    return {
        "snapshots, or the default method": snapshots**2 * (60 * network.edge_count + 3 * factor),
        "edges, or the default method": 2 * network.edge_count * network.vertex_count,
    }


@torch.no_grad()
def build(problem: Problem, start: Flow) -> RecoveryInference:
    """From a uniform ``start``, many recovered fluxes run uphill, and Newton's method amplifies every small error."""
    data = problem.data
    choices = problem.choices
    count = problem.network.edge_count
    ends = problem.data.units.ends
    check_complete(problem.graph, problem.records.train_X, problem.labels, "The recovery method")
    if data.conditions.covariate_count:
        raise InputError("The recovery method takes no covariates. Use the default method.")
    power_law = choices.mean if isinstance(choices.mean, PowerLawMean) else None
    if power_law is not None:
        power_law.expect_inputs(ends)
    inputs = data.conditions.edge_inputs(start.potentials)
    mean = power_law or StockMean(choices.mean or ZeroMean(), count, ends)
    kernel = EdgeKernel(
        choices.kernel or _published_kernel(inputs[..., :ends]), torch.zeros(count, dtype=torch.bool), ends
    )
    noise = _FIRST_NOISE if choices.likelihood is None else float(choices.likelihood.noise.max())
    edges = EdgeGP(inputs, start.fluxes, mean, kernel, Nugget(count, noise, choices.edge_nuggets, above(_LEAST_NOISE)))
    if choices.kernel is not None:
        kernel.input_scale = edges.typical_input()
    inference = RecoveryInference(problem, edges, start.potentials)
    if choices.edge_nuggets:
        inference.member()
        _adapt_nuggets(edges)
    return inference


def _adapt_nuggets(edges: EdgeGP) -> None:
    """Start each edge's nugget at the best for its spectrum; from exp(-20), Adam shortens lengthscales instead."""
    spectrum, basis = torch.linalg.eigh(edges.covar_module.forward(edges.inputs, edges.inputs))
    power = ((edges.fluxes - edges.mean_module(edges.inputs)).unsqueeze(-2) @ basis).square()
    nuggets = torch.logspace(-11, 0, 45, dtype=spectrum.dtype).unsqueeze(-1)
    variance = spectrum.clamp_min(0).unsqueeze(-2) + nuggets
    edges.likelihood.noise = nuggets[(power / variance + variance.log()).sum(-1).argmin(-1)]


def _published_kernel(inputs: Tensor) -> RBFKernel:
    """``exp(-d^2 / ell)``, with the raw parameter ``log ell`` starting at each edge's median distance."""
    constraint = GreaterThan(0.0, transform=_lengthscale, inv_transform=_log_ell)
    kernel = RBFKernel(batch_shape=inputs.shape[:1], lengthscale_constraint=constraint).double()
    first, second = torch.triu_indices(inputs.shape[1], inputs.shape[1], 1)
    if len(first):
        median = (inputs[:, first] - inputs[:, second]).norm(dim=-1).quantile(0.5, dim=-1)
        kernel.raw_lengthscale.copy_(torch.where(median > 1e-9, median, 1.0).log().view(-1, 1, 1))
    return kernel


def _lengthscale(log_ell: Tensor) -> Tensor:
    return (log_ell.exp() / 2).sqrt()


def _log_ell(lengthscale: Tensor) -> Tensor:
    return (2 * lengthscale.square()).log()
