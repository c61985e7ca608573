"""Each finding of check(), and silence on sound data."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from textbook import on_plane, survey

import xlgm
from xlgm import priors as P

BINOMIAL = xlgm.Binomial("examined")


def finding(fit, topic, serious=False):
    """The finding's words. The fit itself must have warned of it if, and only if, it is serious."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        health = fit().check()
    found = [finding for finding in health.findings if finding.topic == topic]
    assert found and not health.ok and topic not in health.passed, health
    assert found[0].serious == serious == any(found[0].message in str(warning.message) for warning in caught)
    return f"{found[0].message} {found[0].advice}"


def fitting(table, *arguments, **options):
    return lambda: on_plane(table).lgm.fit(*arguments, **options)


@pytest.mark.filterwarnings("error::xlgm.XlgmWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("formula", "family"),
    [("value ~ z", "gaussian"), ("positive ~ z + group", BINOMIAL), ("count ~ z", "poisson")],
)
def test_a_sound_fit_has_no_finding(formula, family, seed):
    health = fitting(survey(100, seed), formula, family)().check()
    assert health.ok, health
    assert {"convergence", "dispersion", "signal"} <= set(health.passed)


def test_a_hyperparameter_that_runs_away():
    table = survey(30).assign(value=lambda frame: 2 * frame.z)
    fit = fitting(table, "value ~ z", "gaussian", [])
    assert "family.sd ran to" in finding(fit, "convergence", serious=True)


@pytest.mark.parametrize("integration", ["auto", "mode"])
@pytest.mark.parametrize(
    ("prior", "words"), [(P.Uniform(0.05, 0.2), "upper bound, 0.2"), (P.Uniform(3, 9), "lower")]
)
def test_a_prior_whose_bound_holds_the_posterior(prior, words, integration):
    field = xlgm.Matern(sd=prior, range=0.4)
    fit = fitting(survey(80), "count ~ z", "poisson", [field], integration=integration)
    assert words in finding(fit, "bounds", serious=True)


def test_a_wide_prior_is_no_trouble():
    assert (
        fitting(survey(80), "count ~ z", "poisson", [xlgm.Matern(sd=P.Uniform(0.01, 100), range=0.4)])()
        .check()
        .ok
    )


def test_a_prior_that_decides_or_conflicts():
    narrow = xlgm.Matern(range=P.Uniform(0.39, 0.41))
    assert "nothing about field.range" in finding(
        fitting(survey(60), "count ~ z", "poisson", [narrow]), "priors"
    )
    table = survey(60).assign(value=lambda frame: 100 * frame.value)
    fit = fitting(table, "value ~ z", xlgm.Gaussian(P.Exponential(1)), [])
    assert "far larger family.sd" in finding(fit, "priors")


def test_a_range_out_of_proportion():
    table = survey(80)
    trend = table.assign(value=10 * table.x + 0.1 * table.z)
    assert "acts as a trend" in finding(fitting(trend, "value ~ 1"), "range")
    assert "acts as noise" in finding(
        fitting(table, "count ~ z", "poisson", [xlgm.Matern(range=0.01)]), "range"
    )
    coarse = xlgm.Matern(range=0.15, approximation=xlgm.SPDE(resolution=0.1))
    assert "resolution=0.015" in finding(
        fitting(table, "count ~ z", "poisson", [coarse]), "lattice", serious=True
    )


def test_no_spatial_signal():
    table = survey(100, sd=0)
    assert "no clear spatial signal in 'field'" in finding(fitting(table, "positive ~ z", BINOMIAL), "signal")
    assert fitting(survey(120, seed=21, trials=1), "positive ~ z", "binomial")().check().ok


def test_separation():
    table = survey(60).assign(positive=[0, 1] * 30)
    empty = table.assign(positive=table.positive * (table.group != "c"))
    words = finding(fitting(empty, "positive ~ z + group", "binomial", []), "separation", serious=True)
    assert "by 'group[T.c]', as when" in words
    split = table.assign(positive=1 * (table.z > 0.2))
    assert "by 'z'" in finding(fitting(split, "positive ~ z", "binomial", []), "separation", serious=True)
    none = table.assign(count=table["count"] * (table.group != "b"))
    assert "group[T.b]" in finding(fitting(none, "count ~ group", "poisson", []), "separation", serious=True)
    zeros = fitting(table.assign(count=0), "count ~ 1", "poisson", [])
    assert "Every observation is zero" in finding(zeros, "separation", serious=True)
    assert "separation" in fitting(table, "positive ~ z + group", "binomial", [])().check().passed


def test_overdispersion_and_its_cure():
    table = pd.concat([survey(50)] * 3, ignore_index=True)
    rng = np.random.default_rng(0)
    table["count"] = rng.poisson(10 * np.exp(table.truth) * rng.gamma(3, 1 / 3, 150))
    assert "NegativeBinomial" in finding(fitting(table, "count ~ z", "poisson"), "dispersion")
    assert "dispersion" in fitting(table, "count ~ z", "negative_binomial")().check().passed


