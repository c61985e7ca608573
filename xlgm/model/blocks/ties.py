"""Events that share a place, as cases do at an address, and so are not independent of each other."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ...errors import warn
from ...geo.domains.grid import Grid
from ..variables import Rows

# Events closer than this share of a piece's side are tied.
_TIED = 0.1
# A smaller overdispersion is left to the field.
_NOTABLE = 1.2


def overdispersion_by_ties(events: Rows, cells: np.ndarray, layers: np.ndarray, pieces: Grid) -> float:
    """The variance of a piece's count over its mean, from ties alone, with a warning; 1 if they are few.

    That is one plus the mean number of other events at an event's place. ``layers`` numbers the periods, or
    the like, within which events can be tied.
    """
    assert events.x is not None and events.y is not None
    if events.size < 2:
        return 1.0
    places = np.column_stack([pieces.own_longitudes(events.x), events.y]) / np.abs(pieces.spacing)
    # Layers are set three pieces apart, farther than any distance that is counted.
    places, counts = np.unique(np.column_stack([places, 3.0 * layers]), axis=0, return_counts=True)
    tree, weights = KDTree(places), counts.astype(float)
    tied, near = tree.count_neighbors(tree, [_TIED, 1.0], weights=weights) - events.size
    by_chance = (near - tied) * _TIED**2 / (1 - _TIED**2)
    # Rounding the coordinates to less than a piece also ties events, but leaves the pieces' counts as they were.
    # So the ties count only as far as pairs within a piece outnumber pairs in adjacent pieces.
    width = pieces.shape[1] + 1
    keys = (layers * (pieces.shape[0] + 1) + cells // pieces.shape[1]) * width + cells % pieces.shape[1]
    keys, counts = np.unique(keys, return_counts=True)
    adjacent = 0.0
    for step in (1, width):
        _, first, second = np.intersect1d(keys + step, keys, assume_unique=True, return_indices=True)
        adjacent += float(np.dot(counts[first], counts[second])) / 2
    overdispersion = 1 + min(tied - by_chance, counts @ (counts - 1) - adjacent) / events.size
    if overdispersion <= _NOTABLE:
        return 1.0
    warn(
        f"Many events share their place with others, as at an address, so the {events.size:,} events say as much "
        f"as {events.size / overdispersion:,.0f} independent ones would. The fit allows for that, and still maps "
        f"the intensity of all events. If they are duplicates, remove them; if not, "
        f"PointProcess(overdispersion={overdispersion:.3g}) gives this fit without the warning."
    )
    return float(overdispersion)
