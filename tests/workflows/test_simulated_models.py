"""The four models of Hrafnkelsson et al. (2021), on simulated data."""

import numpy as np
import pytest
import xarray as xr
from scipy import fft
from textbook import lattice_structure

import xlgm
from xlgm import priors as P


def besag_draws(rng, side, count):
    """Fields that sum to zero, from the cosine basis that diagonalises the free lattice."""
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    spectrum = np.add.outer(line, line)
    spectrum[0, 0] = np.inf
    return fft.idctn(rng.normal(size=(count, side, side)) / np.sqrt(spectrum), axes=(1, 2), norm="ortho")


def on_lattice(side, **variables):
    return xr.Dataset(
        {name: (("time", "y", "x"), each) for name, each in variables.items()},
        {"y": np.arange(side), "x": np.arange(side)},
    )


def coverage(maps, name, truth):
    lower, upper = maps[f"{name}_quantile"].values
    return np.mean((lower < truth) & (truth < upper))


def exact_log_variances(rng, squares, replicates, sweeps=1500, chains=20):
    """Metropolis within Gibbs on the true likelihood, a checkerboard half at a time."""
    field = np.zeros((chains, 12, 12))
    inner = field[:, 1:-1, 1:-1]
    inner[:] = np.log(squares / replicates)
    kept, precisions = [], []
    for _ in range(sweeps):
        roughness = sum((np.diff(field, axis=axis) ** 2).sum(axis=(1, 2)) for axis in (1, 2))
        precision = rng.gamma(10 + 50, 1 / (10 + roughness / 2))[:, None, None]
        for colour in (0, 1):
            around = (field[:, :-2, 1:-1] + field[:, 2:, 1:-1] + field[:, 1:-1, :-2] + field[:, 1:-1, 2:]) / 4
            both = np.array([inner, inner + 2.4 * rng.normal(size=inner.shape) / np.sqrt(4 + replicates / 2)])
            old, new = (
                -2 * precision * (both - around) ** 2 - replicates * both / 2 - squares * np.exp(-both) / 2
            )
            move = (new - old > -rng.exponential(size=inner.shape)) & (
                np.indices((10, 10)).sum(axis=0) % 2 == colour
            )
            inner[move] = both[1][move]
        kept.append(inner.copy())
        precisions.append(precision)
    return np.concatenate(kept[100:]), np.ravel(precisions[100:]) ** -0.5


@pytest.mark.parametrize(("replicates", "error"), [(10, 0.15), (20, 0.08), (50, 0.04)])
def test_log_variance_on_a_lattice_nears_the_exact_posterior(replicates, error):
    rng = np.random.default_rng(replicates)
    truth = rng.multivariate_normal(
        np.zeros(100), np.linalg.inv(lattice_structure(10, 10, 2)), method="cholesky"
    )
    values = rng.normal(size=(replicates, 10, 10)) * np.exp(truth.reshape(10, 10) / 2)
    besag = xlgm.Besag(sd=P.Gamma(10, 10, on="precision"), boundary="zero")
    post = on_lattice(10, value=values).lgm.max_and_smooth(
        "value ~ 0", latent=[besag], replicates="time", covariates={"log_variance": "0"}
    )
    fields, sds = exact_log_variances(rng, (values**2).sum(axis=0), replicates)
    maps = post.predict()
    assert (
        np.sqrt((((maps.log_variance_mean - fields.mean(axis=0)) / fields.std(axis=0)) ** 2).mean()) < error
    )
    assert abs(maps.log_variance_sd / fields.std(axis=0) - 1).mean() < error
    assert post.summary().loc["log_variance.besag.sd", "mean"] == pytest.approx(
        sds.mean(), abs=3 * error * sds.std()
    )


