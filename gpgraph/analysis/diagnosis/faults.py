"""Tests for a wrong reading, a wrong sensor and a leak.

Each fault adds a few known patterns, of unknown size, to the readings. Its score is the fall in chi-squared when they
are fitted under the linearised model, with the laws free to adapt. The faults compete, since one can mimic another.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from gpgraph.inference.member import Balances, Evidence, Member
from gpgraph.linalg.evidence import ReadingFactor, edge_patterns
from gpgraph.linalg.gaussian import chance_limit
from gpgraph.steady.posterior.member import steady
from gpgraph.steady.posterior.nowcast import nowcast
from gpgraph.utils import lu
from gpgraph.utils.chunks import VALUES_PER_BATCH

NOTABLE = 0.02  # a smaller fault is not worth an alarm, however certain
_ALIKE = 8.0
SIGNIFICANT = 30.0  # chance reaches it with three patterns about once in a million tests
_GROSS = 0.15  # of the sensor's RMS reading
_EXTRA_PATTERNS = 6.0  # what two more patterns gain by chance
SMALL_SENSOR = 0.05  # of the typical reading; a meter on a still pipe is not judged against its own noise
LEAST_RUN = 5
_LEAST_CORRELATION = 0.01
_MOST = 0.7
_CHUNK = 512


@dataclass(frozen=True)
class Faults:
    """Scores, and sizes relative to the sensor's RMS reading or, for a leak, to the flow through the network.

    Attributes:
        kind: ``"reading"``, ``"sensor"``, ``"drift"`` or ``"leak"``.
        score: One for each reading, sensor or inner vertex.
        size: Likewise.
        total: The chi-squared of all readings, on the scale of the scores.
    """

    kind: str
    score: Tensor
    size: Tensor
    total: float

    @property
    def worst(self) -> int:
        return int(self.score.argmax())

    @property
    def is_alarming(self) -> bool:
        return bool(self.score[self.worst] > SIGNIFICANT and self.size[self.worst].abs() > NOTABLE)

    def rivals(self) -> Tensor:
        """The places that explain the readings about as well as the best, best first."""
        order = self.score.argsort(descending=True)
        return order[self.score[order] > self.score.max() - _ALIKE]

    @property
    def strength(self) -> float:
        return float(self.score.max()) - _EXTRA_PATTERNS * (self.kind in ("sensor", "leak")) if len(self.score) else 0.0


_LIKELIEST: WeakKeyDictionary[Member, Faults] = WeakKeyDictionary()


def evidence_of(member: Member) -> Evidence:
    assert member.evidence is not None
    return member.evidence


def likeliest(member: Member) -> Faults:
    """The scores of the kind of fault that explains the most. They are kept for as long as the posterior is."""
    if member not in _LIKELIEST:
        _LIKELIEST[member] = _likeliest(member)
    return _LIKELIEST[member]


@torch.no_grad()
def _likeliest(member: Member) -> Faults:
    data = member.data
    evidence = evidence_of(member)
    whitened = evidence.factor.whiten(evidence.residual.unsqueeze(-1))[:, 0]
    total = float(whitened.square().sum())
    scale = data.stack(data.sensor_scale.clamp_min(SMALL_SENSOR))

    def rescaled(kind: str, gain: Tensor, size: Tensor) -> Faults:
        # If much misfit remains, the model's noise is too small a yardstick.
        yardstick = max(1.0, (total - float(gain.max() if len(gain) else 0.0)) / len(scale))
        return Faults(kind, gain / yardstick, size, total / yardstick)

    error, std = evidence.factor.leave_readings_out(evidence.residual)
    squares = (error / std).square()
    doubted = data.unstack(squares > SIGNIFICANT).any(0)
    squares = squares.masked_fill(explained_by_sources(member, doubted)[data.snapshot], 0.0)
    found = [rescaled("reading", squares, error.abs() / scale)]

    # A meter's error of gain, a part that ignores the true value, and its error of zero.
    of_sensor = torch.nn.functional.one_hot(data.sensor, len(data.sensors)).mT.unsqueeze(-1)
    patterns = of_sensor * torch.stack([data.readings, evidence.predicted, scale], -1)
    gain, sizes = _fit(evidence.factor, whitened, patterns)
    errors = (patterns @ sizes.unsqueeze(-1)).squeeze(-1) / scale
    counts = data.seen.sum(-1)
    # Shrinking a sensor's readings shrinks their misfit whatever it is, which the density's Jacobian charges for.
    gain = (gain + 2 * counts * (1 - sizes[:, 0]).abs().clamp(0.02, 1).log()).clamp_min(0)
    has_witnesses = (counts > 3) & (2 * counts < counts.sum()) & _is_witnessed(evidence)
    if not evidence.balances:  # a meter whose mean is right has a store beside it, and no wrong sign or unit
        means = (of_sensor[..., 0] * data.readings / scale).sum(-1).abs()
        has_witnesses &= (errors.sum(-1).abs() > _GROSS * means) | (data.sensors < data.network.vertex_count)
    found.append(rescaled("sensor", gain * has_witnesses, (errors.square().sum(-1) / counts.clamp_min(1)).sqrt()))
    if evidence.balances:  # the frames of one beat have no order to drift in
        gain, sizes = _fit(evidence.factor, whitened, of_sensor * (scale * _elapsed(member)[data.snapshot])[:, None])
        found.append(rescaled("drift", gain * has_witnesses * (counts >= LEAST_RUN), sizes[:, 0]))
    if evidence.balances and len(data.network.inner):
        found.append(rescaled("leak", *_leaks(member, evidence.balances, evidence.factor, whitened)))
    return max(found, key=lambda faults: faults.strength)


@torch.no_grad()
def gross_fault(member: Member, least_share: float = 0.0) -> Tensor | None:
    """The ``n x m`` readings of the one reading or sensor that is beyond doubt grossly wrong, if there is one."""
    data = member.data
    evidence = evidence_of(member)
    stuck = stuck_readings(member)
    if stuck.any() and 2 * stuck.sum() < len(data.readings):
        return stuck
    faults = likeliest(member)
    worst = faults.worst
    needed = max(1.5 * SIGNIFICANT, least_share * faults.total)
    if faults.kind in ("leak", "drift") or faults.score[worst] < needed or faults.size[worst] < _GROSS:
        return None
    if faults.kind == "sensor" and _could_be_an_edge(evidence, faults):
        return None
    wrong = torch.arange(len(data.readings)) == worst if faults.kind == "reading" else data.sensor == worst
    if 2 * wrong.sum() >= len(wrong):  # the rest are no majority
        return None
    mask = torch.zeros_like(member.problem.records.set_aside)
    mask[data.rows] = data.unstack(wrong).mT
    if faults.kind == "sensor":  # also in the rows of a long log that are not fitted one by one
        mask[:, worst] = member.problem.records.train_Y[:, worst].isfinite()
    return mask


@torch.no_grad()
def stuck_readings(member: Member) -> Tensor:
    """The ``n x m`` readings with which a gauge repeats itself while the other sensors show that its vertex moves."""
    data = member.data
    records = member.problem.records
    rows = data.rows.nonzero()[:, 0]
    stuck = torch.zeros_like(records.set_aside)
    predicted = data.conditions.unscale(data.sensors, data.unstack(evidence_of(member).predicted))
    for gauge in (data.sensors < data.network.vertex_count).nonzero()[:, 0]:
        seen = data.seen[gauge]
        values, lengths = records.train_Y[rows[seen], gauge].unique_consecutive(return_counts=True)
        if not (lengths >= LEAST_RUN).any():
            continue
        # A logger that rounds repeats itself too, but only while the truth moves by less than its steps.
        steps = values.unique().diff()
        least = NOTABLE * float(data.sensor_scale[gauge]) * data.units.potential
        least = max(least, 3 * float(steps.min())) if len(steps) > 1 else least
        for run, expected in zip(
            rows[seen].split(lengths.tolist()), predicted[gauge, seen].split(lengths.tolist()), strict=True
        ):
            if len(run) >= LEAST_RUN and expected.max() - expected.min() > least:
                stuck[run, gauge] = True
    return stuck


@torch.no_grad()
def explained_by_sources(member: Member, doubted: Tensor) -> Tensor:
    """Which of the doubted snapshots cease to be odd once their sources' errors are followed beyond first order.

    Where a flow turns, a small error of the sources has an effect that no tangent shows.
    """
    data = member.data
    evidence = evidence_of(member)
    explained = torch.zeros_like(doubted)
    balances = evidence.balances
    noise = evidence.factor.noise
    if not (balances and doubted.any()) or (data.stack(balances.sources_std).square() < noise).all():
        return explained
    operating_point = steady(member, "Following the sources").operating_point(data.given[doubted])
    found = nowcast(operating_point, data.sensors, data.table[:, doubted], data.unstack(noise)[:, doubted], widen=False)
    explained[doubted] = found.surprise < chance_limit(data.seen.sum(0))[doubted]
    return explained


def _could_be_an_edge(evidence: Evidence, faults: Faults) -> bool:
    """Whether some edge that is unlike its guess would do most of what the worst gauge's error does.

    Then only the prior contradicts the gauge. A meter has conservation against it, whatever the edges are like.
    """
    data = evidence.factor.data
    balances = evidence.balances
    if not balances or data.sensors[faults.worst] >= data.network.vertex_count:
        return False
    precision, projected = edge_patterns(
        evidence.factor, evidence.residual, balances.sensitivities, balances.law_fluxes
    )
    total = float(evidence.factor.whiten(evidence.residual.unsqueeze(-1)).square().sum())
    best = (projected.square() / precision.clamp_min(1e-300)).max()
    return bool(best / total > _MOST * faults.score[faults.worst] / faults.total)


def _elapsed(member: Member) -> Tensor:
    """Each snapshot's share of the log, from -1/2 to 1/2, by its time or else by its row."""
    records = member.problem.records
    rows = member.data.rows
    times = (records.times if len(records.times) else torch.arange(len(rows), dtype=torch.float64))[rows]
    return (times - times.min()) / (times.max() - times.min()).clamp_min(1e-300) - 0.5


