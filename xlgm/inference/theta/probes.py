"""Where to evaluate θ next: at the points that best pin down its medians, intervals and evidence.

The surrogate is linearised in its coefficients, which makes this a Bayesian A-optimal design.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import special

from .surrogate import Surrogate, normal_scores

# The sample that probes are planned on is this much wider than the surrogate, in case its tails are too light.
_INFLATION = 1.1
# The normal scores of a 95% interval's ends and of the median, and the units of their errors in widths.
_SCORES = np.array([-1.96, 0.0, 1.96])
_UNITS = np.array([1.0, 1 / 3.92, 1.0])
_EVIDENCE_UNIT = 3.0
# A quantile counts as at least this share as sensitive as a normal one. Otherwise the lower tail of an sd,
# which hardly moves the interval, would never be probed, although maps depend on it.
_LEAST_SENSITIVITY = 0.3


class Uncertainty:
    """What the evaluations at ``x`` leave unknown of the surrogate's summaries."""

    def __init__(self, surrogate: Surrogate, x: np.ndarray, drops: np.ndarray) -> None:
        self._surrogate, self._summaries = surrogate, _summary_derivatives(surrogate)
        jacobian = surrogate.misfit(x, drops)[1]
        # With this as R, the coefficients' posterior covariance is I − R′R.
        self._root = np.linalg.solve(np.linalg.cholesky(jacobian @ jacobian.T + np.eye(len(x))), jacobian)
        self._variances = self._variances_of(self._summaries)

    def _variances_of(self, derivatives: np.ndarray) -> np.ndarray:
        return np.square(derivatives).sum(axis=1) - np.square(derivatives @ self._root.T).sum(axis=1)

    @property
    def error(self) -> float:
        """The largest standard error: of a median in sds, or of an interval's end in the interval's widths."""
        return math.sqrt(max(self._variances.max(), 0))

    def probes(self, most: int, wanted_error: float) -> np.ndarray:
        """Points chosen one by one, each to remove the most variance, until ``wanted_error`` is expected."""
        candidates = self._surrogate.transport(_candidate_scores(len(self._surrogate.frame.order))).x
        derivatives = self._surrogate.misfit(candidates)[1]
        explained, variances = derivatives @ self._root.T, self._variances
        noisy_variances = self._variances_of(derivatives) + 1
        covariances = self._summaries @ (derivatives - explained @ self._root).T
        chosen: list[int] = []
        while len(chosen) < most and variances.max() > wanted_error**2:
            gains = np.square(covariances).sum(axis=0) / noisy_variances
            gains[chosen] = -1
            chosen.append(best := int(gains.argmax()))
            sd = math.sqrt(noisy_variances[best])
            of_candidates = (derivatives @ derivatives[best] - explained @ explained[best]) / sd
            of_summaries = covariances[:, best] / sd
            explained = np.column_stack([explained, of_candidates])
            covariances -= np.outer(of_summaries, of_candidates)
            noisy_variances, variances = noisy_variances - of_candidates**2, variances - of_summaries**2
        return candidates[chosen]


def _candidate_scores(count: int) -> np.ndarray:
    """Points on each axis, in the plane of each pair of axes, and scattered."""
    axes = np.eye(count)
    on_axes = [sign * radius * axes for radius in (1.0, 1.7, 2.3, 2.9) for sign in (1, -1)]
    in_planes = [
        signs * np.array(radii) @ axes[list(pair)]
        for pair in itertools.combinations(range(count), 2)
        for radii in ((2.2, 1.3), (1.3, 2.2), (1.2, 1.2))
        for signs in np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    ]
    return np.vstack([*on_axes, *in_planes, *([_INFLATION * normal_scores(count, 8)] if count > 2 else [])])


def _summary_derivatives(surrogate: Surrogate) -> np.ndarray:
    """Of the log evidence and each hyperparameter's quantiles, with respect to the coefficients, up to sign."""
    frame = surrogate.frame
    sample = surrogate.transport(_INFLATION * normal_scores(len(frame.order), 11))
    weights, jacobian = sample.weights, surrogate.drops(sample.x)[1]
    mean = weights @ jacobian
    rows, centred = [mean / _EVIDENCE_UNIT], jacobian - mean
    densities = np.exp(-(_SCORES**2) / 2) / math.sqrt(2 * math.pi)
    for values in frame.space.values(frame.unbounded(sample.x)).T:
        order = np.argsort(values)
        probabilities = special.ndtr(_SCORES + np.array([[-0.25], [0], [0.25]]))
        below, quantiles, above = np.interp(probabilities, np.cumsum(weights[order]), values[order])
        # A quantile moves by the change in the probability below it, over the density there.
        per_score = (above - below) / 0.5 / max(quantiles[2] - quantiles[0], 1e-300)
        sensitivity = np.maximum(per_score, _LEAST_SENSITIVITY / 3.92) / densities / _UNITS
        rows += list(sensitivity[:, None] * (((values < quantiles[:, None]) * weights) @ centred))
    return np.array(rows)
