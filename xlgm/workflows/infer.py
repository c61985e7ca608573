"""From predictors and a method to a fitted part: the steps that `fit` and Smooth share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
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
from ..inference.theta.result import ThetaPosterior, Trouble
from ..inference.theta.surface import Surface, ThetaProblem
from ..model.blocks.observations import Observations
from ..model.hyperparameters import ThetaSpace
from ..model.predictor import LinearPredictor
from ..parallel.tasks import single_threaded_blas
from ..posterior.fitted import MarginalMethod, Part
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
        part = _integrate(search.predictors, *found, options)
        solver = search.solver
    choices = {**part.choices, "solver": solver.description}
    if solver.description != part.solver.description:
        choices["solver for θ"] = part.solver.description
    problem = replace(part.problem, solver=solver, tilts=())
    part = replace(part, problem=problem, choices=choices, accuracy=search.accuracy)
    return part.with_troubles(*_missed_modes(part.integrated.theta, search.rivals, space))


def _missed_modes(theta: ThetaPosterior, rivals: Sequence[Mode], space: ThetaSpace) -> Iterator[Trouble]:
    """Each other mode that has notable mass, and that the integration did not reach."""
    for rival in rivals:
        mass = rival.height + np.linalg.slogdet(math.sqrt(2 * math.pi) * rival.axes)[1]
        reached = min(distance_between(rival, point) for point in space.unbounded(theta.values)) < 2
        if not reached and mass > theta.log_evidence + math.log(_NOTABLE_MASS) and theta.design != "mode":
            where = ", ".join(
                f"{name} = {value:.3g}" for name, value in zip(space.names, space.values(rival.point))
            )
            yield Trouble(
                f"The hyperparameters' posterior has a second mode, at {where}, which the result leaves out.",
                "Add a second field for that scale, or choose between the two with a prior on the range.",
            )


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
    }
    error = error if draws else "no error, as one tile holds the lattice"
    part = Part(
        search.predictors, problem, integrated, choices, accuracy=search.accuracy, monte_carlo_error=error
    )
    if worst > _NOTABLE_ERROR:
        part = part.with_troubles(
            Trouble(f"Far from the data, a cell's sd has a Monte Carlo error of up to {worst:.0%}.")
        )
    if len(integrated.support) == 1:
        # It has cost as much as a map, and is the one that maps need.
        part._kept.append(predictive)
    return part


def _integrate(
    predictors: tuple[LinearPredictor, ...], surface: Surface, mode: Mode, options: Options
) -> Part:
    """Integrate over θ by the method asked for."""
    method = surface.problem.method
    if not isinstance(method, Laplace) or method.likelihood.family.quadratic:
        return Part(
            predictors, surface.problem, _over_theta(surface, mode, options), {"method": "exact given θ"}
        )
    if options.method == "ep":
        return Part(predictors, *_by_ep(surface, mode, None, options), {"method": "ep"}, "ep")
    troubles = []
    if options.method == "auto":
        try:
            return _refined_as_needed(predictors, surface, mode, options)
        except NumericalError as failure:
            troubles.append(
                Trouble("Laplace's approximation could not be refined, and may be off.", str(failure))
            )
    marginals: MarginalMethod = "nested" if options.method == "nested" else "laplace"
    part = Part(
        predictors, surface.problem, _over_theta(surface, mode, options), {"method": marginals}, marginals
    )
    return part.with_troubles(*troubles)


def _over_theta(surface: Surface, mode: Mode, options: Options) -> Integrated:
    with surface.workers:
        return integrate(surface, mode, options.integration, options.seed)


def _refined_as_needed(
    predictors: tuple[LinearPredictor, ...], surface: Surface, mode: Mode, options: Options
) -> Part:
    """Laplace's approximation where it is accurate; else EP, for the latent field alone or for θ too."""
    problem = surface.problem
    error, start = measure_error(problem, mode, surface.start)
    why = f"Laplace's means are off by {error.latent:.2g} sd"
    if error.in_theta and error.tilt and problem.seconds > _COSTLY and error.tilt.size < _MOST_TILT:
        surface, mode = tilted(surface, mode, error.tilt, options)
        why += f", and its θ by {error.theta:.2g} sd, which is corrected"
    elif error.in_theta:
        return Part(predictors, *_by_ep(surface, mode, start, options), {"method": f"ep ({why})"}, "ep")
    with surface.workers:
        integrated = integrate(surface, mode, options.integration, options.seed)
        if not (error.in_latent or error.in_theta):
            return Part(predictors, problem, integrated, {"method": "laplace"})
        integrated = refine_support(surface, integrated, problem.tilts)
    return Part(predictors, problem, integrated, {"method": f"ep, with θ by Laplace ({why})"}, "ep")


def _by_ep(
    laplace: Surface, mode: Mode, start: Pseudo | None, options: Options
) -> tuple[ThetaProblem, Integrated]:
    assert isinstance(laplace.problem.method, Laplace)
    method: Method = ExpectationPropagation(laplace.problem.method.likelihood)
    surface = surface_of(replace(laplace.problem, method=method), start or laplace.start, options)
    with surface.workers:
        mode = find_mode(surface, mode.point, mode.curvature)
        return surface.problem, integrate(surface, mode, options.integration, options.seed)
