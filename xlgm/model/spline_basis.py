"""The columns of a penalised spline, scaled so that the penalty is the sum of their weights' squares.

Along a covariate the *raw* functions are 1, the covariate, and natural cubic splines whose second derivatives are
hat functions; or on a cycle 1, cosines and sines. Two covariates take all products. The *bends* are the combinations
of them that are orthogonal, over the data, to straight lines and to each other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..caching import cached_property

# Knots closer than this share of the range are one.
LEAST_GAP = 1e-9
# Gaps between knots are split until none is wider than this many times the even spacing.
_WIDEST_GAP = 2.5
# Spacing is measured between this many quantiles. The unit of length starts to follow it where its ninth decile is
# the first of these times its first decile, and follows it in full from the second.
_SPACING_KNOTS, _UNEVEN = 36, (15, 50)
_CHUNK_ROWS = 20_000


class _Modes(NamedTuple):
    """Orthogonal functions of one covariate, the unpenalised ones first, as weights (raw functions, modes)."""

    weights: np.ndarray
    #: The mean squares of their values, slopes and second derivatives, as (3, modes).
    squares: np.ndarray


@dataclass(frozen=True, eq=False)
class CubicAxis:
    """Natural cubic splines on ``knots``, which run from 0 at ``start`` to 1 at ``start + width``."""

    start: float
    width: float
    knots: np.ndarray

    @classmethod
    def over(cls, values: np.ndarray, count: int) -> CubicAxis:
        """Knots at up to ``count`` quantiles of the distinct values, and more in wide gaps between those."""
        start, width = float(values.min()), float(np.ptp(values))
        knots = _quantile_knots((values - start) / width, count)
        # The small allowance keeps rounding from changing the count when the units change.
        pieces = [
            np.linspace(low, high, math.ceil((high - low) * count / _WIDEST_GAP * (1 - 1e-5)), endpoint=False)
            for low, high in pairwise(knots)
        ]
        return cls(start, width, np.concatenate([*pieces, [1.0]]))

    @cached_property
    def _polynomials(self) -> Callable[..., np.ndarray]:
        from scipy.interpolate import PPoly

        # A further piece at each end has no curvature, and extrapolation continues it.
        breaks, count = np.r_[-1.0, self.knots, 2.0], len(self.knots)
        hats = np.zeros((count + 2, count))
        hats[2:-2, 2:] = np.eye(count - 2)
        slopes = np.diff(hats, axis=0) / np.diff(breaks)[:, None]
        curves = PPoly(np.stack([slopes, hats[:-1]]), breaks).antiderivative(2)
        curves.c[3, :, 0], curves.c[2, :, 1], curves.c[3, :, 1] = 1, 1, breaks[:-1]
        return curves

    def position(self, values: np.ndarray) -> np.ndarray:
        return (values - self.start) / self.width

    def raw(self, values: np.ndarray) -> np.ndarray:
        return self._polynomials(self.position(values))

    def modes(self, values: np.ndarray) -> _Modes:
        """Lengths are in local units, and then in √12 sds of the ``values``: their range, if they are evenly spread."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        gaps, at_rows = np.diff(self.knots)[:, None], self.position(values)
        points, widths = (
            (self.knots[:-1, None] + gaps * (nodes + 1) / 2).ravel(),
            (gaps * weights / 2).ravel(),
        )
        units = _local_units(at_rows, points)
        units *= (widths / units).sum()
        lengths = widths / units
        level, slope, curvature = (
            (np.sqrt(lengths) * units**order)[:, None] * self._polynomials(points, order)
            for order in range(3)
        )
        whitening = np.linalg.inv(np.linalg.qr(curvature[:, 2:], mode="r"))
        modes = linalg.block_diag([[1, -lengths @ points], [0, 1]], whitening)
        modes[:2, 2:] = -np.linalg.lstsq(level[:, :2], level @ modes[:, 2:])[0]
        modes[:, 2:] = modes[:, 2:] @ np.linalg.svd(level @ modes[:, 2:], full_matrices=False)[2].T
        squares = np.array([np.square(matrix @ modes).sum(axis=0) for matrix in (level, slope, curvature)])
        along = np.interp(at_rows, self.knots, np.r_[0, lengths.cumsum()[len(nodes) - 1 :: len(nodes)]])
        return _Modes(modes, squares * (12 * along.var()) ** np.arange(3)[:, None])


