"""Laws that are no power: a pipe's friction from laminar to rough, and a loss that is given point by point.

Both become pieces of cubics in the drop. A piece is a row of its first drop and its four coefficients, which give the
flux over the edge's ``conductance``. The last piece is straight, and goes on without end.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

TYPICAL_REYNOLDS = 1e5
LAMINAR_REYNOLDS = 2e3
_TURBULENT_REYNOLDS = 4e3
NO_PIECE = 1e300  # as a first drop, which pads the edges' tables to one length
_REYNOLDS_KNOTS = np.r_[np.geomspace(20, 2e3, 9)[:-1], np.linspace(2e3, 4e3, 13)[:-1], np.geomspace(4e3, 4e7, 33)]
# of a curve's greatest loss over all its fluxes, and of its greatest flux
_FLATTEST = 1e-4
_SEEPING = 1e-5
_POWERS = 0.5, 4.0  # of the flux in the loss, for the power law that stands beside a curve


def darcy_factor(reynolds: ArrayLike, relative_roughness: ArrayLike) -> np.ndarray:
    """As in EPANET: Hagen and Poiseuille's, Swamee and Jain's, and between them the cubic that joins both smoothly."""
    reynolds = np.asarray(reynolds, float)
    rough = np.divide(relative_roughness, 3.7)
    smooth = 5.74 / np.maximum(reynolds, _TURBULENT_REYNOLDS) ** 0.9
    turbulent = 0.25 / np.log10(rough + smooth) ** 2
    slope = 0.9 * turbulent * smooth / ((rough + smooth) * np.log(rough + smooth))
    along = np.clip(reynolds / LAMINAR_REYNOLDS - 1, 0, 1)
    last = 64 / LAMINAR_REYNOLDS
    _, _, bend, twist = _cubic(1.0, last, turbulent, -last, slope)
    between = last + along * (along * (bend + along * twist) - last)
    return np.where(reynolds <= LAMINAR_REYNOLDS, 64 / reynolds, np.where(along < 1, between, turbulent))


def friction_pieces(
    conductance: np.ndarray, minor_loss: np.ndarray, laminar_flux: np.ndarray, relative_roughness: np.ndarray
) -> np.ndarray:
    """``E x K x 5``, for pipes whose conductances are those at the typical Reynolds number."""
    per_reynolds = (laminar_flux / LAMINAR_REYNOLDS / conductance)[:, None]
    rough = relative_roughness[:, None]

    def drop_at(reynolds: np.ndarray) -> np.ndarray:
        friction = darcy_factor(reynolds, rough) / darcy_factor(TYPICAL_REYNOLDS, rough)
        return (per_reynolds * reynolds) ** 2 * (friction + (minor_loss * conductance**2)[:, None])

    knots = np.r_[1e-6, _REYNOLDS_KNOTS]
    drops = drop_at(knots)
    fluxes = per_reynolds * knots
    slopes = 2e-6 * fluxes / (drop_at(knots * (1 + 1e-6)) - drop_at(knots * (1 - 1e-6)))
    drops[:, 0] = fluxes[:, 0] = 0.0
    # Only a steeper start could make the first cubic fall; a minor loss far above the friction asks for one.
    slopes[:, 0] = np.minimum(slopes[:, 0], 2.5 * fluxes[:, 1] / drops[:, 1])
    cubics = _cubic(np.diff(drops), fluxes[:, :-1], fluxes[:, 1:], slopes[:, :-1], slopes[:, 1:])
    last = drops[:, -1:], fluxes[:, -1:], slopes[:, -1:], *np.zeros((2, len(drops), 1))
    return np.concatenate([np.stack([drops[:, :-1], *cubics], -1), np.stack(last, -1)], 1)


def points_of(cell: Any) -> np.ndarray:
    """The ``k x 2`` fluxes and losses in a cell, which may hold them as text. A ``ValueError`` says what is wrong."""
    if isinstance(cell, str):
        cell = np.reshape(re.sub(r"np\.\w+|[][(),;]", " ", cell).split(), (-1, 2))
    points = np.array(cell, dtype=float, ndmin=2)
    if points.shape[1:] != (2,) or not (np.isfinite(points).all() and (points >= 0).all()):
        raise ValueError("it needs pairs of a flux and a loss, none of them negative")
    if (np.diff(points[:, 0]) <= 0).any() or not points[-1].all():
        raise ValueError("its fluxes must rise, and end at a loss above 0")
    return points


def rising(points: np.ndarray) -> np.ndarray:
    """From the origin, and never quite flat or upright, so that flux and loss are functions of each other."""
    fluxes, losses = (points if points[0, 0] == 0 else np.vstack([(0.0, 0.0), points])).T.copy()
    if losses[0]:
        fluxes = np.r_[0, min(_SEEPING * fluxes[-1], fluxes[1] / 2), fluxes[1:]]
        losses = np.r_[0, losses]
    least = _FLATTEST * losses.max() * fluxes / fluxes[-1]
    return np.c_[fluxes, np.maximum.accumulate(losses - least) + least]


def loss_at(points: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """Along the straight lines between :func:`rising` points, the last of which goes on."""
    (before, lower), (last, upper) = points[-2:]
    return np.interp(fluxes, *points.T) + np.maximum(fluxes - last, 0) * (upper - lower) / (last - before)


def nearest_power_law(points: np.ndarray, exponent: float = np.nan) -> tuple[float, float]:
    """The conductance and the exponent for :func:`rising` points. An exponent that is given is kept."""
    fluxes = points[-1, 0] * np.linspace(0.2, 1, 17)
    log_flux, log_loss = np.log([fluxes, loss_at(points, fluxes)])
    if np.isnan(exponent):
        exponent = 1 / np.clip(np.polyfit(log_flux, log_loss, 1)[0], *_POWERS)
    return float(np.exp(np.mean(log_flux - exponent * log_loss))), float(exponent)


def straight_pieces(points: np.ndarray, conductance: float) -> np.ndarray:
    """``K x 5``, for :func:`rising` points."""
    fluxes = points[:, 0] / conductance
    losses = points[:, 1]
    return np.c_[losses[:-1], fluxes[:-1], np.diff(fluxes) / np.diff(losses), np.zeros((len(points) - 1, 2))]


def _cubic(width: Any, first: Any, last: Any, first_slope: Any, last_slope: Any) -> tuple[Any, Any, Any, Any]:
    secant = (last - first) / width
    bend = 3 * secant - 2 * first_slope - last_slope
    twist = first_slope + last_slope - 2 * secant
    return first, first_slope, bend / width, twist / width**2
