"""The Gaussian approximation at the mode, by damped Newton steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...errors import NumericalError
from ...model.hyperparameters import Theta
from ...solvers.conditional import Conditional, LatentPrior
from ...solvers.interface import PseudoObservations
from .method import GaussianApproximation, LikelihoodMethod, Score

# The Newton decrement is the squared distance to the mode, in posterior sds.
_CONVERGED = 1e-8
_SAFE_WITHOUT_SEARCH = 1e-3
_MOST_STEPS = 200


class _NewtonIterate(NamedTuple):
    """What the objective needs of a latent value, named as in `Conditional`. A line search needs no more."""

    predictor: np.ndarray
    slope_at_mean: np.ndarray
    penalty: float

    @classmethod
    def of(cls, conditional: Conditional) -> _NewtonIterate:
        return cls(conditional.mean[0], conditional.slope_at_mean[0], conditional.penalty)

    def towards(self, other: _NewtonIterate, share: float, prior_mean: np.ndarray) -> _NewtonIterate:
        rest, cross = 1 - share, float(self.slope_at_mean @ (other.predictor - prior_mean))
        return _NewtonIterate(
            rest * self.predictor + share * other.predictor,
            rest * self.slope_at_mean + share * other.slope_at_mean,
            rest**2 * self.penalty + 2 * share * rest * cross + share**2 * other.penalty,
        )


def _slopes_for_true_curvature(
    conditional: Conditional, excess: np.ndarray, slopes: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """The slopes that move the mean as ``slopes`` would if the precisions were lower by ``excess``.

    Solvers take no negative precision, so conjugate gradients make up for it, with no new factorisation.
    Also returns whether they converged: they stop at a direction in which the posterior is not concave.
    """

    def moved(by: np.ndarray) -> np.ndarray:
        return (conditional.response(by[None]).mean - conditional.prior.mean)[0]

    solution, residual, direction, move = np.zeros_like(slopes), slopes, slopes, moved(slopes)
    size = first = residual @ move
    for step in range(50):
        image = direction - excess * move
        if not (curvature := move @ image) > 0:
            return solution if step else slopes, False
        solution, residual = solution + size / curvature * direction, residual - size / curvature * image
        next_move = moved(residual)
        size, last_size = residual @ next_move, size
        if size < tolerance * first:
            return solution, True
        direction, move = residual + size / last_size * direction, next_move + size / last_size * move
    return solution, False


class Laplace(LikelihoodMethod):
    name = "laplace"

    @property
    def passes(self) -> float:
        return 1.0 if self.is_exact else 3.0

    def approximate(self, prior: LatentPrior, start: PseudoObservations | None) -> GaussianApproximation:
        if start is None or self.is_exact:
            start = self.pseudo_at(None, prior.theta)
        conditional = prior.condition(start)
        if not self.is_exact:
            conditional = self._find_mode(conditional)
        at_mode = self.likelihood.log_total(conditional.mean[0], prior.theta)
        log_likelihood = at_mode - (conditional.penalty + conditional.log_determinant) / 2
        return GaussianApproximation(conditional, log_likelihood)

    def _find_mode(self, conditional: Conditional) -> Conditional:
        """Steps reuse the last factor while they converge fast. The factor returned is the mode's own."""
        prior = conditional.prior
        origin = _NewtonIterate(prior.mean[0], np.zeros(prior.solver.rows), 0.0)
        value = self._objective(origin, prior)
        point, value, _ = self._line_search(origin, value, _NewtonIterate.of(conditional), prior)
        refactor, previous = False, math.inf
        for _ in range(_MOST_STEPS):
            pseudo = self.pseudo_at(point.predictor, prior.theta)
            if refactor:
                conditional = prior.condition(pseudo)
                if not self.likelihood.family.log_concave:
                    conditional = self._with_full_step(conditional, point)
            else:
                conditional = conditional.with_slope(pseudo.anchor, pseudo.slope)
            proposal = _NewtonIterate.of(conditional)
            decrement = abs(
                float((pseudo.slope[0] - point.slope_at_mean) @ (proposal.predictor - point.predictor))
            )
            if not math.isfinite(decrement):
                break
            # Near the mode Newton's error is squared by each step, so a stall there is rounding.
            stalled = previous / 1.05 < decrement < _SAFE_WITHOUT_SEARCH / 10
            if refactor and (decrement < _CONVERGED or stalled):
                return conditional
            damped = False
            if decrement < _SAFE_WITHOUT_SEARCH and decrement < previous:
                point, value = proposal, -math.inf  # the objective is evaluated only if a search needs it
            else:
                value = value if value > -math.inf else self._objective(point, prior)
                point, value, damped = self._line_search(point, value, proposal, prior)
            rate = decrement / previous
            # Factorise again if progress is slow, or if the next step is expected to be the last.
            refactor = damped or rate > 0.03 or decrement * (rate or 1.0) < _CONVERGED
            previous = decrement or _CONVERGED
        raise NumericalError(
            "Newton's method found no mode. With flat coefficient priors, a covariate may separate the "
            "outcomes; the default coefficient_prior keeps such a fit finite."
        )

    def _with_full_step(self, conditional: Conditional, point: _NewtonIterate) -> Conditional:
        """Newton's step by the true curvature. With the precisions, which exceed it, steps would be too short."""
        pseudo = conditional.pseudo
        excess = self._excess_precision(point.predictor, conditional.prior.theta)
        if not excess.any():
            return conditional
        gradient = pseudo.slope[0] - point.slope_at_mean
        slopes = _slopes_for_true_curvature(conditional, excess, gradient, 1e-3)[0]
        return conditional.with_slope(pseudo.anchor, pseudo.slope + (slopes - gradient))

    def _excess_precision(self, predictor: np.ndarray, theta: Theta) -> np.ndarray:
        """How far each precision lies above the likelihood's curvature."""
        return self.likelihood.newton_terms(predictor, theta)[1] - self.likelihood.curvature(predictor, theta)

    def _objective(self, point: _NewtonIterate, prior: LatentPrior) -> float:
        return self.likelihood.log_total(point.predictor, prior.theta) - point.penalty / 2

    def _line_search(
        self, start: _NewtonIterate, floor: float, goal: _NewtonIterate, prior: LatentPrior
    ) -> tuple[_NewtonIterate, float, bool]:
        """Halve the step until the objective is no lower than ``floor``. Also says whether it was halved."""
        point = goal
        for halvings in range(1, 50):
            value = self._objective(point, prior)
            if value > -math.inf and value >= floor - 1e-11 * abs(floor) - 1e-9:
                return point, value, halvings > 1
            point = start.towards(goal, 0.5**halvings, prior.mean[0])
        if floor == -math.inf:
            # Outside a family's support every value is -inf, but the full Newton step leads back inside.
            return goal, floor, True
        return start, floor, True

    def skew_slopes(self, conditional: Conditional) -> np.ndarray:
        """Half the variance times the third derivative: the slope in the predictor of −log determinant / 2."""
        mean, theta, variance = conditional.mean[0], conditional.prior.theta, conditional.variance
        step = 1e-3 * np.sqrt(variance) + 1e-9
        above, below = (self.likelihood.newton_terms(mean + shift, theta)[1] for shift in (step, -step))
        return variance * (below - above) / (4 * step)

    def score(self, approximation: GaussianApproximation) -> Score | None:
        """The gradient of Evangelou (2019, appendix), with the mode's own movement as one adjoint solve."""
        conditional, likelihood = approximation.conditional, self.likelihood
        mean, theta, variance = conditional.mean[0], conditional.prior.theta, conditional.variance
        adjoint, shift = None, np.zeros_like(mean)
        if not self.is_exact:
            slopes = self.skew_slopes(conditional)
            if not likelihood.family.log_concave and (excess := self._excess_precision(mean, theta)).any():
                slopes, solved = _slopes_for_true_curvature(conditional, excess, slopes, 1e-8)
                if not solved:
                    return None
            adjoint = conditional.response(slopes[None])
            shift = (adjoint.mean - conditional.prior.mean)[0]
        of_prior = conditional.score(adjoint)
        if not any(map(likelihood.family.owns, theta)):
            return of_prior

        def score(prior: LatentPrior) -> float:
            slope, precision = likelihood.newton_terms(mean, prior.theta)
            of_family = likelihood.log_total(mean, prior.theta) - variance @ precision / 2 + shift @ slope
            return of_prior(prior) + float(of_family)

        return score
