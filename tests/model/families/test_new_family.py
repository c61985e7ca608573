"""The recipe for a new family, followed from outside the package, against SciPy's density summed on a grid."""

import json
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from family_cases import NAMES
from numpy.testing import assert_allclose
from scipy import special, stats

import xlgm
from xlgm.model.families import FAMILIES, Family
from xlgm.model.families.base import own_parameter
from xlgm.model.hyperparameters import Setting


@dataclass(frozen=True, repr=False)
class Weibull(Family):
    """A positive value whose scale is the exponential of the predictor."""

    shape: Setting = None
    link: str = "log"

    name = "toy_weibull"
    links = ("log",)

    def hyperparameters(self, data):
        return [own_parameter("shape", self.shape, xlgm.priors.Gamma(2, 1), guess=1.0)]

    def log_kernel(self, predictor, data, theta):
        shape = theta["family.shape"]
        log_hazard = shape * (np.log(data.value) - predictor)
        return np.log(shape / data.value) + log_hazard - np.exp(log_hazard)

    def derivatives(self, predictor, data, theta):
        shape = theta["family.shape"]
        hazard = np.exp(shape * (np.log(data.value) - predictor))
        return shape * (hazard - 1), shape**2 * hazard

    def moments(self, predictor, size, theta):
        first, second = (special.gamma(1 + power / theta["family.shape"]) for power in (1, 2))
        return np.exp(predictor) * first, np.exp(2 * predictor) * (second - first**2)

    def cdf(self, predictor, data, theta):
        return -np.expm1(-((np.maximum(data.value, 0) * np.exp(-predictor)) ** theta["family.shape"]))

    def draw(self, rng, predictor, size, theta):
        predictor, shape = np.broadcast_arrays(predictor, theta["family.shape"])
        return np.exp(predictor) * rng.weibull(shape)


WIND = stats.weibull_min.rvs(2, scale=np.e, size=80, random_state=0)
# The grid's points, as columns, and the distribution of an observation at each.
LOG_SCALE, LOG_SHAPE = (axis.reshape(-1, 1) for axis in np.mgrid[0.5:1.5:101j, 0.1:1.3:101j])
ON_GRID = stats.weibull_min(np.exp(LOG_SHAPE), scale=np.exp(LOG_SCALE))


def fit(family):
    ds = xr.Dataset({"wind": ("day", WIND)})
    return ds.lgm.fit("wind ~ 1", family, [], coefficient_prior=xlgm.priors.Normal(0, 2))


def mean_and_sd(weights, values):
    mean = weights @ values.ravel()
    return mean, np.sqrt(weights @ (values.ravel() - mean) ** 2)


@pytest.fixture(scope="module")
def post():
    return fit(Weibull())


@pytest.fixture(scope="module")
def weights():
    """The exact posterior on the grid."""
    log_prior = stats.norm.logpdf(LOG_SCALE, 0, 2) + stats.gamma.logpdf(np.exp(LOG_SHAPE), 2) + LOG_SHAPE
    return special.softmax(log_prior.ravel() + ON_GRID.logpdf(WIND).sum(axis=1))


@pytest.mark.parametrize("family", [Weibull(), "toy_weibull"])
def test_fit_gives_the_exact_posterior(family, weights):
    summary = fit(family).summary()
    for name, values in {"Intercept": LOG_SCALE, "family.shape": np.exp(LOG_SHAPE)}.items():
        mean, sd = mean_and_sd(weights, values)
        assert summary.loc[name, "mean"] == pytest.approx(mean, abs=0.1 * sd)
        assert summary.loc[name, "sd"] == pytest.approx(sd, rel=0.03)


def test_a_new_observation_has_the_exact_predictive_distribution(post, weights):
    predicted = post.predict(observation=True, quantiles=[0.1, 0.9]).isel(day=0)
    assert predicted.observation_mean.item() == pytest.approx(weights @ ON_GRID.mean().ravel(), rel=0.005)
    assert_allclose(weights @ ON_GRID.cdf(predicted.observation_quantile.values), [0.1, 0.9], atol=0.005)


def test_loo_gives_the_exact_densities(post, weights):
    assert_allclose(post.loo().log_density, -np.log(weights @ (1 / ON_GRID.pdf(WIND))), atol=0.05)


def test_a_saved_fit_opens_once_the_class_is_given_back(post, tmp_path):
    post.save(tmp_path / "fit.nc")
    with pytest.raises(xlgm.InputError, match="functions="):
        xlgm.load(tmp_path / "fit.nc")
    loaded = xlgm.load(tmp_path / "fit.nc", functions={"Weibull": Weibull})
    xr.testing.assert_allclose(loaded.predict(observation=True), post.predict(observation=True))


