"""What the edge table says of the laws."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gpgraph.data import curves
from gpgraph.data.drains import DRAIN_COLUMNS
from gpgraph.data.known_devices import DEVICE_COLUMNS, column
from gpgraph.exceptions import InputError, listing

_OF_LAWS = ["exponent", "conductance_std", "lift", "minor_loss", "loss_curve", "laminar_flux"]
STORAGE_COLUMNS = ["inertia", "capacity", *DRAIN_COLUMNS]
STATING_COLUMNS = [*_OF_LAWS, *DEVICE_COLUMNS, *STORAGE_COLUMNS]


@dataclass(frozen=True)
class KnownLaws:
    """``drop + lift = (flux / conductance) ** (1 / exponent) + minor_loss * flux ** 2``, with NaN for what is unknown.

    Attributes:
        conductance: Absolute where ``conductance_std`` is given, and elsewhere up to one common factor.
        conductance_std: The error of its logarithm.
        exponent: Where it is given, it is not learned.
        lift: Of active edges with an absolute guess.
        minor_loss: 0, except on edges with an absolute guess and an exponent, and without pieces.
        pieces: By an edge's position, the cubics that take the place of that formula. See :mod:`gpgraph.data.curves`.
    """

    conductance: np.ndarray
    conductance_std: np.ndarray
    exponent: np.ndarray
    lift: np.ndarray
    minor_loss: np.ndarray
    pieces: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def read(cls, edges: pd.DataFrame, active: np.ndarray) -> KnownLaws:
        def refuse(bad: np.ndarray, name: str, cause: str) -> None:
            if bad.any():
                raise InputError(f"The {name} of edges {listing(edges.index[bad])} {cause}")

        conductance, std, exponent = (column(edges, name) for name in ("conductance", "conductance_std", "exponent"))
        is_absolute = np.isfinite(std)
        unknown = "Give NaN where it is unknown"
        lift = column(edges, "lift", is_absolute & active)
        minor_loss = column(edges, "minor_loss", is_absolute)
        refuse(
            conductance <= 0, "conductance", f"is not positive. {unknown}, and leave out an edge that is always shut."
        )
        refuse(exponent <= 0, "exponent", f"is not positive. {unknown}.")
        refuse(std < 0, "conductance_std", f"is negative. {unknown}.")
        pieces = {}
        for edge, points in _loss_curves(edges, is_absolute).items():
            own, exponent[edge] = curves.nearest_power_law(points, exponent[edge])
            conductance[edge] = np.nan_to_num(conductance[edge], nan=own)
            pieces[edge] = curves.straight_pieces(points, own)
        has_curve = np.isin(np.arange(len(edges)), list(pieces))
        laminar = column(edges, "laminar_flux", is_absolute)
        refuse(is_absolute & np.isnan(conductance), "conductance", "is empty, but they have a conductance_std.")
        refuse(minor_loss < 0, "minor_loss", "is negative.")
        exponent[(laminar > 0) & np.isnan(exponent)] = 0.5
        refuse((minor_loss > 0) & np.isnan(exponent), "minor_loss", "needs their exponent.")
        refuse(has_curve & ((minor_loss > 0) | (laminar > 0)), "loss_curve", "allows no minor_loss or laminar_flux.")
        roughness = column(edges, "relative_roughness", laminar > 0)
        minor_loss = np.nan_to_num(minor_loss)
        refuse((laminar <= 0) | (roughness < 0), "laminar_flux", "must be positive, and no roughness negative.")
        pipes = np.flatnonzero(laminar > 0)
        if len(pipes):
            of_pipes = (values[pipes] for values in (conductance, minor_loss, laminar, np.nan_to_num(roughness)))
            pieces |= zip(pipes.tolist(), curves.friction_pieces(*of_pipes), strict=True)
            minor_loss[pipes] = 0.0
            refuse((laminar > 0) & (exponent != 0.5), "laminar_flux", "needs the exponent 0.5.")
        return cls(conductance, std, exponent, lift, minor_loss, pieces)

    def piece_table(self) -> np.ndarray:
        """``E x K x 5``. An edge without pieces has none but padding."""
        table = np.zeros((len(self.conductance), max(map(len, self.pieces.values()), default=0), 5))
        table[..., 0] = curves.NO_PIECE
        for edge, pieces in self.pieces.items():
            table[edge, : len(pieces)] = pieces
        return table


def _loss_curves(edges: pd.DataFrame, is_absolute: np.ndarray) -> dict[int, np.ndarray]:
    found = {}
    cells = edges.reindex(columns=["loss_curve"])["loss_curve"]
    for edge in np.flatnonzero(cells.notna() & is_absolute).tolist():
        try:
            cell = cells.iloc[edge]
            if len(cell):
                found[edge] = curves.rising(curves.points_of(cell))
        except (TypeError, ValueError) as error:
            raise InputError(f"The loss_curve of edge {edges.index[edge]!r} cannot be read: {error}.") from error
    return found
