"""Events at points: a log-Gaussian Cox process."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from ...errors import InputError
from ..hyperparameters import Theta
from .base import Family, Responses
from .poisson import Poisson


@dataclass(frozen=True, repr=False, eq=False)
class PointProcess(Family):
    """The sites are the events; maps give their ``intensity``. The formula has no response.

    Intensity is per square unit of the CRS, or per km² on longitude and latitude.

    Parameters
    ----------
    window
        Where events could have been seen: polygons (a path, GeoDataFrame or shapely geometry), or a mask
        on the grid (a DataArray or a variable's name; values between 0 and 1 are shares of a cell). By
        default, the cells that have every covariate.
    effort
        A surface on the grid, or its name, that thins the process: events are seen at the rate
        ``effort × intensity``.
    overdispersion
        How many events count as one independent event, as when several share an address. The log likelihood
        is divided by it. By default it is measured from the events that share a place, and is 1 if few do.
    """

    window: Any = None
    effort: Any = None
    overdispersion: float | None = field(default=None, kw_only=True)

    name = "point_process"
    links = ("log",)
    has_replicates = False
    quantity = "intensity"

    def __post_init__(self) -> None:
        given = self.overdispersion
        is_number = isinstance(given, Real) and not isinstance(given, bool)
        if given is not None and not (is_number and 1 <= given < np.inf):
            raise InputError(f"PointProcess's overdispersion must be a number of at least 1, not {given!r}.")
        super().__post_init__()


@dataclass(frozen=True, repr=False)
class EventsAndAreas(Poisson):
    """A point process's likelihood. An event is a row of value 1 and size 0, and a piece of the window one
    of value 0 with its area as size. Both are divided by any overdispersion."""

    #: The mean of log(effort) over the events.
    log_effort: float = 0.0
    description: str = "PointProcess()"

    name = ""
    quantity = "intensity"

    def __repr__(self) -> str:
        return self.description

    def rough_predictor(self, data: Responses) -> np.ndarray:
        return np.full(data.value.shape, self.typical_predictor(data)[0])

    def log_constant(self, data: Responses) -> np.ndarray:
        return self.log_effort * data.value

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        return self.rough_predictor(data), np.ones(data.value.shape)
