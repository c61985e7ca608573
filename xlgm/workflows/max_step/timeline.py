"""When each replicate happened: its rank in time, and the block that it shares with other groups' replicates."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import InputError, describe_rows
from ...geo.domains.sites import SITE_SUFFIX
from ...model.dimensions import is_dated, is_ordered
from ...model.levels import codes_of, distinct_levels, is_missing
from ...model.places import Places
from ...model.variables import clean_column
from ...parallel import compute

MOST_BLOCKS = 32
# With fewer blocks, too few residuals are left to estimate a correlation.
FEWEST_BLOCKS = 4
# Among several dimensions of replicates, one of time makes the blocks if it is this long.
_ENOUGH_TIMES = 10
_TIME_NAME = re.compile(
    r"(\w+_)?(year|date)|datetime|timestamp|time|yr|season|month|week|day|step|t", re.IGNORECASE
)
_DATE_PARTS = ("month", "season", "dayofyear", "hour", "year")


@dataclass(frozen=True)
class Timeline:
    """Each replicate's ``rank``. Ranks run through the ``times`` once for each of a group's ``series``.

    The ``blocks`` divide a ``span`` of that many times, and start again after it.
    """

    along: list[str]
    rank: np.ndarray
    times: int
    series: int = 1
    blocks: int = 0
    span: int = 0

    @property
    def block_of_rank(self) -> np.ndarray:
        return np.tile(np.arange(self.times) * self.blocks // self.span % self.blocks, self.series)

    def in_blocks(self, rows: np.ndarray, starts: np.ndarray) -> Timeline | None:
        """With blocks that suit groups of these ``rows``, which begin at ``starts``; None if they are too short."""
        times = self.rank[rows] % self.times
        blocks = min(MOST_BLOCKS, int(_distinct_times(times, starts).max()))
        spans = np.maximum.reduceat(times, starts) - np.minimum.reduceat(times, starts) + 1
        # Groups that each cover a short period, such as a year of days, would otherwise lie in a block or two.
        # Groups of different periods then share blocks, which does no harm, since their errors are unrelated.
        span = self.times if np.median(spans) > self.times / 2 else max(int(np.median(spans)), blocks)
        return replace(self, blocks=blocks, span=span) if blocks >= FEWEST_BLOCKS else None


def _distinct_times(times: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """How many distinct times each group has."""
    groups, count = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(times))), times.max() + 1
    return np.bincount(pd.unique(groups * count + times) // count)


def timeline_of_dimensions(ds: xr.Dataset, sizes: Mapping[str, int]) -> Timeline | None:
    """For replicates that are flattened in the order of ``sizes``."""
    count = math.prod(sizes.values())
    ordered = [dim for dim in sizes if is_ordered(ds, dim, by_name_only=len(sizes) > 1)]
    time = max(ordered, key=sizes.__getitem__, default=None)
    timeline = Timeline(list(sizes), np.arange(count), count)
    if time is not None and (len(sizes) == 1 or sizes[time] >= _ENOUGH_TIMES):
        index = ds.get_index(time)
        # Labels that repeat, as months do, say nothing of the order.
        in_time = np.argsort(index.argsort()) if index.is_unique else np.arange(len(index))
        others = {dim: size for dim, size in sizes.items() if dim != time}
        series = np.arange(count // sizes[time]).reshape(tuple(others.values()))
        rank = xr.Variable(tuple(others), series * sizes[time]) + xr.Variable(time, in_time)
        timeline = Timeline([time], rank.transpose(*sizes).values.ravel(), sizes[time], series.size)
    return timeline.in_blocks(np.arange(count), np.zeros(1, int))


def timeline_of_table(
    places: Places,
    sizes: Mapping[Hashable, int],
    named: Sequence[str],
    excluded: Collection[str],
    rows: np.ndarray,
    starts: np.ndarray,
) -> Timeline | None:
    """By the ``named`` columns, or else by the column of times that best tells a group's rows apart.

    ``rows`` are sorted by group, and each group begins at one of the ``starts``.
    """
    candidates = []
    for names in [list(named)] if named else [[name] for name in _time_columns(places, sizes, excluded)]:
        codes = np.array([_codes(places, name, sizes)[rows] for name in names])
        if (missing := codes.min(axis=0) < 0).any():
            if not named:
                continue
            raise InputError(
                f"The replicate {names[int((codes < 0).any(axis=1).argmax())]!r} is missing in "
                f"{describe_rows(missing, rows)}. Fill it in, or drop those rows."
            )
        rank = np.zeros(math.prod(sizes.values()), np.int64)
        rank[rows] = pd.factorize(np.ravel_multi_index(tuple(codes), codes.max(axis=1) + 1), sort=True)[0]
        candidates.append(Timeline(names, rank, int(rank.max()) + 1))
    # A tie goes to the column with the fewest values: annual maxima share their year, and seldom their date.
    candidates.sort(key=lambda line: (-_distinct_times(line.rank[rows], starts).sum(), line.times))
    return candidates[0].in_blocks(rows, starts) if candidates else None


def _codes(places: Places, name: str, sizes: Mapping[Hashable, int]) -> np.ndarray:
    """Each element's position among the variable's sorted values, or −1."""
    variable = places.require(name)
    if extra := set(variable.dims) - set(sizes):
        raise InputError(f"replicates={name!r} varies along {extra.pop()!r}, and the response does not.")
    values = clean_column(name, np.asarray(compute(variable.data)[0]).ravel(), labels=True)
    if values.dtype.kind in "fiumM":
        codes = pd.factorize(values, sort=True)[0]
    else:
        codes = codes_of(values, distinct_levels(values[~is_missing(values)]))
    return xr.Variable(variable.dims, codes.reshape(variable.shape)).set_dims(dict(sizes)).values.ravel()


def _time_columns(places: Places, sizes: Mapping[Hashable, int], excluded: Collection[str]) -> list[str]:
    """The columns that hold dates or are named like times."""
    taken = {places.key(name + end) for name in excluded for end in ("", SITE_SUFFIX)}
    columns = {
        str(key).removesuffix(SITE_SUFFIX): places.ds[key].variable
        for key in [*places.ds.variables, *sizes]
        if key not in taken and places.ds[key].ndim == 1 and places.ds[key].dims[0] in sizes
    }
    return [
        name for name, column in columns.items() if is_dated(column) or _TIME_NAME.fullmatch(name.strip())
    ]


def with_date_part(ds: xr.Dataset, replicates: Any, groups: Any) -> xr.Dataset:
    """With the label that ``groups`` names, if it is only a part of the replicates' dates, such as the month."""
    if not (isinstance(replicates, str) and isinstance(groups, str) and groups in _DATE_PARTS):
        return ds
    if replicates not in ds.indexes or not is_dated(ds[replicates].variable) or Places.of(ds).key(groups):
        return ds
    return ds.assign_coords({groups: ds[f"{replicates}.{groups}"].variable})
