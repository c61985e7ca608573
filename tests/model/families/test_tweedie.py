"""Tweedie's family against published values and plain sums, and at extreme parameters and units."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from family_cases import reference, simulate, theta_of
from numpy.testing import assert_allclose
from scipy import special, stats
from textbook import assert_maps_agree, assert_summaries_agree, on_plane, survey

import xlgm
from xlgm.model.families import Likelihood, Responses, compound_poisson

TWEEDIE = xlgm.Tweedie()


def responses(values):
    return Responses(np.asarray(values, float), np.ones(np.shape(values)))


def catches(size=150, sd=0.8):
    table = survey(size, sd=sd)
    return table.assign(catch=simulate(TWEEDIE, table.truth.to_numpy(), 1, np.random.default_rng(1)))


def test_table_of_densities(data):
    table = pd.read_csv(data / "answers" / "tweedie_log_density.csv")
    for rows in (table, *(rows for _, rows in table.groupby(["phi", "p"]))):
        theta = theta_of({"dispersion": rows.phi.to_numpy(), "power": rows.p.to_numpy()})
        theta = theta if rows is table else {name: values[0] for name, values in theta.items()}
        found = TWEEDIE.log_density(np.log(rows.mu.to_numpy()), responses(rows.y), theta)
        assert_allclose(found, rows.log_density, rtol=1e-10, atol=1e-9)


def test_pacific_cod(data):
    table = pd.read_csv(data / "pcod.csv")
    coefficients, theta = [3.95294, -1.30911, -0.95709], {"dispersion": 14.9996, "power": 1.62553}
    predictor = np.column_stack([np.ones(len(table)), table.depth_scaled, table.depth_scaled2]) @ coefficients
    total = Likelihood(TWEEDIE, responses(table.density)).log_total(predictor, theta_of(theta))
    assert total == pytest.approx(-6558.7667, abs=1e-3)

    ds = xlgm.from_sites(table, x="X", y="Y", crs=None, resolution=10)
    summary = ds.lgm.fit("density ~ depth_scaled + depth_scaled2", "tweedie", []).summary()
    assert (abs(summary["median"] - [*coefficients, *theta.values()]) < 0.06 * summary["sd"]).all()
    assert_allclose(summary["sd"][:3], [0.050, 0.072, 0.044], rtol=0.02)


@pytest.mark.parametrize("power", [1.001, 1.05, 1.5, 1.95, 1.9999])
@pytest.mark.parametrize("rate", [1e-8, 0.3, 6, 44, 47, 900, 3e4])
def test_series_is_the_plain_sum(power, rate):
    """The sum over every count, at a mean of 1."""
    shape, counts = (2 - power) / (power - 1), np.arange(1, 3 * rate + 300)[:, None]
    dispersion = 1 / (rate * (2 - power))
    values = np.exp(np.array([-2, -0.3, 0, 0.7]) * min(np.sqrt(dispersion), 1))
    theta, parts = theta_of({"dispersion": dispersion, "power": power}), stats.poisson(rate).logpmf(counts)
    if rate < 1e-3 and power < 1.1:
        values = values / rate
    amounts = stats.gamma(counts * shape, scale=1 / (rate * shape))
    expected = special.logsumexp(parts + amounts.logpdf(values), axis=0)
    assert_allclose(TWEEDIE.log_density(0.0, responses(values), theta), expected, rtol=1e-8, atol=1e-7)
    cdf = np.exp(-rate) + (np.exp(parts) * amounts.cdf(values)).sum(axis=0)
    assert_allclose(TWEEDIE.cdf(np.zeros(4), responses(values), theta), cdf, atol=1e-8)
    # So many values at once come from a table.
    assert_allclose(TWEEDIE.cdf(np.zeros((50, 4)), responses(values), theta)[0], cdf, atol=3e-6)


@pytest.mark.parametrize("amount", [1e-200, 1e-9, 1, 1e12, 1e200])
def test_limits_of_the_power_are_the_gamma_and_the_normal(amount):
    values = amount * np.array([0.2, 1, 3])
    found = TWEEDIE.log_density(
        np.log(amount), responses(values), theta_of({"dispersion": 0.5, "power": 2 - 1e-11})
    )
    assert_allclose(found, stats.gamma(2, scale=amount / 2).logpdf(values), rtol=0, atol=1e-6)
    values, theta = amount * (1 + 1e-7 * np.arange(3)), {"dispersion": 1e-14 * amount**0.7, "power": 1.3}
    found = TWEEDIE.log_density(np.log(amount), responses(values), theta_of(theta))
    assert_allclose(found, stats.norm(amount, 1e-7 * amount).logpdf(values), rtol=0, atol=1e-4)


def test_the_unit_changes_nothing():
    table, names = catches(100), ["z", "field.sd", "family.power"]
    plain, *others = (
        on_plane(table.assign(catch=table.catch * unit)).lgm.fit(
            "catch ~ z", "tweedie", [xlgm.Matern(range=0.4)]
        )
        for unit in (1, 1e-9, 1e12)
    )
    summary, maps = plain.summary().loc[names], plain.predict("sites")
    for scaled, unit in zip(others, (1e-9, 1e12)):
        assert_summaries_agree(scaled.summary().loc[names], summary, 0.06)
        found = scaled.predict("sites")
        assert_maps_agree(found.assign(predictor_mean=found.predictor_mean - np.log(unit)), maps, 0.03, 0.03)


def test_the_series_is_summed_once_for_each_theta(monkeypatch):
    summed, series = [], compound_poisson.log_density_at_mean
    monkeypatch.setattr(
        compound_poisson, "log_density_at_mean", lambda *given: summed.append(1) or series(*given)
    )
    field = xlgm.Matern(sd=0.8, range=0.4)
    on_plane(catches()).lgm.fit("catch ~ z", xlgm.Tweedie(dispersion=1.3, power=1.6), [field], method="ep")
    assert len(summed) == 1


def test_new_observations_and_scores_respect_the_zeros():
    table, family = catches(60, sd=0), xlgm.Tweedie(dispersion=1.3, power=1.6)
    post = on_plane(table).lgm.fit("catch ~ z", family, [])
    found = post.predict("sites", observation=True, quantiles=[0.02, 0.7], exceedance=[0])
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    predictor = found.predictor_mean.values + found.predictor_sd.values * nodes[:, None]

    def cdf(values):
        return weights @ reference(family, predictor, 1).cdf(values) / weights.sum()

    low, high = found.observation_quantile.transpose("quantile", ...).values
    assert_allclose(found.observation_exceedance.values.ravel(), 1 - cdf(np.zeros(60)), atol=1e-4)
    assert_allclose(cdf(high), 0.7, atol=1e-4)
    assert ((low == 0) == (cdf(np.zeros(60)) > 0.02)).all()
    loo, refits = post.loo(), post.cross_validate(60)
    assert_allclose(loo.log_density, refits.log_density, atol=0.02, rtol=0.005)
    assert stats.kstest(loo.pit, "uniform").pvalue > 0.01 and post.check().ok


@pytest.mark.parametrize("kind", ["no zeros", "counts", "one catch", "all zeros"])
def test_awkward_amounts_give_a_finite_fit(kind):
    table = survey(60)
    table["catch"] = {
        "no zeros": np.exp(table.value),
        "counts": table["count"],
        "one catch": 5.0 * (table.index == 3),
        "all zeros": 0.0,
    }[kind]
    with pytest.warns(xlgm.XlgmWarning) if kind == "all zeros" else nullcontext():
        post = on_plane(table).lgm.fit("catch ~ 1", "tweedie", [])
    assert np.isfinite(post.summary().values).all()
    low, high = np.exp(post.summary().loc["Intercept", ["lower", "upper"]])
    assert low < table.catch.mean() < high if kind != "all zeros" else not post.check().ok


def test_the_max_steps_table_is_the_series():
    rng = np.random.default_rng(0)
    data, theta = (
        responses(np.exp(rng.normal(0, 6, 200))),
        {"dispersion": 2.0, "power": rng.uniform(1.01, 1.99, (200, 1))},
    )
    found, expected = (
        method(0.0, data, theta_of(theta)) for method in (TWEEDIE.group_log_kernel, TWEEDIE.log_kernel)
    )
    assert_allclose(found, expected, rtol=1e-13, atol=1e-5)


def test_dry_cells_get_a_status_in_the_max_step():
    values = 1e4 * simulate(TWEEDIE, np.zeros((6, 120)), 1, np.random.default_rng(0))
    values[0] = 0
    found = xr.Dataset({"rain": (("cell", "day"), values)}).lgm.maximize(
        "rain ~ 1", "tweedie", replicates="day"
    )
    assert found.status[0] != 0 and (found.status[1:] == 0).all()
    assert_allclose(found.estimate.sel(parameter="Intercept")[1:], np.log(values[1:].mean(axis=1)), atol=0.02)


def test_bad_input_is_named():
    table = catches(20)
    table.loc[4, "catch"] = -999
    with pytest.raises(
        xlgm.InputError, match=r"Tweedie needs values of zero or more.*'catch' is negative.*-999"
    ):
        on_plane(table).lgm.fit("catch ~ 1", "tweedie")
    for power in (1, 2, 2.5):
        with pytest.raises(xlgm.InputError, match=r"power must be a number strictly inside \(1.0, 2.0\)"):
            xlgm.Tweedie(power=power)
