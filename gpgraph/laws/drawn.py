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
from gpgraph.laws.posterior_mean import joined_response
from gpgraph.laws.spline import KernelSplines
from gpgraph.utils.chunks import values_per_batch


@dataclass(frozen=True, eq=False)
class DrawnLaws(FluxLaws):
    """``D`` sets of laws. Their ``E x D t x d`` inputs hold ``t`` snapshots for the first set, then for the next.

    Attributes:
        edges: The model's GP, whose mean they evaluate.
        splines: The basis functions of its kernel.
        coefficients: Those of the mean by name, each with ``D`` as its first dimension.
        weights: ``D x E x rank`` weights of the basis functions.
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
        some = replace(self, coefficients=coefficients, weights=self.weights[draws])
        if "_spline_values" in vars(self):
            vars(some)["_spline_values"] = self._spline_values[:, draws]
        return some

    def keep_splines(self) -> None:
        """Work the splines out once for all later choices of its draws, if they are small enough to keep."""
        if self.weights[..., 0].numel() < values_per_batch():
            self._spline_values  # noqa: B018

    def set_count(self) -> int:
        return len(self)

    def select_sets(self, is_chosen: Tensor) -> DrawnLaws:
        return self[is_chosen]

    @property
    def is_plain(self) -> bool:
        return isinstance(self.edges.mean_module, PowerLawMean) and self.edges.mean_module.is_plain

    @cached_property
    def table(self) -> LawTable | None:
        if not self.is_plain:
            return None
        mean = self.edges.mean_module
        unused_inputs = self.weights.new_zeros(1, len(self))
        power, bends = self._for_each_draw(lambda _: mean.parts(), unused_inputs, draw_dim=0)
        return mean.tabulated(power, bends, **self.splines.tabulated(self._spline_values))

    def features(self, inputs: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The fluxes' ``E x D t x k`` derivatives in each of the coefficients, and in the weights."""
        mean_features = self._for_each_draw(self.edges.mean_module.features, inputs)
        spline_features = self.splines.features(self._by_draw(inputs), self.splines.freedom(self.weights))

        # The chain rule, with the fluxes' derivatives in the mean and in the spline.
        is_relative = self.splines.is_relative[:, None]
        response, residuals = self.evaluate(inputs)
        by_mean = (residuals * is_relative).exp().unsqueeze(-1)
        by_spline = response.fluxes.where(is_relative, self.edges.covar_module.state_factor(inputs)).unsqueeze(-1)
        of_coefficients = {name: mean_features[name].flatten(1, 2) * by_mean for name in self.coefficients}
        return of_coefficients, spline_features.flatten(1, 2) * by_spline

    def lifts(self, snapshots: int) -> Tensor | float:
        offsets = self.coefficients.get("offset")
        if offsets is None:
            return 0.0
        return offsets[..., 0].mT.repeat_interleave(snapshots // len(self), 1)

    def _evaluate_in_torch(self, inputs: Tensor) -> tuple[Response, Tensor]:
        values, gradients = self._for_each_draw(self.edges.mean_module.value_and_gradient, inputs)
        mean = values.flatten(1, 2), gradients.flatten(1, 2)
        values, gradients = self.splines(self._by_draw(inputs), self._spline_values)
        residual = values.flatten(1, 2), gradients.flatten(1, 2)
        state_factor = self.edges.covar_module.state_factor(inputs)
        return joined_response(inputs, mean, residual, self.splines.is_relative, state_factor), residual[0]

    @cached_property
    def _spline_values(self) -> Tensor:
        return self.splines.coefficients(self.weights)

    def _by_draw(self, inputs: Tensor) -> Tensor:
        """The ``E x D x t x ends`` potentials of the inputs."""
        return inputs[..., : self.edges.covar_module.ends].unflatten(1, (len(self), -1))

    def _for_each_draw(self, method: Callable[[Tensor], Any], inputs: Tensor, draw_dim: int = 1) -> Any:
        """A method of the mean under each draw's coefficients. The results have the draws in ``draw_dim``."""
        caller = _Caller(self.edges.mean_module, method)
        parameters = {}
        for key, parameter in caller.named_parameters():
            for name, value in self.coefficients.items():
                if key.endswith(f".{name}"):
                    parameters[key] = value.reshape(len(self), *parameter.shape)

        def of_one_draw(its_parameters: dict[str, Tensor], x: Tensor) -> Any:
            return torch.func.functional_call(caller, its_parameters, (x,), tie_weights=False)

        of_all_draws = torch.func.vmap(of_one_draw, in_dims=(0, 1), out_dims=draw_dim)
        return of_all_draws(parameters, inputs.unflatten(1, (len(self), -1)))


class _Caller(torch.nn.Module):
    """A module whose ``forward`` is any method of the mean, since ``functional_call`` reaches no other."""

    def __init__(self, mean: torch.nn.Module, method: Callable[[Tensor], Any]):
        super().__init__()
        self.mean = mean
        self.forward = method  # type: ignore[method-assign]
