"""Besag's model and BYM2 on a graph of regions.

The Besag field sums to zero in each connected component. A constraint costs two dense columns, so only the large
components have one. In any other, the field is the differences z[i] − z[i − 1] of one node fewer, with z zero past
both ends. Those sum to zero by themselves, and their precision is sparse and proper.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...errors import InputError, NumericalError, describe_rows
from ...model.components import BYM2, Areal
from ...model.hyperparameters import Theta
from ...model.neighbours import RegionGraph
from ...model.variables import Rows
from ..cores.pattern import SymmetricPattern
from ..interface import Sampler
from .base import Stencil
from .lattice import Mesh

# Differences worsen the condition number by the square of a component's size. So those with more than a sixteenth
# of the regions, within these bounds, are constrained.
_DIFFERENCED_SIZES = 1_000, 5_000


class _Laplacian:
    """A graph's Laplacian, grounded at each component's first region so that it can be factorised."""

    def __init__(self, graph: RegionGraph) -> None:
        self.component, self.sizes = graph.components, np.bincount(graph.components)
        self.roots = np.unique(self.component, return_index=True)[1]
        degree = np.diff(graph.adjacency.indptr).astype(float)
        self.matrix = sparse.diags_array(degree) - graph.adjacency
        degree[self.roots] += 1
        grounded = sparse.coo_array(sparse.diags_array(degree) - graph.adjacency)
        self._pattern, self._values = SymmetricPattern(grounded.row, grounded.col, graph.size), grounded.data

    def factorize(self) -> Any:
        return self._pattern.factorize(self._values)

    def means(self, values: np.ndarray) -> np.ndarray:
        """For each region, the mean over its component, of (regions,) or (regions, r)."""
        regions = np.arange(len(self.component))
        averaging = sparse.csr_array((1 / self.sizes[self.component], (self.component, regions)))
        return (averaging @ values)[self.component]

    def variances_and_log_determinant(self) -> tuple[np.ndarray, float]:
        """The diagonal of the pseudo-inverse, and the log product of the non-zero eigenvalues."""
        factor = self.factorize()
        # The pseudo-inverse is the grounded inverse, centred in each component.
        with_mean = factor.solve(1 / self.sizes[self.component])
        variances = factor.selected_inverse()[self._pattern.diagonal] - 2 * with_mean + self.means(with_mean)
        # By the matrix-tree theorem, a component's product is its size times its grounded determinant.
        return variances, factor.log_determinant + float(np.log(self.sizes).sum())


class RegionMesh(Mesh):
    """A place is a polygon's number. The Besag field's nodes come first, then BYM2's independent effects."""

    is_lattice = False

    def __init__(self, component: Areal, rows: Rows) -> None:
        if (graph := component.graph) is None:
            raise InputError(f"{component.name!r} needs regions, and this model has none for it.")
        self._graph, self.description = graph, graph.description
        if (outside := graph.locate(rows) < 0).any():
            raise InputError(
                f"No region holds {describe_rows(outside)}, so {component.name!r} has no value there."
            )
        self._share = f"{component.name}.share" if isinstance(component, BYM2) else None
        self._laplacian = laplacian = _Laplacian(graph)
        variances, self._log_determinant = laplacian.variances_and_log_determinant()
        island = graph.is_island
        variances[island] = 1
        #: For each region, the number that its component's precision is multiplied by.
        self._scale = np.exp(laplacian.means(np.log(variances))) if self._share else np.ones(graph.size)
        self._variances = variances / self._scale
        self._log_determinant += float(np.log(self._scale).sum() - np.log(self._scale[laplacian.roots]).sum())
        self._choose_nodes(island)
        basis = self._stencil.matrix(self._structured)
        structure = sparse.diags_array(self._scale) @ laplacian.matrix + sparse.diags_array(
            island.astype(float)
        )
        self._set_entries(sparse.coo_array(basis.T @ structure @ basis))

    def _choose_nodes(self, island: np.ndarray) -> None:
        """Each region's stencil, and the constraints on the large components."""
        graph, laplacian = self._graph, self._laplacian
        is_large = laplacian.sizes > np.clip(graph.size / 16, *_DIFFERENCED_SIZES)
        differenced = ~is_large[graph.components] & ~island
        # One component after another, each in an order that keeps neighbours close, and so the factor sparse.
        order = reverse_cuthill_mckee(sparse.csr_matrix(graph.adjacency), symmetric_mode=True)
        self._order = order = order[np.argsort(graph.components[order], kind="stable")]
        steps = np.diff(graph.components[order], prepend=-1, append=-1) != 0
        self._has_node = ~(differenced[order] & steps[1:])
        self._differenced, self._structured = differenced[order], int(self._has_node.sum())
        own = np.cumsum(self._has_node) - self._has_node
        nodes, weights = np.empty((graph.size, 2), np.int64), np.empty((graph.size, 2))
        nodes[order] = np.column_stack([own, own - 1]).clip(0, self._structured - 1)
        weights[order] = np.column_stack([self._has_node, -1.0 * (self._differenced & ~steps[:-1])])
        width = 2 if differenced.any() else 1
        self._stencil = Stencil(nodes[:, :width], weights[:, :width])
        self.size = self._structured + (graph.size if self._share else 0)
        # The Gram matrix of a component's differences has the determinant of its size.
        self._log_determinant += float(np.log(laplacian.sizes[~is_large]).sum())
        if len(members := np.flatnonzero(is_large[graph.components])):
            constraint = (np.cumsum(is_large) - 1)[graph.components[members]]
            shape = int(is_large.sum()), self.size
            self.constraints = sparse.csr_array(
                (np.ones(len(members)), (constraint, nodes[members, 0])), shape
            )
            self.pins = nodes[laplacian.roots[is_large], 0]

    def _set_entries(self, structure: sparse.coo_array) -> None:
        """The pattern also joins the nodes of each region, so that one with no data needs no solve of its own."""
        every = self.stencil(np.arange(self._graph.size)[:, None]).matrix(self.size)
        structure.resize((self.size, self.size))
        self.entries = sparse.coo_array(abs(structure) + abs(every).T @ abs(every)).coords
        rows, columns = self.entries
        self._structure = sparse.csr_array(structure)[rows, columns]
        self._identity = 1.0 * ((rows == columns) & (rows >= self._structured))

    def _shares(self, theta: Theta) -> tuple[float, float]:
        """Those of the variance that are the Besag field's, and the independent effects'."""
        return (theta[self._share], 1 - theta[self._share]) if self._share else (1.0, 0.0)

    def locate(self, rows: Rows) -> np.ndarray:
        polygon = self._graph.locate(rows)
        return np.where(polygon >= 0, polygon, np.nan)[:, None]

    def values(self, theta: Theta) -> np.ndarray:
        spatial, independent = self._shares(theta)
        if self._share and not 0 < spatial < 1:
            raise NumericalError(f"{self._share} has reached {spatial:g}, up to rounding.")
        return self._structure / spatial + (self._identity / independent if self._share else 0)

    def log_determinant(self, theta: Theta) -> float:
        spatial, independent = self._shares(theta)
        total = self._log_determinant - (self._structured - len(self.pins)) * math.log(spatial)
        return total - (self._graph.size * math.log(independent) if self._share else 0)

    def stencil(self, places: np.ndarray) -> Stencil:
        polygon = places[:, 0].astype(np.int64)
        structured = Stencil(self._stencil.nodes[polygon], self._stencil.weights[polygon])
        own = Stencil(self._structured + polygon[:, None], np.ones((len(polygon), 1)))
        return Stencil.sum_of([structured, own]) if self._share else structured

    def variance(self, theta: Theta, places: np.ndarray) -> np.ndarray:
        spatial, independent = self._shares(theta)
        return spatial * self._variances[places[:, 0].astype(int)] + independent

    def sampler(self, theta: Theta) -> Sampler:
        (spatial, independent), laplacian = self._shares(theta), self._laplacian
        factor, count_of_regions = laplacian.factorize(), self._graph.size
        linked, sd = ~self._graph.is_island[:, None], np.sqrt(spatial / self._scale)[:, None]

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            field = factor.sample(rng.standard_normal((count_of_regions, count)))
            field = (sd * (field - linked * laplacian.means(field)))[self._order]
            # Each differenced component sums to zero, so one running sum serves them all.
            differenced = self._differenced[:, None]
            nodes = np.where(differenced, np.cumsum(field * differenced, axis=0), field)[self._has_node]
            return np.vstack(
                [nodes, math.sqrt(independent) * rng.standard_normal((self.size - len(nodes), count))]
            )

        return draw

    def cover(self, corners: bool) -> np.ndarray:
        return self._graph.polygons.inner_points.T
