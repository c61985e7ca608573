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
from ..parallel import require_memory
from .dates import decimal_years, holds_dates
from .formula.limits import require_few_coefficients

_MOST_SPLINE_DEGREE = 20


def require_columns(subject: str, rows: int, columns: Any, way_out: str = "Ask for fewer.") -> None:
    """Refuse too many columns of a design before they are built, which takes memory for three copies."""
    if isinstance(columns, Real):
        require_few_coefficients(subject, float(columns), way_out)
        job = f"A design of {rows:,} rows and {columns:,} columns"
        require_memory(24.0 * rows * float(columns), job, way_out)


def _require_basis(name: str, values: Any, df: Any, knots: Any, state: dict[str, Any]) -> None:
    knots = state.get("knots", knots)
    # Stored knots repeat the ends, so they are somewhat more than the columns.
    count = df if knots is None else len(knots) - 2 * _MOST_SPLINE_DEGREE * ("knots" in state)
    require_columns(f"{name}()", np.size(values), count)


def _polynomial(corrected: bool, x: Any, degree: int = 1, raw: bool = False, *, _state: Any) -> Any:
    require_columns("poly()", np.size(x), degree)
    if corrected and not raw and not _state and degree >= (distinct := len(np.unique(x[np.isfinite(x)]))):
        raise InputError(
            f"poly() of degree {degree} needs more distinct values than that, and its variable has {distinct}."
        )
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _b_spline(x: Any, df: Any = None, knots: Any = None, degree: int = 3, *args: Any, **options: Any) -> Any:
    """By default it is extended past the range of the data, as a map nearly always needs."""
    _require_basis("bs", x, df, knots, options["_state"])
    if degree > _MOST_SPLINE_DEGREE:
        raise TooLargeError(f"bs() has degree {degree:,}, past the limit of {_MOST_SPLINE_DEGREE}.")
    options.setdefault("extrapolation", "extend")
    return TRANSFORMS["bs"](x, df, knots, degree, *args, **options)


def _cubic_spline(
    name: str, corrected: bool, x: Any, df: Any = None, knots: Any = None, *args: Any, **options: Any
) -> Any:
    """Without constraints its columns sum to one, so beside an intercept it drops its first, as a factor does."""
    _require_basis(name, x, df, knots, state := options["_state"])
    basis = TRANSFORMS[name](x, df, knots, *args, **options)
    if not corrected or state["constraints"] is not None or options.get("extrapolation") == "zero":
        return basis
    return FactorValues(basis, spans_intercept=True, drop_field=1)


def _hashed(data: Any, levels: int, *args: Any, **options: Any) -> Any:
    require_columns("hashed()", np.size(data), levels)
    return TRANSFORMS["hashed"](data, levels, *args, **options)


def _stateful(function: Callable[..., Any], corrected: bool) -> Any:
    """A transform that remembers the fit. If ``corrected``, it gets floats, with dates as decimal years."""

    def transform(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        if corrected:
            x = np.asarray(x)
            x = decimal_years(x) if holds_dates(x) else x.astype(float, copy=False)
        return function(x, *args, _state=_state, **options)

    return stateful_transform(transform)


@cache
def transforms(dialect: int) -> dict[str, Callable[..., Any]]:
    """By name, those that replace formulaic's own. In dialect 1 they are bounded, but not corrected."""
    corrected = dialect > 1
    bases: dict[str, Any] = {"poly": partial(_polynomial, corrected), "bs": _b_spline}
    bases |= {name: partial(_cubic_spline, name, corrected) for name in ("cc", "cr", "cs")}
    replaced = {name: _stateful(function, corrected) for name, function in bases.items()}
    # formulaic's exp10 is x to the tenth power.
    return replaced | {"hashed": _hashed} | ({"exp10": partial(np.power, 10.0)} if corrected else {})
