"""One edge's law and impedance, as functions of the systematic weights."""

import torch
from torch import Tensor

from gpgraph.dynamics.cell_laws import CellLaws
from gpgraph.dynamics.stepping import Stepping
from gpgraph.dynamics.trajectory import Trajectory

# of the flux's inverse hyperbolic sine
_BISECTIONS = 64
_LARGEST = 25.0
_SMALL = 1e-6


def steady_flux(run: Trajectory, edge: int, drops: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """The scaled flux under ``t`` scaled drops that do not change, and its derivatives in the edge's quantities."""
    if run.impedance.fixed.is_linear:
        linear = drops / run.resistance[edge]
        if run.typical_flux is None:
            return linear, {"resistance": -linear}
        quadratic = -linear * linear.abs() / run.typical_flux[edge]
        loss = run.quantities["loss"][edge]
        # The loss is of first order, so beyond the flux at which it would turn the law round, it stops growing.
        quadratic = quadratic.clamp(-linear.abs() / (4 * loss.abs() + _SMALL), linear.abs() / (4 * loss.abs() + _SMALL))
        return linear + loss * quadratic, {"resistance": -linear - 2 * loss * quadratic, "loss": quadratic}
    laws = _whole_laws(run)
    low = torch.full_like(drops, -_LARGEST)
    high = torch.full_like(drops, _LARGEST)

    def on_all(middle: Tensor) -> Tensor:
        return (_SMALL * middle.sinh())[None, :, None].expand(run.network.edge_count, -1, -1)

    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_over = laws(on_all(middle))[0][edge, :, 0] > drops
        low = low.where(is_over, middle)
        high = middle.where(is_over, high)
    fluxes = on_all((low + high) / 2)
    slopes = laws(fluxes)[1]
    return fluxes[edge, :, 0], {name: -(x / slopes)[edge, :, 0] for name, x in laws.derivatives(fluxes).items()}


def series_impedance(run: Trajectory, edge: int, rates: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """The scaled impedance at complex frequencies, and the derivatives of its logarithm.

    The resistance of a law that is not linear is its drop over its flux, at the run's RMS flux.
    """
    resistance = run.resistance[edge]
    by = {"resistance": run.resistance[edge]}
    if not run.impedance.fixed.is_linear:
        network = run.network
        laws = _whole_laws(run)
        fluxes = (
            run.state[network.vertex_count :][: network.edge_count].square().mean(-1).sqrt()[:, None, None] + _SMALL
        )
        resistance = ((laws(fluxes)[0] - laws(0 * fluxes)[0]) / fluxes)[edge, 0]
        by = {name: (x / fluxes)[edge, 0] for name, x in laws.derivatives(fluxes).items() if name != "lift"}
    inertial = run.inertia[edge] * rates
    impedance = resistance + inertial
    return impedance, {name: x / impedance for name, x in (by | {"inertia": inertial}).items()}


def _whole_laws(run: Trajectory) -> CellLaws:
    """Those of uncut edges in their normal state."""
    first = run.pieces[0]
    assert isinstance(first, Stepping)
    return first.laws_class(run, None, 1)
