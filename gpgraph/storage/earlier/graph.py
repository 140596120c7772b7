"""A graph with columns of the user's own, whose names a later release took for the laws."""

from collections.abc import Hashable, Sequence

import pandas as pd

from gpgraph.data.graph import FlowGraph


class GraphWithPlainColumns(FlowGraph):
    """The model does not see the ``plain_columns``, and the user still does."""

    def __init__(
        self, edges: pd.DataFrame, vertices: pd.DataFrame, boundary: Sequence[Hashable], plain_columns: list[str]
    ):
        self.plain_columns = plain_columns
        self._whole = [table.reset_index(drop=True) for table in (edges, vertices)]
        super().__init__(*(table.drop(columns=plain_columns, errors="ignore") for table in self._whole), boundary)  # type: ignore[call-arg]

    def to_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        edges, vertices = self._whole
        return edges.copy(), vertices.assign(boundary=super().to_tables()[1]["boundary"])
