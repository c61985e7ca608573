"""From the posteriors of a model's parts to that of each block, of each response, and of them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..geo.crs import transform
from ..model.blocks.block import Block
from ..model.blocks.footprints import PolygonFootprint
from ..model.blocks.observations import Observations
from ..model.blocks.two_parts import parts_of
from ..model.families.delta import Delta
from ..model.families.stacked import prefixed
from ..model.places import Places
from ..model.variables import Rows
from ..posterior.fitted import Fitted, Part, Refit
from ..posterior.outcomes.joint import JointOutcome
from ..posterior.outcomes.polygons import PolygonOutcome
from ..posterior.outcomes.response import ResponseOutcome
from ..posterior.outcomes.two_parts import DeltaOutcome
from .linearise import linearisation_of


def fitted_of(
    blocks: Sequence[Block],
    parts: Sequence[Part],
    frame: xr.Dataset | None,
    refit: Refit,
    refits: Sequence[Refit],
) -> Fitted:
    """``refits`` has one for each block. Without a ``frame`` there is one block, and the result is its own."""
    responses = {block.name: _response(block, parts, own) for block, own in zip(blocks, refits)}
    if frame is None:
        return responses[""]
    responses = {name: replace(fit, is_one_of_several=len(blocks) > 1) for name, fit in responses.items()}
    by_prefix = {
        view.predictors[0].prefix: view for response in responses.values() for view in response.by_block
    }
    prefixes = [predictor.prefix for part in parts for predictor in part.predictors]
    outputs = {
        name: tuple(prefixes.index(predictor.prefix) for predictor in response.predictors)
        for name, response in responses.items()
    }
    outcome = JointOutcome({name: response.outcome for name, response in responses.items()}, outputs)
    rows = Rows.concatenate([replace(block.data.rows.at_cells, cells=None) for block in blocks])
    places = _mapped_places(frame, list(responses.values()))
    data = Observations(places, {"row": rows.size}, np.arange(rows.size), rows, {})
    views = tuple(by_prefix[prefix] for prefix in prefixes)
    return Fitted(tuple(parts), outcome, data, refit, blocks=views, responses=responses)


def _seen_from(blocks: Sequence[Block], parts: Sequence[Part]) -> tuple[Part, ...]:
    prefixes, seen = [block.prefix for block in blocks], []
    for part in parts:
        if own := [predictor for predictor in part.predictors if predictor.prefix in prefixes]:
            seen.append(part if len(own) == len(part.predictors) else part.with_only(own))
    return tuple(seen)


def _response(block: Block, parts: Sequence[Part], refit: Refit | None) -> Fitted:
    seen = _seen_from(parts_of(block), parts)
    if isinstance(block.family, Delta):
        views = tuple(_response(part, parts, None) for part in parts_of(block))
        if seen[0].predictors[0].prefix != views[0].predictors[0].prefix:
            seen = seen[::-1]
        presence, positive = (view.outcome for view in views)
        assert isinstance(presence, ResponseOutcome) and isinstance(positive, ResponseOutcome)
        typical_size = float(np.median(block.likelihood.data.size))
        outcome = DeltaOutcome(block.formula, block.family, block.footprint, presence, positive, typical_size)
        return Fitted(seen, outcome, block.data, refit, blocks=views)
    family, footprint = prefixed(block.family, block.prefix), block.footprint
    single = (
        PolygonOutcome(block.formula, family, footprint)
        if isinstance(footprint, PolygonFootprint)
        else ResponseOutcome(block.formula, family, footprint)
    )
    return Fitted(seen, single, block.data, refit, linearisation_of(seen[0], block))


def _mapped_places(frame: xr.Dataset, responses: Sequence[Fitted]) -> Places:
    """The frame, with the rasters that only a response's own Dataset has; or if it has no grid, with one of theirs."""
    places = Places.of(frame)
    for response in responses:
        own = response.places.on_grid()
        if own.grid is None or not own.ds.variables:
            continue
        if places.grid is None and not set(own.dims) & set(places.ds.dims) and own.crs == places.crs:
            cells = own.ds.drop_dims(
                [dim for domain in own.domains if not domain.has_cells for dim in domain.dims]
            )
            places = Places.of(
                own.grid.label(places.ds.merge(cells, compat="override", combine_attrs="override"))
            )
        if (grid := places.grid) is None:
            continue
        names = [*response.observations.rows.at_cells.columns, *response.outcome.observation_variables]
        if lacking := [name for name in names if own.is_gridded(name) and places.key(name) is None]:
            at_cells = own.with_sites("cell", *transform(*grid.centres(), places.crs, own.crs))
            rasters = {
                name: at_cells.require(name).unstack(cell=dict(zip(grid.dims, grid.shape)))
                for name in lacking
            }
            layers = {dim for raster in rasters.values() for dim in raster.dims if dim in own.ds.indexes}
            ds = places.ds.assign(rasters).assign_coords(
                {dim: own.ds[dim] for dim in layers - set(places.ds.dims)}
            )
            places = replace(places, ds=ds)
    at_points = sorted(responses, key=lambda response: response.places.in_regions)
    first = next((domain for response in at_points if (domain := places.own_domain(response.places))), None)
    return places.on(first or next(iter(places.domains), None))
