"""Parts in time. A whole run counts as one snapshot, in which every vertex stands once for each frame.

So ``t x b`` potentials become ``1 x bt``, with all frames of one vertex before those of the next.
"""

from collections.abc import Collection, Hashable
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.coupling.parts import FittedPart, ModelPart, PartResponse, SolverPart, Uncertainty
from gpgraph.data.rows import Rows
from gpgraph.inference.posterior import Posterior


class RunPart(FittedPart):
    """A fitted model with memory, in which each frame depends on the others.

    Its state has the rows of any ``Storage`` before the sites, since the inflows must come last.
    """

    def __init__(
        self,
        posterior: Posterior,
        sources: pd.DataFrame,
        imposed: Collection[Hashable],
        times: Tensor,
        period: float,
    ):
        super().__init__(posterior, sources, imposed)
        self._times = times
        self._period = period
        self._interface = self.is_solved_for.nonzero()[:, 0]

    def rows(self, potentials: Tensor) -> Rows:
        """The frames of the run, for ``1 x bt`` potentials."""
        rows = super().rows(by_frame(potentials, len(self.boundary)))
        return replace(rows, states=self.problem.normal_states(len(rows.X)), times=self._times, period=self._period)

    def linearise(self, potentials: Tensor) -> PartResponse:
        """In the interface's potentials alone. The derivatives in the imposed ones are left at 0."""
        state, converged, derivatives = self.posterior.boundary_response(self.rows(potentials), self._interface)
        response = state.new_zeros(*state.shape, len(self.boundary), len(self._times))
        response[:, :, self._interface] = derivatives
        return PartResponse(potentials, self._as_snapshot(state), self._as_snapshot(response.flatten(2)), converged)

    def uncertainty(self, at: PartResponse) -> Uncertainty:
        rows = self.rows(at.potentials)
        states = self.posterior.states(rows)
        std = states.std if states.storage is None else torch.cat([states.std, states.storage.std])
        cross = self._as_snapshot(self.posterior.with_inflows(rows).flatten(2))
        inflows = cross[-at.potentials.shape[1] :].transpose(0, 1)
        return Uncertainty(inflows, self._as_snapshot(std.square()), cross, states.sources, states.sources_std)

    def _as_snapshot(self, state: Tensor) -> Tensor:
        """A member's ``rows x t x ...`` state as ``(rows t) x 1 x ...``, with the storage moved before the sites."""
        sites, storage = state.tensor_split([self.problem.sites.count])
        return torch.cat([storage, sites]).flatten(0, 1).unsqueeze(1)


class FramedPart:
    """A part without memory, frame by frame. Its errors are taken as independent from one frame to the next."""

    def __init__(self, part: ModelPart | SolverPart):
        self.part = part
        self.boundary = part.boundary

    def linearise(self, potentials: Tensor) -> PartResponse:
        frames = self._linearise_frames(potentials)
        return PartResponse(
            potentials,
            state=frames.state.reshape(-1, 1),
            response=_block_diagonal(frames.response),
            converged=frames.converged.all()[None],
        )

    def uncertainty(self, at: PartResponse) -> Uncertainty:
        frames = self.part.uncertainty(self._linearise_frames(at.potentials))
        return replace(
            frames,
            inflows=_block_diagonal(frames.inflows.transpose(0, 1)).transpose(0, 1),
            variance=frames.variance.reshape(-1, 1),
            cross=_block_diagonal(frames.cross),
        )

    def _linearise_frames(self, potentials: Tensor) -> PartResponse:
        return self.part.linearise(by_frame(potentials, len(self.boundary)).contiguous())


def by_frame(potentials: Tensor, vertex_count: int) -> Tensor:
    """The ``1 x bt`` potentials of a run as ``t x b``."""
    return potentials.view(vertex_count, -1).mT


def _block_diagonal(blocks: Tensor) -> Tensor:
    """``rows x t x b`` blocks as ``(rows t) x 1 x bt``, with zeros between different frames."""
    by_frames = blocks.mT.diag_embed().transpose(1, 2)  # rows x t x b x t
    return by_frames.flatten(2).flatten(0, 1).unsqueeze(1)
