"""Expectation propagation (Minka 2001), with all observations updated at once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..errors import NumericalError
from ..model.families import Likelihood
from ..model.hyperparameters import Theta
from ..solvers.conditional import Conditional, LatentPrior
from ..solvers.interface import Pseudo
from .laplace import Laplace
from .method import Approximation, Score

# The root mean square of the moments' mismatches, in sds. The evidence's error is of second order in it.
_CONVERGED = 3e-3
_MOST_SWEEPS = 80
_CHUNK_ELEMENTS = 1 << 16


@cache
def _rule(widest_sd: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores and log weights. A likelihood bends on a scale of 1, so a wide marginal needs more."""
    if widest_sd == 0:
        scores, weights = np.polynomial.hermite_e.hermegauss(8)
    else:
        scores = np.linspace(-7.5, 7.5, 1 + 16 * widest_sd + 8)
        weights = np.exp(-(scores**2) / 2)
    return scores, np.log(weights / weights.sum())


def tilted_moments(likelihood: Likelihood, conditional: Conditional, theta: Theta) -> np.ndarray:
    """Swap each row's pseudo-observation for its likelihood.

    Returns the log normalisers, and the means and variances in units of the present marginals.
    """
    mean, sd = conditional.mean[0], np.sqrt(conditional.variance)
    slope, bend = conditional.force[0] * sd, conditional.pseudo.precision[0, 0] * sd**2 / 2
    moments = np.empty((3, len(mean)))
    scaled = likelihood.family.link_name == "identity"
    width = np.full(len(mean), 4) if scaled else np.searchsorted([0.35, 1.3, 2.6, 4, 6], sd)
    for level in np.unique(width):
        (scores, log_weights), members = _rule((0, 1, 2, 3, 5, 10)[level]), np.flatnonzero(width == level)
        step = _CHUNK_ELEMENTS // len(scores)
        for rows in (members[start : start + step] for start in range(0, len(members), step)):
            offsets = scores[:, None]
            logs = likelihood.family.log_kernel(mean[rows] + sd[rows] * offsets, likelihood.data[rows], theta)
            logs += log_weights[:, None] + offsets * (bend[rows] * offsets - slope[rows])
            top = logs.max(axis=0)
            total, first, second = np.array([scores**0, scores, scores**2]) @ np.exp(logs - top)
            moments[:, rows] = top + np.log(total), first / total, second / total - (first / total) ** 2
    return moments


@dataclass(frozen=True, eq=False)
class ExpectationPropagation:
    likelihood: Likelihood
    name = "ep"
    passes = 6.0

    def approximate(self, prior: LatentPrior, start: Pseudo | None) -> Approximation:
        laplace = Laplace(self.likelihood)
        if start is not None:
            try:
                return self._sweep(prior.condition(start), 1.0)
            except NumericalError:
                pass  # too far from the start's θ; the mode is a safer place to begin
        return self._sweep(laplace.approximate(prior, None).conditional, 0.8)

    def _sweep(self, conditional: Conditional, damping: float) -> Approximation:
        previous = math.inf
        for _ in range(_MOST_SWEEPS):
            logs, shift, ratio = tilted_moments(self.likelihood, conditional, conditional.prior.theta)
            variance, precision = np.maximum(conditional.variance, 1e-300), conditional.pseudo.precision[0, 0]
            ratio = np.clip(ratio, 0.05, 20)
            # A precision may not turn negative, so such a row matches its mean alone.
            gained = np.maximum((1 / ratio - 1) / variance, -precision)
            mismatch = math.sqrt(np.mean(shift**2 + (gained * variance) ** 2 / 2))
            if not math.isfinite(mismatch):
                break
            pull = shift * (1 + gained * variance) / np.sqrt(variance)
            if mismatch < _CONVERGED and self._joint_shift(conditional, pull) < 10 * _CONVERGED:
                total = (
                    logs.sum()
                    + self.likelihood.constant
                    - (conditional.penalty + conditional.log_determinant) / 2
                )
                return Approximation(conditional, float(total))
            damping = max(damping * 0.6, 0.1) if mismatch > previous else damping
            previous = mismatch
            pseudo = Pseudo.scalar(
                conditional.mean[0], conditional.force[0] + damping * pull, precision + damping * gained
            )
            conditional = conditional.prior.condition(pseudo)
        raise NumericalError("Expectation propagation did not converge. Try method='laplace', and check().")

    @staticmethod
    def _joint_shift(conditional: Conditional, pull: np.ndarray) -> float:
        """How far all updates together would move any sum of the predictors, in its own sds."""
        moved = conditional.response(pull[None]).mean[0] - conditional.prior.mean[0]
        return math.sqrt(abs(pull @ moved))

    def score(self, approximation: Approximation) -> Score | None:
        """At a fixed point the pseudo-observations' own movement does not count (Seeger 2005)."""
        conditional = approximation.conditional
        of_prior = conditional.score()
        if not any(name.startswith("family.") for name in conditional.prior.theta):
            return of_prior
        return lambda prior: (
            of_prior(prior) + float(tilted_moments(self.likelihood, conditional, prior.theta)[0].sum())
        )
