"""The multifrontal factorisation, the selected inverse and triangular solves, supernode by supernode.

`symbolic` defines a supernode's panel, update, ``width`` and ``below``. Its front has ``height`` rows.
"""

from __future__ import annotations

import numpy as np

from .native import at, fortran, kernel
from .symbolic import Supernodes

FORWARD, BACKWARD, MULTIPLY = 1, 2, 4


@kernel
def factorize(
    nodes: Supernodes,
    data: np.ndarray,
    panels: np.ndarray,
    stack: np.ndarray,
    diagonal: np.ndarray,
    status: np.ndarray,
) -> int:
    """Fill ``panels`` with L. Returns the column whose pivot is not positive, or -1."""
    first, panel_start, _, last_child, previous_sibling, update_offset = nodes[:6]
    row_start, _, rows_in_parent, entry_start, entries, entries_in_panel = nodes[6:]
    for node in range(len(last_child)):
        width, below = first[node + 1] - first[node], row_start[node + 1] - row_start[node]
        height, start = width + below, panel_start[node]
        panel, l21 = at(panels, start), at(panels, start + width)
        for i in range(height * width):
            panel[i] = 0.0
        for entry in range(entry_start[node], entry_start[node + 1]):
            panel[entries_in_panel[entry]] = data[entries[entry]]
        # Extend-add in two passes. The children's updates are added to the panel before it is factorised, and
        # to this supernode's update after dsyrk has written it, so that the update need not be zeroed first.
        for factorised in range(2):
            child = last_child[node]
            while child >= 0:
                in_parent, child_rows = (
                    at(rows_in_parent, row_start[child]),
                    row_start[child + 1] - row_start[child],
                )
                for j in range(child_rows):
                    if in_parent[j] < width:
                        if factorised:
                            continue
                        target = at(panels, start + in_parent[j] * height)
                    elif factorised:
                        target = at(stack, update_offset[node] + (in_parent[j] - width) * below - width)
                    else:
                        break
                    source = at(stack, update_offset[child] + j * child_rows)
                    for i in range(j, child_rows):
                        target[in_parent[i]] += source[i]
                child = previous_sibling[child]
            if factorised:
                break
            fortran("dpotrf L", (width, panel, height, at(status, 0)))
            if status[0] != 0:
                return first[node] + status[0] - 1
            if below:
                update = at(stack, update_offset[node])
                fortran("dtrsm RLTN", (below, width, 1.0, panel, height, l21, height))
                fortran("dsyrk LN", (below, width, -1.0, l21, height, 0.0, update, below))
        for j in range(width):
            diagonal[first[node] + j] = panel[j * height + j]
    return -1


