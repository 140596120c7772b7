"""The forward model of steady draws: from each one's parameters to its perturbed readings."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data.scaled import Conditions
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.error_groups import Group, propagate, shifts
from gpgraph.inference.forward import ForwardModel, Gain, Solution
from gpgraph.laws.balance import Balance, Iterate
from gpgraph.linalg import gaussian
from gpgraph.steady.sampling.jacobian import Jacobian, ParameterBlocks
from gpgraph.steady.sampling.parameters import WEIGHTS, DrawParameters, Priors

_TOLERANCE = 3e-3  # of the flow; its square is about the least tempering


class DrawnFlow(NamedTuple):
    """One draw's flow in ``n`` snapshots, and its ``E`` mean squared fluxes, against which the nugget is measured."""

    iterate: Iterate
    squared_fluxes: Tensor


class DrawsForwardModel(ForwardModel):
    """The inverse problems of ``D`` draws.

    Misfits are ``D x n x m``, and those of its solutions include each draw's perturbation of the readings.

    Args:
        parameters: What the draws move.
        priors: Each draw's prior and noise.
        start: Where the draws are, as :func:`solve` gives it.
        tempering: Each draw's tempering.
    """

    def __init__(self, parameters: DrawParameters, priors: Priors, start: Solution, tempering: Tensor):
        readings = parameters.readings
        self._parameters = parameters
        self._jacobian, noise = _linearise(parameters, priors, start)
        zero = noise.new_zeros(())
        self._noise_root = gaussian.factorise(noise, zero)
        self._perturbation = self.perturbation_of(priors)

        self._tempering_std = tempering[:, None, None] * readings.scale * readings.seen
        self._tempered = noise + self._tempering_std.square().diag_embed()
        self._tempered_root = gaussian.factorise(self._tempered, zero)

        self.start = start._replace(misfit=start.misfit + self._perturbation)
        self.away = start.values - priors.centre
        self.variances = priors.std.square()
        self.trust_radius = parameters.trust_radius

    def perturbation_of(self, priors: Priors) -> Tensor:
        """What draws with this noise add to the readings."""
        return (self._noise_root @ priors.perturbation.unsqueeze(-1))[..., 0] - priors.persistent

    def solve(self, values: Tensor, near: Sequence[DrawnFlow], which: Tensor) -> Solution:
        solution = solve(self._parameters, values, near)
        return solution._replace(misfit=solution.misfit + self._perturbation[which])

    def jacobian_times(self, moves: Tensor) -> Tensor:
        return self._jacobian.times(self._parameters.blocks.split(moves))

    def gain(self, damping: Tensor, restraint: Tensor | None) -> Gain:
        variances = self.variances / damping.unsqueeze(-1)
        if restraint is not None:
            variances = variances * restraint
        whitened = self._jacobian.scaled(self._parameters.blocks.split(variances.sqrt()))
        multipliers_of = whitened.solver(self._tempered, self._parameters.readings.seen)
        return lambda misfit: variances * self._jacobian.adjoint(multipliers_of(misfit))

    def chi_squared(self, misfit: Tensor) -> Tensor:
        return _chi_squared(self._tempered_root, misfit)

    def select(self, which: Tensor) -> Self:
        part = copy.copy(self)
        part.start = self.start.select(which)
        # Only what a step reads is selected.
        vars(part)["_jacobian"] = Jacobian(*(block[which] for block in self._jacobian))
        for name in ("away", "variances", "_perturbation", "_tempered", "_tempered_root"):
            vars(part)[name] = vars(self)[name][which]
        return part

    def unperturbed(self, solution: Solution) -> Solution:
        """The solution with its misfit to the readings as they were taken."""
        return solution._replace(misfit=solution.misfit - self._perturbation)

    def misfit_of(self, unperturbed: Solution, persistent: Tensor) -> tuple[Tensor, Tensor]:
        """Each draw's chi-squared without the tempering, and the relative RMS misfit beyond its noise."""
        readings = self._parameters.readings
        variance = self._noise_root.square().sum(-1) * readings.seen
        misfit = unperturbed.misfit - persistent
        beyond = (misfit.square() - variance) / readings.scale.square()
        excess = (beyond.sum((1, 2)).clamp_min(0) / readings.seen.sum()).sqrt()
        return _chi_squared(self._noise_root, misfit), excess

    def tempering_over_noise(self) -> Tensor:
        """Each draw's largest ratio of the tempering to the noise, both as standard deviations."""
        return (self._tempering_std / self._noise_root.diagonal(0, 2, 3)).amax((1, 2))


def solve(parameters: DrawParameters, values: Tensor, near: Sequence[DrawnFlow] | None) -> Solution:
    """Solve the draws with these ``D x P`` values, from flows that are ``near`` or else from the fitted one."""
    readings = parameters.readings
    network = parameters.network
    count = len(values)
    laws = parameters.laws(values)
    _, conditions, datums = _conditions(parameters, values)
    balance = Balance(laws, conditions)
    start = balance.starting(readings.potentials) if near is None else _joined(near)
    flow = balance.iterate(start, _TOLERANCE)

    state = network.state(flow.potentials, flow.fluxes)
    predicted = network.read(state, readings.sites) + network.at_gauges(datums, readings.sites)
    misfit = (readings.table - predicted.mT.unflatten(0, (count, -1))) * readings.seen
    is_solved = (flow.change.view(count, -1) < 3 * _TOLERANCE).all(1)

    in_normal_state = flow.fluxes / laws.edges.covar_module.state_factor(conditions.edge_inputs(flow.potentials))
    squared_fluxes = in_normal_state.square().unflatten(1, (count, -1)).mean(-1).mT + 1e-12
    iterates = map(Iterate, *(field.split(len(readings.table), -1) for field in flow))
    return Solution(values, misfit, is_solved, list(map(DrawnFlow, iterates, squared_fluxes)))


