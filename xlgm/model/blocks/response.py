"""Reading a response's rows, also where its table holds it as text."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import InputError, describe_rows, list_some, warn
from ...geo.readers.cell_text import split_limit
from ...geo.readers.column_types import distinct_texts, read_limited
from ...geo.readers.survey_files import value_labels
from ...parallel import require_memory
from ..components import Component
from ..families import Complaints, Family, Responses
from ..formula.design import evaluate_response
from ..formula.parsing import Formula, variables_made_factors
from ..levels import codes_of
from ..places import Places
from ..regions import refuse_rasters_of_rows
from ..variables import loaded
from .censoring import SIDES, Limits
from .checks import keep_some, require_complete, without_repeated_cells
from .observations import FIT_FEWER, Observations, ordered_sizes, read_rows


def read_observations(
    ds: xr.Dataset, formula: Formula, family: Family, components: Sequence[Component], missing: str
) -> Observations:
    """Every element of the response that is present, informative and complete."""
    if formula.response is None or not formula.response_variables:
        raise InputError(f"The formula {formula.text!r} needs a response, as in 'cases ~ rainfall'.")
    response, names, size = formula.response.expr, formula.response_variables, family.size_source
    size_names = [size] if isinstance(size, str) else []
    covariates = [*formula.variables, *(name for component in components for name in component.variables)]
    groups = [*(component.group for component in components), *variables_made_factors(formula)]
    spatial = any(component.spatial for component in components)

    as_written = Places.of(ds).where_lies(names[0])
    limits = Limits.of(family, formula, as_written.own_key)
    places = with_numeric_response(as_written, formula, quiet=limits is not None)
    refuse_rasters_of_rows(places, [*size_names, *(limits.variables if limits else ())])
    sizes = ordered_sizes([places.require(name) for name in names], places)
    needed = [*names, *size_names, *(limits.variables if limits else ()), *covariates]
    data = read_rows(places, sizes, needed, f"the response {response!r}", groups)
    absent = np.any([pd.isna(data.rows.columns[name]) for name in names], axis=0)
    if limits:
        _warn_of_limits_without_values(limits, data, absent)
    data = keep_some(data, ~absent, "missing response", f"The response {response!r} has no values.")
    # The fewest bytes that any solver takes for a row, with a field and without.
    row_bytes = 300.0 if spatial else 190.0
    require_memory(data.rows.size * row_bytes, f"A fit to {data.rows.size:,} observations", FIT_FEWER)
    data = require_complete(data, size_names, False, missing)

    size_values = data.rows.numbers(size)
    if limits:
        data = limits.censor(data, formula, family, size_values)
        _check_censoring(limits, data, as_written, family.discrete)
    responses = data.responses or Responses(evaluate_response(formula, data.rows.columns), size_values)
    complaints, values = Complaints(response, str(size), data.index), responses.value
    complaints.refuse(~np.isfinite(values), values, f"The response {response!r} is not finite")
    family.check(responses, complaints)

    data = replace(data, responses=responses)
    all_zero = f"{size!r} is zero in every row, so there is nothing to fit."
    data = keep_some(data, family.weights(responses) > 0, f"zero {family.size_field}", all_zero)
    data = without_repeated_cells(data, [data.rows.columns[name] for name in names])
    return require_complete(data, covariates, spatial, missing)


def _warn_of_limits_without_values(limits: Limits, data: Observations, absent: np.ndarray) -> None:
    """A table may leave a censored value blank. To drop just those rows would bias the fit."""
    for name in limits.variables:
        has_limit = ~pd.isna(data.rows.columns[name])
        if (blank := has_limit & absent).any() and not has_limit[~absent].all():
            warn(
                f"{limits.variable!r} is missing in {describe_rows(blank, data.index)}, where {name!r} gives a "
                "limit. Those rows are left out. If they are censored, give each its limit as its value."
            )


def _check_censoring(limits: Limits, data: Observations, as_written: Places, counts: bool) -> None:
    """Against itself, and against any cells such as <0.4 in the response's own column."""
    assert data.responses is not None and data.responses.censoring is not None
    censoring, name = data.responses.censoring, limits.variable
    for side, sign in SIDES.items():
        if (censoring == sign).all() and not np.ptp(data.responses.value):
            raise InputError(
                f"Every value of {name!r} is at or {side} the limit {limits.sources[side]!r}, so none is measured. "
                f"The limit may be on the wrong side, or not in the units of {name!r}."
            )
    variable = as_written.ds.variables.get(as_written.own_key(name))
    if variable is None or variable.dtype.kind not in "OUST":
        if not censoring.any():
            warn(
                f"No value of {name!r} reaches a limit, so none is censored. Limits are in the units of {name!r}."
            )
        return
    codes, texts = distinct_texts(data.at_rows(variable.squeeze()).astype(object))
    written = np.array([split_limit(text)[0] for text in texts])[codes]
    cells = np.array(texts, object)[codes]
    if (wrong := written * censoring < 0).any():
        raise InputError(
            f"A limit is on the wrong side: {name!r} is {cells[wrong][0]!r} in {describe_rows(wrong, data.index)}, "
            "and Censored has it censored the other way. Swap below= and above=."
        )
    if (missed := (written != 0) & (censoring == 0)).any():
        raise InputError(
            f"{name!r} is {cells[missed][0]!r} in {describe_rows(missed, data.index)}, which Censored's limits "
            f"would take for a measured value. Give a variable that holds each row's limit, as '{name}_below' "
            f"and '{name}_above' do after xlgm.from_sites."
        )
    if counts and (
        strict := [cell for cell in set(cells[written != 0]) if cell[0] in "<>＜＞" and cell[1] != "="]
    ):
        warn(
            f"Censored includes the limit itself, so the count {min(strict)!r} is taken to allow "
            f"{split_limit(min(strict))[1]}. If it does not, write the nearest count that it allows, as <=4 for <5."
        )


