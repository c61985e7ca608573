"""A response on polygons that is fitted at the cells: each polygon's cells, their people and their covariates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from ...errors import InputError, describe_rows, list_some, warn
from ...geo.coverage import count_up
from ...geo.domains import Regions
from ...geo.polygon_cells import PolygonCells, cells_on_grid, cells_within
from ...parallel import require_memory
from ..cells import Cells
from ..components import Areal, Component, Field, Nugget
from ..families import Family
from ..formula.parsing import Formula, variables_in, variables_made_factors
from ..levels import is_missing
from ..places import Places
from ..variables import Rows, clean_column, declared_classes, loaded
from .block import Block
from .checks import keep_some, require_complete
from .footprints import PolygonFootprint
from .observations import FIT_FEWER, Observations, read_rows
from .response import read_observations

# A gap in a covariate is filled if a value lies within this many cells, or if it holds at most this share of a
# polygon's population.
_NEAR, _SMALL_GAP = 2.5, 0.1
# Smaller shares of a polygon are put down to boundaries that were digitised separately.
_SLIVER, _NOTABLE_OVERLAP = 0.01, 0.1


def is_at_cells(
    places: Places, formula: Formula, components: Sequence[Component], population: str | None
) -> bool:
    """Whether the response lies on regions, and has a population, a field or a gridded covariate."""
    if not isinstance(places.domain, Regions):
        if population is not None:
            raise InputError(
                "population= weighs the cells within polygons, and this response does not lie on regions. For "
                "counts at sites or cells, give it to the family as exposure=."
            )
        return False
    names = [*formula.variables, *(name for component in components for name in component.variables)]
    has_field = any(isinstance(component, Field) for component in components)
    return population is not None or has_field or any(map(places.is_gridded, names))


def read_polygons(
    ds: xr.Dataset,
    formula: Formula,
    family: Family,
    components: Sequence[Component],
    population: str | None,
    missing: str,
) -> Block:
    nuggets = [component for component in components if isinstance(component, Nugget)]
    data = read_observations(ds, replace(formula, variables=()), family, nuggets, missing)
    names = [*formula.variables, *(name for component in components for name in component.variables)]
    groups = [*(component.group for component in components), *variables_made_factors(formula)]
    footprint = PolygonFootprint(population, _gives_exposure(data.places, formula, family, population))
    data = with_cells(data, names, groups, components, footprint, missing)
    assert data.rows.cells is not None and data.responses is not None
    if footprint.gives_exposure:
        data = replace(data, responses=replace(data.responses, size=data.rows.cells.totals))
    _warn_of_overlaps(data)
    return Block(formula, family, data, footprint)


def _gives_exposure(places: Places, formula: Formula, family: Family, population: str | None) -> bool:
    """Whether the cells' weights are the exposure. An offset of whole polygons is one already, in place of area."""
    if family.size_field != "exposure" or family.size_source != 1:
        return False
    offsets = [name for name in variables_in(formula, formula.offsets) if not places.is_gridded(name)]
    if offsets and population is not None:
        warn(
            f"The counts are taken per unit of {population!r} and also of the offset of {list_some(offsets)}. If the "
            "offset is the population too, leave it out."
        )
    return population is not None or not offsets


def with_cells(
    data: Observations,
    names: Sequence[str],
    groups: Sequence[str | None],
    components: Sequence[Component],
    footprint: PolygonFootprint,
    missing: str,
) -> Observations:
    """The rows with their cells, which have the named variables. Rows with no cell are refused or left out.

    Under ``missing="predict"``, for polygons that are not fitted, small gaps are filled and no row is refused.
    """
    places, regions = data.places, data.places.domain
    assert isinstance(regions, Regions)
    axes = places.grid.coordinate_names if places.grid else ()
    gridded = [
        name for name in dict.fromkeys(names) if places.is_gridded(name) or places.own_key(name) in axes
    ]
    others = [name for name in dict.fromkeys(names) if name not in gridded]
    of_rows = read_rows(places, data.sizes, others, "the response", groups)
    rows = data.rows.with_columns(of_rows.rows[data.index].columns)
    data = replace(data, rows=rows, factors={**data.factors, **of_rows.factors})
    data = require_complete(data, others, False, missing)

    shapes = regions.polygons.shapes
    layout = cells_within(shapes, regions.crs) if places.grid is None else cells_on_grid(shapes, places.grid)
    reader = _CellReader(data, layout, footprint.population)
    columns = {name: reader.read(name, name in groups) for name in gridded}
    factors = {name: declared_classes(places.on_grid().require(name)) for name in gridded}
    weights = reader.weights.copy()
    for name in gridded:
        weights[reader.fill_gaps(name, columns[name], missing)] = 0
    populated = np.bincount(reader.row, weights, data.rows.size) > 0
    kept = np.flatnonzero(weights)
    row = reader.row[kept]
    columns = {name: values[kept] for name, values in columns.items()}
    columns |= {name: data.rows.columns[name][row] for name in others}
    for graph in (part.graph for part in components if isinstance(part, Areal) and part.graph):
        # A cell at a border takes its own polygon's effect, wherever its centre lies.
        if graph.packed.equals(regions.packed[regions.first_positions]):
            columns[graph.column] = reader.polygon[row].astype(float)
    at_cells = Rows(len(kept), columns, layout.x[reader.cell[kept]], layout.y[reader.cell[kept]], places.crs)
    starts = np.r_[np.searchsorted(row, np.flatnonzero(populated)), len(row)]

    if missing != "predict":
        _warn_of_parts_off_grid(data, layout.share_covered[reader.polygon], populated)
    data = _without_empty(data, populated, footprint, missing)
    classes = {name: order for name, order in factors.items() if order is not None}
    rows = replace(data.rows, cells=Cells.of(at_cells, starts, weights[kept]))
    return replace(data, rows=rows, factors={**data.factors, **classes})


