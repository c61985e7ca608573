"""θ without log determinants: Newton steps on a sampled gradient, and a normal posterior at its root."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, NumericalError
from ...solvers import batched
from ...solvers.conditional import Conditional, LatentPrior
from ...solvers.interface import Pseudo
from ..latent.method import GaussianApproximation, Given, Score
from .integrate import Integrated, NormalMixture, Support
from .mode import Mode
from .result import MARGINAL_POINTS, Marginal, ThetaPosterior, Trouble
from .surface import ThetaProblem

_MOST_STEPS = 60
_MOST_CHECKS = 3
# On the unbounded scale: the step of differences, the distance over which a curvature holds, the widest sd.
_DIFFERENCE = 0.01
_NEAR = 0.06
_WIDEST_SD = 2.5
# Below the first sd, maps need one θ. Above the second, a normal is a rough guide.
_AS_GOOD_AS_KNOWN = 0.03
_WIDE = 0.7


class Summit(NamedTuple):
    """The mode, and a ``conditional`` at the point ``near`` it, with the problem that gave it.

    ``error`` is how far fresh draws last moved the mode, in posterior sds.
    """

    problem: ThetaProblem
    mode: Mode
    near: np.ndarray
    conditional: Conditional
    error: float
    seed: int


@dataclass(frozen=True, eq=False)
class _Coupled(Given):
    """With a score for several predictors too."""

    def score(self, approximation: GaussianApproximation) -> Score | None:
        conditional = approximation.conditional
        if conditional.prior.noise is None:
            return conditional.score()
        quiet, own = copy.copy(conditional), conditional.factorization
        quiet.prior = copy.copy(conditional.prior)
        quiet.prior.noise = None
        of_structure, border, core = quiet.score(), own.left_over @ own.spread, own.core
        covariance = np.einsum("anq,bnq->abn", border, border)
        for first, second in np.ndindex(covariance.shape[:2]):
            covariance[first, second] += core.row_covariance(first, second)  # type: ignore[attr-defined]
        explained = batched.product(batched.product(own.folded, covariance), own.folded)
        by_noise = conditional.force**2 - batched.diagonal(own.folded - explained)

        def score(prior: LatentPrior) -> float:
            return of_structure(prior) + float(np.vdot(by_noise, prior.noise)) / 2  # type: ignore[arg-type]

        return score


def _with_draws(problem: ThetaProblem, seed: int, stream: int) -> ThetaProblem:
    """Stream 0 is for the search, whose draws stay the same so that differences mean something."""
    solver: Any = copy.copy(problem.solver)
    own = int(np.random.SeedSequence([seed, stream]).generate_state(1)[0])
    solver.core = solver.core.reseeded(own, careful=stream > 0)
    return replace(problem, solver=solver)


def _evaluate(
    problem: ThetaProblem, point: np.ndarray, start: Pseudo | None
) -> tuple[np.ndarray, Conditional]:
    method = problem.method
    if isinstance(method, Given):
        problem = replace(problem, method=_Coupled(method.pseudo, method.constant))
    approximation = method.approximate(problem.solver.at(problem.space.theta(point)), start)
    gradient = problem.gradient(approximation, point) if len(point) else point
    if gradient is None:
        raise InputError(
            "The iterative solver needs the likelihood's gradient in θ, which this family or an exact field "
            "beside a lattice lacks. Fix the hyperparameters to numbers, or use solver='direct'."
        )
    return gradient, approximation.conditional


def _axes(curvature: np.ndarray) -> np.ndarray:
    """A root of the inverse, once that is made positive definite and no wider than is plausible."""
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return vectors / np.sqrt(np.maximum(np.abs(values), _WIDEST_SD**-2))


def _search(
    problem: ThetaProblem, point: np.ndarray, start: Pseudo | None
) -> tuple[np.ndarray, np.ndarray, Pseudo | None, bool]:
    """The gradient's root, the posterior's axes there, where to start from, and whether it converged."""

    def slope(at: np.ndarray) -> tuple[np.ndarray, Pseudo | None]:
        gradient, conditional = _evaluate(problem, at, start)
        return gradient, conditional.pseudo if problem.method.passes > 1 else None

    def measured() -> np.ndarray:
        changes = [gradient - slope(point + each)[0] for each in _DIFFERENCE * np.eye(len(point))]
        return _axes(np.array(changes) / _DIFFERENCE)

    gradient, start = slope(point)
    axes, anchor, radius = measured(), point, 1.0
    for _ in range(_MOST_STEPS):
        step = axes @ (scaled := axes.T @ gradient)
        if np.abs(step).max() < _NEAR / 2 or scaled @ scaled < 0.01:
            moved = point - anchor
            if np.abs(moved).max() < _NEAR or np.linalg.norm(np.linalg.solve(axes, moved)) < 0.2:
                return point + step, axes, start, True
            axes, anchor = measured(), point
            continue
        damping, curvature = 0.0, np.linalg.inv(axes @ axes.T)
        while np.linalg.norm(step) > radius:
            damping = max(1.5 * damping, 0.1 / np.square(axes).sum())
            step = np.linalg.solve(curvature + damping * np.eye(len(point)), gradient)
        try:
            onward, pseudo = slope(point + step)
        except NumericalError:
            if (radius := float(np.linalg.norm(step)) / 3) < _NEAR:
                raise
            continue
        # With no heights to compare, the mean slope along the step says whether it climbed.
        if (gradient + onward) @ step < 0:
            radius = float(np.linalg.norm(step)) / 2.5
            if anchor is not point:
                axes, anchor = measured(), point
            continue
        change, pushed = gradient - onward, curvature @ step
        point, gradient, start, radius = point + step, onward, pseudo, min(1.5 * radius, 1.5)
        if change @ step > 0.2 * pushed @ step:
            update = np.outer(change, change) / (change @ step) - np.outer(pushed, pushed) / (pushed @ step)
            axes = _axes(curvature + update)
        else:
            axes, anchor = measured(), point
    return point, axes, start, False


def climb(problem: ThetaProblem, point: np.ndarray, start: Pseudo | None, seed: int) -> Summit:
    """Search with one set of draws, and then correct with fresh ones until they no longer matter."""
    axes, converged = np.zeros((0, 0)), True
    if len(point):
        point, axes, start, converged = _search(_with_draws(problem, seed, 0), point, start)
    for stream in range(1, _MOST_CHECKS + 1):
        conditional, near, fresh = None, point, _with_draws(problem, seed, stream)
        gradient, conditional = _evaluate(fresh, near, start)
        error = float(np.linalg.norm(scaled := axes.T @ gradient))
        point = near + axes @ scaled / max(1.0, 2 * np.abs(axes @ scaled).max(initial=0))
        if error < 0.5:
            break
    assert conditional is not None
    return Summit(fresh, Mode(point, math.nan, axes, converged), near, conditional, error, seed)


def _star(summit: Summit) -> tuple[np.ndarray, list[Any], np.ndarray]:
    """Two points on each axis, what is kept of each, and the sd on each side that their slopes imply."""
    mode, count, problem = summit.mode, len(summit.near), _with_draws(summit.problem, summit.seed, 0)
    radius, outwards = math.sqrt(count), np.vstack([mode.axes.T, -mode.axes.T])
    points, found, slopes = mode.point + radius * outwards, [], []
    for point, direction in zip(points, outwards):
        gradient, conditional = _evaluate(problem, point, summit.conditional.pseudo)
        found.append((conditional.pseudo, conditional.coefficients()))
        slopes.append(gradient @ direction)
    # The fall in height of the cubic with that slope there, and no slope and unit curvature at the mode.
    drops = radius**2 / 6 - radius * np.array(slopes) / 3
    return points, found, np.clip(radius / np.sqrt(2 * np.maximum(drops, 1e-3)), 0.3, 2.5).reshape(2, count)


def _sum_of_split_normals(
    centre: float, loadings: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    offsets = np.linspace(-5, 5, MARGINAL_POINTS) * np.linalg.norm(loadings * sides.max(axis=0))
    density = (np.arange(MARGINAL_POINTS) == MARGINAL_POINTS // 2).astype(float)
    for loading, (forth, back) in zip(loadings, sides.T):
        sd = np.maximum(abs(loading) * np.where(offsets * loading > 0, forth, back), 1e-6 * offsets[-1])
        kernel = np.exp(-0.5 * np.minimum((offsets / sd) ** 2, 200))
        density = np.convolve(density, kernel / kernel.sum(), mode="same")
    return centre + offsets, density


def normal_posterior(summit: Summit, plug_in: bool) -> Integrated:
    """θ is normal on its unbounded scale, and maps use its mode; or if uncertain, split normal on a star."""
    mode, space = summit.mode, summit.problem.space
    sds, count = np.linalg.norm(mode.axes, axis=1), len(space)
    points, found = summit.near[None], [(summit.conditional.pseudo, summit.conditional.coefficients())]
    sides, weights = np.ones((2, count)), np.ones(1)
    if not plug_in and sds.max(initial=0) > _AS_GOOD_AS_KNOWN:
        points, found, sides = _star(summit)
        # These weights give each axis the mean of its split normal.
        lean = np.clip((sides[0] - sides[1]) * math.sqrt(2 * count / math.pi), -0.8, 0.8)
        weights = np.r_[1 + lean, 1 - lean] / (2 * count)
    values = space.values(points)
    marginals = {
        each.name: Marginal(value[None], np.ones(1))
        if plug_in
        else Marginal.from_unbounded(each, *_sum_of_split_normals(centre, loadings, sides))
        for each, value, centre, loadings in zip(space.free, values[0], mode.point, mode.axes)
    }
    troubles = [
        Trouble(
            f"The data say little about {name}, and the iterative solver takes its posterior to be "
            "nearly normal on the unbounded scale.",
            "Fix it, or give it a firmer prior.",
        )
        for name, sd in zip(space.names, sds)
        if sd > _WIDE and not plug_in
    ]
    if not mode.converged:
        troubles.append(Trouble("The search for the hyperparameters' mode did not converge."))
    elif summit.error > 2:
        troubles.append(
            Trouble(f"Monte Carlo error moves the hyperparameters by {summit.error:.1f} posterior sds.")
        )
    design = "fixed" if not count else "mode" if plug_in else "normal at the mode"
    unknown = np.full(len(points), math.nan)
    theta = ThetaPosterior(
        design, values, weights, unknown, marginals, math.nan, mode.point, mode.axes, tuple(troubles)
    )
    means, variances = (np.array(part) for part in zip(*(each[1] for each in found)))
    support = tuple(map(Support, weights, map(space.named, values), (each[0] for each in found)))
    return Integrated(theta, NormalMixture(weights, means, variances), support)
