"""Warnings for decisions that rest on areas which the CRS distorts."""

from __future__ import annotations

import numpy as np
from pyproj import CRS
from scipy import sparse

from ...errors import warn
from ...geo.distortion import (
    TOLERANCE,
    describe_scales,
    distortion_at,
    distortion_over,
    is_distorted,
    representative_points,
    screened,
    variation,
)
from ...geo.domains import Domain

# The area scale changes slowly, so only the largest regions can see it vary.
_MOST_REGIONS, _CELLS_IN_A_REGION = 48, 8


def representative_cells(grid: Domain, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres of a few cells that span the extent of ``cells``."""
    return representative_points(*_centres(grid, cells[screened(len(cells))]))


def _centres(grid: Domain, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cells are counted in row-major order, and on through any further slices."""
    return grid.centres_at(cells % grid.size)


def warn_of_intensity(x: np.ndarray, y: np.ndarray, crs: CRS | None) -> bool:
    """For an intensity at points in the fit's CRS. Returns whether it warned."""
    if (measured := distortion_over(x, y, crs)) is None or not is_distorted(measured.area_scale):
        return False
    warn(
        f"The intensity is per unit of area in {measured.crs.name}, which here is "
        f"{describe_scales(1 / measured.area_scale)} that per unit of true area. {measured.advice}"
    )
    return True


def warn_of_totals(grid: Domain, cells: np.ndarray) -> None:
    """For totals of area × quantity."""
    measured = distortion_at(*representative_cells(grid, cells), grid.crs)
    if measured is not None and is_distorted(measured.area_scale):
        warn(
            f"Areas in {measured.crs.name} are {describe_scales(measured.area_scale)} those on the ground in "
            f"these regions, and so are the totals and the column weight. {measured.advice}"
        )


def warn_of_means(grid: Domain, shapes: np.ndarray, fractions: sparse.csr_array) -> None:
    """For means by area, in which a distortion cancels unless it varies within a region."""
    import shapely

    overall = distortion_at(*representative_cells(grid, fractions.indices), grid.crs)
    if overall is None or variation(overall.area_scale) <= TOLERANCE:
        return
    on_grid = np.flatnonzero(np.diff(fractions.indptr))
    west, south, east, north = shapely.bounds(shapes[on_grid]).T
    largest = on_grid[np.argsort(-np.hypot(east - west, north - south), kind="stable")[:_MOST_REGIONS]]
    positions = np.linspace(fractions.indptr[largest], fractions.indptr[largest + 1] - 1, _CELLS_IN_A_REGION)
    cells = fractions.indices[positions.T.round().astype(int)]
    if (measured := distortion_at(*_centres(grid, cells.ravel()), grid.crs)) is None:
        return
    uneven = np.nan_to_num(variation(measured.area_scale.reshape(cells.shape)))
    if uneven.max() > TOLERANCE:
        warn(
            f"The means weigh cells by their area in {measured.crs.name}, which counts some ground "
            f"{uneven.max():.3g} times as much as other ground within the region in row "
            f"{largest[uneven.argmax()]}. {overall.advice}"
        )


def warn_of_criterion(grid: Domain, cells: np.ndarray) -> None:
    """For a design's criterion by area, whose weights sum to 1."""
    measured = distortion_at(*representative_cells(grid, cells), grid.crs)
    if measured is not None and (uneven := variation(measured.area_scale)) > TOLERANCE:
        warn(
            f"The design weighs cells by their area in {measured.crs.name}, which counts some of the map's "
            f"ground up to {uneven:.3g} times as much as the rest. {measured.advice}"
        )
