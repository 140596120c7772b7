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
from gpgraph.laws.mean import PowerLawMean, Powers
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.utils.devices import as_array


class Laws(FluxLaws):
    """The prior mean with a residual of given representer weights.

    Args:
        mean: The prior mean.
        expansion: The kernel about its inducing points.
        weights: The ``E x n`` weights of those points.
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

    @property
    def is_plain(self) -> bool:
        has_plain_mean = isinstance(self.mean, PowerLawMean) and self.mean.is_plain
        return has_plain_mean and self.conductances is None and self.expansion.is_rbf

    @cached_property
    def table(self) -> LawTable | None:
        if not self.is_plain:
            return None
        mean = self.mean
        power, bends = mean.parts()
        weights = as_array(self._weights[..., 0])
        return mean.tabulated(power[None], bends[None], weights=weights, **self.expansion.tabulated)

    @cached_property
    @torch.no_grad()
    def _powers(self) -> Powers:
        return self.mean.powers()

    def lifts(self, snapshots: int) -> Tensor:
        return power_law_of(self.mean).offset.unsqueeze(-1)

    def gains(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The fluxes' ``... x E x t`` derivatives in the residual and in the mean, at ``... x E x t x d`` inputs."""
        response, residuals = self.evaluate(inputs.movedim(-3, 0).flatten(1, -2))
        on_log = self.expansion.kernel.on_log.unsqueeze(-1)
        by_residual = response.fluxes.where(on_log, 1.0)
        by_mean = (residuals * on_log).exp()

        shape = (*inputs.shape[:-3], inputs.shape[-2])
        return by_residual.unflatten(1, shape).movedim(0, -2), by_mean.unflatten(1, shape).movedim(0, -2)

    def _evaluate_in_torch(self, inputs: Tensor) -> tuple[Response, Tensor]:
        kernel = self.expansion.kernel
        residual = self.expansion(inputs[..., : kernel.ends], self._weights)
        state_factor = kernel.state_factor(inputs)
        mean = self.mean.value_and_gradient(inputs, *([self._powers] if self.is_plain else []))
        response = joined_response(inputs, mean, residual, kernel.on_log, state_factor)
        if self.conductances is not None:
            floor = SLOPE_FLOOR * self.conductances[:, None, None] * column(state_factor)
            response = response._replace(floor=floor, stable=False)
        return response, residual[0]


def joined_response(
    inputs: Tensor,
    mean: tuple[Tensor, Tensor],
    residual: tuple[Tensor, Tensor],
    on_log: Tensor,
    state_factor: Tensor | float,
) -> Response:
    """The response of the laws :math:`m e^h` or :math:`m + c h`.

    Args:
        inputs: ``E x n x d``.
        mean: The ``E x n`` values of :math:`m` there, and its ``E x n x ends`` gradients; then any in the level.
        residual: The values and gradients of :math:`h`, which does not depend on the level.
        on_log: Which edges' residuals act on the logarithm. The others' are added.
        state_factor: :math:`c`, which an edge's state puts on an added residual.
    """
    mean_values, mean_gradients = mean
    residual_values, residual_gradients = residual
    on_log = on_log.unsqueeze(-1)
    ends = residual_gradients.shape[-1]

    by_mean = (residual_values * on_log).exp()
    bent_mean = mean_values * by_mean
    mean_slopes, by_level = (mean_gradients * by_mean.unsqueeze(-1)).tensor_split([ends], -1)
    has_state = isinstance(state_factor, Tensor)
    by_residual = bent_mean.where(on_log, state_factor)
    slopes = mean_slopes.addcmul(residual_gradients, by_residual.unsqueeze(-1))
    drop_factor = split(inputs, ends).drop_factor
    if isinstance(drop_factor, Tensor):
        slopes = slopes * drop_factor.unsqueeze(-1)
    if ends == 2:  # a response has the slope in minus the target's potential
        slopes = slopes * slopes.new_tensor([1.0, -1.0])
    if by_level.numel():
        slopes = slopes + by_level * slopes.new_tensor([0.5, -0.5])

    added = residual_values * state_factor if has_state else residual_values
    fluxes = torch.where(on_log, bent_mean, bent_mean + added)
    return Response(fluxes, slopes, (SLOPE_FLOOR * mean_slopes.abs()).expand_as(slopes))
