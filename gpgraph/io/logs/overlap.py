"""What further tables add to those that were read already."""

from collections.abc import Hashable

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.units import HEAD_TABLES, UNITS
from gpgraph.io.logs.named_units import Table

# Kinds that say the same of a site in other terms.
_ALIKE = dict.fromkeys((*HEAD_TABLES, ""), "potentials") | {"demands": "sources", "status": "closed"}


def quantity_of(kind: str) -> str:
    return _ALIKE.get(kind, kind)


def sensors_of(tables: list[Table]) -> set[tuple[str, Hashable]]:
    return {(quantity_of(table.kind), name) for table in tables for name in table.values}


def suffice(tables: list[Table], graph: FlowGraph) -> bool:
    """Whether the tables give readings and the whole boundary, so that other files may be mere copies or exports."""
    needed = layout_of(graph).epanet.get("tanks", graph.boundary)
    has_values = any(table.kind in (*UNITS, "") and not table.kind.endswith("_std") for table in tables)
    return has_values and sensors_of(tables).issuperset(("potentials", name) for name in needed)


def are_covered(further: list[Table], tables: list[Table]) -> bool:
    """Whether the ``tables`` have a value wherever the ``further`` ones do, in whatever unit."""
    for table in further:
        is_new = table.values.notna()
        for other in tables:
            if quantity_of(other.kind) == quantity_of(table.kind) and _share_labels(table, other):
                is_new &= other.values.reindex_like(is_new).isna()
        if is_new.any(axis=None):
            return False
    return True


def contradict(further: list[Table], tables: list[Table]) -> bool:
    """Whether they have another value for any reading, as a model's output or a second version would."""
    return any(
        ((table.values - other.values.reindex_like(table.values)).abs() > 0).any(axis=None)
        for table in further
        for other in tables
        if (table.kind, table.unit) == (other.kind, other.unit) and _share_labels(table, other)
    )


def meet(further: list[Table], tables: list[Table]) -> bool:
    """Whether they have any row in common."""
    return any(_share_labels(table, other) for table in further for other in tables)


def _share_labels(table: Table, other: Table) -> bool:
    return bool(table.values.index.isin(other.values.index).any())
