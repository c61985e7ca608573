"""Putting polygons, their columns and a table on the dimension ``region``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import InputError, list_some, suggest, warn
from ..crs import as_crs, describe_crs, same_crs
from ..domains import Regions, Sites, find_raster
from ..domains.regions import REGION_DIM, REGION_SUFFIX
from ..labels import GRID_MAPPING, find_crs
from ..marking import attach_crs
from ..polygon_coordinate import pack
from ..polygons import as_frame, valid_polygons
from .cell_text import looks_like_limit
from .keys import join_by_key
from .tables import LIMIT_OF, Table, as_variable, find_column, read_described_table

_POLYGON = "region_polygon"


def from_regions(
    polygons: Any, *, table: Any = None, on: str | tuple[str, str] | None = None, crs: Any = None
) -> xr.Dataset:
    """A Dataset with polygons and their columns on the dimension ``region``, in their order.

    The columns that identify a row, such as a code, a name and a year, are coordinates, so results keep them.

    Parameters
    ----------
    polygons : path or GeoDataFrame
        Invalid outlines are repaired. Rows with the same outline are one place.
    table : path or DataFrame, optional
        More columns. Where it has several rows for a polygon, such as years, the polygon repeats.
    on : str, optional
        The column that joins the two, or a pair: the polygons' column and the table's. A key of the table that
        no polygon has is an error. A polygon that has no row gets missing values, and a warning.
    crs : optional
        The CRS of polygons that state none.

    Examples
    --------
    >>> import geopandas, shapely
    >>> squares = geopandas.GeoDataFrame({"code": ["01", "02"]}, geometry=shapely.box([0, 1], 0, [1, 2], 1))
    >>> counts = pd.DataFrame({"code": [2, 1, 2], "cases": [7, 3, 5]})
    >>> from_regions(squares, table=counts, on="code").cases.values.tolist()
    [3, 7, 5]
    """
    return add_regions(xr.Dataset(), polygons, table=table, on=on, crs=crs)


def add_regions(
    ds: xr.Dataset,
    polygons: Any,
    *,
    table: Any = None,
    on: str | tuple[str, str] | None = None,
    crs: Any = None,
) -> xr.Dataset:
    """A copy of ``ds`` with the regions of `from_regions`, reprojected to its CRS."""
    if (regions := Regions.find(ds)) is not None:
        raise InputError(
            f"The Dataset already has regions. Join the tables first, or remove them with .drop_dims({regions.dim!r})."
        )
    if REGION_DIM in ds.dims:
        raise InputError(f"The Dataset already has a dimension {REGION_DIM!r}. Rename it.")
    frame, grid = _with_crs(as_frame(polygons), crs), find_raster(ds)
    target = frame.crs if grid is None and Sites.find(ds) is None else find_crs(ds)
    if target is None and frame.crs is not None:
        raise InputError(
            f"The polygons are in {describe_crs(frame.crs)}, and the Dataset has no CRS. State it with "
            ".rio.write_crs(), or take the polygons' away with .set_crs(None, allow_override=True)."
        )
    shapes = valid_polygons(frame, target)
    polygon, columns, keys = _columns(frame, table, on)
    coordinate = pack(REGION_DIM, shapes, target)[polygon]
    ds = _without_namesake(ds)
    taken = {*ds.variables, *ds.dims, REGION_DIM, _POLYGON, GRID_MAPPING, "site_x", "site_y"}
    variables = {}
    for name, variable in columns.items():
        stored = f"{name}{REGION_SUFFIX}" if name in taken else name
        if stored != name and (stored in taken or stored in columns):
            raise InputError(f"The column {name!r} would be stored as {stored!r}, which exists. Rename one.")
        if stored == name or LIMIT_OF not in variable.attrs:
            variables[stored] = variable
    names, within = _labels(variables, pd.factorize(coordinate.values)[0], keys)
    labels = {name: variables.pop(name) for name in names + within}
    return attach_crs(ds.assign_coords({_POLYGON: coordinate, **labels}).assign(variables), target, grid)


def _labels(
    variables: dict[str, xr.Variable], place: np.ndarray, keys: list[str]
) -> tuple[list[str], list[str]]:
    """The columns that say which row is which. As coordinates, they reach every result.

    They are the key and any text that names each polygon, and the fewest that tell one polygon's rows apart.
    """
    table = pd.DataFrame({name: variable.values for name, variable in variables.items()}, range(len(place)))
    rows, names, within = np.bincount(place), [], []
    for name, column in table.items():
        values, pairs = column.nunique(), (~pd.MultiIndex.from_arrays([place, column]).duplicated()).sum()
        is_text = variables[str(name)].dtype == object and not any(
            map(looks_like_limit, map(str, column.unique()))
        )
        if str(name).removesuffix(REGION_SUFFIX) in keys or (is_text and values == pairs == len(rows)):
            names.append(str(name))
        elif pairs > len(rows) and values <= 2 * rows.max():
            within.append(str(name))

    def suffice(chosen: list[str]) -> bool:
        return not pd.MultiIndex.from_arrays([place, *(table[name] for name in chosen)]).has_duplicates

    if not suffice(within):
        return names, []
    # A year has fewer values than a count, so it is the last to be dropped.
    for name in sorted(within, key=lambda name: table[name].nunique())[::-1]:
        if suffice(fewer := [other for other in within if other != name]):
            within = fewer
    return names, within


def _without_namesake(ds: xr.Dataset) -> xr.Dataset:
    """A column of the sites that is called ``region`` makes way for the dimension."""
    if REGION_DIM not in ds.variables:
        return ds
    if (sites := Sites.find(ds)) is None or sites.dim not in ds[REGION_DIM].dims:
        raise InputError(
            f"The Dataset has a variable {REGION_DIM!r}, which is the regions' dimension. Rename it."
        )
    return ds.rename_vars({REGION_DIM: REGION_DIM + sites.suffix})


def _with_crs(frame: Any, crs: Any) -> Any:
    if (crs := as_crs(crs)) is None:
        return frame
    if frame.crs is not None and not same_crs(crs, frame.crs):
        raise InputError(
            f"crs= says {describe_crs(crs)}, but the polygons bring their own, {describe_crs(frame.crs)}. "
            "Leave crs= out; or use .to_crs() or .set_crs(..., allow_override=True) on them."
        )
    return frame.set_crs(crs, allow_override=True)


def _own_table(frame: Any, *keys: str) -> Table:
    """The polygons' columns. Codes that are text with leading zeros stay so."""
    texts = (name for name, dtype in frame.dtypes.items() if pd.api.types.is_string_dtype(dtype))
    codes = [str(name) for name in texts if frame[name].astype(str).str.fullmatch(r"0\d+").any()]
    return read_described_table(frame, labels=[*keys, *codes])


