"""Checks on the tensors and options that users hand to a model.

Throughout, ``what`` is the argument's name as an error message should give it.
"""

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.data import tables
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.exceptions import InputError, listing


def as_tensor(values: Any, what: str) -> Tensor:
    """The values in float64, on the default device."""
    try:
        if isinstance(values, Tensor):
            return values.to(torch.get_default_device(), torch.float64)
        return torch.tensor(np.array(values, dtype=np.float64))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{what} must be a tensor of numbers, not {type(values).__name__}: {error}") from error


def check_conditions(graph: FlowGraph, X: Any, what: str, may_have_gaps: bool = False) -> Tensor:
    """``X`` as ``... x n x d`` boundary potentials, optionally followed by sources, in float64."""
    X = as_tensor(X, what)
    boundary_count = len(graph.boundary)
    vertex_count = len(graph.vertices)
    if X.dim() < 2 or X.shape[-1] not in (boundary_count, vertex_count):
        raise InputError(
            f"{what} must be n x {boundary_count} (the potentials of graph.boundary) or n x {vertex_count} "
            f"(followed by the sources of graph.inner), not {tuple(X.shape)}."
        )

    bad = X.isinf() if may_have_gaps else ~X.isfinite()
    if bad.any():
        places = bad.nonzero()
        rows = places[:, -2].unique()
        vertices = graph.boundary + graph.inner
        names = [vertices[column] for column in places[:, -1].unique()]
        raise InputError(f"{what} is not finite in rows {listing(rows)}, at vertices {listing(names)}.")
    return X


def check_complete(graph: FlowGraph, X: Tensor, index: pd.Index | None, taker: str) -> None:
    """Refuse gaps in the ``n x d`` conditions on behalf of a ``taker`` that cannot infer them."""
    gaps = X.isnan().numpy(force=True)
    if gaps.any():
        vertices = (graph.boundary + graph.inner)[: X.shape[1]]
        table = pd.DataFrame(gaps, index, tables.name_index(vertices))
        raise InputError(f"{taker} needs every boundary potential and source, and lacks {tables.cells(table, gaps)}.")


def check_has_reference_potential(graph: FlowGraph, X: Tensor, sites: Tensor, Y: Tensor) -> None:
    """Refuse data in which a connected component has no potential, imposed or read, in any row."""
    layout = layout_of(graph)
    is_imposed = X[:, : len(graph.boundary)].isfinite().any(0).numpy(force=True)
    is_read_gauge = Y.isfinite().any(0) & (sites >= 0) & (sites < len(graph.vertices))
    gauges = sites[is_read_gauge].numpy(force=True)
    known = np.r_[layout.boundary[is_imposed], gauges]

    floating = ~np.isin(layout.component[layout.boundary], layout.component[known])
    if floating.any():
        raise InputError(
            f"The potentials of {listing(tables.name_index(graph.boundary)[floating])} are missing in every row, and "
            "no other potential of their part of the network is given. Give one, such as 0 for a reference."
        )


def check_readings(Y: Any, shape: tuple[int, ...], what: str) -> Tensor:
    """A table of readings or of their variances, in float64. NaN is allowed."""
    Y = as_tensor(Y, what)
    if Y.shape != shape:
        raise InputError(f"{what} must have a row per snapshot and a column per sensor: {shape}, not {tuple(Y.shape)}.")
    bad = Y.isinf()
    if bad.any():
        raise InputError(f"{what} is infinite in rows {listing(bad.nonzero()[:, -2].unique())}.")
    return Y


def check_variances(Yvar: Any, Y: Tensor, what: str) -> Tensor:
    """Known noise variances for ``Y``; all NaN if none are given."""
    if Yvar is None:
        return torch.full_like(Y, torch.nan)
    Yvar = check_readings(Yvar, tuple(Y.shape), what)
    bad = Yvar < 0
    if bad.any():
        raise InputError(f"{what} is negative in rows {listing(bad.nonzero()[:, -2].unique())}.")
    return Yvar


def check_count(value: Any, what: str, least: int = 1) -> None:
    """Refuse anything but an integer of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")


def check_positive(value: Any, what: str) -> None:
    """Refuse anything but a finite number above 0."""
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise InputError(f"{what} must be a positive number, not {value!r}.")


def check_choice(value: Any, choices: Collection[str], what: str) -> None:
    """Refuse anything but one of the ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{what} must be one of {listing(choices)}, not {value!r}.")


def check_method(model: Any, method: str, what: str) -> None:
    """Refuse a model that was not made with the inference ``method`` that ``what`` needs."""
    if getattr(model, "method", None) != method:
        raise InputError(f"{what} needs a ConservedGraphGP made with method={method!r}.")
