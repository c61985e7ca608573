"""The one θ integrator: from a problem to a weighted mixture of conditional Gaussians."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import NumericalError, TooLargeError, require_choice
from ...model.hyperparameters import Theta, ThetaSpace
from ...solvers.interface import PseudoObservations
from .composite import composite_design
from .compress import NARROW, compress
from .grid import MOST_GRID_DIMENSIONS, adaptive_grid, check_own_grid, own_grid
from .importance import importance_design
from .metropolis import metropolis
from .mode import Mode
from .result import NOT_CONVERGED, IntegrationPoints, Marginal, ThetaPosterior, Trouble
from .surface import REACH, Evaluation, Surface, ThetaProblem

MOST_HYPERPARAMETERS = 40
MOST_COMPOSITE_DIMENSIONS = 17
# About how many evaluations each rule takes, and the seconds of one core that "auto" may spend on them.
_GRID_POINTS = {1: 20, 2: 70, 3: 400, 4: 2_500}
_IMPORTANCE_POINTS, _METROPOLIS_POINTS = 2_000, 6_000
_GRID_BUDGET = 4.0
# A joint model has more rows and hyperparameters than its responses, and should take little longer than they do.
_JOINT_BUDGET = 0.7
# Each spline adds a hyperparameter, and should take little longer than a straight line does.
_SPLINE_BUDGET = 0.2
_METROPOLIS_BUDGET = 40.0
# Past this many seconds an evaluation, maps use fewer θ points.
_COSTLY = 0.04
# Past this many, they keep only θ's means and variances; or its means, if every unbounded sd is narrow.
_VERY_COSTLY = 0.1
# A composite design is chosen for speed, so maps use at most as many points as a centre, a star and corners.
_MOST_COMPOSITE_SUPPORT = {1: 3, 2: 9, 3: 15}


class Support(NamedTuple):
    """One conditional Gaussian of the mixture that maps and draws use."""

    weight: float
    theta: Theta
    pseudo: PseudoObservations


class NormalMixture(NamedTuple):
    """``means`` and ``variances`` are (points, quantities)."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, evaluations: Sequence[Evaluation]) -> NormalMixture:
        return cls(weights, *map(np.array, zip(*(evaluation.coefficients for evaluation in evaluations))))


@dataclass(frozen=True, eq=False)
class Integrated:
    theta: ThetaPosterior
    coefficients: NormalMixture
    support: tuple[Support, ...]


def check_integration(integration: Any, space: ThetaSpace) -> None:
    """Refuse, before any numerics, what cannot be integrated."""
    if isinstance(integration, Mapping):
        check_own_grid(integration, space)
        return
    require_choice("integration", integration, ("auto", "grid", "ccd", "mode", "importance", "metropolis"))
    limits = {"grid": MOST_GRID_DIMENSIONS, "ccd": MOST_COMPOSITE_DIMENSIONS}
    most = limits.get(integration, MOST_HYPERPARAMETERS)
    if len(space) > most:
        way_out = "Fix some" if most == MOST_HYPERPARAMETERS else "Use 'auto', or fix some"
        raise TooLargeError(
            f"integration={integration!r} takes at most {most} hyperparameters, and the model has "
            f"{len(space)}. {way_out} of them to numbers."
        )


def _can_sample(problem: ThetaProblem) -> bool:
    return _IMPORTANCE_POINTS * problem.seconds < _METROPOLIS_BUDGET


def _short_budget(problem: ThetaProblem) -> float:
    """The seconds for a model that should take little longer than the simpler one it extends; 0 for any other."""
    if problem.solver.is_stacked or any(
        name.endswith((".sd_slope", ".range_slope")) for name in problem.space.names
    ):
        return _JOINT_BUDGET
    splines = {term.name for term in problem.solver.border if term.is_spline}
    return 0.0 if splines.isdisjoint(problem.space.owners) else _SPLINE_BUDGET


def choose_rule(problem: ThetaProblem, several_modes: bool = False) -> str:
    """The most faithful rule that is affordable."""
    count, seconds = len(problem.space), problem.seconds_with_maps
    if budget := _short_budget(problem):
        if (several_modes and _can_sample(problem)) or count > MOST_COMPOSITE_DIMENSIONS:
            return "importance"
        return "grid" if count <= 3 and _GRID_POINTS[count] * seconds <= budget else "ccd"
    if count <= MOST_GRID_DIMENSIONS and _GRID_POINTS[count] * seconds <= _GRID_BUDGET * count / 2:
        return "grid"
    can_sample = count > 3 and _METROPOLIS_POINTS * seconds < _METROPOLIS_BUDGET
    return "metropolis" if can_sample or count > MOST_COMPOSITE_DIMENSIONS else "ccd"


