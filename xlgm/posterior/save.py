"""What a stored fit holds: the declarations, the fitted rows, θ, and each support point's pseudo-observations.

Solvers are rebuilt from these when the file is loaded, so no factorisation is stored.
"""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..inference.latent.method import Given
from ..model.blocks.observations import Observations
from ..model.formula.design import Design
from ..model.formula.parsing import Formula
from ..model.formula.stored_design import freeze, require_harmless
from ..model.nonlinear import LinearisedDesign
from ..model.predictor import LinearPredictor
from ..solvers.assembly import recipe_of
from ..storage.container import FORMAT, write
from .fitted import Fitted, Part
from .lean import without_rasters
from .outcomes.groups import GroupOutcome

_ESTIMATES = ("estimate", "covariance", "status", "centre", "replicate_count")


def save(fitted: Fitted, path: str | os.PathLike[str], grid: bool) -> Path:
    data, outcome = fitted.observations, fitted.outcome
    smoothed = isinstance(outcome, GroupOutcome)
    ds = data.places.ds
    if not grid and data.places.grid is not None:
        rasters = [
            name for name, each in ds.variables.items() if set(each.dims) >= set(data.places.grid.dims)
        ]
        kept = {*data.places.grid.defining_names, *(_ESTIMATES if smoothed else ())}
        ds = without_rasters(data, [name for name in rasters if name not in kept])
    tree = {
        "dataset": dataset_record(ds),
        "observations": _observations_record(data),
        "parts": [_part_record(part, data) for part in fitted.parts],
        "order": list(outcome.order) if isinstance(outcome, GroupOutcome) else None,
        "model": None if fitted.refit is None else fitted.refit.record(grid),
    }
    if isinstance(outcome, GroupOutcome):
        tree["allowance"] = outcome.allowance._asdict()
        tree["dependence"] = None if fitted.dependence is None else vars(fitted.dependence)
    return write(tree, path)


def dataset_record(ds: xr.Dataset) -> dict[str, Any]:
    variables = {str(name): each.to_base_variable() for name, each in ds.variables.items()}
    # A record without "reading" is from xlgm 0.1, which read some attributes and grids differently.
    return {
        "variables": variables,
        "coords": list(map(str, ds.coords)),
        "attrs": dict(ds.attrs),
        "reading": 2,
    }


def _observations_record(data: Observations) -> dict[str, Any]:
    rows, places = data.rows, data.places
    return {
        "where": "sites" if places.at_points else "grid" if places.domain.has_cells else None,
        "sizes": dict(data.sizes),
        "index": data.index,
        "columns": dict(rows.columns),
        "x": rows.x,
        "y": rows.y,
        "factors": {name: list(order) for name, order in data.factors.items()},
        "responses": data.responses and [data.responses.value, data.responses.size],
        "left_out": dict(data.left_out or {}),
    }


def formula_record(formula: Formula) -> dict[str, Any]:
    try:
        require_harmless(formula)
    except InputError as error:
        raise InputError(f"This fit could not be loaded again, so it is not saved. {error}") from error
    return {
        "text": formula.text,
        "dialect": formula.dialect,
        "variables": [*formula.response_variables, *formula.variables],
        "constants": {name: each for name, each in formula.context.items() if not callable(each)},
        "functions": [name for name, each in formula.context.items() if callable(each)],
    }


def _design_record(design: Design, data: Observations) -> dict[str, Any]:
    point, columns_at_rows = None, np.column_stack([design.fitted.matrix, design.fitted.offset])
    # Their means and sds show whether the functions that come back at loading are the same.
    checks = np.array([columns_at_rows.mean(axis=0), columns_at_rows.std(axis=0)])
    if isinstance(design, LinearisedDesign):
        point = design.point
        design = design.base
    formula, columns = design.formula, data.rows.columns
    record, frozen = formula_record(formula), None
    if formula.variables:
        factors = {name: order for name, order in data.factors.items() if name in formula.variables}
        frozen = json.dumps(freeze(formula, columns, data.rows.size, factors))
    return {"formula": record, "frozen": frozen, "names": design.names, "point": point, "checks": checks}


def _predictor_record(predictor: LinearPredictor, data: Observations) -> dict[str, Any]:
    prior = predictor.coefficients
    return {
        "design": _design_record(predictor.design, data),
        "coefficients": [
            prior.names,
            prior.mean,
            prior.basis,
            prior.precision,
            prior.log_determinant,
            prior.proper,
        ],
        "components": predictor.components,
        "spread": predictor.spread,
        "prefix": predictor.prefix,
    }


def _part_record(part: Part, data: Observations) -> dict[str, Any]:
    problem, integrated = part.problem, part.integrated
    theta, given = integrated.theta, isinstance(problem.method, Given)
    return {
        "predictors": [_predictor_record(each, data) for each in part.predictors],
        "hyperparameters": [
            [each.name, each.setting, each.guess, each.domain] for each in problem.space.everything
        ],
        "method": problem.method.name,
        "nested": part.nested,
        "accuracy": part.accuracy and part.accuracy._asdict(),
        "fitted_under": part.format or FORMAT,
        "solver": recipe_of(part.solver),
        "choices": dict(part.choices)
        | ({"Monte Carlo": part.monte_carlo_error} if part.monte_carlo_error else {}),
        "theta": {
            "design": theta.design,
            "values": theta.values,
            "weights": theta.weights,
            "log_likelihoods": theta.log_likelihoods,
            "marginals": {name: list(each) for name, each in theta.marginals.items()},
            "log_evidence": theta.log_evidence,
            "mode": theta.mode,
            "axes": theta.axes,
            "troubles": tuple(map(str, theta.troubles)),
        },
        "coefficients": list(integrated.coefficients),
        "support": [
            {
                "weight": each.weight,
                "theta": dict(each.theta),
                "pseudo": None if given else [each.pseudo.anchor, each.pseudo.slope, each.pseudo.precision],
            }
            for each in integrated.support
        ],
    }
