"""A few weighted θ points that stand for all of them, since each costs a whole map."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ...model.hyperparameters import POSITIVE, ThetaSpace

# Posterior sds on the unbounded scale. If all are below the first, one point is as good as many.
AS_GOOD_AS_KNOWN, NARROW, WIDE = 0.03, 0.25, 0.7
# The lightest points, up to this total weight, are never chosen.
_LEFT_OUT = 0.002


def _monomials(count: int, width: float, frugal: bool, most: int | None) -> list[tuple[int, ...]]:
    """The moments to keep, as lists of the coordinates that are multiplied. A wider posterior needs more."""
    mixed_degree = {1: 4, 2: 3}.get(count, 2 if count <= 7 else 1)
    pure_degree = max(mixed_degree, 3 if count == 3 else 2)
    if width < NARROW and frugal:
        mixed_degree, pure_degree = 2 if count <= 2 else 1, 2
    elif width > WIDE and not frugal and count <= 3:
        mixed_degree = pure_degree = mixed_degree + (1 if count > 1 else 2)
    while most is not None and math.comb(count + mixed_degree, mixed_degree) > most:
        mixed_degree -= 1
    products = (itertools.combinations_with_replacement(range(count), n) for n in range(mixed_degree + 1))
    powers = [(axis,) * n for n in range(mixed_degree + 1, pure_degree + 1) for axis in range(count)]
    return [*itertools.chain(*products), *powers][:most]


def on_map_scales(space: ThetaSpace, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The values on scales along which maps change about evenly."""
    rescaled = values.copy()
    for column, free in zip(rescaled.T, space.free):
        if tuple(free.domain) == POSITIVE:
            # Maps stop changing as an sd nears zero, or a range either extreme, so those tails are drawn in.
            ratio = column / np.exp(weights @ np.log(column))
            column[:] = 2 * np.sqrt(ratio) if free.is_sd else 2 * np.tanh(np.log(ratio) / 2)
    return rescaled


def compress(
    space: ThetaSpace, values: np.ndarray, weights: np.ndarray, frugal: bool, most: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Positions among the points, and new weights that keep the posterior's low moments.

    Being a subset, the points stay on a curved ridge, which a Gaussian rule would leave. To stay within
    ``most`` points, the highest moments are given up. With ``frugal``, a narrow posterior keeps fewer.
    """
    rescaled = on_map_scales(space, values, weights)
    centred = rescaled - weights @ rescaled
    covariance = (centred.T * weights) @ centred
    variances, directions = np.linalg.eigh(covariance)
    varying = variances > 1e-12 * variances.max(initial=0)
    white = centred @ directions[:, varying] / np.sqrt(variances[varying])
    if not varying.any() or (frugal and variances.max() < AS_GOOD_AS_KNOWN**2):
        return np.array([np.argmin(np.where(weights > 0, np.square(white).sum(axis=1), np.inf))]), np.ones(1)
    monomials = _monomials(white.shape[1], float(np.sqrt(variances.max())), frugal, most)
    order = np.argsort(weights, kind="stable")
    candidates = np.sort(order[np.cumsum(weights[order]) > _LEFT_OUT])
    if len(candidates) <= len(monomials):
        return candidates, weights[candidates] / weights[candidates].sum()
    moments = np.array([white[:, list(monomial)].prod(axis=1) for monomial in monomials])
    new = _recombine(moments[:, candidates], weights[candidates], np.square(white[candidates]).sum(axis=1))
    return candidates[new > 0], new[new > 0] / new.sum()


def _recombine(moments: np.ndarray, weights: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Carathéodory's reduction: shift weight so that no moment changes, until only as many points are left."""
    weights, size = weights.copy(), len(moments)
    # Outer points go first, so that the weights that remain are on the bulk.
    order = np.argsort(np.round(distances, 6), kind="stable")
    active = list(order[:size])
    for candidate in order[size:]:
        active.append(candidate)
        null_vector = np.linalg.svd(moments[:, active])[2][-1]
        null_vector = null_vector if null_vector[-1] >= 0 else -null_vector
        limits = np.where(null_vector > 1e-12, weights[active] / np.maximum(null_vector, 1e-12), np.inf)
        emptied = int(limits.argmin())
        weights[active] = np.maximum(weights[active] - limits[emptied] * null_vector, 0)
        weights[active.pop(emptied)] = 0
    return weights
