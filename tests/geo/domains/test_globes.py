"""Longitudes as climate files have them, and CRSs beyond the usual. All data are simulated."""

import os

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xlgm
from xlgm.geo.areas import cell_areas_in
from xlgm.geo.crs import EARTH_RADIUS_KM, embed, transform
from xlgm.geo.domains.grid import find_grid
from xlgm.geo.marking import attach_crs
from xlgm.geo.polygons import cell_fractions

pytestmark = pytest.mark.filterwarnings("error::xlgm.errors.XlgmWarning")
LATITUDES = np.arange(-20.0, 21, 10)
MARS, MARS_RADIUS = "IAU_2015:49900", 3396.19


def wave(lon, lat):
    return np.sin(np.radians(lon % 360)) + np.cos(np.radians(7 * (lon % 360))) + lat / 50


def globe(lon, lat=LATITUDES):
    lon = np.array(lon, float)
    return xr.DataArray(wave(lon, lat[:, None]), {"lat": lat, "lon": lon}, ("lat", "lon"), "t")


def cube(lon, lat=LATITUDES):
    noise = np.random.default_rng(0).normal(size=(8, len(lat), 360))[..., np.array(lon, int) % 360]
    return (globe(lon, lat).expand_dims(year=np.arange(8)) + noise).to_dataset(name="t")


def smoothed(ds):
    return ds.lgm.max_and_smooth("t ~ 1", xlgm.Gaussian(sd=1), replicates="year", integration="mode")


#: Longitudes as stored, and the same columns in one piece.
STORED = {
    "cut at Greenwich": ([0, 10, 20, 330, 340, 350], [-30, -20, -10, 0, 10, 20]),
    "cut at the date line": ([-180, -170, 150, 160, 170], [150, 160, 170, 180, 190]),
    "cut and descending": ([350, 340, 10, 0], [-20, -10, 0, 10]),
    "cut, with 0 and 360": ([0, 10, 340, 350, 360], [-20, -10, 0, 10]),
    "0 and 360": (range(0, 361, 30), range(-180, 180, 30)),
    "both 180s": (range(-180, 181, 30), range(-180, 180, 30)),
    "0 to 360": (range(15, 360, 30), range(-165, 180, 30)),
    "past 180": ([250, 260, 270], [-110, -100, -90]),
    "across the date line": ([160, 170, 180, 190], [160, 170, 180, 190]),
}


@pytest.mark.parametrize("kind", STORED)
def test_a_grid_covers_its_own_meridians_once(kind):
    stored, joined = map(globe, STORED[kind])
    grid, plain = find_grid(stored), find_grid(joined)
    assert_allclose(grid.cell_areas().sum(), plain.cell_areas().sum())
    everywhere = np.arange(-178.0, 360, 5)
    _, column, inside = grid.cell_of(everywhere, 0)
    assert_array_equal(inside, plain.cell_of(everywhere, 0)[2])
    assert_allclose(stored[0, column[inside]], joined[0, plain.cell_of(everywhere[inside], 0)[1]])
    boxes = [shapely.box(-24, -8, 13, 12), shapely.box(155, -8, 265, 12)]
    assert_allclose(
        *(cell_fractions(boxes, find_grid(raster)) @ raster.values.ravel() for raster in (stored, joined))
    )


@pytest.mark.parametrize("kind", STORED)
def test_regridding_from_and_to_it(kind):
    stored, joined = map(globe, STORED[kind])
    world = globe(np.arange(-178, 180, 4), np.arange(-22.0, 23, 4))
    for options in ({}, {"counts": "t"}):
        xr.testing.assert_allclose(
            *(xlgm.open_grid(raster, like=world, **options) for raster in (stored, joined))
        )
    coarse, expected = (xlgm.open_grid(world, like=raster).t for raster in (stored, joined))
    assert_array_equal(coarse.lon, stored.lon)
    assert_allclose(coarse, expected.assign_coords(lon=expected.lon % 360).sel(lon=stored.lon % 360))


def test_a_region_cut_at_greenwich_does_not_fill_the_rest_of_the_world():
    with pytest.warns(xlgm.XlgmWarning, match="does not overlap"):
        ds = xlgm.open_grid(globe(STORED["cut at Greenwich"][0]), like=globe([100, 105, 110]))
    assert ds.t.isnull().all()


