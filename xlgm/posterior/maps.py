"""``predict``: statistics of each quantity, tile by tile, eagerly or as a Dask graph."""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError, require_choice
from ..parallel.tasks import as_task, map_tasks, require_memory, share, unwrap, worker_count
from ..solvers.predictive import Predictive
from .fitted import Fitted, predictive_at
from .heavy_tails import highest_level, undetermined
from .marginals import Marginals
from .query import Query, warn_of_unknown
from .targets import RowReader, TargetLayout, X, Y

OBSERVATION = "observation"
# Rows at a time: for mixtures in closed form, and for quantities that need a sample in each row.
_TILE_ROWS = 1 << 15
_SAMPLED_ROWS = 256
_DEFAULT_CHUNK = 512


class MapVariable(NamedTuple):
    """One variable of the result; ``levels`` lie along ``dim``."""

    quantity: str
    statistic: str
    dim: str | None = None
    levels: tuple[float, ...] = ()


def as_levels(argument: str, given: Any) -> tuple[float, ...]:
    try:
        levels = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim != 1 or not np.isfinite(levels).all():
        raise InputError(f"{argument} must be a number or a list of finite numbers, not {given!r}.")
    return tuple(dict.fromkeys(levels.tolist()))


def check_thresholds(name: str, query: Query, levels: Sequence[float], named: bool = False) -> None:
    """``named`` says whether the user named the quantity that the thresholds are for."""
    link = query.quantities[name].link if name in query.quantities else None
    if link and (outside := [each for each in levels if not link.bounds[0] <= each <= link.bounds[1]]):
        raise InputError(
            f"The threshold {outside[0]:g} is outside {link.bounds}, the range of {name}. "
            + ("Give a proportion, not a percentage. " if link.bounds[1] == 1 else "")
            + "For the predictor's scale, name that quantity: {'predictor': [...]}."
        )
    if (response := query.transformed.get(name)) is not None:
        response.check(name, levels, named)


def plan_bands(query: Query, quantiles: Any, exceedance: Any) -> list[MapVariable]:
    names, outcome = [*query.quantities, *[OBSERVATION] * query.observation], query.outcome
    probabilities = as_levels("quantiles", () if quantiles is None else quantiles)
    if any(not 0 < each < 1 for each in probabilities):
        raise InputError(
            f"quantiles must lie strictly between 0 and 1, as in [0.025, 0.975], not {quantiles!r}."
        )
    thresholds: dict[str, tuple[str, tuple[float, ...]]] = {}
    if isinstance(exceedance, Mapping):
        for name, levels in exceedance.items():
            require_choice("exceedance", name, names)
            thresholds[name] = f"{name}_threshold", as_levels("exceedance", levels)
    elif levels := as_levels("exceedance", () if exceedance is None else exceedance):
        if outcome.default is None:
            raise InputError(
                f"Name the quantity that the thresholds are for: exceedance={{{names[-1]!r}: {list(levels)}}}."
            )
        thresholds[outcome.default] = "threshold", levels
        if query.observation and outcome.observation_is_default_scale:
            thresholds[OBSERVATION] = "threshold", levels
    bands = []
    for name in names:
        bands += [MapVariable(name, "mean"), MapVariable(name, "sd")]
        if probabilities:
            bands.append(MapVariable(name, "quantile", "quantile", probabilities))
        if name in thresholds and thresholds[name][1]:
            check_thresholds(name, query, thresholds[name][1], isinstance(exceedance, Mapping))
            bands.append(MapVariable(name, "exceedance", *thresholds[name]))
    return bands


@dataclass(frozen=True, eq=False)
class Mapper:
    """Turns flat inputs into the layers of all bands, stacked as (layers, rows)."""

    reader: RowReader
    query: Query
    bands: Sequence[MapVariable]
    #: Whether a last layer holds the Max step's status.
    with_status: bool
    #: See `highest_level`.
    highest: float

    @property
    def depth(self) -> int:
        return sum(len(band.levels) or 1 for band in self.bands) + self.with_status

    def __call__(
        self, inputs: Mapping[str, np.ndarray], size: int, predictives: Sequence[Sequence[Predictive]]
    ) -> tuple[np.ndarray, list[Any]]:
        layers, unknown = np.full((self.depth, size), np.nan), []
        for start in range(0, size, _TILE_ROWS):
            rows = slice(start, min(start + _TILE_ROWS, size))
            read = self.reader({name: each[rows] for name, each in inputs.items()}, rows.stop - start)
            placed = self.query.place(read)
            unknown.append(placed.unknown)
            if placed.valid.any():
                found = self._layers(self.query.joint(placed.targets, predictives), placed.inputs)
                layers[: len(found), start + np.flatnonzero(placed.valid)] = found
            if self.with_status:
                layers[-1, rows] = self.query.outcome.status_of(read)
        return layers, unknown

    def _layers(self, joint: Any, inputs: np.ndarray) -> np.ndarray:
        query, size, layers = self.query, len(inputs), []
        for name in dict.fromkeys(band.quantity for band in self.bands):
            bands = [band for band in self.bands if band.quantity == name]
            found = np.full((sum(len(band.levels) or 1 for band in bands), size), np.nan)
            usable = (
                np.flatnonzero(np.isfinite(inputs).all(axis=1)) if name == OBSERVATION else np.arange(size)
            )
            step = size if name != OBSERVATION and query.quantities[name].link else _SAMPLED_ROWS
            for rows in (usable[start : start + step] for start in range(0, len(usable), step)):
                part = joint if len(rows) == size else joint[rows]
                if name == OBSERVATION:
                    marginals = query.outcome.observation(part, query.noisy_sources, inputs[rows])
                else:
                    marginals = query.quantities[name].marginals(part, query.sources)
                found[:, rows] = _statistics(marginals, bands)
                found[:2, rows[undetermined(name, marginals, found[0, rows], self.highest)]] = np.nan
            layers.append(found)
        return np.vstack(layers)


