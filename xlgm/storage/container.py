"""A record, to and from one NetCDF file. The variable ``manifest`` holds it as JSON, which names the arrays."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5netcdf
import h5py

from ..errors import InputError, XlgmError
from ..geo.writers.atomic import atomic_path
from ..geo.writers.hdf5 import create_netcdf
from . import format_3, formats_1_and_2
from .arrays import ArrayReader, ArrayWriter
from .record import FORMAT, UnknownFeatureError

_FORMAT_ATTRIBUTE = "xlgm_format"
_READERS = {1: formats_1_and_2.read_record, 2: formats_1_and_2.read_record, 3: format_3.read_record}


def write(record: Mapping[str, Any], path: str | os.PathLike[str]) -> Path:
    with atomic_path(path) as scratch, create_netcdf(scratch) as file:
        file.attrs.update(
            {"title": "A posterior saved by xlgm", _FORMAT_ATTRIBUTE: FORMAT, "xlgm_version": version("xlgm")}
        )
        arrays = ArrayWriter(file)
        arrays.add_manifest(format_3.encode(record, arrays))
    return Path(path)


def read(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> Any:
    """The record in a file of any format. ``functions`` gives back the user's own classes, by name."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}.")
    with explaining_failures(path), h5netcdf.File(path, "r") as file:
        number = file.attrs.get(_FORMAT_ATTRIBUTE)
        if number is None:
            raise InputError(f"{os.fspath(path)!r} is a NetCDF file, but not one that Posterior.save wrote.")
        if number > FORMAT:
            raise InputError(
                f"{os.fspath(path)!r} has format {number}, from a later xlgm; this one reads up to "
                f"format {FORMAT}. Upgrade xlgm to open it."
            )
        _require_self_contained(path)
        return _READERS[number](ArrayReader(file), functions)


def _require_self_contained(path: str | os.PathLike[str]) -> None:
    """HDF5 lets a file take its arrays from other files, which a stranger's must not get to read."""
    with h5py.File(path, "r") as file:
        for name in file:
            if (
                not isinstance(file.get(name, getlink=True), h5py.HardLink)
                or file[name].external
                or file[name].is_virtual
            ):
                raise ValueError(f"{name!r} refers to another file")


@contextmanager
def explaining_failures(path: str | os.PathLike[str]) -> Iterator[None]:
    """Whatever goes wrong in reading or rebuilding a fit becomes an error that says what to do."""
    try:
        yield
    except (XlgmError, PermissionError):
        raise
    except UnknownFeatureError as feature:
        raise InputError(
            f"{os.fspath(path)!r} is from a later xlgm: it holds {feature}, which this one cannot read. "
            "Upgrade xlgm to open it."
        ) from feature
    except Exception as error:
        raise InputError(
            f"{os.fspath(path)!r} cannot be read as a saved fit: it is truncated, damaged or another kind of file "
            f"({type(error).__name__}: {error!s:.200}). Copy it again, or save the fit anew."
        ) from error
