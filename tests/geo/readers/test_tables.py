import gzip
import io
import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xlgm.errors import InputError, XlgmWarning
from xlgm.geo.readers.assemble import from_sites
from xlgm.geo.readers.tables import read_table, require_clean_column

pytestmark = pytest.mark.filterwarnings("error::xlgm.errors.XlgmWarning")

SURVEY = pd.DataFrame(
    {
        "village": ["Abomey", "Sèmè", "Porto Novo", "Kétou, north"],
        "lon": [1.9912, 2.6201, -1.3796, 2.6005],
        "lat": [7.183, 6.381, 9.337, 7.363],
        "examined": [24, 31, 1250, 18],
        "height": [1204.5, np.nan, 369.0, 8.25],
    }
)
CLEAN = SURVEY.to_csv(index=False)
EUROPEAN = SURVEY.to_csv(index=False, sep=";", decimal=",")


def assert_is_the_survey(source):
    found = from_sites(source, x="lon", y="lat", crs=4326)
    xr.testing.assert_equal(found, from_sites(SURVEY, crs=4326))
    assert found.examined.dtype.kind == "i"


def saved(tmp_path, content, name="survey.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": SURVEY.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": EUROPEAN,
    "semicolons and decimal points": SURVEY.to_csv(index=False, sep=";"),
    "thousands marks": EUROPEAN.replace("1250", "1.250").replace("1204,5", "1.204,5"),
    "quoted thousands": CLEAN.replace("1250", '"1,250"'),
    "spaces between thousands": EUROPEAN.replace("1250", "1\u202f250"),
    "spaces as the delimiter": SURVEY.to_csv(index=False, sep=" ", na_rep="NA"),
    "Excel's sep line": "sep=;\n" + EUROPEAN,
    "a title": "Survey of 2021, final\n\n" + CLEAN,
    "a padded title": "Survey;;;;\nExported;2021;;;\n;;;;\n" + EUROPEAN,
    "comments": "# by hand, in the field, 2021\n" + CLEAN + "# end\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "stray spaces and case": CLEAN.replace("lon,lat", " Lon ,LAT\u00a0").replace("Abomey,", " Abomey , "),
    "a typographic minus": CLEAN.replace("-", "\u2212"),
    "two files joined": CLEAN.replace("Porto", CLEAN.splitlines()[0] + "\nPorto"),
    **{
        f"missing as {word}": CLEAN.replace("31,", f"31,{word}")
        for word in ("NA", "n/a", "#N/A", "-", ".", "None")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it_gives_the_clean_result(tmp_path, form):
    assert_is_the_survey(saved(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (CLEAN.encode("cp1252"), "cp1252.*Sèmè"),
        (CLEAN.encode().replace("é".encode(), b"\xe9"), "a few bytes"),
        (CLEAN + "Total,5.8,30.2,1323,1581.75\n", "summary.*Total"),
        (CLEAN + "Source: the ministry,,,,\n", "footnote"),
        (CLEAN.replace("\n", "\n,deg,deg,people,m\n", 1), "units"),
    ],
    ids=["code page", "mixed encodings", "totals", "footnote", "units"],
)
def test_a_guess_about_a_file_is_announced(tmp_path, content, notice):
    with pytest.warns(XlgmWarning, match=notice):
        assert_is_the_survey(saved(tmp_path, content))


def test_a_cyrillic_code_page(tmp_path):
    names = ["Новосибирск", "Екатеринбург", "Нижний Новгород", "Красноярск"]
    with pytest.warns(XlgmWarning, match="cp1251"):
        table = read_table(saved(tmp_path, SURVEY.assign(village=names).to_csv(index=False).encode("cp1251")))
    assert list(table.village) == names


def test_compressed_and_open_files(tmp_path):
    assert_is_the_survey(saved(tmp_path, gzip.compress(EUROPEAN.encode()), "survey.csv.gz"))
    assert_is_the_survey(io.StringIO(CLEAN))


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "survey.xlsx") as book:
        pd.DataFrame({"Notes": ["Collected in 2021"]}).to_excel(book, sheet_name="About", index=False)
        SURVEY.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "The survey"
    assert_is_the_survey(path)
    with pd.ExcelWriter(path, mode="a") as book:
        SURVEY.to_excel(book, sheet_name="Old")
    with pytest.raises(InputError, match="'Data', 'Old'"):
        read_table(path)


@pytest.mark.parametrize("name", ["survey.gpkg", "survey.shp", "survey.geojson"])
def test_files_of_points_bring_their_crs(tmp_path, name):
    points = geopandas.points_from_xy(SURVEY.lon, SURVEY.lat, crs=4326)
    geopandas.GeoDataFrame(SURVEY.drop(columns=["lon", "lat"]), geometry=points).to_file(tmp_path / name)
    xr.testing.assert_equal(from_sites(tmp_path / name), from_sites(SURVEY, crs=4326))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (CLEAN.partition("\n")[2], "no header"),
        (CLEAN.replace('"', ""), "Line 5.*6 fields"),
        (CLEAN.replace("Abomey", '"Abomey').replace('"Kétou, north"', "Kétou"), "quote"),
        (CLEAN.replace("2.6201", "about 2.6"), "'lon'.*'about 2.6' in row 1"),
        (CLEAN.replace("lon,", "lat,"), "not a column"),
        (CLEAN.partition("\n")[0], "no rows"),
    ],
    ids=["empty", "no header", "long row", "open quote", "word", "repeated name", "no rows"],
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        from_sites(saved(tmp_path, content), x="lon", y="lat", crs=4326)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["12", "7.5", "twelve", "3"], "'twelve' in row 2"),
        (["12", "<5", "8", ""], "'<5' in row 1"),
        (["12%", "7%", "9%", "3%"], "'12%'"),
        (["1,234", "2,500", "7", "12"], "decimals or thousands"),
        (["01/02/2024", "03/04/2024", "05/04/2024", ""], "day and month"),
        (["2024-01-02", "2024-01-03", "soon", "2024-02-01"], "'soon' in row 2"),
    ],
)
def test_spoilt_numbers_block_only_the_model_that_uses_them(tmp_path, cells, cause):
    table = pd.DataFrame({"x": [1, 2, 3, 4], "y": [4, 2, 3, 1], "dose": cells})
    for source in (table, saved(tmp_path, table.to_csv(index=False))):
        ds = from_sites(source, crs=None)
        with pytest.raises(InputError, match=f"'dose'.*{cause}"):
            require_clean_column("dose", ds.dose.values)


