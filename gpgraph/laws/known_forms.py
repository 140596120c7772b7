"""What a minor loss or a tabulated curve makes of a power law. Each gives a term of the log flux, and its slope."""

import torch
from torch import Tensor


def of_minor_loss(log_drop: Tensor, exponent: Tensor, minor_loss: Tensor) -> tuple[Tensor, Tensor]:
    """Of the drop, only the ``h`` with ``h + minor_loss * h ** (2 * exponent) = drop`` is left for the power law."""
    power = 2 * exponent
    log_minor = minor_loss.clamp_min(1e-300).log()
    log_h = torch.minimum(log_drop, (log_drop - log_minor) / power)
    for _ in range(4):  # Newton's method, on a function that is nearly straight
        growth = 1 + (power - 1) * torch.sigmoid(log_minor + (power - 1) * log_h)
        log_h = log_h - (torch.logaddexp(log_h, log_minor + power * log_h) - log_drop) / growth
    return exponent * (log_h - log_drop), exponent * (1 / growth - 1)


def of_pieces(log_drop: Tensor, exponent: Tensor, pieces: Tensor, is_used: Tensor) -> tuple[Tensor, Tensor]:
    """For ``... x E x n`` logs of drops in the user's units, and the ``E x K x 5`` table of ``KnownLaws``."""
    drop = log_drop.exp()
    pieces = pieces.expand(*log_drop.shape[:-1], -1, -1)
    place = (torch.searchsorted(pieces[..., 0].contiguous(), drop.detach().contiguous()) - 1).clamp_min(0)
    first, value, slope, bend, twist = pieces.gather(-2, place.unsqueeze(-1).expand(*place.shape, 5)).unbind(-1)
    along = (drop - first).where(is_used, 0.0)
    flux = (value + along * (slope + along * (bend + along * twist))).where(is_used, 1.0)
    rise = slope + along * (2 * bend + 3 * along * twist)
    return (flux.log() - exponent * log_drop) * is_used, (rise * drop / flux - exponent) * is_used
