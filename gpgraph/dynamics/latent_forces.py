"""Sources that nobody logs and that vary slowly, such as sunshine in a room or rain on an aquifer."""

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
from gpgraph.flow.superlu import factorise_sparse
from gpgraph.inference.condition_errors import USUAL_PRIOR_SCALE, ScalePrior
from gpgraph.inference.problem import Problem
from gpgraph.laws.priors import add_positive, between, positive, scalar
from gpgraph.linalg.kalman import Chain
from gpgraph.utils import lu

MOST_SOURCES = 16
MOST_STATES = 48
# of what passes through the store
_FIRST_SPREAD = 0.05
_TYPICAL_SPREAD = 0.5
_MOST_SPREAD = 10.0
_RATES_PER_DECADE = 2
_NEGLIGIBLE = 1e-6


def places_of(problem: Problem) -> tuple[Tensor, Tensor]:
    """Which vertices may have one: stores with a logged source, and declared stores with only a gauge.

    A source whose error is stated as 0 says that there is none.
    """
    records = problem.records
    network = problem.network
    stores = known_stores(layout_of(problem.graph))
    count = len(network.boundary)
    nowhere = torch.zeros(network.vertex_count, dtype=torch.bool)
    if not (records.is_open and "storage" in records.terms):
        return nowhere, nowhere
    given = network.inner[: records.train_X.shape[1] - count]
    is_logged = nowhere.index_copy(0, given, (records.train_X != 0).any(0)[count:])
    is_free = ~nowhere.index_copy(0, given, (records.train_X_std == 0).all(0)[count:])
    ends = torch.stack([network.source, network.target])[:, torch.tensor(stores.capacity != 0)]
    can_store = torch.tensor(stores.store != 0).index_fill(0, ends.flatten(), True)
    is_gauged = torch.isin(torch.arange(len(nowhere)), records.sensor_sites) & torch.tensor(stores.store > 0)
    return is_logged & can_store & is_free, is_gauged & ~is_logged & is_free


class LatentForces(gpytorch.Module):
    """Gaussian processes in time with an exponential kernel, one at each place and in each run.

    They share their ``time``, and each has its own ``spread``.

    Attributes:
        members: ``V x q``: the vertices at which each acts. Of too many places, those near each other share one.
    """

    def __init__(self, problem: Problem, forcings: Forcings):
        super().__init__()
        is_logged, is_gauged = places_of(problem)
        places = torch.cat([is_logged.nonzero(), is_gauged.nonzero()])[:, 0]
        network = problem.network
        representatives = places[torch.linspace(0, len(places) - 1, min(len(places), MOST_SOURCES)).round().long()]
        ends = torch.stack([network.source, network.target]).numpy(force=True)
        links = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (network.vertex_count,) * 2)
        nearest = torch.tensor(dijkstra(links, False, representatives.numpy(force=True), unweighted=True).argmin(0))
        self.members = one_hot(nearest, len(representatives)) * (is_logged | is_gauged).unsqueeze(-1)
        spans = [np.diff(part.timeline.knots[:-1]) for part in forcings.parts]
        self._span = max(each.sum() for each in spans)
        self._step = float(np.median(np.concatenate(spans)))
        self._shortest = min(each.min() for each in spans)
        constraint = between(1e-9, _MOST_SPREAD)
        self.register_parameter(
            "raw_spread", Parameter(constraint.inverse_transform(scalar(_FIRST_SPREAD)).repeat(len(representatives)))
        )
        self.register_constraint("raw_spread", constraint)
        self.register_prior("spread_prior", ScalePrior(_TYPICAL_SPREAD, USUAL_PRIOR_SCALE), partial(positive, "spread"))
        add_positive(self, "time", start=1.0, least=1e-3, log_std=1.5)

    @property
    def stds(self) -> Tensor:
        return positive("spread", self)

    @property
    def time(self) -> Tensor:
        """In the user's unit. Its prior lies between the time from frame to frame and that of a whole run."""
        return positive("time", self) * (self._span * self._step) ** 0.5

    @torch.no_grad()
    def response(self, run: Trajectory) -> ForceResponse:
        network = run.network
        fluxes = run.state[network.vertex_count :][: network.edge_count].abs()
        through = (run.sources.abs() + run.state[-network.vertex_count :].abs()).index_add(0, network.source, fluxes)
        sizes = (through.index_add(0, network.target, fluxes) / 2).square().mean(-1, keepdim=True).sqrt()
        decades = np.log10(10 * self._span / self._shortest)
        rates = np.r_[0, np.geomspace(1 / self._span, 10 / self._shortest, int(_RATES_PER_DECADE * decades) + 1)]
        cells = next(piece for piece in run.pieces if isinstance(piece, Cells))
        return ForceResponse(cells, self.members * sizes.clamp_min(_NEGLIGIBLE), rates)

    def chain(self, passage: Passage) -> Chain:
        memory = (-passage.steps.unsqueeze(-1) / self.time).exp() * passage.goes_on.unsqueeze(-1)
        variance = (1 - memory.square()) * self.stds.square()
        return Chain(passage.carried, passage.entering, memory.expand_as(variance), variance, passage.places)

    def covariance(self, passage: Passage, effects: Tensor) -> Tensor:
        """That of readings with these ``t x q x k`` derivatives in the sources, in the order of the chain."""
        times = passage.steps.cumsum(0)
        runs = (~passage.goes_on).cumsum(0)
        kernel = (-(times.unsqueeze(-1) - times).abs() / self.time).exp() * (runs.unsqueeze(-1) == runs)
        scaled = effects * self.stds.unsqueeze(-1)
        return scaled.flatten(0, 1).mT @ (kernel @ scaled.flatten(1)).view_as(scaled).flatten(0, 1)


