"""Giving a model other or further rows."""

import copy
from dataclasses import replace

from gpytorch.models import GP
from torch import Tensor

from gpgraph.data.records import Records
from gpgraph.data.repeats import merged
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import InputError
from gpgraph.inference.problem import training_rows
from gpgraph.models.long_logs import shortened, take_in_all_rows
from gpgraph.models.objectives import train
from gpgraph.models.state import rebuild, start_afresh, take_over


def adopt(model: GP, source: GP, records: Records) -> None:
    """Make ``model`` one of these records, however many, with the hyperparameters of ``source``."""
    records = replace(records, scales=source.scales)
    take_over(model, source, shortened(replace(model.inference.problem, records=records), model.method).records)
    take_in_all_rows(model)


def extended(source: GP, snapshots: Snapshots, progress: bool | None) -> GP:
    """See :meth:`ConservedGraphGP.update`."""
    problem = source.inference.problem
    old = source.inference.problem.records
    has_no_rows = old.is_unread and problem.snapshots is None  # as after ``on``
    if not has_no_rows and (problem.snapshots is None or len(problem.snapshots) != len(old.train_X)):
        raise InputError("The model's data are tensors, and not Snapshots. Use condition_on_observations.")
    problem.rows_of(snapshots, is_what_if=False)
    both = snapshots if problem.snapshots is None else merged(problem.snapshots, snapshots)
    records = _records_of(source, both)
    count = len(records.train_X), records.train_Y.isfinite().sum()
    if count == (len(old.train_X), old.train_Y.isfinite().sum()) and not old.is_unread:
        return copy.deepcopy(source)  # it has all of them already
    # Nothing of the earlier fit is kept: it may have set aside, or bent its laws to, what the new rows explain.
    return refitted(source, both, progress)


def refitted(source: GP, snapshots: Snapshots, progress: bool | None) -> GP:
    """A fresh fit to these snapshots, with the modules and the options of ``source``."""
    model = copy.deepcopy(source)
    model.snapshots = snapshots
    records = _records_of(source, snapshots)
    edge_input = source.inference.problem.records.edge_input
    problem = replace(model.inference.problem, records=records, snapshots=snapshots).scaled(edge_input)
    start_afresh(model.train(), shortened(problem, model.method))
    options = source.report.options if source.report else None
    train(model, (options or {}) | {"progress": progress})
    return model.train(source.training)


def _records_of(source: GP, snapshots: Snapshots) -> Records:
    problem = source.inference.problem
    rows = training_rows(snapshots, problem.records.edge_input)
    return Records.checked(problem.graph, rows.X, rows.sites, rows.Y, rows.Yvar).with_states_and_times(rows)


def replace_data(model: GP, X: Tensor, Y: Tensor) -> None:
    """Give the model other rows. Its parameters stay the objects that an optimiser may be holding."""
    problem = model.inference.problem
    parameters = dict(model.named_parameters())
    records = problem.records.with_data(problem.graph, X, Y)
    if model.inference.has_begun:
        adopt(model, model, records)
    else:
        rebuild(model, shortened(replace(problem, records=records).scaled(records.edge_input), model.method).records)
    for name, new in list(model.named_parameters()):
        old = parameters.get(name)
        if old is not None and old is not new:
            old.data = new.data
            old.grad = None
            owner, _, leaf = name.rpartition(".")
            setattr(model.get_submodule(owner), leaf, old.requires_grad_(new.requires_grad))
    if model.snapshots is not None and not model.snapshots.covariates:  # those name the columns of the edges' states
        model.snapshots = None
        model.inference.problem = replace(model.inference.problem, snapshots=None)
