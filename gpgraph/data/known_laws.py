"""What the edge table says of the laws."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gpgraph.data import curves, tables
from gpgraph.data.drains import DRAIN_COLUMNS
from gpgraph.data.known_devices import DEVICE_COLUMNS, column
from gpgraph.exceptions import InputError, listing

_OF_LAWS = ["exponent", "potential_exponent", "conductance_std", "lift", "minor_loss", "loss_curve", "laminar_flux"]
STORAGE_COLUMNS = ["inertia", "capacity", *DRAIN_COLUMNS]
STATING_COLUMNS = [*_OF_LAWS, *DEVICE_COLUMNS, *STORAGE_COLUMNS]  # all that state known physics


@dataclass(frozen=True)
class KnownLaws:
    """``drop + lift = (flux / conductance) ** (1 / exponent) + minor_loss * flux ** 2``, with NaN for what is unknown.

    Each array has a value for each edge.

    Attributes:
        conductance: Absolute where ``conductance_std`` is given, and elsewhere up to one common factor.
        conductance_std: The standard deviation of the conductance's logarithm.
        exponent: Where it is given, it is not learned.
        lift: The rise in potential at zero flux, of active edges with an absolute guess.
        minor_loss: 0, except on edges with an absolute guess and an exponent, and without pieces.
        potential_exponent: The drop is that of the potentials to this power, which is 1 unless it is given.
        pieces: By an edge's position, the cubics that take the place of that formula. See :mod:`gpgraph.data.curves`.
    """

    conductance: np.ndarray
    conductance_std: np.ndarray
    exponent: np.ndarray
    lift: np.ndarray
    minor_loss: np.ndarray
    potential_exponent: np.ndarray
    pieces: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def read(cls, edges: pd.DataFrame, active: np.ndarray) -> KnownLaws:
        """Read and check the laws' columns. ``active`` flags the pumps and batteries."""

        def refuse(bad: np.ndarray, name: str, cause: str) -> None:
            if bad.any():
                raise InputError(f"The {name} of edges {listing(edges.index[bad])} {cause}")

        conductance = column(edges, "conductance")
        std = column(edges, "conductance_std")
        exponent = column(edges, "exponent")
        is_absolute = np.isfinite(std)
        lift = column(edges, "lift", is_absolute & active)
        minor_loss = column(edges, "minor_loss", is_absolute)
        hint = "Give NaN where it is unknown"
        refuse(conductance <= 0, "conductance", f"is not positive. {hint}, and leave out an edge that is always shut.")
        refuse(exponent <= 0, "exponent", f"is not positive. {hint}.")
        refuse(std < 0, "conductance_std", f"is negative. {hint}.")

        # Loss curves, whose nearest power law fills in what the table leaves out.
        pieces = {}
        for edge, points in _loss_curves(edges, is_absolute).items():
            curve_conductance, exponent[edge] = curves.nearest_power_law(points, exponent[edge])
            conductance[edge] = np.nan_to_num(conductance[edge], nan=curve_conductance)
            pieces[edge] = curves.straight_pieces(points, curve_conductance)
        has_curve = np.isin(np.arange(len(edges)), list(pieces))

        laminar_flux = column(edges, "laminar_flux", is_absolute)
        is_pipe = laminar_flux > 0
        exponent[is_pipe & np.isnan(exponent)] = 0.5
        refuse(is_absolute & np.isnan(conductance), "conductance", "is empty, but they have a conductance_std.")
        refuse(minor_loss < 0, "minor_loss", "is negative.")
        refuse((minor_loss > 0) & np.isnan(exponent), "minor_loss", "needs their exponent.")
        refuse(has_curve & ((minor_loss > 0) | is_pipe), "loss_curve", "allows no minor_loss or laminar_flux.")
        minor_loss = np.nan_to_num(minor_loss)

        # Darcy-Weisbach pipes, whose pieces take in their minor loss.
        roughness = np.nan_to_num(column(edges, "relative_roughness", is_pipe))
        refuse((laminar_flux <= 0) | (roughness < 0), "laminar_flux", "must be positive, and no roughness negative.")
        pipes = np.flatnonzero(is_pipe)
        if len(pipes):
            friction = curves.friction_pieces(
                conductance[pipes], minor_loss[pipes], laminar_flux[pipes], roughness[pipes]
            )
            pieces.update(zip(pipes.tolist(), friction, strict=True))
            minor_loss[pipes] = 0.0
            refuse(is_pipe & (exponent != 0.5), "laminar_flux", "needs the exponent 0.5.")

        power = np.nan_to_num(column(edges, "potential_exponent"), nan=1.0)
        is_plain = ~(active | has_curve | is_pipe | (minor_loss > 0))
        refuse(power <= 0, "potential_exponent", "is not positive.")
        refuse((power != 1) & ~is_plain, "potential_exponent", "allows no active edge, minor_loss or curve.")
        return cls(conductance, std, exponent, lift, minor_loss, power, pieces)

    @property
    def tells_edges_apart(self) -> bool:
        """Whether most edges have a guess, and it says more than that they are alike."""
        is_guessed = np.isfinite(self.conductance)
        has_errors = np.isfinite(self.conductance_std).any()
        return bool(is_guessed.mean() > 0.5 and (has_errors or np.ptp(self.conductance[is_guessed]) > 0))

    @property
    def has_potential_exponents(self) -> bool:
        return bool((self.potential_exponent != 1).any())

    def piece_table(self) -> np.ndarray:
        """All edges' pieces, padded to ``E x K x 5``. An edge without pieces has only padding."""
        most_pieces = max(map(len, self.pieces.values()), default=0)
        table = np.zeros((len(self.conductance), most_pieces, 5))
        table[..., 0] = curves.NO_PIECE
        for edge, pieces in self.pieces.items():
            table[edge, : len(pieces)] = pieces
        return table


def _loss_curves(edges: pd.DataFrame, is_absolute: np.ndarray) -> dict[int, np.ndarray]:
    """By an edge's position, the rising points of its loss curve. Only an absolute guess can have one."""
    by_edge = {}
    cells = tables.optional_column(edges, "loss_curve")
    for edge in np.flatnonzero(cells.notna() & is_absolute).tolist():
        try:
            cell = cells.iloc[edge]
            if len(cell):
                by_edge[edge] = curves.rising(curves.points_of(cell))
        except (TypeError, ValueError) as error:
            raise InputError(f"The loss_curve of edge {edges.index[edge]!r} cannot be read: {error}.") from error
    return by_edge
