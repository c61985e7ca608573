"""The one place where tables enter.

A column that is not plainly numbers, dates or booleans stays text, and is judged by
`require_clean_column` if a model uses it; so a column of notes never blocks a fit.
"""

from __future__ import annotations

import bz2
import gzip
import json
import lzma
import os
import unicodedata
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import infer_dtype, is_string_dtype

from ...errors import InputError, describe_rows, list_some, suggest, warn
from . import cell_text
from .column_types import Column, as_labels, distinct_texts, type_columns
from .identifiers import merged_spellings
from .survey_files import SURVEY_SUFFIXES, ColumnAttributes, is_survey_file, read_survey_file
from .table_files import existing_path, read_cells
from .vector_files import PARQUET_SUFFIXES, VECTOR_SUFFIXES, read_vector_file, vector_members, zip_members

#: The attribute of a column of limits that names the column which they came from.
LIMIT_OF = "limit_of"
#: What pandas' `infer_dtype` calls objects that are all numbers, and objects among which is text.
NUMBER_KINDS = ("boolean", "integer", "integer-na", "floating", "mixed-integer-float", "decimal")
TEXT_KINDS = ("string", "mixed", "mixed-integer")
_DECOMPRESS: dict[str, Any] = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".xz": lzma.decompress}
# zipfile raises RuntimeError for a password, and bz2 ValueError for a file that is cut short.
_DAMAGED = (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, lzma.LZMAError, zlib.error)
_SENTINELS = (-999, -9999, -99999)
_AS_LABELS = "If the values are labels, make the column categorical, with .astype('category') in pandas."


class Table(NamedTuple):
    """A table, and the attributes of those of its columns that have any."""

    frame: Any
    attrs: ColumnAttributes


def read_table(source: Any, *, sentinels: bool = True, labels: Collection[str] = ()) -> Any:
    """The frame of `read_described_table`."""
    return read_described_table(source, sentinels=sentinels, labels=labels).frame


def read_described_table(source: Any, *, sentinels: bool = True, labels: Collection[str] = ()) -> Table:
    """A DataFrame, or a GeoDataFrame if there is a geometry, with clean names and typed columns.

    ``source`` is a DataFrame, a mapping of columns, an open file, or the path of a delimited text, a
    workbook, a Stata, SPSS or Parquet file, or a file of points. The caller's frame is never changed.
    ``sentinels`` warns of a value such as −9999 in a file. Text in the columns ``labels`` stays text.
    """
    if isinstance(source, str | os.PathLike):
        path = existing_path(source)
        if (content := _table_bytes(path)) is None:
            return _from_frame(read_vector_file(path, "Point"), labels)
        return _from_content(content, repr(path.name), sentinels, labels)
    if _is_open_file(source):
        return _from_content(source.read(), "The table", sentinels, labels)
    if isinstance(source, pd.Series) and source.dtype.name == "geometry":
        source = source.to_frame("geometry")
    elif isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        try:
            source = pd.DataFrame(source)
        except ValueError as error:
            raise InputError(f"The mapping is not a table of columns: {error}") from error
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"A table is a path, a DataFrame or a GeoDataFrame, not {type(source).__name__}.")
    return _from_frame(source, labels)


def geometry_column(frame: Any) -> str | None:
    """The name of a GeoDataFrame's active geometry, or None. It spares other tables the import of geopandas."""
    return getattr(frame, "active_geometry_name", None)


def _is_open_file(source: Any) -> bool:
    return hasattr(source, "read") and not isinstance(source, pd.DataFrame)


def _table_bytes(path: Path) -> bytes | None:
    """The file's bytes, decompressed; None if it is one for `read_vector_file`."""
    suffix = path.suffix.lower()
    if suffix in VECTOR_SUFFIXES | PARQUET_SUFFIXES or path.is_dir():
        return None
    try:
        return _zipped_table(path) if suffix == ".zip" else _DECOMPRESS.get(suffix, bytes)(path.read_bytes())
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(f"{path.name!r} cannot be read: {error}") from error


