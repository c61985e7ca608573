"""Tools for the compiled kernels: their decorator, raw pointers, and SciPy's BLAS and LAPACK."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from ..blas_integer import BLAS_INTEGER

_ROUTINES = {"blas": ("dgemm", "dsymm", "dsyrk", "dtrmm", "dtrsm"), "lapack": ("dpotrf", "dtrtri")}

# Bound by name: an address compiled into a kernel would make it uncacheable.
for _library, _names in _ROUTINES.items():
    for _name in _names:
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        binding.add_symbol(f"xlgm_{_name}", _address)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile at the first call, release the GIL, and cache on disk if anywhere is writable."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
        "fastmath": {"reassoc", "contract"},
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@intrinsic
def _at(typing_context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(array)(context, builder, arguments[0]).data
        return builder.gep(start, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.intp), generate


@intrinsic(prefer_literal=True)
def _fortran(typing_context: Any, routine: Any, operands: Any) -> Any:
    if not isinstance(routine, types.StringLiteral):
        return None
    name, flags = routine.literal_value.split()
    byte = ir.IntType(8)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [cgutils.alloca_once_value(builder, byte(ord(flag))) for flag in flags]
        for kind, value in zip(operands, cgutils.unpack_tuple(builder, arguments[1])):
            if isinstance(kind, types.Integer):
                value = context.cast(builder, value, kind, numba.from_dtype(np.dtype(BLAS_INTEGER)))
            if not isinstance(kind, types.CPointer):
                value = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(value, byte.as_pointer()))
        prototype = ir.FunctionType(ir.VoidType(), [byte.as_pointer()] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"xlgm_{name}"), pointers)
        return context.get_dummy_value()

    return types.none(routine, operands), generate


#: ``at(array, offset)`` points into a contiguous array. Unlike a slice it costs no reference count and no
#: test for negative indices, so loops over it vectorise. The array must be an argument of the kernel: numba
#: frees a local one after its last mention.
at: Any = _at

#: ``fortran("dgemm NT", (m, n, ...))`` calls a routine with its flags, passing numbers by reference.
fortran: Any = _fortran
