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
from gpgraph.inference.member import Member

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

    def __init__(self, member: Member, sources: pd.DataFrame, imposed: Collection[Hashable]):
        self.member = member
        self.problem = member.problem
        self.boundary = member.problem.graph.boundary
        own = sources.set_axis(tables.name_index(sources.columns), axis=1)
        own = own.reindex(columns=tables.name_index(self.problem.graph.inner), fill_value=0.0)
        self.sources = torch.tensor(tables.numbers(own, "sources"))
        self.is_solved_for = torch.tensor([vertex not in imposed for vertex in self.boundary])

    def rows(self, potentials: Tensor) -> Rows:
        rows = Rows.imposing(torch.cat([potentials, self.sources], -1))
        rows.X_std[:, : len(self.boundary)].masked_fill_(self.is_solved_for, 0.0)
        return rows


class ModelPart(FittedPart):
    def linearise(self, potentials: Tensor) -> PartResponse:
        found = self.member.boundary_response(self.rows(potentials), torch.arange(len(self.boundary)))
        return PartResponse(potentials, found.state, found.derivatives, found.converged)

    def uncertainty(self, at: PartResponse) -> Uncertainty:
        rows = self.rows(at.potentials)
        found = self.member.states(rows)
        cross = self.member.with_inflows(rows)
        inflows = cross[self.problem.sites.span["inflow"]].transpose(0, 1)
        return Uncertainty(inflows, found.std.square(), cross, found.sources, found.sources_std)
