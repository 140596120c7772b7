"""How each drawn network departs from its guesses, as plain numbers that another program's formulas can take."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.calibration import LawPoints, law_points, setting_changes
from gpgraph.data.graph import layout_of
from gpgraph.flow.tangent import Response
from gpgraph.inference.ensemble import Ensemble, MixedEnsemble
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.steady.sampling.ensemble import SteadyEnsemble

_ROWS = 8  # of the training's, at whose drops the laws are compared
_FACTORS = 1e-4, 1e2  # the range of a factor on a flux
_MOST_STRAY = 0.3  # relative


class Departures(NamedTuple):
    """Of ``D`` networks, in the user's units. The first six are ``D x E``, and the next three ``D x inner``.

    Attributes:
        flux_factors: On each guessed law's flux at a given drop.
        loss_factors: On its drop at a given flux, which says the same of a power law.
        misses: The RMS drop by which such a factor misses the drawn law.
        strays: The standard deviation of the log flux about the drawn law: the nugget.
        lift_changes: What is added to a pump's lift.
        setting_changes: What is added to a regulator's setting.
        source_factors: On each source, for good.
        added_sources: For good.
        stated_std: That of a source in one row, where the training stated it; else NaN.
        own_std: The ``D`` relative standard deviations of each other source in one row.
        common_std: Those of all of them together.
    """

    flux_factors: np.ndarray
    loss_factors: np.ndarray
    misses: np.ndarray
    strays: np.ndarray
    lift_changes: np.ndarray
    setting_changes: np.ndarray
    source_factors: np.ndarray
    added_sources: np.ndarray
    stated_std: np.ndarray
    own_std: np.ndarray
    common_std: np.ndarray


@torch.no_grad()
def of_draws(ensemble: Ensemble, guesses: SteadyMember) -> Departures:
    """``guesses`` is the network before any reading, in the same scales."""
    if isinstance(ensemble, MixedEnsemble):
        by_field = zip(*(of_draws(part, guesses) for part in ensemble.parts), strict=True)
        return Departures(*(np.concatenate(field)[ensemble.order.numpy(force=True)] for field in by_field))

    assert isinstance(ensemble, SteadyEnsemble)
    member = ensemble.member
    fitted = power_law_of(member.edges.mean_module).offset
    lifts = ensemble.laws.coefficients.get("offset", fitted[None, :, None])[..., 0].expand(len(ensemble), -1)
    scales = [ensemble.prior_scales[name] for name in ("random", "common")]
    return _departures(member, guesses, ensemble.laws, lifts, ensemble.nugget, ensemble.systematic, scales)


@torch.no_grad()
def of_mode(member: SteadyMember, guesses: SteadyMember) -> Departures:
    """The most probable network alone, without random errors."""
    lifts = power_law_of(member.edges.mean_module).offset[None]
    systematic = dict(member.errors.named_buffers())
    found = _departures(member, guesses, member.laws, lifts, 0 * lifts, systematic, [lifts.new_zeros(1)] * 2)
    return found._replace(stated_std=0 * found.stated_std)


def _departures(
    member: SteadyMember,
    guesses: SteadyMember,
    laws: Callable[[Tensor], Response],
    lifts: Tensor,
    nugget: Tensor,
    systematic: Mapping[str, Tensor],
    scales: list[Tensor],
) -> Departures:
    """For ``laws`` with these ``D x E`` lifts and nuggets, and ``systematic`` errors with a column for each draw."""
    data = member.data
    units = data.units
    inner = data.network.inner
    count = len(lifts)
    points = law_points(member, _ROWS)
    fluxes = _at_points(laws, points, lifts.mT).fluxes.abs().unflatten(1, (count, -1))
    flux_factors, loss_factors, misses = _factors(fluxes, points, guesses)
    strays = (nugget / fluxes.square().mean(-1).mT).sqrt().clamp_max(_MOST_STRAY)
    is_pump = power_law_of(member.edges.mean_module).active
    lift_changes = (lifts - power_law_of(guesses.edges.mean_module).offset) * is_pump

    settings = torch.zeros_like(lifts)
    settings[:, torch.tensor(layout_of(member.problem.graph).setting_edges)] = setting_changes(member, systematic).mT

    def error(name: str) -> Tensor:
        values = systematic.get(name, lifts.new_zeros(1, 1))
        return values.expand(data.network.vertex_count, count)[inner].mT

    stated = data.usual_source_std.expand(count, -1)
    outflows = error("outflows") * member.errors.outflow_units[inner, 0] * units.flux
    found = (
        flux_factors,
        loss_factors,
        misses * units.potential,
        strays,
        lift_changes * units.potential,
        settings,
        ((error("total_factor") + error("factors")) * stated.isnan()).exp(),
        outflows * stated.isnan(),
        stated,
        *scales,
    )
    return Departures(*(part.numpy(force=True) for part in found))


def _factors(fluxes: Tensor, points: LawPoints, guesses: SteadyMember) -> tuple[Tensor, Tensor, Tensor]:
    """The first three of :class:`Departures`, scaled, from the ``E x D x n`` fluxes at the points."""
    lifts = power_law_of(guesses.edges.mean_module).offset.unsqueeze(-1)
    drops = points.drops.unsqueeze(1)
    guessed = _at_points(guesses.laws, points, lifts)
    exponents = (guessed.slopes[..., 0] * points.drops / guessed.fluxes).abs().clamp(0.1, 10).unsqueeze(1)
    ratios = (fluxes / guessed.fluxes.abs().unsqueeze(1)).clamp(*_FACTORS)
    log_losses = -ratios.log() / exponents

    # One Newton step, as the exponent changes along a law with minor losses or a friction factor.
    there = _at_points(guesses.laws, points, lifts.expand(-1, fluxes.shape[1]), (-log_losses).exp())
    reached = there.fluxes.abs().unflatten(1, fluxes.shape[1:]) / guessed.fluxes.abs().unsqueeze(1)
    log_losses = log_losses + (reached / ratios).log().clamp(-1, 1) / exponents

    # Least squares in the drop, to first order.
    weights = points.weights.unsqueeze(1) * drops.square()
    shares = weights / weights.sum(-1, keepdim=True)
    log_flux, log_loss = ((shares * logs).sum(-1) for logs in (ratios.log(), log_losses))
    left = (log_losses - log_loss.unsqueeze(-1)).square() * weights
    misses = (left.sum(-1) / points.weights.sum(-1, keepdim=True)).sqrt()
    return log_flux.exp().mT, log_loss.exp().mT, misses.mT


def _at_points(
    laws: Callable[[Tensor], Response], points: LawPoints, lifts: Tensor, factors: Tensor | float = 1.0
) -> Response:
    """Laws with these ``E x D`` lifts where their lifted drops are the points', times any ``E x D x n`` factors."""
    inputs = points.inputs.unsqueeze(1).repeat(1, lifts.shape[1], 1, 1)
    inputs[..., 0] += points.lifts[:, None, None] - lifts.unsqueeze(-1)
    inputs[..., 0] += points.signed_drops.unsqueeze(1) * (factors - 1)
    return laws(inputs.flatten(1, 2))
