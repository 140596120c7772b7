"""Logs that are too long to fit row by row.

A few rows, each the representative of a group with like conditions, are fitted as usual. Every other row then passes
through the fitted network, a batch at a time, and the representatives become their groups' means, with less variance.
"""

from dataclasses import replace

import torch
from gpytorch.models import GP
from tqdm.auto import tqdm

from gpgraph.data.grouping import groups_of
from gpgraph.data.records import Records
from gpgraph.inference.problem import Problem
from gpgraph.inference.report import progress_bar
from gpgraph.models.state import take_over
from gpgraph.steady.cost import Size
from gpgraph.steady.posterior.averages import autocorrelation_time, averaged, misfits, winsorised
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.steady.posterior.outputs import SteadyOutputs

_PASSES = 2  # the second sees how the errors persist once the laws' own misfit has gone


def shortened(problem: Problem, method: str) -> Problem:
    """The problem with representatives for its rows, if there are too many."""
    records = problem.records.with_representatives(None)
    rows = int(records.train_Y.isfinite().any(1).sum())
    sensors = records.train_Y.shape[1]
    count = Size(problem.network.edge_count, rows, sensors, records.units.ends).affordable_snapshots
    if method == "laplace" and count < rows:
        groups, representatives = groups_of(records, len(problem.graph.boundary), count)
        records = replace(records.with_representatives(representatives), groups=groups)
    return replace(problem, records=records)


@torch.no_grad()
def take_in_all_rows(model: GP, progress: bool | None = None) -> None:
    """Infer the laws again from the groups' means, with the hyperparameters held."""
    if model.inference.problem.records.representatives is None:
        return
    with progress_bar(progress, "rows", "averaging", _PASSES * len(model.train_X)) as bar:
        for _ in range(_PASSES):
            take_over(model, model, _with_means(model.inference.member(), bar))


def _with_means(member: SteadyMember, bar: tqdm) -> Records:
    """Each representative moves to its group's mean conditions, and its readings by the group's mean misfit."""
    records = member.problem.records
    rows = records.rows()
    groups = records.groups
    representatives = records.representatives
    assert groups is not None and representatives is not None
    away = rows.X - rows.X[representatives[groups]]
    away, sizes = away.nan_to_num(0.0), away.isfinite().to(away)
    totals, sizes = (
        away.new_zeros(len(representatives), away.shape[1]).index_add_(0, groups, x) for x in (away, sizes)
    )
    moved = totals / sizes.clamp_min(1)
    centres = replace(rows[representatives], X=rows.X[representatives] + moved)
    outputs = SteadyOutputs(member.operating_point(centres), representatives.shape, rows.sites, read=True)
    misfit = winsorised(misfits(member, rows, bar.update)) / outputs.unit
    roots = outputs.random_roots(member.noise_of(centres))
    shifts, worth = averaged(misfit, rows.X, groups, representatives, roots)
    shifts = (outputs.mean + (misfit[representatives] + shifts) * outputs.unit - centres.Y).nan_to_num(0.0)
    shifts = torch.cat([moved, shifts], 1) * (worth > 1).unsqueeze(-1)
    # The sources' errors act to second order too, by half their relative size times their first, and that has a mean.
    prior_scales = member.errors.prior_scales()
    curvature = sum(float(prior_scales[name] / 2) ** 2 for name in ("random", "common") if name in prior_scales)
    return replace(records, shifts=shifts, shares=(autocorrelation_time(misfit) / worth + curvature).clamp_max(1))
