"""The boundary between the methods, the shared conditioning, and the solvers' cores.

The latent Gaussian is a sum of named terms, split three ways:

- the *core*, the large part, whose terms all have one `Form`;
- the *border*, a few dense columns such as the coefficients, eliminated by a Schur complement;
- *noise*, independent between rows, which folds into the pseudo-observations.

A new solver subclasses `Core`, `CorePrior`, `CoreFactor` and `CoreMaps`, and calls `plan.register_core`. The
border and the noise come with `conditional`. M is the number of predictors that share the rows: one in a fit,
and several when the Smooth step couples parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..model.hyperparameters import Theta
from ..model.variables import Rows

if TYPE_CHECKING:
    from .loadings import Loadings

Features: TypeAlias = Mapping[str, np.ndarray]
"""Some rows as the terms see them: by term's name, an array (rows, features)."""

Sampler: TypeAlias = Callable[[np.random.Generator, int], np.ndarray]
"""Makes that many joint draws, as (rows, draws)."""

CoreSampler: TypeAlias = Callable[[np.random.Generator, np.ndarray], np.ndarray]
"""Makes one conditional draw around each of r states, as (views, rows, r)."""

SINGLE_PRECISION = "single precision"
"""The key of a ``memo`` that allows single precision where its error is far below a thousandth of an sd."""


def row_count(features: Features) -> int:
    return len(next(iter(features.values())))


class Form(Enum):
    """How a term gives its prior, which decides where the solver holds it."""

    COVARIANCE = "a dense covariance"
    TAPERED = "knots and a tapered covariance"
    PRECISION = "a sparse precision"
    COLUMNS = "a few dense columns"


@dataclass(frozen=True, eq=False)
class PseudoObservations:
    """Gaussian pseudo-observations: exp(slope · d − d · precision · d / 2), with d = predictor − anchor.

    ``anchor`` and ``slope`` are (M, rows), and ``precision`` is (M, M, rows) and may be zero.
    """

    anchor: np.ndarray
    slope: np.ndarray
    precision: np.ndarray

    @classmethod
    def scalar(cls, anchor: np.ndarray, slope: np.ndarray, precision: np.ndarray) -> PseudoObservations:
        return cls(anchor[None], slope[None], precision[None, None])


class View(NamedTuple):
    """The sum of some terms of one of the M predictors, plus a new value of each nugget in ``fresh``."""

    output: int
    terms: frozenset[str]
    fresh: frozenset[str] = frozenset()
    #: Pairs of a term, and the hyperparameter that multiplies it. A core is never asked about these.
    loadings: tuple[tuple[str, str], ...] = ()

    def loading(self, term: str, theta: Theta) -> float:
        return next((theta[name] for loaded, name in self.loadings if loaded == term), 1.0)


class CellFeatures(NamedTuple):
    """The terms that are given at cells, and the (rows, cells) ``matrix`` that sums them to the rows."""

    features: Features
    matrix: sparse.csr_array

    def at_rows(self, rows: Any) -> CellFeatures:
        matrix = self.matrix[np.arange(self.matrix.shape[0])[rows]]
        features = {name: values[matrix.indices] for name, values in self.features.items()}
        shape = matrix.shape[0], matrix.nnz
        return CellFeatures(
            features, sparse.csr_array((matrix.data, np.arange(matrix.nnz), matrix.indptr), shape)
        )


def terms_in(views: Sequence[View]) -> frozenset[str]:
    return frozenset().union(*(view.terms for view in views))


class Solved(NamedTuple):
    """The core's conditional means for r linear terms.

    ``state`` (size, r) is the core's own way to hold a mean, and must be linear in it. ``dual`` is such that
    ``state.T @ dual`` is the prior's quadratic form: K⁻¹m and m in covariance form, and m and Qm in precision
    form. ``at_rows`` (M, rows, r) is the mean at the fitted rows.
    """

    state: np.ndarray
    dual: np.ndarray
    at_rows: np.ndarray


