"""Dependent replicates: the sandwich against dense algebra, and what is found in simulated weather."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, ndimage, signal, special, stats
from scipy.spatial.distance import cdist

import xlgm
from xlgm import priors

SIDE, NUGGET, FIELD, PRIOR_SD = 6, 0.08, 0.15, 3.0


def weather(rng, years=30, side=SIDE, blur=1.5, rho=0.0):
    noise = ndimage.gaussian_filter(rng.normal(size=(years + 15, side, side)), (0, blur, blur), mode="wrap")
    noise = signal.lfilter([1], [1, -rho], noise, axis=0)[15:]
    return noise / np.sqrt(np.mean(noise**2))


def cube(values):
    dims = ("year", "y", "x")
    ds = xr.Dataset({"value": (dims, values)}, {d: np.arange(float(n)) for d, n in zip(dims, values.shape)})
    return ds.assign(height=np.sin(ds.y) + np.cos(2 * ds.x))


def besag(sd):
    line = np.diag([1.0, *[2] * (SIDE - 2), 1]) - np.eye(SIDE, k=1) - np.eye(SIDE, k=-1)
    return sd**2 * np.linalg.pinv(np.kron(line, np.eye(SIDE)) + np.kron(np.eye(SIDE), line))


def sandwich(post, field, height, fitted):
    """The mean and the error's covariance, of each parameter at all places and then of the coefficients."""
    (part,) = post._fitted.parts
    pseudo, count, size = part.support[0].pseudo, part.solver.outputs, len(height)
    design = np.column_stack([np.ones(size), height])
    loadings = np.vstack([linalg.block_diag(*[design] * count), np.eye(2 * count)])
    prior = PRIOR_SD**2 * loadings @ loadings.T
    prior[: count * size, : count * size] += np.kron(np.eye(count), field + NUGGET**2 * np.eye(size))
    seen = np.eye(len(prior))[(size * np.arange(count)[:, None] + fitted).ravel()]
    assumed = np.linalg.inv(np.block([[np.diag(entry) for entry in row] for row in pseudo.precision]))
    root = part.errors.root.reshape(len(seen), -1)
    alone = np.tile(~root.reshape(count, len(fitted), -1).any(axis=(0, 2)), count)
    errors = root @ root.T + assumed * np.outer(alone, alone)
    own = np.kron(np.ones((count, count)), np.eye(len(fitted))) > 0
    np.testing.assert_allclose(errors[own] / post._fitted.dependence.widening**2, assumed[own], rtol=1e-4)
    smoother = prior @ seen.T @ np.linalg.inv(seen @ prior @ seen.T + assumed)
    missed = np.eye(len(prior)) - smoother @ seen
    return smoother @ pseudo.anchor.ravel(), missed @ prior @ missed.T + smoother @ errors @ smoother.T


def assert_draws_have(draws, mean, covariance):
    """Along every direction, and not only element by element."""
    values, vectors = np.linalg.eigh(covariance)
    white = (draws - mean) @ (vectors / np.sqrt(values))
    error = len(draws) ** -0.5
    assert np.abs(white.mean(axis=0)).max() < 4.5 * error
    assert np.abs(white.T @ white / len(draws) - np.eye(len(mean))).max() < 6 * error


def fit(ds, family, component, **options):
    return ds.lgm.max_and_smooth(
        "value ~ 1",
        family,
        [component, xlgm.Nugget(sd=NUGGET)],
        covariates="~ height",
        coefficient_prior=priors.Normal(0, PRIOR_SD),
        **options,
    )


@pytest.mark.parametrize("hole", [False, True])
@pytest.mark.parametrize("kind", ["gaussian", "gev", "sparse counts", "iterative"])
def test_cells_have_the_sandwich(kind, hole):
    shares = special.ndtr(weather(np.random.default_rng(0)))
    family, values = {
        "gev": ("gev", stats.gumbel_r.ppf(shares)),
        "sparse counts": ("poisson", stats.poisson.ppf(shares, 0.06)),
    }.get(kind, (xlgm.Gaussian(sd=1), special.ndtri(shares)))
    values[:, 2, 3] *= np.nan if hole else 1
    ds, solver = cube(values), "iterative" if kind == "iterative" else "auto"
    post = fit(ds, family, xlgm.Besag(sd=FIELD), replicates="year", solver=solver)
    fitted, names = np.flatnonzero(np.isfinite(values[0])), list(post._fitted.outcome.quantities)
    assert post._fitted.parts[0].errors.linked.all() == (kind != "sparse counts")
    mean, covariance = sandwich(post, besag(FIELD), ds.height.values.ravel(), fitted)
    maps, cells, sd = post.predict(), len(names) * SIDE**2, np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(np.ravel([maps[f"{name}_mean"] for name in names]), mean[:cells], atol=1e-6)
    tolerance = 0.02 if kind == "iterative" else 2e-4
    np.testing.assert_allclose(np.ravel([maps[f"{name}_sd"] for name in names]), sd[:cells], rtol=tolerance)
    np.testing.assert_allclose(post.summary()["sd"], sd[cells:], rtol=1e-5)
    draws = post.sample(300 if kind == "iterative" else 6000)
    draws = np.hstack([draws[name].values.reshape(draws.sizes["draw"], -1) for name in names])
    assert_draws_have(draws, mean[:cells], covariance[:cells, :cells])


