"""One member of a posterior: a Gaussian about one mode. Steady laws and time series answer the same questions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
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
_MOST_LOG_FACTOR = 30  # of an interval's end over its centre, which must stay finite

NoiseAt = Callable[..., Tensor]  # see Inference.noise_at
Projection = Callable[[np.ndarray], np.ndarray]  # a linear map of ``E x ...`` fluxes


class Storage(NamedTuple):
    """What a network with storage adds to its state.

    The rows are each edge's flux at its source, then at its target, and then the rate at which each vertex stores.
    """

    mean: Tensor
    std: Tensor


class States(NamedTuple):
    """``t`` snapshots in the user's units. Each tensor has them as its last dimension.

    Attributes:
        mean: The posterior mean of every site.
        std: The posterior standard deviation of every site.
        sources: The posterior mean of each inner vertex's source.
        sources_std: The posterior standard deviation of each such source.
        converged: Which snapshots obey their laws.
        contradicted: Which snapshots had readings that the model all but rules out.
        power: For the paper's error bound: each edge's power function, or conditional standard deviation.
        noise_gain: For that bound: how much of the noise reaches each edge's flux.
        norm: For that bound: the RKHS norm of each edge's fitted law.
        modes: Whether each of the network's devices is open, active or shut, if the method has them.
        unmet: Which devices the network does not let do their job.
        storage: None if nothing stores.
        log_likelihood: The log density of each snapshot's readings, up to a constant, if each is taken by itself.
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
    log_likelihood: Tensor | None = None


class Balances(NamedTuple):
    """What is known of the readings where each snapshot balances by itself.

    Attributes:
        tangent: The network, linearised about the training snapshots.
        sensitivities: The readings' ``E x n x m`` derivatives in each edge's flux.
        law_fluxes: The ``E x n`` derivatives of those fluxes in the log conductances.
        nugget_std: ``m x n``: the standard deviation that the edges' nugget adds to the readings.
        sources_std: ``m x n``: the standard deviation that the random errors add which the fit holds at 0.
        departure: The kernel's share of a typical flux.
        exponents: The learned exponents, by kind of edge.
    """

    tangent: Tangent
    sensitivities: Tensor
    law_fluxes: Tensor
    nugget_std: Tensor
    sources_std: Tensor
    departure: float
    exponents: dict[Hashable, float]


@dataclass(frozen=True)
class Evidence:
    """The training readings under the linearised model, scaled.

    Attributes:
        factor: Their covariance, factorised.
        residual: The readings minus their prior mean.
        predicted: The readings that the present laws give.
        noise: The sensors' ``m x n`` noise variances.
        band_factor: A factor on every standard deviation.
        coupling: The ``m x m`` covariance of the sensors under a nugget in proportion to each edge's flux.
        random_std: ``m x n``: the standard deviation that all random errors of the conditions add to the readings.
        balances: None if the snapshots are frames of one run.
        persistence: The correlation in successive rows of the part of the noise that persists; 0 if none does.
    """

    factor: ReadingFactor
    residual: Tensor
    predicted: Tensor
    noise: Tensor
    band_factor: float
    coupling: Tensor
    random_std: Tensor
    balances: Balances | None = None
    persistence: float = 0.0

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each reading's error, and its standard deviation, when its snapshot is predicted from all the others."""
        error, std = self.factor.leave_snapshots_out(self.residual)
        return error, self.band_factor * std


class Learned(NamedTuple):
    """The fitted parameters with their intervals, as the columns of tables in the user's units.

    Attributes:
        edges: Columns with a row for each edge.
        exponents: Columns with a row for each of the ``kinds``.
        kinds: The kinds of edge.
        vertices: Columns with a row for each vertex; None if vertices have no parameters.
        features: ``Diagnosis.features``, if the laws have that term.
        parameters: ``Diagnosis.parameters``, if the user's own laws have any.
    """

    edges: dict[str, Tensor]
    exponents: dict[str, Tensor]
    kinds: list[Hashable]
    vertices: dict[str, Tensor] | None = None
    features: pd.DataFrame | None = None
    parameters: pd.DataFrame | None = None


