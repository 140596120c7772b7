"""How what an EPANET file says of demands, tanks and units travels with its graph's tables.

Users add columns, or change the kinds, by way of ``to_tables`` and ``from_tables``, and it must remain the file's.
"""

from typing import Any

import pandas as pd

from gpgraph.data.layout import Layout

_KEY = "gpgraph.origin"
# The columns on which nothing in the file depends.
_FREE = ["kind", "tag", "x", "y", "z", "conductance_std", "setting_std"]


class _Origin(str):
    """The layout that tables came from. It is text, so that they can still be written in any format."""

    layout: Layout

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Origin":
        return self  # pandas copies a table's attributes in every operation

    def __reduce__(self) -> tuple:
        return str, (str(self),)


def mark(layout: Layout, *tables: pd.DataFrame) -> None:
    """Let tables remember an EPANET graph's layout."""
    if layout.epanet:
        origin = _Origin("EPANET")
        origin.layout = layout
        for table in tables:
            table.attrs[_KEY] = origin


def inherit(layout: Layout) -> None:
    """Take over the facts of the file that its tables came from, unless they are no longer that file's network."""
    marks = [table.attrs.pop(_KEY, None) for table in (layout.edge_table, layout.vertex_table)]
    for old in (each.layout for each in marks if isinstance(each, _Origin)):
        pairs = (old.edge_table, layout.edge_table), (old.vertex_table, layout.vertex_table)
        if all(_keeps(*pair) for pair in pairs):
            layout.epanet = old.epanet


def _keeps(old: pd.DataFrame, new: pd.DataFrame) -> bool:
    names = old.columns.difference(_FREE)
    return all(name in new and old[name].astype(object).equals(new[name].astype(object)) for name in names)
