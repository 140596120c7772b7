"""What may be wrong besides the laws: errors of the sources, the boundary's potentials, gauges' datums and settings.

Each kind of error is a :class:`Group` of normal variables, whose prior scale (standard deviation) is learned unless
the user has stated it. A systematic error holds through all snapshots, and a random one is drawn anew in each.
"""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import gpytorch
import torch
from gpytorch.priors import GammaPrior
from torch import Tensor

from gpgraph.data.regulating import setting_units
from gpgraph.data.scaled import Conditions, TrainingData
from gpgraph.flow.regulation import DROP
from gpgraph.inference import persistent_errors
from gpgraph.inference.error_groups import Group, shifts
from gpgraph.laws.priors import ScalePrior, add_buffers, between, positive, scalar

# Each learned prior scale, with its typical size in the field and its upper bound. Errors beyond the bounds are no
# longer small, so a first-order model of them biases the laws.
PRIOR_SCALES = {
    "systematic": (0.1, 0.25),  # relative: each source's systematic error, and that of their total
    "outflow": (0.05, 0.3),  # relative to ``outflow_units``: a systematic source at any inner vertex
    "random": (0.1, 0.3),  # relative: each source's random error
    "common": (0.05, 0.3),  # relative: a random error that all sources share
    "boundary": (0.03, 1.0),  # a scaled potential: the noise on the boundary
    "datum": (0.02, 1.0),  # a scaled potential: a gauge's systematic error
    "setting": (0.01, 1.0),  # relative, unless it is a potential; only a network with regulators has it
}
USUAL_PRIOR_SCALE = 1e-3  # where a prior scale stays if the readings say nothing of it
_LEAST_PRIOR_SCALE = 1e-9  # the lower bound of each
LEAST_DATUM = 2.0  # the floor on the datums' prior scale, in standard deviations of the quietest gauge's readings
LARGE_DATUM_STD = 0.3  # a scaled potential: the prior standard deviation of a datum that is far off
# Regulators are set one by one, so those that the readings confirm say nothing of one that no sensor sees.
_LEAST_OF_SETTINGS = 0.9  # of the typical size: the lower bound of the settings' prior scale
_LEAST_PERSISTENT = 1e-3  # of its ceiling: the lower bound of a persistent error's prior scale
_FACTOR_STEP = 0.5  # the trust radius of a log factor on the sources
_EVEN_OUTFLOW = 0.3  # of the total source: the part of ``outflow_units`` that all inner vertices share evenly

# The buffers of random errors that the fit optimises. A boundary potential is a reading of the truth, and holding its
# noise at 0 would flatten the laws, as noise in a regressor flattens a line (regression dilution). A source is an
# estimate about which the truth varies, so its random error is held at 0.
BY_SNAPSHOT = ("gaps", "boundary", "stated_potentials")
_SYSTEMATIC = ("factors", "total_factor", "outflows", "datums", "large_datums")  # their buffers, besides the settings'
_OF_SETTINGS = ("settings", "stated_settings")  # the buffers of settings' errors, with a learned and a stated scale
_BUFFERS_BY_PRIOR_SCALE = {
    "setting": ("settings",),
    "systematic": ("factors", "total_factor"),
    "outflow": ("outflows",),
    "boundary": ("boundary",),
    "datum": ("datums",),
}
_OF_SOURCES = ("systematic", "outflow", "random", "common")  # the prior scales of the sources' errors


