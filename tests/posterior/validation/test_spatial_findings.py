"""The findings ``nugget`` and ``residuals``. Their error rates are measured in benchmarks/findings.py."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special
from textbook import on_plane, survey

import xlgm

pytestmark = pytest.mark.filterwarnings("error::xlgm.XlgmWarning", "ignore:The solver's approximation")
BINOMIAL = xlgm.Binomial("examined")


def fit(table, *arguments, **options):
    return on_plane(table).lgm.fit(*arguments, **{"integration": "mode"} | options)


def topics(post):
    return {finding.topic: finding for finding in post.check().findings}


def noisy_survey(size, visits=1, noise=0.6, seed=0):
    """Each place has noise of its own, which its visits share."""
    rng, table = np.random.default_rng(seed), survey(size, seed, trials=30, range_=0.6)
    table = table.assign(place=table.index, truth=table.truth + noise * rng.normal(size=size))
    table = pd.concat([table] * visits, ignore_index=True)
    return table.assign(
        value=rng.normal(table.truth, 0.2),
        count=rng.poisson(8 * np.exp(table.truth)),
        positive=rng.binomial(30, special.expit(table.truth)),
        present=rng.binomial(1, special.expit(table.truth)),
    )


@pytest.mark.parametrize(
    ("formula", "family", "visits", "cure", "advice"),
    [
        ("count ~ z", "poisson", 1, xlgm.Nugget(), "Add xlgm.Nugget"),
        ("positive ~ z", BINOMIAL, 1, xlgm.Nugget(), "Add xlgm.Nugget"),
        ("value ~ z", xlgm.Gaussian(0.2), 1, xlgm.Nugget(), "Add xlgm.Nugget"),
        ("value ~ z", "gaussian", 2, xlgm.IID("place"), "Add xlgm.IID"),
        ("present ~ z", "binomial", 25, xlgm.IID("place"), "Add xlgm.IID"),
    ],
)
def test_the_fit_warns_of_a_missing_nugget_with_the_gain_that_a_refit_has(
    formula, family, visits, cure, advice
):
    table, options = noisy_survey(120, visits), {"integration": "ccd"}
    with pytest.warns(xlgm.XlgmWarning, match=f"nugget.*{advice}"):
        post = fit(table, formula, family, **options)
    finding, cured = topics(post)["nugget"], fit(table, formula, family, [xlgm.Matern(), cure], **options)
    sd, gain = map(
        float, re.search(r"near ([\d.]+) raises the log evidence by about (\d+)", finding.message).groups()
    )
    assert finding.serious and {"nugget", "residuals"} <= set(cured.check().passed)
    assert gain == pytest.approx(cured.log_evidence - post.log_evidence, abs=1.5)
    assert sd == pytest.approx(cured.summary().loc[f"{cure.name}.sd", "median"], rel=0.15)


def test_a_field_that_has_shrunk_to_noise_and_lost_a_broad_pattern():
    """Neighbours are hardly correlated at this mode, so the score test alone would not see a nugget."""
    axis, rng = np.linspace(0, 1, 13), np.random.default_rng(0)
    values = 0.6 * np.sin(5 * axis) + rng.normal(size=(13, 13))
    ds = xr.Dataset({"value": (("y", "x"), values)}, {"y": axis, "x": axis})
    with pytest.warns(xlgm.XlgmWarning, match="nugget"):
        ds.lgm.fit("value ~ 1", xlgm.Gaussian(0.1), integration="mode")


def test_a_sample_whose_rows_are_noisier_than_most_shows_no_noise_of_places():
    """The first time is always in the sample."""
    rng, table = np.random.default_rng(0), survey(280)[["x", "y", "truth", "z"]]
    table = pd.concat([table.assign(year=year) for year in (0, 0, 1, 2, 3, 4, 5)], ignore_index=True)
    table["value"] = rng.normal(table.truth, np.where(table.year == 0, 0.9, 0.3))
    field = xlgm.Matern(range=0.4, over=xlgm.AR1("year", rho=0.99), approximation=xlgm.SPDE(resolution=0.12))
    assert "nugget" in fit(table, "value ~ z", "gaussian", [field]).check().passed


@pytest.mark.parametrize("years", [1, 5])
def test_a_large_survey_is_judged_on_a_sample(years, tmp_path):
    rng, side = np.random.default_rng(0), 30 if years == 1 else 13
    axis = np.linspace(0, 1, side)
    points = np.column_stack([np.repeat(axis, side), np.tile(axis, side)])
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 0.5))
    truth = (root @ rng.normal(size=(side**2, years))).T.cumsum(axis=0).reshape(years, side, side)
    coords = {"year": np.arange(years), "y": axis, "x": axis}
    over = xlgm.RandomWalk("year") if years > 1 else None
    field = xlgm.Exponential(scale=0.5, over=over, approximation=xlgm.SPDE(resolution=1 / (side - 1)))

    def fitted(noise):
        ds = xr.Dataset({"value": (("year", "y", "x"), rng.normal(truth, noise))}, coords)
        return ds.lgm.fit("value ~ 1", xlgm.Gaussian(0.2), [field], integration="mode")

    assert {"nugget", "residuals"} <= set(fitted(0.2).check().passed)
    with pytest.warns(xlgm.XlgmWarning, match="nugget.*on a sample"):
        post = fitted(0.6)
    post.save(tmp_path / "fit.nc")
    assert topics(xlgm.load(tmp_path / "fit.nc"))["nugget"] == topics(post)["nugget"]


@pytest.mark.parametrize(
    ("formula", "family", "latent"),
    [
        ("value ~ z", "gaussian", []),
        ("value ~ z", "gaussian", [xlgm.IID("group")]),
        ("count ~ z", "poisson", [xlgm.Nugget()]),
        ("present ~ z", "binomial", [xlgm.IID("place")]),
        ("positive ~ z", BINOMIAL, [xlgm.IID("place"), xlgm.RandomWalk("year")]),
    ],
)
def test_a_missing_field_is_found_among_other_effects(formula, family, latent):
    post = fit(noisy_survey(100, visits=12 if "present" in formula else 2, noise=0), formula, family, latent)
    assert "Add a field" in topics(post)["residuals"].advice


def test_noise_that_rows_share_at_one_place_is_not_spatial_correlation():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(20):
        places = 100 * rng.random((6, 2)).repeat(10, axis=0) + rng.random((60, 2))
        place = rng.integers(60, size=300)
        table = pd.DataFrame(places[place], columns=["x", "y"])
        table["count"] = rng.poisson(np.exp(1 + 0.6 * rng.normal(size=60)[place]))
        alarms += "residuals" in topics(xlgm.from_sites(table, crs=None).lgm.fit("count ~ 1", "poisson", []))
    assert alarms <= 2


@pytest.mark.parametrize(("range_", "missed"), [(0.06, (0.15, 1)), (1.0, (0, 0.15))])
def test_a_field_that_misses_a_scale(range_, missed):
    table = survey(300, range_=0.06)
    table["value"] += 1.5 * np.sin(4 * table.x)
    field = xlgm.Matern(sd=0.8, range=range_)
    finding = topics(fit(table, "value ~ z", "gaussian", [field]))["residuals"]
    assert missed[0] < float(re.search(r"about ([\d.]+),", finding.message)[1]) < missed[1]
    assert "second field" in finding.advice
    both = [xlgm.Matern(sd=0.8, range=0.06), xlgm.Matern(sd=1, range=1, name="broad")]
    assert "residuals" in fit(table, "value ~ z", "gaussian", both).check().passed
