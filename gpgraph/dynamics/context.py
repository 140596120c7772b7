"""The GP of the discrepancy, whose input is each frame's context."""

from functools import partial

import torch
from gpytorch.kernels import Kernel, LinearKernel, RBFKernel, ScaleKernel
from torch import Tensor

from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.open_forcing import OpenForcing
from gpgraph.laws.priors import attribute, between, log_normal, scalar

EXTRA_COLUMNS = 4  # of a context, after the boundary's potentials: their mean, its rate, and two for the phase
_LENGTHSCALE = 3.0  # where each starts, and the median of its prior
_FIRST_VARIANCE = 1e-3  # of both terms of the kernel, relative to each edge's mean squared flux


def context(forcing: Forcing, phases: Tensor) -> Tensor:
    """``t x (b + 4)``: the ``b`` boundary potentials about their mean, that mean, its rate of change, the phases."""
    timeline = forcing.timeline
    potentials = forcing.X[:, : len(forcing.network.boundary)]
    mean = potentials.mean(-1, keepdim=True)
    if isinstance(forcing, OpenForcing):  # backward differences, which do not look ahead
        slopes = mean[timeline.order].diff(dim=0) / forcing.times[timeline.order].diff().unsqueeze(-1)
        rate = torch.cat([slopes[:1], slopes])[timeline.order.argsort()]
    else:
        rate = timeline.frames(timeline.spectrum(mean.mT - mean[0]) * timeline.rates).mT
    return torch.cat([potentials - mean, mean, rate, phases], -1)


def standardisation(contexts: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and scale that give each group of columns a total variance of 1."""
    scale = torch.ones_like(contexts[0])
    for group in _groups(len(scale)):
        scale[group] = float(contexts[:, group].var(0).sum().sqrt()) or 1.0
    return contexts.mean(0), scale


def context_kernel(width: int) -> Kernel:
    """A product of RBF kernels, one for each group, plus a linear kernel: outlets drain in proportion to pressure."""
    factors = [_rbf_kernel(group) for group in _groups(width)]
    smooth = ScaleKernel(
        factors[0] * factors[1] * factors[2] * factors[3],
        outputscale_prior=log_normal(1e-2, 5.0),
        outputscale_constraint=between(1e-12, 1e3),
    )
    all_but_phases = range(width - 2)
    linear = LinearKernel(active_dims=all_but_phases, variance_constraint=between(1e-12, 1e3))
    linear.register_prior("variance_prior", log_normal(1e-2, 5.0), partial(attribute, "variance"))

    kernel = (smooth + linear).double()
    smooth.outputscale = scalar(_FIRST_VARIANCE)
    linear.variance = scalar(_FIRST_VARIANCE)
    for factor in factors:
        factor.lengthscale = scalar(_LENGTHSCALE)
    return kernel


def _rbf_kernel(columns: list[int]) -> RBFKernel:
    prior = log_normal(_LENGTHSCALE, 1.0)
    return RBFKernel(active_dims=columns, lengthscale_prior=prior, lengthscale_constraint=between(0.2, 100.0))


def _groups(width: int) -> list[list[int]]:
    """The columns of the potentials, of their mean, of its rate, and of the phases."""
    mean = width - EXTRA_COLUMNS
    return [list(range(mean)), [mean], [mean + 1], [mean + 2, mean + 3]]
