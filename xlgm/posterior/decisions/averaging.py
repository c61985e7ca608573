"""A quantity averaged over the nugget and over the effects of unnamed groups, as a region's total needs."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...linalg.dense import distinct_rows
from ...solvers.interface import View
from ...solvers.predictive import TargetFeatures
from ..draws import DrawBatch
from ..estimand import FITTED_ROW, Estimand, Request
from ..fitted import Fitted
from ..joint import ViewIndex
from ..marginals import normal_weights
from ..quantities import Quantity
from ..targets import TargetLayout

_TABLE_POINTS = 4096


@dataclass(frozen=True, eq=False)
class NoiseTerms:
    """One predictor's terms to average over, the distinct rows of their features, and each row's place among those."""

    part: int
    view: View
    features: dict[str, np.ndarray]
    index: np.ndarray

    def sd(self, batch: DrawBatch) -> np.ndarray:
        """One number, or an array that broadcasts to (rows, draws)."""
        points, of_draw = np.unique(batch.points[self.part], return_inverse=True)
        at = (batch.predictives[self.part][point] for point in points)
        variances = np.array(
            [point.moments(TargetFeatures(self.features), [self.view])[1][0, 0] for point in at]
        ).T
        sd = np.sqrt(np.maximum(variances, 0))
        sd = sd[:, of_draw] if len(points) > 1 else sd
        return sd[0, 0] if not np.ptp(sd) else sd[self.index] if len(sd) > 1 else sd


def average(quantity: Quantity, noise: Mapping[int, NoiseTerms], batch: DrawBatch) -> np.ndarray:
    """The quantity's draws, each averaged over the noise of its predictors."""
    if not (noisy := [output for output in quantity.outputs if output in noise]):
        return quantity(batch.predictors, batch.theta)
    if quantity.factors and not frozenset.intersection(
        *(_terms(noise, output) for output in quantity.outputs)
    ):
        return np.prod([average(factor, noise, batch) for factor in quantity.factors], axis=0)
    if len(quantity.outputs) > 1:
        # A new value in each cell has the right mean, and the cells of a region average its spread away.
        predictors = dict(enumerate(batch.predictors))
        common = batch.rng.standard_normal(predictors[0].shape)
        for output in noisy:
            is_shared = any(
                _terms(noise, output) & _terms(noise, other) for other in noisy if other != output
            )
            white = common if is_shared else batch.rng.standard_normal(common.shape)
            predictors[output] = predictors[output] + noise[output].sd(batch) * white
        return quantity(predictors, batch.theta)
    alone = replace(quantity, outputs=(0,))
    if quantity.uses_theta:
        alone = replace(alone, function=partial(quantity.function, theta=batch.theta), uses_theta=False)
    by_draw = quantity.uses_theta and any(map(np.ndim, batch.theta.values()))
    sd = noise[noisy[0]].sd(batch)
    return mean_over_noise(alone, batch.predictors[noisy[0]], np.atleast_2d(sd) if by_draw else sd)


def _terms(noise: Mapping[int, NoiseTerms], output: int) -> frozenset[str]:
    return noise[output].view.terms if output in noise else frozenset()


def split_noise(
    fitted: Fitted, layout: TargetLayout, targets: Sequence[TargetFeatures]
) -> tuple[Estimand, dict[int, NoiseTerms]]:
    """The layout's estimand without its noise terms, and those by predictor. The request must have been ``noisy``."""
    whole, estimand, noise = layout.estimand, copy.copy(layout.estimand), {}
    estimand.noisy_sources = []
    if fitted.outcome.keeps_nugget or FITTED_ROW in layout.inputs:
        # Fitted groups and regions keep their own nuggets.
        return estimand, {}
    # Whatever terms= picks, the terms that are noise are those that a plain map leaves out.
    plain = Estimand(fitted, Request(), layout.inputs)
    estimand.views, estimand.sources = [[] for _ in whole.views], []
    for output, (part, _) in enumerate(whole.sources):
        mapped, noisy = (
            whole.views[part][sources[output].view] for sources in (whole.sources, whole.noisy_sources)
        )
        structured = mapped.terms & plain.views[part][plain.sources[output].view].terms
        estimand.sources.append(ViewIndex(part, len(estimand.views[part])))
        estimand.views[part].append(mapped._replace(terms=structured))
        view = noisy._replace(terms=noisy.terms - structured)
        if names := sorted(view.terms | view.fresh):
            features = targets[part].features
            first, index = distinct_rows(np.hstack([features[name] for name in names]))
            noise[output] = NoiseTerms(part, view, {name: features[name][first] for name in names}, index)
    return estimand, noise


def mean_over_noise(quantity: Quantity, predictor: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """E quantity(predictor + sd × z) for a standard normal z. ``sd`` is one number, or one for each row."""
    link = quantity.link.name if quantity.link else None
    if link == "identity" or not sd.any():
        return quantity([predictor])
    if link == "log":
        return quantity([predictor + sd**2 / 2])
    if link == "probit":
        return quantity([predictor / np.sqrt(1 + sd**2)])
    # The trapezium rule. An inverse link varies on a scale of 1; a user's function may jump or grow fast.
    step = min(0.9, 0.4 / sd.max()) if link else 0.05
    widest = 6 + sd.max() * (1 if link else 2)
    scores = np.linspace(-widest, widest, 2 * int(np.ceil(widest / step)))
    weights = normal_weights(scores)

    def exact(values: np.ndarray) -> np.ndarray:
        total = np.zeros_like(values)
        for score, weight in zip(scores, weights):
            total += weight * quantity([values + sd * score])
        return total

    return exact(predictor) if sd.ndim or predictor.size < 2 * _TABLE_POINTS else _tabled(exact, predictor)


def _tabled(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """A smooth function by linear interpolation, unless the values spread too far for that to be accurate."""
    knots = np.linspace(values.min(), values.max() + 1e-9 * (1 + abs(values.max())), _TABLE_POINTS)
    table = function(knots)
    if not np.isfinite(table).all() or np.abs(np.diff(table, 2)).max() > 1e-3 * np.median(np.abs(table)):
        return function(values)
    position = (values - knots[0]) / (knots[1] - knots[0])
    below = position.astype(np.intp)
    position -= below
    position *= np.append(np.diff(table), 0).take(below)
    position += table.take(below)
    return position
