"""The exact model at the mode of θ, on all the sites or on patches of them, to measure approximations by.

Both models are conditioned on the same pseudo-observations, so each comparison is one factorisation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...errors import XlgmError
from ...inference.latent.laplace import Laplace
from ...inference.latent.method import Given
from ...inference.theta.mode import Mode
from ...inference.theta.tilt import Tilt
from ...model.approximations import FittedVecchia
from ...model.blocks.observations import Observations
from ...model.components import Field, Nugget
from ...model.hyperparameters import Theta, ThetaSpace
from ...model.predictor import LinearPredictor
from ...model.variables import Rows
from ...parallel.tasks import map_tasks
from ...solvers import batched
from ...solvers.assembly import build_solver
from ...solvers.conditional import Solver
from ...solvers.interface import Pseudo, View
from ...solvers.predictive import TargetFeatures
from ...solvers.terms.spde_axes import Chart, raster_of
from .choice import Plan, with_plan
from .pilots import Pilot, patches_of

_TARGETS = 200
# The step in θ, in posterior sds, over which the two log likelihoods' slopes are compared.
_STEP = 0.2
# Errors in θ are scaled up in step with the sites to this many times those of the patches. Beyond that they
# grow with the root, since part of a patch's error is chance.
_MOST_SCALING = 10.0


class Errors(NamedTuple):
    """Those of an approximation. All but the ``tilt`` towards the exact model are as in `Accuracy`."""

    tilt: Tilt
    coefficients: float
    means: float
    sds: float


class _Results(NamedTuple):
    """One model on one patch. All but the log likelihoods is at the mode; maps are (predictors, kinds, targets)."""

    log_likelihoods: np.ndarray
    coefficients: tuple[np.ndarray, np.ndarray]
    means: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False)
class _Patch:
    predictors: Sequence[LinearPredictor]
    method: Laplace | Given
    data: Observations
    #: The predictor at the mode, which a likelihood is expanded around.
    anchor: np.ndarray

    def pseudo(self, theta: Theta) -> Pseudo:
        return (
            self.method.pseudo
            if isinstance(self.method, Given)
            else self.method.pseudo_at(self.anchor, theta)
        )

    def solver(self, plan: Plan, theta: Theta) -> Solver:
        return build_solver(
            with_plan(self.predictors, plan), self.data.rows, self.data.places.grid, theta, "direct"
        )

    def results(self, solver: Solver, thetas: Sequence[Theta], maps: bool) -> _Results:
        tasks = [(theta, maps and not index) for index, theta in enumerate(thetas)]
        found = map_tasks(_evaluate, (self, solver), tasks, seconds=solver.seconds)
        return found[0]._replace(log_likelihoods=np.concatenate([one.log_likelihoods for one in found]))

    def target(self, solver: Solver) -> TargetFeatures:
        rows, lenders = _target_rows(self.data)
        features = {name: values[lenders] for name, values in solver.features.items()}
        for component in (component for predictor in self.predictors for component in predictor.components):
            if component.spatial:
                features[component.name] = solver.terms[component.name].features(rows)
        return TargetFeatures(features)

    @property
    def views(self) -> list[View]:
        """What a map shows of each predictor."""
        return [
            View(output, frozenset(predictor.term_names) - noise)
            for output, predictor in enumerate(self.predictors)
            for noise in [
                {part.name for part in predictor.components if part.group or isinstance(part, Nugget)}
            ]
        ]


def _evaluate(shared: tuple[_Patch, Solver], task: tuple[Theta, bool]) -> _Results:
    (patch, solver), (theta, with_maps) = shared, task
    conditional = solver.at(theta).condition(patch.pseudo(theta))
    maps = np.full((2, solver.outputs, 2 * _TARGETS), np.nan)
    if with_maps:
        target = patch.target(solver)
        known = np.all([np.isfinite(values).all(axis=1) for values in target.features.values()], axis=0)
        means, covariances = conditional.predictive().moments(target[known], patch.views)
        maps[:, :, known] = means, batched.diagonal(covariances)
    means, variances = maps.reshape(2, solver.outputs, -1, _TARGETS)
    return _Results(np.array([conditional.log_normaliser]), conditional.coefficients(), means, variances)


def _target_rows(data: Observations) -> tuple[Rows, np.ndarray]:
    """Places all over the sites' box, then at and between the sites; and the rows that lend them covariates."""
    from scipy.spatial import KDTree

    rows, rng = data.rows, np.random.default_rng(0)
    assert rows.x is not None and rows.y is not None
    # Sorted, so that the order of the rows does not matter.
    lenders = np.lexsort((rows.x, rows.y))[rng.integers(rows.size, size=2 * _TARGETS)]
    x, y = rows.x[lenders], rows.y[lenders]
    if (raster := raster_of(rows, data.places.grid)) is not None:
        x[:_TARGETS], y[:_TARGETS] = rng.choice(raster.x, _TARGETS), rng.choice(raster.y, _TARGETS)
    else:
        chart = Chart(rows, None)
        places, between = np.unique(chart(rows.points), axis=0), slice(_TARGETS, 3 * _TARGETS // 2)
        starts = chart(rows.points[lenders[between]])
        ends = places[KDTree(places).query(starts, [min(4, len(places))])[1][:, 0]]
        anywhere = rng.uniform(places.min(axis=0), places.max(axis=0), (_TARGETS, 2))
        moved = slice(between.stop)
        x[moved], y[moved] = chart.coordinates(chart.points(np.vstack([anywhere, (starts + ends) / 2])))
    return replace(rows[lenders], x=x, y=y), lenders


def _on_patch(shared: tuple[Plan, Sequence[Theta], bool], patch: _Patch) -> _Results | None:
    plan, thetas, maps = shared
    try:
        with np.errstate(all="ignore"):
            return patch.results(patch.solver(plan, thetas[0]), thetas, maps)
    except (XlgmError, np.linalg.LinAlgError):  # a patch may lack what the whole has, such as a curve's range
        return None


class ExactReference:
    """``anchor`` is the predictor at the mode. Patches are used unless ``whole``."""

    def __init__(self, model: Pilot, space: ThetaSpace, mode: Mode, anchor: np.ndarray, whole: bool) -> None:
        predictors, method, data = model
        self.mode, self.whole = mode, whole
        self._thetas = [space.theta(point) for point in [mode.point, *(mode.point + _STEP * mode.axes.T)]]
        self._all = _Patch(predictors, method, data, anchor)
        self._patches = [self._all]
        if not whole:
            patches = patches_of(predictors, method, data, self._thetas[0])
            self._patches = [_Patch(*patch, anchor[keep]) for patch, keep in patches]
        fields = [
            part for predictor in predictors for part in predictor.components if isinstance(part, Field)
        ]
        self._exact = self._results(
            dict.fromkeys((field.name for field in fields), "exact"), self._thetas, True
        )

    def _results(self, plan: Plan, thetas: Sequence[Theta], maps: bool) -> list[_Results | None]:
        if self.whole:
            return [_on_patch((plan, thetas, maps), self._patches[0])]
        # A patch has its own order and neighbours.
        plan = {
            name: replace(choice, order=None, graph=None) if isinstance(choice, FittedVecchia) else choice
            for name, choice in plan.items()
        }
        return map_tasks(_on_patch, (plan, thetas, maps), self._patches)

    def measure(self, plan: Plan, solver: Solver | None, theta: bool, maps: bool) -> Errors | None:
        """A plan's errors in ``theta`` and in ``maps``; those not asked for are zero. None if they cannot be told.

        ``solver`` is the plan's on all the sites, if those are to be compared.
        """
        thetas = self._thetas if theta else self._thetas[:1]
        if solver is not None and self._exact[0]:
            approximate: Sequence[_Results | None] = [self._patches[0].results(solver, thetas, maps)]
        else:
            approximate = self._results(plan, thetas, maps)
        compared = [found for found in zip(approximate, self._exact, self._patches) if found[0] and found[1]]
        if not compared:
            return None
        ours, exact, patches = zip(*compared)
        scale = self._all.data.rows.size / sum(patch.data.rows.size for patch in patches)
        gaps = np.zeros(len(self._thetas))
        for one, other in zip(ours, exact) if theta else ():
            gaps += scale * (other.log_likelihoods - one.log_likelihoods)
        tilt = self._tilt(gaps)
        tilt = tilt._replace(slopes=tilt.slopes * math.sqrt(min(1.0, _MOST_SCALING / scale)))
        means, variances = exact[0].coefficients
        shifts = (ours[0].coefficients[0] - means) / np.sqrt(np.maximum(variances, 1e-300))
        sds = [np.sqrt(np.maximum([found.variances for found in side], 1e-300)) for side in (ours, exact)]
        errors = np.array([one.means - other.means for one, other in zip(ours, exact)]) / sds[1]
        coefficients = float(np.abs(shifts).max(initial=0)) if self.whole else 0.0
        return Errors(tilt, coefficients, _worst_rms(errors), _worst_rms(sds[0] / sds[1] - 1))

    def tilt_between(self, cheap: Solver, accurate: Solver) -> Tilt:
        """Both solvers are on all the sites."""
        before, after = (
            self._all.results(solver, self._thetas, False).log_likelihoods for solver in (cheap, accurate)
        )
        return self._tilt(after - before)

    def _tilt(self, gaps: np.ndarray) -> Tilt:
        return Tilt(self.mode.point, self.mode.axes, float(gaps[0]), (gaps[1:] - gaps[0]) / _STEP)


def _worst_rms(errors: np.ndarray) -> float:
    """Over the patches and targets, for the worst predictor and kind of target."""
    known = np.isfinite(errors)
    squares = np.square(np.where(known, errors, 0)).sum(axis=(0, 3))
    return math.sqrt((squares / np.maximum(known.sum(axis=(0, 3)), 1)).max())
