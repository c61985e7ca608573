"""Censored responses: tail probabilities, the Meuse cadmium, scores, and mistakes in the limits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from family_cases import (
    CASES,
    EVERY_LINK,
    assert_recovers,
    declare,
    log_density,
    reference,
    simulate,
    theta_of,
)
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from textbook import assert_summaries_agree, distances, krige, matern, on_plane, survey

import xlgm
from xlgm.model.families import Family, Likelihood, Responses
from xlgm.priors import Normal

FIELD = xlgm.Matern(sd=0.8, range=0.4)


def censored_at(limit, size, side):
    return Responses(
        np.asarray(limit, float),
        np.full(np.shape(limit), float(size)),
        censoring=np.full(np.shape(limit), side),
    )


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("name", "link"), EVERY_LINK)
def test_likelihood_is_the_probability_beyond_the_limit(name, link, side):
    rng, family, theta = np.random.default_rng(0), declare(name, link), theta_of(CASES[name][0])
    predictor = rng.uniform(-1.5, 1, 60)
    limit, expected = simulate(family, predictor, 9, rng).astype(float), reference(family, predictor, 9)
    data, censored = censored_at(limit, 9, side), xlgm.Censored(family)

    def at(shift):
        return censored.log_density(predictor + shift, data, theta)

    mass = np.exp(log_density(family, expected, limit)) * (family.discrete | (limit == family.atom))
    tail = expected.cdf(limit) if side < 0 else 1 - expected.cdf(limit) + mass
    assert_allclose(np.exp(at(0)), tail, rtol=1e-7)
    slope, curvature = censored.derivatives(predictor, data, theta)
    assert_allclose(slope, (at(1e-5) - at(-1e-5)) / 2e-5, rtol=1e-4, atol=1e-5)
    assert_allclose(curvature, (2 * at(0) - at(1e-3) - at(-1e-3)) / 1e-6, rtol=1e-3, atol=1e-4)
    for far in (-30, -6, 6, 30):
        slope, precision = Likelihood(censored, data).newton_terms(predictor + far, theta)
        assert np.isfinite(slope).all() and np.isfinite(precision).all() and (precision >= 0).all()


@pytest.mark.parametrize(
    ("name", "predictor", "limit", "side"),
    [
        ("gaussian", 0, 30, 1),
        ("log_normal", 30, 2, -1),
        ("gamma", -7, 2, 1),
        ("gamma", 400, 2, -1),
        ("student_t", 0, 1e5, 1),
        ("gev", 0, 1e4, 1),
        ("beta", -9, 0.99, 1),
        ("tweedie", -12, 2, 1),
        ("hurdle", -14, 20, 1),
        ("poisson", -3, 400, 1),
        ("poisson", 2, 30, -1),
        ("negative_binomial", -9, 300, 1),
        ("binomial", 3, 20, -1),
        ("binomial", -3, 450, 1),
        ("beta_binomial", -12, 480, 1),
        ("zero_inflated_poisson", -3, 400, 1),
    ],
)
def test_far_tails_are_the_density_added_up(name, predictor, limit, side):
    family, theta = declare(name), theta_of(CASES[name][0])

    def logs(values):
        values = np.asarray(values, float)
        return family.log_density(predictor, Responses(values, np.full(values.shape, 500.0)), theta)

    if family.discrete:
        expected = special.logsumexp(logs(np.arange(limit, 501) if side > 0 else np.arange(limit + 1)))
    else:
        end = 0 if side < 0 else 1 if name == "beta" else np.inf
        width = min(1e-6 * limit / abs(logs(limit * (1 + 1e-6)) - logs(limit)), limit)
        ends = sorted([0, np.clip((end - limit) / width, -50, np.inf)])
        area = integrate.quad(lambda t: np.exp(logs(limit + width * t) - logs(limit)), *ends)[0]
        expected = logs(limit) + np.log(width * area)
    data = censored_at([limit], 500, side)
    assert expected < -16
    assert xlgm.Censored(family).log_density(np.array([predictor]), data, theta) == pytest.approx(
        expected, abs=1e-5
    )
    if side > 0 and name != "beta":
        # What a user's family gets from its density and distribution function alone.
        assert Family.log_tail(family, np.array([predictor]), data, theta, True) == pytest.approx(
            expected, abs=1e-4
        )


@pytest.fixture(scope="module")
def meuse(data):
    table = pd.read_csv(data / "meuse.csv")
    table["limit"] = np.where(table.cadmium_censored, 0.4, np.nan)
    return table, xlgm.from_sites(table, x="x", y="y", crs=28992, resolution=200)


@pytest.mark.parametrize(
    ("below", "estimates", "total"),
    [
        ("limit", [2.247898, -3.797420, 0.795072], -182.567973),
        (0.4, [2.296438, -4.004878, 0.847473], -187.216427),
    ],
)
def test_meuse_likelihood(meuse, below, estimates, total):
    fixed = dict(zip(["Intercept", "np.sqrt(dist)"], estimates))
    family = xlgm.Censored(xlgm.Gaussian(estimates[2]), below=below)
    post = meuse[1].lgm.fit("np.log(cadmium) ~ np.sqrt(dist)", family, [], coefficient_prior=fixed)
    assert post.log_evidence == pytest.approx(total, abs=1e-5)


@pytest.mark.parametrize("logs", [True, False])
def test_meuse_posterior(meuse, data, logs):
    (table, ds), exact = meuse, pd.read_csv(data / "answers" / "meuse_cadmium_censored_sites.csv")
    family = xlgm.Censored(xlgm.Gaussian(0.6) if logs else xlgm.LogNormal(sd=0.6), below="limit")
    formula = ("np.log(cadmium)" if logs else "cadmium") + " ~ np.sqrt(dist)"
    post = ds.lgm.fit(formula, family, [xlgm.Matern(sd=0.5, range=400)], coefficient_prior=Normal(0, 5))
    found = post.predict("sites")
    assert (abs(found.predictor_mean.values - exact["mean"]) < 0.005 * exact.sd).all()
    assert_allclose(found.predictor_sd, exact.sd, rtol=0.01)
    assert_allclose(post.summary()[["mean", "sd"]], [[2.329, 0.201], [-4.016, 0.389]], atol=0.003)
    jacobian = 0 if logs else np.log(table.cadmium[table.cadmium_censored == 0]).sum()
    assert post.log_evidence + jacobian == pytest.approx(-186.28, abs=0.02)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_sharp_limit_in_any_unit(unit):
    """With little noise and a vague prior, censored rows cut the posterior off. Laplace's method misses that."""
    ds = xr.Dataset(
        {"value": ("row", unit * np.array([0.0, 0, 0])), "limit": ("row", unit * np.array([0.0, 9, 9]))}
    )
    family = xlgm.Censored(xlgm.Gaussian(0.05 * unit), below="limit")
    with pytest.warns(xlgm.XlgmWarning, match="Every observation is censored"):
        found = ds.lgm.fit("value ~ 1", family, [], coefficient_prior=Normal(0, unit)).summary().iloc[0]
    assert_allclose(
        found[["mean", "sd"]] / unit, np.ravel(stats.skewnorm(-20).stats()) ** [1, 0.5], atol=0.005
    )


