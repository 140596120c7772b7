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
from torch.nn.functional import pad

from gpgraph.data.arguments import as_tensor
from gpgraph.data.columns import with_states
from gpgraph.data.gaps import Gaps
from gpgraph.data.known_laws import KnownLaws
from gpgraph.data.regulating import regulation
from gpgraph.data.rows import Rows
from gpgraph.exceptions import InputError, listing
from gpgraph.flow.network import Network
from gpgraph.flow.regulation import DROP, OPEN, Regulation

# The least scale of a sensor. One that reads next to nothing must not outweigh all others while the laws are far off.
LEAST_SCALE = 0.1
_SMALLEST_SENSOR_SCALE = 1e-3  # the typical size of a sensor that read nothing but 0
_SHARE_OF_DROP = 0.005  # the least unit of potential, over the drop that a device may have to hold
_SHARE_OF_FLUX = 0.03  # the least unit of flux, over the flux that may pass through a network with devices
_RUNNING = 0.3  # of a meter's RMS reading: above this, it shows that its edge is running
_BY_SNAPSHOT = ("potentials", "sources", "stated_std", "gap_std", "_datum")  # tensors that all Conditions have


@dataclass(frozen=True)
class Units:
    """The user's potential and flux that count as 1 inside the model.

    ``origin`` is the potential that counts as 0 where the edge GPs take both end potentials, and None where they take
    the drop. With ``has_levels``, their inputs end with the edge's level.
    """

    potential: float
    flux: float
    origin: float | None = None
    has_levels: bool = False

    @property
    def ends(self) -> int:
        """How many potentials an edge GP takes: 1 for the drop, or 2 for both ends."""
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
        """The names of the columns of :meth:`law_inputs`."""
        return ["drop"] if self.ends == 1 else ["source", "target"]

    def of(self, network: Network, sites: Tensor) -> Tensor:
        """The ``m x 1`` units of the sites."""
        flux_and_potential = torch.tensor([self.flux, self.potential], dtype=torch.float64)
        is_potential = sites < network.vertex_count
        return flux_and_potential[is_potential.long()].unsqueeze(-1)


