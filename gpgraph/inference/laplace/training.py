"""The candidate fits of steady laws. Each starts from the unfitted model, and the evidence decides among them."""

from collections.abc import Collection, Iterator

import torch

from gpgraph.edges.mean import ANY_EXPONENTS, NEAR_LINEAR, PHYSICAL_EXPONENTS
from gpgraph.edges.priors import scalar
from gpgraph.inference.contest import WORTH_A_TERM, Candidate, Contest, fork
from gpgraph.inference.laplace.climb import climb
from gpgraph.inference.laplace.inference import ROUGH, LaplaceInference
from gpgraph.inference.laplace.restarts import better_starts, departs_from_mean
from gpgraph.inference.objective import ConservedMarginalLogLikelihood as MLL

_LARGE_NUGGET = 0.5
# The log evidence for each reading with which data insist on a less usual exponent, and on laws that fall.
_INSISTENCE, _INSISTENCE_ON_FALLING = 0.1, 1.0
_FEW = 0.05


def reset(inference: LaplaceInference) -> None:
    """Undo what an earlier fit decided."""
    inference.band_factor.fill_(1.0)
    inference.errors.revive()
    inference.power_law.bound_exponents(*PHYSICAL_EXPONENTS)


def first(warmed: MLL, unfitted: MLL, terms: Collection[str] | None) -> Candidate:
    """``warmed`` may have taken its first steps, which suit a plain power only."""
    is_plain = terms is None or not (terms or warmed.model.inference.terms)
    return Candidate(climb, warmed) if is_plain else _shaped(unfitted, bool(terms), "rectifying" in (terms or ()))


def rivals(contest: Contest, unfitted: MLL, restarts: int | None, choose_terms: bool) -> Iterator[Candidate]:
    """Each is tried only if the best fit so far shows the symptom that it cures."""
    insisting = _INSISTENCE * len(contest.inference.data.readings)
    if _blames_the_sensors(contest.inference):
        yield _straying(unfitted)
    if _may_be_linear(contest.inference):
        yield _bounded(unfitted, 1.0, 1.0, -insisting)
    if _strains_its_bounds(contest.inference):
        yield _bounded(unfitted, *ANY_EXPONENTS, max(insisting, WORTH_A_TERM))
    yield from (Candidate(climb, start) for start in better_starts(contest, restarts))
    # Without a known form, the nugget may have taken the misfit that would have gone to the kernel.
    best = contest.inference
    strays = best.edges.likelihood.noise.mean() > ROUGH**2 and not best.power_law.has_known_form
    if choose_terms and (strays or departs_from_mean(best)):
        yield _shaped(unfitted, True, False)
        if _hints_at_rectifiers(contest.best.mll):
            yield _shaped(unfitted, True, True)


def last_rivals(contest: Contest, unfitted: MLL) -> Iterator[Candidate]:
    """For a fit whose sensors have their weights."""
    if _has_falling_laws(contest.inference):
        candidate = _shaped(unfitted, "shape" in contest.inference.terms, "rectifying" in contest.inference.terms)
        candidate.mll.model.edges.covar_module.base_kernel.raw_outputscale.requires_grad_(False)
        candidate.mll.model.inference.noise_factors.copy_(contest.inference.noise_factors)
        yield candidate._replace(margin=-_INSISTENCE_ON_FALLING * len(contest.inference.data.readings))


def _blames_the_sensors(inference: LaplaceInference) -> bool:
    """A misfit may lie with the sensors or with the edges. Each is a mode, and annealing reaches only one."""
    data = inference.data
    learned = inference.noise().detach().sqrt() * data.stack(data.known_variance).isnan()
    return max(data.relative_size(learned), float(inference.noise_floor)) > ROUGH


def _may_be_linear(inference: LaplaceInference) -> bool:
    """Errors flatten the laws that they pass through, and so pull an exponent from 1."""
    mean = inference.power_law
    learned = mean.edge_exponent[mean.known_exponent.isnan() & ~mean.active]
    return bool(((learned - 1).abs() > NEAR_LINEAR).any()) and inference.posterior().left_out_error() > ROUGH


def _strains_its_bounds(inference: LaplaceInference) -> bool:
    bounds = inference.power_law.exponent_bounds.log()
    return bool(bounds.diff() > 0 and ((inference.power_law.log_exponent.unsqueeze(-1) - bounds).abs() < 0.01).any())


def _has_falling_laws(inference: LaplaceInference) -> bool:
    """The kernel can take a drift in time for a flux that falls as its drop grows."""
    falls = inference.posterior().laws(inference.edges.inputs).slopes[~inference.power_law.active] < 0
    return bool(falls.double().mean() > _FEW)


@torch.no_grad()
def _hints_at_rectifiers(mll: MLL) -> bool:
    """Whether allowing for them raises the evidence at the present laws, which costs two rounds and not a climb."""
    _allow_shape((trial := fork(mll)).model.inference, True, True)
    return bool(trial.model.inference.log_evidence() > mll.model.inference.log_evidence())


def _straying(unfitted: MLL) -> Candidate:
    (mll := fork(unfitted)).model.edges.likelihood.noise = scalar(_LARGE_NUGGET)
    return Candidate(climb, mll)


def _bounded(unfitted: MLL, low: float, high: float, margin: float) -> Candidate:
    (mll := fork(unfitted)).model.inference.power_law.bound_exponents(low, high)
    return Candidate(climb, mll, margin)


def _shaped(unfitted: MLL, symmetric: bool, rectifying: bool) -> Candidate:
    candidate = _bounded(unfitted, *(ANY_EXPONENTS if symmetric else PHYSICAL_EXPONENTS), WORTH_A_TERM)
    _allow_shape(candidate.mll.model.inference, symmetric, rectifying)
    return candidate


def _allow_shape(inference: LaplaceInference, symmetric: bool, rectifying: bool) -> None:
    shape = inference.power_law.shape
    if not shape.is_on:
        shape.typical_drop.copy_(inference.data.network.drops(inference.potentials).square().mean().sqrt() + 1e-6)
    shape.sides.copy_(torch.tensor([symmetric, rectifying]))
