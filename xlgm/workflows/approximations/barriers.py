"""What a barrier field needs of the data and of the solver."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...model.blocks.observations import Observations
from ...model.components import Field
from ...model.predictor import LinearPredictor


def require_barriers_possible(predictors: Sequence[LinearPredictor], data: Observations, solver: str) -> None:
    for predictor in predictors:
        for field in predictor.components:
            if not isinstance(field, Field) or field.water is None:
                continue
            if solver == "iterative":
                raise InputError(
                    f"solver='iterative' needs a whole lattice, and the barrier of {field.name!r} cuts it. "
                    "Leave the solver at 'auto'."
                )
            if data.rows.cells is not None:
                raise InputError(
                    f"{field.name!r} has a barrier, which polygons that are fitted at the cells cannot have: the "
                    "field's variance within a polygon is worked out from straight distances."
                )
            own = np.arange(data.rows.size)[predictor.own_rows(data.rows)]
            field.water.require_near(data.rows[own], data.index[own], field.name)
