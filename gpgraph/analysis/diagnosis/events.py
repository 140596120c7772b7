"""What may have happened since the fit: a leak, an edge that was shut, or a sensor that has failed.

Each event, at each place and from each spell on, adds a pattern of unknown size to the readings. Its Bayes factor
against nothing having happened has that size integrated out, and the factors together give the probabilities.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.watch import Watch
from gpgraph.data.scaled import Conditions
from gpgraph.flow.tangent import Tangent
from gpgraph.utils import lu
from gpgraph.utils.chunks import VALUES_PER_BATCH

ALARMING = 1000.0  # were the model right, chance would reach this Bayes factor less than once in so many checks
_USUAL_LEAK = 0.1  # of the flow through the network
_FOLLOWED = 32
_FOLLOWINGS = 3
_MOST_BYPASSED = 1e3
_SENSOR_ERRORS = (3.0, 30.0)  # in standard deviations of a reading


@dataclass(frozen=True)
class Events:
    """One kind of event at ``h`` places and from ``t`` spells on.

    Attributes:
        evidence: ``h x t`` logs of the Bayes factor times the prior probability within the kind.
        size: ``h x t``, scaled, as is its ``std``.
        score: The fall in chi-squared.
    """

    evidence: Tensor
    size: Tensor
    std: Tensor
    score: Tensor

    @property
    def total(self) -> Tensor:
        return self.evidence.logsumexp((0, 1))

    def best(self, values: Tensor) -> Tensor:
        """At each place's likeliest beginning."""
        return values.gather(1, self.evidence.argmax(1, keepdim=True))[:, 0]


def through_flow(watch: Watch) -> float:
    operating_point = watch.outputs.operating_point
    return max(float(operating_point.network.outflow(operating_point.flow.fluxes).abs().sum(0).mean()) / 2, 1e-9)


def leaks(watch: Watch) -> Events:
    """A constant outflow at each inner vertex."""
    operating_point = watch.outputs.operating_point
    inner = watch.outputs.operating_point.network.inner
    patterns = -watch.outputs.tangent.adjoint(watch.rows.sites)[1][inner]

    def followed(places: Tensor, sizes: Tensor) -> Tensor:
        conditions = operating_point.conditions.repeated(len(places))
        taken = conditions.sources.view(len(conditions.sources), len(places), -1)
        taken[inner[places], torch.arange(len(places))] -= sizes.unsqueeze(-1)
        return _change(watch, conditions) / sizes[:, None, None]

    return _refined(watch, patterns, patterns.new_full((len(inner),), _USUAL_LEAK * through_flow(watch)), followed)


def closures(watch: Watch) -> Events:
    """Each edge shut. Its size is 1 if it is shut wholly."""
    operating_point = watch.outputs.operating_point
    tangent = watch.outputs.tangent
    network = operating_point.network
    fluxes = operating_point.flow.lawful(operating_point.network)
    # In a linear network, taking this much from an edge's law leaves it without flux.
    taken = fluxes / _bypass(tangent).clamp_min(1 / _MOST_BYPASSED)
    patterns = -watch.outputs.sensitivities * taken.unsqueeze(-1)

    def followed(places: Tensor, sizes: Tensor) -> Tensor:
        conditions = operating_point.conditions.repeated(len(places))
        shut = torch.zeros(network.edge_count, len(places), len(watch.seen), dtype=torch.bool)
        shut[places, torch.arange(len(places))] = True
        return _change(watch, conditions.closing(shut.flatten(1)))

    return _refined(watch, patterns, torch.ones_like(taken[:, 0]), followed, is_whole=True)


def failures(watch: Watch) -> Events:
    """Each sensor off by a constant, and by a share of how its true value moves. The size is the mean error."""
    count, sensors = watch.seen.shape
    std = watch.covariance.diagonal().view(count, sensors).mean(0).sqrt()
    expected = watch.outputs.mean / watch.outputs.unit
    moving = expected - expected.mean(0)
    shapes = torch.stack([std.expand_as(moving), moving * std / moving.square().mean(0).sqrt().maximum(std)], -1)
    gram, projected = watch.since(torch.eye(sensors).to(std)[:, None, :, None] * shapes)
    found = []
    for scale in _SENSOR_ERRORS:
        covariance = lu.inverse(gram + torch.eye(2).to(std) / scale**2)
        sizes = (covariance @ projected.unsqueeze(-1))[..., 0]
        score = (sizes * projected).sum(-1)
        found.append((score + (covariance / scale**2).logdet()) / 2)
    evidence = torch.stack(found).logsumexp(0) - torch.tensor(len(found)).log() + _prior(sensors, count)
    mean_shapes = (shapes.flip(0).cumsum(0) / torch.arange(1, count + 1)[:, None, None]).flip(0).transpose(0, 1)
    size_std = torch.einsum("hti,htij,htj->ht", mean_shapes, covariance, mean_shapes).sqrt()
    return Events(evidence, (sizes * mean_shapes).sum(-1), size_std, score)


