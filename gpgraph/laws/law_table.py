"""Laws of the drop as NumPy arrays, which is how the compiled loops take them."""

from typing import NamedTuple

import numpy as np

Array = np.ndarray

SLOPE_FLOOR = 0.05  # the least slope that the solvers give a law, as a fraction of its mean's slope
LEAST_DROP = 0.02  # of an edge's RMS drop; below it, a residual on the logarithm no longer changes
SHAPE_SHARPNESS = 3.0  # the rate of the shape's logistic steps, per unit of log drop

# The rows of ``LawTable.power``.
LOG_CONDUCTANCE = 0
EXPONENT = 1
OFFSET = 2  # a pump's lift
STRETCH = 3  # the log of the factor on the drop that the shape sees


class LawTable(NamedTuple):
    """``D`` sets of laws. The residual is either a sum of RBFs or a spline, and the other's arrays are empty.

    Attributes:
        typical_drop: Where the shape's knots are centred.
        power: ``D x 4 x E``: the log conductance, the exponent, the offset and the stretch.
        bends: ``D x kinds x 2 x knots`` heights of the shape's steps.
        smoothing: For each edge, the squared drop below which its law is straight.
        minor_loss: Each edge's coefficient of minor loss, or 0.
        pieces: ``E x K x 5`` cubic pieces of the edges' tabulated curves.
        log_drop_unit: What brings a log drop to the units of the pieces; NaN where a guess is not absolute.
        kind: The index of each edge's kind.
        shape_knots: The exponentials of the shape's sharpness times its knots; empty without a shape.
        on_log: Which edges' residuals act on the logarithm of the law.
        input_scale: For each edge, the drop that its residual counts as 1.
        spacing: Each residual's lengthscale, or the distance between its spline's knots.
        inducing_points: ``r x E`` centres of the RBFs, in lengthscales.
        weights: ``r x E`` weights of the RBFs.
        splines: ``E x D x G`` coefficients of the B-splines.
    """

    typical_drop: float
    power: Array
    bends: Array
    smoothing: Array
    minor_loss: Array
    pieces: Array
    log_drop_unit: Array
    kind: Array
    shape_knots: Array
    on_log: Array
    input_scale: Array
    spacing: Array
    inducing_points: Array = np.zeros((0, 0))
    weights: Array = np.zeros((0, 0))
    splines: Array = np.zeros((0, 0, 0))
