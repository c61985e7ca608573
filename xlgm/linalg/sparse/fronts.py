"""The numerical kernels: factorisation, selected inversion and triangular sweeps, supernode by supernode."""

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
        panel, under = at(panels, start), at(panels, start + width)
        for i in range(height * width):
            panel[i] = 0.0
        for entry in range(entry_start[node], entry_start[node + 1]):
            panel[entries_in_panel[entry]] = data[entries[entry]]
        # The children's updates go into the panel before it is factorised, and into this node's update
        # after that is written, which saves zeroing it.
        for factorised in range(2):
            child = last_child[node]
            while child >= 0:
                local, order = at(rows_in_parent, row_start[child]), row_start[child + 1] - row_start[child]
                for j in range(order):
                    if local[j] < width:
                        if factorised:
                            continue
                        target = at(panels, start + local[j] * height)
                    elif factorised:
                        target = at(stack, update_offset[node] + (local[j] - width) * below - width)
                    else:
                        break
                    source = at(stack, update_offset[child] + j * order)
                    for i in range(j, order):
                        target[local[i]] += source[i]
                child = previous_sibling[child]
            if factorised:
                break
            fortran("dpotrf L", (width, panel, height, at(status, 0)))
            if status[0] != 0:
                return first[node] + status[0] - 1
            if below:
                update = at(stack, update_offset[node])
                fortran("dtrsm RLTN", (below, width, 1.0, panel, height, under, height))
                fortran("dsyrk LN", (below, width, -1.0, under, height, 0.0, update, below))
        for j in range(width):
            diagonal[first[node] + j] = panel[j * height + j]
    return -1


@kernel
def invert(
    nodes: Supernodes,
    panels: np.ndarray,
    stack: np.ndarray,
    scaled: np.ndarray,
    result: np.ndarray,
    status: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """The recursion of Takahashi, Fagan and Chin (1973), as the factorisation run backwards.

    Where a supernode's update lay, its parent leaves the inverse Z on those rows. With Y = L21 L11^-1, the
    supernode's own columns are Z21 = -Z22 Y and Z11 = L11^-T L11^-1 - Y' Z21. Only one panel of Z is held.
    """
    first, panel_start, _, last_child, previous_sibling, update_offset = nodes[:6]
    row_start, _, rows_in_parent, entry_start, entries, entries_in_panel = nodes[6:]
    for node in range(len(last_child) - 1, -1, -1):
        width, below = first[node + 1] - first[node], row_start[node + 1] - row_start[node]
        height, panel = width + below, at(panels, panel_start[node])
        y1, y2, z1, z2 = at(scaled, 0), at(scaled, width), at(result, 0), at(result, width)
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
            local, order = at(rows_in_parent, row_start[child]), row_start[child + 1] - row_start[child]
            for j in range(order):
                if local[j] < width:
                    source = at(result, local[j] * height)
                else:
                    source = at(stack, update_offset[node] + (local[j] - width) * below - width)
                target = at(stack, update_offset[child] + j * order)
                for i in range(j, order):
                    target[i] = source[local[i]]
            child = previous_sibling[child]


@kernel
def sweep_vector(nodes: Supernodes, panels: np.ndarray, x: np.ndarray, work: np.ndarray, steps: int) -> None:
    """Apply L^-1 (FORWARD), then L^-T (BACKWARD), to one vector in place. Here BLAS calls would dominate."""
    first, panel_start, row_start, all_rows = (
        nodes.column_start,
        nodes.panel_start,
        nodes.row_start,
        nodes.rows,
    )
    front, whole = at(work, 0), at(x, 0)
    for node in range(len(first) - 1 if steps & FORWARD else 0):
        width, below = first[node + 1] - first[node], row_start[node + 1] - row_start[node]
        height, rows, own = width + below, at(all_rows, row_start[node]), at(x, first[node])
        for i in range(height):
            front[i] = 0.0
        for j in range(width):
            column = at(panels, panel_start[node] + j * height)
            value = own[j] = (own[j] - front[j]) / column[j]
            for i in range(j + 1, height):
                front[i] += column[i] * value
        for i in range(below):
            whole[rows[i]] -= front[width + i]
    for node in range(len(first) - 2 if steps & BACKWARD else -1, -1, -1):
        width, below = first[node + 1] - first[node], row_start[node + 1] - row_start[node]
        height, rows, own = width + below, at(all_rows, row_start[node]), at(x, first[node])
        for i in range(below):
            front[width + i] = whole[rows[i]]
        for j in range(width - 1, -1, -1):
            column, total = at(panels, panel_start[node] + j * height), 0.0
            for i in range(j + 1, height):
                total += column[i] * front[i]
            own[j] = front[j] = (own[j] - total) / column[j]


@kernel
def sweep_block(nodes: Supernodes, panels: np.ndarray, x: np.ndarray, work: np.ndarray, step: int) -> None:
    """Apply one of L^-1, L^-T and L to the columns of ``x`` in place. BLAS sees ``x`` transposed."""
    first, panel_start, row_start, all_rows = (
        nodes.column_start,
        nodes.panel_start,
        nodes.row_start,
        nodes.rows,
    )
    count, last, front = x.shape[1], len(first) - 2, at(work, 0)
    for turn in range(last + 1):
        node = turn if step == FORWARD else last - turn
        width, below = first[node + 1] - first[node], row_start[node + 1] - row_start[node]
        height, rows, own = width + below, at(all_rows, row_start[node]), at(x, first[node] * count)
        panel, under = at(panels, panel_start[node]), at(panels, panel_start[node] + width)
        if step == BACKWARD:
            for i in range(below):
                source, target = at(x, rows[i] * count), at(work, i * count)
                for k in range(count):
                    target[k] = source[k]
            if below:
                fortran("dgemm NN", (count, width, below, -1.0, front, count, under, height, 1.0, own, count))
            fortran("dtrsm RLNN", (count, width, 1.0, panel, height, own, count))
            continue
        if step == FORWARD:
            fortran("dtrsm RLTN", (count, width, 1.0, panel, height, own, count))
        if below:
            sign = -1.0 if step == FORWARD else 1.0
            fortran("dgemm NT", (count, below, width, sign, own, count, under, height, 0.0, front, count))
        for i in range(below):
            source, target = at(work, i * count), at(x, rows[i] * count)
            for k in range(count):
                target[k] += source[k]
        if step == MULTIPLY:
            fortran("dtrmm RLTN", (count, width, 1.0, panel, height, own, count))
