"""Non-linear predictors, by iterated linearisation with a line search (Bachl et al. 2019)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, describe_rows, list_some
from ..inference.latent.laplace import Laplace
from ..inference.theta.result import Trouble
from ..model.blocks.observations import Observations
from ..model.coefficients import CoefficientPrior
from ..model.components import FIXED
from ..model.hyperparameters import Theta, ThetaSpace
from ..model.nonlinear import Bound, LinearisedDesign, slope_column, value_column
from ..model.predictor import LinearPredictor
from ..parallel.tasks import single_threaded_blas
from ..posterior.fitted import Part, conditional_at
from ..posterior.linearisation import Linearisation, component_values, unscaled, with_slopes
from ..solvers.conditional import Conditional
from ..solvers.interface import View
from ..solvers.predictive import TargetFeatures
from .infer import Options, infer

_MOST_STEPS = 40
_MOST_ROUNDS = 6
# In posterior sds: a step that ends the iteration, and one that leaves θ's mode as it is.
_CONVERGED = 0.003
_THETA_STANDS = 0.1
# The second-order term, in the predictor's posterior sds, past which the tangent is a poor stand-in.
_TOO_CURVED = 0.5


@dataclass(frozen=True, eq=False)
class _LinearisationPoint:
    """All coefficients, and the named components' values at the rows."""

    coefficients: np.ndarray
    values: Mapping[str, np.ndarray]

    def towards(self, other: _LinearisationPoint, share: float) -> _LinearisationPoint:
        values = {name: own + share * (other.values[name] - own) for name, own in self.values.items()}
        return _LinearisationPoint(
            self.coefficients + share * (other.coefficients - self.coefficients), values
        )


