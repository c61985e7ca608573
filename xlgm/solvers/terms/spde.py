"""A Matérn field as a Markov field on a lattice (Lindgren, Rue and Lindström 2011).

With lumped mass C and stiffness G, the precision is C times a polynomial in L = C⁻¹G.
"""

from __future__ import annotations

import itertools
import math
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg, sparse

from ...caching import cached_property
from ...geo.crs import embed
from ...geo.domains import Raster
from ...model.approximations import FittedSPDE
from ...model.components import Field
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ...parallel import require_memory
from ..interface import Sampler
from .base import Perturber, Stencil
from .lattice import Mesh, edge_root
from .spde_axes import GENEROUS, LEAN, Axis, Chart, Padding, padded_axis, raster_of
from .spde_spectrum import partial_fractions, spectrum, variance_within_cells

SMOOTHEST = 3.0
# Rows within about a thousandth of a cell count as one place. The number is irrational, so that no round
# coordinate falls on the boundary between two places.
_PLACES_IN_A_STEP = 1000 * math.pi / 3


def why_no_spde(field: Field) -> str | None:
    """The reason that a field has no SPDE form, if it has none."""
    if field.variations:
        return "SPDE needs a stationary field, without sd_by or range_by"
    if not field.is_matern or field.smoothness is None or field.smoothness > SMOOTHEST:
        return f"SPDE needs a Matérn field with nu of at most {SMOOTHEST:g}, or an Exponential one"
    return "SPDE takes anisotropy only with nu=1" if field.anisotropy and field.smoothness != 1 else None


def lattice_axes(
    plan: FittedSPDE, rows: Rows, grid: Raster | None, padding: Padding
) -> tuple[Chart, Axis, Axis, tuple[float, float], bool]:
    """The chart, the x and y axes, their fine steps, and whether every row lies on a node."""
    raster = raster_of(rows, grid)
    chart = Chart(rows, raster)
    places = mapped = chart(rows.points)
    if grid is not None:
        mapped = chart(embed(*grid.sample_centres(), grid.crs))
    steps, anchors, aligned = np.full(2, float(plan.resolution)), [None, None], False
    if raster is not None and plan.resolution < 1.001 * raster.cell_size:
        steps = raster.cell_sizes / max(1, round(raster.cell_size / plan.resolution))
        anchors, aligned = list(places[0]), True
    require_memory(
        1500.0 * np.prod(np.ptp(places, axis=0) / steps + 20) / 3,
        f"An SPDE lattice with resolution {plan.resolution:g}",
        "Give a larger resolution, in the units of the range, or leave it out.",
    )
    across = padded_axis(places[:, 0], mapped[:, 0], steps[0], anchors[0], plan.practical_range, padding)
    down = padded_axis(places[:, 1], mapped[:, 1], steps[1], anchors[1], plan.practical_range, padding)
    if chart.spherical:
        across = across.around_sphere(steps[0], chart.radius)
        down = down.between_poles(steps[1], chart.radius)
    return chart, across, down, (float(steps[0]), float(steps[1])), aligned


