"""The mode of θ, found again for as long as it calls for better approximations of the fields."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import NumericalError, XlgmError
from ..inference.theta.correction import LinearCorrection
from ..inference.theta.mode import Mode, find_mode, find_modes, mode_after
from ..inference.theta.sampled_gradient import GradientCheck, find_sampled_mode
from ..inference.theta.surface import REACH, Surface, ThetaProblem
from ..model.approximations import Circulant, FittedSPDE
from ..model.blocks.loadings import is_loading
from ..model.hyperparameters import Theta, ThetaSpace
from ..model.predictor import LinearPredictor
from ..posterior.accuracy import Accuracy
from ..solvers import batched
from ..solvers.assembly import build_solver, frozen_approximations, is_iterative
from ..solvers.conditional import Solver
from ..solvers.interface import PseudoObservations
from .approximations.choice import Chooser, LeastChoice, Plan, is_settled, with_plan
from .approximations.exact_reference import Errors, ExactReference
from .approximations.pilots import LatentModel, sample_of, window_of
from .options import Options

_MOST_REVISIONS = 4
# Up to this many sites, the exact model is evaluated on all of them.
_MOST_COMPARED = 3_000
# A choice is kept at this share of the limits, since its errors are measured at one θ and on a sample of places.
_MARGIN = 0.9
# A linear correction is taken to leave this share of the error, and to hold up to this many sds.
_LEFT_AFTER_CORRECTION, _MOST_CORRECTION = 0.15, 2.0
# Errors that were measured this many sds from the mode still hold there.
_SAME_MODE = 2.0
# In sds: a smaller correction, or a shorter move of the mode, is not worth a second measurement.
_NOTABLE_CORRECTION = 0.3
# No search starts where the log posterior is this much lower than at the mode.
_FAR_BELOW = 8.0


class Optimum(NamedTuple):
    """The mode of θ on a surface, which is ready to go on from there."""

    surface: Surface
    mode: Mode
    #: If the gradient was sampled, its last evaluation. The surface then has no log posterior to give.
    check: GradientCheck | None = None
    #: Lower modes that have notable mass.
    others: Sequence[Mode] = ()

    def corrected(self, correction: LinearCorrection, options: Options, **changes: Any) -> Optimum:
        """With a correction to the log likelihood, and any other ``changes`` to the problem."""
        problem = self.surface.problem
        problem = replace(problem, corrections=(*problem.corrections, correction), **changes)
        surface = options.surface(problem, self.surface.start)
        with surface.workers:
            return Optimum(surface, mode_after(surface, self.mode, correction), others=self.others)


def _mirrored(surface: Surface, point: np.ndarray, position: int) -> np.ndarray | None:
    """The point with one loading of the other sign; None if that is no loading, or its prior forbids it."""
    free = surface.space.free[position]
    if (
        not is_loading(free.name)
        or not free.bounds[0] < (value := -free.to_value(point[position])) < free.bounds[1]
    ):
        return None
    return np.where(np.arange(len(point)) == position, free.to_unbounded(value), point)


def _with_likelier_signs(surface: Surface, starts: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """From a loading of the wrong sign, the search would shrink the component until only that response had it."""
    for position in range(len(surface.space)):
        if (other := _mirrored(surface, middle := starts[len(starts) // 2], position)) is not None:
            pair = [middle, other]
            if surface.with_prior(surface.at_values(map(surface.space.values, pair)), pair).argmax():
                starts = [np.where(other == middle, start, other) for start in starts]
    return starts


def _with_mirrored(surface: Surface, modes: list[Mode]) -> list[Mode]:
    """Adds the modes at which a loading has the other sign, which only the responses' correlation tells apart."""
    for position in range(len(surface.space)):
        best, start = modes[0], surface.start
        if (point := _mirrored(surface, best.point, position)) is None:
            continue
        point = point.clip(surface.problem.start - REACH, surface.problem.start + REACH)
        if (
            best.distance_to(point) < 3
            or surface.log_posteriors([point], keep=True)[0] < best.log_posterior - _FAR_BELOW
        ):
            continue
        with suppress(NumericalError):
            if (mode := find_mode(surface, point)).converged and best.distance_to(mode.point) > _SAME_MODE:
                modes = sorted([*modes, mode], key=lambda found: -found.log_posterior)
        surface.start = start if modes[0] is best else surface.start
    return modes


