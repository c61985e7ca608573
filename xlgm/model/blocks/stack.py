"""A list of blocks as the rows of one system: one predictor, one likelihood and one θ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..coefficients import CoefficientPrior, coefficient_prior
from ..components import Component, Scales, hyperparameters_of
from ..families import Likelihood
from ..families.stacked import StackedFamily, StackedResponses
from ..formula.design import Columns, Design, DesignRows
from ..hyperparameters import Hyperparameter
from ..predictor import LinearPredictor
from ..variables import Rows
from .block import Block
from .observations import Observations, freeze_design

#: The column of stacked rows that holds the number of each row's block.
BLOCK = "number of the block"


class System(NamedTuple):
    """``blocks`` have lost any rows on which a term is not finite, and ``data`` holds all their rows."""

    blocks: tuple[Block, ...]
    data: Observations
    predictor: LinearPredictor
    likelihood: Likelihood
    hyperparameters: list[Hyperparameter]


def stack(blocks: Sequence[Block], shared: Sequence[Component], missing: str) -> System:
    """Each component is multiplied by a column: its loading on the rows of the blocks that have it, else zero."""
    systems = [_alone(block, missing) for block in blocks]
    if len(systems) == 1 and not shared:
        return systems[0]
    blocks, prefixes = [system.blocks[0] for system in systems], tuple(f"{block.name}." for block in blocks)
    number = np.repeat(np.arange(len(blocks)), [block.data.rows.size for block in blocks])
    rows, spread = Rows.concatenate([block.data.rows for block in blocks]), systems[0].predictor.spread

    loaded = [
        (component, np.array([block.loadings.get(component.name, 1.0) for block in blocks])[number])
        for component in shared
    ]
    hyperparameters, priors = hyperparameters_of(shared, Scales(rows, spread)), []
    for position, (system, prefix) in enumerate(zip(systems, prefixes)):
        prior = system.predictor.coefficients
        priors.append(replace(prior, names=tuple(prefix + name for name in prior.names)))
        hyperparameters += [replace(own, name=prefix + own.name) for own in system.hyperparameters]
        loaded += [
            (replace(own, name=prefix + own.name), number == position) for own in system.predictor.components
        ]
    columns = {
        _loading_column(component): loading * rows.numbers(component.by) for component, loading in loaded
    }
    components = tuple(replace(component, by=_loading_column(component)) for component, _ in loaded)

    rows, prior = rows.with_columns({**columns, BLOCK: number}), CoefficientPrior.independent(priors)
    design = StackedDesign([system.predictor.design for system in systems], prior.names, rows)
    values, sizes = np.hstack(
        [(system.likelihood.data.value, system.likelihood.data.size) for system in systems]
    )
    responses = StackedResponses(values, sizes, number)
    data = Observations(
        blocks[0].data.places.on(None), {"row": rows.size}, np.arange(rows.size), rows, {}, responses
    )
    family = StackedFamily(tuple(block.family for block in blocks), prefixes)
    predictor = LinearPredictor(design, prior, components, spread)
    return System(tuple(blocks), data, predictor, Likelihood(family, responses), hyperparameters)


def _loading_column(component: Component) -> str:
    return f"loading of {component.name}"


def _alone(block: Block, missing: str) -> System:
    """With its design frozen, and its default priors scaled to its own responses."""
    design, data = freeze_design(block.formula, block.data, missing)
    family, likelihood = block.family, data.likelihood(block.family)
    weights, (level, spread) = family.weights(likelihood.data), family.typical_predictor(likelihood.data)
    level -= weights @ design.fitted.offset / weights.sum()
    prior = coefficient_prior(
        block.coefficient_prior, design.names, design.fitted.matrix, weights, level, spread
    )
    hyperparameters = hyperparameters_of(block.components, Scales(data.rows, spread, weights))
    hyperparameters += family.hyperparameters(likelihood.data)
    predictor = LinearPredictor(design, prior, block.components, spread)
    return System((replace(block, data=data),), data, predictor, likelihood, hyperparameters)


class StackedDesign(Design):
    """The blocks' designs side by side, each zero on the other blocks' rows."""

    def __init__(self, designs: Sequence[Design], names: Sequence[str], rows: Rows) -> None:
        self._designs, self.names = [design.without_rows() for design in designs], list(names)
        self.fitted = self.at(rows.columns, rows.size)

    def at(self, columns: Columns, size: int) -> DesignRows:
        stacked, start = DesignRows(np.zeros((size, len(self.names))), np.zeros(size), {}), 0
        for number, design in enumerate(self._designs):
            rows = np.flatnonzero(columns[BLOCK] == number)
            own = design.at({name: columns[name][rows] for name in design.formula.variables}, len(rows))
            stacked.matrix[rows, start : start + len(design.names)], stacked.offset[rows] = (
                own.matrix,
                own.offset,
            )
            stacked.unknown.update(own.unknown)
            start += len(design.names)
        return stacked
