"""The one solver interface: given θ and pseudo-observations, the conditional Gaussian."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..caching import cached_property
from ..linalg.dense import Cholesky
from ..model.hyperparameters import Theta
from . import batched
from .interface import Core, PseudoObservations, Solved, View
from .loadings import LoadedPrior, Loadings
from .predictive import Predictive, TargetFeatures
from .terms.base import Basis, BorderTerm, Term
from .terms.border import Coefficients


class Solver:
    """A latent Gaussian model at its fitted rows. ``solver.at(theta).condition(pseudo)`` does the work."""

    def __init__(
        self,
        core: Core,
        core_terms: Sequence[Term],
        border: Sequence[BorderTerm],
        coefficients: Sequence[Coefficients],
        fitted: TargetFeatures,
        predictors: Sequence[View],
        loadings: Loadings | None = None,
    ) -> None:
        """For each of the whole ``predictors``, ``coefficients`` has one of the border's terms.

        There are ``loadings`` if the rows are those of stacked blocks.
        """
        self.core, self.border, self.fitted, self.features = core, list(border), fitted, fitted.features
        self.coefficients, self.predictors, self.outputs = coefficients, predictors, predictors[-1].output + 1
        self.terms = {term.name: term for term in [*border, *core_terms]}
        self.core_terms, self.rows = frozenset(term.name for term in core_terms), fitted.size
        self.loadings = loadings or Loadings({}, np.zeros(0, int))
        ends = np.cumsum([0, *(term.size for term in border)])
        self.slices = [slice(start, end) for start, end in pairwise(ends)]
        self.width = int(ends[-1])
        self.varies = any(term.varies for term in border)
        self._layout: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def is_stacked(self) -> bool:
        return len(self.loadings.block) > 0

    @property
    def seconds(self) -> float:
        """A rough cost of conditioning once, from sizes alone, so that choices made by it are repeatable."""
        per_row = 1e-7 * self.outputs**2 + 6e-9 * self.width + 1e-10 * self.width**2
        return self.core.seconds * (1 + self.width / 100) + self.rows * self.outputs * per_row

    @property
    def map_seconds(self) -> float:
        """`seconds`, or more where maps need a denser factor than the fit does."""
        return self.seconds * (3 if any(term.wide_stencils for term in self.core.markov) else 1)

    @property
    def description(self) -> str:
        notes = [f"{term.name}: {term.description}" for term in self.terms.values() if term.description]
        return self.core.description + (f" ({'; '.join(notes)})" if notes else "")

    def nugget_variance(self, theta: Theta) -> np.ndarray:
        """The variance of the declared nuggets at the rows, as (M, rows)."""
        variance = np.zeros((self.outputs, self.rows))
        for term in self.border:
            if term.is_nugget:
                variance[term.output] += term.at(theta).residual_variance(self.features[term.name])
        return variance

    def layout(self, theta: Theta, bases: Sequence[Basis]) -> tuple[np.ndarray, np.ndarray]:
        """The border's columns (M, rows, width), and the prior mean (M, rows)."""
        columns, mean = self._layout or self._plain_layout(bases)
        for term, basis, span in zip(self.border, bases, self.slices):
            if term.name in self.loadings.names:
                columns = columns.copy()
                columns[0, :, span] *= np.reshape(self.loadings.at_rows(term.name, theta), (-1, 1))
            if term.mean_varies:
                mean = mean + basis.mean(self.features[term.name])
        return columns, mean

    def _plain_layout(self, bases: Sequence[Basis]) -> tuple[np.ndarray, np.ndarray]:
        columns, mean = np.zeros((self.outputs, self.rows, self.width)), np.zeros((self.outputs, self.rows))
        for term, basis, span in zip(self.border, bases, self.slices):
            features = self.fitted.of(term.name)
            columns[term.output, :, span] = self.fitted.at_rows(term.name, basis.columns(features))
            if not term.mean_varies:
                mean[term.output] += self.fitted.at_rows(term.name, basis.mean(features))
        if not self.varies:
            self._layout = columns, mean
        return columns, mean

    def at(self, theta: Theta) -> LatentPrior:
        return LatentPrior(self, theta)


