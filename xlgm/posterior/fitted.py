"""What a posterior is made of."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np

from ..inference.groups.dependence import Dependence
from ..inference.latent.laplace import Laplace
from ..inference.theta.integrate import Integrated, Support
from ..inference.theta.result import Trouble
from ..inference.theta.surface import ThetaProblem
from ..model.blocks.observations import Observations
from ..model.components import Component
from ..model.families import Likelihood
from ..model.hyperparameters import Theta
from ..model.predictor import LinearPredictor
from ..parallel.tasks import map_tasks
from ..solvers.conditional import Conditional, Solver
from ..solvers.predictive import Predictive
from .accuracy import Accuracy
from .linearisation import Linearisation
from .nested import NestedPredictive, NestedSupport
from .outcomes.base import Outcome
from .sandwich import SandwichPredictive, SandwichSupport, SharedErrors

if TYPE_CHECKING:
    from .validation.held_out import Folds
    from .validation.scores import Scorer

MarginalMethod = Literal["laplace", "ep", "nested"]

# Factorisations up to this size stay with the posterior, for the next map.
_MOST_KEPT_BYTES = 2**30


def conditional_at(solver: Solver, support: Support | NestedSupport | SandwichSupport) -> Conditional:
    """The method's own Gaussian, with no nested correction."""
    return solver.at(support.theta).condition(support.pseudo)


def predictive_at(solver: Solver, support: Support | NestedSupport | SandwichSupport) -> Predictive:
    if isinstance(support, SandwichSupport):
        return SandwichPredictive.of(solver, support)
    conditional = conditional_at(solver, support)
    if isinstance(support, NestedSupport):
        return NestedPredictive.of(conditional, support.likelihood)
    return conditional.predictive()


@dataclass(frozen=True, eq=False)
class Part:
    """Predictors that were fitted together. The parts of one posterior are independent."""

    predictors: tuple[LinearPredictor, ...]
    problem: ThetaProblem
    integrated: Integrated
    #: What was chosen, in words, by topic.
    choices: Mapping[str, str] = field(default_factory=dict)
    #: What gave the latent field's marginals. It may be EP while θ's posterior is Laplace's.
    marginal_method: MarginalMethod = "laplace"
    #: The errors of its fields' approximations, if it has any and they were measured.
    accuracy: Accuracy | None = None
    #: The stored format of the release that fitted it, if that was an earlier one.
    format: int | None = None
    #: In the Smooth step, the errors that groups share.
    errors: SharedErrors | None = None
    #: In words, where the solver estimates variances from draws.
    monte_carlo_error: str | None = None
    _kept: list[Predictive] = field(default_factory=list, init=False)

    @property
    def nested(self) -> bool:
        return self.marginal_method == "nested"

    def with_troubles(self, *troubles: Trouble) -> Part:
        theta = replace(self.integrated.theta, troubles=(*self.integrated.theta.troubles, *troubles))
        return replace(self, integrated=replace(self.integrated, theta=theta))

    @property
    def likeliest(self) -> Support | NestedSupport | SandwichSupport:
        """The point of the support that has the most weight."""
        return self.support[int(self.weights.argmax())]

    @property
    def solver(self) -> Solver:
        return self.problem.solver

    @property
    def support(self) -> tuple[Support | NestedSupport | SandwichSupport, ...]:
        if self.errors is not None:
            return tuple(SandwichSupport(*point, self.errors) for point in self.integrated.support)
        if self.nested and isinstance(method := self.problem.method, Laplace):
            return tuple(NestedSupport(*each, method.likelihood) for each in self.integrated.support)
        return self.integrated.support

    @property
    def weights(self) -> np.ndarray:
        return np.array([each.weight for each in self.support])

    def predictives(self, progress: bool | None = False) -> Sequence[Predictive]:
        """One for each point of the support."""
        if self._kept:
            return self._kept
        seconds = 2 * self.solver.seconds
        made = map_tasks(
            predictive_at, self.solver, self.support, seconds=seconds, label="Factorising", progress=progress
        )
        if len(made) * self.solver.core.bytes / 5 <= _MOST_KEPT_BYTES:
            self._kept[:] = made
        return made

    def keep(self, predictives: Sequence[Predictive]) -> None:
        """Have `predictives` return these, which were made while fitting."""
        self._kept[:] = predictives

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": []}


class Refit(Protocol):
    """The model as it was declared."""

    def __call__(self, data: Any, /) -> Fitted:
        """Fit it to other data."""

    def record(self, grid: bool) -> dict[str, Any] | None:
        """What a saved fit keeps of it."""

    def observed(self, fitted: Fitted, method: str) -> Observations:
        """The single observations behind the fit, on behalf of ``method``."""

    def folds(self, fitted: Fitted, data: Observations, scorer: Scorer, uniforms: np.ndarray) -> Folds:
        """What refits without some of those observations, and scores its predictions of them."""

    def simulator(self, fitted: Fitted) -> Simulator:
        """What fits new data, which it draws from given predictors (predictors, rows) and θ."""


Simulator = Callable[[np.ndarray, Theta, np.random.Generator], "Fitted"]


@dataclass(frozen=True, eq=False)
class Fitted:
    """The outcome's quantities number the predictors one part after another."""

    parts: tuple[Part, ...]
    outcome: Outcome
    observations: Observations
    refit: Refit | None = None
    linearisation: Linearisation | None = None
    #: In the Smooth step, the correction for dependent replicates.
    dependence: Dependence | None = None

    @property
    def predictors(self) -> list[LinearPredictor]:
        return [predictor for part in self.parts for predictor in part.predictors]

    @property
    def components(self) -> list[Component]:
        return [component for predictor in self.predictors for component in predictor.components]

    @property
    def troubles(self) -> list[Trouble]:
        return list(
            dict.fromkeys(trouble for part in self.parts for trouble in part.integrated.theta.troubles)
        )

    @property
    def likelihood(self) -> Likelihood | None:
        """That of the fitted rows, if each is an observation of one linear predictor."""
        return self.outcome.likelihood(self.observations)
