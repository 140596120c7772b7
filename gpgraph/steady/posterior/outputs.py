"""Chosen sites of a steady network, jointly over points, and twice differentiable in their conditions."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from gpgraph.exceptions import ConvergenceWarning
from gpgraph.flow.loads import Loads
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.error_groups import propagate
from gpgraph.inference.outputs import Outputs
from gpgraph.laws.implicit import differentiable
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.linalg import gaussian
from gpgraph.steady.posterior.laws import LawPosterior, project
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.steady.second_order import remainder_variances

_FREE_DIRECTIONS: WeakKeyDictionary[LawPosterior, dict[tuple, Tensor]] = WeakKeyDictionary()


class SteadyOutputs(Outputs):
    """The joint normal distribution of some sites, linearised in the laws and in the conditions' errors.

    Args:
        at: The network in some snapshots.
        points: The shape ``... x q`` in which those are arranged.
        sites: The ``m`` sites.
        read: Whether they are readings, with their gauges' datums.

    Attributes:
        inputs: The laws' ``... x E x q x d`` inputs.
        sensitivities: The sites' ``... x E x q x m`` derivatives in the edges' fluxes.
        shared: ``... x qm x k``: a root of the prior covariance of what edges share, and of the systematic errors.
        explained: ``... x qm x r``: a root of what training has taken from the prior covariance.
    """

    def __init__(self, at: OperatingPoint, points: torch.Size, sites: Tensor, read: bool = False):
        self._law_posterior = at.law_posterior
        self.operating_point = at
        self._sites = sites
        network = at.network
        flow = at.flow
        if not flow.converged.all():
            message = f"The flow did not converge at {int((~flow.converged).sum())} of {len(flow.converged)} points."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        potentials, fluxes = differentiable(at.laws, at.conditions, flow)
        state = network.read(network.state(potentials, fluxes), sites)
        if read:
            state = state + network.at_gauges(at.datums, sites)
        self.mean = at.conditions.unscale(sites, state).mT.reshape(*points, -1)
        self.unit = at.conditions.units.of(network, sites)[:, 0]

        inputs, tangent = at.linearise(potentials, flow.modes)
        self.tangent = tangent
        sensitivities, on_errors = propagate(tangent, at.groups, sites, read)
        shared, explained = self._law_posterior.projected_roots(inputs, sensitivities)

        systematic = [shared]
        curvature = self._law_posterior.curvature_at(sites)
        if curvature is not None:
            root = curvature.root(at.conditions, replace(flow, potentials=potentials, fluxes=fluxes), tangent)
            systematic.append(project(sensitivities, root))
        self._of_random_errors: Tensor | float = 0.0
        for name, std in self._law_posterior.stds(at.groups).items():
            root = std * on_errors[name].permute(1, 2, 0)
            if at.groups[name].systematic:
                systematic.append(root)
                explained = explained + root @ self._law_posterior.downdate(name)
            else:
                self._of_random_errors = self._of_random_errors + (root @ root.mT).unflatten(0, points)

        # From a flat list of snapshots to the shape of the points.
        self.inputs = inputs.unflatten(1, points).movedim(0, -3)
        self.sensitivities = sensitivities.unflatten(1, points).movedim(0, -3)
        self.shared = torch.cat(systematic, -1).unflatten(0, points).flatten(-3, -2)
        self.explained = explained.unflatten(0, points).flatten(-3, -2)

    def covariance(self, other: Self) -> Tensor:
        prior = self._prior_covariance if other is self else self.systematic_covariance(other)
        return prior - self.explained @ other.explained.mT

    @property
    def rounding(self) -> Tensor:
        return self._prior_covariance.detach().diagonal(dim1=-2, dim2=-1) + 1e-30

    def free_directions(self) -> Tensor:
        """They are kept, since an acquisition function asks for the same ones at every step."""
        key = tuple(self._sites.tolist()), tuple(self.operating_point.loads.rows.tolist())
        kept = _FREE_DIRECTIONS.setdefault(self._law_posterior, {})
        if key not in kept:
            kept.clear()
            kept[key] = self._free_directions()
        return kept[key]

    def _free_directions(self) -> Tensor:
        network = self.operating_point.network
        loads = self.operating_point.loads
        if network.devices is not None:  # a setting acts as its edge does, and an outlet as a source
            loads = Loads(torch.cat([loads.vertices, network.devices.outlets]).unique(), network.vertex_count)

        # Conservation is the same under any laws, so unit conductances serve.
        uniform = Tangent(network, torch.ones(network.edge_count, 1, 1, dtype=torch.float64))
        changes = torch.cat(uniform.influences(self._sites, loads))[:, 0].mT
        basis, singular_values, _ = torch.linalg.svd(changes, full_matrices=False)
        return basis[:, singular_values > 1e-9]

    def random_blocks(self) -> Tensor:
        """``... x q x m x m``: what the nugget and the random errors add at each point."""
        return self._of_edges(self._law_posterior.nugget(self.inputs)) + self._of_random_errors

    def random_roots(self, noise: Tensor) -> Tensor:
        """Of one batch of points: the Cholesky factors of all that is random in their readings, as the fit has it.

        That is :meth:`random_blocks`, what the tangent misses of them, and the ``m x q`` noise variances.
        """
        blocks = self.random_blocks()
        at = self.operating_point
        stds = self._law_posterior.stds(at.groups)
        mean = power_law_of(self._law_posterior.edges.mean_module)
        remainder = remainder_variances(self.tangent, at.groups, stds, mean, self.inputs, at.flow.fluxes)
        if remainder is not None:
            blocks = blocks + self._of_edges(remainder)
        return gaussian.factorise(blocks, noise.mT.nan_to_num(1.0))

    def _of_edges(self, variances: Tensor) -> Tensor:
        """``... x q x m x m``: what independent errors of the fluxes add, for ``... x E x q`` variances."""
        return torch.einsum("...eim,...eik->...imk", self.sensitivities * variances.unsqueeze(-1), self.sensitivities)

    @cached_property
    def _prior_covariance(self) -> Tensor:
        """``... x qm x qm``: the covariance of these outputs with themselves, before training."""
        random = self.random_blocks().movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
        return self.systematic_covariance(self) + random.flatten(-2).flatten(-3, -2)

    def systematic_covariance(self, other: Self) -> Tensor:
        """The ``... x qm x q'm'`` covariance with other outputs before training, without what points draw anew."""
        blocks = self._law_posterior.local_covariance(self.inputs, other.inputs)
        right = (blocks.unsqueeze(-1) * other.sensitivities.unsqueeze(-3)).flatten(-2)
        local = torch.einsum("...eim,...eik->...imk", self.sensitivities, right).flatten(-3, -2)
        return local + self.shared @ other.shared.mT
