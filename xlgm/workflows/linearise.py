"""Non-linear predictors, by iterated linearisation with a line search (Bachl et al. 2019)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, describe_rows, list_some
from ..inference.latent.method import Method
from ..inference.theta.result import Trouble
from ..model.blocks.observations import Observations
from ..model.coefficients import CoefficientPrior
from ..model.components import FIXED
from ..model.hyperparameters import Theta, ThetaSpace
from ..model.nonlinear import BoundNonLinear, LinearisedDesign, slope_column, value_column
from ..model.predictor import LinearPredictor
from ..model.variables import Rows
from ..parallel import single_threaded_blas
from ..posterior.fitted import Part, conditional_at
from ..posterior.linearisation import Linearisation, component_values, unscaled, with_slopes
from ..solvers.conditional import Conditional
from ..solvers.interface import View
from ..solvers.predictive import TargetFeatures
from .infer import Options, infer

_MOST_STEPS = 40
_MOST_ROUNDS = 6
# In posterior sds: a step that ends the iteration, and one too short to move θ's mode.
_CONVERGED = 0.003
_NEGLIGIBLE_MOVE = 0.1
# The second-order term, in the predictor's posterior sds, past which the tangent is a poor stand-in.
_TOO_CURVED = 0.5
_NOT_CONVERGED = Trouble(
    "The linearisation of the non-linear predictor did not converge, so the result is not to be trusted.",
    "Give its coefficients priors whose means are nearer the answer.",
)


@dataclass(frozen=True, eq=False)
class _Point:
    """A point of linearisation: all coefficients, and the named components' values at the rows."""

    coefficients: np.ndarray
    values: Mapping[str, np.ndarray]

    def towards(self, other: _Point, share: float) -> _Point:
        values = {name: value + share * (other.values[name] - value) for name, value in self.values.items()}
        return _Point(self.coefficients + share * (other.coefficients - self.coefficients), values)


class _Iteration:
    def __init__(
        self, linear: LinearPredictor, bound: BoundNonLinear, method: Method, data: Observations
    ) -> None:
        if clashes := set(linear.design.names) & set(bound.declared.priors):
            raise InputError(f"{list_some(clashes)} is a coefficient of both the formula and the function.")
        self.linear, self.bound, self.method, self.data = linear, bound, method, data
        self.weights = {part.name: part.by for part in linear.components if part.name in bound.terms}
        self.prior = _joined(linear.coefficients, bound)
        zeros = {value_column(name): np.zeros(data.rows.size) for name in self.weights}
        self.point = _Point(self.prior.mean, zeros)

    def linearised(self, point: _Point) -> tuple[LinearisedDesign, Rows]:
        design = LinearisedDesign(self.linear.design, self.bound, point.coefficients, self.linear.spread)
        rows = with_slopes(design, self.weights, self.data.rows.with_columns(point.values))
        design.fitted = design.at(rows.columns, rows.size)
        return design, rows

    def tangent(self, around: _Point, at: _Point) -> np.ndarray:
        """The terms that are linearised: their tangent ``around`` one point, ``at`` another."""
        design, rows = self.linearised(around)
        total = design.fitted.matrix @ at.coefficients + design.fitted.offset
        for name, by in self.weights.items():
            weight, slope = rows.numbers(by), rows.columns[slope_column(name)]
            total += slope * at.values[value_column(name)] / np.where(weight, weight, 1)
        return total

    def fit(self, space: ThetaSpace, options: Options, verify: bool = False) -> tuple[Part, Observations]:
        design, rows = self.linearised(self.point)
        components = tuple(
            replace(part, by=slope_column(part.name)) if part.name in self.weights else part
            for part in self.linear.components
        )
        predictor = LinearPredictor(design, self.prior, components, self.linear.spread)
        data = replace(self.data, rows=rows)
        return infer([predictor], space, self.method, data, options, verify), data

    def iterate(self, theta: Theta, space: ThetaSpace, options: Options) -> tuple[float, bool]:
        """Iterate at fixed θ. Returns the first step's length, and whether the steps died out."""
        fixed = ThetaSpace(replace(hyper, setting=theta[hyper.name]) for hyper in space.everything)
        lengths, longest = [math.inf], 1.0
        for _ in range(_MOST_STEPS):
            part, data = self.fit(fixed, options)
            conditional = conditional_at(part.solver, part.support[0])
            goal, length = self._linearised_mode(part, conditional, data.rows)
            # A step no shorter than the last means that the iteration oscillates, so later steps are cut short.
            longest = max(longest * 0.6, 0.1) if length > 0.95 * lengths[-1] and length < 3 else longest
            self.point = self.point.towards(goal, self._step_length(goal, conditional, longest))
            lengths.append(length)
            if length < _CONVERGED:
                break
        return lengths[1], lengths[-1] < _CONVERGED

    def _linearised_mode(self, part: Part, conditional: Conditional, rows: Rows) -> tuple[_Point, float]:
        """The linearised model's mode, and its distance in posterior sds."""
        (means, variances), values = conditional.coefficients(), {}
        if self.weights:
            values = component_values(conditional.predictive(), part.solver.terms, self.weights, rows)
        goal = _Point(means, values)
        moved = self.tangent(self.point, goal) - self.tangent(self.point, self.point)
        in_predictor = math.sqrt(np.mean(moved**2 / np.maximum(conditional.variance, 1e-300)))
        in_coefficients = np.abs(means - self.point.coefficients) / np.sqrt(np.maximum(variances, 1e-300))
        return goal, max(in_coefficients.max(initial=0), in_predictor)

    def _step_length(self, goal: _Point, conditional: Conditional, longest: float) -> float:
        """The share of the step at which the true predictor is nearest to the linearised model's choice."""
        wanted = self.tangent(self.point, self.point.towards(goal, longest))
        precision = conditional.pseudo.precision[0, 0]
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
        design, rows = self.linearised(self.point)
        broken = np.isnan(design.fitted.matrix).any(axis=1) | np.isnan(design.fitted.offset)
        if broken.any():
            where = describe_rows(broken, self.data.index)
            raise InputError(
                f"The predictor's function or its derivative is not finite in {where}, "
                "with the coefficients at their priors' means and the components at zero. Move those means."
            )
        few = np.linspace(0, rows.size - 1, 3).astype(int)
        alone, together = design.at(rows[few].columns, len(few)), design.fitted
        if not np.allclose(np.c_[alone.matrix, alone.offset], np.c_[together.matrix, together.offset][few]):
            raise InputError(
                "The predictor's function depends on other rows than its own, so maps would not match the fit."
            )

    def check_jacobian(self) -> None:
        design, rows = self.linearised(self.point)
        columns, size = rows.columns, rows.size
        arguments = self.bound.arguments(columns, design.unknowns(columns, design.base.fitted))
        for name, slope in design.tangent(columns, size)[1].items():
            numeric = self.bound.difference(arguments, name, size, design.scales[name])
            if np.mean(np.abs(slope - numeric) > 1e-3 * np.abs(numeric).max() + 1e-9) > 0.02:
                raise InputError(
                    f"The jacobian's derivative in {name!r} is not that of the function. Leave it out to compare."
                )

    def nonlinearity(self, part: Part, data: Observations) -> float:
        """What the tangent misses for posterior draws, as a root mean square in the predictor's sds."""
        conditional = conditional_at(part.solver, part.likeliest)
        size, count = data.rows.size, len(self.prior.mean)
        chosen = np.linspace(0, size - 1, max(min(size, 200), count)).astype(int)
        few = copy(self)
        few.data = replace(data, rows=data.rows[chosen])
        point = replace(self.point, values={name: value[chosen] for name, value in self.point.values.items()})
        plain = unscaled(few.data.rows, self.weights)
        features = {name: part.solver.terms[name].features(plain) for name in self.weights}
        # The fixed term's rows are unit vectors, so that its draws are the coefficients'.
        units = np.column_stack([self.prior.basis, self.prior.mean]) if count else np.zeros((1, 1))
        features[FIXED] = units[np.arange(len(chosen)) % len(units)]
        views = [View(0, frozenset([name])) for name in features]
        sampler, misses = conditional.predictive().sampler(TargetFeatures(features), views), []
        for draw in np.moveaxis(sampler(np.random.default_rng(0), 30), 2, 0):
            trial = _Point(draw[-1, :count], dict(zip(map(value_column, self.weights), draw)))
            with np.errstate(all="ignore"):
                miss = few.tangent(trial, trial) - few.tangent(point, trial)
                misses.append(np.mean(miss**2 / np.maximum(conditional.variance[chosen], 1e-300)))
        return math.sqrt(np.mean(np.nan_to_num(misses, nan=1e6, posinf=1e6)))