@pytest.mark.parametrize("name", ["gamma", "negative_binomial", "student_t", "tweedie", "binomial"])
def test_survey_censored_on_both_sides_gives_back_its_parameters(name):
    table, family = survey(300, seed=1, sd=0).assign(size=12), declare(name)
    table["r"] = simulate(family, table.truth.to_numpy(), 12, np.random.default_rng(0))
    below, above = np.quantile(table.r, [0.3, 0.85])
    table["r"] = table.r.where(table.r > below, -999).where(table.r < above, 1e9)
    post = on_plane(table).lgm.fit(
        "r ~ z", xlgm.Censored(family, below=below, above=above), [], integration="ccd"
    )
    # The degrees of freedom show only in the tails, which are cut off.
    own = {key: value for key, value in CASES[name][0].items() if key != "df"}
    assert_recovers(post, {"Intercept": -0.3, "z": 0.5} | theta_of(own))


@pytest.fixture(scope="module")
def laboratory():
    """A table with cells such as <0.4, and its fit."""
    table = survey(60)
    table["lead"] = [f"{value:.4f}" if value > 0.4 else "<0.4" for value in np.exp(table.value)]
    family = xlgm.Censored(xlgm.LogNormal(sd=0.3))
    return table, on_plane(table).lgm.fit("lead ~ z", family, [FIELD], coefficient_prior=Normal(0, 1))


