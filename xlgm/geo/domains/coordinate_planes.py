"""Reading two-dimensional coordinates: which pair is meant, what is missing in it, and its cells' bounds."""

from __future__ import annotations

import re
from collections.abc import Hashable
from itertools import combinations

import numpy as np
import xarray as xr

from ...errors import InputError, list_some
from ..labels import Labelled, PlanePair, bounds_name, plane_pairs, variables_of
from ..quadrilaterals.corners import extrapolated, typical_step
from ..quadrilaterals.surface import PlaneOrSphere, length
from ..readers.decoding import decode

# How models name the longitude of the cells' centres, beside those of their staggered edges and corners.
_CENTRAL = re.compile(r"(x|t|geo|nav_)?lon(g|gitude)?(_(rho|m|t|grid_t))?", re.IGNORECASE)
# What ocean models write as both coordinates of a land cell.
_LAND_CODES = (0.0, -1.0)
# The longitudes of some ocean models run on for two whole turns and more.
_LARGEST_LONGITUDE = 1100
# The steps of a further dimension, such as time, at which lazy coordinates are compared.
_STEPS_COMPARED = 8


def _declares(variable: xr.Variable, pair: PlanePair) -> bool:
    """Whether the variable's CF ``coordinates`` attribute names the pair."""
    return pair.x in str(variable.attrs.get("coordinates") or variable.encoding.get("coordinates")).split()


def _pairs_of(variable: xr.Variable, pairs: list[PlanePair], obj: Labelled) -> list[PlanePair]:
    """The pairs on which a variable may lie."""
    variables = variables_of(obj)
    spanned = [pair for pair in pairs if set(variables[pair.x].dims[-2:]) <= set(variable.dims)]
    return [pair for pair in spanned if _declares(variable, pair)] or spanned


def choose_pair(obj: Labelled) -> PlanePair | None:
    """The pair on which the variables lie. Of a model's staggered grids, that of the cells' centres."""
    pairs = plane_pairs(obj)
    if len(pairs) < 2:
        return next(iter(pairs), None)
    names = {name for pair in pairs for name in (pair.x, pair.y)}
    arrays = obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]
    choices = [_pairs_of(array.variable, pairs, obj) for array in arrays if array.name not in names]
    used = [pair for pair in pairs if [pair] in choices]
    if len(used) == 1:
        return used[0]
    central = [pair for pair in used or pairs if _CENTRAL.fullmatch(pair.x)]
    if len(central) == 1 and (used or not any(choices)):
        return central[0]
    raise _ambiguous(pairs)


def _ambiguous(pairs: list[PlanePair]) -> InputError:
    return InputError(
        f"It is not clear which grid is meant: there are the coordinates {list_some(pair[:2] for pair in pairs)}. "
        f"Keep one pair, and drop the others, as with .drop_vars({list(pairs[-1][:2])})."
    )


