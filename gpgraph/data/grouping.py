"""Sorting the rows of a long log into groups with like conditions."""

import torch
from torch import Tensor

from gpgraph.data.records import Records

_ROUNDS = 4
_ROWS_AT_ONCE = 4096
_SWITCHED = 10.0  # how far apart rows are whose edges are not closed alike, beside a spread of 1 in each other respect


def groups_of(records: Records, boundary: int, count: int) -> tuple[Tensor, Tensor]:
    """Each row's group by k-means, and each group's leader: the row nearest its centre, among its most complete."""
    X = records.train_X
    states = records.standardised(records.edge_states)
    X = X.where(X.isfinite(), X.nanmean(0).nan_to_num(0.0))
    parts = [X[:, :boundary], X[:, boundary:], X[:, boundary:].sum(1, keepdim=True), states.flatten(1)]
    switches = [states[..., 0] > 0]
    if records.settings is not None:
        settings = records.settings.where(records.settings.isfinite(), torch.nan)
        parts.append(settings.where(settings.isfinite(), settings.nanmean(0).nan_to_num(0.0)))
        switches.append(records.settings.isinf())
    if records.factors is not None:
        parts.append(records.factors.log())
    parts = [_varying(part) for part in parts]
    parts = [part / part.square().mean(0).sum().sqrt().clamp_min(1e-300) for part in parts]
    order = torch.linspace(0, 1, len(X)).to(X).unsqueeze(-1)  # so that even identical rows are told apart
    points = torch.cat([*parts, _SWITCHED * _varying(torch.cat(switches, 1).to(X)), order], 1)

    seen = records.trusted_Y.isfinite()
    # Evenly through the log at first, so that the groups are of like size and stand for the usual, not the extreme.
    read = seen.any(1).nonzero()[:, 0]
    centres = points[read[((torch.arange(count) + 0.5) * len(read) / count).long()]]
    for turn in range(_ROUNDS + 1):
        distance, group = torch.cat([torch.cdist(part, centres) for part in points.split(_ROWS_AT_ONCE)]).min(1)
        sizes = torch.bincount(group[read], minlength=count).unsqueeze(-1)
        if turn < _ROUNDS:
            means = torch.zeros_like(centres).index_add_(0, group[read], points[read]) / sizes
            centres = means.where(sizes > 0, centres)
            if distance[read].max() > _SWITCHED / 2:  # a rare state of the pumps takes the smallest group's place
                centres[sizes.argmin()] = points[read[distance[read].argmax()]]
    lacking = (~seen).sum(1) + records.train_X.isnan().sum(1) + 1e9 * ~seen.any(1)
    rank = (distance + 1e3 * lacking).argsort(stable=True).argsort()
    best = rank.new_full((count,), len(X)).scatter_reduce_(0, group, rank, "amin")
    representatives = rank.argsort()[best[sizes[:, 0] > 0]].sort().values
    places = torch.zeros_like(best).index_copy_(0, group[representatives], torch.arange(len(representatives)))
    return places[group], representatives


def _varying(table: Tensor) -> Tensor:
    table = table[:, (table != table[:1]).any(0)]
    return table - table.mean(0)
