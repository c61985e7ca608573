"""Nested dissection of any graph by the level sets of breadth-first searches (George and Liu, 1978)."""

from __future__ import annotations

import numpy as np

from .native import at, kernel

_LEAF_NODES = 8
# Each side of a cut keeps this share of the nodes, which bounds the depth of the recursion.
_LEAST_SHARE = 0.05


def level_set_order(start: np.ndarray, neighbour: np.ndarray) -> np.ndarray:
    """An order that eliminates each separator after the parts that it separates."""
    size = len(start) - 1
    order = np.arange(size, dtype=np.int32)
    found, depth, level_end, part_end = np.zeros((4, size + 1), np.int32)
    _dissect(start.astype(np.int64), neighbour.astype(np.int32), order, found, depth, level_end, part_end)
    return order


@kernel
def _dissect(
    start: np.ndarray,
    neighbour: np.ndarray,
    order: np.ndarray,
    found_array: np.ndarray,
    depth_array: np.ndarray,
    level_end: np.ndarray,
    part_end: np.ndarray,
) -> None:
    """Each part is a run of ``order``. ``part_end`` at its start is its end, negated for a separator."""
    first, adjacent, nodes = at(start, 0), at(neighbour, 0), at(order, 0)
    found, depth = at(found_array, 0), at(depth_array, 0)
    low, part_end[0] = 0, len(order)
    while low < len(order):
        high = part_end[low]
        if high - low <= _LEAF_NODES:
            low = abs(high)
            continue
        # The first search parts the components and finds a far node. The second starts from that node.
        for _ in range(2):
            for i in range(low, high):
                depth[nodes[i]] = -1
            head = tail = low
            for i in range(high - 1, low - 1, -1):
                if depth[nodes[i]] >= 0:
                    continue
                component, found[tail], depth[nodes[i]] = tail, nodes[i], 0
                tail += 1
                while head < tail:
                    node = found[head]
                    head += 1
                    level_end[depth[node]] = head
                    for p in range(first[node], first[node + 1]):
                        if depth[adjacent[p]] < 0:
                            depth[adjacent[p]], found[tail] = depth[node] + 1, adjacent[p]
                            tail += 1
                part_end[component] = tail
            for i in range(low, high):
                nodes[i] = found[i]
            if part_end[low] < high:
                break
        if part_end[low] < high:
            continue
        best, cut = np.inf, 0
        for level in range(1, depth[found[high - 1]]):
            before, after = float(level_end[level - 1] - low), float(high - level_end[level])
            score = (level_end[level] - level_end[level - 1]) / (before * after)
            if score < best and before > _LEAST_SHARE * (high - low) < after:
                best, cut = score, level
        if cut == 0:
            # Reversed, the search is the band order of Cuthill and McKee.
            for i in range(low, high):
                nodes[i] = found[high - 1 - (i - low)]
            low = high
            continue
        middle, end = level_end[cut - 1], high
        for i in range(level_end[cut - 1], level_end[cut]):
            node, separates = found[i], False
            for p in range(first[node], first[node + 1]):
                separates |= depth[adjacent[p]] > cut
            if separates:
                end -= 1
                nodes[end], depth[node] = node, 0
            else:
                nodes[middle] = node
                middle += 1
        for i in range(middle, end):
            nodes[i] = found[high - 1 - (i - middle)]
        part_end[low], part_end[middle], part_end[end] = middle, end, -high
