"""Positives out of a known number of trials."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from ..hyperparameters import Theta
from ..priors import Prior
from .base import Complaints, Family, Responses
from .tails import log_beta_tail


@dataclass(frozen=True, repr=False)
class Trials(Family):
    """What the families of positives out of known trials share."""

    trials: str | float = 1
    _: KW_ONLY
    link: str = "logit"

    links = ("logit", "probit", "cloglog")
    quantity = "prevalence"
    size_field = "trials"
    discrete = True

    def check(self, data: Responses, complaints: Complaints) -> None:
        complaints.require_counts(complaints.size, data.size)
        complaints.require_counts(
            complaints.response,
            data.value,
            "If these are proportions, multiply them by the number examined, and pass that as trials=.",
        )
        complaints.refuse(
            data.value > data.size + 1e-6,
            data.value,
            f"{complaints.response!r} has more positives than trials ({complaints.size})",
            "Check that trials= names the number examined.",
        )

    def weights(self, data: Responses) -> np.ndarray:
        return data.size

    def rough_predictor(self, data: Responses) -> np.ndarray:
        return self.link_function.forward((np.clip(data.value, 0, data.size) + 0.5) / (data.size + 1))

    def typical_predictor(self, data: Responses) -> tuple[float, float]:
        return float(self.link_function.forward((data.value.sum() + 0.5) / (data.size.sum() + 1))), 1.0

    def log_constant(self, data: Responses) -> np.ndarray:
        return -np.log1p(data.size) - special.betaln(data.value + 1, data.size - data.value + 1)


@dataclass(frozen=True, repr=False)
class Binomial(Trials):
    """A count of positives; maps give the ``prevalence``.

    Parameters
    ----------
    trials
        The name of the variable that holds the number examined, or that number.
    link
        ``"logit"``, ``"probit"`` or ``"cloglog"``.
    """

    name = "binomial"

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        assert self.link_function.logs
        success, failure = self.link_function.logs(predictor)
        return data.value * success + (data.size - data.value) * failure

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        if self.link == "logit":
            # The smaller and the larger of p and 1 − p, from one exponential that cannot overflow.
            small = np.exp(-np.abs(predictor))
            large = 1 / (1 + small)
            small *= large
            return data.value - data.size * np.where(predictor > 0, large, small), data.size * small * large
        link, failures = self.link_function, data.size - data.value
        assert link.success and link.failure
        success, failure = link.success(predictor), link.failure(predictor)
        slope = data.value * success[0] + failures * failure[0]
        return slope, data.value * success[1] + failures * failure[1]

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        prevalence = self.link_function.inverse(predictor)
        return size * prevalence, size * prevalence * (1 - prevalence)

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        count = np.floor(data.value)
        rest = 1 - self.link_function.inverse(predictor)
        inside = special.betainc(np.maximum(data.size - count, 1), np.maximum(count, 0) + 1, rest)
        return np.where(count < 0, 0.0, np.where(count >= data.size, 1.0, inside))

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        assert self.link_function.logs
        least = data.value + (not upper)
        shapes = np.maximum(least, 1), np.maximum(data.size - least + 1, 1)
        logs = log_beta_tail(*shapes, *self.link_function.logs(predictor), not upper)
        return np.where((least < 1) | (least > data.size), np.where((least < 1) == upper, 0.0, -np.inf), logs)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        return rng.binomial(np.round(size).astype(np.int64), self.link_function.inverse(predictor))

    def group_can_sum(self, offset: np.ndarray) -> bool:
        return not offset.any()

    def group_closed_form(
        self, total: Any, size: Any, moments: bool, prior: Prior | None
    ) -> tuple[Any, Any] | None:
        # The intercept's likelihood is the density of a beta variable's logit.
        if prior is not None or self.link != "logit":
            return None
        rest = size - total
        if moments:
            mean = special.digamma(total) - special.digamma(rest)
            return mean, special.zeta(2, total) + special.zeta(2, rest)
        return np.log(total / rest), 1 / total + 1 / rest
