"""The two kinds of predictor that are not linear, and one step of linearising each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..errors import InputError, describe_rows, list_some
from ..inference.theta.result import Trouble
from ..model.blocks.block import Block
from ..model.blocks.stack import Member
from ..model.coefficients import CoefficientPrior
from ..model.nonlinear import BoundNonLinear, LinearisedDesign, slope_column, value_column
from ..model.predictor import design_on
from ..model.variables import Rows
from ..parallel import single_threaded_blas
from ..posterior.fitted import Part, conditional_at
from ..posterior.linearisation import Linearisation, component_values, unscaled, with_slopes
from ..posterior.tangent import Tangent, tangent_at
from ..solvers.conditional import Conditional
from ..solvers.interface import View
from ..solvers.predictive import TargetFeatures
from ..solvers.terms.base import Term
from ..solvers.terms.remainder import COLUMNS

# The second-order term, in the predictor's posterior sds, past which the tangent is a poor stand-in.
_TOO_CURVED = 0.5
# A Gaussian cannot stand in where the coefficients leave this sd within polygons, for this share of the people.
_TOO_LOOSE, _NOTABLE_SHARE = 2.2, 0.005


class Lineariser(Protocol):
    """Its methods take the posterior as its own block sees it."""

    #: In posterior sds, the step that ends the iteration.
    tolerance: float
    not_converged: Trouble

    @property
    def description(self) -> str: ...

    @property
    def member(self) -> Member:
        """The block, linearised at the present point."""

    def propose(self, part: Part, conditional: Conditional) -> float:
        """Find the next point. Returns its distance in posterior sds."""

    def step(self, longest: float) -> None:
        """Go towards that point, by at most this share of the way."""

    def troubles(self, part: Part, converged: bool) -> list[Trouble]:
        """Those of the final fit."""


class PolygonTangent:
    """For a response on polygons that is fitted at the cells."""

    tolerance = 0.02
    description = ""
    not_converged = Trouble(
        "The fit of the polygons at their cells did not converge, so the result is not to be trusted.",
        "Transform covariates that have extreme values, or give the coefficients and the field tighter priors.",
    )

    def __init__(self, member: Member) -> None:
        self._declared, self._rows = member, member.block.data.rows
        self._proposal: Tangent | None = None

    @property
    def member(self) -> Member:
        block, predictor, hyperparameters = self._declared
        block = replace(block, data=replace(block.data, rows=self._rows))
        return Member(
            block, replace(predictor, design=design_on(predictor.design, self._rows)), hyperparameters
        )

    def propose(self, part: Part, conditional: Conditional) -> float:
        link, last = self._declared.block.family.link_function, self._proposal
        (predictor,), at = part.predictors, conditional.predictive()
        precision = conditional.factorization.folded[0, 0, part.rows_of(predictor)]
        self._proposal = new = tangent_at(self._rows, link, predictor, part.solver, at, precision)
        if not new.sd.any():
            return 0.0 if last else math.inf
        return math.sqrt(np.mean(((new.mean - last.mean) / new.sd.clip(1e-150)) ** 2)) if last else math.inf

    def step(self, longest: float) -> None:
        assert self._proposal is not None
        old, new = self._rows, self._proposal.rows
        assert old.cells is not None and new.cells is not None
        columns = {
            name: old.columns[name] + longest * (new.columns[name] - old.columns[name]) for name in COLUMNS
        }
        slopes = old.cells.slopes + longest * (new.cells.slopes - old.cells.slopes)
        self._rows = replace(old, cells=replace(old.cells, slopes=slopes)).with_columns(columns)

    def troubles(self, part: Part, converged: bool) -> list[Trouble]:
        cells = self._rows.cells
        assert self._proposal is not None and cells is not None
        if cells.weights @ (self._proposal.fixed_sd > _TOO_LOOSE) < _NOTABLE_SHARE * cells.weights.sum():
            return []
        message = (
            "The polygons hardly bound some coefficients, as that of a class with almost no cases. So the maps' "
            "means and upper limits are too high where those apply, and so are totals."
        )
        return [
            Trouble(message, "Merge such classes, or give a tighter coefficient_prior, such as Normal(0, 1).")
        ]


@dataclass(frozen=True, eq=False)
class _Point:
    """A point of linearisation: all coefficients, and the named components' values at the rows."""

    coefficients: np.ndarray
    values: Mapping[str, np.ndarray]

    def towards(self, other: _Point, share: float) -> _Point:
        values = {name: value + share * (other.values[name] - value) for name, value in self.values.items()}
        return _Point(self.coefficients + share * (other.coefficients - self.coefficients), values)


