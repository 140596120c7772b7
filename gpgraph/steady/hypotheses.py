"""Hypotheses: the few things that are far from what the user has said of them.

The prior of each edge's conductance, each gauge's datum and each kind's level is a mixture: its usual normal or,
rarely, a far wider one (a spike and a slab). A hypothesis says which have the wide one, and under it the model is
normal again.
"""

import math
from collections import Counter
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.inference.condition_errors import ConditionErrors
from gpgraph.laws.mean import PowerLawMean

_EXPECTED_EDGES = 0.3  # the prior number of edges in a network that are far from their guess
_EXPECTED_UNGUESSED = 0.1  # without guesses, that are far from the rest, whose spread is wide anyway
_SOUND_PER_FAULT = 10  # the prior odds against a lone gauge's large datum, or a lone kind's shift


class Cause(Enum):
    """What can be far off."""

    EDGE = "edge"
    DATUM = "datum"
    SHIFT = "shift"


class Fault(NamedTuple):
    """One thing that is far off. Its ``place`` is the number of the edge, the gauge's vertex or the kind."""

    cause: Cause
    place: int


Hypothesis = frozenset[Fault]


def flags(mean: PowerLawMean, errors: ConditionErrors) -> dict[Cause, Tensor]:
    """The buffers that say which places have the wide prior."""
    return {Cause.EDGE: mean.far, Cause.DATUM: errors.has_large_datum, Cause.SHIFT: mean.is_shifted}


def hypothesis_of(mean: PowerLawMean, errors: ConditionErrors) -> Hypothesis:
    by_cause = flags(mean, errors).items()
    return frozenset(Fault(cause, place) for cause, flag in by_cause for place in flag.nonzero()[:, 0].tolist())


@torch.no_grad()
def edge_log_odds(mean: PowerLawMean) -> Tensor:
    """Each edge's log prior odds of being far from its guess. The rougher the guess, the likelier that is."""
    variance = mean.usual_std().square()
    expected = _EXPECTED_EDGES if mean.known.tells_edges_apart else _EXPECTED_UNGUESSED
    return (expected * variance / variance[~mean.active].sum()).log()


def log_prior_odds(hypothesis: Hypothesis, mean: PowerLawMean, errors: ConditionErrors) -> float:
    """Against there being no fault. However many gauges or kinds there are, at most one is expected."""
    counts = Counter(fault.cause for fault in hypothesis)
    edges = [fault.place for fault in hypothesis if fault.cause is Cause.EDGE]
    log_odds = float(edge_log_odds(mean)[edges].sum())
    log_odds -= counts[Cause.DATUM] * math.log(_SOUND_PER_FAULT + len(errors.gauges))
    if counts[Cause.SHIFT]:  # the other kinds' guesses were made in the same way
        log_odds -= math.log(_SOUND_PER_FAULT + len(mean.kinds)) + (counts[Cause.SHIFT] - 1) * math.log(len(mean.kinds))
    return log_odds
