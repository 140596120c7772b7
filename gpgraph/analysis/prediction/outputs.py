"""The joint, differentiable posterior of chosen sites, as BoTorch wants it.

There are ``q`` points and ``m`` sites. A flattened dimension of ``qm`` goes point by point, and then site by site.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.models.utils import fantasize
from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from gpgraph.data import arguments
from gpgraph.exceptions import InputError
from gpgraph.inference.member import Member
from gpgraph.inference.outputs import Outputs, Query
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.problem import Problem
from gpgraph.linalg import gaussian
from gpgraph.linalg.distributions import MultitaskNormal, Normal

_UNREAD_NOISE = 1e30  # a scaled variance, under which a missing reading counts for nothing


@dataclass(frozen=True)
class Observations:
    """``... x q x m`` values of the sites at ``X``, and their known noise variances or NaN, in the user's units."""

    X: Tensor
    sites: Tensor
    Y: Tensor
    Yvar: Tensor

    @classmethod
    def checked(
        cls, problem: Problem, X: Tensor, sites: Tensor, Y: Tensor, noise: Tensor | None, mask: Tensor | None = None
    ) -> Observations:
        """Observations from the user's arguments. What a ``q x m`` mask does not flag was not read."""
        has_no_points = np.shape(X)[-2:-1] == (0,)
        X = X.double() if has_no_points else check_conditions(problem, X)
        Y = arguments.as_tensor(Y, "Y")
        Y = arguments.check_readings(Y, (*Y.shape[:-2], X.shape[-2], len(sites)), "Y")
        if mask is not None:
            if mask.shape != Y.shape[-2:]:
                raise InputError(f"evaluation_mask must have the shape {tuple(Y.shape[-2:])}, not {tuple(mask.shape)}.")
            Y = Y.where(mask.bool(), torch.nan)

        batch = torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2])
        Y = Y.expand(*batch, -1, -1)
        Yvar = torch.full(Y.shape[-2:], torch.nan).to(Y) if noise is None else _check_noise(noise, Y, "noise")
        return cls(X, sites, Y, Yvar)

    def to(self, device: torch.device) -> Observations:
        return Observations(self.X.to(device), self.sites.to(device), self.Y.to(device), self.Yvar.to(device))

    def detach(self) -> Observations:
        return replace(self, X=self.X.detach(), Y=self.Y.detach(), Yvar=self.Yvar.detach())


def joint(
    posterior: Posterior, query: Query, observation_noise: bool | Tensor, fantasies: list[Observations]
) -> GPyTorchPosterior:
    """The normal distribution of the query's sites, given the fantasies. See :meth:`ConservedGraphGP.posterior`.

    The query's ``X`` is as the user gave it.
    """
    X = _checked_points(posterior.problem, query.X)
    is_read = observation_noise is not False and observation_noise is not None
    inputs = [X, query.factors, *(tensor for observed in fantasies for tensor in (observed.X, observed.Y))]
    is_differentiable = any(tensor is not None and tensor.requires_grad for tensor in inputs)

    with torch.set_grad_enabled(torch.is_grad_enabled() and is_differentiable):
        outputs = posterior.outputs(query._replace(X=X, read=is_read))
        covariance = outputs.covariance(outputs)
        batch = torch.broadcast_shapes(outputs.mean.shape[:-2], *(observed.Y.shape[:-2] for observed in fantasies))
        mean = outputs.mean.expand(*batch, -1, -1)

        fantasies = [observed for observed in fantasies if observed.X.shape[-2]]
        if fantasies:
            shift, explained = _condition(posterior, fantasies, outputs)
            mean = mean + shift.unflatten(-1, mean.shape[-2:]) * outputs.unit
            covariance = covariance - explained.mT @ explained

        points = X.shape[-2]
        if is_read:
            member = posterior.best
            noise = _observation_noise(member, query.sites, outputs.unit, mean, observation_noise)
            if fantasize.on():
                covariance = covariance + _shared_datums(member, query.sites.repeat(points), noise)
            else:
                noise = noise + member.unknown_datum_variance(query.sites)[:, 0].repeat(points)
            root = gaussian.factorise(covariance, noise, outputs.rounding)
        else:
            root = _balanced_root(covariance, outputs)
        return as_posterior(query.X, mean, root * outputs.unit.repeat(points).unsqueeze(-1))


