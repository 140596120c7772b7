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
    if len(sensor.sites) == 1:
        return sensor.sites[0]
    return "device", tuple(name for _, name in sensor.sites) if sensor.name is None else sensor.name


class Offers:
    """Some sensors, padded to ``w`` sites each.

    Attributes:
        places: Each one's own sites.
        sites: ``c x w``.
    """

    def __init__(self, member: Member, given: Sequence[Sensor | Site], what: str):
        self._member = member
        self.sensors = [x if isinstance(x, Sensor) else Sensor([x]) for x in given]
        found = member.problem.sites.locate([site for sensor in self.sensors for site in sensor.sites], what).tolist()
        ends = [0, *accumulate(len(sensor.sites) for sensor in self.sensors)]
        self.places = [found[first:last] for first, last in pairwise(ends)]
        width = max(map(len, self.places), default=1)
        stds = [_stds(sensor) + [torch.inf] * (width - len(sensor.sites)) for sensor in self.sensors]
        self.sites = torch.tensor([own + own[:1] * (width - len(own)) for own in self.places]).long().view(-1, width)
        unit = member.data.units.of(member.data.network, self.sites.flatten())
        self._stated = (torch.tensor(stds, dtype=torch.float64).view(-1, 1) / unit).square()

    def __len__(self) -> int:
        return len(self.sensors)

    def as_installed(self, scenarios: int) -> Installed | None:
        if not len(self):
            return None
        noise = self._member.planned_noise(self.sites.flatten(), self._stated)[:, 0]
        sites, noise = (x[noise.isfinite()].repeat_interleave(scenarios) for x in (self.sites.flatten(), noise))
        return Installed(sites, torch.arange(len(sites)) % scenarios, noise)

    def whitened(
        self, state: StateRoot, tables: Sequence[Tensor], rows: slice, has_datums: bool = True
    ) -> list[Tensor]:
        """The root and each other ``sites x t x k`` table as ``c x r x k`` readings, whitened by their errors."""
        member = self._member
        sites = self.sites.flatten()
        read = self._member.data.network.read
        found = [read(table[:, rows], sites) for table in (state.root, *tables)]
        # An edge that seems quiet promises precise readings, and would be chosen for that, but may not be quiet at all.
        unsure = torch.linalg.vector_norm(found[0], dim=-1).square().mean(-1, keepdim=True)
        noise = member.planned_noise(sites, self._stated, unsure)
        datums = member.planned_datum_variance(sites, noise[:, 0].nan_to_num(posinf=0.0)) * has_datums
        scale = (noise + state.random_at(sites)[:, rows]).rsqrt()
        # A new gauge's datum is the same in all scenarios, and only that gauge reads it.
        gauges = datums.nonzero()[:, 0]
        shared = (scale[gauges] * datums[gauges, None].sqrt()).unsqueeze(-1)
        size = shared.square().sum(1, True)
        shrink = ((1 + size).rsqrt() - 1) / size.clamp_min(1e-300)
        for table in found:
            table.mul_(scale.unsqueeze(-1))
            table.index_add_(0, gauges, shrink * shared * (shared.mT @ table[gauges]))
        return [table.reshape(len(self), -1, table.shape[-1]) for table in found]


def _stds(sensor: Sensor) -> list[float]:
    if not len(sensor.sites):
        raise InputError("A Sensor must read at least one site.")
    if not (type(sensor.cost) is float and 0 < sensor.cost < torch.inf):  # the message takes long to write
        check_positive(sensor.cost, f"The cost of the sensor at {listing(sensor.sites)}")
    given = sensor.noise if isinstance(sensor.noise, Sequence) else [sensor.noise] * len(sensor.sites)
    if len(given) != len(sensor.sites) or not all(std is None or 0 <= std < torch.inf for std in given):
        raise InputError(f"The sensor at {listing(sensor.sites)} needs one noise of at least 0, or one for each site.")
    return [torch.nan if std is None else std for std in given]
