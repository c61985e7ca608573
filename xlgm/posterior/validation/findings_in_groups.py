"""The findings of Max-and-Smooth: failed groups, too few replicates, and dependence between them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...inference.groups.results import Status
from ...model.blocks.observations import Observations
from .finding import Finding

if TYPE_CHECKING:
    from ..outcomes.groups import GroupOutcome

# With fewer independent replicates than this, simulated 95% intervals cover too seldom.
_ENOUGH_REPLICATES = 10
_ENOUGH_EFFECTIVE = 6
_EFFECT = (
    "If groups share replicates, as cells share a year's weather, or if consecutive replicates are correlated, "
    "the intervals are too narrow."
)


def _typical_replicates(data: Observations) -> float:
    """The median group's, or NaN if the estimates do not say."""
    counts = data.places.ds.variables.get("replicate_count")
    return np.nan if counts is None else float(np.median(data.at_rows(counts)))


def dependence(outcome: GroupOutcome, data: Observations) -> list[Finding] | None:
    """Not examined under ``dependence="none"``, which states that the replicates are independent."""
    allowance, usual = outcome.allowance, _typical_replicates(data)
    if allowance.state == "declined":
        return None
    advice = "Use longer series, or model the shared effect in ds.lgm.fit."
    if allowance.state == "no influence":
        cause = "The estimates have no 'influence', so dependence between replicates is not allowed for."
        advice = "Run the Max step again with dependence='auto', and keep all its variables."
    elif allowance.state == "no times":
        cause = (
            "No column of the table gives a group four or more times of observation, so dependence between "
            "replicates is not allowed for."
        )
        advice = "Name the column of times beside groups=, as in replicates='year'."
    elif allowance.state == "too few":
        cause = (
            "The groups have too few replicates to show dependence between them, so it is not allowed for."
        )
    elif allowance.blocks < _ENOUGH_REPLICATES:
        cause = (
            f"A typical group has replicates in only {allowance.blocks} of the blocks of time, which is too few "
            "to allow for dependence between them reliably."
        )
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
    advice += " If they are independent, say so with dependence='none'."
    return [Finding("dependence", f"{cause} {_EFFECT}", advice)]


def groups(outcome: GroupOutcome, data: Observations) -> list[Finding] | None:
    """Groups with no data at all, such as ocean cells, are no failure."""
    counts = np.bincount(data.places.ds["status"].values.ravel().astype(int), minlength=len(Status))
    failures = [status for status in Status if status not in (Status.GOOD, Status.NO_DATA) and counts[status]]
    if not (failed := {status.name.lower().replace("_", " "): int(counts[status]) for status in failures}):
        return []
    total, tried = sum(failed.values()), sum(failed.values()) + int(counts[Status.GOOD])
    causes = ", ".join(f"{count:,} {cause}" for cause, count in failed.items())
    message = (
        f"The Max step failed in {total:,} of {tried:,} groups with data ({causes}). Their data play no part, and "
        "their values come from the other groups."
    )
    advice = "Map 'status' from predict() to see where. A simpler formula, or prior=, may rescue them."
    return [Finding("groups", message, advice, serious=total > tried / 5)]


def replicates(outcome: GroupOutcome, data: Observations) -> list[Finding] | None:
    """The Max step takes each group's likelihood for a Gaussian, which needs enough data in the group."""
    if "replicate_count" not in data.places.ds:
        return None
    model, usual = outcome.model, _typical_replicates(data)
    count, by_mode = len(model.parameters), model.approximation == "mode"
    advice = "Use approximation='moments', which corrects most of it. " * by_mode
    advice += "Pool neighbouring groups, or use ds.lgm.fit; xlgm.calibrate shows how much it matters."
    if count > model.coefficient_count and usual < (needed := count * (10 if by_mode else 4)):
        message = (
            f"A typical group has {usual:g} replicates for {count} parameters. With fewer than about {needed}, its "
            "likelihood is far from the Gaussian that stands for it, and intervals may miss."
        )
        return [Finding("replicates", message, advice)]
    if model.discrete and "Intercept" in model.parameters:
        variances = data.places.ds["covariance"].sel(parameter="Intercept", other_parameter="Intercept")
        if np.median(data.at_rows(variances.variable)) > (0.1 if by_mode else 0.5):
            message = (
                "A typical group has only a few events, so its likelihood is far from the Gaussian that stands "
                "for it, and intervals may miss."
            )
            return [Finding("replicates", message, advice)]
    return []


EXAMINATIONS = {"groups": groups, "replicates": replicates, "dependence": dependence}
