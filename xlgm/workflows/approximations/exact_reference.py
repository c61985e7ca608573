"""The exact model at the mode of θ, on all the sites or on patches of them, to measure approximations by.

Both models are conditioned on the same pseudo-observations, so each comparison is one factorisation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import XlgmError
from ...geo.domains import Raster
from ...inference.theta.correction import LinearCorrection
from ...inference.theta.mode import Mode
from ...model.approximations import FittedVecchia
from ...model.components import Component, Field, Nugget
from ...model.hyperparameters import Theta, ThetaSpace
from ...model.variables import Rows
from ...parallel import map_tasks
from ...posterior.accuracy import Accuracy
from ...solvers import batched
from ...solvers.assembly import build_solver
from ...solvers.conditional import Solver
from ...solvers.interface import View
from ...solvers.predictive import TargetFeatures
from ...solvers.terms.spde_axes import Chart, raster_of
from .choice import Plan, with_plan
from .pilots import LatentModel, patches_of

_TARGETS = 200
# The step in θ, in posterior sds, over which the two log likelihoods' slopes are compared.
_STEP = 0.2
# A patch's errors in θ are scaled in proportion to the number of rows, up to this factor. Beyond it they
# grow with the square root, since part of a patch's error is chance.
_MOST_SCALING = 10.0


class Errors(NamedTuple):
    """An approximation's errors. All but the ``correction`` towards the exact model are as in `Accuracy`."""

    correction: LinearCorrection
    coefficients: float
    means: float
    sds: float

    def accuracy(self, share_left: float, all_sites: bool) -> Accuracy:
        """If ``share_left`` of the error in θ's log likelihood stays uncorrected."""
        parameters = max(share_left * self.correction.largest_shift, self.coefficients)
        return Accuracy(parameters, self.means, self.sds, -share_left * self.correction.gap, all_sites)


class _Results(NamedTuple):
    """One model on one patch. All but the log likelihoods is at the mode; maps are (predictors, kinds, targets)."""

    log_likelihoods: np.ndarray
    coefficients: tuple[np.ndarray, np.ndarray]
    means: np.ndarray
    variances: np.ndarray


class _Patch(NamedTuple):
    model: LatentModel
    #: The predictor at the mode, which a likelihood is expanded around.
    anchor: np.ndarray

    def results(self, solver: Solver, thetas: Sequence[Theta], maps: bool) -> _Results:
        tasks = [(theta, maps and not index) for index, theta in enumerate(thetas)]
        results = map_tasks(_evaluate, (self, solver), tasks, seconds=solver.seconds)
        log_likelihoods = np.concatenate([result.log_likelihoods for result in results])
        return results[0]._replace(log_likelihoods=log_likelihoods)


def _target(model: LatentModel, solver: Solver) -> tuple[TargetFeatures, list[View]]:
    """Where maps are compared, and the terms that a map shows of each predictor."""
    fitted, features, views = model.data.rows, {}, []
    rows, sources = _target_rows(fitted.at_cells, model.data.places.grid)
    for predictor, whole in zip(model.predictors, solver.predictors):
        # Each block takes the covariates of its own rows.
        own = np.arange(fitted.at_cells.size)[predictor.own_rows(fitted.at_cells)]
        own = own[sources % len(own)] if len(own) else sources
        mapped = [part for part in predictor.components if not (part.group or isinstance(part, Nugget))]
        features[predictor.fixed_name] = solver.features[predictor.fixed_name][
            fitted.cells.owners[own] if fitted.cells else own
        ]
        moved = replace(fitted.at_cells[own], x=rows.x, y=rows.y)
        moved = _with_nearby_covariates(moved, fitted.at_cells[predictor.own_rows(fitted.at_cells)], mapped)
        for name, spatial in ((part.name, part.spatial) for part in mapped if part.name not in features):
            features[name] = solver.terms[name].features(moved) if spatial else solver.fitted.of(name)[own]
        views.append(whole._replace(terms=frozenset([predictor.fixed_name, *(part.name for part in mapped)])))
    return TargetFeatures(features), views


def _with_nearby_covariates(targets: Rows, sites: Rows, components: Sequence[Component]) -> Rows:
    """A non-stationary field's covariates are those of the nearest site, since a map's are like its neighbours'."""
    from scipy.spatial import KDTree

    names = [part.covariate for field in components if isinstance(field, Field) for part in field.variations]
    if not names or not sites.size:
        return targets
    nearest = KDTree(sites.points).query(targets.points)[1]
    return targets.with_columns({name: sites.columns[name][nearest] for name in names})


def _evaluate(shared: tuple[_Patch, Solver], task: tuple[Theta, bool]) -> _Results:
    (patch, solver), (theta, with_maps) = shared, task
    conditional = solver.at(theta).condition(patch.model.method.pseudo_at(patch.anchor, theta))
    maps = np.full((2, len(solver.predictors), 2 * _TARGETS), np.nan)
    if with_maps:
        target, views = _target(patch.model, solver)
        known = np.all([np.isfinite(values).all(axis=1) for values in target.features.values()], axis=0)
        means, covariances = conditional.predictive().moments(target[known], views)
        maps[:, :, known] = means, batched.diagonal(covariances)
    means, variances = maps.reshape(2, len(solver.predictors), -1, _TARGETS)
    return _Results(np.array([conditional.log_normaliser]), conditional.coefficients(), means, variances)