def _statistics(marginals: Marginals, bands: Sequence[MapVariable]) -> np.ndarray:
    layers = [*marginals.moments()]
    for band in bands[2:]:
        layers += [
            *(marginals.quantiles if band.statistic == "quantile" else marginals.exceedance)(band.levels)
        ]
    return np.array(layers)


def predict(
    fitted: Fitted, layout: TargetLayout, quantiles: Any, exceedance: Any, chunks: Any, progress: bool | None
) -> xr.Dataset:
    status = fitted.outcome.status_attributes(fitted.observations.places, layout.places.domain, layout.inputs)
    mapper = Mapper(
        layout.reader,
        layout.query,
        plan_bands(layout.query, quantiles, exceedance),
        status is not None,
        highest_level(fitted),
    )
    for band in mapper.bands:
        if band.dim in layout.sizes:
            raise InputError(f"The target has a dimension {band.dim!r}, which the result needs. Rename it.")
    chunking = _chunking(layout, chunks)
    layers = (
        _eager(fitted, layout, mapper, progress)
        if chunking is None
        else _lazy(fitted, layout, mapper, chunking)
    )
    variables, coords, start = {}, {}, 0
    for band in mapper.bands:
        words = {"exceedance": "probability that {} exceeds the threshold"}.get(
            band.statistic, band.statistic + " of {}"
        )
        attrs = {"long_name": "posterior " + words.format(band.quantity)}
        units = layout.units_attribute(band.quantity)
        attrs |= {} if band.statistic == "exceedance" else units
        if band.quantity != OBSERVATION:
            attrs |= layout.query.quantities[band.quantity].attrs
        if band.dim is None:
            variable = xr.Variable(tuple(layout.sizes), layers[start], attrs)
        else:
            variable = xr.Variable((band.dim, *layout.sizes), layers[start : start + len(band.levels)], attrs)
            coords[band.dim] = xr.Variable(
                band.dim, np.array(band.levels), units if band.statistic == "exceedance" else {}
            )
        variables[f"{band.quantity}_{band.statistic}"] = variable
        start += len(band.levels) or 1
    errors = dict.fromkeys(part.monte_carlo_error for part in fitted.parts if part.monte_carlo_error)
    if status is not None:
        variables["status"] = _status(fitted, layout, layers[-1], status)
    maps = layout.wrap(variables, coords)
    return maps.assign_attrs(monte_carlo_error="; ".join(errors)) if errors else maps


def _status(fitted: Fitted, layout: TargetLayout, layer: Any, attrs: Mapping[str, Any]) -> xr.Variable:
    """On the dimensions that tell the groups apart, and no others."""
    telling = [layout.inputs[name] for name in (*fitted.outcome.own_variables, X, Y) if name in layout.inputs]
    others = {dim: 0 for dim in layout.sizes if layout.size and not any(dim in each.dims for each in telling)}
    return xr.Variable(tuple(layout.sizes), layer.astype(np.int8), attrs).isel(others)


def _eager_tile(shared: tuple[Mapper, Any], tile: tuple[Mapping[str, np.ndarray], int]) -> Any:
    return shared[0](*tile, shared[1])


