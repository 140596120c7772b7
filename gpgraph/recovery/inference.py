"""The hidden potentials of the published method, and the fluxes that follow from them."""

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from gpgraph.flow.newton import Flow
from gpgraph.inference.base import Inference
from gpgraph.inference.problem import Problem
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg.schur import SchurComplement
from gpgraph.recovery.constraints import Constraints
from gpgraph.recovery.member import RecoveryMember


class RecoveryInference(Inference):
    """The state of a fit by optimal recovery.

    Attributes:
        constraints: Conservation and the meters.
        hidden_potentials: A ``V x n`` parameter. Its entries at the boundary and at gauges are not used.
    """

    method = "recovery"

    def __init__(self, problem: Problem, edges: EdgeGP, start: Tensor):
        super().__init__(problem, edges, edges.likelihood)
        self.constraints = Constraints(problem.graph, problem.data)
        self.hidden_potentials = torch.nn.Parameter(start.clone())

        # The potentials that gauges read or the boundary imposes, and NaN for the others.
        data = problem.data
        boundary = data.network.boundary
        is_gauge = data.sensors < data.network.vertex_count
        self._known = torch.full_like(start, torch.nan)
        self._known[data.sensors[is_gauge]] = data.table[is_gauge]
        self._known[boundary] = data.conditions.potentials[boundary]

    @property
    def potentials(self) -> Tensor:
        """``V x n``: the known potentials, and the parameter's where they are hidden."""
        return torch.where(self._known.isnan(), self.hidden_potentials, self._known)

    def _prior(self) -> MultivariateNormal:
        """The prior of each edge's fluxes, noise included, as a batch over the edges."""
        inputs = self.data.conditions.edge_inputs(self.potentials)
        return MultivariateNormal(self.edges.mean_module(inputs), DenseLinearOperator(self.edges.blocks(inputs)))

    def solve_kkt(self, prior: MultivariateNormal, table: Tensor) -> tuple[SchurComplement, Tensor, Tensor]:
        """Condition the fluxes' prior, of mean :math:`m`, on the constraints with ``table`` as the scaled readings.

        Returns:
            The Schur complement :math:`S`, the ``r n x 1`` right-hand side :math:`b - C m`, and the detached Lagrange
            multipliers :math:`S^{-1} (b - C m)`.
        """
        schur = SchurComplement(prior.lazy_covariance_matrix.to_dense(), self.constraints.matrix)
        values = self.constraints.values(table).reshape(-1, 1)
        values = values - schur.constraint_operator._matmul(prior.mean.reshape(-1, 1))
        return schur, values, self.constraints.solve(schur, values)

    def _member(self) -> RecoveryMember:
        """Condition the edge GP on the present potentials and their optimal fluxes."""
        prior = self._prior()
        schur, _, multipliers = self.solve_kkt(prior, self.data.table)
        fluxes = prior.mean + schur.edge_values(multipliers).view_as(prior.mean)
        self.edges.set_latent_data(self.data.conditions.edge_inputs(self.potentials), fluxes)

        flow = Flow(self.potentials, fluxes, torch.tensor(True))
        weights = schur.constraint_operator.mT._matmul(multipliers).view_as(fluxes)
        return RecoveryMember(self.problem, self.edges, flow, self.noise_at, weights)

    @torch.no_grad()
    def adopt(self, flow: Flow, laws: Laws) -> None:
        """Start from a flow that other data's laws gave."""
        self.hidden_potentials.copy_(flow.potentials)

    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor, readings: Tensor | None = None) -> Tensor:
        """The ``m x n`` noise variances of new readings: ``known``, or next to none, as the paper takes them."""
        return known.nan_to_num(0.0) + 1e-4 * self.likelihood.noise.mean()
