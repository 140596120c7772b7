"""Choosing among kernels."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from gpytorch.kernels import Kernel

from gpgraph.data.arguments import check_choice
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import InputError
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.models.fitting import fit
from gpgraph.steady.posterior.member import steady
from gpgraph.utils import devices
from gpgraph.utils.metrics import rms


def select_kernel(
    train: Snapshots,
    candidates: Mapping[str, Kernel | None],
    *,
    criterion: str = "leave_one_out",
    scenarios: Snapshots | None = None,
    **options: Any,
) -> tuple[ConservedGraphGP, pd.DataFrame]:
    """Fit a model with each kernel, and keep the best.

    Args:
        train: Conditions and readings.
        candidates: Kernels by name, which are copied; None stands for the default.
        criterion: ``"leave_one_out"``: the RMS misfit of left-out snapshots, relative to each sensor's RMS reading.
            ``"bound"``: the RMS of the pointwise error bound, over that of the fluxes.
        scenarios: Where to take the bound. By default, halfway between successive training conditions.
        options: Passed to :func:`gpgraph.fit`.

    Returns:
        The best model, and both criteria for every candidate, best first.
    """
    check_choice(criterion, ("leave_one_out", "bound"), "criterion")
    if not isinstance(candidates, Mapping) or not candidates:
        raise InputError("candidates must be a mapping from names to kernels, with at least one entry.")
    models = {}
    scores = {}
    for name, kernel in candidates.items():
        models[name] = model = fit(train, covar_module=copy.deepcopy(kernel), **options)
        result = model.predict(_midpoints(train) if scenarios is None else scenarios)
        with devices.default(model.device):
            misfit = steady(model.inference.member(), "select_kernel").left_out_error()
        scores[name] = {"leave_one_out": misfit, "bound": rms(result.error_bound()) / rms(result.fluxes)}
    table = pd.DataFrame(scores).T.sort_values(criterion, kind="stable")
    return models[table.index[0]], table


def _midpoints(train: Snapshots) -> Snapshots:
    given = train.potentials.loc[:, train.potentials.columns.isin(train.graph.boundary)], train.sources
    potentials, sources = ((table + np.roll(table, 1, 0)) / 2 for table in given)
    return Snapshots(train.graph, potentials=potentials, sources=sources)
