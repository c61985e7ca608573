"""``ds.lgm.fit``: validate, build, solve."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from ..errors import require_choice
from ..inference.laplace import Laplace
from ..model.coefficients import coefficient_prior as resolve_coefficient_prior
from ..model.components import Component, Matern, Scales, as_components, hyperparameters_of
from ..model.families import Family, Likelihood, as_family
from ..model.formula import Formula, parse_formula
from ..model.hyperparameters import ThetaSpace
from ..model.observations import Observations, freeze_design, read_observations
from ..model.predictor import LinearPredictor
from ..model.variables import Places
from ..posterior.fitted import Fitted
from ..posterior.outcomes import FamilyOutcome
from ..posterior.posterior import Posterior
from .infer import Options, infer
from .report import as_posterior


@dataclass(frozen=True, eq=False)
class Model:
    """The arguments of `fit`, checked."""

    formula: Formula
    family: Family
    components: tuple[Component, ...]
    coefficient_prior: Any
    missing: str
    options: Options


def fit(
    ds: xr.Dataset,
    formula: str,
    family: Family | str = "gaussian",
    latent: Any = None,
    *,
    coefficient_prior: Any = None,
    method: str = "auto",
    integration: Any = "auto",
    solver: str = "auto",
    missing: str = "raise",
    seed: int = 0,
    progress: bool | None = None,
) -> Posterior:
    require_choice("missing", missing, ("raise", "drop"))
    model = Model(
        parse_formula(formula, Places.of(ds).names),
        as_family(family),
        as_components([Matern()] if latent is None else latent),
        coefficient_prior,
        missing,
        Options(integration, solver, seed, progress, method),
    )
    # A copy, so that variables assigned to the Dataset later do not reach the posterior.
    data = read_observations(ds.copy(), model.formula, model.family, model.components, missing)
    return as_posterior(fit_observations(model, data))


def fit_observations(model: Model, data: Observations) -> Fitted:
    family = model.family
    design, data = freeze_design(model.formula, data, model.missing)
    assert data.responses is not None
    weights, (level, spread) = family.weights(data.responses), family.typical_predictor(data.responses)
    level -= weights @ design.fitted.offset / weights.sum()
    prior = resolve_coefficient_prior(
        model.coefficient_prior, design.names, design.fitted.matrix, weights, level, spread
    )
    predictor = LinearPredictor(design, prior, model.components, spread)
    latent = hyperparameters_of(model.components, Scales(data.rows, spread, weights))
    space = ThetaSpace([*latent, *family.hyperparameters(data.responses)])
    part = infer([predictor], space, Laplace(Likelihood(family, data.responses)), data, model.options)
    return Fitted((part,), FamilyOutcome(model.formula, family), data, partial(fit_observations, model))
