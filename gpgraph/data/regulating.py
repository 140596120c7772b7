"""A network's devices under given conditions, scaled."""

import torch
from torch import Tensor

from gpgraph.flow.network import Network
from gpgraph.flow.regulation import DROP, FLUX, POWER, SOURCE, Regulation


def regulation(
    network: Network, imposed: Tensor, datum: Tensor, speeds: Tensor, settings: Tensor, potential: float, flux: float
) -> Regulation:
    """From values in the user's units.

    Args:
        network: Has the devices.
        imposed: ``b x n`` boundary potentials.
        datum: ``components x n``: the potentials that count as 0.
        speeds: ``E x n``.
        settings: ``n x S``, NaN where one is as usual and infinite where it is fully open; or empty.
        potential: The unit.
        flux: Likewise.
    """
    devices = network.devices
    assert devices is not None
    edges = devices.edges
    count = len(devices.held)
    held = devices.held.unsqueeze(-1)
    ends = torch.stack([network.source[edges], network.target[edges]])
    usual = devices.setting.unsqueeze(-1)
    zero = datum[network.component[ends[0, :count]]]
    values = usual.where(settings.mT.isnan(), settings.mT) if settings.numel() else usual.expand_as(zero)
    is_regulating = values.isfinite()
    values = (values - zero * (held <= SOURCE)) / setting_units(devices.held, potential, flux)
    values = values.where(is_regulating, 0.0) * speeds[edges[:count]].pow(3).where(held == POWER, 1.0)
    is_two_way = torch.nn.functional.pad(~is_regulating & (held <= SOURCE), (0, 0, 0, len(edges) - count))
    is_one_way = devices.one_way.unsqueeze(-1) & ~is_two_way

    levels = torch.nn.functional.pad(imposed.detach(), (0, 0, 0, 1))[network.boundary_place[ends]]
    top = devices.full.unsqueeze(-1)
    bottom = devices.empty.unsqueeze(-1)
    is_near = (levels <= 2 * top - bottom) & (levels >= 2 * bottom - top)  # or else it is in other units than these
    is_full = is_near & (levels >= top)
    is_empty = is_near & (levels <= bottom)
    barred = torch.stack([is_empty[0] | is_full[1], is_full[0] | is_empty[1] | is_one_way])

    ground = datum[network.component[devices.outlets]]
    conductance, exponent, elevation, draws_nothing_in, leak, expansion = devices.emitters[..., None]
    emitters = conductance * potential**exponent / flux, exponent, (elevation - ground) / potential, draws_nothing_in
    leaks = leak * potential**0.5 / flux, expansion * potential**1.5 / flux
    none, full, power = devices.demands[..., None]
    demands = (none - ground) / potential, (full - ground) / potential, power
    outlets = (torch.stack(torch.broadcast_tensors(*parts)) for parts in (emitters + leaks, demands))
    return Regulation(devices, ends, values, -zero / potential, is_regulating, speeds[edges] > 0, barred, *outlets)


def setting_units(held: Tensor, potential: float, flux: float) -> Tensor:
    """``S x 1``."""
    units = torch.ones(POWER + 1, dtype=torch.float64, device=held.device)
    units[: DROP + 1] = potential
    units[FLUX] = flux
    units[POWER] = potential * flux
    return units[held].unsqueeze(-1)
