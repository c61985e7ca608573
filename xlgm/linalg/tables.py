"""Fast evaluation of a costly function that is smooth in the logarithm of its argument."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

# Of a double's 52 mantissa bits, the leading ones choose the piece and the rest give the position in it.
_PIECE_BITS = 8
_FRACTION_BITS = 52 - _PIECE_BITS


def _bitcast(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.int64))

    return numba.int64(numba.float64), generate


_bits_of: Any = intrinsic(_bitcast)


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    try:
        return numba.njit(nogil=True, cache=True, fastmath={"contract"})(function)
    except RuntimeError:  # nowhere to keep the cache, as in a read-only install
        return numba.njit(nogil=True, fastmath={"contract"})(function)


@_compiled
def _evaluate(arguments: np.ndarray, scale: float, first: int, cubics: np.ndarray, out: np.ndarray) -> None:
    last = len(cubics) - 1
    for index in range(arguments.size):
        bits = _bits_of(arguments[index] * scale)
        piece = np.uint64(min(max((bits >> _FRACTION_BITS) - first, 0), last))
        fraction = (bits & ((1 << _FRACTION_BITS) - 1)) * (1.0 / (1 << _FRACTION_BITS))
        value = cubics[piece, 2] + fraction * cubics[piece, 3]
        out[index] = cubics[piece, 0] + fraction * (cubics[piece, 1] + fraction * value)


class OctaveTable:
    """Cubic pieces, 256 to each octave from 2**lowest to 2**highest, and constants ``below`` and ``above``.

    A float's exponent and leading bits are its piece's number, so no logarithm is taken.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        lowest: int,
        highest: int,
        below: float,
        above: float,
    ) -> None:
        pieces = 1 << _PIECE_BITS
        edges = (2.0 ** np.arange(lowest, highest)[:, None] * (1 + np.arange(pieces) / pieces)).ravel()
        widths = np.diff(edges, append=2.0**highest)
        nodes = np.array([0.0, 0.25, 0.75, 1.0])
        values = function(edges[:, None] + widths[:, None] * nodes)
        cubics = values @ np.linalg.inv(np.vander(nodes, increasing=True)).T
        self._cubics = np.vstack([[below, 0, 0, 0], cubics, [above, 0, 0, 0]])
        self._first = ((1023 + lowest) << _PIECE_BITS) - 1

    def __call__(self, arguments: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """The function at ``scale * arguments``, which must not be negative."""
        arguments = np.asarray(arguments)
        out = np.empty(arguments.shape, np.float32 if arguments.dtype == np.float32 else float)
        flat = np.ascontiguousarray(arguments, out.dtype).ravel()
        _evaluate(flat, float(scale), self._first, self._cubics, out.ravel())
        return out
