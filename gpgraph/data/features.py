"""What edges may share besides their kind: the columns of their table, and where they lie.

Each is encoded as a few functions of an edge. An encoding is made from one graph, and then serves any other.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from gpgraph.data.known_laws import STATING_COLUMNS
from gpgraph.data.layout import Layout
from gpgraph.exceptions import InputError, listing

_OF_OTHER_USE = {"edge", "source", "target", "conductance", "kind", "active", "closed", "lumped", *STATING_COLUMNS}
_IN_EPANETS_LAWS = {"length", "roughness"}
_BUMPS = np.linspace(-2, 2, 5)  # their centres, in standard deviations; they are as wide as they are apart
_MOST_WORDS = 24  # of a column; rarer ones share nothing
_FIELDS = ((0.2, 40), (0.6, 16))  # each one's lengthscale over the network's extent, and its inducing points
_FEWEST_EDGES = 6  # among which a column or a place can tell anything


class Column(NamedTuple):
    """The encoding of one column.

    Attributes:
        name: Its name in the edge table.
        words: Those that have an effect, or None if it holds numbers.
        is_log: Whether numbers count by their logarithm.
        centre: Their mean.
        std: Their standard deviation.
        has_gaps: Whether an empty cell has an effect of its own.
    """

    name: Hashable
    words: tuple[str, ...] | None
    is_log: bool = False
    centre: float = 0.0
    std: float = 1.0
    has_gaps: bool = False

    def inputs(self, cells: pd.Series) -> np.ndarray:
        """``E x d``: a standardised number, or a flag for each word; and then one for a gap, if it has any."""
        if self.words is not None:
            values = _as_words(cells).to_numpy(object)[:, None] == np.array(self.words, dtype=object)
            is_gap = _as_words(cells).isna().to_numpy()
        else:
            scores = self._scores(cells)
            values = np.nan_to_num(scores)[:, None]
            is_gap = np.isnan(scores)
        return np.column_stack([values, *[is_gap] * self.has_gaps]).astype(float)

    def basis(self, cells: pd.Series) -> np.ndarray:
        """``E x k``: the :meth:`inputs` and, for numbers, bumps with which their effect can bend."""
        if self.words is not None:
            return self.inputs(cells)
        bumps = np.exp(-np.square(self._scores(cells)[:, None] - _BUMPS) / 2)
        usual = np.exp(-np.square(_BUMPS) / 4) / 2**0.5  # their means over a standard normal
        return np.column_stack([self.inputs(cells), np.nan_to_num(bumps - usual)])

    def examples(self, cells: pd.Series) -> pd.Series:
        """Each word, or numbers that span those of the column."""
        if self.words is not None:
            return pd.Series(self.words, dtype=object)
        numbers = _as_numbers(cells)
        assert numbers is not None
        return pd.Series(np.unique(np.nanquantile(numbers, np.linspace(0.02, 0.98, 9), method="nearest")))

    def _scores(self, cells: pd.Series) -> np.ndarray:
        numbers = _as_numbers(cells)
        if numbers is None or (self.is_log and (numbers <= 0).any()):
            kind = "positive numbers" if self.is_log else "numbers"
            raise InputError(f"The column {self.name!r} held {kind} where the model was fitted, and must here too.")
        return ((np.log(numbers) if self.is_log else numbers) - self.centre) / self.std


class Field(NamedTuple):
    """A smooth field in space, with a Matern-3/2 kernel, by its values at the ``k x 3`` inducing ``points``."""

    points: list[list[float]]
    lengthscale: float

    def basis(self, middles: np.ndarray) -> np.ndarray:
        """``E x k``: the field for standard normal weights. It is 0 on an edge without coordinates."""
        lower = np.linalg.cholesky(self._kernel(self.points) + 1e-9 * np.eye(len(self.points)))
        return solve_triangular(lower, np.nan_to_num(self._kernel(middles)), lower=True).T

    def _kernel(self, places: Any) -> np.ndarray:
        distances = 3**0.5 * cdist(self.points, places) / self.lengthscale
        return (1 + distances) * np.exp(-distances)


def check_names(layout: Layout, names: Sequence[Hashable] | None) -> list[Hashable] | None:
    """The user's choice of features as a list, each of which can have an effect."""
    if names is None:
        return None
    chosen: list[Hashable] = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    unknown = [name for name in chosen if name not in layout.edge_table]
    if unknown:
        raise InputError(f"features names {listing(unknown)}, for which the edges have no column.")
    idle = [name for name in chosen if _column(layout.edge_table[name][~layout.active]) is None]
    if idle:
        raise InputError(
            f"The features {listing(idle)} can tell nothing. Each needs numbers that vary, or a word that some of at "
            f"least {_FEWEST_EDGES} passive edges share."
        )
    return chosen