class _Iteration:
    def __init__(self, linear: LinearPredictor, bound: Bound, method: Laplace, data: Observations) -> None:
        if clashes := set(linear.design.names) & set(bound.declared.priors):
            raise InputError(f"{list_some(clashes)} is a coefficient of both the formula and the function.")
        self.linear, self.bound, self.method, self.data = linear, bound, method, data
        self.weights = {each.name: each.by for each in linear.components if each.name in bound.terms}
        self.prior = _joined(linear.coefficients, bound)
        self.point = _LinearisationPoint(
            self.prior.mean, {value_column(name): np.zeros(data.rows.size) for name in self.weights}
        )

    def linearised(self, point: _LinearisationPoint) -> tuple[LinearPredictor, Observations]:
        design = LinearisedDesign(self.linear.design, self.bound, point.coefficients, self.linear.spread)
        rows = self.data.rows.with_columns(point.values)
        rows = with_slopes(design, self.weights, rows)
        design.fitted = design.at(rows.columns, rows.size)
        components = tuple(
            replace(each, by=slope_column(each.name)) if each.name in self.weights else each
            for each in self.linear.components
        )
        return LinearPredictor(design, self.prior, components, self.linear.spread), replace(
            self.data, rows=rows
        )

    def tangent(self, around: _LinearisationPoint, at: _LinearisationPoint) -> np.ndarray:
        """The terms that are linearised: their tangent ``around`` one point, ``at`` another."""
        predictor, data = self.linearised(around)
        total = predictor.design.fitted.matrix @ at.coefficients + predictor.design.fitted.offset
        for name, by in self.weights.items():
            own = data.rows.numbers(by)
            total += (
                data.rows.columns[slope_column(name)] * at.values[value_column(name)] / np.where(own, own, 1)
            )
        return total

    def fit(self, space: ThetaSpace, options: Options, verify: bool = False) -> tuple[Part, Observations]:
        predictor, data = self.linearised(self.point)
        return infer([predictor], space, self.method, data, options, verify), data

    def settle(self, theta: Theta, space: ThetaSpace, options: Options) -> tuple[float, bool]:
        """Iterate at fixed θ. Returns the first step's length, and whether the steps died out."""
        fixed = ThetaSpace([replace(each, setting=theta[each.name]) for each in space.everything])
        lengths, longest = [math.inf], 1.0
        for _ in range(_MOST_STEPS):
            part, data = self.fit(fixed, options)
            conditional = conditional_at(part.solver, part.support[0])
            goal, length = self._goal(part, conditional, data)
            # A step no shorter than the last is going round in circles.
            longest = max(longest * 0.6, 0.1) if length > 0.95 * lengths[-1] and length < 3 else longest
            self.point = self.point.towards(goal, self._share(goal, conditional, longest))
            lengths.append(length)
            if length < _CONVERGED:
                break
        return lengths[1], lengths[-1] < _CONVERGED

    def _goal(
        self, part: Part, conditional: Conditional, data: Observations
    ) -> tuple[_LinearisationPoint, float]:
        """The linearised model's mode, and its distance in posterior sds."""
        means, variances = conditional.coefficients()
        values = (
            component_values(conditional.predictive(), part.solver.terms, self.weights, data.rows)
            if self.weights
            else {}
        )
        goal = _LinearisationPoint(means, values)
        moved = self.tangent(self.point, goal) - self.tangent(self.point, self.point)
        lengths = np.abs(means - self.point.coefficients) / np.sqrt(np.maximum(variances, 1e-300))
        return goal, max(
            lengths.max(initial=0), math.sqrt(np.mean(moved**2 / np.maximum(conditional.variance, 1e-300)))
        )

    def _share(self, goal: _LinearisationPoint, conditional: Conditional, longest: float) -> float:
        """The step whose true predictor is nearest to the one that the linearised model chose."""
        wanted, precision = (
            self.tangent(self.point, self.point.towards(goal, longest)),
            conditional.pseudo.precision[0, 0],
        )
        best, least = 0.0, math.inf
        for share in longest * 0.7 ** np.arange(25):
            trial = self.point.towards(goal, share)
            with np.errstate(all="ignore"):
                miss = float(precision @ (self.tangent(trial, trial) - wanted) ** 2)
            if miss < least:
                best, least = share, miss
            elif least < math.inf:
                break
            if miss < 0.01:
                break
        return best

    def check_start(self) -> None:
        predictor, data = self.linearised(self.point)
        design, rows = predictor.design, data.rows
        assert isinstance(design, LinearisedDesign)
        broken = np.isnan(design.fitted.matrix).any(axis=1) | np.isnan(design.fitted.offset)
        if broken.any():
            raise InputError(
                f"The predictor's function or its derivative is not finite in {describe_rows(broken, data.index)}, "
                "with the coefficients at their priors' means and the components at zero. Move those means."
            )
        few = np.linspace(0, rows.size - 1, 3).astype(int)
        again = design.at(rows[few].columns, len(few))
        if not np.allclose(
            np.c_[again.matrix, again.offset], np.c_[design.fitted.matrix, design.fitted.offset][few]
        ):
            raise InputError(
                "The predictor's function depends on other rows than its own, so maps would not match the fit."
            )

    def check_jacobian(self) -> None:
        predictor, data = self.linearised(self.point)
        design, columns, size = predictor.design, data.rows.columns, data.rows.size
        assert isinstance(design, LinearisedDesign)
        arguments = self.bound.arguments(columns, design.unknowns(columns, design.base.fitted))
        for name, slope in design.tangent(columns, size)[1].items():
            numeric = self.bound.difference(arguments, name, size, design.scales[name])
            if np.mean(np.abs(slope - numeric) > 1e-3 * np.abs(numeric).max() + 1e-9) > 0.02:
                raise InputError(
                    f"The jacobian's derivative in {name!r} is not that of the function. Leave it out to compare."
                )

    def curvature(self, part: Part, data: Observations) -> float:
        """What the tangent misses for posterior draws, as a root mean square in the predictor's sds."""
        conditional = conditional_at(part.solver, part.likeliest)
        size, count = data.rows.size, len(self.prior.mean)
        chosen = np.linspace(0, size - 1, max(min(size, 200), count)).astype(int)
        few = copy(self)
        few.data = replace(data, rows=data.rows[chosen])
        point = _LinearisationPoint(
            self.point.coefficients, {name: own[chosen] for name, own in self.point.values.items()}
        )
        plain = unscaled(few.data.rows, self.weights)
        features = {name: part.solver.terms[name].features(plain) for name in self.weights}
        # The fixed term's rows are unit vectors, so that its draws are the coefficients'.
        features[FIXED] = (
            np.column_stack([self.prior.basis, self.prior.mean])[np.arange(len(chosen)) % count]
            if count
            else np.zeros((len(chosen), 1))
        )
        views = [View(0, frozenset([name])) for name in features]
        draws = conditional.predictive().sampler(TargetFeatures(features), views)(
            np.random.default_rng(0), 30
        )
        misses = []
        for draw in np.moveaxis(draws, 2, 0):
            trial = _LinearisationPoint(draw[-1, :count], dict(zip(map(value_column, self.weights), draw)))
            with np.errstate(all="ignore"):
                miss = few.tangent(trial, trial) - few.tangent(point, trial)
                misses.append(np.mean(miss**2 / np.maximum(conditional.variance[chosen], 1e-300)))
        return math.sqrt(np.mean(np.nan_to_num(misses, nan=1e6, posinf=1e6)))


