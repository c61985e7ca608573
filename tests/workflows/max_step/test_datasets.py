"""Cubes, long tables, chunks, storage and mistakes."""

import json
import weakref

import dask.array
import distributed
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from xlgm.errors import InputError, XlgmWarning
from xlgm.geo.domains.grid import find_grid
from xlgm.geo.domains.sites import find_sites
from xlgm.geo.labels import find_crs
from xlgm.geo.readers.assemble import from_sites
from xlgm.model import estimates, priors
from xlgm.model.estimates import MODEL_ATTRIBUTE, read_estimates
from xlgm.model.families import GEV, Gaussian, Poisson, StudentT
from xlgm.model.families.custom import CustomFamily
from xlgm.model.formula.design import Design
from xlgm.model.formula.parsing import parse_formula
from xlgm.workflows.max_step.maximize import maximize

DIMS = ("year", "lat", "lon")


@pytest.fixture
def cube():
    rng, shape = np.random.default_rng(0), (24, 5, 6)
    ds = xr.Dataset(
        {
            "rain": (DIMS, 30 + 5 * rng.gumbel(size=shape)),
            "storms": (DIMS, rng.poisson(0.1, shape).astype(float)),
            "wind": (DIMS, rng.uniform(1, 9, shape)),
            "elevation": (DIMS[1:], rng.uniform(0, 900, shape[1:])),
            "phase": ("year", np.resize(["warm", "cold", "neutral"], 24)),
        },
        {"year": np.arange(2000, 2024), "lat": np.arange(40.0, 45), "lon": np.arange(6.0)},
    )
    ds["rain"][:, :2, :2] = ds["storms"][:, :2, :2] = ds["rain"][:4, 3] = np.nan
    return ds


@pytest.fixture
def stranger(monkeypatch):
    """Makes this process forget the formulas and functions that it has been given."""

    def forget():
        monkeypatch.setattr(estimates, "_FORMULAS_SEEN", set())
        monkeypatch.setattr(estimates, "_FUNCTIONS_SEEN", {})

    return forget


def assert_same(first, second):
    for name in ("estimate", "covariance", "status", "replicate_count"):
        np.testing.assert_allclose(first[name], second[name], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("chunks", [{"year": 5}, {"lat": 2, "lon": 2, "year": 7}])
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("rain ~ wind + year + phase", "gaussian"),
        ("np.log(rain) ~ scale(wind) + bs(year, df=3)", "gaussian"),
        ("rain ~ poly(wind, 2)", "gaussian"),
        ("rain ~ 1", "gev"),
        ("storms ~ 1", Poisson("wind")),
        ("storms ~ year", "poisson"),
    ],
)
def test_a_chunked_cube_stays_lazy_and_gives_the_same(cube, no_compute, chunks, formula, family):
    chunked = cube.chunk(chunks).assign(phase=cube["phase"])
    with no_compute():
        lazy = maximize(chunked, formula, family, replicates="year")
        read_estimates(lazy)
    assert lazy["estimate"].chunks and lazy["elevation"].chunks
    assert_same(lazy.compute(), maximize(cube, formula, family, replicates="year"))


def test_the_pooled_sample_ignores_chunks_and_the_direction_of_axes():
    values = stats.genextreme.rvs(-0.1, size=(200, 15, 14), random_state=0)
    ds = xr.Dataset({"rain": (("year", "y", "x"), values)})
    options = {"family": "gev", "replicates": "year", "approximation": "mode"}
    turned = ds.isel(y=slice(None, None, -1)).transpose("x", "year", "y").chunk(x=5, y=8)
    result = maximize(turned, "rain ~ 1", **options).compute().isel(y=slice(None, None, -1))
    assert_same(result.transpose("y", "x", ...), maximize(ds, "rain ~ 1", **options))


def test_whole_maps_as_chunks_are_split_into_small_blocks(no_compute):
    ds = xr.Dataset({"value": (("year", "y", "x"), dask.array.zeros((30, 3000, 3000), chunks=(1, -1, -1)))})
    with no_compute():
        result = maximize(ds, "value ~ 1", replicates="year")
    assert 30 * np.prod(result["status"].data.chunksize) < 5e6


