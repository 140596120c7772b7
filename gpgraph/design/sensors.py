"""Where to put the next sensors."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
from torch import Tensor

from gpgraph.design.greedy import Greedy, remaining, target_weights
from gpgraph.design.root import model_or_prior, state_root
from gpgraph.errors import InputError, listing
from gpgraph.inputs.arguments import check_count, check_positive
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.sites import Site
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.model import ConservedGraphGP
from gpgraph.runtime.devices import on_model_device


@dataclass(frozen=True)
class Sensor:
    """Something that could be installed.

    Attributes:
        sites: What it reads: one or more of ``("potential", vertex)``, ``("flux", edge)`` and ``("inflow", vertex)``.
        cost: Its price.
        noise: The standard deviation of its readings in the user's units: one number, or one for each site. By default,
            as the model found for its own sensors, or 1% before any data.
        name: What to call a device with several sites; by default, their names.
    """

    sites: Sequence[Site]
    cost: float = 1.0
    noise: float | Sequence[float] | None = None
    name: Hashable = None

    def _label(self) -> Site:
        if len(self.sites) == 1:
            return self.sites[0]
        return "device", tuple(name for _, name in self.sites) if self.name is None else self.name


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
        model = model_or_prior(model, scenarios)
        super().__init__(model)
        self.set_X_pending(None)
        self._offer(scenarios, candidates, criterion, targets, installed, barred)

    @on_model_device
    def _offer(
        self,
        scenarios: Snapshots,
        candidates: Sequence[Sensor | Site] | None,
        criterion: str,
        targets: Sequence[Site] | None,
        installed: Sequence[Sensor | Site] | None,
        barred: Sequence[Site],
    ) -> None:
        model = self.model
        graph, sites = model.graph, model.sites
        present = [_as_sensor(given) for given in (model.sensors if installed is None else installed)]
        if candidates is None:
            candidates = [("potential", name) for name in graph.inner] + [("flux", name) for name in graph.edges]
        sensors = [_as_sensor(given) for given in candidates] + present
        places = iter(sites.locate([site for sensor in sensors for site in sensor.sites], "candidates").tolist())
        located = [(sensor, [next(places) for _ in sensor.sites]) for sensor in sensors]
        forbidden = set(sites.locate(barred, "barred").tolist())
        read = {place for _, own in located[len(candidates) :] for place in own}
        offered = [
            pair for pair in located[: len(candidates)] if forbidden.isdisjoint(pair[1]) and not read >= set(pair[1])
        ]
        if not offered:
            raise InputError("No candidate is left: all are barred or installed.")
        self.candidates = [sensor for sensor, _ in offered]
        self.choices = torch.arange(len(offered), dtype=torch.float64).unsqueeze(-1)

        count = len(scenarios)
        known = _readings(model, located[len(candidates) :], count) if present else None
        state = state_root(model, model._rows_of(scenarios), known)
        weights = target_weights(model, state, targets, count)
        rows, noise = _readings(model, offered, count)
        # A new gauge's datum is the same in all scenarios, and only that gauge reads it.
        read_sites = rows // count
        datums = model._law_posterior().unknown_datum_variance(read_sites.flatten()).view_as(noise) * noise.isfinite()
        alike = (
            datums.unsqueeze(-1)
            * (read_sites.unsqueeze(-1) == read_sites.unsqueeze(-2))
            * noise.isfinite().unsqueeze(-2)
        )
        self._greedy = Greedy(state.root, weights, rows, noise, criterion, alike if alike.any() else None)

    @concatenate_pending_points
    @t_batch_mode_transform()  # type: ignore[arg-type]
    @on_model_device
    def forward(self, X: Tensor) -> Tensor:
        sets = X[..., 0].long().reshape(-1, X.shape[-2])
        if ((sets < 0) | (sets >= len(self.candidates))).any():
            raise InputError(f"X must hold indices below {len(self.candidates)}, the number of candidates.")
        values = torch.empty(len(sets), dtype=torch.float64)
        # Pending sensors come last and are the same in every row, so they are conditioned on once.
        for others in {tuple(row) for row in sets[:, 1:].tolist()}:
            rows = (sets[:, 1:] == sets.new_tensor(others)).all(-1)
            greedy = self._having(list(others))
            values[rows] = greedy.value + greedy.gains()[sets[rows, 0]]
        return values.view(X.shape[:-2])

    def _having(self, chosen: list[int]) -> Greedy:
        greedy = self._greedy
        if chosen[: len(greedy.taken)] != greedy.taken:
            greedy.reset()
        for candidate in chosen[len(greedy.taken) :]:
            greedy.take(candidate)
        return greedy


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
        count: The most sensors to choose.
        budget: The most to spend. Give this, ``count`` or both.
        candidates: Sites or :class:`Sensor` objects. By default, every inner potential and every flux.
        criterion: ``"variance"`` of the targets, or ``"information"`` about the laws.
        targets: The sites whose variance counts. By default, every inner potential and every flux.
        installed: Sensors that will be read in the scenarios anyway. By default, the model's own.
        barred: Sites at which nothing can be installed.

    Returns:
        A row per sensor in the order chosen: ``kind``, ``name``, ``sites``, ``cost``, ``gain``, and what is expected to
        remain after it: ``uncertainty`` (the targets' relative RMS error), ``potential_std`` and ``flux_std``.
        ``attrs["before"]`` holds those three before the first.
    """
    if count is None and budget is None:
        raise InputError("Give a count of sensors, a budget, or both.")
    if count is not None:
        check_count(count, "count")
    if budget is not None:
        check_positive(budget, "budget")
    value = SensorValue(
        model, scenarios, candidates, criterion=criterion, targets=targets, installed=installed, barred=barred
    )
    if budget is None and count is not None and count > len(value.candidates):
        raise InputError(f"count is {count}, but there are only {len(value.candidates)} candidates.")
    costs = torch.tensor([float(sensor.cost) for sensor in value.candidates], dtype=torch.float64)
    left, rows = torch.inf if budget is None else budget * (1 + 1e-12), []
    chosen: list[int] = []
    before = remaining(value.model, value._having([]), len(scenarios))
    is_open = torch.ones_like(costs, dtype=torch.bool)
    while len(chosen) != count and (is_open := is_open & (costs <= left)).any():
        gains = value(value.choices.unsqueeze(-2)) - value._having(chosen).value
        best = int((gains / costs).where(is_open, -torch.inf).argmax())
        chosen.append(best)
        value.set_X_pending(value.choices[chosen])
        sensor, is_open[best] = value.candidates[best], False
        left -= sensor.cost
        after = remaining(value.model, value._having(chosen), len(scenarios))
        rows.append([*sensor._label(), list(sensor.sites), sensor.cost, float(gains[best]), *after.values()])
    table = pd.DataFrame(rows, columns=["kind", "name", "sites", "cost", "gain", *before], dtype=object)
    table = table.astype(dict.fromkeys(["cost", "gain", *before], float))
    table.attrs["before"] = before
    return table


