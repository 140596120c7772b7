"""The compiled twin of :class:`PowerLawMean` with its residual, for one snapshot at a time."""

import math

import numpy as np

from gpgraph.laws.law_table import (
    EXPONENT,
    LEAST_DROP,
    LOG_CONDUCTANCE,
    OFFSET,
    SHAPE_SHARPNESS,
    SLOPE_FLOOR,
    STRETCH,
    LawTable,
)
from gpgraph.utils.compiling import compiled

Array = np.ndarray

# The rows of the array that :func:`respond` fills.
FLUX = 0
SLOPE = 1  # of the flux in the drop
FLOOR = 2  # the least slope that a solver should use
_RESIDUAL = 3  # its value
_RESIDUAL_SLOPE = 4  # in the law's input
_INPUT = 5  # the law's input, which the sum of RBFs overwrites with its own coordinate
_COORDINATE_SLOPE = 6  # of that coordinate in the input
RESPONSE_ROWS = 7

# The rows of a snapshot's state factors.
ON_FLUX = 0
ON_DROP = 1

_EXPM1_SERIES = tuple(1 / math.factorial(power) for power in range(13, 0, -1))  # Taylor's, from the highest power down
_RBF_CUTOFF = 80.0  # the squared distance, in lengthscales, beyond which an RBF counts as 0


@compiled
def respond(laws: LawTable, draw: int, drops: Array, factors: Array, out: Array) -> None:
    """Fill the rows ``FLUX``, ``SLOPE`` and ``FLOOR`` of ``out``, and the next with the residual's values.

    Args:
        laws: Of all draws.
        draw: Which set of laws to take.
        drops: One for each of the ``E`` edges.
        factors: ``2 x E`` factors of the edges' states, on the flux and on the drop.
        out: ``RESPONSE_ROWS x E``.
    """
    for edge in range(len(drops)):
        out[_INPUT, edge] = drops[edge] * factors[ON_DROP, edge]
        out[_RESIDUAL, edge] = 0.0
        out[_RESIDUAL_SLOPE, edge] = 0.0
    if laws.splines.size:
        _spline_residuals(laws, draw, out)
    elif laws.weights.size:
        _rbf_residuals(laws, out)

    power = laws.power[draw]
    bends = laws.bends[draw]
    knots = laws.shape_knots
    for edge in range(len(drops)):
        # The power law, as the log of its secant (flux over drop) and its local exponent (d log flux / d log drop).
        exponent = power[EXPONENT, edge]
        lifted = drops[edge] * factors[ON_DROP, edge] + power[OFFSET, edge]
        squared = lifted * lifted + laws.smoothing[edge]
        log_drop = math.log(squared) / 2
        log_drop_slope = 1 - laws.smoothing[edge] / squared  # in the log of the drop before smoothing
        log_secant = power[LOG_CONDUCTANCE, edge] + (exponent - 1) * log_drop
        local_exponent = 1 + (exponent - 1) * log_drop_slope

        # Any known form: a minor loss, or a tabulated curve.
        if laws.minor_loss[edge] > 0:
            log_fraction, slope = _friction_fraction(log_drop, exponent, laws.minor_loss[edge])
            log_secant += exponent * log_fraction
            local_exponent += exponent * slope * log_drop_slope
        if laws.pieces.size and laws.pieces[edge, 0, 0] == 0 and not math.isnan(laws.log_drop_unit[edge]):
            log_user_drop = log_drop + laws.log_drop_unit[edge]
            log_flux, slope = _along_pieces(laws.pieces, edge, math.exp(log_user_drop))
            log_secant += log_flux - exponent * log_user_drop
            local_exponent += (slope - exponent) * log_drop_slope

        # The shared shape. One exponential serves all of its logistic steps.
        if len(knots):
            position = math.log((lifted / laws.typical_drop) ** 2 + 1e-12) / 2 + power[STRETCH, edge]
            decay = math.exp(-SHAPE_SHARPNESS * position)
            sign = np.sign(lifted)
            kind = laws.kind[edge]
            for knot in range(len(knots)):
                step = 1 / (1 + decay * knots[knot])
                term = (bends[kind, 0, knot] + sign * bends[kind, 1, knot]) * step
                log_secant += term
                local_exponent += SHAPE_SHARPNESS * term * (1 - step)

        # The residual, on the logarithm or added. The gain is the flux's derivative in it.
        on_log = laws.on_log[edge]
        residual = out[_RESIDUAL, edge]
        residual_slope = out[_RESIDUAL_SLOPE, edge]
        secant = math.exp(log_secant + residual if on_log else log_secant) * factors[ON_FLUX, edge]
        gain = secant * lifted if on_log else factors[ON_FLUX, edge]
        out[FLUX, edge] = gain if on_log else secant * lifted + gain * residual
        out[SLOPE, edge] = (secant * local_exponent + gain * residual_slope) * factors[ON_DROP, edge]
        out[FLOOR, edge] = SLOPE_FLOOR * abs(secant * local_exponent)