class FunctionTangent:
    """For a user's function: iterated linearisation at the mode, with a line search (Bachl et al. 2019)."""

    tolerance = 0.003
    not_converged = Trouble(
        "The linearisation of the non-linear predictor did not converge, so the result is not to be trusted.",
        "Give its coefficients priors whose means are nearer the answer.",
    )

    def __init__(self, member: Member) -> None:
        linear, bound = member.predictor, member.block.nonlinear
        assert bound is not None
        if clashes := set(linear.design.names) & set(bound.declared.priors):
            raise InputError(f"{list_some(clashes)} is a coefficient of both the formula and the function.")
        self._declared, self.linear, self.bound, self.data = member, linear, bound, member.block.data
        self.weights = _weights_of(member.block)
        self.prior = _joined(linear.coefficients, bound)
        zeros = {value_column(name): np.zeros(self.data.rows.size) for name in self.weights}
        self.point = self._goal = _Point(self.prior.mean, zeros)
        self._precision = np.zeros(0)
        self.check_start()

    @property
    def description(self) -> str:
        name = getattr(self.bound.declared.function, "__name__", "function")
        return f"{name}({', '.join(self.bound.declared.arguments)}), linearised"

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

    @property
    def member(self) -> Member:
        design, rows = self.linearised(self.point)
        slopes = {self.linear.prefix + name: slope_column(name) for name in self.weights}
        components = (
            replace(part, by=slopes[part.name]) if part.name in slopes else part
            for part in self.linear.components
        )
        predictor = replace(self.linear, design=design, coefficients=self.prior, components=tuple(components))
        block = replace(self._declared.block, data=replace(self.data, rows=rows))
        return Member(block, predictor, self._declared.hyperparameters)

    def propose(self, part: Part, conditional: Conditional) -> float:
        """The linearised model's mode."""
        means, variances = (moment[part.own_coefficients] for moment in conditional.coefficients())
        values, rows = {}, part.rows_of(part.predictors[0])
        if self.weights:
            terms = _terms_of(part, self.weights)
            values = component_values(conditional.predictive(), terms, self.weights, self.data.rows)
        self._goal, self._precision = _Point(means, values), conditional.pseudo.precision[0, 0, rows]
        moved = self.tangent(self.point, self._goal) - self.tangent(self.point, self.point)
        in_predictor = math.sqrt(np.mean(moved**2 / np.maximum(conditional.variance[rows], 1e-300)))
        in_coefficients = np.abs(means - self.point.coefficients) / np.sqrt(np.maximum(variances, 1e-300))
        return max(in_coefficients.max(initial=0), in_predictor)

    def step(self, longest: float) -> None:
        self.point = self.point.towards(self._goal, self._step_length(self._goal, longest))

    def troubles(self, part: Part, converged: bool) -> list[Trouble]:
        if self.bound.declared.jacobian:
            self.check_jacobian()
        if not converged or (miss := self.nonlinearity(part)) <= _TOO_CURVED:
            return []
        message = (
            f"The predictor is far from linear across the posterior (the tangent misses by "
            f"{miss:.2g} sd), so the intervals are rough."
        )
        return [Trouble(message, "Tighter priors, or other coefficients such as logarithms, may help.")]

    def _step_length(self, goal: _Point, longest: float) -> float:
        """The share of the step at which the true predictor is nearest to the linearised model's choice."""
        wanted, precision = self.tangent(self.point, self.point.towards(goal, longest)), self._precision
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

    def nonlinearity(self, part: Part) -> float:
        """What the tangent misses for posterior draws, as a root mean square in the predictor's sds."""
        conditional, data = conditional_at(part.solver, part.likeliest), self.data
        variance = conditional.variance[part.rows_of(part.predictors[0])]
        size, count = data.rows.size, len(self.prior.mean)
        chosen = np.linspace(0, size - 1, max(min(size, 200), count)).astype(int)
        few = copy(self)
        few.data = replace(data, rows=data.rows[chosen])
        point = replace(self.point, values={name: value[chosen] for name, value in self.point.values.items()})
        plain = unscaled(few.data.rows, self.weights)
        features = {term.name: term.features(plain) for term in _terms_of(part, self.weights).values()}
        # The fixed term's rows are unit vectors, so that its draws are the coefficients'.
        units = np.column_stack([self.prior.basis, self.prior.mean]) if count else np.zeros((1, 1))
        features[self.linear.fixed_name] = units[np.arange(len(chosen)) % len(units)]
        views = [View(0, frozenset([name])) for name in features]
        sampler, misses = conditional.predictive().sampler(TargetFeatures(features), views), []
        for draw in np.moveaxis(sampler(np.random.default_rng(0), 30), 2, 0):
            trial = _Point(draw[-1, :count], dict(zip(map(value_column, self.weights), draw)))
            with np.errstate(all="ignore"):
                miss = few.tangent(trial, trial) - few.tangent(point, trial)
                misses.append(np.mean(miss**2 / np.maximum(variance[chosen], 1e-300)))
        return math.sqrt(np.mean(np.nan_to_num(misses, nan=1e6, posinf=1e6)))


def _joined(formula: CoefficientPrior, bound: BoundNonLinear) -> CoefficientPrior:
    means, sds = np.reshape([(prior.mean, prior.sd) for prior in bound.free.values()], (-1, 2)).T
    of_function = CoefficientPrior(tuple(bound.free), means, np.diag(sds), np.eye(len(sds)), 0.0, True)
    return CoefficientPrior.independent([formula, of_function])


def _weights_of(block: Block) -> dict[str, str | None]:
    """The components that the block's function takes, each with the ``by`` that it was declared with."""
    assert block.nonlinear is not None
    return {part.name: part.by for part in block.components if part.name in block.nonlinear.terms}


def _terms_of(part: Part, weights: Mapping[str, str | None]) -> dict[str, Term]:
    return {name: part.solver.terms[part.predictors[0].prefix + name] for name in weights}


def linearisation_of(part: Part, block: Block) -> Linearisation | None:
    """Takes the part as the block sees it."""
    if block.nonlinear is None:
        return None
    design, weights, reference = part.predictors[0].design, _weights_of(block), None
    assert isinstance(design, LinearisedDesign)
    if weights:
        with single_threaded_blas():
            reference = conditional_at(part.solver, part.likeliest).predictive()
    return Linearisation(design.without_rows(), weights, _terms_of(part, weights), reference)
