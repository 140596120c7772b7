"""Where the fit of a time series starts: the best of a grid of time constants, with the levels fitted."""

from functools import partial
from itertools import product
from math import log
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.data.runs import UNKNOWN
from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.forcings import Forcings
from gpgraph.dynamics.forward import LEAST_GAIN, DynamicForwardModel, cost_of, solution_of
from gpgraph.dynamics.linear_model import FIRST_TEMPERING, LinearModel
from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.dynamics.weights import Weights
from gpgraph.inference import gauss_newton
from gpgraph.inference.forward import Solution

_INERTIAL = (0.02, 0.13, 0.6, 3.0, 16.0)  # the edges' inertial over their resistive drop
_STORED_IN_A_CYCLE = (0.02, 0.3, 1.5, 15.0)  # the stored flux over the typical one
_STORED_IN_AN_OPEN_RUN = (0.01, 0.1, 1.0, 10.0, 100.0, 1000.0)  # the same, where storage may dwarf resistance
_UNGUESSED = (1.0, 30.0, 1000.0)  # the resistance of edges without a guess, such as outlets, over the others'

_STORES = ("capacity", "store")  # the quantities by which edges and vertices store
_MINOR_CAPACITY = 0.02  # the capacity of what has no guess, beside that of what has
_TOO_LITTLE_TO_RING = 1e-4  # the same for edges, whose resonances would give an open run false modes
_OTHER_UNITS = 8.0  # absolute guesses that miss the readings by this factor are in other units
_FIRST_PRIOR_SCALE = 0.15  # of the individual parts about their guesses
_SETTLING = 0.1  # of a run: the time constant with which an unknown start is taken to fade

_SCALINGS = 3  # the most tries to match the size of the readings
_FINALISTS = 3  # the starts that are refined
_STEPS = 8  # of Gauss-Newton, for each finalist
_STALLED = 0.02  # a step's gain over the cost before it


@torch.no_grad()
def start(model: LinearModel, in_vertices: bool = False) -> None:
    """Set the weights and their prior means by a multi-start on the levels alone. Linear laws stand in for any others.

    What has a guess of its capacity does the storing at first. If nothing has, the edges do, or else, with
    ``in_vertices``, the vertices.
    """
    impedance = model.impedance
    fit = _LevelFit(model, in_vertices)
    levels = fit.levels

    tries = []
    if impedance.log_unit is not None:
        change = fit.size_mismatch(levels.at_face_value())
        if change.abs() > log(_OTHER_UNITS):
            impedance.log_unit += change
        tries.append(levels.at_face_value())
    tries += levels.grid()

    if len(fit.weights):
        ranked = sorted(map(fit.scaled, tries), key=_Start.cost)
        best = min(map(fit.refined, ranked[:_FINALISTS]), key=_Start.cost)
        model.assign(best.values, fit.weights)
        impedance.centres.copy_(impedance.values)

    if impedance.is_guessed["resistance"].any():  # waves have many modes, and the one nearest the guesses is wanted
        for raw in (impedance.raw_spread, impedance.raw_capacity_spread):
            raw.fill_(log(_FIRST_PRIOR_SCALE))
    model.rescale(model.run(model.values))


class _Start(NamedTuple):
    """Values of the levels, and their solution."""

    values: Tensor
    solution: Solution

    def cost(self) -> float:
        return cost_of(self.solution)


