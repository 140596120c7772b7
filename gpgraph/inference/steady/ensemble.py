"""Whole networks drawn from a posterior, and their flows under any conditions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.algebra.covariance import LawCovariance
from gpgraph.edges.drawn import DrawnLaws
from gpgraph.inference.drawn import DrawnStates
from gpgraph.inference.steady.nowcast import delivered, nowcast
from gpgraph.inference.steady.posterior import SteadyPosterior
from gpgraph.inference.steady.scene import Scene
from gpgraph.inputs.columns import split
from gpgraph.inputs.rows import Rows
from gpgraph.inputs.scaled import Conditions
from gpgraph.runtime.chance import Chance
from gpgraph.runtime.chunks import VALUES_PER_BATCH
from gpgraph.solvers.newton import Flow
from gpgraph.uncertain.errors import ConditionErrors
from gpgraph.uncertain.groups import Group, loads_of, shifts


@dataclass(frozen=True, eq=False)
class Ensemble:
    """``D`` networks, scaled.

    Attributes:
        posterior: Whence they came.
        laws: Theirs.
        errors: Gives the groups of uncertain conditions.
        lasting: The values of the lasting ones, with a column for each draw.
        spreads: Each draw's standard deviations of the groups, by ``Group.spread``.
        nugget: ``D x E`` variances of the strays, in the normal state.
        misfit: The relative RMS misfit of each one's readings that their noise does not explain.
        unconverged: Which stopped short.
    """

    posterior: SteadyPosterior
    laws: DrawnLaws
    errors: ConditionErrors
    lasting: dict[str, Tensor]
    spreads: dict[str | None, Tensor]
    nugget: Tensor
    misfit: Tensor
    unconverged: Tensor

    def __len__(self) -> int:
        return len(self.nugget)

    def groups(self, conditions: Conditions, draws: Tensor) -> dict[str, Group]:
        """Those that act on the conditions, whose snapshots belong to these draws."""
        return self.errors.groups(conditions, values={name: value[:, draws] for name, value in self.lasting.items()})

    def batches(self, rows: Rows) -> list[Rows]:
        return rows.split(max(1, self._most_columns(rows) // len(self)))

    @torch.no_grad()
    def states(self, rows: Rows, chance: Chance) -> DrawnStates:
        """Each snapshot draws its own passing errors and strays, given its readings. See :meth:`batches`."""
        scene = self.posterior.scene(rows)
        found = self.posterior.estimate(scene, rows) if len(rows.sites) else None
        noise = None if found is None else found.doubt * self.posterior.noise_of(rows)
        start = scene.flow.potentials if found is None else found.state[: scene.network.vertex_count]
        groups = torch.arange(len(self)).split(max(1, self._most_columns(rows) // len(rows.X)))
        parts = [
            self._of_draws(_DrawnScene(self, draws, scene.given, start, chance), rows, noise, chance)
            for draws in groups
        ]
        return DrawnStates(*(torch.cat(part, -1).unflatten(-1, (len(self), -1)) for part in zip(*parts, strict=True)))

    def edge_fluxes(self, edge: int, inputs: Tensor) -> Tensor:
        edges = self.posterior.data.network.edge_count
        size = max(1, VALUES_PER_BATCH // (8 * edges * len(inputs)))
        parts = (self.laws[first : first + size] for first in range(0, len(self), size))
        fluxes = [part(inputs.repeat(len(part), 1).expand(edges, -1, -1)).fluxes[edge] for part in parts]
        return torch.cat(fluxes).view(len(self), -1)

    def _most_columns(self, rows: Rows) -> int:
        return VALUES_PER_BATCH // (self.posterior.data.network.edge_count * max(8, len(rows.sites)))

    def _of_draws(self, scene: _DrawnScene, rows: Rows, noise: Tensor | None, chance: Chance) -> DrawnStates:
        network, given, flow, count = scene.network, scene.given, scene.flow, len(scene.laws)
        state, converged, modes = network.state(flow.potentials, flow.fluxes), flow.converged, flow.modes
        sources = delivered(scene, state, scene.conditions.sources)
        if noise is not None:
            noise, readings = noise.repeat(1, count), given.scale(rows.sites, rows.Y.mT.repeat(1, count))
            found = nowcast(scene, rows.sites, readings + noise.sqrt() * chance.normal(*noise.shape), noise, True)
            state, sources, converged, modes = found.state, found.sources, found.converged, found.modes
        potentials, fluxes, _ = state.split([network.vertex_count, network.edge_count, len(network.boundary)])
        strays = Flow(potentials, fluxes - scene.laws(given.edge_inputs(potentials)).fluxes, converged, modes).lawful(
            network
        )
        state, unit = given.unscale(torch.arange(len(state)), state), given.units.flux
        return DrawnStates(state, sources[network.inner] * unit, strays * unit, converged)


class _DrawnScene(Scene):
    """Some draws, each under the same conditions. Only what passes is still uncertain, and it starts at a draw."""

    laws: DrawnLaws

    def __init__(self, ensemble: Ensemble, draws: Tensor, given: Conditions, start: Tensor, chance: Chance):
        self.given, self.network, self.iterates = given.repeated(len(draws)), given.network, True
        self._start, columns = start.repeat(1, len(draws)), draws.repeat_interleave(start.shape[1])
        groups = ensemble.groups(self.given, columns)
        self.groups = {name: group for name, group in groups.items() if not group.lasting}
        self._stds = {name: ensemble.spreads[group.spread][columns] for name, group in self.groups.items()}
        for name, group in self.groups.items():
            normal = chance.normal(1 if group.common else len(group.rows), len(columns))
            groups[name] = replace(group, value=self._stds[name] * normal)
        self.loads = loads_of(self.groups, self.network)
        imposed, self.datums = shifts(groups, self.given)
        self.conditions, self.laws = self.given.shifted(imposed), ensemble.laws[draws]
        factor = self.laws.edges.covar_module.state_factor(self.given.edge_inputs(self._start))
        self._nugget = ensemble.nugget[columns].mT * factor**2
        self._strays = self._nugget.sqrt() * chance.normal(*self._nugget.shape)

    @cached_property
    def flow(self) -> Flow:
        return self.laws.solve(self.conditions, self._start, self._strays)

    def solve(self, conditions: Conditions, start: Tensor, strays: Tensor) -> Flow:
        return super().solve(conditions, start, self._strays + strays)

    def covariance(self, inputs: Tensor) -> LawCovariance:
        nothing, is_open = (
            self._nugget.new_zeros(*self._nugget.shape, 1),
            split(inputs, self.given.units.ends).flux_factor > 1e-6,
        )
        strays = LawCovariance(self._nugget * is_open, nothing, nothing)
        return strays.with_loads(self._of_loads(1)) if self.groups else strays

    def roots(self) -> dict[str, Tensor]:
        return {name: group.pattern * self._stds[name] for name, group in self.groups.items()}
