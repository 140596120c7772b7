"""The last steps of a fit: drop the errors that are of no use, find rough sensors, and size the bands."""

from collections.abc import Callable

import torch
from scipy import stats
from tqdm.auto import tqdm

from gpgraph.algebra.evidence import RowNoise
from gpgraph.inference.contest import Contest
from gpgraph.inference.laplace.inference import ROUGH, LaplaceInference
from gpgraph.inference.laplace.restarts import EXACT, departs_from_mean
from gpgraph.inference.laplace.training import last_rivals
from gpgraph.inference.method import copied
from gpgraph.inference.objective import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.posterior import Posterior

_WORTH_AN_ERROR = 2.0  # log evidence
_IMPLIED_BY = {"lasting": "passing", "passing": "common"}  # see the prior that ties them
_ROUGH_PASSES, _FALSE_ALARMS = 3, 1e-3
_FOLDS, _STEPS, _MAX_FACTOR = 5, 8, 5.0
_NOTABLE_MISFIT, _LEAST_SPARE = 0.01, 3.0
# The refits start from the full fit and keep its hyperparameters, so they flatter it. This is the least further
# factor that covers 95% of the hidden values in benchmarks/margins.py.
MARGIN = 2.0


def finish(contest: Contest, unfitted: MLL, has_fault: Callable[[Posterior], bool]) -> None:
    is_uneven, best = _weigh_sensors(contest, has_fault), contest.best
    contest.hold(last_rivals(contest, unfitted))
    if contest.best is not best:
        is_uneven = _weigh_sensors(contest, has_fault)
    inference = contest.inference
    is_close = is_uneven and inference.posterior().left_out_error() <= ROUGH  # its noise may then hide a wrong mode
    if inference.terms or is_close or departs_from_mean(inference):
        inference.band_factor.fill_(MARGIN * _left_out_score(inference, contest.bar))
    else:
        inference.band_factor.fill_(_student_factor(inference))


@torch.no_grad()
def _drop_idle_errors(inference: LaplaceInference) -> None:
    """Take the conditions as exact in every way in which the evidence has no use for their errors."""
    has_noisy_gauges = inference.errors.least_datum > inference.noise_floor
    idle = [
        name for name in inference.errors.spreads() if name != "setting" and not (name == "datum" and has_noisy_gauges)
    ]
    if not idle:
        return
    linearisation, noise = inference.linearise(), inference.noise()

    def evidence_without(spreads: list[str]) -> float:
        linearisation.errors.muted = spreads
        return float(linearisation.prior().log_density(inference.data.readings, noise))

    if evidence_without(idle) < (needed := evidence_without([]) - _WORTH_AN_ERROR):
        spreads, idle = idle[::-1], []
        for name in spreads:
            is_implied = _IMPLIED_BY.get(name) in set(spreads) - set(idle)
            idle += [name] if not is_implied and evidence_without([*idle, name]) > needed else []
    if idle:
        inference.errors.drop(idle)
        inference.refresh()


def _weigh_sensors(contest: Contest, has_fault: Callable[[Posterior], bool]) -> bool:
    """Let those that are merely rough count for less, unless that would hide a fault. Returns whether there are any."""
    _drop_idle_errors(inference := contest.inference)
    for passes in range(_ROUGH_PASSES):
        if (factors := _roughness(inference)).max() == 1:
            return passes > 0
        if not passes and has_fault(inference.posterior()):
            break
        inference.noise_factors[inference.data.sensors, 0] *= factors
        contest.resume()
    return True


@torch.no_grad()
def _roughness(inference: LaplaceInference) -> torch.Tensor:
    """A factor on the noise variance of each sensor that misses by more than chance allows, and 1 for the rest."""
    data = inference.data
    noise = RowNoise(data, inference.noise(), inference.posterior().linearisation.held_blocks())
    squares, counts = data.unstack(noise.standardised(inference.misfits()).square()).sum(1), data.seen.sum(1)
    limits = torch.tensor(stats.chi2.isf(_FALSE_ALARMS / len(counts), counts.numpy(force=True)))
    return (squares / counts).where(
        (squares > limits) & data.known_variance.isnan().any(-1) & (inference.misfit() > EXACT), 1.0
    )


@torch.no_grad()
def _student_factor(inference: LaplaceInference) -> float:
    """Errors whose size was learned from few spare readings give Student's t, not a normal. Match its 95% band."""
    data, posterior = inference.data, inference.posterior()
    misfit = data.relative_size(data.readings - data.read(inference.potentials, inference.fluxes))
    if misfit < _NOTABLE_MISFIT or not data.stack(data.known_variance).isnan().any():
        return 1.0
    linearisation = posterior.linearisation
    # How many readings' worth the noise has learned from, and how many the spread of the conductances has.
    of_noise = (
        (linearisation.held_blocks() + data.unstack(inference.noise()).mT.diag_embed()) * posterior.factor.precisions
    ).sum()
    precision = linearisation.edge_patterns(posterior.factor, posterior.residual)[0]
    of_edges = precision @ linearisation.coefficients["deviation"].std.square()
    spare = max(float(of_noise.minimum(of_edges + _LEAST_SPARE)), _LEAST_SPARE)
    return stats.t.ppf(0.975, spare) / stats.norm.ppf(0.975)


@torch.no_grad()
def _left_out_score(inference: LaplaceInference, bar: tqdm) -> float:
    """The RMS standardised error of held-out readings in short refits, and at least 1.

    One linearisation misses how the laws would move along the directions that the data barely see. That matters only
    when a plain power and the sensors' noise do not explain the readings.
    """
    data, noise, scores = inference.data, inference.noise(), []
    if (count := data.seen.shape[1]) < 3:
        return 1.0
    for fold in range(min(_FOLDS, count)):
        refit = copied(inference, inference.problem)
        refit.ignored = held = data.snapshot % _FOLDS == fold
        bar.update(refit.settle(_STEPS, 0.05))
        mean, variance = refit.posterior().at_ignored_readings()
        refit.memo.clear()
        scores.append(((data.readings - mean) / (variance + noise).sqrt())[held])
    return float(torch.cat(scores).square().mean().sqrt().clamp(1, _MAX_FACTOR))
