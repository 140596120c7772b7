"""The unit in a table's name, and the units of a water network's readings and laws."""

import re
import unicodedata

import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.exceptions import InputError, listing

FOOT = 0.3048  # in m
MMHG = 1333.22  # in dyn/cm^2
_PSI = FOOT / 0.4333  # in metres of water, by EPANET's constant
_KPA = _PSI / 6.895  # in metres of water
_GALLON = 3.785411784e-3  # in m^3
_IMPERIAL_GALLON = 4.54609e-3  # in m^3
_DAY = 86400  # in s


def _spelled(sizes: dict[str, float]) -> dict[str, float]:
    """The size of each spelling, from keys that list a unit's spellings between spaces."""
    return {word: size for words, size in sizes.items() for word in words.split()}


# In m.
_LENGTHS = _spelled({"m metres meters м": 1.0, "cm": 1e-2, "mm": 1e-3, "ft feet": FOOT, "inch inches": FOOT / 12})
# In metres of water.
PRESSURES = _LENGTHS | _spelled(
    {
        "mh2o mwc mhead mws mca mce mwg": 1.0,
        "cmh2o": 1e-2,
        "mmh2o": 1e-3,
        "fth2o ftwc": FOOT,
        "inh2o inwc": FOOT / 12,
        "inhg": 25.4 * MMHG * _KPA / 1e4,
        "kgcm2 kgfcm2 kpcm2": 10.0,
        "mpa мпа": 1e3 * _KPA,
        "psi psig": _PSI,
        "pa": _KPA / 1e3,
        "kpa kpag кпа": _KPA,
        "bar bars barg бар": 100 * _KPA,  # noqa: RUF001
        "mbar hpa": _KPA / 10,
        "atm": 101.325 * _KPA,
        "mmhg torr": MMHG * _KPA / 1e4,
        "dyncm2 barye": _KPA / 1e4,
    }
)
# In m^3/s.
_FLOWS = _spelled(
    {
        "cms m3s m3sec": 1.0,
        "m3min": 1 / 60,
        "cmh m3h m3hr m3u м3ч": 1 / 3600,
        "cmd m3d m3day m3j kld klday": 1 / _DAY,
        "lps ls lsec litress literss dm3s лс": 1e-3,
        "mls cm3s ccs": 1e-6,
        "mlmin cm3min": 1e-6 / 60,
        "mlh": 1e-6 / 3600,
        "uls μls": 1e-9,
        "ulmin μlmin": 1e-9 / 60,
        "lpm lmin": 1e-3 / 60,
        "lph lh lhr": 1e-3 / 3600,
        "mld mlday": 1e3 / _DAY,
        "cfs ft3s": FOOT**3,
        "cfm ft3min": FOOT**3 / 60,
        "gpm galmin usgpm": _GALLON / 60,
        "igpm": _IMPERIAL_GALLON / 60,
        "gph galh": _GALLON / 3600,
        "gpd gald galday": _GALLON / _DAY,
        "mgd": 1e6 * _GALLON / _DAY,
        "imgd": 1e6 * _IMPERIAL_GALLON / _DAY,
        "afd": 43560 * FOOT**3 / _DAY,
    }
)

HEAD_TABLES = ("potentials", "pressures", "levels")
FLOW_TABLES = (
    "fluxes",
    "inflows",
    "sources",
    "demands",
    "hydrant_flows",
    "fluxes_std",
    "inflows_std",
    "sources_std",
    "demands_std",
)
# For each table that has a unit, the size of each in m or m^3/s.
UNITS = (
    dict.fromkeys(("potentials", "potentials_std", "levels"), _LENGTHS)
    | dict.fromkeys(("pressures", "differences", "differences_std"), PRESSURES)
    | dict.fromkeys(FLOW_TABLES, _FLOWS)
)
# Metres above a national datum, which make a reading a head.
ABOVE_DATUM = ("maod", "masl", "mad", "mahd", "mamsl", "mnn", "münn", "mngf", "mnap", "msnm")
TURNING = ("hz", "rpm")  # units of a pump's speed, which give no relative speed without the normal one
# Every unit that is recognised, with its size.
SIZES = PRESSURES | _FLOWS | dict.fromkeys(ABOVE_DATUM, 1.0) | {"percent": 0.01} | dict.fromkeys(TURNING, 1.0)
# The usual spellings of the units that lose a capital or a sign in :func:`unit_word`.
_WITH_MARKS = "L/s L/min L/h m3/s m3/min m3/h m3/hr m3/d ML/d kL/d ft3/s gal/min Pa kPa MPa hPa kg/cm2 kgf/cm2 mAOD %"
_WITH_MARKS += " mmHg dyn/cm2 mL/s mL/min mL/h µL/s µL/min Hz"


