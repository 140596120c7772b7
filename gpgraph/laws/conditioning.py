"""The edge GP, conditioned on its latent data."""

import copy
from functools import cached_property
from typing import Self

import torch
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, LinearOperator, RootLinearOperator
from torch import Tensor

from gpgraph.data.columns import split
from gpgraph.laws.expansion import KernelExpansion
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.inducing import InducingBasis
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg.edge_blocks import BlockSum


class ConditionedEdges:
    r"""Exact GP regression of all edges at once, at the present hyperparameters.

    The covariances are differentiable in those. The mean is not, since its coefficients are integrated out.

    Args:
        edges: The GP.
        rank: That of the Nystrom approximation of its kernel, or 0 for the exact kernel.
        mean: The ``E x n`` values of its mean at the latent inputs, if those are at hand.

    Attributes:
        basis: The features of the Nystrom approximation; None without it.
        kernel: The batch of ``n x n`` covariances :math:`K_e` of the latent fluxes, as an operator.
        nugget: ``E x n`` variances.
        gains: The latent fluxes' ``E x n`` derivatives in the residual.
        weights: The ``E x n`` representer weights :math:`(K_e + \mathrm{nugget})^{-1} (f_e - m_e)`.
    """

    def __init__(self, edges: EdgeGP, rank: int, mean: Tensor | None = None):
        self.edges = edges
        with torch.no_grad():
            if mean is None:
                mean = edges.mean_module(edges.inputs)
            self._linearised = edges.linearised(mean, edges.log_factors)
        self.gains = self._linearised.gains

        self.basis = InducingBasis(edges.covar_module, edges.inputs, self.gains, rank) if rank else None
        prior = edges.latent_prior(self._linearised, self.basis)
        self._set_covariances(prior.lazy_covariance_matrix)
        with torch.no_grad():
            self.weights = edges.representer_weights(prior, self.nugget)

    def renewed(self) -> Self:
        """A copy with the covariances of the present hyperparameters. It serves for a prior, and not for laws."""
        edges = self.edges
        other = copy.copy(self)
        if self.basis is not None:
            other.basis = self.basis.renewed()
        prior = edges.latent_prior(self._linearised, other.basis)
        other._set_covariances(prior.lazy_covariance_matrix)  # noqa: SLF001
        return other

    def rescaled(self, variance: Tensor) -> Self:
        """A cheaper :meth:`renewed`, if the kernel has changed only by this factor on its variance."""
        other = copy.copy(self)
        if self.basis is None:
            scaled: LinearOperator = DenseLinearOperator(self.kernel.to_dense() * variance)
        else:
            scaled = RootLinearOperator(self.root * variance.sqrt())
        other._set_covariances(scaled)  # noqa: SLF001
        return other

    @property
    def root(self) -> Tensor:
        """The kernel's ``E x n x r`` root, if it has inducing points."""
        assert isinstance(self.kernel, RootLinearOperator)
        return self.kernel.root.to_dense()

    def plus(self, root: Tensor) -> Tensor:
        """The ``E x n x n`` blocks of kernel, nugget and ``root @ root.mT`` together, for an ``E x n x k`` root."""
        return BlockSum.apply(self.kernel.to_dense(), self.nugget, root)

    def kernel_times(self, weights: Tensor) -> Tensor:
        """The ``E x n`` fluxes that representer weights add to the mean."""
        return self._block_diagonal._matmul(weights.reshape(-1, 1)).view_as(weights)

    def strays(self, weights: Tensor, inputs: Tensor) -> Tensor:
        """The nugget's ``E x n`` part of the latent fluxes, carried to other inputs. An edge that shuts loses it."""
        ends = self.edges.covar_module.ends
        new_factor = split(inputs, ends).flux_factor
        old_factor = split(self.edges.inputs, ends).flux_factor
        strays = self.nugget * weights
        if not isinstance(new_factor, Tensor):
            return strays
        return strays * (new_factor / old_factor).clamp_max(1).square()

    def laws(self, weights: Tensor) -> Laws:
        """The posterior mean functions for ``E x n`` representer weights. They pass through :meth:`kernel_times`."""
        if self.basis is None:
            on_points = self.gains * weights
        else:
            on_points = self.basis.representer_weights(self.root.mT @ weights.unsqueeze(-1))
        return Laws(self.edges.mean_module, self._expansion, on_points)

    def _set_covariances(self, kernel: LinearOperator) -> None:
        self.kernel = kernel
        self.nugget = self.edges.latent_nugget()
        self._block_diagonal = BlockDiagLinearOperator(kernel)

    @cached_property
    def _expansion(self) -> KernelExpansion:
        points = self.edges.inputs if self.basis is None else self.basis.points
        return KernelExpansion(self.edges.covar_module, points)
