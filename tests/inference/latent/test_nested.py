"""Nested Laplace marginals against exact ones."""

import dask
import numpy as np
import pandas as pd
import pytest
from exact_sampler import elliptical_slices
from textbook import assert_maps_agree, distances, matern, on_plane, survey

import xlgm
from xlgm import priors as P
from xlgm.posterior import nested

ENDS = [0.025, 0.975]


def rare_counts(size=36):
    table = survey(size, seed=1, sd=1.2)
    return table.assign(count=np.random.default_rng(0).poisson(0.7 * np.exp(table.truth)))


@pytest.mark.parametrize("nugget", [0, 0.6])
def test_rare_counts_get_the_exact_skewed_intervals(nugget):
    table, fitted = rare_counts(), 30
    covariance = np.ones((37, 37))
    covariance[:36, :36] += 1.44 * matern(distances(table), 1, 0.4)
    covariance[range(fitted), range(fitted)] += nugget**2
    counts = table["count"].to_numpy()[:fitted]
    exact = elliptical_slices(covariance, lambda eta: counts * eta - np.exp(eta), fitted, 300, 500)

    def errors(method):
        latent = [xlgm.Matern(sd=1.2, range=0.4), *([xlgm.Nugget(sd=nugget)] if nugget else [])]
        post = on_plane(table[:fitted]).lgm.fit(
            "count ~ 1", "poisson", latent, coefficient_prior=P.Normal(0, 1), method=method
        )
        ends = [post.predict(at, quantiles=ENDS).predictor_quantile for at in ("sites", table[fitted:])]
        ends = np.hstack([*ends, post.summary()[["lower", "upper"]].T])
        return (ends - np.quantile(exact, ENDS, axis=0)) / exact.std(axis=0)

    found = errors("nested")
    assert np.sqrt(np.mean(found**2)) < 0.06
    assert np.abs(found[:, -1]).max() < 0.1
    assert np.sqrt(np.mean(errors("laplace") ** 2)) > 0.3


def test_one_rate_from_two_events_matches_quadrature():
    ds = on_plane(pd.DataFrame({"x": [0, 1, 2], "y": [0, 1, 0], "count": [0, 2, 0]}))
    post = ds.lgm.fit("count ~ 1", "poisson", [], coefficient_prior=P.Normal(0, 2), method="nested")
    grid = np.linspace(-12, 5, 20_001)
    mass = np.exp(2 * grid - 3 * np.exp(grid) - grid**2 / 8)
    mass /= mass.sum()
    row, rate = post.summary().iloc[0], post.predict("sites", exceedance=[1.0]).isel(site=0)
    assert row["mean"] == pytest.approx(mass @ grid, abs=0.005)
    np.testing.assert_allclose(row[["lower", "upper"]], np.interp(ENDS, mass.cumsum(), grid), atol=0.03)
    assert rate.rate_mean == pytest.approx(mass @ np.exp(grid), rel=0.01)
    assert rate.rate_exceedance.item() == pytest.approx(mass[grid > 0].sum(), abs=0.01)


@pytest.mark.parametrize("approximation", ["exact", xlgm.SPDE(resolution=0.06)], ids=["dense", "sparse"])
def test_a_map_is_corrected_whatever_its_tiles_and_draws_follow_it(approximation):
    ds, field = on_plane(rare_counts()), xlgm.Matern(range=0.4, approximation=approximation)
    post, by_ep = (ds.lgm.fit("count ~ z", "poisson", [field], method=name) for name in ("nested", "ep"))
    untiled = post.predict(at={"z": 0}, quantiles=ENDS)
    with dask.config.set(scheduler="synchronous"):
        tiled = post.predict(at={"z": 0}, quantiles=ENDS, chunks=7).compute()
    np.testing.assert_allclose(tiled.predictor_quantile, untiled.predictor_quantile, atol=1e-4)
    unskewed = by_ep.predict(at={"z": 0}, quantiles=ENDS)
    assert_maps_agree(untiled, unskewed, means=0.06, sds=0.06)
    assert ((untiled - unskewed).predictor_quantile / untiled.predictor_sd).mean() < -0.02
    coefficients = (post.summary() - by_ep.summary()).div(by_ep.summary()["sd"], axis=0)[:2]
    assert coefficients[["mean", "sd"]].abs().max().max() < 0.05
    draws = post.sample(3000, at={"z": 0}).predictor
    assert abs(((draws.mean("draw") - untiled.predictor_mean) / untiled.predictor_sd).mean()) < 0.04


def test_more_rows_than_are_kept_still_correct_the_means(monkeypatch):
    ds, field = on_plane(rare_counts(150)), xlgm.Matern(sd=1.2, range=0.4)
    expected = ds.lgm.fit("count ~ 1", "poisson", [field], method="ep").predict("sites")
    monkeypatch.setattr(nested, "_KEPT_ELEMENTS", 1)
    found = ds.lgm.fit("count ~ 1", "poisson", [field], method="nested").predict("sites")
    assert_maps_agree(found, expected, means=0.04, sds=0.05)
