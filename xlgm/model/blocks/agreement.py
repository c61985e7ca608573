"""Whether responses that were read from different Datasets can share their components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...errors import InputError, list_some, warn
from ...geo.crs import describe_crs, embed, same_crs
from ..components import Component
from ..conform import kind_of
from .block import Block
from .loadings import shared_in

# Responses are far apart if the gap between them is this many times the width of the wider.
_FAR = 20.0


def in_crs(block: Block, crs: Any) -> Block:
    """With its rows in that of the fitted Dataset."""
    places = block.data.places
    if block.data.rows.x is None or same_crs(places.crs, crs):
        return block
    if places.crs is None or crs is None:
        raise InputError(
            f"Its Dataset has {describe_crs(places.crs)}, and the fitted one {describe_crs(crs)}. Give both a CRS."
        )
    if (block.data.index < 0).any():
        raise InputError("An intensity is per unit of area, so its Dataset needs the CRS of the fitted one.")
    axes = {"site_x", "site_y", *(places.grid.coordinate_names if places.grid else ())}
    if used := axes & set(block.data.rows.at_cells.columns):
        raise InputError(
            f"It uses the coordinates {list_some(used)}, so its Dataset needs the CRS of the fitted one."
        )
    return replace(block, data=replace(block.data, rows=block.data.rows.in_crs(crs)))


def check_agreement(blocks: Sequence[Block], shared: Sequence[Component]) -> None:
    # The rows are stacked, and a map reads each variable once, so covariates must agree too.
    names = [name for block in blocks for name in block.formula.variables]
    for name in dict.fromkeys([*(name for component in shared for name in component.variables), *names]):
        _require_one_kind(name, [block for block in blocks if name in block.data.rows.at_cells.columns])
    fields = [component for component in shared if component.spatial]
    if sharing := [block for block in blocks if shared_in(block, fields) and block.data.rows.x is not None]:
        for block in sharing[1:]:
            _warn_if_far_apart(sharing[0], block)


def _require_one_kind(name: str, blocks: Sequence[Block]) -> None:
    """The year 2003 and the text "2003" would be different times."""
    examples = {block.name: block.data.rows.at_cells.columns[name][0] for block in blocks}
    kinds = {kind_of(example): response for response, example in examples.items()}
    if len(kinds) > 1:
        found = ", and ".join(f"{kind} for {response!r}" for kind, response in kinds.items())
        raise InputError(f"{name!r} holds {found}. Make it the same in each Dataset, or rename it in one.")


def _warn_if_far_apart(first: Block, second: Block) -> None:
    rows = first.data.rows.at_cells, second.data.rows.at_cells
    one, other = (embed(np.asarray(own.x), np.asarray(own.y), own.crs) for own in rows)
    width = max(np.linalg.norm(np.ptp(points, axis=0)) for points in (one, other))
    if 0 < _FAR * width < KDTree(one[:: 1 + len(one) // 1000]).query(other[0])[0]:
        warn(
            f"The responses {first.name!r} and {second.name!r} lie far apart, so neither says anything of the "
            "other's map. Check their coordinates and CRS."
        )