def columns_of(layout: Layout, names: Sequence[Hashable] | None) -> list[Column]:
    """The encodings of the named columns; by default of all that have no other use and can tell anything."""
    table = layout.edge_table[~layout.active]
    if names is None:
        reserved = _OF_OTHER_USE | (_IN_EPANETS_LAWS if layout.epanet else set())
        names = [name for name in table if name not in reserved and not str(name).endswith("_unit")]
    return [column for column in (_column(table[name]) for name in names) if column is not None]


def cells_of(layout: Layout, column: Column) -> pd.Series:
    """A graph's cells for an encoding, which are empty if it lacks that column."""
    return layout.edge_table.reindex(columns=[column.name])[column.name].mask(layout.active)


def fields_of(layout: Layout) -> list[Field]:
    """A short and a long field over the edges; none without coordinates."""
    places = middles_of(layout)
    places = places[np.isfinite(places).all(1)]
    if len(places) < _FEWEST_EDGES or not np.ptp(places, axis=0).any():
        return []
    extent = float((6 * places.var(0).sum()) ** 0.5)  # the side of a square that is filled as widely
    points = places[spread_out(places / extent, max(count for _, count in _FIELDS))].tolist()
    return [Field(points[:count], share * extent) for share, count in _FIELDS]


def middles_of(layout: Layout) -> np.ndarray:
    """``E x 3``, and NaN where an end has no ``x`` or ``y``."""
    heights = _as_numbers(layout.vertex_table.reindex(columns=["z"])["z"])
    heights = np.zeros(len(layout.coordinates)) if heights is None else np.nan_to_num(heights)
    places = np.column_stack([layout.coordinates, heights])
    return (places[layout.source] + places[layout.target]) / 2


def spread_out(points: np.ndarray, most: int) -> list[int]:
    """The positions of distinct points, each the farthest from those before it. Their size should be about 1.

    Distances are rounded, so that moving or turning a lattice does not break its ties in another way.
    """
    chosen = [int(np.linalg.norm(points - points.mean(0), axis=1).round(6).argmin())]
    distances = np.full(len(points), np.inf)
    while len(chosen) < most:
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1).round(6))
        if not distances.any():
            break
        chosen.append(int(distances.argmax()))
    return chosen


def _column(cells: pd.Series) -> Column | None:
    if cells.count() < _FEWEST_EDGES or not all(map(pd.api.types.is_scalar, cells)):
        return None
    numbers = _as_numbers(cells)
    if numbers is None:
        words = _as_words(cells)
        counts = words.value_counts().sort_index().sort_values(ascending=False, kind="stable")
        shared = counts.index[(counts > 1) & (counts < len(words))][:_MOST_WORDS]
        return Column(cells.name, tuple(sorted(shared)), has_gaps=bool(words.isna().any())) if len(shared) else None

    given = numbers[np.isfinite(numbers)]
    if not len(given) or np.ptp(given) <= 1e-9 * np.abs(given).max():
        return None
    is_log = bool(given.min() > 0 and abs(_skewness(np.log(given))) < abs(_skewness(given)) - 1e-6)
    given = np.log(given) if is_log else given
    return Column(cells.name, None, is_log, float(given.mean()), float(given.std()), len(given) < len(numbers))


def _as_numbers(cells: pd.Series) -> np.ndarray | None:
    """With NaN for a gap; None if any cell is a word. Dates count in seconds."""
    if cells.dtype.kind == "M":
        return (cells - pd.Timestamp(0, tz=cells.dt.tz)).dt.total_seconds().to_numpy()
    if cells.dtype.kind not in "fiu":
        cells = _as_words(cells)
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    if (np.isnan(numbers) & cells.notna().to_numpy()).any():
        return None
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _as_words(cells: pd.Series) -> pd.Series:
    """Without the case and the blanks in which typed words differ, and with None for a gap."""
    words = [None if is_gap else str(cell).strip().casefold() for cell, is_gap in zip(cells, cells.isna(), strict=True)]
    return pd.Series([word or None for word in words], dtype=object)


def _skewness(values: np.ndarray) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))