def _as_sensor(given: Sensor | Site) -> Sensor:
    sensor = given if isinstance(given, Sensor) else Sensor([given])
    if not len(sensor.sites):
        raise InputError("A Sensor must read at least one site.")
    check_positive(sensor.cost, f"The cost of the sensor at {listing(sensor.sites)}")
    return sensor


def _readings(model: ConservedGraphGP, located: list[tuple[Sensor, list[int]]], count: int) -> tuple[Tensor, Tensor]:
    """The rows that each sensor reads over ``count`` scenarios, and their noise, padded to one width."""
    width, places, stds = max(len(own) for _, own in located), [], []
    for sensor, own in located:
        given = sensor.noise if isinstance(sensor.noise, Sequence) else [sensor.noise] * len(own)
        if len(given) != len(own) or not all(std is None or 0 <= std < torch.inf for std in given):
            raise InputError(
                f"The sensor at {listing(sensor.sites)} needs one noise of at least 0, or one for each site."
            )
        places.append(own + own[:1] * (width - len(own)))
        stds.append([torch.nan if std is None else std for std in given] + [torch.inf] * (width - len(own)))
    sites = torch.tensor(places).flatten()
    known = (torch.tensor(stds, dtype=torch.float64).view(-1, 1) / model.data.units.of(model.network, sites)).square()
    with torch.no_grad():
        noise = model._reading_noise(sites, known).expand(-1, count)
    return (sites.unsqueeze(-1) * count + torch.arange(count)).view(len(located), -1), noise.reshape(len(located), -1)
