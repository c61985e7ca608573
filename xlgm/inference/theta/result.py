"""The posterior of θ, however it was integrated."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...model.hyperparameters import Hyperparameter
from .surface import Evaluation

MARGINAL_POINTS = 401


class Marginal(NamedTuple):
    """A density that is linear between ascending ``values``. A single value is a point mass."""

    values: np.ndarray
    density: np.ndarray

    @classmethod
    def from_unbounded(cls, hyperparameter: Hyperparameter, z: np.ndarray, density: np.ndarray) -> Marginal:
        values, distinct = np.unique(hyperparameter.to_value(z), return_index=True)
        density = (density * np.exp(-hyperparameter.log_jacobian(z)))[distinct]
        return cls(values, density / np.trapezoid(density, values) if len(values) > 1 else np.ones(1))

    @classmethod
    def from_sample(
        cls, hyperparameter: Hyperparameter, z: np.ndarray, weights: np.ndarray, effective_size: float
    ) -> Marginal:
        """A narrow kernel density estimate on the unbounded scale, shrunk so that it adds no variance."""
        counted = weights > 1e-6 * weights.max()
        z, weights = z[counted], weights[counted] / weights[counted].sum()
        mean, share = weights @ z, min(0.6 * effective_size**-0.25, 0.5)
        bandwidth = share * max(math.sqrt(weights @ (z - mean) ** 2), 1e-9)
        shrunk = mean + math.sqrt(1 - share**2) * (z - mean)
        ends = shrunk.min() - 3 * bandwidth, shrunk.max() + 3 * bandwidth
        masses, edges = np.histogram(shrunk, MARGINAL_POINTS, ends, weights=weights)
        places = (edges[1:] + edges[:-1]) / 2
        kernel = np.exp(-0.5 * np.minimum(((places - places[MARGINAL_POINTS // 2]) / bandwidth) ** 2, 200))
        return cls.from_unbounded(hyperparameter, places, np.convolve(masses, kernel, mode="same"))

    def moments(self) -> tuple[float, float]:
        if len(self.values) == 1:
            return float(self.values[0]), np.nan
        mean = float(np.trapezoid(self.values * self.density, self.values))
        return mean, float(np.sqrt(np.trapezoid((self.values - mean) ** 2 * self.density, self.values)))

    def cdf(self) -> np.ndarray:
        """The distribution function at ``values``."""
        return np.cumsum(np.r_[0, np.diff(self.values) * (self.density[1:] + self.density[:-1]) / 2])

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        if len(self.values) == 1:
            return np.where(np.equal(probabilities, 0.5), self.values[0], np.nan)
        return np.interp(probabilities, self.cdf(), self.values)


class Trouble(NamedTuple):
    """What went wrong, in words for the user, and any advice that is particular to it."""

    message: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.message} {self.advice}".rstrip()


TOO_WIDE = Trouble("The hyperparameters' posterior is too wide to cover, and may be improper.")
NOT_CONVERGED = Trouble("The search for the hyperparameters' mode did not converge.")
PARTLY_FAILED = Trouble("Part of the hyperparameters' posterior could not be evaluated.")


@dataclass(frozen=True, eq=False)
class ThetaPosterior:
    """Weighted points (points, hyperparameters) on the reported scale, and smooth marginals."""

    design: str
    values: np.ndarray
    weights: np.ndarray
    log_likelihoods: np.ndarray
    marginals: Mapping[str, Marginal]
    log_evidence: float
    #: The mode on the unbounded scale, and a root of the covariance of the Gaussian that fits there.
    mode: np.ndarray
    axes: np.ndarray
    troubles: tuple[Trouble, ...] = ()


class IntegrationPoints(NamedTuple):
    """What an integration rule returns: points with log weights that sum to the evidence."""

    values: np.ndarray
    log_weights: np.ndarray
    evaluations: list[Evaluation]
    marginals: dict[str, Marginal]
    troubles: Sequence[Trouble] = ()

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weights))

    @property
    def weights(self) -> np.ndarray:
        return special.softmax(self.log_weights)
