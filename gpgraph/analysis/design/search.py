"""The search for the best set: greedy with exchange.

Greedy passes over all candidates give a first set, and a pool of the candidates that they found promising. A local
search within that pool then tries other first choices, and exchanges of one or two candidates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.analysis.design.goals import Goal

_SMALL_POOL = 64  # candidates; up to this many, all are in the pool
_RUNNERS_UP = 4  # of each greedy step, which join the pool
_OTHER_STARTS = 4  # the best single candidates, each of which is tried as the first choice
_SMALL_SET = 6  # candidates; up to this many, the local search is thorough and exchanges pairs too
_TIE = 1e-6  # the relative difference below which two gains count as equal
_LEAST_IMPROVEMENT = 1e-4  # the relative rise in value for which a set is replaced
_BUDGET_SLACK = 1e-12  # relative, for the rounding in a sum of costs


@dataclass(frozen=True)
class Limits:
    """The constraints on a set.

    Attributes:
        costs: Of each candidate; NaN for one that may not be chosen.
        count: The most candidates in a set.
        budget: The most that they may cost together.
        clashes: For a candidate, the flags of those that it rules out.
    """

    costs: Tensor
    count: int | None = None
    budget: float = torch.inf
    clashes: Callable[[int], Tensor] | None = None

    @property
    def costs_differ(self) -> bool:
        return len(self.costs[self.costs.isfinite()].unique()) > 1

    def allowed_after(self, chosen: list[int]) -> Tensor:
        """Flags of the candidates that may be added to the chosen ones."""
        if len(chosen) == self.count:
            return torch.zeros_like(self.costs, dtype=torch.bool)
        unspent = self.budget * (1 + _BUDGET_SLACK) - self.costs[chosen].sum()
        is_allowed = self.costs <= unspent
        if self.clashes is not None:
            for candidate in chosen:
                is_allowed &= ~self.clashes(candidate)
        is_allowed[chosen] = False
        return is_allowed

    def select(self, kept: Tensor) -> Limits:
        """The limits for only these candidates, numbered in this order."""
        clashes = self.clashes
        if clashes is None:
            return replace(self, costs=self.costs[kept])
        return replace(self, costs=self.costs[kept], clashes=lambda place: clashes(int(kept[place]))[kept])


class _Selection(NamedTuple):
    """A set of candidates, and the goal's value once they are read."""

    chosen: list[int]
    value: float


def best_set(goal: Goal, limits: Limits) -> list[int]:
    """The best candidates that the search finds within the limits, in the order of their gain for each cost.

    Under a budget the first passes go by gain for each cost and by gain alone. For a goal with diminishing returns
    (a submodular one), the better of those has at least ``(1 - 1/e) / 2`` of the best set's value. Without a budget, no
    exchange makes the set smaller or dearer.
    """
    has_budget = limits.budget < torch.inf
    costs_differ = limits.costs_differ
    in_pool = torch.full_like(limits.costs, len(limits.costs) <= _SMALL_POOL, dtype=torch.bool)
    best = _greedy(goal, limits, start=[], by_cost=True, in_pool=in_pool)
    if has_budget and costs_differ:
        by_gain = _greedy(goal, limits, start=[], by_cost=False, in_pool=in_pool)
        if by_gain.value > best.value:
            best = by_gain
    if len(best.chosen) < 2 and not costs_differ:
        return best.chosen

    least_count = 0
    if not has_budget:
        least_count = len(best.chosen)
        limits = replace(limits, budget=float(limits.costs[best.chosen].sum()))

    # From here on, the candidates are numbered within the pool.
    pool = in_pool.nonzero()[:, 0]
    goal = goal.select(pool)
    limits = limits.select(pool)
    chosen = torch.searchsorted(pool, torch.tensor(best.chosen).long()).tolist()
    search = _LocalSearch(goal, limits, _Selection(chosen, best.value), least_count, costs_differ)
    if search.is_small or costs_differ:
        search.try_other_starts()
    search.try_exchanges()
    return pool[_in_order(goal, limits.costs, search.best.chosen)].tolist()


