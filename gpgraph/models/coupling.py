"""``couple``: joining fitted models and users' solvers."""

import copy
from collections.abc import Hashable, Mapping

import pandas as pd
from numpy.typing import ArrayLike

from gpgraph.analysis.coupling.parts import Solver
from gpgraph.analysis.coupling.system import CoupledPrediction, join
from gpgraph.exceptions import InputError
from gpgraph.inference.posterior import Posterior
from gpgraph.models.conserved_graph_gp import ConservedGraphGP


def couple(
    parts: Mapping[Hashable, ConservedGraphGP | Solver],
    potentials: pd.DataFrame,
    sources: pd.DataFrame | None = None,
    *,
    times: ArrayLike | None = None,
    period: float | None = None,
) -> CoupledPrediction:
    """Find the interface potentials at which the parts' fluxes balance, and carry their uncertainty through.

    Parts meet wherever their boundaries have the same name, and must use the same units. Their errors are taken as
    independent, and a :class:`Solver` as exact. A fitted part's sources and outer boundary are as uncertain as in its
    own predictions.

    Args:
        parts: Fitted models and solvers by name.
        potentials: Those of the outer boundary, a row per snapshot. A shared vertex with no column is on the interface.
        sources: Injections at interface vertices and at the fitted parts' inner vertices; NaN at the latter gives a
            wide band.
        times: With ``period``, as in :class:`Snapshots`. They are needed if any part has terms in time.
        period: The duration of one cycle.
    """
    if not isinstance(parts, Mapping) or not parts:
        raise InputError("parts must be a mapping from names to fitted models or Solvers.")
    posteriors = {name: part if isinstance(part, Solver) else _on_cpu(name, part) for name, part in parts.items()}
    return join(posteriors, potentials, sources, times, period)


def _on_cpu(name: Hashable, model: ConservedGraphGP) -> Posterior:
    """The interface is a small problem, and users' solvers take NumPy arrays."""
    if not isinstance(model, ConservedGraphGP) or model.batch_shape:
        raise InputError(f"Part {name!r} must be a fitted model or a Solver, not {type(model).__name__}.")
    return (model if model.device.type == "cpu" else copy.deepcopy(model).cpu()).inference.posterior()
