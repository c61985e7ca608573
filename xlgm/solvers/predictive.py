"""A conditional Gaussian at new rows: means, covariances between views, and joint draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..model.hyperparameters import Theta
from . import batched
from .interface import CellFeatures, CoreMaps, CoreSampler, Features, PseudoObservations, View, row_count
from .loadings import without_loadings
from .terms.base import Basis, MarkovTerm

_CHUNK_ELEMENTS = 1 << 22


@dataclass(eq=False)
class TargetFeatures:
    """Rows to predict at, with finite features.

    ``fitted_row`` is each row's position among the fitted rows, or −1. A fitted row keeps its observation's own noise.
    Among stacked blocks it is (rows, blocks), as one place may be a row of several.
    """

    features: Features
    fitted_row: np.ndarray | None = None
    #: If the rows are polygons, the terms that are given at their cells. Those are not in ``features``.
    cells: CellFeatures | None = None
    #: Work that all θ share.
    memo: dict = field(default_factory=dict)

    @property
    def size(self) -> int:
        return row_count(self.features)

    def __getitem__(self, rows: Any) -> TargetFeatures:
        fitted_row = None if self.fitted_row is None else self.fitted_row[rows]
        features = {name: values[rows] for name, values in self.features.items()}
        return TargetFeatures(features, fitted_row, self.cells and self.cells.at_rows(rows))

    def of(self, term: str) -> np.ndarray:
        return (
            self.features[term] if self.cells is None or term in self.features else self.cells.features[term]
        )

    def at_rows(self, term: str, values: Any, power: int = 1) -> Any:
        """From where the term is given. The ``power`` of the weights is 2 for independent variances."""
        if self.cells is None or term in self.features or not np.ndim(values):
            return values
        return (self.cells.matrix if power == 1 else self.cells.matrix.power(power)) @ values


@dataclass(frozen=True, eq=False)
class Predictive:
    """A conditional Gaussian without its data.

    The first columns of ``states`` and ``weights`` are the means of the core and of the border. The others are a
    root of the border's covariance, and the core's fit to that, which is subtracted.
    """

    theta: Theta
    core: CoreMaps
    core_terms: frozenset[str]
    markov: Sequence[MarkovTerm]
    border: Sequence[tuple[str, Basis, slice]]
    #: Each whole predictor: one for each output, or for each of several stacked blocks.
    predictors: Sequence[View]
    states: np.ndarray
    weights: np.ndarray
    folded: PseudoObservations | None

    def _loadings(self, name: str, views: Sequence[View], fresh: bool = False) -> np.ndarray:
        """What multiplies a term, or a ``fresh`` value of it, in each view."""
        return np.array(
            [view.loading(name, self.theta) * (name in _names_in([view], fresh)) for view in views]
        )

    def _residual_variances(self, target: TargetFeatures, names: frozenset[str]) -> Iterator[tuple[str, Any]]:
        """For the named terms, the variance at these rows that neither the core's nodes nor the border carry."""
        for term in self.markov:
            if term.name in names:
                interpolation = term.interpolation(self.theta, target.of(term.name), target.memo)
                yield term.name, target.at_rows(term.name, interpolation.residual_variance, 2)
        for name, basis, _ in self.border:
            if name in names:
                yield name, target.at_rows(name, basis.residual_variance(target.of(name)), 2)

    def core_part(
        self, target: TargetFeatures, views: Sequence[View], states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`CoreMaps.moments`, for any views and rows."""
        plain, mixing = without_loadings(views, self.core_terms, self.theta)
        if target.cells is None:
            values, covariance = self.core.moments(target.features, plain, states, target.memo)
        else:
            values, covariance = self.core.moments_of_sums(target.cells, plain, states)
        if mixing is None:
            return values, covariance
        return np.tensordot(mixing, values, 1), mixing @ np.tensordot(mixing, covariance, 1)

    def border_part(
        self, target: TargetFeatures, view: View, weights: np.ndarray, means: Any
    ) -> np.ndarray | float:
        """The view's border terms for columns of weights; ``means`` marks those that include the prior mean."""
        total: Any = 0.0
        for name, basis, span in (term for term in self.border if term[0] in view.terms):
            features = target.of(name)
            if np.ndim(mean := basis.mean(features)) or span.stop > span.start:
                step = max(1, _CHUNK_ELEMENTS // max(1, span.stop - span.start))
                chunks = [features[rows] for rows in batched.slices(len(features), step)]
                values = np.vstack([basis.columns(chunk) @ weights[span] for chunk in chunks])
                if np.ndim(mean):
                    values += np.multiply.outer(mean, means)
                if (loading := view.loading(name, self.theta)) != 1:
                    values *= loading
                total = total + target.at_rows(name, values)
        return total

    def _observed_blocks(self, target: TargetFeatures) -> np.ndarray:
        assert target.fitted_row is not None
        return np.flatnonzero((target.fitted_row >= 0).any(axis=0))

    def with_predictors(self, target: TargetFeatures, views: Sequence[View]) -> tuple[list[View], list[int]]:
        """The views, then each whole predictor if any row keeps its own noise; and the positions of the latter."""
        if self.folded is None or target.fitted_row is None or not (target.fitted_row >= 0).any():
            return list(views), []
        predictors = self.predictors
        if target.fitted_row.ndim > 1:
            predictors = [predictors[block] for block in self._observed_blocks(target)]
        extended = [*views, *(view for view in predictors if view not in views)]
        return extended, [extended.index(view) for view in predictors]

    def fitted_rows(self, target: TargetFeatures) -> np.ndarray:
        """For one output: the target's ``fitted_row`` of each predictor that `with_predictors` gives."""
        assert target.fitted_row is not None
        rows = target.fitted_row
        return rows[None] if rows.ndim == 1 else rows.T[self._observed_blocks(target)]

    def fitted_pseudo(self, target: TargetFeatures) -> PseudoObservations:
        """The folded pseudo-observations at the target's rows, with no precision at those that were not fitted."""
        assert self.folded is not None and target.fitted_row is not None
        folded, rows = self.folded, target.fitted_row
        if rows.ndim > 1:
            rows = self.fitted_rows(target)
            precision = np.eye(len(rows))[..., None] * folded.precision[0, 0, rows] * (rows >= 0)
            return PseudoObservations(folded.anchor[0, rows], folded.slope[0, rows] * (rows >= 0), precision)
        slope, precision = folded.slope[:, rows] * (rows >= 0), folded.precision[:, :, rows] * (rows >= 0)
        return PseudoObservations(folded.anchor[:, rows], slope, precision)

    def moments(self, target: TargetFeatures, views: Sequence[View]) -> tuple[np.ndarray, np.ndarray]:
        """The views' means (views, rows), and their covariances within each row (views, views, rows)."""
        extended = self.with_predictors(target, views)[0]
        return self.moments_from(target, views, *self.core_part(target, extended, self.states))

    def moments_from(
        self, target: TargetFeatures, views: Sequence[View], values: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`moments`, given those of the core, which are overwritten."""
        count, (views, predictors) = len(views), self.with_predictors(target, views)
        values[:, :, 1:] *= -1
        first_only = np.arange(self.weights.shape[1]) == 0
        for index, view in enumerate(views):
            values[index] += self.border_part(target, view, self.weights, first_only)
        mean = values[:, :, 0].copy()
        covariance += np.einsum("vnq,unq->vun", values[:, :, 1:], values[:, :, 1:])
        residual = self.shared_residuals(target, views)
        if predictors:
            # A fitted row's noise is conditioned on its pseudo-observation.
            pseudo, noise = self.fitted_pseudo(target), residual[:, predictors]
            distance = (mean[predictors] - pseudo.anchor)[..., None]
            slope = pseudo.slope - batched.multiply(pseudo.precision, distance)[..., 0]
            mean += (noise * slope).sum(axis=1)
            gain = batched.product(noise, pseudo.precision)
            change = np.eye(len(views))[:, :, None].repeat(target.size, axis=2)
            change[:, predictors] -= gain
            covariance = batched.product(batched.product(change, covariance), batched.transposed(change))
            covariance -= batched.product(gain, batched.transposed(noise))
        covariance += residual + self.shared_residuals(target, views, fresh=True)
        if not predictors and target.cells is None:
            self._remove_ripple(target, views, covariance)
        return mean[:count], covariance[:count, :count]

    def _remove_ripple(self, target: TargetFeatures, views: Sequence[View], covariance: np.ndarray) -> None:
        """Add each `MarkovTerm.ripple` by scaling, so that correlations stay valid. It is rough, so is bounded."""
        extra = np.zeros((len(views), target.size))
        for term in self.markov:
            loadings = self._loadings(term.name, views)
            if loadings.any() and (ripple := term.ripple(self.theta, target.features[term.name])) is not None:
                extra += np.outer(loadings**2, ripple)
        if extra.any():
            factors = np.sqrt(np.clip(1 + extra / np.maximum(batched.diagonal(covariance), 1e-300), 0.7, 1.3))
            covariance *= factors * factors[:, None]

    def shared_residuals(
        self, target: TargetFeatures, views: Sequence[View], fresh: bool = False
    ) -> np.ndarray:
        """The covariances between the views' residuals: of their terms, or of their ``fresh`` nuggets."""
        shared = np.zeros((len(views), len(views), target.size))
        for name, variance in self._residual_variances(target, _names_in(views, fresh)):
            loadings = self._loadings(name, views, fresh)
            shared += np.outer(loadings, loadings)[..., None] * variance
        return shared

    def _core_sampler(self, target: TargetFeatures, views: Sequence[View]) -> CoreSampler:
        (plain, mixing), cells = without_loadings(views, self.core_terms, self.theta), target.cells
        sampler = self.core.sampler(cells.features if cells else target.features, plain, target.memo)

        def draw(rng: np.random.Generator, states: np.ndarray) -> np.ndarray:
            out = sampler(rng, states)
            out = np.array([cells.matrix @ values for values in out]) if cells else out
            return out if mixing is None else np.tensordot(mixing, out, 1)

        return draw

    def sampler(self, target: TargetFeatures, views: Sequence[View]) -> Callable[..., np.ndarray]:
        """A function that makes joint draws of the views, as (views, rows, draws).

        Its optional ``moves`` are added to the core's and the border's means, with a column for each draw.
        """
        count, (views, predictors) = len(views), self.with_predictors(target, views)
        core = self._core_sampler(target, views)
        add_residuals, add_fresh = (self._residual_sampler(target, views, fresh) for fresh in (False, True))
        condition_noise = self._noise_conditioner(target, views, predictors) if predictors else None

        def draw(rng: np.random.Generator, draws: int, moves: tuple[Any, Any] = (0, 0)) -> np.ndarray:
            mixing = np.vstack([np.ones(draws), rng.standard_normal((self.weights.shape[1] - 1, draws))])
            out = core(rng, self.states[:, :1] + moves[0] - self.states[:, 1:] @ mixing[1:])
            for index, view in enumerate(views):
                out[index] += self.border_part(target, view, self.weights @ mixing + moves[1], mixing[0])
            add_residuals(rng, out)
            if condition_noise:
                out += condition_noise(rng, out)
            add_fresh(rng, out)
            return out[:count]

        return draw

    def _residual_sampler(
        self, target: TargetFeatures, views: Sequence[View], fresh: bool
    ) -> Callable[[np.random.Generator, np.ndarray], None]:
        """Adds the residuals of the views' terms, or of their ``fresh`` nuggets, to draws."""
        makers: list[Any] = [(term.name, partial(term.residual_sampler, self.theta)) for term in self.markov]
        makers += [(name, basis.residual_sampler) for name, basis, _ in self.border]
        names = _names_in(views, fresh)
        samplers = [(name, make(target.of(name), target.memo)) for name, make in makers if name in names]

        def add(rng: np.random.Generator, draws: np.ndarray) -> None:
            for name, sampler in (pair for pair in samplers if pair[1]):
                values = target.at_rows(name, sampler(rng, draws.shape[2]))
                for of_view, loading in zip(draws, self._loadings(name, views, fresh)):
                    if loading:
                        of_view += values if loading == 1 else loading * values

        return add

    def _noise_conditioner(
        self, target: TargetFeatures, views: Sequence[View], predictors: list[int]
    ) -> Callable[[np.random.Generator, np.ndarray], np.ndarray]:
        """Turns prior draws of the fitted rows' noise into draws given their pseudo-observations."""
        pseudo, noise = self.fitted_pseudo(target), self.shared_residuals(target, views)[:, predictors]
        explained = batched.product(batched.product(pseudo.precision, noise[predictors]), pseudo.precision)
        error = batched.root(pseudo.precision - explained)

        def correction(rng: np.random.Generator, draws: np.ndarray) -> np.ndarray:
            distance = draws[predictors] - pseudo.anchor[..., None]
            slope = pseudo.slope[..., None] - batched.multiply(pseudo.precision, distance)
            slope += batched.multiply(error, rng.standard_normal(slope.shape))
            return np.einsum("vpn,pnr->vnr", noise, slope)

        return correction


def _names_in(views: Sequence[View], fresh: bool) -> frozenset[str]:
    return frozenset().union(*(view.fresh if fresh else view.terms for view in views))
