"""Algebra on stacks of small matrices. One bad matrix gives NaN, where LAPACK would fail the whole stack."""

from __future__ import annotations

import numpy as np


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """A writable view of the diagonals."""
    return np.einsum("...ii->...i", matrices)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def uncentre_covariance(covariance: np.ndarray, centres: np.ndarray) -> None:
    """In place, from the intercept at the covariates' ``centres`` to that at zero."""
    columns = centres.shape[1]
    covariance[:, 0] -= np.einsum("gp,gpq->gq", centres, covariance[:, :columns])
    covariance[:, :, 0] -= times(covariance[:, :, :columns], centres)


def all_finite(stack: np.ndarray) -> np.ndarray:
    return np.isfinite(stack).all(axis=tuple(range(1, stack.ndim)))


def cholesky(matrices: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """Lower factors, with NaN where a pivot keeps less than ``tolerance`` of its diagonal element."""
    factor = np.zeros_like(matrices)
    for index in range(matrices.shape[-1]):
        column = matrices[:, index:, index] - times(factor[:, index:, :index], factor[:, index, :index])
        sound = column[:, :1] > tolerance * np.abs(matrices[:, index, index, None])
        factor[:, index:, index] = column / np.sqrt(np.where(sound, column[:, :1], np.nan))
    return factor


def inverse(matrices: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """The inverses of positive definite matrices, and NaN for the others."""
    factor = cholesky(matrices, tolerance)
    root = np.zeros_like(factor)
    for index in range(factor.shape[-1]):
        root[:, index] = -np.einsum("gk,gkj->gj", factor[:, index, :index], root[:, :index])
        root[:, index, index] = 1
        root[:, index] /= factor[:, index, index, None]
    return np.einsum("gki,gkj->gij", root, root)


def positive_inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverses of finite symmetric matrices, after their eigenvalues have been made positive."""
    units = np.sqrt(np.maximum(np.abs(diagonal(matrices)), 1e-150))
    outer = units[:, :, None] * units[:, None, :]
    values, vectors = np.linalg.eigh(np.clip(matrices / outer, -1e6, 1e6))
    return (vectors / np.maximum(np.abs(values), 0.05)[:, None, :]) @ vectors.mT / outer
