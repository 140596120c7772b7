r"""What the inferred potentials and fluxes add to a prediction's error, by a Laplace approximation.

The published method conditions each law on its inferred data as if they had been measured. Only the readings were.
Linearised about the recovered laws, with the hidden potentials integrated out, those are :math:`A f(X)`, where
:math:`A` holds their sensitivities to the laws. So the laws' posterior covariance is joint over the edges:

.. math:: k(x, x') - k(x, X) A^\top (A K A^\top)^{-1} A \, k(X, x').
"""

import torch
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.flow.tangent import Tangent
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg import gaussian
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.linalg.variances import state_variance
from gpgraph.utils.chunks import values_per_batch

_READING_NOISE = 1e-6  # of the nugget; without any, meters that enclose a part of the network make a singular matrix


class LinearisedReadings:
    """The edges' GPs given the readings alone.

    Args:
        data: The training data.
        edges: The GPs, whose inputs are those of the inferred potentials.
        laws: Their means.
    """

    def __init__(self, data: TrainingData, edges: EdgeGP, laws: Laws):
        self._network = data.network
        self._edges = edges
        self._laws = laws
        self._snapshot = data.snapshot

        tangent = Tangent.of(data.network, laws(edges.inputs))
        self._sensitivities = tangent.sensitivities(data.sensors)[:, data.snapshot, data.sensor]  # E x readings
        blocks = edges.blocks()
        covariance = blocks.new_zeros(len(data.readings), len(data.readings))
        for snapshot in data.snapshot.unique():
            is_of_snapshot = data.snapshot == snapshot
            with_readings = blocks[:, snapshot, data.snapshot] * self._sensitivities
            covariance[is_of_snapshot] = self._sensitivities[:, is_of_snapshot].mT @ with_readings
        self._factor = gaussian.factorise(covariance, _READING_NOISE * edges.likelihood.noise.mean())

    def flux_variance(self, inputs: Tensor) -> Tensor:
        """The ``E x t`` variances of the balanced fluxes, in frames whose edges have these ``E x t x d`` inputs."""
        frames_per_batch = max(1, values_per_batch() // self._sensitivities.numel())
        return torch.cat([self._of_batch(batch) for batch in inputs.split(frames_per_batch, 1)], 1)

    def _of_batch(self, inputs: Tensor) -> Tensor:
        kernel = self._edges.covar_module
        with_latent = kernel.forward(inputs, self._edges.inputs)  # E x t x n
        with_readings = with_latent[..., self._snapshot] * self._sensitivities.unsqueeze(1)
        explained = gaussian.whiten(self._factor, with_readings.flatten(0, 1).mT).mT.reshape(with_readings.shape)

        prior = kernel.forward(inputs, inputs, diag=True)
        covariance = LawCovariance(prior, shared=torch.zeros_like(prior).unsqueeze(-1), explained=explained)
        variance = state_variance(Tangent.of(self._network, self._laws(inputs)), covariance)
        return variance[self._network.vertex_count :][: self._network.edge_count]
