"""The prior mean of the flux laws."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.priors import NormalPrior
from torch import Tensor

from gpgraph.data.columns import column, split, take_level
from gpgraph.data.graph import FlowGraph
from gpgraph.laws import known_forms
from gpgraph.laws.covariates import BUMP_BASIS, CovariateBasis, or_usual
from gpgraph.laws.guesses import Coefficient, GuessedMean, zero_coefficients
from gpgraph.laws.law_table import LawTable
from gpgraph.laws.levels import LevelEffect, Secant, power_secant
from gpgraph.laws.own import OwnLaws
from gpgraph.laws.priors import attribute, scalar
from gpgraph.laws.shape import SharedShape
from gpgraph.laws.trends import Trend
from gpgraph.utils.devices import as_array

# Below a small drop a law is straight, so that its slope at zero is finite and positive.
_SMOOTHING = 1e-8  # that drop's square, at most
_STRAIGHT_SHARE = 3e-4  # of the typical drop, which in a large network is far below the boundary's
# A main that is known to carry much at a smaller drop, as in a town behind a reducing valve, stays curved to this flux.
_STRAIGHT_FLUX = 1e-4
_LEAST_SMOOTHING = 1e-14  # even for such a main
_LEAK = 1e-9  # a scaled conductance beside a law of the user's, so that one that blocks leaves the flow solvable


class Powers(NamedTuple):
    """What a solver's many evaluations of the mean have in common. The tensors are ``E x 1``."""

    log_conductance: Tensor
    exponent: Tensor
    less_one: Tensor
    smoothing: Tensor
    has_known_form: bool
    has_shape: bool


class _Evaluation(NamedTuple):
    """The mean at ``E x n`` inputs.

    Attributes:
        value: The fluxes.
        slope: Their derivatives in the drop.
        log_drop: The smoothed logs of the lifted drops; of those of a power of the potential, where that is given.
        shape_slope: What the shape adds to the local exponent.
        level_slope: The fluxes' derivatives in the level.
        by_level_weights: The log fluxes' ``E x n x k`` derivatives in the weights of the level's term, if it is on.
        factor: What multiplies a law of the user's; 0 on the other edges.
    """

    value: Tensor
    slope: Tensor
    log_drop: Tensor
    shape_slope: Tensor | float
    level_slope: Tensor | float
    by_level_weights: Tensor | None
    factor: Tensor | float = 0.0


