"""The data of many groups as rectangular arrays, and each group's least squares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...caching import cached_property
from ...model.families import Responses
from . import stacks


@dataclass(frozen=True)
class Groups:
    """Arrays whose axes are groups and replicates; ``matrix`` has a third for its columns.

    All but ``value`` have length 1 along an axis on which they do not vary (``matrix`` only along the first).
    """

    value: np.ndarray
    present: np.ndarray
    matrix: np.ndarray
    offset: np.ndarray
    size: np.ndarray
    #: As in `Responses`.
    censoring: np.ndarray = field(default_factory=lambda: np.zeros((1, 1), np.int8))

    def __len__(self) -> int:
        return len(self.value)

    def _arrays(self) -> list[np.ndarray]:
        return [self.value, self.present, self.matrix, self.offset, self.size, self.censoring]

    def __getitem__(self, index: Any) -> Groups:
        if isinstance(index, np.ndarray) and index.dtype == bool and index.all():
            return self
        value, *others = self._arrays()
        return Groups(value[index], *(array if len(array) == 1 else array[index] for array in others))

    @staticmethod
    def join(parts: Sequence[Groups]) -> Groups:
        """All the parts' groups, padded to the longest."""
        longest = max(part.value.shape[1] for part in parts)
        padded = []
        for part in parts:
            repeated = np.arange(longest) % part.value.shape[1]
            full = [np.broadcast_to(array, part.value.shape + array.shape[2:]) for array in part._arrays()]
            value, present, *others = (array[:, repeated] for array in full)
            present[:, part.value.shape[1] :] = False
            padded.append((value, present, *others))
        return Groups(*map(np.concatenate, zip(*padded)))

    def compacted(self) -> Groups:
        """With one copy of each array that is the same for all groups."""
        value, *others = self._arrays()
        return Groups(value, *(array[:1] if (array == array[:1]).all() else array for array in others))

    @cached_property
    def complete(self) -> bool:
        return bool(self.present.all())

    @cached_property
    def count(self) -> np.ndarray:
        if self.complete:
            return np.full(len(self), self.value.shape[1])
        return np.broadcast_to(self.present, self.value.shape).sum(axis=1)

    @property
    def responses(self) -> Responses:
        return Responses(self.value, self.size, censoring=self.censoring if self.censoring.any() else None)

    def masked(self, values: np.ndarray) -> np.ndarray:
        """Finite values on (groups, replicates), with zero for the absent."""
        values = values if np.shape(values) == self.value.shape else np.broadcast_to(values, self.value.shape)
        return values if self.complete else values * self.present

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("gt->g", self.masked(values))

    def filled(self) -> Groups:
        """With each absent replicate a copy of a present one, so that a weight of zero removes it."""
        if self.complete:
            return replace(self, present=np.ones((1, 1), bool))
        first, rows = self.present.argmax(axis=1), np.arange(len(self))

        def fill(array: np.ndarray) -> np.ndarray:
            if array.shape[1] == 1:
                return array
            full = np.broadcast_to(array, self.value.shape + array.shape[2:])
            present = self.present[..., None] if array.ndim == 3 else self.present
            return np.where(present, full, full[rows, first][:, None])

        # A constant matrix needs no filling, which would give each group its own copy.
        constant = (self.matrix == self.matrix.flat[:1]).all() and np.isfinite(self.matrix).all()
        matrix = self.matrix if constant else fill(self.matrix)
        return Groups(
            fill(self.value), self.present, matrix, fill(self.offset), fill(self.size), fill(self.censoring)
        )

    def centred(self) -> tuple[Groups, np.ndarray]:
        """With every column but the first, the intercept, centred in each group; and the centres."""
        if self.matrix.shape[2] == 1:
            return self, np.zeros((1, 1))
        if self.complete:
            centres = np.einsum("gtp->gp", self.matrix) / self.matrix.shape[1]
        else:
            centres = (self.present[:, None, :].astype(float) @ self.matrix)[:, 0] / self.count[:, None]
        centres[:, 0] = 0
        matrix = self.matrix - centres[:, None]
        # Centring a constant column leaves rounding errors. They are zeroed, so that it is found to be collinear.
        rounding = np.einsum("gtp,gtp->gp", matrix, matrix) < 1e-26 * matrix.shape[1] * centres**2
        return replace(self, matrix=matrix * ~rounding[:, None] if rounding.any() else matrix), centres

    def location(self, coefficients: np.ndarray) -> np.ndarray:
        """The linear predictor (groups, points, replicates) of coefficients (groups, points, columns)."""
        if self.matrix.shape[2] == 1:
            constant = len(self.matrix) == 1 and (self.matrix == 1).all()
            product = coefficients if constant else coefficients * self.matrix.mT
        elif len(self.matrix) == 1 and self.matrix.size:
            flat = coefficients.reshape(-1, coefficients.shape[2]) @ self.matrix[0].T
            product = flat.reshape(*coefficients.shape[:2], -1)
        else:
            product = coefficients @ self.matrix.mT
        return product + self.offset[:, None] if self.offset.any() else product

    def project(self, values: np.ndarray) -> np.ndarray:
        """Xᵀ values, over the present replicates."""
        values = self.masked(values)
        return values @ self.matrix[0] if len(self.matrix) == 1 else (values[:, None] @ self.matrix)[:, 0]

    def gram(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Xᵀ diag(weights) X, over the present replicates; one for all groups if they share it."""
        if weights is None and self.complete:
            return self.matrix.mT @ self.matrix
        weights = self.masked(np.ones(1) if weights is None else weights)
        _, replicates, columns = self.matrix.shape
        if len(self.matrix) > 1 or columns > len(self):
            return (self.matrix.mT * weights[:, None]) @ self.matrix
        products = (self.matrix[0, :, :, None] * self.matrix[0, :, None, :]).reshape(replicates, columns**2)
        return (weights @ products).reshape(len(self), columns, columns)

    def least_squares(self, target: np.ndarray, weights: np.ndarray | None = None) -> LeastSquares:
        """Each group's regression of ``target``, less the offset. It is NaN where columns are collinear."""
        unscaled = stacks.inverse(self.gram(weights), 1e-11)
        shifted = target - self.offset if self.offset.any() else target
        coefficients = stacks.times(unscaled, self.project(shifted if weights is None else shifted * weights))
        residuals = self.masked(target - self.location(coefficients[:, None])[:, 0])
        return LeastSquares(coefficients, unscaled, np.einsum("gt,gt->g", residuals, residuals))


@dataclass(frozen=True)
class LeastSquares:
    """The coefficients, (XᵀWX)⁻¹, and the unweighted sum of squared residuals."""

    coefficients: np.ndarray
    unscaled: np.ndarray
    squares: np.ndarray
