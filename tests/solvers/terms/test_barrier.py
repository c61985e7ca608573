"""Barrier fields: their prior against dense algebra and the stationary field, and what a user does with a fit."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from textbook import matern

import xlgm
from xlgm.geo.crs import as_crs, transform
from xlgm.model.approximations import FittedSPDE
from xlgm.model.variables import Rows
from xlgm.solvers.terms.barrier import BarrierMesh
from xlgm.solvers.terms.spde import SpdeMesh

# A peninsula a twentieth of a cell wide, which comes from the south; and an island.
PENINSULA, ISLAND = shapely.box(0.511, -9, 0.5135, 0.8), shapely.box(0.1, 0.6, 0.3, 0.9)
LAND = PENINSULA | ISLAND
GRID = xr.Dataset(coords={"x": np.arange(0.025, 1, 0.05), "y": np.arange(0.025, 1, 0.05)})
LATTICE = xlgm.SPDE(resolution=0.05)


def rows_at(points, crs=None):
    x, y = np.array(points, float).T
    return Rows(len(x), {}, x, y, as_crs(crs))


def mesh_of(sites, length=0.4, step=0.05, crs=None, **land):
    field = xlgm.Matern(approximation=FittedSPDE(step, length, "repeats"), **land)
    return (BarrierMesh if land else SpdeMesh)(field, rows_at(sites, crs), None)


def precision(mesh, length):
    matrix = np.zeros((mesh.size, mesh.size))
    matrix[mesh.entries] = mesh.values({"field.range": length})
    return matrix


def prior(points, length=0.4, crs=None, sites=((0, 0), (1, 1)), **arguments):
    """The covariance of the lattice's values at the points."""
    mesh = mesh_of(sites, length, crs=crs, **arguments)
    weights = mesh.stencil(mesh.locate(rows_at(points, crs))).matrix(mesh.size).toarray()
    return weights @ np.linalg.solve(precision(mesh, length), weights.T)


def correlation(*points, **arguments):
    covariance = prior(points, **arguments)
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


def test_the_log_determinant_is_that_of_the_precision():
    mesh = mesh_of([(0, 0), (1, 1)], step=0.1, barrier=LAND)
    for length in (0.1, 0.47, 3.0):
        expected = np.linalg.slogdet(precision(mesh, length))[1]
        assert mesh.log_determinant({"field.range": length}) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("angle", [0, 17, 45])
def test_no_correlation_crosses_a_peninsula_thinner_than_a_cell(angle):
    ends = shapely.MultiPoint([(0.505, 0.1), (0.52, 0.1)])
    land, ends = (shapely.affinity.rotate(shape, angle, (0.5, 0.5)) for shape in (PENINSULA, ends))
    assert abs(correlation(*shapely.get_coordinates(ends), barrier=land)) < 0.005


def test_correlation_goes_round_the_tip_and_through_a_narrow_strait():
    assert 0.2 < correlation((0.48, 0.72), (0.55, 0.72), barrier=PENINSULA) < 0.8
    wall, strait = shapely.box(0.43, -9, 0.57, 9), shapely.box(0, 0.511, 1, 0.516)
    assert correlation((0.4, 0.513), (0.6, 0.513), barrier=wall) == 0
    assert correlation((0.4, 0.513), (0.6, 0.513), barrier=wall - strait) > 0.03


def test_beside_a_straight_shore_the_correlation_is_that_of_a_mirror():
    points, shore = np.array([(0.55, 0.4), (0.55, 0.6), (0.75, 0.4), (0.9, 0.7)]), 0.513
    images = points * [-1, 1] + [2 * shore, 0]
    exact = sum(matern(np.linalg.norm(points[:, None] - other, axis=2), 1, 0.4) for other in (points, images))
    found = prior(points, barrier=shapely.box(-9, -9, shore, 9))
    exact, found = (cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))) for cov in (exact, found))
    np.testing.assert_allclose(found, exact, atol=0.04)


