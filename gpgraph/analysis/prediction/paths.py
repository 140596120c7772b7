"""Draws as functions of the conditions, in the form of BoTorch's sample paths."""

import warnings

import torch
from botorch.sampling.pathwise import SamplePath
from torch import Tensor

from gpgraph.analysis.prediction.outputs import check_conditions
from gpgraph.data.rows import Rows
from gpgraph.exceptions import ConvergenceWarning, InputError
from gpgraph.inference.error_groups import shifts
from gpgraph.steady.posterior.outputs import differentiable
from gpgraph.steady.sampling.ensemble import SteadyEnsemble
from gpgraph.utils import devices


class NetworkPaths(SamplePath):
    """The sites of drawn networks, solved at any conditions. A path has its systematic errors, and no random ones.

    As for a ``SingleTaskGP``, ``... x q x d`` inputs are broadcast against ``sample_shape x m``, or with one output
    against ``sample_shape``, and the result has those dimensions and then ``q``.
    """

    def __init__(self, ensemble: SteadyEnsemble, sites: Tensor, sample_shape: torch.Size):
        super().__init__()
        self.ensemble = ensemble
        self.sites = sites
        self.sample_shape = sample_shape

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble in BoTorch's sense."""

    def forward(self, x: Tensor) -> Tensor:
        with devices.default(self.sites.device):
            X = check_conditions(self.ensemble.member.problem, x)
            count = len(self.sites)
            draws = torch.arange(len(self.ensemble)).view((*self.sample_shape, *[1] * (count > 1)))
            try:
                batch = torch.broadcast_shapes(draws.shape, X.shape[:-2])
                shape = torch.broadcast_shapes(batch, (count,)) if count > 1 else batch
            except RuntimeError as error:
                paths = (*self.sample_shape, *[count] * (count > 1))
                raise InputError(
                    f"The batch shape of X, {tuple(X.shape[:-2])}, must broadcast with {paths}."
                ) from error
            values = self._solve(draws.expand(batch).flatten(), X.expand(*batch, -1, -1).reshape(-1, X.shape[-1]))
            values = values.mT.reshape(*batch, X.shape[-2], count).expand(*shape, -1, -1)
            return (values.diagonal(0, -3, -1).mT if count > 1 else values[..., 0]).to(x.device, x.dtype)

    def _solve(self, draws: Tensor, X: Tensor) -> Tensor:
        """The ``m x t`` values, with equally many rows of ``X`` for each of the draws."""
        ensemble = self.ensemble
        operating_point = self.ensemble.member.operating_point(Rows.imposing(X))
        groups = ensemble.groups(operating_point.given, draws.repeat_interleave(len(X) // len(draws)))
        laws = ensemble.laws[draws]
        conditions = operating_point.given.shifted(shifts(groups, operating_point.given)[0])
        with torch.no_grad():
            flow = laws.solve(conditions, conditions.potentials)
        if not flow.converged.all():
            message = f"The flow did not converge at {int((~flow.converged).sum())} of {len(X)} points of the paths."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return conditions.unscale(
            self.sites,
            operating_point.network.read(
                operating_point.network.state(*differentiable(laws, conditions, flow)), self.sites
            ),
        )