def test_the_max_step_gives_the_moments_of_the_likelihood():
    ds = xr.Dataset({"wind": (("station", "day"), [WIND])})
    estimates = ds.lgm.maximize("wind ~ 1", "toy_weibull", replicates="day").isel(station=0)
    assert list(estimates.parameter.values) == ["Intercept", "log_shape"]
    likelihood = special.softmax(ON_GRID.logpdf(WIND).sum(axis=1))
    means, sds = zip(mean_and_sd(likelihood, LOG_SCALE), mean_and_sd(likelihood, LOG_SHAPE))
    assert_allclose(estimates.estimate, means, atol=1e-3)
    assert_allclose(np.sqrt(np.diag(estimates.covariance)), sds, rtol=0.01)
    stored = json.loads(estimates.attrs["xlgm_max_step"])["family"]
    assert stored == {"name": "toy_weibull", "arguments": {"shape": None, "link": "log"}}


def test_max_and_smooth_recovers_the_truth_and_can_be_saved(tmp_path):
    log_scale = np.linspace(0, 2, 30)
    wind = stats.weibull_min.rvs(2, scale=np.exp(log_scale)[:, None], size=(30, 60), random_state=1)
    ds = xr.Dataset({"wind": (("station", "day"), wind)})
    post = ds.lgm.max_and_smooth("wind ~ 1", Weibull(), replicates="day", integration="mode")
    predicted = post.predict(observation=True)
    assert (np.abs(predicted.Intercept_mean - log_scale) < 3.5 * predicted.Intercept_sd).all()
    assert_allclose(predicted.log_shape_mean, np.log(2), atol=0.15)
    assert_allclose(predicted.observation_mean, wind.mean(axis=1), rtol=0.1)
    post.save(tmp_path / "smooth.nc")
    loaded = xlgm.load(tmp_path / "smooth.nc", functions={"Weibull": Weibull})
    xr.testing.assert_allclose(loaded.predict(observation=True), predicted)


@dataclass(frozen=True, repr=False)
class Tempered(xlgm.Poisson):
    """The Poisson's likelihood to the power of a half."""

    name = "toy_tempered"

    def log_kernel(self, predictor, data, theta):
        return super().log_kernel(predictor, data, theta) / 2

    def derivatives(self, predictor, data, theta):
        return [term / 2 for term in super().derivatives(predictor, data, theta)]


def test_a_subclass_with_another_density_does_not_inherit_the_closed_form():
    ds = xr.Dataset({"cases": ("area", [40, 90])})
    estimates = ds.lgm.maximize("cases ~ 1", Tempered(), replicates=(), approximation="mode")
    assert_allclose(estimates.covariance.values.ravel(), [2 / 40, 2 / 90], rtol=1e-4)


def test_a_family_that_has_changed_since_the_fit_was_saved_is_refused(post, tmp_path):
    class Shifted(Weibull):
        def log_kernel(self, predictor, data, theta):
            return super().log_kernel(predictor + 0.2, data, theta)

    with pytest.raises(xlgm.InputError, match=r"family given to xlgm\.load.*has changed"):
        xlgm.load(post.save(tmp_path / "fit.nc"), functions={"Weibull": Shifted})


@pytest.mark.parametrize(("factors", "named"), [((1, 2), "second derivative"), ((0.5, 0.5), "slope")])
def test_derivatives_that_are_not_the_kernels_get_a_warning(factors, named):
    class Slipped(Weibull):
        def derivatives(self, *arguments):
            return [factor * term for factor, term in zip(factors, super().derivatives(*arguments))]

    with pytest.warns(xlgm.XlgmWarning, match=f"Slipped.derivatives does not give the .*{named}"):
        fit(Slipped())


@pytest.mark.parametrize("name", NAMES)
def test_right_derivatives_get_no_warning(name):
    family = type("Own", (FAMILIES[name],), {"__module__": __name__})()
    values = np.round(WIND / 3).clip(max=1) if family.discrete or family.atom == 0 else WIND / 10
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        xr.Dataset({"wind": ("day", values * WIND if family.atom == 0 else values)}).lgm.fit(
            "wind ~ 1", family, [], integration="mode"
        )
    assert not [warning for warning in caught if "derivatives" in str(warning.message)]


def test_taking_the_name_of_a_built_in_family_gets_a_warning(monkeypatch):
    monkeypatch.setitem(FAMILIES, "gamma", xlgm.Gamma)
    with pytest.warns(xlgm.XlgmWarning, match="'gamma' now means Mine, and no longer Gamma"):

        class Mine(Weibull):
            name = "gamma"