def test_regression_on_a_61_by_61_lattice_covers_the_truth():
    rng = np.random.default_rng(0)
    truths = besag_draws(rng, 61, 3) * np.reshape([0.5, 0.15, 0.12], (3, 1, 1)) + 0.02 * rng.normal(
        size=(3, 61, 61)
    )
    forecast = rng.normal(size=(23, 61, 61))
    value = (
        truths[0]
        + truths[1] * (forecast - forecast.mean(axis=0))
        + np.exp(truths[2] / 2) * rng.normal(size=forecast.shape)
    )
    ds = on_lattice(61, value=value, forecast=forecast)
    moments, mode = (
        ds.lgm.max_and_smooth(
            "value ~ forecast", replicates="time", approximation=approximation, integration="ccd"
        ).predict(quantiles=[0.025, 0.975])
        for approximation in ("moments", "mode")
    )
    for name, truth in zip(["Intercept", "forecast", "log_variance"], truths):
        assert 0.93 < coverage(moments, name, truth) < 0.975
    assert coverage(mode, "log_variance", truths[2]) < 0.93
    assert (moments.log_variance_mean - mode.log_variance_mean).mean() == pytest.approx(0.1393, abs=1e-3)


def test_t_regression_over_time():
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(4, 60)) * np.c_[[0.15, 0.1, 0.05, 0.03]]
    truths = np.cumsum(steps, axis=1) + np.c_[[1, 0.5, 0, 1.5]]
    price = rng.normal(size=(150, 60))
    value = truths[0] + truths[1] * price + np.exp(truths[2]) * rng.standard_t(np.exp(truths[3]), price.shape)
    ds = xr.Dataset(
        {"value": (("sale", "time"), value), "price": (("sale", "time"), price)}, {"time": np.arange(60)}
    )
    estimates = ds.lgm.maximize("value ~ price", "student_t", replicates="sale", center=False)
    post = estimates.lgm.smooth([xlgm.RandomWalk("time")], integration="ccd")
    maps = post.predict(quantiles=[0.025, 0.975])
    for name, truth in zip(["Intercept", "price", "log_scale", "log_df"], truths):
        assert coverage(maps, name, truth) > 0.85
        assert np.mean((maps[f"{name}_mean"] - truth) ** 2) < np.mean(
            (estimates.estimate.sel(parameter=name) - truth) ** 2
        )
    assert (
        post.summary().loc["Intercept.time.sd", "lower"]
        < 0.15
        < post.summary().loc["Intercept.time.sd", "upper"]
    )


def test_space_time_counts():
    rng = np.random.default_rng(0)
    truth = 3.5 + np.cumsum(0.2 * besag_draws(rng, 14, 12), axis=0)
    ds = on_lattice(14, count=rng.poisson(np.exp(truth))).assign_coords(time=np.arange(12))
    post = ds.lgm.max_and_smooth("count ~ 1", "poisson", replicates=(), integration="ccd")
    maps, row = post.predict(quantiles=[0.025, 0.975]), post.summary().loc["Intercept.besag.sd"]
    assert 0.93 < coverage(maps, "Intercept", truth) < 0.97
    assert abs(row["mean"] - 0.2) < 2.5 * row["sd"]
    ahead = post.predict(at={"time": [11, 13]}).Intercept_sd
    assert (ahead.sel(time=13) > ahead.sel(time=11)).all()


def test_metropolis_agrees_with_the_grid():
    rng = np.random.default_rng(0)
    ds = on_lattice(7, value=rng.normal(size=(30, 7, 7)) * np.exp(0.4 * besag_draws(rng, 7, 1)))
    grid, sampled = (
        ds.lgm.max_and_smooth("value ~ 0", replicates="time", integration=integration).summary()
        for integration in ("grid", "metropolis")
    )
    assert ((sampled - grid)[["mean", "sd"]].abs().div(grid["sd"], axis=0) < 0.12).all().all()


@pytest.mark.parametrize(
    ("family", "name", "truth"), [("gev", "shape", 0.35), ("poisson", "Intercept", np.log(0.3))]
)
def test_default_generalized_likelihoods_do_not_bias_the_smooth(family, name, truth):
    rng = np.random.default_rng(0)
    values = (
        (rng.exponential(size=(35, 14, 14)) ** -0.35 - 1) / 0.35
        if family == "gev"
        else rng.poisson(0.3, (4, 14, 14))
    )
    post = on_lattice(14, value=values).lgm.max_and_smooth(
        "value ~ 1", family, replicates="time", integration="mode"
    )
    level = post.summary().loc[f"{name}.Intercept"]
    assert abs(level["mean"] - truth) < 2.5 * level["sd"]