class Findings(NamedTuple):
    """What a member takes to be far off, by name.

    Attributes:
        edges: Each one's conductance over its guess.
        gauges: Each one's datum, in the user's units.
        kinds: The conductance of each one's edges over their guesses.
    """

    edges: dict[Hashable, float]
    gauges: dict[Hashable, float]
    kinds: dict[Hashable, float]


class BoundaryResponse(NamedTuple):
    """The mean state in ``t`` snapshots, and how it responds to ``j`` of the boundary's potentials.

    Attributes:
        state: ``rows x t``: the means of ``States`` and of any ``Storage``, as one table.
        converged: Where the flow was found.
        derivatives: ``rows x t x j``, in the potentials of the same snapshot; or with memory ``rows x t x j x t``, in
            those of every frame.
    """

    state: Tensor
    converged: Tensor
    derivatives: Tensor


class Member(ABC):
    """A mean, a root of the covariance in standard normal weights, and what each snapshot draws anew.

    Values are in the user's units unless they are said to be scaled.

    Attributes:
        problem: What was fitted.
        data: Its training data, scaled.
        trained_on: The conditions that training was given.
        terms: The laws' further terms.
        magnitudes: See :meth:`Inference.magnitudes`.
        has_memory: Whether rows are the frames of a run, so that each depends on the others.
        uses_absolute_guesses: Whether the graph's guesses fix the scale of the conductances.
    """

    has_memory = False
    uses_absolute_guesses = False
    magnitudes: Tensor | None = None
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
        """The mean state, and its derivatives in the potentials at these places of the boundary."""

    @abstractmethod
    def with_inflows(self, rows: Rows) -> Tensor:
        """The covariance of :meth:`boundary_response`'s state with all inflows, in the shape of its derivatives."""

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
        """The training readings' distribution; None for a method that gives them none."""
        return None

    @torch.no_grad()
    def left_out_error(self) -> float:
        """The RMS relative misfit of the readings when their snapshot is left out; to first order."""
        assert self.evidence is not None
        return self.data.relative_size(self.evidence.left_out()[0])

    def learned(self) -> Learned:
        """The fitted parameters. Only a method with :attr:`evidence` has them."""
        raise NotImplementedError

    def findings(self) -> Findings:
        """Its hypothesis."""
        return Findings({}, {}, {})

    @abstractmethod
    def systematic_errors(self) -> tuple[Tensor, Tensor]:
        """The scaled means and variances of each vertex's mean correction of its source, and then of its datum."""

    @abstractmethod
    def unknown_datum_variance(self, sites: Tensor) -> Tensor:
        """``m x 1``: the scaled prior variance of the datum of each gauge that training has not seen; 0 elsewhere."""

    def reading_noise(
        self, sites: Tensor, known: Tensor, unsure: Tensor | float = 0.0, readings: Tensor | None = None
    ) -> Tensor:
        """The ``m x n`` scaled noise variances of new readings: ``known``, or where that is NaN, as in training.

        Noise goes with a sensor's mean squared reading. For a sensor that training has not seen, that is the square of
        its predicted size plus ``unsure``, the ``m x 1`` variance of that prediction.
        """
        data = self.data
        is_same = sites.unsqueeze(-1) == data.sensors
        is_new = ~is_same.any(-1, keepdim=True)
        size = (self._sizes(sites).square() + unsure * is_new).sqrt()

        stated_by_sensor = data.known_variance.nanmean(-1)
        stated_in_training = stated_by_sensor.where(is_same, torch.nan).nanmean(-1, keepdim=True)
        stated = torch.where(known.isnan(), stated_in_training, known)
        return self._noise_at(sites, size, stated, readings).detach() + self._persistent_variance(sites, size)

    @torch.no_grad()
    def planned_noise(self, sites: Tensor, known: Tensor, unsure: Tensor | float = 0.0) -> Tensor:
        """:meth:`reading_noise` for sensors that are yet to be installed.

        The readings say nothing of a kind that the model lacks, or whose noise was always stated. Such a sensor is
        taken to be as good, beside its RMS reading, as the model's typical one.
        """
        data = self.data
        noise = self.reading_noise(sites, known, unsure)

        is_gauge = sites.unsqueeze(-1) < data.network.vertex_count
        is_training_gauge = data.sensors.unsqueeze(-1) < data.network.vertex_count
        is_learned = data.known_variance.isnan() & data.seen
        has_gauge_noise = (is_learned & is_training_gauge).any()
        has_meter_noise = (is_learned & ~is_training_gauge).any()
        is_kind_learned = torch.where(is_gauge, has_gauge_noise, has_meter_noise)
        is_installed = torch.isin(sites, data.sensors).unsqueeze(-1)
        is_informed = is_kind_learned | is_installed | ~known.isnan()

        relative_noise = self.training_noise() / data.stack(data.sensor_scale).square()
        typical = relative_noise.median()
        is_informed |= typical > 1  # there are no data yet
        mean_square = self._sizes(sites).square() + unsure
        return noise.where(is_informed, typical * mean_square)

    def planned_datum_variance(self, sites: Tensor, noise: Tensor) -> Tensor:
        """The datum variance that a refit will give gauges yet to be installed, for ``... x m`` noise variances."""
        is_new = torch.isin(sites, self.data.network.inner) & ~torch.isin(sites, self.data.sensors)
        learned = self.unknown_datum_variance(sites)[:, 0].detach()
        floor = LEAST_DATUM**2 * noise
        return learned.maximum(floor).where(is_new, 0.0)

    def training_noise(self) -> Tensor:
        """The scaled noise variance of each training reading, at the present hyperparameters."""
        data = self.data
        noise = self._noise_at(data.sensors, data.sensor_scale, data.known_variance, self.magnitudes)
        return data.stack(noise * data.conditions.shares)

    def noise_of(self, rows: Rows) -> Tensor:
        """:meth:`reading_noise` for the rows' readings."""
        units = self.data.units.of(self.data.network, rows.sites)
        return self.reading_noise(rows.sites, rows.Yvar.mT / units.square(), readings=rows.Y.mT / units)

    def expected_readings(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Like ``rows.Y``: the means and variances of the sensors' readings, noise included, given those it has."""
        mean, variance = self.at_sites(rows, rows.sites, read=True)
        noise = self.noise_of(rows) * self.data.units.of(self.data.network, rows.sites).square()
        return mean.mT, (variance + noise).mT

    def _persistent_variance(self, sites: Tensor, sizes: Tensor) -> Tensor | float:
        """The part of new readings' noise that training has taken as persisting from row to row."""
        return 0.0

    @abstractmethod
    def _sizes(self, sites: Tensor) -> Tensor:
        """The sites' ``m x 1`` scaled RMS values in training."""


def refusal(member: Member, what: str, advice: str = "Fit with terms=[].") -> InputError:
    """The error for asking a time series for ``what`` only steady laws offer."""
    return InputError(f"{what} needs steady laws, and the model has the terms {listing(member.terms)}. {advice}")


def interval(name: str, value: Tensor, log_std: Tensor, prefix: str = "") -> dict[str, Tensor]:
    """A positive value with its log-normal 95% interval, as columns."""
    factor = torch.exp((Z95 * log_std).clamp_max(_MOST_LOG_FACTOR))
    return {name: value, f"{prefix}low": value / factor, f"{prefix}high": value * factor}


def with_factors(labels: pd.DataFrame, log_factor: Tensor, log_std: Tensor) -> pd.DataFrame:
    """``Diagnosis.features``, from its first two columns."""
    factors = interval("factor", log_factor.exp(), log_std)
    return labels.assign(**{name: values.numpy(force=True) for name, values in factors.items()})
