"""Boundary conditions and readings, by name."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gpgraph.data import arrays, tables
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.runs import (
    Period,
    Start,
    check_no_step_is_skipped,
    checked_mean_flows,
    checked_runs,
    checked_times,
    epoch_of,
    selected,
)
from gpgraph.data.sites import READ_TABLES
from gpgraph.exceptions import InputError, listing
from gpgraph.utils.pickling import Migrated

Noise: TypeAlias = float | Mapping[Hashable, float] | pd.Series | pd.DataFrame | None


class Snapshots(Migrated):
    """States of a network: what was imposed on it, and what the sensors read.

    Every table has a row per snapshot and a column per vertex or edge, matched by name. A missing column or NaN
    means not measured. Any consistent units will do.

    Args:
        graph: The network.
        potentials: Every boundary vertex, and any inner vertices that were measured. NaN on the boundary is inferred.
            A drain, or any vertex with a ``fixed_potential``, may be left out.
        fluxes: Measured fluxes, positive from an edge's source to its target.
        inflows: Measured net flux that enters the network at boundary vertices.
        sources: Injection at inner vertices. A demand is negative, an absent column is 0, and NaN is inferred.
        differences: Readings of one potential less another. Each column is named by that pair of vertices.
        factors: A what-if for :meth:`ConservedGraphGP.predict`: each named edge's learned law is multiplied by this.
        times: Each row's time, as numbers or as timestamps, if the rows are frames of one run. The flow may then have
            inertia and storage, so give the conditions at every frame, and readings where there are any.
        period: The duration of one cycle, if the run repeats; in seconds if ``times`` are timestamps.
        start: ``"rest"`` if, just before its first frame, the run was steady with that frame's boundary and no sources;
            ``"steady"`` if with its sources too. By default it is unknown.
        runs: A label for each row, if they are frames of several runs. These share the laws, and each has its own
            times. ``period`` and ``start`` may then be mappings by label.
        mean_flows: Whether each source, flux and inflow is a mean since the frame before, as a counter gives it. The
            predicted ones are then such means too.
        closed: True where an edge is shut. An absent column is as the graph has it, by default open.
        speeds: A pump's speed, relative to its normal one; 0 is shut.
        settings: The regulators' settings and the throttles' loss coefficients, where they change. NaN or an absent
            column is as the graph has it, and ``inf`` holds a regulating valve fully open.
        covariates: By name, any other known quantity that changes an edge's conductance, such as a valve's opening.
        potentials_std: Known standard deviation of the potentials, the boundary's too: one number, one for each
            column by name, or a table with one for each value. Noise that is not given (or is NaN) is learned.
        fluxes_std: Known standard deviation of ``fluxes``, in any form that ``potentials_std`` takes.
        inflows_std: Known standard deviation of ``inflows``, in any of those forms.
        sources_std: Known standard deviation of ``sources``, in any of those forms; 0 declares them exact.
        differences_std: Known standard deviation of ``differences``, in any of those forms.
    """

    def __init__(
        self,
        graph: FlowGraph,
        potentials: pd.DataFrame | None = None,
        fluxes: pd.DataFrame | None = None,
        inflows: pd.DataFrame | None = None,
        sources: pd.DataFrame | None = None,
        *,
        differences: pd.DataFrame | None = None,
        factors: pd.DataFrame | None = None,
        times: ArrayLike | None = None,
        period: Period = None,
        start: Start = None,
        runs: ArrayLike | None = None,
        mean_flows: bool = False,
        closed: pd.DataFrame | None = None,
        speeds: pd.DataFrame | None = None,
        settings: pd.DataFrame | None = None,
        covariates: Mapping[str, pd.DataFrame] | None = None,
        potentials_std: Noise = None,
        fluxes_std: Noise = None,
        inflows_std: Noise = None,
        sources_std: Noise = None,
        differences_std: Noise = None,
    ):
        if not isinstance(graph, FlowGraph):
            raise InputError(f"graph must be a FlowGraph, not {type(graph).__name__}.")
        fixed = layout_of(graph).fixed_potentials
        if potentials is None and sources is not None and len(fixed) == len(graph.boundary):
            potentials = tables.as_table(sources, "sources").iloc[:, :0]
        if potentials is None:
            raise InputError(f"potentials is missing: give those of the boundary vertices {listing(graph.boundary)}.")

        self.graph = graph
        self.index = tables.as_table(potentials, "potentials").index
        if self.index.empty:
            raise InputError("potentials has no rows.")

        self.potentials = self._with_fixed(self._table(potentials, "potentials"), fixed)
        self.fluxes = self._table(fluxes, "fluxes")
        self.inflows = self._table(inflows, "inflows")
        self.sources = self._table(sources, "sources")
        self.potentials_std = self._noise(potentials_std, self.potentials, "potentials")
        self.fluxes_std = self._noise(fluxes_std, self.fluxes, "fluxes")
        self.inflows_std = self._noise(inflows_std, self.inflows, "inflows")
        self.sources_std = self._noise(sources_std, self.sources, "sources")
        self.differences = self._table(differences, "differences")
        self.factors = self._table(factors, "factors")
        self.differences_std = self._noise(differences_std, self.differences, "differences")

        self.runs = checked_runs(runs, self.index)
        self.start = start
        self.period = period
        self.epoch = epoch_of(times)
        self.times = checked_times(times, period, self.index, self.runs, start)
        self.mean_flows = checked_mean_flows(mean_flows, self.times, period)

        self.closed = self._closed(closed)
        self.speeds = self._table(speeds, "speeds")
        self.settings = self._settings(settings)
        covariates = {} if covariates is None else covariates
        if not isinstance(covariates, Mapping):
            raise InputError("covariates must be a mapping from each covariate's name to its table.")
        self.covariates = {name: self._table(table, f"The covariate {name!r}") for name, table in covariates.items()}

        arrays.check(self)
        if self.times is not None and arrays.throttling(self) is not None:
            raise InputError("A time series cannot take a throttle's settings. Give them as covariates.")

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Any) -> Snapshots:
        """The snapshots at the given positions: an integer, a slice, a list or a boolean mask."""
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        parts = {name: table.iloc[chosen] for name, table in arrays.tables_of(self).items()}
        covariates = {name: table.iloc[chosen] for name, table in self.covariates.items()}
        return self._like(chosen, **parts, covariates=covariates)

    def without_readings(self, rows: Any = slice(None)) -> Snapshots:
        """The same conditions, with no readings in the rows at the given positions; by default, in none."""
        parts = {name: table.copy() for name, table in arrays.tables_of(self).items()}
        for kind, name in READ_TABLES.items():
            is_boundary = parts[name].columns.isin(tables.name_index(self.graph.boundary))
            is_reading = ~is_boundary | (kind != "potential")
            parts[name].iloc[rows, np.flatnonzero(is_reading)] = np.nan
        return self._like(np.arange(len(self)), **parts, covariates=self.covariates)

    def _like(self, rows: np.ndarray, **parts: Any) -> Snapshots:
        """Snapshots of the tables ``parts``, with the timing that these have in the ``rows``."""
        timing = {} if self.times is None else selected(self.times, self.runs, self.start, self.period, rows)
        if self.mean_flows and self.times is not None:
            check_no_step_is_skipped(self.times, self.runs, rows)
        snapshots = Snapshots(self.graph, **parts, **timing, mean_flows=self.mean_flows)
        snapshots.epoch = self.epoch
        return snapshots

    def __repr__(self) -> str:
        sites, _, _ = arrays.readings(self)
        return f"Snapshots({len(self)} rows, {len(sites)} sensors, on {self.graph})"

    def _table(self, table: Any, what: str) -> pd.DataFrame:
        """A user's table as checked numbers, in the order of :attr:`index`. None gives one without columns."""
        if table is None:
            return pd.DataFrame(np.empty((len(self), 0)), index=self.index)
        table = tables.as_table(table, what)
        tables.require_unique(table.columns, f"The columns of {what}")
        table = tables.aligned(table, self.index, what)
        return pd.DataFrame(tables.numbers(table, what), self.index, tables.name_index(table.columns), copy=False)

    def _with_fixed(self, potentials: pd.DataFrame, fixed: Mapping[Hashable, float]) -> pd.DataFrame:
        """The potentials, and a constant column for each of the graph's ``fixed`` ones that they lack."""
        absent = {name: value for name, value in fixed.items() if name not in potentials.columns}
        if not absent:
            return potentials
        return pd.concat([potentials, self._constant(absent.items())], axis=1)

    def _constant(self, by_name: Iterable[tuple[Hashable, Any]]) -> pd.DataFrame:
        """A table with a constant column for each pair of a name and a value."""
        pairs = list(by_name)
        row = [value for _, value in pairs]
        return pd.DataFrame([row] * len(self), self.index, tables.name_index(name for name, _ in pairs))

    def _closed(self, table: Any) -> pd.DataFrame:
        """The table of closed edges, with its yes-or-no cells as 1 and 0."""
        if table is None:
            return self._table(None, "closed")
        table = tables.as_table(table, "closed")
        flags = [tables.flags(column, f"closed for {name!r}") for name, column in table.items()]
        values = np.reshape(flags, (len(table.columns), len(table))).T.astype(float)
        return self._table(pd.DataFrame(values, table.index, table.columns), "closed")

    def _settings(self, table: Any) -> pd.DataFrame:
        """The table of settings, which alone may hold ``inf``: for a valve that is fully open."""
        if table is None:
            return self._table(None, "settings")
        table = tables.aligned(tables.as_table(table, "settings"), self.index, "settings")
        is_open = table.isin([np.inf]).to_numpy(bool)
        if not is_open.any():
            return self._table(table, "settings")
        return self._table(table.mask(is_open), "settings").mask(is_open, np.inf)

    def _noise(self, noise: Noise, readings: pd.DataFrame, name: str) -> pd.DataFrame:
        """Standard deviations in any of their forms, as a table like the ``readings``; NaN where unknown."""
        what = f"{name}_std"
        if noise is None:
            return pd.DataFrame(np.full(readings.shape, np.nan), self.index, readings.columns, copy=False)
        if isinstance(noise, Real):
            noise = pd.DataFrame(float(noise), self.index, readings.columns)
        elif isinstance(noise, Mapping | pd.Series):
            noise = self._constant(noise.items())

        table = self._table(noise, what)
        unread = [column for column in table.columns if column not in readings.columns]
        if unread:
            raise InputError(f"{what} names {listing(unread)}, for which {name} has no column.")
        negative = table.to_numpy() < 0
        if negative.any():
            raise InputError(f"{what} is negative in {tables.cells(table, negative)}.")
        return table.reindex(columns=readings.columns)


