"""LogNormal is the Gaussian on the logarithms, seen on the response's own scale."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from textbook import assert_summaries_agree, on_plane, survey

import xlgm


@pytest.fixture(scope="module")
def fits():
    table = survey(50)
    table["zinc"] = 1e6 * np.exp(2 * table.value)
    ds = on_plane(table)
    return table, ds.lgm.fit("zinc ~ 1", "log_normal"), ds.lgm.fit("np.log(zinc) ~ 1")


def test_posterior_and_scores_are_those_of_the_logs(fits):
    table, post, logs = fits
    assert_summaries_agree(post.summary(), logs.summary(), 1e-3)
    assert post.log_evidence == pytest.approx(logs.log_evidence - np.log(table.zinc).sum(), abs=1e-3)
    for found, expected in ((post.loo(), logs.loo()), (post.cross_validate(3), logs.cross_validate(3))):
        assert_allclose(found.log_density, expected.log_density - np.log(table.zinc.to_numpy()), atol=1e-3)
        assert_allclose(found.pit, expected.pit, atol=1e-3)
        assert_allclose(np.log(found.upper), expected.upper, atol=1e-3)
    assert_allclose(post.variogram().semivariance, logs.variogram().semivariance, rtol=1e-3)


def test_response_is_the_mean_of_an_observation(fits):
    _, post, logs = fits
    found = post.predict(observation=True, quantiles=[0.2, 0.9])
    expected = logs.predict(observation=True, quantiles=[0.2, 0.9])
    assert_allclose(found.response_mean, found.observation_mean, rtol=1e-9)
    assert_allclose(np.log(found.geometric_quantile), expected.response_quantile, atol=1e-3)
    assert_allclose(np.log(found.observation_quantile), expected.observation_quantile, atol=1e-3)


def test_design_counts_the_half_variance(fits):
    ds, field = on_plane(fits[0]), xlgm.Matern(sd=1.0, range=0.4)
    post, plan = ds.lgm.fit("zinc ~ 1", xlgm.LogNormal(sd=0.8), [field]), survey(8, seed=3)
    mean, geometric = (post.design(plan, quantity=name) for name in ("response", "geometric"))
    for column in ("current_variance", "expected_variance"):
        assert_allclose(mean[column], np.exp(0.64) * geometric[column], rtol=1e-6)


@pytest.mark.parametrize("sd", [None, 0.5])
def test_max_step_is_least_squares_on_the_logs(sd):
    values = stats.lognorm(0.5, scale=30).rvs((5, 40), random_state=0)
    values[1, :7] = np.nan
    ds = xr.Dataset({"flow": (("cell", "year"), values)}, {"year": np.arange(40)})
    found = ds.lgm.maximize("flow ~ year", xlgm.LogNormal(sd=sd), replicates="year")
    expected = ds.lgm.maximize("np.log(flow) ~ year", xlgm.Gaussian(sd), replicates="year")
    for name in ("estimate", "covariance", "influence"):
        assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-9)


def test_zeros_are_refused_with_the_ways_out():
    with pytest.raises(xlgm.InputError, match=r"'count' is not positive.*Tweedie.*Censored"):
        on_plane(survey()).lgm.fit("count ~ 1", "log_normal")
