"""Second starts: the last resort for a misfit that is left when every term has had its chance."""

from collections.abc import Iterator

import torch

from gpgraph.inference.condition_errors import PRIOR_SCALES
from gpgraph.inference.multi_start import MultiStart, Start, copy_of
from gpgraph.laws.mean import NEAR_LINEAR
from gpgraph.laws.priors import scalar
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.model import EXACT, FIRST_AMPLITUDE, ROUGH
from gpgraph.steady.training.modes import ModeSearch
from gpgraph.steady.training.rounds import optimise
from gpgraph.steady.training.terms import INSISTENCE, take

_PRECISE = 2e-3  # a misfit below this may be that of a wrong mode, and one above it is noise
_LARGE_NUGGET = 0.2**2
_MOST_STARTS = 32
_EDGE_BUDGET = 1500
# a share of the inferred fluxes, and log evidence for each reading
_FEW = 0.05
_INSISTENCE_ON_FALLING = 1.0


def restart(multi_start: MultiStart, count: int | None) -> None:
    """Try at most ``count`` further starts, by what the climb has left unexplained, and keep the best."""
    edges = multi_start.inference.data.network.edge_count
    numbers = iter(range(1, 1 + (max(1, min(_MOST_STARTS, _EDGE_BUDGET // edges)) if count is None else count)))
    search = ModeSearch(numbers, multi_start.bar)
    multi_start.hold(_straying_edges(multi_start, numbers))
    multi_start.hold(_plainer_laws(multi_start, numbers))
    if count is None and 2 * edges > _EDGE_BUDGET:  # a single start finds nothing
        return
    multi_start.hold(_other_modes(multi_start, search))
    if _may_meet_elsewhere(multi_start.inference):
        multi_start.inference.band_factor.fill_(search.widening(multi_start.inference))


def _straying_edges(multi_start: MultiStart, numbers: Iterator[int]) -> Iterator[Start]:
    """A large noise and a large nugget are two modes. The other is climbed if it starts about as high."""
    inference = multi_start.inference
    data = multi_start.inference.data
    is_learned = inference.likelihood.raw_noise.requires_grad and inference.edges.likelihood.raw_noise.requires_grad
    is_noisy = ROUGH < data.relative_size(inference.noise().detach().sqrt()) < _LARGE_NUGGET**0.5  # more is a fault
    if not (is_learned and is_noisy and inference.edges.likelihood.noise.max() < _LARGE_NUGGET / 4):
        return
    mll = copy_of(multi_start.best.mll)
    other = mll.model.inference
    member = inference.member()
    with torch.no_grad():
        other.likelihood.raw_noise.sub_(1.0)
        other.edges.likelihood.noise = torch.full_like(other.edges.likelihood.noise, _LARGE_NUGGET)
        before, after = (each.factor.log_density(each.residual) for each in (member, other.member()))
    if after > before - INSISTENCE * len(data.readings) and next(numbers, None):
        yield Start(optimise, mll)


def _plainer_laws(multi_start: MultiStart, numbers: Iterator[int]) -> Iterator[Start]:
    """For errors that have passed for laws. Such laws have the higher evidence, so they must win by far to stay."""
    falls = _has_falling_laws(multi_start.inference)
    if (falls or _may_be_flattened(multi_start.inference)) and next(numbers, None):
        mll = copy_of(multi_start.best.mll)
        _start_plain(mll.model.inference, is_linear=not falls)
        insistence = _INSISTENCE_ON_FALLING if falls else INSISTENCE
        yield Start(optimise, mll, -insistence * len(mll.model.inference.data.readings))


@torch.no_grad()
def _start_plain(inference: SteadyInference, is_linear: bool) -> None:
    """Begin again with a power law or a straight line, and keep the residual small."""
    mean = inference.power_law
    edges = inference.edges
    amplitude = inference.edges.covar_module.base_kernel
    if is_linear:
        mean.bound_exponents(1.0, 1.0)
    for coefficient in mean.coefficients().values():
        coefficient.value.copy_(coefficient.centre.expand_as(coefficient.value))
    mean.log_exponent.zero_()
    mean.far.zero_()
    if amplitude.raw_outputscale.requires_grad:
        amplitude.outputscale = scalar(FIRST_AMPLITUDE**2)
    if edges.likelihood.raw_noise.requires_grad:
        edges.likelihood.noise = scalar(FIRST_AMPLITUDE**2)
    amplitude.raw_outputscale.requires_grad_(False)
    inference.errors.drop(PRIOR_SCALES)
    inference.errors.revive()
    if inference.chooses_terms:
        take(inference, ())
    inference.chooses_terms = False
    inference.restart()


def _other_modes(multi_start: MultiStart, search: ModeSearch) -> Iterator[Start]:
    while (
        _may_meet_elsewhere(multi_start.inference) and (start := search.better_start(multi_start.best.mll)) is not None
    ):
        yield Start(optimise, start)


@torch.no_grad()
def _has_falling_laws(inference: SteadyInference) -> bool:
    """A drift in time can pass for a flux that falls as its drop grows."""
    falls = inference.member().laws(inference.edges.inputs).slopes[~inference.power_law.active] < 0
    return bool(falls.double().mean() > _FEW)


@torch.no_grad()
def _may_be_flattened(inference: SteadyInference) -> bool:
    """Large errors of the conditions flatten the laws that they pass through, and so pull an exponent from 1."""
    mean = inference.power_law
    data = inference.data
    learned = mean.edge_exponent[mean.known_exponent.isnan() & ~mean.active]
    if not (((learned - 1).abs() > NEAR_LINEAR).any() or (len(learned) and inference.terms)):
        return False
    evidence = inference.member().evidence
    random = data.relative_size(data.stack(torch.hypot(evidence.random_std, evidence.balances.stray_std)))
    return random > max(ROUGH, data.relative_size(data.stack(evidence.noise).sqrt()))


@torch.no_grad()
def _may_meet_elsewhere(inference: SteadyInference) -> bool:
    """A wrong placing of the points where flows meet in loops shows as a departure among precise readings."""
    data = inference.data
    network = inference.data.network
    if network.edge_count == len(network.inner) or not data.conditions.sources.any():
        return False
    random = data.stack(inference.member().evidence.random_std) / data.stack(data.sensor_scale)
    is_precise = max(inference.misfit(), float(random.median())) < _PRECISE
    departure = max(inference.edges.departure(), float(inference.edges.likelihood.noise.mean().sqrt()))
    return is_precise and (departure > EXACT or (inference.chooses_terms and bool(inference.terms)))
