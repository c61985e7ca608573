"""From predictors to a solver: `binding` gives their terms, and `plan` says where each is held."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..geo.domains import Raster
from ..model.components import Component, Field, Nugget
from ..model.hyperparameters import Theta
from ..model.predictor import BLOCK, LinearPredictor, by_output
from ..model.variables import Rows
from ..parallel import require_memory
from .binding import BindingContext, bind
from .conditional import Solver
from .interface import CellFeatures, Core, CoreInputs, Features, View
from .loadings import Loadings
from .plan import choose_core, place_terms
from .predictive import TargetFeatures
from .terms.base import Term
from .terms.border import Coefficients
from .terms.remainder import Remainder


def build_solver(
    predictors: Sequence[LinearPredictor],
    rows: Rows,
    grid: Raster | None,
    theta: Theta,
    solver: str = "auto",
    seed: int = 0,
) -> Solver:
    """The solver for predictors that share their fitted ``rows``, or are each for one block of them.

    ``theta`` is any plausible value.
    """
    terms: list[Term] = []
    coefficients, views = [], []
    features: dict[str, np.ndarray] = {}
    outputs = by_output(predictors)
    for output, members in enumerate(outputs):
        for predictor in members:
            own = _own_terms(predictor, rows, features)
            for component in (part for part in predictor.components if part.name not in features):
                own += _bound(component, members, rows, grid, features)
            for term in own:
                term.output = output
            terms += own
            coefficients.append(own[0])
            views.append(whole_view(predictor, output))
    points = rows.at_cells.size
    placement = place_terms(terms, features, points)
    width = sum(term.size for term in placement.border)
    require_memory(
        64.0 * (len(outputs) * points + width) * width,
        f"{points:,} observations with {width:,} dense columns",
        "Use fewer coefficients or knots, or give an exact field beside a lattice xlgm.PredictiveProcess().",
    )
    loadings = None
    if predictors[0].block is not None:
        loadings = Loadings.of(views, rows.columns.get(BLOCK, np.zeros(rows.size, int)))
    names = {term.name for term in placement.core}
    in_core = loadings if loadings and names & set(loadings.names) and not loadings.common_to(names) else None
    fitted = target_of(features, terms, rows)
    sums = fitted.cells and fitted.cells.matrix
    inputs = CoreInputs(placement.core, features, rows, len(outputs), theta, seed, sums, in_core)
    core_class = choose_core(placement, points, solver)
    _require_able(core_class, inputs, solver, bool(loadings and loadings.names))
    return Solver(core_class(inputs), placement.core, placement.border, coefficients, fitted, views, loadings)


def whole_view(predictor: LinearPredictor, output: int) -> View:
    names = [*predictor.term_names, *[predictor.remainder_name] * predictor.at_cells]
    return View(output, frozenset(names), loadings=tuple(predictor.loadings.items()))


def target_of(features: Features, terms: Iterable[Term], rows: Rows) -> TargetFeatures:
    """The features of these rows, with those at their cells set apart."""
    if rows.cells is None:
        return TargetFeatures(features)
    at_cells = {term.name: features[term.name] for term in terms if term.at_cells}
    others = {name: values for name, values in features.items() if name not in at_cells}
    matrix = rows.cells.matrix(rows.cells.slopes)
    return TargetFeatures(
        others, cells=CellFeatures({"cells": np.empty((matrix.nnz, 0)), **at_cells}, matrix)
    )


def _own_terms(predictor: LinearPredictor, rows: Rows, features: dict[str, np.ndarray]) -> list[Any]:
    """The coefficients, and for polygons the remainder. Adds their features."""
    fixed, own = Coefficients(predictor.fixed_name, predictor.coefficients), predictor.own_rows(rows)
    features[fixed.name] = np.zeros((rows.size, fixed.size + 1))
    features[fixed.name][own] = fixed.features_of(predictor.design.fitted)
    if not predictor.at_cells:
        return [fixed]
    remainder = remainder_of(predictor)
    features[remainder.name] = _zero_elsewhere(remainder.features(rows[own]), own, rows.size)
    return [fixed, remainder]


def remainder_of(predictor: LinearPredictor) -> Remainder:
    fields = [component for component in predictor.components if isinstance(component, Field)]
    return Remainder(predictor.remainder_name, fields, predictor.loadings)


def _bound(
    component: Component,
    predictors: Sequence[LinearPredictor],
    rows: Rows,
    grid: Raster | None,
    features: dict[str, np.ndarray],
) -> list[Term]:
    """A component's terms on the rows of those predictors that have it. Adds their features."""
    users = [predictor for predictor in predictors if component.name in predictor.term_names]
    polygons, rows = rows, rows if isinstance(component, Nugget) else rows.at_cells
    own: np.ndarray | slice = slice(None)
    if len(users) < len(predictors):
        own = np.concatenate([predictor.own_rows(rows) for predictor in users])
    # A patch of the rows may have none of these predictors'.
    known = rows[own] if isinstance(own, np.ndarray) and len(own) else rows
    alone = None
    if polygons.cells is not None and rows is not polygons:
        alone = (polygons.cells.counts == 1)[polygons.cells.owners][own if known is not rows else slice(None)]
    terms = bind(component, BindingContext(users[0], known, grid and grid.contiguous, alone))
    features[component.name] = _zero_elsewhere(terms[-1].features(known), own, rows.size)
    return terms


def _zero_elsewhere(features: np.ndarray, own: np.ndarray | slice, size: int) -> np.ndarray:
    """The features of a term's ``own`` rows, among others that repeat the first with a weight of zero."""
    if isinstance(own, slice):
        return features
    spread = np.tile(
        np.r_[features[0, :-1], 0.0] if len(features) else np.zeros(features.shape[1]), (size, 1)
    )
    spread[own] = features[: len(own)]
    return spread


def _require_able(core: type[Core], inputs: CoreInputs, solver: str, loaded: bool) -> None:
    if inputs.outputs > 1 and not core.couples_predictors:
        raise InputError(
            f"solver={solver!r} takes one predictor, and this model couples {inputs.outputs}. Leave it at 'auto'."
        )
    if not core.combines_points and (
        inputs.sums is not None or inputs.loadings or (loaded and core.iterative)
    ):
        feature = "polygons that are fitted at the cells" if inputs.sums is not None else "these loadings"
        which = "The iterative solver" if core.iterative else f"The solver for {core.form.value}"
        raise InputError(
            f"{which} does not take {feature}. Use solver='direct', and leave the fields' approximation at 'auto' "
            "or give them a coarser xlgm.SPDE()."
        )


def frozen_approximations(solver: Solver) -> dict[str, Any]:
    """The `Term.frozen_approximation` of the terms that have one, by name."""
    return {
        name: term.frozen_approximation for name, term in solver.terms.items() if term.frozen_approximation
    }


def recipe_of(solver: Solver) -> dict[str, Any]:
    return solver.core.recipe


def is_iterative(solver: Solver) -> bool:
    return solver.core.iterative
