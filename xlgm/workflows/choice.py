"""What ``approximation="auto"`` becomes, and how a choice is revised once θ is roughly known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..linalg.dense import distinct_rows
from ..model.approximations import KNOTS_AND_TAPER, SPDE, Approximation, FittedSPDE, FullScale
from ..model.components import Besag, Field
from ..model.hyperparameters import Theta
from ..model.observations import Observations
from ..model.predictor import LinearPredictor
from ..solvers.terms.spde import why_no_spde
from .knots import settle
from .lattices import LatticePlanner, suits

# Up to the first count of distinct sites, exact is also the fastest. Up to the second it is affordable.
ALWAYS_EXACT = 800
STILL_EXACT = 2_500
# Between the two, a lattice of more nodes than this times the sites squared would be no faster.
_NODES_WORTH_IT = 0.025
# The first lattice is only for finding θ roughly.
_FIRST_COARSENING = 1.2

Plan = dict[str, str | Approximation]


class Chooser:
    """Plans each field's approximation, given θ and the pseudo-observations' precisions (M, rows)."""

    def __init__(
        self, predictors: Sequence[LinearPredictor], data: Observations, solver: str = "auto"
    ) -> None:
        self._predictors, self._rows, self._iterative = predictors, data.rows, solver == "iterative"
        self._planner = LatticePlanner(data.rows, data.places.grid)
        self._fields = [
            [each for each in predictor.components if isinstance(each, Field)] for predictor in predictors
        ]
        fields = [each for own in self._fields for each in own]
        for field in fields:
            if isinstance(field.approximation, SPDE) and (reason := why_no_spde(field)):
                raise InputError(f"{reason}, and {field.name!r} is not one. Use xlgm.FullScale(), or 'auto'.")
            if self._iterative and not isinstance(field.approximation, SPDE | FittedSPDE):
                _require_markov(field)
        columns = {name for each in fields for name in each.variables}
        self._sites = 0.0
        if fields:
            features = np.column_stack([data.rows.points, *map(data.rows.numbers, sorted(columns))])
            self._sites = len(distinct_rows(features)[0]) * len(predictors) ** 0.5
        lattices = any(isinstance(each, Besag) for predictor in predictors for each in predictor.components)
        lattices |= any(isinstance(each.approximation, SPDE | FittedSPDE) for each in fields)
        # A taper and a lattice cannot share a solver, so one field that needs the first decides for all.
        self._full_scale = not lattices and any(
            hasattr(each.approximation, "taper")
            or (each.approximation == "auto" and why_no_spde(each) and self._sites > STILL_EXACT)
            for each in fields
        )
        self._settled: Plan = {}

    def plan(self, theta: Theta, precision: np.ndarray, first: bool = False) -> Plan:
        return {
            field.name: self._for_field(
                field, [each for each in fields if each is not field], theta, weights, first
            )
            for fields, weights in zip(self._fields, precision)
            for field in fields
        }

    def _for_field(
        self, field: Field, others: Sequence[Field], theta: Theta, precision: np.ndarray, first: bool
    ) -> str | Approximation:
        asked = field.approximation
        if isinstance(asked, SPDE) and asked.resolution is not None:
            return FittedSPDE(asked.resolution, field.practical_range(theta))
        if asked == "auto" and self._iterative:
            asked = SPDE()
        if asked == "auto" and self._full_scale and self._sites > ALWAYS_EXACT:
            asked = FullScale()
        if isinstance(asked, KNOTS_AND_TAPER):
            if field.name not in self._settled:
                self._settled[field.name] = settle(field, asked, self._rows, theta)
            return self._settled[field.name]
        if asked == "auto" and (self._sites <= ALWAYS_EXACT or why_no_spde(field)):
            return "exact"
        if asked != "auto" and not isinstance(asked, SPDE):
            return asked
        spacing = self._planner.wanted_spacing(field, others, theta, precision) * (
            _FIRST_COARSENING if first else 1
        )
        if (
            asked == "auto"
            and self._sites <= STILL_EXACT
            and not field.over
            and self._planner.nodes(spacing) > _NODES_WORTH_IT * self._sites**2
        ):
            return "exact"
        return self._planner.plan(field, spacing, theta, len(self._predictors))

    def apply(self, plan: Plan) -> list[LinearPredictor]:
        return [
            replace(
                predictor,
                components=tuple(
                    replace(each, approximation=plan[each.name]) if isinstance(each, Field) else each
                    for each in predictor.components
                ),
            )
            for predictor in self._predictors
        ]


def _require_markov(field: Field) -> None:
    reason = why_no_spde(field) if field.approximation == "auto" else f"it has {field.approximation!r}"
    if reason:
        raise InputError(
            f"solver='iterative' takes {field.name!r} only in SPDE form, but {reason}. "
            "Leave the solver at 'auto'."
        )


def is_settled(plan: Plan) -> bool:
    """Whether nothing in the plan depends on θ."""
    return not any(isinstance(each, FittedSPDE) for each in plan.values())


def revised(old: Plan, new: Plan) -> Plan:
    """The new plan, keeping those old lattices that still suit."""
    kept = {
        name: before
        for name, before in old.items()
        if isinstance(before, FittedSPDE)
        and isinstance(after := new[name], FittedSPDE)
        and suits(before, after)
    }
    return old if all(name in kept or old[name] == new[name] for name in old) else new
