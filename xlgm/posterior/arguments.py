"""Checks of the numbers that users pass."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import InputError


def check_count(name: str, count: Any, least: int = 1) -> int:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    return int(count)


def check_probability(name: str, probability: Any) -> float:
    if not isinstance(probability, Real) or not 0 < float(probability) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, as in 0.95, not {probability!r}.")
    return float(probability)


def as_levels(name: str, given: Any, optional: bool = False) -> tuple[float, ...]:
    """The distinct numbers in a number or a list. If ``optional``, None stands for an empty list."""
    try:
        levels = np.array(() if optional and given is None else given, float, ndmin=1)
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim != 1 or not np.isfinite(levels).all():
        raise InputError(f"{name} must be a number or a list of finite numbers, not {given!r}.")
    return tuple(dict.fromkeys(levels.tolist()))