class LatentPrior:
    """The prior at one θ."""

    def __init__(self, solver: Solver, theta: Theta) -> None:
        self.solver, self.theta = solver, theta
        self.core = solver.core.at(theta)
        self.bases = [term.at(theta) for term in solver.border]
        self.columns, self.mean = solver.layout(theta, self.bases)
        self.precision = np.zeros((solver.width, solver.width))
        self.log_determinant = sum(basis.log_determinant for basis in self.bases)
        noise: list[tuple[int, Any]] = solver.core.noise(theta)
        if common := solver.loadings.common_to(solver.core_terms):
            loadings = np.asarray(solver.loadings.at_rows(common, theta))
            self.core = LoadedPrior(self.core, loadings)
            noise = [(output, variance * loadings**2) for output, variance in noise]
        for term, basis, span in zip(solver.border, self.bases, solver.slices):
            self.precision[span, span] = basis.precision
            if term.noisy:
                variance = basis.residual_variance(solver.fitted.of(term.name))
                variance = solver.fitted.at_rows(term.name, variance, 2)
                noise.append((term.output, variance * solver.loadings.at_rows(term.name, theta) ** 2))
        self.noise = np.zeros_like(self.mean) if noise else None
        for output, variance in noise:
            self.noise[output] += variance  # type: ignore[index]

    def condition(self, pseudo: PseudoObservations) -> Conditional:
        return Conditional(Factorization(self, pseudo.precision), pseudo.anchor, pseudo.slope)


class Factorization:
    """All the work that depends on the pseudo-observations' precisions alone.

    For precisions W and noise of variance D, ``damping`` is (I + WD)⁻¹ and ``folded`` is (I + WD)⁻¹ W.
    """

    def __init__(self, prior: LatentPrior, precision: np.ndarray) -> None:
        self.prior, self.precision = prior, precision
        self.folded, self.damping, folding = precision, None, 0.0
        if prior.noise is not None:
            self.folded, self.damping, folding = batched.fold_noise(precision, prior.noise)
        self.core = prior.core.factorize(self.folded)
        # Each border column, split into the core's fit to it and the rest. The Schur complement is then a sum of
        # squares, and loses no digits to cancellation.
        self.column_fit = self.core.solve(batched.multiply(self.folded, prior.columns))
        self.column_residual = prior.columns - self.column_fit.at_rows
        flat = (prior.mean.size, prior.solver.width)
        self._flat = self.column_residual.reshape(flat)
        schur = self._flat.T @ batched.multiply(self.folded, self.column_residual).reshape(flat)
        self.schur = Cholesky(schur + self.column_fit.state.T @ self.column_fit.dual + prior.precision)
        self.log_determinant = (
            folding + self.core.log_determinant + self.schur.log_determinant - prior.log_determinant
        )

    def solve(self, linear: np.ndarray) -> tuple[np.ndarray, Solved]:
        """The border's and the core's means, for folded linear terms (M, rows, r)."""
        alone = self.core.solve(linear)
        rest = (linear - batched.multiply(self.folded, alone.at_rows)).reshape(len(self._flat), -1)
        border = self.schur.solve(self._flat.T @ rest + self.column_fit.state.T @ alone.dual)
        state, dual = alone.state - self.column_fit.state @ border, alone.dual - self.column_fit.dual @ border
        return border, Solved(state, dual, alone.at_rows + (self._flat @ border).reshape(linear.shape))

    def fold(self, slope: np.ndarray) -> np.ndarray:
        """The slopes with the noise integrated out, as ``folded`` is for the precisions."""
        return slope if self.damping is None else batched.multiply(self.damping, slope)

    @cached_property
    def border_root(self) -> np.ndarray:
        """A root of the border's covariance."""
        return self.schur.inverse_root.T

    @cached_property
    def structured_variance(self) -> np.ndarray:
        """The variance at the rows, noise left out, for M = 1."""
        whitened = self._flat @ self.border_root
        return self.core.row_variance() + np.vecdot(whitened, whitened)


