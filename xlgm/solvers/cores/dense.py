"""The core in covariance form: exact kernels on the distinct sites, through B = I + √W K √W."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...caching import cached_property
from ...linalg.dense import Cholesky, distinct_rows, multiply_rows
from ...model.hyperparameters import Theta
from ...parallel import require_memory
from .. import batched
from ..interface import (
    SINGLE_PRECISION,
    CellFeatures,
    Core,
    CoreFactor,
    CoreInputs,
    CoreMaps,
    CorePrior,
    CoreSampler,
    Features,
    Form,
    Solved,
    View,
    row_count,
    terms_in,
)
from ..loadings import Loadings
from ..terms.base import KernelTerm
from ..terms.combined import CombinedKernel

# A site is weak if its precision times its prior variance is below this. Dividing by √W there would lose digits.
_WEAK = 1e-7
_CHUNK_ELEMENTS = 1 << 18
# What single precision may cost a map, in posterior sds.
_SINGLE_PRECISION_ERROR = 2e-4


class DistinctSites:
    """The distinct rows of some terms' features, and the sums that lead from rows to them.

    Given the rows' ``points``, sites that are near in space are near in memory.
    """

    def __init__(
        self, terms: Sequence[KernelTerm], features: Features, rows: int, points: np.ndarray | None = None
    ) -> None:
        stacked = np.hstack([np.empty((rows, 0)), *(features[term.name] for term in terms)])
        first, self.index = distinct_rows(stacked)
        if points is not None:
            order = KDTree(points[first]).indices
            first, self.index = first[order], np.argsort(order)[self.index]
        self.count = len(first)
        self.features = {term.name: features[term.name][first] for term in terms}
        self._sum = None
        if self.count < rows or points is not None:
            self._sum = sparse.csr_array((np.ones(rows), (self.index, np.arange(rows))))

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Sum (M, rows, r) over each site's rows."""
        if self._sum is None:
            return values
        sums = [self._sum @ of_output for of_output in values]
        return sums[0][None] if len(sums) == 1 else np.array(sums)

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """From the sites, along the second axis, back to the rows."""
        return values if self._sum is None else values.take(self.index, axis=1)


def _combined(inputs: CoreInputs) -> tuple[list[CombinedKernel], Features]:
    """The terms at the distinct sums of their points, and each row's site as their features."""
    rows, loadings = inputs.rows.size, inputs.loadings or Loadings({}, np.zeros(inputs.rows.size, int))
    sums = sparse.eye_array(rows, format="csr") if inputs.sums is None else inputs.sums
    # A row of one point shares its site with others like it, and any other row has its own.
    first_point, number = (
        sums.indices[sums.indptr[:-1]],
        np.where(np.diff(sums.indptr) > 1, np.arange(rows), -1),
    )
    keys = [inputs.features[term.name][first_point] for term in inputs.terms]
    first, site = distinct_rows(np.column_stack([*keys, sums.data[sums.indptr[:-1]], number, loadings.block]))
    at_sites = replace(loadings, block=loadings.block[first])
    terms = [CombinedKernel(term, inputs.features[term.name], sums[first], at_sites) for term in inputs.terms]
    return terms, {term.name: site[:, None].astype(float) for term in terms}


class DenseCore(Core):
    """Any number of kernel terms, or none. Its cost is cubic in the distinct sites, whatever the rows."""

    form = Form.COVARIANCE
    couples_predictors = combines_points = True

    def __init__(self, inputs: CoreInputs) -> None:
        terms, features, points = list(inputs.terms), inputs.features, 0
        if terms and (inputs.sums is not None or inputs.loadings):
            terms, features = _combined(inputs)
            points = max(len(term.points) for term in terms)
        self.terms, self.outputs = terms, inputs.outputs
        self.sites = DistinctSites(terms, features, inputs.rows.size)
        size = self.outputs * self.sites.count
        self.description = f"exact, dense on {self.sites.count:,} sites" if terms else "exact, dense"
        self.seconds = 1e-11 * size**3 + 8e-9 * max(size, points) ** 2 + 1e-4
        self.bytes = 8.0 * max(size, points) ** 2 * (5 + len(terms))
        require_memory(
            3 * self.bytes,
            f"The exact covariance of {max(self.sites.count, points):,} sites",
            "Leave the field's approximation at 'auto'.",
        )

    @cached_property
    def pairings(self) -> list[Any]:
        return [term.pair(*[self.sites.features[term.name]] * 2) for term in self.terms]

    def at(self, theta: Theta) -> DensePrior:
        return DensePrior(self, theta)