class _LevelFit:
    """The readings as a function of the levels alone, on coarse forcings and with the first tempering for noise."""

    def __init__(self, model: LinearModel, in_vertices: bool):
        self._model = model
        data = model.data
        self._forcings = Forcings([part.coarse() for part in model.forcings.parts], model.forcings.places)

        of_runs = self._forcings.blocks("inertia" in model.terms, "storage" in model.terms)
        blocks = [
            block._replace(is_on=block.is_on and block.is_level and block.quantity != "loss")
            for block in (*model.impedance.blocks, *of_runs)
        ]
        self.weights = Weights(blocks)
        self.levels = _Levels(model, self.weights, in_vertices)

        settling = self._forcings.joined(map(_settling_factor, self._forcings.parts))[data.rows][data.snapshot]
        self._noise_std = FIRST_TEMPERING * data.stack(data.sensor_scale) * settling

    def size_mismatch(self, values: Tensor) -> Tensor:
        """The logarithm of the factor on all impedances that would give the readings their size."""
        data = self._model.data
        predicted = self._model.read(self._trajectory(values))
        is_gauge = data.sensors[data.sensor] < data.network.vertex_count
        if self._forcings.conditions.sources.any() and is_gauge.any():
            factor = data.readings[is_gauge].norm() / predicted[is_gauge].norm()
        else:
            factor = predicted[~is_gauge].norm() / data.readings[~is_gauge].norm()
        return factor.log().nan_to_num(0.0, 0.0, 0.0).clamp(-20, 20)

    def scaled(self, values: Tensor) -> _Start:
        """The start at these values, scaled to the size of the readings unless all guesses are absolute."""
        model = self._model
        if model.impedance.log_unit is None:
            for _ in range(_SCALINGS):
                change = self.size_mismatch(values)
                values = values + self.levels.of_size * change
                if "storage" not in model.terms or change.abs() < 1:
                    break
        return _Start(values, self._solution(values, torch.zeros_like(values)))

    def refined(self, first: _Start) -> _Start:
        """After a few Gauss-Newton steps, under a prior that is centred on the first values."""
        stds = self.weights.std
        solve = partial(self._solution, first.values)
        solution = first.solution
        damping = self._noise_std.new_ones(1)
        for _ in range(_STEPS):
            design = self._model.design(solution.flows[0]) * stds / self._noise_std.unsqueeze(-1)
            forward = DynamicForwardModel(solution, design, stds, solve)
            taken = gauss_newton.step(forward, damping, tolerance=LEAST_GAIN)
            solution = taken.solution
            damping = taken.damping
            if taken.gain < _STALLED * (taken.cost + taken.gain):
                break
        return _Start(first.values + stds * solution.values[0], solution)

    def _trajectory(self, values: Tensor) -> Trajectory:
        return self._model.solve(self.weights, values, self._forcings, as_linear=True)

    def _solution(self, centres: Tensor, standardised: Tensor) -> Solution:
        trajectory = self._trajectory(centres + self.weights.std * standardised)
        misfit = (self._model.data.readings - self._model.read(trajectory)) / self._noise_std
        return solution_of(standardised, trajectory, misfit.nan_to_num(1e9))


def _settling_factor(forcing: Forcing) -> Tensor:
    """A factor on each frame's noise. While it is not known how a run starts, its first frames count less."""
    if forcing.timeline.is_periodic or forcing.start != UNKNOWN:
        return torch.ones_like(forcing.times)
    elapsed = forcing.times - forcing.times.min()
    return 1 + 10 * (-elapsed / (_SETTLING * forcing.timeline.cycle)).exp()


