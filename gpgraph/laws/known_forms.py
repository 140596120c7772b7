"""What a minor loss or a tabulated curve makes of a power law.

Each function gives a term to add to the log flux, and that term's slope in the log drop.
"""

import torch
from torch import Tensor


def of_minor_loss(log_drop: Tensor, exponent: Tensor, minor_loss: Tensor) -> tuple[Tensor, Tensor]:
    """Of the drop, only the ``h`` with ``h + minor_loss * h ** (2 * exponent) = drop`` is left for the power law."""
    power = 2 * exponent
    log_minor = minor_loss.clamp_min(1e-300).log()
    log_h = torch.minimum(log_drop, (log_drop - log_minor) / power)
    for _ in range(4):  # Newton's method on the logarithm of that equation, which is nearly straight in log h
        derivative = 1 + (power - 1) * torch.sigmoid(log_minor + (power - 1) * log_h)
        error = torch.logaddexp(log_h, log_minor + power * log_h) - log_drop
        log_h = log_h - error / derivative
    return exponent * (log_h - log_drop), exponent * (1 / derivative - 1)


def of_pieces(log_drop: Tensor, exponent: Tensor, pieces: Tensor, is_used: Tensor) -> tuple[Tensor, Tensor]:
    """The term that puts a piecewise cubic in the place of the power law.

    Args:
        log_drop: ``... x E x n`` logs of drops in the user's units.
        exponent: ``E x 1``, of the power law.
        pieces: The ``E x K x 5`` table of ``KnownLaws``: each piece's first drop and its four coefficients.
        is_used: ``E x 1``: which edges follow their pieces. The others' term is 0.
    """
    drop = log_drop.exp()
    pieces = pieces.expand(*log_drop.shape[:-1], -1, -1)
    starts = pieces[..., 0].contiguous()
    index = (torch.searchsorted(starts, drop.detach().contiguous()) - 1).clamp_min(0)
    piece = pieces.gather(-2, index.unsqueeze(-1).expand(*index.shape, 5))
    start, constant, linear, quadratic, cubic = piece.unbind(-1)

    along = (drop - start).where(is_used, 0.0)
    flux = (constant + along * (linear + along * (quadratic + along * cubic))).where(is_used, 1.0)
    slope = linear + along * (2 * quadratic + 3 * along * cubic)

    term = flux.log() - exponent * log_drop
    term_slope = slope * drop / flux - exponent
    return term * is_used, term_slope * is_used
