"""The finding ``nugget``: a field that stands in for independent noise between places.

The model gains an independent effect for each place. The fit's pseudo-observations are held fixed, which makes
both models Gaussian. A score test at a variance of zero, and one evaluation at a longer range, screen every
fit. Only if either favours a nugget are both models maximised.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import XlgmError
from ...linalg.dense import distinct_rows
from ...model.components import IID, Component, Field, Nugget
from ...model.hyperparameters import Hyperparameter, Theta, default_sd_prior
from ...parallel import single_threaded_blas
from ...solvers.conditional import Solver
from ...solvers.interface import Pseudo
from ..fitted import Fitted, Part
from .finding import Finding
from .scope import likelihood_of
from .subsample import Subsample, has_besag, nearest_rows, times_of

# The added effect's name, and that of its column. No formula can hold it.
_PLACE = "place "
_FEWEST_PLACES, _SMALLEST_SAMPLE, _LARGEST_SAMPLE = 20, 200, 1000
_MOST_ROWS_A_PLACE = 30
_PATCHES = 3
# The screen may take this share of the fit's time.
_TIME_SHARE = 0.03
# What passes the screen: a score statistic in sds, or a rise in the log posterior at the distant start.
_SCREEN_SCORE, _SCREEN_RISE = 1.645, 0.5
# The gain in log evidence that is a finding.
_LEAST_GAIN = 1.0
_DIFFERENCE_STEP = 1e-5
_MOST_STEPS = 12
# Scoring stops when a step promises a smaller rise in the log posterior.
_CONVERGED = 0.03


class NuggetGain(NamedTuple):
    """What an independent effect for each place adds to the log evidence, and the θ that it leads to."""

    log_evidence: float
    sd: float
    theta: Theta


def nugget(fitted: Fitted) -> list[Finding] | None:
    part, components = fitted.parts[0], fitted.predictors[0].components
    fields = [component for component in components if isinstance(component, Field) and not component.by]
    names = [f"{field.name}.{kind}" for field in fields for kind in ("sd", field.length_name)]
    free = [hyperparameter for hyperparameter in part.problem.space.free if hyperparameter.name in names]
    if likelihood_of(fitted) is None or not free or has_besag(components):
        return None
    sample, place = _sample_of_places(fitted, fields)
    if (places := int(place.max()) + 1) < _FEWEST_PLACES:
        return None
    repeated = places < len(place)
    if _has_place_effect(sample, place) or not (repeated or _lacks_row_noise(fitted, sample)):
        return []
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            gain = _gain(_Extended.of(sample, place if repeated else None, free))
    except (XlgmError, ArithmeticError, np.linalg.LinAlgError):
        # A sample may not determine an effect that all the rows do, and a diagnostic must not end a fit.
        return None
    if gain is None or not gain.log_evidence > _LEAST_GAIN:
        return []
    return [_finding(sample, fields[0], gain, places, len(place) > 1.1 * places or _has_row_noise(part))]


def _finding(sample: Subsample, field: Field, gain: NuggetGain, places: int, by_place: bool) -> Finding:
    space, mode = sample.part.problem.space, sample.part.integrated.theta.mode
    before, after = field.length(space.theta(mode)), field.length(gain.theta)
    message = (
        f"The field {field.name!r} stands in for noise between {'places' if by_place else 'observations'}, so "
        f"its maps follow that noise. A nugget with an sd near {gain.sd:.2g} raises the log evidence by about "
        f"{gain.log_evidence:.0f}"
    )
    if not sample.is_whole:
        message += f" on a sample of {places:,} places alone"
    elif after > 1.2 * before:
        message += f", and {field.name}.{field.length_name} from {before:.3g} to about {after:.3g}"
    advice = "Add xlgm.Nugget() to latent=, beside the field."
    if by_place:
        advice = (
            "Rows at one place share this noise, so add xlgm.IID(name) to latent=, where the variable labels "
            f"each place{' and time' * (field.over is not None)}."
        )
        advice += "" if _has_row_noise(sample.part) else " Add xlgm.Nugget() if those rows also differ."
    return Finding("nugget", message + ".", advice, serious=True)


def _has_row_noise(part: Part) -> bool:
    """Whether a nugget, or a dispersion that the family estimates, takes up noise between rows."""
    own = {name for name in part.problem.space.names if name.startswith("family.")} - {"family.inflation"}
    components = part.predictors[0].components
    return bool(own) or any(isinstance(component, Nugget) and not component.by for component in components)


def _lacks_row_noise(fitted: Fitted, sample: Subsample) -> bool:
    """A single trial cannot be overdispersed, so binary rows never lack it."""
    likelihood = likelihood_of(fitted)
    assert likelihood is not None
    binary = likelihood.family.size_field == "trials" and likelihood.data.size[sample.index].max() <= 1
    return not binary and not _has_row_noise(sample.part)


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
    # The search for the mode takes about 40 evaluations, and the screen as long as 6 dense factorisations.
    evaluations = 40 + len(part.integrated.theta.weights)
    seconds = _TIME_SHARE * evaluations * part.problem.seconds / 6
    sizes = np.arange(_SMALLEST_SAMPLE, _LARGEST_SAMPLE + 1)
    return int(sizes[1e-11 * sizes**3 + 8e-9 * sizes**2 < seconds].max(initial=_SMALLEST_SAMPLE))


def _sample_of_places(fitted: Fitted, fields: Sequence[Field]) -> tuple[Subsample, np.ndarray]:
    """All the rows, or those of a few compact patches, as only near neighbours tell a nugget from a field.

    Also numbers each row's place. Under ``over=`` each time is another place.
    """
    part, rows, rng = fitted.parts[0], fitted.observations.rows, np.random.default_rng(0)
    count, times, index = _affordable_places(part), times_of(fields, rows), np.arange(rows.size)

    def places_of(some: np.ndarray) -> np.ndarray:
        return distinct_rows(np.hstack([rows.points[some], times[some]]))[1]

    if rows.size > _MOST_ROWS_A_PLACE * count or places_of(index).max() >= 1.2 * count:
        chosen = []
        for _ in range(_PATCHES):
            nearest = nearest_rows(rows.points, rows.points[rng.choice(index)], _MOST_ROWS_A_PLACE * count)
            nearest = nearest[~np.isin(nearest, np.concatenate([nearest[:0], *chosen]))]
            chosen.append(nearest[places_of(nearest) < count // _PATCHES])
        index = np.sort(np.concatenate(chosen))
    return Subsample.of(fitted, part, 0, index), places_of(index)


class _Quadratic(NamedTuple):
    """The log posterior around a point: its value, gradient, and average information (Gilmour et al. 1995)."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray

    def step(self, with_nugget: bool) -> np.ndarray:
        """The scoring step. Without the nugget, its variance stays where it is."""
        count, step = len(self.point) - (not with_nugget), np.zeros(len(self.point))
        step[:count] = np.linalg.solve(self.information[:count, :count], self.gradient[:count])
        return step

    def peak(self, with_nugget: bool) -> float:
        return self.value + float(self.gradient @ self.step(with_nugget)) / 2

    @property
    def nugget_error(self) -> float:
        """The standard error of the nugget's variance, given that the field's hyperparameters are estimated."""
        return float(np.sqrt(np.linalg.inv(self.information)[-1, -1]))


