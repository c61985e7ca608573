"""Algebra on many small matrices at once, one for each row of data.

A row bears on M predictors: one in a fit, several when the Smooth step couples parameters. The matrices have
the shape (M, M, rows), and what they act on has (M, rows, columns).
"""

from __future__ import annotations

import numpy as np


def slices(size: int, step: int) -> list[slice]:
    """``size`` rows, ``step`` at a time."""
    return [slice(start, start + step) for start in range(0, size, step)]


def multiply(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(matrices) == 1:
        return matrices[0, :, :, None] * values
    return np.einsum("abn,bnr->anr", matrices, values)


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(0, 1)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("abn,bcn->acn", left, right)


def diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("aan->an", matrices)


def root(matrices: np.ndarray) -> np.ndarray:
    """Lower-triangular R with R R' = matrices, which may be singular."""
    lower = np.zeros_like(matrices)
    for column in range(len(matrices)):
        rest = matrices[column:, column]
        if column:
            rest = rest - (lower[column:, :column] * lower[column, :column]).sum(axis=1)
        usable = rest[0] > 1e-14 * matrices[column, column]
        lower[column:, column] = rest * (usable / np.sqrt(np.where(usable, rest[0], 1.0)))
    return lower


def inverse_of_root(lower: np.ndarray) -> np.ndarray:
    """The inverse of a `root`, with zeros where that is singular."""
    inverse = np.zeros_like(lower)
    for row in range(len(lower)):
        pivot = np.divide(1.0, lower[row, row], out=inverse[row, row], where=lower[row, row] > 0)
        if row:
            inverse[row, :row] = -pivot * np.einsum("bn,bcn->cn", lower[row, :row], inverse[:row, :row])
    return inverse


def fold_noise(precision: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """For precisions W and independent noise of variances D: (I + WD)⁻¹ W, (I + WD)⁻¹ and log |I + WD|."""
    if len(precision) == 1:
        ratio = precision * noise
        damping = 1 / (1 + ratio)
        return precision * damping, damping, float(np.log1p(ratio).sum())
    lower, identity = root(precision), np.eye(len(precision))[:, :, None]
    inner = root(identity + product(transposed(lower) * noise, lower))
    half = product(lower, transposed(inverse_of_root(inner)))
    folded = product(half, transposed(half))
    return folded, identity - folded * noise, 2 * float(np.log(diagonal(inner)).sum())