def _target_rows(rows: Rows, grid: Raster | None) -> tuple[Rows, np.ndarray]:
    """Places all over the sites' box, then at and between the sites; and the rows whose covariates they take."""
    from scipy.spatial import KDTree

    rng = np.random.default_rng(0)
    assert rows.x is not None and rows.y is not None
    # Sorted, so that the order of the rows does not matter.
    source_rows = np.lexsort((rows.x, rows.y))[rng.integers(rows.size, size=2 * _TARGETS)]
    x, y = rows.x[source_rows], rows.y[source_rows]
    if (raster := raster_of(rows, grid)) is not None:
        x[:_TARGETS], y[:_TARGETS] = rng.choice(raster.x, _TARGETS), rng.choice(raster.y, _TARGETS)
    else:
        chart = Chart(rows, None)
        places, between = np.unique(chart(rows.points), axis=0), slice(_TARGETS, 3 * _TARGETS // 2)
        starts = chart(rows.points[source_rows[between]])
        ends = places[KDTree(places).query(starts, [min(4, len(places))])[1][:, 0]]
        anywhere = rng.uniform(places.min(axis=0), places.max(axis=0), (_TARGETS, 2))
        moved = slice(between.stop)
        x[moved], y[moved] = chart.coordinates(chart.points(np.vstack([anywhere, (starts + ends) / 2])))
    return replace(rows[source_rows], x=x, y=y), source_rows


def _on_patch(shared: tuple[Plan, Sequence[Theta], bool], patch: _Patch) -> _Results | None:
    plan, thetas, maps = shared
    predictors, data = with_plan(patch.model.predictors, plan), patch.model.data
    try:
        with np.errstate(all="ignore"):
            solver = build_solver(predictors, data.rows, data.places.grid, thetas[0], "direct")
            return patch.results(solver, thetas, maps)
    except (XlgmError, np.linalg.LinAlgError):  # a patch may lack something, such as a curve's full range
        return None


class ExactReference:
    """``anchor`` is the predictor at the mode. The comparison is on ``all_sites``, or else on patches."""

    def __init__(
        self, model: LatentModel, space: ThetaSpace, mode: Mode, anchor: np.ndarray, all_sites: bool
    ) -> None:
        self.mode, self.all_sites = mode, all_sites
        self._thetas = [space.theta(point) for point in [mode.point, *(mode.point + _STEP * mode.axes.T)]]
        self._all = _Patch(model, anchor)
        self._patches = [self._all]
        if not all_sites:
            self._patches = [_Patch(part, anchor[keep]) for part, keep in patches_of(model, self._thetas[0])]
        # A barrier field has no exact form, so it keeps its lattice on both sides of the comparison.
        exact = {field.name: field.approximation if field.water else "exact" for field in model.fields}
        self._exact = self._results(exact, self._thetas, True)

    def _results(self, plan: Plan, thetas: Sequence[Theta], maps: bool) -> list[_Results | None]:
        if self.all_sites:
            return [_on_patch((plan, thetas, maps), self._all)]
        # A patch has its own order and neighbours.
        plan = {
            name: replace(choice, order=None, graph=None) if isinstance(choice, FittedVecchia) else choice
            for name, choice in plan.items()
        }
        return map_tasks(_on_patch, (plan, thetas, maps), self._patches)

    def measure(self, plan: Plan, solver: Solver | None, theta: bool, maps: bool) -> Errors | None:
        """A plan's errors in ``theta`` and in ``maps``; those not asked for are zero. None if no patch can be fitted.

        ``solver`` is the plan's on all the sites, if those are to be compared.
        """
        thetas = self._thetas if theta else self._thetas[:1]
        if solver is not None and self._exact[0]:
            results: Sequence[_Results | None] = [self._patches[0].results(solver, thetas, maps)]
        else:
            results = self._results(plan, thetas, maps)
        compared = [trio for trio in zip(results, self._exact, self._patches) if trio[0] and trio[1]]
        if not compared:
            return None
        planned, exact, patches = zip(*compared)
        scale = self._all.model.data.rows.size / sum(patch.model.data.rows.size for patch in patches)
        gaps = np.zeros(len(self._thetas))
        for result, truth in zip(planned, exact) if theta else ():
            gaps += scale * (truth.log_likelihoods - result.log_likelihoods)
        correction = self._correction(gaps, math.sqrt(min(1.0, _MOST_SCALING / scale)))
        means, variances = exact[0].coefficients
        shifts = (planned[0].coefficients[0] - means) / np.sqrt(np.maximum(variances, 1e-300))
        map_variances = [[result.variances for result in side] for side in (planned, exact)]
        sds, exact_sds = np.sqrt(np.maximum(map_variances, 1e-300))
        errors = np.array([result.means - truth.means for result, truth in zip(planned, exact)]) / exact_sds
        coefficients = float(np.abs(shifts).max(initial=0)) if self.all_sites else 0.0
        return Errors(correction, coefficients, _worst_rms(errors), _worst_rms(sds / exact_sds - 1))

    def correction_between(self, cheap: Solver, accurate: Solver) -> LinearCorrection:
        """Both solvers are on all the sites."""
        before, after = (self._all.results(solver, self._thetas, False) for solver in (cheap, accurate))
        return self._correction(after.log_likelihoods - before.log_likelihoods)

    def _correction(self, gaps: np.ndarray, shrinkage: float = 1.0) -> LinearCorrection:
        slopes = (gaps[1:] - gaps[0]) / _STEP * shrinkage
        return LinearCorrection(self.mode.point, self.mode.axes, float(gaps[0]), slopes)


def _worst_rms(errors: np.ndarray) -> float:
    """Over the patches and targets, for the worst predictor and kind of target."""
    known = np.isfinite(errors)
    squares = np.square(np.where(known, errors, 0)).sum(axis=(0, 3))
    return math.sqrt((squares / np.maximum(known.sum(axis=(0, 3)), 1)).max())
