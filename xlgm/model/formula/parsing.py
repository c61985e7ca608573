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
from formulaic import SimpleFormula, StructuredFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from ...errors import InputError, XlgmError
from . import limits

#: The rules by which a formula is read. A stored formula keeps those that it was fitted under, and one stored
#: with none has 1, which is formulaic's own: ``^`` takes any integers, ``cc()`` and ``cr()`` keep every column,
#: ``exp10(x)`` is x**10, and ``poly()`` takes a date as a count of its ticks.
DIALECT = 2
#: In a scope, the dialect of the formulas that are parsed with it. It is no name that a formula could use.
DIALECT_KEY = "formula dialect"

_SCOPE_OVERRIDE: ContextVar[Mapping[str, Any] | None] = ContextVar("formula scope", default=None)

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

    @property
    def terms_and_offsets(self) -> list[Term]:
        return [*self.terms, *(Term([offset]) for offset in self.offsets)]

    @property
    def expressions(self) -> list[Factor]:
        return [factor for term in self.terms_and_offsets for factor in term.factors if is_expression(factor)]


def parse_formula(
    text: str, available: Collection[str] = (), *, scope: Mapping[str, Any] | None = None
) -> Formula:
    """Parse ``text``. A name that is not ``available`` may be a function or constant of ``scope``.

    By default ``scope`` is that of the code that called xlgm.
    """
    left, right = _parse_sides(text)
    known_scope = _SCOPE_OVERRIDE.get() if scope is None else scope
    if known_scope is None:
        limits.warn_of_single_term_powers(text)
    if left is not None and (len(left) != 1 or len(left[0].factors) != 1):
        raise InputError(
            f"The formula {text!r} needs one response before '~'. For arithmetic write I(a / b); "
            "for positives out of a total, pass xlgm.Binomial(trials=...)."
        )
    response = left[0].factors[0] if left else None
    offsets = [term for term in right if any(_is_offset(factor) for factor in term.factors)]
    if crossed := [term for term in offsets if len(term.factors) > 1]:
        raise InputError(f"An offset cannot be part of an interaction, as in {str(crossed[0])!r}.")
    limits.require_few_coefficients("The formula", len(right) - len(offsets), "Leave some terms out.")
    names = _NameResolver(available, scope)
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
        limits.require_few_terms(text)
        parsed = formulaic.Formula(text)
    except XlgmError:
        raise
    except (RecursionError, MemoryError):
        # Python's parser reports a full stack as either.
        raise limits.too_deep() from None
    except Exception as error:
        # formulaic lets many kinds of error escape from text that it does not expect.
        cause = _BAR if "|" in text else str(error).split("\n")[0]
        raise InputError(f"The formula {text!r:.200} cannot be read. {cause:.500}") from error
    match parsed:
        case SimpleFormula():
            return None, list(parsed)
        case StructuredFormula(lhs=SimpleFormula() as left, rhs=SimpleFormula() as right):
            return list(left), list(right)
    raise InputError(f"The formula {text!r} cannot be read. {_BAR}")


def is_expression(factor: Factor) -> bool:
    """Whether the factor is Python, and not only a name or a number."""
    return factor.eval_method is Factor.EvalMethod.PYTHON


def _is_offset(factor: Factor) -> bool:
    return is_expression(factor) and factor.expr.startswith("offset(")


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


def call_node(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def quoted_names(node: ast.AST) -> list[str]:
    """The variable that the node names, if it is a call such as ``Q('end date')``."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=arguments):
            return [str(argument.value) for argument in arguments if isinstance(argument, ast.Constant)]
    return []


def variables_made_factors(formula: Formula) -> Iterator[str]:
    """The variables with which the argument of a ``C()`` starts, as in ``C(soil)`` or ``C(age > 5)``."""
    for tree, aliases in map(syntax_tree, formula.expressions):
        nodes = list(ast.walk(tree))
        names = {node.col_offset: node.id for node in nodes if isinstance(node, ast.Name)}
        for node in nodes:
            match node:
                case ast.Call(func=ast.Name(id="C"), args=[first, *_]) if name := names.get(first.col_offset):
                    yield aliases.get(name, name)


def has_equality_test(factor: Factor) -> bool:
    """Whether the factor compares with ``==`` or ``!=``."""
    nodes = ast.walk(syntax_tree(factor)[0]) if is_expression(factor) else ()
    return any(isinstance(node, ast.Eq | ast.NotEq) for node in nodes)


def variables_in(formula: Formula, factors: Iterable[Factor]) -> tuple[str, ...]:
    """Those of the formula's variables that these factors use."""
    available = [*formula.response_variables, *formula.variables]
    return _NameResolver(available, formula.context).variables(factors)


class _NameResolver:
    """Sorts the names in factors into data variables and the caller's own context."""

    def __init__(self, available: Collection[str], scope: Mapping[str, Any] | None) -> None:
        self._available = {str(name) for name in available}
        self._functions: set[str] = set()
        self._scope = scope
        self.context: dict[str, Any] = {}

    def variables(self, factors: Iterable[Factor]) -> tuple[str, ...]:
        names: list[str] = []
        for factor in dict.fromkeys(factors):
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                names.append(factor.expr)
            elif is_expression(factor):
                names.extend(self._in_expression(factor))
        if both := self._functions.intersection(names):
            raise InputError(
                f"The formula uses {min(both)!r} both as a variable and as a function. Rename the variable."
            )
        return tuple(dict.fromkeys(names))

    def _in_expression(self, factor: Factor) -> Iterable[str]:
        tree, aliases = syntax_tree(factor)
        limits.require_shallow(tree)
        nodes = list(ast.walk(tree))
        callees = {node.func for node in nodes if isinstance(node, ast.Call)}
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        for node in nodes:
            yield from quoted_names(node)
            if not isinstance(node, ast.Name) or node.id in local:
                continue
            name, called = aliases.get(node.id, node.id), node in callees
            if not called and name in self._available and name != "np":
                yield name
            elif name in TRANSFORMS or name == "offset" or self._take_from_scope(name, called):
                self._functions |= {name} if called else set()
            elif called and name not in vars(builtins):
                raise InputError(
                    f"The formula calls {name}(), which is not defined. NumPy's functions are there as "
                    "np.<name>; for a smooth effect use bs(x, df=4), or xlgm.Spline in latent=."
                )
            elif not called and name not in ("float", "int", "str", "bool"):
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
    token = _SCOPE_OVERRIDE.set(scope)
    try:
        yield
    finally:
        _SCOPE_OVERRIDE.reset(token)


def callers_scope() -> Mapping[str, Any]:
    """The names visible to the nearest frame outside xlgm."""
    if (scope := _SCOPE_OVERRIDE.get()) is not None:
        return scope
    frame: Any = sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] == "xlgm":
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}
