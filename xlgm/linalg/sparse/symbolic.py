"""Symbolic factorisation: the elimination tree, its supernodes, and where each of their entries is stored.

A supernode is a run of ``width`` columns of L that share the ``below`` rows under their diagonal block. Its
panel, ``width + below`` by ``width``, is stored by columns, and so is its square update of order ``below``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .native import kernel

# Rough nanoseconds, which decide whether padding a supernode with zeros is cheaper than keeping it apart.
_SUPERNODE_COST = 400.0
_UPDATE_ENTRY_COST = 0.6
_STORED_ENTRY_COST = 6.0
_FLOP_COST = 0.04


class Graph(NamedTuple):
    """Both triangles of a pattern, diagonal included, with each entry's position in the lower one."""

    start: np.ndarray
    neighbour: np.ndarray
    entry: np.ndarray


class Tree(NamedTuple):
    """An elimination tree in postorder, with the number of entries in each column of L."""

    order: np.ndarray
    parent: np.ndarray
    counts: np.ndarray

    @property
    def flops(self) -> float:
        return float(np.square(self.counts, dtype=float).sum())


class Supernodes(NamedTuple):
    """Supernodes in postorder. As in CSC, each ``*_start`` gives their slices of the arrays that follow it."""

    column_start: np.ndarray
    panel_start: np.ndarray
    parent: np.ndarray
    last_child: np.ndarray
    previous_sibling: np.ndarray
    update_offset: np.ndarray
    row_start: np.ndarray
    rows: np.ndarray
    rows_in_parent: np.ndarray
    entry_start: np.ndarray
    entries: np.ndarray
    entries_in_panel: np.ndarray


def offsets(lengths: np.ndarray) -> np.ndarray:
    """Where consecutive runs of these lengths start, and where the last ends."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def graph_of(indptr: np.ndarray, indices: np.ndarray) -> Graph:
    start = offsets(np.diff(indptr) + np.bincount(indices, minlength=len(indptr) - 1) - 1)
    graph = Graph(start, np.empty(start[-1], np.int32), np.empty(start[-1], np.int64))
    _mirror(indptr, indices, start.copy(), graph.neighbour, graph.entry)
    return graph


@kernel
def _mirror(
    indptr: np.ndarray, indices: np.ndarray, free: np.ndarray, neighbour: np.ndarray, entry: np.ndarray
) -> None:
    for column in range(len(indptr) - 1):
        for position in range(indptr[column], indptr[column + 1]):
            row = indices[position]
            neighbour[free[column]], entry[free[column]] = row, position
            free[column] += 1
            if row != column:
                neighbour[free[row]], entry[free[row]] = column, position
                free[row] += 1


def elimination_tree(graph: Graph, order: np.ndarray) -> Tree:
    """The elimination tree and column counts of an order, in time almost linear in the pattern's entries."""
    size = len(order)
    parent, ancestor, post_rank, free = np.full((4, size), -1, np.int32)
    descendants = np.ones(size, np.int32)
    rank = inverse_permutation(order)
    _find_parents(graph.start, graph.neighbour, order, rank, parent, ancestor, descendants, post_rank, free)
    postorder = inverse_permutation(post_rank)
    order, parent = order[postorder], np.where(parent < 0, parent, post_rank[parent])[postorder]
    counts = np.zeros(size, np.int64)
    roots, latest = np.arange(size, dtype=np.int32), np.full(size, -1, np.int32)
    _count_columns(graph.start, graph.neighbour, order, post_rank[rank], parent, roots, latest, counts)
    return Tree(order, parent, counts)


