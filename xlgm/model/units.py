"""The units of results, where they follow from those of the data. They are spelt as CF and UDUNITS do."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Sequence

import xarray as xr
from formulaic.parser.types import Factor

from .dates import holds_dates
from .formula.parsing import Formula, is_expression, syntax_tree
from .variables import declared_classes

CONVENTIONS = {"Conventions": "CF-1.10"}
#: The units of a pure number. None stands for units that are not known.
ONE = "1"
#: Among units by parameter, the key of the response's. No parameter has this name.
RESPONSE = "~"

#: Finds a variable by its name in a formula.
Find = Callable[[str], xr.Variable | None]

_KEEP_UNITS = ("I", "abs", "np.abs", "np.maximum", "np.minimum", "np.clip", "np.round")
_PURE_NUMBERS = ("C", "hashed", "bs", "cc", "cr", "cs", "np.sin", "np.cos")
# These give pure numbers too, unless an option turns their scaling off.
_STANDARDISERS = ("scale", "standardize")


def stated_units(variable: xr.Variable | None) -> str | None:
    units = None if variable is None else variable.attrs.get("units")
    return units.strip() or None if isinstance(units, str) else None


def per(numerator: str | None, denominators: Sequence[str | None]) -> str | None:
    """The units of a quotient, as ``"K year-1"``."""
    if numerator is None or None in denominators:
        return None
    above, below = [numerator], []
    for units in map(str, denominators):
        if units in above:
            above.remove(units)
        elif units != ONE:
            below.append(f"{units}-1" if re.fullmatch(r"[^\W\d]+", units) else f"({units})-1")
    above = [f"({units})" if below and "/" in units else units for units in above if units != ONE]
    return " ".join([*above, *below]) or ONE


def _covariate_units(name: str, variable: xr.Variable | None) -> str | None:
    if variable is None:
        return None
    if variable.dtype.kind in "MO" and holds_dates(variable.values):
        return "year"
    if variable.dtype.kind == "b" or declared_classes(variable) is not None:
        return ONE
    if (units := stated_units(variable)) is not None:
        # A slope on an undecoded time axis is per step, wherever the axis starts.
        return units.split(" since ")[0]
    return "year" if name.casefold() in ("year", "years") else None


def _factor_units(factor: Factor, units_of: Callable[[str], str | None], differences: bool) -> str | None:
    """With ``differences``, the units of a change in the factor, which a shift such as ``t - 273.15`` keeps."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return units_of(factor.expr)
    if not is_expression(factor):
        return None
    tree, aliases = syntax_tree(factor)

    def units(node: ast.expr) -> str | None:
        match node:
            case ast.Name(id=name):
                return units_of(aliases.get(name, name))
            case ast.Compare():
                return ONE
            case ast.Attribute(value=ast.Attribute(attr="dt"), attr="year"):
                return "year"
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
                return units(operand)
            case ast.BinOp(op=ast.Add() | ast.Sub(), left=left, right=right):
                return common_units([left, right], differences)
            case ast.BinOp(op=ast.Div(), left=left, right=right):
                return per(units(left), [units(right)])
            case ast.Call(func=function, args=[first, *others]):
                name = ast.unparse(function)
                if name in _KEEP_UNITS:
                    return common_units([first, *others], True)
                if name in _PURE_NUMBERS or (name in _STANDARDISERS and not (others or node.keywords)):
                    return ONE
                return units(first) if name == "center" and differences else None
        return None

    def common_units(operands: Sequence[ast.expr], skip_constants: bool) -> str | None:
        counted = [node for node in operands if not (skip_constants and isinstance(node, ast.Constant))]
        distinct = set(map(units, counted))
        return distinct.pop() if len(distinct) == 1 else None

    return units(tree.body)


def response_units(formula: Formula, find: Find, differences: bool = False) -> str | None:
    if formula.response is None:
        return None
    return _factor_units(formula.response, lambda name: stated_units(find(name)), differences)


def coefficient_units(formula: Formula, columns: Sequence[str], find: Find) -> dict[str, str]:
    """Those that are known, by the design's column, under an identity link."""
    level, change = (response_units(formula, find, differences) for differences in (False, True))
    if change is None:
        return {}
    by_column = {"Intercept": level} if formula.has_intercept else {}
    for term in formula.terms:
        if str(term) == "1":
            continue
        denominators = [
            _factor_units(factor, lambda name: _covariate_units(name, find(name)), True)
            for factor in term.factors
        ]
        # A factor or a basis gives several columns, named as g[T.a].
        pattern = re.compile(":".join(rf"{re.escape(factor.expr)}(\[[^\]]*\])?" for factor in term.factors))
        # With no intercept a coefficient may carry the level.
        units = per(change if formula.has_intercept else level, denominators)
        by_column |= dict.fromkeys(filter(pattern.fullmatch, columns), units)
    return {name: units for name, units in by_column.items() if units is not None}
