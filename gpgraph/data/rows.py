"""Snapshots as tensors in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from gpgraph.flow.network import Network

_BY_ROW = ("X", "X_std", "states", "Y", "Yvar", "times", "settings", "factors", "runs")


@dataclass(frozen=True)
class Rows:
    """``t`` snapshots.

    Attributes:
        X: ``t x b`` boundary potentials, optionally followed by the inner vertices' sources; NaN where missing.
        X_std: Their stated errors, or NaN.
        states: ``t x E x (1 + k)`` speeds (0 if closed) and standardised covariates; ``t x 0 x 1`` if all are normal.
        sites: The ``m`` sites that were read.
        Y: ``t x m`` readings, NaN where there is none.
        Yvar: Their known noise variances, or NaN.
        times: Those of the frames of one run, if the rows are such.
        period: NaN if there is none.
        labels: For messages.
        settings: ``t x S``, NaN where a regulator has its usual one and infinite where it is fully open; or None.
        factors: ``t x E``: each edge's learned law is multiplied by this; or None.
        runs: As :func:`gpgraph.data.runs.run_table` has them; or None for one run whose start is unknown.
    """

    X: Tensor
    X_std: Tensor
    states: Tensor
    sites: Tensor
    Y: Tensor
    Yvar: Tensor
    times: Tensor | None = None
    period: float = torch.nan
    labels: pd.Index | None = None
    settings: Tensor | None = None
    factors: Tensor | None = None
    runs: Tensor | None = None

    @classmethod
    def imposing(cls, X: Tensor) -> Rows:
        """Conditions alone, with every edge in its normal state."""
        nothing = X.detach()[:, :0]
        no_sites = torch.zeros(0, dtype=torch.int64, device=X.device)
        return cls(X, torch.full_like(X, torch.nan), nothing.unsqueeze(-1), no_sites, nothing, nothing)

    @classmethod
    def joined(cls, parts: list[Rows], normal_speeds: Tensor) -> Rows:
        """The parts' conditions one after another, without their readings."""
        width = max(part.X.shape[1] for part in parts)
        pad = torch.nn.functional.pad
        X = torch.cat([pad(part.X, (0, width - part.X.shape[1])) for part in parts])
        X_std = torch.cat([pad(part.X_std, (0, width - part.X.shape[1]), value=torch.nan) for part in parts])
        states = [part.states for part in parts]
        if any(part.numel() for part in states):
            states = [part if part.numel() else normal_speeds[:, None].expand(len(part), -1, 1) for part in states]
        optional: dict[str, Any] = {}
        for name, usual in (("settings", torch.nan), ("factors", 1.0)):
            tables = [getattr(part, name) for part in parts]
            widths = [table.shape[1] for table in tables if table is not None]
            if widths:
                fills = [X.new_full((len(part.X), widths[0]), usual) for part in parts]
                optional[name] = torch.cat([a if b is None else b for a, b in zip(fills, tables, strict=True)])
        return replace(cls.imposing(X), X_std=X_std, states=torch.cat(states), **optional)

    def without_readings(self) -> Rows:
        return replace(self, sites=self.sites[:0], Y=self.Y[:, :0], Yvar=self.Yvar[:, :0])

    def sources(self, network: Network) -> Tensor:
        """The ``inner x t`` sources as they were given."""
        return torch.nn.functional.pad(self.X, (0, network.vertex_count - self.X.shape[1]))[
            :, len(network.boundary) :
        ].mT

    def __getitem__(self, rows: slice | Tensor) -> Rows:
        tables = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **{name: table[rows] for name, table in tables.items() if table is not None})

    @property
    def start(self) -> int:
        """Of the first row's run."""
        return 0 if self.runs is None else int(self.runs[0, 1])

    def by_run(self) -> list[tuple[Tensor, Rows]]:
        """The positions of each run's rows, and those rows."""
        if self.runs is None:
            return [(torch.arange(len(self.X)), self)]
        places = [(self.runs[:, 0] == run).nonzero()[:, 0] for run in self.runs[:, 0].unique()]
        return [(rows, replace(self[rows], period=float(self.runs[rows[0], 2]))) for rows in places]

    def split(self, size: int) -> list[Rows]:
        return [self[first : first + size] for first in range(0, len(self.X), size)]
