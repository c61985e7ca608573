import numpy as np
import pytest
from family_cases import CASES, EVERY_LINK, declare, log_density, reference, simulate, theta_of
from numpy.testing import assert_allclose
from scipy import stats

import xlgm
from xlgm.model.families import Responses, as_family


@pytest.mark.parametrize(("name", "link"), EVERY_LINK)
def test_family_is_the_distribution_that_scipy_has(name, link):
    rng, family = np.random.default_rng(0), declare(name, link)
    assert type(as_family(name)) is type(family) is getattr(xlgm, type(family).__name__)
    predictor, size = rng.uniform(-2, 1.2, 200), rng.integers(1, 30, 200)
    # A column of values for each parameter, as the Max step passes them.
    values = {key: value * np.array([[1.0], [0.7]]) for key, value in CASES[name][0].items()}
    theta, expected = theta_of(values), reference(family, predictor, size, **values)
    y = simulate(family, predictor, size, rng).astype(float)
    data = Responses(y, size.astype(float))

    def at(shift):
        return family.log_density(predictor + shift, data, theta)

    assert_allclose(at(0), log_density(family, expected, y), rtol=1e-9, atol=1e-9)

    slope, curvature = np.broadcast_arrays(*family.derivatives(predictor, data, theta))
    assert_allclose(slope, (at(1e-6) - at(-1e-6)) / 2e-6, rtol=1e-5, atol=1e-6)
    assert_allclose(curvature, (2 * at(0) - at(1e-4) - at(-1e-4)) / 1e-8, rtol=1e-4, atol=1e-4)
    for far in (-30, -6, 0, 6, 30):
        slope, precision = family.newton_terms(predictor + far, data, theta)
        assert np.isfinite(slope).all() and np.isfinite(precision).all() and np.all(precision >= 0)

    for value in (y, y + 0.4, y - 1, -y - 5, 3 * y + 2):
        assert_allclose(
            family.cdf(predictor, Responses(value, data.size), theta),
            expected.cdf(np.floor(value) if family.discrete else value),
            atol=1e-9,
        )
    mass = np.exp(at(0)) * (family.discrete | (y == family.atom))
    assert_allclose(family.cdf_below(predictor, data, theta), expected.cdf(y) - mass, atol=1e-9)

    mean, variance = family.moments(predictor, data.size, theta)
    for found, wanted in zip((mean, variance), expected.stats()):
        assert_allclose(*np.broadcast_arrays(found, wanted), rtol=1e-8)
    if name not in ("gev", "log_normal"):  # whose predictors are a location, and the mean of the logarithm
        mapped = family.link_function.inverse(predictor) * (size if family.discrete else 1)
        assert_allclose(*np.broadcast_arrays(mean, mapped))

    many = np.broadcast_to(predictor, (25, 2, 200))
    drawn = Responses(family.draw(rng, many, data.size, theta).astype(float), data.size)
    pit = rng.uniform(family.cdf_below(many, drawn, theta), family.cdf(many, drawn, theta))
    assert stats.kstest(pit.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "limit"),
    [("negative_binomial", "poisson"), ("beta_binomial", "binomial"), ("zero_inflated_poisson", "poisson")],
)
@pytest.mark.parametrize("tiny", [1e-13, 1e-40])
def test_no_overdispersion_gives_the_plain_family(name, limit, tiny):
    predictor, data = np.array([-1.0, 0, 2]), Responses(np.array([0.0, 7, 300]), np.array([3.0, 20, 400]))
    for method in ("log_density", "derivatives", "cdf"):
        found = getattr(declare(name), method)(predictor, data, theta_of(dict.fromkeys(CASES[name][0], tiny)))
        assert_allclose(found, getattr(declare(limit), method)(predictor, data, {}), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("dispersion", [1e-5, 1e-3, 0.02, 0.5])
def test_beta_binomial_cdf_with_thousands_of_trials(dispersion):
    family, counts = xlgm.BetaBinomial(3000), np.arange(3001.0)
    predictor = np.array([[-3.8], [0.3], [3.0]])
    expected = reference(family, predictor, 3000, dispersion=dispersion).pmf(counts).cumsum(axis=1)
    found = family.cdf(predictor, Responses(counts, np.array(3000.0)), {"family.dispersion": dispersion})
    assert_allclose(found, expected, atol=1e-5)
