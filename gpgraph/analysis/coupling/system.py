r"""Joining models and solvers at shared boundary vertices.

Newton's method finds the interface potentials at which the parts' inflows balance. The parts' errors are then carried
through to first order (the delta method): errors :math:`e` of the inflows move the interface by :math:`-J^{-1} e`,
where :math:`J` is the Jacobian of its net inflows in its potentials.

There are ``t`` snapshots. A part has ``b`` boundary vertices, and all parts together have ``N``.
"""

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

from gpgraph.analysis.coupling.frames import FramedPart, RunPart, by_frame
from gpgraph.analysis.coupling.parts import FittedPart, ModelPart, PartResponse, Solver, SolverPart, Uncertainty
from gpgraph.analysis.prediction.predict import outside_range
from gpgraph.analysis.prediction.results import Prediction, tabulate
from gpgraph.data import tables
from gpgraph.data.runs import LEAST_FRAMES, checked_times
from gpgraph.exceptions import ConvergenceWarning, InputError, listing
from gpgraph.inference.member import Storage
from gpgraph.inference.posterior import Posterior
from gpgraph.utils import lu

Parts = Mapping[Hashable, Posterior | Solver]
_TOLERANCE = 1e-8  # on the length of a Newton step, relative to how far the potentials lie from their mean
_LEAST_SCALE = 1e-6  # of the largest potential; it is added to that distance, which may be 0
_MAX_STEPS = 50  # of Newton's method
_MAX_BACKTRACKS = 12  # trials of one step, each half as long as the last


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
    """Balance the interface, and carry the parts' uncertainty through. See :func:`gpgraph.couple`."""
    system = _System(parts, potentials, sources, times, period)
    U, responses, converged = system.solve()
    uncertainties = [part.uncertainty(at) for part, at in zip(system.parts, responses, strict=True)]
    converged = converged.expand(len(system.index))
    if not converged.all():
        message = f"The parts did not balance in snapshots {listing(system.index[~converged.numpy()])}."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)

    # The potentials move by `sensitivity` times the parts' errors of inflow, summed at each vertex.
    jacobian = system.assemble([at.jacobian for at in responses])
    on_interface = _block(system.interface)
    sensitivity = torch.zeros_like(jacobian)
    sensitivity[on_interface] = -lu.inverse(jacobian[on_interface])

    # A last, linear step removes what imbalance is left.
    excess = system.excess(responses)
    step = (sensitivity @ excess.unsqueeze(-1)).squeeze(-1)
    inflows = excess + system.injected + (jacobian @ step.unsqueeze(-1)).squeeze(-1)

    error_covariance = system.assemble([uncertainty.inflows for uncertainty in uncertainties])
    potential_covariance = sensitivity @ error_covariance @ sensitivity.mT
    inflow_sensitivity = torch.eye(U.shape[1], dtype=U.dtype) + jacobian @ sensitivity
    inflow_covariance = inflow_sensitivity @ error_covariance @ inflow_sensitivity.mT

    predictions = {}
    for name, part, place, at, held in zip(parts, system.parts, system.places, responses, uncertainties, strict=True):
        fitted = part.part if isinstance(part, FramedPart) else part
        if isinstance(fitted, FittedPart):
            mean = at.state + torch.einsum("stb,tb->st", at.response, step[:, place])
            std = _coupled_std(at, held, sensitivity[_block(place)], potential_covariance[_block(place)])
            imposed = by_frame(at.potentials, len(part.boundary)) if isinstance(part, FramedPart) else at.potentials
            predictions[name] = _tabulate_part(fitted, system.index, imposed, mean, std, held, converged)

    return CoupledPrediction(
        potentials=system.table(U + step),
        inflows=system.table(inflows),
        potentials_std=system.table(_std(potential_covariance)),
        inflows_std=system.table(_std(inflow_covariance)),
        converged=pd.Series(converged.numpy(), system.index, name="converged"),
        parts=predictions,
    )


def _coupled_std(at: PartResponse, held: Uncertainty, sensitivity: Tensor, potential_covariance: Tensor) -> Tensor:
    """The ``sites x t`` standard deviations of a part's state once the interface is free to move.

    The interface moves with the part's own errors of inflow, so there is a cross term.

    Args:
        at: The part, linearised.
        held: Its uncertainty with the interface held.
        sensitivity: The ``t x b x b`` derivatives of its boundary potentials in the errors of its inflows.
        potential_covariance: ``t x b x b``, of those potentials.
    """
    through_interface = torch.einsum("stb,tbc->stc", at.response, sensitivity)
    cross_term = 2 * (through_interface * held.cross).sum(-1)
    interface_term = torch.einsum("stb,tbc,stc->st", at.response, potential_covariance, at.response)
    return (held.variance + cross_term + interface_term).clamp_min(0).sqrt()


