"""The mode of θ and the curvature there, by Newton steps in a trust region."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import NumericalError
from .surface import Surface
from .tilt import Tilt

_MOST_STEPS = 80
# The squared distance from the mode, in posterior sds, at which the search ends.
_CLOSE = 4e-3
# No direction counts as wider than this on the unbounded scale.
_WIDEST_SD = 2.5
# A mode that moves by fewer sds than this is reached by one Newton step.
_ONE_STEP = 0.6
# A second search is made if an evaluation takes less than this, and ends at another mode if this many sds away.
_CHEAP_SECONDS, _DISTINCT = 0.04, 2.0


class Mode(NamedTuple):
    """``point + axes @ s`` has about unit variance in each element of ``s``."""

    point: np.ndarray
    height: float
    axes: np.ndarray
    converged: bool

    @property
    def curvature(self) -> np.ndarray:
        return np.linalg.inv(self.axes @ self.axes.T)


def _principal(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Directions and sds of a negated Hessian, mended where it is not positive definite."""
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    # A fixed sign, so that rounding cannot mirror a design.
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return vectors, 1 / np.sqrt(np.maximum(np.abs(values), _WIDEST_SD**-2))


def _from_heights(surface: Surface, point: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the negated Hessian in units of the columns of ``steps``."""
    count = len(point)
    pairs = list(itertools.combinations(range(count), 2))
    offsets = [0 * point, *steps.T, *-steps.T, *(steps[:, i] + steps[:, j] for i, j in pairs)]
    heights = surface.heights(point + offset for offset in offsets)
    above, below, crossed = np.split(heights[1:] - heights[0], [count, 2 * count])
    curvature = -np.diag(above + below)
    for (i, j), height in zip(pairs, crossed):
        curvature[i, j] = curvature[j, i] = above[i] + above[j] - height
    return (above - below) / 2, curvature


def _from_gradients(surface: Surface, point: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = surface.evaluations([point, *(point + step for step in steps.T)], gradient=True)
    if any(each.gradient is None for each in found):
        return _from_heights(surface, point, steps)
    gradients = np.array([each.gradient for each in found]) @ steps
    return gradients[0], gradients[0] - gradients[1:]


def _local_model(
    surface: Surface, point: np.ndarray, curvature: np.ndarray, analytic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Differences along the principal axes, each at its own scale, hold on a narrow ridge too."""
    directions, sds = _principal(curvature)
    lengths = np.minimum(0.4 * sds, 0.1) / (3 if analytic else 1)
    for shrink in (1, 0.1, 0.01):
        with np.errstate(invalid="ignore"):
            slope, bend = (_from_gradients if analytic else _from_heights)(
                surface, point, directions * lengths * shrink
            )
        if np.isfinite(bend).all():
            back = directions / (lengths * shrink)
            return back @ slope, back @ ((bend + bend.T) / 2) @ back.T
    raise NumericalError(_failure(surface, point, "around"))


def _failure(surface: Surface, point: np.ndarray, where: str) -> str:
    theta = ", ".join(f"{name} = {value:.3g}" for name, value in surface.space.theta(point).items())
    cause = (
        surface.evaluations([point])[0].failure or "Try priors that keep the hyperparameters away from there."
    )
    return f"The model cannot be evaluated {where} {theta}. {cause}" if theta else cause


def _step(gradient: np.ndarray, curvature: np.ndarray, radius: float) -> np.ndarray:
    directions, sds = _principal(curvature)
    along, damping = directions.T @ gradient, 0.0
    while np.linalg.norm(step := along / (sds**-2 + damping)) > radius:
        damping = max(1.5 * damping, 0.1 / sds.max() ** 2)
    return directions @ step


def find_mode(surface: Surface, point: np.ndarray, curvature: np.ndarray | None = None) -> Mode:
    """Climb from ``point``. A ``curvature`` from a like problem sets the first differences' sizes."""
    count, problem = len(point), surface.problem
    # A gradient costs about two evaluations in a row, whereas differences of heights run side by side.
    analytic = count > 2 or (count == 2 and problem.seconds < 5e-3)
    height = surface.heights([point], keep=True, gradient=analytic)[0]
    if height == -math.inf:
        raise NumericalError(_failure(surface, point, "at"))
    surface.start_from(point)
    if count == 0:
        return Mode(point, height, np.zeros((0, 0)), True)
    analytic = surface.evaluations([point])[0].gradient is not None
    curvature = np.eye(count) * 50 if curvature is None else curvature
    gradient, curvature = _local_model(surface, point, curvature, analytic)
    radius, fresh, converged = 1.5, True, False
    for _ in range(_MOST_STEPS):
        step = _step(gradient, curvature, radius)
        gain = gradient @ _step(gradient, curvature, math.inf)
        if fresh and (converged := bool(gain < _CLOSE) or (radius < 1e-3 and bool(gain < 1))):
            break
        if gain < _CLOSE or radius < 1e-3:
            if fresh:
                break
            (gradient, curvature), fresh = _local_model(surface, point, curvature, analytic), True
            continue
        reached = surface.heights([point + step], keep=True, gradient=analytic)[0]
        if not reached > height:
            radius = float(np.linalg.norm(step)) / 3
            if not fresh:
                (gradient, curvature), fresh = _local_model(surface, point, curvature, analytic), True
            continue
        point, height, radius = point + step, reached, min(max(radius, 2 * float(np.linalg.norm(step))), 3.0)
        surface.start_from(point)
        if not analytic and gain < 0.1:
            # A Newton step this short lands within a few hundredths of an sd, and leaves the curvature as it is.
            converged = bool(np.linalg.norm(step) < 0.1 and step @ gradient > 0.99 * gain)
            if converged:
                break
        onward = surface.evaluations([point])[0].gradient
        if onward is not None and (change := gradient - onward) @ step > 0:
            directions, sds = _principal(curvature)
            curvature = (directions / sds**2) @ directions.T
            pushed = curvature @ step
            curvature += np.outer(change, change) / (change @ step) - np.outer(pushed, pushed) / (
                pushed @ step
            )
            gradient, fresh = onward, False
        else:
            (gradient, curvature), fresh = _local_model(surface, point, curvature, analytic), True
    directions, sds = _principal(curvature)
    return Mode(point, height, directions * sds, converged)


def find_modes(surface: Surface, starts: Sequence[np.ndarray]) -> list[Mode]:
    """The modes, highest first, from the best of some starts along a line and from its farther end.

    The surface is left ready to go on from the highest.
    """
    if len(starts) > 1:
        found = surface.at_values(map(surface.space.values, starts))
        best = int(
            np.argmax([one.log_likelihood + surface.problem.log_prior(z) for one, z in zip(found, starts)])
        )
        far = 0 if 2 * best >= len(starts) else len(starts) - 1
        again = abs(far - best) > 1 and surface.problem.seconds < _CHEAP_SECONDS
        starts = [starts[best], *[starts[far]] * again]
    climbs = [(find_mode(surface, starts[0]), surface.start)]
    for start in starts[1:]:
        surface.start = None
        with suppress(NumericalError):
            mode = find_mode(surface, start)
            if mode.converged and distance_between(climbs[0][0], mode.point) > _DISTINCT:
                climbs.append((mode, surface.start))
    climbs.sort(key=lambda climb: -climb[0].height)
    surface.start = climbs[0][1]
    return [mode for mode, _ in climbs]


def distance_between(mode: Mode, point: np.ndarray) -> float:
    """In the posterior sds at the mode."""
    return float(np.linalg.norm(np.linalg.solve(mode.axes, point - mode.point))) if len(point) else 0.0


def mode_after(surface: Surface, mode: Mode, tilt: Tilt) -> Mode:
    """The mode of a surface that has gained this ``tilt`` since ``mode`` was found."""
    # The tilt's slopes are along its own axes, which may be those of an earlier mode.
    gradient = np.linalg.solve(tilt.axes.T, tilt.slopes)
    point = mode.point + mode.axes @ (mode.axes.T @ gradient)
    if tilt.size > _ONE_STEP or (height := surface.heights([point], keep=True)[0]) == -math.inf:
        return find_mode(surface, mode.point, mode.curvature)
    surface.start_from(point)
    return mode._replace(point=point, height=height)
