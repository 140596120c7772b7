"""What the graph says of each law's conductance, exponent and lift, and the priors that follow from it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from gpytorch.means import Mean
from gpytorch.priors import GammaPrior, NormalPrior
from torch import Tensor
from torch.nn import Parameter

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.layout import kinds_of
from gpgraph.laws.priors import LEVEL_STD, UNGUESSED_STD, add_buffers, add_positive, attribute, positive, scalar
from gpgraph.utils.pickling import Migrated

ANY_EXPONENTS = (1 / 6, 6.0)  # data that no law fits would drive a free exponent to where the flow cannot be solved
USUAL_EXPONENTS = (0.3, 2.0)  # few real laws have another
_STEEP_EXPONENTS = (8.0, 100.0)  # where a steep law begins, and where it may end
_LEAST_PIVOT = 1e-4  # a scaled drop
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


class GuessedMean(Migrated, Mean):
    """The coefficients that every law has, and their priors.

    The log conductance is the log of the graph's guess, plus ``level``, plus the edge's own ``deviation``,
    whose prior standard deviation is the learned ``spread``. An absolute guess takes its kind's ``shift`` in place of
    the level, and its stated error in place of the spread. The few outliers, which are ``far`` from their guess, have a
    wide prior, and so has the shift of a kind that ``is_shifted``.
    """

    has_active = _has_stated_errors = True  # where the graph has not said, as in the pickle of one edge
    log_guess: Tensor
    active: Tensor
    unguessed: Tensor
    kind: Tensor
    known_exponent: Tensor
    guess_std: Tensor
    log_drop_unit: Tensor
    minor_loss: Tensor
    pieces: Tensor
    far: Tensor
    is_shifted: Tensor
    kind_std: Tensor
    exponent_bounds: Tensor
    log_usual_secant: Tensor
    log_pivot: Tensor

    def __init__(self, graph: FlowGraph):
        super().__init__()
        layout = layout_of(graph)
        self.known = layout.laws
        self.file_potential = layout.epanet.get("head")
        self.has_known_form = not np.isnan(self.known.exponent[~layout.active]).any()
        edge_count = len(layout.active)
        kind, self.kinds = pd.factorize(kinds_of(layout), use_na_sentinel=False)
        has_stated_errors = bool(np.isfinite(self.known.conductance_std).any())

        self._has_stated_errors = has_stated_errors
        self.has_active = bool(layout.active.any())
        self._add_buffers(torch.tensor(layout.active), torch.tensor(kind))
        self._add_coefficients(edge_count)
        self._add_prior_scales(has_stated_errors)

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
            log_pivot=log_guess.new_zeros(len(self.kinds)),
        )
        self.register_buffer("pieces", torch.tensor(self.known.piece_table()), persistent=False)

    def typical_guess(self, log_guess: Tensor, active: Tensor) -> Tensor:
        """Guesses for active edges, or with an error of their own, need not be on the scale of the others."""
        has_stated_errors = np.isfinite(self.known.conductance_std).any()
        return log_guess[~active].nanmean() if has_stated_errors else log_guess.nanmean()

    def _add_coefficients(self, edge_count: int) -> None:
        """The parameters that are integrated out, and those of their priors that are not learned."""
        self.level = zero_coefficients(1)
        self.log_exponent = zero_coefficients(len(self.kinds))
        self.shift = zero_coefficients(len(self.kinds))
        self.kind_level = zero_coefficients(len(self.kinds))
        self.deviation = zero_coefficients(edge_count)
        self.offset = zero_coefficients(edge_count)
        for name, std in (("level", LEVEL_STD), ("log_exponent", 0.4), ("offset", 3.0)):
            zeros = torch.zeros_like(getattr(self, name))
            prior = NormalPrior(zeros, zeros + std)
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

    def free_exponents(self) -> None:
        """Undo :meth:`bound_exponents`."""
        self.bound_exponents(ANY_EXPONENTS[0], _STEEP_EXPONENTS[1] if self.log_pivot.any() else ANY_EXPONENTS[1])

    def make_steep(self, kind: int, drops: Tensor) -> None:
        """Expect a kind to have a large exponent, and drops about like these ``E x n`` ones."""
        self.log_pivot[kind] = drops[self.kind == kind].square().mean().clamp_min(_LEAST_PIVOT**2).log() / 2
        prior = self.log_exponent_prior
        prior.loc[kind] = math.log(_STEEP_EXPONENTS[0])
        prior.scale[kind] = 1.0
        self.free_exponents()
        self.allow_for_steepness(_STEEP_EXPONENTS[0])

    def allow_for_steepness(self, exponent: float) -> None:
        """A law's flux at a given drop is so many times less certain than its drop at a given flux."""
        self.kind_std.fill_(_KIND_STD * exponent)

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
    def spread(self) -> Tensor:
        """The learned prior scale of ``deviation``."""
        return positive("spread", self)

    @property
    def is_absolute(self) -> Tensor:
        """Which edges' guesses are used as they are, with their stated errors."""
        return ~self.guess_std.isnan()

    @property
    def has_absolute(self) -> bool:
        """The graph is asked first, since asking a tensor makes a GPU wait."""
        return self._has_stated_errors and bool(self.is_absolute.any())

    def usual_std(self) -> Tensor:
        """The prior standard deviation of each edge's ``deviation``, unless it is an outlier (``far``)."""
        std = self.spread
        if hasattr(self, "raw_kind_spread"):
            std = std * positive("kind_spread", self)[self.kind]
        std = torch.where(self.unguessed, UNGUESSED_STD, std)
        if not self.has_absolute:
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

        if self.has_absolute:
            by_name["shift"] = self._shift_coefficient()
        if len(self.kinds) > 1:
            trust_radius = max(1.0, float(self.kind_std) / 3)
            by_name["kind_level"] = Coefficient(self.kind_level, zero, self.kind_std, trust_radius, shared=True)
        if self.has_active:
            std = self.offset_prior.scale * self._pump_error_factor()
            by_name["offset"] = Coefficient(self.offset, self.offset_prior.loc, std, trust_radius=0.5, shared=False)
        return by_name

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
        is_held = self.exponent_is_held
        centre = self.log_exponent.where(is_held, prior.loc)
        std = torch.where(is_held, _HELD_STD, prior.scale)
        low, high = self.exponent_bounds.log().tolist()
        return Coefficient(self.log_exponent, centre, std, trust_radius=0.15, shared=True, bounds=(low, high))


def zero_coefficients(*shape: int) -> Parameter:
    """A parameter without a gradient, since it is inferred and not optimised."""
    return Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)
