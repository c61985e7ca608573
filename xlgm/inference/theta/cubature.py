"""Weights for a few evaluated θ points, with which they have the moments of a large sample."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...model.hyperparameters import ThetaSpace
from .compress import as_maps_respond

# By how much a standardised moment may be missed. Without slack, a few points might have no such weights.
_MEAN_SLACK, _SQUARE_SLACK, _PRODUCT_SLACK, _CUBE_SLACK = 0.01, 0.03, 0.1, 0.3
_MOST_STEPS = 50


def matching_log_weights(
    space: ThetaSpace, values: np.ndarray, sample: np.ndarray, sample_weights: np.ndarray
) -> np.ndarray:
    """Each point starts with the mass that is nearest to it, and is then tilted to match the moments."""
    count, everything = len(values), np.vstack([values, sample])
    weights = np.r_[np.zeros(count), sample_weights]
    smooth = as_maps_respond(space, everything, weights)
    smooth -= weights @ smooth
    smooth /= np.sqrt(weights @ smooth**2) + 1e-300
    variances, directions = np.linalg.eigh((smooth.T * weights) @ smooth)
    white = smooth @ (directions / np.sqrt(np.maximum(variances, 1e-12))) @ directions.T
    nearest = (np.square(white[:count]).sum(axis=1) - 2 * white[count:] @ white[:count].T).argmin(axis=1)
    shares = np.bincount(nearest, sample_weights, count) + 1e-3 / count
    first, second = np.triu_indices(len(space), 1)
    # A coefficient's variance grows with the squares of sds, so their means are matched too.
    squares = everything[:, [name.endswith(".sd") for name in space.names]] ** 2
    features = np.hstack(
        [
            white / _MEAN_SLACK,
            white**2 / _SQUARE_SLACK,
            white[:, first] * white[:, second] / _PRODUCT_SLACK,
            white**3 / _CUBE_SLACK,
            squares / (weights @ squares) / _SQUARE_SLACK,
        ]
    )
    return _tilted(np.log(shares), features[:count] - weights @ features)


def _tilted(log_weights: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Minimise the divergence from these weights plus half the features' squared means, by the dual."""

    def dual(tilt: np.ndarray) -> float:
        return float(np.logaddexp.reduce(log_weights + features @ tilt) + tilt @ tilt / 2)

    tilt = np.zeros(features.shape[1])
    for _ in range(_MOST_STEPS):
        weights = special.softmax(log_weights + features @ tilt)
        means = weights @ features
        hessian = ((features - means).T * weights) @ (features - means) + np.eye(len(tilt))
        step = -np.linalg.lstsq(hessian, means + tilt)[0]
        if -step @ (means + tilt) < 1e-10:
            break
        tilt = min((tilt + length * step for length in 0.5 ** np.arange(16)), key=dual)
    return special.log_softmax(log_weights + features @ tilt)
