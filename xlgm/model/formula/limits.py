"""The limits on a formula's size, which are tested before any work that grows with it."""

from __future__ import annotations

import ast
import math
from typing import Any

from formulaic.parser import DefaultFormulaParser

from ...errors import TooLargeError, warn

MOST_FORMULA_CHARACTERS = 20_000
MOST_COEFFICIENTS = 2_000
#: Before repeated terms are merged.
_MOST_EXPANDED_TERMS = 20_000
_MOST_ORDER = 100
#: Python's own tools recurse three times for each level of an expression, and stop at 1,000 calls.
_MOST_DEPTH = 250


def too_many_coefficients(subject: str, count: int, way_out: str) -> TooLargeError:
    return TooLargeError(
        f"{subject} gives at least {count:,} coefficients, past the limit of {MOST_COEFFICIENTS:,}. {way_out}"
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
    counts: dict[int, int] = {}
    orders: dict[int, int] = {}
    for node in reversed(nodes):
        symbol, operands = _symbol(node), [id(operand) for operand in getattr(node, "args", ())]
        sizes = [counts[operand] for operand in operands]
        if symbol in ("**", "^"):
            count = sizes[0] ** _power_of(node)
        else:
            count = math.prod(sizes) * (symbol in ("*", ":", "")) + sum(sizes) * (symbol != ":")
        order = [orders[operand] for operand in operands] or [1]
        counts[id(node)], orders[id(node)] = (
            count,
            sum(order) if symbol in ("*", ":", "/", "in") else max(order),
        )
        _require_order(orders[id(node)])
        if count > _MOST_EXPANDED_TERMS:
            raise _too_many_terms()
    # Each operator copies all the terms of its operands.
    if sum(counts.values()) > MOST_COEFFICIENTS**2:
        raise _too_many_terms()


def _too_many_terms() -> TooLargeError:
    return TooLargeError(
        f"The formula expands to more than {_MOST_EXPANDED_TERMS:,} terms, counting repeats, which is the limit. "
        "List the interactions that matter with ':'."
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
        nodes.extend(getattr(node, "args", ()))
    return nodes


def _symbol(node: Any) -> str:
    return node.operator.symbol if hasattr(node, "args") else ""


def _power_of(node: Any) -> int:
    numbers = [leaf.token for leaf in _nodes(node.args[1]) if getattr(leaf, "token", "").isdecimal()]
    power = max(map(float, numbers), default=1)
    _require_order(power)
    return int(power)


def warn_of_idle_powers(text: str) -> None:
    """Outside ``I()`` a power means interactions, so that of a single term is the term itself."""
    if "^" not in text and "**" not in text:
        return
    for node in _nodes(DefaultFormulaParser().get_ast(text)):
        if _symbol(node) in ("**", "^") and not hasattr(node.args[0], "args") and _power_of(node) > 1:
            base, power = node.args[0].token, _power_of(node)
            warn(
                f"In a formula, {base}{_symbol(node)}{power} means interactions, and so is only {base}. "
                f"For the power write I({base}**{power})."
            )
