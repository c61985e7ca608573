"""The outcomes of a point process, and of a non-linear predictor."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..model.components import FIXED
from ..model.families import Family
from ..model.formula.parsing import Formula
from ..model.nonlinear import LinearisedDesign, slope_column, value_column
from ..model.units import Find
from ..model.variables import Rows
from ..solvers.interface import View
from ..solvers.predictive import Predictive, TargetFeatures
from ..solvers.terms.base import Term
from .outcomes.base import Outcome
from .quantities import Quantity


@dataclass(frozen=True, eq=False)
class PatternOutcome(Outcome):
    """An intensity. The fitted rows are events and pieces of the window, not observations with a value."""

    formula: Formula
    family: Family
    #: The unit of area, such as ``"m2"``.
    area_unit: str
    default = "intensity"
    rows_are_observations = False

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {"predictor": Quantity.linked(0), "intensity": Quantity.linked(0, self.family.link_function)}

    def units(self, find: Find, all_terms: bool) -> Mapping[str, str | None]:
        return {"intensity": f"{self.area_unit[:-1]}-2"}

    @property
    def headline(self) -> dict[str, str]:
        return {"formula": self.formula.text, "family": repr(self.family)}

    @property
    def observation_variables(self) -> tuple[str, ...]:
        return ()

    def observation_inputs(self, rows: Rows) -> np.ndarray:
        raise InputError(
            "A point process has no observation at a place. For counts in areas, use aggregate()."
        )


def unscaled(rows: Rows, weights: Mapping[str, str | None]) -> Rows:
    """Rows on which the components that ``weights`` names are multiplied by their own ``by`` alone."""
    own = {slope_column(name): rows.numbers(by) for name, by in weights.items()}
    return replace(rows, columns={**rows.columns, **own})


def component_values(
    reference: Predictive, terms: Mapping[str, Term], weights: Mapping[str, str | None], rows: Rows
) -> dict[str, np.ndarray]:
    """The conditional means at the rows of the components that ``weights`` names, each with its own ``by``."""
    plain, values = unscaled(rows, weights), {}
    for name in weights:
        features, found = terms[name].features(plain), np.full(rows.size, np.nan)
        if (known := np.isfinite(features).all(axis=1)).any():
            found[known] = reference.moments(
                TargetFeatures({name: features[known]}), [View(0, frozenset([name]))]
            )[0][0]
        values[value_column(name)] = found
    return values


def with_slopes(design: LinearisedDesign, weights: Mapping[str, str | None], rows: Rows) -> Rows:
    """Rows that have the components' values, with the columns that multiply those components."""
    slopes = design.tangent(rows.columns, rows.size)[1]
    added = {slope_column(name): slopes[name] * rows.numbers(by) for name, by in weights.items()}
    return replace(rows, columns={**rows.columns, **added})


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Linearises a non-linear predictor at new rows, around the ``reference`` conditional's means there."""

    design: LinearisedDesign
    #: The components that the function takes, each with the ``by`` that it was declared with.
    weights: Mapping[str, str | None]
    terms: Mapping[str, Term]
    reference: Predictive | None

    @property
    def additive(self) -> bool:
        """Whether the terms still add up to the predictor, each by itself."""
        return not self.weights and FIXED not in self.design.bound.terms

    def sources(self, name: str) -> list[str]:
        """The variables that a column is made from."""
        made = {slope_column(term): [by] if by else [] for term, by in self.weights.items()}
        return made.get(name, [name])

    def __call__(self, rows: Rows) -> Rows:
        if self.reference is None:
            return rows
        values = component_values(self.reference, self.terms, self.weights, rows)
        return with_slopes(self.design, self.weights, replace(rows, columns={**rows.columns, **values}))
