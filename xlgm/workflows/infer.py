"""From predictors and a method to a fitted part: the steps that `fit` and Smooth share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import NumericalError, require_choice
from ..inference.ep import ExpectationPropagation
from ..inference.laplace import Laplace
from ..inference.method import Given, Method
from ..inference.refine import measure_error, refine_support
from ..inference.theta.integrate import Integrated, check_integration, integrate
from ..inference.theta.mode import Mode, find_mode
from ..inference.theta.surface import Problem, Surface
from ..model.hyperparameters import Theta, ThetaSpace
from ..model.observations import Observations
from ..model.predictor import LinearPredictor
from ..parallel import Workers, single_threaded_blas
from ..posterior.draws import check_count
from ..posterior.fitted import Part
from ..solvers import blocks
from ..solvers.assembly import build_solver
from ..solvers.interface import Pseudo
from .choice import Chooser, is_settled, revised

_MOST_REVISIONS = 4


@dataclass(frozen=True)
class Options:
    """How to compute, as opposed to what."""

    integration: Any = "auto"
    solver: str = "auto"
    seed: int = 0
    progress: bool | None = None
    method: str = "auto"

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("auto", "laplace", "ep", "nested"))
        require_choice("solver", self.solver, ("auto", "direct"))
        check_count("seed", self.seed, 0)


def infer(
    predictors: Sequence[LinearPredictor],
    space: ThetaSpace,
    method: Laplace | Given,
    data: Observations,
    options: Options,
) -> Part:
    check_integration(options.integration, space)
    with single_threaded_blas():
        predictors, surface, mode = _settle_approximations(predictors, space, method, data, options)
        problem, integrated, words = _integrate(surface, mode, options)
    choices = {"method": words, "solver": problem.solver.description}
    return Part(tuple(predictors), problem, integrated, choices, nested=words == "nested")


def _surface(problem: Problem, start: Pseudo | None, options: Options) -> Surface:
    return Surface(
        Workers(problem, seconds=problem.seconds, label="Fitting", progress=options.progress), start
    )


def _settle_approximations(
    declared: Sequence[LinearPredictor],
    space: ThetaSpace,
    method: Laplace | Given,
    data: Observations,
    options: Options,
) -> tuple[list[LinearPredictor], Surface, Mode]:
    """Find the mode of θ, and again on a better lattice for as long as the mode calls for one."""
    chooser, point, start, curvature = Chooser(declared, data), space.start(), None, None
    plan = chooser.plan(space.theta(point), _precisions(method, start, space.theta(point)), first=True)
    for revision in range(_MOST_REVISIONS + 1):
        predictors = chooser.apply(plan)
        solver = build_solver(predictors, data.rows, data.places.grid, space.theta(point))
        surface = _surface(Problem(solver, method, space), start, options)
        with surface.workers:
            mode = find_mode(surface, point, curvature)
        if is_settled(plan) or revision == _MOST_REVISIONS:
            break
        point, start, curvature, theta = mode.point, surface.start, mode.curvature, space.theta(mode.point)
        precision, noise = _precisions(method, start, theta), solver.nugget_variance(theta)
        if (better := revised(plan, chooser.plan(theta, precision / (1 + precision * noise)))) is plan:
            break
        plan = better
    return predictors, surface, mode


def _precisions(method: Laplace | Given, start: Pseudo | None, theta: Theta) -> np.ndarray:
    if isinstance(method, Given):
        return blocks.diagonal(method.pseudo.precision)
    if start is None:
        start = method.pseudo_at(method.likelihood.family.rough_predictor(method.likelihood.data), theta)
    return start.precision[0]


def _integrate(surface: Surface, mode: Mode, options: Options) -> tuple[Problem, Integrated, str]:
    """Integrate by the method asked for. Also says which was used, and why."""
    problem, method = surface.problem, surface.problem.method
    if not isinstance(method, Laplace) or method.likelihood.family.quadratic:
        with surface.workers:
            return problem, integrate(surface, mode, options.integration, options.seed), "exact given θ"
    if options.method == "ep":
        return *_by_ep(surface, mode, None, options), "ep"
    words, error = "nested" if options.method == "nested" else "laplace", None
    try:
        if options.method == "auto":
            error, start = measure_error(problem, mode, surface.start)
            why = f"Laplace's means are off by {error.latent:.2g} sd"
            if error.in_theta:
                return *_by_ep(surface, mode, start, options), f"ep ({why})"
        with surface.workers:
            integrated = integrate(surface, mode, options.integration, options.seed)
            if error is not None and error.in_latent:
                integrated, words = refine_support(surface, integrated), f"ep, with θ by Laplace ({why})"
        return problem, integrated, words
    except NumericalError as failure:
        if options.method != "auto":
            raise
        problem, integrated, words = _integrate(surface, mode, replace(options, method="laplace"))
        trouble = f"Laplace's approximation could not be refined, and may be off. {failure}"
        return (
            problem,
            replace(
                integrated, theta=replace(integrated.theta, troubles=(*integrated.theta.troubles, trouble))
            ),
            words,
        )


def _by_ep(
    laplace: Surface, mode: Mode, start: Pseudo | None, options: Options
) -> tuple[Problem, Integrated]:
    assert isinstance(laplace.problem.method, Laplace)
    method: Method = ExpectationPropagation(laplace.problem.method.likelihood)
    surface = _surface(replace(laplace.problem, method=method), start or laplace.start, options)
    with surface.workers:
        mode = find_mode(surface, mode.point, mode.curvature)
        return surface.problem, integrate(surface, mode, options.integration, options.seed)