def test_the_result_keeps_the_grid_and_what_is_constant_in_a_group(cube):
    result = maximize(cube.expand_dims(level=[2.0]), "rain ~ year", replicates="year")
    assert result["covariance"].dims == ("lat", "lon", "parameter", "other_parameter")
    assert "year" not in result.dims and "wind" not in result
    np.testing.assert_array_equal(result["elevation"], cube["elevation"])
    assert find_grid(result).shape == (5, 6) and find_crs(result).to_epsg() == 4326


def test_groups_may_be_times_or_the_whole_cube(cube):
    years = maximize(cube, "rain ~ 1", replicates=["lat", "lon"])
    np.testing.assert_allclose(years["estimate"][:, 0], cube["rain"].mean(["lat", "lon"]))
    for ds in (cube, cube.chunk(lat=2)):
        whole = maximize(ds, "rain ~ elevation", replicates=DIMS)
        assert whole["estimate"][0].values == pytest.approx(cube["rain"].mean().item())


@pytest.mark.parametrize("family", ["gaussian", "gev"])
def test_a_shuffled_ragged_table_gives_the_cubes_result(cube, no_compute, family):
    cube["rain"][9:, 4] = np.nan
    table = cube.to_dataframe().reset_index().dropna().sample(frac=1, random_state=0)
    table["station"] = [f"s{lat:.0f}{lon:.0f}" for lat, lon in zip(table["lat"], table["lon"])]
    ds = from_sites(table, x="lon", y="lat", crs=4326)
    result = maximize(ds, "rain ~ wind", family, groups="station")
    sites = find_sites(result)
    at_sites = {"lon": xr.DataArray(sites.x, dims="site"), "lat": xr.DataArray(sites.y, dims="site")}
    expected = maximize(cube, "rain ~ wind", family, replicates="year").sel(at_sites)
    assert_same(result, expected)
    np.testing.assert_array_equal(result["elevation"], expected["elevation"])
    assert list(result["station"].values) == sorted(set(table["station"])) and "wind" not in result
    assert result["site_x"].attrs == ds["site_x"].attrs and find_grid(result).shape == find_grid(ds).shape
    with no_compute():
        lazy = maximize(ds.assign(rain=ds["rain"].chunk(100)), "rain ~ wind", family, groups="station")
    assert_same(lazy.compute(), result)


def test_a_station_that_moved_or_has_no_name_is_reported():
    table = pd.DataFrame({"x": np.repeat([0.0, 1, 2], 6), "y": 0.0, "station": np.repeat([1.0, 2, 3], 6)})
    table["rain"] = np.random.default_rng(0).normal(size=18)
    table.loc[7, "x"] = 1.5
    with pytest.warns(XlgmWarning, match="varies within 1 of 3 groups"):
        maximize(from_sites(table, x="x", y="y", crs=None), "rain ~ 1", groups="station")
    table.loc[4, "station"] = np.nan
    with pytest.raises(InputError, match="'station' is missing in row 4"):
        maximize(from_sites(table, x="x", y="y", crs=None), "rain ~ 1", groups="station")


def test_sea_surface_trends_skip_the_land(data):
    with xr.open_dataset(data / "hadisst_5x5.nc") as ds:
        ds = ds.assign(year=ds["time"].dt.decimal_year)
        result = maximize(ds, "sst ~ year", replicates="time")
        assert (result["status"] == 1).sum() == 228
        slopes = ds["sst"].assign_coords(time=ds["year"].values).polyfit("time", 1)["polyfit_coefficients"][0]
    np.testing.assert_allclose(result["estimate"].sel(parameter="year"), slopes, atol=1e-7)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("store", ["netcdf", "zarr"])