def test_labels_stay_labels(tmp_path):
    text = "x,y,net,country,plot,code\n1,2,none,NA,1_2,01\n2,3,treated,ZA,1_3,1\n3,1,N/A,BW,2_1,2\n"
    ds = from_sites(saved(tmp_path, text), crs=None)
    clean = {name: list(require_clean_column(name, ds[name].values)) for name in ds.data_vars}
    assert clean == {
        "net": ["none", "treated", None],
        "country": ["NA", "ZA", "BW"],
        "plot": ["1_2", "1_3", "2_1"],
        "code": ["01", "1", "2"],
    }
    with pytest.warns(XlgmWarning, match="'Forest', 'forest'"):
        require_clean_column("cover", np.array(["Forest", "forest", "crop"], dtype=object))


def test_a_declared_factor_may_look_like_spoilt_numbers():
    assert list(require_clean_column("children", np.array(["1", "2", "3+"]), declared=True)) == [
        "1",
        "2",
        "3+",
    ]


def test_a_list_of_answers_does_not_turn_decimal_points_into_thousands(tmp_path):
    table = pd.DataFrame({"x": [1, 2], "y": [3, 4], "dose": [1.234, 2.345], "answers": ["1,2", "3"]})
    table.to_excel(tmp_path / "a.xlsx", index=False)
    assert list(read_table(tmp_path / "a.xlsx").dose) == [1.234, 2.345]
    with pytest.raises(InputError, match="decimals or thousands"):
        require_clean_column("dose", read_table(saved(tmp_path, table.to_csv(index=False))).dose.to_numpy())


def test_a_workbook_of_numbers_typed_as_european_text(tmp_path):
    pd.DataFrame({"x": ["1,5", "2,25"], "n": ["1.250", "31"]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert read_table(tmp_path / "a.xlsx").to_dict("list") == {"x": [1.5, 2.25], "n": [1250, 31]}


def test_a_frame_read_as_text_is_numbers_but_codes_among_numbers_are_not():
    assert_is_the_survey(pd.read_csv(io.StringIO(CLEAN), dtype=str))
    assert list(read_table(SURVEY.assign(zone=["1", "2", "1", "3"])).zone) == ["1", "2", "1", "3"]


def test_dates_truths_and_sentinels(tmp_path):
    text = "x,y,day,net,rain\n1,2,13/01/2024,TRUE,-9999\n2,3,01/02/2024,false,12\n"
    with pytest.warns(XlgmWarning, match="'rain' has -9999 in row 0"):
        table = read_table(saved(tmp_path, text))
    assert_array_equal(table.day, np.array(["2024-01-13", "2024-02-01"], dtype="datetime64[ns]"))
    assert list(table.net) == [True, False]


def test_pandas_types_become_plain_variables_that_netcdf_stores(tmp_path):
    table = pd.DataFrame(
        {
            "x": pd.array([1, 2, 3], dtype="Int32"),
            "y": pd.array([1, 5, None], dtype="Float64"),
            "site": ["a", "a", "b"],
            "count": pd.array([1, None, 3], dtype="Int64"),
            "flag": pd.array([True, False, True], dtype="boolean"),
            "maybe": pd.array([True, None, False], dtype="boolean"),
            "note": pd.array([None, "b", "c"], dtype="string"),
            "mixed": [1.5, "b", None],
            "nothing": [None, None, None],
            "size": pd.Categorical(["small", None, "large"], ["small", "medium", "large"]),
            "code": pd.Categorical([3, 1, 3]),
            "band": pd.cut([1, 5, 9], [0, 5, 10]),
            "when": pd.to_datetime(["2024-01-01 01:00", None, "2024-06-01 02:00"]).tz_localize(
                "Europe/Paris"
            ),
        }
    )
    before = table.copy()
    ds = from_sites(table, crs=None)
    pd.testing.assert_frame_equal(table, before)
    assert "".join(array.dtype.kind for array in ds.data_vars.values()) == "fbfOOfOiOM"
    assert all(type(array.data) is np.ndarray for array in ds.data_vars.values())
    assert json.loads(ds["size"].attrs["levels"]) == ["small", "medium", "large"]
    assert ds.when[0] == np.datetime64("2024-01-01")
    ds.to_netcdf(tmp_path / "sites.nc")
    again = xr.load_dataset(tmp_path / "sites.nc")
    assert list(require_clean_column("note", again.note.values)) == [None, "b", "c"]
    assert_array_equal(again["count"], [1, np.nan, 3])
