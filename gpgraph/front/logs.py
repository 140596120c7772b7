"""Logs that are too long to fit row by row.

A few rows, each the leader of a group with like conditions, are fitted as usual. Every other row then passes through the
fitted network, a batch at a time, and the leaders take on their groups' mean misfits with a smaller variance.
"""

from dataclasses import replace

import torch
from gpytorch.models import GP

from gpgraph.front.state import take_over
from gpgraph.inference.dynamics.training import obstacle
from gpgraph.inference.laplace.forms import Size
from gpgraph.inference.problem import Problem
from gpgraph.inference.report import progress_bar
from gpgraph.inference.steady.averages import averaged, misfits, persistence, tamed
from gpgraph.inputs.grouping import groups_of

_PASSES = 2  # the second sees how the errors persist once the laws' own misfit has gone


def shortened(problem: Problem, method: str) -> Problem:
    """The problem with leaders for its rows, if there are too many and they are not frames of one run."""
    records = replace(problem.records, groups=None, leaders=None, shifts=None, shares=None)
    rows, sensors = int(records.train_Y.isfinite().any(1).sum()), records.train_Y.shape[1]
    count = Size(problem.network.edge_count, rows, sensors, records.units.ends).affordable_snapshots
    if method == "laplace" and count < rows and obstacle(problem):
        groups, leaders = groups_of(records, len(problem.graph.boundary), count)
        shifts, shares = records.train_Y.new_zeros(len(leaders), sensors), records.train_Y.new_ones(len(leaders))
        records = replace(records, groups=groups, leaders=leaders, shifts=shifts, shares=shares)
    return replace(problem, records=records)


def take_in_all_rows(model: GP, progress: bool | None = None) -> None:
    """Infer the laws again from the groups' means, with the hyperparameters held."""
    if model.inference.problem.records.leaders is None:
        return
    with progress_bar(progress, "rows", "averaging", _PASSES * len(model.train_X)) as bar:
        for _ in range(_PASSES):
            records = model.inference.problem.records
            misfit = tamed(misfits(model.inference.posterior(), records.rows(), bar.update))
            shifts, counts = averaged(misfit, records.train_X, records.groups, records.leaders)
            shares = (persistence(misfit) / counts).clamp_max(1)
            with torch.no_grad():
                take_over(model, model, replace(records, shifts=shifts, shares=shares))
