"""One Levenberg-Marquardt step towards the most probable laws."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.flow.newton import Flow
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg.evidence import ReadingFactor, ReadingPrior, RowNoise
from gpgraph.steady.linearisation import Linearisation

_ATTEMPTS = 6
_CORRECTIONS = 6
_MOST_DAMPING = 1e6
_NEGLIGIBLE = 1e-6
_MOST_BEND = 1.0  # by which one step may change the logarithm of a law through its residual
_TRIAL_TOLERANCE = 1e-7  # of the flow; a hundredth of the least noise floor


@dataclass(frozen=True)
class Outcome:
    """The state after a step.

    Attributes:
        flow: The snapshots under the new laws.
        damping: For the next step; 1 is plain Gauss-Newton.
        gain: The rise in log posterior.
        shortfall: The further rise that the linear model thought possible.
    """

    flow: Flow
    damping: float
    gain: float
    shortfall: float


class _Forecast(NamedTuple):
    """What the linear model says of a move: the misfit, the squared norm, and the move over the longest trusted."""

    misfit: Tensor
    squared_norm: float
    overreach: Tensor


class _Trial(NamedTuple):
    cost: float
    move: Tensor
    laws: Laws
    flow: Flow


class Step:
    """Moves the edge GP's coefficients and latent data, if that raises their true log posterior.

    Plain Gauss-Newton cycles along the directions that the data do not see, so the pull to the prior is damped. With
    precise readings the posterior is a narrow, curved valley, which any straight step leaves; each trial is therefore
    corrected back to the valley, with the factor at hand, before it is judged.

    A move is one vector: of the representer weights, the own and the shared coefficients, and each group of errors.

    Args:
        at: The model about the present laws.
        prior: Its distribution of the readings.
        noise: Each reading's noise variance.
    """

    def __init__(self, at: Linearisation, prior: ReadingPrior, noise: Tensor):
        self.at = at
        self.prior = prior
        self.noise = noise
        self.data = at.data
        errors = at.errors
        self.row_noise = RowNoise(at.data, noise, at.held_blocks)
        self.misfit = at.data.readings - at.predicted
        self.start = [at.weights, *at.values, *errors.values.values()]
        self._sizes = [part.numel() for part in self.start]
        self.away = _joined([at.weights, *at.away, *errors.values.values()])
        of_errors = (errors.variances[name].expand_as(value) for name, value in errors.values.items())
        self.variances = _joined([torch.ones_like(at.weights), *(std.square() for std in at.stds), *of_errors])
        of_errors = (torch.full_like(value, errors.groups[name].max_step) for name, value in errors.values.items())
        own, shared, low, high = at.limits()
        self.reach = _joined(
            [torch.full_like(at.weights, _MOST_BEND), own.expand_as(self.start[1]), shared, *of_errors]
        )
        self.room = low - self.start[2], high - self.start[2]
        on_log = at.edges.covar_module.on_log.unsqueeze(-1)
        self._per_flux = on_log * at.blocks.gains / (at.blocks.gains.square() + 1e-200)
        self.shares: Tensor | None = None

    def take(self, damping: float) -> Outcome:
        cost = self._cost(self.misfit, float(self.at.squared_norm))
        whitened = self.prior.factor(self.noise).whiten((self.misfit + self.at.departure).unsqueeze(-1))
        shortfall = cost - float(whitened.square().sum()) / 2
        reach = 1.0
        for rejections in range(_ATTEMPTS):
            factor, move = self._direction(damping)
            if not rejections and self._restrain(self._parts(move)[1][:, 0]):
                factor, move = self._direction(damping)
            move = self._confined(move)
            forecast = self._forecast(move)
            overreach = float(forecast.overreach.abs().max())
            if overreach > reach:
                move = move * (reach / overreach)
                forecast = self._forecast(move)
            promised = cost - self._cost(*forecast[:2])
            best = self._descend(move, forecast, factor, promised)
            if best is not None and (gain := cost - best.cost) > 0:
                self._accept(best)
                # Nielsen's rule: damp less the better the linear model foretold the gain.
                agreement = min(gain / max(promised, 1e-300), 1.0)
                damping = min(max(1.0, damping * max(0.25, 1 - (2 * agreement - 1) ** 3)), _MOST_DAMPING)
                return Outcome(best.flow, damping, gain, shortfall - gain)
            if promised < _NEGLIGIBLE:
                break
            damping = min(damping * 2 ** (rejections + 1), _MOST_DAMPING)
            reach = min(reach, overreach) / 2 if overreach > reach or rejections else reach
        self._assign(torch.zeros_like(self.away))
        return Outcome(self.at.flow, damping, 0.0, shortfall)

    def _parts(self, move: Tensor) -> list[Tensor]:
        return list(map(Tensor.view_as, move.split_with_sizes(self._sizes), self.start))

    def _direction(self, damping: float) -> tuple[ReadingFactor, Tensor]:
        away = self.away
        departure = self.at.departure
        if self.shares is not None:
            away = away.clone()
            deviations = self._parts(away)[1][:, 0]
            spared = self.at.law_fluxes * ((1 - self.shares) * deviations).unsqueeze(-1)
            departure = departure - self.at.effect(spared.unsqueeze(-1))[:, 0]
            deviations *= self.shares
        factor = self.prior.damped_factor(self.noise, self.at.held_blocks, damping)
        return factor, self._update(factor.solve(self.misfit + departure / damping)) - away / damping

    def _restrain(self, deviations: Tensor) -> bool:
        """Damp the edges that want to move too far by themselves, so that they do not shorten the others' step.

        An edge that is all but shut, or all but without loss, goes on asking for what no conductance can give.
        """
        excess = deviations.abs() / self.at.coefficients["deviation"].max_step
        if excess.max() <= 1:
            return False
        self.shares = excess.clamp_min(1).pow(-2)
        self.prior = self.at.prior(self.shares)
        return True

    def _descend(self, aim: Tensor, aimed: _Forecast, factor: ReadingFactor, promised: float) -> _Trial | None:
        """The best of ``aim`` and its corrections for the curvature of the readings."""
        move = aim
        forecast = aimed
        flow = self.at.flow
        best = None
        for _ in range(_CORRECTIONS):
            laws = self.at.blocks.laws(self._assign(move))
            conditions, datums = self.at.errors.errors.corrected(self.data)
            flow = laws.solve(conditions, flow.potentials, tolerance=_TRIAL_TOLERANCE)
            misfit = self.data.readings - self.data.read(flow.potentials, flow.fluxes) - datums
            cost = self._cost(misfit, forecast.squared_norm)
            if not (flow.converged.all() and cost < (torch.inf if best is None else best.cost)):
                break
            best = _Trial(cost, move, laws, flow)
            curvature = misfit - forecast.misfit
            if cost - self._cost(*forecast[:2]) < 0.1 * promised:
                break
            move = self._confined(aim + self._update(factor.solve(curvature)))
            forecast = self._forecast(move)
            if cost - self._cost(forecast.misfit + curvature, forecast.squared_norm) < 0.1 * promised:
                break
            if (forecast.overreach - aimed.overreach).abs().max() > 1:
                break
        return best

    def _update(self, multipliers: Tensor) -> Tensor:
        """The prior covariance of all that moves with the readings, applied to ``multipliers``."""
        weights, own, shared = self.at.adjoint(multipliers)
        if self.shares is not None:
            own[:, 0] *= self.shares
        return self.variances * _joined([weights, own, shared, *self.at.errors.contract(multipliers)])

    def _confined(self, move: Tensor) -> Tensor:
        self._parts(move)[2].clamp_(*self.room)
        return move

    def _forecast(self, move: Tensor) -> _Forecast:
        at = self.at
        (weights, own, shared, *errors) = self._parts(move)
        count = self.at.weights.numel()
        fluxes = at.blocks.kernel_times(weights)
        effect = at.times(fluxes, own, shared) + at.errors.effect(dict(zip(at.errors.values, errors, strict=True)))
        reached = self.away + move
        scaled = torch.cat([(at.residuals + fluxes).flatten(), reached[count:] / self.variances[count:]])
        overreach = torch.cat([(fluxes * self._per_flux).flatten(), move[count:]]) / self.reach
        return _Forecast(self.misfit - effect, float(reached @ scaled), overreach)

    def _cost(self, misfit: Tensor, squared_norm: float) -> float:
        """Minus the log posterior, up to a constant."""
        return (self.row_noise.chi_squared(misfit) + squared_norm) / 2

    def _assign(self, move: Tensor) -> Tensor:
        """Put the moved coefficients and errors into the model, and give the moved weights."""
        weights, own, shared, *errors = map(torch.add, self.start, self._parts(move))
        self.at.assign(own, shared)
        self._assigned = move
        for name, value in zip(self.at.errors.values, errors, strict=True):
            self.at.errors.errors.assign(name, self.at.errors.groups[name], value)
        return weights

    def _accept(self, trial: _Trial) -> None:
        weights = (
            self.at.weights + self._parts(trial.move)[0] if self._assigned is trial.move else self._assign(trial.move)
        )
        inputs = self.data.conditions.edge_inputs(trial.flow.potentials, trial.flow.modes)
        # Not flow.fluxes: on an edge that carries nothing, their rounding error would dwarf the nugget.
        response, residuals = trial.laws.evaluate(inputs)
        self.at.edges.set_latent_data(inputs, response.fluxes + self.at.blocks.strays(weights, inputs), residuals)


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])
