"""Space-time fields and varying effects, with their hyperparameters estimated from simulated data."""

import numpy as np
import pandas as pd
import pytest
from family_cases import assert_covers, assert_recovers
from scipy.spatial.distance import cdist
from textbook import distances, matern, on_plane

import xlgm

BOUNDS = [0.025, 0.975]


def sites(size, rng):
    return pd.DataFrame({"x": rng.random(size), "y": rng.random(size), "z": rng.normal(size=size)})


def observe(table, covariance, rng, noise=0.25):
    table["truth"] = 1 + np.linalg.cholesky(covariance + 1e-9 * np.eye(len(table))) @ rng.normal(
        size=len(table)
    )
    table["value"] = table.truth + noise * rng.normal(size=len(table))


def fit(table, *latent, formula="value ~ 1"):
    return on_plane(table).lgm.fit(formula, latent=list(latent), integration="ccd")


@pytest.mark.parametrize("kind", ["ar1", "walk"])
def test_field_over_uneven_years_with_a_forecast(kind):
    rng = np.random.default_rng(0)
    table = sites(490, rng).assign(year=np.repeat([2000, 2001, 2004, 2005, 2009, 2007, 2011], 70))
    years = table.year.to_numpy() - 2000
    if kind == "ar1":
        over, truth = xlgm.AR1("year"), {"field.sd": 1.0, "field.rho": 0.8}
        covariance = 0.8 ** np.abs(years[:, None] - years) * matern(distances(table), 1, 0.3)
    else:
        over, truth = xlgm.RandomWalk("year"), {"field.sd": 0.4}
        covariance = 0.16 * (1 + np.minimum.outer(years, years)) * matern(distances(table), 1, 0.3)
    observe(table, covariance, rng)
    post = fit(table[:350], xlgm.Matern(over=over))
    assert_recovers(post, truth | {"field.range": 0.3, "family.sd": 0.25})
    # 2007 lies in a gap, and 2011 after the data.
    fitted, unseen = (post.predict(part, quantiles=BOUNDS) for part in (table[:350], table[350:]))
    assert_covers(fitted, table.truth[:350])
    assert_covers(unseen, table.truth[350:], least=0.85)
    assert unseen.predictor_sd[70:].mean() > unseen.predictor_sd[:70].mean() > fitted.predictor_sd.mean()


def test_coefficient_that_varies_over_space():
    rng = np.random.default_rng(0)
    table = sites(400, rng)
    observe(table, 0.49 * np.outer(table.z, table.z) * matern(distances(table), 1, 0.3), rng)
    post = fit(table[:250], xlgm.Matern(by="z"), formula="value ~ z")
    assert_recovers(
        post, {"Intercept": 1, "z": 0, "field_z.sd": 0.7, "field_z.range": 0.3, "family.sd": 0.25}
    )
    assert_covers(post.predict(table[250:], quantiles=BOUNDS), table.truth[250:])


def test_field_stretched_along_a_diagonal():
    rng, ratio, angle = np.random.default_rng(0), 3, np.radians(30)
    table = sites(400, rng)
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    turned = table[["x", "y"]].to_numpy() @ axes * [ratio**-0.5, ratio**0.5]
    observe(table, matern(cdist(turned, turned), 1, 0.25), rng)
    post = fit(table[:250], xlgm.Matern(anisotropy=True))
    truth = {
        "field.anisotropy_cos": np.log(ratio) * np.cos(2 * angle),
        "field.anisotropy_sin": np.log(ratio) * np.sin(2 * angle),
    }
    assert_recovers(post, truth | {"field.sd": 1, "field.range": 0.25, "family.sd": 0.25})
    assert post.summary().loc["field.anisotropy_sin", "lower"] > 0
    assert_covers(post.predict(table[250:], quantiles=BOUNDS), table.truth[250:])


@pytest.mark.parametrize(("order", "sd"), [(1, 0.1), (2, 0.02)])
def test_smooth_effect_of_a_continuous_covariate(order, sd):
    rng = np.random.default_rng(0)
    table = sites(500, rng).assign(depth=rng.uniform(0, 200, 500))
    low, high = (ufunc.outer(*[table.depth.to_numpy()] * 2) for ufunc in (np.minimum, np.maximum))
    # Brownian motion, and its integral.
    observe(table, sd**2 * (low if order == 1 else low**2 * (3 * high - low) / 6), rng)
    post = fit(table[:300], xlgm.RandomWalk("depth", order))
    assert_recovers(post, {"depth.sd": sd, "family.sd": 0.25})
    assert_covers(post.predict(table[300:], quantiles=BOUNDS), table.truth[300:])


def test_autoregressive_errors_within_a_site():
    rng = np.random.default_rng(0)
    table = sites(40, rng).rename_axis("village").reset_index().loc[np.repeat(np.arange(40), 8)]
    table = table.reset_index(drop=True).assign(month=rng.integers(1, 4, (40, 8)).cumsum(axis=1).ravel())
    months, villages = table.month.to_numpy(), table.village.to_numpy()
    observe(table, 0.64 * 0.7 ** np.abs(months[:, None] - months) * (villages[:, None] == villages), rng, 0)
    table["value"] = rng.poisson(5 * np.exp(table.truth))
    latent = [xlgm.AR1("month", replicate="village")]
    post = on_plane(table).lgm.fit("value ~ 1", xlgm.Poisson(5), latent, integration="ccd")
    assert_recovers(post, {"Intercept": 1, "month.sd": 0.8, "month.rho": 0.7})
    assert_covers(post.predict("sites", quantiles=BOUNDS), table.truth)
