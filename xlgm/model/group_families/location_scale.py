"""Student t and GEV groups, with the derivatives that make Newton's method cheap."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..families import Family
from ..families.gev import to_gumbel
from .adapted import AdaptedGroup
from .base import Derivatives, Own, Stabiliser


class _LocationScale(AdaptedGroup):
    """A density f((value − location) / scale; form) / scale. Either of scale and form may be fixed."""

    form: ClassVar[str]
    form_key: ClassVar[str]
    stabiliser: ClassVar[Stabiliser]

    def __init__(self, family: Family) -> None:
        super().__init__(family)
        self.stabilisers = {self.form: self.stabiliser} if self.form in self.names else {}
        self.location_unit = ("log_scale", 1.0) if "log_scale" in self.names else None
        self._kept = [
            0,
            *(index for index, name in enumerate(("log_scale", self.form), 1) if name in self.names),
        ]

    def standard_derivatives(self, standard: np.ndarray, form: Any) -> tuple[np.ndarray, ...]:
        """Those of log f: first and second in the standard value, the same in the form, and mixed."""
        raise NotImplementedError

    def derivatives(self, value: Any, location: Any, own: Own, size: Any) -> Derivatives:
        theta = self.theta(own)
        inverse = 1 / theta["family.scale"]
        standard = (value - location) * inverse
        slope, bend, form_slope, form_bend, mixed = self.standard_derivatives(standard, theta[self.form_key])
        stretch = slope + standard * bend
        gradient = [slope * -inverse, -1 - standard * slope, form_slope]
        hessian = [
            [bend * inverse**2],
            [stretch * inverse, stretch * standard],
            [mixed * -inverse, -mixed * standard, form_bend],
        ]
        rows = [[hessian[row][column] for column in self._kept if column <= row] for row in self._kept]
        return [gradient[row] for row in self._kept], rows

    def _own(self, scale: Any, form: float) -> Own:
        return [np.log(scale) if name == "log_scale" else form for name in self.names]


class StudentTGroup(_LocationScale):
    """Student t regression."""

    form, form_key, stabiliser = "log_df", "family.df", Stabiliser(math.log(8), 0.8, 0.1)

    def too_tied(self, value: np.ndarray, count: np.ndarray) -> np.ndarray:
        # With k of n values equal, the likelihood is unbounded for df < k / (n − k).
        ordered, span = np.sort(value, axis=1), np.maximum(count // 2, 2)[:, None]
        places = np.arange(value.shape[1]) + span
        later = np.take_along_axis(ordered, np.minimum(places, value.shape[1] - 1), axis=1)
        return ((later == ordered) & (places < value.shape[1])).any(axis=1)

    def starts(self, spread: np.ndarray) -> list[tuple[Any, Own]]:
        return [(0.0, self._own(share * spread, math.log(df))) for share, df in ((0.85, 8), (0.3, 2))]

    def standard_derivatives(self, standard: np.ndarray, form: Any) -> tuple[np.ndarray, ...]:
        df, square = form, standard * standard
        inverse = 1 / (df + square)
        share, weight = square * inverse, (df + 1) * inverse
        constant_slope = df / 2 * (special.digamma((df + 1) / 2) - special.digamma(df / 2)) - 0.5
        constant_bend = df**2 / 4 * (special.zeta(2, (df + 1) / 2) - special.zeta(2, df / 2)) + 0.5
        df_slope = constant_slope - df / 2 * np.log1p(square / df) + (df + 1) / 2 * share
        df_bend = df_slope + constant_bend + share * ((df - 1) / 2 - df / 2 * weight)
        mixed = df * standard * (1 - square) * inverse * inverse
        return -weight * standard, weight * (2 * share - 1), df_slope, df_bend, mixed


class GEVGroup(_LocationScale):
    """Block maxima, with covariates in the location."""

    form, form_key, stabiliser = "shape", "family.shape", Stabiliser(0.1, 0.25, 0.1)

    def too_tied(self, value: np.ndarray, count: np.ndarray) -> np.ndarray:
        # With k of n values at the minimum (dry years), the likelihood is unbounded for shape > n / k − 1.
        ties = (value == np.fmin.reduce(value, axis=1, keepdims=True)).sum(axis=1)
        return (ties >= np.maximum(count / 4, 3)) & (self.form in self.names)

    def starts(self, spread: np.ndarray) -> list[tuple[Any, Own]]:
        # The Gumbel's moments; then scales wide enough for a fixed shape's support to hold every value.
        scale = spread * math.sqrt(6) / math.pi
        widths = [1] if self.form in self.names else [1, 2, 8]
        starts = [(-np.euler_gamma * scale, self._own(width * scale, 0.0)) for width in widths]
        return (
            starts
            if len(self.names) == 2
            else [*starts, *((k * spread, starts[0][1]) for k in (-4, -2, 2, 4))]
        )

    def log_kernel(self, value: Any, location: Any, own: Own, size: Any) -> np.ndarray:
        density = super().log_kernel(value, location, own, size)
        # Below −1 the likelihood is unbounded at the largest value, whatever the data.
        impossible = own[-1] <= -1 if self.form in self.names else False
        return np.where(impossible, -np.inf, density) if np.any(impossible) else density

    def standard_derivatives(self, standard: np.ndarray, form: Any) -> tuple[np.ndarray, ...]:
        shape = np.asarray(form, float)
        inverse, gumbel = 1 / (1 + shape * standard), to_gumbel(standard, shape)
        ratio, tail = standard * inverse, np.exp(-gumbel)
        # The Gumbel value's derivatives in the shape, which cancel near zero, where a series serves.
        first = (ratio - gumbel) * (1 / shape)
        second = (ratio * ratio + 2 * first) * (-1 / shape)
        if (small := np.broadcast_to(np.abs(shape) < 1e-4, (len(standard), 1))[:, 0]).any():
            near = standard[small]
            product = near * np.broadcast_to(shape, (len(standard), 1))[small]
            first[small] = near * near * (product * (2 / 3 - 0.75 * product) - 0.5)
            second[small] = near * near * near * (2 / 3 - 1.5 * product)
        excess, pull = tail - (1 + shape), tail * first + 1
        return (
            excess * inverse,
            (1 + shape) * (shape - tail) * inverse * inverse,
            excess * first - gumbel,
            excess * second - first * (pull + 1),
            -(pull + excess * ratio) * inverse,
        )
