"""Proposals for the latent field at one θ, and for θ.

The exact posterior at one θ is the conditional Gaussian times what its pseudo-observations miss of the
likelihood. That depends on the predictor at the fitted rows alone, so a latent state is that predictor,
followed by the coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...caching import cached_property
from ...model.families import Likelihood
from ...model.hyperparameters import ThetaSpace
from ...solvers.conditional import Conditional, Solver
from ...solvers.interface import PseudoObservations, View
from ...solvers.predictive import Predictive
from ..theta.integrate import Support
from ..theta.metropolis import DEGREES, StudentProposal
from ..theta.result import ThetaPosterior
from ..theta.surface import ThetaProblem

_CHUNK_ELEMENTS = 1 << 21


class States:
    """Draws latent states through any solver: each predictor at the fitted rows, then all coefficients."""

    def __init__(self, solver: Solver) -> None:
        # A coefficient is drawn as the fixed effects' value at an extra row, whose features select it.
        counts = [len(term.prior.mean) for term in solver.coefficients]
        self.rows, self.outputs, ends = solver.rows, solver.outputs, solver.rows + np.cumsum([0, *counts])
        index = np.r_[np.arange(solver.rows), np.zeros(sum(counts), int)]
        self._target = solver.fitted[index]
        self._extra_rows = [slice(*ends[number : number + 2]) for number in range(len(counts))]
        for term, rows in zip(solver.coefficients, self._extra_rows):
            self._target.features[term.name][rows] = np.column_stack([term.prior.basis, term.prior.mean])
        self._target.fitted_row = np.where(np.arange(len(index)) < solver.rows, index, -1)
        #: The predictor of each output and row.
        self._sources = np.arange(solver.outputs)[:, None]
        if solver.is_stacked:
            self._sources = solver.loadings.block[None]
            is_own = np.equal.outer(solver.loadings.block[index], np.arange(len(counts)))
            self._target.fitted_row = np.where(is_own, self._target.fitted_row[:, None], -1)
        self._fixed = [View(term.output, frozenset([term.name])) for term in solver.coefficients]
        self.size = self.outputs * self.rows + sum(counts)

    def draw(self, predictive: Predictive, rng: np.random.Generator, count: int) -> np.ndarray:
        """As (count, size)."""
        views = [*predictive.predictors, *self._fixed]
        sampler, out = predictive.sampler(self._target, views), np.empty((count, self.size))
        step = max(2, _CHUNK_ELEMENTS // max(self.size, len(predictive.states)))
        for start in range(0, count, step):
            values = sampler(rng, min(step, count - start))
            coefficients = (view[rows] for view, rows in zip(values[len(self._fixed) :], self._extra_rows))
            out[start : start + step] = np.vstack(
                [*values[self._sources, np.arange(self.rows)], *coefficients]
            ).T
        return out


@dataclass(frozen=True, eq=False)
class LatentProposal:
    """The conditional Gaussian at one θ."""

    conditional: Conditional
    likelihood: Likelihood
    states: States

    @cached_property
    def centre(self) -> np.ndarray:
        return np.concatenate([self.conditional.mean[0], self.conditional.coefficients()[0]])

    @cached_property
    def _predictive(self) -> Predictive:
        return self.conditional.predictive()

    @cached_property
    def _constant(self) -> float:
        return self.likelihood.constant + self.conditional.log_normaliser

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.states.draw(self._predictive, rng, count)

    def log_weight(self, states: np.ndarray) -> np.ndarray:
        """The prior times the likelihood, over the proposal. Its mean under the proposal is p(y | θ)."""
        pseudo, theta = self.conditional.pseudo, self.conditional.prior.theta
        predictor = states[..., : self.states.rows]
        with np.errstate(all="ignore"):
            distance = predictor - pseudo.anchor[0]
            exact = self.likelihood.log_kernel(predictor, theta)
            approximate = distance * (pseudo.slope[0] - pseudo.precision[0, 0] * distance / 2)
            total = (exact - approximate).sum(axis=-1)
        return np.where(np.isfinite(total), total + self._constant, -np.inf)

    def gradient(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of `log_weight` in the predictor, and the proposal's covariance times it."""
        conditional, pseudo, predictor = self.conditional, self.conditional.pseudo, state[: self.states.rows]
        slope = self.likelihood.newton_terms(predictor, conditional.prior.theta)[0]
        slope = slope - pseudo.slope[0] + pseudo.precision[0, 0] * (predictor - pseudo.anchor[0])
        factorization, solver = conditional.factorization, conditional.prior.solver
        folded = factorization.fold(slope[None, :, None])
        border, solved = factorization.solve(folded)
        moved = solved.at_rows[0, :, 0]
        if (noise := conditional.prior.noise) is not None:
            moved = moved + noise[0] * (folded[0, :, 0] - factorization.folded[0, 0] * moved)
        coefficients = (
            term.prior.basis @ border[solver.slices[solver.border.index(term)], 0]
            for term in solver.coefficients
        )
        return slope, np.concatenate([moved, *coefficients])


