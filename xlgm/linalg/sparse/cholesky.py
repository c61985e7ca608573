"""Analyse a pattern once, then factorise any number of matrices that have it."""

from __future__ import annotations

import weakref
from collections import deque
from typing import Any

import numpy as np

from ...errors import InputError, NumericalError
from ..blas_integer import BLAS_INTEGER
from . import fronts
from .fronts import BACKWARD, FORWARD, MULTIPLY
from .ordering import best_tree
from .pattern import checked_pattern, integer_vector
from .symbolic import elimination_tree, graph_of, inverse_permutation, supernodes_of


class _Recycler:
    """Arrays that reuse the memory of dead ones, since fresh pages can cost more than the arithmetic."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._spare: deque[np.ndarray] = deque(maxlen=2)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recycler, (self._length,)

    def empty(self) -> np.ndarray:
        """The memory is reused once this very array is gone, so keep no view of it."""
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = np.empty(self._length)
        array = memory.view()
        weakref.finalize(array, self._spare.append, memory)
        return array


class Analysis:
    """The symbolic factorisation ``P A P' = L L'`` of a symmetric pattern. Threads may share it.

    Parameters
    ----------
    indptr, indices
        The lower triangle with its whole diagonal, in sorted CSC without duplicates.
    order
        The rows in the order to eliminate them. By default one is chosen that keeps L sparse.

    Attributes
    ----------
    size, nonzeros, flops
        The order of A, the entries of L, and the operations of one factorisation.
    factor_bytes
        The peak memory of one factorisation. That of up to two dead factors is kept for the next ones.
    order
        P, as ``P @ b == b[order]``. It has the fill of the order given, but need not equal it.
    """

    def __init__(self, indptr: Any, indices: Any, *, order: Any = None) -> None:
        indptr, indices = checked_pattern(indptr, indices)
        self.size = len(indptr) - 1
        graph = graph_of(indptr, indices)
        if order is None:
            tree = best_tree(graph)
        else:
            order = integer_vector("order", order, self.size, np.int32)
            if len(order) != self.size or not np.bincount(order, minlength=self.size).all():
                raise InputError(f"order must name each of the {self.size} rows once.")
            tree = elimination_tree(graph, order)
        self.nonzeros = int(tree.counts.sum())
        self.flops = tree.flops
        self.order, self._nodes, stack_length = supernodes_of(graph, tree)
        panel_length = int(self._nodes.panel_start[-1])
        self._panels, self._stacks = _Recycler(panel_length), _Recycler(stack_length)
        self._rank = inverse_permutation(self.order)
        self._diagonal = indptr[self.order]
        self._tallest = int(np.max(np.diff(self._nodes.column_start + self._nodes.row_start), initial=0))
        self.factor_bytes = 8 * (panel_length + stack_length + 3 * self.size)

    def factorize(self, data: Any) -> Factor:
        """Factorise the matrix whose lower triangle is ``data``, aligned to ``indices``.

        Raises
        ------
        NumericalError
            If the matrix is not finite, or not positive definite to working precision.
        """
        data = np.require(data, np.float64, ["C", "W", "E"])
        if data.shape != self._nodes.entries.shape:
            raise InputError(
                f"data has shape {data.shape}; the pattern has {len(self._nodes.entries)} entries."
            )
        if not np.isfinite(data).all():
            raise NumericalError("The matrix to factorise has entries that are not finite.")
        panels, pivots = self._panels.empty(), np.empty(self.size)
        stack, status = self._stacks.empty(), np.zeros(1, BLAS_INTEGER)
        failed = fronts.factorize(self._nodes, data, panels, stack, pivots, status)
        if failed < 0:
            # A singular matrix often leaves a pivot of mere rounding error, which is positive half the time.
            noise = 4 * np.finfo(float).eps * np.sqrt(self.size) * data[self._diagonal]
            sound = pivots * pivots > noise
            if sound.all():
                return Factor(self, panels, 2 * float(np.log(pivots).sum()))
            failed = np.argmin(sound)
        raise NumericalError(f"The matrix is not positive definite: row {self.order[failed]} has no pivot.")


class Factor:
    """The factor in ``P A P' = L L'``. Its methods take shape (n,) or (n, r), and return a new array."""

    def __init__(self, analysis: Analysis, panels: np.ndarray, log_determinant: float) -> None:
        self.analysis = analysis
        self.log_determinant = log_determinant
        self._panels = panels

    def solve(self, b: Any) -> np.ndarray:
        """``A^-1 b``."""
        return self._apply(b, FORWARD | BACKWARD)

    def half_solve(self, b: Any) -> np.ndarray:
        """``L^-1 P b``, whose squared length is ``b' A^-1 b``."""
        return self._apply(b, FORWARD)

    def sample(self, z: Any) -> np.ndarray:
        """``P' L^-T z``, which has covariance ``A^-1`` for standard normal ``z``."""
        return self._apply(z, BACKWARD)

    def multiply_root(self, z: Any) -> np.ndarray:
        """``P' L z``, which has covariance ``A`` for standard normal ``z``."""
        return self._apply(z, MULTIPLY)

    def selected_inverse(self) -> np.ndarray:
        """The entries of ``A^-1`` on the analysed pattern, aligned to ``indices``."""
        nodes = self.analysis._nodes
        inverse, stack = np.empty(len(nodes.entries)), self.analysis._stacks.empty()
        scaled, result = np.empty((2, np.max(np.diff(nodes.panel_start), initial=0)))
        fronts.invert(nodes, self._panels, stack, scaled, result, np.zeros(1, BLAS_INTEGER), inverse)
        return inverse

    def _apply(self, values: Any, steps: int) -> np.ndarray:
        analysis, values = self.analysis, np.asarray(values, dtype=np.float64)
        if values.ndim not in (1, 2) or len(values) != analysis.size:
            raise InputError(
                f"Expected shape ({analysis.size},) or ({analysis.size}, r), not {values.shape}."
            )
        if values.size == 0:
            return values.copy()
        x = np.ascontiguousarray(values.take(analysis.order, axis=0)) if steps & FORWARD else values.copy()
        columns = x.reshape(analysis.size, -1)
        work = np.empty(analysis._tallest * columns.shape[1])
        if columns.shape[1] == 1 and steps != MULTIPLY:
            fronts.sweep_vector(analysis._nodes, self._panels, x.reshape(-1), work, steps)
        else:
            for step in (FORWARD, BACKWARD, MULTIPLY):
                if steps & step:
                    fronts.sweep_block(analysis._nodes, self._panels, columns, work, step)
        return x if steps == FORWARD else x.take(analysis._rank, axis=0)