class ForceResponse:
    """How a network responds to them: a few linear differential equations, whose last states are the sources.

    The others are the network's responses at several rates of growth, made orthonormal in the stored energy. That is
    exact for a small network, and keeps a large one stable.

    Args:
        run: Gives the network's equations.
        sources: ``V x q``, for unit values.
        rates: Those of growth.

    Attributes:
        outputs: The ``rows x n`` state of the run, for each of those states.
    """

    def __init__(self, run: Cells, sources: Tensor, rates: np.ndarray):
        stiffness = run.stiffness()
        masses = run.masses.flatten().numpy(force=True)
        self.sources = sources
        loads = pad(sources, (0, 0, 0, len(masses) - len(sources))).numpy(force=True)
        shifted = ((stiffness + sp.diags_array(rate * masses)).tocsc() for rate in rates)
        shapes = np.hstack([factorise_sparse(matrix, "MMD_AT_PLUS_A", 0.1).solve(loads) for matrix in shifted])
        shapes /= np.sqrt(masses @ shapes**2)
        _, strengths, mixes = np.linalg.svd(np.sqrt(masses)[:, None] * shapes, full_matrices=False)
        count = min(int((strengths > _NEGLIGIBLE * strengths[0]).sum()), MOST_STATES)
        basis = shapes @ mixes[:count].T / strengths[:count]
        self._rates = torch.tensor(basis.T @ np.c_[-(stiffness @ basis), loads])
        unknowns = torch.tensor(basis).unsqueeze(1)
        self.outputs = run.state_of(pad(unknowns, (0, sources.shape[1])), unknowns @ self._rates)[:, 0]

    def sources_of(self, states: Tensor) -> Tensor:
        """The ``V x t x k`` sources in ``t x n x k`` states."""
        return (self.sources @ states[:, -self.sources.shape[1] :]).transpose(0, 1)

    def over(self, forcings: Forcings) -> Passage:
        """From frame to frame the sources change along straight lines."""
        (count, size) = self._rates.shape
        width = self.sources.shape[1]
        order = torch.cat([own[part.timeline.order] for part, own in zip(forcings.parts, forcings.places, strict=True)])
        steps = torch.cat([pad(part.times.sort().values.diff(), (1, 0)) for part in forcings.parts])
        distinct, which = steps.log().round(decimals=11).unique(return_inverse=True)
        exponents = pad(self._rates, (0, width, 0, 2 * width)) * distinct.exp()[:, None, None]
        exponents[:, count:size, size:] = torch.eye(width)
        held, ramped = torch.linalg.matrix_exp(exponents)[:, :size].split([size, width], -1)
        carried = (held - pad(ramped, (count, 0)))[which] * (steps > 0)[:, None, None]
        entering = ramped[which]
        for first, part in zip((steps == 0).nonzero()[:, 0], forcings.parts, strict=True):
            if part.start == STEADY or part.timeline.is_periodic:
                entering[first, :count] = -lu.solve(*self._rates.split([count, width], 1))
        return Passage(carried, entering, steps, order.argsort())


class Passage:
    """A response over some frames. The attributes are those of :class:`Chain`, and the ``steps`` before its frames."""

    def __init__(self, carried: Tensor, entering: Tensor, steps: Tensor, places: Tensor):
        self.carried = carried
        self.entering = entering
        self.steps = steps
        self.places = places

    @cached_property
    def goes_on(self) -> Tensor:
        return self.steps > 0

    def at(self, frames: Tensor) -> Passage:
        """For a caller who has only these frames."""
        return Passage(self.carried, self.entering, self.steps, self.places[frames])

    def effects(self, forces: Tensor) -> Tensor:
        """The ``t x q x k`` derivatives in the sources, of products of the caller's states with the forces."""
        nothing = self.entering.new_zeros(len(self.steps), self.entering.shape[-1])
        chain = Chain(self.carried, self.entering, nothing, nothing, self.places)
        return chain.pull(chain.scatter(forces))
