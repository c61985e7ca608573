"""``method="auto"``: measure what Laplace's approximation misses, and mend only that."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import NumericalError
from ...solvers.conditional import Conditional
from ...solvers.interface import Pseudo
from ..theta.integrate import Integrated, NormalMixture
from ..theta.mode import Mode
from ..theta.surface import Evaluation, Surface, ThetaProblem
from ..theta.tilt import Tilt
from .ep import ExpectationPropagation
from .laplace import Laplace

# Errors in posterior sds up to which Laplace's answer stands.
_LATENT_TOLERANCE = 0.02
_TOTAL_TOLERANCE = 0.08
_THETA_TOLERANCE = 0.08


class LaplaceError(NamedTuple):
    """How far the posterior mean lies from Laplace's, in posterior sds."""

    #: The root mean square over the rows.
    latent: float
    #: The worst of the coefficients and the precision-weighted mean predictor, which totals follow.
    total: float
    #: That of the hyperparameters' mode; NaN if it was not measured.
    theta: float = math.nan
    #: What takes Laplace's likelihood of θ to EP's, if that was measured.
    tilt: Tilt | None = None

    @property
    def in_latent(self) -> bool:
        return self.latent > _LATENT_TOLERANCE or self.total > _TOTAL_TOLERANCE

    @property
    def in_theta(self) -> bool:
        return self.in_latent if math.isnan(self.theta) else self.theta > _THETA_TOLERANCE


def _latent_error(conditional: Conditional, before: Conditional, after: Conditional) -> LaplaceError:
    """The move from ``before`` to ``after``, in the sds of ``conditional``."""
    shift, precision = (after.mean - before.mean)[0], conditional.pseudo.precision[0]
    level = (conditional.response(precision).mean - conditional.prior.mean)[0]
    means, variances = after.coefficients()
    totals = [*(np.abs(means - before.coefficients()[0]) / np.sqrt(np.maximum(variances, 1e-300)))]
    totals.append(abs(precision[0] @ shift) / math.sqrt(max(precision[0] @ level, 1e-300)))
    latent = math.sqrt(np.mean(shift**2 / np.maximum(conditional.variance, 1e-300)))
    return LaplaceError(latent, float(max(totals)))


def measure_error(
    problem: ThetaProblem, mode: Mode, start: Pseudo | None, with_theta: bool = True
) -> tuple[LaplaceError, Pseudo | None]:
    """The error at the mode of θ; and EP's solution there, if that was needed.

    A log-concave likelihood's skew tells the error. Others can mislead with no skew, so EP is always run.
    """
    laplace = problem.method
    assert isinstance(laplace, Laplace)
    prior = problem.solver.at(problem.space.theta(mode.point))
    approximation = laplace.approximate(prior, start)
    conditional, concave = approximation.conditional, laplace.likelihood.family.log_concave
    if concave:
        moved = conditional.response(laplace.skew_slopes(conditional)[None])
        error = _latent_error(conditional, conditional.response(0 * prior.mean), moved)
        if not error.in_latent or not with_theta:
            return error, None
    refined = replace(problem, method=ExpectationPropagation(laplace.likelihood))
    better = refined.method.approximate(prior, conditional.pseudo)
    if not concave:
        error = _latent_error(conditional, conditional, better.conditional)
        ratio = np.maximum(better.conditional.variance, 1e-300) / np.maximum(conditional.variance, 1e-300)
        error = error._replace(latent=math.hypot(error.latent, math.sqrt(np.mean(np.log(ratio) ** 2)) / 2))
        if not with_theta:
            return error, better.conditional.pseudo
    if not len(problem.space):
        return error._replace(theta=0.0), better.conditional.pseudo
    ours, theirs = refined.gradient(better, mode.point), problem.gradient(approximation, mode.point)
    if ours is not None:
        slopes = (ours - (0 if theirs is None else theirs)) @ mode.axes
        tilt = Tilt(mode.point, mode.axes, better.log_likelihood - approximation.log_likelihood, slopes)
        error = error._replace(theta=tilt.size, tilt=tilt)
    return error, better.conditional.pseudo


def _refine_one(
    problem: ThetaProblem, point: tuple[np.ndarray, Pseudo], tilts: tuple[Tilt, ...]
) -> Evaluation:
    assert isinstance(problem.method, Laplace)
    refined = replace(problem, method=ExpectationPropagation(problem.method.likelihood), tilts=tilts)
    return refined.evaluate(*point, keep=True)


def refine_support(surface: Surface, integrated: Integrated, tilts: tuple[Tilt, ...]) -> Integrated:
    """Keep Laplace's posterior of θ, and run EP at the few points that maps use, under its own ``tilts``."""
    names, support = surface.space.names, integrated.support
    points = [(np.array([each.theta[name] for name in names]), each.pseudo) for each in support]
    refined = surface.workers.map(partial(_refine_one, tilts=tilts), points, repeats=2)
    if failed := [each.failure for each in refined if each.failure]:
        raise NumericalError(failed[0])
    weights, before = np.array([each.weight for each in support]), integrated.coefficients
    after, same = NormalMixture.of(weights, refined), _rows_of(integrated, [values for values, _ in points])
    # The full mixture keeps its tails, moved and scaled as its few representatives were.
    shift = weights @ (after.means - before.means[same])
    scale = (weights @ after.variances) / np.maximum(weights @ before.variances[same], 1e-300)
    gain = weights @ (
        np.array([each.log_likelihood for each in refined]) - integrated.theta.log_likelihoods[same]
    )
    theta = replace(
        integrated.theta,
        log_evidence=integrated.theta.log_evidence + float(gain),
        log_likelihoods=integrated.theta.log_likelihoods + gain,
    )
    coefficients = NormalMixture(before.weights, before.means + shift, before.variances * scale)
    return Integrated(
        theta,
        coefficients,
        tuple(each._replace(pseudo=new.pseudo or each.pseudo) for each, new in zip(support, refined)),
    )


def _rows_of(integrated: Integrated, values: list[np.ndarray]) -> list[int]:
    return [int(np.argmax((integrated.theta.values == each).all(axis=1))) for each in values]
