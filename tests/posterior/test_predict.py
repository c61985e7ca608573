import dask
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scipy import special, stats
from textbook import assert_maps_agree, on_plane, survey

import xlgm

BINOMIAL = xlgm.Binomial(trials="examined")
EVERYTHING = {"quantiles": [0.025, 0.5, 0.975], "exceedance": [0.2, 0.5]}


@pytest.fixture(scope="module")
def ds():
    full = xlgm.tutorial.open_dataset("simulated_survey").isel(site=slice(0, 90))
    full["cover"] = (full.elevation > full.elevation.median()) + (
        full.vegetation > full.vegetation.median()
    ) * 2.0
    return full.isel(x=slice(1, None, 3), y=slice(1, None, 3))


@pytest.fixture(scope="module")
def post(ds):
    return ds.lgm.fit(
        "positive ~ scale(elevation) + bs(vegetation, df=3) + C(cover)", BINOMIAL, missing="drop"
    )


def test_statistics_are_those_of_the_joint_draws(post, ds):
    target = ds.isel(x=slice(10, 14), y=slice(10, 14))
    options = {
        "derived": {
            "odds": lambda prevalence: prevalence / (1 - prevalence),
            "away": lambda predictor: abs(predictor + 1),
        }
    }
    options |= {"observation": True, "at": {"examined": 40}}
    thresholds = {"prevalence": [0.3], "odds": [0.4], "away": [0.5], "observation": [12], "predictor": [-1]}
    maps, draws = (
        post.predict(target, quantiles=[0.1, 0.9], exceedance=thresholds, **options),
        post.sample(60_000, target, **options),
    )
    for name, (threshold,) in thresholds.items():
        sd = maps[f"{name}_sd"]
        assert abs((draws[name].mean("draw") - maps[f"{name}_mean"]) / sd).max() < 0.03
        assert abs(draws[name].std("draw") / sd - 1).max() < 0.05
        assert abs((draws[name] > threshold).mean("draw") - maps[f"{name}_exceedance"]).max() < 0.015
        quantiles = maps[f"{name}_quantile"]
        assert ((draws[name] <= quantiles).mean("draw") > quantiles["quantile"] - 0.01).all()
        assert ((draws[name] < quantiles).mean("draw") < quantiles["quantile"] + 0.01).all()


@pytest.mark.parametrize("sd", [0.3, 6])
def test_prevalence_is_integrated_and_not_plugged_in(sd):
    table = survey(20)
    maps = (
        on_plane(table, 0.5)
        .lgm.fit("positive ~ 1", BINOMIAL, [xlgm.Matern(sd=sd, range=0.3)])
        .predict(**EVERYTHING)
    )
    cell = maps.isel(x=0, y=0)
    normal = stats.norm(cell.predictor_mean.item(), cell.predictor_sd.item())
    assert cell.prevalence_mean.item() == pytest.approx(normal.expect(special.expit), rel=1e-6)
    np.testing.assert_allclose(cell.prevalence_quantile, special.expit(normal.ppf([0.025, 0.5, 0.975])))
    np.testing.assert_allclose(cell.prevalence_exceedance, normal.sf(special.logit([0.2, 0.5])))


def test_a_new_count_has_the_right_distribution_even_in_the_thousands():
    table = survey(20).assign(hours=5000.0, count=lambda frame: 1000 * frame["count"] + 1)
    post = on_plane(table).lgm.fit("count ~ 1", xlgm.Poisson("hours"), [xlgm.Matern(sd=1, range=0.3)])
    found = post.predict(
        table[:1].assign(x=0.5), observation=True, quantiles=[0.05], exceedance={"observation": [4000]}
    ).squeeze()
    rates = 5000 * np.exp(
        stats.norm(found.predictor_mean, found.predictor_sd).ppf((np.arange(200_000) + 0.5) / 200_000)
    )
    assert found.observation_exceedance.item() == pytest.approx(
        stats.poisson.sf(4000, rates).mean(), abs=1e-4
    )
    assert stats.poisson.cdf(found.observation_quantile.item(), rates).mean() == pytest.approx(0.05, abs=3e-4)


