"""How well a set of sensors would tell where a new leak is."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gpgraph.analysis.design.distances import Distances
from gpgraph.analysis.design.goals import Information, Step
from gpgraph.data.graph import layout_of
from gpgraph.data.rows import Rows
from gpgraph.exceptions import InputError
from gpgraph.linalg import gaussian
from gpgraph.steady.posterior.member import SteadyMember

# a share of the flow through the network; places are spread evenly over the graph
_LEAK = 0.05
_MOST_PLACES = 160
_CANDIDATES_PER_CHUNK = 64


def trial_leaks(member: SteadyMember, scenarios: Rows) -> tuple[Tensor, Tensor]:
    """The ``sites x t x L`` effects of leaks at ``L`` vertices, and the ``L x L`` distances between those."""
    layout = layout_of(member.problem.graph)
    operating_point = member.operating_point(scenarios)
    if len(layout.inner) < 2:
        raise InputError("The criterion 'leaks' needs at least two inner vertices to tell apart.")
    along = Distances(layout)
    places = [0]
    apart = [along(layout.inner[0])[layout.inner]]
    while len(places) < min(_MOST_PLACES, len(layout.inner)):
        places.append(int(np.min(apart, 0).argmax()))
        apart.append(along(layout.inner[places[-1]])[layout.inner])
    distances = np.array(apart)[:, places]
    distances = np.nan_to_num(distances, posinf=2 * distances[np.isfinite(distances)].max() + 1)

    network = operating_point.network
    flow = operating_point.flow
    taken = flow.potentials.new_zeros(*flow.potentials.shape, len(places))
    taken[network.inner[places], :, torch.arange(len(places))] = (
        -_LEAK * network.outflow(flow.fluxes).abs().sum(0).mean() / 2
    )
    effects = operating_point.linearise(flow.potentials, flow.modes)[1].respond(
        taken.new_zeros(*flow.fluxes.shape, len(places)), taken
    )
    return effects, torch.tensor(distances)


class Leaks(Information):
    """The fall in the expected distance from a leak to its suspect, as a share of the first.

    Two leaks whose readings lie :math:`d` standard deviations apart are confused with odds of about
    :math:`e^{-d^2 / 4}`.

    Args:
        readings: As above.
        effects: ``c x r x L``: those of the trial leaks on the readings, whitened likewise.
        distances: Between the leaks.
    """

    _by_candidate = (*Information._by_candidate, "_effects")  # noqa: SLF001

    def __init__(self, readings: Tensor, effects: Tensor, distances: Tensor):
        super().__init__(readings)
        self._effects = effects
        self._distances = distances
        self._gram = torch.zeros_like(distances)
        self._at_first = self.distance or 1.0

    @property
    def distance(self) -> float:
        return float(self._missed(self._gram))

    def beyond(self, installed: Sequence[int]) -> Self:
        """With the value counted from when these have been read."""
        later = copy.copy(self.after(installed))
        vars(later).update(value=0.0, _at_first=later.distance or 1.0)
        return later

    def gains(self) -> Tensor:
        parts = gaussian.whiten(self._factor(), self._effects).split(_CANDIDATES_PER_CHUNK)
        return (
            self.distance - torch.cat([self._missed(self._gram + part.mT @ part) for part in parts])
        ) / self._at_first

    def _take(self, step: Step) -> None:
        whitened = gaussian.whiten(step.factor, self._effects[step.chosen].flatten(0, 1))
        self._effects = self._effects - step.on_readings @ whitened
        self._gram = self._gram + whitened.mT @ whitened
        self.value = 1 - self.distance / self._at_first

    def _missed(self, gram: Tensor) -> Tensor:
        odds = (gram / 2 - gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) / 4).softmax(-1)
        return (odds * self._distances).sum(-1).mean(-1)
