"""Sorting a Dataset's observations into groups, along dimensions or by the labels of a long table."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import InputError, describe_rows, list_some, suggest, warn
from ...geo.domains.sites import SITE_DIM, SITE_SUFFIX
from ...model.levels import codes_of, distinct_levels, is_missing
from ...model.places import Places
from ...model.variables import clean_column, declared_classes, warn_of_use
from ...parallel import compute
from .timeline import Timeline, timeline_of_dimensions, timeline_of_table

#: The column of a long table's panel that holds each element's row, and −1 for padding.
ROW = "\0row"
#: The column of each replicate's rank in time.
RANK = "\0rank"
#: In a panel that has only some of the replicates, the column of their positions among all.
REPLICATE = "\0replicate"
_MOST_IN_A_CHUNK = 2**22


@dataclass(frozen=True)
class Panel:
    """Groups of one length: arrays, perhaps lazy, that broadcast to ``shape``, with replicates last.

    ``chunks`` are those of the other axes if any array is lazy. The groups are numbered from ``first``.
    """

    columns: Mapping[str, Any]
    shape: tuple[int, ...]
    chunks: tuple[tuple[int, ...], ...] | None
    first: int = 0


@dataclass(frozen=True)
class Grouping:
    """The groups' ``dims``, their data, and what the result keeps of the Dataset.

    ``order`` gives each group's place among the panels' groups. ``sizes`` are the response's, groups first.
    """

    dims: tuple[str, ...]
    panels: list[Panel]
    order: np.ndarray | None
    kept: xr.Dataset
    sizes: Mapping[Hashable, int]
    #: When the replicates happened, if that is wanted and known.
    timeline: Timeline | None = None
    #: Whether each panel is one label along the first of the ``dims``.
    stacked: bool = False

    @property
    def block_of_rank(self) -> np.ndarray | None:
        return None if self.timeline is None else self.timeline.block_of_rank

    @property
    def block_count(self) -> int:
        return 0 if self.block_of_rank is None else int(self.block_of_rank.max()) + 1


def as_names(argument: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else list(given) if isinstance(given, Sequence) else [given]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{argument}= takes a name, or several distinct names, not {given!r}.")
    return names


def _response_sizes(variables: Mapping[str, xr.Variable], response: Sequence[str]) -> dict[Hashable, int]:
    sizes = {dim: size for name in response for dim, size in variables[name].sizes.items()}
    if 0 in sizes.values():
        raise InputError(f"The response {list_some(response)} is empty: its sizes are {sizes}.")
    for name, variable in variables.items():
        if extra := [dim for dim, size in variable.sizes.items() if dim not in sizes and size != 1]:
            raise InputError(
                f"{name!r} varies along {list_some(extra)}, and the response {list_some(response)} does not. "
                "Select or average along that first."
            )
    return sizes


def _within(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable:
    return variable.isel({dim: 0 for dim in variable.dims if dim not in sizes})


def _group_chunks(
    lazy: xr.Variable, dims: Sequence[Hashable], length: int
) -> dict[Hashable, tuple[int, ...]]:
    """The chunks that the data have, split until they stay small with all their replicates."""
    chunks = [lazy.chunksizes[dim] for dim in dims]
    while math.prod(map(max, chunks)) * length > _MOST_IN_A_CHUNK and any(max(sizes) > 1 for sizes in chunks):
        axis = int(np.argmax([max(sizes) for sizes in chunks]))
        chunks[axis] = tuple(half for size in chunks[axis] for half in (size - size // 2, size // 2) if half)
    return dict(zip(dims, chunks))


def along_dimensions(
    places: Places,
    variables: Mapping[str, xr.Variable],
    response: Sequence[str],
    replicates: Any,
    timed: bool,
) -> Grouping:
    """Groups indexed by those of the response's dimensions that are not ``replicates``.

    With ``timed``, the grouping has a timeline if the replicates are enough for one.
    """
    within, sizes = as_names("replicates", replicates), _response_sizes(variables, response)
    for dim in within:
        if dim not in sizes:
            hint = f"For a column of a long table write groups={dim!r}. " if places.key(dim) else ""
            raise InputError(
                f"replicates={dim!r} is not a dimension of the response. {hint}{suggest(dim, sizes)}"
            )
    dims = [dim for dim in sizes if dim not in within]
    # A leftover level or band of length 1 indexes nothing.
    dims = [dim for dim in dims if sizes[dim] > 1 or dim in places.dims] or dims[:1]
    leftover = {dim: 0 for dim in sizes if dim not in (*dims, *within)}
    sizes = {dim: sizes[dim] for dim in (*dims, *within)}
    length = math.prod(sizes[dim] for dim in within)
    variables = {name: _within(variable, sizes) for name, variable in variables.items()}
    chunks = None
    if lazy := [variable for variable in variables.values() if variable.chunks is not None]:
        chunks = _group_chunks(max(lazy, key=lambda variable: variable.size).set_dims(sizes), dims, length)
    columns = {}
    for name, variable in variables.items():
        varies = any(dim in variable.dims for dim in within)
        shape = {
            dim: size if dim in variable.dims or (varies and dim in within) else 1
            for dim, size in sizes.items()
        }
        variable = variable.set_dims(shape)
        if chunks is not None and variable.chunks is not None:
            variable = variable.chunk({dim: chunks.get(dim, -1) if shape[dim] > 1 else -1 for dim in sizes})
        columns[name] = variable.data.reshape(*(variable.shape[: len(dims)] or (1,)), length if varies else 1)
    timeline = timeline_of_dimensions(places.ds, {dim: sizes[dim] for dim in within}) if timed else None
    if timeline is not None:
        columns[RANK] = timeline.rank.reshape(*[1] * max(len(dims), 1), length)
    shape_of_groups = tuple(sizes[dim] for dim in dims) or (1,)
    group_chunks = None if chunks is None else tuple(chunks.values()) or ((1,),)
    panel = Panel(columns, (*shape_of_groups, length), group_chunks)
    kept = places.ds.drop_dims(within).isel(leftover)
    return Grouping(tuple(map(str, dims)), [panel], None, kept, sizes, timeline)


def split_replicates(grouping: Grouping, places: Places, replicates: Any, groups: Any) -> Grouping:
    """Each group of `along_dimensions` split by a label of the replicates, which becomes a new dimension."""
    within, names = as_names("replicates", replicates), as_names("groups", groups)
    if len(names) != 1 or not within:
        raise InputError(
            "Beside replicates= on a dimension, groups= takes the name of one variable along that "
            f"dimension, such as 'month'. They are {replicates!r} and {groups!r}."
        )
    name, label, (panel,) = names[0], places.require(names[0]), grouping.panels
    if name in grouping.sizes or not label.dims or not set(label.dims) <= set(within):
        raise InputError(
            f"groups={name!r} splits the replicates, so it must be a variable that lies along "
            f"{list_some(within)} alone, as the month of each time does. The response's other dimensions "
            "index groups already."
        )
    sizes = {dim: grouping.sizes[dim] for dim in within}
    values = clean_column(name, np.asarray(compute(label.set_dims(sizes).data)[0]).ravel())
    if is_missing(values).any():
        where = describe_rows(is_missing(values))
        raise InputError(
            f"The group {name!r} is missing in {where} of the replicates. Fill it in, or drop them."
        )
    levels = distinct_levels(values, declared_classes(label) or ())
    codes = codes_of(values, levels)
    rows = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[rows], prepend=-1))
    members = np.split(rows, starts[1:])
    panels = []
    for number, indices in enumerate(members):
        columns = {
            key: column[..., indices] if column.shape[-1] > 1 else column
            for key, column in panel.columns.items()
        }
        columns[REPLICATE] = indices.reshape(*[1] * (len(panel.shape) - 1), -1)
        first = number * math.prod(panel.shape[:-1])
        panels.append(Panel(columns, (*panel.shape[:-1], len(indices)), panel.chunks, first))
    coordinate = xr.Variable(name, values[[indices[0] for indices in members]], label.attrs)
    flat_sizes = {dim: size for dim, size in grouping.sizes.items() if dim not in within}
    return replace(
        grouping,
        dims=(name, *grouping.dims),
        panels=panels,
        kept=grouping.kept.assign_coords({name: coordinate}),
        sizes=flat_sizes | {" and ".join(within): panel.shape[-1]},
        timeline=grouping.timeline and grouping.timeline.in_blocks(rows, starts),
        stacked=True,
    )


def by_labels(
    places: Places,
    variables: Mapping[str, xr.Variable],
    response: Sequence[str],
    groups: Any,
    replicates: Sequence[str],
    timed: bool,
) -> Grouping:
    """One group for each label, in sorted order, on the dimension ``site``; or in the regions' order, on theirs.

    ``replicates`` are the columns that say when each row was observed. If there are none, one is sought.
    """
    if not (names := as_names("groups", groups)):
        raise InputError("groups= needs a column's name. To make each element a group, pass replicates=().")
    labels, seen_from = {name: places.require(name) for name in names}, places
    sizes = _response_sizes({**variables, **labels}, response)

    def flat(variable: xr.Variable) -> Any:
        return _within(variable, sizes).set_dims(sizes).data.reshape(-1)

    codes, keys = np.zeros(math.prod(sizes.values()), np.int64), []
    for name, label in labels.items():
        values = clean_column(name, np.asarray(compute(label.data)[0]).ravel(), labels=True)
        warn_of_use(name, label, values, as_labels=True)
        levels = distinct_levels(values[~is_missing(values)], declared_classes(label) or ())
        label_codes = flat(xr.Variable(label.dims, codes_of(values, levels).reshape(label.shape)))
        keys.append(label_codes)
        if (label_codes < 0).any():
            observed = ~is_missing(np.asarray(compute(flat(variables[response[0]])[label_codes < 0])[0]))
            if observed.any():
                where = describe_rows(observed, np.flatnonzero(label_codes < 0))
                raise InputError(f"The group {name!r} is missing in {where}. Fill it in, or drop those rows.")
        codes = np.unique(codes * (label_codes.max() + 2) + label_codes, return_inverse=True)[1]
    if places.regions is not None and places.in_regions:
        place = flat(xr.Variable(places.dims, places.regions.place))
        labelled = np.min(keys, axis=0) >= 0
        if pd.Series(place[labelled]).groupby(codes[labelled]).nunique().max() == 1:
            codes = pd.factorize(codes)[0]
        else:
            places = places.on(None)  # Groups of several polygons have no outline.
    rows = np.flatnonzero(np.min(keys, axis=0) >= 0)
    if not len(rows):
        raise InputError(f"No row has a label in {list_some(names)}.")
    rows = rows[np.argsort(codes[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(codes[rows], prepend=-1))
    columns, timeline = {name: flat(variable) for name, variable in variables.items()}, None
    if timed:
        timeline = timeline_of_table(seen_from, sizes, replicates, [*names, *response], rows, starts)
    if timeline is not None:
        columns[RANK] = timeline.rank
    lazy = {name for name, variable in variables.items() if variable.chunks is not None}
    panels, order = _padded(columns, lazy, rows, starts)
    kept = _constant_within(places, sizes, labels, response, rows, starts)
    return Grouping((_dim_of_groups(places),), panels, order, kept, sizes, timeline)


def _dim_of_groups(places: Places) -> str:
    return places.dims[0] if places.in_regions else SITE_DIM


def _padded(
    columns: Mapping[str, Any], lazy: Collection[str], rows: np.ndarray, starts: np.ndarray
) -> tuple[list[Panel], np.ndarray]:
    """Panels of groups whose lengths are within a factor of two, so that padding stays small."""
    counts = np.diff(starts, append=len(rows))
    classes = np.ceil(np.log2(np.maximum(counts, 4)))
    panels, first = [], 0
    for members in (np.flatnonzero(classes == size_class) for size_class in np.unique(classes)):
        steps = np.arange(counts[members].max())
        index = rows[starts[members, None] + np.minimum(steps, counts[members, None] - 1)]
        most = max(1, _MOST_IN_A_CHUNK // 8 // len(steps))
        chunks = tuple(np.diff([*range(0, len(members), most), len(members)]).tolist())
        arrays = {ROW: np.where(steps < counts[members, None], index, -1)}
        for name, column in columns.items():
            taken = column[index.ravel()]
            if name in lazy:
                taken = taken.rechunk((tuple(size * len(steps) for size in chunks),))
            arrays[name] = taken.reshape(index.shape)
        panels.append(Panel(arrays, index.shape, (chunks,) if lazy else None, first))
        first += len(members)
    return panels, np.argsort(np.argsort(classes, kind="stable"))


def _constant_within(
    places: Places,
    sizes: Mapping[Hashable, int],
    labels: Mapping[str, xr.Variable],
    response: Sequence[str],
    rows: np.ndarray,
    starts: np.ndarray,
) -> xr.Dataset:
    """The Dataset with one row for each group, in the columns that do not vary within any."""
    ds, label_dims = places.ds, {dim for label in labels.values() for dim in label.dims}
    kept = ds.drop_dims([dim for dim in ds.dims if dim in sizes or dim == SITE_DIM])
    suffix = places.domain.suffix or SITE_SUFFIX
    left_out = {SITE_DIM, *(places.key(name + end) for name in response for end in ("", suffix))}
    columns = {key: var for key, var in ds.variables.items() if var.dims and set(var.dims) <= label_dims}
    columns |= {name: label for name, label in labels.items() if not places.key(name + suffix)}
    group = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows)))
    for key, variable in columns.items():
        if (key in left_out and key not in labels) or key in kept.variables:
            continue
        values = np.asarray(compute(variable.data)[0])
        values = _within(xr.Variable(variable.dims, values), sizes).set_dims(sizes).values.ravel()[rows]
        # A value given in only some of a group's rows holds for the group.
        known = ~is_missing(values)
        first = np.minimum.reduceat(np.where(known, np.arange(len(rows)), len(rows)), starts)
        constant = values[np.where(first < len(rows), first, starts)]
        varying = np.unique(group[known][values[known] != constant[group[known]]])
        if not len(varying) or key in labels:
            column = {key: xr.Variable(_dim_of_groups(places), constant, variable.attrs)}
            kept = kept.assign_coords(column) if key in ds.coords else kept.assign(column)
        elif key in ("site_x", "site_y") and 2 * len(varying) < len(starts):
            warn(
                f"{key!r} varies within {len(varying):,} of {len(starts):,} groups, as in "
                f"{describe_rows(group == varying[0], rows)}, so the estimates have no locations. "
                "To smooth them in space, give each group one location."
            )
    located = {"site_x", "site_y"} <= set(kept.variables)
    return kept if located else kept.drop_vars(["site_x", "site_y"], errors="ignore")
