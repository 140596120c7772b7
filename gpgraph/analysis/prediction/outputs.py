"""The joint, differentiable posterior of chosen sites, as BoTorch wants it."""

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
        """What a ``q x m`` mask does not flag was not read."""
        X = X.double() if np.shape(X)[-2:-1] == (0,) else check_conditions(problem, X)
        Y = arguments.as_tensor(Y, "Y")
        Y = arguments.check_readings(Y, (*Y.shape[:-2], X.shape[-2], len(sites)), "Y")
        if mask is not None:
            if mask.shape != Y.shape[-2:]:
                raise InputError(f"evaluation_mask must have the shape {tuple(Y.shape[-2:])}, not {tuple(mask.shape)}.")
            Y = Y.where(mask.bool(), torch.nan)
        Y = Y.expand(*torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2]), -1, -1)
        Yvar = torch.full(Y.shape[-2:], torch.nan).to(Y) if noise is None else _check_noise(noise, Y, "noise")
        return cls(X, sites, Y, Yvar)

    def to(self, device: torch.device) -> Observations:
        return Observations(*(part.to(device) for part in (self.X, self.sites, self.Y, self.Yvar)))

    def detach(self) -> Observations:
        return replace(self, X=self.X.detach(), Y=self.Y.detach(), Yvar=self.Yvar.detach())


def joint(
    posterior: Posterior, query: Query, observation_noise: bool | Tensor, fantasies: list[Observations]
) -> GPyTorchPosterior:
    """See :meth:`ConservedGraphGP.posterior`. The query's ``X`` is as the user gave it."""
    X = checked_points(posterior.problem, query.X)
    is_read = observation_noise is not False and observation_noise is not None
    given = [X, query.factors, *(tensor for observed in fantasies for tensor in (observed.X, observed.Y))]
    is_differentiable = any(tensor is not None and tensor.requires_grad for tensor in given)
    with torch.set_grad_enabled(torch.is_grad_enabled() and is_differentiable):
        outputs = posterior.outputs(query._replace(X=X, read=is_read))
        covariance = outputs.covariance(outputs)
        batch = torch.broadcast_shapes(outputs.mean.shape[:-2], *(observed.Y.shape[:-2] for observed in fantasies))
        mean = outputs.mean.expand(*batch, -1, -1)
        fantasies = [observed for observed in fantasies if observed.X.shape[-2]]
        if fantasies:
            shift, gain = _condition(posterior, fantasies, outputs)
            mean = mean + shift.unflatten(-1, mean.shape[-2:]) * outputs.unit
            covariance = covariance - gain.mT @ gain

        points = X.shape[-2]
        if is_read:
            best = posterior.best
            noise = _observation_noise(best, query.sites, outputs.unit, mean, observation_noise)
            if fantasize.on():
                covariance = covariance + _shared_datums(best, query.sites.repeat(points), noise)
            else:
                noise = noise + best.unknown_datum_variance(query.sites)[:, 0].repeat(points)
            root = gaussian.factorise(covariance, noise, outputs.rounding)
        else:
            root = _balanced_root(covariance, outputs)
        return as_posterior(query.X, mean, root * outputs.unit.repeat(points).unsqueeze(-1))


def checked_points(problem: Problem, X: Tensor) -> Tensor:
    """As :func:`check_conditions`, but the training inputs may keep their gaps."""
    values = arguments.as_tensor(X, "X")
    return values if problem.records.has_conditions(values) else check_conditions(problem, values)


def as_posterior(X: Tensor, mean: Tensor, root: Tensor) -> GPyTorchPosterior:
    """In the dtype and on the device of the points as they were given."""
    dtype = X.dtype if isinstance(X, Tensor) and X.is_floating_point() else torch.float64
    device = X.device if isinstance(X, Tensor) else mean.device
    mean, covariance = (
        mean.to(device, dtype),
        RootLinearOperator(root.expand(*mean.shape[:-2], -1, -1).to(device, dtype)),
    )
    return GPyTorchPosterior(
        Normal(mean[..., 0], covariance) if mean.shape[-1] == 1 else MultitaskNormal(mean, covariance)
    )


def _observation_noise(member: Member, sites: Tensor, unit: Tensor, mean: Tensor, given: bool | Tensor) -> Tensor:
    """The flattened scaled variances for ``observation_noise``."""
    known = torch.nan if isinstance(given, bool) else _check_noise(given, mean, "observation_noise")
    return _noise(member, sites, unit, known * mean.new_ones(mean.shape[-2:]), fantasize.on())