def _zipped_table(path: Path) -> bytes | None:
    """The bytes of the one table in a zip, which may come with its documentation; None if it holds features."""
    with zipfile.ZipFile(path) as archive:
        names = zip_members(archive)
        if any(not name.lower().endswith(".json") for name in vector_members(names)):
            return None
        for suffixes in (SURVEY_SUFFIXES, {".csv", ".tsv", ".xlsx"}):
            tables = [name for name in names if Path(name).suffix.lower() in suffixes]
            if len(tables) > 1:
                raise InputError(
                    f"{path.name!r} holds the tables {list_some(tables)}. Extract the one you mean."
                )
            if tables:
                return archive.read(tables[0])
        return archive.read(names[0]) if len(names) == 1 and not vector_members(names) else None


def _from_content(content: bytes | str, label: str, sentinels: bool, labels: Collection[str]) -> Table:
    if isinstance(content, bytes) and is_survey_file(content):
        frame, file_attrs = read_survey_file(content, label)
        frame, attrs = _from_frame(frame, labels)
        attrs = {name: file_attrs.get(name, {}) | attrs.get(name, {}) for name in frame}
    else:
        names, columns, delimiter = read_cells(content, label)
        texts = {name: np.array(column, object) for name, column in zip(_distinct_names(names), columns)}
        rows = pd.DataFrame(index=pd.RangeIndex(len(columns[0]) if columns else 0))
        frame, attrs = _with_columns(rows, type_columns(texts, delimiter, labels, keep_codes=False))
    for name, column in frame.items() if sentinels else ():
        _warn_of_sentinels(name, column.to_numpy())
    return Table(frame, attrs)


def _from_frame(frame: pd.DataFrame, labels: Collection[str]) -> Table:
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(level=named)
    names = _distinct_names([cell_text.clean_text(str(name)) for name in frame.columns])
    frame = frame.copy(deep=False) if names == list(frame.columns) else frame.set_axis(names, axis=1)
    texts = {
        name: frame[name].to_numpy(dtype=object)
        for name, dtype in frame.dtypes.items()
        if is_string_dtype(dtype) and infer_dtype(frame[name]) in (*TEXT_KINDS, "empty")
    }
    has_numbers = any(dtype.kind in "iuf" for dtype in frame.dtypes)
    # Where other columns are numbers already, whole numbers were left as text on purpose: they are codes.
    return _with_columns(frame, type_columns(texts, ",", labels, keep_codes=has_numbers))


def _with_columns(frame: pd.DataFrame, columns: Mapping[str, Column]) -> Table:
    """The frame with these columns set, each followed by its limits unless their name is taken."""
    attrs = {name: dict(column.attrs) for name, column in columns.items() if column.attrs}
    taken = {name.casefold() for name in (*frame.columns, *columns)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        for name, column in columns.items():
            frame[name] = pd.Series(column.values, frame.index, dtype=column.values.dtype)
            for side, limits in reversed(list(column.limits.items())):
                if (added := f"{name}_{side}").casefold() not in taken:
                    frame.insert(frame.columns.get_loc(name) + 1, added, limits)
                    attrs[added] = {LIMIT_OF: name}
    return Table(frame, attrs)


def _distinct_names(names: list[str]) -> list[str]:
    """Number every column of a repeated name, so that the bare name never picks one of them silently."""
    totals, seen = Counter(names), Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if totals[name] == 1 else f"{name} ({seen[name]})")
    return distinct


def _warn_of_sentinels(name: str, values: np.ndarray) -> None:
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
        return "".join(cell_text.clean_text(str(text)).casefold().split())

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
    codes, texts = distinct_texts(values.astype(object))
    if all(text.isdecimal() or not text for text in texts):
        return cell_text.read_numbers(texts)["."][codes]
    _refuse_misread_text(name, codes, texts, "Write coordinates as plain decimal numbers.")
    raise InputError(f"The column {name!r} must hold plain decimal numbers, but has {list_some(texts, 3)}.")


