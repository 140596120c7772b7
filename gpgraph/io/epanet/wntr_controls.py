"""A WNTR model as the text of a file, on which EPANET can run its controls."""

import tempfile
from pathlib import Path
from typing import Any

from gpgraph.io.epanet.text import InputText

_OVER = ("gt", "ge")
_UNDER = ("lt", "le")


def link_controls(model: Any) -> dict[str, list[Any]]:
    """The controls and rules that act on each link. Others start and end leaks."""
    import wntr

    found: dict[str, list[Any]] = {}
    for _, control in model.controls():
        for target, _ in (action.target() for action in control.actions()):
            if isinstance(target, wntr.network.Link):
                found.setdefault(target.name, []).append(control)
    return found


def written(model: Any, pressure_unit: str) -> dict[str, Any]:
    """The ``written`` text, and the ``unwritten`` links, some of whose controls no file can state.

    WNTR's own lines for simple controls take any condition for the nearest that EPANET has, so they are replaced.
    """
    import wntr

    of_links = link_controls(model)
    with tempfile.TemporaryDirectory() as folder:
        try:
            wntr.epanet.InpFile().write(str(Path(folder) / "model.inp"), model)
        except Exception:  # WNTR raises many kinds
            return {"unwritten": sorted(of_links)}
        text = InputText((Path(folder) / "model.inp").read_text("utf-8"))
    for line, _ in text.lines("CONTROLS"):
        line.cut(0)
    for line, words in text.lines("OPTIONS"):
        if words[0] == "PRESSURE" and len(words) == 2:
            line.set(1, pressure_unit.upper())
    units = wntr.epanet.FlowUnits[model.options.hydraulic.inpfile_units.upper()]
    unwritten = set()
    for _, control in model.controls():
        link = control.actions()[0].target()[0]
        if control.epanet_control_type.name == "rule" or not isinstance(link, wntr.network.Link):
            continue
        action = _action(control.actions()[0], units)
        condition = _condition(control.condition, units)
        if action is None or condition is None:
            unwritten.add(link.name)
        else:
            text.add("CONTROLS", "LINK", link.name, action, *condition)
    return {"written": str(text), "unwritten": sorted(unwritten)}


def _action(action: Any, units: Any) -> float | str | None:
    from wntr.epanet.util import HydParam, from_si

    (link, attribute), value = action.target(), action._value  # noqa: SLF001
    if attribute == "status":
        return {0: "CLOSED", 1: "OPEN"}.get(int(value))
    if attribute not in ("setting", "base_speed"):
        return None
    form = getattr(link, "valve_type", "")
    if form in ("PRV", "PSV", "PBV", "FCV"):
        return from_si(units, value, HydParam.Flow if form == "FCV" else HydParam.Pressure)
    return value


def _condition(condition: Any, units: Any) -> list[float | str] | None:
    from wntr.epanet.util import HydParam, from_si
    from wntr.network import controls

    facts = {name.lstrip("_"): value for name, value in vars(condition).items()}  # WNTR shows none of them
    if isinstance(condition, controls.SimTimeCondition | controls.TimeOfDayCondition):
        if facts["relation"].name not in ("eq", *_OVER) or facts.get("first_day"):
            return None
        is_clock = isinstance(condition, controls.TimeOfDayCondition)
        if bool(facts["repeat"]) != is_clock:  # EPANET repeats the one, and never the other
            return None
        hours = (round(facts["threshold"]) + 0.5) / 3600  # which it rounds down to a second
        return ["AT", "CLOCKTIME" if is_clock else "TIME", repr(hours)]
    if not isinstance(condition, controls.ValueCondition) or facts["relation"].name not in (*_OVER, *_UNDER):
        return None
    node = facts["source_obj"]
    attribute = facts["source_attr"]
    if getattr(node, "node_type", "") not in ("Tank", "Junction") or attribute not in ("level", "pressure", "head"):
        return None
    height = facts["threshold"] - (node.elevation if attribute == "head" else 0.0)
    height = from_si(units, height, HydParam.HydraulicHead if node.node_type == "Tank" else HydParam.Pressure)
    return ["IF", "NODE", node.name, "ABOVE" if facts["relation"].name in _OVER else "BELOW", height]
