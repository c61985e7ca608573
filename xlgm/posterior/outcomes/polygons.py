"""The outcome of a response on polygons that is fitted at the cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.blocks.footprints import PolygonFootprint
from ...model.families import Family
from ...model.units import ONE, Find, per, response_units, stated_units
from ...model.variables import Rows
from .response import ResponseOutcome


@dataclass(frozen=True, eq=False)
class PolygonOutcome(ResponseOutcome):
    footprint: PolygonFootprint

    @property
    def default_weights(self) -> str | None:  # type: ignore[override]
        return self.footprint.population

    @property
    def _exposure(self) -> str | None:
        return self.footprint.population if self.footprint.gives_exposure else None

    def units(self, find: Find, crs: Any, all_terms: bool) -> Mapping[str, str | None]:
        units = dict(super().units(find, crs, all_terms))
        if self._exposure and all_terms:
            units[self.default] = per(
                response_units(self.formula, find) or ONE, [stated_units(find(self._exposure))]
            )
        return units

    @property
    def observation_variables(self) -> tuple[str, ...]:
        return (self._exposure,) if self._exposure else super().observation_variables

    def observation_inputs(self, rows: Rows) -> np.ndarray:
        if not self.footprint.gives_exposure:
            return super().observation_inputs(rows)
        if rows.cells is not None:
            return rows.cells.totals[:, None]
        if self._exposure is None:
            raise InputError(
                "The counts are per unit of area, so there is no new observation at a cell. Use "
                "predict('regions', observation=True), or aggregate(how='total')."
            )
        people = rows.numbers(self._exposure)
        return np.where(people >= 0, people, np.nan)[:, None]

    def planned_family(self) -> Family:
        raise InputError(
            "A design adds observations at chosen sites, and this response is observed on polygons."
        )
