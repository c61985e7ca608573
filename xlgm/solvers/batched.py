"""Algebra on many small blocks at once.

A row of data bears on M predictors: one in a fit, several when the Smooth step couples parameters.
Blocks have the shape (M, M, rows), and what they act on has (M, rows, columns).
"""

from __future__ import annotations

import numpy as np


def multiply(blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(blocks) == 1:
        return blocks[0, :, :, None] * values
    return np.einsum("abn,bnr->anr", blocks, values)


def transposed(blocks: np.ndarray) -> np.ndarray:
    return blocks.swapaxes(0, 1)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("abn,bcn->acn", left, right)


def diagonal(blocks: np.ndarray) -> np.ndarray:
    return np.einsum("aan->an", blocks)


def root(blocks: np.ndarray) -> np.ndarray:
    """Lower-triangular R with R R' = blocks, which may be singular."""
    lower = np.zeros_like(blocks)
    for column in range(len(blocks)):
        rest = blocks[column:, column]
        if column:
            rest = rest - (lower[column:, :column] * lower[column, :column]).sum(axis=1)
        usable = rest[0] > 1e-14 * blocks[column, column]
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
