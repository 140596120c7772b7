"""Choosing what to measure, for a model or for a bare graph."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
from torch import Tensor

from gpgraph.base.errors import InputError
from gpgraph.design.conditions import choose
from gpgraph.design.sensors import Placement, Sensor
from gpgraph.front import unread
from gpgraph.front.model import ConservedGraphGP, posterior_of
from gpgraph.front.state import rebuild
from gpgraph.inference.problem import as_rows
from gpgraph.inference.steady.posterior import steady
from gpgraph.inputs.arguments import check_count, check_method, check_positive
from gpgraph.inputs.arrays import imposed
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.sites import Site
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.runtime import devices
from gpgraph.runtime.devices import on_model_device


class SensorValue(AcquisitionFunction):
    """The value of a set of sensors that are read in every scenario, and so teach the laws.

    ``X`` holds ``b x q x 1`` indices into :attr:`candidates`, as ``optimize_acqf_discrete(acqf, q, acqf.choices)``
    passes them. The value is the share of the variance that the set removes, or its information gain in nats.
    The arguments are those of :func:`place_sensors`.

    Attributes:
        candidates: The sensors to choose from.
        choices: Their ``c x 1`` indices.
    """

    model: ConservedGraphGP

    def __init__(
        self,
        model: ConservedGraphGP | FlowGraph,
        scenarios: Snapshots,
        candidates: Sequence[Sensor | Site] | None = None,
        *,
        criterion: str = "variance",
        targets: Sequence[Site] | None = None,
        installed: Sequence[Sensor | Site] | None = None,
        barred: Sequence[Site] = (),
    ):
        model, installed = _model_or_prior(model, scenarios, installed, criterion != "leaks")
        super().__init__(model)
        self.set_X_pending(None)
        with devices.default(model.device):
            posterior = posterior_of(model)
            self._placement = Placement(posterior, scenarios, candidates, criterion, targets, installed, barred)
            self.candidates = self._placement.candidates
            self.choices = torch.arange(len(self.candidates), dtype=torch.float64).unsqueeze(-1)

    @concatenate_pending_points
    @t_batch_mode_transform()  # type: ignore[arg-type]
    @on_model_device
    def forward(self, X: Tensor) -> Tensor:
        return self._placement.values(X[..., 0].long().reshape(-1, X.shape[-2])).view(X.shape[:-2])


@on_model_device
def place_sensors(
    model: ConservedGraphGP | FlowGraph,
    scenarios: Snapshots,
    count: int | None = None,
    *,
    budget: float | None = None,
    candidates: Sequence[Sensor | Site] | None = None,
    criterion: str = "variance",
    targets: Sequence[Site] | None = None,
    installed: Sequence[Sensor | Site] | None = None,
    barred: Sequence[Site] = (),
) -> pd.DataFrame:
    """Choose sensors one at a time, each for the greatest gain per cost.

    Args:
        model: A model fitted by the Laplace method or, before any data exist, the graph.
        scenarios: The conditions under which the sensors will be read, and predictions wanted.
            For a time series, the frames of one run.
        count: The most sensors to choose.
        budget: The most to spend. Give this, ``count`` or both.
        candidates: Sites or :class:`Sensor` objects. By default, every inner potential and every flux.
        criterion: ``"variance"`` of the targets, ``"information"`` about the laws, or locating new ``"leaks"``.
        targets: The sites whose variance counts. By default, every inner potential and every flux.
        installed: Sensors that will be read in the scenarios anyway. By default, the model's own.
        barred: Sites at which nothing can be installed.

    Returns:
        A row per sensor in the order chosen: ``kind``, ``name``, ``sites``, ``cost``, ``gain``, and what is expected to
        remain after it: ``uncertainty`` (the targets' relative RMS error), ``potential_std`` and ``flux_std``.
        For leaks, ``leak_distance`` is how far along the edges the first suspect is expected to be from the truth.
        ``attrs["before"]`` holds those before the first sensor.
    """
    if count is None and budget is None:
        raise InputError("Give a count of sensors, a budget, or both.")
    if count is not None:
        check_count(count, "count")
    if budget is not None:
        check_positive(budget, "budget")
    model, installed = _model_or_prior(model, scenarios, installed, criterion != "leaks")
    placement = Placement(posterior_of(model), scenarios, candidates, criterion, targets, installed, barred)
    return placement.choose(count, budget)


@on_model_device
def choose_conditions(
    model: ConservedGraphGP | FlowGraph,
    candidates: Snapshots,
    count: int = 1,
    *,
    scenarios: Snapshots | None = None,
    sensors: Sequence[Site] | None = None,
    criterion: str = "variance",
    targets: Sequence[Site] | None = None,
) -> pd.DataFrame:
    """Choose, one at a time, the conditions whose readings would teach the most.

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
    return choose(
        steady(posterior_of(model), "choose_conditions"), candidates, count, scenarios, sensors, criterion, targets
    )


def _model_or_prior(
    model: ConservedGraphGP | FlowGraph, scenarios: Snapshots, sensors: Sequence | None, is_timed: bool = False
) -> tuple[ConservedGraphGP, Sequence]:
    """The model, or for a graph one that has learned nothing; and the sensors, by default its own."""
    if not isinstance(model, FlowGraph):
        check_method(model, "laplace", "Choosing what to measure")
        return model, model.sensors if sensors is None else sensors
    if not isinstance(scenarios, Snapshots):
        raise InputError(f"Expected Snapshots, not {type(scenarios).__name__}.")
    site, *tables = unread.mute_readings(scenarios.graph, len(scenarios))
    X, nothing, std = map(torch.tensor, (imposed(scenarios), *tables))
    prior, rows = ConservedGraphGP(model, X, nothing, std**2, sensors=site), as_rows(scenarios, None, "drop")
    records = replace(prior.inference.problem.records, edge_states=rows.states, settings=rows.settings)
    rebuild(prior, records.with_extras(replace(rows, X_std=records.train_X_std)) if is_timed else records)
    unread.settle(prior)
    return prior, [] if sensors is None else sensors
