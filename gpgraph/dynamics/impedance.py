"""The impedances of the edges and vertices: the weights that all runs share, and their priors."""

import math
from dataclasses import dataclass
from functools import partial

import gpytorch
import pandas as pd
import torch
from torch import Tensor
from torch.nn import Parameter

from gpgraph.data.drains import PROXIMAL
from gpgraph.data.features import columns_of, fields_of
from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.dynamics.forcing_statistics import ForcingStatistics
from gpgraph.dynamics.weights import Block
from gpgraph.inference.condition_errors import PRIOR_SCALES, USUAL_PRIOR_SCALE
from gpgraph.inference.problem import Problem
from gpgraph.laws import trends
from gpgraph.laws.priors import LEVEL_STD, ScalePrior, add_positive, between, positive, scalar

_MOST_KINDS = 12  # with more, all elements count as one kind
_LEAST_PRIOR_SCALE = 0.05  # so that none collapses for edges that no sensor sees
_MOST_PRIOR_SCALE = 2.0  # so that none leaves the linear model behind
_THROAT = 0.02  # the guess of a throat's drop over the rest, at a unit scaled flux

# Prior standard deviations.
_LOSS_STD = 0.1  # of the quadratic loss over the linear drop, at the typical flux
_KIND_STD = 1.0  # of the level of a kind that has guesses, in the logarithm
_TREND_STD = 0.5  # of the power of a guess that a quantity goes with
_LAG_STD = 0.4  # of the time between frames: a log does not say when in it a condition changed
_POWER_STD = 0.5  # of the logarithm of a kind's power
_THROAT_STD = 2.5  # of the logarithm of a throat
_REVERSE_STD = 2.0  # of the logarithm of the factor on a resistance against the edge
_LIFT_STD = 5.0  # of an unknown lift, scaled
_COVARIATE_STD = 0.7  # of a covariate's effect on the logarithm of a resistance

# The numbers of the learned prior scales, in the order of Impedance.prior_scales.
_GUESSED = {"resistance": 1, "inertia": 2, "capacity": 3, "store": 3}  # for the elements that have a guess
_UNGUESSED = 3  # added to those numbers for the elements that lack one
_FACTOR = 7  # for the systematic factors on the sources
DATUM = 8  # for the gauges' datums
START = 9  # for the initial state of a training run
_TRENDS = 10  # for the first column or field, and so on


@dataclass(frozen=True)
class Fixed:
    """What is known of each edge's law, scaled.

    Attributes:
        one_way: Whether it has a check valve.
        throat: Its minor loss over its guessed resistance, so that the loss goes with the resistance.
        is_linear: See :func:`is_linear`.
    """

    one_way: Tensor
    throat: Tensor
    is_linear: bool


