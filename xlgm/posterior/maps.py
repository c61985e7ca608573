"""``predict``: statistics of each quantity, tile by tile, eagerly or as a Dask graph."""

from __future__ import annotations

import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError, require_choice
from ..parallel import as_task, map_tasks, require_memory, share, unwrap, worker_count
from ..solvers.predictive import Predictive
from .arguments import as_levels
from .by_response import drawn_together, merged, predicted_apart
from .estimand import Estimand, Request, ValidRows, warn_of_unknown
from .fitted import Fitted
from .heavy_tails import highest_level, undetermined
from .joint import Joint
from .marginals import Marginals
from .outcomes.base import OBSERVATION
from .polygon_targets import PolygonReader
from .targets import RowReader, TargetLayout, X, Y, read_target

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

    @property
    def depth(self) -> int:
        return len(self.levels) or 1


def plan_bands(estimand: Estimand, quantiles: Any, exceedance: Any) -> list[MapVariable]:
    names, outcome = estimand.names, estimand.outcome
    probabilities = as_levels("quantiles", quantiles, optional=True)
    if any(not 0 < probability < 1 for probability in probabilities):
        raise InputError(
            f"quantiles must lie strictly between 0 and 1, as in [0.025, 0.975], not {quantiles!r}."
        )
    thresholds: dict[str, tuple[str, tuple[float, ...]]] = {}
    if isinstance(exceedance, Mapping):
        for name, levels in exceedance.items():
            require_choice("exceedance", name, names)
            thresholds[name] = f"{name}_threshold", as_levels("exceedance", levels)
    elif levels := as_levels("exceedance", exceedance, optional=True):
        if outcome.default is None:
            raise InputError(
                f"Name the quantity that the thresholds are for: exceedance={{{names[-1]!r}: {list(levels)}}}."
            )
        thresholds[outcome.default] = "threshold", levels
        if estimand.observation and outcome.observation_is_default_scale:
            thresholds[OBSERVATION] = "threshold", levels
    bands = []
    for name in names:
        bands += [MapVariable(name, "mean"), MapVariable(name, "sd")]
        if probabilities:
            bands.append(MapVariable(name, "quantile", "quantile", probabilities))
        if name in thresholds and thresholds[name][1]:
            estimand.check_thresholds(name, thresholds[name][1], isinstance(exceedance, Mapping))
            bands.append(MapVariable(name, "exceedance", *thresholds[name]))
    return bands


@dataclass(frozen=True, eq=False)
class Mapper:
    """Turns flat inputs into the layers of all bands, stacked as (layers, rows)."""

    reader: RowReader | PolygonReader
    estimand: Estimand
    bands: Sequence[MapVariable]
    #: Whether a last layer holds the Max step's status.
    with_status: bool
    #: For each predictor, see `highest_level`.
    highest: Mapping[int, float]

    @property
    def depth(self) -> int:
        return sum(band.depth for band in self.bands) + self.with_status

    def __call__(
        self, inputs: Mapping[str, np.ndarray], size: int, predictives: Any
    ) -> tuple[np.ndarray, list]:
        layers, unknown = np.full((self.depth, size), np.nan), []
        for start in range(0, size, _TILE_ROWS):
            rows = slice(start, min(start + _TILE_ROWS, size))
            read = self.reader({name: values[rows] for name, values in inputs.items()}, rows.stop - start)
            valid = self.estimand.valid_rows(read)
            unknown.append(valid.unknown)
            if valid.mask.any():
                statistics = self._layers(self.estimand.joint(valid.targets, predictives), valid)
                layers[: len(statistics), start + np.flatnonzero(valid.mask)] = statistics
            if self.with_status:
                layers[-1, rows] = self.estimand.outcome.status_of(read)
        return layers, unknown

    def _layers(self, joint: Joint, valid: ValidRows) -> np.ndarray:
        estimand, size, layers = self.estimand, len(valid.inputs), []
        for name in dict.fromkeys(band.quantity for band in self.bands):
            bands = [band for band in self.bands if band.quantity == name]
            values = np.full((sum(band.depth for band in bands), size), np.nan)
            observer, outputs = estimand.observers.get(name), estimand.outputs_of(name)
            inputs = valid.inputs[:, observer.columns if observer else slice(0)]
            usable = np.flatnonzero(np.isfinite(inputs).all(axis=1) & valid.has(outputs))
            step = size if not observer and estimand.quantities[name].link else _SAMPLED_ROWS
            for rows in (usable[start : start + step] for start in range(0, len(usable), step)):
                selected = joint if len(rows) == size else joint[rows]
                if observer:
                    sources = [estimand.noisy_sources[output] for output in outputs]
                    marginals = observer.outcome.observation(selected, sources, inputs[rows])
                else:
                    marginals = estimand.quantities[name].marginals(selected, estimand.sources)
                values[:, rows] = _statistics(marginals, bands)
                masked = undetermined(name, marginals, values[0, rows], self.highest[outputs[-1]])
                values[:2, rows[masked]] = np.nan
            layers.append(values)
        return np.vstack(layers)


