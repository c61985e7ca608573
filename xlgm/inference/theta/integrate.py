"""The one θ integrator: from a problem to a weighted mixture of conditional Gaussians."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import NumericalError, TooLargeError, require_choice
from ...model.hyperparameters import Theta, ThetaSpace
from ...solvers.interface import Pseudo
from .composite import composite_design
from .compress import compress
from .grid import MOST_GRID_DIMENSIONS, adaptive_grid, check_own_grid, own_grid
from .metropolis import metropolis
from .mode import Mode
from .result import NOT_CONVERGED, IntegrationPoints, Marginal, ThetaPosterior, Trouble
from .surface import REACH, Evaluation, Surface, ThetaProblem

MOST_HYPERPARAMETERS = 40
MOST_COMPOSITE_DIMENSIONS = 17
# About how many evaluations each rule takes, and the seconds of one core that "auto" may spend on them.
_GRID_POINTS = {1: 20, 2: 70, 3: 400, 4: 2_500}
_METROPOLIS_POINTS = 6_000
_GRID_BUDGET = 4.0
_METROPOLIS_BUDGET = 40.0
# Past this many seconds an evaluation, maps use fewer θ points.
_COSTLY = 0.04
# Past this many, they keep only θ's means and variances; or its means, if every unbounded sd is narrow.
_VERY_COSTLY, _NARROW = 0.1, 0.25
# A composite design is chosen for speed, so maps use at most as many points as a centre, a star and corners.
_MOST_COMPOSITE_SUPPORT = {1: 3, 2: 9, 3: 15}


class Support(NamedTuple):
    """One conditional Gaussian of the mixture that maps and draws use."""

    weight: float
    theta: Theta
    pseudo: Pseudo


class NormalMixture(NamedTuple):
    """``means`` and ``variances`` are (points, quantities)."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, evaluations: Sequence[Evaluation]) -> NormalMixture:
        means, variances = (np.array(part) for part in zip(*(each.coefficients for each in evaluations)))
        return cls(weights, means, variances)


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
    require_choice("integration", integration, ("auto", "grid", "ccd", "mode", "metropolis"))
    most = {"grid": MOST_GRID_DIMENSIONS, "ccd": MOST_COMPOSITE_DIMENSIONS}.get(
        integration, MOST_HYPERPARAMETERS
    )
    if len(space) > most:
        way_out = "Fix some" if most == MOST_HYPERPARAMETERS else "Use 'auto', or fix some"
        raise TooLargeError(
            f"integration={integration!r} takes at most {most} hyperparameters, and the model has "
            f"{len(space)}. {way_out} of them to numbers."
        )


def choose_rule(problem: ThetaProblem) -> str:
    """The most faithful rule that is affordable."""
    count = len(problem.space)
    if (
        count <= MOST_GRID_DIMENSIONS
        and _GRID_POINTS[count] * problem.seconds_with_maps <= _GRID_BUDGET * count / 2
    ):
        return "grid"
    if count > MOST_COMPOSITE_DIMENSIONS or (
        count > 3 and _METROPOLIS_POINTS * problem.seconds_with_maps < _METROPOLIS_BUDGET
    ):
        return "metropolis"
    return "ccd"


def integrate(surface: Surface, mode: Mode, integration: Any, seed: int) -> Integrated:
    problem, space = surface.problem, surface.space
    rule = "own grid" if isinstance(integration, Mapping) else integration
    rule = "fixed" if not len(space) else choose_rule(problem) if rule == "auto" else rule
    if rule == "own grid":
        design = own_grid(surface, check_own_grid(integration, space))
    elif rule == "grid":
        design = adaptive_grid(surface, mode, keep=problem.solver.rows <= 5_000)
    elif rule == "ccd":
        design = composite_design(surface, mode, keep=len(space) <= 3 or problem.solver.rows <= 20_000)
    elif rule == "metropolis":
        design = metropolis(surface, mode, seed)
    else:
        design = _plug_in(surface, mode)
    counted = (
        np.flatnonzero(design.weights > 0)
        if rule != "own grid"
        else np.flatnonzero(design.log_weights > -np.inf)
    )
    values, weights = design.values[counted], design.weights[counted]
    evaluations = [design.evaluations[index] for index in counted]
    theta = ThetaPosterior(
        rule,
        values,
        weights,
        np.array([each.log_likelihood for each in evaluations]),
        design.marginals,
        design.log_evidence,
        mode.point,
        mode.axes,
        (*([] if rule == "own grid" else _troubles_at(mode, problem)), *design.troubles),
    )
    most = _MOST_COMPOSITE_SUPPORT.get(len(space)) if rule == "ccd" else None
    if problem.seconds_with_maps > _VERY_COSTLY:
        narrow = np.linalg.norm(mode.axes, axis=1).max(initial=0) < _NARROW
        most = 1 + len(space) * (1 if narrow else 2)
    chosen, shares = compress(space, values, weights, frugal=problem.seconds_with_maps > _COSTLY, most=most)
    pseudos = _pseudo_observations(surface, values[chosen], [evaluations[index] for index in chosen])
    support = tuple(map(Support, shares, map(space.named, values[chosen]), pseudos))
    return Integrated(theta, NormalMixture.of(weights, evaluations), support)


def _plug_in(surface: Surface, mode: Mode) -> IntegrationPoints:
    values, evaluations = surface.space.values(mode.point[None]), surface.evaluations([mode.point])
    marginals = {name: Marginal(column, np.ones(1)) for name, column in zip(surface.space.names, values.T)}
    return IntegrationPoints(values, np.array([evaluations[0].log_likelihood]), evaluations, marginals)


def _troubles_at(mode: Mode, problem: ThetaProblem) -> list[Trouble]:
    escaped = np.abs(mode.point - problem.start) > REACH - 0.5
    troubles = [
        Trouble(
            f"{name} ran to {value:.3g}, the end of its range: nothing in the data or the prior stops it."
        )
        for name, value, ran in zip(problem.space.names, problem.space.values(mode.point), escaped)
        if ran
    ]
    if not mode.converged and not troubles:
        troubles.append(NOT_CONVERGED)
    return troubles


def _pseudo_observations(surface: Surface, values: np.ndarray, evaluations: list[Evaluation]) -> list[Pseudo]:
    if pseudo := surface.problem.method.fixed_pseudo:
        return [pseudo] * len(values)
    lacking = [index for index, each in enumerate(evaluations) if each.pseudo is None]
    for index, again in zip(lacking, surface.at_values(values[lacking], keep=True)):
        if again.pseudo is None:
            raise NumericalError(again.failure)
        evaluations[index] = again
    return [each.pseudo for each in evaluations if each.pseudo is not None]
