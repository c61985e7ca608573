"""The Smooth step against dense algebra and published figures, and its posterior as users meet it."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, stats
from textbook import assert_maps_agree, distances, lattice_structure, matern

import xlgm
from xlgm import priors as P

FIXED = [xlgm.Besag(sd=0.4), xlgm.Nugget(sd=0.1)]


@pytest.fixture(scope="module")
def cube():
    rng = np.random.default_rng(0)
    coords = {"year": np.arange(2000, 2015), "y": np.arange(5.0), "x": np.arange(6.0)}
    ds = xr.Dataset({"f": (tuple(coords), 1 + rng.normal(size=(15, 5, 6)))}, coords)
    ds["value"] = ds.x / 3 + ds.f * (1 + ds.y / 5) + rng.normal(size=(6, 15, 5))
    ds["value"] = ds.value.transpose(*coords).where((ds.x != 2) | (ds.y != 1))
    return ds


def dense_smooth(estimates, prior):
    """The joint posterior of all parameters in all groups, parameter by parameter, and the evidence."""
    values = estimates.estimate.values.reshape(-1, estimates.sizes["parameter"]).T
    count, groups = values.shape
    noise = np.einsum(
        "gab,gh->agbh",
        np.nan_to_num(estimates.covariance.values.reshape(groups, count, count)),
        np.eye(groups),
    )
    seen = np.isfinite(values.ravel())
    total = (prior + noise.reshape(prior.shape))[np.ix_(seen, seen)]
    gain = np.linalg.solve(total, prior[seen]).T
    evidence = stats.multivariate_normal(cov=total).logpdf(values.ravel()[seen])
    return (gain @ values.ravel()[seen]).reshape(count, groups), prior - gain @ prior[seen], evidence


@pytest.mark.parametrize("center", [True, False])
def test_smoothing_keeps_each_groups_full_covariance(cube, center):
    estimates = cube.lgm.maximize("value ~ f", replicates="year", center=center)
    one = 0.16 * np.linalg.pinv(lattice_structure(5, 6), 1e-10) + 0.01 * np.eye(30) + 9
    means, covariance, evidence = dense_smooth(estimates, linalg.block_diag(one, one, one))
    post = estimates.lgm.smooth(FIXED, coefficient_prior=P.Normal(0, 3))
    maps = post.predict(derived={"at_two": lambda Intercept, f: Intercept + 2 * f})
    assert len(post.theta.dims) == (3 if center else 2)
    assert post.log_evidence == pytest.approx(evidence)
    for name, mean, variance in zip(
        ["Intercept", "f", "log_variance"], means, covariance.diagonal().reshape(3, 30)
    ):
        np.testing.assert_allclose(maps[f"{name}_mean"].values.ravel(), mean, atol=1e-8)
        np.testing.assert_allclose(maps[f"{name}_sd"].values.ravel() ** 2, variance, atol=1e-8)
    mixing = np.kron([1, 2, 0], np.eye(30))
    np.testing.assert_allclose(
        maps.at_two_sd.values.ravel() ** 2, (mixing @ covariance @ mixing.T).diagonal(), rtol=0.01
    )
    draws = post.sample(4000)
    stacked = np.hstack([draws[name].values.reshape(4000, 30) for name in ["Intercept", "f", "log_variance"]])
    sds = np.sqrt(covariance.diagonal())
    assert np.abs((np.cov(stacked.T) - covariance) / np.outer(sds, sds)).max() < 0.1
    assert list(np.argwhere(maps.status.values)[0]) == [1, 2]


@pytest.fixture(scope="module")
def stations():
    rng = np.random.default_rng(1)
    places = pd.DataFrame(
        {"station": [f"s{i:02}" for i in range(25)], "x": rng.random(25), "y": rng.random(25)}
    )
    table = places.merge(pd.DataFrame({"year": np.arange(30)}), how="cross")
    table["rain"] = stats.genextreme.rvs(-0.1, 20 + 5 * table.x, 4, random_state=rng)
    ds = xlgm.from_sites(table, x="x", y="y", crs=None, resolution=0.2)
    return places, ds.assign(height=ds.x + 0 * ds.y)


def test_stations_smooth_onto_a_grid_and_keep_their_own_nugget(stations):
    places, ds = stations
    estimates = ds.lgm.maximize("rain ~ 1", "gev", groups="station", approximation="mode")
    scales = {"Intercept": 2.0, "log_scale": 0.2, "shape": 0.05}
    latent = {name: [xlgm.Matern(sd=sd, range=0.5), xlgm.Nugget(sd=sd / 2)] for name, sd in scales.items()}
    post = estimates.lgm.smooth(latent, coefficient_prior=P.Normal(0, 30))
    cell = pd.DataFrame({"x": [ds.x[2].item()], "y": [ds.y[3].item()]})
    unit = matern(distances(pd.concat([places, cell])), 1, 0.5) + np.eye(26) / 4
    padded = estimates[["estimate", "covariance"]].pad(site=(0, 1))
    means, covariance, _ = dense_smooth(
        padded, linalg.block_diag(*(sd**2 * unit + 900 for sd in scales.values()))
    )
    for found, where in [
        (post.predict("sites"), slice(25)),
        (post.predict(places[["x", "y"]]), slice(25)),
        (post.predict().isel(x=2, y=3), 25),
    ]:
        for name, mean, variance in zip(scales, means, covariance.diagonal().reshape(3, 26)):
            np.testing.assert_allclose(found[f"{name}_mean"], mean[where], atol=1e-7)
            np.testing.assert_allclose(found[f"{name}_sd"] ** 2, variance[where], atol=1e-7)


def test_return_levels_with_a_covariate_in_the_location(stations):
    _, ds = stations
    post = ds.lgm.max_and_smooth(
        "rain ~ 1", "gev", groups="station", covariates={"Intercept": "~ height"}, integration="mode"
    )
    assert (
        post.summary().loc["Intercept.height", "lower"] < 5 < post.summary().loc["Intercept.height", "upper"]
    )
    level = {"level": xlgm.GEV.return_level(100)}
    maps, draws = (
        post.predict(derived=level, quantiles=[0.05], exceedance={"level": [45]}),
        post.sample(8000, derived=level).level,
    )
    assert (
        abs((maps.level_mean - stats.genextreme.isf(0.01, -0.1, 20 + 5 * maps.x, 4)) / maps.level_sd).max()
        < 3
    )
    assert abs((draws.mean("draw") - maps.level_mean) / maps.level_sd).max() < 0.05
    assert abs((draws > 45).mean("draw") - maps.level_exceedance).max() < 0.025
    assert abs((draws < maps.level_quantile).mean("draw") - 0.05).max() < 0.012


@pytest.mark.parametrize(
    ("approximation", "figures"),
    [
        ("mode", {"forecast": (1.0954, 0.1662, 0.243), "log_variance": (-0.3818, 0.1161, 0.190)}),
        ("moments", {"forecast": (1.0849, 0.1717, 0.243), "log_variance": (-0.1930, 0.1191, 0.190)}),
    ],
)
def test_seasonal_forecasts(data, approximation, figures):
    latent = [xlgm.Besag(sd=P.Exponential(1)), xlgm.Nugget(sd=P.Exponential(1))]
    with xr.open_dataset(data / "seasonal_t2m_europe.nc") as ds:
        post = ds.lgm.max_and_smooth(
            "observed ~ forecast",
            latent=latent,
            replicates="year",
            approximation=approximation,
            dependence="none",
        )
        cell = post.predict().isel(lat=6, lon=10)
    for name, (mean, sd, besag) in figures.items():
        assert cell[f"{name}_mean"].item() == pytest.approx(mean, abs=0.03 * sd)
        assert cell[f"{name}_sd"].item() == pytest.approx(sd, rel=0.03)
        row = post.summary().loc[f"{name}.besag.sd"]
        assert row["mean"] == pytest.approx(besag, abs=0.05 * row["sd"] + 0.0005)


def test_new_observations_use_each_cells_own_centre(cube):
    post = cube.lgm.max_and_smooth("value ~ f", latent=FIXED, replicates="year")
    new = cube[["f"]].isel(year=[0, 1]).drop_sel(x=2) + 1
    maps = post.predict(
        new.isel(x=slice(2)), observation=True, quantiles=[0.9], exceedance={"observation": [4]}
    )
    expected = maps.Intercept_mean + maps.f_mean * (new.f - cube.f.mean("year"))
    np.testing.assert_allclose(maps.observation_mean, expected, atol=1e-8)
    draws = post.sample(8000, new.isel(x=slice(2)), observation=True).observation
    assert abs(draws.std("draw") / maps.observation_sd - 1).max() < 0.04
    assert abs((draws < maps.observation_quantile).mean("draw") - 0.9).max() < 0.015
    assert abs((draws > 4).mean("draw") - maps.observation_exceedance).max() < 0.02


def test_the_two_steps_apart_from_a_file_and_lazily_agree_with_one_call(cube, tmp_path):
    expected = cube.lgm.max_and_smooth("value ~ f", replicates="year").predict()
    cube.chunk(x=2, year=4).lgm.maximize("value ~ f", replicates="year").to_netcdf(tmp_path / "max.nc")
    with xr.open_dataset(tmp_path / "max.nc") as stored, dask.config.set(scheduler="synchronous"):
        found = stored.lgm.smooth().predict(chunks=3).compute()
    for name in ("Intercept", "f", "log_variance"):
        assert_maps_agree(found, expected, quantity=name)


def test_islands_of_cells_stay_identifiable(cube):
    ds = cube.assign(value=cube.value.where((cube.x < 1) | (cube.x > 4)))
    maps = ds.lgm.max_and_smooth("value ~ f", replicates="year").predict()
    assert np.isfinite(maps.f_sd).all()
    assert maps.f_sd.where(maps.status > 0).mean() > maps.f_sd.where(maps.status == 0).mean()


def test_default_components_suit_the_groups(cube):
    def hyperparameters(ds, formula="value ~ 0", **groups):
        post = ds.lgm.max_and_smooth(formula, integration="mode", approximation="mode", **groups)
        assert np.isfinite(post.predict().log_variance_sd).all()
        return [name.removeprefix("log_variance.") for name in post.summary().index[1:]], repr(post)

    table = cube.to_dataframe().reset_index().dropna()
    plain = xr.Dataset(
        {
            "value": ("row", table.value),
            "kind": ("row", table.x.map("kind {}".format)),
            "year": ("row", table.year),
        }
    )
    assert hyperparameters(cube, replicates="year")[0] == ["besag.sd", "nugget.sd"]
    assert hyperparameters(cube, replicates=("x", "y"))[0] == ["year.sd", "nugget.sd"]
    assert "over=RandomWalk" in hyperparameters(cube, replicates=())[1]
    assert hyperparameters(plain, groups="kind")[0] == ["nugget.sd"]
    assert hyperparameters(plain, groups="year")[0] == ["year.sd", "nugget.sd"]


def test_a_category_keeps_its_own_effect_and_a_new_one_comes_from_the_prior():
    rng = np.random.default_rng(0)
    ds = xr.Dataset(
        {
            "kind": ("row", np.repeat(list("abcdef"), 20)),
            "value": ("row", np.repeat(np.arange(6.0), 20) + rng.normal(size=120)),
        }
    )
    post = ds.lgm.max_and_smooth("value ~ 1", groups="kind")
    found, own = post.predict(pd.DataFrame({"kind": ["f", "a", "new"]})), post.predict()
    np.testing.assert_allclose(found.Intercept_mean[:2], own.Intercept_mean[[5, 0]])
    assert found.Intercept_sd[2] > 5 * found.Intercept_sd[0]


def test_awkward_parameter_names_become_identifiers(cube):
    post = cube.lgm.max_and_smooth(
        "value ~ np.abs(f)", latent={"np.abs(f)": FIXED}, replicates="year", integration="mode"
    )
    assert "np_abs_f_mean" in post.predict()
    assert "np_abs_f.besag.sd" not in post.summary().index


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.lgm.smooth(), "not the result of ds.lgm.maximize"),
        (
            lambda ds: ds.lgm.max_and_smooth("value ~ f", latent={"g": FIXED}, replicates="year"),
            "'g', which is no parameter",
        ),
        (
            lambda ds: ds.lgm.max_and_smooth("value ~ f", latent=FIXED, replicates="year").predict(
                exceedance=[0]
            ),
            "Name the quantity",
        ),
        (
            lambda ds: ds.assign(value=ds.value * np.nan).lgm.max_and_smooth("value ~ f", replicates="year"),
            "No group has an estimate",
        ),
        (
            lambda ds: ds.lgm.max_and_smooth("value ~ f", replicates="year", integration={"g.besag.sd": [1]}),
            "g.besag.sd",
        ),
    ],
)
def test_bad_requests(cube, call, message):
    with pytest.raises(xlgm.InputError, match=message):
        call(cube)
