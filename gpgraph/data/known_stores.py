"""What the tables say of inertia and of storage. Only a time series reads it."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from gpgraph.data import tables
from gpgraph.data.known_devices import column
from gpgraph.data.layout import Layout
from gpgraph.exceptions import InputError, listing


class KnownStores(NamedTuple):
    """Guesses of inertia and capacity, each up to one factor: NaN where unknown, and 0 where there is none.

    Attributes:
        inertia: Each edge's inertia. Without such a column it goes with the guess of the resistance.
        capacity: Each edge's capacity.
        store: Each vertex's capacity, 0 on the boundary.
        has_inertia: Whether the table itself gives any inertia.
    """

    inertia: np.ndarray
    capacity: np.ndarray
    store: np.ndarray
    has_inertia: bool

    @property
    def expects_storage(self) -> bool:
        """Whether the tables give any edge or vertex a capacity."""
        return bool((self.capacity > 0).any() or (self.store > 0).any())


_READ: WeakKeyDictionary[Layout, KnownStores] = WeakKeyDictionary()


def known_stores(layout: Layout) -> KnownStores:
    """The guesses in the graph's tables, which are read once for each layout."""
    if layout not in _READ:
        _READ[layout] = _read(layout)
    return _READ[layout]


def _read(layout: Layout) -> KnownStores:
    inertia = _guess(layout.edge_table, "inertia")
    store = _guess(layout.vertex_table, "capacity")
    capacity = _guess(layout.edge_table, "capacity")

    has_inertia = bool((inertia > 0).any())
    if not has_inertia:
        inertia = np.where(inertia == 0, 0.0, 1 / layout.laws.conductance)
    store[layout.boundary] = 0.0
    return KnownStores(inertia, capacity, store, has_inertia)


def _guess(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column of guesses, NaN where unknown.

    A column without any number, or with an infinity as networkx writes for no limit, means something else to the user,
    and is ignored.
    """
    numbers = pd.to_numeric(tables.optional_column(table, name), errors="coerce").astype(float)
    if numbers.isna().all() or np.isinf(numbers).any():
        return np.full(len(table), np.nan)

    values = column(table, name)
    negative = values < 0
    if negative.any():
        raise InputError(
            f"The {name} of {listing(table.index[negative])} is negative. Give NaN where it is unknown, and 0 for none."
        )
    return values
