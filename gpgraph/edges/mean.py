"""The prior mean of the flux laws."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import torch
from gpytorch.means import Mean
from gpytorch.priors import NormalPrior
from torch import Tensor
from torch.nn import Parameter

from gpgraph.edges.priors import above, log_normal, scalar
from gpgraph.graph import FlowGraph

_SMOOTHING = 1e-8  # keeps the slope at zero drop finite and positive
_UNGUESSED_STD = 2.0


@dataclass(frozen=True)
class Coefficient:
    """A parameter of the mean that is integrated out under its normal prior, not optimised.

    Attributes:
        value: One entry for each edge, or ``k`` entries that all edges share.
        centre: The prior mean.
        std: The prior standard deviation; it may depend on hyperparameters.
        max_step: How far one step may move an entry before the linearisation is no longer trusted.
        shared: Whether all edges share it.
    """

    value: Tensor
    centre: Tensor
    std: Tensor
    max_step: float
    shared: bool


class PowerLawMean(Mean):
    r""":math:`e^{g_e} z\, (z^2 + \epsilon)^{(p - 1)/2}` with :math:`z = x + o_e`, in the model's scaled units.

    The log conductance :math:`g_e` is the log of the graph's guess, plus ``level``, plus the edge's own ``deviation``,
    whose prior standard deviation is the learned ``spread``. All edges share the ``exponent`` :math:`p`: 1 for Darcy's
    and Ohm's laws, 0.54 for Hazen-Williams. The ``offset`` :math:`o_e` is the lift of an active edge, and 0 elsewhere.

    Args:
        graph: Gives the number of edges, the guesses and the active edges.
    """

    log_guess: Tensor
    active: Tensor
    unguessed: Tensor

    def __init__(self, graph: FlowGraph):
        super().__init__()
        log_guess, active = torch.tensor(graph._guess).log(), torch.tensor(graph._active)
        guessed = log_guess.isfinite()
        self.register_buffer("log_guess", (log_guess - log_guess.nanmean()).nan_to_num(0.0))
        self.register_buffer("active", active)
        self.register_buffer("unguessed", active | (~guessed & guessed.any()))

        def zeros(size: int) -> Tensor:
            return torch.zeros(size, dtype=torch.float64)

        self.level = Parameter(zeros(1), requires_grad=False)
        self.log_exponent = Parameter(zeros(1), requires_grad=False)
        self.deviation = Parameter(zeros(len(active)), requires_grad=False)
        self.offset = Parameter(zeros(len(active)), requires_grad=False)
        self.register_prior("level_prior", NormalPrior(zeros(1), scalar(3.0)), _level)
        self.register_prior("log_exponent_prior", NormalPrior(zeros(1), scalar(0.4)), _log_exponent)
        self.register_prior("offset_prior", NormalPrior(zeros(len(active)), scalar(3.0)), _offset)

        self.raw_spread = Parameter(zeros(1))
        self.register_constraint("raw_spread", above(1e-4))
        self.register_prior("spread_prior", log_normal(1.0, 1.5), _spread)

    @property
    def exponent(self) -> Tensor:
        return self.log_exponent.exp()

    @property
    def spread(self) -> Tensor:
        return self.raw_spread_constraint.transform(self.raw_spread)

    @property
    def log_conductance(self) -> Tensor:
        return self.log_guess + self.level + self.deviation

    def forward(self, x: Tensor) -> Tensor:
        """``E x n x 1`` drops, or ``E x n x 2`` end potentials, to ``E x n`` fluxes."""
        return self._value_and_slope(x)[0]

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ``E x n`` fluxes and their ``E x n x d`` derivatives in the inputs."""
        value, slope = self._value_and_slope(x)
        return value, slope.unsqueeze(-1) if x.shape[-1] == 1 else torch.stack([slope, -slope], -1)

    def _value_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z, squared = self._lifted(x)
        exponent = self.exponent
        secant = (self.log_conductance.unsqueeze(-1) + (exponent - 1) / 2 * squared.log()).exp()
        return secant * z, secant * (exponent - (exponent - 1) * _SMOOTHING / squared)

    def coefficients(self) -> dict[str, Coefficient]:
        """The parameters that the Laplace method integrates out."""
        deviation_std = torch.where(self.unguessed, _UNGUESSED_STD, self.spread)
        exponent_prior, offset_prior = self.log_exponent_prior, self.offset_prior
        found = {
            "level": Coefficient(self.level, self.level_prior.loc, self.level_prior.scale, 1.0, True),
            "log_exponent": Coefficient(self.log_exponent, exponent_prior.loc, exponent_prior.scale, 0.15, True),
            "deviation": Coefficient(self.deviation, scalar(0.0), deviation_std, 1.0, False),
        }
        if self.active.any():
            found["offset"] = Coefficient(self.offset, offset_prior.loc, offset_prior.scale, 0.5, False)
        return found

    def features(self, x: Tensor) -> dict[str, Tensor]:
        """The mean's derivative in each coefficient: ``E x n x k`` if it is shared, else ``E x n x 1``."""
        value, slope = self._value_and_slope(x)
        found = {
            "level": value,
            "log_exponent": value * self.exponent * self._lifted(x)[1].log() / 2,
            "deviation": value,
        }
        if self.active.any():
            found["offset"] = slope * self.active.unsqueeze(-1)
        return {name: feature.unsqueeze(-1) for name, feature in found.items()}

    def select(self, edge: int) -> PowerLawMean:
        """A copy that holds one edge, and takes inputs without the edge dimension."""
        single = copy.deepcopy(self)
        for name in ("log_guess", "active", "unguessed", "deviation", "offset"):
            getattr(single, name).data = getattr(self, name)[edge].clone()
        single.level.data = self.level[0].clone()
        prior = NormalPrior(self.offset_prior.loc[edge], self.offset_prior.scale[edge])
        single.register_prior("offset_prior", prior, _offset)
        return single

    def _lifted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        drop = x[..., 0] if x.shape[-1] == 1 else x[..., 0] - x[..., 1]
        z = drop + self.offset.unsqueeze(-1)
        return z, z.square() + _SMOOTHING


# GPyTorch turns a parameter's name into a local function, which cannot be pickled.
def _level(mean: PowerLawMean) -> Tensor:
    return mean.level


def _log_exponent(mean: PowerLawMean) -> Tensor:
    return mean.log_exponent


def _offset(mean: PowerLawMean) -> Tensor:
    return mean.offset


def _spread(mean: PowerLawMean) -> Tensor:
    return mean.spread
