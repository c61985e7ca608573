"""The distribution of a new observation: its family's, averaged over the posterior of its predictor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...model.families import Family, Responses
from ...model.hyperparameters import Theta
from ...model.links import LINKS
from ..marginals import ByCdf, Linked, Normals, normal_weights
from ..skewed import Skewed

_BREAKS = np.array([-7.0, -5, -3.5, -2.3, -1.1, 0, 1.1, 2.3, 3.5, 5, 7])
_LEGENDRE = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True, eq=False)
class LogNormals(Linked):
    """A mixture of log-normals."""

    discrete = False

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mixture = self.predictor
        with np.errstate(over="ignore", invalid="ignore"):
            means = np.exp(mixture.means + mixture.sds**2 / 2)
            mean, sd = mixture.pool(means, means**2 * np.expm1(mixture.sds**2))
        return mean, np.where(np.isinf(mean), np.inf, sd)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self.predictor.cdf(self.link.threshold(values))


def with_noise(family: Family, predictor: Normals, thetas: Sequence[Theta], size: np.ndarray) -> Normals:
    """The predictor plus the normal errors of a quadratic family."""
    noise = [np.broadcast_to(family.noise_variance(size, theta), size.shape) for theta in thetas]
    return replace(predictor, sds=np.sqrt(predictor.sds**2 + noise))


def new_observation(family: Family, predictor: Normals, thetas: Sequence[Theta], size: np.ndarray) -> Any:
    """The distribution of an observation whose predictor is a mixture over ``thetas``."""
    family = family.uncensored
    # A skewed predictor plus noise is no longer of its own kind.
    if family.quadratic and not isinstance(predictor, Skewed):
        normals = with_noise(family, predictor, thetas, size)
        return LogNormals(normals, LINKS["log"]) if family.normal_in_logs else normals
    scores = np.linspace(-8, 10, 61)
    weights = normal_weights(scores)
    means, variances = np.empty((2, *predictor.means.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for index, (values, theta) in enumerate(zip(predictor.value(scores), thetas)):
            mean, variance = family.moments(values, size[:, None], theta)
            means[index] = mean @ weights
            variances[index] = (variance + (mean - means[index][:, None]) ** 2) @ weights
        mean, sd = predictor.pool(means, variances)

    def cdf(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return average_over(family, family.cdf, predictor[rows], thetas, Responses(values, size[rows]))

    return ByCdf(mean, sd, cdf, family.discrete, family.atom)


def average_over(
    family: Family, function: Any, predictor: Normals, thetas: Sequence[Theta], data: Responses
) -> np.ndarray:
    """The mixture's expectation of ``function(predictor, data, theta)``: a density or a distribution function.

    It uses composite Gauss-Legendre quadrature. Either the mixture or the likelihood may be far the narrower, so
    the panels' ends follow both. Components that have the same hyperparameters of the family go together.
    """
    settings = [tuple(value for name, value in theta.items() if family.owns(name)) for theta in thetas]
    total = np.zeros(len(data.value))
    for setting in dict.fromkeys(settings):
        alike = np.array([other == setting for other in settings])
        members, theta = np.flatnonzero(alike), thetas[settings.index(setting)]
        share = predictor.mix(np.broadcast_to(1.0 * alike[:, None], predictor.means.shape))
        mixture = predictor.components(members)
        mean, sd = mixture.moments()
        sd = np.maximum(sd, 1e-9 * (1 + np.abs(mean)))
        with np.errstate(all="ignore"):
            peak, width = family.peak(data, theta)
            breaks = mean[:, None] + sd[:, None] * _BREAKS
            around_peak = np.nan_to_num(peak[:, None] + width[:, None] * _BREAKS)
            # An outlier's density comes from between the two, so its panels may lie well out in the tail.
            around_peak = np.clip(around_peak, (mean - 30 * sd)[:, None], (mean + 30 * sd)[:, None])
            breaks = np.sort(np.hstack([breaks, around_peak]), axis=1)
            half = np.diff(breaks)[..., None] / 2
            nodes = (breaks[:, :-1, None] + half * (1 + _LEGENDRE[0])).reshape(len(mean), -1)
            mass = mixture.widened(sd).density(nodes.T).T * (half * _LEGENDRE[1]).reshape(nodes.shape)
            values = function(nodes, data[:, None], theta)
        total += share * np.vecdot(values, mass) / mass.sum(axis=1)
    return total
