"""Expectation propagation (Minka 2001), with all observations updated at once."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ...errors import NumericalError
from ...model.families import Likelihood
from ...model.hyperparameters import Theta
from ...solvers.conditional import Conditional, LatentPrior
from ...solvers.interface import PseudoObservations
from .laplace import Laplace
from .method import GaussianApproximation, LikelihoodMethod, Score

# The root mean square of the moments' mismatches, in sds. The evidence's error is of second order in it.
_CONVERGED = 3e-3
_MOST_SWEEPS = 80
_CHUNK_ELEMENTS = 1 << 16
# Gauss-Legendre panels are the rule for rows whose tilted density may have two peaks. They break at these
# multiples of the cavity's sd, of the marginal's, and of the spread of the likelihood's peak.
_BY_PANELS = -1
_AROUND_CAVITY = np.array([-8.0, -5, -3, -1.5, 0, 1.5, 3, 5, 8])[:, None]
_AROUND_MARGINAL = np.array([-6.0, -3, 3, 6])[:, None]
_AROUND_PEAK = np.array([-20.0, -7, -3, -1.3, 0, 1.3, 3, 7, 20])[:, None]
_LEGENDRE = np.array(np.polynomial.legendre.leggauss(4))[..., None]
_PANEL_NODES = 84


@cache
def _fixed_rule(widest_sd: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores and log weights. A likelihood varies on a scale of 1, so a wide marginal needs more nodes."""
    if widest_sd == 0:
        scores, weights = np.polynomial.hermite_e.hermegauss(8)
    else:
        scores = np.linspace(-7.5, 7.5, 1 + 16 * widest_sd + 8)
        weights = np.exp(-(scores**2) / 2)
    return scores, np.log(weights / weights.sum())


