"""What the edges and vertices are like, in every run: the weights that last, and their priors."""

import math
from dataclasses import dataclass
from functools import partial

import gpytorch
import pandas as pd
import torch
from torch import Tensor
from torch.nn import Parameter

from gpgraph.data.drains import PROXIMAL
from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.dynamics.forcing_statistics import ForcingStatistics
from gpgraph.dynamics.weights import Block
from gpgraph.inference.condition_errors import PRIOR_SCALES, USUAL_PRIOR_SCALE, ScalePrior
from gpgraph.inference.problem import Problem
from gpgraph.laws.priors import LEVEL_STD, add_positive, between, positive, scalar

_LOSS_STD = 0.1
_KIND_STD = 1.0
_TREND_STD = 0.5
_MOST_KINDS = 12
_LEAST_SPREAD = 0.05
_MOST_SPREAD = 2.0
_LAG_STD = 0.4  # of the time between frames: a log does not say when in it a condition changed
_POWER_STD = 0.5
_THROAT = 0.02
_THROAT_STD = 2.5
_REVERSE_STD = 2.0
_LIFT_STD = 5.0
_COVARIATE_STD = 0.7
# The learned spreads, in the order of Impedance.spreads: of the guessed, then of the others, then of the errors.
# Last comes that of how a run starts.
_GUESSED = {"resistance": 1, "inertia": 2, "capacity": 3, "store": 3}
_UNGUESSED = 3
_FACTOR = 7
DATUM = 8
START = 9


@dataclass(frozen=True)
class Fixed:
    """What is known of each edge's law, scaled. A minor loss is a ``throat``: it goes with the resistance."""

    one_way: Tensor
    throat: Tensor
    is_linear: bool


