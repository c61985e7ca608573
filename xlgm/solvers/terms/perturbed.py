"""Noise whose covariance is a term's precision, with no large factorisation. A solve makes it a draw."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ...model.hyperparameters import Theta
from .base import MarkovTerm
from .lattice import LatticeTerm, Perturber, edge_root
from .spde import SpdeMesh


class PerturbedSpdeMesh(SpdeMesh):
    """With what the iterative solver asks of a mesh."""

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return self._down.nodes, self._across.nodes

    @property
    def reach(self) -> int:  # type: ignore[override]
        return self._order + self._poles.shape[1]

    @property
    def wraps(self) -> bool:  # type: ignore[override]
        return bool(self._across.period)

    def points(self) -> np.ndarray:
        return self._chart.points(np.reshape(np.meshgrid(self._across.nodes, self._down.nodes), (2, -1)).T)

    def mapped(self) -> np.ndarray:
        down, across = (
            (axis.nodes >= axis.used[0]) & (axis.nodes <= axis.used[1]) | bool(axis.period)
            for axis in (self._down, self._across)
        )
        return np.outer(down, across).ravel()

    def perturber(self, theta: Theta) -> Perturber:
        """With K = C + G / κ², each copy's precision is a sum of terms K C⁻¹ K … C⁻¹ K."""
        kappa, mass = self._kappa(theta), self._mass
        stiffness = sum(weight * each for weight, each in zip(self._diffusion(theta), self._operators))
        operator = sparse.csr_array(sparse.diags_array(mass) + stiffness / kappa**2)
        roots = {0: sparse.diags_array(np.sqrt(mass))}
        if self._order % 2 or self._poles.size:
            roots[1] = edge_root(operator)
        scales = self._scales(kappa)

        def power(rng: np.random.Generator, order: int) -> np.ndarray:
            noise = roots[order % 2] @ rng.standard_normal(roots[order % 2].shape[1])
            for _ in range(order // 2):
                noise = operator @ (noise / mass)
            return noise

        def draw(rng: np.random.Generator) -> np.ndarray:
            copies = np.array([power(rng, self.reach) for _ in scales])
            if self._poles.size:
                copies += np.sqrt(self._poles) * [power(rng, self._order) for _ in scales]
            return (np.sqrt(scales)[:, None] * copies).ravel()

        return draw


def perturber_of(term: MarkovTerm, theta: Theta, strength: np.ndarray) -> Perturber:
    """For the term's precision with this extra ``strength`` at its pins."""
    if not isinstance(term, LatticeTerm):
        root = _root(term, theta, strength)
        return lambda rng: root(rng.standard_normal(term.size))
    in_space = term.mesh.perturber(theta)
    if (time := term.time) is not None:
        in_time = _root(time, theta, strength)
        return lambda rng: in_time(np.array([in_space(rng) for _ in range(time.size)])).ravel()

    def draw(rng: np.random.Generator) -> np.ndarray:
        noise = in_space(rng)
        noise /= theta[f"{term.name}.sd"]
        for pin, each in zip(term.pins, strength):
            noise[pin] += math.sqrt(each) * rng.standard_normal()
        return noise

    return draw


def _root(term: MarkovTerm, theta: Theta, strength: np.ndarray) -> Callable[[Any], np.ndarray]:
    """Terms along one variable are banded, so their factors are small."""
    from ..cores.pattern import SymmetricPattern

    pattern = SymmetricPattern(*term.entries, term.size)
    data = pattern.fill(term.values(theta))
    data[pattern.diagonal[term.pins]] += strength
    return pattern.analysis.factorize(data).multiply_root
