"""Evaluating a formula's terms on a table, through formulaic."""

from __future__ import annotations

import ast
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor
from formulaic.utils.code import format_expr
from formulaic.utils.stateful_transforms import stateful_eval

from ...errors import InputError, TooLargeError, XlgmError
from ..dates import decimal_years, holds_durations
from ..levels import codes_of, distinct_levels
from ..transforms import require_columns, transforms
from .arithmetic import CheckOperators, has_checked_operator, operator_functions
from .date_terms import DATE_FUNCTIONS, READINGS, with_dates
from .limits import MOST_COEFFICIENTS
from .parsing import Formula, expression_text, syntax_tree, variables_in

# formulaic lists every subset of an interaction's factors, and takes time cubic in those that no earlier term has.
_MOST_CROSSED_FACTORS = 10
_MOST_NEW_SUBSETS = 256
_USE_IID = "Give a factor with many classes, or the combination of several, a random effect with xlgm.IID."


class Materializer(PandasMaterializer):
    """Matches classes by value, and records unknown ones, which formulaic would code as the reference.

    ``dates`` names the variables that hold dates, which are read as decimal years except in dialect 1.
    """

    REGISTER_NAME = None
    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, frame: pd.DataFrame, formula: Formula, dates: Collection[str], spec: Any) -> None:
        def offset(values: Any) -> np.ndarray:
            return np.asarray(values, float) + np.zeros(len(frame))

        functions = {**transforms(formula.dialect), **operator_functions(formula.dialect), **DATE_FUNCTIONS}
        super().__init__(frame, context={"offset": offset, **functions, **formula.context})
        self._formula, self._dates = formula, set(dates if formula.dialect > 1 else ())
        self._frozen: Mapping[str, Any] = spec.encoder_state if isinstance(spec, ModelSpec) else {}
        self._column_count = 0
        self.unknown_rows = np.zeros(len(frame), bool)
        self.unknown_levels: dict[str, list[Any]] = {}

    def _lookup(self, name: str) -> tuple[Any, set[Any]]:
        values, variables = super()._lookup(name)
        return pd.Series(decimal_years(np.asarray(values))) if name in self._dates else values, variables

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Any]]:
        factor = Factor(expr, eval_method="python")
        if not self._dates or self._dates.isdisjoint(variables_in(self._formula, [factor])):
            if not has_checked_operator(expr):
                return super()._evaluate(expr, metadata, spec)
            return self._evaluate_rewritten(factor, None, spec), set()
        for reading in READINGS[:-1]:
            # The caller's own function may raise anything when it gets dates in place of numbers.
            with suppress(Exception):
                return self._evaluate_rewritten(factor, reading, spec), set()
        return self._evaluate_rewritten(factor, READINGS[-1], spec), set()

    def _evaluate_rewritten(self, factor: Factor, reading: str | None, spec: Any) -> Any:
        """The factor's values with its operators checked, and with its dates under a ``reading``."""
        if reading is None:
            text, keys = _with_checked_operators(factor.expr)
        else:
            text, keys = _rewritten(factor.expr, reading, self._dates, self._formula.context)
        # Copies, so that a reading that fails leaves nothing behind.
        states = {key: deepcopy(spec.transform_state.get(key, {})) for key in keys.values()}
        renamed = {new: states[original] for new, original in keys.items()}
        values = stateful_eval(text, self.layered_context, None, renamed, spec)
        if reading is not None:
            _refuse_durations(factor, values)
        spec.transform_state.update({key: state for key, state in states.items() if state})
        return values

    def _evaluate_factor(self, factor: Factor, spec: Any, drop_rows: set[int]) -> Any:
        if factor.expr in self.factor_cache:
            return self.factor_cache[factor.expr]
        evaluated = super()._evaluate_factor(factor, spec, drop_rows)
        raw = evaluated.values.__wrapped__
        if evaluated.metadata.kind is not Factor.Kind.CATEGORICAL:
            if self._formula.dialect > 1:
                _refuse_durations(factor, raw)
            return evaluated
        values = np.asarray(raw)
        if factor.expr in self._frozen:
            levels = list(self._frozen[factor.expr][1]["categories"])
        else:
            ordered = isinstance(raw, pd.Series | pd.Categorical | pd.Index) and raw.dtype == "category"
            levels = distinct_levels(values, pd.Categorical(raw).categories if ordered else ())
        if len(levels) > MOST_COEFFICIENTS:
            raise TooLargeError(
                f"{factor.expr!r} has {len(levels):,} classes, past the limit of {MOST_COEFFICIENTS:,} "
                "coefficients. Give it a random effect with xlgm.IID."
            )
        require_columns(repr(factor.expr), self.nrows, len(levels), _USE_IID)
        codes = codes_of(values, levels)
        if (unknown := codes < 0).any():
            self.unknown_rows |= unknown
            self.unknown_levels[factor.expr] = distinct_levels(values[unknown])
        coded = pd.Series(pd.Categorical.from_codes(np.maximum(codes, 0), levels))
        evaluated = evaluated.replace(values=FactorValues(coded, metadata=evaluated.metadata))
        self.factor_cache[factor.expr] = evaluated
        return evaluated

    def _build_model_matrix(self, spec: Any, drop_rows: Any) -> Any:
        for term in spec.formula:
            crossed = sum(self.factor_cache[factor.expr].metadata.spans_intercept for factor in term.factors)
            if crossed > _MOST_CROSSED_FACTORS:
                raise TooLargeError(
                    f"The term {str(term)!r:.80} crosses {crossed} factors, past the limit of "
                    f"{_MOST_CROSSED_FACTORS}. {_USE_IID}"
                )
        return super()._build_model_matrix(spec, drop_rows)

    @classmethod
    def _simplify_scoped_terms(cls, scoped_terms: Any) -> Any:
        if len(scoped_terms) > _MOST_NEW_SUBSETS:
            raise TooLargeError(
                f"An interaction implies {len(scoped_terms):,} others that the formula lacks, past the limit of "
                f"{_MOST_NEW_SUBSETS}. Cross its factors with '*' in place of ':'."
            )
        return super()._simplify_scoped_terms(scoped_terms)

    def _get_columns_for_term(self, factors: list[dict[str, Any]], spec: Any, scale: float = 1) -> Any:
        self._column_count += math.prod(map(len, factors))
        require_columns("The formula", self.nrows, self._column_count - len(self._formula.offsets), _USE_IID)
        if len(factors) > 1 and self._formula.dialect > 1:
            # A product of integers could overflow.
            factors = [{name: np.asarray(factor[name], float) for name in factor} for factor in factors]
        return super()._get_columns_for_term(factors, spec, scale)


