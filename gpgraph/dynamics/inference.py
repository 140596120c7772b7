"""The Laplace method for a time series: its step and its end."""

import copy
from functools import partial

import torch
from torch import Tensor

from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.data.rows import Rows
from gpgraph.dynamics.ensemble import DynamicEnsemble
from gpgraph.dynamics.forcings import Forcings
from gpgraph.dynamics.forward import LEAST_GAIN, DynamicForwardModel
from gpgraph.dynamics.latent_forces import MOST_SOURCES, MOST_STATES, places_of
from gpgraph.dynamics.linear_model import DynamicLinearisation, LinearModel
from gpgraph.dynamics.member import DynamicMember
from gpgraph.dynamics.weights import Weights
from gpgraph.inference import gauss_newton
from gpgraph.inference.problem import Problem
from gpgraph.laws.priors import scalar
from gpgraph.utils.random_numbers import RandomNumbers

_MEMORY = ("inertia", "capacity", "store")
_HANDED_OVER = 2.0  # the fall in the logarithms of their variances
# Storage costs the balance of the fluxes at the edges' middles. Unless the graph expects it, less is left to the bands.
NOTABLE_STORAGE = 0.05
_MOST_STEPS = 40
_ERROR_OF_THE_GRID = 3e-3
_ON_THE_GRID = 500  # floats for each frame and unknown


def peak_floats(problem: Problem) -> dict[str, int]:
    network = problem.network
    readings = problem.data.seen.numel()
    weights = 6 * network.edge_count + 2 * network.vertex_count + 50 * len(problem.data.sensors)
    of_readings = 14 * min(readings, 2 * weights) ** 2 + 10 * weights * readings
    sources = min(int(torch.cat(places_of(problem)).sum()), MOST_SOURCES)
    states = sources + min(network.vertex_count + network.edge_count, MOST_STATES)
    frames = len(problem.records.times)
    on_the_grid = _ON_THE_GRID * problem.records.is_open * (network.vertex_count + network.edge_count)
    return {"snapshots or sensors, or terms=[]": of_readings + frames * (12 * bool(sources) * states**2 + on_the_grid)}


def stored_share(entering: Tensor) -> float:
    """How much of the ``k x t`` fluxes into a network does not come out at once."""
    return float(2 * entering.sum(0).norm() / entering.abs().sum(0).norm())


class DynamicInference(LinearModel):
    can_draw = True

    def _member(self) -> DynamicMember:
        return DynamicMember(self)

    def draw(self, count: int, rng: RandomNumbers, new: Rows | None) -> DynamicEnsemble:
        return DynamicEnsemble(self.member(), count, rng)

    @torch.no_grad()
    def misfit(self) -> float:
        """That of the impedances alone, relative to each sensor's RMS reading."""
        return self.data.relative_size(self.data.readings - self.read(self.run(self.values)))

    @torch.no_grad()
    def misfit_without_memory(self) -> float:
        """:meth:`misfit` with the same resistances, and no inertia or capacity."""
        blocks = [*self.impedance.blocks, *self.forcings.blocks(False, False, [0] * len(self.forcings.parts))]
        weights = Weights([each._replace(is_on=each.is_on and each.quantity not in _MEMORY) for each in blocks])
        forcings = Forcings(list(map(copy.copy, self.forcings.parts)), self.forcings.places)
        run = self.solve(weights, torch.cat([self.impedance.values, self.own])[weights.used], forcings)
        return self.data.relative_size(self.data.readings - self.read(run))

    @torch.no_grad()
    def stores_little(self) -> bool:
        if known_stores(layout_of(self.problem.graph)).expects_storage:
            return False
        run = self.run(self.values)
        return stored_share(torch.cat([run.state[self.problem.sites.span["inflow"]], run.sources])) < NOTABLE_STORAGE

    def may_lack_context(self) -> bool:
        """Slow sources take its place, and what a grid of times gets wrong is no term."""
        is_on_a_grid = self.problem.records.is_open or not self.impedance.fixed.is_linear
        is_exact = is_on_a_grid and self.misfit() < _ERROR_OF_THE_GRID
        return not (self.has_context or self.latent or is_exact)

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
        edges = self.edges
        data = self.data
        member = self.member()
        at = member.linearised
        contexts = self.contexts[data.rows]
        weights = at.sensitivities @ data.unstack(member.discrepancy_factor.solve(data.readings - at.predicted))
        fluxes = weights @ self.kernel(contexts, contexts) + edges.likelihood.noise * weights
        error, std = member.evidence.left_out()
        inputs = contexts.expand(len(weights), -1, -1).clone()
        edges.set_latent_data(inputs, edges.covar_module.output_scale.unsqueeze(-1) * fluxes)
        self.band_factor = member.margin * (self.band_factor * error / std).square().mean().sqrt().clamp(1, 5)

    def _settle(self) -> None:
        trajectory = None
        damping = torch.ones(1, dtype=torch.float64)
        for _ in range(_MOST_STEPS):
            taken = self.step(self.linearise(trajectory), damping)
            (trajectory,) = taken.solution.flows
            damping = taken.damping
            if taken.gain < LEAST_GAIN:
                break

    @torch.no_grad()
    def step(self, at: DynamicLinearisation, damping: Tensor) -> gauss_newton.Step:
        """Take one step on the weights."""
        self.mark_unsettled()
        factor = self.prior(at, with_weights=False).factor(self.noise())
        stds = self.stds()
        centres = self.centres
        solve = partial(self.solution, factor, centres, stds, 0.0)
        start = solve((self.values - centres) / stds, at.run)
        forward = DynamicForwardModel(start, factor.whiten(at.design * stds), stds * self.weights.is_curved, solve)
        taken = gauss_newton.step(forward, damping, tolerance=LEAST_GAIN)
        (trajectory,) = taken.solution.flows
        if trajectory is not at.run:
            self.assign(centres + stds * taken.solution.values[0])
            self.rescale(trajectory)
        return taken
