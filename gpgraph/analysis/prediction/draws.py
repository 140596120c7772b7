"""Whole networks drawn from the posterior, as named tables, and the bands that they give."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterator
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

_LEAST_DRAWS = 100
_IN_THE_TAILS = 4
_FEW = 0.1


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
        fluxes = self._drawer.edge_law(name, drops, *self._key)
        values = np.asarray(drops, dtype=float).reshape(fluxes.shape[1], -1)
        columns = pd.Index(values[:, 0], name="drop") if values.shape[1] == 1 else pd.MultiIndex.from_arrays(values.T)
        return pd.DataFrame(fluxes, self.misfit.index, columns)


class Sampler:
    """Draws from a model as it was when this was made. It keeps the draws that it made last."""

    def __init__(self, inference: Inference):
        self.inference = copied(inference, inference.problem)
        self._kept: dict[bool, tuple[tuple[int, int], Rows | None, Ensemble]] = {}

    def __getstate__(self) -> dict:
        return {"inference": self.inference, "_kept": {}}

    @property
    def problem(self) -> Problem:
        return self.inference.problem

    def sample(self, rows: Rows, count: int, seed: int | None) -> Draws:
        check_count(count, "count")
        seed = _checked_seed(seed)
        graph = self.problem.graph
        floats = {"draws or snapshots": 5 * count * len(rows.X) * self.problem.sites.count}
        memory.check_memory(f"Drawing {count} networks in {len(rows.X)} snapshots", floats, torch.device("cpu"))
        with self._on_device():
            ensemble = self.ensemble(count, seed, rows)
            found = zip(*self._states(ensemble, rows, seed), strict=True)
            state, sources, strays, converged = (torch.cat(part, -1).flatten(-2).numpy(force=True) for part in found)
        draws = pd.RangeIndex(count, name="draw")
        labels = _labels(rows)
        index = pd.MultiIndex.from_product([draws, labels.to_flat_index()], names=["draw", labels.name or "snapshot"])
        return Draws(
            *tables(self.problem, index, state, sources),
            pd.DataFrame(strays.T, index, name_index(graph.edges)),
            pd.Series(converged, index, name="converged"),
            pd.Series(ensemble.misfit.numpy(force=True), draws, name="misfit"),
            self,
            (count, seed, rows),
            storage_tables(graph, index, stored) if len(stored := state[self.problem.sites.count :]) else None,
        )

    def interval(self, rows: Rows, level: float, count: int | None, seed: int | None) -> Interval:
        count = count_for(level, count)
        seed = _checked_seed(seed)
        with self._on_device():
            batches = self._states(self.ensemble(count, seed, rows), rows, seed)
            ends = [[band(part.numpy(force=True), level, 1) for part in found[:2]] for found in batches]
        state, sources = (np.concatenate(part, -1) for part in zip(*ends, strict=True))
        return Interval(*(tables(self.problem, _labels(rows), *end) for end in zip(state, sources, strict=True)))

    @torch.no_grad()
    def edge_law(self, name: Hashable, drops: ArrayLike, count: int, seed: int, rows: Rows | None = None) -> np.ndarray:
        """``D x t`` fluxes."""
        with self._on_device():
            edge = layout_of(self.problem.graph).edge_position(name)
            units = self.problem.data.units
            inputs = units.law_inputs(drops)
            return self.ensemble(count, seed, rows).edge_fluxes(edge, inputs).numpy(force=True) * units.flux

    def ensemble(self, count: int, seed: int | None, rows: Rows | None = None) -> Ensemble:
        """Draws that agree with the training readings, and with any others that the rows have."""
        seed = _checked_seed(seed)
        new = None if rows is None else self._new_readings(rows)
        key, asked, ensemble = self._kept.get(new is None, (None, None, None))
        if ensemble is None or key != (count, seed) or (new is not None and asked is not rows):
            ensemble = self.inference.draw(count, RandomNumbers([seed, 0]), new)
            self._kept[new is None] = (count, seed), rows, ensemble
        short = int(ensemble.unconverged.sum())
        if short > _FEW * count:
            warnings.warn(
                f"{short} of {count} draws stopped before they had converged, so their bands may be too narrow. "
                "Give the edges a rough conductance, or state the sensors' noise.",
                ConvergenceWarning,
                stacklevel=4,
            )
        missing = int((ensemble.misfit > MOST_MISFIT).sum())
        if missing:
            message = f"{missing} of {count} draws miss the readings, by up to {float(ensemble.misfit.max()):.0%}"
            warnings.warn(
                f"{message} beyond their noise, so their bands may be too wide.", ConvergenceWarning, stacklevel=4
            )
        return ensemble

    def _new_readings(self, rows: Rows) -> Rows | None:
        """The rows that have a reading, but for those of training, which must not count twice."""
        records = self.problem.records
        if records.terms:  # the frames of a run are given their readings together, later
            return None
        known = set(_signatures(records.train_X, records.sensor_sites, records.train_Y))
        is_new = torch.tensor([signature not in known for signature in _signatures(rows.X, rows.sites, rows.Y)])
        is_new &= rows.Y.isfinite().any(-1)
        return rows[is_new] if is_new.any() else None

    def _states(self, ensemble: Ensemble, rows: Rows, seed: int) -> Iterator[DrawnStates]:
        rng = RandomNumbers([seed, 1])
        flags = []
        for batch in ensemble.batches(self._trusted(rows)):
            found = ensemble.states(batch, rng)
            yield found
            flags.append(found.converged)
        failed = ~torch.cat(flags, -1)
        if failed.any():
            warnings.warn(
                f"The flow of {int(failed.any(-1).sum())} of {len(ensemble)} draws did not converge in snapshots "
                f"{listing(_labels(rows)[failed.any(0).numpy(force=True)])}: it balances but strays from its laws.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _trusted(self, rows: Rows) -> Rows:
        """Without the training readings that the fit set aside."""
        records = self.problem.records
        Y = rows.Y.clone()
        if records.set_aside.any() and not records.terms:
            known = _signatures(records.train_X, records.sensor_sites, records.train_Y)
            aside = dict(zip(known, records.set_aside, strict=True))
            for row, signature in enumerate(_signatures(rows.X, rows.sites, rows.Y)):
                if signature in aside:
                    Y[row, torch.isin(rows.sites, records.sensor_sites[aside[signature]])] = torch.nan
        return replace(rows, Y=Y)

    def _on_device(self) -> AbstractContextManager[None]:
        """That on which the model was, wherever it has moved since."""
        return devices.default(self.problem.records.scales.device)


_SAMPLERS: WeakKeyDictionary[Member, Sampler] = WeakKeyDictionary()


def sampler_of(inference: Inference) -> Sampler | None:
    """One for each state of a method that can draw."""
    member = inference.member()
    if inference.can_draw and member not in _SAMPLERS:
        _SAMPLERS[member] = Sampler(inference)
    return _SAMPLERS.get(member)


def count_for(level: float, count: int | None) -> int:
    """How many draws to take for a band, checked."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}.")
    if count is None:
        return max(_LEAST_DRAWS, round(_IN_THE_TAILS / (1 - level)))
    check_count(count, f"For a level of {level}, draws", math.ceil(2 / (1 - level) - 1 - 1e-9))
    return count


