"""What a posterior is made of."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import call
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeVar

import numpy as np

from ..errors import InputError
from ..inference.groups.dependence import Dependence
from ..inference.latent.laplace import Laplace
from ..inference.latent.method import LikelihoodMethod
from ..inference.theta.integrate import Integrated, Support
from ..inference.theta.result import Marginal, ThetaPosterior, Trouble
from ..inference.theta.surface import ThetaProblem
from ..model.blocks.observations import Observations
from ..model.components import Component
from ..model.families import Likelihood
from ..model.hyperparameters import Hyperparameter, Theta, ThetaSpace
from ..model.places import Places
from ..model.predictor import LinearPredictor, components_in
from ..parallel import map_tasks
from ..solvers.conditional import Conditional, Solver
from ..solvers.predictive import Predictive
from ..storage.record import Record
from .accuracy import Accuracy
from .linearisation import Linearisation
from .nested import NestedPredictive
from .outcomes.base import Outcome
from .sandwich import SandwichPredictive, SharedErrors

if TYPE_CHECKING:
    from .validation.held_out import Folds
    from .validation.scores import Scorer

MarginalMethod = Literal["laplace", "ep", "nested"]
ComponentType = TypeVar("ComponentType", bound=Component)

# Factorisations up to this size stay with the posterior, for the next map.
_MOST_KEPT_BYTES = 2**30


def conditional_at(solver: Solver, support: Support) -> Conditional:
    """The method's own Gaussian, with no nested or sandwich correction."""
    return solver.at(support.theta).condition(support.pseudo)


def _plain_predictive(solver: Solver, support: Support) -> Predictive:
    return conditional_at(solver, support).predictive()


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

    def rows_of(self, predictor: LinearPredictor) -> slice:
        """The solver's rows that the predictor is for."""
        if predictor.block is None:
            return slice(0, self.solver.rows)
        return slice(*np.searchsorted(self.solver.loadings.block, [predictor.block, predictor.block + 1]))

    @property
    def own_coefficients(self) -> np.ndarray:
        """The positions of its predictors' coefficients among the solver's."""
        terms, names = self.solver.coefficients, {predictor.fixed_name for predictor in self.predictors}
        return np.flatnonzero([term.name in names for term in terms for _ in term.prior.names])

    def with_only(self, predictors: Sequence[LinearPredictor]) -> Part:
        """The same posterior, seen from some of its stacked blocks."""
        part = replace(self, predictors=tuple(predictors))
        object.__setattr__(part, "_kept", self._kept)
        return part

    @property
    def nested(self) -> bool:
        return self.marginal_method == "nested"

    @property
    def likelihood(self) -> Likelihood:
        """That of all the solver's rows. The Smooth step has none."""
        assert isinstance(self.problem.method, LikelihoodMethod)
        return self.problem.method.likelihood

    @property
    def nested_likelihood(self) -> Likelihood | None:
        """The likelihood that corrects the marginals, under ``method="nested"``."""
        method = self.problem.method
        return method.likelihood if self.nested and isinstance(method, Laplace) else None

    @property
    def solver(self) -> Solver:
        return self.problem.solver

    @property
    def space(self) -> ThetaSpace:
        return self.problem.space

    @property
    def theta(self) -> ThetaPosterior:
        return self.integrated.theta

    @property
    def densities(self) -> dict[str, Marginal]:
        """The marginals of the hyperparameters that were integrated over, and not held at their mode."""
        return {name: marginal for name, marginal in self.theta.marginals.items() if len(marginal.values) > 1}

    @property
    def support(self) -> tuple[Support, ...]:
        """The few θ points of the mixture that maps and draws use."""
        return self.integrated.support

    @property
    def weights(self) -> np.ndarray:
        return np.array([point.weight for point in self.support])

    @property
    def likeliest(self) -> Support:
        """The point of the support that has the most weight."""
        return self.support[int(self.weights.argmax())]

    @property
    def coefficient_names(self) -> list[str]:
        return [name for predictor in self.predictors for name in predictor.coefficient_names]

    def components_of(self, kind: type[ComponentType]) -> list[ComponentType]:
        return [component for component in components_in(self.predictors) if isinstance(component, kind)]

    def with_troubles(self, *troubles: Trouble) -> Part:
        theta = replace(self.theta, troubles=(*self.theta.troubles, *troubles))
        return replace(self, integrated=replace(self.integrated, theta=theta))

    @property
    def predictive_at(self) -> Callable[[Support], Predictive]:
        """A function that a worker can be sent without the rest of the part."""
        if self.errors is not None:
            return partial(SandwichPredictive.of, self.solver, self.errors)
        if (likelihood := self.nested_likelihood) is not None:
            return partial(NestedPredictive.of, self.solver, likelihood)
        return partial(_plain_predictive, self.solver)

    def predictives(self, progress: bool | None = False) -> Sequence[Predictive]:
        """One for each point of the support."""
        if self._kept:
            return self._kept
        seconds = 2 * self.solver.seconds
        predictives: list[Predictive] = map_tasks(
            call, self.predictive_at, self.support, seconds=seconds, label="Factorising", progress=progress
        )
        if len(predictives) * self.solver.core.bytes / 5 <= _MOST_KEPT_BYTES:
            self._kept[:] = predictives
        return predictives

    def keep(self, predictives: Sequence[Predictive]) -> None:
        """Have `predictives` return these, which were made while fitting."""
        self._kept[:] = predictives

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": []}


