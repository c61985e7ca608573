"""``ds.lgm.fit``: validate, build, solve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, require_choice
from ..inference.latent.laplace import Laplace
from ..model.blocks.block import Block, read_block
from ..model.blocks.checks import require_in_regions
from ..model.blocks.observations import Observations
from ..model.blocks.stack import stack
from ..model.components import BYM2, Component, Matern, as_components
from ..model.families import Family, Likelihood, Responses, as_family
from ..model.families.derivative_check import warn_of_wrong_derivatives
from ..model.formula.parsing import parse_formula
from ..model.hyperparameters import Theta, ThetaSpace
from ..model.nonlinear import BoundNonLinear, NonLinear
from ..model.places import Places
from ..model.regions import with_regions
from ..model.variables import snapshot
from ..posterior.fitted import Fitted, Part, Simulator
from ..posterior.outcomes.response import ResponseOutcome
from ..posterior.posterior import Posterior
from ..posterior.validation.held_out import Folds, ObservationFolds
from ..posterior.validation.scope import require_likelihood, require_linear
from ..posterior.validation.scores import Scorer
from ..storage.blocks import block_from, nonlinear_from, with_declarations
from ..storage.record import Record
from .infer import Options, infer
from .linearise import infer_nonlinear, linearisation_of
from .report import as_posterior


@dataclass(frozen=True, eq=False)
class Model:
    """Blocks, the components that they share, and how to fit them. Calling a model of one block refits it."""

    blocks: tuple[Block, ...]
    shared: tuple[Component, ...]
    nonlinear: BoundNonLinear | None
    missing: str
    options: Options

    def with_data(self, data: Observations) -> Model:
        (block,) = self.blocks
        return replace(self, blocks=(replace(block, data=data),))

    def __call__(self, data: Observations) -> Fitted:
        return assemble(*infer_blocks(self.with_data(data)))

    def observed(self, fitted: Fitted, method: str) -> Observations:
        require_likelihood(fitted, method)
        return fitted.observations

    def folds(self, fitted: Fitted, data: Observations, scorer: Scorer, uniforms: np.ndarray) -> Folds:
        data = data.without_dataset()
        return ObservationFolds(self.with_data(data), data, scorer, uniforms, self.blocks[0].family)

    def simulator(self, fitted: Fitted) -> Simulator:
        likelihood = require_likelihood(fitted, "calibrate()")
        require_linear(fitted, "calibrate()")
        return partial(self._fit_simulated, fitted, likelihood)

    def _fit_simulated(
        self,
        fitted: Fitted,
        likelihood: Likelihood,
        predictors: np.ndarray,
        theta: Theta,
        rng: np.random.Generator,
    ) -> Fitted:
        """Draw new responses and fit them under the priors of ``fitted``, which they must not rescale."""
        (part,), size = fitted.parts, likelihood.data.size
        values = fitted.outcome.draw(rng, predictors[..., None], size[:, None], theta)[:, 0].astype(float)
        data = replace(fitted.observations, responses=Responses(values, size))
        method = Laplace(data.likelihood(likelihood.family))
        part = infer(part.predictors, part.problem.space, method, data, self.options, verify=False)
        return assemble(self.with_data(data), part, data)

    def add_to_record(self, fit: Record, grid: bool) -> Record:
        blocks = [
            with_declarations(record, block, self.nonlinear)
            for record, block in zip(fit["blocks"], self.blocks, strict=True)
        ]
        model = Record("model_blocks", missing=self.missing, options=self.options.record())
        return fit.updated(blocks=blocks, shared=list(self.shared), model=model)

    @classmethod
    def from_record(cls, fit: Record, data: Observations, functions: Mapping[str, Any]) -> Model:
        """A model of one block, whose rows are ``data``."""
        (block,), model = fit["blocks"], fit["model"]
        nonlinear = block["nonlinear"] and nonlinear_from(block["nonlinear"], functions)
        options = Options.from_record(model["options"])
        return cls((block_from(block, data, functions),), (), nonlinear, model["missing"], options)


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
    places = Places.of(ds)
    names, components = places.names, None if latent is None else as_components(latent)
    parsed, family = parse_formula(formula, names), as_family(family)
    if places.regions is not None and parsed.response_variables:
        places = places.where_lies(parsed.response_variables[0])
    components = with_regions(_default_latent(places) if components is None else components, places)
    nonlinear = None if predictor is None else predictor.bind(components, names)
    options = Options(integration, solver, seed, progress, method)
    needed = replace(parsed, variables=(*parsed.variables, *(nonlinear.variables if nonlinear else ())))
    block = read_block(family, snapshot(ds), needed, components, missing)
    block = replace(block, data=require_in_regions(block.data, components, missing))
    block = replace(block, formula=parsed, components=components, coefficient_prior=coefficient_prior)
    if block.family.is_users_own:
        warn_of_wrong_derivatives(block.likelihood)
    return as_posterior(assemble(*infer_blocks(Model((block,), (), nonlinear, missing, options))))


def _default_latent(places: Places) -> tuple[Component, ...]:
    """``places`` are seen from the response's domain, if the Dataset has regions."""
    return (BYM2() if places.in_regions else Matern(),)


def infer_blocks(model: Model) -> tuple[Model, Part, Observations]:
    """The model with the rows that were fitted, its posterior, and those rows stacked."""
    system = stack(model.blocks, model.shared, model.missing)
    model = replace(model, blocks=system.blocks)
    space, method = ThetaSpace(system.hyperparameters), Laplace(system.likelihood)
    if model.nonlinear is None:
        return model, infer([system.predictor], space, method, system.data, model.options), system.data
    return model, *infer_nonlinear(
        system.predictor, model.nonlinear, space, method, system.data, model.options
    )


def assemble(model: Model, part: Part, data: Observations) -> Fitted:
    """The result of a model of one block."""
    (block,) = model.blocks
    linearisation = None
    if model.nonlinear is not None:
        terms = model.nonlinear.terms
        weights = {component.name: component.by for component in block.components if component.name in terms}
        linearisation = linearisation_of(part, weights)
    outcome = ResponseOutcome(block.formula, block.family, block.footprint)
    return Fitted((part,), outcome, data, model, linearisation)
