"""A network's devices under given conditions, scaled."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.flow.network import Network
from gpgraph.flow.regulation import DROP, FLUX, POWER, SOURCE, Devices, Regulation


def regulation(
    network: Network, imposed: Tensor, datum: Tensor, speeds: Tensor, settings: Tensor, potential: float, flux: float
) -> Regulation:
    """The scaled state of the devices in ``n`` snapshots, from values in the user's units.

    Args:
        network: A graph with devices: ``R`` edges that have modes, of which the first ``S`` have a setting.
        imposed: ``b x n`` boundary potentials.
        datum: ``components x n``: the potentials that count as 0.
        speeds: ``E x n``; 0 where an edge is closed.
        settings: ``n x S``, NaN where one is as usual and infinite where it is fully open; or empty.
        potential: The potential that counts as 1.
        flux: The flux that counts as 1.
    """
    devices = network.devices
    assert devices is not None
    edges = devices.edges
    setting_count = len(devices.held)
    held = devices.held.unsqueeze(-1)
    holds_potential = held <= SOURCE
    ends = torch.stack([network.source[edges], network.target[edges]])
    setting_datum = datum[network.component[ends[0, :setting_count]]]

    usual = devices.setting.unsqueeze(-1)
    values = usual.where(settings.mT.isnan(), settings.mT) if settings.numel() else usual.expand_as(setting_datum)
    is_regulating = values.isfinite()
    values = (values - setting_datum * holds_potential) / setting_units(devices.held, potential, flux)
    # By the affinity laws, a pump's power goes with the cube of its speed.
    speed_factor = speeds[edges[:setting_count]].pow(3).where(held == POWER, 1.0)
    values = values.where(is_regulating, 0.0) * speed_factor

    # A pressure valve that is held fully open lets flux pass both ways.
    is_two_way = pad(~is_regulating & holds_potential, (0, 0, 0, len(edges) - setting_count))
    is_one_way = devices.one_way.unsqueeze(-1) & ~is_two_way
    levels = pad(imposed.detach(), (0, 0, 0, 1))[network.boundary_place[ends]]  # the added row is for inner vertices

    outlet_datum = datum[network.component[devices.outlets]]
    return Regulation(
        devices=devices,
        ends=ends,
        settings=values,
        zero=-setting_datum / potential,
        is_regulating=is_regulating,
        is_running=speeds[edges] > 0,
        barred=_barred(devices, levels, is_one_way),
        emitters=_scaled_emitters(devices, outlet_datum, potential, flux),
        demands=_scaled_demands(devices, outlet_datum, potential),
    )


def setting_units(held: Tensor, potential: float, flux: float) -> Tensor:
    """The ``S x 1`` units of the settings, given what each one holds and the units of potential and flux."""
    units = torch.ones(POWER + 1, dtype=torch.float64, device=held.device)
    units[: DROP + 1] = potential
    units[FLUX] = flux
    units[POWER] = potential * flux
    return units[held].unsqueeze(-1)


def _barred(devices: Devices, levels: Tensor, is_one_way: Tensor) -> Tensor:
    """``2 x R x n``: whether flux may not go forwards, and backwards, given the ``levels`` at each edge's two ends."""
    top = devices.full.unsqueeze(-1)
    bottom = devices.empty.unsqueeze(-1)
    is_near = (levels <= 2 * top - bottom) & (levels >= 2 * bottom - top)  # or else it is in other units than these
    source_is_full, target_is_full = is_near & (levels >= top)
    source_is_empty, target_is_empty = is_near & (levels <= bottom)
    forwards = source_is_empty | target_is_full
    backwards = source_is_full | target_is_empty | is_one_way
    return torch.stack([forwards, backwards])


def _scaled_emitters(devices: Devices, datum: Tensor, potential: float, flux: float) -> Tensor:
    """The ``6 x outlets x n`` parameters of the emitters and leaks, given the ``outlets x n`` datum."""
    conductance, exponent, elevation, is_one_way, leak, expansion = devices.emitters[..., None]
    conductance = conductance * potential**exponent / flux
    elevation = (elevation - datum) / potential
    leak = leak * potential**0.5 / flux
    expansion = expansion * potential**1.5 / flux
    return torch.stack(torch.broadcast_tensors(conductance, exponent, elevation, is_one_way, leak, expansion))


def _scaled_demands(devices: Devices, datum: Tensor, potential: float) -> Tensor:
    """The ``3 x outlets x n`` parameters of the pressure-driven demands, given the ``outlets x n`` datum."""
    no_demand, full_demand, exponent = devices.demands[..., None]
    no_demand = (no_demand - datum) / potential
    full_demand = (full_demand - datum) / potential
    return torch.stack(torch.broadcast_tensors(no_demand, full_demand, exponent))
