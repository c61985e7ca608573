"""The uncertainty of a smooth whose data have correlated errors.

Smooth takes the errors to have the block-diagonal covariance D, and its means are S times the estimates. If
the errors' covariance is really Ψ Ψ′, the means stay as they are, and their error has the covariance

    P − S D S′ + (S Ψ)(S Ψ)′,

with P the model's own. The first two terms are what smoothing misses of the truth, and the last is the noise
that it lets through. Everything here goes through the solver's interface, so it serves every core.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..caching import cached_property
from ..inference.theta.integrate import Support
from ..solvers import batched
from ..solvers.assembly import is_iterative
from ..solvers.conditional import Conditional, Factorization, Solver
from ..solvers.interface import SINGLE_PRECISION, PseudoObservations, View
from ..solvers.predictive import Predictive, TargetFeatures
from .nested import coefficient_rows

# S D S′ is the fall in P as the data's precision rises. The difference over this relative step errs by at most
# a quarter of the step, as a share of P. The iterative core's variances are sampled, and need a long step.
_STEP, _ITERATIVE_STEP = 1e-3, 0.2
# Draws condition on the data with their precision divided, and multiplied, by this. Variances err by its inverse.
_CONTRAST = 1e3
_BATCH_ELEMENTS = 1 << 23


@dataclass(frozen=True, eq=False)
class SharedErrors:
    """``root`` is Ψ, as (M, rows, blocks). Where it is zero, a row's errors are independent as the model says."""

    root: np.ndarray

    @cached_property
    def linked(self) -> np.ndarray:
        """Whether each row shares errors with others."""
        return np.asarray(self.root.any(axis=(0, 2)))


def coefficient_variances(conditional: Conditional, errors: SharedErrors) -> np.ndarray:
    """The sandwich's version of the variances of `Conditional.coefficients`."""
    factorization = conditional.factorization
    roots = coefficient_rows(conditional.prior.solver, factorization.border_root)
    # The coefficients' rows of S, as (M, rows, coefficients).
    gains = batched.multiply(
        factorization.folded, factorization.column_residual @ (factorization.border_root @ roots.T)
    )
    assumed = batched.multiply(batched.inverse_of_root(batched.root(factorization.precision)), gains)
    missed = np.square(roots).sum(axis=1) - np.square(assumed[:, errors.linked]).sum(axis=(0, 1))
    return np.maximum(missed, 0) + np.square(np.tensordot(gains, errors.root, ((0, 1), (0, 1)))).sum(axis=1)


@dataclass(frozen=True, eq=False)
class SandwichPredictive(Predictive):
    """A `Predictive` whose covariances and draws are the sandwich's."""

    errors: SharedErrors
    #: The same with the linked rows' precision raised by the relative ``step``.
    sharper: Predictive
    step: float
    #: `states`, followed by the core's part of S Ψ; and the border's part.
    all_states: np.ndarray
    moved_border: np.ndarray
    simulator: _SandwichSampler

    @classmethod
    def of(cls, solver: Solver, errors: SharedErrors, support: Support) -> SandwichPredictive:
        prior, pseudo = solver.at(support.theta), support.pseudo
        conditional = prior.condition(pseudo)
        plain, factorization = conditional.predictive(), conditional.factorization
        border, moved = factorization.solve(batched.multiply(factorization.folded, errors.root))
        states = np.hstack([plain.states, moved.state])
        # One factor at a time is held in memory.
        del conditional, factorization, moved
        step = _ITERATIVE_STEP if is_iterative(solver) else _STEP
        sharper = prior.condition(replace(pseudo, precision=pseudo.precision * (1 + step * errors.linked)))
        return cls(
            **{attribute.name: getattr(plain, attribute.name) for attribute in fields(plain)},
            errors=errors,
            sharper=sharper.predictive(),
            step=step,
            all_states=states,
            moved_border=border,
            simulator=_SandwichSampler(solver, errors, support),
        )

    def moments(self, target: TargetFeatures, views: Sequence[View]) -> tuple[np.ndarray, np.ndarray]:
        # A difference of variances needs double precision.
        target.memo[SINGLE_PRECISION] = False
        (extended, predictors), width = self.with_predictors(target, views), self.states.shape[1]
        values, of_core = self.core.moments(target.features, extended, self.all_states, target.memo)
        mean, covariance = self.moments_from(target, views, values[:, :, :width], of_core)
        assumed = (covariance - self.sharper.moments(target, views)[1]) * (1 + 1 / self.step)
        moved, no_means = values[:, :, width:], np.zeros(values.shape[2] - width)
        for index, view in enumerate(extended):
            moved[index] += self.border_part(target, view, self.moved_border, no_means)
        if predictors:
            moved += _own_noise(
                self, target, extended, self.errors.root[:, target.fitted_row] - moved[predictors]
            )
        moved = moved[: len(views)]
        return mean, covariance - assumed + np.einsum("vnk,unk->vun", moved, moved)

    def sampler(self, target: TargetFeatures, views: Sequence[View]) -> Callable[..., np.ndarray]:
        return self.simulator.sampler(target, views)


