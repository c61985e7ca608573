"""Making a Cloud Optimized GeoTIFF on disk, and checking that it holds what was written.

GDAL writes cached tiles as a file closes, and rasterio ignores a failure there. The lost tiles then read
as nodata, so only reading the file back shows that the disk was full.
"""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .atomic import atomic_path

_CACHE_BYTES = 2**27
# GDAL prefers these files to what the GeoTIFF itself says, so an earlier map's must not outlive it.
_SIDECARS = (".aux.xml", ".ovr", ".msk")


class Band(NamedTuple):
    """A band's description and tags."""

    description: str
    tags: Mapping[str, str]


class BandWindow(NamedTuple):
    """Values as (band, row, column), with their band numbers and their first row and column in the file."""

    values: np.ndarray
    bands: list[int]
    row: int
    column: int


def write_cog(
    path: str | os.PathLike[str],
    profile: Mapping[str, Any],
    bands: Sequence[Band],
    pieces: Iterable[BandWindow],
    options: Mapping[str, str],
) -> None:
    """Write ``pieces``, which cover each band once. ``options`` are those of GDAL's COG driver."""
    import rasterio
    import rasterio.shutil

    settings = rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=True)
    with atomic_path(path, _SIDECARS) as scratch, settings, warnings.catch_warnings():
        # A plain plane with unit cells is a valid grid, though GDAL takes it for a missing transform.
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        # A COG can only be copied from a finished raster, so the pieces go to a plain tiled file first.
        staging = scratch.with_name("blocks" if scratch.name != "blocks" else "staging")
        checksums = np.zeros(len(bands), np.uint64)
        with _as_write_failure(path):
            file = rasterio.open(staging, "w", **profile)
        with file:
            for number, band in enumerate(bands, 1):
                file.set_band_description(number, band.description)
                file.update_tags(number, **band.tags)
                file.set_band_unit(number, band.tags.get("units", ""))
            for piece in pieces:
                values = np.ascontiguousarray(piece.values, profile["dtype"])
                _, height, width = values.shape
                window = (piece.row, piece.row + height), (piece.column, piece.column + width)
                checksums[np.subtract(piece.bands, 1)] += _checksums(values)
                with _as_write_failure(path):
                    file.write(values, piece.bands, window=window)
        with _as_write_failure(path):
            _require_room_for_overviews(staging, profile)
            rasterio.shutil.copy(staging, scratch, driver="COG", blocksize=profile["blockxsize"], **options)
            _read_back(scratch, checksums, profile["crs"] is not None)


@contextmanager
def _as_write_failure(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # GDAL's errors have no public base class.
        raise OSError(
            f"{os.fspath(path)!r} could not be written whole ({error.__cause__ or error}). The disk may be "
            "full or a quota reached: the folder needs room for an uncompressed copy too. "
            "An earlier file of that name is unchanged."
        ) from error


def _require_room_for_overviews(staging: Path, profile: Mapping[str, Any]) -> None:
    """GDAL crashes if it cannot write the directories of its temporary overviews, so test for that much room first."""
    tiles = math.prod(math.ceil(profile[side] / profile["blockxsize"]) for side in ("height", "width"))
    if tiles > 1:
        trial = staging.with_suffix(".trial")
        # Random, since a file system may compress zeros to nothing.
        trial.write_bytes(os.urandom(2**16 + 16 * profile["count"] * (tiles + 64)))
        trial.unlink()


def _checksums(values: np.ndarray) -> np.ndarray:
    """For each band, a sum of the bits of its known values, which does not depend on the tiling."""
    bits = values.view(f"u{values.itemsize}")
    # The last bit makes a zero count, and the shift keeps the exponents of float64 from overflowing away.
    mixed = (bits ^ (bits >> 29)) | 1
    return np.where(np.isnan(values), 0, mixed).sum(axis=(1, 2), dtype=np.uint64)


def _read_back(path: Path, checksums: np.ndarray, has_crs: bool) -> None:
    import rasterio

    read = np.zeros_like(checksums)
    with rasterio.open(path) as file:
        if (has_crs and file.crs is None) or not all(file.descriptions):
            raise OSError("its CRS or its bands' descriptions were lost")
        for _, window in file.block_windows(1):
            read += _checksums(file.read(window=window))
        levels = len(file.overviews(1))
    if not np.array_equal(read, checksums):
        raise OSError("some of its values were lost")
    for level in range(levels):
        with rasterio.open(path, overview_level=level) as overview:
            for _, window in overview.block_windows(1):
                overview.read(window=window)
