"""Input that a model can be built from, but that no fit could get right."""

import numpy as np

from gpgraph.data.graph import layout_of
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.base import Inference
from gpgraph.inference.problem import Problem
from gpgraph.steady.inference import SteadyInference


def check_can_be_fitted(inference: Inference) -> None:
    problem = inference.problem
    layout = layout_of(problem.graph)
    if problem.records.is_standardised:
        raise InputError(
            "Every column of the readings has mean 0 and standard deviation 1, so they have been standardised. "
            "They then no longer balance, and no flux laws fit them. Pass them in physical units: the model scales "
            "them itself. In Ax, leave out the transforms Winsorize, BilogY and StandardizeY."
        )
    _check_waveforms(problem)
    if not len(layout.setting_edges):
        return
    regulators = listing(problem.graph.edges[edge] for edge in layout.setting_edges)
    if inference.method == "recovery":
        raise InputError(f"The recovery method cannot regulate the edges {regulators}. Use the default method.")
    if isinstance(inference, SteadyInference) and _is_in_other_units(inference):
        raise InputError(
            f"The snapshots are in other units than the graph, so the settings of {regulators} would be wrong. "
            "Convert them, or read both with read_folder."
        )


def _is_in_other_units(inference: SteadyInference) -> bool:
    """A file's guesses then serve as relative ones. Settings have no such way out."""
    mean = inference.power_law
    return bool(np.isfinite(mean.known.conductance_std).any() and not mean.is_absolute.any())


def _check_waveforms(problem: Problem) -> None:
    inner = problem.network.inner
    waveforms = layout_of(problem.graph).vertex_table.reindex(columns=["waveform"]).waveform
    waveforms = waveforms.iloc[inner.numpy(force=True)]
    is_idle = ~problem.data.conditions.sources[inner].any(-1).numpy(force=True)
    stated = [] if problem.snapshots is None else problem.snapshots.sources.columns
    names = [name for name in waveforms.index[waveforms.notna() & is_idle] if name not in stated]
    if names:
        raise InputError(
            f"The graph has a waveform for {listing(names)}, and the snapshots have no source there. Give it, or times."
        )
