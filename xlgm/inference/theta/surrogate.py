"""A cheap stand-in for θ's log posterior, which is fitted to a few evaluations and can be sampled directly.

At the coordinates x of a `Frame`, the log posterior lies below the mode's by the *drop*

    Σⱼ profileⱼ((xⱼ − shiftⱼ) / scaleⱼ) + the prior's excess

where each shift and scale depends on the earlier coordinates alone. Profiles describe skew and tails, shifts
describe curved ridges, and scales describe funnels. So, but for weights, the density is a triangular
(Knothe-Rosenblatt) transport of independent variables.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from .basis import NODES, ProfileBasis
from .surface import REACH

# Drops are fitted as log(drop + _OFFSET), so that very deep drops do not outweigh the bulk. On that scale the
# surrogate may be off by _NOISE near the mode, and by twice as much at a drop of _DEEP.
_OFFSET, _NOISE, _DEEP = 1.5, 0.03, 6.0
_MOST_STEPS = 30
# Along each axis, mass further than this below the top is left out.
_DEPTH = 10.0


class Sample(NamedTuple):
    """The mean of the exponentials of ``log_weights`` estimates the integral of exp(−drop) over x."""

    x: np.ndarray
    log_weights: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return special.softmax(self.log_weights)


@cache
def normal_scores(dimensions: int, power: int) -> np.ndarray:
    """2 ** ``power`` quasi-random points of a standard normal, the same at every call."""
    from scipy.stats import qmc

    return special.ndtri(qmc.Sobol(dimensions, rng=0).random_base2(power) + 2.0**-32)


def _integral(values: np.ndarray) -> np.ndarray:
    """From zero to each node, along the last axis."""
    total = np.zeros_like(values)
    total[..., 1:] = np.cumsum(np.diff(NODES) * (values[..., 1:] + values[..., :-1]) / 2, axis=-1)
    return total - total[..., [len(NODES) // 2]]


class Surrogate:
    """With no ``coefficients``, it is the best guess from the curvature at the mode and the prior."""

    def __init__(self, basis: ProfileBasis, coefficients: np.ndarray | None = None) -> None:
        self.basis, self.frame = basis, basis.frame
        self.coefficients = np.zeros(basis.size) if coefficients is None else coefficients
        by_axis = np.array([self.coefficients[positions] for positions in basis.profiles])
        log_ratios = np.vecdot(basis.profile_functions, by_axis[:, None])
        self._fitted_slopes = basis.plain_slopes * np.exp(log_ratios)
        self._slopes = self._fitted_slopes + basis.tail_slopes
        self._profiles = _integral(self._slopes)

    def drops(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The drop at each point, and its derivatives in the coefficients."""
        basis, regressors = self.basis, self.frame.regressors(x)
        drops, jacobian = basis.prior_excess(x), np.empty((len(x), basis.size))
        for axis, (shifts, scales) in enumerate(zip(basis.shifts, basis.scales)):
            by_shift, by_scale = basis.functions(shifts, regressors), basis.functions(scales, regressors)
            scale = np.exp(by_scale @ self.coefficients[scales.positions])
            residual = (x[:, axis] - by_shift @ self.coefficients[shifts.positions]) / scale
            drops += np.interp(residual, NODES, self._profiles[axis])
            slope = np.interp(residual, NODES, self._slopes[axis])
            jacobian[:, shifts.positions] = -(slope / scale)[:, None] * by_shift
            jacobian[:, scales.positions] = -(slope * residual)[:, None] * by_scale
            by_profile = _integral(self._fitted_slopes[axis] * basis.profile_functions[axis].T)
            at_points = [np.interp(residual, NODES, derivative) for derivative in by_profile]
            jacobian[:, basis.profiles[axis]] = np.transpose(at_points)
        return drops, jacobian

    def misfit(self, x: np.ndarray, observed: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Observed less fitted drops, and the fitted ones' derivatives, in sds of the error that is allowed."""
        fitted, jacobian = self.drops(x)
        observed = fitted if observed is None else np.maximum(observed, -1)
        # A very deep drop counts for little, unless the surrogate puts mass there.
        sd = _NOISE * (1 + (np.clip(observed, 0, np.maximum(fitted, _DEEP + 2)) / _DEEP) ** 2)
        residuals = np.log((observed + _OFFSET) / (fitted + _OFFSET)) / sd
        return residuals, jacobian / ((fitted + _OFFSET) * sd)[:, None]

    def refitted(self, x: np.ndarray, observed: np.ndarray) -> Surrogate:
        """The most probable coefficients given these drops, by Gauss-Newton steps from the present ones."""
        best, (residuals, jacobian) = self, self.misfit(x, observed)
        for _ in range(_MOST_STEPS):
            start = best.coefficients
            loss, gram = residuals @ residuals + start @ start, jacobian @ jacobian.T + np.eye(len(x))
            step = jacobian.T @ np.linalg.solve(gram, residuals + jacobian @ start) - start
            for length in 0.5 ** np.arange(7) / max(1, np.abs(step).max()):
                trial = Surrogate(self.basis, start + length * step)
                misfit = trial.misfit(x, observed)
                if (gain := loss - misfit[0] @ misfit[0] - trial.coefficients @ trial.coefficients) > 0:
                    best, (residuals, jacobian) = trial, misfit
                    break
            if not gain > 0.01:
                break
        return best

    def chi_square(self, x: np.ndarray, observed: np.ndarray) -> float:
        """What `refitted` minimises. If the surrogate suits the posterior, it is about 1 for each point."""
        residuals = self.misfit(x, observed)[0]
        return float(residuals @ residuals + self.coefficients @ self.coefficients)

    def deviance(self, x: np.ndarray, observed: np.ndarray) -> float:
        """Minus twice the log marginal likelihood of the drops, by Laplace's method and up to a constant."""
        jacobian = self.misfit(x, observed)[1]
        log_determinant = np.linalg.slogdet(jacobian @ jacobian.T + np.eye(len(x)))[1]
        return self.chi_square(x, observed) + float(log_determinant)

    def transport(self, scores: np.ndarray) -> Sample:
        """Carry points of a standard normal to the surrogate."""
        basis, x, regressors = self.basis, np.zeros_like(scores), np.zeros_like(scores)
        log_weights = np.zeros(len(scores))
        for axis in range(scores.shape[1]):
            log_volumes = self._log_volumes(axis)
            log_density = log_volumes - self._profiles[axis]
            reached = np.abs(NODES) * np.abs(self.frame.root[:, axis]).max() < REACH
            cdf = _integral(np.exp(log_density) * (reached & (log_density > log_density.max() - _DEPTH)))
            cdf -= cdf[0]
            residual = np.interp(special.ndtr(scores[:, axis]) * cdf[-1], cdf, NODES)
            shift, log_scale = self._shift_and_log_scale(axis, regressors)
            x[:, axis] = shift + np.exp(log_scale) * residual
            regressors[:, axis] = self.frame.regressor(axis, x[:, axis], regressors)
            log_weights += log_scale - np.interp(residual, NODES, log_volumes) + np.log(cdf[-1])
        return Sample(x, log_weights - basis.prior_excess(x))

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """The independent variables: each coordinate less its shift, over its scale."""
        regressors = self.frame.regressors(x)
        by_axis = [self._shift_and_log_scale(axis, regressors) for axis in range(x.shape[1])]
        shifts, log_scales = np.transpose(by_axis, (1, 2, 0))
        return (x - shifts) * np.exp(-log_scales)

    def _shift_and_log_scale(self, axis: int, regressors: np.ndarray) -> list[np.ndarray]:
        return [
            self.basis.functions(terms, regressors) @ self.coefficients[terms.positions]
            for terms in (self.basis.shifts[axis], self.basis.scales[axis])
        ]

    def _log_volumes(self, axis: int) -> np.ndarray:
        """What each node of an axis adds to the later axes' log scales. Sampling by it evens the weights."""
        powers = self.basis.powers(axis, self.frame.regressor(axis, NODES, np.zeros((1, axis))))
        log_volumes = np.zeros_like(NODES)
        for terms in self.basis.scales[axis + 1 :]:
            of_axis, coefficients = terms.first == axis, terms.sds * self.coefficients[terms.positions]
            log_volumes += powers[:, terms.powers[of_axis]] @ coefficients[of_axis]
        return log_volumes
