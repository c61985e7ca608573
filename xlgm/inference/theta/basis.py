"""The ways in which θ's log posterior may depart from a quadratic, and how likely each is beforehand.

Every basis function is multiplied by its prior sd, so that all coefficients are standard normal.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ...model.hyperparameters import Hyperparameter
from .frame import Frame

#: The coordinates at which an axis's profile is tabulated. The middle one is zero.
NODES = 0.7 * np.sinh(np.linspace(-4.5, 4.5, 361))
# A posterior changes its shape over about this distance on the unbounded scale, so a narrow one is expected
# to be nearly Gaussian. No axis is taken to be narrower or wider than the limits.
_SHAPE_DISTANCE = 1.3
_STEP_LIMITS = (0.03, 1.5)
# An axis that is seen to be skewed counts as wider: by this much for each unit of skew, up to a limit.
_STEP_PER_SKEW, _MOST_STEP_BY_SKEW = 0.5, 0.2
# Prior sds for each of `_powers`. The zeroth power allows for error in the curvature at the mode.
_PROFILE_SDS = np.array([0.05, 1.2, 1.0, 1.0, 1.0, 0.5])
_SHIFT_SDS = np.array([0.03, 0.5, 0.35, 0.25])
_SCALE_SDS = np.array([0.0, 1.0, 0.7, 0.5])
_MODE_ERROR_SD = 0.04
_THREE_WAY_SD = 0.5
_NEGLIGIBLE_SD = 0.004
# Hyperparameters of different components interact this much if they are uncorrelated, against 1 within one.
_LEAST_COUPLING = 0.1
# A drop in log density from the mode is capped at this.
DEEPEST_DROP = 60.0

# One of `BasisTerms`: its sd, first regressor, power and second regressor.
_Row = tuple[float, int, int, int]


class BasisTerms(NamedTuple):
    """Functions ``sds`` × (a power of regressor ``first``) × regressor ``second``, where -1 means none."""

    sds: np.ndarray
    first: np.ndarray
    powers: np.ndarray
    second: np.ndarray
    #: Where their coefficients lie among all.
    positions: slice


class ProfileBasis:
    """For each axis, functions for the log slope of its profile, for its shift, and for its log scale.

    ``skews`` are the sizes of the log ratios of drops that were seen on each axis to a Gaussian's. ``distrust``
    multiplies the errors that are allowed for in the mode and in the curvature there.
    """

    def __init__(self, frame: Frame, skews: np.ndarray, distrust: float = 1.0) -> None:
        self.frame, self.size, axes = frame, 0, range(len(frame.order))
        by_skew = np.minimum(_STEP_PER_SKEW * skews, _MOST_STEP_BY_SKEW)
        self._steps = np.clip(np.maximum(np.abs(frame.root).max(axis=0), by_skew), *_STEP_LIMITS)
        coupling = _coupling(frame)
        # How far each axis is displaced if the ridge along an earlier one curves: most where the ridge is narrow.
        displacement = np.sqrt(np.linalg.inv(frame.root) ** 2 @ frame.root**4) / self._steps
        self.profiles = [self._reserve(len(_PROFILE_SDS)) for _ in axes]
        self.shifts = [self._terms(_shift_terms(axis, coupling, displacement, distrust)) for axis in axes]
        self.scales = [self._terms(_scale_terms(axis, coupling)) for axis in axes]
        fitted_shares, self.tail_slopes = map(np.array, zip(*(_tail(frame, axis) for axis in axes)))
        #: A profile's slope at the nodes is ``plain_slopes * exp(profile_functions @ b) + tail_slopes``.
        self.plain_slopes = fitted_shares * NODES
        sds = np.r_[distrust * _PROFILE_SDS[0], _PROFILE_SDS[1:]]
        self.profile_functions = sds * _powers(self._steps[:, None] * NODES, len(sds))

    def _reserve(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _terms(self, terms: list[_Row]) -> BasisTerms:
        reach = np.minimum(2 * self._steps / _SHAPE_DISTANCE, 1)
        kept = [term for term in terms if term[0] * reach[term[1]] ** term[2] > _NEGLIGIBLE_SD]
        table = np.reshape(kept, (-1, 4)).T
        first, powers, second = table[1:].astype(int)
        return BasisTerms(table[0], first, powers, second, self._reserve(len(kept)))

    def powers(self, axis: int, regressor: np.ndarray) -> np.ndarray:
        return _powers(self._steps[axis] * regressor, len(_SHIFT_SDS))

    def functions(self, terms: BasisTerms, regressors: np.ndarray) -> np.ndarray:
        """As (points, terms)."""
        bounded = _bounded(self._steps * regressors).T
        powers = np.array([np.ones_like(bounded), bounded, bounded * bounded, bounded * bounded * bounded])
        factors = np.vstack([regressors.T, np.ones(len(regressors))])
        return terms.sds * (powers[terms.powers, terms.first] * factors[terms.second]).T

    def prior_excess(self, x: np.ndarray) -> np.ndarray:
        """How much further the log prior drops than its quadratic at the mode does. It needs no fitting."""
        frame = self.frame
        pairs = map(_log_priors, frame.space.free, frame.centre, frame.unbounded(x).T)
        return np.sum([np.clip(quadratic - exact, 0, DEEPEST_DROP) for exact, quadratic in pairs], axis=0)


def _bounded(distance: np.ndarray) -> np.ndarray:
    """Powers of this level off, so that nothing runs away beyond the last evaluation."""
    return distance / np.sqrt(distance**2 + _SHAPE_DISTANCE**2)


def _powers(distance: np.ndarray, count: int) -> np.ndarray:
    return np.vander(_bounded(distance).ravel(), count, increasing=True).reshape(*distance.shape, count)


def _coupling(frame: Frame) -> np.ndarray:
    """How strongly each pair of axes is expected to interact, up to 1."""
    owners = np.array(frame.space.owners)[frame.order]
    rows = frame.root / np.linalg.norm(frame.root, axis=1, keepdims=True)
    return np.where(owners[:, None] == owners, 1, np.minimum(_LEAST_COUPLING + 2 * np.abs(rows @ rows.T), 1))


def _shift_terms(axis: int, coupling: np.ndarray, displacement: np.ndarray, distrust: float) -> list[_Row]:
    terms = [(distrust * _MODE_ERROR_SD, 0, 0, -1)]
    for earlier, (power, sd) in itertools.product(range(axis), enumerate(_SHIFT_SDS)):
        strength = np.hypot(coupling[axis, earlier], displacement[axis, earlier]) if power else distrust
        terms.append((sd * strength, earlier, power, earlier))
    for first, second in itertools.combinations(range(axis), 2):
        # Three axes interact only if two of their three pairs do.
        _, middle, strongest = sorted(coupling[[axis, axis, first], [first, second, second]])
        if middle > 3 * _LEAST_COUPLING:
            terms.append((_THREE_WAY_SD * middle * strongest, first, 1, second))
    return terms


def _scale_terms(axis: int, coupling: np.ndarray) -> list[_Row]:
    return [
        (sd * coupling[axis, earlier], earlier, power, -1)
        for earlier, (power, sd) in itertools.product(range(axis), enumerate(_SCALE_SDS))
    ]


def _log_priors(free: Hyperparameter, centre: float, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log prior of ``z``, and its second-order expansion about ``centre``."""
    step = 0.01
    points = np.concatenate([[centre - step, centre, centre + step], z])
    with np.errstate(all="ignore"):
        exact = free.log_prior_unbounded(points)
    exact = np.where(np.isfinite(exact), exact, -1e100)
    (below, at, above), steps = exact[:3], (z - centre) / step
    return exact[3:], at + steps * (above - below) / 2 + steps**2 * (above + below - 2 * at) / 2


def _tail(frame: Frame, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The fitted slope's share at each node, and the slope that is added to it.

    As a lone sd vanishes the likelihood levels off, so the profile takes the prior's slope.
    """
    if not frame.lone[axis]:
        return np.ones_like(NODES), np.zeros_like(NODES)
    index, log_ratio = frame.order[axis], frame.root[axis, axis] * NODES
    centre, share = frame.centre[index], np.expm1(2 * np.minimum(log_ratio, 0)) ** 2
    # What lies below the quadratic is counted by `ProfileBasis.prior_excess`.
    log_prior = np.maximum(*_log_priors(frame.space.free[index], centre, centre + log_ratio))
    return 1 - share, -share * np.maximum(np.gradient(log_prior, NODES), 0)
