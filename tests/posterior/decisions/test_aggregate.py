import pickle
import tracemalloc

import dask
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import special, stats
from textbook import distances, krige, matern, survey
from unit_square import CELLS, FIELD, QUARTERS, exact_fit, square, with_sites

import xlgm
from xlgm.errors import InputError, XlgmWarning

pytestmark = pytest.mark.filterwarnings("error::xlgm.errors.XlgmWarning")
WHOLE = shapely.box(0, 0, 1, 1)


@pytest.fixture(scope="module")
def table():
    return survey(40)


@pytest.fixture(scope="module")
def post(table):
    return exact_fit(table)


def shares_of(shape):
    cells = shapely.box(CELLS.x - 0.05, CELLS.y - 0.05, CELLS.x + 0.05, CELLS.y + 0.05)
    return np.asarray(shapely.area(shapely.intersection(cells, shape))) / 0.01


@pytest.mark.parametrize("how", ["mean", "total"])
def test_districts_agree_with_dense_algebra_even_when_smaller_than_a_cell(post, table, how):
    shapes = [shapely.Point(0.4, 0.5).buffer(0.3), shapely.box(0.71, 0.72, 0.73, 0.74), WHOLE]
    prior = 0.64 * matern(distances(pd.concat([table, CELLS])), 1, 0.4)
    mean, covariance, _ = krige(prior, 40, table.value.to_numpy(), 0.09)
    weights = np.array([shares_of(shape) for shape in shapes]) * square().people.values.ravel()
    weights /= weights.sum(axis=1, keepdims=True) if how == "mean" else 1
    mean, sd = weights @ mean[40:], np.sqrt(np.diag(weights @ covariance[40:, 40:] @ weights.T))
    found = post.aggregate(shapes, weights="people", how=how, exceedance=-0.3, draws=20_000, probability=0.9)
    np.testing.assert_allclose((found["mean"] - mean) / sd, 0, atol=0.03)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.02)
    np.testing.assert_allclose((found["upper"] - mean) / sd, 1.645, atol=0.06)
    np.testing.assert_allclose(found["exceedance_-0.3"], stats.norm.sf(-0.3, mean, sd), atol=0.015)


def test_intervals_and_excursion_sets_hold_their_probability_on_simulated_truths():
    rng, sites, repeats = np.random.default_rng(1), survey(30)[["x", "y"]], 120
    root = 0.8 * np.linalg.cholesky(matern(distances(pd.concat([sites, CELLS])), 1, 0.4))
    people = np.array([shares_of(shape) for shape in QUARTERS.geometry]) * square().people.values.ravel()
    held, sets, bands, places = [], [], [], with_sites(sites)
    for seed in range(repeats):
        truth = special.expit(root @ rng.normal(size=130))
        ds = places.assign(positive=("site", rng.binomial(25, truth[:30])))
        fit = ds.lgm.fit("positive ~ 0", xlgm.Binomial(25), [xlgm.Matern(**FIELD)], method="ep")
        found = fit.aggregate(QUARTERS, weights="people", probability=0.8, draws=200, seed=seed)
        actual = people @ truth[30:] / people.sum(axis=1)
        held.append((found.lower < actual) & (actual < found.upper))
        maps, above = fit.excursion(0.4, probability=0.7, draws=300, seed=seed), truth[30:] > 0.4
        inside = maps.region.values.ravel() == 1
        # A set grows by whole cells, so it holds with its own excursion function's least value.
        stated = maps.excursion_function.values.ravel()[inside].min(initial=1)
        sets.append((above[inside].all(), stated))
        likelier, outside = (
            maps.marginal_probability.values.ravel() > 0.5,
            maps.contour_band.values.ravel() == 0,
        )
        bands.append(
            ((likelier == above)[outside].all(), maps.contour_function.values.ravel()[outside].min())
        )
    assert np.mean(held) == pytest.approx(0.8, abs=3 * np.sqrt(0.16 / (4 * repeats)))
    for happened, stated in (np.mean(sets, axis=0), np.mean(bands, axis=0)):
        assert 0.7 <= stated < 0.75
        assert happened == pytest.approx(stated, abs=3 * np.sqrt(0.21 / repeats))


