"""Which boundary conditions to run next."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from gpgraph.analysis.design.goals import learned_by_each, stages
from gpgraph.analysis.design.search import Limits, best_set
from gpgraph.analysis.design.targets import Targets, Wanted, remaining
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
    """See :func:`gpgraph.choose_conditions`."""
    problem = steady(posterior.best, "choose_conditions").problem
    groups = [candidates] if scenarios is None else [scenarios, candidates]
    both = Rows.joined([problem.rows_of(group) for group in groups], problem.network.normal_speeds)
    check_count(count, "count")
    if count > len(candidates):
        raise InputError(f"count is {count}, but there are only {len(candidates)} candidates.")
    sites = torch.tensor(problem.sites.locate(sensors, "sensors"))
    if not len(sites):
        raise InputError("Name the sensors that will be read.")
    state = posterior.root(both)
    wanted = len(groups[0])
    check_choice(criterion, ("variance", "information"), "criterion")
    aims = Targets(problem, targets, None, wanted)
    known = state.mean.new_full((len(sites), 1), torch.nan)
    std = posterior.best.planned_noise(sites, known).sqrt().unsqueeze(-1)
    readings = (state.at(sites)[:, -len(candidates) :] / std).transpose(0, 1).contiguous()
    goal = aims.goal(criterion, state)(readings)
    chosen = best_set(goal, Limits(known.new_ones(len(candidates)), count))
    left = remaining(problem, state, aims, learned_by_each(readings[chosen]), wanted)[1:]
    table = pd.DataFrame(left, candidates.index[chosen])
    table.insert(0, "gain", np.diff([each.value for each in stages(goal, chosen)]))
    return table