def unit_word(typed: str) -> str:
    """A unit as ``UNITS`` spells it: ``(m³/h)`` and ``m3_per_h`` are both ``m3h``."""
    normalised = unicodedata.normalize("NFKC", typed).lower().replace("%", " percent")
    words = re.split(r"[\W_]+", normalised)
    return "".join(word for word in words if word != "per")


def spelled_out(unit: str) -> str:
    """The inverse of :func:`unit_word`, for the units that need it."""
    return next((typed for typed in _WITH_MARKS.split() if unit_word(typed) == unit), unit)


def in_force(graph: FlowGraph, units: str) -> tuple[float, float, float]:
    """The sizes of the readings' units of head, flow and pressure, in m and m^3/s."""
    if units not in ("file", "si"):
        raise InputError(f"units must be 'file' or 'si', not {units!r}.")
    epanet = layout_of(graph).epanet
    return epanet["units"] if epanet and units == "file" else (1.0, 1.0, 1.0)


def factor(graph: FlowGraph, table: str, unit: str, units: str) -> float:
    """The factor that takes a table of an EPANET network from ``unit`` to the units in force."""
    length, flow, pressure = in_force(graph, units)
    specific_gravity = layout_of(graph).epanet.get("specific_gravity", 1.0)
    if table == "pressures":
        return PRESSURES[unit] / specific_gravity / pressure
    if table.startswith("differences") and unit not in _LENGTHS:
        return PRESSURES[unit] / specific_gravity / length
    return UNITS[table][unit] / (flow if table in FLOW_TABLES else length)


def pressure_unit(graph: FlowGraph) -> str:
    """The unit of pressure of a graph of blood vessels, as ``UNITS`` spells it, or ``""``. Flows are then in mL/s."""
    stated = layout_of(graph).vertex_table.get("pressure_unit", pd.Series()).dropna()
    words = {unit_word(str(unit)) for unit in stated}
    if len(words) > 1 or not words <= set(PRESSURES):
        raise InputError(f"The vertices' pressure_unit must be one unit, such as 'mmHg', not {listing(set(stated))}.")
    return words.pop() if words else ""


def law_units(graph: FlowGraph) -> tuple[float, float] | None:
    """The sizes of the units of head and flow in an EPANET graph's laws; None where its guesses are not absolute."""
    return layout_of(graph).epanet.get("law_units")


def setting_sizes(regulates: pd.Series, length: float, flow: float) -> pd.Series:
    """The unit of each edge's ``setting``, given those of head and flow."""
    return regulates.map({"flux": flow, "power": flow * length}).astype(float).fillna(length)


def valve_setting_size(form: str, pressure: float, flow: float) -> float:
    """The unit in which a file has the setting of this type of valve."""
    if form in ("PRV", "PSV", "PBV"):
        return pressure
    return flow if form == "FCV" else 1.0


def converted(graph: FlowGraph, units: str) -> FlowGraph:
    """The graph with its laws in the readings' units: a copy, or itself if they are in those already."""
    wanted = in_force(graph, units)[:2]
    present = law_units(graph)
    if present is None or present == wanted:
        return graph

    length = present[0] / wanted[0]
    flow = present[1] / wanted[1]
    edges, vertices = graph.to_tables()
    _convert_edges(edges, length, flow)
    _convert_vertices(vertices, length, flow)

    copy = FlowGraph(edges, vertices, graph.boundary)
    epanet = layout_of(graph).epanet
    layout_of(copy).epanet = epanet | {"law_units": wanted, "head": epanet["head"] * length}
    return copy


def _convert_edges(edges: pd.DataFrame, length: float, flow: float) -> None:
    """Restate the edges' laws and settings in place, for heads that are multiplied by ``length``, flows by ``flow``."""
    edges["conductance"] *= flow / length ** edges["exponent"]
    edges["lift"] *= length
    edges["minor_loss"] *= length / flow**2
    if "laminar_flux" in edges:
        edges["laminar_flux"] *= flow
    if "loss_curve" in edges:
        edges["loss_curve"] = edges["loss_curve"].map(
            lambda points: tuple((flux * flow, loss * length) for flux, loss in points), na_action="ignore"
        )
    if "regulates" in edges:
        sizes = setting_sizes(edges["regulates"], length, flow)
        for name in edges.columns.intersection(["setting", "setting_std"]):
            edges[name] *= sizes


def _convert_vertices(vertices: pd.DataFrame, length: float, flow: float) -> None:
    """Restate the tanks and outlets in place, for heads that are multiplied by ``length``, flows by ``flow``."""
    for name in vertices.columns.intersection(["full_at", "empty_at", "no_demand_at", "full_demand_at", "emitter_at"]):
        vertices[name] *= length
    if "emitter_conductance" in vertices:
        vertices["emitter_conductance"] *= flow / length ** vertices["emitter_exponent"]
    if "leak_conductance" in vertices:
        vertices["leak_conductance"] *= flow / length**0.5
        vertices["leak_expansion"] *= flow / length**1.5
