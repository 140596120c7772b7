"""Carrying the laws' uncertainty through the network to the variance of every potential and flux.

The low-rank parts of :class:`LawCovariance` take a solve for each column. Its local part would take one for each edge,
so on a large network it comes from a selected inversion, or where that does not apply, from samples.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce

import torch
from torch import Tensor

from gpgraph.flow.network import Network
from gpgraph.flow.tangent import Tangent
from gpgraph.linalg import gaussian
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.utils import chunks, lu

_SAMPLES_AT_ONCE = 64
_MOST_EDGES_BY_SOLVES = 400  # above it, a selected inversion replaces the solve for each edge, where it applies
_MOST_EDGES_UNSAMPLED = 3000  # above it, samples replace those solves where the inversion does not apply
_SAMPLES = 4096  # a variance is then good to 2.2%
_IMAGINARY_STEP = 1e-100  # of the complex-step derivative; so small that its square is lost in rounding
_ROUNDING = 1e-12  # of the terms that cancel; a site whose variance is near that gets a solve of its own
_REPEAT_BUDGET = 10**8  # such sites times edges; past it, those with the least rounding take that as their variance


def state_variance(
    tangent: Tangent, covariance: LawCovariance, report: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """The ``sites x t`` variances of the state, or of a linear ``report`` of it."""

    def squared_response(root: Tensor) -> Tensor:
        if report is None:
            return _squared_response(tangent, *covariance.split(root))
        parts = map(covariance.split, root.split(chunks.columns_per_solve(root[..., 0].numel()), -1))
        return _total(report(tangent.respond(*part)).square().sum(-1) for part in parts)

    edge_count = tangent.network.edge_count
    slopes = tangent.even
    is_symmetric = slopes.shape[-1] == 1 and not tangent.pivots
    can_invert = is_symmetric and len(tangent.network.inner) > 0
    if edge_count > _MOST_EDGES_BY_SOLVES and report is None and can_invert:
        return _by_selected_inversion(tangent, covariance)
    if edge_count > _MOST_EDGES_UNSAMPLED:
        return _total(map(squared_response, _samples(covariance))) / _SAMPLES

    uncertain_causes = covariance.local.any(-1).nonzero()[:, 0]
    prior = squared_response(covariance.shared)
    for impulses in _impulses(covariance.local.sqrt(), uncertain_causes):
        prior = prior + squared_response(impulses)
    return (prior - squared_response(covariance.explained)).clamp_min(0)


def _squared_response(tangent: Tangent, root: Tensor, imposed: Tensor | None) -> Tensor:
    """The ``sites x t`` sum over the columns of :meth:`Tangent.respond` squared, without holding it whole."""
    network = tangent.network
    _, count, columns = root.shape
    changes, potentials = tangent.first_effects(root, imposed)

    def fluxes(edges: slice | Tensor) -> Tensor:
        return changes[edges] + tangent.flux_change(potentials, edges)

    potential_norms = torch.linalg.vector_norm(potentials, dim=-1)
    flux_norms = chunks.by_rows(lambda edges: fluxes(edges).norm(dim=-1), len(changes), count * columns, changes)
    inflow_norms = network.inflows(fluxes(network.outer_edges)).norm(dim=-1)
    return torch.cat([potential_norms, flux_norms, inflow_norms]).square()


def _by_selected_inversion(tangent: Tangent, covariance: LawCovariance) -> Tensor:
    """The state's ``sites x t`` variances, with the local part from one selected inversion."""
    network = tangent.network
    of_laws, of_imposed = covariance.split(covariance.local)
    of_sources = of_laws.new_zeros(network.vertex_count, of_laws.shape[1])
    if of_imposed is not None:
        of_sources = of_imposed[: network.vertex_count].index_fill(0, network.boundary, 0.0)
        if tangent.delivered is not None:
            of_sources = of_sources * tangent.delivered.square()
    local, local_terms = _local_variances(tangent, of_laws, of_sources)

    shared = _squared_response(tangent, *covariance.split(covariance.shared))
    explained = _squared_response(tangent, *covariance.split(covariance.explained))
    if covariance.loads:  # the inversion leaves out the boundary's potentials and the settings
        rows = covariance.loads.rows
        is_left_out = torch.isin(rows, network.boundary) | (rows >= 2 * network.vertex_count)
        causes = network.edge_count + is_left_out.nonzero()[:, 0]
        for impulses in _impulses(covariance.local.sqrt(), causes):
            shared += _squared_response(tangent, *covariance.split(impulses))
    untilted = tangent.untilted()
    if untilted:
        added, crossed = _of_regulators(*untilted, of_laws, of_sources)
        shared = shared + added
        explained = explained - crossed

    rounding = _ROUNDING * (local_terms + shared)
    variance = local + shared - explained
    has_uncertain_sources = covariance.loads is not None and torch.isin(covariance.loads.rows, network.inner).any()
    if not has_uncertain_sources and tangent.diagonal is None:  # conservation alone then fixes a bridge's flux
        fixed_fluxes = network.vertex_count + network.bridges
        variance[fixed_fluxes] = 0
        rounding[fixed_fluxes] = 0

    unresolved = _unresolved_sites(network, variance, rounding)
    variance = variance.maximum(rounding)
    for sites in unresolved.split(chunks.columns_per_solve(covariance.local.numel())):
        variance[sites] = covariance.of_sites(covariance.sensitivities(tangent, sites)).clamp_min(0)
    return variance


