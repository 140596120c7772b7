r"""Score tests for a wrong reading, a wrong or drifting sensor, and a leak in the training data.

Each fault adds a few known patterns :math:`A`, of unknown size, to the readings. With their residual :math:`r` and
covariance :math:`S` under the linearised model, fitting those sizes lowers chi-squared by the score

.. math:: r^\top S^{-1} A (A^\top S^{-1} A)^{-1} A^\top S^{-1} r.

:math:`S` includes the laws' uncertainty, so they are free to adapt. The faults compete, since one can mimic another.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.inference.member import Balances, Evidence, Member
from gpgraph.linalg.evidence import ReadingFactor
from gpgraph.linalg.gaussian import chi_squared_limit
from gpgraph.steady.posterior.member import steady
from gpgraph.steady.posterior.nowcast import nowcast
from gpgraph.utils import lu
from gpgraph.utils.chunks import values_per_batch

SIGNIFICANT = 30.0  # a score; chance reaches it with three patterns about once in a million tests
BEYOND_DOUBT = 1.5 * SIGNIFICANT  # the score at which readings are set aside
_RIVAL_MARGIN = 8.0  # a place within this of the best score explains the readings about as well
_EXTRA_PATTERNS = 6.0  # the score that two more patterns gain by chance
NOTABLE = 0.02  # a relative size; a smaller fault is not worth an alarm, however certain
GROSS = 0.15  # of the sensor's RMS reading; a smaller fault is not set aside
SMALL_SENSOR = 0.05  # of the typical reading; a meter on a still pipe is not judged against its own noise
_LEAST_READINGS_FOR_DRIFT = 5  # of one sensor
_LEAST_CORRELATION = 0.01  # of two sensors, for one to witness the other
_MOST_LEAKS_PER_BATCH = 512  # vertices whose patterns are whitened together


@dataclass(frozen=True)
class Faults:
    """The tests for one kind of fault, at every place where it could be: each reading, sensor or inner vertex.

    Attributes:
        kind: ``"reading"``, ``"sensor"``, ``"drift"`` or ``"leak"``.
        score: The score at each place.
        size: The size at each place, over the sensor's RMS reading or, for a leak, the flow through the network.
        total: The chi-squared of all readings, on the scale of the scores.
    """

    kind: str
    score: Tensor
    size: Tensor
    total: float

    @property
    def worst(self) -> int:
        """The place with the highest score."""
        return int(self.score.argmax())

    @property
    def is_alarming(self) -> bool:
        """Whether the fault at that place is both significant and notable."""
        return bool(self.score[self.worst] > SIGNIFICANT and self.size[self.worst].abs() > NOTABLE)

    def rivals(self) -> Tensor:
        """The places that explain the readings about as well as the best, best first."""
        order = self.score.argsort(descending=True)
        return order[self.score[order] > self.score.max() - _RIVAL_MARGIN]

    @property
    def strength(self) -> float:
        """The highest score, made comparable between kinds with one pattern and kinds with three."""
        if not len(self.score):
            return 0.0
        highest = float(self.score.max())
        return highest - _EXTRA_PATTERNS if self.kind in ("sensor", "leak") else highest


_LIKELIEST: WeakKeyDictionary[Member, Faults] = WeakKeyDictionary()


def evidence_of(member: Member) -> Evidence:
    """The evidence of a member that is known to have one."""
    assert member.evidence is not None
    return member.evidence


def likeliest(member: Member) -> Faults:
    """The tests for the kind of fault that explains the most. They are cached for as long as the member lives."""
    if member not in _LIKELIEST:
        _LIKELIEST[member] = _likeliest(member)
    return _LIKELIEST[member]


@torch.no_grad()
def _likeliest(member: Member) -> Faults:
    data = member.data
    evidence = evidence_of(member)
    whitened = evidence.factor.whiten(evidence.residual.unsqueeze(-1))[:, 0]
    total = float(whitened.square().sum())
    multipliers = evidence.factor.solve(evidence.residual)

    def rescaled(kind: str, score: Tensor, size: Tensor) -> Faults:
        # If much misfit remains, the model's noise is too small a yardstick (overdispersion).
        explained = float(score.max()) if len(score) else 0.0
        dispersion = max(1.0, (total - explained) / len(data.readings))
        return Faults(kind, score / dispersion, size, total / dispersion)

    kinds = [rescaled("reading", *_wrong_readings(member, evidence))]
    score, size, can_be_blamed = _wrong_sensors(data, evidence)
    kinds.append(rescaled("sensor", score * can_be_blamed, size))
    if evidence.balances:  # the frames of one beat have no order to drift in
        score, size = _drifts(member, evidence)
        kinds.append(rescaled("drift", score * can_be_blamed, size))
    if evidence.balances and len(data.network.inner):
        kinds.append(rescaled("leak", *_leaks(member, evidence.balances, evidence.factor, multipliers)))
    return max(kinds, key=lambda faults: faults.strength)


def _wrong_readings(member: Member, evidence: Evidence) -> tuple[Tensor, Tensor]:
    """Each reading's score and size, from its leave-one-out error."""
    data = member.data
    error, std = evidence.factor.leave_readings_out(evidence.residual)
    score = (error / std).square()
    is_doubted = data.unstack(score > SIGNIFICANT).any(0)
    is_explained = explained_by_sources(member, is_doubted)
    return score.masked_fill(is_explained[data.snapshot], 0.0), error.abs() / _reading_scale(data)


