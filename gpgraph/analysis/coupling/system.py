"""Joining models and solvers at shared boundary vertices."""

import warnings
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from gpgraph.analysis.coupling.frames import FramedPart, RunPart
from gpgraph.analysis.coupling.parts import FittedPart, ModelPart, PartResponse, Solver, SolverPart
from gpgraph.analysis.prediction.predict import outside_range
from gpgraph.analysis.prediction.results import Prediction, tabulate
from gpgraph.data import tables
from gpgraph.data.runs import LEAST_FRAMES, checked_times
from gpgraph.exceptions import ConvergenceWarning, InputError, listing
from gpgraph.inference.member import Member, Storage
from gpgraph.utils import lu

Parts = Mapping[Hashable, Member | Solver]
_TOLERANCE = 1e-8
_MAX_STEPS = 50
_MAX_BACKTRACKS = 12


@dataclass(frozen=True)
class CoupledPrediction:
    """The joined network, with a row per snapshot.

    Attributes:
        potentials: At every part's boundary vertices, the interface included.
        inflows: The net flux that enters at each of them; 0 on the interface, or its source.
        potentials_std: Standard deviations of ``potentials``.
        inflows_std: Standard deviations of ``inflows``.
        converged: Whether the interface balanced and every part converged.
        parts: The whole state of each fitted part, whose bands include the interface's uncertainty.
    """

    potentials: pd.DataFrame
    inflows: pd.DataFrame
    potentials_std: pd.DataFrame
    inflows_std: pd.DataFrame
    converged: pd.Series
    parts: dict[Hashable, Prediction]


@torch.no_grad()
def join(
    parts: Parts, potentials: pd.DataFrame, sources: pd.DataFrame | None, times: ArrayLike | None, period: float | None
) -> CoupledPrediction:
    """See :func:`gpgraph.couple`."""
    system = _System(parts, potentials, sources, times, period)
    U, states, converged = system.solve()
    interface = system.interface
    jacobian = system.gather([state.jacobian for state in states])
    # The interface moves by `shift` times the parts' errors of inflow, summed at each vertex.
    shift = torch.zeros_like(jacobian)
    shift[:, interface[:, None], interface] = -lu.inverse(jacobian[:, interface[:, None], interface])
    own = [part.uncertainty(state) for part, state in zip(system.parts, states, strict=True)]
    errors = system.gather([uncertainty.inflows for uncertainty in own])
    step = (shift @ system.excess(states).unsqueeze(-1)).squeeze(-1)
    moves = shift @ errors @ shift.mT
    net = torch.eye(U.shape[1], dtype=U.dtype) + jacobian @ shift
    inflows = system.excess(states) + system.injected + (jacobian @ step.unsqueeze(-1)).squeeze(-1)

    index = system.index
    predictions = {}
    converged = converged.expand(len(system.index))
    if not converged.all():
        message = f"The parts did not balance in snapshots {listing(index[~converged.numpy()])}."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    for name, part, place, state, held in zip(parts, system.parts, system.places, states, own, strict=True):
        fitted = part.part if isinstance(part, FramedPart) else part
        if isinstance(fitted, FittedPart):
            block = (slice(None), place[:, None], place)
            mean = state.state + torch.einsum("stb,tb->st", state.response, step[:, place])
            through = torch.einsum("stb,tbc->stc", state.response, shift[block])
            variance = held.variance + 2 * (through * held.cross).sum(-1)
            variance = variance + torch.einsum("stb,tbc,stc->st", state.response, moves[block], state.response)
            held_at = (
                state.potentials.view(len(part.boundary), -1).mT if isinstance(part, FramedPart) else state.potentials
            )
            outside = outside_range(fitted.member, fitted.rows(held_at))
            sites = fitted.problem.sites
            mean, std = (values.reshape(-1, len(index)) for values in (mean, variance.clamp_min(0).sqrt()))
            storage = Storage(mean[: -sites.count], std[: -sites.count]) if len(mean) > sites.count else None
            found = mean[-sites.count :], std[-sites.count :], held.sources, held.sources_std, converged, outside
            predictions[name] = tabulate(sites, index, found, storage)

    def frame(values: Tensor) -> pd.DataFrame:
        return pd.DataFrame(values.mT.reshape(-1, len(index)).numpy().T, index, tables.name_index(system.names))

    stds = [frame(matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()) for matrix in (moves, net @ errors @ net.mT)]
    flags = pd.Series(converged.numpy(), index, name="converged")
    return CoupledPrediction(frame(U + step), frame(inflows), stds[0], stds[1], flags, predictions)


