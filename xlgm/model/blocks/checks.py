"""Refusing, or leaving out and counting, the rows that cannot be fitted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...errors import InputError, describe_rows, list_some, warn
from ..components import Areal, Component
from ..formula.design import Design
from ..formula.parsing import Formula, has_equality_test, variables_in
from ..levels import distinct_levels, is_missing
from .observations import Observations

_INCOMPLETE = "missing covariate or coordinate"
_OR_DROP = "or pass missing='drop' to leave those observations out."


def keep_some(data: Observations, keep: np.ndarray, cause: str, if_none: str) -> Observations:
    """As `Observations.subset`, but it refuses to keep no row, with the message ``if_none``."""
    if not keep.any():
        raise InputError(if_none)
    return data.subset(keep, cause)


def require_complete(data: Observations, names: Sequence[str], spatial: bool, missing: str) -> Observations:
    """Refuse, or drop and count, rows that lack one of the variables or, if ``spatial``, a coordinate."""
    rows, places = data.rows, data.places
    gaps = {repr(name): is_missing(rows.columns[name]) for name in names}
    if spatial:
        if rows.x is None or rows.y is None:
            raise InputError(
                f"The model has a spatial component, but the data lie on {list_some(data.sizes)}, which has no "
                "coordinates. Add them with xlgm.from_sites or ds.lgm.add_sites, or pass latent=[]."
            )
        gaps = {"A coordinate": np.isnan(rows.x) | np.isnan(rows.y)} | gaps
    complete = np.ones(rows.size, bool)
    for subject, gap in gaps.items():
        if gap.any() and missing == "raise":
            where = describe_rows(gap, data.index)
            if places.at_points and places.grid is not None and rows.x is not None and rows.y is not None:
                off_grid = (~places.grid.cell_of(rows.x[gap], rows.y[gap])[2]).sum()
                where += f" ({off_grid:,} off the grid)" if off_grid and subject != "A coordinate" else ""
            raise InputError(f"{subject} is missing or not finite in {where}. Supply the values, {_OR_DROP}")
        complete &= ~gap
    return keep_some(data, complete, _INCOMPLETE, "No observation is complete.")


def require_in_regions(data: Observations, components: Sequence[Component], missing: str) -> Observations:
    """Refuse, or drop and count, rows that lie in none of the regions that a component is on."""
    for component in components:
        if isinstance(component, Areal) and component.graph is not None:
            outside = component.graph.locate(data.rows) < 0
            problem = f"{component.name!r} has a value for each region, and no region holds"
            if outside.any() and not outside.all() and missing == "raise":
                where = describe_rows(outside, data.index)
                raise InputError(f"{problem} {where}. Correct the coordinates or the polygons, {_OR_DROP}")
            data = keep_some(
                data, ~outside, "no region", f"{problem} any observation. Check the CRS of both."
            )
    return data


def without_repeated_cells(data: Observations, values: Sequence[np.ndarray]) -> Observations:
    """Less the rows at a longitude such as 360 whose ``values`` only copy those at 0. The rows are in order."""
    domain = data.places.domain
    if (originals := domain.originals()) is None:
        return data
    place = data.index % domain.size
    repeats = np.flatnonzero(originals[place] >= 0)
    original_index = (data.index - place + originals[place])[repeats]
    original_rows = np.searchsorted(data.index, original_index).clip(max=len(data.index) - 1)
    is_copy = data.index[original_rows] == original_index
    for column in values:
        is_copy &= column[original_rows] == column[repeats]
    keep = np.ones(data.rows.size, bool)
    keep[repeats[is_copy]] = False
    return data.subset(keep, "a repeated longitude")


def freeze_design(formula: Formula, data: Observations, missing: str) -> tuple[Design, Observations]:
    """The design on these rows or their cells, less any rows on which a term is not finite."""
    design = Design(formula, data.rows.at_cells.columns, data.rows.at_cells.size, data.factors)
    not_finite = np.isnan(np.column_stack([design.fitted.matrix, design.fitted.offset]))
    if data.rows.cells is not None:
        not_finite = np.logical_or.reduceat(not_finite, data.rows.cells.starts[:-1])
    if not not_finite.any():
        _warn_of_longitude_jump(formula, data)
        _warn_of_constant_comparisons(design, data)
        return design, data
    if missing == "raise" or not_finite.any(axis=1).all():
        column = int(not_finite.sum(axis=0).argmax())
        name = [*design.names, *(offset.expr for offset in formula.offsets)][column]
        raise InputError(
            f"The term {name!r} is not finite in {describe_rows(not_finite[:, column], data.index)}. Change the "
            f"transform (np.log1p takes zeros), {_OR_DROP}"
        )
    return freeze_design(formula, data.subset(~not_finite.any(axis=1), _INCOMPLETE), "raise")


def _warn_of_longitude_jump(formula: Formula, data: Observations) -> None:
    grid = data.places.grid
    if grid is not None and grid.x_dim in formula.variables and grid.contiguous is not grid:
        warn(
            f"The formula uses {grid.x_dim!r}, which jumps by a whole turn within the region, and so will the maps. "
            f"Make it continuous first, as by ds.assign_coords({grid.x_dim}=(ds.{grid.x_dim} + 180) % 360 - 180)"
            f".sortby({grid.x_dim!r})."
        )


def _warn_of_constant_comparisons(design: Design, data: Observations) -> None:
    """Such as ``I(net == 1)``, where ``net`` holds the labels of its codes."""
    columns = data.rows.at_cells.columns
    for term in design.formula.terms:
        if term.degree != 1 or not any(map(has_equality_test, term.factors)):
            continue
        variables = variables_in(design.formula, term.factors)
        for name in design.names_of(term):
            if not np.ptp(design.fitted.matrix[:, design.names.index(name)]):
                classes = "".join(
                    f" {variable!r} holds the classes {list_some(distinct_levels(columns[variable], order))}."
                    for variable, order in data.factors.items()
                    if variable in variables
                )
                warn(
                    f"The comparison {name!r} is the same in every row, so the data say nothing of it.{classes}"
                )
