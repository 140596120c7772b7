"""Many fits at once, through joblib, so that any of its backends can take the work."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed

from gpgraph.data.arguments import check_count
from gpgraph.data.arrays import readings
from gpgraph.data.sites import READ_TABLES
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.tables import name_index
from gpgraph.exceptions import InputError
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.models.fitting import fit_quietly
from gpgraph.models.objectives import warn_of_problems
from gpgraph.models.ports import fit_ports_quietly

Ports = tuple[pd.DataFrame, pd.DataFrame]


def fit_many(
    parts: Mapping[Hashable, Snapshots | Ports], *, n_jobs: int | None = None, **options: Any
) -> dict[Hashable, ConservedGraphGP]:
    """Fit a model to each set of snapshots. Errors and warnings name the part.

    Args:
        parts: Training data by name. A pair ``(potentials, inflows)`` is fitted as by :func:`gpgraph.fit_ports`.
        n_jobs: As in ``joblib.Parallel``. By default, that of the enclosing ``joblib.parallel_config``, or 1.
        options: Passed to :func:`gpgraph.fit`; each part gets its own copy of any module.
    """
    if not isinstance(parts, Mapping):
        raise InputError(f"parts must be a mapping from names to Snapshots, not {type(parts).__name__}.")
    fitted = Parallel(n_jobs)(delayed(_fit_part)(name, train, options) for name, train in parts.items())
    models = dict(zip(parts, fitted, strict=True))
    # Warnings in another process would not reach the user.
    for name, model in models.items():
        warn_of_problems(model, f"Part {name!r}: ")
    return models


def cross_validate(
    train: Snapshots | ConservedGraphGP, folds: int | None = None, *, n_jobs: int | None = None, **options: Any
) -> pd.DataFrame:
    """Refit without each fold's readings, and predict them.

    Args:
        train: Conditions and readings; or a model, such as one made from tensors, for its data and its modules.
        folds: How many; snapshots are dealt to them in turn. By default, one for each snapshot with a reading.
        n_jobs: As in :func:`fit_many`.
        options: Passed to :func:`gpgraph.fit`.

    Returns:
        A row per reading: ``fold``, ``snapshot``, ``kind``, ``name``, ``measured``, ``predicted`` and ``std``.
    """
    if isinstance(train, ConservedGraphGP):
        options = _options_of(train) | options
    data = _data_of(train)
    read = np.flatnonzero(~np.isnan(readings(data)[1]).all(axis=1))
    folds = len(read) if folds is None else folds
    check_count(folds, "folds (by default, the snapshots with readings)", least=2)
    if folds > len(read):
        raise InputError(f"folds is {folds}, but only {len(read)} snapshots have readings.")
    parts: dict[Hashable, Snapshots] = {fold: data.without_readings(read[fold::folds]) for fold in range(folds)}
    conditions = data.without_readings()
    tables = []
    for fold, model in enumerate(fit_many(parts, n_jobs=n_jobs, **options).values()):
        held = data.without_readings(np.setdiff1d(read, read[fold::folds]))
        tables.append(model.predict(conditions).compare(held))
        tables[-1].insert(0, "fold", fold)
    return pd.concat(tables, ignore_index=True)


def _data_of(model: Any) -> Snapshots:
    if isinstance(model, Snapshots):
        return model
    if not isinstance(model, ConservedGraphGP):
        advice = "For tensors, pass ConservedGraphGP(graph, train_X, train_Y)"
        raise InputError(f"train must be Snapshots or a model, not {type(model).__name__}. {advice}.")
    if model.snapshots is not None and len(model.snapshots) == len(model.train_X):
        return model.snapshots
    graph = model.graph
    records = model.inference.problem.records
    if records.edge_states.numel() or len(records.times) or records.settings is not None or records.factors is not None:
        raise InputError("The model's rows have edge states or times that it no longer holds by name. Pass Snapshots.")
    imposed = [*(("potential", name) for name in graph.boundary), *(("source", name) for name in graph.inner)]
    sites = [*imposed[: records.train_X.shape[1]], *model.sensors]
    tables = dict[str, Any]()
    values = torch.cat([records.train_X, records.train_Y], 1).numpy(force=True)
    stds = torch.cat([records.train_X_std, records.train_Yvar.sqrt()], 1).numpy(force=True)
    for kind, name in (READ_TABLES | {"source": "sources"}).items():
        chosen = [place for place, site in enumerate(sites) if site[0] == kind]
        if chosen:
            columns = name_index(sites[place][1] for place in chosen)
            tables[name] = pd.DataFrame(values[:, chosen], columns=columns)
            tables[f"{name}_std"] = pd.DataFrame(stds[:, chosen], columns=columns)
    return Snapshots(graph, **tables)


def _options_of(model: ConservedGraphGP) -> dict[str, Any]:
    choices = model.inference.problem.choices
    modules = {"covar_module": choices.kernel, "mean_module": choices.mean, "likelihood": choices.likelihood}
    return modules | {"method": model.method, "edge_input": model.edge_input, "edge_nuggets": choices.edge_nuggets}


def _fit_part(name: Hashable, train: Snapshots | Ports, options: dict[str, Any]) -> ConservedGraphGP:
    try:
        own: dict[str, Any] = {"progress": False, **copy.deepcopy(options)}
        if isinstance(train, tuple) and len(train) == 2:
            return fit_ports_quietly(*train, **own)
        return fit_quietly(train, **own)
    except InputError as error:
        raise InputError(f"Part {name!r}: {error}") from error