def _refined(
    watch: Watch, patterns: Tensor, scales: Tensor, followed: Callable[[Tensor, Tensor], Tensor], is_whole: bool = False
) -> Events:
    """Score linear patterns, then follow the likeliest through the nonlinear network until those are the likeliest."""
    prior = _prior(*patterns.shape[:2])
    is_followed = torch.zeros_like(scales, dtype=torch.bool)
    events = _scored(watch, patterns, 0.0, scales, prior)
    for _ in range(_FOLLOWINGS if events.total > 0 else 0):
        by_place = events.evidence.logsumexp(1)
        hope = by_place.masked_fill(is_followed, -torch.inf)
        if hope.logsumexp(0) < by_place.logsumexp(0) - 3:
            break
        places = hope.topk(min(_FOLLOWED, int((~is_followed).sum()))).indices
        is_followed[places], sizes = True, events.best(events.size)[places].maximum(scales[places] / 100)
        size = max(1, VALUES_PER_BATCH // (16 * watch.outputs.operating_point.flow.fluxes.numel()))
        true = torch.cat([followed(*part) for part in zip(places.split(size), sizes.split(size), strict=True)])
        centre, std = (1.0, 0.3 * scales[places]) if is_whole else (0.0, scales[places])
        again = _scored(watch, true, centre, std, prior)
        events = replace(
            events, **{name: getattr(events, name).index_copy(0, places, new) for name, new in vars(again).items()}
        )
    return events


def _scored(watch: Watch, patterns: Tensor, centre: float, scales: Tensor, prior: Tensor) -> Events:
    """For ``h x t x m`` patterns whose size is normal about the centre, and positive."""
    size = max(1, VALUES_PER_BATCH // (patterns[0].numel() * patterns.shape[1]))
    parts = [watch.since(part.unsqueeze(-1)) for part in patterns.split(size)]
    gram, projected = (torch.cat(part).flatten(1) for part in zip(*parts, strict=True))
    scales = scales.unsqueeze(-1)
    variance = 1 / (gram.clamp_min(0) + scales**-2)
    sizes = variance * (projected + centre / scales**2)
    std = variance.sqrt()
    score = sizes.square() / variance - (centre / scales) ** 2
    positive = torch.special.log_ndtr(sizes / std) - torch.special.log_ndtr(centre / scales)
    return Events(score / 2 + (std / scales).log() + positive + prior, sizes, std, score)


def _prior(places: int, spells: int) -> Tensor:
    """Half of all events began before the first of the rows."""
    odds = torch.ones(spells, dtype=torch.float64)
    odds[0] = max(spells - 1, 1)
    return (odds / odds.sum() / places).log()


def _change(watch: Watch, conditions: Conditions) -> Tensor:
    """The ``h x t x m`` change of the readings under ``h`` copies of the spells' conditions."""
    operating_point = watch.outputs.operating_point
    sites = watch.rows.sites
    count = len(watch.seen)
    copies = conditions.sources.shape[1] // count
    flow = operating_point.laws.solve(conditions, operating_point.flow.potentials.repeat(1, copies), tolerance=1e-6)
    now, before = (
        operating_point.network.read(operating_point.network.state(each.potentials, each.fluxes), sites).mT
        for each in (flow, operating_point.flow)
    )
    return (now.view(copies, count, -1) - before).nan_to_num(0.0).clamp(-1e3, 1e3)


def _bypass(tangent: Tangent) -> Tensor:
    """``E x t``: the share of a change of an edge's law that stays in its flux; the rest takes other ways."""
    network = tangent.network
    edges = torch.arange(network.edge_count)
    if tangent.even.shape[-1] == 1 and not tangent.pivots and len(network.inner) and tangent.even.is_cpu:
        slopes = tangent.even[..., 0]
        at_source, between, at_target = network.inverse_along_edges(slopes.to(torch.complex128)).real
        return 1 - slopes * (at_source + at_target - 2 * between)
    parts = edges.split(64)
    return torch.cat([tangent.sensitivities(network.vertex_count + part)[part, :, part - part[0]] for part in parts])