def test_districts_add_up_to_their_country_draw_by_draw(table):
    fit = with_sites(table).lgm.fit("count ~ 1", "poisson", [xlgm.Matern(), xlgm.Nugget(sd=0.3)])
    asked = {"weights": "people", "how": "total", "draws": 50, "return_draws": True}
    (found, parts), (_, whole) = (fit.aggregate(regions, **asked) for regions in (QUARTERS, WHOLE))
    np.testing.assert_allclose(parts.sum("region"), whole.sel(region=0), rtol=1e-12)
    np.testing.assert_allclose(fit.aggregate(QUARTERS[2:3], **asked)[1].sel(region=2), parts.sel(region=2))
    np.testing.assert_allclose(found["mean"], parts.mean("draw"))
    assert not np.allclose(fit.aggregate(QUARTERS, seed=1, **asked)[1], parts)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
@pytest.mark.parametrize("by", [None, "spread"])
def test_the_nugget_and_unnamed_groups_are_averaged_over_and_add_no_noise(table, link, by):
    family = xlgm.Poisson("examined") if link == "log" else xlgm.Binomial("examined", link=link)
    latent = [xlgm.Nugget(sd=0.9, by=by), xlgm.IID("group", sd=1.2)]
    ds = with_sites(table).assign(spread=(("y", "x"), 0.5 + CELLS.x.to_numpy().reshape(10, 10)))
    fit = ds.lgm.fit("positive ~ 1", family, latent, method="laplace")
    predictor = fit.sample(100).predictor.values.reshape(100, 100)
    found = fit.aggregate(WHOLE, draws=100, return_draws=True)[1].values[:, 0]
    sd = np.hypot(0.9 * (0.5 + CELLS.x.to_numpy() if by else 1), 1.2) + np.zeros(100)
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    values = (
        family.link_function.inverse(predictor[..., None] + sd[:, None] * nodes) @ weights / weights.sum()
    )
    np.testing.assert_allclose(found, values.mean(axis=1), rtol=1e-5)


def test_a_derived_quantity_is_averaged_over_the_nugget_too(table):
    fit = with_sites(table).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), [xlgm.Nugget(sd=0.7)])
    level = fit.sample(100).predictor.values[:, 0, 0]
    derived = {"square": lambda response: response**2, "over": lambda response: 1.0 * (response > 0)}
    for name, expected, slack in (
        ("square", level**2 + 0.49, 1e-6),
        ("over", special.ndtr(level / 0.7), 0.011),
    ):
        found = fit.aggregate(WHOLE, quantity=name, derived=derived, draws=100, return_draws=True)[1]
        np.testing.assert_allclose(found[:, 0], expected, atol=slack)


def test_without_weights_cells_count_by_their_true_area_and_regions_keep_their_crs():
    lon, lat = np.arange(0.5, 10), np.arange(79.5, 40, -1)
    ds = xr.Dataset({"value": (("lat", "lon"), lat[:, None] + 0 * lon)}, {"lon": lon, "lat": lat})
    fit = ds.lgm.fit("value ~ lat", xlgm.Gaussian(1e-3), [])
    regions = geopandas.GeoDataFrame(
        {"name": ["north"]}, ["n"], geometry=[shapely.box(1, 50, 9, 70)], crs=4326
    )
    regions = regions.to_crs(3857)
    found, inside = fit.aggregate(regions, how="total", draws=20), lat[10:30]
    area = 6371.0088**2 * np.radians(8) * (np.sin(np.radians(70)) - np.sin(np.radians(50)))
    assert found.weight["n"] == pytest.approx(area)
    assert found["mean"]["n"] / area == pytest.approx(
        np.average(inside, weights=np.cos(np.radians(inside))), 1e-5
    )
    assert (
        found.crs == regions.crs and found.geometry.equals(regions.geometry) and found["name"]["n"] == "north"
    )


