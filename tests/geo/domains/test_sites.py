import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xlgm.errors import InputError, XlgmWarning
from xlgm.geo.crs import as_crs, transform
from xlgm.geo.domains.grid import find_grid
from xlgm.geo.domains.sites import SiteLayout, find_sites, site_layout
from xlgm.geo.labels import find_crs
from xlgm.geo.marking import attach_crs
from xlgm.geo.readers.assemble import add_sites, from_sites, open_grid, sites_dataset

pytestmark = pytest.mark.filterwarnings("error::xlgm.errors.XlgmWarning")

X, Y = 400_000 + 1000.0 * np.array([3, 18, 7, 12, 15, 1]), 1_000_000 + 1000.0 * np.array([2, 4, 8, 1, 7, 5])
LON, LAT = transform(X, Y, 32631, 4326)


@pytest.fixture
def ds():
    coords = {"y": 1_000_000 + 1000.0 * np.arange(10), "x": 400_000 + 1000.0 * np.arange(20)}
    return attach_crs(xr.Dataset({"height": (("y", "x"), np.ones((10, 20)))}, coords), 32631)


def test_sites_are_reprojected_and_remember_their_table(ds, tmp_path):
    table = {"Lon": LON, "Lat": LAT, "height": np.arange(6), "x": np.arange(6)}
    add_sites(ds, table, x="lon", y="lat", crs=4326).to_netcdf(tmp_path / "a.nc")
    joined = xr.load_dataset(tmp_path / "a.nc")
    assert_allclose([find_sites(joined).x, find_sites(joined).y], [X, Y])
    assert set(joined.data_vars) == {"height", "height_at_sites", "x_at_sites"}
    layout = site_layout(joined)
    assert layout == SiteLayout("Lon", "Lat", as_crs(4326).to_wkt())
    target = sites_dataset(table, x=layout.x, y=layout.y, crs=layout.crs, target_crs=32631)
    assert_allclose(find_sites(target).x, X)
    assert find_grid(target) is None
    assert "site" not in ds.dims
    with pytest.raises(InputError, match="already has sites"):
        add_sites(joined, table)


@pytest.mark.parametrize(
    ("x", "y", "crs", "cause"),
    [
        (LON, LAT, 32631, "pass crs=4326"),
        (X / 1000, Y / 1000, 32631, "multiply by 1000"),
        (X * 1000, Y * 1000, 32631, "divide by 1000"),
        (LAT, LON, 4326, "swapped"),
        (Y, X, 32631, "swapped"),
        (X, Y, 4326, "declared as degrees.*metres"),
        (LON, np.r_[LAT[:5], 999], 4326, "row 5"),
        (X, Y, None, "no CRS"),
    ],
)
def test_misdeclared_coordinates_get_their_likely_cause(ds, x, y, crs, cause):
    with pytest.raises(InputError, match=cause):
        add_sites(ds, {"a": x, "b": y}, x="a", y="b", crs=crs)


def test_real_files_in_kilometres(data):
    for table, x, y, grid in [
        ("pcod.csv", "X", "Y", "qcs_depth.tif"),
        ("swiss_rain_maxima.csv", "x_km", "y_km", "swiss_elevation.tif"),
    ]:
        ds = open_grid(data / grid)
        with pytest.raises(InputError, match="kilometres"):
            add_sites(ds, data / table, x=x, y=y)
        with pytest.raises(InputError, match="kilometres"):
            from_sites(data / table, x=x, y=y, crs=find_crs(ds))
    with pytest.raises(InputError, match="swapped"):
        add_sites(open_grid(data / "benin_evi.tif"), data / "benin_stunting.csv", x="lat", y="lon")


def test_sites_may_lie_off_the_grid_or_lack_a_coordinate(ds):
    joined = add_sites(ds, {"x": X + 30_000, "y": np.r_[np.nan, Y[1:]]})
    assert_array_equal(np.isnan(find_sites(joined).x), [True] + [False] * 5)
    with pytest.warns(XlgmWarning, match="far from the grid"):
        add_sites(ds, {"x": X, "y": Y + 500_000})


def test_points_bring_their_own_crs(ds):
    points = geopandas.GeoDataFrame({"n": range(6)}, geometry=geopandas.points_from_xy(LON, LAT), crs=4326)
    assert_allclose(add_sites(ds, points).site_x, X)
    assert_allclose(sites_dataset(points, x="x", y="y", crs=32631, target_crs=32631).site_y, Y)
    with pytest.raises(InputError, match="bring their own"):
        add_sites(ds, points, crs=32631)
    with pytest.raises(InputError, match="must be points"):
        add_sites(ds, points.to_crs(32631).buffer(5))


def test_a_cf_station_file(ds):
    coords = {
        "a": ("station", LON, {"standard_name": "longitude"}),
        "b": ("station", LAT, {"units": "degrees_north"}),
    }
    stations = xr.Dataset({"rain": (("time", "station"), np.ones((2, 6)))}, coords)
    assert find_grid(stations) is None
    assert find_crs(stations).to_epsg() == 4326
    assert site_layout(stations) is None
    sites = find_sites(ds.merge(stations))
    assert sites.dim == "station"
    assert_allclose(sites.x, X)
    assert find_sites(ds) is None


def test_a_grid_round_sites_across_the_date_line_is_narrow():
    ds = from_sites({"lon": [178.0, 179.5, -179.0], "lat": [-17.0, -16, -18]}, crs=4326)
    grid, sites = find_grid(ds), find_sites(ds)
    assert np.ptp(grid.x) < 4
    assert grid.cell_of(sites.x, sites.y)[2].all()
    assert list(ds.site_x.values) == [178, 179.5, -179]
    assert list(sites.x) == [178, 179.5, 181]


@pytest.mark.parametrize(
    ("x", "y", "crs"),
    [
        ([5.0], [7.0], None),
        ([5.0], [7.0], 4326),
        ([1.0, 2, 9], [3.0, 3, 3], None),
        ([0, 90, 179, -100], [89.9, 88, 90, 89], 4326),
    ],
    ids=["one site", "one place on the globe", "collinear", "round the pole"],
)
def test_the_default_grid_holds_awkward_sites(x, y, crs):
    grid = find_grid(from_sites({"x": x, "y": y}, crs=crs))
    assert grid.regular
    assert 3 <= min(grid.shape) <= max(grid.shape) <= 300
    assert grid.cell_of(x, y)[2].all()


def test_the_new_grid_follows_the_units_and_the_origin():
    metres = from_sites({"x": X, "y": Y}, crs=None)
    kilometres = from_sites({"x": (X[::-1] + 1234) / 1000, "y": Y[::-1] / 1000}, crs=None)
    assert_allclose(kilometres.x * 1000 - 1234, metres.x)
    assert_allclose(kilometres.y * 1000, metres.y)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs crs="),
        ({"crs": 4326, "resolution": 1000}, "in degrees"),
        ({"crs": 4326, "resolution": 0}, "positive"),
        ({"crs": 4326, "resolution": 1e-9}, "cells across"),
        ({"crs": 3857}, "pass crs=4326"),
        ({"crs": 4326, "x": "long", "y": "lat"}, "Did you mean 'lon'"),
    ],
)
def test_from_sites_explains_bad_arguments(options, cause):
    with pytest.raises(InputError, match=cause):
        from_sites(pd.DataFrame({"lon": LON, "lat": LAT}), **options)