def _local_variances(tangent: Tangent, of_laws: Tensor, of_sources: Tensor) -> tuple[Tensor, Tensor]:
    r"""What independent errors of the laws and the sources give the state, under the tangent's ``even`` slopes.

    The potentials' covariance, :math:`J^{-1} M J^{-1}` with :math:`M = A^\top L A`, is needed on edges only. It is
    minus the derivative of :math:`(J + \epsilon M)^{-1}`, so one selected inversion with an imaginary :math:`\epsilon`
    gives it exactly (the complex-step derivative). The sources' own variances add to the diagonal of :math:`M`.

    Args:
        tangent: Has :math:`J`.
        of_laws: The ``E x t`` variances :math:`L`.
        of_sources: ``V x t`` variances.

    Returns:
        The ``sites x t`` variances, and the size of the terms that cancel in them. Both are 0 for the inflows.
    """
    network = tangent.network
    slopes = tangent.even[..., 0]
    complex_slopes = torch.complex(slopes, _IMAGINARY_STEP * of_laws)
    diagonal = 1j * _IMAGINARY_STEP * of_sources + (0.0 if tangent.diagonal is None else tangent.diagonal)
    at_source, between, at_target = network.inverse_along_edges(complex_slopes, diagonal)

    potentials = of_laws.new_zeros(network.vertex_count, of_laws.shape[1])
    potentials[network.source] = -at_source.imag / _IMAGINARY_STEP
    potentials[network.target] = -at_target.imag / _IMAGINARY_STEP

    # A flux is its law's error plus the slope times the drop, and the drop goes against that error.
    across = at_source + at_target - 2 * between  # the real part is the effective resistance
    fluxes = of_laws * (1 - 2 * slopes * across.real) - slopes.square() * across.imag / _IMAGINARY_STEP
    of_both_ends = -(at_source + at_target).imag / _IMAGINARY_STEP
    flux_terms = of_laws + slopes.square() * of_both_ends

    inflows = of_laws.new_zeros(len(network.boundary), of_laws.shape[1])
    return torch.cat([potentials, fluxes, inflows]), torch.cat([potentials, flux_terms, inflows])


