"""The one place where tables enter.

A column becomes numbers only if all of it is numbers, read in one way. Anything else stays text, and is
judged by `require_clean_column` if a model uses it; so a column of notes never blocks a fit.
"""

from __future__ import annotations

import bz2
import gzip
import json
import lzma
import os
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, describe_rows, list_some, suggest, warn
from . import cells
from .files import VECTOR_SUFFIXES, existing_path, read_cells, read_vector_file

_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
_SENTINELS = (-999, -9999, -99999)
_AS_LABELS = "If the values are labels, make the column categorical, with .astype('category') in pandas."


def read_table(source: Any) -> Any:
    """A DataFrame, or a GeoDataFrame if there is a geometry, with clean names and typed columns.

    ``source`` is a DataFrame, a mapping of columns, an open file, or the path of a delimited text, a
    workbook, a Parquet file or a file of points. The caller's frame is never changed.
    """
    if isinstance(source, str | os.PathLike):
        return _read_path(existing_path(source))
    if hasattr(source, "read") and not isinstance(source, pd.DataFrame):
        return _from_content(source.read(), "The table")
    if isinstance(source, pd.Series) and source.dtype.name == "geometry":
        source = source.to_frame("geometry")
    elif isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        try:
            source = pd.DataFrame(source)
        except ValueError as error:
            raise InputError(f"The mapping is not a table of columns: {error}") from error
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"A table is a path, a DataFrame or a GeoDataFrame, not {type(source).__name__}.")
    return _from_frame(source)


def _read_path(path: Path) -> Any:
    suffix, label = path.suffix.lower(), repr(path.name)
    if suffix in VECTOR_SUFFIXES or path.is_dir():
        return _from_frame(read_vector_file(path, "Point"))
    try:
        if suffix == ".parquet":
            return _from_frame(pd.read_parquet(path))
        if suffix != ".zip":
            content = _DECOMPRESS.get(suffix, bytes)(path.read_bytes())
        else:
            with zipfile.ZipFile(path) as archive:
                names = [
                    name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"
                ]
                if len(names) != 1 or Path(names[0]).suffix.lower() in VECTOR_SUFFIXES:
                    return _from_frame(read_vector_file(path, "Point"))
                content = archive.read(names[0])
    except (OSError, EOFError, ImportError, zipfile.BadZipFile, lzma.LZMAError) as error:
        raise InputError(f"{label} cannot be read: {error}") from error
    return _from_content(content, label)


def _from_content(content: bytes | str, label: str) -> pd.DataFrame:
    table = read_cells(content, label)
    texts = {
        name: np.array(column, dtype=object) for name, column in zip(_distinct(table.names), table.columns)
    }
    columns = _type_columns(texts, table.delimiter, keep_codes=False)
    for name, values in columns.items():
        _note_sentinels(name, values)
    return pd.DataFrame({name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()})


def _from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(level=named)
    names = _distinct([cells.clean_text(str(name)) for name in frame.columns])
    frame = frame.copy(deep=False) if names == list(frame.columns) else frame.set_axis(names, axis=1)
    texts, typed = {}, False
    for name, dtype in frame.dtypes.items():
        typed |= dtype.kind in "iuf"
        if pd.api.types.is_string_dtype(dtype):
            column = frame[name]
            if pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer", "empty"):
                texts[name] = column.to_numpy(dtype=object)
    # Where other columns are numbers already, whole numbers were left as text on purpose: they are codes.
    for name, values in _type_columns(texts, ",", keep_codes=typed).items():
        frame[name] = pd.Series(values, frame.index, dtype=values.dtype)
    return frame


def _distinct(names: list[str]) -> list[str]:
    """Number every column of a repeated name, so that the bare name never picks one of them silently."""
    totals, seen = Counter(names), Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if totals[name] == 1 else f"{name} ({seen[name]})")
    return distinct


