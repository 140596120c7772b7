"""Whole networks drawn from a posterior, and their flows under any conditions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.data.columns import split
from gpgraph.data.rows import Rows
from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow
from gpgraph.inference.condition_errors import ConditionErrors
from gpgraph.inference.ensemble import DrawnStates
from gpgraph.inference.error_groups import Group, loads_of, shifts
from gpgraph.laws.drawn import DrawnLaws
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.steady.posterior.nowcast import delivered, nowcast
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.utils.chunks import VALUES_PER_BATCH
from gpgraph.utils.random_numbers import RandomNumbers


@dataclass(frozen=True, eq=False)
class SteadyEnsemble:
    """``D`` networks, scaled.

    Attributes:
        member: Whence they came.
        laws: Theirs.
        errors: Gives the groups of uncertain conditions.
        systematic: The values of the systematic ones, with a column for each draw.
        prior_scales: Each draw's standard deviations of the groups, by ``Group.prior_scale``.
        nugget: ``D x E`` variances of the strays, in the normal state.
        misfit: The relative RMS misfit of each one's readings that their noise does not explain.
        unconverged: Which stopped short.
    """

    member: SteadyMember
    laws: DrawnLaws
    errors: ConditionErrors
    systematic: dict[str, Tensor]
    prior_scales: dict[str | None, Tensor]
    nugget: Tensor
    misfit: Tensor
    unconverged: Tensor

    def __len__(self) -> int:
        return len(self.nugget)

    def groups(self, conditions: Conditions, draws: Tensor) -> dict[str, Group]:
        """Those that act on the conditions, whose snapshots belong to these draws."""
        return self.errors.groups(conditions, values={name: value[:, draws] for name, value in self.systematic.items()})

    def batches(self, rows: Rows) -> list[Rows]:
        return rows.split(max(1, self._most_columns(rows) // len(self)))

    @torch.no_grad()
    def states(self, rows: Rows, rng: RandomNumbers) -> DrawnStates:
        """Each snapshot draws its own random errors and strays, given its readings. See :meth:`batches`."""
        operating_point = self.member.operating_point(rows)
        found = self.member.estimate(operating_point, rows) if len(rows.sites) else None
        noise = None if found is None else found.doubt * self.member.noise_of(rows)
        start = (
            operating_point.flow.potentials if found is None else found.state[: operating_point.network.vertex_count]
        )
        groups = torch.arange(len(self)).split(max(1, self._most_columns(rows) // len(rows.X)))
        parts = [
            self._of_draws(_DrawnOperatingPoint(self, draws, operating_point.given, start, rng), rows, noise, rng)
            for draws in groups
        ]
        return DrawnStates(*(torch.cat(part, -1).unflatten(-1, (len(self), -1)) for part in zip(*parts, strict=True)))

    def edge_fluxes(self, edge: int, inputs: Tensor) -> Tensor:
        edges = self.member.data.network.edge_count
        size = max(1, VALUES_PER_BATCH // (8 * edges * len(inputs)))
        parts = (self.laws[first : first + size] for first in range(0, len(self), size))
        fluxes = [part(inputs.repeat(len(part), 1).expand(edges, -1, -1)).fluxes[edge] for part in parts]
        return torch.cat(fluxes).view(len(self), -1)

    def _most_columns(self, rows: Rows) -> int:
        return VALUES_PER_BATCH // (self.member.data.network.edge_count * max(8, len(rows.sites)))

    def _of_draws(
        self, operating_point: _DrawnOperatingPoint, rows: Rows, noise: Tensor | None, rng: RandomNumbers
    ) -> DrawnStates:
        network = operating_point.network
        given = operating_point.given
        flow = operating_point.flow
        count = len(operating_point.laws)
        state = network.state(flow.potentials, flow.fluxes)
        converged = flow.converged
        modes = flow.modes
        sources = delivered(operating_point, state, operating_point.conditions.sources)
        if noise is not None:
            noise = noise.repeat(1, count)
            readings = given.scale(rows.sites, rows.Y.mT.repeat(1, count))
            found = nowcast(
                operating_point, rows.sites, readings + noise.sqrt() * rng.normal(*noise.shape), noise, True
            )
            state = found.state
            sources = found.sources
            converged = found.converged
            modes = found.modes
        potentials, fluxes, _ = state.split([network.vertex_count, network.edge_count, len(network.boundary)])
        strays = Flow(
            potentials, fluxes - operating_point.laws(given.edge_inputs(potentials)).fluxes, converged, modes
        ).lawful(network)
        state = given.unscale(torch.arange(len(state)), state)
        unit = given.units.flux
        return DrawnStates(state, sources[network.inner] * unit, strays * unit, converged)


class _DrawnOperatingPoint(OperatingPoint):
    """Some draws, each under the same conditions. Only what passes is still uncertain, and it starts at a draw."""

    laws: DrawnLaws

    def __init__(self, ensemble: SteadyEnsemble, draws: Tensor, given: Conditions, start: Tensor, rng: RandomNumbers):
        self.given = given.repeated(len(draws))
        self.network = given.network
        self.iterates = True
        self._start = start.repeat(1, len(draws))
        columns = draws.repeat_interleave(start.shape[1])
        groups = ensemble.groups(self.given, columns)
        self.groups = {name: group for name, group in groups.items() if not group.systematic}
        self._stds = {name: ensemble.prior_scales[group.prior_scale][columns] for name, group in self.groups.items()}
        for name, group in self.groups.items():
            normal = rng.normal(1 if group.common else len(group.rows), len(columns))
            groups[name] = replace(group, value=self._stds[name] * normal)
        self.loads = loads_of(self.groups, self.network)
        imposed, self.datums = shifts(groups, self.given)
        self.conditions = self.given.shifted(imposed)
        self.laws = ensemble.laws[draws]
        factor = self.laws.edges.covar_module.state_factor(self.given.edge_inputs(self._start))
        self._nugget = ensemble.nugget[columns].mT * factor**2
        self._strays = self._nugget.sqrt() * rng.normal(*self._nugget.shape)

    @cached_property
    def flow(self) -> Flow:
        return self.laws.solve(self.conditions, self._start, self._strays)

    def solve(self, conditions: Conditions, start: Tensor, strays: Tensor) -> Flow:
        return super().solve(conditions, start, self._strays + strays)

    def covariance(self, inputs: Tensor) -> LawCovariance:
        nothing = self._nugget.new_zeros(*self._nugget.shape, 1)
        is_open = split(inputs, self.given.units.ends).flux_factor > 1e-6
        strays = LawCovariance(self._nugget * is_open, nothing, nothing)
        return strays.with_loads(self._of_loads(1)) if self.groups else strays

    def roots(self) -> dict[str, Tensor]:
        return {name: group.pattern * self._stds[name] for name, group in self.groups.items()}
