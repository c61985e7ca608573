"""Class labels, matched by value: 3, 3.0 and float32 3 are one class."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd


def is_missing(values: np.ndarray) -> np.ndarray:
    """Where a column has no usable value."""
    return ~np.isfinite(values) if values.dtype.kind == "f" else np.asarray(pd.isna(values))


def plain_label(label: Any) -> Any:
    """A label as a Python value, with a whole number as an int and a date as ISO text."""
    if isinstance(label, np.datetime64 | pd.Timestamp):
        return pd.Timestamp(label).isoformat()
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _distinct(values: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    codes, labels = pd.factorize(values.astype(object) if values.dtype.kind in "US" else values)
    return codes, [plain_label(label) for label in labels]


def distinct_levels(values: np.ndarray, order: Iterable[Any] = ()) -> list[Any]:
    """The labels that occur, in the declared ``order`` and then sorted."""
    present = set(_distinct(values)[1])
    declared = [label for label in map(plain_label, order) if label in present]
    rest = present.difference(declared)
    numbers = sorted(label for label in rest if isinstance(label, int | float))
    return declared + numbers + sorted(rest.difference(numbers), key=str)


def codes_of(values: np.ndarray, levels: Sequence[Any]) -> np.ndarray:
    """Each value's position among ``levels``, or −1."""
    position = {plain_label(level): index for index, level in enumerate(levels)}
    codes, labels = _distinct(values)
    return np.array([*(position.get(label, -1) for label in labels), -1])[codes]
