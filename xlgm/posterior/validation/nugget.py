"""The finding ``nugget``: a field that stands in for independent noise between places.

A score test for a nugget screens every fit, on as many places as it can afford. Only if that favours one is
the gain in evidence computed, on a larger sample.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import XlgmError
from ...linalg.dense import distinct_rows
from ...model.components import IID, Field, Nugget
from ...model.families import Family, Likelihood
from ...parallel import single_threaded_blas
from ..fitted import Fitted, Part
from .finding import Finding
from .nugget_evidence import NuggetGain, NuggetModel, evidence_gain, screen
from .subsample import Subsample, estimated_in, has_besag, nearest_rows, separated_in_time, times_of

_FEWEST_PLACES, _SMALLEST_SAMPLE, _LARGEST_SAMPLE = 20, 160, 800
_MOST_ROWS_A_PLACE = 30
_PATCHES = 3
# The screen may take this share of the fit's time.
_TIME_SHARE = 0.03
# The gain in log evidence that is a finding.
_LEAST_GAIN = 1.0


def nugget(fitted: Fitted) -> list[Finding] | None:
    part, likelihood = fitted.parts[0], fitted.likelihood
    fields = [field for field in part.components_of(Field) if not field.by]
    if likelihood is None or not estimated_in(part, fields) or has_besag(fitted.components):
        return None
    if part.solver.is_stacked or fitted.observations.rows.cells is not None:
        # The score test is of one response's rows, each at a point.
        return None
    sample, place = _sample_of_places(fitted, fields, _affordable_places(part))
    if (places := place.max() + 1) < _FEWEST_PLACES:
        return None
    family, unrepeated = likelihood.family, places == len(place)
    if _has_place_effect(sample, place) or (unrepeated and not _lacks_row_noise(likelihood, sample)):
        return []
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            starts = screen(model := NuggetModel.of(sample, place, fields, likelihood))
            if starts is not None and not sample.has_all_rows:
                sample, place = _sample_of_places(fitted, fields, _LARGEST_SAMPLE)
                if not (sample.has_all_rows or family.quadratic) and _has_dispersion(part, family):
                    # The dispersion stays fixed, so a sample that happens to have more would seem to need a nugget.
                    return None
                starts = screen(model := NuggetModel.of(sample, place, fields, likelihood))
            gain = None if starts is None else evidence_gain(model, *starts)
    except (XlgmError, ArithmeticError, np.linalg.LinAlgError):
        # A sample may not determine an effect that all the rows do, and a diagnostic must not end a fit.
        return None
    if gain and gain.log_evidence > _LEAST_GAIN:
        return [_finding(sample, place, fields[0], gain, _has_row_noise(part, family))]
    return []


def _finding(
    sample: Subsample, place: np.ndarray, field: Field, gain: NuggetGain, row_noise: bool
) -> Finding:
    part, places = sample.part, int(place.max()) + 1
    before = field.length(part.space.theta(part.theta.mode))
    # Where few rows repeat a place, a nugget for each row does as well as one for each place.
    by_place = len(place) > 1.1 * places or row_noise
    message = (
        f"The field {field.name!r} stands in for noise between {'places' if by_place else 'observations'}, so "
        f"its maps follow that noise. A nugget with an sd near {gain.sd:.2g} raises the log evidence by about "
        f"{gain.log_evidence:.0f}"
    )
    if not sample.has_all_rows:
        message += f" on a sample of {places:,} places alone"
    elif (after := field.length(gain.theta)) > 1.2 * before:
        message += f", and {field.name}.{field.length_name} from {before:.3g} to about {after:.3g}"
    advice = "Add xlgm.Nugget() to latent=, beside the field."
    if by_place:
        advice = (
            "Add xlgm.IID(variable) to latent=, with a variable that labels each "
            f"place{' and time' * (field.over is not None)}."
        )
        if not row_noise:
            advice += " If the rows at one place are overdispersed too, also add xlgm.Nugget()."
    return Finding("nugget", message + ".", advice, serious=True)


def _has_dispersion(part: Part, family: Family) -> bool:
    """Whether the family estimates its own spread. Extra zeros are no spread."""
    return any(family.owns(name) and name != "family.inflation" for name in part.space.names)


def _has_row_noise(part: Part, family: Family) -> bool:
    return _has_dispersion(part, family) or any(not nugget.by for nugget in part.components_of(Nugget))


def _lacks_row_noise(likelihood: Likelihood, sample: Subsample) -> bool:
    """A single trial cannot be overdispersed, so binary rows never lack it."""
    binary = likelihood.family.size_field == "trials" and likelihood.data.size[sample.index].max() <= 1
    return not binary and not _has_row_noise(sample.part, likelihood.family)


def _has_place_effect(sample: Subsample, place: np.ndarray) -> bool:
    """Whether the groups of an IID effect are the places."""
    for component in sample.predictor.components:
        if isinstance(component, IID) and not component.by:
            group = pd.factorize(sample.rows.columns[component.variable])[0]
            if group.max() == place.max() == distinct_rows(np.column_stack([group, place]))[1].max():
                return True
    return False


def _affordable_places(part: Part) -> int:
    """How many places the screen can take, from sizes alone, so that the finding is repeatable."""
    # The search for the mode takes about 30 evaluations, and the screen as long as 9 dense factorisations.
    evaluations = 30 + len(part.theta.weights)
    seconds = _TIME_SHARE * evaluations * min(part.problem.method.passes, 3) * part.solver.seconds / 9
    sizes = np.arange(_SMALLEST_SAMPLE, _LARGEST_SAMPLE + 1)
    return int(sizes[1e-11 * sizes**3 + 8e-9 * sizes**2 < seconds].max(initial=_SMALLEST_SAMPLE))


def _sample_of_places(fitted: Fitted, fields: Sequence[Field], count: int) -> tuple[Subsample, np.ndarray]:
    """The rows of up to ``count`` places, and the number of each row's place. Under ``over=`` each time is another.

    A sample is a few compact patches, since only near neighbours tell a nugget from a field.
    """
    part, rows, rng = fitted.parts[0], fitted.observations.rows, np.random.default_rng(0)
    times, index, most_rows = times_of(fields, rows), np.arange(rows.size), _MOST_ROWS_A_PLACE * count

    def places_of(chosen: np.ndarray) -> np.ndarray:
        return distinct_rows(np.hstack([rows.points[chosen], times[chosen]]))[1]

    if rows.size <= most_rows and (place := places_of(index)).max() < count:
        return Subsample.of(fitted, part, 0, index), place
    points, index = separated_in_time(rows.points, times), index[:0]
    centres = rng.integers(rows.size, size=_PATCHES)
    if times.size:
        # A field that walks in time has the fit's variance only if the sample starts when the fit does.
        centres[0] = times[:, 0].argmin()
    for centre in centres:
        nearest = nearest_rows(points, points[centre], len(index) + most_rows // _PATCHES)
        nearest = nearest[~np.isin(nearest, index)]
        index = np.sort(np.r_[index, nearest[places_of(nearest) < count // _PATCHES]])
    return Subsample.of(fitted, part, 0, index), places_of(index)
