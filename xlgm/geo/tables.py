"""The one place where tables enter."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, suggest


def read_table(source: Any) -> Any:
    """A DataFrame from a path or a DataFrame."""
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    return frame.rename(columns=lambda name: str(name).strip())


def find_column(frame: pd.DataFrame, name: str, argument: str) -> str:
    """The column that ``name`` means."""
    for column in [name, *frame.columns]:
        if column in frame.columns and column.casefold() == name.strip().casefold():
            return column
    raise InputError(f"{argument}={name!r} is not a column. {suggest(name, frame.columns)}")


def number_column(name: str, column: pd.Series) -> np.ndarray:
    """A column as floats."""
    return column.to_numpy(dtype=float, na_value=np.nan)


def as_variable(dim: str, column: pd.Series) -> xr.Variable:
    """A column as a plain NumPy variable."""
    attrs = {}
    if isinstance(column.dtype, pd.CategoricalDtype):
        attrs = {"categorical": 1, "levels": json.dumps(column.cat.categories.tolist())}
    return xr.Variable(dim, np.array(column), attrs)


def require_clean_column(name: str, values: np.ndarray) -> np.ndarray:
    """Text with None for what is missing."""
    return np.where(pd.isna(values), None, values)
