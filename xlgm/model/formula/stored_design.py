"""A design's frozen transforms and levels as JSON text, and the design rebuilt from that text."""

from __future__ import annotations

import ast
import json
from collections.abc import Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from ...errors import InputError
from ..dates import time_from_record, time_record
from ..levels import distinct_levels
from .design import Columns, Design, DesignRows
from .parsing import Formula, syntax_tree

_NUMPY = {"where", "clip", "pi", "e", "nan", "inf", "round", "interp", "digitize", "isin", "select"}
_NUMPY |= {"datetime64", "timedelta64"}
_CONTRASTS = {"treatment", "sum", "helmert", "diff", "poly", "SAS"}
_DATE_PARTS = {"year", "month", "day", "dayofyear", "dayofweek", "quarter", "hour", "days"}
_DATE_PARTS |= {"day_of_year", "day_of_week", "days_in_month", "minute", "total_seconds"}
_METHODS = {"astype", "clip", "abs", "round", "isin", "between", "fillna", "dt", *_DATE_PARTS}
_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Load, ast.List, ast.Tuple, ast.Call, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop, ast.Attribute),
)


def encode(value: Any) -> Any:
    """``value`` in JSON's types, with arrays and the keys of mappings marked so that they come back."""
    if isinstance(value, Mapping):
        return {"items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if (record := time_record(value)) is not None:
        return record
    value = value.item() if isinstance(value, np.generic) else value
    if value is not None and not isinstance(value, str | int | float):
        raise InputError(
            f"The formula relies on {value!r}, which cannot be stored. Compute that term beforehand."
        )
    return value


def decode(value: Any) -> Any:
    if isinstance(value, dict):
        if "items" in value:
            return {key: decode(item) for key, item in value["items"]}
        return np.array(value["array"]) if "array" in value else time_from_record(value)
    return [decode(item) for item in value] if isinstance(value, list) else value


def is_plain(formula: Formula, factors: Mapping[str, Any]) -> bool:
    """Whether every term is one numeric variable, so that the columns need no evaluating."""
    terms = [term for term in formula.terms if str(term) != "1"]
    lookups = all(
        len(term.factors) == 1 and term.factors[0].eval_method is Factor.EvalMethod.LOOKUP for term in terms
    )
    return lookups and not formula.offsets and not factors and bool(formula.variables or not terms)


def freeze(
    formula: Formula, columns: Columns, size: int, factors: Mapping[str, Sequence[Any]]
) -> dict[str, Any]:
    """What `StoredDesign` needs to repeat the design that the complete rows ``columns`` give."""
    design = Design(formula, columns, size, factors)
    spec = design._spec
    finite_row = int(np.isfinite(design.fitted.matrix).all(axis=1).argmax())
    levels = {
        name: list(state["categories"])
        for name, (kind, state) in spec.encoder_state.items()
        if kind is Factor.Kind.CATEGORICAL
    }
    return {
        "names": design.names,
        "transforms": encode({name: state for name, state in spec.transform_state.items() if state}),
        "levels": encode(levels),
        "factors": encode(
            {
                name: distinct_levels(columns[name], order)
                for name, order in factors.items()
                if name not in design._dates
            }
        ),
        "example": encode({name: columns[name][finite_row] for name in formula.variables}),
    }


def learns_from_data(state: Mapping[str, Any]) -> bool:
    return bool(decode(state["transforms"]) or decode(state["levels"]))


class StoredDesign(Design):
    """The design of the JSON ``text`` of `freeze`. With no text, that of a formula that `is_plain`."""

    def __init__(self, formula: Formula, text: str | None) -> None:
        self.formula, self._text = formula, text
        if text is None:
            self.names = ["Intercept"] * formula.has_intercept + list(formula.variables)
            return
        try:
            state = json.loads(text)
            example = {
                name: np.array([value], object if isinstance(value, str) else None)
                for name, value in decode(state["example"]).items()
            }
            super().__init__(formula, example, 1, decode(state["factors"]))
        except (KeyError, TypeError, AttributeError, IndexError, json.JSONDecodeError) as error:
            raise InputError(
                f"The stored design of {formula.text!r} is damaged ({error!r}). Fit again."
            ) from error

    def at(self, columns: Columns, size: int) -> DesignRows:
        if self._text is not None:
            return super().at(columns, size)
        matrix = np.ones((size, len(self.names)))
        for index, name in enumerate(self.formula.variables, self.formula.has_intercept):
            if columns[name].dtype.kind not in "fiub":
                raise InputError(f"{name!r} held numbers at the fit, and here holds {columns[name][:1]!r}.")
            matrix[:, index] = columns[name]
        return self._split(matrix, {})

    def _materialize(self, spec: Any, columns: Columns, size: int) -> Any:
        if isinstance(spec, formulaic.SimpleFormula):
            state = json.loads(self._text or "")
            levels = decode(state["levels"])
            spec = formulaic.ModelSpec(
                formula=spec,
                transform_state=decode(state["transforms"]),
                encoder_state={
                    name: (Factor.Kind.CATEGORICAL, {"categories": levels[name]}) for name in levels
                },
            )
        return super()._materialize(spec, columns, size)

    def _require_rowwise(self, columns: Columns, matrix: np.ndarray) -> None:
        """Whether each row depends on its own values alone was checked when the design was frozen."""


def require_harmless(formula: Formula) -> None:
    """Refuse a stored formula unless it is only arithmetic, known transforms and the caller's functions."""
    factors = [factor for term in formula.terms for factor in term.factors]
    for factor in (*factors, *formula.offsets, formula.response):
        if factor is None or factor.eval_method is not Factor.EvalMethod.PYTHON:
            continue
        tree, aliases = syntax_tree(factor)
        functions = {*TRANSFORMS, *formula.context, "offset", "abs", "float", "int", "str", "bool"}
        names = {*functions, *formula.variables, *formula.response_variables}
        if not all(_is_harmless(node, functions, names, aliases) for node in ast.walk(tree)):
            raise InputError(
                f"The stored formula's term {factor.expr!r} is more than arithmetic, so it is not run. "
                "Fit again, with that term as a variable or in a function of your own."
            )


def _is_harmless(node: ast.AST, functions: set[str], names: set[str], aliases: Mapping[str, str]) -> bool:
    """The node alone, whatever its children are."""
    if isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute):
        return isinstance(node.func, ast.Name) and node.func.id in functions
    if isinstance(node, ast.Name):
        return aliases.get(node.id, node.id) in names
    if isinstance(node, ast.Attribute):
        owner = node.value.id if isinstance(node.value, ast.Name) else None
        if owner == "np":
            return node.attr in _NUMPY or isinstance(vars(np).get(node.attr), np.ufunc)
        return node.attr in (_CONTRASTS if owner == "contr" else _METHODS)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    return isinstance(node, _SYNTAX)
