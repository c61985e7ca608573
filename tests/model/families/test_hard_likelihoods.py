"""Likelihoods that are not log-concave, outliers, and values that a family cannot produce."""

import numpy as np
import pytest
from family_cases import declare, simulate
from family_sampler import sample
from numpy.testing import assert_allclose
from scipy import stats
from textbook import distances, matern, on_plane, survey

import xlgm
from xlgm.inference.latent.laplace import Laplace
from xlgm.priors import Normal, PCSd


def simulated(family, size, first=()):
    table = survey(size, range_=0.7).assign(size=5)
    predictor = (table.truth - 0.5 * table.z).to_numpy()
    values = simulate(family, predictor, 5, np.random.default_rng(1)).astype(float)
    values[: len(first)] = first
    return table.assign(r=values)


@pytest.mark.parametrize(
    ("family", "outliers"),
    [(xlgm.StudentT(), [3, -2.5, 30]), (xlgm.GEV(), []), (declare("zero_inflated_poisson"), [])],
    ids=repr,
)
def test_auto_agrees_with_an_exact_sampler(family, outliers):
    table, prior = simulated(family, 25, outliers), PCSd(3, 0.05)
    mean, sd = sample(family, table.r, table["size"], matern(distances(table), 1, 0.7), prior)
    field = xlgm.Matern(sd=prior, range=0.7)
    post = on_plane(table).lgm.fit("r ~ 1", family, [field], coefficient_prior=Normal(0, 1))
    maps, summary = post.predict("sites"), post.summary().iloc[1:]
    errors = (np.r_[maps.predictor_mean, summary["mean"]] - mean) / sd
    assert np.sqrt(np.mean(errors**2)) < 0.07 and np.abs(errors).max() < 0.15
    assert_allclose(np.r_[maps.predictor_sd, summary["sd"]], sd, rtol=0.2)


@pytest.mark.parametrize("family", [xlgm.StudentT(), xlgm.Gaussian(link="log")], ids=repr)
def test_laplace_gradient_holds_with_negative_curvature(family):
    ds = on_plane(simulated(family, 40, [4, -2]))
    problem = ds.lgm.fit("r ~ 1", family, method="laplace", integration="mode")._fitted.parts[0].problem
    assert isinstance(problem.method, Laplace)

    def height(z):
        return problem.evaluate(problem.space.values(z), None).log_likelihood + problem.log_prior(z)

    z = problem.start
    expected = [(height(z + step) - height(z - step)) / 0.02 for step in 0.01 * np.eye(len(z))]
    assert_allclose(
        problem.evaluate(problem.space.values(z), None, z=z).gradient, expected, rtol=0.02, atol=0.03
    )


def test_size_of_a_wild_outlier_does_not_matter_to_student_t():
    family, fits = xlgm.StudentT(df=3), []
    for first in ([1e3, -1e3], [1e6, -1e4]):
        table = simulated(family, 60, first)
        fits.append(on_plane(table).lgm.fit("r ~ 1", family, integration="ccd").predict(table))
    assert np.abs((fits[1] - fits[0]).predictor_mean / fits[0].predictor_sd).max() < 0.05


@pytest.mark.parametrize("shape", [-0.5, 0.5])
def test_gev_starts_outside_its_support(shape):
    table = simulated(xlgm.GEV(), 30, [-6, 8])
    post = on_plane(table).lgm.fit("r ~ 1", xlgm.GEV(shape=shape, scale=1), [], method="laplace")
    location = post.summary().loc["Intercept", "mean"]
    assert np.isfinite(post.log_evidence) and (1 + shape * (table.r - location) > 0).all()


def test_gev_against_a_hard_upper_limit_says_that_it_did_not_converge():
    ds = on_plane(simulated(xlgm.GEV(), 30, [-50]))
    with pytest.warns(xlgm.XlgmWarning, match="did not converge"):
        ds.lgm.fit("r ~ 1", xlgm.GEV(shape=-0.98), integration="mode")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "first"),
    [
        *(
            (name, [0] * 30)
            for name in ("negative_binomial", "beta_binomial", "zero_inflated_poisson", "hurdle")
        ),
        ("negative_binomial", [1e7]),
        ("zero_inflated_poisson", [1e6]),
        ("hurdle", [1e6, 1e-9]),
        ("gamma", [1e12]),
        ("beta", [1e-200, 1 - 1e-15]),
    ],
)
def test_hard_but_legal_data_give_a_finite_fit(name, first):
    post = on_plane(simulated(declare(name), 30, first)).lgm.fit("r ~ 1", declare(name), integration="mode")
    assert np.isfinite(post.summary()["mean"]).all() and np.isfinite(post.predict("sites").predictor_sd).all()


def test_hurdle_does_not_depend_on_the_unit():
    table = simulated(xlgm.Hurdle(), 40)
    kilograms, grams = (
        on_plane(table.assign(r=unit * table.r))
        .lgm.fit("r ~ z", "hurdle", [], integration="ccd")
        .predict("sites")
        for unit in (1, 1000)
    )
    assert_allclose(grams.response_mean, 1000 * kilograms.response_mean, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("gamma", 0, "Hurdle"),
        ("beta", 1, "strictly between"),
        ("hurdle", -999, "negative"),
        ("negative_binomial", 0.5, "fractional"),
        ("zero_inflated_poisson", -1, "negative"),
        ("beta_binomial", 6, "more positives"),
    ],
)
def test_impossible_value_is_named(name, value, words):
    with pytest.raises(xlgm.InputError, match=words) as error:
        on_plane(simulated(declare(name), 10, [value])).lgm.fit("r ~ 1", declare(name))
    assert "'r'" in str(error.value) and "row 0" in str(error.value)


def test_a_hurdles_quantiles_are_zero_below_its_atom_and_the_gammas_above():
    table = survey(20).assign(amount=[0.0, 1.5] * 10)
    family = xlgm.Hurdle(slope=0, presence=0.6, cv=0.5, reference=1)
    post = on_plane(table).lgm.fit("amount ~ 1", family, [], coefficient_prior={"Intercept": 0.0})
    found = post.predict("sites", observation=True, quantiles=[0.1, 0.7]).observation_quantile.isel(site=0)
    assert found[0] == 0
    assert found[1] == pytest.approx(stats.gamma(4, scale=1 / 0.6 / 4).median(), rel=1e-3)
