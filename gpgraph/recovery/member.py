"""The recovered laws: each edge's GP, conditioned on its inferred data as if they were known."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.data.graph import layout_of
from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow, solve_linear
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.condition_errors import PRIOR_SCALES, ConditionErrors
from gpgraph.inference.problem import Problem
from gpgraph.laws.expansion import KernelExpansion
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg import gaussian
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.recovery.frames import FrameObjective
from gpgraph.recovery.input_errors import LinearisedReadings
from gpgraph.steady.posterior.member import NoiseAt, SteadyMember


class RecoveryMember(SteadyMember):
    """Independent GPs, one for each edge, whose latent data are set.

    Attributes:
        weights: Their ``E x n`` representer weights.
        factor: The ``E x n x n`` Cholesky factors of their latent fluxes' covariances, nugget included.
        conductances: Each edge's RMS flux over its RMS drop.
        is_passive: Whether the network has no pumps.
    """

    def __init__(self, problem: Problem, edges: EdgeGP, flow: Flow, noise_at: NoiseAt, weights: Tensor):
        drops = problem.network.drops(flow.potentials)
        self.conductances = (edges.fluxes.norm(dim=-1) + 1e-9) / (drops.norm(dim=-1) + 1e-9)
        is_uphill = (edges.fluxes * drops).sum(-1) < 0
        self._signs = torch.where(is_uphill, -1.0, 1.0)

        expansion = KernelExpansion(edges.covar_module, edges.inputs)
        laws = Laws(edges.mean_module, expansion, weights, self.conductances)
        errors = ConditionErrors(problem.data)
        errors.drop(PRIOR_SCALES)  # only stated errors count
        super().__init__(problem, edges, laws, errors, flow, noise_at)

        self.weights = weights
        self.is_passive = not layout_of(problem.graph).active.any()
        self.factor = gaussian.factorise(edges.blocks(), torch.zeros(()))

    def solve(self, conditions: Conditions) -> Flow:
        """Multi-start Newton from informed guesses, since a law with zero mean is flat far from its data.

        The training objective chooses among the answers, and is minimised from there if that is no root.

        The potentials stay in the boundary's range unless sources or pumps can drive them out of it.
        """
        low, high = conditions.potential_range()
        is_driven = conditions.sources.any(0) | (not self.is_passive)
        # A dead end sits exactly at the end of the range, and a learned law misses that by a little.
        margin = torch.where(is_driven, torch.inf, 1e-3 * (high - low) + 1e-6)
        bounds = low - margin, high + margin

        # The conditional variances alone are far too sure of the laws.
        left_out_variance = self._left_out_residuals().square().mean(-1, keepdim=True)
        objective = FrameObjective(self.laws, lambda inputs: self._variance(inputs) + left_out_variance, conditions)

        guesses = [conditions.starting_from(guess) for guess in self._guesses(conditions)]
        flows = [self.laws.solve(conditions, guess, bounds=bounds) for guess in guesses]
        flow, least = _best_of(flows, objective)

        if not flow.converged.all():
            values = torch.stack([least, *map(objective, guesses)])
            starts = torch.stack([flow.potentials, *guesses])
            start = starts.take_along_dim(values.argmin(0)[None, None], 0)[0]
            flow = flow.or_else(objective.minimise(start, bounds, flow.converged))

        potentials = torch.where(margin.isinf(), flow.potentials, flow.potentials.clamp(low, high))
        return replace(flow, potentials=potentials)

    def covariance(self, inputs: Tensor, chosen: slice = slice(None)) -> LawCovariance:
        local = self._variance(inputs)[chosen]
        nothing = local.new_zeros(*local.shape, 1)
        return LawCovariance(local, shared=nothing, explained=nothing)

    def local_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        _, first_whitened = self._conditional(first)
        _, second_whitened = self._conditional(second)
        explained = first_whitened.mT @ second_whitened
        return self.edges.covar_module.forward(first, second) - explained

    def bound_terms(self, inputs: Tensor, flux_std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        variance, whitened = self._conditional(inputs)
        power_function = variance.sqrt()

        noise = self.edges.likelihood.variance
        phi = torch.linalg.solve_triangular(self.factor.mT, whitened, upper=True)  # (K + noise)^-1 k(X, x)
        # The theorem takes the inferred data for known. Their error is normal, as the noise is, and adds to it.
        of_inferred_data = (self._given_readings.flux_variance(inputs) - variance).clamp_min(0)
        noise_gain = (noise * phi.square().sum(-2) + of_inferred_data).sqrt()

        # The squared RKHS norm is w' K w, and the factor holds the noise as well as K.
        with_noise = (self.factor.mT @ self.weights.unsqueeze(-1)).square().sum((-2, -1))
        squared_norm = with_noise - (noise * self.weights.square()).sum(-1)
        return power_function, noise_gain, squared_norm.clamp_min(0).sqrt()

    @torch.no_grad()
    def left_out_error(self) -> float:
        """The readings' relative RMS misfit under leave-one-snapshot-out cross-validation, to first order.

        Each edge leaves out its own point. The other snapshots' latent data stay as they were inferred with it.
        """
        tangent = Tangent.of(self.data.network, self.laws(self.edges.inputs))
        sensitivities = tangent.sensitivities(self.data.sensors)
        misfit = torch.einsum("enm,en->mn", sensitivities, self._left_out_residuals())
        return self.data.relative_size(self.data.stack(misfit))

    @cached_property
    def _given_readings(self) -> LinearisedReadings:
        return LinearisedReadings(self.data, self.edges, self.laws)

    def _left_out_residuals(self) -> Tensor:
        """Each edge's ``n`` leave-one-out residuals, in the closed form :math:`w_i / (K^{-1})_{ii}`."""
        return self.weights / torch.cholesky_inverse(self.factor).diagonal(dim1=-2, dim2=-1)

    def _guesses(self, conditions: Conditions) -> Iterator[Tensor]:
        """``V x t`` potentials: those of two linear networks, and those of each frame's nearest training snapshot."""

        def of_linear_network(conductances: Tensor) -> Tensor:
            lifts = torch.zeros_like(conductances)
            flow = solve_linear(conditions.network, conductances, conditions.potentials, conditions.sources, lifts)
            return flow.potentials

        # Nothing in the objective makes flux run downhill, so a recovered law may have a negative slope.
        yield of_linear_network(self._signs * self.conductances)

        trained = self.data.conditions
        new = torch.cat([conditions.potentials, conditions.sources]).mT
        old = torch.cat([trained.potentials, trained.sources]).mT
        yield self.flow.potentials[:, torch.cdist(new, old).argmin(-1)]

        yield of_linear_network(self.conductances)

    def _variance(self, inputs: Tensor) -> Tensor:
        """The ``E x t`` conditional variances, nugget included."""
        return self._conditional(inputs)[0] + self.edges.nugget(inputs)

    def _conditional(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The ``E x t`` conditional variances, and the whitened ``E x n x t`` covariances with the data."""
        kernel = self.edges.covar_module
        whitened = gaussian.whiten(self.factor, kernel.forward(self.edges.inputs, inputs))
        variance = kernel.forward(inputs, inputs, diag=True) - whitened.square().sum(-2)
        return variance.clamp_min(0), whitened


def _best_of(flows: list[Flow], objective: FrameObjective) -> tuple[Flow, Tensor]:
    """Each frame's best flow, and its objective. A root beats what is none, and otherwise the lesser objective wins."""
    best = flows[0]
    least = objective(best.potentials)
    for other in flows[1:]:
        value = objective(other.potentials)
        is_first_root = other.converged & ~best.converged
        is_lower = (other.converged == best.converged) & (value < least)
        is_better = is_first_root | is_lower

        potentials = other.potentials.where(is_better, best.potentials)
        fluxes = other.fluxes.where(is_better, best.fluxes)
        best = Flow(potentials, fluxes, best.converged | other.converged)
        least = value.where(is_better, least)
    return best, least
