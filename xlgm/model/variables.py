"""A model's variables, laid out as rows."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..caching import cached_property
from ..errors import InputError, list_some, warn
from ..geo.crs import embed, transform
from ..geo.readers.decoding import keep_packing
from ..geo.readers.identifiers import MERGED_SPELLINGS
from ..geo.readers.survey_files import describe_labelled_codes
from ..geo.readers.tables import NUMBER_KINDS, TEXT_KINDS, require_clean_column
from ..parallel import compute
from .cells import Cells
from .dates import days_since_1970, is_cftime
from .levels import is_missing

MOST_COPIED_BYTES = 2**28
#: The start of the name of a column that numbers each row's polygon. See `RegionGraph.column`.
REGION = "number of the region"
_NUMBER = int | float | np.number


@dataclass(frozen=True, eq=False)
class Rows:
    """Flat columns by name, with each row's place in the fit's ``crs`` if it has one."""

    size: int
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    crs: Any = None
    #: If the rows are polygons whose predictor is given at cells.
    cells: Cells | None = None

    def __getitem__(self, index: np.ndarray | slice) -> Rows:
        size = len(range(self.size)[index]) if isinstance(index, slice) else np.arange(self.size)[index].size
        x, y = (None if axis is None else axis[index] for axis in (self.x, self.y))
        columns = {name: values[index] for name, values in self.columns.items()}
        return Rows(size, columns, x, y, self.crs, self.cells and self.cells[index])

    @property
    def at_cells(self) -> Rows:
        """Where covariates and components are evaluated: at the cells if there are any, and else at the rows."""
        return self.cells.rows if self.cells else self

    def in_crs(self, crs: Any) -> Rows:
        if self.x is None or self.y is None or crs is self.crs:
            return self
        x, y = transform(self.x, self.y, self.crs, crs)
        cells = self.cells and replace(self.cells, rows=self.cells.rows.in_crs(crs))
        return replace(self, x=x, y=y, crs=crs, cells=cells)

    @classmethod
    def concatenate(cls, parts: Sequence[Rows]) -> Rows:
        """One after another. Rows that lack a column take its first value, which their terms must not use."""
        columns = {}
        for name in dict.fromkeys(name for rows in parts for name in rows.columns):
            filler = next(rows.columns[name][:1] for rows in parts if name in rows.columns)
            filler = np.full(1, np.nan) if name.startswith(REGION) else filler
            pieces = [rows.columns.get(name, filler.repeat(rows.size)) for rows in parts]
            if any(piece.dtype == object for piece in pieces):
                pieces = [pd.Series(piece).to_numpy(object) for piece in pieces]
            columns[name] = np.concatenate(pieces)
        size, crs = sum(rows.size for rows in parts), parts[0].crs
        located = [
            transform(rows.x, rows.y, rows.crs, crs)
            for rows in parts
            if rows.x is not None and rows.y is not None
        ]
        x, y = np.hstack(located) if len(located) == len(parts) else (None, None)
        if not any(rows.cells for rows in parts):
            return cls(size, columns, x, y, crs)
        return cls(
            size,
            columns,
            x,
            y,
            crs,
            Cells.concatenate([rows.cells or Cells.of_points(rows) for rows in parts]),
        )

    def with_columns(self, columns: Mapping[str, np.ndarray]) -> Rows:
        return replace(self, columns={**self.columns, **columns})

    @cached_property
    def points(self) -> np.ndarray:
        """Euclidean coordinates whose distances are the model's."""
        assert self.x is not None and self.y is not None
        return embed(self.x, self.y, self.crs)

    def numbers(self, source: str | float | None) -> np.ndarray:
        """A column as floats, with dates in days; or a constant column, by default of ones."""
        if isinstance(source, str):
            return as_numbers(source, self.columns[source])
        return np.full(self.size, 1.0 if source is None else float(source))


def as_numbers(name: str, values: np.ndarray) -> np.ndarray:
    """Floats, with dates and durations in days and NaN where a value is missing."""
    if values.dtype.kind in "fiub":
        return values.astype(float, copy=False)
    if values.dtype.kind in "mM":
        elapsed = values - np.datetime64("1970-01-01") if values.dtype.kind == "M" else values
        return elapsed / np.timedelta64(1, "D")
    codes, labels = pd.factorize(values.astype(object))
    try:
        numbers = [float(label) if isinstance(label, _NUMBER) else days_since_1970(label) for label in labels]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name!r} must hold numbers or dates, but holds {list_some(labels, 4)}. "
            "Convert it, for example with pandas.to_datetime."
        ) from error
    return np.array([*numbers, np.nan])[codes]


def declared_classes(variable: xr.Variable) -> list[Any] | None:
    """The declared order of a variable's classes, perhaps empty; None if it holds quantities."""
    if isinstance(variable.dtype, pd.CategoricalDtype):
        return list(variable.dtype.categories)
    if variable.attrs.get("categorical") or variable.dtype.kind in "OUST":
        order = variable.attrs.get("levels")
        return json.loads(order) if isinstance(order, str) and order.startswith("[") else []
    return None


def clean_column(name: str, values: np.ndarray, labels: bool = False) -> np.ndarray:
    """A flat column ready for a model: float64 for numbers, and no stray words unless it holds ``labels``."""
    values = np.asarray(values)
    if values.dtype.kind == "f":
        return values.astype(float, copy=False)
    if values.dtype.kind in "iu":
        # Arithmetic in a formula would overflow small integers, and wrap unsigned ones.
        return values.astype(np.int64, copy=False)
    if values.dtype.kind not in "OUST":
        return values
    values = (values.astype(str) if values.dtype.kind == "S" else values).astype(object)
    present = ~is_missing(values)
    if present.any() and is_cftime(values[present][0]):
        return values
    kind = pd.api.types.infer_dtype(values[present])
    if kind in NUMBER_KINDS:
        return np.where(present, values, np.nan).astype(float)
    return require_clean_column(name, values, declared=labels) if kind in TEXT_KINDS else values


def warn_of_use(name: str, variable: xr.Variable, values: np.ndarray, as_labels: bool) -> None:
    """Warn of what matters only once a model uses the variable. ``values`` are its own, computed and flat."""
    if as_labels and (merged := variable.attrs.get(MERGED_SPELLINGS)):
        warn(
            f"{name!r} was read as numbers, so {merged} are one group. If they are different identifiers, "
            f"name the column {name + '_id'!r}, or make it categorical in pandas."
        )
    if not as_labels and (message := describe_labelled_codes(name, values, variable.attrs)):
        warn(message)


def flatten(variable: xr.Variable, sizes: Mapping[str, int]) -> np.ndarray:
    """The variable's values broadcast to ``sizes``, in row-major order."""
    return np.asarray(variable.set_dims(dict(sizes)).values).ravel()


def loaded(variables: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    """The variables in memory, with the lazy ones computed together."""
    lazy = {name: variable for name, variable in variables.items() if variable.chunks is not None}
    arrays = compute(*(variable.data for variable in lazy.values())) if lazy else ()
    return dict(variables) | {name: lazy[name].copy(data=array) for name, array in zip(lazy, arrays)}


def snapshot(ds: xr.Dataset) -> xr.Dataset:
    """A copy that later changes to ``ds`` do not reach. Variables that are lazy or very large are shared."""
    copy = ds.copy()
    for name, variable in copy.variables.items():
        keep_packing(variable)
        if name not in copy.xindexes and variable._in_memory and variable.nbytes <= MOST_COPIED_BYTES:
            variable.data = variable.data.copy()
    return copy
