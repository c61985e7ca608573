"""Reading polygons and their tables into a Dataset, and getting them out again."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
import xvec  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod
from region_layouts import districts, squares

import xlgm
from xlgm import InputError, XlgmWarning
from xlgm.geo.domains import Regions
from xlgm.model.places import Places

THREE = geopandas.GeoDataFrame({"code": ["01001", "01003", "12005"]}, geometry=squares(3, 1), crs=32632)


def join(keys, polygons=THREE, **columns):
    return xlgm.from_regions(
        polygons, table=pd.DataFrame({"code": keys, "n": range(len(keys)), **columns}), on="code"
    )


@pytest.mark.parametrize(
    "keys",
    [
        ["12005", "01001", "01003"],
        [12005, 1001, 1003],
        [12005.0, 1001.0, 1003.0],
        [" 12005", "1001 ", "1003.0"],
    ],
)
@pytest.mark.parametrize("own", [THREE.code, THREE.code.astype(int), THREE.code.astype("category")])
def test_keys_join_however_they_are_spelt(keys, own):
    assert join(keys, THREE.assign(code=own)).n.values.tolist() == [1, 2, 0]


def test_a_csv_file_joins_by_a_column_of_another_name(tmp_path):
    (tmp_path / "cases.csv").write_text("FIPS;cases\n12005;7\n01001;3\n01003;0\n")
    THREE.to_file(tmp_path / "three.gpkg")
    ds = xlgm.from_regions(tmp_path / "three.gpkg", table=tmp_path / "cases.csv", on=("code", "fips"))
    assert ds.cases.values.tolist() == [3, 0, 7]
    assert ds.code.values.tolist() == list(THREE.code)


def test_keys_that_differ_only_in_zeros_stay_apart():
    assert join(["1", "001", "01"], THREE.assign(code=["01", "1", "001"])).n.values.tolist() == [2, 0, 1]


def test_keys_that_match_nothing_are_named():
    with pytest.raises(InputError, match=r"No polygon has the 'code' '12006'.*row 2.*meant to be '12005'"):
        join(["01001", "01003", "12006"])
    with pytest.raises(InputError, match="'code' is missing in row 1"):
        join(["01001", None])
    with pytest.raises(InputError, match=r"Several polygons have the same 'code' \('a'\)"):
        join(["a", "b"], THREE.assign(code=["a", "a", "b"]))
    with pytest.warns(XlgmWarning, match="no row for 1 of the 3 polygons.*'01003'"):
        assert_array_equal(join(["12005", "01001"]).n, [1, np.nan, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"table": THREE[["code"]]}, "with on="),
        ({"on": "code"}, "there is no table"),
        ({"table": THREE[["code"]], "on": "cod"}, "not a column of the polygons. Did you mean 'code'"),
        ({"table": {"id": [1]}, "on": "code"}, "not a column of the table"),
        ({"crs": 4326}, "bring their own"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        xlgm.from_regions(THREE, **arguments)


def test_several_rows_are_one_place():
    regions = Regions.find(ds := join([12005, 1001, 1003, 1001, 12005], year=[1, 1, 1, 2, 2]))
    assert ds.n.values.tolist() == [1, 3, 2, 0, 4]
    assert regions.place.tolist() == [0, 0, 1, 2, 2]
    assert shapely.equals(regions.shapes, THREE.geometry.to_numpy()[regions.place]).all()
    assert Regions.find(ds.isel(region=[4, 0, 3])).place.tolist() == [0, 1, 0]


def test_the_columns_that_identify_a_row_are_coordinates():
    table = pd.DataFrame(
        {"code": np.repeat([1001, 1003, 12005], 4), "ill": [0, 1, 1] * 4, "year": [1, 1, 2, 2] * 3}
    )
    polygons = THREE.assign(name=list("abc"), kind=list("uuv"), people=[5, 6, 7])
    ds = xlgm.from_regions(polygons, table=table.assign(sex=["f", "m"] * 6), on="code")
    assert set(ds.data_vars) == {"kind", "people", "ill"}
    assert list(ds.ill.lgm.to_geopandas()) == ["code", "name", "year", "sex", "ill", "geometry"]


def test_names_that_are_taken():
    grid = xr.Dataset({"z": (("y", "x"), np.ones((2, 3)))}, {"x": [0.5, 1.5, 2.5], "y": [0.5, 1.5]})
    ds = grid.rio.write_crs(32632).lgm.add_regions(THREE.assign(region=list("abc"), z=[1, 2, 3]))
    places = Places.of(ds).where_lies("z")
    assert places.in_regions
    assert places.require("z").values.tolist() == ds.z_in_regions.values.tolist() == [1, 2, 3]
    assert places.require("region").values.tolist() == ["a", "b", "c"]
    with pytest.warns(XlgmWarning, match="different columns called 'n'"):
        assert join(THREE.code, THREE.assign(n=5)).n_in_regions.values.tolist() == [0, 1, 2]
    assert "n_in_regions" not in join(THREE.code, THREE.assign(n=[0, 1, 2]))


@pytest.mark.parametrize("sites_first", [True, False])
def test_sites_and_regions_keep_their_own_columns(sites_first):
    table = pd.DataFrame({"x": [0.5, 2.5], "y": [0.5, 0.6], "cases": [8, 9], "region": ["p", "q"]})
    polygons = THREE.assign(cases=[1, 2, 3], lon=[9.0, 9.1, 9.2], lat=[0.0, 0.1, 0.2])
    if sites_first:
        ds, names = xlgm.from_sites(table, crs=32632).lgm.add_regions(polygons), ("cases", "cases_in_regions")
    else:
        ds, names = xlgm.from_regions(polygons).lgm.add_sites(table), ("cases_at_sites", "cases")
    at_sites, in_regions = map(Places.of(ds).where_lies, names)
    assert at_sites.require("cases").values.tolist() == [8, 9]
    assert at_sites.require("region").values.tolist() == ["p", "q"]
    assert at_sites.require("code").values.tolist() == ["01001", "12005"]
    assert in_regions.require("cases").values.tolist() == [1, 2, 3]


def test_regions_are_reprojected_to_the_grid():
    polygons = geopandas.GeoDataFrame(geometry=squares(2, 1, 8, 50), crs=4326)
    grid = xr.Dataset(coords={"x": [4e5, 5e5], "y": [5.5e6, 5.6e6]}).rio.write_crs(32632)
    regions = Regions.find(grid.lgm.add_regions(polygons))
    true = abs(Geod(ellps="WGS84").geometry_area_perimeter(polygons.geometry[0].segmentize(0.01))[0])
    assert regions.crs == grid.rio.crs
    assert_allclose(regions.areas(), true, rtol=1e-3)
    assert_allclose(Regions.find(xlgm.from_regions(polygons)).areas(), true / 1e6, rtol=5e-3)
    with pytest.raises(InputError, match="the Dataset has no CRS"):
        grid.drop_vars("spatial_ref").lgm.add_regions(polygons)
    with pytest.raises(InputError, match="already has regions"):
        xlgm.from_regions(polygons).lgm.add_regions(polygons)


def test_invalid_geometry_is_repaired_or_named():
    bow_tie, line = (
        shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]),
        shapely.Polygon([(0, 0), (1, 1), (2, 2)]),
    )
    assert Regions.find(xlgm.from_regions([bow_tie])).areas().values.tolist() == [2]
    for bad, message in [
        (line, "row 1 is invalid"),
        (None, "no geometry in row 1"),
        (shapely.Point(0, 0), "'Point'"),
    ]:
        with pytest.raises(InputError, match=message):
            xlgm.from_regions(geopandas.GeoSeries([bow_tie, bad]))


def test_nested_polygons_are_told_apart():
    regions = Regions.find(xlgm.from_regions([shapely.box(-side, -side, side, side) for side in (3, 1, 2)]))
    x, y = regions.centres()
    assert shapely.contains_xy(regions.shapes, x, y).all()
    assert regions.polygons.locate(x, y).tolist() == [0, 1, 2]
    assert regions.polygons.locate(np.array([0.5, 1.5, 2.5, 4, np.nan]), np.full(5, 0.1)).tolist() == [
        1,
        2,
        0,
        -1,
        -1,
    ]


def test_points_are_found_in_either_convention_for_longitude():
    shapes = [shapely.box(170, 0, -170, 9), shapely.box(-60, 0, -50, 9)]
    polygons = Regions.find(xlgm.from_regions(shapes, crs=4326)).polygons
    assert polygons.locate(np.array([175, -175, 185, 305, -56, 0.0]), np.ones(6)).tolist() == [
        0,
        0,
        0,
        1,
        1,
        -1,
    ]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("store", ["netcdf", "zarr"])
def test_the_dataset_survives_a_file(store, tmp_path):
    polygons = districts(crs=32632)
    polygons.loc[0, "geometry"] = polygons.geometry[0].segmentize(1e-4)
    ds = xlgm.from_regions(polygons).rename(region="county")
    getattr(ds, f"to_{store}")(tmp_path / "regions")
    back = xr.open_zarr(tmp_path / "regions") if store == "zarr" else xr.open_dataset(tmp_path / "regions")
    found = back.lgm.to_geopandas()
    assert found.crs == polygons.crs
    assert found.geom_equals_exact(polygons.geometry, 0).all()
    assert list(found.code) == list(polygons.code)
    fits = [data.lgm.fit("cases ~ z", xlgm.Poisson(exposure="expected")) for data in (ds, back)]
    assert_allclose(*(post.predict().rate_mean for post in fits))


def test_joining_datasets_of_different_regions_is_refused():
    both = xr.concat([xlgm.from_regions(THREE[:1]), xlgm.from_regions(THREE[1:])], "region", data_vars="all")
    with pytest.raises(InputError, match=r"no polygon for 2 rows \(1, 2\)"):
        both.lgm.to_geopandas()


def test_a_dimension_called_region_is_not_regions():
    assert Regions.find(xr.Dataset({"value": ("region", [1.0, 2.0])}, {"region": ["a", "b"]})) is None


def test_cubes_made_by_xvec(tmp_path):
    polygons = districts(crs=32632)
    columns = {name: ("county", polygons[name].to_numpy()) for name in ("cases", "expected", "z")}
    for shapes, plain in [
        (polygons.geometry, xlgm.from_regions(polygons)),
        (polygons.centroid, xlgm.from_sites(polygons.set_geometry(polygons.centroid))),
    ]:
        cube = xr.Dataset(columns, {"county": shapes.values}).xvec.set_geom_indexes("county", crs=32632)
        post, expected = (ds.lgm.fit("cases ~ z", xlgm.Poisson(exposure="expected")) for ds in (cube, plain))
        for maps in (post.predict(), xlgm.load(post.save(tmp_path / "fit.nc")).predict()):
            assert_allclose(maps.rate_mean, expected.predict("sites").rate_mean, rtol=1e-6)
            assert maps.lgm.to_geopandas().crs == polygons.crs
            assert maps.lgm.to_geopandas().geom_equals(shapes).all()
        assert shapes.area.any() == ("county" in post.predict().xvec.geom_coords_indexed)


def test_further_dimensions_become_columns_and_rows(tmp_path):
    ds, values = xlgm.from_regions(THREE), np.arange(12.0).reshape(2, 2, 3)
    years = pd.to_datetime(["2020", "2021"])
    ds = ds.assign(rate_quantile=(("quantile", "year", "region"), values), total=("year", [5, 6]))
    ds.assign_coords(quantile=[0.025, 0.975], year=years).chunk().lgm.to_geopandas().to_file(
        tmp_path / "out.gpkg"
    )
    found = geopandas.read_file(tmp_path / "out.gpkg")
    assert list(found) == ["year", "code", "rate_quantile_0.025", "rate_quantile_0.975", "geometry"]
    assert list(found.code) == list(THREE.code.repeat(2))
    assert list(found.year) == [*years] * 3
    assert_array_equal(found["rate_quantile_0.975"], values[1].T.ravel())
    assert found.geom_equals(THREE.geometry.repeat(2), align=False).all()


def test_sites_and_single_variables_convert_and_grids_do_not():
    ds = xlgm.from_sites({"x": [1.0, 2.0, np.nan], "y": [3.0, 4.0, 5.0], "n": [7, 8, 9]}, crs=32632)
    found = ds.n.lgm.to_geopandas()
    assert list(found) == ["n", "geometry"]
    assert found.crs == 32632
    assert list(found.geometry) == [shapely.Point(1, 3), shapely.Point(2, 4), None]
    assert (
        xlgm.from_regions(THREE)
        .code[1:]
        .lgm.to_geopandas()
        .geom_equals(THREE.geometry[1:], align=False)
        .all()
    )
    with pytest.raises(InputError, match="needs regions or sites"):
        ds.drop_dims("site").lgm.to_geopandas()
