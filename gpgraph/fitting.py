"""Fitting a model to snapshots."""

from __future__ import annotations

import warnings
from typing import Any

import torch

from gpgraph.arguments import check_count
from gpgraph.errors import ConvergenceWarning, DataWarning, listing
from gpgraph.laplace.mll import ConservedMarginalLogLikelihood
from gpgraph.laplace.training import train as train_laplace
from gpgraph.model import ConservedGraphGP
from gpgraph.snapshots import Snapshots
from gpgraph.solvers.newton import solve_flow

_GROSS_MISFIT = 0.15  # of a sensor's RMS reading
_GROSS_NOISE_RATIO = 4.0


def fit(
    train: Snapshots,
    *,
    max_rounds: int = 200,
    restarts: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> ConservedGraphGP:
    """Learn every edge's flux law from the snapshots. The same data always give the same model.

    Args:
        train: Conditions and readings. One snapshot is enough.
        max_rounds: The most rounds to take. The fit stops earlier once it has converged, and warns if it has not.
        restarts: The most attempts to find a better mode, made only if the fit looks like a wrong one. By default up
            to 32, and fewer on large networks.
        progress: Whether to show progress on standard error. By default it appears after five seconds.
        options: Passed to :class:`ConservedGraphGP`.

    Returns:
        The fitted model, in eval mode.
    """
    check_count(max_rounds, "max_rounds")
    if restarts is not None:
        check_count(restarts, "restarts", least=0)
    model = ConservedGraphGP.from_snapshots(train, **options)
    model.report = train_laplace(
        ConservedMarginalLogLikelihood(model.likelihood, model), max_rounds, restarts, progress
    )
    if not model.report.converged:
        warnings.warn(
            f"The fit had not converged after {max_rounds} rounds, so its bands may be too narrow. Raise max_rounds, "
            "or give the edges a rough conductance.",
            ConvergenceWarning,
            stacklevel=2,
        )
    for problem in (_unfixed_scale(model), _contradiction(model)):
        if problem:
            warnings.warn(problem, DataWarning, stacklevel=2)
    return model.eval()


def _unfixed_scale(model: ConservedGraphGP) -> str | None:
    data = model.data
    is_potential = data.sensors < model.network.vertex_count
    has_potentials = data.conditions.potentials.any() or data.table[is_potential].nan_to_num(0.0).any()
    has_fluxes = data.conditions.sources.any() or data.table[~is_potential].nan_to_num(0.0).any()
    if has_potentials and has_fluxes:
        return None
    lacking = (
        "flux" if has_potentials else "difference of potential" if has_fluxes else "flux or difference of potential"
    )
    return (
        f"The snapshots hold no {lacking} other than 0, so they cannot tell how large the conductances are. "
        "Predictions that depend on that are in arbitrary units; add such a reading."
    )


@torch.no_grad()
def _contradiction(model: ConservedGraphGP) -> str | None:
    """Compare the readings with what the laws alone give, without the nugget that lets each snapshot stray."""
    data, network = model.data, model.network
    law = model.law_posterior().laws.on(data.conditions)
    flow = solve_flow(network, law, model.inference.potentials, data.conditions.sources)
    misfit = data.table - network.state(flow.potentials, flow.fluxes)[data.sensors]
    stated = _GROSS_NOISE_RATIO * (data.known_variance.sqrt() + 1e-3 * data.sensor_scale)
    allowed = torch.where(stated.isnan(), _GROSS_MISFIT * data.sensor_scale.clamp_min(0.2), stated)
    excess = (misfit / allowed).square().nanmean(-1).nan_to_num(0.0)
    worst = [model.sensors[column] for column in excess.argsort(descending=True) if excess[column] > 1]
    if not worst:
        return None
    return (
        f"No flux laws explain the readings of {listing(worst)}: they miss by more than {_GROSS_MISFIT:.0%} or by more "
        f"than {_GROSS_NOISE_RATIO:g} times their stated noise, and the bands are wide. Check their signs and units, "
        "and look for a leak or for a pump that is not marked active."
    )
