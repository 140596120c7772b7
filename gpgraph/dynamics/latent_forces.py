"""A latent force model: sources that nobody logs and that vary slowly, such as sunshine or rain on an aquifer."""

from __future__ import annotations

from functools import cached_property, partial

import gpytorch
import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor
from torch.nn import Parameter
from torch.nn.functional import one_hot, pad

from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.data.runs import STEADY
from gpgraph.dynamics.cells import Cells
from gpgraph.dynamics.forcings import Forcings
from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.flow.network import Network
from gpgraph.flow.superlu import factorise_sparse
from gpgraph.inference.condition_errors import USUAL_PRIOR_SCALE
from gpgraph.inference.problem import Problem
from gpgraph.laws.priors import ScalePrior, add_positive, between, positive, scalar
from gpgraph.linalg.kalman import Chain
from gpgraph.utils import lu

MOST_FORCES = 16  # of more places, those near each other share one
MOST_STATES = 48  # of the reduced network, since the Kalman filter is cubic in them
_FIRST_STD = 0.05  # where a force's standard deviation starts, over the flux through its store
_TYPICAL_STD = 0.5  # the scale of its prior, in the same unit
_MOST_STD = 10.0  # its upper bound, in the same unit
_LOG_TIME_STD = 0.75  # a force that is as slow as its run is a constant, which passes for a conductance
_RATES_PER_DECADE = 2  # at which the reduced network matches the whole
_NEGLIGIBLE = 1e-6  # a scaled flux, or a singular value over the largest


def places_of(problem: Problem) -> Tensor:
    """The vertices that may have a latent force: stores with a logged source, then declared stores with only a gauge.

    A source whose error is stated as 0 says that there is none.
    """
    records = problem.records
    network = problem.network
    stores = known_stores(layout_of(problem.graph))
    if not (records.is_open and "storage" in records.terms):
        return network.inner[:0]

    nowhere = torch.zeros(network.vertex_count, dtype=torch.bool)
    boundary_count = len(network.boundary)
    with_column = network.inner[: records.train_X.shape[1] - boundary_count]
    is_logged = nowhere.index_copy(0, with_column, (records.train_X != 0).any(0)[boundary_count:])
    is_exact = nowhere.index_copy(0, with_column, (records.train_X_std == 0).all(0)[boundary_count:])

    storing_ends = torch.stack([network.source, network.target])[:, torch.tensor(stores.capacity != 0)]
    can_store = torch.tensor(stores.store != 0).index_fill(0, storing_ends.flatten(), True)
    is_gauged = torch.isin(torch.arange(network.vertex_count), records.sensor_sites)
    logged = is_logged & can_store & ~is_exact
    gauged = is_gauged & torch.tensor(stores.store > 0) & ~is_logged & ~is_exact
    return torch.cat([logged.nonzero(), gauged.nonzero()])[:, 0]


