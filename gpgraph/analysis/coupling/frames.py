"""Parts in time. A whole run counts as one snapshot, in which every vertex stands once for each frame."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.coupling.parts import FittedPart, ModelPart, PartResponse, SolverPart, Uncertainty
from gpgraph.data.rows import Rows
from gpgraph.inference.member import Member


class RunPart(FittedPart):
    """A time series. Its state has the rows of any ``Storage`` before the inflows, which must come last."""

    def __init__(
        self,
        member: Member,
        sources: pd.DataFrame,
        imposed: Collection[Hashable],
        times: Tensor,
        period: float,
    ):
        super().__init__(member, sources, imposed)
        self._times = times
        self._period = period
        self._places = self.is_solved_for.nonzero()[:, 0]

    def rows(self, potentials: Tensor) -> Rows:
        rows = super().rows(potentials.view(-1, len(self._times)).mT)
        return replace(rows, states=self.problem.normal_states(len(rows.X)), times=self._times, period=self._period)

    def linearise(self, potentials: Tensor) -> PartResponse:
        state, converged, derivatives = self.member.boundary_response(self.rows(potentials), self._places)
        response = state.new_zeros(*state.shape, len(self.boundary), len(self._times))
        response[:, :, self._places] = derivatives
        return PartResponse(potentials, self._flat(state), self._flat(response.flatten(2)), converged)

    def uncertainty(self, at: PartResponse) -> Uncertainty:
        rows = self.rows(at.potentials)
        found = self.member.states(rows)
        std = found.std if found.storage is None else torch.cat([found.std, found.storage.std])
        cross = self._flat(self.member.with_inflows(rows).flatten(2))
        inflows = cross[-at.potentials.shape[1] :].transpose(0, 1)
        return Uncertainty(inflows, self._flat(std.square()), cross, found.sources, found.sources_std)

    def _flat(self, state: Tensor) -> Tensor:
        sites, storage = state.tensor_split([self.problem.sites.count])
        return torch.cat([storage, sites]).flatten(0, 1).unsqueeze(1)


class FramedPart:
    """A part without memory, frame by frame. Its errors are taken as independent from one frame to the next."""

    def __init__(self, part: ModelPart | SolverPart):
        self.part = part
        self.boundary = part.boundary

    def linearise(self, potentials: Tensor) -> PartResponse:
        at = self.part.linearise(potentials.view(len(self.boundary), -1).mT.contiguous())
        return PartResponse(potentials, at.state.reshape(-1, 1), _block_diagonal(at.response), at.converged.all()[None])

    def uncertainty(self, at: PartResponse) -> Uncertainty:
        found = self.part.uncertainty(self.part.linearise(at.potentials.view(len(self.boundary), -1).mT.contiguous()))
        inflows = _block_diagonal(found.inflows.transpose(0, 1)).transpose(0, 1)
        return replace(
            found, inflows=inflows, variance=found.variance.reshape(-1, 1), cross=_block_diagonal(found.cross)
        )


def _block_diagonal(blocks: Tensor) -> Tensor:
    """``rows x t x b`` as ``rows t x 1 x b t``, with nothing between frames."""
    return blocks.mT.diag_embed().transpose(1, 2).flatten(2).flatten(0, 1).unsqueeze(1)
