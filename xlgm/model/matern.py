"""The Matérn correlation for any smoothness, from a table: a hundred times faster than Bessel's K."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special

from ..linalg.tables import OctaveTable


@lru_cache(maxsize=16)
def _table(nu: float) -> OctaveTable:
    # Below the lowest octave 1 − correlation, which goes as d^(2ν), is under 1e-12.
    lowest = -min(1000, math.ceil(max(24, 21 / nu)))
    highest = math.ceil(math.log2(max(5.0, 60 / math.sqrt(8 * nu))))

    def correlation(scaled: np.ndarray) -> np.ndarray:
        # Cutting the tail keeps subnormal numbers, which are slow, out of the factorisations.
        exact = _exact(math.sqrt(8 * nu) * scaled, nu)
        return exact * (exact[:, :1] > 1e-17)

    return OctaveTable(correlation, lowest, highest, 1.0, 0.0)


def _exact(argument: np.ndarray, nu: float) -> np.ndarray:
    """By upward recurrence in the order, since K_ν itself overflows for a large ν."""

    def direct(order: float) -> np.ndarray:
        factor = np.exp((1 - order) * math.log(2) - math.lgamma(order) + order * np.log(argument) - argument)
        return factor * special.kve(order, argument)

    if nu <= 2:
        return direct(nu)
    order = nu - math.ceil(nu) + 2
    previous, current = direct(order - 1), direct(order)
    for _ in range(math.ceil(nu) - 2):
        previous, current = current, current + previous * argument**2 / (4 * order * (order - 1))
        order += 1
    return current


def matern_correlation(distance: np.ndarray, nu: float, range_: float) -> np.ndarray:
    """The correlation at ``distance``, to about 1e-12."""
    return _table(nu)(distance, 1 / range_)
