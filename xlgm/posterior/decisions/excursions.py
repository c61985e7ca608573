"""Excursion sets and contour uncertainty (Bolin and Lindgren 2015), in their one-parameter family.

Cells join a set in the order of their exact marginal probabilities. A draw then matters only through the
first cell at which it fails, so each is reduced to a few numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...errors import InputError, require_choice
from ..arguments import check_count, check_probability
from ..draws import DrawBatch, JointDraws
from ..fitted import Fitted
from ..maps import predict
from ..quantities import Quantity
from ..targets import TargetLayout
from .distorted_areas import warn_of_intensity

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
    probability: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, above: np.ndarray, exceedance: np.ndarray) -> _Claims:
        probability = np.where(above[rows], exceedance[rows], 1 - exceedance[rows])
        order = np.argsort(-probability, kind="stable")
        return cls(rows[order], above[rows[order]], probability[order])

    def joint_probability(self, first_failures: np.ndarray) -> np.ndarray:
        """The probability that each claim holds together with all that come before it."""
        failed = np.cumsum(np.bincount(first_failures, minlength=len(self.rows) + 1))[:-1]
        return np.minimum(1 - failed / len(first_failures), self.probability)


def _first_failures(quantity: Quantity, threshold: float, sets: Sequence[_Claims], batch: DrawBatch) -> Any:
    """For each set and draw, the position of the first false claim, or their number if all are true."""
    if quantity.link is None:
        above = quantity(batch.predictors, batch.theta) > threshold
    else:
        level = quantity.link.threshold(np.array(threshold))
        above = quantity.on_link_scale(batch.predictors, batch.theta) > level
    end = np.ones_like(above[:1])
    wrong = (np.vstack([above[claims.rows] != claims.above[:, None], end]) for claims in sets)
    return np.array([failures.argmax(axis=0) for failures in wrong])


def _draw_count(draws: int | None, probability: float) -> int:
    if draws is None:
        return max(1000, round(_USUAL_FAILURES / (1 - probability)))
    if check_count("draws", draws) < (least := round(_LEAST_FAILURES / (1 - probability))):
        raise InputError(f"A probability of {probability:g} needs at least {least:,} draws, not {draws:,}.")
    return draws


def _slices(layout: TargetLayout, valid: np.ndarray, exceedance: np.ndarray, together: bool) -> list:
    """The valid rows that each joint statement covers: those of one time, or of all ``together``."""
    size = layout.size if together or not layout.places.dims else layout.places.domain.size
    known = np.flatnonzero(np.isfinite(exceedance))
    return np.split(known, np.flatnonzero(np.diff(np.flatnonzero(valid)[known] // size)) + 1)


def excursion(fitted: Fitted, layout: TargetLayout, threshold: Any, settings: ExcursionOptions) -> xr.Dataset:
    require_choice("side", settings.side, ("above", "below"))
    probability = check_probability("probability", settings.probability)
    layout, name = layout.narrowed(settings.quantity)
    threshold = layout.estimand.one_threshold(name, threshold)
    draws = _draw_count(settings.draws, probability)
    maps = predict(fitted, layout, (), {name: [threshold]}, None, settings.progress)
    valid = layout.estimand.valid_rows(target := layout.rows())
    if fitted.outcome.is_per_area(name) and target.x is not None and target.y is not None:
        warn_of_intensity(target.x, target.y, target.crs)
    exceedance = maps[f"{name}_exceedance"].values.ravel()[valid.mask]

    functions = np.full((2, len(exceedance)), np.nan)
    if np.isfinite(exceedance).any():
        slices = _slices(layout, valid.mask, exceedance, settings.simultaneous)
        # The excursion set's claims, then those of the contour band, in which each cell takes its likelier side.
        sides = np.full(len(exceedance), settings.side == "above"), exceedance > 0.5
        claims = [_Claims.of(rows, above, exceedance) for above in sides for rows in slices]
        reduce = partial(_first_failures, layout.estimand.quantities[name], threshold, claims)
        job = JointDraws(layout.estimand, valid.targets, reduce)
        failures = job.run(fitted, draws, settings.seed, settings.progress)
        for number, (ordered, first) in enumerate(zip(claims, failures)):
            functions[number // len(slices), ordered.rows] = ordered.joint_probability(first)

    # Rounding must not decide a set whose share of the draws is exactly the probability.
    inside = np.where(np.isnan(functions), np.nan, functions >= probability - 1e-12)
    claim, sure = f"{name} is {settings.side} {threshold:g}", f"with probability {probability:g}"
    marginal = exceedance if settings.side == "above" else 1 - exceedance
    layers = {
        "region": (inside[0], f"where {claim} everywhere at once, {sure}"),
        "excursion_function": (functions[0], "the highest probability at which the region holds the cell"),
        "marginal_probability": (marginal, f"probability that {claim}, cell by cell"),
        "contour_band": (1 - inside[1], f"where the contour at {threshold:g} lies, {sure}"),
        "contour_function": (functions[1], "the highest probability at which the band leaves the cell out"),
    }
    variables = {}
    for key, (values, words) in layers.items():
        flat = np.full(layout.size, np.nan)
        flat[valid.mask] = values
        flags = {"flag_values": [0, 1], "flag_meanings": "outside inside"}
        attrs = {"long_name": words} | (flags if key in ("region", "contour_band") else {})
        variables[key] = xr.Variable(tuple(layout.sizes), flat.reshape(*layout.sizes.values()), attrs)
    variables |= {"status": maps["status"].variable} if "status" in maps else {}
    return layout.wrap(variables).assign_attrs(
        quantity=name, threshold=threshold, side=settings.side, probability=probability, draws=draws
    )
