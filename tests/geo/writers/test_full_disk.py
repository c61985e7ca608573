"""Each writer under a limit on the size of files, which fails a write as a full disk or a quota does.

The limit is set in a child process, so that it cannot reach pytest's own files and a crash is seen.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import rasterio
import xarray as xr

import xlgm

resource = pytest.importorskip("resource")
WRITERS = ["eager", "lazy", "uncompressed", "mostly empty", "sidecar", "last step", "save", "long save"]


def simulated_map(rows, columns, crs=32633):
    values = np.random.default_rng(0).random((rows, columns), np.float32)
    coords = {"y": -10.0 * np.arange(rows), "x": 10.0 * np.arange(columns)}
    return xr.DataArray(values, coords, ("y", "x"), "rain").rio.write_crs(crs)


def geotiff_contents(path):
    with rasterio.open(path) as file:
        contents = [file.crs.to_wkt(), file.descriptions, file.read().tobytes()]
        levels = len(file.overviews(1))
    for level in range(levels):
        with rasterio.open(path, overview_level=level) as overview:
            contents.append(overview.read().tobytes())
    return contents


def limited_once_staged(maps, path):
    """As on a disk that the uncompressed copy has just filled, so that the COG's own writes fail."""
    from xlgm.geo.writers import raster_file

    limit, check_room = resource.getrlimit(resource.RLIMIT_FSIZE), raster_file._require_room_for_overviews

    def restore_limit(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        check_room(*arguments)

    resource.setrlimit(resource.RLIMIT_FSIZE, (limit[1], limit[1]))
    with mock.patch.object(raster_file, "_require_room_for_overviews", restore_limit):
        maps.lgm.to_geotiff(path)


def writer_and_reader(name):
    import rioxarray  # noqa: F401

    from xlgm.geo.writers import hdf5
    from xlgm.storage import container

    large = simulated_map(200, 1030)
    if name == "save":
        survey = xlgm.tutorial.open_dataset("simulated_survey")[["positive", "examined"]]
        post = survey.lgm.fit("positive ~ 1", xlgm.Binomial("examined"), [])
        return post.save, lambda path: xlgm.load(path).summary().to_dict()
    if name == "long save":
        hdf5._MOST_PENDING_BYTES = 50_000
        tree = {"rain": large[:200].chunk(y=50).variable}
        return (
            lambda path: container.write(tree, path),
            lambda path: container.read(path, {})["rain"].values.tobytes(),
        )
    if name == "last step":
        return partial(limited_once_staged, large), geotiff_contents
    maps, compress = {
        "eager": (large, "deflate"),
        "lazy": (large.chunk(300), "deflate"),
        "uncompressed": (large.chunk(512), "none"),
        "mostly empty": (large.where(large.x > 10_250).chunk(300), "none"),
        "sidecar": (simulated_map(4, 4, "+proj=eqearth +lon_0=11"), "deflate"),
    }[name]
    return lambda path: maps.lgm.to_geotiff(path, compress=compress), geotiff_contents


def outcomes_under_limits(name, folder):
    write, read = writer_and_reader(name)
    write(path := folder / "result")
    expected, size = read(path), path.stat().st_size
    limits = [0, 100, 600, size - 300, size - 1, size, 20_000_000]
    limits += np.linspace(size / 20, size if "save" in name else 1.6 * size, 9).astype(int).tolist()
    outcomes, original = {}, resource.getrlimit(resource.RLIMIT_FSIZE)
    for limit in limits:
        before = {"result": b"the earlier file", "result.aux.xml": b"<PAMDataset/>"}
        for file, content in before.items():
            (folder / file).write_bytes(content)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, original[1]))
        try:
            write(path)
        except OSError:
            kept = {file.name: file.is_file() and file.read_bytes() for file in folder.iterdir()} == before
            outcomes[limit] = "refused" if kept else "earlier file lost"
        else:
            outcomes[limit] = "written" if read(path) == expected else "written wrongly"
        resource.setrlimit(resource.RLIMIT_FSIZE, original)
    return outcomes


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    child = subprocess.run(
        [sys.executable, "-B", __file__, tmp_path_factory.mktemp("quota")],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(xlgm.__file__).parents[1]), *sys.path])},
    )
    assert child.returncode == 0, child.stderr[-3000:]
    return json.loads(child.stdout)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_write_is_whole_or_raises_and_keeps_the_earlier_file(outcomes, writer):
    assert set(outcomes[writer].values()) == {"refused", "written"}, outcomes[writer]
    assert outcomes[writer]["20000000"] == "written"


if __name__ == "__main__":
    outcomes = {}
    for writer in WRITERS:
        (folder := Path(sys.argv[1]) / writer).mkdir()
        outcomes[writer] = outcomes_under_limits(writer, folder)
    print(json.dumps(outcomes))