def _checked_points(problem: Problem, X: Tensor) -> Tensor:
    """As :func:`check_conditions`, but the training inputs may keep their gaps."""
    values = arguments.as_tensor(X, "X")
    return values if problem.records.has_conditions(values) else check_conditions(problem, values)


def as_posterior(X: Tensor, mean: Tensor, root: Tensor) -> GPyTorchPosterior:
    """BoTorch's posterior for a ``... x q x m`` mean and a ``... x qm x qm`` root of the covariance.

    It has the dtype and the device of the points ``X`` as they were given.
    """
    dtype = X.dtype if isinstance(X, Tensor) and X.is_floating_point() else torch.float64
    device = X.device if isinstance(X, Tensor) else mean.device
    mean = mean.to(device, dtype)
    root = root.expand(*mean.shape[:-2], -1, -1).to(device, dtype)
    covariance = RootLinearOperator(root)
    if mean.shape[-1] == 1:
        return GPyTorchPosterior(Normal(mean[..., 0], covariance))
    return GPyTorchPosterior(MultitaskNormal(mean, covariance))


def _observation_noise(member: Member, sites: Tensor, unit: Tensor, mean: Tensor, given: bool | Tensor) -> Tensor:
    """The ``... x qm`` scaled variances for ``observation_noise``, which is True or holds the known ones."""
    known = torch.nan if isinstance(given, bool) else _check_noise(given, mean, "observation_noise")
    known_at_points = known * mean.new_ones(mean.shape[-2:])
    return _noise(member, sites, unit, known_at_points, is_planned=fantasize.on())


def _condition(posterior: Posterior, fantasies: list[Observations], outputs: Outputs) -> tuple[Tensor, Tensor]:
    r"""Gaussian conditioning of the outputs on the ``n`` readings of all fantasies, in scaled units.

    Let :math:`L L^\top` be the readings' covariance with their noise, and :math:`C` their covariance with the outputs.

    Returns:
        What the mean gains, ``... x qm``; and :math:`A = L^{-1} C`, ``... x n x qm``. The covariance loses
        :math:`A^\top A`.
    """
    member = posterior.best
    predicted = [posterior.outputs(Query(observed.X, observed.sites, read=True)) for observed in fantasies]
    block_rows = [_join([first.covariance(second) for second in predicted], -1, event_dims=2) for first in predicted]
    gram = _join(block_rows, -2, event_dims=2)
    cross = _join([at.covariance(outputs) for at in predicted], -2, event_dims=2)

    pairs = list(zip(fantasies, predicted, strict=True))
    misfit = _join([((observed.Y - at.mean) / at.unit).flatten(-2) for observed, at in pairs], -1)
    noise = _join([_noise(member, observed.sites, at.unit, observed.Yvar) for observed, at in pairs], -1)
    sites = torch.cat([observed.sites.repeat(observed.X.shape[-2]) for observed in fantasies])
    gram = gram + _shared_datums(member, sites, noise)
    noise = _mute_unread(noise, misfit.isnan())

    rounding = _join([at.rounding for at in predicted], -1)
    rounding = rounding.maximum(gram.detach().diagonal(dim1=-2, dim2=-1))
    factor = gaussian.factorise(gram, noise, rounding)
    explained = gaussian.whiten(factor, cross)
    whitened_misfit = gaussian.whiten(factor, misfit.nan_to_num(0.0).unsqueeze(-1))
    return (explained.mT @ whitened_misfit).squeeze(-1), explained


