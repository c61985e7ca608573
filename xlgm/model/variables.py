"""Finding a model's variables in a Dataset, and laying them out as rows."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..caching import cached_property
from ..errors import InputError, list_some, suggest, warn
from ..geo.crs import embed
from ..geo.domains.grid import Grid, find_crs, find_grid
from ..geo.domains.sites import SITE_SUFFIX, Sites, find_sites
from ..geo.readers.decoding import decode, keep_packing
from ..geo.readers.identifiers import MERGED_SPELLINGS
from ..geo.readers.survey_files import describe_labelled_codes
from ..geo.readers.tables import require_clean_column
from ..parallel.tasks import compute
from .levels import is_missing

_MOST_COPIED_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Rows:
    """Flat columns by name, with each row's place in the fit's ``crs`` if it has one."""

    size: int
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    crs: Any = None

    def __getitem__(self, index: np.ndarray | slice) -> Rows:
        size = len(range(self.size)[index]) if isinstance(index, slice) else np.arange(self.size)[index].size
        x, y = (None if each is None else each[index] for each in (self.x, self.y))
        return Rows(size, {name: values[index] for name, values in self.columns.items()}, x, y, self.crs)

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
        numbers = [_one_number(label) for label in labels]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name!r} must hold numbers or dates, but holds {list_some(labels, 4)}. "
            "Convert it, for example with pandas.to_datetime."
        ) from error
    return np.array([*numbers, np.nan])[codes]


def _one_number(label: Any) -> float:
    if hasattr(label, "calendar"):
        epoch = label.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return (label - epoch).total_seconds() / 86400
    if isinstance(label, int | float | np.number):
        return float(label)
    return (pd.to_datetime(label, format="ISO8601").tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(
        days=1
    )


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
    if present.any() and hasattr(values[present][0], "calendar"):
        return values
    kind = pd.api.types.infer_dtype(values[present])
    if kind in ("integer", "floating", "mixed-integer-float", "boolean", "decimal"):
        return np.where(present, values, np.nan).astype(float)
    return (
        require_clean_column(name, values, declared=labels)
        if kind in ("string", "mixed", "mixed-integer")
        else values
    )


def warn_of_use(name: str, variable: xr.Variable, values: np.ndarray, as_labels: bool) -> None:
    """Warn of what matters only once a model uses the variable. ``values`` are its own, computed and flat."""
    if as_labels and (merged := variable.attrs.get(MERGED_SPELLINGS)):
        warn(
            f"{name!r} was read as numbers, so {merged} are one group. If they are different identifiers, "
            f"name the column {name + '_id'!r}, or make it categorical in pandas."
        )
    if not as_labels and (message := describe_labelled_codes(name, values, variable.attrs)):
        warn(message)


def _is_large_and_unread(variable: xr.Variable) -> bool:
    """Whether a look at all its values would load a large file, of which the sites need little."""
    return variable.chunks is None and not variable._in_memory and variable.nbytes > _MOST_COPIED_BYTES


@dataclass(frozen=True, eq=False)
class Places:
    """A Dataset seen from its sites, from its grid's cells, or from neither. Nothing lazy is computed."""

    ds: xr.Dataset
    grid: Grid | None
    sites: Sites | None
    crs: Any
    at_sites: bool = False
    on_grid: bool = False

    @classmethod
    def of(cls, ds: xr.Dataset) -> Places:
        return cls(ds, find_grid(ds), find_sites(ds), find_crs(ds))

    def from_sites(self) -> Places:
        return replace(self, at_sites=True, on_grid=False)

    def from_grid(self) -> Places:
        return replace(self, at_sites=False, on_grid=True)

    def where_lies(self, name: str) -> Places:
        """Seen from wherever the variable ``name`` lies; the sites if it lies on both."""
        key = self.key(name + SITE_SUFFIX) or self.key(name)
        if key is None:
            raise self.not_found(name)
        dims = set(self.ds[key].dims)
        if self.sites is not None and self.sites.dim in dims:
            return self.from_sites()
        return self.from_grid() if self.grid is not None and dims >= set(self.grid.dims) else self

    @property
    def dims(self) -> tuple[str, ...]:
        if self.at_sites and self.sites is not None:
            return (self.sites.dim,)
        return self.grid.dims if self.on_grid and self.grid is not None else ()

    @cached_property
    def names(self) -> list[str]:
        """Every name that a formula may use."""
        keys = [*self.ds.variables, *self.ds.dims]
        return list(dict.fromkeys(str(key).removesuffix(SITE_SUFFIX) for key in keys))

    def coordinates(self) -> tuple[xr.Variable, xr.Variable] | None:
        if self.at_sites and self.sites is not None:
            return xr.Variable(self.sites.dim, self.sites.x), xr.Variable(self.sites.dim, self.sites.y)
        if self.on_grid and self.grid is not None:
            return xr.Variable(self.grid.x_dim, self.grid.x), xr.Variable(self.grid.y_dim, self.grid.y)
        return None

    def key(self, name: str) -> Hashable | None:
        """The Dataset's own spelling of ``name``, which may differ in case and stray spaces."""
        if name in self.ds.variables or name in self.ds.dims:
            return name
        # Never onto a dimension: a covariate X that a target lacks is not its coordinate x.
        others = (key for key in self.ds.variables if key not in self.ds.dims)
        near = [key for key in others if str(key).strip().casefold() == name.strip().casefold()]
        return near[0] if len(near) == 1 else None

    def not_found(self, name: str) -> InputError:
        return InputError(f"There is no variable {name!r} in the Dataset. {suggest(name, self.names)}")

    def find(self, name: str) -> xr.Variable | None:
        """The variable that ``name`` means here, or None. At sites, rasters are read at each site's cell."""
        key = (self.key(name + SITE_SUFFIX) if self.at_sites else None) or self.key(name)
        if key is None:
            return None
        coordinates = self.coordinates()
        if coordinates and self.grid is not None and key in self.grid.dims:
            return coordinates[key == self.grid.y_dim]
        variable = self.ds.variables[key] if key in self.ds.variables else self.ds[key].variable
        if self.sites is not None and self.sites.dim in variable.dims and not self.at_sites:
            return None
        variable = decode(variable, name, examine=variable.ndim > 1 and not _is_large_and_unread(variable))
        if (raster := self.key(name)) not in (None, key) and self.ds[raster].attrs.get("categorical"):
            variable = xr.Variable(variable.dims, variable.data, {"categorical": 1} | variable.attrs)
        kept = {key, *self.dims, *(self.grid.dims if self.grid else ())}
        if leftover := [dim for dim, size in variable.sizes.items() if size == 1 and dim not in kept]:
            variable = variable.squeeze(leftover)
        return self.read_at_sites(variable) if self.at_sites else variable

    def require(self, name: str) -> xr.Variable:
        if (variable := self.find(name)) is not None:
            return variable
        if self.key(name) or self.key(name + SITE_SUFFIX):
            raise InputError(f"{name!r} is known only at the sites, and is needed on the grid.")
        raise self.not_found(name)

    @cached_property
    def off_grid(self) -> np.ndarray:
        assert self.grid is not None and self.sites is not None
        return ~self.grid.cell_of(self.sites.x, self.sites.y)[2]

    def read_at_sites(self, variable: xr.Variable) -> xr.Variable:
        """Index each dimension for which the sites have a value: the grid's two, and any such as a year."""
        assert self.sites is not None
        site, found = self.sites.dim, np.ones(len(self.sites.x), bool)
        positions = {}
        if self.grid is not None and set(self.grid.dims) & set(variable.dims):
            row, column, found = self.grid.cell_of(self.sites.x, self.sites.y)
            positions = {dim: at for dim, at in zip(self.grid.dims, (row, column)) if dim in variable.dims}
        for dim in variable.dims:
            labels = self.ds.variables.get(f"{dim}{SITE_SUFFIX}")
            if site not in variable.dims and dim not in positions and labels is not None:
                positions[str(dim)] = self.ds.get_index(dim).get_indexer(labels.values)
                found = found & (positions[str(dim)] >= 0)
        if not positions:
            return variable
        picked = variable.isel({dim: xr.Variable(site, at) for dim, at in positions.items()})
        picked = picked if found.all() else picked.where(xr.Variable(site, found))
        return xr.Variable(picked.dims, picked.data, variable.attrs)


def flatten(variable: xr.Variable, sizes: Mapping[str, int]) -> np.ndarray:
    """The variable's values broadcast to ``sizes``, in row-major order."""
    return np.asarray(variable.set_dims(dict(sizes)).values).ravel()


def loaded(variables: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    """The variables in memory, with the lazy ones computed together."""
    lazy = {name: each.data for name, each in variables.items() if each.chunks is not None}
    values = dict(zip(lazy, compute(*lazy.values()))) if lazy else {}
    return {name: each.copy(data=values[name]) if name in lazy else each for name, each in variables.items()}


def snapshot(ds: xr.Dataset) -> xr.Dataset:
    """A copy that later changes to ``ds`` do not reach. Variables that are lazy or very large are shared."""
    copy = ds.copy()
    for name, variable in copy.variables.items():
        keep_packing(variable)
        if name not in copy.xindexes and variable._in_memory and variable.nbytes <= _MOST_COPIED_BYTES:
            variable.data = variable.data.copy()
    return copy
