"""A conditional Gaussian at new rows: means, covariances between views, and joint draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..model.hyperparameters import Theta
from . import batched
from .interface import CoreMaps, Features, PseudoObservations, Sampler, View, row_count, terms_in
from .terms.base import Basis, MarkovTerm

_CHUNK_ELEMENTS = 1 << 22


@dataclass(eq=False)
class TargetFeatures:
    """Rows to predict at, with finite features.

    ``fitted_row`` is each row's position among the fitted rows, or −1. A fitted row keeps its observation's own noise.
    """

    features: Features
    fitted_row: np.ndarray | None = None
    #: Work that all θ share.
    memo: dict = field(default_factory=dict)

    @property
    def size(self) -> int:
        return row_count(self.features)

    def __getitem__(self, rows: Any) -> TargetFeatures:
        fitted_row = None if self.fitted_row is None else self.fitted_row[rows]
        return TargetFeatures({name: values[rows] for name, values in self.features.items()}, fitted_row)


@dataclass(frozen=True, eq=False)
class Predictive:
    """A conditional Gaussian without its data.

    The first columns of ``states`` and ``weights`` are the means of the core and of the border. The others are a
    root of the border's covariance, and the core's fit to that, which is subtracted.
    """

    theta: Theta
    core: CoreMaps
    markov: Sequence[MarkovTerm]
    border: Sequence[tuple[str, Basis, slice]]
    #: The names of all the terms of each predictor.
    members: Sequence[frozenset[str]]
    states: np.ndarray
    weights: np.ndarray
    folded: PseudoObservations | None

    def _residual_variances(self, target: TargetFeatures, names: frozenset[str]) -> Iterator[tuple[str, Any]]:
        """For the named terms, the variance at these rows that neither the core's nodes nor the border carry."""
        for term in self.markov:
            if term.name in names:
                interpolation = term.interpolation(self.theta, target.features[term.name], target.memo)
                yield term.name, interpolation.residual_variance
        for name, basis, _ in self.border:
            if name in names:
                yield name, basis.residual_variance(target.features[name])

    def border_part(
        self, features: Features, view: View, weights: np.ndarray, means: Any
    ) -> np.ndarray | float:
        """The view's border terms for columns of weights; ``means`` marks those that include the prior mean."""
        total: Any = 0.0
        for name, basis, span in self.border:
            if name in view.terms and (span.stop > span.start or np.ndim(basis.mean(features[name]))):
                step = max(1, _CHUNK_ELEMENTS // max(1, span.stop - span.start))
                chunks = [features[name][rows] for rows in batched.slices(len(features[name]), step)]
                total = total + np.vstack([basis.columns(chunk) @ weights[span] for chunk in chunks])
                if np.ndim(mean := basis.mean(features[name])):
                    total += np.multiply.outer(mean, means)
        return total

    def with_predictors(self, target: TargetFeatures, views: Sequence[View]) -> tuple[list[View], list[int]]:
        """The views, then each whole predictor if any row keeps its own noise; and the positions of the latter."""
        if self.folded is None or target.fitted_row is None or not (target.fitted_row >= 0).any():
            return list(views), []
        predictors = [View(output, names) for output, names in enumerate(self.members)]
        extended = [*views, *(view for view in predictors if view not in views)]
        return extended, [extended.index(view) for view in predictors]

    def fitted_pseudo(self, target: TargetFeatures) -> PseudoObservations:
        """The folded pseudo-observations at the target's rows, with no precision at those that were not fitted."""
        assert self.folded is not None and target.fitted_row is not None
        folded, rows, fitted = self.folded, target.fitted_row, target.fitted_row >= 0
        slope, precision = folded.slope[:, rows] * fitted, folded.precision[:, :, rows] * fitted
        return PseudoObservations(folded.anchor[:, rows], slope, precision)

    def moments(self, target: TargetFeatures, views: Sequence[View]) -> tuple[np.ndarray, np.ndarray]:
        """The views' means (views, rows), and their covariances within each row (views, views, rows)."""
        extended = self.with_predictors(target, views)[0]
        of_core = self.core.moments(target.features, extended, self.states, target.memo)
        return self.moments_from(target, views, *of_core)

    def moments_from(
        self, target: TargetFeatures, views: Sequence[View], values: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`moments`, given those of the core, which are overwritten."""
        count, (views, predictors) = len(views), self.with_predictors(target, views)
        values[:, :, 1:] *= -1
        first_only = np.arange(self.weights.shape[1]) == 0
        for index, view in enumerate(views):
            values[index] += self.border_part(target.features, view, self.weights, first_only)
        mean = values[:, :, 0].copy()
        covariance += np.einsum("vnq,unq->vun", values[:, :, 1:], values[:, :, 1:])
        residual = self.shared_residuals(target, [view.terms for view in views])
        if predictors:
            # A fitted row's noise is conditioned on its pseudo-observation.
            pseudo, outputs = self.fitted_pseudo(target), [view.output for view in views]
            noise = batched.diagonal(residual)
            distance = (mean[predictors] - pseudo.anchor)[..., None]
            slope = pseudo.slope - batched.multiply(pseudo.precision, distance)[..., 0]
            mean += noise * slope[outputs]
            change = np.eye(len(views))[:, :, None].repeat(target.size, axis=2)
            change[:, predictors] -= noise[:, None] * pseudo.precision[outputs]
            covariance = batched.product(batched.product(change, covariance), batched.transposed(change))
            covariance -= noise[:, None] * pseudo.precision[outputs][:, outputs] * noise
        covariance += residual + self.shared_residuals(target, [view.fresh for view in views])
        if not predictors:
            self._remove_ripple(target, views, covariance)
        return mean[:count], covariance[:count, :count]

    def _remove_ripple(self, target: TargetFeatures, views: Sequence[View], covariance: np.ndarray) -> None:
        """Add each `MarkovTerm.ripple` by scaling, so that correlations stay valid. It is rough, so is bounded."""
        extra = np.zeros((len(views), target.size))
        for term in self.markov:
            inside = [term.name in view.terms for view in views]
            if any(inside) and (ripple := term.ripple(self.theta, target.features[term.name])) is not None:
                extra[inside] += ripple
        if extra.any():
            factors = np.sqrt(np.clip(1 + extra / np.maximum(batched.diagonal(covariance), 1e-300), 0.7, 1.3))
            covariance *= factors * factors[:, None]

    def shared_residuals(self, target: TargetFeatures, sums: Sequence[frozenset[str]]) -> np.ndarray:
        """The covariances between sums of residuals."""
        wanted = frozenset().union(*sums)
        shared = np.zeros((len(sums), len(sums), target.size))
        for name, variance in self._residual_variances(target, wanted):
            inside = [index for index, names in enumerate(sums) if name in names]
            shared[np.ix_(inside, inside)] += variance
        return shared

    def sampler(self, target: TargetFeatures, views: Sequence[View]) -> Callable[..., np.ndarray]:
        """A function that makes joint draws of the views, as (views, rows, draws).

        Its optional ``moves`` are added to the core's and the border's means, with a column for each draw.
        """
        count, (views, predictors) = len(views), self.with_predictors(target, views)
        features = target.features
        core = self.core.sampler(features, views, target.memo)
        residuals = self._residual_samplers(target, terms_in(views))
        fresh = self._residual_samplers(target, frozenset().union(*(view.fresh for view in views)))
        condition_noise = self._noise_conditioner(target, views, predictors) if predictors else None

        def draw(rng: np.random.Generator, draws: int, moves: tuple[Any, Any] = (0, 0)) -> np.ndarray:
            mixing = np.vstack([np.ones(draws), rng.standard_normal((self.weights.shape[1] - 1, draws))])
            out = core(rng, self.states[:, :1] + moves[0] - self.states[:, 1:] @ mixing[1:])
            for index, view in enumerate(views):
                out[index] += self.border_part(features, view, self.weights @ mixing + moves[1], mixing[0])
            for name, residual in residuals:
                out[[name in view.terms for view in views]] += residual(rng, draws)
            if condition_noise:
                out += condition_noise(rng, out)
            for name, residual in fresh:
                out[[name in view.fresh for view in views]] += residual(rng, draws)
            return out[:count]

        return draw

    def _residual_samplers(self, target: TargetFeatures, names: frozenset[str]) -> list[tuple[str, Sampler]]:
        """For those of the named terms that have a residual at these rows."""
        makers: list[Any] = [(term.name, partial(term.residual_sampler, self.theta)) for term in self.markov]
        makers += [(name, basis.residual_sampler) for name, basis, _ in self.border]
        samplers = [
            (name, make(target.features[name], target.memo)) for name, make in makers if name in names
        ]
        return [(name, sampler) for name, sampler in samplers if sampler]

    def _noise_conditioner(
        self, target: TargetFeatures, views: Sequence[View], predictors: list[int]
    ) -> Callable[[np.random.Generator, np.ndarray], np.ndarray]:
        """Turns prior draws of the fitted rows' noise into draws given their pseudo-observations."""
        pseudo = self.fitted_pseudo(target)
        noise = batched.diagonal(self.shared_residuals(target, [view.terms for view in views]))
        error = batched.root(
            pseudo.precision - batched.product(pseudo.precision * noise[predictors], pseudo.precision)
        )
        outputs = [view.output for view in views]

        def correction(rng: np.random.Generator, draws: np.ndarray) -> np.ndarray:
            distance = draws[predictors] - pseudo.anchor[..., None]
            slope = pseudo.slope[..., None] - batched.multiply(pseudo.precision, distance)
            slope += batched.multiply(error, rng.standard_normal(slope.shape))
            return noise[..., None] * slope[outputs]

        return correction
