"""Polygons that were fitted at the cells, as the target of a prediction."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..geo.polygons import contains
from ..model.blocks.footprints import PolygonFootprint
from ..model.blocks.observations import Observations
from ..model.blocks.polygons import with_cells
from ..model.formula.parsing import variables_made_factors
from ..model.variables import REGION, Rows, flatten
from .estimand import FITTED_ROW, INSIDE
from .fitted import Fitted
from .outcomes.polygons import PolygonOutcome
from .tangent import tangent_at, without_remainder

_POSITION = "position among the polygons"


def read_again(fitted: Fitted, index: np.ndarray, footprint: PolygonFootprint, missing: str) -> Observations:
    """Some elements of the response with their cells, from the Dataset. Those with no population are left out."""
    data, (predictor,) = fitted.observations, fitted.predictors
    axes = data.places.domain.coordinates()
    assert axes is not None
    x, y = (flatten(axis, data.sizes)[index] for axis in axes)
    rows = Rows(len(index), {}, x, y, data.places.crs)
    names = [name for name in data.rows.at_cells.columns if not name.startswith(REGION)]
    names += [name for name in fitted.outcome.observation_variables if name in data.rows.columns]
    groups = [
        *(part.group for part in predictor.components),
        *variables_made_factors(predictor.design.formula),
    ]
    unread = Observations(data.places, data.sizes, index, rows, {})
    found = with_cells(unread, names, groups, predictor.components, footprint, missing)
    return replace(found, rows=found.rows.in_crs(fitted.crs))


def linearised(fitted: Fitted, rows: Rows) -> Rows:
    """Polygons that were not fitted, with their tangents under the posterior."""
    (part,), outcome, rows = fitted.parts, fitted.outcome, without_remainder(rows)
    assert isinstance(outcome, PolygonOutcome)
    if outcome.family.link_name == "identity":
        return rows
    predictive = part.predictives()[int(part.weights.argmax())]
    return tangent_at(rows, outcome.family.link_function, part.predictors[0], part.solver, predictive).rows


def all_polygons(fitted: Fitted) -> Observations:
    """The fitted polygons, and then those without a response that can be predicted. They have a `FITTED_ROW`."""
    data, outcome = fitted.observations, fitted.outcome
    assert isinstance(outcome, PolygonOutcome)
    rows = data.rows.with_columns({FITTED_ROW: np.arange(data.rows.size)})
    unfitted = np.setdiff1d(np.arange(math.prod(data.sizes.values())), data.index)
    if not len(unfitted):
        return replace(data, rows=rows)
    try:
        others = read_again(fitted, unfitted, outcome.footprint, "predict")
    except InputError:  # none of them has a population and all its covariates, or the rasters were not saved
        return replace(data, rows=rows)
    new = linearised(fitted, others.rows).with_columns({FITTED_ROW: np.full(others.rows.size, -1)})
    index = np.r_[data.index, others.index]
    return replace(data, index=index, rows=Rows.concatenate([rows, new]), responses=None)


@dataclass(frozen=True, eq=False)
class PolygonReader:
    """Makes rows of the inputs that `inputs_of` gives."""

    polygons: Rows

    @classmethod
    def of(cls, data: Observations, window: Any) -> PolygonReader:
        inside = np.ones(data.rows.size, bool)
        if window is not None:
            inside = contains(window, data.rows.x, data.rows.y, data.rows.crs)  # type: ignore[arg-type]
        return cls(data.rows.with_columns({INSIDE: inside}))

    @staticmethod
    def inputs_of(data: Observations) -> dict[str, xr.Variable]:
        fitted_row = data.spread(data.rows.columns[FITTED_ROW], -1)
        return {_POSITION: data.spread(np.arange(data.rows.size), -1), FITTED_ROW: fitted_row}

    def cleaned(self, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return dict(inputs)

    def __call__(self, inputs: Mapping[str, np.ndarray], size: int) -> Rows:
        rows = self.polygons[inputs[_POSITION]]
        return rows.with_columns({INSIDE: rows.columns[INSIDE] & (inputs[_POSITION] >= 0)})
