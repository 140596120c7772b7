"""Laws that are no power: a pipe's friction from laminar to rough, and a loss that is given point by point.

Both become pieces of cubics in the drop. A piece is a row of its first drop and its four coefficients, which give the
flux over the edge's ``conductance``. The last piece is straight, and goes on without end.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

TYPICAL_REYNOLDS = 1e5  # at which a pipe's conductance is stated
LAMINAR_REYNOLDS = 2e3  # up to which flow is laminar
_TURBULENT_REYNOLDS = 4e3  # from which it is turbulent
NO_PIECE = 1e300  # as a first drop, which pads the edges' tables to one length
_REYNOLDS_KNOTS = np.r_[
    np.geomspace(20, LAMINAR_REYNOLDS, 9)[:-1],
    np.linspace(LAMINAR_REYNOLDS, _TURBULENT_REYNOLDS, 13)[:-1],
    np.geomspace(_TURBULENT_REYNOLDS, 4e7, 33),
]
_STEP = 1e-6  # relative, of the central differences that give the slopes at those knots
_FLATTEST = 1e-4  # a loss curve's least slope, in units of its greatest loss over its greatest flux
_SEEPING = 1e-5  # of its greatest flux: what passes at the first loss of a curve that starts above 0
_POWERS = 0.5, 4.0  # the range of the flux's power in the loss, for the power law that stands beside a curve


def darcy_factor(reynolds: ArrayLike, relative_roughness: ArrayLike) -> np.ndarray:
    """The Darcy-Weisbach friction factor, as in EPANET.

    It is Hagen and Poiseuille's ``64 / Re`` in laminar flow, Swamee and Jain's in turbulent flow, and between them the
    cubic Hermite interpolant that joins both smoothly.
    """
    reynolds = np.asarray(reynolds, float)
    rough = np.divide(relative_roughness, 3.7)
    smooth = 5.74 / np.maximum(reynolds, _TURBULENT_REYNOLDS) ** 0.9
    turbulent = 0.25 / np.log10(rough + smooth) ** 2

    # The slopes are in `along`, which goes from 0 to 1 across the transition.
    along = np.clip(reynolds / LAMINAR_REYNOLDS - 1, 0, 1)
    last_laminar = 64 / LAMINAR_REYNOLDS
    turbulent_slope = 0.9 * turbulent * smooth / ((rough + smooth) * np.log(rough + smooth))
    _, _, quadratic, cubic = _hermite(1.0, last_laminar, turbulent, -last_laminar, turbulent_slope)
    transitional = last_laminar + along * (along * (quadratic + along * cubic) - last_laminar)

    beyond_laminar = np.where(along < 1, transitional, turbulent)
    return np.where(reynolds <= LAMINAR_REYNOLDS, 64 / reynolds, beyond_laminar)


def friction_pieces(
    conductance: np.ndarray, minor_loss: np.ndarray, laminar_flux: np.ndarray, relative_roughness: np.ndarray
) -> np.ndarray:
    """The ``E x K x 5`` pieces of the cubic Hermite splines of ``E`` pipes' Darcy-Weisbach laws.

    The conductances are those at the typical Reynolds number.
    """
    flux_per_reynolds = (laminar_flux / LAMINAR_REYNOLDS / conductance)[:, None]
    roughness = relative_roughness[:, None]
    minor = (minor_loss * conductance**2)[:, None]

    def drop_at(reynolds: np.ndarray) -> np.ndarray:
        friction = darcy_factor(reynolds, roughness) / darcy_factor(TYPICAL_REYNOLDS, roughness)
        return (flux_per_reynolds * reynolds) ** 2 * (friction + minor)

    knots = np.r_[1e-6, _REYNOLDS_KNOTS]  # the first stands for 0, where the friction factor is infinite
    drops = drop_at(knots)
    fluxes = flux_per_reynolds * knots
    drop_changes = drop_at(knots * (1 + _STEP)) - drop_at(knots * (1 - _STEP))
    slopes = 2 * _STEP * fluxes / drop_changes
    drops[:, 0] = 0.0
    fluxes[:, 0] = 0.0
    # Only a steeper start could make the first cubic fall; a minor loss far above the friction asks for one.
    slopes[:, 0] = np.minimum(slopes[:, 0], 2.5 * fluxes[:, 1] / drops[:, 1])

    coefficients = _hermite(np.diff(drops), fluxes[:, :-1], fluxes[:, 1:], slopes[:, :-1], slopes[:, 1:])
    curved = np.stack([drops[:, :-1], *coefficients], -1)
    zeros = np.zeros((len(drops), 1))
    straight = np.stack([drops[:, -1:], fluxes[:, -1:], slopes[:, -1:], zeros, zeros], -1)
    return np.concatenate([curved, straight], 1)


def points_of(cell: Any) -> np.ndarray:
    """The ``k x 2`` fluxes and losses in a cell, which may hold them as text. A ``ValueError`` says what is wrong."""
    if isinstance(cell, str):
        numbers = re.sub(r"np\.\w+|[][(),;]", " ", cell).split()  # without brackets, commas and "np.float64"
        cell = np.reshape(numbers, (-1, 2))
    points = np.array(cell, dtype=float, ndmin=2)
    if points.shape[1:] != (2,) or not (np.isfinite(points).all() and (points >= 0).all()):
        raise ValueError("it needs pairs of a flux and a loss, none of them negative")
    if (np.diff(points[:, 0]) <= 0).any() or not points[-1].all():
        raise ValueError("its fluxes must rise, and end at a loss above 0")
    return points


def rising(points: np.ndarray) -> np.ndarray:
    """A loss curve's points, made to start at the origin and to be never quite flat or upright.

    Flux and loss are then functions of each other.
    """
    if points[0, 0] != 0:
        points = np.vstack([(0.0, 0.0), points])
    fluxes, losses = points.T.copy()
    if losses[0]:
        seeping = min(_SEEPING * fluxes[-1], fluxes[1] / 2)
        fluxes = np.r_[0, seeping, fluxes[1:]]
        losses = np.r_[0, losses]

    flattest = _FLATTEST * losses.max() * fluxes / fluxes[-1]
    losses = np.maximum.accumulate(losses - flattest) + flattest
    return np.c_[fluxes, losses]


def loss_at(points: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """The losses at these fluxes, by linear interpolation of :func:`rising` points. The last line goes on."""
    last_run, last_rise = points[-1] - points[-2]
    beyond = np.maximum(fluxes - points[-1, 0], 0)
    return np.interp(fluxes, *points.T) + beyond * last_rise / last_run


def nearest_power_law(points: np.ndarray, exponent: float = np.nan) -> tuple[float, float]:
    """Fit ``flux = conductance * loss ** exponent`` to :func:`rising` points, by least squares in the logarithms.

    Returns the conductance and the exponent. An exponent that is given is kept.
    """
    fluxes = points[-1, 0] * np.linspace(0.2, 1, 17)
    log_flux, log_loss = np.log([fluxes, loss_at(points, fluxes)])
    if np.isnan(exponent):
        power = np.polyfit(log_flux, log_loss, 1)[0]
        exponent = 1 / np.clip(power, *_POWERS)
    conductance = np.exp(np.mean(log_flux - exponent * log_loss))
    return float(conductance), float(exponent)


def straight_pieces(points: np.ndarray, conductance: float) -> np.ndarray:
    """The ``K x 5`` pieces of the straight lines between :func:`rising` points."""
    fluxes = points[:, 0] / conductance
    losses = points[:, 1]
    slopes = np.diff(fluxes) / np.diff(losses)
    return np.c_[losses[:-1], fluxes[:-1], slopes, np.zeros((len(slopes), 2))]


def _hermite(width: Any, first: Any, last: Any, first_slope: Any, last_slope: Any) -> tuple[Any, Any, Any, Any]:
    """The coefficients, constant first, of the cubic on ``[0, width]`` with these values and slopes at its ends."""
    secant = (last - first) / width
    quadratic = (3 * secant - 2 * first_slope - last_slope) / width
    cubic = (first_slope + last_slope - 2 * secant) / width**2
    return first, first_slope, quadratic, cubic
