"""Poisson and binomial groups, whose counts add up when there is only an intercept."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..priors import LogGamma, Prior
from .adapted import AdaptedGroup


class PoissonGroup(AdaptedGroup):
    """Counts over a known exposure."""

    def closed_form(self, total: np.ndarray, size: np.ndarray, moments: bool, prior: Prior | None) -> Any:
        """The intercept's estimate and variance, or None. Its likelihood is a log-gamma density."""
        if isinstance(prior, LogGamma):
            total, size = total + prior.shape, size + prior.rate
        elif prior is not None:
            return None
        if moments:
            return special.digamma(total) - np.log(size), special.zeta(2, total)
        return np.log(total / size), 1 / total


class BinomialGroup(AdaptedGroup):
    """Positives out of known trials."""

    def closed_form(self, total: np.ndarray, size: np.ndarray, moments: bool, prior: Prior | None) -> Any:
        """The intercept's estimate and variance, or None. Its likelihood is the logit of a beta density."""
        if prior is not None or self.declared.link != "logit":
            return None
        rest = size - total
        if moments:
            return special.digamma(total) - special.digamma(rest), special.zeta(2, total) + special.zeta(
                2, rest
            )
        return np.log(total / rest), 1 / total + 1 / rest