def _distinct_texts(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each value's place among the distinct cleaned texts; what is missing is the empty text."""
    try:
        places, distinct = pd.factorize(values)
    except TypeError:
        places, distinct = pd.factorize(
            np.array([None if v is None else str(v) for v in values], dtype=object)
        )
    texts = [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in distinct]
    return places, [*map(cells.clean_text, texts), *[""] * bool((places < 0).any())]


def _as_labels(texts: Sequence[str]) -> np.ndarray:
    missing = cells.missing_labels(texts)
    return np.array([None if text in missing else text for text in texts], dtype=object)


def _type_columns(
    columns: Mapping[str, np.ndarray], delimiter: str, keep_codes: bool
) -> dict[str, np.ndarray]:
    distinct = {name: _distinct_texts(values) for name, values in columns.items()}
    readings = {name: cells.read_numbers(texts) for name, (_, texts) in distinct.items()}
    # Columns that can be read in only one way show how the file writes the others.
    shown = {mark for options in readings.values() if len(options) == 1 for mark in options}
    typed = {}
    for name, (places, texts) in distinct.items():
        numbers = _choose_reading(readings[name], texts, shown, delimiter)
        values = None if numbers is None else _narrow(numbers, texts, keep_codes)
        if not readings[name]:
            if (values := cells.read_truths(texts)) is None:
                values = cells.read_dates(texts)
            elif not np.isnan(values).any():
                values = values.astype(bool)
        typed[name] = (_as_labels(texts) if values is None else values)[places]
    return typed


def _choose_reading(
    readings: dict[str, np.ndarray], texts: list[str], shown: set[str], delimiter: str
) -> np.ndarray | None:
    """The one right reading, or None where 1,234 or 1.234 could be either of two numbers."""
    if len(readings) < 2 or np.array_equal(readings["."], readings[","], equal_nan=True):
        return next(iter(readings.values()), None)
    commas = any("," in text for text in texts)
    if not commas and delimiter == ",":
        # Too little to overturn a CSV's decimal point: "1,2" in another column may be a list of answers.
        return None if shown == {","} else readings["."]
    if len(shown) == 1:
        return readings[next(iter(shown))]
    return None if commas or shown or delimiter == ";" else readings["."]


def _narrow(numbers: np.ndarray, texts: list[str], keep_codes: bool) -> np.ndarray | None:
    """Integers where they are written so; None for codes that must stay text."""
    known = ~np.isnan(numbers)
    written = [text for text, is_known in zip(texts, known) if is_known]
    if not written:
        # "none" and "unknown" with no number beside them are labels.
        return numbers if cells.missing_labels(texts) == set(texts) else None
    if all(map(str.isdigit, written)):
        gaps_spelt_out = any(text for text, is_known in zip(texts, known) if not is_known)
        merges = len(np.unique(numbers[known])) < len(set(written))
        if merges or max(map(len, written)) > 15 or (keep_codes and not gaps_spelt_out):
            return None
    whole = known.all() and np.abs(numbers).max() < 2**53 and (numbers == numbers.round()).all()
    decimals = any(text[-2:-1] in (".", ",") or text[-3:-2] in (".", ",") for text in written)
    return numbers.astype(np.int64) if whole and not decimals else numbers


def _note_sentinels(name: str, values: np.ndarray) -> None:
    if values.dtype.kind in "if" and (marked := np.isin(values, _SENTINELS)).any():
        others = values[~marked & ~np.isnan(values)]
        if len(others) and others.min() - np.ptp(others) / 10 > values[marked].max() / 2:
            warn(
                f"The column {name!r} has {values[marked][0]:g} in {describe_rows(marked)}, "
                "read as a number. If it marks a missing value, leave those cells empty."
            )


def find_column(frame: pd.DataFrame, name: str, argument: str) -> str:
    """The column that ``name`` means, whatever the letter case and spaces of either."""
    if name in frame.columns:
        return name

    def fold(text: object) -> str:
        return "".join(cells.clean_text(str(text)).casefold().split())

    matches = [column for column in frame.columns if fold(column) == fold(name)]
    if len(matches) > 1:
        raise InputError(f"{argument}={name!r} could mean {list_some(matches)}. Spell it as one of them.")
    if not matches:
        raise InputError(f"{argument}={name!r} is not a column of the table. {suggest(name, frame.columns)}")
    return matches[0]


def number_column(name: str, column: pd.Series) -> np.ndarray:
    """A column that must be numbers, as floats with NaN for the missing."""
    values = as_variable("row", column).values
    if values.dtype.kind in "iuf":
        return values.astype(float)
    places, texts = _distinct_texts(values.astype(object))
    if all(text.isdigit() or not text for text in texts):
        return cells.read_numbers(texts)["."][places]
    _refuse_spoilt_numbers(name, places, texts, "Write coordinates as plain decimal numbers.")
    raise InputError(f"The column {name!r} must hold plain decimal numbers, but has {list_some(texts, 3)}.")


def as_variable(dim: str, column: pd.Series) -> xr.Variable:
    """A column as a plain NumPy variable that NetCDF can store."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _as_array(pd.Series(column.cat.categories))
        if levels.dtype.kind not in "iuf":
            levels = np.array([cells.clean_text(str(level)) for level in column.cat.categories], dtype=object)
        codes = column.cat.codes.to_numpy()
        gap: Any = [None if levels.dtype == object else np.nan]
        values = (np.append(levels, gap) if (codes < 0).any() else levels)[codes]
        return xr.Variable(
            dim, values, {"categorical": 1, "levels": json.dumps(list(dict.fromkeys(levels.tolist())))}
        )
    values = _as_array(column)
    # Without fastpath, xarray would have pandas guess the type of an object array.
    return xr.Variable(dim, values, fastpath=values.dtype == object)


def _as_array(column: pd.Series) -> np.ndarray:
    dtype, gaps = column.dtype, column.isna().to_numpy()
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return column.to_numpy(copy=True)
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp().to_numpy()
    kind = pd.api.types.infer_dtype(column)
    if gaps.all():
        return np.full(len(column), np.nan)
    if kind in ("datetime", "datetime64", "date"):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column).to_numpy()
    if kind in ("boolean", "integer") and not gaps.any():
        return column.to_numpy(dtype=bool if kind == "boolean" else np.int64)
    if kind in ("boolean", "integer", "integer-na", "floating", "mixed-integer-float", "decimal"):
        return np.where(gaps, np.nan, column.to_numpy(dtype=object)).astype(float)
    places, texts = _distinct_texts(column.to_numpy(dtype=object))
    return np.array([text or None for text in texts], dtype=object)[places]


def require_clean_column(name: str, values: np.ndarray, *, declared: bool = False) -> np.ndarray:
    """A text column that a model uses, as trimmed labels with None for the missing.

    ``declared`` says that the user has made it a factor or a grouping, so that any text is a fair label.

    Raises
    ------
    InputError
        If it is numbers or dates that failed to be read as such, which would otherwise become a factor.
    """
    values = np.asarray(values)
    flat = values.astype(object).ravel()
    if pd.api.types.infer_dtype(flat) in (
        "boolean",
        "integer",
        "integer-na",
        "floating",
        "mixed-integer-float",
    ):
        return _as_array(pd.Series(flat, dtype=object)).reshape(values.shape)
    places, texts = _distinct_texts(flat)
    if not declared:
        _refuse_spoilt_numbers(name, places, texts, _AS_LABELS)
    labels = _as_labels(texts)
    spellings: dict[str, list[str]] = {}
    for label in dict.fromkeys(filter(None, labels)):
        spellings.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip(". "), []).append(label)
    if alike := [label for group in spellings.values() if len(group) > 1 for label in group]:
        warn(f"The column {name!r} has labels that look alike but are kept apart: {list_some(alike)}.")
    return labels[places].reshape(values.shape)


def _refuse_spoilt_numbers(name: str, places: np.ndarray, texts: list[str], way_out: str) -> None:
    def rows_where(test: Callable[[str], bool]) -> np.ndarray:
        return np.array([test(text) for text in texts], dtype=bool)[places]

    def quote(rows: np.ndarray) -> str:
        return list_some(dict.fromkeys(texts[place] for place in places[rows]), 5)

    known = ~rows_where(cells.is_missing_number)
    numbers, dates = rows_where(cells.looks_numeric), rows_where(cells.looks_like_date)
    numberlike = numbers | rows_where(cells.looks_like_quantity)
    for kind, alike, good in (("numbers", numberlike, numbers), ("dates", dates, dates)):
        if alike.any() and alike.sum() >= known.sum() / 2 and (strays := known & ~good).any():
            raise InputError(
                f"The column {name!r} holds {kind}, but has {quote(strays)} in {describe_rows(strays)}. "
                f"Correct that, or leave the cell empty if the value is missing. {way_out}"
            )
    if dates.any() and (dates == known).all():
        raise InputError(
            f"The column {name!r} holds dates as text ({quote(dates)}) whose day and month cannot be told "
            f"for sure. Write them as 2024-12-31, or use pandas.to_datetime. {way_out}"
        )
    if (numbers == known).all() and (marked := numbers & ~rows_where(str.isdigit)).any():
        raise InputError(
            f"The column {name!r} holds numbers as text ({quote(marked)}, in {describe_rows(marked)}), "
            "where a comma or a point may mark decimals or thousands. Write them with a decimal point and no "
            f"thousands mark, or read the file with pandas.read_csv(decimal=..., thousands=...). {way_out}"
        )
