"""Chooses how to draw a field jointly at sites and targets."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...errors import InputError, describe_rows
from .circulant import Embedding, embed
from .lattice import Correlation, Lattice
from .neighbours import EXACT_POINTS, DrawOrder, draw_order
from .sequential import CorrelationMatrix, SequentialSampler, by_distance

# A site between nodes is drawn given this many nodes nearest its cell, and the four by four round it.
_WINDOW_NODES = 44
# Sites may enlarge the lattice this many times before it is cheaper to treat it as scattered points.
_MOST_GROWTH = 4


class DrawPlan(Protocol):
    """Joint draws of a zero-mean, unit-variance field."""

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The field at the sites, (k, count), and at the targets, (n, count)."""


@dataclass(frozen=True)
class _PointPlan:
    """Sites and targets drawn alike: exactly if they are few, and otherwise by Vecchia's approximation."""

    sampler: SequentialSampler
    #: None if every point is both a site and a target.
    site_count: int | None

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        source = self.sampler.sequence.source
        values = rng.standard_normal((len(source), count))
        self.sampler.correlate(values)
        copies = np.flatnonzero(source != np.arange(len(source)))
        values[copies] = values[source[copies]]
        return values[: self.site_count], values[self.site_count :]


@dataclass(frozen=True)
class _EnclosingLattice:
    """The targets' lattice, enlarged to surround the sites. ``positions`` are those of the sites ``between`` nodes."""

    lattice: Lattice
    targets: tuple[slice, slice]
    nearest_nodes: np.ndarray
    between: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True)
class _LatticePlan:
    """The lattice drawn by circulant embedding, and then each site between nodes given the nodes around it."""

    embedding: Embedding
    enclosing: _EnclosingLattice
    given_nodes: np.ndarray
    sampler: SequentialSampler

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        enclosing, given = self.enclosing, len(self.given_nodes)
        rows, columns = (part.stop - part.start for part in enclosing.targets)
        at_targets, at_sites = np.empty((count, rows, columns)), np.empty((len(enclosing.between), count))
        values = np.empty((len(self.sampler.sequence.points), count))
        for batch, fields in self.embedding.batches(rng, count):
            at_targets[batch] = fields[:, *enclosing.targets]
            at_sites[:, batch] = fields[:, *enclosing.nearest_nodes.T].T
            values[:given, batch] = fields.reshape(len(fields), -1)[:, self.given_nodes].T
        values[given:] = rng.standard_normal((len(values) - given, count))
        self.sampler.correlate(values)
        at_sites[enclosing.between] = values[self.sampler.sequence.source[given:]]
        return at_sites, at_targets.reshape(count, rows * columns).T


class DrawGeometry:
    """Sites and targets, with the neighbour searches that all correlations share. Threads may share it.

    Parameters
    ----------
    sites
        (k, d) coordinates, for d up to 3. They may repeat, or coincide with targets.
    targets
        (n, d) coordinates, or a `Lattice`.
    """

    def __init__(self, sites: np.ndarray, targets: np.ndarray | Lattice) -> None:
        self._targets = targets if isinstance(targets, Lattice) else _checked("targets", targets)
        dimension = len(targets.origin) if isinstance(targets, Lattice) else np.shape(targets)[1]
        self._sites = _checked("sites", sites if np.size(sites) else np.empty((0, dimension)))
        if self._sites.shape[1] != dimension:
            raise InputError(f"sites have {self._sites.shape[1]} coordinates, but targets have {dimension}.")
        self._enclosing = _enclosing_lattice(targets, self._sites) if isinstance(targets, Lattice) else None
        self._all_points: DrawOrder | None = None
        self._between_nodes: tuple[np.ndarray, DrawOrder] | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def plan(self, correlation: Correlation) -> DrawPlan:
        """Prepare draws for a function from distances to correlations, which is 1 at distance 0.

        Few points are drawn exactly. A planar lattice is drawn by circulant embedding where that is
        non-negative definite, and anything else from coarse to fine, given near neighbours.
        """
        if (
            self._enclosing is not None
            and (embedding := embed(correlation, self._enclosing.lattice)) is not None
        ):
            with self._lock:
                nodes, sequence = self._between_nodes = self._between_nodes or _between_nodes(self._enclosing)
            sampler = SequentialSampler(by_distance(correlation, sequence.points), sequence)
            return _LatticePlan(embedding, self._enclosing, nodes, sampler)
        with self._lock:
            if self._all_points is None:
                targets = self._targets.points() if isinstance(self._targets, Lattice) else self._targets
                self._all_points = draw_order(np.concatenate([self._sites, targets]))
        among = by_distance(correlation, self._all_points.points)
        return _PointPlan(SequentialSampler(among, self._all_points), len(self._sites))


