"""Predicting every potential and flux for new snapshots."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor

from gpgraph import uncertainty
from gpgraph.data import Conditions
from gpgraph.errors import ConvergenceWarning, DataWarning, listing
from gpgraph.sites import TABLE_NAMES
from gpgraph.snapshots import Snapshots
from gpgraph.solvers.newton import solve_flow
from gpgraph.solvers.tangent import Tangent
from gpgraph.tables import name_index

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_VALUES_PER_BATCH = 2_000_000  # bounds the memory of the snapshots that are solved together


@dataclass(frozen=True)
class Prediction:
    """Means and standard deviations in the user's units, with a row per snapshot and a column per name.

    They describe the true values: a sensor's noise comes on top.

    Attributes:
        potentials: At every vertex.
        fluxes: On every edge; they balance at every inner vertex.
        inflows: The net flux that enters at every boundary vertex.
        potentials_std: Standard deviations of ``potentials``.
        fluxes_std: Standard deviations of ``fluxes``.
        inflows_std: Standard deviations of ``inflows``.
        converged: Whether each snapshot's fluxes also obey the learned laws.
    """

    potentials: pd.DataFrame
    fluxes: pd.DataFrame
    inflows: pd.DataFrame
    potentials_std: pd.DataFrame
    fluxes_std: pd.DataFrame
    inflows_std: pd.DataFrame
    converged: pd.Series


@torch.no_grad()
def predict(model: ConservedGraphGP, snapshots: Snapshots) -> Prediction:
    X = torch.tensor(snapshots._imposed())
    sites, Y, Ystd = map(torch.tensor, snapshots._readings())
    width = max(len(model.data.readings), len(sites), uncertainty.COLUMNS_PER_SOLVE)
    size = max(1, _VALUES_PER_BATCH // (model.network.edge_count * width))
    batches = [
        _predict_batch(model, sites, *batch)
        for batch in zip(X.split(size), Y.split(size), Ystd.split(size), strict=True)
    ]
    mean, std, converged, contradicted = (torch.cat(part, -1).numpy() for part in zip(*batches, strict=True))
    mean[model.graph._boundary] = X[:, : len(model.graph.boundary)].mT.numpy()  # free of the scaling's rounding

    index = snapshots.index
    if not converged.all():
        warnings.warn(
            f"The flow did not converge in snapshots {listing(index[~converged])}: its fluxes balance but do not obey "
            "the learned laws. Check whether their conditions lie far outside the training range.",
            ConvergenceWarning,
            stacklevel=4,
        )
    if contradicted.any():
        warnings.warn(
            f"The readings of snapshots {listing(index[contradicted])} contradict the model, and were given less "
            "weight. Check the sensors, or pass their noise as potentials_std, fluxes_std or inflows_std.",
            DataWarning,
            stacklevel=4,
        )
    frames = {
        TABLE_NAMES[kind] + suffix: pd.DataFrame(values[model.sites.span[kind]].T, index, name_index(names))
        for suffix, values in (("", mean), ("_std", std))
        for kind, names in model.sites.names.items()
    }
    return Prediction(**frames, converged=pd.Series(converged, index, name="converged"))


def _predict_batch(
    model: ConservedGraphGP, sites: Tensor, X: Tensor, Y: Tensor, Ystd: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    network, units, posterior = model.network, model.data.units, model.law_posterior()
    conditions = Conditions(network, X, units)
    law = posterior.laws.on(conditions)
    flow = solve_flow(network, law, conditions.potentials, conditions.sources)
    tangent = Tangent.stable(network, *law(flow.potentials)[1:])
    covariance = posterior.covariance(conditions.edge_inputs(flow.potentials))
    state = network.state(flow.potentials, flow.fluxes)
    contradicted = torch.zeros_like(flow.converged)
    if len(sites):
        misfit = conditions.scale(sites, Y.mT) - state[sites]
        noise = model.reading_noise(sites, (Ystd.mT / units.of(network, sites)).square())
        change, covariance, contradicted = uncertainty.condition(tangent, covariance, sites, misfit, noise)
        state = state + change
    everywhere = torch.arange(len(state))
    std = uncertainty.state_variance(tangent, covariance).sqrt() * units.of(network, everywhere)
    return conditions.unscale(everywhere, state), std, flow.converged, contradicted
