"""``method="nested"``: a conditional Gaussian that also knows how its marginals depart from normal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import chain

import numpy as np

from ..inference.latent.laplace import Laplace
from ..inference.latent.nested import Correction, Expansion
from ..inference.theta.integrate import Support
from ..model.families import Likelihood
from ..solvers import batched
from ..solvers.conditional import Conditional, Solver
from ..solvers.interface import View
from ..solvers.predictive import Predictive, TargetFeatures

IN_FULL = "nested in full"
"""The feature that marks the rows which get the full nested Laplace approximation, and not the simplified one."""

_KEPT_ELEMENTS = 1 << 23
_CHUNK_ELEMENTS = 1 << 20


def with_corrected_mean(conditional: Conditional, likelihood: Likelihood) -> Conditional:
    """The simplified Laplace approximation's means, which follow from a change in the pseudo-observations' slopes."""
    pseudo = conditional.pseudo
    return conditional.with_slope(pseudo.anchor, pseudo.slope + Laplace(likelihood).skew_slopes(conditional))


@dataclass(frozen=True, eq=False)
class NestedPredictive(Predictive):
    """Its means, and so its draws, carry the first-order correction.

    The columns of ``moved_states`` and ``moved_border`` are the response to a unit slope at each of the
    expansion's rows, and last the correction itself. ``slopes`` are the correction's, and ``damping`` folds
    the noise into any slope.
    """

    expansion: Expansion
    moved_states: np.ndarray
    moved_border: np.ndarray
    slopes: np.ndarray
    damping: np.ndarray
    #: For each coefficient: the shift of its mean, the ratio of the new sd to the old, and the skewness.
    coefficients: Correction

    @classmethod
    def of(cls, solver: Solver, likelihood: Likelihood, support: Support) -> NestedPredictive:
        conditional = solver.at(support.theta).condition(support.pseudo)
        corrected = with_corrected_mean(conditional, likelihood)
        plain, factorization = corrected.predictive(), conditional.factorization
        most_rows = int(np.clip(_KEPT_ELEMENTS // len(plain.states), 64, 4096))
        expansion = Expansion.of(likelihood, conditional, corrected.mean[0], most_rows)
        slopes, borders, states = Laplace(likelihood).skew_slopes(conditional), [], []
        step = max(1, _CHUNK_ELEMENTS // solver.rows)
        units = (
            1.0 * np.equal.outer(np.arange(solver.rows), expansion.rows[start : start + step])
            for start in range(0, len(expansion.rows), step)
        )
        for linear in chain(units, [slopes[:, None]]):
            border, solved = factorization.solve(factorization.fold(linear[None]))
            borders.append(border)
            states.append(solved.state)
        border = np.hstack(borders)
        return cls(
            **{attribute.name: getattr(plain, attribute.name) for attribute in fields(plain)},
            expansion=expansion,
            moved_states=np.hstack(states),
            moved_border=border,
            slopes=slopes,
            damping=factorization.fold(np.ones((1, solver.rows, 1)))[0, :, 0],
            coefficients=_of_coefficients(conditional, expansion, border),
        )

    def corrected_moments(
        self, target: TargetFeatures, views: Sequence[View]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `moments`, by the nested approximation, and the skewness (views, rows)."""
        mean, covariance = self.moments(target, views)
        sd = np.sqrt(np.maximum(batched.diagonal(covariance), 1e-300))
        correction, step = np.empty((3, *mean.shape)), max(16, _CHUNK_ELEMENTS // self.moved_states.shape[1])
        for rows in (slice(start, start + step) for start in range(0, target.size, step)):
            chunk = target if step >= target.size else target[rows]
            full = np.flatnonzero(chunk.features[IN_FULL][:, 0])
            for view, in_sds in enumerate(self._responses(chunk, views) / sd[:, rows, None]):
                correction[:, view, rows] = self.expansion.simplified(in_sds[:, :-1])
                in_full = self.expansion.full(in_sds[full, :-1], in_sds[full, -1])
                correction[:, view, rows.start + full] = in_full
        shift, ratio, skewness = correction
        return mean + shift * sd, covariance * ratio * ratio[:, None], skewness

    def _responses(self, target: TargetFeatures, views: Sequence[View]) -> np.ndarray:
        """How each view moves with each column, as (views, rows, columns)."""
        count, (views, predictors) = len(views), self.with_predictors(target, views)
        values = self.core_part(target, views, self.moved_states)[0]
        no_means = np.zeros(values.shape[2])
        for index, view in enumerate(views):
            values[index] += self.border_part(target, view, self.moved_border, no_means)
        if predictors:
            rows = self.fitted_rows(target)
            slopes = np.dstack([np.equal.outer(rows, self.expansion.rows), self.slopes[rows]])
            net_slopes = slopes * (self.damping[rows] * (rows >= 0))[..., None]
            net_slopes -= batched.multiply(self.fitted_pseudo(target).precision, values[predictors])
            values += np.einsum(
                "vpn,pnr->vnr", self.shared_residuals(target, views)[:, predictors], net_slopes
            )
        return values[:count]


def coefficient_rows(solver: Solver, border: np.ndarray) -> np.ndarray:
    """Columns of the border's weights, as columns of coefficients."""
    slices = dict(zip((term.name for term in solver.border), solver.slices))
    return np.vstack([term.prior.basis @ border[slices[term.name]] for term in solver.coefficients])


def _of_coefficients(conditional: Conditional, expansion: Expansion, border: np.ndarray) -> Correction:
    moved = coefficient_rows(conditional.prior.solver, border)
    sd = np.sqrt(conditional.coefficients()[1])
    in_sds = moved / np.maximum(sd, 1e-150)[:, None]
    correction = expansion.full(in_sds[:, :-1], in_sds[:, -1], exact=len(expansion.rows))
    return correction._replace(shift=(in_sds[:, -1] + correction.shift) * sd)