class Impedance(gpytorch.Module):
    r"""The prior of every resistance, inertia and capacity, in scaled units and the user's time.

    An edge has :math:`\text{drop} = R f + L\, df/dt` and stores :math:`C` for each unit of potential; a vertex may
    store too. Each logarithm is that of the graph's guess, plus a shared level, a level for its kind, and an individual
    part. The resistive drop has a small quadratic ``loss`` on top. Where the flow is found by stepping it is instead
    :math:`R\, (f^\text{power} + \text{throat}\, f^2) - \text{lift}`, with a factor ``reverse`` against the edge.

    Attributes:
        values: The weights, which the Laplace method integrates out.
        centres: The means of their normal priors.
        blocks: The layout of the values, which is the same for all terms. Files rely on its order.
        guesses: What each quantity is when its weights are 0.
        is_guessed: For the four logarithms, where the graph has a guess.
        is_lumped: The edges of drains, whose guesses may be in other units than the rest.
        is_absolute: The edges whose resistance has an absolute guess.
        at_face_value: The levels with which inertias and capacities are as guessed. Before any reading they are that,
            with the error of their edge's conductance, and what has no guess is 0.
        log_unit: If all guesses are absolute: what is added to them because the readings are in other units, or 0.
        trend_places: For ``"features"`` and ``"space"``, the places of the weights that act on the log conductances.
    """

    trend_places: dict[str, list[int]]
    centres: Tensor
    log_unit: Tensor | None

    def __init__(self, problem: Problem, statistics: ForcingStatistics):
        super().__init__()
        layout = layout_of(problem.graph)
        conductance_std = torch.tensor(layout.laws.conductance_std)
        self.is_absolute = conductance_std.isfinite()
        self.is_lumped = torch.tensor(layout.lumped[1])
        self._kind = _kinds(layout.edge_table)
        self.register_buffer("log_unit", conductance_std.new_zeros(()) if self.is_absolute.all() else None)

        logs = _log_guesses(problem)
        self.is_guessed = {name: log.isfinite() for name, log in logs.items()}
        self.guesses = {name: _centred(log) for name, log in logs.items()} | self._resistive_guesses(problem)
        self.fixed = _fixed(problem, self.guesses["resistance"])
        self.at_face_value = _face_values(problem, logs)
        if problem.records.is_unread:
            for name, level in self.at_face_value.items():
                logs[name] = logs[name].nan_to_num(-torch.inf, neginf=-torch.inf)
                self.guesses[name] = _centred(logs[name]) + level

        self.blocks = self._all_blocks(problem, statistics, logs)
        self.blocks += self._shared_blocks(problem)
        self.register_buffer("centres", conductance_std.new_zeros(sum(len(block.std) for block in self.blocks)))
        self.values = Parameter(torch.zeros_like(self.centres), requires_grad=False)
        add_positive(self, "spread", start=0.7, least=1e-3, size=2)
        add_positive(self, "capacity_spread", start=0.7, least=0.05)
        add_positive(self, "unguessed_spread", start=1.0, least=0.2, log_std=0.7, size=3)
        add_positive(self, "start", start=1.0, least=0.1)

    def bounds(self) -> list[tuple[Parameter, float, float]]:
        """The raw prior scales of the individual parts, each with its least and greatest value."""
        return [
            (raw, math.log(_LEAST_PRIOR_SCALE), math.log(_MOST_PRIOR_SCALE))
            for raw in (self.raw_spread, self.raw_capacity_spread, self.raw_unguessed_spread)
        ]

    def beside_its_kind(self, values: Tensor) -> Tensor:
        """Each edge's value less the mean of its kind, among those whose resistance has a guess; else NaN."""
        values = values.where(self.is_guessed["resistance"], torch.nan)
        return _less_kind_mean(values, self._kind).where(values.isfinite(), torch.nan)

    def prior_scales(self) -> Tensor:
        """The learned prior scales that ``Block.prior_scale`` numbers. The first is 1."""
        names = ["spread", "capacity_spread", "unguessed_spread", "systematic", "datum", "start"]
        names += ["trend_spread"] * bool(self.trend_places)
        return torch.cat([self.centres.new_ones(1), *(positive(name, self).view(-1) for name in names)])

    def _resistive_guesses(self, problem: Problem) -> dict[str, Tensor]:
        """The guesses of a resistive drop. All but the lift are logarithms."""
        laws = layout_of(problem.graph).laws
        units = problem.data.units
        network = problem.network
        power = 1 / torch.tensor(laws.exponent).nan_to_num(1.0)
        log = -torch.tensor(laws.conductance).log()

        absolute = power * (log + math.log(units.flux)) - math.log(units.potential)
        relative = _centred((power * log).masked_fill(self.is_absolute, torch.nan))
        resistance = absolute.where(self.is_absolute, relative)
        is_proximal = self.is_lumped & torch.isin(network.target, network.inner) & log.isnan()
        return {
            "resistance": resistance.where(~is_proximal, math.log(PROXIMAL)),
            "power": power.log(),
            "throat": torch.full_like(power, math.log(_THROAT)),
            "lift": torch.tensor(laws.lift).nan_to_num(0.0) / units.potential,
        }

    def _all_blocks(self, problem: Problem, statistics: ForcingStatistics, logs: dict[str, Tensor]) -> list[Block]:
        """Every block, in the order in which files hold their weights."""
        layout = layout_of(problem.graph)
        terms = problem.records.terms
        power = 1 / torch.tensor(layout.laws.exponent)  # NaN unless it is stated

        has_storage = "storage" in terms
        is_on = {"resistance": True, "inertia": "inertia" in terms, "capacity": has_storage, "store": has_storage}
        level = {}
        of_kinds = {}
        individual = {}
        for name, log in logs.items():
            kind = _kinds(layout.vertex_table) if name == "store" else self._kind
            blocks = self._logarithm_blocks(name, log, _stated_std(problem, name, log), kind, is_on[name])
            level[name], of_kinds[name], individual[name] = blocks

        is_lossy = self._lossy_edges(power, logs["inertia"])
        has_loss = self.fixed.is_linear and bool(is_lossy.any())
        is_relative_drain = self._relative_drains()
        is_lagging = statistics.is_imposed & ~statistics.is_smooth & problem.records.is_open
        return [
            level["resistance"],
            level["inertia"],
            Block.level("loss", is_lossy, _LOSS_STD, has_loss),
            individual["resistance"],
            individual["inertia"],
            Block.each("loss", is_lossy, _LOSS_STD, has_loss),
            level["capacity"],
            level["store"],
            individual["capacity"],
            individual["store"],
            Block.level("resistance", is_relative_drain, LEVEL_STD, bool(is_relative_drain.any())),
            *of_kinds.values(),
            *_law_blocks(problem, self._kind, power.isnan()),
            *self._error_blocks(problem),
            *self._trend_blocks(logs, [individual[name] for name in ("resistance", "inertia", "capacity")]),
            Block.each("lag", is_lagging, _LAG_STD),
        ]

    def _lossy_edges(self, power: Tensor, log_inertia: Tensor) -> Tensor:
        """The edges with a quadratic loss. That is an effect of inertia, and a stated exponent rules it out."""
        return power.isnan() & (log_inertia != -torch.inf)

    def _relative_drains(self) -> Tensor:
        """The edges of drains whose guesses may be in other units than the rest."""
        return self.is_lumped & ~self.is_absolute

    def _logarithm_blocks(self, name: str, log: Tensor, stated_std: Tensor, kind: Tensor, is_on: bool) -> list[Block]:
        """A logarithm's shared level, the levels of its kinds, and its individual parts.

        Args:
            name: The quantity.
            log: Its guesses, as :func:`_log_guesses` gives them.
            stated_std: The error of each absolute guess, which takes no level and no learned scale; else NaN.
            kind: Each element's kind.
            is_on: Whether the model has its term.
        """
        exists = log != -torch.inf
        has_level = stated_std.isnan() & exists
        is_unguessed = log.isnan() & log.isfinite().any()

        # Within a kind, the elements that lack a guess are a group apart.
        groups, group = (2 * kind + is_unguessed)[has_level].unique(return_inverse=True)
        is_unknown = log.isnan() & ~self.is_lumped if name == "resistance" else log.isnan()
        is_unknown = is_unknown[has_level]
        group_stds = [LEVEL_STD if is_unknown[group == each].any() else _KIND_STD for each in range(len(groups))]
        group_index = torch.full_like(kind, -1).masked_scatter(has_level, group)

        std = stated_std.nan_to_num(1.0) * exists
        prior_scale = torch.where(is_unguessed, _GUESSED[name] + _UNGUESSED, _GUESSED[name])
        return [
            Block.level(name, has_level, LEVEL_STD, is_on),
            Block.levels(name, group_index, group_stds, is_on and len(groups) > 1),
            Block.each(name, torch.ones_like(has_level), std, is_on, prior_scale.where(stated_std.isnan(), 0)),
        ]

    def _trend_blocks(self, logs: dict[str, Tensor], individual: list[Block]) -> list[Block]:
        """Each of an edge's quantities may go with any power of the guesses, as all go with its area and length."""
        guessed_scales = torch.tensor([*_GUESSED.values()])
        blocks = []
        for name in ("resistance", "capacity"):
            slopes = _less_kind_mean(logs[name], self._kind)
            varies = bool((slopes.abs() > 1e-9).any())
            for block in individual:
                follows = torch.isin(block.prior_scale, guessed_scales)
                trend = Block.level(block.quantity, follows, _TREND_STD, block.is_on and varies)
                blocks.append(trend._replace(is_level=False, slopes=slopes))
        return blocks

    def _shared_blocks(self, problem: Problem) -> list[Block]:
        """What the edges' columns do to each of their quantities, and their place to their conductance.

        These have places only if the model has their terms, and come last. This registers their prior scales.
        """
        layout = layout_of(problem.graph)
        terms = problem.records.terms
        columns = columns_of(layout, problem.choices.features) if "features" in terms else []
        fields = fields_of(layout) if "space" in terms else []
        units = trends.trend_units(layout) * ~self.is_lumped.unsqueeze(-1)
        to_resistance = -self.guesses["power"].exp().unsqueeze(-1) * units

        blocks: list[Block] = []
        first = sum(len(block.std) for block in self.blocks)
        bases = [*trends.column_bases(layout, columns), *trends.field_bases(layout, fields)]
        self.trend_places = {}
        for number, basis in enumerate(bases):
            term = "features" if number < len(columns) else "space"
            start = first + sum(len(block.std) for block in blocks)
            self.trend_places.setdefault(term, []).extend(range(start, start + basis.shape[1]))
            blocks.append(Block.trend("resistance", to_resistance * basis, _TRENDS + number, True))
            if term == "features":
                blocks.append(Block.trend("inertia", units * basis, _TRENDS + number, "inertia" in terms))
                blocks.append(Block.trend("capacity", units * basis, _TRENDS + number, "storage" in terms))
        if bases:
            trends.add_trend_scales(self, "trend_spread", len(bases))
        return blocks

    def _error_blocks(self, problem: Problem) -> list[Block]:
        """A systematic factor on each source, and each gauge's datum. This registers their prior scales."""
        network = problem.network
        records = problem.records
        is_inexact = (records.train_X.nan_to_num(0.0) != 0) & (records.train_X_std != 0)
        has_inexact_source = is_inexact.any(0)[len(network.boundary) :]
        with_sources = network.inner[: len(has_inexact_source)][has_inexact_source]
        with_gauges = records.sensor_sites[torch.isin(records.sensor_sites, network.inner)]
        self._add_error_scale("systematic", is_learned=len(with_sources) > 0)
        self._add_error_scale("datum", is_learned=len(with_gauges) > 0)

        vertices = torch.arange(network.vertex_count)
        return [
            Block.each("factor", torch.isin(vertices, with_sources), 1.0, prior_scale=_FACTOR),
            Block.each("datum", torch.isin(vertices, with_gauges), 1.0, prior_scale=DATUM),
        ]

    def _add_error_scale(self, name: str, is_learned: bool) -> None:
        start, most = PRIOR_SCALES[name]
        constraint = between(1e-9, most)
        raw = Parameter(constraint.inverse_transform(scalar(start)), requires_grad=is_learned)
        self.register_parameter(f"raw_{name}", raw)
        self.register_constraint(f"raw_{name}", constraint)
        if is_learned:
            self.register_prior(f"{name}_prior", ScalePrior(start, USUAL_PRIOR_SCALE), partial(positive, name))


