"""Real data, against an independent implementation and against Evangelou (2019)."""

import numpy as np
import pandas as pd
import pytest
from textbook import assert_maps_agree

import xlgm
from xlgm import priors as P
from xlgm.inference.theta import integrate

POINTS = pd.DataFrame({"x": [-600, -750, -1500, -5560], "y": [-1800, -1650, -1500, -3140]})


def assert_near(row, mean=None, sd=None, lower=None, upper=None, rounding=0.0):
    """A mean within 0.05 sd, an sd within 5%, an interval's end within 0.15 sd, plus the printed rounding."""
    for column, figure, share in [
        ("mean", mean, 0.05),
        ("sd", sd, 0.05),
        ("lower", lower, 0.15),
        ("upper", upper, 0.15),
    ]:
        if figure is not None:
            assert row[column] == pytest.approx(figure, abs=share * (sd or row["sd"]) + rounding), (
                row.name,
                column,
            )


def fit_rongelap(data, field=None, **options):
    ds = xlgm.from_sites(data / "rongelap.csv", x="x", y="y", crs=None, resolution=100)
    field = field or xlgm.Exponential(sd=P.Uniform(0.2, 1), scale=P.Uniform(50, 350))
    options = {"coefficient_prior": P.Normal(1.5, 1), "method": "laplace"} | options
    return ds.lgm.fit("counts ~ 1", xlgm.Poisson(exposure="time"), [field], **options)


def fit_loaloa(data, approximation="auto", **options):
    table = pd.read_csv(data / "loaloa.csv")
    e = table.elevation / 1000
    table = table.assign(
        low=e * (e < 0.65), middle=e * e.between(0.65, 1, "left"), high=e * e.between(1, 1.3, "left")
    )
    field = xlgm.Exponential(sd=P.Flat(on="variance"), scale=P.Uniform(0.1, 1.4), approximation=approximation)
    return xlgm.from_sites(table, x="lon", y="lat", crs=None, resolution=0.2).lgm.fit(
        "infected ~ low + middle + high + np.minimum(ndvi_max, 0.8) + ndvi_sd",
        xlgm.Binomial(trials="examined"),
        [field, xlgm.Nugget(ratio=0.4)],
        coefficient_prior=P.Flat(),
        method="laplace",
        **options,
    )


PAPERS_GRID = {"field.sd": np.linspace(0.2, 1, 50), "field.scale": np.linspace(50, 350, 50)}


@pytest.mark.parametrize("integration", ["auto", PAPERS_GRID], ids=["auto", "50 by 50"])
def test_rongelap(data, integration):
    post = fit_rongelap(data, integration=integration)
    summary, found = post.summary(), post.predict(POINTS)
    assert_near(summary.loc["Intercept"], 1.8137, 0.1123)
    assert_near(summary.loc["field.sd"], 0.599, 0.0763, 0.484, 0.790)
    assert_near(summary.loc["field.scale"], 136.5, 47.8, 72.9, 265)
    expected = {
        "predictor_mean": [1.8659, 1.7714, 1.8240, 2.5118],
        "predictor_sd": [0.0131, 0.5143, 0.6114, 0.2302],
    }
    assert_maps_agree(found, expected, means=0.03, sds=0.03)


def test_rongelap_at_fixed_hyperparameters(data):
    found = fit_rongelap(data, xlgm.Exponential(sd=0.6, scale=142)).predict(POINTS)
    np.testing.assert_allclose(found.predictor_mean, [1.8659, 1.7604, 1.8203, 2.5133], atol=0.001)
    np.testing.assert_allclose(found.predictor_sd, [0.0131, 0.5093, 0.6085, 0.2206], atol=0.001)
    post = fit_rongelap(
        data, xlgm.Exponential(sd=0.2964**0.5, scale=103.26), coefficient_prior={"Intercept": 1.8307}
    )
    assert post.log_evidence == pytest.approx(-1317.989, abs=0.001)


def test_maps_from_a_few_theta_points_match_those_of_a_fine_grid(data, monkeypatch):
    default = fit_rongelap(data)
    coarse = {name: values[::3] for name, values in PAPERS_GRID.items()}
    monkeypatch.setattr(
        integrate, "compress", lambda space, values, weights, frugal, most: (np.arange(len(weights)), weights)
    )
    assert_maps_agree(
        default.predict(), fit_rongelap(data, integration=coarse).predict(), means=0.03, sds=0.03
    )


