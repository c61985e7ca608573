"""Where a log link's mean is an artefact of the far tail, as it is well beyond the data of a smooth curve."""

from __future__ import annotations

import numpy as np

from ..inference.latent.ep import ExpectationPropagation
from ..inference.latent.laplace import Laplace
from ..inference.latent.method import Given
from ..parallel.tasks import warn_from_task
from .fitted import Fitted
from .marginals import Linked, Marginals

# A log-normal's mean passes its 97.5% quantile when the sd is twice this.
_UPPER_SCORE = 1.96


def highest_level(fitted: Fitted) -> float:
    """The largest predictor that an observation speaks for. Infinite for a fit whose maps are never masked."""
    method = fitted.parts[0].problem.method
    if isinstance(method, Given) or fitted.parts[0].format == 1:
        return np.inf
    assert isinstance(method, Laplace | ExpectationPropagation)
    family, data = method.likelihood.family, method.likelihood.data
    return (
        float(family.rough_predictor(data).max())
        if family.link_name == "log" and data.value.any()
        else np.inf
    )


def undetermined(name: str, marginals: Marginals, means: np.ndarray, highest: float) -> np.ndarray:
    """The rows whose mean lies above both its own 95% interval and every observation, with a warning.

    Such a mean is set by values that the posterior all but rules out, where the Gaussian approximation and the
    few points of θ do not hold. It can be too large by a hundred orders of magnitude.
    """
    if (
        not isinstance(marginals, Linked)
        or marginals.link.name != "log"
        or not (means > np.exp(highest)).any()
    ):
        return np.zeros(len(means), bool)
    centre, sd = marginals.predictor.moments()
    with np.errstate(divide="ignore"):
        rows = np.log(means) > np.maximum(centre + _UPPER_SCORE * sd, highest)
    if rows.any():
        warn_from_task(
            f"In some places the predictor's sd is so large that the mean of {name!r} would lie above its own 95% "
            "interval and above every observation, as when a covariate is far outside the surveyed values. The mean "
            "and sd are NaN there. Quantiles and exceedances hold, so map the median, with quantiles=[0.5]."
        )
    return rows
