"""One axis of a grid: reading its cells' centres, and finding their edges and the cell of a value."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ...errors import InputError, list_some
from ...parallel import require_memory

# As shares of a cell: a departure from even spacing that is always ignored, and the largest that is put
# down to rounded decimals.
_NEGLIGIBLE = 1e-3
_LARGEST_ROUNDING = 0.15
# Gaussian latitudes lie up to 1.5% of a cell from even ones, and files round them too.
_GAUSSIAN_SLACK = 0.03


def is_even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) < 2 or bool(np.ptp(steps) <= 1e-6 * abs(steps[0]) + 4 * np.spacing(abs(values).max()))


def is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def is_nearly_even(values: np.ndarray) -> bool:
    even = np.linspace(values[0], values[-1], len(values))
    return bool(np.abs(values - even).max() <= _GAUSSIAN_SLACK * abs(even[1] - even[0]))


def side_by_side(offsets: np.ndarray, turn: float) -> np.ndarray:
    """The distinct columns in their order on the globe, from each longitude's distance past the first."""
    slack = 0.02 * np.diff(offsets).min()
    count = int((offsets < turn - slack).sum())
    second_turn = offsets[count:] - turn
    if count < 3 or np.abs(second_turn - offsets[: len(second_turn)]).max(initial=0) > slack:
        return np.arange(len(offsets))
    steps = np.diff(offsets[:count])
    # A region is stored in two parts if the axis's ends are neighbours on the globe, and one step is far
    # longer than the others.
    longest_usual_step = 1.5 * np.sort(steps)[-2]
    cut = turn - offsets[count - 1] <= longest_usual_step < steps.max()
    return np.roll(np.arange(count), -(steps.argmax() + 1) if cut else 0)


def edges_of(centres: np.ndarray, step: float) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-step, step]) / 2
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def locate(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest cell to each value, and whether the value lies in it."""
    count, backwards = len(edges) - 1, edges[0] > edges[-1]
    edges = edges[::-1] if backwards else edges
    # Without the nudge, rounding would decide the cell of a point on a boundary.
    nudge = 1e-7 * (edges[-1] - edges[0]) / count
    index = np.clip(np.searchsorted(edges, values + nudge, side="right") - 1, 0, count - 1)
    within = (values >= edges[0] - nudge) & (values <= edges[-1] + nudge)
    return (count - 1 - index if backwards else index), within


def snapped(values: np.ndarray) -> np.ndarray:
    """The values made evenly spaced, if they differ from that only by rounding; otherwise as they are."""
    count = len(values)
    if count < 3 or is_even(values):
        return values
    index = np.arange(count) - (count - 1) / 2
    step = index @ (values - values.mean()) / (index @ index)
    even = values.mean() + step * index
    float32_spacing = float(np.spacing(np.float32(np.abs(values).max())))
    rounding = float32_spacing if np.array_equal(values.astype(np.float32), values) else 0.0
    allowed = rounding
    for decimals in range(7):
        if np.abs(values - values.round(decimals)).max() <= rounding + 1e-9:
            allowed = max(rounding, min(0.75 * 10.0**-decimals, _LARGEST_ROUNDING * abs(step)))
            break
    allowed = max(min(allowed, 2 * _LARGEST_ROUNDING * abs(step)), _NEGLIGIBLE * abs(step))
    return even if np.abs(values - even).max() <= allowed else values


def read_axis(name: Hashable, variable: xr.Variable, turn: float | None) -> np.ndarray:
    values = np.array(variable.values, dtype=float)
    if len(values) == 0 or not np.isfinite(values).all():
        raise InputError(
            f"The grid's coordinate {name!r} is empty or has missing values. If it was cut with a slice, "
            "give the slice's ends in the direction that the coordinate runs."
        )
    steps = np.diff(values)
    if turn and (steps > 0).any() and (steps < 0).any():
        values = np.unwrap(values, period=turn)
    if not is_monotonic(values):
        raise InputError(
            f"The grid's coordinate {name!r} is unsorted or repeats a value ({list_some(values)}). "
            f"Use .sortby({name!r}) and .drop_duplicates({name!r})."
        )
    return snapped(values)


def extended(centres: np.ndarray, step: float, values: np.ndarray) -> np.ndarray:
    """An axis with as many more cells as it takes to hold the values."""
    positions = np.round(
        (values - centres[0]) / step - 1e-9 * np.sign(values - centres.mean()) * np.sign(step)
    )
    before, after = max(0, -int(positions.min())), max(0, int(positions.max()) + 1 - len(centres))
    require_memory(
        2e3 * (before + after) * len(centres),
        "A Besag lattice that reaches the sites off the grid",
        "Check those sites' coordinates, or use a Matern field.",
    )
    return np.r_[
        centres[0] - step * np.arange(before, 0, -1), centres, centres[-1] + step * np.arange(1, after + 1)
    ]
