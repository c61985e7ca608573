"""What must not change a posterior, and what must not break one."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from textbook import assert_maps_agree, survey

import xlgm

pytestmark = pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")

GRID = xr.Dataset(coords={"y": np.arange(0.95, 0, -0.1), "x": np.arange(0.0625, 1, 0.125)})
GRID["height"] = np.cos(4 * GRID.y) + GRID.x
CUBE = xlgm.tutorial.open_dataset("simulated_cube").isel(x=slice(7), y=slice(6), year=slice(14))
few = settings(max_examples=6)
seeds = st.integers(0, 1000)
components = st.sampled_from([xlgm.Matern(), xlgm.Exponential(), xlgm.Besag()])


def maps_of(table, component, grid=GRID, method="auto", **sites):
    ds = grid.lgm.add_sites(table, x="x", y="y", **sites)
    return ds.lgm.fit("positive ~ height", xlgm.Binomial("examined"), [component], method=method).predict()


@few
@given(seeds, components)
def test_row_order(seed, component):
    table = survey(30, seed)
    assert_maps_agree(maps_of(table.sample(frac=1, random_state=seed), component), maps_of(table, component))


@few
@given(seeds, components, st.sampled_from([1e-3, 1e3, 3.28e4]), st.floats(-9e3, 9e3))
def test_units_and_shifts_of_the_coordinates(seed, component, unit, shift):
    table = survey(30, seed)
    moved = {"x": lambda rows: unit * (rows.x + shift), "y": lambda rows: unit * (rows.y - shift)}
    assert_maps_agree(
        maps_of(table.assign(**moved), component, GRID.assign_coords(moved)), maps_of(table, component)
    )


@few
@given(seeds, components, st.sampled_from([1, -1]), st.sampled_from([1, -1]), st.permutations(["x", "y"]))
def test_direction_and_order_of_the_axes(seed, component, along_x, along_y, order):
    table, turned = survey(30, seed), {"x": slice(None, None, along_x), "y": slice(None, None, along_y)}
    assert_maps_agree(
        maps_of(table, component, GRID.isel(turned).transpose(*order)).isel(turned), maps_of(table, component)
    )


@few
@given(seeds, components, st.integers(1, 11))
def test_splitting_a_binomial_row_in_two(seed, component, first):
    table = survey(30, seed)
    positive = min(first, table.positive[0])
    parts = table.loc[[0, 0]].assign(
        examined=[first, 12 - first], positive=[positive, table.positive[0] - positive]
    )
    # Laplace's answer is the same to rounding. The default's EP has a factor for each row, and stops at 3e-3.
    for method, tolerance in (("laplace", 1e-6), ("auto", 3e-3)):
        split, whole = (
            maps_of(rows, component, method=method) for rows in (pd.concat([parts, table[1:]]), table)
        )
        assert_maps_agree(split, whole, tolerance, tolerance)


@few
@given(
    seeds, st.sampled_from([(175.0, -180), (175.0, 0), (-5.0, 0), (-100.0, 0)]), st.sampled_from([0.0, 79.0])
)
def test_longitudes_in_either_convention_across_the_date_line_and_near_a_pole(seed, where, south):
    def maps_at(west, start):
        table = survey(30, seed).assign(
            x=lambda rows: (west + 10 * rows.x - start) % 360 + start, y=lambda rows: south + 10 * rows.y
        )
        grid = GRID.assign_coords(x=west + 10 * GRID.x, y=south + 10 * GRID.y).rio.write_crs(4326)
        found = maps_of(table, xlgm.Matern(), grid, crs=4326)
        np.testing.assert_array_equal(found.x, grid.x)
        return found

    assert_maps_agree(maps_at(*where), maps_at(20.0, 0))


@few
@given(
    st.integers(1, 7),
    st.integers(1, 6),
    st.integers(1, 14),
    st.sampled_from([1, -1]),
    st.sampled_from([1.0, 1e-3]),
)
def test_max_and_smooth_whatever_the_chunks_directions_and_units(x, y, year, direction, unit):
    def maps(ds):
        return (
            ds.lgm.max_and_smooth("temperature ~ year", replicates="year", integration="ccd")
            .predict()
            .compute()
        )

    other = (
        CUBE.drop_vars("spatial_ref", errors="ignore")
        .isel(y=slice(None, None, direction))
        .transpose("x", "year", "y")
    )
    other = other.assign_coords(x=unit * other.x.values, y=unit * other.y.values).chunk(x=x, y=y, year=year)
    for name in ("year", "log_variance"):
        assert_maps_agree(maps(other).isel(y=slice(None, None, direction)), maps(CUBE), quantity=name)


@st.composite
def hostile_tables(draw):
    size = draw(st.sampled_from([1, 2, 3, 8, 25]))
    rng = np.random.default_rng(draw(seeds))
    places = {
        "scattered": rng.random((size, 2)),
        "two places": rng.integers(0, 2, (size, 1)) * np.ones(2),
        "nearly one place": 0.5 + 1e-9 * rng.random((size, 2)),
        "a line": rng.random((size, 1)) * [1, 0],
    }[draw(st.sampled_from(["scattered", "scattered", "two places", "nearly one place", "a line"]))]
    z = rng.normal(size=size) * draw(st.sampled_from([1, 0, 1e-9, 1e9]))
    trials = draw(st.sampled_from([1, 10, 10**7]))
    shares = {
        "none": 0 * z,
        "all": 0 * z + 1,
        "separated": 1.0 * (z > 0),
        "noise": rng.random(size),
        "one": 1.0 * (np.arange(size) == 0),
    }
    positive = np.round(trials * shares[draw(st.sampled_from(list(shares)))])
    return pd.DataFrame(
        {"x": places[:, 0], "y": places[:, 1], "z": z, "examined": trials, "positive": positive}
    )


@settings(max_examples=40)
@given(
    hostile_tables(),
    st.sampled_from([xlgm.Binomial("examined"), xlgm.Poisson(), xlgm.Gaussian()]),
    st.sampled_from(
        [[], [xlgm.Matern()], [xlgm.Matern(nu=4)], [xlgm.Spherical()], [xlgm.Besag()], [xlgm.RandomWalk("x")]]
    ),
)
def test_hostile_but_legal_data_give_finite_results_or_our_own_error(table, family, latent):
    try:
        post = GRID.lgm.add_sites(table, x="x", y="y").lgm.fit("positive ~ z", family, latent)
    except xlgm.XlgmError:
        return
    assert np.isfinite(post.summary()).all().all()
    assert np.isfinite(
        post.predict(at={"z": 0}, quantiles=[0.1])[
            ["predictor_mean", "predictor_sd", "predictor_quantile"]
        ].to_dataarray()
    ).all()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xlgm.XlgmWarning)
        sites = post.predict("sites")
    if any("sd are NaN there" in str(warning.message) for warning in caught):
        sites = sites[["predictor_mean", "predictor_sd"]]
    assert np.isfinite(sites.to_dataarray()).all()


TABLE = survey(40)
HARD = {
    "all zeros": (TABLE.assign(positive=0), "positive ~ z", xlgm.Binomial("examined")),
    "no counts": (TABLE.assign(count=0), "count ~ z", "poisson"),
    "a separated level": (
        TABLE.assign(positive=TABLE.positive.where(TABLE.group != "b", 0)),
        "positive ~ group",
        xlgm.Binomial("examined"),
    ),
    "no spatial signal": (TABLE.assign(positive=6), "positive ~ 1", xlgm.Binomial("examined")),
    "three sites": (TABLE[:3], "positive ~ 1", xlgm.Binomial("examined")),
    "a constant": (TABLE.assign(value=2.5), "value ~ 1", "gaussian"),
    "counts in the millions": (
        TABLE.assign(count=np.round(3e7 * np.exp(TABLE.truth))),
        "count ~ z",
        "poisson",
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_data_fit_under_the_default_priors_and_check_says_where_the_prior_decides(name):
    table, formula, family = HARD[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xlgm.XlgmWarning)
        post = GRID.lgm.add_sites(table, x="x", y="y").lgm.fit(formula, family)
    assert np.isfinite(post.summary()).all().all() and np.isfinite(post.predict("sites").to_dataarray()).all()
    assert post.check().ok == (name == "counts in the millions")


def test_a_covariates_encoding_and_units_stay_out_of_the_results(tmp_path):
    packed = GRID.height.assign_attrs(units="km").where(GRID.x > 0.1)
    packed.encoding = {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -999}
    packed.to_dataset().to_netcdf(tmp_path / "packed.nc")
    table = TABLE[TABLE.x > 0.13]
    with (
        xr.open_dataset(tmp_path / "packed.nc") as decoded,
        xr.open_dataset(tmp_path / "packed.nc", mask_and_scale=False) as raw,
    ):
        maps = maps_of(table, xlgm.Matern(), decoded)
        xr.testing.assert_allclose(maps_of(table, xlgm.Matern(), raw), maps)
    assert maps.predictor_mean.isel(x=0).isnull().all()
    assert all(not layer.encoding and "units" not in layer.attrs for layer in maps.data_vars.values())


def test_cubes_with_bounds_calendars_and_a_single_level(tmp_path):
    def smoothed(ds):
        return (
            ds.lgm.max_and_smooth("temperature ~ year", replicates="time", integration="mode")
            .predict()
            .compute()
        )

    plain = CUBE.swap_dims(year="time")
    messy = plain.assign_coords(
        time=xr.date_range("2001", periods=14, freq="YS", calendar="noleap", use_cftime=True)
    )
    messy["temperature"] = messy.temperature.expand_dims(level=[850])
    messy["x_bounds"] = ("x", "side"), messy.x.values[:, None] + np.diff(messy.x.values[:2]) * [-0.5, 0.5]
    messy.x.attrs["bounds"] = "x_bounds"
    messy.to_zarr(tmp_path / "cube.zarr", consolidated=False)
    found = smoothed(xr.open_zarr(tmp_path / "cube.zarr", consolidated=False))
    assert_maps_agree(found.squeeze(), smoothed(plain), quantity="year")
    assert found.rio.crs == CUBE.rio.crs
    found.to_netcdf(tmp_path / "maps.nc")
    post = messy.lgm.fit("temperature ~ 1", latent=[xlgm.AR1("time"), xlgm.Besag()], integration="mode")
    assert post.predict().predictor_mean.dims == ("time", "y", "x")


def test_what_needs_a_regular_grid_refuses_an_irregular_one():
    uneven = CUBE.assign_coords(x=CUBE.x.values[0] + np.arange(7.0) ** 2)
    with pytest.raises(xlgm.InputError, match="Besag needs a regular grid"):
        uneven.lgm.max_and_smooth("temperature ~ 1", replicates="year")
    maps = uneven.lgm.max_and_smooth(
        "temperature ~ 1", latent=[xlgm.Exponential()], replicates="year", integration="mode"
    ).predict()
    assert np.isfinite(maps.Intercept_sd).all()
