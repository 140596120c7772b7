"""The posterior over all laws, carried to new snapshots."""

from __future__ import annotations

import torch
from torch import Tensor

from gpgraph import gaussian
from gpgraph.laplace.linearisation import Linearisation
from gpgraph.uncertainty import LawCovariance

_VALUES_PER_BATCH = 2_000_000


class LaplacePosterior:
    """The Gaussian posterior of the laws under one linearisation."""

    def __init__(self, linearisation: Linearisation, noise: Tensor):
        self.linearisation, self.edges, self.laws = linearisation, linearisation.edges, linearisation.laws
        self.factor = gaussian.factorise(linearisation.prior().lazy_covariance_matrix.to_dense(), noise)
        self._shared_effects = linearisation.covariance_terms()[1]

    def covariance(self, inputs: Tensor, chosen: slice = slice(None)) -> LawCovariance:
        """The covariance of the chosen edges' fluxes at ``E x t x d`` inputs, the nugget included."""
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

    def of_edge(self, edge: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of one edge's flux at ``t x d`` inputs."""
        count = len(self.edges.fluxes)
        parts = [
            part.expand(count, -1, -1) for part in inputs.split(max(1, _VALUES_PER_BATCH // self.edges.fluxes.numel()))
        ]
        mean = torch.cat([self.laws(part).fluxes[edge] for part in parts])
        return mean, torch.cat([self.covariance(part, slice(edge, edge + 1)).diagonal()[0] for part in parts])
