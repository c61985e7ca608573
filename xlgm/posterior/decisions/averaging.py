"""A quantity averaged over the nugget and over the effects of unnamed groups, as a region's total needs."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...linalg.dense import distinct_rows
from ...solvers.interface import Features, View
from ...solvers.predictive import TargetFeatures
from ..draws import DrawBatch
from ..estimand import Estimand, Request
from ..fitted import Fitted
from ..marginals import normal_weights
from ..quantities import Quantity
from ..targets import TargetLayout

_TABLE_POINTS = 4096


@dataclass(frozen=True, eq=False)
class NoiseTerms:
    """The terms to average over, the distinct rows of their features, and each row's place among those."""

    view: View
    features: dict[str, np.ndarray]
    index: np.ndarray

    def average(self, quantity: Quantity, batch: DrawBatch) -> np.ndarray:
        variance = batch.predictive.moments(TargetFeatures(self.features), [self.view])[1][0, 0]
        sd = np.sqrt(np.maximum(variance, 0))
        if quantity.uses_theta:
            quantity = replace(
                quantity, function=partial(quantity.function, theta=batch.theta), uses_theta=False
            )
        return mean_over_noise(quantity, batch.predictors[0], sd[self.index, None] if np.ptp(sd) else sd[0])


def split_noise(
    fitted: Fitted, layout: TargetLayout, features: Features
) -> tuple[Estimand, NoiseTerms | None]:
    """The layout's estimand without its noise terms, and those terms. The request must have been ``noisy``."""
    estimand = copy.copy(layout.estimand)
    if fitted.outcome.keeps_nugget:
        estimand.noisy_sources = []
        return estimand, None
    views = estimand.views[0]
    mapped, noisy = views[estimand.sources[0].view], views[estimand.noisy_sources[0].view]
    # Whatever terms= picks, the terms that are noise are those that a plain map leaves out.
    structured = mapped.terms & Estimand(fitted, Request(), layout.inputs).views[0][0].terms
    estimand.views, estimand.noisy_sources = [[View(0, structured)]], []
    view = View(0, noisy.terms - structured, noisy.fresh)
    if not (names := sorted(view.terms | view.fresh)):
        return estimand, None
    first, index = distinct_rows(np.hstack([features[name] for name in names]))
    return estimand, NoiseTerms(view, {name: features[name][first] for name in names}, index)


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
