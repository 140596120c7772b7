"""Where the fit of a time series starts: the best of a few time constants, with the levels fitted."""

from functools import partial
from itertools import product
from math import log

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
_STORED = (0.02, 0.3, 1.5, 15.0)  # the stored share of the flux
_STORED_IN_A_RUN = (0.01, 0.1, 1.0, 10.0, 100.0, 1000.0)
_UNGUESSED = (1.0, 30.0, 1000.0)  # the resistance of edges without a guess, such as outlets, over the others'
_AFTERTHOUGHT = 0.02  # the capacity of what has no guess, beside that of what has
_STORES = ("capacity", "store")
_TOO_LITTLE_TO_RING = 1e-4  # the same for edges, whose resonances would give a stretch false modes
_OTHER_UNITS = 8.0  # absolute guesses that miss the readings by this factor
_FIRST_SPREAD = 0.15
_SETTLING = 0.1
_SCALINGS = 3
_FINALISTS = 3
_STEPS = 8


@torch.no_grad()
def start(model: LinearModel, in_vertices: bool = False) -> None:
    """Linear laws stand in for any others, and only levels are solved for.

    What has a guess of its capacity does the storing at first. If nothing has, the edges do, or else the vertices.
    """
    data = model.data
    impedance = model.impedance
    terms = model.terms
    forcings = Forcings([part.coarse() for part in model.forcings.parts], model.forcings.places)
    blocks = [*impedance.blocks, *forcings.blocks("inertia" in terms, "storage" in terms, [0] * len(forcings.parts))]
    weights = Weights(
        [each._replace(is_on=each.is_on and each.is_level and each.quantity != "loss") for each in blocks]
    )
    noise = FIRST_TEMPERING * data.stack(data.sensor_scale)
    is_gauge = data.sensors[data.sensor] < data.network.vertex_count
    noise = noise * forcings.joined(map(_unsettled, forcings.parts))[data.rows][data.snapshot]
    levels = _Levels(model, weights, in_vertices)
    is_open = model.problem.records.is_open
    # A run may be all storage or all resistance, so its time constants are kept while its size is matched.
    of_size = levels.of_impedance - is_open * levels.of_capacity

    def solved(values: Tensor) -> tuple[Trajectory, Tensor]:
        run = model.solve(weights, values, forcings, as_linear=True)
        return run, model.read(run)

    def mismatch(values: Tensor) -> Tensor:
        """The logarithm of the factor on all impedances that would give the readings their size."""
        predicted = solved(values)[1]
        if forcings.conditions.sources.any() and is_gauge.any():
            factor = data.readings[is_gauge].norm() / predicted[is_gauge].norm()
        else:
            factor = predicted[~is_gauge].norm() / data.readings[~is_gauge].norm()
        return factor.log().nan_to_num(0.0, 0.0, 0.0).clamp(-20, 20)

    def first(values: Tensor) -> tuple[Tensor, Solution]:
        for _ in range(_SCALINGS * (impedance.log_unit is None)):
            change = mismatch(values)
            values = values + of_size * change
            if "storage" not in terms or change.abs() < 1:
                break
        return values, at(values, torch.zeros_like(values))

    def at(centres: Tensor, standard: Tensor) -> Solution:
        run, predicted = solved(centres + weights.std * standard)
        return solution_of(standard, run, ((data.readings - predicted) / noise).nan_to_num(1e9))

    def refined(centres: Tensor, solution: Solution) -> tuple[Tensor, Solution]:
        damping = noise.new_ones(1)
        for _ in range(_STEPS):
            design = model.design(solution.flows[0]) * weights.std / noise.unsqueeze(-1)
            forward = DynamicForwardModel(solution, design, weights.std, partial(at, centres))
            taken = gauss_newton.step(forward, damping, tolerance=LEAST_GAIN)
            solution = taken.solution
            damping = taken.damping
            if taken.gain < 0.02 * (taken.cost + taken.gain):
                break
        return centres + weights.std * solution.values[0], solution

    grid = product(
        _INERTIAL if "inertia" in terms else (1.0,),
        (_STORED_IN_A_RUN if is_open else _STORED) if "storage" in terms else (1.0,),
        _UNGUESSED if levels.of_unguessed.any() else (1.0,),
    )
    tries = []
    if impedance.log_unit is not None:
        impedance.log_unit += (change := mismatch(levels.at_face_value())) * (change.abs() > log(_OTHER_UNITS))
        tries.append(levels.at_face_value())
    tries += [levels.of(*choice) for choice in grid]
    found = sorted(map(first, tries), key=lambda each: cost_of(each[1])) if len(weights) else []
    if found:
        values = min((refined(*each) for each in found[:_FINALISTS]), key=lambda each: cost_of(each[1]))[0]
        model.assign(values, weights)
        impedance.centres.copy_(impedance.values)
    if impedance.is_guessed["resistance"].any():  # waves have many modes, and the one nearest the guesses is wanted
        for raw in (impedance.raw_spread, impedance.raw_capacity_spread):
            raw.fill_(log(_FIRST_SPREAD))
    model.rescale(model.run(model.values))