class Conditional:
    """The latent Gaussian given θ and pseudo-observations. Arrays at the rows are (M, rows).

    Attributes
    ----------
    mean
        The predictor's mean at the rows.
    slope_at_mean
        The slope of the pseudo-observations' log density there. It equals K⁻¹ (mean − prior mean).
    penalty
        The prior's quadratic form at the mean: (mean − prior mean)' K⁻¹ (mean − prior mean).
    log_determinant
        log |posterior precision| − log |prior precision|.
    """

    def __init__(self, factorization: Factorization, anchor: np.ndarray, slope: np.ndarray) -> None:
        self.factorization, self.prior = factorization, factorization.prior
        self.pseudo = PseudoObservations(anchor, slope, factorization.precision)
        self.log_determinant = factorization.log_determinant
        folded, distance = factorization.fold(slope[..., None]), (anchor - self.prior.mean)[..., None]
        self._folded_slope = folded[..., 0]
        border, self._core = factorization.solve(folded + batched.multiply(factorization.folded, distance))
        self._border = border[:, 0]
        residual = distance - self._core.at_rows
        self.slope_at_mean = (folded + batched.multiply(factorization.folded, residual))[..., 0]
        self.mean = self.prior.mean + self._core.at_rows[..., 0]
        self.penalty = float(
            np.vdot(self._core.state, self._core.dual) + self._border @ self.prior.precision @ self._border
        )
        if self.prior.noise is not None:
            noise = self.prior.noise * self.slope_at_mean
            self.mean += noise
            self.penalty += float(np.vdot(noise, self.slope_at_mean))

    def with_slope(self, anchor: np.ndarray, slope: np.ndarray) -> Conditional:
        """For other pseudo-observations of the same precision, without factorising again."""
        return Conditional(self.factorization, anchor, slope)

    @property
    def log_normaliser(self) -> float:
        """The log of the prior's expectation of the pseudo-observations."""
        distance = (self.mean - self.pseudo.anchor)[..., None]
        weighted = batched.multiply(self.pseudo.precision, distance)[..., 0]
        at_mean = float(np.vdot(self.pseudo.slope - weighted / 2, distance))
        return at_mean - (self.penalty + self.log_determinant) / 2

    @cached_property
    def variance(self) -> np.ndarray:
        """The predictor's variance at the rows, for M = 1, as (rows,)."""
        variance, damping = self.factorization.structured_variance, self.factorization.damping
        if damping is None or self.prior.noise is None:
            return variance
        return damping[0, 0] * (damping[0, 0] * variance + self.prior.noise[0])

    def response(self, slopes: np.ndarray) -> Conditional:
        """The conditional whose mean, less the prior mean, is the posterior covariance times ``slopes``."""
        return self.with_slope(self.prior.mean, slopes)

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances of all coefficients, on the user's scale."""
        solver, means, variances = self.prior.solver, [], []
        for term in solver.coefficients:
            columns = solver.slices[solver.border.index(term)]
            means.append(term.prior.mean + term.prior.basis @ self._border[columns])
            variances.append(
                np.square(term.prior.basis @ self.factorization.border_root[columns]).sum(axis=1)
            )
        return np.concatenate(means), np.concatenate(variances)

    def score(self, adjoint: Conditional | None = None) -> Callable[[LatentPrior], float]:
        """A cheap function of the prior whose gradient in θ, here, is that of `log_normaliser`. For M = 1.

        With the `response` to some slopes as ``adjoint``, it gains the gradient of slopes · mean.
        """
        factorization, border_root = self.factorization, self.factorization.border_root
        border, state, slope_at_mean = self._border, self._core.state, self.slope_at_mean[0]
        if adjoint is not None:
            border, state = border + 2 * adjoint._border, state + 2 * adjoint._core.state
            slope_at_mean = slope_at_mean + 2 * adjoint.slope_at_mean[0]
        column_fit = factorization.column_fit._replace(state=factorization.column_fit.state @ border_root)
        of_core = factorization.core.score(self._core, self._core._replace(state=state), column_fit)
        moments = border_root @ border_root.T + np.outer(self._border, border)
        noise_gradient = None
        if self.prior.noise is not None:
            folded = factorization.folded[0, 0]
            noise_gradient = self.slope_at_mean[0] * slope_at_mean - folded * (
                1 - folded * factorization.structured_variance
            )

        solver = self.prior.solver
        mean_gradient = self.slope_at_mean + (adjoint.slope_at_mean if adjoint else 0.0)
        mean_varies = any(term.mean_varies for term in solver.border)
        loaded, loadings = self.prior.core, solver.loadings.values(self.prior.theta)
        by_loading = None
        if isinstance(loaded, LoadedPrior) and len(solver.loadings.names) == 1 and all(loadings):
            by_loading = self._gradient_in_scale_of_core(adjoint) / loaded.loadings

        def score(prior: LatentPrior) -> float:
            if by_loading is None and solver.loadings.values(prior.theta) != loadings:
                # The derivative in the loading of one among several terms takes a factorisation.
                moved = prior.condition(self.pseudo)
                return moved.log_normaliser + (
                    float(np.vdot(adjoint.pseudo.slope, moved.mean)) if adjoint else 0
                )
            total = of_core(prior.core) + (prior.log_determinant - np.vdot(prior.precision, moments)) / 2
            if by_loading is not None and isinstance(prior.core, LoadedPrior):
                total += by_loading @ prior.core.loadings
            if noise_gradient is not None and prior.noise is not None:
                total += noise_gradient @ prior.noise[0] / 2
            return float(total + (np.vdot(mean_gradient, prior.mean) if mean_varies else 0.0))

        return score

    def _core_at_rows(self) -> np.ndarray:
        return self._core.at_rows[0, :, 0] - self.prior.columns[0] @ self._border

    def _gradient_in_scale_of_core(self, adjoint: Conditional | None) -> np.ndarray:
        """That of `score`, in a factor that multiplies the core's value at each row."""
        factorization, slope, core = self.factorization, self.slope_at_mean[0], self._core_at_rows()
        columns, residual = (
            matrix[0] @ factorization.border_root
            for matrix in (self.prior.columns, factorization.column_residual)
        )
        # The core's covariance with the predictor is the predictor's variance, less the border's part of it.
        with_predictor = factorization.structured_variance - np.vecdot(columns, residual)
        gradient = slope * core - factorization.folded[0, 0] * with_predictor
        if adjoint is not None:
            gradient += adjoint.slope_at_mean[0] * core + slope * adjoint._core_at_rows()
        return gradient

    def predictive(self) -> Predictive:
        """What it takes to predict and draw at any rows, apart from the data."""
        factorization, solver = self.factorization, self.prior.solver
        noisy = self.prior.noise is not None
        return Predictive(
            theta=self.prior.theta,
            core=factorization.core.maps(),
            core_terms=solver.core_terms,
            markov=solver.core.markov,
            border=list(zip((term.name for term in solver.border), self.prior.bases, solver.slices)),
            predictors=solver.predictors,
            states=np.hstack([self._core.state, factorization.column_fit.state @ factorization.border_root]),
            weights=np.column_stack([self._border, factorization.border_root]),
            folded=PseudoObservations(self.pseudo.anchor, self._folded_slope, factorization.folded)
            if noisy
            else None,
        )