def with_closed(snapshots: Snapshots, closed: pd.DataFrame) -> Snapshots:
    """The same, with these columns of ``closed`` in place of any that they have."""
    parts = arrays.tables_of(snapshots)
    parts["closed"] = pd.concat([snapshots.closed.drop(columns=closed.columns, errors="ignore"), closed], axis=1)
    return snapshots._like(np.arange(len(snapshots)), **parts, covariates=snapshots.covariates)  # noqa: SLF001


def joined(first: Snapshots, second: Snapshots) -> Snapshots:
    """One's rows and then the other's, without times. A column that one lacks means there what its absence meant."""
    index = first.index.append(second.index)
    parts = {}
    for name in arrays.tables_of(first):
        columns = getattr(first, name).columns.append(getattr(second, name).columns).unique()
        values = [_with_columns(each, name, columns, first.graph) for each in (first, second)]
        parts[name] = pd.DataFrame(np.vstack(values), index, columns)
    covariates = {name: pd.concat([table, second.covariates[name]]) for name, table in first.covariates.items()}
    return Snapshots(first.graph, **parts, covariates=covariates)


def _with_columns(snapshots: Snapshots, name: str, columns: pd.Index, graph: FlowGraph) -> np.ndarray:
    """The values of the table ``name`` in these ``columns``, of which it may lack some."""
    table = getattr(snapshots, name)
    absent = pd.Series(_when_absent(snapshots, name, graph), columns[~columns.isin(table.columns)], dtype=float)
    added = pd.DataFrame(np.tile(absent.to_numpy(), (len(table), 1)), table.index, absent.index)
    order = np.argsort(columns.get_indexer(table.columns.append(absent.index)))
    return pd.concat([table, added], axis=1).iloc[:, order].to_numpy()


def _when_absent(snapshots: Snapshots, name: str, graph: FlowGraph) -> float | pd.Series:
    """What an absent column of the table ``name`` stands for: one number, or one for each edge.

    An edge that is normally closed runs if either ``closed`` or ``speeds`` says so.
    """
    layout = layout_of(graph)
    edges = tables.name_index(graph.edges)
    if name == "closed":
        return pd.Series(layout.closed & ~edges.isin(snapshots.speeds.columns), edges)
    if name == "speeds":
        may_run = ~layout.closed | edges.isin(snapshots.closed.columns)
        return pd.Series(layout.speeds * may_run, edges)
    return {"sources": 0.0, "factors": 1.0}.get(name, np.nan)
