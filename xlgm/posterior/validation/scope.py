"""Which fits a method of validation has a meaning for, and the results' labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...model.blocks.observations import Observations
from ...model.families import Likelihood
from ...solvers.assembly import is_iterative
from ..fitted import Fitted, Part
from ..targets import labelled


def require_likelihood(fitted: Fitted, method: str, after_smoothing: str = "") -> Likelihood:
    if (likelihood := fitted.likelihood) is None:
        raise InputError(f"{method} {fitted.outcome.why_no_likelihood(after_smoothing)}")
    return likelihood


def require_linear(fitted: Fitted, method: str) -> None:
    if fitted.linearisation is not None:
        raise InputError(
            f"{method} would test the tangent of the non-linear predictor, and not the predictor itself. Use "
            "cross_validate(), which linearises each fold afresh."
        )


def is_direct(part: Part) -> bool:
    """Whether the solver's variances, determinants and draws are exact up to rounding."""
    return not is_iterative(part.solver)


def require_direct(part: Part, method: str) -> None:
    if not is_direct(part):
        raise InputError(
            f"{method} needs exact variances and determinants, which the iterative solver only estimates. "
            "Fit with solver='direct', or use cross_validate()."
        )


def check_level(name: str, level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, as in 0.95, not {level!r}.")
    return float(level)


def at_rows(
    data: Observations, values: np.ndarray, dims: tuple[str, ...] = (), fill: Any = np.nan
) -> xr.Variable:
    """Values (*dims, rows), on the dimensions that the rows came from."""
    whole = np.full((*values.shape[:-1], int(np.prod(list(data.sizes.values())))), fill, values.dtype)
    whole[..., data.index] = values
    return xr.Variable((*dims, *data.sizes), whole.reshape(*values.shape[:-1], *data.sizes.values()))


def as_dataset(
    data: Observations, variables: Mapping[str, xr.Variable], coords: Mapping[str, Any]
) -> xr.Dataset:
    """With the response's own coordinates and CRS. One whose name the result needs gains ``_in_data``."""
    places, taken = data.places, {*variables, *coords}
    if clash := [dim for dim in data.sizes if dim in taken]:
        raise InputError(f"The response has a dimension {clash[0]!r}, which the result needs. Rename it.")
    found = labelled(places, data.sizes, {})
    found = found.rename({name: f"{name}_in_data" for name in found.coords if name in taken})
    return labelled(replace(places, ds=found), data.sizes, variables, coords)
