"""The operators of a formula's terms that Python would let stall, overflow or mean something else."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ...errors import InputError, TooLargeError
from .parsing import DIALECT, call_node

_MOST_BITS = 1024
_MOST_REPEATS = 20_000


def has_checked_operator(expression: str) -> bool:
    return any(symbol in expression for symbol in ("*", "<<", "%", "^"))


class CheckOperators(ast.NodeTransformer):
    """Replaces those operators by calls of `operator_functions`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        match node.op, node.left:
            case ast.Mult(), ast.Call(func=ast.Name(id="_Mult"), args=factors):
                # One call for a chain of products, since Python's parser allows only 200 nested brackets.
                return call_node("_Mult", *factors, node.right)
        name = f"_{type(node.op).__name__}"
        return call_node(name, node.left, node.right) if name in operator_functions(DIALECT) else node


def operator_functions(dialect: int) -> dict[str, Callable[..., Any]]:
    """By the operator's name in `ast`. In dialect 1, integers may overflow, and ``^`` takes any integers."""
    corrected = dialect > 1
    return {
        "_Pow": partial(_power, widen=corrected),
        "_Mult": lambda *factors: reduce(partial(_product, widen=corrected), factors),
        "_LShift": _left_shift,
        "_Mod": _remainder,
        "_BitXor": _exclusive_or if corrected else operator.xor,
    }


def _dtype_kind(value: Any) -> str:
    """NumPy's letter for the type of an int or of any library's array; empty for other values."""
    return "i" if isinstance(value, int) else getattr(getattr(value, "dtype", None), "kind", "")


def _fixed_width(value: Any) -> Any:
    """A column of Python objects as floats, since its integers or texts could grow without bound."""
    return value.astype(float) if _dtype_kind(value) in ("O", "U", "S", "T") else value


def _require_bits(bits: float) -> None:
    if bits > _MOST_BITS:
        raise TooLargeError(
            "A number in the formula is past the limit of 1.8e308, the largest that a float holds."
        )


def _without_overflow(operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Integers stay integers where the result is one that fits them."""
    if _dtype_kind(left) not in ("i", "u") or _dtype_kind(right) not in ("i", "u"):
        return operation(left, right)
    floats = operation(left * 1.0, right * 1.0)
    negative_power = operation is operator.pow and np.any(right < 0)
    return operation(left, right) if np.all(np.abs(floats) < 2.0**62) and not negative_power else floats


def _power(base: Any, exponent: Any, widen: bool) -> Any:
    if isinstance(base, int) and isinstance(exponent, int):
        _require_bits(min(exponent, 2 * _MOST_BITS) * math.log2(abs(base)) if base and exponent > 0 else 0)
        return base**exponent
    base, exponent = _fixed_width(base), _fixed_width(exponent)
    return _without_overflow(operator.pow, base, exponent) if widen else base**exponent


def _element_count(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_element_count, value)) or 1
    return len(value) if isinstance(value, str | bytes) else 1


def _product(left: Any, right: Any, widen: bool) -> Any:
    for repeated, times in ((left, right), (right, left)):
        if isinstance(repeated, list | tuple | str | bytes) and isinstance(times, int | np.integer):
            if _element_count(repeated) * int(times) > _MOST_REPEATS:
                raise TooLargeError(
                    f"A list or text in the formula is past the limit of {_MOST_REPEATS:,} elements."
                )
            return repeated * int(times)
    if isinstance(left, int) and isinstance(right, int):
        _require_bits(left.bit_length() + right.bit_length() - 1)
        return left * right
    left, right = _fixed_width(left), _fixed_width(right)
    return _without_overflow(operator.mul, left, right) if widen else left * right


def _left_shift(value: Any, places: Any) -> Any:
    if isinstance(value, int) and isinstance(places, int):
        _require_bits(value.bit_length() + places)
    return _fixed_width(value) << _fixed_width(places)


def _remainder(value: Any, divisor: Any) -> Any:
    if isinstance(value, str | bytes):
        raise InputError("'%' in a formula takes numbers, and does not format text.")
    return _fixed_width(value) % divisor


def _exclusive_or(left: Any, right: Any) -> Any:
    if not all(np.isin(operand, (0, 1)).all() for operand in (left, right)):
        raise InputError(
            "'^' within a term is Python's exclusive or, which is for booleans. For a power write '**', as in "
            "I(age**2)."
        )
    return np.logical_xor(left, right) if "f" in (_dtype_kind(left), _dtype_kind(right)) else left ^ right