def test_the_sd_does_not_swell_in_an_inlet_or_a_pond():
    water = [
        shapely.box(-9, -9, 0.31, 9),
        shapely.box(0, 0.51, 0.9, 0.53),
        shapely.Point(0.7, 0.2).buffer(0.01),
    ]
    points = [(0.305, 0.2), (0.4, 0.52), (0.6, 0.52), (0.89, 0.52), (0.7, 0.2)]
    ratios = np.sqrt(np.diag(prior(points, within=water)) / np.diag(prior(points)))
    np.testing.assert_allclose(ratios, 1, atol=0.1)


@pytest.mark.parametrize(
    ("crs", "corner", "size", "unit"),
    [(None, (0, 0), 1, 1), (4326, (179.5, 60), 1, 100), (4326, (-170, -80), 160, 2e4)],
)
def test_far_from_the_coast_it_is_the_stationary_field(crs, corner, size, unit):
    def at(*shares):
        return corner + size * np.array(shares)

    common = {"crs": crs, "sites": at((0, 0), (1, 1), (2, 0.5)), "length": 0.2 * unit, "step": 0.07 * unit}
    points, island = at((0.4, 0.4), (0.5, 0.45), (0.3, 0.5)), shapely.box(*at((1.6, 0.9), (1.7, 1)).ravel())
    np.testing.assert_allclose(prior(points, barrier=island, **common), prior(points, **common), atol=2e-3)


def test_a_barrier_in_another_crs_lies_where_it_should_across_the_date_line():
    wall = (
        geopandas.GeoSeries([shapely.box(179.999, 50, 180.001, 70)], crs=4326).segmentize(0.1).to_crs(32660)
    )
    common = {"crs": 4326, "sites": [(179.5, 60), (-179.5, 60.5)], "length": 30, "step": 5, "barrier": wall}
    assert correlation((179.99, 60.2), (-179.99, 60.2), **common) == 0
    assert correlation((-179.97, 60.2), (-179.99, 60.2), **common) > 0.9


def survey(count=60):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((count, 2)), columns=["x", "y"])
    table = table[~shapely.intersects_xy(LAND, table.x, table.y)].reset_index(drop=True)
    # One site lies just ashore.
    table.loc[0, ["x", "y"]] = 0.28, 0.7
    value = np.sign(table.x - 0.512) * (1 - table.y) + rng.normal(0, 0.2, len(table))
    return table.assign(value=value, year=rng.integers(2000, 2003, len(table)))


def fit(table, noise=0.2, solver="auto", **arguments):
    field = xlgm.Matern(**{"sd": 0.8, "range": 0.4, "barrier": LAND, "approximation": LATTICE} | arguments)
    ds = GRID.lgm.add_sites(table, x="x", y="y")
    return ds.lgm.fit("value ~ 0", xlgm.Gaussian(noise), [field], solver=solver)


@pytest.fixture(scope="module")
def post():
    return fit(survey())


def test_predictions_and_draws_are_those_of_dense_kriging(post):
    table, targets = survey(), pd.DataFrame({"x": [0.505, 0.52, 0.8, 0.35], "y": [0.1, 0.1, 0.5, 0.7]})
    (field,), count, theta = post._fitted.components, len(table), {"field.range": 0.4}
    mesh = BarrierMesh(field, post._fitted.observations.rows, post._fitted.places.grid)
    places = mesh.locate(rows_at(np.vstack([table[["x", "y"]], targets])))
    weights = mesh.stencil(places).matrix(mesh.size).toarray()
    covariance = weights @ np.linalg.solve(precision(mesh, 0.4), weights.T)
    covariance = 0.64 * (covariance + np.diag(mesh.residual_variance(theta, places)))
    gain = np.linalg.solve(covariance[:count, :count] + 0.04 * np.eye(count), covariance[:count, count:]).T
    sd = np.sqrt(np.diag(covariance[count:, count:] - gain @ covariance[:count, count:]))
    found = post.predict(targets)
    np.testing.assert_allclose(found.predictor_mean, gain @ table.value, atol=1e-6)
    np.testing.assert_allclose(found.predictor_sd, sd, atol=1e-6)
    np.testing.assert_allclose(post.sample(2000, targets).predictor.std("draw"), sd, rtol=0.08)


