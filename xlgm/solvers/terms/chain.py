"""First-order processes along a variable, in independent groups: IID, AR1 and the random walk."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ...errors import InputError
from ...linalg.dense import distinct_rows
from ...model.components import AR1, IID, Indexed
from ...model.hyperparameters import Theta
from ...model.levels import codes_of, distinct_levels, is_missing
from ...model.variables import Rows
from ..interface import Form, Sampler
from .base import KernelTerm, MarkovTerm, PairSampler, Stencil

# A walk along a continuous variable with more distinct values than this gets evenly spaced knots.
MOST_UNEVEN_KNOTS = 200
EVEN_KNOTS = 100


def group_codes(rows: Rows, variable: str | None, levels: Sequence[Any]) -> np.ndarray:
    """Positions among ``levels``. New groups get codes after those, and each unnamed row a group of its own."""
    if variable is None:
        return np.zeros(rows.size)
    if variable not in rows.columns:
        return len(levels) + np.arange(rows.size, dtype=float)
    labels = rows.columns[variable]
    codes = codes_of(labels, levels).astype(float)
    new = codes < 0
    codes[new] = len(levels) + pd.factorize(labels[new])[0]
    return np.where(is_missing(labels), np.nan, codes)


def merged_values(values: np.ndarray) -> np.ndarray:
    """Sorted distinct values, without those that differ from the one before by rounding alone."""
    distinct = np.unique(values)
    return distinct[np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(distinct)]


def is_scattered(knots: np.ndarray) -> bool:
    """Whether these look like measurements of a continuous variable, not like times."""
    gaps = np.diff(knots)
    return len(gaps) > 1 and bool(np.median(gaps) > 8 * gaps.min())


class ChainTerm(KernelTerm, MarkovTerm):
    """Features are (group, value, weight). ``name`` prefixes the hyperparameters.

    A walk is intrinsic, unless ``start`` gives its first value a prior: a fixed sd, or ``"step"`` for
    that of one typical step.
    """

    form = Form.PRECISION

    def __init__(self, component: Indexed, rows: Rows, name: str, start: float | str | None = None) -> None:
        self.name, self._by, self._start = name, component.by, start
        self._independent = isinstance(component, IID)
        self.stationary = isinstance(component, IID | AR1)
        self.other_forms = frozenset([Form.COLUMNS, *[Form.COVARIANCE] * self.stationary])
        self._variable = None if self._independent else component.variable
        self._group = component.variable if self._independent else component.replicate
        self.grouped = self._group is not None
        self._levels = distinct_levels(rows.columns[self._group]) if self._group else [0]
        self.knots = merged_values(rows.numbers(self._variable or 0.0))
        intrinsic = not self.stationary and start is None
        self.noisy = intrinsic and len(self.knots) > MOST_UNEVEN_KNOTS and is_scattered(self.knots)
        if self.noisy:
            self.knots = np.linspace(self.knots[0], self.knots[-1], EVEN_KNOTS)
            self._set_nodes((np.arange(len(self._levels))[:, None] + 1j * self.knots).ravel())
        else:
            self._set_nodes(np.unique(_keys(self.features(rows))))
        if intrinsic:
            self.pins, nodes = self._firsts, np.arange(self.size)
            self.constraints = sparse.csr_array((np.ones(self.size), (self._nodes.real.astype(int), nodes)))

    def _set_nodes(self, keys: np.ndarray) -> None:
        self._nodes, self.size = keys, len(keys)
        self._links = np.flatnonzero(np.diff(keys.real) == 0)
        self._firsts = np.flatnonzero(np.diff(keys.real, prepend=-1))
        nodes = np.arange(self.size)
        self.entries = np.r_[nodes, self._links, self._links + 1], np.r_[nodes, self._links + 1, self._links]

    def replicated(self, features: np.ndarray) -> ChainTerm:
        """An independent copy of this proper process for each group of these features."""
        other, keys = copy.copy(self), _keys(features)
        # A walk's first node has the prior of the first time.
        other._set_nodes(np.unique(keys if self.stationary else np.r_[keys, keys.real + 1j * self.knots[0]]))
        return other

    def root(self, theta: Theta, values: np.ndarray) -> np.ndarray:
        """The symmetric root of the covariance between these values."""
        variances, vectors = np.linalg.eigh(self.between(theta, values[:, None], values))
        return (vectors * np.sqrt(np.maximum(variances, 0))) @ vectors.T

    def features(self, rows: Rows) -> np.ndarray:
        unnamed = self._group is not None and self._variable not in rows.columns
        values = rows.numbers(0.0 if unnamed else self._variable or 0.0)
        nearest = self.knots[np.searchsorted((self.knots[1:] + self.knots[:-1]) / 2, values)]
        values = np.where(np.abs(values - nearest) <= 1e-8 * np.ptp(self.knots), nearest, values)
        groups = group_codes(rows, self._group, self._levels)
        if not self.stationary and (groups >= len(self._levels)).any():
            raise InputError(
                f"A random walk has no level of its own, so {self.name!r} cannot be predicted for a new "
                f"{self._group!r}. Leave it out with terms=, or use AR1."
            )
        return np.column_stack([groups, values, rows.numbers(self._by)])

    def _step(self, theta: Theta, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The autoregressive factor and the innovation variance across gaps. An infinite gap separates two groups."""
        variance = theta[f"{self.name}.sd"] ** 2
        if not self.stationary:
            return np.ones_like(gaps), variance * gaps
        return self._decay(theta, gaps), -variance * np.expm1(2 * gaps * self._log_rho(theta))

    def _log_rho(self, theta: Theta) -> float:
        return math.log(max(0.0 if self._independent else abs(theta[f"{self.name}.rho"]), 1e-300))

    def _decay(self, theta: Theta, gaps: np.ndarray) -> np.ndarray:
        """A stationary chain's correlation across these gaps."""
        factor = np.exp(gaps * self._log_rho(theta))
        if not self._independent and theta[f"{self.name}.rho"] < 0:
            finite = np.where(np.isfinite(gaps), gaps, 0.0)
            if np.abs(finite - np.round(finite)).max(initial=0) > 1e-6:
                raise InputError(f"{self.name}.rho may be negative, so {self._variable!r} must be whole.")
            factor *= 1 - 2 * (np.round(finite) % 2)
        return factor

    def _bridge(self, theta: Theta, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, ...]:
        """The weights of the neighbours at these gaps before and after, and the variance given them."""
        factor_in, variance_in = self._step(theta, before)
        factor_out, variance_out = self._step(theta, after)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = 1 / (1 / variance_in + factor_out**2 / variance_out)
            weights = factor_in * variance / variance_in, factor_out * variance / variance_out
        return np.where(before == 0, 1.0, weights[0]), np.where(before == 0, 0.0, weights[1]), variance

    def _neighbours(self, keys: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
        """The node at or before each key, the one after, and the gaps to them within the group."""
        after = np.searchsorted(nodes, keys, side="right")
        padded = np.concatenate([nodes, [-1.0]])
        left, right = keys - padded[after - 1], padded[after] - keys
        gaps = (np.where(offset.real == 0, offset.imag, np.inf) for offset in (left, right))
        return np.maximum(after - 1, 0), np.minimum(after, len(nodes) - 1), *gaps

    def values(self, theta: Theta) -> np.ndarray:
        factor, variance = self._step(theta, np.diff(self._nodes.imag)[self._links])
        diagonal = np.zeros(self.size)
        diagonal[self._firsts] = self._start_precision(theta)
        diagonal[self._links] += factor**2 / variance
        diagonal[self._links + 1] += 1 / variance
        return np.concatenate([diagonal, -factor / variance, -factor / variance])

    def _start_precision(self, theta: Theta) -> float:
        if self.stationary:
            return theta[f"{self.name}.sd"] ** -2
        if isinstance(self._start, str):
            gaps = np.diff(self.knots) if len(self.knots) > 1 else 1.0
            return theta[f"{self.name}.sd"] ** -2 / float(np.median(gaps))
        return 0.0 if self._start is None else self._start**-2

    def log_determinant(self, theta: Theta) -> float:
        steps = -np.log(self._step(theta, np.diff(self._nodes.imag)[self._links])[1]).sum()
        starts = self._start_precision(theta) or np.diff(self._firsts, append=self.size)
        return float(steps + np.log(np.broadcast_to(starts, self._firsts.shape)).sum())

    def stencil(self, theta: Theta, features: np.ndarray) -> Stencil:
        left, right, before, after = self._neighbours(_keys(features), self._nodes)
        weights = np.column_stack(self._bridge(theta, before, after)[:2])
        return Stencil(np.column_stack([left, right]), weights * features[:, -1:])

    def residual_variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        before, after = self._neighbours(_keys(features), self._nodes)[2:]
        return self._bridge(theta, before, after)[2] * features[:, -1] ** 2

    def residuals(
        self, theta: Theta, keys: np.ndarray, white: np.ndarray, nodes: np.ndarray | None = None
    ) -> np.ndarray:
        """Draws of the process less its mean given the nodes, at sorted, distinct ``keys``, from unit noise."""
        before, after = self._neighbours(keys, self._nodes if nodes is None else nodes)[2:]
        previous = np.diff(keys, prepend=-1)
        follows = (previous.real == 0) & (previous.imag < before)
        factor, _, variance = self._bridge(theta, np.where(follows, previous.imag, before), after)
        bands = np.array([np.ones(len(keys)), np.append(-(factor * follows)[1:], 0)])
        return linalg.solve_banded((1, 0), bands, np.sqrt(variance)[:, None] * white)

    def residual_sampler(self, theta: Theta, features: np.ndarray, memo: dict) -> Sampler | None:
        if not self.residual_variance(theta, features).any():
            return None
        return self._sampler(theta, features, self._nodes)

    def _sampler(self, theta: Theta, features: np.ndarray, nodes: np.ndarray) -> Sampler:
        keys, index = np.unique(_keys(features), return_inverse=True)

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            white = rng.standard_normal((len(keys), count))
            return self.residuals(theta, keys, white, nodes)[index] * features[:, -1:]

        return draw

    def prior_sampler(self, theta: Theta, sites: np.ndarray, targets: np.ndarray, memo: dict) -> PairSampler:
        joint = self._sampler(theta, np.vstack([sites, targets]), np.empty(0, complex))

        def draw(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
            values = joint(rng, count)
            return values[: len(sites)], values[len(sites) :]

        return draw

    def pair(self, left: np.ndarray, right: np.ndarray) -> Any:
        (first, rows), (second, columns) = distinct_rows(left), distinct_rows(right)
        return left[first], rows, right[second], columns

    def covariance(self, theta: Theta, pairing: Any) -> np.ndarray:
        left, rows, right, columns = pairing
        table = self.between(theta, left[:, None, 1], right[:, 1]) * (left[:, None, 0] == right[:, 0])
        return (table * np.outer(left[:, -1], right[:, -1])).take(columns, axis=1).take(rows, axis=0)

    def variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        return self.between(theta, features[:, 1], features[:, 1]) * features[:, -1] ** 2

    def practical_range(self, theta: Theta) -> float:
        """The gap at which the correlation has mostly died out, but no less than a fraction of a step."""
        span = float(np.ptp(self.knots)) or 1.0
        if not self.stationary:
            return 2 * span
        decay = -math.log(max(abs(theta[f"{self.name}.rho"]), 1e-300))
        return float(np.clip(2 / max(decay, 1e-300), 0.2 * span / len(self.knots), 1e3 * span))

    def correlation(self, theta: Theta, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left_sd, right_sd = (np.sqrt(self.between(theta, values, values)) for values in (left, right))
        return self.between(theta, left, right) / left_sd / right_sd

    def between(self, theta: Theta, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The covariance within a group, between values that broadcast."""
        variance = theta[f"{self.name}.sd"] ** 2
        if self._independent:
            return np.broadcast_to(variance, np.broadcast_shapes(left.shape, right.shape))
        if self.stationary:
            return variance * self._decay(theta, np.abs(left - right))
        left, right = left - self.knots[0], right - self.knots[0]
        of_steps = variance * (np.abs(left) + np.abs(right) - np.abs(left - right)) / 2
        return 1 / self._start_precision(theta) + of_steps


def _keys(features: np.ndarray) -> np.ndarray:
    """(group, value) as complex numbers, which NumPy sorts and searches in that order."""
    return features[:, 0] + 1j * features[:, 1]
