"""What the edge table says of the laws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpgraph.base.errors import InputError, listing
from gpgraph.inputs.drains import DRAIN_COLUMNS
from gpgraph.inputs.known_devices import DEVICE_COLUMNS, column

STORAGE_COLUMNS = ["inertia", "capacity", *DRAIN_COLUMNS]  # since format 3
STATING_COLUMNS = ["exponent", "conductance_std", "lift", "minor_loss", *DEVICE_COLUMNS, *STORAGE_COLUMNS]  # none in 1


@dataclass(frozen=True)
class KnownLaws:
    """``drop + lift = (flux / conductance) ** (1 / exponent) + minor_loss * flux ** 2``, with NaN for what is unknown.

    Attributes:
        conductance: Absolute where ``conductance_std`` is given, and elsewhere up to one common factor.
        conductance_std: The error of its logarithm.
        exponent: Where it is given, it is not learned.
        lift: Of active edges with an absolute guess.
        minor_loss: 0, except on edges with an absolute guess and an exponent.
    """

    conductance: np.ndarray
    conductance_std: np.ndarray
    exponent: np.ndarray
    lift: np.ndarray
    minor_loss: np.ndarray

    @classmethod
    def read(cls, edges: pd.DataFrame, active: np.ndarray) -> KnownLaws:
        def refuse(bad: np.ndarray, name: str, cause: str) -> None:
            if bad.any():
                raise InputError(f"The {name} of edges {listing(edges.index[bad])} {cause}")

        conductance, std, exponent = (column(edges, name) for name in ("conductance", "conductance_std", "exponent"))
        lift, minor_loss = (
            column(edges, "lift", np.isfinite(std) & active),
            column(edges, "minor_loss", np.isfinite(std)),
        )
        unknown = "Give NaN where it is unknown"
        refuse(
            conductance <= 0, "conductance", f"is not positive. {unknown}, and leave out an edge that is always shut."
        )
        refuse(exponent <= 0, "exponent", f"is not positive. {unknown}.")
        refuse(std < 0, "conductance_std", f"is negative. {unknown}.")
        refuse(np.isfinite(std) & np.isnan(conductance), "conductance", "is empty, but they have a conductance_std.")
        refuse(minor_loss < 0, "minor_loss", "is negative.")
        refuse((minor_loss > 0) & np.isnan(exponent), "minor_loss", "needs their exponent.")
        return cls(conductance, std, exponent, lift, np.nan_to_num(minor_loss))
