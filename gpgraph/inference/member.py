"""One member of a posterior: a Gaussian about one mode. Steady laws and time series answer the same questions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.exceptions import InputError, listing
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.condition_errors import LEAST_DATUM
from gpgraph.inference.outputs import Outputs, Query
from gpgraph.inference.problem import Problem
from gpgraph.inference.root import Installed, StateRoot
from gpgraph.linalg.evidence import ReadingFactor
from gpgraph.utils.metrics import Z95

IDENTIFIED = 0.1  # the largest standard deviation of a log conductance that counts as known
NoiseAt = Callable[[Tensor, Tensor, Tensor], Tensor]  # see Inference.noise_at
Projection = Callable[[np.ndarray], np.ndarray]  # a linear map of ``E x ...`` fluxes


class Storage(NamedTuple):
    """Each edge's flux at its source, then at its target, and then the rate at which each vertex stores."""

    mean: Tensor
    std: Tensor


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
        storage: None if nothing stores.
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
    storage: Storage | None = None


class Balances(NamedTuple):
    """What is known of the readings where each snapshot balances by itself.

    Attributes:
        tangent: The network, linearised about the training snapshots.
        sensitivities: The readings' ``E x n x m`` derivatives in each edge's flux.
        law_fluxes: The ``E x n`` derivatives of those fluxes in the log conductances.
        stray_std: ``m x n``: what the edges' strays from their laws do to the readings.
        sources_std: Likewise, the random errors that the fit holds at 0.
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
        random_std: ``m x n``: what all random errors of the conditions do to the readings.
        balances: None if the snapshots are frames of one run.
    """

    factor: ReadingFactor
    residual: Tensor
    predicted: Tensor
    noise: Tensor
    band_factor: float
    coupling: Tensor
    random_std: Tensor
    balances: Balances | None = None

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each reading's error, and its standard deviation, when its snapshot is predicted from all the others."""
        error, std = self.factor.leave_snapshots_out(self.residual)
        return error, self.band_factor * std


class Learned(NamedTuple):
    """Columns in the user's units: with a row for each edge, for each of the ``kinds``, and for each vertex."""

    edges: dict[str, Tensor]
    exponents: dict[str, Tensor]
    kinds: list[Hashable]
    vertices: dict[str, Tensor] | None = None


class BoundaryResponse(NamedTuple):
    """The mean state of ``States`` and ``Storage`` as one table, where it was found, and its derivatives.

    Those are ``rows x t x j`` in ``j`` of the boundary's potentials in the same snapshot, or with memory
    ``rows x t x j x t`` in those of every frame.
    """

    state: Tensor
    converged: Tensor
    derivatives: Tensor