def _local_units(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The unit of length in which curvature is measured at the ``points``, up to a factor.

    It is constant unless the spacing of the distinct ``values`` varies by orders of magnitude, and then follows that
    spacing. One smoothness in the covariate's own units would be too stiff in its bulk and too loose in its tail.
    """
    from scipy.ndimage import median_filter

    edges = _quantile_knots(values, _SPACING_KNOTS)
    # A running median takes no notice of a gap between clusters.
    # Reflection keeps one odd gap at an end from counting as a trend.
    log_gaps, reflected = (
        median_filter(np.log(np.diff(edges)), 7, mode=end) for end in ("nearest", "reflect")
    )
    low, high = np.quantile(reflected, [0.1, 0.9])
    power = np.interp(high - low, np.log(_UNEVEN), [0, 1])
    return np.exp(power * log_gaps[np.searchsorted(edges, points) - 1])


def _quantile_knots(values: np.ndarray, count: int) -> np.ndarray:
    """Of ``values`` that run from 0 to 1: the distinct ones, or ``count`` quantiles of those."""
    knots = np.unique(values)
    if len(knots) > count:
        knots = np.quantile(knots, np.linspace(0, 1, count))
    return np.r_[0.0, knots[:-1][np.diff(knots) > LEAST_GAP][1:], 1.0]


@dataclass(frozen=True, eq=False)
class CyclicAxis:
    """The first ``harmonics`` of a Fourier series, which are the cyclic smoothing spline's eigenfunctions."""

    period: float
    harmonics: int

    def raw(self, values: np.ndarray) -> np.ndarray:
        turn = np.exp(2j * np.pi * (values % self.period) / self.period)
        waves = np.cumprod(np.broadcast_to(turn[:, None], (len(turn), self.harmonics)), axis=1)
        return np.column_stack([np.ones(len(turn)), waves.real, waves.imag])

    def modes(self, values: np.ndarray) -> _Modes:
        """Derivatives are per period."""
        frequencies = 2 * np.pi * np.r_[0, np.tile(np.arange(1, self.harmonics + 1), 2)]
        squares = np.where(frequencies, 0.5, 1.0) * frequencies ** np.array([[0], [2], [4]])
        return _Modes(np.eye(len(frequencies)), squares)


Axis = CubicAxis | CyclicAxis


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """All that a spline takes from the fitted rows. It has a curve for each of ``levels``, or else one."""

    axes: tuple[Axis, ...]
    levels: list[Any] | None
    #: From the raw functions to each curve's bends, as (curves, raw functions, bends).
    bends: np.ndarray
    #: Each curve's mean position along the axes that are not cyclic, as (curves, those axes).
    centres: np.ndarray
    #: From `centred` positions to the straight lines that the spline holds, whose weights are standard normal.
    lines: np.ndarray

    @property
    def bend_count(self) -> int:
        return len(self.bends) * self.bends.shape[2]

    @property
    def size(self) -> int:
        return self.bend_count + self.lines.shape[1]

    @property
    def has_far_values(self) -> bool:
        """Whether most of the range of a covariate is empty, so that some knots are far closer than the others."""
        gaps = [np.diff(axis.knots) for axis in self.axes if isinstance(axis, CubicAxis)]
        return any(np.median(own) < 1e-3 * own.max() for own in gaps)

    def centred(self, values: np.ndarray, curves: np.ndarray) -> np.ndarray:
        """Each row's position about its curve's centre, and zeros for the others, as (rows, curves × axes)."""
        out = np.zeros((len(values), *self.centres.shape))
        out[np.arange(len(values)), curves] = positions(self.axes, values) - self.centres[curves]
        return out.reshape(len(values), self.centres.size)

    def columns(self, values: np.ndarray, curves: np.ndarray) -> np.ndarray:
        """At ``values`` (rows, covariates) on the numbered ``curves``: each curve's bends, and then the lines."""
        out, count = np.zeros((len(values), self.size)), self.bends.shape[2]
        for curve, bends in enumerate(self.bends):
            for rows in _chunks(curves == curve):
                out[rows, curve * count : (curve + 1) * count] = _raw(self.axes, values[rows]) @ bends
        out[:, self.bend_count :] = self.centred(values, curves) @ self.lines
        return out


def positions(axes: Sequence[Axis], values: np.ndarray) -> np.ndarray:
    """Along the axes that are not cyclic, from 0 to 1 over the data."""
    along = [axis.position(column) for axis, column in zip(axes, values.T) if isinstance(axis, CubicAxis)]
    return np.column_stack([np.empty((len(values), 0)), *along])


def _chunks(chosen: np.ndarray) -> Iterator[np.ndarray]:
    rows = np.flatnonzero(chosen)
    return (rows[start : start + _CHUNK_ROWS] for start in range(0, len(rows), _CHUNK_ROWS))


def _raw(axes: Sequence[Axis], values: np.ndarray) -> np.ndarray:
    first, *others = (axis.raw(column) for axis, column in zip(axes, values.T))
    return (first[:, :, None] * others[0][:, None]).reshape(len(values), -1) if others else first


def _penalised(axes: Sequence[Axis], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unpenalised functions, the constant first, and those of unit penalty, as weights of the raw functions.

    With two covariates the penalty is the thin plate's, ∫ f₁₁² + 2 f₁₂² + f₂₂², less the products of different
    modes in its middle term.
    """
    modes = [axis.modes(column) for axis, column in zip(axes, values.T)]
    weights, penalty = reduce(np.kron, [own.weights for own in modes]), modes[0].squares[2]
    if len(modes) == 2:
        penalty = ((modes[0].squares.T * [1, 2, 1]) @ modes[1].squares[::-1]).ravel()
    return weights[:, penalty == 0], weights[:, penalty > 0] / np.sqrt(penalty[penalty > 0])


def bends_over(
    axes: Sequence[Axis], values: np.ndarray, curves: np.ndarray, shares: Sequence[np.ndarray]
) -> np.ndarray | None:
    """`SplineBasis.bends`, with a mean square of 1; or None if straight lines can take any values at these rows.

    ``shares`` holds, for each curve, its rows' weights in averages.
    """
    flat, penalised = _penalised(axes, values)
    bends, left, total = [], 0.0, 0.0
    for curve, share in enumerate(shares):
        own, root = values[curves == curve], np.zeros((0, len(flat)))
        # A triangular root of the raw functions' mean products, whose own condition number would be too large.
        for rows in _chunks(share > 0):
            weighted = np.sqrt(share[rows, None]) * _raw(axes, own[rows])
            root = linalg.qr(np.vstack([root, weighted]), mode="r")[0][: len(flat)]
        means = root[0] / root[0, 0]
        slopes, curved = (part - np.outer(flat[:, 0], means @ part) for part in (flat[:, 1:], penalised))
        if slopes.size:
            # A covariate may be constant on one curve's rows, or be a line in the other.
            inverse = linalg.pinv(root @ slopes, atol=1e-12 * abs(root[0, 0]), rtol=1e-7)
            curved = curved - slopes @ (inverse @ (root @ curved))
        # Orthogonal columns keep the posterior precision well conditioned, however large the sd.
        _, sizes, rotation = np.linalg.svd(root @ curved)
        bends.append(curved @ rotation.T)
        left, total = left + sizes @ sizes, total + np.square(root @ penalised).sum()
    return np.array(bends) / math.sqrt(left) if left > 1e-26 * total else None
