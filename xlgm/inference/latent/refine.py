"""``method="auto"``: measure the error of Laplace's approximation, and use EP only where that is large."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import NumericalError
from ...solvers.conditional import Conditional
from ...solvers.interface import PseudoObservations
from ..theta.correction import LinearCorrection
from ..theta.integrate import Integrated, NormalMixture, Support
from ..theta.mode import Mode
from ..theta.surface import Evaluation, Surface, ThetaProblem
from .ep import ExpectationPropagation
from .laplace import Laplace
from .method import LikelihoodMethod

# Errors in posterior sds up to which Laplace's answer stands.
_LATENT_TOLERANCE = 0.02
_TOTAL_TOLERANCE = 0.08
_THETA_TOLERANCE = 0.08


class LaplaceError(NamedTuple):
    """How far the posterior mean lies from Laplace's, in posterior sds."""

    #: The root mean square over the rows, or over the censored ones if that is more.
    latent: float
    #: The worst of the coefficients and the precision-weighted mean predictor, which totals follow.
    total: float
    #: The shift of the hyperparameters' mode; NaN if it was not measured.
    theta: float = math.nan
    #: What takes Laplace's likelihood of θ to EP's, if that was measured.
    correction: LinearCorrection | None = None

    @property
    def in_latent(self) -> bool:
        return self.latent > _LATENT_TOLERANCE or self.total > _TOTAL_TOLERANCE

    @property
    def in_theta(self) -> bool:
        return self.in_latent if math.isnan(self.theta) else self.theta > _THETA_TOLERANCE


def with_ep(problem: ThetaProblem) -> ThetaProblem:
    assert isinstance(problem.method, LikelihoodMethod)
    return replace(problem, method=ExpectationPropagation(problem.method.likelihood))


def _latent_error(conditional: Conditional, before: Conditional, after: Conditional) -> LaplaceError:
    """The move from ``before`` to ``after``, in the sds of ``conditional``."""
    shift, precision = (after.mean - before.mean)[0], conditional.pseudo.precision[0]
    covariances = (conditional.response(precision).mean - conditional.prior.mean)[0]
    means, variances = after.coefficients()
    totals = [*(np.abs(means - before.coefficients()[0]) / np.sqrt(np.maximum(variances, 1e-300)))]
    totals.append(abs(precision[0] @ shift) / math.sqrt(max(precision[0] @ covariances, 1e-300)))
    latent = math.sqrt(np.mean(shift**2 / np.maximum(conditional.variance, 1e-300)))
    return LaplaceError(latent, float(max(totals)))


def measure_error(
    problem: ThetaProblem, mode: Mode, start: PseudoObservations | None, with_theta: bool = True
) -> tuple[LaplaceError, PseudoObservations | None]:
    """The error at the mode of θ; and EP's solution there, if that was needed.

    For a log-concave likelihood the skew gives the error. Others can be off with no skew, so EP is always run.
    """
    laplace = problem.method
    assert isinstance(laplace, Laplace)
    prior = problem.solver.at(problem.space.theta(mode.point))
    by_laplace = laplace.approximate(prior, start)
    conditional, concave = by_laplace.conditional, laplace.likelihood.family.log_concave
    if concave:
        moved = conditional.response(laplace.skew_slopes(conditional)[None])
        error = _latent_error(conditional, conditional.response(0 * prior.mean), moved)
        if not error.in_latent or not with_theta:
            return error, None
    ep_problem = with_ep(problem)
    by_ep = ep_problem.method.approximate(prior, conditional.pseudo)
    if not concave:
        error = _latent_error(conditional, conditional, by_ep.conditional)
        ratio = np.maximum(by_ep.conditional.variance, 1e-300) / np.maximum(conditional.variance, 1e-300)
        error = error._replace(latent=math.hypot(error.latent, math.sqrt(np.mean(np.log(ratio) ** 2)) / 2))
        if (censoring := laplace.likelihood.data.censoring) is not None and censoring.any():
            # The error gathers at the censored rows, where the many measured ones would hide it.
            shifts = (by_ep.conditional.mean - conditional.mean)[0] ** 2 / np.maximum(
                conditional.variance, 1e-300
            )
            error = error._replace(latent=max(error.latent, math.sqrt(shifts[censoring != 0].mean())))
        if not with_theta:
            return error, by_ep.conditional.pseudo
    if not len(problem.space):
        return error._replace(theta=0.0), by_ep.conditional.pseudo
    if (gradient := ep_problem.gradient(by_ep, mode.point)) is not None:
        # Without a gradient of its own, Laplace's is taken to be zero, as it is at its mode.
        baseline = problem.gradient(by_laplace, mode.point)
        slopes = (gradient - (0 if baseline is None else baseline)) @ mode.axes
        gap = by_ep.log_likelihood - by_laplace.log_likelihood
        correction = LinearCorrection(mode.point, mode.axes, gap, slopes)
        error = error._replace(theta=correction.size, correction=correction)
    return error, by_ep.conditional.pseudo


def _by_ep(problem: ThetaProblem, point: Support, corrections: tuple[LinearCorrection, ...]) -> Evaluation:
    ep_problem = replace(with_ep(problem), corrections=corrections)
    return ep_problem.evaluate(problem.space.free_values(point.theta), point.pseudo, keep=True)


def refine_support(
    surface: Surface, integrated: Integrated, corrections: tuple[LinearCorrection, ...]
) -> Integrated:
    """Keep Laplace's posterior of θ, and run EP, with these ``corrections``, at the few points that maps use."""
    theta, before, support = integrated.theta, integrated.coefficients, integrated.support
    evaluations = surface.workers.map(partial(_by_ep, corrections=corrections), support, repeats=2)
    if failures := [evaluation.failure for evaluation in evaluations if evaluation.failure]:
        raise NumericalError(failures[0])
    weights = np.array([point.weight for point in support])
    free_values = surface.space.free_values
    rows = [(theta.values == free_values(point.theta)).all(axis=1).argmax() for point in support]
    # The coefficients' mixture over all θ points keeps its tails, shifted and scaled as EP does to the support.
    after = NormalMixture.of(weights, evaluations)
    shift = weights @ (after.means - before.means[rows])
    scale = (weights @ after.variances) / np.maximum(weights @ before.variances[rows], 1e-300)
    coefficients = NormalMixture(before.weights, before.means + shift, before.variances * scale)
    log_likelihoods = np.array([evaluation.log_likelihood for evaluation in evaluations])
    gain = float(weights @ (log_likelihoods - theta.log_likelihoods[rows]))
    theta = replace(
        theta, log_evidence=theta.log_evidence + gain, log_likelihoods=theta.log_likelihoods + gain
    )
    refined = (old._replace(pseudo=new.pseudo or old.pseudo) for old, new in zip(support, evaluations))
    return Integrated(theta, coefficients, tuple(refined))
