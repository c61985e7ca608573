"""A projection's distortion, against closed forms and geodesic areas."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import Geod

import xlgm
from xlgm.geo import distortion as module
from xlgm.geo.crs import as_crs, transform
from xlgm.geo.distortion import distortion_at, distortion_over, is_distorted
from xlgm.geo.marking import attach_crs

WGS84 = Geod(ellps="WGS84")
SINUSOIDAL = "+proj=sinu +R=6371007.181"


def over_box(crs, west, south, east, north):
    longitude, latitude = np.meshgrid(np.linspace(west, east, 20), np.linspace(south, north, 20))
    return distortion_over(*transform(longitude.ravel(), latitude.ravel(), 4326, crs), as_crs(crs))


def test_web_mercator_is_measured_against_the_ellipsoid():
    latitude = np.array([0.0, 20, -45, 60, 84])
    distortion = distortion_at(*transform(np.full(5, 10.0), latitude, 4326, 3857), as_crs(3857))
    curvature, secant = 1 - WGS84.es * np.sin(np.radians(latitude)) ** 2, 1 / np.cos(np.radians(latitude))
    assert_allclose(distortion.least_scale, secant * curvature**0.5, rtol=1e-6)
    assert_allclose(distortion.greatest_scale, secant * curvature**1.5 / (1 - WGS84.es), rtol=1e-6)


def test_the_sinusoidal_projection_shears_and_keeps_areas():
    longitude, latitude = np.radians([0, 30, -100, 150]), np.radians([50, 45, 40, -60])
    distortion = distortion_at(
        6371007.181 * longitude * np.cos(latitude), 6371007.181 * latitude, as_crs(SINUSOIDAL)
    )
    shear = np.abs(longitude * np.sin(latitude))
    assert_allclose(distortion.greatest_scale, np.hypot(1, shear / 2) + shear / 2, rtol=1e-6)
    assert_allclose(distortion.area_scale, 1, rtol=1e-6)


@pytest.mark.parametrize("crs", [3857, 3395, 4087, 3413, 32631, "ESRI:54030", "+proj=merc +units=km"])
def test_the_area_scale_is_that_of_a_small_geodesic_polygon(crs):
    x, y = transform([25.0], [55.0], 4326, crs)
    half = 2000 / as_crs(crs).axis_info[0].unit_conversion_factor
    corners = transform(x + half * np.array([-1, 1, 1, -1]), y + half * np.array([-1, -1, 1, 1]), crs, 4326)
    true = abs(WGS84.polygon_area_perimeter(*corners)[0])
    assert_allclose(distortion_at(x, y, as_crs(crs)).area_scale, 4000**2 / true, rtol=1e-3)


@pytest.mark.parametrize(
    ("crs", "box"),
    [
        (32633, (12, 0, 18, 84)),
        (32760, (176, -20, 183, -15)),  # across the date line
        (27700, (-8, 50, 2, 61)),
        ("EPSG:27700+5701", (-8, 50, 2, 61)),  # with heights
        (27572, (-4, 43, 8, 51)),  # on grads east of Paris
        (2263, (-74.2, 40.5, -72, 41.2)),  # in feet
        ("+proj=utm +zone=9 +units=km", (-131, 50, -127, 53)),
        ("+proj=utm +zone=32 +ellps=intl +towgs84=-87,-98,-121", (6, 40, 12, 60)),
        (2053, (28, -30, 30, -24)),  # axes to the west and south
        (5070, (-125, 25, -67, 49)),
        (3035, (-10, 35, 35, 70)),
        (3031, (-180, -90, 180, -65)),
        (3857, (-80, -12, 40, 12)),
    ],
)
def test_a_crs_that_suits_the_place_is_not_distorted(crs, box):
    distortion = over_box(crs, *box)
    assert not is_distorted(distortion.distance_scales) and not is_distorted(distortion.area_scale)


@pytest.mark.parametrize(
    "crs",
    [
        None,
        4326,
        "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84",
        'LOCAL_CS["plot",UNIT["metre",1]]',
        "+proj=wag7",  # it has no inverse
    ],
)
def test_there_is_nothing_to_measure_without_an_invertible_projection(crs):
    assert distortion_over(np.arange(5.0), np.arange(5.0), as_crs(crs)) is None


def test_points_that_are_missing_or_off_the_domain_are_left_out():
    mollweide = as_crs("ESRI:54009")
    x, y = np.array([0, 1.7e7, np.nan, 1e6]), np.array([0, 8e6, 0, 1e6])
    distortion = distortion_over(x, y, mollweide)
    assert not is_distorted(distortion.area_scale) and "EPSG:" in distortion.advice
    assert distortion_over(x[1:3], y[1:3], mollweide) is None
    assert distortion_over(x[2:3], y[2:3], mollweide) is None
    assert distortion_over(x[:0], y[:0], mollweide) is None


@pytest.mark.parametrize("columns", [7, 1024, 1597])
def test_a_few_points_span_a_grid_of_any_size(columns, monkeypatch):
    x, y = np.meshgrid(np.linspace(-1e6, 3e6, columns), np.linspace(0, 1e5, 1024))
    sizes = []
    monkeypatch.setattr(module, "transform", lambda x, *rest: sizes.append(x.size) or transform(x, *rest))
    distortion = distortion_over(x.ravel(), y.ravel(), as_crs("+proj=tmerc +R=6371000"))
    scales = np.cosh(x / 6371000)
    assert_allclose(
        [distortion.least_scale.min(), distortion.greatest_scale.max()], [scales.min(), scales.max()], 1e-3
    )
    assert sum(sizes) <= 200


@pytest.mark.parametrize(
    ("crs", "box", "code"),
    [
        (3857, (10, 59, 11, 60), 32632),
        (3857, (-72, -42, -70, -40), 32719),
        (3857, (178, 51, 181, 53), 32660),
        (3857, (-10, 36, 30, 65), 4326),
        (3413, (-180, 85, 180, 90), 4326),
        ("+proj=merc +pm=jakarta", (110, -41, 111, -40), 32749),
    ],
)
def test_the_advice_names_a_crs_that_suits_the_points(crs, box, code):
    assert f"EPSG:{code} " in over_box(crs, *box).advice


def test_no_crs_of_the_earth_is_advised_for_mars():
    assert "EPSG" not in distortion_over(np.zeros(1), np.full(1, 3e6), as_crs("+proj=merc +R=3396190")).advice


def test_counts_in_web_mercator_are_shared_out_by_nearly_true_areas():
    middle = float(transform(0, 60, 4326, 3857)[1])
    coarse, fine = (
        attach_crs(xr.DataArray(np.ones((len(steps), 2)), {"y": middle + steps, "x": [0, 1e5]}), 3857)
        for steps in (np.array([0, 1e5]), np.array([-2.5e4, 2.5e4]))
    )
    shared = xlgm.open_grid({"people": coarse}, like=fine, counts=["people"]).people.values[:, 0]
    bands = np.diff(np.tanh((middle + np.array([-5e4, 0, 5e4])) / WGS84.a))
    assert_allclose(shared, bands / bands.sum(), rtol=0.01)
