"""The log posterior of θ, evaluated in batches of Dask tasks."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ...caching import cached_property
from ...errors import NumericalError
from ...model.hyperparameters import ThetaSpace
from ...parallel.tasks import Workers
from ...solvers.conditional import Solver
from ...solvers.interface import Pseudo
from ..latent.method import GaussianApproximation, Given, Method
from .tilt import Tilt

# This far from its start, on the unbounded scale, a hyperparameter is a millionth or a million times it.
REACH = 14.0
_GRADIENT_STEP = 1e-4


class Evaluation(NamedTuple):
    """What is kept of one θ. A failed one has a log likelihood of minus infinity, and says why."""

    log_likelihood: float
    coefficients: tuple[np.ndarray, np.ndarray] | None = None
    pseudo: Pseudo | None = None
    gradient: np.ndarray | None = None
    failure: str = ""


@dataclass(frozen=True, eq=False)
class ThetaProblem:
    """Everything that a worker needs to evaluate any θ."""

    solver: Solver
    method: Method
    space: ThetaSpace
    #: Corrections to the log likelihood, towards a better solver or method.
    tilts: tuple[Tilt, ...] = ()
    #: The cost of conditioning once with the solver that maps will use, if that is another.
    map_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        """The rough cost of one evaluation."""
        return self.solver.seconds * self.method.passes

    @property
    def seconds_with_maps(self) -> float:
        """`seconds`, or more if maps cost more. The number of θ points goes by this."""
        return max(self.solver.map_seconds, self.map_seconds) * self.method.passes

    @cached_property
    def start(self) -> np.ndarray:
        return self.space.start()

    def log_prior(self, z: np.ndarray) -> float:
        """The prior of ``z``, with a wall past which the algebra would fail and an improper posterior run on."""
        excess = np.maximum(np.abs(z - self.start) - REACH, 0)
        return self.space.log_prior(z) - (self.solver.rows + 10) * float(excess @ excess)

    def evaluate(
        self, values: np.ndarray, start: Pseudo | None, keep: bool = False, z: np.ndarray | None = None
    ) -> Evaluation:
        """At these reported values. With ``z``, the same point unbounded, also the log posterior's gradient."""
        try:
            with np.errstate(all="ignore"):
                approximation = self.method.approximate(self.solver.at(self.space.named(values)), start)
                if not math.isfinite(approximation.log_likelihood):
                    raise NumericalError("The likelihood is not finite.")
                gradient = None if z is None else self.gradient(approximation, z)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            return Evaluation(-math.inf, failure=str(error))
        conditional = approximation.conditional
        pseudo = conditional.pseudo if keep and not isinstance(self.method, Given) else None
        tilt = self._tilt(self.space.unbounded(values)) if self.tilts else 0.0
        return Evaluation(approximation.log_likelihood + tilt, conditional.coefficients(), pseudo, gradient)

    def _tilt(self, z: np.ndarray) -> float:
        return sum(tilt(z) for tilt in self.tilts)

    def gradient(self, approximation: GaussianApproximation, z: np.ndarray) -> np.ndarray | None:
        """Only the prior's matrices are differenced, so no further system is factorised."""
        score = None if self.solver.varies else self.method.score(approximation)
        if score is None:
            return None

        def total(point: np.ndarray) -> float:
            return score(self.solver.at(self.space.theta(point))) + self.log_prior(point) + self._tilt(point)

        steps = _GRADIENT_STEP * np.eye(len(z))
        gradient = np.array([total(z + step) - total(z - step) for step in steps]) / (2 * _GRADIENT_STEP)
        return gradient if np.isfinite(gradient).all() else None


def _at_values(problem: ThetaProblem, values: np.ndarray, start: Pseudo | None, keep: bool) -> Evaluation:
    return problem.evaluate(values, start, keep)


def _at_point(
    problem: ThetaProblem,
    item: tuple[np.ndarray, Pseudo | None],
    start: Pseudo | None,
    keep: bool,
    gradient: bool,
) -> Evaluation:
    z, nearer = item
    found = problem.evaluate(problem.space.values(z), nearer or start, keep, z if gradient else None)
    return _at_point(problem, (z, None), start, keep, gradient) if found.failure and nearer else found


class Surface:
    """Evaluates points, and remembers them.

    Every evaluation starts from the pseudo-observations of the point last given to `start_from`, or from
    ones that its caller names. It is never from whichever task ended last, so the scheduler cannot matter.
    """

    def __init__(self, workers: Workers[ThetaProblem], start: Pseudo | None = None) -> None:
        self.workers, self.problem, self.start = workers, workers.shared, start
        self.space = self.problem.space
        self._known: dict[bytes, Evaluation] = {}

    def evaluations(
        self,
        points: Iterable[np.ndarray],
        keep: bool = False,
        gradient: bool = False,
        starts: Iterable[Pseudo | None] | None = None,
    ) -> list[Evaluation]:
        keys = [(np.asarray(point, float) + 0.0).tobytes() for point in points]
        wanted = {key: start for key, start in zip(keys, starts or repeat(None)) if key not in self._known}
        task = partial(_at_point, start=self.start, keep=keep, gradient=gradient)
        items = [(np.frombuffer(key), start) for key, start in wanted.items()]
        self._known.update(zip(wanted, self.workers.map(task, items)))
        return [self._known[key] for key in keys]

    def heights(self, points: Iterable[np.ndarray], keep: bool = False, gradient: bool = False) -> np.ndarray:
        """The unnormalised log posterior density of each ``z``."""
        points = list(points)
        found = self.evaluations(points, keep, gradient)
        return np.array([each.log_likelihood + self.problem.log_prior(z) for each, z in zip(found, points)])

    def at_values(self, values: Iterable[np.ndarray], keep: bool = False) -> list[Evaluation]:
        """Evaluations at reported values, which may lie on a prior's bound."""
        return self.workers.map(partial(_at_values, start=self.start, keep=keep), list(values))

    def start_from(self, point: np.ndarray) -> None:
        """Warm-start from an evaluation that kept its pseudo-observations, and free those of the others."""
        key = (point + 0.0).tobytes()
        self.start = self._known[key].pseudo or self.start
        for other, evaluation in self._known.items():
            if other != key and evaluation.pseudo is not None:
                self._known[other] = evaluation._replace(pseudo=None)
