"""The Matérn spectrum, and the part of it that a lattice misses. All fields here have unit variance."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

_RATIONAL_ERROR = 0.04


def spectrum(nu: float, kappa: float, squared_frequency: np.ndarray) -> np.ndarray:
    return 4 * math.pi * nu / kappa**2 * (1 + squared_frequency / kappa**2) ** -(nu + 1)


@lru_cache(maxsize=1)
def _lost_shares() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies in radians a cell, and the share of each that bilinear functions miss (Blu and Unser 1999)."""
    angles = (np.arange(12) + 0.5) * math.pi / 24
    radii = np.exp(np.arange(-7, 6, 0.1))[:, None]
    along, across = radii * np.cos(angles), radii * np.sin(angles)
    kept = [
        np.sinc(frequency / (2 * math.pi)) ** 4 * 3 / (2 + np.cos(frequency)) for frequency in (along, across)
    ]
    return along, across, 1 - kept[0] * kept[1]


def variance_within_cells(nu: float, kappa: float, sides: tuple[float, float]) -> float:
    """What the best bilinear fit on cells of these sides leaves of the field, averaged over a cell."""
    along, across, lost = _lost_shares()
    squared = (along / sides[0]) ** 2 + (across / sides[1]) ** 2
    area = (along**2 + across**2) / (sides[0] * sides[1]) * 0.1 / (2 * math.pi * along.shape[1])
    beyond = np.mean((1 + squared[-1] * math.exp(0.1) / kappa**2) ** -nu)
    return min(1.0, float((spectrum(nu, kappa, squared) * lost * area).sum() + beyond))


def variance_of_steps(nu: float, kappa: float, side: float, information: float) -> float:
    """The posterior variance of the step between neighbouring nodes, given the data's precision per unit of area."""
    angles = (np.arange(48) + 0.5) * math.pi / 48
    steps, masses = 2 - 2 * np.cos(angles), (2 + np.cos(angles)) / 3
    prior = spectrum(nu, kappa, np.add.outer(steps, steps) / side**2)
    return float(np.mean(steps * prior / (1 + prior * information * np.outer(masses, masses)))) / side**2


@lru_cache(maxsize=64)
def partial_fractions(power: float, top: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest positive r and p with Σ r / (x + p) close to x^(−power) on [1, top], for 0 < power < 1.

    Each fraction is the spectrum of a Markov field, so a fractional smoothness is a sum of independent
    ones (Bolin, Simas and Xiong 2024).
    """
    from scipy.optimize import least_squares

    x = np.geomspace(1, top, 40)[:, None]
    # Most of the variance lies at the lowest frequencies.
    emphasis = 1 + 2 / x[:, 0]

    def errors(logs: np.ndarray) -> np.ndarray:
        weights, poles = np.exp(logs.reshape(2, -1))
        return np.log((weights / (x + poles)).sum(axis=1)) + power * np.log(x[:, 0])

    for count in range(1, 6):
        poles = np.log(top) * (np.arange(count) + 1 - power) / count
        start = np.r_[(1 - power) * poles, poles]
        logs = least_squares(lambda logs: emphasis * errors(logs), start, bounds=(-12, np.log(top) + 8)).x
        if math.sqrt(np.mean(errors(logs) ** 2)) < _RATIONAL_ERROR:
            break
    weights, poles = np.exp(logs.reshape(2, -1))
    return weights, poles
