"""The mean of a network's laws, with what a fit to another network has learned for its prior."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph.data.graph import FlowGraph
from gpgraph.laws.guesses import Coefficient
from gpgraph.laws.levels import LevelEffect
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.priors import log_normal, positive
from gpgraph.laws.trends import Trend

_IN_THE_TREND = ("level", "kind_level", "shift")  # the coefficients whose place the carried trend takes
_SPREAD_LOG_STD = 0.3  # how far the edges' own spread may be from that in the other network

Array = Any  # a NumPy array or nested lists, which suit any device and any file


@dataclass(frozen=True)
class Carried:
    """A prior for the ``E`` edges of one graph. Their log conductances follow ``k`` standard normal weights.

    Attributes:
        scales: The units in which all this holds, as ``Records.scales``.
        terms: Those of the other model.
        typical_guess: The log guess that counted as 0 there; NaN if it had none.
        takes_absolute_guesses: False if it found its own to be in other units.
        mean: What each log conductance has over its guess.
        root: ``E x k``: how it follows the weights.
        is_kept: Which edges the other network has too.
        own_std: What is unknown of each besides: all of it for a kept edge, and else what adds to the spread.
        forms: By the name of each further coefficient, its prior means and standard deviations.
        state: Values of the mean's other tensors, by their keys.
        shared: What edges share, to carry it on: the ``labels``, ``mean`` and ``root`` of its weights, and their
            encodings ``columns``, ``fields`` and ``points``.
        departures: The ``mean`` and ``root`` of what edges do not share, likewise.
        kernel: Any kernel over the features, likewise.
    """

    scales: Array
    terms: list[str]
    typical_guess: float
    takes_absolute_guesses: bool
    mean: Array
    root: Array
    is_kept: Array
    own_std: Array
    forms: dict[str, tuple[Array, Array]]
    state: dict[str, Array]
    shared: dict[str, Any]
    departures: dict[str, Array]
    kernel: Kernel | None


class CarriedMean(PowerLawMean):
    """Its guesses are the ``carried`` means, and one trend with a fixed prior holds what is unknown of those."""

    is_kept: Tensor
    own_std: Tensor

    def __init__(self, graph: FlowGraph, carried: Carried):
        self.carried = carried
        super().__init__(graph)
        self.register_buffer("is_kept", torch.tensor(carried.is_kept), persistent=False)
        self.register_buffer("own_std", _tensor(carried.own_std), persistent=False)

    @property
    def is_plain(self) -> bool:
        return self.is_of_drop_alone

    @property
    def terms(self) -> tuple[str, ...]:
        own = [term for term in super().terms if term != "carried"]
        return (*own, *(term for term in ("features", "space") if term in self.carried.terms))

    def typical_guess(self, log_guess: Tensor, active: Tensor) -> Tensor:
        typical = log_guess.new_tensor(self.carried.typical_guess)
        return typical.where(typical.isfinite(), super().typical_guess(log_guess, active))

    def take_absolute_guesses(self, potential: float, flux: float) -> None:
        if self.carried.takes_absolute_guesses:
            super().take_absolute_guesses(potential, flux)

    @torch.no_grad()
    def share(self, trends: dict[str, Trend], by_level: LevelEffect | None, potential: float = 1.0) -> None:
        """The graph's own ``trends`` are in the carried one."""
        trend = Trend([_tensor(self.carried.root)])
        trend.raw_spread.requires_grad_(False).zero_()
        trend.is_on.fill_(True)
        self.by_level = by_level
        self._take_state()
        super().share({"carried": trend}, by_level, potential)

    @torch.no_grad()
    def finish_start(self) -> None:
        """Put the carried values in place of those that the snapshots suggest."""
        self._take_state()
        self.free_exponents()
        self.log_guess += _tensor(self.carried.mean)
        for value in (self.level, self.kind_level, self.shift, self.deviation):
            value.zero_()
        priors = {"log_exponent": self.log_exponent_prior, "offset": self.offset_prior}
        for name, (centre, std) in self._forms(priors).items():
            priors[name].loc.copy_(centre.where(centre.isfinite(), priors[name].loc))
            priors[name].scale.copy_(std.where(centre.isfinite(), priors[name].scale))
        for coefficient in self.coefficients().values():
            coefficient.value.copy_(coefficient.centre.expand_as(coefficient.value))
        self.register_prior(
            "spread_prior", log_normal(float(self.spread), _SPREAD_LOG_STD), partial(positive, "spread")
        )

    def usual_std(self) -> Tensor:
        return self.own_std.where(self.is_kept, super().usual_std().hypot(self.own_std))

    def coefficients(self) -> dict[str, Coefficient]:
        by_name = {name: each for name, each in super().coefficients().items() if name not in _IN_THE_TREND}
        for name, (centre, std) in self._forms(by_name.keys() - {"log_exponent", "offset"}).items():
            is_carried = centre.isfinite()
            own = by_name[name]
            by_name[name] = replace(own, centre=centre.where(is_carried, 0.0), std=std.where(is_carried, own.std))
        return by_name

    def _forms(self, names: Any) -> dict[str, tuple[Tensor, Tensor]]:
        """Those of the named ones that were carried, with NaN for a new kind or edge."""
        forms = self.carried.forms
        return {name: (_tensor(forms[name][0]), _tensor(forms[name][1])) for name in names if name in forms}

    def _take_state(self) -> None:
        tensors = self.state_dict(keep_vars=True)
        for key in self.carried.state.keys() & tensors.keys():
            tensors[key].data.copy_(_tensor(self.carried.state[key]))


def _tensor(values: Array) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)
