"""The log generalized likelihood of many groups, with its derivatives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...model.families.base import Derivatives
from ...model.families.group_parameters import GroupParameters
from ...model.hyperparameters import REAL, Hyperparameter
from ...model.priors import Flat, Normal, Prior
from . import stacks
from .groups import Groups

# Elements in one array operation: few enough for the cache, and enough that threads seldom wait for the GIL.
BATCH = 2**17
# Finite differences step by this share of a parameter's sd.
_STEP = 3e-3


@dataclass(frozen=True)
class ExtraPrior:
    """Independent priors: normal ones by ``mean`` and ``precision``, and the ``others`` by index.

    Searches and quadrature run on a scale z on which a bounded parameter is unbounded.
    """

    mean: np.ndarray
    precision: np.ndarray
    others: Mapping[int, Hyperparameter]

    @classmethod
    def of(cls, priors: Mapping[int, Prior], count: int) -> ExtraPrior:
        mean, precision, others = np.zeros(count), np.zeros(count), {}
        for index, prior in priors.items():
            if isinstance(prior, Normal):
                mean[index], precision[index] = prior.mean, prior.sd**-2
            elif not isinstance(prior, Flat):
                others[index] = Hyperparameter("", prior, 0.0, REAL)
        return cls(mean, precision, others)

    def with_normal(self, indices: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> ExtraPrior:
        means, precisions = self.mean.copy(), self.precision.copy()
        means[indices], precisions[indices] = mean, 1 / variance
        return replace(self, mean=means, precision=precisions)

    def touches(self, count: int) -> bool:
        """Whether any of the first ``count`` parameters has a prior."""
        return bool(self.precision[:count].any()) or any(index < count for index in self.others)

    def to_values(self, z: np.ndarray) -> np.ndarray:
        values = z.copy() if self.others else z
        for index, other in self.others.items():
            values[..., index] = other.to_value(z[..., index])
        return values

    def to_unbounded(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `to_values`, after moving values that are out of bounds inside."""
        z = values.copy()
        for index, other in self.others.items():
            (low, high), column = other.bounds, values[..., index]
            if math.isfinite(high):
                column = np.clip(column, low + 0.02 * (high - low), high - 0.02 * (high - low))
            elif math.isfinite(low):
                column = low + np.maximum(np.abs(column - low), 1e-2)
            z[..., index] = other.to_unbounded(column)
        return z


