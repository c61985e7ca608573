"""The iterative solver, against the direct one. Tiles and levels are shrunk, so that small lattices have many."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, sparse, special
from textbook import assert_maps_agree, assert_summaries_agree, on_plane, survey

import xlgm
import xlgm.parallel.memory
from xlgm.linalg import multigrid
from xlgm.solvers import plan
from xlgm.solvers.assembly import build_solver, recipe_of
from xlgm.solvers.cores import iterative


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(iterative, "TILE_SIDE", 24)
    monkeypatch.setattr(iterative, "MARGIN", 6)
    monkeypatch.setattr(multigrid, "COARSEST", 100)
    monkeypatch.setattr(iterative, "_FIRST_WORK", 4e4)


def raster(side=48, missing=0.2):
    rng, shape, dims = np.random.default_rng(0), (side, side + 3), ("y", "x")
    truth = 5 * ndimage.gaussian_filter(rng.normal(size=shape), 2) + 0.2 * rng.normal(size=shape)
    z, gaps = rng.normal(size=shape), np.where(rng.random(shape) < missing, np.nan, 0)
    variables = {
        "z": z,
        "value": truth + 0.5 * z + 0.5 * rng.normal(size=shape) + gaps,
        "positive": rng.binomial(10, special.expit(truth)) + gaps,
        "block": np.add.outer(np.arange(side) // 4 * 100, np.arange(side + 3) // 4),
    }
    coordinates = {"y": -np.arange(side, dtype=float), "x": np.arange(side + 3, dtype=float)}
    return xr.Dataset({name: (dims, values) for name, values in variables.items()}, coordinates)


def both(fit, *arguments, **options):
    return fit(*arguments, solver="iterative", **options), fit(*arguments, solver="direct", **options)


def known(ds, latent, **options):
    return ds.lgm.fit("value ~ 1", xlgm.Gaussian(sd=0.5), latent, **options)


def spde(nu=1, **options):
    return xlgm.Matern(nu, **{"sd": 1, "range": 8, "approximation": xlgm.SPDE(1.0)} | options)


@pytest.mark.parametrize(
    "model",
    [
        ("value ~ z", "gaussian", [xlgm.Besag()]),
        ("positive ~ z", xlgm.Binomial(trials=10), [xlgm.Besag()]),
        ("value ~ z", xlgm.Gaussian(sd=0.5), [spde(sd=None, range=None)]),
    ],
    ids=["besag", "binomial", "spde"],
)
def test_a_raster_with_gaps_gets_the_direct_solvers_posterior(model):
    found, exact = both(raster().lgm.fit, *model, method="laplace")
    # So small a raster leaves θ skewed, which a split normal follows in the bulk better than in the tails.
    bulk = ["mean", "median", "sd"]
    assert_summaries_agree(found.summary()[bulk], exact.summary()[bulk], 0.15)
    assert_maps_agree(found.predict(), exact.predict(), 0.03, 0.02)


@pytest.mark.parametrize(
    "latent",
    [
        [xlgm.Besag(sd=0.5, boundary="zero"), xlgm.IID("block", sd=0.3), xlgm.Nugget(sd=0.1)],
        [spde(0.5)],
        [spde(), spde(name="broad", range=30, approximation=xlgm.SPDE(4.0))],
    ],
    ids=["groups", "fractional", "two fields"],
)
def test_given_theta_means_are_exact_and_sds_within_the_stated_error(latent):
    found, exact = both(known, raster(30), latent)
    assert_maps_agree(found.predict(), exact.predict(), 1e-3, 0.05)


def test_the_stated_error_is_the_real_one_under_a_large_gap():
    ds = raster(60)
    ds["value"][10:50, 10:50] = np.nan
    found, exact = both(known, ds, [xlgm.Besag(sd=0.5)])
    errors = found.predict().predictor_sd / exact.predict().predictor_sd - 1
    stated = found._fitted.parts[0].predictives()[0].core.error
    assert stated.typical / 2 < np.sqrt((errors**2).mean()) < 2 * stated.typical
    assert abs(errors).max() < 4 * stated.worst < 0.1
    assert f"{100 * stated.typical:.2g}%" in repr(found) and "no log evidence" in repr(found)
    assert np.isnan(found.log_evidence)


def test_a_global_grid_has_no_seam_at_the_date_line():
    ds = raster(45).rename(x="lon", y="lat")
    ds = ds.assign_coords(lon=np.arange(48) * 7.5 - 176.25, lat=np.arange(45.0))
    found, exact = both(known, ds, [xlgm.Besag(sd=0.5)])
    assert_maps_agree(found.predict(), exact.predict(), 1e-3, 1e-3)


def test_draws_agree_with_the_map():
    post = known(raster(30), [xlgm.Besag(sd=0.5)], solver="iterative")
    maps, draws = post.predict(), post.sample(800).predictor
    assert abs((draws.std("draw") / maps.predictor_sd).mean() - 1) < 0.01
    assert abs((draws.mean("draw") - maps.predictor_mean) / maps.predictor_sd).max() < 0.15


@pytest.mark.filterwarnings("ignore:The range of")
@pytest.mark.parametrize(
    "component",
    [
        xlgm.Besag(sd=0.5),
        xlgm.Besag(sd=0.5, over=xlgm.RandomWalk("year")),
        spde(0.5, range=0.5, approximation=xlgm.SPDE(0.3)),
        spde(2, range=0.5, approximation=xlgm.SPDE(0.3)),
        spde(range=0.5, anisotropy=(2, 30), approximation=xlgm.SPDE(0.3)),
    ],
    ids=["besag", "in time", "fractional", "smooth", "anisotropic"],
)
def test_perturbations_have_the_precision_as_their_covariance(component):
    part = known(on_plane(survey(), 0.25), [component], solver="iterative")._fitted.parts[0]
    term, theta, rng = part.solver.core.markov[0], part.support[0].theta, np.random.default_rng(0)
    precision = sparse.coo_array((term.values(theta), term.entries)).toarray()
    precision[term.pins, term.pins] += 3
    perturber = term.perturber(theta, np.full(len(term.pins), 3.0))
    white = np.linalg.solve(
        np.linalg.cholesky(precision), np.transpose([perturber(rng) for _ in range(1500)])
    )
    assert np.abs(np.cov(white) - np.eye(term.size)).max() < 0.16
    assert white.var() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("component", [xlgm.Besag(sd=0.3), spde(range=30)], ids=["besag", "spde"])
def test_iterations_barely_grow_with_the_lattice(component, monkeypatch):
    monkeypatch.setattr(iterative, "TILE_SIDE", 1000)

    def iterations(side):
        # So few data that the prior's long waves are left to the preconditioner.
        post = known(raster(side, 1 - 100 / side**2), [component], solver="iterative")
        return max(post._fitted.parts[0].solver.core.iterations)

    small, large = iterations(40), iterations(200)
    assert large <= 1.3 * small + 2 and large < 50


def test_smoothing_parameters_that_are_correlated():
    rng, ds, time = np.random.default_rng(0), raster(26, 0), xr.DataArray(np.arange(10.0), dims="time")
    series = ds.value + ds.positive / 20 * time + rng.normal(size=(26, 29, 10))
    estimates = xr.Dataset({"level": series}, {"time": time}).lgm.maximize(
        "level ~ time", xlgm.Gaussian(sd=1), replicates="time", center=False
    )
    latent = {"Intercept": [xlgm.Besag(), xlgm.Nugget()], "time": [xlgm.Besag()]}
    found, exact = both(estimates.lgm.smooth, latent)
    assert_summaries_agree(found.summary(), exact.summary(), 0.4)
    for quantity in ("Intercept", "time"):
        assert_maps_agree(found.predict(), exact.predict(), 0.05, 0.02, quantity)


def test_a_field_left_at_auto_becomes_an_spde(monkeypatch):
    monkeypatch.setattr(iterative, "TILE_SIDE", 80)
    monkeypatch.setattr(iterative, "MARGIN", 14)
    table = survey(300)
    post = known(on_plane(table), [xlgm.Matern(sd=0.8, range=0.4)], solver="iterative")
    assert "iterative" in repr(post) and "SPDE" in repr(post)
    assert_maps_agree(
        post.predict(), known(on_plane(table), [xlgm.Matern(sd=0.8, range=0.4)]).predict(), 0.3, 0.1
    )


def test_the_seed_alone_decides_the_result_and_a_rebuilt_solver_repeats_it():
    def fit(**options):
        return known(raster(30, 0.8), [xlgm.Besag()], solver="iterative", integration="mode", **options)

    post = fit()
    with dask.config.set(scheduler="sync"):
        xr.testing.assert_allclose(post.predict(), fit().predict(chunks=16).compute(), rtol=1e-10)
    assert not post.predict().equals(fit(seed=1).predict())
    part, data = post._fitted.parts[0], post._fitted.observations
    theta, pseudo = part.support[0].theta, part.support[0].pseudo
    again = build_solver(part.predictors, data.rows, data.places.grid, theta, **recipe_of(part.solver))
    rebuilt = again.at(theta).condition(pseudo)
    np.testing.assert_allclose(rebuilt.variance, part.solver.at(theta).condition(pseudo).variance, rtol=1e-10)
    assert pickle.loads(pickle.dumps(rebuilt.predictive())).core.error == part.predictives()[0].core.error


def test_memory_decides_the_solver(monkeypatch):
    def limit(megabytes):
        for module in (xlgm.parallel.memory, plan):
            monkeypatch.setattr(module, "memory_limit", lambda: megabytes * 2**20)

    monkeypatch.setattr(iterative, "TILE_SIDE", 160)
    ds, latent = raster(420, 0.1), [xlgm.Besag(sd=0.5)]
    limit(250)
    assert "iterative" in repr(known(ds, latent))
    with pytest.raises(xlgm.TooLargeError, match=r"needs about 0.3 GB.*solver='iterative'"):
        known(ds, latent, solver="direct")
    with pytest.raises(xlgm.InputError, match=r"would not fit in memory.*method='ep'"):
        known(ds, latent, method="ep")
    limit(100)
    with pytest.raises(xlgm.TooLargeError, match="coarser grid"):
        known(ds, latent)


@pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
def test_a_fit_that_is_iterative_for_lack_of_memory_reports_and_stores_the_lattice_it_used(
    monkeypatch, tmp_path
):
    def peak_bytes(lattices, rows, real=plan._peak_bytes):
        direct, least = real(lattices, rows)
        # The patches that are compared with the exact model still fit.
        return 1e15 if rows > 3000 else direct, least

    monkeypatch.setattr(plan, "_peak_bytes", peak_bytes)
    monkeypatch.setattr(iterative, "TILE_SIDE", 160)
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, 5000))
    ds = xr.Dataset(
        {"value": ("site", rng.normal(np.sin(9 * x) * np.cos(7 * y), 0.6))},
        {"x": ("site", x), "y": ("site", y)},
    )
    post = ds.lgm.fit("value ~ 1", xlgm.Gaussian(sd=0.6), [xlgm.Matern(1, sd=1.6, range=0.36)])
    assert "iterative" in repr(post)
    post.save(tmp_path / "fit.nc")
    places = ds.isel(site=slice(50))
    xr.testing.assert_allclose(xlgm.load(tmp_path / "fit.nc").predict(places), post.predict(places))


def test_a_solve_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr(multigrid, "MOST_ITERATIONS", 2)
    with pytest.raises(xlgm.NumericalError, match="did not converge: after 2 iterations"):
        known(raster(30), [xlgm.Besag()], solver="iterative")


@pytest.mark.parametrize(
    ("latent", "options", "words"),
    [
        (xlgm.Besag(), {"method": "ep"}, "method='ep'"),
        (xlgm.Besag(), {"integration": "grid"}, "no log determinants"),
        (xlgm.Spherical(), {}, "only in SPDE form"),
        (xlgm.Matern(approximation="exact"), {}, "only in SPDE form"),
    ],
)
def test_what_needs_a_factor_is_refused_by_name(latent, options, words):
    with pytest.raises(xlgm.InputError, match=words):
        known(raster(10), [latent], solver="iterative", **options)


def test_a_model_without_a_lattice_says_that_it_is_solved_directly():
    with pytest.warns(xlgm.XlgmWarning, match="solved directly"):
        assert np.isfinite(known(raster(10), [], solver="iterative").log_evidence)
