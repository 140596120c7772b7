"""The recovered laws: each edge's GP, conditioned on its inferred data as if they were known."""

from collections.abc import Iterator
from dataclasses import replace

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
from gpgraph.steady.posterior.member import NoiseAt, SteadyMember


class RecoveryMember(SteadyMember):
    """Independent GPs, one for each edge, whose latent data are set and have the ``E x n`` representer ``weights``."""

    def __init__(self, problem: Problem, edges: EdgeGP, flow: Flow, noise_at: NoiseAt, weights: Tensor):
        drops = problem.network.drops(flow.potentials)
        self.conductances = (edges.fluxes.norm(dim=-1) + 1e-9) / (drops.norm(dim=-1) + 1e-9)
        self._signs = torch.where((edges.fluxes * drops).sum(-1) < 0, -1.0, 1.0)
        laws = Laws(edges.mean_module, KernelExpansion(edges.covar_module, edges.inputs), weights, self.conductances)
        errors = ConditionErrors(problem.data)
        errors.drop(PRIOR_SCALES)  # only stated errors count
        super().__init__(problem, edges, laws, errors, flow, noise_at)
        self.weights = weights
        self.is_passive = not layout_of(problem.graph).active.any()
        self.factor = gaussian.factorise(edges.blocks(), torch.zeros(()))

    def solve(self, conditions: Conditions) -> Flow:
        """Newton from several informed guesses, since a law with zero mean is flat far from its data.

        The training objective chooses among the answers, and is minimised from there if that is no root.

        The potentials stay in the boundary's range unless sources or pumps can drive them out of it.
        """
        sources = conditions.sources
        (low, high) = conditions.potential_range()
        # A dead end sits exactly at the end of the range, and a learned law misses that by a little.
        margin = torch.where(sources.any(0) | (not self.is_passive), torch.inf, 1e-3 * (high - low) + 1e-6)
        bounds = low - margin, high + margin
        missed = self._left_out().square().mean(-1, keepdim=True)  # the variances alone are far too sure of the laws
        objective = FrameObjective(self.laws, lambda inputs: self._variance(inputs) + missed, conditions)
        guesses = list(map(conditions.starting_from, self._guesses(conditions)))
        flows = [self.laws.solve(conditions, guess, bounds=bounds) for guess in guesses]
        flow = flows[0]
        least = objective(flows[0].potentials)
        for other in flows[1:]:
            value = objective(other.potentials)
            is_better = (other.converged & ~flow.converged) | ((other.converged == flow.converged) & (value < least))
            potentials = other.potentials.where(is_better, flow.potentials)
            flow = Flow(potentials, other.fluxes.where(is_better, flow.fluxes), flow.converged | other.converged)
            least = value.where(is_better, least)
        if not flow.converged.all():
            best = torch.stack([least, *map(objective, guesses)]).argmin(0)
            start = torch.stack([flow.potentials, *guesses]).take_along_dim(best[None, None], 0)[0]
            flow = flow.or_else(objective.minimise(start, bounds, flow.converged))
        return replace(flow, potentials=torch.where(margin.isinf(), flow.potentials, flow.potentials.clamp(low, high)))

    def covariance(self, inputs: Tensor, chosen: slice = slice(None)) -> LawCovariance:
        local = self._variance(inputs)[chosen]
        nothing = local.new_zeros(*local.shape, 1)
        return LawCovariance(local, nothing, nothing)

    def local_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        explained = self._conditional(first)[1].mT @ self._conditional(second)[1]
        return self.edges.covar_module.forward(first, second) - explained

    def bound_terms(self, inputs: Tensor, flux_std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        variance, whitened = self._conditional(inputs)
        phi = torch.linalg.solve_triangular(self.factor.mT, whitened, upper=True)
        noise = self.edges.likelihood.variance
        squared_norm = (self.factor.mT @ self.weights.unsqueeze(-1)).square().sum((-2, -1))
        squared_norm = squared_norm - (noise * self.weights.square()).sum(-1)
        # An edge beyond its data leaves every potential in doubt, which the theorem takes as known.
        of_network = (flux_std.square() - self.edges.nugget(inputs)) * self._is_beyond(inputs)
        return variance.maximum(of_network).sqrt(), noise.sqrt() * phi.norm(dim=-2), squared_norm.clamp_min(0).sqrt()

    @torch.no_grad()
    def left_out_error(self) -> float:
        """Each edge leaves out its own point. The other snapshots' latent data stay as they were inferred with it."""
        tangent = Tangent.of(self.data.network, self.laws(self.edges.inputs))
        sensitivities = tangent.sensitivities(self.data.sensors)
        misfit = torch.einsum("enm,en->mn", sensitivities, self._left_out())
        return self.data.relative_size(self.data.stack(misfit))

    def _is_beyond(self, inputs: Tensor) -> Tensor:
        """The frames in which some edge's input is outside those of its training."""
        trained = self.edges.inputs
        return ((inputs < trained.amin(1, keepdim=True)) | (inputs > trained.amax(1, keepdim=True))).any(-1).any(0)

    def _left_out(self) -> Tensor:
        """By how much each edge's law misses each of its ``n`` points without it."""
        return self.weights / torch.cholesky_inverse(self.factor).diagonal(dim1=-2, dim2=-1)

    def _guesses(self, conditions: Conditions) -> Iterator[Tensor]:
        network = conditions.network
        trained = self.data.conditions

        def linear(conductances: Tensor) -> Tensor:
            return solve_linear(
                network, conductances, conditions.potentials, conditions.sources, 0 * conductances
            ).potentials

        # Nothing in the objective makes flux run downhill, so a recovered law may have a negative slope.
        yield linear(self._signs * self.conductances)
        new, old = (torch.cat([given.potentials, given.sources]).mT for given in (conditions, trained))
        yield self.flow.potentials[:, torch.cdist(new, old).argmin(-1)]
        yield linear(self.conductances)

    def _variance(self, inputs: Tensor) -> Tensor:
        return self._conditional(inputs)[0] + self.edges.nugget(inputs)

    def _conditional(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The ``E x t`` conditional variances, and the whitened ``E x n x t`` covariances with the data."""
        kernel = self.edges.covar_module
        whitened = gaussian.whiten(self.factor, kernel.forward(self.edges.inputs, inputs))
        return (kernel.forward(inputs, inputs, diag=True) - whitened.square().sum(-2)).clamp_min(0), whitened
