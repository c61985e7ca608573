"""What a block's rows stand for: observations at points, a point pattern over its window, or polygons."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...linalg.dense import distinct_rows
from ..families import Family, Likelihood, Poisson, Responses
from .observations import Observations


@dataclass(frozen=True)
class Footprint:
    """Each row is one observation, of the predictor at one point."""

    #: Whether each row is an element of the data, with a value to predict.
    rows_are_observations = True
    #: Whether the family's quantity is per unit of area in the fit's CRS.
    per_area = False

    def describe(self, data: Observations) -> str:
        """The rows in words."""
        censoring = None if data.responses is None else data.responses.censoring
        censored = "" if censoring is None else f", of which {np.count_nonzero(censoring):,} are censored"
        return f"{data.rows.size:,}{censored}" + data.describe_left_out("left out")

    def compared(self, data: Observations, likelihood: Likelihood) -> dict[str, Any]:
        """What must agree, by its name in an error, for two fits' densities to be of the same data."""
        family, values = likelihood.family, likelihood.data.value
        is_mass = np.full(len(values), family.discrete) | (values == family.atom)
        return {
            "response": values,
            "kind of response (a probability cannot be set against a density)": is_mass,
        }

    def has_residual(self, data: Observations) -> np.ndarray:
        """Whether each row has a residual of its own."""
        return np.ones(data.rows.size, bool)

    def observed(self, data: Observations, family: Family) -> Likelihood:
        """The rows as observations that can be simulated again, where they have a residual."""
        return data.likelihood(family)


@dataclass(frozen=True)
class WindowFootprint(Footprint):
    """The events of a point pattern, then the pieces of the window over which its intensity is integrated."""

    rows_are_observations = False
    per_area = True

    def describe(self, data: Observations) -> str:
        return f"{(data.index < 0).sum():,} pieces of the window" + data.describe_left_out("events left out")

    def compared(self, data: Observations, likelihood: Likelihood) -> dict[str, Any]:
        # Two fits may cut the window into different pieces, but its area and the events must agree.
        assert data.rows.x is not None and data.rows.y is not None
        values = likelihood.data.value
        return {
            "events": np.sort((data.rows.x + 1j * data.rows.y)[values > 0]),
            "overdispersion": values.max(),
            "window": float(f"{likelihood.data.size.sum():.4g}"),
        }

    def has_residual(self, data: Observations) -> np.ndarray:
        is_piece = data.index < 0
        if len(distinct_rows(data.rows.points[is_piece])[0]) < is_piece.sum():
            raise InputError(
                "variogram() takes a point pattern of one period, and this one's covariates vary along a further "
                "dimension. Fit one period at a time."
            )
        return is_piece

    def observed(self, data: Observations, family: Family) -> Likelihood:
        """The count of events in each row's piece."""
        responses, piece = data.likelihood(family).data, distinct_rows(data.rows.points)[1]
        return Likelihood(Poisson(), Responses(np.bincount(piece, responses.value)[piece], responses.size))


@dataclass(frozen=True)
class PolygonFootprint(Footprint):
    """Each row is an observation of a polygon's mean over its cells, weighted by ``population`` or else by area."""

    population: str | None
    #: Whether the sum of those weights is the exposure of a count.
    gives_exposure: bool

    @property
    def per_area(self) -> bool:  # type: ignore[override]
        return self.gives_exposure and self.population is None

    def describe(self, data: Observations) -> str:
        weights = "area" if self.population is None else repr(self.population)
        cells = f"{data.rows.size:,} polygons, at {data.rows.at_cells.size:,} cells weighted by {weights}"
        return (
            cells + ", whose sum is the exposure" * self.gives_exposure + data.describe_left_out("left out")
        )
