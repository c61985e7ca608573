"""From predictors and a method to a fitted part: the steps that `fit` and Smooth share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import NumericalError, warn
from ..inference.latent.ep import ExpectationPropagation
from ..inference.latent.laplace import Laplace
from ..inference.latent.method import Given, Method
from ..inference.latent.refine import measure_error, refine_support
from ..inference.theta.gradient_only import Summit, normal_posterior
from ..inference.theta.integrate import Integrated, check_integration, integrate
from ..inference.theta.mode import Mode, distance_between, find_mode
from ..inference.theta.result import ThetaPosterior
from ..inference.theta.surface import Surface, ThetaProblem
from ..model.blocks.block import Observations
from ..model.hyperparameters import ThetaSpace
from ..model.predictor import LinearPredictor
from ..parallel.tasks import single_threaded_blas
from ..posterior.fitted import Part
from ..solvers.interface import Pseudo
from .mode_search import ModeSearch
from .options import Options as Options
from .options import surface_of, tilted

_NOTABLE_MASS = 0.1
# Past this many seconds an evaluation, Laplace's θ is corrected towards EP's if that moves it by fewer sds than this.
_COSTLY, _MOST_TILT = 0.04, 1.5
_NOTABLE_ERROR = 0.05


def infer(
    predictors: Sequence[LinearPredictor],
    space: ThetaSpace,
    method: Laplace | Given,
    data: Observations,
    options: Options,
    verify: bool = True,
) -> Part:
    """Without ``verify``, approximations are not measured against the exact model."""
    check_integration(options.integration, space)
    with single_threaded_blas():
        search = ModeSearch((list(predictors), method, data), space, options)
        found = search.run(verify)
        if isinstance(found, Summit):
            return _iterative_part(search, found, options)
        if options.solver == "iterative" and verify:
            warn("solver='iterative' is for lattices. This model has none, so it is solved directly.")
        problem, integrated, words = _integrate(*found, options)
        solver = search.solver
    theta = _with_rivals(integrated.theta, search.rivals, space)
    choices = {"method": words, "solver": solver.description}
    if solver.description != problem.solver.description:
        choices["solver for θ"] = problem.solver.description
    integrated = replace(integrated, theta=theta)
    return Part(
        search.predictors,
        replace(problem, solver=solver, tilts=()),
        integrated,
        choices,
        words == "nested",
        search.accuracy,
    )


def _with_rivals(theta: ThetaPosterior, rivals: Sequence[Mode], space: ThetaSpace) -> ThetaPosterior:
    """With a trouble for each other mode that has notable mass, and that the integration did not reach."""
    for rival in rivals:
        mass = rival.height + np.linalg.slogdet(math.sqrt(2 * math.pi) * rival.axes)[1]
        reached = min(distance_between(rival, point) for point in space.unbounded(theta.values)) < 2
        if not reached and mass > theta.log_evidence + math.log(_NOTABLE_MASS) and theta.design != "mode":
            where = ", ".join(
                f"{name} = {value:.3g}" for name, value in zip(space.names, space.values(rival.point))
            )
            trouble = (
                f"The hyperparameters' posterior has a second mode, at {where}, which the result leaves out. "
                "Add a second field for that scale, or choose between the two with a prior on the range."
            )
            theta = replace(theta, troubles=(*theta.troubles, trouble))
    return theta


def _iterative_part(search: ModeSearch, summit: Summit, options: Options) -> Part:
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
    part = Part(search.predictors, problem, integrated, choices, accuracy=search.accuracy)
    if len(integrated.support) == 1:
        # It has cost as much as a map, and is the one that maps need.
        part._kept.append(predictive)
    return part


def _integrate(surface: Surface, mode: Mode, options: Options) -> tuple[ThetaProblem, Integrated, str]:
    """Integrate by the method asked for. Also says which was used, and why."""
    problem, method = surface.problem, surface.problem.method
    if not isinstance(method, Laplace) or method.likelihood.family.quadratic:
        with surface.workers:
            return problem, integrate(surface, mode, options.integration, options.seed), "exact given θ"
    if options.method == "ep":
        return *_by_ep(surface, mode, None, options), "ep"
    plain, words, error = (surface, mode), "nested" if options.method == "nested" else "laplace", None
    try:
        if options.method == "auto":
            error, start = measure_error(problem, mode, surface.start)
            why = f"Laplace's means are off by {error.latent:.2g} sd"
            if error.in_theta and error.tilt and problem.seconds > _COSTLY and error.tilt.size < _MOST_TILT:
                surface, mode = tilted(surface, mode, error.tilt, options)
                why += f", and its θ by {error.theta:.2g} sd, which is corrected"
            elif error.in_theta:
                return *_by_ep(surface, mode, start, options), f"ep ({why})"
        with surface.workers:
            integrated = integrate(surface, mode, options.integration, options.seed)
            if error is not None and (error.in_latent or error.in_theta):
                integrated, words = (
                    refine_support(surface, integrated, problem.tilts),
                    f"ep, with θ by Laplace ({why})",
                )
        return problem, integrated, words
    except NumericalError as failure:
        if options.method != "auto":
            raise
        problem, integrated, words = _integrate(*plain, replace(options, method="laplace"))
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
) -> tuple[ThetaProblem, Integrated]:
    assert isinstance(laplace.problem.method, Laplace)
    method: Method = ExpectationPropagation(laplace.problem.method.likelihood)
    surface = surface_of(replace(laplace.problem, method=method), start or laplace.start, options)
    with surface.workers:
        mode = find_mode(surface, mode.point, mode.curvature)
        return surface.problem, integrate(surface, mode, options.integration, options.seed)
