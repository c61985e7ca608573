"""Noticing a code for missing values that the data do not declare."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...parallel import warn_from_task

_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)
_INTEGER_LIMITS = (-(2**31), 1 - 2**31, -32768, -32767, 32767, 65535, 2**31 - 1, 2**32 - 1)
# The fill values of climate models and NetCDF, and the limits of floats.
_HUGE = (1e20, 1e30, 1e36, 9.96921e36, 1e37, 1e38, 3.4e38, np.finfo(float).max)
_CODES = (*(-code for code in _NINES), 9999, 99999, *_INTEGER_LIMITS, *_HUGE, *(-code for code in _HUGE))


class Packing(NamedTuple):
    """The scale and offset that a reader has applied, and whether the stored values were integers."""

    scale: float
    offset: float
    integers: bool

    def stored(self, values: Any) -> Any:
        """The values as the file had them."""
        stored = (values.astype(float) - self.offset) / self.scale
        return stored.round() if self.integers else stored.astype(np.float32)


def equals_code(values: Any, code: float) -> Any:
    """Where the values are the code, as their type holds it. −3.4e38 stands for all its roundings."""
    if values.dtype.kind != "f":
        return values == code
    with np.errstate(over="ignore", invalid="ignore"):
        if abs(code) >= min(_HUGE) and np.isfinite(code):
            return abs(values / np.float64(code) - 1) < 1e-3
        # The values may have been single precision once.
        return (values == values.dtype.type(code)) | (values == np.float32(code))


def _extremes(values: np.ndarray) -> np.ndarray:
    return np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])


def _usual_codes_among(values: np.ndarray) -> list[float]:
    return [float(value) for value in values[np.any([equals_code(values, code) for code in _CODES], axis=0)]]


def _find_code(values: np.ndarray) -> float | None:
    """A usual code that is the least or the greatest of the values, and lies far from all the others."""
    extremes = _extremes(values)
    suspects = _usual_codes_among(extremes)
    is_byte = values.dtype == np.uint8 and extremes[1] == 255
    if not suspects and not is_byte:
        return None
    others = values[np.isfinite(values)]
    for code in [255] if is_byte else _CODES:
        if extremes[0] <= code <= extremes[1] or equals_code(extremes, code).any():
            others = others[~equals_code(others, code)]
    if not others.size:
        return None
    least, greatest = float(others.min()), float(others.max())
    if is_byte:
        # With 0 alone beside it, 255 is the other value of a mask.
        return 255 if least < greatest < 128 or 0 < least == greatest else None
    far = (code for code in suspects if max(least - code, code - greatest) > (greatest - least) / 5)
    return next(far, None)


def warn_of_nodata(
    values: np.ndarray, name: str, packing: Packing | None = None, packed: bool = False
) -> np.ndarray:
    """Warn if a raster, or a chunk of one, seems to hold such a code. Gives the values, for Dask to pass on."""
    if values.dtype.kind not in "fiu" or not values.size:
        return values
    if packing and not _usual_codes_among(packing.stored(_extremes(values))):
        return values  # The extremes alone rule out a code, so the rest need not be packed again.
    stored = values if packing is None else packing.stored(values)
    code = _find_code(stored)
    # Packing may stretch the values to the limits of an integer type, so that a single true value lies there.
    is_stretched = packed and code in _INTEGER_LIMITS and np.count_nonzero(stored == code) == 1
    if code is not None and not is_stretched:
        warn_from_task(
            f"{name!r} holds {code:.10g}, far from its other values, and that is used as data. If it marks "
            f"missing values, read the raster with xlgm.open_grid(..., nodata={{{name!r}: {code:.10g}}})."
        )
    return values