class ConditionErrors(gpytorch.Module):
    """The learned prior scales of the conditions' errors, and the modes of those errors that the fit optimises.

    Attributes:
        is_learned: For each of :data:`PRIOR_SCALES`, whether the model allows for such an error.
        factors: ``V x 1``: the log of a systematic factor on each source. In logs, no source can cancel itself.
        total_factor: ``1 x 1``: the log of a systematic factor on all sources.
        outflows: ``V x 1``: a systematic source at each vertex, relative to ``outflow_units``.
        outflow_units: ``V x 1`` scaled fluxes, from :meth:`size_outflows`.
        datums: ``V x 1``: each gauge's systematic error, by vertex.
        has_large_datum: For each vertex, whether its gauge is taken to be far off, as one at a wrong elevation is.
        large_datums: ``V x 1``: those gauges' further errors, over :data:`LARGE_DATUM_STD`.
        gauges: The inner vertices that have one.
        is_metered: Whether any flux is read.
        may_persist: Whether the sensors' errors may persist from row to row.
        correlation: That of their persistent part in successive rows; 0 if there is none.
        least_datum: A floor on the datums' prior scale. A noisy gauge is off as well, but its datum looks so much like
            an edge's conductance that the evidence alone lets the scale collapse.
        least_random: A floor on the prior scale of the sources' random errors. Gauges cannot tell those from noise
            or a nugget, and without a meter a flux that the sources alone fix would be left without a band.
    """

    is_learned: Tensor
    factors: Tensor
    total_factor: Tensor
    outflows: Tensor
    outflow_units: Tensor
    datums: Tensor
    has_large_datum: Tensor
    large_datums: Tensor
    correlation: Tensor
    least_datum: Tensor
    least_random: Tensor

    def __init__(self, data: TrainingData, may_persist: bool = False):
        super().__init__()
        network = data.network
        sources = data.conditions.sources
        gauges = data.sensors[data.sensors < network.vertex_count].unique()
        self._network = network
        self.gauges = gauges[torch.isin(gauges, network.inner)]
        self.is_metered = bool((data.sensors >= network.vertex_count).any())

        is_possible = self._possible_errors(data.conditions)
        if "setting" in is_possible:
            add_buffers(self, **{name: sources.new_zeros(len(network.setting_edges), 1) for name in _OF_SETTINGS})
        self.register_buffer("is_learned", torch.tensor(list(is_possible.values())))
        for name, is_learned in is_possible.items():
            self._register_prior_scale(name, is_learned)
        if is_possible["systematic"]:
            # Sources that miss together miss singly too, and those with random errors have systematic ones as well.
            # Otherwise the evidence, which can hardly tell these apart, would give all to one of them.
            self.register_prior("systematic_share_prior", GammaPrior(scalar(1.0), scalar(2.0)), _random_over_systematic)

        for name in ("factors", "outflows", "outflow_units", "datums", "large_datums"):
            self.register_buffer(name, torch.zeros(network.vertex_count, 1, dtype=torch.float64))
        self.register_buffer("has_large_datum", torch.zeros(network.vertex_count, dtype=torch.bool))
        self.register_buffer("total_factor", torch.zeros(1, 1, dtype=torch.float64))
        add_buffers(self, least_datum=scalar(0.0), least_random=scalar(0.0))
        add_buffers(self, **{name: torch.zeros_like(sources) for name in BY_SNAPSHOT})
        self.may_persist = may_persist
        self.register_buffer("correlation", scalar(0.0), persistent=may_persist)
        if may_persist:
            self._add_persistent_errors(data)

    def _add_persistent_errors(self, data: TrainingData) -> None:
        """Their prior scales have no hyperprior, as they are only used where the readings show them."""
        for kind in persistent_errors.KINDS:
            count = len(persistent_errors.sensors_of(kind, data)) * persistent_errors.cosine_count(data)
            self.register_buffer(kind, data.readings.new_zeros(count, 1))
            self.register_parameter(f"raw_{kind}", torch.nn.Parameter(scalar(0.0)))
            self.register_constraint(f"raw_{kind}", between(_LEAST_PERSISTENT, 1.0))
            self.register_buffer(f"most_{kind}", scalar(1.0))

    def _persistent_scale(self, kind: str) -> Tensor:
        """Relative to each sensor's RMS reading."""
        return getattr(self, f"most_{kind}") * positive(kind, self)

    def _possible_errors(self, conditions: Conditions) -> dict[str, bool]:
        """Whether the data can have each error, in the order of :data:`PRIOR_SCALES`. "setting" needs a regulator."""
        network = self._network
        is_unstated = conditions.is_unstated
        is_uncertain_source = is_unstated[network.inner] & (conditions.sources[network.inner] != 0)
        is_possible = dict.fromkeys(_OF_SOURCES, bool(is_uncertain_source.any()))
        is_possible["boundary"] = bool(is_unstated[network.boundary].any())
        is_possible["datum"] = len(self.gauges) > 0
        if network.devices and len(network.setting_edges):
            is_possible["setting"] = bool(network.devices.setting_std.isnan().any())
        return is_possible

    def _register_prior_scale(self, name: str, is_learned: bool) -> None:
        """Register ``raw_<name>`` at its typical size, with its constraint and, if it is learned, its hyperprior."""
        typical, most = PRIOR_SCALES[name]
        constraint = between(_LEAST_OF_SETTINGS * typical if name == "setting" else _LEAST_PRIOR_SCALE, most)
        raw = constraint.inverse_transform(scalar(typical))
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(raw, requires_grad=is_learned))
        self.register_constraint(f"raw_{name}", constraint)
        if is_learned:
            usual = typical if name == "setting" else USUAL_PRIOR_SCALE
            self.register_prior(f"{name}_prior", ScalePrior(typical, usual), partial(positive, name))

    def size_outflows(self, sources: Tensor, fluxes: Tensor) -> None:
        """Set ``outflow_units`` from the ``V x n`` sources and the ``E x n`` fluxes.

        What is lost at a vertex goes with what passes through it, and some is lost even at a dead end.
        """
        network = self._network
        half_fluxes = fluxes.abs().mean(-1, keepdim=True) / 2
        through = torch.zeros_like(self.outflows).index_add(0, network.source, half_fluxes)
        through = through.index_add(0, network.target, half_fluxes)
        total_source = sources.abs().sum(0).mean()
        evenly = _EVEN_OUTFLOW * total_source / max(len(network.inner), 1) ** 0.5
        self.outflow_units = torch.hypot(through, evenly)

    def prior_scales(self) -> dict[str, Tensor]:
        """The learned prior scales by name, with their floors added in quadrature."""
        scales = {name: positive(name, self) for name in self._learned}
        for name, floor in (("datum", self.least_datum), ("random", self.least_random)):
            if name in scales:
                scales[name] = scales[name].hypot(floor)
        if self._do_persist:
            scales |= {kind: self._persistent_scale(kind) for kind in persistent_errors.KINDS}
        return scales

    @torch.no_grad()
    def start_persistent(self, kind: str, prior_scale: Tensor, most: Tensor) -> None:
        """Set a persistent error's prior scale, and the ceiling under which it is learned."""
        getattr(self, f"most_{kind}").copy_(most.clamp_min(_LEAST_PRIOR_SCALE))
        constraint = getattr(self, f"raw_{kind}_constraint")
        inside = (prior_scale / getattr(self, f"most_{kind}")).clamp(2 * _LEAST_PERSISTENT, 0.5)
        getattr(self, f"raw_{kind}").copy_(constraint.inverse_transform(inside))

    def persistent_groups(self, data: TrainingData) -> tuple[dict[str, Group], dict[str, Tensor]]:
        """The groups of the sensors' persistent errors, and the readings' ``k x n x m`` derivatives in them."""
        kinds = [kind for kind in persistent_errors.KINDS if len(getattr(self, kind))] if self._do_persist else []
        fields = {"systematic": True, "common": True}  # their buffers hold just their weights
        groups = {
            kind: Group.without_loads(prior_scale=kind, value=getattr(self, kind).clone(), **fields) for kind in kinds
        }
        return groups, {kind: persistent_errors.influences(kind, data, self.correlation) for kind in kinds}

    def persistent_variance(self, sites: Tensor, scale: Tensor) -> Tensor | float:
        """What persistent errors add to the noise of sensors with these ``m x 1`` RMS readings."""
        if not self._do_persist:
            return 0.0
        of_meters, of_gauges = (self._persistent_scale(kind).detach() for kind in persistent_errors.KINDS)
        is_gauge = sites.unsqueeze(-1) < self._network.vertex_count
        return (scale * of_gauges.where(is_gauge, of_meters)).square()

    def reading_errors(self, data: TrainingData, datums: Tensor) -> Tensor:
        """What the ``V x n`` datums and any persistent errors add to each training reading."""
        total = data.at_gauges(datums)
        for kind, influence in self.persistent_groups(data)[1].items():
            total = total + data.stack(torch.einsum("knm,k->mn", influence, getattr(self, kind)[:, 0]))
        return total

    @torch.no_grad()
    def set_floors(self, gauge_noise: Tensor, most_random: Tensor | float) -> None:
        """Set both floors.

        Args:
            gauge_noise: The standard deviation of the quietest gauge's noise.
            most_random: The largest prior scale of the sources' random errors that the gauges' scatter allows; 0 if a
                meter tells. Noise and nugget are as likely a cause, so each gets a third of the variance.
        """
        typical_random, _ = PRIOR_SCALES["random"]
        self.least_datum = LEAST_DATUM * gauge_noise
        least_random = min(float(most_random) / 3**0.5, typical_random)
        self.least_random = scalar(least_random if least_random > USUAL_PRIOR_SCALE else 0.0)

    def floored(self, tempering: Tensor) -> list[str]:
        """The names of the prior scales that have a floor to speak of."""
        names = []
        if self.least_datum > tempering:
            names.append("datum")
        if self.least_random > 0:
            names.append("random")
        return names

    def stds(self, groups: Mapping[str, Group]) -> dict[str, Tensor]:
        """The prior standard deviation of each group's variables."""
        prior_scales = self.prior_scales() | {None: scalar(1.0)}
        return {name: prior_scales[group.prior_scale] for name, group in groups.items()}

    def groups(
        self, conditions: Conditions, trained: bool = False, values: Mapping[str, Tensor] | None = None
    ) -> dict[str, Group]:
        """The groups of errors that act on some conditions, by name.

        Args:
            conditions: Of ``n`` snapshots.
            trained: Whether those are the training snapshots, for which some random errors have modes too.
            values: Stand in for the buffers of those names, and may differ from one snapshot to the next.
        """
        network = self._network
        learned = self._learned
        buffers = _SYSTEMATIC + BY_SNAPSHOT if trained else _SYSTEMATIC
        modes = {name: getattr(self, name) for name in buffers}
        modes.update(values or {})
        is_unstated = conditions.is_unstated.to(self.factors)

        groups = _stated_groups(conditions, modes)
        if any(name in learned for name in _OF_SOURCES):
            groups |= self._source_groups(conditions, is_unstated, modes)
        if "boundary" in learned:
            mode = modes["boundary"][network.boundary] if "boundary" in modes else None
            groups["boundary"] = Group(network.boundary, is_unstated[network.boundary], "boundary", value=mode)
        if "datum" in learned:
            rows = network.vertex_count + self.gauges
            ones = torch.ones_like(is_unstated[self.gauges])
            groups["datums"] = Group(rows, ones, "datum", systematic=True, value=modes["datums"][self.gauges])
        if len(self.gauges) and self.has_large_datum.any():
            far = self.has_large_datum.nonzero()[:, 0]
            stds = torch.full_like(is_unstated[far], LARGE_DATUM_STD)
            value = modes["large_datums"][far]
            groups["large_datums"] = Group(network.vertex_count + far, stds, systematic=True, value=value)
        if conditions.regulation and len(network.setting_edges):
            setting_modes = {name: modes.get(name, getattr(self, name)) for name in _OF_SETTINGS}
            groups |= _setting_groups(conditions, setting_modes)

        # A snapshot that stands for the mean of several has smaller random errors.
        if isinstance(conditions.shares, Tensor):
            for name, group in groups.items():
                if not group.systematic and name != "gaps":
                    groups[name] = replace(group, pattern=group.pattern * conditions.shares.sqrt())
        return {name: group for name, group in groups.items() if group.prior_scale in (None, *learned)}

    def _source_groups(
        self, conditions: Conditions, is_unstated: Tensor, modes: Mapping[str, Tensor]
    ) -> dict[str, Group]:
        """The errors of the sources, where the ``V x n`` mask ``is_unstated`` is 1."""
        inner = self._network.inner
        total_factor = modes["total_factor"].clone()
        factors = modes["factors"][inner]
        given = (conditions.sources * is_unstated)[inner]
        corrected = given * (total_factor + factors).exp()
        outflow_units = (self.outflow_units * is_unstated)[inner]

        log_factor_group = partial(Group, inner, corrected, "systematic", systematic=True, trust_radius=_FACTOR_STEP)
        groups = {
            "factors": log_factor_group(value=factors, shift=corrected - given),  # the shift of both factors
            "outflows": Group(inner, outflow_units, "outflow", systematic=True, value=modes["outflows"][inner]),
            "random": Group(inner, corrected, "random"),
            "common": Group(inner, corrected, "common", common=True),
        }
        if self.is_metered:  # otherwise it is confounded with the level of the conductances
            groups["total_factor"] = log_factor_group(common=True, value=total_factor, shift=0 * given)
        return groups

    def with_gauges(self, sites: Tensor) -> "ConditionErrors":
        """A copy that shares the prior scales and modes, with a datum for each further gauge among the sites."""
        gauges = sites[torch.isin(sites, self._network.inner)]
        extended = copy.copy(self)
        extended.gauges = torch.cat([self.gauges, gauges]).unique()
        return extended

    @torch.no_grad()
    def drop(self, prior_scales: Collection[str]) -> None:
        """Take the errors with these prior scales as absent."""
        for prior_scale in set(prior_scales) & set(self._learned):
            self.is_learned[list(PRIOR_SCALES).index(prior_scale)] = False
            for name in _BUFFERS_BY_PRIOR_SCALE.get(prior_scale, ()):
                getattr(self, name).zero_()

    @torch.no_grad()
    def revive(self) -> None:
        """Undo :meth:`drop`: allow again for every error that the training data can have, at its typical size."""
        names = list(PRIOR_SCALES)[: len(self.is_learned)]
        for place, name in enumerate(names):
            raw = getattr(self, f"raw_{name}")
            if raw.requires_grad and not self.is_learned[place]:
                typical, _ = PRIOR_SCALES[name]
                constraint = getattr(self, f"raw_{name}_constraint")
                raw.copy_(constraint.inverse_transform(scalar(typical)))
                self.is_learned[place] = True

    def slots(self, group: Group) -> Tensor:
        """The rows of its buffer that a group has: its loads as numbers of vertices, or of settings."""
        vertex_count = self._network.vertex_count
        block = (group.rows // vertex_count).clamp_max(2)  # 0 for what is imposed, 1 for datums, 2 for settings
        return group.rows - vertex_count * block

    def assign(self, name: str, group: Group, value: Tensor) -> None:
        """Keep a new mode for one of the training groups."""
        if group.common:
            getattr(self, name).copy_(value)
        else:
            getattr(self, name)[self.slots(group)] = value

    def corrected(self, data: TrainingData) -> tuple[Conditions, Tensor]:
        """The training conditions at the errors' modes, and their :meth:`reading_errors`."""
        groups = self.groups(data.conditions, trained=True)
        imposed, datums = shifts(groups, data.conditions)
        return data.conditions.shifted(imposed), self.reading_errors(data, datums)

    @torch.no_grad()
    def unknown_datum_variance(self, sites: Tensor) -> Tensor:
        """``m x 1``: the prior variance of the datum of each gauge that training has not seen; 0 at other sites."""
        is_new = torch.isin(sites, self._network.inner) & ~torch.isin(sites, self.gauges)
        prior_scale = self.prior_scales().get("datum", scalar(0.0))
        return is_new.unsqueeze(-1) * prior_scale.square()

    @property
    def _do_persist(self) -> bool:
        return self.may_persist and bool(self.correlation)

    @property
    def _learned(self) -> list[str]:
        """The names of the prior scales that are learned."""
        return [name for name, is_learned in zip(PRIOR_SCALES, self.is_learned.tolist(), strict=False) if is_learned]


def _stated_groups(conditions: Conditions, modes: Mapping[str, Tensor]) -> dict[str, Group]:
    """The errors that the user has stated, and the values that are missing, with any ``V x n`` modes by name."""
    network = conditions.network
    stated = conditions.stated_std.nan_to_num(0.0)
    if not (stated + conditions.gap_std).any():
        return {}

    stds = {
        "stated_potentials": stated.index_fill(0, network.inner, 0.0),
        "stated_sources": stated.index_fill(0, network.boundary, 0.0),
        "gaps": conditions.gap_std,
    }
    groups = {}
    for name, std in stds.items():
        rows = std.any(-1).nonzero()[:, 0]
        if len(rows):
            mode = modes[name][rows] if name in modes else None
            groups[name] = Group(rows, std[rows], systematic=False, value=mode)
    return groups


def _setting_groups(conditions: Conditions, modes: Mapping[str, Tensor]) -> dict[str, Group]:
    """The systematic errors of the regulators' settings, with their ``S x 1`` modes by name."""
    regulation = conditions.regulation
    assert regulation is not None
    held = regulation.devices.held
    units = setting_units(held, conditions.units.potential, conditions.units.flux)
    stated = (regulation.devices.setting_std.unsqueeze(-1) / units).expand_as(regulation.settings)
    is_relative = held.unsqueeze(-1) > DROP  # it holds no potential
    sizes = regulation.settings.detach().where(is_relative, 1.0)

    groups = {}
    for name, prior_scale, pattern, is_chosen in (
        ("settings", "setting", sizes, stated[:, 0].isnan()),
        ("stated_settings", None, stated, stated[:, 0] > 0),
    ):
        places = is_chosen.nonzero()[:, 0]
        if len(places):
            rows = 2 * conditions.network.vertex_count + places
            groups[name] = Group(rows, pattern[places], prior_scale, systematic=True, value=modes[name][places])
    return groups


def _random_over_systematic(errors: ConditionErrors) -> Tensor:
    """The ratios of the sources' prior scales that have a hyperprior: random over systematic, common over random."""
    common = positive("common", errors)
    random = positive("random", errors)
    systematic = positive("systematic", errors)
    ratios = [random / systematic]
    snapshot_count = errors.get_buffer("gaps").shape[1]
    if snapshot_count > 1:  # in a single snapshot, the common error is confounded with that of the total
        ratios.append(common / random)
    return torch.stack(ratios)
