"""Terms that the Schur complement takes: coefficients, small Markov terms, small fields and nuggets."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from ...linalg.dense import Cholesky, distinct_rows, multiply_rows
from ...model.coefficients import CoefficientPrior
from ...model.components import Nugget
from ...model.formula.design import DesignRows
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ..batched import slices
from ..interface import Sampler
from .base import Basis, BorderTerm, KernelTerm, MarkovTerm

_CHUNK_ELEMENTS = 1 << 20


class Coefficients(BorderTerm, Basis):
    """The formula's part. Features are the scaled columns, then the prior mean with any offset."""

    varies = at_cells = False

    def __init__(self, name: str, prior: CoefficientPrior) -> None:
        self.name, self.prior, self.size = name, prior, prior.basis.shape[1]
        self.precision, self.log_determinant = prior.precision, prior.log_determinant

    def features_of(self, design: DesignRows) -> np.ndarray:
        mean = design.matrix @ self.prior.mean + design.offset
        return np.column_stack([design.matrix @ self.prior.basis, mean])

    def at(self, theta: Theta) -> Basis:
        return self

    def columns(self, features: np.ndarray) -> np.ndarray:
        return features[:, :-1]

    def mean(self, features: np.ndarray) -> np.ndarray:
        return features[:, -1]


class NuggetTerm(BorderTerm):
    """It has no columns, only a residual. ``field`` names the component that a ratio refers to."""

    size, varies = 0, False
    noisy = is_nugget = True
    at_cells = False

    def __init__(self, component: Nugget, field: str | None) -> None:
        self.name, self._by = component.name, component.by
        self._field = field if component.ratio is not None else None

    def features(self, rows: Rows) -> np.ndarray:
        return rows.numbers(self._by)[:, None]

    def at(self, theta: Theta) -> Basis:
        if self._field is None:
            return _NuggetBasis(theta[f"{self.name}.sd"] ** 2)
        return _NuggetBasis(theta[f"{self.name}.ratio"] * theta[f"{self._field}.sd"] ** 2)


class _NuggetBasis(Basis):
    precision = np.zeros((0, 0))
    log_determinant = 0.0

    def __init__(self, variance: float) -> None:
        self._variance = variance

    def columns(self, features: np.ndarray) -> np.ndarray:
        return features[:, :0]

    def residual_variance(self, features: np.ndarray) -> np.ndarray:
        return self._variance * features[:, 0] ** 2


class MarkovBorder(BorderTerm):
    """A small Markov term, on an orthonormal basis of the values that meet its constraints."""

    varies = False

    def __init__(self, term: MarkovTerm) -> None:
        self.term, self.name, self.output, self.noisy = term, term.name, term.output, term.noisy
        self.basis = None
        if term.constraints is not None:
            self.basis = _eigenbasis(term, linalg.null_space(term.constraints.toarray()))
        self.size = term.size if self.basis is None else self.basis.shape[1]

    def features(self, rows: Rows) -> np.ndarray:
        return self.term.features(rows)

    def at(self, theta: Theta) -> Basis:
        return _MarkovBasis(self, theta)


def _dense_precision(term: MarkovTerm, theta: Theta) -> np.ndarray:
    precision = np.zeros((term.size, term.size))
    precision[term.entries] = term.values(theta)
    return np.tril(precision) + np.tril(precision, -1).T


def _eigenbasis(term: MarkovTerm, basis: np.ndarray) -> np.ndarray:
    """Rotate the basis to the precision's eigenvectors, flat ones first, so that rounding leaves those flat."""
    return basis @ np.linalg.eigh(basis.T @ _dense_precision(term, {f"{term.name}.sd": 1.0}) @ basis)[1]


class _MarkovBasis(Basis):
    def __init__(self, border: MarkovBorder, theta: Theta) -> None:
        self._term, self._basis, self._theta = border.term, border.basis, theta
        self.precision = _dense_precision(border.term, theta)
        self.log_determinant = border.term.normaliser(theta)
        if border.basis is not None:
            flat = len(border.term.pins) - (border.term.size - border.size)
            eigenvalues = ((self.precision @ border.basis) * border.basis).sum(axis=0)
            self.precision = np.diag(np.where(np.arange(border.size) < flat, 0.0, eigenvalues))

    def columns(self, features: np.ndarray) -> np.ndarray:
        projector = self._term.stencil(self._theta, features).matrix(self._term.size)
        return projector.toarray() if self._basis is None else projector @ self._basis

    def residual_variance(self, features: np.ndarray) -> np.ndarray:
        return self._term.residual_variance(self._theta, features)

    def residual_sampler(self, features: np.ndarray, memo: dict) -> Sampler | None:
        return self._term.residual_sampler(self._theta, features, memo)


class KernelBorder(BorderTerm):
    """A kernel term through its whitened values at ``knots``, which are the distinct fitted rows."""

    def __init__(self, term: KernelTerm, features: np.ndarray) -> None:
        self.term, self.name, self.output = term, term.name, term.output
        self.knots = features[distinct_rows(features[:, :-1])[0]]
        self.knots[:, -1] = 1
        self.size, self.pairing = len(self.knots), term.pair(self.knots, self.knots)

    def features(self, rows: Rows) -> np.ndarray:
        return self.term.features(rows)

    def at(self, theta: Theta) -> KernelBasis:
        return KernelBasis(self.term, self.knots, self.term.covariance(theta, self.pairing), theta)


def whitening_of(covariance: np.ndarray) -> np.ndarray:
    """The inverse root, after jitter is added in place for knots that nearly coincide."""
    covariance[np.diag_indices_from(covariance)] *= 1 + 1e-11 * math.sqrt(len(covariance))
    return Cholesky(covariance).inverse_root


class KernelBasis(Basis):
    log_determinant = 0.0

    def __init__(self, term: KernelTerm, knots: np.ndarray, covariance: np.ndarray, theta: Theta) -> None:
        self._term, self._knots, self._theta = term, knots, theta
        self.precision = np.eye(len(knots))
        self._whitening = whitening_of(covariance)

    def columns(self, features: np.ndarray) -> np.ndarray:
        cross = self._term.covariance(self._theta, self._term.pair(features, self._knots))
        return multiply_rows(self._whitening, cross)

    def residual_variance(self, features: np.ndarray) -> np.ndarray:
        explained = np.square(self.columns(features)).sum(axis=1)
        return np.maximum(self._term.variance(self._theta, features) - explained, 0)

    def residual_sampler(self, features: np.ndarray, memo: dict) -> Sampler | None:
        prior = self._term.prior_sampler(self._theta, self._knots, features, memo)
        step = max(1, _CHUNK_ELEMENTS // len(self._knots))

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            at_knots, out = prior(rng, count)
            white = self._whitening @ at_knots
            for rows in slices(len(features), step):
                out[rows] -= self.columns(features[rows]) @ white
            return out

        return draw
