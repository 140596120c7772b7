"""What an EPANET file knows of each link's law, as edge columns in m and m^3/s.

A link carries the flow ``q`` at the head loss ``h`` where
``h + lift = (q / conductance) ** (1 / exponent) + minor_loss * q**2``, unless it has a ``laminar_flux`` or a
``loss_curve``.
"""

from typing import Any

import numpy as np

from gpgraph.data import curves
from gpgraph.data.units import FOOT
from gpgraph.io.epanet.parts import Link, WaterNetwork

_COLUMNS = ("conductance", "conductance_std", "exponent", "lift", "minor_loss")
_PIPE_STD = 0.2
_VALVE_STD = 1.0
_PUMP_STD = 0.1
_GRAVITY = 32.2 * FOOT  # EPANET's constants are in feet
LEAST_COEFFICIENT = 0.01  # a valve without loss would have no finite conductance
_LEAST_CAPACITY = 1e-6
THROTTLES = ("TCV", "PCV")


def law(link: Link, network: WaterNetwork) -> dict[str, Any]:
    """The columns of a link; NaN for what the file does not say."""
    known = {"pump": _pump, "valve": _valve}[link.kind](link) if link.kind != "pipe" else _pipe(link, network)
    return dict.fromkeys(_COLUMNS, np.nan) | known


def _power_law(resistance: float, power: float, std: float) -> dict[str, float]:
    """The columns for a loss of ``resistance * q**power``."""
    return {"conductance": resistance ** (-1 / power), "exponent": 1 / power, "conductance_std": std}


def velocity_head(diameter: Any) -> Any:
    """``v**2 / 2g`` at unit flow."""
    return 8 / (_GRAVITY * np.pi**2 * diameter**4)


def friction_loss(pipe: Link, network: WaterNetwork, flow: Any) -> Any:
    """By the file's formula, at positive flows."""
    roughness = pipe.roughness
    if network.formula == "H-W":
        gradient = 4.727 * (flow / (roughness * FOOT**3)) ** 1.852 / (pipe.diameter / FOOT) ** 4.871
    elif network.formula == "C-M":
        per_area = 4 * flow * roughness / (1.49 * np.pi * pipe.diameter**2 * FOOT)
        gradient = per_area**2 / (pipe.diameter / FOOT / 4) ** 1.333
    else:
        factor = curves.darcy_factor(flow / _flow_per_reynolds(pipe, network), roughness / pipe.diameter)
        gradient = factor / pipe.diameter * velocity_head(pipe.diameter) * flow**2
    return gradient * pipe.length


def _flow_per_reynolds(pipe: Link, network: WaterNetwork) -> float:
    return np.pi / 4 * pipe.diameter * network.viscosity


def _pipe(pipe: Link, network: WaterNetwork) -> dict[str, Any]:
    power = 1.852 if network.formula == "H-W" else 2.0
    flow = curves.TYPICAL_REYNOLDS * _flow_per_reynolds(pipe, network)
    found = _power_law(float(friction_loss(pipe, network, flow)) / flow**power, power, _PIPE_STD)
    if network.formula == "D-W":
        found["laminar_flux"] = curves.LAMINAR_REYNOLDS * _flow_per_reynolds(pipe, network)
        found["relative_roughness"] = pipe.roughness / pipe.diameter
    return found | {"minor_loss": pipe.minor_loss * velocity_head(pipe.diameter)}


def _valve(valve: Link) -> dict[str, Any]:
    if valve.form == "GPV" and any(flow > 0 and loss > 0 for flow, loss in valve.curve):  # whatever its status
        flows, losses = _from_no_flow(valve.curve).T
        return _of_curve(flows, losses.clip(0), _VALVE_STD)
    return _power_law(usual_coefficient(valve) * velocity_head(valve.diameter), 2.0, _VALVE_STD)