@dataclass(frozen=True, eq=False)
class _Extended:
    """The model with an effect for each place.

    A point holds the ``free`` hyperparameters, unbounded, then the effect's variance in units of ``unit``².
    """

    solver: Solver
    pseudo: Pseudo
    free: Sequence[Hyperparameter]
    fitted_theta: Theta
    unit: float
    typical_sd: float

    @classmethod
    def of(cls, sample: Subsample, place: np.ndarray | None, free: Sequence[Hyperparameter]) -> _Extended:
        """``place`` is None where each row has its own."""
        part, index = sample.part, sample.index
        support = part.support[int(part.weights.argmax())]
        whole, theta = support.pseudo, dict(part.problem.space.theta(part.integrated.theta.mode))
        pseudo = Pseudo(whole.anchor[:, index], whole.slope[:, index], whole.precision[..., index])
        effect: Component = Nugget(name=_PLACE)
        if place is not None:
            rows = replace(sample.rows, columns={**sample.rows.columns, _PLACE: place})
            effect, sample = IID(_PLACE), replace(sample, rows=rows)
        unit = float(np.median(pseudo.precision[pseudo.precision > 0]) ** -0.5)
        components = [*sample.predictor.components, effect]
        solver = sample.solver(components, theta | {f"{_PLACE}.sd": unit}, sample.is_whole)
        return cls(solver, pseudo, free, theta, unit, sample.predictor.spread)

    @property
    def start(self) -> np.ndarray:
        # An effect in precision form cannot have a variance of exactly zero.
        return np.array([*(free.to_unbounded(self.fitted_theta[free.name]) for free in self.free), 1e-6])

    @property
    def distant_start(self) -> np.ndarray:
        """Fields of five times the range, which leave two thirds of their variance to the nugget."""
        point, variance = self.start, 0.0
        for position, free in enumerate(self.free):
            value, is_sd = self.fitted_theta[free.name], free.name.endswith(".sd")
            if free.bounds[0] < (moved := value / math.sqrt(3) if is_sd else 5 * value) < free.bounds[1]:
                point[position] = free.to_unbounded(moved)
            variance += is_sd * value**2 * 2 / 3
        point[-1] += variance / self.unit**2
        return point

    def sd(self, point: np.ndarray) -> float:
        return self.unit * math.sqrt(point[-1])

    def theta(self, point: np.ndarray) -> Theta:
        moved = {free.name: float(free.to_value(z)) for free, z in zip(self.free, point)}
        return {**self.fitted_theta, **moved, f"{_PLACE}.sd": self.sd(point)}

    def log_prior(self, point: np.ndarray) -> float:
        """That of the field's hyperparameters."""
        return sum(
            free.log_prior(free.to_value(z)) + free.log_jacobian(z) for free, z in zip(self.free, point)
        )

    def expand(self, point: np.ndarray, floor: float = -math.inf) -> _Quadratic | None:
        """The quadratic around a point, unless the log posterior there is under ``floor``."""
        prior = self.solver.at(self.theta(point))
        here = prior.condition(self.pseudo)
        if not (value := here.log_normaliser + self.log_prior(point)) > floor:
            return None
        gradient, changes = [], []
        for moved in point + _DIFFERENCE_STEP * np.eye(len(point)):
            there = self.solver.at(self.theta(moved)).condition(self.pseudo)
            gradient.append((there.log_normaliser + self.log_prior(moved) - value) / _DIFFERENCE_STEP)
            changes.append((there.force[0] - here.force[0]) / _DIFFERENCE_STEP)
        # The average information is G (K + 1/W) G' / 2, for the derivatives G of the force. Conditioning on
        # almost no precision multiplies a slope by K.
        precision = self.pseudo.precision
        vague = prior.condition(Pseudo(prior.mean, 0 * prior.mean, 1e-9 * precision))
        noise = np.divide(1, precision[0, 0], out=np.zeros(self.solver.rows), where=precision[0, 0] > 0)
        images = [(vague.response(change[None]).mean - prior.mean)[0] + noise * change for change in changes]
        information = np.array(changes) @ np.transpose(images) / 2
        # About the curvature of a default prior, which bounds the steps where the data say little.
        information[:-1, :-1] += 0.5 * np.eye(len(point) - 1)
        return _Quadratic(point, value, np.array(gradient), information)

    def maximise(self, quadratic: _Quadratic, with_nugget: bool) -> _Quadratic:
        """Fisher scoring, with steps that are shortened until the log posterior rises."""
        share = 1.0
        for _ in range(_MOST_STEPS):
            if quadratic.peak(with_nugget) < quadratic.value + _CONVERGED:
                break
            step = quadratic.step(with_nugget)
            point = quadratic.point + share * step / max(1.0, np.abs(step[:-1]).max())
            point[-1] = max(point[-1], quadratic.point[-1] / 10) if with_nugget else point[-1]
            reached = self.expand(point, quadratic.value)
            quadratic, share = (reached, 1.0) if reached else (quadratic, share / 3)
        return quadratic


