"""Circulant embedding (Dietrich and Newsam, 1997): a lattice as the corner of a torus, drawn by FFT."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .lattice import Correlation, Lattice, evaluate

# The ratios of the torus's side to the lattice's that are tried. Past the last, Vecchia draws are much cheaper.
_PADDINGS = (2.25, 3.0, 4.0)
_MOST_CELLS = 2**26
_BATCH_CELLS = 2**17
# A correlation this small may wrap round the torus.
_NEGLIGIBLE = 1e-9
# The variance that clipping negative eigenvalues may add. It acts as white noise, so it must be small even
# beside the kriging variance of a smooth field.
_CLIPPED_VARIANCE = 1e-12


@dataclass(frozen=True)
class Embedding:
    """A torus whose corner of this ``shape`` has the plane's covariances, and each Fourier coefficient's sd."""

    shape: tuple[int, int]
    amplitudes: np.ndarray

    def batches(self, rng: np.random.Generator, count: int) -> Iterator[tuple[slice, np.ndarray]]:
        """``count`` draws, a few at a time: which ones, and their (draws, rows, columns) values."""
        rows, columns = self.shape
        batch = 2 * max(1, _BATCH_CELLS // self.amplitudes.size)
        for start in range(0, count, batch):
            stop = min(start + batch, count)
            pairs = (stop - start + 1) // 2
            transform = rng.standard_normal((pairs, *self.amplitudes.shape, 2)).view(complex)[..., 0]
            transform *= self.amplitudes
            transform = fft.fft(transform, axis=2, overwrite_x=True)[:, :, :columns]
            transform = fft.fft(transform, axis=1, overwrite_x=True)[:, :rows]
            # The real and imaginary parts are independent draws.
            yield slice(start, stop), np.concatenate([transform.real, transform.imag])[: stop - start]


def embed(correlation: Correlation, lattice: Lattice) -> Embedding | None:
    """The smallest embedding that is non-negative definite, or None if no sensible padding gives one."""
    lags = _correlation_lags(correlation, lattice)
    for padding in _PADDINGS:
        row_wrap, column_wrap = (_wrapping(length, lag, padding) for length, lag in zip(lattice.shape, lags))
        if row_wrap[0] * column_wrap[0] > _MOST_CELLS:
            break
        variances = _spectrum(correlation, lattice, row_wrap, column_wrap)
        if -variances[variances < 0].sum() <= _CLIPPED_VARIANCE:
            return Embedding(lattice.shape, np.sqrt(np.maximum(variances, 0)))
    return None


def _correlation_lags(correlation: Correlation, lattice: Lattice) -> np.ndarray:
    """How many rows apart, and how many columns, points must be to be uncorrelated. Infinite if far."""
    lines_per_length = np.linalg.norm(np.linalg.inv(lattice.steps), axis=0)
    ends = (1 / lines_per_length.max(), 4 * (lattice.shape / lines_per_length).max())
    distances = np.geomspace(*ends, 200)
    correlated = np.flatnonzero(abs(evaluate(correlation, distances)) > _NEGLIGIBLE)
    return np.ceil(np.append(distances, np.inf)[correlated.max(initial=-1) + 1] * lines_per_length)


def _wrapping(length: int, last_lag: float, padding: float) -> tuple[int, np.ndarray]:
    """The torus's period along an axis, and the weight with which each lag from 0 up is wrapped round it."""
    if last_lag <= (padding - 1) * length:
        period = fft.next_fast_len(length + int(last_lag), real=True)
        return period, np.ones(min(period, 2 * int(last_lag)))
    # Beyond the lattice's own lags, taper the correlation smoothly to zero. Cutting it at half the period
    # leaves a kink, whose ripples in the spectrum turn the small eigenvalues of a smooth field negative.
    period = fft.next_fast_len(int(np.ceil(padding * length)), real=True)
    gap = period - 2 * (length - 1)
    t = np.arange(1, gap) / gap
    taper = (1 - t) ** 5 * (1 + 5 * t + 15 * t**2 + 35 * t**3 + 70 * t**4)
    return period, np.concatenate([np.ones(length), taper])


def _spectrum(
    correlation: Correlation,
    lattice: Lattice,
    row_wrap: tuple[int, np.ndarray],
    column_wrap: tuple[int, np.ndarray],
) -> np.ndarray:
    """The variance of each Fourier coefficient: the circulant's eigenvalues, divided by the torus's size."""
    (height, row_weights), (width, column_weights) = row_wrap, column_wrap
    row_lags, column_lags = np.arange(len(row_weights)), np.arange(len(column_weights))
    torus = np.zeros((height, width))
    table = lattice.correlations(correlation, row_lags, column_lags) * column_weights
    torus[: len(row_lags), : len(column_lags)] = table
    if lattice.steps[0] @ lattice.steps[1] != 0:
        table = lattice.correlations(correlation, row_lags, -column_lags) * column_weights
    torus[: len(row_lags), width - len(column_lags) + 1 :] += table[:, :0:-1]
    # Negative row lags mirror the positive ones, so they only double the real part of the transform.
    torus[1 : len(row_lags)] *= 2 * row_weights[1:, None]
    return fft.fft2(torus).real / torus.size