class Refit(Protocol):
    """The model as it was declared."""

    def __call__(self, data: Any, /) -> Fitted:
        """Fit it to other data."""

    def jointly(self, data: Sequence[Observations], /) -> Fitted:
        """Fit a joint model to other data of each response."""
        raise InputError("This model has only one response.")

    def without_datasets(self) -> Refit:
        """For workers, which need the rows alone."""
        return self

    def add_to_record(self, fit: Record, grid: bool) -> Record:
        """The record of a fit, with what it takes to fit the model again."""

    def observed(self, fitted: Fitted, method: str) -> Observations:
        """The single observations behind the fit, on behalf of ``method``."""

    def folds(self, fitted: Fitted, data: Observations, scorer: Scorer, uniforms: np.ndarray) -> Folds:
        """What refits without some of those observations, and scores its predictions of them."""

    def simulator(self, fitted: Fitted) -> Simulator:
        """What fits new data, which it draws from given predictors (predictors, rows) and θ."""


Simulator = Callable[[np.ndarray, Theta, np.random.Generator], "Fitted"]


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that a `Posterior` holds. Predictors are numbered through the parts, one part after another."""

    parts: tuple[Part, ...]
    outcome: Outcome
    observations: Observations
    refit: Refit | None = None
    linearisation: Linearisation | None = None
    #: In the Smooth step, the correction for dependent replicates.
    dependence: Dependence | None = None
    #: If the predictors are of different blocks: the same posterior as each block sees it, in their order.
    blocks: tuple[Fitted, ...] = ()
    #: Of a joint model, likewise for each response. One of the family `Delta` has two blocks.
    responses: Mapping[str, Fitted] = field(default_factory=dict)
    #: Whether it is one of those responses, so that its log evidence is that of the others too.
    is_one_of_several: bool = False

    @property
    def by_block(self) -> tuple[Fitted, ...]:
        return self.blocks or (self,)

    @property
    def by_predictor(self) -> tuple[Fitted, ...]:
        return self.blocks or (self,) * len(self.predictors)

    @property
    def own_rows(self) -> slice:
        """For a fit of one block, the solver's rows that are its observations."""
        return self.parts[0].rows_of(self.predictors[0])

    @property
    def crs(self) -> Any:
        """That of the model's distances. A response of a joint model may come from a Dataset in another."""
        return self.observations.rows.crs if self.observations.rows.x is not None else self.places.crs

    @property
    def predictors(self) -> list[LinearPredictor]:
        return [predictor for part in self.parts for predictor in part.predictors]

    @property
    def outputs(self) -> list[tuple[Part, int]]:
        """Each predictor's part, and its number there."""
        return [(part, output) for part in self.parts for output in range(len(part.predictors))]

    @property
    def components(self) -> list[Component]:
        return components_in(self.predictors)

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """Those that are estimated."""
        return [hyperparameter for part in self.parts for hyperparameter in part.space.free]

    @property
    def improper_priors(self) -> list[str]:
        """The coefficients, hyperparameters and components whose prior has no normalising constant."""
        flat = [predictor for predictor in self.predictors if not predictor.coefficients.proper]
        names = [name for predictor in flat for name in predictor.coefficient_names]
        names += [free.name for free in self.hyperparameters if not free.prior.proper]
        return names + [component.name for component in self.components if not component.proper]

    @property
    def troubles(self) -> list[Trouble]:
        return list(dict.fromkeys(trouble for part in self.parts for trouble in part.theta.troubles))

    @property
    def log_evidence(self) -> float:
        return float(sum(part.theta.log_evidence for part in self.parts))

    @property
    def monte_carlo_error(self) -> str:
        """In words; empty if no solver estimates its variances from draws."""
        return "; ".join(dict.fromkeys(filter(None, (part.monte_carlo_error for part in self.parts))))

    @property
    def places(self) -> Places:
        return self.observations.places

    def predictives(self, progress: bool | None = False) -> list[Sequence[Predictive]]:
        return [part.predictives(progress) for part in self.parts]

    @property
    def has_observations(self) -> bool:
        """Whether any response has single observations with a density."""
        return any(block.likelihood is not None for block in self.by_block)

    @property
    def likelihood(self) -> Likelihood | None:
        """That of the fitted rows, if each is an observation of one linear predictor."""
        return self.outcome.likelihood(self.observations)
