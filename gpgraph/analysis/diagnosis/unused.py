"""The columns of a graph's tables that seem to state its laws, and have no effect on a fit."""

import difflib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpgraph.data.known_laws import STATING_COLUMNS
from gpgraph.data.layout import Layout
from gpgraph.exceptions import listing

_KNOWN = ["conductance", "active", "closed", "kind", *STATING_COLUMNS]
_LEAST_SIMILARITY = 0.93  # by difflib's ratio, for a name to count as a misspelling of a known one
# The columns without which each of these has no effect.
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
    """Sentences on columns that lack another which they need, and on those whose name is all but a known one."""
    if layout.epanet:  # the reader made its columns
        return
    for what, table in (("edges", layout.edge_table), ("vertices", layout.vertex_table)):
        yield from _lacking_others(table, what)
        yield from _misspelled(table, what)
    if "resistance" in layout.edge_table and "conductance" not in layout.edge_table:
        yield "The column 'resistance' of the edges is not used. For a guess, give its inverse as 'conductance'."


def _lacking_others(table: pd.DataFrame, what: str) -> Iterator[str]:
    for name in table.columns.intersection(list(_NEEDS)):
        has_needs = np.all([_is_supplied(table, need) for need in _NEEDS[name]], axis=0)
        is_unused = _is_stated(table, name) & ~has_needs
        if is_unused.any():
            needs = " and ".join(_NEEDS[name])
            yield f"The {name} of the {what} {listing(table.index[is_unused])} is not used, as it needs {needs}."


def _misspelled(table: pd.DataFrame, what: str) -> Iterator[str]:
    absent = [name for name in _KNOWN if name not in table]
    unknown = [name for name in table if name not in _KNOWN]
    for name in unknown:
        snake_case = "_".join(str(name).lower().split())
        meant = difflib.get_close_matches(snake_case, absent, n=1, cutoff=_LEAST_SIMILARITY)
        if meant:
            yield f"The column {name!r} of the {what} is not used. If it is their {meant[0]}, name it so."


def _is_stated(table: pd.DataFrame, name: str) -> np.ndarray:
    """Where the column holds more than a blank or 0."""
    cells = _column(table, name)
    cells = cells.astype(object).where(cells.notna(), 0)
    return np.array([bool(np.any(cell)) for cell in cells], dtype=bool)


def _is_supplied(table: pd.DataFrame, name: str) -> np.ndarray:
    """Where a column that another needs has a value. A number counts even if it is 0."""
    if name in ("active", "regulates"):  # a flag and a word
        return _is_stated(table, name)
    return _column(table, name).notna().to_numpy()


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    """The column, or blanks if the table lacks it."""
    return table.reindex(columns=[name])[name]
