"""The evidence for an independent effect at each place, added to a fitted model.

The fit's pseudo-observations are held fixed, which makes the model Gaussian with the effect and without it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...model.components import IID, Component, Field, Nugget
from ...model.families import Likelihood
from ...model.hyperparameters import Hyperparameter, Theta, default_sd_prior
from ...solvers.conditional import Conditional, Solver
from ...solvers.interface import PseudoObservations
from .subsample import Subsample, estimated_in

# The added effect's name, and that of its column. The space keeps it apart from the user's names.
_PLACE = "place "
# The score statistic, in sds, that passes the screen.
_SCREEN_SCORE = 1.645
_DIFFERENCE_STEP = 1e-5
_MOST_STEPS = 12
# Scoring stops when a step promises a smaller rise in the log posterior.
_CONVERGED = 0.03


class NuggetGain(NamedTuple):
    """What an independent effect for each place adds to the log evidence, and the θ that it leads to."""

    log_evidence: float
    sd: float
    theta: Theta


class _Quadratic(NamedTuple):
    """The log posterior around a point: its value, its gradient, and the average information matrix."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray

    def step(self, with_nugget: bool) -> np.ndarray:
        """The scoring step. Without the nugget, its variance stays where it is."""
        count, step = len(self.point) - (not with_nugget), np.zeros(len(self.point))
        step[:count] = np.linalg.solve(self.information[:count, :count], self.gradient[:count])
        return step

    def maximum(self, with_nugget: bool) -> float:
        return self.value + float(self.gradient @ self.step(with_nugget)) / 2

    @property
    def nugget_error(self) -> float:
        """The standard error of the nugget's variance, given that the other hyperparameters are estimated."""
        return float(np.sqrt(np.linalg.inv(self.information)[-1, -1]))


