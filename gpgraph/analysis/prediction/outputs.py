"""The joint, differentiable posterior of chosen sites, as BoTorch wants it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.models.utils import fantasize
from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import RootLinearOperator
from torch import Tensor
from torch.utils._pytree import tree_map_only

from gpgraph.data import arguments
from gpgraph.data.rows import Rows
from gpgraph.data.scaled import Conditions
from gpgraph.exceptions import ConvergenceWarning, InputError
from gpgraph.flow.loads import Loads
from gpgraph.flow.network import Network
from gpgraph.flow.newton import Flow
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.problem import Problem
from gpgraph.laws.balance import Balance, FluxLaws
from gpgraph.linalg import gaussian
from gpgraph.linalg.distributions import MultitaskNormal, Normal
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.utils.derivatives import up_to_order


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

    def detach(self) -> Observations:
        return replace(self, X=self.X.detach(), Y=self.Y.detach(), Yvar=self.Yvar.detach())


class Outputs:
    """The sites in rows that are arranged as ``... x q`` points, linearised in the laws and in the conditions' errors.

    Rows are point by point, then site by site. If ``read``, they are readings, with their gauges' datums.
    """

    def __init__(self, fitted: SteadyMember, rows: Rows, points: torch.Size, sites: Tensor, read: bool = False):
        self.posterior = fitted
        network = fitted.data.network
        operating_point = fitted.operating_point(rows)
        potentials, fluxes = self._solve(operating_point)
        inputs, tangent = operating_point.linearise(potentials, operating_point.flow.modes)
        self.operating_point = operating_point
        self.tangent = tangent
        sensitivities, on_loads = tangent.influences(sites, operating_point.loads, read)
        shared, explained = self.posterior.projected_roots(inputs, sensitivities)
        state = network.read(network.state(potentials, fluxes), sites)
        if read:
            state = state + network.at_gauges(operating_point.datums, sites)
        systematic = [shared]
        self.random = 0.0
        for name, std in self.posterior.stds(operating_point.groups).items():
            group = operating_point.groups[name]
            root = std * group.influence(on_loads[operating_point.loads.places(group.rows)]).permute(1, 2, 0)
            if group.systematic:
                systematic.append(root)
                explained = explained + root @ self.posterior.downdate(name)
            else:
                self.random = self.random + (root @ root.mT).unflatten(0, points)
        self.mean = operating_point.conditions.unscale(sites, state).mT.reshape(*points, -1)
        self.unit = fitted.data.units.of(network, sites)[:, 0]
        self.loads = operating_point.loads
        self.inputs, self.sensitivities = (x.unflatten(1, points).movedim(0, -3) for x in (inputs, sensitivities))
        self.shared, self.explained = (
            root.unflatten(0, points).flatten(-3, -2) for root in (torch.cat(systematic, -1), explained)
        )

    def systematic_covariance(self, other: Outputs) -> Tensor:
        """Before training, and without what each point draws anew."""
        blocks = self.posterior.local_covariance(self.inputs, other.inputs)
        right = (blocks.unsqueeze(-1) * other.sensitivities.unsqueeze(-3)).flatten(-2)
        local = torch.einsum("...eim,...eik->...imk", self.sensitivities, right).flatten(-3, -2)
        return local + self.shared @ other.shared.mT

    def random_blocks(self) -> Tensor:
        """``... x q x m x m``: what the nugget and the random errors add at each point."""
        weighted = self.sensitivities * self.posterior.nugget(self.inputs).unsqueeze(-1)
        return torch.einsum("...eim,...eik->...imk", weighted, self.sensitivities) + self.random

    def random_roots(self, rows: Rows) -> Tensor:
        """The Cholesky factors of :meth:`random_blocks` and the rows' noise together."""
        return gaussian.factorise(self.random_blocks(), self.posterior.noise_of(rows).mT.nan_to_num(1.0))

    def prior_covariance(self, other: Outputs) -> Tensor:
        if other is not self:
            return self.systematic_covariance(other)
        random = self.random_blocks().movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
        return self.systematic_covariance(self) + random.flatten(-2).flatten(-3, -2)

    def covariance(self, other: Outputs) -> Tensor:
        """In scaled units."""
        return self.prior_covariance(other) - self.explained @ other.explained.mT

    def _solve(self, operating_point: OperatingPoint) -> tuple[Tensor, Tensor]:
        flow = operating_point.flow
        conditions = operating_point.conditions
        if not flow.converged.all():
            message = f"The flow did not converge at {int((~flow.converged).sum())} of {len(flow.converged)} points."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return differentiable(operating_point.laws, conditions, flow)


