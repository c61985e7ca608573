"""A tree of plain values, arrays and declarations, to and from one NetCDF file.

The variable ``manifest`` holds the tree as JSON. Each array is a variable of its own, which the tree names.
"""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, XlgmError
from ..geo.writers.atomic import atomic_path
from ..geo.writers.hdf5 import create_netcdf
from ..model import approximations, components, priors
from ..model.dates import time_from_record, time_record
from ..model.families import FAMILIES
from ..model.families.point_process import EventsAndAreas
from ..parallel.tasks import compute, require_memory

FORMAT = 2
_FORMAT_ATTRIBUTE = "xlgm_format"


def _declarations() -> dict[str, type]:
    """The only classes that a file can have built. All are frozen dataclasses that check their arguments."""
    found = [each for module in (priors, components, approximations) for each in vars(module).values()]
    families = [each for each in FAMILIES.values() if each.__module__.startswith("xlgm.")]
    bases = (priors.Prior, priors.MultivariateNormal, components.Component, approximations.Approximation)
    declared = [each for each in found if isinstance(each, type) and issubclass(each, bases)]
    return {_tag(each): each for each in [*declared, *families, EventsAndAreas]}


def _tag(kind: type) -> str:
    """A prior and a component, or a family, may share a name such as Exponential."""
    return ("priors." if kind.__module__ == priors.__name__ else "") + kind.__name__


class _Writer:
    def __init__(self, file: h5netcdf.File) -> None:
        self._file, self._known = file, _declarations()

    def encode(self, value: Any, label: str) -> Any:
        if value is None or value is pd.NA or value is pd.NaT:
            return None
        if (time := time_record(value)) is not None:
            return time
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, str | int | float):
            return value
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if isinstance(value, list | tuple):
            items = [self.encode(each, label) for each in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, Mapping):
            return {
                "items": [
                    [self.encode(key, label), self.encode(each, str(key))] for key, each in value.items()
                ]
            }
        if isinstance(value, xr.Variable):
            return {"variable": self._variable(value, label)}
        if isinstance(value, np.ndarray):
            return {"array": self._array(value, label)}
        if is_dataclass(value) and not isinstance(value, type):
            arguments = {
                each.name: self.encode(getattr(value, each.name), each.name) for each in fields(value)
            }
            own = self._known.get(_tag(type(value))) is type(value)
            return {"declared" if own else "users": [_tag(type(value)), arguments]}
        # Whatever else a Dataset may carry, such as a geometry or a path, is kept as its text.
        return str(value)

    def _variable(self, variable: xr.Variable, label: str) -> Any:
        attrs = dict(variable.attrs)
        if isinstance(variable.dtype, pd.CategoricalDtype):
            attrs |= {"categorical": 1, "levels": json.dumps(variable.dtype.categories.tolist(), default=str)}
        lazy = variable.chunks is not None and variable.dtype.kind in "fiu" and variable.size
        values = variable.data if lazy else np.asarray(variable.values)
        return [[str(dim) for dim in variable.dims], self._array(values, label), self.encode(attrs, label)]

    def _array(self, values: Any, label: str) -> Any:
        record: dict[str, Any] = {"dtype": values.dtype.str, "shape": list(values.shape)}
        if values.dtype.kind in "OUST":
            codes, labels = pd.factorize(values.astype(object).ravel())
            record |= {
                "labels": [self.encode(each, label) for each in labels],
                "dtype": "|O" if values.dtype.kind == "T" else record["dtype"],
            }
            values = codes.astype(np.int32).reshape(values.shape)
        elif values.dtype.kind in "mMb":
            values = values.astype(np.int8 if values.dtype.kind == "b" else np.int64)
        if values.size <= 16:
            return record | {"values": np.asarray(values).ravel().tolist()}
        name = f"{re.sub('[^A-Za-z0-9]+', '_', label)[:40].strip('_') or 'array'}_{len(self._file.variables)}"
        _write_array(self._file, name, values)
        return record | {"name": name}


def _write_array(file: h5netcdf.File, name: str, values: Any) -> None:
    dims = tuple(f"axis_{axis}_of_{size}" for axis, size in enumerate(values.shape))
    for dim, size in zip(dims, values.shape):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    # The checksums turn a damaged file into an error, and not into other numbers.
    stored = file.create_variable(
        name, dims, values.dtype, compression="gzip", compression_opts=1, shuffle=True, fletcher32=True
    )
    edges = np.cumsum([0, *(values.chunks[0] if hasattr(values, "chunks") else values.shape[:1])])
    for start, stop in zip(edges[:-1].tolist(), edges[1:].tolist()):
        stored[start:stop] = compute(values[start:stop])[0] if hasattr(values, "chunks") else values


