"""Every component, in every form that a solver gives it, against kriging with its covariance written out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg
from textbook import binomial_terms, distances, krige, laplace, lattice_structure, matern, on_plane, survey

import xlgm
from xlgm import priors as P
from xlgm.solvers import plan

OBSERVED = 60
TABLE = survey(75)
# Repeated and nearly repeated places, a new group, and times before, between and after the fitted ones.
TABLE.loc[1, ["x", "y"]] = TABLE.loc[0, ["x", "y"]]
TABLE.loc[3, ["x", "y"]] = TABLE.loc[2, ["x", "y"]] + 1e-9
TABLE.loc[60:62, "group"] = "new"
TABLE.loc[63:68, "year"] = [1997, 2002, 2006, 2007, 2010, 2013]
TABLE["old_group"] = TABLE.group.replace("new", "a")
GRID = xr.Dataset(coords={"x": np.arange(0.1, 1, 0.2), "y": np.arange(0.875, 0, -0.25)})
DS = GRID.lgm.add_sites(TABLE[:OBSERVED], x="x", y="y")

D = distances(TABLE)
YEAR, Z = TABLE.year.to_numpy(float), TABLE.z.to_numpy()
LAG = np.abs(YEAR[:, None] - YEAR)
SAME = TABLE.group.to_numpy()[:, None] == TABLE.group.to_numpy()
CELL = (np.floor((1 - TABLE.y) * 4) * 5 + np.floor(TABLE.x * 5)).to_numpy(int)
FIELD = 0.64 * matern(D, 1, 0.4)
START = (2 * TABLE.value[:OBSERVED].std(ddof=0)) ** 2
FROM_START = (np.abs(YEAR - 2000)[:, None] + np.abs(YEAR - 2000) - LAG) / 2


def besag(structure):
    return np.linalg.pinv(structure, 1e-10)[np.ix_(CELL, CELL)]


def walk(years, fitted):
    """Brownian motion less its mean over the fitted times."""
    knots = np.unique(fitted)
    both = np.r_[years, knots] - 1900
    centring = np.hstack([np.eye(len(years)), np.full((len(years), len(knots)), -1 / len(knots))])
    return centring @ np.minimum.outer(both, both) @ centring.T


def replicated_walk():
    covariance = np.zeros_like(D)
    for _, rows in TABLE.groupby("old_group").groups.items():
        covariance[np.ix_(rows, rows)] = walk(YEAR[rows], YEAR[rows[rows < OBSERVED]])
    return covariance


def stretched(ratio, angle):
    turn = np.radians(angle)
    along, across = (
        TABLE.x * np.cos(turn) + TABLE.y * np.sin(turn),
        TABLE.y * np.cos(turn) - TABLE.x * np.sin(turn),
    )
    return distances(pd.DataFrame({"x": along / ratio**0.5, "y": across * ratio**0.5}))


field = xlgm.Matern(sd=0.8, range=0.4)
PROPER_BESAG = besag(lattice_structure(4, 5) + np.eye(20) / 25)
CASES = {
    "none": ([], 0 * D),
    **{
        f"matern {nu}": ([xlgm.Matern(nu, sd=0.8, range=0.4)], 0.64 * matern(D, nu, 0.4))
        for nu in (0.3, 1, 2.5, 7.2)
    },
    "exponential": ([xlgm.Exponential(sd=0.8, scale=0.2)], 0.64 * np.exp(-D / 0.2)),
    "spherical": ([xlgm.Spherical(sd=0.8, range=0.5)], 0.64 * np.where(D < 0.5, 1 - 3 * D + 4 * D**3, 0)),
    "anisotropic": (
        [xlgm.Matern(sd=0.8, range=0.4, anisotropy=(3, 30))],
        0.64 * matern(stretched(3, 30), 1, 0.4),
    ),
    "varying coefficient": (
        [field, xlgm.Matern(sd=0.3, range=0.9, by="z")],
        FIELD + 0.09 * matern(D, 1, 0.9) * np.outer(Z, Z),
    ),
    "iid": ([xlgm.IID("group", sd=0.5)], 0.25 * SAME),
    "random slope": ([field, xlgm.IID("group", sd=0.5, by="z")], FIELD + 0.25 * SAME * np.outer(Z, Z)),
    "ar1": ([field, xlgm.AR1("year", sd=0.5, rho=0.7)], FIELD + 0.25 * 0.7**LAG),
    "negative ar1": ([xlgm.AR1("year", sd=0.5, rho=-0.6)], 0.25 * (-0.6) ** LAG),
    "ar1 within groups": (
        [field, xlgm.AR1("year", sd=0.5, rho=0.7, replicate="group")],
        FIELD + 0.25 * 0.7**LAG * SAME,
    ),
    "walk": ([field, xlgm.RandomWalk("year", sd=0.3)], FIELD + 0.09 * walk(YEAR, YEAR[:OBSERVED])),
    "walks within groups": (
        [xlgm.RandomWalk("year", sd=0.3, replicate="old_group")],
        0.09 * replicated_walk(),
    ),
    "besag": ([xlgm.Besag(sd=0.7)], 0.49 * besag(lattice_structure(4, 5))),
    "besag, zero boundary": ([xlgm.Besag(sd=0.7, boundary="zero")], 0.49 * besag(lattice_structure(4, 5, 2))),
    "besag beside a field, a walk and groups": (
        [xlgm.Besag(sd=0.7), field, xlgm.RandomWalk("year", sd=0.3), xlgm.IID("group", sd=0.5)],
        0.49 * besag(lattice_structure(4, 5)) + FIELD + 0.09 * walk(YEAR, YEAR[:OBSERVED]) + 0.25 * SAME,
    ),
    "field over ar1": ([xlgm.Matern(sd=0.8, range=0.4, over=xlgm.AR1("year", rho=0.8))], FIELD * 0.8**LAG),
    "field over a walk": (
        [xlgm.Matern(sd=0.3, range=0.4, over=xlgm.RandomWalk("year"))],
        matern(D, 1, 0.4) * 0.09 * (1.5 + FROM_START),
    ),
    "besag over ar1": ([xlgm.Besag(sd=0.7, over=xlgm.AR1("year", rho=0.8))], 0.49 * PROPER_BESAG * 0.8**LAG),
    "besag over a walk": (
        [xlgm.Besag(sd=0.3, over=xlgm.RandomWalk("year"))],
        PROPER_BESAG * (START + 0.09 * FROM_START),
    ),
}
FIXED = 4 * (1 + np.outer(Z, Z))


@pytest.fixture(params=["chosen", "sparse"])
def arrangement(request, monkeypatch):
    """Small terms go to the border. Large ones go to the sparse core, which this makes them do."""
    if request.param == "sparse":
        monkeypatch.setattr(plan, "is_narrow", lambda *arguments: False)
        monkeypatch.setattr(plan, "MOST_DENSE_SITES", 0)


def fit(latent, formula="value ~ z", family=None, **options):
    options.setdefault("coefficient_prior", P.Normal(0, 2))
    return DS.lgm.fit(formula, family or xlgm.Gaussian(sd=0.3), latent, **options)


@pytest.mark.parametrize("case", CASES)
def test_gaussian_fit_is_kriging(case, arrangement):
    latent, covariance = CASES[case]
    mean, posterior, evidence = krige(covariance + FIXED, OBSERVED, TABLE.value[:OBSERVED], 0.09)
    post = fit(latent)
    found = post.predict(TABLE)
    assert post.log_evidence == pytest.approx(evidence, abs=1e-7)
    np.testing.assert_allclose(found.predictor_mean, mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.predictor_sd, np.sqrt(posterior.diagonal()), rtol=0, atol=1e-8)


@pytest.mark.parametrize("case", [name for name in CASES if not name.startswith("matern")])
def test_draws_have_the_joint_posterior(case, arrangement):
    latent, covariance = CASES[case]
    mean, posterior, _ = krige(covariance + FIXED, OBSERVED, TABLE.value[:OBSERVED], 0.09)
    draws, sd = fit(latent).sample(4000, TABLE).predictor.values, np.sqrt(posterior.diagonal())
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4.5 / np.sqrt(4000)
    assert np.abs((np.cov(draws.T) - posterior) / np.outer(sd, sd)).max() < 4.5 * np.sqrt(2 / 4000)


@pytest.mark.parametrize(
    "case", ["matern 1", "walk", "besag beside a field, a walk and groups", "besag over ar1"]
)
def test_binomial_fit_is_the_laplace_approximation(case, arrangement):
    latent, covariance = CASES[case]
    prior = (covariance + FIXED)[:OBSERVED, :OBSERVED] + 0.16 * np.eye(OBSERVED)
    mode, posterior, evidence = laplace(prior, *binomial_terms(TABLE.positive[:OBSERVED].to_numpy(), 12))
    post = fit([*latent, xlgm.Nugget(sd=0.4)], "positive ~ z", xlgm.Binomial("examined"), method="laplace")
    found = post.predict("sites")
    assert post.log_evidence == pytest.approx(evidence, abs=1e-4)
    np.testing.assert_allclose(found.predictor_mean, mode, atol=1e-6)
    np.testing.assert_allclose(found.predictor_sd, np.sqrt(posterior.diagonal()), rtol=1e-4)


@pytest.mark.parametrize("terms", [["nugget"], ["field", "nugget"], ["fixed"], ["fixed", "field", "nugget"]])
def test_terms_at_the_sites_include_each_observations_own_nugget(terms):
    parts = {"fixed": FIXED, "field": FIELD, "nugget": 0.16 * np.eye(len(D))}
    parts = {name: covariance[:OBSERVED, :OBSERVED] for name, covariance in parts.items()}
    picked, total = sum(parts[name] for name in terms), sum(parts.values()) + 0.09 * np.eye(OBSERVED)
    mean, posterior = (
        picked @ np.linalg.solve(total, TABLE.value[:OBSERVED]),
        picked - picked @ np.linalg.solve(total, picked),
    )
    post = fit([field, xlgm.Nugget(ratio=0.25)])
    found, draws = post.predict("sites", terms=terms), post.sample(4000, "sites", terms=terms).predictor
    np.testing.assert_allclose(found.predictor_mean, mean, atol=1e-8)
    np.testing.assert_allclose(found.predictor_sd**2, posterior.diagonal(), atol=1e-8)
    assert np.abs(np.cov(draws.T) - posterior).max() < 0.11 * posterior.diagonal().max()
    assert np.abs((draws.mean("draw") - mean) / found.predictor_sd).max() < 0.07


def test_flat_prior_is_universal_kriging_and_restricted_likelihood():
    design, values = np.column_stack([np.ones(len(Z)), 1e8 + 1e7 * Z]), TABLE.value[:OBSERVED].to_numpy()
    ds = DS.assign(large=("site", design[:OBSERVED, 1]))
    post = ds.lgm.fit("value ~ large", xlgm.Gaussian(0.3), [field], coefficient_prior=P.Flat())
    total, seen = FIELD[:OBSERVED, :OBSERVED] + 0.09 * np.eye(OBSERVED), design[:OBSERVED] / [1, 1e8]
    information = seen.T @ np.linalg.solve(total, seen)
    estimate = np.linalg.solve(information, seen.T @ np.linalg.solve(total, values))
    rest = values - seen @ estimate
    restricted = (
        rest @ np.linalg.solve(total, rest) + np.linalg.slogdet(total)[1] + np.linalg.slogdet(information)[1]
    )
    np.testing.assert_allclose(post.summary()["mean"], estimate / [1, 1e8], rtol=1e-8)
    np.testing.assert_allclose(
        post.summary()["sd"], np.sqrt(np.linalg.inv(information).diagonal()) / [1, 1e8], rtol=1e-8
    )
    assert post.log_evidence == pytest.approx(
        -(restricted + (OBSERVED - 2) * np.log(2 * np.pi)) / 2 - np.log(1e8)
    )


def test_multivariate_normal_and_fixed_coefficients():
    mean, precision = np.array([0.5, -1.0]), np.array([[2.0, 1.2], [1.2, 3.0]])
    design = np.column_stack([np.ones(len(Z)), Z])
    for prior, centre, covariance in [
        (P.MultivariateNormal(mean, precision), design @ mean, design @ np.linalg.inv(precision) @ design.T),
        ({"Intercept": P.Normal(1, 2), "z": 0.4}, 1 + 0.4 * Z, 4.0),
    ]:
        expected, _, evidence = krige(FIELD + covariance, OBSERVED, (TABLE.value - centre)[:OBSERVED], 0.09)
        post = fit([field], coefficient_prior=prior)
        np.testing.assert_allclose(post.predict(TABLE).predictor_mean, centre + expected, atol=1e-8)
        assert post.log_evidence == pytest.approx(evidence)


def test_second_order_walk_is_flat_in_its_trend_and_forecasts_as_the_walk_goes_on(arrangement):
    years = np.arange(1997, 2014)
    fitted, bends = (years >= 2000) & (years <= 2008), np.diff(np.eye(len(years)), 2, axis=0)
    # A basis of the walks that sum to zero over the fitted years, with a very wide prior on the trend.
    basis, trend = linalg.null_space(fitted[None] * 1.0), (years - 2004) * fitted / np.sqrt(60)
    precision = basis.T @ (bends.T @ bends / 0.01 + 1e-6 * np.outer(trend, trend)) @ basis
    rows = (YEAR - 1997).astype(int)
    covariance = (basis @ np.linalg.inv(precision) @ basis.T)[np.ix_(rows, rows)]
    mean, posterior, evidence = krige(covariance + FIXED, OBSERVED, TABLE.value[:OBSERVED], 0.09)
    post = fit([xlgm.RandomWalk("year", 2, sd=0.1)])
    found, sd = post.predict(TABLE), np.sqrt(posterior.diagonal())
    np.testing.assert_allclose(found.predictor_mean, mean, atol=1e-5)
    np.testing.assert_allclose(found.predictor_sd, sd, atol=1e-5)
    assert post.log_evidence == pytest.approx(evidence + np.log(2 * np.pi * 1e6) / 2, abs=1e-4)
    assert np.abs((np.cov(post.sample(4000, TABLE).predictor.T) - posterior) / np.outer(sd, sd)).max() < 0.1


def test_longitude_and_latitude_use_chords_in_kilometres():
    table = TABLE.assign(x=170 + 20 * TABLE.x, y=60 + 15 * TABLE.y)
    longitude, latitude = np.radians(table.x.to_numpy()), np.radians(table.y.to_numpy())
    haversine = np.sin((latitude[:, None] - latitude) / 2) ** 2
    haversine += (
        np.outer(np.cos(latitude), np.cos(latitude)) * np.sin((longitude[:, None] - longitude) / 2) ** 2
    )
    covariance = 0.64 * np.exp(-2 * 6371.0088 * np.sqrt(haversine) / 300) + FIXED
    mean, _, evidence = krige(covariance, OBSERVED, table.value[:OBSERVED], 0.09)
    ds = xlgm.from_sites(table[:OBSERVED], x="x", y="y", crs=4326)
    post = ds.lgm.fit(
        "value ~ z",
        xlgm.Gaussian(0.3),
        [xlgm.Exponential(sd=0.8, scale=300)],
        coefficient_prior=P.Normal(0, 2),
    )
    np.testing.assert_allclose(post.predict(table).predictor_mean, mean, atol=1e-8)
    assert post.log_evidence == pytest.approx(evidence)


def test_besag_wraps_round_a_global_grid():
    values = np.random.default_rng(0).normal(size=(3, 6))
    ds = xr.Dataset(
        {"value": (("lat", "lon"), values)}, {"lat": [-60.0, 0, 60], "lon": np.arange(0.0, 360, 60)}
    )
    structure = lattice_structure(3, 6) + np.kron(np.eye(3), np.outer(*[np.eye(6)[0] - np.eye(6)[5]] * 2))
    mean, _, evidence = krige(np.linalg.pinv(structure, 1e-10) + 4, 18, values.ravel(), 0.09)
    post = ds.lgm.fit("value ~ 1", xlgm.Gaussian(0.3), [xlgm.Besag(sd=1)], coefficient_prior=P.Normal(0, 2))
    np.testing.assert_allclose(post.predict().predictor_mean.values.ravel(), mean, atol=1e-8)
    assert post.log_evidence == pytest.approx(evidence)


@pytest.mark.parametrize("sites", [20, 700])
def test_circulant_is_the_exact_model_with_sites_at_their_cells_centres(sites, monkeypatch):
    from xlgm.linalg import fields

    table = survey(sites)
    ds = on_plane(table, 0.02)
    moved = table.assign(
        **{axis: ds[axis].sel({axis: table[axis].to_numpy()}, method="nearest").values for axis in "xy"}
    )
    exact = (
        ds.drop_dims("site")
        .lgm.add_sites(moved, x="x", y="y")
        .lgm.fit("value ~ 1", xlgm.Gaussian(0.3), [field])
    )
    post = ds.lgm.fit(
        "value ~ 1", xlgm.Gaussian(0.3), [xlgm.Matern(sd=0.8, range=0.4, approximation=xlgm.Circulant())]
    )
    xr.testing.assert_allclose(post.predict(), exact.predict(), atol=1e-8)
    monkeypatch.setattr(fields, "convolution_seconds", lambda *arguments: 0.0)
    monkeypatch.setattr("xlgm.solvers.cores.dense.DenseMaps._cross", None)
    xr.testing.assert_allclose(post.predict(), exact_map := post.predict(chunks=40).compute(), atol=1e-8)
    monkeypatch.undo()
    xr.testing.assert_allclose(exact_map, exact.predict(), atol=1e-8)