def is_linear(problem: Problem) -> bool:
    """Whether every law is linear and never changes, so that each frequency can be solved by itself."""
    layout = layout_of(problem.graph)
    records = problem.records
    is_curved = (abs(layout.laws.exponent - 1) > 0).any() or layout.laws.minor_loss.any()
    has_machines = records.edge_states.numel() or layout.active.any() or layout.devices is not None
    learns_curves = "shape" in records.terms or "rectifying" in records.terms
    return not (is_curved or has_machines or learns_curves)


def _log_guesses(problem: Problem) -> dict[str, Tensor]:
    """The logarithms of the graph's guesses: NaN where there is no guess, and minus infinity where it is 0."""
    layout = layout_of(problem.graph)
    stores = known_stores(layout)
    guesses = {
        "resistance": 1 / layout.laws.conductance,
        "inertia": stores.inertia,
        "capacity": stores.capacity,
        "store": stores.store,
    }
    return {name: torch.tensor(guess).log() for name, guess in guesses.items()}


def _face_values(problem: Problem, logs: dict[str, Tensor]) -> dict[str, Tensor]:
    """The levels that take centred inertias and capacities back to their guesses, in scaled units."""
    units = problem.data.units
    log_ratio = math.log(units.flux / units.potential)
    signs = {"inertia": 1, "capacity": -1, "store": -1}
    return {name: _finite_mean(logs[name]) + sign * log_ratio for name, sign in signs.items()}