def _rewritten(
    expression: str, reading: str | None, dates: Collection[str], context: Mapping[str, Any]
) -> tuple[str, dict[str, str]]:
    """The new text, and for each call in it the key of its state, which is the call as the user wrote it."""
    tree, aliases = syntax_tree(Factor(expression, eval_method="python"))
    calls = {node: _state_key(node) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    body = tree.body
    if reading is not None:
        dates = {*dates, *(alias for alias, name in aliases.items() if name in dates)}
        body = with_dates(body, reading, dates, context)
    body = CheckOperators().visit(body)
    keys = {_state_key(node): key for node, key in calls.items()}
    return expression_text(body, aliases), keys


@lru_cache(maxsize=256)
def _with_checked_operators(expression: str) -> tuple[str, dict[str, str]]:
    return _rewritten(expression, None, (), {})


def _state_key(call: ast.Call) -> str:
    """The key under which formulaic keeps a stateful transform's state."""
    return format_expr(call).replace('"', r'\\\\"')


def _refuse_durations(factor: Factor, values: Any) -> None:
    is_column = isinstance(values, pd.Series | np.ndarray) and not isinstance(values, FactorValues)
    if is_column and holds_durations(np.asarray(values)):
        raise InputError(
            f"{factor.expr!r} holds durations, which have no unit in a formula. Give them one, as in "
            f"I({factor.expr}.dt.days)."
        )


def materialize(
    spec: Any, frame: pd.DataFrame, formula: Formula, dates: Collection[str]
) -> tuple[np.ndarray, Any, Materializer]:
    """The model matrix of ``spec``, the spec with what it learnt from the table, and the evaluated factors."""
    materializer = Materializer(frame, formula, dates, spec)
    try:
        with np.errstate(all="ignore"):
            matrix = materializer.get_model_matrix(spec, output="numpy", na_action="ignore")
        if np.iscomplexobj(matrix) or len(matrix) != len(frame):
            raise ValueError("Each term must give one real number, or one class, for each row.")
        return np.array(matrix, float), matrix.model_spec, materializer
    except XlgmError:
        raise
    except Exception as error:
        # A term is the user's own Python, and formulaic wraps whatever it raises.
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        kind = type(cause) if isinstance(cause, InputError) else InputError
        raise kind(f"The formula {formula.text!r:.200} cannot be evaluated. {cause!s:.500}") from error
