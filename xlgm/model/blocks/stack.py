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
from .checks import freeze_design
from .observations import Observations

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
    systems = [_system_of(block, missing) for block in blocks]
    if len(systems) == 1 and not shared:
        return systems[0]
    blocks, prefixes = [system.blocks[0] for system in systems], tuple(f"{block.name}." for block in blocks)
    block_of_row = np.repeat(np.arange(len(blocks)), [block.data.rows.size for block in blocks])
    rows, spread = Rows.concatenate([block.data.rows for block in blocks]), systems[0].predictor.spread

    loadings = [
        (component, np.array([block.loadings.get(component.name, 1.0) for block in blocks])[block_of_row])
        for component in shared
    ]
    hyperparameters, priors = hyperparameters_of(shared, Scales(rows, spread)), []
    for position, (system, prefix) in enumerate(zip(systems, prefixes)):
        prior = system.predictor.coefficients
        priors.append(replace(prior, names=tuple(prefix + name for name in prior.names)))
        for parameter in system.hyperparameters:
            hyperparameters.append(replace(parameter, name=prefix + parameter.name))
        for component in system.predictor.components:
            loadings.append((replace(component, name=prefix + component.name), block_of_row == position))
    components = tuple(replace(component, by=f"loading of {component.name}") for component, _ in loadings)
    columns = {
        str(stacked.by): loading * rows.numbers(component.by)
        for stacked, (component, loading) in zip(components, loadings)
    }

    rows, prior = rows.with_columns({**columns, BLOCK: block_of_row}), CoefficientPrior.independent(priors)
    design = StackedDesign([system.predictor.design for system in systems], prior.names, rows)
    values = np.concatenate([block.likelihood.data.value for block in blocks])
    sizes = np.concatenate([block.likelihood.data.size for block in blocks])
    responses, nowhere = StackedResponses(values, sizes, block_of_row), blocks[0].data.places.on(None)
    data = Observations(nowhere, {"row": rows.size}, np.arange(rows.size), rows, {}, responses)
    family = StackedFamily(tuple(block.family for block in blocks), prefixes)
    predictor = LinearPredictor(design, prior, components, spread)
    return System(tuple(blocks), data, predictor, Likelihood(family, responses), hyperparameters)


def _system_of(block: Block, missing: str) -> System:
    """One block alone, with its design frozen, and its default priors scaled to its own responses."""
    design, data = freeze_design(block.formula, block.data, missing)
    family, likelihood = block.family, data.likelihood(block.family)
    weights, (level, spread) = family.weights(likelihood.data), family.typical_predictor(likelihood.data)
    level -= weights @ design.fitted.offset / weights.sum()
    matrix = design.fitted.matrix
    prior = coefficient_prior(block.coefficient_prior, design.names, matrix, weights, level, spread)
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
            part = design.at({name: columns[name][rows] for name in design.formula.variables}, len(rows))
            stacked.matrix[rows, start : start + len(design.names)] = part.matrix
            stacked.offset[rows] = part.offset
            stacked.unknown.update(part.unknown)
            start += len(design.names)
        return stacked
