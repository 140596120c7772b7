"""Which points are one, and which things hang together."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from gpgraph.exceptions import InputError

_MAX_NEAR_PAIRS = 5_000_000
_GRAIN = 1e-3  # of the distance within which points are one


def clusters(pairs: np.ndarray, count: int) -> np.ndarray:
    """A label for each of ``count`` things that the ``2 x n`` pairs join. Labels rise with their first members."""
    links = sp.coo_matrix((np.ones(pairs.shape[1], bool), pairs), (count, count))
    return connected_components(links, directed=False)[1]


def first_within(points: np.ndarray, distance: float) -> np.ndarray:
    """For each point, the first of those that steps of at most ``distance`` lead to."""
    # A thousand copies of one point would be half a million pairs.
    grains = np.floor((points - points.min(0)) / (_GRAIN * distance))
    _, firsts, grain = np.unique(grains, axis=0, return_index=True, return_inverse=True)
    tree = KDTree(points[firsts])
    count = (tree.count_neighbors(tree, distance) - tree.n) // 2
    if count > _MAX_NEAR_PAIRS:
        raise InputError(
            f"{count:,} pairs of its points lie within {distance:.3g} of each other; the limit is {_MAX_NEAR_PAIRS:,}."
        )
    label = clusters(tree.query_pairs(distance, output_type="ndarray").T, tree.n)[grain.ravel()]
    return np.unique(label, return_index=True)[1][label]
