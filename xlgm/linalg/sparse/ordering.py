"""Fill-reducing orders."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from ...errors import InputError
from .symbolic import Graph, Tree, elimination_tree, inverse_permutation

_LEAF_NODES = 8


def best_tree(graph: Graph) -> Tree:
    """The elimination tree of a good order, with the dense rows last."""
    size = len(graph.start) - 1
    degree = np.diff(graph.start)
    dense = degree > max(16, min(size / 2, 10 * size**0.5))
    kept, last = np.flatnonzero(~dense), np.flatnonzero(dense)
    adjacency = sparse.csr_array(
        (np.ones(len(graph.neighbour), bool), graph.neighbour, graph.start), (size, size)
    )
    if len(last):
        adjacency = adjacency[kept][:, kept]
    order = kept[_minimum_degree(adjacency)] if len(kept) else kept
    return elimination_tree(graph, np.concatenate([order, last]).astype(np.int32))


def _minimum_degree(adjacency: sparse.csr_array) -> np.ndarray:
    """SuperLU's multiple minimum degree, which SciPy offers only through a factorisation: drop all of it."""
    matrix = sparse.tril(adjacency, format="csc").astype(np.float32)
    matrix.data[:] = 0
    matrix.data[matrix.indptr[:-1]] = 1
    matrix.indices, matrix.indptr = sparse.safely_cast_index_arrays(matrix, np.int32)
    factor = spilu(
        matrix,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
    )
    return inverse_permutation(factor.perm_c)


def lattice_order(shape: tuple[int, ...], *, reach: int = 1, wrap: tuple[bool, ...] = ()) -> np.ndarray:
    """Nested dissection of a lattice numbered in row-major order (George, 1973).

    Parameters
    ----------
    shape
        The nodes along each axis.
    reach
        How many steps along an axis a node's neighbours may lie.
    wrap
        Which axes are periodic; by default none.
    """
    if not shape or min(shape) < 1 or reach < 1 or len(wrap) not in (0, len(shape)):
        raise InputError(
            f"A lattice needs a positive shape and reach, and a wrap for each axis or none, "
            f"not shape={shape}, reach={reach}, wrap={wrap}."
        )
    strides = np.cumprod((1, *shape[:0:-1]))[::-1]
    # Boxes of one shape have the same order but for a shift, and there are few shapes.
    known: dict[tuple[tuple[int, ...], tuple[bool, ...]], np.ndarray] = {}

    def whole(box: tuple[int, ...]) -> np.ndarray:
        return np.tensordot(strides, np.indices(box), 1).ravel()

    def dissect(box: tuple[int, ...], periodic: tuple[bool, ...]) -> np.ndarray:
        if (box, periodic) in known:
            return known[box, periodic]
        # A ring must be cut twice to fall apart.
        axis = int(np.argmax([length / (1 + ring) for length, ring in zip(box, periodic)]))
        rest = box[axis] - reach

        def part(length: int) -> tuple[int, ...]:
            return (*box[:axis], length, *box[axis + 1 :])

        if rest < 2 or np.prod(box) <= _LEAF_NODES:
            pieces = [whole(box)]
        elif periodic[axis]:
            opened = (*periodic[:axis], False, *periodic[axis + 1 :])
            pieces = [dissect(part(rest), opened), whole(part(reach)) + rest * strides[axis]]
        else:
            half = rest // 2
            pieces = [
                dissect(part(half), periodic),
                dissect(part(rest - half), periodic) + (half + reach) * strides[axis],
                whole(part(reach)) + half * strides[axis],
            ]
        known[box, periodic] = np.concatenate(pieces)
        return known[box, periodic]

    order = dissect(tuple(shape), tuple(wrap) or (False,) * len(shape))
    known.clear()
    return order
