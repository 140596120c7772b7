"""One edge's GP, in the user's units."""

import copy

import torch
from gpytorch.means import Mean
from torch import Tensor

from gpgraph.data.columns import split
from gpgraph.data.scaled import Units
from gpgraph.laws.gp import EdgeGP, Nugget
from gpgraph.laws.kernel import EdgeKernel


class MeanInUnits(Mean):
    """A mean that works in scaled units, for inputs and fluxes in the user's."""

    def __init__(self, base_mean: Mean, units: Units):
        super().__init__()
        self.base_mean = base_mean
        self.units = units

    def forward(self, x: Tensor) -> Tensor:
        origin = self.units.origin or 0.0
        return self.units.flux * self.base_mean((x - origin) / self.units.potential)


@torch.no_grad()
def select_edge(edges: EdgeGP, edge: int, units: Units) -> EdgeGP:
    """An unbatched copy of one edge's GP in its normal state, in eval mode."""
    batched = edges.covar_module
    potentials, flux_factor, *_ = split(edges.inputs, batched.ends)
    usual_factor = batched.state_factor(potentials[:, :1]) * torch.ones_like(edges.fluxes[:, :1])  # of the covariates
    kernel = _select_kernel(batched, edge, usual_factor[edge, 0], units)
    nugget = _select_nugget(edges.likelihood, edge, usual_factor[edge, 0], units)
    mean = MeanInUnits(edges.mean_module.select(edge), units)

    # The training data are the snapshots in which the edge is open, brought to its normal state.
    residuals = (edges.fluxes - edges.mean_module(edges.inputs)) / batched.state_factor(edges.inputs)
    fluxes = edges.mean_module(potentials) + usual_factor * residuals
    is_open = (torch.ones_like(fluxes) * flux_factor)[edge] > 1e-6
    inputs = potentials[edge, is_open] * units.potential + kernel.input_origin

    single = EdgeGP(inputs, fluxes[edge, is_open] * units.flux, mean, kernel, nugget)
    single.log_factors = edges.log_factors[edge, is_open]
    return single.eval()


def _select_kernel(batched: EdgeKernel, edge: int, usual_factor: Tensor, units: Units) -> EdgeKernel:
    base = batched.base_kernel[edge] if batched.base_kernel.batch_shape else batched.base_kernel
    kernel = EdgeKernel(copy.deepcopy(base), batched.pinned[edge].clone(), batched.ends)
    kernel.on_log = batched.on_log[edge].clone()
    kernel.input_origin.fill_(units.origin or 0.0)
    kernel.input_scale = batched.input_scale[edge] * units.potential
    kernel.output_scale = batched.output_scale[edge] * usual_factor * units.flux
    return kernel


def _select_nugget(batched: Nugget, edge: int, usual_factor: Tensor, units: Units) -> Nugget:
    nugget = copy.deepcopy(batched)
    if nugget.noise.dim() > 1:
        nugget.noise_covar.raw_noise.data = nugget.noise_covar.raw_noise[edge]
    nugget.scale = nugget.scale[edge] * usual_factor * units.flux
    return nugget
