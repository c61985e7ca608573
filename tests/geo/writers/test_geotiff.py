import os
import uuid
import weakref
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rio_cogeo.cogeo import cog_validate

from xlgm.errors import InputError
from xlgm.geo.marking import attach_crs
from xlgm.geo.writers.geotiff import to_geotiff
from xlgm.parallel import streaming


def on_grid(variables, rows, columns, crs=32631, **coords):
    coords |= {"y": 1_000_000 - 10.0 * np.arange(rows), "x": 500_000 + 10.0 * np.arange(columns)}
    return attach_crs(xr.Dataset(variables, coords), crs)


def read(path):
    with rasterio.open(path) as file:
        return file.read()


@pytest.fixture
def maps():
    values = np.random.default_rng(0).random((3, 6, 8), dtype=np.float32)
    values[:, 0, 0] = np.nan
    variables = {
        "p_mean": (("y", "x"), values[0]),
        "p_quantile": (("quantile", "y", "x"), values[1:]),
        "n": ("site", [1]),
    }
    return on_grid(variables, 6, 8, quantile=[0.025, 0.975])


@pytest.mark.parametrize("chunks", [None, {"x": 3, "y": 4, "quantile": 1}])
@pytest.mark.parametrize("turned", [False, True])
def test_each_slice_is_a_described_north_up_band(maps, tmp_path, chunks, turned):
    ds = maps.isel(x=np.s_[::-1], y=np.s_[::-1]).transpose("x", ..., "y") if turned else maps
    ds.p_mean.encoding = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -1}
    with rasterio.open(to_geotiff(ds.chunk(chunks) if chunks else ds, tmp_path / "a.tif")) as file:
        assert file.descriptions == ("p_mean", "p_quantile quantile=0.025", "p_quantile quantile=0.975")
        assert file.crs.to_epsg() == 32631
        assert file.transform[:6] == (10, 0, 499_995, 0, -10, 1_000_005)
        assert np.isnan(file.nodata)
        assert_array_equal(file.read(), [maps.p_mean, *maps.p_quantile])
    assert os.listdir(tmp_path) == ["a.tif"]


def test_a_lazy_map_is_a_valid_cog_with_right_overviews(tmp_path):
    values = np.add.outer(np.arange(1040.0), np.arange(1200.0)).astype("float32")
    values[:100] = np.nan
    path = to_geotiff(on_grid({"a": (("y", "x"), values)}, 1040, 1200).a.chunk(300), tmp_path / "a.tif")
    assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
    with rasterio.open(path, overview_level=0) as overview:
        assert_allclose(overview.read(1), values.reshape(520, 2, 600, 2).mean(axis=(1, 3)))


def test_a_plain_plane_dates_large_integers_and_twin_variables(tmp_path):
    time = np.array(["2020-01-01", "2020-02-01"], dtype="datetime64[ns]")
    count = (("time", "y", "x"), da.full((2, 1, 3), 2**24 + 1, chunks=1))
    with rasterio.open(
        to_geotiff(on_grid({"a": count, "b": count}, 1, 3, None, time=time), tmp_path / "a.tif")
    ) as file:
        assert file.crs is None
        assert file.descriptions[1] == "a time=2020-02-01"
        assert (file.read() == 2**24 + 1).all()


def tiled_maps(folder, watch=lambda tile: None):
    """Two variables from one task a tile, after one set-up task. Each run leaves a file in ``folder``."""

    def set_up():
        (folder / f"set-up.{uuid.uuid4().hex}").touch()
        return ("a tuple", 0.5)

    def make_tile(block, model, block_id=None):
        (folder / f"{block_id}.{uuid.uuid4().hex}").touch()
        watch(tile := np.stack([block + model[1], -block]))
        return tile

    folder.mkdir()
    base = da.arange(48 * 48, dtype=float).reshape(48, 48).rechunk(8)
    both = base.map_blocks(
        make_tile, dask.delayed(set_up)(), new_axis=0, chunks=(2, 8, 8), meta=np.empty((0, 0, 0))
    )
    return on_grid({"a": (("y", "x"), both[0]), "b": (("y", "x"), both[1].rechunk(12))}, 48, 48)


def assert_written_with_no_task_run_twice(path, folder):
    base = np.arange(48.0 * 48).reshape(48, 48)
    assert_array_equal(read(path), [base + 0.5, -base])
    runs = Counter(file.stem for file in folder.iterdir())
    assert len(runs) == 37
    assert set(runs.values()) == {1}


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_tiles_stream_and_no_task_runs_twice(tmp_path, monkeypatch, capsys, scheduler):
    monkeypatch.setattr(streaming, "_BATCH_BYTES", 1)
    tiles, alive = [], []

    def watch(tile):
        tiles.append(weakref.ref(tile))
        alive.append(sum(reference() is not None for reference in tiles))

    with dask.config.set(scheduler=scheduler, num_workers=2):
        path = to_geotiff(tiled_maps(tmp_path / "runs", watch), tmp_path / "a.tif", progress=True)
    assert_written_with_no_task_run_twice(path, tmp_path / "runs")
    assert max(alive) <= 24
    assert "Writing" in capsys.readouterr().err


def test_a_cluster_needs_no_shared_file_system(tmp_path, monkeypatch):
    from distributed import Client

    monkeypatch.setattr(streaming, "_BATCH_BYTES", 1)
    (tmp_path / "here").mkdir()
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        # The workers keep their own working directory, where this relative path leads nowhere.
        monkeypatch.chdir(tmp_path)
        to_geotiff(tiled_maps(tmp_path / "runs"), "here/a.tif")
        held = on_grid({"a": (("y", "x"), da.ones((4, 4), chunks=2))}, 4, 4).persist()
        assert read(to_geotiff(held, "here/b.tif")).sum() == held.a.sum().compute() == 16
    assert_written_with_no_task_run_twice(tmp_path / "here/a.tif", tmp_path / "runs")


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_write_that_fails_leaves_the_earlier_file_whole(maps, tmp_path, monkeypatch, failure):
    monkeypatch.setattr(streaming, "_BATCH_BYTES", 1)
    earlier = to_geotiff(maps, tmp_path / "a.tif").read_bytes()

    def fail_late(tile):
        if tile[0, 0, 0] > 1500:
            raise failure

    with pytest.raises(failure):
        to_geotiff(tiled_maps(tmp_path / "runs", fail_late), tmp_path / "a.tif")
    assert (tmp_path / "a.tif").read_bytes() == earlier
    assert sorted(os.listdir(tmp_path)) == ["a.tif", "runs"]


def test_what_cannot_be_written_is_explained(maps, tmp_path):
    for obj, name, cause in [
        (maps.n, "a.tif", "needs a grid"),
        (maps.isel(x=[0, 1, 5]), "a.tif", "regular grid"),
        (maps.p_mean.astype(str), "a.tif", "holds numbers"),
        (maps, "absent/a.tif", "folder that exists"),
    ]:
        with pytest.raises(InputError, match=cause):
            to_geotiff(obj, tmp_path / name)