def mean_squared_fluxes(solution: Solution) -> Tensor:
    """Each draw's ``D x E`` mean squared fluxes, in the edges' normal state."""
    return torch.stack([flow.squared_fluxes for flow in solution.flows])


def _linearise(parameters: DrawParameters, priors: Priors, at: Solution) -> tuple[Jacobian, Tensor]:
    """The Jacobian, and the ``D x n x m x m`` covariance of what acts as noise: the nugget and the held errors too."""
    readings = parameters.readings
    count = len(at.values)
    laws = parameters.laws(at.values)
    groups, conditions, _ = _conditions(parameters, at.values)
    inputs, response = Balance(laws, conditions).linearise(_joined(at.flows))
    on_edges, on_errors = propagate(Tangent.of(parameters.network, response), groups, readings.sites, read=True)

    def by_draw(derivatives: Tensor) -> Tensor:
        """From ``k x Dn x m`` to ``D x n x m x k``, with 0 in the gaps."""
        return derivatives.permute(1, 2, 0).unflatten(0, (count, -1)) * readings.seen.unsqueeze(-1)

    constraints = by_draw(on_edges).contiguous()
    error_effects = {name: by_draw(derivatives) for name, derivatives in on_errors.items()}
    of_mean, of_weights = laws.features(inputs)
    features = {name: part.unflatten(1, (count, -1)) for name, part in (of_mean | {WEIGHTS: of_weights}).items()}
    jacobian = _jacobian(parameters.blocks, constraints, features, error_effects)

    state_factor = torch.ones_like(inputs[..., 0]) * laws.edges.covar_module.state_factor(inputs)
    by_snapshot = (state_factor.square() * conditions.shares).mT.unflatten(0, (count, -1))
    nugget = (priors.nugget * mean_squared_fluxes(at)).unsqueeze(1) * by_snapshot
    remainder = parameters.member.linearisation.remainder
    if remainder is not None:  # as at the fitted laws, and 0 in any new snapshots
        nugget = nugget + pad(remainder, (0, nugget.shape[1] - remainder.shape[1])).mT
    noise = (constraints * nugget.unsqueeze(-2)) @ constraints.mT + priors.noise.diag_embed()

    prior_scales = parameters.prior_scales(priors)
    for name, group in groups.items():
        if group.value is None:  # held at 0, and so integrated out
            variance = prior_scales[group.prior_scale].square().view(-1, 1, 1, 1)
            noise = noise + error_effects[name] @ error_effects[name].mT * variance
    return jacobian, noise


def _jacobian(
    blocks: ParameterBlocks, constraints: Tensor, features: dict[str, Tensor], error_effects: dict[str, Tensor]
) -> Jacobian:
    """Join the derivatives in the order of the blocks.

    Args:
        blocks: The parameters' layout.
        constraints: The readings' ``D x n x m x E`` derivatives in the edges' fluxes.
        features: The fluxes' ``E x D x n x k`` derivatives in the laws' parameters, by name.
        error_effects: The readings' ``D x n x m x k`` derivatives in the errors, by group.
    """
    per_edge, shared, random = blocks.widths
    law_effects = {name: constraints @ features[name].permute(1, 2, 0, 3) for name in shared if name in features}
    effects = error_effects | law_effects
    no_columns = constraints[..., :0]  # there may be no random errors
    return Jacobian(
        constraints=constraints,
        per_edge=torch.cat([features[name].transpose(0, 1) for name in per_edge], -1),
        shared=torch.cat([effects[name] for name in shared], -1),
        random=torch.cat([no_columns, *(effects[name] for name in random)], -1),
    )


def _conditions(parameters: DrawParameters, values: Tensor) -> tuple[dict[str, Group], Conditions, Tensor]:
    """The groups, the corrected conditions and the gauges' datums, with one draw's snapshots after another's."""
    readings = parameters.readings
    given = readings.conditions.repeated(len(values))
    groups = parameters.errors.groups(given, values=parameters.error_values(values, len(readings.table)))
    imposed, datums = shifts(groups, given)
    return groups, given.shifted(imposed), datums


def _joined(flows: Sequence[DrawnFlow]) -> Iterate:
    """The draws' flows as one, with one draw's snapshots after another's."""
    iterates = [flow.iterate for flow in flows]
    return Iterate(*(torch.cat(field, -1) for field in zip(*iterates, strict=True)))


def _chi_squared(lower: Tensor, table: Tensor) -> Tensor:
    """Each draw's chi-squared, for ``D x n x m`` misfits and ``D x n x m x m`` Cholesky factors."""
    if len(lower) == 1:  # all draws share it
        return gaussian.whiten(lower[0], table.permute(1, 2, 0)).square().sum((0, 1))
    return gaussian.whiten(lower, table.unsqueeze(-1)).square().sum((1, 2, 3))