@compiled
def respond_in_all(laws: LawTable, drops: Array, factors: Array, responses: Array, batch: Array) -> None:
    """:func:`respond` for a batch of ``n`` snapshots, which the sets of laws share evenly.

    Args:
        laws: Of all draws.
        drops: ``n x E``.
        factors: ``n x 2 x E``, or ``1 x 2 x E`` for all snapshots.
        responses: ``4 x E x n``, to be filled with the fluxes, the slopes, their floors and the residuals.
        batch: The indices of the snapshots to work on.
    """
    out = np.empty((RESPONSE_ROWS, drops.shape[1]))
    rows_per_draw = len(drops) // len(laws.power)
    for row in batch:
        respond(laws, row // rows_per_draw, drops[row], factors[row % len(factors)], out)
        for part in range(len(responses)):
            for edge in range(drops.shape[1]):
                responses[part, edge, row] = out[part, edge]


@compiled
def _rbf_residuals(laws: LawTable, out: Array) -> None:
    """Fill in the residuals and their slopes, as :class:`KernelExpansion` evaluates them.

    Edges are innermost, and the exponential is a polynomial, so that the loop runs on vectors.
    """
    coordinates = out[_INPUT]
    coordinate_slopes = out[_COORDINATE_SLOPE]
    for edge in range(len(coordinates)):
        relative = coordinates[edge] / laws.input_scale[edge]
        slope = 1 / laws.input_scale[edge]
        if laws.on_log[edge]:
            squared = relative * relative + LEAST_DROP**2
            slope = slope * relative / squared
            relative = math.log(squared) / 2
        lengthscale = laws.spacing[edge]
        coordinates[edge] = relative / lengthscale
        coordinate_slopes[edge] = slope / lengthscale

    values = out[_RESIDUAL]
    slopes = out[_RESIDUAL_SLOPE]
    for point in range(len(laws.weights)):
        inducing_points = laws.inducing_points[point]
        weights = laws.weights[point]
        for edge in range(len(coordinates)):
            apart = inducing_points[edge] - coordinates[edge]

            # exp(-apart^2 / 2) - 1 by scaling and squaring: Horner's rule at 1/64 of the argument, then six squarings.
            reduced = -min(apart * apart, _RBF_CUTOFF) / 128
            expm1 = 0.0
            for coefficient in _EXPM1_SERIES:
                expm1 = (expm1 + coefficient) * reduced
            for _ in range(6):
                expm1 *= 2 + expm1

            term = weights[edge] * (1 + expm1) if apart * apart < _RBF_CUTOFF else 0.0
            values[edge] += term
            slopes[edge] += term * apart

    for edge in range(len(coordinates)):
        slopes[edge] *= coordinate_slopes[edge]


@compiled
def _spline_residuals(laws: LawTable, draw: int, out: Array) -> None:
    """Fill in the residuals and their slopes, as :class:`KernelSplines` evaluates them."""
    splines = laws.splines
    knot_count = splines.shape[2]
    for edge in range(len(splines)):
        # The knots are evenly spaced in the asinh of the input, and the spline is constant beyond them.
        relative = out[_INPUT, edge] / laws.input_scale[edge]
        spacing = laws.spacing[edge]
        root = math.sqrt(1 + relative * relative)
        asinh = math.copysign(math.log(abs(relative) + root), relative)
        unclamped = asinh / spacing + (knot_count // 2 - 1)
        position = min(unclamped, knot_count - 3.0) if unclamped > 0 else 0.0
        cell = min(int(position), knot_count - 4)
        t = position - cell

        # The four cubic B-splines that are not 0 in that cell.
        before = splines[edge, draw, cell]
        left = splines[edge, draw, cell + 1]
        right = splines[edge, draw, cell + 2]
        after = splines[edge, draw, cell + 3]
        slope = (right - before) / 2
        bend = right + before - 2 * left
        twist = (after - before - 3 * (right - left)) * t
        out[_RESIDUAL, edge] = left + bend / 6 + t * (slope + t * (bend + twist / 3) / 2)
        if position == unclamped:
            out[_RESIDUAL_SLOPE, edge] = (slope + t * (bend + twist / 2)) / (spacing * laws.input_scale[edge] * root)


@compiled
def _along_pieces(pieces: Array, edge: int, drop: float) -> tuple[float, float]:
    """The log flux on an edge's tabulated curve, and its slope in the log drop. Bisection finds the piece."""
    low = 0
    high = pieces.shape[1]
    while high - low > 1:
        middle = (low + high) // 2
        if pieces[edge, middle, 0] < drop:
            low = middle
        else:
            high = middle

    along = drop - pieces[edge, low, 0]
    linear = pieces[edge, low, 2]
    quadratic = pieces[edge, low, 3]
    cubic = pieces[edge, low, 4]
    flux = pieces[edge, low, 1] + along * (linear + along * (quadratic + along * cubic))
    slope = linear + along * (2 * quadratic + 3 * along * cubic)
    return math.log(flux), slope * drop / flux


@compiled
def _friction_fraction(log_drop: float, exponent: float, minor_loss: float) -> tuple[float, float]:
    """The log of the fraction of the drop that a minor loss leaves for friction, and its slope in the log drop.

    It takes the Newton steps of :func:`known_forms.of_minor_loss`.
    """
    power = 2 * exponent
    log_minor = math.log(minor_loss)
    log_h = min(log_drop, (log_drop - log_minor) / power)
    derivative = 1.0
    for _ in range(4):
        ratio = math.exp(log_minor + (power - 1) * log_h)  # of the minor loss to the friction
        derivative = 1 + (power - 1) * ratio / (1 + ratio)
        log_h -= (log_h + math.log1p(ratio) - log_drop) / derivative
    return log_h - log_drop, 1 / derivative - 1
