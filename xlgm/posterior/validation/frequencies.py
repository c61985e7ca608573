"""Tables of frequencies, which have a row for each outcome at a place.

A row that is left out takes with it every observation of its outcome there, so the rest predict it badly.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...errors import warn
from ..fitted import Fitted
from ..outcomes.response import ResponseOutcome

_LEAST_MEAN_WEIGHT, _LEAST_SHARE_OF_ROWS = 1.25, 0.1


def _like_rows(fitted: Fitted) -> np.ndarray | None:
    """A number that rows share if they differ in the response alone. None unless it is such a table."""
    data, outcome = fitted.observations, fitted.outcome
    weight = None if data.responses is None else data.responses.weight
    if weight is None or weight.mean() < _LEAST_MEAN_WEIGHT or not isinstance(outcome, ResponseOutcome):
        return None
    rows, own = data.rows, outcome.formula.response_variables
    columns = [np.zeros(rows.size) if rows.x is None else rows.x, rows.y]
    table = pd.DataFrame(
        dict(enumerate([*columns, *(rows.columns[name] for name in rows.columns if name not in own)]))
    )
    codes = table.groupby(list(table.columns), dropna=False, sort=False).ngroup().to_numpy()
    return codes if codes.max() + 1 < (1 - _LEAST_SHARE_OF_ROWS) * rows.size else None


def is_table_of_frequencies(fitted: Fitted) -> bool:
    return _like_rows(fitted) is not None


def warn_if_outcomes_are_parted(fitted: Fitted, folds: np.ndarray | None = None) -> None:
    """``folds`` has each row's, and by default each row is left out alone."""
    if (codes := _like_rows(fitted)) is None:
        return
    if folds is None or pd.Series(folds).groupby(codes).nunique().max() > 1:
        warn(
            "The weighted rows are a table of frequencies, and a row that is left out takes with it every "
            "observation of its outcome at that place. So these scores are too poor, most of all for flexible "
            "models. Leave out whole places, as cross_validate(blocks=True) does, or compare the log evidence."
        )
