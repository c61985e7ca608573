"""Telling identifiers such as 1.1 and 1.10, which differ, from measurements, which do not."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..domains.sites import SITE_SUFFIX

#: The attribute of a column of numbers that shows spellings which were read as one number.
MERGED_SPELLINGS = "merged_spellings"
_TWO_PARTS = re.compile(r"(\d+)[.,](\d+)")
_PLAIN = re.compile(r"\d+(?:[.,]\d+|[eE]\d+)?")
_PADDED = re.compile(r"0\d+|\d+[.,]0*[1-9]\d*0")
_NAMES = {"id", "code", "key", "no", "nr", "number", "label", "name", "group", "cluster", "psu", "ea", "hhid"}
_NAMES |= {"plot", "subplot", "site", "station", "block", "transect", "quadrat", "sample", "unit", "stand"}
_NAMES |= {"household", "village", "tree", "trap", "well", "zone", "region", "district", "ward", "tract"}
# A name such as "distance_to_village" ends in one of those words, but is that of a measurement.
_MEASUREMENT_WORDS = {"per", "to", "from", "of", "at", "in", "by", "dist", "distance"}


def merged_spellings(texts: Sequence[str], numbers: np.ndarray) -> list[str]:
    """The first two texts that could be different identifiers and are one number. 2 and 2.0 could not."""
    if len(np.unique(numbers)) == len(numbers):
        return []
    seen: dict[float, str] = {}
    for text, number in zip(texts, numbers.tolist()):
        if _PLAIN.fullmatch(text) and seen.setdefault(number, text) != text:
            pair = [seen[number], text]
            if number % 1 or "e" in "".join(pair).lower():
                return pair
    return []


def are_identifiers(name: str, texts: Sequence[str], numbers: np.ndarray) -> bool:
    """Whether a column's distinct texts, which all read as ``numbers``, must stay text to stay apart."""
    written = [text for text, number in zip(texts, numbers) if not np.isnan(number)]
    if not all(map(_PLAIN.fullmatch, written)):
        return False
    if _is_named_as_identifier(name):
        return bool(merged_spellings(texts, numbers))
    parts = [match.groups() for text in written if (match := _TWO_PARTS.fullmatch(text))]
    return len(parts) == len(written) and _count_past_nine(parts)


def identifier_columns(ds: xr.Dataset) -> list[str]:
    """The columns with labels such as 1.10 or 012, which another table must keep as text to match them."""
    return [
        str(name).removesuffix(SITE_SUFFIX)
        for name, variable in ds.variables.items()
        if variable.ndim == 1 and variable.dtype.kind in "OU"
        if any(_PADDED.fullmatch(str(label)) for label in set(variable.values.tolist()))
    ]


def _is_named_as_identifier(name: str) -> bool:
    words = [word.casefold() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    if not words or _MEASUREMENT_WORDS & set(words):
        return words[:1] == ["id"]
    # NO alone is nitric oxide.
    is_known = words[-1] in _NAMES or words[-1].removesuffix("id") in _NAMES
    return words[0] == "id" or (is_known and words != ["no"])


def _count_past_nine(parts: list[tuple[str, ...]]) -> bool:
    """Whether the second parts count 1, 2, ..., 10, ... within the first, with few gaps and no leading zero."""
    counted = defaultdict(list)
    for first, second in parts:
        if second.startswith("0") or len(second) > 4:
            return False
        counted[first].append(int(second))
    expected = sum(map(max, counted.values()))
    return any({1, 10} <= set(seconds) for seconds in counted.values()) and len(parts) >= 0.7 * expected
