"""Carrying the laws' uncertainty through the network to the variance of every potential and flux.

The low-rank parts of :class:`LawCovariance` take a solve for each column. Its local part would take one for each edge,
so on a large network it comes from a selected inversion, or where that does not apply, from samples.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce

import torch
from torch import Tensor

from gpgraph.flow.pattern import is_sparse_path
from gpgraph.flow.tangent import Tangent
from gpgraph.linalg import gaussian
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.utils import chunks, lu

COLUMNS_PER_SOLVE = 64
_MOST_EDGES_BY_SOLVES = 400
_MOST_EDGES_UNSAMPLED = 3000
_SAMPLES = 4096  # a variance is then good to 2.2%
_IMAGINARY_STEP = 1e-100
_ROUNDING = 1e-12  # of the terms that cancel; a site whose variance is near that gets a solve of its own
_REPEAT_BUDGET = 10**8  # such sites times edges; past it, those with the least rounding take that as their variance


def state_variance(
    tangent: Tangent, covariance: LawCovariance, report: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """The ``sites x t`` variances of the state, or of a linear ``report`` of it."""

    def squared_response(root: Tensor) -> Tensor:
        if report is None:
            return _squared_response(tangent, *covariance.split(root))
        parts = map(covariance.split, root.split(COLUMNS_PER_SOLVE, -1))
        return _total(report(tangent.respond(*part)).square().sum(-1) for part in parts)

    edges = tangent.network.edge_count
    slopes = tangent.even
    is_symmetric = slopes.shape[-1] == 1 and not tangent.pivots and len(tangent.network.inner)
    if edges > _MOST_EDGES_BY_SOLVES and report is None and is_symmetric and is_sparse_path(slopes.device):
        return _by_selected_inversion(tangent, covariance)
    if edges > _MOST_EDGES_UNSAMPLED:
        return _total(map(squared_response, _samples(covariance))) / _SAMPLES
    impulses = _impulses(covariance.local.sqrt(), covariance.local.any(-1).nonzero()[:, 0])
    prior = sum(map(squared_response, impulses), squared_response(covariance.shared))
    return (prior - squared_response(covariance.explained)).clamp_min(0)


def _squared_response(tangent: Tangent, root: Tensor, imposed: Tensor | None) -> Tensor:
    """The sum over the columns of :meth:`Tangent.respond` squared, without holding it whole."""
    network = tangent.network
    (_, count, columns) = root.shape
    root, potentials = tangent.first_effects(root, imposed)

    def fluxes(edges: slice | Tensor) -> Tensor:
        return root[edges] + tangent.flux_change(potentials, edges)

    at_vertices = torch.linalg.vector_norm(potentials, dim=-1)
    on_edges = chunks.by_rows(lambda edges: fluxes(edges).norm(dim=-1), len(root), count * columns, root)
    return torch.cat([at_vertices, on_edges, network.inflows(fluxes(network.outer_edges)).norm(dim=-1)]).square()


def _by_selected_inversion(tangent: Tangent, covariance: LawCovariance) -> Tensor:
    r"""The potentials' local covariance, :math:`J^{-1} M J^{-1}` with :math:`M = A^\top L A`, is needed on edges only.

    It is minus the derivative of :math:`(J + \epsilon M)^{-1}`, so one inversion with an imaginary :math:`\epsilon`
    gives it exactly. The sources' own variances add to the diagonal of :math:`M`.
    """
    network = tangent.network
    (local, imposed) = covariance.split(covariance.local)
    slopes = tangent.even[..., 0]
    sources = local.new_zeros(network.vertex_count, local.shape[1])
    if imposed is not None:
        sources = imposed[: len(sources)].index_fill(0, network.boundary, 0.0)
        sources = sources if tangent.delivered is None else sources * tangent.delivered.square()
    diagonal = 1j * _IMAGINARY_STEP * sources + (0.0 if tangent.diagonal is None else tangent.diagonal)
    at_source, between, at_target = network.inverse_along_edges(
        torch.complex(slopes, _IMAGINARY_STEP * local), diagonal
    )
    across = at_source + at_target - 2 * between
    both = -(at_source + at_target).imag / _IMAGINARY_STEP
    potentials = local.new_zeros(network.vertex_count, local.shape[1])
    for ends, own in ((network.source, at_source), (network.target, at_target)):
        potentials[ends] = -own.imag / _IMAGINARY_STEP
    fluxes = local * (1 - 2 * slopes * across.real) - slopes.square() * across.imag / _IMAGINARY_STEP

    shared, explained = (
        _squared_response(tangent, *covariance.split(root)) for root in (covariance.shared, covariance.explained)
    )
    if covariance.loads:
        rows = covariance.loads.rows
        rows = (torch.isin(rows, network.boundary) | (rows >= 2 * network.vertex_count)).nonzero()[:, 0]
        for impulses in _impulses(covariance.local.sqrt(), len(local) + rows):
            shared += _squared_response(tangent, *covariance.split(impulses))
    parts = tangent.untilted()
    if parts:
        added, crossed = _of_regulators(*parts, local, sources)
        shared = shared + added
        explained = explained - crossed
    unknown = local.new_zeros(len(network.boundary), local.shape[1])
    rounding = _ROUNDING * (torch.cat([potentials, local + slopes.square() * both, unknown]) + shared)
    variance = torch.cat([potentials, fluxes, unknown]) + shared - explained
    if not sources.any() and tangent.diagonal is None:
        is_fixed = network.vertex_count + network.bridges
        variance[is_fixed] = rounding[is_fixed] = 0
    doubt = (rounding * (variance < 100 * rounding)).amax(-1)
    inflows = len(variance) - len(unknown)
    worst = doubt[:inflows].topk(min(_REPEAT_BUDGET // len(local), inflows))
    again = torch.cat([worst.indices[worst.values > 0], torch.arange(inflows, len(variance))])
    variance = variance.maximum(rounding)
    for sites in again.split(COLUMNS_PER_SOLVE):
        variance[sites] = covariance.of_sites(covariance.sensitivities(tangent, sites)).clamp_min(0)
    return variance


def _of_regulators(
    as_array: Tangent, edges: Tensor, on_sources: Tensor, local: Tensor, sources: Tensor
) -> tuple[Tensor, Tensor]:
    """What their further fluxes add to the local variances: by themselves, and by going with the causes."""
    on_edges = -as_array.network.drops(on_sources)
    with_edges = local.unsqueeze(-1) * on_edges
    with_sources = sources.unsqueeze(-1) * on_sources
    own = torch.einsum("etr,ets->trs", on_edges, with_edges) + torch.einsum("vtr,vts->trs", on_sources, with_sources)
    impulses = torch.zeros_like(on_edges)
    impulses[edges, :, torch.arange(len(edges))] = 1
    delivered = 1.0 if as_array.delivered is None else as_array.delivered.clamp_min(1e-100).unsqueeze(-1)
    moved = as_array.respond(impulses)
    along = as_array.respond(with_edges, with_sources / delivered)
    return torch.einsum("vtr,trs,vts->vt", moved, own, moved), 2 * (moved * along).sum(-1)


def _total(parts: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, parts)


def _impulses(std: Tensor, rows: Tensor) -> Iterator[Tensor]:
    for chosen in rows.split(COLUMNS_PER_SOLVE) if len(rows) else ():
        impulses = std.new_zeros(*std.shape, len(chosen))
        impulses[chosen, :, torch.arange(len(chosen))] = std[chosen]
        yield impulses


def _samples(covariance: LawCovariance) -> Iterator[Tensor]:
    r"""Draws with the covariance, as ``E x t x k`` parts.

    With :math:`F = [L^{1/2}, P]` and :math:`W = F Z`, a root is :math:`F (I - Z Z^\top)^{1/2}`. Sampling the prior
    and subtracting instead would drown the small variances at the sensors.
    """
    std = covariance.local.sqrt().clamp_min(1e-150).mT.unsqueeze(-1)
    shared, explained = (root.transpose(0, 1) / std for root in (covariance.shared, covariance.explained))
    basis, triangle = torch.linalg.qr(shared)
    inside = basis.mT @ explained
    solved = lu.solve(triangle @ triangle.mT + torch.eye(triangle.shape[-2]), inside)
    Z = torch.cat([explained.baddbmm_(basis, solved - inside), triangle.mT @ solved], -2)
    remaining = gaussian.remaining_root(Z)
    generator = torch.Generator().manual_seed(0)
    edges = std.shape[1]
    for _ in range(_SAMPLES // COLUMNS_PER_SOLVE):
        signs = torch.randint(2, (Z.shape[1], COLUMNS_PER_SOLVE), generator=generator, device="cpu").to(Z) * 2 - 1
        weights = remaining(signs)
        yield (std * (weights[:, :edges] + shared @ weights[:, edges:])).transpose(0, 1)