def _own_noise(
    predictive: Predictive, target: TargetFeatures, views: Sequence[View], residuals: np.ndarray
) -> np.ndarray:
    """The posterior mean of each view's nugget, where the other terms leave these residuals (M, target rows, r)."""
    slope = batched.multiply(predictive.fitted_pseudo(target).precision, residuals)
    noise = batched.diagonal(predictive.shared_residuals(target, views))
    return noise[..., None] * slope[[view.output for view in views]]


@dataclass(eq=False)
class _SandwichSampler:
    """Joint draws, in two stages. Its factorisations are made when first needed, and are not pickled.

    At the fitted rows, it simulates a truth and data with the shared errors, and takes the error of smoothing
    them. Anywhere else, it draws from the model given those values at the rows.
    """

    solver: Solver
    errors: SharedErrors
    support: Support
    _cache: dict[str, Any] = field(default_factory=dict)
    _lock: Any = field(default_factory=threading.RLock)

    def __reduce__(self) -> tuple[type, tuple[Solver, SharedErrors, Support]]:
        return _SandwichSampler, (self.solver, self.errors, self.support)

    def _once(self, name: str, make: Callable[[], Any]) -> Any:
        with self._lock:
            if name not in self._cache:
                self._cache[name] = make()
            return self._cache[name]

    @property
    def _fitted(self) -> Conditional:
        return self._once("fitted", lambda: self.solver.at(self.support.theta).condition(self.support.pseudo))

    def _prior(self) -> Predictive:
        """A proper stand-in for the prior, centred on the fitted mean: the posterior given very weak data.

        It differs from the prior only in directions that the data determine, where smoothing removes the difference.
        """
        pseudo = self.support.pseudo
        weak = PseudoObservations(self._fitted.mean, self._fitted.slope_at_mean, pseudo.precision / _CONTRAST)
        return self._fitted.prior.condition(weak).predictive()

    def _pinned(self) -> tuple[Predictive, Factorization]:
        """The posterior given very precise data at the rows, whose slopes keep its mean the fitted one."""
        strong = PseudoObservations(
            self._fitted.mean, self._fitted.slope_at_mean, self.support.pseudo.precision * _CONTRAST
        )
        conditional = self._fitted.prior.condition(strong)
        return conditional.predictive(), conditional.factorization

    def _white(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Errors of the covariance D."""
        precision = self.support.pseudo.precision
        root = batched.transposed(
            self._once("root", lambda: batched.inverse_of_root(batched.root(precision)))
        )
        return batched.multiply(root, rng.standard_normal((*root.shape[1:], count)))

    def _deviations(self) -> Callable[[np.random.Generator, int], np.ndarray]:
        """Makes draws (M, rows, count) of the truth less the fitted mean."""
        prior, fitted, errors = self._once("prior", self._prior), self._fitted, self.errors
        rows = TargetFeatures(self.solver.features, np.arange(self.solver.rows))
        from_prior = prior.sampler(rows, prior.predictors)
        factorization, noise = fitted.factorization, fitted.prior.noise

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            truth = from_prior(rng, count) - fitted.mean[..., None]
            data = truth + errors.root @ rng.standard_normal((errors.root.shape[2], count))
            if not errors.linked.all():
                data += self._white(rng, count) * ~errors.linked[:, None]
            smooth = factorization.solve(batched.multiply(factorization.folded, data))[1].at_rows
            if noise is not None:
                smooth += noise[..., None] * batched.multiply(factorization.folded, data - smooth)
            return truth - smooth

        return draw

    def sampler(self, target: TargetFeatures, views: Sequence[View]) -> Callable[..., np.ndarray]:
        draw = self._sampler(target, views)
        step = 2 * max(1, _BATCH_ELEMENTS // (2 * self.solver.outputs * self.solver.rows))

        def in_batches(rng: np.random.Generator, count: int) -> np.ndarray:
            parts = [draw(rng, min(step, count - start)) for start in range(0, count, step)]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)

        return in_batches

    def _sampler(self, target: TargetFeatures, views: Sequence[View]) -> Callable[..., np.ndarray]:
        deviations, mean, fitted_row = self._deviations(), self._fitted.mean[..., None], target.fitted_row
        if fitted_row is not None and self._are_fitted_rows(target, views):
            outputs = np.array([view.output for view in views])
            return lambda rng, count: (mean + deviations(rng, count))[np.ix_(outputs, fitted_row)]
        pinned, factorization = self._once("pinned", self._pinned)
        given_rows, keeps_noise = (
            pinned.sampler(target, views),
            bool(pinned.with_predictors(target, views)[1]),
        )

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            # With noise of the precision that conditioning assumes, weakly observed directions keep their variance.
            data = deviations(rng, count) + self._white(rng, count) / np.sqrt(_CONTRAST)
            border, moved = factorization.solve(batched.multiply(factorization.folded, data))
            out = given_rows(rng, count, (moved.state, border))
            return out + _own_noise(pinned, target, views, data[:, fitted_row]) if keeps_noise else out

        return draw

    def _are_fitted_rows(self, target: TargetFeatures, views: Sequence[View]) -> bool:
        """Whether only whole predictors at fitted rows are asked for, so that the first stage is enough."""
        if target.fitted_row is None or (target.fitted_row < 0).any():
            return False
        return all(view in self.solver.predictors for view in views) and all(
            np.array_equal(target.features[name], features[target.fitted_row])
            for name, features in self.solver.features.items()
        )
