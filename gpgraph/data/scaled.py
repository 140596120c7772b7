"""Users' values as the scaled tensors that the solvers work on."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from gpgraph.data.arguments import as_tensor
from gpgraph.data.columns import with_states
from gpgraph.data.gaps import Gaps
from gpgraph.data.known_laws import KnownLaws
from gpgraph.data.regulating import regulation
from gpgraph.data.rows import Rows
from gpgraph.exceptions import InputError, listing
from gpgraph.flow.network import Network
from gpgraph.flow.regulation import DROP, OPEN, Regulation

LEAST_SCALE = 0.1  # a sensor that reads next to nothing must not outweigh all others while the laws are far off
_SMALLEST_SENSOR_SCALE = 1e-3  # of a sensor that read nothing
# The springs and leaks of devices are sized by the units, which must be these shares of what they may have to bear.
_SHARE_OF_DROP = 0.005
_SHARE_OF_FLUX = 0.03
_RUNNING = 0.3  # of a meter's RMS reading
_BY_SNAPSHOT = ("potentials", "sources", "stated_std", "gap_std", "_datum")


@dataclass(frozen=True)
class Units:
    """The user's potential and flux that count as 1 inside the model.

    ``origin`` is the potential that counts as 0 where the edge GPs take both end potentials, and None where they take
    the drop.
    """

    potential: float
    flux: float
    origin: float | None = None

    @property
    def ends(self) -> int:
        return 1 if self.origin is None else 2

    def law_inputs(self, drops: ArrayLike) -> Tensor:
        """A user's drops, or pairs of end potentials, as ``t x ends`` scaled inputs."""
        values = as_tensor(drops, "drops")
        values = values.reshape(-1, 1) if self.ends == 1 else torch.atleast_2d(values)
        if not len(values) or values.shape[1:] != (self.ends,) or not values.isfinite().all():
            raise InputError(f"drops must hold at least one row of finite values for {listing(self.law_columns)}.")
        return (values - (self.origin or 0.0)) / self.potential

    @property
    def law_columns(self) -> list[str]:
        return ["drop"] if self.ends == 1 else ["source", "target"]

    def of(self, network: Network, sites: Tensor) -> Tensor:
        """The ``m x 1`` units of the sites."""
        both = torch.tensor([self.flux, self.potential], dtype=torch.float64)
        return both[(sites < network.vertex_count).long()].unsqueeze(-1)