@pytest.mark.parametrize("kind", STORED)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_geotiff_is_where_gis_looks(tmp_path, kind, lazy):
    stored, joined = map(globe, STORED[kind])
    with rasterio.open((stored.chunk(2) if lazy else stored).lgm.to_geotiff(tmp_path / "a.tif")) as file:
        assert_allclose(file.xy(np.zeros(file.width), np.arange(file.width))[0], joined.lon, atol=1e-9)
        assert_allclose(file.read(1), joined[::-1])


@pytest.mark.parametrize("kind", ["cut at Greenwich", "0 and 360"])
def test_smoothing_gives_the_posterior_of_the_plain_grid_in_the_stored_order(kind, tmp_path):
    stored, joined = (smoothed(cube(lon)) for lon in STORED[kind])
    expected = joined.predict().Intercept_mean
    expected = expected.assign_coords(lon=expected.lon % 360).sel(lon=np.array(STORED[kind][0]) % 360)
    for post in (stored, xlgm.load(stored.save(tmp_path / "fit.nc"))):
        assert_array_equal((maps := post.predict()).lon, STORED[kind][0])
        assert_allclose(maps.Intercept_mean, expected, atol=1e-4)
    box = geopandas.GeoSeries([shapely.box(-15, -15, 15, 15)], crs=4326)
    people = xr.ones_like(maps.Intercept_mean)
    for weights, plain in ((None, None), (people, xr.ones_like(globe(STORED[kind][1])))):
        tables = (
            stored.aggregate(box, weights=weights, draws=2),
            joined.aggregate(box, weights=plain, draws=2),
        )
        assert_allclose(*((table.weight.item(), table.attrs["unassigned"]) for table in tables))


def test_a_fit_counts_a_repeated_column_once():
    stored, joined = (globe(lon).to_dataset().lgm.fit("t ~ lat", latent=[]) for lon in STORED["0 and 360"])
    assert_allclose(stored.summary(), joined.summary(), atol=1e-6)


def test_a_map_cut_at_greenwich_is_drawn_in_one_piece():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    from xlgm.model.places import Places
    from xlgm.posterior.plots.rasters import draw_layer

    (stored, joined), axes = map(globe, STORED["cut at Greenwich"]), Figure().subplots()
    draw_layer(axes, Places.of(stored.to_dataset()).on_grid(), stored.values, "t", {})
    assert axes.get_xlim() == (-35, 25)
    assert_allclose(axes.collections[0].get_array(), joined)


def test_events_on_a_grid_cut_at_greenwich():
    events = pd.DataFrame({"lon": np.linspace(-30, 20, 40), "lat": np.resize([-11, 3, 17], 40)})
    stored, joined = (
        globe(lon).to_dataset().lgm.add_sites(events).lgm.fit("~ t", xlgm.PointProcess(), [])
        for lon in STORED["cut at Greenwich"]
    )
    assert_allclose(stored.summary(), joined.summary(), atol=1e-6)


@pytest.mark.parametrize(("count", "decimals"), [(32, 12), (94, 4), (256, 2)])
def test_gaussian_latitudes_are_regular_enough(tmp_path, count, decimals):
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(count)[0])).round(decimals)
    raster = globe([0, 2, 4], lat)
    with rasterio.open(raster.lgm.to_geotiff(tmp_path / "a.tif")) as file:
        assert_allclose(file.xy(np.arange(count), np.zeros(count))[1], lat[::-1], atol=0.03 * 180 / count)
        assert_array_equal(file.read(1), raster[::-1])
    if count == 32:
        assert_array_equal(smoothed(cube([0, 2, 4], lat)).predict().lat, lat)
    with pytest.raises(xlgm.InputError, match="regular grid"):
        globe([0, 2], np.array([0, 10, 25, 50.0])).lgm.to_geotiff(tmp_path / "a.tif")


def mapped(mapping, x, y, **attrs):
    coords = {"y": ("y", y, attrs), "x": ("x", x, attrs), "mapping": ((), 0, mapping)}
    values = np.arange(1.0 * len(y) * len(x)).reshape(len(y), -1)
    return xr.DataArray(values, coords, ("y", "x"), "t", {"grid_mapping": "mapping"})


ROTATED = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 40.0}
ROTATED |= {"grid_north_pole_longitude": -170.0}


