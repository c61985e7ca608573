"""What Student's t and the GEV share in the Max step: a density f((value − location) / scale; shape) / scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .base import Derivatives, GroupParameter

LOG_SCALE = GroupParameter("log_scale", np.exp, unit_power=1.0)


def chain_rule(
    standard: Any, inverse_scale: Any, partials: Sequence[Any], settings: Sequence[Any]
) -> Derivatives:
    """The derivatives in the location, and in the log scale and the shape unless their ``settings`` fix them.

    ``partials`` are those of log f: the first and second in the ``standard`` value, the same in the shape, and
    the mixed one.
    """
    first, second, shape_first, shape_second, mixed = partials
    cross = first + standard * second
    gradient = [first * -inverse_scale, -1 - standard * first, shape_first]
    hessian = [
        [second * inverse_scale**2],
        [cross * inverse_scale, cross * standard],
        [mixed * -inverse_scale, -mixed * standard, shape_second],
    ]
    free = [0, *(index for index, setting in enumerate(settings, 1) if setting is None)]
    triangle = [[hessian[row][column] for column in free if column <= row] for row in free]
    return [gradient[row] for row in free], triangle
