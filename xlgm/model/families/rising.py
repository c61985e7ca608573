"""The rising factorial a (a + 1) … (a + count − 1), in forms that hold for any positive a.

Overdispersed counts near their Poisson or binomial limit have a huge a, where gamma functions cancel.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

_LARGE = 1e4


def _ends(log_base: Any, count: Any) -> tuple[Any, Any, Any]:
    """a, a + 1, and the number of factors from a + 1 on. The first factor is set apart, since it may underflow."""
    base = np.exp(log_base)
    return base, base + 1, np.maximum(count - 1, 0)


def log_rising(log_base: Any, count: Any) -> Any:
    """Its logarithm, given that of a."""
    base, start, steps = _ends(log_base, count)
    end = start + steps
    rest = special.gammaln(end) - special.gammaln(start)
    if np.any(base > _LARGE):
        stirling = (end - 0.5) * np.log1p(steps / start)
        stirling = stirling + steps * (np.log(start) - 1 - 1 / (12 * start * end))
        rest = np.where(base > _LARGE, stirling, rest)
    return np.where(count > 0, log_base + rest, 0.0)


def log_rising_derivatives(log_base: Any, count: Any) -> tuple[Any, Any]:
    """The first and second derivatives of `log_rising` in log a."""
    base, start, steps = _ends(log_base, count)
    end = start + steps
    first = special.digamma(end) - special.digamma(start)
    second = special.zeta(2, start) - special.zeta(2, end)
    if np.any(base > _LARGE):
        gap = steps / (start * end)
        first = np.where(base > _LARGE, np.log1p(steps / start) + gap / 2, first)
        second = np.where(base > _LARGE, gap * (1 + (1 / start + 1 / end) / 2), second)
    return (count > 0) + base * first, base * (first - base * second)
