"""The compiled twin of :class:`PowerLawMean` with its residual, for one snapshot at a time."""

import math

import numpy as np

from gpgraph.laws.law_table import LEAST_DROP, SHAPE_SHARPNESS, SLOPE_FLOOR, LawTable
from gpgraph.utils.compiling import compiled

Array = np.ndarray
FLUX, SLOPE, FLOOR, _VALUE, _RISE, _PLACE, _PLACE_SLOPE, RESPONSE_ROWS = range(8)
_SERIES = tuple(1 / math.factorial(power) for power in range(13, 0, -1))


@compiled
def respond(laws: LawTable, draw: int, drops: Array, factors: Array, out: Array) -> None:
    """Fill the rows ``FLUX``, ``SLOPE`` and ``FLOOR`` of ``out``, and the next with the residual's values.

    Args:
        laws: Of all draws.
        draw: Which to take.
        drops: ``E``.
        factors: ``2 x E``: those of the edges' states on the flux and on the drop.
        out: ``RESPONSE_ROWS x E``.
    """
    for edge in range(len(drops)):
        out[_PLACE, edge] = drops[edge] * factors[1, edge]
        out[_VALUE, edge] = 0.0
        out[_RISE, edge] = 0.0
    if laws.splines.size:
        _splines(laws, draw, out)
    elif laws.weights.size:
        _radial_sums(laws, out)
    power = laws.power[draw]
    bends = laws.bends[draw]
    knots = laws.shape_knots
    for edge in range(len(drops)):
        exponent = power[1, edge]
        lifted = drops[edge] * factors[1, edge] + power[2, edge]
        squared = lifted * lifted + laws.smoothing[edge]
        log_drop = math.log(squared) / 2
        sharp = 1 - laws.smoothing[edge] / squared
        log_secant = power[0, edge] + (exponent - 1) * log_drop
        local_exponent = 1 + (exponent - 1) * sharp
        if laws.minor_loss[edge] > 0:
            log_share, slope = _friction_share(log_drop, exponent, laws.minor_loss[edge])
            log_secant += exponent * log_share
            local_exponent += exponent * slope * sharp
        if laws.pieces.size and laws.pieces[edge, 0, 0] == 0 and not math.isnan(laws.log_drop_unit[edge]):
            log_flux, slope = _along_pieces(laws.pieces, edge, math.exp(log_drop + laws.log_drop_unit[edge]))
            log_secant += log_flux - exponent * (log_drop + laws.log_drop_unit[edge])
            local_exponent += (slope - exponent) * sharp
        if len(knots):
            position = math.log((lifted / laws.typical_drop) ** 2 + 1e-12) / 2 + power[3, edge]
            decay = math.exp(-SHAPE_SHARPNESS * position)
            side = np.sign(lifted)
            kind = laws.kind[edge]
            for knot in range(len(knots)):
                step = 1 / (1 + decay * knots[knot])
                rise = (bends[kind, 0, knot] + side * bends[kind, 1, knot]) * step
                log_secant += rise
                local_exponent += SHAPE_SHARPNESS * rise * (1 - step)
        on_log = laws.on_log[edge]
        value = out[_VALUE, edge]
        rise = out[_RISE, edge]
        secant = math.exp(log_secant + value if on_log else log_secant) * factors[0, edge]
        gain = secant * lifted if on_log else factors[0, edge]
        out[FLUX, edge] = gain if on_log else secant * lifted + gain * value
        out[SLOPE, edge] = (secant * local_exponent + gain * rise) * factors[1, edge]
        out[FLOOR, edge] = SLOPE_FLOOR * abs(secant * local_exponent)


