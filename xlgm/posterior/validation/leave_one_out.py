"""``loo``: each observation predicted from the others, by dividing its own part out of the posterior."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ...errors import InputError, describe_rows, warn
from ...inference.latent.ep import ExpectationPropagation, log_cavity_likelihood
from ...inference.latent.method import Method
from ...inference.theta.integrate import Support
from ...model.families import Likelihood
from ...model.hyperparameters import Theta
from ...parallel import map_tasks
from ...solvers.conditional import Solver
from ..arguments import check_count
from ..by_response import merged_checks
from ..fitted import Fitted, Part, conditional_at
from ..marginals import Normals, Reweighted
from ..nested import with_corrected_mean
from ..outcomes.new_observation import average_over
from ..outcomes.two_parts import DeltaOutcome
from . import scores
from .frequencies import warn_if_outcomes_are_parted
from .held_out import predict_rows, refit_folds, require_refit
from .scope import require_direct, require_likelihood
from .scores import Columns, Forecast, Scorer, as_result, family_forecast, log_density, scattered
from .two_parts import as_amounts, two_part_forecast

# The cavity's precision over the posterior's, at a row. Below this the difference of precisions is rounding error,
# and the other observations say nothing of the row.
_LEAST_CAVITY_SHARE = 1e-11
# Leaving out an influential observation leaves less than this effective share of the θ points' weight.
# The whole grid reaches further into the tails than the support does.
_INFLUENTIAL_ON_SUPPORT, _INFLUENTIAL_ON_GRID = 0.6, 0.3
# The seconds of one core, from sizes alone, that the whole θ grid may cost.
_GRID_BUDGET = 3.0


def _points(part: Part, likelihood: Likelihood, thorough: bool) -> tuple[Sequence[Support], Method | None]:
    """The whole θ grid where that is cheap, since reweighting moves to its tails; otherwise the support.

    The grid's points have no pseudo-observations of their own, so the method that finds them is returned too.
    """
    theta, problem = part.theta, part.problem
    of_family = theta.values[:, [likelihood.family.owns(name) for name in problem.space.names]]
    passes = 1 if likelihood.family.quadratic or not of_family.size else len(np.unique(of_family, axis=0))
    seconds_a_row = 3e-5 * len(theta.weights) + 1e-3 * passes
    seconds = len(theta.weights) * problem.seconds + part.solver.rows * seconds_a_row
    if not thorough or len(theta.weights) <= len(part.support) or seconds > _GRID_BUDGET:
        return part.support, None
    start, method = part.likeliest, problem.method
    points = [
        start._replace(weight=weight, theta=problem.space.named(values))
        for weight, values in zip(theta.weights, theta.values)
        if weight > 1e-12
    ]
    return points, ExpectationPropagation(part.likelihood) if part.marginal_method == "ep" else method


def _at_theta(
    shared: tuple[Solver, Method | None, Likelihood | None, Likelihood], support: Support
) -> np.ndarray:
    """The predictor's mean and sd at the rows: with each row's own observation, then without. Then any `row_logs`."""
    (solver, method, nested, likelihood), conditional = shared, None
    if method is not None:
        # A point at which the method fails keeps the pseudo-observations that it started from.
        with suppress(ArithmeticError), np.errstate(all="ignore"):
            conditional = method.approximate(solver.at(support.theta), support.pseudo).conditional
    conditional = conditional or conditional_at(solver, support)
    if nested is not None:
        conditional = with_corrected_mean(conditional, nested)
    mean, variance = conditional.mean[0], conditional.variance
    share = 1 - conditional.pseudo.precision[0, 0] * variance
    cavity_variance = variance / np.where(share > _LEAST_CAVITY_SHARE, share, np.nan)
    cavity_mean = mean - cavity_variance * conditional.slope_at_mean[0]
    row_logs = [] if likelihood.data.weight is None else [log_cavity_likelihood(likelihood, conditional)]
    return np.array([mean, np.sqrt(variance), cavity_mean, np.sqrt(cavity_variance), *row_logs])


@dataclass(frozen=True, eq=False)
class Cavities:
    """The predictor at each row and θ: with the row's observation (``posterior``), and without it (``cavity``)."""

    likelihood: Likelihood
    thetas: Sequence[Theta]
    posterior: Normals
    cavity: Normals
    #: An observation is influential if reweighting leaves a smaller effective share of the θ points.
    least_share: float
    #: With weights: at each θ, the log likelihood of each whole row given the others, up to a constant.
    row_logs: np.ndarray | None = None

    @classmethod
    def of(
        cls, part: Part, likelihood: Likelihood, thorough: bool, progress: bool | None = False
    ) -> Cavities:
        points, method = _points(part, likelihood, thorough)
        shared, seconds = (part.solver, method, part.nested_likelihood, part.likelihood), part.solver.seconds
        fits = map_tasks(_at_theta, shared, points, seconds=seconds, label="Leaving out", progress=progress)
        moments = np.swapaxes(fits, 0, 1)[..., part.rows_of(part.predictors[0])]
        weights = np.array([point.weight for point in points])
        posterior, cavity = Normals(weights, *moments[:2]), Normals(weights, *moments[2:4])
        least = _INFLUENTIAL_ON_SUPPORT if method is None else _INFLUENTIAL_ON_GRID
        return cls(likelihood, [point.theta for point in points], posterior, cavity, least, *moments[4:])

    @property
    def proper(self) -> np.ndarray:
        return np.isfinite(self.cavity.sds).all(axis=0)

    def forecast(self, rows: np.ndarray) -> tuple[Forecast, np.ndarray]:
        """Also the effective share of the θ points' weight that reweighting leaves."""
        family, data, cavity = self.likelihood.family, self.likelihood.data[rows], self.cavity[rows]
        densities = np.array(
            [
                log_density(family, cavity.components(np.array([index])), [theta], data)
                for index, theta in enumerate(self.thetas)
            ]
        )
        logs = np.log(cavity.weights)[:, None] - (
            densities if self.row_logs is None else self.row_logs[:, rows]
        )
        predicted = special.logsumexp(special.log_softmax(logs, axis=0) + densities, axis=0)
        shares = np.maximum(special.softmax(logs, axis=0), 1e-12)
        mixture = Reweighted(cavity.weights, cavity.means, cavity.sds, shares)
        forecast = family_forecast(family, mixture, self.thetas, data, predicted)
        return forecast, 1 / (1 / cavity.weights @ shares**2)

    def waic(self, rows: np.ndarray) -> np.ndarray:
        """The log of the posterior mean density, less the posterior variance of the log density times any weight."""
        family, data, posterior = self.likelihood.family, self.likelihood.data[rows], self.posterior[rows]
        fitted = log_density(family, posterior, self.thetas, data)

        def moment(power: int) -> np.ndarray:
            def gap(*arguments: Any) -> np.ndarray:
                # The floor keeps the far nodes, which have no mass, from overflowing.
                return np.fmax(family.log_density(*arguments) - fitted[:, None], -1e4) ** power

            return average_over(family, gap, posterior, self.thetas, data)

        return fitted - (1 if data.weight is None else data.weight) * (moment(2) - moment(1) ** 2)


