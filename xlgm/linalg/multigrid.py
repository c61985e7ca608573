"""Conjugate gradients, preconditioned by a multigrid V-cycle on tensor-product lattices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import NumericalError
from .sparse import SymbolicFactorization
from .sparse.native import kernel
from .sparse.products import add_product

MOST_ITERATIONS = 1_000
# A level of at most this many lattice nodes is factorised.
COARSEST = 3_000


class LatticeLayers(NamedTuple):
    """``copies`` fields on the lattice ``down`` × ``across``, to be interpolated by splines of ``degree`` 1 or 2."""

    copies: int
    down: np.ndarray
    across: np.ndarray
    degree: int


def _coarsened(breaks: np.ndarray, degree: int, spacing: float) -> tuple[np.ndarray, sparse.csr_array]:
    """Fewer break points, and the fine B-spline coefficients of the coarse B-splines.

    Cells already as wide as ``spacing`` stay, so that the long cells of a padding grow no longer.
    """
    from scipy.interpolate import BSpline

    kept = np.ones(len(breaks), bool)
    for index in range(1, len(breaks) - 1):
        kept[index] = not kept[index - 1] or breaks[index + 1] - breaks[index - 1] > 1.3 * spacing
    if kept.all():
        return breaks, sparse.eye_array(len(breaks) + degree - 1, format="csr")
    knots = np.pad(breaks[kept], degree, "edge")
    if degree == 1:
        refined = BSpline.design_matrix(breaks, knots, 1)
    else:
        # A quadratic's coefficient on an interval follows from its values at the ends and the middle.
        left, right = np.r_[breaks[0], breaks], np.r_[breaks, breaks[-1]]
        start, middle, end = (BSpline.design_matrix(at, knots, 2) for at in (left, (left + right) / 2, right))
        refined = 2 * middle - (start + end) / 2
    refined.data[np.abs(refined.data) < 1e-9] = 0
    refined.eliminate_zeros()
    return breaks[kept], refined


def _break_points(nodes: np.ndarray, degree: int) -> np.ndarray:
    return nodes if degree == 1 else np.r_[nodes[0], (nodes[1:-2] + nodes[2:-1]) / 2, nodes[-1]]


def interpolations(lattices: Sequence[LatticeLayers], others: int) -> list[sparse.csr_array]:
    """The interpolation from each level to the next finer one, finest first.

    The ``others`` unknowns that follow the lattices are kept on every level.
    """
    breaks = [
        [_break_points(nodes, lattice.degree) for nodes in (lattice.down, lattice.across)]
        for lattice in lattices
    ]
    size = sum(lattice.copies * len(lattice.down) * len(lattice.across) for lattice in lattices)
    spacings = [np.median(np.diff(axis)) for axes in breaks for axis in axes if len(axis) > 1]
    spacing, steps = min(spacings, default=1.0), []
    while size > COARSEST and any(len(axis) > 2 for axes in breaks for axis in axes):
        spacing, parts = 2 * spacing, []
        for lattice, axes in zip(lattices, breaks):
            axes[0], down = _coarsened(axes[0], lattice.degree, spacing)
            axes[1], across = _coarsened(axes[1], lattice.degree, spacing)
            parts += [sparse.kron(down, across, format="csr")] * lattice.copies
        parts += [sparse.eye_array(others, format="csr")] * bool(others)
        step = parts[0] if len(parts) == 1 else sparse.block_diag(parts, format="csr")
        if step.shape[1] - others < size:
            size = step.shape[1] - others
            steps.append(_as_csr(step.indptr, step.indices, step.data, step.shape))
    return steps


def _as_csr(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, shape: tuple) -> sparse.csr_array:
    index_type = np.int32 if len(indices) < 2**31 else np.int64
    return sparse.csr_array((data, indices.astype(index_type, copy=False), indptr.astype(index_type)), shape)


class _Triangle(NamedTuple):
    """A symmetric matrix as `pattern_of` lays it out: read by rows, the upper triangle."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    def galerkin(self, step: sparse.csr_array) -> _Triangle:
        """The coarser level's matrix P' A P, where P is ``step``."""
        halved = self.data.copy()
        halved[self.indptr[:-1]] /= 2
        half = step.T.tocsr() @ (_as_csr(self.indptr, self.indices, halved, step.shape[:1] * 2) @ step)
        del halved
        upper = sparse.triu(half + half.T, format="csr")
        upper.sort_indices()
        return _Triangle(
            upper.indptr.astype(np.int64), upper.indices.astype(np.int32, copy=False), upper.data
        )


