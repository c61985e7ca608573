"""From predictors and a method to a fitted part: the steps that `fit` and Smooth share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, NumericalError, XlgmError, require_choice
from ..inference.ep import ExpectationPropagation
from ..inference.gradient_only import Summit, climb, normal_posterior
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
from ..solvers.assembly import build_solver, is_iterative
from ..solvers.interface import Pseudo
from .choice import Chooser, Plan, is_settled, revised
from .pilots import Pilot, sample_of, window_of

_MOST_REVISIONS = 4
_NOTABLE_ERROR = 0.05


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
        require_choice("solver", self.solver, ("auto", "direct", "iterative"))
        check_count("seed", self.seed, 0)
        if self.solver == "iterative":
            self.require_iterable("solver='iterative'")

    def require_iterable(self, subject: str) -> None:
        """Refuse what needs exact variances or log determinants."""
        if self.method in ("ep", "nested"):
            raise InputError(
                f"{subject} cannot run method={self.method!r}, which needs exact variances. Use "
                "method='laplace', or solver='direct' on a lattice that fits in memory."
            )
        if not isinstance(self.integration, str) or self.integration not in ("auto", "mode"):
            raise InputError(
                f"{subject} has no log determinants to weigh values of θ with. Use integration='auto' or "
                "'mode', or solver='direct' on a lattice that fits in memory."
            )


def infer(
    predictors: Sequence[LinearPredictor],
    space: ThetaSpace,
    method: Laplace | Given,
    data: Observations,
    options: Options,
) -> Part:
    check_integration(options.integration, space)
    with single_threaded_blas():
        predictors, found = _settle_approximations(predictors, space, method, data, options)
        if isinstance(found, Summit):
            return _iterative_part(predictors, found, options)
        problem, integrated, words = _integrate(*found, options)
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
) -> tuple[list[LinearPredictor], tuple[Surface, Mode] | Summit]:
    """Find the mode of θ, and again on a better lattice for as long as the mode calls for one."""
    chooser, point, start, curvature = Chooser(declared, data, options.solver), space.start(), None, None
    plan = chooser.plan(space.theta(point), _precisions(method, start, space.theta(point)), first=True)
    if not is_settled(plan) and (pilot := _fit_pilot(sample_of(declared, method, data), space, options)):
        point, curvature, theta = pilot[1].point, pilot[1].curvature, space.theta(pilot[1].point)
        noise = pilot[0].problem.solver.nugget_variance(theta).mean(axis=1, keepdims=True)
        plan = _plan_at(chooser, theta, _precisions(method, None, theta), noise)
    found: Any
    for revision in range(_MOST_REVISIONS + 1):
        predictors, found = chooser.apply(plan), None
        solver = build_solver(predictors, data.rows, data.places.grid, space.theta(point), options.solver)
        problem = Problem(solver, method, space)
        if is_iterative(solver):
            options.require_iterable("The factor would not fit in memory, and the iterative solver")
            point = point if revision else _start_from_window(declared, problem, data, options)
            found = climb(problem, point, start, options.seed)
            mode, start = found.mode, found.conditional.pseudo
        else:
            surface = _surface(problem, start, options)
            with surface.workers:
                mode = find_mode(surface, point, curvature)
            found, start = (surface, mode), surface.start
        if is_settled(plan) or revision == _MOST_REVISIONS:
            break
        point, curvature, theta = mode.point, mode.curvature, space.theta(mode.point)
        better = revised(
            plan, _plan_at(chooser, theta, _precisions(method, start, theta), solver.nugget_variance(theta))
        )
        if better is plan:
            break
        plan = better
    return predictors, found


def _start_from_window(
    declared: Sequence[LinearPredictor], problem: Problem, data: Observations, options: Options
) -> np.ndarray:
    space, method = problem.space, problem.method
    assert isinstance(method, Laplace | Given)
    nodes = sum(term.size for term in problem.solver.core.markov)
    found = _fit_pilot(window_of(declared, method, data, nodes), space, options)
    return found[1].point if found else space.start()


def _fit_pilot(pilot: Pilot | None, space: ThetaSpace, options: Options) -> tuple[Surface, Mode] | None:
    if pilot is None or not len(space):
        return None
    try:
        found = _settle_approximations(pilot[0], space, *pilot[1:], replace(options, solver="direct"))[1]
    except XlgmError:  # a part may lack what the whole has, such as a class of a covariate
        return None
    assert not isinstance(found, Summit)
    return found if found[1].converged else None


def _plan_at(chooser: Chooser, theta: Theta, precision: np.ndarray, noise: np.ndarray) -> Plan:
    return chooser.plan(theta, precision / (1 + precision * noise))


def _iterative_part(predictors: Sequence[LinearPredictor], summit: Summit, options: Options) -> Part:
    problem, predictive = summit.problem, summit.conditional.predictive()
    integrated = normal_posterior(summit, plug_in=options.integration == "mode")
    draws, typical, worst = predictive.core.error  # type: ignore[attr-defined]
    error = (
        f"the field's sds are off by {100 * typical:.2g}% (at worst {100 * worst:.2g}%), from {draws} draws"
    )
    if len(problem.space):
        error += f"; θ by about {summit.error:.2f} posterior sd"
    method = problem.method
    choices = {
        "method": "laplace" if isinstance(method, Laplace) and method.passes > 1 else "exact given θ",
        "solver": f"{problem.solver.description}, which gives no log evidence",
        "Monte Carlo": error if draws else "no error, as one tile holds the lattice",
    }
    if worst > _NOTABLE_ERROR:
        trouble = f"Far from the data, a cell's sd has a Monte Carlo error of up to {worst:.0%}."
        theta = replace(integrated.theta, troubles=(*integrated.theta.troubles, trouble))
        integrated = replace(integrated, theta=theta)
    part = Part(tuple(predictors), problem, integrated, choices)
    if len(integrated.support) == 1:
        # It has cost as much as a map, and is the one that maps need.
        part._kept.append(predictive)
    return part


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
