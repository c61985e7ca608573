"""Which fits a method of validation applies to, and the errors for those that it does not."""

from __future__ import annotations

from ...errors import InputError
from ...model.families import Likelihood
from ...solvers.assembly import is_iterative
from ..fitted import Fitted, Part


def require_likelihood(fitted: Fitted, method: str, after_smoothing: str = "") -> Likelihood:
    if (likelihood := fitted.likelihood) is None:
        raise InputError(f"{method} {fitted.outcome.why_no_likelihood(after_smoothing)}")
    return likelihood


def require_linear(fitted: Fitted, method: str) -> None:
    for block in fitted.by_block:
        is_mean_of_cells = (
            block.observations.rows.cells
            and block.likelihood
            and block.likelihood.family.link_name != "identity"
        )
        if block.linearisation is not None or is_mean_of_cells:
            predictor = "polygons' means over their cells" if is_mean_of_cells else "non-linear predictor"
            raise InputError(
                f"{method} would test the tangent of the {predictor}, and not the predictor itself. Use "
                "cross_validate(), which linearises each fold afresh."
            )


def is_direct(part: Part) -> bool:
    """Whether the solver's variances, determinants and draws are exact up to rounding."""
    return not is_iterative(part.solver)


def require_direct(part: Part, method: str) -> None:
    if not is_direct(part):
        raise InputError(
            f"{method} needs exact variances and determinants, which the iterative solver only estimates. "
            "Fit with solver='direct', or use cross_validate()."
        )
