"""The second-order random walk, on knots that may be uneven (Lindgren and Rue 2008)."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...model.components import Indexed
from ...model.hyperparameters import Theta
from ...model.levels import distinct_levels
from ...model.variables import Rows
from ..interface import Form, Sampler
from .base import MarkovTerm, Stencil
from .chain import EVEN_KNOTS, group_codes, is_scattered, merged_values


def _knots(values: np.ndarray) -> np.ndarray:
    knots = merged_values(values)
    if len(knots) < 3:
        return knots
    steps = (knots - knots[0]) / np.diff(knots).min()
    if np.allclose(steps, np.round(steps), rtol=0, atol=1e-6) and steps[-1] < max(EVEN_KNOTS, 2 * len(knots)):
        # Filling the gaps of a regular series keeps the textbook model exactly.
        return np.linspace(knots[0], knots[-1], round(steps[-1]) + 1)
    return np.linspace(knots[0], knots[-1], EVEN_KNOTS) if is_scattered(knots) else knots


class SecondOrderWalk(MarkovTerm):
    """Linear between knots. Past the ends it is extrapolated as a line, plus the variance of walking on.

    Features are (group, value, weight). Each group sums to zero, and its linear trend has a flat prior.
    """

    other_forms = frozenset([Form.COLUMNS])

    def __init__(self, component: Indexed, rows: Rows) -> None:
        self.name, self._component = component.name, component
        self.grouped = component.replicate is not None
        self._knots = knots = _knots(rows.numbers(component.variable))
        if len(knots) < 3:
            raise InputError(
                f"A second-order RandomWalk needs 3 distinct values of {component.variable!r}, and there are "
                f"{len(knots)}. Put the variable in the formula."
            )
        self._levels = distinct_levels(rows.columns[component.replicate]) if component.replicate else [0]
        count, copies, gaps = len(knots), len(self._levels), np.diff(knots)
        self.size = count * copies
        bands = [1 / gaps[:-1], -1 / gaps[:-1] - 1 / gaps[1:], 1 / gaps[1:]]
        second_differences = sparse.diags_array(bands, offsets=[0, 1, 2], shape=(count - 2, count))
        variances = (gaps[:-1] + gaps[1:]) / 2
        of_group = second_differences.T @ sparse.diags_array(1 / variances) @ second_differences
        structure = sparse.kron(sparse.eye_array(copies), of_group, format="coo")
        self.entries, self._structure = (structure.row, structure.col), structure.data
        self._log_structure = copies * float(
            math.log(count**2 * knots.var()) - 2 * np.log(gaps).sum() - np.log(variances).sum()
        )
        self.pins = (count * np.arange(copies)[:, None] + [0, count - 1]).ravel()
        self.constraints = sparse.csr_array(sparse.kron(sparse.eye_array(copies), np.ones((1, count))))

    def features(self, rows: Rows) -> np.ndarray:
        groups = group_codes(rows, self._component.replicate, self._levels)
        if (groups >= len(self._levels)).any():
            raise InputError(
                f"A random walk has no level of its own, so {self.name!r} cannot be predicted for a new "
                f"{self._component.replicate!r}. Leave it out with terms=."
            )
        values, weights = rows.numbers(self._component.variable), rows.numbers(self._component.by)
        return np.column_stack([groups, values, weights])

    def values(self, theta: Theta) -> np.ndarray:
        return self._structure / theta[f"{self.name}.sd"] ** 2

    def log_determinant(self, theta: Theta) -> float:
        return self._log_structure - 2 * (self.size - len(self.pins)) * math.log(theta[f"{self.name}.sd"])

    def stencil(self, theta: Theta, features: np.ndarray) -> Stencil:
        knots, values = self._knots, features[:, 1]
        left = np.clip(np.searchsorted(knots, values) - 1, 0, len(knots) - 2)
        share = (values - knots[left]) / np.diff(knots)[left]
        nodes = (features[:, 0].astype(int) * len(knots) + left)[:, None] + [0, 1]
        return Stencil(nodes, np.column_stack([1 - share, share]) * features[:, -1:])

    def _beyond(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far past the nearer end each value lies, and the gap between the knots at that end."""
        knots = self._knots
        distance = np.maximum(np.maximum(knots[0] - values, values - knots[-1]), 0)
        return distance, np.where(values < knots[0], knots[1] - knots[0], knots[-1] - knots[-2])

    def residual_variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        distance, gap = self._beyond(features[:, 1])
        unit = distance * (distance + gap) * (2 * distance + gap) / 6
        return unit * (theta[f"{self.name}.sd"] * features[:, -1]) ** 2

    def residual_sampler(self, theta: Theta, features: np.ndarray, memo: dict) -> Sampler | None:
        distance, gap = self._beyond(features[:, 1])
        if not distance.any():
            return None
        side = np.where(distance > 0, 2 * features[:, 0] + (features[:, 1] > self._knots[0]), -1)
        runs = [np.flatnonzero(side == end) for end in np.unique(side[side >= 0])]

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            out = np.zeros((len(features), count))
            for run in runs:
                reached, index = np.unique(distance[run], return_inverse=True)
                out[run] = _walk_beyond(rng, reached, gap[run[0]], count)[index]
            return out * theta[f"{self.name}.sd"] * features[:, -1:]

        return draw


def _walk_beyond(rng: np.random.Generator, distances: np.ndarray, gap: float, count: int) -> np.ndarray:
    """Draws past an end: a random slope, plus integrated and plain Brownian motion, match the walk's variance."""
    steps = np.diff(distances, prepend=0)[:, None]
    slope_steps = np.sqrt(steps) * rng.standard_normal((len(steps), count))
    first_slope = math.sqrt(gap / 2) * rng.standard_normal(count)
    slopes = first_slope + np.cumsum(slope_steps, axis=0) - slope_steps / 2
    level_noise = np.sqrt(steps**3 / 12 + steps * gap**2 / 6) * rng.standard_normal(slope_steps.shape)
    return np.cumsum(slopes * steps + level_noise, axis=0)
