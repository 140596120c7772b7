"""What a network cannot meet: demands that are cut off, and regulators and one-way edges that cannot do their job."""

import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gpgraph.data.graph import layout_of
from gpgraph.data.rows import Rows
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import DataWarning, listing
from gpgraph.flow.regulation import OPEN
from gpgraph.inference.problem import Problem


def unmet_demands(snapshots: Snapshots, rows: Rows) -> pd.DataFrame:
    """``Prediction.unmet``, with a warning if it has any column."""
    if rows.cut_off is None:
        return pd.DataFrame(index=snapshots.index)
    places = layout_of(snapshots.graph).vertex_positions(snapshots.sources.columns, "sources")
    unmet = (-snapshots.sources).where(rows.cut_off.numpy(force=True)[:, places], 0.0)
    unmet = unmet.loc[:, unmet.any()]
    warnings.warn(
        f"Closed edges cut off {listing(unmet.columns)} in snapshots {listing(unmet.index[unmet.any(axis=1)])}. "
        f"Their demands, of up to {unmet.sum(axis=1).max():.4g} together, are not met, and they have no potential.",
        DataWarning,
        stacklevel=6,
    )
    return unmet


def unmet_devices(problem: Problem, unmet: Tensor, index: pd.Index) -> str:
    """The warning that names the unmet devices and their snapshots, for ``devices x t`` flags of which some are set."""
    assert problem.network.devices is not None
    edges = problem.network.devices.edges[unmet.any(1)]
    names = [problem.graph.edges[edge] for edge in edges.tolist()]
    rows = listing(index[unmet.any(0).numpy(force=True)])
    return (
        f"The regulators or one-way edges {listing(names)} cannot be met in snapshots {rows}: "
        "they starve a demand, trap a source, or fight each other. The potentials that they cut off have no value. "
        "Check their settings and directions."
    )


def valueless_sites(problem: Problem, rows: Rows, modes: Tensor, unmet: Tensor) -> Tensor:
    """``sites x t`` flags of the potentials beyond the unmet edges that no open edge ties to the boundary."""
    assert problem.network.devices is not None
    layout = layout_of(problem.graph)
    device_edges = problem.network.devices.edges.numpy(force=True)
    is_valueless = np.zeros((problem.sites.count, unmet.shape[1]), bool)
    for row in unmet.any(0).nonzero()[:, 0].tolist():
        speeds = rows.states[row, :, 0] if rows.states.numel() else problem.network.normal_speeds
        is_open = speeds.numpy(force=True) > 0
        is_active_or_shut = (modes[:, row] != OPEN).numpy(force=True)
        is_open[device_edges[is_active_or_shut]] = False
        incidence = sp.csr_array(layout.incidence[is_open])
        _, component = connected_components(incidence.T @ incidence, directed=False)

        unmet_edges = device_edges[unmet[:, row].numpy(force=True)]
        unmet_ends = np.r_[layout.source[unmet_edges], layout.target[unmet_edges]]
        cut_off = np.setdiff1d(component[unmet_ends], component[layout.boundary])
        is_valueless[problem.sites.span["potential"], row] = np.isin(component, cut_off)
    return torch.tensor(is_valueless)
