"""The rows that a model is fitted to, read from a Dataset and checked once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, describe_rows, list_some, warn
from ...parallel.tasks import require_memory
from ..components import Component
from ..families import Complaints, Family, Likelihood, Responses
from ..formula.design import Design, evaluate_response
from ..formula.parsing import Formula
from ..levels import distinct_levels, is_missing
from ..places import Places
from ..variables import Rows, clean_column, declared_classes, flatten, loaded, warn_of_use
from .response import with_numeric_response

_FEWEST_TO_SORT = 20_000
_FIT_FEWER = "Select a part of the data, coarsen them, or fit a sample of them."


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
    left_out: Mapping[str, int] | None = None

    def subset(self, keep: np.ndarray, cause: str | None = None) -> Observations:
        if keep.all():
            return self
        left_out = dict(self.left_out or {})
        if cause:
            left_out[cause] = left_out.get(cause, 0) + int((~keep).sum())
        responses = None if self.responses is None else self.responses[keep]
        return replace(
            self, index=self.index[keep], rows=self.rows[keep], responses=responses, left_out=left_out
        )

    def likelihood(self, family: Family) -> Likelihood:
        assert self.responses is not None
        return Likelihood(family, self.responses)

    def describe_left_out(self, heading: str) -> str:
        causes = ", ".join(f"{count:,} with {cause}" for cause, count in (self.left_out or {}).items())
        return f" ({heading}: {causes})" if causes else ""

    def without_dataset(self) -> Observations:
        return replace(self, places=self.places.without_dataset())

    def in_spatial_order(self) -> Observations:
        """Many sites sorted into strips, so that work on a lattice finds each one's nodes in the cache."""
        x, y = self.rows.x, self.rows.y
        if x is None or y is None or self.places.domain.has_cells or self.rows.size < _FEWEST_TO_SORT:
            return self
        east, north = (
            np.nan_to_num(255 * (each - np.nanmin(each)) / (np.nanmax(each) - np.nanmin(each) or 1))
            for each in (x, y)
        )
        order = np.argsort(north.astype(np.uint16) << 8 | east.astype(np.uint16), kind="stable")
        return replace(
            self,
            index=self.index[order],
            rows=self.rows[order],
            responses=self.responses and self.responses[order],
        )

    def at_rows(self, variable: xr.Variable) -> np.ndarray:
        """The values at the rows of a variable that lies on some of their dimensions."""
        return flatten(variable, self.sizes)[self.index]

    def spread(self, values: np.ndarray, fill: Any = np.nan) -> xr.Variable:
        """A value for each row, put back on the dimensions that the rows came from."""
        whole = np.full(
            tuple(self.sizes.values()), fill, np.result_type(values.dtype, np.min_scalar_type(fill))
        )
        whole.flat[self.index] = values
        return xr.Variable(tuple(self.sizes), whole)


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
    require_memory(
        16.0 * size * (len(variables) + 3),
        f"Reading {whose} at {size:,} places and times",
        _FIT_FEWER,
    )
    columns = {
        name: clean_column(name, flatten(each, sizes), name in groups or bool(each.attrs.get("categorical")))
        for name, each in loaded(variables).items()
    }
    for name, variable in variables.items():
        warn_of_use(name, variable, columns[name], name in groups)
    factors = {
        name: order
        for name, each in variables.items()
        if (order := declared_classes(each)) is not None
        and (columns[name].dtype == object or each.dtype != object)
    }
    x, y = (
        (flatten(each, sizes) for each in coordinates)
        if (coordinates := places.domain.coordinates())
        else (None, None)
    )
    return Observations(places, sizes, np.arange(size), Rows(size, columns, x, y, places.crs), factors)


def read_observations(
    ds: xr.Dataset, formula: Formula, family: Family, components: Sequence[Component], missing: str
) -> Observations:
    """Every element of the response that is present, informative and complete."""
    if formula.response is None or not formula.response_variables:
        raise InputError(f"The formula {formula.text!r} needs a response, as in 'cases ~ rainfall'.")
    response, size = formula.response.expr, family.size_source
    places = with_numeric_response(Places.of(ds).where_lies(formula.response_variables[0]), formula)
    sizes = ordered_sizes([places.require(name) for name in formula.response_variables], places)
    needed = [*formula.variables, *(name for each in components for name in each.variables)]
    found = read_rows(
        places,
        sizes,
        [*formula.response_variables, *([size] if isinstance(size, str) else []), *needed],
        f"the response {response!r}",
        [each.group for each in components]
        + [name for name in formula.variables if f"C({name}" in formula.text],
    )
    absent = np.any([_is_absent(found.rows.columns[name]) for name in formula.response_variables], axis=0)
    found = _require_some(
        found.subset(~absent, "missing response"), f"The response {response!r} has no values."
    )
    # The least that any solver takes for a row, with a field and without.
    require_memory(
        found.rows.size * (300.0 if any(component.spatial for component in components) else 190.0),
        f"A fit to {found.rows.size:,} observations",
        _FIT_FEWER,
    )
    found = require_complete(found, [size] if isinstance(size, str) else [], False, missing)
    responses = Responses(evaluate_response(formula, found.rows.columns), found.rows.numbers(size))
    complaints = Complaints(response, str(size), found.index)
    complaints.refuse(
        ~np.isfinite(responses.value), responses.value, f"The response {response!r} is not finite"
    )
    family.check(responses, complaints)
    found = replace(found, responses=responses).subset(
        family.weights(responses) > 0, f"zero {family.size_field}"
    )
    found = _require_some(found, f"{size!r} is zero in every row, so there is nothing to fit.")
    found = without_repeated_cells(found, [found.rows.columns[name] for name in formula.response_variables])
    return require_complete(found, needed, any(each.spatial for each in components), missing)


