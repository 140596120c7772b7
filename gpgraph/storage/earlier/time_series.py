"""Time series as formats 1 to 4 had them."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from math import isnan

import torch
from torch import Tensor

from gpgraph.data.graph import layout_of
from gpgraph.data.records import Records
from gpgraph.data.rows import Rows
from gpgraph.data.runs import UNKNOWN
from gpgraph.dynamics.cell_laws import CellLaws, Drops
from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.forcing_statistics import ForcingStatistics
from gpgraph.dynamics.forcings import Forcings
from gpgraph.dynamics.impedance import Impedance
from gpgraph.dynamics.inference import DynamicInference
from gpgraph.dynamics.member import DynamicMember
from gpgraph.dynamics.predictive import Predictive
from gpgraph.dynamics.stepping import Stepping
from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.dynamics.weights import Block, Weights
from gpgraph.exceptions import DataWarning, InputError
from gpgraph.inference.problem import Problem
from gpgraph.laws.priors import UNGUESSED_STD
from gpgraph.storage.earlier.closed_runs import ClosedForcing, ClosedWaves, Format2Forcing


class _ClosedRecords(Records):
    """Records whose runs all count as cycles."""

    @property
    def is_open(self) -> bool:
        return False

    def with_terms(self, terms: Collection[str]) -> Records:
        """A new fit begins with this, and has the present form."""
        return Records(**self.tensors()).with_terms(terms)


class _Format3Impedance(Impedance):
    """Every edge has a quadratic loss, all drains share a level, and a minor loss does not go with the resistance."""

    def __init__(self, problem: Problem, statistics: ForcingStatistics):
        super().__init__(problem, statistics)
        units = problem.data.units
        self.minor_loss = torch.tensor(layout_of(problem.graph).laws.minor_loss) * units.flux**2 / units.potential
        self.fixed = replace(self.fixed, throat=torch.zeros_like(self.minor_loss))
        self.log_unit = None

    def _lossy_edges(self, power: Tensor, log_inertia: Tensor) -> Tensor:
        return torch.ones_like(self.is_lumped)

    def _relative_drains(self) -> Tensor:
        return self.is_lumped


class _Format2Impedance(_Format3Impedance):
    """The edges are of one kind, there are no systematic errors, and fewer prior scales are learned."""

    def _logarithm_blocks(self, name: str, log: Tensor, stated_std: Tensor, kind: Tensor, is_on: bool) -> list[Block]:
        level, of_kinds, individual = super()._logarithm_blocks(name, log, stated_std, kind, is_on)
        is_unguessed = log.isnan() & log.isfinite().any()
        std = individual.std.masked_fill(is_unguessed, UNGUESSED_STD)
        prior_scale = individual.prior_scale.masked_fill(is_unguessed, 0)
        return [level, of_kinds._replace(is_on=False), individual._replace(std=std, prior_scale=prior_scale)]

    def _trend_blocks(self, logs: dict[str, Tensor], individual: list[Block]) -> list[Block]:
        return [block._replace(is_on=False) for block in super()._trend_blocks(logs, individual)]

    def _error_blocks(self, problem: Problem) -> list[Block]:
        return [block._replace(is_on=False) for block in super()._error_blocks(problem)]


class _Format3Laws(CellLaws):
    """The minor loss is a quadratic drop of a fixed size."""

    def __init__(self, trajectory: Trajectory, frames: Tensor | None, cells: int):
        super().__init__(trajectory, frames, cells)
        self._minor_loss = self._per_cell(trajectory.impedance.minor_loss[:, None, None]) / cells

    def __call__(self, fluxes: Tensor) -> Drops:
        drops, slopes = super().__call__(fluxes)
        secants = self._minor_loss * fluxes.abs()
        return Drops(drops + secants * fluxes, slopes + 2 * secants)


class _Format3Stepping(Stepping):
    laws_class = _Format3Laws


class Format4Series(DynamicInference):
    """Its bands are the tangent's, and a cycle's have a margin."""

    has_refits = False
    _format = 4

    def __init__(self, problem: Problem):
        super().__init__(problem)
        self.margin = 1.0 if problem.records.is_open else 1.5
        self.register_buffer("fitted_format", torch.tensor(self._format))


class Format3Series(Format4Series):
    """A run without a period is closed into a cycle, and its context has the elapsed fraction in place of a phase."""

    impedance_class = _Format3Impedance
    _closed_forcing = ClosedForcing
    _format = 3

    def __init__(self, problem: Problem):
        super().__init__(replace(problem, records=_ClosedRecords(**problem.records.tensors())))

    @property
    def _reads_ahead(self) -> bool:
        """Whether a frame's context depends on how long its run goes on."""
        return self.has_context and bool(self.problem.records.period.isnan())

    def training_forcing(self, run: Rows) -> Forcing:
        return self._forcing(run, is_exact=False)

    def new_forcing(self, run: Rows, is_exact: bool) -> Forcing:
        if run.start != UNKNOWN and self._reads_ahead:
            raise InputError("An earlier release fitted this model with a context, which takes no start. Fit it again.")
        if run.start != UNKNOWN:  # no earlier release could be told how a run starts
            return super().new_forcing(run, is_exact)
        if isnan(run.period) and self._reads_ahead:
            warnings.warn(
                "An earlier release fitted this model with a context that learned its training run by heart, so its "
                "forecasts depend on how many rows are asked for. Fit it again.",
                DataWarning,
                stacklevel=2,
            )
        return self._forcing(run, is_exact)

    def phases(self, forcing: Forcing) -> Tensor:
        if forcing.timeline.is_periodic or not self.problem.records.period.isnan():
            return super().phases(forcing)
        elapsed = (forcing.times - forcing.times.min()) / forcing.timeline.cycle
        return torch.stack([elapsed, torch.zeros_like(elapsed)], -1)

    def solver(self, forcing: Forcing, is_linear: bool) -> type[Trajectory]:
        if not is_linear:
            return _Format3Stepping
        return ClosedWaves if isinstance(forcing, ClosedForcing) else super().solver(forcing, is_linear)

    def _forcing(self, run: Rows, is_exact: bool) -> Forcing:
        forcing_class = self._closed_forcing if isnan(run.period) else Forcing
        return forcing_class(self.data, run, is_exact)


class _Format2Member(DynamicMember):
    """It takes new conditions as exact, whatever error is stated."""

    def predictive(self, rows: Rows, is_exact: bool = False) -> Predictive:
        if rows.X.isnan().any():
            raise InputError("A time series that an earlier release fitted needs every condition. Fit it again.")
        return super().predictive(replace(rows, X_std=rows.X_std + torch.nan), is_exact=True)


class Format2Series(Format3Series):
    """It takes its conditions as exact, and does not learn how far its start is from the usual."""

    impedance_class = _Format2Impedance
    _closed_forcing = Format2Forcing
    _format = 2

    def training_forcing(self, run: Rows) -> Forcing:
        return self._forcing(run, is_exact=True)

    def weights_of(self, forcings: Forcings, is_trained: Sequence[bool]) -> Weights:
        return super().weights_of(forcings, [False] * len(is_trained))

    def _member(self) -> DynamicMember:
        return _Format2Member(self)
