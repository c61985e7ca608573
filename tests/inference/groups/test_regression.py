"""Gaussian groups against published figures and plain least squares."""

import numpy as np
import pytest
import xarray as xr
from scipy import special

from xlgm.model import priors
from xlgm.model.families import Gaussian
from xlgm.workflows.max_step.maximize import maximize


@pytest.fixture
def ds():
    rng = np.random.default_rng(0)
    forecast = rng.normal(3, 1, (23, 6))
    return xr.Dataset(
        {
            "forecast": (("year", "cell"), forecast),
            "observed": (("year", "cell"), 5 + 0.8 * forecast + rng.normal(0, 0.5, forecast.shape)),
            "error": (("year", "cell"), rng.uniform(0.2, 2, forecast.shape)),
        },
        {"year": np.arange(1990, 2013)},
    )


@pytest.mark.parametrize(
    ("approximation", "means", "sds"),
    [("mode", [1.1241, -0.2531], [0.7146, 0.3430]), ("moments", [1.1241, -0.0598], [0.8172, 0.3776])],
)
def test_seasonal_forecasts_give_the_reference_figures(data, approximation, means, sds):
    ds = xr.load_dataset(data / "seasonal_t2m_europe.nc")
    result = maximize(ds, "observed ~ forecast", replicates="year", approximation=approximation)
    cell = result.isel(lat=6, lon=10)
    assert list(cell["parameter"].values) == ["Intercept", "forecast", "log_variance"]
    np.testing.assert_allclose(cell["estimate"][1:], means, atol=1e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(cell["covariance"]))[1:], sds, atol=1e-4)
    assert not (result["covariance"].values * (1 - np.eye(3))).any()


def test_moments_raise_the_log_variance_of_23_years_as_in_the_paper(ds):
    mode, moments = (
        maximize(ds, "observed ~ forecast", replicates="year", approximation=choice)["estimate"]
        for choice in ("mode", "moments")
    )
    np.testing.assert_allclose((moments - mode).sel(parameter="log_variance"), 0.1393, atol=1e-4)


@pytest.mark.parametrize("center", [True, False])
def test_series_with_gaps_match_least_squares_on_what_is_there(ds, center):
    ds["observed"][:5, 1] = np.nan
    ds["forecast"][7:10, 2] = np.nan
    formula = "observed ~ forecast + year"
    result = maximize(ds, formula, replicates="year", approximation="mode", center=center)
    for cell in range(6):
        table = ds.isel(cell=cell).to_dataframe().reset_index().dropna()
        covariates = table[["forecast", "year"]].to_numpy()
        matrix = np.column_stack([np.ones(len(table)), covariates - center * covariates.mean(axis=0)])
        coefficients, squares = np.linalg.lstsq(matrix, table["observed"])[:2]
        variance, found = squares[0] / len(table), result.isel(cell=cell)
        np.testing.assert_allclose(found["estimate"], [*coefficients, np.log(variance)], rtol=1e-7)
        expected = variance * np.linalg.inv(matrix.T @ matrix)
        np.testing.assert_allclose(found["covariance"][:3, :3], expected, rtol=1e-6, atol=1e-10)
        assert found["replicate_count"] == len(table)
        if center:
            np.testing.assert_allclose(found["centre"], [0, *covariates.mean(axis=0)])


def test_a_model_with_no_mean_has_only_a_log_variance(ds):
    result = maximize(ds, "observed ~ 0", replicates="year")
    expected = np.log((ds["observed"] ** 2).sum("year") / 2) - special.digamma(11.5)
    np.testing.assert_allclose(result["estimate"].sel(parameter="log_variance"), expected)
    np.testing.assert_allclose(result["covariance"], special.polygamma(1, 11.5))


@pytest.mark.parametrize("sd", [0.5, "error"])
def test_a_known_sd_weights_the_fit_and_drops_out(ds, sd):
    result = maximize(ds, "observed ~ forecast", Gaussian(sd), replicates="year", center=False).isel(cell=3)
    cell = ds.isel(cell=3)
    weights = 1 / cell["error"].values if sd == "error" else np.full(23, 2.0)
    line, covariance = np.polyfit(cell["forecast"], cell["observed"], 1, w=weights, cov="unscaled")
    np.testing.assert_allclose(result["estimate"], line[::-1])
    np.testing.assert_allclose(result["covariance"], covariance[::-1, ::-1])


def test_an_offset_is_taken_from_the_response(ds):
    offset = maximize(ds, "observed ~ year + offset(2 * forecast)", replicates="year")
    by_hand = maximize(ds, "I(observed - 2 * forecast) ~ year", replicates="year")
    np.testing.assert_allclose(offset["estimate"], by_hand["estimate"])


@pytest.mark.parametrize("approximation", ["mode", "moments"])
@pytest.mark.parametrize(
    "formula", ["observed ~ forecast", "observed ~ forecast + year + error + I(error**2)"]
)
def test_a_vague_prior_leads_the_search_to_the_closed_form(ds, formula, approximation):
    options = {"replicates": "year", "approximation": approximation}
    closed = maximize(ds, formula, **options)
    searched = maximize(ds, formula, prior={"log_variance": priors.Normal(0, 1e4)}, **options)
    sds = np.sqrt(np.einsum("gii->gi", closed["covariance"]))
    assert np.abs((searched["estimate"] - closed["estimate"]) / sds).max() < 0.02
    np.testing.assert_allclose(np.sqrt(np.einsum("gii->gi", searched["covariance"])), sds, rtol=0.02)


def test_a_log_link_fits_exponential_growth(ds):
    from scipy import optimize

    family = Gaussian(link="log")
    result = maximize(1e4 * ds, "observed ~ year", family, replicates="year", approximation="mode")
    years, values = np.arange(-11, 12), 1e4 * ds["observed"].values[:, 0]
    expected = optimize.curve_fit(lambda t, a, b: np.exp(a + b * t), years, values, [11, 0], xtol=1e-14)[0]
    np.testing.assert_allclose(result["estimate"][0, :2], expected, atol=1e-6)


def test_groups_that_cannot_be_fitted_get_a_status_and_leave_the_rest_alone(ds):
    whole = maximize(ds, "observed ~ forecast", replicates="year")
    ds["observed"][:, 0] = np.nan
    ds["observed"][4:, 1] = np.nan
    ds["forecast"][:, 2] = 0.1
    ds["observed"][:, 3] = 271.35
    result = maximize(ds, "observed ~ forecast", replicates="year")
    flags = dict(zip(result["status"].flag_values, result["status"].flag_meanings.split()))
    expected = ["no_data", "too_few_replicates", "collinear_covariates", "no_variation", "good", "good"]
    assert [flags[code] for code in result["status"].values] == expected
    assert result["estimate"][:4].isnull().all() and result["covariance"][:4].isnull().all()
    np.testing.assert_allclose(result["estimate"][4:], whole["estimate"][4:])


def test_a_covariate_near_1e8_loses_no_accuracy(ds):
    near = maximize(ds, "observed ~ year", replicates="year", center=False)
    far = maximize(
        ds.assign_coords(year=ds["year"] + 1e8), "observed ~ year", replicates="year", center=False
    )
    np.testing.assert_allclose(far["estimate"][:, 1:], near["estimate"][:, 1:], rtol=1e-9)