def _fixed(problem: Problem, log_resistance: Tensor) -> Fixed:
    layout = layout_of(problem.graph)
    units = problem.data.units
    one_way = torch.zeros_like(log_resistance).bool()
    if layout.devices is not None:
        one_way[torch.tensor(layout.devices["edges"][layout.devices["one_way"]])] = True
    minor_loss = torch.tensor(layout.laws.minor_loss) * units.flux**2 / units.potential
    return Fixed(one_way, minor_loss / log_resistance.exp(), is_linear(problem))


def _stated_std(problem: Problem, name: str, log: Tensor) -> Tensor:
    """The error of each absolute guess of a logarithm, and NaN for the other elements."""
    laws = layout_of(problem.graph).laws
    conductance_std = torch.tensor(laws.conductance_std)
    if name == "resistance":
        power = 1 / torch.tensor(laws.exponent)
        return conductance_std * power.nan_to_num(1.0)
    if not problem.records.is_unread:
        return torch.full_like(log, torch.nan)
    typical = conductance_std.nanmedian()
    return typical.expand_as(log) if name == "store" else conductance_std.nan_to_num(float(typical))


def _law_blocks(problem: Problem, kind: Tensor, has_free_power: Tensor) -> list[Block]:
    """The weights of laws that are not linear, or that change."""
    layout = layout_of(problem.graph)
    has_shape = "shape" in problem.records.terms
    rectifies = "rectifying" in problem.records.terms
    everywhere = torch.ones_like(has_free_power)
    kind_count = int(kind.max()) + 1
    lift_std = torch.where(torch.tensor(layout.laws.lift).isfinite(), 0.0, _LIFT_STD)
    covariates = problem.records.edge_states[..., 1:]
    has_covariate = covariates.isfinite().any(0).mT.repeat(3, 1).flatten()  # by power, covariate and edge
    return [
        Block.levels("power", kind.where(has_free_power, -1), [_POWER_STD] * kind_count, has_shape),
        Block.each("throat", has_free_power, _THROAT_STD, has_shape),
        Block.level("reverse", everywhere, _REVERSE_STD, rectifies),
        Block.each("reverse", everywhere, _REVERSE_STD, rectifies),
        Block.each("lift", torch.tensor(layout.active), lift_std),
        Block.each("covariate", has_covariate, _COVARIATE_STD),
    ]


def _less_kind_mean(values: Tensor, kind: Tensor) -> Tensor:
    """Each finite value less the mean of those of its kind, and 0 for the others."""
    is_of_kind = torch.nn.functional.one_hot(kind).bool() & values.isfinite().unsqueeze(-1)
    by_kind = values.unsqueeze(-1).where(is_of_kind, torch.nan)
    return (by_kind - by_kind.nanmean(0)).nansum(-1)


def _finite_mean(log: Tensor) -> Tensor:
    """The mean of the finite values, or 0 if there is none."""
    return log.where(log.isfinite(), torch.nan).nanmean().nan_to_num(0.0)


def _centred(log: Tensor) -> Tensor:
    """Log guesses about their mean: 0 where there is no guess, and minus infinity where it is 0."""
    return (log - _finite_mean(log)).nan_to_num(0.0, neginf=-torch.inf)


def _kinds(table: pd.DataFrame) -> Tensor:
    """The number of each row's ``kind``."""
    labels = table.reindex(columns=["kind"])["kind"].map(str)
    kind = torch.tensor(pd.factorize(labels, use_na_sentinel=False)[0])
    return kind if kind.max() < _MOST_KINDS else torch.zeros_like(kind)
