"""What it means when snapshots come with a graph whose tables differ from the model's."""

import warnings

import numpy as np
import pandas as pd

from gpgraph.data.known_laws import STATING_COLUMNS
from gpgraph.data.layout import Layout
from gpgraph.exceptions import DataWarning, InputError, listing

_THROUGH_THE_SNAPSHOTS = ("fixed_potential", "drain_potential", "loss_coefficient")
_SAME = 1e-6  # allows for a table that has been through a text file


def flux_factors(own: Layout, other: Layout, is_what_if: bool, can_scale: bool) -> np.ndarray | None:
    """Each edge's conductance in the ``other`` over its ``own``, if any differs and the model ``can_scale`` its laws.

    A what-if with any further difference is refused, as the answer would be for another network. Readings are good
    whatever their graph guesses, and a file that was calibrated to a model holds changes that are learned already.
    """
    if other is own or (own.epanet.get("text") and own.epanet["text"] == other.epanet.get("text")):
        return None
    is_what_if = is_what_if and not other.epanet.get("is_calibrated")
    names = own.edge_table.index
    ratios = other.laws.conductance / own.laws.conductance
    is_changed = np.isfinite(other.laws.conductance) & ~(abs(ratios - 1) < _SAME)
    is_scaled = is_changed & np.isfinite(ratios) & is_what_if & can_scale
    unused = {}
    for ours, theirs in ((own.edge_table, other.edge_table), (own.vertex_table, other.vertex_table)):
        for name in theirs.columns.intersection(["active", *STATING_COLUMNS]).difference(_THROUGH_THE_SNAPSHOTS):
            differs = _differs(ours.get(name), theirs[name])
            if differs.any():
                unused[name] = theirs.index[differs]
                if ours is own.edge_table and name in ("active", "exponent", "lift", "loss_curve"):
                    is_scaled &= ~differs
    if (is_changed & ~is_scaled).any():
        unused["conductance"] = names[is_changed & ~is_scaled]
    if unused:
        what = "; ".join(f"the {name} of {listing(where)}" for name, where in unused.items())
        if is_what_if:
            raise InputError(
                f"The snapshots' graph differs from the model's in {what}, which a prediction cannot follow. "
                "Fit a model on that graph, or build the snapshots on model.graph."
            )
        message = f"The snapshots' graph differs from the model's, and these changes are not used: {what}."
        warnings.warn(f"{message} To use them, fit a model on that graph.", DataWarning, stacklevel=6)
    if not is_scaled.any():
        return None
    warnings.warn(
        f"The snapshots' graph has other conductances than the model's in {listing(names[is_scaled])}, so their "
        "learned laws are multiplied by the ratio. If that is not meant, build the snapshots on model.graph.",
        DataWarning,
        stacklevel=6,
    )
    return np.where(is_scaled, ratios, 1.0)


def _differs(ours: pd.Series | None, theirs: pd.Series) -> np.ndarray:
    """An empty cell of theirs says nothing."""
    is_given = theirs.notna().to_numpy()
    if ours is None:
        return is_given & ~theirs.isin([0, ""]).to_numpy()
    if ours.dtype.kind in "fiub" and theirs.dtype.kind in "fiub":
        return is_given & ~np.isclose(ours.to_numpy(float), theirs.to_numpy(float), _SAME, 0)
    return is_given & np.array([not np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True)])
