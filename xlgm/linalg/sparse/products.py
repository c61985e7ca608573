"""Products that visit only the entries of a pattern."""

from __future__ import annotations

from typing import Any

import numpy as np

from .native import at, kernel


def symmetric_product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The symmetric matrix with this lower triangle, as `pattern_of` lays it out, times (n,) or (n, r)."""
    values = np.require(values, np.float64, ["C", "W"])
    if len(values) != len(indptr) - 1 or len(data) != len(indices):
        raise ValueError("The operands do not match the pattern.")
    out = np.zeros(values.shape)
    if values.size == len(values):
        add_product(indptr, indices, data, values.reshape(-1), out.reshape(-1))
    elif values.size:
        _times_columns(indptr, indices, data, values, out)
    return out


@kernel
def add_product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(values)):
        start, value = np.uint64(indptr[row]), values[row]
        total = data[start] * value
        for entry in range(start + np.uint64(1), np.uint64(indptr[row + 1])):
            other = np.uint64(indices[entry])
            total += data[entry] * values[other]
            out[other] += data[entry] * value
        out[row] += total


@kernel
def _times_columns(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    width = values.shape[1]
    for row in range(len(values)):
        row_values, row_out = at(values, row * width), at(out, row * width)
        for entry in range(indptr[row], indptr[row + 1]):
            weight, other = data[entry], np.int64(indices[entry])
            other_values, other_out = at(values, other * width), at(out, other * width)
            for column in range(width):
                row_out[column] += weight * other_values[column]
            if other != row:
                for column in range(width):
                    other_out[column] += weight * row_values[column]


@kernel
def paired_dots(left: np.ndarray, right: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """``left[first[k]] @ right[second[k]]`` for each k, from C-ordered matrices. No bound is checked."""
    out, width = np.empty(len(first)), left.shape[1]
    for pair in range(len(first)):
        left_row, right_row, total = at(left, first[pair] * width), at(right, second[pair] * width), 0.0
        for column in range(width):
            total += left_row[column] * right_row[column]
        out[pair] = total
    return out


def wide_bilinear_forms(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, left: Any, right: Any
) -> np.ndarray:
    """`bilinear_forms` for rows of many entries. Rows with the same columns share one dense submatrix."""
    size = len(indptr) - 1
    if left.shape != right.shape or left.shape[1] != size or len(data) != len(indices):
        raise ValueError("The operands do not match the pattern.")
    parts, keys = [], np.zeros(left.shape[0], np.int64)
    for matrix in (left,) if right is left else (left, right):
        matrix.sum_duplicates()
        starts, nodes = matrix.indptr.astype(np.int64), np.require(matrix.indices, np.int32, ["C", "W"])
        parts.append((starts, nodes, np.require(matrix.data, float, ["C", "W"])))
        # The sum of a row's column indices is a hash: sorting by it brings rows with the same columns together.
        keys = 1_000_003 * keys + np.add.reduceat(np.append(nodes, 0), starts[:-1])
    submatrix, forms = np.empty([np.diff(parts[side][0]).max() for side in (0, -1)]), np.empty(len(keys))
    order, slots = np.argsort(keys, kind="stable"), np.full((2, size), -1, np.int64)
    _wide_forms(indptr, indices, data, parts[0], parts[-1], right is left, order, slots, submatrix, forms)
    return forms


@kernel
def _wide_forms(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    left: tuple[np.ndarray, ...],
    right: tuple[np.ndarray, ...],
    same: bool,
    order: np.ndarray,
    slots: np.ndarray,
    submatrix: np.ndarray,
    forms: np.ndarray,
) -> None:
    """``slots`` holds each node's row and column in the current ``submatrix``, or −1."""
    previous, complete, sides = order[0], False, (left, right)
    for visited in range(len(order)):
        row, changed = order[visited], visited == 0
        left_start, right_start = left[0][row], right[0][row]
        height, width = left[0][row + 1] - left_start, right[0][row + 1] - right_start
        for side in range(1 if same else 2):
            starts, nodes, _ = sides[side]
            changed |= starts[row + 1] - starts[row] != starts[previous + 1] - starts[previous]
            for slot in range(0 if changed else starts[row + 1] - starts[row]):
                changed |= nodes[np.uint64(starts[row] + slot)] != nodes[np.uint64(starts[previous] + slot)]
        if changed:
            for side in range(2):
                starts, nodes, _ = sides[side]
                for entry in range(starts[previous], starts[previous + 1]):
                    slots[side, nodes[entry]] = -1
                for entry in range(starts[row], starts[row + 1]):
                    slots[side, nodes[entry]] = entry - starts[row]
            filled = 0
            for slot in range(height):
                node = left[1][left_start + slot]
                for entry in range(indptr[node], indptr[node + 1]):
                    other = slots[1, indices[entry]]
                    if other >= 0:
                        submatrix[slot, other] = data[entry]
                        if same:
                            submatrix[other, slot] = data[entry]
                        filled += 2 if same and other != slot else 1
            for slot in range(0 if same else width):
                node = right[1][right_start + slot]
                for entry in range(indptr[node] + 1, indptr[node + 1]):
                    other = slots[0, indices[entry]]
                    if other >= 0:
                        submatrix[other, slot] = data[entry]
                        filled += 1
            previous, complete = row, filled == height * width
        total, weights = 0.0, right[2][right_start : right_start + width]
        for slot in range(height):
            values, inner = at(submatrix, slot * submatrix.shape[1]), 0.0
            for column in range(width):
                inner += values[column] * weights[column]
            total += left[2][left_start + slot] * inner
        forms[row] = total if complete else np.nan