def without_repeated_cells(found: Observations, values: Sequence[np.ndarray]) -> Observations:
    """Less the rows at a longitude such as 360 whose ``values`` only copy those at 0. The rows are in order."""
    domain = found.places.domain
    if (originals := domain.originals()) is None:
        return found
    place = found.index % domain.size
    again = np.flatnonzero(originals[place] >= 0)
    wanted = (found.index - place + originals[place])[again]
    first = np.searchsorted(found.index, wanted).clip(max=len(found.index) - 1)
    copies = np.all(
        [found.index[first] == wanted, *(column[first] == column[again] for column in values)], axis=0
    )
    keep = np.ones(found.rows.size, bool)
    keep[again[copies]] = False
    return found.subset(keep, "a repeated longitude")


def ordered_sizes(variables: Sequence[xr.Variable], places: Places) -> dict[str, int]:
    """The variables' dimensions, with the spatial ones last."""
    others = {
        str(dim): size for each in variables for dim, size in each.sizes.items() if dim not in places.dims
    }
    for dim, size in others.items():
        if any(each.sizes.get(dim, size) != size for each in variables):
            raise InputError(
                f"The model's variables have different lengths along {dim!r}. Select the same labels in all."
            )
    return others | {dim: places.ds.sizes[dim] for dim in places.dims}


def _is_absent(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.dtype.kind == "f" else is_missing(values)


def _require_some(found: Observations, problem: str) -> Observations:
    if not found.rows.size:
        raise InputError(problem)
    return found


def require_complete(found: Observations, names: Sequence[str], spatial: bool, missing: str) -> Observations:
    """Refuse, or drop and count, rows that lack one of the variables or their coordinates."""
    rows, places = found.rows, found.places
    gaps = {repr(name): is_missing(rows.columns[name]) for name in names}
    if spatial:
        if rows.x is None or rows.y is None:
            raise InputError(
                f"The model has a spatial component, but the data lie on {list_some(found.sizes)}, which has no "
                "coordinates. Add them with xlgm.from_sites or ds.lgm.add_sites, or pass latent=[]."
            )
        gaps = {"A coordinate": np.isnan(rows.x) | np.isnan(rows.y)} | gaps
    for what, gap in gaps.items():
        if gap.any() and missing == "raise":
            count = 0
            if places.at_points and places.grid is not None and rows.x is not None and rows.y is not None:
                count = int((~places.grid.cell_of(rows.x[gap], rows.y[gap])[2]).sum())
            raise InputError(
                f"{what} is missing or not finite in {describe_rows(gap, found.index)}"
                + (f" ({count:,} off the grid)" if count and what != "A coordinate" else "")
                + ". Supply the values, or pass missing='drop' to leave those observations out."
            )
    complete = ~np.any([np.zeros(rows.size, bool), *gaps.values()], axis=0)
    return _require_some(
        found.subset(complete, "missing covariate or coordinate"), "No observation is complete."
    )


def freeze_design(formula: Formula, found: Observations, missing: str) -> tuple[Design, Observations]:
    """The design on these rows, less any on which a term is not finite."""
    design = Design(formula, found.rows.columns, found.rows.size, found.factors)
    broken = np.isnan(np.column_stack([design.fitted.matrix, design.fitted.offset]))
    if not broken.any():
        _warn_of_terms(design, found)
        return design, found
    if missing == "raise" or broken.any(axis=1).all():
        column = int(broken.sum(axis=0).argmax())
        name = [*design.names, *(offset.expr for offset in formula.offsets)][column]
        raise InputError(
            f"The term {name!r} is not finite in {describe_rows(broken[:, column], found.index)}. Change the "
            "transform (np.log1p takes zeros), or pass missing='drop' to leave those observations out."
        )
    return freeze_design(
        formula, found.subset(~broken.any(axis=1), "missing covariate or coordinate"), "raise"
    )


def _warn_of_terms(design: Design, found: Observations) -> None:
    """Of terms that can be computed, but not as they were meant."""
    grid, variables = found.places.grid, design.formula.variables
    if grid is not None and grid.x_dim in variables and grid.contiguous is not grid:
        warn(
            f"The formula uses {grid.x_dim!r}, which jumps by a whole turn within the region, and so will the maps. "
            f"Make it continuous first, as by ds.assign_coords({grid.x_dim}=(ds.{grid.x_dim} + 180) % 360 - 180)"
            f".sortby({grid.x_dim!r})."
        )
    for name, column in zip(design.names, design.fitted.matrix.T):
        if ("==" in name or "!=" in name) and ":" not in name and not np.ptp(column):
            classes = "".join(
                f" {each!r} holds the classes {list_some(distinct_levels(found.rows.columns[each], order))}."
                for each, order in found.factors.items()
                if each in variables and each in name
            )
            warn(f"The comparison {name!r} is the same in every row, so the data say nothing of it.{classes}")
