"""A grid that is given as a table. All data are simulated, except the last test's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xlgm import InputError, XlgmWarning, open_grid
from xlgm.geo.domains.grid import find_grid

pytestmark = pytest.mark.filterwarnings("error::xlgm.errors.XlgmWarning")
ROW, COLUMN = np.indices((4, 5)).reshape(2, -1)
CELLS = pd.DataFrame(
    {"x": 10 + COLUMN / 3, "y": 7 - ROW / 3, "depth": ROW + 0.5, "slope": 10.0 * ROW + COLUMN}
)
SLOPE = CELLS.slope.to_numpy().reshape(4, 5)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", lambda path: CELLS.to_csv(path)),
        ("a.csv.gz", lambda path: CELLS.to_csv(path, index=False)),
        ("a.xyz", lambda path: CELLS.round(2).to_csv(path, index=False, sep=" ")),
        ("a.txt", lambda path: CELLS.iloc[:, ::-1].to_csv(path, index=False, sep=";", decimal=",")),
        ("a.csv", lambda path: CELLS.rename(columns={"x": "u", "y": "v"}).to_csv(path, index=False)),
        ("a.dta", lambda path: CELLS.to_stata(path)),
    ],
)
def test_each_source_is_the_column_of_its_name(tmp_path, name, write):
    write(tmp_path / name)
    ds = open_grid({"slope": tmp_path / name, "Depth": tmp_path / name}, crs=4326)
    assert_array_equal(ds.slope, SLOPE)
    assert_array_equal(ds.Depth[:, 0], [0.5, 1.5, 2.5, 3.5])
    assert find_grid(ds).regular and find_grid(ds).is_geographic


def test_cells_may_be_absent_and_in_any_order():
    kept = (COLUMN != 2) & (CELLS.slope != 11)
    ds = open_grid(CELLS[kept].sample(frac=1, random_state=0)).sortby("x").sortby("y", ascending=False)
    assert_allclose(ds.x, 10 + np.arange(5) / 3)
    assert_array_equal(ds.slope, CELLS.slope.where(kept).to_numpy().reshape(4, 5))


def test_a_lone_column_takes_any_name_with_or_without_a_header(tmp_path):
    for header in (True, False):
        CELLS[["x", "y", "slope"]].to_csv(path := tmp_path / "hill.xyz", index=False, header=header)
        assert_array_equal(open_grid({"other": path}).other, SLOPE)
        assert_array_equal(open_grid(path).hill, SLOPE)
    CELLS.to_csv(path, index=False, header=False)
    with pytest.warns(XlgmWarning, match="third column"):
        open_grid(path)


def test_an_ascii_grid_is_no_table(tmp_path):
    (path := tmp_path / "a.txt").write_text(
        "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n3 4\n"
    )
    assert_array_equal(open_grid(path).a, [[1, 2], [3, 4]])


def test_tables_that_do_not_say_which_values_or_which_cell():
    scattered = pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=["x", "y", "slop"])
    for table, cause in [
        (CELLS, "Did you mean 'slope'"),
        (pd.concat([CELLS, CELLS[:1]]), "again in row 20"),
        (scattered, "from_sites"),
        (CELLS.assign(x=CELLS.x.where(CELLS.slope != 1)), "coordinate in row 1"),
    ]:
        with pytest.raises(InputError, match=cause):
            open_grid({"slop": table})


def test_a_real_prediction_grid_agrees_with_its_raster(data):
    table = open_grid({"depth": data / "qcs_grid.csv"}).depth.sortby("y", ascending=False)
    assert_allclose(table, open_grid({"depth": data / "qcs_depth.tif"}).depth, rtol=1e-6)
