"""Joining the tables of one kind, and the rows that some tables lack."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from gpgraph.data.graph import FlowGraph
from gpgraph.data.units import HEAD_TABLES
from gpgraph.exceptions import InputError, listing
from gpgraph.io.logs.alignment import all_rows
from gpgraph.io.logs.named_units import Table
from gpgraph.io.text.notices import notice


def one_of_each_kind(tables: list[Table]) -> list[Table]:
    """Tables may share a sensor if they cover different times, as monthly exports do."""
    found: dict[str, Table] = {}
    for table in tables:
        earlier = found.get(table.kind)
        if earlier:
            first, second = (each.values.reindex(all_rows([earlier, table])) for each in (earlier, table))
            both = first.columns.intersection(second.columns)
            differ = ((first[both] - second[both]).abs() > 0).any()
            if differ.any():
                raise InputError(f"the {table.kind} of {listing(both[differ])} are given in two tables, and differ.")
            table = replace(earlier, values=pd.concat([first.fillna(second[both]), second.drop(columns=both)], axis=1))
        found[table.kind] = table
    return list(found.values())


def check_absent_rows(path: Path, tables: list[Table], index: pd.Index, graph: FlowGraph) -> None:
    """An empty cell is a gap in the log, but a whole row that conditions lack is as likely a label that differs."""
    for table in tables:
        on_boundary = table.kind in HEAD_TABLES and not set(table.values).isdisjoint(graph.boundary)
        if (
            not table.is_long
            and (on_boundary or table.kind in ("sources", "demands"))
            and len(table.values) < len(index)
        ):
            absent = listing(index[~index.isin(table.values.index)])
            if not any(table.values.index.isin(other.values.index).any() for other in tables if other is not table):
                own = listing(table.values.index, 4)
                raise InputError(f"the {table.kind} have the rows {own}, and other tables {absent}. Label them alike.")
            notice(f"{path}: the {table.kind} have no rows {absent}, which other tables have, and are inferred there.")
