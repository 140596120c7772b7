"""The posterior over all laws, carried to new snapshots."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow
from gpgraph.inference.member import Balances, Evidence, Learned
from gpgraph.inference.problem import Problem
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.linalg.evidence import DenseFactor, blocks_as_matrix
from gpgraph.linalg.woodbury import split_weights
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.posterior import estimates
from gpgraph.steady.posterior.laws import Expansion, project
from gpgraph.steady.posterior.member import NoiseAt, SteadyMember
from gpgraph.steady.weight_space import WeightSpaceFactor, WeightSpacePrior
from gpgraph.utils import chunks

_NEGLIGIBLE = 1e-6  # of an edge's largest prior variance
_MANY_READINGS = 400
_LEAST_SIGNAL = 0.01
_MOST_KEPT = 3e7


class _Roots(NamedTuple):
    """Those of the prior covariance at some inputs.

    Attributes:
        gains: The fluxes' ``... x E x t`` derivatives in the residual.
        own: ``... x E x t x k``, from the edges' own coefficients.
        shared: Likewise, from the shared ones.
    """

    inputs: Tensor
    gains: Tensor
    own: Tensor
    shared: Tensor


class LaplaceMember(SteadyMember):
    """The Gaussian posterior of the laws under one linearisation, with prior and noise scaled by ``band_factor``.

    ``shares`` holds a factor on the prior variance of each edge's log conductance.
    """

    doubts_readings = True
    likelihood: GaussianLikelihood

    def __init__(
        self, problem: Problem, at: Linearisation, noise_at: NoiseAt, noise: Tensor, shares: Tensor | None = None
    ):
        super().__init__(problem, at.edges, at.laws, at.errors.errors, at.flow, noise_at)
        self.linearisation = at
        self.shares = shares
        self.prior = at.prior(shares)
        self.factor = self.prior.factor(noise)
        self.residual = self.data.readings - self.prior.mean
        self.terms = at.power_law.shape.terms
        self.uses_absolute_guesses = bool(np.isfinite(at.power_law.known.conductance_std).any())

    @cached_property
    @torch.no_grad()
    def evidence(self) -> Evidence:
        at = self.linearisation
        mean = self.linearisation.power_law
        errors = self.linearisation.errors
        weighted = (at.sensitivities * self.edges.covar_module.output_scale[:, None, None]).flatten(0, 1)
        coupling = weighted.mT @ weighted
        fluxes = at.law_fluxes
        strays = torch.einsum("enm,en->mn", at.sensitivities.square(), at.conditioned.nugget).sqrt()
        held, random = (errors.random(names).diagonal(0, 1, 2).mT.sqrt() for names in (errors.held, errors.noisy))
        exponents = dict(zip(mean.kinds, mean.log_exponent.exp().tolist(), strict=True))
        balances = Balances(at.tangent, at.sensitivities, fluxes, strays, held, self._departure(), exponents)
        noise = self._noise_at(self.data.sensors, self.data.sensor_scale, self.data.known_variance)
        return Evidence(self.factor, self.residual, at.predicted, noise, self.band_factor, coupling, random, balances)

    def _departure(self) -> float:
        """The kernel's share of a typical flux. Where the readings leave it idle, its prior size says nothing."""
        fitted = (self.linearisation.residuals / self.edges.covar_module.output_scale.unsqueeze(-1)).square().mean()
        return min(self.edges.departure(), 3 * float(fitted.sqrt()))

    def solve(self, conditions: Conditions) -> Flow:
        """From the training snapshot that is most like each, scaled to its size; that halves Newton's steps."""
        new, old = (torch.cat([each.potentials, each.sources]).mT for each in (conditions, self.data.conditions))
        nearest = torch.cdist(new, old).argmin(1)
        ratio = (new.norm(dim=1) / old.norm(dim=1)[nearest]).nan_to_num(0.0).clamp_max(1)
        return self.laws.solve(conditions, self.flow.potentials[:, nearest] * ratio)

    def learned(self) -> Learned:
        at = self.linearisation
        shares = at.coefficients["deviation"].std.square().reciprocal().clamp_min(1)
        unaided = type(self)(self.problem, at, self._noise_at, self.factor.noise, shares)
        unaided.band_factor = self.band_factor
        return estimates.learned(self, unaided, at)

    @abstractmethod
    def _explained(self, at: _Roots, chosen: slice) -> Tensor:
        """``LawCovariance.explained`` of the chosen edges."""

    def downdate(self, name: str) -> Tensor:
        return self._downdates[name]

    @property
    @abstractmethod
    def _downdates(self) -> dict[str, Tensor]: ...

    def covariance(self, inputs: Tensor, chosen: slice = slice(None)) -> LawCovariance:
        at = self._at(inputs)
        kernel = self.edges.covar_module.forward(inputs, inputs, diag=True, gains=(at.gains, at.gains))
        local = kernel + self.nugget(inputs) + at.own.square().sum(-1)
        return LawCovariance(local[chosen], at.shared[chosen], self._explained(at, chosen))

    def local_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        left = self._at(first)
        return self._between(left, left if second is first else self._at(second))

    def _between(self, first: _Roots, second: _Roots) -> Tensor:
        kernel = self.edges.covar_module.forward(first.inputs, second.inputs, gains=(first.gains, second.gains))
        return kernel + first.own @ second.own.mT

    def _at(self, inputs: Tensor) -> _Roots:
        gains, bend = self.laws.gains(inputs)
        return self._scaled(inputs, gains, *self.linearisation.features(inputs, bend))

    @cached_property
    def _trained(self) -> _Roots:
        """Just as the readings' covariance has them, since precise readings leave a tiny difference of large terms."""
        at = self.linearisation
        return self._scaled(self.edges.inputs, at.conditioned.gains, at.own_features, at.stds[1].new_zeros(()))

    def _scaled(self, inputs: Tensor, gains: Tensor, own: Tensor, shared: Tensor) -> _Roots:
        at = self.linearisation
        factor = self.band_factor
        own_stds = factor * at.own_stds(self.shares).unsqueeze(1)
        return _Roots(inputs, factor * gains, own * own_stds, shared * (factor * at.stds[1]))

    def bound_terms(self, inputs: Tensor, flux_std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The theorem for the linearised network as a whole, whose noise term is at most the standard deviation."""
        return flux_std, flux_std, self.linearisation.squared_norm.sqrt().expand(len(flux_std))


class FunctionSpaceMember(LaplaceMember):
    factor: DenseFactor

    @property
    def rank(self) -> int:
        return len(self.residual) if self._informative is None else self._informative.shape[1]

    @cached_property
    @torch.no_grad()
    def _downdates(self) -> dict[str, Tensor]:
        return {name: self._whiten(root.mT) for name, root in self.linearisation.errors.systematic_roots().items()}

    def projected_roots(self, inputs: Tensor, sensitivities: Tensor) -> tuple[Tensor, Tensor]:
        at = self._at(inputs)
        shared = project(sensitivities, at.shared)
        cross = self._between(at, self._trained)
        trained = self.linearisation.sensitivities.unbind(1)
        local = [
            torch.einsum("etm,ek->tmk", sensitivities * cross[..., n, None], part) for n, part in enumerate(trained)
        ]
        return shared, self._whitened(torch.stack(local, -1), shared)

    def expansion(self, inputs: Tensor) -> Expansion:
        linearisation = self.linearisation
        both = (self._trained, self._at(inputs))
        trained = self.edges.inputs.shape[1]
        rows = [torch.cat([self._between(first, second) for second in both], -1) for first in both]
        covariance = torch.cat(rows, -2)
        edge, values = _principal_parts(covariance, covariance)
        own = (linearisation.sensitivities[edge] * values[:, :trained, None]).permute(2, 1, 0) / self.band_factor
        learned = self._whiten(torch.cat([linearisation.data.stack(own), linearisation.shared_root()], -1).mT)
        return Expansion(edge, values[:, trained:], both[1].shared, learned)

    def _explained(self, at: _Roots, chosen: slice) -> Tensor:
        cross = self._between(at, self._trained)[chosen]
        shared = at.shared[chosen]
        if self._per_flux is not None:
            of_own, of_shared = self._per_flux
            return (shared @ of_shared).baddbmm(cross, of_own[chosen])
        cross = cross.unsqueeze(-2)
        sensitivities = self.linearisation.sensitivities[chosen].mT.unsqueeze(1)

        def of_edges(edges: slice) -> Tensor:
            return self._whitened(cross[edges] * sensitivities[edges], shared[edges])

        return chunks.by_rows(of_edges, len(cross), cross.shape[1] * min(self.rank, 64), cross)

    def _whitened(self, local: Tensor, shared: Tensor) -> Tensor:
        """Whiten the covariance with the readings, from its ``... x m x n`` local part and the shared root."""
        seen = self.linearisation.data.seen
        local = local / self.band_factor
        with_readings = (local.flatten(-2) if seen.all() else local[..., seen]) + shared @ self._shared_root.mT
        return self._whiten(with_readings.flatten(0, -2)).unflatten(0, with_readings.shape[:-1])

    def _whiten(self, rows: Tensor) -> Tensor:
        """From ``k x readings`` covariances with the readings to ``k x rank``."""
        return self.factor.whiten(rows.mT).mT if self._informative is None else rows @ self._informative

    @cached_property
    @torch.no_grad()
    def _informative(self) -> Tensor | None:
        """For many readings: the ``readings x rank`` whitened mixes of them that are more than their random errors.

        Leaving out a mix whose signal is a share of its variance raises no variance by more than that share.
        """
        at = self.linearisation
        count = len(self.residual)
        if count < _MANY_READINGS:
            return None
        blocks = at.held_blocks + at.errors.random(at.errors.values)
        noise = self.factor.whiten(
            self.factor.whiten(blocks_as_matrix(self.data, blocks) + self.factor.noise.diag()).mT
        )
        shares, mixes = torch.linalg.eigh(noise)
        kept = mixes[:, : max(1, int((shares < 1 - _LEAST_SIGNAL).sum()))]
        return torch.linalg.solve_triangular(self.factor.lower.mT, kept, upper=True)

    @cached_property
    @torch.no_grad()
    def _per_flux(self) -> tuple[Tensor, Tensor] | None:
        """:meth:`_whitened` as ``E x n x rank`` and ``shared x rank`` factors, unless too large to keep."""
        sensitivities = self.linearisation.sensitivities
        mixes = self._informative
        if mixes is None or sensitivities[..., 0].numel() * self.rank > _MOST_KEPT:
            return None
        own = (sensitivities.transpose(0, 1) @ self.data.unstack(mixes).transpose(0, 1)).transpose(0, 1)
        return own.contiguous() / self.band_factor, self._shared_root.mT @ mixes

    @cached_property
    def _shared_root(self) -> Tensor:
        with torch.no_grad():
            return self.linearisation.shared_root()


class WeightSpaceMember(LaplaceMember):
    """What the anchors cannot express of the kernel keeps its prior, so the bands still grow away from the data."""

    factor: WeightSpaceFactor
    prior: WeightSpacePrior

    @property
    def rank(self) -> int:
        return len(self.factor.lower)

    @cached_property
    @torch.no_grad()
    def _downdates(self) -> dict[str, Tensor]:
        sizes = {name: root.shape[1] for name, root in self.linearisation.errors.systematic_roots().items()}
        parts = self.factor.downdate[len(self._downdate_of_laws) :].split(list(sizes.values())) if sizes else ()
        return dict(zip(sizes, parts, strict=True))

    @cached_property
    @torch.no_grad()
    def _downdate_of_laws(self) -> Tensor:
        errors = sum(root.shape[1] for root in self.linearisation.errors.systematic_roots().values())
        return self.factor.downdate[: self.rank - errors]

    def projected_roots(self, inputs: Tensor, sensitivities: Tensor) -> tuple[Tensor, Tensor]:
        at = self._at(inputs)
        shared = project(sensitivities, at.shared)
        own = torch.einsum("etm,etk->tmke", sensitivities, self._own_root(at))
        return shared, torch.cat([own.flatten(-2), shared], -1) @ self._downdate_of_laws

    def expansion(self, inputs: Tensor) -> Expansion:
        at = self._at(inputs)
        own = self._own_root(at)
        prior = self._between(at, at)
        downdate = self._downdate_of_laws
        edge, values = _principal_parts(prior - own @ own.mT, prior)
        edges = torch.arange(len(own), device=own.device).repeat(own.shape[-1])
        unseen = downdate.new_zeros(len(edge), downdate.shape[1])
        values = torch.cat([values, own.movedim(-1, 0).flatten(0, 1)])
        shared = at.shared
        return Expansion(torch.cat([edge, edges]), values, shared, torch.cat([unseen, downdate]))

    def _explained(self, at: _Roots, chosen: slice) -> Tensor:
        own = self._own_root(at)
        of_own, of_shared = split_weights(self._downdate_of_laws, len(own), own.shape[-1])
        return own[chosen] @ of_own[chosen] + at.shared[chosen] @ of_shared

    def _own_root(self, at: _Roots) -> Tensor:
        basis = self.linearisation.conditioned.basis
        assert basis is not None
        return torch.cat([basis.features(at.inputs, at.gains), at.own], -1)


def _principal_parts(covariance: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """The edges and the values of the functions that make up ``E x t x t`` covariances, but for negligible ones."""
    variances, shapes = torch.linalg.eigh(covariance)
    total = prior.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    edge, mode = (variances > _NEGLIGIBLE * total).nonzero(as_tuple=True)
    return edge, shapes[edge, :, mode] * variances[edge, mode].sqrt().unsqueeze(-1)
