"""The core in precision form: Markov terms, through the sparse Cholesky factor of Q + A'WA."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from ...caching import cached_property
from ...errors import NumericalError
from ...linalg.dense import Cholesky
from ...linalg.sparse import bilinear_forms, weighted_gram
from ...linalg.sparse.products import paired_dots
from ...model.hyperparameters import Theta
from ...parallel import require_memory
from ..interface import (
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
from ..terms.base import MarkovTerm, Stencil
from .pattern import SelectedInverse, SymmetricPattern, WiderInverse, pairs_in_rows
from .reserved import MapPairs, maps_need_more_pairs


class Nodes:
    """The nodes of several Markov terms, one term after another."""

    def __init__(self, terms: Sequence[MarkovTerm]) -> None:
        self.terms = list(terms)
        self.starts = np.cumsum([0, *(term.size for term in terms)])
        self.size = int(self.starts[-1])
        self.pins = np.concatenate([term.pins + start for term, start in zip(terms, self.starts)])
        constraints = [(0, term.size) if term.constraints is None else term.constraints for term in terms]
        self.constraints = sparse.block_diag(list(map(sparse.csr_array, constraints)), format="csr")

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (
            np.concatenate([term.entries[side] + int(start) for term, start in zip(self.terms, self.starts)])
            for side in (0, 1)
        )
        return rows, columns

    def values(self, theta: Theta) -> np.ndarray:
        values = [term.values(theta) for term in self.terms]
        return values[0] if len(values) == 1 else np.concatenate(values)

    def projector(
        self, theta: Theta, features: Features, names: Any, memo: dict | None = None
    ) -> sparse.csr_array:
        """The sum of the named terms at the rows, as a matrix on the nodes."""
        stencils = []
        for term, start in zip(self.terms, self.starts):
            if term.name in names:
                stencil = term.interpolation(theta, features[term.name], {} if memo is None else memo).stencil
                stencils.append(stencil._replace(nodes=stencil.nodes + start) if start else stencil)
        if not stencils:
            return sparse.csr_array((row_count(features), self.size))
        return Stencil.sum_of(stencils).matrix(self.size)


def to_nodes(projectors: Sequence[sparse.csr_array], linear: np.ndarray) -> np.ndarray:
    return sum(projector.T @ values for projector, values in zip(projectors, linear))  # type: ignore[return-value]


class MarkovCore(Core):
    """What the direct and the iterative core share: the nodes, their projectors to the rows, and the pattern.

    The pattern also has the pairs of nodes that maps will ask for, so that their variances need no solves.
    """

    form = Form.PRECISION
    couples_predictors = True

    def __init__(self, inputs: CoreInputs) -> None:
        terms, features, theta = inputs.terms, inputs.features, inputs.theta
        self.nodes = Nodes(terms)
        self.markov = self.nodes.terms
        self.projectors = [
            self.nodes.projector(theta, features, {term.name for term in terms if term.output == output})
            for output in range(inputs.outputs)
        ]
        self._sums, self._loadings = inputs.sums, inputs.loadings
        if self._sums is not None:
            self.projectors = [sparse.csr_array(self._sums @ self.projectors[0]).sorted_indices()]
        self._noisy = [(term, features[term.name]) for term in terms if term.noisy]
        pairs = [pairs_in_rows(sum(abs(projector) for projector in self.projectors))]
        example = inputs.rows.at_cells[np.zeros(1, int)]
        map_pairs = MapPairs(example, theta) if maps_need_more_pairs(terms) else None
        #: Wide stencils' pairs would slow the fit, so only the factorisations for maps make room for them.
        self._for_maps = map_pairs if any(term.wide_stencils for term in terms) else None
        if map_pairs and not self._for_maps:
            pairs.append(map_pairs(self.nodes))
        self.pattern = SymmetricPattern(*self.nodes.entries(), self.nodes.size, pairs)

    def noise(self, theta: Theta) -> list[tuple[int, np.ndarray]]:
        noise = []
        for term, features in self._noisy:
            variance = term.noise(theta, features)
            variance = variance if self._sums is None else self._sums.power(2) @ variance
            loadings = self._loadings.at_rows(term.name, theta) if self._loadings else 1.0
            noise.append((term.output, variance * loadings**2))
        return noise

    def projectors_at(self, theta: Theta) -> list[sparse.csr_array]:
        """With the loadings."""
        if not self._loadings:
            return self.projectors
        projector = self.projectors[0].copy()
        rows = np.repeat(np.arange(projector.shape[0]), np.diff(projector.indptr))
        for term, start in zip(self.nodes.terms, self.nodes.starts):
            if np.ndim(loadings := self._loadings.at_rows(term.name, theta)):
                entries = (projector.indices >= start) & (projector.indices < start + term.size)
                projector.data[entries] *= np.take(loadings, rows[entries])
        return [projector]


class SparseCore(MarkovCore):
    combines_points = True

    def __init__(self, inputs: CoreInputs) -> None:
        super().__init__(inputs)
        analysis = self.pattern.analysis
        self.description = f"sparse Cholesky on {self.nodes.size:,} nodes"
        self.seconds = analysis.flops / 3e10 + 1.5e-8 * analysis.nonzeros + 5e-4
        self.bytes = float(analysis.factor_bytes + 8 * analysis.nonzeros)
        # The plan has judged lattices by their sides, which regions do not have.
        if any(term.mesh and not term.on_lattice for term in self.nodes.terms):
            job = f"The sparse factor of {self.nodes.size:,} nodes"
            require_memory(self.bytes, job, "Use fewer regions or times, or leave out over=.")

    @cached_property
    def map_pattern(self) -> SymmetricPattern:
        """The fit's pattern, with any pairs that only maps need."""
        pattern = self.pattern
        if self._for_maps is None:
            return pattern
        return SymmetricPattern(pattern.indices, pattern.columns, pattern.size, [self._for_maps(self.nodes)])

    def at(self, theta: Theta) -> SparsePrior:
        return SparsePrior(self, theta)


