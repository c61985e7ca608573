"""The mode of θ, found again for as long as it calls for better approximations of the fields."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import XlgmError
from ..inference.latent.method import Given
from ..inference.theta.gradient_only import Summit, climb
from ..inference.theta.mode import Mode, distance_between, find_mode, find_modes
from ..inference.theta.surface import Surface, ThetaProblem
from ..inference.theta.tilt import Tilt
from ..model.approximations import Circulant, FittedSPDE
from ..model.hyperparameters import Theta, ThetaSpace
from ..model.predictor import LinearPredictor
from ..posterior.accuracy import Accuracy
from ..solvers import batched
from ..solvers.assembly import build_solver, frozen_approximations, is_iterative
from ..solvers.conditional import Solver
from ..solvers.interface import Pseudo
from .approximations.choice import Chooser, Floor, Plan, is_settled, with_plan
from .approximations.exact_reference import Errors, ExactReference
from .approximations.pilots import Pilot, sample_of, window_of
from .options import Options, surface_of, tilted

_MOST_REVISIONS = 4
# Up to this many sites, the exact model is evaluated on all of them.
_MOST_COMPARED = 3_000
# A choice is kept at this share of the limits, since its errors are measured at one θ and on a sample of places.
_MARGIN = 0.9
# A tilt is of first order, so it is taken to leave this share of the error, and to hold up to this many sds.
_LEFT_AFTER_TILT, _MOST_TILT = 0.15, 2.0
# Errors that were measured this many sds from the mode still hold there.
_SAME_MODE = 2.0
# In sds: a smaller tilt, or a shorter move of the mode, is not worth a second measurement.
_NOTABLE_TILT = 0.3

Found = tuple[Surface, Mode] | Summit


class ModeSearch:
    """After `run`, it also holds what was chosen and how good that is.

    Maps need finer detail than θ does, at far fewer values of θ. So the ``predictors`` and their ``solver``
    may be finer than those that the search and the integration use.
    """

    def __init__(self, model: Pilot, space: ThetaSpace, options: Options) -> None:
        self._model, self._space, self._options = model, space, options
        self._declared, self._method, self._data = model
        self._chooser = Chooser(self._declared, self._data, options.solver)
        self._plan: Plan = {}
        self._floor = Floor()
        self._solver: Solver | None = None
        self._starts = space.starts()
        self._mode: Mode | None = None
        self._pseudo: Pseudo | None = None
        self.accuracy: Accuracy | None = None
        #: Lower modes that were met.
        self.rivals: list[Mode] = []

    @property
    def predictors(self) -> tuple[LinearPredictor, ...]:
        return tuple(with_plan(self._declared, self._plan))

    def run(self, verify: bool) -> Found:
        """With ``verify`` the approximations are measured, and "auto" improves them until they are close enough."""
        self._plan_first()
        found = self._settle(self._search(), verify)
        while verify and self._is_approximate:
            reference = self._reference()
            found, done = (self._against_whole if reference.whole else self._against_patches)(
                found, reference
            )
            if done:
                break
            found, self.accuracy = self._settle(found, verify), None
        return found

    def _against_whole(self, found: Found, reference: ExactReference) -> tuple[Found, bool]:
        """Choose a plan for θ, whose likelihood is tilted to the exact one, and then a plan for maps.

        Also says whether the mode is still the one at which they were measured.
        """
        plan, errors = self._plan, self._improve(reference, maps=False)
        if self._plan is not plan:
            found = self._search()
            if self._has_left(reference):
                return found, False
        in_theta = self.accuracy
        self._improve(reference, maps=True)
        if self.accuracy and in_theta:
            self.accuracy = in_theta._replace(means=self.accuracy.means, sds=self.accuracy.sds)
        if errors and self._is_automatic:
            found = self._tilted_to_exact(found, errors.tilt)
        return found, True

    def _tilted_to_exact(self, found: Found, tilt: Tilt) -> Found:
        """A slope is only good near where it was measured, so a large one is measured again at the mode it gives."""
        assert not isinstance(found, Summit)
        surface, mode = self._tilted(found, tilt)
        for _ in range(_MOST_REVISIONS):
            if tilt.size < _NOTABLE_TILT or distance_between(mode, tilt.centre) < _NOTABLE_TILT:
                break
            anchor = (surface.start or self._pseudo_at(self._space.theta(mode.point))).anchor[0]
            reference = ExactReference(self._model, self._space, mode, anchor, True)
            if (errors := reference.measure(self._plan, surface.problem.solver, True, False)) is None:
                break
            tilt = errors.tilt
            surface, mode = self._tilted(found, tilt)
        return surface, mode

    def _against_patches(self, found: Found, reference: ExactReference) -> tuple[Found, bool]:
        """Choose a plan for maps and θ alike, and tilt the present likelihood to its own."""
        cheap, floor = self.solver, self._floor
        self._improve(reference, maps=True)
        if isinstance(found, Summit) or not self._floor.is_above(floor):
            return found, True
        if (tilt := reference.tilt_between(cheap, self.solver)).size < _MOST_TILT:
            return self._tilted(found, tilt), True
        return self._search(), not self._has_left(reference)

    def _has_left(self, reference: ExactReference) -> bool:
        assert self._mode is not None
        return distance_between(self._mode, reference.mode.point) > _SAME_MODE

    def _tilted(self, found: Found, tilt: Tilt) -> tuple[Surface, Mode]:
        assert not isinstance(found, Summit)
        return tilted(*found, tilt, self._options, map_seconds=self.solver.map_seconds)

    @property
    def _is_automatic(self) -> bool:
        """A stated approximation is the user's model, and keeps its own likelihood."""
        return all(
            choice == "exact" for name, choice in self._plan.items() if name not in self._chooser.automatic
        )

    @property
    def _is_approximate(self) -> bool:
        return any(choice != "exact" and not isinstance(choice, Circulant) for choice in self._plan.values())

    def _plan_first(self) -> None:
        # Only a method without a lattice can afford to look at the shortest range.
        theta = self._space.theta(self._starts[-1 if self._chooser.can_afford_vecchia else 0])
        self._adopt(self._chooser.plan(theta, self._precisions(theta), self._floor, first=True))
        if not is_settled(self._plan) and (pilot := self._fit_pilot(sample_of(*self._model))):
            self._mode, theta = pilot[1], self._space.theta(pilot[1].point)
            noise = pilot[0].problem.solver.nugget_variance(theta).mean(axis=1, keepdims=True)
            self._adopt(self._plan_at(theta, noise))

    def _adopt(self, plan: Plan) -> None:
        self._plan, self._solver = plan, None

    @property
    def solver(self) -> Solver:
        if self._solver is None:
            theta = self._space.theta(self._mode.point if self._mode else self._starts[0])
            rows, grid = self._data.rows, self._data.places.grid
            self._solver = build_solver(self.predictors, rows, grid, theta, self._options.solver)
            self._plan = self._plan | frozen_approximations(self._solver)
        return self._solver

    def _settle(self, found: Found, tested: bool) -> Found:
        """Search again while the mode calls for another lattice or other neighbours."""
        for _ in range(0 if is_settled(self._plan) else _MOST_REVISIONS):
            if (better := self._chooser.revised(self._plan, self._plan_at_mode(), tested)) is self._plan:
                break
            self._adopt(better)
            found = self._search()
        return found

    def _search(self) -> Found:
        problem = ThetaProblem(self.solver, self._method, self._space)
        if is_iterative(problem.solver):
            self._options.require_iterable("The factor would not fit in memory, and the iterative solver")
            point = (
                self._mode.point if self._pseudo and self._mode else self._start_from_window(problem.solver)
            )
            summit = climb(problem, point, self._pseudo, self._options.seed)
            self._mode, self._pseudo = summit.mode, summit.conditional.pseudo
            return summit
        surface = surface_of(problem, self._pseudo, self._options)
        with surface.workers:
            if self._mode is None:
                self._mode, *self.rivals = find_modes(surface, self._starts)
            else:
                self._mode = find_mode(surface, self._mode.point, self._mode.curvature)
        self._pseudo = surface.start
        return surface, self._mode

    def _reference(self) -> ExactReference:
        assert self._mode is not None
        anchor = (self._pseudo_at(self._space.theta(self._mode.point))).anchor[0]
        whole = self._chooser.sites <= _MOST_COMPARED and not is_iterative(self.solver)
        return ExactReference(self._model, self._space, self._mode, anchor, whole)

    def _improve(self, reference: ExactReference, maps: bool) -> Errors | None:
        """Measure the plan, and dearer ones in turn until one is close enough: to find θ with, or for ``maps``."""
        theta, noise = self._space.theta(reference.mode.point), self._noise_at_mode()
        to_be_tilted = self._is_automatic and reference.whole
        if maps:
            self._prepare_maps(theta, noise)
        first: tuple[Accuracy, Errors, Floor, Plan, Solver | None] | None = None
        while self._is_approximate:
            solver = self.solver if reference.whole else None
            if (errors := reference.measure(self._plan, solver, not (maps and to_be_tilted), maps)) is None:
                self.accuracy = None
                return None
            self.accuracy = _accuracy(errors, _LEFT_AFTER_TILT if to_be_tilted else 1.0, reference.whole)
            if self.accuracy.worst <= _MARGIN:
                return errors
            if (floor := self._chooser.higher(self._floor, self._plan, theta, self.accuracy, maps)) is None:
                if first and not reference.whole and not self.accuracy.is_much_closer_than(first[0]):
                    # As when the error is that of a lattice which is already as fine as the raster.
                    self.accuracy, errors, self._floor, self._plan, self._solver = first
                return errors
            first = first or (self.accuracy, errors, self._floor, self._plan, self._solver)
            self._floor = floor
            self._replan(self._plan_at(theta, noise, maps))
        self.accuracy = Accuracy(0, 0, 0, 0, reference.whole)
        return None

    def _prepare_maps(self, theta: Theta, noise: np.ndarray) -> None:
        """The automatic lattices as they are, with what maps need of them."""
        choices = {name: self._plan[name] for name in self._chooser.automatic}
        spacings = {
            name: choice.resolution for name, choice in choices.items() if isinstance(choice, FittedSPDE)
        }
        if spacings and not is_iterative(self.solver):
            self._floor = Floor(spacings, self._floor.refinements)
            self._replan(self._plan_at(theta, noise, maps=True))

    def _replan(self, plan: Plan) -> None:
        self._adopt(self._plan | {name: plan[name] for name in self._chooser.automatic})

    def _pseudo_at(self, theta: Theta) -> Pseudo:
        method = self._method
        if isinstance(method, Given):
            return method.pseudo
        return self._pseudo or method.pseudo_at(
            method.likelihood.family.rough_predictor(method.likelihood.data), theta
        )

    def _precisions(self, theta: Theta) -> np.ndarray:
        return batched.diagonal(self._pseudo_at(theta).precision)

    def _noise_at_mode(self) -> np.ndarray:
        assert self._mode is not None
        return self.solver.nugget_variance(self._space.theta(self._mode.point))

    def _plan_at_mode(self) -> Plan:
        assert self._mode is not None
        return self._plan_at(self._space.theta(self._mode.point), self._noise_at_mode())

    def _plan_at(self, theta: Theta, noise: np.ndarray, maps: bool = False) -> Plan:
        precision = self._precisions(theta)
        return self._chooser.plan(theta, precision / (1 + precision * noise), self._floor, maps=maps)

    def _start_from_window(self, solver: Solver) -> np.ndarray:
        nodes = sum(term.size for term in solver.core.markov)
        pilot = self._fit_pilot(window_of(*self._model, nodes))
        return pilot[1].point if pilot else self._starts[0]

    def _fit_pilot(self, pilot: Pilot | None) -> tuple[Surface, Mode] | None:
        if pilot is None or not len(self._space):
            return None
        try:
            found = ModeSearch(pilot, self._space, replace(self._options, solver="direct")).run(verify=False)
        except XlgmError:  # a part may lack what the whole has, such as a class of a covariate
            return None
        assert not isinstance(found, Summit)
        return found if found[1].converged else None


def _accuracy(errors: Errors, share: float, whole: bool) -> Accuracy:
    """``share`` is what remains of the errors in θ's likelihood."""
    parameters = max(share * errors.tilt.largest_shift, errors.coefficients)
    return Accuracy(parameters, errors.means, errors.sds, -share * errors.tilt.gap, whole)
