"""What an EPANET file knows of its regulators, check valves, tanks and outlets, as columns in m and m^3/s."""

from typing import Any

from gpgraph.data.units import FOOT
from gpgraph.io.epanet.laws import THROTTLES, usual_coefficient
from gpgraph.io.epanet.parts import HORSEPOWER, Link, Node, WaterNetwork

_HELD = {"PRV": "target", "PSV": "source", "PBV": "drop", "FCV": "flux"}
# relative
_FLOW_STD = 0.05
_POWER_STD = 0.1
_LIFTING_WATT = 8.814 * FOOT**4 / HORSEPOWER  # flow times head for a watt, by EPANET's constants
_NEARLY = 1e-3  # m; a level that was logged at its limit has been rounded


def of_link(link: Link, elevations: dict[str, float]) -> dict[str, Any]:
    if link.kind == "pump":
        found: dict[str, Any] = {"one_way": True, "normal_speed": link.setting}
        if link.form == "POWER":
            power = link.power * _LIFTING_WATT
            found |= {"regulates": "power", "setting": power, "setting_std": _POWER_STD * power}
        return found
    if link.form in THROTTLES:
        return {"loss_coefficient": usual_coefficient(link)}
    if link.form not in _HELD:
        return {"one_way": True} if link.form == "CV" else {}
    held = _HELD[link.form]
    found = {"regulates": held} | ({"fully_open": True} if link.status == "open" else {})
    if held == "flux":
        return found | {"setting": link.setting, "setting_std": _FLOW_STD * link.setting}
    return found | {"setting": link.setting + (0.0 if held == "drop" else elevations[getattr(link, held)])}


def of_node(node: Node, network: WaterNetwork) -> dict[str, float]:
    low, high = (node.elevation + level for level in node.levels)
    if node.has_size and high - low > 2 * _NEARLY:
        return ({} if node.overflows else {"full_at": high - _NEARLY}) | {"empty_at": low + _NEARLY}
    found = {}
    if node.emitter:
        found = {"emitter_conductance": node.emitter, "emitter_exponent": network.emitter_exponent}
        found |= {} if network.has_backflow else {"emitter_one_way": True}
    if any(node.leak):
        found["leak_conductance"], found["leak_expansion"] = node.leak
    if found:
        found["emitter_at"] = node.elevation
    if node.pressure_range:
        none, full, found["demand_exponent"] = node.pressure_range
        found |= {"no_demand_at": node.elevation + none, "full_demand_at": node.elevation + full}
    return found
