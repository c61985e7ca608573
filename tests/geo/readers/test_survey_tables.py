"""What survey tables hold, and the files that they come in. All data are simulated."""

import io
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xlgm
from xlgm import InputError, XlgmWarning, from_sites
from xlgm.geo.polygons import read_regions
from xlgm.geo.readers.tables import read_table

pytestmark = pytest.mark.filterwarnings("error::xlgm.errors.XlgmWarning")
RANDOM = np.random.default_rng(0)
PLACES = pd.DataFrame({"x": 30 + RANDOM.random(12), "y": 2 + RANDOM.random(12), "v": RANDOM.normal(size=12)})


def text_of(sep=",", **columns):
    table = PLACES.assign(**{name: np.resize(cells, 12) for name, cells in columns.items()})
    return io.StringIO(table.to_csv(index=False, sep=sep, decimal="," if sep == ";" else "."))


def sites(sep=",", **columns):
    return from_sites(text_of(sep, **columns), crs=None, resolution=0.5)


def means(ds, formula, *arguments):
    return ds.lgm.fit(formula, *arguments, latent=[]).summary()["mean"]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Plot", ["1.1", "1.10", "1.2"]),
        ("trapID", ["3.2", "3.20", "4"]),
        ("well_no", ["1E1", "10", "2E1"]),
        ("anything", [f"1.{number}" for number in range(1, 13)]),
    ],
)
def test_identifiers_that_are_one_number_stay_apart(name, cells):
    ds = sites(**{name: cells})
    assert list(ds[name].values[: len(cells)]) == cells
    assert ds.lgm.maximize("v ~ 1", xlgm.Gaussian(sd=1), groups=name).sizes["site"] == len(cells)


def test_another_table_matches_identifiers_by_their_spelling(tmp_path):
    ds = sites(plot=["1.1", "1.10"], w=["0", "9"])
    post = ds.lgm.fit("w ~ plot", xlgm.Gaussian(sd=0.01), latent=[])
    (path := tmp_path / "new.csv").write_text("x,y,plot\n30.5,2.5,1.10\n")
    assert_allclose(post.predict(path).predictor_mean, 9, atol=0.01)


@pytest.mark.parametrize("name", ["ph", "plot_area", "distance_to_road", "dist_to_village", "NO"])
def test_measurements_with_both_spellings_are_numbers_and_warn_only_as_groups(name):
    ds = sites(**{name: ["1.1", "1.10", "1.25", "2.3"]})
    assert_array_equal(ds[name][:4], [1.1, 1.1, 1.25, 2.3])
    means(ds, f"v ~ {name}")
    with pytest.warns(XlgmWarning, match=r"1\.1 and 1\.10 are one group"):
        means(ds, f"v ~ C({name})")


@pytest.mark.parametrize(("sep", "mark"), [(",", "."), (";", ",")])
def test_limits_stand_beside_their_column_and_for_their_rows(sep, mark):
    cells = [cell.replace(".", mark) for cell in ["<0.4", "1.5", "≥ 20", "", "<=0.25", "3"]]
    ds = sites(sep, lead=cells)
    assert list(ds.lead.values[:3]) == cells[:3]
    assert_array_equal(ds.lead_below[:6], [0.4, np.nan, np.nan, np.nan, 0.25, np.nan])
    assert_array_equal(ds.lead_above[:6], [np.nan, np.nan, 20, np.nan, np.nan, np.nan])
    numbers = sites(lead=[0.4, 1.5, 20, np.nan, 0.25, 3])
    with pytest.warns(XlgmWarning, match="'lead' has limits .* in 6 rows"):
        assert_allclose(means(ds, "np.log(lead) ~ v"), means(numbers, "np.log(lead) ~ v"))
    with pytest.warns(XlgmWarning, match="has limits"):
        estimates = ds.lgm.maximize("lead ~ 1", replicates="site")
    assert_allclose(estimates.estimate, numbers.lgm.maximize("lead ~ 1", replicates="site").estimate)
    with pytest.raises(InputError, match="Only a response may hold limits"):
        means(ds, "v ~ lead")


def test_limits_as_labels_with_a_taken_name_or_an_unclear_mark():
    ds = sites(age=["<1", "1", "2"], age_below=[7], band=["<1", "1-4"], dose=["<1,500", "2"])
    assert list(means(ds, "v ~ C(age)").index[1:3]) == ["C(age)[T.2]", "C(age)[T.<1]"]
    assert_allclose(means(ds, "I(age == '<1') ~ 1"), means(sites(age=[1, 0, 0]), "age ~ 1"))
    assert (ds.age_below == 7).all() and "band_below" not in ds
    assert_array_equal(ds.dose_below[:2], [1500, np.nan])
    unclear = from_sites(io.StringIO("x;y;dose\n1;2;<1.500\n2;1;2\n3;3;4\n"), crs=None)
    assert "dose_below" not in unclear
    with pytest.raises(InputError, match="which mark is the decimal one"):
        means(unclear, "dose ~ 1")


