"""Several sets of laws at once, each with coefficients of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpgraph.flow.tangent import Response
from gpgraph.laws.balance import FluxLaws
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.law_table import LawTable
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.posterior_mean import joined
from gpgraph.laws.spline import KernelSplines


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

    @cached_property
    def table(self) -> LawTable | None:
        mean = self.edges.mean_module
        if not (isinstance(mean, PowerLawMean) and mean.is_plain):
            return None
        parts = self._of_mean(lambda _: mean.parts(), self.weights.new_zeros(1, len(self)), 0)
        return mean.tabulated(*parts, **self.splines.tabulated(self._combined[0]))

    def _in_torch(self, inputs: Tensor) -> tuple[Response, Tensor]:
        mean, slopes = (part.flatten(1, 2) for part in self._of_mean(self.edges.mean_module.value_and_gradient, inputs))
        values, gradients = (part.flatten(1, 2) for part in self.splines(self._by_draw(inputs), self._combined[0]))
        factor = self.edges.covar_module.state_factor(inputs)
        return joined(inputs, (mean, slopes), (values, gradients), self.splines.is_relative, factor), values

    def features(self, inputs: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The fluxes' ``E x D t x k`` derivatives in each of the coefficients, and in the weights."""
        found = self._of_mean(self.edges.mean_module.features, inputs)
        is_relative = self.splines.is_relative[:, None]
        functions = self.splines.features(self._by_draw(inputs), self._combined[1])
        response, values = self.evaluate(inputs)
        by_mean = (values * is_relative).exp()
        by_spline = response.fluxes.where(is_relative, self.edges.covar_module.state_factor(inputs))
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

    def _of_mean(self, method: Callable[[Tensor], Any], inputs: Tensor, place: int = 1) -> Any:
        """A method of the mean under each draw's coefficients; the results have the draws in that ``place``."""
        caller = _Caller(self.edges.mean_module, method)
        values = {}
        for key, parameter in caller.named_parameters():
            for name, value in self.coefficients.items():
                if key.endswith(f".{name}"):
                    values[key] = value.reshape(len(self), *parameter.shape)

        def of_one(own: dict[str, Tensor], x: Tensor) -> Any:
            return torch.func.functional_call(caller, own, (x,), tie_weights=False)

        return torch.func.vmap(of_one, (0, 1), place)(values, inputs.unflatten(1, (len(self), -1)))


class _Caller(torch.nn.Module):
    """``functional_call`` reaches only a module's ``forward``."""

    def __init__(self, mean: torch.nn.Module, method: Callable[[Tensor], Any]):
        super().__init__()
        self.mean, self.forward = mean, method  # type: ignore[method-assign]
