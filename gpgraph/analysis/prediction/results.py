"""Predictions as named tables."""

import operator
from collections.abc import Callable, Hashable, Sequence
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
    _drawn: Callable[..., Interval] | None = field(default=None, kw_only=True, repr=False, compare=False)
    _asked: DeferredSites | None = field(default=None, kw_only=True, repr=False, compare=False)
    _storage: dict[str, pd.DataFrame] | None = field(default=None, kw_only=True, repr=False)

    @property
    def fluxes_at_source_std(self) -> pd.DataFrame:
        return self._table("fluxes_at_source_std", self.fluxes_std)

    @property
    def fluxes_at_target_std(self) -> pd.DataFrame:
        return self._table("fluxes_at_target_std", self.fluxes_std)

    @property
    def stored_std(self) -> pd.DataFrame:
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
        mean, std = (table.iloc[:, 0] for table in self._on_request().at([("difference", (first, second))]))
        return pd.DataFrame({"difference": mean, "difference_std": std})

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
        count_for(level, draws)
        means = [getattr(self, name) for name in Tables._fields]
        halves = [ndtri((1 + level) / 2) * getattr(self, f"{name}_std") for name in Tables._fields]
        return Interval(*(Tables._make(map(end, means, halves)) for end in (operator.sub, operator.add)))

    def to_table(self, *, sources: bool = False, storage: bool = False, level: float | None = None) -> pd.DataFrame:
        """A row per value: ``snapshot, kind, name, mean, std``, the band ``low, high``, and the two flags.

        The band is 1.96 standard deviations, or with a ``level`` that of :meth:`interval`.
        With ``sources``, those follow as the kind ``"source"``. With ``storage`` the kinds ``"flux_at_source"``,
        ``"flux_at_target"`` and ``"stored"`` do, with the bands of their standard deviations.
        """
        parts = []
        ends = None if level is None else self.interval(level)
        reach = Z95 if level is None else ndtri((1 + level) / 2)
        kinds = TABLE_NAMES | ({"source": "sources"} if sources else {}) | (STORAGE_TABLES if storage else {})
        for kind, name in kinds.items():
            mean = getattr(self, name)
            std = getattr(self, f"{name}_std")
            rows, columns = np.indices(mean.shape).reshape(2, -1)
            part = pd.DataFrame({"snapshot": mean.index[rows], "kind": kind, "name": mean.columns[columns]})
            mean = mean.to_numpy().ravel()
            std = std.to_numpy().ravel()
            flags = {flag.name: flag.to_numpy()[rows] for flag in (self.converged, self.outside_range)}
            low, high = (
                (getattr(end, name).to_numpy().ravel() for end in ends)
                if ends and name in Tables._fields
                else (mean - reach * std, mean + reach * std)
            )
            parts.append(part.assign(mean=mean, std=std, low=low, high=high, **flags))
        return pd.concat(parts, ignore_index=True)

    def compare(self, snapshots: Snapshots) -> pd.DataFrame:
        """A row per reading in the same snapshots: ``snapshot, kind, name, measured, predicted, std``."""
        if not snapshots.index.equals(self.converged.index):
            raise InputError("The snapshots must have the rows that were predicted.")
        sites, values, _ = readings(snapshots)
        mean, std = (np.hstack([getattr(self, name + end) for name in TABLE_NAMES.values()]) for end in ("", "_std"))
        named = list(map(Sites(snapshots.graph).label, sites))
        (mean, std) = (x[:, sites.clip(0)] for x in (mean, std))
        count = int((sites < 0).sum())
        if count:  # which come first
            mean[:, :count], std[:, :count] = self._on_request().at(named[:count])
        at = rows, columns = np.nonzero(~np.isnan(values))
        labels = pd.DataFrame(named, columns=["kind", "name"]).iloc[columns]
        labels.insert(0, "snapshot", snapshots.index[rows])
        return labels.assign(measured=values[at], predicted=mean[at], std=std[at]).reset_index(drop=True)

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
    sites: Sites, index: pd.Index, found: Sequence[Tensor], storage: Storage | None, bounds: ErrorBounds | None = None
) -> Prediction:
    """Name the first five parts of :class:`States`, and which snapshots lie outside the training range."""
    mean, std, sources, sources_std, converged, outside = found
    frames = _frames(sites, index, mean) | _frames(sites, index, std, "_std")
    for name, values in (("sources", sources), ("sources_std", sources_std)):
        frames[name] = pd.DataFrame(values.numpy(force=True).T, index, name_index(sites.graph.inner))
    for name, values in (("converged", converged), ("outside_range", outside)):
        frames[name] = pd.Series(values.numpy(force=True), index, name=name)
    if storage is not None:
        means, stds = (part.numpy(force=True) for part in storage)
        frames["_storage"] = storage_tables(sites.graph, index, means) | storage_tables(
            sites.graph, index, stds, "_std"
        )
    return Prediction(**frames, _bounds=bounds)


def tabulate_means(sites: Sites, index: pd.Index, mean: Tensor, converged: Tensor) -> Means:
    return Means(
        **_frames(sites, index, mean), converged=pd.Series(converged.numpy(force=True), index, name="converged")
    )


def _frames(sites: Sites, index: pd.Index, values: Tensor, suffix: str = "") -> dict[str, pd.DataFrame]:
    return {
        TABLE_NAMES[kind] + suffix: pd.DataFrame(values[sites.span[kind]].numpy(force=True).T, index, name_index(names))
        for kind, names in sites.names.items()
    }
