"""The columns of a graph's tables that seem to state its laws, and have no effect on a fit."""

import difflib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpgraph.data.known_laws import STATING_COLUMNS
from gpgraph.data.layout import Layout
from gpgraph.exceptions import listing

_KNOWN = ["conductance", "active", "closed", "kind", *STATING_COLUMNS]
_ALIKE = 0.93
_NEEDS = {
    "lift": ("conductance_std", "active"),
    "minor_loss": ("conductance_std",),
    "loss_curve": ("conductance_std",),
    "laminar_flux": ("conductance_std",),
    "relative_roughness": ("laminar_flux",),
    "setting": ("regulates",),
    "setting_std": ("regulates",),
    "emitter_exponent": ("emitter_conductance",),
    "emitter_at": ("emitter_conductance",),
    "demand_exponent": ("full_demand_at",),
    "drain_resistance": ("drain_potential",),
}


def unused_columns(layout: Layout) -> Iterator[str]:
    """Sentences on those that lack a column which they need, and on those whose name is all but a known one."""
    if layout.epanet:  # the reader made those
        return
    for what, table in (("edges", layout.edge_table), ("vertices", layout.vertex_table)):
        for name in table.columns.intersection(list(_NEEDS)):
            is_idle = _is_stated(table, name) & ~np.all([_is_there(table, need) for need in _NEEDS[name]], axis=0)
            if is_idle.any():
                needs = " and ".join(_NEEDS[name])
                yield f"The {name} of the {what} {listing(table.index[is_idle])} is not used, as it needs {needs}."
        absent = [name for name in _KNOWN if name not in table]
        for name in (name for name in table if name not in _KNOWN):
            meant = difflib.get_close_matches("_".join(str(name).lower().split()), absent, 1, _ALIKE)
            if meant:
                yield f"The column {name!r} of the {what} is not used. If it is their {meant[0]}, name it so."
    if "resistance" in layout.edge_table and "conductance" not in layout.edge_table:
        yield "The column 'resistance' of the edges is not used. For a guess, give its inverse as 'conductance'."


def _is_stated(table: pd.DataFrame, name: str) -> np.ndarray:
    """Where the column holds more than a blank or 0."""
    cells = table.reindex(columns=[name])[name]
    return np.array([bool(np.any(cell)) for cell in cells.astype(object).where(cells.notna(), 0)], dtype=bool)


def _is_there(table: pd.DataFrame, name: str) -> np.ndarray:
    is_flag_or_word = name in ("active", "regulates")
    return _is_stated(table, name) if is_flag_or_word else table.reindex(columns=[name])[name].notna().to_numpy()
