"""A composite design for θ: a star, factorial corners, and further points where it is not Gaussian.

Unlike that of Rue, Martino and Chopin (2009), it is laid out in rounds through a surrogate that is refitted
after each. Marginals and the evidence are the surrogate's.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from .basis import DEEPEST_DROP, ProfileBasis
from .cubature import matching_log_weights
from .frame import Frame
from .mode import Mode
from .probes import Uncertainty
from .result import PARTLY_FAILED, TOO_WIDE, IntegrationPoints, Marginal, Trouble
from .surface import REACH, Surface
from .surrogate import Sample, Surrogate, normal_scores

# In normal scores: the star's distance from the mode, and each coordinate of a corner.
_STAR, _CORNER = 2.2, 1.2
_PROBING_ROUNDS = 3
# Noise in evaluations can spoil the curvature at the mode, so a surrogate that distrusts it is fitted too.
# It is used only if its deviance is less by the penalty, since skew can pass for a wrong curvature.
_DISTRUST, _DISTRUST_PENALTY = 12.0, 15.0
# The most evaluations by dimension, and for each hyperparameter beyond those listed.
_MOST_POINTS, _POINTS_PER_AXIS = {1: 6, 2: 14, 3: 20, 4: 30, 5: 40, 6: 56}, 10
# Where evaluations are cheap, there may be this many times as many.
_MOST_EFFORT = 4.0
# Probing stops at the first `Uncertainty.error`, and the user is told of one above the second.
_WANTED_ERROR, _NOTABLE_ERROR = 0.05, 0.2
# The user is also told of a point this far above the mode, or of this chi-square for each point.
_NOTABLE_RISE, _NOTABLE_MISFIT = 0.25, 3.3
# And of this much mass this far from the mode, where only the end of θ's range holds it.
_NOTABLE_FAR_MASS, _FAR = 0.02, 0.75 * REACH
# A failure matters unless its drop was expected to be this much deeper than the posterior's mean drop.
_NEGLIGIBLE_DROP = 6.0
_HINT = "Use integration='grid', 'importance' or 'metropolis'."
_HIGHER_PEAK = Trouble("The hyperparameters' posterior has a higher peak than the one that was found.", _HINT)
_POOR_FIT = Trouble("The hyperparameters' posterior is too far from Gaussian for a composite design.", _HINT)


class _Exploration:
    """The points evaluated so far, and the surrogate that is fitted to them."""

    def __init__(self, surface: Surface, mode: Mode, keep: bool) -> None:
        """Starts with the star."""
        self._surface, self._mode, self._keep = surface, mode, keep
        frame, axes = Frame.at(mode, surface.space), np.eye(len(mode.point))
        star = _STAR * np.vstack([axes, -axes])
        drops = mode.log_posterior - surface.log_posteriors(frame.unbounded(star), keep=keep)
        skews = np.abs(np.log(np.fmax(drops / (_STAR**2 / 2), 0.01))).reshape(2, -1).max(axis=0)
        self._candidates = [Surrogate(ProfileBasis(frame, skews, distrust)) for distrust in (1.0, _DISTRUST)]
        self.surrogate = self._candidates[0]
        self.x, self.drops = star[:0], np.zeros(0)
        #: The same points on the unbounded scale. Recomputed, they could miss the surface's cache by rounding.
        self.points = star[:0]
        self.failures: list[str] = []
        self.add(star)

    def add(self, x: np.ndarray) -> None:
        if not len(x):
            return
        points = self.surrogate.frame.unbounded(x)
        drops = self._mode.log_posterior - self._surface.log_posteriors(points, keep=self._keep)
        matters = self.surrogate.drops(x)[0] < x.shape[1] / 2 + _NEGLIGIBLE_DROP
        failed = self._surface.evaluations(points[matters & ~np.isfinite(drops)])
        self.failures += [evaluation.failure for evaluation in failed if evaluation.failure]
        self.points = np.vstack([self.points, points])
        self.x, self.drops = np.vstack([self.x, x]), np.r_[self.drops, np.fmin(drops, DEEPEST_DROP)]
        self._candidates = [candidate.refitted(self.x, self.drops) for candidate in self._candidates]
        trusting, distrusting = (candidate.deviance(self.x, self.drops) for candidate in self._candidates)
        self.surrogate = self._candidates[distrusting + _DISTRUST_PENALTY < trusting]

    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.surrogate, self.x, self.drops)

    def troubles(self, sample: Sample) -> list[Trouble]:
        if self.failures:
            return [PARTLY_FAILED._replace(advice=self.failures[0])]
        if self.drops.min() < -_NOTABLE_RISE:
            return [_HIGHER_PEAK]
        distances = np.abs(self.surrogate.frame.unbounded(sample.x) - self._mode.point).max(axis=1)
        if sample.weights @ (distances > _FAR) > _NOTABLE_FAR_MASS:
            return [TOO_WIDE]
        misfit = self.surrogate.chi_square(self.x, self.drops) / len(self.x)
        return [] if misfit < _NOTABLE_MISFIT and self.uncertainty().error < _NOTABLE_ERROR else [_POOR_FIT]


def _corners(count: int) -> np.ndarray:
    """The smallest two-level fractional factorial with orthogonal columns, from Walsh functions."""
    runs = np.arange(1 << count.bit_length())
    # Columns with an odd number of bits come first: among them, no pair's product is another column.
    columns = runs[1:][np.argsort(np.bitwise_count(runs[1:]) % 2 == 0, kind="stable")[:count]]
    return 1.0 - 2.0 * (np.bitwise_count(runs[:, None] & columns) % 2)


def _explore(surface: Surface, mode: Mode, keep: bool, affordable: float) -> _Exploration:
    count, explored = len(mode.point), _Exploration(surface, mode, keep)
    corners = _CORNER * _corners(count)
    usual = _MOST_POINTS.get(count, _POINTS_PER_AXIS * count)
    effort = min(max(affordable / usual, 1.0), _MOST_EFFORT)
    left, rounds = round(effort * usual) - len(explored.x) - len(corners), _PROBING_ROUNDS + int(effort - 1)
    for round_ in range(rounds):
        probes = explored.uncertainty().probes(math.ceil(left / (rounds - round_)), _WANTED_ERROR / effort)
        explored.add(probes)
        left -= len(probes)
        if round_ == 0:
            # The corners come after the first probes have fitted the tails, so that they land in the bulk.
            explored.add(explored.surrogate.transport(corners).x)
        elif not len(probes):
            break
    return explored


def composite_design(surface: Surface, mode: Mode, keep: bool, affordable: float = 0) -> IntegrationPoints:
    """It takes more than the usual number of evaluations if more are ``affordable``."""
    space, explored = surface.space, _explore(surface, mode, keep, affordable)
    surrogate, frame = explored.surrogate, explored.surrogate.frame
    sample = surrogate.transport(normal_scores(len(space), 13))
    weights = sample.weights
    marginals = {
        hyperparameter.name: Marginal.from_sample(hyperparameter, z, weights, 1 / (weights @ weights))
        for hyperparameter, z in zip(space.free, frame.unbounded(sample.x).T)
    }
    log_integral = special.logsumexp(sample.log_weights) - math.log(len(weights)) + frame.log_jacobian
    counted = explored.drops < DEEPEST_DROP
    x = np.vstack([np.zeros(len(space)), explored.x[counted]])
    points = np.vstack([mode.point, explored.points[counted]])
    log_weights = mode.log_posterior + log_integral + matching_log_weights(surrogate, x, sample)
    evaluations, troubles = surface.evaluations(points), explored.troubles(sample)
    return IntegrationPoints(space.values(points), log_weights, evaluations, marginals, troubles)
