"""A Matérn field whose sd and range follow covariates (Paciorek and Schervish 2006).

With local sds σ and ranges ρ, and r² = (ρᵢ² + ρⱼ²) / 2, the covariance in D dimensions is
σᵢ σⱼ (ρᵢ ρⱼ / r²)^(D/2) times the stationary correlation at the range r.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from ...linalg.dense import distinct_rows
from ...model.components import Field
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from .base import PairSampler
from .chain import ChainTerm
from .field import FieldKernel

if TYPE_CHECKING:
    from ...linalg.fields import DrawPlan

# In the order of drawing, the covariate's whole span counts as this share of the places' span. That is enough to
# tell apart the rows of one place.
_COVARIATE_SPAN = 1e-5


def kernel_of(field: Field, rows: Rows, time: ChainTerm | None) -> FieldKernel:
    return (VaryingKernel if field.variations else FieldKernel)(field, rows, time)


def local_correlation(
    field: Field, theta: Theta, distance: np.ndarray, left: np.ndarray, right: np.ndarray, dimensions: int
) -> np.ndarray:
    """``left`` and ``right`` are the two ends' ranges over the field's own, and broadcast to the distances."""
    inverse_square = left * left + right * right
    np.divide(2, inverse_square, out=inverse_square)
    scaled = np.sqrt(inverse_square)
    scaled *= distance
    correlation = field.correlation(scaled, field.length(theta))
    overlap = inverse_square
    overlap *= left
    overlap *= right
    correlation *= overlap
    if dimensions == 3:
        correlation *= np.sqrt(overlap, out=overlap)
    return correlation


class VaryingKernel(FieldKernel):
    """After the point, its features have each variation's covariate less its centre.

    A local sd acts as a weight that depends on θ. So with one range, the stationary products and draws are exact.
    """

    def __init__(self, component: Field, rows: Rows, time: ChainTerm | None) -> None:
        super().__init__(component, rows, time)
        self.covariate_columns = tuple(range(self.dimensions, self.dimensions + len(component.variations)))
        self._variations = {
            variation.parameter: (variation, column)
            for variation, column in zip(component.variations, self.covariate_columns)
        }
        if "range" in self._variations:
            self.point_columns = (*self.point_columns, self._variations["range"][1])

    def features(self, rows: Rows) -> np.ndarray:
        points, others = np.hsplit(super().features(rows), [self.dimensions])
        offsets = [variation.offsets(rows) for variation in self.component.variations]
        return np.column_stack([points, *offsets, others])

    def _times(self, features: np.ndarray) -> np.ndarray:
        return np.column_stack([features[:, -3:-1], np.ones(len(features))])

    def _ratios(self, parameter: str, theta: Theta, sites: np.ndarray) -> np.ndarray | None:
        if parameter not in self._variations:
            return None
        variation, column = self._variations[parameter]
        return variation.ratios(theta, sites[..., column])

    def sd_ratios(self, theta: Theta, sites: np.ndarray) -> np.ndarray | None:
        return self._ratios("sd", theta, sites)

    def _weighted(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        """With the local sds in the weights."""
        if (ratios := self.sd_ratios(theta, features)) is None:
            return features
        return np.column_stack([features[:, :-1], features[:, -1] * ratios])

    def correlations(
        self, theta: Theta, distance: np.ndarray, sites: np.ndarray, first: Any, second: Any
    ) -> np.ndarray:
        if (ranges := self._ratios("range", theta, sites)) is None:
            return self.correlation(theta)(distance)
        return local_correlation(
            self.component, theta, distance, ranges[first], ranges[second], self.dimensions
        )

    def pair(self, left: np.ndarray, right: np.ndarray) -> Any:
        return super().pair(left, right), np.vstack([left, right])

    def in_single_precision(self, pairing: Any) -> Any:
        return pairing

    def covariance(self, theta: Theta, pairing: Any) -> np.ndarray:
        plain, both = pairing
        first, second = np.s_[: len(plain.left), None], np.s_[len(plain.left) :]
        out = self.correlations(theta, self._distance(theta, plain), both, first, second)
        if (ratios := self.sd_ratios(theta, both)) is not None:
            out *= ratios[first]
            out *= ratios[second]
        return self._scaled(theta, plain, out)

    def variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        return super().variance(theta, self._weighted(theta, features))

    def fast_product(
        self, theta: Theta, targets: np.ndarray, sites: np.ndarray, columns: int
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        if "range" in self._variations:
            return None
        return super().fast_product(
            theta, self._weighted(theta, targets), self._weighted(theta, sites), columns
        )

    def prior_sampler(self, theta: Theta, sites: np.ndarray, targets: np.ndarray, memo: dict) -> PairSampler:
        return super().prior_sampler(
            theta, self._weighted(theta, sites), self._weighted(theta, targets), memo
        )

    def _draw_plan(
        self, theta: Theta, sites: np.ndarray, targets: np.ndarray, memo: dict
    ) -> tuple[DrawPlan, tuple[np.ndarray, np.ndarray]]:
        """Under a varying range, always point by point: a circulant embedding needs a stationary field."""
        if "range" not in self._variations:
            return super()._draw_plan(theta, sites, targets, memo)
        from ...linalg.fields.draws import plan_by_matrix
        from ...linalg.fields.neighbours import draw_order

        if self.name not in memo:
            both = np.vstack([sites, targets])
            first, index = distinct_rows(both[:, self.point_columns])
            memo[self.name] = both[first], index, None
        distinct, index, order = memo[self.name]
        places = self.stretched(theta, distinct[:, : self.dimensions])
        if order is None or self.component.anisotropy:
            covariate = distinct[:, self.point_columns[-1]]
            scale = _COVARIATE_SPAN * (np.ptp(places, axis=0).max() or 1.0) / (np.ptp(covariate) or 1.0)
            order = draw_order(np.column_stack([places, scale * (covariate - covariate.min())]))
            memo[self.name] = distinct, index, order

        def among(members: np.ndarray) -> np.ndarray:
            distance = cdist(places[members], places[members])
            return self.correlations(theta, distance, distinct[members], np.s_[:, None], np.s_[:])

        return plan_by_matrix(among, order), (index[: len(sites)], index[len(sites) :])
