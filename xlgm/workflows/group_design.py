"""Freezing the Max step's design, without reading lazy covariates unless its columns depend on them."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, list_some
from ..model.estimates import DESIGN_VARIABLE
from ..model.formula import Formula
from ..model.levels import is_missing
from ..model.stored_design import StoredDesign, decode, freeze, is_plain, learns_from_data
from ..model.variables import clean_column, declared_classes
from ..parallel import compute

# Transforms such as scale() learn from at most this many rows, evenly spread.
_MOST_ROWS = 1_000_000


@dataclass(frozen=True)
class GroupDesign:
    """The columns' ``names``, the ``record`` for the attributes, and the design's ``text``, perhaps delayed."""

    names: list[str]
    record: Any
    text: Any
    #: The length of a delayed text.
    length: int = 0


def freeze_design(formula: Formula, variables: Mapping[str, xr.Variable]) -> GroupDesign:
    covariates = {name: variables[name] for name in formula.variables}
    factors = {
        name: order for name, each in covariates.items() if (order := declared_classes(each)) is not None
    }
    if is_plain(formula, factors):
        return GroupDesign(StoredDesign(formula, None).names, None, None)
    probe = None if factors else _probe(formula, covariates)
    if probe is not None and not learns_from_data(probe):
        return GroupDesign(probe["names"], probe, json.dumps(probe))
    classes = probe is None or bool(decode(probe["levels"]))
    rows = _rows(covariates, math.inf if classes else _MOST_ROWS)
    if probe is not None and not classes and any(each.chunks is not None for each in covariates.values()):
        import dask

        length = 4 * len(json.dumps(probe)) + 1024
        text = dask.delayed(_freeze_later)(_Opaque(formula), rows, probe["names"], length)
        return GroupDesign(probe["names"], DESIGN_VARIABLE, text, length)
    state = _freeze_rows(formula, compute(rows)[0], factors)
    return GroupDesign(state["names"], state, json.dumps(state))


class _Opaque:
    """Keeps Dask from taking a formula apart."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula


def _probe(formula: Formula, covariates: Mapping[str, xr.Variable]) -> dict[str, Any] | None:
    """The design of made-up numbers, which shows its columns and whether it learns anything from data."""
    rng = np.random.default_rng(0)
    columns = {
        name: rng.uniform(0.1, 0.9, 64) if each.dtype.kind == "f" else rng.permutation(64).astype(each.dtype)
        for name, each in covariates.items()
    }
    try:
        return freeze(formula, {name: clean_column(name, each) for name, each in columns.items()}, 64, {})
    except InputError:
        # Knots outside the made-up range, say. If the formula is at fault, the real data will show it too.
        return None


def _rows(covariates: Mapping[str, xr.Variable], most: float) -> dict[str, Any]:
    sizes = {dim: size for each in covariates.values() for dim, size in each.sizes.items()}
    steps = dict.fromkeys(sizes, 1)
    while math.prod(-(-sizes[dim] // steps[dim]) for dim in sizes) > most:
        steps[max(sizes, key=lambda dim: sizes[dim] / steps[dim])] += 1
    thinned = {dim: slice(None, None, step) for dim, step in steps.items()}
    return {name: each.set_dims(sizes).isel(thinned).data for name, each in covariates.items()}


def _freeze_rows(formula: Formula, rows: Mapping[str, Any], factors: Mapping[str, Any]) -> dict[str, Any]:
    columns = {name: np.asarray(each).ravel() for name, each in rows.items()}
    columns = {
        name: each if each.dtype.kind == "O" else clean_column(name, each) for name, each in columns.items()
    }
    complete = ~np.any([is_missing(each) for each in columns.values()], axis=0)
    if not complete.any():
        raise InputError(f"No observation has all of the covariates {list_some(columns)}.")
    columns = {name: each[complete] for name, each in columns.items()}
    return freeze(formula, columns, int(complete.sum()), factors)


def _freeze_later(formula: _Opaque, rows: Mapping[str, Any], names: list[str], length: int) -> str:
    state = _freeze_rows(formula.formula, rows, {})
    if state["names"] != names or len(text := json.dumps(state)) > length:
        raise InputError(
            f"The columns of {formula.formula.text!r} depend on the covariates' values. Load the covariates first."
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
