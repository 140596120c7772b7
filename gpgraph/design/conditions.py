"""Which boundary conditions to run next."""

from collections.abc import Sequence

import pandas as pd
import torch

from gpgraph.base.errors import InputError
from gpgraph.design.greedy import Greedy, remaining, target_weights
from gpgraph.design.root import state_root
from gpgraph.inference.steady.posterior import SteadyPosterior
from gpgraph.inputs.arguments import check_count
from gpgraph.inputs.rows import Rows
from gpgraph.inputs.sites import Site
from gpgraph.inputs.snapshots import Snapshots


def choose(
    posterior: SteadyPosterior,
    candidates: Snapshots,
    count: int,
    scenarios: Snapshots | None,
    sensors: Sequence[Site],
    criterion: str,
    targets: Sequence[Site] | None,
) -> pd.DataFrame:
    """See :func:`gpgraph.choose_conditions`."""
    problem, groups = posterior.problem, [candidates] if scenarios is None else [scenarios, candidates]
    both = Rows.joined([problem.rows_of(group) for group in groups], problem.network.normal_speeds)
    check_count(count, "count")
    if count > len(candidates):
        raise InputError(f"count is {count}, but there are only {len(candidates)} candidates.")
    sites = torch.tensor(problem.sites.locate(sensors, "sensors"))
    if not len(sites):
        raise InputError("Name the sensors that will be read.")
    X, state, wanted = both.X, state_root(posterior, both), len(groups[0])
    weights = target_weights(problem, state, targets, wanted)
    rows = sites * len(X) + torch.arange(len(X) - len(candidates), len(X)).unsqueeze(-1)
    noise = posterior.planned_noise(sites, X.new_full((len(sites), len(candidates)), torch.nan)).mT
    greedy, table = Greedy(state.root, weights, rows, noise, criterion), []
    for _ in range(count):
        gains = greedy.gains().index_fill(0, torch.tensor(greedy.taken, dtype=torch.int64), -torch.inf)
        greedy.take(int(gains.argmax()))
        table.append({"gain": float(gains.max())} | remaining(problem, greedy, wanted))
    return pd.DataFrame(table, candidates.index[greedy.taken])
