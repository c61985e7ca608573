"""A method chooses pseudo-observations for each θ. The simplest takes them as given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ...solvers.conditional import Conditional, LatentPrior
from ...solvers.interface import Pseudo

Score = Callable[[LatentPrior], float]


class GaussianApproximation(NamedTuple):
    """The latent Gaussian at one θ, and the method's value of log p(y | θ)."""

    conditional: Conditional
    log_likelihood: float


class Method(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def passes(self) -> float:
        """About how many factorisations one θ costs."""

    def approximate(self, prior: LatentPrior, start: Pseudo | None) -> GaussianApproximation:
        """Raises `NumericalError` if it does not converge."""

    def score(self, approximation: GaussianApproximation) -> Score | None:
        """A cheap function with the log likelihood's gradient in θ, if the method has one."""


@dataclass(frozen=True, eq=False)
class Given:
    """Pseudo-observations that are the data, as in the Smooth step. ``constant`` normalises them."""

    pseudo: Pseudo
    constant: float
    name = "gaussian"
    passes = 1.0

    def approximate(self, prior: LatentPrior, start: Pseudo | None) -> GaussianApproximation:
        conditional = prior.condition(self.pseudo)
        return GaussianApproximation(conditional, conditional.log_normaliser + self.constant)

    def score(self, approximation: GaussianApproximation) -> Score | None:
        return approximation.conditional.score() if len(self.pseudo.anchor) == 1 else None
