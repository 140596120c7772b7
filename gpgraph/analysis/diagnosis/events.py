"""What may have happened since the fit: a leak, an edge that was shut, or a sensor that has failed.

Each event, at each place and from each window on, adds a pattern of unknown size to the readings. Its Bayes factor
against nothing having happened has that size integrated out, and the factors together give the probabilities.

Shapes have ``h`` places, ``t`` windows and ``m`` sensors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.watch import Watch
from gpgraph.data.scaled import Conditions
from gpgraph.flow.tangent import Tangent
from gpgraph.utils import lu
from gpgraph.utils.chunks import values_per_batch

ALARMING = 1000.0  # were the model right, chance would reach this Bayes factor less than once in so many checks
_USUAL_LEAK = 0.1  # the prior scale of a leak, over the flow through the network
_CLOSURE_STD = 0.3  # the prior standard deviation of a closure's size about 1, once its pattern is exact
_SENSOR_ERRORS = (3.0, 30.0)  # equally likely prior scales of a sensor's error, in standard deviations of a reading
_LEAST_BYPASS = 1e-3  # a floor on an edge's bypass, which is 0 for a bridge
_MOST_REFINEMENTS = 3  # passes through the nonlinear network
_PLACES_PER_REFINEMENT = 32  # each place takes a nonlinear solve of every window
_NEGLIGIBLE_LOG_ODDS = 3  # places that are together so far below the total are not refined
_MOST_CHANGE = 1e3  # scaled; an event may leave the network without a finite flow
_EDGES_PER_SOLVE = 64  # the batch of adjoint solves, where selected inversion does not apply

_Secant = Callable[[Tensor, Tensor], Tensor]  # from places and sizes to the nonlinear network's change per unit size


@dataclass(frozen=True)
class Events:
    """One kind of event at each place and with each window as its onset. Each tensor is ``h x t``.

    Attributes:
        evidence: The log of the Bayes factor times the prior probability within the kind.
        size: The posterior mean of the event's size, scaled.
        std: The posterior standard deviation of that size.
        score: The fall in chi-squared.
    """

    evidence: Tensor
    size: Tensor
    std: Tensor
    score: Tensor

    @property
    def total(self) -> Tensor:
        """The log Bayes factor of the whole kind."""
        return self.evidence.logsumexp((0, 1))

    def at_likeliest_onset(self, values: Tensor) -> Tensor:
        """Of ``h x t`` values, the one for each place."""
        return values.gather(1, self.evidence.argmax(1, keepdim=True))[:, 0]

    def updated(self, places: Tensor, new: "Events") -> "Events":
        """With ``new`` at these places."""
        return Events(
            self.evidence.index_copy(0, places, new.evidence),
            self.size.index_copy(0, places, new.size),
            self.std.index_copy(0, places, new.std),
            self.score.index_copy(0, places, new.score),
        )


def through_flow(watch: Watch) -> float:
    """The scaled flow through the network, as a mean over the windows: half of all that enters or leaves it."""
    operating_point = watch.outputs.operating_point
    outflows = operating_point.network.outflow(operating_point.flow.fluxes)
    return max(float(outflows.abs().sum(0).mean()) / 2, 1e-9)


def leaks(watch: Watch) -> Events:
    """A constant outflow at each inner vertex."""
    operating_point = watch.outputs.operating_point
    inner = operating_point.network.inner
    _, on_sources = watch.outputs.tangent.adjoint(watch.rows.sites)
    patterns = -on_sources[inner]
    prior_scales = patterns.new_full((len(inner),), _USUAL_LEAK * through_flow(watch))

    def secant(places: Tensor, sizes: Tensor) -> Tensor:
        conditions = operating_point.conditions.repeated(len(places))
        sources = conditions.sources.view(len(conditions.sources), len(places), -1)  # V x h x t
        sources[inner[places], torch.arange(len(places))] -= sizes.unsqueeze(-1)
        return _change_of_readings(watch, conditions) / sizes[:, None, None]

    return _refined(watch, patterns, prior_scales, secant)


def closures(watch: Watch) -> Events:
    """Each edge shut. Its size is 1 if it is shut wholly."""
    operating_point = watch.outputs.operating_point
    network = operating_point.network
    fluxes = operating_point.flow.open_fluxes(network)
    # In a linear network, taking this much from an edge's law leaves it without flux.
    taken = fluxes / _bypass(watch.outputs.tangent).clamp_min(_LEAST_BYPASS)
    patterns = -watch.outputs.sensitivities * taken.unsqueeze(-1)
    prior_scales = torch.ones_like(taken[:, 0])

    def secant(places: Tensor, sizes: Tensor) -> Tensor:
        conditions = operating_point.conditions.repeated(len(places))
        is_shut = torch.zeros(network.edge_count, len(places), len(watch.seen), dtype=torch.bool)
        is_shut[places, torch.arange(len(places))] = True
        return _change_of_readings(watch, conditions.closing(is_shut.flatten(1)))

    return _refined(watch, patterns, prior_scales, secant, is_closure=True)


def failures(watch: Watch) -> Events:
    """Each sensor off by a constant, and by a share of how its true value moves. The size is the mean error."""
    window_count, sensor_count = watch.seen.shape
    shapes = _failure_shapes(watch)
    on_one_sensor = torch.eye(sensor_count).to(shapes)[:, None, :, None]
    gram, projected = watch.normal_equations(on_one_sensor * shapes)

    # Bayesian linear regression on the two shapes, under each prior scale. The estimates are those of the broadest.
    log_factors = []
    for prior_scale in _SENSOR_ERRORS:
        covariance = lu.inverse(gram + torch.eye(2).to(shapes) / prior_scale**2)
        weights = (covariance @ projected.unsqueeze(-1))[..., 0]
        score = (weights * projected).sum(-1)
        log_factors.append((score + (covariance / prior_scale**2).logdet()) / 2)
    log_mean_factor = torch.stack(log_factors).logsumexp(0) - torch.tensor(len(log_factors)).log()
    evidence = log_mean_factor + _log_prior(sensor_count, window_count)

    # Each shape's mean from each onset on, as m x t x 2.
    counts = torch.arange(1, window_count + 1)[:, None, None]
    mean_shapes = (shapes.flip(0).cumsum(0) / counts).flip(0).transpose(0, 1)
    size = (weights * mean_shapes).sum(-1)
    std = torch.einsum("hti,htij,htj->ht", mean_shapes, covariance, mean_shapes).sqrt()
    return Events(evidence, size, std, score)


def _failure_shapes(watch: Watch) -> Tensor:
    """``t x m x 2``: an error of zero and an error of gain, each at most a reading's standard deviation in RMS."""
    std = watch.covariance.diagonal().view(watch.seen.shape).mean(0).sqrt()
    expected = watch.outputs.mean / watch.outputs.unit
    variation = expected - expected.mean(0)
    rms_variation = variation.square().mean(0).sqrt()
    of_zero = std.expand_as(variation)
    of_gain = variation * std / rms_variation.maximum(std)
    return torch.stack([of_zero, of_gain], -1)