def test_lazy_calls_compute_nothing(post, ds, no_compute):
    with no_compute():
        lazy = [
            post.predict(ds.chunk(x=7, y=9), **EVERYTHING),
            post.predict(chunks=8),
            post.predict(ds.chunk(x=5), terms="field"),
        ]
    assert all(variable.chunks for result in lazy for variable in result.data_vars.values())
    assert lazy[0].prevalence_mean.chunksizes["x"][0] == 7


@pytest.mark.parametrize(
    ("scheduler", "chunks"),
    [("synchronous", 1000), ("threads", {"x": 1}), ("threads", (5, 11)), ("processes", 20)],
)
def test_schedulers_and_chunkings_agree(post, ds, scheduler, chunks):
    with dask.config.set(scheduler=scheduler, num_workers=2, **{"multiprocessing.context": "fork"}):
        found = post.predict(chunks=chunks, **EVERYTHING).compute()
    xr.testing.assert_allclose(found, post.predict(**EVERYTHING), atol=1e-9)


def test_theta_points_run_on_the_active_scheduler_and_do_not_depend_on_it(ds):
    tasks = []

    def counting(graph, keys, **options):
        tasks.extend(keys)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=counting):
        found = ds.lgm.fit("positive ~ 1", BINOMIAL).summary()
    assert tasks
    pd.testing.assert_frame_equal(found, ds.lgm.fit("positive ~ 1", BINOMIAL).summary(), check_exact=True)


def test_one_cell_a_table_and_another_crs_give_the_maps_values(post, ds):
    maps, cell = post.predict(), {"x": [12], "y": [9]}
    xr.testing.assert_allclose(post.predict(ds.drop_dims("site").isel(cell)), maps.isel(cell))
    import geopandas

    point = geopandas.GeoDataFrame(
        geometry=geopandas.points_from_xy(ds.x[[12]], ds.y[[9]]), crs=ds.rio.crs
    ).to_crs(4326)
    assert post.predict(point).predictor_mean.item() == pytest.approx(maps.predictor_mean.isel(cell).item())
    other = (
        ds.drop_dims("site").isel(cell).assign_coords(x=point.geometry.x.values, y=point.geometry.y.values)
    )
    other = other.assign_coords(x=other.x.values, y=other.y.values).rio.write_crs(4326)
    found = post.predict(other)
    assert found.rio.crs.to_epsg() == 4326
    assert found.predictor_sd.item() == pytest.approx(maps.predictor_sd.isel(cell).item())


def test_axis_order_direction_and_a_leftover_band_change_nothing(post, ds):
    grid = (
        ds.drop_dims("site")
        .isel(x=slice(None, None, -1), y=slice(None, None, -1))
        .transpose("x", "y")
        .expand_dims(band=[1])
    )
    xr.testing.assert_allclose(post.predict(grid).sortby(["x", "y"]), post.predict().sortby(["x", "y"]))


def test_an_unseen_class_and_a_missing_covariate_are_nan_in_those_cells_alone(post, ds):
    target = ds.copy(deep=True)
    target["cover"] = target.cover.astype("float32")
    target["cover"][10, 10], target["elevation"][11, 12] = 7, np.nan
    with pytest.warns(xlgm.XlgmWarning, match=r"'C\(cover\)' has classes that no observation has \(7\)"):
        found = post.predict(target).predictor_mean
    expected = post.predict().predictor_mean.copy()
    expected[10, 10] = expected[11, 12] = np.nan
    xr.testing.assert_allclose(found, expected)


def test_within_masks_by_a_polygon(post, ds):
    import shapely

    found = post.predict(within=shapely.box(ds.x[3].item() - 1, -1e8, ds.x[8].item() + 1, 1e8)).predictor_mean
    xr.testing.assert_allclose(
        found, post.predict().predictor_mean.where((ds.x >= ds.x[3]) & (ds.x <= ds.x[8]))
    )


