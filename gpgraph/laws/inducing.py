"""The edges' kernel through a few inducing points each (Nystrom's approximation), at a cost linear in the snapshots."""

import torch
from torch import Tensor

from gpgraph.laws.kernel import EdgeKernel
from gpgraph.linalg import gaussian

# By the number of ends: how many along the drop and, for laws of both end potentials, along their level.
INDUCING_GRID = {1: (12,), 2: (8, 4)}
_JITTER = 1e-10


class InducingBasis:
    r"""The functions :math:`\Phi(x) = k(x, z)\, k(z, z)^{-1/2}`, whose weights are standard normal.

    Args:
        kernel: :math:`k`.
        inputs: ``E x n x d``, which the inducing points are to span.

    Attributes:
        points: ``E x r x d``: :math:`z`.
    """

    def __init__(self, kernel: EdgeKernel, inputs: Tensor):
        self._kernel = kernel
        self.points = kernel.inputs_at(_spanning(kernel.coordinates(inputs)))
        gram = kernel.forward(self.points, self.points)
        variance = gram.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
        self._factor = gaussian.factorise(gram, _JITTER * (variance + 1e-100))

    def features(self, inputs: Tensor, gains: Tensor) -> Tensor:
        r""":math:`\Phi` at ``E x t x d`` inputs, where the fluxes have these derivatives in the residual."""
        return gaussian.whiten(self._factor, self._kernel.forward(self.points, inputs, gains=(1, gains))).mT

    def representer_weights(self, weights: Tensor) -> Tensor:
        """Those on the inducing points, for ``E x r x 1`` weights of the functions."""
        return torch.linalg.solve_triangular(self._factor.mT, weights, upper=True).squeeze(-1)


def _spanning(inputs: Tensor) -> Tensor:
    """An even grid over each edge's ``E x n x ends`` inputs. Unlike a choice among them, it moves smoothly."""
    ends = inputs.shape[-1]
    axes = inputs.new_ones(1, 1) if ends == 1 else inputs.new_tensor([[1.0, 1.0], [-1.0, 1.0]]) / 2**0.5
    low, high = (inputs @ axes).aminmax(dim=-2, keepdim=True)
    shares = torch.cartesian_prod(*(torch.linspace(0, 1, count).to(inputs) for count in INDUCING_GRID[ends]))
    return (low + shares.view(-1, ends) * (high - low)) @ axes.mT
