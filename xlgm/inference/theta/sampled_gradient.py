"""The mode of θ for the iterative solver, which has a Monte Carlo gradient and no log posterior."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, NumericalError
from ...solvers.conditional import Conditional
from ...solvers.interface import PseudoObservations
from .mode import Mode
from .optimiser import LocalQuadratic, StepResult, maximise
from .surface import ThetaProblem

_MOST_CHECKS = 3
# On the unbounded scale: the step of differences, and the distance over which a curvature holds.
_DIFFERENCE, _NEAR = 0.01, 0.06


class GradientCheck(NamedTuple):
    """The gradient's evaluation with fresh draws at ``point``, which moved the mode by ``error`` posterior sds."""

    problem: ThetaProblem
    point: np.ndarray
    conditional: Conditional
    error: float


def with_draws(problem: ThetaProblem, seed: int, stream: int) -> ThetaProblem:
    """Stream 0 is for the search, whose draws stay the same so that differences of gradients are smooth."""
    solver: Any = copy.copy(problem.solver)
    stream_seed = int(np.random.SeedSequence([seed, stream]).generate_state(1)[0])
    solver.core = solver.core.reseeded(stream_seed, careful=stream > 0)
    return replace(problem, solver=solver)


def gradient_at(
    problem: ThetaProblem, z: np.ndarray, start: PseudoObservations | None
) -> tuple[np.ndarray, Conditional]:
    approximation = problem.method.approximate(problem.solver.at(problem.space.theta(z)), start)
    gradient = problem.gradient(approximation, z) if len(z) else z
    if gradient is None:
        raise InputError(
            "The iterative solver needs the likelihood's gradient in θ, which this family or an exact field "
            "beside a lattice lacks. Fix the hyperparameters to numbers, or use solver='direct'."
        )
    return gradient, approximation.conditional


class _SampledGradient:
    """The `Objective` with a gradient alone. A step is accepted if the mean slope along it is not negative."""

    most_steps, first_radius, damping_norm, least_curvature_share = 60, 1.0, 2.0, 0.2

    def __init__(self, problem: ThetaProblem, point: np.ndarray, start: PseudoObservations | None) -> None:
        self._problem, self.start = problem, start
        # Both are at the point last accepted.
        self._gradient, self.start = self._evaluate(point)

    def _evaluate(self, point: np.ndarray) -> tuple[np.ndarray, PseudoObservations | None]:
        gradient, conditional = gradient_at(self._problem, point, self.start)
        return gradient, None if self._problem.method.is_exact else conditional.pseudo

    def measure(self, point: np.ndarray, curvature: np.ndarray) -> LocalQuadratic:
        nearby = np.array([self._evaluate(point + step)[0] for step in _DIFFERENCE * np.eye(len(point))])
        return LocalQuadratic(point, self._gradient, (self._gradient - nearby) / _DIFFERENCE, point)

    def try_step(self, local: LocalQuadratic, step: np.ndarray, radius: float) -> StepResult:
        length = float(np.linalg.norm(step))
        try:
            next_gradient, pseudo = self._evaluate(local.point + step)
        except NumericalError:
            if length / 3 < _NEAR:
                raise
            return StepResult("failed", length / 3)
        if (local.gradient + next_gradient) @ step < 0:
            return StepResult("rejected", length / 2.5)
        self._gradient, self.start = next_gradient, pseudo
        return StepResult("accepted", min(1.5 * radius, 1.5), next_gradient)

    def is_stationary(self, local: LocalQuadratic, radius: float) -> bool:
        return np.abs(local.newton_step).max() < _NEAR / 2 or local.decrement < 0.01

    def trusts_curvature(self, local: LocalQuadratic) -> bool:
        moved = local.point - local.measured_at
        return bool(np.abs(moved).max() < _NEAR or np.linalg.norm(np.linalg.solve(local.axes, moved)) < 0.2)


def find_sampled_mode(
    problem: ThetaProblem, point: np.ndarray, start: PseudoObservations | None, seed: int
) -> tuple[Mode, GradientCheck]:
    """Search with one set of draws, then take Newton steps with fresh ones until they hardly move the mode."""
    axes, converged = np.eye(len(point)), True
    if len(point):
        objective = _SampledGradient(with_draws(problem, seed, 0), point, start)
        local, converged = maximise(objective, point, axes)
        point = local.point + local.newton_step if converged else local.point
        axes, start = local.axes, objective.start
    for stream in range(1, _MOST_CHECKS + 1):
        check = conditional = None  # frees the last conditional before the next is built
        fresh = with_draws(problem, seed, stream)
        gradient, conditional = gradient_at(fresh, point, start)
        check = GradientCheck(fresh, point, conditional, float(np.linalg.norm(axes.T @ gradient)))
        step = axes @ (axes.T @ gradient)
        point = point + step / max(1.0, 2 * np.abs(step).max(initial=0))
        if check.error < 0.5:
            break
    assert check is not None
    return Mode(point, math.nan, axes, converged), check
