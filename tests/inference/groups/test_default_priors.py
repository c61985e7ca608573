"""A default prior enters once for every group, and must not bias what the groups say together."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, special, stats

from xlgm.model.families import Binomial
from xlgm.workflows.max_step.maximize import maximize

pytestmark = pytest.mark.parametrize("approximation", ["mode", "moments"])


def fit(values, family, approximation, formula="value ~ 1"):
    time = np.linspace(-1, 1, values.shape[1])
    ds = xr.Dataset({"value": (("group", "time"), values)}, {"time": time})
    result = maximize(ds, formula, family, replicates="time", approximation=approximation)
    assert not result["status"].any()
    return result["estimate"].values, result["covariance"].values


def assert_pools_to(truth, estimates, covariances):
    """The precision-weighted mean of the last parameter is within three standard errors of the truth."""
    precisions = np.linalg.inv(covariances)
    covariance = np.linalg.inv(precisions.sum(axis=0))
    mean = covariance @ np.einsum("gij,gj->i", precisions, estimates)
    assert abs(mean[-1] - truth) < 3 * covariance[-1, -1] ** 0.5


def random_effects(estimates, covariances):
    """The maximum-likelihood mean and sd of the last parameter over groups."""

    def deviance(point):
        sds = np.sqrt(covariances[:, -1, -1] + point[1] ** 2)
        return -stats.norm.logpdf(estimates[:, -1], point[0], sds).sum()

    mean, sd = optimize.minimize(deviance, [0, 0.5]).x
    return mean, abs(sd)


@pytest.mark.parametrize(("shape", "years"), [(0.35, 30), (-0.3, 30), (-0.3, 50)])
def test_a_gev_shape_far_from_zero_is_recovered(approximation, shape, years):
    values = stats.genextreme.rvs(-shape, 30, 8, size=(800, years), random_state=0)
    assert_pools_to(shape, *fit(values, "gev", approximation))


def test_variation_in_the_gev_shape_is_not_shrunk_away(approximation):
    shapes = np.random.default_rng(1).normal(0.1, 0.15, (800, 1))
    values = stats.genextreme.rvs(-shapes, size=(800, 40), random_state=1)
    mean, sd = random_effects(*fit(values, "gev", approximation))
    assert (mean, sd) == pytest.approx((shapes.mean(), shapes.std()), abs=0.02)


@pytest.mark.parametrize("df", [3, 15])
def test_degrees_of_freedom_are_recovered(approximation, df):
    values = np.random.default_rng(2).standard_t(df, (800, 40))
    assert_pools_to(np.log(df), *fit(values, "student_t", approximation))


@pytest.mark.parametrize(("rate", "years"), [(0.2, 1), (0.5, 1), (0.3, 5)])
def test_a_low_poisson_rate_is_recovered(approximation, rate, years):
    result = fit(np.random.default_rng(3).poisson(rate, (6000, years)), "poisson", approximation)
    assert_pools_to(np.log(rate), *result)
    # Zeros beside ones must not pass for variation between groups, which would lower the mean.
    assert random_effects(*result)[0] == pytest.approx(np.log(rate), abs=0.08)


def test_low_rates_that_vary_keep_their_mean_and_spread(approximation):
    rng = np.random.default_rng(4)
    counts = rng.poisson(np.exp(rng.normal(-1, 1, (6000, 1))))
    assert random_effects(*fit(counts, "poisson", approximation)) == pytest.approx((-1, 1), abs=0.1)


def test_a_hot_spot_among_low_rates_keeps_its_own_rate(approximation):
    counts = np.random.default_rng(5).poisson(0.3, (3000, 1))
    counts[0] = 7
    assert np.exp(fit(counts, "poisson", approximation)[0][0, 0]) == pytest.approx(7, rel=0.2)


@pytest.mark.parametrize("prevalence", [0.02, 0.97])
def test_a_rare_or_nearly_certain_outcome_is_recovered(approximation, prevalence):
    positives = np.random.default_rng(6).binomial(20, prevalence, (4000, 1))
    assert_pools_to(special.logit(prevalence), *fit(positives, Binomial(20), approximation))


def test_a_trend_in_short_binary_series_is_recovered(approximation):
    outcomes = np.random.default_rng(7).binomial(1, special.expit(np.linspace(-2.5, 0.5, 10)), (2000, 10))
    assert_pools_to(1.5, *fit(outcomes, "binomial", approximation, "value ~ time"))


def test_nothing_but_zeros_gives_a_low_finite_rate(approximation):
    estimates, _ = fit(np.zeros((200, 3)), "poisson", approximation)
    assert (np.exp(estimates) < 0.01).all()