def test_nuggets_and_unnamed_groups_are_left_out_of_maps_and_put_into_observations():
    latent = [xlgm.Matern(sd=0.8, range=0.4), xlgm.Nugget(sd=0.2), xlgm.IID("group", sd=0.5)]
    post = on_plane(survey(), 0.25).lgm.fit("value ~ z", xlgm.Gaussian(sd=0.3), latent)
    plain = post.predict(at={"z": 0}, observation=True)
    assert_maps_agree(post.predict(at={"z": 0}, terms=["fixed", "field"]), plain, 1e-9, 1e-9)
    for terms, added in [(["fixed", "field", "nugget"], 0.04), (["fixed", "field", "group"], 0.25)]:
        np.testing.assert_allclose(
            post.predict(at={"z": 0}, terms=terms).predictor_sd ** 2, plain.predictor_sd**2 + added
        )
    np.testing.assert_allclose(
        post.predict(at={"z": 0, "group": "new"}).predictor_sd ** 2, plain.predictor_sd**2 + 0.25
    )
    np.testing.assert_allclose(plain.observation_sd**2, plain.predictor_sd**2 + 0.04 + 0.25 + 0.09)
    assert post.predict(at={"z": [0, 1], "group": "a"}).predictor_mean.dims == ("z", "y", "x")


def test_space_time_maps_come_for_each_fitted_time_or_those_asked_for():
    table = survey().assign(date=lambda frame: pd.to_datetime(frame.year.astype(str)))
    post = on_plane(table, 0.25).lgm.fit(
        "value ~ 1", latent=[xlgm.Matern(over=xlgm.AR1("date"))], integration="mode"
    )
    assert list(post.predict().date.dt.year) == [2000, 2001, 2003, 2004, 2008]
    sds = post.predict(at={"date": ["2008-01-01", "2010-01-01", "2050-01-01"]}).predictor_sd.mean(["x", "y"])
    assert (sds.diff("date") > 0).all()


def test_coordinates_in_a_formula_are_the_grids():
    table = survey()
    post = on_plane(table).lgm.fit(
        "value ~ x + I(y**2)", latent=[], coefficient_prior=xlgm.priors.Flat(), integration="mode"
    )
    fitted = np.linalg.lstsq(np.column_stack([np.ones(60), table.x, table.y**2]), table.value)[0]
    maps = post.predict()
    xr.testing.assert_allclose(maps.predictor_mean, fitted[0] + fitted[2] * maps.y**2 + fitted[1] * maps.x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exceedance": [30]}, "proportion, not a percentage"),
        ({"quantiles": [2.5]}, "between 0 and 1"),
        ({"terms": ["feild"]}, "Did you mean 'field'"),
        ({"at": {"age": 3}}, "does not use"),
        ({"observation": True}, r"at=\{'examined'"),
        ({"derived": {"odds": lambda eta: eta}}, "'eta', which is no quantity"),
        ({"target": "grid"}, "must be left out, 'sites'"),
    ],
)
def test_bad_requests(post, options, message):
    with pytest.raises(xlgm.InputError, match=message):
        post.predict(**options)


def test_results_go_to_netcdf_and_to_rasters(post, ds, tmp_path):
    maps = post.predict(**EVERYTHING)
    maps.to_netcdf(tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc") as back:
        xr.testing.assert_allclose(back.load(), maps)
        assert back.rio.crs == ds.rio.crs
    for name in maps.data_vars:
        maps[name].rio.to_raster(tmp_path / "one.tif")
    with rasterio.open(post.predict(chunks=10, **EVERYTHING).lgm.to_geotiff(tmp_path / "all.tif")) as raster:
        band = raster.read(raster.descriptions.index("prevalence_mean") + 1)
    np.testing.assert_allclose(band, maps.prevalence_mean.sortby("y", ascending=False), rtol=1e-6)


def test_the_posterior_is_immutable_and_keeps_users_text_as_text():
    ds = on_plane(survey().rename(columns={"z": "<script>"}))
    post = ds.lgm.fit("value ~ `<script>`", integration="mode")
    assert "<script>" not in post._repr_html_() and "&lt;script&gt;" in post._repr_html_()
    before = post.predict("sites")
    ds["<script>"] = ds["<script>"] * 2
    ds["value"][:] = 0
    post.theta["weight"][:] = 5
    xr.testing.assert_identical(post.predict("sites"), before)
    with pytest.raises(AttributeError, match="immutable"):
        post.log_evidence = 0


def test_progress_shows_when_asked_and_is_otherwise_quiet(capsys):
    ds = on_plane(survey())
    ds.lgm.fit("value ~ z").predict("sites")
    assert capsys.readouterr().err == ""
    ds.lgm.fit("value ~ z", progress=True)
    assert "Fitting" in capsys.readouterr().err
