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
from gpgraph.utils.chunks import values_per_batch
from gpgraph.utils.random_numbers import RandomNumbers


@dataclass(frozen=True, eq=False)
class SteadyEnsemble:
    """``D`` drawn networks, scaled.

    Attributes:
        member: The posterior from which they were drawn.
        laws: Each draw's laws.
        errors: Gives the groups of uncertain conditions.
        systematic: The values of the systematic groups, with a column for each draw.
        prior_scales: Each draw's standard deviations of the groups, by ``Group.prior_scale``.
        nugget: ``D x E`` variances by which a snapshot's fluxes stray from the laws, in the edges' normal state.
        misfit: The relative RMS misfit of each one's readings that their noise does not explain.
        unconverged: The draws whose refit stopped short.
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
        """The groups of errors that act on the conditions. ``draws`` says to which draw each snapshot belongs."""
        return self.errors.groups(conditions, values={name: value[:, draws] for name, value in self.systematic.items()})

    def batches(self, rows: Rows) -> list[Rows]:
        """The rows in parts that :meth:`states` can take at once."""
        return rows.split(max(1, self._most_columns(rows) // len(self)))

    @torch.no_grad()
    def states(self, rows: Rows, rng: RandomNumbers) -> DrawnStates:
        """Every draw's flow in one of the :meth:`batches` of rows.

        Each snapshot draws its own random errors and strays, given its readings.
        """
        at = self.member.operating_point(rows)
        noise: Tensor | None = None
        if len(rows.sites):
            estimate = self.member.estimate(at, rows)
            noise = estimate.doubt * self.member.noise_of(rows)
            start = estimate.state[: at.network.vertex_count]
        else:
            start = at.flow.potentials

        draws_at_once = max(1, self._most_columns(rows) // len(rows.X))
        parts = [
            _drawn_states(_DrawnOperatingPoint(self, draws, at.given, start, rng), rows, noise, rng)
            for draws in torch.arange(len(self)).split(draws_at_once)
        ]
        fields = (torch.cat(field, -1) for field in zip(*parts, strict=True))
        return DrawnStates(*(field.unflatten(-1, (len(self), -1)) for field in fields))

    def edge_fluxes(self, edge: int, inputs: Tensor) -> Tensor:
        """``D x t`` scaled fluxes at the ``t x d`` scaled inputs of the edge's law."""
        edge_count = self.member.data.network.edge_count
        draws_at_once = max(1, values_per_batch() // (8 * edge_count * len(inputs)))
        fluxes = []
        for first in range(0, len(self), draws_at_once):
            laws = self.laws[first : first + draws_at_once]
            on_all_edges = inputs.repeat(len(laws), 1).expand(edge_count, -1, -1)
            fluxes.append(laws(on_all_edges).fluxes[edge])
        return torch.cat(fluxes).view(len(self), -1)

    def _most_columns(self, rows: Rows) -> int:
        """How many draws times snapshots to solve at once."""
        return values_per_batch() // (self.member.data.network.edge_count * max(8, len(rows.sites)))


def _drawn_states(at: _DrawnOperatingPoint, rows: Rows, noise: Tensor | None, rng: RandomNumbers) -> DrawnStates:
    """The states of some draws, with one draw's snapshots after another's.

    If the rows have readings, with ``m x t`` ``noise`` variances, each draw is nowcast from a perturbed copy of them.
    """
    network = at.network
    given = at.given
    if noise is None:
        state = network.state(at.flow.potentials, at.flow.fluxes)
        sources = delivered(at, state, at.conditions.sources)
        converged = at.flow.converged
        modes = at.flow.modes
    else:
        count = len(at.laws)
        noise = noise.repeat(1, count)
        readings = given.scale(rows.sites, rows.Y.mT.repeat(1, count))
        perturbed = readings + noise.sqrt() * rng.normal(*noise.shape)
        estimate = nowcast(at, rows.sites, perturbed, noise, widen=True)
        state = estimate.state
        sources = estimate.sources
        converged = estimate.converged
        modes = estimate.modes

    # The strays are the fluxes less the laws', and 0 where an edge is not open.
    potentials, fluxes, _ = state.split([network.vertex_count, network.edge_count, len(network.boundary)])
    law_fluxes = at.laws(given.edge_inputs(potentials)).fluxes
    strays = Flow(potentials, fluxes - law_fluxes, converged, modes).open_fluxes(network)

    state = given.unscale(torch.arange(len(state)), state)
    unit = given.units.flux
    return DrawnStates(state, sources[network.inner] * unit, strays * unit, converged)


class _DrawnOperatingPoint(OperatingPoint):
    """Some draws, each under the same conditions, with one draw's snapshots after another's.

    Only the random errors and the strays are still uncertain, and they are centred on a draw from their prior. It has
    no ``law_posterior``, and overrides all that needs one.

    Args:
        ensemble: All draws.
        draws: Which of them to take.
        given: The ``t`` conditions.
        start: A ``V x t`` guess of the potentials.
        rng: The source of the random errors and the strays.
    """

    laws: DrawnLaws

    def __init__(self, ensemble: SteadyEnsemble, draws: Tensor, given: Conditions, start: Tensor, rng: RandomNumbers):
        self.given = given.repeated(len(draws))
        self.network = given.network
        self.iterates = True
        self._start = start.repeat(1, len(draws))
        draw_of_column = draws.repeat_interleave(start.shape[1])

        groups = ensemble.groups(self.given, draw_of_column)
        self.groups = {name: group for name, group in groups.items() if not group.systematic}
        self._stds = {}
        for name, group in self.groups.items():
            self._stds[name] = ensemble.prior_scales[group.prior_scale][draw_of_column]
            normal = rng.normal(1 if group.common else len(group.rows), len(draw_of_column))
            groups[name] = replace(group, value=self._stds[name] * normal)
        self.loads = loads_of(self.groups, self.network)
        imposed, self.datums = shifts(groups, self.given)
        self.conditions = self.given.shifted(imposed)

        self.laws = ensemble.laws[draws]
        state_factor = self.laws.edges.covar_module.state_factor(self.given.edge_inputs(self._start))
        self._nugget = ensemble.nugget[draw_of_column].mT * state_factor**2
        self._strays = self._nugget.sqrt() * rng.normal(*self._nugget.shape)

    @cached_property
    def flow(self) -> Flow:
        return self.laws.solve(self.conditions, self._start, self._strays)

    def solve(self, conditions: Conditions, start: Tensor, strays: Tensor) -> Flow:
        return super().solve(conditions, start, self._strays + strays)

    def covariance(self, inputs: Tensor) -> LawCovariance:
        no_root = self._nugget.new_zeros(*self._nugget.shape, 1)
        is_open = split(inputs, self.given.units.ends).flux_factor > 1e-6
        of_strays = LawCovariance(self._nugget * is_open, no_root, no_root)
        return of_strays.with_loads(self._load_covariance(rank=1)) if self.groups else of_strays

    def roots(self) -> dict[str, Tensor]:
        return {name: group.pattern * self._stds[name] for name, group in self.groups.items()}
