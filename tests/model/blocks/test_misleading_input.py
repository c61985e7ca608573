"""Input that can be fitted, but not as it was meant, gets a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from textbook import on_plane, survey

import xlgm

pytestmark = pytest.mark.filterwarnings("error::xlgm.XlgmWarning")


def test_a_labelled_column_compared_with_its_code(tmp_path):
    table = survey(40)[["x", "y", "value"]].assign(net=[0, 1] * 20)
    table.to_stata(tmp_path / "survey.dta", value_labels={"net": {0: "no", 1: "yes"}})
    ds = xlgm.from_sites(tmp_path / "survey.dta", crs=None)
    with pytest.warns(xlgm.XlgmWarning, match="same in every row.*'no'.*'yes'"):
        ds.lgm.fit("value ~ I(net == 1)", latent=[])
    ds.lgm.fit("value ~ I(net == 'yes')", latent=[])


def test_a_comparison_with_a_time_that_no_row_has():
    ds = on_plane(survey(40).assign(visit=["09:00", "12:00"] * 20))
    with pytest.warns(xlgm.XlgmWarning, match="same in every row.*'09:00', '12:00'"):
        ds.lgm.fit("value ~ I(visit == '9:00')", latent=[])


def test_only_the_variable_in_c_may_look_like_spoilt_numbers():
    counts = ["1", "2", "3+", "1"] * 10
    ds = on_plane(survey(40).assign(kids=counts, kids_school=["a"] * 20 + ["b"] * 20, **{"all kids": counts}))
    for term in ("C(kids)", "C( kids )", "C(`all kids`)"):
        ds.lgm.fit(f"value ~ {term}", latent=[])
    with pytest.raises(xlgm.InputError, match="'kids' holds numbers, but has"):
        ds.lgm.fit("value ~ kids + C(kids_school)", latent=[])


def test_a_trend_in_a_longitude_that_jumps_at_greenwich():
    lon = np.r_[0:35:5, 340:360:5].astype(float)
    values = 0.1 * ((lon + 180) % 360) + np.random.default_rng(0).normal(0, 0.1, (4, len(lon)))
    ds = xr.Dataset({"t": (("lat", "lon"), values)}, {"lat": [40.0, 45, 50, 55], "lon": lon})
    with pytest.warns(xlgm.XlgmWarning, match="jumps by a whole turn"):
        ds.lgm.fit("t ~ lon", latent=[])
    post = ds.assign_coords(lon=(ds.lon + 180) % 360 - 180).sortby("lon").lgm.fit("t ~ lon", latent=[])
    assert post.summary()["mean"]["lon"] == pytest.approx(0.1, abs=0.003)


def test_rows_entered_twice():
    table = survey(80)
    with pytest.warns(xlgm.XlgmWarning) as caught:
        on_plane(pd.concat([table, table[:8]])).lgm.fit("value ~ z")
    assert any("positions 80, 81" in str(warning.message) for warning in caught)


def test_each_band_has_its_own_units(tmp_path):
    ones = ("y", "x"), np.ones((2, 2))
    maps = xr.Dataset(
        {"level": (*ones, {"units": "K"}), "trend": (*ones, {"units": "K year-1"})},
        {"y": [1.0, 0], "x": [0.0, 1]},
    )
    maps.rio.write_crs(32631).lgm.to_geotiff(tmp_path / "maps.tif")
    with rasterio.open(tmp_path / "maps.tif") as file:
        assert file.units == ("K", "K year-1")
