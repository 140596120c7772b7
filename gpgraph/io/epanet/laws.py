"""What an EPANET file knows of each link's law, as edge columns in m and m^3/s.

A link carries the flow ``q`` at the head loss ``h`` where
``h + lift = (q / conductance) ** (1 / exponent) + minor_loss * q**2``.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from gpgraph.io.epanet.parts import Link
from gpgraph.io.units import FOOT

_COLUMNS = ("conductance", "conductance_std", "exponent", "lift", "minor_loss")
_PIPE_STD, _VALVE_STD, _PUMP_STD = 0.2, 1.0, 0.1
_GRAVITY = 32.2 * FOOT  # EPANET's constants are in feet
_TYPICAL_REYNOLDS = 1e5
_LEAST_COEFFICIENT = 0.01  # a valve without loss would have no finite conductance
_LEAST_OPENING = 1e-3


def law(link: Link, formula: str) -> dict[str, float]:
    """The columns of a link under the head-loss ``formula``; NaN for what the file does not say."""
    known = {"pump": _pump, "valve": _valve}[link.kind](link) if link.kind != "pipe" else _pipe(link, formula)
    return dict.fromkeys(_COLUMNS, np.nan) | known


def _power_law(resistance: float, power: float, std: float) -> dict[str, float]:
    """The columns for a loss of ``resistance * q**power``."""
    return {"conductance": resistance ** (-1 / power), "exponent": 1 / power, "conductance_std": std}


def velocity_head(diameter: float) -> float:
    """``v**2 / 2g`` at unit flow."""
    return 8 / (_GRAVITY * np.pi**2 * diameter**4)


def friction(relative_roughness: float, reynolds: float = _TYPICAL_REYNOLDS) -> float:
    """Darcy's factor, by Swamee and Jain."""
    return 0.25 / np.log10(relative_roughness / 3.7 + 5.74 / reynolds**0.9) ** 2


def _pipe(pipe: Link, formula: str) -> dict[str, float]:
    diameter, length, roughness = pipe.diameter, pipe.length, pipe.roughness
    if formula == "H-W":
        power = 1.852
        gradient = 4.727 / (roughness * FOOT**3) ** power / (diameter / FOOT) ** 4.871
    elif formula == "C-M":
        power = 2.0
        gradient = (4 * roughness / (1.49 * np.pi * diameter**2 * FOOT)) ** 2 / (diameter / FOOT / 4) ** 1.333
    else:
        power = 2.0
        gradient = friction(roughness / diameter) / diameter * velocity_head(diameter)
    return _power_law(gradient * length, power, _PIPE_STD) | {"minor_loss": pipe.minor_loss * velocity_head(diameter)}


def _valve(valve: Link) -> dict[str, float]:
    if valve.form == "GPV":  # follows its curve whatever its status
        points = [(flow, loss) for flow, loss in valve.curve if flow > 0 and loss > 0]
        if points:
            return _valve_curve(*np.log(points).T)
        coefficient = 0.0
    elif valve.form == "PCV" and valve.status == "active":
        opening, capacity = np.transpose([(0, 0), *valve.curve, (100, 100)])
        coefficient = valve.minor_loss / max(np.interp(valve.setting, opening, capacity) / 100, _LEAST_OPENING) ** 2
    else:
        coefficient = valve.setting if valve.form == "TCV" and valve.status == "active" else valve.minor_loss
    return _power_law(max(coefficient, _LEAST_COEFFICIENT) * velocity_head(valve.diameter), 2.0, _VALVE_STD)


def _valve_curve(log_flow: np.ndarray, log_loss: np.ndarray) -> dict[str, float]:
    power = np.polyfit(log_flow, log_loss, 1)[0] if np.ptp(log_flow) else 1.0  # EPANET joins points by straight lines
    if power < 0.2:  # a loss that hardly grows with the flow is a pressure breaker's
        return {}
    return _power_law(np.exp(np.mean(log_loss - power * log_flow)), power, _VALVE_STD)


def _pump(pump: Link) -> dict[str, float]:
    if pump.form == "POWER":  # its setting takes the place of a law
        return {"exponent": 1.0}
    flow, head = np.array(sorted(pump.curve), dtype=float).reshape(-1, 2).T
    if len(flow) == 1:
        flow, head = flow * [0, 1, 2], head * [1.33334, 1, 0]
    if not len(flow) or flow[0] < 0 or (np.diff(flow) <= 0).any() or (np.diff(head) >= 0).any():
        return {}  # EPANET refuses such a curve, so it is left to be learned
    if len(flow) == 3 and flow[0] == 0:
        power = np.log((head[0] - head[2]) / (head[0] - head[1])) / np.log(flow[2] / flow[1])
        lift, resistance = head[0], (head[0] - head[1]) / flow[1] ** power
    else:
        lift, resistance, power = _pump_curve(flow, head)
    return _power_law(resistance, power, _PUMP_STD) | {"lift": lift}


def _pump_curve(flow: np.ndarray, head: np.ndarray) -> tuple[float, float, float]:
    """``A, B, C`` of the ``A - B q**C`` that is nearest to the straight segments which EPANET follows."""
    along = np.linspace(flow[0], flow[-1], 50)
    heads = np.interp(along, flow, head)

    def fitted(power: float) -> tuple[np.ndarray, float]:
        basis = np.c_[np.ones_like(along), -((along / flow[-1]) ** power)]
        weights = np.linalg.lstsq(basis, heads, rcond=None)[0]
        return weights, float(np.sum((basis @ weights - heads) ** 2))

    power = minimize_scalar(lambda power: fitted(power)[1], bounds=(0.5, 6), method="bounded").x
    lift, fall = fitted(power)[0]
    return lift, fall / flow[-1] ** power, power
