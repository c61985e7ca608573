"""Logarithms of tail probabilities, in forms that hold where the probabilities underflow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

UNDERFLOW = 1e-250
# So far out in a tail, the continued fractions converge within a few steps.
_FRACTION_STEPS = 16
_SUMMED_COUNTS = 200
# The exp-sinh rule (Takahasi and Mori 1974), which serves light and heavy tails alike.
_STEPS = np.arange(-3.6, 3.61, 0.1)
_NODES = np.exp(np.pi / 2 * np.sinh(_STEPS))[:, None]
_LOG_WEIGHTS = np.log(0.1 * np.pi / 2 * np.cosh(_STEPS)[:, None] * _NODES)


def _log_or(probability: Any, far_tail: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
    """The logarithm of the probability, or where that underflows, ``far_tail`` of the arguments there."""
    with np.errstate(all="ignore"):
        logs = np.array(np.log(probability))
        if (far := np.asarray(probability < UNDERFLOW)).any():
            values = far_tail(*(np.broadcast_to(argument, logs.shape)[far] for argument in arguments))
            logs[far] = np.where(np.isnan(values), -np.inf, values)
    return logs


def _far_gamma_below(shape: np.ndarray, log_x: np.ndarray) -> np.ndarray:
    x, rest = np.exp(log_x), 0.0
    for step in range(_FRACTION_STEPS, 0, -1):
        rest = step * x / (shape + 2 * step - (shape + step) * x / (shape + 2 * step + 1 + rest))
    return shape * log_x - x - special.gammaln(shape) - np.log(shape - shape * x / (shape + 1 + rest))


def _far_gamma_above(shape: np.ndarray, log_x: np.ndarray) -> np.ndarray:
    x, rest = np.exp(log_x), 0.0
    for step in range(_FRACTION_STEPS, 0, -1):
        rest = step * (shape - step) / (x + 2 * step + 1 - shape + rest)
    return shape * log_x - x - special.gammaln(shape) - np.log(x + 1 - shape + rest)


def log_gamma_tail(shape: Any, log_x: Any, upper: bool) -> np.ndarray:
    """That of a gamma variable of unit scale: the logarithm of a regularised incomplete gamma function."""
    x = np.exp(np.minimum(log_x, 600))
    if upper:
        return _log_or(special.gammaincc(shape, x), _far_gamma_above, shape, np.minimum(log_x, 600))
    return _log_or(special.gammainc(shape, x), _far_gamma_below, shape, log_x)


def _far_beta_below(a: np.ndarray, b: np.ndarray, log_x: np.ndarray, log_rest: np.ndarray) -> np.ndarray:
    x, rest = np.exp(log_x), 0.0
    for step in range(_FRACTION_STEPS, -1, -1):
        rest = -(a + step) * (a + b + step) * x / ((a + 2 * step) * (a + 2 * step + 1)) / (1 + rest)
        if step:
            rest = step * (b - step) * x / ((a + 2 * step - 1) * (a + 2 * step)) / (1 + rest)
    return a * log_x + b * log_rest - special.betaln(a, b) - np.log(a) - np.log1p(rest)


def log_beta_tail(a: Any, b: Any, log_x: Any, log_rest: Any, upper: bool) -> np.ndarray:
    """That of a beta variable at x, given log x and log(1 − x)."""
    if upper:
        a, b, log_x, log_rest = b, a, log_rest, log_x
    a, b, log_x, log_rest = np.broadcast_arrays(a, b, log_x, log_rest)
    probability = np.array(special.betainc(a, b, np.exp(log_x)))
    # Near 1, x has lost the digits that its complement keeps.
    near = log_rest < -7
    probability[near] = special.betaincc(b[near], a[near], np.exp(log_rest[near]))
    return _log_or(probability, _far_beta_below, a, b, log_x, log_rest)


def log_tail_of_density(
    log_density: Callable[[np.ndarray], np.ndarray], limit: np.ndarray, step: np.ndarray, discrete: bool
) -> np.ndarray:
    """For limits far out in a tail: the density added up from there on, in the direction of a small ``step``."""

    def at(values: np.ndarray) -> np.ndarray:
        logs = log_density(values)
        return np.where(logs < np.inf, logs, -np.inf)

    if discrete:
        counts = limit + np.sign(step) * np.arange(_SUMMED_COUNTS)[:, None]
        logs = np.where(counts >= 0, at(np.maximum(counts, 0)), -np.inf)
        # The counts further out are taken to fall geometrically.
        logs[-1] -= np.log(-np.expm1(np.fmin(logs[-1] - logs[-2], -1e-9)))
        return special.logsumexp(logs, axis=0)
    scale = step / np.fmax(np.abs(at(limit) - at(limit + step)), 1e-9)
    return special.logsumexp(at(limit + scale * _NODES) + _LOG_WEIGHTS, axis=0) + np.log(np.abs(scale))
