"""Each call whose result a projection distorts warns once, by the right factor, and no other call does."""

import re
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import Geod

import xlgm

WGS84 = Geod(ellps="WGS84")
SINUSOIDAL = "+proj=sinu +datum=WGS84"
OSLO, EUROPE, ALEUTIANS = (10, 59.8, 11, 60.2), (0, 40, 20, 65), (179.5, 51.8, 180.5, 52.2)
KNOWN = {"sd": 1.0, "range": 30_000.0}


def heard(call, *args, **options):
    """The result, and xlgm's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **options)
    return result, [str(warning.message) for warning in caught if warning.category is xlgm.XlgmWarning]


def factors(message):
    """The first factor that a message gives, as (least, greatest)."""
    least, greatest = re.search(r"(\d[\d.e+-]*)(?: to (\d[\d.e+-]*))? times", message).groups()
    return float(least), float(greatest or least)


def points_in(box, count=60):
    """Simulated sites, evenly spread on the ground, with a smooth response."""
    rng, (west, south, east, north) = np.random.default_rng(0), box
    across, up = rng.random((2, count))
    sines = np.sin(np.radians([south, north]))
    longitude, latitude = west + across * (east - west), np.degrees(np.arcsin(sines[0] + up * np.diff(sines)))
    value = np.sin(6 * across) + np.cos(5 * up) + 0.2 * rng.standard_normal(count)
    geometry = geopandas.points_from_xy((longitude + 180) % 360 - 180, latitude, crs=4326)
    return geopandas.GeoDataFrame({"value": value}, geometry=geometry)


def dataset(box, crs, count=60):
    points = points_in(box, count).to_crs(crs)
    return xlgm.from_sites(points, resolution=float(np.ptp(points.geometry.y)) / 20)


def region(box, inset=0.0):
    west, south, east, north = box
    across, up = inset * (east - west), inset * (north - south)
    shape = shapely.box(west + across, south + up, east - across, north - up)
    return geopandas.GeoSeries([shape.segmentize((east - west) / 50)], crs=4326)


def true_area(regions):
    return abs(WGS84.geometry_area_perimeter(regions.iloc[0])[0])


def constant(box, crs):
    """A fit with no field, which therefore does not warn."""
    post, said = heard(dataset(box, crs).lgm.fit, "value ~ 1", latent=[])
    assert not said and "crs" not in post.check().passed
    return post


def pattern(box, crs, **options):
    ds = dataset(box, crs, 400)
    return heard(ds.lgm.fit, "~ 1", xlgm.PointProcess(window=region(box)), **{"latent": []} | options)


def test_a_range_is_off_by_the_factor_given_and_the_advice_mends_it():
    # On a zone's meridian the two grids are parallel, so the default priors match too.
    box = (8.9, 59.95, 9.1, 60.05)
    post, (message,) = heard(dataset(box, 3857).lgm.fit, "value ~ 1", integration="mode")
    assert "field.range" in message and "little affected" in message and "points.to_crs(32632)" in message
    (finding,) = [finding for finding in post.check().findings if finding.topic == "crs"]
    assert finding.serious and message == f"{finding.message} {finding.advice}"
    moved = xlgm.from_sites(points_in(box).to_crs(32632))
    mended, said = heard(moved.lgm.fit, "value ~ 1", integration="mode")
    assert not said and "crs" in mended.check().passed
    ratio = post.summary().loc["field.range", "mean"] / mended.summary().loc["field.range", "mean"]
    assert_allclose(factors(message), ratio, rtol=0.02)


@pytest.mark.parametrize(
    ("box", "crs"),
    [
        (OSLO, 3857),
        (EUROPE, 3857),
        (ALEUTIANS, 3832),
        ((165, 45, 195, 60), 3832),
        ((-180, 30, 180, 90), 3413),
    ],
)
def test_the_advice_for_rasters_works(box, crs):
    points, ds = points_in(box), dataset(box, crs)
    raster = (ds.y / 1e6 + 0 * ds.x).rio.write_crs(crs)
    _, (message,) = heard(ds.assign(north=raster).lgm.fit, "value ~ north", integration="mode")
    names = {"xlgm": xlgm, "points": points, "raster": raster, "rasters": {"north": raster}}
    moved = eval(re.search(r"xlgm\.open_grid.*\)", message)[0], names)
    post, said = heard(moved.lgm.fit, "value ~ north", integration="mode")
    assert not said and np.isfinite(post.predict().to_dataarray()).any()


def test_a_loaded_fit_has_the_finding_and_refits_do_not_repeat_it(tmp_path):
    post, _ = heard(dataset(OSLO, 3857).lgm.fit, "value ~ 1", latent=[xlgm.Matern(**KNOWN)])
    assert not heard(post.cross_validate, 2)[1]
    post.save(tmp_path / "fit.nc")
    assert "crs" in [finding.topic for finding in xlgm.load(tmp_path / "fit.nc").check().findings]


def test_the_smooth_step_warns_once_for_all_its_fields_and_not_for_besag():
    ds, rng = dataset(OSLO, 3857, 30), np.random.default_rng(1)
    ds["rain"] = ds.value + xr.DataArray(rng.standard_normal((30, 20)), dims=("site", "year"))
    options = {"replicates": "year", "integration": "mode"}
    post, (message,) = heard(ds.lgm.max_and_smooth, "rain ~ 1", **options)
    assert message.count("field.range") == 2
    assert not [message for message in heard(post.cross_validate, 2)[1] if "Mercator" in message]
    cube = ds.drop_dims("site").isel(x=slice(6), y=slice(6))
    cube["rain"] = ("year", "y", "x"), rng.standard_normal((20, 6, 6)) + np.arange(6)
    assert not heard(cube.lgm.max_and_smooth, "rain ~ 1", **options)[1]


def test_an_equal_area_crs_that_shears_warns_for_a_field_and_not_for_areas():
    box = (-101, 44, -99, 46)
    post, (message,) = heard(dataset(box, SINUSOIDAL).lgm.fit, "value ~ 1", latent=[xlgm.Matern(**KNOWN)])
    assert "affects the maps" in message
    table, said = heard(post.aggregate, region(box, 0.3), how="total", draws=10)
    assert not said and not pattern(box, SINUSOIDAL)[1]
    assert_allclose(table.weight, true_area(region(box, 0.3)), rtol=1e-3)


def test_mercator_near_the_equator_is_silent():
    box = (30, -3, 34, 3)
    post, said = pattern(box, 3857, latent=[xlgm.Matern(**KNOWN)])
    assert not said and not heard(post.aggregate, region(box, 0.2), draws=10)[1]


def test_a_total_is_off_by_the_factor_given():
    post, regions = constant(OSLO, 3857), region(OSLO, 0.2)
    table, (message,) = heard(post.aggregate, regions, how="total", draws=10)
    least, greatest = factors(message)
    assert least < table.weight.item() / true_area(regions) < greatest < 1.02 * least


def test_weights_of_the_users_own_need_no_areas():
    post, ds = constant(EUROPE, 3857), dataset(EUROPE, 3857)
    people = xr.ones_like(ds.y * ds.x)
    for how in ("mean", "total"):
        assert not heard(post.aggregate, region(EUROPE, 0.2), weights=people, how=how, draws=10)[1]
    assert not heard(post.propose_sites, 1, weights=people)[1]


def test_a_mean_warns_only_if_the_scale_varies_within_a_region():
    post = constant(EUROPE, 3857)
    small = geopandas.GeoSeries([shapely.box(5, south, 6, south + 0.5) for south in range(42, 63)], crs=4326)
    assert not heard(post.aggregate, small, draws=10)[1]
    _, (message,) = heard(post.aggregate, pd.concat([small, region((5, 45, 15, 60))]), draws=10)
    assert "row 21" in message
    assert_allclose(factors(message), (np.cos(np.radians(45)) / np.cos(np.radians(60))) ** 2, rtol=0.05)


def test_a_design_warns_only_if_the_scale_varies_across_the_map():
    assert not heard(constant(OSLO, 3857).propose_sites, 1)[1]
    post = constant(EUROPE, 3857)
    sites, (message,) = heard(post.propose_sites, 2)
    assert "design weighs" in message
    assert heard(post.design, {"both": sites, "first": sites[:1]}, simulations=24)[1] == [message]


def test_an_intensity_is_off_by_the_factor_given_and_its_total_is_right():
    (post, (message,)), window = pattern(OSLO, 3857), region(OSLO)
    assert "cancels" in message
    counts, said = heard(post.aggregate, window, how="total")
    assert not said
    assert_allclose(counts["mean"], 400, rtol=0.02)
    means, (message,) = heard(post.aggregate, window)
    assert_allclose(factors(message), means["mean"].item() / (400 / true_area(window)), rtol=0.03)
    assert len(heard(post.excursion, 1e-8)[1]) == 1


def test_a_point_process_with_a_field_warns_once_of_both():
    _, (message,) = pattern(EUROPE, 3857, latent=[xlgm.Matern(sd=0.3, range=1e6)])
    assert "field.range" in message and "false trend" in message


@pytest.mark.parametrize(
    ("fitted", "target"), [(32632, 4326), (32632, 3857), (3857, 32632), (4326, 32632), (4807, 4326)]
)
def test_counts_on_a_target_in_another_crs_are_those_on_the_fitted_grid(fitted, target):
    post, _ = pattern(OSLO, fitted)
    table, said = heard(post.aggregate, region(OSLO), how="total", target=dataset(OSLO, target, 400))
    assert not said
    assert_allclose(table["mean"], 400, rtol=0.02)
    assert_allclose(table["weight"], post.aggregate(region(OSLO), how="total")["weight"], rtol=2e-3)


def test_counts_on_a_target_with_the_same_areas_are_silent():
    post, _ = pattern(OSLO, 32632)
    assert not heard(post.aggregate, region(OSLO), how="total", target=dataset(OSLO, 3035, 400))[1]


def test_blocks_of_a_stated_side():
    ds = xlgm.from_sites(points_in(OSLO).to_crs(3857))
    post = ds.lgm.fit("value ~ 1", xlgm.Gaussian(0.2), [])
    _, (message,) = heard(post.cross_validate, 2, blocks=20_000)
    assert_allclose(factors(message), np.cos(np.radians(60)), rtol=0.03)
    assert not heard(post.cross_validate, 2, blocks=True)[1]