def _is_witnessed(evidence: Evidence) -> Tensor:
    """Which sensors the network ties to at least two others. The prior that edges are alike does not count."""
    data = evidence.factor.data
    size = evidence.coupling.diagonal().sqrt()
    correlation = evidence.coupling / size.outer(size).clamp_min(1e-300)
    # A meter whose flux the sources alone fix has them as its witnesses. So has one whose edge the fit has shut, as the
    # nearest that a law can come to a reversed meter: that cuts its ties to the others.
    is_fixed = (size < SMALL_SENSOR * data.sensor_scale[:, 0]) & (data.sensors >= data.network.vertex_count)
    return ((correlation.abs() > _LEAST_CORRELATION).sum(-1) > 2) | is_fixed | (size < 1e-9)


def _leaks(member: Member, balances: Balances, factor: ReadingFactor, whitened: Tensor) -> tuple[Tensor, Tensor]:
    """A leak may be constant, follow the flow through the network, or follow its vertex's potential."""
    data = member.data
    network = member.data.network
    flow = steady(member, "Looking for leaks").flow
    on_sources = balances.tangent.adjoint(data.sensors)[1]
    through = network.outflow(flow.fluxes).abs().sum(0) / 2
    potentials = data.conditions.unscale(network.inner, flow.potentials[network.inner])
    potentials = (potentials - potentials.mean(-1, keepdim=True)) / data.units.potential
    amounts = torch.stack(torch.broadcast_tensors(torch.ones_like(through), through, potentials), -1)
    gains = []
    sizes = []
    size = min(_CHUNK, 1 + VALUES_PER_BATCH // len(data.readings))
    for vertices, amount in zip(network.inner.split(size), amounts.split(size), strict=True):
        effect = -on_sources[vertices][:, data.snapshot, data.sensor]
        gain, weights = _fit(factor, whitened, effect.unsqueeze(-1) * amount[:, data.snapshot])
        gains.append(gain)
        sizes.append((amount @ weights.unsqueeze(-1)).mean((-2, -1)) / through.mean().clamp_min(1e-12))
    return torch.cat(gains), torch.cat(sizes)


def _fit(factor: ReadingFactor, whitened: Tensor, patterns: Tensor) -> tuple[Tensor, Tensor]:
    """The fall in chi-squared and the ``h x k`` sizes, for ``h x readings x k`` patterns."""
    count, _, width = patterns.shape
    columns = factor.whiten(patterns.transpose(0, 1).flatten(1)).unflatten(1, (count, width)).transpose(0, 1)
    gram = columns.mT @ columns
    projected = whitened @ columns
    # A broad prior on the sizes keeps a pattern that the sensors cannot see from explaining anything.
    sizes = lu.solve(gram + (1e-9 * gram.diagonal(dim1=-2, dim2=-1) + 0.1).diag_embed(), projected)
    return (projected * sizes).sum(-1), sizes
