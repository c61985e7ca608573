"""The sum of a Poisson number of gamma amounts: the series behind Tweedie's density and distribution function.

``rate`` is the Poisson's mean, and ``shape`` that of each amount. The series are those of Dunn and Smyth (2005).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import special

from .tails import log_gamma_tail

# Terms that are this much below the largest, in logarithm, end a series.
_NEGLIGIBLE = 30.0
_ROWS_AT_ONCE, _TERMS_AT_ONCE = 4096, 8
#: Floats can still tell neighbouring terms apart at a rate of this logarithm.
MOST_LOG_RATE = 50.0
# The knots of the distribution function's table, on the scale of `_stabilised`, and those of the density's.
_RATE_KNOTS, _VALUE_KNOTS = np.arange(-20, 27, 0.15), np.arange(-26, 42, 0.15)
_LOG_RATE_KNOTS, _LOG_SHAPE_KNOTS = np.arange(-9, 8, 0.02), np.arange(-4.5, 2.9, 0.04)
_COUNTS_IN_TABLE = 300
# So many knots at a table's edges are not used, since the spline is poor there.
_MARGIN = 12


def _stirling_error(count: Any) -> Any:
    """log(count!), less Stirling's approximation of it."""
    small, inverse = np.minimum(count, 30.0), 1 / np.maximum(count, 30.0)
    direct = special.gammaln(small + 1) - (small + 0.5) * np.log(small) + small - math.log(2 * math.pi) / 2
    square = inverse * inverse
    return np.where(count < 30, direct, inverse * (1 / 12 - square * (1 / 360 - square / 1260)))


def _half_deviance(count: np.ndarray, rate: np.ndarray) -> np.ndarray:
    gap = count - rate
    return count * np.log1p(gap / rate) - gap


def _log_series(log_term: Callable[[np.ndarray, np.ndarray], Any], centre: np.ndarray, shape: Any) -> Any:
    """The log of the sum over counts from 1 of exp(``log_term(counts, rows)``), which peaks near ``centre``.

    Where the peak is wide, every few terms stand for the rest, as in the trapezium rule. So the cost is bounded.
    """
    stride = np.floor(np.sqrt(centre / (1 + shape)) / 1.3)
    stride = np.where((stride > 1) & (centre * (1 + shape) > 45), stride, 1.0)
    start, total = np.maximum(np.round(centre), 1), np.full(len(centre), -np.inf)
    offsets = np.arange(_TERMS_AT_ONCE)[:, None]
    for first_row in range(0, len(centre), _ROWS_AT_ONCE):
        for direction in (1, -1):
            rows = np.arange(first_row, min(first_row + _ROWS_AT_ONCE, len(centre)))
            steps = offsets + (direction < 0)
            while len(rows := rows[start[rows] + direction * steps[0] * stride[rows] >= 1]):
                counts = start[rows] + direction * steps * stride[rows]
                logs = np.where(counts >= 1, log_term(np.maximum(counts, 1), rows), -np.inf)
                top = np.maximum(np.maximum(logs.max(axis=0), total[rows]), -1e300)
                total[rows] = top + np.log(np.exp(total[rows] - top) + np.exp(logs - top).sum(axis=0))
                # The second test ends a series whose terms are so small that rounding makes them equal.
                goes_on = (logs[-1] > top - _NEGLIGIBLE) & (top > -1e14)
                rows, steps = rows[goes_on], steps + _TERMS_AT_ONCE
    return total + np.log(stride)


def log_density_at_mean(rate: np.ndarray, shapes: np.ndarray, which: np.ndarray) -> np.ndarray:
    """The log density of the sum's logarithm, where the sum equals its mean.

    The arrays are flat, and ``which`` numbers each rate's shape. Rates that share one share its gamma functions.
    """
    table, shape = np.empty((len(shapes), 0)), shapes[which]

    def errors(counts: np.ndarray, of_shape: np.ndarray) -> Any:
        return _stirling_error(counts) + _stirling_error(counts * of_shape)

    def log_term(counts: np.ndarray, rows: np.ndarray) -> Any:
        nonlocal table
        logs, most = -(1 + shape[rows]) * _half_deviance(counts, rate[rows]), counts.max()
        if not most <= table.shape[1]:
            if not most * len(shapes) <= _TERMS_AT_ONCE * len(rate):
                return logs - errors(counts, shape[rows])
            added = errors(np.arange(table.shape[1] + 1, most + 2 * _TERMS_AT_ONCE), shapes[:, None])
            table = np.hstack([table, added])
        return logs - table.take(counts.astype(np.intp) + (which[rows] * table.shape[1] - 1))

    return _log_series(log_term, rate, shape) + np.log(shape) / 2 - math.log(2 * math.pi)