@kernel
def invert(
    nodes: Supernodes,
    panels: np.ndarray,
    stack: np.ndarray,
    scaled: np.ndarray,
    inverse_panel: np.ndarray,
    status: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """The selected inverse Z (Takahashi, Fagan and Chin, 1973), from the elimination tree's roots down.

    A parent writes Z22, on a child's lower rows, in the place of that child's update. With Y = L21 L11^-1, the
    supernode's own columns are Z21 = -Z22 Y and Z11 = L11^-T L11^-1 - Y' Z21. Only one panel of Z is held.
    """
    first, panel_start, _, last_child, previous_sibling, update_offset = nodes[:6]
    row_start, _, rows_in_parent, entry_start, entries, entries_in_panel = nodes[6:]
    for node in range(len(last_child) - 1, -1, -1):
        width, below = first[node + 1] - first[node], row_start[node + 1] - row_start[node]
        height, panel = width + below, at(panels, panel_start[node])
        y1, y2, z1, z2 = at(scaled, 0), at(scaled, width), at(inverse_panel, 0), at(inverse_panel, width)
        for i in range(height * width):
            y1[i] = panel[i]
        fortran("dtrtri LN", (width, y1, height, at(status, 0)))
        if below:
            z22 = at(stack, update_offset[node])
            fortran("dtrmm RLNN", (below, width, -1.0, y1, height, y2, height))
            fortran("dsymm LL", (below, width, 1.0, z22, below, y2, height, 0.0, z2, height))
        for j in range(width):
            for i in range(j * height, j * height + width):
                z1[i] = y1[i]
        fortran("dtrmm LLTN", (width, width, 1.0, y1, height, z1, height))
        if below:
            fortran("dgemm TN", (width, width, below, 1.0, y2, height, z2, height, 1.0, z1, height))
        for entry in range(entry_start[node], entry_start[node + 1]):
            inverse[entries[entry]] = z1[entries_in_panel[entry]]
        child = last_child[node]
        while child >= 0:
            in_parent, child_rows = (
                at(rows_in_parent, row_start[child]),
                row_start[child + 1] - row_start[child],
            )
            for j in range(child_rows):
                if in_parent[j] < width:
                    source = at(inverse_panel, in_parent[j] * height)
                else:
                    source = at(stack, update_offset[node] + (in_parent[j] - width) * below - width)
                target = at(stack, update_offset[child] + j * child_rows)
                for i in range(j, child_rows):
                    target[i] = source[in_parent[i]]
            child = previous_sibling[child]


@kernel
def sweep_vector(nodes: Supernodes, panels: np.ndarray, x: np.ndarray, work: np.ndarray, steps: int) -> None:
    """Apply L^-1 (FORWARD), then L^-T (BACKWARD), to one vector in place. BLAS calls would cost more."""
    first, panel_start = nodes.column_start, nodes.panel_start
    row_start, all_rows = nodes.row_start, nodes.rows
    front, x_all = at(work, 0), at(x, 0)
    for node in range(len(first) - 1 if steps & FORWARD else 0):
        width, below = first[node + 1] - first[node], row_start[node + 1] - row_start[node]
        height, rows, x_node = width + below, at(all_rows, row_start[node]), at(x, first[node])
        for i in range(height):
            front[i] = 0.0
        for j in range(width):
            column = at(panels, panel_start[node] + j * height)
            value = x_node[j] = (x_node[j] - front[j]) / column[j]
            for i in range(j + 1, height):
                front[i] += column[i] * value
        for i in range(below):
            x_all[rows[i]] -= front[width + i]
    for node in range(len(first) - 2 if steps & BACKWARD else -1, -1, -1):
        width, below = first[node + 1] - first[node], row_start[node + 1] - row_start[node]
        height, rows, x_node = width + below, at(all_rows, row_start[node]), at(x, first[node])
        for i in range(below):
            front[width + i] = x_all[rows[i]]
        for j in range(width - 1, -1, -1):
            column, total = at(panels, panel_start[node] + j * height), 0.0
            for i in range(j + 1, height):
                total += column[i] * front[i]
            x_node[j] = front[j] = (x_node[j] - total) / column[j]


@kernel
def sweep_matrix(nodes: Supernodes, panels: np.ndarray, x: np.ndarray, work: np.ndarray, step: int) -> None:
    """Apply one of L^-1, L^-T and L to the columns of ``x`` in place. BLAS sees ``x`` transposed."""
    first, panel_start = nodes.column_start, nodes.panel_start
    row_start, all_rows = nodes.row_start, nodes.rows
    count, last, front = x.shape[1], len(first) - 2, at(work, 0)
    for visited in range(last + 1):
        node = visited if step == FORWARD else last - visited
        width, below = first[node + 1] - first[node], row_start[node + 1] - row_start[node]
        height, rows, x_node = width + below, at(all_rows, row_start[node]), at(x, first[node] * count)
        panel, l21 = at(panels, panel_start[node]), at(panels, panel_start[node] + width)
        if step == BACKWARD:
            for i in range(below):
                source, target = at(x, rows[i] * count), at(work, i * count)
                for rhs in range(count):
                    target[rhs] = source[rhs]
            if below:
                fortran(
                    "dgemm NN", (count, width, below, -1.0, front, count, l21, height, 1.0, x_node, count)
                )
            fortran("dtrsm RLNN", (count, width, 1.0, panel, height, x_node, count))
            continue
        if step == FORWARD:
            fortran("dtrsm RLTN", (count, width, 1.0, panel, height, x_node, count))
        if below:
            sign = -1.0 if step == FORWARD else 1.0
            fortran("dgemm NT", (count, below, width, sign, x_node, count, l21, height, 0.0, front, count))
        for i in range(below):
            source, target = at(work, i * count), at(x, rows[i] * count)
            for rhs in range(count):
                target[rhs] += source[rhs]
        if step == MULTIPLY:
            fortran("dtrmm RLTN", (count, width, 1.0, panel, height, x_node, count))