@pytest.mark.parametrize("approximation", ["exact", xlgm.Vecchia(neighbours=40)], ids=["dense", "Vecchia"])
def test_stations_with_gaps_and_new_places_have_the_sandwich(approximation):
    rng = np.random.default_rng(1)
    points, height = rng.uniform(0, 10, (26, 2)), rng.normal(size=26)
    noise = rng.multivariate_normal(np.zeros(25), np.exp(-cdist(points[:25], points[:25]) / 8), 30)
    places = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "height": height, "station": range(26)})
    table = pd.concat([places[:25].assign(year=year, value=values) for year, values in enumerate(noise)])
    ds = xlgm.from_sites(table.sample(frac=0.8, random_state=0), crs=None)
    component = xlgm.Exponential(sd=FIELD, scale=3, approximation=approximation)
    post = fit(ds, xlgm.Gaussian(sd=1), component, groups="station")
    mean, covariance = sandwich(post, FIELD**2 * np.exp(-cdist(points, points) / 3), height, np.arange(25))
    maps = post.predict(places)
    np.testing.assert_allclose(maps.Intercept_mean, mean[:26], atol=1e-6)
    np.testing.assert_allclose(maps.Intercept_sd, np.sqrt(np.diag(covariance)[:26]), rtol=2e-4)
    assert_draws_have(post.sample(6000, places).Intercept.values, mean[:26], covariance[:26, :26])
    fixed = post.predict(places.assign(height=0.0), terms="fixed").Intercept_sd
    np.testing.assert_allclose(fixed, np.sqrt(covariance[26, 26]), rtol=2e-4)
    tree = post.to_arviz(1500).posterior
    kept = [*range(25), 26, 27]
    columns = ("Intercept", "Intercept.Intercept", "Intercept.height")
    draws = np.hstack([tree[name].values.reshape(6000, -1) for name in columns])
    assert_draws_have(draws, mean[kept], covariance[np.ix_(kept, kept)])


def test_the_mean_of_all_cells_has_the_error_of_the_mean_series():
    values = weather(np.random.default_rng(2), 300, blur=2)
    post = cube(values).lgm.max_and_smooth("value ~ 1", xlgm.Gaussian(sd=1), [], replicates="year")
    expected = values.mean(axis=(1, 2)).std() / np.sqrt(300)
    assert post.summary()["sd"].item() == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("rho", [0.25, 0.5])
@pytest.mark.parametrize("years", [40, 400])
def test_serial_correlation_gives_the_variance_of_least_squares(rho, years):
    ds = cube(weather(np.random.default_rng(3), years, 30, 0, rho))
    table = ds.lgm.max_and_smooth("value ~ year", latent=[], replicates="year").summary()
    time = np.arange(years) - (years - 1) / 2
    gains = np.linalg.pinv(np.column_stack([np.ones(years), time]))
    expected = np.sqrt(np.diag(gains @ linalg.toeplitz(rho ** np.arange(years)) @ gains.T) / 900)
    np.testing.assert_allclose(table["sd"][:2], expected, rtol=0.05)
    assert abs(table["mean"].iloc[2]) < 3 * table["sd"].iloc[2]


def test_groups_that_differ_in_persistence_get_their_own_correction():
    rng = np.random.default_rng(4)
    values = np.concatenate([weather(rng, 600, 8, 0, rho) for rho in (0, 0.7)], axis=2)
    latent = [xlgm.Nugget(sd=100)]
    sd = cube(values).lgm.max_and_smooth("value ~ 1", latent=latent, replicates="year").predict().Intercept_sd
    halves = [sd[:, :8].mean(), sd[:, 8:].mean()]
    np.testing.assert_allclose(halves, np.sqrt(np.array([1, 1.7 / 0.3]) / 600), rtol=0.1)


def test_weather_that_overdisperses_counts_is_allowed_for():
    rng = np.random.default_rng(5)
    counts = rng.poisson(20 * np.exp(0.3 * rng.normal(size=(30, 1, 1))), (30, SIDE, SIDE))
    post = cube(counts).lgm.max_and_smooth("value ~ 1", "poisson", [], replicates="year")
    yearly = counts.mean(axis=(1, 2))
    assert post.summary()["sd"].item() == pytest.approx(stats.sem(yearly) / yearly.mean(), rel=0.2)


