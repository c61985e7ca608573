"""Observations not yet made: their rows, how they would be measured, and their covariances with the map."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import InputError, describe_rows, list_some
from ...geo.domains.sites import SITE_SUFFIX
from ...geo.readers.identifiers import identifier_columns
from ...geo.readers.tables import read_table
from ...inference.theta.integrate import Support
from ...model.hyperparameters import Theta
from ...model.places import Places
from ...model.variables import Rows
from ...parallel.tasks import map_tasks, require_memory
from ...solvers.assembly import build_solver, recipe_of
from ...solvers.conditional import Solver
from ...solvers.covariances import covariances, on_rows, with_unobserved
from ...solvers.interface import View
from ...solvers.predictive import TargetFeatures
from ..fitted import Fitted
from ..query import Query, Wanted, warn_of_unknown
from ..targets import TargetLayout, lay_out
from .criterion import Criterion


class PlannedSurvey(NamedTuple):
    """Candidate observations. ``size`` is each one's trials, exposure or sd."""

    layout: TargetLayout
    rows: Rows
    size: np.ndarray


class Prospect(NamedTuple):
    """At one θ: the predictor at the candidates, noise included, and at the criterion's cells."""

    weight: float
    theta: Theta
    mean: np.ndarray
    among: np.ndarray
    cell_mean: np.ndarray
    cell_variance: np.ndarray
    #: (cells, candidates), or where cells have weights, its weighted Gram matrix.
    cross: np.ndarray


def read_plan(
    fitted: Fitted, criterion: Criterion, table: Any, at: Mapping[str, Any] | None, guess: bool
) -> PlannedSurvey:
    """``at`` fills what the table lacks. With ``guess``, a size that nothing gives is the fitted median."""
    if isinstance(table, str | os.PathLike):
        table = read_table(table, labels=identifier_columns(fitted.observations.places.ds))
    if not isinstance(table, pd.DataFrame | xr.Dataset):
        raise InputError(f"Candidates are a table of sites, laid out as the fitted one, not {table!r:.80}.")
    if isinstance(table, pd.DataFrame) and table.empty:
        raise InputError("The table of candidates has no rows.")
    names = table.columns if isinstance(table, pd.DataFrame) else table.variables
    own = {str(name).removesuffix(SITE_SUFFIX).strip().casefold() for name in names}
    data, stations = fitted.observations, not fitted.outcome.plans_observations
    sizes = () if stations else fitted.outcome.observation_variables
    # A raster that ``at`` fixes for the map still has its own value where an observation is made.
    filled = {
        name: value
        for name, value in (at or {}).items()
        if name.casefold() not in own and (name in sizes or not _is_raster(data.places, name))
    }
    for name in sizes if guess else ():
        if name.casefold() not in own and name not in filled and not _is_raster(data.places, name):
            filled[name] = np.quantile(data.rows.columns[name], 0.5, method="lower").item()
    layout = lay_out(fitted, table, Wanted(observation=not stations), filled)
    if layout.places.domain.has_cells:
        raise InputError(
            "Candidates are sites, and this is a grid. To limit the proposals to an area, use within=."
        )
    if extra := list(layout.sizes)[:-1]:
        raise InputError(
            f"Say at which {list_some(extra)} the candidates would be observed: give them that column, or "
            f"pass one value in at={{{extra[0]!r}: ...}}."
        )
    rows = layout.rows()
    placed = layout.query.place(rows)
    warn_of_unknown([placed.unknown])
    size = np.full(rows.size, np.nan)
    size[placed.valid] = _typical_sd(fitted, criterion) if stations else placed.inputs[:, 0]
    return PlannedSurvey(layout, rows, size)


def _is_raster(home: Places, name: str) -> bool:
    found = None if home.grid is None else home.on_grid().find(name)
    return found is not None and bool(set(found.dims) & set(home.on_grid().dims))


def require_complete(plan: PlannedSurvey, whose: str) -> PlannedSurvey:
    if (lacking := np.isnan(plan.size)).any():
        raise InputError(
            f"{whose} lack a coordinate or a value that the model needs in {describe_rows(lacking)}, as "
            "happens off the covariates' rasters. Move those sites, fill in their values, or leave them out."
        )
    return plan


def _typical_sd(fitted: Fitted, criterion: Criterion) -> float:
    """That of the median station's estimate."""
    part, view = criterion.source
    output = criterion.layout.query.views[part][view].output
    sds = fitted.outcome.observed(fitted.observations, fitted.parts[part], output).data.size
    return float(np.sqrt(np.median(sds**2)))


def _joined(fitted: Fitted, plans: Sequence[Rows]) -> Rows:
    """The fitted rows, then the candidates. One that names no group is a new group of its own."""
    known, groups = fitted.observations.rows, {component.group for component in fitted.components}
    parts, start = [known], 1
    for rows in map(fitted.linearisation, plans) if fitted.linearisation else plans:
        new_groups = np.array([f"\0new {start + row}" for row in range(rows.size)], object)
        columns = {
            name: rows.columns.get(name, new_groups)
            for name in known.columns
            if name in rows.columns or name in groups
        }
        parts.append(replace(rows, columns=columns))
        start += rows.size
    return Rows.concatenate(parts)


@dataclass(frozen=True, eq=False)
class _ProspectInputs:
    solver: Solver
    count: int
    target: TargetFeatures
    view: View


def _prospect(job: _ProspectInputs, point: tuple[Support, np.ndarray | None]) -> Prospect:
    support, cell_weights = point
    conditional = job.solver.at(support.theta).condition(with_unobserved(support.pseudo, job.count))
    predictive = conditional.predictive()
    among, cross = covariances(conditional, predictive, job.count, job.target, job.view)
    if cell_weights is None:
        mean, variance = (each.ravel() for each in predictive.moments(job.target, [job.view]))
    else:
        cross *= np.sqrt(cell_weights)[:, None]
        mean, variance, cross = np.empty(0), np.empty(0), cross.T @ cross
    at_candidates = conditional.mean[job.view.output, -job.count :]
    return Prospect(support.weight, support.theta, at_candidates, among, mean, variance, cross)


def prospects(
    fitted: Fitted, criterion: Criterion, plans: Sequence[Rows], progress: bool | None, gram: bool = False
) -> list[Prospect]:
    """One for each θ of the mixture, for all the plans' rows one after another."""
    rows, (number, view) = _joined(fitted, plans), criterion.source
    part, count = fitted.parts[number], rows.size - fitted.observations.rows.size
    require_memory(
        24.0 * len(part.support) * count * (count + (count if gram else criterion.rows.size)),
        f"A design among {count:,} candidates",
        "Pass fewer candidates.",
    )
    predictors = on_rows(part.predictors, rows)
    solver = build_solver(
        predictors, rows, fitted.observations.places.grid, part.support[0].theta, **recipe_of(part.solver)
    )
    # The cells as this solver's terms see them.
    parts = list(fitted.parts)
    parts[number] = replace(part, predictors=predictors, problem=replace(part.problem, solver=solver))
    query = Query(replace(fitted, parts=tuple(parts)), Wanted(), criterion.layout.inputs)
    target = query.place(criterion.rows).targets[number]
    job = _ProspectInputs(solver, count, target, query.views[number][view])
    points: list[Any] = [
        (each, slopes if gram else None) for each, slopes in zip(part.support, criterion.slopes)
    ]
    return map_tasks(_prospect, job, points, label="Covariances", progress=progress)
