"""All that a model is built from, as tensors that its state dict can hold."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from itertools import compress

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data import arguments
from gpgraph.data.graph import FlowGraph
from gpgraph.data.known_laws import KnownLaws
from gpgraph.data.rows import Rows
from gpgraph.data.runs import PERIOD_COLUMN, START_COLUMN
from gpgraph.data.scaled import TrainingData, Units, choose_units
from gpgraph.exceptions import InputError
from gpgraph.flow.network import Network

TIME_TERMS = ("inertia", "context", "storage")  # those that only a time series has
_FLAGS = (*TIME_TERMS, "shape", "rectifying", "features", "space")  # the terms, in the order of ``dynamic_terms``
NO_INFORMATION = 1e100  # as a noise variance, which mutes its reading
_EXACTLY = 1e-5  # how near the mean and variance of standardised readings are to 0 and 1; allows for float32
_LEAST_COVARIATE = 0.02  # of a positive covariate's mean: below this its logarithm gives way to a straight line


@dataclass(frozen=True)
class Records:
    """The training data in the user's units, and the choices that decide the model's structure.

    Attributes:
        train_X: ``n x d`` conditions, NaN where one is missing.
        train_X_std: Their stated standard deviations, or NaN.
        sensor_sites: The ``m`` sites that were read.
        train_Y: ``n x m`` readings.
        train_Yvar: Their known noise variances, or NaN.
        set_aside: ``n x m``: the readings that were found grossly wrong.
        edge_states: ``n x E x (1 + k)`` speeds and covariates, NaN where an edge has none; or ``n x 0 x 1``.
        times: ``n`` times, or none.
        period: The duration of one cycle; NaN if there is none.
        dynamic_terms: A flag for each term that a time series may have. See :attr:`terms`.
        scales: The fields of :class:`Units`; NaN for no origin.
        settings: The regulators' ``n x S`` settings, as in :class:`Rows`; or None.
        groups: Each row's group, if a long log is summarised by ``g`` of them; or None.
        representatives: The ``g`` rows that stand for those groups, and alone are fitted; or None to fit all.
        shifts: ``g x (d + m)``: what takes the representatives' conditions and readings to their groups' means.
        shares: The ``g`` variances of those means' errors, over that of one row's.
        is_positive: Which covariates count by their logarithm. None without covariates.
        runs: ``n x 4``: each row's run and how that is logged, as in :class:`Rows`. None without times.
        factors: ``n x E`` factors on the learned laws; or None.
    """

    train_X: Tensor
    train_X_std: Tensor
    sensor_sites: Tensor
    train_Y: Tensor
    train_Yvar: Tensor
    set_aside: Tensor
    edge_states: Tensor
    times: Tensor
    period: Tensor
    dynamic_terms: Tensor
    scales: Tensor
    settings: Tensor | None = None
    groups: Tensor | None = None
    representatives: Tensor | None = None
    shifts: Tensor | None = None
    shares: Tensor | None = None
    is_positive: Tensor | None = None
    runs: Tensor | None = None
    factors: Tensor | None = None

    @classmethod
    def checked(cls, graph: FlowGraph, X: Tensor, sites: Tensor, Y: Tensor, Yvar: Tensor | None) -> Records:
        """Steady snapshots with every edge in its normal state, and with the scales still to be chosen."""
        X = arguments.check_conditions(graph, X, "train_X", may_have_gaps=True)
        if X.dim() > 2:
            raise InputError("train_X must have no batch dimensions here.")
        Y = arguments.check_readings(Y, (len(X), len(sites)), "train_Y")
        Yvar = arguments.check_variances(Yvar, Y, "train_Yvar")
        if Y.isnan().all():
            raise InputError("There are no readings: give at least one flux, inflow or inner potential to learn from.")
        arguments.check_has_reference_potential(graph, X, sites, Y)

        return cls(
            train_X=X.detach().clone(),
            train_X_std=X.detach() + torch.nan,
            sensor_sites=sites,
            train_Y=Y.detach().clone(),
            train_Yvar=Yvar.detach().clone(),
            set_aside=torch.zeros_like(Y, dtype=torch.bool),
            edge_states=X.new_zeros(len(X), 0, 1),
            times=X.new_zeros(0),
            period=X.new_tensor(torch.nan),
            dynamic_terms=torch.zeros(len(_FLAGS), dtype=torch.bool),
            scales=X.new_tensor([torch.nan, torch.nan, torch.nan, 0.0]),
        )

    def tensors(self) -> dict[str, Tensor]:
        """The fields that are not None, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def trusted_Y(self) -> Tensor:
        """The ``n x m`` readings, with NaN for those that were set aside."""
        return self.train_Y.masked_fill(self.set_aside, torch.nan)

    @property
    def wholly_set_aside(self) -> Tensor:
        """Which of the ``m`` sensors had all their readings set aside."""
        return self.set_aside.any(0) & self.trusted_Y.isnan().all(0)

    @property
    def is_standardised(self) -> bool:
        """Whether each column of the readings has mean 0 and, by either convention, variance 1."""
        counts = self.train_Y.isfinite().sum(0)
        squares = self.train_Y.square().nansum(0)
        is_unit = (squares / counts - 1).abs() < _EXACTLY
        is_unit |= (squares / (counts - 1) - 1).abs() < _EXACTLY
        is_centred = self.train_Y.nanmean(0).abs() < _EXACTLY
        is_varied = len(self.train_Y.nan_to_num(0.0).abs().unique()) > 2  # unlike a test signal of 1 and -1
        return is_varied and bool((is_unit & is_centred).all())

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the terms that ``dynamic_terms`` flags."""
        return tuple(compress(_FLAGS, self.dynamic_terms.tolist()))

    def with_terms(self, terms: Collection[str]) -> Records:
        """These records as a time series with the named terms; with none, as steady snapshots."""
        return replace(self, dynamic_terms=torch.tensor([term in terms for term in _FLAGS]))

    @property
    def is_open(self) -> bool:
        """Whether any run does not repeat, and is followed forwards from its start."""
        return self.runs is not None and bool(self.runs[:, PERIOD_COLUMN].isnan().any())

    @property
    def asks_for_memory(self) -> str | None:
        """What has been stated that only a time series can use, in the words of :class:`Snapshots`; or None."""
        if self.runs is not None and self.runs[:, START_COLUMN].any():
            return "start"
        return "mean_flows" if self.frames().has_mean_flows else None

    def frames(self) -> Rows:
        """:meth:`rows` with their times."""
        return replace(self.rows(), times=self.times, period=float(self.period), runs=self.runs)

    def unread(self, network: Network) -> Records:
        """Records for the prior: each row has one reading, which says nothing and keeps it among the snapshots."""
        nothing = self.train_X.new_zeros(len(self.train_X), 1)
        muted = replace(
            self,
            sensor_sites=network.boundary[:1],
            train_Y=nothing,
            train_Yvar=nothing + NO_INFORMATION,
            set_aside=nothing.bool(),
        )
        return muted.with_representatives(self.representatives)

    @property
    def is_unread(self) -> bool:
        """Whether no reading says anything, as after :meth:`unread`."""
        return bool((self.train_Yvar > NO_INFORMATION / 2).all())

    def with_representatives(self, rows: Tensor | None) -> Records:
        """These records with only the readings of these rows in use, each for itself; with None, of all rows."""
        if rows is None:
            return replace(self, groups=None, representatives=None, shifts=None, shares=None)
        shifts = self.train_Y.new_zeros(len(rows), self.train_X.shape[1] + self.train_Y.shape[1])
        shares = self.train_Y.new_ones(len(rows))
        return replace(self, groups=None, representatives=rows, shifts=shifts, shares=shares)

    @property
    def edge_input(self) -> str:
        """What the edge GPs take: the drop, or both end potentials."""
        return "drop" if self.scales[2].isnan() else "potentials"

    @property
    def units(self) -> Units:
        potential, flux, origin, has_levels = self.scales.tolist()
        return Units(potential, flux, None if self.scales[2].isnan() else origin, bool(has_levels))

    def with_levels(self) -> Records:
        """These records for laws that may depend on their level."""
        return replace(self, scales=torch.cat([self.scales[:3], self.scales.new_ones(1)]))

    def with_states_and_times(self, rows: Rows) -> Records:
        """These records with what only named snapshots can say: the conditions' errors, the states and the timing."""
        covariates = rows.states[..., 1:].flatten(0, 1)
        is_positive = ~(covariates < 0).any(0) & (covariates > 0).any(0) if covariates.numel() else None
        return replace(
            self,
            train_X_std=rows.X_std,
            edge_states=rows.states,
            times=self.times if rows.times is None else rows.times,
            period=self.period.new_tensor(rows.period),
            settings=rows.settings,
            factors=rows.factors,
            is_positive=is_positive,
            runs=rows.runs,
        )

    def with_scales(self, network: Network, edge_input: str, laws: KnownLaws) -> Records:
        """These records with the units that :func:`choose_units` finds for them."""
        units = choose_units(network, self.train_X, self.sensor_sites, self.trusted_Y, edge_input, laws)
        origin = torch.nan if units.origin is None else units.origin
        has_levels = bool(self.scales[3]) or laws.has_potential_exponents
        return replace(self, scales=self.train_X.new_tensor([units.potential, units.flux, origin, has_levels]))

    def rows(self) -> Rows:
        """All rows, with standardised covariates, and without their times or the readings that were set aside."""
        states = self.standardised(self.edge_states)
        given = Rows(self.train_X, self.train_X_std, states, self.sensor_sites, self.trusted_Y, self.train_Yvar)
        return replace(given, settings=self.settings, factors=self.factors)

    def training_data(self, network: Network) -> TrainingData:
        """The rows that are fitted, scaled."""
        is_whole = self.representatives is None or self.shifts is None or self.shares is None
        summary = None if is_whole else (self.representatives, self.shifts, self.shares)
        return TrainingData(network, self.rows(), self.units, summary)

    @property
    def usual_covariates(self) -> Tensor | None:
        """``E x k``: the mean of each edge's standardised covariates; 0 for an edge that has none."""
        if self.is_positive is None:
            return None
        return self._standardised(self.edge_states[..., 1:]).nanmean(0).nan_to_num(0.0)

    def standardised(self, states: Tensor) -> Tensor:
        """``n x E x (1 + k)`` states, with the covariates standardised by their mean and deviation in training.

        Where a covariate is not given, its edge has its usual one.
        """
        usual = self.usual_covariates if states.shape[-1] > 1 else None
        if usual is None:
            return states
        given = self._standardised(states[..., 1:])
        return torch.cat([states[..., :1], given.where(given.isfinite(), usual)], -1)

    def _standardised(self, given: Tensor) -> Tensor:
        """The z-scores of ``... x k`` covariates; of their logarithms, for those that are positive."""
        assert self.is_positive is not None
        trained = self.edge_states[..., 1:].flatten(0, 1)

        # A power of an opening is a straight line in its logarithm. asinh is a logarithm that takes 0.
        least = _LEAST_COVARIATE * trained.nanmean(0)
        trained = (trained / least).asinh().where(self.is_positive, trained)
        given = (given / least).asinh().where(self.is_positive, given)

        centre = trained.nanmean(0)
        std = (trained - centre).square().nanmean(0).sqrt()
        varies = std > 1e-12 * centre.abs()
        return (given - centre) / std.where(varies, 1.0)

    def with_rows(self, X: Tensor, sites: Tensor, Y: Tensor, Yvar: Tensor, speeds: Tensor) -> Records:
        """These records and more steady snapshots, with the edges at their normal ``speeds``."""
        new_sites = sites[~torch.isin(sites, self.sensor_sites)].unique()
        all_sites = torch.cat([self.sensor_sites, new_sites])
        columns = (sites.unsqueeze(-1) == all_sites).long().argmax(-1)

        def stacked(old: Tensor, new: Tensor, fill: float) -> Tensor:
            table = old.new_full((len(old) + len(X), len(all_sites)), fill)
            table[: len(old), : old.shape[1]] = old
            table[len(old) :, columns] = new
            return table

        normal_states = X.new_full((len(X), *self.edge_states.shape[1:]), torch.nan)
        normal_states[..., 0] = speeds[: normal_states.shape[1]]
        return replace(
            self,
            train_X=torch.cat([self.train_X, X]),
            train_X_std=torch.cat([self.train_X_std, X + torch.nan]),
            sensor_sites=all_sites,
            train_Y=stacked(self.train_Y, Y, torch.nan),
            train_Yvar=stacked(self.train_Yvar, Yvar, torch.nan),
            set_aside=stacked(self.set_aside, torch.zeros_like(Y, dtype=torch.bool), False),
            edge_states=torch.cat([self.edge_states, normal_states]),
            times=self.times[:0],
            runs=None,
            settings=None if self.settings is None else pad(self.settings, (0, 0, 0, len(X)), value=torch.nan),
            factors=None if self.factors is None else pad(self.factors, (0, 0, 0, len(X)), value=1.0),
        )

    def with_data(self, graph: FlowGraph, X: Tensor, Y: Tensor) -> Records:
        """Other rows of the same sensors. If they are as many, each keeps its row's stated errors, states and time."""
        usual_Yvar = self.train_Yvar.nanmean(0).expand(len(X), -1)
        new = Records.checked(graph, X, self.sensor_sites, Y, usual_Yvar)
        if len(X) != len(self.train_X):
            if self.edge_states.numel() or len(self.times) or self.settings is not None or self.factors is not None:
                raise InputError("The model's snapshots have edge states or times, so fit new Snapshots instead.")
            return replace(new, scales=self.scales)

        X_std = self.train_X_std if new.train_X.shape == self.train_X.shape else new.train_X_std
        return replace(self, train_X=new.train_X, train_X_std=X_std, train_Y=new.train_Y, set_aside=new.set_aside)

    def has_conditions(self, X: Tensor) -> bool:
        """Whether ``X`` holds exactly the training conditions, gaps and all."""
        return X.shape == self.train_X.shape and torch.allclose(X, self.train_X, rtol=0, atol=0, equal_nan=True)

    def has_shape_of(self, other: Records) -> bool:
        """Whether both have the same tensors, in the same shapes."""
        shapes = {name: value.shape for name, value in self.tensors().items()}
        other_shapes = {name: value.shape for name, value in other.tensors().items()}
        return shapes == other_shapes

    def equals(self, other: Records) -> bool:
        """Whether both hold exactly the same values, gaps and all."""
        return self.has_shape_of(other) and all(
            torch.allclose(value.double(), getattr(other, name).double(), rtol=0, atol=0, equal_nan=True)
            for name, value in self.tensors().items()
        )
