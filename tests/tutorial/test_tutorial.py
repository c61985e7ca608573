import hashlib
import json
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import geopandas
import numpy as np
import pandas as pd
import pooch
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xlgm import tutorial
from xlgm.errors import InputError, XlgmError
from xlgm.geo.crs import transform
from xlgm.geo.domains.grid import find_grid
from xlgm.geo.labels import find_crs
from xlgm.geo.polygons import cell_fractions
from xlgm.geo.readers.assemble import open_grid
from xlgm.tutorial import sources


@pytest.fixture
def upstream(data, monkeypatch):
    monkeypatch.setenv("XLGM_DATA", str(data / "upstream"))
    return data


@pytest.mark.parametrize(
    ("name", "file", "x", "y", "crs", "metres"),
    [
        ("rongelap", "rongelap.csv", "x", "y", None, 1),
        ("loaloa", "loaloa.csv", "lon", "lat", 4326, 1),
        ("gambia", "gambia.csv", "x", "y", 32628, 1),
        ("benin", "benin_stunting.csv", "lon", "lat", 4326, 1),
        ("swiss_rain", "swiss_rain_maxima.csv", "x_km", "y_km", 21781, 1000),
        ("gorillas", "gorillas.csv", "x", "y", 32632, 1),
        ("pcod", "pcod.csv", "X", "Y", 32609, 1000),
        ("meuse", "meuse.csv", "x", "y", 28992, 1),
    ],
)
def test_surveys_equal_the_converted_files(upstream, tmp_path, name, file, x, y, crs, metres):
    ds, table = tutorial.open_dataset(name), pd.read_csv(upstream / file)
    expected = transform(table.pop(x) * metres, table.pop(y) * metres, crs, find_crs(ds))
    assert_allclose([ds.site_x, ds.site_y], expected, rtol=1e-12)
    for column, values in table.items():
        found = ds[f"{column}_at_sites" if f"{column}_at_sites" in ds else column]
        if values.dtype.kind in "if":
            assert_allclose(found, values, rtol=1e-12)
        else:
            known = values.notna().to_numpy()
            assert_array_equal(found[known], (pd.to_datetime(values) if column == "date" else values)[known])
    assert ds.attrs["credit"]
    ds.to_netcdf(tmp_path / "saved.nc")
    assert find_crs(xr.load_dataset(tmp_path / "saved.nc")) == find_crs(ds)


@pytest.mark.parametrize(
    ("name", "files", "classes"),
    [
        ("benin", "evi access temperature children=benin_under_5_population", ""),
        ("loaloa", "elevation evi landtype", "landtype"),
        (
            "gorillas",
            "elevation waterdist slopeangle aspect heat slopetype vegetation",
            "aspect heat slopetype vegetation",
        ),
        ("swiss_rain", "elevation=swiss_elevation", ""),
        ("pcod", "depth=qcs_depth", ""),
        ("meuse", "dist", ""),
    ],
)
def test_rasters_equal_the_converted_files(upstream, name, files, classes):
    pairs = [entry.partition("=") for entry in files.split()]
    paths = {layer: upstream / f"{file or f'{name}_{layer}'}.tif" for layer, _, file in pairs}
    ds, expected = tutorial.open_dataset(name), open_grid(paths, categorical=classes.split())
    assert find_grid(ds).order_in(find_grid(expected)) is not None
    for layer in paths:
        assert_allclose(ds[layer], expected[layer], rtol=1e-5)
        assert bool(ds[layer].attrs.get("categorical")) == (layer in classes.split())


def test_scotland_equals_the_converted_file(upstream):
    found = tutorial.open_dataset("scotland").lgm.to_geopandas()
    expected = geopandas.read_file(upstream / "scotland_lip.geojson")
    assert found.crs == expected.crs
    assert list(found.name) == list(expected.name)
    assert_allclose(found[["cases", "expected", "aff"]], expected[["cases", "expected", "aff"]])
    # The converted file lacks one of Aberdeen's two parts.
    differing = found.symmetric_difference(expected).area > 0.01 * expected.area
    assert list(found.name[differing]) == ["aberdeen"]


def test_gorilla_classes_keep_their_names(upstream):
    ds = tutorial.open_dataset("gorillas")
    for layer, code, label in pd.read_csv(upstream / "gorillas_codes.csv").itertuples(index=False):
        assert json.loads(ds[layer].attrs["class_names"])[str(code)] == label


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("seasonal_t2m_europe", "seasonal_t2m_europe.nc"),
        ("hadisst", "hadisst_5x5.nc"),
        ("heaton", "heaton_lst.nc"),
    ],
)
def test_cubes_equal_the_converted_files(upstream, name, file):
    ds, expected = tutorial.open_dataset(name), xr.load_dataset(upstream / file)
    if name == "heaton":
        expected = expected.rename(lon="x", lat="y")
    xr.testing.assert_allclose(ds.drop_vars("spatial_ref", errors="ignore"), expected, rtol=1e-12)
    assert find_grid(ds).regular
    assert find_grid(ds).is_geographic == (name != "heaton")