def _statistics(marginals: Marginals, bands: Sequence[MapVariable]) -> np.ndarray:
    layers = [*marginals.moments()]
    for band in bands[2:]:
        statistic = marginals.quantiles if band.statistic == "quantile" else marginals.exceedance
        layers.extend(statistic(band.levels))
    return np.array(layers)


def predict_at(
    fitted: Fitted,
    target: Any,
    request: Request,
    at: Any,
    within: Any,
    quantiles: Any,
    exceedance: Any,
    chunks: Any,
    progress: bool | None,
) -> xr.Dataset:
    if len(apart := predicted_apart(fitted, target)) < 2 or request.derived:
        fitted = drawn_together(fitted, target, "derived=")
        return predict(
            fitted, read_target(fitted, target, request, at, within), quantiles, exceedance, chunks, progress
        )
    results = {}
    for name, response in apart.items():
        own = exceedance
        if isinstance(exceedance, Mapping):
            # A name that no response has is left in, to be refused.
            owners = {key: (fitted.outcome.owner_of(key) or [name])[0] for key in exceedance}
            own = {key: levels for key, levels in exceedance.items() if owners[key] == name}
        results[name] = predict(
            response, read_target(response, target, request, at, within), quantiles, own, chunks, progress
        )
    return merged(results, prefix=False)


def predict(
    fitted: Fitted, layout: TargetLayout, quantiles: Any, exceedance: Any, chunks: Any, progress: bool | None
) -> xr.Dataset:
    status = fitted.outcome.status_attributes(fitted.places, layout.places.domain, layout.inputs)
    bands = plan_bands(layout.estimand, quantiles, exceedance)
    layout.require_free(*(band.dim for band in bands))
    highest = defaultdict(partial(float, "inf"), enumerate(map(highest_level, fitted.by_predictor)))
    mapper = Mapper(layout.reader, layout.estimand, bands, status is not None, highest)
    if (chunking := _chunking(layout, chunks)) is None:
        layers = _eager(fitted, layout, mapper, progress)
    else:
        layers = _lazy(fitted, layout, mapper, chunking)
    variables, coords = _labelled_bands(layout, bands, layers)
    if status is not None:
        variables["status"] = _status(fitted, layout, layers[-1], status)
    maps, error = layout.wrap(variables, coords), fitted.monte_carlo_error
    return maps.assign_attrs(monte_carlo_error=error) if error else maps


def _labelled_bands(layout: TargetLayout, bands: Sequence[MapVariable], layers: Any) -> tuple[dict, dict]:
    """The result's variables, and the coordinates of their probabilities and thresholds."""
    variables, coords, start = {}, {}, 0
    for band in bands:
        name, units = band.quantity, layout.units_attribute(band.quantity)
        attrs, level_units = {"long_name": f"posterior {band.statistic} of {name}", **units}, {}
        if band.statistic == "exceedance":
            attrs = {"long_name": f"posterior probability that {name} exceeds the threshold"}
            level_units = units
        attrs |= layout.estimand.attributes(name)
        if band.dim is None:
            variable = xr.Variable(tuple(layout.sizes), layers[start], attrs)
        else:
            variable = xr.Variable((band.dim, *layout.sizes), layers[start : start + band.depth], attrs)
            coords[band.dim] = xr.Variable(band.dim, np.array(band.levels), level_units)
        variables[f"{name}_{band.statistic}"] = variable
        start += band.depth
    return variables, coords


def _status(fitted: Fitted, layout: TargetLayout, layer: Any, attrs: Mapping[str, Any]) -> xr.Variable:
    """On the dimensions that tell the groups apart, and no others."""
    keys = [layout.inputs[name] for name in (*fitted.outcome.group_variables, X, Y) if name in layout.inputs]
    others = {dim: 0 for dim in layout.sizes if layout.size and not any(dim in key.dims for key in keys)}
    return xr.Variable(tuple(layout.sizes), layer.astype(np.int8), attrs).isel(others)


def _eager_tile(shared: tuple[Mapper, Any], tile: tuple[Mapping[str, np.ndarray], int]) -> Any:
    (mapper, predictives), (inputs, size) = shared, tile
    return mapper(inputs, size, predictives)


