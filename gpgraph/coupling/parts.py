"""A fitted model or a user's solver as one part of a coupled network. All values are in the user's units."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from gpgraph.errors import InputError, listing
from gpgraph.inputs import tables
from gpgraph.inputs.scaled import Conditions
from gpgraph.model import ConservedGraphGP
from gpgraph.prediction.predict import outside_range
from gpgraph.prediction.variances import state_variance
from gpgraph.solvers.tangent import Tangent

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
class Linearised:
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


class SolverPart:
    def __init__(self, name: Hashable, solver: Solver):
        self.name, self.function, self.boundary = name, solver.function, list(solver.boundary)
        tables.require_unique(self.boundary, f"The boundary vertices of part {name!r}")

    def linearise(self, potentials: Tensor) -> Linearised:
        inflows, derivatives = [], []
        for row in potentials.numpy():
            step = _DIFFERENCE * (np.ptp(row) + 1e-3 * np.abs(row).max()) or _DIFFERENCE
            inflows.append(self._call(row))
            derivatives.append([(self._call(row + move) - inflows[-1]) / step for move in step * np.eye(len(row))])
        state, response = torch.tensor(np.array(inflows)).mT, torch.tensor(np.array(derivatives)).permute(2, 0, 1)
        return Linearised(potentials, state, response, torch.ones(len(potentials), dtype=torch.bool))

    def uncertainty(self, at: Linearised) -> tuple[Tensor, Tensor, Tensor]:
        return torch.zeros_like(at.jacobian), torch.zeros_like(at.state), torch.zeros_like(at.response)

    def _call(self, row: np.ndarray) -> np.ndarray:
        answer = self.function(row.copy())
        inflows = np.asarray(answer.reindex(self.boundary) if isinstance(answer, pd.Series) else answer, dtype=float)
        if inflows.shape != row.shape or not np.isfinite(inflows).all():
            raise InputError(
                f"The solver of part {self.name!r} must return a finite inflow for each of {listing(self.boundary)}. "
                f"For the potentials {row} it returned {inflows}."
            )
        return inflows


class ModelPart:
    def __init__(self, name: Hashable, model: ConservedGraphGP, sources: pd.DataFrame):
        if not isinstance(model, ConservedGraphGP) or model.batch_shape:
            raise InputError(f"Part {name!r} must be a fitted model or a Solver, not {type(model).__name__}.")
        # The interface is a small problem, and users' solvers take NumPy arrays.
        model = model if model.device.type == "cpu" else copy.deepcopy(model).cpu()
        self.model, self.boundary = model, model.graph.boundary
        own = sources.set_axis(tables.name_index(sources.columns), axis=1)
        own = own.reindex(columns=tables.name_index(model.graph.inner), fill_value=0.0)
        self.sources = torch.tensor(tables.numbers(own, "sources"))
        if self.sources.isnan().any():
            raise InputError(f"sources is empty in {tables.cells(own, self.sources.isnan().numpy())}.")
        self.sites = torch.arange(model.sites.count)
        self.unit = model.data.units.of(model.network, self.sites)

    def linearise(self, potentials: Tensor) -> Linearised:
        conditions, network = self._conditions(potentials), self.model.network
        flow = self.model._law_posterior().solve(conditions)
        tangent, _ = self._tangent(conditions, flow.potentials)
        state = conditions.unscale(self.sites, network.state(flow.potentials, flow.fluxes))
        response = tangent.respond_to_boundary() * self.unit.unsqueeze(-1) / conditions.units.potential
        return Linearised(potentials, state, response, flow.converged)

    def uncertainty(self, at: Linearised) -> tuple[Tensor, Tensor, Tensor]:
        """With the boundary held: the inflows' covariance, the state's variance, and the covariance of the two."""
        conditions, span = self._conditions(at.potentials), self.model.sites.span
        tangent, inputs = self._tangent(conditions, conditions.scale(self.sites, at.state)[span["potential"]])
        covariance = self.model._law_posterior().covariance(inputs)
        cross = tangent.respond(covariance.times(tangent.sensitivities(self.sites[span["inflow"]])))
        cross = cross * self.unit.unsqueeze(-1) * conditions.units.flux
        variance = state_variance(tangent, covariance) * self.unit.square()
        return cross[span["inflow"]].transpose(0, 1), variance, cross

    def is_outside(self, at: Linearised) -> Tensor:
        return outside_range(self.model, self._conditions(at.potentials))

    def _conditions(self, potentials: Tensor) -> Conditions:
        return Conditions(self.model.network, torch.cat([potentials, self.sources], -1), self.model.data.units)

    def _tangent(self, conditions: Conditions, potentials: Tensor) -> tuple[Tangent, Tensor]:
        inputs = conditions.edge_inputs(potentials)
        return Tangent.of(self.model.network, self.model._law_posterior().laws(inputs)), inputs