@pytest.mark.parametrize(
    "formula",
    [
        "rain ~ scale(wind) + poly(year, 2) + offset(np.log(wind))",
        "rain ~ bs(wind, df=4) + C(phase, contr.sum)",
    ],
)
def test_stored_estimates_repeat_the_frozen_design(cube, tmp_path, stranger, store, formula):
    result = maximize(cube.chunk(lat=2), formula, replicates="year")
    getattr(result, f"to_{store}")(tmp_path / "estimates")
    stranger()
    stored = xr.load_dataset(tmp_path / "estimates", engine="zarr" if store == "zarr" else None)
    assert_same(stored, result)
    model, table = read_estimates(stored), cube.to_dataframe().reset_index()
    columns = {name: table[name].to_numpy() for name in model.variables}
    expected = Design(parse_formula(formula, list(table)), columns, len(table), {"phase": []}).fitted
    matrix, offset, _ = model.design({name: column[40:42] for name, column in columns.items()}, 2)
    np.testing.assert_allclose(matrix, expected.matrix[40:42], atol=1e-12)
    np.testing.assert_allclose(offset, expected.offset[40:42])
    assert model.group_dims == ("lat", "lon") and model.centres.dims == ("lat", "lon", "coefficient")


def test_a_stored_formula_runs_no_code(cube, tmp_path):
    result = maximize(cube, "rain ~ np.log(wind)", replicates="year")
    record = json.loads(result.attrs[MODEL_ATTRIBUTE])
    record["formula"] = f"rain ~ np.save({str(tmp_path / 'written')!r}, wind)"
    model = read_estimates(result.assign_attrs({MODEL_ATTRIBUTE: json.dumps(record)}))
    with pytest.raises(InputError, match="is not run"):
        model.design({"wind": np.ones(2)}, 2)
    assert not list(tmp_path.iterdir())


def test_ones_own_code_is_given_back_to_stored_estimates(cube, stranger):
    def capped(values):
        return np.minimum(values, 5)

    family = CustomFamily(lambda value, mean: -((value - mean) ** 2) / 2, name="unit")
    result, wind = maximize(cube, "rain ~ capped(wind)", family, replicates="year"), {"wind": np.array([8.0])}
    assert read_estimates(result).design(wind, 1)[0].tolist() == [[1, 5]]
    stranger()
    with pytest.raises(InputError, match=r"functions=\{'capped'"):
        read_estimates(result).design(wind, 1)
    with pytest.raises(InputError, match=r"functions=\{'unit'"):
        read_estimates(result).log_density(3, 1, [1, 0], 1)
    model = read_estimates(result, functions={"capped": capped, "unit": family})
    assert model.design(wind, 1)[0].tolist() == [[1, 5]] and model.log_density(3, 1, [1, 0], 1) == -2