def _condition(posterior: Posterior, fantasies: list[Observations], outputs: Outputs) -> tuple[Tensor, Tensor]:
    """What the fantasies add to the scaled mean, and the root of what they take from the covariance."""
    member = posterior.best
    seen = [posterior.outputs(Query(observed.X, observed.sites, read=True)) for observed in fantasies]
    pairs = list(zip(fantasies, seen, strict=True))
    gram = _join([_join([first.covariance(second) for second in seen], -1, 2) for first in seen], -2, 2)
    cross = _join([first.covariance(outputs) for first in seen], -2, 2)
    misfit = _join([((observed.Y - at.mean) / at.unit).flatten(-2) for observed, at in pairs], -1, 1)
    noise = _join([_noise(member, observed.sites, at.unit, observed.Yvar) for observed, at in pairs], -1, 1)
    gram = gram + _shared_datums(member, torch.cat([each.sites.repeat(each.X.shape[-2]) for each in fantasies]), noise)
    is_unread = misfit.isnan()
    if is_unread.any():  # a mask is the same for all fantasies, which then share their factor
        first = is_unread.reshape(-1, misfit.shape[-1])[0]
        is_same = (is_unread == first).all()
        noise = torch.where(first if is_same else is_unread, 1e30, noise)
    rounding = _join([at.rounding for at in seen], -1, 1).maximum(gram.detach().diagonal(dim1=-2, dim2=-1))
    factor = gaussian.factorise(gram, noise, rounding)
    gain = gaussian.whiten(factor, cross)
    return (gain.mT @ gaussian.whiten(factor, misfit.nan_to_num(0.0).unsqueeze(-1))).squeeze(-1), gain


def _join(parts: list[Tensor], dim: int, event_dims: int) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-event_dims] for part in parts))
    return torch.cat([part.expand(*batch, *part.shape[-event_dims:]) for part in parts], dim)


def _noise(member: Member, sites: Tensor, unit: Tensor, known: Tensor, is_planned: bool = True) -> Tensor:
    """Scaled variances, flattened, from ``... x q x m`` known ones in the user's units."""
    noise_at = member.planned_noise if is_planned else member.reading_noise
    learned = noise_at(sites, torch.full((len(sites), 1), torch.nan, dtype=unit.dtype))[:, 0]
    return torch.where(known.isnan(), learned, known / unit.square()).flatten(-2)


def _shared_datums(member: Member, sites: Tensor, noise: Tensor) -> Tensor:
    """The covariance that new gauges' datums add to readings with this noise. It is what placement takes."""
    std = member.planned_datum_variance(sites, noise).sqrt()
    return std.unsqueeze(-1) * std.unsqueeze(-2) * (sites.unsqueeze(-1) == sites)


def _balanced_root(covariance: Tensor, outputs: Outputs) -> Tensor:
    """A square root whose columns conserve flux, as any jitter stays among the free directions.

    It is square, which Sobol samplers need.
    """
    basis = outputs.free_directions()
    if basis is None:
        return gaussian.factorise(covariance, torch.zeros(()), outputs.rounding)
    sites, directions = basis.shape
    rounding = outputs.rounding.unflatten(-1, (-1, sites)).amax(-1)
    lift = torch.kron(torch.eye(rounding.shape[-1], dtype=basis.dtype), basis.contiguous())
    reduced = lift.mT @ covariance @ lift
    factor = gaussian.factorise(reduced, torch.zeros(()), rounding.repeat_interleave(directions, -1))
    return torch.nn.functional.pad(lift @ factor, (0, lift.shape[0] - lift.shape[1]))


def check_conditions(problem: Problem, X: Tensor) -> Tensor:
    X = arguments.check_conditions(problem.graph, X, "X")
    width = problem.records.train_X.shape[-1]
    if X.shape[-1] != width:
        raise InputError(f"X must have the {width} columns of train_X, not {X.shape[-1]}.")
    return X


def _check_noise(noise: Tensor, like: Tensor, what: str) -> Tensor:
    noise = arguments.as_tensor(noise, what)
    if (noise < 0).any() or any(a not in (1, b) for a, b in zip(noise.shape[::-1], like.shape[::-1], strict=False)):
        raise InputError(f"{what} must hold variances that broadcast to {tuple(like.shape)}, not {tuple(noise.shape)}.")
    return noise.expand(*noise.shape[:-2], *like.shape[-2:])