class Impedance(gpytorch.Module):
    r"""Edges with :math:`\text{drop} = R f + L\, df/dt` that store :math:`C` for each unit of potential, and vertices
    that store. All is in scaled units and the user's time.

    Each logarithm is that of the graph's guess, plus a shared level, one for its kind, and an own part. The resistive
    drop has a small quadratic ``loss`` on top. Where the flow is found by stepping it is instead
    :math:`R\, (f^\text{power} + \text{throat}\, f^2) - \text{lift}`, with a factor ``reverse`` against the edge.
    The Laplace method integrates the ``values`` out under normal priors about ``centres``.

    Attributes:
        blocks: The layout of the values, which is the same for all terms. Files rely on its order.
        guesses: What each quantity is when its weights are 0.
        is_guessed: For the four logarithms, where that is a guess.
        is_lumped: The edges of drains, whose guesses may be in other units than the rest.
        is_absolute: The edges whose resistance has an absolute guess.
        at_face_value: The levels with which inertias and capacities are as guessed. Before any reading they are that,
            with the error of their edge's conductance, and what has no guess is 0.
        log_unit: If all guesses are absolute: what is added to them because the readings are in other units, or 0.
    """

    centres: Tensor
    log_unit: Tensor | None

    def __init__(self, problem: Problem, statistics: ForcingStatistics):
        super().__init__()
        layout = layout_of(problem.graph)
        terms = problem.records.terms
        units = problem.data.units
        laws = layout.laws
        stores = known_stores(layout)
        power = 1 / torch.tensor(laws.exponent)
        std = torch.tensor(laws.conductance_std)
        one_way = torch.zeros_like(std).bool()
        self.is_lumped = torch.tensor(layout.lumped[1])
        if layout.devices is not None:
            one_way[torch.tensor(layout.devices["edges"][layout.devices["one_way"]])] = True
        given = {"resistance": 1 / laws.conductance, "inertia": stores.inertia, "capacity": stores.capacity}
        logs = {name: torch.tensor(guess).log() for name, guess in (given | {"store": stores.store}).items()}
        self.is_guessed = {name: log.isfinite() for name, log in logs.items()}
        self.guesses = {name: _centred(log) for name, log in logs.items()} | self._resistive_guesses(problem)
        minor_loss = torch.tensor(laws.minor_loss) * units.flux**2 / units.potential
        self.fixed = Fixed(one_way, minor_loss / self.guesses["resistance"].exp(), is_linear(problem))
        self.is_absolute = std.isfinite()
        self.at_face_value = {}
        for name, sign in (("inertia", 1), ("capacity", -1), ("store", -1)):
            mean = logs[name].where(self.is_guessed[name], torch.nan).nanmean().nan_to_num(0.0)
            self.at_face_value[name] = mean + sign * math.log(units.flux / units.potential)
            if problem.records.is_unread:
                logs[name] = logs[name].nan_to_num(-torch.inf, neginf=-torch.inf)
                self.guesses[name] = _centred(logs[name]) + self.at_face_value[name]
        self.register_buffer("log_unit", std.new_zeros(()) if self.is_absolute.all() else None)

        self._kind = _kinds(layout.edge_table)
        is_on = {"resistance": True, "inertia": "inertia" in terms}
        level = {}
        own = {}
        of_kinds = {}
        for name, log in logs.items():
            stated = std * power.nan_to_num(1.0) if name == "resistance" else log + torch.nan
            if problem.records.is_unread and name != "resistance":
                stated = std.nanmedian().expand_as(log) if name == "store" else std.nan_to_num(float(std.nanmedian()))
            kind = _kinds(layout.vertex_table) if name == "store" else self._kind
            blocks = self._of_logarithm(name, log, stated, kind, is_on.get(name, "storage" in terms))
            level[name], of_kinds[name], own[name] = blocks
        is_lossy = self._lossy_edges(power, logs["inertia"])
        has_loss = self.fixed.is_linear and bool(is_lossy.any())
        is_lagging = statistics.is_imposed & ~statistics.is_smooth
        is_beyond = self._relative_drains()
        self.blocks = [
            *(level["resistance"], level["inertia"], Block.levels("loss", is_lossy.long() - 1, [_LOSS_STD], has_loss)),
            *(own["resistance"], own["inertia"], Block.each("loss", is_lossy, _LOSS_STD, has_loss)),
            *(level["capacity"], level["store"], own["capacity"], own["store"]),
            Block.levels("resistance", is_beyond.long() - 1, [LEVEL_STD], bool(is_beyond.any())),
            *of_kinds.values(),
            *_of_laws(problem, self._kind, power.isnan()),
            *self._of_errors(problem),
            *self._trends(logs, [own[name] for name in given]),
            Block.each("lag", is_lagging & problem.records.is_open, _LAG_STD),
        ]
        self.register_buffer("centres", std.new_zeros(sum(len(block.std) for block in self.blocks)))
        self.values = Parameter(torch.zeros_like(self.centres), requires_grad=False)
        add_positive(self, "spread", start=0.7, least=1e-3, size=2)
        add_positive(self, "capacity_spread", start=0.7, least=0.05)
        add_positive(self, "unguessed_spread", start=1.0, least=0.2, log_std=0.7, size=3)
        add_positive(self, "start", start=1.0, least=0.1)

    def bounds(self) -> list[tuple[Parameter, float, float]]:
        """Of the raw spreads. None may collapse for edges that no sensor sees, or leave the linear model behind."""
        return [
            (raw, math.log(_LEAST_SPREAD), math.log(_MOST_SPREAD))
            for raw in (self.raw_spread, self.raw_capacity_spread, self.raw_unguessed_spread)
        ]

    def beside_its_kind(self, values: Tensor) -> Tensor:
        """Each edge's value less the mean of its kind, among those whose resistance has a guess; else NaN."""
        values = values.where(self.is_guessed["resistance"], torch.nan)
        return _apart(values, self._kind) + 0 * values

    def prior_scales(self) -> Tensor:
        """What ``Block.prior_scale`` numbers."""
        names = "spread", "capacity_spread", "unguessed_spread", "systematic", "datum", "start"
        return torch.cat([self.centres.new_ones(1), *(positive(name, self).view(-1) for name in names)])

    def _lossy_edges(self, power: Tensor, log_inertia: Tensor) -> Tensor:
        """A quadratic loss is an effect of inertia, and a stated exponent rules it out."""
        return power.isnan() & (log_inertia != -torch.inf)

    def _relative_drains(self) -> Tensor:
        """The edges of drains whose guesses may be in other units than the rest."""
        return self.is_lumped & ~self.is_absolute

    def _resistive_guesses(self, problem: Problem) -> dict[str, Tensor]:
        laws = layout_of(problem.graph).laws
        units = problem.data.units
        network = problem.network
        power = 1 / torch.tensor(laws.exponent).nan_to_num(1.0)
        log = -torch.tensor(laws.conductance).log()
        is_absolute = torch.tensor(laws.conductance_std).isfinite()
        absolute = power * (log + math.log(units.flux)) - math.log(units.potential)
        resistance = absolute.where(is_absolute, _centred((power * log).masked_fill(is_absolute, torch.nan)))
        is_proximal = self.is_lumped & torch.isin(network.target, network.inner) & log.isnan()
        return {
            "resistance": resistance.where(~is_proximal, math.log(PROXIMAL)),
            "power": power.log(),
            "throat": torch.full_like(power, math.log(_THROAT)),
            "lift": torch.tensor(laws.lift).nan_to_num(0.0) / units.potential,
        }

    def _of_logarithm(self, name: str, log: Tensor, stated: Tensor, kind: Tensor, is_on: bool) -> list[Block]:
        """Its shared level, the levels of its kinds, and the own parts. An absolute guess has its ``stated`` error."""
        has_level = stated.isnan() & (log != -torch.inf)
        is_unguessed = log.isnan() & log.isfinite().any()
        groups, group = (2 * kind + is_unguessed)[has_level].unique(return_inverse=True)
        is_apart = (log.isnan() & ~self.is_lumped if name == "resistance" else log.isnan())[has_level]
        stds = [LEVEL_STD if is_apart[group == each].any() else _KIND_STD for each in range(len(groups))]
        index = torch.full_like(kind, -1).masked_scatter(has_level, group)
        std = stated.nan_to_num(1.0) * (log != -torch.inf)
        prior_scale = _GUESSED[name] + _UNGUESSED * is_unguessed
        return [
            Block.levels(name, has_level.long() - 1, [LEVEL_STD], is_on),
            Block.levels(name, index, stds, is_on and len(stds) > 1),
            Block.each(name, torch.ones_like(has_level), std, is_on, prior_scale * stated.isnan()),
        ]

    def _trends(self, logs: dict[str, Tensor], own: list[Block]) -> list[Block]:
        """Each of an edge's quantities may go with any power of the guesses, as all go with its area and length."""
        blocks = []
        for name in ("resistance", "capacity"):
            slopes = _apart(logs[name], self._kind)
            for block in own:
                index = (torch.isin(block.prior_scale, torch.tensor([*_GUESSED.values()]))).long() - 1
                is_on = block.is_on and bool((slopes.abs() > 1e-9).any())
                blocks.append(
                    Block.levels(block.quantity, index, [_TREND_STD], is_on)._replace(is_level=False, slopes=slopes)
                )
        return blocks

    def _of_errors(self, problem: Problem) -> list[Block]:
        """A systematic factor on each source, and each gauge's datum."""
        network = problem.network
        records = problem.records
        count = len(problem.network.boundary)
        is_rough = ((records.train_X.nan_to_num(0.0) != 0) & (records.train_X_std != 0)).any(0)[count:]
        gauges = records.sensor_sites[torch.isin(records.sensor_sites, network.inner)]
        blocks = []
        for quantity, name, prior_scale, vertices in (
            ("factor", "systematic", _FACTOR, network.inner[: len(is_rough)][is_rough]),
            ("datum", "datum", DATUM, gauges),
        ):
            chosen = torch.isin(torch.arange(network.vertex_count), vertices)
            (start, most) = PRIOR_SCALES[name]
            blocks.append(Block.each(quantity, chosen, 1.0, prior_scale=prior_scale))
            constraint = between(1e-9, most)
            self.register_parameter(
                f"raw_{name}", Parameter(constraint.inverse_transform(scalar(start)), bool(len(vertices)))
            )
            self.register_constraint(f"raw_{name}", constraint)
            if len(vertices):
                self.register_prior(f"{name}_prior", ScalePrior(start, USUAL_PRIOR_SCALE), partial(positive, name))
        return blocks


