"""The arrays of a stored fit, each a variable of the NetCDF file. Every format keeps them in this way."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import dask
import h5netcdf
import numpy as np

from ..parallel import compute, require_memory

_MANIFEST = "manifest"
# Parsed JSON takes some tens of bytes for each character.
_BYTES_A_CHARACTER = 32


class ArrayWriter:
    def __init__(self, file: h5netcdf.File) -> None:
        self._file = file
        # By the array's id. Holding the array keeps that id from going to another.
        self._written: dict[int, tuple[Any, str]] = {}

    def add(self, values: Any, label: str) -> str:
        """The name of the new variable, which starts with ``label``. Lazy values are written chunk by chunk.

        An array that several entries hold, as they do the regions' polygons, is written once.
        """
        if id(values) in self._written:
            return self._written[id(values)][1]
        stem = re.sub("[^A-Za-z0-9]+", "_", label)[:40].strip("_") or "array"
        name = f"{stem}_{len(self._file.variables)}"
        self._write(name, values)
        self._written[id(values)] = values, name
        return name

    def add_manifest(self, tree: Any) -> None:
        self._write(_MANIFEST, np.frombuffer(json.dumps(tree).encode(), np.uint8))

    def _write(self, name: str, values: Any) -> None:
        dims = tuple(f"axis_{axis}_of_{size}" for axis, size in enumerate(values.shape))
        for dim, size in zip(dims, values.shape):
            if dim not in self._file.dimensions:
                self._file.dimensions[dim] = size
        # The checksums turn a damaged file into an error, and not into other numbers.
        stored = self._file.create_variable(
            name, dims, values.dtype, compression="gzip", compression_opts=1, shuffle=True, fletcher32=True
        )
        if not dask.is_dask_collection(values):
            stored[:] = values
            return
        for start, stop in pairwise(np.cumsum([0, *values.chunks[0]]).tolist()):
            stored[start:stop] = compute(values[start:stop])[0]


class ArrayReader:
    """It counts the memory that the arrays take, since a small compressed file can declare any size."""

    def __init__(self, file: h5netcdf.File) -> None:
        self._file, self._bytes = file, 0.0

    def manifest(self) -> Any:
        return json.loads(self._read(_MANIFEST, _BYTES_A_CHARACTER).tobytes())

    def array(
        self,
        dtype: str,
        shape: Sequence[int],
        variable: str | None,
        values: Any,
        labels: Sequence[Any] | None,
    ) -> np.ndarray:
        """The file's ``variable``, or else ``values``. With ``labels`` they are positions among those, or −1."""
        stored = np.asarray(values if variable is None else self._read(variable))
        wanted = np.dtype(dtype)
        if wanted.kind not in "biufcmMOUS" or stored.dtype.kind not in "biufc":
            raise TypeError(f"an array of {stored.dtype} is declared as {wanted}")
        if wanted != stored.dtype:
            self._reserve(stored.size, wanted.itemsize)
        if labels is not None:
            stored = np.fromiter([*labels, None], object)[np.asarray(stored, int)]
        return np.asarray(stored).astype(wanted, copy=False).reshape(shape)

    def _read(self, name: str, least_itemsize: int = 0) -> np.ndarray:
        stored = self._file.variables[name]
        self._reserve(math.prod(stored.shape), max(least_itemsize, np.dtype(stored.dtype).itemsize))
        return stored[...]

    def _reserve(self, count: int, itemsize: int) -> None:
        self._bytes += float(count) * itemsize
        require_memory(
            self._bytes, "Loading this fit", "Open it on a larger machine, or save it with grid=False."
        )
