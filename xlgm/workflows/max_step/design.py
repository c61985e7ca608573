"""Freezing the Max step's design, without reading lazy covariates unless its columns depend on them."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import InputError, list_some
from ...model.dates import first_present, holds_dates
from ...model.estimates import DESIGN_VARIABLE
from ...model.formula.parsing import Formula, variables_in
from ...model.formula.stored_design import StoredDesign, decode, encode, freeze, is_plain, learns_from_data
from ...model.levels import is_missing
from ...model.variables import clean_column, declared_classes
from ...parallel import compute, share, unwrap

# Transforms such as scale() learn from at most this many rows, evenly spread.
_MOST_ROWS = 1_000_000
# A covariate in memory with at most this many values is used as it is to probe the design.
_SHORT = 20_000


@dataclass(frozen=True)
class GroupDesign:
    """The columns' ``names``, the ``record`` for the attributes, and the ``text``, perhaps delayed."""

    names: list[str]
    record: Any
    text: Any
    #: The length of a delayed text.
    length: int = 0


def freeze_design(formula: Formula, variables: Mapping[str, xr.Variable]) -> GroupDesign:
    covariates = {name: variables[name] for name in formula.variables}
    declared = {name: declared_classes(covariate) for name, covariate in covariates.items()}
    factors = {name: order for name, order in declared.items() if order is not None}
    numeric = all(covariate.dtype.kind in "fiub" for covariate in covariates.values())
    if is_plain(formula, factors) and numeric:
        return GroupDesign(StoredDesign(formula, None).names, None, None)
    probe = _probe(formula, covariates, factors)
    if probe is not None and not learns_from_data(probe):
        return GroupDesign(probe["names"], probe, json.dumps(probe))
    classes = set(covariates) if probe is None else _class_variables(formula, probe)
    rows = _rows(covariates, {dim for name in classes for dim in covariates[name].dims})
    lazy = {name for name, covariate in covariates.items() if covariate.chunks is not None}
    if probe is not None and lazy and not lazy & classes:
        import dask

        length = 4 * len(json.dumps(probe)) + 1024
        text = dask.delayed(_freeze_later)(share((formula, factors, probe["names"], length)), rows)
        return GroupDesign(probe["names"], DESIGN_VARIABLE, text, length)
    state = _freeze_rows(formula, compute(rows)[0], factors)
    return GroupDesign(state["names"], state, json.dumps(state))


def date_examples(formula: Formula, variables: Mapping[str, xr.Variable]) -> Any:
    """One value of each covariate that holds dates, in JSON's types, so that later text is read in its calendar."""
    columns = {
        name: variables[name].values for name in formula.variables if variables[name].dtype.kind in "MO"
    }
    return encode({name: first_present(values) for name, values in columns.items() if holds_dates(values)})


def _probe(
    formula: Formula, covariates: Mapping[str, xr.Variable], factors: Mapping[str, Any]
) -> dict[str, Any] | None:
    """The design of stand-in values, which shows its columns and whether it learns anything from data.

    A short variable that is in memory gives its real values, so that any classes made from it are right.
    """
    rng, columns = np.random.default_rng(0), {}
    for name, covariate in covariates.items():
        if covariate.chunks is None and (name in factors or covariate.size <= _SHORT):
            values = covariate.values.ravel()
            columns[name] = pd.unique(values[~is_missing(values)])
        else:
            made_up = rng.uniform(0.1, 0.9, 64) if covariate.dtype.kind == "f" else np.arange(64)
            columns[name] = made_up.astype(covariate.dtype)
    size = max(64, *map(len, columns.values())) if columns else 1
    if not all(map(len, columns.values())):
        return None
    rows = {name: rng.permutation(np.resize(values, size)) for name, values in columns.items()}
    try:
        return _freeze_rows(formula, rows, factors)
    except InputError:
        # Knots outside the made-up range, say. If the formula is at fault, the real data will show it too.
        return None


def _class_variables(formula: Formula, state: Mapping[str, Any]) -> set[str]:
    """The variables whose values decide which columns there are."""
    levels = decode(state["levels"])
    factors = [factor for term in formula.terms for factor in term.factors if factor.expr in levels]
    return {name for factor in factors for name in variables_in(formula, [factor])}


def _rows(covariates: Mapping[str, xr.Variable], unthinned: Collection[Hashable]) -> dict[str, Any]:
    """The covariates broadcast together, and thinned evenly except along the ``unthinned`` dimensions."""
    sizes = {dim: size for covariate in covariates.values() for dim, size in covariate.sizes.items()}
    steps = {dim: 1 for dim in sorted(sizes, key=str) if dim not in unthinned}
    remaining = dict(sizes)
    while math.prod(remaining.values()) > _MOST_ROWS and any(remaining[dim] > 1 for dim in steps):
        dim = max(steps, key=remaining.__getitem__)
        steps[dim] += 1
        remaining[dim] = -(-sizes[dim] // steps[dim])
    thinned = {dim: slice(None, None, step) for dim, step in steps.items()}
    return {name: covariate.set_dims(sizes).isel(thinned).data for name, covariate in covariates.items()}


def flat_column(name: str, values: Any) -> np.ndarray:
    """The values in one dimension. Numbers are cleaned here, since they may have been lazy; text is clean already."""
    values = np.asarray(values).ravel()
    return values if values.dtype.kind == "O" else clean_column(name, values)


def _freeze_rows(formula: Formula, rows: Mapping[str, Any], factors: Mapping[str, Any]) -> dict[str, Any]:
    columns = {name: flat_column(name, values) for name, values in rows.items()}
    complete = ~np.any([is_missing(values) for values in columns.values()], axis=0)
    if not complete.any():
        raise InputError(f"No observation has all of the covariates {list_some(columns)}.")
    columns = {name: values[complete] for name, values in columns.items()}
    return freeze(formula, columns, int(complete.sum()), factors)


def _freeze_later(parcel: Any, rows: Mapping[str, Any]) -> str:
    formula, factors, names, length = unwrap(parcel)
    state = _freeze_rows(formula, rows, factors)
    if state["names"] != names or len(text := json.dumps(state)) > length:
        raise InputError(
            f"The columns of {formula.text!r} depend on the covariates' values. Load the covariates first."
        )
    return text.ljust(length)


def design_variable(design: GroupDesign) -> xr.Variable:
    """A delayed design's text as a lazy array of bytes, which any store can hold."""
    import dask
    import dask.array

    array = dask.array.from_delayed(dask.delayed(_as_bytes)(design.text), (design.length,), np.uint8)
    return xr.Variable("design_byte", array, {"long_name": "the formula's frozen transforms, as JSON text"})


def _as_bytes(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(), np.uint8)
