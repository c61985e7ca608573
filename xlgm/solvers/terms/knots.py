"""The two halves of the full-scale approximation: what some knots explain, and the tapered rest."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...errors import NumericalError
from ...geo.crs import embed
from ...linalg.dense import Cholesky, distinct_rows, multiply_rows
from ...linalg.fields.neighbours import ConditioningSet, DrawOrder, draw_order
from ...linalg.fields.sequential import SequentialSampler
from ...linalg.sparse.products import paired_dots
from ...model.approximations import KnotsAndTaper
from ...model.components import Field
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ..interface import Form, Sampler
from .base import Basis, BorderTerm, KernelTerm, PairSampler, Stencil
from .border import whitening_of
from .chain import ChainTerm
from .field import FieldKernel


class RowPairs(NamedTuple):
    """Row ``first[k]`` of ``left`` with row ``second[k]`` of ``right``, for each k."""

    left: np.ndarray
    right: np.ndarray
    first: np.ndarray
    second: np.ndarray


class CompactTerm(KernelTerm):
    """A kernel term under which most pairs of rows are uncorrelated."""

    form = Form.TAPERED
    #: Points whose values become border columns, for the long-range part that this term leaves out.
    knots: np.ndarray = np.empty((0, 2))
    #: The distance beyond which rows are uncorrelated. At zero, only the knots remain.
    taper: float = math.inf

    def near(self, left: np.ndarray, right: np.ndarray) -> RowPairs:
        """The pairs that may be correlated."""
        raise NotImplementedError

    def count_near(self, features: np.ndarray) -> float:
        """About how many pairs `near` would find among these rows."""
        raise NotImplementedError

    def on_pairs(self, theta: Theta, pairs: RowPairs) -> np.ndarray:
        """The covariance of each pair."""
        raise NotImplementedError

    def paired_by_maps(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of these rows, each once, that can both be correlated with one cell of a map."""
        return np.empty(0, int), np.empty(0, int)


def taper_of(field: Field, scaled: np.ndarray) -> np.ndarray:
    """The taper at distances ``scaled`` by its range: spherical, or a Wendland function as smooth as the field."""
    scaled, nu = np.minimum(scaled, 1.0), field.smoothness or 0.5
    if nu <= 0.5:
        return (1 - scaled) ** 2 * (1 + scaled / 2)
    if nu <= 1.5:
        return (1 - scaled) ** 4 * (1 + 4 * scaled)
    return (1 - scaled) ** 6 * (1 + scaled * (6 + 35 / 3 * scaled))


