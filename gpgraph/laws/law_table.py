"""Laws of the drop as plain arrays, which is how the compiled loops take them."""

from typing import NamedTuple

import numpy as np

Array = np.ndarray
SLOPE_FLOOR = 0.05  # of the mean's slope
LEAST_DROP = 0.02  # of an edge's RMS drop; below it, a residual on the logarithm no longer changes
SHAPE_SHARPNESS = 3.0


class LawTable(NamedTuple):
    """``D`` sets of laws. The residual is a sum of radial functions or a spline, and the other is empty.

    Attributes:
        power: ``D x 4 x E``: the log conductance, the exponent, the offset and the stretch.
        bends: ``D x kinds x 2 x knots``, of the shape.
        pieces: ``E x K x 5``, of the edges' own curves.
        log_drop_unit: What brings a log drop to the units of those; NaN where a guess is not absolute.
        shape_knots: The exponentials of its sharpness times its knots; empty without a shape.
        on_log: Which edges' residuals act on the logarithm of the law.
        input_scale: That of each edge's residual.
        spacing: Its lengthscale, or the distance between its spline's knots.
        inducing_points: ``A x E``, in lengthscales.
        weights: ``A x E``.
        splines: ``E x D x G`` coefficients.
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
