"""Fill-reducing orders."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from .dissection import level_set_order
from .symbolic import Graph, Tree, elimination_tree, inverse_permutation

_TINY_NODES = 8


def best_tree(graph: Graph) -> Tree:
    """The elimination tree of the cheapest factorisation, among the orders that are worth computing.

    Level sets are cheap, and on plain lattices as good as anything. Coupled lattices, groups and scattered
    points have long-range edges that make their separators large, so there METIS is tried too if installed,
    or else minimum degree.
    """
    size, entries, degree = len(graph.start) - 1, len(graph.neighbour), np.diff(graph.start)
    if size <= _TINY_NODES:
        return elimination_tree(graph, np.argsort(degree, kind="stable").astype(np.int32))
    median_degree = np.median(degree)
    dense = degree > max(16, min(size / 2, 10 * size**0.5))
    irregular = degree[~dense].max(initial=0) > 1.4 * median_degree
    # Hubs, such as group effects, join distant nodes. While they are few, they are best eliminated last.
    hubs = dense | (degree > 2.5 * median_degree)
    if hubs.sum() > 15 * size**0.5:
        hubs = dense
    best = _tree(graph, level_set_order, hubs)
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


def _metis(adjacency: sparse.csr_array) -> np.ndarray:
    import pymetis

    edges = adjacency > sparse.eye_array(adjacency.shape[0], dtype=bool, format="csr")
    if edges.nnz == 0:
        return np.arange(edges.shape[0])
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(edges.indptr, edges.indices))[0])


def _minimum_degree(adjacency: sparse.csr_array) -> np.ndarray:
    """SuperLU's multiple minimum degree. SciPy offers it only within an incomplete LU, here of the identity."""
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
