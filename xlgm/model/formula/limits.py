"""The limits on a formula's size, which are tested before any work that grows with it."""

from __future__ import annotations

import ast
import math
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from ...errors import TooLargeError, warn

MOST_FORMULA_CHARACTERS = 20_000
MOST_COEFFICIENTS = 2_000
#: Before repeated terms are merged.
_MOST_EXPANDED_TERMS = 20_000
_MOST_ORDER = 100
#: Python's own tools recurse three times for each level of an expression, and stop at 1,000 calls.
_MOST_DEPTH = 250


def require_few_coefficients(subject: str, count: float, way_out: str) -> None:
    if count > MOST_COEFFICIENTS:
        raise TooLargeError(
            f"{subject} gives at least {int(count):,} coefficients, past the limit of {MOST_COEFFICIENTS:,}. {way_out}"
        )


def too_deep() -> TooLargeError:
    return TooLargeError(
        f"A term of the formula is nested too deeply: the limit is {_MOST_DEPTH} operations in a chain, such as "
        "the additions of one sum. Compute that term beforehand, as a variable."
    )


def require_shallow(tree: ast.AST) -> None:
    level = [tree]
    # The root, the enclosing call, and a leaf with its context are no operations.
    for _ in range(_MOST_DEPTH + 4):
        if not (level := [child for node in level for child in ast.iter_child_nodes(node)]):
            return
    raise too_deep()


def require_few_terms(text: str) -> None:
    """Bound the terms by the syntax alone, since the parser expands every product before they can be counted."""
    if len(text) > MOST_FORMULA_CHARACTERS:
        raise TooLargeError(
            f"The formula has {len(text):,} characters, past the limit of {MOST_FORMULA_CHARACTERS:,}."
        )
    nodes = _nodes(DefaultFormulaParser().get_ast(text))
    if sum(_symbol(node) == "+" for node in nodes) > MOST_COEFFICIENTS:
        raise TooLargeError(f"The formula is a sum of more terms than the limit of {MOST_COEFFICIENTS:,}.")
    # For each node, by its id: the most terms that it gives, and their highest order of interaction.
    counts: dict[int, int] = {}
    orders: dict[int, int] = {}
    for node in reversed(nodes):
        symbol, operands = _symbol(node), list(map(id, _operands(node)))
        sizes = [counts[operand] for operand in operands]
        if symbol in ("**", "^"):
            count = sizes[0] ** _power_of(node)
        else:
            count = math.prod(sizes) * (symbol in ("*", ":", "")) + sum(sizes) * (symbol != ":")
        combine = sum if symbol in ("*", ":", "/", "in") else max
        order = combine([orders[operand] for operand in operands] or [1])
        counts[id(node)], orders[id(node)] = count, order
        _require_order(order)
        if count > _MOST_EXPANDED_TERMS:
            break
    # Each operator copies all the terms of its operands, so their sum bounds the parser's work.
    if count > _MOST_EXPANDED_TERMS or sum(counts.values()) > MOST_COEFFICIENTS**2:
        raise TooLargeError(
            f"The formula expands to more than {_MOST_EXPANDED_TERMS:,} terms, counting repeats, which is the "
            "limit. List the interactions that matter with ':'."
        )


def _require_order(order: float) -> None:
    if order > _MOST_ORDER:
        raise TooLargeError(
            f"The formula asks for interactions of order {order:,.0f}, past the limit of {_MOST_ORDER}. "
            "For a variable's power write I(x**2)."
        )


def _nodes(root: Any) -> list[Any]:
    """Parents before their children."""
    nodes = [root]
    for node in nodes:
        nodes.extend(_operands(node))
    return nodes


def _operands(node: Any) -> list[Any]:
    return list(node.args) if isinstance(node, ASTNode) else []


def _symbol(node: Any) -> str:
    return node.operator.symbol if isinstance(node, ASTNode) else ""


def _power_of(node: Any) -> int:
    tokens = [leaf.token for leaf in _nodes(node.args[1]) if isinstance(leaf, Token)]
    power = max((float(token) for token in tokens if token.isdecimal()), default=1)
    _require_order(power)
    return int(power)


def warn_of_single_term_powers(text: str) -> None:
    """Outside ``I()`` a power means interactions, so that of a single term is the term itself."""
    if "^" not in text and "**" not in text:
        return
    for node in _nodes(DefaultFormulaParser().get_ast(text)):
        if _symbol(node) in ("**", "^") and isinstance(node.args[0], Token) and _power_of(node) > 1:
            base, power = node.args[0].token, _power_of(node)
            warn(
                f"In a formula, {base}{_symbol(node)}{power} means interactions, and so is only {base}. "
                f"For the power write I({base}**{power})."
            )
