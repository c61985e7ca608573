"""A Markov field on a spatial lattice or on regions, alone or changing in time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...caching import cached_property
from ...model.components import Spatial
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ..interface import Sampler
from .base import Cover, MarkovTerm, Perturber, Stencil, independent_sampler
from .chain import ChainTerm


def edge_root(matrix: Any) -> sparse.csr_array:
    """R with R R' equal to a diagonally dominant matrix with negative links. It has a column for each link or node."""
    links, size = sparse.triu(matrix, 1, format="coo"), matrix.shape[0]
    weights = np.sqrt(np.maximum(-links.data, 0))[:, None] * [1, -1]
    differences = Stencil(np.column_stack([links.row, links.col]), weights).matrix(size)
    excess = matrix.sum(axis=1)
    nodes = np.flatnonzero(excess > 0)[:, None]
    return sparse.vstack([differences, Stencil(nodes, np.sqrt(excess[nodes])).matrix(size)]).T.tocsr()


class Mesh:
    """The spatial half of a `LatticeTerm`, at unit sd. Its members mean what they do in `MarkovTerm`."""

    size: int
    entries: tuple[np.ndarray, np.ndarray]
    #: Whether its nodes lie in rows and columns, as `axes` and the iterative solver need.
    is_lattice: bool = True
    pins: np.ndarray = np.empty(0, int)
    constraints: sparse.csr_array | None = None
    noisy: bool = False
    ripple_size: float = 0.0
    #: How many independent fields on the same nodes add up to this one.
    copies: int = 1
    description: str
    #: How many steps apart linked nodes may lie.
    reach: int = 1
    #: Whether the last column lies next to the first.
    wraps: bool = False

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending distances of the lattice's rows, and of its columns."""
        raise NotImplementedError

    def points(self) -> np.ndarray:
        """Euclidean coordinates of the nodes of one copy."""
        raise NotImplementedError

    def mapped(self) -> np.ndarray:
        """Which of those nodes maps reach, as opposed to padding."""
        return np.ones(self.size // self.copies, bool)

    def perturber(self, theta: Theta) -> Perturber:
        raise NotImplementedError

    def sampler(self, theta: Theta) -> Sampler:
        """Draws of the nodes from the prior, for times that were not fitted."""
        from ..cores.pattern import SymmetricPattern

        factor = SymmetricPattern(*self.entries, self.size).factorize(self.values(theta))
        return lambda rng, count: factor.sample(rng.standard_normal((self.size, count)))

    def locate(self, rows: Rows) -> np.ndarray:
        """The rows' places, as the other methods take them."""
        raise NotImplementedError

    def values(self, theta: Theta) -> np.ndarray:
        raise NotImplementedError

    def log_determinant(self, theta: Theta) -> float:
        raise NotImplementedError

    def stencil(self, places: np.ndarray) -> Stencil:
        raise NotImplementedError

    def variance(self, theta: Theta, places: np.ndarray) -> np.ndarray:
        """The prior variance of what the stencil gives."""
        raise NotImplementedError

    def residual_variance(self, theta: Theta, places: np.ndarray) -> np.ndarray:
        return np.zeros(len(places))

    def cell_variance(self, theta: Theta) -> float:
        """`residual_variance` at the fitted rows."""
        return 0.0

    def ripple(self, theta: Theta, places: np.ndarray) -> np.ndarray:
        """Only asked for if ``ripple_size`` is not zero."""
        raise NotImplementedError

    def keys(self, places: np.ndarray) -> np.ndarray:
        """A whole number for each place, the same for places that a `noisy` mesh need not tell apart."""
        raise NotImplementedError

    def far_sampler(self, theta: Theta, places: np.ndarray) -> tuple[np.ndarray, Sampler] | None:
        """The places so far out that their residual is most of the field, and so is correlated; and unit draws."""
        return None

    def cover(self, corners: bool) -> np.ndarray:
        """The x and y, as (2, points), of a point in each cell that maps reach; or of one near each corner."""
        raise NotImplementedError


class LatticeTerm(MarkovTerm):
    """Features are the mesh's place, then (0, time) under ``over``, then the weight.

    The variance within a cell is shared by all rows at one place. At the ``latent_places`` a `WithinCells` term
    holds it. Any other fitted place has only one row, so there it can be noise.
    """

    over_space = True
    mesh: Mesh

    def __init__(self, component: Spatial, mesh: Mesh, time: ChainTerm | None) -> None:
        self.name, self._by, self.mesh, self.time = component.name, component.by, mesh, time
        self._over = component.over
        self.size = mesh.size * (time.size if time else 1)
        self.noisy, self.description = mesh.noisy, mesh.description
        self.latent_places, self._by_place = np.empty(0, np.int64), False
        if mesh.constraints is not None:
            steps = time.size if time else 1
            self.pins = (mesh.size * np.arange(steps)[:, None] + mesh.pins).ravel()
            self.constraints = sparse.csr_array(sparse.block_diag([mesh.constraints] * steps))

    def share_within_cells(self, features: np.ndarray, everywhere: bool) -> None:
        """Choose the ``latent_places`` among the fitted rows': all, or those with several rows."""
        keys = pd.Index(self.mesh.keys(self._split(features)[0]))
        latent = np.ones(len(keys), bool) if everywhere else keys.duplicated(keep=False)
        self.latent_places, self._by_place, self.noisy = np.unique(keys[latent]), True, not latent.all()

    def place_numbers(self, features: np.ndarray) -> np.ndarray:
        """Each row's position among the ``latent_places``, or −1."""
        if not len(self.latent_places):
            return np.full(len(features), -1)
        keys, known = self.mesh.keys(self._split(features)[0]), self.latent_places
        positions = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        return np.where(known[positions] == keys, positions, -1)

    @cached_property
    def entries(self) -> Any:  # type: ignore[override]
        if not self.time:
            return self.mesh.entries
        pairs = zip(self.time.entries, self.mesh.entries)
        return tuple((outer[:, None] * self.mesh.size + inner).ravel() for outer, inner in pairs)

    def features(self, rows: Rows) -> np.ndarray:
        in_time = [self.time.features(rows)[:, :2]] if self.time else []
        return np.column_stack([self.mesh.locate(rows), *in_time, rows.numbers(self._by)])

    def _split(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places, and the features of the time process, which carries the weight."""
        width = 3 if self.time else 1
        return features[:, :-width], features[:, -width:]

    def values(self, theta: Theta) -> np.ndarray:
        if self.time:
            return np.outer(self.time.values(theta), self.mesh.values(theta)).ravel()
        return self.mesh.values(theta) / theta[f"{self.name}.sd"] ** 2

    def log_determinant(self, theta: Theta) -> float:
        spatial = self.mesh.log_determinant(theta)
        if self.time:
            rank = self.mesh.size - len(self.mesh.pins)
            return self.time.size * spatial + rank * self.time.log_determinant(theta)
        return spatial - 2 * (self.size - len(self.pins)) * math.log(theta[f"{self.name}.sd"])

    def stencil(self, theta: Theta, features: np.ndarray) -> Stencil:
        places, temporal = self._split(features)
        spatial = self.mesh.stencil(places)
        if self.time:
            return self.time.stencil(theta, temporal).times(spatial, self.mesh.size)
        return Stencil(spatial.nodes, spatial.weights * temporal)

    def perturber(self, theta: Theta, strength: np.ndarray) -> Perturber:
        """Made from the mesh's own, which on a lattice needs no factorisation."""
        if not self.mesh.is_lattice:
            return super().perturber(theta, strength)
        in_space = self.mesh.perturber(theta)
        if (time := self.time) is not None:
            in_time = time.precision_root(theta, strength)
            return lambda rng: in_time(np.array([in_space(rng) for _ in range(time.size)])).ravel()

        def draw(rng: np.random.Generator) -> np.ndarray:
            noise = in_space(rng)
            noise /= theta[f"{self.name}.sd"]
            noise[self.pins] += np.sqrt(strength) * rng.standard_normal(len(self.pins))
            return noise

        return draw

    def cover(self, corners: bool) -> Cover:
        times = {self._over.variable: self.time.knots} if self._over and self.time else {}
        return Cover(self.mesh.cover(corners), times)

    def _row_variance(self, theta: Theta, temporal: np.ndarray) -> np.ndarray:
        """The factor, for each row's time and weight, by which the mesh's variances at unit sd are scaled."""
        if self.time:
            return self.time.variance(theta, temporal)
        return (theta[f"{self.name}.sd"] * temporal[:, 0]) ** 2

    def _within_cells(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        places, temporal = self._split(features)
        variance = self._row_variance(theta, temporal) * self.mesh.residual_variance(theta, places)
        return self._outside_latent_places(features, variance)

    def noise(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        variance = self._row_variance(theta, self._split(features)[1]) * self.mesh.cell_variance(theta)
        return self._outside_latent_places(features, variance)

    def ripple(self, theta: Theta, features: np.ndarray) -> np.ndarray | None:
        if not self.mesh.ripple_size:
            return None
        places, temporal = self._split(features)
        return self._row_variance(theta, temporal) * self.mesh.ripple(theta, places)

    def _outside_latent_places(self, features: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return variance * (self.place_numbers(features) < 0) if len(self.latent_places) else variance

    def _cell_sampler(self, theta: Theta, features: np.ndarray) -> Sampler | None:
        variance, (places, temporal) = self._within_cells(theta, features), self._split(features)
        if (white := independent_sampler(variance)) is None:
            return None
        sd = np.copysign(np.sqrt(variance), temporal[:, -1])[:, None]
        correlated = [self._repeat_sampler(theta, places, temporal), self.mesh.far_sampler(theta, places)]

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            out = white(rng, count)
            for rows, unit in filter(None, correlated):
                out[rows] = sd[rows] * unit(rng, count)
            return out

        return draw

    def _repeat_sampler(
        self, theta: Theta, places: np.ndarray, temporal: np.ndarray
    ) -> tuple[np.ndarray, Sampler] | None:
        """The rows that share their place with others, and unit draws there."""
        if not self._by_place:
            return None
        keys = self.mesh.keys(places)
        if not (repeated := pd.Index(keys).duplicated(keep=False)).any():
            return None
        numbers, root, slots = pd.factorize(keys[repeated])[0], np.ones((1, 1)), np.zeros(1, int)
        if self.time:
            times, slots = np.unique(temporal[repeated, 1], return_inverse=True)
            root = self.time.root(theta, times)
            root /= np.linalg.norm(root, axis=1, keepdims=True)
        shape = numbers.max() + 1, len(root)
        return repeated, lambda rng, count: (root @ rng.standard_normal((*shape, count)))[numbers, slots]

    def residual_variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        variance, (places, temporal) = self._within_cells(theta, features), self._split(features)
        if self.time and (between := self.time.residual_variance(theta, temporal)).any():
            variance += between * self.mesh.variance(theta, places)
        return variance

    def residual_sampler(self, theta: Theta, features: np.ndarray, memo: dict) -> Sampler | None:
        within, time = self._cell_sampler(theta, features), self.time
        places, temporal = self._split(features)
        if not time or not (new := time.residual_variance(theta, temporal) > 0).any():
            return within
        in_space = self.mesh.sampler(theta)
        times, slots = np.unique(temporal[new, 1], return_inverse=True)
        size = self.mesh.size
        stencil = Stencil(slots[:, None], temporal[new, -1:]).times(self.mesh.stencil(places[new]), size)
        projector = stencil.matrix(len(times) * size)

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            out = within(rng, count) if within else np.zeros((len(features), count))
            white = np.array([in_space(rng, count).ravel() for _ in times])
            out[new] += projector @ time.residuals(theta, 1j * times, white).reshape(-1, count)
            return out

        return draw