class _System:
    """The balance at the interface, for ``t x names`` potentials of all parts' boundary vertices.

    If a part has terms in time, they are ``1 x (names * t)``.
    """

    def __init__(
        self,
        parts: Parts,
        potentials: pd.DataFrame,
        sources: pd.DataFrame | None,
        times: ArrayLike | None,
        period: float | None,
    ):
        potentials = tables.as_table(potentials, "potentials")
        self.index = potentials.index
        sources = pd.DataFrame(index=self.index) if sources is None else tables.as_table(sources, "sources")
        if not sources.index.equals(self.index):
            raise InputError("The rows of sources do not match those of potentials.")
        frames = checked_times(times, period, self.index)
        self.parts = [
            _part(name, part, sources, set(potentials.columns), frames, period) for name, part in parts.items()
        ]
        shares = Counter(vertex for part in self.parts for vertex in part.boundary)
        self.names = list(shares)
        position = {name: place for place, name in enumerate(self.names)}
        self.places = [torch.tensor([position[vertex] for vertex in part.boundary]) for part in self.parts]
        inner = {vertex for part in self.parts if isinstance(part, FittedPart) for vertex in part.problem.graph.inner}
        self.imposed = self._by_vertex(potentials, position, "potentials", np.nan)
        self.injected = self._by_vertex(
            sources.loc[:, [name not in inner for name in sources]], position, "sources", 0.0
        )
        self._start = self.imposed.where(self.imposed.isfinite(), self.imposed.nanmean(-1, keepdim=True))
        self.interface = self.imposed[0].isnan().nonzero()[:, 0]
        missing = [self.names[place] for place in self.interface if shares[self.names[place]] < 2]
        if missing:
            raise InputError(f"The potentials of {listing(missing)} are missing: they are on one part's boundary only.")
        misplaced = [name for name in sources if name in potentials.columns and sources[name].any()]
        if misplaced:
            raise InputError(f"sources names {listing(misplaced)}, whose potentials are imposed.")
        self._check_anchored(list(parts))
        if any(isinstance(part, RunPart) for part in self.parts):
            self._join_frames()

    def solve(self) -> tuple[Tensor, list[PartResponse], Tensor]:
        """Damped Newton. A step is kept when the next one, with the same Jacobian, is shorter."""
        interface = self.interface
        U = self._start
        scale = (U - U.mean(-1, keepdim=True)).abs().amax(-1) + 1e-6 * U.abs().amax(-1)
        states = self._evaluate(U)
        for _ in range(_MAX_STEPS):
            jacobian = self.gather([state.jacobian for state in states])[:, interface[:, None], interface]
            singular = lu.factor(jacobian)[2] > 0
            if singular.any():
                rows = listing(self.index[singular.expand(len(self.index)).numpy()])
                raise InputError(f"The parts' inflows do not fix the interface in snapshots {rows}.")
            step = -lu.solve(jacobian, self.excess(states)[:, interface])
            scale = scale.maximum((U - U.mean(-1, keepdim=True)).abs().amax(-1))
            balanced = step.norm(dim=-1) <= _TOLERANCE * scale
            if balanced.all():
                break
            length = (~balanced).to(U).unsqueeze(-1)
            for _ in range(_MAX_BACKTRACKS):
                trial = U.index_add(1, interface, length * step)
                states = self._evaluate(trial)
                following = lu.solve(jacobian, self.excess(states)[:, interface]).norm(dim=-1)
                accepted = balanced | (following <= (1 - length[:, 0] / 2) * step.norm(dim=-1))
                if accepted.all():
                    break
                length = length.where(accepted.unsqueeze(-1), length / 2)
            U = trial
        return U, states, torch.stack([balanced, *(state.converged for state in states)]).all(0)

    def excess(self, states: list[PartResponse]) -> Tensor:
        total = -self.injected
        for place, state in zip(self.places, states, strict=True):
            total = total.index_add(1, place, state.inflows)
        return total

    def gather(self, blocks: list[Tensor]) -> Tensor:
        """The sum of the parts' ``t x b x b`` matrices, each in its place."""
        total = self.imposed.new_zeros(*self.imposed.shape, self.imposed.shape[1])
        for place, block in zip(self.places, blocks, strict=True):
            total[:, place[:, None], place] += block
        return total

    def _join_frames(self) -> None:
        def in_frames(places: Tensor) -> Tensor:
            return (places.unsqueeze(-1) * len(self.index) + torch.arange(len(self.index))).flatten()

        self.parts = [part if isinstance(part, RunPart) else FramedPart(part) for part in self.parts]
        self.places = list(map(in_frames, self.places))
        self.interface = in_frames(self.interface)
        self.imposed, self.injected, self._start = (
            x.mT.reshape(1, -1) for x in (self.imposed, self.injected, self._start)
        )

    def _evaluate(self, U: Tensor) -> list[PartResponse]:
        return [part.linearise(U[:, place]) for part, place in zip(self.parts, self.places, strict=True)]

    def _by_vertex(self, table: pd.DataFrame, position: dict[Hashable, int], what: str, fill: float) -> Tensor:
        tables.require_unique(table.columns, f"The columns of {what}")
        values = tables.numbers(table, what)
        by_vertex = np.full((len(table), len(position)), fill)
        if np.isnan(values).any() or not len(table):
            raise InputError(f"{what} is empty in {tables.cells(table, np.isnan(values)) or 'every row'}.")
        by_vertex[:, tables.positions(table.columns, position, what, "a part's boundary vertices")] = values
        return torch.tensor(by_vertex)

    def _check_anchored(self, names: list[Hashable]) -> None:
        fixed = self.imposed[0].isfinite()
        for _ in self.places:
            for place in self.places:
                fixed[place] |= fixed[place].any()
        floating = [name for name, place in zip(names, self.places, strict=True) if not fixed[place].any()]
        if floating:
            raise InputError(f"Parts {listing(floating)} have no path to an imposed potential.")


def _part(
    name: Hashable,
    part: Member | Solver,
    sources: pd.DataFrame,
    imposed: set,
    times: np.ndarray | None,
    period: float | None,
) -> Any:
    if isinstance(part, Solver):
        return SolverPart(name, part)
    if not part.has_memory:
        return ModelPart(part, sources, imposed)
    if times is None or len(times) < LEAST_FRAMES:
        raise InputError(f"Part {name!r} has terms in time, so couple needs times, for at least {LEAST_FRAMES} frames.")
    return RunPart(part, sources, imposed, torch.tensor(times), period or torch.nan)