@kernel
def _find_parents(
    start: np.ndarray,
    neighbour: np.ndarray,
    order: np.ndarray,
    rank: np.ndarray,
    parent: np.ndarray,
    ancestor: np.ndarray,
    descendants: np.ndarray,
    post_rank: np.ndarray,
    free: np.ndarray,
) -> None:
    """Find each column's parent (Liu, 1986) and its rank in a postorder."""
    for row in range(len(order)):
        for position in range(start[order[row]], start[order[row] + 1]):
            column = rank[neighbour[position]]
            while 0 <= column < row:
                next_ancestor = ancestor[column]
                ancestor[column] = row
                if next_ancestor < 0:
                    parent[column] = row
                    descendants[row] += descendants[column]
                column = next_ancestor
    free_for_root = len(order) - 1
    for column in range(len(order) - 1, -1, -1):
        if parent[column] < 0:
            post_rank[column] = free_for_root
            free_for_root -= descendants[column]
        else:
            post_rank[column] = free[parent[column]]
            free[parent[column]] -= descendants[column]
        free[column] = post_rank[column] - 1


@kernel
def _count_columns(
    start: np.ndarray,
    neighbour: np.ndarray,
    order: np.ndarray,
    rank: np.ndarray,
    parent: np.ndarray,
    roots: np.ndarray,
    last_column: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Column counts as sums over subtrees (Gilbert, Ng and Peyton, 1994).

    A row of L is the union of the tree's paths from its entries in A up to its diagonal. So it adds one at each
    entry, and subtracts one at the least common ancestor of consecutive entries and at the diagonal's parent.
    """
    for column in range(len(order)):
        for position in range(start[order[column]], start[order[column] + 1]):
            row = rank[neighbour[position]]
            if row < column:
                continue
            ancestor = last_column[row]
            last_column[row] = column
            counts[column] += 1
            if ancestor >= 0:
                while roots[ancestor] != ancestor:
                    roots[ancestor] = roots[roots[ancestor]]
                    ancestor = roots[ancestor]
                counts[ancestor] -= 1
        if parent[column] >= 0:
            roots[column] = parent[column]
            counts[parent[column]] += counts[column] - 1


@kernel
def _amalgamate(parent: np.ndarray, counts: np.ndarray, top: np.ndarray, width: np.ndarray) -> None:
    """Set ``top`` to the last column of each column's supernode, merging supernodes where that saves time."""
    size = len(parent)
    for column in range(size):
        above = parent[column]
        if above >= 0 and width[above] == 1 and counts[column] == counts[above] + 1:
            top[column] = above
            width[above] += width[column]
    for column in range(size - 1, -1, -1):
        top[column] = top[top[column]]
    for column in range(size):
        if top[column] != column or parent[column] < 0:
            continue
        above, below = top[parent[column]], counts[column] - 1
        merged_below = width[above] + counts[above] - 1
        zeros = width[column] * (merged_below - below)
        padding = zeros * (_STORED_ENTRY_COST + _FLOP_COST * (merged_below + below + width[column]))
        # The panel also stores the empty triangle above its diagonal.
        padding += width[column] * width[above] * _STORED_ENTRY_COST / 2
        if padding < _SUPERNODE_COST + _UPDATE_ENTRY_COST * below * below:
            top[column] = above
            width[above] += width[column]
    for column in range(size - 1, -1, -1):
        top[column] = top[top[column]]


def supernodes_of(graph: Graph, tree: Tree) -> tuple[np.ndarray, Supernodes, int]:
    """The final order, its supernodes, and the length of the stack that holds their updates."""
    size = len(tree.order)
    top, width = np.arange(size, dtype=np.int32), np.ones(size, np.int64)
    _amalgamate(tree.parent, tree.counts, top, width)
    is_top = top == np.arange(size)
    supernode = (np.cumsum(is_top, dtype=np.int32) - 1)[top]
    width, below, above = width[is_top], tree.counts[is_top] - 1, tree.parent[is_top]
    parent = np.where(above < 0, above, supernode[above])
    by_supernode = np.argsort(supernode, kind="stable")
    order, supernode, count = tree.order[by_supernode], supernode[by_supernode], len(width)
    entry_count = (len(graph.entry) + size) // 2
    nodes = Supernodes(
        column_start=offsets(width),
        panel_start=offsets(width * (width + below)),
        parent=parent,
        last_child=np.full(count, -1, np.int32),
        previous_sibling=np.full(count, -1, np.int32),
        update_offset=np.zeros(count, np.int64),
        row_start=offsets(below),
        rows=np.empty(below.sum(), np.int32),
        rows_in_parent=np.empty(below.sum(), np.int32),
        entry_start=np.zeros(count + 1, np.int64),
        entries=np.empty(entry_count, np.int64),
        entries_in_panel=np.empty(entry_count, np.int64),
    )
    filled, last_row = np.zeros(count, np.int64), np.full(count, -1, np.int32)
    _place_rows(graph, order, inverse_permutation(order), supernode, nodes, filled, last_row)
    return order, nodes, _stack_updates(nodes, np.zeros(count, np.int8), np.zeros(2, np.int64))


@kernel
def _place_rows(
    graph: Graph,
    order: np.ndarray,
    rank: np.ndarray,
    supernode: np.ndarray,
    nodes: Supernodes,
    filled: np.ndarray,
    last_row: np.ndarray,
) -> None:
    """List each supernode's rows and entries. Rows are taken in order, so the lists come out sorted."""
    start, neighbour, entry = graph
    first, row_start, entry_start = nodes.column_start, nodes.row_start, nodes.entry_start
    parent, rows, rows_in_parent = nodes.parent, nodes.rows, nodes.rows_in_parent
    entries, entries_in_panel = nodes.entries, nodes.entries_in_panel
    total = 0
    for column in range(len(order)):
        # The start is stored at the next supernode's index, where the loop below advances it to the end.
        if column == first[supernode[column]]:
            entry_start[supernode[column] + 1] = total
        for position in range(start[order[column]], start[order[column] + 1]):
            total += rank[neighbour[position]] >= column
    for row in range(len(order)):
        row_node = supernode[row]
        for position in range(start[order[row]], start[order[row] + 1]):
            column = rank[neighbour[position]]
            if column > row:
                continue
            node = supernode[column]
            while node != row_node and last_row[node] != row:
                above, slot = parent[node], row_start[node] + filled[node]
                last_row[node], rows[slot] = row, row
                filled[node] += 1
                if above == row_node:
                    rows_in_parent[slot] = row - first[row_node]
                else:
                    rows_in_parent[slot] = first[above + 1] - first[above] + filled[above]
                    rows_in_parent[slot] -= last_row[above] == row
                node = above
            node = supernode[column]
            width = first[node + 1] - first[node]
            height = width + row_start[node + 1] - row_start[node]
            row_in_front = row - first[node] if node == row_node else width + filled[node] - 1
            entries[entry_start[node + 1]] = entry[position]
            entries_in_panel[entry_start[node + 1]] = (column - first[node]) * height + row_in_front
            entry_start[node + 1] += 1


@kernel
def _stack_updates(nodes: Supernodes, side: np.ndarray, used: np.ndarray) -> int:
    """Link each supernode's children, place the updates in one buffer, and return its length.

    Odd and even depths of the tree stack from opposite ends, so that no update ever has to be moved.
    """
    parent, row_start, offset = nodes.parent, nodes.row_start, nodes.update_offset
    last_child, previous_sibling = nodes.last_child, nodes.previous_sibling
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            side[node] = 1 - side[parent[node]]
    peak = 0
    for node in range(len(parent)):
        below = row_start[node + 1] - row_start[node]
        used[side[node]] += below * below
        offset[node] = -used[1] if side[node] else used[0] - below * below
        if used[0] + used[1] > peak:
            peak = used[0] + used[1]
        child = last_child[node]
        while child >= 0:
            below = row_start[child + 1] - row_start[child]
            used[side[child]] -= below * below
            child = previous_sibling[child]
        if parent[node] >= 0:
            previous_sibling[node] = last_child[parent[node]]
            last_child[parent[node]] = node
    for node in range(len(parent)):
        offset[node] += peak * side[node]
    return peak
