"""Summing the rows of a fit on regions into other polygons."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...errors import InputError, list_some
from ...geo.domains import Regions
from ...geo.polygons import read_regions
from ...model.blocks.observations import Observations
from ...model.components import AR1, RandomWalk
from ...model.conform import conformed
from ...model.variables import flatten
from ..fitted import Fitted
from ..lookup import time_variables
from ..targets import TargetLayout

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

#: Smaller shares are put down to boundaries that were digitised separately.
SLIVER = 0.01


class Overlay(NamedTuple):
    """Other polygons, the ``shapes``, laid over the fitted ``regions``."""

    regions: Regions
    shapes: np.ndarray
    #: The share of each distinct fitted polygon's area in each shape, as (shapes, polygons).
    shares: sparse.csr_array
    #: The share of each shape that those polygons cover. It exceeds 1 where they overlap.
    covered: np.ndarray

    @classmethod
    def of(cls, frame: GeoDataFrame, regions: Regions) -> Overlay:
        import shapely

        shapes, own = read_regions(frame, regions.crs).geometry.to_numpy(), regions.polygons.shapes
        outer, inner = shapely.STRtree(own).query(shapes, "intersects")
        common = shapely.area(shapely.intersection(shapes[outer], own[inner]))
        shares = common / shapely.area(own)[inner]
        # A sliver must not move a region's people to its neighbours.
        whole = shares > 1 - SLIVER
        shares = np.where(whole, 1.0, shares * ((shares > SLIVER) | ~np.isin(inner, inner[whole])))
        matrix = sparse.csr_array((shares, (outer, inner)), (len(shapes), len(own)))
        matrix.eliminate_zeros()
        return cls(regions, shapes, matrix, np.bincount(outer, common, len(shapes)) / shapely.area(shapes))

    @property
    def is_covered_once(self) -> bool:
        return bool((np.abs(self.covered - 1) < SLIVER).all())

    def sums(
        self, fitted: Fitted, layout: TargetLayout, weights: np.ndarray
    ) -> tuple[sparse.csr_array, dict[str, np.ndarray]]:
        """For ``weights`` (slices, regions): a matrix with a row for each slice and shape, and the slices' labels."""
        regions, shares = self.regions, self.shares[:, self.regions.place]
        labels, blocks = layout.slice_labels(), [shares * of_slice for of_slice in weights]
        # Rows of one polygon at several times are kept apart, as they are along a dimension.
        times = [
            name
            for name in _times(fitted)
            if name in layout.inputs and layout.inputs[name].dims == regions.dims
        ]
        if times and len(regions.polygons) < regions.size:
            labels[times[0]], codes = np.unique(layout.inputs[times[0]].values, return_inverse=True)
            blocks = [
                sparse.vstack([block * (codes == code) for code in range(codes.max() + 1)])
                for block in blocks
            ]
        matrix = sparse.csr_array(sparse.block_diag(blocks))
        matrix.eliminate_zeros()
        return matrix, labels

    def counts_a_polygon_twice(self, sums: sparse.csr_array) -> bool:
        entries = sums.tocoo()
        polygon = self.regions.place[entries.col % self.regions.size]
        return pd.MultiIndex.from_arrays([entries.row, polygon]).has_duplicates

    def of_cells(self, sums: sparse.csr_array, data: Observations) -> sparse.csr_array:
        """From `sums` of unweighted rows, those of the rows' cells, each with its weight inside the shape."""
        import shapely

        cells, grid, entries = data.rows.cells, data.places.grid, sums[:, data.index].tocoo()
        assert cells is not None
        pairs = cells.matrix(np.arange(cells.rows.size) + 1)[entries.col].tocoo()
        entry, cell = pairs.row, pairs.data - 1
        inside = entries.data[entry]
        if grid is not None and len(cut := np.flatnonzero(inside < 1)):
            polygon = self.regions.place[data.index[entries.col] % self.regions.size]
            ends = np.column_stack([entries.row % len(self.shapes), polygon])[entry[cut]]
            ends, piece = np.unique(ends, axis=0, return_inverse=True)
            own = self.regions.polygons.shapes[ends[:, 1]]
            # A buffer of nothing drops the lines and points that an intersection may hold.
            common = shapely.buffer(shapely.intersection(self.shapes[ends[:, 0]], own), 0)
            centres = cells.rows[cell[cut]].in_crs(grid.crs)
            row, column, _ = grid.cell_of(np.asarray(centres.x), np.asarray(centres.y))
            part, whole = (
                grid.fractions(shapes)[piece, row * grid.shape[1] + column] for shapes in (common, own)
            )
            inside[cut] = (part / whole.clip(1e-300)).clip(max=1)
        shape = sums.shape[0], cells.rows.size
        return sparse.csr_array((inside * cells.weights[cell], (entries.row[entry], cell)), shape)


def _times(fitted: Fitted) -> list[str]:
    along = [part.variable for part in fitted.components if isinstance(part, AR1 | RandomWalk)]
    return [*time_variables(fitted.components), *along]


def rows_chosen_by(at: Mapping[str, Any] | None, fitted: Fitted, layout: TargetLayout) -> np.ndarray:
    """As (slices, regions): where a polygon has a row for each year, say, ``at`` a year means that row alone.

    A time that no row has takes the weights and the covariates of the last one before it.
    """
    places, regions = layout.places, layout.places.regions
    assert regions is not None
    chosen = np.ones((layout.size // regions.size, regions.size), bool)
    for name in (name for name in at or () if name in layout.inputs):
        own, is_time = places.find(name), name in _times(fitted)
        if own is None or own.dims != regions.dims or regions.is_by_polygon(own):
            continue
        if not (is_time or places.own_key(name) in places.ds.coords):
            continue
        labels = np.unique(own.values[pd.notna(own.values)])
        wanted = conformed(name, flatten(layout.inputs[name], layout.sizes), labels[:1])
        if is_time or labels.dtype.kind in "fiuM":
            wanted = labels[(np.searchsorted(labels, wanted, "right") - 1).clip(0)]
        elif not np.isin(wanted, labels).all():
            raise InputError(f"The regions' rows have the {name} {list_some(labels)}. Give at= one of those.")
        chosen &= wanted.reshape(chosen.shape) == own.values
    return chosen
