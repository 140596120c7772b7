"""Which boundary conditions to run next."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from gpgraph.analysis.design.goals import learned_by_each, stages
from gpgraph.analysis.design.search import Limits, best_set
from gpgraph.analysis.design.targets import Targets, Wanted, remaining_uncertainty
from gpgraph.data.arguments import check_choice, check_count
from gpgraph.data.rows import Rows
from gpgraph.data.sites import Site
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import InputError
from gpgraph.inference.posterior import Posterior
from gpgraph.steady.posterior.member import steady


def choose(
    posterior: Posterior,
    candidates: Snapshots,
    count: int,
    scenarios: Snapshots | None,
    sensors: Sequence[Site],
    criterion: str,
    targets: Wanted,
) -> pd.DataFrame:
    """The ``count`` candidates in which the sensors would teach the most. See :func:`gpgraph.choose_conditions`."""
    problem = steady(posterior.best, "choose_conditions").problem
    # The scenarios come first and the candidates last. Without scenarios, the candidates are both.
    groups = [candidates] if scenarios is None else [scenarios, candidates]
    scenario_count = len(groups[0])
    rows = Rows.joined([problem.rows_of(group) for group in groups], problem.network.normal_speeds)
    check_count(count, "count")
    if count > len(candidates):
        raise InputError(f"count is {count}, but there are only {len(candidates)} candidates.")
    sites = torch.tensor(problem.sites.locate(sensors, "sensors"))
    if not len(sites):
        raise InputError("Name the sensors that will be read.")

    state = posterior.root(rows)
    check_choice(criterion, ("variance", "information"), "criterion")
    wanted = Targets(problem, targets, None, scenario_count)
    unstated = state.mean.new_full((len(sites), 1), torch.nan)
    noise_std = posterior.best.planned_noise(sites, unstated).sqrt().unsqueeze(-1)
    whitened = state.at(sites)[:, -len(candidates) :] / noise_std
    readings = whitened.transpose(0, 1).contiguous()  # candidates x sensors x k

    make_goal = wanted.goal_factory(criterion, state)
    goal = make_goal(readings)
    costs = state.mean.new_ones(len(candidates))
    chosen = best_set(goal, Limits(costs, count))

    learned = learned_by_each(readings[chosen])
    remaining = remaining_uncertainty(problem, state, wanted, learned, scenario_count)
    table = pd.DataFrame(remaining[1:], candidates.index[chosen])
    table.insert(0, "gain", np.diff([stage.value for stage in stages(goal, chosen)]))
    return table