@pytest.mark.parametrize(
    ("family", "margin"),
    [
        ("gaussian", stats.expon()),
        ("gev", stats.gumbel_r()),
        ("poisson", stats.poisson(0.1)),
        ("binomial", stats.bernoulli(0.4)),
    ],
)
def test_independent_replicates_get_the_papers_model(family, margin):
    ds = cube(margin.rvs((30, 20, 20), random_state=6))
    estimates = ds.lgm.maximize("value ~ year", family, replicates="year", approximation="mode")
    auto, none = (estimates.lgm.smooth([], dependence=how) for how in ("auto", "none"))
    pd.testing.assert_frame_equal(auto.summary(), none.summary())
    assert "no dependence found" in repr(auto)


def test_the_allowance_survives_storage_chunks_and_pickling(tmp_path):
    ds = cube(weather(np.random.default_rng(7), rho=0.4))
    options = {"latent": [xlgm.Besag(), xlgm.Nugget(sd=NUGGET)], "integration": "ccd"}
    post = ds.lgm.max_and_smooth("value ~ year", replicates="year", **options)
    expected, draws = post.predict(), post.sample(4)
    ds.chunk(x=4).lgm.maximize("value ~ year", replicates="year").to_netcdf(tmp_path / "estimates.nc")
    with xr.open_dataset(tmp_path / "estimates.nc", chunks={}) as stored:
        again = stored.transpose("block", "x", ...).lgm.smooth(**options)
    loaded = [xlgm.load(post.save(tmp_path / f"{grid}.nc", grid=grid)) for grid in (True, False)]
    for other in (again, *loaded, pickle.loads(pickle.dumps(post))):
        xr.testing.assert_allclose(other.predict(ds, chunks=4).compute(), expected, rtol=1e-4)
        pd.testing.assert_frame_equal(other.summary(), post.summary(), rtol=1e-4)
        assert "shared between groups" in repr(other)
    xr.testing.assert_allclose(loaded[0].sample(4), draws)
    pickle.dumps(post._fitted.parts[0].predictives())


def advice(post):
    return " ".join(
        f"{found.message} {found.advice}" for found in post.check().findings if found.topic == "dependence"
    )


def test_check_says_where_dependence_cannot_be_allowed_for():
    ds = cube(weather(np.random.default_rng(8)))

    def both(data, **options):
        return data.lgm.max_and_smooth("value ~ 1", xlgm.Gaussian(sd=1), [], **options)

    assert "dependence" in both(ds, replicates="year").check().passed
    assert "too few replicates" in advice(both(ds, replicates=()))
    assert "only 6 of the blocks" in advice(both(ds.isel(year=slice(6)), replicates="year"))
    assert "worth about" in advice(both(ds.assign(value=ds.value.cumsum("year")), replicates="year"))
    assert not advice(both(ds, replicates=(), dependence="none"))
    estimates = ds.lgm.maximize("value ~ 1", replicates="year")
    assert "no 'influence'" in advice(estimates.drop_vars("influence").lgm.smooth([]))
    table = ds.to_dataframe().reset_index().rename(columns={"year": "visit"})
    table = xlgm.from_sites(table.assign(station=SIDE * table.y + table.x), crs=None)
    assert "replicates='year'" in advice(both(table, groups="station"))
    named = both(table, groups="station", replicates="visit")
    pd.testing.assert_frame_equal(named.summary(), both(ds, replicates="year").summary(), rtol=1e-5)


def test_groups_of_short_separate_periods_still_have_their_blocks():
    values = weather(np.random.default_rng(9), 40 * 30, 4, 2)
    ds = cube(values).rename(year="day").assign(period=("day", np.arange(1200) // 30))
    post = ds.lgm.max_and_smooth("value ~ 1", xlgm.Gaussian(sd=1), [], replicates="day", groups="period")
    assert "dependence" in post.check().passed
    assert post.summary()["sd"].item() == pytest.approx(stats.sem(values.mean(axis=(1, 2))), rel=0.3)


def test_what_ignores_the_sharing_says_so():
    ds = cube(weather(np.random.default_rng(10)))
    plain, spatial = (
        fit(ds, xlgm.Gaussian(sd=1), xlgm.Besag(sd=sd), replicates="year") for sd in (0.01, 0.2)
    )
    with pytest.warns(xlgm.XlgmWarning, match="takes for signal"):
        xlgm.compare({"plain": plain, "spatial": spatial})
    with pytest.warns(xlgm.XlgmWarning, match="simulated ones are not"):
        xlgm.calibrate(spatial, 2)