def test_limits_in_the_table_are_the_default(laboratory, tmp_path):
    table, post = laboratory
    numbers = on_plane(table.assign(lead=pd.to_numeric(table.lead, errors="coerce").fillna(0)))
    family = xlgm.Censored(xlgm.Gaussian(0.3), below=0.4)
    stated = numbers.lgm.fit("np.log(lead) ~ z", family, [FIELD], coefficient_prior=Normal(0, 1))
    assert_summaries_agree(post.summary(), stated.summary(), 1e-3)
    assert_allclose(post.variogram()["median"], stated.variogram()["median"], rtol=1e-3)
    post.save(tmp_path / "fit.nc")
    loaded = xlgm.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.cross_validate(2), post.cross_validate(2))
    with pytest.warns(xlgm.XlgmWarning, match="takes each limit as a measured value.*Censored"):
        measured = on_plane(table).lgm.fit("lead ~ z", "log_normal", [FIELD])
    with pytest.raises(xlgm.InputError, match="differ in the censoring"):
        xlgm.compare({"censored": post, "measured": measured})
    with pytest.raises(xlgm.InputError, match="differ in their censoring"):
        xlgm.compare({"censored": post.loo(), "measured": measured.loo()})


def test_scores_of_censored_rows(laboratory):
    table, post = laboratory
    censored, loo, refits = (table.lead == "<0.4").to_numpy(), post.loo(), post.cross_validate(4)
    assert 10 < censored.sum() < 30 and (loo.censoring == -1.0 * censored).all()
    logs = np.log(pd.to_numeric(table.lead, errors="coerce").fillna(0.4).to_numpy())
    prior = 1 + np.outer(table.z, table.z) + 0.64 * matern(distances(table), 1, 0.4) + 0.09 * np.eye(60)

    def evidence(rows):
        """The density of the measured logs, times the probability that the others lie under the limit."""
        order, count = rows[np.argsort(censored[rows])], (~censored[rows]).sum()
        mean, covariance, density = krige(prior[np.ix_(order, order)], count, logs[order[:count]], 0)
        under = stats.multivariate_normal(mean[count:], covariance[count:, count:], seed=0, maxpts=50_000)
        return density + under.logcdf(logs[order[count:]])

    rows = np.flatnonzero(censored)[::3]
    exact = [evidence(np.arange(60)) - evidence(np.delete(np.arange(60), row)) for row in rows]
    assert_allclose(loo.log_density[rows], exact, atol=0.03)
    assert (loo.pit < np.exp(loo.log_density))[censored].all()
    assert stats.kstest(loo.pit, "uniform").pvalue > 0.05 and loo.scores.sel(score="coverage") > 0.88
    # Each refit's forecast is a log-normal, and only its part above the limit is scored.
    low, high, values = (
        np.log(refits.lower.values),
        np.log(refits.upper.values),
        np.arange(0.4005, 60, 1e-3)[:, None],
    )
    cdf = stats.norm((low + high) / 2, (high - low) / 3.92).cdf(np.log(values))
    crps = 1e-3 * ((cdf - (values >= refits.observed.values)) ** 2).sum(axis=0)
    assert_allclose(refits.crps, crps, rtol=0.03, atol=1e-3)
    assert post.check().ok


