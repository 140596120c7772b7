"""Which boundary conditions to run next."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
import torch

from gpgraph.design.greedy import Greedy, remaining, target_weights
from gpgraph.design.root import model_or_prior, state_root
from gpgraph.errors import InputError
from gpgraph.inputs.arguments import check_count
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.rows import Rows
from gpgraph.inputs.sites import Site
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.model import ConservedGraphGP
from gpgraph.runtime.devices import on_model_device


@on_model_device
def choose_conditions(
    model: ConservedGraphGP | FlowGraph,
    candidates: Snapshots,
    count: int = 1,
    *,
    scenarios: Snapshots | None = None,
    sensors: Sequence[Site] | None = None,
    criterion: str = "variance",
    targets: Sequence[Site] | None = None,
) -> pd.DataFrame:
    """Choose, one at a time, the conditions whose readings would teach the most.

    Args:
        model: As in :func:`place_sensors`, as are ``criterion`` and ``targets``.
        candidates: The conditions that could be run.
        count: How many to choose.
        scenarios: Where predictions are wanted. By default, at the candidates.
        sensors: What will be read. By default, the model's own sensors.

    Returns:
        A row per choice in order, with the candidate's index label, its ``gain``, and what is expected to remain.
    """
    model = model_or_prior(model, candidates)
    check_count(count, "count")
    if count > len(candidates):
        raise InputError(f"count is {count}, but there are only {len(candidates)} candidates.")
    sites = torch.tensor(model.sites.locate(model.sensors if sensors is None else sensors, "sensors"))
    if not len(sites):
        raise InputError("Name the sensors that will be read.")
    groups = [candidates] if scenarios is None else [scenarios, candidates]
    model._check_snapshots(groups[0])
    both = Rows.joined([model._rows_of(group) for group in groups], model.network.normal_speeds)
    X, state, wanted = both.X, state_root(model, both), len(groups[0])
    weights = target_weights(model, state, targets, wanted)
    rows = sites * len(X) + torch.arange(len(X) - len(candidates), len(X)).unsqueeze(-1)
    with torch.no_grad():
        noise = model._reading_noise(sites, X.new_full((len(sites), len(candidates)), torch.nan)).mT
    greedy, table = Greedy(state.root, weights, rows, noise, criterion), []
    for _ in range(count):
        gains = greedy.gains().index_fill(0, torch.tensor(greedy.taken, dtype=torch.int64), -torch.inf)
        greedy.take(int(gains.argmax()))
        table.append({"gain": float(gains.max())} | remaining(model, greedy, wanted))
    return pd.DataFrame(table, candidates.index[greedy.taken])
