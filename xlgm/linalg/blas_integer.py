"""The integer type in which sizes and statuses are passed to SciPy's BLAS and LAPACK."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy


def blas_integer(byte_order: str = sys.byteorder) -> Any:
    """SciPy may be built for 32-bit or for 64-bit integers.

    On a little-endian machine, a 64-bit size also reads as the same 32-bit one, and a zeroed 64-bit status can
    be written at either width. So one type serves both, and cached kernels stay right when SciPy is replaced.
    """
    if byte_order == "little":
        return np.int64
    blas = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
    return np.int64 if blas.get("cython blas ilp64") else np.int32


BLAS_INTEGER = blas_integer()