def log_tail(log_rate: np.ndarray, log_value: np.ndarray, shape: np.ndarray, upper: bool) -> np.ndarray:
    """Of the sum, at a positive value in units of the amounts' scale. The arrays are flat."""
    rate = np.exp(np.clip(log_rate, -600, MOST_LOG_RATE))

    def log_term(counts: np.ndarray, rows: np.ndarray) -> Any:
        log_poisson = -_half_deviance(counts, rate[rows]) - _stirling_error(counts)
        log_poisson -= np.log(2 * math.pi * counts) / 2
        return log_poisson + log_gamma_tail(counts * shape[rows], log_value[rows], upper)

    # The likeliest count, given that the sum has that value.
    tilted = np.exp(np.minimum((log_rate + shape * (log_value - np.log(shape))) / (1 + shape), MOST_LOG_RATE))
    positive = _log_series(log_term, (np.maximum if upper else np.minimum)(rate, tilted), shape)
    return np.minimum(positive if upper else np.logaddexp(-rate, positive), 0.0)


def _stabilised(log_mean: np.ndarray) -> np.ndarray:
    """A scale on which every Poisson and gamma probability is smooth: the log if small, else twice the root."""
    root = np.exp(np.clip(log_mean, -100, 100) / 2)
    return 2 * (root + np.log(-np.expm1(-root)))


@lru_cache(maxsize=48)
def _cdf_table(shape: float) -> np.ndarray:
    """Cubic spline coefficients. Each term is a function of the rate times one of the value, so this is cheap."""
    from scipy import ndimage

    rate, value = (np.logaddexp(0, knots / 2) ** 2 for knots in (_RATE_KNOTS, _VALUE_KNOTS))
    counts = np.arange(1, _COUNTS_IN_TABLE)[:, None]
    poisson = np.exp(counts * np.log(rate) - rate - special.gammaln(counts + 1))
    return ndimage.spline_filter(poisson.T @ special.gammainc(counts * shape, value) + np.exp(-rate)[:, None])


@cache
def _density_table() -> np.ndarray:
    from scipy import ndimage

    rate, which = np.meshgrid(np.exp(_LOG_RATE_KNOTS), np.arange(len(_LOG_SHAPE_KNOTS)), indexing="ij")
    logs = log_density_at_mean(rate.ravel(), np.exp(_LOG_SHAPE_KNOTS), which.ravel())
    return ndimage.spline_filter(logs.reshape(rate.shape))


def _interpolated(table: np.ndarray, *axes: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """From cubic spline coefficients, given the points and the knots along each axis. NaN outside the table."""
    from scipy import ndimage

    positions = np.array([(points - knots[0]) / (knots[1] - knots[0]) for points, knots in axes])
    inside = ((positions > _MARGIN) & (positions < np.array(table.shape)[:, None] - _MARGIN)).all(axis=0)
    values = ndimage.map_coordinates(table, np.where(inside, positions, _MARGIN), prefilter=False)
    return np.where(inside, values, np.nan)


def tabulated_cdf(log_rate: np.ndarray, log_value: np.ndarray, shape: float) -> np.ndarray:
    """The distribution function to about 1e-6, far faster than by its series. NaN outside the table."""
    axes = (_stabilised(log_rate), _RATE_KNOTS), (_stabilised(log_value), _VALUE_KNOTS)
    return _interpolated(_cdf_table(shape), *axes).clip(0, 1)


def tabulated_log_density(log_rate: np.ndarray, log_shape: np.ndarray) -> np.ndarray:
    """Likewise `log_density_at_mean`."""
    return _interpolated(_density_table(), (log_rate, _LOG_RATE_KNOTS), (log_shape, _LOG_SHAPE_KNOTS))
