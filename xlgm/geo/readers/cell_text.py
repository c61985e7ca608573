"""What the text in a column's cells stands for: numbers, dates, booleans, labels or nothing."""

from __future__ import annotations

import calendar
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

_MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "<na>", "<null>", "(null)", "\\n"}
_MISSING |= {"-", "--", "---", "–", "—", ".", "..", "...", "?", "#n/a", "#na", "#null!", "#nv", "#n/d"}
# Among labels these may be classes in their own right, as in a bed net of "none".
_MISSING_AMONG_NUMBERS = _MISSING | {"none", "missing", "nd", "n.d.", "n/d", "nodata", "no data", "unknown"}
# Invisible marks are dropped, and a no-break space becomes a plain one.
_REPLACEMENTS = str.maketrans("\xa0", " ", "\ufeff\u200b\u200e\u200f\u2060")
# Surrogates stand for bytes that an open file failed to decode, and no encoding can store them.
_REPLACEMENTS |= dict.fromkeys(range(0xD800, 0xE000), 0xFFFD)
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?")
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
    return unicodedata.normalize("NFC", cell.translate(_REPLACEMENTS)).strip()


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


def _ascii_number(cell: str) -> str:
    """With plain digits and minus signs, and no spaces or apostrophes between thousands."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    return re.sub("[ '’]", "", cell) if _SPACED_THOUSANDS.fullmatch(cell) else cell


def looks_numeric(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    cell = _ascii_number(cell.strip())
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
        # The fast path, for nearly all columns: a point can mark thousands only as in 1.234.
        with suppress(ValueError):
            values = np.array([cell or "nan" for cell in cells], dtype=float)
            if "." not in joined:
                return {".": values, ",": values}
            if re.search(r"\.(?!\d{3}(?!\d))|(?<!\d)0\.|\d{4}\.", joined):
                return {".": values}
    readings = {}
    for mark in ".,":
        with suppress(ValueError):
            readings[mark] = np.array([_as_number(cell, mark) for cell in cells], dtype=float)
    return readings


def _as_number(cell: str, mark: str) -> float:
    if is_missing_number(cell):
        return np.nan
    if not _NUMBER[mark].fullmatch(cell := _ascii_number(cell)):
        raise ValueError(cell)
    return float(cell.replace("," if mark == "." else ".", "").replace(mark, "."))


def read_booleans(cells: Sequence[str]) -> np.ndarray | None:
    """TRUE and FALSE as booleans, or as 1, 0 and NaN if some are missing. None if there is other text."""
    truths = {"true": 1.0, "false": 0.0}
    if not all(cell.casefold() in truths or is_missing_number(cell) for cell in cells):
        return None
    values = np.array([truths.get(cell.casefold(), np.nan) for cell in cells])
    return values if np.isnan(values).any() else values.astype(bool)


def _is_in_calendar(year: int, month: int, day: int) -> bool:
    return 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year + 2000 * (year < 100), month)[1]


def is_possible_date(cell: str, day_first: bool | None = None) -> bool:
    """Whether the cell is a date that the calendar has, by default with its day and month in either order."""
    if match := _ISO_DATE.fullmatch(cell):
        return _is_in_calendar(int(match[1]), int(match[2]), int(match[3]))
    if match := _LOCAL_DATE.fullmatch(cell):
        first, second, year = map(int, match.groups()[:3])
        orders = {False: (first, second), True: (second, first)}
        return any(_is_in_calendar(year, *orders[order]) for order in orders if day_first in (order, None))
    if not _WORDY_DATE.fullmatch(cell):
        return False
    day, year = map(int, re.findall(r"\d+", cell))
    word = re.sub(r"[\W\d]", "", cell)[:3].casefold()
    return word in _MONTHS and _is_in_calendar(year, _MONTHS.index(word) + 1, day)


def read_dates(cells: Sequence[str]) -> np.ndarray | None:
    """The cells as datetime64, if all are dates or missing and it is plain which number is the day."""
    known = [cell for cell in cells if not is_missing_number(cell)]
    if all(_ISO_DATE.fullmatch(cell) or _WORDY_DATE.fullmatch(cell) for cell in known):
        day_first_options = [False]
    elif all(matches := [_LOCAL_DATE.fullmatch(cell) for cell in known]):
        pairs = np.array([(int(match[1]), int(match[2])) for match in matches if match])
        day_first_options = [option for option in (False, True) if pairs[:, int(option)].max() <= 12]
        day_first_options = day_first_options[:1] if (pairs[:, 0] == pairs[:, 1]).all() else day_first_options
    else:
        return None
    # pandas would read an impossible date, such as 31/02/24, in whatever other order makes it possible.
    if len(day_first_options) != 1 or not all(is_possible_date(cell, day_first_options[0]) for cell in known):
        return None
    try:
        texts = [None if is_missing_number(cell) else cell for cell in cells]
        dates = pd.to_datetime(texts, format="mixed", dayfirst=day_first_options[0], utc=True)
        return dates.tz_localize(None).as_unit("ns").to_numpy()
    except (ValueError, OverflowError):
        return None
