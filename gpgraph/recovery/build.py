"""The modules of a model that the published method trains, at its starting values."""

import math

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import RBFKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from gpgraph.edges.choices import Choices
from gpgraph.edges.gp import EdgeGP, Nugget
from gpgraph.edges.kernel import EdgeKernel
from gpgraph.edges.mean import PowerLawMean
from gpgraph.edges.priors import above
from gpgraph.edges.stock_mean import StockMean
from gpgraph.errors import InputError
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.scaled import TrainingData
from gpgraph.laplace.build import build as build_laplace
from gpgraph.recovery.inference import RecoveryInference
from gpgraph.uncertain.errors import SPREADS

_POOR_START = 0.3  # a power law that misses by more is a worse start than the uniform network
_FIRST_NOISE = math.exp(-20)
_LEAST_NOISE = 1e-12  # below this, the rounding of an RBF matrix makes it indefinite


@torch.no_grad()
def build(graph: FlowGraph, data: TrainingData, choices: Choices) -> tuple[EdgeGP, Nugget, RecoveryInference]:
    count, power_law = len(graph.edges), choices.mean if isinstance(choices.mean, PowerLawMean) else None
    ends = data.units.ends
    if data.conditions.covariate_count:
        raise InputError("The recovery method takes no covariates. Use the default method.")
    # From a uniform network, many recovered fluxes run uphill, and Newton's method amplifies every small error.
    _, _, start = build_laplace(graph, data.with_drops(), Choices(None, power_law, None, False))
    potentials, fluxes = start.potentials, start.fluxes
    start.errors.drop(SPREADS)  # the method takes the conditions as exact
    start.may_hurry = False  # no rounds follow that would mend a shortened last step
    start.warm_up()
    if start.misfit() < _POOR_START:
        potentials, fluxes = start.potentials, start.fluxes
    if power_law is not None:
        power_law.expect_inputs(ends, 0)
    inputs = data.conditions.edge_inputs(potentials)
    mean = power_law or StockMean(choices.mean or ZeroMean(), count, ends)
    kernel = EdgeKernel(
        choices.kernel or _published_kernel(inputs[..., :ends]), torch.zeros(count, dtype=torch.bool), ends
    )
    noise = _FIRST_NOISE if choices.likelihood is None else float(choices.likelihood.noise.max())
    edges = EdgeGP(inputs, fluxes, mean, kernel, Nugget(count, noise, choices.edge_nuggets, above(_LEAST_NOISE)))
    if choices.kernel is not None:
        kernel.input_scale = edges.typical_input()
    inference = RecoveryInference(graph, edges, data, potentials)
    if choices.edge_nuggets:
        inference.posterior()
        _adapt_nuggets(edges)
    return edges, edges.likelihood, inference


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