class Conditions:
    """What is imposed on ``n`` snapshots.

    Potentials are measured from the mean of their component's boundary in that snapshot, so that a large datum costs
    no precision.

    Args:
        network: The graph.
        rows: Without gaps.
        units: The scales.
        widths: The prior standard deviation of the entries of ``rows.X`` that only fill a gap, and 0 elsewhere.

    Attributes:
        potentials: ``V x n``, scaled; 0 at the inner vertices.
        sources: ``V x n``, scaled.
        stated_std: ``V x n``, scaled: of the potential on the boundary, and of the source elsewhere.
        gap_std: Likewise.
        regulation: The network's devices, if it has any.
        factors: ``E x n``, on the learned laws; or None.
        shares: If snapshots stand for the means of several, the ``n`` factors on the variances of their passing errors.
    """

    regulation: Regulation | None = None
    shares: Tensor | float = 1.0
    factors: Tensor | None = None

    def __init__(self, network: Network, rows: Rows, units: Units, widths: Tensor | None = None):
        self.network = network
        self.units = units
        X = rows.X
        self.states = rows.states.transpose(0, 1) if rows.states.numel() else None
        self.factors = None if rows.factors is None else rows.factors.mT
        has_states = network.devices is not None or self.factors is not None or (network.normal_speeds != 1).any()
        if self.states is None and has_states:
            self.states = network.normal_speeds[:, None, None].expand(-1, len(X), 1)
        self.covariate_count = 0 if self.states is None else self.states.shape[-1] - 1
        imposed = X.mT[: len(network.boundary)]
        sources = X.mT[len(network.boundary) :]
        component = network.component[network.boundary]
        sizes = torch.bincount(component).unsqueeze(-1)
        empty = X.new_zeros(len(sizes), len(X))
        # Averaging the excess over the least value makes the datum exact for a constant boundary.
        index = component[:, None].expand_as(imposed)
        least = empty.scatter_reduce(0, index, imposed.detach(), "amin", include_self=False)
        self._datum = least + empty.index_add(0, component, imposed - least[component]) / sizes
        zeros = X.new_zeros(network.vertex_count, len(X))
        self.potentials = zeros.index_copy(0, network.boundary, (imposed - self._datum[component]) / units.potential)
        self.sources = zeros.index_copy(0, network.inner, sources / units.flux) if len(sources) else zeros
        self.gap_std = zeros if widths is None else self._by_vertex(widths, 0.0)
        self.stated_std = self._by_vertex(rows.X_std, torch.nan).masked_fill(self.gap_std > 0, 0.0)
        if network.devices is not None and self.states is not None:
            given = self.states[..., 0], X[:, :0] if rows.settings is None else rows.settings
            self.regulation = regulation(network, imposed, self._datum, *given, units.potential, units.flux)

    @property
    def is_unstated(self) -> Tensor:
        """``V x n``: where a value is given and its error is not."""
        return self.stated_std.isnan()

    def shifted(self, changes: Tensor | None) -> Conditions:
        """These with scaled changes of the boundary's potentials, of the sources elsewhere, and of any settings."""
        if changes is None:
            return self
        moved = copy.copy(self)
        count = self.network.vertex_count
        moved.potentials = self.potentials + changes[:count].index_fill(0, self.network.inner, 0.0)
        moved.sources = self.sources + changes[:count].index_fill(0, self.network.boundary, 0.0)
        if self.regulation and len(changes) > count:
            moved.regulation = replace(self.regulation, settings=self.regulation.settings + changes[count:])
        return moved

    def at(self, snapshots: Tensor) -> Conditions:
        """Those snapshots, which may repeat."""
        chosen = copy.copy(self)
        for name in _BY_SNAPSHOT:
            setattr(chosen, name, getattr(self, name)[:, snapshots])
        chosen.states = None if self.states is None else self.states[:, snapshots]
        chosen.factors = None if self.factors is None else self.factors[:, snapshots]
        chosen.regulation = self.regulation and self.regulation.at(snapshots)
        chosen.shares = self.shares[snapshots] if isinstance(self.shares, Tensor) else self.shares
        return chosen

    def repeated(self, times: int) -> Conditions:
        return self.at(torch.arange(self.sources.shape[1], device=self.sources.device).repeat(times))

    def followed_by(self, other: Conditions) -> Conditions:
        both = copy.copy(self)
        for name in _BY_SNAPSHOT:
            setattr(both, name, torch.cat([getattr(self, name), getattr(other, name)], 1))
        for name, rest in (("states", (1,)), ("factors", ())):
            if any(getattr(each, name) is not None for each in (self, other)):
                setattr(both, name, torch.cat([each._or_ones(name, rest) for each in (self, other)], 1))  # noqa: SLF001
        if self.regulation and other.regulation:
            both.regulation = self.regulation.followed_by(other.regulation)
        both.shares = torch.cat([each.shares * torch.ones_like(each.sources[0]) for each in (self, other)])
        return both

    def _or_ones(self, name: str, rest: tuple[int, ...]) -> Tensor:
        found = getattr(self, name)
        return self.sources.new_ones(self.network.edge_count, self.sources.shape[1], *rest) if found is None else found

    def closing(self, edges: Tensor) -> Conditions:
        """These with the ``E x n`` flagged edges closed."""
        closed = copy.copy(self)
        closed.states = self._or_ones("states", (1,)).clone()
        closed.states[..., 0].masked_fill_(edges, 0.0)
        if self.regulation:
            is_running = self.regulation.is_running & ~edges[self.regulation.devices.edges]
            closed.regulation = replace(self.regulation, is_running=is_running)
        return closed

    def starting_from(self, potentials: Tensor) -> Tensor:
        """``V x n`` potentials with these on the boundary."""
        return potentials.index_copy(0, self.network.boundary, self.potentials[self.network.boundary])

    def _by_vertex(self, table: Tensor, fill: float) -> Tensor:
        network = self.network
        count = len(self.network.boundary)
        scaled = torch.cat([table.mT[:count] / self.units.potential, table.mT[count:] / self.units.flux])
        vertices = torch.cat([network.boundary, network.inner])[: len(scaled)]
        return table.new_full((network.vertex_count, len(table)), fill).index_copy(0, vertices, scaled)

    def edge_inputs(self, potentials: Tensor, modes: Tensor | None = None) -> Tensor:
        """The edge GPs' ``E x n x d`` inputs at ``V x n`` potentials. A mode other than open counts as closed."""
        network = self.network
        units = self.units
        if units.origin is None:
            inputs = network.drops(potentials).unsqueeze(-1)
        else:
            absolute = potentials + ((self._datum - units.origin) / units.potential)[network.component]
            inputs = torch.stack([absolute[network.source], absolute[network.target]], -1)
        if self.states is None:
            return inputs
        speeds = self.states[..., 0]
        if self.regulation and modes is not None:
            edges = self.regulation.devices.edges
            speeds = speeds.index_copy(0, edges, speeds[edges] * (modes == OPEN))
        return with_states(inputs, speeds, self.states[..., 1:], self.factors)

    def potential_range(self) -> tuple[Tensor, Tensor]:
        """The ``V x n`` least and greatest boundary potential in each vertex's component."""
        network = self.network
        imposed = self.potentials[network.boundary]
        index = network.component[network.boundary, None].expand_as(imposed)
        low, high = (torch.zeros_like(self._datum).scatter_reduce(0, index, imposed, end) for end in ("amin", "amax"))
        return low[network.component], high[network.component]

    def datum(self, sites: Tensor) -> Tensor:
        """The ``m x n`` values, in the user's units, that the sites' scaled values are measured from."""
        is_potential = sites < self.network.vertex_count
        component = self.network.component
        first, second = (self._datum[component[end * is_potential]] for end in self.network.ends(sites))
        return first * is_potential.unsqueeze(-1) - second * (sites < 0).unsqueeze(-1)

    def scale(self, sites: Tensor, values: Tensor) -> Tensor:
        """``m x n`` values at the sites, from the user's units to the model's."""
        return (values - self.datum(sites)) / self.units.of(self.network, sites)

    def unscale(self, sites: Tensor, values: Tensor) -> Tensor:
        return values * self.units.of(self.network, sites) + self.datum(sites)


