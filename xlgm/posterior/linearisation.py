"""A non-linear predictor at new rows, linearised as it was at the fitted ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..model.components import FIXED
from ..model.nonlinear import LinearisedDesign, slope_column, value_column
from ..model.variables import Rows
from ..solvers.interface import View
from ..solvers.predictive import Predictive, TargetFeatures
from ..solvers.terms.base import Term


def unscaled(rows: Rows, weights: Mapping[str, str | None]) -> Rows:
    """Rows on which the components that ``weights`` names are multiplied by their own ``by`` alone."""
    return rows.with_columns({slope_column(name): rows.numbers(by) for name, by in weights.items()})


def component_values(
    reference: Predictive, terms: Mapping[str, Term], weights: Mapping[str, str | None], rows: Rows
) -> dict[str, np.ndarray]:
    """The conditional means at the rows of the components that ``weights`` names, each with its own ``by``."""
    plain, values = unscaled(rows, weights), {}
    for name in weights:
        features, means = terms[name].features(plain), np.full(rows.size, np.nan)
        if (known := np.isfinite(features).all(axis=1)).any():
            target = TargetFeatures({terms[name].name: features[known]})
            means[known] = reference.moments(target, [View(0, frozenset(target.features))])[0][0]
        values[value_column(name)] = means
    return values


def with_slopes(design: LinearisedDesign, weights: Mapping[str, str | None], rows: Rows) -> Rows:
    """Rows that have the components' values, with the columns that multiply those components."""
    slopes = design.tangent(rows.columns, rows.size)[1]
    columns = {slope_column(name): slopes[name] * rows.numbers(by) for name, by in weights.items()}
    return rows.with_columns(columns)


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
        sources = {slope_column(term): [by] if by else [] for term, by in self.weights.items()}
        return sources.get(name, [name])

    def __call__(self, rows: Rows) -> Rows:
        if self.reference is None:
            return rows
        values = component_values(self.reference, self.terms, self.weights, rows)
        return with_slopes(self.design, self.weights, rows.with_columns(values))