class LatentForces(gpytorch.Module):
    r"""``q`` Ornstein-Uhlenbeck processes in each run, with the kernel :math:`\sigma^2 \exp(-|t - t'| / \tau)`.

    They share their ``time`` :math:`\tau`, and each has its own :math:`\sigma`, which is registered as ``spread``.

    Attributes:
        acts_at: ``V x q``: 1 at the vertices of each force. Of too many places, those near each other share one.
    """

    def __init__(self, problem: Problem, forcings: Forcings):
        super().__init__()
        self.acts_at = _nearest_representatives(problem.network, places_of(problem))
        steps = [np.diff(part.timeline.knots[:-1]) for part in forcings.parts]
        self._longest_run = max(each.sum() for each in steps)
        self._typical_step = float(np.median(np.concatenate(steps)))
        self._shortest_step = min(each.min() for each in steps)

        constraint = between(1e-9, _MOST_STD)
        raw_std = constraint.inverse_transform(scalar(_FIRST_STD)).repeat(self.acts_at.shape[1])
        self.register_parameter("raw_spread", Parameter(raw_std))
        self.register_constraint("raw_spread", constraint)
        self.register_prior("spread_prior", ScalePrior(_TYPICAL_STD, USUAL_PRIOR_SCALE), partial(positive, "spread"))
        add_positive(self, "time", start=1.0, least=1e-3, log_std=_LOG_TIME_STD)

    @property
    def stds(self) -> Tensor:
        return positive("spread", self)

    @property
    def time(self) -> Tensor:
        """In the user's unit. Its prior lies between the time from frame to frame and that of a whole run."""
        return positive("time", self) * (self._longest_run * self._typical_step) ** 0.5

    @torch.no_grad()
    def response(self, trajectory: Trajectory) -> ForceResponse:
        """The network's response about a trajectory. A unit force is the RMS flux through its vertex."""
        network = trajectory.network
        fluxes = trajectory.fluxes.abs()
        stored = trajectory.state[-network.vertex_count :]
        in_and_out = trajectory.sources.abs() + stored.abs()
        in_and_out = in_and_out.index_add(0, network.source, fluxes).index_add(0, network.target, fluxes)
        through = (in_and_out / 2).square().mean(-1, keepdim=True).sqrt()

        decades = np.log10(10 * self._longest_run / self._shortest_step)
        rate_count = int(_RATES_PER_DECADE * decades) + 1
        rates = np.r_[0, np.geomspace(1 / self._longest_run, 10 / self._shortest_step, rate_count)]
        cells = next(part for part in trajectory.parts if isinstance(part, Cells))
        return ForceResponse(cells, self.acts_at * through.clamp_min(_NEGLIGIBLE), rates)

    def chain(self, discrete: DiscreteResponse) -> Chain:
        """The Markov chain of the forces and the network's states, for the Kalman filter."""
        memory = (-discrete.steps.unsqueeze(-1) / self.time).exp() * discrete.goes_on.unsqueeze(-1)
        variance = (1 - memory.square()) * self.stds.square()
        return Chain(discrete.carried, discrete.entering, memory.expand_as(variance), variance, discrete.places)

    def covariance(self, discrete: DiscreteResponse, effects: Tensor) -> Tensor:
        """The dense covariance of ``k`` readings with ``t x q x k`` derivatives in the forces, in the chain's order."""
        times = discrete.steps.cumsum(0)
        runs = (~discrete.goes_on).cumsum(0)
        distances = (times.unsqueeze(-1) - times).abs()
        kernel = (-distances / self.time).exp() * (runs.unsqueeze(-1) == runs)
        scaled = effects * self.stds.unsqueeze(-1)
        return scaled.flatten(0, 1).mT @ (kernel @ scaled.flatten(1)).view_as(scaled).flatten(0, 1)


class ForceResponse:
    r"""How a network responds to the forces :math:`s`, reduced to a few states: :math:`\dot z = A z + B s`.

    This is a Galerkin projection on a rational Krylov space. Its basis is the network's responses at several rates of
    growth, made orthonormal in the stored energy. That is exact for a small network, and keeps a large one stable.
    The ``n`` states are :math:`z` and then :math:`s`.

    Args:
        trajectory: Gives the network's equations.
        sources: ``V x q``: the sources that unit forces are.
        rates: The rates of growth.

    Attributes:
        outputs: ``rows x n``: the change of the trajectory's state for each of the states.
    """

    def __init__(self, trajectory: Cells, sources: Tensor, rates: np.ndarray):
        self.sources = sources
        stiffness = trajectory.stiffness()
        masses = trajectory.masses.flatten().numpy(force=True)
        loads = pad(sources, (0, 0, 0, len(masses) - len(sources))).numpy(force=True)
        basis = _reduced_basis(stiffness, masses, loads, rates)
        self._dynamics = torch.tensor(basis.T @ np.c_[-(stiffness @ basis), loads])  # A beside B

        unknowns = torch.tensor(basis).unsqueeze(1)
        self.outputs = trajectory.state_of(pad(unknowns, (0, sources.shape[1])), unknowns @ self._dynamics)[:, 0]

    def sources_of(self, states: Tensor) -> Tensor:
        """The ``V x t x k`` sources in ``t x n x k`` states."""
        forces = states[:, -self.sources.shape[1] :]
        return (self.sources @ forces).transpose(0, 1)

    def discretise(self, forcings: Forcings) -> DiscreteResponse:
        """With a first-order hold: from frame to frame the forces change along straight lines."""
        reduced_count, state_count = self._dynamics.shape
        force_count = self.sources.shape[1]
        runs = zip(forcings.parts, forcings.places, strict=True)
        order = torch.cat([places[part.timeline.order] for part, places in runs])
        steps = torch.cat([pad(part.times.sort().values.diff(), (1, 0)) for part in forcings.parts])

        # One matrix exponential for each distinct step, of the system with the forces' slopes as further states.
        log_steps, which = steps.log().round(decimals=11).unique(return_inverse=True)
        exponents = pad(self._dynamics, (0, force_count, 0, 2 * force_count)) * log_steps.exp()[:, None, None]
        exponents[:, reduced_count:state_count, state_count:] = torch.eye(force_count)
        held, ramped = torch.linalg.matrix_exp(exponents)[:, :state_count].split([state_count, force_count], -1)
        carried = (held - pad(ramped, (reduced_count, 0)))[which] * (steps > 0)[:, None, None]
        entering = ramped[which]

        # Some runs begin in the steady state of their first forces.
        for first, part in zip((steps == 0).nonzero()[:, 0], forcings.parts, strict=True):
            if part.start == STEADY or part.timeline.is_periodic:
                A, B = self._dynamics.split([reduced_count, force_count], 1)
                entering[first, :reduced_count] = -lu.solve(A, B)
        return DiscreteResponse(self, carried, entering, steps, order.argsort())


