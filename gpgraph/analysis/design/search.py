"""The search for the best set: greedy passes, and then exchanges among the candidates that they found promising."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import torch
from torch import Tensor

from gpgraph.analysis.design.goals import Goal

_SMALL_POOL = 64
_RUNNERS_UP = 4
_OTHER_STARTS = 4
_MOST_FOR_PAIRS = 6
# relative
_TIE = 1e-6
_BETTER = 1e-4


@dataclass(frozen=True)
class Limits:
    """What a set may be. What has no cost is not for sale, and ``clashes`` gives those that one rules out."""

    costs: Tensor
    count: int | None = None
    budget: float = torch.inf
    clashes: Callable[[int], Tensor] | None = None

    @property
    def has_prices(self) -> bool:
        return len(self.costs[self.costs.isfinite()].unique()) > 1

    def open_to(self, chosen: list[int]) -> Tensor:
        is_open = (self.costs <= self.budget * (1 + 1e-12) - self.costs[chosen].sum()) & (len(chosen) != self.count)
        for candidate in chosen if self.clashes else ():
            is_open &= ~self.clashes(candidate)  # type: ignore[misc]
        is_open[chosen] = False
        return is_open

    def among(self, kept: Tensor) -> Limits:
        clashes = self.clashes
        return replace(self, costs=self.costs[kept], clashes=clashes and (lambda at: clashes(int(kept[at]))[kept]))


def best_set(goal: Goal, limits: Limits) -> list[int]:
    """In the order of their gain for each cost.

    Under a budget the first passes go by gain for each cost and by gain alone. For a goal with diminishing returns, the
    better of those has at least ``(1 - 1/e) / 2`` of the best set's value. Without a budget, no exchange costs more.
    """
    pool = torch.full_like(limits.costs, len(limits.costs) <= _SMALL_POOL).bool()
    has_prices = limits.has_prices
    by_cost = (True, False) if has_prices else (True,)
    found = [_greedy(goal, limits, [], each, pool=pool) for each in by_cost[: 1 + (limits.budget < torch.inf)]]
    chosen, value = max(found, key=lambda each: each[1])
    if len(chosen) < 2 and not has_prices:
        return chosen
    least = len(chosen) if limits.budget == torch.inf else 0
    if limits.budget == torch.inf:
        limits = replace(limits, budget=float(limits.costs[chosen].sum()))
    kept = pool.nonzero()[:, 0]
    goal = goal.among(kept)
    limits = limits.among(kept)
    chosen = torch.searchsorted(kept, torch.tensor(chosen).long()).tolist()

    def improves(start: list[int], barred: Sequence[int] = ()) -> bool:
        nonlocal chosen, value
        for each in by_cost:
            other, worth = _greedy(goal, limits, start, each, barred)
            if len(other) >= least and worth > value + _BETTER * abs(value):
                chosen = other
                value = worth
                return True
        return False

    if len(chosen) <= _MOST_FOR_PAIRS or has_prices:
        is_open = limits.open_to([])
        for first in (
            goal.gains().where(is_open, -torch.inf).topk(min(int(is_open.sum()), _OTHER_STARTS)).indices.tolist()
        ):
            improves([first])
    tried: set[tuple[int, ...]] = set()
    while parts := [
        x
        for size in (1, 2)[: 1 + (len(chosen) <= _MOST_FOR_PAIRS)]
        for x in combinations(chosen, size)
        if x not in tried
    ]:
        tried.add(parts[0])
        if improves([each for each in chosen if each not in parts[0]], parts[0]) and len(chosen) <= _MOST_FOR_PAIRS:
            tried.clear()
    return kept[_in_order(goal, limits.costs, chosen)].tolist()


def _in_order(goal: Goal, costs: Tensor, chosen: list[int]) -> list[int]:
    """By their gain for each cost."""
    own = torch.tensor(sorted(chosen), dtype=torch.int64)
    return own[_greedy(goal.among(own), Limits(costs[own]), [], True)[0]].tolist()


def _greedy(
    goal: Goal, limits: Limits, start: list[int], by_cost: bool, barred: Sequence[int] = (), pool: Tensor | None = None
) -> tuple[list[int], float]:
    """The set and its value. The ``barred`` cannot be added first, and the ``pool`` receives the runners-up."""
    chosen = list(start)
    goal = goal.after(start)
    value = goal.value
    is_open = limits.open_to(chosen)
    is_open[list(barred)] = False
    while is_open.any():
        gains = goal.gains()
        scores = (gains / limits.costs**by_cost).where(is_open, -torch.inf)
        # Sites that read the same, such as edges in series, tie up to rounding.
        best = int((scores >= scores.max() - _TIE * scores.max().abs()).long().argmax())
        chosen.append(best)
        if pool is not None:
            pool[scores.topk(min(len(scores), 1 + _RUNNERS_UP)).indices] = pool[best] = True
        value = goal.value + float(gains[best])
        is_open = limits.open_to(chosen)
        if is_open.any():
            goal = goal.after([best])
    return chosen, value
