"""A spline's prior, against closed forms and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from textbook import distances, krige, matern, survey

import xlgm
from xlgm.priors import Normal

KNOWN = xlgm.Gaussian(sd=0.3)


def dataset(**columns):
    return xr.Dataset({name: ("row", np.asarray(values)) for name, values in columns.items()})


def bend_covariance(z, fitted):
    """|distance|³ is the cubic smoothing spline's generalised covariance. This removes the fitted rows' line."""
    both = np.r_[z, fitted]
    line = np.column_stack([np.ones(len(both)), both])
    rest = np.eye(len(both))
    rest[:, len(z) :] -= line @ np.linalg.pinv(line[len(z) :])
    covariance = rest @ np.abs(both[:, None] - both) ** 3 @ rest.T / 12
    return covariance[: len(z), : len(z)]


def assert_is_kriging(post, covariance, values, tolerance=1e-7):
    mean, posterior, evidence = krige(covariance, len(values), values, 0.09)
    found = post.predict("sites")
    assert post.log_evidence == pytest.approx(evidence, abs=10 * tolerance)
    assert_allclose(found.predictor_mean, mean, rtol=0, atol=tolerance)
    assert_allclose(found.predictor_sd, np.sqrt(posterior.diagonal()), rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def table():
    """Its covariate takes 30 values, which are all knots, and are so close that no knot is added."""
    table, rng = survey(90), np.random.default_rng(1)
    values = np.arange(30) + rng.uniform(-0.3, 0.3, 30)
    return table.assign(z=rng.permutation(np.tile(values, 3)), w=rng.normal(1, 1, 90), g=["a", "b", "c"] * 30)


def fit(table, formula, latent):
    return xlgm.from_sites(table, x="x", y="y", crs=None).lgm.fit(
        formula, KNOWN, latent, coefficient_prior=Normal(0, 2)
    )


def natural_covariance(z, fitted, knots):
    """That of the natural spline through a smoothing spline's prior at the knots, less the fitted rows' line."""
    from scipy.interpolate import CubicSpline

    gaps = np.diff(knots)
    differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
    mass = (np.diag(2 * (gaps[1:] + gaps[:-1])) + np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    at_knots = np.linalg.pinv(differences.T @ np.linalg.solve(mass, differences), 1e-12)
    curves = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = z.clip(knots[0], knots[-1])
    columns = curves(inside) + (z - inside)[:, None] * curves(inside, 1)
    columns -= np.vander(z, 2) @ np.linalg.lstsq(np.vander(fitted, 2), curves(fitted))[0]
    return columns @ at_knots @ columns.T


def scaled(covariance, sd):
    return sd**2 * covariance / covariance.diagonal().mean()


@pytest.mark.parametrize("by", [None, "w"])
@pytest.mark.parametrize("approximation", [None, "exact", xlgm.Vecchia(89)])
def test_fit_is_kriging_with_the_cubic_covariance(table, by, approximation):
    z, weight = table.z.to_numpy(), table.w.to_numpy() if by else np.ones(90)
    line = 5 * table.value.std(ddof=0) * (z - z.mean()) / z.std() / np.sqrt(np.mean(weight**2))
    curve = scaled(bend_covariance(z, z), 0.7) + np.outer(line, line)
    covariance = 4 * (1 + np.outer(table.w, table.w)) + curve * np.outer(weight, weight)
    latent = [xlgm.Spline("z", sd=0.7, by=by)]
    if approximation:
        latent.append(xlgm.Matern(sd=0.8, range=0.4, approximation=approximation))
        covariance += 0.64 * matern(distances(table), 1, 0.4)
    assert_is_kriging(fit(table, "value ~ w", latent), covariance, table.value, 1e-5)


def test_each_class_has_its_own_curve(table):
    z, knots = table.z.to_numpy(), np.unique(table.z)
    bends, lines = np.zeros((2, 90, 90))
    for rows in table.groupby("g").indices.values():
        bends[np.ix_(rows, rows)] = natural_covariance(z[rows], z[rows], knots)
        line = 5 * table.value.std(ddof=0) * (z[rows] - z[rows].mean()) / z.std()
        lines[np.ix_(rows, rows)] = np.outer(line, line)
    same = table.g.to_numpy()[:, None] == table.g.to_numpy()
    post = fit(table, "value ~ 0 + g", [xlgm.Spline("z", by="g", sd=0.7)])
    assert_is_kriging(post, 4 * same + scaled(bends, 0.7) + lines, table.value, 1e-6)


def test_between_and_beyond_the_data_it_is_the_natural_spline(table):
    z = np.r_[table.z, np.linspace(-20, 50, 40)]
    covariance = natural_covariance(z, z[:90], np.unique(table.z))
    covariance = 0.49 * covariance / covariance.diagonal()[:90].mean() + 4 * (1 + np.outer(z, z))
    mean, posterior, _ = krige(covariance, 90, table.value, 0.09)
    post = dataset(z=table.z, value=table.value).lgm.fit(
        "value ~ z", KNOWN, [xlgm.Spline("z", sd=0.7)], coefficient_prior=Normal(0, 2)
    )
    found, draws = post.predict(dataset(z=z)), post.sample(4000, dataset(z=z), seed=0).predictor
    assert_allclose(found.predictor_mean, mean, atol=1e-6)
    assert_allclose(found.predictor_sd, np.sqrt(posterior.diagonal()), atol=1e-6)
    sds = np.outer(found.predictor_sd, found.predictor_sd)
    assert_allclose(np.cov(draws.transpose("row", ...)) / sds, posterior / sds, atol=0.1)


def test_the_mean_is_scipys_smoothing_spline():
    rng = np.random.default_rng(0)
    z = np.sort(rng.gamma(4, 1, 25))
    y = np.sin(z) + 0.3 * rng.standard_normal(25)
    post = dataset(z=z, y=y).lgm.fit(
        "y ~ z", KNOWN, [xlgm.Spline("z", sd=0.5)], coefficient_prior=xlgm.priors.Flat()
    )
    penalty = 0.09 * bend_covariance(z, z).diagonal().mean() / 0.25
    new = np.linspace(z[0], z[-1], 50)
    expected = make_smoothing_spline(z, y, lam=penalty)(new)
    assert_allclose(post.predict(dataset(z=new)).predictor_mean, expected, atol=1e-6)


def test_a_cyclic_fit_is_kriging_with_the_bernoulli_polynomial(table):
    lag = (table.z.to_numpy()[:, None] - table.z.to_numpy()) / 12 % 1
    centring = np.eye(90) - 1 / 90
    cycle = centring @ (1 / 30 - lag**2 * (1 - lag) ** 2) @ centring
    post = fit(table, "value ~ 1", [xlgm.Spline("z", period=12, sd=0.3)])
    assert_is_kriging(post, 4 + scaled(cycle, 0.3), table.value, 5e-3)


def test_two_cycles_have_the_thin_plates_spectrum(table):
    waves = np.array([(j, k) for j in range(-5, 6) for k in range(-5, 6) if j or k])
    angles = 2 * np.pi * np.column_stack([table.z / 12, table.w / 3]) @ waves.T
    columns = np.exp(1j * angles) / np.square(waves).sum(axis=1)
    columns -= columns.mean(axis=0)
    post = fit(table, "value ~ 1", [xlgm.Spline("z", "w", period=(12, 3), sd=0.5)])
    assert_is_kriging(post, 4 + scaled((columns @ columns.conj().T).real, 0.5), table.value)


def test_two_covariates_are_close_to_scipys_thin_plate_spline():
    from scipy.interpolate import RBFInterpolator

    rng = np.random.default_rng(0)
    points = rng.random((400, 2))
    truth = np.sin(5 * points[:, 0] * points[:, 1]) + np.cos(4 * points[:, 0])
    y = truth + 0.3 * rng.standard_normal(400)
    fits = [RBFInterpolator(points, y, smoothing=penalty)(points) for penalty in np.geomspace(0.01, 10, 13)]
    ds = dataset(a=1e6 * points[:, 0], b=1e-3 * points[:, 1], y=y)
    post = ds.lgm.fit("y ~ 1", KNOWN, [xlgm.Spline("a", "b")])
    error = np.std(post.predict().predictor_mean.values - truth)
    assert error < 1.1 * min(np.std(other - truth) for other in fits)
    beyond = post.predict(pd.DataFrame({"a": [2e6, 3e6, 4e6], "b": 5e-4})).predictor_mean
    assert np.diff(beyond, 2) == pytest.approx(0, abs=1e-8)
