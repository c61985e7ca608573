"""Results of a joint model that are found for each response on its own, since they lie at different places."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, list_some
from .fitted import Fitted
from .outcomes.joint import JointOutcome


def under_its_name(fitted: Fitted, name: str) -> Fitted:
    """One response's posterior, whose quantities keep their prefix."""
    response = fitted.responses[name]
    outcome = JointOutcome({name: response.outcome}, {name: tuple(range(len(response.predictors)))})
    return replace(response, outcome=outcome, blocks=response.by_block, responses={name: response})


def predicted_apart(fitted: Fitted, target: Any) -> dict[str, Fitted]:
    """The responses that lie on the target, if it is ``"sites"`` or ``"regions"`` and not all can be found there."""
    places, responses = fitted.places, fitted.responses
    if target is None and places.grid is None:
        target = "regions" if places.in_regions else "sites"
    if not responses or not isinstance(target, str) or target not in ("sites", "regions"):
        return {}
    is_here = {name: places.own_domain(fit.places) is places.domain for name, fit in responses.items()}
    if target == "sites" and not places.in_regions and (any(is_here.values()) or not places.domains):
        return {}
    if places.in_regions and all(
        is_here[name] and not fit.observations.rows.cells for name, fit in responses.items()
    ):
        return {}
    names = [name for name, fit in responses.items() if fit.places.in_regions == (target == "regions")]
    return {name: under_its_name(fitted, name) for name in names}


def drawn_together(fitted: Fitted, target: Any, what: str) -> Fitted:
    """The posterior that can be drawn from at the target."""
    if len(apart := predicted_apart(fitted, target)) > 1:
        raise InputError(
            f"The responses {list_some(apart)} each have places of their own here, so {what} cannot combine them. "
            "Use the grid or a table of sites as the target, or post.response(name) for one of them."
        )
    return next(iter(apart.values()), fitted)


def merged(results: Mapping[str, xr.Dataset], prefix: bool) -> xr.Dataset:
    """One Dataset. A dimension or coordinate that differs from an earlier response's gains its response's name."""
    whole = xr.Dataset()
    for name, result in results.items():
        renamed = {key: f"{name}_{key}" for key in result.data_vars} if prefix else {}
        differ = {key for key, size in result.sizes.items() if whole.sizes.get(key, size) != size}
        clashes = [key for key in result.coords if key in whole.coords and not _same(result[key], whole[key])]
        differ |= {dim for key in clashes for dim in result[key].dims}
        moved = [key for key in result.coords if key in clashes or differ & set(result[key].dims)]
        result = result.rename(renamed | {key: f"{name}_{key}" for key in (*differ, *moved)})
        whole = xr.merge([whole, result], compat="override", join="override", combine_attrs="drop_conflicts")
    return whole


def _same(left: xr.DataArray, right: xr.DataArray) -> bool:
    return left.variable.equals(right.variable) and (
        bool(left.dims) or left.variable.identical(right.variable)
    )


def merged_checks(results: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Results of ``loo`` or ``cross_validate``, with one table of ``scores`` by response."""
    scores = xr.concat([result["scores"].reset_coords(drop=True) for result in results.values()], "response")
    whole = merged({name: result.drop_dims("score") for name, result in results.items()}, prefix=True)
    return whole.assign(scores=scores.assign_coords(response=list(results)))


def pooled_checks(checks: Any) -> Any:
    """The inverse of `merged_checks`, but with all the responses' rows along one dimension."""
    if (
        not isinstance(checks, xr.Dataset)
        or "scores" not in checks
        or "response" not in checks["scores"].dims
    ):
        return checks
    names, scores = list(checks["response"].values), checks["scores"]
    columns = {}
    for column in ("observed", "pit", "log_density", "lower", "upper", "outlier", "weight", "fold"):
        if any(f"{name}_{column}" in checks for name in names):
            parts = [checks.get(f"{name}_{column}", xr.ones_like(checks[f"{name}_pit"])) for name in names]
            columns[column] = "observation", np.concatenate([part.values.ravel() for part in parts])
    # Only these scores are free of the responses' units.
    free = scores.sel(score=scores["score"].isin(["log_density", "waic", "coverage"]))
    pooled = free.weighted(scores.sel(score="count", drop=True)).mean("response")
    return xr.Dataset({**columns, "scores": pooled}, attrs=checks.attrs)
