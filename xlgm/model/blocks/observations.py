"""The rows that a model is fitted to, and how a Dataset's variables are laid out as rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, list_some
from ...parallel import require_memory
from ..families import Family, Likelihood, Responses
from ..places import Places
from ..variables import Rows, clean_column, declared_classes, flatten, loaded, warn_of_use

_FEWEST_TO_SORT = 20_000
#: The columns that hold each row's limits of censoring, on the scale of its response.
LIMIT_COLUMNS = ("lower limit of censoring", "upper limit of censoring")
#: The column of a point pattern that holds the log effort at each event, if it has an effort; NaN in the other rows.
LOG_EFFORT = "log effort at the event"
FIT_FEWER = "Select a part of the data, coarsen them, or fit a sample of them."


@dataclass(frozen=True, eq=False)
class Observations:
    """``rows`` are the elements ``index`` of an array of ``sizes``, counted in row-major order."""

    places: Places
    sizes: Mapping[str, int]
    index: np.ndarray
    rows: Rows
    #: The declared order of each variable that holds classes.
    factors: Mapping[str, Sequence[Any]]
    responses: Responses | None = None
    #: How many elements were left out, by cause.
    left_out: Mapping[str, int] = field(default_factory=dict)

    def subset(self, keep: np.ndarray, cause: str | None = None) -> Observations:
        """The rows where ``keep`` holds. With a ``cause``, the others are counted as left out for it."""
        if keep.all():
            return self
        counted = {cause: self.left_out.get(cause, 0) + int((~keep).sum())} if cause else {}
        return replace(self._take(keep), left_out={**self.left_out, **counted})

    def _take(self, rows: np.ndarray) -> Observations:
        responses = None if self.responses is None else self.responses[rows]
        return replace(self, index=self.index[rows], rows=self.rows[rows], responses=responses)

    def likelihood(self, family: Family) -> Likelihood:
        assert self.responses is not None
        return Likelihood(family, self.responses)

    @property
    def limits(self) -> np.ndarray | None:
        """For a censored response, each row's lower and upper limit as (2, rows); infinite where it has none."""
        if self.responses is None or self.responses.censoring is None:
            return None
        return np.array([self.rows.columns[name] for name in LIMIT_COLUMNS])

    def with_simulated(self, values: np.ndarray) -> Observations:
        """With other true values of the response, censored as the data were."""
        assert self.responses is not None
        return replace(self, responses=self.responses.reported(values, self.limits))

    def describe_left_out(self, heading: str) -> str:
        causes = ", ".join(f"{count:,} with {cause}" for cause, count in self.left_out.items())
        return f" ({heading}: {causes})" if causes else ""

    def without_dataset(self) -> Observations:
        return replace(self, places=self.places.without_dataset())

    def in_spatial_order(self) -> Observations:
        """Many sites sorted into strips, so that work on a lattice finds each site's nodes in the cache."""
        x, y = self.rows.x, self.rows.y
        if x is None or y is None or self.places.domain.has_cells or self.rows.size < _FEWEST_TO_SORT:
            return self
        east, north = (
            np.nan_to_num(255 * (axis - np.nanmin(axis)) / (np.nanmax(axis) - np.nanmin(axis) or 1))
            for axis in (x, y)
        )
        return self._take(np.argsort(north.astype(np.uint16) << 8 | east.astype(np.uint16), kind="stable"))

    def at_rows(self, variable: xr.Variable) -> np.ndarray:
        """The values at the rows of a variable that lies on some of their dimensions."""
        return flatten(variable, self.sizes)[self.index]

    def spread(self, values: np.ndarray, fill: Any = np.nan, dims: tuple[str, ...] = ()) -> xr.Variable:
        """Values (*dims, rows), put back on the dimensions that the rows came from."""
        leading, dtype = values.shape[:-1], np.result_type(values.dtype, np.min_scalar_type(fill))
        flat = np.full((*leading, math.prod(self.sizes.values())), fill, dtype)
        flat[..., self.index] = values
        return xr.Variable((*dims, *self.sizes), flat.reshape((*leading, *self.sizes.values())))


def read_rows(
    places: Places, sizes: Mapping[str, int], names: Sequence[str], whose: str, groups: Sequence[str | None]
) -> Observations:
    """The named variables, broadcast to ``sizes``, which are ``whose``. Any text in ``groups`` is a label."""
    variables = {name: places.require(name) for name in dict.fromkeys(names)}
    for name, variable in variables.items():
        if extra := [dim for dim in variable.dims if dim not in sizes]:
            raise InputError(
                f"{name!r} varies along {list_some(extra)}, and {whose} does not. Select or average along it"
                + (", or give the sites a column of that name." if places.at_points else ".")
            )
    size = math.prod(sizes.values())
    # Each variable, the coordinates and the index are laid out in full, and copied as rows are left out.
    job = f"Reading {whose} at {size:,} places and times"
    require_memory(16.0 * size * (len(variables) + 3), job, FIT_FEWER)
    columns, factors = {}, {}
    for name, variable in loaded(variables).items():
        declared = name in groups or bool(variable.attrs.get("categorical"))
        columns[name] = clean_column(name, flatten(variable, sizes), declared)
    for name, variable in variables.items():
        warn_of_use(name, variable, columns[name], name in groups)
        became_numbers = variable.dtype == object and columns[name].dtype != object
        if (order := declared_classes(variable)) is not None and not became_numbers:
            factors[name] = order
    coordinates = places.domain.coordinates()
    x, y = (flatten(axis, sizes) for axis in coordinates) if coordinates else (None, None)
    return Observations(places, sizes, np.arange(size), Rows(size, columns, x, y, places.crs), factors)


def ordered_sizes(variables: Sequence[xr.Variable], places: Places) -> dict[str, int]:
    """The variables' dimensions, with the spatial ones last."""
    sizes: dict[str, int] = {}
    for dim, size in (item for variable in variables for item in variable.sizes.items()):
        if dim not in places.dims and sizes.setdefault(str(dim), size) != size:
            raise InputError(
                f"The model's variables have different lengths along {dim!r}. Select the same labels in all."
            )
    return sizes | {dim: places.ds.sizes[dim] for dim in places.dims}