def integrate(
    surface: Surface, mode: Mode, integration: Any, seed: int, others: Sequence[Mode] = ()
) -> Integrated:
    """``others`` are lower modes, which only importance sampling takes in."""
    problem, space = surface.problem, surface.space
    rule = "own grid" if isinstance(integration, Mapping) else integration
    rule = "fixed" if not len(space) else choose_rule(problem, bool(others)) if rule == "auto" else rule
    if rule == "own grid":
        design = own_grid(surface, check_own_grid(integration, space))
    elif rule == "grid":
        design = adaptive_grid(surface, mode, keep=problem.solver.rows <= 5_000)
    elif rule == "ccd":
        budget, keep = _short_budget(problem), len(space) <= 3 or problem.solver.rows <= 20_000
        design = composite_design(surface, mode, keep, budget / problem.seconds_with_maps)
        if design.troubles and budget and integration == "auto" and _can_sample(problem):
            rule, design = "importance", importance_design(surface, [mode, *others], seed)
    elif rule == "importance":
        design = importance_design(surface, [mode, *others], seed)
    elif rule == "metropolis":
        design = metropolis(surface, mode, seed)
    else:
        design = _plug_in(surface, mode)
    # The user's own points are all reported, even if their weights underflow.
    counted = np.flatnonzero(design.log_weights > -np.inf if rule == "own grid" else design.weights > 0)
    values, weights = design.values[counted], design.weights[counted]
    evaluations = [design.evaluations[index] for index in counted]
    logs = np.array([evaluation.log_likelihood for evaluation in evaluations])
    troubles = (*([] if rule == "own grid" else _troubles_at(mode, problem)), *design.troubles)
    theta = ThetaPosterior(
        rule, values, weights, logs, design.marginals, design.log_evidence, mode.point, mode.axes, troubles
    )
    return Integrated(theta, NormalMixture.of(weights, evaluations), _support(surface, theta, evaluations))


def _support(surface: Surface, theta: ThetaPosterior, evaluations: list[Evaluation]) -> tuple[Support, ...]:
    """The few points that maps use."""
    space, seconds = surface.space, surface.problem.seconds_with_maps
    most = _MOST_COMPOSITE_SUPPORT.get(len(space)) if theta.design == "ccd" else None
    if seconds > _VERY_COSTLY:
        narrow = np.linalg.norm(theta.axes, axis=1).max(initial=0) < NARROW
        most = 1 + len(space) * (1 if narrow else 2)
    chosen, weights = compress(space, theta.values, theta.weights, frugal=seconds > _COSTLY, most=most)
    values = theta.values[chosen]
    pseudos = [surface.problem.method.fixed_pseudo or evaluations[index].pseudo for index in chosen]
    lacking = [index for index, pseudo in enumerate(pseudos) if pseudo is None]
    for index, evaluation in zip(lacking, surface.at_values(values[lacking], keep=True)):
        if evaluation.pseudo is None:
            raise NumericalError(evaluation.failure)
        pseudos[index] = evaluation.pseudo
    return tuple(map(Support, weights, map(space.named, values), filter(None, pseudos)))


def _plug_in(surface: Surface, mode: Mode) -> IntegrationPoints:
    values, evaluations = surface.space.values(mode.point[None]), surface.evaluations([mode.point])
    marginals = {name: Marginal(column, np.ones(1)) for name, column in zip(surface.space.names, values.T)}
    return IntegrationPoints(values, np.array([evaluations[0].log_likelihood]), evaluations, marginals)


def _troubles_at(mode: Mode, problem: ThetaProblem) -> list[Trouble]:
    at_end, values = np.abs(mode.point - problem.start) > REACH - 0.5, problem.space.values(mode.point)
    message = "{} ran to {:.3g}, the end of its range: nothing in the data or the prior stops it."
    troubles = [Trouble(message.format(problem.space.names[i], values[i])) for i in np.flatnonzero(at_end)]
    return troubles or ([] if mode.converged else [NOT_CONVERGED])
