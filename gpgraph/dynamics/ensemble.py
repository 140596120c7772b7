"""Whole networks drawn from the posterior of a time series.

Each draw is the mode of a problem whose prior centres and readings have been jostled, so that it follows the curved
valleys which the readings leave open. Readings in another run then move it by the linearised model.
"""

from functools import partial

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.dynamics.edge_laws import steady_flux
from gpgraph.dynamics.forward import DynamicForwardModel
from gpgraph.dynamics.member import DynamicMember
from gpgraph.inference import gauss_newton
from gpgraph.inference.ensemble import DrawnStates
from gpgraph.inference.report import progress_bar
from gpgraph.utils.random_numbers import RandomNumbers

_MAX_STEPS = 40
_SETTLED = 0.5
_WORTH_KEEPING = 0.05


class DynamicEnsemble:
    """See :class:`gpgraph.inference.ensemble.Ensemble`."""

    @torch.no_grad()
    def __init__(self, member: DynamicMember, count: int, rng: RandomNumbers):
        self.member = member
        self.trained = member.trained
        model = member.model
        # Draws need no margin for the linearisation, but do for what left-out frames show.
        self._widening = max(1.0, member.band_factor / member.margin)
        found = []
        self._design = self.trained.factor.whiten(self.trained.at.design * self.trained.stds)
        with progress_bar(None, "draws", "drawing", count) as bar:
            for _ in range(count):
                found.append(self._draw(rng))
                bar.update()
        self._values, self._contexts, self.misfit, self.unconverged = map(torch.stack, zip(*found, strict=True))
        self._solve = model.run

    def __len__(self) -> int:
        return len(self._values)

    def batches(self, rows: Rows) -> list[Rows]:
        return [rows]

    @torch.no_grad()
    def states(self, rows: Rows, rng: RandomNumbers) -> DrawnStates:
        member = self.member
        network = self.member.data.network
        found = []
        predictive = member.predictive(rows)
        unit = member.data.units.flux
        for values, context in zip(self._values, self._contexts, strict=True):
            run, state, sources = predictive.draw(values, context, rng, self._widening)
            strays = (state - run.state[:, predictive.frames])[member.problem.sites.span["flux"]]
            converged = torch.full((len(rows.X),), run.converged)
            found.append((member.unscaled(predictive, state), sources[network.inner] * unit, strays * unit, converged))
        return DrawnStates(*(torch.stack(part, -2) for part in zip(*found, strict=True)))

    @torch.no_grad()
    def edge_fluxes(self, edge: int, inputs: Tensor) -> Tensor:
        return torch.stack([steady_flux(self._solve(values), edge, inputs[:, 0])[0] for values in self._values])

    def _draw(self, rng: RandomNumbers) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        trained = self.trained
        model = self.member.model
        data = self.member.data
        stds = trained.stds
        factor = trained.factor
        design = self._design
        centres = model.centres + stds * rng.normal(len(stds))
        perturbation = self._widening * rng.normal(len(design))
        solve = partial(model.solution, factor, centres, stds, perturbation)
        found = solve((model.values - centres) / stds, trained.at.run)
        damping = stds.new_ones(1)
        is_fresh = True
        for _ in range(_MAX_STEPS):
            forward = DynamicForwardModel(found, design, stds * model.weights.is_curved, solve)
            taken = gauss_newton.step(forward, damping, 4 if is_fresh else 1, _SETTLED / 5)
            found = taken.solution
            damping = taken.damping
            is_settled = bool(is_fresh and taken.gain < _SETTLED)
            if is_settled:
                break
            # A Jacobian costs several runs, so it is kept for as long as its steps pay.
            is_fresh = bool(taken.gain < (_WORTH_KEEPING * (taken.cost + taken.gain)).clamp_min(_SETTLED))
            if is_fresh:
                design = factor.whiten(model.design(found.flows[0]) * stds)
        misfit = data.readings - model.read(found.flows[0])
        context = trained.drawn_context(misfit, self._widening * rng.normal(len(trained.context)))
        squares = (found.misfit - perturbation).square().sum()
        count = len(misfit)
        limit = self._widening**2 * (count + 5 * (2 * count) ** 0.5 + 5)
        excess = data.relative_size(misfit) * (1 - limit / squares).clamp_min(0).sqrt()
        return centres + stds * found.values[0], context, excess, torch.tensor(not is_settled)
