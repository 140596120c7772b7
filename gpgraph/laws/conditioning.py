"""The covariance of each edge's latent fluxes: in full, or through a few anchors."""

import copy
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from gpgraph.data.columns import split
from gpgraph.laws.expansion import KernelExpansion
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg import gaussian
from gpgraph.utils import chunks, lu

# For laws of the drop, and along the drop and the level for laws of both end potentials.
INDUCING_GRID = {1: (12,), 2: (8, 4)}
_JITTER = 1e-10


class Blocks:
    """:math:`K_e`, kernel plus nugget, at the hyperparameters of the moment, and differentiable in them.

    Attributes:
        kernel: ``E x n x n``.
        nugget: ``E x n``.
        gains: The latent fluxes' ``E x n`` derivatives in the residual.
    """

    _POWER = 1.0  # of the variance, with which ``kernel`` grows

    def __init__(self, edges: EdgeGP, mean: Tensor | None = None):
        """``mean`` is the mean's value at the latent inputs, if that is at hand."""
        self.edges = edges
        self.nugget = edges.latent_nugget()
        with torch.no_grad():
            mean = edges.mean_module(edges.inputs) if mean is None else mean
            self._mean, self.gains = edges.linearised(mean, edges.log_factors)
        self.kernel = self._kernel()

    def _kernel(self) -> Tensor:
        self.inducing_points = self.edges.inputs
        return self.edges.covar_module.forward(
            self.inducing_points, self.inducing_points, gains=(self.gains, self.gains)
        )

    def renewed(self) -> Self:
        """At the present hyperparameters. It serves for a prior, and not for laws."""
        other = copy.copy(self)
        other.kernel, other.nugget = other._kernel(), self.edges.latent_nugget()  # noqa: SLF001
        return other

    def rescaled(self, variance: Tensor | float) -> Self:
        """The same, if no more has changed of the kernel than its variance, by this factor."""
        other = copy.copy(self)
        other.kernel = self.kernel * variance**self._POWER
        other.nugget = self.edges.latent_nugget()
        return other

    def plus(self, root: Tensor) -> Tensor:
        """The ``E x n x n`` blocks, with the covariance that has an ``E x n x k`` root added."""
        return _Sum.apply(self.kernel, self.nugget, root)

    def kernel_times(self, weights: Tensor) -> Tensor:
        return (self.kernel @ weights.unsqueeze(-1)).squeeze(-1)

    def strays(self, weights: Tensor, inputs: Tensor) -> Tensor:
        """The nugget's part of the latent fluxes, carried to other inputs. An edge that shuts there strays no more."""
        new, old = (split(x, self.edges.covar_module.ends).flux_factor for x in (inputs, self.edges.inputs))
        return self.nugget * weights * ((new / old).clamp_max(1).square() if isinstance(new, Tensor) else 1.0)

    def weights(self) -> Tensor:
        """Those of the present laws."""
        return self.solve(self.edges.fluxes - self._mean)

    def solve(self, residuals: Tensor) -> Tensor:
        """The ``E x n`` representer weights with which kernel and nugget give the residual fluxes."""

        def of_edges(edges: slice) -> Tensor:
            return lu.solve(self.kernel[edges] + self.nugget[edges].diag_embed(), residuals[edges])

        return chunks.by_rows(of_edges, len(residuals), self.kernel[0].numel(), residuals)

    def laws(self, weights: Tensor) -> Laws:
        """The laws that pass through :meth:`kernel_times` of the weights."""
        return Laws(self.edges.mean_module, self._expansion, self._on_inducing_points(weights))

    def _on_inducing_points(self, weights: Tensor) -> Tensor:
        return self.gains * weights

    @cached_property
    def _expansion(self) -> KernelExpansion:
        return KernelExpansion(self.edges.covar_module, self.inducing_points)


class AnchoredBlocks(Blocks):
    r"""The same with the kernel seen through ``r`` anchors :math:`z` that span each edge's inputs.

    That is :math:`\Phi \Phi^\top` with :math:`\Phi = k(x, z)\, k(z, z)^{-1/2}`, and takes time linear in ``n``.

    Attributes:
        kernel: The ``E x n x r`` root :math:`\Phi`.
    """

    _POWER = 0.5

    def _kernel(self) -> Tensor:
        kernel = self.edges.covar_module
        self.inducing_points = kernel.inputs_at(_spanning(kernel.coordinates(self.edges.inputs)))
        gram = kernel.forward(self.inducing_points, self.inducing_points)
        variances = gram.diagonal(dim1=-2, dim2=-1)
        self._factor = gaussian.factorise(gram, _JITTER * (variances.mean(-1, keepdim=True) + 1e-100))
        return self.features(self.edges.inputs, self.gains)

    def features(self, inputs: Tensor, gains: Tensor) -> Tensor:
        """:math:`\\Phi` at ``E x t x d`` inputs, where the fluxes have these derivatives in the residual."""
        return gaussian.whiten(
            self._factor, self.edges.covar_module.forward(self.inducing_points, inputs, gains=(1, gains))
        ).mT

    def kernel_times(self, weights: Tensor) -> Tensor:
        return (self.kernel @ (self.kernel.mT @ weights.unsqueeze(-1))).squeeze(-1)

    def solve(self, residuals: Tensor) -> Tensor:
        std = self.nugget.sqrt().unsqueeze(-1)
        basis, strengths, _ = torch.linalg.svd(self.kernel / std, full_matrices=False)
        outside = residuals.unsqueeze(-1) / std
        inside = basis.mT @ outside
        for _ in range(2):  # what rounding leaves inside the basis would be amplified by kernel over nugget
            outside = outside - basis @ (basis.mT @ outside)
        return ((outside + basis @ (inside / (1 + strengths.square().unsqueeze(-1)))) / std).squeeze(-1)

    def _on_inducing_points(self, weights: Tensor) -> Tensor:
        on_features = self.kernel.mT @ weights.unsqueeze(-1)
        return torch.linalg.solve_triangular(self._factor.mT, on_features, upper=True).squeeze(-1)


class _Sum(torch.autograd.Function):
    """Kernel, nugget and the square of a root. Autograd would hold several more tensors of the blocks' size."""

    @staticmethod
    def forward(ctx: Any, kernel: Tensor, nugget: Tensor, root: Tensor) -> Tensor:
        ctx.save_for_backward(root)
        total = chunks.allocate(kernel, *kernel.shape).copy_(kernel)
        total.diagonal(dim1=-2, dim2=-1).add_(nugget)
        for column in root.unbind(-1):
            total.addcmul_(column.unsqueeze(-1), column.unsqueeze(-2))
        return total

    @staticmethod
    def backward(ctx: Any, symmetric: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return symmetric, symmetric.diagonal(dim1=-2, dim2=-1), 2 * (symmetric @ ctx.saved_tensors[0])


def _spanning(inputs: Tensor) -> Tensor:
    """An even grid over each edge's ``E x n x ends`` inputs. Unlike a choice among them, it moves smoothly."""
    ends = inputs.shape[-1]
    axes = inputs.new_ones(1, 1) if ends == 1 else inputs.new_tensor([[1.0, 1.0], [-1.0, 1.0]]) / 2**0.5
    low, high = (inputs @ axes).aminmax(dim=-2, keepdim=True)
    shares = torch.cartesian_prod(*(torch.linspace(0, 1, count).to(inputs) for count in INDUCING_GRID[ends]))
    return (low + shares.view(-1, ends) * (high - low)) @ axes.mT