def _wrong_sensors(data: TrainingData, evidence: Evidence) -> tuple[Tensor, Tensor, Tensor]:
    """Each sensor's score and RMS size, and whether the other sensors are in a position to blame it.

    Its three patterns are an error of gain, a part that ignores the true value, and an error of zero.
    """
    scale = _reading_scale(data)
    patterns = torch.stack([data.readings, evidence.predicted, scale], -1)
    score, weights = _sensors_test(evidence, patterns)
    errors = data.unstack((patterns * weights[data.sensor]).sum(-1) / scale)
    counts = data.seen.sum(-1)
    size = (errors.square().sum(-1) / counts.clamp_min(1)).sqrt()

    # Shrinking a sensor's readings shrinks their misfit whatever it is, which the density's Jacobian pays for.
    shrinkage = (1 - weights[:, 0]).abs().clamp(0.02, 1)
    score = (score + 2 * counts * shrinkage.log()).clamp_min(0)

    is_outnumbered = 2 * counts < counts.sum()
    can_be_blamed = (counts > patterns.shape[-1]) & is_outnumbered & _is_witnessed(evidence)
    if not evidence.balances:  # a meter whose mean is right has a store beside it, and no wrong sign or unit
        summed_readings = data.unstack(data.readings / scale).sum(-1).abs()
        has_wrong_mean = errors.sum(-1).abs() > GROSS * summed_readings
        is_gauge = data.sensors < data.network.vertex_count
        can_be_blamed &= has_wrong_mean | is_gauge
    return score, size, can_be_blamed


def _drifts(member: Member, evidence: Evidence) -> tuple[Tensor, Tensor]:
    """Each sensor's score for an error that grows linearly in time, and how much that grows over the log."""
    data = member.data
    ramp = _reading_scale(data) * _elapsed(member)[data.snapshot]
    score, weights = _sensors_test(evidence, ramp[:, None])
    has_enough_readings = data.seen.sum(-1) >= _LEAST_READINGS_FOR_DRIFT
    return score * has_enough_readings, weights[:, 0]


