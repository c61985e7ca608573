"""A fitted predictor on some of its rows, with exact fields. Diagnostics use it to bound their cost."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...geo.domains import Raster
from ...linalg.dense import distinct_rows
from ...model.coefficients import CoefficientPrior
from ...model.components import Areal, Component, Field
from ...model.hyperparameters import Hyperparameter, Theta
from ...model.predictor import LinearPredictor
from ...model.variables import Rows
from ...solvers.assembly import build_solver
from ...solvers.conditional import Solver
from ..fitted import Fitted, Part
from ..lookup import time_variables

_PATCH_ROWS = 30
# Polygons keep a sample of this many cells in all, and of no fewer than this in each.
_CELLS, _FEWEST_CELLS = 1500, 3


@dataclass(frozen=True, eq=False)
class Subsample:
    """Predictor number ``output`` of a part, at the fitted rows numbered ``index``."""

    part: Part
    output: int
    index: np.ndarray
    rows: Rows
    grid: Raster | None

    @classmethod
    def of(cls, fitted: Fitted, part: Part, output: int, index: np.ndarray) -> Subsample:
        rows = fitted.observations.rows[index]
        if rows.cells is not None:
            rows = replace(rows, cells=rows.cells.thinned(max(_CELLS // rows.size, _FEWEST_CELLS)))
        return cls(part, output, index, rows, fitted.places.grid)

    @property
    def predictor(self) -> LinearPredictor:
        return self.part.predictors[self.output]

    @property
    def has_all_rows(self) -> bool:
        return len(self.index) == self.part.solver.rows

    @property
    def coefficients(self) -> np.ndarray:
        """Their posterior means, from all the rows."""
        mixture = self.part.integrated.coefficients
        return (mixture.weights @ mixture.means)[self.part.with_only([self.predictor]).own_coefficients]

    @property
    def fixed_effects(self) -> np.ndarray:
        design = self.predictor.design.fitted
        return design.matrix[self.index] @ self.coefficients + design.offset[self.index]

    def solver(self, components: Sequence[Component], theta: Theta, free_coefficients: bool) -> Solver:
        """Unless they are free, the coefficients are fixed at their posterior means."""
        design, prior = copy.copy(self.predictor.design), self.predictor.coefficients
        matrix, offset = design.fitted.matrix[self.index], design.fitted.offset[self.index]
        design.fitted = replace(design.fitted, matrix=matrix, offset=offset)
        if not free_coefficients:
            no_basis = np.zeros((len(prior.names), 0))
            prior = CoefficientPrior(prior.names, self.coefficients, no_basis, np.zeros((0, 0)), 0.0, True)
        exact = tuple(
            replace(component, approximation="exact")
            if isinstance(component, Field) and not component.water
            else component
            for component in components
        )
        predictor = replace(self.predictor, design=design, coefficients=prior, components=exact)
        predictor = replace(predictor, block=None if predictor.block is None else 0)
        return build_solver([predictor], self.rows, self.grid, theta, "direct")


def estimated_in(part: Part, fields: Sequence[Field]) -> list[Hyperparameter]:
    """Those of the fields' sds and ranges that are not fixed."""
    names = [f"{field.name}.{kind}" for field in fields for kind in ("sd", field.length_name)]
    return [hyperparameter for hyperparameter in part.space.free if hyperparameter.name in names]


def has_besag(components: Sequence[Component]) -> bool:
    """Besag's model, alone or in BYM2, lives on all cells or regions, so a sample of rows makes it no cheaper.

    A barrier field counts too, since it has only its lattice.
    """
    return any(isinstance(part, Areal) or (isinstance(part, Field) and part.water) for part in components)


def times_of(components: Sequence[Component], rows: Rows) -> np.ndarray:
    """A column for each variable over which a spatial component changes."""
    return np.column_stack([np.empty((rows.size, 0)), *map(rows.numbers, time_variables(components))])


def separated_in_time(points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The points with a further coordinate, by which every other time lies further off than any place."""
    if not times.size:
        return points
    return np.column_stack([points, 2 * np.ptp(points, axis=0).sum() * distinct_rows(times)[1]])


def nearest_rows(points: np.ndarray, centre: np.ndarray, count: int) -> np.ndarray:
    """The positions of the ``count`` points nearest to ``centre``, nearest first."""
    squares = sum(np.square(column - middle) for column, middle in zip(points.T, centre))
    nearest = np.argpartition(squares, min(count, len(points)) - 1)[:count]
    return nearest[np.argsort(np.take(squares, nearest), kind="stable")]


def across_scales(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The positions of about ``count`` points, whose pairs hold every distance from the shortest to the longest.

    Half are drawn at random. The others are patches of nearest neighbours, from ever thinner subsets.
    """
    if len(points) <= count:
        return np.arange(len(points))
    shuffled = rng.permutation(len(points))
    chosen, points = [shuffled[: count // 2]], points[shuffled]
    for size in np.geomspace(len(points), count, count // 2 // _PATCH_ROWS).astype(int):
        chosen.append(shuffled[nearest_rows(points[:size], points[rng.integers(size)], _PATCH_ROWS)])
    return np.unique(np.concatenate(chosen))