class ThetaProposal(StudentProposal):
    """On the unbounded scale, around the fitted posterior."""

    @classmethod
    def of(cls, space: ThetaSpace, posterior: ThetaPosterior) -> ThetaProposal:
        points = space.unbounded(posterior.values)
        weights = posterior.weights * np.isfinite(points).all(axis=1)
        if posterior.design not in ("grid", "importance", "metropolis") or not weights.any():
            return cls(posterior.mode, posterior.axes)
        points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
        centred = points - weights @ points
        covariance = (centred.T * weights) @ centred + 0.05 * posterior.axes @ posterior.axes.T
        return cls(weights @ points, 0.9 * np.linalg.cholesky(covariance))

    def at(self, uniforms: np.ndarray) -> np.ndarray:
        """Points (..., hyperparameters), for one more uniform number than there are hyperparameters."""
        spread = np.sqrt(special.chdtri(DEGREES, uniforms[..., :1]) / DEGREES)
        return self.centre + (special.ndtri(uniforms[..., 1:]) / spread) @ self.root.T


@dataclass(frozen=True, eq=False)
class Proposals:
    """All that a task needs. Without ``theta``, the one point of the ``support`` is held fixed."""

    problem: ThetaProblem
    likelihood: Likelihood
    support: Sequence[Support]
    theta: ThetaProposal | None

    @cached_property
    def _support_points(self) -> np.ndarray:
        values = np.array([self.problem.space.free_values(point.theta) for point in self.support])
        return np.clip(self.problem.space.unbounded(values), -1e3, 1e3)

    def _nearest(self, point: np.ndarray) -> PseudoObservations:
        assert self.theta is not None
        white = np.linalg.solve(self.theta.root, (self._support_points - point).T)
        return self.support[int(np.square(white).sum(axis=0).argmin())].pseudo

    def latent(self, point: np.ndarray, states: States) -> LatentProposal | None:
        """A function of ``point`` alone, as a valid sampler needs. None where the algebra fails."""
        solver = self.problem.solver
        if self.theta is None:
            conditional = solver.at(self.support[0].theta).condition(self.support[0].pseudo)
            return LatentProposal(conditional, self.likelihood, states)
        if not math.isfinite(self.problem.log_prior(point)):
            return None
        try:
            with np.errstate(all="ignore"):
                prior, start = solver.at(self.problem.space.theta(point)), self._nearest(point)
                try:
                    conditional = self.problem.method.approximate(prior, start).conditional
                except ArithmeticError:
                    conditional = prior.condition(start)  # a poorer proposal, and still a valid one
        except (ArithmeticError, np.linalg.LinAlgError):
            return None
        return LatentProposal(conditional, self.likelihood, states)

    def values(self, point: np.ndarray) -> np.ndarray:
        """The hyperparameters that are sampled, as they are reported."""
        return np.empty(0) if self.theta is None else self.problem.space.values(point)