def write(tree: Mapping[str, Any], path: str | os.PathLike[str]) -> Path:
    with atomic_path(path) as scratch, create_netcdf(scratch) as file:
        file.attrs.update(
            {"title": "A posterior saved by xlgm", _FORMAT_ATTRIBUTE: FORMAT, "xlgm_version": version("xlgm")}
        )
        manifest = json.dumps(_Writer(file).encode(tree, "tree")).encode()
        _write_array(file, "manifest", np.frombuffer(manifest, np.uint8))
    return Path(path)


class _ManifestReader:
    def __init__(self, file: h5netcdf.File, functions: Mapping[str, Any]) -> None:
        self._file, self._functions, self._known = file, functions, _declarations()
        self._bytes = 0.0

    def tree(self) -> Any:
        # Parsed JSON takes some tens of bytes for each character.
        return self.decode(json.loads(self._values("manifest", 32).tobytes()))

    def _reserve(self, count: int, itemsize: int) -> None:
        """A small file can declare arrays of any size, since they are compressed."""
        self._bytes += float(count) * itemsize
        require_memory(
            self._bytes, "Loading this fit", "Open it on a larger machine, or save it with grid=False."
        )

    def _values(self, name: str, itemsize: int = 0) -> np.ndarray:
        stored = self._file.variables[name]
        self._reserve(math.prod(stored.shape), max(itemsize, np.dtype(stored.dtype).itemsize))
        return stored[...]

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(each) for each in node]
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        match kind:
            case "tuple":
                return tuple(self.decode(content))
            case "items":
                return dict(self.decode(content))
            case "array":
                return self._array(content)
            case "variable":
                return xr.Variable(content[0], self._array(content[1]), self.decode(content[2]))
            case "bytes":
                return bytes.fromhex(content)
            case "time" | "date" | "cftime":
                return time_from_record(node)
            case "declared" | "users":
                if kind == "users" and content[0] not in self._functions:
                    raise InputError(
                        f"The fit uses your own class {content[0]}, and code is not stored. "
                        f"Pass functions={{{content[0]!r}: {content[0]}}}."
                    )
                make = (self._known if kind == "declared" else self._functions)[content[0]]
                return make(**{name: self.decode(each) for name, each in content[1].items()})
        raise KeyError(kind)

    def _array(self, record: Mapping[str, Any]) -> np.ndarray:
        stored = np.asarray(self._values(record["name"]) if "name" in record else record["values"])
        dtype = np.dtype(record["dtype"])
        if dtype.kind not in "biufcmMOUS" or stored.dtype.kind not in "biufc":
            raise TypeError(f"an array of {stored.dtype} is declared as {dtype}")
        if dtype != stored.dtype:
            self._reserve(stored.size, dtype.itemsize)
        if "labels" in record:
            labels = np.empty(len(record["labels"]) + 1, object)
            labels[:-1] = self.decode(record["labels"])
            stored = labels[np.asarray(stored, int)]
        return stored.astype(dtype, copy=False).reshape(record["shape"])


def read(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> Any:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}.")
    try:
        with h5netcdf.File(path, "r") as file:
            stored = file.attrs.get(_FORMAT_ATTRIBUTE)
            if stored is None:
                raise InputError(
                    f"{os.fspath(path)!r} is a NetCDF file, but not one that Posterior.save wrote."
                )
            if stored > FORMAT:
                raise InputError(
                    f"{os.fspath(path)!r} has format {stored}, from a later xlgm; this one reads up to "
                    f"format {FORMAT}. Upgrade xlgm to open it."
                )
            _require_self_contained(path)
            return _ManifestReader(file, functions).tree()
    except (XlgmError, PermissionError):
        raise
    except Exception as error:
        raise damaged(path, error) from error


def _require_self_contained(path: str | os.PathLike[str]) -> None:
    """HDF5 lets a file take its arrays from other files, which a stranger's must not get to read."""
    import h5py

    with h5py.File(path, "r") as file:
        for name in file:
            if (
                not isinstance(file.get(name, getlink=True), h5py.HardLink)
                or file[name].external
                or file[name].is_virtual
            ):
                raise ValueError(f"{name!r} refers to another file")


def damaged(path: str | os.PathLike[str], error: Exception) -> InputError:
    return InputError(
        f"{os.fspath(path)!r} cannot be read as a saved fit: it is truncated, damaged or another kind of file "
        f"({type(error).__name__}: {error!s:.200}). Copy it again, or save the fit anew."
    )
