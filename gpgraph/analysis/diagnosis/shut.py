"""Edges that the readings show to be shut, though nobody said so."""

from collections.abc import Hashable
from weakref import WeakKeyDictionary

import numpy as np
import torch

from gpgraph.data.graph import layout_of
from gpgraph.inference.member import Member
from gpgraph.inference.posterior import Posterior
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.utils.metrics import Z95

_MOST_SHARE = 0.1  # of its guessed conductance
_LIKELY = 0.5

_FOUND: WeakKeyDictionary[Member, list[Hashable]] = WeakKeyDictionary()


def shut_edges(member: Member) -> list[Hashable]:
    """Those far below an absolute guess, whose flux the readings cannot tell from none. A throttled one's they can."""
    if member not in _FOUND:
        _FOUND[member] = _search(member) if isinstance(member, SteadyMember) and member.uses_absolute_guesses else []
    return _FOUND[member]


def shut_by_explanation(posterior: Posterior) -> list[list[Hashable]]:
    """Each member's, from the likeliest down; none unless some edge is more likely shut than not."""
    found = [shut_edges(member) for member in posterior.members]
    probability = sum(weight for weight, edges in zip(posterior.weights, found, strict=True) if edges)
    return found if probability > _LIKELY else []


@torch.no_grad()
def _search(member: SteadyMember) -> list[Hashable]:
    layout = layout_of(member.problem.graph)
    can_be_shut = np.isfinite(layout.laws.conductance_std) & ~layout.active
    low = {name: layout.edge_position(name) for name, share in member.findings().edges.items() if share < _MOST_SHARE}
    if not low:
        return []
    edges = member.learned().edges
    log_std = (edges["high"] / edges["low"]).log() / (2 * Z95)
    return [name for name, at in low.items() if can_be_shut[at] and log_std[at] > 1 / Z95]
