"""Observations not yet made: their rows, how they would be measured, and their covariances with the map."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from ...parallel import map_tasks, require_memory
from ...solvers.assembly import build_solver, recipe_of
from ...solvers.conditional import Solver
from ...solvers.covariances import covariances, on_rows, with_unobserved
from ...solvers.interface import View
from ...solvers.predictive import TargetFeatures
from ..estimand import Estimand, Request
from ..fitted import Fitted
from ..targets import TargetLayout, read_target
from .criterion import Criterion


class PlannedSurvey(NamedTuple):
    """Candidate observations. ``size`` is each one's trials, exposure or sd."""

    layout: TargetLayout
    rows: Rows
    size: np.ndarray

    def checked(self, whose: str) -> PlannedSurvey:
        if (lacking := np.isnan(self.size)).any():
            raise InputError(
                f"{whose} lack a coordinate or a value that the model needs in {describe_rows(lacking)}, as "
                "happens off the covariates' rasters. Move those sites, fill in their values, or leave them out."
            )
        return self


class SurveyMoments(NamedTuple):
    """At one θ: the predictor at the candidates, noise included, and at the criterion's cells."""

    weight: float
    theta: Theta
    mean: np.ndarray
    covariance: np.ndarray
    cell_mean: np.ndarray
    cell_variance: np.ndarray
    #: The covariances C as (cells, candidates); or for `propose_sites`, C′WC with W the criterion's slopes.
    cross: np.ndarray

    def at(self, rows: slice) -> SurveyMoments:
        """For some of the candidates."""
        covariance, cross = self.covariance[rows, rows], self.cross[:, rows]
        return self._replace(mean=self.mean[rows], covariance=covariance, cross=cross)


def read_plan(
    fitted: Fitted, criterion: Criterion, table: Any, at: Mapping[str, Any] | None, guess: bool
) -> PlannedSurvey:
    """``at`` fills what the table lacks. With ``guess``, a size that nothing gives is the fitted median."""
    if isinstance(table, str | os.PathLike):
        table = read_table(table, labels=identifier_columns(fitted.places.ds))
    if not isinstance(table, pd.DataFrame | xr.Dataset):
        raise InputError(f"Candidates are a table of sites, laid out as the fitted one, not {table!r:.80}.")
    if isinstance(table, pd.DataFrame) and table.empty:
        raise InputError("The table of candidates has no rows.")
    names = table.columns if isinstance(table, pd.DataFrame) else table.variables
    given = {str(name).removesuffix(SITE_SUFFIX).strip().casefold() for name in names}
    data, stations = fitted.observations, fitted.outcome.rows_are_estimates
    sizes = () if stations else fitted.outcome.observation_variables
    # A raster that ``at`` fixes for the map still has its own value where an observation is made.
    filled = {
        name: value
        for name, value in (at or {}).items()
        if name.casefold() not in given and (name in sizes or not _is_raster(data.places, name))
    }
    for name in sizes if guess else ():
        if name.casefold() not in given and name not in filled and not _is_raster(data.places, name):
            filled[name] = np.quantile(data.rows.columns[name], 0.5, method="lower").item()
    layout = read_target(fitted, table, Request(observation=not stations), filled)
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
    valid, size = layout.valid_rows(rows), np.full(rows.size, np.nan)
    size[valid.mask] = _typical_sd(fitted, criterion) if stations else valid.inputs[:, 0]
    return PlannedSurvey(layout, rows, size)


def _is_raster(places: Places, name: str) -> bool:
    variable = None if places.grid is None else places.on_grid().find(name)
    return variable is not None and bool(set(variable.dims) & set(places.on_grid().dims))


def _typical_sd(fitted: Fitted, criterion: Criterion) -> float:
    """That of the median station's estimate."""
    part, view = criterion.source
    output = criterion.layout.estimand.views[part][view].output
    sds = fitted.outcome.observed(fitted.observations, fitted.parts[part], output).data.size
    return float(np.sqrt(np.median(sds**2)))


def _joined(fitted: Fitted, plans: Sequence[Rows]) -> Rows:
    """The fitted rows, then the candidates. One that names no group is a new group of its own."""
    known, groups = fitted.observations.rows, {component.group for component in fitted.components}
    parts, start = [known], 1
    for rows in map(fitted.linearisation, plans) if fitted.linearisation else plans:
        new_groups = np.array([f"\0new {start + row}" for row in range(rows.size)], object)
        names = [name for name in known.columns if name in rows.columns or name in groups]
        parts.append(replace(rows, columns={name: rows.columns.get(name, new_groups) for name in names}))
        start += rows.size
    return Rows.concatenate(parts)


def _moments_at(
    shared: tuple[Solver, int, TargetFeatures, View], point: tuple[Support, Any]
) -> SurveyMoments:
    (solver, count, target, view), (support, cell_weights) = shared, point
    conditional = solver.at(support.theta).condition(with_unobserved(support.pseudo, count))
    predictive = conditional.predictive()
    covariance, cross = covariances(conditional, predictive, count, target, view)
    if cell_weights is None:
        mean, variance = (moment.ravel() for moment in predictive.moments(target, [view]))
    else:
        cross *= np.sqrt(cell_weights)[:, None]
        mean, variance, cross = np.empty(0), np.empty(0), cross.T @ cross
    at_candidates = conditional.mean[view.output, -count:]
    return SurveyMoments(support.weight, support.theta, at_candidates, covariance, mean, variance, cross)


def survey_moments(
    fitted: Fitted, criterion: Criterion, plans: Sequence[Rows], progress: bool | None, gram: bool = False
) -> list[SurveyMoments]:
    """One for each θ of the mixture, for all the plans' rows one after another."""
    if fitted.parts[0].solver.is_stacked:
        raise InputError(
            "A design takes no response that shares components with others. Fit that response alone."
        )
    rows, (number, view) = _joined(fitted, plans), criterion.source
    part, count = fitted.parts[number], rows.size - fitted.observations.rows.size
    needed = 24.0 * len(part.support) * count * (count + (count if gram else criterion.rows.size))
    require_memory(needed, f"A design among {count:,} candidates", "Pass fewer candidates.")
    predictors, theta = on_rows(part.predictors, rows), part.support[0].theta
    solver = build_solver(predictors, rows, fitted.places.grid, theta, **recipe_of(part.solver))
    # The cells as this solver's terms see them.
    parts = list(fitted.parts)
    parts[number] = replace(part, predictors=predictors, problem=replace(part.problem, solver=solver))
    estimand = Estimand(replace(fitted, parts=tuple(parts)), Request(), criterion.layout.inputs)
    target = estimand.valid_rows(criterion.rows).targets[number]
    shared = solver, count, target, estimand.views[number][view]
    points = [(point, slopes if gram else None) for point, slopes in zip(part.support, criterion.slopes)]
    mixture = map_tasks(_moments_at, shared, points, label="Covariances", progress=progress)
    if (shift := criterion.shift) is None:
        return mixture
    return [moments._replace(cell_mean=moments.cell_mean + shift(moments.theta)) for moments in mixture]
