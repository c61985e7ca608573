"""Both steps in one call, keeping the data so that folds can be refitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from ..posterior.fitted import Fitted
from .maximize import maximize
from .smooth import Smoothing, smooth


@dataclass(frozen=True, eq=False)
class TwoSteps:
    """``arguments`` are those of `maximize`. Calling it fits the same model to other data."""

    ds: xr.Dataset
    arguments: Mapping[str, Any]
    smoothing: Smoothing

    def __call__(self, ds: xr.Dataset) -> Fitted:
        return smooth(maximize(ds, **self.arguments), self.smoothing)


def max_and_smooth(ds: xr.Dataset, arguments: Mapping[str, Any], smoothing: Smoothing) -> Fitted:
    steps = TwoSteps(ds.copy(), arguments, smoothing)
    return replace(steps(ds), refit=steps)
