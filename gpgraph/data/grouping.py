"""Sorting the rows of a long log into groups with like conditions."""

import torch
from torch import Tensor

from gpgraph.data.records import Records

_ITERATIONS = 4  # of Lloyd's algorithm
_ROWS_AT_ONCE = 4096  # in one call of cdist
_SWITCHED = 10.0  # the distance between rows that differ in one switch; each other block of features has variance 1
_PER_GAP = 1e3  # the distance that each missing value adds to a row's bid to represent its group
_UNREAD = 1e9  # the missing values that a row without any reading counts as


def groups_of(records: Records, boundary_count: int, count: int) -> tuple[Tensor, Tensor]:
    """Cluster the ``n`` rows by k-means into at most ``count`` groups.

    Returns:
        Each row's group, and the groups' representatives, in ascending order. A representative is the row nearest its
        group's centre, among the group's most complete.
    """
    points = _features(records, boundary_count)
    seen = records.trusted_Y.isfinite()
    is_read = seen.any(1)
    group, distance, sizes = _k_means(points, is_read.nonzero()[:, 0], count)

    gaps = (~seen).sum(1) + records.train_X.isnan().sum(1) + _UNREAD * ~is_read
    best_first = (distance + _PER_GAP * gaps).argsort(stable=True)
    rank = best_first.argsort()
    best_rank = rank.new_full((count,), len(points)).scatter_reduce_(0, group, rank, "amin")
    representatives = best_first[best_rank[sizes > 0]].sort().values

    # Number the groups in the order of their representatives.
    numbers = torch.zeros_like(best_rank).index_copy_(0, group[representatives], torch.arange(len(representatives)))
    return numbers[group], representatives


def _features(records: Records, boundary_count: int) -> Tensor:
    """The rows as ``n x f`` points: their conditions in blocks of equal weight, their switches, and their order."""
    X = _mean_imputed(records.train_X)
    potentials = X[:, :boundary_count]
    sources = X[:, boundary_count:]
    states = records.standardised(records.edge_states)
    blocks = [potentials, sources, sources.sum(1, keepdim=True), states.flatten(1)]
    switches = [states[..., 0] > 0]
    if records.settings is not None:
        settings = records.settings.where(records.settings.isfinite(), torch.nan)
        blocks.append(_mean_imputed(settings))
        switches.append(records.settings.isinf())
    if records.factors is not None:
        blocks.append(records.factors.log())

    blocks = [_varying(block) for block in blocks]
    blocks = [block / block.square().mean(0).sum().sqrt().clamp_min(1e-300) for block in blocks]
    switched = _SWITCHED * _varying(torch.cat(switches, 1).to(X))
    order = torch.linspace(0, 1, len(X)).to(X).unsqueeze(-1)  # so that even identical rows are told apart
    return torch.cat([*blocks, switched, order], 1)


def _k_means(points: Tensor, read: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Lloyd's algorithm, in which only the rows ``read`` move the centres.

    Returns each point's group, its distance from that group's centre, and how many of those rows each group has.
    """
    # Evenly through the log at first, so that the groups are of like size and stand for the usual, not the extreme.
    evenly = ((torch.arange(count) + 0.5) * len(read) / count).long()
    centres = points[read[evenly]]
    for iteration in range(_ITERATIONS + 1):
        distance, group = torch.cat([torch.cdist(part, centres) for part in points.split(_ROWS_AT_ONCE)]).min(1)
        sizes = torch.bincount(group[read], minlength=count).unsqueeze(-1)
        if iteration == _ITERATIONS:
            break

        means = torch.zeros_like(centres).index_add_(0, group[read], points[read]) / sizes
        centres = means.where(sizes > 0, centres)
        if distance[read].max() > _SWITCHED / 2:  # a rare state of the pumps takes the smallest group's place
            farthest = read[distance[read].argmax()]
            centres[sizes.argmin()] = points[farthest]
    return group, distance, sizes[:, 0]


def _mean_imputed(table: Tensor) -> Tensor:
    """The table with each gap at its column's mean, or at 0 if the column is empty."""
    return table.where(table.isfinite(), table.nanmean(0).nan_to_num(0.0))


def _varying(table: Tensor) -> Tensor:
    """The columns that are not constant, centred."""
    table = table[:, (table != table[:1]).any(0)]
    return table - table.mean(0)
