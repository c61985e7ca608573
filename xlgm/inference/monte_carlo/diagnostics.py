"""Diagnostics of Markov chains, given as (chains, draws, quantities)."""

from __future__ import annotations

import numpy as np


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    within = chains.var(axis=1).mean(axis=0)
    between = chains.mean(axis=1).var(axis=0, ddof=1) if len(chains) > 1 else 0.0
    return np.maximum(within, 1e-300), np.maximum(within + between, 1e-300)


def potential_scale_reduction(chains: np.ndarray) -> np.ndarray:
    """Split R-hat (Gelman and Rubin 1992)."""
    half = chains.shape[1] // 2
    within, total = _variances(np.concatenate([chains[:, :half], chains[:, half : 2 * half]]))
    return np.sqrt(total / within)


def effective_size(chains: np.ndarray) -> np.ndarray:
    """The effective sample size, by the initial positive sequence of Geyer (1992)."""
    count, length = chains.shape[:2]
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    covariances = np.fft.irfft(spectrum, axis=1)[:, : length - length % 2].mean(axis=0) / length
    within, total = _variances(chains)
    correlations = 1 - (within - covariances) / total
    pairs = correlations[0::2] + correlations[1::2]
    return count * length / np.maximum(2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1, 1.0)
