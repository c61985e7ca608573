"""`Spline` as users meet it: any covariate, any formula, and with the rest of the package."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import xlgm
from xlgm import InputError, Spline

pytestmark = pytest.mark.filterwarnings("error::xlgm.XlgmWarning")
KNOWN = xlgm.Gaussian(sd=0.2)
RNG = np.random.default_rng(0)
Z, W, NOISE = RNG.random(200), RNG.normal(1, 1, 200), 0.2 * RNG.standard_normal(200)
G = RNG.choice(["a", "b", "c"], 200)


def curve(z):
    return np.sin(2 * np.pi * z) + 2 * z


def dataset(**columns):
    columns = {"z": Z, "w": W, "g": G, "y": curve(Z) + NOISE} | columns
    return xr.Dataset({name: ("row", np.asarray(values)) for name, values in columns.items()})


def error(found, truth):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(truth)) ** 2)))


def assert_same(post, other, tolerance=1e-5):
    assert post.log_evidence == pytest.approx(other.log_evidence, abs=100 * tolerance)
    for name in ("predictor_mean", "predictor_sd"):
        assert_allclose(post.predict()[name], other.predict()[name], rtol=0, atol=tolerance)


def reloaded(post, tmp_path):
    back = xlgm.load(post.save(tmp_path / "fit.nc"))
    xr.testing.assert_allclose(back.predict(), post.predict(), atol=1e-9)
    return back


@pytest.fixture(scope="module")
def plain():
    return dataset().lgm.fit("y ~ 1", KNOWN, [Spline("z")])


def test_it_finds_the_curve_and_sums_to_zero(plain):
    assert error(plain.predict().predictor_mean, curve(Z)) < 0.06
    assert plain.predict(terms="z").predictor_mean.mean() == pytest.approx(0, abs=1e-10)
    assert "Spline('z', name='z')" in repr(plain) and "plain log p(y)" not in repr(plain)


@pytest.mark.parametrize("formula", ["y ~ z", "y ~ scale(z)", "y ~ I(3 - 2 * z)"])
def test_a_line_in_the_formula_changes_nothing(plain, formula):
    assert_same(dataset().lgm.fit(formula, KNOWN, [Spline("z")]), plain)


def test_its_effect_is_the_curve(plain):
    effect = plain.effect("z")
    assert error(effect.predictor_mean, curve(effect.z)) < 0.06


def test_the_coefficient_is_then_the_curves_overall_slope():
    post = dataset().lgm.fit("y ~ z", KNOWN, [Spline("z")])
    assert post.summary().loc["z", "mean"] == pytest.approx(np.polyfit(Z, curve(Z) + NOISE, 1)[0], abs=1e-3)
    assert post.summary().loc["z", "sd"] == pytest.approx(0.2 / Z.std() / 200**0.5, rel=1e-2)


def test_the_evidence_tells_a_line_from_a_curve(plain):
    assert plain.log_evidence > dataset().lgm.fit("y ~ z", KNOWN, []).log_evidence + 100
    straight = dataset(y=2 * Z + NOISE)
    line = straight.lgm.fit("y ~ z", KNOWN, [])
    assert 0 < line.log_evidence - straight.lgm.fit("y ~ 1", KNOWN, [Spline("z")]).log_evidence < 5
    assert_same(straight.lgm.fit("y ~ 1", KNOWN, [Spline("z", sd=1e-8)]), line)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ z"])
@pytest.mark.parametrize("scale, offset", [(1e-9, 0), (1e9, 0), (-1, 1e9), (1e-9, 1e-3)])
def test_the_covariates_units_and_origin_change_nothing(plain, formula, scale, offset):
    assert_same(dataset(z=offset + scale * Z).lgm.fit(formula, KNOWN, [Spline("z")]), plain, 1e-4)


@pytest.mark.parametrize(
    "z, truth",
    [
        (np.exp(8 * Z), 3 * Z),
        (-np.exp(8 * Z), 3 * Z),
        (np.r_[Z[1:], 1e7], np.r_[curve(Z[1:]), 0]),
        (np.floor(3 * Z), np.floor(3 * Z) % 2),
        (1 + np.floor(5 * Z) + 1e-13 * W, np.floor(5 * Z) % 2),
        ((Z - 0.8).clip(0), np.sin(20 * (Z - 0.8).clip(0))),
    ],
    ids=["skewed", "skewed left", "an outlier", "three values", "near ties", "mostly zero"],
)
def test_awkward_covariates(z, truth):
    found = dataset(z=z, y=truth + NOISE).lgm.fit("y ~ 1", KNOWN, [Spline("z")]).predict()
    assert error(found.predictor_mean, truth) < 0.1
    assert np.mean(np.abs(found.predictor_mean - truth) < 2 * found.predictor_sd) > 0.8


def test_values_that_cannot_be_told_apart_get_a_warning():
    with pytest.warns(xlgm.XlgmWarning, match="code for missing values"):
        dataset(z=np.r_[Z[1:], 1e12]).lgm.fit("y ~ 1", KNOWN, [Spline("z", sd=1)])


def test_dates_are_decimal_years(tmp_path):
    dates = np.datetime64("2001-01-01") + (Z * 3 * 365).astype("timedelta64[D]")
    years = 2001 + (Z * 3 * 365).astype(int) / 365
    y, latent = np.sin(2 * np.pi * years) + Z + NOISE, [Spline("z", period=1), Spline("z", name="trend")]
    post = dataset(z=dates, y=y).lgm.fit("y ~ z", KNOWN, latent)
    assert_same(post, dataset(z=years, y=y).lgm.fit("y ~ 1", KNOWN, latent), 1e-4)
    at = {"z": ["2001-04-01", "2031-04-01"]}
    season = reloaded(post, tmp_path).predict(at=at, terms="z").predictor_mean
    assert_allclose(season.isel(z=0), season.isel(z=1))
    assert_allclose(season, 1, atol=0.1)
    for period, cause in [(365, "write period=1"), (1 / 365, "would drift")]:
        with pytest.raises(InputError, match=cause):
            dataset(z=dates).lgm.fit("y ~ 1", KNOWN, [Spline("z", period=period)])


@pytest.mark.parametrize(
    "formula, latent",
    [
        ("y ~ g", [Spline("z", by="g")]),
        ("y ~ g + z", [Spline("z", by="g")]),
        ("y ~ g * z", [Spline("z", by="g")]),
        ("y ~ g", [Spline("z"), Spline("z", by="g")]),
    ],
)
def test_a_curve_for_each_class(formula, latent, tmp_path):
    truth = np.select([G == "a", G == "b"], [curve(Z), 1 - 3 * Z], 4 * Z**2)
    post = dataset(y=truth + NOISE).lgm.fit(formula, KNOWN, latent)
    assert error(post.predict().predictor_mean, truth) < 0.08
    own = reloaded(post, tmp_path).predict(terms="z_g").predictor_mean
    assert_allclose(pd.Series(own).groupby(G).mean(), 0, atol=1e-9)
    with pytest.warns(xlgm.XlgmWarning, match="classes that no observation has"):
        new = post.predict(pd.DataFrame({"z": 0.5, "g": ["a", "new"]}), terms="z_g")
    assert list(new.predictor_mean.isnull()) == [False, True]


def test_a_class_with_one_observation_has_a_wide_curve():
    post = dataset(g=np.r_[["rare"], G[1:]]).lgm.fit("y ~ g", KNOWN, [Spline("z", by="g")])
    found = post.predict(pd.DataFrame({"z": [Z[0], Z[0] - 0.5], "g": "rare"}))
    assert found.predictor_sd[0] < 0.21 and found.predictor_sd[1] > 2


def test_a_varying_coefficient():
    ds = dataset(y=curve(Z) * W + NOISE, w=1e6 * W)
    post = ds.lgm.fit("y ~ w", KNOWN, [Spline("z", by="w")])
    assert error(post.predict().predictor_mean, curve(Z) * W) < 0.07
    with pytest.warns(xlgm.XlgmWarning, match="Add 'w' to the formula"):
        ds.lgm.fit("y ~ 1", KNOWN, [Spline("z", by="w", sd=1)])


def test_a_cycle_beside_a_covariate(tmp_path):
    truth = np.sin(2 * np.pi * Z) * W
    post = dataset(z=12 * Z, y=truth + NOISE).lgm.fit("y ~ 1", KNOWN, [Spline("z", "w", period=(12, None))])
    assert error(post.predict().predictor_mean, truth) < 0.12
    found = reloaded(post, tmp_path).predict(pd.DataFrame({"z": [3, 15, -9], "w": 1.0})).predictor_mean
    assert np.ptp(found.values) < 1e-9


def test_weights_are_repeated_rows():
    ds, latent = dataset(n=1 + np.arange(200) % 3), [Spline("z", sd=1)]
    weighted = ds.lgm.fit("y ~ 1", KNOWN, latent, weights="n")
    repeated = ds.isel(row=np.repeat(np.arange(200), ds.n)).lgm.fit("y ~ 1", KNOWN, latent)
    target = dataset()
    xr.testing.assert_allclose(weighted.predict(target, terms="z"), repeated.predict(target, terms="z"))


@pytest.fixture(scope="module")
def grid():
    axis = np.arange(16) + 0.5
    z = np.random.default_rng(1).random((16, 16))
    return xr.Dataset({"z": (("y", "x"), z)}, {"y": axis, "x": axis})


def surveyed(grid, **responses):
    rng = np.random.default_rng(2)
    x, y = rng.uniform(0, 16, (2, 250))
    at_sites = curve(grid.z.values[y.astype(int), x.astype(int)])
    columns = {name: draw(rng, at_sites) for name, draw in responses.items()}
    return grid.lgm.add_sites(pd.DataFrame({"x": x, "y": y, **columns}), x="x", y="y")


def counts(rng, predictor):
    return rng.poisson(np.exp(1 + predictor))


def test_maps_draws_totals_and_validation(grid, tmp_path):
    ds = surveyed(grid, count=counts)
    ds["z"] = ds.z.where(ds.z != ds.z[0, 0])
    post = ds.lgm.fit("count ~ 1", "poisson", [xlgm.Matern(sd=0.1, range=5), Spline("z")], missing="drop")
    found = reloaded(post, tmp_path).predict()
    assert (found.predictor_mean.isnull() == ds.z.isnull()).all()
    assert np.abs(found.predictor_mean - 1 - curve(grid.z)).mean() < 0.1
    lazy = post.predict(ds[["z"]].chunk(5))
    assert lazy.predictor_mean.chunks
    assert_allclose(lazy.predictor_sd, found.predictor_sd, rtol=1e-5)
    assert np.ptp(post.predict(at={"z": 0.3}, terms="z").predictor_mean.values) < 1e-12
    draws = post.sample(500, seed=0).predictor
    assert np.abs(draws.std("draw") / found.predictor_sd - 1).max() < 0.2
    box = geopandas.GeoDataFrame(geometry=[shapely.box(4, 4, 12, 12)])
    mean = post.aggregate(box, quantity="predictor", draws=500)["mean"].item()
    assert mean == pytest.approx(found.predictor_mean[4:12, 4:12].mean().item(), abs=0.01)
    assert abs(post.cross_validate(5).log_density.mean() - post.loo().log_density.mean()) < 0.05
    post.check()
    post.variogram()


def test_beside_a_field_the_cheap_rule_of_integration_agrees_with_the_grid(grid):
    ds = surveyed(grid, value=lambda rng, f: rng.normal(f, 0.2)).isel(site=slice(80))
    ds["value"] = ds.value + np.sin(ds.site_x / 3)
    latent = [xlgm.Matern(), Spline("z")]
    auto, exact = (ds.lgm.fit("value ~ 1", latent=latent, integration=rule) for rule in ("auto", "grid"))
    assert "integration:  ccd" in repr(auto)
    assert auto.log_evidence == pytest.approx(exact.log_evidence, abs=0.05)
    found, expected = auto.predict(terms="z"), exact.predict(terms="z")
    assert np.abs((found.predictor_mean - expected.predictor_mean) / expected.predictor_sd).max() < 0.05
    assert_allclose(found.predictor_sd, expected.predictor_sd, rtol=0.03)


def test_joint_models_with_shared_and_own_splines(grid, tmp_path):
    ds = surveyed(grid, a=lambda rng, f: rng.normal(f, 0.2), b=lambda rng, f: rng.normal(3 + 2 * f, 0.2))

    def fit(first, own, shared):
        responses = {"a": xlgm.Response(first, KNOWN, own), "b": xlgm.Response("b ~ 1", KNOWN, own)}
        return ds.lgm.fit_joint(responses, shared, integration="mode")

    shared, mixed = fit("a ~ 1", [], [Spline("z")]), fit("a ~ z", [], [Spline("z")])
    own = fit("a ~ z", [Spline("z")], [xlgm.Matern(sd=0.02, range=5)])
    assert shared.summary().loc["b.z.loading", "mean"] == pytest.approx(2, abs=0.15)
    for post in (shared, own, mixed):
        found = reloaded(post, tmp_path).response("b").predict()
        assert error(found.predictor_mean, 3 + 2 * curve(grid.z)) < 0.1


def test_delta(grid, tmp_path):
    ds = surveyed(grid, catch=lambda rng, f: (rng.random(250) < 0.7) * rng.gamma(20, np.exp(f) / 20))
    post = ds.lgm.fit("catch ~ 1", xlgm.Delta(), [Spline("z")])
    assert {"presence.z.sd", "positive.z.sd"} <= set(post.summary().index)
    found = reloaded(post, tmp_path).predict()
    assert error(np.log(found.response_mean / 0.7), curve(grid.z)) < 0.15


@pytest.mark.parametrize("formula", ["cases ~ 1", "cases ~ z"])
def test_polygons_that_are_fitted_at_the_cells(grid, formula, tmp_path):
    boxes = [shapely.box(x, y, x + 2, y + 2) for y in range(0, 16, 2) for x in range(0, 16, 2)]
    means = (100 * np.exp(curve(grid.z))).coarsen(x=2, y=2).sum().values.ravel()
    regions = geopandas.GeoDataFrame({"cases": np.random.default_rng(0).poisson(means)}, geometry=boxes)
    ds = grid.assign(people=100 + 0 * grid.z).lgm.add_regions(regions)
    post = ds.lgm.fit(formula, "poisson", [Spline("z")], population="people")
    assert error(reloaded(post, tmp_path).predict().predictor_mean, curve(grid.z)) < 0.1


def test_a_point_pattern(grid):
    number = np.random.default_rng(0).poisson(3 * np.exp(curve(grid.z))).ravel()
    y, x = (np.repeat(axis.ravel(), number) + RNG.random(number.sum()) for axis in np.indices((16, 16)))
    ds = grid.lgm.add_sites(pd.DataFrame({"x": x, "y": y}), x="x", y="y")
    post = ds.lgm.fit("~ 1", xlgm.PointProcess(), [Spline("z")])
    assert error(post.predict().predictor_mean, np.log(3) + curve(grid.z)) < 0.1


def test_as_the_argument_of_a_function():
    def grown(smooth):
        return np.exp(smooth)

    truth = 1 + np.exp(curve(Z) - curve(Z).mean())
    ds, predictor = dataset(y=truth + NOISE), xlgm.NonLinear(grown, {})
    post = ds.lgm.fit("y ~ 1", KNOWN, [Spline("z", name="smooth")], predictor=predictor)
    assert error(post.predict().predictor_mean, truth) < 0.08
    with pytest.raises(InputError, match="a curve for each class"):
        ds.lgm.fit("y ~ g", KNOWN, [Spline("z", by="g", name="smooth")], predictor=predictor)


@pytest.mark.parametrize("covariates", [None, "~ depth"])
def test_the_smooth_step_along_a_variable_of_the_groups(covariates, tmp_path):
    depth = np.linspace(0, 1, 40)
    values = curve(depth)[:, None] + np.random.default_rng(0).standard_normal((40, 30))
    ds = xr.Dataset({"value": (("depth", "replicate"), values)}, {"depth": depth})
    post = ds.lgm.max_and_smooth(
        "value ~ 1", replicates="replicate", latent=[Spline("depth")], covariates=covariates
    )
    new = np.linspace(0.01, 0.99, 7)
    found = reloaded(post, tmp_path).predict(at={"depth": new})
    assert error(found.Intercept_mean, curve(new)) < 0.12


@pytest.mark.parametrize(
    "declare, cause",
    [
        (lambda: Spline(), "one or two"),
        (lambda: Spline("a", "b", "c"), "one or two"),
        (lambda: Spline("z", 10), "name as text"),
        (lambda: Spline("z", by="z"), "must all differ"),
        (lambda: Spline("z", period=-1), "positive number"),
        (lambda: Spline("z", "w", period=12), r"period=\(12, None\)"),
        (lambda: Spline("g"), "holds classes"),
        (lambda: Spline("flag"), "3 distinct values"),
        (lambda: Spline("number", period=1), "within its period"),
        (lambda: Spline("z", period=365), "tenth of the period"),
        (lambda: Spline("number", by="pair"), "too few distinct values"),
    ],
)
def test_refusals(declare, cause):
    ds = dataset(flag=Z > 0.5, number=np.arange(200) % 6, pair=(np.arange(200) % 3).astype(str))
    with pytest.raises(InputError, match=cause):
        ds.lgm.fit("y ~ pair", KNOWN, [declare()])
