"""Vecchia's approximation against plain loops, dense algebra and the exact solver."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from random_surveys import clusters, transects
from scipy.spatial.distance import cdist
from textbook import assert_maps_agree, assert_summaries_agree, distances, krige, matern, on_plane, survey

import xlgm
from xlgm import priors as P
from xlgm.linalg.vecchia import VecchiaPattern, max_min_order, nearest_predecessors, select_greedily

POINTS = clusters(np.random.default_rng(0), 300)
TABLE = survey(90)
TABLE.loc[1, ["x", "y"]] = TABLE.loc[0, ["x", "y"]]
TABLE.loc[3, ["x", "y"]] = TABLE.loc[2, ["x", "y"]] + 1e-9
TABLE.loc[80:85, "year"] = [1997, 2002, 2006, 2007, 2010, 2013]
DS, EVERYONE = on_plane(TABLE[:70]), xlgm.Vecchia(70)


def test_each_point_is_the_farthest_from_those_before():
    ordered = POINTS[max_min_order(POINTS)]
    apart = cdist(ordered, ordered)
    assert len(np.unique(ordered, axis=0)) == len(POINTS)
    for turn in range(1, len(POINTS)):
        assert apart[turn:, :turn].min(axis=1).argmax() == 0


def test_predecessors_are_the_nearest_in_any_order():
    points = POINTS[np.argsort(POINTS[:, 0])]
    found, apart = nearest_predecessors(points, 7), cdist(points, points)
    for turn, near in enumerate(found):
        assert near[near >= 0].tolist() == np.argsort(apart[turn, :turn])[:7].tolist()


def test_selection_takes_what_lowers_the_variance_most():
    correlations = matern(cdist(POINTS[:30], POINTS[:30]), 1, 1.5)
    everything = np.ones((1, 29), bool)
    picks, chosen = select_greedily(correlations[None], 1, everything, ~everything, 6, 0.0)[0], []

    def variance(given):
        return 1 - correlations[0, given] @ np.linalg.solve(
            correlations[np.ix_(given, given)], correlations[0, given]
        )

    for _ in range(6):
        chosen.append(min(set(range(1, 30)) - set(chosen), key=lambda point: variance([*chosen, point])))
    assert (picks + 1).tolist() == chosen


def test_the_precision_is_that_of_the_conditionals():
    covariance, neighbours = matern(cdist(POINTS, POINTS), 0.5, 0.3), nearest_predecessors(POINTS, 5)
    root = np.zeros_like(covariance)
    for point, near in enumerate(neighbours):
        near = near[near >= 0]
        weights = np.linalg.solve(covariance[np.ix_(near, near)], covariance[near, point])
        root[point, point], root[point, near] = 1, -weights
        root[point] /= np.sqrt(1 - weights @ covariance[near, point])
    pattern, expected = VecchiaPattern(neighbours), root.T @ root
    values, log_determinant = pattern.precision(covariance[pattern.rows, pattern.columns])
    found = np.zeros_like(expected)
    found[pattern.rows, pattern.columns] = values
    np.testing.assert_allclose(found, np.tril(expected), atol=1e-7 * expected.max())
    assert log_determinant == pytest.approx(np.linalg.slogdet(expected)[1])


def both(latent, ds=DS, formula="value ~ z", family=None, approximation=EVERYONE, **options):
    return [
        ds.lgm.fit(
            formula,
            family or xlgm.Gaussian(0.3),
            [
                replace(part, approximation=choice) if hasattr(part, "approximation") else part
                for part in latent
            ],
            **options,
        )
        for choice in (approximation, "exact")
    ]


FIELD = xlgm.Matern(sd=0.8, range=0.4)
MODELS = {
    "smooth": [xlgm.Matern(4.2, sd=0.8, range=0.4)],
    "exponential": [xlgm.Exponential(sd=0.8, scale=0.2)],
    "spherical": [xlgm.Spherical(sd=0.8, range=0.5)],
    "anisotropic": [xlgm.Matern(1.5, sd=0.8, range=0.4, anisotropy=(3, 30))],
    "two fields": [FIELD, xlgm.Matern(sd=0.3, range=0.9, by="z")],
    "ar1": [xlgm.Matern(sd=0.8, range=0.4, over=xlgm.AR1("year", rho=0.8))],
    "negative ar1": [xlgm.Matern(sd=0.8, range=0.4, over=xlgm.AR1("year", rho=-0.6))],
    "walk": [xlgm.Matern(sd=0.3, range=0.4, over=xlgm.RandomWalk("year"))],
    "beside effects": [
        FIELD,
        xlgm.IID("group", sd=0.5),
        xlgm.RandomWalk("year", sd=0.3),
        xlgm.Nugget(sd=0.2),
    ],
    "beside besag": [FIELD, xlgm.Besag(sd=0.4)],
}


@pytest.mark.parametrize("name", MODELS)
def test_with_every_neighbour_it_is_exact_in_maps_and_draws(name):
    post, exact = both(MODELS[name])
    assert post.log_evidence == pytest.approx(exact.log_evidence, abs=1e-3)
    assert_maps_agree(post.predict(TABLE), exact.predict(TABLE))
    assert_maps_agree(post.predict("sites"), exact.predict("sites"))
    ours, theirs = (fit.sample(3000, TABLE[60:]).predictor.values for fit in (post, exact))
    sds = theirs.std(axis=0)
    assert np.abs((ours.mean(axis=0) - theirs.mean(axis=0)) / sds).max() < 0.12
    assert np.abs((np.cov(ours.T) - np.cov(theirs.T)) / np.outer(sds, sds)).max() < 0.16


def test_on_the_sphere_across_the_date_line():
    table = survey(400).pipe(lambda t: t.assign(x=170 + 20 * t.x, y=60 + 15 * t.y))
    ds = xlgm.from_sites(table, x="x", y="y", crs=4326, resolution=1)
    post, exact = both([xlgm.Matern(sd=0.8, range=500, anisotropy=(2, 20))], ds, approximation=xlgm.Vecchia())
    assert_maps_agree(post.predict(at={"z": 0}), exact.predict(at={"z": 0}), 0.1, 0.01)


@pytest.mark.parametrize("method", ["laplace", "ep", "nested"])
def test_every_method_and_loo(method):
    post, exact = both(
        [xlgm.Matern()], DS, "positive ~ z", xlgm.Binomial("examined"), method=method, integration="grid"
    )
    assert_summaries_agree(post.summary(), exact.summary(), 0.03)
    assert_maps_agree(post.predict(TABLE), exact.predict(TABLE), 0.02, 0.01)
    np.testing.assert_allclose(post.loo().log_density, exact.loo().log_density, atol=0.02)


@pytest.mark.parametrize("layout", [clusters, transects])
def test_the_gaps_of_a_survey_are_mapped_and_drawn_as_by_kriging(layout):
    rng = np.random.default_rng(2)
    table = pd.DataFrame(np.vstack([layout(rng, 900), rng.random((200, 2))]), columns=["x", "y"])
    covariance = matern(distances(table), 1, 0.3)
    table["value"] = np.linalg.cholesky(covariance + 0.01 * np.eye(1100)) @ rng.normal(size=1100)
    mean, posterior, evidence = krige(covariance, 900, table.value[:900], 0.01)
    field = xlgm.Matern(sd=1, range=0.3, approximation=xlgm.Vecchia())
    post = on_plane(table[:900]).lgm.fit("value ~ 0", xlgm.Gaussian(0.1), [field])
    maps, sds = post.predict(table[900:]), np.sqrt(posterior.diagonal()[900:])
    assert post.log_evidence == pytest.approx(evidence, abs=1)
    assert np.sqrt(np.mean(((maps.predictor_mean - mean[900:]) / sds) ** 2)) < 0.04
    np.testing.assert_allclose(maps.predictor_sd, sds, rtol=0.03)
    totals = post.sample(1500, table[900:]).predictor.sum("site")
    assert float(totals.std()) == pytest.approx(np.sqrt(posterior[900:, 900:].sum()), rel=0.07)


@pytest.fixture(scope="module")
def fitted():
    field = xlgm.Matern(range=P.LogNormal(-1, 0.5), approximation=xlgm.Vecchia(15))
    return on_plane(survey(250), 0.04).lgm.fit("positive ~ 1", xlgm.Binomial("examined"), [field])


def test_chunks_and_storage_change_nothing(fitted, tmp_path, monkeypatch):
    maps = fitted.predict()
    xr.testing.assert_allclose(fitted.predict(chunks=7).compute(), maps, atol=1e-9)
    path = fitted.save(tmp_path / "fit.nc")
    monkeypatch.setattr("xlgm.solvers.terms.vecchia.neighbours_of", None)
    xr.testing.assert_allclose(xlgm.load(path).predict(), maps, atol=1e-9)


def test_the_order_of_rows_does_not_matter_on_a_regular_grid():
    table = survey(225).assign(x=np.tile(np.arange(15), 15) / 15, y=np.arange(15).repeat(15) / 15)
    first, second = (
        on_plane(rows).lgm.fit(
            "value ~ 1", xlgm.Gaussian(0.5), [replace(FIELD, approximation=xlgm.Vecchia(12))]
        )
        for rows in (table, table.sample(frac=1, random_state=0))
    )
    assert first.log_evidence == pytest.approx(second.log_evidence, abs=1e-8)


def test_new_sites_of_a_design_join_the_graph():
    post, exact = both([FIELD], on_plane(survey(200), 0.08), "value ~ 1", approximation=xlgm.Vecchia())
    ours, theirs = (fit.propose_sites(3) for fit in (post, exact))
    np.testing.assert_allclose(ours.select_dtypes("number"), theirs.select_dtypes("number"), rtol=0.02)


def test_it_serves_the_smooth_step():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(8, 9, 1)) / 3 + np.linspace(0, 2, 9)[:, None] + rng.normal(size=(8, 9, 20))
    cube = xr.Dataset({"v": (("y", "x", "time"), values)}, {"y": np.arange(8.0), "x": np.arange(9.0)})
    ours, exact = (
        cube.lgm.max_and_smooth(
            "v ~ 1", replicates="time", latent=[xlgm.Matern(sd=1, range=4, approximation=choice)]
        ).predict()
        for choice in (xlgm.Vecchia(), "exact")
    )
    assert_maps_agree(ours, exact, 0.03, 0.01, "Intercept")


@pytest.mark.parametrize("neighbours", [0, 2.5, True, "many"])
def test_the_count_of_neighbours_is_checked(neighbours):
    with pytest.raises(xlgm.InputError, match="whole number of at least 1"):
        xlgm.Vecchia(neighbours)


def test_a_place_beside_a_lone_site_is_kriged_from_it_however_dense_the_next_cluster():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(clusters(rng, 1500), columns=["x", "y"]).assign(value=0.0)
    table.loc[0, "value"] = 0.1
    field = xlgm.Matern(0.5, sd=1, range=0.2)
    post, exact = both(
        [field], on_plane(table), "value ~ 1", xlgm.Gaussian(0.02), approximation=xlgm.Vecchia()
    )
    target = table + rng.normal(0, 0.002, table.shape)
    np.testing.assert_allclose(
        post.predict(target).predictor_sd, exact.predict(target).predictor_sd, rtol=0.03
    )


@pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
def test_a_place_many_ranges_from_every_site_has_the_prior():
    """Under ``over`` its tile may have no sites at all."""
    latent = [
        xlgm.Matern(sd=0.8, range=0.002, over=xlgm.AR1("year", rho=0.5), approximation=xlgm.Vecchia(10))
    ]
    table = survey(600)
    table[["x", "y"]] = clusters(np.random.default_rng(0), 600)
    post = on_plane(table).lgm.fit("value ~ 0", xlgm.Gaussian(0.3), latent)
    places = np.random.default_rng(1).uniform(table[["x", "y"]].min(), table[["x", "y"]].max(), (2000, 2))
    places = places[cdist(places, table[["x", "y"]]).min(axis=1) > 0.02]
    found = post.predict(pd.DataFrame(places, columns=["x", "y"]).assign(year=2003))
    np.testing.assert_allclose(found.predictor_mean, 0, atol=1e-4)
    np.testing.assert_allclose(found.predictor_sd, 0.8, atol=1e-4)
