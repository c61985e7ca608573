"""Stata and SPSS tables, with their value labels."""

from __future__ import annotations

import io
import json
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, list_some
from .cell_text import clean_text

SURVEY_SUFFIXES = {".dta", ".sav", ".zsav"}
#: The attribute that holds a column's labelled codes, as JSON pairs of a code and its label.
VALUE_LABELS = "value_labels"
# Before version 117, a Stata file starts with its version, its byte order and the number 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")
_SPSS = (b"$FL2@(#)", b"$FL3@(#)")

Labels = Mapping[Any, str]
ColumnAttributes = dict[str, dict[str, Any]]


def is_survey_file(content: bytes) -> bool:
    """Whether the bytes are Stata's or SPSS's."""
    return content.startswith(_SPSS) or bool(_STATA.match(content))


def read_survey_file(content: bytes, label: str) -> tuple[pd.DataFrame, ColumnAttributes]:
    """The table and its columns' attributes. A column whose every value has a label is categorical."""
    program, read = ("SPSS", _read_spss) if content.startswith(_SPSS) else ("Stata", _read_stata)
    try:
        frame, labels_by_column, titles = read(content)
    except ImportError as error:
        raise InputError(f"Reading {label} needs pyreadstat: pip install 'xlgm[spss]'.") from error
    except Exception as error:  # A damaged file fails anywhere in either parser.
        raise InputError(
            f"{label} cannot be read as a table of {program} ({error}). Save it again."
        ) from error
    attributes: ColumnAttributes = {name: {"long_name": title} for name, title in titles.items() if title}
    columns = dict(frame.items())
    for name, labels in labels_by_column.items():
        present = set(frame[name].dropna().unique().tolist()) - {""}
        if used := {code: text for code, text in sorted(_distinct_labels(labels).items()) if code in present}:
            attributes.setdefault(name, {})[VALUE_LABELS] = json.dumps(list(used.items()))
            if len(used) == len(present):
                columns[name] = pd.Categorical(frame[name].map(used), list(used.values()))
    return pd.DataFrame(columns), attributes


def _distinct_labels(labels: Labels) -> dict[Any, str]:
    """Labels that keep their codes apart: one that is empty or repeated gains its code."""
    codes = [code if isinstance(code, str) or code % 1 else int(code) for code in labels]
    texts = [clean_text(text) for text in labels.values()]
    counts = Counter(texts)
    return {
        code: text if text and counts[text] == 1 else f"{text} ({code})".strip()
        for code, text in zip(codes, texts)
    }


def _read_stata(content: bytes) -> tuple[pd.DataFrame, Mapping[str, Labels], Mapping[str, str | None]]:
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as reader:
        frame, titles = reader.read(), reader.variable_labels()
    # pandas does not say which set of labels a column has, and refuses to apply one with a repeated label.
    # So each label is replaced by its set's name and its code, and the columns are read again.
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_dates=False) as reader:
        sets = reader.value_labels()
        originals = {name: dict(labels) for name, labels in sets.items()}
        for name, labels in sets.items():
            labels.update({code: f"{name} {code}" for code in labels})
        marked = reader.read().select_dtypes("category") if sets else pd.DataFrame()
    labels_by_column: dict[str, Labels] = {}
    for name, column in marked.items():
        if mark := next((level for level in column.cat.categories if isinstance(level, str)), None):
            labels_by_column[name] = originals[mark.rpartition(" ")[0]]
    return frame, labels_by_column, titles


def _read_spss(content: bytes) -> tuple[pd.DataFrame, Mapping[str, Labels], Mapping[str, str | None]]:
    import pyreadstat

    frame, metadata = pyreadstat.read_sav(io.BytesIO(content))
    return frame, metadata.variable_value_labels, metadata.column_names_to_labels


def value_labels(attrs: Mapping[Any, Any]) -> dict[Any, str]:
    """The labelled codes that a variable's attributes record."""
    try:
        return dict(json.loads(attrs.get(VALUE_LABELS, "[]")))
    except (TypeError, ValueError):
        return {}


def describe_labelled_codes(name: str, values: np.ndarray, attrs: Mapping[Any, Any]) -> str | None:
    """A warning, if a column of numbers holds codes such as 98 for "don't know"."""
    labels = value_labels(attrs) if values.dtype.kind in "fiu" else {}
    if not (present := [f"{code} = {text}" for code, text in labels.items() if (values == code).any()]):
        return None
    return (
        f"{name!r} has labels for some of its values ({list_some(present, 5)}), and all are used as numbers. "
        f"If those mark missing answers, make them NaN. If all its values are classes, write C({name})."
    )
