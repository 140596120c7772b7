"""Choosing what to measure, for a model or for a bare graph."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.cost_aware import CostAwareUtility
from botorch.models.deterministic import GenericDeterministicModel
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from gpgraph.analysis.design.conditions import choose
from gpgraph.analysis.design.offers import Sensor
from gpgraph.analysis.design.sensors import Placement, Request
from gpgraph.analysis.design.targets import Wanted
from gpgraph.data.arguments import check_count, check_method, check_positive
from gpgraph.data.arrays import imposed
from gpgraph.data.graph import FlowGraph
from gpgraph.data.sites import Site
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import InputError
from gpgraph.inference.problem import as_rows
from gpgraph.models import prior_model
from gpgraph.models.base import posterior_of
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.models.state import rebuild
from gpgraph.utils import devices
from gpgraph.utils.devices import on_model_device


class SensorValue(AcquisitionFunction):
    """The value of a set of sensors that are read in every scenario, and so teach the laws.

    ``X`` holds ``b x q x 1`` indices into :attr:`candidates`, as ``optimize_acqf_discrete(acqf, q, acqf.choices)``
    passes them. The value is the sum of the gains of :func:`place_sensors`, whose arguments it takes. What ``X`` adds
    to the pending sensors is divided by its mean cost, or else goes through ``cost_aware_utility``, such as
    ``InverseCostWeightedUtility(acqf.cost_model)``.

    Attributes:
        candidates: The sensors to choose from.
        choices: Their ``c x 1`` indices.
        cost_model: Gives the costs of such indices.
    """

    model: ConservedGraphGP

    def __init__(
        self,
        model: ConservedGraphGP | FlowGraph,
        scenarios: Snapshots,
        candidates: Sequence[Sensor | Site] | None = None,
        *,
        criterion: str = "variance",
        targets: Wanted = None,
        thresholds: Mapping[Site, float] | None = None,
        installed: Sequence[Sensor | Site] | None = None,
        barred: Sequence[Site] = (),
        draws: int = 0,
        cost_aware_utility: CostAwareUtility | None = None,
    ):
        model, installed = _model_or_prior(model, scenarios, installed, criterion != "leaks")
        super().__init__(model)
        self.set_X_pending(None)
        with devices.default(model.device):
            request = Request(scenarios, candidates, criterion, targets, thresholds, installed, barred, draws)
            self._placement = Placement(posterior_of(model), request)
            self.candidates = self._placement.candidates
            self.cost_aware_utility = cost_aware_utility
            self.choices = torch.arange(len(self.candidates), dtype=torch.float64).unsqueeze(-1)
            self.cost_model = GenericDeterministicModel(partial(_costs, self._placement.costs))

    @t_batch_mode_transform()  # type: ignore[arg-type]
    @on_model_device
    def forward(self, X: Tensor) -> Tensor:
        new = X[..., 0].long().reshape(-1, X.shape[-2])
        pending = new[:1, :0] if self.X_pending is None else self.X_pending.long().view(1, -1)
        before = self._placement.values(pending)
        gains = (self._placement.values(torch.cat([new, pending.expand(len(new), -1)], 1)) - before).view(X.shape[:-2])
        if self.cost_aware_utility is not None:
            return self.cost_aware_utility(X=X, deltas=gains.unsqueeze(0))[0]
        return before + gains / self.cost_model(X).mean((-2, -1))


def _costs(costs: Tensor, X: Tensor) -> Tensor:
    return costs[X.long()]


@on_model_device
def place_sensors(
    model: ConservedGraphGP | FlowGraph,
    scenarios: Snapshots,
    count: int | None = None,
    *,
    budget: float | None = None,
    candidates: Sequence[Sensor | Site] | None = None,
    criterion: str = "variance",
    targets: Wanted = None,
    thresholds: Mapping[Site, float] | None = None,
    installed: Sequence[Sensor | Site] | None = None,
    barred: Sequence[Site] = (),
    spacing: float | None = None,
    draws: int = 0,
    conditions: Snapshots | None = None,
) -> pd.DataFrame:
    """Choose the set of sensors with the greatest :class:`SensorValue`, by greedy passes and exchanges.

    Args:
        model: A model fitted by the Laplace method or, before any data exist, the graph.
        scenarios: The conditions under which the sensors will be read, and predictions wanted.
            For a time series, the frames of one run.
        count: The most sensors to choose.
        budget: The most to spend. Give this, ``count`` or both.
        candidates: Sites or :class:`Sensor` objects. By default, every inner potential and every flux.
        criterion: ``"variance"`` of the targets; ``"information"`` about them, or without any about the laws;
            deciding on which side of its ``"threshold"`` each is; or locating new ``"leaks"``.
        targets: Sites and pairs ``("conductance", edge)``, or a mapping from those to their weights.
            By default, every inner potential and every flux, or the sites that have thresholds.
        thresholds: By site, in the user's units.
        installed: Sensors that will be read in the scenarios anyway. By default, the model's own.
        barred: Sites at which nothing can be installed.
        spacing: The least distance from a new sensor to any other, along the edges' ``length`` or in edges.
        draws: Gains are averaged over the mean network and so many drawn ones, each of which takes as long again.
        conditions: Those that could be run next. If given, one is chosen with the sensors, which are read in it alone.

    Returns:
        A row per sensor, in the order to buy them: ``kind``, ``name``, ``sites``, ``cost``, ``gain``, and what is
        expected to remain after it: ``uncertainty`` (the targets' relative RMS error), ``potential_std`` and
        ``flux_std``. For thresholds, ``wrong`` is the share of wrong decisions. For leaks, ``leak_distance`` is how far
        along the edges the first suspect is from the truth. ``attrs["before"]`` holds those before the first sensor,
        ``attrs["installed"]`` the sites that were read already, and ``attrs["condition"]`` the label of any chosen row.
    """
    if count is None and budget is None:
        raise InputError("Give a count of sensors, a budget, or both.")
    if count is not None:
        check_count(count, "count")
    for name, value in (("budget", budget), ("spacing", spacing)):
        if value is not None:
            check_positive(value, name)
    model, installed = _model_or_prior(model, scenarios, installed, criterion != "leaks")
    request = Request(scenarios, candidates, criterion, targets, thresholds, installed, barred, draws, conditions)
    return Placement(posterior_of(model), request).choose(count, budget, spacing)


def usual_scenarios(model: ConservedGraphGP) -> Snapshots | None:
    """The training rows, or of a long log those that stand for it; None if the model has no named ones."""
    representatives = model.inference.problem.records.representatives
    if model.snapshots is None or representatives is None:
        return model.snapshots
    return model.snapshots[representatives.numpy(force=True)]


@on_model_device
def choose_conditions(
    model: ConservedGraphGP | FlowGraph,
    candidates: Snapshots,
    count: int = 1,
    *,
    scenarios: Snapshots | None = None,
    sensors: Sequence[Site] | None = None,
    criterion: str = "variance",
    targets: Wanted = None,
) -> pd.DataFrame:
    """Choose the conditions whose readings would teach the most.

    Args:
        model: As in :func:`place_sensors`, as are ``criterion`` and ``targets``.
        candidates: The conditions that could be run.
        count: How many to choose.
        scenarios: Where predictions are wanted. By default, at the candidates.
        sensors: What will be read. By default, the model's own sensors.

    Returns:
        A row per choice in order, with the candidate's index label, its ``gain``, and what is expected to remain.
    """
    model, sensors = _model_or_prior(model, candidates, sensors)
    return choose(posterior_of(model), candidates, count, scenarios, sensors, criterion, targets)


def _model_or_prior(
    model: ConservedGraphGP | FlowGraph, scenarios: Snapshots, sensors: Sequence | None, is_timed: bool = False
) -> tuple[ConservedGraphGP, Sequence]:
    """The model, or for a graph one that has learned nothing; and the sensors, by default its own."""
    if not isinstance(model, FlowGraph):
        check_method(model, "laplace", "Choosing what to measure")
        return model, model.sensors if sensors is None else sensors
    if not isinstance(scenarios, Snapshots):
        raise InputError(f"Expected Snapshots, not {type(scenarios).__name__}.")
    site, *tables = prior_model.mute_readings(scenarios.graph, len(scenarios))
    X, nothing, std = map(torch.tensor, (imposed(scenarios), *tables))
    prior = ConservedGraphGP(model, X, nothing, std**2, sensors=site)
    rows = as_rows(scenarios, None, "drop")
    records = prior.inference.problem.records
    records = replace(records, edge_states=rows.states, settings=rows.settings, factors=rows.factors)
    rebuild(prior, records.with_states_and_times(replace(rows, X_std=records.train_X_std)) if is_timed else records)
    prior_model.settle(prior)
    return prior, [] if sensors is None else sensors