def _mute_unread(noise: Tensor, is_unread: Tensor) -> Tensor:
    """The ``... x n`` noise variances, all but infinite where there is no reading."""
    if not is_unread.any():
        return noise
    # A mask is the same for all fantasies. Without its batch dimensions, they share one Cholesky factor.
    first = is_unread.reshape(-1, is_unread.shape[-1])[0]
    is_shared = (is_unread == first).all()
    return torch.where(first if is_shared else is_unread, _UNREAD_NOISE, noise)


def _join(parts: list[Tensor], dim: int, event_dims: int = 1) -> Tensor:
    """``torch.cat``, after broadcasting all dimensions but the last ``event_dims``."""
    batch = torch.broadcast_shapes(*(part.shape[:-event_dims] for part in parts))
    return torch.cat([part.expand(*batch, *part.shape[-event_dims:]) for part in parts], dim)


def _noise(member: Member, sites: Tensor, unit: Tensor, known: Tensor, is_planned: bool = True) -> Tensor:
    """``... x qm`` scaled variances from ``... x q x m`` known ones in the user's units; the learned ones for NaN."""
    noise_at = member.planned_noise if is_planned else member.reading_noise
    unstated = torch.full((len(sites), 1), torch.nan, dtype=unit.dtype)
    learned = noise_at(sites, unstated)[:, 0]
    return torch.where(known.isnan(), learned, known / unit.square()).flatten(-2)


def _shared_datums(member: Member, sites: Tensor, noise: Tensor) -> Tensor:
    """The ``... x n x n`` covariance that new gauges' datums add to ``n`` readings with this noise.

    All readings of one gauge share its datum. Sensor placement assumes the same.
    """
    std = member.planned_datum_variance(sites, noise).sqrt()
    is_same_site = sites.unsqueeze(-1) == sites
    return std.unsqueeze(-1) * std.unsqueeze(-2) * is_same_site


def _balanced_root(covariance: Tensor, outputs: Outputs) -> Tensor:
    """A square root whose columns conserve flux, as any jitter stays among the free directions.

    It is padded to be square, which Sobol samplers need.
    """
    no_noise = torch.zeros(())
    basis = outputs.free_directions()
    if basis is None:
        return gaussian.factorise(covariance, no_noise, outputs.rounding)

    sites, directions = basis.shape
    rounding = outputs.rounding.unflatten(-1, (-1, sites)).amax(-1)  # ... x q
    points = rounding.shape[-1]
    joint_basis = torch.kron(torch.eye(points, dtype=basis.dtype), basis.contiguous())
    reduced = joint_basis.mT @ covariance @ joint_basis
    factor = gaussian.factorise(reduced, no_noise, rounding.repeat_interleave(directions, -1))
    return torch.nn.functional.pad(joint_basis @ factor, (0, points * (sites - directions)))


def check_conditions(problem: Problem, X: Tensor) -> Tensor:
    """``X`` as valid conditions of the graph, with the columns of the training inputs."""
    X = arguments.check_conditions(problem.graph, X, "X")
    width = problem.records.train_X.shape[-1]
    if X.shape[-1] != width:
        raise InputError(f"X must have the {width} columns of train_X, not {X.shape[-1]}.")
    return X


def _check_noise(noise: Tensor, like: Tensor, what: str) -> Tensor:
    """The user's variances, with the last two dimensions of ``like``."""
    noise = arguments.as_tensor(noise, what)
    trailing_sizes = zip(noise.shape[::-1], like.shape[::-1], strict=False)
    broadcasts = all(size in (1, wanted) for size, wanted in trailing_sizes)
    if (noise < 0).any() or not broadcasts:
        raise InputError(f"{what} must hold variances that broadcast to {tuple(like.shape)}, not {tuple(noise.shape)}.")
    return noise.expand(*noise.shape[:-2], *like.shape[-2:])
