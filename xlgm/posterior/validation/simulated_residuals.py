"""Residuals from the fixed effects, in the data and in data simulated from the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...inference.latent.method import Given
from ...linalg.dense import distinct_rows
from ...model.components import RandomWalk
from ...model.families import Family, Gaussian, Poisson, Responses
from ...model.hyperparameters import Theta
from ...solvers import batched
from ...solvers.interface import Pseudo, View
from ...solvers.predictive import TargetFeatures
from ..fitted import Fitted, Part, conditional_at
from .scope import likelihood_of
from .subsample import Subsample, across_scales, separated_in_time, times_of


def sample_rows(fitted: Fitted, count: int, rng: np.random.Generator) -> np.ndarray:
    """The numbers of about ``count`` fitted rows. Refuses a fit whose residuals have no place."""
    rows, responses = fitted.observations.rows, fitted.observations.responses
    if rows.x is None or rows.y is None:
        raise InputError("variogram() needs coordinates. Add them with xlgm.from_sites or ds.lgm.add_sites.")
    if fitted.linearisation is not None and fitted.linearisation.weights:
        raise InputError(
            "variogram() needs a predictor that adds its fixed effects and components, and this non-linear "
            "predictor takes a component as an argument. Use cross_validate()."
        )
    usable = np.isfinite(rows.x) & np.isfinite(rows.y)
    if not fitted.outcome.rows_are_observations and responses is not None:
        usable &= responses.size > 0
        if len(distinct_rows(rows.points[usable])[0]) < usable.sum():
            raise InputError(
                "variogram() takes a point pattern of one period, and this one's covariates vary along a further "
                "dimension. Fit one period at a time."
            )
    index = np.flatnonzero(usable)
    components = [component for predictor in fitted.predictors for component in predictor.components]
    points = separated_in_time(rows.points[index], times_of(components, rows)[index])
    return index[across_scales(points, count, rng)]


def _observed(fitted: Fitted, sample: Subsample) -> tuple[Family, Responses]:
    """A point pattern is counts in the pieces of its window, and Smooth's data are estimates of known sd."""
    if isinstance(method := sample.part.problem.method, Given):
        precision = method.pseudo.precision[..., sample.index]
        variance = np.square(batched.inverse_of_root(batched.root(precision))[:, sample.output]).sum(axis=0)
        return Gaussian("sd"), Responses(method.pseudo.anchor[sample.output, sample.index], np.sqrt(variance))
    if (likelihood := likelihood_of(fitted)) is not None:
        return likelihood.family, likelihood.data[sample.index]
    responses = fitted.observations.responses
    assert responses is not None
    piece = distinct_rows(fitted.observations.rows.points)[1]
    return Poisson(), Responses(
        np.bincount(piece, responses.value)[piece[sample.index]], responses.size[sample.index]
    )


def _walks(sample: Subsample) -> np.ndarray | float:
    """The posterior mean of the random walks, which have no proper prior to be drawn from."""
    part, components = sample.part, sample.predictor.components
    if not (names := {component.name for component in components if isinstance(component, RandomWalk)}):
        return 0.0
    predictive = conditional_at(part.solver, part.support[int(part.weights.argmax())]).predictive()
    target = TargetFeatures({name: part.solver.features[name][sample.index] for name in names})
    return predictive.moments(target, [View(sample.output, frozenset(names))])[0][0]


def spread_of_thetas(part: Part, count: int) -> list[Theta]:
    """A systematic sample of the posterior of θ."""
    chosen = np.searchsorted(np.cumsum(part.weights), (np.arange(count) + 0.5) / count * part.weights.sum())
    return [part.support[position].theta for position in chosen]


@dataclass(frozen=True, eq=False)
class Residuals:
    """On the scale of the predictor. ``simulated`` is (rows, data sets), and ``latent`` its components' sum."""

    observed: np.ndarray
    simulated: np.ndarray
    latent: np.ndarray

    @classmethod
    def of(
        cls, fitted: Fitted, sample: Subsample, thetas: Sequence[Theta], count: int, rng: np.random.Generator
    ) -> Residuals:
        """Simulates ``count`` data sets at each θ, with new values of all components but the random walks."""
        (family, data), fixed, walks = _observed(fitted, sample), sample.fixed_effects, _walks(sample)
        drawn = [
            component for component in sample.predictor.components if not isinstance(component, RandomWalk)
        ]
        solver, zeros = sample.solver(drawn, thetas[0], free_coefficients=False), np.zeros(sample.rows.size)
        view = View(0, frozenset(component.name for component in drawn))
        target, latent, values = TargetFeatures(solver.features), [], []
        for position, theta in enumerate(thetas):
            if not position or theta != thetas[position - 1]:
                # The prior is the conditional on no information.
                prior = solver.at(theta).condition(Pseudo.scalar(zeros, zeros, zeros))
                draw = prior.predictive().sampler(target, [view])
            for effects in draw(rng, count)[0].T:
                latent.append(effects + walks)
                values.append(family.draw(rng, fixed + latent[-1], data.size, theta))
        centre = fixed
        if family.discrete:
            # A small count's transform is far from its predictor, so the expected count is transformed alike.
            centre = family.rough_predictor(
                Responses(family.moments(fixed, data.size, thetas[0])[0], data.size)
            )
        # The floor is for positive amounts that underflow to zero.
        floor = np.finfo(float).tiny if family.link_name == "log" else -np.inf
        observed, *simulated = (
            family.rough_predictor(Responses(np.maximum(value, floor), data.size)) - centre
            for value in (data.value, *values)
        )
        return cls(observed, np.column_stack(simulated), np.column_stack(latent))

    def noise_precision(self, data_sets: slice = slice(None)) -> np.ndarray:
        """The inverse variance of each row's residual about its latent part, in these simulated data sets."""
        variance = (self.simulated[:, data_sets] - self.latent[:, data_sets]).var(axis=1)
        # A row of rare events may not vary at all.
        return 1.1 / (variance + 0.1 * (np.median(variance) or variance.mean() or 1.0))