def without_other_grids(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Without the coordinates of the staggered grids on which the variable ``name`` does not lie."""
    pairs = plane_pairs(ds)
    if len(pairs) < 2 or not (chosen := _pairs_of(ds[name].variable, pairs, ds)):
        return ds
    if len(chosen) > 1:
        raise _ambiguous(chosen)
    return ds.drop_vars({key for pair in pairs for key in pair[:2]} - {*chosen[0][:2], name})


def as_planes(obj: Labelled, pair: PlanePair) -> tuple[xr.Variable, xr.Variable]:
    """The pair on two dimensions, without any along which it is constant, as WRF's is along time."""
    x, y = (variables_of(obj)[name].to_base_variable() for name in (pair.x, pair.y))
    y = y.transpose(*x.dims)
    if x.ndim == 2:
        _refuse_stations(x, y, pair)
        return x, y
    for extra in combinations(x.dims, x.ndim - 2):
        first = dict.fromkeys(extra, 0)
        if all(_is_constant(variable, first) for variable in (x, y)):
            x, y = x.isel(first), y.isel(first)
            x.encoding, y.encoding = {}, {}
            return x, y
    raise InputError(
        f"The coordinates {pair.x!r} and {pair.y!r} vary along {list_some(x.dims)}, and a grid has two "
        f"dimensions. If it moves, select one step, as with .isel({x.dims[0]}=0), or make a table of sites "
        "with .to_dataframe() and xlgm.from_sites."
    )


def _refuse_stations(x: xr.Variable, y: xr.Variable, pair: PlanePair) -> None:
    """Joining stations' files along time repeats their coordinates, which then look like a grid's."""
    for dim, size in x.sizes.items():
        if size > 1 and all(plane.chunks is None and _is_constant(plane, {dim: 0}) for plane in (x, y)):
            raise InputError(
                f"The coordinates {pair.x!r} and {pair.y!r} only repeat along {dim!r}, so they make no grid. "
                f"If they are stations, keep one copy of each, as with ds[{pair.x!r}] = "
                f"ds[{pair.x!r}].isel({dim}=0, drop=True)."
            )


def _is_constant(variable: xr.Variable, first: dict[Hashable, int]) -> bool:
    if all(variable.sizes[dim] == 1 for dim in first):
        return True
    if variable.chunks is not None or not variable._in_memory:
        steps = {dim: np.linspace(0, variable.sizes[dim] - 1, _STEPS_COMPARED).astype(int) for dim in first}
        variable = variable.isel({dim: np.unique(at) for dim, at in steps.items()}).compute()
    return variable.broadcast_equals(variable.isel(first))


def find_bounds(obj: Labelled, pair: PlanePair, dims: tuple[Hashable, ...]) -> dict[str, xr.Variable]:
    """The CF bounds of x and y by name, as (vertex, *dims), if both are there and have four vertices."""
    variables, bounds = variables_of(obj), {}
    for name in (bounds_name(variables[pair.x]), bounds_name(variables[pair.y])):
        if name is None or name not in variables:
            return {}
        # Files that were joined along time have their bounds repeated along it.
        others = [dim for dim in variables[name].dims if dim not in dims]
        variable = variables[name].isel(dict.fromkeys(others[:-1], 0))
        if len(others) != variables[name].ndim - 2 or not others or variable.sizes[others[-1]] != 4:
            return {}
        bounds[name] = variable.transpose(others[-1], *dims)
    return bounds


def read_values(planes: dict[str, xr.Variable], geographic: bool) -> tuple[np.ndarray, np.ndarray]:
    """x and y as numbers, both NaN where either is missing or holds an impossible value as a code for that."""
    x, y = (np.array(decode(variable, name).values, float) for name, variable in planes.items())
    wrong_x = (x < -720) | (x > _LARGEST_LONGITUDE) if geographic else np.abs(x) > 1e15
    wrong_y = np.abs(y) > (90.01 if geographic else 1e15)
    missing, codes = wrong_x | wrong_y | np.isnan(x + y), np.unique(np.r_[x[wrong_x], y[wrong_y]])
    if missing.all() or len(codes) > 3:
        x_name, y_name = planes
        raise InputError(
            f"The coordinates {x_name!r} and {y_name!r} are all missing, or are no longitude and latitude. If "
            "they are swapped, rename them. If they are metres, name them 'x' and 'y' and state their CRS."
        )
    x[missing] = y[missing] = np.nan
    return x, y.clip(-90, 90) if geographic else y


def coded_as_land(x: np.ndarray, y: np.ndarray, surface: PlaneOrSphere) -> np.ndarray:
    """The cells at (0, 0) or (−1, −1), other than one that its neighbours show to be truly there."""
    suspect = (x == y) & np.isin(x, _LAND_CODES)
    if not suspect.any():
        return suspect
    centres = surface.vectors(x, y)
    others = np.where(suspect[..., None], np.nan, centres)
    error = length(extrapolated(others) - centres) / typical_step(others)
    return suspect & ((error > 0.4) | (np.isnan(error) & (suspect.sum() > 1)))
