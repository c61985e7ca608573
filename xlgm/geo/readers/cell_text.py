"""What the text in a column's cells stands for: numbers, dates, truth values, labels or nothing."""

from __future__ import annotations

import calendar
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
# Bytes that an open file failed to decode, which no encoding can store.
_UNDECODED = dict.fromkeys(range(0xD800, 0xE000), "\ufffd")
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
_LIMIT = re.compile(r"([<>]=?|[≤≥⩽⩾＜＞])\s*")
_ISO_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[T ]\d.*)?")
_LOCAL_DATE = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)((?: \d.*)?)")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_WORDY_DATE = re.compile(rf"(?:\d\d?[ -]{_MONTH}|{_MONTH} \d\d?),?[ -](?:\d{{4}}|\d\d)", re.IGNORECASE)


def clean_text(cell: str) -> str:
    """The text without stray spaces or invisible marks, and with one spelling of each accent."""
    if cell.isascii():
        return cell.strip()
    return (
        unicodedata.normalize("NFC", cell.translate(_INVISIBLE).translate(_UNDECODED))
        .replace("\xa0", " ")
        .strip()
    )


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
    return bool(_QUANTITY.fullmatch(cell)) or looks_like_limit(cell)


def split_limit(cell: str) -> tuple[int, str]:
    """−1 for a cell such as ``<0.4``, 1 for ``>9`` and otherwise 0; and the text after that sign."""
    if (match := _LIMIT.match(cell)) is None or not looks_numeric(cell[match.end() :]):
        return 0, cell
    return -1 if match[1][0] in "<≤⩽＜" else 1, cell[match.end() :]


def looks_like_limit(cell: str) -> bool:
    """Whether the cell says only that its value is below or above a number."""
    return split_limit(cell)[0] != 0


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


def _is_in_calendar(year: int, month: int, day: int) -> bool:
    return 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year + 2000 * (year < 100), month)[1]


def is_possible_date(cell: str, day_first: bool | None = None) -> bool:
    """Whether a cell that is written as a date names a day that exists, by default in either order."""
    if match := _ISO_DATE.fullmatch(cell):
        return _is_in_calendar(int(match[1]), int(match[2]), int(match[3]))
    if match := _LOCAL_DATE.fullmatch(cell):
        first, second, year = map(int, match.groups()[:3])
        orders = {False: (first, second), True: (second, first)}
        return any(_is_in_calendar(year, *orders[order]) for order in orders if day_first in (order, None))
    day, year = map(int, re.findall(r"\d+", cell))
    word = re.sub(r"[\W\d]", "", cell)[:3].casefold()
    return word in _MONTHS and _is_in_calendar(year, _MONTHS.index(word) + 1, day)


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
    # pandas would read an impossible date, such as 31/02/24, in whatever other order makes it possible.
    if len(orders) != 1 or not all(is_possible_date(cell, orders[0]) for cell in known):
        return None
    try:
        texts = [None if is_missing_number(cell) else cell for cell in cells]
        dates = pd.to_datetime(texts, format="mixed", dayfirst=orders[0], utc=True)
        return dates.tz_localize(None).as_unit("ns").to_numpy()
    except (ValueError, OverflowError):
        return None