def _eager(fitted: Fitted, layout: TargetLayout, mapper: Mapper, progress: bool | None) -> np.ndarray:
    size, advice = layout.size, "Pass chunks= to compute it lazily, tile by tile."
    require_memory(8.0 * size * (2 * mapper.depth + len(layout.inputs)), f"A map of {size:,} cells", advice)
    inputs, predictives = mapper.reader.cleaned(layout.flat_inputs()), fitted.predictives(progress)
    step = int(np.clip(-(-size // (2 * worker_count())), 2048, _TILE_ROWS))
    tiles = [
        ({name: values[start : start + step] for name, values in inputs.items()}, min(step, size - start))
        for start in range(0, size, step)
    ]
    results = map_tasks(_eager_tile, (mapper, predictives), tiles, label="Predicting", progress=progress)
    warn_of_unknown(*(classes for _, unknown in results for classes in unknown))
    layers = np.hstack([np.empty((mapper.depth, 0)), *(layers for layers, _ in results)])
    return layers.reshape(mapper.depth, *layout.sizes.values())


def _chunking(layout: TargetLayout, chunks: Any) -> dict[str, tuple[int, ...]] | None:
    """The result's chunks: as asked, else as the target's, else None for an eager result."""
    dims = layout.places.dims
    lazy = [variable for variable in layout.inputs.values() if variable.chunks is not None]
    if not lazy and dims:
        variables = layout.places.ds.variables.values()
        lazy = [other for other in variables if other.chunks is not None and set(other.dims) >= set(dims)]
    if chunks is None and not lazy:
        return None
    from dask.array.core import normalize_chunks

    spatial = dims or tuple(layout.sizes)
    side = _DEFAULT_CHUNK if len(spatial) > 1 else _DEFAULT_CHUNK**2
    default = {dim: side if dim in spatial else 1 for dim in layout.sizes}
    chosen: dict[Any, Any] = dict(default)
    for variable in reversed(lazy):
        chosen |= variable.chunksizes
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
        problem = f"chunks={chunks!r} does not fit the dimensions {dict(layout.sizes)}: {error}"
        raise InputError(problem) from error


def _lazy_predictive(shared: Any, index: int) -> Predictive:
    predictive_at, support = unwrap(shared)
    with as_task():
        return predictive_at(support[index])


class _Bundle:
    """A task's result that Dask does not look into."""

    def __init__(self, *items: Any) -> None:
        self.items = items


def _lazy_tile(shared: Any, parts: _Bundle, *chunks: np.ndarray) -> np.ndarray:
    mapper, dims, variables = unwrap(shared)
    sizes = dict(zip(dims, map(len, chunks)))
    with as_task():
        inputs = {
            name: np.asarray(xr.Variable(along, chunk).set_dims(sizes).values).ravel()
            for (name, along), chunk in zip(variables.items(), chunks[len(dims) :])
        }
        size = int(np.prod(list(sizes.values())))
        layers, unknown = mapper(mapper.reader.cleaned(inputs), size, [part.items for part in parts.items])
    warn_of_unknown(*unknown)
    return layers.reshape(mapper.depth, *sizes.values())


def _lazy(
    fitted: Fitted, layout: TargetLayout, mapper: Mapper, chunking: Mapping[str, tuple[int, ...]]
) -> Any:
    import dask
    import dask.array

    parts = []
    for part in fitted.parts:
        model = share((part.predictive_at, part.support))
        predictives = [dask.delayed(_lazy_predictive)(model, index) for index in range(len(part.support))]
        parts.append(dask.delayed(_Bundle)(*predictives))
    dims = tuple(layout.sizes)
    shared = share((mapper, dims, {name: array.dims for name, array in layout.inputs.items()}))
    arguments: list[Any] = [shared, None, dask.delayed(_Bundle)(*parts), None]
    for dim in dims:
        arguments += [dask.array.empty(layout.sizes[dim], dtype=bool, chunks=(chunking[dim],)), (dim,)]
    for variable in layout.inputs.values():
        chunks = tuple(chunking[str(dim)] for dim in variable.dims)
        if variable.chunks is None:
            arguments += [dask.array.from_array(variable.values, chunks, name=False), variable.dims]
        else:
            arguments += [variable.data.rechunk(chunks), variable.dims]
    return dask.array.blockwise(
        _lazy_tile,
        ("layer of the map", *dims),
        *arguments,
        new_axes={"layer of the map": mapper.depth},
        name=f"xlgm-predict-{uuid.uuid4().hex}",
        meta=np.empty((0,) * (len(dims) + 1)),
        align_arrays=False,
    )
