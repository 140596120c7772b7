"""Whole networks drawn from the posterior of a time series, by randomised maximum likelihood.

Each draw is a refit to perturbed prior centres and readings. Readings in another run then move it by the linearised
model.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.dynamics.edge_laws import steady_flux
from gpgraph.dynamics.member import DynamicMember
from gpgraph.dynamics.refits import refit
from gpgraph.inference.ensemble import DrawnStates
from gpgraph.inference.report import progress_bar
from gpgraph.utils.random_numbers import RandomNumbers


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
        self._widening = max(1.0, member.band_factor / member.model.margin)  # what left-out frames show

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
        count = len(trained.noise)
        mode = refit(trained, rng.normal(len(trained.stds)), self._widening * rng.normal(count))
        context = trained.drawn_context(mode.misfit, self._widening * rng.normal(len(trained.context)))

        # The part of the misfit beyond five standard deviations of a chi-squared variable.
        limit = self._widening**2 * (count + 5 * (2 * count) ** 0.5 + 5)
        excess = trained.model.data.relative_size(mode.misfit) * (1 - limit / mode.chi_squared).clamp_min(0).sqrt()
        return _Draw(mode.values, context, excess, torch.tensor(not mode.is_settled))
