"""Excursion sets and contour uncertainty (Bolin and Lindgren 2015), in their one-parameter family.

Cells join a set in the order of their exact marginal probabilities. A draw then matters only through the
first cell at which it fails, so each is reduced to a few numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...errors import InputError, require_choice
from ..draws import DrawBatch, check_count, reduced_draws
from ..fitted import Fitted
from ..maps import predict
from ..query import Placed, Query
from ..targets import TargetLayout
from .distorted_areas import warn_of_intensity
from .scope import check_probability, check_threshold, narrowed

# Fewer failing draws than this say too little about where a set ends.
_LEAST_FAILURES = 10
_USUAL_FAILURES = 100


class ExcursionOptions(NamedTuple):
    """The arguments of `Posterior.excursion` that the layout does not hold."""

    probability: float
    quantity: str | None
    side: str
    simultaneous: bool
    draws: int | None
    seed: int
    progress: bool | None


class _Claims(NamedTuple):
    """Rows from the surest to the least sure, with whether each is said to lie above the threshold."""

    rows: np.ndarray
    above: np.ndarray
    chance: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, above: np.ndarray, exceedance: np.ndarray) -> _Claims:
        chance = np.where(above[rows], exceedance[rows], 1 - exceedance[rows])
        order = np.argsort(-chance, kind="stable")
        return cls(rows[order], above[rows[order]], chance[order])

    def joint_chance(self, first_failures: np.ndarray) -> np.ndarray:
        """The probability that each claim holds together with all that come before it."""
        failed = np.cumsum(np.bincount(first_failures, minlength=len(self.rows) + 1))[:-1]
        return np.minimum(1 - failed / len(first_failures), self.chance)


@dataclass(frozen=True, eq=False)
class _FirstFailures:
    name: str
    threshold: float
    claims: Sequence[_Claims]

    def __call__(self, query: Query, placed: Placed, batch: DrawBatch) -> np.ndarray:
        quantity = query.quantities[self.name]
        if quantity.link is None:
            above = quantity(batch.predictors) > self.threshold
        else:
            above = batch.predictors[quantity.outputs[0]] > quantity.link.threshold(np.array(self.threshold))
        found = []
        for each in self.claims:
            wrong = np.vstack([above[each.rows] != each.above[:, None], np.ones_like(above[:1])])
            found.append(wrong.argmax(axis=0))
        return np.array(found)


def _draw_count(draws: int | None, probability: float) -> int:
    if draws is None:
        return max(1000, round(_USUAL_FAILURES / (1 - probability)))
    if check_count("draws", draws) < (least := round(_LEAST_FAILURES / (1 - probability))):
        raise InputError(f"A probability of {probability:g} needs at least {least:,} draws, not {draws:,}.")
    return draws


def excursion(fitted: Fitted, layout: TargetLayout, threshold: Any, settings: ExcursionOptions) -> xr.Dataset:
    require_choice("side", settings.side, ("above", "below"))
    probability = check_probability(settings.probability)
    layout, name = narrowed(layout, settings.quantity)
    threshold, draws = (
        check_threshold(threshold, name, layout.query),
        _draw_count(settings.draws, probability),
    )
    maps = predict(fitted, layout, (), {name: [threshold]}, None, settings.progress)
    placed = layout.query.place(target := layout.rows())
    if fitted.outcome.is_per_area(name) and target.x is not None and target.y is not None:
        warn_of_intensity(target.x, target.y, target.crs)
    exceedance = maps[f"{name}_exceedance"].values.ravel()[placed.valid]

    together = int(np.prod([layout.sizes[dim] for dim in layout.places.dims]))
    together = layout.size if settings.simultaneous or not layout.places.dims else together
    known = np.flatnonzero(np.isfinite(exceedance))
    slices = np.split(known, np.flatnonzero(np.diff(np.flatnonzero(placed.valid)[known] // together)) + 1)
    sides = np.full(len(exceedance), settings.side == "above"), exceedance > 0.5
    claims = [_Claims.of(rows, above, exceedance) for above in sides for rows in slices]
    functions = np.full((2, len(exceedance)), np.nan)
    if len(known):
        reduce = _FirstFailures(name, threshold, claims)
        failures = reduced_draws(
            fitted, layout.query, placed, reduce, draws, settings.seed, settings.progress
        )
        for number, (each, first) in enumerate(zip(claims, failures)):
            functions[number // len(slices), each.rows] = each.joint_chance(first)

    # Rounding must not decide a set whose share of the draws is exactly the probability.
    inside = np.where(np.isnan(functions), np.nan, functions >= probability - 1e-12)
    claim = f"{name} is {settings.side} {threshold:g}"
    marginal = exceedance if settings.side == "above" else 1 - exceedance
    layers = {
        "region": (inside[0], f"where {claim} everywhere at once, with probability {probability:g}"),
        "excursion_function": (functions[0], "the highest probability at which the region holds the cell"),
        "marginal_probability": (marginal, f"probability that {claim}, cell by cell"),
        "contour_band": (
            1 - inside[1],
            f"where the contour at {threshold:g} lies, with probability {probability:g}",
        ),
        "contour_function": (functions[1], "the highest probability at which the band leaves the cell out"),
    }
    variables = {}
    for key, (values, words) in layers.items():
        whole = np.full(layout.size, np.nan)
        whole[placed.valid] = values
        flags = {"flag_values": [0, 1], "flag_meanings": "outside inside"}
        attrs = {"long_name": words} | (flags if key in ("region", "contour_band") else {})
        variables[key] = xr.Variable(tuple(layout.sizes), whole.reshape(*layout.sizes.values()), attrs)
    variables |= {"status": maps["status"].variable} if "status" in maps else {}
    return layout.wrap(variables).assign_attrs(
        quantity=name, threshold=threshold, side=settings.side, probability=probability, draws=draws
    )