def _tabulate_part(
    part: FittedPart,
    index: pd.Index,
    potentials: Tensor,
    mean: Tensor,
    std: Tensor,
    held: Uncertainty,
    converged: Tensor,
) -> Prediction:
    """Name a part's state at its boundary ``potentials``. Any rows before the sites are those of its storage."""
    sites = part.problem.sites
    mean = mean.reshape(-1, len(index))
    std = std.reshape(-1, len(index))
    first_site = len(mean) - sites.count
    return tabulate(
        sites,
        index,
        mean=mean[first_site:],
        std=std[first_site:],
        sources=held.sources,
        sources_std=held.sources_std,
        converged=converged,
        outside_range=outside_range(part.posterior.best, part.rows(potentials)),
        storage=Storage(mean[:first_site], std[:first_site]) if first_site else None,
    )


def _block(places: Tensor) -> tuple[slice, Tensor, Tensor]:
    """The index of these rows and columns in ``t x N x N`` matrices."""
    return slice(None), places[:, None], places


def _std(covariance: Tensor) -> Tensor:
    return covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()


class _System:
    """The balance at the interface, as a function of the ``t x N`` potentials ``U`` of all parts' boundary vertices.

    If a part has terms in time, the run is one snapshot, and they are ``1 x Nt``.

    Attributes:
        index: The snapshots' labels.
        parts: Each gives its linearisation and its uncertainty.
        names: Of the ``N`` vertices.
        places: For each part, the columns of ``U`` that are its boundary.
        imposed: The given potentials, NaN on the interface.
        injected: The sources on the interface, 0 elsewhere.
        interface: The columns of ``U`` that are solved for.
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
        outer = set(potentials.columns)
        self.parts = [_part(name, part, sources, outer, frames, period) for name, part in parts.items()]

        part_counts = Counter(vertex for part in self.parts for vertex in part.boundary)
        self.names = list(part_counts)
        position = {name: place for place, name in enumerate(self.names)}
        self.places = [torch.tensor([position[vertex] for vertex in part.boundary]) for part in self.parts]

        inner = {vertex for part in self.parts if isinstance(part, FittedPart) for vertex in part.problem.graph.inner}
        boundary_sources = sources.loc[:, [name not in inner for name in sources]]
        self.imposed = self._by_vertex(potentials, position, "potentials", fill=np.nan)
        self.injected = self._by_vertex(boundary_sources, position, "sources", fill=0.0)
        self.interface = self.imposed[0].isnan().nonzero()[:, 0]
        self._start = self.imposed.where(self.imposed.isfinite(), self.imposed.nanmean(-1, keepdim=True))

        missing = [self.names[place] for place in self.interface if part_counts[self.names[place]] < 2]
        if missing:
            raise InputError(f"The potentials of {listing(missing)} are missing: they are on one part's boundary only.")
        misplaced = [name for name in sources if name in potentials.columns and sources[name].any()]
        if misplaced:
            raise InputError(f"sources names {listing(misplaced)}, whose potentials are imposed.")
        self._check_grounded(list(parts))

        if any(isinstance(part, RunPart) for part in self.parts):
            self._join_frames()

    def solve(self) -> tuple[Tensor, list[PartResponse], Tensor]:
        """By damped Newton steps: the potentials, the parts linearised there, and which snapshots have converged."""
        U = self._start
        scale = _largest_deviation(U) + _LEAST_SCALE * U.abs().amax(-1)
        responses = self._linearise(U)
        for _ in range(_MAX_STEPS):
            jacobian = self._interface_jacobian(responses)
            step = self._newton_step(jacobian, responses)
            scale = scale.maximum(_largest_deviation(U))
            balanced = step.norm(dim=-1) <= _TOLERANCE * scale
            if balanced.all():
                break
            U, responses = self._backtrack(U, step, jacobian, balanced)
        converged = torch.stack([balanced, *(at.converged for at in responses)]).all(0)
        return U, responses, converged

    def excess(self, responses: list[PartResponse]) -> Tensor:
        """``t x N``: the sum of the parts' inflows at each vertex, less its source. At balance 0 on the interface."""
        total = -self.injected
        for place, at in zip(self.places, responses, strict=True):
            total = total.index_add(1, place, at.inflows)
        return total

    def assemble(self, blocks: list[Tensor]) -> Tensor:
        """The ``t x N x N`` sum of the parts' ``t x b x b`` matrices, each in its place."""
        total = self.imposed.new_zeros(*self.imposed.shape, self.imposed.shape[1])
        for place, block in zip(self.places, blocks, strict=True):
            total[_block(place)] += block
        return total

    def table(self, values: Tensor) -> pd.DataFrame:
        """Name values that are laid out as the potentials."""
        by_vertex = values.mT.reshape(-1, len(self.index))
        return pd.DataFrame(by_vertex.numpy().T, self.index, tables.name_index(self.names))

    def _linearise(self, U: Tensor) -> list[PartResponse]:
        return [part.linearise(U[:, place]) for part, place in zip(self.parts, self.places, strict=True)]

    def _interface_jacobian(self, responses: list[PartResponse]) -> Tensor:
        """The derivatives of the interface's excess in its potentials, checked to be regular."""
        jacobian = self.assemble([at.jacobian for at in responses])[_block(self.interface)]
        _, _, codes = lu.factor(jacobian)
        is_singular = codes > 0
        if is_singular.any():
            rows = listing(self.index[is_singular.expand(len(self.index)).numpy()])
            raise InputError(f"The parts' inflows do not fix the interface in snapshots {rows}.")
        return jacobian

    def _newton_step(self, jacobian: Tensor, responses: list[PartResponse]) -> Tensor:
        return -lu.solve(jacobian, self.excess(responses)[:, self.interface])

    def _backtrack(
        self, U: Tensor, step: Tensor, jacobian: Tensor, balanced: Tensor
    ) -> tuple[Tensor, list[PartResponse]]:
        """Take the step in the snapshots that are not yet balanced, and linearise the parts there.

        It is halved until the next step, with the same Jacobian, is shorter: Deuflhard's natural monotonicity test.
        """
        length = (~balanced).to(U).unsqueeze(-1)
        for _ in range(_MAX_BACKTRACKS):
            trial = U.index_add(1, self.interface, length * step)
            responses = self._linearise(trial)
            next_step = self._newton_step(jacobian, responses)
            is_shorter = next_step.norm(dim=-1) <= (1 - length[:, 0] / 2) * step.norm(dim=-1)
            accepted = balanced | is_shorter
            if accepted.all():
                break
            length = length.where(accepted.unsqueeze(-1), length / 2)
        return trial, responses

    def _join_frames(self) -> None:
        """Make the run one snapshot, in which every vertex stands once for each frame."""
        frame_count = len(self.index)

        def in_frames(places: Tensor) -> Tensor:
            return (places.unsqueeze(-1) * frame_count + torch.arange(frame_count)).flatten()

        self.parts = [part if isinstance(part, RunPart) else FramedPart(part) for part in self.parts]
        self.places = [in_frames(place) for place in self.places]
        self.interface = in_frames(self.interface)
        self.imposed = self.imposed.mT.reshape(1, -1)
        self.injected = self.injected.mT.reshape(1, -1)
        self._start = self._start.mT.reshape(1, -1)

    def _by_vertex(self, table: pd.DataFrame, position: dict[Hashable, int], what: str, fill: float) -> Tensor:
        """The table as ``t x N`` values, with ``fill`` at the vertices for which it has no column."""
        tables.require_unique(table.columns, f"The columns of {what}")
        values = tables.numbers(table, what)
        gaps = np.isnan(values)
        if gaps.any() or not len(table):
            raise InputError(f"{what} is empty in {tables.cells(table, gaps) or 'every row'}.")
        by_vertex = np.full((len(table), len(position)), fill)
        by_vertex[:, tables.positions(table.columns, position, what, "a part's boundary vertices")] = values
        return torch.tensor(by_vertex)

    def _check_grounded(self, names: list[Hashable]) -> None:
        """Every part needs a path to an imposed potential."""
        is_grounded = self.imposed[0].isfinite()
        for _ in self.places:  # each sweep grounds at least one more part, if any is left that can be
            for place in self.places:
                is_grounded[place] |= is_grounded[place].any()
        floating = [name for name, place in zip(names, self.places, strict=True) if not is_grounded[place].any()]
        if floating:
            raise InputError(f"Parts {listing(floating)} have no path to an imposed potential.")


def _largest_deviation(U: Tensor) -> Tensor:
    """How far the potentials of each snapshot lie from their mean, at most."""
    return (U - U.mean(-1, keepdim=True)).abs().amax(-1)


def _part(
    name: Hashable,
    part: Posterior | Solver,
    sources: pd.DataFrame,
    imposed: set,
    times: np.ndarray | None,
    period: float | None,
) -> Any:
    """The user's part as a :class:`SolverPart`, a :class:`ModelPart` or a :class:`RunPart`."""
    if isinstance(part, Solver):
        return SolverPart(name, part)
    if not part.best.has_memory:
        return ModelPart(part, sources, imposed)
    if times is None or len(times) < LEAST_FRAMES:
        raise InputError(f"Part {name!r} has terms in time, so couple needs times, for at least {LEAST_FRAMES} frames.")
    return RunPart(part, sources, imposed, torch.tensor(times), period or torch.nan)
