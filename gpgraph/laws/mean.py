"""The prior mean of the flux laws."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from gpytorch.means import Mean
from gpytorch.priors import GammaPrior, NormalPrior
from torch import Tensor
from torch.nn import Parameter

from gpgraph.data.columns import column, split, take_level
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.laws import known_forms
from gpgraph.laws.covariates import BUMP_BASIS, CovariateBasis, or_usual
from gpgraph.laws.law_table import LawTable
from gpgraph.laws.levels import LevelEffect, Secant, power_secant
from gpgraph.laws.priors import LEVEL_STD, UNGUESSED_STD, add_buffers, add_positive, attribute, positive, scalar
from gpgraph.laws.shape import SharedShape
from gpgraph.laws.trends import Trend
from gpgraph.utils.devices import as_array
from gpgraph.utils.pickling import Migrated

_SMOOTHING = 1e-8  # the squared drop below which a law is straight, so that its slope at zero is finite and positive
# A main that is known to carry much at a smaller drop, as in a town behind a reducing valve, stays curved to this flux.
_STRAIGHT_FLUX = 1e-4
_LEAST_SMOOTHING = 1e-14  # even for such a main

ANY_EXPONENTS = (1 / 6, 6.0)  # data that no law fits would drive a free exponent to where the flow cannot be solved
USUAL_EXPONENTS = (0.3, 2.0)  # few real laws have another
NEAR_LINEAR = 0.05  # an exponent within this of 1 counts as linear
_HELD_STD = 1e-7  # the prior standard deviation that holds a log exponent at its bound

OUTLIER_STD = 3.0  # the prior standard deviation of an outlier's own log conductance
_KIND_STD = 1.0  # the prior standard deviation of the level of one kind's relative guesses about that of all
# Readings that match the guesses say nothing of the edges that they do not see, so the prior scale must not collapse.
_LEAST_SPREAD = 0.05
_SPREAD = 3 / 2.2  # the mean of that scale's hyperprior
_SPREAD_OF_GUESSES = 0.6  # or else all edges would sooner be far from their guesses than one of them
LEAST_KIND_SCALE = 0.1  # the least factor that a kind may put on that prior scale
_MOST_SCALED_KINDS = 6  # with more kinds, all share one prior scale
_LEAST_GUESS_STD = 1e-6  # of the log of an absolute guess that is stated to be exact
_MOST_EXCESS = 1.0  # that readings may add to a guess's stated error; edges that are further off are outliers


@dataclass(frozen=True)
class Coefficient:
    """A parameter of the mean that is integrated out under its normal prior, not optimised.

    Attributes:
        value: ``E x k`` entries (or ``E``) that belong to single edges, or ``k`` that all edges share.
        centre: The prior mean.
        std: The prior standard deviation; it may depend on hyperparameters.
        trust_radius: How far one step may move an entry.
        shared: Whether all edges share it.
        bounds: The least and the greatest value that a step may reach.
    """

    value: Tensor
    centre: Tensor
    std: Tensor
    trust_radius: float
    shared: bool
    bounds: tuple[float, float] | None = None


class _Evaluation(NamedTuple):
    """The mean at ``E x n`` inputs.

    Attributes:
        value: The fluxes.
        slope: Their derivatives in the drop.
        log_drop: The smoothed logs of the lifted drops; of those of a power of the potential, where that is given.
        shape_slope: What the shape adds to the local exponent.
        tilt: The derivatives of the log fluxes in the level.
        by_level_weights: Their ``E x n x k`` derivatives in the weights of the level's term, if it is on.
    """

    value: Tensor
    slope: Tensor
    log_drop: Tensor
    shape_slope: Tensor
    tilt: Tensor | float
    by_level_weights: Tensor | None


class PowerLawMean(Migrated, Mean):
    r"""The power law :math:`e^{g_e} z\, (z^2 + \epsilon)^{(p - 1)/2}` of :math:`z = x + o_e`, in scaled units.

    The log conductance :math:`g_e` is the log of the graph's guess, plus ``level``, plus the edge's own ``deviation``,
    whose prior standard deviation is the learned ``spread``. An absolute guess takes its kind's ``shift`` in place of
    the level, and its stated error in place of the spread. The few outliers, which are ``far`` from their guess, have a
    wide prior, and so has the shift of a kind that ``is_shifted``.

    Edges of one ``kind`` share the ``exponent`` :math:`p` unless theirs is known: 1 for Darcy's and Ohm's laws, 0.54
    for Hazen-Williams. The ``offset`` :math:`o_e` is the lift of an active edge, and 0 elsewhere. ``shape`` may bend
    the law, and covariates add a curve to :math:`g_e`. An absolute guess brings its minor loss or its own curve.

    ``trends`` add to :math:`g_e` what goes with the edge's columns or its place, and ``by_level`` what goes with the
    mean of its end potentials.

    Args:
        graph: Gives the number of edges, what is known of their laws, the kinds and the active edges.
    """

    log_guess: Tensor
    active: Tensor
    unguessed: Tensor
    kind: Tensor
    known_exponent: Tensor
    guess_std: Tensor
    log_drop_unit: Tensor
    minor_loss: Tensor
    pieces: Tensor
    usual_covariates: Tensor
    far: Tensor
    is_shifted: Tensor
    kind_std: Tensor
    exponent_bounds: Tensor
    potential_exponent: Tensor
    log_usual_secant: Tensor
    by_level: LevelEffect | None

    def __init__(self, graph: FlowGraph):
        super().__init__()
        layout = layout_of(graph)
        self.known = layout.laws
        self.file_potential = layout.epanet.get("head")
        self.has_known_form = not np.isnan(self.known.exponent[~layout.active]).any()
        edge_count = len(layout.active)
        labels = layout.edge_table.get("kind", pd.Series(["all"] * edge_count))
        kind, self.kinds = pd.factorize(labels, use_na_sentinel=False)
        has_stated_errors = bool(np.isfinite(self.known.conductance_std).any())

        self._add_buffers(torch.tensor(layout.active), torch.tensor(kind))
        self._add_coefficients(edge_count)
        self._add_prior_scales(has_stated_errors)
        self.shape = SharedShape(edge_count, len(self.kinds))
        self.expect_inputs(1)
        self.share({}, None)

    def _add_buffers(self, active: Tensor, kind: Tensor) -> None:
        """What is known of each edge. All guesses are relative until :meth:`take_absolute_guesses`."""
        log_guess = torch.tensor(self.known.conductance).log()
        is_guessed = log_guess.isfinite()
        add_buffers(
            self,
            log_guess=(log_guess - self.typical_guess(log_guess, active)).nan_to_num(0.0),
            active=active,
            kind=kind,
            unguessed=active | (~is_guessed & is_guessed.any()),
            far=torch.zeros_like(active),
            is_shifted=torch.zeros(len(self.kinds), dtype=torch.bool),
            known_exponent=torch.tensor(self.known.exponent),
            guess_std=torch.full_like(log_guess, torch.nan),
            log_drop_unit=torch.zeros_like(log_guess),
            minor_loss=torch.zeros_like(log_guess),
            exponent_bounds=log_guess.new_tensor(ANY_EXPONENTS),
            kind_std=scalar(_KIND_STD),
        )
        self.register_buffer("pieces", torch.tensor(self.known.piece_table()), persistent=False)

    def typical_guess(self, log_guess: Tensor, active: Tensor) -> Tensor:
        """Guesses for active edges, or with an error of their own, need not be on the scale of the others."""
        has_stated_errors = np.isfinite(self.known.conductance_std).any()
        return log_guess[~active].nanmean() if has_stated_errors else log_guess.nanmean()

    def _add_coefficients(self, edge_count: int) -> None:
        """The parameters that are integrated out, and those of their priors that are not learned."""
        self.level = _zero_coefficients(1)
        self.log_exponent = _zero_coefficients(len(self.kinds))
        self.shift = _zero_coefficients(len(self.kinds))
        self.kind_level = _zero_coefficients(len(self.kinds))
        self.deviation = _zero_coefficients(edge_count)
        self.offset = _zero_coefficients(edge_count)
        for name, std in (("level", LEVEL_STD), ("log_exponent", 0.4), ("offset", 3.0)):
            prior = NormalPrior(torch.zeros_like(getattr(self, name)), scalar(std))
            self.register_prior(f"{name}_prior", prior, partial(attribute, name))

    def _add_prior_scales(self, has_stated_errors: bool) -> None:
        """The hyperparameters: learned standard deviations of the other priors, and factors on those."""
        add_positive(self, "spread", start=1.0, least=_LEAST_SPREAD)
        rate = 3.0 / (_SPREAD_OF_GUESSES if self.known.tells_edges_apart else _SPREAD)
        self.register_prior("spread_prior", GammaPrior(scalar(3.0), scalar(rate)), partial(positive, "spread"))

        scale_count = len(self.kinds) if len(self.kinds) <= _MOST_SCALED_KINDS else 1
        if scale_count > 1:
            add_positive(self, "kind_spread", start=1.0, least=LEAST_KIND_SCALE, log_std=0.5, size=scale_count)
        if has_stated_errors:
            add_positive(self, "excess", start=0.2, least=1e-3, log_std=1.5, size=scale_count)
            add_positive(self, "shift_spread", start=0.3, least=1e-3, log_std=1.5)

    @torch.no_grad()
    def take_absolute_guesses(self, potential: float, flux: float) -> None:
        """Use the guesses that have a stated error as they are, in a model that counts these values as 1."""
        conductance = torch.tensor(self.known.conductance)
        std = torch.tensor(self.known.conductance_std)
        is_absolute = std.isfinite()
        self.guess_std.copy_(std.clamp_min(_LEAST_GUESS_STD))
        self.unguessed &= ~is_absolute
        self.log_guess.copy_((conductance / flux).log().where(is_absolute, self.log_guess))
        self.log_drop_unit.copy_(is_absolute * (math.log(potential) + self.log_usual_secant))

        minor_loss = torch.tensor(self.known.minor_loss)
        flux_at_unit_drop = conductance * potential**self.known_exponent
        self.minor_loss.copy_((minor_loss * flux_at_unit_drop.square() / potential).nan_to_num(0.0))

        lift = torch.tensor(self.known.lift)
        has_lift = lift.isfinite()
        self.offset.copy_((lift / potential).where(has_lift, self.offset))
        lift_std = self.guess_std * self.offset.abs() / 2 + 1e-6
        prior = self.offset_prior
        prior.loc.copy_(self.offset)
        prior.scale.copy_(lift_std.where(has_lift, prior.scale))

    def bound_exponents(self, low: float, high: float) -> None:
        self.exponent_bounds.copy_(self.exponent_bounds.new_tensor([low, high]))

    def expect_inputs(self, ends: int, usual: Tensor | None = None, basis: CovariateBasis = BUMP_BASIS) -> None:
        """Say what the inputs hold.

        Args:
            ends: How many end potentials.
            usual: The ``E x k`` covariates that the edges have where the inputs hold none.
            basis: The terms through which covariates act.
        """
        if usual is None:
            usual = self.log_guess.new_zeros(len(self.active), 0)
        covariate_count = usual.shape[-1]
        self.register_buffer("usual_covariates", usual, persistent=False)
        self.ends = ends
        self.covariate_basis = basis
        self.covariate_effect = _zero_coefficients(len(self.active), covariate_count * len(basis.stds))
        self.shared_covariate_effect = _zero_coefficients(covariate_count)

    @torch.no_grad()
    def share(self, trends: dict[str, Trend], by_level: LevelEffect | None, potential: float = 1.0) -> None:
        """Give it the terms that edges may share. A ``by_level`` needs levels, in units of ``potential``."""
        self.trends = torch.nn.ModuleDict(trends)
        self.by_level = by_level
        powers = torch.tensor(self.known.potential_exponent)
        log_secant = torch.zeros_like(powers)
        self.register_buffer("potential_exponent", powers, persistent=False)
        self.register_buffer("log_usual_secant", log_secant, persistent=False)
        if by_level is not None:  # at the usual level, the drop of a power is a multiple of the plain drop
            log_secant.copy_(self._secant_at_centre()[:, 0] + (powers - 1) * math.log(potential))
        log_guess = self.log_given_guess()
        self.log_guess.copy_((log_guess - self.typical_guess(log_guess, self.active)).nan_to_num(0.0))

    def log_given_guess(self) -> Tensor:
        """The log of the graph's guess, for the plain drop at the usual level; NaN where there is none."""
        return torch.tensor(self.known.conductance).log() + self.known_exponent.nan_to_num(1.0) * self.log_usual_secant

    def finish_start(self) -> None:
        """For a subclass that knows better values to start from than the snapshots suggest."""

    @property
    def may_have_level(self) -> Tensor:
        """The edges whose dependence on their level is not known."""
        is_stated = torch.tensor(np.isfinite(self.known.conductance_std) | (self.known.potential_exponent != 1))
        return ~is_stated & ~self.active

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of those that it has besides the power law."""
        level = ["level"] if self.by_level is not None and self.by_level.is_on else []
        return (*self.shape.terms, *level, *self._trends_in_use())

    def _trends_in_use(self) -> dict[str, Trend]:
        return {name: trend for name, trend in self.trends.items() if trend.is_on}

    @property
    def own_departure(self) -> Tensor:
        """What each edge's log conductance has over its guess, beyond what its whole kind has."""
        return sum((trend.effect() for trend in self._trends_in_use().values()), self.deviation)

    @property
    def exponent(self) -> Tensor:
        """One for each of ``kinds``: the learned one, or the mean of the known ones if all are."""
        of_kind = torch.nn.functional.one_hot(self.kind, len(self.kinds)).bool().view(-1, len(self.kinds))
        known = self.known_exponent.view(-1, 1).where(of_kind, 0.0).sum(0) / of_kind.sum(0)
        return known.where(known.isfinite(), self.log_exponent.exp())

    @property
    def exponent_is_held(self) -> Tensor:
        """Which kinds' learned exponents are at one of ``exponent_bounds``."""
        low, high = self.exponent_bounds.log()
        return (self.log_exponent <= low) | (self.log_exponent >= high)

    @property
    def edge_exponent(self) -> Tensor:
        """:math:`p` for each edge: the known one, or else the one that its kind has learned."""
        learned = self.log_exponent.exp()[self.kind]
        return learned.where(self.known_exponent.isnan(), self.known_exponent)

    @property
    def smoothing(self) -> Tensor:
        r""":math:`\epsilon` for each edge."""
        is_absolute = self.is_absolute
        if not is_absolute.any():
            return torch.full_like(self.log_guess, _SMOOTHING)

        log_user_drop = (math.log(_STRAIGHT_FLUX) - self.log_guess) / self.known_exponent
        squared_drop = (2 * (log_user_drop - self.log_drop_unit)).exp()
        is_steep_pipe = is_absolute & (self.known_exponent < 1) & ~self.active
        return squared_drop.clamp(_LEAST_SMOOTHING, _SMOOTHING).where(is_steep_pipe, _SMOOTHING)

    @property
    def is_steep(self) -> bool:
        """Whether most of the laws are known to be like a square root."""
        return bool((self.known_exponent < 0.95).double().mean() > 0.5)

    @property
    def spread(self) -> Tensor:
        """The learned prior scale of ``deviation``."""
        return positive("spread", self)

    @property
    def is_absolute(self) -> Tensor:
        """Which edges' guesses are used as they are, with their stated errors."""
        return ~self.guess_std.isnan()

    @property
    def log_conductance(self) -> Tensor:
        """:math:`g_e` for each edge, without the effect of any covariates."""
        level = self.level + self.kind_level[self.kind]
        is_absolute = self.is_absolute
        if is_absolute.any():
            of_absolute = self.shift[self.kind] * self.guess_std + self.edge_exponent * self.log_drop_unit
            level = of_absolute.where(is_absolute, level)
        return self.log_guess + level + self.own_departure

    @property
    def covariate_weights(self) -> Tensor:
        """The weights of the covariates' terms in each edge's log conductance. The linear ones have a shared part."""
        shared = self.shared_covariate_effect
        nonlinear_count = self.covariate_effect.shape[-1] - len(shared)
        return self.covariate_effect + torch.nn.functional.pad(shared, (0, nonlinear_count))

    def usual_std(self) -> Tensor:
        """The prior standard deviation of each edge's ``deviation``, unless it is an outlier (``far``)."""
        std = self.spread
        if hasattr(self, "raw_kind_spread"):
            std = std * positive("kind_spread", self)[self.kind]
        std = torch.where(self.unguessed, UNGUESSED_STD, std)
        if not self.is_absolute.any():
            return std

        # The readings can show that a stated error is too small, but not that it is too large where they see nothing.
        excess = positive("excess", self)
        stated = self.guess_std.nan_to_num(1.0) * self._pump_error_factor()
        added = stated * excess[self.kind % len(excess)]
        widened = torch.hypot(stated, _MOST_EXCESS * torch.tanh(added / _MOST_EXCESS))
        return widened.where(self.is_absolute, std)

    def largest_guess_std(self) -> Tensor:
        """Each kind's largest stated error; 0 if it has no absolute guess."""
        return torch.zeros_like(self.shift).scatter_reduce(0, self.kind, self.guess_std.nan_to_num(0.0), "amax")

    def shifted_std(self) -> Tensor:
        """For each kind, the prior standard deviation of its ``shift`` if it is shifted."""
        largest = self.largest_guess_std()
        return (_KIND_STD / largest).where(largest > 0, 0.0)

    def _pump_error_factor(self) -> Tensor | float:
        """A learned factor below 2 on the stated errors of active edges.

        Unlike pipes these are watched, so several that keep to their curves speak for the rest.
        """
        if not hasattr(self, "raw_kind_spread"):
            return 1.0
        is_pump = self.active & self.is_absolute
        if not is_pump.any():
            return 1.0
        square = positive("kind_spread", self)[self.kind].square()
        return (2 * square / (1 + square)).where(is_pump, 1.0)

    def minor_loss_factor(self, drops: Tensor) -> Tensor:
        """By how much each edge would carry more at ``E`` lifted drops, were it not for its minor loss or its curve."""
        log_drop = drops.abs().log().unsqueeze(-1)
        term, _ = self._known_form(log_drop, self.edge_exponent.unsqueeze(-1))
        return (-term).exp()[..., 0]

    def forward(self, x: Tensor) -> Tensor:
        """``E x n x d`` inputs to ``E x n`` fluxes."""
        return self._evaluate(x).value

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ``E x n`` fluxes and their derivatives in the drop or in the end potentials, and then in any level."""
        found = self._evaluate(x)
        if self.by_level is not None:
            return found.value, torch.stack([found.slope, found.value * found.tilt], -1)
        gradient = found.slope.unsqueeze(-1) if self.ends == 1 else torch.stack([found.slope, -found.slope], -1)
        return found.value, gradient

    @property
    def is_plain(self) -> bool:
        """Whether a ``LawTable`` can hold it: a law of the drop, without covariates, and of no subclass."""
        return self.is_of_drop_alone and type(self) is PowerLawMean

    @property
    def is_of_drop_alone(self) -> bool:
        return self.ends == 1 and self.by_level is None and not len(self.shared_covariate_effect)

    def parts(self) -> tuple[Tensor, Tensor]:
        """What differs between sets of laws: a ``LawTable``'s ``power`` and ``bends``, for one set."""
        power = torch.stack([self.log_conductance, self.edge_exponent, self.offset, self.shape.stretch])
        return power, self.shape.used_bends

    def tabulated(self, power: Tensor, bends: Tensor, **residual: Any) -> LawTable:
        """The ``LawTable`` for several sets' stacked :meth:`parts`, with the fields that describe their residual."""
        return LawTable(
            typical_drop=float(self.shape.typical_drop),
            power=as_array(power),
            bends=as_array(bends),
            smoothing=as_array(self.smoothing),
            minor_loss=as_array(self.minor_loss),
            pieces=as_array(self.pieces),
            log_drop_unit=as_array(self.log_drop_unit.where(self.is_absolute, torch.nan)),
            kind=as_array(self.kind),
            shape_knots=as_array(self.shape.exponential_knots),
            **residual,
        )

    def coefficients(self) -> dict[str, Coefficient]:
        """The parameters that the Laplace method integrates out, by name."""
        zero = scalar(0.0)
        usual_std = self.usual_std()
        deviation_std = usual_std.clamp_min(OUTLIER_STD).where(self.far, usual_std)
        by_name = {
            "level": Coefficient(
                self.level, self.level_prior.loc, self.level_prior.scale, trust_radius=1.0, shared=True
            ),
            "log_exponent": self._exponent_coefficient(),
            "deviation": Coefficient(self.deviation, zero, deviation_std, trust_radius=1.0, shared=False),
        }

        if self.is_absolute.any():
            by_name["shift"] = self._shift_coefficient()
        if len(self.kinds) > 1:
            by_name["kind_level"] = Coefficient(self.kind_level, zero, self.kind_std, trust_radius=1.0, shared=True)
        if self.active.any():
            std = self.offset_prior.scale * self._pump_error_factor()
            by_name["offset"] = Coefficient(self.offset, self.offset_prior.loc, std, trust_radius=0.5, shared=False)

        slopes = self.shared_covariate_effect
        if len(slopes):
            std = zero.new_tensor(self.covariate_basis.stds).repeat_interleave(len(slopes))
            by_name["covariate_effect"] = Coefficient(self.covariate_effect, zero, std, trust_radius=0.3, shared=False)
            by_name["shared_covariate_effect"] = Coefficient(slopes, zero, scalar(1.0), trust_radius=0.5, shared=True)

        shape = self.shape
        if shape.is_on:
            by_name["bends"] = Coefficient(shape.bends, zero, shape.bend_std(), trust_radius=0.5, shared=True)
            by_name["stretch"] = Coefficient(shape.stretch, zero, shape.stretch_spread, trust_radius=0.5, shared=False)

        for name, trend in self._trends_in_use().items():
            by_name[f"{name}.weights"] = Coefficient(trend.weights, zero, trend.std(), trust_radius=0.5, shared=True)
        by_level = self.by_level
        if by_level is not None and by_level.is_on:
            by_name["by_level.weights"] = Coefficient(by_level.weights, zero, by_level.std(), 0.3, shared=True)
        return by_name

    def features(self, x: Tensor) -> dict[str, Tensor]:
        """The mean's ``E x n x k`` derivatives in each of :meth:`coefficients`."""
        value, slope, log_drop, shape_slope, _, by_level_weights = self._evaluate(x)
        x, _ = self._with_levels(x)
        value = value.unsqueeze(-1)
        learns_exponent = self.known_exponent.isnan().unsqueeze(-1)
        log_drop = (log_drop + self.log_drop_unit.unsqueeze(-1)) * learns_exponent
        by_exponent = self.by_kind(value * log_drop.unsqueeze(-1))
        by_name = {"level": value, "log_exponent": by_exponent * self.log_exponent.exp(), "deviation": value}

        if self.is_absolute.any():
            by_name["level"] = value * ~self.is_absolute[:, None, None]
            by_name["shift"] = self.by_kind(value * self.guess_std.nan_to_num(0.0)[:, None, None])
        if len(self.kinds) > 1:
            by_name["kind_level"] = self.by_kind(by_name["level"])
        if self.active.any():
            by_name["offset"] = slope.unsqueeze(-1) * self.active[:, None, None]

        if len(self.shared_covariate_effect):
            covariates = or_usual(split(x, self.ends).covariates, self.usual_covariates)
            by_name["covariate_effect"] = value * self.covariate_basis.terms(covariates)
            by_name["shared_covariate_effect"] = value * covariates

        if self.shape.is_on:
            by_name["bends"] = self.by_kind(value * self.shape.basis(self.lifted(x)))
            by_name["stretch"] = value * column(shape_slope)

        for name, trend in self._trends_in_use().items():
            by_name[f"{name}.weights"] = value * trend.basis.unsqueeze(-2)
        if by_level_weights is not None:
            by_name["by_level.weights"] = self.by_kind(value * by_level_weights)
        return by_name

    def by_kind(self, features: Tensor) -> Tensor:
        """``E x n x k`` features as those of ``k`` coefficients for each kind. An edge has 0 for the other kinds'."""
        if len(self.kinds) == 1:
            return features
        of_kind = torch.nn.functional.one_hot(self.kind, len(self.kinds))
        return (of_kind[..., None, :, None] * features.unsqueeze(-2)).flatten(-2)

    def select(self, edge: int) -> PowerLawMean:
        """A copy that holds one edge, and takes inputs without the edge dimension."""
        single = copy.deepcopy(self)
        single.trends.clear()
        single.by_level = None
        shared = {"exponent_bounds", "kind_std", "is_shifted"}
        by_edge = {name for name, _ in self.named_buffers(recurse=False)} - shared
        for name in (*by_edge, "deviation", "offset", "covariate_effect"):
            getattr(single, name).data = getattr(self, name)[edge].clone()
        single.deviation.data = (self.own_departure + self._of_usual_level()[0])[edge].clone()
        single.level.data = self.level[0].clone()
        single.shape.stretch.data = self.shape.stretch[edge].clone()

        prior = NormalPrior(self.offset_prior.loc[edge], self.offset_prior.scale[edge])
        single.register_prior("offset_prior", prior, partial(attribute, "offset"))
        return single

    def _shift_coefficient(self) -> Coefficient:
        """It counts in stated errors, so a shifted kind may have to move by very many."""
        std = positive("shift_spread", self)
        trust_radius = 3.0
        if self.is_shifted.any():
            wide = self.shifted_std() * self.is_shifted
            std = std.maximum(wide)
            trust_radius = max(trust_radius, float(wide.max()))
        return Coefficient(self.shift, scalar(0.0), std, trust_radius, shared=True)

    def _exponent_coefficient(self) -> Coefficient:
        """An exponent that has come to a bound is held there, until the readings pull it back."""
        prior = self.log_exponent_prior
        centre = prior.loc
        std = prior.scale
        is_held = self.exponent_is_held
        if is_held.any():
            centre = self.log_exponent.where(is_held, centre)
            std = torch.where(is_held, _HELD_STD, std)
        low, high = self.exponent_bounds.log().tolist()
        return Coefficient(self.log_exponent, centre, std, trust_radius=0.15, shared=True, bounds=(low, high))

    def _evaluate(self, x: Tensor) -> _Evaluation:
        """Each part adds to the log of the secant (flux over drop) and to the local exponent (the log-log slope)."""
        x, levels = self._with_levels(x)
        _, flux_factor, _, covariates = split(x, self.ends)
        z = self.lifted(x)
        exponent = self.edge_exponent.unsqueeze(-1)
        smoothing = self.smoothing.unsqueeze(-1)
        squared = z.square() + smoothing
        log_drop = squared.log() / 2
        log_secant = self.log_conductance.unsqueeze(-1) + (exponent - 1) * log_drop
        local_exponent = exponent - (exponent - 1) * smoothing / squared

        if self.pieces.numel() or self.minor_loss.any():
            term, slope = self._known_form(log_drop, exponent)
            log_secant = log_secant + term
            local_exponent = local_exponent + slope * (1 - smoothing / squared)

        shape_slope = z.new_zeros(())
        if self.shape.is_on:
            term, shape_slope = self.shape(z, self.kind)
            log_secant = log_secant + term
            local_exponent = local_exponent + shape_slope

        if len(self.shared_covariate_effect):
            covariates = or_usual(covariates, self.usual_covariates)
            weights = self.covariate_weights.unsqueeze(-2)
            log_secant = log_secant + (self.covariate_basis.terms(covariates) * weights).sum(-1)

        tilt: Tensor | float = 0.0
        by_level_weights = None
        if self.by_level is not None and self.by_level.is_on:
            term, tilt, by_level_weights = self.by_level.term(levels, self.kind)
            log_secant = log_secant + term
        if self.by_level is not None and self.known.has_potential_exponents:
            of_power = self._of_power(levels, z)
            log_drop = log_drop + of_power.log
            log_secant = log_secant + exponent * of_power.log
            local_exponent = local_exponent + exponent * of_power.by_log_drop
            tilt = tilt + exponent * of_power.by_level

        secant = log_secant.exp() * flux_factor
        return _Evaluation(secant * z, secant * local_exponent, log_drop, shape_slope, tilt, by_level_weights)

    def _with_levels(self, x: Tensor) -> tuple[Tensor, Any]:
        """The inputs without their levels, and those; the usual ones if they have none."""
        if self.by_level is None:
            return x, None
        x, levels = take_level(x)
        return x, self.by_level.usual.unsqueeze(-1).expand(x.shape[:-1]) if levels is None else levels

    def _of_power(self, levels: Tensor, drops: Tensor) -> Secant:
        """What a ``potential_exponent`` does to the drop, beyond what it does at the centre of the levels."""
        secant = power_secant(levels, drops, self.potential_exponent.unsqueeze(-1))
        return secant._replace(log=secant.log - self._secant_at_centre())

    def _secant_at_centre(self) -> Tensor:
        assert self.by_level is not None
        return power_secant(self.by_level.centre, scalar(0.0), self.potential_exponent.unsqueeze(-1)).log

    def _of_usual_level(self) -> tuple[Tensor, Tensor]:
        """What each edge's usual level adds to its log conductance, and the log of any power's whole secant there."""
        if self.by_level is None:
            return torch.zeros_like(self.deviation), self.log_usual_secant
        usual = self.by_level.usual.unsqueeze(-1)
        of_power = self._of_power(usual, torch.zeros_like(usual)).log[:, 0]
        learned = self.by_level.term(usual, self.kind)[0][:, 0]
        return learned + self.edge_exponent * of_power, self.log_usual_secant + of_power

    def user_drops(self, drops: Tensor, potential: float) -> Tensor:
        """``E`` scaled drops at the usual levels as the user's law has them: of the potentials to any power."""
        return drops * potential * self._of_usual_level()[1].exp()

    def _known_form(self, log_drop: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
        """What minor losses and tabulated curves add to the log flux, and the slope of that in the log drop."""
        term = slope = torch.zeros_like(log_drop)
        if self.minor_loss.any():
            term, slope = known_forms.of_minor_loss(log_drop, exponent, self.minor_loss.unsqueeze(-1))
        if not self.pieces.numel():
            return term, slope

        has_pieces = self.pieces[..., :1, 0] == 0  # the first piece starts at no drop, and padding does not
        is_used = has_pieces & self.is_absolute.unsqueeze(-1)
        log_user_drop = log_drop + self.log_drop_unit.unsqueeze(-1)
        curve_term, curve_slope = known_forms.of_pieces(log_user_drop, exponent, self.pieces, is_used)
        return term + curve_term, slope + curve_slope

    def lifted(self, x: Tensor) -> Tensor:
        """The ``E x n`` values of :math:`z`: each drop plus its edge's lift."""
        drops = x[..., 0] if self.ends == 1 else x[..., 0] - x[..., 1]
        return drops + self.offset.unsqueeze(-1)


def _zero_coefficients(*shape: int) -> Parameter:
    """A parameter without a gradient, since it is inferred and not optimised."""
    return Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)
