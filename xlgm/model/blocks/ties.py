"""Events that share a place, as cases do at an address, and so are not independent of each other."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ...geo.domains.grid import Grid

# Events closer than this share of a piece's side are tied.
_TIED = 0.1
# A smaller overdispersion is left to the field.
_NOTABLE = 1.2


def overdispersion_by_ties(
    x: np.ndarray, y: np.ndarray, cells: np.ndarray, layers: np.ndarray, pieces: Grid
) -> float:
    """The variance of a piece's count over its mean, from ties alone; 1 if they are few.

    That is one plus the mean number of other events at an event's place. ``layers`` numbers the periods, or
    the like, within which events can be tied.
    """
    if len(x) < 2:
        return 1.0
    places = np.column_stack([pieces.own_longitudes(x), y]) / np.abs(pieces.spacing)
    places, counts = np.unique(np.column_stack([places, 3.0 * layers]), axis=0, return_counts=True)
    tree, weights = KDTree(places), counts.astype(float)
    tied, near = tree.count_neighbors(tree, [_TIED, 1.0], weights=weights) - len(x)
    by_chance = (near - tied) * _TIED**2 / (1 - _TIED**2)
    # Coordinates that are rounded more finely than the pieces tie events, and leave the counts as they were.
    width = pieces.shape[1] + 1
    keys = (layers * (pieces.shape[0] + 1) + cells // pieces.shape[1]) * width + cells % pieces.shape[1]
    keys, counts = np.unique(keys, return_counts=True)
    adjacent = 0.0
    for step in (1, width):
        _, first, second = np.intersect1d(keys + step, keys, assume_unique=True, return_indices=True)
        adjacent += float(np.dot(counts[first], counts[second])) / 2
    overdispersion = 1 + min(tied - by_chance, counts @ (counts - 1) - adjacent) / len(x)
    return float(overdispersion) if overdispersion > _NOTABLE else 1.0
