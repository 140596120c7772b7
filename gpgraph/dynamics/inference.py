"""The Laplace method for a time series: its Gauss-Newton step, what a fit asks on the way, and how it ends."""

import copy
from functools import partial

import torch
from torch import Tensor

from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.data.rows import Rows
from gpgraph.dynamics.covariance import reading_prior
from gpgraph.dynamics.ensemble import DynamicEnsemble
from gpgraph.dynamics.forcings import Forcings
from gpgraph.dynamics.forward import LEAST_GAIN, DynamicForwardModel
from gpgraph.dynamics.latent_forces import MOST_FORCES, MOST_STATES, places_of
from gpgraph.dynamics.linear_model import DynamicLinearisation, LinearModel
from gpgraph.dynamics.member import DynamicMember
from gpgraph.dynamics.weights import Weights
from gpgraph.inference import gauss_newton
from gpgraph.inference.problem import Problem
from gpgraph.laws.priors import scalar
from gpgraph.linalg.evidence import ReadingPrior
from gpgraph.utils.random_numbers import RandomNumbers

_MEMORY = ("inertia", "capacity", "store")  # the quantities by which a frame depends on earlier ones
_HANDED_OVER = 2.0  # the fall in the log variances of the noise and the nugget when the context joins
# Storage costs the balance of the fluxes at the edges' middles. Unless the graph expects it, less is left to the bands.
NOTABLE_STORAGE = 0.05
_MOST_STEPS = 40  # to the mode, with the hyperparameters held
_ERROR_OF_THE_GRID = 3e-3  # the relative misfit that a grid of times leaves by itself
_ON_THE_GRID = 500  # floats for each frame and unknown


def peak_floats(problem: Problem) -> dict[str, int]:
    """An estimate of the floats that a fit holds at once, by the words for what a user could cut down."""
    network = problem.network
    elements = network.vertex_count + network.edge_count
    readings = problem.data.seen.numel()
    weights = 6 * network.edge_count + 2 * network.vertex_count + 50 * len(problem.data.sensors)
    of_readings = 14 * min(readings, 2 * weights) ** 2 + 10 * weights * readings

    forces = min(len(places_of(problem)), MOST_FORCES)
    of_filter = 12 * (forces + min(elements, MOST_STATES)) ** 2 if forces else 0
    of_grid = _ON_THE_GRID * elements if problem.records.is_open else 0
    frames = len(problem.records.times)
    return {"snapshots or sensors, or terms=[]": of_readings + frames * (of_filter + of_grid)}


def stored_fraction(entering: Tensor) -> float:
    """How much of the ``k x t`` fluxes into a network does not come out at once."""
    return float(2 * entering.sum(0).norm() / entering.abs().sum(0).norm())


class DynamicInference(LinearModel):
    """The inference of a model with terms in time."""

    can_draw = True

    def _member(self) -> DynamicMember:
        return DynamicMember(self)

    def _prior(self) -> ReadingPrior:
        return reading_prior(self, self.linearise())

    def _draw(self, count: int, rng: RandomNumbers, new: Rows | None) -> DynamicEnsemble:
        return DynamicEnsemble(self.member(), count, rng)

    @torch.no_grad()
    def misfit(self) -> float:
        """The RMS misfit of the impedances alone, relative to each sensor's RMS reading."""
        return self.data.relative_size(self.data.readings - self.read(self.run(self.values)))

    @torch.no_grad()
    def misfit_without_memory(self) -> float:
        """:meth:`misfit` with the same resistances, and no inertia or capacity."""
        blocks = [*self.impedance.blocks, *self.forcings.blocks(has_inertia=False, has_storage=False)]
        weights = Weights([block._replace(is_on=block.is_on and block.quantity not in _MEMORY) for block in blocks])
        forcings = Forcings([copy.copy(part) for part in self.forcings.parts], self.forcings.places)
        trajectory = self.solve(weights, self.all_values[weights.used], forcings)
        return self.data.relative_size(self.data.readings - self.read(trajectory))

    @torch.no_grad()
    def stores_little(self) -> bool:
        """Whether the graph expects no storage, and the fit has found none that is notable."""
        if known_stores(layout_of(self.problem.graph)).expects_storage:
            return False
        trajectory = self.run(self.values)
        inflows = trajectory.state[self.problem.sites.span["inflow"]]
        return stored_fraction(torch.cat([inflows, trajectory.sources])) < NOTABLE_STORAGE

    def may_lack_context(self) -> bool:
        """Whether to try the context GP. Latent forces take its place, and what a grid gets wrong is no term."""
        is_on_a_grid = self.problem.records.is_open or not self.impedance.fixed.is_linear
        is_exact = is_on_a_grid and self.misfit() < _ERROR_OF_THE_GRID
        return not self.has_context and self.latent is None and not is_exact

    @torch.no_grad()
    def open_context(self) -> None:
        """Hand the present misfit to the context GP. Once the noise and the nugget have it, that would gain nothing."""
        variance = scalar(min(max(self.misfit() ** 2, 1e-10), 1.0))
        smooth, linear = self.edges.covar_module.base_kernel.kernels
        smooth.outputscale = variance
        linear.variance = variance
        for likelihood in (self.edges.likelihood, self.likelihood):
            for raw in likelihood.parameters():
                if raw.requires_grad:
                    raw -= _HANDED_OVER

    @torch.no_grad()
    def finish(self) -> None:
        """Hand the edge GP its latent data, and widen the bands by the errors on left-out frames."""
        edges = self.edges
        data = self.data
        member = self.member()
        at = member.trained.at
        error, std = member.evidence.left_out()

        # The posterior mean of each edge's discrepancy, by the representer theorem.
        contexts = self.contexts[data.rows]
        multipliers = member.trained.factor.solve(data.readings - at.predicted)
        coefficients = at.sensitivities @ data.unstack(multipliers)
        discrepancies = coefficients @ self.kernel(contexts, contexts) + edges.likelihood.noise * coefficients
        inputs = contexts.expand(len(coefficients), -1, -1).clone()
        edges.set_latent_data(inputs, edges.covar_module.output_scale.unsqueeze(-1) * discrepancies)

        standardised_errors = self.band_factor * error / std  # as std has the present factor in it
        self.band_factor = self.margin * standardised_errors.square().mean().sqrt().clamp(1, 5)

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
        """Take one damped Gauss-Newton step on the weights, with the discrepancy integrated out."""
        self.mark_unsettled()
        factor = reading_prior(self, at, with_weights=False).factor(self.noise())
        stds = self.stds()
        centres = self.centres
        solve = partial(self.solution, factor, centres, stds, 0.0)
        start = solve((self.values - centres) / stds, at.trajectory)
        forward = DynamicForwardModel(start, factor.whiten(at.design * stds), stds * self.weights.is_logarithm, solve)

        taken = gauss_newton.step(forward, damping, tolerance=LEAST_GAIN)
        (trajectory,) = taken.solution.flows
        if trajectory is not at.trajectory:
            self.assign(centres + stds * taken.solution.values[0])
            self.rescale(trajectory)
        return taken
