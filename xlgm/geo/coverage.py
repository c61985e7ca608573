"""The exact share of each cell that polygons cover, for many polygons at once.

By Green's theorem, an edge that drops by ``dy`` adds the strip of that height east of it. Edges are cut at
the cells' boundaries, so each piece adds a trapezium to its own cell and a full strip to the rest of its row.
The work grows with the polygons' perimeters and the cells returned, not with the grid.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .domains.grid import Grid

# Less than this share of a cell is rounding.
NEGLIGIBLE_SHARE = 1e-10


class Shares(NamedTuple):
    """Entries of a sparse array of polygons by rows by columns. Repeated entries add up."""

    owner: np.ndarray
    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray


def cover(owner: np.ndarray, start: np.ndarray, end: np.ndarray, grid: Grid) -> Shares:
    """The shares covered by polygons given as edges, with outer rings anticlockwise and holes clockwise.

    ``start`` and ``end`` are (n, 2) points in the grid's CRS, and ``owner`` numbers each edge's polygon.
    """
    turns = [0.0]
    if grid.is_geographic and len(owner):
        west, _, east, _ = grid.bounds
        low, high = start[:, 0].min(), start[:, 0].max()
        turns = [turn for turn in grid.turn * np.arange(-2, 3) if low + turn < east and high + turn > west]
    shifts = [np.array([turn, 0]) for turn in turns or [0.0]]
    parts = [_cover(owner, start + shift, end + shift, grid.contiguous) for shift in shifts]
    shares = Shares(*map(np.concatenate, zip(*parts)))
    return shares._replace(column=grid.columns[shares.column])


def count_up(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths: each element's run, and its place in it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def _cut(
    along: np.ndarray, across: np.ndarray, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Cut segments, (2, n) in each coordinate, at the lines: each piece's segment, interval and ends.

    The interval is -1 before the first line and ``len(lines) - 1`` after the last.
    """
    first = np.searchsorted(lines, along.min(axis=0), side="right") - 1
    last = np.maximum(np.searchsorted(lines, along.max(axis=0), side="left") - 1, first)
    segment, step = count_up(last - first + 1)
    interval = first[segment] + step
    limits = np.concatenate([[-np.inf], lines, [np.inf]])
    along, across = along[:, segment], across[:, segment]
    ends = along.clip(limits[interval + 1], limits[interval + 2])
    run = along[1] - along[0]
    slope = np.divide(across[1] - across[0], run, out=np.zeros(len(run)), where=run != 0)
    return segment, interval, ends, across + (ends - along) * slope


def _cover(owner: np.ndarray, start: np.ndarray, end: np.ndarray, grid: Grid) -> Shares:
    (ny, nx), (x_lines, y_lines) = grid.shape, map(np.sort, grid.edges)
    x, y = np.array([start[:, 0], end[:, 0]]), np.array([start[:, 1], end[:, 1]])
    edge, row, y, x = _cut(y, x, y_lines)
    kept = (row >= 0) & (row < ny) & (y[0] != y[1])
    edge, row = edge[kept], row[kept]
    piece, column, x, y = _cut(x[:, kept], y[:, kept], x_lines)
    row = row[piece]
    strip = (y[0] - y[1]) / np.diff(y_lines)[row]
    # A piece west of the grid counts as lying on its edge; those east of it go to a spare column.
    column = column.clip(0, nx)
    cell = column.clip(0, nx - 1)
    west_of_piece = ((x.mean(axis=0) - x_lines[cell]) / np.diff(x_lines)[cell]).clip(0, 1)

    keys, entry = np.unique(
        (owner[edge[piece]].astype(np.int64) * ny + row) * (nx + 1) + column, return_inverse=True
    )
    polygon_row, column = np.divmod(keys, nx + 1)
    strips = np.bincount(entry, strip, len(keys))
    share_east = np.cumsum(strips)
    # The strips of one row sum to zero. Restarting the sum in each row keeps rounding from building up.
    row_start = np.searchsorted(polygon_row, polygon_row)
    share_east -= (share_east - strips)[row_start]
    cut_share = share_east - np.bincount(entry, strip * west_of_piece, len(keys))

    # The cells between two that an edge cuts all have the share east of the first.
    between = np.where(
        (np.diff(polygon_row) == 0) & (share_east[:-1] > NEGLIGIBLE_SHARE), np.diff(column) - 1, 0
    )
    run, step = count_up(between)
    touched = (cut_share > NEGLIGIBLE_SHARE) & (column < nx)
    owner, row = np.divmod(np.concatenate([polygon_row[touched], polygon_row[run]]), ny)
    column = np.concatenate([column[touched], column[run] + 1 + step])
    weight = np.concatenate([cut_share[touched], share_east[run]]).clip(max=1)
    dx, dy = grid.spacing
    return Shares(owner, row if dy > 0 else ny - 1 - row, column if dx > 0 else nx - 1 - column, weight)
