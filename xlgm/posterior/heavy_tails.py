"""Masking a log link's mean where it is set by the far tail, as when a spline is extrapolated."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..parallel import warn_from_task
from .fitted import Fitted
from .marginals import Linked, Marginals

# A log-normal's mean passes its 97.5% quantile when the sd is twice this.
_UPPER_SCORE = 1.96


def highest_level(fitted: Fitted) -> float:
    """The largest predictor that an observation suggests. A fit in format 1 keeps its maps, so it has none."""
    return np.inf if fitted.parts[0].format == 1 else fitted.outcome.highest_log_mean(fitted.observations)


def undetermined(name: str, marginals: Marginals, means: np.ndarray, highest: float) -> np.ndarray:
    """The rows whose mean lies above both its own 95% interval and every observation, with a warning.

    Such a mean is set by values that the posterior all but rules out, where the Gaussian approximation and the
    few points of θ do not hold. It can be too large by a hundred orders of magnitude.
    """
    is_log = isinstance(marginals, Linked) and marginals.link.name == "log"
    if not is_log or not (means > np.exp(highest)).any():
        return np.zeros(len(means), bool)
    centre, sd = cast(Linked, marginals).predictor.moments()
    with np.errstate(divide="ignore"):
        rows = np.log(means) > np.maximum(centre + _UPPER_SCORE * sd, highest)
    if rows.any():
        warn_from_task(
            f"In some places the predictor's sd is so large that the mean of {name!r} would lie above its own 95% "
            "interval and above every observation, as when a covariate is far outside the surveyed values. The mean "
            "and sd are NaN there. Quantiles and exceedances hold, so map the median, with quantiles=[0.5]."
        )
    return rows