class Member(ABC):
    """A mean, a root of the covariance in standard normal weights, and what each snapshot draws anew.

    Values are in the user's units unless they are said to be scaled.

    Attributes:
        terms: The laws' further terms.
        has_memory: Whether rows are the frames of a run, so that each depends on the others.
        uses_absolute_guesses: Whether those fix the scale of the conductances.
    """

    has_memory = False
    uses_absolute_guesses = False
    _noise_at: NoiseAt

    def __init__(self, problem: Problem, terms: tuple[str, ...] = ()):
        self.problem = problem
        self.data = problem.data
        self.terms = terms
        self.trained_on = self.data.conditions

    @abstractmethod
    def states(self, rows: Rows, projection: Projection | None = None) -> States:
        """The flow under the rows' conditions and given their readings, with its fluxes projected."""

    @abstractmethod
    def means(self, rows: Rows) -> tuple[Tensor, Tensor] | None:
        """``States.mean`` and ``converged``, if they can be had without the rest."""

    @abstractmethod
    def at_sites(self, rows: Rows, sites: Tensor, read: bool) -> tuple[Tensor, Tensor]:
        """Any sites' ``m x t`` means and variances; with their datums if they are ``read``."""

    @abstractmethod
    def outputs(self, query: Query) -> Outputs:
        """Some sites, jointly over batches of points."""

    @abstractmethod
    def root(self, scenarios: Rows, installed: Installed | None = None) -> StateRoot:
        """All sites jointly, without the scenarios' own readings, and once the installed sensors have been read."""

    @abstractmethod
    def boundary_response(self, rows: Rows, places: Tensor) -> BoundaryResponse:
        """To the potentials at these places of the boundary."""

    @abstractmethod
    def with_inflows(self, rows: Rows) -> Tensor:
        """The covariance of that state with all inflows, in the shape of its derivatives."""

    @abstractmethod
    def edge_law(self, edge: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The edge's flux at scaled inputs that do not change in time, and its standard deviation."""

    def impedance(self, edge: int, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """The edge's complex series impedance, and the ``2 x F`` standard deviations of its log modulus and phase."""
        raise InputError("An impedance needs terms in time, and this model has steady laws. Use edge_law.")

    @abstractmethod
    def unused_input(self) -> str | None:
        """A sentence on what the user gave, and this kind of fit does not take as it stands."""

    @property
    def evidence(self) -> Evidence | None:
        """None for a method that does not give the readings a distribution."""
        return None

    @torch.no_grad()
    def left_out_error(self) -> float:
        """The RMS relative misfit of the readings when their snapshot is left out; to first order."""
        assert self.evidence is not None
        return self.data.relative_size(self.evidence.left_out()[0])

    def learned(self) -> Learned:
        """For a method with :attr:`evidence`."""
        raise NotImplementedError

    @abstractmethod
    def systematic_errors(self) -> tuple[Tensor, Tensor]:
        """The scaled means and variances of each vertex's mean correction of its source, and then of its datum."""

    @abstractmethod
    def unknown_datum_variance(self, sites: Tensor) -> Tensor:
        """``m x 1``: that of gauges which training has not seen; 0 at other sites."""

    def reading_noise(self, sites: Tensor, known: Tensor, unsure: Tensor | float = 0.0) -> Tensor:
        """The ``m x n`` scaled noise variances of new readings: ``known``, or where that is NaN, as in training.

        Noise goes with a sensor's mean squared reading. To that of a new one the ``m x 1`` variance ``unsure`` adds.
        """
        data = self.data
        is_same = sites.unsqueeze(-1) == data.sensors
        stated = data.known_variance.nanmean(-1).where(is_same, torch.nan).nanmean(-1, keepdim=True)
        size = (self._sizes(sites).square() + unsure * ~is_same.any(-1, keepdim=True)).sqrt()
        return self._noise_at(sites, size, torch.where(known.isnan(), stated, known)).detach()

    @torch.no_grad()
    def planned_noise(self, sites: Tensor, known: Tensor, unsure: Tensor | float = 0.0) -> Tensor:
        """:meth:`reading_noise` for sensors that are yet to be installed.

        The readings say nothing of a kind that the model lacks, or whose noise was always stated. Such a sensor is
        taken to be as good, beside its RMS reading, as the model's typical one.
        """
        data = self.data
        noise = self.reading_noise(sites, known, unsure)
        is_gauge, are_gauges = (each.unsqueeze(-1) < data.network.vertex_count for each in (sites, data.sensors))
        is_learned = data.known_variance.isnan() & data.seen
        is_told = torch.where(is_gauge, (is_learned & are_gauges).any(), (is_learned & ~are_gauges).any())
        is_told = is_told | torch.isin(sites, data.sensors).unsqueeze(-1) | ~known.isnan()
        typical = (self.training_noise() / data.stack(data.sensor_scale).square()).median()
        is_told |= typical > 1  # there are no data yet
        return noise.where(is_told, typical * (self._sizes(sites).square() + unsure))

    def planned_datum_variance(self, sites: Tensor, noise: Tensor) -> Tensor:
        """That of gauges which are yet to be installed, for ``... x m`` noise variances, as a refit will take it."""
        is_new = torch.isin(sites, self.data.network.inner) & ~torch.isin(sites, self.data.sensors)
        return self.unknown_datum_variance(sites)[:, 0].detach().maximum(LEAST_DATUM**2 * noise).where(is_new, 0.0)

    def training_noise(self) -> Tensor:
        """That of each training reading, at the present hyperparameters."""
        data = self.data
        return data.stack(self._noise_at(data.sensors, data.sensor_scale, data.known_variance) * data.conditions.shares)

    def noise_of(self, rows: Rows) -> Tensor:
        """:meth:`reading_noise` for the rows' readings."""
        return self.reading_noise(rows.sites, rows.Yvar.mT / self.data.units.of(self.data.network, rows.sites).square())

    @abstractmethod
    def _sizes(self, sites: Tensor) -> Tensor:
        """Their ``m x 1`` scaled RMS values in training."""


def refusal(member: Member, what: str, advice: str = "Fit with terms=[].") -> InputError:
    """For all that a time series is not offered."""
    return InputError(f"{what} needs steady laws, and the model has the terms {listing(member.terms)}. {advice}")


def interval(name: str, value: Tensor, log_std: Tensor, prefix: str = "") -> dict[str, Tensor]:
    """A positive value with its 95% interval, as columns."""
    factor = torch.exp((Z95 * log_std).clamp_max(30))
    return {name: value, f"{prefix}low": value / factor, f"{prefix}high": value * factor}
