"""Lower-triangular CSC patterns of symmetric matrices, and products aligned to them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError, list_some
from .native import kernel

_MOST_ROWS = 2**31 - 1


def _for_kernel(array: Any, dtype: Any) -> np.ndarray:
    """Contiguous and writable, since any other layout would compile the kernel again."""
    return np.require(array, dtype, ["C", "W", "E"])


def integer_vector(name: str, values: Any, stop: int, dtype: Any) -> np.ndarray:
    """Check that ``values`` are integers in ``range(stop)``, since the kernels check no bounds."""
    values = np.asarray(values)
    if values.ndim != 1 or (values.size and values.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a vector of integers, not {values.dtype} of shape {values.shape}.")
    if values.size and (values.min() < 0 or values.max() >= stop):
        outside = values[(values < 0) | (values >= stop)]
        raise InputError(f"{name} must lie from 0 to {stop - 1}, but holds {list_some(outside)}.")
    return _for_kernel(values, dtype)


def checked_pattern(indptr: Any, indices: Any) -> tuple[np.ndarray, np.ndarray]:
    """The pattern in the kernels' types, if it is a sorted lower triangle with its whole diagonal."""
    indptr = integer_vector("indptr", indptr, np.size(indices) + 1, np.int64)
    size = len(indptr) - 1
    if not 0 <= size <= _MOST_ROWS or indptr[0] != 0 or indptr[-1] != np.size(indices):
        raise InputError(f"indptr must run from 0 to the number of indices, {np.size(indices)}.")
    indices = integer_vector("indices", indices, size, np.int32)
    way_out = "Build the pattern with pattern_of."
    faulty = np.diff(indptr) <= 0
    if faulty.any() or (faulty := indices[indptr[:-1]] != np.arange(size)).any():
        columns = list_some(np.flatnonzero(faulty))
        raise InputError(f"Each column must start at its diagonal; these do not: {columns}. {way_out}")
    unsorted = indices[1:] <= indices[:-1]
    unsorted[indptr[1:-1] - 1] = False
    if unsorted.any():
        columns = list_some(np.unique(np.searchsorted(indptr, np.flatnonzero(unsorted), side="right") - 1))
        raise InputError(f"indices are unsorted or repeated in these columns: {columns}. {way_out}")
    return indptr, indices