def _joined(formula: CoefficientPrior, bound: BoundNonLinear) -> CoefficientPrior:
    means, sds = np.reshape([(prior.mean, prior.sd) for prior in bound.free.values()], (-1, 2)).T
    of_function = CoefficientPrior(tuple(bound.free), means, np.diag(sds), np.eye(len(sds)), 0.0, True)
    return CoefficientPrior.independent([formula, of_function])


def infer_nonlinear(
    linear: LinearPredictor,
    bound: BoundNonLinear,
    space: ThetaSpace,
    method: Method,
    data: Observations,
    options: Options,
) -> tuple[Part, Observations]:
    """Alternate between the point of linearisation and θ's mode, then fit the linearised model in full."""
    iteration = _Iteration(linear, bound, method, data)
    quick = replace(options, method="laplace", integration="mode", progress=False)
    with single_threaded_blas():
        iteration.check_start()
        theta: Theta = space.theta(space.start())
        for _ in range(_MOST_ROUNDS):
            moved, converged = iteration.iterate(theta, space, quick)
            if not len(space) or (moved < _NEGLIGIBLE_MOVE and converged):
                break
            warm = (replace(hyper, guess=theta[hyper.name], other_guesses=()) for hyper in space.everything)
            theta = iteration.fit(ThetaSpace(warm), quick)[0].support[0].theta
        if bound.declared.jacobian:
            iteration.check_jacobian()
        part, data = iteration.fit(space, options, verify=True)
        if not converged or (len(space) and moved > 5 * _NEGLIGIBLE_MOVE):
            part = part.with_troubles(_NOT_CONVERGED)
        elif (miss := iteration.nonlinearity(part, data)) > _TOO_CURVED:
            message = (
                f"The predictor is far from linear across the posterior (the tangent misses by "
                f"{miss:.2g} sd), so the intervals are rough."
            )
            advice = "Tighter priors, or other coefficients such as logarithms, may help."
            part = part.with_troubles(Trouble(message, advice))
    name = getattr(bound.declared.function, "__name__", "function")
    choices = {"predictor": f"{name}({', '.join(bound.declared.arguments)}), linearised", **part.choices}
    return replace(part, choices=choices), data


def linearisation_of(part: Part, weights: Mapping[str, str | None]) -> Linearisation:
    design = part.predictors[0].design
    assert isinstance(design, LinearisedDesign)
    reference = None
    if weights:
        with single_threaded_blas():
            reference = conditional_at(part.solver, part.likeliest).predictive()
    terms = {name: part.solver.terms[name] for name in weights}
    return Linearisation(design.without_rows(), weights, terms, reference)
