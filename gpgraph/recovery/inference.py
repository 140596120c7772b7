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
    """Holds the hidden potentials as a parameter. Its entries at the boundary and at gauges are not used."""

    method = "recovery"

    def __init__(self, problem: Problem, edges: EdgeGP, start: Tensor):
        super().__init__(problem, edges, edges.likelihood)
        data = problem.data
        self.constraints = Constraints(problem.graph, problem.data)
        self.hidden_potentials = torch.nn.Parameter(start.clone())
        network = data.network
        gauges = data.sensors < network.vertex_count
        self._known = torch.full_like(start, torch.nan)
        self._known[data.sensors[gauges]] = data.table[gauges]
        self._known[network.boundary] = data.conditions.potentials[network.boundary]

    @property
    def potentials(self) -> Tensor:
        return torch.where(self._known.isnan(), self.hidden_potentials, self._known)

    def _prior(self) -> MultivariateNormal:
        """The prior of each edge's fluxes, noise included, as a batch over the edges."""
        edges = self.edges
        data = self.data
        inputs = data.conditions.edge_inputs(self.potentials)
        return MultivariateNormal(edges.mean_module(inputs), DenseLinearOperator(edges.blocks(inputs)))

    def solve_kkt(self, prior: MultivariateNormal, table: Tensor) -> tuple[SchurComplement, Tensor, Tensor]:
        """The Schur complement, the right-hand side that the prior mean leaves over, and the detached multipliers."""
        schur = SchurComplement(prior.lazy_covariance_matrix.to_dense(), self.constraints.matrix)
        values = self.constraints.values(table).reshape(-1, 1)
        values = values - schur.constraint_operator._matmul(prior.mean.reshape(-1, 1))
        return schur, values, self.constraints.solve(schur, values)

    def _member(self) -> RecoveryMember:
        """Condition the edge GP on the present potentials and their optimal fluxes."""
        edges = self.edges
        data = self.data
        prior = self._prior()
        schur, _, multipliers = self.solve_kkt(prior, data.table)
        fluxes = prior.mean + schur.edge_values(multipliers).view_as(prior.mean)
        edges.set_latent_data(data.conditions.edge_inputs(self.potentials), fluxes)
        weights = schur.constraint_operator.mT._matmul(multipliers).view_as(fluxes)
        return RecoveryMember(
            self.problem, edges, Flow(self.potentials, fluxes, torch.tensor(True)), self.noise_at, weights
        )

    @torch.no_grad()
    def adopt(self, flow: Flow, laws: Laws) -> None:
        """Start from a flow that other data's laws gave."""
        self.hidden_potentials.copy_(flow.potentials)

    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor) -> Tensor:
        """The ``m x n`` noise variances of new readings: ``known``, or next to none, as the paper takes them."""
        return known.nan_to_num(0.0) + 1e-4 * self.likelihood.noise.mean()
