"""The replicates' influence, against least squares written out and numerical scores."""

from contextlib import nullcontext

import dask
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scipy import signal, stats

import xlgm
from xlgm import InputError


def cube(values, **variables):
    dims = ("year", "y", "x")
    coords = {
        dim: np.arange(size) + (2000 if dim == "year" else 0.5) for dim, size in zip(dims, values.shape)
    }
    others = {name: (dims, array) for name, array in variables.items()}
    return xr.Dataset({"value": (dims, values), **others}, coords)


def in_blocks(influence, count):
    """Sums along the last axis."""
    blocks = np.arange(influence.shape[-1]) * count // influence.shape[-1]
    return influence @ (blocks[:, None] == np.arange(count))


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(("years", "gaps"), [(20, False), (75, False), (75, True), (2100, False)])
@pytest.mark.parametrize("covariate", ["year", "wind"])
def test_a_regression_has_the_influence_of_least_squares(years, gaps, center, covariate):
    rng = np.random.default_rng(0)
    values = np.where(gaps * rng.random((years, 2, 3)) > 0.8, np.nan, rng.normal(size=(years, 2, 3)))
    ds = cube(values, wind=rng.normal(3, 1, values.shape))
    found = ds.lgm.maximize(f"value ~ {covariate}", replicates="year", center=center).isel(y=1, x=2)
    own = ds.isel(y=1, x=2)
    present, x = own.value.notnull().values, own[covariate].values.astype(float)
    matrix = np.column_stack([np.ones(years), x - center * x[present].mean()])[present]
    gains = np.linalg.pinv(matrix)
    hat = matrix @ gains
    residuals = (own.value.values[present] - hat @ own.value.values[present]) / np.sqrt(1 - np.diag(hat))
    expected = np.zeros((3, years))
    expected[:, present] = [*gains * residuals, residuals**2 / (residuals @ residuals) - 1 / present.sum()]
    assert found.influence.dims == ("parameter", "block")
    np.testing.assert_allclose(found.influence, in_blocks(expected, min(years, 32)), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("family", "log_density"),
    [
        ("gev", lambda y, p: stats.genextreme.logpdf(y, -p[2], p[0], np.exp(p[1]))),
        ("poisson", lambda y, p: stats.poisson.logpmf(y, np.exp(p[0]))),
        ("student_t", lambda y, p: stats.t.logpdf(y, np.exp(p[2]), p[0], np.exp(p[1]))),
    ],
)
def test_other_families_have_the_covariance_times_the_score(family, log_density):
    rng, years = np.random.default_rng(1), 400
    draw = {"gev": rng.gumbel, "poisson": lambda size: rng.poisson(4, size)}
    values = draw.get(family, lambda size: rng.standard_t(4, size))(size=(years, 2, 2))
    flat = {"gev": "shape", "student_t": "log_df"}.get(family, "Intercept")
    found = cube(values).lgm.maximize(
        "value ~ 1", family, replicates="year", approximation="mode", prior={flat: xlgm.priors.Flat()}
    )
    found = found.isel(y=0, x=1)
    mode, series = found.estimate.values, values[:, 0, 1]
    steps = 1e-5 * np.eye(len(mode))
    scores = np.array([log_density(series, mode + step) - log_density(series, mode - step) for step in steps])
    scores[0] /= np.sqrt(1 - 1 / years)
    expected = in_blocks(found.covariance.values @ scores / 2e-5, 32)
    np.testing.assert_allclose(found.influence, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("rho", [0, 0.5])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_autocorrelation_is_nearly_unbiased(rho, missing):
    rng = np.random.default_rng(2)
    values = signal.lfilter([1], [1, -rho], rng.normal(size=(70, 50, 50)), axis=0)[20:]
    values[rng.random(values.shape) < missing] = np.nan
    found = cube(values).lgm.maximize("value ~ year", replicates="year").autocorrelation.mean(["y", "x"])
    # Between the replicates that are left, of which a constant and a line are smooth to this degree.
    between, count = (1 - missing) * rho / (1 - missing * rho), 50 * (1 - missing)
    np.testing.assert_allclose(found[:2], between * (1 - np.array([1, 3]) / count), atol=0.02)


def test_chunks_tables_and_the_order_of_the_years_change_nothing(no_compute):
    rng = np.random.default_rng(3)
    ds = cube(np.where(rng.random((45, 4, 5)) > 0.85, np.nan, rng.gumbel(size=(45, 4, 5))))
    table = ds.to_dataframe().reset_index().dropna().sample(frac=1, random_state=0)
    table = xlgm.from_sites(table.assign(station=5 * table.y + table.x), crs=None)
    for family in ("gaussian", "gev"):
        options = {"formula": "value ~ year", "family": family, "approximation": "mode"}
        expected = ds.lgm.maximize(**options, replicates="year")
        with no_compute():
            lazy = ds.chunk(year=7, y=3, x=2).lgm.maximize(**options, replicates="year")
        assert dask.is_dask_collection(lazy.influence)
        shuffled = ds.isel(year=rng.permutation(45)).lgm.maximize(**options, replicates="year")
        for other in (lazy.compute(), shuffled, table.lgm.maximize(**options, groups="station")):
            for name in ("influence", "autocorrelation"):
                values = other[name].values.reshape(expected[name].shape)
                np.testing.assert_allclose(values, expected[name], rtol=1e-3, atol=1e-5)


def test_members_of_one_year_share_its_block():
    rng = np.random.default_rng(4)
    ds = xr.concat([cube(rng.normal(size=(12, 2, 2))) for _ in range(3)], "member")
    residuals = (ds.value - ds.value.mean(["member", "year"])).sum("member") / np.sqrt(36 * 35)
    for replicates in (["member", "year"], ["year", "member"]):
        found = ds.lgm.maximize("value ~ 1", replicates=replicates).influence.sel(parameter="Intercept")
        np.testing.assert_allclose(found, residuals.transpose("y", "x", "year"), rtol=1e-5)


def test_the_influence_is_left_out_of_geotiffs_and_on_request(tmp_path):
    ds = cube(np.random.default_rng(5).normal(size=(12, 3, 4)))
    with_it, without = (
        ds.lgm.maximize("value ~ 1", replicates="year", dependence=how) for how in ("auto", "none")
    )
    xr.testing.assert_equal(with_it.drop_vars(["influence", "autocorrelation"]), without)
    bands = []
    for estimates in (with_it, without):
        with rasterio.open(estimates.lgm.to_geotiff(tmp_path / "estimates.tif")) as raster:
            bands.append(raster.descriptions)
    assert bands[0] == bands[1]
    with pytest.raises(InputError, match="dependence"):
        ds.lgm.maximize("value ~ 1", replicates="year", dependence=True)


def test_the_data_keep_their_own_names():
    rng = np.random.default_rng(6)
    ds = xr.Dataset(
        {"value": (("block", "year"), rng.normal(size=(9, 20))), "influence": ("block", rng.random(9))}
    )
    estimates = ds.lgm.maximize("value ~ 1", replicates="year")
    xr.testing.assert_equal(estimates.influence, ds.influence)
    assert "dependence" in estimates.lgm.smooth(covariates="~ influence", integration="mode").check().passed


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("lazy", [False, True])
def test_each_month_of_a_cube_is_fitted_as_if_selected(calendar, lazy, no_compute):
    time = xr.date_range("2000-03", periods=100, freq="MS", calendar=calendar)
    ds = cube(np.random.default_rng(7).normal(size=(100, 2, 3))).rename(year="time").assign_coords(time=time)
    with no_compute() if lazy else nullcontext():
        found = (ds.chunk(time=30, x=2) if lazy else ds).lgm.maximize(
            "value ~ time", replicates="time", groups="month"
        )
    assert found.status.dims == ("month", "y", "x") and found.month.values.tolist() == list(range(1, 13))
    for month in (1, 3):
        alone = ds.sel(time=ds.time.dt.month == month).lgm.maximize("value ~ time", replicates="time")
        for name in ("estimate", "covariance", "centre", "replicate_count"):
            np.testing.assert_allclose(found[name].sel(month=month), alone[name], atol=1e-12)


def test_mistakes_with_both_replicates_and_groups_are_named():
    values = np.ones((24, 2, 3))
    values[13, 1, 2] = -1
    ds = cube(values).assign(half=("year", np.arange(24) % 2), zone=(("y", "x"), np.ones((2, 3))))
    with pytest.raises(InputError, match=r"\(1, 2, 13\)"):
        ds.lgm.maximize("value ~ 1", "poisson", replicates="year", groups="half")
    for groups, message in (("zone", "lies along 'year' alone"), (["half", "zone"], "one variable")):
        with pytest.raises(InputError, match=message):
            ds.lgm.maximize("value ~ 1", replicates="year", groups=groups)
    with pytest.raises(InputError, match="'half' is missing"):
        ds.assign(half=ds.half.where(ds.year > 2000)).lgm.maximize(
            "value ~ 1", replicates="year", groups="half"
        )
    frame = pd.DataFrame({"x": 0.0, "y": [0.0, 1] * 3, "station": [0, 1] * 3, "value": 1.0, "visit": np.nan})
    for replicates, message in (
        ("site", "names the column"),
        ("visit", "'visit' is missing"),
        ("vist", "visit"),
    ):
        with pytest.raises(InputError, match=message):
            xlgm.from_sites(frame, crs=None).lgm.maximize(
                "value ~ 1", replicates=replicates, groups="station"
            )
