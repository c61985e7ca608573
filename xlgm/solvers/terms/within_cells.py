"""The part of a field that lies within a lattice's cells, as one latent value for each fitted place."""

from __future__ import annotations

import math

import numpy as np

from ...model.components import IID
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ..interface import Sampler
from .base import MarkovTerm, Stencil
from .chain import ChainTerm
from .lattice import LatticeTerm


class WithinCells(MarkovTerm):
    """It is independent between the lattice's ``latent_places``, and at each follows the field's process in time.

    It has the lattice's name and features, and is zero anywhere else.
    """

    def __init__(self, lattice: LatticeTerm, features: np.ndarray) -> None:
        self.name, self._lattice, self.description = lattice.name, lattice, lattice.description
        process = lattice.time or ChainTerm(IID("place"), Rows(1, {"place": np.zeros(1)}), lattice.name)
        self._chain = process.replicated(self._as_chain(features)[lattice.place_numbers(features) >= 0])
        self.size, self.entries = self._chain.size, self._chain.entries

    def features(self, rows: Rows) -> np.ndarray:
        return self._lattice.features(rows)

    def _as_chain(self, features: np.ndarray) -> np.ndarray:
        """The features (place, time, weight)."""
        numbers = self._lattice.place_numbers(features)
        times = features[:, -2] if self._lattice.time else np.zeros(len(features))
        return np.column_stack([np.maximum(numbers, 0), times, features[:, -1] * (numbers >= 0)])

    def values(self, theta: Theta) -> np.ndarray:
        return self._chain.values(theta) / self._lattice.mesh.cell_variance(theta)

    def log_determinant(self, theta: Theta) -> float:
        variance = self._lattice.mesh.cell_variance(theta)
        return self._chain.log_determinant(theta) - self.size * math.log(variance)

    def stencil(self, theta: Theta, features: np.ndarray) -> Stencil:
        return self._chain.stencil(theta, self._as_chain(features))

    def residual_variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        in_time = self._chain.residual_variance(theta, self._as_chain(features))
        return self._lattice.mesh.cell_variance(theta) * in_time

    def residual_sampler(self, theta: Theta, features: np.ndarray, memo: dict) -> Sampler | None:
        if (draw := self._chain.residual_sampler(theta, self._as_chain(features), memo)) is None:
            return None
        sd = math.sqrt(self._lattice.mesh.cell_variance(theta))
        return lambda rng, count: sd * draw(rng, count)