class DiscreteResponse:
    """A ``response`` from frame to frame. ``carried``, ``entering`` and ``places`` are those of a :class:`Chain`.

    Attributes:
        steps: The time before each frame of the chain; 0 where a run starts.
    """

    def __init__(self, response: ForceResponse, carried: Tensor, entering: Tensor, steps: Tensor, places: Tensor):
        self.response = response
        self.carried = carried
        self.entering = entering
        self.steps = steps
        self.places = places

    @cached_property
    def goes_on(self) -> Tensor:
        """Whether each frame of the chain follows another of its run."""
        return self.steps > 0

    def at(self, frames: Tensor) -> DiscreteResponse:
        """The same chain, for a caller who has only these frames."""
        return DiscreteResponse(self.response, self.carried, self.entering, self.steps, self.places[frames])

    def effects(self, weights: Tensor) -> Tensor:
        """The ``t x q x k`` derivatives in the forces, of the caller's states summed with ``t x n x k`` weights."""
        zeros = self.entering.new_zeros(len(self.steps), self.entering.shape[-1])
        without_memory = Chain(self.carried, self.entering, zeros, zeros, self.places)
        return without_memory.pull(without_memory.scatter(weights))


def _nearest_representatives(network: Network, places: Tensor) -> Tensor:
    """``V x q``: for each place, 1 for the one among evenly chosen places that is the fewest edges away."""
    count = min(len(places), MOST_FORCES)
    representatives = places[torch.linspace(0, len(places) - 1, count).round().long()]
    ends = torch.stack([network.source, network.target]).numpy(force=True)
    adjacency = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (network.vertex_count, network.vertex_count))
    distances = dijkstra(adjacency, directed=False, indices=representatives.numpy(force=True), unweighted=True)
    is_place = torch.isin(torch.arange(network.vertex_count), places)
    return one_hot(torch.tensor(distances.argmin(0)), count) * is_place.unsqueeze(-1)


def _reduced_basis(stiffness: sp.csc_array, masses: np.ndarray, loads: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The leading singular vectors of the responses ``(stiffness + rate * masses)^-1 loads``, in the masses' norm."""
    shifted = ((stiffness + sp.diags_array(rate * masses)).tocsc() for rate in rates)
    responses = np.hstack([factorise_sparse(matrix, "MMD_AT_PLUS_A", 0.1).solve(loads) for matrix in shifted])
    responses /= np.sqrt(masses @ responses**2)
    _, singular_values, right = np.linalg.svd(np.sqrt(masses)[:, None] * responses, full_matrices=False)
    count = min(int((singular_values > _NEGLIGIBLE * singular_values[0]).sum()), MOST_STATES)
    return responses @ right[:count].T / singular_values[:count]
