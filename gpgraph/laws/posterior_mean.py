"""The edges' posterior mean functions, as Newton's method needs them."""

from functools import cached_property

import torch
from gpytorch.means import Mean
from torch import Tensor

from gpgraph.data.columns import column, split
from gpgraph.flow.tangent import Response
from gpgraph.laws.balance import FluxLaws
from gpgraph.laws.expansion import KernelExpansion
from gpgraph.laws.law_table import SLOPE_FLOOR, LawTable
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.utils.devices import as_array


class Laws(FluxLaws):
    """The mean with a residual of given representer weights.

    Args:
        mean: The prior mean.
        expansion: The kernel about its anchors.
        weights: The ``E x n`` weights of the anchors.
        conductances: Each edge's typical slope, for laws whose mean does not make them monotone.
    """

    def __init__(self, mean: Mean, expansion: KernelExpansion, weights: Tensor, conductances: Tensor | None = None):
        self.mean = mean
        self.expansion = expansion
        self.conductances = conductances
        self._weights = expansion.prepare(weights)

    @property
    def is_steep(self) -> bool:
        return self.conductances is None and power_law_of(self.mean).is_steep

    @cached_property
    def table(self) -> LawTable | None:
        mean = self.mean
        if not (isinstance(mean, PowerLawMean) and mean.is_plain and self.expansion.is_radial):
            return None
        (power, bends) = mean.parts()
        residual = self.expansion.tabulated | {"weights": as_array(self._weights[..., 0])}
        return mean.tabulated(power[None], bends[None], **residual) if self.conductances is None else None

    def lifts(self, snapshots: int) -> Tensor:
        return power_law_of(self.mean).offset.unsqueeze(-1)

    def gains(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """At ``... x E x t x d`` inputs, the fluxes' derivatives in the residual and in the mean."""
        on_log = self.expansion.kernel.on_log.unsqueeze(-1)
        response, residuals = self.evaluate(inputs.movedim(-3, 0).flatten(1, -2))
        found = response.fluxes.where(on_log, 1.0), (residuals * on_log).exp()
        of_residual, of_mean = (
            part.unflatten(1, (*inputs.shape[:-3], inputs.shape[-2])).movedim(0, -2) for part in found
        )
        return of_residual, of_mean

    def _in_torch(self, inputs: Tensor) -> tuple[Response, Tensor]:
        kernel = self.expansion.kernel
        known = self.conductances
        residual = self.expansion(inputs[..., : kernel.ends], self._weights)
        flux_factor = kernel.state_factor(inputs)
        response = joined(inputs, self.mean.value_and_gradient(inputs), residual, kernel.on_log, flux_factor)
        if known is not None:
            response = response._replace(floor=SLOPE_FLOOR * known[:, None, None] * column(flux_factor), stable=False)
        return response, residual[0]


def joined(
    inputs: Tensor, mean: tuple[Tensor, Tensor], residual: tuple[Tensor, Tensor], on_log: Tensor, factor: Tensor | float
) -> Response:
    """From the values and gradients of both parts. An added residual takes the ``factor`` of its edge's state."""
    on_log = on_log.unsqueeze(-1)
    ends = mean[1].shape[-1]
    bend = (residual[0] * on_log).exp()
    bent = mean[0] * bend
    of_mean = mean[1] * bend.unsqueeze(-1)
    slopes = of_mean + residual[1] * bent.where(on_log, factor).unsqueeze(-1)
    slopes = slopes * column(split(inputs, ends).drop_factor)
    if ends == 2:
        slopes = slopes * slopes.new_tensor([1.0, -1.0])
    return Response(torch.where(on_log, bent, bent + residual[0] * factor), slopes, SLOPE_FLOOR * of_mean.abs())
