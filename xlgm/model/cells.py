"""Rows that are polygons, each a weighted mean over the cells in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ..caching import cached_property
from ..geo.coverage import count_up

if TYPE_CHECKING:
    from .variables import Rows


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of polygon i are ``rows[starts[i]:starts[i + 1]]``. A cell comes once for each of its polygons."""

    rows: Rows
    starts: np.ndarray
    #: Each cell's population inside its polygon.
    weights: np.ndarray
    #: The derivative of the polygon's predictor in each cell's. Under the identity link they are the `shares`.
    slopes: np.ndarray

    @classmethod
    def of(cls, rows: Rows, starts: np.ndarray, weights: np.ndarray) -> Cells:
        """With the `shares` as slopes."""
        cells = cls(rows, starts, weights, weights)
        return replace(cells, slopes=cells.shares)

    @classmethod
    def of_points(cls, rows: Rows) -> Cells:
        """Each row as its own only cell."""
        return cls.of(rows, np.arange(rows.size + 1), np.ones(rows.size))

    @classmethod
    def concatenate(cls, parts: Sequence[Cells]) -> Cells:
        rows = type(parts[0].rows).concatenate([part.rows for part in parts])
        starts = np.r_[0, np.cumsum(np.concatenate([part.counts for part in parts]))]
        weights, slopes = (np.concatenate(arrays) for arrays in zip(*((p.weights, p.slopes) for p in parts)))
        return cls(rows, starts, weights, slopes)

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def owners(self) -> np.ndarray:
        """Each cell's polygon."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def totals(self) -> np.ndarray:
        """Each polygon's population."""
        return np.bincount(self.owners, self.weights, len(self.counts))

    @cached_property
    def shares(self) -> np.ndarray:
        return self.weights / self.totals[self.owners]

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """The (polygons, cells) matrix with one value for each cell."""
        return sparse.csr_array(
            (values, np.arange(len(values)), self.starts), (len(self.counts), len(values))
        )

    def __getitem__(self, polygons: np.ndarray | slice) -> Cells:
        counts = self.counts[polygons]
        run, step = count_up(counts)
        cells = self.starts[:-1][polygons][run] + step
        return Cells(self.rows[cells], np.r_[0, np.cumsum(counts)], self.weights[cells], self.slopes[cells])

    def at_shares(self, levels: np.ndarray) -> np.ndarray:
        """For levels (polygons, count) between 0 and 1, the cells at which the cumulative shares reach them."""
        cells = np.searchsorted(np.cumsum(self.shares), np.arange(len(self.counts))[:, None] + levels)
        return cells.clip(self.starts[:-1, None], self.starts[1:, None] - 1)

    def thinned(self, most: int) -> Cells:
        """At most this many cells of each polygon, sampled in proportion to their population."""
        if self.counts.max() <= most:
            return self
        levels = (np.arange(most) + np.random.default_rng(0).random((len(self.counts), most))) / most
        times = np.bincount(self.at_shares(levels).ravel(), minlength=self.rows.size)
        weights = np.where(self.counts[self.owners] <= most, self.shares, times / most)
        kept, totals = np.flatnonzero(weights), np.bincount(self.owners, self.slopes)
        starts, weights = np.searchsorted(kept, self.starts), weights[kept]
        return Cells(self.rows[kept], starts, weights, weights * totals[self.owners[kept]])
