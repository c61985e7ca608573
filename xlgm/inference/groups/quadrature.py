"""The mean and covariance of each group's normalised likelihood, by adaptive quadrature."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from . import stacks
from .objective import GroupObjective
from .results import Fits, Status

# Gauss-Hermite nodes along each axis, by the number of parameters: coarse, fine, and finer for an edge.
_NODES = {1: (11, 41, 81), 2: (7, 15, 25), 3: (4, 7, 11), 4: (4, 6, 8)}
_MOST_ROUNDS = 4
_MOST_POINTS = 2**19
_NEAR_AN_EDGE = 0.02

# The moments of the parameters; those of the coordinates in which the nodes are laid; and the share of
# the nodes' weight that fell outside the likelihood's support.
_Round = tuple[Fits, Fits, np.ndarray]


@cache
def _rule(dimension: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for a standard normal, and the log of their weights over its density."""
    if dimension in _NODES:
        line, weights = special.roots_hermitenorm(_NODES[dimension][level])
        index = np.indices((len(line),) * dimension).reshape(dimension, -1).T
        index = index[
            np.log(weights / weights.max())[index].sum(axis=1) > (-16 if dimension > 2 else -np.inf)
        ]
        return line[index], (np.log(weights) + line**2 / 2)[index].sum(axis=1)
    from scipy.stats import qmc

    power = max(9, int(np.log2(dimension)) + 5) + (0, 2, 3)[level]
    half = special.ndtri(qmc.Sobol(dimension, rng=0).random_base2(power - 1) + 2.0**-32)
    # Mirrored and whitened, the points are exact for a Gaussian likelihood.
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    nodes = np.concatenate([half, -half])
    return nodes, (nodes**2).sum(axis=1) / 2


def _weighted_moments(points: np.ndarray, weights: np.ndarray) -> Fits:
    mean = (weights[:, None] @ points)[:, 0]
    deviations = points - mean[:, None]
    return Fits(mean, (deviations.mT * weights[:, None]) @ deviations, np.zeros(len(mean), np.int8))


def _integrate(target: GroupObjective, modes: np.ndarray, proposal: Fits, level: int) -> _Round:
    nodes, log_weights = _rule(modes.shape[1], level)
    shares = special.softmax(log_weights - (nodes**2).sum(axis=1) / 2)
    laid = proposal.mean[:, None] + nodes @ stacks.cholesky(proposal.covariance).mT
    z, columns = laid, target.columns
    if (scale := target.free.scale_parameter(columns)) and columns and not target.prior.touches(columns):
        # The coefficients' spread grows with the scale. With nodes stretched to match, the integrand is near Gaussian.
        (index, power), to_values = scale, target.prior.to_values
        log_stretch = power * (to_values(laid)[..., index] - to_values(modes)[:, None, index])
        z, centre = laid.copy(), modes[:, None, :columns]
        z[..., :columns] = centre + (laid[..., :columns] - centre) * np.exp(log_stretch)[..., None]
        log_weights = log_weights + columns * log_stretch
    log_weights = log_weights + target.log_density(z)
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    moments, values = _weighted_moments(laid, weights), target.prior.to_values(z)
    results = moments if values is laid else _weighted_moments(values, weights)
    return results, moments, (weights == 0) @ shares


def _in_batches(target: GroupObjective, modes: np.ndarray, proposal: Fits, levels: np.ndarray) -> _Round:
    results, laid, outside = Fits.empty(*modes.shape), Fits.empty(*modes.shape), np.empty(len(modes))
    for level in np.unique(levels).tolist():
        members, rows = (
            np.flatnonzero(levels == level),
            _MOST_POINTS // _rule(modes.shape[1], level)[0].size + 1,
        )
        for first in range(0, len(members), rows):
            some = members[first : first + rows]
            results[some], laid[some], outside[some] = _integrate(
                target[some], modes[some], proposal[some], level
            )
    return results, laid, outside


def find_moments(target: GroupObjective, modes: Fits, *, rough: bool = False) -> Fits:
    """Start from the Gaussian at each mode, and lay the nodes again until the moments settle.

    ``rough`` stops after one coarse round.
    """
    fits, active = Fits.empty(*modes.mean.shape, status=modes.status), np.flatnonzero(modes.good)
    fits.status[active] = Status.IMPROPER_LIKELIHOOD
    proposal, levels = modes[active], np.zeros(len(active), int)
    for turn in range(1 + _MOST_ROUNDS):
        if not len(active):
            break
        results, laid, outside = _in_batches(target[active], modes.mean[active], proposal, levels)
        before = stacks.diagonal(proposal.covariance)
        moved = np.abs(laid.mean - proposal.mean) / np.sqrt(before)
        grown = np.abs(np.log(stacks.diagonal(laid.covariance) / before))
        sound = stacks.all_finite(stacks.cholesky(laid.covariance))
        done = sound & (rough | ((turn > 0) & (np.maximum(moved, grown).max(axis=1) < 0.25)))
        fits[active[done]] = results[done]
        # A tenth of the old proposal keeps one bad round from collapsing the next.
        laid.covariance = 0.9 * laid.covariance + 0.1 * proposal.covariance
        going = ~done & stacks.all_finite(laid.covariance) & (not rough)
        levels = np.maximum(levels, 1 + (outside > _NEAR_AN_EDGE))
        active, proposal, levels = active[going], laid[going], levels[going]
    return fits
