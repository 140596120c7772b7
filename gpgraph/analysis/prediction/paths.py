"""Draws as functions of the conditions, in the form of BoTorch's sample paths."""

import warnings
from typing import cast

import torch
from botorch.sampling.pathwise import SamplePath
from torch import Tensor

from gpgraph.analysis.prediction.outputs import check_conditions
from gpgraph.data.rows import Rows
from gpgraph.exceptions import ConvergenceWarning, InputError
from gpgraph.inference.ensemble import Ensemble, MixedEnsemble
from gpgraph.inference.error_groups import shifts
from gpgraph.laws.implicit import differentiable
from gpgraph.steady.sampling.ensemble import SteadyEnsemble
from gpgraph.utils import devices


class NetworkPaths(SamplePath):
    """The sites of drawn networks, solved at any conditions. A path has its systematic errors, and no random ones.

    As for a ``SingleTaskGP``, ``... x q x d`` inputs are broadcast against ``sample_shape x m``, or with one output
    against ``sample_shape``, and the result has those dimensions and then ``q``.
    """

    def __init__(self, ensemble: Ensemble, sites: Tensor, sample_shape: torch.Size):
        super().__init__()
        self.ensemble = (
            ensemble if isinstance(ensemble, MixedEnsemble) else MixedEnsemble([ensemble], torch.arange(len(ensemble)))
        )
        self._parts = cast(list[SteadyEnsemble], self.ensemble.parts)
        self.sites = sites
        self.sample_shape = sample_shape

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Does nothing, as the model is no ensemble in BoTorch's sense."""

    def forward(self, x: Tensor) -> Tensor:
        with devices.default(self.sites.device):
            X = check_conditions(self._parts[0].member.problem, x)
            site_count = len(self.sites)
            has_output_dim = site_count > 1
            output_shape: tuple[int, ...] = (site_count,) if has_output_dim else ()
            draws = self.ensemble.order.view(self.sample_shape)
            if has_output_dim:
                draws = draws.unsqueeze(-1)
            try:
                batch = torch.broadcast_shapes(draws.shape, X.shape[:-2])
                shape = torch.broadcast_shapes(batch, output_shape)
            except RuntimeError as error:
                paths = (*self.sample_shape, *output_shape)
                message = f"The batch shape of X, {tuple(X.shape[:-2])}, must broadcast with {paths}."
                raise InputError(message) from error

            points = X.expand(*batch, -1, -1).reshape(-1, *X.shape[-2:])
            values = self._solve_by_parts(draws.expand(batch).flatten(), points)
            values = values.reshape(*batch, X.shape[-2], site_count).expand(*shape, -1, -1)
            # Each output takes its own site, at its own slice of the points.
            values = values.diagonal(dim1=-3, dim2=-1).mT if has_output_dim else values[..., 0]
            return values.to(x.device, x.dtype)

    def _solve_by_parts(self, draws: Tensor, X: Tensor) -> Tensor:
        """The ``k x q x m`` values of ``k`` draws, which are numbered part by part, at their ``k x q x d`` points."""
        values = X.new_zeros(*X.shape[:2], len(self.sites))
        first = 0
        for part in self._parts:
            own = ((draws >= first) & (draws < first + len(part))).nonzero()[:, 0]
            solved = self._solve(part, draws[own] - first, X[own].flatten(0, 1))
            values = values.index_copy(0, own, solved.mT.unflatten(0, (len(own), -1)))
            first += len(part)
        return values

    def _solve(self, ensemble: SteadyEnsemble, draws: Tensor, X: Tensor) -> Tensor:
        """The sites' ``m x t`` values at ``t x d`` conditions, of which each of the ``draws`` takes equally many."""
        operating_point = ensemble.member.operating_point(Rows.imposing(X))
        given = operating_point.given
        draw_of_row = draws.repeat_interleave(len(X) // len(draws))
        errors = ensemble.groups(given, draw_of_row)
        condition_shifts, _ = shifts(errors, given)
        conditions = given.shifted(condition_shifts)

        laws = ensemble.laws[draws]
        with torch.no_grad():
            flow = laws.solve(conditions, conditions.potentials)
        if not flow.converged.all():
            message = f"The flow did not converge at {int((~flow.converged).sum())} of {len(X)} points of the paths."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        network = operating_point.network
        potentials, fluxes = differentiable(laws, conditions, flow)
        state = network.state(potentials, fluxes)
        return conditions.unscale(self.sites, network.read(state, self.sites))