class DensePrior(CorePrior):
    def __init__(self, core: DenseCore, theta: Theta) -> None:
        self.core, self.theta = core, theta
        parts: list[Any] = [None] * core.outputs
        for term, pairing in zip(core.terms, core.pairings):
            part = term.covariance(theta, pairing)
            parts[term.output] = part if parts[term.output] is None else parts[term.output] + part
        parts = [np.zeros((core.sites.count,) * 2) if part is None else part for part in parts]
        self.covariance = parts[0][None] if core.outputs == 1 else np.array(parts)

    def factorize(self, precision: np.ndarray) -> DenseFactor:
        return DenseFactor(self, precision)


class KernelFactor(CoreFactor):
    """What the dense and the tapered factor share. A state is K⁻¹ times the mean at the sites."""

    def __init__(self, sites: DistinctSites, precision: np.ndarray, variance: np.ndarray) -> None:
        self.sites, self.precision = sites, sites.gather(precision.swapaxes(1, 2)).swapaxes(1, 2)
        self.root = batched.root(self.precision)
        self.weak = batched.diagonal(self.precision) * variance < _WEAK
        self._any_weak = bool(self.weak.any())
        self._inverse_root = batched.inverse_of_root(self.root) * ~self.weak[:, None]

    def _covariance_times(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _inner_solve(self, values: np.ndarray) -> np.ndarray:
        """B⁻¹ times the values."""
        raise NotImplementedError

    def kriging_weights(self, whitened: np.ndarray) -> np.ndarray:
        """√W B⁻¹ times (M, sites, r)."""
        solved = self._inner_solve(whitened.reshape(self.root[0].size, -1))
        return batched.multiply(self.root, solved.reshape(whitened.shape))

    def solve(self, linear: np.ndarray) -> Solved:
        linear = self.sites.gather(linear)
        whitened = batched.multiply(self._inverse_root, linear)
        if self._any_weak:
            direct = linear - batched.multiply(self.root, whitened)
            whitened -= batched.multiply(batched.transposed(self.root), self._covariance_times(direct))
            state = direct + self.kriging_weights(whitened)
        else:
            state = self.kriging_weights(whitened)
        mean, flat = self._covariance_times(state), (self.root[0].size, linear.shape[2])
        return Solved(state.reshape(flat), mean.reshape(flat), self.sites.scatter(mean))


class DenseFactor(KernelFactor):
    def __init__(self, prior: DensePrior, precision: np.ndarray) -> None:
        self.prior, covariance = prior, prior.covariance
        super().__init__(prior.core.sites, precision, covariance.diagonal(axis1=1, axis2=2))
        if len(covariance) == 1:
            inner = covariance[0] * self.root[0, 0]
            inner *= self.root[0, 0][:, None]
        else:
            inner = np.zeros(self.root.shape[1:] * 2)
            for output, of_output in enumerate(covariance):
                # The root is triangular, so each predictor reaches only the blocks up to its own.
                root = self.root[output, : output + 1]
                inner[: output + 1, :, : output + 1] += root[:, :, None, None] * (of_output[:, None] * root)
            inner = inner.reshape(self.root[0].size, -1)
        inner.flat[:: len(inner) + 1] += 1
        self.cholesky = Cholesky(inner)
        self.log_determinant = self.cholesky.log_determinant

    def _covariance_times(self, values: np.ndarray) -> np.ndarray:
        return self.prior.covariance @ values

    def _inner_solve(self, values: np.ndarray) -> np.ndarray:
        return self.cholesky.solve(values)

    @cached_property
    def whitening(self) -> np.ndarray:
        """L⁻¹ √W', whose Gram matrix is (W⁻¹ + K)⁻¹."""
        inverse, (outputs, _, count) = self.cholesky.inverse_root, self.root.shape
        if outputs == 1:
            return inverse * self.root[0, 0]
        by_output = inverse.reshape(-1, outputs, count)
        return np.einsum("rak,mak->rmk", by_output, self.root).reshape(inverse.shape)

    def row_variance(self) -> np.ndarray:
        inverse, covariance, weak = self.cholesky.inverse_root, self.prior.covariance[0], self.weak[0]
        variance = (1 - np.einsum("ij,ij->j", inverse, inverse)) * self._inverse_root[0, 0] ** 2
        if weak.any():
            explained = multiply_rows(self.whitening, covariance[weak])
            variance[weak] = covariance.diagonal()[weak] - np.square(explained).sum(axis=1)
        return self.sites.scatter(np.maximum(variance, 0)[None])[0]

    def score(self, left: Solved, right: Solved, spread: Solved) -> Callable[[Any], float]:
        weights = np.hstack([left.state, spread.state]) @ np.hstack([right.state, spread.state]).T
        root = self.root[0, 0]
        weights -= self.cholesky.inverse() * root * root[:, None]
        return lambda prior: 0.5 * float(np.vdot(weights, prior.covariance))

    def maps(self) -> DenseMaps:
        return DenseMaps(self)


class KernelMaps(CoreMaps):
    """Prediction from the sites. A subclass gives products with their covariances."""

    def __init__(self, terms: Sequence[Any], sites: Features, theta: Theta, root: np.ndarray) -> None:
        self._terms, self._sites, self._theta, self._root = terms, sites, theta, root
        self._outputs, self._count = root.shape[1:]

    def _terms_of(self, view: View) -> list[Any]:
        return [term for term in self._terms if term.name in view.terms]

    def _times_cross(self, view: View, features: Features, weights: np.ndarray, memo: dict) -> np.ndarray:
        """The view's covariance between the rows and the sites, times (sites, r)."""
        raise NotImplementedError

    def _kriged(self, rng: np.random.Generator, at_sites: np.ndarray) -> np.ndarray:
        """(W⁻¹ + K)⁻¹ times the values plus noise of variance W⁻¹."""
        raise NotImplementedError

    def _prior_moments(
        self, features: Features, views: Sequence[View], columns: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """`moments` under the prior."""
        size = row_count(features)
        covariance = np.zeros((len(views), len(views), size))
        for first, second in np.ndindex(covariance.shape[:2]):
            for term in self._terms_of(View(0, views[first].terms & views[second].terms)):
                covariance[first, second] += term.variance(self._theta, features[term.name])
        return np.zeros((len(views), size, columns)), covariance

    def sampler(self, features: Features, views: Sequence[View], memo: dict) -> CoreSampler:
        size, wanted = row_count(features), terms_in(views)
        priors = []
        for term in self._terms:
            sites = self._sites[term.name]
            targets = features[term.name] if term.name in wanted else sites[:1]
            priors.append(term.prior_sampler(self._theta, sites, targets, memo))

        def draw(rng: np.random.Generator, states: np.ndarray) -> np.ndarray:
            count = states.shape[1]
            out, at_sites = np.zeros((len(views), size, count)), np.zeros((self._outputs, self._count, count))
            for term, prior in zip(self._terms, priors):
                on_sites, on_targets = prior(rng, count)
                at_sites[term.output] += on_sites
                for index, view in enumerate(views):
                    if term.name in view.terms:
                        out[index] += on_targets
            # Conditioning by kriging: take from each prior draw what its own noisy data would predict.
            weights = (states - self._kriged(rng, at_sites)).reshape(at_sites.shape)
            for index, view in enumerate(views):
                if self._terms_of(view):
                    out[index] += self._times_cross(view, features, weights[view.output], memo)
            return out

        return draw


class DenseMaps(KernelMaps):
    """Kriging, in chunks of rows small enough to stay in cache."""

    def __init__(self, factor: DenseFactor) -> None:
        terms = factor.prior.core.terms
        super().__init__(terms, factor.sites.features, factor.prior.theta, factor.root)
        self._whitening = factor.whitening
        self._step = max(256, _CHUNK_ELEMENTS // self._count)
        self.chunk = 1 << 15 if any(term.has_fast_product for term in terms) else self._step

    def _cross(
        self, terms: Sequence[KernelTerm], features: Features, memo: dict, single: bool = False
    ) -> np.ndarray:
        """The terms' covariance between the rows and the sites."""
        total = None
        for term in terms:
            if (key := (term.name, single)) not in memo:
                pairing = term.pair(features[term.name], self._sites[term.name])
                memo[key] = term.in_single_precision(pairing) if single else pairing
            part = term.covariance(self._theta, memo[key])
            total = part if total is None else np.add(total, part, out=total)
        assert total is not None
        return total

    def _fast_product(self, view: View, features: Features, columns: int) -> Any:
        terms = self._terms_of(view)
        if len(terms) != 1 or self._outputs > 1:
            return None
        name = terms[0].name
        return terms[0].fast_product(self._theta, features[name], self._sites[name], columns)

    def _chunks(self, features: Features, memo: dict | None) -> Iterator[tuple[slice, Features, dict]]:
        for rows in batched.slices(row_count(features), self._step):
            chunk = {term.name: features[term.name][rows] for term in self._terms if term.name in features}
            yield rows, chunk, {} if memo is None else memo.setdefault(("chunk", rows.start), {})

    def moments(
        self, features: Features, views: Sequence[View], states: np.ndarray, memo: dict
    ) -> tuple[np.ndarray, np.ndarray]:
        size = row_count(features)
        values, covariance = self._prior_moments(features, views, states.shape[1])
        states = states.reshape(self._outputs, self._count, -1)
        used = [(index, view) for index, view in enumerate(views) if self._terms_of(view)]
        if len(used) == 1 and (
            product := self._fast_product(used[0][1], features, self._count + states.shape[2])
        ):
            index = used[0][0]
            values[index] = product(states[0])
            for sites in batched.slices(self._count, 32):
                covariance[index, index] -= np.square(product(self._whitening[sites].T)).sum(axis=1)
            return values, covariance
        for rows, chunk, chunk_memo in self._chunks(features, memo if size <= self._step else None):
            if memo.get(SINGLE_PRECISION) and len(used) == self._outputs == 1:
                index, view = used[0]
                variance = covariance[index, index, rows]
                values[index, rows], explained = self._in_single_precision(
                    view, chunk, chunk_memo, states[0], variance
                )
                variance -= explained
                continue
            whitened = {}
            for index, view in used:
                cross = self._cross(self._terms_of(view), chunk, chunk_memo)
                values[index, rows] = cross @ states[view.output]
                whitened[index] = self._whiten(cross, view.output)
            for first, second in itertools.product(whitened, repeat=2):
                covariance[first, second, rows] -= np.vecdot(whitened[first], whitened[second])
        return values, covariance

    @cached_property
    def _single_whitening(self) -> tuple[np.ndarray, float]:
        """The whitening in single precision, without entries that would turn subnormal, and its largest row."""
        largest = float(np.sqrt(np.square(self._whitening).sum(axis=1).max()))
        kept = np.abs(self._whitening) > 1e-12 * largest
        return np.asfortranarray(self._whitening * kept, np.float32), largest

    def _in_single_precision(
        self, view: View, features: Features, memo: dict, states: np.ndarray, prior: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and explained variances. Rows where rounding could show, as next to a site, are redone in double."""
        (whitening, largest), terms = self._single_whitening, self._terms_of(view)
        values, explained = np.empty((len(prior), states.shape[1])), np.zeros(len(prior))
        redo = np.ones(len(prior), bool)
        if prior.min() > 1e-10 and prior.max() < 1e10:
            cross = self._cross(terms, features, memo, single=True).astype(np.float32, copy=False)
            values[:] = cross @ states.astype(np.float32)
            whitened = multiply_rows(whitening, cross)
            explained[:] = np.vecdot(whitened, whitened)
            error, posterior = np.finfo(np.float32).eps * prior / _SINGLE_PRECISION_ERROR, prior - explained
            redo = posterior < error * (2 + largest * np.sqrt(prior))
            redo |= posterior < np.square(error * np.linalg.norm(states[:, 0]))
        if redo.any():
            cross = self._cross(terms, {name: at_rows[redo] for name, at_rows in features.items()}, {})
            values[redo] = cross @ states
            explained[redo] = np.square(multiply_rows(self._whitening, cross)).sum(axis=1)
        return values, explained

    def moments_of_sums(
        self, cells: CellFeatures, views: Sequence[View], states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        matrix, size = cells.matrix, cells.matrix.shape[0]
        values, whitened = (np.zeros((len(views), size, width)) for width in (states.shape[1], self._count))
        for index, view in enumerate(views):
            for chunk, features, memo in self._chunks(cells.features, None) if self._terms_of(view) else ():
                cross = matrix[:, chunk] @ self._cross(self._terms_of(view), features, memo)
                values[index] += cross @ states
                whitened[index] += self._whiten(cross, 0)
        covariance = -np.einsum("vnq,unq->vun", whitened, whitened)
        for term in self._terms_of(View(0, terms_in(views))):
            inside = np.array([term.name in view.terms for view in views])
            for row, span in enumerate(itertools.starmap(slice, itertools.pairwise(matrix.indptr))):
                among = term.among(self._theta, cells.features[term.name][matrix.indices[span]])
                covariance[..., row] += np.outer(inside, inside) * (
                    matrix.data[span] @ among @ matrix.data[span]
                )
        return values, covariance

    def _whiten(self, cross: np.ndarray, output: int) -> np.ndarray:
        if self._outputs == 1:
            return multiply_rows(self._whitening, cross)
        return cross @ self._whitening[:, output * self._count : (output + 1) * self._count].T

    def _times_cross(self, view: View, features: Features, weights: np.ndarray, memo: dict) -> np.ndarray:
        if product := self._fast_product(view, features, weights.shape[1]):
            return product(weights)
        terms, chunks = self._terms_of(view), self._chunks(features, None)
        return np.vstack([self._cross(terms, chunk, {}) @ weights for _, chunk, _ in chunks])

    def _kriged(self, rng: np.random.Generator, at_sites: np.ndarray) -> np.ndarray:
        noise = rng.standard_normal(at_sites.shape)
        data = at_sites + batched.multiply(batched.transposed(batched.inverse_of_root(self._root)), noise)
        return self._whitening.T @ (self._whitening @ data.reshape(len(self._whitening), -1))