class _CellReader:
    """Reads rasters at each pair of a ``row`` and a ``cell`` of its polygon that has a weight."""

    def __init__(self, data: Observations, layout: PolygonCells, population: str | None) -> None:
        regions = data.places.domain
        assert isinstance(regions, Regions)
        self._data, self._layout, self._grid = data, layout, data.places.grid
        self._position = dict(zip(data.sizes, np.unravel_index(data.index, tuple(data.sizes.values()))))
        self.polygon = regions.place[self._position[regions.dim]]
        counts = np.diff(layout.starts)[self.polygon]
        require_memory(600.0 * counts.sum(), f"A fit to {counts.sum():,} cells of polygons", FIT_FEWER)
        self.row, step = count_up(counts)
        self.cell = layout.starts[self.polygon][self.row] + step
        self.weights = layout.areas[self.cell] if population is None else self._people(population)
        kept = self.weights > 0
        self.row, self.cell, self.weights = self.row[kept], self.cell[kept], self.weights[kept]

    def _people(self, name: str) -> np.ndarray:
        """From a raster, or else from each polygon's own total, spread evenly. Missing is none."""
        places = self._data.places
        if places.on_grid().is_gridded(name):
            values, shares = self.read(name, False), self._layout.shares[self.cell]
        else:
            total = read_rows(places, self._data.sizes, [name], "the response", []).rows.columns[name]
            values, areas = total[self._data.index][self.row], self._layout.areas[self.cell]
            shares = areas / np.bincount(self.row, areas)[self.row]
        if values.dtype.kind not in "fiub":
            raise InputError(f"The population {name!r} must hold numbers, but holds {list_some(values[:3])}.")
        if (bad := (values < 0) | np.isinf(values)).any():
            raise InputError(
                f"The population {name!r} is negative or infinite in places ({list_some(np.unique(values[bad]), 3)}). "
                "If that is a missing-value code, make it NaN."
            )
        return np.nan_to_num(values * shares)

    def _layers(self, name: str, variable: xr.Variable) -> dict[str, np.ndarray]:
        """Each row's position along the raster's further dimensions, such as the years."""
        assert self._grid is not None
        places, positions = self._data.places, {}
        for dim in (str(dim) for dim in variable.dims if dim not in self._grid.dims):
            if dim in self._position:
                positions[dim] = self._position[dim]
            elif (labels := places.find(dim)) is not None and labels.dims == places.dims:
                positions[dim] = places.ds.get_index(dim).get_indexer(self._data.at_rows(labels))
                if (unknown := positions[dim] < 0).any():
                    raise InputError(
                        f"{name!r} has no layer for the {dim} of {describe_rows(unknown, self._data.index)}."
                    )
            else:
                raise InputError(
                    f"{name!r} varies along {dim!r}, and the response does not. Select or average along it, or give "
                    "the regions a column of that name."
                )
        return positions

    def read(self, name: str, labels: bool) -> np.ndarray:
        assert self._grid is not None
        variable = self._data.places.on_grid().require(name)
        positions = dict(
            zip(self._grid.dims, np.divmod(self._layout.position[self.cell], self._grid.shape[1]))
        )
        positions |= {dim: at[self.row] for dim, at in self._layers(name, variable).items()}
        # Only the box round the polygons is read from a lazy raster.
        box = {
            dim: slice(at.min(initial=at.max(initial=0)), at.max(initial=0) + 1)
            for dim, at in positions.items()
        }
        window = loaded({name: variable.isel(box, missing_dims="ignore")})[name]
        values = np.asarray(window.values)[
            tuple(positions[str(dim)] - box[str(dim)].start for dim in window.dims)
        ]
        return clean_column(name, values, labels or bool(variable.attrs.get("categorical")))

    def fill_gaps(self, name: str, values: np.ndarray, missing: str) -> np.ndarray:
        """Give each cell without a value that of the nearest with one, as on a coast. Returns those left out."""
        assert self._grid is not None
        if not (gaps := is_missing(values)).any():
            return gaps
        index, size = self._data.index, self._data.rows.size
        shares = np.bincount(self.row, self.weights * gaps, size) / np.bincount(
            self.row, self.weights, size
        ).clip(1e-300)
        if missing == "drop":
            _warn_of_gaps(name, shares, index, "Those cells are left out, and their population with them.")
            return gaps
        layers = self._layers(name, self._data.places.on_grid().require(name)).values()
        apart = 2.0 * math.hypot(*self._grid.shape)
        cells = np.divmod(self._layout.position[self.cell], self._grid.shape[1])
        points = np.column_stack([*cells, *(apart * at[self.row] for at in layers)])
        if gaps.all():
            raise InputError(
                f"{name!r} is missing in every cell of the polygons. Check that they lie on its raster."
            )
        distance, nearest = KDTree(points[~gaps]).query(points[gaps])
        far = (distance >= apart) | ((distance > _NEAR) & (shares[self.row[gaps]] > _SMALL_GAP))
        refused = np.isin(np.arange(size), self.row[gaps][far])
        if refused.any() and missing == "raise":
            raise InputError(
                f"{name!r} is missing for up to {shares[refused].max():.0%} of the population of the polygons in "
                f"{describe_rows(refused, index)}. Fill the gaps, or pass missing='drop' to leave those cells out."
            )
        values[gaps] = values[~gaps][nearest]
        if missing == "predict":
            return refused[self.row]
        _warn_of_gaps(name, shares, index, "Each such cell takes the value of the nearest cell that has one.")
        return np.zeros(len(gaps), bool)


