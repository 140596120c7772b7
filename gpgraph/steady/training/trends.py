"""When the laws take up what edges may share: their columns, their place and their level.

The tests are those of :mod:`gpgraph.steady.training.terms`.
"""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import WORTH_A_TERM
from gpgraph.laws.levels import usual_levels
from gpgraph.laws.trends import KernelTrend
from gpgraph.linalg.evidence import ReadingFactor
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.model import SteadyModel
from gpgraph.steady.training.scores import best_scale, loss_without, spectrum

SHARED_TERMS = ("level", "features", "space")
_IDLE = 0.5  # a trend that brings less log evidence is dropped
_BY_CHANCE = 1.0  # the log evidence that each of several groups may bring
_KERNEL_STEPS = 30  # of Adam, on one linearisation
_LEARNING_RATE = 0.03


@torch.no_grad()
def prepare(model: SteadyModel, names: Collection[str] | None, is_small: bool) -> None:
    """Switch on the named terms or, in a first fit, those that a score test would miss.

    A fit without a trend swells the edges' own spread, and beside that the trend gains little. A stated error does not
    swell so. A large problem, which nearly always has coordinates, is spared the rounds that an idle field costs.
    """
    mean = model.power_law
    if names is None and model.has_begun:
        return
    is_chosen = model.problem.choices.has_features
    for name in mean.trends:
        is_of_columns = name == "features"
        by_default = ((is_small or is_of_columns) and not mean.is_absolute.any()) or (is_chosen and is_of_columns)
        _switch(model, name, by_default if names is None else name in names)
    if mean.by_level is not None:
        mean.by_level.is_on.fill_(names is not None and "level" in names)


def admit(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> bool:
    """Switch on each trend whose groups raise the log evidence by enough. Returns whether any has joined."""
    has_joined = False
    for trend in at.power_law.trends.values():
        if trend.is_on:
            continue
        effects = at.conductance_effects(trend.basis)
        groups = range(len(trend.raw_spread))
        found = [best_scale(spectrum(factor, effects[:, trend.group == group], residual)) for group in groups]
        gains, scales = map(torch.stack, zip(*found, strict=True))
        if (gains - _BY_CHANCE).clamp_min(0).sum() > WORTH_A_TERM:
            trend.is_on.fill_(True)
            trend.raw_spread.copy_(scales.log())
            has_joined = True
    return has_joined


def dismiss(model: SteadyModel, at: Linearisation, factor: ReadingFactor, residual: Tensor) -> bool:
    """Switch off each idle trend, unless the user has asked for it. Returns whether there was one."""
    mean = at.power_law
    has_left = False
    for name, trend in mean.trends.items():
        is_asked = name == "features" and model.problem.choices.has_features
        if trend.is_on and not is_asked:
            root = at.shared_effects[f"{name}.weights"] * trend.std()
            if loss_without(spectrum(factor, root, residual), 1.0) < _IDLE:
                _switch(model, name, False)
                has_left = True
    return has_left


def _switch(model: SteadyModel, name: str, is_on: bool) -> None:
    """The edges keep, as their own, what a trend that leaves has given them."""
    mean = model.power_law
    trend = mean.trends[name]
    if not is_on:
        mean.deviation.add_(trend.effect())
        trend.weights.zero_()
    trend.is_on.fill_(is_on)


class LevelGains(NamedTuple):
    """The log evidence that the level would bring: in ``all``, and ``beyond_drift`` from the first row to the last."""

    all: float
    beyond_drift: float


@torch.no_grad()
def level_gains(model: SteadyModel) -> LevelGains:
    """For laws without that term.

    Only an edge's change of level from row to row counts. Its mean level may just say how far downstream it is.
    """
    member = model.member()
    at = member.linearisation
    mean = at.power_law
    levels = at.data.conditions.levels(at.flow.potentials) / usual_levels(at.data)[1]
    changes = levels - levels.mean(1, keepdim=True)
    ramp = at.data.order.to(changes) - (changes.shape[1] - 1) / 2
    drift = (changes @ ramp / (ramp @ ramp).clamp_min(1e-9)).outer(ramp)

    def gain(scores: Tensor) -> float:
        features = mean.by_kind((scores * at.law_fluxes * mean.may_have_level.unsqueeze(-1)).unsqueeze(-1))
        return float(best_scale(spectrum(member.factor, at.effect(features), member.residual))[0])

    return LevelGains(gain(changes), gain(changes - drift))


def train_kernel(mll: MLL, at: Linearisation) -> bool:
    """Steps of Adam on the objective, in the parameters of a kernel over the features. Returns whether it has any.

    A deep kernel has too many for Fisher scoring.
    """
    trend = dict(at.power_law.trends).get("features")
    if not (isinstance(trend, KernelTrend) and trend.is_on):
        return False
    parameters = [each for each in trend.kernel.parameters() if each.requires_grad]
    if not parameters:
        return False
    optimiser = torch.optim.Adam(parameters, _LEARNING_RATE)
    for _ in range(_KERNEL_STEPS):
        with torch.enable_grad():
            objective = mll(at.under(at.conditioned).prior(), mll.model.train_targets)
            gradients = torch.autograd.grad(-objective, parameters, materialize_grads=True)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        optimiser.step()
    optimiser.zero_grad()
    return True
