"""From a pattern and an order to supernodes, their rows, and the place of every number.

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
    """Supernodes in postorder. Each ``*_start`` delimits their shares of the arrays that follow it."""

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
    """The tree and the fill of an order, in time near the size of the pattern."""
    size = len(order)
    parent, ancestor, place, free = np.full((4, size), -1, np.int32)
    descendants = np.ones(size, np.int32)
    rank = inverse_permutation(order)
    _link(graph.start, graph.neighbour, order, rank, parent, ancestor, descendants, place, free)
    moved = inverse_permutation(place)
    order, parent = order[moved], np.where(parent < 0, parent, place[parent])[moved]
    counts = np.zeros(size, np.int64)
    roots, latest = np.arange(size, dtype=np.int32), np.full(size, -1, np.int32)
    _count_columns(graph.start, graph.neighbour, order, place[rank], parent, roots, latest, counts)
    return Tree(order, parent, counts)


@kernel
def _link(
    start: np.ndarray,
    neighbour: np.ndarray,
    order: np.ndarray,
    rank: np.ndarray,
    parent: np.ndarray,
    ancestor: np.ndarray,
    descendants: np.ndarray,
    place: np.ndarray,
    free: np.ndarray,
) -> None:
    """Find each column's parent (Liu, 1986) and its place in a postorder."""
    for row in range(len(order)):
        for position in range(start[order[row]], start[order[row] + 1]):
            column = rank[neighbour[position]]
            while 0 <= column < row:
                above = ancestor[column]
                ancestor[column] = row
                if above < 0:
                    parent[column] = row
                    descendants[row] += descendants[column]
                column = above
    free_for_root = len(order) - 1
    for column in range(len(order) - 1, -1, -1):
        if parent[column] < 0:
            place[column] = free_for_root
            free_for_root -= descendants[column]
        else:
            place[column] = free[parent[column]]
            free[parent[column]] -= descendants[column]
        free[column] = place[column] - 1


@kernel
def _count_columns(
    start: np.ndarray,
    neighbour: np.ndarray,
    order: np.ndarray,
    rank: np.ndarray,
    parent: np.ndarray,
    roots: np.ndarray,
    latest: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Column counts as sums over subtrees (Gilbert, Ng and Peyton, 1994).

    A row of L is the union of the paths from its entries in A up to its diagonal. So it adds one at each
    entry, and takes one away where consecutive paths meet and above the diagonal.
    """
    for column in range(len(order)):
        for position in range(start[order[column]], start[order[column] + 1]):
            row = rank[neighbour[position]]
            if row < column:
                continue
            meeting = latest[row]
            latest[row] = column
            counts[column] += 1
            if meeting >= 0:
                while roots[meeting] != meeting:
                    roots[meeting] = roots[roots[meeting]]
                    meeting = roots[meeting]
                counts[meeting] -= 1
        if parent[column] >= 0:
            roots[column] = parent[column]
            counts[parent[column]] += counts[column] - 1


@kernel
def _amalgamate(parent: np.ndarray, counts: np.ndarray, top: np.ndarray, width: np.ndarray) -> None:
    """Point each column at the last one of its supernode."""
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
    owner = (np.cumsum(is_top, dtype=np.int32) - 1)[top]
    width, below, above = width[is_top], tree.counts[is_top] - 1, tree.parent[is_top]
    parent = np.where(above < 0, above, owner[above])
    moved = np.argsort(owner, kind="stable")
    order, owner, count = tree.order[moved], owner[moved], len(width)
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
    _place_rows(graph, order, inverse_permutation(order), owner, nodes, filled, last_row)
    return order, nodes, _stack_updates(nodes, np.zeros(count, np.int8), np.zeros(2, np.int64))


@kernel
def _place_rows(
    graph: Graph,
    order: np.ndarray,
    rank: np.ndarray,
    owner: np.ndarray,
    nodes: Supernodes,
    filled: np.ndarray,
    last_row: np.ndarray,
) -> None:
    """List each supernode's rows and entries. Rows climb the tree in turn, so the lists come out sorted."""
    start, neighbour, entry = graph
    first, row_start, entry_start = nodes.column_start, nodes.row_start, nodes.entry_start
    parent, rows, rows_in_parent = nodes.parent, nodes.rows, nodes.rows_in_parent
    entries, entries_in_panel = nodes.entries, nodes.entries_in_panel
    total = 0
    for column in range(len(order)):
        # Stored one place on, where filling the list will advance it to the list's end.
        if column == first[owner[column]]:
            entry_start[owner[column] + 1] = total
        for position in range(start[order[column]], start[order[column] + 1]):
            total += rank[neighbour[position]] >= column
    for row in range(len(order)):
        home = owner[row]
        for position in range(start[order[row]], start[order[row] + 1]):
            column = rank[neighbour[position]]
            if column > row:
                continue
            node = owner[column]
            while node != home and last_row[node] != row:
                above, slot = parent[node], row_start[node] + filled[node]
                last_row[node], rows[slot] = row, row
                filled[node] += 1
                if above == home:
                    rows_in_parent[slot] = row - first[home]
                else:
                    rows_in_parent[slot] = first[above + 1] - first[above] + filled[above]
                    rows_in_parent[slot] -= last_row[above] == row
                node = above
            node = owner[column]
            width = first[node + 1] - first[node]
            height = width + row_start[node + 1] - row_start[node]
            local = row - first[node] if node == home else width + filled[node] - 1
            entries[entry_start[node + 1]] = entry[position]
            entries_in_panel[entry_start[node + 1]] = (column - first[node]) * height + local
            entry_start[node + 1] += 1


@kernel
def _stack_updates(nodes: Supernodes, side: np.ndarray, used: np.ndarray) -> int:
    """Place the updates. Generations take opposite ends of one buffer, so no update is ever moved."""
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
