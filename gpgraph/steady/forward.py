"""The forward model of a steady fit: from the edges' laws and the conditions' errors to the training readings."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.flow.newton import Flow
from gpgraph.inference.forward import Forecast, ForwardModel, Gain, Solution
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg.evidence import ReadingPrior, RowNoise
from gpgraph.steady.linearisation import Limits, Linearisation

_MOST_LOG_CHANGE = 1.0  # by which one step may change the logarithm of a law through its residual
_TOLERANCE = 1e-7  # of the flow: a hundredth of the least tempering


class _Solved(NamedTuple):
    """Laws, and the training snapshots' flow under them."""

    laws: Laws
    flow: Flow


class _Parameters(NamedTuple):
    """The named blocks of the one vector of parameters.

    Attributes:
        weights: The edge GP's ``E x n`` representer weights. Their prior has the kernel's own norm.
        per_edge: The mean's ``E x k`` coefficients that each edge has to itself. The first is its log conductance.
        shared: The mean's ``s`` coefficients that edges share.
        errors: The values of each group of the conditions' errors.
    """

    weights: Tensor
    per_edge: Tensor
    shared: Tensor
    errors: dict[str, Tensor]

    def flat(self) -> Tensor:
        """All blocks as one ``1 x P`` vector."""
        return torch.cat([block.flatten() for block in self._in_order()]).unsqueeze(0)

    def like(self, vector: Tensor) -> "_Parameters":
        """Views of a ``1 x P`` vector in the shapes of these blocks."""
        blocks = self._in_order()
        parts = vector[0].split_with_sizes([block.numel() for block in blocks])
        weights, per_edge, shared, *errors = map(Tensor.view_as, parts, blocks)
        return _Parameters(weights, per_edge, shared, dict(zip(self.errors, errors, strict=True)))

    def _in_order(self) -> tuple[Tensor, ...]:
        return self.weights, self.per_edge, self.shared, *self.errors.values()


