"""Hyperparameters that multiply a shared term on the rows of one block."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.hyperparameters import Theta
from .interface import CoreFactor, CoreMaps, CorePrior, Solved, View


@dataclass(frozen=True, eq=False)
class Loadings:
    """By term, the name of its loading in each block, or None for 1. ``block`` numbers each row's block."""

    names: Mapping[str, tuple[str | None, ...]]
    block: np.ndarray

    @classmethod
    def of(cls, predictors: Sequence[View], block: np.ndarray) -> Loadings:
        by_block = [dict(view.loadings) for view in predictors]
        terms = dict.fromkeys(term for loadings in by_block for term in loadings)
        return cls({term: tuple(loadings.get(term) for loadings in by_block) for term in terms}, block)

    def common_to(self, terms: Collection[str]) -> str | None:
        """The name of these terms, if they have only one and it has loadings. See `LoadedPrior`."""
        return next((term for term in terms if term in self.names), None) if len(terms) == 1 else None

    def at_rows(self, term: str, theta: Theta) -> np.ndarray | float:
        if term not in self.names:
            return 1.0
        return np.array([theta[name] if name else 1.0 for name in self.names[term]])[self.block]

    def values(self, theta: Theta) -> list[float]:
        return [theta[name] for names in self.names.values() for name in names if name]


def without_loadings(
    views: Sequence[View], names: frozenset[str], theta: Theta
) -> tuple[Sequence[View], np.ndarray | None]:
    """Plain views of the named terms, and the matrix that combines them into these views; None if they are these."""
    if not any(view.loadings for view in views):
        return views, None
    loaded = sorted({term for view in views for term, _ in view.loadings if term in view.terms} & names)
    sums = [(view.terms & names).difference(loaded) for view in views]
    parts = [frozenset([term]) for term in loaded] + [part for part in dict.fromkeys(sums) if part]
    mixing = np.zeros((len(views), max(len(parts), 1)))
    for row, view, rest in zip(mixing, views, sums):
        row[: len(loaded)] = [view.loading(term, theta) * (term in view.terms) for term in loaded]
        if rest:
            row[parts.index(rest)] = 1
    return [View(0, part) for part in parts or [frozenset()]], mixing


class LoadedPrior(CorePrior):
    """A core that holds one shared component, whose loadings can then multiply the data instead.

    Responses at the same sites so cost no more than one of them.
    """

    def __init__(self, plain: CorePrior, loadings: np.ndarray) -> None:
        self.plain, self.loadings = plain, loadings

    def factorize(self, precision: np.ndarray) -> CoreFactor:
        return _LoadedFactor(self.plain.factorize(precision * self.loadings**2), self.loadings)


class _LoadedFactor(CoreFactor):
    def __init__(self, plain: CoreFactor, loadings: np.ndarray) -> None:
        self._plain, self._loadings, self.log_determinant = plain, loadings[:, None], plain.log_determinant

    def solve(self, linear: np.ndarray) -> Solved:
        solved = self._plain.solve(linear * self._loadings)
        return solved._replace(at_rows=solved.at_rows * self._loadings)

    def row_variance(self) -> np.ndarray:
        return self._plain.row_variance() * self._loadings[:, 0] ** 2

    def score(self, left: Solved, right: Solved, spread: Solved) -> Callable[[Any], float]:
        score = self._plain.score(left, right, spread)
        return lambda prior: score(prior.plain)

    def maps(self) -> CoreMaps:
        return self._plain.maps()
