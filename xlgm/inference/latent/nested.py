"""Nested Laplace marginals (Rue, Martino and Chopin 2009), as corrections to the Gaussian approximation.

A quantity with normal score z moves the predictor at each row by its ``loadings`` × z. Its log density is
−z²/2, plus what the pseudo-observations miss of the likelihood along that line, less half the change in
the log determinant of the rest of the field. The simplified form is the cubic in z of the same.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...model.families import Likelihood
from ...model.hyperparameters import Theta
from ...solvers.conditional import Conditional

_SCORES = np.linspace(-7.5, 7.5, 21)
_CHUNK_ELEMENTS = 1 << 16


class Correction(NamedTuple):
    """The mean's move beyond the first-order one, in sds; the ratio of the sds; and the skewness."""

    shift: np.ndarray
    ratio: np.ndarray
    skewness: np.ndarray


@dataclass(frozen=True, eq=False)
class Expansion:
    """Laplace's approximation at some of the fitted ``rows``, with the derivatives that it leaves out."""

    rows: np.ndarray
    likelihood: Likelihood
    theta: Theta
    mode: np.ndarray
    #: From the mode to the mean, to first order.
    shift: np.ndarray
    variance: np.ndarray
    #: The third and fourth derivatives of the log likelihood.
    third: np.ndarray
    fourth: np.ndarray

    @classmethod
    def of(cls, likelihood: Likelihood, conditional: Conditional, mean: np.ndarray, most: int) -> Expansion:
        """At the ``most`` rows that are furthest from Gaussian. ``mean`` is the simplified form's."""
        mode, variance, theta = conditional.mean[0], conditional.variance, conditional.prior.theta
        step = 1e-2 * np.sqrt(variance) + 1e-9
        below, at, above = (likelihood.newton_terms(mode + move, theta)[1] for move in (-step, 0, step))
        third, fourth = (below - above) / (2 * step), (2 * at - below - above) / step**2
        departure = np.abs(third) * variance**1.5 + np.abs(fourth) * variance**2
        rows = np.sort(np.argsort(-departure, kind="stable")[:most])
        arrays = mode, mean - mode, variance, third, fourth
        return cls(rows, likelihood[rows], theta, *(array[rows] for array in arrays))

    def simplified(self, loadings: np.ndarray) -> Correction:
        """For ``loadings`` as (quantities, rows)."""
        skewness = (loadings * loadings * loadings) @ self.third
        return Correction(np.zeros_like(skewness), np.ones_like(skewness), skewness)

    def full(self, loadings: np.ndarray, first_order: np.ndarray, exact: int = 64) -> Correction:
        """``first_order`` is each mean's simplified move, in sds, which counts all the fitted rows.

        The ``exact`` rows that a quantity moves most enter with their whole likelihood, and the others by
        its Taylor series.
        """
        exact = min(exact, loadings.shape[1])
        moments, step = np.empty((3, len(loadings))), max(1, _CHUNK_ELEMENTS // (exact * len(_SCORES)))
        for part in (slice(start, start + step) for start in range(0, len(loadings), step)):
            scores = first_order[part, None] + _SCORES
            weights = special.softmax(self._log_density(loadings[part], first_order[part], scores, exact), 1)
            shift = weights @ _SCORES
            centred = _SCORES - shift[:, None]
            sd = np.sqrt(np.vecdot(weights, centred**2))
            moments[:, part] = shift, sd, np.vecdot(weights, centred**3) / np.maximum(sd, 1e-9) ** 3
        return Correction(*moments)

    def _log_density(
        self, loadings: np.ndarray, first_order: np.ndarray, scores: np.ndarray, exact: int
    ) -> np.ndarray:
        strength = loadings * loadings * (np.abs(self.third) + np.abs(self.fourth) * np.sqrt(self.variance))
        near = np.argpartition(-strength, exact - 1, axis=1)[:, :exact]
        close, far = np.take_along_axis(loadings, near, axis=1), loadings.copy()
        np.put_along_axis(far, near, 0.0, axis=1)
        cubic = (far * far * far) @ self.third
        linear = first_order - (cubic + np.vecdot(close, (self.third * self.variance)[near])) / 2
        square = (far * far * (self.variance - far * far)) @ self.fourth / 4
        square += ((far * far) @ (self.third * self.shift) - first_order * cubic) / 2
        # Bounded, so that a series cannot outgrow the Gaussian in its tails.
        series = linear[:, None] * scores + np.clip(square, -0.25, 0.25)[:, None] * scores**2
        series += cubic[:, None] * scores**3 / (6 + np.abs(2 * cubic[:, None] * scores))
        likelihood, mode = self.likelihood[near], self.mode[near]
        moved, rest = scores.T[:, :, None] * close, np.maximum(self.variance[near] - close**2, 0)
        # Given z, the rest of the field lies around its mean, which is off the line through the mode.
        offset = self.shift[near] - close * first_order[:, None]
        with np.errstate(all="ignore"):
            slope, precision = likelihood.newton_terms(mode, self.theta)
            old_slope = likelihood.newton_terms(mode + offset, self.theta)[0]
            new_slope, new_precision = likelihood.newton_terms(mode + offset + moved, self.theta)
            missed = likelihood.log_unnormalised(mode + offset + moved, self.theta)
            pseudo = moved * (slope - precision * (offset + moved / 2))
            missed -= likelihood.log_unnormalised(mode, self.theta) + pseudo
            # Given z, each row takes one Newton step to its own mode, and adds its own log determinant.
            precision_ratio = np.maximum(1 + rest * (new_precision - precision), 0.05)
            gain = rest * (new_slope - old_slope + precision * moved) ** 2 / precision_ratio
            missed += (gain - np.log(precision_ratio)) / 2
            total = missed.sum(axis=2).T + series - scores**2 / 2
        return np.where(np.isfinite(total), total, -1e300)
