"""Whether a Max-and-Smooth fit could allow for dependence between its replicates."""

from __future__ import annotations

import numpy as np

from ...model.variables import flatten
from ..fitted import Fitted
from ..outcomes.groups import GroupOutcome
from .finding import Finding

# With fewer independent replicates than this, simulated 95% intervals cover too seldom.
_ENOUGH_REPLICATES = 10
_ENOUGH_EFFECTIVE = 6
_EFFECT = (
    "If groups share replicates, as cells share a year's weather, or if consecutive replicates are correlated, "
    "the intervals are too narrow."
)


def dependence(fitted: Fitted) -> list[Finding] | None:
    """Not examined under ``dependence="none"``, which states that the replicates are independent."""
    outcome, data = fitted.outcome, fitted.observations
    if not isinstance(outcome, GroupOutcome) or outcome.allowance.state == "declined":
        return None
    allowance, usual = outcome.allowance, np.nan
    if "replicate_count" in data.places.ds:
        usual = float(np.median(flatten(data.places.ds["replicate_count"].variable, data.sizes)[data.index]))
    if_independent = "If they are independent, say so with dependence='none'."
    if allowance.state == "no influence":
        cause = "The estimates have no 'influence', so dependence between replicates is not allowed for."
        advice = (
            f"Run the Max step again with dependence='auto', and keep all its variables. {if_independent}"
        )
    elif allowance.state == "no times":
        cause = (
            "No column of the table gives a group four or more times of observation, so dependence between "
            "replicates is not allowed for."
        )
        advice = f"Name the column of times beside groups=, as in replicates='year'. {if_independent}"
    elif allowance.state == "too few":
        cause = (
            "The groups have too few replicates to show dependence between them, so it is not allowed for."
        )
        advice = f"Use longer series, or model the shared effect in ds.lgm.fit. {if_independent}"
    elif allowance.blocks < _ENOUGH_REPLICATES:
        cause = (
            f"A typical group has replicates in only {allowance.blocks} of the blocks of time, which is too few "
            "to allow for dependence between them reliably."
        )
        advice = f"Use longer series, or model the shared effect in ds.lgm.fit. {if_independent}"
    elif usual / allowance.inflation < _ENOUGH_EFFECTIVE:
        message = (
            f"The dependence is so strong that a typical group's {usual:g} replicates are worth about "
            f"{usual / allowance.inflation:.0f} independent ones. That is too few to measure it well, so the "
            "intervals may still be too narrow."
        )
        advice = "Put any trend or seasonal cycle in the formula, or use longer series."
        return [Finding("dependence", message, advice)]
    else:
        return []
    return [Finding("dependence", f"{cause} {_EFFECT}", advice)]
