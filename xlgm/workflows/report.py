"""Handing a fit to the user."""

from __future__ import annotations

from ..errors import warn
from ..posterior.fitted import Fitted
from ..posterior.posterior import Posterior


def as_posterior(fitted: Fitted) -> Posterior:
    """The result for the user, with a warning of anything that went wrong."""
    for part in fitted.parts:
        for trouble in part.integrated.theta.troubles:
            warn(trouble)
    return Posterior(fitted)
