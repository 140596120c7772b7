"""How well a set of sensors would tell where a new leak is."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.base.errors import InputError
from gpgraph.design.greedy import Greedy
from gpgraph.inference.steady.posterior import SteadyPosterior
from gpgraph.inputs.graph import layout_of
from gpgraph.inputs.rows import Rows

_LEAK, _MOST_PLACES = 0.05, 160  # a share of the flow through the network; places are spread evenly over the graph
_CANDIDATES_PER_CHUNK = 64


def trial_leaks(posterior: SteadyPosterior, scenarios: Rows) -> tuple[Tensor, Tensor]:
    """What leaks at ``L`` vertices do to the rows of a :class:`StateRoot`, and the ``L x L`` distances between them.

    A distance is along the edges' ``length``, if they have one, and otherwise counts edges.
    """
    layout, scene = layout_of(posterior.problem.graph), posterior.scene(scenarios)
    if len(layout.inner) < 2:
        raise InputError("The criterion 'leaks' needs at least two inner vertices to tell apart.")
    lengths = pd.to_numeric(layout.edge_table.reindex(columns=["length"]).length, errors="coerce").to_numpy()
    lengths = np.nan_to_num(lengths).clip(1e-9) if np.isfinite(lengths).any() else np.ones(len(lengths))
    links = pd.Series(lengths).groupby([layout.source, layout.target]).min()
    ends = tuple(links.index.get_level_values(level).to_numpy(np.int32) for level in (0, 1))
    links = sp.csr_array((links.to_numpy(), ends), (scene.network.vertex_count,) * 2)
    places, apart = [0], [dijkstra(links, False, layout.inner[0])[layout.inner]]
    while len(places) < min(_MOST_PLACES, len(layout.inner)):
        places.append(int(np.min(apart, 0).argmax()))
        apart.append(dijkstra(links, False, layout.inner[places[-1]])[layout.inner])
    distances = np.array(apart)[:, places]
    distances = np.nan_to_num(distances, posinf=2 * distances[np.isfinite(distances)].max() + 1)

    network, flow = scene.network, scene.flow
    taken = flow.potentials.new_zeros(*flow.potentials.shape, len(places))
    taken[network.inner[places], :, torch.arange(len(places))] = (
        -_LEAK * network.outflow(flow.fluxes).abs().sum(0).mean() / 2
    )
    effects = scene.linearise(flow.potentials, flow.modes)[1].respond(
        taken.new_zeros(*flow.fluxes.shape, len(places)), taken
    )
    return torch.nn.functional.pad(effects.flatten(0, 1), (0, 0, 0, network.edge_count)), torch.tensor(distances)


class LeakGreedy(Greedy):
    """The value is the fall in the expected distance from a leak to its suspect, as a share of the first.

    Two leaks whose readings lie :math:`d` standard deviations apart are confused with odds of about
    :math:`e^{-d^2 / 4}`.

    ``leaks`` is from :func:`trial_leaks`, and the last so many ``installed`` candidates are read already.
    """

    def __init__(
        self, leaks: tuple[Tensor, Tensor], installed: int, root: Tensor, weights: Tensor, rows: Tensor, noise: Tensor
    ):
        (self._first_effects, self._distances), self._installed = leaks, installed
        super().__init__(root, weights, rows, noise, "information")

    @property
    def distance(self) -> float:
        return float(self._missed(self._gram_of_leaks))

    def reset(self) -> None:
        super().reset()
        self._effects, self._gram_of_leaks, self._first = self._first_effects, torch.zeros_like(self._distances), 1.0
        for candidate in range(len(self.rows) - self._installed, len(self.rows)):
            self.take(candidate)
        self.taken, self.value, self._first = [], 0.0, self.distance or 1.0

    def gains(self, chosen: int | slice = slice(None)) -> Tensor:
        now, offered = self._missed(self._gram_of_leaks), torch.arange(len(self.rows) - self._installed)
        if isinstance(chosen, int):
            return (now - self._missed(self._gram_of_leaks + self._gram_of(chosen))) / self._first
        after = [
            self._missed(self._gram_of_leaks + self._gram_of(part))
            for part in offered[chosen].split(_CANDIDATES_PER_CHUNK)
        ]
        return (now - torch.cat(after)) / self._first

    def take(self, candidate: int) -> Tensor:
        whitened = self._whitened(candidate)
        on_rows = super().take(candidate)
        self._effects, self._gram_of_leaks = (
            self._effects - on_rows @ whitened,
            self._gram_of_leaks + whitened.mT @ whitened,
        )
        return on_rows

    def _whitened(self, chosen: int | Tensor) -> Tensor:
        return gaussian.whiten(self._factor(chosen), self._effects[self.rows[chosen]] * self.used[chosen])

    def _gram_of(self, chosen: int | Tensor) -> Tensor:
        return (whitened := self._whitened(chosen)).mT @ whitened

    def _missed(self, gram: Tensor) -> Tensor:
        odds = (gram / 2 - gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) / 4).softmax(-1)
        return (odds * self._distances).sum(-1).mean(-1)