def _unsettled(forcing: Forcing) -> Tensor:
    """A factor on each frame's noise. While it is not known how a run starts, its first frames count less."""
    is_unknown = not forcing.timeline.is_periodic and forcing.start == UNKNOWN
    return 1 + 10 * is_unknown * ((forcing.times.min() - forcing.times) / (_SETTLING * forcing.timeline.cycle)).exp()


class _Levels:
    """Directions among the levels' weights.

    Attributes:
        of_impedance: Multiplies every resistance and inertia.
        of_capacity: Multiplies every capacity.
        of_unguessed: Multiplies the resistances of drains, or else those that have no guess where others have.
    """

    def __init__(self, model: LinearModel, weights: Weights, in_vertices: bool):
        self._model = model
        impedance = model.impedance
        self._members = weights.quantities(torch.eye(len(weights), dtype=torch.float64))
        self._nothing = model.impedance.centres.new_zeros(len(weights))
        self.of_impedance = self._all("resistance") + self._all("inertia")
        self.of_capacity = self._all("capacity") + self._all("store")
        is_guessed = impedance.is_guessed["resistance"]
        if impedance.is_lumped.any():  # their common level comes before those of their kinds
            self.of_unguessed = _first(self._only("resistance", impedance.is_lumped))
        else:
            self.of_unguessed = self._only("resistance", ~is_guessed & is_guessed.any())
        guessed = tuple(name for name in _STORES if impedance.is_guessed[name].any())
        self._expects = bool(guessed)
        self._carriers = guessed or ("store" if in_vertices else "capacity",)

    def of(self, inertial: float, stored: float, unguessed: float) -> Tensor:
        model = self._model
        data = self._model.data
        pace = self._model.forcings.parts[0].pace
        guesses = model.impedance.guesses
        is_guessed = model.impedance.is_guessed
        resistance = guesses["resistance"].mean()  # not 0 if the guesses are absolute
        resistance = resistance if model.impedance.log_unit is None else resistance + model.impedance.log_unit
        values = self._all("resistance") * resistance + self._all("inertia") * (resistance + log(inertial / pace))
        values = values + self.of_unguessed * log(unguessed)
        gauges = data.network.is_potential(data.sensors)
        level = model.forcings.joined((part.level for part in model.forcings.parts), 1)
        swings = data.table[gauges] + level[data.sensors[gauges]][:, data.rows]
        swings = (swings - swings.nanmean(-1, keepdim=True)).square().nanmean(-1).nan_to_num(0.0).sqrt()
        imposed = (model.forcings.conditions.potentials + level)[data.network.boundary].std(-1)
        total = stored / (pace * (float(torch.cat([swings, imposed]).max()) or 1.0))
        for name in _STORES:
            sizes = guesses[name].exp()
            has_guess = is_guessed[name]
            sizes = sizes.where(has_guess, _AFTERTHOUGHT * sizes) if has_guess.any() else sizes
            share = (
                1.0
                if name in self._carriers
                else _AFTERTHOUGHT
                if name == "store" or self._expects
                else _TOO_LITTLE_TO_RING
            )
            values = values + self._all(name) * log(share * total / (float(sizes.sum()) or 1.0))
            values = values + self._only(name, ~has_guess & has_guess.any()) * log(_AFTERTHOUGHT)
        return values

    def at_face_value(self) -> Tensor:
        """With inertias and capacities in the units of the resistances, and little of them where there is no guess."""
        impedance = self._model.impedance
        values = self._nothing
        for name, level in impedance.at_face_value.items():
            has_guess = impedance.is_guessed[name]
            unit = 0.0 if impedance.log_unit is None else impedance.log_unit
            values = values + self._all(name) * (level + (unit if name == "inertia" else -unit))
            values = values + self._only(name, ~has_guess & has_guess.any()) * log(_AFTERTHOUGHT)
        return values

    def _all(self, quantity: str) -> Tensor:
        """The shared level comes first."""
        if quantity not in self._members:
            return self._nothing
        return _first(self._members[quantity].any(0))

    def _only(self, quantity: str, chosen: Tensor) -> Tensor:
        """The levels that belong to the chosen elements alone, if there are others."""
        if quantity not in self._members or chosen.all():
            return self._nothing
        members = self._members[quantity]
        return (members[chosen].any(0) & ~members[~chosen].any(0)).double()


def _first(chosen: Tensor) -> Tensor:
    return (chosen * (chosen.cumsum(0) == 1)).double()
