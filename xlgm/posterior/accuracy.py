"""How far a fit's approximations of its fields lie from the exact model."""

from __future__ import annotations

from typing import NamedTuple

#: What ``approximation="auto"`` keeps to, for the fields of `Accuracy` that have these names.
LIMITS = {"parameters": 0.25, "means": 0.06, "sds": 0.03, "evidence": 2.0}


class Accuracy(NamedTuple):
    """The errors at the mode of θ."""

    #: The largest shift of a hyperparameter, or of a coefficient, in its posterior sds.
    parameters: float
    #: Root mean squares over a map: of the means' errors in posterior sds, and of the sds' relative errors.
    means: float
    sds: float
    #: The error that is left in the log evidence.
    evidence: float
    #: Whether all the sites were compared. If not, the errors are extrapolated from patches.
    whole: bool

    @property
    def shares(self) -> dict[str, float]:
        """Each error over its limit. Log evidences grow with the data, so only a small survey's has a limit."""
        limited = [name for name in LIMITS if self.whole or name != "evidence"]
        return {name: abs(getattr(self, name)) / LIMITS[name] for name in limited}

    @property
    def worst(self) -> float:
        return max(self.shares.values())

    def is_much_closer_than(self, other: Accuracy) -> bool:
        """Whether some error of ``other`` that is past its limit is here within it, or halved."""
        exceeded = {name: share for name, share in other.shares.items() if share > 1}
        return any(self.shares[name] <= max(1.0, share / 2) for name, share in exceeded.items())
