import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from scipy import stats
from textbook import distances, krige, matern, survey
from unit_square import CELLS, FIELD, exact_fit, with_sites

import xlgm
from xlgm.errors import InputError


@pytest.fixture(scope="module")
def post():
    return exact_fit(survey(40))


@pytest.mark.parametrize(("side", "sign"), [("above", 1), ("below", -1)])
def test_the_excursion_function_is_the_normal_orthant_probability(post, side, sign):
    table = survey(40)
    prior = 0.64 * matern(distances(pd.concat([table, CELLS])), 1, 0.4)
    mean, covariance, _ = krige(prior, 40, table.value.to_numpy(), 0.09)
    excess, covariance = mean[40:] + 0.3, covariance[40:, 40:]
    maps = post.excursion(-0.3, side=side, probability=0.8, draws=20_000)
    for name, signs in (("excursion_function", np.full(100, sign)), ("contour_function", np.sign(excess))):
        order = np.argsort(-signs * excess / np.sqrt(covariance.diagonal()))
        for count in (3, 12, 25):
            cells, own = order[:count], signs[order[:count]]
            joint = covariance[np.ix_(cells, cells)] * np.outer(own, own)
            exact = stats.multivariate_normal.cdf(own * excess[cells], cov=joint, abseps=3e-4)
            assert maps[name].values.flat[cells[-1]] == pytest.approx(exact, abs=0.012)
    assert ((maps.region == 1) == (maps.excursion_function >= 0.8)).all()
    assert 0 < maps.region.sum() < (maps.marginal_probability >= 0.8).sum()


def test_a_derived_quantity_gives_the_set_of_the_one_it_rises_with(post):
    derived = post.excursion(1, quantity="odds", derived={"odds": lambda predictor: np.exp(predictor)})
    np.testing.assert_allclose(derived.excursion_function, post.excursion(0).excursion_function, atol=1e-6)


def test_each_year_has_its_own_set_unless_one_is_asked_for_all():
    latent = [xlgm.Matern(**FIELD, over=xlgm.AR1("year", rho=0.7))]
    fit = with_sites(survey(60)).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), latent)
    above = fit.sample(2000, seed=3).response > -1.2
    apart, together = (
        fit.excursion(-1.2, probability=0.7, simultaneous=together).region for together in (False, True)
    )
    np.testing.assert_allclose((above | (apart == 0)).all(["x", "y"]).mean("draw"), 0.71, atol=0.055)
    assert (above | (together == 0)).all(["x", "y", "year"]).mean() == pytest.approx(0.7, abs=0.05)


def test_a_warming_region_within_a_polygon_goes_to_a_geotiff(tmp_path):
    cube = xlgm.tutorial.open_dataset("simulated_cube").isel(x=slice(12), y=slice(10))
    fit = cube.lgm.max_and_smooth("temperature ~ year", replicates="year", integration="mode")
    maps = fit.excursion(0, quantity="year", within=shapely.box(400_000, 1_000_000, 500_000, 1_100_000))
    assert maps.region.isel(x=slice(10, None)).isnull().all() and maps.region.sum() > 0
    assert (cube.true_trend.values[maps.region == 1] > 0).all()
    with rasterio.open(maps.lgm.to_geotiff(tmp_path / "warming.tif")) as file:
        assert file.crs.to_epsg() == 32631 and "region" in file.descriptions[0]
        np.testing.assert_array_equal(file.read(1), maps.region)


def test_bad_arguments_are_named(post):
    binomial = with_sites(survey(20)).lgm.fit("positive ~ 1", xlgm.Binomial("examined"), [])
    with pytest.raises(InputError, match="not a percentage"):
        binomial.excursion(30)
    with pytest.raises(InputError, match="one number"):
        post.excursion([0, 1])
    with pytest.raises(InputError, match="at least 1,000 draws"):
        post.excursion(0, probability=0.99, draws=100)
