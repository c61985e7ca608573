"""From a variable as it was stored to its values: in their own units, and NaN where they are missing."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .nodata import Packing, equals_code, warn_of_nodata
from .valid_range import VALID_KEYS, PendingPacking, mask_invalid, read_valid_range

_FILL_KEYS = ("_FillValue", "missing_value")
_PACKING = {"scale_factor": 1.0, "add_offset": 0.0}
# Where `keep_packing` copies a key of the encoding.
_KEPT = {key: f"source_{key}" for key in (*_PACKING, "_Unsigned")}
#: The attributes that `decode` reads, which no longer describe the values once they are decoded.
CODING_KEYS = (*_FILL_KEYS, *VALID_KEYS, *_KEPT, *_KEPT.values())


def keep_packing(variable: xr.Variable) -> None:
    """Copy to the attributes what a valid range needs of the encoding, which a stored fit does not keep."""
    if any(key in variable.attrs for key in VALID_KEYS):
        variable.attrs |= {_KEPT[key]: variable.encoding[key] for key in _KEPT if key in variable.encoding}


def _encoded(variable: xr.Variable, key: str, default: Any = None) -> Any:
    return variable.encoding.get(key, variable.attrs.get(_KEPT[key], default))


def _applied_packing(variable: xr.Variable) -> Packing | None:
    """The scale and offset with which a reader has already unpacked the values, if it has."""
    scale, offset = (float(np.ravel(_encoded(variable, *item))[0]) for item in _PACKING.items())
    stored_type = np.dtype(variable.encoding.get("rasterio_dtype", variable.encoding.get("dtype", int)))
    return Packing(scale, offset, stored_type.kind != "f") if scale and (scale, offset) != (1, 0) else None


def _pending_packing(variable: xr.Variable) -> PendingPacking:
    """The scale and offset still to apply. A GeoTIFF may have one for each band."""
    scale, offset = (np.asarray(variable.attrs.get(*item), float).squeeze() for item in _PACKING.items())
    if (scale == 1).all() and (offset == 0).all():
        return None
    return xr.Variable(("band",) * scale.ndim, scale), xr.Variable(("band",) * offset.ndim, offset)


def declared_codes(variable: xr.Variable, keys: Sequence[str] = _FILL_KEYS) -> set[float]:
    """The numbers that these attributes give as nodata."""
    codes = (code for key in keys for code in np.ravel(variable.attrs.get(key, [])).tolist())
    numbers = (pd.to_numeric(code, errors="coerce") for code in codes if code is not None)
    return {number for number in numbers if not np.isnan(number)}


def decode(
    variable: xr.Variable, name: str, nodata: Sequence[float] = (), *, examine: bool = False
) -> xr.Variable:
    """The values with their packing undone and their nodata masked, whether or not a reader has done so.

    ``nodata`` are further codes, as they were stored. ``examine`` warns of one that is still there: at once,
    or for lazy data as it is computed. The attributes are kept.
    """
    if variable.dtype.kind not in "fiu":
        return variable
    applied, pending = _applied_packing(variable), _pending_packing(variable)
    unsigned = str(variable.attrs.get("_Unsigned", _encoded(variable, "_Unsigned"))).casefold() == "true"
    masks = [equals_code(variable, code) for code in {*declared_codes(variable), *nodata}]
    values = variable
    if unsigned and values.dtype.kind == "i":
        values = values.astype(f"u{values.dtype.itemsize}")
        masks += [values == code for code in nodata]
    if applied:
        masks += [equals_code(applied.stored(values), code) for code in nodata]
    for mask in masks:
        values = values.where(~mask)
    if valid := read_valid_range(variable.attrs, unsigned):
        values = mask_invalid(values, name, valid, applied, pending)
    if examine:
        check = partial(warn_of_nodata, name=name, packing=applied, packed=bool(applied or pending))
        if values.chunks is None:
            check(values.values)
        else:
            meta = np.empty((0,) * values.ndim, values.dtype)
            values = values.copy(data=values.data.map_blocks(check, meta=meta))
    if pending:
        values = values.astype(float) * pending[0] + pending[1]
    return variable if values is variable else xr.Variable(values.dims, values.data, variable.attrs)
