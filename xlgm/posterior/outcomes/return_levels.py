"""Return levels at given covariates, whose location is the formula's predictor in place of its intercept.

The design's columns and the offset join the smoothed predictors as further ones that are known exactly. So
every statistic and every draw treats the level as it does any other derived quantity.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...model.families.gev import FixedShapeReturnLevel, ReturnLevel
from ..quantities import Quantity, with_derived

if TYPE_CHECKING:
    from .groups import GroupOutcome


def is_return_level(function: Any) -> bool:
    return isinstance(function, ReturnLevel | FixedShapeReturnLevel)


def with_return_levels(outcome: GroupOutcome, derived: Any, at_covariates: bool) -> dict[str, Quantity]:
    if not isinstance(derived, Mapping):
        return with_derived(outcome.quantities, derived)
    quantities = outcome.quantities
    for name, function in derived.items():
        if not is_return_level(function):
            quantities = with_derived(quantities, {name: function})
            continue
        _require_same_shape(outcome, name, function)
        known = quantities | {"Intercept": _location(outcome)} if at_covariates else quantities
        level = with_derived(known, {name: function})[name]
        quantities = quantities | {name: replace(level, attrs=_attributes(outcome, at_covariates))}
    return quantities


def _require_same_shape(outcome: GroupOutcome, name: str, function: Callable[..., Any]) -> None:
    fixed = outcome.model.fixed_shape
    if isinstance(function, FixedShapeReturnLevel) and fixed is not None and fixed != function.shape:
        raise InputError(
            f"The return level {name!r} has shape={function.shape:g}, and the model fixed it at {fixed:g}."
        )


def _location(outcome: GroupOutcome) -> Quantity:
    count, first_known = outcome.model.coefficient_count, len(outcome.order)
    outputs = (*outcome.order[:count], *range(first_known, first_known + count + 1))
    return Quantity(outputs, partial(_linear_predictor, count))


def _linear_predictor(count: int, *values: np.ndarray) -> np.ndarray:
    """``values`` are ``count`` coefficients, then as many columns of the design, then the offset."""
    return sum((values[index] * values[count + index] for index in range(count)), values[-1])


def _attributes(outcome: GroupOutcome, at_covariates: bool) -> dict[str, str]:
    if not (names := ", ".join(outcome.model.covariates)):
        return {}
    if at_covariates:
        return {"covariates": f"{names}: as given in at="}
    if outcome.centres is not None:
        return {"covariates": f"{names}: at each group's centre, the mean of its replicates"}
    return {"covariates": f"{names}: left out, so that the location is the intercept"}
