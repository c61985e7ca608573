"""Results carry the units that follow from the data's, and thresholds on another scale are named."""

import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr

import xlgm

RNG = np.random.default_rng(0)
DIMS, SHAPE = ("time", "y", "x"), (24, 3, 3)
CUBE = xr.Dataset(
    {
        "t": (DIMS, RNG.normal(290, 1, SHAPE), {"units": "K"}),
        "rain": (DIMS, RNG.lognormal(6, 0.5, SHAPE), {"units": "mm/day"}),
        "wind": (DIMS, RNG.uniform(1, 9, SHAPE), {"units": "m s-1"}),
        "forecast": (DIMS, RNG.normal(290, 1, SHAPE), {"units": "K"}),
        "plain": (DIMS, RNG.normal(size=SHAPE)),
        "count": (DIMS, RNG.integers(0, 5, SHAPE)),
        "area": (("y", "x"), RNG.uniform(1, 2, SHAPE[1:]), {"units": "ha"}),
        "year": ("time", np.arange(2000, 2024)),
        "phase": ("time", np.resize(["a", "b"], 24)),
    },
    {"time": xr.date_range("2000", periods=24, freq="YS"), "y": np.arange(3.0), "x": np.arange(3.0)},
)


def units(ds):
    return {
        name: variable.attrs["units"] for name, variable in ds.data_vars.items() if "units" in variable.attrs
    }


@pytest.mark.parametrize(
    ("formula", "family", "expected"),
    [
        ("t ~ wind", "gaussian", {"predictor": "K", "response": "K", "observation": "K"}),
        ("rain ~ wind", "gamma", {"response": "mm/day", "observation": "mm/day"}),
        ("I(t - forecast) ~ 1", "gaussian", {"predictor": "K", "response": "K", "observation": "K"}),
        ("count ~ wind", xlgm.Poisson("area"), {"rate": "ha-1"}),
        ("count ~ wind", xlgm.Binomial(5), {}),
        ("count ~ wind", xlgm.Poisson(2.0), {}),
        ("np.log(rain) ~ wind", "gaussian", {}),
        ("I(t - 273.15) ~ 1", "gaussian", {}),
        ("I(rain / 10) ~ 1", "gaussian", {}),
        ("plain ~ wind", "gaussian", {}),
    ],
)
def test_maps_and_draws_have_the_units_that_follow(formula, family, expected):
    post = CUBE.lgm.fit(formula, family, [], integration="mode")
    options = {"observation": True, "derived": {"twice": lambda predictor: 2 * predictor}}
    maps, draws = post.predict(**options), post.sample(2, **options)
    assert units(draws) == expected
    assert units(maps) == {f"{name}_{part}": expected[name] for name in expected for part in ("mean", "sd")}
    assert maps.attrs["Conventions"] == draws.attrs["Conventions"] == "CF-1.10"


def test_a_probability_is_a_pure_number_and_its_threshold_has_the_units(tmp_path):
    post = xlgm.load(CUBE.lgm.fit("t ~ 1", latent=[]).save(tmp_path / "fit.nc", grid=False))
    maps = post.predict(exceedance=[290], quantiles=[0.5])
    assert maps.threshold.units == maps.response_quantile.units == "K"
    assert "units" not in maps.response_exceedance.attrs and not maps["quantile"].attrs
    with rasterio.open(maps[["response_mean"]].lgm.to_geotiff(tmp_path / "map.tif")) as file:
        assert file.tags(1)["units"] == "K"


def test_the_exponential_of_some_terms_has_no_units():
    assert not units(CUBE.lgm.fit("rain ~ wind", "gamma", [], integration="mode").predict(terms="fixed"))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("t ~ time", ["K", "K year-1", ""]),
        ("t ~ year + forecast + plain", ["K", "K year-1", "1", "", ""]),
        ("I(t - 273.15) ~ I(year - 2000)", ["", "K year-1", ""]),
        ("rain ~ center(wind) + scale(t)", ["mm/day", "(mm/day) (m s-1)-1", "mm/day", ""]),
        ("t ~ phase * time", ["K", "K", "K year-1", "K year-1", ""]),
        ("t ~ I(year / 10) + np.log(wind)", ["K", "", "", ""]),
    ],
)
def test_the_max_steps_estimates_have_units_by_parameter(formula, expected):
    estimates = CUBE.lgm.maximize(formula, replicates="time")
    assert list(estimates.parameter_units.values) == expected
    assert estimates.attrs["Conventions"] == "CF-1.10" and "units" not in estimates.estimate.attrs


def test_a_smoothed_trend_is_per_year_also_from_stored_estimates(tmp_path):
    CUBE.lgm.maximize("t ~ time", replicates="time").to_netcdf(tmp_path / "max.nc", engine="h5netcdf")
    post = xr.load_dataset(tmp_path / "max.nc").lgm.smooth(latent=[xlgm.Nugget(sd=1)])
    expected = {"Intercept": "K", "time": "K year-1", "observation": "K"}
    assert units(post.sample(2, observation=True, at={"time": "2030"})) == expected
    assert post.predict().time_sd.units == "K year-1"
    assert "parameter_units" not in CUBE.lgm.maximize("rain ~ year", "gamma", replicates="time").coords
    assert CUBE.lgm.maximize("t ~ 1", xlgm.Gaussian(sd=1), replicates="time").estimate.units == "K"


def test_a_threshold_in_the_variables_own_units_is_named():
    post = CUBE.lgm.fit("np.log(rain) ~ 1", latent=[], integration="mode")
    for job in (
        lambda: post.predict(exceedance=[500]),
        lambda: post.predict(exceedance={"observation": [500]}, observation=True),
        lambda: post.excursion(500, draws=200),
    ):
        with pytest.warns(xlgm.XlgmWarning, match=r"threshold 500 .* scale of np.log\(rain\)"):
            job()
    with warnings.catch_warnings(action="error"):
        assert (post.predict(exceedance=[np.log(200)]).response_exceedance > 0.99).all()
        CUBE.lgm.fit("I(rain > 400) ~ 1", "binomial", []).predict(exceedance=[0.5])


def test_where_the_scales_overlap_naming_the_quantity_settles_it():
    post = CUBE.lgm.fit("np.sqrt(wind) ~ 1", latent=[], integration="mode")
    with pytest.warns(xlgm.XlgmWarning, match="scale of np.sqrt"):
        post.predict(exceedance=[2])
    with warnings.catch_warnings(action="error"):
        post.predict(exceedance={"response": [2]})


def test_a_threshold_for_a_transformed_observation_is_named_after_smoothing():
    post = CUBE.lgm.max_and_smooth("np.log(rain) ~ 1", replicates="time", latent=[xlgm.Nugget(sd=1)])
    with pytest.warns(xlgm.XlgmWarning, match="scale of np.log"):
        post.predict(exceedance={"observation": [500]}, observation=True)
