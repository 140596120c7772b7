"""Levenberg-Marquardt for many draws at once. It is :class:`Step` with a noise floor and a damping for each draw."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from gpgraph.linalg import gaussian
from gpgraph.steady.sampling import forward
from gpgraph.steady.sampling.forward import Point
from gpgraph.steady.sampling.parameters import Mode, Priors

_CORRECTIONS = 5
_REACH = 1.5  # in the fit's longest steps; a draw has further to go
_FALL = 0.3  # of the floor, and its square where the linear model was all but exact
# What is left to gain, as a share of the cost. A draw must have come far towards its centre while the floor is high,
# since later the valley is too narrow to travel; so the lag allowed grows as the floor falls.
_LAG_TIMES_FLOOR = 0.01
_MOST_LAG = 2.0
_LAST_LAG = 0.02


class Search(NamedTuple):
    """How far each draw has come.

    Attributes:
        floor: A relative noise that is annealed to 0.
        damping: 1 is plain Gauss-Newton.
        shares: ``D x P`` factors on the step, for unknowns that ask for too much by themselves.
        finished: Whether there is no more to gain.
        chi_squared: Of the readings as they were taken, without the floor.
        excess: The RMS misfit that their noise does not explain, relative to the sensors' RMS readings.
    """

    floor: Tensor
    damping: Tensor
    shares: Tensor
    finished: Tensor
    chi_squared: Tensor
    excess: Tensor


T = TypeVar("T", Priors, Point, Search)


def some(draws: T, which: Tensor | slice) -> T:
    return type(draws)(*(part[which] for part in draws))


def updated(draws: T, which: Tensor, new: T) -> T:
    return type(draws)(*(part.index_copy(0, which, other) for part, other in zip(draws, new, strict=True)))


def refit(mode: Mode, priors: Priors, floor: float, max_steps: int) -> tuple[Point, Search]:
    """Move each draw from the fitted values to where its perturbed readings and its own centre put it."""
    ones = priors.std.new_ones(len(priors.std))
    point = some(forward.solve(mode, mode.values, None), torch.zeros(len(ones), dtype=torch.int64))
    search = Search(floor * ones, ones, torch.ones_like(priors.std), ones < 0, torch.inf * ones, torch.inf * ones)
    for _ in range(max_steps):
        active = (~search.finished).nonzero()[:, 0]
        if not len(active):
            break
        moved, searched = _Step(mode, some(priors, active), some(point, active), some(search, active)).take()
        point = updated(point, active, moved)
        search = updated(search, active, searched)
    return point, search


class _Step:
    def __init__(self, mode: Mode, priors: Priors, point: Point, search: Search):
        self.mode = mode
        self.priors = priors
        self.point = point
        self.search = search
        readings = mode.readings
        self.jacobian, noise = forward.linearise(mode, priors, point)
        nothing = noise.new_zeros(())
        self.exact = gaussian.factorise(noise, nothing)
        self.perturbation = (self.exact @ priors.perturbation.unsqueeze(-1))[..., 0]
        self.floor = search.floor[:, None, None] * readings.scale * readings.seen
        noise = noise + self.floor.square().diag_embed()
        self.lower = gaussian.factorise(noise, nothing)
        self.shares = search.shares / search.damping.unsqueeze(-1)
        self.variances = self.shares * priors.std.square()
        self.reach = _REACH * mode.reach
        self.solve = self.jacobian.scaled(mode.unknowns.blocks(self.variances.sqrt())).solver(noise, readings.seen)

    def take(self) -> tuple[Point, Search]:
        point = self.point
        search = self.search
        readings = self.mode.readings
        pulled = point.values + self.shares * (self.priors.centre - point.values)
        move = self._corrected(pulled, self._foretold(pulled) + self.perturbation) - point.values
        overreach = move.abs() / self.reach
        length = overreach.amax(1).clamp_min(1).reciprocal()
        aim = point.values + length.unsqueeze(-1) * move
        before = self._cost(point.values, point.misfit)
        promised = before - self._cost(aim, self._foretold(aim))
        best, least = self._descend(aim, before, promised)

        agreement = ((before - least) / promised.clamp_min(1e-300)).clamp_max(1)
        damping = search.damping * (1 - (2 * agreement - 1) ** 3).clamp_min(0.25).where(least < before, 4.0)
        shares = search.shares * (0.7 / overreach).square().clamp(0.01, 2)
        lag = (promised * (search.damping / length).sqrt() - (before - least)) / (least + 20)
        fall = _FALL ** (1 + ((agreement > 0.95) & (search.damping == 1)).to(lag))
        still_matters = fall * (self.floor / self.exact.diagonal(0, 2, 3)).amax((1, 2)) > 1
        may_fall = lag < (_LAG_TIMES_FLOOR / search.floor).clamp_max(_MOST_LAG)
        floor = search.floor * (fall * still_matters).where(may_fall, 1.0)

        chi_squared = _squared(self.exact, best.misfit)
        count = readings.seen.sum()
        variance = self.exact.square().sum(-1) * readings.seen
        excess = ((best.misfit.square() - variance) / readings.scale.square()).sum((1, 2)).clamp_min(0) / count
        finished = (lag < _LAST_LAG) & (search.floor == 0)
        return best, Search(floor, damping.clamp_min(1), shares.clamp_max(1), finished, chi_squared, excess.sqrt())

    def _descend(self, aim: Tensor, before: Tensor, promised: Tensor) -> tuple[Point, Tensor]:
        """The best of the start, the aim and its corrections for the readings' curvature, with its cost."""
        best = self.point
        least = before
        trial = self.point
        values = aim
        active = torch.arange(len(aim))
        last = torch.full_like(before, torch.inf)
        for _ in range(_CORRECTIONS):
            solved = forward.solve(self.mode, values[active], some(trial, active))
            trial = updated(trial, active, solved)
            cost = self._cost(trial.values, trial.misfit).nan_to_num(torch.inf, torch.inf)
            better = ((cost < least) & trial.is_solved).nonzero()[:, 0]
            best = updated(best, better, some(trial, better))
            least = least.index_copy(0, better, cost[better])
            curvature = (trial.misfit - self._foretold(trial.values)).nan_to_num(0.0, 0.0, 0.0)
            values = self._corrected(aim, curvature)
            is_worth_it = cost - self._cost(values, self._foretold(values) + curvature) > 0.2 * promised + 0.1
            goes_on = (cost < last) & is_worth_it & ((values - aim).abs() < self.reach).all(1)
            active = goes_on.nonzero()[:, 0]
            if not len(active):
                break
            last = cost
        return best, least

    def _cost(self, values: Tensor, misfit: Tensor) -> Tensor:
        away = (values - self.priors.centre) / self.priors.std.clamp_min(1e-300)
        return _squared(self.lower, misfit + self.perturbation) + away.square().sum(1)

    def _foretold(self, values: Tensor) -> Tensor:
        return self.point.misfit - self.jacobian.times(self.mode.unknowns.blocks(values - self.point.values))

    def _corrected(self, values: Tensor, misfit: Tensor) -> Tensor:
        return values + self.variances * self.jacobian.adjoint(self.solve(misfit))


def _squared(lower: Tensor, table: Tensor) -> Tensor:
    return gaussian.whiten(lower, table.unsqueeze(-1)).square().sum((1, 2, 3))
