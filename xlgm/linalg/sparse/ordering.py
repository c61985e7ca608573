"""Fill-reducing orders."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from ...errors import InputError
from .dissection import level_set_order
from .symbolic import Graph, Tree, elimination_tree, inverse_permutation

_LEAF_NODES = 8


def best_tree(graph: Graph) -> Tree:
    """The elimination tree of the best of the orders that are worth their time.

    Level sets are cheap, and on plain lattices as good as anything. Coupled lattices, groups and scattered
    points have short cuts that spoil them, so there METIS is tried too if installed, or else minimum degree.
    """
    size, entries = len(graph.start) - 1, len(graph.neighbour)
    if size <= _LEAF_NODES:
        return elimination_tree(graph, np.argsort(np.diff(graph.start), kind="stable").astype(np.int32))
    degree = np.diff(graph.start)
    usual = np.median(degree)
    dense = degree > max(16, min(size / 2, 10 * size**0.5))
    irregular = degree[~dense].max(initial=0) > 1.4 * usual
    # Group effects tie distant nodes together. While they are few, a dense block of them costs least.
    hubs = dense | (degree > 2.5 * usual)
    if hubs.sum() > 15 * size**0.5:
        hubs = dense
    best = _tree(graph, _level_sets, hubs)
    minimum_degree_seconds, metis_seconds = 1e-6 * size + 1e-7 * entries, 4e-6 * size + 3e-7 * entries
    if irregular and metis_seconds < 4 * _seconds(best) and find_spec("pymetis"):
        return min(best, _tree(graph, _metis, dense), key=_seconds)
    if irregular or minimum_degree_seconds < max(0.02, _seconds(best)):
        return min(best, _tree(graph, _minimum_degree, hubs), key=_seconds)
    return best


def _seconds(tree: Tree) -> float:
    """A rough time for one factorisation."""
    return 3e-11 * tree.flops + 8e-9 * float(tree.counts.sum())


def _tree(graph: Graph, method: Callable[[sparse.csr_array], np.ndarray], postponed: np.ndarray) -> Tree:
    """Order the rows by ``method``, but for the postponed ones, which come last."""
    kept, last = np.flatnonzero(~postponed), np.flatnonzero(postponed)
    parts = (np.ones(len(graph.neighbour), bool), graph.neighbour, graph.start)
    adjacency = sparse.csr_array(parts, shape=(len(postponed),) * 2)
    if len(kept):
        kept = kept[method(adjacency[kept][:, kept] if len(last) else adjacency)]
    last = last[np.argsort(np.diff(graph.start)[last], kind="stable")]
    return elimination_tree(graph, np.concatenate([kept, last]).astype(np.int32))


def _level_sets(adjacency: sparse.csr_array) -> np.ndarray:
    return level_set_order(adjacency.indptr, adjacency.indices)


def _metis(adjacency: sparse.csr_array) -> np.ndarray:
    import pymetis

    edges = adjacency > sparse.eye_array(adjacency.shape[0], dtype=bool, format="csr")
    if edges.nnz == 0:
        return np.arange(edges.shape[0])
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(edges.indptr, edges.indices))[0])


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

    It suits stencils that fill a box. For a cross or a diamond, the default order has less fill.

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
