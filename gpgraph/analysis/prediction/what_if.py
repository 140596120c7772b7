"""The factors on edges' laws, as ``posterior`` is given them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gpgraph.data.arguments import as_tensor
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.exceptions import InputError


def what_if(graph: FlowGraph, X: Tensor, given: Any, in_points: Sequence[Hashable]) -> tuple[Tensor, Tensor | None]:
    """The conditions and the ``... x q x E`` factors, of which those of the edges ``in_points`` end each point."""
    if given is None and not in_points:
        return X, None
    X = X if isinstance(X, Tensor) else as_tensor(X, "X")
    named = list(given.items()) if isinstance(given, Mapping) else []
    if in_points:
        X, named = (
            X[..., : -len(in_points)],
            [*named, *zip(in_points, X[..., -len(in_points) :].unbind(-1), strict=True)],
        )
    shape = X.shape[:-1]
    edges = torch.arange(len(graph.edges))
    factors = (
        torch.ones((), dtype=torch.float64)
        if given is None or isinstance(given, Mapping)
        else as_tensor(given, "factors")
    )
    places = layout_of(graph).edge_positions((name for name, _ in named), "factors")
    try:
        factors = factors.expand(*shape, len(edges))
        for place, (_, values) in zip(places, named, strict=True):
            factors = factors * as_tensor(values, "factors").expand(shape).unsqueeze(-1).where(edges == place, 1.0)
    except RuntimeError as error:
        raise InputError(f"factors must broadcast to {tuple(shape)} for each of {len(edges)} edges: {error}") from error
    if not ((factors > 0) & factors.isfinite()).all():
        raise InputError("factors must be positive and finite.")
    return X, factors