def _joined(formula: CoefficientPrior, bound: Bound) -> CoefficientPrior:
    means, sds = np.reshape([(prior.mean, prior.sd) for prior in bound.free.values()], (-1, 2)).T
    own = CoefficientPrior(tuple(bound.free), means, np.diag(sds), np.eye(len(sds)), 0.0, True)
    return CoefficientPrior.independent([formula, own])


def infer_nonlinear(
    linear: LinearPredictor,
    bound: Bound,
    space: ThetaSpace,
    method: Laplace,
    data: Observations,
    options: Options,
) -> tuple[Part, Observations]:
    """Alternate between the point of linearisation and θ's mode, then fit the linearised model in full."""
    iteration, quick = (
        _Iteration(linear, bound, method, data),
        replace(options, method="laplace", integration="mode", progress=False),
    )
    with single_threaded_blas():
        iteration.check_start()
        theta: Theta = space.theta(space.start())
        for _ in range(_MOST_ROUNDS):
            moved, converged = iteration.settle(theta, space, quick)
            if not len(space) or (moved < _THETA_STANDS and converged):
                break
            warm = ThetaSpace(
                [replace(each, guess=theta[each.name], other_guesses=()) for each in space.everything]
            )
            theta = iteration.fit(warm, quick)[0].support[0].theta
        if bound.declared.jacobian:
            iteration.check_jacobian()
        part, data = iteration.fit(space, options, verify=True)
        troubles = []
        if not converged or (len(space) and moved > 5 * _THETA_STANDS):
            troubles.append(
                Trouble(
                    "The linearisation of the non-linear predictor did not converge, so the result is not "
                    "to be trusted.",
                    "Give its coefficients priors whose means are nearer the answer.",
                )
            )
        elif (curved := iteration.curvature(part, data)) > _TOO_CURVED:
            troubles.append(
                Trouble(
                    f"The predictor is far from linear across the posterior (the tangent misses by "
                    f"{curved:.2g} sd), so the intervals are rough.",
                    "Tighter priors, or other coefficients such as logarithms, may help.",
                )
            )
    name = getattr(bound.declared.function, "__name__", "function")
    choices = {"predictor": f"{name}({', '.join(bound.declared.arguments)}), linearised", **part.choices}
    return replace(part, choices=choices).with_troubles(*troubles), data


def linearisation_of(part: Part, weights: Mapping[str, str | None]) -> Linearisation:
    design = part.predictors[0].design
    assert isinstance(design, LinearisedDesign)
    reference = None
    if weights:
        with single_threaded_blas():
            reference = conditional_at(
                part.solver, part.integrated.support[int(part.weights.argmax())]
            ).predictive()
    return Linearisation(
        design.without_rows(), weights, {name: part.solver.terms[name] for name in weights}, reference
    )
