"""Simulated surveys of random layouts, fields and families, and a default fit's errors against the exact one."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import xlgm
from xlgm.model.matern import matern_correlation

LIMITS = {"medians": 0.25, "means": 0.06, "sds": 0.03, "evidence": 2.0}


def even(rng, count):
    return rng.random((count, 2))


def clusters(rng, count):
    centres = rng.random((rng.integers(5, 40), 2))
    return centres[rng.integers(len(centres), size=count)] + rng.normal(
        0, rng.uniform(0.005, 0.03), (count, 2)
    )


def transects(rng, count):
    lines = rng.integers(4, 12)
    return np.column_stack([rng.random(count), (rng.integers(lines, size=count) + 0.5) / lines])


def coast(rng, count):
    angle = 5 * rng.random(count)
    radius = 0.4 + 0.06 * np.sin(7 * angle) + rng.normal(0, 0.01, count)
    return 0.5 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def repeats(rng, count):
    return rng.random((count, 2)).repeat(rng.integers(1, 5, count), axis=0)


def pairs(rng, count):
    places = rng.random((count // 2, 2))
    return np.vstack([places, places + rng.normal(0, 10 ** rng.uniform(-4, -2.3), places.shape)])


LAYOUTS = [even, clusters, transects, coast, repeats, pairs]


def _zeros(rng, values):
    return values * (rng.random(len(values)) > 0.25)


def _gamma(rng, mean, cv):
    return rng.gamma(cv**-2, mean * cv**2)


def _beta(rng, eta, size):
    return rng.beta(special.expit(eta) * size, special.expit(-eta) * size).clip(1e-6, 1 - 1e-6)


#: By name: the family, and observations for a predictor and a level of noise from 0.01 to 1.
FAMILIES = {
    "gaussian": (xlgm.Gaussian(), lambda rng, eta, noise: rng.normal(eta, noise)),
    "poisson": (xlgm.Poisson("size"), lambda rng, eta, noise: rng.poisson(np.ceil(noise**-2) * np.exp(eta))),
    "binomial": (
        xlgm.Binomial("size"),
        lambda rng, eta, noise: rng.binomial(int(np.ceil(noise**-2)), special.expit(eta)),
    ),
    "gamma": (xlgm.Gamma(), lambda rng, eta, noise: _gamma(rng, np.exp(eta), noise)),
    "negative_binomial": (
        xlgm.NegativeBinomial(),
        lambda rng, eta, noise: rng.poisson(_gamma(rng, 20 * np.exp(eta), max(noise, 0.2))),
    ),
    "student_t": (
        xlgm.StudentT(df=5),
        lambda rng, eta, noise: eta + max(noise, 0.2) * rng.standard_t(5, len(eta)),
    ),
    "beta": (xlgm.Beta(), lambda rng, eta, noise: _beta(rng, eta, 10 / noise)),
    "beta_binomial": (
        xlgm.BetaBinomial(30),
        lambda rng, eta, noise: rng.binomial(30, _beta(rng, eta, 15)),
    ),
    "zero_inflated": (
        xlgm.ZeroInflatedPoisson(),
        lambda rng, eta, noise: _zeros(rng, rng.poisson(8 * np.exp(eta))),
    ),
    "hurdle": (
        xlgm.Hurdle(slope=0),
        lambda rng, eta, noise: _zeros(rng, _gamma(rng, np.exp(eta), max(noise, 0.3))),
    ),
    "gev": (xlgm.GEV(), lambda rng, eta, noise: rng.gumbel(eta, max(noise, 0.3))),
}


class Survey(NamedTuple):
    words: str
    ds: object
    family: object
    field: object
    target: pd.DataFrame


def draw_survey(seed, sites, layout, family):
    rng = np.random.default_rng(seed)
    points = layout(rng, sites)
    nu, range_, noise = rng.choice([0.5, 1, 1, 1.5, 2.5]), rng.uniform(0.1, 0.5), 10 ** rng.uniform(-2, 0)
    places, index = np.unique(points, axis=0, return_inverse=True)
    covariance = matern_correlation(cdist(places, places), nu, range_) + 1e-8 * np.eye(len(places))
    eta = (0.8 * np.linalg.cholesky(covariance) @ rng.normal(size=len(places)))[index.ravel()]
    declared, observe = FAMILIES[family]
    table = pd.DataFrame(points, columns=["x", "y"]).assign(
        value=observe(rng, eta, noise), size=np.ceil(noise**-2)
    )
    anywhere = rng.uniform(points.min(axis=0), points.max(axis=0), (300, 2))
    target = pd.DataFrame(
        np.vstack([anywhere, points[rng.integers(len(points), size=100)]]), columns=["x", "y"]
    )
    words = f"{layout.__name__}, {family}, ν {nu:g}, range {range_:.2f}, noise {noise:.2g}"
    return Survey(words, xlgm.from_sites(table, crs=None), declared, xlgm.Matern(float(nu)), target)


def errors_of_default(survey, **options):
    """The errors named in `LIMITS`, and the default fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xlgm.XlgmWarning)
        default, exact = (
            survey.ds.lgm.fit(
                "value ~ 1", survey.family, [replace(survey.field, approximation=choice)], **options
            )
            for choice in ("auto", "exact")
        )
    ours, theirs = default.summary(), exact.summary()
    maps, exact_maps = default.predict(survey.target), exact.predict(survey.target)
    sds = exact_maps.predictor_sd
    return {
        "medians": float(((ours["median"] - theirs["median"]).abs() / theirs["sd"]).max()),
        "means": float(np.sqrt((((maps.predictor_mean - exact_maps.predictor_mean) / sds) ** 2).mean())),
        "sds": float(np.sqrt(((maps.predictor_sd / sds - 1) ** 2).mean())),
        "evidence": abs(default.log_evidence - exact.log_evidence),
    }, default
