"""A first-order random walk round a cycle, such as the months of the year."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...model.components import Indexed, RandomWalk
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from .chain import ChainTerm


def chain_of(component: Indexed, rows: Rows, name: str, start: float | str | None = None) -> ChainTerm:
    """The term of a first-order component."""
    if isinstance(component, RandomWalk) and component.period is not None:
        return CyclicWalk(component, rows, name, start)
    return ChainTerm(component, rows, name, start)


class CyclicWalk(ChainTerm):
    """A walk whose last node is linked to its first.

    A cycle has no first value, so ``start`` is the sd of the mean over the cycle. The walk then reverts to
    zero just enough for that, as an Ornstein-Uhlenbeck process on a circle, and all nodes are alike.
    """

    def __init__(self, component: RandomWalk, rows: Rows, name: str, start: float | str | None) -> None:
        assert component.period is not None
        self._period, self._source = float(component.period), component.variable
        self._origin = float(rows.numbers(self._source).min())
        super().__init__(component, self._wrapped(rows), name, start)
        if self.size < 3:
            raise InputError(
                f"A cyclic walk needs at least three distinct values of {self._source!r} within its period of "
                f"{self._period:g}, and there are {self.size}."
            )
        nodes = np.arange(self.size)
        self._next = np.roll(nodes, -1)
        self._gaps = np.diff(self.knots, append=self.knots[0] + self._period)
        self.entries = np.r_[nodes, nodes, self._next], np.r_[nodes, self._next, nodes]

    def _wrapped(self, rows: Rows) -> Rows:
        # The 1e-9 wraps a value that falls short of a whole period by rounding alone.
        offsets = rows.numbers(self._source) - self._origin
        turns = np.floor(offsets / self._period + 1e-9)
        values = self._origin + np.maximum(offsets - turns * self._period, 0)
        return replace(rows, columns={**rows.columns, self._source: values})

    def features(self, rows: Rows) -> np.ndarray:
        return super().features(self._wrapped(rows))

    def _reversion(self, theta: Theta) -> float:
        """The rate κ at which the mean over the cycle has the variance sd² / (κ² period)."""
        if self._start is None:
            return 0.0
        if isinstance(self._start, str):
            return 1 / self._period
        return theta[f"{self.name}.sd"] / (self._start * math.sqrt(self._period))

    def _step(self, theta: Theta, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (rate := self._reversion(theta)):
            return super()._step(theta, gaps)
        variance = -(theta[f"{self.name}.sd"] ** 2) * np.expm1(-2 * rate * gaps) / (2 * rate)
        return np.exp(-rate * gaps), variance

    def _neighbours(self, keys: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
        left, right, before, after = super()._neighbours(keys, np.append(nodes, nodes[0] + 1j * self._period))
        return left, right % len(nodes), before, after

    def values(self, theta: Theta) -> np.ndarray:
        factor, variance = self._step(theta, self._gaps)
        diagonal = factor**2 / variance + np.roll(1 / variance, 1)
        return np.concatenate([diagonal, -factor / variance, -factor / variance])

    def log_determinant(self, theta: Theta) -> float:
        variance, rate = self._step(theta, self._gaps)[1], self._reversion(theta)
        # With no reversion, the product of the non-zero eigenvalues follows from the matrix-tree theorem.
        closure = math.expm1(-rate * self._period) ** 2 if rate else self.size * variance.sum()
        return float(math.log(closure) - np.log(variance).sum())

    def between(self, theta: Theta, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        rate, gaps = self._reversion(theta), np.abs(left - right) % self._period
        both_ways = np.exp(-rate * gaps) + np.exp(-rate * (self._period - gaps))
        return theta[f"{self.name}.sd"] ** 2 * both_ways / (-2 * rate * math.expm1(-rate * self._period))
