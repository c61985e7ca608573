import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

from xlgm.errors import InputError
from xlgm.geo.crs import transform
from xlgm.geo.domains.grid import find_grid
from xlgm.geo.marking import attach_crs
from xlgm.geo.readers.assemble import open_grid

NORTH_UP = Affine(10, 0, 500_000, 0, -10, 40)


def raster(values, cell, west=500_000.0, north=1_000_000.0, crs=32631):
    rows, columns = np.shape(values)[-2:]
    coords = {"y": north - cell * (np.arange(rows) + 0.5), "x": west + cell * (np.arange(columns) + 0.5)}
    return attach_crs(xr.DataArray(values, coords, ("time", "y", "x")[-np.ndim(values) :]), crs)


def write_packed(path, transform=NORTH_UP):
    profile = {"height": 2, "width": 2, "count": 1, "dtype": "int16", "nodata": -32768, "crs": "EPSG:32631"}
    with rasterio.open(path, "w", transform=transform, **profile) as file:
        file.write(np.array([[[100, -32768], [0, 250]]], dtype="int16"))
        file.scales, file.offsets = [0.1], [5.0]
    return path


@pytest.mark.parametrize("how", ["path", "lazy", "raw", "masked", "decoded"])
def test_scale_offset_and_nodata_are_applied_once(tmp_path, how):
    import rioxarray

    source = write_packed(tmp_path / "a.tif")
    if how in ("raw", "masked", "decoded"):
        source = rioxarray.open_rasterio(source, masked=how == "masked", mask_and_scale=how == "decoded")
    ds = open_grid({"a": source}, chunks=1 if how == "lazy" else None)
    assert_allclose(ds.a, [[15, np.nan], [5, 30]])
    assert ds.a.attrs == {"grid_mapping": "spatial_ref"}
    assert not ds.a.encoding


@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr"])
def test_a_cube_with_bounds_a_model_calendar_and_a_lone_level(tmp_path, name):
    time = xr.date_range("2000-01-01", periods=3, freq="MS", calendar="360_day")
    values = np.arange(18.0).reshape(3, 1, 3, 2)
    cube = xr.Dataset(
        {"tas": (("time", "level", "lon", "lat"), values), "lat_bnds": (("lat", "nv"), [[0, 2], [2, 4]])},
        {
            "time": time,
            "level": [2.0],
            "lon": [350.0, 352, 354],
            "lat": ("lat", [1.0, 3], {"bounds": "lat_bnds"}),
        },
    )
    cube.tas.encoding = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}
    cube.to_netcdf(tmp_path / name) if name.endswith("nc") else cube.to_zarr(
        tmp_path / name, consolidated=False
    )
    ds = open_grid({"temperature": tmp_path / name}, chunks={"time": 1})
    assert ds.temperature.dims == ("time", "lat", "lon")
    assert ds.temperature.chunks[0] == (1, 1, 1)
    assert_array_equal(ds.temperature, values[:, 0].swapaxes(1, 2))
    assert find_grid(ds).is_geographic
    ds.to_netcdf(tmp_path / "again.nc")


def test_coarsening_averages_sums_or_votes():
    fine = np.random.default_rng(0).integers(1, 4, (6, 9)).astype(float)
    fine[:3, :3], fine[4, 4] = np.nan, np.nan
    source = raster(fine, 10)
    sources = {"mean": source, "people": source[::-1, ::-1].T, "cover": source}
    ds = open_grid(sources, like=raster(np.zeros((2, 3)), 30), counts="people", categorical=["cover"])
    blocks = fine.reshape(2, 3, 3, 3).swapaxes(1, 2).reshape(6, 9)[1:]
    assert_allclose(ds["mean"].values.ravel(), [np.nan, *np.nanmean(blocks, axis=1)])
    assert_allclose(ds.people.values.ravel(), [np.nan, *np.nansum(blocks, axis=1)])
    votes = [np.bincount(block[block > 0].astype(int)).argmax() for block in blocks]
    assert_array_equal(ds.cover.values.ravel(), [np.nan, *votes])
    assert ds.cover.attrs["categorical"] == 1


