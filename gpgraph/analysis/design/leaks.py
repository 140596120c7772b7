"""How well a set of sensors would tell where a new leak is."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gpgraph.analysis.design.distances import Distances
from gpgraph.analysis.design.goals import Information, KalmanUpdate
from gpgraph.data.graph import layout_of
from gpgraph.data.layout import Layout
from gpgraph.data.rows import Rows
from gpgraph.exceptions import InputError
from gpgraph.linalg import gaussian
from gpgraph.steady.posterior.member import SteadyMember

_LEAK_SIZE = 0.05  # of the flow through the network
_MOST_PLACES = 160  # at which a leak is tried
_CANDIDATES_PER_CHUNK = 64  # each needs an L x L matrix


def trial_leaks(member: SteadyMember, scenarios: Rows) -> tuple[Tensor, Tensor]:
    """The ``sites x t x L`` linear effects of leaks at ``L`` vertices, and the ``L x L`` distances between those."""
    layout = layout_of(member.problem.graph)
    operating_point = member.operating_point(scenarios)
    if len(layout.inner) < 2:
        raise InputError("The criterion 'leaks' needs at least two inner vertices to tell apart.")
    places, distances = _leak_places(layout)

    network = operating_point.network
    flow = operating_point.flow
    turnover = network.outflow(flow.fluxes).abs().sum(0).mean()  # what enters plus what leaves
    source_changes = flow.potentials.new_zeros(*flow.potentials.shape, len(places))
    source_changes[network.inner[places], :, torch.arange(len(places))] = -_LEAK_SIZE * turnover / 2
    law_changes = source_changes.new_zeros(*flow.fluxes.shape, len(places))
    _, tangent = operating_point.linearise(flow.potentials, flow.modes)
    return tangent.respond(law_changes, source_changes), torch.tensor(distances)


def _leak_places(layout: Layout) -> tuple[list[int], np.ndarray]:
    """Positions among the inner vertices, spread evenly by farthest-point sampling, and the distances between them."""
    distances_from = Distances(layout)
    places = [0]
    to_inner = [distances_from(layout.inner[0])[layout.inner]]
    while len(places) < min(_MOST_PLACES, len(layout.inner)):
        farthest = int(np.min(to_inner, 0).argmax())
        places.append(farthest)
        to_inner.append(distances_from(layout.inner[farthest])[layout.inner])

    distances = np.array(to_inner)[:, places]
    between_components = 2 * distances[np.isfinite(distances)].max() + 1
    return places, np.nan_to_num(distances, posinf=between_components)


class Leaks(Information):
    """The relative fall in the expected distance from a leak to its first suspect.

    Two leaks whose readings lie :math:`d` standard deviations apart are confused with odds of about
    :math:`e^{-d^2 / 4}`.

    Args:
        readings: ``c x r x k``, as for :class:`Information`.
        effects: ``c x r x L``: what the trial leaks do to the readings, whitened by the same errors.
        distances: ``L x L``, between the leaks.
    """

    _by_candidate = (*Information._by_candidate, "_effects")  # noqa: SLF001

    def __init__(self, readings: Tensor, effects: Tensor, distances: Tensor):
        super().__init__(readings)
        self._effects = effects
        self._distances = distances
        self._gram = torch.zeros_like(distances)  # of the leaks' whitened effects on what has been read
        self._restart_value()

    @property
    def distance(self) -> float:
        """The expected distance from a leak to its first suspect, after what has been read."""
        return float(self._expected_distance(self._gram))

    def beyond(self, installed: Sequence[int]) -> Self:
        """The goal once these candidates have been read, with its value counted from there."""
        later = copy.copy(self.after(installed))
        later._restart_value()  # noqa: SLF001
        return later

    def gains(self) -> Tensor:
        chunks = gaussian.whiten(self._factor(), self._effects).split(_CANDIDATES_PER_CHUNK)
        with_each = torch.cat([self._expected_distance(self._gram + chunk.mT @ chunk) for chunk in chunks])
        return (self.distance - with_each) / self._initial_distance

    def _restart_value(self) -> None:
        self.value = 0.0
        self._initial_distance = self.distance or 1.0

    def _update_value(self, update: KalmanUpdate) -> None:
        whitened = gaussian.whiten(update.factor, self._effects[update.chosen].flatten(0, 1))
        self._effects = self._effects - update.on_readings @ whitened
        self._gram = self._gram + whitened.mT @ whitened
        self.value = 1 - self.distance / self._initial_distance

    def _expected_distance(self, gram: Tensor) -> Tensor:
        """For ``... x L x L`` Gram matrices, whose rows are the true leak and whose columns are the suspect."""
        # This is -d^2 / 4, but for a constant in each row.
        log_odds = gram / 2 - gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) / 4
        return (log_odds.softmax(-1) * self._distances).sum(-1).mean(-1)
