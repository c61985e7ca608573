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
        start, own = np.uint64(indptr[row]), values[row]
        total = data[start] * own
        for entry in range(start + np.uint64(1), np.uint64(indptr[row + 1])):
            other = np.uint64(indices[entry])
            total += data[entry] * values[other]
            out[other] += data[entry] * own
        out[row] += total


@kernel
def _times_columns(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    width = values.shape[1]
    for row in range(len(values)):
        own, total = at(values, row * width), at(out, row * width)
        for entry in range(indptr[row], indptr[row + 1]):
            weight, other = data[entry], np.int64(indices[entry])
            theirs, mirrored = at(values, other * width), at(out, other * width)
            for column in range(width):
                total[column] += weight * theirs[column]
            if other != row:
                for column in range(width):
                    mirrored[column] += weight * own[column]


@kernel
def paired_dots(left: np.ndarray, right: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """``left[first[k]] @ right[second[k]]`` for each k, from C-ordered matrices. No bound is checked."""
    out, width = np.empty(len(first)), left.shape[1]
    for pair in range(len(first)):
        one, other, total = at(left, first[pair] * width), at(right, second[pair] * width), 0.0
        for column in range(width):
            total += one[column] * other[column]
        out[pair] = total
    return out


def wide_quadratic_forms(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, rows: Any) -> np.ndarray:
    """`bilinear_forms` of a CSR matrix with itself. Sweeping columns beats searching them when rows are wide."""
    if rows.shape[1] != len(indptr) - 1 or len(data) != len(indices):
        raise ValueError("The operands do not match the pattern.")
    parts = rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data.astype(float)
    return _swept_forms(indptr, indices, data, *parts)


@kernel
def _swept_forms(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    starts: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    forms, spread = np.empty(len(starts) - 1), np.zeros(len(indptr) - 1)
    for row in range(len(forms)):
        own = range(starts[row], starts[row + 1])
        for each in own:
            spread[nodes[each]] += weights[each]
        total, count, pairs = 0.0, 0, 0
        for each in own:
            node = nodes[each]
            if spread[node] != 0:
                start, below = np.uint64(indptr[node]), 0.0
                for entry in range(start + np.uint64(1), np.uint64(indptr[node + 1])):
                    weight = spread[np.uint64(indices[entry])]
                    below += data[entry] * weight
                    pairs += weight != 0
                total += weights[each] * (2 * below + data[start] * spread[node])
                count += 1
        for each in own:
            spread[nodes[each]] = 0
        forms[row] = total if 2 * pairs == count * (count - 1) else np.nan
    return forms
