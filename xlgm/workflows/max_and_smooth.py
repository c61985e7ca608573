"""Both steps in one call, keeping the data so that folds can be refitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from ..errors import InputError
from ..model.blocks.observations import Observations
from ..model.formula.parsing import Formula, formula_scope, parse_formula
from ..model.hyperparameters import Theta
from ..model.places import Places
from ..model.variables import snapshot
from ..posterior.fitted import Fitted, Simulator
from ..posterior.outcomes.base import Outcome
from ..posterior.outcomes.groups import GroupOutcome
from ..posterior.validation.held_out import Folds
from ..posterior.validation.replicates import ReplicateFolds, read_replicates, with_response
from ..posterior.validation.scores import Scorer
from .max_step.maximize import maximize
from .max_step.timeline import with_date_part
from .smooth import Smoothing, smooth

# Larger data are not saved with the posterior, which then cannot be cross-validated.
_MOST_SAVED_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class TwoSteps:
    """``arguments`` are those of `maximize`. Calling it fits the same model to other data."""

    ds: xr.Dataset
    arguments: Mapping[str, Any]
    smoothing: Smoothing
    #: The caller's own functions and constants in the formulas.
    scope: Mapping[str, Any] | None = None

    def __call__(self, ds: xr.Dataset) -> Fitted:
        with formula_scope(self.scope):
            estimates = maximize(ds, **self.arguments, progress=self.smoothing.options.progress)
            return smooth(estimates, self.smoothing)

    def observed(self, fitted: Fitted, method: str) -> Observations:
        return read_replicates(cast(GroupOutcome, fitted.outcome), self.ds)

    def folds(self, fitted: Fitted, data: Observations, scorer: Scorer, uniforms: np.ndarray) -> Folds:
        return ReplicateFolds(self, data, scorer, uniforms, cast(GroupOutcome, fitted.outcome))

    def simulator(self, fitted: Fitted) -> Simulator:
        formula = self.formulas()[0]
        if formula.response is None or formula.response_variables != (formula.response.expr,):
            raise InputError(
                "calibrate() needs a response that is one variable. Assign the transformed values to one."
            )
        return partial(
            self._fit_simulated, fitted.outcome, self.observed(fitted, "calibrate()"), formula.response.expr
        )

    def _fit_simulated(
        self,
        outcome: Outcome,
        data: Observations,
        response: str,
        predictors: np.ndarray,
        theta: Theta,
        rng: np.random.Generator,
    ) -> Fitted:
        groups, values = cast(np.ndarray, outcome.own_rows(data.rows)), np.full(data.rows.size, np.nan)
        known = groups >= 0
        inputs = outcome.observation_inputs(data.rows[known])
        values[known] = outcome.draw(rng, predictors[:, groups[known], None], inputs, theta)[:, 0]
        return self(with_response(data, response, np.arange(len(values)), values))

    def formulas(self) -> list[Formula]:
        covariates = self.smoothing.covariates
        texts = [
            self.arguments["formula"],
            *(covariates.values() if isinstance(covariates, Mapping) else [covariates]),
        ]
        return [
            parse_formula(text, Places.of(self.ds).names, scope=self.scope)
            for text in texts
            if text is not None
        ]

    def record(self, grid: bool) -> dict[str, Any] | None:
        from ..posterior.save import dataset_record, formula_record

        if not grid or self.ds.nbytes > _MOST_SAVED_BYTES:
            return None
        settings = ("latent", "covariates", "coefficient_prior", "missing", "dependence")
        return {
            "dataset": dataset_record(self.ds),
            "formulas": [formula_record(each) for each in self.formulas()],
            "arguments": {name: each for name, each in self.arguments.items() if name != "family"},
            "smoothing": {name: getattr(self.smoothing, name) for name in settings},
            "options": vars(self.smoothing.options),
        }


def max_and_smooth(ds: xr.Dataset, arguments: Mapping[str, Any], smoothing: Smoothing) -> Fitted:
    ds = with_date_part(ds, arguments["replicates"], arguments["groups"])
    steps = TwoSteps(snapshot(ds), arguments, smoothing)
    fitted = steps(ds)
    scope = {name: value for each in steps.formulas() for name, value in each.context.items()}
    return replace(fitted, refit=replace(steps, scope=scope))
