"""The edge GP, conditioned on its latent data."""

import copy
from functools import cached_property
from typing import Self

import torch
from linear_operator.operators import BlockDiagLinearOperator, LinearOperator, RootLinearOperator
from torch import Tensor

from gpgraph.data.columns import split
from gpgraph.laws.expansion import KernelExpansion
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.inducing import InducingBasis
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg.edge_blocks import BlockSum


class ConditionedEdges:
    r"""Exact GP regression of all edges at once, at the hyperparameters of the moment.

    The covariances are differentiable in those. The mean is not, since its coefficients are integrated out.

    Args:
        edges: The GP.
        is_low_rank: Whether to see its kernel through inducing points.
        mean: The ``E x n`` values of its mean at the latent inputs, if those are at hand.

    Attributes:
        basis: That of the inducing points; None without them.
        kernel: The batch of ``n x n`` covariances :math:`K_e` of the latent fluxes, as an operator.
        nugget: ``E x n`` variances.
        gains: The latent fluxes' ``E x n`` derivatives in the residual.
        weights: The ``E x n`` representer weights :math:`(K_e + \mathrm{nugget})^{-1} (f_e - m_e)`.
    """

    def __init__(self, edges: EdgeGP, is_low_rank: bool, mean: Tensor | None = None):
        self.edges = edges
        with torch.no_grad():
            mean = edges.mean_module(edges.inputs) if mean is None else mean
            self._about = edges.linearised(mean, edges.log_factors)
        self.gains = self._about.gains
        self.basis = InducingBasis(edges.covar_module, edges.inputs) if is_low_rank else None
        prior = edges.latent_prior(self._about, self.basis)
        self._hold(prior.lazy_covariance_matrix)
        with torch.no_grad():
            self.weights = edges.representer_weights(prior, self.nugget)

    def renewed(self) -> Self:
        """With the covariances of the present hyperparameters. It serves for a prior, and not for laws."""
        edges = self.edges
        other = copy.copy(self)
        other.basis = self.basis and InducingBasis(edges.covar_module, edges.inputs)
        other._hold(edges.latent_prior(self._about, other.basis).lazy_covariance_matrix)  # noqa: SLF001
        return other

    def rescaled(self, variance: Tensor) -> Self:
        """:meth:`renewed`, if only the kernel's variance has changed, by this factor."""
        other = copy.copy(self)
        scaled = self.kernel.to_dense() * variance if self.basis is None else self.root * variance.sqrt()
        other._hold(type(self.kernel)(scaled))  # noqa: SLF001
        return other

    @property
    def root(self) -> Tensor:
        """The kernel's ``E x n x r`` root, if it has inducing points."""
        assert isinstance(self.kernel, RootLinearOperator)
        return self.kernel.root.to_dense()

    def plus(self, root: Tensor) -> Tensor:
        """Kernel and nugget as ``E x n x n`` blocks, with the covariance that has this ``E x n x k`` root added."""
        return BlockSum.apply(self.kernel.to_dense(), self.nugget, root)

    def kernel_times(self, weights: Tensor) -> Tensor:
        """The ``E x n`` fluxes that representer weights add to the mean."""
        return self._block_diagonal._matmul(weights.reshape(-1, 1)).view_as(weights)

    def strays(self, weights: Tensor, inputs: Tensor) -> Tensor:
        """The nugget's part of the latent fluxes, carried to other inputs. An edge that shuts there strays no more."""
        new, old = (split(x, self.edges.covar_module.ends).flux_factor for x in (inputs, self.edges.inputs))
        return self.nugget * weights * ((new / old).clamp_max(1).square() if isinstance(new, Tensor) else 1.0)

    def laws(self, weights: Tensor) -> Laws:
        """The laws that pass through :meth:`kernel_times` of the weights."""
        if self.basis is None:
            on_points = self.gains * weights
        else:
            on_points = self.basis.representer_weights(self.root.mT @ weights.unsqueeze(-1))
        return Laws(self.edges.mean_module, self._expansion, on_points)

    def _hold(self, kernel: LinearOperator) -> None:
        self.kernel = kernel
        self.nugget = self.edges.latent_nugget()
        self._block_diagonal = BlockDiagLinearOperator(kernel)

    @cached_property
    def _expansion(self) -> KernelExpansion:
        return KernelExpansion(self.edges.covar_module, self.edges.inputs if self.basis is None else self.basis.points)
