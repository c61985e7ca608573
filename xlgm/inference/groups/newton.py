"""Newton's method for many groups at once. Each group stops on its own, whatever its neighbours do."""

from __future__ import annotations

import numpy as np

from . import stacks
from .objective import GroupObjective
from .results import Fits, Status

_MOST_STEPS = 60
_MOST_HALVINGS = 25
# On the Newton decrement: the squared distance to the mode, in sds.
_TOLERANCE = 1e-9


def find_modes(target: GroupObjective, start: np.ndarray, tolerance: float = _TOLERANCE) -> Fits:
    """Each group's mode in z and its inverse Hessian, from the best of its starts (groups, starts, P)."""
    fits = Fits.empty(len(start), start.shape[2])
    heights = target.log_density(start)
    z, height = start[np.arange(len(start)), heights.argmax(axis=1)], heights.max(axis=1)
    active, previous, going = np.arange(len(z)), np.full(len(z), np.inf), np.isfinite(height)
    for _ in range(_MOST_STEPS):
        if not going.any():
            break
        target, active, previous = target[going], active[going], previous[going]
        z, height = z[going], height[going]
        gradient, information = target.derivatives(z)
        covariance = stacks.inverse(information)
        concave = stacks.all_finite(covariance)
        if (mend := ~concave & stacks.all_finite(information)).any():
            covariance[mend] = stacks.positive_inverse(information[mend])
        step = stacks.times(covariance, gradient)
        decrement = np.einsum("gp,gp->g", step, gradient)
        # Near a true mode the decrement collapses. On a slope that only flattens, it falls by e a step.
        done = concave & (decrement < tolerance) & (decrement < 0.1 * previous)
        flat = ~done & (decrement < 1e-14)
        fits[active[done]] = Fits(z + step, covariance, np.zeros(len(z), np.int8))[done]
        fits.status[active[flat]] = Status.IMPROPER_LIKELIHOOD
        going = ~done & ~flat & np.isfinite(decrement)
        going &= _search_lines(target, z, height, step, decrement, going)
        previous = decrement
    return fits


def _search_lines(
    target: GroupObjective,
    z: np.ndarray,
    height: np.ndarray,
    step: np.ndarray,
    decrement: np.ndarray,
    going: np.ndarray,
) -> np.ndarray:
    """Move ``z`` and ``height`` in place, halving each step until it gains. Returns which groups moved."""
    waiting, length = going.copy(), 1.0
    for _ in range(_MOST_HALVINGS):
        if not waiting.any():
            break
        rows = np.flatnonzero(waiting)
        trial = z[rows] + length * step[rows]
        reached = target[waiting].log_density(trial[:, None])[:, 0]
        # So close to the mode, a gain may be lost in the rounding of a large log likelihood.
        slack = 1e-13 * np.abs(height[rows]) + 1e-9 * (decrement[rows] < 1e-6)
        gains = reached - height[rows] >= 0.1 * length * decrement[rows] - slack
        z[rows[gains]], height[rows[gains]], waiting[rows[gains]] = trial[gains], reached[gains], False
        length /= 2
    return ~waiting