def band(values: np.ndarray, level: float, axis: int) -> np.ndarray:
    """Both ends. With these plotting positions, one more draw falls between them with just that probability."""
    return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis, method="weibull")


def tables(problem: Problem, index: pd.Index, state: np.ndarray, sources: np.ndarray) -> Tables:
    sites = problem.sites
    frames = (pd.DataFrame(state[sites.span[kind]].T, index, name_index(sites.names[kind])) for kind in TABLE_NAMES)
    return Tables._make([*frames, pd.DataFrame(sources.T, index, name_index(problem.graph.inner))])


def _checked_seed(seed: int | None) -> int:
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    check_count(seed, "seed", least=0)
    return seed


def _labels(rows: Rows) -> pd.Index:
    return pd.RangeIndex(len(rows.X)) if rows.labels is None else rows.labels


def _signatures(X: Tensor, sites: Tensor, Y: Tensor) -> list[bytes]:
    order = sites.argsort()
    X_, sites_, Y_ = (part.numpy(force=True) for part in (X, sites[order], Y[:, order]))
    rows = zip(np.nan_to_num(X_, nan=np.inf), Y_, np.isfinite(Y_), strict=True)
    return [x.tobytes() + sites_[seen].tobytes() + y[seen].tobytes() for x, y, seen in rows]