def usual_coefficient(valve: Link) -> float:
    """The loss coefficient at the start, or that of the open valve if it starts closed."""
    is_throttling = valve.form in THROTTLES and valve.status == "active"
    minor_loss = 0.0 if valve.form == "GPV" else valve.minor_loss
    return float(loss_coefficient(valve.form, minor_loss, valve.curve, valve.setting if is_throttling else np.inf))


def loss_coefficient(form: str, minor_loss: float, curve: list, settings: Any) -> np.ndarray:
    """A throttle's at these settings, of which infinity is fully open."""
    if form == "PCV":
        found = minor_loss / _capacity(curve, np.minimum(settings, 100.0)) ** 2
    else:
        found = np.where(np.isinf(settings), minor_loss, settings)
    return np.maximum(found, LEAST_COEFFICIENT)


def _capacity(curve: list, opening: np.ndarray) -> np.ndarray:
    """The share of a positional valve's full capacity, at percentages open."""
    points = list(curve) or [(100.0, 100.0)]
    percent = np.interp(opening, *np.transpose([(0.0, 0.0), *points] if points[0][0] > 0 else points))
    # Past the last point EPANET follows the line from (1, 1) through it, and not one to (100, 100).
    last_opening, last = points[-1]
    if last_opening != 1:
        percent = percent + np.maximum(opening - last_opening, 0) * (last - 1) / (last_opening - 1)
    return np.where(opening >= 100, 1.0, np.clip(percent / 100, _LEAST_CAPACITY, 1.0))


def _pump(pump: Link) -> dict[str, Any]:
    if pump.form == "POWER":  # its setting takes the place of a law
        return {"exponent": 1.0}
    flow, head = np.array(sorted(pump.curve), dtype=float).reshape(-1, 2).T
    if len(flow) == 1:
        flow = flow * [0, 1, 2]
        head = head * [1.33334, 1, 0]
    if not len(flow) or flow[0] < 0 or (np.diff(flow) <= 0).any() or (np.diff(head) >= 0).any():
        return {}  # EPANET refuses such a curve, so it is left to be learned
    if len(flow) == 3 and flow[0] == 0:
        power = np.log((head[0] - head[2]) / (head[0] - head[1])) / np.log(flow[2] / flow[1])
        return _power_law((head[0] - head[1]) / flow[1] ** power, power, _PUMP_STD) | {"lift": head[0]}
    if flow[0] > 0:  # EPANET shuts a pump that is asked for more head than its first point has
        flow = np.r_[0.0, flow]
        head = np.r_[head[0], head]
    return _of_curve(flow, head[0] - head, _PUMP_STD) | {"lift": head[0]}


def _from_no_flow(curve: list[tuple[float, float]]) -> np.ndarray:
    """EPANET joins the points by straight lines, and follows the first of them back."""
    flows, heads = np.transpose(sorted(curve))
    if len(flows) == 1:
        return np.array([(0.0, 0.0), *curve])
    at_rest = np.interp(0, flows, heads) - max(flows[0], 0) * (heads[1] - heads[0]) / (flows[1] - flows[0])
    return np.vstack([(0.0, at_rest), np.c_[flows, heads][flows > 0]])


def _of_curve(flows: np.ndarray, losses: np.ndarray, std: float) -> dict[str, Any]:
    points = np.c_[flows, losses]
    conductance, exponent = curves.nearest_power_law(curves.rising(points))
    columns = {"conductance": conductance, "exponent": exponent, "conductance_std": std}
    return columns | {"loss_curve": tuple(map(tuple, points.tolist()))}


def pump_points(pump: Link) -> list[tuple[float, float]]:
    """Three in place of one, since EPANET ties a single point's shut-off head to its design head."""
    (flow, head), *others = pump.curve
    return (
        pump.curve if others else [(0.0, 1.33334 * head), (flow, head), (1.5 * flow, (1.33334 - 0.33334 * 2.25) * head)]
    )
