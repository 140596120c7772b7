"""The forward model of steady draws: from each one's parameters to its perturbed readings."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.error_groups import Group, propagate, shifts
from gpgraph.inference.forward import ForwardModel, Gain, Solution
from gpgraph.laws.balance import Balance, Iterate
from gpgraph.linalg import gaussian
from gpgraph.steady.sampling.jacobian import Jacobian
from gpgraph.steady.sampling.parameters import WEIGHTS, Mode, Priors

_TOLERANCE = 3e-3  # of the flow; its square is about the least tempering


class DrawnFlow(NamedTuple):
    """One draw's flow in ``n`` snapshots, and its ``E`` mean squared fluxes, against which the nugget is measured."""

    iterate: Iterate
    squares: Tensor


class DrawsForwardModel(ForwardModel):
    """``D`` draws. Misfits are ``D x n x m``, and those of its solutions include each draw's perturbation.

    Args:
        mode: The fitted model.
        priors: Each draw's.
        start: Where they are, as :func:`solve` gives it.
        tempering: Each one's.
    """

    def __init__(self, mode: Mode, priors: Priors, start: Solution, tempering: Tensor):
        readings = mode.readings
        self._mode = mode
        self._jacobian, noise = _linearise(mode, priors, start)
        nothing = noise.new_zeros(())
        self._noise_root = gaussian.factorise(noise, nothing)
        self._perturbation = (self._noise_root @ priors.perturbation.unsqueeze(-1))[..., 0]
        self._tempering_std = tempering[:, None, None] * readings.scale * readings.seen
        self._tempered = noise + self._tempering_std.square().diag_embed()
        self._tempered_root = gaussian.factorise(self._tempered, nothing)

        self.start = start._replace(misfit=start.misfit + self._perturbation)
        self.away = start.values - priors.centre
        self.variances = priors.std.square()
        self.trust_radius = mode.trust_radius

    def solve(self, values: Tensor, near: Sequence[DrawnFlow], which: Tensor) -> Solution:
        found = solve(self._mode, values, near)
        return found._replace(misfit=found.misfit + self._perturbation[which])

    def jacobian_times(self, moves: Tensor) -> Tensor:
        return self._jacobian.times(self._mode.unknowns.blocks(moves))

    def gain(self, damping: Tensor, restraint: Tensor | None) -> Gain:
        variances = self.variances / damping.unsqueeze(-1)
        if restraint is not None:
            variances = variances * restraint
        whitened = self._jacobian.scaled(self._mode.unknowns.blocks(variances.sqrt()))
        multipliers_of = whitened.solver(self._tempered, self._mode.readings.seen)
        return lambda misfit: variances * self._jacobian.adjoint(multipliers_of(misfit))

    def chi_squared(self, misfit: Tensor) -> Tensor:
        return _chi_squared(self._tempered_root, misfit)

    def select(self, which: Tensor) -> Self:
        part = copy.copy(self)
        part.start = self.start.select(which)
        vars(part)["_jacobian"] = Jacobian(*(block[which] for block in self._jacobian))
        for name in ("away", "variances", "_perturbation", "_tempered", "_tempered_root"):
            vars(part)[name] = vars(self)[name][which]
        return part

    def unperturbed(self, solution: Solution) -> Solution:
        return solution._replace(misfit=solution.misfit - self._perturbation)

    def misfit_of(self, unperturbed: Solution) -> tuple[Tensor, Tensor]:
        """Each draw's chi-squared without the tempering, and the relative RMS misfit beyond its noise."""
        readings = self._mode.readings
        variance = self._noise_root.square().sum(-1) * readings.seen
        beyond = (unperturbed.misfit.square() - variance) / readings.scale.square()
        excess = (beyond.sum((1, 2)).clamp_min(0) / readings.seen.sum()).sqrt()
        return _chi_squared(self._noise_root, unperturbed.misfit), excess

    def tempering_over_noise(self) -> Tensor:
        """Each draw's largest ratio of their standard deviations."""
        return (self._tempering_std / self._noise_root.diagonal(0, 2, 3)).amax((1, 2))


