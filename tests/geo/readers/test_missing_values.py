"""Nodata that a raster declares badly or not at all, and CF's valid range. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xlgm
from xlgm import InputError, XlgmWarning, open_grid
from xlgm.geo.labels import find_crs
from xlgm.geo.marking import attach_crs

pytestmark = pytest.mark.filterwarnings("error::xlgm.errors.XlgmWarning")
HEIGHTS = np.arange(20, 68).reshape(6, 8)
GAP = HEIGHTS >= 65


def raster(values, **attrs):
    coords = {"y": 55 - 10.0 * np.arange(6), "x": 500_005 + 10.0 * np.arange(8)}
    return xr.DataArray(values, coords, ("y", "x"), "height", attrs)


def geotiff(path, values, scale=1.0, crs="EPSG:32631", **tags):
    transform = rasterio.Affine(10, 0, 500_000, 0, -10, 60)
    with rasterio.open(path, "w", "GTiff", 8, 6, 1, crs, transform, values.dtype) as file:
        file.write(values, 1)
        file.scales = [scale]
        file.update_tags(1, **tags)
    return path


@pytest.mark.parametrize(
    ("code", "dtype"),
    [
        (-9999, "f4"),
        (-999.9, "f4"),
        (-32768, "i2"),
        (65535, "u2"),
        (255, "u1"),
        (-3.4e38, "f4"),
        (9.96921e36, "f8"),
    ],
)
@pytest.mark.parametrize("chunks", [None, 4])
def test_an_undeclared_code_is_named_and_can_be_stated(tmp_path, code, dtype, chunks):
    stored = np.finfo("f4").min if code == -3.4e38 else code
    path = geotiff(tmp_path / "height.tif", np.where(GAP, stored, HEIGHTS).astype(dtype))
    with pytest.warns(XlgmWarning, match=r"'height' holds .*nodata=\{'height'"):
        open_grid(path, chunks=chunks).compute()
    for nodata in (code, {"height": [-1, code]}):
        assert_array_equal(
            open_grid(path, nodata=nodata, chunks=chunks).height, np.where(GAP, np.nan, HEIGHTS)
        )
    assert open_grid(path, nodata=np.nan).height.notnull().all()


def test_nodata_is_stated_as_it_is_stored_and_masked_before_averaging(tmp_path):
    packed = np.where(GAP, -9999, HEIGHTS).astype("i2")
    raster(packed, scale_factor=0.1).to_netcdf(tmp_path / "height.nc")
    for path in (tmp_path / "height.nc", geotiff(tmp_path / "height.tif", packed, 0.1, None)):
        with pytest.warns(XlgmWarning, match="holds -9999,"):
            open_grid(path)
        coarse = open_grid(path, nodata=-9999, like=raster(HEIGHTS).coarsen(x=2, y=2).mean())
        assert_allclose(coarse.height, raster(HEIGHTS / 10).where(~GAP).coarsen(x=2, y=2).mean(), rtol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_fit_to_a_dataset_made_by_hand_names_the_code(lazy):
    ds = xr.Dataset({"height": raster(np.where(GAP, -9999, HEIGHTS)), "rain": raster(np.sin(HEIGHTS))})
    ds = ds.chunk(4) if lazy else ds
    with pytest.warns(XlgmWarning, match="'height' holds -9999"):
        ds.lgm.fit("rain ~ height", latent=[])
    with pytest.warns(XlgmWarning, match="'height' holds -9999"):
        ds.lgm.maximize("height ~ 1", replicates="x").compute()


def test_true_values_that_equal_a_code_raise_no_alarm():
    depths, mask = np.linspace(-9999, -100, 48).reshape(6, 8), (255 * GAP).astype("u1")
    storm = raster(np.where(HEIGHTS == 67, 32767, HEIGHTS).astype("i2"), scale_factor=0.01)
    open_grid({"depth": raster(depths), "mask": raster(mask), "storm": storm})


def test_real_rasters_raise_no_alarm(data):
    for path in [*data.glob("*.tif"), data / "hadisst_5x5.nc", data / "heaton_lst.nc"]:
        open_grid(path)


def test_a_crs_is_stated_only_for_the_sources_that_lack_one(tmp_path):
    bare, placed = geotiff(tmp_path / "a.tif", 1.0 * HEIGHTS, crs=None), attach_crs(raster(HEIGHTS), 32631)
    degrees = xr.DataArray(np.ones((3, 3)), {"lat": [-1.0, 0, 1], "lon": [2.0, 3, 4]})
    ds = open_grid({"a": bare, "b": placed, "c": degrees}, crs=32631)
    assert find_crs(ds).to_epsg() == 32631
    assert_allclose(ds.c, 1)
    misnamed = raster(HEIGHTS).rename(x="lon", y="lat").to_dataset()
    assert find_crs(open_grid(misnamed, crs={"height": 32631})).to_epsg() == 32631
    for options, cause in [
        ({"crs": 4326}, "has its own.*like="),
        ({"crs": {"c": 4326}}, "crs names 'c'"),
        ({"nodata": {"c": 0}}, "nodata names 'c'"),
        ({"nodata": "none"}, "takes a number"),
    ]:
        with pytest.raises(InputError, match=cause):
            open_grid({"b": placed}, **options)


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": np.array([20, 64], "i2")},
        {"valid_max": np.int16(64)},
        {"valid_min": 20.0, "valid_max": 64.0},
        {"valid_range": np.array([102.0, 106.4], "f4")},
        {"valid_range": np.array([102, 106.45])},
    ],
)
@pytest.mark.parametrize("options", [{}, {"chunks": 4}, {"mask_and_scale": False}])
def test_a_valid_range_of_a_packed_file(tmp_path, attrs, options):
    raster(HEIGHTS.astype("i2"), scale_factor=0.1, add_offset=100.0, **attrs).to_netcdf(tmp_path / "a.nc")
    with (
        xr.open_dataset(tmp_path / "a.nc", **options) as source,
        pytest.warns(match="3 of 48 values outside"),
    ):
        assert_allclose(open_grid(source).height, np.where(GAP, np.nan, 100 + HEIGHTS / 10))


def test_ranges_as_gdal_unsigned_integers_and_reanalyses_give_them(tmp_path):
    text = geotiff(tmp_path / "a.tif", HEIGHTS.astype("i2"), 0.5, valid_range="0, 64")
    large = (HEIGHTS + 65_000).astype("u2").view("i2")
    unsigned = raster(large, _Unsigned="true", valid_range=np.array([0, 65_064], "u2").view("i2"))
    unpacked = raster(HEIGHTS.astype("i2"), add_offset=200.0, valid_range=np.array([150, 264], "f4"))
    for source, values in [(text, HEIGHTS / 2), (unsigned, HEIGHTS + 65_000), (unpacked, HEIGHTS + 200)]:
        with pytest.warns(XlgmWarning, match="3 of 48"):
            assert_allclose(open_grid({"a": source}).a, np.where(GAP, np.nan, values))


@pytest.mark.parametrize("chunks", [None, 2])
def test_a_range_left_over_from_other_units_is_ignored_whatever_the_chunks(chunks, no_compute):
    celsius = raster(HEIGHTS + 0.5, valid_range=[50, 350])
    with pytest.warns(XlgmWarning, match="30 of 48 .* ignored"):
        with no_compute():
            ds = open_grid(celsius, chunks=chunks)
        assert_array_equal(ds.height, celsius)


def test_a_model_leaves_out_invalid_values_also_after_saving(tmp_path):
    packed = raster(HEIGHTS.astype("i2"), scale_factor=0.1, valid_range=np.array([0, 64], "i2"))
    packed.to_netcdf(tmp_path / "a.nc")
    sites = pd.DataFrame({"x": packed.x, "y": 45.0, "rain": np.sin(np.arange(8))})
    with pytest.warns(XlgmWarning, match="3 of 48"):
        post = xr.load_dataset(tmp_path / "a.nc").lgm.add_sites(sites).lgm.fit("rain ~ height", latent=[])
        for fit in (post, xlgm.load(post.save(tmp_path / "fit.nc"))):
            assert_array_equal(fit.predict().predictor_mean.isnull(), GAP)
        estimates = xr.load_dataset(tmp_path / "a.nc").lgm.maximize("height ~ 1", replicates="x")
    assert_array_equal(estimates.replicate_count, (~GAP).sum(axis=1))
