"""Handing a fit to the user."""

from __future__ import annotations

from ..errors import warn
from ..posterior.fitted import Fitted
from ..posterior.posterior import Posterior
from ..posterior.validation.health import serious_findings


def as_posterior(fitted: Fitted) -> Posterior:
    """The result for the user, with a warning of anything serious."""
    for finding in serious_findings(fitted):
        warn(f"{finding.message} {finding.advice}")
    return Posterior(fitted)
