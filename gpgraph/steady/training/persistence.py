"""After a steady fit: letting the sensors' errors persist, if its misfits do.

Taken as independent, such errors would narrow the bands, bend the laws, and pass for leaks.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from gpgraph.inference.multi_start import WORTH_A_TERM, MultiStart, Start, copy_of
from gpgraph.inference.persistent_errors import KINDS, sensors_of
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.model import EXACT
from gpgraph.steady.training.rounds import optimise

_FEWEST_ROWS = 20
_LAG = 5  # in rows, at which the misfits' variogram is held against that at 1
_CHANCE = 8.0  # over the root of the number of readings: how far the log of that ratio may stray if they are white
_CORRELATIONS = (0.7, 0.9, 0.97)  # of successive rows, among which the evidence chooses
_LEAST_WHITE = 0.1  # of the variogram at the lag 1: the white noise that a start keeps
# Persistent errors are a part of the sensors' noise. Unbounded, they would also take over the misfit of the network
# itself, which persists too but which neighbouring gauges share.
_MOST_OF_NOISE = 3.0  # times the noise that was learned without them
_MAD = 0.6745  # of a standard normal


def try_persistent_errors(fit: MultiStart) -> None:
    fit.hold(_start(fit))


def _start(fit: MultiStart) -> Iterator[Start]:
    inference = fit.inference
    data = inference.data
    records = inference.problem.records
    is_short_log = data.seen.shape[1] >= _FEWEST_ROWS and records.representatives is None
    is_possible = is_short_log and inference.errors.may_persist and not inference.errors.correlation
    if not is_possible or inference.misfit() < EXACT:
        return

    misfits = data.unstack(inference.misfits()).masked_fill(~data.seen, torch.nan) / data.sensor_scale
    misfits = misfits[:, data.order.argsort()]
    near, far = _variogram(misfits, 1), _variogram(misfits, _LAG)
    if not (far / near).log().nanmean() > _CHANCE / len(data.readings) ** 0.5:
        return

    mll = copy_of(fit.best.mll)
    other = mll.model.inference
    learned = data.unstack(inference.noise().detach().sqrt()).masked_fill(~data.seen, torch.nan) / data.sensor_scale
    let_persist = partial(_let_persist, other, near=near, far=far, most=_MOST_OF_NOISE * learned.nanmean(1))
    if let_persist(max(_CORRELATIONS, key=let_persist)) > inference.member().log_evidence() + WORTH_A_TERM:
        yield Start(optimise, mll, WORTH_A_TERM)


def _variogram(misfits: Tensor, lag: int) -> Tensor:
    """For each sensor, half the variance of its misfits' differences at this lag.

    It comes from their median deviation, to which a constant, a steady drift, a step and spikes add nothing. So those
    remain faults.
    """
    differences = misfits[:, lag:] - misfits[:, :-lag]
    deviations = (differences - differences.nanmedian(1, keepdim=True).values).abs()
    return (deviations.nanmedian(1).values / _MAD).square() / 2


@torch.no_grad()
def _let_persist(inference: SteadyInference, correlation: float, near: Tensor, far: Tensor, most: Tensor) -> float:
    """Start the persistent errors and the noise at the sizes that give both variograms. Returns the log evidence."""
    errors = inference.errors
    errors.correlation.fill_(correlation)
    noise = inference.likelihood.noise.detach().clone()
    for column, kind in enumerate(KINDS):
        sensors = sensors_of(kind, inference.data)
        of_near, of_far, ceiling = (each[sensors].nanmedian().nan_to_num(0.0) for each in (near, far, most))
        variance = (of_far - of_near).maximum(_LEAST_WHITE * of_near) / (correlation - correlation**_LAG)
        errors.start_persistent(kind, variance.sqrt(), ceiling)
        if noise.numel() > 1 and len(sensors):
            white = (of_near - variance * (1 - correlation)).maximum(_LEAST_WHITE * of_near)
            noise[:, column] = noise[:, column].minimum(white.clamp_min(EXACT**2))
    if inference.likelihood.raw_noise.requires_grad:
        inference.likelihood.noise = noise
    return float(inference.member().log_evidence())
