"""From the centres of a grid's cells, as (rows, columns, 3) with NaN where unknown, to the cells' corners.

A corner is the mean of the four centres round it. Centres beyond the grid's edge and in its gaps are
extrapolated for that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .surface import PlaneOrSphere, dot, length, median

# Two centres are one place if they are nearer than this share of a cell.
_SAME_PLACE = 0.02
_MOST_HALO_COLUMNS, _FOLDED_ROWS = 10, 3
# A step this many times as long as those on both sides of it is a gap between two pieces of the grid.
_GAP = 4.0
# More gaps than this, in a grid whose steps turn back, may be the steps between overlapping scans.
_MOST_GAPS = 2
# So many unknown rows between two pieces keep the extrapolation of each from reading the other.
_SPACER = 8


class Period(NamedTuple):
    """The ``axis`` along which a grid closes on itself, and the indices along it that make one circuit."""

    axis: int
    start: int
    stop: int
    #: If the grid is a region that was cut out across the seam, the position in the circuit where it begins.
    cut: int | None = None

    @property
    def lines(self) -> np.ndarray:
        """The circuit's indices, in the order in which they lie side by side."""
        return np.roll(np.arange(self.start, self.stop), -(self.cut or 0))


def _steps(centres: np.ndarray, axis: int) -> np.ndarray:
    return length(np.diff(centres, axis=axis))


def typical_step(centres: np.ndarray) -> float:
    return median(np.concatenate([_steps(centres, axis).ravel() for axis in (0, 1)]))


def gaps_along(centres: np.ndarray, axis: int) -> np.ndarray:
    """From each line of cells to the next: the distance if that is a gap, and otherwise 0."""
    steps = np.array([median(line) for line in np.moveaxis(_steps(centres, axis), axis, 0)])
    beside = np.pad(steps, 1, constant_values=np.nan)
    return np.where(steps > _GAP * np.fmax(beside[:-2], beside[2:]), steps, 0.0)


def find_period(centres: np.ndarray) -> Period | None:
    if (period := _find_circuit(centres)) is None:
        return None
    lines = period.lines
    gaps = gaps_along(centres.take(np.r_[lines[-2:], lines, lines[0]], period.axis), period.axis)[1:-1]
    return period._replace(cut=int(gaps.argmax())) if gaps.any() else period


