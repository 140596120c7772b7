"""Where to put the next sensors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.design.distances import Distances
from gpgraph.analysis.design.goals import Decisions, Goal, Sum, learned_by_each, stages
from gpgraph.analysis.design.leaks import Leaks, trial_leaks
from gpgraph.analysis.design.offers import Offers, Sensor, label
from gpgraph.analysis.design.search import Limits, best_set
from gpgraph.analysis.design.targets import Targets, Wanted, remaining_uncertainty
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

_FURTHEST_DRAW = 3.0  # the most that a draw moves a log conductance from its mean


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


class _Plan(NamedTuple):
    """The best set of sensors for one of the conditions that could be run, whose position is ``condition``."""

    condition: int
    goal: Goal
    readings: Tensor
    chosen: list[int]
    value: float


class Placement:
    """The value of any set of sensors, and the search for the best one.

    The installed sensors usually condition the posterior's root. For leaks, and where a condition is chosen too, they
    are offered after the candidates instead, and the goal reads them first.

    Attributes:
        candidates: The sensors that are neither barred nor installed.
        costs: The cost of each candidate.
    """

    def __init__(self, posterior: Posterior, request: Request):
        check_choice(request.criterion, ("variance", "information", "threshold", "leaks"), "criterion")
        check_count(request.draws, "draws", least=0)
        is_for_leaks = request.criterion == "leaks"
        if is_for_leaks and (request.draws or request.conditions or request.thresholds):
            raise InputError("The criterion 'leaks' takes no draws, conditions or thresholds.")

        problem = posterior.problem
        member = posterior.best
        self._posterior = posterior
        self._request = request
        self._problem = problem
        self._scenario_count = len(request.scenarios)
        self._scenarios = problem.rows_of(request.scenarios)

        given = problem.sites.inside() if request.candidates is None else request.candidates
        offers = Offers(member, given, "candidates")
        self._installed = Offers(member, request.installed, "installed")
        self.candidates = self._available(offers)
        self.costs = torch.tensor([float(sensor.cost) for sensor in self.candidates], dtype=torch.float64)

        goal_reads_installed = is_for_leaks or request.conditions is not None
        offered = self.candidates + self._installed.sensors if goal_reads_installed else self.candidates
        self._offers = Offers(member, offered, "candidates")
        self._offered_installed = range(len(self.candidates), len(offered))  # their positions among the offers

        # The states have the scenarios, and then any conditions that could be run.
        rows = self._scenarios
        if request.conditions is not None:
            steady(member, "Choosing conditions")
            rows = Rows.joined([rows, problem.rows_of(request.conditions)], problem.network.normal_speeds)
        self._states = self._linearised(rows, None if goal_reads_installed else self._installed)

        self._targets = Targets(problem, request.targets, request.thresholds, self._scenario_count)
        self._goal_factories: list[Callable[[Tensor], Goal]] = []
        if not is_for_leaks:
            self._goal_factories = [self._targets.goal_factory(request.criterion, state) for state in self._states]
        read_rows = slice(None) if request.conditions is None else slice(-1, None)
        self._goal, self._readings = self._goal_and_readings(read_rows)

    def values(self, sets: Tensor) -> Tensor:
        """The ``b`` values of sets that are given as ``b x q`` indices into ``candidates``."""
        if ((sets < 0) | (sets >= len(self.candidates))).any():
            raise InputError(f"X must hold indices below {len(self.candidates)}, the number of candidates.")
        values = torch.zeros(len(sets), dtype=torch.float64)
        if not sets.shape[1]:
            return values

        # Pending sensors come last and are the same in every row, so they are conditioned on once.
        for tail in {tuple(row) for row in sets[:, 1:].tolist()}:
            shared = sets.new_tensor(tail)
            has_tail = (sets[:, 1:] == shared).all(-1)
            kept = torch.cat([shared, sets[has_tail, 0]])
            goal = self._goal.select(kept).after(range(len(shared)))
            values[has_tail] = goal.value + goal.gains()[len(shared) :]
        return values

    def choose(self, count: int | None, budget: float | None, spacing: float | None) -> pd.DataFrame:
        """The best set within these limits, as the table of :func:`gpgraph.place_sensors`."""
        if budget is None and count is not None and count > len(self.candidates):
            raise InputError(f"count is {count}, but there are only {len(self.candidates)} candidates.")
        limits = Limits(self.costs, count, torch.inf if budget is None else budget)
        if spacing is not None:
            limits = self._with_spacing(limits, spacing)

        conditions = self._request.conditions
        if conditions is None:
            return self._table(self._goal, self._readings, best_set(self._goal, limits))
        plans = (self._plan(condition, limits) for condition in range(len(conditions)))
        best = max(plans, key=lambda plan: plan.value)
        table = self._table(best.goal, best.readings, best.chosen)
        table.attrs["condition"] = conditions.index[best.condition]
        return table

    def _available(self, offers: Offers) -> list[Sensor]:
        """The sensors that have no barred site, and some site that is not read already."""
        barred = set(self._problem.sites.locate(self._request.barred, "barred").tolist())
        read = set(self._installed.sites.flatten().tolist())
        pairs = zip(offers.sensors, offers.places, strict=True)
        available = [sensor for sensor, places in pairs if barred.isdisjoint(places) and not read.issuperset(places)]
        if not available:
            raise InputError("No candidate is left: all are barred or installed.")
        return available

    def _linearised(self, rows: Rows, installed: Offers | None) -> list[StateRoot]:
        """The state given the installed sensors, about the mean and then about each draw of the conductances."""
        read = installed.as_installed(len(rows.X)) if installed else None
        about_mean = self._posterior.root(rows, read)
        if not self._request.draws:
            return [about_mean]

        member = steady(self._posterior.best, "Averaging over draws")
        assert about_mean.conductances is not None
        given_factors = 1.0 if rows.factors is None else rows.factors
        states = [about_mean]
        for log_factors in _antithetic_draws(about_mean.conductances, self._request.draws):
            factors = given_factors * log_factors.exp().expand(len(rows.X), -1)
            states.append(member.root(replace(rows, factors=factors), read, about_mean.given))
        return states

    def _goal_and_readings(self, rows: slice) -> tuple[Goal, Tensor]:
        """The goal if sensors are read in these rows, and the offers' whitened readings about the mean."""
        if self._request.criterion == "leaks":
            return self._leak_goal_and_readings(rows)

        by_state = [self._offers.whitened(state, [], rows)[0] for state in self._states]
        goals = [make_goal(readings) for make_goal, readings in zip(self._goal_factories, by_state, strict=True)]
        goal = goals[0] if len(goals) == 1 else Sum([(1 / len(goals), each) for each in goals])
        if self._offered_installed:
            goal = goal.after(self._offered_installed).select(torch.arange(len(self.candidates)))
        return goal, by_state[0]

    def _leak_goal_and_readings(self, rows: slice) -> tuple[Goal, Tensor]:
        """Only random errors hide a leak.

        By the time of a leak, the sensors have long shown their datums and what the laws make of usual days.
        """
        member = steady(self._posterior.best, "Placing sensors to locate leaks")
        random_root = state_root(member.operating_point(self._scenarios), only_random=True).root
        effects, distances = trial_leaks(member, self._scenarios)
        whitened = self._offers.whitened(self._states[0], [random_root, effects], rows, has_datums=False)
        readings, random_readings, leak_readings = whitened
        goal = Leaks(random_readings, leak_readings, distances).beyond(self._offered_installed)
        return goal.select(torch.arange(len(self.candidates))), readings

    def _plan(self, condition: int, limits: Limits) -> _Plan:
        """The best set if the sensors are read under this condition alone."""
        row = self._scenario_count + condition
        goal, readings = self._goal_and_readings(slice(row, row + 1))
        chosen = best_set(goal, limits)
        return _Plan(condition, goal, readings, chosen, value=stages(goal, chosen)[-1].value)

    def _with_spacing(self, limits: Limits, spacing: float) -> Limits:
        """The limits, with no new sensor nearer than this to an installed or another new one."""
        distances_from = Distances(layout_of(self._problem.graph))
        candidates = self._locations(self._offers)[: len(self.candidates)]
        installed = self._locations(self._installed)

        def too_near(locations: np.ndarray) -> Tensor:
            nearest = distances_from(locations)[candidates].min(1)
            return torch.tensor(nearest < spacing)

        costs = limits.costs
        if installed.size:
            costs = costs.masked_fill(too_near(installed.ravel()), torch.nan)
        return replace(limits, costs=costs, clashes=cache(lambda candidate: too_near(candidates[candidate])))

    def _locations(self, offers: Offers) -> np.ndarray:
        """``c x 2w``: where the sensors are, as :class:`Distances` numbers it. A difference is at both its vertices."""
        network = self._problem.network
        potentials_and_fluxes = torch.arange(network.vertex_count + network.edge_count)
        location_of_site = torch.cat([potentials_and_fluxes, network.boundary])
        ends = torch.cat(network.ends(offers.sites), 1)
        return location_of_site[ends].numpy(force=True)

    def _table(self, goal: Goal, readings: Tensor, chosen: list[int]) -> pd.DataFrame:
        """A row for each chosen sensor, with its gain and with what remains after it."""
        goals = stages(goal, chosen)
        remaining = self._remaining(goals, readings, chosen)
        sensors = [self.candidates[place] for place in chosen]
        labels = [[*label(sensor), list(sensor.sites)] for sensor in sensors]

        table = pd.DataFrame(labels, columns=["kind", "name", "sites"], dtype=object)
        table = table.assign(cost=self.costs[chosen].tolist(), gain=np.diff([stage.value for stage in goals]))
        table = table.astype({"cost": float}).join(remaining[1:].reset_index(drop=True))
        table.attrs["before"] = remaining.iloc[0].to_dict()
        table.attrs["installed"] = [site for sensor in self._installed.sensors for site in sensor.sites]
        return table

    def _remaining(self, goals: list[Goal], readings: Tensor, chosen: list[int]) -> pd.DataFrame:
        """What is still uncertain before the first chosen sensor, and after each. The ``goals`` are those stages."""
        installed = list(self._offered_installed)
        read = readings[installed + chosen]
        state = self._states[0]
        rows = remaining_uncertainty(self._problem, state, self._targets, learned_by_each(read), self._scenario_count)
        table = pd.DataFrame(rows)[len(installed) :]

        distances = [stage.distance for stage in goals if isinstance(stage, Leaks)]
        if distances:
            table["leak_distance"] = distances
        if self._request.criterion == "threshold":
            decisions = Decisions(read, *self._targets.decisions(state))
            error_rates = [stage.error_rate for stage in stages(decisions, range(len(read)))]
            table["wrong"] = error_rates[len(installed) :]
        return table


def _antithetic_draws(root: Tensor, count: int) -> Tensor:
    """``count x E`` seeded deviations of the log conductances, in pairs of opposite sign, from their ``E x k`` root."""
    pair_count = (count + 1) // 2
    draws = root @ RandomNumbers([0]).normal(root.shape[1], pair_count)
    paired = torch.stack([draws, -draws], -1).flatten(1)
    return paired[:, :count].clamp(-_FURTHEST_DRAW, _FURTHEST_DRAW).mT
