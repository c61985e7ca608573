"""Whatever a table holds, reading it gives a result or an XlgmError, promptly. The seed is fixed."""

import datetime
import gzip
import io
import time
import zipfile
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xlgm import InputError, XlgmError, from_sites, open_grid
from xlgm.geo.readers.cell_text import read_dates
from xlgm.geo.readers.column_types import read_limited
from xlgm.geo.readers.tables import read_table, require_clean_column
from xlgm.model.conform import conformed
from xlgm.model.variables import as_numbers

pytestmark = pytest.mark.filterwarnings("ignore::xlgm.errors.XlgmWarning", "ignore::UserWarning")
many = settings(max_examples=100)

PIECES = [*"0123456789.,;:-+/<>=\"'# \t\n\r\0eETZ%²٣１−\ufeff\udc80", "NA", "inf", "1e999", "9" * 20, "true"]
PIECES += ["1.10", "2024", "Jan", "Total", "sep=", "x", "y"]
CELLS = st.lists(st.sampled_from(PIECES), max_size=5).map("".join) | st.text(max_size=4)
NUMBER = st.integers(0, 35).map(str) | st.sampled_from(["00", "0000", "0001", "1677", "2024", "2263", "9999"])
TIMES = ["", "", " 12:30", "T25:00", " 1", "T00:00:00+24:00", " 23:59:60", "T01:02:03.123456789Z", " 9" * 9]
DATES = st.builds(
    lambda parts, mark, time: mark.join(parts) + time,
    st.tuples(NUMBER, NUMBER | st.sampled_from(["Feb", "marble", "ſep"]), NUMBER),
    st.sampled_from("-/. "),
    st.sampled_from(TIMES),
)
NUMERALS = st.from_regex(r"[<>]?-?[0-9]{1,4}([.,][0-9]{1,3})?", fullmatch=True)
COLUMNS = st.one_of(
    st.lists(cells, min_size=3, max_size=3) for cells in (CELLS, DATES, NUMERALS, NUMERALS | CELLS)
)


@contextmanager
def promptly():
    start = time.process_time()
    with suppress(XlgmError):
        yield
    assert time.process_time() - start < 10


def use_every_column(source):
    with promptly():
        for name, column in read_table(source()).items():
            if column.dtype == object:
                read_limited(column.to_numpy(), {})
                with suppress(XlgmError):
                    require_clean_column(name, column.to_numpy())
        from_sites(source(), crs=None)


@many
@given(st.lists(COLUMNS, min_size=2, max_size=4), st.sampled_from(",;\t |"), CELLS)
def test_any_cells(columns, delimiter, name):
    names = ["x", "y", "plot", name][: len(columns)]
    text = "\n".join(delimiter.join(row) for row in [names, *zip(*columns)])
    use_every_column(lambda: io.StringIO(text))
    use_every_column(
        lambda: pd.DataFrame(list(zip(*columns)), columns=[*"xyzw"][: len(columns)], dtype=object)
    )
    with promptly():
        open_grid(read_table(io.StringIO(text)))


@many
@given(
    st.lists(st.sampled_from(PIECES)).map("".join),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.binary(),
)
def test_any_text_or_bytes(text, encoding, junk):
    use_every_column(lambda: io.BytesIO(text.encode(encoding, "replace")))
    use_every_column(lambda: io.BytesIO(junk))


def files_of_one_table():
    table = pd.DataFrame({"x": [1.5, 2, 3], "y": [4, 6, 5], "kind": pd.Categorical(["a", "b", "a"])})
    text, stata, zipped = table.to_csv(index=False).encode(), io.BytesIO(), io.BytesIO()
    table.to_stata(stata, version=118, time_stamp=datetime.datetime(2020, 1, 1))
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr(zipfile.ZipInfo("a.csv"), text, zipfile.ZIP_DEFLATED)
    compressed = gzip.compress(text, mtime=0)
    return {"a.csv": text, "a.csv.gz": compressed, "a.dta": stata.getvalue(), "a.zip": zipped.getvalue()}


@many
@given(
    st.sampled_from(sorted(files_of_one_table().items())),
    st.floats(0, 1),
    st.binary(max_size=3),
    st.booleans(),
)
def test_any_damage_to_a_file(tmp_path_factory, file, share, junk, cut):
    name, content = file
    place = int(share * len(content))
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(content[:place] + junk + (b"" if cut else content[place + len(junk) :]))
    use_every_column(lambda: path)


@pytest.mark.parametrize("piece", ["1", "1,", "1,000", "1 ", ".", "<", '"', " ", "1-", "0.1"])
def test_a_very_long_cell(piece):
    cell = piece * (50_000 // len(piece)) + "!"
    use_every_column(lambda: io.StringIO(f"x;y;plot\n1;2;{cell}\n2;3;{cell[:-1]}\n"))


@many
@given(st.lists(DATES | CELLS, min_size=1, max_size=3))
def test_any_text_where_dates_are_needed(cells):
    values = np.array(cells, object)
    for example in (np.array(["2020-01-01"], "M8[ns]"), np.array([1], "m8[D]"), np.ones(1)):
        with promptly():
            conformed("day", values, example)
    with promptly():
        as_numbers("day", values)
    with promptly():
        read_dates(cells)


@many
@given(
    st.lists(st.dates(datetime.date(1700, 1, 1), datetime.date(2200, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"]),
)
def test_dates_are_read_rightly_or_not_at_all(days, form):
    found = read_dates([day.strftime(form) for day in days])
    if found is None:
        assert form.startswith(("%d/", "%m/", "%d.")) and all(day.day <= 12 for day in days)
    else:
        assert found.astype("M8[D]").tolist() == days


@pytest.mark.parametrize(
    "cells", [["2024-01-05", "2024-13-01"], ["15/01/24", "31/02/24"], ["5 Jan 24", "32 Jan 24"]]
)
def test_an_impossible_date_is_not_read_in_another_order(cells):
    assert read_dates(cells) is None
    with pytest.raises(InputError, match="row 1, which the calendar lacks"):
        require_clean_column("day", np.array(cells, object))
