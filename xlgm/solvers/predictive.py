"""A conditional Gaussian at new rows: means, covariances between views, and joint draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..model.hyperparameters import Theta
from . import batched
from .interface import CoreMaps, Features, Pseudo, View
from .terms.base import Basis, MarkovTerm

_CHUNK_ELEMENTS = 1 << 22


@dataclass(eq=False)
class TargetFeatures:
    """Rows to predict at, with finite features.

    ``own`` gives the fitted row that each one is, or −1. Such a row keeps that observation's noise.
    """

    features: Features
    own: np.ndarray | None = None
    #: Work that all θ share.
    memo: dict = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(next(iter(self.features.values())))

    def __getitem__(self, rows: Any) -> TargetFeatures:
        own = None if self.own is None else self.own[rows]
        return TargetFeatures({name: values[rows] for name, values in self.features.items()}, own)


@dataclass(frozen=True, eq=False)
class Predictive:
    """``states`` and ``weights`` hold the core's and the border's means, then a root of the border's part."""

    theta: Theta
    core: CoreMaps
    markov: Sequence[MarkovTerm]
    border: Sequence[tuple[str, Basis, slice]]
    #: The names of all the terms of each predictor.
    members: Sequence[frozenset[str]]
    states: np.ndarray
    weights: np.ndarray
    folded: Pseudo | None

    def _residual_variances(self, target: TargetFeatures, names: frozenset[str]) -> Iterator[tuple[str, Any]]:
        """For the named terms, the variance at these rows that neither the core's nodes nor the border carry."""
        for term in self.markov:
            if term.name in names:
                found = term.interpolation(self.theta, target.features[term.name], target.memo)
                yield term.name, found.residual_variance
        for name, basis, _ in self.border:
            if name in names:
                yield name, basis.residual_variance(target.features[name])

    def _border_part(
        self, features: Features, view: View, weights: np.ndarray, means: Any
    ) -> np.ndarray | float:
        """The view's border terms for columns of weights; ``means`` marks those that include the prior mean."""
        total: Any = 0.0
        for name, basis, where in self.border:
            if name in view.terms and (where.stop > where.start or np.ndim(basis.mean(features[name]))):
                step = max(1, _CHUNK_ELEMENTS // max(1, where.stop - where.start))
                pieces = [
                    features[name][start : start + step] for start in range(0, len(features[name]), step)
                ]
                total = total + np.vstack([basis.columns(piece) @ weights[where] for piece in pieces])
                if np.ndim(mean := basis.mean(features[name])):
                    total += np.multiply.outer(mean, means)
        return total

    def _with_whole(self, target: TargetFeatures, views: Sequence[View]) -> tuple[list[View], list[int]]:
        """The views, and where own noise matters also each whole predictor, with the positions of those."""
        if self.folded is None or target.own is None or not (target.own >= 0).any():
            return list(views), []
        whole = [View(output, names) for output, names in enumerate(self.members)]
        extended = [*views, *(view for view in whole if view not in views)]
        return extended, [extended.index(view) for view in whole]

    def _own_pseudo(self, target: TargetFeatures) -> Pseudo:
        assert self.folded is not None and target.own is not None
        own, known = target.own, target.own >= 0
        return Pseudo(
            self.folded.anchor[:, own],
            self.folded.slope[:, own] * known,
            self.folded.precision[:, :, own] * known,
        )

    def moments(self, target: TargetFeatures, views: Sequence[View]) -> tuple[np.ndarray, np.ndarray]:
        """The views' means (views, rows), and their covariances within each row (views, views, rows)."""
        extended = self._with_whole(target, views)[0]
        of_core = self.core.moments(target.features, extended, self.states, target.memo)
        return self.moments_from(target, views, *of_core)

    def moments_from(
        self, target: TargetFeatures, views: Sequence[View], values: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`moments` from the core's own, which are overwritten."""
        count, (views, whole) = len(views), self._with_whole(target, views)
        values[:, :, 1:] *= -1
        first_only = np.arange(self.weights.shape[1]) == 0
        for index, view in enumerate(views):
            values[index] += self._border_part(target.features, view, self.weights, first_only)
        mean = values[:, :, 0].copy()
        covariance += np.einsum("vnq,unq->vun", values[:, :, 1:], values[:, :, 1:])
        residual = self._shared_residuals(target, [view.terms for view in views])
        if whole:
            own, outputs = self._own_pseudo(target), [view.output for view in views]
            noise = batched.diagonal(residual)
            force = own.slope - batched.multiply(own.precision, (mean[whole] - own.anchor)[..., None])[..., 0]
            mean += noise * force[outputs]
            change = np.eye(len(views))[:, :, None].repeat(target.size, axis=2)
            change[:, whole] -= noise[:, None] * own.precision[outputs]
            covariance = batched.product(batched.product(change, covariance), batched.transposed(change))
            covariance -= noise[:, None] * own.precision[outputs][:, outputs] * noise
        covariance += residual + self._shared_residuals(target, [view.fresh for view in views])
        if not whole:
            self._remove_ripple(target, views, covariance)
        return mean[:count], covariance[:count, :count]

    def _remove_ripple(self, target: TargetFeatures, views: Sequence[View], covariance: np.ndarray) -> None:
        """By scaling each view, so that correlations stay valid, and within bounds, as its size is a typical one."""
        extra = np.zeros((len(views), target.size))
        for term in self.markov:
            inside = [term.name in view.terms for view in views]
            if any(inside) and (ripple := term.ripple(self.theta, target.features[term.name])) is not None:
                extra[inside] += ripple
        if extra.any():
            factors = np.sqrt(np.clip(1 + extra / np.maximum(batched.diagonal(covariance), 1e-300), 0.7, 1.3))
            covariance *= factors * factors[:, None]

    def _shared_residuals(self, target: TargetFeatures, sums: Sequence[frozenset[str]]) -> np.ndarray:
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
        count, (views, whole) = len(views), self._with_whole(target, views)
        features, wanted = target.features, frozenset().union(*(view.terms for view in views))
        core = self.core.sampler(features, views, target.memo)
        makers = [
            (term.name, partial(term.residual_sampler, self.theta, memo=target.memo)) for term in self.markov
        ]
        makers += [
            (name, partial(basis.residual_sampler, memo=target.memo)) for name, basis, _ in self.border
        ]
        residuals = [
            (name, made) for name, make in makers if name in wanted and (made := make(features[name]))
        ]
        new = frozenset().union(*(view.fresh for view in views))
        fresh = [(name, made) for name, make in makers if name in new and (made := make(features[name]))]
        condition_noise = self._noise_conditioner(target, views, whole) if whole else None

        def draw(rng: np.random.Generator, draws: int, moves: tuple[Any, Any] = (0, 0)) -> np.ndarray:
            mixing = np.vstack([np.ones(draws), rng.standard_normal((self.weights.shape[1] - 1, draws))])
            out = core(rng, self.states[:, :1] + moves[0] - self.states[:, 1:] @ mixing[1:])
            for index, view in enumerate(views):
                out[index] += self._border_part(features, view, self.weights @ mixing + moves[1], mixing[0])
            for name, residual in residuals:
                out[[name in view.terms for view in views]] += residual(rng, draws)
            if condition_noise:
                out += condition_noise(rng, out)
            for name, residual in fresh:
                out[[name in view.fresh for view in views]] += residual(rng, draws)
            return out[:count]

        return draw

    def _noise_conditioner(
        self, target: TargetFeatures, views: Sequence[View], whole: list[int]
    ) -> Callable[[np.random.Generator, np.ndarray], np.ndarray]:
        """Turns prior draws of the fitted rows' noise into draws given their pseudo-observations."""
        own, noise = (
            self._own_pseudo(target),
            batched.diagonal(self._shared_residuals(target, [view.terms for view in views])),
        )
        error = batched.root(own.precision - batched.product(own.precision * noise[whole], own.precision))
        outputs = [view.output for view in views]

        def correction(rng: np.random.Generator, draws: np.ndarray) -> np.ndarray:
            distance = draws[whole] - own.anchor[..., None]
            force = own.slope[..., None] - batched.multiply(own.precision, distance)
            return (
                noise[..., None]
                * (force + batched.multiply(error, rng.standard_normal(force.shape)))[outputs]
            )

        return correction
