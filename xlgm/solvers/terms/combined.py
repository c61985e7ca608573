"""A kernel whose values at the fitted sites are sums over points: a polygon's cells, or one point times a loading."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...linalg.dense import distinct_rows
from ...model.hyperparameters import Theta
from ..loadings import Loadings
from .base import KernelTerm, PairSampler


class _Pairing(NamedTuple):
    of_points: Any
    #: Whether the left rows are the fitted sites too.
    fitted: bool


def _are_sites(features: np.ndarray) -> bool:
    """A fitted site's only feature is its number, and any term has more than that."""
    return features.shape[1] == 1


class CombinedKernel(KernelTerm):
    """Stands for ``term`` in the dense core. ``matrix`` takes the rows of ``features`` to the fitted sites."""

    def __init__(
        self, term: KernelTerm, features: np.ndarray, matrix: sparse.csr_array, loadings: Loadings
    ) -> None:
        self.name, self.output, self._term, self._loadings = term.name, term.output, term, loadings
        first, index = distinct_rows(features[:, :-1])
        self.points = np.column_stack([features[first, :-1], np.ones(len(first))])
        self._matrix = matrix @ sparse.csr_array((features[:, -1], (np.arange(len(index)), index)))

    def _to_sites(self, theta: Theta, values: np.ndarray) -> np.ndarray:
        return np.reshape(self._loadings.at_rows(self.name, theta), (-1, 1)) * (self._matrix @ values)

    def pair(self, left: np.ndarray, right: np.ndarray) -> _Pairing:
        fitted = _are_sites(left)
        return _Pairing(self._term.pair(self.points, self.points if fitted else left), fitted)

    def covariance(self, theta: Theta, pairing: _Pairing) -> np.ndarray:
        cross = self._to_sites(theta, self._term.covariance(theta, pairing.of_points)).T
        return self._to_sites(theta, cross) if pairing.fitted else np.ascontiguousarray(cross)

    def variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        return self._term.variance(theta, features)

    def among(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        return self._term.among(theta, features)

    def prior_sampler(self, theta: Theta, sites: np.ndarray, targets: np.ndarray, memo: dict) -> PairSampler:
        plain = self._term.prior_sampler(
            theta, self.points, self.points[:1] if _are_sites(targets) else targets, memo
        )

        def draw(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
            at_points, at_targets = plain(rng, count)
            return self._to_sites(theta, at_points), at_targets

        return draw

    def fast_product(
        self, theta: Theta, targets: np.ndarray, sites: np.ndarray, columns: int
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        if (product := self._term.fast_product(theta, targets, self.points, columns)) is None:
            return None
        loadings = np.reshape(self._loadings.at_rows(self.name, theta), (-1, 1))
        return lambda weights: product(self._matrix.T @ (loadings * weights))
