"""Format 3: a record as JSON in which every object states its kind. See docs/stored-format.md."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError
from ..model.dates import time_from_record, time_record
from .arrays import ArrayReader, ArrayWriter
from .declarations import DECLARATIONS, KIND_OF_CLASS, arguments_of, declare, declare_users_class
from .record import CHOICES, RECORD_KEYS, Record, UnknownFeatureError

# Arrays up to this size are written in the manifest.
_MOST_INLINE_VALUES = 16

_VALUE_KEYS = {
    "tuple": "items",
    "mapping": "items",
    "bytes": "hex",
    "time": "form value",
    "array": "dtype shape variable values labels",
    "geometry": "wkb",
    "geometries": "wkb ends",
    "variable": "dims values attrs",
    "dataset": "variables coords attrs",
    "users_class": "name arguments",
}

#: Every kind of the format, with its keys.
SCHEMA = {kind: set(keys.split()) for kind, keys in (_VALUE_KEYS | RECORD_KEYS).items()}
SCHEMA |= {kind: set(stored.fields) for kind, stored in DECLARATIONS.items()}


def encode(value: Any, arrays: ArrayWriter, label: str = "") -> Any:
    """``value`` in JSON's types. Its large arrays go to the file, under names that start with ``label``."""

    def node(kind: str, /, **entries: Any) -> dict[str, Any]:
        return {"kind": kind} | {key: encode(entry, arrays, key) for key, entry in entries.items()}

    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, xr.Dataset):
        variables = {str(name): variable.to_base_variable() for name, variable in value.variables.items()}
        return node("dataset", variables=variables, coords=list(map(str, value.coords)), attrs=value.attrs)
    if (time := time_record(value)) is not None:
        ((form, content),) = time.items()
        return node("time", form=form, value=content)
    if isinstance(value, np.generic):
        value = value.item()
    match value:
        case str() | int() | float():
            return value
        case list():
            return [encode(item, arrays, label) for item in value]
        case tuple():
            return {"kind": "tuple", "items": encode(list(value), arrays, label)}
        case Record():
            return node(value.kind, **value)
        case Mapping():
            items = [
                [encode(key, arrays, label), encode(item, arrays, str(key))] for key, item in value.items()
            ]
            return {"kind": "mapping", "items": items}
        case xr.Variable():
            return _encode_variable(value, arrays, label)
        case np.ndarray():
            return _encode_array(value, arrays, label)
        case bytes():
            return node("bytes", hex=value.hex())

    if _is_geometry(value):
        return node("geometry", wkb=_to_wkb(value).hex())
    if type(value) in KIND_OF_CLASS:
        return node(KIND_OF_CLASS[type(value)], **arguments_of(value))
    if is_dataclass(value) and not isinstance(value, type):
        arguments = {field.name: getattr(value, field.name) for field in fields(value)}
        return node("users_class", name=type(value).__name__, arguments=arguments)
    # Whatever else a Dataset may carry, such as a path or a CRS, is kept as its text.
    return str(value)


def _encode_variable(variable: xr.Variable, arrays: ArrayWriter, label: str) -> dict[str, Any]:
    attrs = dict(variable.attrs)
    if isinstance(variable.dtype, pd.CategoricalDtype):
        attrs |= {"categorical": 1, "levels": json.dumps(variable.dtype.categories.tolist(), default=str)}
    stays_lazy = variable.chunks is not None and variable.dtype.kind in "fiu" and variable.size
    return {
        "kind": "variable",
        "dims": [str(dim) for dim in variable.dims],
        "values": _encode_array(variable.data if stays_lazy else np.asarray(variable.values), arrays, label),
        "attrs": encode(attrs, arrays),
    }


