"""Files of points or polygons: whatever GDAL reads, also within a zip, and GeoParquet."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from ...errors import InputError, list_some
from .table_files import existing_path

VECTOR_SUFFIXES = {".gpkg", ".shp", ".geojson", ".json", ".geojsonl", ".fgb", ".gml", ".kml", ".gpx", ".gdb"}
PARQUET_SUFFIXES = {".parquet", ".geoparquet"}


def _read_parquet(path: Path) -> Any:
    """A GeoDataFrame if the file is GeoParquet, and otherwise a DataFrame."""
    import geopandas

    try:
        return geopandas.read_parquet(path) if _is_geoparquet(path) else pd.read_parquet(path)
    except ImportError as error:
        raise InputError(f"Reading {path.name!r} needs pyarrow: pip install 'xlgm[parquet]'.") from error
    except (OSError, ValueError, KeyError, NotImplementedError) as error:
        raise InputError(f"{path.name!r} cannot be read as Parquet: {error}") from error


def _is_geoparquet(path: Path) -> bool:
    try:
        import pyarrow.parquet
    except ImportError:  # pandas may have another engine.
        return False
    return b"geo" in (pyarrow.parquet.read_schema(path).metadata or {})


def zip_members(archive: zipfile.ZipFile) -> list[str]:
    """The files in a zip, less those that macOS and Windows add."""
    return [
        name
        for name in archive.namelist()
        if not name.endswith("/")
        and not name.startswith("__MACOSX")
        and not PurePosixPath(name).name.startswith((".", "Thumbs.db", "desktop.ini"))
    ]


def vector_members(names: list[str]) -> list[str]:
    """Those of a zip's files, or folders for a geodatabase, that hold features."""
    members = [
        str(part)
        for name in map(PurePosixPath, names)
        for part in (name, name.parent)
        if part.suffix.lower() in (VECTOR_SUFFIXES if part is name else {".gdb"})
    ]
    # Beside other data, a .json file is its description.
    return list(dict.fromkeys([name for name in members if not name.lower().endswith(".json")] or members))


def _datasets(path: Path) -> list[str]:
    """GDAL's paths of what the file holds. By itself, it looks only at the top of a zip."""
    if path.suffix.lower() != ".zip" or not zipfile.is_zipfile(path):
        return [str(path)]
    with zipfile.ZipFile(path) as archive:
        members = vector_members(zip_members(archive))
    return [f"/vsizip/{path.resolve().as_posix()}/{member}" for member in members] or [str(path)]


def read_vector_file(source: str | os.PathLike[str], kind: str) -> Any:
    """The file's one layer, or its one layer of the ``kind`` "Point" or "Polygon"."""
    import geopandas
    from pyogrio.errors import DataLayerError, DataSourceError

    path = existing_path(source)
    if path.suffix.lower() in PARQUET_SUFFIXES:
        return _read_parquet(path)
    try:
        layers = pd.concat([geopandas.list_layers(name).assign(dataset=name) for name in _datasets(path)])
        matching = layers[layers.geometry_type.str.contains(kind, na=False)] if len(layers) > 1 else layers
        if len(matching) != 1:
            inside = "'archive.zip!folder/name.shp'" if layers.dataset.nunique() > 1 else "path, layer=..."
            raise InputError(
                f"{path.name!r} has the layers {list_some(layers.name)}. "
                f"Pass the one you mean, as geopandas.read_file({inside})."
            )
        return geopandas.read_file(matching.dataset.iloc[0], layer=matching.name.iloc[0])
    except (DataSourceError, DataLayerError, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name!r} cannot be read as {kind.lower()}s: {error}") from error
