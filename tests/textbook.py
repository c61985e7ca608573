"""Plain dense formulas, written without xlgm, that the solvers are tested against."""

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

import xlgm


def matern(distance, nu, range_):
    scaled = np.maximum(np.sqrt(8 * nu) * np.asarray(distance, float) / range_, 1e-30)
    return np.where(
        distance > 0, 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled), 1.0
    )


def distances(left, right=None):
    right = left if right is None else right
    return cdist(np.asarray(left[["x", "y"]], float), np.asarray(right[["x", "y"]], float))


def krige(covariance, observed, values, noise):
    """The mean and covariance of all rows given noisy values at the first ``observed``, and log p(values)."""
    total = covariance[:observed, :observed] + np.diag(np.broadcast_to(noise, observed))
    gain = np.linalg.solve(total, covariance[:observed]).T
    evidence = stats.multivariate_normal(np.zeros(observed), total).logpdf(values)
    return gain @ values, covariance - gain @ covariance[:observed], evidence


def laplace(covariance, log_density, slope, curvature):
    """Undamped Newton steps. Returns the mode, the covariance there, and the approximate log evidence."""
    size = len(covariance)
    mode = np.zeros(size)
    for _ in range(60):
        weights = curvature(mode)
        inner = np.eye(size) + weights[:, None] * covariance
        pull = np.linalg.solve(inner, weights * mode + slope(mode))
        mode = covariance @ pull
    evidence = log_density(mode).sum() - pull @ mode / 2 - np.linalg.slogdet(inner)[1] / 2
    return mode, covariance @ np.linalg.inv(inner), evidence


def binomial_terms(positive, trials):
    return (
        lambda eta: stats.binom.logpmf(positive, trials, special.expit(eta)),
        lambda eta: positive - trials * special.expit(eta),
        lambda eta: trials * special.expit(eta) * special.expit(-eta),
    )


def path_structure(count, ends=1):
    structure = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    structure[0, 0] = structure[-1, -1] = ends
    return structure


def lattice_structure(rows, columns, ends=1):
    return np.kron(path_structure(rows, ends), np.eye(columns)) + np.kron(
        np.eye(rows), path_structure(columns, ends)
    )


def survey(size=60, seed=0, trials=12, nu=1, range_=0.4, sd=0.8):
    """A simulated survey on the unit square, with a response for each family."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((size, 2)), columns=["x", "y"])
    table["z"] = rng.normal(size=size)
    field = np.linalg.cholesky(matern(distances(table), nu, range_) + 1e-10 * np.eye(size)) @ rng.normal(
        size=size
    )
    table["truth"] = -0.3 + 0.5 * table.z + sd * field
    table["value"] = table.truth + 0.3 * rng.normal(size=size)
    table["examined"] = trials
    table["positive"] = rng.binomial(trials, special.expit(table.truth))
    table["count"] = rng.poisson(3 * np.exp(table.truth))
    table["group"] = rng.choice(list("abcde"), size)
    table["year"] = rng.choice([2000, 2001, 2003, 2004, 2008], size)
    return table


def on_plane(table, resolution=0.1):
    return xlgm.from_sites(table, x="x", y="y", crs=None, resolution=resolution)


def assert_maps_agree(found, expected, means=1e-3, sds=1e-3, quantity="predictor"):
    """Means within a share of the posterior sd, and sds within a relative error."""
    mean, sd = (np.asarray(expected[f"{quantity}_{moment}"]) for moment in ("mean", "sd"))
    assert np.isfinite(mean).any()
    np.testing.assert_allclose(np.asarray(found[f"{quantity}_mean"]) / sd, mean / sd, rtol=0, atol=means)
    np.testing.assert_allclose(found[f"{quantity}_sd"], sd, rtol=sds)


def assert_summaries_agree(found, expected, tolerance):
    """Every figure within a share of the posterior sd."""
    assert list(found.index) == list(expected.index)
    errors = (found - expected).div(expected["sd"], axis=0).abs()
    assert errors.max().max() < tolerance, errors
