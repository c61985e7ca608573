"""From predictors and a method to a fitted part: the steps that `fit` and Smooth share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..errors import NumericalError, warn
from ..inference.latent.method import Method
from ..inference.latent.refine import measure_error, refine_support, with_ep
from ..inference.theta.integrate import Integrated, check_integration, integrate
from ..inference.theta.mode import Mode, find_mode
from ..inference.theta.result import ThetaPosterior, Trouble
from ..inference.theta.sampled_gradient import GradientCheck
from ..inference.theta.split_normal import split_normal_posterior
from ..model.blocks.loadings import is_loading
from ..model.blocks.observations import Observations
from ..model.hyperparameters import ThetaSpace
from ..model.predictor import LinearPredictor
from ..parallel import single_threaded_blas
from ..posterior.fitted import MarginalMethod, Part
from ..solvers.interface import PseudoObservations
from .approximations.pilots import LatentModel
from .mode_search import ModeSearch, Optimum
from .options import Options as Options

# The user is told of a mode that was left out, if its mass is this share of the rest.
_NOTABLE_MASS = 0.1
# Past this many seconds an evaluation, Laplace's θ is corrected towards EP's if that moves it by fewer sds than this.
_COSTLY, _MOST_CORRECTION = 0.04, 1.5
# The user is told of this relative Monte Carlo error in a cell's sd.
_NOTABLE_ERROR = 0.05

_Predictors = tuple[LinearPredictor, ...]


def infer(
    predictors: Sequence[LinearPredictor],
    space: ThetaSpace,
    method: Method,
    data: Observations,
    options: Options,
    verify: bool = True,
) -> Part:
    """Without ``verify``, approximations are not measured against the exact model."""
    check_integration(options.integration, space)
    with single_threaded_blas():
        search = ModeSearch(LatentModel(list(predictors), method, data), space, options)
        optimum = search.run(verify)
        if optimum.check:
            return _iterative_part(search, optimum.mode, optimum.check, options)
        if options.solver == "iterative" and verify:
            warn("solver='iterative' is for lattices. This model has none, so it is solved directly.")
        part = _direct_part(search.predictors, optimum, options)
        solver = search.solver
    choices = {**part.choices, "solver": solver.description}
    if solver.description != part.solver.description:
        choices["solver for θ"] = part.solver.description
    problem = replace(part.problem, solver=solver, corrections=())
    part = replace(part, problem=problem, choices=choices, accuracy=search.accuracy)
    return part.with_troubles(*_missed_modes(part.integrated.theta, search.lower_modes, space))


def _missed_modes(theta: ThetaPosterior, modes: Sequence[Mode], space: ThetaSpace) -> Iterator[Trouble]:
    """A trouble for each of these modes that has notable mass, and that the integration did not reach."""
    for mode in modes:
        log_mass = mode.log_posterior + np.linalg.slogdet(math.sqrt(2 * math.pi) * mode.axes)[1]
        reached = min(map(mode.distance_to, space.unbounded(theta.values))) < 2
        if not reached and log_mass > theta.log_evidence + math.log(_NOTABLE_MASS) and theta.design != "mode":
            where = ", ".join(map("{} = {:.3g}".format, space.names, space.values(mode.point)))
            advice = "Add a second field for that scale, or choose between the two with a prior on the range."
            signs = space.values(mode.point) * space.values(theta.mode)
            for name in (name for name, sign in zip(space.names, signs) if sign < 0 and is_loading(name)):
                advice = f"The data hardly identify the sign of {name}. Give it a prior of one sign, in xlgm.Scaled."
            yield Trouble(
                f"The hyperparameters' posterior has a second mode, at {where}, which the result leaves out.",
                advice,
            )


def _iterative_part(search: ModeSearch, mode: Mode, check: GradientCheck, options: Options) -> Part:
    problem, predictive = check.problem, check.conditional.predictive()
    integrated = split_normal_posterior(mode, check, options.seed, plug_in=options.integration == "mode")
    draws, typical, worst = predictive.core.error  # type: ignore[attr-defined]
    error = f"the field's sds are off by {100 * typical:.2g}% (at worst {100 * worst:.2g}%)"
    error += f", from {draws} draws"
    if len(problem.space):
        error += f"; θ by about {check.error:.2f} posterior sd"
    error = error if draws else "no error, as one tile holds the lattice"
    choices = {
        "method": "exact given θ" if problem.method.is_exact else "laplace",
        "solver": f"{problem.solver.description}, which gives no log evidence",
    }
    part = Part(search.predictors, problem, integrated, choices)
    part = replace(part, accuracy=search.accuracy, monte_carlo_error=error)
    if worst > _NOTABLE_ERROR:
        message = f"Far from the data, a cell's sd has a Monte Carlo error of up to {worst:.0%}."
        part = part.with_troubles(Trouble(message))
    if len(integrated.support) == 1:
        # Maps need this very predictive, which is costly to build again.
        part.keep([predictive])
    return part


def _direct_part(predictors: _Predictors, optimum: Optimum, options: Options) -> Part:
    """Integrate over θ, with the latent field by the method asked for."""
    problem, troubles = optimum.surface.problem, []
    if problem.method.is_exact:
        return Part(predictors, problem, _over_theta(optimum, options), {"method": "exact given θ"})
    if options.method == "ep":
        return _by_ep(predictors, optimum, None, options, "ep")
    if options.method == "auto":
        try:
            return _refined_as_needed(predictors, optimum, options)
        except NumericalError as failure:
            message = "Laplace's approximation could not be refined, and may be off."
            troubles.append(Trouble(message, str(failure)))
    marginals: MarginalMethod = "nested" if options.method == "nested" else "laplace"
    part = Part(predictors, problem, _over_theta(optimum, options), {"method": marginals}, marginals)
    return part.with_troubles(*troubles)


def _over_theta(optimum: Optimum, options: Options) -> Integrated:
    with optimum.surface.workers:
        return integrate(optimum.surface, optimum.mode, options.integration, options.seed, optimum.others)


def _refined_as_needed(predictors: _Predictors, optimum: Optimum, options: Options) -> Part:
    """Laplace's approximation where it is accurate; else EP, for the latent field alone or for θ too."""
    problem = optimum.surface.problem
    error, start = measure_error(problem, optimum.mode, optimum.surface.start)
    why = f"Laplace's means are off by {error.latent:.2g} sd"
    if error.in_theta and error.correction and problem.seconds > _COSTLY and error.theta < _MOST_CORRECTION:
        optimum = optimum.corrected(error.correction, options)
        why += f", and its θ by {error.theta:.2g} sd, which is corrected"
    elif error.in_theta:
        return _by_ep(predictors, optimum, start, options, f"ep ({why})")
    with optimum.surface.workers:
        integrated = integrate(
            optimum.surface, optimum.mode, options.integration, options.seed, optimum.others
        )
        if not (error.in_latent or error.in_theta):
            return Part(predictors, problem, integrated, {"method": "laplace"})
        integrated = refine_support(optimum.surface, integrated, problem.corrections)
    return Part(predictors, problem, integrated, {"method": f"ep, with θ by Laplace ({why})"}, "ep")


def _by_ep(
    predictors: _Predictors,
    laplace: Optimum,
    start: PseudoObservations | None,
    options: Options,
    description: str,
) -> Part:
    surface = options.surface(with_ep(laplace.surface.problem), start or laplace.surface.start)
    with surface.workers:
        mode = find_mode(surface, laplace.mode.point, laplace.mode.curvature)
        integrated = integrate(surface, mode, options.integration, options.seed, laplace.others)
    return Part(predictors, surface.problem, integrated, {"method": description}, "ep")
