"""Targets that differ from the fitted data in ways that could give another number in silence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from textbook import survey

import xlgm

pytestmark = pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")

GRID = xr.Dataset(coords={"y": np.arange(0.875, 0, -0.25), "x": np.arange(0.1, 1, 0.2)})
TABLE = survey(60).assign(year=np.resize([2001, 2002, 2003], 60))
EXACT = xlgm.Gaussian(sd=0.01)
SLIGHT = {"sd": 1e-3, "range": 0.3}


def fit(table, formula, latent=(), grid=GRID):
    return grid.lgm.add_sites(table, x="x", y="y").lgm.fit(formula, EXACT, list(latent))


@pytest.mark.parametrize("direction", [1, -1])
def test_a_raster_by_year_is_read_at_the_year_that_is_predicted(direction):
    grid = GRID.assign_coords(year=np.arange(1995, 2006)[::direction])
    grid["rain"] = grid.year - 2000 + 0 * (grid.y + grid.x)
    table, places = TABLE.assign(value=TABLE.year - 2000.0), TABLE[["x", "y"]][:2]
    post = fit(table, "value ~ rain", [xlgm.Matern(**SLIGHT, over=xlgm.AR1("year", rho=0.5))], grid)
    for found in (post.predict(places), post.predict(places, chunks=1)):
        np.testing.assert_allclose(
            found.predictor_mean.isel(site=0).sel(year=[2001, 2003]), [1, 3], atol=0.01
        )
    plain = fit(table, "value ~ rain", grid=grid)
    for model in (post, plain):
        for target in ("sites", table, None):
            np.testing.assert_allclose(model.predict(target, at={"year": 2004}).predictor_mean, 4, atol=0.01)
    assert plain.predict(places).predictor_mean.sel(year=1996)[0] == pytest.approx(-4, abs=0.01)


def test_a_column_that_only_looks_like_a_coordinate_is_never_swapped_for_it():
    table = TABLE.rename(columns={"x": "east", "y": "north"}).assign(x=1000 * TABLE.z, X=TABLE.z)
    ds = GRID.lgm.add_sites(table, x="east", y="north")
    with pytest.raises(xlgm.InputError, match="differs from the grid's coordinate"):
        ds.lgm.fit("value ~ x", latent=[]).predict()
    for target in (GRID, table[["east", "north"]]):
        with pytest.raises(xlgm.InputError, match="needs 'X'"):
            ds.lgm.fit("value ~ X", latent=[]).predict(target)


def test_a_constant_is_not_taken_for_a_variable_in_another_case():
    Z = 1
    ds = GRID.lgm.add_sites(TABLE.assign(value=2.0 * (TABLE.z > Z)), x="x", y="y")
    assert ds.lgm.fit("value ~ I(z > Z)", EXACT, []).summary()["mean"].iloc[1] == pytest.approx(2, abs=0.01)


def test_a_column_named_after_a_categorical_raster_is_a_factor_too():
    grid = GRID.assign(cover=(1 + np.round(2 * GRID.x + 0 * GRID.y)).assign_attrs(categorical=1))
    post = fit(TABLE.assign(cover=np.resize([1, 2, 3], 60)), "value ~ cover", grid=grid)
    assert list(post.summary().index) == ["Intercept", "cover[T.2]", "cover[T.3]"]


def test_values_are_converted_to_the_kind_that_the_fit_had_or_refused():
    table = TABLE.assign(value=TABLE.year - 2000.0, date=pd.to_datetime(TABLE.year.astype(str)))
    by_year, by_date = (
        fit(table, "value ~ 1", [xlgm.IID("year", sd=3)]),
        fit(table, "value ~ 1", [xlgm.AR1("date", sd=3, rho=0.999)]),
    )
    np.testing.assert_allclose(by_year.predict(at={"year": "2003"}).predictor_mean, 3, atol=0.01)
    assert (by_year.predict(at={"year": "new"}).predictor_sd > 3).all()
    np.testing.assert_allclose(by_date.predict(at={"date": "2003-01-01"}).predictor_mean, 3, atol=0.01)
    for post, at in [
        (by_date, {"date": 2003}),
        (by_date, {"date": "junk"}),
        (fit(table, "value ~ year"), {"year": np.datetime64("2003")}),
    ]:
        with pytest.raises(xlgm.InputError, match=r"held (dates|numbers) at the fit"):
            post.predict(at=at)
    with pytest.raises(xlgm.InputError, match="held dates at the fit"):
        by_date.predict(table.assign(date=table.year))


def test_a_date_as_text_is_read_in_the_cubes_own_calendar():
    time = xr.date_range("2001", periods=4, freq="MS", calendar="360_day", use_cftime=True)
    ds = GRID.assign_coords(time=time, month=("time", np.arange(1, 5)))
    post = ds.assign(value=ds.month + 0 * (ds.y + ds.x)).lgm.fit(
        "value ~ 1", EXACT, [xlgm.AR1("time", sd=3, rho=0.98)]
    )
    for target in (None, "sites"):
        found = post.predict(target, at={"time": ["2001-03-01", "2001-02-01"]})
        np.testing.assert_allclose(found.predictor_mean.isel(x=0, y=0), [3, 2], atol=0.01)
        assert "month" not in found.coords


def test_changing_the_dataset_in_place_does_not_reach_the_posterior():
    ds = GRID.assign(height=GRID.y + GRID.x).lgm.add_sites(TABLE, x="x", y="y")
    post = ds.lgm.fit("value ~ height + z", latent=[])
    before = post.predict("sites")
    ds["height"] *= 100
    ds["z"] += 10
    xr.testing.assert_identical(post.predict("sites"), before)


def test_swapped_coordinates_in_a_target_table_are_refused():
    table = TABLE.assign(lon=30 + TABLE.x, lat=5 + TABLE.y).drop(columns=["x", "y"])
    post = xlgm.from_sites(table, x="lon", y="lat", crs=4326).lgm.fit("value ~ 1", integration="mode")
    with pytest.raises(xlgm.InputError, match="swapped"):
        post.predict(table.assign(lon=table.lat, lat=table.lon))


def test_a_stations_longitude_in_the_formula_keeps_its_convention_on_a_map():
    coords = {"lon": ("station", -10 * TABLE.x), "lat": ("station", 50 + TABLE.y)}
    post = xr.Dataset({"value": ("station", -10 * TABLE.x)}, coords).lgm.fit("value ~ lon", EXACT, [])
    found = post.predict(xr.Dataset(coords={"lat": [50.0, 51.0], "lon": [352.0, 356.0]}))
    np.testing.assert_allclose(found.predictor_mean[0], [-8, -4], atol=0.01)


def test_a_constant_offset_and_a_variable_that_hides_a_function():
    shifted = fit(TABLE, "value ~ offset(np.log(100))").summary().loc["Intercept", "mean"]
    assert shifted == pytest.approx(TABLE.value.mean() - np.log(100), abs=1e-4)
    with pytest.raises(xlgm.InputError, match="'C' both as a variable and as a function"):
        fit(TABLE.assign(C=TABLE.z), "value ~ C + C(year)")


def test_status_follows_each_groups_labels_and_masked_groups_have_no_data():
    ds = GRID.assign_coords(year=[2001, 2002, 2003])
    ds["value"] = ("member", "year", "y", "x"), np.random.default_rng(0).normal(size=(20, 3, 4, 5))
    estimates = ds.lgm.maximize("value ~ 1", replicates="member")
    post = estimates.where((estimates.year != 2001) | (estimates.x > 0.2)).lgm.smooth(integration="mode")
    target = GRID.isel(x=[1, 0]).assign_coords(year=[2005, 2002, 2001])
    for found in (post.predict(target), post.predict(target, chunks=1)):
        np.testing.assert_array_equal(found.status.isel(y=0), [[-1, -1], [0, 0], [0, 1]])


def test_smoothed_groups_carry_their_labels():
    post = GRID.lgm.add_sites(TABLE, x="x", y="y").lgm.max_and_smooth(
        "value ~ scale(z)", groups="year", integration="mode"
    )
    assert list(post.predict("sites").year) == [2001, 2002, 2003]
    assert set(post.predict("sites", at={"year": 2005}).dims) <= {"site"}


def test_events_at_times_that_the_window_lacks_are_refused():
    ds = GRID.assign_coords(year=[2001, 2002]).lgm.add_sites(TABLE, x="x", y="y")
    with pytest.raises(xlgm.InputError, match=r"not among the Dataset's labels.*20 rows"):
        ds.lgm.fit("~ year", xlgm.PointProcess(), [])
