"""A quantity averaged over the nugget and over the effects of unnamed groups, as a region's people have it."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...linalg.dense import distinct_rows
from ...solvers.interface import View
from ...solvers.predictive import TargetFeatures
from ..draws import DrawBatch
from ..fitted import Fitted
from ..quantities import Quantity
from ..query import Placed, Query, Wanted
from ..targets import TargetLayout

_TABLE_POINTS = 4096


@dataclass(frozen=True, eq=False)
class AveragedNoise:
    """The terms to average over, the distinct rows of their features, and each row's place among those."""

    view: View
    features: dict[str, np.ndarray]
    index: np.ndarray

    def average(self, quantity: Quantity, batch: DrawBatch) -> np.ndarray:
        variance = batch.predictive.moments(TargetFeatures(self.features), [self.view])[1][0, 0]
        sd = np.sqrt(np.maximum(variance, 0))
        return smeared(quantity, batch.predictors[0], sd[self.index, None] if np.ptp(sd) else sd[0])


def without_noise(fitted: Fitted, layout: TargetLayout, placed: Placed) -> tuple[Query, AveragedNoise | None]:
    """A query that draws no noise, and the noise that it leaves. The layout has the noisy views."""
    query = copy.copy(layout.query)
    if fitted.outcome.keeps_nugget:
        query.noisy_sources = []
        return query, None
    mapped, noisy = (query.views[0][each[0].view] for each in (query.sources, query.noisy_sources))
    # Whatever terms= picks, the terms that are noise are those that a plain map leaves out.
    structured = mapped.terms & Query(fitted, Wanted(), layout.inputs).views[0][0].terms
    query.views, query.noisy_sources = [[View(0, structured)]], []
    view = View(0, noisy.terms - structured, noisy.fresh)
    if not (names := sorted(view.terms | view.fresh)):
        return query, None
    features = placed.targets[0].features
    first, index = distinct_rows(np.hstack([features[name] for name in names]))
    return query, AveragedNoise(view, {name: features[name][first] for name in names}, index)


def smeared(quantity: Quantity, predictor: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """E quantity(predictor + sd × z) for a standard normal z. ``sd`` is one number, or one for each row."""
    link = quantity.link.name if quantity.link else None
    if link == "identity" or not sd.any():
        return quantity([predictor])
    if link == "log":
        return quantity([predictor + sd**2 / 2])
    if link == "probit":
        return quantity([predictor / np.sqrt(1 + sd**2)])
    # The trapezium rule. An inverse link bends on a scale of 1; a user's function may jump or grow fast.
    step = min(0.9, 0.4 / sd.max()) if link else 0.05
    reach = 6 + sd.max() * (1 if link else 2)
    scores = np.linspace(-reach, reach, 2 * int(np.ceil(reach / step)))
    weights = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()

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
