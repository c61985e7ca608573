"""Months, ensembles, and the covariates of return levels."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import stats

import xlgm
from xlgm import InputError, priors
from xlgm.model.variables import Rows
from xlgm.solvers.terms.cycle import CyclicWalk

LEVEL = {"level": xlgm.GEV.return_level(50)}


def cube(rng, **sizes):
    coords = {dim: np.arange(size) for dim, size in sizes.items()}
    return xr.Dataset({"value": (tuple(sizes), rng.normal(size=tuple(sizes.values())))}, coords)


def ring(knots, period):
    """The precision of unit steps round a cycle."""
    steps = np.roll(np.eye(len(knots)), 1, axis=1) - np.eye(len(knots))
    return steps.T @ (steps / np.diff(knots, append=knots[0] + period)[:, None])


def test_a_cyclic_walk_is_gaussian_conditioning_on_a_ring():
    months, values = np.array([1.0, 2, 3, 6, 10, 12]), np.random.default_rng(0).normal(size=6)
    ds = xr.Dataset({"value": ("row", values), "month": ("row", months + np.array([0, 12, 0, 0, -24, 0]))})
    walk, prior = xlgm.RandomWalk("month", period=12, sd=0.4), priors.Normal(0, 2)
    post = ds.lgm.fit("value ~ 1", xlgm.Gaussian(sd=0.5), [walk], coefficient_prior=prior)
    everywhere = np.sort(np.r_[months, 4.5, 12.25, 12.75])
    seen = np.isin(everywhere, months)
    centring = np.eye(9) - seen / 6
    covariance = 4 + 0.4**2 * centring @ np.linalg.pinv(ring(everywhere, 12)) @ centring.T
    marginal = covariance[np.ix_(seen, seen)] + 0.25 * np.eye(6)
    gains = covariance[:, seen] @ np.linalg.inv(marginal)
    target, posterior = xr.Dataset({"month": ("row", everywhere - 12)}), covariance - gains @ covariance[seen]
    found = post.predict(target)
    np.testing.assert_allclose(found.predictor_mean, gains @ values, atol=1e-8)
    np.testing.assert_allclose(found.predictor_sd, np.sqrt(np.diag(posterior)), atol=1e-8)
    assert post.log_evidence == pytest.approx(stats.multivariate_normal(cov=marginal).logpdf(values))
    np.testing.assert_allclose(np.cov(post.sample(20_000, target).predictor.T), posterior, atol=0.012)


@pytest.mark.parametrize("start", [1.5, "step"])
def test_under_a_field_its_precision_and_covariance_agree(start):
    rows, theta = Rows(5, {"hour": np.array([0.0, 3, 4, 12, 22])}), {"field.sd": 0.7}
    term = CyclicWalk(xlgm.RandomWalk("hour", period=24), rows, "field", start)
    precision = np.zeros((5, 5))
    precision[term.entries] = term.values(theta)
    np.testing.assert_allclose(np.linalg.inv(precision), term.between(theta, term.knots[:, None], term.knots))
    assert term.log_determinant(theta) == pytest.approx(np.linalg.slogdet(precision)[1])


@pytest.mark.parametrize("stations", [False, True])
def test_december_is_next_to_january(stations, tmp_path):
    rng = np.random.default_rng(1)
    ds = cube(rng, time=144, y=3, x=3).assign_coords(time=pd.date_range("2000", periods=144, freq="MS"))
    if stations:
        ds = ds.stack(site=["y", "x"]).reset_index("site").rename(x="site_x", y="site_y")
    ds["value"] = ds.value + np.sin(ds.time.dt.month / 2) * ds.value.isel(time=0, drop=True)
    maps = []
    for shift in (0, 5):
        data = ds.assign(month=(ds.time.dt.month + shift - 1) % 12 + 1)
        post = data.lgm.max_and_smooth(
            "value ~ 1", xlgm.Gaussian(sd=1), replicates="time", groups="month", integration="mode"
        )
        maps.append(post.predict().Intercept_mean.roll(month=-shift).values)
    np.testing.assert_allclose(*maps, atol=2e-3)
    assert "period=12" in repr(post)
    xr.testing.assert_allclose(xlgm.load(post.save(tmp_path / "fit.nc")).predict(), post.predict())
    assert post.cross_validate(2).scores.notnull().all()


@pytest.mark.parametrize("name", ["realization", "member", "number", "run", "model", "forecast", "lead"])
def test_ensemble_members_are_not_ordered(name):
    ds = cube(np.random.default_rng(2), **{name: 4, "year": 12})
    ds[name].attrs = {"standard_name": "realization"} if name == "forecast" else {}
    post = ds.lgm.max_and_smooth("value ~ 1", xlgm.Gaussian(sd=1), replicates="year", integration="mode")
    assert ("RandomWalk" in repr(post)) == (name == "lead")


@pytest.fixture(scope="module")
def maxima():
    rng = np.random.default_rng(3)
    ds = cube(rng, year=40, y=3, x=4)
    ds["value"] = ds.value.copy(data=rng.gumbel(size=ds.value.shape)) + 0.1 * ds.year
    # Series that start in different years have different centres.
    return ds.where(ds.year >= 4 * ds.x).assign(height=ds.x + ds.y**2)


def smoothed(ds, formula="value ~ year", family="gev", **options):
    return ds.lgm.max_and_smooth(formula, family, [xlgm.Nugget(sd=0.1)], replicates="year", **options)


def test_a_return_level_is_the_quantile_at_the_given_covariates(maxima):
    ds = maxima.assign(warmth=maxima.year / 10)
    post, at = smoothed(ds, "value ~ I(2 * warmth) + offset(warmth)"), {"warmth": [0.0, 6.0]}
    draws = post.sample(4000, derived=LEVEL, at=at)
    centre = ds.warmth.where(ds.value.notnull()).mean("year")
    location = draws.Intercept + draws.I_2_warmth * 2 * (draws.warmth - centre) + draws.warmth
    expected = xr.apply_ufunc(stats.genextreme.ppf, 0.98, -draws["shape"], location, np.exp(draws.log_scale))
    np.testing.assert_allclose(draws.level, expected.transpose(*draws.level.dims), rtol=1e-9)
    maps = post.predict(derived=LEVEL | {"twice": lambda level: 2 * level}, at=at, chunks=2).compute()
    assert abs((maps.level_mean - draws.level.mean("draw")) / maps.level_sd).max() < 0.07
    np.testing.assert_allclose(maps.level_sd, draws.level.std("draw"), rtol=0.08)
    np.testing.assert_allclose(maps.twice_mean, 2 * maps.level_mean)
    region = post.aggregate(shapely.box(-0.5, -0.5, 3.5, 2.5), quantity="level", derived=LEVEL, at=at)
    np.testing.assert_allclose(region["mean"], maps.level_mean.mean(["y", "x"]), rtol=0.01)
    threshold = float(maps.level_mean.mean())
    above = post.excursion(threshold, quantity="level", derived=LEVEL, at=at).region
    assert above.sum(["y", "x"]).values.tolist() == [0, 12]
    assert "as given" in maps.level_mean.attrs["covariates"]
    assert "centre" in post.predict(derived=LEVEL).level_mean.attrs["covariates"]


def test_a_return_level_takes_a_date(maxima):
    dated = maxima.assign(time=("year", xr.date_range("0001", periods=40, freq="YS", calendar="360_day")))
    by_date = smoothed(dated, "value ~ time").predict(derived=LEVEL, at={"time": "0051-01-01"})
    by_year = smoothed(maxima).predict(derived=LEVEL, at={"year": 50})
    np.testing.assert_allclose(by_date.level_mean, by_year.level_mean, rtol=1e-4)


def test_arguments_that_would_have_no_effect_are_refused(maxima):
    post = smoothed(maxima.assign(wind=maxima.value * 0 + np.sin(maxima.year)), "value ~ year + wind")
    for derived in (None, {"own": lambda Intercept: Intercept}):
        with pytest.raises(InputError, match="would have no effect"):
            post.predict(derived=derived, at={"year": 50})
    with pytest.raises(InputError, match="needs 'wind'"):
        post.predict(derived=LEVEL, at={"year": 50})
    with pytest.raises(InputError, match="fixed it at 0"):
        smoothed(maxima, family=xlgm.GEV(shape=0)).predict(
            derived={"level": xlgm.GEV.return_level(9, shape=0.2)}
        )
    estimates = maxima.lgm.maximize("value ~ np.sqrt(year)", replicates="year")
    with pytest.raises(InputError, match="both"):
        estimates.lgm.smooth({"np.sqrt(year)": [], "np_sqrt_year": [xlgm.Nugget()]})


def test_a_covariate_of_the_smooth_has_its_whole_effect_under_at(maxima):
    post = smoothed(maxima, family="gaussian", covariates={"Intercept": "~ height"})
    maps = post.predict(at={"height": [0, 10]}).Intercept_mean
    np.testing.assert_allclose(maps.diff("height"), 10 * post.summary().loc["Intercept.height", "mean"])


def test_an_exposure_that_no_observation_reads_is_pointed_out():
    ds = xr.Dataset({"count": ("row", [3, 5, 4]), "hours": ("row", [1.0, 2, 1])})
    post = ds.lgm.fit("count ~ 1", xlgm.Poisson(exposure="hours"), [])
    with pytest.warns(xlgm.XlgmWarning, match="'hours', which has no effect"):
        post.predict(at={"hours": 10})
