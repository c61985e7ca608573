"""The central composite design of Rue, Martino and Chopin (2009), stretched to follow skew."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .mode import Mode
from .result import MARGINAL_POINTS, Design, Marginal
from .surface import Surface

# The points' distance from the centre, over the root of the dimension.
_RADIUS = 1.2


def _corners(count: int) -> np.ndarray:
    """A two-level fractional factorial of resolution V, from Walsh functions."""
    columns: list[int] = []
    for candidate in itertools.count(1):
        if len(columns) == count:
            break
        subsets = (subset for size in (1, 2, 3) for subset in itertools.combinations(columns, size))
        if all(int(np.bitwise_xor.reduce(subset)) != candidate for subset in subsets):
            columns.append(candidate)
    runs = np.arange(1 << columns[-1].bit_length())
    return 1.0 - 2.0 * (np.bitwise_count(runs[:, None] & np.array(columns)) % 2)


def composite_design(surface: Surface, mode: Mode, keep: bool) -> Design:
    """A cubature for a Gaussian with one sd on each side of each axis, reweighted to the true density."""
    count = len(mode.point)
    radius = _RADIUS * math.sqrt(count) if count > 1 else math.sqrt(3)
    star = radius * np.vstack([np.eye(count), -np.eye(count)])
    drops = mode.height - surface.heights(mode.point + star @ mode.axes.T, keep)
    sides = np.clip(radius / np.sqrt(2 * np.maximum(drops, 1e-3)), 0.3, 2.5).reshape(2, count)
    # Where a side is nearly as the curvature said, its probe serves as the design's point.
    scales = np.where(np.abs(np.log(sides)) < 0.12, 1.0, sides)
    nodes = np.vstack([np.zeros(count), star, *([_RADIUS * _corners(count)] if count > 1 else [])])
    stretch = np.where(nodes > 0, scales[0], np.where(nodes < 0, scales[1], scales.mean(axis=0)))
    points = mode.point + (nodes * stretch) @ mode.axes.T
    outer = count / radius**2
    log_weights = np.log(np.r_[1 - outer, np.full(len(nodes) - 1, outer / (len(nodes) - 1))])
    log_weights += surface.heights(points, keep) + (nodes**2).sum(axis=1) / 2 + np.log(stretch).sum(axis=1)
    log_weights += count / 2 * math.log(2 * math.pi) + np.linalg.slogdet(mode.axes)[1]
    marginals = {
        each.name: Marginal.from_unbounded(each, *sum_of_split_normals(centre, loadings, sides))
        for each, centre, loadings in zip(surface.space.free, mode.point, mode.axes)
    }
    design = Design(surface.space.values(points), log_weights, surface.evaluations(points), marginals)
    if drops.min() < 0 or np.isinf(log_weights).any():
        design.troubles.append(
            "The hyperparameters' posterior is too far from Gaussian for a composite design. "
            "Use integration='grid' or 'metropolis'."
        )
    return design


def sum_of_split_normals(
    centre: float, loadings: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    offsets = np.linspace(-5, 5, MARGINAL_POINTS) * np.linalg.norm(loadings * sides.max(axis=0))
    density = (np.arange(MARGINAL_POINTS) == MARGINAL_POINTS // 2).astype(float)
    for loading, (forth, back) in zip(loadings, sides.T):
        sd = np.maximum(abs(loading) * np.where(offsets * loading > 0, forth, back), 1e-6 * offsets[-1])
        kernel = np.exp(-0.5 * np.minimum((offsets / sd) ** 2, 200))
        density = np.convolve(density, kernel / kernel.sum(), mode="same")
    return centre + offsets, density
