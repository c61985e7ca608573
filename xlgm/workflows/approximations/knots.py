"""Where the knots of a full-scale approximation go, and how far its taper reaches."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...errors import InputError
from ...geo.crs import central_longitude, embed, is_geographic, wrap_longitudes
from ...linalg.dense import distinct_rows
from ...model.components import Field
from ...model.hyperparameters import Theta
from ...model.variables import Rows

_MOST_KNOTS = 200
# Over time there is a column for each knot at each time.
_MOST_COLUMNS = 500
# A site gets this many neighbours, or more while all the pairs together stay cheap.
_NEIGHBOURS = 60
_CHEAP_PAIRS = 300_000
_CANDIDATES_A_KNOT = 4
_MOST_TEST_SITES = 1_000


def distinct_sites(rows: Rows) -> Rows:
    """Each place once, in an order that does not depend on that of the rows."""
    assert rows.x is not None and rows.y is not None
    first = distinct_rows(rows.points)[0]
    first = first[np.lexsort(rows.points[first].T)]
    return Rows(len(first), {}, rows.x[first], rows.y[first], rows.crs)


def settle(field: Field, asked: Any, rows: Rows, theta: Theta) -> Any:
    """The approximation ``asked`` for, with its knots as places and its taper as a number."""
    sites, times, times_a_site = distinct_sites(rows), 1, 1.0
    if field.over:
        in_time = rows.numbers(field.over.variable)
        times = len(np.unique(in_time))
        times_a_site = len(distinct_rows(np.column_stack([rows.points, in_time]))[0]) / sites.size
    if isinstance(knots := asked.knots, tuple):
        _require_nearby(field, knots, sites)
    else:
        count = knots or min(round(3 * math.sqrt(sites.size)), _MOST_KNOTS, max(_MOST_COLUMNS // times, 4))
        if asked.placement == "grid" or (asked.placement == "auto" and knots):
            places = on_grid(sites, count)
        else:
            places = by_variance(sites, count, partial(field.correlation, length=field.length(theta)))
        asked = replace(asked, knots=places, placement="auto")
    if asked.taper is None:
        neighbours = max(_NEIGHBOURS, _CHEAP_PAIRS / (sites.size * times_a_site)) / math.sqrt(times_a_site)
        asked = replace(asked, taper=taper_for(sites, min(neighbours, 0.7 * sites.size)))
    return asked


def _require_nearby(field: Field, knots: tuple[tuple[float, float], ...], sites: Rows) -> None:
    if not knots or sites.size < 2:
        return
    x, y = np.transpose(knots)
    gap = KDTree(sites.points).query(embed(x, y, sites.crs))[0].min()
    if gap > np.linalg.norm(np.ptp(sites.points, axis=0)) or (is_geographic(sites.crs) and max(abs(y)) > 90):
        raise InputError(
            f"The knots of {field.name!r}, such as {knots[0]}, lie far from the sites. "
            "Give them as (x, y) in the CRS of the grid, or give a count."
        )


def on_grid(sites: Rows, count: int) -> np.ndarray:
    """The centres of exactly ``count`` nearly square cells that tile the sites' box, as rows of (x, y)."""
    assert sites.x is not None and sites.y is not None
    x, y, narrowing = sites.x, sites.y, 1.0
    if is_geographic(sites.crs):
        x, narrowing = wrap_longitudes(x, central_longitude(x)), math.cos(math.radians(np.median(y)))
    width, height = np.ptp(x), np.ptp(y)
    lines = np.clip(round(math.sqrt(count * height / (width * narrowing))), 1, count) if width else count
    lengths = np.diff(np.round(np.linspace(0, count, lines + 1))).astype(int)
    across = np.concatenate([(np.arange(length) + 0.5) / length for length in lengths])
    up = np.repeat((np.arange(lines) + 0.5) / lines, lengths)
    return np.column_stack([x.min() + width * across, y.min() + height * up])


def _spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """The positions of points that are each the farthest from those before."""
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        gaps = np.minimum(gaps, cdist(points[chosen[-1:]], points)[0])
        chosen.append(int(gaps.argmax()))
    return np.array(chosen)


def by_variance(sites: Rows, count: int, correlation: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Sites that each lower the mean prediction variance most, given those before (Finley et al. 2009)."""
    assert sites.x is not None and sites.y is not None
    shuffled = np.random.default_rng(0).permutation(sites.size)[: 25 * count]
    pool = shuffled[_spread_out(sites.points[shuffled], _CANDIDATES_A_KNOT * count)]
    candidates = sites.points[pool]
    cross = correlation(cdist(candidates, sites.points[shuffled[: max(_MOST_TEST_SITES, 2 * count)]]))
    variance, loadings, chosen = np.ones(len(pool)), np.zeros((min(count, len(pool)), len(pool))), []
    for loading in loadings:
        if not (usable := variance > 1e-8).any():
            break
        best = int(np.argmax(usable * np.vecdot(cross, cross) / np.maximum(variance, 1e-8) + usable))
        residual = correlation(cdist(candidates[[best]], candidates))[0] - loadings[:, best] @ loadings
        loading[:] = residual / math.sqrt(variance[best])
        cross -= np.outer(loading, cross[best] / math.sqrt(variance[best]))
        variance -= loading**2
        chosen.append(pool[best])
    return np.column_stack([sites.x[chosen], sites.y[chosen]])


def taper_for(sites: Rows, neighbours: float) -> float:
    """The distance, to three digits, within which a site has on average this many others."""
    if not (diameter := float(np.linalg.norm(np.ptp(sites.points, axis=0)))):
        return 1.0
    sample = sites.points[:: -(-sites.size // 1_000)]
    probes, tree = KDTree(sample), KDTree(sites.points)
    low, high = 1e-7 * diameter, diameter
    for _ in range(14):
        middle = math.sqrt(low * high)
        enough = probes.count_neighbors(tree, middle) / len(sample) > neighbours + 1
        low, high = (low, middle) if enough else (middle, high)
    return float(f"{high:.3g}")
