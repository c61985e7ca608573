"""From predictors to a solver: `binding` gives their terms, and `plan` says where each is held."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..geo.domains import Raster
from ..model.hyperparameters import Theta
from ..model.predictor import LinearPredictor
from ..model.variables import Rows
from ..parallel import require_memory
from .binding import BindingContext, bind
from .conditional import Solver
from .interface import CoreInputs
from .plan import choose_core, place_terms
from .terms.base import Term
from .terms.border import Coefficients


def build_solver(
    predictors: Sequence[LinearPredictor],
    rows: Rows,
    grid: Raster | None,
    theta: Theta,
    solver: str = "auto",
    seed: int = 0,
) -> Solver:
    """The solver for predictors that share their fitted ``rows``. ``theta`` is any plausible value."""
    terms: list[Term] = []
    coefficients = []
    features: dict[str, np.ndarray] = {}
    for output, predictor in enumerate(predictors):
        fixed = Coefficients(predictor.fixed_name, predictor.coefficients)
        coefficients.append(fixed)
        features[fixed.name] = fixed.features_of(predictor.design.fitted)
        latent: list[Term] = []
        for component in predictor.components:
            latent += bind(component, BindingContext(predictor, rows, grid and grid.contiguous))
            features[component.name] = latent[-1].features(rows)
        for term in (fixed, *latent):
            term.output = output
            terms.append(term)
    placement = place_terms(terms, features, rows.size)
    width = sum(term.size for term in placement.border)
    require_memory(
        64.0 * (len(predictors) * rows.size + width) * width,
        f"{rows.size:,} observations with {width:,} dense columns",
        "Use fewer coefficients or knots, or give an exact field beside a lattice xlgm.PredictiveProcess().",
    )
    core_class = choose_core(placement, rows.size, solver)
    if len(predictors) > 1 and not core_class.couples_predictors:
        raise InputError(
            f"solver={solver!r} takes one predictor, and this model couples {len(predictors)}. Leave it at 'auto'."
        )
    core = core_class(CoreInputs(placement.core, features, rows, len(predictors), theta, seed))
    return Solver(core, placement.core, placement.border, coefficients, features)


def frozen_approximations(solver: Solver) -> dict[str, Any]:
    """The `Term.frozen_approximation` of the terms that have one, by name."""
    return {
        name: term.frozen_approximation for name, term in solver.terms.items() if term.frozen_approximation
    }


def recipe_of(solver: Solver) -> dict[str, Any]:
    return solver.core.recipe


def is_iterative(solver: Solver) -> bool:
    return solver.core.iterative