class TrainingData:
    """The snapshots that hold a reading, scaled.

    The readings also form one vector, sensor by sensor and without the gaps; :meth:`stack` builds it.

    Args:
        network: The graph.
        given: All training rows.
        units: The scales.
        summary: Of a long log, the ``representatives``, ``shifts`` and ``shares`` of its :class:`Records`.
    """

    _shifts: Tensor | float = 0.0

    def __init__(self, network: Network, given: Rows, units: Units, summary: tuple[Any, Any, Any] | None = None):
        self.network = network
        self.sensors = given.sites
        self.units = units
        self.rows = given.Y.isfinite().any(-1)
        moved: Tensor | float = 0.0
        if summary is not None:
            is_kept = self.rows[summary[0]]
            self.rows = self.rows & torch.isin(torch.arange(len(self.rows)), summary[0])
            moved, self._shifts = summary[1][is_kept].split([given.X.shape[1], given.Y.shape[1]], 1)
        self._gaps = Gaps(network, given.X, given.sites, given.Y)
        read = given[self.rows]
        # Sources stay estimates, whereas a new boundary potential without a stated error is a what-if.
        self._usual_std = read.X_std.where(read.X.isfinite(), 0.0).square().mean(0).sqrt()
        self._usual_std[: len(network.boundary)] *= 0
        self._usual_std[read.X.isnan().all(0)] = torch.nan
        self.given = replace(read, X=read.X + moved, Y=read.Y + self._shifts)
        self.conditions = self.imposing(self.given)
        if summary is not None:
            self.conditions.shares = summary[2][is_kept]
        self.table = self.scale(given.Y)
        self.seen = self.table.isfinite()
        self._read = self.seen.flatten().nonzero()[:, 0]
        self.readings = self.stack(self.table)
        self.sensor, self.snapshot = self.seen.nonzero(as_tuple=True)
        self.known_variance = read.Yvar.mT / units.of(network, given.sites).square()
        if self.conditions.regulation is not None:
            self.conditions.regulation = self._as_metered(self.conditions.regulation)

    def _as_metered(self, regulation: Regulation) -> Regulation:
        """An edge whose meter shows it running the way it may is open, wherever the estimated sources would drive it.

        Shut, it would not respond to anything, and no error of the sources could explain its reading.
        """
        is_on = (regulation.devices.edges.unsqueeze(-1) + self.network.vertex_count == self.sensors).to(self.table)
        shown = is_on @ (self.table / self.sensor_scale.clamp_min(LEAST_SCALE**2)).nan_to_num(0.0)
        is_open = torch.stack([shown < -_RUNNING, shown > _RUNNING]) & ~regulation.barred.flip(0)
        return replace(regulation, barred=regulation.barred & ~is_open)

    def imposing(self, rows: Rows) -> Conditions:
        """Any rows' conditions in these units, with their gaps filled. An error that training stated carries over."""
        X = rows.X
        units = self.units
        usual = torch.nn.functional.pad(self._usual_std, (0, X.shape[1] - len(self._usual_std)), value=torch.nan)
        X_std = rows.X_std.where(rows.X_std.isfinite(), usual)
        filled = replace(rows, X=self._gaps.filled(X, rows.sites, rows.Y), X_std=X_std)
        return Conditions(self.network, filled, units, self._gaps.widths(X, units.potential, units.flux))

    def at_gauges(self, values: Tensor) -> Tensor:
        """``V x n`` values as one for each reading, and 0 for the meters."""
        return self.stack(self.network.at_gauges(values, self.sensors))

    @cached_property
    def sensor_scale(self) -> Tensor:
        """Each sensor's ``m x 1`` RMS reading."""
        return self.typical_size(self.table)

    @staticmethod
    def typical_size(table: Tensor) -> Tensor:
        return (table.square().nanmean(-1, keepdim=True).nan_to_num(1.0) + _SMALLEST_SENSOR_SCALE**2).sqrt()

    def relative_size(self, misfit: Tensor) -> float:
        """The RMS of a misfit for each reading, relative to its sensor's RMS reading."""
        return float((misfit / self.stack(self.sensor_scale)).square().mean().sqrt())

    def read(self, potentials: Tensor, fluxes: Tensor) -> Tensor:
        """The vector of readings that a state gives."""
        return self.stack(self.network.read(self.network.state(potentials, fluxes), self.sensors))

    def scale(self, Y: Tensor) -> Tensor:
        """A table like ``Y`` as ``m x n`` scaled values."""
        return self.conditions.scale(self.sensors, (Y.reshape(len(Y), -1)[self.rows] + self._shifts).mT)

    def stack(self, table: Tensor) -> Tensor:
        """``m x n x ...`` values as one row for each reading."""
        shape = self.seen.shape
        whole = (table if table.shape[:2] == shape else table.expand(*shape, *table.shape[2:])).flatten(0, 1)
        return whole if whole.shape[0] == self._read.shape[0] else whole.index_select(0, self._read)

    def unstack(self, vector: Tensor) -> Tensor:
        """The inverse of :meth:`stack`, with 0 in the gaps."""
        (count, *rest) = vector.shape
        shape = self.seen.shape
        if count < shape.numel():
            vector = vector.new_zeros(shape.numel(), *rest).index_copy_(0, self._read, vector)
        return vector.reshape(*shape, *rest)


