"""The core in covariance form with compact kernels, through a sparse factor of B = I + √W K √W."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...caching import cached_property
from ...model.hyperparameters import Theta
from ...parallel import require_memory
from .. import batched
from ..interface import Core, CoreInputs, CorePrior, Features, Form, Solved, View, row_count
from ..terms.knots import CompactTerm, RowPairs
from .dense import DistinctSites, KernelFactor, KernelMaps
from .pattern import SelectedInverse, SymmetricPattern

_CHUNK_PAIRS = 1 << 21
# Up to this many sites without data, solving for each beats the wide selected inverse.
_FEW_WEAK = 500


class TaperedCore(Core):
    """``covariance`` is the pattern of each predictor's K, and ``pattern`` that of B."""

    form = Form.TAPERED
    couples_predictors = True

    def __init__(self, inputs: CoreInputs) -> None:
        terms, features, outputs = inputs.terms, inputs.features, inputs.outputs
        self.terms: list[CompactTerm] = list(terms)
        self.outputs = outputs
        self.sites = DistinctSites(terms, features, inputs.rows.size, features[terms[0].name][:, :2])
        count, at_sites = self.sites.count, [self.sites.features[term.name] for term in terms]
        pair_count = sum(term.count_near(sites) for term, sites in zip(terms, at_sites))
        # The bytes allow for the factor's fill, and for maps, which pair sites up to twice the taper apart.
        require_memory(
            outputs**2 * min(pair_count * (200 + 20 * math.log2(count)), 150.0 * count**2),
            f"A tapered covariance of {count:,} sites with {pair_count / count:,.0f} neighbours each",
            "Shorten the taper, or leave it out.",
        )
        self.pairs = [_lower(term.near(sites, sites)) for term, sites in zip(terms, at_sites)]
        keys = [pairs.second.astype(np.int64) * count + pairs.first for pairs in self.pairs]
        # Sorted by column and then row, as the pattern is.
        union = np.sort(np.concatenate([np.arange(count) * (count + 1), *keys]))
        union = union[np.diff(union, prepend=-1) > 0]
        self.positions = [np.searchsorted(union, of_term) for of_term in keys]
        self.columns, self.rows = (indices.astype(np.int32) for indices in np.divmod(union, count))
        self.covariance = SymmetricPattern(self.rows, self.columns, count)
        self.pattern = self.covariance if outputs == 1 else self._pattern_of_blocks([])
        analysis = self.pattern.analysis
        self.neighbours = 2 * len(union) / count - 1
        self.description = f"sparse Cholesky on {count:,} sites"
        self.seconds = analysis.flops / 3e10 + 1.5e-8 * analysis.nonzeros + 1e-7 * len(union) + 5e-4
        knots = sum(len(term.knots) for term in terms)
        self.bytes = outputs * (600.0 * outputs * len(union) + 40.0 * count * knots)

    def _in_blocks(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These entries in each of B's blocks, one for each pair of predictors."""
        first, second = np.indices((self.outputs,) * 2).reshape(2, -1, 1) * self.sites.count
        return (first + rows).ravel(), (second + columns).ravel()

    def _pattern_of_blocks(self, extra: Sequence[tuple[np.ndarray, np.ndarray]]) -> SymmetricPattern:
        rows, columns = self._in_blocks(self.rows, self.columns)
        lower = np.maximum(rows, columns), np.minimum(rows, columns)
        extra = [self._in_blocks(*pairs) for pairs in extra]
        return SymmetricPattern(*lower, self.outputs * self.sites.count, extra)

    @cached_property
    def wide(self) -> SymmetricPattern:
        """B's pattern, with every pair of sites that one cell of a map can reach."""
        pairs = [term.paired_by_maps(self.sites.features[term.name]) for term in self.terms]
        return self._pattern_of_blocks(pairs)

    def at(self, theta: Theta) -> TaperedPrior:
        return TaperedPrior(self, theta)


def _lower(pairs: RowPairs) -> RowPairs:
    kept = np.flatnonzero(pairs.first >= pairs.second)
    kept = kept[np.argsort(pairs.second[kept], kind="stable")]
    return pairs._replace(first=pairs.first[kept], second=pairs.second[kept])


class TaperedPrior(CorePrior):
    def __init__(self, core: TaperedCore, theta: Theta) -> None:
        self.core, self.theta = core, theta
        self.data = np.zeros((core.outputs, len(core.rows)))
        for term, pairs, positions in zip(core.terms, core.pairs, core.positions):
            self.data[term.output, positions] += term.on_pairs(theta, pairs)

    def factorize(self, precision: np.ndarray) -> TaperedFactor:
        return TaperedFactor(self, precision)


class TaperedFactor(KernelFactor):
    def __init__(self, prior: TaperedPrior, precision: np.ndarray) -> None:
        self.prior, self.core = prior, prior.core
        self._variance = prior.data[:, self.core.covariance.diagonal]
        super().__init__(self.core.sites, precision, self._variance)
        self.data = self._inner(self.core.pattern)
        self.factor = self.core.pattern.analysis.factorize(self.data)
        self.log_determinant = self.factor.log_determinant

    def _inner(self, pattern: SymmetricPattern) -> np.ndarray:
        left, right = self.root.take(self.core.rows, axis=2), self.root.take(self.core.columns, axis=2)
        data = pattern.fill(np.einsum("mak,mk,mbk->abk", left, self.prior.data, right).ravel())
        data[pattern.diagonal] += 1
        return data

    def _covariance_times(self, values: np.ndarray) -> np.ndarray:
        products = list(map(self.core.covariance.multiply, self.prior.data, values))
        return products[0][None] if len(products) == 1 else np.array(products)

    def _inner_solve(self, values: np.ndarray) -> np.ndarray:
        return self.factor.solve(values)

    @cached_property
    def inverse(self) -> np.ndarray:
        return self.factor.selected_inverse()

    @cached_property
    def _wide_inverse(self) -> SelectedInverse:
        data = self._inner(wide := self.core.wide)
        return SelectedInverse(wide, data, wide.analysis.factorize(data).selected_inverse())

    def row_variance(self) -> np.ndarray:
        pattern, weak = self.core.pattern, np.flatnonzero(self.weak[0])
        variance = (1 - self.inverse[pattern.diagonal]) * self._inverse_root[0, 0] ** 2
        if len(weak):
            upper = sparse.csr_array((self.prior.data[0], pattern.indices, pattern.indptr))
            cross = sparse.csr_array((upper + sparse.triu(upper, 1).T)[weak] * self.root[0, 0])
            if len(weak) <= _FEW_WEAK:
                explained = np.square(self.factor.half_solve(cross.T.toarray())).sum(axis=0)
            else:
                explained = self._wide_inverse.forms(cross, cross)
            variance[weak] = self._variance[0, weak] - explained
        return self.sites.scatter(np.maximum(variance, 0)[None])[0]

    def score(self, left: Solved, right: Solved, spread: Solved) -> Callable[[Any], float]:
        core, root = self.core, self.root[0, 0]
        weights = -self.inverse * root[core.rows] * root[core.columns]
        for first, second in zip([*left.state.T, *spread.state.T], [*right.state.T, *spread.state.T]):
            weights += (first[core.rows] * second[core.columns] + first[core.columns] * second[core.rows]) / 2
        return lambda prior: 0.5 * core.covariance.inner(weights, prior.data[0])

    def maps(self) -> TaperedMaps:
        return TaperedMaps(self, self._wide_inverse)


class TaperedMaps(KernelMaps):
    def __init__(self, factor: TaperedFactor, inverse: SelectedInverse) -> None:
        core = factor.core
        super().__init__(core.terms, core.sites.features, factor.prior.theta, factor.root)
        self._inverse = inverse
        self._narrow = SelectedInverse(core.pattern, factor.data, np.empty(0))
        self.chunk = int(np.clip(_CHUNK_PAIRS / core.neighbours, 256, 1 << 14))

    def _cross(self, view: View, features: Features, rows: slice, memo: dict) -> sparse.csr_array:
        total: Any = 0
        for term in self._terms_of(view):
            if (key := (term.name, "near", rows.start)) not in memo:
                memo[key] = term.near(features[term.name][rows], self._sites[term.name])
            pairs = memo[key]
            values = term.on_pairs(self._theta, pairs)
            shape = len(pairs.left), self._count
            total = total + sparse.csr_array((values, (pairs.first, pairs.second)), shape)
        return total

    def _chunks(self, features: Features) -> list[slice]:
        return batched.slices(row_count(features), self.chunk)

    def moments(
        self, features: Features, views: Sequence[View], states: np.ndarray, memo: dict
    ) -> tuple[np.ndarray, np.ndarray]:
        values, covariance = self._prior_moments(features, views, states.shape[1])
        states, chunks = states.reshape(self._outputs, self._count, -1), self._chunks(features)
        for rows in chunks:
            whitened = {}
            for index, view in enumerate(views):
                if self._terms_of(view):
                    cross = self._cross(view, features, rows, memo if len(chunks) == 1 else {})
                    values[index, rows] = cross @ states[view.output]
                    scaled = [cross @ sparse.diags_array(root) for root in self._root[view.output]]
                    whitened[index] = sparse.hstack(scaled, format="csr").sorted_indices()
            for first, second in ((a, b) for a in whitened for b in whitened if a >= b):
                covariance[first, second, rows] -= self._inverse.forms(whitened[first], whitened[second])
                covariance[second, first, rows] = covariance[first, second, rows]
        return values, covariance

    def _times_cross(self, view: View, features: Features, weights: np.ndarray, memo: dict) -> np.ndarray:
        return np.vstack([self._cross(view, features, rows, {}) @ weights for rows in self._chunks(features)])

    def _kriged(self, rng: np.random.Generator, at_sites: np.ndarray) -> np.ndarray:
        white = batched.multiply(batched.transposed(self._root), at_sites)
        white += rng.standard_normal(at_sites.shape)
        flat = -1, at_sites.shape[2]
        solved = self._narrow.factor.solve(white.reshape(flat)).reshape(at_sites.shape)
        return batched.multiply(self._root, solved).reshape(flat)
