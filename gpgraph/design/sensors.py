"""Where to put the next sensors."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from gpgraph.base.errors import InputError, listing
from gpgraph.design.greedy import Greedy, remaining, target_weights
from gpgraph.design.leaks import LeakGreedy, trial_leaks
from gpgraph.design.root import run_root, state_root
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.steady.posterior import steady
from gpgraph.inference.timed import TimePosterior
from gpgraph.inputs.arguments import check_choice, check_positive
from gpgraph.inputs.rows import Rows
from gpgraph.inputs.sites import Site
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.uncertain.errors import LEAST_DATUM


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


class Placement:
    """The value of any set of sensors. The arguments are those of :func:`gpgraph.place_sensors`."""

    def __init__(
        self,
        posterior: Posterior,
        scenarios: Snapshots,
        candidates: Sequence[Sensor | Site] | None,
        criterion: str,
        targets: Sequence[Site] | None,
        installed: Sequence[Sensor | Site],
        barred: Sequence[Site],
    ):
        self.problem, given_rows = posterior.problem, posterior.problem.rows_of(scenarios)
        sites = self.problem.sites
        present = [_as_sensor(given) for given in installed]
        if candidates is None:
            candidates = sites.inside()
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

        self._scenarios = count = len(scenarios)
        check_choice(criterion, ("variance", "information", "leaks"), "criterion")
        known = _readings(posterior, located[len(candidates) :], count) if present and criterion != "leaks" else None
        if known is not None:
            is_repeated = _read_in_training(posterior, given_rows).flatten()[known[0]]
            known = known[0], known[1].masked_fill(is_repeated, torch.inf)
        if isinstance(posterior, TimePosterior):
            state = run_root(posterior, given_rows, known)
        else:
            state = state_root(steady(posterior, "place_sensors"), given_rows, known)
        weights = target_weights(self.problem, state, targets, count)
        # An edge that seems quiet promises precise readings, and would be chosen for that, but may not be quiet at all.
        unsure = torch.linalg.vector_norm(state.root[: sites.count * count], dim=-1).square().view(-1, count).mean(-1)
        watching = located[len(candidates) :] if criterion == "leaks" else []
        rows, noise = _readings(posterior, offered + watching, count, unsure)
        noise = noise if state.passing is None else noise + state.passing[rows]
        # A new gauge's datum is the same in all scenarios, and only that gauge reads it.
        read_sites = rows // count
        datums = posterior.unknown_datum_variance(read_sites.flatten()).view_as(noise)
        is_gauge = torch.isin(read_sites, self.problem.network.inner) & noise.isfinite()
        datums = datums.maximum(LEAST_DATUM**2 * noise).where(is_gauge, 0.0)  # as the refit will take it
        is_same_gauge = (read_sites.unsqueeze(-1) == read_sites.unsqueeze(-2)) * noise.isfinite().unsqueeze(-2)
        shared = datums.unsqueeze(-1) * is_same_gauge if datums.any() else None
        if criterion == "leaks":  # by the time of a leak, every gauge's datum has long been known
            leaks = trial_leaks(steady(posterior, "Placing sensors to locate leaks"), given_rows)
            self._greedy: Greedy = LeakGreedy(leaks, len(watching), state.root, weights, rows, noise)
        else:
            self._greedy = Greedy(state.root, weights, rows, noise, criterion, shared)

    def values(self, sets: Tensor) -> Tensor:
        """Those of ``b x q`` indices into ``candidates``."""
        if ((sets < 0) | (sets >= len(self.candidates))).any():
            raise InputError(f"X must hold indices below {len(self.candidates)}, the number of candidates.")
        values = torch.empty(len(sets), dtype=torch.float64)
        # Pending sensors come last and are the same in every row, so they are conditioned on once.
        for others in {tuple(row) for row in sets[:, 1:].tolist()}:
            rows = (sets[:, 1:] == sets.new_tensor(others)).all(-1)
            greedy = self._having(list(others))
            values[rows] = greedy.value + greedy.gains()[sets[rows, 0]]
        return values

    def _remaining(self, greedy: Greedy) -> dict[str, float]:
        located = {"leak_distance": greedy.distance} if isinstance(greedy, LeakGreedy) else {}
        return remaining(self.problem, greedy, self._scenarios) | located

    def _having(self, chosen: list[int]) -> Greedy:
        greedy = self._greedy
        if chosen[: len(greedy.taken)] != greedy.taken:
            greedy.reset()
        for candidate in chosen[len(greedy.taken) :]:
            greedy.take(candidate)
        return greedy

    def choose(self, count: int | None, budget: float | None) -> pd.DataFrame:
        if budget is None and count is not None and count > len(self.candidates):
            raise InputError(f"count is {count}, but there are only {len(self.candidates)} candidates.")
        costs = torch.tensor([float(sensor.cost) for sensor in self.candidates], dtype=torch.float64)
        left, greedy = torch.inf if budget is None else budget * (1 + 1e-12), self._having([])
        rows: list[list] = []
        before, is_open = self._remaining(greedy), torch.ones_like(costs, dtype=torch.bool)
        while len(rows) != count and (is_open := is_open & (costs <= left)).any():
            gains = greedy.gains()
            greedy.take(best := int((gains / costs).where(is_open, -torch.inf).argmax()))
            sensor, is_open[best] = self.candidates[best], False
            left -= sensor.cost
            after = self._remaining(greedy)
            rows.append([*_label(sensor), list(sensor.sites), sensor.cost, float(gains[best]), *after.values()])
        table = pd.DataFrame(rows, columns=["kind", "name", "sites", "cost", "gain", *before], dtype=object)
        table = table.astype(dict.fromkeys(["cost", "gain", *before], float))
        table.attrs["before"] = before
        return table


def _read_in_training(posterior: Posterior, scenarios: Rows) -> Tensor:
    """``sites x t``. A scenario that repeats a training snapshot is that snapshot, whose readings count only once."""
    data = posterior.data
    found = torch.zeros(posterior.problem.sites.count, len(scenarios.X), dtype=torch.bool)
    if data.given.X.shape[1] == scenarios.X.shape[1]:
        _, labels = torch.cat([data.given.X, scenarios.X]).nan_to_num(torch.inf).unique(dim=0, return_inverse=True)
        trained, asked = labels.split([len(data.given.X), len(scenarios.X)])
        found[data.sensors] = data.seen.double() @ (trained.unsqueeze(-1) == asked).double() > 0
    return found


def _label(sensor: Sensor) -> Site:
    if len(sensor.sites) == 1:
        return sensor.sites[0]
    return "device", tuple(name for _, name in sensor.sites) if sensor.name is None else sensor.name


def _as_sensor(given: Sensor | Site) -> Sensor:
    sensor = given if isinstance(given, Sensor) else Sensor([given])
    if not len(sensor.sites):
        raise InputError("A Sensor must read at least one site.")
    check_positive(sensor.cost, f"The cost of the sensor at {listing(sensor.sites)}")
    return sensor


def _readings(
    posterior: Posterior, located: list[tuple[Sensor, list[int]]], count: int, unsure: Tensor | None = None
) -> tuple[Tensor, Tensor]:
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
    known = (
        torch.tensor(stds, dtype=torch.float64).view(-1, 1) / posterior.data.units.of(posterior.data.network, sites)
    ).square()
    noise = posterior.planned_noise(sites, known, 0.0 if unsure is None else unsure[sites, None]).expand(-1, count)
    return (sites.unsqueeze(-1) * count + torch.arange(count)).view(len(located), -1), noise.reshape(len(located), -1)
