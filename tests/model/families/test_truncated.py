"""Counts cut at zero, against SciPy's counts."""

import numpy as np
import pytest
from family_cases import CASES, declare, reference, theta_of
from numpy.testing import assert_allclose
from scipy import stats

from xlgm.model.families import Responses, ZeroTruncated


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
def test_is_the_count_given_that_it_is_positive(name):
    family, theta = ZeroTruncated(declare(name)), theta_of(CASES[name][0])
    predictor, counts = np.array([-12.0, -3, 0, 1.5]), np.arange(1.0, 400)[:, None]
    data, plain = Responses(counts, np.array(2.0)), reference(family.counts, predictor, 2)
    logs = plain.logpmf(counts) - plain.logsf(0)

    def at(shift):
        return family.log_density(predictor + shift, data, theta)

    assert_allclose(at(0), logs, rtol=1e-8, atol=1e-8)
    assert_allclose(family.cdf(predictor, data, theta), np.exp(logs).cumsum(axis=0), atol=1e-8)
    slope, curvature = family.derivatives(predictor, data, theta)
    assert_allclose(slope, (at(1e-5) - at(-1e-5)) / 2e-5, rtol=1e-5, atol=1e-6)
    assert_allclose(
        *np.broadcast_arrays(curvature, (2 * at(0) - at(1e-3) - at(-1e-3)) / 1e-6), atol=1e-4, rtol=1e-4
    )
    mean = (np.exp(logs) * counts).sum(axis=0)
    variance = (np.exp(logs) * (counts - mean) ** 2).sum(axis=0)
    assert_allclose(family.moments(predictor, data.size, theta), [mean, variance], rtol=1e-6)

    rng, many = np.random.default_rng(0), np.tile(predictor, (20_000, 1))
    drawn = Responses(family.draw(rng, many, data.size, theta).astype(float), data.size)
    pit = rng.uniform(family.cdf_below(many, drawn, theta), family.cdf(many, drawn, theta))
    assert drawn.value.min() == 1 and stats.kstest(pit, "uniform").pvalue.min() > 1e-3


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
def test_a_vanishing_rate_gives_one_for_certain(name):
    family, theta = ZeroTruncated(declare(name)), theta_of(CASES[name][0])
    predictor, data = np.full(2, -2000.0), Responses(np.array([1.0, 3]), np.ones(2))
    assert family.log_density(predictor, data, theta)[0] == pytest.approx(0, abs=1e-9)
    assert_allclose(family.derivatives(predictor, data, theta), [[0, 2], [0, 0]], atol=1e-9)
    assert_allclose(family.moments(predictor, data.size, theta), [[1, 1], [0, 0]], atol=1e-9)
    assert (family.draw(np.random.default_rng(0), predictor, data.size, theta) == 1).all()
