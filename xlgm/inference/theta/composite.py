"""A composite design for θ: a star, factorial corners, and further points where it is not Gaussian.

Unlike that of Rue, Martino and Chopin (2009), it is laid out in rounds through a surrogate that is refitted
after each. Marginals and the evidence are the surrogate's.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from .basis import BOTTOM, Basis
from .cubature import matching_log_weights
from .frame import Frame
from .mode import Mode
from .probes import Uncertainty
from .result import Design, Marginal
from .surface import Surface
from .surrogate import Surrogate, normal_scores

# In normal scores: the star's distance from the mode, and each coordinate of a corner.
_STAR, _CORNER = 2.2, 1.2
_PROBING_ROUNDS = 3
# The most evaluations by dimension, and for each hyperparameter beyond those listed.
_MOST_POINTS, _POINTS_PER_AXIS = {1: 6, 2: 14, 3: 20, 4: 30, 5: 40, 6: 56}, 10
# Probing stops at the first `Uncertainty.error`, and the user is told of one above the second.
_WANTED_ERROR, _NOTABLE_ERROR = 0.05, 0.3
# The user is also told of a point this far above the mode, or of this root mean square misfit.
_NOTABLE_RISE, _NOTABLE_MISFIT = 0.25, 2.5
# A failure matters unless its drop was expected to be this much deeper than the posterior's mean drop.
_NEGLIGIBLE_DROP = 6.0
_ADVICE = "Use integration='grid' or 'metropolis'."


class _Exploration:
    """The points evaluated so far, and the surrogate that is fitted to them."""

    def __init__(self, surface: Surface, mode: Mode, keep: bool) -> None:
        self._surface, self._mode, self._keep = surface, mode, keep
        self.surrogate = Surrogate(Basis(Frame.at(mode, surface.space)))
        self.x, self.drops = np.zeros((0, len(mode.point))), np.zeros(0)
        #: On the unbounded scale: the mode, and the points that have any mass.
        self.points = [mode.point]
        self.failures: list[str] = []

    def add(self, x: np.ndarray) -> None:
        if not len(x):
            return
        points = self.surrogate.frame.unbounded(x)
        drops = self._mode.height - self._surface.heights(points, self._keep)
        matters = self.surrogate.drops(x)[0] < x.shape[1] / 2 + _NEGLIGIBLE_DROP
        failed = self._surface.evaluations(points[matters & ~np.isfinite(drops)])
        self.failures += [evaluation.failure for evaluation in failed if evaluation.failure]
        self.points += list(points[drops < BOTTOM])
        self.x, self.drops = np.vstack([self.x, x]), np.r_[self.drops, np.fmin(drops, BOTTOM)]
        self.surrogate = self.surrogate.refitted(self.x, self.drops)

    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.surrogate, self.x, self.drops)

    def troubles(self) -> list[str]:
        if self.failures:
            return [f"Part of the hyperparameters' posterior could not be evaluated. {self.failures[0]}"]
        if self.drops.min() < -_NOTABLE_RISE:
            return [
                f"The hyperparameters' posterior has a higher peak than the one that was found. {_ADVICE}"
            ]
        misfit = math.sqrt(np.mean(self.surrogate.misfit(self.x, self.drops)[0] ** 2))
        if misfit < _NOTABLE_MISFIT and self.uncertainty().error < _NOTABLE_ERROR:
            return []
        return [f"The hyperparameters' posterior is too far from Gaussian for a composite design. {_ADVICE}"]


def _corners(count: int) -> np.ndarray:
    """The smallest two-level fractional factorial with orthogonal columns, from Walsh functions."""
    runs = np.arange(1 << count.bit_length())
    # Columns with an odd number of bits come first: among them, no pair's product is another column.
    columns = runs[1:][np.argsort(np.bitwise_count(runs[1:]) % 2 == 0, kind="stable")[:count]]
    return 1.0 - 2.0 * (np.bitwise_count(runs[:, None] & columns) % 2)


def _explore(surface: Surface, mode: Mode, keep: bool) -> _Exploration:
    count, explored = len(mode.point), _Exploration(surface, mode, keep)
    explored.add(_STAR * np.vstack([np.eye(count), -np.eye(count)]))
    corners = _CORNER * _corners(count)
    left = _MOST_POINTS.get(count, _POINTS_PER_AXIS * count) - len(explored.x) - len(corners)
    for round_ in range(_PROBING_ROUNDS):
        probes = explored.uncertainty().probes(math.ceil(left / (_PROBING_ROUNDS - round_)), _WANTED_ERROR)
        explored.add(probes)
        left -= len(probes)
        if round_ == 0:
            # The corners wait for a surrogate that knows the tails, so that they land in the bulk.
            explored.add(explored.surrogate.transport(corners).x)
        elif not len(probes):
            break
    return explored


def composite_design(surface: Surface, mode: Mode, keep: bool) -> Design:
    space, explored = surface.space, _explore(surface, mode, keep)
    frame, sample = explored.surrogate.frame, explored.surrogate.transport(normal_scores(len(space), 13))
    z, weights, values = frame.unbounded(sample.x), sample.weights, space.values(np.array(explored.points))
    log_evidence = mode.height + frame.log_jacobian + special.logsumexp(sample.log_weights) - math.log(len(z))
    marginals = {
        hyperparameter.name: Marginal.from_sample(hyperparameter, column, weights, 1 / (weights @ weights))
        for hyperparameter, column in zip(space.free, z.T)
    }
    log_weights = log_evidence + matching_log_weights(space, values, space.values(z), weights)
    return Design(values, log_weights, surface.evaluations(explored.points), marginals, explored.troubles())