@pytest.mark.filterwarnings("ignore:.*cells with no prediction")
def test_maps_draws_and_sums_leave_out_the_land(post):
    maps = post.predict().predictor_mean.transpose("y", "x")
    land = shapely.intersects_xy(LAND, *np.meshgrid(maps.x, maps.y))
    np.testing.assert_array_equal(maps.isnull(), land)
    np.testing.assert_array_equal(post.predict(chunks=7).predictor_mean.transpose("y", "x").isnull(), land)
    np.testing.assert_array_equal(post.sample(1).predictor.squeeze().transpose("y", "x").isnull(), land)
    west = post.aggregate(shapely.box(0, 0, 0.5, 1))["mean"].item()
    assert west == pytest.approx(maps.sel(x=slice(0, 0.5)).mean().item(), abs=0.02)


def test_a_site_just_ashore_is_kept_and_one_inland_is_named(post):
    assert post.predict("sites").predictor_mean.notnull().all()
    assert post.predict(pd.DataFrame({"x": [0.2], "y": [0.75]})).predictor_mean.isnull().all()
    table = survey()
    table.loc[7, ["x", "y"]] = 0.18, 0.75
    with pytest.raises(xlgm.InputError, match=r"row 7, at 0.08 from the water"):
        fit(table)
    with pytest.raises(xlgm.InputError, match="barrier= is the land"):
        fit(survey(), barrier=None, within=LAND)


def test_validation_scores_every_site(post):
    for scores in (post.loo(), post.cross_validate(2)):
        assert all(np.isfinite(values).all() for values in scores.data_vars.values() if values.dtype == float)
    post.check()


def test_a_stored_fit_keeps_its_polygons(tmp_path):
    table, path = survey(), tmp_path / "water.gpkg"
    water = shapely.affinity.affine_transform(shapely.box(-1, -1, 2, 2) - LAND, [1e4, 0, 0, 1e4, 5e5, 6.6e6])
    geopandas.GeoSeries([water], crs=3067).segmentize(500).to_crs(3857).to_file(path)
    table["x"], table["y"] = transform(5e5 + 1e4 * table.x, 6.6e6 + 1e4 * table.y, 3067, 4326)
    ds = xlgm.from_sites(table, x="x", y="y", crs=4326, resolution=0.005)
    field = xlgm.Matern(sd=0.8, range=4, within=path, approximation=xlgm.SPDE(resolution=0.5))
    fitted = ds.lgm.fit("value ~ 1", xlgm.Gaussian(0.2), [field])
    path.unlink()
    xr.testing.assert_allclose(xlgm.load(fitted.save(tmp_path / "fit.nc")).predict(), fitted.predict())
    assert 0.02 < fitted.predict().predictor_mean.isnull().mean() < 0.1


def test_the_land_of_the_whole_world_serves_a_projected_survey():
    table = survey().assign(x=lambda table: 4.95e5 + 1e4 * table.x, y=lambda table: 6.6e6 + 1e4 * table.y)
    wall = shapely.box(26.9999, -60, 27.0001, 80)
    world = geopandas.GeoSeries(
        [wall, shapely.box(60, -30, 180, 30), shapely.box(-180, -30, -100, 30)], crs=4326
    )
    field = xlgm.Matern(sd=1, range=4000, barrier=world, approximation=xlgm.SPDE(resolution=1000))
    post = xlgm.from_sites(table, x="x", y="y", crs=3067).lgm.fit("value ~ 0", xlgm.Gaussian(0.2), [field])
    west, east = post.predict(pd.DataFrame({"x": [4.9995e5, 5.0005e5], "y": 6.601e6})).predictor_mean.values
    assert east - west > 1


