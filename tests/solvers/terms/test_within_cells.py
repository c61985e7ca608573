"""The variance within a lattice's cells belongs to the place, however many rows it has."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from textbook import assert_maps_agree, on_plane, survey

import xlgm

pytestmark = pytest.mark.filterwarnings("ignore:The solver's approximation")

TABLE, COARSE = survey(80), xlgm.SPDE(0.1)
TARGET = pd.concat([TABLE[:30], TABLE[:30].assign(x=TABLE.x + 0.02)])


def fit(table, sd, solver="auto", lattice=COARSE, **options):
    field = xlgm.Exponential(sd=0.8, scale=0.2, approximation=lattice, **options)
    return on_plane(table).lgm.fit(
        "value ~ 1", xlgm.Gaussian(sd), [field], coefficient_prior={"Intercept": 0.0}, solver=solver
    )


def readings(count):
    noise = np.random.default_rng(0).normal(0, 0.1, (count, len(TABLE)))
    return pd.concat([TABLE.assign(value=TABLE.value + row) for row in noise - noise.mean(axis=0)])


def test_four_readings_are_their_mean_with_half_the_noise():
    assert_maps_agree(fit(readings(4), 0.1).predict(TARGET), fit(TABLE, 0.05).predict(TARGET))


def test_the_iterative_solver_shares_it_too():
    assert_maps_agree(
        fit(readings(4), 0.1, "iterative").predict(TARGET), fit(TABLE, 0.05).predict(TARGET), 0.01, 0.02
    )


def test_a_table_of_the_fitted_places_is_the_sites():
    post = fit(TABLE, 0.05)
    assert_maps_agree(post.predict(TABLE), post.predict("sites"))
    assert post.predict(TABLE).predictor_sd.max() < 0.05


def test_a_field_that_does_not_change_has_the_same_part_at_every_time():
    table = readings(4).assign(year=np.arange(4).repeat(len(TABLE)))
    post = fit(table, 0.1, over=xlgm.AR1("year", rho=1 - 1e-7))
    np.testing.assert_allclose(
        post.predict(TABLE.assign(year=5)).predictor_mean,
        fit(TABLE, 0.05).predict(TABLE).predictor_mean,
        atol=0.005,
    )


@pytest.mark.parametrize("over", [xlgm.AR1("year", rho=0.8), xlgm.RandomWalk("year")], ids=repr)
def test_stations_over_years_are_forecast_and_drawn_as_the_exact_field_is(over):
    table = readings(3).assign(year=np.array([0, 1, 3]).repeat(len(TABLE)))
    field = xlgm.Exponential(sd=0.8, scale=0.2, over=over, approximation="exact")
    exact = on_plane(table).lgm.fit(
        "value ~ 1", xlgm.Gaussian(0.1), [field], coefficient_prior={"Intercept": 0.0}
    )
    post = fit(table, 0.1, lattice=xlgm.SPDE(0.05), over=over)
    target = pd.concat([TABLE[:20].assign(year=year) for year in (2, 3, 4)])
    assert_maps_agree(post.predict(target), exact.predict(target), 0.25, 0.2)
    new = pd.DataFrame({"x": 0.512, "y": 0.437, "year": [1, 1, 3]})
    ours, theirs = (np.corrcoef(one.sample(3000, new).predictor.T) for one in (post, exact))
    assert ours[0, 1] == pytest.approx(1) and ours[0, 2] == pytest.approx(theirs[0, 2], abs=0.07)


def pattern(points, family, latent=None, **options):
    axis = (np.arange(64) + 0.5) / 64
    ds = xr.Dataset(coords={"x": axis, "y": axis}).lgm.add_sites(
        pd.DataFrame(points, columns=["x", "y"]), crs=None
    )
    return ds.lgm.fit("~ 1", family, latent, **options)


def total_of(post):
    return post.aggregate(shapely.box(0, 0, 1, 1), how="total", draws=300).iloc[0]


def test_a_clustered_pattern_on_a_coarse_lattice_keeps_its_total():
    rng = np.random.default_rng(0)
    points = (rng.random((60, 2)).repeat(25, axis=0) + rng.normal(0, 0.025, (1500, 2))) % 1
    post = pattern(
        points, xlgm.PointProcess(), [xlgm.Matern(approximation=xlgm.SPDE(0.04))], integration="mode"
    )
    assert abs(total_of(post)["mean"] - 1500) < np.sqrt(1500)


@pytest.mark.parametrize("scatter", [0, 2e-4])
def test_events_that_come_in_fives_count_as_one_each(scatter):
    rng = np.random.default_rng(0)
    addresses = rng.uniform(0.01, 0.99, (100, 2))
    latent = [xlgm.Matern(sd=0.5, range=0.3, approximation=xlgm.SPDE(1 / 32))]
    with pytest.warns(xlgm.XlgmWarning, match="share their place"):
        post = pattern(
            addresses.repeat(5, axis=0) + rng.normal(0, scatter, (500, 2)), xlgm.PointProcess(), latent
        )
    total, single = total_of(post), total_of(pattern(addresses, xlgm.PointProcess(), latent))
    assert total["mean"] == pytest.approx(5 * single["mean"], rel=0.02)
    assert total["sd"] == pytest.approx(5 * single["sd"], rel=0.07)


def test_finely_rounded_coordinates_are_no_ties():
    points = (np.floor(np.random.default_rng(0).random((12_000, 2)) * 128) + 0.5) / 128
    assert "overdispersion" not in repr(pattern(points, xlgm.PointProcess(), []))


def test_a_total_that_the_gaussian_approximation_inflates_is_reported():
    points = np.random.default_rng(0).random((60, 2)).repeat(6, axis=0)
    latent = [xlgm.Matern(sd=4, range=0.02, approximation=xlgm.SPDE(1 / 64))]
    with pytest.warns(xlgm.XlgmWarning, match="times the number of events"):
        pattern(points, xlgm.PointProcess(overdispersion=1), latent)
    with pytest.raises(xlgm.InputError, match="at least 1"):
        xlgm.PointProcess(overdispersion=0.5)