class Multigrid:
    """Solves with a positive definite matrix. Threads may share it."""

    def __init__(
        self, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, steps: Sequence[sparse.csr_array]
    ) -> None:
        if not np.isfinite(data).all():
            raise NumericalError("The matrix to solve with has entries that are not finite.")
        self._interpolations, self._levels = steps, [_Triangle(indptr, indices, data)]
        for step in steps:
            self._levels.append(self._levels[-1].galerkin(step))
        self._coarsest = SymbolicFactorization(*self._levels[-1][:2]).factorize(self._levels[-1].data)

    def _cycle(self, depth: int, work: Sequence[np.ndarray]) -> None:
        """One V-cycle. Each level's ``work`` holds its right-hand side, its solution, and a scratch vector."""
        right, solution, scratch = work[depth]
        if depth == len(self._interpolations):
            solution[:] = self._coarsest.solve(right)
            return
        step = self._interpolations[depth]
        _presmooth(*self._levels[depth], right, solution, scratch)
        _restrict(step.indptr, step.indices, step.data, scratch, work[depth + 1][0])
        self._cycle(depth + 1, work)
        _prolong(step.indptr, step.indices, step.data, work[depth + 1][1], solution)
        _postsmooth(*self._levels[depth], right, solution, scratch)

    def solve(self, right: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
        """The solution, to about this relative error in the energy norm, and the iterations that it took."""
        work = [np.empty((3, len(level.indptr) - 1)) for level in self._levels]
        residual, preconditioned, product = work[0]
        solution, direction = np.zeros(len(right)), np.zeros(len(right))
        residual[:] = right
        # In the energy norm, r' M⁻¹ r estimates the squared error, and `energy` is the solution's squared length.
        previous_error, energy = math.inf, 0.0
        for iteration in range(MOST_ITERATIONS + 1):
            self._cycle(0, work)
            if not (squared_error := float(residual @ preconditioned)) < math.inf:
                break
            if abs(squared_error) <= tolerance**2 * energy:
                return solution, iteration
            _update_direction(direction, preconditioned, squared_error / previous_error, product)
            add_product(*self._levels[0], direction, product)
            if not (curvature := float(direction @ product)) > 0:
                break
            _update_solution(solution, residual, direction, product, squared_error / curvature)
            previous_error, energy = squared_error, energy + squared_error**2 / curvature
        error = math.sqrt(abs(squared_error) / (energy or 1))
        raise NumericalError(
            f"Conjugate gradients did not converge: after {iteration:,} iterations the relative error is "
            f"{error:.1g}. Use solver='direct' on a coarser lattice, or fix the hyperparameters away from extremes."
        )


@kernel
def _presmooth(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    right: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
) -> None:
    """A forward Gauss-Seidel sweep from zero, and the residual that it leaves."""
    for row in range(len(x)):
        residual[row] = right[row]
    for row in range(len(x)):
        start = np.uint64(indptr[row])
        x[row] = value = residual[row] * (1 / data[start])
        for entry in range(start + np.uint64(1), np.uint64(indptr[row + 1])):
            residual[np.uint64(indices[entry])] -= data[entry] * value
    for row in range(len(x)):
        total = 0.0
        for entry in range(np.uint64(indptr[row] + 1), np.uint64(indptr[row + 1])):
            total -= data[entry] * x[np.uint64(indices[entry])]
        residual[row] = total


@kernel
def _postsmooth(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    right: np.ndarray,
    x: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """A backward sweep, which makes the cycle symmetric."""
    for row in range(len(x)):
        scratch[row] = right[row]
    for row in range(len(x)):
        value = x[row]
        for entry in range(np.uint64(indptr[row] + 1), np.uint64(indptr[row + 1])):
            scratch[np.uint64(indices[entry])] -= data[entry] * value
    for row in range(len(x) - 1, -1, -1):
        start, total = np.uint64(indptr[row]), scratch[row]
        for entry in range(start + np.uint64(1), np.uint64(indptr[row + 1])):
            total -= data[entry] * x[np.uint64(indices[entry])]
        x[row] = total * (1 / data[start])


@kernel
def _restrict(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, fine: np.ndarray, coarse: np.ndarray
) -> None:
    coarse[:] = 0
    for row in range(len(fine)):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            coarse[np.uint64(indices[entry])] += data[entry] * fine[row]


@kernel
def _prolong(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, coarse: np.ndarray, fine: np.ndarray
) -> None:
    for row in range(len(fine)):
        total = fine[row]
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total += data[entry] * coarse[np.uint64(indices[entry])]
        fine[row] = total


@kernel
def _update_direction(
    direction: np.ndarray, preconditioned: np.ndarray, beta: float, product: np.ndarray
) -> None:
    for row in range(len(direction)):
        direction[row] = preconditioned[row] + beta * direction[row]
        product[row] = 0


@kernel
def _update_solution(
    solution: np.ndarray, residual: np.ndarray, direction: np.ndarray, product: np.ndarray, alpha: float
) -> None:
    for row in range(len(solution)):
        solution[row] += alpha * direction[row]
        residual[row] -= alpha * product[row]