class ModeSearch:
    """After `run`, it also holds what was chosen and how good that is.

    Maps need finer detail than θ does, at far fewer values of θ. So the ``predictors`` and their ``solver``
    may be finer than those that the search and the integration use.
    """

    _optimum: Optimum

    def __init__(self, model: LatentModel, space: ThetaSpace, options: Options) -> None:
        self._model, self._space, self._options = model, space, options
        self._chooser = Chooser(model.predictors, model.data, options.solver)
        self._plan: Plan = {}
        self._floor = LeastChoice()
        self._solver: Solver | None = None
        self._starts = space.starts()
        # Where the next search starts: the mode of the last one or of a pilot, and the last one's solution.
        self._mode: Mode | None = None
        self._pseudo: PseudoObservations | None = None
        self.accuracy: Accuracy | None = None
        self.lower_modes: list[Mode] = []

    @property
    def predictors(self) -> tuple[LinearPredictor, ...]:
        return tuple(with_plan(self._model.predictors, self._plan))

    @property
    def solver(self) -> Solver:
        if self._solver is None:
            rows, grid = self._model.data.rows, self._model.data.places.grid
            self._solver = build_solver(self.predictors, rows, grid, self._theta, self._options.solver)
            self._plan = self._plan | frozen_approximations(self._solver)
        return self._solver

    @property
    def _theta(self) -> Theta:
        """The best guess so far."""
        return self._space.theta(self._mode.point if self._mode else self._starts[0])

    def run(self, verify: bool) -> Optimum:
        """With ``verify`` the approximations are measured, and "auto" improves them until they are close enough."""
        self._plan_first()
        self._search()
        self._settle(verify)
        while verify and self._is_approximate:
            all_sites = self._chooser.sites <= _MOST_COMPARED and not is_iterative(self.solver)
            reference = self._reference(self._optimum, all_sites)
            if self._compare_on_all_sites(reference) if all_sites else self._compare_on_patches(reference):
                break
            self._settle(verify)
            self.accuracy = None
        return self._optimum

    def _compare_on_all_sites(self, reference: ExactReference) -> bool:
        """Choose a plan for θ, whose likelihood is corrected to the exact one, and then a plan for maps.

        Returns whether the mode is still the one at which they were measured.
        """
        plan, errors = self._plan, self._improve(reference, maps=False)
        if self._plan is not plan:
            self._search()
            if not self._is_near(reference):
                return False
        for_theta = self.accuracy
        self._improve(reference, maps=True)
        if self.accuracy and for_theta:
            self.accuracy = for_theta._replace(means=self.accuracy.means, sds=self.accuracy.sds)
        if errors and self._is_automatic and not self._optimum.check:
            self._optimum = self._corrected_to_exact(errors.correction)
        return True

    def _corrected_to_exact(self, correction: LinearCorrection) -> Optimum:
        """A slope is only good near where it was measured, so a large one is measured again at the mode it gives."""
        optimum = self._corrected(correction)
        for _ in range(_MOST_REVISIONS):
            if min(correction.size, optimum.mode.distance_to(correction.centre)) < _NOTABLE_CORRECTION:
                break
            reference, solver = self._reference(optimum, all_sites=True), optimum.surface.problem.solver
            if (errors := reference.measure(self._plan, solver, theta=True, maps=False)) is None:
                break
            correction = errors.correction
            optimum = self._corrected(correction)
        return optimum

    def _compare_on_patches(self, reference: ExactReference) -> bool:
        """Choose one plan for maps and θ, and correct the present likelihood to its own. Returns as above."""
        cheap, floor = self.solver, self._floor
        self._improve(reference, maps=True)
        if self._optimum.check or not self._floor.is_above(floor):
            return True
        if (correction := reference.correction_between(cheap, self.solver)).size < _MOST_CORRECTION:
            self._optimum = self._corrected(correction)
            return True
        self._search()
        return self._is_near(reference)

    def _is_near(self, reference: ExactReference) -> bool:
        return not self._optimum.mode.distance_to(reference.mode.point) > _SAME_MODE

    def _corrected(self, correction: LinearCorrection) -> Optimum:
        return self._optimum.corrected(correction, self._options, map_seconds=self.solver.map_seconds)

    @property
    def _is_automatic(self) -> bool:
        """A stated approximation is the user's model, and keeps its own likelihood."""
        return all(name in self._chooser.automatic or self._plan[name] == "exact" for name in self._plan)

    @property
    def _is_approximate(self) -> bool:
        """Whether there is anything to compare with the exact model, which a barrier field does not have."""
        choices = [self._plan[field.name] for field in self._model.fields if not field.water]
        return any(choice != "exact" and not isinstance(choice, Circulant) for choice in choices)

    def _plan_first(self) -> None:
        # The last start has the shortest range, which only an approximation without a lattice can afford.
        shortest = self._chooser.can_afford_vecchia and not any(field.water for field in self._model.fields)
        theta = self._space.theta(self._starts[-1 if shortest else 0])
        self._adopt(self._chooser.plan(theta, self._precisions(theta), self._floor, first=True))
        if not is_settled(self._plan) and (pilot := self._fit_pilot(sample_of(self._model))):
            self._mode = pilot.mode
            noise = pilot.surface.problem.solver.nugget_variance(self._theta).mean(axis=1, keepdims=True)
            self._adopt(self._plan_at(self._theta, noise))

    def _adopt(self, plan: Plan) -> None:
        self._plan, self._solver = plan, None

    def _settle(self, verify: bool) -> None:
        """Search again while the mode calls for another lattice or other neighbours."""
        for _ in range(0 if is_settled(self._plan) else _MOST_REVISIONS):
            wanted = self._plan_at(self._theta, self.solver.nugget_variance(self._theta))
            if (revised := self._chooser.revised(self._plan, wanted, verify)) is self._plan:
                break
            self._adopt(revised)
            self._search()

    def _search(self) -> None:
        problem, check = ThetaProblem(self.solver, self._model.method, self._space), None
        if is_iterative(problem.solver):
            self._options.require_iterable("The factor would not fit in memory, and the iterative solver")
            point = self._mode.point if self._pseudo and self._mode else self._start_from_window()
            mode, check = find_sampled_mode(problem, point, self._pseudo, self._options.seed)
            surface = self._options.surface(check.problem, check.conditional.pseudo)
        else:
            surface = self._options.surface(problem, self._pseudo)
            with surface.workers:
                if self._mode is None:
                    modes = find_modes(surface, _with_likelier_signs(surface, self._starts))
                    mode, *self.lower_modes = _with_mirrored(surface, modes)
                else:
                    mode = find_mode(surface, self._mode.point, self._mode.curvature)
        others = [
            other for other in self.lower_modes if other.log_posterior > mode.log_posterior - _FAR_BELOW / 2
        ]
        self._optimum, self._mode, self._pseudo = Optimum(surface, mode, check, others), mode, surface.start

    def _reference(self, optimum: Optimum, all_sites: bool) -> ExactReference:
        pseudo = optimum.surface.start or self._pseudo_at(self._space.theta(optimum.mode.point))
        plan = {f.name: self._plan[f.name] if f.water else f.approximation for f in self._model.fields}
        model = self._model._replace(predictors=with_plan(self._model.predictors, plan))
        return ExactReference(model, self._space, optimum.mode, pseudo.anchor[0], all_sites)

    def _improve(self, reference: ExactReference, maps: bool) -> Errors | None:
        """Measure the plan, and costlier ones in turn until one is close enough: to find θ with, or for ``maps``."""
        theta, noise = self._space.theta(reference.mode.point), self.solver.nugget_variance(self._theta)
        to_be_corrected = self._is_automatic and reference.all_sites
        if maps:
            self._prepare_maps(theta, noise)
        cheapest: tuple[Accuracy, Errors, LeastChoice, Plan, Solver | None] | None = None
        while self._is_approximate:
            solver = self.solver if reference.all_sites else None
            errors = reference.measure(self._plan, solver, theta=not (maps and to_be_corrected), maps=maps)
            if errors is None:
                self.accuracy = None
                return None
            accuracy = errors.accuracy(_LEFT_AFTER_CORRECTION if to_be_corrected else 1, reference.all_sites)
            self.accuracy = accuracy
            # The iterative solver maps from the search's own solution, so its lattice is measured and not refined.
            if accuracy.worst <= _MARGIN or self._optimum.check:
                return errors
            if (floor := self._chooser.higher(self._floor, self._plan, theta, accuracy, maps)) is None:
                if cheapest and not reference.all_sites and not accuracy.is_much_closer_than(cheapest[0]):
                    # Refining gained little, as when the lattice is already as fine as the raster.
                    self.accuracy, errors, self._floor, self._plan, self._solver = cheapest
                return errors
            cheapest = cheapest or (accuracy, errors, self._floor, self._plan, self._solver)
            self._floor = floor
            self._replan(self._plan_at(theta, noise, maps))
        self.accuracy = Accuracy(0, 0, 0, 0, reference.all_sites)
        return None

    def _prepare_maps(self, theta: Theta, noise: np.ndarray) -> None:
        """Plan the automatic lattices for maps, at spacings no coarser than they have."""
        plan = {name: self._plan[name] for name in self._chooser.automatic}
        spacings = {name: spde.resolution for name, spde in plan.items() if isinstance(spde, FittedSPDE)}
        if spacings and not is_iterative(self.solver):
            self._floor = LeastChoice(spacings, self._floor.refinements)
            self._replan(self._plan_at(theta, noise, maps=True))

    def _replan(self, plan: Plan) -> None:
        self._adopt(self._plan | {name: plan[name] for name in self._chooser.automatic})

    def _pseudo_at(self, theta: Theta) -> PseudoObservations:
        return self._pseudo or self._model.method.pseudo_at(None, theta)

    def _precisions(self, theta: Theta) -> np.ndarray:
        return batched.diagonal(self._pseudo_at(theta).precision)

    def _plan_at(self, theta: Theta, noise: np.ndarray, maps: bool = False) -> Plan:
        precision = self._precisions(theta)
        return self._chooser.plan(theta, precision / (1 + precision * noise), self._floor, maps=maps)

    def _start_from_window(self) -> np.ndarray:
        nodes = sum(term.size for term in self.solver.core.markov)
        pilot = self._fit_pilot(window_of(self._model, nodes))
        return pilot.mode.point if pilot else self._starts[0]

    def _fit_pilot(self, pilot: LatentModel | None) -> Optimum | None:
        if pilot is None or not len(self._space):
            return None
        try:
            optimum = ModeSearch(pilot, self._space, replace(self._options, solver="direct")).run(False)
        except XlgmError:  # the pilot's rows may lack something, such as a class of a covariate
            return None
        return optimum if optimum.mode.converged else None