def _panels(
    slope: np.ndarray, quadratic: np.ndarray, peak: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A rule for each row, as (nodes, rows), in units of its marginal.

    Without log-concavity the mass may lie at the cavity, at the likelihood's peak, or at both.
    """
    variance = 1 / np.maximum(1 - 2 * quadratic, 1e-8)
    cavity = _AROUND_CAVITY * np.sqrt(variance) - slope * variance
    marginal = np.broadcast_to(_AROUND_MARGINAL, (len(_AROUND_MARGINAL), len(slope)))
    near = np.clip(peak + spread * _AROUND_PEAK, np.minimum(cavity[0], -12), np.maximum(cavity[-1], 12))
    breaks = np.sort(np.vstack([cavity, marginal, near]), axis=0)[:, None]
    half = np.diff(breaks, axis=0) / 2
    offsets = (breaks[:-1] + half * (1 + _LEGENDRE[0])).reshape(_PANEL_NODES, -1)
    weights = (half * _LEGENDRE[1]).reshape(offsets.shape) / math.sqrt(2 * math.pi)
    return offsets, np.log(np.maximum(weights, 1e-300)) - offsets**2 / 2


def tilted_moments(likelihood: Likelihood, conditional: Conditional, theta: Theta) -> np.ndarray:
    """The tilted distributions: each row's marginal, with its pseudo-observation swapped for its likelihood.

    Returns the log normalisers, and the means and variances in units of the present marginals.
    """
    mean, sd = conditional.mean[0], np.sqrt(np.maximum(conditional.variance, 1e-200))
    # A row's log pseudo-observation is slope × u − quadratic × u², with u in sds of its marginal.
    slope, quadratic = conditional.slope_at_mean[0] * sd, conditional.pseudo.precision[0, 0] * sd**2 / 2
    moments = np.empty((3, len(mean)))
    rules = np.searchsorted([0.35, 1.3, 2.6, 4, 6], sd)
    if not likelihood.family.log_concave:
        peak, spread = likelihood.peak(theta)
        peak, spread = (peak - mean) / sd, spread / sd
        is_smooth = (spread > 3) & (quadratic < 0.1)
        rules = np.where(is_smooth, 0 if likelihood.family.link_name == "identity" else rules, _BY_PANELS)
    for rule in np.unique(rules):
        members = np.flatnonzero(rules == rule)
        if rule != _BY_PANELS:
            scores, log_weights = _fixed_rule((0, 1, 2, 3, 5, 10)[rule])
            offsets, log_weights = scores[:, None], log_weights[:, None]
        step = _CHUNK_ELEMENTS // (_PANEL_NODES if rule == _BY_PANELS else len(scores))
        for rows in (members[start : start + step] for start in range(0, len(members), step)):
            if rule == _BY_PANELS:
                offsets, log_weights = _panels(slope[rows], quadratic[rows], peak[rows], spread[rows])
            logs = likelihood[rows].log_unnormalised(mean[rows] + sd[rows] * offsets, theta)
            logs += log_weights + offsets * (quadratic[rows] * offsets - slope[rows])
            top = logs.max(axis=0)
            mass = np.exp(logs - top)
            if rule == _BY_PANELS:
                weighted = mass * offsets
                total, first, second = mass.sum(0), weighted.sum(0), (weighted * offsets).sum(0)
            else:
                total, first, second = np.array([scores**0, scores, scores**2]) @ mass
            moments[:, rows] = top + np.log(total), first / total, second / total - (first / total) ** 2
    moments[0] += likelihood.log_normaliser(theta)
    return moments


def log_cavity_likelihood(likelihood: Likelihood, conditional: Conditional) -> np.ndarray:
    """Each row's likelihood averaged over its cavity, as a logarithm and less its part of the constant."""
    share = 1 - conditional.pseudo.precision[0, 0] * conditional.variance
    with np.errstate(all="ignore"):
        log_cavity_mass = (
            conditional.slope_at_mean[0] ** 2 * conditional.variance / share - np.log(share)
        ) / 2
        return tilted_moments(likelihood, conditional, conditional.prior.theta)[0] - log_cavity_mass


class ExpectationPropagation(LikelihoodMethod):
    name = "ep"
    passes = 6.0

    def approximate(self, prior: LatentPrior, start: PseudoObservations | None) -> GaussianApproximation:
        if start is not None:
            try:
                return self._sweep(prior.condition(start), 1.0)
            except NumericalError:
                pass  # too far from the start's θ; the mode is a safer place to begin
        return self._sweep(Laplace(self.likelihood).approximate(prior, None).conditional, 0.8)

    def _sweep(self, conditional: Conditional, damping: float) -> GaussianApproximation:
        previous = math.inf
        for _ in range(_MOST_SWEEPS):
            logs, shift, ratio = tilted_moments(self.likelihood, conditional, conditional.prior.theta)
            variance, precision = np.maximum(conditional.variance, 1e-300), conditional.pseudo.precision[0, 0]
            ratio = np.clip(ratio, 0.05, 20)
            # A precision may not turn negative, so such a row matches its mean alone.
            extra_precision = np.maximum((1 / ratio - 1) / variance, -precision)
            mismatch = math.sqrt(np.mean(shift**2 + (extra_precision * variance) ** 2 / 2))
            if not math.isfinite(mismatch):
                break
            extra_slope = shift * (1 + extra_precision * variance) / np.sqrt(variance)
            if mismatch < _CONVERGED and self._joint_shift(conditional, extra_slope) < 10 * _CONVERGED:
                total = logs.sum() + self.likelihood.constant
                total -= (conditional.penalty + conditional.log_determinant) / 2
                return GaussianApproximation(conditional, float(total))
            if mismatch > previous:
                damping = max(damping * 0.6, 0.1)
            elif not self.likelihood.family.log_concave:
                # The mismatch also grows for a while as a row becomes an outlier, so the damping may recover.
                damping = max(damping, min(damping * 1.15, 0.8))
            previous = mismatch
            slope = conditional.slope_at_mean[0] + damping * extra_slope
            pseudo = PseudoObservations.scalar(
                conditional.mean[0], slope, precision + damping * extra_precision
            )
            conditional = conditional.prior.condition(pseudo)
        raise NumericalError("Expectation propagation did not converge. Try method='laplace', and check().")

    @staticmethod
    def _joint_shift(conditional: Conditional, extra_slope: np.ndarray) -> float:
        """How far all updates together would move any sum of the predictors, in its own sds."""
        moved = conditional.response(extra_slope[None]).mean[0] - conditional.prior.mean[0]
        return math.sqrt(abs(extra_slope @ moved))

    def score(self, approximation: GaussianApproximation) -> Score | None:
        """At a fixed point the pseudo-observations' own movement does not count (Seeger 2005)."""
        conditional, likelihood = approximation.conditional, self.likelihood
        of_prior = conditional.score()
        if not any(map(likelihood.family.owns, conditional.prior.theta)):
            return of_prior
        return lambda at: of_prior(at) + float(tilted_moments(likelihood, conditional, at.theta)[0].sum())