def plan_draws(correlation: Correlation, sites: np.ndarray, targets: np.ndarray | Lattice) -> DrawPlan:
    """`DrawGeometry.plan`, for a geometry that is used once."""
    return DrawGeometry(sites, targets).plan(correlation)


def plan_by_matrix(among: CorrelationMatrix, order: DrawOrder) -> DrawPlan:
    """For a correlation that distance alone does not give. Its sites and its targets are both all the points."""
    return _PointPlan(SequentialSampler(among, order), None)


def _checked(name: str, points: np.ndarray) -> np.ndarray:
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError(
            f"{name} must have one row of 1 to 3 coordinates for each point, not shape {points.shape}."
        )
    if (missing := ~np.isfinite(points).all(axis=1)).any():
        raise InputError(
            f"{name} has coordinates that are not finite in {describe_rows(missing)}. Drop them."
        )
    return points


def _enclosing_lattice(lattice: Lattice, sites: np.ndarray) -> _EnclosingLattice | None:
    """None where an embedding would not pay, or the lattice does not span a plane of two coordinates."""
    if lattice.size + len(sites) <= EXACT_POINTS or len(lattice.origin) != 2:
        return None
    if np.linalg.matrix_rank(lattice.steps) < 2:
        return None
    to_index = np.linalg.inv(lattice.steps)
    positions = (sites - lattice.origin) @ to_index
    magnitude = abs(sites).max(initial=0) + abs(lattice.origin).max()
    rounding = 16 * np.finfo(float).eps * magnitude * abs(to_index).sum(axis=0)
    nearest = np.rint(positions)
    between = (abs(positions - nearest) > rounding).any(axis=1)
    cells = np.floor(positions[between])
    window = _window(lattice)
    ends = [(0, 0), np.subtract(lattice.shape, 1)]
    needed = np.vstack([*ends, nearest, cells + window.min(axis=0), cells + window.max(axis=0)])
    corner, shape = needed.min(axis=0), np.ptp(needed, axis=0) + 1
    if shape.prod() > _MOST_GROWTH * (lattice.size + len(sites)):
        return None
    rows, columns = (slice(-int(at), n - int(at)) for at, n in zip(corner, lattice.shape))
    enclosing = Lattice(lattice.origin + corner @ lattice.steps, lattice.steps, (shape[0], shape[1]))
    nearest_nodes = (nearest - corner).astype(np.intp)
    return _EnclosingLattice(enclosing, (rows, columns), nearest_nodes, between, positions[between] - corner)


def _window(lattice: Lattice) -> np.ndarray:
    """The nodes on which a point in a cell is conditioned, as offsets from the cell's first corner."""
    offsets = np.indices((24, 24)).reshape(2, -1).T - 11
    chosen = abs(offsets - 0.5).max(axis=1) < 2
    chosen[np.argsort(np.linalg.norm((offsets - 0.5) @ lattice.steps, axis=1))[:_WINDOW_NODES]] = True
    return offsets[chosen]


def _between_nodes(enclosing: _EnclosingLattice) -> tuple[np.ndarray, DrawOrder]:
    """The nodes round the sites that lie between nodes, and the sequence that draws those sites."""
    width, steps = enclosing.lattice.shape[1], enclosing.lattice.steps
    cells = np.floor(enclosing.positions).astype(np.intp) @ (width, 1)
    windows = cells[:, None] + _window(enclosing.lattice) @ (width, 1)
    nodes, anchors = np.unique(windows, return_inverse=True)
    points = np.vstack([np.column_stack(np.divmod(nodes, width)), enclosing.positions]) @ steps
    return nodes, draw_order(points, anchors.reshape(windows.shape))
