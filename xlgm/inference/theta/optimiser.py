"""The one optimiser for θ, on its unbounded scale: quasi-Newton steps in a trust region."""

from __future__ import annotations

from typing import Literal, NamedTuple, Protocol

import numpy as np

# No direction counts as having a larger posterior sd than this.
_WIDEST_SD = 2.5


def principal_axes(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions and sds of a negated Hessian, made positive definite if it is not."""
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    # A fixed sign, so that rounding cannot mirror an integration design.
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return vectors, 1 / np.sqrt(np.maximum(np.abs(values), _WIDEST_SD**-2))


class LocalQuadratic(NamedTuple):
    """The log posterior to second order around ``point``. The ``curvature`` is the negated Hessian."""

    point: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    #: Where the curvature was last measured by differences. BFGS updates have carried it from there.
    measured_at: np.ndarray

    @property
    def is_measured(self) -> bool:
        return np.array_equal(self.point, self.measured_at)

    @property
    def axes(self) -> np.ndarray:
        """The principal axes as columns, each one sd long."""
        return np.multiply(*principal_axes(self.curvature))

    @property
    def newton_step(self) -> np.ndarray:
        directions, sds = principal_axes(self.curvature)
        return directions @ (directions.T @ self.gradient / sds**-2)

    @property
    def decrement(self) -> float:
        """Newton's decrement: the squared distance to the maximum, in sds."""
        return float(self.gradient @ self.newton_step)


class StepResult(NamedTuple):
    """A "final" step is accepted and ends the search. A "failed" one says nothing against the curvature."""

    verdict: Literal["accepted", "final", "rejected", "failed"]
    next_radius: float
    next_gradient: np.ndarray | None = None


class Objective(Protocol):
    """What is maximised. It judges steps, measures the curvature, and says when to stop."""

    most_steps: int
    first_radius: float
    #: The order of the norm of the sds that sets the least damping in `trust_region_step`.
    damping_norm: float
    #: `bfgs_update` needs the curvature seen along a step to exceed this share of what was expected.
    least_curvature_share: float

    def measure(self, point: np.ndarray, curvature: np.ndarray) -> LocalQuadratic:
        """By differences around the point last accepted. A rough ``curvature`` may set their sizes."""

    def try_step(self, local: LocalQuadratic, step: np.ndarray, radius: float) -> StepResult: ...

    def is_stationary(self, local: LocalQuadratic, radius: float) -> bool:
        """The stopping rule: whether no further step is worth taking, if the curvature is right."""

    def trusts_curvature(self, local: LocalQuadratic) -> bool:
        """Whether it was measured near enough to the point to stop on."""


def trust_region_step(local: LocalQuadratic, radius: float, damping_norm: float) -> np.ndarray:
    """Newton's step, damped as by Levenberg and Marquardt until it is no longer than ``radius``."""
    directions, sds = principal_axes(local.curvature)
    slopes, damping = directions.T @ local.gradient, 0.0
    while np.linalg.norm(step := slopes / (sds**-2 + damping)) > radius:
        damping = max(1.5 * damping, 0.1 / float(np.linalg.norm(sds, damping_norm)) ** 2)
    return directions @ step


def bfgs_update(
    local: LocalQuadratic, step: np.ndarray, next_gradient: np.ndarray | None, least_share: float
) -> LocalQuadratic | None:
    """The quadratic after the step. None without a gradient, or if too little curvature was seen."""
    if next_gradient is None:
        return None
    directions, sds = principal_axes(local.curvature)
    curvature = (directions / sds**2) @ directions.T
    seen, expected = local.gradient - next_gradient, curvature @ step
    if not seen @ step > least_share * (expected @ step):
        return None
    curvature += np.outer(seen, seen) / (seen @ step) - np.outer(expected, expected) / (expected @ step)
    return LocalQuadratic(local.point + step, next_gradient, curvature, local.measured_at)


def maximise(objective: Objective, point: np.ndarray, curvature: np.ndarray) -> tuple[LocalQuadratic, bool]:
    """The last quadratic, and whether the search stopped before it ran out of steps."""
    local, radius = objective.measure(point, curvature), objective.first_radius
    for _ in range(objective.most_steps):
        if objective.is_stationary(local, radius):
            if objective.trusts_curvature(local):
                return local, True
            local = objective.measure(local.point, local.curvature)
            continue
        step = trust_region_step(local, radius, objective.damping_norm)
        verdict, radius, next_gradient = objective.try_step(local, step, radius)
        if verdict == "final":
            return local._replace(point=local.point + step), True
        if verdict == "accepted":
            updated = bfgs_update(local, step, next_gradient, objective.least_curvature_share)
            local = updated or objective.measure(local.point + step, local.curvature)
        elif verdict == "rejected" and not local.is_measured:
            local = objective.measure(local.point, local.curvature)
    return local, False