def with_numeric_response(places: Places, formula: Formula, *, quiet: bool = False) -> Places:
    """The places, with a response of labels for 0 and 1, or of numbers among limits such as <0.4, as numbers.

    Unless ``quiet``, it warns that each limit is taken as a measured value.
    """
    assert formula.response is not None
    # A response such as I(result == '<0.4') is about the text itself.
    compares_text = any(quote in formula.response.expr for quote in "'\"")
    for name in formula.response_variables:
        key = places.own_key(name)
        if key not in places.ds.variables or places.ds[key].dtype.kind not in "OUST":
            continue
        variable = loaded({name: places.ds.variables[key]})[name]
        if (numbers := _as_numbers(name, variable, quiet or compares_text)) is None:
            continue
        if compares_text:
            variable = xr.Variable(variable.dims, variable.data, variable.attrs | {"categorical": 1})
        else:
            attrs = {kept: variable.attrs[kept] for kept in ("units", "long_name") if kept in variable.attrs}
            variable = xr.Variable(variable.dims, numbers.reshape(variable.shape), attrs)
        places = replace(places, ds=places.ds.assign({key: variable}))
    return places


def _as_numbers(name: str, variable: xr.Variable, quiet: bool) -> np.ndarray | None:
    texts = np.asarray(variable.values).astype(object).ravel()
    if (labels := value_labels(variable.attrs)) and set(labels) <= {0, 1}:
        positions = codes_of(texts, list(labels.values()))
        strays = [text for text in texts[positions < 0] if isinstance(text, str) and text]
        return None if strays else np.array([*labels, np.nan])[positions]
    if variable.attrs.get("categorical") or (limited := read_limited(texts, variable.attrs)) is None:
        return None
    numbers, is_limit = limited
    if is_limit.any() and not quiet:
        warn(
            f"The response {name!r} has limits ({list_some(dict.fromkeys(texts[is_limit]), 3)}) in "
            f"{describe_rows(is_limit)}. The family takes each limit as a measured value, which biases the "
            "mean toward it and understates the spread. Wrap it in xlgm.Censored."
        )
    return numbers
