"""Whole networks drawn from the posterior of a time series, by randomised maximum likelihood.

Each draw is the mode of a problem whose prior centres and readings have been perturbed, so that it follows the curved
valleys which the readings leave open. Readings in another run then move it by the linearised model.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.dynamics.edge_laws import steady_flux
from gpgraph.dynamics.forward import DynamicForwardModel
from gpgraph.dynamics.member import DynamicMember
from gpgraph.inference import gauss_newton
from gpgraph.inference.ensemble import DrawnStates
from gpgraph.inference.forward import Solution
from gpgraph.inference.report import progress_bar
from gpgraph.utils.random_numbers import RandomNumbers

_MAX_STEPS = 40  # of Gauss-Newton, for one draw
_ATTEMPTS = 4  # of a step with a fresh Jacobian; an old one gets a single attempt
_SETTLED = 0.5  # the fall in cost, with a fresh Jacobian, below which a draw is at its mode
_WORTH_KEEPING = 0.05  # a step's gain over the cost before it, for its Jacobian to be used again


class _Draw(NamedTuple):
    """The solver's and the context GP's weights, and one entry of the ensemble's ``misfit`` and ``unconverged``."""

    values: Tensor
    context: Tensor
    misfit: Tensor
    unconverged: Tensor


class DynamicEnsemble:
    """``count`` draws. See :class:`gpgraph.inference.ensemble.Ensemble`."""

    @torch.no_grad()
    def __init__(self, member: DynamicMember, count: int, rng: RandomNumbers):
        self.member = member
        trained = member.trained
        # Draws need no margin for the linearisation, but do for what left-out frames show.
        self._widening = max(1.0, member.band_factor / member.margin)
        self._design = trained.factor.whiten(trained.at.design * trained.stds)

        draws = []
        with progress_bar(None, "draws", "drawing", count) as bar:
            for _ in range(count):
                draws.append(self._draw(rng))
                bar.update()
        self._values, self._contexts, self.misfit, self.unconverged = map(torch.stack, zip(*draws, strict=True))

    def __len__(self) -> int:
        return len(self._values)

    def batches(self, rows: Rows) -> list[Rows]:
        """One batch, since the frames of a run depend on each other."""
        return [rows]

    @torch.no_grad()
    def states(self, rows: Rows, rng: RandomNumbers) -> DrawnStates:
        member = self.member
        inner = member.data.network.inner
        flux_sites = member.problem.sites.span["flux"]
        unit = member.data.units.flux
        predictive = member.predictive(rows)

        draws = []
        for values, context in zip(self._values, self._contexts, strict=True):
            trajectory, state, sources = predictive.draw(values, context, rng, self._widening)
            strays = (state - trajectory.state[:, predictive.frames])[flux_sites]
            converged = torch.full((len(rows.X),), trajectory.converged)
            draws.append((member.unscaled(predictive, state), sources[inner] * unit, strays * unit, converged))
        return DrawnStates(*(torch.stack(part, -2) for part in zip(*draws, strict=True)))

    @torch.no_grad()
    def edge_fluxes(self, edge: int, inputs: Tensor) -> Tensor:
        trajectories = map(self.member.model.run, self._values)
        return torch.stack([steady_flux(trajectory, edge, inputs[:, 0])[0] for trajectory in trajectories])

    def _draw(self, rng: RandomNumbers) -> _Draw:
        trained = self.member.trained
        model = self.member.model
        centres = model.centres + trained.stds * rng.normal(len(trained.stds))
        perturbation = self._widening * rng.normal(len(self._design))
        mode, is_settled = self._mode(centres, perturbation)

        misfit = model.data.readings - model.read(mode.flows[0])
        context = trained.drawn_context(misfit, self._widening * rng.normal(len(trained.context)))

        # The part of the misfit beyond five standard deviations of a chi-squared variable.
        chi_squared = (mode.misfit - perturbation).square().sum()
        count = len(misfit)
        limit = self._widening**2 * (count + 5 * (2 * count) ** 0.5 + 5)
        excess = model.data.relative_size(misfit) * (1 - limit / chi_squared).clamp_min(0).sqrt()
        return _Draw(centres + trained.stds * mode.values[0], context, excess, torch.tensor(not is_settled))

    def _mode(self, centres: Tensor, perturbation: Tensor) -> tuple[Solution, bool]:
        """The mode of the perturbed problem, from that of the fit, and whether it was reached."""
        trained = self.member.trained
        model = self.member.model
        stds = trained.stds
        solve = partial(model.solution, trained.factor, centres, stds, perturbation)
        solution = solve((model.values - centres) / stds, trained.at.trajectory)

        design = self._design
        is_fresh = True
        damping = stds.new_ones(1)
        for _ in range(_MAX_STEPS):
            forward = DynamicForwardModel(solution, design, stds * model.weights.is_logarithm, solve)
            taken = gauss_newton.step(forward, damping, _ATTEMPTS if is_fresh else 1, tolerance=_SETTLED / 5)
            solution = taken.solution
            damping = taken.damping
            if is_fresh and taken.gain < _SETTLED:
                return solution, True

            # A Jacobian costs several trajectories, so it is kept for as long as its steps pay.
            worthwhile = (_WORTH_KEEPING * (taken.cost + taken.gain)).clamp_min(_SETTLED)
            is_fresh = bool(taken.gain < worthwhile)
            if is_fresh:
                design = trained.factor.whiten(model.design(solution.flows[0]) * stds)
        return solution, False
