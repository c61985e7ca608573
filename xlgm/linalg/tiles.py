"""A selected inverse from draws and small factorisations (Sidén, Lindgren, Bolin and Villani 2018).

Given the ring of nodes around a tile, the conditional covariance inside it is computed exactly. Draws supply
only the covariance of the conditional mean, which is small if a margin keeps the ring away from the tile.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .sparse import SymbolicFactorization
from .sparse.products import paired_dots

# An analysis holds on to its factors' memory, so above this many nodes it is kept only if several tiles share it.
_KEEP_ALL_NODES = 300_000


class _TilePattern:
    """A tile's entries (``rows``, ``columns``) in its own numbering, which congruent tiles share.

    Nodes are ``inside`` or else on the ring, and ``owned`` if they belong to the tile and not to its margin.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, inside: np.ndarray, owned: np.ndarray) -> None:
        rank = np.where(inside, inside.cumsum(), (~inside).cumsum()).astype(np.int32) - 1
        self.inside = inside
        self.inner = np.flatnonzero(inside[rows] & inside[columns]).astype(np.int32)
        self.indptr = np.searchsorted(rank[rows[self.inner]], np.arange(inside.sum() + 1))
        self.indices = rank[columns[self.inner]]
        # The entries that join an inside node to the ring, and the ranks of those two nodes.
        self.crossing = np.flatnonzero(inside[rows] != inside[columns])
        row, column = rows[self.crossing], columns[self.crossing]
        self.ends = rank[np.where(inside[row], row, column)], rank[np.where(inside[row], column, row)]
        # A pair takes half from the tile of either node, so that sums along a row stay consistent.
        self.wanted = np.flatnonzero(owned[rows] | owned[columns]).astype(np.int32)
        self.rows, self.columns = rows[self.wanted], columns[self.wanted]
        self.weights = (owned[self.rows].astype(np.float32) + owned[self.columns]) / 2
        self.analysis: SymbolicFactorization | None = None

    def analyse(self) -> SymbolicFactorization:
        return self.analysis or SymbolicFactorization(self.indptr, self.indices)


class Tile(NamedTuple):
    """``entries`` are positions in the whole pattern, and ``ring`` positions in `Tiles.rings`."""

    pattern: _TilePattern
    entries: np.ndarray
    ring: np.ndarray

    def estimate(self, data: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From draws at the rings: positions, what to add to the inverse there, and each variance's sampled part."""
        pattern, precision = self.pattern, data[self.entries]
        exact, means = np.zeros(len(precision)), np.empty((len(pattern.inside), draws.shape[1]))
        means[~pattern.inside] = at_ring = draws[self.ring]
        if len(pattern.inner):
            factor = pattern.analyse().factorize(precision[pattern.inner])
            exact[pattern.inner] = factor.selected_inverse()
            shape = factor.analysis.size, len(at_ring)
            coupling = sparse.csr_array((-precision[pattern.crossing], pattern.ends), shape)
            means[pattern.inside] = factor.solve(coupling @ at_ring)
        sampled = paired_dots(means, means, pattern.rows, pattern.columns) / max(draws.shape[1], 1)
        sampled_variances = np.where(pattern.rows == pattern.columns, sampled, 0).astype("f")
        return (
            self.entries[pattern.wanted],
            pattern.weights * (exact[pattern.wanted] + sampled),
            sampled_variances,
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
        size, index_type = len(indptr) - 1, np.int32 if len(indices) < 2**31 else np.int64
        positions = np.arange(len(indices), dtype=index_type)
        upper = sparse.csr_array((positions, indices, indptr.astype(index_type)))
        lower = sparse.csr_array((np.ones(len(indices), bool), indices, upper.indptr)).T.tocsr()
        degree = np.diff(upper.indptr) + np.diff(lower.indptr)
        local, patterns, tiles = np.full(size, -1, np.int32), {}, []
        for owned, near in _squares(places, side, margin, wraps):
            local[near] = 0
            linked = np.concatenate([upper[owned].indices, lower[owned].indices])
            nodes = np.sort(np.concatenate([near, np.unique(linked[local[linked] < 0])]), kind="stable")
            local[nodes] = np.arange(len(nodes))
            submatrix = upper[nodes]
            rows, columns = np.repeat(local[nodes], np.diff(submatrix.indptr)), local[submatrix.indices]
            rows, entries, columns = (array[columns >= 0] for array in (rows, submatrix.data, columns))
            is_owned = np.zeros(len(nodes), bool)
            is_owned[local[owned]] = True
            local[nodes] = -1
            # A node is inside if all its neighbours are among the tile's nodes.
            inside = np.bincount(rows) + np.bincount(columns) == degree[nodes]
            arrays = rows, columns, inside, is_owned
            if (
                key := hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
            ) not in patterns:
                patterns[key] = _TilePattern(*arrays)
            tiles.append(Tile(patterns[key], entries, nodes[~inside]))
        for pattern, uses in Counter(tile.pattern for tile in tiles).items():
            if len(pattern.inner) and (uses > 2 or size <= _KEEP_ALL_NODES):
                pattern.analysis = pattern.analyse()
        #: The nodes at which draws are needed.
        self.rings = np.unique(np.concatenate([tile.ring for tile in tiles]))
        self.tiles = [tile._replace(ring=np.searchsorted(self.rings, tile.ring)) for tile in tiles]


def _squares(
    places: np.ndarray, side: float, margin: float, wraps: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each square that has nodes: those in it, and those in it or its margin."""
    extent = places.max(axis=1) + 1
    counts = np.ceil(extent / side).astype(int)
    sides = -(-extent // counts)
    square = (places[0] // sides[0] * counts[1] + places[1] // sides[1]).astype(np.int32)
    order = np.argsort(square, kind="stable").astype(np.int32)
    members = np.split(order, np.cumsum(np.bincount(square, minlength=counts.prod()))[:-1])
    for owned, (row, column) in zip(members, np.ndindex(*counts)):
        if not len(owned):
            continue
        rows = range(max(row - 1, 0), min(row + 2, counts[0]))
        columns = {(column + shift) % counts[1] for shift in (-1, 0, 1)}
        near = np.concatenate([members[i * counts[1] + j] for i in rows for j in columns])
        for axis, position in enumerate((row, column)):
            offsets = np.abs(places[axis, near] + 0.5 - (position + 0.5) * sides[axis])
            offsets = np.minimum(offsets, extent[1] - offsets) if axis and wraps else offsets
            near = near[offsets < sides[axis] / 2 + margin]
        yield owned, near
