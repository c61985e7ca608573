"""A regular, perhaps skew, lattice, and an isotropic correlation at its lags."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, NumericalError

Correlation = Callable[[np.ndarray], np.ndarray]

_CHUNK = 2**16


def evaluate(correlation: Correlation, distances: np.ndarray) -> np.ndarray:
    """The correlations at these distances, in double precision and known to be finite."""
    values = np.asarray(correlation(distances), dtype=np.float64)
    if not np.isfinite(values.sum()):
        raise NumericalError(
            f"The correlation is not finite at distance {distances[~np.isfinite(values)][0]:g}."
        )
    return values


@dataclass(frozen=True, eq=False)
class Lattice:
    """The points ``origin + i * steps[0] + j * steps[1]`` for ``(i, j)`` within ``shape``."""

    origin: np.ndarray
    steps: np.ndarray
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        origin, steps = np.array(self.origin, dtype=float), np.array(self.steps, dtype=float)
        if origin.ndim != 1 or steps.shape != (2, len(origin)) or not np.isfinite(origin + steps).all():
            raise InputError(
                f"A lattice needs a finite origin (d,) and steps (2, d), not {origin} and {steps}."
            )
        if len(self.shape) != 2 or min(self.shape) < 1:
            raise InputError(f"A lattice needs at least one row and one column, not shape {self.shape}.")
        object.__setattr__(self, "origin", origin)
        object.__setattr__(self, "steps", steps)
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def points(self) -> np.ndarray:
        """All points, (n, d), in row-major order."""
        return self.origin + np.indices(self.shape).reshape(2, -1).T @ self.steps

    def correlations(
        self, correlation: Correlation, row_lags: np.ndarray, column_lags: np.ndarray
    ) -> np.ndarray:
        """The correlation at each pair of a row lag and a column lag."""
        table = np.empty((len(row_lags), len(column_lags)))
        batch = max(1, _CHUNK // len(column_lags))
        for start in range(0, len(row_lags), batch):
            lags = row_lags[start : start + batch, None]
            squares = sum((lags * down + column_lags * across) ** 2 for down, across in self.steps.T)
            values = evaluate(correlation, np.sqrt(squares).ravel())
            table[start : start + batch] = values.reshape(len(lags), -1)
        return table
