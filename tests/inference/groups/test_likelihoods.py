"""The other families against SciPy's densities: by its optimiser, and by sums over a fine grid."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, special, stats

from xlgm.errors import InputError
from xlgm.model import priors
from xlgm.model.estimates import read_estimates
from xlgm.model.families import GEV, Binomial, Poisson, Responses, StudentT
from xlgm.model.families.custom import CustomFamily
from xlgm.model.hyperparameters import Hyperparameter
from xlgm.workflows.max_step.maximize import maximize

TIME = np.linspace(-1, 1, 40)
DF_PRIOR = {"log_df": priors.LogGamma(2, 0.2)}


def fit(values, formula, family, **options):
    ds = xr.Dataset({"value": (("group", "time"), np.atleast_2d(values))}, {"time": TIME})
    return maximize(ds, formula, family, replicates="time", **options)


def gev(value, location, log_scale, shape):
    return stats.genextreme.logpdf(value, -shape, location, np.exp(log_scale))


def student(value, location, log_scale, log_df):
    prior = (2 * log_df - 0.2 * np.exp(log_df)) / len(TIME)
    return stats.t.logpdf(value, np.exp(log_df), location, np.exp(log_scale)) + prior


def assert_is_mode(log_likelihood, group):
    mean, covariance = group["estimate"].values, group["covariance"].values
    root = np.linalg.cholesky(covariance)
    # In these coordinates the mode is zero and the information is the identity.
    whitened = lambda u: -log_likelihood(mean + root @ u)  # noqa: E731
    assert np.abs(optimize.minimize(whitened, np.full(len(mean), 0.1)).x).max() < 1e-3
    steps = 1e-3 * np.eye(len(mean))
    hessian = [
        [whitened(a + b) - whitened(a - b) - whitened(b - a) + whitened(-a - b) for a in steps] for b in steps
    ]
    np.testing.assert_allclose(np.array(hessian) / 4e-6, np.eye(len(mean)), atol=2e-3)


def assert_has_moments(log_density, values, group, bounds=None):
    mean, covariance = group["estimate"].values, group["covariance"].values
    sds = np.sqrt(np.diag(covariance))
    ends = [(centre - 7 * sd, centre + 7 * sd) for centre, sd in zip(mean, sds)]
    ends[-1] = bounds or ends[-1]
    axes = [low + (high - low) * (np.arange(30) + 0.5) / 30 for low, high in ends]
    points = np.array(np.meshgrid(*axes)).reshape(len(mean), -1)
    weights = special.softmax(log_density(values, *points[:, :, None]).sum(axis=1))
    np.testing.assert_allclose((points @ weights - mean) / sds, 0, atol=0.02)
    difference = np.cov(points, aweights=weights, ddof=0) - covariance
    np.testing.assert_allclose(difference / np.outer(sds, sds), 0, atol=0.04)


def test_a_count_of_ten_gives_the_supplements_figures_even_beside_zeros():
    ds = xr.Dataset({"cases": ("area", [10, 0, 0, 1, 2])})
    for approximation, mean, sd in [("mode", 2.303, 0.3162), ("moments", 2.252, 0.3243)]:
        result = maximize(ds, "cases ~ 1", "poisson", replicates=(), approximation=approximation)
        assert result["estimate"][0].item() == pytest.approx(mean, abs=5e-4)
        assert result["covariance"][0].item() ** 0.5 == pytest.approx(sd, abs=5e-5)
        assert not result["status"].any()


def test_the_supplements_log_gamma_prior_for_small_counts():
    counts, prior = np.array([0, 1, 2]), {"Intercept": priors.LogGamma(2, 8)}
    ds = xr.Dataset({"cases": ("area", counts)})
    result = maximize(ds, "cases ~ 1", Poisson(exposure=3), replicates=(), prior=prior)
    np.testing.assert_allclose(result["estimate"][:, 0], special.digamma(2 + counts) - np.log(11))
    np.testing.assert_allclose(result["covariance"][:, 0, 0], special.polygamma(1, 2 + counts))


def test_a_flat_prior_gives_the_plain_likelihood_and_flags_zeros():
    ds = xr.Dataset({"positive": ("village", [0, 3, 8, 0]), "examined": ("village", [8, 8, 8, 0])})
    options = {"replicates": (), "prior": {"Intercept": priors.Flat()}}
    result = maximize(ds, "positive ~ 1", Binomial("examined"), **options)
    assert list(result["status"].values) == [6, 0, 6, 1]
    assert result["estimate"][1].item() == pytest.approx(special.digamma(3) - special.digamma(5))
    probit = maximize(
        ds, "positive ~ 1", Binomial("examined", link="probit"), approximation="mode", **options
    )
    assert probit["estimate"][1].item() == pytest.approx(special.ndtri(3 / 8))
    assert list(probit["status"].values != 0) == [True, False, True, True]


def test_poisson_regression():
    counts = np.random.default_rng(0).poisson(np.exp(0.5 * TIME))
    density = lambda value, level, slope: stats.poisson.logpmf(value, 2 * np.exp(level + slope * TIME))  # noqa: E731
    mode = fit(counts, "value ~ time", Poisson(2), approximation="mode").isel(group=0)
    assert_is_mode(lambda x: density(counts, *x).sum(), mode)
    assert_has_moments(density, counts, fit(counts, "value ~ time", Poisson(2)).isel(group=0))


@pytest.mark.parametrize("shape", [-0.25, 0.0, 0.3])
def test_gev_maxima(shape):
    values = stats.genextreme.rvs(-shape, 30 + 2 * TIME, 8, random_state=1)
    flat = {"shape": priors.Flat()}
    mode = fit(values, "value ~ time", "gev", approximation="mode", prior=flat).isel(group=0)
    assert_is_mode(lambda x: gev(values, x[0] + x[1] * TIME, *x[2:]).sum(), mode)
    assert_has_moments(gev, values, fit(values, "value ~ 1", "gev", prior=flat).isel(group=0))


def test_a_bounded_prior_cuts_the_gev_shape():
    values, prior = stats.genextreme.rvs(-0.5, size=40, random_state=2), {"shape": priors.Uniform(-0.2, 0.1)}
    assert_has_moments(gev, values, fit(values, "value ~ 1", "gev", prior=prior).isel(group=0), (-0.2, 0.1))
    mode = fit(values, "value ~ 1", "gev", prior=prior, approximation="mode")
    assert mode["estimate"][0, 2].item() == pytest.approx(0.1, abs=1e-4)


@pytest.mark.parametrize("shape", [0.0, 0.2, -0.4])
def test_a_fixed_shape_drops_out(shape):
    values = stats.genextreme.rvs(0, 5, 2, size=40, random_state=3)
    result = fit(values, "value ~ 1", GEV(shape=shape), approximation="mode").isel(group=0)
    assert list(result["parameter"].values) == ["Intercept", "log_scale"]
    assert_is_mode(lambda x: gev(values, *x, shape).sum(), result)


def test_student_t_with_the_supplements_prior():
    values = stats.t.rvs(4, 10 + TIME, random_state=4)
    mode = fit(values, "value ~ time", "student_t", approximation="mode", prior=DF_PRIOR).isel(group=0)
    assert_is_mode(lambda x: student(values, x[0] + x[1] * TIME, *x[2:]).sum(), mode)
    assert_has_moments(student, values, fit(values, "value ~ 1", "student_t", prior=DF_PRIOR).isel(group=0))
    fixed = fit(values, "value ~ 1", StudentT(scale=2), approximation="mode", prior=DF_PRIOR).isel(group=0)
    assert_is_mode(lambda x: student(values, x[0], np.log(2), x[1]).sum(), fixed)


@pytest.mark.parametrize("family", ["gev", "student_t"])
@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_the_unit_of_measurement_changes_nothing(family, unit):
    values = stats.genextreme.rvs(-0.1, 30, 8, size=(20, 40), random_state=5)
    plain, scaled = (fit(factor * values, "value ~ 1", family)["estimate"].values for factor in (1, unit))
    np.testing.assert_allclose(scaled / [unit, 1, 1] - [0, np.log(unit), 0], plain, atol=1e-5)


def mean_and_variation(log_mean, log_variation):
    shape = np.exp(-2 * log_variation)
    return shape, np.exp(log_mean) / shape


def gamma(value, shape, scale):
    return stats.gamma.logpdf(value, shape, scale=scale)


def test_a_family_of_ones_own_with_a_multivariate_link():
    family = CustomFamily(gamma, ["log_variation"], inverse_link=mean_and_variation)
    values = stats.gamma.rvs(3, scale=500, size=(3, 40), random_state=6)
    density = lambda value, *x: gamma(value, *mean_and_variation(*x))  # noqa: E731
    mode = fit(values, "value ~ 1", family, approximation="mode")
    assert_is_mode(lambda x: density(values[1], *x).sum(), mode.isel(group=1))
    assert_has_moments(density, values[2], fit(values, "value ~ 1", family).isel(group=2))
    model = read_estimates(mode)
    assert model.log_density(900.0, 7.0, [7.0, -0.5], 1) == pytest.approx(density(900.0, 7.0, -0.5))
    with pytest.raises(InputError, match="Pass draw= to CustomFamily"):
        model.draw(np.random.default_rng(0), 7.0, [7.0, -0.5], 1)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_numerical_derivatives_agree_with_the_built_in_gev(unit):
    values = unit * stats.genextreme.rvs(-0.1, 300, 8, size=(5, 40), random_state=7)
    options = {"approximation": "mode", "prior": {"shape": priors.Normal(0, 0.3)}}
    built_in = fit(values, "value ~ time", "gev", **options)
    custom = fit(values, "value ~ time", CustomFamily(gev, ["log_scale", "shape"]), **options)
    np.testing.assert_allclose(custom["estimate"], built_in["estimate"], rtol=1e-3)
    np.testing.assert_allclose(custom["covariance"], built_in["covariance"], rtol=0.01)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 1e-12, 0.4])
def test_return_levels_are_the_gev_quantiles(shape):
    level = pickle.loads(pickle.dumps(GEV.return_level(100)))
    expected = stats.genextreme.ppf(0.99, -shape, 30, 8)
    assert level(Intercept=30, log_scale=np.log(8), shape=shape) == pytest.approx(expected)
    assert GEV.return_level(100, shape=shape)(Intercept=30, log_scale=np.log(8)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "form", "distribution"),
    [
        (GEV(), {"family.shape": -0.3}, stats.genextreme(0.3, 1, 2)),
        (GEV(), {"family.shape": 0.0}, stats.gumbel_r(1, 2)),
        (GEV(), {"family.shape": 0.2}, stats.genextreme(-0.2, 1, 2)),
        (StudentT(), {"family.df": 5.0}, stats.t(5, 1, 2)),
    ],
)
def test_the_families_of_fit_are_scipys_distributions(family, form, distribution):
    theta, values = {"family.scale": 2.0, **form}, np.array([-30, -2, 0.5, 3, 7, 40])
    data, predictor = Responses(values, np.ones(6)), np.ones(6)
    np.testing.assert_allclose(family.log_density(predictor, data, theta), distribution.logpdf(values))
    np.testing.assert_allclose(family.cdf(predictor, data, theta), distribution.cdf(values))
    np.testing.assert_allclose(family.moments(1.0, 1.0, theta), distribution.stats())
    draws = family.draw(np.random.default_rng(0), np.ones(5000), 1.0, theta)
    assert stats.kstest(draws, distribution.cdf).pvalue > 0.01
    slope, precision = family.newton_terms(predictor, data, theta)
    assert np.isfinite(slope).all() and (precision > 0).all()
    below, here, above = (distribution.logpdf(values[1:5] - step) for step in (-1e-4, 0, 1e-4))
    expected = (above - below) / 2e-4, (2 * here - above - below) / 1e-8
    np.testing.assert_allclose(family.derivatives(predictor[1:5], data[1:5], theta), expected, atol=1e-5)


@pytest.mark.parametrize("family", ["gev", "student_t"])
def test_a_desert_of_mostly_dry_years_is_flagged_and_leaves_the_others_alone(family):
    values = stats.genextreme.rvs(-0.1, 30, 8, size=(6, 40), random_state=8)
    values[0, :22], values[1], values[2, 3:] = 0, 0, np.nan
    result = fit(values, "value ~ 1", family)
    assert list(result["status"].values) == [7, 4, 2, 0, 0, 0]
    np.testing.assert_allclose(result["estimate"][3:], fit(values[3:], "value ~ 1", family)["estimate"])


@dataclass(frozen=True, repr=False)
class Overdispersed(Poisson):
    """A family written for `fit`, of which the Max step knows nothing."""

    size: float | None = None

    def hyperparameters(self, data):
        return [Hyperparameter("family.size", priors.Gamma(2, 1), 1.0)]

    def log_kernel(self, predictor, data, theta):
        return stats.nbinom.logpmf(
            data.value, theta["family.size"], 1 / (1 + np.exp(predictor) / theta["family.size"])
        )


def test_any_family_of_fit_works_through_its_log_density():
    counts = stats.nbinom.rvs(3, 0.4, size=(60, 40), random_state=9)
    options = {"approximation": "mode", "prior": {"Intercept": priors.Flat(), "log_size": priors.Flat()}}
    plain = fit(counts[0], "value ~ 1", Overdispersed(), **options).isel(group=0)
    size = lambda x: (np.exp(x[1]), special.expit(x[1] - x[0]))  # noqa: E731
    assert_is_mode(lambda x: stats.nbinom.logpmf(counts[0], *size(x)).sum(), plain)
    result = fit(counts, "value ~ 1", Overdispersed())
    mean = result["estimate"][:, 1].weighted(1 / result["covariance"][:, 1, 1]).mean()
    assert mean.item() == pytest.approx(np.log(3), abs=0.15)