def _unresolved_sites(network: Network, variance: Tensor, rounding: Tensor) -> Tensor:
    """The sites that get their own solve: as many with a variance near its rounding as fit the budget, and inflows."""
    first_inflow = network.vertex_count + network.edge_count
    is_near_rounding = variance < 100 * rounding
    doubt = (rounding * is_near_rounding).amax(-1)
    affordable = min(_REPEAT_BUDGET // network.edge_count, first_inflow)
    worst = doubt[:first_inflow].topk(affordable)
    return torch.cat([worst.indices[worst.values > 0], torch.arange(first_inflow, len(variance))])


def _of_regulators(
    symmetric: Tangent, edges: Tensor, on_sources: Tensor, of_laws: Tensor, of_sources: Tensor
) -> tuple[Tensor, Tensor]:
    """What the further fluxes of ``r`` regulators add to the local variances.

    Args:
        symmetric: The tangent without their tilt.
        edges: Their edges.
        on_sources: The ``V x t x r`` derivatives of those fluxes in the sources.
        of_laws: The laws' ``E x t`` local variances.
        of_sources: The sources' ``V x t`` local variances.

    Returns:
        Two ``sites x t`` terms: from the fluxes' own covariance, and from their covariance with the causes.
    """
    on_laws = -symmetric.network.drops(on_sources)
    with_laws = of_laws.unsqueeze(-1) * on_laws
    with_sources = of_sources.unsqueeze(-1) * on_sources
    through_laws = torch.einsum("etr,ets->trs", on_laws, with_laws)
    through_sources = torch.einsum("vtr,vts->trs", on_sources, with_sources)
    flux_covariance = through_laws + through_sources

    impulses = torch.zeros_like(on_laws)
    impulses[edges, :, torch.arange(len(edges))] = 1
    response = symmetric.respond(impulses)
    # The sources' variances are of what is delivered, and the response would apply that fraction again.
    delivered = 1.0 if symmetric.delivered is None else symmetric.delivered.clamp_min(1e-100).unsqueeze(-1)
    with_state = symmetric.respond(with_laws, with_sources / delivered)

    added = torch.einsum("vtr,trs,vts->vt", response, flux_covariance, response)
    crossed = 2 * (response * with_state).sum(-1)
    return added, crossed


def _total(parts: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, parts)


def _impulses(std: Tensor, rows: Tensor) -> Iterator[Tensor]:
    """The columns ``rows`` of the diagonal root with the ``C x t`` entries ``std``, as ``C x t x k`` parts."""
    if not len(rows):
        return
    for chosen in rows.split(chunks.columns_per_solve(std.numel())):
        impulses = std.new_zeros(*std.shape, len(chosen))
        impulses[chosen, :, torch.arange(len(chosen))] = std[chosen]
        yield impulses


def _samples(covariance: LawCovariance) -> Iterator[Tensor]:
    r"""Draws with the covariance, as ``C x t x k`` parts. They use random signs, as in Hutchinson's estimator.

    With :math:`F = [L^{1/2}, P]` and :math:`W = F Z`, a root is :math:`F (I - Z Z^\top)^{1/2}`. Sampling the prior
    and subtracting instead would drown the small variances at the sensors.
    """
    std = covariance.local.sqrt().clamp_min(1e-150).mT.unsqueeze(-1)
    shared = covariance.shared.transpose(0, 1) / std
    explained = covariance.explained.transpose(0, 1) / std

    # The Z of least norm, by the Woodbury identity in an orthonormal basis of the shared part.
    basis, triangle = torch.linalg.qr(shared)
    inside = basis.mT @ explained
    solved = lu.solve(triangle @ triangle.mT + torch.eye(triangle.shape[-2]), inside)
    Z = torch.cat([explained.baddbmm_(basis, solved - inside), triangle.mT @ solved], -2)
    remaining = gaussian.remaining_root(Z)

    generator = torch.Generator().manual_seed(0)
    cause_count = std.shape[1]
    for _ in range(_SAMPLES // _SAMPLES_AT_ONCE):
        bits = torch.randint(2, (Z.shape[1], _SAMPLES_AT_ONCE), generator=generator, device="cpu")
        weights = remaining(bits.to(Z) * 2 - 1)
        draws = std * (weights[:, :cause_count] + shared @ weights[:, cause_count:])
        yield draws.transpose(0, 1)