def test_responses_share_it(post):
    ds = GRID.lgm.add_sites(survey().assign(other=survey().value), x="x", y="y")
    responses = {
        "first": xlgm.Response("value ~ 0", xlgm.Gaussian(0.2 * 2**0.5)),
        "second": xlgm.Response("other ~ 0", xlgm.Gaussian(0.2 * 2**0.5), [xlgm.Scaled("field", loading=1)]),
    }
    field = xlgm.Matern(sd=0.8, range=0.4, barrier=LAND, approximation=LATTICE)
    maps = ds.lgm.fit_joint(responses, shared=[field]).response("first").predict()
    np.testing.assert_allclose(maps.predictor_mean, post.predict().predictor_mean, atol=1e-6)


def test_it_changes_over_time():
    post = fit(survey(), over=xlgm.AR1("year", rho=0.999), approximation=xlgm.SPDE(resolution=0.1))
    constant = fit(survey(), approximation=xlgm.SPDE(resolution=0.1)).predict().predictor_mean
    np.testing.assert_allclose(post.predict(at={"year": 2001}).predictor_mean, constant, atol=0.1)
    assert post.sample(2, at={"year": 2004}).predictor.notnull().any()


@pytest.mark.filterwarnings("ignore:.*cells with no prediction")
def test_a_point_patterns_window_is_the_water():
    table = survey(200)
    ds = GRID.lgm.add_sites(table[["x", "y"]], x="x", y="y")
    field = xlgm.Matern(sd=0.3, range=0.4, barrier=LAND, approximation=xlgm.SPDE(resolution=0.1))
    post = ds.lgm.fit("~ 1", xlgm.PointProcess(), [field])
    assert "area 0.938" in repr(post)
    assert post.aggregate(shapely.box(0, 0, 1, 1), how="total")["mean"].item() == pytest.approx(
        len(table), rel=0.03
    )


def test_auto_keeps_the_lattice_and_measures_only_the_other_fields():
    ds = GRID.lgm.add_sites(survey(900), x="x", y="y")
    barrier, other = xlgm.Matern(sd=0.8, range=0.8, barrier=LAND), xlgm.Matern(sd=0.1, range=1, name="other")
    for latent in ([barrier], [barrier, other]):
        (part,) = ds.lgm.fit("value ~ 1", xlgm.Gaussian(1), latent)._fitted.parts
        assert isinstance(part.predictors[0].components[0].approximation, FittedSPDE)
        assert part.accuracy is None if len(latent) == 1 else part.accuracy.worst < 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"nu": 2}, "nu=1"),
        ({"anisotropy": True}, "anisotropy"),
        ({"within": LAND}, "not both"),
        ({"approximation": "exact"}, "needs a lattice"),
        ({"approximation": xlgm.Vecchia()}, "needs a lattice"),
        ({"barrier": shapely.LineString([(0, 0), (1, 1)])}, "must be polygons"),
        ({"solver": "iterative"}, "cuts it"),
    ],
)
def test_what_cannot_work_is_refused(arguments, cause):
    with pytest.raises(xlgm.InputError, match=cause):
        fit(survey(), **arguments)


def test_a_barrier_far_from_the_data_is_reported():
    with pytest.warns(xlgm.XlgmWarning, match="far from all the observations"):
        fit(survey(), barrier=shapely.box(50, 50, 60, 60))


@pytest.mark.parametrize("argument", ["sd_by", "range_by"])
def test_a_barrier_field_is_stationary(argument):
    with pytest.raises(xlgm.InputError, match="cannot be combined"):
        xlgm.Matern(barrier=shapely.box(0, 0, 1, 1), **{argument: "z"})