def _leaks(member: Member, balances: Balances, factor: ReadingFactor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
    """Each inner vertex's score and mean size for a leak.

    Its three patterns are a constant, the flow through the network, and the vertex's potential.
    """
    data = member.data
    network = data.network
    flow = steady(member, "Looking for leaks").flow
    through = network.outflow(flow.fluxes).abs().sum(0) / 2
    potentials = data.conditions.unscale(network.inner, flow.potentials[network.inner])
    potentials = (potentials - potentials.mean(-1, keepdim=True)) / data.units.potential
    outflows = torch.stack(torch.broadcast_tensors(torch.ones_like(through), through, potentials), -1)  # inner x n x 3

    _, on_sources = balances.tangent.adjoint(data.sensors)
    batch_size = min(_MOST_LEAKS_PER_BATCH, 1 + values_per_batch() // len(data.readings))
    scores = []
    sizes = []
    for vertices, outflow in zip(network.inner.split(batch_size), outflows.split(batch_size), strict=True):
        on_readings = -on_sources[vertices][:, data.snapshot, data.sensor]
        patterns = on_readings.unsqueeze(-1) * outflow[:, data.snapshot]
        score, weights = _fitted(factor.information(patterns.transpose(0, 1)), multipliers @ patterns)
        mean_leak = (outflow @ weights.unsqueeze(-1)).mean((-2, -1))
        scores.append(score)
        sizes.append(mean_leak / through.mean().clamp_min(1e-12))
    return torch.cat(scores), torch.cat(sizes)


def _sensors_test(evidence: Evidence, patterns: Tensor) -> tuple[Tensor, Tensor]:
    """:func:`_fitted` for each sensor's own rows of ``readings x k`` patterns."""
    factor = evidence.factor
    projected = factor.data.unstack(patterns * factor.solve(evidence.residual).unsqueeze(-1)).sum(1)
    return _fitted(factor.sensor_information(patterns), projected)


def _fitted(gram: Tensor, projected: Tensor) -> tuple[Tensor, Tensor]:
    r"""Generalised least squares, from :math:`A^\top S^{-1} A` and :math:`A^\top S^{-1} r` at each of ``h`` places.

    Returns:
        The ``h`` falls in chi-squared, and the patterns' ``h x k`` weights.
    """
    # A broad prior on the weights keeps a pattern that the sensors cannot see from explaining anything.
    ridge = 1e-9 * gram.diagonal(dim1=-2, dim2=-1) + 0.1
    weights = lu.solve(gram + ridge.diag_embed(), projected)
    return (projected * weights).sum(-1), weights


def _reading_scale(data: TrainingData) -> Tensor:
    """For each reading, the size against which its error is judged: its sensor's RMS reading."""
    return data.stack(data.sensor_scale.clamp_min(SMALL_SENSOR))


def _elapsed(member: Member) -> Tensor:
    """Each snapshot's place in the log, from -1/2 to 1/2, by its time or else by its row."""
    rows = member.data.rows
    times = member.problem.records.times
    if not len(times):
        times = torch.arange(len(rows), dtype=torch.float64)
    times = times[rows]
    duration = (times.max() - times.min()).clamp_min(1e-300)
    return (times - times.min()) / duration - 0.5


def _is_witnessed(evidence: Evidence) -> Tensor:
    """Which sensors the network ties to at least two others. The prior that edges are alike does not count."""
    data = evidence.factor.data
    std = evidence.coupling.diagonal().sqrt()
    correlation = evidence.coupling / std.outer(std).clamp_min(1e-300)
    is_tied = (correlation.abs() > _LEAST_CORRELATION).sum(-1) > 2  # itself and two others

    # A meter whose flux the sources alone fix has them as its witnesses. So has one whose edge the fit has shut, as the
    # nearest that a law can come to a reversed meter: that cuts its ties to the others.
    is_meter = data.sensors >= data.network.vertex_count
    is_fixed = is_meter & (std < SMALL_SENSOR * data.sensor_scale[:, 0])
    return is_tied | is_fixed | (std < 1e-9)


@torch.no_grad()
def explained_by_sources(member: Member, is_doubted: Tensor) -> Tensor:
    """Which of the ``n`` flagged snapshots cease to be odd once their sources' errors are followed beyond first order.

    Where a flow turns, a small error of the sources has an effect that no tangent shows.
    """
    data = member.data
    evidence = evidence_of(member)
    is_explained = torch.zeros_like(is_doubted)
    if not (evidence.balances and is_doubted.any()):
        return is_explained
    noise = evidence.factor.noise
    if (data.stack(evidence.balances.sources_std).square() < noise).all():
        return is_explained

    operating_point = steady(member, "Following the sources").operating_point(data.given[is_doubted])
    readings = data.table[:, is_doubted]
    estimate = nowcast(operating_point, data.sensors, readings, data.unstack(noise)[:, is_doubted], widen=False)
    is_explained[is_doubted] = estimate.chi_squared < chi_squared_limit(data.seen.sum(0))[is_doubted]
    return is_explained
