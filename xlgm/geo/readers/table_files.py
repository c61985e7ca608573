"""Table files as people save them: from bytes to named columns of cells, not yet typed."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, list_some, warn
from .cell_text import clean_text, looks_numeric

_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"]
_CODE_PAGES += ["cp874", "cp932", "cp949", "cp950", "gb18030", "mac_roman", "cp850"]
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 200
_SUMMARY = re.compile("(?i)(?:(?:grand |sub)?totals?|sum|mean|average|summe|gesamt|totale|somme):?")

Row = list[str]
#: Rows by the number of their line, from 1.
Lines = dict[int, Row]


def existing_path(source: str | os.PathLike[str]) -> Path:
    """The path of a file or folder that exists."""
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"There is no file {str(source)!r}. Check the path and the working directory.")
    return path


def read_cells(content: bytes | str, label: str) -> tuple[list[str], list[Sequence[str]], str]:
    """The header, columns and delimiter of a delimited text; or of a workbook, whose delimiter is empty."""
    if isinstance(content, bytes) and content.startswith(_WORKBOOK_SIGNATURES):
        return *_tabulate(_read_workbook(content, label), label), ""
    text = content if isinstance(content, str) else _decode(content, label)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text, re.IGNORECASE):
        text = text[declared.end() :]
    try:
        delimiter = declared[1] if declared else max(_DELIMITERS, key=partial(_consistency, text))
        rows = list(_split(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{label} is not a delimited text ({error}). Look for an unclosed quote.") from error
    if text.count('"') % 2:
        _refuse_open_quote(rows, delimiter, label)
    return *_tabulate(rows, label), delimiter


def _decode(content: bytes, label: str) -> str:
    encoding = next((name for name, marks in _BYTE_ORDER_MARKS.items() if content.startswith(marks)), "utf-8")
    head = content[:4096]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    elif encoding == "utf-8" and 0 in head.rstrip(b"\0"):
        raise InputError(
            f"{label} has a NUL at byte {head.index(0):,}, so it is damaged or is not text. Save it as CSV."
        )
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            message = f"{label} is damaged at byte {error.start:,}. Save it again as UTF-8."
            raise InputError(message) from error
    return _decode_by_guess(content, label)


def _decode_by_guess(content: bytes, label: str) -> str:
    """Text that is not valid UTF-8, with a warning that shows how its accents were read."""
    text = content.decode(errors="surrogateescape")
    undecoded = re.compile("[\udc80-\udcff]")
    if len(re.findall("[^\0-\x7f]", text)) >= 3 * len(undecoded.findall(text)):
        encoding = "UTF-8 with a few bytes of cp1252"
        text = undecoded.sub(lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252", "replace"), text)
    else:
        encoding = _guess_code_page(content)
        text = content.decode(encoding, errors="replace")
    words = list(dict.fromkeys(word for word in re.split(r'[\s,;|"]+', text) if not word.isascii()))
    if words:
        warn(
            f"{label} is not UTF-8 and does not name its encoding. It was read as {encoding}, which gives "
            f"{list_some(words, 4)}. If that is wrong, save it as UTF-8, or pass "
            "pandas.read_csv(path, encoding=...)."
        )
    return text


def _guess_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    words = [word for word in re.split(rb'[\r\n\t,;|"]+', content[: 2**20]) if not word.isascii()]
    sample = b" ".join(dict.fromkeys(words))
    # Latin words with a few accents fit many code pages equally well; the Western one is the commonest.
    if sum(byte > 127 for byte in sample) < len(sample) / 3 or len(sample) < 8:
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def _split(text: str, delimiter: str) -> Any:
    lines: Any = io.StringIO(text, newline="")
    lines = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _consistency(text: str, delimiter: str) -> float:
    """A score for a delimiter: the first lines that it splits alike, less those with another left in a cell."""
    rows = [row for row in islice(_split(text[: 2**16], delimiter), _SAMPLE_ROWS) if len(row) > 1]
    if not rows:
        return 0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    # Decimal commas and spaces within names split rows evenly too, but leave the true delimiter in the cells.
    likelier = set(_DELIMITERS[: _DELIMITERS.index(delimiter)])
    leftovers = sum(not likelier.isdisjoint("".join(row)) for row in rows if len(row) == width)
    return (count + len(rows)) / 2 - leftovers / (1 if delimiter == " " else 2)


def _refuse_open_quote(rows: list[Row], delimiter: str, label: str) -> None:
    for line, row in enumerate(rows, 1):
        if any("\n" in cell and delimiter in cell.partition("\n")[2] for cell in row):
            raise InputError(
                f"{label} has a quote that is never closed, near line {line}. Close or remove it."
            )


def _read_workbook(content: bytes, label: str) -> list[Row]:
    file = io.BytesIO(content)
    try:
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    except ImportError as error:
        raise InputError(f"Reading {label} needs a package: {error} Or save it as CSV.") from error
    except Exception as error:  # Each engine has errors of its own.
        raise InputError(f"{label} cannot be read as a workbook ({error}). Save it as CSV.") from error
    tables = {name: [list(map(_cell_text, row)) for row in sheet.values] for name, sheet in sheets.items()}
    # Sites need two coordinates, which tells the data from a sheet of notes.
    with_data = [name for name in tables if any(_numbers_in(row) > 1 for row in tables[name][:_SAMPLE_ROWS])]
    if len(with_data) > 1:
        raise InputError(
            f"{label} has data in the sheets {list_some(with_data)}. "
            "Pass the one you mean, as pandas.read_excel(path, sheet_name=...)."
        )
    return tables[with_data[0]] if with_data else max(tables.values(), key=len)


def _cell_text(value: object) -> str:
    """A workbook's cell as text. A true 1.234 gains a zero, so that it cannot pass for thousands."""
    text = str(value)
    return f"{text}0" if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _numbers_in(row: Row) -> int:
    return sum(map(looks_numeric, row))


