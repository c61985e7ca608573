"""Newton's method for many groups at once. Each group stops on its own, whatever the others do."""

from __future__ import annotations

import numpy as np

from . import stacks
from .objective import GroupObjective
from .results import Fits, Status

_MOST_STEPS = 60
_MOST_HALVINGS = 25


def find_modes(objective: GroupObjective, start: np.ndarray, tolerance: float) -> Fits:
    """Each group's mode in z and its inverse Hessian, from the best of its starts (groups, starts, P).

    The ``tolerance`` is on the Newton decrement: the squared distance to the mode, in sds.
    """
    fits = Fits.empty(len(start), start.shape[2])
    at_starts = objective.log_density(start)
    z, log_density = start[np.arange(len(start)), at_starts.argmax(axis=1)], at_starts.max(axis=1)
    active, last_decrement, searching = np.arange(len(z)), np.full(len(z), np.inf), np.isfinite(log_density)
    for _ in range(_MOST_STEPS):
        if not searching.any():
            break
        objective, active, last_decrement = objective[searching], active[searching], last_decrement[searching]
        z, log_density = z[searching], log_density[searching]
        gradient, information = objective.derivatives(z)
        covariance = stacks.inverse(information)
        concave = stacks.all_finite(covariance)
        if (indefinite := ~concave & stacks.all_finite(information)).any():
            covariance[indefinite] = stacks.positive_inverse(information[indefinite])
        step = stacks.times(covariance, gradient)
        decrement = np.einsum("gp,gp->g", step, gradient)
        # Near a mode the decrement falls quadratically. Where the likelihood only levels off, it falls by a
        # factor of about e a step, so a small decrement alone does not show convergence.
        done = concave & (decrement < tolerance) & (decrement < 0.1 * last_decrement)
        flat = ~done & (decrement < 1e-14)
        fits[active[done]] = Fits(z + step, covariance, np.zeros(len(z), np.int8))[done]
        fits.status[active[flat]] = Status.IMPROPER_LIKELIHOOD
        searching = ~done & ~flat & np.isfinite(decrement)
        searching &= _search_lines(objective, z, log_density, step, decrement, searching)
        last_decrement = decrement
    return fits


def _search_lines(
    objective: GroupObjective,
    z: np.ndarray,
    log_density: np.ndarray,
    step: np.ndarray,
    decrement: np.ndarray,
    searching: np.ndarray,
) -> np.ndarray:
    """Move ``z`` and ``log_density`` in place, halving each step until it gains. Returns which groups moved."""
    waiting, length = searching.copy(), 1.0
    for _ in range(_MOST_HALVINGS):
        if not waiting.any():
            break
        rows = np.flatnonzero(waiting)
        trial = z[rows] + length * step[rows]
        reached = objective[waiting].log_density(trial[:, None])[:, 0]
        # So close to the mode, a gain may be lost in the rounding of a large log likelihood.
        slack = 1e-13 * np.abs(log_density[rows]) + 1e-9 * (decrement[rows] < 1e-6)
        gains = reached - log_density[rows] >= 0.1 * length * decrement[rows] - slack
        z[rows[gains]], log_density[rows[gains]], waiting[rows[gains]] = trial[gains], reached[gains], False
        length /= 2
    return ~waiting
