"""The boundary between the methods, the shared conditioning, and the solvers' cores.

The latent Gaussian is a sum of named terms, split three ways:

- the *core*, the large part, in covariance form (`dense`) or precision form (`sparse`);
- the *border*, a few dense columns such as the coefficients, eliminated by a Schur complement;
- *noise*, independent between rows, which folds into the pseudo-observations.

A new solver implements the four core protocols. Border and noise come with `conditional`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from ..model.hyperparameters import Theta

Features: TypeAlias = Mapping[str, np.ndarray]
"""Some rows as the terms see them: by term's name, an array (rows, features)."""

Sampler: TypeAlias = Callable[[np.random.Generator, int], np.ndarray]
"""Makes that many joint draws, as (rows, draws)."""

SINGLE_PRECISION = "hasty"
"""The key of a ``memo`` that allows single precision where its error is far below a thousandth of an sd."""


@dataclass(frozen=True, eq=False)
class Pseudo:
    """Gaussian pseudo-observations: exp(slope · d − d · precision · d / 2), with d = predictor − anchor.

    ``anchor`` and ``slope`` are (M, rows), and ``precision`` is (M, M, rows) and may be zero.
    """

    anchor: np.ndarray
    slope: np.ndarray
    precision: np.ndarray

    @classmethod
    def scalar(cls, anchor: np.ndarray, slope: np.ndarray, precision: np.ndarray) -> Pseudo:
        return cls(anchor[None], slope[None], precision[None, None])


class View(NamedTuple):
    """The sum of some terms of one of the M predictors, plus a new value of each nugget in ``fresh``."""

    output: int
    terms: frozenset[str]
    fresh: frozenset[str] = frozenset()


class Solved(NamedTuple):
    """Solutions for r linear terms. The prior's quadratic form between two is ``state.T @ pull``."""

    state: np.ndarray
    pull: np.ndarray
    at_rows: np.ndarray


class CoreMaps(Protocol):
    """What prediction needs of a `CoreFactor`. It travels to workers, so it is kept small."""

    #: How many rows to ask about at once.
    chunk: int

    def moments(
        self, features: Features, views: Sequence[View], states: np.ndarray, memo: dict
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states' values (views, rows, r), and the conditional covariances (views, views, rows).

        ``memo`` keeps what does not depend on θ from one call to the next with these rows.
        """

    def sampler(
        self, features: Features, views: Sequence[View], memo: dict
    ) -> Callable[[np.random.Generator, np.ndarray], np.ndarray]:
        """Makes a conditional draw (views, rows, r) around each of r states."""


class CoreFactor(Protocol):
    """The core, conditioned on precisions W."""

    @property
    def log_determinant(self) -> float:
        """log |I + K W|, with K the core's prior covariance at the rows."""

    def solve(self, linear: np.ndarray) -> Solved:
        """The conditional means for linear terms (M, rows, r)."""

    def row_variance(self) -> np.ndarray:
        """The conditional variance at the rows, for M = 1."""

    def score(self, left: Solved, right: Solved, spread: Solved) -> Callable[[CorePrior], float]:
        """The prior's part of `Conditional.score`, for second moments left·right' + spread·spread' + Σ."""

    def maps(self) -> CoreMaps: ...


class CorePrior(Protocol):
    def factorize(self, precision: np.ndarray) -> CoreFactor: ...


class Core(Protocol):
    description: str
    #: The rough cost of one factorisation, from sizes alone.
    seconds: float
    bytes: float
    #: Its terms in precision form, whose residuals prediction must add.
    markov: Sequence[Any]

    def noise(self, theta: Theta) -> list[tuple[int, np.ndarray]]:
        """Variance at the rows that the core leaves out, with the predictor that it belongs to."""

    def at(self, theta: Theta) -> CorePrior: ...