def is_linear(problem: Problem) -> bool:
    """Whether every law is linear and never changes, so that each frequency can be solved by itself."""
    layout = layout_of(problem.graph)
    records = problem.records
    is_curved = (abs(layout.laws.exponent - 1) > 0).any() or layout.laws.minor_loss.any()
    has_machines = records.edge_states.numel() or layout.active.any() or layout.devices is not None
    return not (is_curved or has_machines or {"shape", "rectifying"} & set(records.terms))


def _of_laws(problem: Problem, kind: Tensor, is_free: Tensor) -> list[Block]:
    layout = layout_of(problem.graph)
    terms = problem.records.terms
    states = problem.records.edge_states
    everywhere = torch.ones_like(is_free)
    has_shape = "shape" in terms
    rectifies = "rectifying" in terms
    is_active = torch.tensor(layout.active)
    is_known = torch.tensor(layout.laws.lift).isfinite()
    has_covariate = states[..., 1:].isfinite().any(0).mT.repeat(3, 1).flatten()  # by power, covariate and edge
    return [
        Block.levels("power", kind.where(is_free, -1), [_POWER_STD] * (int(kind.max()) + 1), has_shape),
        Block.each("throat", is_free, _THROAT_STD, has_shape),
        Block.levels("reverse", 0 * kind, [_REVERSE_STD], rectifies),
        Block.each("reverse", everywhere, _REVERSE_STD, rectifies),
        Block.each("lift", is_active, torch.where(is_known, 0.0, _LIFT_STD)),
        Block.each("covariate", has_covariate, _COVARIATE_STD),
    ]


def _apart(values: Tensor, kind: Tensor) -> Tensor:
    """Each finite value less the mean of those of its kind, and 0 for the others."""
    members = torch.nn.functional.one_hot(kind).bool() & values.isfinite().unsqueeze(-1)
    by_kind = values.unsqueeze(-1).where(members, torch.nan)
    return (by_kind - by_kind.nanmean(0)).nansum(-1)


def _centred(log: Tensor) -> Tensor:
    """0 where nothing is guessed, and minus infinity where there is none."""
    return (log - log.where(log.isfinite(), torch.nan).nanmean().nan_to_num(0.0)).nan_to_num(0.0, neginf=-torch.inf)


def _kinds(table: pd.DataFrame) -> Tensor:
    kind = pd.factorize(table.reindex(columns=["kind"])["kind"].map(str), use_na_sentinel=False)[0]
    return torch.tensor(kind * (kind.max() < _MOST_KINDS))
