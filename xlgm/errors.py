"""The errors and the warning that xlgm raises, and the wording they share."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__)


class XlgmError(Exception):
    """The base of every error that xlgm raises on purpose."""


class InputError(XlgmError, ValueError):
    """The data or the arguments cannot be used as given."""


class NumericalError(XlgmError, ArithmeticError):
    """A computation failed, so there is no result to trust."""


class TooLargeError(InputError, MemoryError):
    """The job is past a limit, or would not fit in memory."""


class XlgmWarning(UserWarning):
    """A result that needs a second look."""


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in xlgm the cause was found."""
    frame, level = sys._getframe(1), 2
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, XlgmWarning, stacklevel=level)


def list_some(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    items = items if isinstance(items, np.ndarray) else list(items)
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def describe_rows(mask: np.ndarray, labels: np.ndarray | None = None) -> str:
    """Name the rows where ``mask`` holds, by position from 0 or by their ``labels``."""
    rows = np.flatnonzero(mask) if labels is None else np.asarray(labels)[mask]
    return f"row {list_some(rows)}" if len(rows) == 1 else f"{len(rows):,} rows ({list_some(rows)})"


def suggest(name: str, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest of the known names, and lists them."""
    names = [str(choice) for choice in known]
    by_folded = {choice.strip().casefold(): choice for choice in names}
    near = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    guess = f"Did you mean {by_folded[near[0]]!r}? " if near else ""
    return f"{guess}Available: {list_some(names, 20) or 'none'}."


def require_choice(argument: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the argument's choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument}={value!r} is not known. {suggest(str(value), choices)}")
