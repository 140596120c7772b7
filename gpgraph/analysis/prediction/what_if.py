"""The factors on edges' laws, as ``posterior`` is given them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gpgraph.data.arguments import as_tensor
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.exceptions import InputError


def split_factors(
    graph: FlowGraph, X: Tensor, given: Any, in_points: Sequence[Hashable]
) -> tuple[Tensor, Tensor | None]:
    """Split the points into their conditions and ``... x q x E`` factors, which are None if there are none.

    Args:
        graph: The network.
        X: ``... x q x d`` points.
        given: None, factors that broadcast to ``... x q x E``, or a mapping from edges to ``... x q`` factors.
        in_points: The edges whose factors are the last columns of ``X``.
    """
    if given is None and not in_points:
        return X, None
    if not isinstance(X, Tensor):
        X = as_tensor(X, "X")

    by_edge: list[tuple[Hashable, Any]] = []
    factors = torch.ones((), dtype=torch.float64)
    if isinstance(given, Mapping):
        by_edge = list(given.items())
    elif given is not None:
        factors = as_tensor(given, "factors")
    if in_points:
        factor_columns = X[..., -len(in_points) :].unbind(-1)
        by_edge.extend(zip(in_points, factor_columns, strict=True))
        X = X[..., : -len(in_points)]

    shape = X.shape[:-1]
    edges = torch.arange(len(graph.edges))
    places = layout_of(graph).edge_positions((name for name, _ in by_edge), "factors")
    try:
        factors = factors.expand(*shape, len(edges))
        for place, (_, values) in zip(places, by_edge, strict=True):
            column = as_tensor(values, "factors").expand(shape).unsqueeze(-1)
            factors = factors * column.where(edges == place, 1.0)
    except RuntimeError as error:
        raise InputError(f"factors must broadcast to {tuple(shape)} for each of {len(edges)} edges: {error}") from error
    if not ((factors > 0) & factors.isfinite()).all():
        raise InputError("factors must be positive and finite.")
    return X, factors
