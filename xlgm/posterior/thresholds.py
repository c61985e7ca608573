"""Warning of a threshold in the units of the response's variable, where the formula transforms that variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from formulaic.parser.types import Factor

from ..errors import warn
from ..model.blocks.observations import Observations
from ..model.formula.parsing import Formula


@dataclass(frozen=True)
class TransformedResponse:
    """The formula's left side, and the least and greatest values of it and of its variable, where known."""

    expression: str
    variable: str
    span: tuple[float, float] | None = None
    raw_span: tuple[float, float] | None = None

    @classmethod
    def of(cls, formula: Formula, data: Observations) -> TransformedResponse | None:
        """None unless the response is a function of one variable, and differs from it."""
        response, names = formula.response, formula.response_variables
        if response is None or response.eval_method is not Factor.EvalMethod.PYTHON or len(names) != 1:
            return None
        if data.responses is None:
            return cls(response.expr, names[0])
        values, raw = data.responses.value, data.rows.columns[names[0]]
        if (censoring := data.responses.censoring) is not None and not censoring.all():
            # A censored row's own value is not used.
            values, raw = values[censoring == 0], raw[censoring == 0]
        if raw.dtype.kind not in "fiu" or np.array_equal(values, raw):
            return None
        return cls(response.expr, names[0], (values.min(), values.max()), (raw.min(), raw.max()))

    def check(self, quantity: str, thresholds: Sequence[float], named: bool) -> None:
        """``named`` says whether the user named the quantity, and so is likely to know its scale."""
        if doubtful := [threshold for threshold in thresholds if self._is_doubtful(threshold, named)]:
            span = ", which runs from {:.3g} to {:.3g} in the data".format(*self.span) if self.span else ""
            warn(
                f"The threshold {doubtful[0]:g} for {quantity} is on the scale of {self.expression}{span}, and not "
                f"on that of {self.variable!r}. If it is a value of {self.variable!r}, transform it in the same way."
            )

    def _is_doubtful(self, threshold: float, named: bool) -> bool:
        if self.span is None or self.raw_span is None:
            return True
        (low, high), (raw_low, raw_high) = self.span, self.raw_span
        if not low - (high - low) <= threshold <= high + (high - low):
            return True
        return not named and raw_low <= threshold <= raw_high
