"""The prior mean of the flux laws."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.means import Mean
from gpytorch.priors import GammaPrior, NormalPrior
from torch import Tensor
from torch.nn import Parameter

from gpgraph.data.columns import column, split
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.laws import known_forms
from gpgraph.laws.covariates import BUMP_BASIS, CovariateBasis, or_usual
from gpgraph.laws.law_table import LawTable
from gpgraph.laws.priors import LEVEL_STD, UNGUESSED_STD, add_buffers, add_positive, attribute, positive, scalar
from gpgraph.laws.shape import SharedShape
from gpgraph.utils.devices import as_array
from gpgraph.utils.pickling import Migrated

# Below a drop of 1e-4 a law is straight, which keeps its slope at zero finite and positive. A main that is known to
# carry much at less, as in a town behind a reducing valve, stays curved down to a flux of 1e-4.
_SMOOTHING = 1e-8
_LEAST_SMOOTHING = 1e-14
_STRAIGHT_FLUX = 1e-4
OUTLIER_STD = 3.0
# Data that no law fits would drive a free exponent off to where the flow cannot be solved.
ANY_EXPONENTS = (1 / 6, 6.0)
_HELD_STD = 1e-7
# Readings that match the guesses say nothing of the edges that they do not see, so the spread must not collapse.
_LEAST_SPREAD = 0.05
_LEAST_GUESS_STD = 1e-6
_MOST_EXCESS = 1.0  # edges that are further off are far
NEAR_LINEAR = 0.05  # of an exponent from 1
_KIND_STD = 1.0  # of the level of one kind's relative guesses about that of all
_MOST_FAMILIES = 6  # with more kinds, they share one spread
LEAST_KIND_SPREAD = 0.1


@dataclass(frozen=True)
class Coefficient:
    """A parameter of the mean that is integrated out under its normal prior, not optimised.

    Attributes:
        value: ``E x k`` entries (or ``E``) that belong to single edges, or ``k`` that all edges share.
        centre: The prior mean.
        std: The prior standard deviation; it may depend on hyperparameters.
        max_step: How far one step may move an entry before the linearisation is no longer trusted.
        shared: Whether all edges share it.
        bounds: The least and the greatest value that a step may reach.
    """

    value: Tensor
    centre: Tensor
    std: Tensor
    max_step: float
    shared: bool
    bounds: tuple[float, float] | None = None


class PowerLawMean(Migrated, Mean):
    r""":math:`e^{g_e} z\, (z^2 + \epsilon)^{(p - 1)/2}` with :math:`z = x + o_e`, in the model's scaled units.

    The log conductance :math:`g_e` is the log of the graph's guess, plus ``level``, plus the edge's own ``deviation``,
    whose prior standard deviation is the learned ``spread``. An absolute guess takes its kind's ``shift`` in place of
    the level, and its stated error in place of the spread. The few edges that are ``far`` from their guess have a wide
    prior. Edges of one ``kind`` share the ``exponent`` :math:`p` unless theirs is known: 1 for Darcy's and Ohm's laws,
    0.54 for Hazen-Williams. The ``offset`` :math:`o_e` is the lift of an active edge, and 0 elsewhere. ``shape`` may
    bend the law, and covariates add a curve to :math:`g_e`. An absolute guess brings its minor loss or its own curve.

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
    kind_std: Tensor
    exponent_bounds: Tensor

    def __init__(self, graph: FlowGraph):
        super().__init__()
        layout = layout_of(graph)
        self.known = layout.laws
        self.file_potential = layout.epanet.get("head")
        log_guess = torch.tensor(self.known.conductance).log()
        active = torch.tensor(layout.active)
        guessed = log_guess.isfinite()
        count = len(active)
        labels = layout.edge_table.get("kind", pd.Series(["all"] * count))
        kind, self.kinds = pd.factorize(labels, use_na_sentinel=False)
        # Guesses for active edges, or with an error of their own, need not be on the scale of the others.
        typical = log_guess[~active].nanmean() if np.isfinite(self.known.conductance_std).any() else log_guess.nanmean()
        add_buffers(self, log_guess=(log_guess - typical).nan_to_num(0.0), active=active, kind=torch.tensor(kind))
        add_buffers(self, unguessed=active | (~guessed & guessed.any()), far=torch.zeros_like(active))
        add_buffers(self, known_exponent=torch.tensor(self.known.exponent), guess_std=log_guess + torch.nan)
        add_buffers(self, log_drop_unit=torch.zeros_like(log_guess), minor_loss=torch.zeros_like(log_guess))
        add_buffers(self, exponent_bounds=log_guess.new_tensor(ANY_EXPONENTS), kind_std=scalar(_KIND_STD))
        self.register_buffer("pieces", torch.tensor(self.known.piece_table()), persistent=False)

        self.has_known_form = not np.isnan(self.known.exponent[~layout.active]).any()
        self.level = _fixed(1)
        self.log_exponent = _fixed(len(self.kinds))
        self.shift = _fixed(len(self.kinds))
        self.kind_level = _fixed(len(self.kinds))
        self.deviation = _fixed(count)
        self.offset = _fixed(count)
        for name, std in (("level", LEVEL_STD), ("log_exponent", 0.4), ("offset", 3.0)):
            prior = NormalPrior(torch.zeros_like(getattr(self, name)), scalar(std))
            self.register_prior(f"{name}_prior", prior, partial(attribute, name))
        add_positive(self, "spread", start=1.0, least=_LEAST_SPREAD)
        self.register_prior("spread_prior", GammaPrior(scalar(3.0), scalar(2.2)), partial(positive, "spread"))
        families = len(self.kinds) if len(self.kinds) <= _MOST_FAMILIES else 1
        if families > 1:
            add_positive(self, "kind_spread", start=1.0, least=LEAST_KIND_SPREAD, log_std=0.5, size=families)
        if np.isfinite(self.known.conductance_std).any():
            add_positive(self, "excess", start=0.2, least=1e-3, log_std=1.5, size=families)
            add_positive(self, "shift_spread", start=0.3, least=1e-3, log_std=1.5)
        self.shape = SharedShape(count, len(self.kinds))
        self.expect_inputs(1)

    @torch.no_grad()
    def take_absolute_guesses(self, potential: float, flux: float) -> None:
        """Use the guesses that have a stated error as they are, in a model that counts these values as 1."""
        known = self.known
        conductance, std, lift, minor_loss = map(
            torch.tensor, (known.conductance, known.conductance_std, known.lift, known.minor_loss)
        )
        absolute = std.isfinite()
        has_lift = lift.isfinite()
        self.guess_std.copy_(std.clamp_min(_LEAST_GUESS_STD))
        self.unguessed &= ~absolute
        self.log_guess.copy_((conductance / flux).log().where(absolute, self.log_guess))
        self.log_drop_unit.copy_(absolute * scalar(math.log(potential)))
        unit_flux = conductance * potential**self.known_exponent
        self.minor_loss.copy_((minor_loss * unit_flux.square() / potential).nan_to_num(0.0))
        prior = self.offset_prior
        self.offset.copy_((lift / potential).where(has_lift, self.offset))
        prior.loc.copy_(self.offset)
        prior.scale.copy_((self.guess_std * self.offset.abs() / 2 + 1e-6).where(has_lift, prior.scale))

    def bound_exponents(self, low: float, high: float) -> None:
        self.exponent_bounds.copy_(self.exponent_bounds.new_tensor([low, high]))

    def expect_inputs(self, ends: int, usual: Tensor | None = None, basis: CovariateBasis = BUMP_BASIS) -> None:
        """Say what the inputs hold.

        Args:
            ends: How many end potentials.
            usual: The ``E x k`` covariates that the edges have where the inputs hold none.
            basis: The terms through which covariates act.
        """
        usual = self.log_guess.new_zeros(len(self.active), 0) if usual is None else usual
        covariates = usual.shape[-1]
        self.register_buffer("usual_covariates", usual, persistent=False)
        self.ends = ends
        self.covariate_basis = basis
        self.covariate_effect = _fixed(len(self.active), covariates * len(basis.stds))
        self.shared_covariate_effect = _fixed(covariates)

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
        return self.log_exponent.exp()[self.kind].where(self.known_exponent.isnan(), self.known_exponent)

    @property
    def smoothing(self) -> Tensor:
        r""":math:`\epsilon` for each edge."""
        is_absolute = self.is_absolute
        if not is_absolute.any():
            return torch.full_like(self.log_guess, _SMOOTHING)
        log_drop = (math.log(_STRAIGHT_FLUX) - self.log_guess) / self.known_exponent
        own = (2 * (log_drop - self.log_drop_unit)).exp().clamp(_LEAST_SMOOTHING, _SMOOTHING)
        return own.where(is_absolute & (self.known_exponent < 1) & ~self.active, _SMOOTHING)

    @property
    def is_steep(self) -> bool:
        """Whether the laws are known to be like a square root."""
        return bool((self.known_exponent < 0.95).double().mean() > 0.5)

    @property
    def spread(self) -> Tensor:
        return positive("spread", self)

    @property
    def is_absolute(self) -> Tensor:
        return ~self.guess_std.isnan()

    @property
    def log_conductance(self) -> Tensor:
        level = self.level + self.kind_level[self.kind]
        absolute = self.is_absolute
        if absolute.any():
            level = (self.shift[self.kind] * self.guess_std + self.edge_exponent * self.log_drop_unit).where(
                absolute, level
            )
        return self.log_guess + level + self.deviation

    @property
    def covariate_weights(self) -> Tensor:
        """Those of the covariates' terms in each edge's log conductance."""
        shared = self.shared_covariate_effect
        return self.covariate_effect + torch.nn.functional.pad(
            shared, (0, self.covariate_effect.shape[-1] - len(shared))
        )

    def usual_std(self) -> Tensor:
        """The prior standard deviation of each edge's ``deviation``, unless it is ``far``."""
        std = self.spread
        if hasattr(self, "raw_kind_spread"):
            std = std * positive("kind_spread", self)[self.kind]
        std = torch.where(self.unguessed, UNGUESSED_STD, std)
        if not self.is_absolute.any():
            return std
        # The readings can show that a stated error is too small, but not that it is too large where they see nothing.
        excess = positive("excess", self)
        stated = self.guess_std.nan_to_num(1.0) * self._of_pumps()
        added = stated * excess[self.kind % len(excess)]
        stated = torch.hypot(stated, _MOST_EXCESS * torch.tanh(added / _MOST_EXCESS))
        return stated.where(self.is_absolute, std)

    def _of_pumps(self) -> Tensor | float:
        """A factor below 2 on the stated errors of active edges. Unlike pipes these are watched, so several that keep
        to their curves speak for the rest."""
        if not hasattr(self, "raw_kind_spread") or not (is_pump := self.active & self.is_absolute).any():
            return 1.0
        square = positive("kind_spread", self)[self.kind].square()
        return (2 * square / (1 + square)).where(is_pump, 1.0)

    def minor_loss_factor(self, drops: Tensor) -> Tensor:
        """By how much each edge would carry more at ``E`` lifted drops, were it not for its minor loss or its curve."""
        return (-self._known_form(drops.abs().log().unsqueeze(-1), self.edge_exponent.unsqueeze(-1))[0]).exp()[..., 0]

    def forward(self, x: Tensor) -> Tensor:
        """``E x n x d`` inputs to ``E x n`` fluxes."""
        return self._evaluate(x)[0]

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ``E x n`` fluxes and their derivatives in the drop or in the end potentials."""
        value, slope, *_ = self._evaluate(x)
        return value, slope.unsqueeze(-1) if self.ends == 1 else torch.stack([slope, -slope], -1)

    @property
    def is_plain(self) -> bool:
        """Whether a ``LawTable`` can hold it."""
        return type(self) is PowerLawMean and self.ends == 1 and not len(self.shared_covariate_effect)

    def parts(self) -> tuple[Tensor, Tensor]:
        """What differs between sets of laws: a ``LawTable``'s ``power`` and ``bends``, for one set."""
        power = torch.stack([self.log_conductance, self.edge_exponent, self.offset, self.shape.stretch])
        return power, self.shape.used_bends

    def tabulated(self, power: Tensor, bends: Tensor, **residual: Any) -> LawTable:
        """For several sets' :meth:`parts`."""
        of_guesses = self.smoothing, self.minor_loss, self.pieces, self.log_drop_unit + 0 * self.guess_std
        arrays = map(as_array, (power, bends, *of_guesses, self.kind, self.shape.exponential_knots))
        return LawTable(float(self.shape.typical_drop), *arrays, **residual)

    def coefficients(self) -> dict[str, Coefficient]:
        """The parameters that the Laplace method integrates out."""
        zero = scalar(0.0)
        offset_prior = self.offset_prior
        std = self.usual_std()
        found = {
            "level": Coefficient(self.level, self.level_prior.loc, self.level_prior.scale, 1.0, True),
            "log_exponent": self._exponent_coefficient(),
            "deviation": Coefficient(self.deviation, zero, std.clamp_min(OUTLIER_STD).where(self.far, std), 1.0, False),
        }
        if self.is_absolute.any():
            found["shift"] = Coefficient(self.shift, zero, positive("shift_spread", self), 3.0, True)
        if len(self.kinds) > 1:
            found["kind_level"] = Coefficient(self.kind_level, zero, self.kind_std, 1.0, True)
        if self.active.any():
            found["offset"] = Coefficient(
                self.offset, offset_prior.loc, offset_prior.scale * self._of_pumps(), 0.5, False
            )
        covariates = len(self.shared_covariate_effect)
        if covariates:
            stds = zero.new_tensor(self.covariate_basis.stds).repeat_interleave(covariates)
            found["covariate_effect"] = Coefficient(self.covariate_effect, zero, stds, 0.3, False)
            found["shared_covariate_effect"] = Coefficient(self.shared_covariate_effect, zero, scalar(1.0), 0.5, True)
        if self.shape.is_on:
            found["bends"] = Coefficient(self.shape.bends, zero, self.shape.bend_std(), 0.5, True)
            found["stretch"] = Coefficient(self.shape.stretch, zero, self.shape.stretch_spread, 0.5, False)
        return found

    def features(self, x: Tensor) -> dict[str, Tensor]:
        """The mean's ``E x n x k`` derivatives in each coefficient."""
        value, slope, log_drop, steepness = self._evaluate(x)
        value = value.unsqueeze(-1)
        slope = slope.unsqueeze(-1)
        covariates = split(x, self.ends).covariates
        log_drop = (log_drop + self.log_drop_unit.unsqueeze(-1)) * self.known_exponent.isnan().unsqueeze(-1)
        by_exponent = self.by_kind(value * log_drop.unsqueeze(-1))
        found = {"level": value, "log_exponent": by_exponent * self.log_exponent.exp(), "deviation": value}
        if self.is_absolute.any():
            found["level"] = value * ~self.is_absolute[:, None, None]
            found["shift"] = self.by_kind(value * self.guess_std.nan_to_num(0.0)[:, None, None])
        if len(self.kinds) > 1:
            found["kind_level"] = self.by_kind(found["level"])
        if self.active.any():
            found["offset"] = slope * self.active[:, None, None]
        if len(self.shared_covariate_effect):
            covariates = or_usual(covariates, self.usual_covariates)
            terms = self.covariate_basis.terms(covariates)
            found |= {"covariate_effect": value * terms, "shared_covariate_effect": value * covariates}
        if self.shape.is_on:
            found["bends"] = self.by_kind(value * self.shape.basis(self.lifted(x)))
            found["stretch"] = value * column(steepness)
        return found

    def by_kind(self, features: Tensor) -> Tensor:
        """``E x n x k`` features as those of ``k`` coefficients for each kind."""
        if len(self.kinds) == 1:
            return features
        of_kind = torch.nn.functional.one_hot(self.kind, len(self.kinds))
        return (of_kind[..., None, :, None] * features.unsqueeze(-2)).flatten(-2)

    def select(self, edge: int) -> PowerLawMean:
        """A copy that holds one edge, and takes inputs without the edge dimension."""
        single = copy.deepcopy(self)
        by_edge = {name for name, _ in self.named_buffers(recurse=False)} - {"exponent_bounds", "kind_std"}
        for name in (*by_edge, "deviation", "offset", "covariate_effect"):
            getattr(single, name).data = getattr(self, name)[edge].clone()
        single.level.data = self.level[0].clone()
        single.shape.stretch.data = self.shape.stretch[edge].clone()
        prior = NormalPrior(self.offset_prior.loc[edge], self.offset_prior.scale[edge])
        single.register_prior("offset_prior", prior, partial(attribute, "offset"))
        return single

    def _exponent_coefficient(self) -> Coefficient:
        """An exponent that has come to a bound is held there, until the readings pull it back."""
        prior = self.log_exponent_prior
        value = self.log_exponent
        (low, high) = self.exponent_bounds.log().tolist()
        is_held = (value <= low) | (value >= high)
        if not is_held.any():
            return Coefficient(value, prior.loc, prior.scale, 0.15, True, (low, high))
        centre = value.where(is_held, prior.loc)
        std = torch.where(is_held, _HELD_STD, prior.scale)
        return Coefficient(value, centre, std, 0.15, True, (low, high))

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The fluxes and their slopes, the logs of the drops, and what the shape adds to the local exponent."""
        _, factor, _, covariates = split(x, self.ends)
        z = self.lifted(x)
        exponent = self.edge_exponent.unsqueeze(-1)
        squared = z.square() + (smoothing := self.smoothing.unsqueeze(-1))
        log_drop = squared.log() / 2
        steepness = z.new_zeros(())
        log_secant = self.log_conductance.unsqueeze(-1) + (exponent - 1) * log_drop
        local_exponent = exponent - (exponent - 1) * smoothing / squared
        if self.pieces.numel() or self.minor_loss.any():
            term, slope = self._known_form(log_drop, exponent)
            log_secant = log_secant + term
            local_exponent = local_exponent + slope * (1 - smoothing / squared)
        if self.shape.is_on:
            log_bend, steepness = self.shape(z, self.kind)
            log_secant = log_secant + log_bend
            local_exponent = local_exponent + steepness
        if len(self.shared_covariate_effect):
            covariates = or_usual(covariates, self.usual_covariates)
            weights = self.covariate_weights.unsqueeze(-2)
            log_secant = log_secant + (self.covariate_basis.terms(covariates) * weights).sum(-1)
        secant = log_secant.exp() * factor
        return secant * z, secant * local_exponent, log_drop, steepness

    def _known_form(self, log_drop: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
        term = slope = torch.zeros_like(log_drop)
        if self.minor_loss.any():
            term, slope = known_forms.of_minor_loss(log_drop, exponent, self.minor_loss.unsqueeze(-1))
        if not self.pieces.numel():
            return term, slope
        is_used = (self.pieces[..., :1, 0] == 0) & self.is_absolute.unsqueeze(-1)
        more = known_forms.of_pieces(log_drop + self.log_drop_unit.unsqueeze(-1), exponent, self.pieces, is_used)
        return term + more[0], slope + more[1]

    def lifted(self, x: Tensor) -> Tensor:
        return (x[..., 0] if self.ends == 1 else x[..., 0] - x[..., 1]) + self.offset.unsqueeze(-1)


def _fixed(*shape: int) -> Parameter:
    return Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)
