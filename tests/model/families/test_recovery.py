"""Known parameters come back from simulated data, inside their intervals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from family_cases import (
    CASES,
    EVERY_LINK,
    INVERSE,
    NAMES,
    assert_covers,
    assert_recovers,
    declare,
    reference,
    simulate,
    theta_of,
)
from numpy.testing import assert_allclose
from textbook import distances, krige, matern, on_plane, survey

import xlgm


@pytest.mark.parametrize(("name", "link"), EVERY_LINK)
def test_survey_gives_back_its_parameters(name, link):
    rng, table = np.random.default_rng(1), survey(400, seed=1, sd=0)
    table["size"], table["village"] = rng.integers(2, 15, 400), np.arange(400) % 80
    table["truth"] += 0.5 * rng.normal(size=80)[table.village]
    family = declare(name, link, **({"reference": 1.0} if name == "hurdle" else {}))
    table["r"] = simulate(family, table.truth.to_numpy(), table["size"], rng)
    post = on_plane(table).lgm.fit("r ~ z", family, [xlgm.IID("village")], integration="ccd")

    own = {key: value for key, value in CASES[name][0].items() if key != "reference"}
    assert_recovers(post, {"Intercept": -0.3, "z": 0.5, "village.sd": 0.5} | theta_of(own))
    assert_covers(
        post.predict("sites", quantiles=[0.025, 0.975]),
        INVERSE[link](table.truth),
        family.unshifted_quantity or family.quantity,
    )
    some = table[:40]
    high = post.predict(some, observation=True, quantiles=[0.8]).observation_quantile.values.ravel()
    below = reference(family, some.truth.to_numpy(), some["size"].to_numpy()).cdf
    assert below(high - family.discrete).mean() < 0.87 and below(high).mean() > 0.73


@pytest.mark.parametrize("name", NAMES)
def test_family_works_cell_by_cell(name):
    rng, truth = np.random.default_rng(0), np.linspace(-0.8, 0.8, 8)
    fixed = {"slope": 0.6, "reference": 1.0} if name == "hurdle" else {}
    family = declare(name, size=10, **fixed)
    values = simulate(family, np.tile(truth[:, None], 300), 10, rng)
    found = xr.Dataset({"r": (("cell", "year"), values)}).lgm.maximize("r ~ 1", family, replicates="year")
    assert (found.status == 0).all()
    for parameter in found.parameter.values:
        scale, _, own = parameter.partition("_")
        if parameter == "Intercept":
            expected = truth
        elif parameter == "log_variance":
            expected = 2 * np.log(CASES[name][0]["sd"])
        elif parameter == "logit_power":
            expected = np.log((CASES[name][0]["power"] - 1) / (2 - CASES[name][0]["power"]))
        else:
            value = CASES[name][0][own or scale]
            expected = {"log": np.log(value), "logit": np.log(value / abs(1 - value))}.get(scale, value)
        sd = np.sqrt(found.covariance.sel(parameter=parameter, other_parameter=parameter))
        scores = (found.estimate.sel(parameter=parameter) - expected) / sd
        assert 0.3 < np.sqrt((scores**2).mean()) < 1.8 and sd.max() < 1, parameter
    if name == "hurdle":
        with pytest.raises(xlgm.InputError, match=r"Hurdle.*group by group"):
            xr.Dataset({"r": (("cell", "year"), values)}).lgm.maximize("r ~ 1", name, replicates="year")


def test_known_errors_that_vary_by_observation():
    rng, table = np.random.default_rng(0), survey(80)
    table["error"] = np.exp(rng.uniform(-4, 1, 80))
    table["r"] = table.truth + table.error * rng.normal(size=80)
    arguments = {"coefficient_prior": xlgm.priors.Normal(0, 2)}
    family, ds = xlgm.Gaussian(sd="error"), on_plane(table)
    post = ds.lgm.fit("r ~ z", family, [xlgm.Matern(sd=0.8, range=0.4)], **arguments)
    prior = 0.64 * matern(distances(table), 1, 0.4) + 4 * (1 + np.outer(table.z, table.z))
    mean, covariance, evidence = krige(prior, 80, table.r, table.error**2)
    found = post.predict("sites", observation=True)
    assert_allclose(found.predictor_mean, mean, atol=1e-4)
    assert_allclose(found.observation_sd**2, covariance.diagonal() + table.error**2, rtol=1e-3)
    assert post.log_evidence == pytest.approx(evidence, abs=1e-3)
    assert_recovers(
        ds.lgm.fit("r ~ z", family), {"Intercept": -0.3, "z": 0.5, "field.sd": 0.8, "field.range": 0.4}
    )


def test_hurdle_quantiles_respect_the_zeros():
    table, settings = survey(30), CASES["hurdle"][0]
    table["r"] = simulate(xlgm.Hurdle(), table.truth.to_numpy(), 1, np.random.default_rng(0))
    post = on_plane(table).lgm.fit("r ~ z", xlgm.Hurdle(**settings), [])
    found, rng = post.predict("sites", observation=True, quantiles=[0.1, 0.5, 0.9]), np.random.default_rng(1)
    predictor = rng.normal(found.predictor_mean, found.predictor_sd, (20_000, 30))
    draws = simulate(xlgm.Hurdle(), predictor, 1, rng)
    low, *others = found.observation_quantile.transpose("quantile", ...).values
    assert_allclose(low, 0, atol=1e-9)
    assert_allclose(others, np.quantile(draws, [0.5, 0.9], axis=0), atol=0.04, rtol=0.05)
    assert_allclose(found.response_mean, draws.mean(axis=0), rtol=0.05)


def test_hurdle_fits_pacific_cod(data):
    table = pd.read_csv(data / "pcod.csv")
    ds = xlgm.from_sites(table, x="X", y="Y", crs=None, resolution=4)
    field = xlgm.Matern(approximation=xlgm.SPDE(resolution=6), sd=1.7, range=15)
    formula = "density ~ C(year) + depth_scaled + depth_scaled2"
    post = ds.lgm.fit(formula, "hurdle", [field], integration="mode")
    found = post.predict("sites", observation=True, exceedance=[0])
    table["chance"], mean = found.observation_exceedance.values.ravel(), found.response_mean.values
    assert mean.mean() == pytest.approx(table.density.mean(), rel=0.1)
    bands = table.groupby(pd.qcut(table.chance, 5), observed=True)[["chance", "present"]].mean()
    assert_allclose(bands.chance, bands.present, atol=0.1)
    assert bands.chance.iloc[0] < 0.1 and bands.chance.iloc[-1] > 0.8
