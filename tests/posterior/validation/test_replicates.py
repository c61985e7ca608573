"""Validation after Max-and-Smooth, and simulation-based calibration."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from textbook import on_plane, survey

import xlgm
from xlgm import priors as P

KNOWN = [xlgm.Besag(sd=0.1)]


def hindcasts(years=14, seed=0):
    rng = np.random.default_rng(seed)
    coords = {"year": 2000 + np.arange(years), "y": np.arange(4.0), "x": np.arange(5.0)}
    forecast = xr.DataArray(rng.normal(size=(years, 4, 5)), coords)
    forecast -= forecast.mean("year")
    observed = forecast * (0.8 + 0.05 * forecast.x) + 0.6 * rng.normal(size=forecast.shape) + 0.1 * forecast.y
    return xr.Dataset({"observed": observed.transpose(*coords), "forecast": forecast})


def test_leaving_out_each_year_gives_the_three_forecasts():
    ds = hindcasts()
    found = ds.lgm.max_and_smooth("observed ~ forecast", latent=KNOWN, replicates="year").cross_validate(
        "year"
    )
    table = found.scores.to_pandas()
    assert table.crps["smoothed"] < table.crps["unsmoothed"] < table.crps["climatology"]
    assert table.mse["smoothed"] < table.mse["unsmoothed"] < table.mse["climatology"]
    assert table.width["smoothed"] < table.width["unsmoothed"]
    np.testing.assert_allclose(table.coverage, 0.95, atol=0.04)

    cell, rest = found.isel(year=3, y=1, x=2), ds.isel(y=1, x=2).drop_isel(year=3)
    climate = stats.norm(rest.observed.mean(), rest.observed.std(ddof=1))
    assert cell.log_density.sel(scheme="climatology") == pytest.approx(climate.logpdf(cell.observed))
    line, new = stats.linregress(rest.forecast, rest.observed), ds.forecast[3, 1, 2].item()
    assert cell.predicted_mean.sel(scheme="unsmoothed") == pytest.approx(line.intercept + line.slope * new)
    refit = ds.drop_isel(year=3).lgm.max_and_smooth("observed ~ forecast", latent=KNOWN, replicates="year")
    expected = refit.predict(ds.isel(year=3), observation=True, quantiles=[0.975])
    smoothed = found.isel(year=3).sel(scheme="smoothed")
    np.testing.assert_allclose(smoothed.predicted_mean, expected.observation_mean, atol=1e-6)
    np.testing.assert_allclose(smoothed.upper, expected.observation_quantile[0], atol=0.02)


def test_a_long_table_of_counts_is_held_out_by_its_column():
    rng, stations = np.random.default_rng(0), survey(15).rename_axis("station").reset_index()
    table = stations.loc[stations.index.repeat(6), ["station", "x", "y", "truth"]].reset_index(drop=True)
    table = table.assign(season=list("abcdef") * 15, days=rng.integers(5, 15, 90))
    table["events"] = rng.poisson(table.days * np.exp(table.truth))
    # This station has one season, so no estimate without it.
    table = table.drop(index=range(1, 6)).reset_index(drop=True)
    post = on_plane(table).lgm.max_and_smooth(
        "events ~ 1", xlgm.Poisson("days"), [xlgm.Nugget(sd=1)], groups="station"
    )
    with pytest.warns(xlgm.XlgmWarning, match="leave out row 0"):
        found = post.cross_validate("season")
    others = table[(table.station == table.station[9]) & (table.index != 9)]
    rate = others.events.sum() / others.days.sum()
    np.testing.assert_allclose(found.predicted_mean[:, 9], rate * table.days[9], rtol=0.05)
    assert found.fold.values.tolist() == table.season.tolist()
    assert np.isfinite(found.scores).all() and (found.scores.sel(score="count") == 84).all()
    with pytest.raises(xlgm.InputError, match="whole groups"):
        post.cross_validate("station")


def test_what_has_no_meaning_after_smoothing_is_refused_by_name():
    post = hindcasts().lgm.maximize("observed ~ forecast", replicates="year").lgm.smooth(KNOWN)
    with pytest.raises(xlgm.InputError, match="max_and_smooth, which keeps them"):
        post.cross_validate("year")
    for method in (post.loo, post.mcmc, post.importance_sample):
        with pytest.raises(xlgm.InputError, match=f"{method.__name__}.*only each group's estimates"):
            method()
    draws, expected = post.to_arviz(500).posterior.forecast, post.predict()
    assert abs((draws.mean(["chain", "draw"]) - expected.forecast_mean) / expected.forecast_sd).max() < 0.1


def binary_fit(method):
    ds, field = on_plane(survey(25, trials=1)), xlgm.Matern(sd=5, range=0.15)
    return ds.lgm.fit("positive ~ 1", "binomial", [field], coefficient_prior=P.Normal(0, 6), method=method)


@pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
def test_calibration_passes_ep_and_exposes_laplace_on_binary_data():
    assert xlgm.calibrate(binary_fit("ep"), 200).p_value.min() > 0.01
    assert xlgm.calibrate(binary_fit("laplace"), 200).p_value.min() < 0.001


@pytest.mark.parametrize(
    ("formula", "family"), [("positive ~ z", xlgm.Binomial(12)), ("count ~ z", "poisson")]
)
def test_ranks_are_uniform_with_a_free_hyperparameter(formula, family):
    field = xlgm.Matern(sd=P.Uniform(0.2, 1.5), range=0.4)
    post = on_plane(survey(20)).lgm.fit(formula, family, [field], coefficient_prior=P.Normal(0.5, 0.5))
    found = xlgm.calibrate(post, 40)
    assert list(found.quantity.values[:4]) == ["Intercept", "z", "field.sd", "predictor[0]"]
    assert found.p_value.min() > 0.005
    assert stats.kstest(found.truth.sel(quantity="field.sd"), stats.uniform(0.2, 1.3).cdf).pvalue > 0.01
    assert stats.kstest(found.truth.sel(quantity="z"), stats.norm(0.5, 0.5).cdf).pvalue > 0.01


def test_max_and_smooth_is_calibrated_and_needs_stated_priors():
    ds = hindcasts(30)

    def fit(latent, prior):
        return ds.lgm.max_and_smooth(
            "observed ~ 1", latent=latent, replicates="year", coefficient_prior=prior
        )

    found = xlgm.calibrate(fit([xlgm.Besag(sd=0.4)], P.Normal(0, 1)), 40)
    assert found.p_value.min() > 0.005
    assert found["rank"].notnull().all() and found.sizes["quantity"] == 8
    with pytest.raises(xlgm.InputError, match="is improper"):
        xlgm.calibrate(fit(KNOWN, None))
    with pytest.raises(xlgm.InputError, match="follow the data"):
        xlgm.calibrate(fit([xlgm.Besag()], P.Normal(0, 1)), 2)