class _LocalSearch:
    """Improves a set by greedy passes that start from a part of it, or from another candidate.

    Args:
        goal: What a set is worth.
        limits: The constraints on a set.
        best: The set to improve.
        least_count: The fewest candidates that a better set may have.
        costs_differ: Whether a pass by gain alone is worth trying after that by gain for each cost.
    """

    def __init__(self, goal: Goal, limits: Limits, best: _Selection, least_count: int, costs_differ: bool):
        self.best = best
        self._goal = goal
        self._limits = limits
        self._least_count = least_count
        self._passes_by_cost = [True, False] if costs_differ else [True]

    @property
    def is_small(self) -> bool:
        return len(self.best.chosen) <= _SMALL_SET

    def try_other_starts(self) -> None:
        """Start from each of the candidates that gain most by themselves."""
        is_allowed = self._limits.allowed_after([])
        gains = self._goal.gains().where(is_allowed, -torch.inf)
        count = min(int(is_allowed.sum()), _OTHER_STARTS)
        for first in gains.topk(count).indices.tolist():
            self._try_start([first])

    def try_exchanges(self) -> None:
        """Take out each part of the set in turn, and fill it up again. A small set that improves is tried anew."""
        tried: set[tuple[int, ...]] = set()
        while removed := self._untried_part(tried):
            tried.add(removed)
            rest = [candidate for candidate in self.best.chosen if candidate not in removed]
            has_improved = self._try_start(rest, barred=removed)
            if has_improved and self.is_small:
                tried.clear()

    def _untried_part(self, tried: set[tuple[int, ...]]) -> tuple[int, ...] | None:
        """The next single candidate to take out, and after those, of a small set, the next pair."""
        sizes = (1, 2) if self.is_small else (1,)
        parts = (part for size in sizes for part in combinations(self.best.chosen, size))
        return next((part for part in parts if part not in tried), None)

    def _try_start(self, start: list[int], barred: Sequence[int] = ()) -> bool:
        """Complete the start greedily, and keep the result if it is better. Returns whether it was."""
        to_beat = self.best.value + _LEAST_IMPROVEMENT * abs(self.best.value)
        for by_cost in self._passes_by_cost:
            trial = _greedy(self._goal, self._limits, start, by_cost, barred)
            if len(trial.chosen) >= self._least_count and trial.value > to_beat:
                self.best = trial
                return True
        return False


def _in_order(goal: Goal, costs: Tensor, chosen: list[int]) -> list[int]:
    """The chosen candidates, in the order in which a greedy pass by gain for each cost takes them."""
    candidates = torch.tensor(sorted(chosen), dtype=torch.int64)
    order = _greedy(goal.select(candidates), Limits(costs[candidates]), start=[], by_cost=True).chosen
    return candidates[order].tolist()


def _greedy(
    goal: Goal,
    limits: Limits,
    start: list[int],
    by_cost: bool,
    barred: Sequence[int] = (),
    in_pool: Tensor | None = None,
) -> _Selection:
    """Add the best candidate again and again, while the limits allow any.

    Args:
        goal: Before any of the set is read.
        limits: The constraints on the set.
        start: The candidates that the set has to begin with.
        by_cost: Whether to rank by gain for each cost, or by gain alone.
        barred: Candidates that cannot be the first to be added.
        in_pool: Flags, which are set in place for each step's choice and its runners-up.
    """
    chosen = list(start)
    goal = goal.after(start)
    value = goal.value
    is_allowed = limits.allowed_after(chosen)
    is_allowed[list(barred)] = False
    while is_allowed.any():
        gains = goal.gains()
        scores = gains / limits.costs if by_cost else gains
        scores = scores.where(is_allowed, -torch.inf)

        # Sites that read the same, such as edges in series, tie up to rounding. The first of them is taken.
        top = scores.max()
        is_tied = scores >= top - _TIE * top.abs()
        best = int(is_tied.long().argmax())
        chosen.append(best)
        value = goal.value + float(gains[best])
        if in_pool is not None:
            in_pool[best] = True
            in_pool[scores.topk(min(len(scores), 1 + _RUNNERS_UP)).indices] = True

        is_allowed = limits.allowed_after(chosen)
        if is_allowed.any():  # the last choice needs no update
            goal = goal.after([best])
    return _Selection(chosen, value)