def test_a_wild_observation():
    table = survey(100)
    table.loc[17, "value"] += 8
    assert "positions 17." in finding(fitting(table, "value ~ z"), "dispersion")


def test_laplace_on_binary_data(data):
    table, field = pd.read_csv(data / "binary.csv"), xlgm.Exponential(scale=0.15)
    words = finding(fitting(table, "positive ~ 1", "binomial", [field], method="laplace"), "approximation")
    assert "the hyperparameters by about" in words
    rare, known = survey(40).assign(count=[0, 0, 0, 1] * 10), [xlgm.Matern(sd=1.5, range=0.3)]
    words = finding(fitting(rare, "count ~ 1", "poisson", known, method="laplace"), "approximation")
    assert "the predictor's means by about" in words
    assert "approximation" in fitting(rare, "count ~ 1", "poisson", known, method="nested")().check().passed
    assert "approximation" in fitting(table, "positive ~ 1", "binomial", [field])().check().passed


def smoothing(values, family="gaussian", **options):
    ds = xr.Dataset({"rain": (("year", "y", "x"), values)}, {"y": np.arange(5.0), "x": np.arange(6.0)})
    return lambda: ds.lgm.max_and_smooth(
        "rain ~ 1", family, [xlgm.Besag(sd=0.3)], replicates="year", **options
    )


def test_failed_groups_and_short_series():
    values = np.random.default_rng(0).normal(size=(25, 5, 6))
    values[:, 0] = np.nan
    assert smoothing(values)().check().ok
    assert "6 replicates for 2 parameters" in finding(smoothing(values[:6]), "replicates")
    assert "approximation='moments'" in finding(smoothing(values[:12], approximation="mode"), "replicates")
    assert "few events" in finding(smoothing(1.0 * (values > 1.7), "poisson"), "replicates")
    values[:, 1, 1] = 3
    assert "1 of 24 groups with data (1 no variation)" in finding(smoothing(values), "groups")
    values[:, 1] = 3
    assert "6 of 24" in finding(smoothing(values), "groups", serious=True)


def test_the_report_reads_as_text_and_a_name_stays_text_in_a_notebook():
    field = xlgm.Matern(range=0.01, name="<script>")
    health = fitting(survey(60), "count ~ z", "poisson", [field])().check()
    assert "- Range: The range of '<script>'" in repr(health) and "\n  Next: Add xlgm.Nugget()" in repr(
        health
    )
    assert "<script>" not in health._repr_html_() and "&lt;script&gt;" in health._repr_html_()


def test_a_point_process_is_checked_and_compared_but_has_no_observations_to_leave_out():
    ds = on_plane(survey(60)[["x", "y"]])
    post = ds.lgm.fit("~ 1", xlgm.PointProcess(), [xlgm.Matern(sd=0.5, range=0.5)])
    assert "dispersion" not in post.check().passed and "convergence" in post.check().passed
    table = xlgm.compare({"field": post, "even": ds.lgm.fit("~ 1", xlgm.PointProcess(), [])})
    assert list(table.columns) == ["log_evidence", "log_bayes_factor", "log_evidence_error"]
    assert list(post.to_arviz(10).posterior) == ["Intercept"]
    for method in (post.loo, post.cross_validate, post.mcmc, post.importance_sample):
        with pytest.raises(xlgm.InputError, match=f"{method.__name__}.*one observation a row"):
            method()


def test_a_non_linear_predictor_is_cross_validated_but_not_sampled():
    curve = xlgm.NonLinear(lambda z, rate: np.exp(rate * z), {"rate": P.Normal(0, 0.5)})
    post = fitting(
        survey(40), "value ~ 1", xlgm.Gaussian(0.4), [xlgm.Matern(sd=0.8, range=0.4)], predictor=curve
    )()
    refits = post.cross_validate(xr.DataArray(np.minimum(np.arange(40), 5), dims="site"))
    assert abs(post.loo().pit - refits.pit)[:5].mean() < 0.01
    for method in (post.mcmc, post.importance_sample):
        with pytest.raises(xlgm.InputError, match="tangent"):
            method()


def test_the_iterative_solver_is_refused_where_exact_variances_are_needed():
    field = xlgm.Matern(sd=0.8, range=0.4, approximation=xlgm.SPDE(resolution=0.08))
    post = fitting(survey(60), "value ~ z", xlgm.Gaussian(0.3), [field], solver="iterative")()
    assert {finding.topic for finding in post.check().findings} <= {"solver"}
    direct = fitting(survey(60), "value ~ z", xlgm.Gaussian(0.3), [field], solver="direct")()
    np.testing.assert_allclose(post.cross_validate(2).pit, direct.cross_validate(2).pit, atol=0.01)
    for method in (post.loo, post.mcmc, post.importance_sample):
        with pytest.raises(xlgm.InputError, match="solver='direct'"):
            method()
