"""A few weighted θ points that stand for all of them, since each costs a whole map."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ...model.hyperparameters import ThetaSpace

# With every hyperparameter known this closely, on the unbounded scale, one point is as good as many.
AS_GOOD_AS_KNOWN = 0.03
NARROW, WIDE = 0.25, 0.7
_LEFT_OUT = 0.002


def _monomials(count: int, width: float, frugal: bool, most: int | None) -> list[tuple[int, ...]]:
    """The moments to keep, as lists of the coordinates that are multiplied. A wider posterior needs more."""
    whole = {1: 4, 2: 3}.get(count, 2 if count <= 7 else 1)
    pure = max(whole, 3 if count == 3 else 2)
    if width < NARROW and frugal:
        whole, pure = 2 if count <= 2 else 1, 2
    elif width > WIDE and not frugal and count <= 3:
        whole = pure = whole + (1 if count > 1 else 2)
    while most is not None and math.comb(count + whole, whole) > most:
        whole -= 1
    mixed = [
        m
        for degree in range(whole + 1)
        for m in itertools.combinations_with_replacement(range(count), degree)
    ]
    powers = [(axis,) * degree for degree in range(whole + 1, pure + 1) for axis in range(count)]
    return (mixed + powers)[:most]


def as_maps_respond(space: ThetaSpace, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The values on scales along which maps change about evenly."""
    smooth = values.copy()
    for column, hyperparameter in zip(smooth.T, space.free):
        if hyperparameter.domain[1] == np.inf and hyperparameter.domain[0] == 0:
            # Maps stop changing as an sd nears zero, or a range either extreme, so those tails are drawn in.
            ratio = column / np.exp(weights @ np.log(column))
            column[:] = (
                2 * np.sqrt(ratio)
                if hyperparameter.name.endswith((".sd", ".ratio"))
                else 2 * np.tanh(np.log(ratio) / 2)
            )
    return smooth


def compress(
    space: ThetaSpace, values: np.ndarray, weights: np.ndarray, frugal: bool, most: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Positions among the points, and new weights that keep the posterior's low moments.

    Being a subset, the points stay on a curved ridge, which a Gaussian rule would leave. To stay within
    ``most`` points, the highest moments are given up.
    """
    smooth = as_maps_respond(space, values, weights)
    centred = smooth - weights @ smooth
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
    for newcomer in order[size:]:
        active.append(newcomer)
        neutral = np.linalg.svd(moments[:, active])[2][-1]
        neutral = neutral if neutral[-1] >= 0 else -neutral
        room = np.where(neutral > 1e-12, weights[active] / np.maximum(neutral, 1e-12), np.inf)
        emptied = int(room.argmin())
        weights[active] = np.maximum(weights[active] - room[emptied] * neutral, 0)
        weights[active.pop(emptied)] = 0
    return weights