def as_variable(dim: str, column: pd.Series) -> xr.Variable:
    """A column as a plain NumPy variable that NetCDF can store."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _as_array(pd.Series(column.cat.categories))
        if levels.dtype.kind not in "iuf":
            levels = np.array([cell_text.clean_text(str(level)) for level in column.cat.categories], object)
        codes = column.cat.codes.to_numpy()
        gap: Any = [None if levels.dtype == object else np.nan]
        values = (np.append(levels, gap) if (codes < 0).any() else levels)[codes]
        order = json.dumps(list(dict.fromkeys(levels.tolist())))
        return xr.Variable(dim, values, {"categorical": 1, "levels": order})
    values = _as_array(column)
    # Without fastpath, xarray would have pandas guess the type of an object array.
    return xr.Variable(dim, values, fastpath=values.dtype == object)


def _as_array(column: pd.Series) -> np.ndarray:
    dtype, gaps = column.dtype, column.isna().to_numpy()
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return column.to_numpy(copy=True)
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp().to_numpy()
    kind = infer_dtype(column)
    if gaps.all():
        return np.full(len(column), np.nan)
    if kind in ("datetime", "datetime64", "date"):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column).to_numpy()
    if kind in ("boolean", "integer") and not gaps.any():
        return column.to_numpy(dtype=bool if kind == "boolean" else np.int64)
    if kind in NUMBER_KINDS:
        return np.where(gaps, np.nan, column.to_numpy(dtype=object)).astype(float)
    codes, texts = distinct_texts(column.to_numpy(dtype=object))
    return np.array([text or None for text in texts], dtype=object)[codes]


def require_clean_column(name: str, values: np.ndarray, *, declared: bool = False) -> np.ndarray:
    """A text column that a model uses, as trimmed labels with None for the missing.

    ``declared`` says that the user has made it a factor or a grouping, so that any text is a fair label.

    Raises
    ------
    InputError
        If it is numbers or dates that failed to be read as such, which would otherwise become a factor.
    """
    codes, texts = distinct_texts(values.astype(object).ravel())
    if not declared:
        _refuse_misread_text(name, codes, texts, _AS_LABELS)
    labels = as_labels(texts)
    spellings: dict[str, list[str]] = {}
    for label in dict.fromkeys(filter(None, labels)):
        spellings.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip(". "), []).append(label)
    if alike := [label for group in spellings.values() if len(group) > 1 for label in group]:
        warn(f"The column {name!r} has labels that look alike but are kept apart: {list_some(alike)}.")
    return labels[codes].reshape(values.shape)


def _refuse_misread_text(name: str, codes: np.ndarray, texts: list[str], way_out: str) -> None:
    """Refuse a column, given by `distinct_texts`, that was meant as numbers or dates, and name the cause."""

    def rows_where(test: Callable[[str], bool]) -> np.ndarray:
        return np.array([test(text) for text in texts], dtype=bool)[codes]

    def quote(rows: np.ndarray) -> str:
        return list_some(dict.fromkeys(texts[code] for code in codes[rows]), 5)

    def refuse(problem: str) -> NoReturn:
        raise InputError(f"The column {name!r} holds {problem} {way_out}")

    known = ~rows_where(cell_text.is_missing_number)
    numbers, dates = rows_where(cell_text.looks_numeric), rows_where(cell_text.looks_like_date)
    numberlike = numbers | rows_where(cell_text.looks_like_quantity)
    if (limits := rows_where(cell_text.looks_like_limit)).any() and ((numbers | limits) == known).all():
        refuse(
            f"numbers, but has {quote(limits)} in {describe_rows(limits)}. Only a response may hold limits, and "
            "its numbers must show which mark is the decimal one. Put numbers in their place."
        )
    for kind, alike, valid in (("numbers", numberlike, numbers), ("dates", dates, dates)):
        if alike.any() and alike.sum() >= known.sum() / 2 and (strays := known & ~valid).any():
            refuse(
                f"{kind}, but has {quote(strays)} in {describe_rows(strays)}. "
                "Correct that, or leave the cell empty if the value is missing."
            )
    if dates.any() and (dates == known).all():
        if (wrong := dates & ~rows_where(cell_text.is_possible_date)).any():
            refuse(
                f"dates, but has {quote(wrong)} in {describe_rows(wrong)}, which the calendar lacks. Correct that."
            )
        refuse(
            f"dates as text ({quote(dates)}) whose day and month cannot be told for sure. "
            "Write them as 2024-12-31, or use pandas.to_datetime."
        )
    if (numbers == known).all() and (marked := numbers & ~rows_where(str.isdigit)).any():
        readings = list(cell_text.read_numbers(texts).values())
        if len(readings) == 1 and merged_spellings(texts, readings[0]):
            return  # They are identifiers, such as 1.1 and 1.10.
        refuse(
            f"numbers as text ({quote(marked)}, in {describe_rows(marked)}), where a comma or a point may mark "
            "decimals or thousands. Write them with a decimal point and no thousands mark, or read the file with "
            "pandas.read_csv(decimal=..., thousands=...)."
        )