def _eager(fitted: Fitted, layout: TargetLayout, mapper: Mapper, progress: bool | None) -> np.ndarray:
    size = layout.size
    require_memory(
        8.0 * size * (2 * mapper.depth + len(layout.inputs)),
        f"A map of {size:,} cells",
        "Pass chunks= to compute it lazily, tile by tile.",
    )
    inputs, predictives = (
        mapper.reader.cleaned(layout.flat_inputs()),
        [part.predictives(progress) for part in fitted.parts],
    )
    step = int(np.clip(-(-size // (2 * worker_count())), 2048, _TILE_ROWS))
    tiles = [
        ({name: each[start : start + step] for name, each in inputs.items()}, min(step, size - start))
        for start in range(0, size, step)
    ]
    found = map_tasks(_eager_tile, (mapper, predictives), tiles, label="Predicting", progress=progress)
    warn_of_unknown([each for _, unknown in found for each in unknown])
    layers = np.hstack([np.empty((mapper.depth, 0)), *(layers for layers, _ in found)])
    return layers.reshape(mapper.depth, *layout.sizes.values())


def _chunking(layout: TargetLayout, chunks: Any) -> dict[str, tuple[int, ...]] | None:
    """The result's chunks: as asked, else as the target's, else None for an eager result."""
    lazy = [each for each in layout.inputs.values() if each.chunks is not None]
    on_grid = (
        each for each in layout.places.ds.variables.values() if set(each.dims) >= set(layout.places.dims)
    )
    lazy = lazy or [each for each in on_grid if each.chunks is not None and layout.places.dims]
    if chunks is None and not lazy:
        return None
    from dask.array.core import normalize_chunks

    spatial = layout.places.dims or tuple(layout.sizes)
    default = {
        dim: _DEFAULT_CHUNK ** (2 // min(2, len(spatial))) if dim in spatial else 1 for dim in layout.sizes
    }
    chosen: dict[Any, Any] = default | {
        dim: sizes for each in lazy[::-1] for dim, sizes in each.chunksizes.items()
    }
    if isinstance(chunks, Mapping):
        for dim in chunks:
            require_choice("chunks", dim, layout.sizes)
        chosen |= chunks
    elif isinstance(chunks, tuple | list) and len(chunks) in (len(spatial), len(layout.sizes)):
        chosen |= dict(zip(list(layout.sizes)[-len(chunks) :], chunks))
    elif chunks is not None and chunks is not True:
        chosen |= dict.fromkeys(spatial, chunks)
    wanted = tuple(default[dim] if chosen[dim] == "auto" else chosen[dim] for dim in layout.sizes)
    try:
        return dict(zip(layout.sizes, normalize_chunks(wanted, tuple(layout.sizes.values()))))
    except (ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(
            f"chunks={chunks!r} does not fit the dimensions {dict(layout.sizes)}: {error}"
        ) from error


def _lazy_predictive(shared: Any, index: int) -> Predictive:
    solver, support = unwrap(shared)
    with as_task():
        return predictive_at(solver, support[index])


def _gathered(*items: Any) -> Any:
    return _Bundle(items)


class _Bundle:
    """A task's result that Dask does not look into."""

    def __init__(self, items: Sequence[Any]) -> None:
        self.items = items


def _lazy_tile(shared: Any, parts: _Bundle, *blocks: np.ndarray) -> np.ndarray:
    mapper, dims, variables = unwrap(shared)
    sizes = dict(zip(dims, map(len, blocks)))
    with as_task():
        inputs = {
            name: np.asarray(xr.Variable(own, block).set_dims(sizes).values).ravel()
            for (name, own), block in zip(variables.items(), blocks[len(dims) :])
        }
        size = int(np.prod(list(sizes.values())))
        layers, unknown = mapper(mapper.reader.cleaned(inputs), size, [part.items for part in parts.items])
    warn_of_unknown(unknown)
    return layers.reshape(mapper.depth, *sizes.values())


def _lazy(
    fitted: Fitted, layout: TargetLayout, mapper: Mapper, chunking: Mapping[str, tuple[int, ...]]
) -> Any:
    import dask
    import dask.array

    parts = []
    for part in fitted.parts:
        model = share((part.solver, part.support))
        parts.append(
            dask.delayed(_gathered)(
                *(dask.delayed(_lazy_predictive)(model, i) for i in range(len(part.support)))
            )
        )
    dims = tuple(layout.sizes)
    shared = share((mapper, dims, {name: each.dims for name, each in layout.inputs.items()}))
    arguments: list[Any] = [shared, None, dask.delayed(_gathered)(*parts), None]
    for dim in dims:
        arguments += [dask.array.empty(layout.sizes[dim], dtype=bool, chunks=(chunking[dim],)), (dim,)]
    for each in layout.inputs.values():
        chunks = tuple(chunking[str(dim)] for dim in each.dims)
        lazy = (
            dask.array.from_array(each.values, chunks, name=False)
            if each.chunks is None
            else each.data.rechunk(chunks)
        )
        arguments += [lazy, each.dims]
    return dask.array.blockwise(
        _lazy_tile,
        ("layer of the map", *dims),
        *arguments,
        new_axes={"layer of the map": mapper.depth},
        name=f"xlgm-predict-{uuid.uuid4().hex}",
        meta=np.empty((0,) * (len(dims) + 1)),
        align_arrays=False,
    )