def _find_circuit(centres: np.ndarray) -> Period | None:
    """Ocean models repeat some columns at the ends as a halo. The inner copies are taken as the cells."""
    for axis in (1, 0):
        lines = np.moveaxis(centres, axis, 0)
        if len(lines) < 4:
            continue
        step = np.fmin(length(lines[1] - lines[0]), length(lines[-1] - lines[-2]))
        step = np.where(step > 0, step, np.nan)
        for halo in range(1, min(_MOST_HALO_COLUMNS, len(lines) - 3) + 1):
            if median(length(lines[-halo:] - lines[:halo]) / step) < _SAME_PLACE:
                return Period(axis, halo // 2, len(lines) - halo + halo // 2)
        if median(length(lines[-1] - lines[0]) / step) < 1.5:
            return Period(axis, 0, len(lines))
    return None


def find_originals(centres: np.ndarray, period: Period) -> np.ndarray:
    """For each cell, the flat position of the cell that it repeats, or −1.

    Beside the halo, a tripolar grid repeats cells in the rows at its northern fold.
    """
    from scipy.spatial import KDTree

    positions = np.arange(centres[..., 0].size).reshape(centres.shape[:2])
    index = np.arange(positions.shape[period.axis])
    circuit = period.start + (index - period.start) % (period.stop - period.start)
    source = positions.take(circuit, period.axis).ravel()
    flat = centres.reshape(-1, 3)
    rows = np.moveaxis(positions, period.axis, 1)[:, period.start : period.stop]
    folded = positions.ravel().copy()
    for band in (rows[-_FOLDED_ROWS:], rows[:_FOLDED_ROWS][::-1]):
        step = length(flat[band] - flat[np.roll(band, 1, axis=1)])
        cells, step = band[step > 0], step[step > 0]
        if len(cells) > 1:
            distance, nearest = KDTree(flat[cells]).query(flat[cells], 2)
            first = nearest.min(axis=1)
            same = distance[:, 1] < _SAME_PLACE * np.fmin(step, median(_steps(flat[band], 0)))
            folded[cells[same]] = cells[first[same]]
    source = folded[source]
    return np.where((source != positions.ravel()) & np.isfinite(flat[source, 0]), source, -1)


def extrapolated(centres: np.ndarray) -> np.ndarray:
    """With the unknown centres that are next to known ones filled in linearly, along each axis in turn."""
    padded = np.pad(centres, [(2, 2), (2, 2), (0, 0)], constant_values=np.nan)
    for down, across in ((1, 0), (0, 1)):
        row, column = (index + 2 for index in np.nonzero(np.isnan(padded[2:-2, 2:-2, 0])))
        far_before, before, after, far_after = (
            padded[row + offset * down, column + offset * across] for offset in (-2, -1, 1, 2)
        )
        estimate = (before + after) / 2
        for one_sided in (2 * before - far_before, 2 * after - far_after):
            estimate = np.where(np.isnan(estimate), one_sided, estimate)
        padded[row, column] = estimate
    return padded[2:-2, 2:-2]


def reversed_share(centres: np.ndarray, axis: int) -> float:
    """The share of the steps along an axis that turn back on the step before."""
    steps = np.moveaxis(np.diff(centres, axis=axis), axis, 0)
    products = dot(steps[1:], steps[:-1])
    return float((products < 0).sum() / max(1, np.isfinite(products).sum()))


def _along_track_order(centres: np.ndarray, surface: PlaneOrSphere) -> np.ndarray:
    """In each column, the rows in the order in which they lie on the ground."""
    filled = extrapolated(centres)
    across = np.gradient(filled, axis=1)
    across /= length(across)[..., None].clip(1e-300)
    # A step passes over unknown centres, from the last known one.
    rows = np.arange(len(centres))[:, None]
    last_known = np.maximum.accumulate(np.where(np.isnan(across[..., 0] + filled[..., 0]), 0, rows))
    previous = np.take_along_axis(filled, last_known[:-1, :, None], axis=0)
    advance = surface.cross(filled[1:] - previous, across[1:], filled[1:])
    advance = np.nan_to_num(advance * np.sign(median(advance)))
    return np.argsort(np.pad(advance.cumsum(axis=0), [(1, 0), (0, 0)]), axis=0, kind="stable")


def _spread_at_gaps(centres: np.ndarray, axis: int) -> np.ndarray:
    """New indices along an axis, which leave room before the first and between pieces that lie apart."""
    return np.cumsum(np.r_[1, 1 + _SPACER * (gaps_along(centres, axis) > 0)])


def _lattice_corners(centres: np.ndarray, surface: PlaneOrSphere, find_gaps: tuple[bool, bool]) -> np.ndarray:
    rows, columns = (
        _spread_at_gaps(centres, axis) if find_gaps[axis] else 1 + np.arange(centres.shape[axis])
        for axis in (0, 1)
    )
    padded = np.full((rows[-1] + 2, columns[-1] + 2, 3), np.nan)
    padded[np.ix_(rows, columns)] = centres
    # The second pass reaches the cells whose neighbours are themselves extrapolated.
    padded = extrapolated(extrapolated(padded))
    if len(rows) == 1 or len(columns) == 1:
        # A single line of cells is taken to be as wide as its cells are long.
        lines = padded if len(rows) == 1 else padded.swapaxes(0, 1)
        sideways = np.cross(surface.normal(lines[1]), np.gradient(lines[1], axis=0))
        lines[0], lines[2] = lines[1] - sideways, lines[1] + sideways
    lattice = surface.project((padded[:-1, :-1] + padded[:-1, 1:] + padded[1:, 1:] + padded[1:, :-1]) / 4)
    offsets = (1, 1), (1, 0), (0, 0), (0, 1)
    return np.array([lattice[np.ix_(rows - up, columns - left)] for up, left in offsets])


def _corners_in_order(centres: np.ndarray, surface: PlaneOrSphere) -> np.ndarray:
    """A scanner's lines overlap at the edges of a swath. Sorted along the track, their cells tile it."""
    shares = [reversed_share(centres, axis) for axis in (0, 1)]
    if not max(shares) or min(centres.shape[:2]) == 1:
        return _lattice_corners(centres, surface, (True, True))
    for axis in (0, 1):
        if 0 < len(gaps := np.flatnonzero(gaps_along(centres, axis))) <= _MOST_GAPS:
            pieces = np.split(centres, gaps + 1, axis)
            return np.concatenate([_corners_in_order(piece, surface) for piece in pieces], axis + 1)
    if shares[1] > shares[0]:
        return _corners_in_order(centres.swapaxes(0, 1), surface).swapaxes(1, 2)[[0, 3, 2, 1]]
    order = _along_track_order(centres, surface)[..., None]
    # Sorted lines are unevenly spaced, so that a long step between them is no gap.
    in_order = _lattice_corners(np.take_along_axis(centres, order, axis=0), surface, (False, True))
    return np.take_along_axis(in_order, np.argsort(order, axis=0)[None], axis=1)


def shorter_steps(centres: np.ndarray, axis: int) -> np.ndarray:
    """For each cell, the shorter of the steps to its two neighbours along an axis, as a vector."""
    steps = np.moveaxis(np.diff(centres, axis=axis, prepend=np.nan, append=np.nan), axis, 0)
    lengths = np.nan_to_num(length(steps), nan=np.inf)
    return np.moveaxis(np.where((lengths[:-1] < lengths[1:])[..., None], steps[:-1], steps[1:]), 0, axis)


def _corners_of_pieces(centres: np.ndarray, surface: PlaneOrSphere) -> np.ndarray:
    """Ocean models move blocks of cells from land to an inland sea, so neighbours by index may lie far apart.

    A cell that would stretch towards such a neighbour is the parallelogram of its shorter steps instead.
    """
    corners = _corners_in_order(centres, surface)
    down, across = shorter_steps(centres, 0), shorter_steps(centres, 1)
    radii = np.max([length(corner - centres) for corner in corners], axis=0)
    stretched = radii > _GAP / 4 * (length(down) + length(across))
    for corner, (below, right) in zip(corners, [(-1, -1), (-1, 1), (1, 1), (1, -1)]):
        offset = (below * down[stretched] + right * across[stretched]) / 2
        corner[stretched] = surface.project(centres[stretched] + offset)
    return corners


def infer_corners(centres: np.ndarray, surface: PlaneOrSphere, period: Period | None) -> np.ndarray:
    """As (4, rows, columns, 3), in order round each cell. A halo's cells and unknown ones have NaN."""
    if period is None:
        corners = _corners_of_pieces(centres, surface)
    else:
        lines, overlap = period.lines, 2 if period.cut is None else 0
        extended = centres.take(np.pad(lines, overlap, mode="wrap"), period.axis)
        corners = np.full((4, *centres.shape), np.nan)
        inferred = np.moveaxis(_corners_of_pieces(extended, surface), period.axis + 1, 0)
        np.moveaxis(corners, period.axis + 1, 0)[lines] = inferred[overlap : overlap + len(lines)]
    known = np.isfinite(centres[..., 0])
    corners[:, ~known] = np.nan
    complete = np.isfinite(corners[..., 0]).all(axis=0)
    if complete.any() and (isolated := known & ~complete).any():
        # A cell with too few known neighbours takes the shape of the nearest that has them.
        like = tuple(index[isolated] for index in nearest_where(complete))
        corners[:, isolated] = surface.project(centres[isolated] + corners[:, *like] - centres[like])
    return corners


def nearest_where(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each cell, the row and column of the nearest one at which ``mask`` holds."""
    from scipy.ndimage import distance_transform_edt

    return tuple(distance_transform_edt(~mask, return_distances=False, return_indices=True))
