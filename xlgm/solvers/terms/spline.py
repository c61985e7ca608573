"""A penalised spline, as columns whose weights are independent."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...model.components import Spline
from ...model.hyperparameters import Theta
from ...model.levels import codes_of, distinct_levels, is_missing
from ...model.spline_basis import SplineBasis
from ...model.splines import inputs_of
from ...model.variables import Rows
from .base import Basis, BorderTerm


class SplineTerm(BorderTerm):
    """Features are the covariates, the curve's number and a weight."""

    varies, is_spline = False, True

    def __init__(self, component: Spline) -> None:
        assert component.basis is not None, "A spline is frozen before it is bound."
        self._component, self._basis = component, component.basis
        self.name, self.size = component.name, component.basis.size

    def features(self, rows: Rows) -> np.ndarray:
        values, curves, multiplier = inputs_of(self._component, self._basis.levels, rows)
        return np.column_stack([values, np.where(curves < 0, np.nan, curves), multiplier])

    def unknown_classes(self, rows: Rows) -> dict[str, list[Any]]:
        if (by := self._component.by) is None or self._basis.levels is None:
            return {}
        labels = rows.columns[by]
        unknown = labels[(codes_of(labels, self._basis.levels) < 0) & ~is_missing(labels)]
        return {by: distinct_levels(unknown)} if len(unknown) else {}

    def at(self, theta: Theta) -> Basis:
        return _ScaledSpline(self._basis, theta[f"{self.name}.sd"])


class _ScaledSpline(Basis):
    def __init__(self, basis: SplineBasis, sd: float) -> None:
        self._basis = basis
        sds = np.where(np.arange(basis.size) < basis.bend_count, sd, 1.0)
        self.precision, self.log_determinant = np.diag(sds**-2), -2 * float(np.log(sds).sum())

    def columns(self, features: np.ndarray) -> np.ndarray:
        columns = self._basis.columns(features[:, :-2], features[:, -2].astype(int))
        columns *= features[:, -1:]
        return columns