@dataclass
class GroupObjective:
    """Each group's log likelihood, plus its extra prior, plus ``jacobian`` times the log Jacobian of z."""

    free: GroupParameters
    groups: Groups
    prior: ExtraPrior
    jacobian: float
    #: For numerical derivatives: each group's steps in the location and the family's own parameters.
    steps: np.ndarray | None = None

    def __getitem__(self, index: Any) -> GroupObjective:
        steps = None if self.steps is None else self.steps[index]
        return replace(self, groups=self.groups[index], steps=steps)

    @property
    def columns(self) -> int:
        return self.groups.matrix.shape[2]

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """At points (groups, points, P); minus infinity wherever it is not finite."""
        values, total = self.prior.to_values(z), np.empty(z.shape[:2])
        points = min(z.shape[1], max(1, BATCH // self.groups.value.shape[1]))
        rows = max(1, BATCH // (points * self.groups.value.shape[1]))
        for first in range(0, len(z), rows):
            batch = slice(first, first + rows)
            groups = self.groups if rows >= len(z) else self.groups[batch]
            for start in range(0, z.shape[1], points):
                part = batch, slice(start, start + points)
                total[part] = self._likelihood(groups, values[part])
        for index in np.flatnonzero(self.prior.precision).tolist():
            total -= self.prior.precision[index] / 2 * (values[..., index] - self.prior.mean[index]) ** 2
        for index, other in self.prior.others.items():
            total += other.log_prior(values[..., index]) + self.jacobian * other.log_jacobian(z[..., index])
        return np.where(np.isfinite(total), total, -np.inf)

    def _likelihood(self, groups: Groups, values: np.ndarray) -> np.ndarray:
        free = [values[..., index, None] for index in range(self.columns, values.shape[2])]
        location = groups.location(values[..., : self.columns])
        data = groups.responses[:, None]
        terms = self.free.family.group_log_kernel(location, data, self.free.theta(free))
        if groups.complete:
            return np.einsum("gkt->gk", terms)
        return np.einsum("gkt,gt->gk", terms, 1.0 * groups.present)

    def derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the negated Hessian at z (groups, P)."""
        gradient, information = self.value_derivatives(self.prior.to_values(z))
        for index, other in self.prior.others.items():
            if math.isinf(other.bounds[0]):
                continue
            two_bounds = math.isfinite(other.bounds[1])
            # The map from z has this slope, whose logarithm has the derivative `growth`.
            slope, growth = np.exp(other.log_jacobian(z[:, index])), -z[:, index] if two_bounds else 1.0
            information[:, index] *= slope[:, None]
            information[:, :, index] *= slope[:, None]
            information[:, index, index] += self.jacobian * two_bounds - gradient[:, index] * slope * growth
            gradient[:, index] = gradient[:, index] * slope + self.jacobian * growth
        return gradient, information

    def value_derivatives(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the observed information, on the parameters' own scales."""
        gradient, information = np.empty_like(values), np.empty((*values.shape, values.shape[1]))
        for batch in self._batches():
            self._fill_derivatives(batch, values[batch], gradient[batch], information[batch])
        gradient -= self.prior.precision * (values - self.prior.mean)
        stacks.diagonal(information)[:] += self.prior.precision
        for index, other in self.prior.others.items():
            step = 2e-4 * (np.abs(values[:, index]) if other.bounds[0] == 0 else 1.0)
            below, here, above = (other.log_prior(values[:, index] + sign * step) for sign in (-1, 0, 1))
            gradient[:, index] += (above - below) / (2 * step)
            information[:, index, index] -= (above - 2 * here + below) / step**2
        return gradient, information

    def scores(self, values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Each observation's scores for the location and the family's parameters, and its curvature in the former.

        Last comes each group's observed information. The prior plays no part.
        """
        terms = np.empty((2 + len(self.free.names), *self.groups.value.shape))
        gradient, information = np.empty_like(values), np.empty((*values.shape, values.shape[1]))
        for batch in self._batches():
            first, second = self._fill_derivatives(batch, values[batch], gradient[batch], information[batch])
            for term, part in zip(terms, [*first, -second[0][0]]):
                term[batch] = part
        return list(terms[:-1]), terms[-1], information

    def _batches(self) -> list[slice]:
        """Of groups. They are half the usual size, since derivatives hold many arrays at once."""
        rows = max(1, BATCH // (2 * self.groups.value.shape[1]))
        return [slice(first, first + rows) for first in range(0, len(self.groups), rows)]

    def _fill_derivatives(
        self, batch: slice, values: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> Derivatives:
        groups, columns = self.groups[batch], self.columns
        free = [values[:, index, None] for index in range(columns, values.shape[1])]
        location = groups.location(values[:, None, :columns])[:, 0]
        data, theta = groups.responses, self.free.theta(free)
        analytic = self.free.family.group_derivatives(location, data, theta, self.free.names)
        first, second = analytic or self._differences(batch, groups, [location, *free])
        gradient[:, :columns] = groups.project(first[0])
        information[:, :columns, :columns] = -groups.gram(second[0][0])
        for row, index in enumerate(range(columns, values.shape[1]), 1):
            gradient[:, index] = groups.total(first[row])
            mixed = -groups.project(second[row][0])
            information[:, index, :columns] = information[:, :columns, index] = mixed
            for other, terms in enumerate(second[row][1:], columns):
                information[:, index, other] = information[:, other, index] = -groups.total(terms)
        return first, second

    def _differences(self, batch: slice, groups: Groups, arguments: list[np.ndarray]) -> Derivatives:
        """Central differences of each observation's log density, with steps that follow the curvature."""
        if self.steps is None:
            self.steps = np.full((len(self.groups), len(arguments)), np.nan)
        steps, data = self.steps[batch], groups.responses
        sizes = np.column_stack([np.abs(argument).max(axis=1) for argument in arguments])
        largest = 0.02 * np.maximum(sizes, 1)
        largest[:, 0] = np.maximum(largest[:, 0], 0.02 * np.ptp(groups.value, axis=1))
        steps[:] = np.where(np.isnan(steps), 1e-2 * largest, steps)

        def at(*moves: tuple[int, int]) -> np.ndarray:
            moved = list(arguments)
            for index, sign in moves:
                moved[index] = moved[index] + sign * steps[:, index, None]
            return self.free.family.group_log_kernel(moved[0], data, self.free.theta(moved[1:]))

        centre, first, second = at(), [], []
        differences: list[np.ndarray] = []
        for index in range(len(arguments)):
            for attempt in range(12):
                above, below = at((index, 1)), at((index, -1))
                difference = above + below - 2 * centre
                size = np.sqrt(groups.total(np.abs(difference)))
                change = np.clip(np.where(np.isfinite(size), _STEP / size, 0), 0.01, 100)
                better = np.minimum(steps[:, index] * change, largest[:, index])
                if attempt == 11 or not (poor := np.abs(np.log(better / steps[:, index])) > 1.2).any():
                    break
                steps[poor, index] = better[poor]
            step, row = steps[:, index, None], []
            for other in range(index):
                diagonal = at((index, 1), (other, 1)) + at((index, -1), (other, -1)) - 2 * centre
                row.append((diagonal - difference - differences[other]) / (2 * step * steps[:, other, None]))
            first.append((above - below) / (2 * step))
            differences.append(difference)
            second.append([*row, difference / step**2])
        return first, second