class SamplingError(NamedTuple):
    """The Monte Carlo standard error of the mapped nodes' sds, as a share of them."""

    draws: int = 0
    typical: float = 0.0
    worst: float = 0.0


class CoreMaps:
    """What prediction needs of a `CoreFactor`. It is sent to workers, so it is kept small."""

    #: How many rows to ask about at once.
    chunk: int = 1 << 15
    error = SamplingError()

    def moments(
        self, features: Features, views: Sequence[View], states: np.ndarray, memo: dict
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states' values (views, rows, r), and the conditional covariances (views, views, rows).

        ``memo`` keeps what does not depend on θ from one call to the next with these rows.
        """
        raise NotImplementedError

    def moments_of_sums(
        self, cells: CellFeatures, views: Sequence[View], states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`moments`, for rows that are sums over cells. Only a core that ``combines_points`` must have it."""
        raise NotImplementedError

    def sampler(self, features: Features, views: Sequence[View], memo: dict) -> CoreSampler:
        raise NotImplementedError


class CoreFactor:
    """The core, conditioned on precisions W."""

    #: log |I + K W|, with K the core's prior covariance at the rows.
    log_determinant: float

    def solve(self, linear: np.ndarray) -> Solved:
        """The conditional means (K⁻¹ + W)⁻¹ b, for linear terms b (M, rows, r)."""
        raise NotImplementedError

    def row_covariance(self, first: int, second: int) -> np.ndarray:
        """The conditional covariance of two predictors at each row. Only an iterative core must have it."""
        raise NotImplementedError

    def row_variance(self) -> np.ndarray:
        """The conditional variance at the rows, for M = 1."""
        return np.maximum(self.row_covariance(0, 0), 0)

    def score(self, left: Solved, right: Solved, spread: Solved) -> Callable[[Any], float]:
        """A function of a `CorePrior`, whose gradient in θ here is that of the expected log prior density.

        The second moments are left·right' + spread·spread' + the core's conditional covariance.
        """
        raise NotImplementedError

    def maps(self) -> CoreMaps:
        raise NotImplementedError


class CorePrior:
    """The core at one θ."""

    def factorize(self, precision: np.ndarray) -> CoreFactor:
        """For the pseudo-observations' precisions (M, M, rows), which may be zero."""
        raise NotImplementedError


class CoreInputs(NamedTuple):
    """What a core is built from. ``outputs`` is M, and ``theta`` is any plausible value."""

    terms: Sequence[Any]
    features: Features
    rows: Rows
    outputs: int
    theta: Theta
    seed: int = 0
    #: For a core that ``combines_points``: what sums the features' rows to the fitted ones, and the terms' loadings.
    sums: sparse.csr_array | None = None
    loadings: Loadings | None = None


class Core:
    """Holds terms of one ``form``. It is built once, from `CoreInputs`, and serves every θ."""

    #: The value of ``solver=`` that asks for it.
    name = "direct"
    form: Form
    #: Whether its variances are sampled, and it has no log determinant.
    iterative = False
    #: Whether it handles M > 1. If not, a model with coupled predictors is refused.
    couples_predictors = False
    #: Whether it handles the ``sums`` and ``loadings`` of its inputs. If not, a model that has them is refused.
    combines_points = False
    description: str
    #: The rough time and memory of one factorisation, from sizes alone.
    seconds: float
    bytes: float
    #: Its terms in precision form, whose residuals prediction must add.
    markov: Sequence[Any] = ()

    def __init__(self, inputs: CoreInputs) -> None:
        raise NotImplementedError

    @property
    def recipe(self) -> dict[str, Any]:
        """The keywords with which `build_solver` makes the same core again. They are stored with a fit."""
        return {"solver": self.name}

    def reseeded(self, seed: int, careful: bool) -> Core:
        """With other draws, if it makes any: enough for accurate sds if ``careful``, and else a fixed few."""
        return self

    def noise(self, theta: Theta) -> list[tuple[int, np.ndarray]]:
        """Variance at the rows that the core leaves out, with the predictor that it belongs to."""
        return []

    def at(self, theta: Theta) -> CorePrior:
        raise NotImplementedError
