"""Besag's first-order model on the cells of a grid."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...caching import cached_property
from ...geo.crs import embed
from ...geo.domains import Raster
from ...model.components import Besag
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from .base import Perturber, Stencil
from .lattice import Mesh, edge_root


def _line(count: int, boundary: str) -> tuple[sparse.csr_array, np.ndarray]:
    """The structure matrix of a path or a ring along one axis, and its eigenvalues in ascending order."""
    nodes = np.arange(count)
    links = nodes if boundary == "wrapped" else nodes[:-1]
    adjacent = sparse.csr_array((np.ones(len(links)), (links, (links + 1) % count)), (count, count))
    adjacent = adjacent + adjacent.T
    degree = np.full(count, 2.0) if boundary == "zero" else adjacent.sum(axis=1)
    angles = {"free": nodes / count, "zero": (nodes + 1) / (count + 1), "wrapped": 2 * nodes / count}
    return sparse.diags_array(degree) - adjacent, np.sort(4 * np.sin(np.pi * angles[boundary] / 2) ** 2)


class BesagMesh(Mesh):
    """The grid's cells, and more where sites lie off it. A place is a cell's number."""

    def __init__(self, component: Besag, grid: Raster, rows: Rows) -> None:
        assert rows.x is not None and rows.y is not None
        grid = grid.lattice_for(rows.x, rows.y, "Besag")
        self._grid, self.size, (height, width) = grid, grid.size, grid.shape
        self.wraps = grid.wraps
        self.description = f"{height:,} × {width:,} cells"
        self._boundaries = component.boundary, "wrapped" if grid.wraps else component.boundary
        (down, down_values), (across, across_values) = map(_line, grid.shape, self._boundaries)
        self.intrinsic = component.boundary == "free" and component.over is None
        if self.intrinsic:
            self.pins, self.constraints = (
                np.array([self.size // 2]),
                sparse.csr_array(np.ones((1, self.size))),
            )
        # Under over= the mean over the cells changes in time, so it is not constrained to zero. A small ridge
        # gives it a proper prior, without which it could not be forecast.
        ridge = 0.0 if self.intrinsic or component.boundary == "zero" else 1 / max(grid.shape) ** 2
        self._lines = down + ridge * sparse.eye_array(height), across
        self._eigenvalues = down_values + ridge, across_values

    @cached_property
    def _structure(self) -> sparse.coo_array:
        """Made late, so that a lattice that is too large can be refused first."""
        structure = sparse.coo_array(sparse.kronsum(*self._lines[::-1], format="csr"))
        structure.coords = tuple(indices.astype(np.int32, copy=False) for indices in structure.coords)
        return structure

    @cached_property
    def entries(self) -> Any:  # type: ignore[override]
        return self._structure.coords

    @cached_property
    def _log_determinant(self) -> float:
        return float(np.log(np.add.outer(*self._eigenvalues).ravel()[int(self.intrinsic) :]).sum())

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        step, (height, width) = self._grid.cell_size, self._grid.shape
        return step * np.arange(height), step * np.arange(width)

    def points(self) -> np.ndarray:
        return embed(*self._grid.centres(), self._grid.crs)

    def perturber(self, theta: Theta) -> Perturber:
        (down, across), (height, width) = map(edge_root, self._lines), self._grid.shape

        def draw(rng: np.random.Generator) -> np.ndarray:
            noise = down @ rng.standard_normal((down.shape[1], width))
            noise += (across @ rng.standard_normal((across.shape[1], height))).T
            return noise.ravel()

        return draw

    def locate(self, rows: Rows) -> np.ndarray:
        assert rows.x is not None and rows.y is not None
        row, column, inside = self._grid.cell_of(rows.x, rows.y)
        return np.where(inside, row * self._grid.shape[1] + column, np.nan)[:, None]

    def values(self, theta: Theta) -> np.ndarray:
        return self._structure.data

    def log_determinant(self, theta: Theta) -> float:
        return self._log_determinant

    def stencil(self, places: np.ndarray) -> Stencil:
        return Stencil(places.astype(np.int64), np.ones_like(places))

    @cached_property
    def _variances(self) -> np.ndarray:
        down, across = (
            np.linalg.eigh(_line(count, boundary)[0].toarray())[1] ** 2
            for count, boundary in zip(self._grid.shape, self._boundaries)
        )
        return (down @ (1 / np.add.outer(*self._eigenvalues)) @ across.T).ravel()

    def variance(self, theta: Theta, places: np.ndarray) -> np.ndarray:
        return self._variances[places[:, 0].astype(int)]

    def cover(self, corners: bool) -> np.ndarray:
        return np.array(self._grid.centres())