class Conditions:
    """What is imposed on ``n`` snapshots.

    Potentials are measured from a datum, the mean of their component's boundary in that snapshot, so that a large
    offset costs no precision.

    Args:
        network: The graph.
        rows: The snapshots, with their gaps filled.
        units: The scales.
        widths: The prior standard deviation of the entries of ``rows.X`` that only fill a gap, and 0 elsewhere.

    Attributes:
        potentials: ``V x n``, scaled; 0 at the inner vertices.
        sources: ``V x n``, scaled.
        stated_std: ``V x n``, scaled: the stated error of the potential on the boundary, and of the source elsewhere.
            NaN where none is stated, and 0 in the gaps.
        gap_std: ``V x n``, scaled: the prior standard deviation of a value that fills a gap, and 0 elsewhere.
        states: ``E x n x (1 + k)`` speeds and standardised covariates; or None if the laws need none.
        regulation: The network's devices, if it has any.
        factors: ``E x n``, on the learned laws; or None.
        shares: If snapshots stand for the means of several, the ``n`` factors on the variances of their random errors.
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
        needs_states = network.devices is not None or self.factors is not None or (network.normal_speeds != 1).any()
        if self.states is None and needs_states:
            self.states = network.normal_speeds[:, None, None].expand(-1, len(X), 1)
        self.covariate_count = 0 if self.states is None else self.states.shape[-1] - 1

        imposed = X.mT[: len(network.boundary)]
        sources = X.mT[len(network.boundary) :]
        component = network.component[network.boundary]
        self._datum = _component_means(imposed, component)
        zeros = X.new_zeros(network.vertex_count, len(X))
        self.potentials = zeros.index_copy(0, network.boundary, (imposed - self._datum[component]) / units.potential)
        self.sources = zeros.index_copy(0, network.inner, sources / units.flux) if len(sources) else zeros
        self.gap_std = zeros if widths is None else self._by_vertex(widths, 0.0)
        self.stated_std = self._by_vertex(rows.X_std, torch.nan).masked_fill(self.gap_std > 0, 0.0)

        if network.devices is not None and self.states is not None:
            speeds = self.states[..., 0]
            settings = X[:, :0] if rows.settings is None else rows.settings
            self.regulation = regulation(network, imposed, self._datum, speeds, settings, units.potential, units.flux)

    @property
    def is_unstated(self) -> Tensor:
        """``V x n``: where a value is given and its error is not."""
        return self.stated_std.isnan()

    def shifted(self, changes: Tensor | None) -> Conditions:
        """These conditions plus scaled ``V x n`` or ``(V + S) x n`` changes.

        A vertex's row changes its potential on the boundary, and its source elsewhere. Further rows change settings.
        """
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
        """The conditions of the snapshots at these positions, which may repeat."""
        chosen = copy.copy(self)
        for name in _BY_SNAPSHOT:
            setattr(chosen, name, getattr(self, name)[:, snapshots])
        chosen.states = None if self.states is None else self.states[:, snapshots]
        chosen.factors = None if self.factors is None else self.factors[:, snapshots]
        chosen.regulation = self.regulation and self.regulation.at(snapshots)
        chosen.shares = self.shares[snapshots] if isinstance(self.shares, Tensor) else self.shares
        return chosen

    def repeated(self, times: int) -> Conditions:
        """All the snapshots, so many times over."""
        return self.at(torch.arange(self.sources.shape[1], device=self.sources.device).repeat(times))

    def followed_by(self, other: Conditions) -> Conditions:
        """These snapshots, and then the other's."""
        parts = (self, other)
        both = copy.copy(self)
        for name in _BY_SNAPSHOT:
            setattr(both, name, torch.cat([getattr(part, name) for part in parts], 1))
        if self.states is not None or other.states is not None:
            both.states = torch.cat([_states_or_ones(part) for part in parts], 1)
        if self.factors is not None or other.factors is not None:
            both.factors = torch.cat([_factors_or_ones(part) for part in parts], 1)
        if self.regulation and other.regulation:
            both.regulation = self.regulation.followed_by(other.regulation)
        both.shares = torch.cat([part.shares * torch.ones_like(part.sources[0]) for part in parts])
        return both

    def times(self, factors: Tensor) -> Conditions:
        """These conditions with further ``E x n`` factors on the laws."""
        scaled = copy.copy(self)
        scaled.states = _states_or_ones(self)
        scaled.factors = factors if self.factors is None else factors * self.factors
        return scaled

    def closing(self, edges: Tensor) -> Conditions:
        """These conditions with the edges closed that the ``E x n`` mask flags."""
        closed = copy.copy(self)
        closed.states = _states_or_ones(self).clone()
        closed.states[..., 0].masked_fill_(edges, 0.0)
        if self.regulation:
            is_running = self.regulation.is_running & ~edges[self.regulation.devices.edges]
            closed.regulation = replace(self.regulation, is_running=is_running)
        return closed

    def starting_from(self, potentials: Tensor) -> Tensor:
        """A guess of the ``V x n`` potentials, with the imposed ones put on the boundary."""
        return potentials.index_copy(0, self.network.boundary, self.potentials[self.network.boundary])

    def _by_vertex(self, table: Tensor, fill: float) -> Tensor:
        """A table like ``rows.X`` as scaled ``V x n`` values, with ``fill`` for the sources if it has none."""
        network = self.network
        count = len(network.boundary)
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
        if self.states is None and not units.has_levels:
            return inputs

        states = _states_or_ones(self)
        speeds = states[..., 0]
        if self.regulation and modes is not None:
            edges = self.regulation.devices.edges
            speeds = speeds.index_copy(0, edges, speeds[edges] * (modes == OPEN))
        inputs = with_states(inputs, speeds, states[..., 1:], self.factors)
        return torch.cat([inputs, self.levels(potentials).unsqueeze(-1)], -1) if units.has_levels else inputs

    def absolute(self, potentials: Tensor) -> Tensor:
        """``V x n`` potentials, still scaled but measured from the user's zero."""
        return potentials + (self._datum / self.units.potential)[self.network.component]

    def levels(self, potentials: Tensor) -> Tensor:
        """``E x n``: the mean of each edge's two :meth:`absolute` potentials."""
        absolute = self.absolute(potentials)
        return (absolute[self.network.source] + absolute[self.network.target]) / 2

    def potential_range(self) -> tuple[Tensor, Tensor]:
        """The ``V x n`` least and greatest boundary potential in each vertex's component."""
        network = self.network
        imposed = self.potentials[network.boundary]
        index = network.component[network.boundary, None].expand_as(imposed)
        zeros = torch.zeros_like(self._datum)  # the mean, which lies in the range
        low = zeros.scatter_reduce(0, index, imposed, "amin")
        high = zeros.scatter_reduce(0, index, imposed, "amax")
        return low[network.component], high[network.component]

    def datum(self, sites: Tensor) -> Tensor:
        """The ``m x n`` values, in the user's units, that the sites' scaled values are measured from."""
        network = self.network
        is_potential = sites < network.vertex_count  # or a difference of two
        is_difference = sites < 0
        # Other sites look up vertex 0, and are then masked.
        first, second = (self._datum[network.component[end * is_potential]] for end in network.ends(sites))
        return first * is_potential.unsqueeze(-1) - second * is_difference.unsqueeze(-1)

    def scale(self, sites: Tensor, values: Tensor) -> Tensor:
        """``m x n`` values at the sites, from the user's units to the model's."""
        return (values - self.datum(sites)) / self.units.of(self.network, sites)

    def unscale(self, sites: Tensor, values: Tensor) -> Tensor:
        """``m x n`` values at the sites, from the model's units to the user's."""
        return values * self.units.of(self.network, sites) + self.datum(sites)


