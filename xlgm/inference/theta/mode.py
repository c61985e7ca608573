"""The mode of θ and the curvature there, for a solver that can evaluate the log posterior."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import NumericalError
from .correction import LinearCorrection
from .optimiser import LocalQuadratic, StepResult, maximise, principal_axes
from .surface import Surface

# The search ends at this squared distance from the mode, in posterior sds, or at this trust radius.
_LEAST_DECREMENT, _LEAST_RADIUS = 4e-3, 1e-3
# A mode that moves by fewer sds than this is reached by one Newton step.
_ONE_STEP = 0.6
# A second search is made if an evaluation takes less than this, and ends at another mode if this many sds away.
_CHEAP_SECONDS, _DISTINCT = 0.04, 2.0


class Mode(NamedTuple):
    """``point + axes @ s`` has about unit variance in each element of ``s``."""

    point: np.ndarray
    #: Unnormalised. NaN with the iterative solver, which has no log determinants.
    log_posterior: float
    axes: np.ndarray
    converged: bool

    @property
    def curvature(self) -> np.ndarray:
        return np.linalg.inv(self.axes @ self.axes.T)

    def distance_to(self, point: np.ndarray) -> float:
        """In the posterior sds at the mode."""
        return float(np.linalg.norm(np.linalg.solve(self.axes, point - self.point))) if len(point) else 0.0


class _LogPosterior:
    """The `Objective` of a surface. A step is accepted if the log posterior rises."""

    most_steps, first_radius, damping_norm, least_curvature_share = 80, 1.5, math.inf, 0.0

    def __init__(self, surface: Surface, point: np.ndarray) -> None:
        self._surface = surface
        # A gradient costs about two evaluations in a row, whereas differences of values run in parallel.
        wanted = len(point) > 2 or (len(point) == 2 and surface.problem.seconds < 5e-3)
        #: At the point last accepted.
        self.value = surface.log_posteriors([point], keep=True, gradient=wanted)[0]
        if self.value == -math.inf:
            raise self._failure("at", point)
        surface.start_from(point)
        self._has_gradient = surface.evaluations([point])[0].gradient is not None

    def measure(self, point: np.ndarray, curvature: np.ndarray) -> LocalQuadratic:
        """Differences along the principal axes, each at its own scale, are accurate on a narrow ridge too."""
        directions, sds = principal_axes(curvature)
        lengths = np.minimum(0.4 * sds, 0.1) / (3 if self._has_gradient else 1)
        differences = self._difference_gradients if self._has_gradient else self._difference_values
        for shrink in (1, 0.1, 0.01):
            with np.errstate(invalid="ignore"):
                slopes, curvature = differences(point, directions * lengths * shrink)
            if np.isfinite(curvature).all():
                per_step = directions / (lengths * shrink)
                curvature = per_step @ ((curvature + curvature.T) / 2) @ per_step.T
                return LocalQuadratic(point, per_step @ slopes, curvature, point)
        raise self._failure("around", point)

    def _difference_values(self, point: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the negated Hessian, in units of the columns of ``steps``."""
        count = len(point)
        pairs = list(itertools.combinations(range(count), 2))
        offsets = [0 * point, *steps.T, *-steps.T, *(steps[:, i] + steps[:, j] for i, j in pairs)]
        values = self._surface.log_posteriors(point + offset for offset in offsets)
        above, below, crossed = np.split(values[1:] - values[0], [count, 2 * count])
        curvature = -np.diag(above + below)
        for (i, j), rise in zip(pairs, crossed):
            curvature[i, j] = curvature[j, i] = above[i] + above[j] - rise
        return (above - below) / 2, curvature

    def _difference_gradients(self, point: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        evaluations = self._surface.evaluations([point, *(point + steps.T)], gradient=True)
        if any(evaluation.gradient is None for evaluation in evaluations):
            return self._difference_values(point, steps)
        slopes = np.array([evaluation.gradient for evaluation in evaluations]) @ steps
        return slopes[0], slopes[0] - slopes[1:]

    def try_step(self, local: LocalQuadratic, step: np.ndarray, radius: float) -> StepResult:
        point, length, decrement = local.point + step, float(np.linalg.norm(step)), local.decrement
        value = self._surface.log_posteriors([point], keep=True, gradient=self._has_gradient)[0]
        if not value > self.value:
            return StepResult("rejected", length / 3)
        self.value = value
        self._surface.start_from(point)
        is_undamped = step @ local.gradient > 0.99 * decrement
        if not self._has_gradient and is_undamped and decrement < 0.1 and length < 0.1:
            # A Newton step this short lands within a few hundredths of an sd, and leaves the curvature as it is.
            return StepResult("final", radius)
        next_gradient = self._surface.evaluations([point])[0].gradient
        return StepResult("accepted", min(max(radius, 2 * length), 3.0), next_gradient)

    def is_stationary(self, local: LocalQuadratic, radius: float) -> bool:
        return local.decrement < _LEAST_DECREMENT or radius < _LEAST_RADIUS

    def trusts_curvature(self, local: LocalQuadratic) -> bool:
        return local.is_measured

    def _failure(self, where: str, point: np.ndarray) -> NumericalError:
        theta = ", ".join(f"{name} = {value:.3g}" for name, value in self._surface.space.theta(point).items())
        cause = self._surface.evaluations([point])[0].failure
        cause = cause or "Try priors that keep the hyperparameters away from there."
        return NumericalError(f"The model cannot be evaluated {where} {theta}. {cause}" if theta else cause)


def find_mode(surface: Surface, point: np.ndarray, curvature: np.ndarray | None = None) -> Mode:
    """Search from ``point``. A ``curvature`` from a similar problem sets the first differences' sizes."""
    objective = _LogPosterior(surface, point)
    if not len(point):
        return Mode(point, objective.value, np.zeros((0, 0)), True)
    local, stopped = maximise(objective, point, 50 * np.eye(len(point)) if curvature is None else curvature)
    # A search that stopped because its trust region collapsed has converged only if it is within an sd.
    return Mode(local.point, objective.value, local.axes, stopped and local.decrement < 1)


def find_modes(surface: Surface, starts: Sequence[np.ndarray]) -> list[Mode]:
    """The modes, highest first, from the best of some starts along a line and from the line's farther end.

    The surface is left ready to go on from the highest.
    """
    if len(starts) > 1:
        evaluations = surface.at_values(map(surface.space.values, starts))
        best = int(surface.with_prior(evaluations, starts).argmax())
        far = 0 if 2 * best >= len(starts) else len(starts) - 1
        twice = abs(far - best) > 1 and surface.problem.seconds < _CHEAP_SECONDS
        starts = [starts[best], starts[far]] if twice else [starts[best]]
    searches = [(find_mode(surface, starts[0]), surface.start)]
    for start in starts[1:]:
        surface.start = None
        with suppress(NumericalError):
            mode = find_mode(surface, start)
            if mode.converged and searches[0][0].distance_to(mode.point) > _DISTINCT:
                searches.append((mode, surface.start))
    searches.sort(key=lambda search: -search[0].log_posterior)
    surface.start = searches[0][1]
    return [mode for mode, _ in searches]


def mode_after(surface: Surface, mode: Mode, correction: LinearCorrection) -> Mode:
    """The mode of a surface that has gained this ``correction`` since ``mode`` was found."""
    # The correction's slopes are along its own axes, which may be those of an earlier mode.
    gradient = np.linalg.solve(correction.axes.T, correction.slopes)
    point = mode.point + mode.axes @ (mode.axes.T @ gradient)
    if correction.size > _ONE_STEP or (value := surface.log_posteriors([point], keep=True)[0]) == -math.inf:
        return find_mode(surface, mode.point, mode.curvature)
    surface.start_from(point)
    return mode._replace(point=point, log_posterior=value)
