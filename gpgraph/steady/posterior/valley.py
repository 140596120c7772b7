"""Other conductances that give the same readings: points along the curved valley in which the posterior lies.

Each is a refit to a perturbed prior mean, as a draw is, but moves only the conductances and aims at what the fitted
laws give for the readings. That takes a fraction of a draw's time, and suits any kernel or mean.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gpgraph.data.scaled import LEAST_SCALE, Conditions
from gpgraph.flow.newton import Flow
from gpgraph.flow.tangent import Tangent
from gpgraph.inference import gauss_newton
from gpgraph.inference.forward import ForwardModel, Gain, Solution
from gpgraph.laws.balance import Balance, FluxLaws
from gpgraph.linalg import gaussian
from gpgraph.steady.linearisation import Linearisation
from gpgraph.utils.random_numbers import RandomNumbers

_PAIRS = 8
_FEWEST_PAIRS = 4  # for a large problem
_SMALL = 20_000  # edges times readings, up to which a problem has all the pairs
_LARGE = 500_000  # edges times readings, beyond which it has none: they would take many times as long as its fit
_STRAIGHT = 0.35  # a prior standard deviation of the log conductances, within which the valley counts as straight
# A refit begins under so much tempering that it forgets the fitted mode, and anneals into the one nearest its centre.
_FIRST_TEMPERING = 1.0
_FALL = 0.45  # of the tempering in each step
_LEAST_TEMPERING = 1e-4
_MOST_MISFIT = 5.0  # the chi-squared for each reading, beyond which a refit has ended in a mode that does not fit
_TOLERANCE = 1e-5  # of the flows
_LEAST_GAIN = 0.3  # a fall in cost that is not worth another solve


@torch.no_grad()
def pairs_along_valley(at: Linearisation, noise: Tensor, edge_names: Sequence) -> Tensor | None:
    """``2 x H x E`` changes of the log conductances, in antithetic pairs; None if the tangent is enough.

    Args:
        at: The model about the fitted laws.
        noise: Each training reading's noise variance.
        edge_names: The perturbations go by their order, so that the result does not depend on that of the edges.
    """
    stds = at.stds.per_edge[:, 0]
    size = len(stds) * len(noise)
    if size > _LARGE or stds.max() < _STRAIGHT:
        return None
    problem = _Problem.of(at, noise)
    perturbations = stds * _orthogonal_normals(_PAIRS if size <= _SMALL else _FEWEST_PAIRS, edge_names)
    centres = torch.cat([perturbations, -perturbations]) - at.away.per_edge[:, 0]
    fitted = problem.solve(torch.zeros_like(centres[:1]), [problem.fitted])
    solution = fitted.select(torch.zeros(len(centres), dtype=torch.int64))
    damping = stds.new_ones(len(centres))

    # The fit has used its kernel to meet the readings, and other conductances could do the same.
    last = max(problem.typical_noise, at.departure_of_laws(), _LEAST_TEMPERING)
    tempering = _FIRST_TEMPERING / _FALL
    while tempering >= last:
        tempering *= _FALL
        refits = _Refits(problem, solution, centres, tempering)
        taken = gauss_newton.step(refits, damping, tolerance=_LEAST_GAIN)
        solution = taken.solution
        damping = taken.damping
    fits = _Refits(problem, solution, centres, last).chi_squared(solution.misfit) < _MOST_MISFIT * len(noise)
    return (solution.values * fits.unsqueeze(-1)).unflatten(0, (2, -1))


def with_factors(conditions: Conditions, log_factors: Tensor) -> Conditions:
    """The ``t`` conditions once for each row of ``D x E`` log factors on the laws, one row's after another's."""
    snapshots = conditions.sources.shape[1]
    return conditions.repeated(len(log_factors)).times(log_factors.exp().mT.repeat_interleave(snapshots, 1))


def _orthogonal_normals(count: int, names: Sequence) -> Tensor:
    """``count x E`` standard normals whose rows, or else whose columns, are made orthogonal to lessen their scatter."""
    left, _, right = torch.linalg.svd(RandomNumbers([0]).normal(count, len(names)), full_matrices=False)
    ranks = np.argsort(np.argsort([str(name) for name in names], kind="stable"))
    return (left @ right * max(count, len(names)) ** 0.5)[:, ranks]


class _Problem(NamedTuple):
    """What all refits share.

    Attributes:
        laws: As fitted.
        conditions: The training's, corrected.
        sensors: The ``m`` sites.
        fitted: The flow under those.
        stds: The ``E`` prior standard deviations.
        seen: ``n x m``.
        noise: The ``n x m x m`` covariances of all that is random in the readings.
        scale: The sensors' ``m`` RMS readings.
    """

    laws: FluxLaws
    conditions: Conditions
    sensors: Tensor
    fitted: Flow
    stds: Tensor
    seen: Tensor
    noise: Tensor
    scale: Tensor

    @classmethod
    def of(cls, at: Linearisation, noise: Tensor) -> Self:
        data = at.data
        conditions, _ = at.error_effects.errors.corrected(data)
        fitted = at.laws.solve(conditions, at.flow.potentials)
        blocks = at.held_blocks + data.unstack(noise).where(data.seen, 1.0).mT.diag_embed()
        scale = data.sensor_scale[:, 0].clamp_min(LEAST_SCALE)
        return cls(at.laws, conditions, data.sensors, fitted, at.stds.per_edge[:, 0], data.seen.mT, blocks, scale)

    @property
    def typical_noise(self) -> float:
        """The relative standard deviation of the typical reading."""
        return float((self.noise.diagonal(0, 1, 2).sqrt() / self.scale)[self.seen].median())

    def solve(self, values: Tensor, near: Sequence[Flow]) -> Solution:
        start = torch.cat([flow.potentials for flow in near], 1)
        flow = self.laws.solve(with_factors(self.conditions, values), start, tolerance=_TOLERANCE)
        misfit = (self._read(self.fitted) - self._read(flow).unflatten(0, (len(values), -1))) * self.seen
        fields = flow.potentials, flow.fluxes, flow.converged, flow.modes.expand(-1, len(flow.converged))
        flows = list(map(Flow, *(field.split(len(self.seen), -1) for field in fields)))
        return Solution(values, misfit, flow.converged.view(len(values), -1).all(1), flows)

    def jacobian(self, at: Solution) -> Tensor:
        """The readings' ``D x n x m x E`` derivatives in the log conductances."""
        network = self.conditions.network
        flow = Flow(*(torch.cat([getattr(each, name) for each in at.flows], -1) for name in Flow.__annotations__))
        _, response = Balance(self.laws, with_factors(self.conditions, at.values)).respond(flow.potentials, flow.modes)
        derivatives = Tangent.of(network, response).sensitivities(self.sensors) * flow.open_fluxes(network).unsqueeze(
            -1
        )
        return derivatives.permute(1, 2, 0).unflatten(0, (len(at.values), -1)) * self.seen.unsqueeze(-1)

    def _read(self, flow: Flow) -> Tensor:
        network = self.conditions.network
        return network.read(network.state(flow.potentials, flow.fluxes), self.sensors).mT


