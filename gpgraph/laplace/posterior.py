"""The posterior over all laws, carried to new snapshots."""

from __future__ import annotations

import torch
from torch import Tensor

from gpgraph import gaussian
from gpgraph.laplace.linearisation import Linearisation
from gpgraph.laws import LawPosterior
from gpgraph.uncertainty import LawCovariance


class LaplacePosterior(LawPosterior):
    """The Gaussian posterior of the laws under one linearisation."""

    def __init__(self, linearisation: Linearisation, noise: Tensor):
        super().__init__(linearisation.edges, linearisation.laws)
        prior = linearisation.prior()
        self.linearisation, self._prior_mean = linearisation, prior.mean
        self.factor = gaussian.factorise(prior.lazy_covariance_matrix.to_dense(), noise)
        self._shared_effects = linearisation.covariance_terms()[1]

    def covariance(self, inputs: Tensor, chosen: slice = slice(None)) -> LawCovariance:
        edges, linearisation = self.edges, self.linearisation
        features = edges.mean_module.features(inputs)
        local = edges.covar_module.forward(inputs, inputs, diag=True) + edges.likelihood.variance
        cross = edges.covar_module.forward(inputs, edges.inputs)
        roots = []
        for name, coefficient in edges.mean_module.coefficients().items():
            if coefficient.shared:
                roots.append(features[name][chosen] * coefficient.std)
            else:
                weighted = features[name] * coefficient.std.square().reshape(-1, 1, 1)
                local = local + (weighted * features[name])[..., 0]
                cross = cross + weighted * linearisation.features[name].mT
        shared = torch.cat(roots, -1)
        with_readings = cross[chosen].unsqueeze(-2) * linearisation.sensitivities[chosen].mT.unsqueeze(1)
        with_readings = with_readings[..., linearisation.data.seen] + shared @ self._shared_effects.mT
        explained = gaussian.whiten(self.factor, with_readings.flatten(0, 1).mT).mT.view_as(with_readings)
        return LawCovariance(local[chosen], shared, explained)

    def bound_terms(self, inputs: Tensor, flux_std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The theorem for the linearised network as a whole, whose noise term is at most the standard deviation."""
        squared_norm = self.linearisation.squared_norm()
        return flux_std, flux_std, squared_norm.sqrt().expand(len(flux_std))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        data = self.linearisation.data
        precision = torch.cholesky_inverse(self.factor)
        multipliers = gaussian.solve(self.factor, data.readings - self._prior_mean)
        snapshot = data.stack(torch.arange(data.seen.shape[-1]))
        misfit, variance = torch.empty_like(multipliers), torch.empty_like(multipliers)
        for rows in snapshot.argsort(stable=True).split(data.seen.sum(0).tolist()):
            covariance = torch.linalg.inv(precision[rows][:, rows])
            misfit[rows], variance[rows] = covariance @ multipliers[rows], covariance.diagonal()
        return misfit, variance.clamp_min(0).sqrt()
