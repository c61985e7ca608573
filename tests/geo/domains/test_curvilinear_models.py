"""Models on curvilinear grids, against the same data as sites or on a regular grid."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from curvilinear_grids import PACIFIC, as_dataset, axes, projected, tilted_globe, to_degrees, with_halo, wrf
from numpy.testing import assert_allclose, assert_array_equal

import xlgm
from xlgm import InputError

RANDOM = np.random.default_rng
MODE = {"integration": "mode"}
INDICES = {"i": ("i", np.arange(12), {"axis": "X"}), "j": ("j", np.arange(10), {"axis": "Y"})}


def field(approximation="exact"):
    return [xlgm.Matern(range=150.0, sd=1.0, approximation=approximation)]


@pytest.fixture(scope="module")
def ocean():
    """Across the date line, with index coordinates, and land that has no coordinates."""
    ds, random = projected(PACIFIC), RANDOM(0)
    depth = random.normal(size=(10, 12))
    signal = np.sin(ds.lat.values) + np.cos(ds.lon.values % 360 / 1.5) + depth
    land = np.zeros((10, 12), bool)
    land[:3, :4] = True
    ds = as_dataset(*np.where(land, np.nan, [ds.lon, ds.lat])).assign_coords(INDICES)
    values = np.where(land, np.nan, signal + 0.3 * random.normal(size=(10, 12)))
    return ds.assign(depth=(("j", "i"), depth), heat=(("j", "i"), values), fish=(("j", "i"), 1 + depth**2))


@pytest.fixture(scope="module")
def fit(ocean):
    return ocean.lgm.fit("heat ~ depth + lon", latent=field(), **MODE)


@pytest.fixture(scope="module")
def survey(ocean):
    x, y = RANDOM(1).uniform([-5e4, -1.4e5], [1.7e5, 1.4e5], (40, 2)).T
    lon, lat = to_degrees(PACIFIC, x, y)
    depth = ocean.depth.values[(y // 3e4 + 5).astype(int), (x // 3e4 + 6).astype(int)]
    return pd.DataFrame(
        {
            "lon": lon,
            "lat": lat,
            "catch": np.sin(lat) + depth + RANDOM(2).normal(0, 0.3, 40),
            "true_depth": depth,
        }
    )


def test_a_fit_is_that_of_the_same_data_as_sites(ocean, fit):
    table = ocean.to_dataframe().dropna().reset_index(drop=True).assign(east=lambda table: table.lon % 360)
    other = xlgm.from_sites(table, crs=4326).lgm.fit("heat ~ depth + east", latent=field(), **MODE)
    maps, expected = fit.predict(), other.predict("sites")
    assert_array_equal(maps.response_mean.isnull(), ocean.lon.isnull())
    for name in ("response_mean", "response_sd"):
        assert_allclose(maps[name].values[ocean.lon.notnull()], expected[name], atol=1e-4)
    assert maps.lon.equals(ocean.lon)
    assert_allclose(fit.summary()["mean"], other.summary()["mean"], rtol=1e-3)
    assert fit.loo() is not None and fit.cross_validate(3) is not None and fit.check() is not None


@pytest.mark.parametrize("approximation", [xlgm.Vecchia(), xlgm.SPDE(resolution=4.0)])
def test_approximate_fields_are_near_the_exact_one(ocean, fit, approximation):
    maps, exact = (
        ocean.lgm.fit("heat ~ depth + lon", latent=field(approximation), **MODE).predict(),
        fit.predict(),
    )
    assert_array_equal(maps.response_mean.isnull(), exact.response_mean.isnull())
    assert (abs(maps.response_mean - exact.response_mean) / exact.response_sd).max() < 0.2


def test_lazy_maps_and_draws_stay_on_the_grid(ocean, fit):
    lazy = fit.predict(ocean.chunk(5), chunks=5)
    assert lazy.response_mean.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), fit.predict())
    for result in (fit.sample(3), fit.excursion(0.0)):
        assert result.lon.variable.equals(ocean.lon.variable)


def test_regions_are_weighted_by_area_or_as_given(ocean, fit):
    boxes = [shapely.box(-6e4, -6e4, 9e4, 6e4), shapely.box(1.2e5, 0, 2.4e5, 6e4)]
    regions, mean = geopandas.GeoSeries(boxes, crs=PACIFIC), fit.predict().response_mean
    cells = {"j": slice(3, 7), "i": slice(4, 9)}
    with pytest.warns(xlgm.XlgmWarning, match="off the grid"):
        table = fit.aggregate(regions, draws=2000)
    assert_allclose(table.weight, [150 * 120, 60 * 60], rtol=2e-3)
    assert_allclose(table.share_on_grid, [1, 0.5], atol=2e-3)
    assert_allclose(table["mean"][0], mean[cells].mean(), atol=0.01)
    turned = ocean.fish[::-1].T.drop_vars(["i", "j"]).rename(i="a", j="b", lon="longitude", lat="latitude")
    for weights in ("fish", ocean.fish, turned, ocean.fish.drop_vars(["lon", "lat"])):
        table = fit.aggregate(regions[:1], weights=weights, how="total", draws=500)
        assert_allclose(table.weight, ocean.fish[cells].sum(), rtol=2e-3)
        assert_allclose(table["mean"], (ocean.fish * mean)[cells].sum(), atol=0.6)
    with pytest.raises(InputError, match="not on the grid"):
        fit.aggregate(regions, weights=ocean.fish.assign_coords(lat=ocean.lat + 0.1))
    assert fit.predict(within=regions[:1]).response_mean.count() == 20


def test_sites_read_their_own_cells_and_plan_more(ocean, survey, tmp_path):
    ds = ocean.lgm.add_sites(survey)
    fit, known = (ds.lgm.fit(f"catch ~ {name}", latent=field(), **MODE) for name in ("depth", "true_depth"))
    assert_allclose(fit.summary(), known.summary())
    assert_allclose(fit.predict(survey).response_mean, fit.predict("sites").response_mean)
    proposed = fit.propose_sites(2)
    assert len(proposed) == 2 and fit.design(survey[:3]) is not None
    fit.save(tmp_path / "lean.nc", grid=False)
    lean = xlgm.load(tmp_path / "lean.nc")
    xr.testing.assert_allclose(lean.predict(ocean), fit.predict())
    xr.testing.assert_allclose(lean.predict(at={"depth": 0}), fit.predict(at={"depth": 0}))
    off = ocean.lgm.add_sites(survey.assign(lat=survey.lat.where(survey.index != 7, 55.0)))
    with pytest.raises(InputError, match=r"row 7 \(1 off the grid\)"):
        off.lgm.fit("catch ~ depth")
    with pytest.raises(InputError, match=r"off the grid, at \(.*, 55.0\)"):
        off.lgm.fit("catch ~ 1", latent=[xlgm.Besag()])


def test_targets_of_the_other_kind(ocean, fit):
    regular = xr.Dataset(coords={"lon": [178.0, 179.5, 181], "lat": [49.5, 50.5]})
    table = regular.assign(depth=0.0).to_dataframe(["lat", "lon"]).reset_index()
    assert_allclose(
        fit.predict(regular, at={"depth": 0}).response_mean.values.ravel(), fit.predict(table).response_mean
    )
    regular["heat"] = ("lat", "lon"), [[1.0, 2, 4], [0, 3, 3]]
    other, table = regular.lgm.fit("heat ~ lon", latent=field(), **MODE), ocean.to_dataframe().dropna()
    maps = other.predict(ocean.reset_coords(["lon", "lat"]).drop_vars(["i", "j"]))
    assert_allclose(maps.response_mean.values[maps.lon.notnull()], other.predict(table).response_mean)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_regular_grid_with_two_dimensional_coordinates_gives_the_same_answers(transposed):
    lon, lat = np.arange(0, 361, 30.0), np.arange(75, -76, -30.0)
    values = np.sin(np.radians(lon)) + RANDOM(3).normal(size=(6, 6, 12))[..., np.arange(13) % 12]
    regular = xr.Dataset({"rain": (("year", "lat", "lon"), values)}, {"lon": lon, "lat": lat})
    ds = as_dataset(*np.meshgrid(lon, lat)).assign(rain=(("year", "j", "i"), values))
    fits = [
        data.lgm.max_and_smooth("rain ~ 1", xlgm.Gaussian(sd=1.0), replicates="year", **MODE)
        for data in (regular, ds.transpose() if transposed else ds)
    ]
    maps = fits[1].predict().transpose(..., "j", "i")
    assert_allclose(maps.Intercept_mean, fits[0].predict().Intercept_mean, atol=1e-5)
    first, second = (fit.aggregate(shapely.box(-50, -20, 70, 66), draws=400) for fit in fits)
    assert_allclose(second[["weight", "share_on_grid"]], first[["weight", "share_on_grid"]])
    assert_allclose(second["mean"], first["mean"], atol=0.03 if transposed else 1e-5)


def test_besag_wraps_round_an_ocean_grid_and_ignores_its_halo():
    values, latent = RANDOM(4).normal(size=(8, 12)), [xlgm.Besag(sd=1.0)]
    globe = xr.Dataset(
        {"heat": (("lat", "lon"), values)}, {"lon": np.arange(12) * 30.0, "lat": np.arange(8.0)}
    )
    ds = as_dataset(*map(with_halo, tilted_globe(8, 12))).assign(heat=(("j", "i"), with_halo(values)))
    expected, maps = (
        data.lgm.fit("heat ~ 1", xlgm.Gaussian(sd=0.7), latent, **MODE).predict() for data in (globe, ds)
    )
    assert_allclose(maps.response_mean, with_halo(expected.response_mean.values), atol=1e-8)


@pytest.mark.parametrize(("response", "longitude"), [("T2", "XLONG"), ("U", "XLONG_U")])
def test_wrf_through_the_max_step_and_files(response, longitude, tmp_path):
    ds = wrf()
    estimates = ds.chunk(Time=4).lgm.maximize(f"{response} ~ 1", replicates="Time")
    estimates.to_netcdf(tmp_path / "estimates.nc")
    fit = xr.load_dataset(tmp_path / "estimates.nc").lgm.smooth(**MODE)
    maps = fit.predict()
    assert_array_equal(maps[longitude], ds[longitude][0])
    plane = xr.Dataset({response: (("Time", "y", "x"), ds[response].values)})
    expected = plane.lgm.max_and_smooth(f"{response} ~ 1", replicates="Time", **MODE).predict()
    assert_allclose(maps.Intercept_mean, expected.Intercept_mean, atol=1e-3)
    for grid in (True, False):
        fit.save(tmp_path / "fit.nc", grid=grid)
        xr.testing.assert_allclose(xlgm.load(tmp_path / "fit.nc").predict(), maps)


def test_bounds_survive_the_max_step_and_a_lean_file(tmp_path):
    ds, (x, y) = projected(PACIFIC), np.meshgrid(*axes((10, 12), 3e4))
    offsets = 1e4 * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    for name, vertices in zip(
        ("lon", "lat"), to_degrees(PACIFIC, x[..., None] + offsets[0], y[..., None] + offsets[1])
    ):
        ds.coords[f"{name}_bnds"] = ("year", "j", "i", "vertex"), [vertices] * 4
        ds[name].encoding["bounds"] = f"{name}_bnds"
    ds["heat"] = ("year", "j", "i"), RANDOM(6).normal(size=(4, 10, 12))
    fit = ds.lgm.max_and_smooth("heat ~ 1", xlgm.Gaussian(sd=1.0), replicates="year", **MODE)
    fit.save(tmp_path / "lean.nc", grid=False)
    for posterior in (fit, xlgm.load(tmp_path / "lean.nc")):
        with pytest.warns(xlgm.XlgmWarning, match="off the grid"):
            table = posterior.aggregate(shapely.box(170, 40, 190, 60), draws=10)
        assert_allclose(table.weight, 120 * 400, rtol=1e-3)


def test_a_covariate_on_a_staggered_grid_is_refused():
    with pytest.raises(InputError, match="west_east_stag"):
        wrf().lgm.fit("T2 ~ U", latent=[])


def test_the_max_step_computes_no_lazy_coordinates(ocean, no_compute):
    ds = ocean.assign(heat=ocean.heat + xr.DataArray(np.arange(5.0), dims="year")).chunk(j=5)
    with no_compute():
        estimates = ds.lgm.maximize("heat ~ 1", replicates="year")
    assert estimates.estimate.chunks is not None


def test_what_needs_a_regular_grid_is_refused_with_a_way_out(ocean, survey, tmp_path):
    with pytest.raises(InputError, match=r"Circulant needs a regular grid.*to_geotiff"):
        ocean.lgm.fit("heat ~ 1", latent=field(xlgm.Circulant()))
    with pytest.raises(InputError, match=r"point process needs a regular grid.*to_geotiff"):
        ocean.lgm.add_sites(survey).lgm.fit("~ depth", xlgm.PointProcess())
    path = ocean.depth.lgm.to_geotiff(tmp_path / "depth.tif", crs=PACIFIC, resolution=3e4)
    regular = xlgm.open_grid({"depth": path})
    for arguments in ({"sources": ocean}, {"sources": regular, "like": ocean}):
        with pytest.raises(InputError, match=r"curvilinear.*interp.*to_geotiff"):
            xlgm.open_grid(**arguments)


def test_no_drawn_cell_reaches_across_the_map(fit):
    import matplotlib.pyplot as plt

    lon, lat = map(with_halo, tilted_globe())
    globe = as_dataset(lon, lat).assign(heat=(("j", "i"), lat + with_halo(RANDOM(5).normal(size=(18, 36)))))
    for posterior, widest, least in (
        (fit, 1, 108),
        (globe.lgm.fit("heat ~ lat", latent=[], **MODE), 180, 644),
    ):
        mesh = np.ravel(posterior.plot.mean())[0].collections[0]
        x, drawn = np.asarray(mesh.get_coordinates())[..., 0], ~np.ma.getmaskarray(mesh.get_array())
        widths = np.ptp([x[:-1, :-1], x[:-1, 1:], x[1:, 1:], x[1:, :-1]], axis=0)
        assert widths[drawn].max() < widest and drawn.sum() >= least
    plt.close("all")


def test_stage_iv_rainfall(data):
    rain = xr.load_dataset(data / "stageiv_precip.nc").isel(y=slice(40, 60), x=slice(30, 45))
    wet = rain.assign(wet=1 * (rain.precip > 0))
    maps = wet.lgm.max_and_smooth("wet ~ 1", "binomial", replicates="time", **MODE).predict()
    assert maps.lon.equals(rain.lon) and maps.Intercept_mean.notnull().all()


def test_a_besag_field_across_the_seam_is_that_of_the_sorted_region():
    globe = as_dataset(*tilted_globe())
    globe["heat"] = ("j", "i"), np.sin(globe.lat.values / 20) + RANDOM(7).normal(0, 0.3, (18, 36))
    cut, in_order = (
        globe.isel(j=slice(5, 12), i=columns).lgm.fit("heat ~ 1", latent=[xlgm.Besag()], **MODE).predict()
        for columns in (np.r_[:6, 31:36], np.r_[31:36, :6])
    )
    for name in ("response_mean", "response_sd"):
        assert_allclose(cut[name].roll(i=5), in_order[name], atol=1e-5)


def test_aggregate_warns_of_cells_that_overlap():
    ds, (x, y) = projected(PACIFIC), np.meshgrid(*axes((10, 12), 3e4))
    offsets = 1.65e4 * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    for name, vertices in zip(
        ("lon", "lat"), to_degrees(PACIFIC, x[..., None] + offsets[0], y[..., None] + offsets[1])
    ):
        ds[f"{name}_bnds"] = ("j", "i", "vertex"), vertices
        ds[name].attrs["bounds"] = f"{name}_bnds"
    ds["heat"] = ("j", "i"), RANDOM(8).normal(size=(10, 12))
    post = ds.lgm.fit("heat ~ 1", latent=[], **MODE)
    with pytest.warns(xlgm.XlgmWarning, match=r"cells overlap.* 12\d%"):
        post.aggregate(geopandas.GeoSeries([shapely.box(-9e4, -9e4, 9e4, 9e4)], crs=PACIFIC), draws=10)
