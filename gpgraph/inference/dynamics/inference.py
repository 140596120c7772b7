"""The Laplace method for a time series: its step and its end."""

import copy
from functools import partial

import torch

from gpgraph.algebra.evidence import ReadingFactor
from gpgraph.edges.priors import scalar
from gpgraph.inference.dynamics.descent import Descent
from gpgraph.inference.dynamics.drives import Drives
from gpgraph.inference.dynamics.ensemble import RunEnsemble
from gpgraph.inference.dynamics.linear_model import Linearised, LinearModel
from gpgraph.inference.dynamics.posterior import RunPosterior
from gpgraph.inference.dynamics.run import Run
from gpgraph.inference.dynamics.weights import Weights
from gpgraph.inference.problem import Problem
from gpgraph.inputs.rows import Rows
from gpgraph.runtime.chance import Chance

_MEMORY = ("inertia", "capacity", "store")
_HANDED_OVER = 2.0  # the fall in the logarithms of their variances


def peak_floats(problem: Problem) -> dict[str, int]:
    network, readings = problem.network, problem.data.seen.numel()
    weights = 6 * network.edge_count + 2 * network.vertex_count + 50 * len(problem.data.sensors)
    return {"snapshots or sensors, or terms=[]": 14 * min(readings, 2 * weights) ** 2 + 10 * weights * readings}


class DynamicInference(LinearModel):
    can_draw = True

    def _posterior(self) -> RunPosterior:
        return RunPosterior(self)

    def draw(self, count: int, chance: Chance, new: Rows | None) -> RunEnsemble:
        return RunEnsemble(self.posterior(), count, chance)

    @torch.no_grad()
    def misfit(self) -> float:
        """That of the impedances alone, relative to each sensor's RMS reading."""
        return self.data.relative_size(self.data.readings - self.read(self.run(self.values)))

    @torch.no_grad()
    def misfit_without_memory(self) -> float:
        """:meth:`misfit` with the same resistances, and no inertia or capacity."""
        blocks = [*self.impedance.blocks, *self.drives.blocks(False, False, [0] * len(self.drives.parts))]
        weights = Weights([each._replace(is_on=each.is_on and each.quantity not in _MEMORY) for each in blocks])
        drives = Drives(list(map(copy.copy, self.drives.parts)), self.drives.places)
        run = self.solve(weights, torch.cat([self.impedance.values, self.own])[weights.used], drives)
        return self.data.relative_size(self.data.readings - self.read(run))

    @torch.no_grad()
    def open_context(self) -> None:
        """Hand it the present misfit. Once the noise and the nugget have taken that, it would find nothing to gain."""
        size = self.misfit() ** 2
        smooth, linear = self.edges.covar_module.base_kernel.kernels
        smooth.outputscale = linear.variance = scalar(min(max(size, 1e-10), 1.0))
        for likelihood in (self.edges.likelihood, self.likelihood):
            for raw in likelihood.parameters():
                raw -= _HANDED_OVER * raw.requires_grad

    @torch.no_grad()
    def finish(self) -> None:
        """Hand the edge GP its latent data, and widen the bands by the errors on left-out frames."""
        edges, data, posterior = self.edges, self.data, self.posterior()
        at, contexts = posterior.linearised, self.contexts[data.rows]
        weights = at.sensitivities @ data.unstack(posterior.leftover_factor.solve(data.readings - at.predicted))
        fluxes = weights @ self.kernel(contexts, contexts) + edges.likelihood.noise * weights
        error, std = posterior.evidence.left_out()
        inputs = contexts.expand(len(weights), -1, -1).clone()
        edges.set_latent_data(inputs, edges.covar_module.output_scale.unsqueeze(-1) * fluxes)
        self.band_factor = posterior.margin * (self.band_factor * error / std).square().mean().sqrt().clamp(1, 5)

    @torch.no_grad()
    def advance(self, at: Linearised, damping: float) -> tuple[Run, float, float, float]:
        """One step on the weights. Returns the run there, the fall in cost, the cost left, and the damping it took."""
        factor: ReadingFactor = self.prior(at, with_weights=False).factor(self.noise())
        stds, centres = self.stds(), self.centres
        point = partial(self.point, factor, centres, stds, 0.0)
        descent = Descent(factor.whiten(at.design * stds), stds * self.weights.is_curved, point, damping)
        reached = descent.step(start := point((self.values - centres) / stds, at.run))
        if reached is start:
            return at.run, 0.0, start.cost, 1.0
        self.assign(centres + stds * reached.weights)
        self.rescale(reached.run)
        return reached.run, start.cost - reached.cost, reached.cost, descent.damping
