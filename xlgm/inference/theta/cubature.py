"""Weights for a few evaluated θ points, with which they have the moments of a large sample."""

from __future__ import annotations

import numpy as np
from scipy import special

from .compress import on_map_scales
from .surrogate import Sample, Surrogate

# By how much a standardised moment may be missed. Without slack, a few points might have no such weights.
_MEAN_SLACK, _SQUARE_SLACK, _PRODUCT_SLACK, _CUBE_SLACK = 0.01, 0.03, 0.1, 0.3
_MOST_STEPS = 50


def matching_log_weights(surrogate: Surrogate, x: np.ndarray, sample: Sample) -> np.ndarray:
    """Each point of ``x`` starts with the mass that is nearest to it, and is then reweighted to match the moments."""
    frame, count = surrogate.frame, len(x)
    both, weights = np.vstack([x, sample.x]), np.r_[np.zeros(count), sample.weights]
    values = frame.space.values(frame.unbounded(both))
    white = _whitened(on_map_scales(frame.space, values, weights), weights)
    # These show how far a point lies off a curved ridge, which the moments of θ itself do not.
    residuals = _whitened(np.arcsinh(surrogate.residuals(both) / 2), weights)
    distances = np.square(residuals[:count]).sum(axis=1) - 2 * residuals[count:] @ residuals[:count].T
    shares = np.bincount(distances.argmin(axis=1), weights[count:], count) + 1e-3 / count
    first, second = np.triu_indices(x.shape[1], 1)
    # A coefficient's variance grows with the squares of sds, so their means are matched too.
    variances = values[:, [name.endswith(".sd") for name in frame.space.names]] ** 2
    features = [
        white / _MEAN_SLACK,
        white**2 / _SQUARE_SLACK,
        white[:, first] * white[:, second] / _PRODUCT_SLACK,
        white**3 / _CUBE_SLACK,
        residuals / _SQUARE_SLACK,
        residuals**2 / _PRODUCT_SLACK,
        variances / (weights @ variances) / _SQUARE_SLACK,
    ]
    stacked = np.hstack(features)
    return _moment_matched(np.log(shares), stacked[:count] - weights @ stacked)


def _whitened(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By the symmetric root of the correlation, which changes each column least."""
    centred = columns - weights @ columns
    standard = centred / (np.sqrt(weights @ centred**2) + 1e-300)
    variances, directions = np.linalg.eigh((standard.T * weights) @ standard)
    return standard @ (directions / np.sqrt(np.maximum(variances, 1e-12))) @ directions.T


def _moment_matched(log_weights: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Minimise the divergence from these weights plus half the features' squared means, by the dual."""

    def objective(duals: np.ndarray) -> float:
        return float(np.logaddexp.reduce(log_weights + features @ duals) + duals @ duals / 2)

    duals = np.zeros(features.shape[1])
    for _ in range(_MOST_STEPS):
        weights = special.softmax(log_weights + features @ duals)
        means = weights @ features
        hessian = ((features - means).T * weights) @ (features - means) + np.eye(len(duals))
        step = -np.linalg.lstsq(hessian, means + duals)[0]
        if -step @ (means + duals) < 1e-10:
            break
        duals = min((duals + length * step for length in 0.5 ** np.arange(16)), key=objective)
    return special.log_softmax(log_weights + features @ duals)
