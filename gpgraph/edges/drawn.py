"""Several sets of laws at once, each with coefficients of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpgraph.edges.balance import FluxLaws
from gpgraph.edges.gp import SLOPE_FLOOR, EdgeGP
from gpgraph.edges.spline import KernelSplines
from gpgraph.inputs.columns import column, split
from gpgraph.solvers.tangent import Response


@dataclass(frozen=True, eq=False)
class DrawnLaws(FluxLaws):
    """``D`` sets of laws. Their inputs hold the snapshots of the first set, then those of the second, and so on.

    Attributes:
        edges: The model's GP, whose mean they evaluate.
        splines: Its kernel's functions.
        coefficients: The mean's by name, each with ``D`` as its first dimension.
        weights: ``D x E x rank``, of the splines.
    """

    edges: EdgeGP
    splines: KernelSplines
    coefficients: dict[str, Tensor]
    weights: Tensor
    is_steep = True

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, draws: slice | Tensor) -> DrawnLaws:
        coefficients = {name: value[draws] for name, value in self.coefficients.items()}
        return replace(self, coefficients=coefficients, weights=self.weights[draws])

    def sets(self) -> int:
        return len(self)

    def among(self, sets: Tensor) -> DrawnLaws:
        return self[sets]

    def __call__(self, inputs: Tensor) -> Response:
        mean, mean_gradients = self._of_mean(self.edges.mean_module.value_and_gradient, inputs)
        values, gradients = (part.flatten(1, 2) for part in self.splines(self._by_draw(inputs), self._combined[0]))
        mean_gradients = mean_gradients.flatten(1, 2)
        fluxes, by_mean, by_spline = self._joined(inputs, mean.flatten(1, 2), values)
        slopes = by_mean.unsqueeze(-1) * mean_gradients + by_spline.unsqueeze(-1) * gradients
        slopes = slopes * column(split(inputs, self._ends).drop_factor)
        if self._ends == 2:
            slopes = slopes * slopes.new_tensor([1.0, -1.0])
        return Response(fluxes, slopes, SLOPE_FLOOR * by_mean.unsqueeze(-1) * mean_gradients.abs())

    def features(self, inputs: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The fluxes' ``E x D t x k`` derivatives in each of the coefficients, and in the weights."""
        found, (coefficients, freedom) = self._of_mean(self.edges.mean_module.features, inputs), self._combined
        functions = self.splines.features(self._by_draw(inputs), freedom)
        values = self.splines(self._by_draw(inputs), coefficients)[0].flatten(1)
        _, by_mean, by_spline = self._joined(inputs, found["deviation"].flatten(1), values)
        of_mean = {name: found[name].flatten(1, 2) * by_mean.unsqueeze(-1) for name in self.coefficients}
        return of_mean, functions.flatten(1, 2) * by_spline.unsqueeze(-1)

    def lifts(self, snapshots: int) -> Tensor | float:
        offsets = self.coefficients.get("offset")
        return 0.0 if offsets is None else offsets[..., 0].mT.repeat_interleave(snapshots // len(self), 1)

    @property
    def _ends(self) -> int:
        return self.edges.covar_module.ends

    @cached_property
    def _combined(self) -> tuple[Tensor, Tensor]:
        return self.splines.combine(self.weights)

    def _by_draw(self, inputs: Tensor) -> Tensor:
        return inputs[..., : self._ends].unflatten(1, (len(self), -1))

    def _joined(self, inputs: Tensor, mean: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The fluxes, and their derivatives in the mean and in the splines' values."""
        is_relative = self.splines.is_relative.unsqueeze(-1)
        factor = (values * is_relative).exp()
        fluxes = mean * factor
        if is_relative.all():
            return fluxes, factor, fluxes
        added = ~is_relative * self.edges.covar_module.state_factor(inputs)
        return fluxes + added * values, factor, fluxes * is_relative + added

    def _of_mean(self, method: Callable[[Tensor], Any], inputs: Tensor) -> Any:
        """A method of the mean under each draw's coefficients; the results are ``E x D x t x ...``."""
        caller, values = _Caller(self.edges.mean_module, method), {}
        for key, parameter in caller.named_parameters():
            for name, value in self.coefficients.items():
                if key.endswith(f".{name}"):
                    values[key] = value.reshape(len(self), *parameter.shape)

        def of_one(own: dict[str, Tensor], x: Tensor) -> Any:
            return torch.func.functional_call(caller, own, (x,), tie_weights=False)

        return torch.func.vmap(of_one, (0, 1), 1)(values, inputs.unflatten(1, (len(self), -1)))


class _Caller(torch.nn.Module):
    """``functional_call`` reaches only a module's ``forward``."""

    def __init__(self, mean: torch.nn.Module, method: Callable[[Tensor], Any]):
        super().__init__()
        self.mean, self.forward = mean, method  # type: ignore[method-assign]
