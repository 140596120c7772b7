"""The forward model of a steady fit: from the edges' laws and the conditions' errors to the training readings."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.flow.newton import Flow
from gpgraph.inference.forward import Forecast, ForwardModel, Gain, Solution
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg.evidence import ReadingPrior, RowNoise
from gpgraph.steady.linearisation import Linearisation

_MOST_BEND = 1.0  # by which one step may change the logarithm of a law through its residual
_TOLERANCE = 1e-7  # of the flow: a hundredth of the least tempering


class _Solved(NamedTuple):
    laws: Laws
    flow: Flow


class _Parameters(NamedTuple):
    """The named blocks of the one vector of parameters.

    Attributes:
        weights: The edge GP's ``E x n`` representer weights. Their prior has the kernel's own norm.
        own: The mean's ``E x k`` coefficients that each edge has to itself. The first is its log conductance.
        shared: Those that edges share.
        errors: The values of each group of the conditions' errors.
    """

    weights: Tensor
    own: Tensor
    shared: Tensor
    errors: dict[str, Tensor]

    def flat(self) -> Tensor:
        """``1 x P``."""
        parts = self.weights, self.own, self.shared, *self.errors.values()
        return torch.cat([part.flatten() for part in parts]).unsqueeze(0)

    def like(self, vector: Tensor) -> "_Parameters":
        """Views of a ``1 x P`` vector in the shapes of these."""
        shapes = self.weights, self.own, self.shared, *self.errors.values()
        parts = vector[0].split_with_sizes([shape.numel() for shape in shapes])
        weights, own, shared, *errors = map(Tensor.view_as, parts, shapes)
        return _Parameters(weights, own, shared, dict(zip(self.errors, errors, strict=True)))


class SteadyForwardModel(ForwardModel):
    """A batch of one. A solve puts its parameters into the model's modules, so a step must end with :meth:`keep`.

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
        errors = at.errors
        self._blocks = _Parameters(at.weights, *at.values, errors.values)

        misfit = (at.data.readings - at.predicted).unsqueeze(0)
        self.start = Solution(self._blocks.flat(), misfit, torch.tensor([True]), [_Solved(at.laws, at.flow)])
        own_away, shared_away = at.away
        self.away = _Parameters(at.weights, own_away, shared_away, errors.values).flat()
        own_std, shared_std = at.stds
        of_errors = {name: errors.variances[name].expand_as(value) for name, value in errors.values.items()}
        self.variances = _Parameters(torch.ones_like(at.weights), own_std**2, shared_std**2, of_errors).flat()

        own, shared, low, high = at.limits()
        of_errors = {
            name: torch.full_like(value, errors.groups[name].max_step) for name, value in errors.values.items()
        }
        bends = torch.full_like(at.weights, _MOST_BEND)
        self.trust_radius = _Parameters(bends, own.expand_as(self._blocks.own), shared, of_errors).flat()
        self._room = low - self._blocks.shared, high - self._blocks.shared
        self.is_restrainable = torch.zeros_like(self.away, dtype=torch.bool)
        self._blocks.like(self.is_restrainable).own[:, 0] = True

        on_log = at.edges.covar_module.on_log.unsqueeze(-1)
        self._bend_per_flux = on_log * at.conditioned.gains / (at.conditioned.gains.square() + 1e-200)
        self._restrained: ReadingPrior | None = None

    def solve(self, values: Tensor, near: Sequence[_Solved], which: Tensor) -> Solution:
        data = self._at.data
        laws = self._at.conditioned.laws(self._assign(values))
        conditions, datums = self._at.errors.errors.corrected(data)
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
            at.edges.set_latent_data(inputs, response.fluxes + at.conditioned.strays(weights, inputs), residuals)
        return flow

    def jacobian_times(self, moves: Tensor) -> Tensor:
        move = self._blocks.like(moves)
        return self._effect(move, self._at.conditioned.kernel_times(move.weights))

    def gain(self, damping: Tensor, restraint: Tensor | None) -> Gain:
        at = self._at
        prior = self._prior
        variances = self.variances
        if restraint is not None:
            prior = self._restrained = self._restrained or at.prior(self._blocks.like(restraint).own[:, 0])
            variances = variances * restraint
        # Dividing the prior by the damping is multiplying the noise by it, which spares assembling the prior again.
        factor = prior.damped_factor(self._noise, at.held_blocks, float(damping))

        def explain(misfit: Tensor) -> Tensor:
            multipliers = factor.solve(misfit[0])
            return variances * _Parameters(*at.adjoint(multipliers), at.errors.adjoint(multipliers)).flat()

        return explain

    def chi_squared(self, misfit: Tensor) -> Tensor:
        return self._row_noise.chi_squared(misfit[0]).unsqueeze(0)

    def forecast(self, moves: Tensor) -> Forecast:
        """The weights count by what they do to the fluxes, both in the norm and beside the trust radius."""
        move = self._blocks.like(moves)
        fluxes = self._at.conditioned.kernel_times(move.weights)
        count = fluxes.numel()
        reached = (self.away + moves)[0]
        precise = reached[count:] / self.variances[0, count:]
        squared_norm = reached @ torch.cat([(self._at.residuals + fluxes).flatten(), precise])
        sizes = torch.cat([(fluxes * self._bend_per_flux).flatten(), moves[0, count:]])
        misfit = self.start.misfit - self._effect(move, fluxes)
        return Forecast(misfit, squared_norm.unsqueeze(0), sizes / self.trust_radius)

    def cost(self) -> Tensor:
        return (self.chi_squared(self.start.misfit) + self._at.squared_norm) / 2

    def least_cost(self) -> float:
        """That at the optimum of the linear model."""
        residual = self.start.misfit[0] + self._at.departure
        return float(self._prior.factor(self._noise).whiten(residual.unsqueeze(-1)).square().sum()) / 2

    def within_bounds(self, moves: Tensor) -> Tensor:
        self._blocks.like(moves).shared.clamp_(*self._room)
        return moves

    def _effect(self, move: _Parameters, fluxes: Tensor) -> Tensor:
        """On the readings, given the ``fluxes`` that the move's weights add."""
        at = self._at
        return (at.times(fluxes, move.own, move.shared) + at.errors.effect(move.errors)).unsqueeze(0)

    def _assign(self, values: Tensor) -> Tensor:
        """Put the coefficients and the errors into the model, and give the weights."""
        parameters = self._blocks.like(values)
        effects = self._at.errors
        self._at.assign(parameters.own, parameters.shared)
        for name, value in parameters.errors.items():
            effects.errors.assign(name, effects.groups[name], value)
        return parameters.weights
