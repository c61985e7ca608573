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
# A group gets the finest rule if more than this share of the nodes' weight is outside the support.
_NEAR_AN_EDGE = 0.02

# The moments of the parameters; those of the nodes, on the unbounded scale and before any stretching; and
# the share of the nodes' weight that fell outside the likelihood's support.
_Round = tuple[Fits, Fits, np.ndarray]


@cache
def _rule(dimension: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for a standard normal, and the log of their weights over its density."""
    if dimension in _NODES:
        line, weights = special.roots_hermitenorm(_NODES[dimension][level])
        index = np.indices((len(line),) * dimension).reshape(dimension, -1).T
        if dimension > 2:
            # The corners of the product rule have negligible weight.
            index = index[np.log(weights / weights.max())[index].sum(axis=1) > -16]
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


def _integrate(objective: GroupObjective, modes: np.ndarray, proposal: Fits, level: int) -> _Round:
    nodes, log_weights = _rule(modes.shape[1], level)
    shares = special.softmax(log_weights - (nodes**2).sum(axis=1) / 2)
    unstretched = proposal.mean[:, None] + nodes @ stacks.cholesky(proposal.covariance).mT
    z, columns = unstretched, objective.columns
    scale = objective.free.scale_parameter(columns)
    if scale and columns and not objective.prior.touches(columns):
        # The coefficients' spread grows with the scale. With nodes stretched to match, the integrand is near Gaussian.
        index, power = scale
        to_values = objective.prior.to_values
        log_stretch = power * (to_values(unstretched)[..., index] - to_values(modes)[:, None, index])
        z, centre = unstretched.copy(), modes[:, None, :columns]
        z[..., :columns] = centre + (unstretched[..., :columns] - centre) * np.exp(log_stretch)[..., None]
        log_weights = log_weights + columns * log_stretch
    log_weights = log_weights + objective.log_density(z)
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    moments, values = _weighted_moments(unstretched, weights), objective.prior.to_values(z)
    results = moments if values is unstretched else _weighted_moments(values, weights)
    return results, moments, (weights == 0) @ shares


def _in_batches(objective: GroupObjective, modes: np.ndarray, proposal: Fits, levels: np.ndarray) -> _Round:
    results, of_nodes, outside = Fits.empty(*modes.shape), Fits.empty(*modes.shape), np.empty(len(modes))
    for level in np.unique(levels).tolist():
        members = np.flatnonzero(levels == level)
        rows = _MOST_POINTS // _rule(modes.shape[1], level)[0].size + 1
        for first in range(0, len(members), rows):
            batch = members[first : first + rows]
            results[batch], of_nodes[batch], outside[batch] = _integrate(
                objective[batch], modes[batch], proposal[batch], level
            )
    return results, of_nodes, outside


def find_moments(objective: GroupObjective, modes: Fits, *, rough: bool = False) -> Fits:
    """Start from the Gaussian at each mode, and move the nodes to the latest moments until those settle.

    ``rough`` stops after one coarse round.
    """
    fits, active = Fits.empty(*modes.mean.shape, status=modes.status), np.flatnonzero(modes.good)
    fits.status[active] = Status.IMPROPER_LIKELIHOOD
    proposal, levels = modes[active], np.zeros(len(active), int)
    for attempt in range(1 + _MOST_ROUNDS):
        if not len(active):
            break
        results, of_nodes, outside = _in_batches(objective[active], modes.mean[active], proposal, levels)
        before = stacks.diagonal(proposal.covariance)
        moved = np.abs(of_nodes.mean - proposal.mean) / np.sqrt(before)
        grown = np.abs(np.log(stacks.diagonal(of_nodes.covariance) / before))
        sound = stacks.all_finite(stacks.cholesky(of_nodes.covariance))
        done = sound & (rough | ((attempt > 0) & (np.maximum(moved, grown).max(axis=1) < 0.25)))
        fits[active[done]] = results[done]
        # A tenth of the old proposal keeps one bad round from collapsing the next.
        of_nodes.covariance = 0.9 * of_nodes.covariance + 0.1 * proposal.covariance
        unsettled = ~done & stacks.all_finite(of_nodes.covariance) & (not rough)
        levels = np.maximum(levels, 1 + (outside > _NEAR_AN_EDGE))
        active, proposal, levels = active[unsettled], of_nodes[unsettled], levels[unsettled]
    return fits
