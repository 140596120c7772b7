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
from gpgraph.analysis.prediction.unmet import unmet_demands, unmet_devices, valueless_sites
from gpgraph.data.rows import Rows
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.tables import name_index
from gpgraph.exceptions import ConvergenceWarning, DataWarning, listing
from gpgraph.flow.regulation import MODE_NAMES
from gpgraph.inference.base import Inference, copied
from gpgraph.inference.member import Member, States
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.problem import Problem

_OVERSHOOT = 0.1  # of a training range's width: a condition that far beyond it counts as outside
_LEAST_WIDTH = 0.1  # of the largest training value, so that a constant condition has a range too
_WIDTH_AT_ZERO = 1e-3  # scaled; for conditions that were all 0 in training


@torch.no_grad()
def predict(
    posterior: Posterior,
    snapshots: Snapshots,
    curl_free: bool,
    rows: Rows | None = None,
    inference: Inference | None = None,
) -> Prediction:
    """The posterior's means and standard deviations under the snapshots' conditions, given their readings.

    Args:
        posterior: Of the fitted model.
        snapshots: The conditions, and any readings.
        curl_free: Whether to keep only the gradient part of the fluxes.
        rows: The snapshots as tensors, if those are at hand.
        inference: What made the posterior. With it, the result can later give gauges, differences and drawn bands.
    """
    problem = posterior.problem
    index = snapshots.index
    if rows is None:
        rows = problem.rows_of(snapshots)
    projection = GradientProjection(problem.graph) if curl_free else None
    states = posterior.states(rows, projection)

    _warn_if_unconverged(index, states.converged)
    if states.contradicted.any():
        warnings.warn(
            f"The readings of snapshots {_list_rows(index, states.contradicted)} contradict the model, and were given "
            "less weight. Check the sensors, or pass their noise as potentials_std, fluxes_std or inflows_std.",
            DataWarning,
            stacklevel=5,
        )
    if states.unmet.any():
        is_valueless = valueless_sites(problem, rows, states.modes, states.unmet)
        mean = states.mean.masked_fill(is_valueless, torch.nan)
        std = states.std.masked_fill(is_valueless, torch.nan)
        states = states._replace(mean=mean, std=std)
    states = states._replace(mean=rows.blanked(states.mean), std=rows.blanked(states.std))

    result = tabulate(
        problem.sites,
        index,
        mean=states.mean,
        std=states.std,
        sources=states.sources,
        sources_std=states.sources_std,
        converged=states.converged,
        outside_range=outside_range(posterior.best, rows),
        storage=states.storage,
        bounds=None if curl_free else _error_bounds(problem, index, states),
    )
    result = replace(_with_modes(result, problem, index, states), unmet=unmet_demands(snapshots, rows))
    return result if inference is None else _with_deferred(result, inference, rows, curl_free)


@torch.no_grad()
def predict_means(posterior: Posterior, snapshots: Snapshots) -> Means:
    """The means alone, which spares the variances wherever the posterior can do without them."""
    rows = posterior.problem.rows_of(snapshots)
    means = posterior.means(rows)
    if means is None:
        result = predict(posterior, snapshots, curl_free=False, rows=rows)
        return Means(result.potentials, result.fluxes, result.inflows, result.converged)

    mean, converged = means
    _warn_if_unconverged(snapshots.index, converged)
    unmet_demands(snapshots, rows)  # for its warning
    return tabulate_means(posterior.problem.sites, snapshots.index, rows.blanked(mean), converged)


def _error_bounds(problem: Problem, index: pd.Index, states: States) -> ErrorBounds:
    return ErrorBounds(
        problem.graph,
        index,
        power=states.power.numpy(force=True).T,
        noise_gain=states.noise_gain.numpy(force=True).T,
        fitted_norm=states.norm[:, 0].numpy(force=True),
    )


def _with_modes(result: Prediction, problem: Problem, index: pd.Index, states: States) -> Prediction:
    """Add the modes of any devices. A snapshot with an unmet device is warned of, and does not count as converged."""
    devices = problem.network.devices
    if not devices:
        return result
    if states.unmet.any():
        warnings.warn(unmet_devices(problem, states.unmet, index), DataWarning, stacklevel=6)

    names = name_index(problem.graph.edges)[devices.edges.numpy(force=True)]
    modes = np.array(MODE_NAMES)[states.modes.numpy(force=True).T]
    is_met = ~states.unmet.any(0).numpy(force=True)
    return replace(result, modes=pd.DataFrame(modes, index, names), converged=result.converged & is_met)


def _with_deferred(result: Prediction, inference: Inference, rows: Rows, curl_free: bool) -> Prediction:
    """Let the result answer later questions, from a copy of the inference that changes of the model do not affect."""
    sampler = sampler_of(inference)
    frozen = copied(inference, inference.problem) if sampler is None else sampler.inference
    result = replace(result, _asked=DeferredSites(frozen, rows))
    if sampler is None or curl_free:
        return result
    return replace(result, _drawn=partial(sampler.interval, rows))


def _warn_if_unconverged(index: pd.Index, converged: Tensor) -> None:
    if not converged.all():
        warnings.warn(
            f"The flow did not converge in snapshots {_list_rows(index, ~converged)}: its fluxes balance but do "
            "not obey the learned laws. Check whether their conditions lie far outside the training range.",
            ConvergenceWarning,
            stacklevel=6,
        )


def _list_rows(index: pd.Index, chosen: Tensor) -> str:
    return listing(index[chosen.numpy(force=True)])


def outside_range(member: Member, rows: Rows) -> Tensor:
    """``t`` flags: the imposed values overshoot their training ranges by a tenth in RMS, or an edge's state is new."""
    network = member.data.network
    new = member.data.imposing(rows)
    trained = member.trained_on
    of_potentials = _overshoot(new.potentials[network.boundary], trained.potentials[network.boundary])
    of_sources = _overshoot(new.sources[network.inner], trained.sources[network.inner])

    normal_states = torch.ones(network.edge_count, 1, 1)
    new_states = normal_states if new.states is None else new.states
    trained_states = normal_states if trained.states is None else trained.states
    of_states = _overshoot(new_states.double(), trained_states.double())

    has_new_potentials = of_potentials.square().mean(0) > _OVERSHOOT**2
    has_new_sources = of_sources.square().mean(0) > _OVERSHOOT**2
    has_new_state = (of_states > _OVERSHOOT).any(-1).any(0)
    is_outside = has_new_potentials | has_new_sources | has_new_state
    if not new.units.has_levels:
        return is_outside
    of_levels = _overshoot(*(each.absolute(each.potentials)[network.boundary] for each in (new, trained)))
    return is_outside | (of_levels.square().mean(0) > _OVERSHOOT**2)


def _overshoot(new: Tensor, trained: Tensor) -> Tensor:
    """How far ``k x t x ...`` values lie beyond the ranges of ``k x n x ...`` trained ones, in the ranges' widths."""
    low = trained.amin(1, keepdim=True)
    high = trained.amax(1, keepdim=True)
    largest = float(trained.abs().numpy(force=True).max(initial=0))
    width = (high - low).clamp_min(_LEAST_WIDTH * largest or _WIDTH_AT_ZERO)
    return (new - new.clamp(low, high)).abs() / width
