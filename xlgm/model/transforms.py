"""formulaic's transforms, bounded in size and corrected where they would mislead."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from ..errors import InputError, TooLargeError
from ..parallel.tasks import require_memory
from .dates import decimal_years, holds_dates
from .formula.limits import MOST_COEFFICIENTS, too_many_coefficients

_MOST_SPLINE_DEGREE = 20


def require_columns(subject: str, rows: int, columns: Any, way_out: str = "Ask for fewer.") -> None:
    """Refuse a block of the design before it is built, which takes about three copies of it."""
    if not isinstance(columns, Real):
        return
    if float(columns) > MOST_COEFFICIENTS:
        raise too_many_coefficients(subject, int(float(columns)), way_out)
    require_memory(
        24.0 * rows * float(columns), f"A design of {rows:,} rows and {columns:,} columns", way_out
    )


def _as_floats(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return decimal_years(array) if holds_dates(array) else array.astype(float, copy=False)


def _require_basis(name: str, values: Any, df: Any, knots: Any, state: dict[str, Any]) -> None:
    knots = state.get("knots", knots)
    # Stored knots repeat the ends, so they are somewhat more than the columns.
    count = df if knots is None else len(knots) - 2 * _MOST_SPLINE_DEGREE * ("knots" in state)
    require_columns(f"{name}()", np.size(values), count)


def _polynomial(x: Any, degree: int = 1, raw: bool = False, *, current: bool, _state: dict[str, Any]) -> Any:
    require_columns("poly()", np.size(x), degree)
    if current:
        x = _as_floats(x)
        if not raw and not _state and degree >= (distinct := len(np.unique(x[np.isfinite(x)]))):
            raise InputError(
                f"poly() of degree {degree} needs more distinct values than that, and its variable has {distinct}."
            )
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _b_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    *arguments: Any,
    current: bool,
    _state: dict[str, Any],
    **options: Any,
) -> Any:
    """It carries on past the sites' range, as a map nearly always needs."""
    _require_basis("bs", x, df, knots, _state)
    if degree > _MOST_SPLINE_DEGREE:
        raise TooLargeError(f"bs() has degree {degree:,}, past the limit of {_MOST_SPLINE_DEGREE}.")
    options = {"extrapolation": "extend", **options}
    return TRANSFORMS["bs"](
        _as_floats(x) if current else x, df, knots, degree, *arguments, **options, _state=_state
    )


def _cubic_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    *arguments: Any,
    name: str,
    current: bool,
    _state: dict[str, Any],
    **options: Any,
) -> Any:
    """Unconstrained, its columns sum to one, so like a factor it gives up its first beside an intercept."""
    _require_basis(name, x, df, knots, _state)
    basis = TRANSFORMS[name](_as_floats(x) if current else x, df, knots, *arguments, **options, _state=_state)
    if not current or _state["constraints"] is not None or options.get("extrapolation") == "zero":
        return basis
    return FactorValues(basis, spans_intercept=True, drop_field=1)


def _hashed(data: Any, levels: int, *arguments: Any, **options: Any) -> Any:
    require_columns("hashed()", np.size(data), levels)
    return TRANSFORMS["hashed"](data, levels, *arguments, **options)


def _power_of_ten(x: Any) -> Any:
    """formulaic's ``exp10`` is x to the tenth power."""
    return np.power(10.0, x)


@cache
def transforms(dialect: int) -> dict[str, Callable[..., Any]]:
    """By name, those that replace formulaic's own."""
    current = dialect > 1
    stateful = {"poly": partial(_polynomial), "bs": partial(_b_spline)}
    stateful |= {name: partial(_cubic_spline, name=name) for name in ("cc", "cr", "cs")}
    replaced = {
        name: stateful_transform(partial(function, current=current)) for name, function in stateful.items()
    }
    return replaced | {"hashed": _hashed} | ({"exp10": _power_of_ten} if current else {})
