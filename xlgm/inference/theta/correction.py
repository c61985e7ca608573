"""A cheap log likelihood of θ, corrected to first order towards a costlier and more accurate one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The correction levels off this many sds from where it was measured.
_REACH = 6.0


class LinearCorrection(NamedTuple):
    """The accurate log likelihood less the cheap one: its ``gap`` at ``centre``, and its ``slopes`` along ``axes``.

    The axes are a posterior sd long, so the slopes are also how far the mode moves, in sds.
    """

    centre: np.ndarray
    axes: np.ndarray
    gap: float
    slopes: np.ndarray

    def __call__(self, z: np.ndarray) -> float:
        # A point on a prior's bound is infinite on this scale.
        scores = np.linalg.solve(self.axes, np.clip(z, -1e3, 1e3) - self.centre)
        return self.gap + _REACH * float(self.slopes @ np.tanh(scores / _REACH))

    @property
    def size(self) -> float:
        """How far it moves the mode, in posterior sds."""
        return float(np.linalg.norm(self.slopes))

    @property
    def largest_shift(self) -> float:
        """How far it moves any one hyperparameter, in that one's posterior sds."""
        return float(np.abs(self.axes @ self.slopes / np.linalg.norm(self.axes, axis=1)).max(initial=0))
