"""A solver for independent copies of one small Gaussian, so that a method fits many data sets at once."""

from __future__ import annotations

import numpy as np

from ...caching import cached_property
from ...model.coefficients import CoefficientPrior
from ...model.hyperparameters import Theta
from ..conditional import Solver
from ..interface import Core, CoreFactor, CorePrior, Solved, View
from ..predictive import TargetFeatures
from ..terms.border import Coefficients


def replica_solver(mean: np.ndarray, covariance: np.ndarray, copies: int) -> Solver:
    """Its rows are one copy after another. It conditions, but does not predict or score."""
    empty = np.zeros((0, 0))
    prior_mean = Coefficients("mean", CoefficientPrior((), np.zeros(0), empty, empty, 0.0, True))
    features = {"mean": np.tile(mean, copies)[:, None]}
    whole = View(0, frozenset(features))
    return Solver(
        _Replicas(covariance, copies), [], [prior_mean], [prior_mean], TargetFeatures(features), [whole]
    )


class _Replicas(Core, CorePrior):
    """The core, and its prior at every θ."""

    description = "independent copies"

    def __init__(self, covariance: np.ndarray, copies: int) -> None:
        self.covariance, self.copies = covariance, copies
        self.seconds, self.bytes = 1e-10 * copies * len(covariance) ** 3, 32.0 * copies * covariance.size

    def at(self, theta: Theta) -> _Replicas:
        return self

    def factorize(self, precision: np.ndarray) -> ReplicaFactor:
        return ReplicaFactor(self.covariance, precision.reshape(self.copies, -1))


class ReplicaFactor(CoreFactor):
    """For precisions W (copies, rows) and the covariance K."""

    def __init__(self, covariance: np.ndarray, precision: np.ndarray) -> None:
        from scipy.linalg import lapack

        self._covariance, self._copies = covariance, len(precision)
        root = np.sqrt(precision[:1] if (precision == precision[0]).all() else precision)
        lower = np.linalg.cholesky(root[:, :, None] * covariance * root[:, None] + np.eye(len(covariance)))
        logs = 2 * np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1)
        self.log_determinants = np.broadcast_to(logs, self._copies)
        self.log_determinant = float(self.log_determinants.sum())
        self._whitening = np.array([lapack.dtrtri(factor.T)[0].T for factor in lower]) * root[:, None]

    @cached_property
    def gains(self) -> np.ndarray:
        """(K + W⁻¹)⁻¹ for each copy."""
        return np.broadcast_to(self._whitening.mT @ self._whitening, (self._copies, *self._covariance.shape))

    def solve(self, linear: np.ndarray) -> Solved:
        by_copy = linear.reshape(self._copies, len(self._covariance), linear.shape[2])
        state = by_copy - self._whitening.mT @ (self._whitening @ (self._covariance @ by_copy))
        mean = (self._covariance @ state).reshape(linear.shape)
        return Solved(state.reshape(linear.shape[1:]), mean[0], mean)

    def row_variance(self) -> np.ndarray:
        explained = np.square(self._whitening @ self._covariance).sum(axis=1)
        variance = np.maximum(self._covariance.diagonal() - explained, 0)
        return np.broadcast_to(variance, (self._copies, len(self._covariance))).ravel()
