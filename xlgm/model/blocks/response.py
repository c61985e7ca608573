"""A response that its table holds as text: numbers among limits such as <0.4, or the labels of 0 and 1."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from ...errors import describe_rows, list_some, warn
from ...geo.readers.column_types import read_limited
from ...geo.readers.survey_files import value_labels
from ..formula.parsing import Formula
from ..levels import codes_of
from ..places import Places
from ..variables import loaded


def with_numeric_response(places: Places, formula: Formula, *, quiet: bool = False) -> Places:
    """The places, with such a response as numbers. Unless ``quiet``, it warns that limits stand for values."""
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
            "mean toward it and understates the spread."
        )
    return numbers
