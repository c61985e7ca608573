"""``loo``: each observation predicted from the others, by dividing its own part out of the posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ...errors import InputError, describe_rows, warn
from ...model.families import Likelihood
from ...model.hyperparameters import Theta
from ...parallel import map_tasks
from ...solvers.conditional import Solver
from ..draws import check_count
from ..fitted import Fitted, conditional_at
from ..marginals import Normals, Reweighted
from ..nested import NestedSupport, with_corrected_mean
from ..outcomes import average_over
from .held_out import refit_folds, require_refit
from .scope import require_direct, require_likelihood
from .scores import ROWS_AT_ONCE, Columns, Forecast, Scorer, as_result, family_forecast, log_density, scattered

# With a smaller share of its precision left, a marginal is the observation's own doing, up to rounding.
_ALONE = 1e-11
# Leaving out an influential observation leaves less than this effective share of the θ points' weight.
_INFLUENTIAL = 0.6


def _at_theta(solver: Solver, support: Any) -> np.ndarray:
    """The predictor's mean and sd at the rows: with each row's own observation, then without."""
    conditional = conditional_at(solver, support)
    if isinstance(support, NestedSupport):
        conditional = with_corrected_mean(conditional, support.likelihood)
    mean, variance = conditional.mean[0], conditional.variance
    rest = 1 - conditional.pseudo.precision[0, 0] * variance
    wider = variance / np.where(rest > _ALONE, rest, np.nan)
    return np.array([mean, np.sqrt(variance), mean - wider * conditional.force[0], np.sqrt(wider)])


@dataclass(frozen=True, eq=False)
class Cavities:
    """The predictor at each row with its observation (``inside``), and at each θ without it."""

    likelihood: Likelihood
    thetas: Sequence[Theta]
    inside: Normals
    outside: Normals

    @classmethod
    def of(cls, fitted: Fitted, likelihood: Likelihood, progress: bool | None = False) -> Cavities:
        part = fitted.parts[0]
        found = map_tasks(
            _at_theta, part.solver, part.support, seconds=part.solver.seconds, label="Leaving out", progress=progress
        )
        moments = np.swapaxes(found, 0, 1)
        inside, outside = Normals(part.weights, *moments[:2]), Normals(part.weights, *moments[2:])
        return cls(likelihood, [each.theta for each in part.support], inside, outside)

    @property
    def proper(self) -> np.ndarray:
        return np.isfinite(self.outside.sds).all(axis=0)

    def forecast(self, rows: np.ndarray) -> tuple[Forecast, np.ndarray]:
        """Also the effective share of the θ points' weight that reweighting leaves."""
        family, data, outside = self.likelihood.family, self.likelihood.data[rows], self.outside[rows]
        logs = np.log(outside.weights)[:, None] - np.array(
            [
                log_density(family, outside.components(np.array([index])), [theta], data)
                for index, theta in enumerate(self.thetas)
            ]
        )
        shares = np.maximum(special.softmax(logs, axis=0), 1e-12)
        mixture = Reweighted(outside.weights, outside.means, outside.sds, shares)
        forecast = family_forecast(family, mixture, self.thetas, data, -special.logsumexp(logs, axis=0))
        return forecast, 1 / (1 / outside.weights @ shares**2)

    def waic(self, rows: np.ndarray) -> np.ndarray:
        """The log of the posterior mean density, less the posterior variance of the log density."""
        family, data, inside = self.likelihood.family, self.likelihood.data[rows], self.inside[rows]
        fitted = log_density(family, inside, self.thetas, data)

        def moment(power: int) -> np.ndarray:
            def gap(*arguments: Any) -> np.ndarray:
                # The floor keeps the far nodes, which have no mass, from overflowing.
                return np.fmax(family.log_density(*arguments) - fitted[:, None], -1e4) ** power

            return average_over(family, gap, inside, self.thetas, data)

        return fitted - (moment(2) - moment(1) ** 2)


def _score(shared: tuple[Cavities, Scorer, np.ndarray], rows: np.ndarray) -> Columns:
    cavities, scorer, uniforms = shared
    (forecast, kept), likelihood = cavities.forecast(rows), cavities.likelihood
    found = scorer(forecast, likelihood.data.value[rows], uniforms[rows], likelihood.family.atom)
    return found | {"influential": 1.0 * (kept < _INFLUENTIAL), "waic": cavities.waic(rows)}


def loo(
    fitted: Fitted, level: float, outlier_level: float, refit: bool, seed: int, progress: bool | None
) -> xr.Dataset:
    likelihood = require_likelihood(fitted, "loo()", "Use cross_validate() over the replicates.")
    require_direct(fitted.parts[0], "loo()")
    scorer, data = Scorer(level, outlier_level, with_crps=False), fitted.observations
    uniforms = np.random.default_rng(check_count("seed", seed, 0)).random(data.rows.size)
    if refit:
        require_refit(fitted, "loo(refit=True)")
    cavities = Cavities.of(fitted, likelihood, progress)
    if not (proper := cavities.proper).all():
        problem = (
            f"The other observations say nothing of {describe_rows(~proper, data.index)}, as when a class with a "
            "flat prior has one member"
        )
        if not proper.any():
            raise InputError(f"{problem}. Use the default coefficient_prior.")
        warn(f"{problem}, so the result there is NaN.")
    pieces = np.array_split(np.flatnonzero(proper), -(-int(proper.sum()) // ROWS_AT_ONCE))
    found = map_tasks(_score, (cavities, scorer, uniforms), pieces, label="Scoring", progress=progress)
    columns = scattered(pieces, found, data.rows.size)
    if refit and len(rows := np.flatnonzero(columns["influential"] == 1)):
        for name, values in refit_folds(fitted, list(rows[:, None]), scorer, uniforms, progress).items():
            columns[name] = np.where(np.isnan(values), columns[name], values)
    return as_result(data, likelihood.data.value, columns, scorer)
