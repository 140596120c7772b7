"""Sensors that could be installed, and what their readings would be."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from gpgraph.data.arguments import check_positive
from gpgraph.data.sites import Site
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.member import Member
from gpgraph.inference.root import Installed, StateRoot


@dataclass(frozen=True)
class Sensor:
    """Something that could be installed.

    Attributes:
        sites: What it reads: one or more of ``("potential", vertex)``, ``("flux", edge)``, ``("inflow", vertex)``
            and ``("difference", (vertex, vertex))``.
        cost: Its price.
        noise: The standard deviation of its readings in the user's units: one number, or one for each site. By default,
            as the model found for its own sensors, or 1% before any data.
        name: What to call a device with several sites; by default, their names.
    """

    sites: Sequence[Site]
    cost: float = 1.0
    noise: float | Sequence[float] | None = None
    name: Hashable = None


def label(sensor: Sensor) -> Site:
    """The sensor's kind and name in a table: its only site, or else ``("device", name)``."""
    if len(sensor.sites) == 1:
        return sensor.sites[0]
    if sensor.name is not None:
        return "device", sensor.name
    return "device", tuple(name for _, name in sensor.sites)


class Offers:
    """``c`` sensors as tensors, padded to ``w`` sites each.

    The padding repeats a sensor's first site with infinite noise, so it tells nothing.

    Args:
        member: Gives the noise that is not stated.
        given: Sensors, or sites that each stand for a sensor with the defaults.
        what: The argument that they came from, for errors.

    Attributes:
        sensors: The given ones, all as :class:`Sensor`.
        places: For each sensor, the positions of its sites in the state, without the padding.
        sites: Those positions with the padding, ``c x w``.
    """

    def __init__(self, member: Member, given: Sequence[Sensor | Site], what: str):
        self._member = member
        self.sensors = [each if isinstance(each, Sensor) else Sensor([each]) for each in given]
        named = [site for sensor in self.sensors for site in sensor.sites]
        positions = member.problem.sites.locate(named, what).tolist()
        ends = [0, *accumulate(len(sensor.sites) for sensor in self.sensors)]
        self.places = [positions[first:last] for first, last in pairwise(ends)]

        width = max(map(len, self.places), default=1)
        stds = [_stds(sensor) + [torch.inf] * (width - len(sensor.sites)) for sensor in self.sensors]
        padded = [places + places[:1] * (width - len(places)) for places in self.places]
        self.sites = torch.tensor(padded).long().view(-1, width)

        unit = member.data.units.of(member.data.network, self.sites.flatten())
        scaled_stds = torch.tensor(stds, dtype=torch.float64).view(-1, 1) / unit
        self._stated_noise = scaled_stds.square()  # cw x 1, NaN where none is stated

    def __len__(self) -> int:
        return len(self.sensors)

    def as_installed(self, scenario_count: int) -> Installed | None:
        """The readings of all the sensors in every scenario, or None if there is no sensor."""
        if not len(self):
            return None
        sites = self.sites.flatten()
        noise = self._member.planned_noise(sites, self._stated_noise)[:, 0]
        is_read = noise.isfinite()
        sites = sites[is_read].repeat_interleave(scenario_count)
        noise = noise[is_read].repeat_interleave(scenario_count)
        scenarios = torch.arange(len(sites)) % scenario_count
        return Installed(sites, scenarios, noise)

    def whitened(
        self, state: StateRoot, tables: Sequence[Tensor], rows: slice, has_datums: bool = True
    ) -> list[Tensor]:
        """The state's root and then each of the tables, as ``c x r x k`` readings that are whitened by their errors.

        Args:
            state: The posterior in all scenarios.
            tables: Further ``sites x t x k`` values.
            rows: The scenarios that are read. A sensor's ``r`` readings are its ``w`` sites in each of them.
            has_datums: Whether the new gauges' datums are among the errors.
        """
        member = self._member
        sites = self.sites.flatten()
        readings = [member.data.network.read(table[:, rows], sites) for table in (state.root, *tables)]

        # An edge that seems quiet promises precise readings, and would be chosen for that, but may not be quiet at all.
        posterior_variance = torch.linalg.vector_norm(readings[0], dim=-1).square().mean(-1, keepdim=True)
        noise = member.planned_noise(sites, self._stated_noise, unsure=posterior_variance)
        inverse_std = (noise + state.random_at(sites)[:, rows]).rsqrt()  # cw x t
        for table in readings:
            table.mul_(inverse_std.unsqueeze(-1))

        if has_datums:
            datum_variance = member.planned_datum_variance(sites, noise[:, 0].nan_to_num(posinf=0.0))
            _whiten_datums(readings, inverse_std, datum_variance)
        return [table.reshape(len(self), -1, table.shape[-1]) for table in readings]


def _whiten_datums(readings: list[Tensor], inverse_std: Tensor, datum_variance: Tensor) -> None:
    r"""Whiten ``m x t x k`` readings in place by their datums too, after they have been whitened by their noise.

    A new gauge's datum is the same in all scenarios, and only that gauge reads it. So the gauge's errors have the
    covariance :math:`I + s s^\top`, whose inverse root is :math:`I + ((1 + s^\top s)^{-1/2} - 1) s s^\top / s^\top s`.
    """
    gauges = datum_variance.nonzero()[:, 0]
    shared = (inverse_std[gauges] * datum_variance[gauges, None].sqrt()).unsqueeze(-1)
    squared_norm = shared.square().sum(1, keepdim=True)
    shrink = ((1 + squared_norm).rsqrt() - 1) / squared_norm.clamp_min(1e-300)
    for table in readings:
        table.index_add_(0, gauges, shrink * shared * (shared.mT @ table[gauges]))


def _stds(sensor: Sensor) -> list[float]:
    """Check the sensor, and give the noise of each of its sites: a standard deviation, or NaN if none is stated."""
    if not len(sensor.sites):
        raise InputError("A Sensor must read at least one site.")
    if not (type(sensor.cost) is float and 0 < sensor.cost < torch.inf):  # the message takes long to write
        check_positive(sensor.cost, f"The cost of the sensor at {listing(sensor.sites)}")
    given = sensor.noise if isinstance(sensor.noise, Sequence) else [sensor.noise] * len(sensor.sites)
    if len(given) != len(sensor.sites) or not all(std is None or 0 <= std < torch.inf for std in given):
        raise InputError(f"The sensor at {listing(sensor.sites)} needs one noise of at least 0, or one for each site.")
    return [torch.nan if std is None else std for std in given]