def test_loaloa(data):
    summary = fit_loaloa(data).summary()
    means = [-14.17, 2.28, 1.62, 0.81, 14.09, 0.71, None, 0.55]
    lowers = [-18.58, 1.07, 0.90, 0.17, 8.00, -9.68, None, 0.25]
    uppers = [-9.76, 3.49, 2.34, 1.45, 20.17, 11.10, None, 1.08]
    for (_, row), mean, lower, upper in zip(summary.iterrows(), means, lowers, uppers, strict=True):
        assert_near(row, mean, None, lower, upper, rounding=0.005)
    sd = summary.loc["field.sd"]
    variance = pd.Series({"mean": sd["mean"] ** 2 + sd["sd"] ** 2, "sd": 2 * sd["mean"] * sd["sd"]})
    assert_near(pd.concat([variance, sd[["lower", "upper"]] ** 2]), 0.72, None, 0.50, 1.02, rounding=0.005)


def test_gambia(data):
    table = pd.read_csv(data / "gambia.csv")
    vague = P.InverseGamma(0.01, 0.01, on="variance")
    post = xlgm.from_sites(table.assign(x=table.x / 1000, y=table.y / 1000), x="x", y="y", crs=None).lgm.fit(
        "pos ~ age + I(netuse * (1 - treated)) + treated + green + phc + C(area)",
        "binomial",
        [xlgm.Exponential(sd=vague, scale=P.Uniform(1.5, 21.5)), xlgm.Nugget(sd=vague)],
        coefficient_prior=P.Flat(),
        method="laplace",
    )
    means = [
        -0.136,
        0.00066,
        -0.362,
        -0.692,
        -0.0120,
        -0.325,
        -0.688,
        -0.785,
        0.630,
        0.914,
        0.953,
        9.57,
        0.230,
    ]
    sds = [1.474, 0.00012, 0.160, 0.200, 0.0318, 0.230, 0.791, 0.831, 0.917, 0.874, 0.208, 5.21, 0.119]
    for (name, row), mean, sd in zip(post.summary().iterrows(), means, sds, strict=True):
        assert_near(row, mean, sd, rounding=5e-6 if name == "age" else 0)
    assert "dense on 65 sites" in repr(post)


@pytest.mark.parametrize(
    ("name", "exact_sd", "exact_scale", "laplace_sd", "laplace_error", "target"),
    [
        ("small_counts", (1.16, 0.30), (0.245, 0.144), 1.13, 0.12, 0.02),
        ("binary", (2.68, 0.74), (0.165, 0.125), 1.83, 0.49, 0.04),
    ],
)
def test_small_counts_reach_the_exact_posterior_by_default(
    data, name, exact_sd, exact_scale, laplace_sd, laplace_error, target
):
    ds = xlgm.from_sites(data / f"{name}.csv", x="x", y="y", crs=None)
    field = xlgm.Exponential(sd=P.Uniform(0.2, 4), scale=P.Uniform(0.03, 0.6))

    def fit(method):
        post = ds.lgm.fit(
            "positive ~ 1",
            xlgm.Binomial("examined"),
            [field],
            coefficient_prior=P.Normal(0, 3),
            method=method,
        )
        found = post.predict("sites")
        errors = (found.predictor_mean - ds.exact_predictor_mean) / ds.exact_predictor_sd
        return post.summary(), float(np.sqrt((errors**2).mean())), found.predictor_sd / ds.exact_predictor_sd

    summary, error, ratio = fit("auto")
    assert error <= target
    assert float(np.sqrt(((ratio - 1) ** 2).mean())) < 0.04
    for row, (mean, sd) in [("field.sd", exact_sd), ("field.scale", exact_scale)]:
        assert summary.loc[row, "mean"] == pytest.approx(mean, abs=0.1 * sd)
    summary, error, _ = fit("laplace")
    assert error == pytest.approx(laplace_error, abs=0.01)
    assert_near(summary.loc["field.sd"], laplace_sd, rounding=0.005)
