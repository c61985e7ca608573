"""Besag's model and BYM2 on regions, against kriging with their covariances written out."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from region_layouts import besag_covariance, bym2_covariance, districts, squares, touching, voronoi
from textbook import distances, krige, matern

import xlgm
from xlgm import priors as P
from xlgm.model.places import Places
from xlgm.model.regions import with_regions
from xlgm.model.variables import Rows
from xlgm.solvers import plan
from xlgm.solvers.terms import regions

POLYGONS = districts()
LINKS, COUNT = touching(POLYGONS.geometry), len(POLYGONS)
RNG = np.random.default_rng(1)
# Some polygons have no row, and others several. The rows past OBSERVED have times before, between and after.
OBSERVED, ROWS = 60, 100
PLACE = np.r_[RNG.integers(COUNT, size=ROWS - COUNT), np.arange(COUNT)]
YEAR = np.r_[RNG.choice([2000, 2001, 2003], OBSERVED), RNG.choice([1999, 2001, 2002, 2005], ROWS - OBSERVED)]
Z, VALUE, GROUP = RNG.normal(size=ROWS), RNG.normal(size=ROWS), RNG.integers(4, size=ROWS)
LONG = POLYGONS[["geometry"]].iloc[PLACE].assign(year=YEAR, z=Z, group=GROUP)
DS = xlgm.from_regions(LONG.assign(value=np.where(np.arange(ROWS) < OBSERVED, VALUE, np.nan)))

AT_ROWS = np.ix_(PLACE, PLACE)
BYM2, BESAG = bym2_covariance(LINKS, 1, 0.7)[AT_ROWS], besag_covariance(LINKS)[AT_ROWS]
LAG = np.abs(YEAR[:, None] - YEAR)
FROM_START = (np.abs(YEAR - 2000)[:, None] + np.abs(YEAR - 2000) - LAG) / 2
START, FIXED = (2 * VALUE[:OBSERVED].std()) ** 2, 4 * (1 + np.outer(Z, Z))
bym2 = xlgm.BYM2(sd=0.8, share=0.7)
CASES = {
    "bym2": ([bym2], 0.64 * BYM2),
    "besag": ([xlgm.Besag(sd=0.8)], 0.64 * BESAG),
    "nearly all spatial": ([xlgm.BYM2(sd=1, share=1 - 1e-9)], besag_covariance(LINKS, True)[AT_ROWS]),
    "hardly spatial": ([xlgm.BYM2(sd=1, share=1e-9)], np.eye(COUNT)[AT_ROWS]),
    "varying coefficient": (
        [bym2, xlgm.BYM2(sd=0.3, share=0.7, by="z")],
        BYM2 * (0.64 + 0.09 * np.outer(Z, Z)),
    ),
    "beside groups and a nugget": (
        [bym2, xlgm.IID("group", sd=0.5), xlgm.Nugget(sd=0.2)],
        0.64 * BYM2 + 0.25 * (GROUP[:, None] == GROUP) + 0.04 * np.eye(ROWS),
    ),
    "over ar1": ([xlgm.BYM2(sd=0.8, share=0.7, over=xlgm.AR1("year", rho=0.6))], 0.64 * BYM2 * 0.6**LAG),
    "over a walk": (
        [xlgm.BYM2(sd=0.3, share=0.7, over=xlgm.RandomWalk("year"))],
        BYM2 * (START + 0.09 * FROM_START),
    ),
    "besag over ar1": ([xlgm.Besag(sd=0.8, over=xlgm.AR1("year", rho=-0.5))], 0.64 * BESAG * (-0.5) ** LAG),
}


@pytest.fixture(params=[1000, 5, 1], ids=["differenced", "mixed", "constrained"])
def arrangement(request, monkeypatch):
    """Components larger than this take a constraint. Other effects then join the sparse core too."""
    monkeypatch.setattr(regions, "_DIFFERENCED_SIZES", (request.param,) * 2)
    if request.param == 5:
        monkeypatch.setattr(plan, "is_narrow", lambda *arguments: False)


def fit(ds, latent, **options):
    return ds.lgm.fit("value ~ z", xlgm.Gaussian(sd=0.3), latent, coefficient_prior=P.Normal(0, 2), **options)


@pytest.mark.parametrize("case", CASES)
def test_gaussian_fit_is_kriging(case, arrangement):
    latent, covariance = CASES[case]
    mean, posterior, evidence = krige(covariance + FIXED, OBSERVED, VALUE[:OBSERVED], 0.09)
    post = fit(DS, latent)
    maps, sd = post.predict("regions"), np.sqrt(posterior.diagonal())
    assert post.log_evidence == pytest.approx(evidence, abs=1e-6)
    assert_allclose(maps.predictor_mean, mean, atol=1e-6)
    assert_allclose(maps.predictor_sd, sd, rtol=1e-6)

    draws = post.sample(6000, "regions", seed=1).predictor.transpose("region", ...).values
    # Five standard errors of a mean, and of a covariance.
    assert np.abs((draws.mean(axis=1) - mean) / sd).max() < 5 / np.sqrt(6000)
    assert np.abs((np.cov(draws) - posterior) / np.outer(sd, sd)).max() < 5 * np.sqrt(2 / 6000)


@pytest.mark.parametrize(
    "shapes", [squares(1000, 1), voronoi(1000), voronoi(1100)], ids=["chain", "map", "large"]
)
def test_components_on_either_side_of_the_limit_keep_their_digits(shapes):
    polygons, observed = districts(shapes), len(shapes) // 3
    ds = xlgm.from_regions(polygons.assign(value=polygons.value[:observed]))
    covariance = bym2_covariance(touching(shapes), 0.5, 0.99) + 4 * (1 + np.outer(polygons.z, polygons.z))
    mean, posterior, evidence = krige(covariance, observed, polygons.value[:observed], 0.09)
    post = fit(ds, [xlgm.BYM2(sd=0.5, share=0.99)])
    assert post.log_evidence == pytest.approx(evidence, abs=1e-4)
    assert_allclose(post.predict().predictor_mean, mean, atol=1e-4)
    assert_allclose(post.predict().predictor_sd, np.sqrt(posterior.diagonal()), rtol=1e-4)


def test_many_small_components_add_no_dense_columns():
    shapes = np.concatenate([squares(1 + number % 3, 1, 0, 2 * number) for number in range(300)])
    ds = xlgm.from_regions(districts(shapes))
    (component,) = with_regions([bym2], Places.of(ds))
    mesh = regions.RegionMesh(component, Rows(1, {}, *component.graph.polygons.inner_points[:1].T))
    assert mesh.constraints is None
    assert len(mesh.entries[0]) < 10 * len(shapes)


def test_rows_that_name_their_polygon_are_not_located():
    (component,) = with_regions([bym2], Places.of(xlgm.from_regions(POLYGONS)))
    x, y = component.graph.polygons.inner_points[:3].T
    assert component.graph.locate(Rows(3, {}, x, y)).tolist() == [0, 1, 2]
    assert component.graph.locate(
        Rows(3, {component.graph.column: np.array([7, np.nan, 0])}, x, y)
    ).tolist() == [7, 1, 0]


def survey():
    """Sites in 12 polygons that tile the unit square, on a grid that reaches past them."""
    polygons, rng = districts(voronoi(12)).rename(columns={"value": "unused"}), np.random.default_rng(2)
    table = pd.DataFrame({"x": rng.random(50), "y": rng.random(50), "value": rng.normal(size=50)})
    grid = xr.Dataset(coords={"x": np.arange(0.05, 1.2, 0.1), "y": np.arange(0.95, 0, -0.1)})
    x, y = (axis.ravel() for axis in np.meshgrid(grid.x[:10], grid.y))
    points = pd.concat([table, pd.DataFrame({"x": x, "y": y})])
    place = shapely.contains_xy(polygons.geometry.to_numpy()[:, None], points.x, points.y).argmax(axis=0)
    z = polygons.z.to_numpy()[place]
    covariance = bym2_covariance(touching(polygons.geometry), 0.8, 0.7)[np.ix_(place, place)] + 4 * (
        1 + np.outer(z, z)
    )
    return grid.lgm.add_regions(polygons).lgm.add_sites(table), points, place, covariance


def test_sites_and_cells_take_the_effect_and_the_covariates_of_their_regions(arrangement):
    ds, points, place, covariance = survey()
    mean, posterior, evidence = krige(covariance, 50, points.value[:50], 0.09)
    post = fit(ds, [bym2])
    maps = post.predict()
    assert post.log_evidence == pytest.approx(evidence)
    assert_allclose(maps.predictor_mean[:, :10].values.ravel(), mean[50:], atol=1e-8)
    assert_allclose(maps.predictor_sd[:, :10].values.ravel(), np.sqrt(posterior.diagonal())[50:], rtol=1e-8)
    assert maps.predictor_mean[:, 10:].isnull().all()
    assert_allclose(post.predict("regions").predictor_mean[place], mean, atol=1e-8)
    assert_allclose(post.predict(points[["x", "y"]]).predictor_mean, mean, atol=1e-8)
    assert_allclose(post.predict(ds).predictor_mean, maps.predictor_mean)


@pytest.mark.parametrize(
    ("approximation", "solver", "tolerance"),
    [
        ("exact", "auto", 1e-4),
        (xlgm.Vecchia(49), "auto", 1e-3),
        (xlgm.SPDE(0.02), "auto", 0.03),
        (xlgm.SPDE(0.02), "iterative", 0.03),
    ],
)
def test_beside_a_field(approximation, solver, tolerance):
    ds, points, _, covariance = survey()
    mean, posterior, _ = krige(
        covariance + 0.25 * matern(distances(points), 1, 0.5), 50, points.value[:50], 0.09
    )
    post = fit(ds, [bym2, xlgm.Matern(sd=0.5, range=0.5, approximation=approximation)], solver=solver)
    maps = post.predict().isel(x=slice(10))
    assert_allclose(maps.predictor_mean.values.ravel(), mean[50:], atol=tolerance)
    assert_allclose(maps.predictor_sd.values.ravel(), np.sqrt(posterior.diagonal())[50:], atol=tolerance)
    with pytest.raises(xlgm.InputError, match="'field' varies within a region"):
        post.predict("regions")
    assert post.predict("regions", terms="bym2").predictor_sd.notnull().all()
