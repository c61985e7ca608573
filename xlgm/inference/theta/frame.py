"""Coordinates for θ in which its posterior is standard normal to second order."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...model.hyperparameters import POSITIVE, ThetaSpace
from .mode import Mode

# Axes are ordered by posterior sd times these. A lone sd goes early, since the other hyperparameters stop moving
# as it nears zero. An sd goes after its component's range or correlation, given which it is nearly normal.
_LONE_PRIORITY, _PAIRED_PRIORITY = 4.0, 0.3
# The data see a lone sd's variance added to others, which are taken to be this many times as large at the mode.
_OTHER_VARIANCE = 6.0


@dataclass(frozen=True, eq=False)
class Frame:
    """Axis j moves hyperparameter ``order[j]``, holds the earlier ones, and keeps later ones at their means.

    ``root`` is the Cholesky factor of the covariance at the mode, in that order. ``lone`` marks the axes of
    sds that are their component's only hyperparameter, such as a nugget's.
    """

    space: ThetaSpace
    centre: np.ndarray
    root: np.ndarray
    order: list[int]
    lone: np.ndarray

    @classmethod
    def at(cls, mode: Mode, space: ThetaSpace) -> Frame:
        owners, is_sd = space.owners, np.array([free.is_sd for free in space.free])
        alone = np.array([owner == "family" or owners.count(owner) == 1 for owner in owners])
        lone = is_sd & alone & [hyperparameter.bounds == POSITIVE for hyperparameter in space.free]
        priority = np.select([lone, is_sd & ~alone], [_LONE_PRIORITY, _PAIRED_PRIORITY], 1.0)
        covariance, columns, order = mode.axes @ mode.axes.T, [], []
        for _ in owners:
            order.append(pivot := int(np.argmax(priority**2 * covariance.diagonal())))
            columns.append(covariance[pivot] / math.sqrt(covariance[pivot, pivot]))
            covariance = covariance - np.outer(columns[-1], columns[-1])
            covariance[pivot] = covariance[:, pivot] = 0
        return cls(space, mode.point, np.transpose(columns)[order], order, lone[order])

    @property
    def log_jacobian(self) -> float:
        """Of `unbounded`. It is constant, because the map is triangular."""
        return float(np.log(self.root.diagonal()).sum())

    def regressor(self, axis: int, coordinate: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """What the later hyperparameters follow: the coordinate, levelling off as a lone sd nears zero.

        ``earlier`` holds the regressors of the axes before this one, as its first columns.
        """
        if not self.lone[axis]:
            return coordinate
        row = self.root[axis]
        log_ratio = earlier[:, :axis] @ row[:axis] + row[axis] * coordinate
        log_total = np.logaddexp(2 * log_ratio, math.log(_OTHER_VARIANCE)) - math.log1p(_OTHER_VARIANCE)
        return coordinate + ((1 + _OTHER_VARIANCE) / 2 * log_total - log_ratio) / row[axis]

    def regressors(self, x: np.ndarray) -> np.ndarray:
        regressors = np.zeros_like(x)
        for axis, coordinate in enumerate(x.T):
            regressors[:, axis] = self.regressor(axis, coordinate, regressors)
        return regressors

    def unbounded(self, x: np.ndarray) -> np.ndarray:
        """From coordinates, as (points, axes), to the unbounded scale in the space's own order."""
        offsets = self.regressors(x) @ np.tril(self.root, -1).T + x * self.root.diagonal()
        return self.centre + offsets[:, np.argsort(self.order)]