class _Levels:
    """Values of the levels' weights that have a physical meaning.

    Attributes:
        of_size: The direction that multiplies every resistance and inertia, and in an open run divides every capacity.
    """

    def __init__(self, model: LinearModel, weights: Weights, in_vertices: bool):
        self._model = model
        impedance = model.impedance
        self._loadings = weights.quantities(torch.eye(len(weights), dtype=torch.float64))  # elements x P
        self._zero = impedance.centres.new_zeros(len(weights))

        self.of_size = self._common("resistance") + self._common("inertia")
        if model.problem.records.is_open:  # it may be all storage or all resistance, so its time constants are kept
            self.of_size = self.of_size - (self._common("capacity") + self._common("store"))

        # This multiplies the resistances of drains, or else those that have no guess where others have.
        if impedance.is_lumped.any():  # their common level comes before those of their kinds
            self._of_unguessed = _first(self._only("resistance", impedance.is_lumped).bool())
        else:
            self._of_unguessed = self._only_unguessed("resistance")

        guessed_stores = tuple(name for name in _STORES if impedance.is_guessed[name].any())
        self._has_guessed_stores = bool(guessed_stores)
        self._main_stores = guessed_stores or ("store" if in_vertices else "capacity",)

    def grid(self) -> list[Tensor]:
        """The values for every combination of the ratios that the model's terms leave open."""
        terms = self._model.terms
        stored = _STORED_IN_AN_OPEN_RUN if self._model.problem.records.is_open else _STORED_IN_A_CYCLE
        combinations = product(
            _INERTIAL if "inertia" in terms else (1.0,),
            stored if "storage" in terms else (1.0,),
            _UNGUESSED if self._of_unguessed.any() else (1.0,),
        )
        return [self._with_ratios(*ratios) for ratios in combinations]

    def at_face_value(self) -> Tensor:
        """With inertias and capacities in the units of the resistances, and little of them where there is no guess."""
        impedance = self._model.impedance
        unit = 0.0 if impedance.log_unit is None else impedance.log_unit
        values = self._zero
        for name, level in impedance.at_face_value.items():
            values = values + self._common(name) * (level + unit if name == "inertia" else level - unit)
            values = values + self._only_unguessed(name) * log(_MINOR_CAPACITY)
        return values

    def _with_ratios(self, inertial: float, stored: float, unguessed: float) -> Tensor:
        """The values at one point of the grid. Its ratios hold at the dominant frequency of the first run."""
        impedance = self._model.impedance
        frequency = self._model.forcings.parts[0].dominant_frequency

        log_resistance = impedance.guesses["resistance"].mean()  # not 0 if the guesses are absolute
        if impedance.log_unit is not None:
            log_resistance = log_resistance + impedance.log_unit
        log_inertia = log_resistance + log(inertial / frequency)
        values = self._common("resistance") * log_resistance + self._common("inertia") * log_inertia
        values = values + self._of_unguessed * log(unguessed)

        total_capacity = stored / (frequency * self._largest_swing())
        for name in _STORES:
            sizes = impedance.guesses[name].exp()
            has_guess = impedance.is_guessed[name]
            if has_guess.any():
                sizes = sizes.where(has_guess, _MINOR_CAPACITY * sizes)
            factor = self._part_of_capacity(name) * total_capacity / (float(sizes.sum()) or 1.0)
            values = values + self._common(name) * log(factor)
            values = values + self._only_unguessed(name) * log(_MINOR_CAPACITY)
        return values

    def _largest_swing(self) -> float:
        """The largest standard deviation in time of a potential that is read or imposed; 1 if none varies."""
        data = self._model.data
        forcings = self._model.forcings
        level = forcings.joined((part.level for part in forcings.parts), 1)
        is_gauge = data.network.is_potential(data.sensors)
        read = data.table[is_gauge] + level[data.sensors[is_gauge]][:, data.rows]
        of_gauges = (read - read.nanmean(-1, keepdim=True)).square().nanmean(-1).nan_to_num(0.0).sqrt()
        of_boundary = (forcings.conditions.potentials + level)[data.network.boundary].std(-1)
        return float(torch.cat([of_gauges, of_boundary]).max()) or 1.0

    def _part_of_capacity(self, name: str) -> float:
        """How much of the total capacity the edges, or the vertices, get."""
        if name in self._main_stores:
            return 1.0
        return _MINOR_CAPACITY if name == "store" or self._has_guessed_stores else _TOO_LITTLE_TO_RING

    def _common(self, quantity: str) -> Tensor:
        """The direction of the quantity's shared level, which is the first of its weights."""
        if quantity not in self._loadings:
            return self._zero
        return _first(self._loadings[quantity].any(0))

    def _only(self, quantity: str, chosen: Tensor) -> Tensor:
        """The direction of the levels that belong to the chosen elements alone, if there are other elements."""
        if quantity not in self._loadings or chosen.all():
            return self._zero
        loadings = self._loadings[quantity]
        return (loadings[chosen].any(0) & ~loadings[~chosen].any(0)).double()

    def _only_unguessed(self, quantity: str) -> Tensor:
        """:meth:`_only` for the elements that have no guess where others have."""
        has_guess = self._model.impedance.is_guessed[quantity]
        return self._only(quantity, ~has_guess & has_guess.any())


def _first(chosen: Tensor) -> Tensor:
    """1 at the first of the chosen places, and 0 elsewhere."""
    return (chosen & (chosen.cumsum(0) == 1)).double()
