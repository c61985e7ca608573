"""A grid that is given as a table, with a row for each cell."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from ...errors import InputError, TooLargeError, describe_rows, suggest, warn
from ..labels import Role, coordinate_columns, role_of
from ..marking import attach_crs
from .cell_text import looks_numeric
from .tables import find_column, geometry_column, number_column, read_table

_TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".xyz", ".dat", ".tab", ".asc"}
_BINARY_SUFFIXES = {".xlsx", ".xls", ".ods", ".parquet", ".geoparquet", ".dta", ".sav", ".zsav"}
_COMPRESSED_SUFFIXES = {".gz", ".bz2", ".xz", ".zip"}
# GDAL's names for the values of a table.
_HEIGHT = re.compile("z|alt.*|height", re.IGNORECASE)
_MOST_CELLS = 2**28
# As a share of a cell, how far rounding may have moved a coordinate.
_ROUNDING = 0.15
_AS_SITES = "If they are scattered, read them as sites, with xlgm.from_sites."


def is_table(source: Any) -> bool:
    """Whether a source of `open_grid` is a table with named columns. GDAL reads any other text."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, pd.DataFrame)
    path = Path(source).expanduser()
    if not os.path.isfile(path):
        return False
    compressed = path.suffix.lower() in _COMPRESSED_SUFFIXES
    suffix = Path(path.stem if compressed else path).suffix.lower()
    if suffix not in _TEXT_SUFFIXES:
        return suffix in _BINARY_SUFFIXES
    import rasterio

    try:
        with rasterio.open(f"/vsigzip/{path}" if path.suffix == ".gz" else path) as file:
            if file.driver != "XYZ":
                return False
    except rasterio.errors.RasterioIOError:
        return suffix not in (".dat", ".asc")
    if compressed:
        return True
    with path.open(errors="replace") as text:
        return not all(map(looks_numeric, re.split(r"[\s,;]+", text.readline().strip())))


def grid_from_table(source: Any, name: str | None, crs: CRS | None) -> xr.Dataset:
    """The column ``name``, or with no name all columns of numbers, on ``y`` and ``x``. Absent cells are NaN."""
    frame = read_table(source, sentinels=False)
    label = "The table" if isinstance(source, pd.DataFrame) else repr(Path(source).name)
    if not len(frame):
        raise InputError(f"{label} has no rows.")
    x, y, used = _coordinates(frame, crs, label)
    if (unknown := ~np.isfinite(x + y)).any():
        raise InputError(f"{label} lacks a coordinate in {describe_rows(unknown)}. Each row must be a cell.")
    (x_axis, column), (y_axis, row) = _axis(x), _axis(y)
    if (size := len(x_axis) * len(y_axis)) > min(_MOST_CELLS, max(1000 * len(x), 10**6)):
        raise TooLargeError(f"{label} has {len(x):,} rows, spread over a grid of {size:,} cells. {_AS_SITES}")
    if size > len(x) and not (_is_even(x_axis) and _is_even(y_axis)):
        raise InputError(f"The places in {label} are not the cells of a grid. {_AS_SITES}")
    if (repeated := pd.Index(row * len(x_axis) + column).duplicated()).any():
        raise InputError(
            f"{label} gives a cell again in {describe_rows(repeated)}. If it has a row for each year or the like, "
            "pass table.set_index(['year', 'y', 'x']).to_xarray()."
        )
    columns = _value_columns(frame.drop(columns=used), name, label)
    if name is None and len(columns) == 1 and not isinstance(source, pd.DataFrame):
        # A file of one raster is named after itself.
        columns = {Path(source).stem: next(iter(columns.values()))}
    ds = xr.Dataset(coords={"y": y_axis, "x": x_axis})
    for key, values in columns.items():
        cells = np.full((len(y_axis), len(x_axis)), np.nan)
        cells[row, column] = values
        ds[key] = ("y", "x"), cells
    return attach_crs(ds, frame.crs if used == [geometry_column(frame)] else None)


def _coordinates(frame: Any, crs: CRS | None, label: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The rows' x and y, and the columns that hold them: by their names, or else the first two."""
    if (geometry := geometry_column(frame)) is not None:
        west, south, east, north = frame.geometry.bounds.to_numpy().T
        return (west + east) / 2, (south + north) / 2, [geometry]
    names = list(next(iter(coordinate_columns(frame.columns, crs)), ()))
    if not names:
        starts = [re.compile(start, re.IGNORECASE) for start in ("x|lon|east", "y|lat|north")]
        x_names, y_names = (list(filter(start.match, frame.columns)) for start in starts)
        names = x_names + y_names if len(x_names) == len(y_names) == 1 else list(frame.columns[:2])
    if len(frame.columns) < 3:
        raise InputError(f"As a grid, {label} needs two columns of coordinates and one of values.")
    if crs is None and role_of(names[0]) == Role("x", True):
        warn(
            f"{label} has no CRS, so its grid is taken as a plane. If {names[0]!r} is in degrees, pass crs=4326."
        )
    return number_column(names[0], frame[names[0]]), number_column(names[1], frame[names[1]]), names


def _is_even(axis: np.ndarray) -> bool:
    even = np.linspace(axis[0], axis[-1], len(axis))
    return len(axis) < 3 or bool(np.abs(axis - even).max() <= _ROUNDING * abs(even[1] - even[0]))


def _axis(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells' centres, in the table's direction and with any that it skips; and each row's index in them."""
    ordered = np.unique(values)
    # Rounding errors may give one centre several values that differ in their last digits.
    centres = ordered[np.r_[True, np.diff(ordered) > 1e-9 * np.ptp(ordered)]]
    position = np.searchsorted(centres, values, side="right") - 1
    if len(steps := np.diff(centres)) > 1:
        multiples = steps / steps[steps < 1.5 * steps.min()].mean()
        indices = np.r_[0, multiples.round().cumsum()]
        if np.abs(multiples - multiples.round()).max() <= 2 * _ROUNDING and indices[-1] < 10 * len(values):
            filled = np.interp(np.arange(indices[-1] + 1), indices, centres)
            if _is_even(filled):
                centres, position = filled, indices.astype(int)[position]
    moves = np.diff(position)
    backwards = moves.any() and moves[moves != 0][0] < 0 and (moves < 0).sum() >= (moves > 0).sum()
    return (centres[::-1], len(centres) - 1 - position) if backwards else (centres, position)


def _value_columns(frame: pd.DataFrame, name: str | None, label: str) -> dict[str, np.ndarray]:
    numeric = [column for column, dtype in frame.dtypes.items() if dtype.kind in "biuf"]
    if name is None:
        return {column: frame[column].to_numpy(float, na_value=np.nan) for column in numeric}
    try:
        column = find_column(frame, name, "name")
    except InputError:
        heights = list(filter(_HEIGHT.fullmatch, frame.columns))
        if len(frame.columns) == 1:
            column = frame.columns[0]
        elif len(heights) == 1:
            column = heights[0]
            warn(f"{label} has no column {name!r}, so {column!r} was read. To choose another, use its name.")
        else:
            raise InputError(
                f"{label} has several columns of values, and none is named {name!r}. "
                f"{suggest(name, frame.columns)} Use one as the name."
            ) from None
    return {name: number_column(column, frame[column].astype(float) if column in numeric else frame[column])}