@dataclass(frozen=True, eq=False)
class NuggetModel:
    """The model with an effect for each place.

    A point holds the ``free`` hyperparameters, unbounded, then the effect's variance in units of ``unit``².
    """

    solver: Solver
    pseudo: PseudoObservations
    fields: Sequence[Field]
    free: Sequence[Hyperparameter]
    fitted_theta: Theta
    unit: float
    typical_sd: float
    #: The number of observations, which counts each row by its weight.
    count: float

    @classmethod
    def of(
        cls, sample: Subsample, place: np.ndarray, fields: Sequence[Field], likelihood: Likelihood
    ) -> NuggetModel:
        """``place`` numbers each row's place."""
        part, index, components = sample.part, sample.index, sample.predictor.components
        family, weights = likelihood.family, likelihood.data.weight
        support, theta = part.likeliest, part.space.theta(part.theta.mode)
        full = support.pseudo
        pseudo = PseudoObservations(full.anchor[:, index], full.slope[:, index], full.precision[..., index])
        theta |= {name: value for name, value in support.theta.items() if family.owns(name)}
        # The noise of rows is estimated afresh, or an excess of it in a sample would pass for that of places.
        noise = [f"{component.name}.sd" for component in components if isinstance(component, Nugget)]
        noise += ["family.sd"] * family.quadratic
        free = estimated_in(part, fields) + [other for other in part.space.free if other.name in noise]
        effect: Component = Nugget(name=_PLACE)
        if place.max() + 1 < len(place):
            effect, sample = IID(_PLACE), replace(sample, rows=sample.rows.with_columns({_PLACE: place}))
        unit = float(np.median(pseudo.precision[pseudo.precision > 0]) ** -0.5)
        solver = sample.solver([*components, effect], theta | {f"{_PLACE}.sd": unit}, sample.has_all_rows)
        count = len(index) if weights is None else float(weights[index].sum())
        return cls(solver, pseudo, fields, free, theta, unit, sample.predictor.spread, count)

    @property
    def start(self) -> np.ndarray:
        # An effect in precision form cannot have a variance of exactly zero.
        return np.array([*(free.to_unbounded(self.fitted_theta[free.name]) for free in self.free), 1e-6])

    @property
    def distant_start(self) -> np.ndarray:
        """Fields of six times the range, which leave three quarters of their variance to the nugget."""
        point, factors = self.start, dict[str, float]()
        for field in self.fields:
            factors |= {f"{field.name}.sd": 0.5, f"{field.name}.{field.length_name}": 6.0}
            point[-1] += 0.75 * (self.fitted_theta[f"{field.name}.sd"] / self.unit) ** 2
        for position, free in enumerate(self.free):
            moved = self.fitted_theta[free.name] * factors.get(free.name, 1.0)
            if free.bounds[0] < moved < free.bounds[1]:
                point[position] = free.to_unbounded(moved)
        return point

    def sd(self, point: np.ndarray) -> float:
        return self.unit * math.sqrt(point[-1])

    def theta(self, point: np.ndarray) -> Theta:
        moved = {free.name: float(free.to_value(z)) for free, z in zip(self.free, point)}
        return {**self.fitted_theta, **moved, f"{_PLACE}.sd": self.sd(point)}

    def evaluate(self, point: np.ndarray) -> tuple[Conditional, float]:
        """Also the log posterior, up to a constant and without the prior of the added effect."""
        theta = self.theta(point)
        ratio = (self.fitted_theta.get("family.sd", 1.0) / theta.get("family.sd", 1.0)) ** 2
        pseudo = replace(self.pseudo, precision=ratio * self.pseudo.precision)
        conditional = self.solver.at(theta).condition(pseudo)
        log_prior = sum(
            free.log_prior(free.to_value(z)) + free.log_jacobian(z) for free, z in zip(self.free, point)
        )
        return conditional, conditional.log_normaliser + self.count * math.log(ratio) / 2 + log_prior

    def expand(self, point: np.ndarray, floor: float = -math.inf) -> _Quadratic | None:
        """The quadratic around a point, unless the log posterior there is under ``floor``."""
        here, value = self.evaluate(point)
        if not value > floor:
            return None
        gradient, changes = [], []
        for moved in point + _DIFFERENCE_STEP * np.eye(len(point)):
            there, moved_value = self.evaluate(moved)
            gradient.append((moved_value - value) / _DIFFERENCE_STEP)
            changes.append((there.slope_at_mean[0] - here.slope_at_mean[0]) / _DIFFERENCE_STEP)
        # The average information is G (K + 1/W) G' / 2, with K the prior covariance, W the precision, and G the
        # derivatives of the slopes at the mean. Conditioning on almost no precision multiplies by K.
        prior, precision = here.prior, here.pseudo.precision
        vague = prior.condition(PseudoObservations(prior.mean, 0 * prior.mean, 1e-9 * precision))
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
            if quadratic.maximum(with_nugget) < quadratic.value + _CONVERGED:
                break
            step = quadratic.step(with_nugget)
            point = quadratic.point + share * step / max(1.0, np.abs(step[:-1]).max())
            point[-1] = max(point[-1], quadratic.point[-1] / 10) if with_nugget else point[-1]
            reached = self.expand(point, quadratic.value)
            quadratic, share = (reached, 1.0) if reached else (quadratic, share / 3)
        return quadratic


def screen(model: NuggetModel) -> tuple[_Quadratic, _Quadratic] | None:
    """Where to start maximising without the nugget and with it, or None if nothing speaks for a nugget."""
    if (start := model.expand(model.start)) is None:
        return None
    estimate, error, distant = start.step(with_nugget=True)[-1], start.nugget_error, model.distant_start
    # A field that has shrunk to pure noise has a score of zero, and leaves the nugget's size wide open.
    if estimate + 3 * error > distant[-1] and (better := model.expand(distant, start.value)):
        return start, better
    return (start, start) if estimate > _SCREEN_SCORE * error else None


def evidence_gain(model: NuggetModel, start: _Quadratic, start_with_nugget: _Quadratic) -> NuggetGain:
    without = model.maximise(start, with_nugget=False)
    extended = model.maximise(start_with_nugget, with_nugget=True)
    rise = extended.value - without.maximum(with_nugget=False)
    # Laplace's approximation over θ, with a nugget's default prior as a density of its variance. That density
    # is infinite at zero, so the cost of the extra hyperparameter is kept from turning into a gain.
    sd = model.sd(extended.point)
    log_prior = float(default_sd_prior(model.typical_sd).log_density(sd)) + math.log(model.unit**2 / (2 * sd))
    widths = np.linalg.slogdet(without.information[:-1, :-1])[1] - np.linalg.slogdet(extended.information)[1]
    occam_factor = min(log_prior + (widths + math.log(2 * math.pi)) / 2, 0.0)
    return NuggetGain(rise + occam_factor, sd, model.theta(extended.point))
