"""``aggregate`` after a fit on regions, against the regions' own posterior means."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import xlgm

pytestmark = pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
WEST = np.arange(6.0)
STRIPS = geopandas.GeoDataFrame(
    {"code": list("abcdef"), "side": list("wwweee")}, geometry=shapely.box(WEST, 0, WEST + 1, 2)
)
FAMILY, AREAS = xlgm.Poisson(exposure="people"), [xlgm.BYM2(sd=0.5, share=0.5)]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([STRIPS.code, [2019, 2020, 2021]], names=["code", "year"]).to_frame(
        index=False
    )
    rows["people"] = rng.integers(1000, 9000, 18)
    return rows.assign(cases=rng.poisson(rows.people * 0.1 * (rows.year - 2018)))


def expected_cases(post, ds):
    return (post.predict("regions").rate_mean * ds.people).values


def test_totals_are_expected_counts_and_a_cut_region_goes_by_area(table):
    ds = xlgm.from_regions(STRIPS, table=table[table.year == 2019], on="code")
    post = ds.lgm.fit("cases ~ 1", FAMILY, AREAS)
    cases = expected_cases(post, ds)
    by_side = post.aggregate("side", how="total").set_index("side")
    assert_allclose(by_side["mean"][["w", "e"]], [cases[:3].sum(), cases[3:].sum()], rtol=0.003)
    cut = post.aggregate(shapely.box(0, 0, 1.25, 2), how="total")
    assert cut["mean"].item() == pytest.approx(cases[0] + cases[1] / 4, rel=0.005)


def test_a_raster_of_weights_is_summed_over_each_region(table):
    children = np.random.default_rng(1).random((4, 12))
    grid = xr.Dataset(
        {"children": (("y", "x"), children)}, {"y": np.arange(0.25, 2, 0.5), "x": np.arange(0.25, 6, 0.5)}
    )
    post = grid.lgm.add_regions(STRIPS, table=table[table.year == 2019], on="code").lgm.fit(
        "cases ~ 1", FAMILY, AREAS
    )
    for weights in ("children", grid.children):
        assert_allclose(
            post.aggregate("regions", weights=weights, draws=5).weight,
            children.reshape(4, 6, 2).sum(axis=(0, 2)),
        )


def test_years_are_kept_apart_or_chosen(table):
    ds = xlgm.from_regions(STRIPS, table=table, on="code")
    post = ds.lgm.fit("cases ~ 1", FAMILY, [*AREAS, xlgm.RandomWalk("year", sd=0.5)])
    whole, by_year = shapely.box(0, 0, 6, 2), expected_cases(post, ds).reshape(6, 3).sum(axis=0)
    assert_allclose(post.aggregate(whole, how="total")["mean"], by_year, rtol=0.003)
    assert_allclose(post.aggregate(whole, how="total", at={"year": 2020})["mean"], by_year[1], rtol=0.003)
    later = post.aggregate(whole, at={"year": [2019, 2023]})
    assert_allclose(later.weight, table.groupby("year").people.sum()[[2019, 2021]])


def test_a_polygon_that_a_long_table_lacks_is_predicted_in_each_year(table):
    ds = xlgm.from_regions(STRIPS, table=table[table.code != "c"], on="code")
    post = ds.lgm.fit("cases ~ 1", FAMILY, [*AREAS, xlgm.RandomWalk("year", sd=0.5)])
    rates = post.predict().rate_mean.isel(region=(ds.code == "c").values)
    assert list(rates.year) == [2019, 2020, 2021]
    assert_allclose(rates / rates[0], [1, 2, 3], rtol=0.1)
    with pytest.warns(xlgm.XlgmWarning, match="missing for the regions"):
        post.aggregate("side", draws=5)


@pytest.mark.parametrize("columns", [["code", "cases", "year"], ["code", "cases"]])
def test_no_count_is_made_up_for_such_a_polygon(columns):
    rows = pd.DataFrame({"code": list("aabb"), "cases": [3, 4, 7, 1], "year": [2019, 2020] * 2})
    ds = xlgm.from_regions(STRIPS, table=rows[columns], on="code")
    assert ds.cases.count() == 4
    assert ds.sizes["region"] == (12 if "year" in columns else 8)
