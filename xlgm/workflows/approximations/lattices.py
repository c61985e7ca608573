"""How fine an SPDE lattice must be: fine enough for the range, and for what the data can resolve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...caching import cached_property
from ...geo.domains import Raster
from ...geo.domains.grid import Grid
from ...model.approximations import FittedSPDE
from ...model.cells import Cells
from ...model.components import Field, RandomWalk
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ...solvers.terms.spde_axes import Chart, raster_of
from ...solvers.terms.spde_spectrum import spectrum, variance_of_steps, variance_within_cells

# The largest spacing: as a share of the range, and in radians of the highest frequency at which the field's
# spectrum exceeds the noise.
_COARSE = (1 / 10, 1.6)
# The same for a lattice of up to _CHEAP_NODES nodes, where more accuracy costs little.
_FINE = (1 / 20, 0.9)
_CHEAP_NODES = 6_000
# The nodes over the sites that a barrier field has at the least.
_SHORE_NODES = 3_000
MOST_NODES = 400_000
# In space and time, the spacing as a share of the range that is kept for as long as _MOST_FLOPS allows.
_SPACE_TIME_SPACING = 1 / 5
# The flops of a factorisation that may be spent on a finer lattice than that: at the least, and for each row.
_FREE_FLOPS = (2e9, 2e5)
_MOST_FLOPS = 6e10
# Where the variance within a cell is a smaller share than this of a row's noise, it needs no latent value.
_NOTABLE_SHARE = 0.02
# The pairs of nodes that polygons may link: at the least, and for each polygon.
_POLYGON_PAIRS = (3e6, 1e3)


@dataclass(frozen=True, eq=False)
class LatticePlanner:
    rows: Rows
    grid: Raster | None
    #: If the rows are the cells of polygons.
    cells: Cells | None = None

    @cached_property
    def _raster(self) -> Grid | None:
        return raster_of(self.rows, self.grid)

    @cached_property
    def _places(self) -> np.ndarray:
        return Chart(self.rows, self._raster)(self.rows.points)

    @cached_property
    def _extent(self) -> np.ndarray:
        return np.ptp(self._places, axis=0)

    def nodes(self, spacing: float) -> float:
        return float(np.prod(self._extent / spacing + 5))

    def _spacing_for(self, nodes: float) -> float:
        area, length = self._extent.prod(), 5 * self._extent.sum()
        return float((length + math.sqrt(length**2 + 4 * area * (nodes - 25))) / (2 * (nodes - 25)))

    @cached_property
    def _least_spacing(self) -> float:
        """A polygon links all the nodes in it, so their pairs are kept in proportion to the polygons."""
        if (cells := self.cells) is None or not self._extent.any():
            return 0.0
        means = cells.matrix(1 / cells.counts[cells.owners])
        offsets = self._places - (means @ self._places)[cells.owners]
        side = np.sqrt(12 * np.sqrt((means @ offsets**2).prod(axis=1)))
        spacings = self._extent.max() * np.geomspace(1e-4, 1 / 8, 100)
        nodes = (np.minimum((side / spacing + 1.5) ** 2, 4 * cells.counts) for spacing in spacings)
        pairs = np.array([counts @ counts for counts in nodes])
        return float(spacings[pairs <= max(_POLYGON_PAIRS[0], _POLYGON_PAIRS[1] * len(side), pairs[-1])][0])

    def _times(self, field: Field) -> np.ndarray:
        return np.unique(self.rows.numbers(field.over.variable)) if field.over else np.zeros(1)

    def _variance(self, field: Field, theta: Theta) -> float:
        steps = np.ptp(self._times(field)) / 2 if isinstance(field.over, RandomWalk) else 1.0
        return theta[f"{field.name}.sd"] ** 2 * max(steps, 1e-12)

    def _spectrum(self, field: Field, theta: Theta, frequencies: np.ndarray) -> np.ndarray:
        return self._variance(field, theta) * spectrum(*_nu_and_kappa(field, theta), frequencies**2)

    def _within_cells(self, field: Field, theta: Theta, side: float) -> float:
        share = variance_within_cells(*_nu_and_kappa(field, theta), (side, side))
        return self._variance(field, theta) * share

    def _information(self, field: Field, theta: Theta, precision: np.ndarray) -> float:
        """The data's precision per unit of area around a typical observation, so higher for clustered sites."""
        longest = self._extent.max()
        side = max(min(field.practical_range(theta) / 3, longest / 8), longest * 1e-6, 1e-300)
        bins = np.floor((self._places - self._places.min(axis=0)) / side) @ [1 << 24, 1]
        counts = np.bincount(pd.factorize(bins)[0])
        if_even = self.rows.size / np.prod(self._extent / side + 1)
        neighbours = max((counts @ counts) / self.rows.size - 1, if_even)
        density = neighbours / side**2 / math.sqrt(len(self._times(field)))
        # The field's variance between neighbouring observations acts as further noise, however precise they are.
        local = self._within_cells(field, theta, 1 / math.sqrt(density))
        weighted = precision * self.rows.numbers(field.by) ** 2
        return density * float(np.mean(weighted / (1 + local * weighted)))

    def wanted_spacing(
        self, field: Field, others: Sequence[Field], theta: Theta, precision: np.ndarray
    ) -> float:
        """The spacing that the range and the data call for, before any limit on the lattice's size."""
        practical_range = field.practical_range(theta)
        frequencies = np.geomspace(1, 1e5, 400) / practical_range
        noise = 1 / max(self._information(field, theta, precision), 1e-300)
        noise += sum(self._spectrum(other, theta, frequencies) for other in others if other.by == field.by)  # type: ignore[assignment]
        above_noise = self._spectrum(field, theta, frequencies) > noise
        resolved = frequencies[above_noise].max(initial=1 / practical_range)
        if (stretch := field.stretch(theta)) is not None:
            shortening = float(np.linalg.norm(stretch, 2))
            practical_range, resolved = practical_range / shortening, resolved * shortening
        coarse, fine = (
            min(ranges * practical_range, radians / resolved, self._extent.max() / 8 or math.inf)
            for ranges, radians in (_COARSE, _FINE)
        )
        cheap = self._spacing_for(max(100.0, _CHEAP_NODES / len(self._times(field)) ** 2 / (1 + len(others))))
        if field.water and self._extent.any():
            # However long the range, the lattice must follow the shore.
            widest = self._spacing_for(max(100.0, _SHORE_NODES / len(self._times(field)) ** 2))
            coarse, fine = min(coarse, widest), min(fine, widest)
        return float(np.clip(cheap, fine, coarse))

    def affordable(
        self, field: Field, spacing: float, theta: Theta, outputs: int, refining: bool = False
    ) -> float:
        """The spacing nearest to this one that is affordable, and on a raster no finer than its cells.

        Polygons do not fix the field at each cell, so there ``refining`` may divide the cells.
        """
        layers = len(self._times(field)) * outputs * (1 if (field.smoothness or 1) % 1 == 0 else 2)
        most = max(MOST_NODES / layers**1.5, 300.0)
        if field.over:
            free_flops = min(max(_FREE_FLOPS[0], _FREE_FLOPS[1] * self.rows.size), _MOST_FLOPS)
            free, most = _nodes_for(free_flops, layers), _nodes_for(_MOST_FLOPS, layers)
            coarsest = _SPACE_TIME_SPACING * field.practical_range(theta)
            spacing = max(spacing, min(self._spacing_for(free), coarsest))
        spacing = max(spacing, self._spacing_for(most), self._least_spacing)
        if self._raster is not None:
            cell = float(self._raster.cell_size)
            if refining and self.cells is not None and spacing < cell:
                divided = cell / math.ceil(cell / spacing)
                return divided if self.nodes(divided) <= most else cell / math.floor(cell / spacing)
            affordable = layers == 1 or self.nodes(cell) <= 2 * most
            full = self.rows.size > self.nodes(cell) / 10
            if spacing < 1.5 * cell and (affordable or spacing < cell) and (full or spacing > cell / 1.5):
                spacing = cell
        return spacing

    def for_theta(self, field: Field, spacing: float, theta: Theta) -> FittedSPDE:
        """A lattice that is only to give the likelihood of θ."""
        return FittedSPDE(spacing, field.practical_range(theta), "repeats")

    def for_maps(
        self, field: Field, spacing: float, theta: Theta, precision: np.ndarray, even: bool
    ) -> FittedSPDE:
        """A lattice for maps. With ``even``, their sds are corrected for the ripple from node to node."""
        if self.is_aligned(spacing):
            return self.for_theta(field, spacing, theta)
        # The events of a point pattern have no precision. Giving only their places a value would bias totals.
        share = self.share_within_cells(field, spacing, theta, precision)
        notable, ripple = share > _NOTABLE_SHARE or not precision.all(), 0.0
        if even:
            (nu, kappa), information = _nu_and_kappa(field, theta), self._information(field, theta, precision)
            ripple = variance_of_steps(nu, kappa, spacing, information * self._variance(field, theta))
            ripple /= variance_within_cells(nu, kappa, (spacing, spacing))
        return FittedSPDE(spacing, field.practical_range(theta), "places" if notable else "repeats", ripple)

    def share_within_cells(self, field: Field, spacing: float, theta: Theta, precision: np.ndarray) -> float:
        """The variance within cells over itself plus a row's noise, as a mean over the rows."""
        variance = self._within_cells(field, theta, spacing)
        ratios = variance * precision * (self.rows.numbers(field.by) ** 2 if field.by else 1.0)
        return float(np.mean(ratios / (1 + ratios)))

    def cost(self, field: Field, spacing: float) -> float:
        """The rough cost of a factorisation, in nodes of a lattice in space alone with ν = 1."""
        nu, times = field.smoothness or 1.0, len(self._times(field))
        return self.nodes(spacing) * times**2 * (math.ceil(nu) + 1) ** 2 / 4 * (1 if nu % 1 == 0 else 6)

    def is_aligned(self, spacing: float) -> bool:
        """Whether every row lies on a node, so that a finer lattice would add nothing."""
        return self._raster is not None and spacing < 1.001 * self._raster.cell_size


def _nu_and_kappa(field: Field, theta: Theta) -> tuple[float, float]:
    nu = field.smoothness or 0.5
    return nu, math.sqrt(8 * nu) / field.practical_range(theta)


def _nodes_for(flops: float, layers: int) -> float:
    """The nodes in each layer of a lattice in space and time whose factorisation takes these flops."""
    return max(150.0, (math.sqrt((flops / (70 * layers**3)) ** (2 / 3)) - 6) ** 2)


def suits(old: FittedSPDE, new: FittedSPDE, coarsest: float) -> bool:
    """Whether a lattice is close enough to a new plan to keep, at up to ``coarsest`` times its spacing."""
    spacing, reach = old.resolution / new.resolution, old.practical_range / new.practical_range
    enough = old.within_cells == "places" or new.within_cells == "repeats"
    return bool(0.6 < spacing < coarsest and 0.45 < reach < 4 and enough)