def _warn_of_gaps(name: str, shares: np.ndarray, index: np.ndarray, handling: str) -> None:
    if (notable := shares > _SLIVER).any():
        warn(
            f"{name!r} is missing for up to {shares.max():.0%} of the population of the polygons in "
            f"{describe_rows(notable, index)}. {handling}"
        )


def _without_empty(
    data: Observations, populated: np.ndarray, footprint: PolygonFootprint, missing: str
) -> Observations:
    """No events among no people say nothing. Any other response there cannot be fitted."""
    refused = ~populated
    if footprint.gives_exposure and data.responses is not None:
        refused &= data.responses.value != 0
    what = "cell of the grid" if footprint.population is None else f"population ({footprint.population!r})"
    if refused.any() and missing == "raise":
        raise InputError(
            f"The polygons in {describe_rows(refused, data.index)} have a response and no {what}. Check that they lie "
            "on the grid, and fill its gaps; or pass missing='drop' to leave them out."
        )
    return keep_some(data, populated, "no population", f"No polygon has any {what}. Check their CRS.")


def _warn_of_parts_off_grid(data: Observations, covered: np.ndarray, populated: np.ndarray) -> None:
    if (partly := populated & (covered < 1 - _SLIVER)).any():
        warn(
            f"The polygons in {describe_rows(partly, data.index)} have up to {1 - covered[partly].min():.0%} of their "
            "area off the grid, and their whole response is put down to the rest. Use rasters that cover them."
        )


def _warn_of_overlaps(data: Observations) -> None:
    """Of distinct polygons that are observed at the same time, judged by one point of each."""
    import shapely

    regions = data.places.domain
    assert isinstance(regions, Regions)
    layer, position = np.divmod(data.index, regions.size)
    polygon, shapes = regions.place[position], regions.polygons.shapes
    inner, outer = shapely.STRtree(shapes).query(shapely.points(regions.polygons.inner_points), "intersects")
    observed = sparse.csr_array((np.ones(len(layer)), (polygon, layer)), (len(shapes), layer.max() + 1))
    together = (inner != outer) & (observed[inner].multiply(observed[outer]).sum(axis=1) > 0)
    inner, outer = inner[together], outer[together]
    shared = shapely.area(shapely.intersection(shapes[inner], shapes[outer])) / shapely.area(shapes[inner])
    if (
        overlapping := np.isin(polygon, [inner[shared > _NOTABLE_OVERLAP], outer[shared > _NOTABLE_OVERLAP]])
    ).any():
        warn(
            f"The polygons in {describe_rows(overlapping, data.index)} overlap. Each is fitted to all its own cells, "
            "as an independent observation. If they count the same events, as a province and its districts do, keep "
            "one level only, or the intervals will be too narrow."
        )