def pattern_of(rows: Any, columns: Any, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower-triangular pattern that covers the diagonal and the given entries.

    Parameters
    ----------
    rows, columns
        The entries, in either triangle and perhaps repeated.
    size
        The order of the matrix.

    Returns
    -------
    indptr, indices
        The pattern, in sorted CSC.
    positions
        Where each entry, or its mirror image, lies in ``indices``.
    """
    if not 0 <= size <= _MOST_ROWS:
        raise InputError(f"size must lie from 0 to {_MOST_ROWS}, not {size}.")
    rows = integer_vector("rows", rows, size, np.int32)
    columns = integer_vector("columns", columns, size, np.int32)
    if len(rows) != len(columns):
        raise InputError(f"There are {len(rows)} rows for {len(columns)} columns; give one for each entry.")
    ends, indptr = np.zeros(size + 1, np.int64), np.zeros(size + 1, np.int64)
    bucketed, positions = np.empty(len(rows), np.int32), np.empty(len(rows), np.int64)
    _count_distinct(rows, columns, ends, bucketed, positions, np.full(size, -1, np.int32), indptr)
    indices = np.empty(indptr[-1], np.int32)
    _place_distinct(ends, bucketed, positions, indptr.copy(), indices, np.empty(len(rows), np.int64))
    return indptr, indices, positions


@kernel
def _count_distinct(
    rows: np.ndarray,
    columns: np.ndarray,
    ends: np.ndarray,
    bucketed: np.ndarray,
    slots: np.ndarray,
    last_row: np.ndarray,
    indptr: np.ndarray,
) -> None:
    """Counting-sort the entries by row, so that each column's rows come in order, and fill ``indptr``."""
    size = len(last_row)
    for entry in range(len(rows)):
        ends[(rows[entry] if rows[entry] > columns[entry] else columns[entry]) + 1] += 1
    for row in range(size):
        ends[row + 1] += ends[row]
    for entry in range(len(rows)):
        row = rows[entry] if rows[entry] > columns[entry] else columns[entry]
        slots[entry] = ends[row]
        bucketed[ends[row]] = rows[entry] + columns[entry] - row
        ends[row] += 1
    for row in range(size):
        last_row[row] = row
        for slot in range(ends[row - 1] if row else 0, ends[row]):
            if last_row[bucketed[slot]] != row:
                last_row[bucketed[slot]] = row
                indptr[bucketed[slot] + 1] += 1
    for column in range(size):
        indptr[column + 1] += indptr[column] + 1


@kernel
def _place_distinct(
    ends: np.ndarray,
    bucketed: np.ndarray,
    slots: np.ndarray,
    latest: np.ndarray,
    indices: np.ndarray,
    placed: np.ndarray,
) -> None:
    """Fill ``indices``, and turn each entry's slot into its position."""
    for row in range(len(ends) - 1):
        indices[latest[row]] = row
        for slot in range(ends[row - 1] if row else 0, ends[row]):
            column = bucketed[slot]
            if indices[latest[column]] != row:
                latest[column] += 1
                indices[latest[column]] = row
            placed[slot] = latest[column]
    for entry in range(len(slots)):
        slots[entry] = placed[slots[entry]]


def _operands(indptr: Any, indices: Any, aligned: np.ndarray, left: Any, right: Any) -> tuple[Any, ...]:
    """The pattern and both CSR matrices as the kernels take them. The pattern itself is trusted."""
    size = len(indptr) - 1
    if aligned.shape != (len(indices),) or indptr[-1] != len(indices):
        raise InputError(f"Values of shape {aligned.shape} do not align with {len(indices)} indices.")
    if left.shape != right.shape or left.shape[1:] != (size,):
        raise InputError(f"left {left.shape} and right {right.shape} need equal rows, and {size} columns.")

    def parts(matrix: Any) -> tuple[np.ndarray, ...]:
        matrix = matrix.tocsr()
        columns = integer_vector("The matrix's indices", matrix.indices, size, np.int32)
        return _for_kernel(matrix.indptr, np.int64), columns, _for_kernel(matrix.data, np.float64)

    left_parts = parts(left)
    right_parts = left_parts if right is left else parts(right)
    return _for_kernel(indptr, np.int64), _for_kernel(indices, np.int32), left_parts, right_parts


def bilinear_forms(indptr: Any, indices: Any, inverse: np.ndarray, left: Any, right: Any) -> np.ndarray:
    """``left[i] @ S @ right[i]`` for each row of two CSR matrices, where ``inverse`` is S on the pattern.

    A row that needs an entry outside the pattern gives NaN. Stored zeros need none.
    """
    inverse = _for_kernel(inverse, np.float64)
    operands = _operands(indptr, indices, inverse, left, right)
    forms = np.empty(left.shape[0])
    _bilinear_forms(*operands, left is right, inverse, forms)
    return forms


def weighted_gram(indptr: Any, indices: Any, left: Any, right: Any, weights: Any, out: np.ndarray) -> None:
    """Add the lower triangle of ``left.T @ diag(weights) @ right`` to ``out``, aligned to the pattern.

    An entry outside the pattern raises, with ``out`` partly summed. Stored zeros need no entry.
    """
    if not isinstance(out, np.ndarray) or out.dtype != np.float64 or not out.flags.writeable:
        raise InputError("out must be a writable array of float64.")
    operands = _operands(indptr, indices, out, left, right)
    weights = _for_kernel(weights, np.float64)
    if weights.shape != left.shape[:1]:
        raise InputError(f"weights has shape {weights.shape}; give one for each of {left.shape[0]} rows.")
    row, column = _weighted_gram(*operands, weights, out)
    if row >= 0:
        raise InputError(f"Entry ({row}, {column}) lies outside the pattern. Include it in pattern_of.")


@kernel
def _find(indices: np.ndarray, start: int, stop: int, size: int, column: int, row: int) -> int:
    """The position of ``row`` in the column that spans ``start:stop``, or -1."""
    # Most entries lie in a run of consecutive rows at the column's start or end, and need no binary search.
    guess = start + row - column
    if guess < stop and indices[np.uint64(guess)] == row:
        return guess
    guess = stop - size + row
    if guess >= start and indices[np.uint64(guess)] == row:
        return guess
    length = stop - start
    while length > 1:
        half = length >> 1
        start += half if indices[np.uint64(start + half)] <= row else 0
        length -= half
    return start if indices[np.uint64(start)] == row else -1


@kernel
def _bilinear_forms(
    indptr: np.ndarray,
    indices: np.ndarray,
    left: tuple[np.ndarray, ...],
    right: tuple[np.ndarray, ...],
    same: bool,
    inverse: np.ndarray,
    forms: np.ndarray,
) -> None:
    (left_start, left_index, left_value), (right_start, right_index, right_value) = left, right
    for form in range(len(forms)):
        total = 0.0
        for p in range(left_start[form], left_start[form + 1]):
            for q in range(p if same else right_start[form], right_start[form + 1]):
                if left_value[p] == 0 or right_value[q] == 0:
                    continue
                row, column = left_index[p], right_index[q]
                if row < column:
                    row, column = column, row
                position = _find(indices, indptr[column], indptr[column + 1], len(indptr) - 1, column, row)
                term = left_value[p] * right_value[q] * (inverse[position] if position >= 0 else np.nan)
                total += 2 * term if same and q != p else term
        forms[form] = total


@kernel
def _weighted_gram(
    indptr: np.ndarray,
    indices: np.ndarray,
    left: tuple[np.ndarray, ...],
    right: tuple[np.ndarray, ...],
    weights: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int]:
    (left_start, left_index, left_value), (right_start, right_index, right_value) = left, right
    for observation in range(len(weights)):
        for q in range(right_start[observation], right_start[observation + 1]):
            if right_value[q] == 0:
                continue
            column, scale = right_index[q], weights[observation] * right_value[q]
            start, stop = indptr[column], indptr[column + 1]
            for p in range(left_start[observation], left_start[observation + 1]):
                row = left_index[p]
                if row >= column and left_value[p] != 0:
                    position = _find(indices, start, stop, len(indptr) - 1, column, row)
                    if position < 0:
                        return row, column
                    out[position] += scale * left_value[p]
    return -1, -1
