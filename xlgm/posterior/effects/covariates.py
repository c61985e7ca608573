"""A variable as the fit saw it: its typical value, and the values along which its effect is shown."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...caching import cached_property
from ...errors import InputError, list_some
from ...model.components import Component, Indexed, RandomWalk
from ...model.conform import conformed
from ...model.dates import holds_dates, holds_durations
from ...model.formula.parsing import Formula, has_equality_test, quoted_names, syntax_tree, variables_in
from ...model.levels import codes_of, distinct_levels
from ...model.variables import as_numbers
from ...solvers.terms.chain import EVEN_KNOTS, MOST_UNEVEN_KNOTS, is_scattered, merged_values
from ..fitted import Fitted
from ..lean import described_variable
from ..outcomes.response import ResponseOutcome

# As many as a walk has knots, so that its curve is given at those.
_POINTS = EVEN_KNOTS
# A series of dates keeps more, or a yearly cycle would be aliased.
_MOST_DATES = 2000


@dataclass(frozen=True, eq=False)
class Covariate:
    """The fitted ``values`` of a variable, with their ``shares``, and the terms that read it."""

    name: str
    values: np.ndarray
    shares: np.ndarray
    #: Which values were observed: all but those of a point pattern's window.
    is_observed: np.ndarray
    #: The declared order of its classes, perhaps empty; None if it holds quantities.
    order: Sequence[Any] | None
    attrs: dict[str, str]
    formulas: Sequence[Formula]
    components: Sequence[Component]

    @classmethod
    def of(cls, name: str, fits: Sequence[Fitted], components: Iterable[Component]) -> Covariate:
        """Each of the ``fits`` is one response that uses the variable, and all count alike."""
        columns = [fit.observations.rows.at_cells.columns[name] for fit in fits]
        values = np.concatenate(columns)
        orders = [fit.observations.factors[name] for fit in fits if name in fit.observations.factors]
        order = [label for declared in orders for label in declared] if orders else None
        if not order and (holds_dates(values) or holds_durations(values)):
            order = None
        described = described_variable(fits[0].places, name)
        # A date's units are its encoding.
        keys = ["long_name", "class_names", *["units"] * (values.dtype.kind in "fi")]
        stated = {} if described is None else described.attrs
        formulas = [predictor.design.formula for fit in fits for predictor in fit.predictors]
        return cls(
            name,
            values,
            np.concatenate([_shares(fit) for fit in fits]),
            np.concatenate([_is_observed(fit) for fit in fits]),
            order,
            {key: stated[key] for key in keys if isinstance(stated.get(key), str)},
            [formula for formula in formulas if name in formula.variables],
            [component for component in components if name in component.variables],
        )

    @cached_property
    def is_factor(self) -> bool:
        """Whether each of its classes has a coefficient or a curve with no level, so that there can be no others."""
        for part in self.components:
            is_replicate = isinstance(part, RandomWalk) and part.replicate == self.name
            if is_replicate or (part.by == self.name and self.order is not None):
                return True
        whole = (name for formula in self.formulas for name, is_whole in _in_factors(formula) if is_whole)
        return bool(self.formulas) and (self.order is not None or self.name in whole)

    @cached_property
    def is_label(self) -> bool:
        """Whether it only names the groups of components."""
        return not self.formulas and all(_names_groups(self.name, part) for part in self.components)

    @cached_property
    def has_classes(self) -> bool:
        """Whether nothing lies between its values, as for a factor, a group or a yes-or-no variable."""
        if self.is_factor or self.is_label or self.order is not None or self.values.dtype.kind == "b":
            return True
        return self.values.dtype.kind in "fi" and bool(np.isin(self.values, (0, 1)).all())

    @cached_property
    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct values in order, and each one's total share."""
        if self.order is not None:
            codes = codes_of(self.values, distinct_levels(self.values, self.order))
        else:
            numbers = self.values.dtype.kind != "O"
            keys = self.values if numbers else as_numbers(self.name, self.values)
            codes = np.unique(keys, return_inverse=True)[1]
        return self.values[np.unique(codes, return_index=True)[1]], np.bincount(codes, self.shares)

    def typical(self) -> xr.Variable:
        """The commonest class, or the median. Either is a value that occurs, so every term is defined at it."""
        levels, shares = self._levels
        # Rounding must not decide between values whose shares tie.
        sizes, needed = (shares, shares.max()) if self.has_classes else (shares.cumsum(), shares.sum() / 2)
        return xr.Variable(self.name, levels, self.attrs)[int(np.argmax(sizes >= needed * (1 - 1e-9)))]

    def default_values(self) -> xr.Variable:
        return xr.Variable(self.name, self._default_values(), self.attrs)

    def _default_values(self) -> np.ndarray:
        levels = self._levels[0]
        if self.has_classes or len(levels) == 1 or any(map(self._has_levels, self.components)):
            return levels
        is_date = holds_dates(levels)
        if self._has_steps or (is_date and len(levels) > _POINTS):
            most = _MOST_DATES if is_date else 2 * _POINTS
            return levels[np.unique(np.linspace(0, len(levels) - 1, most).round().astype(int))]
        steps = np.linspace(0, 1, _POINTS).astype(object if levels.dtype.kind == "O" else float)
        even = np.concatenate([levels[:1] + (levels[-1:] - levels[:1]) * steps[:-1], levels[-1:]])
        return np.unique(even.round().astype(levels.dtype) if levels.dtype.kind == "i" else even)

    def _has_levels(self, component: Component) -> bool:
        """Whether the component has an effect for each distinct value. A walk along a measurement has even knots."""
        if _names_groups(self.name, component):
            return True
        if not isinstance(component, Indexed) or component.variable != self.name:
            return False
        if not isinstance(component, RandomWalk):
            return True
        knots = merged_values(as_numbers(self.name, self._levels[0]))
        return not is_scattered(knots) or (component.order == 1 and len(knots) <= MOST_UNEVEN_KNOTS)

    @property
    def _has_steps(self) -> bool:
        """Whether a term such as ``C(np.round(x))`` or ``I(x == 3)`` calls for values that occurred."""
        for formula in self.formulas:
            tests = [factor for factor in formula.expressions if has_equality_test(factor)]
            if self.name in (*variables_in(formula, tests), *(name for name, _ in _in_factors(formula))):
                return True
        return False

    def read(self, given: Any, argument: str) -> xr.Variable:
        """The user's value or list of values, of the kind that the fit had."""
        name = self.name
        try:
            values = np.asarray(given)
        except ValueError:
            values = np.empty(0)
        is_number = values.dtype.kind == "f"
        if (
            values.ndim > 1
            or not values.size
            or np.any(~np.isfinite(values) if is_number else pd.isna(values))
        ):
            raise InputError(
                f"{argument} needs one value or a list of values for {name!r}, not {given!r:.80}."
            )
        is_group = any(_names_groups(name, component) for component in self.components)
        flat = conformed(name, values.ravel(), self.values[:1], is_group and not self.formulas)
        is_boolean = self.values.dtype.kind == "b"
        if self.is_factor or is_boolean:
            known = [False, True] if is_boolean else distinct_levels(self.values, self.order or ())
            if (unknown := codes_of(flat, known) < 0).any():
                raise InputError(
                    f"{argument} gives {name!r} classes that no observation has ({list_some(flat[unknown])}). "
                    f"It has {list_some(known)}."
                )
        variable = xr.Variable(name, flat.astype(bool) if is_boolean else flat, self.attrs)
        return variable if values.ndim else variable[0]


def _names_groups(name: str, component: Component) -> bool:
    return name in (component.group, component.replicate if isinstance(component, Indexed) else None)


def _in_factors(formula: Formula) -> Iterator[tuple[str, bool]]:
    """Each variable within a ``C()``, and whether it is the whole argument."""
    for tree, aliases in map(syntax_tree, formula.expressions):
        for call in ast.walk(tree):
            match call:
                case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
                    for node in ast.walk(first):
                        names = [aliases.get(node.id, node.id)] if isinstance(node, ast.Name) else []
                        yield from ((name, node is first) for name in names or quoted_names(node))


def _shares(fit: Fitted) -> np.ndarray:
    """As the default priors weigh the rows: by weight, trials and exposure, and a polygon's cells by population."""
    data, outcome = fit.observations, fit.outcome
    shares = np.ones(data.rows.size)
    if isinstance(outcome, ResponseOutcome):
        shares = data.likelihood(outcome.family).shares()
    if (cells := data.rows.cells) is not None:
        shares = shares[cells.owners] * cells.shares
    return shares / shares.sum()


def _is_observed(fit: Fitted) -> np.ndarray:
    data = fit.observations
    return data.index >= 0 if data.rows.cells is None else np.ones(data.rows.at_cells.size, bool)
