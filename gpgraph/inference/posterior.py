"""What a method gives back. Whatever uses it need not know which method that was."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpgraph.algebra.evidence import ReadingFactor
from gpgraph.base.metrics import Z95
from gpgraph.inference.problem import Problem
from gpgraph.inputs.rows import Rows
from gpgraph.solvers.tangent import Tangent

IDENTIFIED = 0.1  # the largest standard deviation of a log conductance that counts as known
Projection = Callable[[np.ndarray], np.ndarray]  # a linear map of ``E x ...`` fluxes


class States(NamedTuple):
    """``t`` snapshots in the user's units. Each tensor has them as its last dimension.

    Attributes:
        mean: Of every site, as is ``std``.
        sources: Of the inner vertices, as is ``sources_std``.
        converged: Which snapshots obey their laws.
        contradicted: Which had readings that the model all but rules out.
        power: With the next two, the terms of the paper's bound for each edge.
        modes: Those of the network's devices, if the method has them.
        unmet: Which of those the network does not let do their job.
    """

    mean: Tensor
    std: Tensor
    sources: Tensor
    sources_std: Tensor
    converged: Tensor
    contradicted: Tensor
    power: Tensor
    noise_gain: Tensor
    norm: Tensor
    modes: Tensor
    unmet: Tensor


class Balances(NamedTuple):
    """What is known of the readings where each snapshot balances by itself.

    Attributes:
        tangent: The network, linearised about the training snapshots.
        sensitivities: The readings' ``E x n x m`` derivatives in each edge's flux.
        law_fluxes: The ``E x n`` derivatives of those fluxes in the log conductances.
        stray_std: ``m x n``: what the edges' strays from their laws do to the readings.
        sources_std: Likewise, the passing errors that the fit holds at 0.
        departure: The kernel's share of a typical flux.
        exponents: The learned ones, by kind.
    """

    tangent: Tangent
    sensitivities: Tensor
    law_fluxes: Tensor
    stray_std: Tensor
    sources_std: Tensor
    departure: float
    exponents: dict[Hashable, float]


@dataclass(frozen=True)
class Evidence:
    """The training readings under the linearised model, scaled.

    Attributes:
        factor: Of their covariance.
        residual: The readings minus their prior mean.
        predicted: The readings that the present laws give.
        noise: The sensors' ``m x n`` variances.
        band_factor: A factor on every standard deviation.
        coupling: The ``m x m`` covariance of the sensors when each edge strays in proportion to its flux.
        passing_std: ``m x n``: what all passing errors of the conditions do to the readings.
        balances: None if the snapshots are frames of one run.
    """

    factor: ReadingFactor
    residual: Tensor
    predicted: Tensor
    noise: Tensor
    band_factor: float
    coupling: Tensor
    passing_std: Tensor
    balances: Balances | None = None

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each reading's error, and its standard deviation, when its snapshot is predicted from all the others."""
        error, std = self.factor.leave_snapshots_out(self.residual)
        return error, self.band_factor * std


class Learned(NamedTuple):
    """Columns in the user's units: with a row for each edge, and for each of the ``kinds``."""

    edges: dict[str, Tensor]
    exponents: dict[str, Tensor]
    kinds: list[Hashable]


class Posterior(ABC):
    """All that is known once a problem has been fitted.

    Attributes:
        terms: The laws' further terms.
        uses_absolute_guesses: Whether those fix the scale of the conductances.
    """

    uses_absolute_guesses = False

    def __init__(self, problem: Problem, terms: tuple[str, ...] = ()):
        self.problem, self.data, self.terms = problem, problem.data, terms
        self.trained_on = self.data.conditions

    @abstractmethod
    def states(self, rows: Rows, projection: Projection | None = None) -> States:
        """The flow under the rows' conditions and given their readings, with its fluxes projected."""

    def means(self, rows: Rows) -> tuple[Tensor, Tensor] | None:
        """``States.mean`` and ``converged``, if they can be had without the rest."""
        return None

    @property
    def evidence(self) -> Evidence | None:
        """None for a method that does not give the readings a distribution."""
        return None

    def learned(self) -> Learned:
        """For a method with :attr:`evidence`."""
        raise NotImplementedError


def interval(name: str, value: Tensor, log_std: Tensor, prefix: str = "") -> dict[str, Tensor]:
    """A positive value with its 95% interval, as columns."""
    factor = torch.exp((Z95 * log_std).clamp_max(30))
    return {name: value, f"{prefix}low": value / factor, f"{prefix}high": value * factor}
