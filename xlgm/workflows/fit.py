"""``ds.lgm.fit``: validate, build, solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from ..errors import InputError, require_choice
from ..geo.crs import area_unit
from ..inference.latent.laplace import Laplace
from ..model.blocks.block import Observations, freeze_design, read_observations
from ..model.coefficients import coefficient_prior as resolve_coefficient_prior
from ..model.components import Component, Matern, Scales, as_components, hyperparameters_of
from ..model.families import Family, Likelihood, as_family
from ..model.families.point_process import EventsAndAreas, PointProcess
from ..model.formula.parsing import Formula, parse_formula
from ..model.hyperparameters import ThetaSpace
from ..model.nonlinear import Bound, NonLinear
from ..model.predictor import LinearPredictor
from ..model.variables import Places, snapshot
from ..posterior.fitted import Fitted, Part
from ..posterior.linearisation import PatternOutcome
from ..posterior.outcomes.base import FamilyOutcome, Outcome
from ..posterior.posterior import Posterior
from .infer import Options, infer
from .linearise import infer_nonlinear, linearisation_of
from .report import as_posterior


@dataclass(frozen=True, eq=False)
class Model:
    """The arguments of `fit`, checked."""

    formula: Formula
    family: Family
    components: tuple[Component, ...]
    nonlinear: Bound | None
    coefficient_prior: Any
    missing: str
    options: Options

    def __call__(self, data: Observations) -> Fitted:
        return fit_observations(self, data)

    def record(self, grid: bool) -> dict[str, Any]:
        from ..posterior.save import formula_record

        nonlinear = None
        if self.nonlinear is not None:
            declared = self.nonlinear.declared
            nonlinear = {
                "function": _name_of(declared.function, "predictor"),
                "jacobian": _name_of(declared.jacobian, "jacobian"),
                "coefficients": declared.priors,
                "terms": self.nonlinear.terms,
                "variables": self.nonlinear.variables,
            }
        plain = {
            name: getattr(self, name) for name in ("family", "components", "coefficient_prior", "missing")
        }
        return plain | {
            "formula": formula_record(self.formula),
            "nonlinear": nonlinear,
            "options": vars(self.options),
        }


def _name_of(function: Any, otherwise: str) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else otherwise


def fit(
    ds: xr.Dataset,
    formula: str,
    family: Family | str = "gaussian",
    latent: Any = None,
    *,
    predictor: NonLinear | None = None,
    coefficient_prior: Any = None,
    method: str = "auto",
    integration: Any = "auto",
    solver: str = "auto",
    missing: str = "raise",
    seed: int = 0,
    progress: bool | None = None,
) -> Posterior:
    require_choice("missing", missing, ("raise", "drop"))
    if not isinstance(predictor, NonLinear | None):
        raise InputError(f"predictor= takes xlgm.NonLinear(function, coefficients), not {predictor!r}.")
    names, components = Places.of(ds).names, as_components([Matern()] if latent is None else latent)
    model = Model(
        parse_formula(formula, names),
        as_family(family),
        components,
        None if predictor is None else predictor.bind(components, names),
        coefficient_prior,
        missing,
        Options(integration, solver, seed, progress, method),
    )
    return as_posterior(fit_observations(*_read(snapshot(ds), model)))


def _read(ds: xr.Dataset, model: Model) -> tuple[Model, Observations]:
    covariates = model.nonlinear.variables if model.nonlinear else ()
    formula = replace(model.formula, variables=(*model.formula.variables, *covariates))
    if not isinstance(model.family, PointProcess):
        return model, read_observations(
            ds, formula, model.family, model.components, model.missing
        ).in_spatial_order()
    from ..model.blocks.point_pattern import read_point_pattern

    data, family = read_point_pattern(ds, formula, model.family, model.components, model.missing)
    return replace(model, family=family), data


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
    method = Laplace(Likelihood(family, data.responses))
    if model.nonlinear is None:
        return assemble(model, infer([predictor], space, method, data, model.options), data)
    return assemble(model, *infer_nonlinear(predictor, model.nonlinear, space, method, data, model.options))


def assemble(model: Model, part: Part, data: Observations) -> Fitted:
    outcome: Outcome = FamilyOutcome(model.formula, model.family)
    if isinstance(model.family, EventsAndAreas):
        outcome = PatternOutcome(model.formula, model.family, area_unit(data.places.crs))
    linearisation = None
    if model.nonlinear is not None:
        weights = {each.name: each.by for each in model.components if each.name in model.nonlinear.terms}
        linearisation = linearisation_of(part, weights)
    return Fitted((part,), outcome, data, model, linearisation)
