"""A predictor that is a user's function of coefficients, components and covariates, and its linearisation."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from ..errors import InputError, suggest
from .components import FIXED, Component, Nugget
from .formula.design import Columns, Design, DesignRows
from .priors import Normal

Values = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class NonLinear:
    """A part of the predictor that is not linear in its unknowns, for ``fit(..., predictor=)``.

    The function's arguments are matched by name to its ``coefficients``, to the latent components, to
    ``fixed`` (the formula's part), and to the Dataset's variables. Its value is added to those of the
    formula and the components that it does not name.

    Parameters
    ----------
    function
        Works element by element, as NumPy's functions do.
    coefficients
        By name, a `Normal` prior, whose mean is also where the search starts, or a number that fixes it.
        For a positive one, take its logarithm as the coefficient.
    jacobian
        Takes the same arguments, and returns the derivatives in a mapping by name. By default, and for
        any name that it leaves out, they are found by differences.

    Examples
    --------
    >>> def saturating(rain, top, log_half):
    ...     return top * rain / (np.exp(log_half) + rain)
    >>> effect = NonLinear(saturating, {"top": Normal(1, 5), "log_half": Normal(3, 2)})
    """

    function: Callable[..., Any]
    coefficients: Mapping[str, Normal | float] | None = None
    _: KW_ONLY
    jacobian: Callable[..., Mapping[str, Any]] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function) or not (self.jacobian is None or callable(self.jacobian)):
            raise InputError("NonLinear takes a Python function, and as jacobian= another or nothing.")
        if not isinstance(self.coefficients, Mapping | None):
            raise InputError("NonLinear's coefficients map names to priors, as in {'top': Normal(0, 5)}.")
        object.__setattr__(self, "coefficients", dict(self.coefficients or {}))
        for name, prior in self.priors.items():
            if name not in self.arguments:
                raise InputError(f"The function has no argument {name!r}. {suggest(name, self.arguments)}")
            if not isinstance(prior, Normal) and not (isinstance(prior, Real) and math.isfinite(prior)):
                raise InputError(
                    f"The coefficient {name!r} needs a Normal prior or a number, not {prior!r}. For a positive "
                    "one, make its logarithm the coefficient."
                )

    @property
    def priors(self) -> Mapping[str, Any]:
        return self.coefficients or {}

    @property
    def arguments(self) -> dict[str, bool]:
        """The function's arguments, and whether each must be given."""
        return {
            name: parameter.default is parameter.empty
            for name, parameter in inspect.signature(self.function).parameters.items()
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        }

    def bind(self, components: Sequence[Component], available: Collection[str]) -> BoundNonLinear:
        """Match the function's arguments to its coefficients, the components and the ``available`` variables."""
        terms = {FIXED: None, **{component.name: component for component in components}}
        named_terms, variables = [], []
        for name, required in self.arguments.items():
            if name in self.priors and name in terms:
                raise InputError(f"{name!r} names both a coefficient and a component. Rename one.")
            if isinstance(terms.get(name), Nugget):
                raise InputError("The function cannot take a Nugget. Leave it out, and it is added on.")
            if name in terms and name in available and name != FIXED:
                raise InputError(
                    f"{name!r} names both a variable and a component. Give the component a name=."
                )
            if name in terms:
                named_terms.append(name)
            elif name in available and name not in self.priors:
                variables.append(name)
            elif required and name not in self.priors:
                raise InputError(
                    f"The function takes {name!r}, which is no coefficient, component or variable. "
                    f"{suggest(name, [*self.priors, *terms, *available])}"
                )
        return BoundNonLinear(self, tuple(named_terms), tuple(variables))


def value_column(term: str) -> str:
    """The column that holds a component's value at the point of linearisation."""
    return f"value of {term}"


def slope_column(term: str) -> str:
    """The column that multiplies a component in the linearised predictor."""
    return f"slope of {term}"


@dataclass(frozen=True, eq=False)
class BoundNonLinear:
    """A `NonLinear` whose arguments are known to be these ``terms`` and ``variables``, or coefficients."""

    declared: NonLinear
    terms: tuple[str, ...]
    variables: tuple[str, ...]

    @property
    def free(self) -> dict[str, Normal]:
        return {name: prior for name, prior in self.declared.priors.items() if isinstance(prior, Normal)}

    def arguments(self, columns: Columns, unknowns: Values) -> dict[str, Any]:
        data = {name: columns[name] for name in self.variables}
        data |= {name: values.astype(float) for name, values in data.items() if values.dtype.kind in "iu"}
        return {**self.declared.priors, **data, **unknowns}

    def value(self, arguments: Values, size: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            result = np.asarray(self.declared.function(**arguments), float)
        if result.shape not in ((), (size,)):
            raise InputError(
                f"The predictor's function must give one value a row, not an array of shape {result.shape}."
            )
        return np.broadcast_to(result, size)

    def difference(self, arguments: Values, name: str, size: int, scale: float) -> np.ndarray:
        """The derivative in ``name``, by a central difference."""
        step = 1e-5 * np.maximum(np.abs(arguments[name]), 0.1 * scale)
        above = self.value({**arguments, name: arguments[name] + step}, size)
        below = self.value({**arguments, name: arguments[name] - step}, size)
        with np.errstate(invalid="ignore"):
            return (above - below) / (2 * step)

    def slopes(self, arguments: Values, size: int, scales: Mapping[str, float]) -> dict[str, np.ndarray]:
        """The derivative in each unknown that ``scales`` names."""
        with np.errstate(all="ignore"):
            given = self.declared.jacobian(**arguments) if self.declared.jacobian else {}
        if not isinstance(given, Mapping):
            raise InputError("The jacobian must return a mapping from each name to its derivative.")
        return {
            name: np.broadcast_to(np.asarray(given[name], float), size)
            if name in given
            else self.difference(arguments, name, size, scale)
            for name, scale in scales.items()
        }


class LinearisedDesign(Design):
    """The formula's columns, then the derivatives in the function's coefficients, at ``point``.

    The offset holds the rest of the tangent. The components' values come in their `value_column`.
    """

    def __init__(self, base: Design, bound: BoundNonLinear, point: np.ndarray, spread: float) -> None:
        self.base, self.bound, self.point, self.spread = base, bound, point, spread
        variables = dict.fromkeys([*base.formula.variables, *bound.variables])
        self.formula = replace(base.formula, variables=tuple(variables))
        self.names = [*base.names, *bound.free]
        self.scales = {name: prior.sd for name, prior in bound.free.items()}
        self.scales |= dict.fromkeys(bound.terms, spread)

    def without_rows(self) -> Self:
        copied = super().without_rows()
        copied.base = self.base.without_rows()
        return copied

    def unknowns(self, columns: Columns, linear: DesignRows) -> dict[str, Any]:
        """The function's coefficients and terms at the point of linearisation, given the formula's rows."""
        count = len(self.base.names)
        values: dict[str, Any] = dict(zip(self.bound.free, self.point[count:]))
        for term in self.bound.terms:
            if term == FIXED:
                values[term] = linear.matrix @ self.point[:count] + linear.offset
            else:
                values[term] = columns[value_column(term)]
        return values

    def tangent(self, columns: Columns, size: int) -> tuple[DesignRows, dict[str, np.ndarray]]:
        """The design, and the derivative in each unknown."""
        linear = self.base.at(columns, size)
        unknowns = self.unknowns(columns, linear)
        arguments = self.bound.arguments(columns, unknowns)
        slopes = self.bound.slopes(arguments, size, self.scales)
        fixed = slopes.get(FIXED, np.ones(size))
        with np.errstate(invalid="ignore"):
            offset = self.bound.value(arguments, size) - sum(slopes[name] * unknowns[name] for name in slopes)
            free_columns = [slopes[name] for name in self.bound.free]
            matrix = np.column_stack([linear.matrix * fixed[:, None], *free_columns])
            offset = offset + fixed * linear.offset
        matrix[~np.isfinite(matrix)] = np.nan
        return DesignRows(matrix, np.where(np.isfinite(offset), offset, np.nan), linear.unknown), slopes

    def at(self, columns: Columns, size: int) -> DesignRows:
        return self.tangent(columns, size)[0]
