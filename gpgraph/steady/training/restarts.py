"""Second starts: the last resort for a misfit that is left when every term has had its chance."""

from collections.abc import Iterator

import torch

from gpgraph.inference.multi_start import MultiStart, Start, copy_of
from gpgraph.laws.guesses import ANY_EXPONENTS, NEAR_LINEAR, USUAL_EXPONENTS
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.model import EXACT, ROUGH
from gpgraph.steady.training.modes import ModeSearch
from gpgraph.steady.training.rounds import optimise
from gpgraph.steady.training.terms import INSISTENCE, take

_PRECISE = 2e-3  # a misfit below this may be that of a wrong mode, and one above it is noise
_LARGE_NUGGET = 0.2**2  # the relative variance from which a start tries the nugget in place of the noise
_MOST_STARTS = 32  # unless the user says how many
_EDGE_BUDGET = 1500  # edges times starts, unless the user says how many
_FEW = 0.05  # the fraction of the inferred fluxes that may fall with their drop
_INSISTENCE_ON_FALLING = 1.0  # the log evidence for each reading by which laws that fall must win


def restart(multi_start: MultiStart, count: int | None) -> None:
    """Try at most ``count`` further starts, by what the fit has left unexplained, and keep the best."""
    edge_count = multi_start.inference.data.network.edge_count
    default_count = max(1, min(_MOST_STARTS, _EDGE_BUDGET // edge_count))
    most_starts = default_count if count is None else count
    numbers = iter(range(1, most_starts + 1))  # one budget, from which every kind of start draws

    multi_start.hold(_larger_nugget(multi_start, numbers))
    multi_start.hold(_simpler_laws(multi_start, numbers))
    if count is None and 2 * edge_count > _EDGE_BUDGET:  # a single start finds nothing
        return

    multi_start.hold(_other_modes(multi_start, ModeSearch(numbers, multi_start.bar)))


def _larger_nugget(multi_start: MultiStart, numbers: Iterator[int]) -> Iterator[Start]:
    """A start with a large nugget in place of a large noise, if its evidence is about as high. They are two modes."""
    inference = multi_start.inference
    data = inference.data
    nugget = inference.edges.likelihood
    relative_noise = data.relative_size(inference.noise().detach().sqrt())
    are_learned = inference.likelihood.raw_noise.requires_grad and nugget.raw_noise.requires_grad
    is_noisy = ROUGH < relative_noise < _LARGE_NUGGET**0.5  # more is a fault
    if not (are_learned and is_noisy and nugget.noise.max() < _LARGE_NUGGET / 4):
        return

    mll = copy_of(multi_start.best.mll)
    other = mll.model.inference
    member = inference.member()
    with torch.no_grad():
        other.likelihood.raw_noise.sub_(1.0)
        other.edges.likelihood.noise = torch.full_like(other.edges.likelihood.noise, _LARGE_NUGGET)
        evidence = member.log_evidence()
        other_evidence = other.member().log_evidence()
    if other_evidence > evidence - INSISTENCE * len(data.readings) and next(numbers, None):
        yield Start(optimise, mll)


def _simpler_laws(multi_start: MultiStart, numbers: Iterator[int]) -> Iterator[Start]:
    """A start with simpler laws, if errors may have passed for laws.

    Such laws have the higher evidence, so they must win by far to stay.
    """
    has_falling_laws = _has_falling_laws(multi_start.inference)
    is_suspect = has_falling_laws or _may_be_flattened(multi_start.inference)
    if is_suspect and next(numbers, None):
        mll = copy_of(multi_start.best.mll)
        inference = mll.model.inference
        _start_simple(inference, is_linear=not has_falling_laws)
        insistence = _INSISTENCE_ON_FALLING if has_falling_laws else INSISTENCE
        yield Start(optimise, mll, -insistence * len(inference.data.readings), may_win_by_forecast=not has_falling_laws)


@torch.no_grad()
def _start_simple(inference: SteadyInference, is_linear: bool) -> None:
    """Begin again with a power law that is not steep or with a straight line, and keep the residual small."""
    inference.power_law.bound_exponents(*((1.0, 1.0) if is_linear else (ANY_EXPONENTS[0], USUAL_EXPONENTS[1])))
    inference.begin_again()
    inference.edges.covar_module.base_kernel.raw_outputscale.requires_grad_(False)
    if inference.chooses_terms:
        take(inference, ())
    inference.chooses_terms = False


def _other_modes(multi_start: MultiStart, search: ModeSearch) -> Iterator[Start]:
    """Starts in better modes, for as long as the best fit may be in a wrong one and the search finds any."""
    while _may_meet_elsewhere(multi_start.inference):
        mll = search.better_start(multi_start.best.mll)
        if mll is None:
            return
        yield Start(optimise, mll)


@torch.no_grad()
def _has_falling_laws(inference: SteadyInference) -> bool:
    """Whether passive edges often have a flux that falls as its drop grows. A drift in time can pass for that."""
    slopes = inference.member().laws(inference.edges.inputs).slopes
    is_falling = slopes[~inference.power_law.active] < 0
    return bool(is_falling.double().mean() > _FEW)


@torch.no_grad()
def _may_be_flattened(inference: SteadyInference) -> bool:
    """Whether the laws are bent, and the random errors large enough to have bent them.

    Large errors of the conditions flatten the laws that they pass through, and so pull an exponent from 1.
    """
    mean = inference.power_law
    learned_exponents = mean.edge_exponent[mean.known_exponent.isnan() & ~mean.active]
    is_nonlinear = ((learned_exponents - 1).abs() > NEAR_LINEAR).any()
    has_shape = len(learned_exponents) > 0 and inference.power_law.shape.is_on
    if not (is_nonlinear or has_shape):
        return False

    data = inference.data
    evidence = inference.member().evidence
    random_std = torch.hypot(evidence.random_std, evidence.balances.nugget_std)
    relative_errors = data.relative_size(data.stack(random_std))
    relative_noise = data.relative_size(data.stack(evidence.noise).sqrt())
    return relative_errors > max(ROUGH, relative_noise)


@torch.no_grad()
def _may_meet_elsewhere(inference: SteadyInference) -> bool:
    """Whether flows may meet at the wrong points of loops, which shows as a departure among precise readings."""
    data = inference.data
    is_tree = data.network.edge_count == len(data.network.inner)
    if is_tree or not data.conditions.sources.any():
        return False

    relative_errors = data.stack(inference.member().evidence.random_std) / data.stack(data.sensor_scale)
    is_precise = max(inference.misfit(), float(relative_errors.median())) < _PRECISE

    nugget_std = float(inference.edges.likelihood.noise.mean().sqrt())
    departs = max(inference.edges.departure(), nugget_std) > EXACT
    has_chosen_shape = inference.chooses_terms and inference.power_law.shape.is_on
    return is_precise and (departs or has_chosen_shape)
