"""Parsing a formula: its response, fixed effects and offsets, and the variables that they use."""

from __future__ import annotations

import ast
import builtins
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Number
from typing import Any

import formulaic
import numpy as np
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from ...errors import InputError, XlgmError
from .limits import (
    MOST_COEFFICIENTS,
    require_few_terms,
    require_shallow,
    too_deep,
    too_many_coefficients,
    warn_of_idle_powers,
)

#: The rules by which a formula is read. A stored formula keeps those that it was fitted under, and one stored
#: with none has 1, which is formulaic's own: ``^`` takes any integers, ``cc()`` and ``cr()`` keep every column,
#: ``exp10(x)`` is x**10, and ``poly()`` takes a date as a count of its ticks.
DIALECT = 2
#: In a scope, the dialect of the formulas that are parsed with it. It is no name that a formula could use.
DIALECT_KEY = "formula dialect"

_STAND_IN: ContextVar[Mapping[str, Any] | None] = ContextVar("formula scope", default=None)

_BAR = (
    "A '|' term is not part of a formula here. For a random intercept pass latent=[xlgm.IID('group')], "
    "beside any other components; for a random slope, xlgm.IID('group', by='covariate')."
)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. ``context`` holds the caller's own functions and constants that it names."""

    text: str
    response: Factor | None
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]
    response_variables: tuple[str, ...]
    variables: tuple[str, ...]
    context: Mapping[str, Any]
    dialect: int = DIALECT

    @property
    def has_intercept(self) -> bool:
        return any(str(term) == "1" for term in self.terms)


def parse_formula(
    text: str,
    available: Collection[str] = (),
    *,
    scope: Mapping[str, Any] | None = None,
) -> Formula:
    """Parse ``text``. A name that is not ``available`` may be a function or constant of ``scope``.

    By default ``scope`` is that of the code that called xlgm.
    """
    left, right = _parse_sides(text)
    known_scope = _STAND_IN.get() if scope is None else scope
    if known_scope is None:
        warn_of_idle_powers(text)
    if left is not None and (len(left) != 1 or len(left[0].factors) != 1):
        raise InputError(
            f"The formula {text!r} needs one response before '~'. For arithmetic write I(a / b); "
            "for positives out of a total, pass xlgm.Binomial(trials=...)."
        )
    response = left[0].factors[0] if left else None
    offsets = [term for term in right if any(_is_offset(factor) for factor in term.factors)]
    if crossed := [term for term in offsets if len(term.factors) > 1]:
        raise InputError(f"An offset cannot be part of an interaction, as in {str(crossed[0])!r}.")
    if len(right) - len(offsets) > MOST_COEFFICIENTS:
        raise too_many_coefficients("The formula", len(right) - len(offsets), "Leave some terms out.")
    names = _Names(available, scope)
    return Formula(
        text=text,
        response=response,
        terms=tuple(term for term in right if term not in offsets),
        offsets=tuple(term.factors[0] for term in offsets),
        response_variables=names.variables([response] if response else []),
        variables=names.variables(factor for term in right for factor in term.factors),
        context=names.context,
        dialect=(known_scope or {}).get(DIALECT_KEY, DIALECT),
    )


def _parse_sides(text: str) -> tuple[list[Term] | None, list[Term]]:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"The formula must be text such as 'cases ~ rainfall', not {text!r}.")
    try:
        require_few_terms(text)
        parsed: Any = formulaic.Formula(text)
    except XlgmError:
        raise
    except (RecursionError, MemoryError):
        # Python's parser reports a full stack as either.
        raise too_deep() from None
    except Exception as error:
        # formulaic lets many kinds of error escape from text that it does not expect.
        cause = _BAR if "|" in text else str(error).split("\n")[0]
        raise InputError(f"The formula {text!r:.200} cannot be read. {cause:.500}") from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not isinstance(right, formulaic.SimpleFormula) or isinstance(left, tuple):
        raise InputError(f"The formula {text!r} cannot be read. {_BAR}")
    return None if left is None else list(left), list(right)


