"""Whole networks drawn from the posterior, as named tables, and the bands that they give.

The inference makes the draws, by randomised maximum likelihood: each is a refit to perturbed readings and a perturbed
prior mean. This module caches them, solves them under the user's conditions, and takes quantiles.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from gpgraph.analysis.prediction.storage_tables import Stored, storage_tables
from gpgraph.data.arguments import check_count
from gpgraph.data.graph import layout_of
from gpgraph.data.rows import Rows
from gpgraph.data.sites import TABLE_NAMES
from gpgraph.data.tables import name_index
from gpgraph.exceptions import ConvergenceWarning, InputError, listing
from gpgraph.inference.base import Inference, copied
from gpgraph.inference.ensemble import MOST_MISFIT, DrawnStates, Ensemble
from gpgraph.inference.member import Member
from gpgraph.inference.problem import Problem
from gpgraph.utils import devices, memory
from gpgraph.utils.random_numbers import RandomNumbers

_LEAST_DRAWS = 100  # for a band, by default
_DRAWS_IN_TAILS = 4  # expected outside a band, which sets the default count at high levels
_MOST_UNCONVERGED = 0.1  # the fraction of the draws that may stop short without a warning


class Tables(NamedTuple):
    """One end of a band, with the rows and columns of the :class:`Prediction`'s tables."""

    potentials: pd.DataFrame
    fluxes: pd.DataFrame
    inflows: pd.DataFrame
    sources: pd.DataFrame


class Interval(NamedTuple):
    """The two ends of a band for every value, such as ``low.fluxes`` and ``high.fluxes``."""

    low: Tables
    high: Tables


@dataclass(frozen=True)
class Draws(Stored):
    """Whole networks drawn from the posterior, in the user's units.

    The tables' rows are indexed by ``(draw, snapshot)``, so ``draws.fluxes.loc[3]`` is one network in all snapshots.

    Attributes:
        potentials: At every vertex.
        fluxes: At the middle of every edge; they balance as those of a :class:`Prediction` do.
        inflows: The net flux that enters at every boundary vertex.
        sources: At every inner vertex, with the draw's own errors of them.
        strays: Each flux less its own law at its drop. This is the nugget, which is next to 0 where the laws fit.
        converged: Whether each row's flow was found.
        misfit: For each draw, the RMS misfit of the readings that their noise does not explain, relative to the
            sensors' RMS readings. It is 0 for a draw that agrees with them.
    """

    potentials: pd.DataFrame
    fluxes: pd.DataFrame
    inflows: pd.DataFrame
    sources: pd.DataFrame
    strays: pd.DataFrame
    converged: pd.Series
    misfit: pd.Series
    _drawer: Sampler = field(repr=False)
    _key: tuple[int, int, Rows] = field(repr=False)
    _storage: dict[str, pd.DataFrame] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.misfit)

    def edge_law(self, name: Hashable, drops: ArrayLike) -> pd.DataFrame:
        """The edge's flux in its normal state, with a row for each draw and a column for each of the drops."""
        count, seed, rows = self._key
        fluxes = self._drawer.edge_law(name, drops, count, seed, rows)
        inputs = np.asarray(drops, dtype=float).reshape(fluxes.shape[1], -1)
        is_drop_alone = inputs.shape[1] == 1
        columns = pd.Index(inputs[:, 0], name="drop") if is_drop_alone else pd.MultiIndex.from_arrays(inputs.T)
        return pd.DataFrame(fluxes, self.misfit.index, columns)


class _CachedEnsemble(NamedTuple):
    """An ensemble, with the arguments that it was drawn for."""

    size: int
    seed: int
    rows: Rows | None
    ensemble: Ensemble


