"""The rival explanations of the readings, which are the members' hypotheses, and the sensor that would decide."""

from collections import defaultdict
from collections.abc import Hashable
from itertools import compress

import numpy as np
import pandas as pd
import torch

from gpgraph.data.graph import layout_of
from gpgraph.data.sites import Site
from gpgraph.exceptions import listing
from gpgraph.inference.member import Findings
from gpgraph.inference.posterior import Posterior

_LIKELY = 0.9  # the probability from which a finding is an alarm
_MOST_ROWS = 8  # of the training's, in which new sensors are tried
_LEAST_INFORMATION = 0.1  # of the doubt between the members, that a sensor must remove to be named


def explanations(posterior: Posterior) -> pd.DataFrame:
    """``Diagnosis.explanations``."""
    rows = []
    for member, weight in zip(posterior.members, posterior.weights, strict=True):
        found = member.findings()
        rows.append((weight, _in_words(found), *map(tuple, found)))
    return pd.DataFrame(rows, columns=["probability", "explanation", *Findings._fields])


def _in_words(found: Findings) -> str:
    parts = [f"the gauge at {listing([name])} is off by {datum:+.2g}" for name, datum in found.gauges.items()]
    for what, factors in (("edge", found.edges), ("kind", found.kinds)):
        for name, factor in factors.items():
            parts.append(f"the {what} {listing([name])} conducts {factor:.2g} times what was expected")
    return ", and ".join(parts) or "nothing is far off"


def suspect_edges(posterior: Posterior) -> dict[Hashable, tuple[float, float]]:
    """If an edge is likely to be far from the guess that it has: each that may be, with its probability and factor."""
    graph = posterior.problem.graph
    guessed = set(compress(graph.edges, np.isfinite(layout_of(graph).laws.conductance)))
    probabilities: dict[Hashable, float] = defaultdict(float)
    factors: dict[Hashable, float] = {}
    of_any = 0.0
    for member, weight in zip(posterior.members, posterior.weights, strict=True):
        far = {name: factor for name, factor in member.findings().edges.items() if name in guessed}
        of_any += weight * bool(far)
        for name, factor in far.items():
            probabilities[name] += weight
            factors.setdefault(name, factor)
    if of_any < _LIKELY:
        return {}
    order = sorted(factors, key=lambda name: (-round(probabilities[name], 2), -abs(np.log(factors[name]))))
    return {name: (probabilities[name], factors[name]) for name in order}


def alarms(posterior: Posterior) -> list[str]:
    """Sentences on the edges and the kinds that are far from their guess."""
    suspects = suspect_edges(posterior)
    sure = [f"{listing([name])} ({factor:.2g} times)" for name, (odds, factor) in suspects.items() if odds > _LIKELY]
    unsure = [f"{listing([name])} ({odds:.0%})" for name, (odds, _) in suspects.items() if odds <= _LIKELY]
    sentences = []
    if sure:
        sentences.append(f"These edges conduct far from their guess: {', '.join(sure)}.")
    if unsure and sum(odds for odds, _ in suspects.values() if odds <= _LIKELY) > _LIKELY:
        sentences.append(f"One of these edges conducts far from its guess: {', '.join(unsure)}.")

    return sentences + _shifted_kinds(posterior)


def _shifted_kinds(posterior: Posterior) -> list[str]:
    """If the guesses are likely to be wrong somewhere: each kind that has more likely shifted than not."""
    found = list(zip((member.findings() for member in posterior.members), posterior.weights, strict=True))
    if sum(weight for each, weight in found if each.kinds or each.edges) < _LIKELY:
        return []
    sentences = []
    for kind, factor in found[0][0].kinds.items():
        probability = sum(weight for each, weight in found if kind in each.kinds)
        doubt = "" if probability > _LIKELY else f" ({probability:.0%} likely)"
        if probability > 0.5:
            name = listing([kind])
            sentences.append(f"All edges of the kind {name} conduct about {factor:.2g} times their guess{doubt}.")
    return sentences


@torch.no_grad()
def deciding_sensor(posterior: Posterior) -> Site | None:
    """The new sensor whose reading would tell most about which member is right; None if none would tell much.

    That is the mutual information, by its lower bound from the Bhattacharyya distances between the members (Kolchinsky
    and Tracey, 2017). A sensor's errors persist, so it counts with its most telling row alone.
    """
    if len(posterior.members) == 1:
        return None
    problem = posterior.problem
    rows = problem.data.given.without_readings()
    rows = rows[torch.linspace(0, len(rows.X) - 1, min(len(rows.X), _MOST_ROWS)).long()]
    candidates = problem.sites.inside()
    sites = torch.tensor(problem.sites.locate(candidates, "The site"))

    best = posterior.best
    noise = best.planned_noise(sites, rows.X.new_full((len(sites), 1), torch.nan))
    noise = noise + best.planned_datum_variance(sites, noise[:, 0]).unsqueeze(-1)
    states = [member.states(rows) for member in posterior.members]
    unit = problem.data.units.of(problem.network, sites)
    means = torch.stack([each.mean[sites] / unit for each in states])
    variances = torch.stack([(each.std[sites] / unit).square() + noise for each in states])

    weights = means.new_tensor(posterior.weights)
    information = means.new_zeros(len(sites))
    for weight, mean, variance in zip(weights, means, variances, strict=True):
        distances = ((means - mean).square() / (4 * (variances + variance))).amax(-1)
        information = information - weight * (weights @ (-distances).exp()).log()
    most, place = information.nan_to_num(0.0).max(0)
    entropy = -(weights * weights.log()).sum()
    return candidates[int(place)] if most > _LEAST_INFORMATION * entropy else None
