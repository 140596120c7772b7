"""WNTR's models as plain records. WNTR follows EPANET 2.2."""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.inputs.units import FOOT, PRESSURES, UNITS
from gpgraph.io.epanet.parts import WATER_VISCOSITY, Link, Node, WaterNetwork

_US_UNITS = ("cfs", "gpm", "mgd", "imgd", "afd")


def parsed(text: str, path: Path) -> Any:
    """The WNTR model of the text of the file at ``path``."""
    try:
        import wntr
    except ImportError as error:
        raise InputError("Reading EPANET files needs gpgraph-torch with the extra 'epanet'.") from error
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # WNTR's remarks are about simulating
        (copy := Path(folder) / path.name).write_bytes(text.encode())  # WNTR reads only UTF-8 without a mark
        try:
            return wntr.network.WaterNetworkModel(str(copy))
        except Exception as error:  # WNTR raises many kinds
            cause = str(error.__cause__ or error).replace(str(copy), str(path))
            raise InputError(f"{path} is not a valid EPANET file: {cause}") from error


def described(model: Any) -> WaterNetwork:
    options, time = model.options.hydraulic, model.options.time
    flow, gravity = options.inpfile_units.lower(), float(options.specific_gravity)
    is_us = flow in _US_UNITS
    pressure = PRESSURES.get(str(options.inpfile_pressure_units).lower(), PRESSURES["psi" if is_us else "m"])
    # As in EPANET, a small value is the viscosity itself and not its ratio to water's.
    viscosity = options.viscosity * (WATER_VISCOSITY if options.viscosity > 1e-3 else FOOT**2 if is_us else 1.0)
    if leaky := [name for name, node in model.junctions() if node.leak_area]:
        message = f"The leaks at {listing(leaky)} are no part of the graph. from_wntr_results gives a run's as sources."
        warnings.warn(message, DataWarning, stacklevel=3)
    # WNTR converts an emitter's coefficient from psi as if the exponent were always a half.
    per_metre = PRESSURES["psi"] ** (0.5 - options.emitter_exponent) if is_us else 1.0
    return WaterNetwork(
        [_node(node, options, per_metre * gravity**options.emitter_exponent) for _, node in model.nodes()],
        [_link(link, gravity) for _, link in model.links()],
        formula=options.headloss,
        units=(FOOT if is_us else 1.0, UNITS["fluxes"].get(flow, 1.0), pressure / gravity),
        specific_gravity=gravity,
        emitter_exponent=options.emitter_exponent,
        viscosity=viscosity,
        patterns={name: list(map(float, pattern.multipliers)) for name, pattern in model.patterns()},
        step=float(time.pattern_timestep),
        start=float(time.pattern_start),
        clock=float(time.start_clocktime),
        controlled=sorted({action.target()[0].name for _, control in model.controls() for action in control.actions()}),
    )


def _node(node: Any, options: Any, emitter_unit: float) -> Node:
    found = Node(node.name, node.node_type.lower(), getattr(node, "elevation", float("nan")), node.coordinates)
    if found.kind == "reservoir":
        return replace(found, values=[(node.base_head, node.head_pattern_name)])
    if found.kind == "tank":
        levels = node.min_level, node.max_level
        return replace(found, levels=levels, has_size=node.diameter > 0, overflows=bool(node.overflow))
    demands = [part for part in node.demand_timeseries_list if part.base_value]
    parts = [(part.base_value * options.demand_multiplier, part.pattern_name) for part in demands]
    found = replace(found, values=parts, emitter=(node.emitter_coefficient or 0.0) * emitter_unit)
    if options.demand_model not in ("PDA", "PDD"):
        return found
    names = "minimum_pressure", "required_pressure", "pressure_exponent"
    none, full, exponent = (getattr(options if getattr(node, name) is None else node, name) for name in names)
    return replace(found, pressure_range=(none / options.specific_gravity, full / options.specific_gravity, exponent))


def _link(link: Any, gravity: float) -> Link:
    status = ("closed", "open", "active", "open")[int(link.initial_status)]
    found = Link(link.name, link.link_type.lower(), link.start_node_name, link.end_node_name, "", status)
    if found.kind == "pump":
        speed = float(link.base_speed if link.initial_setting is None else link.initial_setting)
        found = replace(found, form=link.pump_type, setting=speed, pattern=link.speed_pattern_name or None)
        is_power = found.form == "POWER"
        return replace(found, power=link.power) if is_power else replace(found, curve=link.get_pump_curve().points)
    found = replace(found, diameter=link.diameter, minor_loss=link.minor_loss)
    if found.kind == "pipe":
        return replace(found, form="CV" if link.check_valve else "", length=link.length, roughness=link.roughness)
    if link.valve_type == "GPV":
        return replace(found, form="GPV", curve=link.headloss_curve.points)
    is_pressure = link.valve_type in ("PRV", "PSV", "PBV")
    return replace(found, form=link.valve_type, setting=link.initial_setting / (gravity if is_pressure else 1.0))