def _at(fitted: SteadyMember, X: Tensor, sites: Tensor, read: bool, factors: Tensor | None = None) -> Outputs:
    rows = replace(
        Rows.imposing(X.flatten(0, -2)), factors=None if factors is None else factors.reshape(-1, factors.shape[-1])
    )
    return Outputs(fitted, rows, X.shape[:-1], sites, read)


def differentiable(laws: FluxLaws, conditions: Conditions, flow: Flow) -> tuple[Tensor, Tensor]:
    """The flow's potentials and fluxes, with their first and second derivatives in the conditions."""
    if not any(part is not None and part.requires_grad for part in (conditions.potentials, conditions.factors)):
        return flow.potentials, flow.fluxes
    network = conditions.network
    imposed = conditions.potentials
    tangent = None
    potentials = flow.potentials + (imposed - imposed.detach())
    # Each Newton step from the solution, with the solution's tangent, makes one more order of derivative right.
    for _ in range(2):
        response = Balance(laws, conditions).respond(potentials, flow.modes)[1]
        tangent = tangent or Tangent.of(network, tree_map_only(Tensor, Tensor.detach, response))
        excess = response.excess(network, conditions.sources)
        step = -tangent.solve((excess - excess.detach()).unsqueeze(-1))
        potentials = potentials + step[..., 0]
        fluxes = response.fluxes + tangent.flux_change(step)[..., 0]
    return up_to_order(potentials, 2), up_to_order(flow.fluxes + (fluxes - fluxes.detach()), 2)


def joint(
    fitted: SteadyMember,
    fantasies: list[Observations],
    given: Tensor,
    sites: Tensor,
    observation_noise: bool | Tensor,
    factors: Tensor | None = None,
) -> GPyTorchPosterior:
    X = checked_points(fitted.problem, given)
    sources = [
        X,
        X if factors is None else factors,
        *(tensor for observed in fantasies for tensor in (observed.X, observed.Y)),
    ]
    with torch.set_grad_enabled(torch.is_grad_enabled() and any(tensor.requires_grad for tensor in sources)):
        is_read = observation_noise is not False and observation_noise is not None
        outputs = _at(fitted, X, sites, is_read, factors)
        mean = outputs.mean
        prior = outputs.prior_covariance(outputs)
        covariance = prior - outputs.explained @ outputs.explained.mT
        mean = mean.expand(*torch.broadcast_shapes(mean.shape[:-2], *(x.Y.shape[:-2] for x in fantasies)), -1, -1)
        fantasies = [observed for observed in fantasies if observed.X.shape[-2]]
        if fantasies:
            shift, gain = _condition(fitted, fantasies, outputs)
            mean = mean + shift.unflatten(-1, mean.shape[-2:]) * outputs.unit
            covariance = covariance - gain.mT @ gain
        rounding = prior.detach().diagonal(dim1=-2, dim2=-1).unflatten(-1, mean.shape[-2:]) + 1e-30
        if not is_read:
            root = _balanced_root(
                covariance, _free_directions(fitted.data.network, sites, outputs.loads), rounding.amax(-1)
            )
        else:
            noise = observed_noise(fitted, sites, outputs.unit, mean, observation_noise)
            if fantasize.on():
                covariance = covariance + _shared_datums(fitted, sites.repeat(X.shape[-2]), noise)
            else:
                noise = noise + fitted.unknown_datum_variance(sites)[:, 0].repeat(X.shape[-2])
            root = gaussian.factorise(covariance, noise, rounding.flatten(-2))
        return as_posterior(given, mean, root * outputs.unit.repeat(X.shape[-2]).unsqueeze(-1))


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


