"""The mean and covariance of each group's normalised likelihood, by adaptive quadrature."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from . import stacks
from .results import Fits, Status
from .target import Target

# Gauss-Hermite nodes along each axis, coarse and fine, by the number of parameters.
_NODES = {1: (11, 41), 2: (7, 15), 3: (4, 7), 4: (4, 6)}
_MOST_ROUNDS = 4
_MOST_POINTS = 2**17


@cache
def _rule(dimension: int, fine: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for a standard normal, and the log of their weights over its density."""
    if dimension in _NODES:
        line, weights = special.roots_hermitenorm(_NODES[dimension][fine])
        index = np.indices((len(line),) * dimension).reshape(dimension, -1).T
        index = index[
            np.log(weights / weights.max())[index].sum(axis=1) > (-16 if dimension > 2 else -np.inf)
        ]
        return line[index], (np.log(weights) + line**2 / 2)[index].sum(axis=1)
    from scipy.stats import qmc

    power = max(9, int(np.log2(dimension)) + 5) + 2 * fine
    half = special.ndtri(qmc.Sobol(dimension, rng=0).random_base2(power - 1) + 2.0**-32)
    # Mirrored and whitened, the points are exact for a Gaussian likelihood.
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    nodes = np.concatenate([half, -half])
    return nodes, (nodes**2).sum(axis=1) / 2


def _weighted_moments(points: np.ndarray, weights: np.ndarray) -> Fits:
    mean = (weights[:, None] @ points)[:, 0]
    deviations = points - mean[:, None]
    return Fits(mean, (deviations.mT * weights[:, None]) @ deviations, np.zeros(len(mean), np.int8))


def _integrate(target: Target, modes: np.ndarray, proposal: Fits, fine: bool) -> tuple[Fits, Fits]:
    """The moments of the parameters, and those of the coordinates in which the nodes are laid."""
    nodes, log_weights = _rule(modes.shape[1], fine)
    laid = proposal.mean[:, None] + nodes @ stacks.cholesky(proposal.covariance).mT
    z, columns = laid, target.columns
    if (unit := target.family.location_unit) and columns and not target.prior.touches(columns):
        # Coefficients spread with the scale. Nodes that do the same see a nearly Gaussian integrand.
        index = columns + target.family.names.index(unit[0])
        values = target.prior.to_values
        log_stretch = unit[1] * (values(laid)[..., index] - values(modes)[:, None, index])
        z, centre = laid.copy(), modes[:, None, :columns]
        z[..., :columns] = centre + (laid[..., :columns] - centre) * np.exp(log_stretch)[..., None]
        log_weights = log_weights + columns * log_stretch
    log_weights = log_weights + target.log_density(z)
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    moments, values = _weighted_moments(laid, weights), target.prior.to_values(z)
    return moments if values is laid else _weighted_moments(values, weights), moments


def _in_batches(target: Target, modes: np.ndarray, proposal: Fits, fine: bool) -> tuple[Fits, Fits]:
    results, laid = Fits.empty(*modes.shape), Fits.empty(*modes.shape)
    rows = max(1, _MOST_POINTS // _rule(modes.shape[1], fine)[0].size)
    for first in range(0, len(modes), rows):
        some = slice(first, first + rows)
        results[some], laid[some] = _integrate(target[some], modes[some], proposal[some], fine)
    return results, laid


def find_moments(target: Target, modes: Fits, *, rough: bool = False) -> Fits:
    """Start from the Gaussian at each mode, and lay the nodes again until the moments settle.

    ``rough`` stops after one coarse round.
    """
    fits, active = Fits.empty(*modes.mean.shape, modes.status), np.flatnonzero(modes.good)
    fits.status[active] = Status.IMPROPER_LIKELIHOOD
    proposal = modes[active]
    for turn in range(1 + _MOST_ROUNDS):
        if not len(active):
            break
        results, laid = _in_batches(target[active], modes.mean[active], proposal, fine=turn > 0)
        before = stacks.diagonal(proposal.covariance)
        moved = np.abs(laid.mean - proposal.mean) / np.sqrt(before)
        grown = np.abs(np.log(stacks.diagonal(laid.covariance) / before))
        sound = stacks.all_finite(stacks.cholesky(laid.covariance))
        done = sound & (rough | ((turn > 0) & (np.maximum(moved, grown).max(axis=1) < 0.25)))
        fits[active[done]] = results[done]
        # A tenth of the old proposal keeps one bad round from collapsing the next.
        laid.covariance = 0.9 * laid.covariance + 0.1 * proposal.covariance
        going = ~done & stacks.all_finite(laid.covariance) & (not rough)
        active, proposal = active[going], laid[going]
    return fits