def _variables(table: Table, rows: np.ndarray) -> dict[str, xr.Variable]:
    """The table's columns at these rows, where −1 is a missing value."""
    frame = pd.DataFrame(table.frame).reset_index(drop=True)
    frame = frame[[name for name, dtype in frame.dtypes.items() if dtype.name != "geometry"]].reindex(rows)
    variables = {str(name): as_variable(REGION_DIM, column) for name, column in frame.items()}
    for name, variable in variables.items():
        variable.attrs |= table.attrs.get(name, {})
    return variables


def _columns(frame: Any, table: Any, on: Any) -> tuple[np.ndarray, dict[str, xr.Variable], list[str]]:
    """Each position's row of ``frame``, the columns of both it and the table, and the one that joined them."""
    if table is None:
        if on is not None:
            raise InputError(f"on={on!r} names the column that joins table=, and there is no table.")
        return np.arange(len(frame)), _variables(_own_table(frame), np.arange(len(frame))), []
    keys = _key_names(frame, table, on)
    own, joined = _own_table(frame, keys[0]), read_described_table(table, labels=keys[1:])
    if len(joined.frame) == 0:
        raise InputError("The table has no rows.")
    if keys[0].strip().casefold() not in (name.casefold() for name in own.frame.columns):
        raise InputError(
            f"on={keys[0]!r} is not a column of the polygons. {suggest(keys[0], own.frame.columns)}"
        )
    own_key, table_key = find_column(own.frame, keys[0], "on"), find_column(joined.frame, keys[1], "on")
    polygon, row = join_by_key(own.frame[own_key], joined.frame[table_key])
    polygon, row, of_table = _with_rows_for_all(joined, polygon, row)
    columns = _variables(own, polygon)
    for name, variable in of_table.items():
        if name not in columns:
            columns[name] = variable
        elif name != table_key and not variable[row >= 0].equals(columns[name][row >= 0]):
            warn(
                f"The polygons and the table have different columns called {name!r}. The table's is stored as "
                f"{name + REGION_SUFFIX!r}, and is the one that {name!r} means in a model."
            )
            columns[name + REGION_SUFFIX] = variable
    return polygon, columns, [own_key]


def _with_rows_for_all(
    table: Table, polygon: np.ndarray, row: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[str, xr.Variable]]:
    """The join and the table's columns. If polygons have a row a year, say, so do those that the table lacks."""
    within: list[str] = []
    if (row < 0).any():
        place = pd.factorize(polygon[row >= 0])[0]
        within = _labels(_variables(table, row[row >= 0]), place, [])[1]
    examples = np.flatnonzero(~pd.DataFrame(table.frame)[within].duplicated()) if within else np.zeros(0, int)
    # Labels are copied only if several polygons have them all, or a measurement could be taken for one.
    if not within or (np.bincount(polygon[row >= 0]) == len(examples)).sum() < 2:
        return polygon, row, _variables(table, row)
    repeats = np.where(row < 0, len(examples), 1)
    polygon, row = polygon.repeat(repeats), row.repeat(repeats)
    labelled = row.copy()
    labelled[row < 0] = np.resize(examples, (row < 0).sum())
    labels = _variables(table, labelled)
    return polygon, row, _variables(table, row) | {name: labels[name] for name in within}


def _key_names(frame: Any, table: Any, on: Any) -> list[str]:
    """The key's name among the polygons, and in the table."""
    if on is None:
        raise InputError(
            f"Name the column that joins the table to the polygons with on=. They have {list_some(frame.columns, 20)}."
        )
    names = list(on) if isinstance(on, tuple | list) else [on, on]
    if len(names) != 2 or not all(isinstance(name, str) for name in names):
        raise InputError(f"on= takes a column's name, or a pair (the polygons', the table's), not {on!r}.")
    return names