def solve(mode: Mode, values: Tensor, near: Sequence[DrawnFlow] | None) -> Solution:
    """The draws with these parameters, from flows nearby or else from the fitted one."""
    readings = mode.readings
    network = mode.network
    count = len(values)
    laws = mode.laws(values)
    _, conditions, datums = _conditions(mode, values)
    balance = Balance(laws, conditions)
    flow = balance.iterate(balance.starting(readings.potentials) if near is None else _joined(near), _TOLERANCE)

    state = network.state(flow.potentials, flow.fluxes)
    read = network.read(state, readings.sites) + network.at_gauges(datums, readings.sites)
    misfit = (readings.table - read.mT.unflatten(0, (count, -1))) * readings.seen
    is_solved = (flow.change.view(count, -1) < 3 * _TOLERANCE).all(1)

    in_normal_state = flow.fluxes / laws.edges.covar_module.state_factor(conditions.edge_inputs(flow.potentials))
    squares = in_normal_state.square().unflatten(1, (count, -1)).mean(-1).mT + 1e-12
    iterates = map(Iterate, *(part.split(len(readings.table), -1) for part in flow))
    return Solution(values, misfit, is_solved, list(map(DrawnFlow, iterates, squares)))


def mean_squared_fluxes(solution: Solution) -> Tensor:
    """``D x E``."""
    return torch.stack([flow.squares for flow in solution.flows])


def _linearise(mode: Mode, priors: Priors, at: Solution) -> tuple[Jacobian, Tensor]:
    """The Jacobian, and the ``D x n x m x m`` covariance of what acts as noise: the nugget and the held errors too."""
    readings = mode.readings
    count = len(at.values)
    laws = mode.laws(at.values)
    groups, conditions, _ = _conditions(mode, at.values)
    inputs, response = Balance(laws, conditions).linearise(_joined(at.flows))
    on_edges, on_errors = propagate(Tangent.of(mode.network, response), groups, readings.sites, read=True)

    def by_draw(derivatives: Tensor) -> Tensor:
        return derivatives.permute(1, 2, 0).unflatten(0, (count, -1)) * readings.seen.unsqueeze(-1)

    constraints = by_draw(on_edges).contiguous()
    effects = {name: by_draw(derivatives) for name, derivatives in on_errors.items()}
    of_mean, of_weights = laws.features(inputs)
    features = {name: part.unflatten(1, (count, -1)) for name, part in (of_mean | {WEIGHTS: of_weights}).items()}
    own, shared, random = mode.unknowns.widths
    effects |= {name: constraints @ features[name].permute(1, 2, 0, 3) for name in shared if name in features}
    jacobian = Jacobian(
        constraints,
        torch.cat([features[name].transpose(0, 1) for name in own], -1),
        torch.cat([effects[name] for name in shared], -1),
        torch.cat([constraints[..., :0], *(effects[name] for name in random)], -1),
    )

    state_factor = torch.ones_like(inputs[..., 0]) * laws.edges.covar_module.state_factor(inputs)
    by_snapshot = (state_factor.square() * conditions.shares).mT.unflatten(0, (count, -1))
    nugget = (priors.nugget * mean_squared_fluxes(at)).unsqueeze(1) * by_snapshot
    noise = (constraints * nugget.unsqueeze(-2)) @ constraints.mT + priors.noise.diag_embed()
    prior_scales = mode.prior_scales(priors)
    for name, group in groups.items():
        if group.value is None:
            variance = prior_scales[group.prior_scale].square().view(-1, 1, 1, 1)
            noise = noise + effects[name] @ effects[name].mT * variance
    return jacobian, noise


def _conditions(mode: Mode, values: Tensor) -> tuple[dict[str, Group], Conditions, Tensor]:
    """The groups, the corrected conditions and the gauges' datums, with one draw's snapshots after another's."""
    given = mode.readings.conditions.repeated(len(values))
    groups = mode.errors.groups(given, values=mode.error_values(values, len(mode.readings.table)))
    imposed, datums = shifts(groups, given)
    return groups, given.shifted(imposed), datums


def _joined(flows: Sequence[DrawnFlow]) -> Iterate:
    """With one draw's snapshots after another's."""
    return Iterate(*(torch.cat(parts, -1) for parts in zip(*(flow.iterate for flow in flows), strict=True)))


def _chi_squared(lower: Tensor, table: Tensor) -> Tensor:
    return gaussian.whiten(lower, table.unsqueeze(-1)).square().sum((1, 2, 3))