def _find_header(sample: list[Row], label: str) -> int:
    """The header's index: of the fullest rows above the data the first, since a row of units may follow it."""
    numbers, filled = (np.array(list(map(count, sample))) for count in (_numbers_in, _filled))
    usual_numbers, usual_filled = (sorted(counts)[len(sample) * 3 // 4] for counts in (numbers, filled))
    is_data = (numbers >= max(usual_numbers / 2, min(usual_numbers, 2), 1)) & (filled > usual_filled / 2)
    start = int(is_data.argmax())
    above = range(start if is_data.any() else 1)
    candidates = [index for index in above if filled[index] >= max(usual_filled / 2, min(usual_filled, 2))]
    if candidates:
        width = Counter(map(len, sample)).most_common(1)[0][0]
        return max(candidates, key=lambda index: (len(sample[index]) == width, filled[index], -index))
    # A wide table may name columns by year, but then it has words where the data has numbers.
    if is_data.any() and numbers[start] <= usual_numbers - 2:
        return start
    raise InputError(
        f"{label} has no header: its table starts with {list_some(sample[start])}. "
        "Add a first row that names the columns."
    )


def _tabulate(rows: list[Row], label: str) -> tuple[list[str], list[Sequence[str]]]:
    """The names and the cells of the columns, less any that have neither."""
    header, body = _header_and_body(rows, label)
    _check_widths(body, header, label)
    width = len(header)
    columns = list(zip(*(row + [""] * (width - len(row)) for row in body.values()))) or [()] * width
    names = [clean_text(name) for name in header]
    names[0] = names[0].removeprefix("# ")
    kept = [index for index, name in enumerate(names) if name or "".join(columns[index]).strip()]
    return [names[index] or f"column_{index + 1}" for index in kept], [columns[index] for index in kept]


def _header_and_body(rows: list[Row], label: str) -> tuple[Row, Lines]:
    lines = {line: row for line, row in enumerate(rows, 1) if any(map(str.isalnum, "".join(row)))}
    if not lines:
        raise InputError(f"{label} is empty.")
    sample = list(islice(lines.values(), _SAMPLE_ROWS))
    header = sample[top := _find_header(sample, label)]
    # The header stands again where files were joined end to end.
    below = islice(lines.items(), top + 1, None)
    body = {line: row for line, row in below if row != header and not _is_comment(row)}
    if len(header) > 2:
        _drop_units_and_footers(body, label)
    # R writes row numbers without a name for them.
    numbered = enumerate(body.values(), 1)
    if body and all(len(row) == len(header) + 1 and row[0] == str(n) and row[-1] for n, row in numbered):
        header = ["", *header]
    return header, body


def _is_comment(row: Row) -> bool:
    return row[0].startswith("#") and _numbers_in(row) < 2 and _filled(row) <= max(1, len(row) // 2)


def _drop_units_and_footers(body: Lines, label: str) -> None:
    """Remove, with a warning, a row of units above the data, and totals and footnotes below it."""

    def leave_out(line: int, kind: str) -> None:
        shown = list_some(filter(str.strip, body.pop(line)))
        warn(f"Line {line} of {label} was taken for {kind} and left out: {shown}.")

    first_rows = list(islice(body.values(), 2))
    if len(body) > 1 and _numbers_in(first_rows[0]) == 0 and _numbers_in(first_rows[1]) > 1:
        leave_out(min(body), "units")
    while len(body) > 1:
        line, row = next(reversed(body.items()))
        word = next(filter(str.strip, row))
        if _filled(row) == 1 and word == row[0] and " " in word.strip() and not looks_numeric(word):
            leave_out(line, "a footnote")
        elif _SUMMARY.fullmatch(word.strip()) and sum(word in other for other in body.values()) == 1:
            leave_out(line, "a summary")
        else:
            break


def _check_widths(body: Lines, header: Row, label: str) -> None:
    """Refuse rows with more or fewer fields than the header, unless they only leave off empty cells."""
    for line, row in body.items():
        if len(row) > len(header) and "".join(row[len(header) :]).strip():
            raise InputError(
                f"Line {line} of {label} has {len(row)} fields and the header has {len(header)}: "
                f"{list_some(row, 12)}. Quote a value that holds the delimiter, or name every column."
            )
    width = max(index for index, name in enumerate(header) if name.strip()) + 1
    if short := [line for line, row in body.items() if len(row) < width]:
        problem = f"{label} has fewer fields than its header in line {list_some(short)}."
        # A program that leaves off empty cells at a row's end does so in every row.
        if not all(row[width - 1].strip() for row in body.values() if len(row) >= width):
            raise InputError(
                f"{problem} Give every row all its fields, with an empty one for a missing value."
            )
        warn(
            f"{problem} The last columns were taken as missing there; if a field was lost before them, the "
            "values are in the wrong columns."
        )
