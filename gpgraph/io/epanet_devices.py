"""What an EPANET file knows of its regulators, check valves, tanks and outlets, as columns in m and m^3/s."""

from typing import Any

from gpgraph.io.epanet_laws import FOOT

_HELD = {"PRV": "target", "PSV": "source", "PBV": "drop", "FCV": "flux"}
_FLOW_STD, _POWER_STD = 0.05, 0.1  # relative
_OPEN = 1
_LIFTING_WATT = 8.814 * FOOT**4 / 745.7  # flow times head for a watt, by EPANET's constants
_US_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD")
_NEARLY = 1e-3  # m; a level that was logged at its limit has been rounded


def of_link(link: Any, gravity: float) -> dict[str, Any]:
    """The edge columns of a WNTR link, for a fluid of this specific gravity."""
    if link.link_type == "Pipe":
        return {"one_way": True} if link.check_valve else {}
    if link.link_type == "Pump":
        speed = link.base_speed if link.initial_setting is None else link.initial_setting
        found: dict[str, Any] = {"one_way": True, "normal_speed": float(speed)}
        if link.pump_type == "POWER":
            power = link.power * _LIFTING_WATT
            found |= {"regulates": "power", "setting": power, "setting_std": _POWER_STD * power}
        return found
    if link.valve_type not in _HELD or int(link.initial_status) == _OPEN:
        return {}
    setting, held = link.initial_setting, _HELD[link.valve_type]
    if held == "flux":
        return {"regulates": held, "setting": setting, "setting_std": _FLOW_STD * setting}
    ground = {"target": link.end_node, "source": link.start_node}.get(held)
    return {"regulates": held, "setting": setting / gravity + getattr(ground, "elevation", 0.0)}


def of_node(node: Any, options: Any) -> dict[str, float]:
    """The vertex columns of a WNTR node, under the file's hydraulic options."""
    if node.node_type == "Tank":
        full = {} if node.overflow else {"full_at": node.elevation + node.max_level - _NEARLY}
        is_tank = node.max_level - node.min_level > 2 * _NEARLY and node.diameter > 0
        return full | {"empty_at": node.elevation + node.min_level + _NEARLY} if is_tank else {}
    found, gravity = {}, options.specific_gravity
    if node.node_type == "Junction" and node.emitter_coefficient:
        exponent = options.emitter_exponent
        # WNTR converts the coefficient from psi as if the exponent were always a half.
        per_metre = (0.4333 / FOOT) ** (exponent - 0.5) if options.inpfile_units.upper() in _US_UNITS else 1.0
        found = {"emitter_conductance": node.emitter_coefficient * per_metre * gravity**exponent}
        found |= {"emitter_exponent": exponent, "emitter_at": node.elevation}
    if node.node_type == "Junction" and options.demand_model in ("PDA", "PDD"):
        found["no_demand_at"] = node.elevation + options.minimum_pressure / gravity
        found["full_demand_at"] = node.elevation + options.required_pressure / gravity
        found["demand_exponent"] = options.pressure_exponent
    return found