class PowerLawMean(GuessedMean):
    r"""The power law :math:`e^{g_e} z\, (z^2 + \epsilon)^{(p - 1)/2}` of :math:`z = x + o_e`, in scaled units.

    :class:`GuessedMean` has the priors of the log conductance :math:`g_e` and of the exponent.

    Edges of one ``kind`` share the ``exponent`` :math:`p` unless theirs is known: 1 for Darcy's and Ohm's laws, 0.54
    for Hazen-Williams. The ``offset`` :math:`o_e` is the lift of an active edge, and 0 elsewhere. ``shape`` may bend
    the law, and covariates add a curve to :math:`g_e`. An absolute guess brings its minor loss or its own curve.

    ``trends`` add to :math:`g_e` what goes with the edge's columns or its place, and ``by_level`` what goes with the
    mean of its end potentials. The user's ``own`` laws take the place of :math:`z` on their edges, where :math:`p = 1`.
    A kind's conductances are its secants at the drop ``exp(log_pivot)``, which is 1 unless its law is steep.

    Args:
        graph: Gives the number of edges, what is known of their laws, the kinds and the active edges.
    """

    usual_covariates: Tensor
    usual_smoothing: Tensor
    potential_exponent: Tensor
    by_level: LevelEffect | None
    own: OwnLaws | None
    trends: dict[str, Trend]

    def __init__(self, graph: FlowGraph):
        super().__init__(graph)
        self.shape = SharedShape(len(self.active), len(self.kinds))
        self.register_buffer("usual_smoothing", scalar(_SMOOTHING))
        self.expect_inputs(1)
        self.own = None
        self.share({}, None)

    def take_own_laws(self, laws: Mapping[Hashable, torch.nn.Module], potential: float) -> None:
        """Give those kinds these laws, in a model that counts this ``potential`` as 1."""
        is_absolute = torch.tensor(np.isfinite(self.known.conductance_std))
        self.own = OwnLaws(laws, list(self.kinds), self.kind, is_absolute, potential)
        self.known_exponent[self.own.is_own] = 1.0
        self.has_known_form = not self.known_exponent[~self.active].isnan().any()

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
        self.covariate_effect = zero_coefficients(len(self.active), covariate_count * len(basis.stds))
        self.shared_covariate_effect = zero_coefficients(covariate_count)

    @torch.no_grad()
    def share(self, trends: dict[str, Trend], by_level: LevelEffect | None, potential: float = 1.0) -> None:
        """Give it the terms that edges may share. A ``by_level`` needs levels, in units of ``potential``."""
        self.trends = torch.nn.ModuleDict(trends)  # type: ignore[assignment]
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
        logs = torch.tensor(self.known.conductance).log() + self.known_exponent.nan_to_num(1.0) * self.log_usual_secant
        if self.own is None:
            return logs

        # The guesses for a law of the user's have units of their own, so only their ratios are kept.
        usual = logs[~self.own.is_own].nanmean().nan_to_num(0.0)
        for kind in self.kind[self.own.is_own].unique():
            logs[self.kind == kind] += usual - logs[self.kind == kind].nanmean()
        return logs

    def finish_start(self) -> None:
        """For a subclass that knows better values to start from than the snapshots suggest."""

    @property
    def may_have_level(self) -> Tensor:
        """The edges whose dependence on their level is not known."""
        is_stated = torch.tensor(np.isfinite(self.known.conductance_std) | (self.known.potential_exponent != 1))
        is_free = ~is_stated & ~self.active
        return is_free if self.own is None else is_free & ~self.own.is_own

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
    def smoothing(self) -> Tensor:
        r""":math:`\epsilon` for each edge."""
        if not self.has_absolute:
            return self.usual_smoothing.expand_as(self.log_guess)

        log_user_drop = (math.log(_STRAIGHT_FLUX) - self.log_guess) / self.known_exponent
        squared_drop = (2 * (log_user_drop - self.log_drop_unit)).exp()
        is_steep_pipe = self.is_absolute & (self.known_exponent < 1) & ~self.active
        return squared_drop.clamp(_LEAST_SMOOTHING, _SMOOTHING).where(is_steep_pipe, _SMOOTHING)

    def smooth_for(self, drops: Tensor) -> None:
        """Keep the laws curved down to a small share of these drops, which are typical."""
        self.usual_smoothing.copy_((_STRAIGHT_SHARE**2 * drops.square().mean()).clamp(_LEAST_SMOOTHING, _SMOOTHING))

    @property
    def is_steep(self) -> bool:
        """Whether most of the laws are known to be like a square root, or some may be."""
        return self.own is not None or bool((self.known_exponent < 0.95).double().mean() > 0.5)

    @property
    def log_conductance(self) -> Tensor:
        """:math:`g_e` for each edge, without the effect of any covariates."""
        level = self.level + (self.kind_level + (1 - self.log_exponent.exp()) * self.log_pivot)[self.kind]
        if self.has_absolute:
            of_absolute = self.shift[self.kind] * self.guess_std + self.edge_exponent * self.log_drop_unit
            level = of_absolute.where(self.is_absolute, level)
        return self.log_guess + level + self.own_departure

    @property
    def covariate_weights(self) -> Tensor:
        """The weights of the covariates' terms in each edge's log conductance. The linear ones have a shared part."""
        shared = self.shared_covariate_effect
        nonlinear_count = self.covariate_effect.shape[-1] - len(shared)
        return self.covariate_effect + torch.nn.functional.pad(shared, (0, nonlinear_count))

    def minor_loss_factor(self, drops: Tensor) -> Tensor:
        """By how much each edge would carry more at ``E`` lifted drops, were it not for its minor loss or its curve."""
        log_drop = drops.abs().log().unsqueeze(-1)
        term, _ = self._known_form(log_drop, self.edge_exponent.unsqueeze(-1))
        return (-term).exp()[..., 0]

    def forward(self, x: Tensor) -> Tensor:
        """``E x n x d`` inputs to ``E x n`` fluxes."""
        return self._evaluate(x).value

    def powers(self) -> Powers:
        """They hold for as long as the coefficients do."""
        exponent = self.edge_exponent.unsqueeze(-1)
        has_known_form = bool(self.pieces.numel()) or (self.has_absolute and bool(self.minor_loss.any()))
        smoothing = self.smoothing.unsqueeze(-1)
        return Powers(
            self.log_conductance.unsqueeze(-1), exponent, exponent - 1, smoothing, has_known_form, self.shape.is_on
        )

    def value_and_gradient(self, x: Tensor, powers: Powers | None = None) -> tuple[Tensor, Tensor]:
        """The ``E x n`` fluxes and their derivatives in the drop or in the end potentials, and then in any level."""
        found = self._evaluate(x, powers)
        if self.by_level is not None:
            return found.value, torch.stack([found.slope, found.level_slope + 0 * found.slope], -1)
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
        by_name = super().coefficients()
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
        if self.own is not None and len(self.own.weights):
            by_name["own.weights"] = Coefficient(self.own.weights, zero, scalar(1.0), trust_radius=0.15, shared=True)
        return by_name

    def trend_bases(self) -> dict[str, Tensor]:
        """By the name of each trend's coefficient, the log conductances' ``E x k`` derivatives in it."""
        return {f"{name}.weights": trend.basis for name, trend in self._trends_in_use().items()}

    def features(self, x: Tensor, with_trends: bool = True) -> dict[str, Tensor]:
        """The mean's ``E x n x k`` derivatives in each of :meth:`coefficients`."""
        value, slope, log_drop, shape_slope, _, by_level_weights, own_factor = self._evaluate(x)
        x, levels = self._with_levels(x)
        value = value.unsqueeze(-1)
        learns_exponent = self.known_exponent.isnan().unsqueeze(-1)
        log_drop = (log_drop + (self.log_drop_unit - self.log_pivot[self.kind]).unsqueeze(-1)) * learns_exponent
        by_exponent = self.by_kind(value * log_drop.unsqueeze(-1))
        by_name = {"level": value, "log_exponent": by_exponent * self.log_exponent.exp(), "deviation": value}

        if self.has_absolute:
            by_name["level"] = value * ~self.is_absolute[:, None, None]
            by_name["shift"] = self.by_kind(value * self.guess_std.nan_to_num(0.0)[:, None, None])
        if len(self.kinds) > 1:
            by_name["kind_level"] = self.by_kind(by_name["level"])
        if self.has_active:
            by_name["offset"] = slope.unsqueeze(-1) * self.active[:, None, None]

        if len(self.shared_covariate_effect):
            covariates = or_usual(split(x, self.ends).covariates, self.usual_covariates)
            by_name["covariate_effect"] = value * self.covariate_basis.terms(covariates)
            by_name["shared_covariate_effect"] = value * covariates

        if self.shape.is_on:
            by_name["bends"] = self.by_kind(value * self.shape.basis(self.lifted(x)))
            by_name["stretch"] = value * column(shape_slope)

        if with_trends:
            by_name |= {name: value * basis.unsqueeze(-2) for name, basis in self.trend_bases().items()}
        if by_level_weights is not None:
            by_name["by_level.weights"] = self.by_kind(value * by_level_weights)
        if self.own is not None and len(self.own.weights):
            by_name["own.weights"] = column(own_factor) * self.own.by_weights(self.lifted(x), levels)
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
        shared = {"exponent_bounds", "kind_std", "is_shifted", "log_pivot", "usual_smoothing"}
        by_edge = {name for name, _ in self.named_buffers(recurse=False)} - shared
        for name in (*by_edge, "deviation", "offset", "covariate_effect"):
            getattr(single, name).data = getattr(self, name)[edge].clone()
        single.deviation.data = (self.own_departure + self._of_usual_level()[0])[edge].clone()
        single.level.data = self.level[0].clone()
        if single.own is not None and self.by_level is not None:
            single.own.select(edge, self.by_level.usual[edge])
        single.shape.stretch.data = self.shape.stretch[edge].clone()

        prior = NormalPrior(self.offset_prior.loc[edge], self.offset_prior.scale[edge])
        single.register_prior("offset_prior", prior, partial(attribute, "offset"))
        return single

    def _evaluate(self, x: Tensor, powers: Powers | None = None) -> _Evaluation:
        """Each part adds to the log of the secant (flux over drop) and to the local exponent (the log-log slope)."""
        x, levels = self._with_levels(x)
        _, flux_factor, _, covariates = split(x, self.ends)
        z = self.lifted(x)
        log_conductance, exponent, less_one, smoothing, has_known_form, has_shape = powers or self.powers()
        squared = smoothing.addcmul(z, z)
        log_drop = squared.log() / 2
        log_secant = log_conductance.addcmul(less_one, log_drop)
        local_exponent = exponent.addcmul(less_one, smoothing / squared, value=-1)

        if has_known_form:
            term, slope = self._known_form(log_drop, exponent)
            log_secant = log_secant + term
            local_exponent = local_exponent + slope * (1 - smoothing / squared)

        shape_slope: Tensor | float = 0.0
        if has_shape:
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

        secant = log_secant.exp() * flux_factor if isinstance(flux_factor, Tensor) else log_secant.exp()
        value = secant * z
        level_slope = 0.0 if self.by_level is None else value * tilt
        found = _Evaluation(value, secant * local_exponent, log_drop, shape_slope, level_slope, by_level_weights)
        if self.own is None:
            return found

        own = self.own(z, levels)
        is_own = self.own.is_own.unsqueeze(-1)
        own_slope = own.by_drop + own.value * z / squared * (local_exponent - 1)
        leak = _LEAK * is_own.to(z) * flux_factor  # not by the conductance, which a steep law may make huge
        return found._replace(
            value=secant * own.value + leak * z,
            slope=(secant * own_slope + leak).where(is_own, found.slope),
            level_slope=(secant * own.by_level).where(is_own, level_slope),
            factor=secant * is_own,
        )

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

    def unit_fluxes(self, drops: Tensor, potential: float) -> Tensor:
        """The user's fluxes for a conductance of 1, at ``E`` scaled drops and the usual levels."""
        fluxes = (drops.abs() * potential * self._of_usual_level()[1].exp()) ** self.edge_exponent
        if self.own is None or self.by_level is None:
            return fluxes
        as_given = self.own.as_given(drops.unsqueeze(-1), self.by_level.usual.unsqueeze(-1))[:, 0]
        return as_given.abs().where(self.own.is_own, fluxes)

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
