"""Whether a fit's approximations of its fields hold, and whether a stored fit should be made again."""

from __future__ import annotations

from ...errors import list_some
from ...model.approximations import Circulant
from ...model.components import Field, Scales
from ...model.priors import PCRange
from ..accuracy import LIMITS, Accuracy
from ..fitted import Fitted, Part
from .finding import Finding

_STORED = "This fit was stored by an earlier release"
_REFIT = "Refit the model with this release, and compare the results."


def approximated_fields(part: Part) -> list[Field]:
    """`Circulant` does not count: it moves the sites to a lattice, and is exact there."""
    fields = [field for field in part.components_of(Field) if field.approximation != "exact"]
    return [field for field in fields if not isinstance(field.approximation, Circulant)]


def solver(fitted: Fitted) -> list[Finding] | None:
    measured = [(part, part.accuracy) for part in fitted.parts if part.accuracy]
    if not measured:
        return None
    return [_finding(part, accuracy) for part, accuracy in measured if accuracy.worst > 1]


def _finding(part: Part, accuracy: Accuracy) -> Finding:
    words = {
        "parameters": f"the parameters by up to {accuracy.parameters:.2g} posterior sd",
        "means": f"the maps' means by {accuracy.means:.2g} sd",
        "sds": f"the maps' sds by {accuracy.sds:.0%}",
        "evidence": f"the log evidence by {abs(accuracy.evidence):.3g}",
    }
    missed = ", and ".join(words[name] for name in LIMITS if accuracy.shares.get(name, 0) > 1)
    names = list_some([field.name for field in approximated_fields(part)])
    message = (
        f"The solver's approximation of {names} misses the exact model, as measured on "
        f"{'all the sites' if accuracy.whole else 'patches of the sites'}: {missed}."
    )
    advice = (
        "If you chose the approximation, set it to 'auto'. Otherwise a closer one costs more than 'auto' spends: "
        "try approximation=xlgm.Vecchia() with more neighbours, xlgm.SPDE() with a finer resolution, or 'exact'."
    )
    return Finding("solver", message, advice, serious=True)


def earlier_release(fitted: Fitted) -> list[Finding] | None:
    """A fit that was stored in format 1 keeps its numbers, which three corrected faults may have touched."""
    findings = []
    for part in (part for part in fitted.parts if part.format == 1):
        faults = {}
        if fields := approximated_fields(part):
            faults["solver"] = (
                f"which did not test its approximation of {list_some([field.name for field in fields])}. That could "
                "be far off where sites are repeated, close together or precisely measured, and for point patterns."
            )
        if _has_prior_for_the_box(fitted, part):
            faults["priors"] = (
                "whose default prior for a range followed the survey's whole width. These sites are clustered, so "
                "the range may be too long and the intervals too narrow."
            )
        if part.theta.design == "ccd":
            faults["convergence"] = (
                "whose composite design gave too narrow intervals for skewed hyperparameters."
            )
        findings += [Finding(topic, f"{_STORED}, {fault}", _REFIT) for topic, fault in faults.items()]
    return list(dict.fromkeys(findings)) or None


def _has_prior_for_the_box(fitted: Fitted, part: Part) -> bool:
    """Whether a range has the default prior of format 1, scaled to the bounding box, and the sites are clustered."""
    fields = [field for field in part.components_of(Field) if field.length_setting is None]
    defaults = {f"{field.name}.{field.length_name}" for field in fields}
    if not any(free.name in defaults and isinstance(free.prior, PCRange) for free in part.space.free):
        return False
    scales = Scales(fitted.observations.rows, 1.0)
    return scales.local_diameter < scales.diameter / 2