@pytest.mark.parametrize(
    ("response", "family", "own", "distribution"),
    [
        ("rain", "gaussian", [np.log(4)], stats.norm(1, 2)),
        ("rain", Gaussian("wind"), [], stats.norm(1, 3)),
        ("rain", StudentT(df=6), [np.log(2)], stats.t(6, 1, 2)),
        ("rain", "gev", [np.log(2), 0.1], stats.genextreme(-0.1, 1, 2)),
        ("storms", Poisson("wind"), [], stats.poisson(3 * np.e)),
    ],
)
def test_a_new_observation_has_the_familys_distribution(cube, response, family, own, distribution):
    model = read_estimates(maximize(cube, f"{response} ~ 1", family, replicates="year", approximation="mode"))
    given = (1.0, np.outer([1.0, *own], np.ones(4000)), model.design({"wind": np.array([3.0])}, 1)[2])
    density = distribution.logpmf if model.discrete else distribution.logpdf
    np.testing.assert_allclose(model.log_density(4.0, *given), density(4))
    np.testing.assert_allclose(model.cdf(4.0, *given), distribution.cdf(4))
    np.testing.assert_allclose(np.array(model.moments(*given))[:, 0], distribution.stats())
    draws = model.draw(np.random.default_rng(0), np.ones(4000), *given[1:])
    assert (draws.mean(), draws.std()) == pytest.approx((distribution.mean(), distribution.std()), abs=0.15)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("rain ~ 1", {"replicates": None}, "Give one of"),
        ("rain ~ 1", {"groups": "elevation"}, "lies along 'year' alone"),
        ("rain ~ 1", {"replicates": "yaer"}, "Did you mean 'year'"),
        ("rain ~ 1", {"replicates": "phase"}, "groups='phase'"),
        ("rain ~ wnid", {}, "Did you mean 'wind'"),
        ("~ wind", {}, "needs a response"),
        ("rain ~ elevation", {}, "does not vary within a group"),
        ("rain ~ elapsed", {}, "holds durations"),
        ("date ~ 1", {}, "must be one column of numbers"),
        ("rain ~ I(wind - wind.mean())", {}, "depends on other rows"),
        ("rain ~ 0", {"family": Gaussian(1)}, "nothing to estimate"),
        ("rain ~ 1", {"approximation": "laplace"}, "is not known"),
        ("rain ~ 1", {"prior": {"sd": priors.Flat()}}, "not a parameter"),
        ("rain ~ 1", {"prior": {"Intercept": 3}}, "must be one of xlgm.priors"),
        ("rain ~ 1", {"family": GEV(shape=priors.Normal(0, 1))}, r"prior=\{'shape'"),
        ("rain ~ 1", {"family": "student_t", "prior": {"log_df": priors.Flat()}}, "has no moments"),
        (
            "rain ~ 1",
            {"family": "poisson"},
            r"'rain' must hold whole counts.*\(0, 2, 0\).*'lat', 'lon', 'year'",
        ),
    ],
)
def test_a_mistake_is_named(cube, formula, options, message):
    dates = {"start": "2000", "periods": 24, "freq": "YS"}
    cube["date"] = ("year", xr.date_range(**dates).values)
    cube["elapsed"] = cube.date - cube.date[0]
    with pytest.raises(InputError, match=message):
        maximize(cube, formula, **{"replicates": "year", **options})


def test_other_datasets_are_not_taken_for_estimates(cube):
    with pytest.raises(InputError, match="not the result of"):
        read_estimates(cube)
    with pytest.raises(InputError, match="must keep all their parameters"):
        read_estimates(maximize(cube, "rain ~ 1", replicates="year").sel(parameter=["Intercept"]))


def test_the_pooled_pass_does_not_keep_the_whole_cube_in_memory():
    alive, most = [], []

    def read(block_id=None):
        counts = np.random.default_rng(block_id).poisson(0.1, (4, 10)).astype(float)
        alive.append(weakref.ref(counts))
        most.append(sum(reference() is not None for reference in alive))
        return counts

    counts = dask.array.map_blocks(read, chunks=((4, 4), (10,) * 30), meta=np.empty((0, 0)))
    result = maximize(
        xr.Dataset({"cases": (("year", "area"), counts)}), "cases ~ 1", "poisson", replicates="year"
    )
    assert not result.compute(scheduler="threads", num_workers=2)["status"].any()
    assert max(most) < 20


def test_lazily_simulated_maxima_give_what_they_give_in_memory():
    values = dask.array.random.default_rng(0).gumbel(size=(30, 12), chunks=(30, 4))
    ds, options = xr.Dataset({"rain": (("year", "cell"), values)}), {"replicates": "year"}
    expected = maximize(ds.compute(), "rain ~ 1", "gev", **options)
    for lazy in (ds, ds.persist()):
        assert_same(maximize(lazy, "rain ~ 1", "gev", **options).compute(), expected)


def test_a_cluster_gives_what_threads_give(cube):
    options = {"family": "gev", "replicates": "year", "approximation": "mode"}
    expected = maximize(cube, "rain ~ scale(wind)", **options)
    cluster = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**cluster) as workers, distributed.Client(workers):
        chunked = cube[["rain", "wind"]].chunk(year=9, lat=3)
        for ds in (cube, chunked, chunked.persist()):
            assert_same(maximize(ds, "rain ~ scale(wind)", **options).compute(), expected)