def _is_offset(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.PYTHON and factor.expr.startswith("offset(")


def syntax_tree(factor: Factor) -> tuple[ast.Expression, dict[str, str]]:
    """A Python factor's syntax tree, and the variables behind the stand-ins for backquoted names."""
    aliases: dict[str, str] = {}
    try:
        return ast.parse(sanitize_variable_names(factor.expr, {}, aliases).strip(), mode="eval"), aliases
    except (SyntaxError, ValueError, IndexError) as error:
        raise InputError(f"The term {factor.expr!r:.200} cannot be read. {error}") from error


def expression_text(tree: ast.AST, aliases: Mapping[str, str]) -> str:
    """The inverse of `syntax_tree`. It renames the tree's stand-ins in place."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in aliases:
            node.id = f"`{aliases[node.id]}`"
    return ast.unparse(tree)


def variables_in(formula: Formula, factors: Iterable[Factor]) -> tuple[str, ...]:
    """Those of the formula's variables that these factors use."""
    return _Names([*formula.response_variables, *formula.variables], formula.context).variables(factors)


class _Names:
    """Sorts the names in factors into data variables and the caller's own context."""

    def __init__(self, available: Collection[str], scope: Mapping[str, Any] | None) -> None:
        self._exact = {str(name) for name in available}
        self.called: set[str] = set()
        self._scope = scope
        self.context: dict[str, Any] = {}

    def variables(self, factors: Iterable[Factor]) -> tuple[str, ...]:
        found: list[str] = []
        for factor in dict.fromkeys(factors):
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                found.append(factor.expr)
            elif factor.eval_method is Factor.EvalMethod.PYTHON:
                found.extend(self._in_expression(factor))
        if both := self.called.intersection(found):
            raise InputError(
                f"The formula uses {min(both)!r} both as a variable and as a function. Rename the variable."
            )
        return tuple(dict.fromkeys(found))

    def _in_expression(self, factor: Factor) -> Iterable[str]:
        tree, aliases = syntax_tree(factor)
        require_shallow(tree)
        nodes = list(ast.walk(tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        for node in nodes:
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "Q":
                yield from (str(each.value) for each in node.args if isinstance(each, ast.Constant))
            if not isinstance(node, ast.Name) or node.id in local:
                continue
            name = aliases.get(node.id, node.id)
            if id(node) not in called and name in self._exact and name != "np":
                yield name
            elif name in TRANSFORMS or name == "offset" or self._take_from_scope(name, id(node) in called):
                self.called |= {name} if id(node) in called else set()
            elif id(node) in called and not hasattr(builtins, name):
                raise InputError(
                    f"The formula calls {name}(), which is not defined. NumPy's functions are there as "
                    "np.<name>; for a smooth effect use bs(x, df=4), or xlgm.RandomWalk in latent=."
                )
            elif id(node) not in called and name not in ("float", "int", "str", "bool"):
                yield name

    def _take_from_scope(self, name: str, called: bool) -> bool:
        if self._scope is None:
            self._scope = callers_scope()
        value = self._scope.get(name)
        # Arrays are left out: a column must come from the Dataset, where it lines up with the rest.
        constant = isinstance(value, Number | str | list | tuple | np.generic)
        if callable(value) if called else constant:
            self.context[name] = value
        return name in self.context


@contextmanager
def formula_scope(scope: Mapping[str, Any] | None) -> Iterator[None]:
    """Let ``scope`` stand for the caller's, as it must in a refit on a worker."""
    token = _STAND_IN.set(scope)
    try:
        yield
    finally:
        _STAND_IN.reset(token)


def callers_scope() -> Mapping[str, Any]:
    """The names visible to the nearest frame outside xlgm."""
    if (scope := _STAND_IN.get()) is not None:
        return scope
    frame: Any = sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] == "xlgm":
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}