def _refined(watch: Watch, patterns: Tensor, prior_scales: Tensor, secant: _Secant, is_closure: bool = False) -> Events:
    """Score linear patterns, then replace the likeliest by nonlinear ones until those are the likeliest.

    Args:
        watch: The new readings.
        patterns: ``h x t x m`` derivatives of the readings in each event's size.
        prior_scales: The ``h`` prior scales of those sizes.
        secant: Gives some places' nonlinear patterns.
        is_closure: Whether a nonlinear pattern is that of the whole event, so that its size is near 1.
    """
    log_prior = _log_prior(*patterns.shape[:2])
    events = _scored(watch, patterns, 0.0, prior_scales, log_prior)
    is_promising = events.total > 0
    if not is_promising:
        return events

    is_refined = torch.zeros_like(prior_scales, dtype=torch.bool)
    batch_size = max(1, values_per_batch() // (16 * watch.outputs.operating_point.flow.fluxes.numel()))
    for _ in range(_MOST_REFINEMENTS):
        by_place = events.evidence.logsumexp(1)
        unrefined = by_place.masked_fill(is_refined, -torch.inf)
        if unrefined.logsumexp(0) < by_place.logsumexp(0) - _NEGLIGIBLE_LOG_ODDS:
            break
        count = min(_PLACES_PER_REFINEMENT, int((~is_refined).sum()))
        places = unrefined.topk(count).indices
        is_refined[places] = True

        scales = prior_scales[places]
        sizes = events.at_likeliest_onset(events.size)[places].maximum(scales / 100)
        batches = zip(places.split(batch_size), sizes.split(batch_size), strict=True)
        nonlinear = torch.cat([secant(*batch) for batch in batches])
        if is_closure:
            rescored = _scored(watch, nonlinear, 1.0, _CLOSURE_STD * scales, log_prior)
        else:
            rescored = _scored(watch, nonlinear, 0.0, scales, log_prior)
        events = events.updated(places, rescored)
    return events


def _scored(watch: Watch, patterns: Tensor, prior_mean: float, prior_scales: Tensor, log_prior: Tensor) -> Events:
    r"""The events with these ``h x t x m`` patterns, whose sizes have normal priors truncated to positive values.

    Without the truncation, a prior :math:`N(\mu_0, \sigma_0^2)` gives a posterior :math:`N(\mu, \sigma^2)`. With it,
    the Savage-Dickey ratio gives the Bayes factor

    .. math:: \frac{\sigma \, \Phi(\mu / \sigma)}{\sigma_0 \, \Phi(\mu_0 / \sigma_0)}
        \exp\frac{\mu^2 / \sigma^2 - \mu_0^2 / \sigma_0^2}{2}.
    """
    batch_size = max(1, values_per_batch() // (patterns[0].numel() * patterns.shape[1]))
    batches = [watch.normal_equations(batch.unsqueeze(-1)) for batch in patterns.split(batch_size)]
    grams, projections = zip(*batches, strict=True)
    gram = torch.cat(grams).flatten(1)
    projected = torch.cat(projections).flatten(1)

    prior_std = prior_scales.unsqueeze(-1)
    variance = 1 / (gram.clamp_min(0) + prior_std**-2)
    mean = variance * (projected + prior_mean / prior_std**2)
    std = variance.sqrt()

    score = mean.square() / variance - (prior_mean / prior_std) ** 2
    truncation = torch.special.log_ndtr(mean / std) - torch.special.log_ndtr(prior_mean / prior_std)
    log_factor = score / 2 + (std / prior_std).log() + truncation
    return Events(log_factor + log_prior, mean, std, score)


def _log_prior(place_count: int, window_count: int) -> Tensor:
    """The log probability of each of the ``t`` onsets at one place. Half of all events began before the first row."""
    odds = torch.ones(window_count, dtype=torch.float64)
    odds[0] = max(window_count - 1, 1)
    return (odds / odds.sum() / place_count).log()


def _change_of_readings(watch: Watch, conditions: Conditions) -> Tensor:
    """The ``h x t x m`` change of the readings under ``h`` altered copies of the windows' conditions."""
    operating_point = watch.outputs.operating_point
    network = operating_point.network
    flow = operating_point.flow
    window_count = len(watch.seen)
    copies = conditions.sources.shape[1] // window_count
    altered = operating_point.laws.solve(conditions, flow.potentials.repeat(1, copies), tolerance=1e-6)

    before = network.read(network.state(flow.potentials, flow.fluxes), watch.rows.sites).mT
    after = network.read(network.state(altered.potentials, altered.fluxes), watch.rows.sites).mT
    change = after.view(copies, window_count, -1) - before
    return change.nan_to_num(0.0).clamp(-_MOST_CHANGE, _MOST_CHANGE)


def _bypass(tangent: Tangent) -> Tensor:
    """``E x t``: the share of a change of an edge's law that stays in its flux; the rest takes other ways.

    That is 1 less the edge's slope times the effective resistance between its ends. Selected inversion gives those of
    a symmetric, positive Laplacian all at once. Any other takes an adjoint solve for each edge.
    """
    network = tangent.network
    is_symmetric = tangent.even.shape[-1] == 1
    if is_symmetric and not tangent.pivots and len(network.inner):
        slopes = tangent.even[..., 0]
        at_source, between, at_target = network.inverse_along_edges(slopes.to(torch.complex128)).real
        effective_resistance = at_source + at_target - 2 * between
        return 1 - slopes * effective_resistance

    batches = []
    for edges in torch.arange(network.edge_count).split(_EDGES_PER_SOLVE):
        sensitivities = tangent.sensitivities(network.vertex_count + edges)
        batches.append(sensitivities[edges, :, edges - edges[0]])  # of each edge's flux to its own law
    return torch.cat(batches)
