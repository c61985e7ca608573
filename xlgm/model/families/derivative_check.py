"""A user's own family: whether its derivatives are those of its log density."""

from __future__ import annotations

import numpy as np

from ...errors import warn
from ..hyperparameters import ThetaSpace
from .likelihood import Likelihood

_ROWS_CHECKED = 50
_TOLERANCE = 0.01


def warn_of_wrong_derivatives(likelihood: Likelihood) -> None:
    """By central differences, on both sides of each likelihood's peak. The median ignores the odd kink."""
    family, data = likelihood.family, likelihood.data
    space = ThetaSpace(family.hyperparameters(data))
    theta = space.fixed | dict(zip(space.names, space.values(space.start())))
    data = data[:: max(1, len(data.value) // _ROWS_CHECKED)]
    with np.errstate(all="ignore"):
        peak, width = family.peak(data, theta)
        width = np.minimum(width, family.typical_predictor(data)[1])
        predictor, step = peak + width * np.array([[-0.5], [0.5]]), 1e-3 * width
        below, at, above = (family.log_kernel(predictor + k * step, data, theta) for k in (-1, 0, 1))
        numerical = (above - below) / (2 * step), (2 * at - above - below) / step**2
        stated = family.derivatives(predictor, data, theta)
        for name, given, expected in zip(("slope", "negated second derivative"), stated, numerical):
            errors = np.abs(given / expected - 1)
            if np.isfinite(errors).any() and np.median(errors[np.isfinite(errors)]) > _TOLERANCE:
                warn(
                    f"{type(family).__name__}.derivatives does not give the {name} of its log_kernel, so the "
                    "posterior is not that of this density."
                )
                return
