r"""Laplace's Gaussian posterior over all laws, carried to new snapshots, in function space and in weight space.

The fluxes at new inputs have the covariance :math:`K_{**} - K_{*y} S^{-1} K_{y*}`, where :math:`S` is that of the
readings. The second term is only ever held as a root, which is called ``explained``.
"""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow
from gpgraph.inference.member import Balances, Evidence, Findings, Learned
from gpgraph.inference.problem import Problem
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.linalg.evidence import DenseFactor, blocks_as_matrix
from gpgraph.linalg.woodbury import split_weights
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.posterior import estimates
from gpgraph.steady.posterior.curvature import Curvature
from gpgraph.steady.posterior.laws import Expansion, project
from gpgraph.steady.posterior.member import NoiseAt, SteadyMember
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.steady.posterior.valley import pairs_along_valley
from gpgraph.steady.weight_space import WeightSpaceFactor, WeightSpacePrior
from gpgraph.utils import chunks

_NEGLIGIBLE = 1e-6  # of an edge's largest prior variance
_NOTHING = 1e-8  # scaled: a change of state that is rounding
_MANY_READINGS = 400  # from which on only their informative mixes are kept
_LEAST_SIGNAL = 0.01  # the fraction of a mix's variance that must be signal for it to be informative
_MOST_KEPT = 3e7  # floats of the cached map from the training fluxes to those mixes


class _Roots(NamedTuple):
    """The parts of the fluxes' prior covariance at some inputs, scaled by the band factor.

    Attributes:
        inputs: ``... x E x t x d``.
        gains: The fluxes' ``... x E x t`` derivatives in the residual, by which the kernel is scaled.
        per_edge: The ``... x E x t x k`` root of what the per-edge coefficients add.
        shared: The ``... x E x t x s`` root of what the shared coefficients add.
    """

    inputs: Tensor
    gains: Tensor
    per_edge: Tensor
    shared: Tensor


