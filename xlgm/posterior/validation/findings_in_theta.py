"""What the hyperparameters' posterior says about a fit's health."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...errors import list_some
from ...linalg.dense import distinct_rows
from ...model.approximations import FittedSPDE
from ...model.components import Field, Scales, Spatial
from ...model.hyperparameters import Hyperparameter
from ..fitted import Fitted, Part
from .finding import Finding

_PROBABILITIES = (np.arange(200) + 0.5) / 200
# The share of the posterior in the prior's last twentieth that counts as piled against a bound.
_PILED_SHARE = 0.4
# The largest gap between the prior's and the posterior's distribution functions, when the data say nothing.
_UNINFORMED_GAP = 0.06
_FEWEST_PLACES = 10
_LEAST_CELLS_IN_A_RANGE = 3.0
# An sd below this share of the predictor's plausible variation is small.
_SMALL_SD = 0.25


def _quantiles(part: Part, name: str, probabilities: Any = _PROBABILITIES) -> np.ndarray:
    """Under ``integration="mode"``, those of the normal that fits at the mode."""
    space, theta = part.space, part.theta
    if name in space.fixed:
        return np.full(len(probabilities), space.fixed[name])
    if name in part.densities:
        return part.densities[name].quantiles(probabilities)
    index = space.names.index(name)
    scores = special.ndtri(probabilities) * np.linalg.norm(theta.axes[index])
    return space.free[index].to_value(theta.mode[index] + scores)


def _with_proper_priors(fitted: Fitted) -> Iterator[tuple[Part, Hyperparameter]]:
    return ((part, free) for part in fitted.parts for free in part.space.free if free.prior.proper)


def _prior_shares(part: Part, hyperparameter: Hyperparameter) -> np.ndarray:
    """Where the posterior's quantiles lie among the prior's."""
    with np.errstate(all="ignore"):
        return hyperparameter.prior_cdf(_quantiles(part, hyperparameter.name))


def _components(fitted: Fitted, kind: type[Spatial]) -> list[tuple[Part, Any]]:
    return [(part, component) for part in fitted.parts for component in part.components_of(kind)]


def convergence(fitted: Fitted) -> list[Finding]:
    general = "Try more informative priors, a simpler model, or another integration= or solver=."
    findings = [Finding("convergence", text, advice or general, True) for text, advice in fitted.troubles]
    return (
        [*(found for block in fitted.by_block for found in _copied_rows(block)), *findings]
        if findings
        else []
    )


def _copied_rows(fitted: Fitted) -> list[Finding]:
    """Two equal readings at one place make the likelihood grow without bound as the noise shrinks."""
    data, likelihood = fitted.observations, fitted.likelihood
    if likelihood is None or likelihood.family.discrete or data.rows.x is None:
        return []
    if not any(map(likelihood.family.owns, fitted.parts[0].space.names)):
        return []
    if (weight := likelihood.data.weight) is not None and weight.mean() > 1.001:
        message = (
            "A weight above 1 stands for equal readings at one place, which says that there is no noise."
        )
        advice = (
            "Give the family's spread a fixed value, or divide weights that are no frequencies by their mean."
        )
        return [Finding("convergence", message, advice, serious=True)]
    table = pd.DataFrame(dict(enumerate([data.rows.x, data.rows.y, *data.rows.columns.values()])))
    copies = table.duplicated().to_numpy()
    # Where repeated readings mostly differ, those that agree do so by rounding.
    if not copies.any() or copies.sum() < table.duplicated([0, 1]).sum() / 2:
        return []
    message = (
        f"The observations at positions {list_some(data.index[copies])} repeat another's place and value, which "
        "says that there is no noise."
    )
    advice = "Drop the copies, or give the family's spread a fixed value."
    return [Finding("convergence", message, advice, serious=True)]


def bounds(fitted: Fitted) -> list[Finding]:
    """A posterior that is piled against a bound of its prior. Natural bounds, as zero for an sd, do not count."""
    findings = []
    for part, free in _with_proper_priors(fitted):
        for side, (bound, natural) in enumerate(zip(free.bounds, free.domain)):
            share = 0.0 if bound == natural else np.mean(np.abs(_prior_shares(part, free) - side) < 0.05)
            if not share > _PILED_SHARE:
                continue
            # A twentieth of a wide prior can hold a whole posterior that is clear of the bound.
            edge, middle = np.abs(_quantiles(part, free.name, [abs(side - 0.025), 0.5]) - bound)
            if edge < 0.2 * middle:
                message = (
                    f"{free.name} is piled against its prior's {('lower', 'upper')[side]} bound, {bound:.3g}: "
                    f"{share:.0%} of the posterior lies in the prior's last 5%, so the bound sets the answer."
                )
                advice = "Widen the prior, or leave it out for the default."
                findings.append(Finding("bounds", message, advice, serious=True))
    return findings


def priors(fitted: Fitted) -> list[Finding]:
    absent = [field.name for part, field in _components(fitted, Spatial) if _may_vanish(part, field)]
    findings = []
    for part, free in _with_proper_priors(fitted):
        owner, _, kind = free.name.rpartition(".")
        shares = _prior_shares(part, free)
        if owner in absent and kind != "sd":
            continue  # the range of a field whose sd may be zero is not identified
        if np.abs(shares - _PROBABILITIES).max() < _UNINFORMED_GAP:
            message = (
                f"The data say next to nothing about {free.name}: its posterior is its prior, {free.prior!r}."
            )
            advice = "Make sure that you believe this prior, and refit with another to see whether the maps change."
            findings.append(Finding("priors", message, advice))
        elif math.isinf(free.bounds[1]) and kind == "sd" and np.median(shares) > 0.999:
            message = (
                f"The data want a far larger {free.name} than its prior, {free.prior!r}, allows for, so the "
                "prior is holding it down."
            )
            findings.append(Finding("priors", message, "Check the prior's units, and widen it."))
    return findings or _too_few_places(fitted)


def _too_few_places(fitted: Fitted) -> list[Finding]:
    """With a handful of sites a posterior moves a little from its prior, and is still mostly that."""
    owners = {field.name for _, field in _components(fitted, Spatial)}
    names = [free.name for _, free in _with_proper_priors(fitted) if free.name.rpartition(".")[0] in owners]
    if not names or (places := len(distinct_rows(fitted.observations.rows.points)[0])) >= _FEWEST_PLACES:
        return []
    kind = "regions" if fitted.places.in_regions else "sites"
    message = f"There are only {places} distinct {kind}, so the priors largely decide {' and '.join(names)}."
    return [Finding("priors", message, "Give those priors that you believe, or fix them from other surveys.")]


def _may_vanish(part: Part, component: Spatial) -> bool:
    """Whether the posterior of its sd reaches down to zero, or to the least that the prior allows."""
    if (name := f"{component.name}.sd") in part.space.fixed:
        return False
    low, median = _quantiles(part, name, [0.025, 0.5])
    return bool(low < 0.15 * median)


def signal(fitted: Fitted) -> list[Finding] | None:
    if not (components := _components(fitted, Spatial)):
        return None
    return [
        Finding(
            "signal",
            f"The data show no clear spatial signal in {field.name!r}: its sd may well be zero, and is below "
            f"{_quantiles(part, field.name + '.sd', [0.975])[0]:.2g}. Maps then show little beyond the covariates.",
            "Check that the coordinates belong to these rows. If they do, the model can do without this component.",
        )
        for part, field in components
        if _may_vanish(part, field) and _is_small(fitted, part, field)
    ]


def _is_small(fitted: Fitted, part: Part, component: Spatial) -> bool:
    """Whether its sd is small beside the predictor's spread. Under weak data it may be zero, but also large."""
    spread = next(predictor.spread for predictor in part.predictors if component in predictor.components)
    plausible = Scales(fitted.observations.rows.at_cells, spread).typical_effect(component.by)
    return bool(_quantiles(part, f"{component.name}.sd", [0.5])[0] < _SMALL_SD * plausible)


