"""Forecasts of a response of the family `Delta`, from those of presence and of the positive amounts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...model.families import Responses
from ..joint import Joint, ViewIndex
from ..outcomes.two_parts import DeltaOutcome, with_zeros
from .scores import Forecast, family_forecast


def two_part_forecast(presence: np.ndarray, amounts: Forecast, observed: np.ndarray) -> Forecast:
    """``amounts`` is the forecast given that the amount is positive."""
    is_positive = observed > 0
    logs = np.log(np.maximum(np.where(is_positive, presence, 1 - presence), 1e-300))
    distribution: Any = amounts.distribution
    return Forecast(
        with_zeros(presence, distribution),
        logs + np.where(is_positive, amounts.log_density, 0.0),
        np.where(is_positive, 1 - presence * (1 - amounts.below), 0.0),
    )


def as_amounts(data: Responses) -> Responses:
    """With a value that the positive part can have in place of each zero."""
    return replace(data, value=np.where(data.value > 0, data.value, 1.0))


def delta_forecast(
    outcome: DeltaOutcome, joint: Joint, sources: list[ViewIndex], data: Responses
) -> Forecast:
    (presence, amount), thetas = outcome.given_presence(joint, sources), joint.parts[sources[1].part].thetas
    amounts = family_forecast(outcome.positive.family, amount, thetas, as_amounts(data))
    return two_part_forecast(presence, amounts, data.value)