@pytest.mark.parametrize("mapping", [ROTATED, {"crs_wkt": pyproj.CRS("+proj=eqearth +lon_0=11").to_wkt()}])
def test_a_crs_that_needs_a_sidecar_is_written_and_does_not_outlive_its_map(tmp_path, mapping):
    raster, path = mapped(mapping, np.arange(3.0), np.arange(2.0)), tmp_path / "a.tif"
    again = find_grid(xlgm.open_grid(raster.lgm.to_geotiff(path)))
    assert_allclose(transform(2, 1, again.crs, 4326), transform(2, 1, find_grid(raster).crs, 4326))
    with rasterio.open(globe([0, 10]).lgm.to_geotiff(path)) as file:
        assert file.crs.to_epsg() == 4326
    assert os.listdir(tmp_path) == ["a.tif"]


@pytest.mark.parametrize(("units", "radians"), [("rad", 1), ("microradian", 1e-6)])
def test_scan_angles_are_placed_on_the_ground(tmp_path, units, radians):
    view = pyproj.CRS("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80")
    x, y = 0.02 + 1e-3 * np.arange(4), 0.09 - 1e-3 * np.arange(3)
    mapping = {key: value for key, value in view.to_cf().items() if key != "crs_wkt"}
    raster = mapped(mapping, x / radians, y / radians, units=units)
    lon, lat = transform(35786023 * x[2:3], 35786023 * y[1:2], view, 4326)
    for ds in (raster.to_dataset(), xlgm.open_grid(raster)):
        site = ds.lgm.add_sites({"lon": lon, "lat": lat}, crs=4326)
        assert_allclose([site.site_x[0], site.site_y[0]], [x[2] / radians, y[1] / radians])
        with rasterio.open(ds.lgm.to_geotiff(tmp_path / "a.tif")) as file:
            assert_allclose(file.res, 35786.023)
            assert_allclose(np.ravel(transform(*file.xy(1, 2), file.crs, 4326)), np.ravel([lon, lat]))


def plane(x, y, crs):
    return attach_crs(globe(x, np.array(y, float)).rename(lon="x", lat="y"), crs)


def test_another_body_has_its_own_radius():
    assert_allclose(np.linalg.norm(embed([10], [20], MARS)), MARS_RADIUS)
    assert_allclose(np.linalg.norm(embed([10], [20], 4267)), EARTH_RADIUS_KM)
    grid = find_grid(plane(range(0, 360, 30), range(-75, 90, 30), MARS))
    assert_allclose(grid.cell_areas().sum(), 4 * np.pi * MARS_RADIUS**2)


@pytest.mark.parametrize("kind", ["exact", "SPDE", "Vecchia"])
@pytest.mark.filterwarnings("ignore::xlgm.errors.XlgmWarning")
def test_a_field_on_mars_is_that_on_earth_at_a_smaller_scale(kind):
    def fitted(crs, radius):
        approximation = {
            "exact": "exact",
            "SPDE": xlgm.SPDE(resolution=radius / 5),
            "Vecchia": xlgm.Vecchia(),
        }[kind]
        field = xlgm.Matern(sd=1, range=radius, approximation=approximation)
        ds = plane(range(0, 360, 30), range(-75, 90, 30), crs).to_dataset()
        return ds.lgm.fit("t ~ 1", xlgm.Gaussian(sd=0.5), [field]).predict().predictor_sd

    assert_allclose(fitted(MARS, MARS_RADIUS), fitted(4326, EARTH_RADIUS_KM), rtol=1e-3)


def test_a_grid_in_grads():
    grid = find_grid(plane(range(-180, 200, 40), range(-95, 100, 10), 4807))
    assert grid.wraps
    assert_allclose(grid.cell_areas().sum(), 4 * np.pi * EARTH_RADIUS_KM**2)
    assert grid.cell_of(390, 0)[1] == grid.cell_of(-10, 0)[1]


def test_areas_as_another_crs_measures_them():
    grid = find_grid(globe(range(0, 360, 10), np.arange(-85.0, 90, 10)))
    # Equal-area projections, one with its edge through the centres of a column.
    for crs in ("+proj=sinu +R=6371008.8", "+proj=cea +lon_0=3 +R=6371008.8"):
        assert_allclose(cell_areas_in(grid, pyproj.CRS(crs)), 1e6 * grid.cell_areas(), rtol=2e-3)
    polar = find_grid(plane([-1e5, 0, 1e5], [-1e5, 0, 1e5], "+proj=laea +lat_0=90 +R=6371008.8"))
    assert_allclose(cell_areas_in(polar, pyproj.CRS(4326)), 1e4, rtol=1e-4)
