import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from textbook import matern, survey
from unit_square import FIELD, QUARTERS, with_sites

import xlgm
from xlgm.errors import InputError

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def post():
    latent = [xlgm.Matern(sd=xlgm.priors.Exponential(2))]
    prior = xlgm.priors.Normal(1, 3)
    return with_sites(survey(40)).lgm.fit(
        "positive ~ 1", xlgm.Binomial("examined"), latent, coefficient_prior=prior
    )


def test_maps_show_the_predictions_with_the_sites_on_them(post):
    maps, axes = post.predict(exceedance=0.3), post.plot(threshold=0.3, regions=QUARTERS)
    for panel, name in zip(axes, ("mean", "sd", "exceedance"), strict=True):
        np.testing.assert_allclose(panel.collections[0].get_array(), maps[f"prevalence_{name}"].squeeze())
        np.testing.assert_allclose(panel.collections[-1].get_offsets(), survey(40)[["x", "y"]])
    own = plt.subplots()[1]
    assert post.plot.sd("predictor", ax=own, sites=False, vmax=9) is own
    assert [artist.norm.vmax for artist in own.collections] == [9]
    with pytest.raises(InputError, match="2 panel"):
        post.plot(ax=own)


def test_the_variogram_is_drawn_with_its_band(post):
    expected, panel = post.variogram(bins=6, seed=2), post.plot.variogram(bins=6, seed=2)
    median, observed = (line.get_xydata() for line in panel.lines)
    np.testing.assert_allclose(observed, np.column_stack([expected.lag, expected.semivariance]))
    np.testing.assert_allclose(median[:, 1], expected["median"])
    heights = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (expected.lower.min(), expected.upper.max())
    with pytest.raises(InputError, match="Only Max-and-Smooth"):
        post.plot.variogram("Intercept")


def test_a_space_time_map_says_which_year_it_shows():
    latent = [xlgm.Matern(**FIELD, over=xlgm.AR1("year", rho=0.7))]
    fit = with_sites(survey(30)).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), latent)
    for at, year in ((None, 2008), ({"year": 2001}, 2001)):
        panel = fit.plot.mean(at=at)
        assert panel.get_title().endswith(f"year {year}")
        np.testing.assert_allclose(
            panel.collections[0].get_array(), fit.predict().response_mean.sel(year=year)
        )


def test_priors_are_drawn_as_declared(post):
    for panel, prior in zip(
        post.plot.priors(["field.sd", "Intercept"]), (stats.expon(scale=0.5), stats.norm(1, 3))
    ):
        posterior, drawn = (line.get_data() for line in panel.lines)
        np.testing.assert_allclose(drawn[1], prior.pdf(drawn[0]))
        assert np.trapezoid(posterior[1], posterior[0]) == pytest.approx(1, abs=0.01)


def test_the_correlation_and_the_joint_surface_follow_the_summary(post):
    summary = post.summary()
    distance, correlation = post.plot.correlation().lines[0].get_data()
    np.testing.assert_allclose(correlation, matern(distance, 1, summary["median"]["field.range"]), atol=1e-5)
    panel = post.plot.theta("field.range")
    assert panel.get_ylabel() == "field.sd"
    centre = summary["median"][["field.range", "field.sd"]].to_numpy()
    assert panel.collections[0].get_paths()[0].contains_point(centre)


def test_diagnostics_show_every_observation(post):
    assert sum(bar.get_height() for bar in post.plot.pit().containers[0]) == 40
    scores = post.plot.residuals()[2].collections[0].get_array()
    np.testing.assert_allclose(scores, stats.norm.ppf(post.loo().pit), atol=1e-6)


def test_raw_estimates_stand_beside_the_smoothed_ones():
    cube = xlgm.tutorial.open_dataset("simulated_cube").isel(x=slice(8), y=slice(6))
    estimates = cube.lgm.maximize("temperature ~ year", replicates="year")
    fit = estimates.lgm.smooth(integration="mode")
    raw, smoothed = (panel.collections[0] for panel in fit.plot.smoothing("year"))
    np.testing.assert_allclose(raw.get_array(), estimates.estimate.sel(parameter="year"))
    np.testing.assert_allclose(smoothed.get_array(), fit.predict().year_mean)
    assert raw.get_clim() == smoothed.get_clim() and len(fit.plot()) == 6


def test_a_name_with_dollar_signs_stays_text():
    table = pd.DataFrame({"cost": ["$5 or less", r"$\cost$", "free"] * 3, "value": np.arange(9.0) % 4})
    axes = table.to_xarray().lgm.fit("value ~ cost", xlgm.Gaussian(1), []).plot()
    axes[0].figure.canvas.draw()
    assert any(r"$\cost$" in panel.get_xlabel() for panel in axes)


def test_without_matplotlib_the_error_says_what_to_install(post, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"xlgm\[plot\]"):
        post.plot()


def test_smoothed_years_are_drawn_along_the_years():
    table = pd.DataFrame({"year": np.repeat([1990, 1991, 1995], 4), "value": np.arange(12.0) ** 0.5})
    fit = table.to_xarray().lgm.max_and_smooth("value ~ 1", groups="year", integration="mode")
    raw = fit.plot.smoothing()[0].collections[0].get_offsets()
    np.testing.assert_allclose(raw, table.groupby("year").value.mean().reset_index())
