import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyproj
import pytest
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xlgm.errors import InputError
from xlgm.geo.crs import EARTH_RADIUS_KM, as_crs, embed, transform
from xlgm.geo.domains.alignment import align_to
from xlgm.geo.domains.grid import find_grid
from xlgm.geo.labels import find_crs
from xlgm.geo.marking import attach_crs


def same_cells(grid, other):
    order = grid.order_in(other)
    return order is not None and all(map(np.array_equal, order, map(np.arange, other.shape)))


def raster(x, y, names=("x", "y")):
    values = np.arange(len(x) * len(y), dtype=float).reshape(len(y), len(x))
    return xr.DataArray(values, {names[1]: y, names[0]: x}, names[::-1], "height")


def test_distances_on_the_globe_are_chords_of_great_circles():
    lon, lat = np.array([179.5, -179.5, 10, 190]), np.array([0, 0, 89.9, 89.9])
    arcs = pyproj.Geod(a=EARTH_RADIUS_KM, f=0).inv(lon[::2], lat[::2], lon[1::2], lat[1::2])[2]
    points = embed(lon, lat, 4326)
    chords = np.linalg.norm(points[::2] - points[1::2], axis=1)
    assert_allclose(chords, 2 * EARTH_RADIUS_KM * np.sin(arcs / EARTH_RADIUS_KM / 2))
    assert_array_equal(embed([-180, 350, 20], [5, 5, 90], 4326), embed([180, -10, 70], [5, 5, 90], 4326))


def test_transform_takes_longitude_first_from_any_thread():
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: transform([9.0], [0.0], 4326, "EPSG:32632"), range(8)))
    assert_allclose(results, [[[500_000], [0]]] * 8, atol=1e-6)
    with pytest.raises(InputError, match="no CRS"):
        transform([1], [2], None, 4326)
    with pytest.raises(InputError, match="not a known"):
        as_crs(123)


@pytest.mark.parametrize(
    "spoil", [np.float32, lambda values: values.round(2), lambda values: np.float32(values.round(2))]
)
def test_rounded_coordinates_are_one_regular_grid(spoil):
    x, y = 100 + 0.703125 * np.arange(21), 45.35 + 0.7018 * np.arange(13)
    grid = find_grid(raster(spoil(x), spoil(y)))
    assert grid.regular
    assert same_cells(grid, find_grid(raster(x, y)))
    assert not same_cells(grid, find_grid(raster(x + 0.1, y)))


def test_an_irregular_grid_is_refused_only_by_what_needs_a_regular_one():
    grid = find_grid(raster([0, 1, 2, 4, 5], [0, 1]))
    assert_array_equal(grid.cell_areas()[0], [1, 1, 1.5, 1.5, 1])
    with pytest.raises(InputError, match=r"Circulant needs a regular grid.*'x'"):
        grid.require_regular("Circulant")


def test_a_global_grid_wraps_and_has_the_area_of_the_sphere():
    grid = find_grid(raster(np.arange(0, 360, 10), np.arange(-90, 91, 10), ("lon", "lat")))
    assert grid.wraps
    assert grid.crs.to_epsg() == 4326
    assert_allclose(grid.cell_areas().sum(), 4 * np.pi * EARTH_RADIUS_KM**2)
    _, column, inside = grid.cell_of([-10, 357, 179, -179, np.nan], [0] * 5)
    assert list(column[:4]) == [35, 0, 18, 18]
    assert list(inside) == [True] * 4 + [False]
    assert same_cells(pickle.loads(pickle.dumps(grid)), grid)


def test_longitudes_that_jump_at_the_date_line():
    grid = find_grid(raster([170, 175, -180, -175], [0, 5], ("lon", "lat")))
    assert grid.regular
    assert grid.cell_of(-176, 0)[1] == 3


def test_a_site_on_a_boundary_gets_the_same_cell_whichever_way_the_axes_run():
    array = raster(0.05 + 0.1 * np.arange(9), 0.05 + 0.1 * np.arange(9))
    points = 0.1 * np.arange(10)
    values = []
    for oriented in (array, array[::-1, ::-1]):
        row, column, inside = find_grid(oriented).cell_of(points, points)
        assert inside.all()
        values.append(oriented.values[row, column])
    assert_array_equal(*values)


@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
@pytest.mark.parametrize("store", ["netcdf", "zarr"])
def test_the_crs_survives_storage_and_rioxarray_agrees(tmp_path, names, store):
    crs = as_crs(32632 if names[0] == "x" else 4326)
    original = raster([10.0, 20, 30], [5.0, 15], names).to_dataset()
    ds = attach_crs(original, crs, find_grid(original))
    assert not original.height.attrs
    assert not original[names[0]].attrs
    if store == "zarr":
        ds.to_zarr(path := tmp_path / "a.zarr", consolidated=False)
    else:
        ds.to_netcdf(path := tmp_path / "a.nc")
    again = xr.load_dataset(path, **({"consolidated": False} if store == "zarr" else {}))
    assert find_crs(again.height) == find_crs(again.reset_coords()) == crs
    again.height.rio.to_raster(tmp_path / "a.tif")
    with rioxarray.open_rasterio(tmp_path / "a.tif") as written:
        assert written.rio.crs.to_epsg() == crs.to_epsg()
        assert_allclose(written.x, [10, 20, 30])


def test_a_stale_transform_is_ignored():
    array = raster(np.arange(10.0), np.arange(6.0)).rio.write_crs(32632).rio.write_transform()
    assert find_grid(array[::2, 1::3]).spacing == (3, 2)


def test_a_cf_grid_mapping_without_wkt():
    mapping = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}
    ds = raster([0.0, 1], [0.0, 1], ("rlon", "rlat")).assign_attrs(grid_mapping="pole").to_dataset()
    ds["pole"] = xr.Variable((), 0, mapping | {"grid_north_pole_longitude": -162.0})
    assert_allclose(transform(0, 0, find_grid(ds).crs, 4326), [18, 50.75])


def test_grids_that_cannot_be_used_are_refused_by_name():
    plane = np.arange(6.0).reshape(2, 3)
    curved = xr.DataArray(plane, {"lon": (("j", "i"), plane), "lat": (("j", "i"), plane)}, ("j", "i"))
    kilometres = raster([1.0, 2], [1.0, 2]).rio.write_crs(32632)
    kilometres.x.attrs["units"] = "km"
    for array, cause in [
        (curved, "curvilinear"),
        (kilometres, "units='km'"),
        (raster([1, 3, 2], [1, 2]), "unsorted"),
        (raster([4e5, 5e5], [1e6, 2e6], ("lon", "lat")), "metres"),
    ]:
        with pytest.raises(InputError, match=cause):
            find_grid(array)


def test_a_raster_is_aligned_whatever_its_order_and_names(no_compute):
    array = raster(np.arange(-135.0, 180, 90), [30.0, 0, -30], ("lon", "lat"))
    other = array.assign_coords(lon=array.lon % 360 + 1e-9).sortby(["lon", "lat"]).T.chunk(2)
    with no_compute():
        aligned = align_to(other.rename(lon="longitude", lat="latitude"), find_grid(array))
    xr.testing.assert_identical(aligned.compute(), array)
    with pytest.raises(InputError, match=r"'height'.*not on the grid"):
        align_to(array.assign_coords(lat=array.lat + 5), find_grid(array))
