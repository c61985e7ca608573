"""Moving a raster to another grid.

Each tile of the result is a sparse operator applied to a window of the source. A cell's weights depend on
that cell alone, so the result does not depend on the tiling, and one code serves NumPy and Dask.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ..caching import cached_property
from ..errors import InputError, warn
from .coverage import Shares, cover
from .crs import central_longitude, describe_crs, same_crs, transform, wrap_longitudes
from .domains.alignment import as_indexer, on_grid, take_cells
from .domains.grid import Grid

Window = tuple[np.ndarray, np.ndarray]
Operator = Callable[[np.ndarray], np.ndarray]

# The most cells along the side of a tile or of its window, without and with reprojection.
_TILE, _WARPED_TILE = 2048, 512
# Cells within this factor of each other in size count as alike; a smaller overlap than _SLIVER is rounding.
_ALIKE, _SLIVER = 1.02, 1e-5


def regrid(
    array: xr.DataArray, source: Grid, grid: Grid, rule: str, tile: tuple[int, int] | None
) -> xr.DataArray:
    """``array``, which lies on ``source``, on ``grid``. Lazy data stays lazy, in tiles of at most ``tile``.

    ``rule`` is "mean" (average or interpolate), "classes" (the commonest) or "sum" (shared out by area).
    """
    if (source.crs is None) != (grid.crs is None):
        assumed = replace(source, crs=grid.crs)
        if source.shape != grid.shape or grid.order_in(assumed) is None:
            raise InputError(
                f"The raster {array.name!r} has {describe_crs(source.crs)} and the grid has "
                f"{describe_crs(grid.crs)}, and their cells differ. "
                "State the missing CRS with .rio.write_crs()."
            )
        source = assumed
    sides = np.abs([source.contiguous.spacing, grid.contiguous.spacing])
    alike = np.allclose(sides[0], sides[1], rtol=_ALIKE - 1) or grid.size == 1
    if alike and (order := grid.order_in(source)) is not None:
        return take_cells(array, source, grid, *order)
    if source.contiguous is not source:
        joined = take_cells(array, source, source.contiguous, np.arange(len(source.y)), source.columns)
        return regrid(joined, source.contiguous, grid, rule, tile)
    if grid.contiguous is not grid:
        joined = regrid(array, source, grid.contiguous, rule, tile)
        columns = grid.contiguous.cell_of(grid.x, 0)[1]
        return take_cells(joined, grid.contiguous, grid, np.arange(len(grid.y)), columns)
    dtype = np.dtype(float) if rule == "sum" else np.result_type(array.dtype, np.float32)
    plan = _Regridding(source, grid, rule, dtype)
    values = array.variable.transpose(..., *source.dims)
    heights, widths = plan.tiling(tile)
    windows = [[plan.window(rows, columns) for columns in widths] for rows in heights]
    if not any(window for line in windows for window in line):
        apart = (
            f"The raster {array.name!r} ({source.describe()}) does not overlap the grid ({grid.describe()})"
        )
        # With longitudes and latitudes on both sides, no mistaken projection or unit can be the cause.
        if not (source.is_geographic and grid.is_geographic):
            raise InputError(f"{apart}. Check the CRS and the units of both.")
        warn(f"{apart}, so it is NaN in every cell.")
    tiles = [
        [plan.tile(values, rows, columns, window) for columns, window in zip(widths, line)]
        for rows, line in zip(heights, windows)
    ]
    return on_grid(np.block(tiles), array, source, grid)


@dataclass(frozen=True, eq=False)
class _Regridding:
    source: Grid
    target: Grid
    rule: str
    dtype: np.dtype

    def _to_source(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lattice ``x`` by ``y`` of the target, in the source's CRS."""
        x, y = np.meshgrid(x, self.target.within_poles(y))
        return transform(x, y, self.target.crs, self.source.crs)

    @cached_property
    def warped(self) -> bool:
        return not same_crs(self.source.crs, self.target.crs)

    @cached_property
    def ratios(self) -> tuple[float, float]:
        """How many source cells a target cell spans along its x and y, at the source's centre."""
        (dx, dy), (source_dx, source_dy) = self.target.spacing, self.source.spacing
        if not self.warped:
            return abs(dx / source_dx), abs(dy / source_dy)
        x, y = transform(self.source.x.mean(), self.source.y.mean(), self.source.crs, self.target.crs)
        row, column, inside = self.target.cell_of(x, y)
        if not inside:
            row, column = (np.array(size // 2) for size in self.target.shape)
        x, y = self._to_source(self.target.edges[0][column:][:2], self.target.edges[1][row:][:2])
        x = wrap_longitudes(x, x[0, 0], self.source.turn) if self.source.is_geographic else x
        corners = x / source_dx + 1j * y / source_dy
        along_x, along_y = np.nan_to_num(np.abs([corners[0, 1], corners[1, 0]] - corners[0, 0]), nan=1.0)
        return float(along_x), float(along_y)

    def tiling(self, tile: tuple[int, int] | None) -> list[list[slice]]:
        side = _WARPED_TILE if self.warped else _TILE
        spans = []
        for size, ratio, wanted in zip(self.target.shape, self.ratios[::-1], tile or (side, side)):
            step = max(1, min(wanted, side, int(_TILE / max(ratio, 1))))
            spans.append([slice(start, min(start + step, size)) for start in range(0, size, step)])
        return spans

    def _edges(self, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.target.edges
        return x[columns.start : columns.stop + 1], y[rows.start : rows.stop + 1]

    def window(self, rows: slice, columns: slice) -> Window | None:
        """The source's rows and columns that a tile may need, or None if it lies off the source."""
        x, y = self._to_source(*(np.linspace(ends[0], ends[-1], 33) for ends in self._edges(rows, columns)))
        known = np.isfinite(x)
        if not known.all():
            return (np.arange(len(self.source.y)), np.arange(len(self.source.x))) if known.any() else None
        centres = self.source.x
        if self.source.is_geographic:
            middle = central_longitude(x.ravel()) if self.warped else x.mean()
            x, centres = (wrap_longitudes(values, middle, self.source.turn) for values in (x, centres))
        source_rows, source_columns = self._near(y, self.source.y, 1), self._near(x, centres, 0)
        return (source_rows, source_columns) if len(source_rows) and len(source_columns) else None

    def _near(self, values: np.ndarray, centres: np.ndarray, axis: int) -> np.ndarray:
        # The margin holds the neighbours that interpolation reads, and an edge's curve between sampled points.
        margin = 1.5 * np.abs(np.diff(self.source.edges[axis])).max() + self.warped * np.ptp(values) / 8
        return np.flatnonzero((centres >= values.min() - margin) & (centres <= values.max() + margin))

    def tile(self, source: xr.Variable, rows: slice, columns: slice, window: Window | None) -> Any:
        window = window or (np.arange(1), np.arange(1))
        values = source[..., as_indexer(window[0]), as_indexer(window[1])].data
        fill = partial(self._fill, rows=rows, columns=columns, window=window)
        if source.chunks is None:
            return fill(values)
        values = values.rechunk({values.ndim - 2: -1, values.ndim - 1: -1})
        chunks = (*values.chunks[:-2], (rows.stop - rows.start,), (columns.stop - columns.start,))
        meta = np.empty((0,) * values.ndim, self.dtype)
        return values.map_blocks(fill, chunks=chunks, meta=meta, name=f"regrid-{uuid.uuid4().hex}")

    def _fill(self, values: np.ndarray, *, rows: slice, columns: slice, window: Window) -> np.ndarray:
        weigh, coverage = (self._across_crs if self.warped else self._in_one_crs)(rows, columns, window)
        shape = rows.stop - rows.start, columns.stop - columns.start
        result = np.empty((*values.shape[:-2], *shape), self.dtype)
        for index in np.ndindex(values.shape[:-2]):
            result[index] = _apply(self.rule, values[index].astype(float), weigh, coverage)
        return result

    def _in_one_crs(self, rows: slice, columns: slice, window: Window) -> tuple[Operator, Operator]:
        """In one CRS the two axes separate. Gives the weights, and the share of a cell that has data."""
        weights, coverages = [], []
        for axis, span, kept in ((0, columns, window[1]), (1, rows, window[0])):
            if self.rule == "mean" and self.ratios[axis] < 1 / _ALIKE:
                pair = self._interpolation(axis, (self.target.x, self.target.y)[axis][span])
            else:
                pair = self._overlaps(axis, self._edges(rows, columns)[axis])
            weights.append(pair[0][:, kept])
            coverages.append(pair[1][:, kept])
        return partial(_apply_to_axes, *weights), partial(_apply_to_axes, *coverages)

    def _neighbours(self, axis: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two source centres round each point, their weights, and whether the point is on the source."""
        centres, edges = (self.source.x, self.source.y)[axis], self.source.edges[axis]
        points = self.source.own_longitudes(points) if axis == 0 else points
        order = np.argsort(centres)
        knots, wraps = centres[order], axis == 0 and self.source.wraps
        if wraps:
            knots = np.r_[knots[-1] - self.source.turn, knots, knots[0] + self.source.turn]
            order = np.r_[order[-1], order, order[0]]
        place = np.nan_to_num(np.interp(points, knots, np.arange(len(knots))))
        below = place.astype(int)
        cells = order[np.array([below, np.minimum(below + 1, len(knots) - 1)])]
        inside = np.isfinite(points) if wraps else (points >= edges.min()) & (points <= edges.max())
        return cells, np.array([1 - (place - below), place - below]), inside

    def _interpolation(self, axis: int, points: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        cells, weights, inside = self._neighbours(axis, points)
        owner, shape = np.tile(np.arange(len(points)), 2), (len(points), self.source.shape[1 - axis])
        nearest = (weights >= 0.5 - 1e-9) & inside
        linear = sparse.csr_array((weights.ravel(), (owner, cells.ravel())), shape)
        return linear, sparse.csr_array((nearest.ravel() * 1.0, (owner, cells.ravel())), shape)

    def _overlaps(self, axis: int, edges: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        source_edges, turns = self.source.edges[axis], [0.0]
        if self.source.is_geographic and axis == 0:
            turns = [self.source.turn * count for count in range(-2, 3)]
        elif self.source.is_geographic:
            source_edges, edges = self.source.sine_of(source_edges), self.source.sine_of(edges)
        lengths = sum(_shared_lengths(edges + turn, source_edges) for turn in turns)
        widths, source_widths = (np.abs(np.diff(ends)).clip(1e-300) for ends in (edges, source_edges))
        coverage = sparse.diags_array(1 / np.minimum(widths, source_widths.max())) @ lengths
        return (lengths @ sparse.diags_array(1 / source_widths) if self.rule == "sum" else coverage), coverage

    def _across_crs(self, rows: slice, columns: slice, window: Window) -> tuple[Operator, Operator]:
        """As `_in_one_crs`, across two CRSs."""
        x, y = self._to_source(self.target.x[columns], self.target.y[rows])
        operator = partial(self._operator, window=window, shape=x.shape)
        x, y, owner = x.ravel(), y.ravel(), np.arange(x.size)
        if self.rule == "sum" or max(self.ratios) > (_ALIKE if self.rule == "mean" else 0.5):
            shares = self._footprints(rows, columns, x, y)
            if self.rule == "sum":
                return operator(shares), operator(shares)
            widths, heights = (np.abs(np.diff(edges)) for edges in self.source.edges)
            if self.source.is_geographic:
                heights = np.abs(np.diff(self.source.sine_of(self.source.edges[1])))
            areas = widths[shares.column] * heights[shares.row] / (widths.max() * heights.max())
            return operator(shares._replace(weight=shares.weight * areas)), operator(shares)
        row, column, inside = self.source.cell_of(x, y)
        nearest = operator(Shares(owner, row, column, inside * 1.0))
        if self.rule == "classes":
            return nearest, nearest
        (column, x_weight, _), (row, y_weight, _) = self._neighbours(0, x), self._neighbours(1, y)
        corners = np.broadcast_arrays(owner, row[:, None], column[None], y_weight[:, None] * x_weight[None])
        return operator(Shares(*(part.ravel() for part in corners))), nearest

    def _footprints(self, rows: slice, columns: slice, x: np.ndarray, y: np.ndarray) -> Shares:
        """The source cells under each target cell. The footprints tile the plane, so sums are kept."""
        x_corner, y_corner = (
            np.array([lattice[:-1, :-1], lattice[:-1, 1:], lattice[1:, 1:], lattice[1:, :-1]]).reshape(4, -1)
            for lattice in self._to_source(*self._edges(rows, columns))
        )
        if self.source.is_geographic:
            x_corner = wrap_longitudes(x_corner, x, self.source.turn)
        corners = x_corner + 1j * y_corner
        diagonal, other_diagonal = corners[2] - corners[0], corners[3] - corners[1]
        corners = np.where((diagonal.conj() * other_diagonal).imag < 0, corners[::-1], corners)
        # Left out is a cell that the edge of the source's projection cuts, whose corners lie on opposite sides.
        size = np.maximum(np.abs(diagonal), np.abs(other_diagonal))
        uncut = np.abs(corners.mean(axis=0) - (x + 1j * y)) < size / 4
        start = np.stack([corners.real, corners.imag], axis=-1)[:, uncut]
        end = np.roll(start, -1, axis=0)
        return cover(np.tile(np.flatnonzero(uncut), 4), start.reshape(-1, 2), end.reshape(-1, 2), self.source)

    def _operator(self, shares: Shares, *, window: Window, shape: tuple[int, ...]) -> Operator:
        places = [np.full(size, -1) for size in self.source.shape]
        for place, kept in zip(places, window):
            place[kept] = np.arange(len(kept))
        row, column = places[0][shares.row], places[1][shares.column]
        seen = (row >= 0) & (column >= 0)
        entries = shares.owner[seen], (row * len(window[1]) + column)[seen]
        sizes = shape[0] * shape[1], len(window[0]) * len(window[1])
        matrix = sparse.coo_array((shares.weight[seen], entries), sizes)
        return lambda values: np.reshape(matrix @ values.ravel(), shape)


def _apply_to_axes(along_x: sparse.csr_array, along_y: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    return (along_x @ (along_y @ values).T).T


def _shared_lengths(first: np.ndarray, second: np.ndarray) -> sparse.csr_array:
    """The length that each interval of one set of edges shares with each of another."""
    cuts = np.union1d(first, second)
    cuts = cuts[(cuts >= max(first.min(), second.min())) & (cuts <= min(first.max(), second.max()))]
    cells = []
    for edges in (first, second):
        index = np.searchsorted(np.sort(edges), cuts[:-1], side="right") - 1
        cells.append(index if edges[0] < edges[-1] else len(edges) - 2 - index)
    return sparse.csr_array((np.diff(cuts), tuple(cells)), (len(first) - 1, len(second) - 1))


def _apply(rule: str, values: np.ndarray, weigh: Operator, coverage: Operator) -> np.ndarray:
    known = np.isfinite(values)
    covered = coverage(known * 1.0) > _SLIVER
    if rule == "classes":
        result, most = np.full(covered.shape, np.nan), np.zeros(covered.shape)
        for code in np.unique(values[known]):
            share = weigh((values == code) * 1.0)
            # A tie goes to the lowest code, not to rounding.
            commonest = share > most * (1 + 1e-6)
            result[commonest], most[commonest] = code, share[commonest]
    else:
        result = weigh(np.where(known, values, 0.0))
        if rule == "mean":
            result = result / np.where(covered, weigh(known * 1.0), 1.0)
    return np.where(covered, result, np.nan)