@pytest.mark.parametrize("crs", [4326, 3857, None])
def test_sites_at_the_origin_far_from_the_rest_are_named(crs):
    table = PLACES.copy()
    table.loc[[3, 7], ["x", "y"]] = 0
    with pytest.warns(XlgmWarning, match=r"\(0, 0\) in 2 rows \(3, 7\)"):
        from_sites(table, crs=crs)
    lattice = pd.DataFrame(np.indices((4, 4)).reshape(2, -1).T, columns=["x", "y"])
    from_sites(lattice, crs=crs)


def test_real_tables_raise_no_alarm(data):
    for path in data.glob("*.csv"):
        table = read_table(path)
        assert list(table) == list(pd.read_csv(path, nrows=0))
        if {"x", "y"} <= set(table):
            from_sites(table, x="x", y="y", crs=None)


HOUSEHOLDS = PLACES.assign(
    wealth=np.resize([3, 1, 2, np.nan], 12),
    ill=np.resize([0, 1, 1], 12),
    age=np.resize([20, 98, 31, 45], 12),
    water=np.resize([1, 2, 3], 12),
)
LABELS = {
    "wealth": {1: "poor", 2: "middle", 3: "rich", 9: "missing"},
    "ill": {0: "no", 1: "yes"},
    "age": {98: "don't know"},
    "water": {1: "piped", 2: "other", 3: "other"},
}


@pytest.fixture(params=["Stata 114", "Stata 118", "SPSS", "zipped Stata"])
def households(request, tmp_path):
    if request.param == "SPSS":
        write = pytest.importorskip("pyreadstat").write_sav
        write(
            HOUSEHOLDS, path := tmp_path / "a.sav", variable_value_labels=LABELS, column_labels={"age": "Age"}
        )
        return path
    version = 114 if "114" in request.param else 118
    options = {"value_labels": LABELS, "variable_labels": {"age": "Age"}, "write_index": False}
    HOUSEHOLDS.to_stata(path := tmp_path / "A.DTA", version=version, **options)
    if "zipped" in request.param:
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            archive.write(path, "survey/A.DTA")
            archive.writestr("survey/A.DO", "describe")
        return tmp_path / "a.zip"
    return path


def test_value_labels_make_factors_in_the_order_of_their_codes(households):
    ds = from_sites(households, crs=4326)
    assert list(ds.wealth.values[:3]) == ["rich", "poor", "middle"] and ds.wealth[3].isnull()
    assert list(ds.water.values[:3]) == ["piped", "other (2)", "other (3)"]
    assert ds.age.attrs["long_name"] == "Age"
    post = ds.lgm.fit("v ~ wealth", latent=[], missing="drop")
    assert list(post.summary().index[1:3]) == ["wealth[T.middle]", "wealth[T.rich]"]
    plain = from_sites(HOUSEHOLDS, crs=4326)
    assert_allclose(means(ds, "ill ~ v", "binomial"), means(plain, "ill ~ v", "binomial"))
    with pytest.warns(XlgmWarning, match="98 = don't know"):
        assert_allclose(means(ds, "v ~ age"), means(plain, "v ~ age"))


def test_a_survey_file_that_is_cut_short(households):
    households.write_bytes(households.read_bytes()[:300])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(households)


POINTS = geopandas.GeoDataFrame(
    PLACES[["v"]], geometry=geopandas.points_from_xy(PLACES.x, PLACES.y), crs=3857
)


def test_geoparquet_of_points_and_of_polygons(tmp_path):
    pytest.importorskip("pyarrow")
    POINTS.to_parquet(path := tmp_path / "a.parquet", write_covering_bbox=True)
    xr.testing.assert_equal(from_sites(path), from_sites(POINTS))
    assert read_table(path).crs == 3857
    POINTS.assign(geometry=POINTS.buffer(1)).to_parquet(path)
    assert_allclose(read_regions(path, 3857).area, POINTS.buffer(1).area)
    PLACES.to_parquet(path)
    xr.testing.assert_equal(from_sites(path, crs=3857), from_sites(POINTS))


def test_a_zipped_folder_of_shapefiles(tmp_path):
    def zipped():
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            for file in folder.iterdir():
                archive.write(file, f"My data/shapes/{file.name}")
            archive.writestr("__MACOSX/My data/shapes/._wells.shp", "resource fork")
            archive.writestr("My data/about.json", "{}")
        return tmp_path / "a.zip"

    (folder := tmp_path / "shapes").mkdir()
    POINTS.to_file(folder / "wells.shp")
    POINTS.buffer(1).to_file(folder / "zones.shp")
    xr.testing.assert_allclose(from_sites(zipped()), from_sites(POINTS))
    assert_allclose(read_regions(zipped(), 3857).area, POINTS.buffer(1).area)
    POINTS.to_file(folder / "springs.shp")
    with pytest.raises(InputError, match="springs"):
        from_sites(zipped())
