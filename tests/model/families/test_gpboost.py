"""Laplace's log likelihood at fixed parameters, against GPBoost's."""

import numpy as np
import pytest
from family_cases import CASES, declare, simulate
from textbook import on_plane, survey

import xlgm

gpboost = pytest.importorskip("gpboost")

# GPBoost's name and auxiliary parameters, the factor from our mean to its own, and our changed settings.
PAIRS = [
    ("binomial", "logit", "binomial_logit", None, 1, {}),
    ("binomial", "probit", "binomial_probit", None, 1, {}),
    ("poisson", "log", "poisson", None, 1, {}),
    ("negative_binomial", "log", "negative_binomial", [1 / 0.4], 1, {}),
    ("gamma", "log", "gamma", [0.6**-2], 1, {}),
    ("beta", "logit", "beta", [9.0], 1, {}),
    ("beta_binomial", "logit", "beta_binomial", [1 / 0.15 - 1], 1, {}),
    ("hurdle", "log", "hurdle_gamma", [0.7**-2, 0.4], 1 / 0.6, {"slope": 0}),
    # These have no negative curvature at the mode, which is where the two tools part.
    ("student_t", "identity", "t_laplace", [1.0, 30.0], 1, {"scale": 1.0, "df": 30.0}),
    ("zero_inflated_poisson", "log", "zero_inflated_poisson", [0.02], 1 / 0.98, {"inflation": 0.02}),
    (
        "zero_inflated_negative_binomial",
        "log",
        "zero_inflated_negative_binomial",
        [4.0, 0.02],
        1 / 0.98,
        {"inflation": 0.02},
    ),
]


def theirs(table, likelihood, cov_function="matern", **arguments):
    return gpboost.GPModel(
        gp_coords=table[["x", "y"]].to_numpy(),
        cov_function=cov_function,
        cov_fct_shape=1.5,
        likelihood=likelihood,
        num_parallel_threads=1,
        **arguments,
    )


def ours(table, family, **arguments):
    # GPBoost's range is √(2ν) / κ, half of ours.
    field = xlgm.Matern(1.5, sd=0.8, range=0.4, **arguments)
    fixed = {"Intercept": -0.3, "z": 0.5}
    return on_plane(table).lgm.fit("r ~ z", family, [field], coefficient_prior=fixed, method="laplace")


@pytest.mark.parametrize(("name", "link", "likelihood", "auxiliary", "factor", "changed"), PAIRS)
def test_family_agrees_with_gpboost(name, link, likelihood, auxiliary, factor, changed):
    table, trials = survey(50), "binomial" in name and "negative" not in name
    size = 9 if trials else 1
    family = declare(name, link, size, **(CASES[name][0] | changed))
    table["r"] = simulate(family, table.truth.to_numpy(), size, np.random.default_rng(0), **changed)
    model = theirs(table, likelihood, weights=np.full(50, 9.0) if trials else None)
    expected = -model.neg_log_likelihood(
        np.array([0.64, 0.2]),
        table.r.to_numpy() / size,
        -0.3 + 0.5 * table.z.to_numpy() + np.log(factor),
        None if auxiliary is None else np.array(auxiliary),
    )
    assert ours(table, family).log_evidence == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("ratio", [1, 3])
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_anisotropy_agrees_with_gpboost(name, ratio):
    table = survey(50).eval("r = value" if name == "gaussian" else "r = count")
    parameters = [0.09] * (name == "gaussian") + [0.64, 0.2 * ratio**0.5, 0.2 / ratio**0.5]
    expected = -theirs(table, name, "matern_ard").neg_log_likelihood(
        np.array(parameters), table.r.to_numpy(float), -0.3 + 0.5 * table.z.to_numpy()
    )
    family = xlgm.Gaussian(0.3) if name == "gaussian" else name
    assert ours(table, family, anisotropy=(ratio, 0)).log_evidence == pytest.approx(expected, abs=1e-3)