def test_a_space_time_fit_gives_a_row_for_each_year_with_that_years_weights(table):
    years = [2000, 2001, 2003, 2004, 2008]
    people = square().people * xr.DataArray([5.0, 4, 3, 2, 1], {"year": years[::-1]})
    latent = [xlgm.Matern(**FIELD, over=xlgm.AR1("year", rho=0.7))]
    fit = with_sites(table).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), latent)
    found, draws = fit.aggregate(QUARTERS, weights=people, how="total", draws=30, return_draws=True)
    assert list(found.year) == years * 4 and list(found["name"][:6]) == ["a"] * 5 + ["b"]
    expected = (fit.sample(30).response * people).sum(["x", "y"])
    np.testing.assert_allclose(draws.sum("region"), expected.transpose("draw", "year").sel(year=years))
    np.testing.assert_allclose(found["mean"], draws.mean("draw").values.ravel())
    one = fit.aggregate(QUARTERS, weights=people, at={"year": 2003}, draws=2)
    np.testing.assert_allclose(one.weight, found.weight[found.year == 2003])
    with pytest.raises(InputError, match="every year of the map"):
        fit.aggregate(QUARTERS, weights=people, at={"year": 2002})


def test_after_max_and_smooth_the_nugget_is_part_of_the_parameter():
    cube = xlgm.tutorial.open_dataset("simulated_cube").isel(x=slice(8), y=slice(6))
    fit = cube.lgm.max_and_smooth("temperature ~ year", replicates="year", latent=[xlgm.Nugget(sd=0.05)])
    box = shapely.box(400_000, 1_080_000, 420_000, 1_100_000)
    found, maps = fit.aggregate(box, quantity="year", draws=4000), fit.predict().isel(x=slice(2), y=slice(2))
    assert found["mean"][0] == pytest.approx(float(maps.year_mean.mean()), abs=0.06 * found["sd"][0])
    assert found["sd"][0] == pytest.approx(float(np.sqrt((maps.year_sd**2).sum()) / 4), rel=0.05)
    with pytest.raises(InputError, match="quantity="):
        fit.aggregate(box)


def test_regions_off_the_grid_or_without_people_are_nan_with_a_warning(post):
    people = square().people.where(square().x > 0.3)
    shapes = [shapely.box(2, 2, 3, 3), shapely.box(0, 0, 0.2, 1), shapely.box(0.5, 0, 1.5, 1)]
    with pytest.warns(XlgmWarning) as caught:
        found = post.aggregate(shapes, weights=people, how="total", exceedance=0, draws=10)
    said = " ".join(str(warning.message) for warning in caught)
    assert "row 0 lie off the grid" in said and "row 1 have no weight" in said and "50% of their area" in said
    assert found.loc[:1, "mean":"exceedance_0"].isna().all(axis=None) and np.isfinite(found["mean"][2])
    np.testing.assert_allclose(found.share_on_grid, [0, 1, 0.5])


def test_people_on_cells_without_a_covariate_are_reported(table):
    ds = with_sites(table).assign(rain=lambda ds: (ds.x + ds.y).where(ds.y < 0.8))
    fit = ds.lgm.fit("value ~ rain", xlgm.Gaussian(0.3), [], missing="drop")
    with pytest.warns(XlgmWarning, match="up to 20% of their weight on cells with no prediction"):
        found = fit.aggregate(WHOLE, draws=20)
    assert found.share_predicted[0] == pytest.approx(0.8)
    assert found["mean"][0] == pytest.approx(fit.aggregate(shapely.box(0, 0, 1, 0.8), draws=20)["mean"][0])


def test_people_in_border_cells_are_reported_or_shared_out_in_full(post):
    land = [shapely.box(0.05, 0, 0.43, 1), shapely.box(0.43, 0, 1, 1), shapely.box(0.05, 0, 1, 1)]
    people = square().people
    with pytest.warns(XlgmWarning, match="goes to no region"):
        found = post.aggregate(land, weights="people", draws=2)
    assert found.attrs["unassigned"] == pytest.approx(float(people.isel(x=0).sum() / 2 / people.sum()))
    full = post.aggregate(land, weights="people", border="full", draws=2)
    assert full.attrs["unassigned"] == 0
    np.testing.assert_allclose([full.weight[:2].sum(), full.weight[2]], float(people.sum()))