def _score(shared: tuple[Cavities, Scorer, np.ndarray], rows: np.ndarray) -> Columns:
    cavities, scorer, uniforms = shared
    (forecast, kept), data = cavities.forecast(rows), cavities.likelihood.data[rows]
    columns = scorer(forecast, data.value, uniforms[rows], data.censoring)
    return columns | {"influential": 1.0 * (kept < cavities.least_share), "waic": cavities.waic(rows)}


def _columns(cavities: Cavities, scorer: Scorer, uniforms: np.ndarray, progress: bool | None) -> Columns:
    pieces = _pieces(np.flatnonzero(cavities.proper))
    results = map_tasks(_score, (cavities, scorer, uniforms), pieces, label="Scoring", progress=progress)
    return scattered(pieces, results, len(uniforms))


def _pieces(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, -(-len(rows) // scores.ROWS_AT_ONCE)) if len(rows) else []


def _cavities(fitted: Fitted, progress: bool | None) -> Cavities:
    likelihood = require_likelihood(fitted, "loo()", "Use cross_validate() over the replicates.")
    require_direct(fitted.parts[0], "loo()")
    cavities = Cavities.of(fitted.parts[0], likelihood, True, progress)
    if not (proper := cavities.proper).all():
        problem = (
            f"The other observations say nothing of {describe_rows(~proper, fitted.observations.index)}, as when a "
            "class with a flat prior has one member"
        )
        if not proper.any():
            raise InputError(f"{problem}. Use the default coefficient_prior.")
        warn(f"{problem}, so the result there is NaN.")
    return cavities


def _two_part_columns(fitted: Fitted, scorer: Scorer, uniforms: np.ndarray, progress: bool | None) -> Columns:
    """A zero is no row of the positive part, so there that part's posterior needs nothing left out."""
    data, responses = fitted.observations, fitted.observations.responses
    assert responses is not None
    presence, positive = (_cavities(block, progress) for block in fitted.blocks)
    positives, zeros = np.flatnonzero(responses.value > 0), np.flatnonzero(responses.value == 0)
    pieces, results = [], []

    def add(rows: np.ndarray, amounts: Forecast, influential: Any, waic: Any) -> None:
        of_presence, kept = presence.forecast(rows)
        forecast = two_part_forecast(of_presence.distribution.moments()[0], amounts, responses.value[rows])
        extra = {
            "influential": 1.0 * (influential | (kept < presence.least_share)),
            "waic": waic + presence.waic(rows),
        }
        pieces.append(rows)
        results.append(scorer(forecast, responses.value[rows], uniforms[rows]) | extra)

    for own in _pieces(np.flatnonzero(positive.proper & presence.proper[positives])):
        amounts, kept = positive.forecast(own)
        add(positives[own], amounts, kept < positive.least_share, positive.waic(own))
    zeros = zeros[presence.proper[zeros]]
    if len(zeros) and (predicted := predict_rows(fitted.blocks[1], data.rows[zeros])):
        usable, joint, (source,) = predicted
        for own in _pieces(np.arange(usable.sum())):
            rows, family = zeros[usable][own], positive.likelihood.family
            amounts = family_forecast(
                family, joint[own].marginal(source), joint.parts[0].thetas, as_amounts(responses[rows])
            )
            add(rows, amounts, False, 0.0)
    return scattered(pieces, results, data.rows.size)


def loo(
    fitted: Fitted, level: float, outlier_level: float, refit: bool, seed: int, progress: bool | None
) -> xr.Dataset:
    if fitted.responses and fitted.has_observations:
        observed = {name: fit for name, fit in fitted.responses.items() if fit.has_observations}
        return merged_checks(
            {name: loo(fit, level, outlier_level, refit, seed, progress) for name, fit in observed.items()}
        )
    scorer, data = Scorer(level, outlier_level, with_crps=False), fitted.observations
    warn_if_outcomes_are_parted(fitted)
    uniforms = np.random.default_rng(check_count("seed", seed, 0)).random(data.rows.size)
    if isinstance(fitted.outcome, DeltaOutcome):
        columns = _two_part_columns(fitted, scorer, uniforms, progress)
    else:
        columns = _columns(_cavities(fitted.by_block[0], progress), scorer, uniforms, progress)
    if refit and len(rows := np.flatnonzero(columns["influential"] == 1)):
        folds = require_refit(fitted, "loo(refit=True)").folds(fitted, data, scorer, uniforms)
        names = [f"row {position}" for position in data.index[rows]]
        for name, values in refit_folds(folds, list(rows[:, None]), names, progress).items():
            columns[name] = np.where(np.isnan(values), columns[name], values)
    assert data.responses is not None
    return as_result(data, data.responses.value, columns, scorer)
