"""The forcing of a run that does not repeat. Nothing in a frame depends on a later one, except across a gap."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data.rows import Rows
from gpgraph.data.runs import REST, UNKNOWN
from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.forcing import INITIAL_POTENTIAL_STD, Forcing
from gpgraph.dynamics.forcing_statistics import ForcingStatistics, by_vertex
from gpgraph.dynamics.grid import MeanFlowGrid, OpenGrid
from gpgraph.dynamics.weights import Block


class OpenForcing(Forcing):
    """Between two frames a condition goes as it did in training: held until it switches, along a cubic, or straight.
    A source that is logged as a mean has that value all the way from the frame before.

    A run whose start is unknown begins as the mean training conditions would leave it, plus an initial potential and
    an initial flux. ``level`` is measured from the first frame.

    Args:
        data: Gives the scales.
        rows: The frames, with their times.
        statistics: How the training conditions behaved.
        is_training: If not, only gaps are inferred, and a stated error is white.
        is_exact: Whether to take the conditions as they are.
        past: The training run whose frames the rows begin with.
    """

    def __init__(
        self,
        data: TrainingData,
        rows: Rows,
        statistics: ForcingStatistics,
        is_training: bool = False,
        is_exact: bool = False,
        past: OpenForcing | None = None,
    ):
        self._statistics = statistics
        self._is_training = is_training
        self.start = rows.start
        super().__init__(data, rows, is_exact)
        order = self.timeline.order
        self.level = self.level - self.level[:, order[:1]]
        self.swing = statistics.swing

        if past is not None:
            past_patterns = pad(past.patterns, (0, len(rows.X) - len(past.times)))
            self.vertices = torch.cat([past.vertices, self.vertices])
            self.patterns = torch.cat([past_patterns, self.patterns])
        stated_std = rows.X_std.where(rows.X.isfinite(), 0.0).nan_to_num(0.0)
        self._white_std = by_vertex(data, stated_std).mT / self._units()  # V x t
        if is_training or is_exact:
            self._white_std.zero_()

        signals = by_vertex(data, self.X)[order].mT
        states = rows.states[order].flatten(1)
        self._changes = signals.diff() != 0  # V x (t - 1)
        self._is_mean = self.is_inner & rows.has_mean_flows
        self._switches = statistics.switches(self._changes) & ~self._is_mean.unsqueeze(-1)
        self._has_new_states = (states.diff(dim=0) != 0).any(1)

        is_forced = statistics.is_imposed | (signals != 0).any(1) | self._white_std.any(1)
        if rows.X.requires_grad:  # a source of 0 has a derivative too
            is_forced = torch.ones_like(is_forced)
        self._forced = is_forced.nonzero()[:, 0]

    def coarse(self) -> OpenForcing:
        return copy.copy(self)

    @cached_property
    def grid(self) -> OpenGrid:
        def anywhere(flags: Tensor) -> np.ndarray:
            return (flags.any(0) | self._has_new_states).numpy(force=True)

        rough_changes = self._changes & ~self._statistics.is_smooth.unsqueeze(-1)
        grid_class = MeanFlowGrid if self.rows.has_mean_flows else OpenGrid
        return grid_class(
            self.timeline,
            changes=anywhere(self._changes),
            rough=anywhere(rough_changes),
            switches=anywhere(self._switches),
            restarts=self._changes[self._is_mean].any(0).numpy(force=True),
            starts_normally=self.start == UNKNOWN,
            longest=self._statistics.longest_step,
        )

    def interpolate(self, values: Tensor, as_latent: bool = False) -> tuple[Tensor, Tensor]:
        """Latent forces go along straight lines, and conditions as they did in training."""
        grid = self.grid
        vertices = values.flatten(1).any(1).nonzero()[:, 0] if as_latent else self._forced
        values = values[vertices][:, self.timeline.order]

        fraction = grid.fraction
        if not as_latent:
            is_switch = self._switches[vertices][:, grid.interval]
            fraction = fraction.where(~is_switch, grid.has_ended.double())
            fraction = fraction.where(~self._is_mean[vertices, None], (grid.fraction > 0).double())
        on_grid = values[:, grid.interval].lerp(values[:, grid.interval + 1], fraction.unsqueeze(-1))

        smooth = (self._statistics.is_smooth & ~self._is_mean)[vertices].nonzero()[:, 0]
        if not as_latent and len(smooth):
            near, weights = grid.cubic()
            bends = (values[smooth][:, near] * weights.unsqueeze(-1)).sum(2)
            on_grid = on_grid.index_add(0, smooth, bends)

        steady = self._before_start(vertices, values[:, 0])
        return vertices, on_grid.index_copy(1, self._steady_time, steady[:, None])

    def loads(self, values: Tensor, lags: Tensor | None) -> tuple[Tensor, Tensor]:
        """With the mean training conditions before an unknown start, and with each vertex's ``V x 1`` lag."""
        vertices, on_grid = self.interpolate(values)
        if self.start == UNKNOWN:
            on_grid = on_grid.index_add(1, self._steady_time, self._statistics.mean[vertices, None, None])
        if lags is not None:
            on_grid = on_grid + (self.lag_effect(values[..., 0]) * lags)[vertices, :, None]
        return vertices, on_grid

    def lag_effect(self, values: Tensor) -> Tensor:
        """``V x N``: what it does to ``V x t`` conditions on the grid if they change one whole interval later.

        That is a parabola in each interval, which is 0 at the frames and has the area of such a delay.
        """
        fraction = self.grid.fraction.clamp_min(0)
        rises = values[:, self.timeline.order].diff()[:, self.grid.interval]
        return rises * 6 * fraction * (fraction - 1) * ~self._is_mean.unsqueeze(-1)

    def blocks(self, has_inertia: bool, has_storage: bool, prior_scale: int = 0) -> list[Block]:
        """Adds an initial potential that all stores share, and the conditions' white errors.

        The weights of a run that goes on from a training run begin with that run's.
        """
        has_initial_flux = has_inertia and self.start == UNKNOWN
        has_initial_potential = has_storage and self.start == UNKNOWN
        white_stds = self._white_std[self._white_std > 0]
        return [
            Block.level("initial_potential", self.is_inner, INITIAL_POTENTIAL_STD * self.swing, has_initial_potential),
            *super().blocks(has_initial_flux, has_initial_potential, prior_scale),
            Block.each("white", white_stds > 0, white_stds),
        ]

    def imposed(self, changes: dict[str, Tensor]) -> Tensor | None:
        imposed = super().imposed(changes)
        if "white" not in changes:
            return imposed
        white = changes["white"].new_zeros(*self._white_std.shape, changes["white"].shape[1])
        white[self._white_std > 0] = changes["white"]
        return white if imposed is None else imposed + white

    @property
    def _steady_time(self) -> Tensor:
        """The index ``[0]`` of the steady state on the grid."""
        return self.grid.interval[:1]

    def _before_start(self, vertices: Tensor, first: Tensor) -> Tensor:
        """The vertices' conditions in the steady state before the run, from their ``vertices x k`` first values."""
        is_boundary = ~self.is_inner[vertices].unsqueeze(-1)
        if self.start == REST:  # no source is on yet
            return first * is_boundary
        if self.start == UNKNOWN:  # only the datum counts: the mean over each component's boundary
            component = self.network.component[vertices]
            together = (is_boundary & is_boundary.mT & (component[:, None] == component)).double()
            return together @ first / together.sum(1, keepdim=True).clamp_min(1)
        return first

    def _infer(self, rows: Rows, only_gaps: bool = False) -> None:
        super()._infer(rows, only_gaps=not self._is_training)
