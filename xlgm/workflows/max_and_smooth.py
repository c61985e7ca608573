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
from ..model.formula.parsing import DIALECT_KEY, Formula, formula_scope, parse_formula
from ..model.hyperparameters import Theta
from ..model.places import Places
from ..model.variables import snapshot
from ..posterior.fitted import Fitted, Refit, Simulator
from ..posterior.outcomes.base import Outcome
from ..posterior.outcomes.groups import GroupOutcome
from ..posterior.validation.held_out import Folds
from ..posterior.validation.replicates import ReplicateFolds, read_replicates, with_response
from ..posterior.validation.scores import Scorer
from ..storage.blocks import formula_from, formula_record
from ..storage.record import Record
from .max_step.maximize import maximize
from .max_step.timeline import with_date_part
from .options import Options
from .smooth import Smoothing, smooth

# Larger data are not saved with the posterior, which then cannot be cross-validated.
_MOST_SAVED_BYTES = 2**28
# Public arguments of `maximize`. The family is stored with the estimates.
_SAVED_ARGUMENTS = ("formula", "replicates", "groups", "approximation", "center", "prior", "dependence")


@dataclass(frozen=True, eq=False)
class TwoSteps(Refit):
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
        groups = cast(np.ndarray, outcome.own_rows(data.rows))
        known, values = groups >= 0, np.full(data.rows.size, np.nan)
        inputs = outcome.observation_inputs(data.rows[known])
        values[known] = outcome.draw(rng, predictors[:, groups[known], None], inputs, theta)[:, 0]
        return self(with_response(data, response, np.arange(len(values)), values))

    @property
    def _formula_texts(self) -> list[str]:
        """The Max step's formula, then those of the Smooth step's covariates."""
        covariates = self.smoothing.covariates
        texts = covariates.values() if isinstance(covariates, Mapping) else [covariates]
        return [self.arguments["formula"], *(text for text in texts if text is not None)]

    def formulas(self) -> list[Formula]:
        names = Places.of(self.ds).names
        return [parse_formula(text, names, scope=self.scope) for text in self._formula_texts]

    def add_to_record(self, fit: Record, grid: bool) -> Record:
        if not grid or self.ds.nbytes > _MOST_SAVED_BYTES:
            return fit
        smoothing = self.smoothing
        model = Record(
            "model_max_and_smooth",
            dataset=len(fit["datasets"]),
            formulas=[formula_record(formula) for formula in self.formulas()],
            max_step=Record("max_step", **{name: self.arguments[name] for name in _SAVED_ARGUMENTS}),
            smooth_step=Record(
                "smooth_step",
                latent=smoothing.latent,
                covariates=smoothing.covariates,
                coefficient_prior=smoothing.coefficient_prior,
                missing=smoothing.missing,
                dependence=smoothing.dependence,
            ),
            options=smoothing.options.record(),
        )
        return fit.updated(datasets=[*fit["datasets"], self.ds], model=model)

    @classmethod
    def from_record(cls, fit: Record, family: Any, functions: Mapping[str, Any]) -> TwoSteps:
        model, smooth_step = fit["model"], fit["model"]["smooth_step"]
        smoothing = Smoothing(
            latent=smooth_step["latent"],
            covariates=smooth_step["covariates"],
            coefficient_prior=smooth_step["coefficient_prior"],
            missing=smooth_step["missing"],
            options=Options.from_record(model["options"]),
            dependence=smooth_step["dependence"],
        )
        arguments = {name: model["max_step"][name] for name in _SAVED_ARGUMENTS} | {"family": family}
        formulas = [formula_from(formula, functions) for formula in model["formulas"]]
        scope = _scope_of(formulas) | {DIALECT_KEY: formulas[0].dialect}
        steps = cls(fit["datasets"][model["dataset"]], arguments, smoothing, scope)
        # A refit parses the texts again, so each must be one that `formula_from` has found harmless.
        if set(steps._formula_texts) - {formula.text for formula in formulas}:
            raise ValueError("its formulas disagree")
        return steps


def _scope_of(formulas: list[Formula]) -> dict[str, Any]:
    return {name: value for formula in formulas for name, value in formula.context.items()}


def max_and_smooth(ds: xr.Dataset, arguments: Mapping[str, Any], smoothing: Smoothing) -> Fitted:
    ds = with_date_part(ds, arguments["replicates"], arguments["groups"])
    steps = TwoSteps(snapshot(ds), arguments, smoothing)
    fitted = steps(ds)
    return replace(fitted, refit=replace(steps, scope=_scope_of(steps.formulas())))