def _component_means(imposed: Tensor, component: Tensor) -> Tensor:
    """The ``components x n`` means of ``b x n`` boundary potentials, given each boundary vertex's component."""
    sizes = torch.bincount(component).unsqueeze(-1)
    zeros = imposed.new_zeros(len(sizes), imposed.shape[1])
    # Averaging the excess over the least value makes the mean exact for a constant boundary.
    index = component[:, None].expand_as(imposed)
    least = zeros.scatter_reduce(0, index, imposed.detach(), "amin", include_self=False)
    return least + zeros.index_add(0, component, imposed - least[component]) / sizes


def _states_or_ones(conditions: Conditions) -> Tensor:
    """The edges' states; if there are none, ``E x n x 1`` speeds of 1."""
    if conditions.states is not None:
        return conditions.states
    return conditions.sources.new_ones(conditions.network.edge_count, conditions.sources.shape[1], 1)


def _factors_or_ones(conditions: Conditions) -> Tensor:
    """The ``E x n`` factors on the laws, which are 1 if there are none."""
    if conditions.factors is not None:
        return conditions.factors
    return conditions.sources.new_ones(conditions.network.edge_count, conditions.sources.shape[1])


class TrainingData:
    """The snapshots that hold a reading, scaled.

    The readings also form one vector, sensor by sensor and without the gaps; :meth:`stack` builds it.

    Args:
        network: The graph.
        given: All training rows.
        units: The scales.
        summary: Of a long log, the ``representatives``, ``shifts`` and ``shares`` of its :class:`Records`.

    Attributes:
        sensors: The ``m`` sites that were read.
        rows: A mask of the ``n`` given rows that are fitted.
        given: Those rows in the user's units, each at its group's mean if it represents one.
        conditions: Their scaled conditions.
        table: Their ``m x n`` scaled readings, NaN where there is none.
        seen: ``m x n``: where there is a reading.
        readings: The vector of readings.
        sensor: Each reading's row of the table.
        snapshot: Each reading's column of the table.
        known_variance: ``m x n`` scaled noise variances, NaN where unknown.
    """

    _shifts: Tensor | float = 0.0  # from the representatives' readings to their groups' means

    def __init__(self, network: Network, given: Rows, units: Units, summary: tuple[Any, Any, Any] | None = None):
        self.network = network
        self.sensors = given.sites
        self.units = units
        self._gaps = Gaps(network, given.X, given.sites, given.Y)

        self.rows = given.Y.isfinite().any(-1)
        X_shifts: Tensor | float = 0.0
        if summary is not None:
            representatives, shifts, shares = summary
            is_kept = self.rows[representatives]
            self.rows = self.rows & torch.isin(torch.arange(len(self.rows)), representatives)
            X_shifts, self._shifts = shifts[is_kept].split([given.X.shape[1], given.Y.shape[1]], 1)
        read = given[self.rows]
        self._usual_std = _usual_std(read, len(network.boundary))
        self.given = replace(read, X=read.X + X_shifts, Y=read.Y + self._shifts)
        self.conditions = self._imposing(self.given)
        if summary is not None:
            self.conditions.shares = shares[is_kept]

        self.table = self.scale(given.Y)
        self.seen = self.table.isfinite()
        self._read = self.seen.flatten().nonzero()[:, 0]
        self.readings = self.stack(self.table)
        self.sensor, self.snapshot = self.seen.nonzero(as_tuple=True)
        self.known_variance = read.Yvar.mT / units.of(network, given.sites).square()
        self.conditions.regulation = self._as_metered(self.conditions.regulation, self.table)

    def _as_metered(self, regulation: Regulation | None, table: Tensor) -> Regulation | None:
        """An edge whose meter shows it running the way it may is open, wherever the estimated sources would drive it.

        Shut, it would not respond to anything, and no error of the sources could explain its reading. The ``table``
        has the sensors' scaled readings.
        """
        if regulation is None:
            return None
        flux_sites = regulation.devices.edges.unsqueeze(-1) + self.network.vertex_count
        is_meter = (flux_sites == self.sensors).to(self.table)  # R x m
        relative_readings = (table / self.sensor_scale.clamp_min(LEAST_SCALE**2)).nan_to_num(0.0)
        shown = is_meter @ relative_readings  # R x n

        # An edge that runs in one direction is not barred in the other.
        is_open = torch.stack([shown < -_RUNNING, shown > _RUNNING]) & ~regulation.barred.flip(0)
        # Nor is a tank that still fills full, or one that still drains empty, whatever its level reads.
        is_two_way = ~regulation.devices.one_way.unsqueeze(-1)
        is_running = torch.stack([shown > _RUNNING, (shown < -_RUNNING) & is_two_way])
        return replace(regulation, barred=regulation.barred & ~is_open & ~is_running)

    def imposing(self, rows: Rows) -> Conditions:
        """Any rows' conditions in these units, with their gaps filled. An error that training stated carries over."""
        conditions = self._imposing(rows)
        if conditions.regulation is not None and len(rows.sites):
            by_sensor = (self.sensors.unsqueeze(-1) == rows.sites).to(rows.Y)
            table = by_sensor @ rows.Y.mT.nan_to_num(0.0) / self.units.flux
            conditions.regulation = self._as_metered(conditions.regulation, table)
        return conditions

    def _imposing(self, rows: Rows) -> Conditions:
        X = rows.X
        units = self.units
        usual_std = pad(self._usual_std, (0, X.shape[1] - len(self._usual_std)), value=torch.nan)
        X_std = rows.X_std.where(rows.X_std.isfinite(), usual_std)
        filled = replace(rows, X=self._gaps.filled(X, rows.sites, rows.Y), X_std=X_std)
        widths = self._gaps.widths(X, units.potential, units.flux)
        return Conditions(self.network, filled, units, widths)

    @property
    def usual_source_std(self) -> Tensor:
        """The error that each inner vertex's source takes in new rows, if training stated it; else NaN."""
        stds = pad(self._usual_std, (0, self.network.vertex_count - len(self._usual_std)), value=torch.nan)
        return stds[len(self.network.boundary) :]

    def at_gauges(self, values: Tensor) -> Tensor:
        """``V x n`` values as one for each reading, and 0 for the meters."""
        return self.stack(self.network.at_gauges(values, self.sensors))

    @cached_property
    def sensor_scale(self) -> Tensor:
        """Each sensor's ``m x 1`` RMS reading."""
        return self.typical_size(self.table)

    @cached_property
    def order(self) -> Tensor:
        """Each of the ``n`` snapshots' places in the log: by its time, or else by its row."""
        times = self.given.times
        if times is None or not len(times):
            return torch.arange(self.seen.shape[1])
        return times.argsort(stable=True).argsort()

    @cached_property
    def has_zeros(self) -> bool:
        """Whether any reading is exactly 0."""
        return bool((self.readings == 0).any())

    @staticmethod
    def typical_size(table: Tensor) -> Tensor:
        """The ``m x 1`` RMS of each row of a scaled table, kept above 0; about 1 for an empty row."""
        mean_square = table.square().nanmean(-1, keepdim=True).nan_to_num(1.0)
        return (mean_square + _SMALLEST_SENSOR_SCALE**2).sqrt()

    def relative_size(self, misfit: Tensor) -> float:
        """The RMS of a misfit for each reading, relative to its sensor's RMS reading."""
        return float((misfit / self.stack(self.sensor_scale)).square().mean().sqrt())

    def read(self, potentials: Tensor, fluxes: Tensor) -> Tensor:
        """The vector of readings that a state gives."""
        state = self.network.state(potentials, fluxes)
        return self.stack(self.network.read(state, self.sensors))

    def scale(self, Y: Tensor) -> Tensor:
        """A table like the given rows' ``Y`` as ``m x n`` scaled values, for the rows that are fitted."""
        fitted = Y.reshape(len(Y), -1)[self.rows] + self._shifts
        return self.conditions.scale(self.sensors, fitted.mT)

    def stack(self, table: Tensor) -> Tensor:
        """Values that broadcast to ``m x n x ...`` as one row for each reading."""
        shape = self.seen.shape
        if table.shape[:2] != shape:
            table = table.expand(*shape, *table.shape[2:])
        cells = table.flatten(0, 1)
        return cells if cells.shape[0] == self._read.shape[0] else cells.index_select(0, self._read)

    def unstack(self, vector: Tensor) -> Tensor:
        """The inverse of :meth:`stack`, with 0 in the gaps."""
        count, *rest = vector.shape
        shape = self.seen.shape
        if count < shape.numel():
            vector = vector.new_zeros(shape.numel(), *rest).index_copy_(0, self._read, vector)
        return vector.reshape(*shape, *rest)

    def in_all_rows(self, table: Tensor, fill: float) -> Tensor:
        """``m x n`` values as a table like the given rows' ``Y``, with ``fill`` wherever no reading is fitted."""
        everywhere = table.new_full((len(self.rows), len(self.sensors)), fill)
        everywhere[self.rows] = table.masked_fill(~self.seen, fill).mT
        return everywhere


