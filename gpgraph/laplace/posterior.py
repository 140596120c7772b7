"""The posterior over all laws, carried to new snapshots."""

from __future__ import annotations

import torch
from torch import Tensor

from gpgraph import gaussian
from gpgraph.laplace.linearisation import Linearisation
from gpgraph.laws import LawPosterior, project
from gpgraph.uncertainty import LawCovariance


class LaplacePosterior(LawPosterior):
    """The Gaussian posterior of the laws under one linearisation, with prior and noise scaled by ``band_factor``."""

    def __init__(self, linearisation: Linearisation, noise: Tensor, band_factor: float):
        super().__init__(linearisation.edges, linearisation.laws)
        prior = linearisation.prior()
        self.linearisation, self.band_factor = linearisation, band_factor
        self.residual = linearisation.data.readings - prior.mean
        self._covariance = prior.lazy_covariance_matrix.to_dense()
        self.factor = band_factor * gaussian.factorise(self._covariance, noise)
        self.shared_effects = band_factor * linearisation.shared_root()

    def nugget(self, inputs: Tensor) -> Tensor:
        return self.band_factor**2 * self.edges.nugget(inputs)

    def at_readings(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of the noise-free training readings."""
        covariance = self.band_factor**2 * self._covariance
        mean = (
            self.linearisation.data.readings - self.residual + covariance @ gaussian.solve(self.factor, self.residual)
        )
        return mean, (covariance.diagonal() - gaussian.whiten(self.factor, covariance).square().sum(0)).clamp_min(0)

    def covariance(self, inputs: Tensor, chosen: slice = slice(None)) -> LawCovariance:
        edges = self.edges
        own, shared = self.coefficient_roots(inputs)
        local = (
            self.band_factor**2 * edges.covar_module.forward(inputs, inputs, diag=True)
            + self.nugget(inputs)
            + own.square().sum(-1)
        )
        cross, sensitivities = (
            self.local_covariance(inputs, edges.inputs)[chosen],
            self.linearisation.sensitivities[chosen],
        )
        explained = self._explained(cross.unsqueeze(-2) * sensitivities.mT.unsqueeze(1), shared[chosen])
        return LawCovariance(local[chosen], shared[chosen], explained)

    def local_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        left, right = self.coefficient_roots(first)[0], self.coefficient_roots(second)[0]
        return self.band_factor**2 * self.edges.covar_module.forward(first, second) + left @ right.mT

    def projected_roots(self, inputs: Tensor, sensitivities: Tensor) -> tuple[Tensor, Tensor]:
        shared = project(sensitivities, self.coefficient_roots(inputs)[1])
        cross = self.local_covariance(inputs, self.edges.inputs)
        trained = self.linearisation.sensitivities.unbind(1)
        local = [
            torch.einsum("etm,ek->tmk", sensitivities * cross[..., n, None], part) for n, part in enumerate(trained)
        ]
        return shared, self._explained(torch.stack(local, -1), shared)

    def coefficient_roots(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """``... x E x t x k`` roots of the prior covariance from the edges' own coefficients, and from shared ones."""
        features, coefficients = self.edges.mean_module.features(inputs), self.edges.mean_module.coefficients()
        own = [c.root(features[name]) for name, c in coefficients.items() if not c.shared]
        shared = [c.root(features[name]) for name, c in coefficients.items() if c.shared]
        return self.band_factor * torch.cat(own, -1), self.band_factor * torch.cat(shared, -1)

    def _explained(self, local: Tensor, shared: Tensor) -> Tensor:
        """Whiten the covariance with the readings, from its ``... x m x n`` local part and the shared root."""
        with_readings = local[..., self.linearisation.data.seen] + shared @ self.shared_effects.mT
        return gaussian.whiten(self.factor, with_readings.flatten(0, -2).mT).mT.view_as(with_readings)

    def bound_terms(self, inputs: Tensor, flux_std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The theorem for the linearised network as a whole, whose noise term is at most the standard deviation."""
        squared_norm = self.linearisation.squared_norm()
        return flux_std, flux_std, squared_norm.sqrt().expand(len(flux_std))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        return gaussian.leave_out(self.factor, self.residual, self.linearisation.data.snapshot)
