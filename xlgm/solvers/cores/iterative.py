"""The core in precision form without its factor: multigrid solves, and variances from draws and tiles."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...caching import cached_property
from ...errors import TooLargeError
from ...linalg.multigrid import LatticeLayers, Multigrid, interpolations
from ...linalg.tiles import Tiles
from ...model.hyperparameters import Theta
from ...parallel import active_client, as_task, map_tasks
from .. import batched
from ..interface import CoreInputs, SamplingError
from ..terms.lattice import LatticeTerm, Mesh
from .pattern import SelectedInverse
from .sparse import MarkovCore, SparseFactor, SparseMaps, SparsePrior, to_nodes

_MEAN_TOLERANCE = 1e-8
_DRAW_TOLERANCE = 1e-4
# A tile's side and its overlap with the next, in nodes of a lattice with one layer.
TILE_SIDE = 160
MARGIN = 14
# More draws are made while some cell's sd has a larger relative error than this.
_WANTED_ERROR = 0.02
# The work of the first round of draws and of all rounds, in nodes times solves.
_FIRST_WORK = 3e6
_MOST_WORK = 3e8
# Tiles are solved this many at a time, which bounds the memory that their results take.
_TILES_AT_ONCE = 32


def _map_locally(function: Callable[[Any], Any], items: Sequence[Any], seconds: float) -> list[Any]:
    """In parallel on this machine, since sending the matrices to a cluster costs more than solving."""
    with nullcontext() if active_client() is None else as_task():
        return map_tasks(lambda _, item: function(item), None, items, seconds=seconds)


class IterativeCore(MarkovCore):
    """Its lattices come before its other terms. All its draws follow from ``seed``.

    A core that is not ``careful`` makes a fixed few, so that its results are smooth in θ.
    """

    name = "iterative"
    iterative = True

    def __init__(self, inputs: CoreInputs) -> None:
        super().__init__(inputs)
        self.seed, self.careful, size = inputs.seed, True, self.nodes.size
        lattices: list[LatticeTerm] = [term for term in inputs.terms if term.on_lattice]
        layers = [
            LatticeLayers(term.size // (len(down) * len(across)), down, across, min(term.mesh.reach, 2))
            for term in lattices
            for down, across in [term.mesh.axes]
        ]
        others = size - sum(term.size for term in lattices)
        self.steps = interpolations(layers, others)
        mapped = [np.tile(term.mesh.mapped(), layer.copies) for term, layer in zip(lattices, layers)]
        self.mapped = np.concatenate([*mapped, np.ones(others, bool)])
        finest = max(lattices, key=lambda term: math.prod(map(len, term.mesh.axes))).mesh
        places, depth = self._places(finest, lattices, layers)
        side = max(TILE_SIDE / math.sqrt(depth), TILE_SIDE / 10)
        self.tiles = Tiles(
            self.pattern.indptr, self.pattern.indices, places, side, min(MARGIN, side / 2), finest.wraps
        )
        #: The iterations that each solve for a mean has taken, for benchmarks.
        self.iterations: list[int] = []
        self.description = f"iterative on {size:,} nodes"
        self.seconds = 1e-6 * len(self.pattern.indices)
        self.bytes = 200.0 * len(self.pattern.indices)

    def _places(
        self, finest: Mesh, lattices: Sequence[LatticeTerm], layers: Sequence[LatticeLayers]
    ) -> tuple[np.ndarray, float]:
        """Each node's row and column on the finest lattice, and how many nodes there are to one of its cells."""
        cells = np.indices(tuple(map(len, finest.axes)), np.int32).reshape(2, -1)
        parts, tree = [], None
        for term, layer in zip(lattices, layers):
            nearest: Any = slice(None)
            if not all(map(np.array_equal, term.mesh.axes, finest.axes)):
                tree = tree or KDTree(finest.points(), balanced_tree=False)
                nearest = tree.query(term.mesh.points())[1]
            parts += [cells[:, nearest]] * layer.copies
        places = np.hstack(parts)
        if (count := places.shape[1]) < self.nodes.size:
            # Another term's node goes with a lattice node that it is linked to.
            partner = np.zeros(self.nodes.size - count, int)
            rows, columns = self.pattern.indices, self.pattern.columns
            links = (rows >= count) & (columns < count)
            partner[rows[links] - count] = columns[links]
            places = np.hstack([places, places[:, partner]])
        return places, count / cells.shape[1]

    @property
    def recipe(self) -> dict[str, Any]:
        return {"solver": self.name, "seed": self.seed}

    def reseeded(self, seed: int, careful: bool) -> IterativeCore:
        other = copy.copy(self)
        other.seed, other.careful = seed, careful
        return other

    def at(self, theta: Theta) -> IterativePrior:
        return IterativePrior(self, theta)


class IterativePrior(SparsePrior):
    def factorize(self, precision: np.ndarray) -> IterativeFactor:
        return IterativeFactor(self, precision)


