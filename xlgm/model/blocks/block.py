"""A block: one response's rows, with its likelihood and the terms of its predictor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import Any, NamedTuple

import xarray as xr

from ..components import Component
from ..families import Family, Likelihood
from ..families.point_process import PointProcess
from ..formula.parsing import Formula
from ..hyperparameters import Setting
from ..nonlinear import BoundNonLinear
from .footprints import Footprint, WindowFootprint
from .observations import Observations
from .point_pattern import read_point_pattern
from .response import read_observations


class Presence(NamedTuple):
    """What the presence part of a `Delta` response has in place of the block's own."""

    formula: Formula
    components: tuple[Component, ...]
    loadings: Mapping[str, Setting]

    @classmethod
    def of(
        cls,
        fit: Formula,
        stated: Formula | None,
        components: tuple[Component, ...],
        loadings: Mapping[str, Setting],
    ) -> Presence:
        """With the ``stated`` terms, or else those of the ``fit`` without its offsets."""
        if stated is None:
            return cls(replace(fit, offsets=()), components, loadings)
        return cls(
            replace(stated, response=fit.response, response_variables=fit.response_variables),
            components,
            loadings,
        )


@dataclass(frozen=True, eq=False)
class Block:
    """``components`` and ``coefficient_prior`` are its own, as the user gave them."""

    formula: Formula
    family: Family
    data: Observations
    footprint: Footprint
    components: tuple[Component, ...] = ()
    coefficient_prior: Any = None
    #: In a model of several blocks, the prefix of its parameters' names.
    name: str = ""
    #: What multiplies each of the model's shared components here: a number, by default 1; a prior; or None.
    loadings: Mapping[str, Setting] = field(default_factory=dict)
    nonlinear: BoundNonLinear | None = None
    presence: Presence | None = None

    @property
    def prefix(self) -> str:
        return self.name and f"{self.name}."

    @property
    def likelihood(self) -> Likelihood:
        return self.data.likelihood(self.family)


@singledispatch
def read_block(
    family: Family, ds: xr.Dataset, formula: Formula, components: Sequence[Component], missing: str
) -> Block:
    """The rows that have all that the formula and the components need. A family may register its own reader."""
    data = read_observations(ds, formula, family, components, missing)
    return Block(formula, family, data.in_spatial_order(), Footprint())


@read_block.register
def _read_point_pattern(
    family: PointProcess, ds: xr.Dataset, formula: Formula, components: Sequence[Component], missing: str
) -> Block:
    data, events_and_areas = read_point_pattern(ds, formula, family, components, missing)
    return Block(formula, events_and_areas, data, WindowFootprint())
