"""Dense Cholesky through LAPACK called by address, since SciPy's wrappers hold the GIL."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ..caching import cached_property
from ..errors import NumericalError
from .blas_integer import BLAS_INTEGER


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    text, pointer, python_object = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    signature = ctypes.PYFUNCTYPE(text, python_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = ctypes.PYFUNCTYPE(pointer, python_object, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(None, *[pointer] * (signature.count(b",") + 1))(address(capsule, signature))


@lru_cache(maxsize=4096)
def _reference(number: int) -> Any:
    return ctypes.byref(np.ctypeslib.as_ctypes_type(BLAS_INTEGER)(number))


def _call(name: str, *arguments: Any) -> None:
    """Call a Fortran routine, which takes everything by reference."""
    pointers = [
        _reference(value) if type(value) is int else value if type(value) is bytes else value.ctypes.data
        for value in arguments
    ]
    _routine(name)(*pointers)


_ONE = {np.dtype(float): np.ones(1), np.dtype(np.float32): np.ones(1, np.float32)}


class Cholesky:
    """A = L L' for a symmetric positive definite matrix, which is overwritten."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.size = size = len(matrix)
        # Column-major, as LAPACK has it; the upper triangle keeps what the matrix held.
        self._factor = np.ascontiguousarray(matrix, float).T
        status = np.zeros(1, BLAS_INTEGER)
        if size:
            _call("dpotrf", b"L", size, self._factor, size, status)
        self.log_determinant = np.nan if status[0] else 2 * float(np.log(self._factor.diagonal()).sum())
        if not np.isfinite(self.log_determinant):
            raise NumericalError(f"A {size} × {size} matrix is not positive definite to working precision.")

    def solve(self, right: np.ndarray) -> np.ndarray:
        """A⁻¹ times a vector or a matrix."""
        size, out = self.size, np.array(right, float, order="C")
        if size == 1:
            out /= self._factor[0, 0] ** 2
        elif out.size == size > 0:
            for transposed in (b"N", b"T"):
                _call("dtrsv", b"L", transposed, b"N", size, self._factor, size, out, 1)
        elif out.size:
            # LAPACK sees the row-major right-hand sides transposed, so the factor multiplies from the right.
            count, one = out.shape[1], _ONE[out.dtype]
            for transposed in (b"T", b"N"):
                _call("dtrsm", b"R", b"L", transposed, b"N", count, size, one, self._factor, size, out, count)
        return out

    @cached_property
    def inverse_root(self) -> np.ndarray:
        """L⁻¹, column-major."""
        if self.size == 1:
            return 1 / self._factor
        inverse = np.triu(self._factor.T).T
        if self.size:
            _call("dtrtri", b"L", b"N", self.size, inverse, self.size, np.zeros(1, BLAS_INTEGER))
        return inverse

    def inverse(self) -> np.ndarray:
        lower = self.inverse_root.copy(order="F")
        if self.size:
            _call("dlauum", b"L", self.size, lower, self.size, np.zeros(1, BLAS_INTEGER))
        symmetric = lower + lower.T
        np.fill_diagonal(symmetric, lower.diagonal())
        return symmetric


def multiply_rows(lower: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``rows @ lower.T`` for a lower-triangular matrix, at half the cost. It may overwrite ``rows``."""
    lower = np.asfortranarray(lower)
    rows = np.ascontiguousarray(rows, lower.dtype)
    count, size = rows.shape
    if rows.size:
        name = "dtrmm" if lower.dtype == float else "strmm"
        _call(name, b"L", b"L", b"N", b"N", size, count, _ONE[lower.dtype], lower, size, rows, size)
    return rows


def distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first position of each distinct row, and each row's number among those. Hashes, and does not sort."""
    import pandas as pd

    codes = np.zeros(len(matrix), np.int64)
    for column in matrix.T:
        column_codes, labels = pd.factorize(column, use_na_sentinel=False)
        if len(labels) == len(matrix):
            return column_codes, column_codes
        if len(labels) > 1:
            codes = pd.factorize(codes * len(labels) + column_codes)[0]
    first = np.empty(codes.max(initial=-1) + 1, np.int64)
    first[codes[::-1]] = np.arange(len(matrix))[::-1]
    return first, codes