def _gain(model: _Extended) -> NuggetGain | None:
    """None if the screen finds no sign of a nugget."""
    if (start := model.expand(model.start)) is None:
        return None
    # A field that has shrunk to pure noise has a score of zero, so a distant point is tried too.
    distant = model.expand(model.distant_start, floor=start.value + _SCREEN_RISE)
    if distant is None and not start.step(with_nugget=True)[-1] > _SCREEN_SCORE * start.nugget_error:
        return None
    without = model.maximise(start, with_nugget=False)
    extended = model.maximise(distant or start, with_nugget=True)
    rise = extended.value - without.peak(with_nugget=False)
    # Laplace's approximation over θ, with a nugget's default prior as a density of its variance. That density
    # is infinite at zero, so the cost of the extra hyperparameter is kept from turning into a gain.
    sd = model.sd(extended.point)
    log_prior = float(default_sd_prior(model.typical_sd).log_density(sd)) + math.log(model.unit**2 / (2 * sd))
    widths = np.linalg.slogdet(without.information[:-1, :-1])[1] - np.linalg.slogdet(extended.information)[1]
    occam_factor = min(log_prior + (widths + math.log(2 * math.pi)) / 2, 0.0)
    return NuggetGain(rise + occam_factor, sd, model.theta(extended.point))
