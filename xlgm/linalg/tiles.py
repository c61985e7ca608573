"""An inverse on its pattern, from draws and small factorisations (Sidén, Lindgren, Bolin and Villani 2018).

Given the ring of nodes around a tile, the covariance inside it is exact. Draws supply only the covariance
of that conditional mean, of which a margin around the tile leaves little.
"""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .sparse import Analysis
from .sparse.products import paired_dots

# An analysis holds on to its factors' memory, so on a larger lattice only those that tiles share are kept.
_ALL_KEPT = 300_000


class _Shape:
    """A tile's pattern in its own numbering, which alike tiles share."""

    def __init__(self, first: np.ndarray, second: np.ndarray, inside: np.ndarray, owned: np.ndarray) -> None:
        self.inside, rank = inside, np.where(inside, inside.cumsum(), (~inside).cumsum()).astype(np.int32) - 1
        self.inner = np.flatnonzero(inside[first] & inside[second]).astype(np.int32)
        self.pattern = np.searchsorted(rank[first[self.inner]], np.arange(inside.sum() + 1))
        self.indices = rank[second[self.inner]]
        self.crossing = np.flatnonzero(inside[first] != inside[second])
        one, other = first[self.crossing], second[self.crossing]
        self.ends = rank[np.where(inside[one], one, other)], rank[np.where(inside[one], other, one)]
        # A pair takes half from the tile of either node, so that sums along a row stay consistent.
        self.wanted = np.flatnonzero(owned[first] | owned[second]).astype(np.int32)
        self.first, self.second = first[self.wanted], second[self.wanted]
        self.weights = (owned[self.first].astype(np.float32) + owned[self.second]) / 2
        self.analysis: Analysis | None = None

    def analyse(self) -> Analysis:
        return self.analysis or Analysis(self.pattern, self.indices)


class Tile(NamedTuple):
    """``entries`` are positions in the whole pattern, and ``ring`` positions in `Tiles.rings`."""

    shape: _Shape
    entries: np.ndarray
    ring: np.ndarray

    def estimate(self, data: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Given draws at the rings: positions, what to add there, and the sampled part of the diagonal's."""
        shape, own = self.shape, data[self.entries]
        exact, means = np.zeros(len(own)), np.empty((len(shape.inside), draws.shape[1]))
        means[~shape.inside] = around = draws[self.ring]
        if len(shape.inner):
            factor = shape.analyse().factorize(own[shape.inner])
            exact[shape.inner] = factor.selected_inverse()
            pull = sparse.csr_array((-own[shape.crossing], shape.ends), (factor.analysis.size, len(around)))
            means[shape.inside] = factor.solve(pull @ around)
        sampled = paired_dots(means, means, shape.first, shape.second) / max(draws.shape[1], 1)
        values = shape.weights * (exact[shape.wanted] + sampled)
        return (
            self.entries[shape.wanted],
            values,
            np.where(shape.first == shape.second, sampled, 0).astype("f"),
        )


class Tiles:
    """Squares of at most ``side`` in the nodes' ``places`` (2, nodes), each with a ``margin``. Columns may wrap."""

    def __init__(
        self,
        indptr: np.ndarray,
        indices: np.ndarray,
        places: np.ndarray,
        side: float,
        margin: float,
        wraps: bool,
    ) -> None:
        size, narrow = len(indptr) - 1, np.int32 if len(indices) < 2**31 else np.int64
        numbered = sparse.csr_array((np.arange(len(indices), dtype=narrow), indices, indptr.astype(narrow)))
        mirrored = sparse.csr_array((np.ones(len(indices), bool), indices, numbered.indptr)).T.tocsr()
        degree = np.diff(numbered.indptr) + np.diff(mirrored.indptr)
        extent = places.max(axis=1) + 1
        counts = np.array([math.ceil(each / side) for each in extent])
        sides = -(-extent // counts)
        number = (places[0] // sides[0] * counts[1] + places[1] // sides[1]).astype(np.int32)
        order = np.argsort(number, kind="stable").astype(np.int32)
        members = np.split(order, np.cumsum(np.bincount(number, minlength=counts.prod()))[:-1])
        local, shapes, found = np.full(size, -1, np.int32), {}, []
        for index, (row, column) in enumerate(np.ndindex(*counts)):
            if not len(owned := members[index]):
                continue
            near = np.concatenate(
                [
                    members[i * counts[1] + j]
                    for i in range(max(row - 1, 0), min(row + 2, counts[0]))
                    for j in {(column + shift) % counts[1] for shift in (-1, 0, 1)}
                ]
            )
            for axis, position in enumerate((row, column)):
                offsets = np.abs(places[axis, near] + 0.5 - (position + 0.5) * sides[axis])
                offsets = np.minimum(offsets, extent[1] - offsets) if axis and wraps else offsets
                near = near[offsets < sides[axis] / 2 + margin]
            local[near] = 0
            linked = np.concatenate([numbered[owned].indices, mirrored[owned].indices])
            nodes = np.sort(np.concatenate([near, np.unique(linked[local[linked] < 0])]), kind="stable")
            local[nodes] = np.arange(len(nodes))
            rows = numbered[nodes]
            first, second = np.repeat(local[nodes], np.diff(rows.indptr)), local[rows.indices]
            first, entries, second = (each[second >= 0] for each in (first, rows.data, second))
            local[nodes] = -1
            inside = np.bincount(first) + np.bincount(second) == degree[nodes]
            arrays = first, second, inside, number[nodes] == index
            if (key := hashlib.sha256(b"".join(each.tobytes() for each in arrays)).digest()) not in shapes:
                shapes[key] = _Shape(*arrays)
            found.append((shapes[key], entries, nodes[~inside]))
        for shape, uses in Counter(each[0] for each in found).items():
            if len(shape.inner) and (uses > 2 or size <= _ALL_KEPT):
                shape.analysis = shape.analyse()
        #: The nodes at which draws are needed.
        self.rings = np.unique(np.concatenate([each[2] for each in found]))
        self.tiles = [Tile(*each[:2], np.searchsorted(self.rings, each[2])) for each in found]
