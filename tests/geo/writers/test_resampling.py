"""GeoTIFFs on new pixels."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from curvilinear_grids import ARCTIC, LAMBERT, PACIFIC, as_dataset, axes, projected, tilted_globe
from numpy.testing import assert_allclose, assert_array_equal

from xlgm import InputError, TooLargeError

NUMBERS = np.arange(120.0).reshape(10, 12)


def read(path):
    """The values, the pixels' centres and the file's profile."""
    with rasterio.open(path) as file:
        column, row = np.meshgrid(np.arange(file.width) + 0.5, np.arange(file.height) + 0.5)
        return file.read(), file.transform @ (column, row), file.profile


@pytest.mark.parametrize("crs", [LAMBERT, PACIFIC, ARCTIC])
@pytest.mark.parametrize("regular", [False, True])
def test_a_pixel_takes_the_cell_that_holds_its_centre(crs, regular, tmp_path):
    ds = xr.Dataset(coords=dict(zip("xy", axes((10, 12), 3e4))), attrs={"crs": crs})
    ds = (ds if regular else projected(crs, dims=("y", "x"))).assign(cell=(("y", "x"), NUMBERS))
    options = {"resolution": (0.5, 0.02) if crs == ARCTIC else 0.05, "crs": 4326 if regular else None}
    (values,), centres, profile = read(ds.lgm.to_geotiff(tmp_path / "map.tif", **options))
    column, row = np.array(pyproj.Proj(crs)(*centres)) / 3e4 + np.array([6, 5])[:, None, None]
    inside = (column > 0) & (column < 12) & (row > 0) & (row < 10)
    clear = (np.abs(column - column.round()) > 0.002) & (np.abs(row - row.round()) > 0.002)
    assert_array_equal(values[clear], np.where(inside, row // 1 * 12 + column // 1, np.nan)[clear])
    assert set(values[np.isfinite(values)]) == set(NUMBERS.ravel())
    assert profile["crs"].to_epsg() == 4326
    assert np.ptp(centres[0]) < 7 or crs == ARCTIC


def test_in_its_own_projection_a_grid_comes_back_as_it_was(tmp_path):
    ds = projected(PACIFIC).assign(cell=(("j", "i"), NUMBERS))
    (values,), _, profile = read(ds.lgm.to_geotiff(tmp_path / "map.tif", crs=PACIFIC))
    assert_allclose(profile["transform"].a, 3e4, rtol=1e-3)
    assert_array_equal(values[:10, :12], NUMBERS[::-1])


def test_the_default_pixel_is_the_typical_cell(tmp_path):
    ds = projected(PACIFIC).assign(cell=(("j", "i"), NUMBERS)).reset_coords()
    values, _, profile = read(ds.lgm.to_geotiff(tmp_path / "map.tif"))
    assert len(values) == 1
    assert_allclose(
        [profile["transform"].a * np.cos(np.radians(50)), -profile["transform"].e], 0.27, rtol=0.1
    )


def test_the_default_pixels_of_a_global_grid_end_at_the_poles(tmp_path):
    ds = as_dataset(*tilted_globe()).assign(cell=(("j", "i"), np.ones((18, 36))))
    with rasterio.open(ds.lgm.to_geotiff(tmp_path / "map.tif")) as file:
        assert_allclose(file.bounds, [-180, -90, 180, 90])


def test_a_regular_globe_is_refined_and_turned(tmp_path):
    globe = xr.DataArray(NUMBERS, {"lat": np.arange(-81, 90, 18.0), "lon": np.arange(15, 360, 30.0)})
    (values,), _, _ = read(globe.lgm.to_geotiff(tmp_path / "map.tif", resolution=6))
    assert_array_equal(values, np.roll(NUMBERS[::-1], 6, axis=1).repeat(3, axis=0).repeat(5, axis=1))


def test_lazy_bands_are_computed_once_each(tmp_path):
    ds = projected().assign(cell=(("year", "j", "i"), [NUMBERS, -NUMBERS]))
    lazy, calls = ds.chunk(year=1, j=4, i=6), []
    lazy.cell.data = lazy.cell.data.map_blocks(lambda block: calls.append(1) or block, meta=NUMBERS[None, :0])
    eager, streamed = (
        read(data.lgm.to_geotiff(tmp_path / "map.tif", resolution=0.008))[0] for data in (ds, lazy)
    )
    assert_array_equal(streamed, eager)
    assert_array_equal(eager[1], -eager[0])
    assert len(calls) == 12 and [path.name for path in tmp_path.iterdir()] == ["map.tif"]


def test_resolutions_in_the_wrong_unit_are_refused(tmp_path):
    ds = projected().assign(cell=(("j", "i"), NUMBERS))
    for options, error, words in [
        ({"resolution": 1000}, InputError, "single pixel.*"),
        ({"resolution": 0.1, "crs": LAMBERT}, TooLargeError, "unit: metre"),
        ({"resolution": -1}, InputError, "positive"),
        ({"resolution": "1km"}, InputError, "positive"),
    ]:
        with pytest.raises(error, match=words):
            ds.lgm.to_geotiff(tmp_path / "map.tif", **options)
