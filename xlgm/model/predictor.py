"""A linear predictor: a frozen formula with its coefficients' prior, plus latent components."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .coefficients import CoefficientPrior
from .components import FIXED, Component
from .formula.design import Design, DesignRows
from .variables import Rows

#: The column of stacked rows that holds the number of each row's block.
BLOCK = "number of the block"


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """In a model of several, each has a ``prefix`` such as ``"shape."``, which its components' names carry."""

    design: Design
    coefficients: CoefficientPrior
    components: tuple[Component, ...]
    #: Its plausible variation, which scales default priors.
    spread: float
    prefix: str = ""
    #: Among stacked blocks, the number of that whose rows it is for. Blocks may share components.
    block: int | None = None
    #: By component, the hyperparameter that multiplies it here, if any does.
    loadings: Mapping[str, str] = field(default_factory=dict)
    #: Whether its rows are polygons, and its terms are given at their cells.
    at_cells: bool = False

    def own_rows(self, rows: Rows) -> np.ndarray | slice:
        """Those that its design is for."""
        if self.block is None or BLOCK not in rows.columns:
            return slice(None)
        return np.flatnonzero(rows.columns[BLOCK] == self.block)

    @property
    def remainder_name(self) -> str:
        """That of the term by which a polygon's predictor departs from its tangent."""
        return f"{self.prefix}remainder of the tangent"

    @property
    def fixed_name(self) -> str:
        return self.prefix + FIXED

    @property
    def term_names(self) -> tuple[str, ...]:
        return (self.fixed_name, *(component.name for component in self.components))

    @property
    def coefficient_names(self) -> list[str]:
        return [self.prefix + name for name in self.coefficients.names]


def design_on(design: Design, rows: Rows) -> Design:
    """As if it were fitted to ``rows``, with its transforms as they are."""
    moved = copy.copy(design)
    moved.fitted = design_at(design, rows)
    return moved


def design_at(design: Design, rows: Rows) -> DesignRows:
    """A polygon's row is the sum of its cells' rows, each times its slope."""
    if (cells := rows.cells) is None:
        return design.at(rows.columns, rows.size)
    at_cells, sums = design.at(cells.rows.columns, cells.rows.size), cells.matrix(cells.slopes)
    return DesignRows(sums @ at_cells.matrix, sums @ at_cells.offset, at_cells.unknown)


def by_output(predictors: Sequence[LinearPredictor]) -> list[list[LinearPredictor]]:
    """Predictors that share their rows are one output each, and those of stacked blocks are one together."""
    return (
        [list(predictors)] if predictors[0].block is not None else [[predictor] for predictor in predictors]
    )


def components_in(predictors: Sequence[LinearPredictor]) -> list[Component]:
    """With each shared one once."""
    return list({part.name: part for predictor in predictors for part in predictor.components}.values())
