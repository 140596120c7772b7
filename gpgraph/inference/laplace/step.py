"""One Levenberg-Marquardt step towards the most probable laws."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpgraph.algebra.evidence import ReadingFactor, ReadingPrior, RowNoise
from gpgraph.inference.laplace.linearisation import Linearisation
from gpgraph.solvers.newton import Flow

_ATTEMPTS = 6
_CORRECTIONS = 6
_LEAST_PULL = 1e-6
_NEGLIGIBLE = 1e-6
_TRIAL_TOLERANCE = 1e-7  # of the flow; a hundredth of the least noise floor

# The mean's coefficients and the conditions' errors by name, and under this key the representer weights.
Point = dict[str, Tensor]
_WEIGHTS = "weights"


@dataclass(frozen=True)
class Outcome:
    """The state after a step.

    Attributes:
        flow: The snapshots under the new laws.
        pull: The damping for the next step; 1 is plain Gauss-Newton.
        full: Whether the step was taken at its full length.
        gain: The rise in log posterior.
        shortfall: The further rise that the linear model thought possible.
    """

    flow: Flow
    pull: float
    full: bool
    gain: float
    shortfall: float


class Step:
    """Moves the edge GP's coefficients and latent data, if that raises their true log posterior.

    Plain Gauss-Newton cycles along the directions that the data do not see, so the pull to the prior is damped. With
    precise readings the posterior is a narrow, curved valley, which any straight step leaves; each trial is therefore
    corrected back to the valley, with the factor at hand, before it is judged.

    Args:
        linearisation: The model about the present laws.
        prior: Its distribution of the readings.
        noise: Each reading's noise variance.
    """

    def __init__(self, linearisation: Linearisation, prior: ReadingPrior, noise: Tensor):
        self.linearisation, self.prior, self.noise = linearisation, prior, noise
        self.edges, self.data = linearisation.edges, linearisation.data
        self.coefficients = linearisation.coefficients
        self.errors, self.held = linearisation.errors, linearisation.held_blocks()
        self.row_noise = RowNoise(self.data, noise, self.held)
        self.variances = self.errors.variances()
        centred = {_WEIGHTS: linearisation.weights} | self.errors.values
        self.start = {name: c.value.clone() for name, c in self.coefficients.items()} | centred
        self.centre = {name: c.centre for name, c in self.coefficients.items()}
        self.shares: Tensor | None = None
        self.blocks = linearisation.blocks
        self.misfit = self.data.readings - linearisation.predicted

    def take(self, pull: float) -> Outcome:
        cost = self._cost(self.misfit, float(self.linearisation.squared_norm))
        departure = self.linearisation.departure
        factor = self.prior.factor(self.noise)
        shortfall = cost - float(factor.whiten((self.misfit + departure).unsqueeze(-1)).square().sum()) / 2
        reach = 1.0
        for rejections in range(_ATTEMPTS):
            factor, direction = self._direction(pull)
            if not rejections and self._restrain(direction["deviation"]):
                factor, direction = self._direction(pull)
            overreach = self._overreach(direction)
            length = min(1.0, reach / max(overreach, 1e-300))
            point = self._confined(_moved(self.start, direction, length))
            linear = self._linear(point)
            promised = cost - self._cost(*linear)
            reached, point, flow = self._descend(point, linear, factor, promised)
            if reached < cost:
                self._accept(point, flow)
                # Nielsen's rule: damp less the better the linear model foretold the gain.
                agreement = min((cost - reached) / max(promised, 1e-300), 1.0)
                pull = min(1.0, pull / max(0.25, 1 - (2 * agreement - 1) ** 3))
                return Outcome(flow, pull, length == 1, cost - reached, shortfall - (cost - reached))
            if promised < _NEGLIGIBLE:
                break
            pull = max(pull / 2 ** (rejections + 1), _LEAST_PULL)
            reach = min(reach, overreach) / 2 if length < 1 or rejections else reach
        self._assign(self.start)
        return Outcome(self.linearisation.flow, pull, True, 0.0, shortfall)

    def _direction(self, pull: float) -> tuple[ReadingFactor, Point]:
        away = {name: value - self.centre.get(name, 0.0) for name, value in self.start.items()}
        departure = self.linearisation.departure
        if self.shares is not None:
            spared = self.linearisation.features["deviation"] * ((1 - self.shares) * away["deviation"])[:, None, None]
            departure = departure - self.linearisation.effect(spared)[:, 0]
            away["deviation"] = self.shares * away["deviation"]
        factor = self.prior.damped_factor(self.noise, self.held, pull)
        towards = self._update(factor.solve(self.misfit + pull * departure))
        return factor, {name: towards[name] - pull * away[name] for name in away}

    def _restrain(self, move: Tensor) -> bool:
        """Damp the edges that want to move too far by themselves, so that they do not shorten the others' step.

        An edge that is all but shut, or all but without loss, goes on asking for what no conductance can give.
        """
        excess = move.abs() / self.coefficients["deviation"].max_step
        if excess.max() <= 1:
            return False
        self.shares = excess.clamp_min(1).pow(-2)
        self.prior = self.linearisation.prior(shares=self.shares)
        return True

    def _descend(
        self, aim: Point, linear: tuple[Tensor, float], factor: ReadingFactor, promised: float
    ) -> tuple[float, Point, Flow]:
        """The best of ``aim`` and its corrections for the curvature of the readings, with its cost and flow."""
        point, flow, (linear_misfit, squared_norm) = aim, self.linearisation.flow, linear
        best = (torch.inf, point, flow)
        for _ in range(_CORRECTIONS):
            flow, misfit = self._solve(point, flow)
            cost = self._cost(misfit, squared_norm)
            if not (flow.converged.all() and cost < best[0]):
                break
            best = (cost, point, flow)
            curvature = misfit - linear_misfit
            point = self._confined(_moved(aim, self._update(factor.solve(curvature)), 1.0))
            linear_misfit, squared_norm = self._linear(point)
            if cost - self._cost(linear_misfit + curvature, squared_norm) < 0.1 * promised:
                break
            if self._overreach(_moved(point, aim, -1.0)) > 1:
                break
        return best

    def _update(self, multipliers: Tensor) -> Point:
        """The prior covariance of the coefficients and weights with the readings, applied to ``multipliers``."""
        weights = self.linearisation.spread(multipliers.unsqueeze(-1))
        update = {_WEIGHTS: weights.squeeze(-1)}
        for name, coefficient in self.coefficients.items():
            update[name] = coefficient.std.square() * coefficient.contract(self.linearisation.features[name], weights)
        if self.shares is not None:
            update["deviation"] = self.shares * update["deviation"]
        return update | {name: self.variances[name] * part for name, part in self.errors.contract(multipliers).items()}

    def _confined(self, point: Point) -> Point:
        return point | {name: point[name].clamp(*c.bounds) for name, c in self.coefficients.items() if c.bounds}

    def _overreach(self, move: Point) -> float:
        """A move, as a multiple of the longest that is trusted."""
        moves = [move[name].abs().max() / c.max_step for name, c in self.coefficients.items()]
        moves += [move[name].abs().max() / self.errors.groups[name].max_step for name in self.errors.values]
        return float(max(moves, default=0.0))

    def _linear(self, point: Point) -> tuple[Tensor, float]:
        """The misfit that the linear model foretells at a point, and the point's squared norm."""
        fluxes = self.blocks.kernel_times(point[_WEIGHTS] - self.start[_WEIGHTS])
        squared_norm = (point[_WEIGHTS] * (self.linearisation.residuals + fluxes)).sum()
        for name, coefficient in self.coefficients.items():
            fluxes = fluxes + coefficient.expand(self.linearisation.features[name], point[name] - self.start[name])
            squared_norm = squared_norm + ((point[name] - coefficient.centre) / coefficient.std).square().sum()
        effect = self.linearisation.effect(fluxes.unsqueeze(-1)).squeeze(-1)
        effect = effect + self.errors.effect({name: point[name] - value for name, value in self.errors.values.items()})
        return self.misfit - effect, float(squared_norm) + self.errors.squared_norm(point)

    def _cost(self, misfit: Tensor, squared_norm: float) -> float:
        """Minus the log posterior, up to a constant."""
        return (self.row_noise.chi_squared(misfit) + squared_norm) / 2

    def _assign(self, point: Point) -> None:
        for name, coefficient in self.coefficients.items():
            coefficient.value.copy_(point[name])
        for name in self.errors.values:
            self.errors.errors.assign(name, self.errors.groups[name], point[name])

    def _solve(self, point: Point, start: Flow) -> tuple[Flow, Tensor]:
        """The flow at a point, and its misfit."""
        self._assign(point)
        conditions, datums = self.errors.errors.corrected(self.data)
        flow = self.blocks.laws(point[_WEIGHTS]).solve(conditions, start.potentials, tolerance=_TRIAL_TOLERANCE)
        return flow, self.data.readings - self.data.read(flow.potentials, flow.fluxes) - datums

    def _accept(self, point: Point, flow: Flow) -> None:
        self._assign(point)
        inputs = self.data.conditions.edge_inputs(flow.potentials, flow.modes)
        # Not flow.fluxes: on an edge that carries nothing, their rounding error would dwarf the nugget.
        fluxes = self.blocks.laws(point[_WEIGHTS])(inputs).fluxes + self.blocks.nugget * point[_WEIGHTS]
        self.edges.set_latent_data(inputs, fluxes)


def _moved(point: Point, direction: Point, length: float) -> Point:
    return {name: value.add(direction[name], alpha=length) for name, value in point.items()}