@pytest.mark.parametrize(
    "name", ["benin_communes", "benin_departments", "benin_country", "gorillas_boundary"]
)
def test_regions_equal_the_converted_files(upstream, name):
    regions, expected = tutorial.open_regions(name), geopandas.read_file(upstream / f"{name}.geojson")
    assert regions.crs == expected.crs
    shapes, others = regions.geometry.to_numpy(), expected.geometry.make_valid().to_numpy()
    assert (shapely.area(shapely.symmetric_difference(shapes, others)) < 1e-4 * shapely.area(others)).all()


def test_the_rongelap_coast_holds_all_but_two_sites(upstream):
    ds, coast = tutorial.open_dataset("rongelap"), tutorial.open_regions("rongelap_border")
    assert coast.crs is None
    assert shapely.contains_xy(coast.geometry[0], ds.site_x.values, ds.site_y.values).sum() == 155


def test_a_folder_may_use_upstreams_own_names(data, tmp_path, monkeypatch):
    monkeypatch.setenv("XLGM_DATA", str(tmp_path))
    with pytest.raises(InputError, match=r"XLGM_DATA.*rongelap\.rda"):
        tutorial.open_dataset("rongelap")
    (tmp_path / "rongelap.rda").write_bytes(b"something else")
    with pytest.raises(InputError, match="hash differs"):
        tutorial.open_dataset("rongelap")
    shutil.copyfile(data / "upstream" / "geoRglm_rongelap.rda", tmp_path / "rongelap.rda")
    assert tutorial.open_dataset("rongelap").sizes["site"] == 157


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The folder that a loopback server offers in place of GitHub."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = sources.ADDRESS.replace(
            "https://raw.githubusercontent.com", f"http://127.0.0.1:{server.server_port}"
        )
        assert address.startswith("http://127.0.0.1:")
        monkeypatch.setattr(sources, "ADDRESS", address)
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("XLGM_DATA", raising=False)
        yield tmp_path / "served"
        server.shutdown()


def test_a_download_is_checked_and_then_cached(served, monkeypatch):
    source = sources.DataSource(
        "cran/geoR", "a-commit", "data/sample.txt", hashlib.sha256(b"whole").hexdigest()
    )
    monkeypatch.setitem(sources.SOURCES, "sample.txt", source)
    file = served / source.repository / source.commit / source.path
    with pytest.raises(XlgmError, match=r"404.*XLGM_DATA"):
        sources.fetch("sample.txt")
    file.parent.mkdir(parents=True)
    file.write_bytes(b"cut")
    with pytest.raises(XlgmError, match="hash"):
        sources.fetch("sample.txt")
    file.write_bytes(b"whole")
    assert sources.fetch("sample.txt").read_bytes() == b"whole"
    file.unlink()
    assert sources.fetch("sample.txt").read_bytes() == b"whole"


def test_a_real_data_set_is_built_from_its_download(served, data):
    file = served / "cran/geoRglm/6e803bb8d072d47b6b78b40c0a6cc470cf2ae4ca/data/rongelap.rda"
    file.parent.mkdir(parents=True)
    shutil.copyfile(data / "upstream" / "geoRglm_rongelap.rda", file)
    assert tutorial.open_dataset("rongelap").counts.sum() == pd.read_csv(data / "rongelap.csv").counts.sum()


def test_a_file_with_no_address_says_so(served):
    with pytest.raises(InputError, match=r"No stable download address.*sacpy"):
        tutorial.open_dataset("hadisst")


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'rongelap'"):
        tutorial.open_dataset("rongalap")


def test_the_simulated_survey_follows_its_truth():
    ds = tutorial.open_dataset("simulated_survey")
    xr.testing.assert_identical(ds, tutorial.open_dataset("simulated_survey"))
    assert "simulated" in ds.attrs["title"]
    row, column, inside = find_grid(ds).cell_of(ds.site_x, ds.site_y)
    truth = ds.true_prevalence.values[row, column]
    scores = (ds.positive - ds.examined * truth) / np.sqrt(ds.examined * truth * (1 - truth))
    assert inside.all()
    assert abs(scores.mean()) < 0.2
    assert 0.85 < scores.std() < 1.15


def test_the_simulated_districts_tile_the_survey():
    grid = find_grid(tutorial.open_dataset("simulated_survey"))
    assert_allclose(
        cell_fractions(tutorial.open_regions("simulated_districts").geometry, grid).sum(axis=0), 1
    )


def test_the_simulated_cube_follows_its_trend():
    ds = tutorial.open_dataset("simulated_cube")
    error = ds.temperature.polyfit("year", 1).polyfit_coefficients.sel(degree=1) - ds.true_trend
    assert abs(error.mean()) < 0.002
    assert error.std() < 0.025