class LaplaceMember(SteadyMember):
    """The Gaussian posterior of the laws under one linearisation, with prior and noise scaled by ``band_factor``.

    Args:
        problem: The training problem.
        at: The model about the fitted laws.
        noise_at: Gives the noise variances of any sensors.
        noise: Each training reading's noise variance.
        variance_factors: ``E`` factors on the prior variances of the log conductances.

    Attributes:
        prior: The distribution of the noise-free training readings.
        factor: Their covariance with the noise, factorised.
        residual: The readings less their prior mean.
    """

    doubts_readings = True
    likelihood: GaussianLikelihood

    def __init__(
        self,
        problem: Problem,
        at: Linearisation,
        noise_at: NoiseAt,
        noise: Tensor,
        variance_factors: Tensor | None = None,
    ):
        super().__init__(problem, at.edges, at.laws, at.error_effects.errors, at.flow, noise_at)
        self.linearisation = at
        self.variance_factors = variance_factors
        self.prior = at.prior(variance_factors)
        self.factor = self.prior.factor(noise)
        self.residual = self.data.readings - self.prior.mean
        self.terms = at.power_law.terms
        self.uses_absolute_guesses = bool(np.isfinite(at.power_law.known.conductance_std).any())

    @cached_property
    @torch.no_grad()
    def evidence(self) -> Evidence:
        at = self.linearisation
        effects = at.error_effects

        def std_of(groups: list[str]) -> Tensor:
            """``m x n``: what these groups of random errors do to the readings."""
            return effects.random_blocks(groups).diagonal(0, 1, 2).mT.sqrt()

        nugget_std = torch.einsum("enm,en->mn", at.sensitivities.square(), at.conditioned.nugget).sqrt()
        exponents = dict(zip(at.power_law.kinds, at.power_law.log_exponent.exp().tolist(), strict=True))
        held_std = std_of(effects.held)
        departure = self._departure()
        balances = Balances(at.tangent, at.sensitivities, at.law_fluxes, nugget_std, held_std, departure, exponents)

        weighted = (at.sensitivities * self.edges.covar_module.output_scale[:, None, None]).flatten(0, 1)
        coupling = weighted.mT @ weighted
        noise = self._noise_at(self.data.sensors, self.data.sensor_scale, self.data.known_variance, self.magnitudes)
        noise = noise + self._persistent_variance(self.data.sensors, self.data.sensor_scale)
        return Evidence(
            factor=self.factor,
            residual=self.residual,
            predicted=at.predicted,
            noise=noise,
            band_factor=self.band_factor,
            coupling=coupling,
            random_std=std_of(effects.noisy),
            balances=balances,
            persistence=float(self.errors.correlation),
        )

    @torch.no_grad()
    def log_evidence(self) -> Tensor:
        """That of the scaled training readings, without any hyperprior."""
        return self.factor.log_density(self.residual)

    def _departure(self) -> float:
        """The kernel's fraction of a typical flux. Where the readings leave it idle, its prior size says nothing."""
        return min(self.edges.departure(), 3 * self.linearisation.departure_of_laws())

    def solve(self, conditions: Conditions) -> Flow:
        """The flow under the mean laws.

        Each snapshot starts from the most alike one of training, scaled to its size, which halves Newton's steps.
        """
        new, trained = (torch.cat([each.potentials, each.sources]).mT for each in (conditions, self.data.conditions))
        nearest = torch.cdist(new, trained).argmin(1)
        ratio = (new.norm(dim=1) / trained.norm(dim=1)[nearest]).nan_to_num(0.0).clamp_max(1)
        return self.laws.solve(conditions, self.flow.potentials[:, nearest] * ratio)

    def learned(self) -> Learned:
        at = self.linearisation
        # Unaided by guesses, every log conductance has a prior variance of at least 1.
        variance_factors = at.coefficients["deviation"].std.square().reciprocal().clamp_min(1)
        unaided = type(self)(self.problem, at, self._noise_at, self.factor.noise, variance_factors)
        unaided.band_factor = self.band_factor
        return estimates.learned(self, unaided, at)

    def findings(self) -> Findings:
        return estimates.findings(self, self.linearisation.power_law)

    def curvature_at(self, sites: Tensor | None = None) -> Curvature | None:
        if sites is None:
            return self._curvature
        is_read = torch.isin(sites, self.data.sensors).all()  # which spares the refits
        if is_read or self._curvature is None or self._is_fixed_by_sensors(sites):
            return None
        return self._curvature

    @cached_property
    def _curvature(self) -> Curvature | None:
        """It is made when a hidden value's band is first needed."""
        if not self.linearisation.is_second_order:
            return None
        pairs = pairs_along_valley(self.linearisation, self.factor.noise, self.problem.graph.edges)
        return None if pairs is None else Curvature(self.laws, pairs, self.data.sensors)

    def _is_fixed_by_sensors(self, sites: Tensor) -> bool:
        """Whether conservation gives all of them from the sensors, as it does an inflow from its edges' meters."""
        first, second = self.data.network.ends(sites)
        return bool(self._fixed_sites[first].all() and self._fixed_sites[second[sites < 0]].all())

    @cached_property
    def _fixed_sites(self) -> Tensor:
        at = OperatingPoint(self, self.data.conditions)
        assert at.curvature_root is not None
        _, tangent = at.linearise(at.flow.potentials, at.flow.modes)
        return tangent.respond(at.curvature_root).abs().amax((1, 2)) < _NOTHING

    def downdate(self, name: str) -> Tensor:
        return self._downdates[name]

    def covariance(self, inputs: Tensor, chosen: slice = slice(None)) -> LawCovariance:
        roots = self._roots(inputs)
        kernel = self.edges.covar_module.forward(inputs, inputs, diag=True, gains=(roots.gains, roots.gains))
        local = kernel + self.nugget(inputs) + roots.per_edge.square().sum(-1)
        return LawCovariance(local[chosen], roots.shared[chosen], self._explained(roots, chosen))

    def local_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        left = self._roots(first)
        right = left if second is first else self._roots(second)
        return self._between(left, right)

    def bound_terms(self, inputs: Tensor, flux_std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The theorem for the linearised network as a whole, whose noise term is at most the standard deviation."""
        return flux_std, flux_std, self.linearisation.squared_norm.sqrt().expand(len(flux_std))

    @abstractmethod
    def _explained(self, roots: _Roots, chosen: slice) -> Tensor:
        """``LawCovariance.explained`` of the chosen edges."""

    @property
    @abstractmethod
    def _downdates(self) -> dict[str, Tensor]:
        """The :meth:`downdate` of each systematic group."""

    def _between(self, first: _Roots, second: _Roots) -> Tensor:
        """Each edge's prior covariance between two sets of inputs, from its kernel and its per-edge coefficients."""
        kernel = self.edges.covar_module.forward(first.inputs, second.inputs, gains=(first.gains, second.gains))
        return kernel + first.per_edge @ second.per_edge.mT

    def _roots(self, inputs: Tensor) -> _Roots:
        gains, mean_gains = self.laws.gains(inputs)
        per_edge, shared = self.linearisation.features(inputs, mean_gains)
        return self._roots_from_features(inputs, gains, per_edge, shared)

    @cached_property
    def _training_roots(self) -> _Roots:
        """The roots at the training inputs, with 0 for the shared one.

        They are just as the readings' covariance has them, since precise readings leave a tiny difference of large
        terms.
        """
        at = self.linearisation
        no_shared = at.stds.shared.new_zeros(())
        return self._roots_from_features(self.edges.inputs, at.conditioned.gains, at.per_edge_features, no_shared)

    def _roots_from_features(self, inputs: Tensor, gains: Tensor, per_edge: Tensor, shared: Tensor) -> _Roots:
        """Scale the fluxes' derivatives in the coefficients by those coefficients' prior standard deviations."""
        at = self.linearisation
        per_edge_stds = self.band_factor * at.per_edge_stds(self.variance_factors).unsqueeze(1)
        shared_stds = self.band_factor * at.stds.shared
        return _Roots(inputs, self.band_factor * gains, per_edge * per_edge_stds, shared * shared_stds)


class FunctionSpaceMember(LaplaceMember):
    """With the exact kernel. ``explained`` is the covariance with the readings, whitened by their Cholesky factor."""

    factor: DenseFactor

    @property
    def rank(self) -> int:
        mixes = self._informative_mixes
        return len(self.residual) if mixes is None else mixes.shape[1]

    @cached_property
    @torch.no_grad()
    def _downdates(self) -> dict[str, Tensor]:
        roots = self.linearisation.error_effects.systematic_roots()
        return {name: self._whiten(root.mT) for name, root in roots.items()}

    def projected_roots(self, inputs: Tensor, sensitivities: Tensor) -> tuple[Tensor, Tensor]:
        roots = self._roots(inputs)
        shared = project(sensitivities, roots.shared)
        cross = self._between(roots, self._training_roots)
        with_snapshots = [
            torch.einsum("etm,ek->tmk", sensitivities * cross[..., snapshot, None], of_sensors)
            for snapshot, of_sensors in enumerate(self.linearisation.sensitivities.unbind(1))
        ]
        return shared, self._whitened_cross(torch.stack(with_snapshots, -1), shared)

    def expansion(self, inputs: Tensor) -> Expansion:
        """By a Karhunen-Loeve expansion of each edge's prior, jointly at the training inputs and at these."""
        at = self.linearisation
        new_roots = self._roots(inputs)
        both = (self._training_roots, new_roots)
        rows = [torch.cat([self._between(first, second) for second in both], -1) for first in both]
        covariance = torch.cat(rows, -2)
        edge, values = _principal_parts(covariance, covariance)

        snapshots = self.edges.inputs.shape[1]
        on_sensors = (at.sensitivities[edge] * values[:, :snapshots, None]).permute(2, 1, 0) / self.band_factor
        downdate = self._whiten(torch.cat([at.data.stack(on_sensors), at.shared_root()], -1).mT)
        return Expansion(edge, values[:, snapshots:], new_roots.shared, downdate)

    def _explained(self, roots: _Roots, chosen: slice) -> Tensor:
        cross = self._between(roots, self._training_roots)[chosen]
        shared = roots.shared[chosen]
        if self._whitening_maps is not None:
            from_fluxes, from_shared = self._whitening_maps
            return (shared @ from_shared).baddbmm(cross, from_fluxes[chosen])

        cross = cross.unsqueeze(-2)
        sensitivities = self.linearisation.sensitivities[chosen].mT.unsqueeze(1)

        def of_edges(edges: slice) -> Tensor:
            return self._whitened_cross(cross[edges] * sensitivities[edges], shared[edges])

        return chunks.by_rows(of_edges, len(cross), cross.shape[1] * min(self.rank, 64), cross)

    def _whitened_cross(self, local: Tensor, shared: Tensor) -> Tensor:
        """Whiten a covariance with the readings, given its ``... x m x n`` local part and ``... x s`` shared root."""
        seen = self.data.seen
        local = local / self.band_factor
        local = local.flatten(-2) if seen.all() else local[..., seen]
        with_readings = local + shared @ self._shared_root.mT
        return self._whiten(with_readings.flatten(0, -2)).unflatten(0, with_readings.shape[:-1])

    def _whiten(self, rows: Tensor) -> Tensor:
        """From ``k x readings`` covariances with the readings to ``k x rank``."""
        mixes = self._informative_mixes
        return self.factor.whiten(rows.mT).mT if mixes is None else rows @ mixes

    @cached_property
    @torch.no_grad()
    def _informative_mixes(self) -> Tensor | None:
        """The ``readings x rank`` whitened mixes of the readings that are more than random errors; None if few.

        They are generalised eigenvectors of the random errors' covariance and the whole one. Leaving out a mix whose
        signal is some fraction of its variance raises no variance by more than that fraction.
        """
        if len(self.residual) < _MANY_READINGS:
            return None
        at = self.linearisation
        blocks = at.held_blocks + at.error_effects.random_blocks(at.error_effects.values)
        noise = blocks_as_matrix(self.data, blocks) + self.factor.noise.diag()
        noise = self.factor.whiten(self.factor.whiten(noise).mT)

        noise_fractions, mixes = torch.linalg.eigh(noise)
        rank = max(1, int((noise_fractions < 1 - _LEAST_SIGNAL).sum()))
        return torch.linalg.solve_triangular(self.factor.lower.mT, mixes[:, :rank], upper=True)

    @cached_property
    @torch.no_grad()
    def _whitening_maps(self) -> tuple[Tensor, Tensor] | None:
        """:meth:`_whitened_cross` as ``E x n x rank`` and ``s x rank`` matrices, unless they are too large to keep."""
        sensitivities = self.linearisation.sensitivities
        mixes = self._informative_mixes
        if mixes is None or sensitivities[..., 0].numel() * self.rank > _MOST_KEPT:
            return None
        by_snapshot = sensitivities.transpose(0, 1) @ self.data.unstack(mixes).transpose(0, 1)
        from_fluxes = by_snapshot.transpose(0, 1).contiguous() / self.band_factor
        return from_fluxes, self._shared_root.mT @ mixes

    @cached_property
    @torch.no_grad()
    def _shared_root(self) -> Tensor:
        return self.linearisation.shared_root()


class WeightSpaceMember(LaplaceMember):
    """With inducing points. ``explained`` is the prior's root in the weights, times the weights' downdate.

    What the inducing points cannot express of the kernel keeps its prior, so the bands still grow away from the data.
    The weights are in the order: per-edge, shared, and those of the systematic errors.
    """

    factor: WeightSpaceFactor
    prior: WeightSpacePrior

    @property
    def rank(self) -> int:
        return len(self.factor.lower)

    @cached_property
    @torch.no_grad()
    def _error_sizes(self) -> dict[str, int]:
        """How many weights each systematic group has."""
        return {name: root.shape[1] for name, root in self.linearisation.error_effects.systematic_roots().items()}

    @cached_property
    @torch.no_grad()
    def _downdates(self) -> dict[str, Tensor]:
        sizes = self._error_sizes
        if not sizes:
            return {}
        of_errors = self.factor.downdate[len(self._downdate_of_laws) :]
        return dict(zip(sizes, of_errors.split(list(sizes.values())), strict=True))

    @cached_property
    @torch.no_grad()
    def _downdate_of_laws(self) -> Tensor:
        return self.factor.downdate[: self.rank - sum(self._error_sizes.values())]

    def projected_roots(self, inputs: Tensor, sensitivities: Tensor) -> tuple[Tensor, Tensor]:
        roots = self._roots(inputs)
        shared = project(sensitivities, roots.shared)
        per_edge = torch.einsum("etm,etk->tmke", sensitivities, self._per_edge_root(roots))
        return shared, torch.cat([per_edge.flatten(-2), shared], -1) @ self._downdate_of_laws

    def expansion(self, inputs: Tensor) -> Expansion:
        """First the functions that the inducing points miss, of which training tells nothing; then the weights'."""
        roots = self._roots(inputs)
        per_edge = self._per_edge_root(roots)
        prior = self._between(roots, roots)
        downdate = self._downdate_of_laws

        missed_edge, missed_values = _principal_parts(prior - per_edge @ per_edge.mT, prior)
        missed_downdate = downdate.new_zeros(len(missed_edge), downdate.shape[1])

        edge = torch.arange(len(per_edge), device=per_edge.device).repeat(per_edge.shape[-1])
        values = per_edge.movedim(-1, 0).flatten(0, 1)
        return Expansion(
            edge=torch.cat([missed_edge, edge]),
            values=torch.cat([missed_values, values]),
            shared=roots.shared,
            downdate=torch.cat([missed_downdate, downdate]),
        )

    def _explained(self, roots: _Roots, chosen: slice) -> Tensor:
        per_edge = self._per_edge_root(roots)
        of_per_edge, of_shared = split_weights(self._downdate_of_laws, len(per_edge), per_edge.shape[-1])
        return per_edge[chosen] @ of_per_edge[chosen] + roots.shared[chosen] @ of_shared

    def _per_edge_root(self, roots: _Roots) -> Tensor:
        """The fluxes' derivatives in each edge's weights: the kernel's Nystrom features, then its coefficients."""
        basis = self.linearisation.conditioned.basis
        assert basis is not None
        return torch.cat([basis.features(roots.inputs, roots.gains), roots.per_edge], -1)


def _principal_parts(covariance: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """The principal components of ``E x t x t`` covariances, but for those that are negligible beside the ``prior``.

    Returns:
        The edge of each of the ``k`` components, and their ``k x t`` values for a standard normal weight.
    """
    variances, directions = torch.linalg.eigh(covariance)
    total = prior.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    edge, component = (variances > _NEGLIGIBLE * total).nonzero(as_tuple=True)
    return edge, directions[edge, :, component] * variances[edge, component].sqrt().unsqueeze(-1)
