"""WNTR's models as plain records. WNTR follows EPANET 2.2.

A model may know more than a file can hold, which goes into ``of_wntr``:

- ``unwrapped``: the patterns that end, and do not begin again.
- ``interpolates``: whether the others run in straight lines from each value to the next.
- ``leaks``: by junction, the seconds at which a leak starts and ends, unless it is always there.
- ``written`` and ``unwritten``: see :mod:`gpgraph.io.epanet.wntr_controls`.
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpgraph.data.units import FOOT, PRESSURES, UNITS
from gpgraph.exceptions import InputError
from gpgraph.io.epanet.parts import WATER_VISCOSITY, Link, Node, WaterNetwork
from gpgraph.io.epanet.wntr_controls import link_controls, written

_US_UNITS = ("cfs", "gpm", "mgd", "imgd", "afd")
_GRAVITY = 9.81  # as WNTR has it for leaks


def parsed(text: str, path: Path) -> Any:
    """The WNTR model of the text of the file at ``path``."""
    try:
        import wntr
    except ImportError as error:
        raise InputError("Reading EPANET files needs gpgraph-torch with the extra 'epanet'.") from error
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name
        copy.write_bytes(text.encode())  # WNTR reads only UTF-8 without a mark
        try:
            return wntr.network.WaterNetworkModel(str(copy))
        except Exception as error:  # WNTR raises many kinds
            cause = str(error.__cause__ or error).replace(str(copy), str(path))
            raise InputError(f"{path} is not a valid EPANET file: {cause}") from error


def of_file(text: str, path: Path) -> WaterNetwork:
    """That of a file which only WNTR reads, with its pressures as EPANET 2.3 would take them."""
    return described(parsed(text, path), is_file=True)


def described(model: Any, is_file: bool = False) -> WaterNetwork:
    """WNTR holds any pressure as if its file had it in psi or in m, and leaves the true unit to EPANET."""
    options = model.options.hydraulic
    time = model.options.time
    flow = options.inpfile_units.lower()
    gravity = float(options.specific_gravity)
    is_us = flow in _US_UNITS
    assumed = "psi" if is_us else "meters"
    unit = str(options.inpfile_pressure_units or assumed).lower()
    if unit not in ("psi", "kpa", "meters", "bar", "feet"):
        raise InputError(f"The model's pressures are in {unit!r}, which is none of EPANET's units.")
    if not is_file and unit not in ("bar", "feet") and (is_us or unit == "psi"):  # 2.2 overrules these
        unit = assumed
    pressure = PRESSURES[unit] / (1.0 if is_file and unit in ("meters", "feet") else gravity)
    per_held = pressure / PRESSURES[assumed]  # the head that WNTR's 1 stands for
    # EPANET 2.2 has an emitter's coefficient per unit of pressure, and 2.3 always per psi or per m of head.
    emitter_head = pressure if not is_file else PRESSURES["psi"] / gravity if is_us else 1.0
    # WNTR has converted it from psi as if the exponent were always a half.
    emitter_unit = PRESSURES[assumed] ** 0.5 / emitter_head**options.emitter_exponent
    # As in EPANET, a small value is the viscosity itself and not its ratio to water's.
    viscosity = options.viscosity * (WATER_VISCOSITY if options.viscosity > 1e-3 else FOOT**2 if is_us else 1.0)
    leaks = _leaks(model)
    lasting = {name for name, span in leaks.items() if span == (0.0, None)}
    of_wntr = {
        "unwrapped": [name for name, pattern in model.patterns() if not pattern.wrap and len(pattern.multipliers) > 1],
        "interpolates": bool(time.pattern_interpolation),
        "leaks": {name: span for name, span in leaks.items() if name not in lasting},
    }
    return WaterNetwork(
        [_node(node, options, emitter_unit, per_held, name in lasting) for name, node in model.nodes()],
        [_link(link, per_held) for _, link in model.links()],
        formula=options.headloss,
        units=(FOOT if is_us else 1.0, UNITS["fluxes"].get(flow, 1.0), pressure),
        specific_gravity=gravity,
        emitter_exponent=options.emitter_exponent,
        viscosity=viscosity,
        patterns={name: list(map(float, pattern.multipliers)) for name, pattern in model.patterns()},
        step=float(time.pattern_timestep),
        start=float(time.pattern_start),
        clock=float(time.start_clocktime),
        controlled=sorted(link_controls(model)),
        of_wntr=of_wntr | written(model, unit),
    )


def _leaks(model: Any) -> dict[str, tuple[float, float | None]]:
    """The start and the end of each junction's. One that no plain time starts may be there at any time."""
    from wntr.network.controls import SimTimeCondition

    times: dict[str, dict[bool, float | None]] = {}
    for _, control in model.controls():
        for action in control.actions():
            node, attribute = action.target()
            if attribute == "leak_status" and node.node_type == "Junction" and node.leak_area:
                is_timed = isinstance(control.condition, SimTimeCondition)
                seconds = float(control.condition._threshold) if is_timed else None  # noqa: SLF001
                times.setdefault(node.name, {})[bool(action._value)] = seconds  # noqa: SLF001
    starting = {name: each for name, each in times.items() if True in each}
    return {
        name: (-1.0, None) if None in x.values() else (x[True] or 0.0, x.get(False)) for name, x in starting.items()
    }


def _node(node: Any, options: Any, emitter_unit: float, per_held: float, leaks: bool) -> Node:
    found = Node(node.name, node.node_type.lower(), getattr(node, "elevation", float("nan")), node.coordinates)
    if found.kind == "reservoir":
        return replace(found, values=[(node.base_head, node.head_pattern_name)])
    if found.kind == "tank":
        levels = node.min_level, node.max_level
        return replace(found, levels=levels, has_size=node.diameter > 0, overflows=bool(node.overflow))
    demands = [part for part in node.demand_timeseries_list if part.base_value]
    parts = [(part.base_value * options.demand_multiplier, part.pattern_name) for part in demands]
    found = replace(found, values=parts, emitter=(node.emitter_coefficient or 0.0) * emitter_unit)
    if leaks:
        found = replace(found, leak=(node.leak_discharge_coeff * node.leak_area * (2 * _GRAVITY) ** 0.5, 0.0))
    if options.demand_model not in ("PDA", "PDD"):
        return found
    names = "minimum_pressure", "required_pressure", "pressure_exponent"
    none, full, exponent = (getattr(options if getattr(node, name) is None else node, name) for name in names)
    return replace(found, pressure_range=(none * per_held, full * per_held, exponent))


def _link(link: Any, per_held: float) -> Link:
    status = ("closed", "open", "active", "open")[int(link.initial_status)]
    found = Link(link.name, link.link_type.lower(), link.start_node_name, link.end_node_name, "", status)
    if found.kind == "pump":
        speed = float(link.base_speed if link.initial_setting is None else link.initial_setting)
        found = replace(found, form=link.pump_type, setting=speed or 1.0, pattern=link.speed_pattern_name or None)
        found = found if speed else replace(found, status="closed")
        is_power = found.form == "POWER"
        return replace(found, power=link.power) if is_power else replace(found, curve=link.get_pump_curve().points)
    found = replace(found, diameter=link.diameter, minor_loss=link.minor_loss)
    if found.kind == "pipe":
        return replace(found, form="CV" if link.check_valve else "", length=link.length, roughness=link.roughness)
    if link.valve_type == "GPV":
        return replace(found, form="GPV", curve=link.headloss_curve.points)
    is_pressure = link.valve_type in ("PRV", "PSV", "PBV")
    return replace(found, form=link.valve_type, setting=link.initial_setting * (per_held if is_pressure else 1.0))