def _encode_array(values: Any, arrays: ArrayWriter, label: str) -> dict[str, Any]:
    dtype, labels = values.dtype, None
    if dtype.kind in "OUST":
        codes, distinct = pd.factorize(values.astype(object).ravel())
        values, labels = codes.astype(np.int32).reshape(values.shape), _encode_labels(distinct, arrays, label)
    elif dtype.kind in "mMb":
        values = values.astype(np.int8 if dtype.kind == "b" else np.int64)
    inline = values.size <= _MOST_INLINE_VALUES
    return {
        "kind": "array",
        "dtype": "|O" if dtype.kind == "T" else dtype.str,
        "shape": list(values.shape),
        "variable": None if inline else arrays.add(values, label),
        "values": np.asarray(values).ravel().tolist() if inline else None,
        "labels": labels,
    }


def _encode_labels(labels: np.ndarray, arrays: ArrayWriter, label: str) -> Any:
    """Geometries can be large, so they go to the file as one array of bytes."""
    if not len(labels) or not all(map(_is_geometry, labels)):
        return [encode(item, arrays, label) for item in labels]
    wkbs = _to_wkb(labels)
    return {
        "kind": "geometries",
        "wkb": _encode_array(np.frombuffer(b"".join(wkbs), np.uint8), arrays, label),
        "ends": _encode_array(np.cumsum([len(wkb) for wkb in wkbs]), arrays, label),
    }


def read_record(arrays: ArrayReader, functions: Mapping[str, Any]) -> Any:
    """``functions`` gives back the user's own classes, by name."""

    def decode(node: Any) -> Any:
        if isinstance(node, list):
            return [decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        _require_known(kind := node.pop("kind"), node)
        return _build(kind, {key: decode(entry) for key, entry in node.items()}, arrays, functions)

    return decode(arrays.manifest())


def _require_known(kind: str, entries: Mapping[str, Any]) -> None:
    if kind not in SCHEMA:
        raise UnknownFeatureError(f"the kind {kind!r:.60}")
    for key, entry in entries.items():
        if key not in SCHEMA[kind]:
            raise UnknownFeatureError(f"the key {key!r:.60} in {kind!r}")
        if (kind, key) in CHOICES and entry not in CHOICES[kind, key]:
            raise UnknownFeatureError(f"the {key} {entry!r:.60} in {kind!r}")


def _build(kind: str, entries: dict[str, Any], arrays: ArrayReader, functions: Mapping[str, Any]) -> Any:
    match kind:
        case "tuple":
            return tuple(entries["items"])
        case "mapping":
            return dict(entries["items"])
        case "bytes":
            return bytes.fromhex(entries["hex"])
        case "time":
            return time_from_record({entries["form"]: entries["value"]})
        case "array":
            return arrays.array(
                entries["dtype"], entries["shape"], entries["variable"], entries["values"], entries["labels"]
            )
        case "geometry":
            return _from_wkb(bytes.fromhex(entries["wkb"]))
        case "geometries":
            wkb = entries["wkb"].tobytes()
            return [_from_wkb(wkb[start:end]) for start, end in pairwise([0, *entries["ends"]])]
        case "variable":
            return xr.Variable(entries["dims"], entries["values"], entries["attrs"])
        case "dataset":
            return as_dataset(entries["variables"], entries["coords"], entries["attrs"])
        case "users_class":
            return declare_users_class(entries["name"], entries["arguments"], functions)
    if kind not in DECLARATIONS:
        return Record(kind, **entries)
    try:
        return declare(kind, entries)
    except InputError as refusal:
        # The release that wrote the file accepted these arguments, such as a new link.
        raise UnknownFeatureError(f"a {kind!r} with new arguments ({refusal})") from refusal


def _is_geometry(value: Any) -> bool:
    """There is none unless shapely has been imported, which most fits need not wait for."""
    return "shapely" in sys.modules and isinstance(value, sys.modules["shapely"].Geometry)


def _to_wkb(geometries: Any) -> Any:
    import shapely

    return shapely.to_wkb(geometries, include_srid=True)


def _from_wkb(wkb: bytes) -> Any:
    import shapely

    return shapely.from_wkb(wkb)


def as_dataset(variables: Mapping[str, xr.Variable], coords: list[str], attrs: Any) -> xr.Dataset:
    data = {name: variable for name, variable in variables.items() if name not in coords}
    return xr.Dataset(data, {name: variables[name] for name in coords}, attrs)