class SteadyForwardModel(ForwardModel):
    """The fit's inverse problem, as a batch of one.

    A solve puts its parameters into the model's modules, so a step must end with :meth:`keep`.

    Args:
        at: The model about the present laws.
        prior: Its distribution of the readings.
        noise: Each reading's noise variance.
    """

    def __init__(self, at: Linearisation, prior: ReadingPrior, noise: Tensor):
        self._at = at
        self._prior = prior
        self._noise = noise
        self._row_noise = RowNoise(at.data, noise, at.held_blocks)
        effects = at.error_effects
        self._blocks = _Parameters(at.weights, at.values.per_edge, at.values.shared, effects.values)

        misfit = (at.data.readings - at.predicted).unsqueeze(0)
        self.start = Solution(self._blocks.flat(), misfit, torch.tensor([True]), [_Solved(at.laws, at.flow)])
        self.away = _Parameters(at.weights, at.away.per_edge, at.away.shared, effects.values).flat()
        self.variances = _prior_variances(at).flat()

        limits = at.limits()
        self.trust_radius = _trust_radii(at, limits).flat()
        self._least_move = limits.low - self._blocks.shared
        self._greatest_move = limits.high - self._blocks.shared

        self.is_restrainable = torch.zeros_like(self.away, dtype=torch.bool)
        self._blocks.like(self.is_restrainable).per_edge[:, 0] = True  # only the log conductances
        self._restrained_prior: ReadingPrior | None = None

        on_log = at.edges.covar_module.on_log.unsqueeze(-1)
        gains = at.conditioned.gains
        self._log_change_per_flux = on_log * gains / (gains.square() + 1e-200)

    def solve(self, values: Tensor, near: Sequence[_Solved], which: Tensor) -> Solution:
        data = self._at.data
        weights = self._assign(values)
        laws = self._at.conditioned.laws(weights)
        conditions, datums = self._at.error_effects.errors.corrected(data)
        flow = laws.solve(conditions, near[0].flow.potentials, tolerance=_TOLERANCE)
        misfit = data.readings - data.read(flow.potentials, flow.fluxes) - datums
        return Solution(values, misfit.unsqueeze(0), flow.converged.all().unsqueeze(0), [_Solved(laws, flow)])

    def keep(self, solution: Solution) -> Flow:
        """Leave the model at this solution, and give its flow."""
        at = self._at
        weights = self._assign(solution.values)
        laws, flow = solution.flows[0]
        if flow is not at.flow:
            inputs = at.data.conditions.edge_inputs(flow.potentials, flow.modes)
            # Not flow.fluxes: on an edge that carries nothing, their rounding error would dwarf the nugget.
            response, residuals = laws.evaluate(inputs)
            latent_fluxes = response.fluxes + at.conditioned.strays(weights, inputs)
            at.edges.set_latent_data(inputs, latent_fluxes, residuals)
        return flow

    def jacobian_times(self, moves: Tensor) -> Tensor:
        move = self._blocks.like(moves)
        return self._effect(move, self._at.conditioned.kernel_times(move.weights))

    def gain(self, damping: Tensor, restraint: Tensor | None) -> Gain:
        at = self._at
        prior = self._prior
        variances = self.variances
        if restraint is not None:
            if self._restrained_prior is None:  # all attempts of a step have the same restraint
                self._restrained_prior = at.prior(self._blocks.like(restraint).per_edge[:, 0])
            prior = self._restrained_prior
            variances = variances * restraint
        # Dividing the prior by the damping is multiplying the noise by it, which spares assembling the prior again.
        factor = prior.damped_factor(self._noise, at.held_blocks, float(damping))

        def explain(misfit: Tensor) -> Tensor:
            multipliers = factor.solve(misfit[0])
            adjoint = _Parameters(*at.adjoint(multipliers), at.error_effects.adjoint(multipliers))
            return variances * adjoint.flat()

        return explain

    def chi_squared(self, misfit: Tensor) -> Tensor:
        return self._row_noise.chi_squared(misfit[0]).unsqueeze(0)

    def forecast(self, moves: Tensor) -> Forecast:
        """The weights count by what they do to the fluxes, both in the norm and beside the trust radius."""
        move = self._blocks.like(moves)
        fluxes = self._at.conditioned.kernel_times(move.weights)
        misfit = self.start.misfit - self._effect(move, fluxes)
        others = slice(fluxes.numel(), None)  # all parameters but the weights

        # The weights' part of the norm is w^T K w, and K w is the laws' residual.
        away = (self.away + moves)[0]
        residuals = self._at.residuals + fluxes
        precision_times_away = torch.cat([residuals.flatten(), away[others] / self.variances[0, others]])
        squared_norm = away @ precision_times_away

        log_changes = fluxes * self._log_change_per_flux
        sizes = torch.cat([log_changes.flatten(), moves[0, others]])
        return Forecast(misfit, squared_norm.unsqueeze(0), sizes / self.trust_radius)

    def cost(self) -> Tensor:
        return (self.chi_squared(self.start.misfit) + self._at.squared_norm) / 2

    def least_cost(self) -> float:
        r"""The cost at the optimum of the linear model: :math:`r^\top S^{-1} r / 2`, for the prior's residual ``r``."""
        residual = self.start.misfit[0] + self._at.departure
        whitened = self._prior.factor(self._noise).whiten(residual.unsqueeze(-1))
        return float(whitened.square().sum()) / 2

    def within_bounds(self, moves: Tensor) -> Tensor:
        self._blocks.like(moves).shared.clamp_(self._least_move, self._greatest_move)
        return moves

    def _effect(self, move: _Parameters, fluxes: Tensor) -> Tensor:
        """The ``1 x readings`` effect of a move, given the ``E x n`` fluxes that its weights add."""
        of_laws = self._at.times(fluxes, move.per_edge, move.shared)
        of_errors = self._at.error_effects.effect(move.errors)
        return (of_laws + of_errors).unsqueeze(0)

    def _assign(self, values: Tensor) -> Tensor:
        """Put the coefficients and the errors into the model, and give the weights."""
        parameters = self._blocks.like(values)
        self._at.assign(parameters.per_edge, parameters.shared)
        effects = self._at.error_effects
        for name, value in parameters.errors.items():
            effects.errors.assign(name, effects.groups[name], value)
        return parameters.weights


def _prior_variances(at: Linearisation) -> _Parameters:
    """Each parameter's prior variance. The weights have 1, since the kernel is applied where they become fluxes."""
    effects = at.error_effects
    of_errors = {name: effects.variances[name].expand_as(value) for name, value in effects.values.items()}
    return _Parameters(torch.ones_like(at.weights), at.stds.per_edge**2, at.stds.shared**2, of_errors)


def _trust_radii(at: Linearisation, limits: Limits) -> _Parameters:
    """How far one step may move each parameter; for a weight, how far it may move the logarithm of the law there."""
    effects = at.error_effects
    of_weights = torch.full_like(at.weights, _MOST_LOG_CHANGE)
    of_per_edge = limits.per_edge_step.expand_as(at.values.per_edge)
    of_errors = {
        name: torch.full_like(value, effects.groups[name].trust_radius) for name, value in effects.values.items()
    }
    return _Parameters(of_weights, of_per_edge, limits.shared_step, of_errors)
