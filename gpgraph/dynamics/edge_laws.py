"""One edge's law and impedance, as functions of the weights that all runs share."""

import torch
from torch import Tensor

from gpgraph.dynamics.cell_laws import CellLaws
from gpgraph.dynamics.stepping import Stepping
from gpgraph.dynamics.trajectory import Trajectory

_SMALL = 1e-6  # a scaled flux, or a loss, that counts as next to none
_LARGEST = 25.0  # of asinh(flux / _SMALL), in which a law is inverted
_BISECTIONS = 64  # enough for double precision


def steady_flux(trajectory: Trajectory, edge: int, drops: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """The scaled flux under ``t`` scaled drops that do not change, and its derivatives in the edge's quantities."""
    if trajectory.impedance.fixed.is_linear:
        return _linear_flux(trajectory, edge, drops)
    return _flux_by_bisection(trajectory, edge, drops)


def series_impedance(trajectory: Trajectory, edge: int, rates: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """The scaled impedance at complex frequencies, and the derivatives of its logarithm in the edge's quantities.

    The resistance of a law that is not linear is its drop over its flux, at the trajectory's RMS flux.
    """
    if trajectory.impedance.fixed.is_linear:
        resistance = trajectory.resistance[edge]
        derivatives = {"resistance": resistance}
    else:
        laws = _uncut_laws(trajectory)
        fluxes = trajectory.fluxes.square().mean(-1).sqrt()[:, None, None] + _SMALL
        resistance = laws.secants(fluxes)[edge, 0]
        of_drops = laws.derivatives(fluxes)
        derivatives = {name: (of_drop / fluxes)[edge, 0] for name, of_drop in of_drops.items() if name != "lift"}

    derivatives["inertia"] = trajectory.inertia[edge] * rates
    impedance = resistance + derivatives["inertia"]
    return impedance, {name: derivative / impedance for name, derivative in derivatives.items()}


def _linear_flux(trajectory: Trajectory, edge: int, drops: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    linear = drops / trajectory.resistance[edge]
    if trajectory.typical_flux is None:  # no edge has a loss
        return linear, {"resistance": -linear}

    # The loss is of first order, so beyond the flux at which it would turn the law round, it stops growing.
    loss = trajectory.quantities["loss"][edge]
    limit = linear.abs() / (4 * loss.abs() + _SMALL)
    quadratic = (-linear * linear.abs() / trajectory.typical_flux[edge]).clamp(-limit, limit)
    return linear + loss * quadratic, {"resistance": -linear - 2 * loss * quadratic, "loss": quadratic}


def _flux_by_bisection(trajectory: Trajectory, edge: int, drops: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """Inverts the law. The derivatives follow from the implicit function theorem."""
    laws = _uncut_laws(trajectory)

    def on_all_edges(asinh: Tensor) -> Tensor:
        return (_SMALL * asinh.sinh())[None, :, None].expand(trajectory.network.edge_count, -1, -1)

    low = torch.full_like(drops, -_LARGEST)
    high = torch.full_like(drops, _LARGEST)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_over = laws(on_all_edges(middle)).drops[edge, :, 0] > drops
        low = low.where(is_over, middle)
        high = middle.where(is_over, high)

    fluxes = on_all_edges((low + high) / 2)
    slopes = laws(fluxes).slopes
    derivatives = {name: -(of_drop / slopes)[edge, :, 0] for name, of_drop in laws.derivatives(fluxes).items()}
    return fluxes[edge, :, 0], derivatives


def _uncut_laws(trajectory: Trajectory) -> CellLaws:
    """The laws of whole edges in their normal state."""
    first = trajectory.parts[0]
    assert isinstance(first, Stepping)
    return first.laws_class(trajectory, frames=None, cells=1)