@pytest.mark.parametrize("crs", [32631, 4326])
def test_refining_reproduces_a_plane_and_keeps_the_mask(crs):
    source = raster(np.zeros((12, 12)), 1000)
    source = source.copy(data=(source.y * -2 + source.x * 3 + 1e6).values)
    source[5, 5] = np.nan
    like = (
        raster(np.zeros((30, 30)), 300, 501_000, 999_000)
        if crs == 32631
        else raster(np.zeros((30, 30)), 0.0025, 3.01, 9.03, crs)
    )
    found = open_grid({"a": source}, like=like).a.values.ravel()
    x, y = transform(*find_grid(like).centres(), crs, 32631)
    from_gap = np.maximum(np.abs(x - 505_500), np.abs(y - 994_500))
    assert_array_equal(np.isnan(found), from_gap <= 500)
    assert_allclose(found[from_gap > 1000], (3 * x - 2 * y + 1e6)[from_gap > 1000])


@pytest.mark.parametrize(
    "like",
    [
        raster(np.zeros((9, 11)), 2300, 499_000, 1_000_100),
        raster(np.zeros((60, 70)), 330, 499_000, 1_000_100),
        raster(np.zeros((9, 11)), 0.025, 2.98, 9.06, 4326),
        raster(np.zeros((60, 70)), 0.0035, 2.98, 9.06, 4326),
    ],
    ids=["coarser", "finer", "coarser in degrees", "finer in degrees"],
)
def test_counts_keep_their_sum_and_chunks_change_nothing(like, no_compute):
    source = raster(np.random.default_rng(1).poisson(3, (2, 18, 20)), 1000)
    sources = {"people": source, "mean": source, "cover": source, "level": source * 0 + 7}
    options = {"like": like, "counts": ["people"], "categorical": ["cover"]}
    ds = open_grid(sources, **options)
    assert_allclose(ds.people.sum(["y", "x"]), source.sum(["y", "x"]), rtol=1e-6)
    assert_allclose([ds.level.min(), ds.level.max()], 7)
    with no_compute():
        lazy = open_grid(sources, chunks=len(like.y) // 2, **options)
    xr.testing.assert_allclose(lazy.compute(), ds, rtol=1e-9)


def test_a_global_raster_from_0_to_360_serves_a_grid_across_greenwich():
    source = raster(np.zeros((18, 36)), 10, 0, 90, 4326)
    source = source.copy(data=np.tile((source.x + 180) % 360 - 180, (18, 1)))
    for cell in (2, 10, 20):
        like = raster(np.zeros((2, 4)), cell, -2 * cell, 20, 4326)
        assert_allclose(open_grid({"a": source}, like=like).a[0], like.x)
    like = raster(np.zeros((3, 4)), 100_000, -200_000, 0, 3857)
    assert_allclose(open_grid({"a": source}, like=like).a[0], transform(like.x, like.x * 0, 3857, 4326)[0])


def test_real_rasters_that_differ_by_rounding_are_not_resampled(data):
    for first, second in [
        ("benin_evi", "benin_under_5_population"),
        ("gorillas_elevation", "gorillas_waterdist"),
    ]:
        both = open_grid([data / f"{first}.tif", data / f"{second}.tif"])
        assert_array_equal(both[second], open_grid(data / f"{second}.tif")[second])


def test_averages_across_projections_agree_with_gdal(data):
    source = open_grid(data / "loaloa_elevation.tif").loaloa_elevation
    like = raster(np.zeros((10, 16)), 0.2, 10.5, 6.2, 4326)
    expected = source.rio.write_nodata(np.nan).rio.reproject_match(
        like, resampling=rasterio.enums.Resampling.average
    )
    assert_allclose(open_grid({"a": source}, like=like).a, expected, rtol=0.01)


def test_bad_sources_are_explained(tmp_path):
    good = raster(np.ones((3, 3)), 10)
    for sources, options, cause in [
        ({"a": tmp_path / "absent.tif"}, {}, "no file"),
        ({"a": write_packed(tmp_path / "turned.tif", Affine(10, 2, 0, 2, -10, 0))}, {}, "rotated"),
        ({"a": good}, {"counts": ["b"]}, "counts names 'b'"),
        ({"a": good, "b": raster(np.ones((3, 3)), 10, west=0)}, {}, "'b'.*does not overlap"),
        ({"a": good, "b": raster(np.ones((2, 2)), 15, crs=None)}, {}, "no CRS"),
        ({"a": xr.DataArray([1.0])}, {}, "no grid"),
    ]:
        with pytest.raises(InputError, match=cause):
            open_grid(sources, **options)
