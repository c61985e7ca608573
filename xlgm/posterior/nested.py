"""``method="nested"``: a conditional Gaussian that also knows how its marginals depart from normal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..inference.latent.laplace import Laplace
from ..inference.latent.nested import Correction, Expansion
from ..model.families import Likelihood
from ..model.hyperparameters import Theta
from ..solvers import batched
from ..solvers.conditional import Conditional
from ..solvers.interface import Pseudo, View
from ..solvers.predictive import Predictive, TargetFeatures

IN_FULL = "nested in full"
"""The feature that marks the rows which get the full form. The others get the simplified one."""

_KEPT_ELEMENTS = 1 << 23
_CHUNK_ELEMENTS = 1 << 20


class NestedSupport(NamedTuple):
    """A `Support`, with the likelihood that corrects it."""

    weight: float
    theta: Theta
    pseudo: Pseudo
    likelihood: Likelihood


def with_corrected_mean(conditional: Conditional, likelihood: Likelihood) -> Conditional:
    """The simplified form's means, everywhere at once, are those of slightly steeper pseudo-observations."""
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
    #: The whole move of each coefficient's mean, the ratio of the sds, and the skewness.
    coefficients: Correction

    @classmethod
    def of(cls, conditional: Conditional, likelihood: Likelihood) -> NestedPredictive:
        corrected = with_corrected_mean(conditional, likelihood)
        plain = corrected.predictive()
        factorization, solver = conditional.factorization, conditional.prior.solver
        expansion = Expansion.of(
            likelihood,
            conditional,
            corrected.mean[0],
            int(np.clip(_KEPT_ELEMENTS // len(plain.states), 64, 4096)),
        )
        slopes, borders, states = Laplace(likelihood).skew_slopes(conditional), [], []
        step = max(1, _CHUNK_ELEMENTS // solver.rows)
        units = (
            1.0 * np.equal.outer(np.arange(solver.rows), expansion.rows[start : start + step])
            for start in range(0, len(expansion.rows), step)
        )
        for linear in (each for source in (units, [slopes[:, None]]) for each in source):
            border, solved = factorization.solve(factorization.fold(linear[None]))
            borders.append(border)
            states.append(solved.state)
        border = np.hstack(borders)
        return cls(
            **{each.name: getattr(plain, each.name) for each in fields(plain)},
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
        found, step = np.empty((3, *mean.shape)), max(16, _CHUNK_ELEMENTS // self.moved_states.shape[1])
        for rows in (slice(start, start + step) for start in range(0, target.size, step)):
            part = target if step >= target.size else target[rows]
            in_full = np.flatnonzero(part.features[IN_FULL][:, 0])
            for view, reach in enumerate(self._responses(part, views) / sd[:, rows, None]):
                found[:, view, rows] = self.expansion.simplified(reach[:, :-1])
                found[:, view, rows.start + in_full] = self.expansion.full(
                    reach[in_full, :-1], reach[in_full, -1]
                )
        shift, ratio, skewness = found
        return mean + shift * sd, covariance * ratio * ratio[:, None], skewness

    def _responses(self, target: TargetFeatures, views: Sequence[View]) -> np.ndarray:
        """How each view moves with each column, as (views, rows, columns)."""
        count, (views, whole) = len(views), self._with_whole(target, views)
        values = self.core.moments(target.features, views, self.moved_states, target.memo)[0]
        for index, view in enumerate(views):
            values[index] += self._border_part(
                target.features, view, self.moved_border, np.zeros(values.shape[2])
            )
        if whole:
            assert target.own is not None
            own = target.own
            slopes = np.column_stack([np.equal.outer(own, self.expansion.rows), self.slopes[own]])
            force = slopes * (self.damping[own] * (own >= 0))[:, None]
            force -= self._own_pseudo(target).precision[0, 0, :, None] * values[whole[0]]
            noise = batched.diagonal(self._shared_residuals(target, [view.terms for view in views]))
            values += noise[..., None] * force
        return values[:count]


def _of_coefficients(conditional: Conditional, expansion: Expansion, border: np.ndarray) -> Correction:
    solver = conditional.prior.solver
    where = dict(zip((term.name for term in solver.border), solver.slices))
    moved = np.vstack([term.prior.basis @ border[where[term.name]] for term in solver.coefficients])
    sd = np.sqrt(conditional.coefficients()[1])
    reach = moved / np.maximum(sd, 1e-150)[:, None]
    found = expansion.full(reach[:, :-1], reach[:, -1], exact=len(expansion.rows))
    return found._replace(shift=(reach[:, -1] + found.shift) * sd)
