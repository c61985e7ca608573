"""Responses on polygons that are fitted at the cells, against published figures and an exact sampler."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from polygon_surveys import Districts
from scipy import special, stats

import xlgm
from xlgm.priors import Normal

pytestmark = pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
MALARIA = "cases ~ I((temperature - 22) / 3) + I((precipitation - 1500) / 600)"
ESTIMATES, ERRORS = np.array([-2.9855, 0.7548, 0.2219]), np.array([0.087, 0.093, 0.079])
FIELD = [xlgm.Matern(sd=0.8, range=6)]


def test_madagascars_table_of_cells_gives_its_likelihood(data):
    """Each row of the table is a cell of a strip, and each district the box round its own rows."""
    cells = pd.read_csv(data / "answers" / "madagascar_cells.csv", dtype={"id": str}).sort_values("id")
    counts = cells.groupby("id").size()
    cases = geopandas.read_file(data / "madagascar_malaria.geojson").set_index("id").cases[counts.index]
    rasters = {name: (("y", "x"), [cells[name]] * 2) for name in ("weight", "temperature", "precipitation")}
    strip = xr.Dataset(rasters, {"y": [0.5, 1.5], "x": np.arange(len(cells)) + 0.5})
    boxes = shapely.box(counts.cumsum() - counts, 0, counts.cumsum(), 1)
    ds = strip.lgm.add_regions(geopandas.GeoDataFrame({"cases": cases.to_numpy()}, geometry=list(boxes)))
    family = xlgm.NegativeBinomial(dispersion=np.exp(-0.2331))
    names = ds.lgm.fit(MALARIA, family, [], population="weight").summary().index
    post = ds.lgm.fit(MALARIA, family, [], population="weight", coefficient_prior=dict(zip(names, ESTIMATES)))
    assert post.log_evidence == pytest.approx(-1110.9555, abs=1e-3)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_madagascars_raw_files_give_its_coefficients(data, missing):
    files = {name: data / f"madagascar_{name}.tif" for name in ("population", "temperature", "precipitation")}
    grid = xlgm.open_grid(files, counts=["population"], like=files["population"])
    ds = grid.lgm.add_regions(data / "madagascar_malaria.geojson")
    summary = ds.lgm.fit(
        MALARIA, "negative_binomial", [], population="population", missing=missing
    ).summary()[:3]
    assert_allclose((summary["mean"] - ESTIMATES) / ERRORS, 0, atol=0.3)
    assert_allclose(summary.sd, ERRORS, rtol=0.1)


@pytest.fixture(scope="module")
def districts():
    return Districts(1, side=12, count=12)


@pytest.fixture(scope="module")
def cases(districts):
    return districts.counts().astype(float)


def assert_agrees(mean, sd, draws, tolerance):
    """In the root mean square over the elements, each of which is a row of the draws."""
    mean, sd, exact = np.ravel(mean), np.ravel(sd), draws.std(axis=1)
    assert np.sqrt(np.mean(((mean - draws.mean(axis=1)) / exact) ** 2)) < tolerance
    assert np.sqrt(np.mean((sd / exact - 1) ** 2)) < tolerance


@pytest.mark.parametrize("level", [-3, -7])
def test_counts_have_the_exact_posterior(level):
    districts = Districts(1, side=12, count=12, level=level)
    y, weights = districts.counts()[:, None], districts.weights

    def log_likelihood(predictor):
        means = weights @ np.exp(predictor)
        return (y * np.log(means) - means).sum(axis=0), np.exp(predictor) * (weights.T @ (y / means - 1))

    coefficients, predictor = districts.sample(log_likelihood, 0.8, 5, steps=400)
    ds = districts.dataset(cases=y.ravel())
    post = ds.lgm.fit("cases ~ rain", "poisson", FIELD, population="people", coefficient_prior=Normal(0, 5))
    maps, regions, summary = post.predict(), post.predict("regions"), post.summary()
    assert_agrees(summary["mean"], summary.sd, coefficients, 0.12)
    assert_agrees(maps.predictor_mean, maps.predictor_sd, predictor, 0.1)
    rates = weights @ np.exp(predictor) / weights.sum(axis=1, keepdims=True)
    assert_agrees(regions.rate_mean, regions.rate_sd, rates, 0.06)
    back = post.aggregate("regions", draws=4000)
    assert_agrees(back["mean"], back.sd, rates, 0.08)


def test_a_prevalence_is_the_mean_of_its_cells_prevalences():
    districts = Districts(4, side=12, count=12, level=-1)
    averages = districts.weights / districts.weights.sum(axis=1, keepdims=True)
    y = districts.rng.binomial(150, averages @ special.expit(districts.predictor))[:, None]

    def log_likelihood(predictor):
        chance = averages @ (cells := special.expit(predictor))
        slope = averages.T @ (y / chance - (150 - y) / (1 - chance))
        return (y * np.log(chance) + (150 - y) * np.log1p(-chance)).sum(axis=0), cells * (1 - cells) * slope

    predictor = districts.sample(log_likelihood, 0.8, 2, steps=400)[1]
    ds, family = districts.dataset(positive=y.ravel()), xlgm.Binomial(trials=150)
    maps = ds.lgm.fit(
        "positive ~ rain", family, FIELD, population="people", coefficient_prior=Normal(0, 2)
    ).predict()
    assert_agrees(maps.prevalence_mean, maps.prevalence_sd, special.expit(predictor), 0.1)


def test_cell_intervals_cover_the_truth():
    """θ is known here, and estimated in benchmarks/disaggregation.py."""
    inside = []
    for districts in (Districts(seed, side=14, count=20) for seed in range(16)):
        post = districts.dataset(cases=districts.counts()).lgm.fit(
            "cases ~ rain", "poisson", FIELD, population="people"
        )
        low, high = (
            post.predict(quantiles=[0.025, 0.975]).predictor_quantile.transpose("quantile", ...).values
        )
        inside.append((low.ravel() < districts.predictor) & (districts.predictor < high.ravel()))
    assert 0.92 < np.mean(inside) < 0.97


def test_the_default_model_aggregates_back_to_its_polygons_and_is_stored(districts, cases, tmp_path):
    ds = districts.dataset(cases=np.where(np.arange(12) == 3, np.nan, cases))
    post = ds.lgm.fit("cases ~ rain", "poisson", population="people")
    assert {"field.sd", "field.range", "nugget.sd"} <= set(post.summary().index)
    own, back = post.predict("regions"), post.aggregate("regions", draws=3000).drop(index=3)
    assert np.isfinite(own.rate_mean).all()
    own = own.drop_isel(region=3)
    assert_allclose((back["mean"] - own.rate_mean.values) / own.rate_sd.values, 0, atol=0.15)
    assert_allclose(back.sd, own.rate_sd, rtol=0.08)
    totals = post.aggregate("regions", how="total").drop(index=3)
    assert_allclose((totals["mean"] - totals.cases) / np.sqrt(totals.cases), 0, atol=1)
    loaded = xlgm.load(post.save(tmp_path / "fit.nc"))
    for target in (None, "regions"):
        xr.testing.assert_allclose(loaded.predict(target), post.predict(target))


def test_other_polygons_take_their_pieces_of_the_fitted_ones(districts, cases):
    """With the coefficients fixed, only the nuggets are unknown, so each piece is a known share of its polygon."""
    ds, fixed = districts.dataset(cases=cases, half=np.arange(12) % 2), {"Intercept": -3, "rain": 0.5}
    post = ds.lgm.fit(
        "cases ~ rain", "poisson", [xlgm.Nugget(sd=1)], population="people", coefficient_prior=fixed
    )
    own = post.aggregate("regions", how="total")["mean"].to_numpy()
    shapes = np.array([shapely.box(0, 0, 4.3, 12), shapely.Point(8, 6).buffer(2.5)])
    squares = shapely.box(*(districts.points - 0.5).T, *(districts.points + 0.5).T)
    pieces = shapely.area(
        shapely.intersection(shapely.intersection(shapes[:, None], districts.shapes)[..., None], squares)
    )
    intensity = districts.people * np.exp(0.5 * districts.rain)
    expected = (pieces @ intensity / (districts.shares @ intensity)) @ own
    assert_allclose(post.aggregate(list(shapes), how="total")["mean"], expected, rtol=0.01)
    merged = post.aggregate("half", how="total")
    assert_allclose(merged["mean"], [own[::2].sum(), own[1::2].sum()], rtol=1e-6)
    assert_allclose(merged.sd, np.sqrt(merged["mean"]), rtol=0.1)


def test_a_class_with_no_cases_does_not_spoil_the_other_coefficients(districts):
    barren = districts.rng.random(144) < 0.3
    y = districts.rng.poisson(districts.weights @ (np.exp(-6 + 0.5 * districts.rain) * ~barren))
    ds = districts.dataset(cases=y).assign(barren=(("y", "x"), 1.0 * barren.reshape(12, 12)))
    design = np.column_stack([np.ones(144), districts.rain, barren])
    draws = np.random.default_rng(0).normal([-6, 0.5, 0], [0.5, 0.3, 20], (100_000, 3))
    logs = stats.poisson.logpmf(y, np.exp(draws @ design.T) @ districts.weights.T).sum(axis=1)
    weights = special.softmax(logs)
    mean, sd = weights @ draws, np.sqrt(np.diag(np.cov(draws.T, aweights=weights)))
    prior = {"Intercept": Normal(-6, 0.5), "rain": Normal(0.5, 0.3), "barren": Normal(0, 20)}
    with pytest.warns(xlgm.XlgmWarning, match="hardly bound"):
        post = ds.lgm.fit(
            "cases ~ rain + barren", "poisson", [], population="people", coefficient_prior=prior
        )
    assert_allclose(((post.summary()["mean"] - mean) / sd)[:2], 0, atol=0.3)
    by_default = ds.lgm.fit("cases ~ rain + barren", "poisson", [], population="people")
    assert (by_default.predict().rate_mean * ds.people).sum() == pytest.approx(y.sum(), rel=0.05)


def test_an_offset_of_the_polygons_is_their_exposure(districts, cases):
    ds = districts.dataset(cases=cases, total=districts.weights.sum(axis=1))
    fits = (
        ds.lgm.fit("cases ~ rain + offset(np.log(total))", "poisson", []),
        ds.lgm.fit("cases ~ rain", xlgm.Poisson(exposure="total"), []),
    )
    assert_allclose(*(fit.summary()["mean"] for fit in fits), rtol=1e-3)
    with pytest.warns(xlgm.XlgmWarning, match="also of the offset"):
        ds.lgm.fit("cases ~ offset(np.log(total))", "poisson", [], population="people")
    with pytest.warns(xlgm.XlgmWarning, match="not the expected counts"):
        fits[1].aggregate("regions", how="total", draws=10)
    with pytest.raises(xlgm.InputError, match="population='people'"):
        ds.lgm.fit("cases ~ 1", xlgm.Poisson(exposure="people"))


def log_likelihood_at_truth(districts, shapes, cases, **options):
    ds = districts.grid.lgm.add_regions(geopandas.GeoDataFrame({"cases": cases}, geometry=shapes))
    fixed = {"Intercept": -3, "rain": 0.5}
    return ds.lgm.fit("cases ~ rain", "poisson", [], coefficient_prior=fixed, **options).log_evidence


@pytest.mark.parametrize("population", ["people", None])
def test_small_and_overlapping_polygons_take_their_share_of_each_cell(districts, population):
    shapes = [shapely.box(3.1, 3.1, 3.4, 3.3), shapely.box(0, 0, 6.5, 12), shapely.Point(6, 6).buffer(3)]
    squares = shapely.box(*(districts.points - 0.5).T, *(districts.points + 0.5).T)
    weights = shapely.area(shapely.intersection(np.array(shapes)[:, None], squares))
    means = weights * (districts.people if population else 1) @ np.exp(-3 + 0.5 * districts.rain)
    with pytest.warns(xlgm.XlgmWarning, match="overlap"):
        found = log_likelihood_at_truth(districts, shapes, counts := np.ceil(means), population=population)
    assert found == pytest.approx(stats.poisson.logpmf(counts, means).sum(), abs=1e-6)


def test_a_polygon_with_no_population_is_named_or_left_out(districts, cases):
    shapes, counts = [*districts.shapes, shapely.box(20, 20, 21, 21)], [*cases, 5]
    with pytest.raises(xlgm.InputError, match="population"):
        log_likelihood_at_truth(districts, shapes, counts, population="people")
    found = log_likelihood_at_truth(districts, shapes, counts, population="people", missing="drop")
    assert found == pytest.approx(
        log_likelihood_at_truth(districts, districts.shapes, cases, population="people")
    )


def test_rasters_that_change_by_year_are_matched_to_each_row(districts, cases):
    rain = xr.concat([districts.grid.rain, -districts.grid.rain], pd.Index([2020, 2021], name="year"))
    ds = districts.dataset().assign(rain=rain, cases=(("year", "region"), [cases, cases[::-1]]))
    post = ds.lgm.fit(
        "cases ~ rain", "poisson", [], population="people", coefficient_prior={"Intercept": -3, "rain": 0.5}
    )
    means = np.exp(-3 + 0.5 * np.array([districts.rain, -districts.rain])) @ districts.weights.T
    assert post.log_evidence == pytest.approx(stats.poisson.logpmf([cases, cases[::-1]], means).sum())


def test_without_a_grid_a_field_gets_cells_of_its_own(districts):
    values = districts.shares @ districts.predictor / districts.shares.sum(axis=1)
    model = "value ~ 1", xlgm.Gaussian(0.3), FIELD
    bare = xlgm.from_regions(geopandas.GeoDataFrame({"value": values}, geometry=districts.shapes))
    found, expected = (
        ds.lgm.fit(*model).predict("regions") for ds in (bare, districts.dataset(value=values))
    )
    assert_allclose((found.response_mean - expected.response_mean) / expected.response_sd, 0, atol=0.1)
    assert_allclose(found.response_sd, expected.response_sd, rtol=0.03)


def test_bad_input_is_named(districts, cases):
    ds = districts.dataset(cases=cases)
    for changed, message in [
        (ds.assign(people=ds.people.where(ds.x > 1, -9999)), "missing-value code"),
        (ds.assign(rain=ds.rain.where(ds.x > 8)), "'rain' is missing for up to"),
        (ds.assign(cases=ds.people), "does not lie on regions"),
    ]:
        with pytest.raises(xlgm.InputError, match=message):
            changed.lgm.fit("cases ~ rain", "poisson", [], population="people")
