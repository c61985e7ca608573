"""When a non-stationary field's neighbours are chosen again."""

from __future__ import annotations

from ...model.approximations import Approximation, FittedVecchia
from ...model.components import Field
from ...model.variables import Rows

# A smaller change in log range, for one sd of the covariate, leaves much the same neighbours.
_NOTABLE_CHANGE = 0.25


def range_slope_moved(field: Field, rows: Rows, old: str | Approximation, new: str | Approximation) -> bool:
    if not (isinstance(old, FittedVecchia) and isinstance(new, FittedVecchia)):
        return False
    return any(
        abs(new.theta[part.slope_name] - old.theta[part.slope_name]) * rows.numbers(part.covariate).std()
        > _NOTABLE_CHANGE
        for part in field.variations
        if part.parameter == "range"
    )