def test_a_column_named_like_a_result_is_kept(post):
    with pytest.warns(XlgmWarning, match="Mean_region"):
        found = post.aggregate(QUARTERS.assign(Mean=7), draws=2)
    assert (found["Mean_region"] == 7).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": "peple"}, "Did you mean 'people'"),
        ({"weights": "examined"}, "only at the sites"),
        ({"weights": square().people - 9999}, "negative"),
        ({"weights": square().people[:5]}, "not on the grid"),
        ({"weights": square().people.expand_dims(age=2)}, "vary along 'age'"),
        ({"weights": np.ones((10, 10))}, "name or a DataArray"),
        ({"how": "sum"}, "'total'"),
        ({"probability": 95}, "between 0 and 1"),
        ({"target": "sites"}, "needs a grid"),
    ],
)
def test_bad_arguments_are_named(post, arguments, message):
    with pytest.raises(InputError, match=message):
        post.aggregate(QUARTERS, **arguments)


def test_stunting_in_the_communes_of_benin_goes_to_a_geopackage(data, tmp_path):
    files = {"evi": "evi", "access": "access", "children": "under_5_population"}
    ds = xlgm.open_grid(
        {name: data / f"benin_{stem}.tif" for name, stem in files.items()}, counts=["children"]
    )
    ds = ds.lgm.add_sites(data / "benin_stunting.csv", x="lon", y="lat", crs=4326)
    latent = [xlgm.Matern(), xlgm.Nugget()]
    post = ds.lgm.fit("stunted ~ evi + np.log1p(access)", xlgm.Binomial(trials="examined"), latent)
    assert len(post.summary()) == 6
    maps = post.predict(quantiles=[0.025, 0.975], exceedance=[0.3])
    assert maps.lgm.to_geotiff(tmp_path / "stunting.tif").exists()
    with pytest.warns(XlgmWarning, match="8.0% of the weight"):
        communes = post.aggregate(data / "benin_communes.geojson", weights="children")
    assert communes.attrs["unassigned"] == pytest.approx(0.08, abs=0.005)
    communes.to_file(tmp_path / "communes.gpkg")
    back = geopandas.read_file(tmp_path / "communes.gpkg")
    assert len(back) == 77 and back.crs == 4326 and list(back.columns) == list(communes.columns)
    assert ((back.lower > 0.05) & (back.lower < back["median"]) & (back["median"] < back.upper)).all()
    assert np.average(back["mean"], weights=back.weight) == pytest.approx(3865 / 11808, abs=0.02)


def test_memory_does_not_grow_with_the_draws(monkeypatch, table):
    monkeypatch.setattr("xlgm.posterior.draws._BATCH_ELEMENTS", 100_000)
    centres, peaks = np.linspace(0.005, 0.995, 100), []
    ds = xr.Dataset(coords={"y": centres, "x": centres}).lgm.add_sites(table, x="x", y="y", crs=None)
    fit = ds.lgm.fit("value ~ 1", xlgm.Gaussian(0.3), [xlgm.Matern(sd=0.8, range=0.1)])
    fit.excursion(0, probability=0.5, draws=20)
    for draws in (20, 300):
        with dask.config.set(scheduler="synchronous"):
            tracemalloc.start()
            fit.aggregate(QUARTERS, draws=draws)
            fit.excursion(0, probability=0.5, draws=draws)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.1 * 8 * 100**2 * 300


def test_the_figures_do_not_depend_on_the_scheduler(table):
    fit = with_sites(table).lgm.fit("count ~ 1", "poisson", [xlgm.Matern(), xlgm.Nugget(sd=0.3)])
    with dask.config.set(scheduler="synchronous"):
        in_line = fit.aggregate(QUARTERS, draws=50)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).aggregate(QUARTERS, draws=50), in_line)
