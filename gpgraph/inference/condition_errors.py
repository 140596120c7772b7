"""The list of groups: what may be wrong besides the laws, and by how much."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import gpytorch
import torch
from gpytorch.priors import GammaPrior, NormalPrior
from torch import Tensor

from gpgraph.data.regulating import setting_units
from gpgraph.data.scaled import Conditions, TrainingData
from gpgraph.flow.regulation import DROP
from gpgraph.inference.error_groups import Group, shifts
from gpgraph.laws.priors import add_buffers, between, positive, scalar

# Each learned spread, with its size in the field and its bound. The sources' are relative, and the last three are
# scaled potentials. Errors beyond the bounds are no longer small, so a first-order model of them biases the laws.
PRIOR_SCALES = {
    "systematic": (0.1, 0.25),
    "outflow": (0.05, 0.3),
    "random": (0.1, 0.3),
    "common": (0.05, 0.3),
    "boundary": (0.03, 1.0),
    "datum": (0.02, 1.0),
    "setting": (0.01, 1.0),  # relative, unless it is a potential; only a network with regulators has it
}
# a spread that the readings say nothing of stays at the usual one
USUAL_PRIOR_SCALE = 1e-3
_LOG_STD = 3.0
_LEAST = 1e-9
# A boundary potential is a reading of the truth, and holding its noise at 0 would flatten the laws, as noise in a
# regressor flattens a line. So the fit climbs on it. A source is an estimate about which the truth varies.
BY_SNAPSHOT = ("gaps", "boundary", "stated_potentials")
_SYSTEMATIC = ("factors", "total_factor", "outflows", "datums")
_OF_SETTINGS = ("settings", "stated_settings")
_VALUES = {
    "setting": "settings",
    "systematic": "factors total_factor",
    "outflow": "outflows",
    "boundary": "boundary",
    "datum": "datums",
}
LEAST_DATUM = 2.0  # in standard deviations of the quietest gauge's readings
_SMALL_NUGGET = 0.05  # noise alone can pass for as much
_FACTOR_STEP = 0.5
_EVEN_OUTFLOW = 0.3


class ScalePrior(NormalPrior):
    """Nearly flat in the logarithm, so that exact data take a spread to nothing; exponential beyond a typical size."""

    def __init__(self, typical: float, usual: float):
        super().__init__(scalar(usual).log(), scalar(_LOG_STD), transform=torch.log)
        self.typical = typical

    def log_prob(self, x: Tensor) -> Tensor:
        return super().log_prob(x) - x / self.typical


def _stated_groups(conditions: Conditions, modes: Mapping[str, Tensor]) -> dict[str, Group]:
    """The errors that the user has stated, and the values that are missing, with any ``V x n`` modes by name."""
    network = conditions.network
    stated = conditions.stated_std.nan_to_num(0.0)
    found = {}
    if not (stated.any() or conditions.gap_std.any()):
        return {}
    for name, std in (
        ("stated_potentials", stated.index_fill(0, network.inner, 0.0)),
        ("stated_sources", stated.index_fill(0, network.boundary, 0.0)),
        ("gaps", conditions.gap_std),
    ):
        rows = std.any(-1).nonzero()[:, 0]
        if len(rows):
            value = modes[name][rows] if name in modes else None
            found[name] = Group(rows, std[rows], systematic=False, value=value)
    return found


def _setting_groups(conditions: Conditions, modes: Mapping[str, Tensor]) -> dict[str, Group]:
    regulation = conditions.regulation
    units = conditions.units
    found = {}
    assert regulation is not None
    held = regulation.devices.held
    stated = regulation.devices.setting_std.unsqueeze(-1)
    stated = (stated / setting_units(held, units.potential, units.flux)).expand_as(regulation.settings)
    sizes = regulation.settings.detach().where(held.unsqueeze(-1) > DROP, 1.0)
    for name, prior_scale, pattern, chosen in (
        ("settings", "setting", sizes, stated[:, 0].isnan()),
        ("stated_settings", None, stated, stated[:, 0] > 0),
    ):
        places = chosen.nonzero()[:, 0]
        if len(places):
            rows = 2 * conditions.network.vertex_count + places
            found[name] = Group(rows, pattern[places], prior_scale, systematic=True, value=modes[name][places])
    return found


class ConditionErrors(gpytorch.Module):
    """The learned spreads of the conditions' errors, and the most probable values of those that the fit climbs on.

    Attributes:
        is_learned: For each of :data:`PRIOR_SCALES`, whether the model allows for such an error.
        factors: The log of a systematic factor on each source. In logs, no source can cancel itself.
        total_factor: The same, common to all sources.
        outflows: A systematic source at each vertex, relative to ``outflow_units``.
        datums: Each gauge's systematic error, by vertex.
        least_datum: A floor on the spread of those. A noisy gauge is off as well, but its datum looks so much like an
            edge's conductance that the evidence alone lets the spread collapse.
        least_random: A floor on that of the sources' random errors. Where edges stray from their laws, gauges cannot
            tell that the sources do not, and a flux that these alone fix would be left without a band.
    """

    is_learned: Tensor
    factors: Tensor
    total_factor: Tensor
    outflows: Tensor
    outflow_units: Tensor
    datums: Tensor
    least_datum: Tensor
    least_random: Tensor

    def __init__(self, data: TrainingData):
        super().__init__()
        network = data.network
        conditions = data.conditions
        gauges = data.sensors[data.sensors < network.vertex_count].unique()
        self._network = network
        self._gauges = gauges[torch.isin(gauges, network.inner)]
        self._is_metered = bool((data.sensors >= network.vertex_count).any())
        sources = conditions.sources[network.inner]
        is_free = conditions.is_unstated
        present = dict.fromkeys(PRIOR_SCALES, bool((is_free[network.inner] & (sources != 0)).any()))
        present |= {"boundary": bool(is_free[network.boundary].any()), "datum": len(self._gauges) > 0}
        del present["setting"]
        if network.devices and (count := len(network.setting_edges)):
            present["setting"] = bool(network.devices.setting_std.isnan().any())
            add_buffers(self, **{name: sources.new_zeros(count, 1) for name in _OF_SETTINGS})
        self.register_buffer("is_learned", torch.tensor(list(present.values())))
        for name, (start, most) in list(PRIOR_SCALES.items())[: len(present)]:
            constraint = between(_LEAST, most)
            raw = torch.nn.Parameter(constraint.inverse_transform(scalar(start)), present[name])
            self.register_parameter(f"raw_{name}", raw)
            self.register_constraint(f"raw_{name}", constraint)
            if present[name]:
                self.register_prior(
                    f"{name}_prior",
                    ScalePrior(start, start if name == "setting" else USUAL_PRIOR_SCALE),
                    partial(positive, name),
                )
        if present["systematic"]:
            # Sources that miss together miss singly too, and those that miss row by row miss for good as well.
            # Otherwise the evidence, which can hardly tell these apart, would give all to one of them.
            self.register_prior("systematic_share_prior", GammaPrior(scalar(1.0), scalar(2.0)), _random_over_systematic)
        for name in ("factors", "outflows", "outflow_units", "datums"):
            self.register_buffer(name, torch.zeros(network.vertex_count, 1, dtype=torch.float64))
        add_buffers(self, total_factor=torch.zeros(1, 1, dtype=torch.float64), least_datum=scalar(0.0))
        add_buffers(self, least_random=scalar(0.0))
        add_buffers(self, **{name: torch.zeros_like(conditions.sources) for name in BY_SNAPSHOT})

    def size_outflows(self, sources: Tensor, fluxes: Tensor) -> None:
        """What is lost at a vertex goes with what passes through it, and some is lost even at a dead end."""
        network = self._network
        sizes = fluxes.abs().mean(-1, keepdim=True) / 2
        through = (
            torch.zeros_like(self.outflows).index_add(0, network.source, sizes).index_add(0, network.target, sizes)
        )
        evenly = _EVEN_OUTFLOW * sources.abs().sum(0).mean() / max(len(network.inner), 1) ** 0.5
        self.outflow_units = torch.hypot(through, evenly)

    def prior_scales(self) -> dict[str, Tensor]:
        """Those that are learned, by name."""
        found = {name: positive(name, self) for name in self._learned}
        floors = {"datum": self.least_datum, "random": self.least_random}
        return found | {name: found[name].hypot(least) for name, least in floors.items() if name in found}

    @torch.no_grad()
    def set_floors(self, gauge_noise: Tensor, nugget: Tensor) -> None:
        """From the quietest gauge's noise and the edges' relative strays, both as standard deviations."""
        self.least_datum = LEAST_DATUM * gauge_noise
        self.least_random = ((nugget - _SMALL_NUGGET) / 2).clamp(0, PRIOR_SCALES["random"][0])

    def floored(self, tempering: Tensor) -> list[str]:
        """The spreads that have a floor to speak of."""
        return ["datum"] * bool(self.least_datum > tempering) + ["random"] * bool(self.least_random > 0)

    def stds(self, groups: Mapping[str, Group]) -> dict[str, Tensor]:
        """That of each group's variables."""
        prior_scales = self.prior_scales() | {None: scalar(1.0)}
        return {name: prior_scales[group.prior_scale] for name, group in groups.items()}

    def groups(
        self, conditions: Conditions, trained: bool = False, values: Mapping[str, Tensor] | None = None
    ) -> dict[str, Group]:
        """The groups that act on the conditions, which are those of training if ``trained``.

        ``values`` stand in for the buffers of those names, and may differ from one snapshot to the next.
        """
        network = self._network
        learned = self._learned
        modes = {name: getattr(self, name) for name in _SYSTEMATIC + BY_SNAPSHOT * trained} | dict(values or {})
        found = _stated_groups(conditions, modes)
        is_free = conditions.is_unstated.to(self.factors)
        if set(learned) - {"boundary", "datum", "setting"}:
            inner = network.inner
            total = modes["total_factor"].clone()
            given = (conditions.sources * is_free)[inner]
            factors = modes["factors"][inner]
            sources = given * (total + factors).exp()
            outflows = (self.outflow_units * is_free)[inner]
            found |= {
                "factors": Group(inner, sources, "systematic", True, False, factors, sources - given, _FACTOR_STEP),
                "outflows": Group(inner, outflows, "outflow", True, value=modes["outflows"][inner]),
                "random": Group(inner, sources, "random"),
                "common": Group(inner, sources, "common", common=True),
            }
            if self._is_metered:  # otherwise it is one with the level of the conductances
                found["total_factor"] = Group(inner, sources, "systematic", True, True, total, 0 * given, _FACTOR_STEP)
        if "boundary" in learned:
            mode = modes["boundary"][network.boundary] if "boundary" in modes else None
            found["boundary"] = Group(network.boundary, is_free[network.boundary], "boundary", value=mode)
        if "datum" in learned:
            gauges = self._gauges
            ones = torch.ones_like(is_free[self._gauges])
            found["datums"] = Group(network.vertex_count + gauges, ones, "datum", True, value=modes["datums"][gauges])
        if conditions.regulation and len(network.setting_edges):
            found |= _setting_groups(conditions, {name: modes.get(name, getattr(self, name)) for name in _OF_SETTINGS})
        if isinstance(conditions.shares, Tensor):
            random = {name: group for name, group in found.items() if not group.systematic and name != "gaps"}
            found |= {
                name: replace(group, pattern=group.pattern * conditions.shares.sqrt()) for name, group in random.items()
            }
        return {name: group for name, group in found.items() if group.prior_scale in (None, *learned)}

    def with_gauges(self, sites: Tensor) -> "ConditionErrors":
        """The same spreads and values, with a datum for each further gauge among the sites."""
        more = copy.copy(self)
        more._gauges = torch.cat([self._gauges, sites[torch.isin(sites, self._network.inner)]]).unique()  # noqa: SLF001
        return more

    @torch.no_grad()
    def drop(self, prior_scales: Collection[str]) -> None:
        """Take these errors as absent."""
        for prior_scale in set(prior_scales) & set(self._learned):
            self.is_learned[list(PRIOR_SCALES).index(prior_scale)] = False
            for name in _VALUES.get(prior_scale, "").split():
                getattr(self, name).zero_()

    @torch.no_grad()
    def revive(self) -> None:
        """Allow again for every error that the training data can have."""
        for place, (name, (start, _)) in enumerate(list(PRIOR_SCALES.items())[: len(self.is_learned)]):
            raw = getattr(self, f"raw_{name}")
            if raw.requires_grad and not self.is_learned[place]:
                raw.copy_(getattr(self, f"raw_{name}_constraint").inverse_transform(scalar(start)))
                self.is_learned[place] = True

    def slots(self, group: Group) -> Tensor:
        """The rows of its buffer that a group has."""
        count = self._network.vertex_count
        return group.rows - count * (group.rows // count).clamp_max(2)

    def assign(self, name: str, group: Group, value: Tensor) -> None:
        """Keep a new value for one of the training groups."""
        if group.common:
            getattr(self, name).copy_(value)
        else:
            getattr(self, name)[self.slots(group)] = value

    def corrected(self, data: TrainingData) -> tuple[Conditions, Tensor]:
        """The training conditions at the groups' values, and what the gauges' datums add to each reading."""
        imposed, datums = shifts(self.groups(data.conditions, trained=True), data.conditions)
        return data.conditions.shifted(imposed), data.at_gauges(datums)

    @torch.no_grad()
    def unknown_datum_variance(self, sites: Tensor) -> Tensor:
        """``m x 1``: that of gauges which training has not seen; 0 at other sites."""
        is_new = torch.isin(sites, self._network.inner) & ~torch.isin(sites, self._gauges)
        return is_new.unsqueeze(-1) * self.prior_scales().get("datum", scalar(0.0)).square()

    @property
    def _learned(self) -> list[str]:
        return [name for name, on in zip(PRIOR_SCALES, self.is_learned.tolist(), strict=False) if on]


def _random_over_systematic(errors: ConditionErrors) -> Tensor:
    """And the common spread over the random one, unless a single snapshot leaves it one with the lasting total."""
    common, random, systematic = (positive(name, errors) for name in ("common", "random", "systematic"))
    return torch.stack([random / systematic, common / random][: errors.get_buffer("gaps").shape[1]])