@compiled
def respond_in_all(laws: LawTable, drops: Array, factors: Array, found: Array, batch: Array) -> None:
    """:func:`respond` for ``n x E`` drops and ``n x 2 x E`` or ``1 x 2 x E`` factors, into ``4 x E x n``."""
    out = np.empty((RESPONSE_ROWS, drops.shape[1]))
    each = len(drops) // len(laws.power)
    for row in batch:
        respond(laws, row // each, drops[row], factors[row % len(factors)], out)
        for part in range(len(found)):
            for edge in range(drops.shape[1]):
                found[part, edge, row] = out[part, edge]


@compiled
def _radial_sums(laws: LawTable, out: Array) -> None:
    """Edges are innermost, and the exponential is a polynomial, so that the loop runs on vectors."""
    place = out[_PLACE]
    place_slope = out[_PLACE_SLOPE]
    value = out[_VALUE]
    rise = out[_RISE]
    for edge in range(len(place)):
        relative = place[edge] / laws.input_scale[edge]
        slope = 1 / laws.input_scale[edge]
        if laws.on_log[edge]:
            squared = relative * relative + LEAST_DROP**2
            relative, slope = math.log(squared) / 2, slope * relative / squared
        place[edge], place_slope[edge] = relative / laws.spacing[edge], slope / laws.spacing[edge]
    for anchor in range(len(laws.weights)):
        inducing_points = laws.inducing_points[anchor]
        weights = laws.weights[anchor]
        for edge in range(len(place)):
            apart = inducing_points[edge] - place[edge]
            small = -min(apart * apart, 80.0) / 128
            less_one = 0.0
            for coefficient in _SERIES:
                less_one = (less_one + coefficient) * small
            for _ in range(6):
                less_one *= 2 + less_one
            term = weights[edge] * (1 + less_one) if apart * apart < 80.0 else 0.0
            value[edge] += term
            rise[edge] += term * apart
    for edge in range(len(place)):
        rise[edge] *= place_slope[edge]


@compiled
def _splines(laws: LawTable, draw: int, out: Array) -> None:
    """As :class:`KernelSplines` evaluates them."""
    splines = laws.splines
    count = laws.splines.shape[2]
    for edge in range(len(splines)):
        relative = out[_PLACE, edge] / laws.input_scale[edge]
        spacing = laws.spacing[edge]
        root = math.sqrt(1 + relative * relative)
        free = math.copysign(math.log(abs(relative) + root), relative) / spacing + (count // 2 - 1)
        place = min(free, count - 3.0) if free > 0 else 0.0
        cell = min(int(place), count - 4)
        t = place - cell
        before = splines[edge, draw, cell]
        left = splines[edge, draw, cell + 1]
        right = splines[edge, draw, cell + 2]
        after = splines[edge, draw, cell + 3]
        slope = (right - before) / 2
        bend = right + before - 2 * left
        twist = (after - before - 3 * (right - left)) * t
        out[_VALUE, edge] = left + bend / 6 + t * (slope + t * (bend + twist / 3) / 2)
        if place == free:
            out[_RISE, edge] = (slope + t * (bend + twist / 2)) / (spacing * laws.input_scale[edge] * root)


@compiled
def _along_pieces(pieces: Array, edge: int, drop: float) -> tuple[float, float]:
    """The log flux, and its slope in the log drop."""
    low = 0
    high = pieces.shape[1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if pieces[edge, middle, 0] < drop else (low, middle)
    along = drop - pieces[edge, low, 0]
    slope = pieces[edge, low, 2]
    bend = pieces[edge, low, 3]
    twist = pieces[edge, low, 4]
    flux = pieces[edge, low, 1] + along * (slope + along * (bend + along * twist))
    return math.log(flux), (slope + along * (2 * bend + 3 * along * twist)) * drop / flux


@compiled
def _friction_share(log_drop: float, exponent: float, minor_loss: float) -> tuple[float, float]:
    power = 2 * exponent
    log_minor = math.log(minor_loss)
    growth = 1.0
    log_h = min(log_drop, (log_drop - log_minor) / power)
    for _ in range(4):
        ratio = math.exp(log_minor + (power - 1) * log_h)
        growth = 1 + (power - 1) * ratio / (1 + ratio)
        log_h -= (log_h + math.log1p(ratio) - log_drop) / growth
    return log_h - log_drop, 1 / growth - 1
