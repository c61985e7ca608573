"""The two parts of a delta model, against separate fits and closed forms."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import xlgm

pytestmark = pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
FIELD, PRIOR = [xlgm.Matern(sd=0.8, range=0.5)], xlgm.priors.Normal(0, 2)


@pytest.fixture(scope="module")
def ds():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((90, 3)), columns=["x", "y", "effort"]).assign(
        effort=lambda t: t.effort + 0.5
    )
    table["present"] = rng.binomial(1, special.expit(2 * np.sin(4 * table.y)))
    table["catch"] = table.present * table.effort * rng.gamma(4, np.exp(np.sin(5 * table.x)) / 4)
    table["fish"] = table.present * (1 + rng.poisson(2 * table.effort))
    cells = np.arange(0.1, 1, 0.2)
    grid = xr.Dataset({"depth": (("y", "x"), rng.standard_normal((5, 5)))}, {"y": cells, "x": cells})
    return grid.lgm.add_sites(table, x="x", y="y")


@pytest.fixture(scope="module", params=["gamma", "log_normal"])
def fits(request, ds):
    formula = "catch ~ depth + offset(np.log(effort))"
    return (
        ds.lgm.fit(formula, xlgm.Delta(request.param), FIELD, coefficient_prior=PRIOR),
        ds.lgm.fit("present ~ depth", "binomial", FIELD, coefficient_prior=PRIOR),
        ds.assign(catch=ds.catch.where(ds.catch > 0)).lgm.fit(
            formula, request.param, FIELD, coefficient_prior=PRIOR
        ),
    )


def test_its_parameters_and_evidence_are_those_of_separate_fits(fits):
    post, presence, positive = fits
    expected = pd.concat(
        [
            presence.summary().add_prefix("presence.", axis=0),
            positive.summary().add_prefix("positive.", axis=0),
        ]
    )
    pd.testing.assert_frame_equal(post.summary(), expected, check_like=True, check_names=False, atol=1e-6)
    assert post.log_evidence == pytest.approx(presence.log_evidence + positive.log_evidence)


def test_its_map_has_the_moments_of_a_product_of_independent_parts(fits):
    found, presence, positive = (
        fit.predict(at={"effort": 1} if fit is not fits[1] else None) for fit in fits
    )
    assert_allclose(found.presence_mean, presence.prevalence_mean, rtol=0.005)
    assert_allclose(found.positive_mean, positive.response_mean, rtol=0.005)
    mean = presence.prevalence_mean * positive.response_mean
    square = (presence.prevalence_mean**2 + presence.prevalence_sd**2) * (
        positive.response_mean**2 + positive.response_sd**2
    )
    assert_allclose(found.response_mean, mean, rtol=0.005)
    assert_allclose(found.response_sd, np.sqrt(square - mean**2), rtol=0.03)
    total = fits[0].aggregate(shapely.box(0, 0, 1, 1), at={"effort": 1}, how="total", draws=3000)
    assert total["mean"].item() == pytest.approx(mean.mean().item(), rel=0.01)


def test_a_new_observation_is_zero_where_nothing_is_present(fits):
    found = fits[0].predict("sites", observation=True, exceedance={"observation": [0]})
    assert_allclose(
        found.observation_exceedance.squeeze(), fits[1].predict("sites").prevalence_mean, atol=0.005
    )
    draws = fits[0].sample(2000, "sites", observation=True).observation
    assert_allclose((draws > 0).mean("draw"), found.presence_mean, atol=0.045)
    assert draws.mean().item() == pytest.approx(found.observation_mean.mean().item(), rel=0.02)


def test_a_left_out_density_is_the_product_of_the_parts(fits):
    found, presence, positive = (fit.loo().log_density for fit in fits)
    assert_allclose(found, presence + positive.fillna(0), atol=0.01)


def test_a_forecast_that_is_almost_surely_zero_has_its_crps():
    table = pd.DataFrame({"x": np.arange(300.0), "y": 0.0, "catch": np.where(np.arange(300) % 60, 0.0, 2.0)})
    fixed = {"presence": {"Intercept": special.logit(0.02)}, "positive": {"Intercept": 0.0}}
    ds = xlgm.from_sites(table, x="x", y="y", crs=None)
    found = (
        ds.lgm.fit("catch ~ 1", xlgm.Delta(xlgm.Gamma(cv=1)), [], coefficient_prior=fixed)
        .cross_validate(2)
        .crps
    )
    # With exponential amounts, 1 − F(x) is 0.02 exp(−x).
    assert_allclose(found[1], 0.02**2 / 2, rtol=0.1)
    assert_allclose(found[0], 2 - 0.04 * (1 - np.exp(-2)) + 0.02**2 / 2, rtol=0.01)


def test_counts_are_cut_at_zero(ds):
    fixed = {"presence": {"Intercept": 0.4}, "positive": {"Intercept": 0.9}}
    post = ds.lgm.fit("fish ~ 1", xlgm.Delta(xlgm.Poisson(exposure="effort")), [], coefficient_prior=fixed)
    counts, chance = stats.poisson(np.exp(0.9) * ds.effort.values), special.expit(0.4)
    expected = np.where(ds.fish > 0, chance * counts.pmf(ds.fish) / counts.sf(0), 1 - chance)
    assert post.log_evidence == pytest.approx(np.log(expected).sum())
    assert_allclose(
        post.predict("sites", observation=True).observation_mean,
        chance * counts.mean() / counts.sf(0),
        rtol=1e-3,
    )


def test_presence_can_have_its_own_formula_and_components(ds, tmp_path):
    post = ds.lgm.fit("catch ~ depth", xlgm.Delta(formula="~ y", latent=[]), FIELD)
    names = {"presence.Intercept", "presence.y", "positive.Intercept", "positive.depth", "positive.family.cv"}
    assert set(post.summary().index) == names
    xr.testing.assert_allclose(xlgm.load(post.save(tmp_path / "delta.nc")).predict(), post.predict())


def test_the_max_step_names_the_families_that_it_takes(ds):
    with pytest.raises(xlgm.InputError, match="Tweedie"):
        ds.lgm.maximize("catch ~ 1", "delta", groups="present")


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("I(catch - 1) ~ 1", "delta", "negative"),
        ("I(0 * catch) ~ 1", "delta", "zero in every row"),
        ("catch ~ 1", xlgm.Delta(formula="present ~ 1"), "needs no response"),
        ("catch ~ 1", xlgm.Delta("poisson"), "whole"),
    ],
)
def test_bad_input_is_named(ds, formula, family, message):
    with pytest.raises(xlgm.InputError, match=message):
        ds.lgm.fit(formula, family, [])
