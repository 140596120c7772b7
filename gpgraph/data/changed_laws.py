"""What it means when snapshots come with a graph whose tables differ from the model's."""

import warnings

import numpy as np
import pandas as pd

from gpgraph.data.known_laws import STATING_COLUMNS
from gpgraph.data.layout import Layout
from gpgraph.exceptions import DataWarning, InputError, listing

# Columns whose changes arrive with the snapshots, and so are followed anyway.
_THROUGH_THE_SNAPSHOTS = ("fixed_potential", "drain_potential", "loss_coefficient")
# Columns that change the form of a law, which no factor on its flux can follow.
_FORM_OF_LAW = ("active", "exponent", "potential_exponent", "lift", "loss_curve")
_SAME = 1e-6  # a relative difference; allows for a table that has been through a text file


def flux_factors(trained: Layout, other: Layout, is_what_if: bool, can_scale: bool) -> np.ndarray | None:
    """The ``E`` ratios of the conductances in the ``other`` graph to those in the model's; None if no law is scaled.

    A what-if with any further difference is refused, as the answer would be for another network. Readings are good
    whatever their graph guesses, and a file that was calibrated to a model holds changes that are learned already.

    Args:
        trained: The model's graph.
        other: The snapshots' graph.
        is_what_if: Whether the snapshots ask what the other graph would do, as opposed to bringing readings.
        can_scale: Whether the model can put factors on its laws.
    """
    text = trained.epanet.get("text")
    if other is trained or (text and text == other.epanet.get("text")):
        return None

    is_what_if = is_what_if and not other.epanet.get("is_calibrated")
    ratios = other.laws.conductance / trained.laws.conductance
    is_changed = np.isfinite(other.laws.conductance) & ~(abs(ratios - 1) < _SAME)
    is_scaled = is_changed & np.isfinite(ratios) & is_what_if & can_scale

    names = trained.edge_table.index
    unused = {}  # by column, the edges or vertices whose change cannot be followed
    for column, differs in _changed_cells(trained.edge_table, other.edge_table).items():
        unused[column] = other.edge_table.index[differs]
        if column in _FORM_OF_LAW:
            is_scaled &= ~differs
    for column, differs in _changed_cells(trained.vertex_table, other.vertex_table).items():
        unused[column] = other.vertex_table.index[differs]
    if (is_changed & ~is_scaled).any():
        unused["conductance"] = names[is_changed & ~is_scaled]

    if unused:
        what = "; ".join(f"the {column} of {listing(where)}" for column, where in unused.items())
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


def _changed_cells(trained: pd.DataFrame, other: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each column that states known physics and has changed, which of its rows have."""
    columns = other.columns.intersection(["active", *STATING_COLUMNS]).difference(_THROUGH_THE_SNAPSHOTS)
    masks = {column: _differs(trained.get(column), other[column]) for column in columns}
    return {column: differs for column, differs in masks.items() if differs.any()}


def _differs(trained: pd.Series | None, other: pd.Series) -> np.ndarray:
    """Where two columns differ. An empty cell in the ``other`` says nothing, and so never does."""
    is_given = other.notna().to_numpy()
    if trained is None:
        return is_given & ~other.isin([0, ""]).to_numpy()
    if trained.dtype.kind in "fiub" and other.dtype.kind in "fiub":
        return is_given & ~np.isclose(trained.to_numpy(float), other.to_numpy(float), rtol=_SAME, atol=0)
    return is_given & np.array([not np.array_equal(old, new) for old, new in zip(trained, other, strict=True)])