def observed_noise(fitted: Posterior, sites: Tensor, unit: Tensor, mean: Tensor, given: bool | Tensor) -> Tensor:
    """The flattened scaled variances for ``observation_noise``."""
    known = torch.nan if isinstance(given, bool) else _check_noise(given, mean, "observation_noise")
    return _noise(fitted, sites, unit, known * mean.new_ones(mean.shape[-2:]), fantasize.on())


def _condition(fitted: SteadyMember, fantasies: list[Observations], outputs: Outputs) -> tuple[Tensor, Tensor]:
    """What the fantasies add to the scaled mean, and the root of what they take from the covariance."""
    seen = [_at(fitted, observed.X, observed.sites, True) for observed in fantasies]
    pairs = list(zip(fantasies, seen, strict=True))
    gram = _join([_join([first.covariance(second) for second in seen], -1, 2) for first in seen], -2, 2)
    cross = _join([first.covariance(outputs) for first in seen], -2, 2)
    misfit = _join([((observed.Y - at.mean) / at.unit).flatten(-2) for observed, at in pairs], -1, 1)
    noise = _join([_noise(fitted, observed.sites, at.unit, observed.Yvar) for observed, at in pairs], -1, 1)
    gram = gram + _shared_datums(fitted, torch.cat([each.sites.repeat(each.X.shape[-2]) for each in fantasies]), noise)
    is_unread = misfit.isnan()
    if is_unread.any():  # a mask is the same for all fantasies, which then share their factor
        first = is_unread.reshape(-1, misfit.shape[-1])[0]
        is_same = (is_unread == first).all()
        noise = torch.where(first if is_same else is_unread, 1e30, noise)
    prior = gram.detach().diagonal(dim1=-2, dim2=-1) + _join(
        [at.explained.detach().square().sum(-1) for at in seen], -1, 1
    )
    factor = gaussian.factorise(gram, noise, prior)
    gain = gaussian.whiten(factor, cross)
    return (gain.mT @ gaussian.whiten(factor, misfit.nan_to_num(0.0).unsqueeze(-1))).squeeze(-1), gain


def _join(parts: list[Tensor], dim: int, event_dims: int) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-event_dims] for part in parts))
    return torch.cat([part.expand(*batch, *part.shape[-event_dims:]) for part in parts], dim)


def _noise(fitted: Posterior, sites: Tensor, unit: Tensor, known: Tensor, is_planned: bool = True) -> Tensor:
    """Scaled variances, flattened, from ``... x q x m`` known ones in the user's units."""
    noise_at = fitted.planned_noise if is_planned else fitted.reading_noise
    learned = noise_at(sites, torch.full((len(sites), 1), torch.nan, dtype=unit.dtype))[:, 0]
    return torch.where(known.isnan(), learned, known / unit.square()).flatten(-2)


def _shared_datums(fitted: Posterior, sites: Tensor, noise: Tensor) -> Tensor:
    """The covariance that new gauges' datums add to readings with this noise. It is what placement takes."""
    std = fitted.planned_datum_variance(sites, noise).sqrt()
    return std.unsqueeze(-1) * std.unsqueeze(-2) * (sites.unsqueeze(-1) == sites)


def _free_directions(network: Network, sites: Tensor, loads: Loads) -> Tensor:
    """An ``m x r`` orthonormal basis of the changes that conservation allows the sites."""
    uniform = Tangent(network, torch.ones(network.edge_count, 1, 1, dtype=torch.float64))
    if network.devices is not None:  # a setting acts as its edge does, and an outlet as a source
        loads = Loads(torch.cat([loads.vertices, network.devices.outlets]).unique(), network.vertex_count)
    basis, strengths, _ = torch.linalg.svd(torch.cat(uniform.influences(sites, loads))[:, 0].mT, full_matrices=False)
    return basis[:, strengths > 1e-9]


def _balanced_root(covariance: Tensor, basis: Tensor, prior: Tensor) -> Tensor:
    """A square root whose columns conserve flux: any jitter stays inside the basis. Sobol samplers need it square."""
    points = prior.shape[-1]
    lift = torch.kron(torch.eye(points, dtype=basis.dtype), basis.contiguous())
    factor = gaussian.factorise(
        lift.mT @ covariance @ lift, torch.zeros(()), prior.repeat_interleave(basis.shape[1], -1)
    )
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
