"""What ``approximation="auto"`` becomes, and how a choice is revised once θ is roughly known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..linalg.dense import distinct_rows
from ..model.approximations import SPDE, Approximation, FittedSPDE
from ..model.components import Field
from ..model.hyperparameters import Theta
from ..model.observations import Observations
from ..model.predictor import LinearPredictor
from ..solvers.terms.spde import why_no_spde
from .lattices import LatticePlanner, suits

# Up to the first count of distinct sites, exact is also the fastest. Up to the second it is affordable.
ALWAYS_EXACT = 800
STILL_EXACT = 2_500
# Between the two, a lattice of more nodes than this would be no faster.
_NODES_WORTH_IT = 30_000
# The first lattice is only for finding θ roughly.
_FIRST_COARSENING = 1.2

Plan = dict[str, str | Approximation]


class Chooser:
    """Plans each field's approximation, given θ and the pseudo-observations' precisions (M, rows)."""

    def __init__(self, predictors: Sequence[LinearPredictor], data: Observations) -> None:
        self._predictors, self._rows = predictors, data.rows
        self._planner = LatticePlanner(data.rows, data.places.grid)
        self._fields = [
            [each for each in predictor.components if isinstance(each, Field)] for predictor in predictors
        ]
        fields = [each for own in self._fields for each in own]
        for field in fields:
            if isinstance(field.approximation, SPDE) and (reason := why_no_spde(field)):
                raise InputError(f"{reason}, and {field.name!r} is not one. Use xlgm.FullScale(), or 'auto'.")
        columns = {name for each in fields for name in each.variables}
        self._sites = 0.0
        if fields:
            features = np.column_stack([data.rows.points, *map(data.rows.numbers, sorted(columns))])
            self._sites = len(distinct_rows(features)[0]) * len(predictors) ** 0.5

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
            and self._planner.nodes(spacing) > _NODES_WORTH_IT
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
