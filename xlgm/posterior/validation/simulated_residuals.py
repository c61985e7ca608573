"""Residuals from the fixed effects, in the data and in data simulated from the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...model.components import RandomWalk, Spline
from ...model.families import Responses
from ...model.hyperparameters import Theta
from ...solvers.assembly import whole_view
from ...solvers.interface import PseudoObservations
from ..fitted import Fitted, Part, conditional_at
from .subsample import Subsample, across_scales, separated_in_time, times_of

# A random walk has no proper prior to be drawn from, and a spline is part of the mean as the formula is.
_HELD = RandomWalk, Spline


def sample_rows(fitted: Fitted, count: int, rng: np.random.Generator) -> np.ndarray:
    """The numbers of about ``count`` fitted rows. Refuses a fit whose residuals have no place."""
    rows = fitted.observations.rows
    if rows.x is None or rows.y is None:
        raise InputError("variogram() needs coordinates. Add them with xlgm.from_sites or ds.lgm.add_sites.")
    if fitted.linearisation is not None and fitted.linearisation.weights:
        raise InputError(
            "variogram() needs a predictor that adds its fixed effects and components, and this non-linear "
            "predictor takes a component as an argument. Use cross_validate()."
        )
    index = np.flatnonzero(np.isfinite(rows.x + rows.y) & fitted.outcome.has_residual(fitted.observations))
    points = separated_in_time(rows.points[index], times_of(fitted.components, rows)[index])
    return index[across_scales(points, count, rng)]


def _walks(sample: Subsample) -> np.ndarray | float:
    """The posterior mean of the random walks and the splines."""
    part, components = sample.part, sample.predictor.components
    if not (names := {component.name for component in components if isinstance(component, _HELD)}):
        return 0.0
    predictive = conditional_at(part.solver, part.likeliest).predictive()
    target = part.solver.fitted[sample.index + part.rows_of(sample.predictor).start]
    view = whole_view(sample.predictor, sample.output)._replace(terms=frozenset(names))
    return predictive.moments(target, [view])[0][0]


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
        """Simulates ``count`` data sets at each θ, with new values of all components but the walks and splines."""
        likelihood = fitted.outcome.observed(fitted.observations, sample.part, sample.output)[sample.index]
        family, data, fixed, walks = likelihood.family, likelihood.data, sample.fixed_effects, _walks(sample)
        drawn = [term for term in sample.predictor.components if not isinstance(term, _HELD)]
        solver, zeros = sample.solver(drawn, thetas[0], free_coefficients=False), np.zeros(sample.rows.size)
        (whole,) = solver.predictors
        view = whole._replace(terms=whole.terms - {sample.predictor.fixed_name})
        target, latent, values = solver.fitted[:], [], []
        for position, theta in enumerate(thetas):
            if not position or theta != thetas[position - 1]:
                # The prior is the conditional on no information.
                prior = solver.at(theta).condition(PseudoObservations.scalar(zeros, zeros, zeros))
                draw = prior.predictive().sampler(target, [view])
            for effects in draw(rng, count)[0].T:
                latent.append(effects + walks)
                values.append(family.draw(rng, fixed + latent[-1], data.size, theta))
        if (limits := fitted.observations.limits) is not None:
            values = [np.clip(value, *limits[:, sample.index]) for value in values]
        centre = fixed
        if family.discrete:
            # A small count's transform is far from its predictor, so the expected count is transformed alike.
            expected = family.moments(fixed, data.size, thetas[0])[0]
            centre = family.rough_predictor(Responses(expected, data.size))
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
