"""The forms that a term can take: a kernel, a Markov field, or a few dense columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from ...caching import cached_property
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ..interface import Form, Sampler

if TYPE_CHECKING:
    from .lattice import Mesh

PairSampler = Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]]


Perturber = Callable[[np.random.Generator], np.ndarray]
"""Draws noise whose covariance is a precision matrix. Solving with that matrix turns it into a draw."""


class Term:
    """One named part of predictor number ``output``. Terms of one name are parts of one component."""

    name: str
    form: Form | None = None
    output: int = 0
    #: How it is approximated, for the posterior's repr.
    description: str = ""
    #: Its component's approximation with the term's own choices added, so that it can be rebuilt the same.
    frozen_approximation: Any = None
    #: Where the rows are polygons: whether it is given at their cells, or else has one value for each polygon.
    at_cells: bool = True

    def features(self, rows: Rows) -> np.ndarray:
        """What the term needs of each row, as (rows, features); NaN if unknown. The last column is a weight."""
        raise NotImplementedError

    def unknown_classes(self, rows: Rows) -> dict[str, list[Any]]:
        """By variable, the classes of these rows that no observation has, and whose features are therefore NaN."""
        return {}


class KernelTerm(Term):
    """A term given by its covariance between any two rows."""

    form = Form.COVARIANCE
    has_fast_product: bool = False

    def pair(self, left: np.ndarray, right: np.ndarray) -> Any:
        """All of `covariance` that does not depend on θ, such as distances."""
        raise NotImplementedError

    def in_single_precision(self, pairing: Any) -> Any:
        """The pairing, changed if that makes `covariance` faster and only as good as float32."""
        return pairing

    def covariance(self, theta: Theta, pairing: Any) -> np.ndarray:
        """A new array (left rows, right rows), multiplied by both rows' weights."""
        raise NotImplementedError

    def variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def among(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        """The `covariance` of some rows with each other."""
        return self.covariance(theta, self.pair(features, features))

    def prior_sampler(self, theta: Theta, sites: np.ndarray, targets: np.ndarray, memo: dict) -> PairSampler:
        """A function (rng, count) of joint prior draws, as (sites, count) and (targets, count)."""
        raise NotImplementedError

    def fast_product(
        self, theta: Theta, targets: np.ndarray, sites: np.ndarray, columns: int
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        """A product with the targets × sites covariance that beats forming it, if there is one."""
        return None


class Stencil(NamedTuple):
    """Each row as a weighted sum of a few nodes. Both arrays are (rows, width)."""

    nodes: np.ndarray
    weights: np.ndarray

    @staticmethod
    def sum_of(stencils: Sequence[Stencil]) -> Stencil:
        return stencils[0] if len(stencils) == 1 else Stencil(*map(np.hstack, zip(*stencils)))

    def matrix(self, size: int) -> sparse.csr_array:
        count, width = self.nodes.shape
        starts = np.arange(0, count * width + 1, width)
        matrix = sparse.csr_array((self.weights.flatten(), self.nodes.flatten(), starts), (count, size))
        matrix.eliminate_zeros()
        return matrix

    def times(self, other: Stencil, size: int) -> Stencil:
        """The stencil on the product of this one's nodes and the ``size`` nodes of ``other``."""
        shape = len(self.nodes), self.nodes.shape[1] * other.nodes.shape[1]
        return Stencil(
            (self.nodes[:, :, None] * size + other.nodes[:, None]).reshape(shape),
            (self.weights[:, :, None] * other.weights[:, None]).reshape(shape),
        )


class Interpolation:
    """A `MarkovTerm` at some rows, given its nodes, at one θ."""

    def __init__(self, term: MarkovTerm, theta: Theta, features: np.ndarray) -> None:
        self.term, self.theta, self.features = term, theta, features

    @property
    def stencil(self) -> Stencil:
        return self.term.stencil(self.theta, self.features)

    @property
    def residual_variance(self) -> np.ndarray:
        return self.term.residual_variance(self.theta, self.features)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return self.stencil.matrix(self.term.size)

    def __call__(self, at_nodes: np.ndarray) -> np.ndarray:
        """The rows' conditional means (rows, r), for values (nodes, r)."""
        return self._matrix @ at_nodes


class Cover(NamedTuple):
    """Places (2, points), and times by variable, that between them use every stencil which a map can."""

    places: np.ndarray
    times: Mapping[str, np.ndarray]


class MarkovTerm(Term):
    """A term given by a sparse precision on ``size`` nodes, whose ``entries`` never change.

    Only the entries on and below the diagonal are read.

    An intrinsic term lists ``pins``: one node for each dimension of its null space, such that fixing them all
    would make it proper. Its ``constraints`` are rows whose products with the nodes are zero.
    """

    form = Form.PRECISION
    #: The forms that it can also take where they are cheaper. For a covariance it is a `KernelTerm` too.
    other_forms: frozenset[Form] = frozenset()
    #: Whether its nodes belong to groups, which a map leaves out unless it names them.
    grouped: bool = False
    size: int
    entries: tuple[np.ndarray, np.ndarray]
    pins: np.ndarray = np.empty(0, int)
    constraints: sparse.csr_array | None = None
    #: Whether the fitted rows, too, have a `residual_variance`, which is then treated as noise.
    noisy: bool = False
    #: Whether its stencils interpolate in space, so that maps reach all its nodes.
    over_space: bool = False
    #: Its lattice or its regions, if it is a `LatticeTerm`.
    mesh: Mesh | None = None
    #: Whether a new row reaches so many nodes that their pairs are better kept out of the fit's own pattern.
    wide_stencils: bool = False

    @property
    def on_lattice(self) -> bool:
        return self.mesh is not None and self.mesh.is_lattice

    def values(self, theta: Theta) -> np.ndarray:
        """The precision at ``entries``."""
        raise NotImplementedError

    def log_determinant(self, theta: Theta) -> float:
        """The log product of the precision's non-zero eigenvalues."""
        raise NotImplementedError

    def stencil(self, theta: Theta, features: np.ndarray) -> Stencil:
        """The rows' conditional means given the nodes. For fitted rows it does not depend on θ."""
        raise NotImplementedError

    def residual_variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        """The variance that the nodes leave: within a cell, in a new group, or past the last time."""
        return np.zeros(len(features))

    def ripple(self, theta: Theta, features: np.ndarray) -> np.ndarray | None:
        """The correction to a map's variance, which interpolation leaves too high at nodes and too low between."""
        return None

    def interpolate(self, theta: Theta, features: np.ndarray) -> Interpolation:
        """`stencil` and `residual_variance` together, for a term that finds both by the same work."""
        return Interpolation(self, theta, features)

    def interpolation(self, theta: Theta, features: np.ndarray, memo: dict) -> Interpolation:
        """`interpolate`, remembered for the latest θ."""
        latest = memo.get(self)
        if latest is None or latest.theta is not theta or latest.features is not features:
            latest = memo[self] = self.interpolate(theta, features)
        return latest

    def reach(self, theta: Theta, features: np.ndarray) -> Stencil:
        """A stencil with weight on every node that these rows' stencils can use."""
        return self.stencil(theta, features)

    def cover(self, corners: bool) -> Cover:
        """For a term `over_space`: a place in each cell, or with ``corners`` one near each of its corners."""
        raise NotImplementedError

    def noise(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        """`residual_variance` at the fitted rows, where it may be cheaper."""
        return self.residual_variance(theta, features)

    def residual_sampler(self, theta: Theta, features: np.ndarray, memo: dict) -> Sampler | None:
        return independent_sampler(self.residual_variance(theta, features))

    def precision_root(self, theta: Theta, strength: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Multiplies by a root of the precision, with ``strength`` added at the pins. Cheap if that is banded."""
        from ..cores.pattern import SymmetricPattern

        pattern = SymmetricPattern(*self.entries, self.size)
        data = pattern.fill(self.values(theta))
        data[pattern.diagonal[self.pins]] += strength
        return pattern.analysis.factorize(data).multiply_root

    def perturber(self, theta: Theta, strength: np.ndarray) -> Perturber:
        """For the precision with ``strength`` added at the pins."""
        root = self.precision_root(theta, strength)
        return lambda rng: root(rng.standard_normal(self.size))

    def normaliser(self, theta: Theta) -> float:
        """`log_determinant`, with a unit density along the directions that stay flat."""
        flat = len(self.pins) - (0 if self.constraints is None else self.constraints.shape[0])
        return self.log_determinant(theta) + flat * float(np.log(2 * np.pi))


class Basis:
    """A `BorderTerm` at one θ: columns that are known at any row, whose weights have this prior ``precision``."""

    precision: np.ndarray
    #: That of ``precision``.
    log_determinant: float

    def columns(self, features: np.ndarray) -> np.ndarray:
        """As (rows, size), multiplied by the features' last column."""
        raise NotImplementedError

    def mean(self, features: np.ndarray) -> np.ndarray | float:
        return 0.0

    def residual_variance(self, features: np.ndarray) -> np.ndarray | float:
        return 0.0

    def residual_sampler(self, features: np.ndarray, memo: dict) -> Sampler | None:
        return independent_sampler(np.broadcast_to(self.residual_variance(features), len(features)))


class BorderTerm(Term):
    """A term of low rank. Its columns may leave a residual: at new rows only, or if ``noisy`` at all rows."""

    form = Form.COLUMNS
    size: int
    #: Whether the columns at the fitted rows may depend on θ. If not, they are made once, and fits are faster.
    varies: bool = True
    #: Whether its mean depends on θ, though its columns do not.
    mean_varies: bool = False
    #: Whether the fitted rows have a residual, and whether that is a nugget which the user declared.
    noisy: bool = False
    is_nugget: bool = False
    #: Whether its sd is a smoothness, for which "auto" chooses a cheap rule of integration.
    is_spline: bool = False

    def at(self, theta: Theta) -> Basis:
        raise NotImplementedError


def independent_sampler(variance: np.ndarray) -> Sampler | None:
    if not variance.any():
        return None
    sd = np.sqrt(variance)[:, None]
    return lambda rng, count: sd * rng.standard_normal((len(sd), count))
