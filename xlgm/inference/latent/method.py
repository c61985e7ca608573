"""A method chooses pseudo-observations for each θ. The simplest takes them as given."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from ...model.families import Likelihood
from ...model.hyperparameters import Theta
from ...solvers import batched
from ...solvers.assembly import is_iterative
from ...solvers.conditional import Conditional, LatentPrior
from ...solvers.interface import PseudoObservations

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

    @property
    def is_exact(self) -> bool:
        """Whether the latent field is exactly Gaussian given θ."""

    @property
    def fixed_pseudo(self) -> PseudoObservations | None:
        """The pseudo-observations, if they are the same at every θ."""

    def pseudo_at(self, predictor: np.ndarray | None, theta: Theta) -> PseudoObservations:
        """The likelihood's expansion around this predictor; or for None, around a rough one from the data."""

    def __getitem__(self, rows: np.ndarray) -> Method:
        """The same method for some of the rows, up to a constant in the log likelihood."""

    def approximate(self, prior: LatentPrior, start: PseudoObservations | None) -> GaussianApproximation:
        """Raises `NumericalError` if it does not converge."""

    def score(self, approximation: GaussianApproximation) -> Score | None:
        """A cheap function with the log likelihood's gradient in θ, if the method has one."""


@dataclass(frozen=True, eq=False)
class LikelihoodMethod:
    """What the methods that approximate a family's likelihood share."""

    likelihood: Likelihood
    fixed_pseudo = None

    @property
    def is_exact(self) -> bool:
        return self.likelihood.family.quadratic

    def pseudo_at(self, predictor: np.ndarray | None, theta: Theta) -> PseudoObservations:
        if predictor is None:
            predictor = self.likelihood.family.rough_predictor(self.likelihood.data)
        return PseudoObservations.scalar(predictor, *self.likelihood.newton_terms(predictor, theta))

    def __getitem__(self, rows: np.ndarray) -> Self:
        return replace(self, likelihood=self.likelihood[rows])


@dataclass(frozen=True, eq=False)
class Given:
    """Pseudo-observations that are the data, as in the Smooth step. ``constant`` normalises them."""

    pseudo: PseudoObservations
    constant: float
    name, passes, is_exact = "gaussian", 1.0, True

    @property
    def fixed_pseudo(self) -> PseudoObservations:
        return self.pseudo

    def pseudo_at(self, predictor: np.ndarray | None, theta: Theta) -> PseudoObservations:
        return self.pseudo

    def __getitem__(self, rows: np.ndarray) -> Given:
        pseudo = self.pseudo
        return Given(
            PseudoObservations(pseudo.anchor[:, rows], pseudo.slope[:, rows], pseudo.precision[..., rows]),
            0.0,
        )

    def approximate(self, prior: LatentPrior, start: PseudoObservations | None) -> GaussianApproximation:
        conditional = prior.condition(self.pseudo)
        return GaussianApproximation(conditional, conditional.log_normaliser + self.constant)

    def score(self, approximation: GaussianApproximation) -> Score | None:
        conditional = approximation.conditional
        if is_iterative(conditional.prior.solver):
            return conditional.score() if conditional.prior.noise is None else _score_with_noise(conditional)
        return conditional.score() if len(self.pseudo.anchor) == 1 else None


def _score_with_noise(conditional: Conditional) -> Score:
    """For any number of predictors. It needs their covariances at each row, which the iterative solver has."""
    noiseless, factorization = copy.copy(conditional), conditional.factorization
    noiseless.prior = copy.copy(conditional.prior)
    noiseless.prior.noise = None
    structure_score, border = noiseless.score(), factorization.column_residual @ factorization.border_root
    covariance = np.einsum("anq,bnq->abn", border, border)
    for first, second in np.ndindex(covariance.shape[:2]):
        covariance[first, second] += factorization.core.row_covariance(first, second)  # type: ignore[attr-defined]
    explained = batched.product(batched.product(factorization.folded, covariance), factorization.folded)
    by_noise = conditional.slope_at_mean**2 - batched.diagonal(factorization.folded - explained)
    return lambda prior: structure_score(prior) + float(np.vdot(by_noise, prior.noise)) / 2  # type: ignore[arg-type]
