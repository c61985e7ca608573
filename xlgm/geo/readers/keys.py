"""Joining a table to polygons by a key that the two may spell differently."""

from __future__ import annotations

import difflib
import re
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, describe_rows, list_some, warn
from .cell_text import clean_text

_WHOLE = re.compile(r"0*(\d+?)(?:\.0*)?")


def key_text(key: Any) -> str:
    """A key as trimmed text, which is empty if it is missing. 7.0 is ``"7"``."""
    if pd.isna(key):
        return ""
    whole = isinstance(key, float | np.floating) and float(key).is_integer()
    return " ".join(clean_text(str(int(key) if whole else key)).split())


def _as_number(text: str) -> str:
    return match[1] if (match := _WHOLE.fullmatch(text)) else text


def find_keys(keys: Any, known: Any) -> np.ndarray:
    """The position of each key among the distinct keys ``known``, or −1.

    Keys that are whole numbers match by value, as 01001 does 1001, unless that would merge two known keys.
    """
    codes, distinct = pd.factorize(np.asarray(keys, object), use_na_sentinel=False)
    texts, known = [key_text(key) for key in distinct], [key_text(key) for key in known]
    if len({*map(_as_number, known)}) == len({*known}):
        texts, known = [*map(_as_number, texts)], [*map(_as_number, known)]
    positions = {text: position for position, text in enumerate(known) if text}
    return np.array([positions.get(text, -1) for text in texts], int)[codes]


def join_by_key(polygon_keys: pd.Series, table_keys: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """For each row of the join, its polygon and its row of the table, or −1. The polygons keep their order."""
    known, on = np.array([key_text(key) for key in polygon_keys], object), polygon_keys.name
    if (repeated := pd.Index(known).duplicated() & (known != "")).any():
        raise InputError(
            f"Several polygons have the same {on!r} ({list_some(dict.fromkeys(known[repeated]))}), so the table's "
            f"rows would count twice. Merge them with polygons.dissolve({on!r}), or join by another column."
        )
    polygon = find_keys(table_keys, known)
    without_rows = np.setdiff1d(np.arange(len(known)), polygon)
    if (strays := polygon < 0).any():
        _refuse_strays(table_keys, strays, list(known[without_rows]))
    if len(without_rows):
        warn(
            f"The table has no row for {len(without_rows):,} of the {len(known):,} polygons ({on!r}: "
            f"{list_some(known[without_rows])}). They are kept, with missing values. If a missing row means a "
            "count of zero, add it."
        )
    polygon, row = np.r_[polygon, without_rows], np.r_[: len(polygon), np.full(len(without_rows), -1)]
    order = np.argsort(polygon, kind="stable")
    return polygon[order], row[order]


def _refuse_strays(keys: pd.Series, strays: np.ndarray, unused: list[str]) -> None:
    texts = list(dict.fromkeys(key_text(key) for key in keys[strays]))
    if texts == [""]:
        raise InputError(f"The table's {keys.name!r} is missing in {describe_rows(strays)}. Fill it in.")
    texts, folded = [text for text in texts if text], {text.casefold(): text for text in unused}
    near = difflib.get_close_matches(texts[0].casefold(), folded, n=1)
    raise InputError(
        f"No polygon has the {keys.name!r} {list_some(texts)}, which the table has in {describe_rows(strays)}. "
        + (f"Is {texts[0]!r} meant to be {folded[near[0]]!r}? " if near else "")
        + (f"The polygons that have no row are {list_some(unused)}. " if unused else "")
        + "Correct the keys, or leave those rows out."
    )
