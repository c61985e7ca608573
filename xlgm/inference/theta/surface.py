"""The log posterior of θ, evaluated in batches of Dask tasks."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ...caching import cached_property
from ...errors import NumericalError
from ...model.hyperparameters import ThetaSpace
from ...parallel import Workers
from ...solvers.conditional import Solver
from ...solvers.interface import PseudoObservations
from ..latent.method import GaussianApproximation, Method
from .correction import LinearCorrection

# This far from its start, on the unbounded scale, a hyperparameter is a millionth or a million times it.
REACH = 14.0
_GRADIENT_STEP = 1e-4

_PointAndStart = tuple[np.ndarray, PseudoObservations | None]


class Evaluation(NamedTuple):
    """What is kept of one θ. A failed one has a log likelihood of minus infinity, and says why."""

    log_likelihood: float
    coefficients: tuple[np.ndarray, np.ndarray] | None = None
    pseudo: PseudoObservations | None = None
    gradient: np.ndarray | None = None
    failure: str = ""


@dataclass(frozen=True, eq=False)
class ThetaProblem:
    """Everything that a worker needs to evaluate any θ."""

    solver: Solver
    method: Method
    space: ThetaSpace
    #: Corrections to the log likelihood, towards a better solver or method.
    corrections: tuple[LinearCorrection, ...] = ()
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
        """With a steep penalty beyond `REACH`, where the algebra would fail or an improper posterior never end."""
        excess = np.maximum(np.abs(z - self.start) - REACH, 0)
        return self.space.log_prior(z) - (self.solver.rows + 10) * float(excess @ excess)

    def evaluate(
        self,
        values: np.ndarray,
        start: PseudoObservations | None,
        keep: bool = False,
        z: np.ndarray | None = None,
    ) -> Evaluation:
        """At these reported values; with ``keep``, the pseudo-observations are kept unless they are fixed.

        Given ``z``, the same point on the unbounded scale, it also finds the log posterior's gradient.
        """
        try:
            with np.errstate(all="ignore"):
                approximation = self.method.approximate(self.solver.at(self.space.named(values)), start)
                if not math.isfinite(approximation.log_likelihood):
                    raise NumericalError("The likelihood is not finite.")
                gradient = None if z is None else self.gradient(approximation, z)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            return Evaluation(-math.inf, failure=str(error))
        conditional = approximation.conditional
        pseudo = conditional.pseudo if keep and self.method.fixed_pseudo is None else None
        gap = self._correction(self.space.unbounded(values)) if self.corrections else 0.0
        return Evaluation(approximation.log_likelihood + gap, conditional.coefficients(), pseudo, gradient)

    def _correction(self, z: np.ndarray) -> float:
        return sum(correction(z) for correction in self.corrections)

    def gradient(self, approximation: GaussianApproximation, z: np.ndarray) -> np.ndarray | None:
        """Only the prior's matrices are differenced, so no further system is factorised."""
        score = None if self.solver.varies else self.method.score(approximation)
        if score is None:
            return None

        def total(at: np.ndarray) -> float:
            return score(self.solver.at(self.space.theta(at))) + self.log_prior(at) + self._correction(at)

        steps = _GRADIENT_STEP * np.eye(len(z))
        gradient = np.array([total(z + step) - total(z - step) for step in steps]) / (2 * _GRADIENT_STEP)
        return gradient if np.isfinite(gradient).all() else None


def _at_point(
    problem: ThetaProblem, task: _PointAndStart, start: PseudoObservations | None, keep: bool, gradient: bool
) -> Evaluation:
    """From the point's own start if it has one, and from the common ``start`` if that fails."""
    z, nearer = task
    evaluation = problem.evaluate(problem.space.values(z), nearer or start, keep, z if gradient else None)
    if evaluation.failure and nearer:
        return _at_point(problem, (z, None), start, keep, gradient)
    return evaluation


class Surface:
    """Evaluates points, and remembers them.

    Every evaluation starts from the pseudo-observations of the point last given to `start_from`, or from
    ones that its caller names. It is never from whichever task ended last, so the scheduler cannot matter.
    """

    def __init__(self, workers: Workers[ThetaProblem], start: PseudoObservations | None = None) -> None:
        self.workers, self.problem, self.start = workers, workers.shared, start
        self.space = self.problem.space
        self._known: dict[bytes, Evaluation] = {}

    def evaluations(
        self,
        points: Iterable[np.ndarray],
        keep: bool = False,
        gradient: bool = False,
        starts: Iterable[PseudoObservations | None] | None = None,
    ) -> list[Evaluation]:
        # Adding zero turns -0.0 into 0.0, whose bytes differ.
        keys = [(np.asarray(point, float) + 0.0).tobytes() for point in points]
        wanted = {key: start for key, start in zip(keys, starts or repeat(None)) if key not in self._known}
        task = partial(_at_point, start=self.start, keep=keep, gradient=gradient)
        items = [(np.frombuffer(key), start) for key, start in wanted.items()]
        self._known.update(zip(wanted, self.workers.map(task, items)))
        return [self._known[key] for key in keys]

    def log_posteriors(self, points: Iterable[np.ndarray], **options: Any) -> np.ndarray:
        """The unnormalised log density at each point of the unbounded scale. Options are as for `evaluations`."""
        points = list(points)
        return self.with_prior(self.evaluations(points, **options), points)

    def with_prior(self, evaluations: Iterable[Evaluation], points: Iterable[np.ndarray]) -> np.ndarray:
        log_likelihoods = [evaluation.log_likelihood for evaluation in evaluations]
        return np.add(log_likelihoods, [self.problem.log_prior(z) for z in points])

    def at_values(self, values: Iterable[np.ndarray], keep: bool = False) -> list[Evaluation]:
        """Evaluations at reported values, which may lie on a prior's bound."""
        return self.workers.map(partial(ThetaProblem.evaluate, start=self.start, keep=keep), list(values))

    def start_from(self, point: np.ndarray) -> None:
        """Warm-start from an evaluation that kept its pseudo-observations, and free those of the others."""
        key = (point + 0.0).tobytes()
        self.start = self._known[key].pseudo or self.start
        for other, evaluation in self._known.items():
            if other != key and evaluation.pseudo is not None:
                self._known[other] = evaluation._replace(pseudo=None)