def test_sampler_and_calibration_agree_with_the_fit(laboratory):
    _, post = laboratory
    tree, summary = post.mcmc(400, chains=2), post.summary()
    for name in ("Intercept", "z"):
        assert abs(tree.posterior[name].mean() - summary["mean"][name]) < 0.15 * summary["sd"][name]
    assert tree.posterior_predictive.lead.min() == 0.4
    assert xlgm.calibrate(post, 40).p_value.min() > 1e-3


def test_a_planned_survey_has_the_limits_of_the_data():
    table = survey(40).assign(limit=0.2)
    # The same likelihood twice. The typical limit of the second fit is too low to censor any new value.
    lower = table.assign(limit=np.where(table.value > 0.2, -50, 0.2))
    table, lower = (rows[(rows.value > 0.2) | (rows.index < 6)] for rows in (table, lower))
    family, plan = xlgm.Censored(xlgm.Gaussian(0.3), below="limit"), survey(15, seed=5)
    high, low = (on_plane(rows).lgm.fit("value ~ 1", family, [FIELD]).design(plan) for rows in (table, lower))
    assert high.current_variance.item() == pytest.approx(low.current_variance.item())
    assert high.reduction.item() < 0.95 * low.reduction.item()


def test_max_step_maximises_each_cells_censored_likelihood(tmp_path):
    values = np.exp(
        np.random.default_rng(0).normal(np.linspace(-0.5, 0.5, 12).reshape(3, 4, 1), 0.7, (3, 4, 40))
    )
    values[0, 0], values[0, 1, :5] = 0.1, np.nan
    coords = {"y": np.arange(3.0), "x": np.arange(4.0), "year": np.arange(40)}
    ds = xr.Dataset({"rain": (tuple(coords), np.where(values <= 0.6, 0, values))}, coords)
    ds["rain_below"] = xr.full_like(ds.year, 0.6, float)
    options = {"family": xlgm.Censored("log_normal"), "replicates": "year", "approximation": "mode"}
    found = ds.lgm.maximize("rain ~ 1", **options)
    xr.testing.assert_allclose(
        ds.chunk(x=2).lgm.maximize("rain ~ 1", **options).estimate.compute(), found.estimate
    )
    assert found.status[0, 0] != 0 and (found.status == 0).sum() == 11

    def misfit(parameters):
        normal, logs = stats.norm(parameters[0], np.exp(parameters[1] / 2)), np.log(values[0, 1, 5:])
        return -np.where(logs <= np.log(0.6), normal.logcdf(np.log(0.6)), normal.logpdf(logs)).sum()

    assert_allclose(found.estimate.sel(y=0, x=1), optimize.minimize(misfit, [0, 0]).x, atol=1e-4)

    ds.lgm.max_and_smooth("rain ~ 1", **options, dependence="none", integration="mode").save(
        tmp_path / "fit.nc"
    )
    scores = xlgm.load(tmp_path / "fit.nc").cross_validate(2).sel(scheme="smoothed")
    under = (scores.censoring == -1) & scores.pit.notnull()
    assert (scores.pit < np.exp(scores.log_density)).where(under, True).all()
    assert stats.kstest(scores.pit.values[scores.pit.notnull()], "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("formula", "family", "limits", "message"),
    [
        ("I(-value) ~ 1", "gaussian", {"below": -1}, "does not increase with 'value'"),
        ("I(value**2) ~ 1", "gaussian", {"below": -1}, "does not increase"),
        ("I(value > 0) ~ 1", "binomial", {"below": -1}, "does not increase"),
        ("I(value / z) ~ 1", "gaussian", {"below": -1}, "function of one variable"),
        ("I(value - value.mean()) ~ 1", "gaussian", {"below": -1, "above": 9}, "depends on all the rows"),
        ("value ~ 1", "gaussian", {}, "no variable 'value_below'"),
        ("value ~ 1", "gaussian", {"below": "absent"}, "no variable 'absent'"),
        ("value ~ 1", "gaussian", {"below": 1, "above": 0}, "wrong sides"),
        ("value ~ 1", "gaussian", {"below": "z", "above": 0}, "wrong side"),
        ("value ~ 1", "gaussian", {"above": -9}, "Every value.*wrong side"),
        ("value ~ 1", "gaussian", {"below": np.nan}, "finite number"),
        ("np.log(count) ~ 1", "gaussian", {"below": 0}, "limit 0 has no finite value"),
        ("count ~ 1", "log_normal", {"below": 0}, "not positive"),
        ("lead ~ 1", "log_normal", {"below": 0.1, "above": "lead_below"}, "wrong side: 'lead' is '<0.4'"),
        ("lead ~ 1", "log_normal", {"below": 0.1}, "would take for a measured value"),
        ("~ 1", "point_process", {"below": 1}, "no distribution function"),
    ],
)
def test_mistakes_are_named(laboratory, formula, family, limits, message):
    with pytest.raises(xlgm.InputError, match=message):
        on_plane(laboratory[0]).lgm.fit(formula, xlgm.Censored(family, **limits), [])


