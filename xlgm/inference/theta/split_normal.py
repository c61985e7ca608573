"""The posterior of θ from gradients alone: normal on the unbounded scale, or split normal where it is wide."""

from __future__ import annotations

import math

import numpy as np

from .compress import AS_GOOD_AS_KNOWN, WIDE
from .integrate import Integrated, NormalMixture, Support
from .mode import Mode
from .result import MARGINAL_POINTS, NOT_CONVERGED, Marginal, ThetaPosterior, Trouble
from .sampled_gradient import GradientCheck, gradient_at, with_draws
from .surface import Evaluation


def _star(mode: Mode, check: GradientCheck, seed: int) -> tuple[np.ndarray, list[Evaluation], np.ndarray]:
    """Two points on each axis, their evaluations, and the sds (2, axes) that the slopes there imply."""
    count, problem = len(mode.point), with_draws(check.problem, seed, 0)
    radius, outwards = math.sqrt(count), np.vstack([mode.axes.T, -mode.axes.T])
    points, evaluations, slopes = mode.point + radius * outwards, [], []
    for point, direction in zip(points, outwards):
        gradient, conditional = gradient_at(problem, point, check.conditional.pseudo)
        evaluations.append(Evaluation(math.nan, conditional.coefficients(), conditional.pseudo))
        slopes.append(gradient @ direction)
    # How far the log posterior falls if it is a cubic with that slope there, and unit curvature at the mode.
    drops = radius**2 / 6 - radius * np.array(slopes) / 3
    side_sds = np.clip(radius / np.sqrt(2 * np.maximum(drops, 1e-3)), 0.3, 2.5)
    return points, evaluations, side_sds.reshape(2, count)


def _convolved(centre: float, loadings: np.ndarray, side_sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and the density there, of ``centre`` plus ``loadings`` times independent split normals."""
    offsets = np.linspace(-5, 5, MARGINAL_POINTS) * np.linalg.norm(loadings * side_sds.max(axis=0))
    density = (np.arange(MARGINAL_POINTS) == MARGINAL_POINTS // 2).astype(float)
    for loading, (upper, lower) in zip(loadings, side_sds.T):
        sd = np.maximum(abs(loading) * np.where(offsets * loading > 0, upper, lower), 1e-6 * offsets[-1])
        kernel = np.exp(-0.5 * np.minimum((offsets / sd) ** 2, 200))
        density = np.convolve(density, kernel / kernel.sum(), mode="same")
    return centre + offsets, density


def split_normal_posterior(mode: Mode, check: GradientCheck, seed: int, plug_in: bool) -> Integrated:
    """Maps use the point of the ``check``; or if θ is uncertain, two points on each principal axis."""
    space, conditional = check.problem.space, check.conditional
    sds, count = np.linalg.norm(mode.axes, axis=1), len(space)
    points, side_sds, weights = check.point[None], np.ones((2, count)), np.ones(1)
    evaluations = [Evaluation(math.nan, conditional.coefficients(), conditional.pseudo)]
    if not plug_in and sds.max(initial=0) > AS_GOOD_AS_KNOWN:
        points, evaluations, side_sds = _star(mode, check, seed)
        # These weights give each axis the mean of its split normal.
        skew = np.clip((side_sds[0] - side_sds[1]) * math.sqrt(2 * count / math.pi), -0.8, 0.8)
        weights = np.r_[1 + skew, 1 - skew] / (2 * count)
    values = space.values(points)
    marginals = {
        free.name: Marginal(value[None], np.ones(1))
        if plug_in
        else Marginal.from_unbounded(free, *_convolved(centre, loadings, side_sds))
        for free, value, centre, loadings in zip(space.free, values[0], mode.point, mode.axes)
    }
    troubles = [
        Trouble(
            f"The data say little about {name}, and the iterative solver takes its posterior to be "
            "nearly normal on the unbounded scale.",
            "Fix it, or give it a firmer prior.",
        )
        for name, sd in zip(space.names, sds)
        if sd > WIDE and not plug_in
    ]
    if not mode.converged:
        troubles.append(NOT_CONVERGED)
    elif (error := check.error) > 2:
        troubles.append(Trouble(f"Monte Carlo error moves the hyperparameters by {error:.1f} posterior sds."))
    design = "fixed" if not count else "mode" if plug_in else "normal at the mode"
    unknown = np.full(len(points), math.nan)
    theta = ThetaPosterior(
        design, values, weights, unknown, marginals, math.nan, mode.point, mode.axes, tuple(troubles)
    )
    pseudos = [evaluation.pseudo for evaluation in evaluations if evaluation.pseudo]
    support = tuple(map(Support, weights, map(space.named, values), pseudos))
    return Integrated(theta, NormalMixture.of(weights, evaluations), support)