def _practical_range(part: Part, field: Field, probability: float) -> float:
    return field.reach * float(_quantiles(part, f"{field.name}.{field.length_name}", [probability])[0])


def lattice(fitted: Fitted) -> list[Finding] | None:
    fields = [pair for pair in _components(fitted, Field) if isinstance(pair[1].approximation, FittedSPDE)]
    findings = []
    for part, field in fields:
        practical, spacing = _practical_range(part, field, 0.5), field.approximation.resolution
        if practical < _LEAST_CELLS_IN_A_RANGE * spacing:
            message = (
                f"The range of {field.name!r}, about {practical:.3g}, spans only {practical / spacing:.1f} cells "
                f"of its lattice (spacing {spacing:.3g}), which cannot show such fine detail."
            )
            advice = (
                f"Refit with approximation=xlgm.SPDE(resolution={practical / 10:.2g}), or add xlgm.Nugget() for the "
                "variation between neighbours."
            )
            findings.append(Finding("lattice", message, advice, serious=practical < 2 * spacing))
    return findings if fields else None


def ranges(fitted: Fitted) -> list[Finding] | None:
    from scipy.spatial import KDTree

    fields, rows = _components(fitted, Field), fitted.observations.rows
    if not fields or len(places := rows.points[distinct_rows(rows.points)[0]]) < 2:
        return None
    diameter, findings = Scales(rows, 1.0).diameter, []
    gap = float(np.median(KDTree(places).query(places[:: 1 + len(places) // 2000], 2)[0][:, 1]))
    for part, field in fields:
        if _may_vanish(part, field):
            continue
        practical = _practical_range(part, field, 0.5)
        if _practical_range(part, field, 0.25) > 2 * diameter:
            message = (
                f"The range of {field.name!r}, about {practical:.3g}, is {practical / diameter:,.1f} times the width "
                "of the surveyed area, so the field acts as a trend, and the data cannot tell its sd from its range."
            )
            advice = "Put the coordinates or a missing covariate in the formula; if you set the range, check its units."
            findings.append(Finding("range", message, advice))
        elif _practical_range(part, field, 0.75) < gap:
            message = (
                f"The range of {field.name!r}, about {practical:.3g}, is below the usual distance between neighbouring "
                f"sites, {gap:.3g}, so the field acts as noise, and maps are flat between the sites."
            )
            advice = "Add xlgm.Nugget() to take up that noise; if you set the range, check its units."
            findings.append(Finding("range", message, advice))
    return findings