class _MultigridSystem:
    """Stands in for the factor of H = Q + A'WA, with the pins' ``strength``."""

    log_determinant = math.nan

    def __init__(
        self, core: IterativeCore, theta: Theta, precision: np.ndarray, data: np.ndarray, strength: np.ndarray
    ) -> None:
        self._core, self._theta, self._precision, self._strength = core, theta, precision, strength
        self._multigrid = Multigrid(core.pattern.indptr, core.pattern.indices, data, core.steps)
        self._seconds = 1e-7 * len(data)

    def solve(self, right: np.ndarray) -> np.ndarray:
        solve, out = partial(self._multigrid.solve, tolerance=_MEAN_TOLERANCE), np.empty_like(right)
        for column, (solution, iterations) in zip(out.T, _map_locally(solve, list(right.T), self._seconds)):
            column[:] = solution
            self._core.iterations.append(iterations)
        return out

    def draws(self, seeds: Sequence[Any], nodes: Any = slice(None)) -> list[np.ndarray]:
        """For each seed a draw of covariance H⁻¹: the solution for noise of covariance H."""
        terms, root = self._core.nodes.terms, batched.root(self._precision)
        strengths = np.split(self._strength, np.cumsum([len(term.pins) for term in terms]))
        perturbers = [term.perturber(self._theta, strength) for term, strength in zip(terms, strengths)]

        def draw(seed: Any) -> np.ndarray:
            rng = np.random.default_rng(seed)
            at_rows = batched.multiply(root, rng.standard_normal((*root.shape[1:], 1)))
            noise = to_nodes(self._core.projectors, at_rows)[:, 0]
            noise += np.concatenate([perturber(rng) for perturber in perturbers])
            return self._multigrid.solve(noise, _DRAW_TOLERANCE)[0][nodes]

        return _map_locally(draw, seeds, self._seconds)


class IterativeFactor(SparseFactor):
    """Its log determinant is NaN."""

    core: IterativeCore

    def __init__(self, prior: SparsePrior, precision: np.ndarray) -> None:
        self._precision = precision
        super().__init__(prior, precision)

    def _system_maker(self) -> Callable[[], _MultigridSystem]:
        """Small enough to send to workers, which the multigrid's levels are not."""
        return partial(
            _MultigridSystem, self.core, self.prior.theta, self._precision, self.data, self.strength
        )

    def _factorize(self) -> _MultigridSystem:
        return self._system_maker()()

    @cached_property
    def _estimate(self) -> tuple[np.ndarray, SamplingError]:
        """The inverse on the pattern, with more draws until its error is small enough or the work is spent."""
        core, rings = self.core, self.core.tiles.rings
        count = 2 * int(np.clip(_FIRST_WORK / core.nodes.size / 2, 1 + core.careful, 16)) if len(rings) else 0
        most = 2 * int(np.clip(_MOST_WORK / core.nodes.size / 2, 16, 200))
        draws = np.empty((len(rings), 0), np.float32)
        while True:
            more = self.factor.draws([(core.seed, index) for index in range(draws.shape[1], count)], rings)
            draws = np.column_stack([draws, *(draw.astype(np.float32) for draw in more)])
            inverse, shares = self._from_tiles(draws)
            errors = shares[core.mapped] / math.sqrt(2 * max(count, 1))
            error = SamplingError(count, math.sqrt(np.square(errors).mean()), float(errors.max()))
            if not core.careful or error.worst <= _WANTED_ERROR or count == most:
                return inverse, error
            count = min(most, 2 * math.ceil(0.6 * count * (error.worst / _WANTED_ERROR) ** 2))

    def _from_tiles(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse on the pattern, and the share of each variance that is sampled."""
        tiles, diagonal = self.core.tiles.tiles, self.core.pattern.diagonal
        inverse, sampled = np.zeros(len(self.data)), np.zeros(len(self.data), np.float32)
        seconds = 5e-7 * len(self.data) / len(tiles)
        for batch in batched.slices(len(tiles), _TILES_AT_ONCE):
            estimates = _map_locally(lambda tile: tile.estimate(self.data, draws), tiles[batch], seconds)
            for entries, values, sampled_part in estimates:
                inverse[entries] += values
                sampled[entries] += sampled_part
        return inverse, sampled[diagonal] / inverse[diagonal]

    @property
    def inverse(self) -> np.ndarray:  # type: ignore[override]
        return self._estimate[0]

    @property
    def error(self) -> SamplingError:
        return self._estimate[1]

    def maps(self) -> IterativeMaps:
        return IterativeMaps(self)


class _SampledInverse(SelectedInverse):
    def __init__(self, factor: IterativeFactor) -> None:
        super().__init__(factor.core.pattern, factor.data, factor.inverse)
        self._make_system = factor._system_maker()

    def _factorize(self) -> _MultigridSystem:
        return self._make_system()

    def _require_affordable(self, solves: int) -> None:
        if solves * self.pattern.size > _MOST_WORK:
            raise TooLargeError(
                f"{solves:,} of these rows combine a lattice with another effect as no observation did, and "
                "each needs an iterative solve. Map the terms one at a time with terms=, or use sample()."
            )

    def _solved_forms(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", left, self.factor.solve(right))


class IterativeMaps(SparseMaps):
    def __init__(self, factor: IterativeFactor) -> None:
        super().__init__(factor, _SampledInverse(factor))
        self.error = factor.error

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        draws = self._inverse.factor.draws(rng.integers(2**63, size=count).tolist())
        return self._correction.of_draws(rng, np.column_stack(draws))
