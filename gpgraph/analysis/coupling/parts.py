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

_RELATIVE_STEP = 1e-5  # of a finite difference, relative to the range of the potentials
_LEAST_RANGE = 1e-3  # of the largest potential; it is added to that range, which may be 0


@dataclass(frozen=True)
class Solver:
    """A user's own solver of one part.

    Attributes:
        function: From the ``b`` boundary potentials of one snapshot, as an array, to the ``b`` fluxes that enter the
            part there. Its derivatives are taken by finite differences.
        boundary: The names of those vertices.
    """

    function: Callable[[np.ndarray], ArrayLike]
    boundary: Sequence[Hashable]


@dataclass(frozen=True)
class PartResponse:
    """A part, linearised in its boundary potentials.

    Attributes:
        potentials: ``t x b``, where it is linearised.
        state: ``sites x t``. The inflows are the last ``b`` sites.
        response: The state's ``sites x t x b`` derivatives in the potentials.
        converged: For each row, whether the part's flow was found.
    """

    potentials: Tensor
    state: Tensor
    response: Tensor
    converged: Tensor

    @property
    def inflows(self) -> Tensor:
        """The ``t x b`` fluxes that enter at the boundary."""
        return self.state[-self.potentials.shape[1] :].mT

    @property
    def jacobian(self) -> Tensor:
        """The inflows' ``t x b x b`` derivatives in the potentials."""
        return self.response[-self.potentials.shape[1] :].transpose(0, 1)


@dataclass(frozen=True)
class Uncertainty:
    """The uncertainty of a part by itself, with the potentials of its interface held.

    Attributes:
        inflows: The ``t x b x b`` covariance of the inflows.
        variance: The ``sites x t`` variances of the state.
        cross: The ``sites x t x b`` covariance of the state with the inflows.
        sources: The inner vertices' corrected sources, if the part is a model.
        sources_std: Their standard deviations.
    """

    inflows: Tensor
    variance: Tensor
    cross: Tensor
    sources: Tensor
    sources_std: Tensor


class SolverPart:
    """A user's solver, which counts as exact. Its state is its inflows alone."""

    def __init__(self, name: Hashable, solver: Solver):
        self.name = name
        self.function = solver.function
        self.boundary = list(solver.boundary)
        tables.require_unique(self.boundary, f"The boundary vertices of part {name!r}")

    def linearise(self, potentials: Tensor) -> PartResponse:
        """By forward differences, at ``t x b`` potentials."""
        inflows = []
        derivatives = []
        for row in potentials.numpy():
            scale = np.ptp(row) + _LEAST_RANGE * np.abs(row).max()
            step = _RELATIVE_STEP * scale or _RELATIVE_STEP
            at_row = self._call(row)
            inflows.append(at_row)
            derivatives.append([(self._call(row + move) - at_row) / step for move in step * np.eye(len(row))])

        state = torch.tensor(np.array(inflows)).mT
        response = torch.tensor(np.array(derivatives)).permute(2, 0, 1)
        return PartResponse(potentials, state, response, converged=torch.ones(len(potentials), dtype=torch.bool))

    def uncertainty(self, at: PartResponse) -> Uncertainty:
        return Uncertainty(
            inflows=torch.zeros_like(at.jacobian),
            variance=torch.zeros_like(at.state),
            cross=torch.zeros_like(at.response),
            sources=at.state[:0],
            sources_std=at.state[:0],
        )

    def _call(self, row: np.ndarray) -> np.ndarray:
        answer = self.function(row.copy())
        if isinstance(answer, pd.Series):
            answer = answer.reindex(self.boundary)
        inflows = np.asarray(answer, dtype=float)
        if inflows.shape != row.shape or not np.isfinite(inflows).all():
            raise InputError(
                f"The solver of part {self.name!r} must return a finite inflow for each of {listing(self.boundary)}. "
                f"For the potentials {row} it returned {inflows}."
            )
        return inflows


class FittedPart:
    """A fitted model. Its conditions are as uncertain as in ``predict``, but for the potentials of the interface.

    Attributes:
        sources: ``t x inner``, 0 where none is given.
        is_solved_for: Which of its boundary vertices are on the interface.
    """

    def __init__(self, posterior: Posterior, sources: pd.DataFrame, imposed: Collection[Hashable]):
        self.posterior = posterior
        self.problem = posterior.problem
        self.boundary = posterior.problem.graph.boundary
        by_name = sources.set_axis(tables.name_index(sources.columns), axis=1)
        at_inner = by_name.reindex(columns=tables.name_index(self.problem.graph.inner), fill_value=0.0)
        self.sources = torch.tensor(tables.numbers(at_inner, "sources"))
        self.is_solved_for = torch.tensor([vertex not in imposed for vertex in self.boundary])

    def rows(self, potentials: Tensor) -> Rows:
        """The conditions for ``t x b`` boundary potentials, of which those on the interface are exact."""
        rows = Rows.imposing(torch.cat([potentials, self.sources], -1))
        rows.X_std[:, : len(self.boundary)].masked_fill_(self.is_solved_for, 0.0)
        return rows


class ModelPart(FittedPart):
    """A fitted model without memory, whose snapshots do not depend on each other."""

    def linearise(self, potentials: Tensor) -> PartResponse:
        response = self.posterior.boundary_response(self.rows(potentials), torch.arange(len(self.boundary)))
        return PartResponse(potentials, response.state, response.derivatives, response.converged)

    def uncertainty(self, at: PartResponse) -> Uncertainty:
        rows = self.rows(at.potentials)
        states = self.posterior.states(rows)
        cross = self.posterior.with_inflows(rows)
        inflows = cross[self.problem.sites.span["inflow"]].transpose(0, 1)
        return Uncertainty(inflows, states.std.square(), cross, states.sources, states.sources_std)
