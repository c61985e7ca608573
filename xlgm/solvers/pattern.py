"""A symmetric sparse matrix whose entries change while its pattern does not."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg.sparse import Analysis, Factor, pattern_of


class SymmetricPattern:
    """The lower triangle of the entries ``rows`` × ``columns`` (given in full), and of any ``extra`` ones."""

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        size: int,
        extra: Sequence[tuple[np.ndarray, np.ndarray]] = (),
    ) -> None:
        self.size = size
        self._lower = np.flatnonzero(rows >= columns)
        everything = [(rows[self._lower], columns[self._lower]), *extra]
        rows, columns = map(np.concatenate, zip(*everything))
        self.indptr, self.indices, positions = pattern_of(rows, columns, size)
        self._positions = positions[: len(self._lower)].copy()

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.indptr, self.indices)

    @property
    def diagonal(self) -> np.ndarray:
        """The positions of the diagonal."""
        return self.indptr[:-1]

    def fill(self, values: np.ndarray) -> np.ndarray:
        """The pattern's data, from values aligned with the given entries."""
        data = np.zeros(len(self.indices))
        data[self._positions] = values[self._lower]
        return data

    def factorize(self, values: np.ndarray) -> Factor:
        return self.analysis.factorize(self.fill(values))

    def multiply(self, data: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The whole symmetric matrix times (size, r)."""
        upper = sparse.csr_array((data, self.indices, self.indptr), (self.size, self.size))
        return upper @ values + upper.T @ values - data[self.diagonal, None] * values

    def inner(self, left: np.ndarray, right: np.ndarray) -> float:
        """The trace of the product of two symmetric matrices on the pattern."""
        return float(2 * left @ right - left[self.diagonal] @ right[self.diagonal])