def choose_units(network: Network, X: Tensor, sensors: Tensor, Y: Tensor, edge_input: str, laws: KnownLaws) -> Units:
    """The RMS of the known potentials and of the known fluxes and total sources.

    If all of one kind are 0, absolute guesses give it from the other, and otherwise it is 1.
    """
    X = Gaps(network, X, sensors, Y).filled(X, sensors, Y)
    conditions = Conditions(network, Rows.imposing(X), Units(1.0, 1.0))
    readings = conditions.scale(sensors, Y.mT)
    is_potential = sensors < network.vertex_count
    potentials = torch.cat([conditions.potentials[network.boundary], readings[is_potential]])
    fluxes = readings[~is_potential]
    if conditions.sources.any():
        fluxes = torch.cat([fluxes, conditions.sources.abs().sum(0, keepdim=True)])
    potential, flux = (float(values.square().nanmean().nan_to_num(0.0).sqrt()) for values in (potentials, fluxes))
    absolute = np.isfinite(laws.conductance_std)
    if absolute.any():
        conductance = laws.conductance[absolute]
        exponent = np.nan_to_num(laws.exponent[absolute], nan=1.0)
        potential = potential or float(np.median((flux / conductance) ** (1 / exponent)))
        flux = flux or float(np.median(conductance * potential**exponent))
    if conditions.regulation is not None:
        potential = max(potential, _SHARE_OF_DROP * _device_drop(conditions.regulation, laws, flux))
        if absolute.any() and is_potential.all():  # the sources may be slight beside what passes through
            through = np.median(conductance * (potential / network.edge_count) ** exponent)
            flux = max(flux, _SHARE_OF_FLUX * float(through))
    potential = potential or 1.0
    flux = flux or 1.0
    return Units(potential, flux, float(X[:, : len(network.boundary)].mean()) if edge_input == "potentials" else None)


def _device_drop(regulation: Regulation, laws: KnownLaws, flux: float) -> float:
    """The drop that a device may have to hold: a setting, a pump's lift, or what a share of the flux loses."""
    settings = regulation.settings[regulation.devices.held <= DROP].abs().flatten().tolist()
    losses = (flux / np.sqrt(len(laws.lift)) / laws.conductance) ** (1 / laws.exponent)
    losses = losses[np.isfinite(laws.conductance_std * losses)]
    return float(max(*settings, np.nan_to_num(laws.lift).max(), np.median(losses) if len(losses) else 0.0))