def _usual_std(rows: Rows, boundary_count: int) -> Tensor:
    """The error that each column of the conditions takes in new rows that state none: its RMS in these, or NaN."""
    std = rows.X_std.where(rows.X.isfinite(), 0.0).square().mean(0).sqrt()
    # Sources stay estimates, whereas a new boundary potential without a stated error is a what-if.
    std[:boundary_count] *= 0  # NaN stays NaN
    std[rows.X.isnan().all(0)] = torch.nan
    return std


def choose_units(network: Network, X: Tensor, sensors: Tensor, Y: Tensor, edge_input: str, laws: KnownLaws) -> Units:
    """Units for ``n x d`` conditions and ``n x m`` readings.

    They are the RMS of the known potentials, and of the known fluxes and total sources. If all of one kind are 0,
    absolute guesses give it from the other, and otherwise it is 1.
    """
    X = Gaps(network, X, sensors, Y).filled(X, sensors, Y)
    conditions = Conditions(network, Rows.imposing(X), Units(1.0, 1.0))
    readings = conditions.scale(sensors, Y.mT)
    is_potential = sensors < network.vertex_count
    potentials = torch.cat([conditions.potentials[network.boundary], readings[is_potential]])
    fluxes = readings[~is_potential]
    if conditions.sources.any():
        fluxes = torch.cat([fluxes, conditions.sources.abs().sum(0, keepdim=True)])
    potential = _rms(potentials)
    flux = _rms(fluxes)

    is_absolute = np.isfinite(laws.conductance_std)
    conductance = laws.conductance[is_absolute]
    exponent = np.nan_to_num(laws.exponent[is_absolute], nan=1.0)
    if is_absolute.any():
        potential = potential or float(np.median((flux / conductance) ** (1 / exponent)))
        flux = flux or float(np.median(conductance * potential**exponent))

    # The springs and leaks of devices are sized by the units, which must not be slight beside what they have to bear.
    if conditions.regulation is not None:
        is_gauged = bool(torch.isin(sensors, network.inner).any())  # then the losses show, in whatever units they are
        potential = max(potential, _SHARE_OF_DROP * _device_drop(conditions.regulation, laws, flux * (not is_gauged)))
        if is_absolute.any() and is_potential.all():  # the sources may be slight beside what passes through
            through = np.median(conductance * (potential / network.edge_count) ** exponent)
            flux = max(flux, _SHARE_OF_FLUX * float(through))

    origin = float(X[:, : len(network.boundary)].mean()) if edge_input == "potentials" else None
    return Units(potential or 1.0, flux or 1.0, origin)


def _rms(values: Tensor) -> float:
    """The root mean square of the values that are not NaN; 0 if there is none."""
    return float(values.square().nanmean().nan_to_num(0.0).sqrt())


def _device_drop(regulation: Regulation, laws: KnownLaws, flux: float) -> float:
    """The drop that a device may have to hold: a setting, a pump's lift, or what a typical edge's flux loses."""
    settings = regulation.settings[regulation.devices.held <= DROP].abs().flatten().tolist()
    greatest_lift = np.nan_to_num(laws.lift).max()

    edge_flux = flux / np.sqrt(len(laws.lift))
    losses = (edge_flux / laws.conductance) ** (1 / laws.exponent)
    losses = losses[np.isfinite(laws.conductance_std * losses)]  # of the edges with an absolute guess and an exponent
    typical_loss = np.median(losses) if len(losses) else 0.0
    return float(max(*settings, greatest_lift, typical_loss))
