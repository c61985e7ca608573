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
from .pattern import checked_pattern
from .symbolic import graph_of, inverse_permutation, supernodes_of


class _BufferPool:
    """Arrays that reuse the memory of discarded ones, since page faults can cost more than the arithmetic."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._spare: deque[np.ndarray] = deque(maxlen=2)

    def __reduce__(self) -> tuple[Any, ...]:
        return _BufferPool, (self._length,)

    def empty(self) -> np.ndarray:
        """The memory is reused once this very array is gone, so keep no view of it."""
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = np.empty(self._length)
        array = memory.view()
        weakref.finalize(array, self._spare.append, memory)
        return array


class SymbolicFactorization:
    """The symbolic factorisation ``P A P' = L L'`` of a symmetric pattern. Threads may share it.

    Parameters
    ----------
    indptr, indices
        The lower triangle with its whole diagonal, in sorted CSC without duplicates.

    Attributes
    ----------
    size, nonzeros, flops
        The order of A, the entries of L, and the operations of one factorisation.
    factor_bytes
        The peak memory of one factorisation. That of up to two discarded factors is kept for the next ones.
    order
        The fill-reducing permutation P, as ``P @ b == b[order]``.
    """

    def __init__(self, indptr: Any, indices: Any) -> None:
        indptr, indices = checked_pattern(indptr, indices)
        self.size = len(indptr) - 1
        graph = graph_of(indptr, indices)
        tree = best_tree(graph)
        self.nonzeros = int(tree.counts.sum())
        self.flops = tree.flops
        self.order, self._supernodes, stack_length = supernodes_of(graph, tree)
        panel_length = int(self._supernodes.panel_start[-1])
        self._panels, self._stacks = _BufferPool(panel_length), _BufferPool(stack_length)
        self._rank = inverse_permutation(self.order)
        self._diagonal = indptr[self.order]
        front_rows = np.diff(self._supernodes.column_start + self._supernodes.row_start)
        self._largest_front = int(front_rows.max(initial=0))
        self.factor_bytes = 8 * (panel_length + stack_length + 3 * self.size)

    def factorize(self, data: Any) -> Factor:
        """Factorise the matrix whose lower triangle is ``data``, aligned to ``indices``.

        Raises
        ------
        NumericalError
            If the matrix is not finite, or not positive definite to working precision.
        """
        data = np.require(data, np.float64, ["C", "W", "E"])
        entry_count = len(self._supernodes.entries)
        if data.shape != (entry_count,):
            raise InputError(f"data has shape {data.shape}; the pattern has {entry_count} entries.")
        if not np.isfinite(data).all():
            raise NumericalError("The matrix to factorise has entries that are not finite.")
        panels, pivots = self._panels.empty(), np.empty(self.size)
        stack, status = self._stacks.empty(), np.zeros(1, BLAS_INTEGER)
        failed = fronts.factorize(self._supernodes, data, panels, stack, pivots, status)
        if failed < 0:
            # A singular matrix often leaves a pivot of mere rounding error, which is positive half the time.
            noise = 4 * np.finfo(float).eps * np.sqrt(self.size) * data[self._diagonal]
            significant = pivots * pivots > noise
            if significant.all():
                return Factor(self, panels, 2 * float(np.log(pivots).sum()))
            failed = np.argmin(significant)
        raise NumericalError(f"The matrix is not positive definite: row {self.order[failed]} has no pivot.")


class Factor:
    """The factor in ``P A P' = L L'``. Its methods take shape (n,) or (n, r), and return a new array."""

    def __init__(self, analysis: SymbolicFactorization, panels: np.ndarray, log_determinant: float) -> None:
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
        nodes = self.analysis._supernodes
        inverse, stack = np.empty(len(nodes.entries)), self.analysis._stacks.empty()
        scaled, inverse_panel = np.empty((2, np.max(np.diff(nodes.panel_start), initial=0)))
        fronts.invert(nodes, self._panels, stack, scaled, inverse_panel, np.zeros(1, BLAS_INTEGER), inverse)
        return inverse

    def _apply(self, values: Any, steps: int) -> np.ndarray:
        analysis, values = self.analysis, np.asarray(values, dtype=np.float64)
        if values.ndim not in (1, 2) or len(values) != analysis.size:
            raise InputError(
                f"Expected shape ({analysis.size},) or ({analysis.size}, r), not {values.shape}."
            )
        if values.size == 0:
            return values.copy()
        out = np.ascontiguousarray(values.take(analysis.order, axis=0)) if steps & FORWARD else values.copy()
        columns = out.reshape(analysis.size, -1)
        work = np.empty(analysis._largest_front * columns.shape[1])
        if columns.shape[1] == 1 and steps != MULTIPLY:
            fronts.sweep_vector(analysis._supernodes, self._panels, out.reshape(-1), work, steps)
        else:
            for step in (FORWARD, BACKWARD, MULTIPLY):
                if steps & step:
                    fronts.sweep_matrix(analysis._supernodes, self._panels, columns, work, step)
        return out if steps == FORWARD else out.take(analysis._rank, axis=0)