class TaperedResidual(FieldKernel, CompactTerm):
    """A field less what its knots explain, times the taper. Only space is approximated, never time."""

    def __init__(
        self, field: Field, approximation: KnotsAndTaper, rows: Rows, time: ChainTerm | None
    ) -> None:
        super().__init__(field, rows, time)
        places = np.reshape(approximation.knots, (-1, 2))
        self.knots, self.taper = embed(places[:, 0], places[:, 1], rows.crs), approximation.taper
        if not self.taper:
            self.description = f"predictive process, {len(places):,} knots"
        elif len(places):
            self.description = f"full-scale, {len(places):,} knots, taper {self.taper:.3g}"
        else:
            self.description = f"tapered, taper {self.taper:.3g}"

    def _between(self, theta: Theta, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self.correlation(theta)(cdist(self.stretched(theta, left), self.stretched(theta, right)))

    def projector(self, theta: Theta) -> Callable[[np.ndarray], np.ndarray]:
        """A function from points to their correlations with the knots' whitened values."""
        whitening = whitening_of(self._between(theta, self.knots, self.knots))
        return partial(self._explained, theta, whitening)

    def _explained(self, theta: Theta, whitening: np.ndarray, features: np.ndarray) -> np.ndarray:
        return multiply_rows(whitening, self._between(theta, features[:, : self.dimensions], self.knots))

    def in_time(self, theta: Theta, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The covariance at one place between the times of these rows, at unit weight."""
        if not self.time:
            return np.full((len(left), len(right)), theta[f"{self.name}.sd"] ** 2)
        return self.time.covariance(theta, self.time.pair(self._times(left), self._times(right)))

    def times_of(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each distinct time, and each row's number among those."""
        first, slots = distinct_rows(features[:, self.dimensions : -1])
        return features[first], slots

    def _tree(self, features: np.ndarray) -> KDTree:
        return KDTree(features[:, : self.dimensions], balanced_tree=False)

    def near(self, left: np.ndarray, right: np.ndarray) -> RowPairs:
        pairs = self._tree(left).sparse_distance_matrix(self._tree(right), self.taper, output_type="ndarray")
        return RowPairs(left, right, pairs["i"].copy(), pairs["j"].copy())

    def count_near(self, features: np.ndarray) -> float:
        step = -(-len(features) // 500)
        return step * float(self._tree(features[::step]).count_neighbors(self._tree(features), self.taper))

    def paired_by_maps(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = self._tree(features).query_pairs(2 * self.taper * (1 + 1e-9), output_type="ndarray")
        return pairs[:, 0], pairs[:, 1]

    def on_pairs(self, theta: Theta, pairs: RowPairs) -> np.ndarray:
        left, right, first, second = pairs
        offsets = left[:, : self.dimensions].take(first, 0) - right[:, : self.dimensions].take(second, 0)
        distance = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        metric = self.metric(theta)
        stretched = distance if metric is None else np.linalg.norm(offsets @ metric, axis=1)
        out = self.correlation(theta)(stretched)
        if len(self.knots):
            projector = self.projector(theta)
            explained = projector(left)
            out -= paired_dots(explained, explained if right is left else projector(right), first, second)
        (before, rows), (after, columns) = self.times_of(left), self.times_of(right)
        out *= self.in_time(theta, before, after)[rows[first], columns[second]]
        return out * taper_of(self.component, distance / self.taper) * left[first, -1] * right[second, -1]

    def variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        explained = self.projector(theta)(features)
        return super().variance(theta, features) * np.maximum(1 - np.vecdot(explained, explained), 0)

    def prior_sampler(self, theta: Theta, sites: np.ndarray, targets: np.ndarray, memo: dict) -> PairSampler:
        features = np.vstack([sites, targets])
        if (key := (self.name, "residual")) not in memo:
            memo[key] = draw_order(np.ascontiguousarray(features[:, : self.dimensions]))
        sequence, projector = memo[key], self.projector(theta)

        def covariance(points: np.ndarray) -> np.ndarray:
            taper = taper_of(self.component, cdist(points, points) / self.taper)
            explained = projector(points)
            return (self._between(theta, points, points) - explained @ explained.T) * taper

        sampler, (root, slots) = _Sequential(covariance, sequence), self._in_time(theta, features)

        def draw(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
            out = np.zeros((len(features), count))
            for loadings in root.T:
                values = rng.standard_normal(out.shape)
                sampler.correlate(values)
                out += values[sequence.source] * (loadings[slots] * features[:, -1])[:, None]
            return out[: len(sites)], out[len(sites) :]

        return draw


class _Sequential(SequentialSampler):
    """For a covariance that is not stationary, given as a function from points to their matrix."""

    def __init__(self, covariance: Callable[[np.ndarray], np.ndarray], sequence: DrawOrder) -> None:
        self._covariance = covariance
        super().__init__(covariance, sequence)

    def _weights(self, block: ConditioningSet) -> np.ndarray:
        covariance = self._covariance(self.sequence.points[block.members])
        # At a knot the residual is zero, so the matrix is singular.
        for jitter in (1e-12, 1e-10, 1e-8, 1e-6):
            try:
                inverse = Cholesky(covariance + jitter * np.eye(len(covariance))).inverse_root[-block.size :]
            except NumericalError:
                continue
            known = len(covariance) - block.size
            return np.linalg.solve(inverse[:, known:], np.hstack([-inverse[:, :known], np.eye(block.size)]))
        raise NumericalError("The tapered residual is not positive definite. Use fewer knots.")


class KnotBorder(BorderTerm):
    """The predictive process: a field's whitened values at its knots, at each fitted time."""

    def __init__(self, field: TaperedResidual, features: np.ndarray) -> None:
        self.field, self.name, self.output = field, field.name, field.output
        self.description, self.times = field.description, field.times_of(features)[0]
        self.size = len(field.knots) * len(self.times)

    def features(self, rows: Rows) -> np.ndarray:
        return self.field.features(rows)

    def at(self, theta: Theta) -> Basis:
        return _KnotBasis(self, theta)


class _KnotBasis(Basis):
    """Its residual is the variation of the knots' values at times that were not fitted."""

    log_determinant = 0.0

    def __init__(self, border: KnotBorder, theta: Theta) -> None:
        self._field, self._times, self._theta = border.field, border.times, theta
        self.precision, self._in_space = np.eye(border.size), border.field.projector(theta)
        self._whitening = whitening_of(border.field.in_time(theta, border.times, border.times))

    def _in_time(self, features: np.ndarray) -> np.ndarray:
        return self._field.in_time(self._theta, features, self._times) @ self._whitening.T

    def columns(self, features: np.ndarray) -> np.ndarray:
        in_time = self._in_time(features) * features[:, -1:]
        return (in_time[:, :, None] * self._in_space(features)[:, None]).reshape(-1, len(self.precision))

    def _innovations(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A root of the covariance that the fitted times leave between distinct times, and each row's time."""
        times, slots = self._field.times_of(features)
        prior, explained = self._field.in_time(self._theta, times, times), self._in_time(times)
        values, vectors = np.linalg.eigh(prior - explained @ explained.T)
        kept = values > 1e-8 * prior.max(initial=0)
        return vectors[:, kept] * np.sqrt(values[kept]), slots

    def residual_variance(self, features: np.ndarray) -> np.ndarray | float:
        root, slots = self._innovations(features)
        if not root.size:
            return 0.0
        in_space = np.square(self._in_space(features)).sum(axis=1)
        return np.square(root).sum(axis=1)[slots] * in_space * features[:, -1] ** 2

    def residual_sampler(self, features: np.ndarray, memo: dict) -> Sampler | None:
        root, slots = self._innovations(features)
        if not root.size:
            return None
        in_space = self._in_space(features) * features[:, -1:]

        def draw(rng: np.random.Generator, count: int) -> Any:
            white = rng.standard_normal((root.shape[1], in_space.shape[1], count))
            return sum(loadings[slots, None] * (in_space @ noise) for loadings, noise in zip(root.T, white))

        return draw


class GroupedChain(CompactTerm):
    """A stationary `ChainTerm`, whose groups are independent."""

    def __init__(self, chain: ChainTerm) -> None:
        self._chain, self.name, self.output = chain, chain.name, chain.output

    def features(self, rows: Rows) -> np.ndarray:
        return self._chain.features(rows)

    def variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        return self._chain.variance(theta, features)

    def prior_sampler(self, theta: Theta, sites: np.ndarray, targets: np.ndarray, memo: dict) -> PairSampler:
        return self._chain.prior_sampler(theta, sites, targets, memo)

    def count_near(self, features: np.ndarray) -> float:
        return float(np.square(np.bincount(features[:, 0].astype(int)), dtype=float).sum())

    def near(self, left: np.ndarray, right: np.ndarray) -> RowPairs:
        groups = int(max(left[:, 0].max(initial=0), right[:, 0].max())) + 1
        left_groups, right_groups = (
            Stencil(rows[:, :1].astype(int), np.ones((len(rows), 1))).matrix(groups) for rows in (left, right)
        )
        pairs = sparse.coo_array(left_groups @ right_groups.T)
        return RowPairs(left, right, pairs.row, pairs.col)

    def on_pairs(self, theta: Theta, pairs: RowPairs) -> np.ndarray:
        left, right = pairs.left[pairs.first], pairs.right[pairs.second]
        return self._chain.between(theta, left[:, 1], right[:, 1]) * left[:, -1] * right[:, -1]
