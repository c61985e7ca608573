"""The neighbours of regions: as the user states them, and as a graph on the Dataset's polygons."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..caching import cached_property
from ..errors import InputError, list_some, require_choice, warn
from ..geo.crs import transform
from ..geo.domains.regions import Polygons
from ..geo.readers.tables import read_table
from .variables import REGION, Rows

RULES = ("queen", "rook")


@dataclass(frozen=True, eq=False, repr=False)
class StatedNeighbours:
    """The pairs ``first``, ``second``: a table's keys, or positions in a matrix of this ``size``."""

    first: np.ndarray
    second: np.ndarray
    size: int | None = None
    #: The keys of the matrix's rows, if it is a libpysal graph.
    ids: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"<{'a table of pairs' if self.size is None else f'a graph of {self.size:,} regions'}>"


@dataclass(frozen=True, eq=False, repr=False)
class RegionGraph:
    """The distinct polygons as a ``packed`` coordinate, and the ``pairs`` (pairs, 2) of their numbers, each once."""

    packed: xr.Variable
    pairs: np.ndarray
    #: One of `RULES`, or "stated".
    rule: str

    def __getstate__(self) -> dict[str, Any]:
        return {"packed": self.packed, "pairs": self.pairs, "rule": self.rule}

    def __repr__(self) -> str:
        return repr(self.rule) if self.rule in RULES else f"<{len(self.pairs):,} stated pairs>"

    @property
    def size(self) -> int:
        return self.packed.size

    @cached_property
    def polygons(self) -> Polygons:
        return Polygons.of("polygons", self.packed)[1]

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        ends = self.pairs.T.ravel(), self.pairs.T[::-1].ravel()
        return sparse.csr_array((np.ones(self.pairs.size), ends), (self.size, self.size))

    @cached_property
    def components(self) -> np.ndarray:
        """The number of each polygon's connected component."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.adjacency, directed=False)[1]

    @property
    def is_island(self) -> np.ndarray:
        return np.diff(self.adjacency.indptr) == 0

    @property
    def description(self) -> str:
        islands = int(self.is_island.sum())
        groups = int(self.components.max()) + 1 - islands
        parts = [f"{self.size:,} regions", f"{len(self.pairs):,} pairs of neighbours"]
        parts += [f"{groups:,} separate groups"] * (groups > 1)
        return ", ".join(parts + [f"{islands:,} island{'s' * (islands > 1)}"] * (islands > 0))

    @property
    def column(self) -> str:
        """Where rows have it and it is not NaN, it holds their polygon's number, as for the cells at a border."""
        return f"{REGION} among {self.size}"

    def locate(self, rows: Rows) -> np.ndarray:
        """The number of each row's polygon, or −1."""
        assert rows.x is not None and rows.y is not None
        numbers = np.array(rows.columns.get(self.column, np.full(rows.size, np.nan)))
        unknown = np.isnan(numbers)
        x, y = transform(rows.x[unknown], rows.y[unknown], rows.crs, self.polygons.crs)
        numbers[unknown] = self.polygons.locate(x, y) if len(x) else 0
        return numbers.astype(np.int64)


def as_neighbours(given: Any) -> str | StatedNeighbours | RegionGraph | None:
    """Check the value of ``neighbours=``, and copy it into a form that can be stored."""
    if given is None or isinstance(given, StatedNeighbours | RegionGraph):
        return given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.isfile(given)):
        given = read_table(given, sentinels=False)
    if isinstance(given, str):
        require_choice("neighbours", given, RULES)
        return given
    if type(given).__module__.startswith("libpysal"):
        ids = given.unique_ids if hasattr(given, "unique_ids") else given.id_order
        return _from_matrix(given.sparse, None if ids is None else np.array(list(ids), object))
    if sparse.issparse(given):
        return _from_matrix(given)
    try:
        table = pd.DataFrame(given) if isinstance(given, pd.DataFrame | np.ndarray | list | tuple) else None
    except (TypeError, ValueError):
        table = None
    if table is not None and table.shape[1] == 3 and str(table.columns[2]).casefold() == "weight":
        table = table[table.iloc[:, 2] != 0].iloc[:, :2]
    if table is not None and table.shape[1] == 2:
        return StatedNeighbours(*(table.iloc[:, side].to_numpy(object, copy=True) for side in (0, 1)))
    if (
        table is not None
        and 2 < len(table) == table.shape[1]
        and all(dtype.kind in "biuf" for dtype in table.dtypes)
    ):
        labelled = table.index.equals(table.columns) and not isinstance(table.index, pd.RangeIndex)
        return _from_matrix(table.to_numpy(float), table.index.to_numpy(object) if labelled else None)
    found = f"a table with the columns {list_some(table.columns)}" if table is not None else f"{given!r:.60}"
    raise InputError(
        "neighbours= takes 'queen', 'rook', a libpysal graph, a square matrix, or a table of pairs with two "
        f"columns, not {found}."
    )


def _from_matrix(matrix: Any, ids: np.ndarray | None = None) -> StatedNeighbours:
    links = sparse.coo_array(matrix, dtype=float, copy=True)
    if links.ndim != 2 or links.shape[0] != links.shape[1] or not np.isfinite(links.data).all():
        raise InputError(
            f"A matrix of neighbours must be square and finite. This one has the shape {links.shape}."
        )
    links.sum_duplicates()
    kept = (links.data != 0) & (links.row != links.col)
    first, second, weights = (
        links.row[kept].astype(np.int64),
        links.col[kept].astype(np.int64),
        links.data[kept],
    )
    size = int(links.shape[0])
    one_way = ~np.isin(first * size + second, second * size + first)
    if one_way.any() and (first < second).any() and (first > second).any():
        warn(
            f"{one_way.sum():,} of the stated links go one way only, as those to nearest neighbours do. "
            "Each is taken to go both ways."
        )
    # Weights that are equal within each row only standardise it.
    if not np.allclose(weights, weights[np.searchsorted(first, first)]):
        warn("The stated neighbours have unequal weights, which are not used: every link counts alike.")
    return StatedNeighbours(first, second, size, ids)
