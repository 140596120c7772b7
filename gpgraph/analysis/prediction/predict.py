"""Predicting every potential and flux for new snapshots."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.prediction.bounds import ErrorBounds
from gpgraph.analysis.prediction.deferred import DeferredSites
from gpgraph.analysis.prediction.draws import sampler_of
from gpgraph.analysis.prediction.hodge import GradientProjection
from gpgraph.analysis.prediction.results import Means, Prediction, tabulate, tabulate_means
from gpgraph.analysis.prediction.unmet import unmet_devices, valueless_sites
from gpgraph.data.rows import Rows
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.tables import name_index
from gpgraph.exceptions import ConvergenceWarning, DataWarning, listing
from gpgraph.flow.regulation import MODE_NAMES
from gpgraph.inference.base import Inference, copied
from gpgraph.inference.member import Member
from gpgraph.inference.posterior import Posterior

_OVERSHOOT = 0.1


@torch.no_grad()
def predict(
    posterior: Posterior,
    snapshots: Snapshots,
    curl_free: bool,
    rows: Rows | None = None,
    inference: Inference | None = None,
) -> Prediction:
    """``rows`` are the snapshots', if those are at hand. The posterior's ``inference`` answers later questions."""
    problem = posterior.problem
    index = snapshots.index
    rows = problem.rows_of(snapshots) if rows is None else rows
    found = posterior.states(rows, GradientProjection(problem.graph) if curl_free else None)
    _warn_if_unconverged(index, found.converged)
    if found.contradicted.any():
        warnings.warn(
            f"The readings of snapshots {_rows(index, found.contradicted)} contradict the model, and were given "
            "less weight. Check the sensors, or pass their noise as potentials_std, fluxes_std or inflows_std.",
            DataWarning,
            stacklevel=5,
        )
    if found.unmet.any():
        lost = valueless_sites(problem, rows, found.modes, found.unmet)
        found = found._replace(mean=found.mean.masked_fill(lost, torch.nan), std=found.std.masked_fill(lost, torch.nan))
    terms = (part.numpy(force=True).T for part in (found.power, found.noise_gain, found.norm[:, 0]))
    bounds = None if curl_free else ErrorBounds(problem.graph, index, *terms)
    result = tabulate(problem.sites, index, (*found[:5], outside_range(posterior.best, rows)), found.storage, bounds)
    devices = problem.network.devices
    if devices:
        names = name_index(problem.graph.edges)[devices.edges.numpy(force=True)]
        modes = pd.DataFrame(np.array(MODE_NAMES)[found.modes.numpy(force=True).T], index, names)
        result = replace(result, modes=modes, converged=result.converged & ~found.unmet.any(0).numpy(force=True))
        if found.unmet.any():
            warnings.warn(unmet_devices(problem, found.unmet, index), DataWarning, stacklevel=5)
    if inference is None:
        return result
    sampler = sampler_of(inference)
    as_it_is = copied(inference, problem) if sampler is None else sampler.inference
    result = replace(result, _asked=DeferredSites(as_it_is, rows))
    return result if sampler is None or curl_free else replace(result, _drawn=partial(sampler.interval, rows))


@torch.no_grad()
def predict_means(posterior: Posterior, snapshots: Snapshots) -> Means:
    rows = posterior.problem.rows_of(snapshots)
    found = posterior.means(rows)
    if found is None:
        result = predict(posterior, snapshots, False, rows=rows)
        return Means(result.potentials, result.fluxes, result.inflows, result.converged)
    _warn_if_unconverged(snapshots.index, found[1])
    return tabulate_means(posterior.problem.sites, snapshots.index, *found)


def _warn_if_unconverged(index: pd.Index, converged: Tensor) -> None:
    if not converged.all():
        warnings.warn(
            f"The flow did not converge in snapshots {_rows(index, ~converged)}: its fluxes balance but do "
            "not obey the learned laws. Check whether their conditions lie far outside the training range.",
            ConvergenceWarning,
            stacklevel=6,
        )


def _rows(index: pd.Index, chosen: Tensor) -> str:
    return listing(index[chosen.numpy(force=True)])


def outside_range(member: Member, rows: Rows) -> Tensor:
    """Whether the imposed values overshoot their training ranges by a tenth in RMS, or an edge is in a new state."""
    network = member.data.network
    conditions = member.data.imposing(rows)
    trained = member.trained_on
    outside = torch.zeros(conditions.potentials.shape[1], dtype=torch.bool)

    def overshoot(new: Tensor, old: Tensor) -> Tensor:
        low = old.amin(1, keepdim=True)
        high = old.amax(1, keepdim=True)
        width = (high - low).clamp_min(0.1 * float(old.abs().numpy(force=True).max(initial=0)) or 1e-3)
        return (new - new.clamp(low, high)).abs() / width

    for name, vertices in (("potentials", network.boundary), ("sources", network.inner)):
        excess = overshoot(getattr(conditions, name)[vertices], getattr(trained, name)[vertices])
        outside |= excess.square().mean(0) > _OVERSHOOT**2
    new, old = (torch.ones(network.edge_count, 1, 1) if c.states is None else c.states for c in (conditions, trained))
    return outside | (overshoot(new.double(), old.double()) > _OVERSHOOT).any(-1).any(0)
