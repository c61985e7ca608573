"""What the text in a column's cells stands for: numbers, dates, truth values, labels or nothing."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

_MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "<na>", "<null>", "(null)", "\\n"}
_MISSING |= {"-", "--", "---", "–", "—", ".", "..", "...", "?", "#n/a", "#na", "#null!", "#nv", "#n/d"}
# Among labels these may be classes in their own right, as in a bed net of "none".
_MISSING_AMONG_NUMBERS = _MISSING | {"none", "missing", "nd", "n.d.", "n/d", "nodata", "no data", "unknown"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_GROUPING = re.compile(r"[+-]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?|[+-]?(?i:inf|infinity)"
    )
    for mark, group in (".,", ",.")
}
_QUANTITY = re.compile(
    r"[<>~≤≥$€£(]\s*[+-]?[\d.,]+\)?|[+-]?[\d.,]+\s*(?:[%°‰€*].*|[kcm]?m|[km]?g|ha)|[+-]?\d+[.,]\d+\s*[^\d\s.,-]\D*"
)
_ISO_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?(?:[T ]\d.*)?")
_LOCAL_DATE = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)((?: \d.*)?)")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WORDY_DATE = re.compile(rf"(?:\d\d?[ -]{_MONTH}|{_MONTH} \d\d?),?[ -](?:\d{{4}}|\d\d)", re.IGNORECASE)


def clean_text(cell: str) -> str:
    """The text without stray spaces or invisible marks, and with one spelling of each accent."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).replace("\xa0", " ").strip()


def missing_labels(labels: Iterable[str]) -> set[str]:
    """Those of a column's distinct labels that stand for a missing value."""
    labels = set(labels)
    missing = {label for label in labels if label.casefold() in _MISSING}
    others = labels - missing
    # Among two-letter codes, NA is Namibia or North America.
    codes = len(others) > 1 and all(re.fullmatch("[A-Z]{2}", label) for label in others)
    return missing - {"NA"} if codes else missing


def is_missing_number(cell: str) -> bool:
    """Whether the cell is a usual spelling of a missing number."""
    return cell.casefold() in _MISSING_AMONG_NUMBERS


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    return re.sub("[ '’]", "", cell) if _GROUPING.fullmatch(cell) else cell


def _as_number(cell: str, mark: str) -> float | None:
    if not _NUMBER[mark].fullmatch(cell := _plain(cell)):
        return None
    return float(cell.replace("," if mark == "." else ".", "").replace(mark, "."))


def looks_numeric(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    cell = _plain(cell.strip())
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def looks_like_quantity(cell: str) -> bool:
    """Whether the cell is a number with a unit or a qualifier, such as ``12%`` or ``<5``."""
    return bool(_QUANTITY.fullmatch(cell))


def looks_like_date(cell: str) -> bool:
    """Whether the cell is written as a date."""
    return any(pattern.fullmatch(cell) for pattern in (_ISO_DATE, _LOCAL_DATE, _WORDY_DATE))


def read_numbers(cells: Sequence[str]) -> dict[str, np.ndarray]:
    """The cells as numbers, for each decimal mark under which they all are numbers or missing."""
    joined = "\n".join(cells)
    if "_" not in joined and "," not in joined:
        try:
            values = np.array([cell or "nan" for cell in cells], dtype=float)
        except ValueError:
            pass
        else:
            # The quick way out for nearly all columns: only 1.234 and its like could be read otherwise.
            if "." not in joined:
                return {".": values, ",": values}
            if re.search(r"\.(?!\d{3}(?!\d))|(?<!\d)0\.|\d{4}\.", joined):
                return {".": values}
    readings = {}
    for mark in ".,":
        numbers = []
        for cell in cells:
            if (number := np.nan if is_missing_number(cell) else _as_number(cell, mark)) is None:
                break
            numbers.append(number)
        else:
            readings[mark] = np.array(numbers, dtype=float)
    return readings


def read_truths(cells: Sequence[str]) -> np.ndarray | None:
    """TRUE and FALSE as booleans, or as 1, 0 and NaN if some are missing."""
    truths = {"true": 1.0, "false": 0.0}
    if not all(cell.casefold() in truths or is_missing_number(cell) for cell in cells):
        return None
    return np.array([truths.get(cell.casefold(), np.nan) for cell in cells])


def read_dates(cells: Sequence[str]) -> np.ndarray | None:
    """The cells as datetime64, if all are dates or missing and it is plain which number is the day."""
    known = [cell for cell in cells if not is_missing_number(cell)]
    if all(_ISO_DATE.fullmatch(cell) or _WORDY_DATE.fullmatch(cell) for cell in known):
        orders = [False]
    elif all(matches := [_LOCAL_DATE.fullmatch(cell) for cell in known]):
        pairs = np.array([(int(match[1]), int(match[2])) for match in matches if match])
        orders = [day_first for day_first in (False, True) if pairs[:, int(day_first)].max() <= 12]
        orders = orders[:1] if (pairs[:, 0] == pairs[:, 1]).all() else orders
    else:
        return None
    if len(orders) != 1:
        return None
    try:
        texts = [None if is_missing_number(cell) else cell for cell in cells]
        dates = pd.to_datetime(texts, format="mixed", dayfirst=orders[0], utc=True)
        return dates.tz_localize(None).as_unit("ns").to_numpy()
    except (ValueError, OverflowError):
        return None