class _Refits(ForwardModel):
    """``D`` refits, linearised at ``start``, with their prior means at the ``centres``. Misfits are ``D x n x m``."""

    def __init__(self, problem: _Problem, start: Solution, centres: Tensor, tempering: float):
        self._problem = problem
        self._noise_root = gaussian.factorise(problem.noise, (tempering * problem.scale).square())
        self._jacobian = problem.jacobian(start)
        self.start = start
        self.away = start.values - centres
        self.variances = problem.stds.square().unsqueeze(0)
        self.trust_radius = torch.ones_like(self.variances)

    def solve(self, values: Tensor, near: Sequence[Flow], which: Tensor) -> Solution:
        return self._problem.solve(values, near)

    def jacobian_times(self, moves: Tensor) -> Tensor:
        return (self._jacobian @ moves[:, None, :, None])[..., 0]

    def gain(self, damping: Tensor, restraint: Tensor | None) -> Gain:
        variances = self.variances / damping.unsqueeze(-1)
        stds = (variances if restraint is None else variances * restraint).sqrt()
        design = gaussian.whiten(self._noise_root, self._jacobian).flatten(1, 2) * stds.unsqueeze(1)
        is_tall = design.shape[1] > design.shape[2]
        factor = gaussian.factorise(design.mT @ design if is_tall else design @ design.mT, stds.new_ones(()))

        def explain(misfit: Tensor) -> Tensor:
            whitened = self._whiten(misfit).unsqueeze(-1)
            if is_tall:
                return stds * gaussian.solve_columns(factor, design.mT @ whitened)[..., 0]
            return stds * (design.mT @ gaussian.solve_columns(factor, whitened))[..., 0]

        return explain

    def chi_squared(self, misfit: Tensor) -> Tensor:
        return self._whiten(misfit).square().sum(1)

    def select(self, which: Tensor) -> Self:
        part = copy.copy(self)
        part.start = self.start.select(which)
        vars(part).update(away=self.away[which], _jacobian=self._jacobian[which])
        return part

    def _whiten(self, misfit: Tensor) -> Tensor:
        return gaussian.whiten(self._noise_root, misfit.permute(1, 2, 0)).flatten(0, 1).mT
