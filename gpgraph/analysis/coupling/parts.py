"""A fitted model or a user's solver as one part of a coupled network. All values are in the user's units."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from gpgraph.data import tables
from gpgraph.data.rows import Rows
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.posterior import Posterior
from gpgraph.linalg.variances import state_variance
from gpgraph.steady.posterior.member import SteadyMember

_DIFFERENCE = 1e-5  # of the spread of the potentials


@dataclass(frozen=True)
class Solver:
    """A user's own solver of one part.

    Attributes:
        function: From the ``b`` boundary potentials of one snapshot, as an array, to the ``b`` fluxes that enter the
            part there. Its derivatives are taken by differences.
        boundary: The names of those vertices.
    """

    function: Callable[[np.ndarray], ArrayLike]
    boundary: Sequence[Hashable]


@dataclass(frozen=True)
class PartResponse:
    """A part at ``t x b`` boundary potentials: its ``sites x t`` state, and the ``sites x t x b`` derivatives.

    The inflows are the last ``b`` sites.
    """

    potentials: Tensor
    state: Tensor
    response: Tensor
    converged: Tensor

    @property
    def inflows(self) -> Tensor:
        return self.state[-self.potentials.shape[1] :].mT

    @property
    def jacobian(self) -> Tensor:
        return self.response[-self.potentials.shape[1] :].transpose(0, 1)


@dataclass(frozen=True)
class Uncertainty:
    """That of a part whose interface is held.

    Attributes:
        inflows: Their ``t x b x b`` covariance.
        variance: The state's, ``sites x t``.
        cross: The ``sites x t x b`` covariance of the two.
        sources: The inner vertices' corrected sources, if the part is a model.
        sources_std: Their standard deviations.
    """

    inflows: Tensor
    variance: Tensor
    cross: Tensor
    sources: Tensor
    sources_std: Tensor


class SolverPart:
    def __init__(self, name: Hashable, solver: Solver):
        self.name = name
        self.function = solver.function
        self.boundary = list(solver.boundary)
        tables.require_unique(self.boundary, f"The boundary vertices of part {name!r}")

    def linearise(self, potentials: Tensor) -> PartResponse:
        inflows = []
        derivatives = []
        for row in potentials.numpy():
            step = _DIFFERENCE * (np.ptp(row) + 1e-3 * np.abs(row).max()) or _DIFFERENCE
            inflows.append(self._call(row))
            derivatives.append([(self._call(row + move) - inflows[-1]) / step for move in step * np.eye(len(row))])
        state = torch.tensor(np.array(inflows)).mT
        response = torch.tensor(np.array(derivatives)).permute(2, 0, 1)
        return PartResponse(potentials, state, response, torch.ones(len(potentials), dtype=torch.bool))

    def uncertainty(self, at: PartResponse) -> Uncertainty:
        return Uncertainty(*map(torch.zeros_like, (at.jacobian, at.state, at.response, at.state[:0], at.state[:0])))

    def _call(self, row: np.ndarray) -> np.ndarray:
        answer = self.function(row.copy())
        inflows = np.asarray(answer.reindex(self.boundary) if isinstance(answer, pd.Series) else answer, dtype=float)
        if inflows.shape != row.shape or not np.isfinite(inflows).all():
            raise InputError(
                f"The solver of part {self.name!r} must return a finite inflow for each of {listing(self.boundary)}. "
                f"For the potentials {row} it returned {inflows}."
            )
        return inflows


class FittedPart:
    """A posterior. Its conditions are as uncertain as in ``predict``, but for the potentials of the interface."""

    def __init__(self, posterior: Posterior, sources: pd.DataFrame, imposed: Collection[Hashable]):
        self.posterior = posterior
        self.problem = posterior.problem
        self.boundary = posterior.problem.graph.boundary
        own = sources.set_axis(tables.name_index(sources.columns), axis=1)
        own = own.reindex(columns=tables.name_index(self.problem.graph.inner), fill_value=0.0)
        self.sources = torch.tensor(tables.numbers(own, "sources"))
        self.is_solved_for = torch.tensor([vertex not in imposed for vertex in self.boundary])
        self.sites = torch.arange(self.problem.sites.count)
        self.unit = posterior.data.units.of(self.problem.network, self.sites)

    def rows(self, potentials: Tensor) -> Rows:
        rows = Rows.imposing(torch.cat([potentials, self.sources], -1))
        rows.X_std[:, : len(self.boundary)].masked_fill_(self.is_solved_for, 0.0)
        return rows


class ModelPart(FittedPart):
    posterior: SteadyMember

    def linearise(self, potentials: Tensor) -> PartResponse:
        operating_point = self.posterior.operating_point(self.rows(potentials))
        flow = operating_point.flow
        conditions = operating_point.conditions
        state = conditions.unscale(self.sites, operating_point.network.state(flow.potentials, flow.fluxes))
        response = operating_point.linearise(flow.potentials, flow.modes)[1].respond_to_boundary()
        return PartResponse(
            potentials, state, response * self.unit.unsqueeze(-1) / conditions.units.potential, flow.converged
        )

    def uncertainty(self, at: PartResponse) -> Uncertainty:
        operating_point = self.posterior.operating_point(self.rows(at.potentials))
        span = self.problem.sites.span
        unit = self.problem.data.units.flux
        network = operating_point.network
        inputs, tangent = operating_point.linearise(
            operating_point.conditions.scale(self.sites, at.state)[span["potential"]]
        )
        covariance = operating_point.covariance(inputs)
        inflows = self.sites[span["inflow"]]
        causes = covariance.seen_by(covariance.sensitivities(tangent, inflows)).cross(
            torch.eye(len(inflows)).to(covariance.local)
        )
        cross = tangent.respond(*covariance.split(causes)) * self.unit.unsqueeze(-1) * unit
        variance = state_variance(tangent, covariance) * self.unit.square()
        sources = operating_point.conditions.sources, covariance.imposed_variance(network.vertex_count).sqrt()
        return Uncertainty(
            cross[span["inflow"]].transpose(0, 1), variance, cross, *(part[network.inner] * unit for part in sources)
        )
