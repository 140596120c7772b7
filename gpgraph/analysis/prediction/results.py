"""Predictions as named tables."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri
from torch import Tensor

from gpgraph.analysis.prediction.bounds import ErrorBounds, Norm
from gpgraph.analysis.prediction.deferred import DeferredSites
from gpgraph.analysis.prediction.draws import Interval, Tables, count_for
from gpgraph.analysis.prediction.storage_tables import STORAGE_TABLES, Stored, storage_tables
from gpgraph.data.arrays import readings
from gpgraph.data.sites import TABLE_NAMES, Sites
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.tables import name_index
from gpgraph.exceptions import InputError
from gpgraph.inference.member import Storage
from gpgraph.utils.metrics import Z95
from gpgraph.utils.pickling import Migrated


class Means(NamedTuple):
    """The tables of :class:`Prediction` that need no variances."""

    potentials: pd.DataFrame
    fluxes: pd.DataFrame
    inflows: pd.DataFrame
    converged: pd.Series


@dataclass(frozen=True)
class Prediction(Migrated, Stored):
    """Means and standard deviations in the user's units, with a row per snapshot and a column per name.

    They describe the true values: a sensor's noise comes on top.

    Attributes:
        potentials: At every vertex.
        fluxes: At the middle of every edge. They balance against ``sources`` at every inner vertex, unless the network
            stores; :attr:`fluxes_at_source`, :attr:`fluxes_at_target` and :attr:`stored` always do.
        inflows: The net flux that enters at every boundary vertex.
        potentials_std: Standard deviations of ``potentials``.
        fluxes_std: Standard deviations of ``fluxes``.
        inflows_std: Standard deviations of ``inflows``.
        converged: Whether each snapshot's fluxes also obey the learned laws; for the recovery method, or come as
            near to them as they can. The potentials that an unmet regulator cuts off are NaN.
        outside_range: Whether each snapshot's conditions lie outside those of training.
        sources: At every inner vertex, as corrected by what the fit learned and by the snapshot's own readings.
        sources_std: Standard deviations of ``sources``.
        modes: ``"open"``, ``"active"`` or ``"shut"``, for each edge that regulates, is one-way or meets a tank.
        unmet: The demand of each vertex that closed edges cut off, in the rows in which they do, and else 0. The
            potentials in such a part are NaN.
    """

    potentials: pd.DataFrame
    fluxes: pd.DataFrame
    inflows: pd.DataFrame
    potentials_std: pd.DataFrame
    fluxes_std: pd.DataFrame
    inflows_std: pd.DataFrame
    converged: pd.Series
    outside_range: pd.Series
    _bounds: ErrorBounds | None = field(default=None, repr=False)
    sources: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True, repr=False)
    sources_std: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True, repr=False)
    modes: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True, repr=False)
    unmet: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True, repr=False)
    _drawn: Callable[..., Interval] | None = field(default=None, kw_only=True, repr=False, compare=False)
    _asked: DeferredSites | None = field(default=None, kw_only=True, repr=False, compare=False)
    _storage: dict[str, pd.DataFrame] | None = field(default=None, kw_only=True, repr=False)

    @property
    def fluxes_at_source_std(self) -> pd.DataFrame:
        """Standard deviations of :attr:`fluxes_at_source`."""
        return self._table("fluxes_at_source_std", self.fluxes_std)

    @property
    def fluxes_at_target_std(self) -> pd.DataFrame:
        """Standard deviations of :attr:`fluxes_at_target`."""
        return self._table("fluxes_at_target_std", self.fluxes_std)

    @property
    def stored_std(self) -> pd.DataFrame:
        """Standard deviations of :attr:`stored`."""
        return self._table("stored_std", 0 * self.sources_std)

    @property
    def gauges(self) -> pd.DataFrame:
        """What the fitted gauges will show: their potentials plus their learned datums."""
        return self._on_request().gauges[0]

    @property
    def gauges_std(self) -> pd.DataFrame:
        """Standard deviations of :attr:`gauges`, with their noise."""
        return self._on_request().gauges[1]

    def difference(self, first: Hashable, second: Hashable) -> pd.DataFrame:
        """The potential at one vertex less that at another, as the columns ``difference`` and ``difference_std``."""
        mean, std = self._on_request().at([("difference", (first, second))])
        return pd.DataFrame({"difference": mean.iloc[:, 0], "difference_std": std.iloc[:, 0]})

    def _on_request(self) -> DeferredSites:
        if self._asked is None:
            raise InputError("Only a prediction of one model has gauges and differences, and not a coupled one.")
        return self._asked

    def interval(self, level: float = 0.95, *, draws: int | None = None, seed: int | None = 0) -> Interval:
        """Bands that hold the true values with this probability, from the draws of :meth:`ConservedGraphGP.sample`.

        They need not be symmetric about the mean. The first call takes as long as several fits; the model's other
        predictions and :meth:`ConservedGraphGP.edge_law` then use the same draws. A result that has no draws (of the
        recovery method, coupled or curl-free) gives the bands of its standard deviations.

        Args:
            level: Between 0 and 1.
            draws: How many; by default 100, and more for a level above 0.96.
            seed: As in :meth:`ConservedGraphGP.sample`.
        """
        if self._drawn is not None:
            return self._drawn(level, draws, seed)

        count_for(level, draws)  # checks both
        z_score = ndtri((1 + level) / 2)
        low = {}
        high = {}
        for name in Tables._fields:
            mean, std = self._mean_and_std(name)
            half_width = z_score * std
            low[name] = mean - half_width
            high[name] = mean + half_width
        return Interval(Tables(**low), Tables(**high))

    def to_table(self, *, sources: bool = False, storage: bool = False, level: float | None = None) -> pd.DataFrame:
        """A row per value: ``snapshot, kind, name, mean, std``, the band ``low, high``, and the two flags.

        The band is 1.96 standard deviations, or with a ``level`` that of :meth:`interval`.
        With ``sources``, those follow as the kind ``"source"``. With ``storage`` the kinds ``"flux_at_source"``,
        ``"flux_at_target"`` and ``"stored"`` do, with the bands of their standard deviations.
        """
        interval = None if level is None else self.interval(level)
        z_score = Z95 if level is None else ndtri((1 + level) / 2)
        kinds = dict(TABLE_NAMES)
        if sources:
            kinds["source"] = "sources"
        if storage:
            kinds |= STORAGE_TABLES
        parts = [self._long_table(kind, name, interval, z_score) for kind, name in kinds.items()]
        return pd.concat(parts, ignore_index=True)

    def _long_table(self, kind: str, name: str, interval: Interval | None, z_score: float) -> pd.DataFrame:
        """The rows of :meth:`to_table` for one table. Its band is the interval's, or else ``z_score`` deviations."""
        table, std_table = self._mean_and_std(name)
        mean = table.to_numpy().ravel()
        std = std_table.to_numpy().ravel()
        if interval is not None and name in Tables._fields:
            low = getattr(interval.low, name).to_numpy().ravel()
            high = getattr(interval.high, name).to_numpy().ravel()
        else:
            low = mean - z_score * std
            high = mean + z_score * std

        rows, columns = np.indices(table.shape).reshape(2, -1)
        labels = pd.DataFrame({"snapshot": table.index[rows], "kind": kind, "name": table.columns[columns]})
        flags = {flag.name: flag.to_numpy()[rows] for flag in (self.converged, self.outside_range)}
        return labels.assign(mean=mean, std=std, low=low, high=high, **flags)

    def _mean_and_std(self, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        return getattr(self, name), getattr(self, f"{name}_std")

    def compare(self, snapshots: Snapshots) -> pd.DataFrame:
        """A row per reading in the same snapshots: ``snapshot, kind, name, measured, predicted, std``."""
        if not snapshots.index.equals(self.converged.index):
            raise InputError("The snapshots must have the rows that were predicted.")
        sites, measured, _ = readings(snapshots)
        named = list(map(Sites(snapshots.graph).label, sites))

        # Differences are no part of the state. Their sites are negative, so they come first, and are filled in after.
        in_state = sites.clip(0)
        mean = np.hstack([self.potentials, self.fluxes, self.inflows])[:, in_state]
        std = np.hstack([self.potentials_std, self.fluxes_std, self.inflows_std])[:, in_state]
        differences = int((sites < 0).sum())
        if differences:
            mean[:, :differences], std[:, :differences] = self._on_request().at(named[:differences])

        is_read = ~np.isnan(measured)
        rows, columns = np.nonzero(is_read)
        table = pd.DataFrame(named, columns=["kind", "name"]).iloc[columns]
        table.insert(0, "snapshot", snapshots.index[rows])
        table = table.assign(measured=measured[is_read], predicted=mean[is_read], std=std[is_read])
        return table.reset_index(drop=True)

    def error_bound(self, delta: float = 0.05, *, rkhs_norm: Norm = None) -> pd.DataFrame:
        """The paper's bound on each flux's absolute error, which holds with probability ``1 - delta``.

        Args:
            delta: The probability of failure.
            rkhs_norm: The true laws' RKHS norm: one number, or one for each edge by name. By default that of the
                fitted laws, which is smaller, so the bound is then an estimate.
        """
        return self._error_bounds().pointwise(delta, rkhs_norm)

    def mse_bound(self, *, rkhs_norm: Norm = None) -> pd.DataFrame:
        """The paper's bound on each flux's mean squared error. ``rkhs_norm`` is as in :meth:`error_bound`."""
        return self._error_bounds().mean_squared(rkhs_norm)

    def _error_bounds(self) -> ErrorBounds:
        if self._bounds is None:
            raise InputError("The paper's bounds hold for one model's own fluxes, not for curl-free or coupled ones.")
        return self._bounds


def tabulate(
    sites: Sites,
    index: pd.Index,
    *,
    mean: Tensor,
    std: Tensor,
    sources: Tensor,
    sources_std: Tensor,
    converged: Tensor,
    outside_range: Tensor,
    storage: Storage | None,
    bounds: ErrorBounds | None = None,
) -> Prediction:
    """Name tensors that are laid out as in :class:`States`, and the ``t`` flags ``outside_range``."""
    graph = sites.graph
    stored = None
    if storage is not None:
        stored = storage_tables(graph, index, storage.mean.numpy(force=True))
        stored |= storage_tables(graph, index, storage.std.numpy(force=True), "_std")
    return Prediction(
        **_site_tables(sites, index, mean),
        **_site_tables(sites, index, std, "_std"),
        sources=_named(sources, index, graph.inner),
        sources_std=_named(sources_std, index, graph.inner),
        converged=_flags(converged, index, "converged"),
        outside_range=_flags(outside_range, index, "outside_range"),
        _storage=stored,
        _bounds=bounds,
    )


def tabulate_means(sites: Sites, index: pd.Index, mean: Tensor, converged: Tensor) -> Means:
    """Name a ``sites x t`` mean and its ``t`` flags."""
    return Means(**_site_tables(sites, index, mean), converged=_flags(converged, index, "converged"))


def _site_tables(sites: Sites, index: pd.Index, values: Tensor, suffix: str = "") -> dict[str, pd.DataFrame]:
    """``sites x t`` values as the tables of potentials, fluxes and inflows, whose names end with the suffix."""
    return {
        name + suffix: _named(values[sites.span[kind]], index, sites.names[kind]) for kind, name in TABLE_NAMES.items()
    }


def _named(values: Tensor, index: pd.Index, names: Iterable[Hashable]) -> pd.DataFrame:
    """``names x t`` values as a table with a row per snapshot."""
    return pd.DataFrame(values.numpy(force=True).T, index, name_index(names))


def _flags(values: Tensor, index: pd.Index, name: str) -> pd.Series:
    return pd.Series(values.numpy(force=True), index, name=name)
