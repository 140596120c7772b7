"""The GP on each frame's context."""

from functools import partial

import torch
from gpytorch.kernels import Kernel, LinearKernel, RBFKernel, ScaleKernel
from torch import Tensor

from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.open_forcing import OpenForcing
from gpgraph.laws.priors import attribute, between, log_normal, scalar


def context(forcing: Forcing, phases: Tensor) -> Tensor:
    """``t x (b + 4)``: the boundary's potentials about their mean, that mean, its rate of change, and the phases."""
    imposed = forcing.X[:, : len(forcing.network.boundary)]
    times = forcing.times
    timeline = forcing.timeline
    mean = imposed.mean(-1, keepdim=True)
    if isinstance(forcing, OpenForcing):
        slopes = mean[timeline.order].diff(dim=0) / times[timeline.order].diff().unsqueeze(-1)
        rate = torch.cat([slopes[:1], slopes])[timeline.order.argsort()]
    else:
        rate = timeline.frames(timeline.spectrum(mean.mT - mean[0]) * timeline.rates).mT
    return torch.cat([imposed - mean, mean, rate, phases], -1)


def groups(width: int) -> list[list[int]]:
    return [list(range(width - 4)), [width - 4], [width - 3], [width - 2, width - 1]]


def standardisation(contexts: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and scale that give each group of columns a total variance of 1."""
    scale = torch.ones_like(contexts[0])
    for group in groups(len(scale)):
        scale[group] = float(contexts[:, group].var(0).sum().sqrt()) or 1.0
    return contexts.mean(0), scale


def context_kernel(width: int) -> Kernel:
    """A product of RBF kernels, one for each group, plus a linear kernel: outlets drain in proportion to pressure."""
    factors = [
        RBFKernel(active_dims=group, lengthscale_prior=log_normal(3.0, 1.0), lengthscale_constraint=between(0.2, 100.0))
        for group in groups(width)
    ]
    smooth = ScaleKernel(factors[0] * factors[1] * factors[2] * factors[3], log_normal(1e-2, 5.0), between(1e-12, 1e3))
    linear = LinearKernel(active_dims=range(width - 2), variance_constraint=between(1e-12, 1e3))
    linear.register_prior("variance_prior", log_normal(1e-2, 5.0), partial(attribute, "variance"))
    kernel = (smooth + linear).double()
    smooth.outputscale = linear.variance = scalar(1e-3)
    for factor in factors:
        factor.lengthscale = scalar(3.0)
    return kernel