class Sampler:
    """Draws from a copy of the inference, which later changes of the model do not affect.

    It caches two ensembles: the last that was given the training readings alone, and the last with new readings too.
    """

    def __init__(self, inference: Inference):
        self.inference = copied(inference, inference.problem)
        self._kept: dict[bool, _CachedEnsemble] = {}  # by whether it has new readings

    def __getstate__(self) -> dict:
        return {"inference": self.inference, "_kept": {}}

    @property
    def problem(self) -> Problem:
        return self.inference.problem

    def sample(self, rows: Rows, count: int, seed: int | None) -> Draws:
        """``count`` networks, each solved in all the rows."""
        check_count(count, "count")
        seed = _checked_seed(seed)
        graph = self.problem.graph
        site_count = self.problem.sites.count
        floats = {"draws or snapshots": 5 * count * len(rows.X) * site_count}
        memory.check_memory(f"Drawing {count} networks in {len(rows.X)} snapshots", floats, torch.device("cpu"))

        with self._on_device():
            ensemble = self.ensemble(count, seed, rows)
            by_field = zip(*self._states(ensemble, rows, seed), strict=True)
            state, sources, strays, converged = map(_join_batches, by_field)

        draws = pd.RangeIndex(count, name="draw")
        labels = _labels(rows)
        index = pd.MultiIndex.from_product([draws, labels.to_flat_index()], names=["draw", labels.name or "snapshot"])
        stored = state[site_count:]
        return Draws(
            *_tables(self.problem, index, state, sources),
            strays=pd.DataFrame(strays.T, index, name_index(graph.edges)),
            converged=pd.Series(converged, index, name="converged"),
            misfit=pd.Series(ensemble.misfit.numpy(force=True), draws, name="misfit"),
            _drawer=self,
            _key=(count, seed, rows),
            _storage=storage_tables(graph, index, stored) if len(stored) else None,
        )

    def interval(self, rows: Rows, level: float, count: int | None, seed: int | None) -> Interval:
        """The draws' quantiles. They are taken batch by batch, so that the draws of all rows are never held at once."""
        count = count_for(level, count)
        seed = _checked_seed(seed)

        def ends(values: Tensor) -> np.ndarray:
            return band(values.numpy(force=True), level, axis=1)

        with self._on_device():
            ensemble = self.ensemble(count, seed, rows)
            by_batch = [(ends(drawn.state), ends(drawn.sources)) for drawn in self._states(ensemble, rows, seed)]
        state, sources = (np.concatenate(batches, -1) for batches in zip(*by_batch, strict=True))

        labels = _labels(rows)
        low = _tables(self.problem, labels, state[0], sources[0])
        high = _tables(self.problem, labels, state[1], sources[1])
        return Interval(low, high)

    @torch.no_grad()
    def edge_law(self, name: Hashable, drops: ArrayLike, count: int, seed: int, rows: Rows | None = None) -> np.ndarray:
        """The edge's ``D x t`` fluxes in the user's units, for ``D`` draws and ``t`` drops."""
        with self._on_device():
            edge = layout_of(self.problem.graph).edge_position(name)
            units = self.problem.data.units
            inputs = units.law_inputs(drops)
            fluxes = self.ensemble(count, seed, rows).edge_fluxes(edge, inputs)
            return fluxes.numpy(force=True) * units.flux

    def ensemble(self, count: int, seed: int | None, rows: Rows | None = None) -> Ensemble:
        """Draws that agree with the training readings, and with any others that the rows have."""
        seed = _checked_seed(seed)
        new = None if rows is None else self._new_readings(rows)
        has_new = new is not None
        cached = self._kept.get(has_new)
        if cached is None or cached.size != count or cached.seed != seed or (has_new and cached.rows is not rows):
            ensemble = self.inference.draw(count, RandomNumbers([seed, 0]), new)
            cached = _CachedEnsemble(count, seed, rows, ensemble)
            self._kept[has_new] = cached
        _warn_of_poor_draws(cached.ensemble, count)
        return cached.ensemble

    def _new_readings(self, rows: Rows) -> Rows | None:
        """The rows that have a reading, but for those of training, which must not count twice."""
        records = self.problem.records
        if records.terms:  # the frames of a run are given their readings together, later
            return None
        trained = set(_signatures(records.train_X, records.sensor_sites, records.train_Y))
        is_new = torch.tensor([signature not in trained for signature in _signatures(rows.X, rows.sites, rows.Y)])
        is_new &= rows.Y.isfinite().any(-1)
        return rows[is_new] if is_new.any() else None

    def _states(self, ensemble: Ensemble, rows: Rows, seed: int) -> Iterator[DrawnStates]:
        """Solve the draws in one batch of rows after another. After the last, warn of flows that were not found."""
        rng = RandomNumbers([seed, 1])
        converged = []
        for batch in ensemble.batches(self._trusted(rows)):
            drawn = ensemble.states(batch, rng)
            yield drawn._replace(state=batch.blanked(drawn.state))
            converged.append(drawn.converged)

        failed = ~torch.cat(converged, -1)  # D x t
        if failed.any():
            failed_draws = int(failed.any(-1).sum())
            failed_rows = _labels(rows)[failed.any(0).numpy(force=True)]
            warnings.warn(
                f"The flow of {failed_draws} of {len(ensemble)} draws did not converge in snapshots "
                f"{listing(failed_rows)}: it balances but strays from its laws.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _trusted(self, rows: Rows) -> Rows:
        """The rows without the training readings that the fit set aside."""
        records = self.problem.records
        Y = rows.Y.clone()
        if records.set_aside.any() and not records.terms:
            trained = _signatures(records.train_X, records.sensor_sites, records.train_Y)
            set_aside = dict(zip(trained, records.set_aside, strict=True))
            for row, signature in enumerate(_signatures(rows.X, rows.sites, rows.Y)):
                if signature in set_aside:
                    distrusted = records.sensor_sites[set_aside[signature]]
                    Y[row, torch.isin(rows.sites, distrusted)] = torch.nan
        return replace(rows, Y=Y)

    def _on_device(self) -> AbstractContextManager[None]:
        """Default to the device on which the model was when it was copied, wherever it has moved since."""
        return devices.default(self.problem.records.scales.device)


_SAMPLERS: WeakKeyDictionary[Member, Sampler] = WeakKeyDictionary()


def sampler_of(inference: Inference) -> Sampler | None:
    """The sampler of the inference's present state, which all its predictions share. None if the method cannot draw."""
    member = inference.member()
    if inference.can_draw and member not in _SAMPLERS:
        _SAMPLERS[member] = Sampler(inference)
    return _SAMPLERS.get(member)


def count_for(level: float, count: int | None) -> int:
    """How many draws to take for a band, checked."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}.")
    if count is None:
        return max(_LEAST_DRAWS, round(_DRAWS_IN_TAILS / (1 - level)))

    # The extremes of n draws hold one more with the probability (n - 1) / (n + 1).
    least = math.ceil(2 / (1 - level) - 1 - 1e-9)
    check_count(count, f"For a level of {level}, draws", least)
    return count


def band(values: np.ndarray, level: float, axis: int) -> np.ndarray:
    """The lower and the upper quantile of the draws along ``axis``, stacked in a new first dimension.

    With Weibull's plotting positions, one more draw falls between them with just the probability ``level``.
    """
    return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis, method="weibull")


def _warn_of_poor_draws(ensemble: Ensemble, count: int) -> None:
    unconverged = int(ensemble.unconverged.sum())
    if unconverged > _MOST_UNCONVERGED * count:
        warnings.warn(
            f"{unconverged} of {count} draws stopped before they had converged, so their bands may be too narrow. "
            "Give the edges a rough conductance, or state the sensors' noise.",
            ConvergenceWarning,
            stacklevel=5,
        )

    misfitting = int((ensemble.misfit > MOST_MISFIT).sum())
    if misfitting:
        warnings.warn(
            f"{misfitting} of {count} draws miss the readings, by up to {float(ensemble.misfit.max()):.0%} "
            "beyond their noise, so their bands may be too wide.",
            ConvergenceWarning,
            stacklevel=5,
        )


def _join_batches(batches: Sequence[Tensor]) -> np.ndarray:
    """Batches of ``... x D x t`` values as one ``... x Dt`` array, with all rows of one draw before the next draw."""
    return torch.cat(list(batches), -1).flatten(-2).numpy(force=True)


def _tables(problem: Problem, index: pd.Index, state: np.ndarray, sources: np.ndarray) -> Tables:
    """Name a ``sites x t`` state and its ``inner x t`` sources."""
    sites = problem.sites
    frames = {
        name: pd.DataFrame(state[sites.span[kind]].T, index, name_index(sites.names[kind]))
        for kind, name in TABLE_NAMES.items()
    }
    return Tables(**frames, sources=pd.DataFrame(sources.T, index, name_index(problem.graph.inner)))


def _checked_seed(seed: int | None) -> int:
    """None takes a seed from torch's generator."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    check_count(seed, "seed", least=0)
    return seed


def _labels(rows: Rows) -> pd.Index:
    return pd.RangeIndex(len(rows.X)) if rows.labels is None else rows.labels


def _signatures(X: Tensor, sites: Tensor, Y: Tensor) -> list[bytes]:
    """A key for each row, which is equal for rows with the same conditions and readings, in any order of the sites."""
    order = sites.argsort()
    conditions = np.nan_to_num(X.numpy(force=True), nan=np.inf)  # NaN has several bit patterns
    sorted_sites = sites[order].numpy(force=True)
    readings = Y[:, order].numpy(force=True)
    rows = zip(conditions, readings, np.isfinite(readings), strict=True)
    return [x.tobytes() + sorted_sites[seen].tobytes() + y[seen].tobytes() for x, y, seen in rows]