class SpdeMesh(Mesh):
    """A place is a point's two coordinates in the chart. A fractional ν takes several copies of the nodes."""

    def __init__(self, field: Field, rows: Rows, grid: Raster | None) -> None:
        assert isinstance(field.approximation, FittedSPDE) and field.smoothness is not None
        self._field, self._nu, plan = field, field.smoothness, field.approximation
        self._chart, self._across, self._down, self.steps, self._aligned = lattice_axes(
            plan, rows, grid, LEAN if field.over else GENEROUS
        )
        self.noisy, self.shape = not self._aligned, (len(self._down.nodes), len(self._across.nodes))
        self.ripple_size = 0.0 if self._aligned else plan.ripple
        self._order, fraction = int(self._nu + 1 + 1e-9), self._nu % 1
        self._weights, self._poles = np.ones(1), np.empty((1, 0))
        if 1e-9 < fraction < 1 - 1e-9:
            top = 1 + (2 * plan.practical_range / min(self.steps)) ** 2 / (8 * self._nu)
            self._weights, poles = partial_fractions(fraction, max(top, 30.0))
            self._poles = poles[:, None]
        self._count = self.shape[0] * self.shape[1]
        self.copies = len(self._weights)
        self.reach, self.wraps = self._order + self._poles.shape[1], bool(self._across.period)
        self.size = self._count * self.copies
        self.description = f"SPDE on {self.shape[0]:,} × {self.shape[1]:,} nodes, {max(self.steps):.3g} apart"
        self._mass = np.outer(self._down.mass, self._across.lengths).ravel()

    @cached_property
    def _operators(self) -> list[sparse.csr_array]:
        """The stiffness G; or under anisotropy its xx, yy and xy parts, and the cells' squared mixed differences."""
        down, across = self._down, self._across
        along_rows = sparse.diags_array(down.lengths / down.width(down.nodes))
        parts = [
            sparse.kron(along_rows, across.stiffness, format="csr"),
            sparse.kron(down.stiffness, sparse.diags_array(across.lengths), format="csr"),
        ]
        if not self._field.anisotropy:
            return [parts[0] + parts[1]]
        mixed = sparse.kron(down.slope, across.slope.T, format="csr")
        return [*parts, mixed + mixed.T, sparse.kron(down.differences, across.differences, format="csr")]

    @cached_property
    def _products(self) -> tuple[sparse.coo_array, list[tuple[int, ...]], np.ndarray]:
        """The pattern, and on it C times each product of operators over C, up to the polynomial's degree."""
        mass, inverse = sparse.diags_array(self._mass, format="csr"), sparse.diags_array(1 / self._mass)
        sums: dict[tuple[int, ...], Any] = {}
        for degree in range(self._order + self._poles.shape[1] + 1):
            for factors in itertools.product(range(len(self._operators)), repeat=degree):
                product = reduce(lambda left, index: left @ (inverse @ self._operators[index]), factors, mass)
                key = tuple(sorted(factors))
                sums[key] = product + sums[key] if key in sums else product
        pattern = sum(abs(matrix) + abs(matrix.T) for matrix in sums.values())
        return pattern.tocoo(), list(sums), _on_pattern(pattern.tocoo(), list(sums.values()))  # type: ignore[union-attr]

    @cached_property
    def entries(self) -> Any:  # type: ignore[override]
        pattern, starts = self._products[0], self._count * np.arange(self.copies, dtype=np.int32)[:, None]
        return (pattern.row + starts).ravel(), (pattern.col + starts).ravel()

    def _kappa(self, theta: Theta) -> float:
        return math.sqrt(8 * self._nu) / self._field.practical_range(theta)

    def _diffusion(self, theta: Theta) -> np.ndarray:
        """The operators' weights."""
        if (stretch := self._field.stretch(theta)) is None:
            return np.ones(1)
        tensor = np.linalg.inv(stretch @ stretch)
        # Less of the mixed differences makes the cells act like triangles cut along the direction of the longer
        # range, which have the smaller error.
        mixed = tensor[0, 1] * math.tanh(4 * tensor[0, 1] / math.sqrt(tensor[0, 0] * tensor[1, 1])) / 2
        return np.array([tensor[0, 0], tensor[1, 1], tensor[0, 1], -mixed])

    def _scales(self, kappa: float) -> np.ndarray:
        """Each copy's precision is this times C times its polynomial in L / κ²."""
        variance = 4 * math.pi * self._nu / kappa**2
        if self._across.period:
            # On a closed sphere the spectrum is a sum over harmonics, which for long ranges exceeds the integral.
            degrees, size = np.arange(40), (kappa * self._chart.radius) ** 2
            harmonics = ((2 * degrees + 1) * (1 + degrees * (degrees + 1) / size) ** -(self._nu + 1)).sum()
            variance /= self._nu / size * harmonics + (1 + 1600 / size) ** -self._nu
        return 1 / (variance * self._weights)

    def values(self, theta: Theta) -> np.ndarray:
        kappa, (_, factor_lists, products) = self._kappa(theta), self._products
        diffusion, rows = self._diffusion(theta) / kappa**2, []
        weights = np.array([diffusion[list(factors)].prod() for factors in factor_lists])
        for scale, poles in zip(self._scales(kappa), self._poles):
            coefficients = scale * polynomial.polyfromroots(np.r_[[-1.0] * self._order, -1 - poles])
            rows.append(coefficients[list(map(len, factor_lists))] * weights)
        return (np.array(rows) @ products).ravel()

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        """The eigenvalues of L. On a sphere, each wave along the parallels has an eigenproblem along the meridians."""
        down, waves = self._down, self._across.modes[0]
        if not self._chart.spherical:
            return np.add.outer(down.modes[0], waves)
        width, mass = down.width(down.nodes), down.mass
        diagonal = down.stiffness.diagonal() / mass
        off_diagonal = down.stiffness.diagonal(1) / np.sqrt(mass[1:] * mass[:-1])
        solve = partial(linalg.eigvalsh_tridiagonal, lapack_driver="sterf")
        return np.maximum([solve(diagonal + wave / width**2, off_diagonal) for wave in waves], 0)

    def log_determinant(self, theta: Theta) -> float:
        kappa = self._kappa(theta)
        total = self._count * np.log(self._scales(kappa)).sum()
        if self._field.anisotropy:
            pattern, parts = self._first_order
            root = pattern.factorize(np.r_[1, self._diffusion(theta) / kappa**2] @ parts)
            return float(total + 2 * root.log_determinant - np.log(self._mass).sum())
        scaled = 1 + self._eigenvalues / kappa**2
        total += self.copies * (np.log(self._mass).sum() + self._order * np.log(scaled).sum())
        return float(total + sum(np.log(scaled + pole).sum() for pole in self._poles.ravel()))

    @cached_property
    def _first_order(self) -> tuple[Any, np.ndarray]:
        """C + G / κ², whose determinant has no closed form once x and y are mixed."""
        from ..cores.pattern import SymmetricPattern

        parts = [sparse.diags_array(self._mass, format="csr"), *self._operators]
        pattern = sparse.coo_array(sum(abs(part) for part in parts))
        return SymmetricPattern(pattern.row, pattern.col, self._count), _on_pattern(pattern, parts)

    def locate(self, rows: Rows) -> np.ndarray:
        return self._chart(rows.points)

    def stencil(self, places: np.ndarray) -> Stencil:
        corners = self._down.stencil(places[:, 1]).times(self._across.stencil(places[:, 0]), self.shape[1])
        starts = range(self._count, self.size, self._count)
        return Stencil.sum_of(
            [corners, *(Stencil(corners.nodes + start, corners.weights) for start in starts)]
        )

    def variance(self, theta: Theta, places: np.ndarray) -> np.ndarray:
        return 1 - self.residual_variance(theta, places)

    def residual_variance(self, theta: Theta, places: np.ndarray) -> np.ndarray:
        kappa = self._kappa(theta)
        if self._aligned:
            variance = self._interpolation_error(theta, places)
        else:
            variance = np.full(len(places), variance_within_cells(self._nu, kappa, self.steps))
        if (outer := self._is_outer(places)).any():
            # The padding's large cells lack variance. Only detail as fine as those cells is independent of the data.
            padding = places[outer]
            lacking = np.minimum(1 - self._lattice_variance(kappa, padding), 4 * self._within(kappa, padding))
            variance[outer] = np.maximum(variance[outer], lacking)
        return variance

    def cell_variance(self, theta: Theta) -> float:
        return 0.0 if self._aligned else variance_within_cells(self._nu, self._kappa(theta), self.steps)

    def ripple(self, theta: Theta, places: np.ndarray) -> np.ndarray:
        """Interpolation takes u(1 − u) of the variance between two nodes, which is 1/6 on average."""
        weights = (axis.stencil(values).weights for axis, values in zip((self._across, self._down), places.T))
        lost = sum(pair[:, 0] * pair[:, 1] - 1 / 6 for pair in weights)
        return self.ripple_size * self.cell_variance(theta) * lost * ~self._is_outer(places)

    def keys(self, places: np.ndarray) -> np.ndarray:
        origin = self._across.fine[0], self._down.fine[0]
        steps = np.rint((places - origin) * (_PLACES_IN_A_STEP / np.array(self.steps)))
        across, down = np.clip(steps, -(2**30), 2**30).astype(np.int64).T
        return (across << 32) + down

    def _is_outer(self, places: np.ndarray) -> np.ndarray:
        return ~(self._across.is_fine(places[:, 0]) & self._down.is_fine(places[:, 1]))

    def _interpolation_error(self, theta: Theta, places: np.ndarray) -> np.ndarray:
        """With the data on the nodes, the error between them is that of interpolating the true field."""
        across, down = self._across.stencil(places[:, 0]), self._down.stencil(places[:, 1])
        shares = np.column_stack([across.weights[:, 1], down.weights[:, 1]])
        between = ((shares > 0) & (shares < 1)).any(axis=1)
        corners, variance = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), np.zeros(len(places))
        if between.any():
            offsets = shares[between, None] - corners
            weights = (1 - np.abs(offsets)).prod(axis=2)
            correlation = partial(self._field.correlation, length=self._field.length(theta))
            near = correlation(np.linalg.norm(offsets * self.steps, axis=2))
            among = correlation(np.linalg.norm((corners[:, None] - corners) * self.steps, axis=2))
            variance[between] = np.maximum(1 + np.vecdot(weights @ among - 2 * near, weights), 0)
        return variance

    def _within(self, kappa: float, places: np.ndarray) -> np.ndarray:
        """The variance within a square cell as wide as the longer side of each place's own."""
        sides = np.maximum(self._across.side(places[:, 0]), self._down.side(places[:, 1]))
        distinct, index = np.unique(sides.astype(np.float32), return_inverse=True)
        variances = [
            variance_within_cells(self._nu, kappa, (side, side)) if side < np.inf else 1.0
            for side in distinct.tolist()
        ]
        return np.array(variances)[index]

    def _lattice_variance(self, kappa: float, places: np.ndarray) -> np.ndarray:
        """The lattice's own prior variance, which in the padding's large cells falls well short of 1."""
        (down_values, down), (across_values, across) = self._down.modes, self._across.modes
        power = spectrum(self._nu, kappa, np.add.outer(down_values, across_values))
        rows, columns, total = self._down.stencil(places[:, 1]), self._across.stencil(places[:, 0]), 0.0
        # A sum over the pairs of a cell's corners, where a pair of different rows or columns counts twice.
        for (a, b), (c, d) in itertools.product([(0, 0), (0, 1), (1, 1)], repeat=2):
            by_row, by_column = down * np.roll(down, a - b, axis=0), across * np.roll(across, c - d, axis=0)
            covariance = (by_row @ power @ by_column.T)[rows.nodes[:, a], columns.nodes[:, c]]
            weight = rows.weights[:, a] * rows.weights[:, b] * columns.weights[:, c] * columns.weights[:, d]
            total += (1 + b - a) * (1 + d - c) * weight * covariance
        return np.asarray(total)

    def far_sampler(self, theta: Theta, places: np.ndarray) -> tuple[np.ndarray, Sampler] | None:
        far = self.residual_variance(theta, places) > 0.3
        far &= self._is_outer(places)
        if not far.any():
            return None
        from ...linalg.fields import plan_draws

        points, length = self._chart.points(places[far]), self._field.length(theta)
        plan = plan_draws(lambda distance: self._field.correlation(distance, length), points[:0], points)
        return far, lambda rng, count: plan.draw(rng, count)[1]

    def cover(self, corners: bool) -> np.ndarray:
        shares = np.array([0.0] if self._aligned else [0.001, 0.999] if corners else [0.5])
        along = [axis.within_cells(shares) for axis in (self._across, self._down)]
        return self._chart.coordinates(self._chart.points(np.reshape(np.meshgrid(*along), (2, -1)).T))

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return self._down.nodes, self._across.nodes

    def points(self) -> np.ndarray:
        return self._chart.points(np.reshape(np.meshgrid(self._across.nodes, self._down.nodes), (2, -1)).T)

    def mapped(self) -> np.ndarray:
        down, across = (
            (axis.nodes >= axis.used[0]) & (axis.nodes <= axis.used[1]) | bool(axis.period)
            for axis in (self._down, self._across)
        )
        return np.outer(down, across).ravel()

    def perturber(self, theta: Theta) -> Perturber:
        """With K = C + G / κ², each copy's precision is a sum of terms K C⁻¹ K … C⁻¹ K."""
        kappa, mass = self._kappa(theta), self._mass
        stiffness = sum(weight * part for weight, part in zip(self._diffusion(theta), self._operators))
        operator = sparse.csr_array(sparse.diags_array(mass) + stiffness / kappa**2)
        roots = {0: sparse.diags_array(np.sqrt(mass))}
        if self._order % 2 or self._poles.size:
            roots[1] = edge_root(operator)
        scales = self._scales(kappa)

        def power(rng: np.random.Generator, order: int) -> np.ndarray:
            noise = roots[order % 2] @ rng.standard_normal(roots[order % 2].shape[1])
            for _ in range(order // 2):
                noise = operator @ (noise / mass)
            return noise

        def draw(rng: np.random.Generator) -> np.ndarray:
            copies = np.array([power(rng, self.reach) for _ in scales])
            if self._poles.size:
                copies += np.sqrt(self._poles) * [power(rng, self._order) for _ in scales]
            return (np.sqrt(scales)[:, None] * copies).ravel()

        return draw


def _on_pattern(pattern: sparse.coo_array, matrices: list[Any]) -> np.ndarray:
    return np.array([sparse.csr_array(matrix)[pattern.row, pattern.col] for matrix in matrices])