@dataclass(frozen=True, repr=False)
class Exponential(Family):
    """A user's family, which has no tails of its own."""

    link: str = "log"
    links = ("log",)

    def log_kernel(self, predictor, data, theta):
        return -predictor - data.value * np.exp(-predictor)

    def derivatives(self, predictor, data, theta):
        return data.value * np.exp(-predictor) - 1, data.value * np.exp(-predictor)

    def cdf(self, predictor, data, theta):
        return -np.expm1(-data.value * np.exp(-predictor))


def test_a_users_own_family_can_be_censored(tmp_path):
    ds = on_plane(survey(50).assign(wait=lambda rows: np.exp(2 * rows.value)))
    own, gamma = (
        ds.lgm.fit("wait ~ z", xlgm.Censored(family, below=0.2, above=2), [FIELD])
        for family in (Exponential(), xlgm.Gamma(cv=1))
    )
    assert_summaries_agree(own.summary(), gamma.summary(), 1e-4)
    own.save(tmp_path / "fit.nc")
    loaded = xlgm.load(tmp_path / "fit.nc", functions={"Exponential": Exponential})
    assert_summaries_agree(loaded.summary(), own.summary(), 1e-9)


def test_a_hurdles_zeros_may_lie_under_the_limit():
    table, known = survey(200, sd=0), {"presence": 0.6, "reference": 1.0}
    table["r"] = simulate(xlgm.Hurdle(), table.truth.to_numpy(), 1, np.random.default_rng(1))
    post = on_plane(table).lgm.fit(
        "r ~ z", xlgm.Censored(xlgm.Hurdle(**known), below=0.1), [], integration="ccd"
    )
    assert_recovers(post, {"Intercept": -0.3, "z": 0.5, "family.cv": 0.7})


def test_doubtful_tables_get_a_warning():
    table = survey(40)
    table["cases"] = [str(count) if count > 2 else "<3" for count in table["count"]]
    with pytest.warns(xlgm.XlgmWarning, match="'<3' is taken to allow 3"):
        on_plane(table).lgm.fit("cases ~ z", xlgm.Censored("poisson"), [])
    table["value_below"] = np.where(table.value < -1, -1, np.nan)
    with pytest.warns(xlgm.XlgmWarning, match="If they are censored, give each its limit"):
        on_plane(table.assign(value=table.value.where(table.value > -1))).lgm.fit(
            "value ~ z", xlgm.Censored("gaussian"), []
        )


def test_a_limit_kept_in_single_precision_still_censors():
    table = survey(40)
    table["lead"] = np.maximum(np.exp(table.value), 0.4).astype(np.float32)
    loo = on_plane(table).lgm.fit("lead ~ z", xlgm.Censored("log_normal", below=0.4), []).loo()
    assert (loo.censoring.values == -1.0 * (table.value < np.log(0.4))).all()
