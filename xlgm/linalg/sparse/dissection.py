"""Nested dissection of any graph by the level sets of breadth-first searches (George and Liu, 1978)."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .native import at, kernel

_LEAF_NODES = 8
# Each side of a separator keeps at least this share of the nodes, which bounds the depth of the recursion.
_LEAST_SHARE = 0.05


def level_set_order(adjacency: sparse.csr_array) -> np.ndarray:
    """An order that eliminates each separator after the parts that it separates."""
    start, neighbour = adjacency.indptr.astype(np.int64), adjacency.indices.astype(np.int32)
    size = len(start) - 1
    order = np.arange(size, dtype=np.int32)
    queue, depth, level_end, part_end = np.zeros((4, size + 1), np.int32)
    _dissect(start, neighbour, order, queue, depth, level_end, part_end)
    return order


@kernel
def _dissect(
    start: np.ndarray,
    neighbour: np.ndarray,
    order: np.ndarray,
    queue_array: np.ndarray,
    depth_array: np.ndarray,
    level_end: np.ndarray,
    part_end: np.ndarray,
) -> None:
    """Each part is a run of ``order``. ``part_end`` at its start is its end, negated for a separator."""
    edge_start, adjacent, nodes = at(start, 0), at(neighbour, 0), at(order, 0)
    queue, depth = at(queue_array, 0), at(depth_array, 0)
    low, part_end[0] = 0, len(order)
    while low < len(order):
        high = part_end[low]
        if high - low <= _LEAF_NODES:
            low = abs(high)
            continue
        # The first search splits the connected components and finds a peripheral node. The second starts there.
        for _ in range(2):
            for i in range(low, high):
                depth[nodes[i]] = -1
            head = tail = low
            for i in range(high - 1, low - 1, -1):
                if depth[nodes[i]] >= 0:
                    continue
                component, queue[tail], depth[nodes[i]] = tail, nodes[i], 0
                tail += 1
                while head < tail:
                    node = queue[head]
                    head += 1
                    level_end[depth[node]] = head
                    for edge in range(edge_start[node], edge_start[node + 1]):
                        if depth[adjacent[edge]] < 0:
                            depth[adjacent[edge]], queue[tail] = depth[node] + 1, adjacent[edge]
                            tail += 1
                part_end[component] = tail
            for i in range(low, high):
                nodes[i] = queue[i]
            if part_end[low] < high:
                break
        if part_end[low] < high:
            continue
        # The separator comes from the level that is smallest relative to the two sides that it leaves.
        best_score, cut_level = np.inf, 0
        for level in range(1, depth[queue[high - 1]]):
            before, after = float(level_end[level - 1] - low), float(high - level_end[level])
            score = (level_end[level] - level_end[level - 1]) / (before * after)
            if score < best_score and before > _LEAST_SHARE * (high - low) < after:
                best_score, cut_level = score, level
        if cut_level == 0:
            # No level gives a balanced split, so use the reverse Cuthill-McKee order.
            for i in range(low, high):
                nodes[i] = queue[high - 1 - (i - low)]
            low = high
            continue
        middle, end = level_end[cut_level - 1], high
        for i in range(level_end[cut_level - 1], level_end[cut_level]):
            node, separates = queue[i], False
            for edge in range(edge_start[node], edge_start[node + 1]):
                separates |= depth[adjacent[edge]] > cut_level
            if separates:
                end -= 1
                nodes[end], depth[node] = node, 0
            else:
                nodes[middle] = node
                middle += 1
        for i in range(middle, end):
            nodes[i] = queue[high - 1 - (i - middle)]
        part_end[low], part_end[middle], part_end[end] = middle, end, -high