class SparsePrior(CorePrior):
    def __init__(self, core: MarkovCore, theta: Theta) -> None:
        self.core, self.theta = core, theta
        self.data = core.pattern.fill(core.nodes.values(theta))
        self.log_determinant = sum(term.normaliser(theta) for term in core.nodes.terms)

    @cached_property
    def projectors(self) -> list[sparse.csr_array]:
        return self.core.projectors_at(self.theta)

    def factorize(self, precision: np.ndarray) -> SparseFactor:
        return SparseFactor(self, precision)


class ConstraintCorrection:
    """Constraints and pins as low-rank terms: the covariance is H⁻¹ − down·down' + up·up'.

    H holds the ``pins``' extra ``strength``, which makes it invertible. Conditioning on the constraints
    gives ``down``, and taking the pins out again gives ``up``. Both steps are exact.
    """

    def __init__(self, nodes: Nodes, strength: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        self.down = self.up = np.zeros((nodes.size, 0))
        self.log_determinant = 0.0
        self._constraints = constraints = nodes.constraints
        if not len(pins := nodes.pins):
            return
        count = constraints.shape[0]
        right = np.zeros((nodes.size, count + len(pins)))
        right[:, :count], right[pins, count + np.arange(len(pins))] = constraints.T.toarray(), 1
        solved = solve(right)
        constrained = Cholesky(constraints @ solved[:, :count])
        self._whitening = constrained.inverse_root
        self.down = solved[:, :count] @ constrained.inverse_root.T
        at_pins = solved[:, count:] - self.down @ self.down[pins].T
        slack = np.diag(1 / strength) - at_pins[pins]
        if (slack.diagonal() * strength).min() < 1e-12:
            raise NumericalError("The data do not determine the trend of a second-order random walk.")
        unpinned = Cholesky(slack)
        self.up = at_pins @ unpinned.inverse_root.T
        self.log_determinant = constrained.log_determinant + unpinned.log_determinant
        self.log_determinant += float(np.log(strength).sum())
        self.log_determinant -= float(np.log(constraints.multiply(constraints).sum(axis=1)).sum())

    def of_solution(self, solution: np.ndarray, linear: np.ndarray) -> np.ndarray:
        if not self.up.size:
            return solution
        return solution - self.down @ (self.down.T @ linear) + self.up @ (self.up.T @ linear)

    def of_draws(self, rng: np.random.Generator, draws: np.ndarray) -> np.ndarray:
        if not self.up.size:
            return draws
        unpinned = self.up @ rng.standard_normal((self.up.shape[1], draws.shape[1]))
        return draws - self.down @ (self._whitening @ (self._constraints @ draws)) + unpinned

    def of_covariance(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        if not self.up.size:
            return np.zeros(left.shape[0])
        return np.vecdot(left @ self.up, right @ self.up) - np.vecdot(left @ self.down, right @ self.down)


def pin_strength(diagonal: np.ndarray, nodes: Nodes, from_data: np.ndarray) -> np.ndarray:
    """The precision to add at each pin: the lesser of its prior precision and all the data's on its term.

    A stronger pin could not be taken out again without losing digits.
    """
    term_of_pin = np.searchsorted(nodes.starts, nodes.pins, "right") - 1
    totals = np.add.reduceat(from_data, nodes.starts[:-1])[term_of_pin]
    strength = np.minimum(np.where(diagonal > 0, diagonal, np.inf), np.where(totals > 0, totals, np.inf))
    return np.where(np.isfinite(strength), strength, 1.0)


class SparseFactor(CoreFactor):
    """A state is the mean at the nodes."""

    def __init__(self, prior: SparsePrior, precision: np.ndarray) -> None:
        self.prior, self.core = prior, prior.core
        pattern, nodes, projectors = self.core.pattern, self.core.nodes, prior.projectors
        self.data = np.zeros_like(prior.data)
        for first, second in np.ndindex(precision.shape[:2]):
            weights = np.ascontiguousarray(precision[first, second])
            weighted_gram(
                pattern.indptr, pattern.indices, projectors[first], projectors[second], weights, self.data
            )
        pinned = pattern.diagonal[nodes.pins]
        self.strength = strength = pin_strength(prior.data[pinned], nodes, self.data[pattern.diagonal])
        self.data += prior.data
        self.data[pinned] += strength
        self.factor = self._factorize()
        self.correction = ConstraintCorrection(nodes, strength, self.factor.solve)
        self.log_determinant = (
            self.factor.log_determinant + self.correction.log_determinant - prior.log_determinant
        )

    def _factorize(self) -> Any:
        return self.core.pattern.analysis.factorize(self.data)

    def solve(self, linear: np.ndarray) -> Solved:
        linear = to_nodes(self.prior.projectors, linear)
        state = self.correction.of_solution(self.factor.solve(linear), linear)
        at_rows = np.array([projector @ state for projector in self.prior.projectors])
        return Solved(state, self.core.pattern.multiply(self.prior.data, state), at_rows)

    @cached_property
    def inverse(self) -> np.ndarray:
        return self.factor.selected_inverse()

    def row_covariance(self, first: int, second: int) -> np.ndarray:
        pattern, left, right = self.core.pattern, self.prior.projectors[first], self.prior.projectors[second]
        covariance = bilinear_forms(pattern.indptr, pattern.indices, self.inverse, left, right)
        return covariance + self.correction.of_covariance(left, right)

    def score(self, left: Solved, right: Solved, spread: Solved) -> Callable[[Any], float]:
        pattern, (down, up) = self.core.pattern, (self.correction.down, self.correction.up)
        rows, columns = pattern.indices, pattern.columns
        first = np.ascontiguousarray(np.hstack([left.state, spread.state, up, down]))
        second = np.ascontiguousarray(np.hstack([right.state, spread.state, up, -down]))
        moments = paired_dots(first, second, rows, columns)
        moments += paired_dots(first, second, columns, rows)
        moments /= 2
        moments += self.inverse
        return lambda prior: 0.5 * (prior.log_determinant - pattern.inner(prior.data, moments))

    def maps(self) -> SparseMaps:
        assert isinstance(self.core, SparseCore)
        if (pattern := self.core.map_pattern) is self.core.pattern:
            return SparseMaps(self, SelectedInverse(pattern, self.data, self.inverse))
        return SparseMaps(self, WiderInverse(self.core.pattern, self.data, pattern))


class SparseMaps(CoreMaps):
    """Prediction from the nodes."""

    def __init__(self, factor: SparseFactor, inverse: SelectedInverse) -> None:
        self.nodes, self.theta = factor.core.nodes, factor.prior.theta
        self._correction, self._inverse = factor.correction, inverse

    def _covariance(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        return self._inverse.forms(left, right) + self._correction.of_covariance(left, right)

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        white = rng.standard_normal((self.nodes.size, count))
        return self._correction.of_draws(rng, self._inverse.factor.sample(white))

    def moments(
        self, features: Features, views: Sequence[View], states: np.ndarray, memo: dict
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._moments(partial(self.nodes.projector, self.theta, features, memo=memo), views, states)

    def moments_of_sums(
        self, cells: CellFeatures, views: Sequence[View], states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        def projector(names: frozenset[str]) -> sparse.csr_array:
            return (cells.matrix @ self.nodes.projector(self.theta, cells.features, names)).sorted_indices()

        return self._moments(projector, views, states)

    def _moments(
        self, projector_of: Callable[..., sparse.csr_array], views: Sequence[View], states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # Views often differ only in terms outside the core, so each distinct sum of its terms is found once.
        names = [view.terms & {term.name for term in self.nodes.terms} for view in views]
        parts = list(dict.fromkeys(names))
        members = np.array([[terms == part for part in parts] for terms in names], float)
        if any(term.wide_stencils for term in self.nodes.terms):
            # Wide stencils are fast where many rows have the same nodes, which holds only one term at a time.
            parts = [frozenset([name]) for name in sorted(frozenset().union(*names))] or parts
            members = np.array([[part <= terms for part in parts] for terms in names], float)
        projectors = list(map(projector_of, parts))
        covariance = np.zeros((len(views), len(views), projectors[0].shape[0]))
        for first, second in zip(*np.tril_indices(len(parts))):
            shares = np.outer(members[:, first], members[:, second])
            shares = shares if first == second else shares + shares.T
            covariance += shares[..., None] * self._covariance(projectors[first], projectors[second])
        values = [projector @ states for projector in projectors]
        return np.array([sum(compress(values, row), np.zeros_like(values[0])) for row in members]), covariance

    def sampler(self, features: Features, views: Sequence[View], memo: dict) -> CoreSampler:
        size, wanted = row_count(features), terms_in(views)
        parts = [
            (term.interpolation(self.theta, features[term.name], memo), slice(start, start + term.size))
            for term, start in zip(self.nodes.terms, self.nodes.starts)
            if term.name in wanted
        ]

        def draw(rng: np.random.Generator, states: np.ndarray) -> np.ndarray:
            at_nodes = states + self._draw(rng, states.shape[1])
            out = np.zeros((len(views), size, states.shape[1]))
            for interpolation, nodes in parts:
                values = interpolation(at_nodes[nodes])
                for index, view in enumerate(views):
                    if interpolation.term.name in view.terms:
                        out[index] += values
            return out

        return draw
