"""A symmetric sparse matrix whose entries change while its pattern does not."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...caching import cached_property
from ...linalg.sparse import Factor, SymbolicFactorization, bilinear_forms, pattern_of
from ...linalg.sparse.products import symmetric_product, wide_bilinear_forms
from ..batched import slices

_SOLVE_ELEMENTS = 1 << 23
_WIDE_ROW = 20

Pairs = tuple[np.ndarray, np.ndarray]


def pairs_in_rows(matrix: Any) -> Pairs:
    """The pairs of different columns that have entries in one row."""
    present = sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    pairs = sparse.tril(present.T @ present, -1, format="coo")
    return pairs.row, pairs.col


class SymmetricPattern:
    """The lower triangle of the entries ``rows`` × ``columns`` (given in full), and of any ``extra`` ones."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int, extra: Sequence[Pairs] = ()) -> None:
        self.size = size
        index_type = np.int32 if len(rows) < 2**30 else int
        self._lower = np.flatnonzero(rows >= columns).astype(index_type)
        everything = [(rows[self._lower], columns[self._lower]), *extra]
        rows, columns = map(np.concatenate, zip(*everything))
        self.indptr, self.indices, positions = pattern_of(rows, columns, size)
        self._positions = positions[: len(self._lower)].astype(index_type)

    @cached_property
    def analysis(self) -> SymbolicFactorization:
        return SymbolicFactorization(self.indptr, self.indices)

    @property
    def diagonal(self) -> np.ndarray:
        """The positions of the diagonal."""
        return self.indptr[:-1]

    @property
    def columns(self) -> np.ndarray:
        """Each entry's column, as ``indices`` is its row."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.indptr))

    def fill(self, values: np.ndarray) -> np.ndarray:
        """The pattern's data, from values aligned with the given entries."""
        data = np.zeros(len(self.indices))
        data[self._positions] = values[self._lower]
        return data

    def factorize(self, values: np.ndarray) -> Factor:
        return self.analysis.factorize(self.fill(values))

    def multiply(self, data: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The whole symmetric matrix times (size, r)."""
        return symmetric_product(self.indptr, self.indices, data, values)

    def inner(self, left: np.ndarray, right: np.ndarray) -> float:
        """The trace of the product of two symmetric matrices on the pattern."""
        return float(2 * left @ right - left[self.diagonal] @ right[self.diagonal])


class SelectedInverse:
    """The inverse of ``data`` on its pattern. The far larger factor is not kept, but made again if needed."""

    def __init__(self, pattern: SymmetricPattern, data: np.ndarray, entries: np.ndarray) -> None:
        self.pattern, self.data, self._entries = pattern, data, entries
        self._lock = threading.Lock()
        self._kept: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_lock": None, "_kept": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_lock": threading.Lock()}

    @property
    def factor(self) -> Any:
        with self._lock:
            if self._kept is None:
                self._kept = self._factorize()
            return self._kept

    def _factorize(self) -> Any:
        return self.pattern.analysis.factorize(self.data)

    @property
    def _selected(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.pattern.indptr, self.pattern.indices, self._entries

    def forms(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        """``left[i] @ inverse @ right[i]`` for each row."""
        wide = min(left.nnz, right.nnz) > _WIDE_ROW * left.shape[0]
        forms = (wide_bilinear_forms if wide else bilinear_forms)(*self._selected, left, right)
        # Rows that pair nodes off the pattern are solved for, which is slower and as exact.
        lacking, step = np.flatnonzero(np.isnan(forms)), max(1, _SOLVE_ELEMENTS // self.pattern.size)
        self._require_affordable(len(lacking))
        for batch in slices(len(lacking), step):
            rows = lacking[batch]
            dense = left[rows].T.toarray()
            forms[rows] = self._solved_forms(dense, dense if right is left else right[rows].T.toarray())
        return forms

    def _require_affordable(self, solves: int) -> None:
        """Refuse too many solves. With a factor, any number is affordable."""

    def _solved_forms(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        whitened = self.factor.half_solve(left)
        return np.einsum("ij,ij->j", whitened, whitened if right is left else self.factor.half_solve(right))


class WiderInverse(SelectedInverse):
    """The same inverse on a ``wider`` pattern. Draws still use the sparser pattern's factor."""

    def __init__(self, pattern: SymmetricPattern, data: np.ndarray, wider: SymmetricPattern) -> None:
        super().__init__(pattern, data, wider.factorize(data).selected_inverse())
        self._wider = wider.indptr, wider.indices

    @property
    def _selected(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return *self._wider, self._entries
