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
from ...model.components import Field, RandomWalk
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ...solvers.terms.spde_axes import Chart, raster_of
from ...solvers.terms.spde_spectrum import spectrum, variance_of_steps, variance_within_cells

# The spacing at most, in ranges and in radians of the highest frequency at which signal exceeds noise.
_COARSE = (1 / 10, 1.6)
# The same while the lattice stays small, where more accuracy costs little.
_FINE = (1 / 20, 0.9)
_CHEAP_NODES = 6_000
MOST_NODES = 400_000
# In space and time: the spacing in ranges that is kept to as long as possible, and a factorisation's
# flops that are spent freely (at the least, and for each row) and at the most.
_SPACE_TIME_SPACING = 1 / 5
_FREE_FLOPS = (2e9, 2e5)
_MOST_FLOPS = 6e10
# Below this share of a row's noise, the row says next to nothing of the variance within its cell.
_NOTABLE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class LatticePlanner:
    rows: Rows
    grid: Raster | None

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

    def _times(self, field: Field) -> np.ndarray:
        return np.unique(self.rows.numbers(field.over.variable)) if field.over else np.zeros(1)

    def _variance(self, field: Field, theta: Theta) -> float:
        steps = np.ptp(self._times(field)) / 2 if isinstance(field.over, RandomWalk) else 1.0
        return theta[f"{field.name}.sd"] ** 2 * max(steps, 1e-12)

    def _spectrum(self, field: Field, theta: Theta, frequencies: np.ndarray) -> np.ndarray:
        nu = field.smoothness or 0.5
        return self._variance(field, theta) * spectrum(
            nu, math.sqrt(8 * nu) / field.practical_range(theta), frequencies**2
        )

    def _information(self, field: Field, theta: Theta, precision: np.ndarray) -> float:
        """Precision per unit of area, around a typical observation: clusters count as the dense places they are."""
        side = max(
            min(field.practical_range(theta) / 3, self._extent.max() / 8), self._extent.max() * 1e-6, 1e-300
        )
        bins = np.floor((self._places - self._places.min(axis=0)) / side) @ [1 << 24, 1]
        counts = np.bincount(pd.factorize(bins)[0])
        neighbours = max(
            (counts @ counts) / self.rows.size - 1, self.rows.size / np.prod(self._extent / side + 1)
        )
        density = neighbours / side**2 / math.sqrt(len(self._times(field)))
        # However precise, an observation speaks only for its own spot.
        nu, gap = field.smoothness or 0.5, 1 / math.sqrt(density)
        local = self._variance(field, theta) * variance_within_cells(
            nu, math.sqrt(8 * nu) / field.practical_range(theta), (gap, gap)
        )
        weighted = precision * self.rows.numbers(field.by) ** 2
        return density * float(np.mean(weighted / (1 + local * weighted)))

    def wanted_spacing(
        self, field: Field, others: Sequence[Field], theta: Theta, precision: np.ndarray
    ) -> float:
        """Before any limit on the lattice's size."""
        reach = field.practical_range(theta)
        frequencies = np.geomspace(1, 1e5, 400) / reach
        floor = 1 / max(self._information(field, theta, precision), 1e-300)
        floor += sum(self._spectrum(each, theta, frequencies) for each in others if each.by == field.by)  # type: ignore[assignment]
        resolved = frequencies[self._spectrum(field, theta, frequencies) > floor].max(initial=1 / reach)
        if (stretch := field.stretch(theta)) is not None:
            shortening = float(np.linalg.norm(stretch, 2))
            reach, resolved = reach / shortening, resolved * shortening
        coarse, fine = (
            min(ranges * reach, radians / resolved, self._extent.max() / 8 or math.inf)
            for ranges, radians in (_COARSE, _FINE)
        )
        cheap = self._spacing_for(max(100.0, _CHEAP_NODES / len(self._times(field)) ** 2 / (1 + len(others))))
        return float(np.clip(cheap, fine, coarse))

    def affordable(self, field: Field, spacing: float, theta: Theta, outputs: int) -> float:
        """The spacing nearest to this one that is affordable, and on a raster no finer than its cells."""
        layers = len(self._times(field)) * outputs * (1 if (field.smoothness or 1) % 1 == 0 else 2)
        most = max(MOST_NODES / layers**1.5, 300.0)
        if field.over:
            free, most = (
                max(150.0, (math.sqrt((flops / (70 * layers**3)) ** (2 / 3)) - 6) ** 2)
                for flops in (
                    min(max(_FREE_FLOPS[0], _FREE_FLOPS[1] * self.rows.size), _MOST_FLOPS),
                    _MOST_FLOPS,
                )
            )
            spacing = max(
                spacing, min(self._spacing_for(free), _SPACE_TIME_SPACING * field.practical_range(theta))
            )
        spacing = max(spacing, self._spacing_for(most))
        if self._raster is not None:
            cell = float(self._raster.cell_size)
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
        """``even`` is for taking the ripple out of the maps' sds."""
        if self.is_aligned(spacing):
            return self.for_theta(field, spacing, theta)
        # The events of a point pattern have no precision. Giving only their places a value would bias totals.
        notable = (
            self.share_within_cells(field, spacing, theta, precision) > _NOTABLE_SHARE or not precision.all()
        )
        ripple = 0.0
        if even:
            nu, information = field.smoothness or 0.5, self._information(field, theta, precision)
            kappa = math.sqrt(8 * nu) / field.practical_range(theta)
            ripple = variance_of_steps(nu, kappa, spacing, information * self._variance(field, theta))
            ripple /= variance_within_cells(nu, kappa, (spacing, spacing))
        return FittedSPDE(spacing, field.practical_range(theta), "places" if notable else "repeats", ripple)

    def share_within_cells(self, field: Field, spacing: float, theta: Theta, precision: np.ndarray) -> float:
        """The variance within cells over itself plus a row's noise, as a mean over the rows."""
        nu = field.smoothness or 0.5
        kappa = math.sqrt(8 * nu) / field.practical_range(theta)
        variance = self._variance(field, theta) * variance_within_cells(nu, kappa, (spacing, spacing))
        ratios = variance * precision * (self.rows.numbers(field.by) ** 2 if field.by else 1.0)
        return float(np.mean(ratios / (1 + ratios)))

    def cost(self, field: Field, spacing: float) -> float:
        """Roughly that of a factorisation, in nodes of a plain lattice for ν = 1."""
        nu, times = field.smoothness or 1.0, len(self._times(field))
        return self.nodes(spacing) * times**2 * (math.ceil(nu) + 1) ** 2 / 4 * (1 if nu % 1 == 0 else 6)

    def is_aligned(self, spacing: float) -> bool:
        """Whether every row lies on a node, so that a finer lattice would add nothing."""
        return self._raster is not None and spacing < 1.001 * self._raster.cell_size


def suits(old: FittedSPDE, new: FittedSPDE, coarsest: float) -> bool:
    """Whether a lattice is close enough to a new plan to keep, at up to ``coarsest`` times its spacing."""
    spacing, reach = old.resolution / new.resolution, old.practical_range / new.practical_range
    enough = old.within_cells == "places" or new.within_cells == "repeats"
    return bool(0.6 < spacing < coarsest and 0.45 < reach < 4 and enough)
