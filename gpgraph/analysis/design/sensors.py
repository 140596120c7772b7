"""Where to put the next sensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.design.distances import Distances
from gpgraph.analysis.design.goals import Decisions, Goal, Sum, learned_by_each, stages
from gpgraph.analysis.design.leaks import Leaks, trial_leaks
from gpgraph.analysis.design.offers import Offers, Sensor, label
from gpgraph.analysis.design.search import Limits, best_set
from gpgraph.analysis.design.targets import Targets, Wanted, remaining
from gpgraph.data.arguments import check_choice, check_count
from gpgraph.data.graph import layout_of
from gpgraph.data.rows import Rows
from gpgraph.data.sites import Site
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import InputError
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.root import StateRoot
from gpgraph.steady.posterior.member import steady
from gpgraph.steady.posterior.root import state_root
from gpgraph.utils.random_numbers import RandomNumbers

_FURTHEST_DRAW = 3.0  # in the logarithm of a conductance


@dataclass(frozen=True)
class Request:
    """The arguments of :func:`gpgraph.place_sensors` that say what a set is worth."""

    scenarios: Snapshots
    candidates: Sequence[Sensor | Site] | None
    criterion: str
    targets: Wanted
    thresholds: Mapping[Site, float] | None
    installed: Sequence[Sensor | Site]
    barred: Sequence[Site]
    draws: int
    conditions: Snapshots | None = None


class Placement:
    """The value of any set of sensors.

    Attributes:
        candidates: Those that are neither barred nor installed.
    """

    def __init__(self, posterior: Posterior, request: Request):
        self._posterior = posterior
        self._request = request
        self._problem = posterior.problem
        check_choice(request.criterion, ("variance", "information", "threshold", "leaks"), "criterion")
        check_count(request.draws, "draws", least=0)
        if request.criterion == "leaks" and (request.draws or request.conditions or request.thresholds):
            raise InputError("The criterion 'leaks' takes no draws, conditions or thresholds.")
        problem = self._problem
        sites = self._problem.sites
        self._count = len(request.scenarios)
        self._rows = rows = problem.rows_of(request.scenarios)
        offers = Offers(
            posterior.best, sites.inside() if request.candidates is None else request.candidates, "candidates"
        )
        self._installed = Offers(posterior.best, request.installed, "installed")
        barred = set(sites.locate(request.barred, "barred").tolist())
        read = set(self._installed.sites.flatten().tolist())
        each = zip(offers.sensors, offers.places, strict=True)
        self.candidates = [sensor for sensor, own in each if barred.isdisjoint(own) and not read.issuperset(own)]
        if not self.candidates:
            raise InputError("No candidate is left: all are barred or installed.")
        self.costs = torch.tensor([float(sensor.cost) for sensor in self.candidates], dtype=torch.float64)
        # These two ways take the installed sensors as candidates that are chosen first.
        are_first = request.criterion == "leaks" or request.conditions is not None
        self._offers = Offers(posterior.best, self.candidates + self._installed.sensors * are_first, "candidates")
        if request.conditions is not None:
            steady(posterior.best, "Choosing conditions")
            rows = Rows.joined([rows, problem.rows_of(request.conditions)], problem.network.normal_speeds)
        self._states = self._linearised(rows, None if are_first else self._installed)
        self._targets = Targets(problem, request.targets, request.thresholds, self._count)
        self._makers = (
            [] if request.criterion == "leaks" else [self._targets.goal(request.criterion, x) for x in self._states]
        )
        self._goal, self._readings = self._reading(slice(None) if request.conditions is None else slice(-1, None))

    def values(self, sets: Tensor) -> Tensor:
        """Those of ``b x q`` indices into ``candidates``."""
        if ((sets < 0) | (sets >= len(self.candidates))).any():
            raise InputError(f"X must hold indices below {len(self.candidates)}, the number of candidates.")
        values = torch.zeros(len(sets), dtype=torch.float64)
        # Pending sensors come last and are the same in every row, so they are conditioned on once.
        for others in {tuple(row) for row in sets[:, 1:].tolist()} if sets.shape[1] else ():
            rows = (sets[:, 1:] == sets.new_tensor(others)).all(-1)
            kept = torch.cat([sets.new_tensor(others), sets[rows, 0]])
            goal = self._goal.among(kept).after(range(len(others)))
            values[rows] = goal.value + goal.gains()[len(others) :]
        return values

    def choose(self, count: int | None, budget: float | None, spacing: float | None) -> pd.DataFrame:
        if budget is None and count is not None and count > len(self.candidates):
            raise InputError(f"count is {count}, but there are only {len(self.candidates)} candidates.")
        limits = self._spaced(Limits(self.costs, count, torch.inf if budget is None else budget), spacing)
        conditions = self._request.conditions
        if conditions is None:
            return self._table(self._goal, self._readings, best_set(self._goal, limits))
        best: tuple | None = None
        for place in range(len(conditions)):
            goal, readings = self._reading(slice(self._count + place, self._count + place + 1))
            chosen = best_set(goal, limits)
            value = stages(goal, chosen)[-1].value
            best = (value, place, goal, readings, chosen) if best is None or value > best[0] else best
        assert best is not None
        (table := self._table(*best[2:])).attrs["condition"] = conditions.index[best[1]]
        return table

    def _linearised(self, rows: Rows, installed: Offers | None) -> list[StateRoot]:
        """About the mean, and then about each draw of the conductances."""
        read = installed.as_installed(len(rows.X)) if installed else None
        draws = self._request.draws
        first = self._posterior.root(rows, read)
        if not draws:
            return [first]
        best = steady(self._posterior.best, "Averaging over draws")
        usual = 1.0 if rows.factors is None else rows.factors
        assert first.conductances is not None
        logs = first.conductances @ RandomNumbers([0]).normal(first.conductances.shape[1], (draws + 1) // 2)
        logs = torch.stack([logs, -logs], -1).flatten(1)[:, :draws].clamp(-_FURTHEST_DRAW, _FURTHEST_DRAW)
        drawn = (replace(rows, factors=usual * each.exp().expand(len(rows.X), -1)) for each in logs.mT)
        return [first, *(best.root(each, read, first.given) for each in drawn)]

    def _reading(self, rows: slice) -> tuple[Goal, Tensor]:
        """The goal if sensors are read in these scenarios, and their whitened readings about the mean."""
        first = self._states[0]
        offered = torch.arange(len(self.candidates))
        installed = range(len(self.candidates), len(self._offers))
        if self._request.criterion == "leaks":
            # By the time of a leak, the sensors have long shown their datums and what the laws make of usual days.
            best = steady(self._posterior.best, "Placing sensors to locate leaks")
            random = state_root(best.operating_point(self._rows), only_random=True)
            effects, distances = trial_leaks(best, self._rows)
            readings, anew, effects = self._offers.whitened(first, [random.root, effects], rows, has_datums=False)
            return Leaks(anew, effects, distances).beyond(installed).among(offered), readings
        each = [self._offers.whitened(state, [], rows)[0] for state in self._states]
        goals = [make(readings) for make, readings in zip(self._makers, each, strict=True)]
        goal = goals[0] if len(goals) == 1 else Sum([(1 / len(goals), goal) for goal in goals])
        return (goal.after(installed).among(offered) if installed else goal), each[0]

    def _spaced(self, limits: Limits, spacing: float | None) -> Limits:
        if spacing is None:
            return limits
        network = self._problem.network
        along = Distances(layout_of(self._problem.graph))
        spots = torch.cat([torch.arange(network.vertex_count + network.edge_count), network.boundary])
        own, installed = (
            spots[torch.cat(network.ends(offers.sites), 1)].numpy(force=True)
            for offers in (self._offers, self._installed)
        )

        def too_near(places: np.ndarray) -> Tensor:
            return torch.tensor(along(places)[own[: len(self.candidates)]].min(1) < spacing)

        costs = limits.costs.masked_fill(too_near(installed.ravel()), torch.nan) if installed.size else limits.costs
        return replace(limits, costs=costs, clashes=cache(lambda candidate: too_near(own[candidate])))

    def _table(self, goal: Goal, readings: Tensor, chosen: list[int]) -> pd.DataFrame:
        first = list(range(len(self.candidates), len(self._offers)))
        steps = stages(goal, chosen)
        learned = learned_by_each(readings[first + chosen])
        left = pd.DataFrame(remaining(self._problem, self._states[0], self._targets, learned, self._count))[
            len(first) :
        ]
        distances = [each.distance for each in steps if isinstance(each, Leaks)]
        if distances:
            left["leak_distance"] = distances
        if self._request.criterion == "threshold":
            decided = Decisions(readings[first + chosen], *self._targets.decisions(self._states[0]))
            left["wrong"] = [each.wrong for each in stages(decided, range(len(learned)))][len(first) :]
        sensors = [self.candidates[at] for at in chosen]
        table = pd.DataFrame(
            [[*label(x), list(x.sites)] for x in sensors], columns=["kind", "name", "sites"], dtype=object
        )
        table = table.assign(cost=self.costs[chosen].tolist(), gain=np.diff([each.value for each in steps]))
        table = table.astype({"cost": float}).join(left[1:].reset_index(drop=True))
        table.attrs["before"] = left.iloc[0].to_dict()
        table.attrs["installed"] = [site for sensor in self._installed.sensors for site in sensor.sites]
        return table
