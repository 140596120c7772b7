"""Snapshots as tensors in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data.runs import MEAN_FLOWS_COLUMN, NUMBER_COLUMN, PERIOD_COLUMN, START_COLUMN, UNKNOWN
from gpgraph.flow.network import Network
from gpgraph.utils.pickling import Migrated

# The fields that have a row for each snapshot.
_BY_ROW = ("X", "X_std", "states", "Y", "Yvar", "times", "settings", "factors", "runs", "cut_off")


@dataclass(frozen=True)
class Rows(Migrated):
    """The conditions and readings of ``t`` snapshots.

    Attributes:
        X: ``t x b`` boundary potentials, optionally followed by the inner vertices' sources; NaN where missing.
        X_std: Their stated standard deviations, or NaN.
        states: ``t x E x (1 + k)`` speeds (0 if closed) and standardised covariates; ``t x 0 x 1`` if all are normal.
        sites: The ``m`` sites that were read.
        Y: ``t x m`` readings, NaN where there is none.
        Yvar: Their known noise variances, or NaN.
        times: The ``t`` times, if the rows are frames of a run.
        period: The duration of one cycle; NaN if there is none.
        labels: The user's names of the rows, for messages.
        settings: ``t x S``, NaN where a regulator has its usual one and infinite where it is fully open; or None.
        factors: ``t x E``: each edge's learned law is multiplied by this; or None.
        runs: The ``t x 4`` table of :func:`gpgraph.data.runs.run_table`; or None for one run whose start is unknown.
        cut_off: ``t x V``: where closed edges isolate sources, which ``X`` then has as 0; or None.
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
    cut_off: Tensor | None = None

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
        X = torch.cat([pad(part.X, (0, width - part.X.shape[1])) for part in parts])
        X_std = torch.cat([pad(part.X_std, (0, width - part.X.shape[1]), value=torch.nan) for part in parts])

        states = [part.states for part in parts]
        if any(table.numel() for table in states):
            states = [table if table.numel() else normal_speeds[:, None].expand(len(table), -1, 1) for table in states]

        lengths = [len(part.X) for part in parts]
        settings = _joined_tables([part.settings for part in parts], lengths, torch.nan, X)
        factors = _joined_tables([part.factors for part in parts], lengths, 1.0, X)
        return replace(cls.imposing(X), X_std=X_std, states=torch.cat(states), settings=settings, factors=factors)

    def without_readings(self) -> Rows:
        return replace(self, sites=self.sites[:0], Y=self.Y[:, :0], Yvar=self.Yvar[:, :0])

    def without_cut_off(self, network: Network, cut_off: Tensor) -> Rows:
        """With exactly no source at these ``t x V`` vertices, and no reading of their potentials."""
        of_columns = cut_off[:, torch.cat([network.boundary, network.inner])]
        is_void = network.at_either_end(cut_off.mT, self.sites).mT
        X, X_std = (table.masked_fill(of_columns, 0.0) for table in (self.X, self.X_std))
        return replace(self, X=X, X_std=X_std, Y=self.Y.masked_fill(is_void, torch.nan), cut_off=cut_off)

    def blanked(self, state: Tensor) -> Tensor:
        """A ``sites x ... x t`` state, with NaN for the potentials that are cut off."""
        if self.cut_off is None:
            return state
        flags = pad(self.cut_off, (0, len(state) - self.cut_off.shape[1])).mT
        return state.masked_fill(flags.view(len(state), *[1] * (state.dim() - 2), -1), torch.nan)

    def sources(self, network: Network) -> Tensor:
        """The ``inner x t`` sources as they were given; 0 if ``X`` has none."""
        X = pad(self.X, (0, network.vertex_count - self.X.shape[1]))
        return X[:, len(network.boundary) :].mT

    def __getitem__(self, rows: slice | Tensor) -> Rows:
        tables = {name: getattr(self, name) for name in _BY_ROW}
        chosen = {name: table[rows] for name, table in tables.items() if table is not None}
        places = rows if isinstance(rows, slice) else rows.numpy(force=True)
        labels = None if self.labels is None else self.labels[places]
        return replace(self, labels=labels, **chosen)

    @property
    def start(self) -> int:
        """How the first row's run starts, as a place in :data:`gpgraph.data.runs.STARTS`."""
        return UNKNOWN if self.runs is None else int(self.runs[0, START_COLUMN])

    @property
    def has_mean_flows(self) -> bool:
        """Whether its sources and fluxes are means since the frame before."""
        return self.runs is not None and bool(self.runs[:, MEAN_FLOWS_COLUMN].any())

    def by_run(self) -> list[tuple[Tensor, Rows]]:
        """The positions of each run's rows, and those rows with that run's period."""
        if self.runs is None:
            return [(torch.arange(len(self.X)), self)]
        numbers = self.runs[:, NUMBER_COLUMN]
        runs = []
        for number in numbers.unique():
            places = (numbers == number).nonzero()[:, 0]
            period = float(self.runs[places[0], PERIOD_COLUMN])
            runs.append((places, replace(self[places], period=period)))
        return runs

    def split(self, size: int) -> list[Rows]:
        """Consecutive batches of at most ``size`` rows."""
        return [self[first : first + size] for first in range(0, len(self.X), size)]


def _joined_tables(tables: list[Tensor | None], lengths: list[int], usual: float, like: Tensor) -> Tensor | None:
    """Optional tables one after another, with rows of the ``usual`` value for an absent one; None if all are absent."""
    widths = [table.shape[1] for table in tables if table is not None]
    if not widths:
        return None
    filled = [
        like.new_full((length, widths[0]), usual) if table is None else table
        for table, length in zip(tables, lengths, strict=True)
    ]
    return torch.cat(filled)
